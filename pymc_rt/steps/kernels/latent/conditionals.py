"""Draws given θ: each linear term's width and variance, each observation's component, and the scalars."""

import math

import numpy as np
from numpy.random import Generator

from pymc_rt.steps.kernels.latent.density import (
    linear_scale,
    linear_variance,
    observation_variance,
    row_value,
)
from pymc_rt.steps.kernels.latent.front import parabola
from pymc_rt.steps.kernels.latent.laws import (
    COUNT,
    draw_mixing,
    linear_energy,
    mean_energy,
    prior_energy,
    slope_and_curvature,
    spread_energy,
)
from pymc_rt.steps.kernels.latent.records import LatentArrays, accepts, repeats
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner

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
                largest, mass, share = weight, mass * math.exp(largest - weight), 1.0
            else:
                share = math.exp(weight - largest)
            mass += share
            if drawn and rng.random() * mass < share:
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


# Moves, one at a time, the unknowns that only multiply observations, such as a lasting error.
#
# That needs no factors, so it can alternate many times with the draws of their variances.

# A longer hop is never accepted, and its exponential may overflow.
_LONGEST_HOP = 20.0


@inner
def _signed(index: int) -> int:
    """An unsigned one would have each kernel that it reaches compiled a second time."""
    return np.int64(index)  # type: ignore[return-value]


@inner
def _observed(sampler: LatentArrays, i: int, change: float) -> tuple[float, float]:
    """The energy of the observations that local unknown i enters, and its slope, after this change."""
    rows, observations, total, slope = sampler.local.observations, sampler.observations, 0.0, 0.0
    for k in range(rows.start[i], rows.start[i + 1]):
        j, weight = _signed(rows.column[k]), rows.weight[k]
        family, value = observations.family[j], observations.value[j]
        mean = sampler.path.mean[j] * (math.exp(weight * change) if change else 1.0)
        variance = observation_variance(sampler, j, sampler.chain.component[j])
        total += mean_energy(family, value, variance, mean)
        slope += weight * slope_and_curvature(family, value, variance, mean, 0.0)[0]
    return total, slope


@inner
def move_local(sampler: LatentArrays, rng: Generator) -> None:
    """A Newton step plus noise, with the surrogate's curvature, which is the same on the way back.

    Of `Path`, it keeps only the means up to date.
    """
    local, theta = sampler.local, sampler.chain.theta
    terms, rows = local.terms, local.observations
    for i in range(len(local.unknowns)):
        pull = stiffness = curvature = 0.0
        for k in range(terms.start[i], terms.start[i + 1]):
            force = terms.weight[k] / linear_variance(sampler, _signed(terms.column[k]))
            pull += force * row_value(sampler.linear.rows, theta, _signed(terms.column[k]))
            stiffness += force * terms.weight[k]
        for k in range(rows.start[i], rows.start[i + 1]):
            curvature += rows.weight[k] * rows.weight[k] * parabola(sampler, _signed(rows.column[k]))[1]
        root, noise = 1.0 / math.sqrt(stiffness + curvature), rng.standard_normal()
        before, slope = _observed(sampler, i, 0.0)
        change = root * (noise - root * (pull + slope))
        after, slope = _observed(sampler, i, change)
        back = root * (pull + stiffness * change + slope) - change / root
        gain = (
            before - after - change * (pull + 0.5 * stiffness * change) + 0.5 * (noise * noise - back * back)
        )
        if gain > math.log(rng.random()):
            theta[local.unknowns[i]] += change
            for k in range(rows.start[i], rows.start[i + 1]):
                sampler.path.mean[rows.column[k]] *= math.exp(rows.weight[k] * change)


@inner
def _likelihood_ratio(sampler: LatentArrays, j: int, mean: float) -> float:
    """An observation's likelihood at this mean over that at its present one, whatever its component."""
    observations = sampler.observations
    family, value = observations.family[j], observations.value[j]
    largest, before, after = -math.inf, 0.0, 0.0
    for component in range(observations.log_weight.shape[1]):
        variance = observation_variance(sampler, j, component)
        weight = observations.log_weight[j, component] - spread_energy(family, value, variance)
        old = weight - mean_energy(family, value, variance, sampler.path.mean[j])
        new = weight - mean_energy(family, value, variance, mean)
        if old > largest:
            shrunk = math.exp(largest - old)
            largest, before, after = old, before * shrunk, after * shrunk
        before += math.exp(old - largest)
        after += math.exp(new - largest)
    return after / before


@inner
def _explanations(sampler: LatentArrays, i: int, centres: Array, scales: Array) -> int:
    """The changes that would make each linear term of an unknown vanish, and then its observation's misfit.

    Returns the number of those terms.
    """
    terms, rows, observations = sampler.local.terms, sampler.local.observations, sampler.observations
    size = _signed(terms.start[i + 1] - terms.start[i])
    for k in range(size):
        at = _signed(terms.start[i]) + k
        term, weight = _signed(terms.column[at]), terms.weight[at]
        centres[k] = -row_value(sampler.linear.rows, sampler.chain.theta, term) / weight
        scales[k] = linear_scale(sampler, term, sampler.chain.wide[term]) / abs(weight)
    j, weight = _signed(rows.column[rows.start[i]]), rows.weight[rows.start[i]]
    value, variance = observations.value[j], observation_variance(sampler, j, 0)
    if observations.family[j] == COUNT:
        value, variance = math.log(value + 0.5), variance + 1.0 / (value + 0.5)
    centres[size] = (value - math.log(sampler.path.mean[j])) / weight
    scales[size] = math.sqrt(variance) / abs(weight)
    return size


@inner
def _hop_density(centres: Array, scales: Array, size: int, change: float) -> float:
    total = 0.0
    for k in range(size):
        distance = (change - centres[k]) / scales[k]
        square = 2.0 + distance * distance
        total += 1.0 / (scales[k] * square * math.sqrt(square))
    return total


@inner
def hop_local(sampler: LatentArrays, rng: Generator) -> None:
    """Hop between explanations: an odd report is wild, or else it is two shocks of a lasting error.

    Each holds itself in place given the mixing variances and the components. So those are integrated out, and
    must be drawn afterwards. The proposal is an even mixture of Student(2) laws about the `_explanations`.
    """
    local, linear, path = sampler.local, sampler.linear, sampler.path
    terms, rows, centres, scales = local.terms, local.observations, path.white[1], path.white[2]
    for i in range(len(local.unknowns)):
        if rows.start[i + 1] - rows.start[i] != 1:
            continue
        size = _explanations(sampler, i, centres, scales)
        chosen, u = int(rng.random() * (size + 1)), rng.random()
        change = centres[chosen] + scales[chosen] * (2.0 * u - 1.0) / math.sqrt(2.0 * u * (1.0 - u))
        if abs(change) > _LONGEST_HOP:
            continue
        gain = 0.0
        for k in range(size):
            term = _signed(terms.column[_signed(terms.start[i]) + k])
            law, degrees = linear.law[term], linear.degrees[term]
            gain += linear_energy(law, degrees, abs(centres[k]) / scales[k])
            gain -= linear_energy(law, degrees, abs(centres[k] - change) / scales[k])
        j = _signed(rows.column[rows.start[i]])
        mean = path.mean[j] * math.exp(rows.weight[rows.start[i]] * change)
        ratio = _hop_density(centres, scales, size + 1, 0.0) / _hop_density(centres, scales, size + 1, change)
        if rng.random() < ratio * math.exp(gain) * _likelihood_ratio(sampler, j, mean):
            sampler.chain.theta[local.unknowns[i]] += change
            path.mean[j] = mean
