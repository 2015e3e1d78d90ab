"""Draws given θ: each linear term's width and variance, each observation's component, and the scalars."""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.acceptance import accepts, repeats
from pymc_rt.steps.kernels.latent.density import linear_scale, observation_variance, row_value
from pymc_rt.steps.kernels.latent.laws import (
    draw_mixing,
    linear_energy,
    mean_energy,
    prior_energy,
    spread_energy,
)
from pymc_rt.steps.kernels.latent.local import hop_local, move_local
from pymc_rt.steps.kernels.latent.records import LatentArrays
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.compile import inner

# The moves of `LatentArrays.conditional`, in order. Those before `MIXING` integrate the mixing variances out,
# and the first the components too. All but `WIDTHS` are made `ROUNDS` times over.
HOPS, COMPONENTS, WIDTHS, SCALARS, MIXING, LOCAL, ROUNDS = range(7)


@inner
def term_energy(sampler: LatentArrays, term: int, size: float, scale: float) -> float:
    return linear_energy(sampler.linear.law[term], sampler.linear.degrees[term], size / scale)


@inner
def _draw_widths(sampler: LatentArrays, sizes: Array, rng: Generator) -> None:
    for term in range(len(sampler.chain.wide)):
        if sampler.linear.odds[term]:
            narrow, wide = linear_scale(sampler, term, 0), linear_scale(sampler, term, 1)
            gap = term_energy(sampler, term, sizes[term], wide) - term_energy(
                sampler, term, sizes[term], narrow
            )
            against = math.exp(gap) * wide / (narrow * sampler.linear.odds[term])
            sampler.chain.wide[term] = rng.random() * (1.0 + against) < 1.0


@inner
def observation_energy(sampler: LatentArrays, j: int, component: int) -> float:
    family, value = sampler.observations.family[j], sampler.observations.value[j]
    variance = observation_variance(sampler, j, component)
    return spread_energy(family, value, variance) + mean_energy(family, value, variance, sampler.path.mean[j])


@inner
def _fill_energies(sampler: LatentArrays, sizes: Array, out: Array) -> None:
    """Each scalar's own part of the energy. No linear term or observation has two."""
    linear, chain, powers = sampler.linear, sampler.chain, sampler.path.by_scalar[3]
    for k in range(len(out)):
        out[k], powers[k] = prior_energy(sampler.priors[k], chain.scalars[k]), 0.0
    for term in range(len(chain.wide)):
        wide = chain.wide[term]
        out[linear.scalar[term, wide]] += term_energy(
            sampler, term, sizes[term], linear_scale(sampler, term, wide)
        )
        powers[linear.scalar[term, wide]] += linear.power[term, wide]
    for j in range(len(chain.component)):
        out[sampler.observations.noise[j]] += observation_energy(sampler, j, chain.component[j])
    for k in range(len(out)):
        out[k] += powers[k] * math.log(chain.scalars[k])


@inner
def bimodal_step(size: float, rng: Generator) -> float:
    """Steps of about one length waste no proposal on a tiny move."""
    return size * (0.3 * rng.standard_normal() + (1.0 if rng.random() < 0.5 else -1.0))


@inner
def _move_scalars(sampler: LatentArrays, sizes: Array, steps: int, rng: Generator) -> None:
    """Metropolis steps on all those at once that are not in the renewal. Each is accepted on its own."""
    scalars, moves, scratch = sampler.chain.scalars, sampler.centred, sampler.path.by_scalar
    kept, current, proposed = scratch[0], scratch[1], scratch[2]
    _fill_energies(sampler, sizes, current)
    for _ in range(steps):
        for k in range(len(scalars)):
            kept[k] = scalars[k]
            if moves.frequency[k]:
                scalars[k] *= math.exp(bimodal_step(moves.step_size[k], rng))
        _fill_energies(sampler, sizes, proposed)
        for k in range(len(scalars)):
            if moves.frequency[k] and accepts(moves, k, current[k] - proposed[k], rng):
                current[k] = proposed[k]
            else:
                scalars[k] = kept[k]


@inner
def draw_components(sampler: LatentArrays, drawn: bool, rng: Generator) -> float:
    """Returns the log-likelihood, up to a constant."""
    total, log_weight = 0.0, sampler.observations.log_weight
    for j in range(len(log_weight)):
        largest, mass = -math.inf, 0.0
        for component in range(log_weight.shape[1]):
            weight = log_weight[j, component] - observation_energy(sampler, j, component)
            if weight > largest:
                largest, mass, own = weight, mass * math.exp(largest - weight), 1.0
            else:
                own = math.exp(weight - largest)
            mass += own
            if drawn and rng.random() * mass < own:
                sampler.chain.component[j] = component
        total += largest + math.log(mass)
    return total


@inner
def draw_given_theta(sampler: LatentArrays, rng: Generator) -> None:
    """`Path` must hold for θ."""
    linear, chain, moves, sizes = sampler.linear, sampler.chain, sampler.conditional, sampler.path.white[0]
    for turn in range(repeats(moves, ROUNDS, rng)):
        if repeats(moves, HOPS, rng):
            hop_local(sampler, rng)
        if repeats(moves, COMPONENTS, rng):
            draw_components(sampler, True, rng)
        for term in range(len(chain.wide)):
            sizes[term] = abs(row_value(linear.rows, chain.theta, term))
        if turn == 0 and repeats(moves, WIDTHS, rng):
            _draw_widths(sampler, sizes, rng)
        _move_scalars(sampler, sizes, repeats(moves, SCALARS, rng), rng)
        for term in range(len(chain.wide) * repeats(moves, MIXING, rng)):
            size = sizes[term] / linear_scale(sampler, term, chain.wide[term])
            chain.mixing[term] = draw_mixing(linear.law[term], linear.degrees[term], size, rng)
        if repeats(moves, LOCAL, rng):
            move_local(sampler, rng)
