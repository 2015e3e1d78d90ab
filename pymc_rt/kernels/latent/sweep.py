"""A sweep of the latent model's sampler. Moves are proposed in the surrogate, and corrected to be exact."""

import math

from numpy.random import Generator

from pymc_rt.kernels.bundle import Bundle
from pymc_rt.kernels.compile import entry, inner
from pymc_rt.kernels.gibbs.surrogate import mixing_from
from pymc_rt.kernels.latent.density import (
    INFECTIONS,
    MEAN,
    NOISE,
    RATE,
    WILD,
    Chain,
    Problem,
    add_priors,
    alpha_of,
    energy,
    fill_gradient,
    keep,
    mean_energy,
    restore,
    shape_energy,
    trend_scale,
    trend_term,
)
from pymc_rt.kernels.latent.front import Block, factorise, shift, surrogate, whiten
from pymc_rt.kernels.latent.kit import (
    BLOCKS,
    WHOLE,
    Kit,
    accepts,
    exact,
    standardise,
)
from pymc_rt.kernels.latent.scalars import move_noise, move_scalars, prior_energy
from pymc_rt.kernels.latent.turns import WINDOW, propose_turns

_MOST_LEAPS = 12


@inner
def _update_trend_variances(problem: Problem, chain: Chain, rng: Generator) -> None:
    """Draw each B, then λ, then each term's variance, given the trend."""
    shape, rate = problem.priors[RATE, 0], problem.priors[RATE, 1]
    for term in range(len(chain.turn)):
        size = abs(trend_term(problem, chain.theta, term))
        narrow, wide = (
            trend_scale(problem, chain, term, term - term),
            trend_scale(problem, chain, term, term - term + 1),
        )
        against = problem.turn_probability[term, 0] / problem.turn_probability[term, 1] * wide / narrow
        turn = chain.turn[term] = int(
            rng.random() * (1.0 + against * math.exp(size / wide - size / narrow)) < 1.0
        )
        if problem.has_rate[term, turn]:
            shape, rate = shape + 1.0, rate + size / problem.term_scale[term, turn]
    chain.scalars[RATE] = rng.standard_gamma(shape) / rate
    for term in range(len(chain.turn)):
        size = abs(trend_term(problem, chain.theta, term)) / trend_scale(
            problem, chain, term, chain.turn[term]
        )
        chain.mixing[term] = mixing_from(size, rng.standard_normal(), rng.random())


@inner
def _update_components(problem: Problem, chain: Chain, rng: Generator) -> float:
    """Draw each report's component. Returns the log-likelihood, without the counts' factorials."""
    total = 0.0
    for t in range(len(chain.alpha)):
        if problem.first_day[t] >= 0:
            largest, mass = -math.inf, 0.0
            for component in range(WILD + 1):
                alpha, count = alpha_of(problem, chain.scalars[NOISE], t, component), problem.counts[t]
                weight = problem.log_weight[t, component] - shape_energy(count, alpha)
                weight -= mean_energy(count, alpha, chain.path[MEAN, t])
                if weight > largest:
                    largest, mass, own = weight, mass * math.exp(largest - weight), 1.0
                else:
                    own = math.exp(weight - largest)
                mass += own
                if rng.random() * mass < own:
                    chain.component[t], chain.alpha[t] = component, alpha
            total += largest + math.log(mass)
    return total


@inner
def _move_theta(kit: Kit, which: int, block: Block, move: int, rng: Generator) -> None:
    """A Hamiltonian trajectory in u, of about a quarter turn (Shahbaba et al. 2014).

    The surrogate's part of the motion is a rotation of u and its momentum, which is exact. The difference
    between the two energies kicks the momentum between rotations, and the total energy decides acceptance.
    """
    problem, linear, layout, chain, factors, _, tuned = kit
    position, momentum, scratch = tuned.white[0], tuned.white[1], tuned.white[2]
    begin, end = layout.leaves[block.start], layout.leaves[block.stop]
    turn = math.pi * (0.45 + 0.25 * rng.random())
    leaps = math.ceil(turn / tuned.step_size[move])
    angle, leaps = turn / leaps, min(leaps, _MOST_LEAPS)
    standardise(kit, which, block, position)
    keep(chain, block.start, block.stop)
    log_ratio = 0.0
    for k in range(begin, end):
        momentum[k] = rng.standard_normal() if factors.roots[which, k] else 0.0
        log_ratio += 0.5 * momentum[k] * momentum[k]
    for leap in range(leaps + 1):
        if leap:
            cosine, sine = math.cos(angle), math.sin(angle)
            for k in range(begin, end):
                scratch[k] = (cosine - 1.0) * position[k] + sine * momentum[k]
                momentum[k] = cosine * momentum[k] - sine * position[k]
                position[k] += scratch[k]
            shift(layout, factors, which, scratch, chain.theta, block)
        potential = exact(kit, block)
        fill_gradient(problem, linear, chain, block.start, block.stop)
        potential += add_priors(problem, chain, block.start, block.stop)
        if leap == 0:
            log_ratio += potential
        whiten(layout, factors, which, chain.gradient, scratch, block.start, block.stop)
        kick = angle if 0 < leap < leaps else 0.5 * angle
        for k in range(begin, end):
            momentum[k] -= kick * (scratch[k] - position[k])
    for k in range(begin, end):
        log_ratio -= 0.5 * momentum[k] * momentum[k]
    if not accepts(tuned, move, log_ratio - potential, rng):
        restore(chain, block.start, block.stop)


@inner
def _move_turns(kit: Kit, which: int, block: Block, rng: Generator) -> None:
    """Windows placed where tuning saw turns. The factors hold for the block on entry, and not on return."""
    problem, linear, layout, chain, factors, window, tuned = kit
    lowest, white, fresh = block.start + 1, tuned.white[0], True
    size, before = min(WINDOW, block.free - lowest), tuned.attention[2 * block.start]
    expected = tuned.attention[2 * block.free] - before
    for _ in range(int(expected + rng.random()) if size > 1 else 0):
        if not fresh and math.isnan(factorise(problem, linear, layout, chain, factors, which, block)):
            return
        centre, drawn = 2 * block.start, before + expected * rng.random()
        while centre + 1 < 2 * block.free and tuned.attention[centre + 1] < drawn:
            centre += 1
        day = min(max(centre // 2 - int(size * (0.25 + 0.5 * rng.random())), lowest), block.free - size)
        first = 2 * day
        misfit = exact(kit, block) - standardise(kit, which, block, white)
        propose_turns(problem, layout, chain, factors, which, block, window, first, 2 * size, white, rng)
        keep(chain, block.start, block.stop)
        shift(layout, factors, which, white, chain.theta, block)
        misfit -= exact(kit, block) - surrogate(problem, linear, layout, chain, factors, block)
        fresh = not accepts(tuned, len(tuned.tried) - 1, misfit, rng)
        if fresh:
            restore(chain, block.start, block.stop)
        else:
            for i in range(2 * size):
                chain.turn[first + i], chain.mixing[first + i] = window.turn[i], window.mixing[i]


@inner
def _move_blocks(kit: Kit, which: int, rng: Generator) -> None:
    """The cost of a window grows with its block, and one hard stretch would slow the whole trajectory."""
    problem, linear, layout, chain, factors, _, tuned = kit
    days, length = len(chain.alpha), tuned.block_days
    for edge in range(-int(rng.random() * length), days, length):
        start, free = max(edge, 0), min(edge + length, days)
        # A change in the tail's x̃ is carried to the last day.
        block = Block(start, free, days if free + layout.reach > linear.tail else free + layout.reach)
        if not math.isnan(factorise(problem, linear, layout, chain, factors, which, block)):
            _move_theta(kit, which, block, BLOCKS + (start + free) // 2 // length, rng)
            _move_turns(kit, which, block, rng)


@inner
def _log_density(kit: Kit, whole: Block, rng: Generator) -> float:
    """The model's, with the scalars by their logarithms, but for the terms that are constant."""
    problem, _, _, chain, _, _, _ = kit
    total = _update_components(problem, chain, rng) - exact(kit, whole) - prior_energy(problem, chain)
    for t in range(whole.stop):
        if problem.first_day[t] >= 0:
            total += mean_energy(problem.counts[t], chain.alpha[t], chain.path[MEAN, t])
    for term in range(len(chain.turn)):
        scale = trend_scale(problem, chain, term, chain.turn[term])
        total += math.log(0.5 * problem.turn_probability[term, chain.turn[term]] / scale)
        total -= abs(trend_term(problem, chain.theta, term)) / scale
    return total - add_priors(problem, chain, whole.start, whole.start)


@entry
def run_latent(bundle: Bundle, sweeps: int) -> float:
    """Run the sweeps on a θ that holds x. Returns `_log_density`."""
    kit, rng = bundle.content
    problem, linear, _, chain, _, _, _ = kit
    days = len(chain.alpha)
    whole = Block(days - days, days, days)
    energy(problem, linear, chain, whole.start, days, days > 0)
    for _ in range(sweeps):
        _update_trend_variances(problem, chain, rng)
        _update_components(problem, chain, rng)
        move_noise(problem, chain, kit.tuned, rng)
        which = move_scalars(kit, whole, rng)
        if which >= 0:
            _move_theta(kit, which, whole, whole.start + WHOLE, rng)
            if days > kit.tuned.block_days:
                _move_blocks(kit, which, rng)
            else:
                _move_turns(kit, which, whole, rng)
    total = _log_density(kit, whole, rng)
    for t in range(linear.tail, days):
        chain.theta[days + t] = math.log(chain.path[INFECTIONS, problem.history + t])
    return total
