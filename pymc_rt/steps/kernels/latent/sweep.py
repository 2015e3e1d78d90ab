"""A sweep of the latent sampler. Moves are proposed in the surrogate, and corrected to be exact."""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent import conditionals, density, laws
from pymc_rt.steps.kernels.latent.density import add_linear, energy, keep, linear_scale, restore
from pymc_rt.steps.kernels.latent.front import factorise, shift, standardise, whiten
from pymc_rt.steps.kernels.latent.laws import accepts, bimodal_factor, draw_gamma, repeats, trade
from pymc_rt.steps.kernels.latent.records import DayBlock, Factors, LatentArrays
from pymc_rt.steps.kernels.latent.windows import move_windows
from pymc_rt.steps.kernels.rows import row_value
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner, large_entry
from pymc_rt.tools.jit.arguments import Bundle, record_at

# One scalar takes a step; two noises trade their shares of one total; or several move in a fitted law.
WALK, TRADE, FITTED = range(3)
_FITTED_DEGREES = 6.0
_MOST_LEAPS = 12
# The size of the force from which a trajectory's step shrinks, and the sd of that step's logarithm.
_MILD_FORCE, _STEP_SPREAD = 4.0, 0.5


@large_entry
def run_latent(bundle: Bundle, sweeps: int) -> float:
    """Run the sweeps on a θ that holds x. Returns `_log_density`."""
    words, rng = bundle.content
    return _run(record_at(words, LatentArrays), sweeps, rng)


@inner
def _run(sampler: LatentArrays, sweeps: int, rng: Generator) -> float:
    days, renewal = len(sampler.layout.reach), sampler.renewal
    whole = DayBlock(0, days, days)
    energy(sampler, whole, True)
    for _ in range(sweeps):
        conditionals.move_without_front(sampler, rng)
        density.weigh(sampler)
        carry_scalars(sampler, whole, rng)
        _move_blocks(sampler, rng)
        move_windows(sampler, rng)
        energy(sampler, whole, False)
    total = _log_density(sampler, rng)
    for t in range(sampler.layout.tail, days):
        infections = sampler.path.infections[len(renewal.history.offset) + t]
        sampler.chain.theta[renewal.first_x + t] = math.log(infections)
    return total


@inner
def _log_density(sampler: LatentArrays, rng: Generator) -> float:
    """The model's, with the scalars by their logarithms, up to a constant. `Path` must hold for θ."""
    linear, chain = sampler.linear, sampler.chain
    total = conditionals.draw_components(sampler, False, rng)
    total -= density.renewal_energy(sampler, 0, len(sampler.layout.reach), False)
    for k in range(len(chain.scalars)):
        total -= laws.prior_energy(sampler.priors[k], chain.scalars[k])
    for term in range(len(chain.wide)):
        scale = linear_scale(sampler, term, chain.wide[term])
        total += math.log((linear.odds[term] if chain.wide[term] else 1.0) / scale)
        size = abs(row_value(linear.rows, chain.theta, term))
        total -= conditionals.term_energy(sampler, term, size, scale)
    return total


@inner
def _force(sampler: LatentArrays, factors: Factors, block: DayBlock) -> tuple[float, float]:
    """Fill in the gradient in u of the exact energy less the surrogate's.

    Returns the exact energy, and the logarithm of the factor by which so large a force shortens a step.
    """
    position, force, square = sampler.path.white[0], sampler.path.white[2], 0.0
    potential = energy(sampler, block, False)
    density.fill_gradient(sampler, block)
    potential += add_linear(sampler, block)
    whiten(sampler, factors, block, force)
    for k in range(sampler.layout.leaves[block.start], sampler.layout.leaves[block.stop]):
        force[k] -= position[k]
        square += force[k] * force[k]
    return potential, -0.5 * math.log(1.0 + square / (_MILD_FORCE * _MILD_FORCE))


@inner
def move_theta(sampler: LatentArrays, factors: Factors, block: DayBlock, move: int, rng: Generator) -> None:
    """A Hamiltonian trajectory of about a quarter turn in the surrogate's u, which `white[0]` must hold.

    The surrogate's part of the motion is a rotation of u and its momentum, which is exact. The difference
    between the two energies kicks the momentum between rotations, and the total energy decides acceptance.

    Where the surrogate is poor, as at a rare large jump, a step that suits the rest would never be accepted.
    So it is lognormal about one that suits the start, and the ratio has its density at both ends.
    """
    position, momentum, force = sampler.path.white[0], sampler.path.white[1], sampler.path.white[2]
    begin, end = sampler.layout.leaves[block.start], sampler.layout.leaves[block.stop]
    keep(sampler, block)
    potential, caution = _force(sampler, factors, block)
    normal, turn = rng.standard_normal(), math.pi * (0.45 + 0.25 * rng.random())
    log_factor = caution + _STEP_SPREAD * normal
    needed = turn / (sampler.trajectories.step_size[move] * math.exp(log_factor))
    leaps = math.ceil(needed) if needed < _MOST_LEAPS else _MOST_LEAPS
    angle = turn / max(leaps, needed)
    log_ratio, cosine, sine = potential, math.cos(angle), math.sin(angle)
    for k in range(begin, end):
        momentum[k] = rng.standard_normal() if factors.length[k] else 0.0
        log_ratio += 0.5 * momentum[k] * momentum[k]
    for leap in range(leaps):
        for k in range(begin, end):
            momentum[k] -= (angle if leap else 0.5 * angle) * force[k]
            force[k] = (cosine - 1.0) * position[k] + sine * momentum[k]
            momentum[k] = cosine * momentum[k] - sine * position[k]
            position[k] += force[k]
        shift(sampler, factors, block, force)
        potential, caution = _force(sampler, factors, block)
    for k in range(begin, end):
        momentum[k] -= 0.5 * angle * force[k]
        log_ratio -= 0.5 * momentum[k] * momentum[k]
    back = (log_factor - caution) / _STEP_SPREAD
    log_ratio += 0.5 * (normal * normal - back * back) - potential
    if not accepts(sampler.trajectories, move, log_ratio, rng):
        restore(sampler, block)


@inner
def _move_blocks(sampler: LatentArrays, rng: Generator) -> None:
    """They hold the rest still, so that one hard stretch or hard effect does not slow them all."""
    length, factors, no_border = sampler.block_days, sampler.factors, sampler.linear.heavy[:0]
    for edge in range(-int(rng.random() * length), len(sampler.layout.reach), length):
        block = density.block_of(sampler, edge, edge + length)
        move = 1 + (block.start + block.free) // 2 // length
        wanted = repeats(sampler.trajectories, move, rng)
        if wanted and not math.isnan(factorise(sampler, factors, block, no_border)):
            standardise(sampler, factors, block, sampler.path.white[0])
            move_theta(sampler, factors, block, move, rng)


@inner
def _distance(values: Array, size: int) -> float:
    total = _FITTED_DEGREES
    for i in range(size):
        total += values[i] * values[i]
    return total


@inner
def _propose_fitted(sampler: LatentArrays, move: int, rng: Generator) -> float:
    """An autoregressive step that leaves a Student law as it is. At a step size of 1 it is a fresh draw."""
    proposals, scalars, white = sampler.proposals, sampler.chain.scalars, sampler.path.by_scalar[1]
    size, members = proposals.size[move], proposals.members[move]
    centre, root, step = proposals.centre[move], proposals.root[move], sampler.carried.step_size[move]
    for i in range(size):
        white[i] = math.log(scalars[members[i]]) - centre[i]
        for j in range(i):
            white[i] -= root[i * size + j] * white[j]
        white[i] /= root[i * size + i]
    before, shape = _distance(white, size), 0.5 * (_FITTED_DEGREES + size)
    spread = step * math.sqrt(0.5 * before / draw_gamma(shape, rng))
    for i in range(size):
        white[i] = math.sqrt(1.0 - step * step) * white[i] + spread * rng.standard_normal()
        value = centre[i]
        for j in range(i + 1):
            value += root[i * size + j] * white[j]
        scalars[members[i]] = math.exp(value)
    return shape * math.log(_distance(white, size) / before)


@inner
def _propose(sampler: LatentArrays, move: int, rng: Generator) -> float:
    """Returns the log ratio of the proposal's densities, back over forth, in the scalars' logarithms."""
    kind, members = sampler.proposals.kind[move], sampler.proposals.members[move]
    if kind == FITTED:
        return _propose_fitted(sampler, move, rng)
    factor = bimodal_factor(sampler.carried.step_size[move], rng)
    if kind == WALK:
        sampler.chain.scalars[members[0]] *= factor
    else:
        trade(sampler.chain.scalars, members[0], members[1], factor)
    return 0.0


@inner
def _whole_energy(sampler: LatentArrays, whole: DayBlock) -> float:
    return density.energy_free_of_theta(sampler) + energy(sampler, whole, False) + add_linear(sampler, whole)


@inner
def carry_scalars(sampler: LatentArrays, whole: DayBlock, rng: Generator) -> None:
    """Move the scalars and carry θ along, so that u stays as it is. Then move u, with the same factors.

    Were the surrogate exact, that would integrate θ out. The map of θ has the Jacobian √(det H / det H′), so
    the acceptance ratio is that times the ratio of the exact densities.
    """
    scalars, moves, path = sampler.chain.scalars, sampler.carried, sampler.path
    factors, spare, no_border = sampler.factors, sampler.spare, sampler.linear.heavy[:0]
    standing, change, kept = path.white[0], path.white[1], path.by_scalar[0]
    current = 0.5 * factorise(sampler, factors, whole, no_border)
    if math.isnan(current):
        return
    standardise(sampler, factors, whole, standing)
    current += _whole_energy(sampler, whole)
    for move in range(len(moves.frequency)):
        for _ in range(repeats(moves, move, rng)):
            for k in range(len(scalars)):
                kept[k] = scalars[k]
            ratio = _propose(sampler, move, rng)
            density.weigh(sampler)
            keep(sampler, whole)
            proposed = 0.5 * factorise(sampler, spare, whole, no_border)
            standardise(sampler, spare, whole, change)
            for k in range(len(sampler.chain.theta)):
                change[k] = standing[k] - change[k]
            shift(sampler, spare, whole, change)
            proposed += _whole_energy(sampler, whole)
            if accepts(moves, move, current - proposed + ratio, rng):
                current, factors, spare = proposed, spare, factors
            else:
                restore(sampler, whole)
                for k in range(len(scalars)):
                    scalars[k] = kept[k]
                density.weigh(sampler)
    if repeats(sampler.trajectories, 0, rng):
        move_theta(sampler, factors, whole, 0, rng)
