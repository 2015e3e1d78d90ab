"""Moves of the scalars that carry θ along, so that u stays as it is.

Were the surrogate exact, that would integrate θ out. The map of θ has the Jacobian √(det H / det H′), so the
acceptance ratio is that times the ratio of the exact densities.
"""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.acceptance import accepts, repeats
from pymc_rt.steps.kernels.latent.conditionals import bimodal_step
from pymc_rt.steps.kernels.latent.density import add_linear, energy, keep, observation_variance, restore
from pymc_rt.steps.kernels.latent.front import factorise, shift, standardise
from pymc_rt.steps.kernels.latent.laws import draw_gamma, prior_energy, spread_energy
from pymc_rt.steps.kernels.latent.records import DayBlock, LatentArrays
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.compile import inner

# One scalar takes a step; two noises trade their shares of one total; or several move in a fitted law.
WALK, TRADE, FITTED = range(3)
_DEGREES = 6.0


@inner
def _distance(values: Array, size: int) -> float:
    total = _DEGREES
    for i in range(size):
        total += values[i] * values[i]
    return total


@inner
def _propose_fitted(sampler: LatentArrays, move: int, rng: Generator) -> float:
    """An autoregressive step that leaves a Student law as it is. At a step size of 1 it is a fresh draw."""
    proposals, scalars, white = sampler.proposals, sampler.chain.scalars, sampler.path.by_scalar[1]
    size, members, centre, root = (
        proposals.size[move],
        proposals.members[move],
        proposals.centre[move],
        proposals.root[move],
    )
    for i in range(size):
        white[i] = math.log(scalars[members[i]]) - centre[i]
        for j in range(i):
            white[i] -= root[i, j] * white[j]
        white[i] /= root[i, i]
    step, before, shape = (
        sampler.carried.step_size[move],
        _distance(white, size),
        0.5 * (_DEGREES + size),
    )
    spread = step * math.sqrt(0.5 * before / draw_gamma(shape, rng))
    for i in range(size):
        white[i] = math.sqrt(1.0 - step * step) * white[i] + spread * rng.standard_normal()
        value = centre[i]
        for j in range(i + 1):
            value += root[i, j] * white[j]
        scalars[members[i]] = math.exp(value)
    return shape * math.log(_distance(white, size) / before)


@inner
def _propose(sampler: LatentArrays, move: int, rng: Generator) -> float:
    """Returns the log ratio of the proposal's densities, back over forth, in the scalars' logarithms."""
    scalars, members, kind = (
        sampler.chain.scalars,
        sampler.proposals.members[move],
        sampler.proposals.kind[move],
    )
    if kind == FITTED:
        return _propose_fitted(sampler, move, rng)
    factor, first = math.exp(bimodal_step(sampler.carried.step_size[move], rng)), members[0]
    if kind == WALK:
        scalars[first] *= factor
    else:
        # It keeps the sum of their squares, which the data know far better than either, and has no Jacobian.
        second = members[1]
        total, ratio = (
            scalars[first] * scalars[first] + scalars[second] * scalars[second],
            factor * scalars[first] / scalars[second],
        )
        scalars[second] = math.sqrt(total / (1.0 + ratio * ratio))
        scalars[first] = ratio * scalars[second]
    return 0.0


@inner
def _energy_free_of_theta(sampler: LatentArrays) -> float:
    linear, observations, chain, powers = (
        sampler.linear,
        sampler.observations,
        sampler.chain,
        sampler.path.by_scalar[3],
    )
    total = 0.0
    for k in range(len(powers)):
        powers[k] = 0.0
    for term in range(len(chain.wide)):
        powers[linear.scalar[term, chain.wide[term]]] += linear.power[term, chain.wide[term]]
    for k in range(len(powers)):
        total += prior_energy(sampler.priors[k], chain.scalars[k]) + powers[k] * math.log(chain.scalars[k])
    for j in range(len(chain.component)):
        variance = observation_variance(sampler, j, chain.component[j])
        total += spread_energy(observations.family[j], observations.value[j], variance)
    return total


@inner
def _whole_energy(sampler: LatentArrays, whole: DayBlock) -> float:
    return _energy_free_of_theta(sampler) + energy(sampler, whole, False) + add_linear(sampler, whole)


@inner
def carry_scalars(sampler: LatentArrays, whole: DayBlock, rng: Generator) -> int:
    """Returns the set of factors that holds for the chain, or -1 if there is none."""
    scalars, moves, path, which = sampler.chain.scalars, sampler.carried, sampler.path, 0
    standing, change, kept = path.white[0], path.white[1], path.by_scalar[0]
    current = 0.5 * factorise(sampler, which, whole)
    if math.isnan(current):
        return -1
    standardise(sampler, which, whole, standing)
    current += _whole_energy(sampler, whole)
    for move in range(len(moves.frequency)):
        for _ in range(repeats(moves, move, rng)):
            for k in range(len(scalars)):
                kept[k] = scalars[k]
            ratio = _propose(sampler, move, rng)
            keep(sampler, whole)
            proposed = 0.5 * factorise(sampler, 1 - which, whole)
            standardise(sampler, 1 - which, whole, change)
            for k in range(len(sampler.chain.theta)):
                change[k] = standing[k] - change[k]
            shift(sampler, 1 - which, whole, change)
            proposed += _whole_energy(sampler, whole)
            if accepts(moves, move, current - proposed + ratio, rng):
                current, which = proposed, 1 - which
            else:
                restore(sampler, whole)
                for k in range(len(scalars)):
                    scalars[k] = kept[k]
    return which
