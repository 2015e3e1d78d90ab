"""A sweep of the latent sampler. Moves are proposed in the surrogate, and corrected to be exact."""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.conditionals import (
    bimodal_step,
    draw_components,
    draw_given_theta,
    term_energy,
)
from pymc_rt.steps.kernels.latent.density import (
    add_linear,
    energy,
    fill_gradient,
    keep,
    linear_scale,
    observation_variance,
    renewal_energy,
    restore,
    row_value,
)
from pymc_rt.steps.kernels.latent.front import factorise, shift, standardise, whiten
from pymc_rt.steps.kernels.latent.laws import draw_gamma, prior_energy, spread_energy
from pymc_rt.steps.kernels.latent.records import DayBlock, LatentArrays, accepts, repeats
from pymc_rt.steps.kernels.latent.windows import move_windows
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry, inner
from pymc_rt.tools.jit.arguments import Bundle, by_reference


@inner
def _move_blocks(sampler: LatentArrays, rng: Generator) -> None:
    """The cost of a window grows with its block, and one hard stretch would slow the whole trajectory."""
    days, length = len(sampler.layout.reach), sampler.block_days
    for edge in range(-int(rng.random() * length), days, length):
        start, free = max(edge, 0), min(edge + length, days)
        reach = sampler.layout.reach[free - 1]
        # A change in the tail's x̃ is carried to the last day.
        block, move = (
            DayBlock(start, free, days if reach > sampler.surrogate.tail else reach),
            1 + (start + free) // 2 // length,
        )
        if not math.isnan(factorise(sampler, 0, block)):
            if repeats(sampler.trajectories, move, rng):
                move_theta(sampler, 0, block, move, rng)
            move_windows(sampler, 0, block, rng)


@inner
def _log_density(sampler: LatentArrays, rng: Generator) -> float:
    """The model's, with the scalars by their logarithms, up to a constant. `Path` must hold for θ."""
    linear, chain = sampler.linear, sampler.chain
    total = draw_components(sampler, False, rng) - renewal_energy(
        sampler, 0, len(sampler.layout.reach), False
    )
    for k in range(len(chain.scalars)):
        total -= prior_energy(sampler.priors[k], chain.scalars[k])
    for term in range(len(chain.wide)):
        scale, size = (
            linear_scale(sampler, term, chain.wide[term]),
            abs(row_value(linear.rows, chain.theta, term)),
        )
        total += math.log((linear.odds[term] if chain.wide[term] else 1.0) / scale)
        total -= term_energy(sampler, term, size, scale)
    return total


@inner
def _run(sampler: LatentArrays, sweeps: int, rng: Generator) -> float:
    days, renewal = len(sampler.layout.reach), sampler.renewal
    whole = DayBlock(0, days, days)
    energy(sampler, whole, True)
    for _ in range(sweeps):
        draw_given_theta(sampler, rng)
        which = carry_scalars(sampler, whole, rng)
        if which >= 0:
            if repeats(sampler.trajectories, 0, rng):
                move_theta(sampler, which, whole, 0, rng)
            if days > sampler.block_days:
                _move_blocks(sampler, rng)
            else:
                move_windows(sampler, which, whole, rng)
        energy(sampler, whole, False)
    total = _log_density(sampler, rng)
    for t in range(sampler.surrogate.tail, days):
        sampler.chain.theta[renewal.first_x + t] = math.log(
            sampler.path.infections[len(renewal.history.offset) + t]
        )
    return total


@entry
def run_latent(bundle: Bundle, sweeps: int) -> float:
    """Run the sweeps on a θ that holds x. Returns `_log_density`."""
    sampler, rng = bundle.content
    return _run(by_reference(sampler), sweeps, rng)


# A Hamiltonian trajectory of θ in the surrogate's u, of about a quarter turn.
#
# The surrogate's part of the motion is a rotation of u and its momentum, which is exact. The difference
# between the two energies kicks the momentum between rotations, and the total energy decides acceptance.

_MOST_LEAPS = 12


@inner
def move_theta(sampler: LatentArrays, which: int, block: DayBlock, move: int, rng: Generator) -> None:
    white, roots = sampler.path.white, sampler.factors.roots[which]
    position, momentum, scratch = white[0], white[1], white[2]
    begin, end = sampler.layout.leaves[block.start], sampler.layout.leaves[block.stop]
    turn = math.pi * (0.45 + 0.25 * rng.random())
    leaps = math.ceil(turn / sampler.trajectories.step_size[move])
    angle, leaps = turn / leaps, min(leaps, _MOST_LEAPS)
    standardise(sampler, which, block, position)
    keep(sampler, block)
    log_ratio, potential, cosine, sine = 0.0, 0.0, math.cos(angle), math.sin(angle)
    for k in range(begin, end):
        momentum[k] = rng.standard_normal() if roots[k] else 0.0
        log_ratio += 0.5 * momentum[k] * momentum[k]
    for leap in range(leaps + 1):
        if leap:
            for k in range(begin, end):
                scratch[k] = (cosine - 1.0) * position[k] + sine * momentum[k]
                momentum[k] = cosine * momentum[k] - sine * position[k]
                position[k] += scratch[k]
            shift(sampler, which, block, scratch)
        potential = energy(sampler, block, False)
        fill_gradient(sampler, block)
        potential += add_linear(sampler, block)
        if leap == 0:
            log_ratio += potential
        whiten(sampler, which, block, scratch)
        kick = angle if 0 < leap < leaps else 0.5 * angle
        for k in range(begin, end):
            momentum[k] -= kick * (scratch[k] - position[k])
    for k in range(begin, end):
        log_ratio -= 0.5 * momentum[k] * momentum[k]
    if not accepts(sampler.trajectories, move, log_ratio - potential, rng):
        restore(sampler, block)


# Moves of the scalars that carry θ along, so that u stays as it is.
#
# Were the surrogate exact, that would integrate θ out. The map of θ has the Jacobian √(det H / det H′), so
# the acceptance ratio is that times the ratio of the exact densities.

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
