"""A sweep of the latent model's sampler. Every move is proposed in the surrogate and corrected to be exact.

Write u = D^(1/2) Lᵀ (θ − the surrogate's mean), which is standard normal under the surrogate.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.arrays import Array
from pymc_rt.kernels.bundle import Bundle
from pymc_rt.kernels.compile import entry, inner
from pymc_rt.kernels.gibbs.surrogate import mixing_from
from pymc_rt.kernels.latent.density import (
    CLUSTERING,
    INFECTIONS,
    MEAN,
    NOISE,
    RATE,
    SUPERSPREADING,
    WILD,
    Chain,
    Linear,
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
from pymc_rt.kernels.latent.front import Block, Factors, Layout, factorise, shift, surrogate, whiten
from pymc_rt.kernels.latent.turns import WINDOW, Window, propose_turns

# The moves: one for each scalar, σ for s, s and p afresh, σ given θ, then θ whole and in blocks.
EXCHANGE, AFRESH, NOISE_ALONE, WHOLE, BLOCKS = range(4, 9)
# A series longer than this also moves in blocks of this many days.
BLOCK = 150
_MOST_LEAPS, _NOISE_STEPS = 12, 3


class Tuned(NamedTuple):
    step_size: Array
    # How often a sweep makes each move of the scalars.
    frequency: Array
    # The mean and the sd of the scalars' logarithms.
    moments: Array
    # The running total by trend term of the windows to be tried around it in a sweep.
    attention: Array
    # The sum of each move's acceptance probabilities, and their number.
    accepted: Array
    tried: Array
    # Scratch, by position in `Layout.leaving`, and for the scalars.
    white: Array
    kept_scalars: Array


class Kit(NamedTuple):
    problem: Problem
    linear: Linear
    layout: Layout
    chain: Chain
    factors: Factors
    window: Window
    tuned: Tuned


@inner
def _accepts(tuned: Tuned, move: int, log_ratio: float, rng: Generator) -> bool:
    probability = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
    tuned.accepted[move] += probability
    tuned.tried[move] += 1.0
    return rng.random() < probability


@inner
def _step(tuned: Tuned, move: int, rng: Generator) -> float:
    """Steps of about one length waste no proposal on a tiny move (Yang and Rodríguez 2013)."""
    return tuned.step_size[move] * (0.3 * rng.standard_normal() + (1.0 if rng.random() < 0.5 else -1.0))


@inner
def _propose_scalars(scalars: Array, tuned: Tuned, move: int, rng: Generator) -> float:
    """Returns the log ratio of the proposal's densities, back over forth."""
    ratio = 0.0
    if move == AFRESH:
        # s and p are often little more than their priors, so they come from a logistic law that tuning fits.
        for k in range(SUPERSPREADING, CLUSTERING + 1):
            centre, scale = tuned.moments[0, k], 0.6 * tuned.moments[1, k]
            old, new = (math.log(scalars[k]) - centre) / scale, rng.logistic(0.0, 1.0)
            ratio += 2.0 * math.log(math.cosh(0.5 * new) / math.cosh(0.5 * old))
            scalars[k] = math.exp(centre + scale * new)
    elif move == EXCHANGE:
        # It keeps σ² + s², which the reports know far better than either, and has no Jacobian.
        size = math.hypot(scalars[NOISE], scalars[SUPERSPREADING])
        share = scalars[NOISE] / scalars[SUPERSPREADING] * math.exp(_step(tuned, move, rng))
        scalars[SUPERSPREADING] = size / math.hypot(1.0, share)
        scalars[NOISE] = share * scalars[SUPERSPREADING]
    else:
        scalars[move] *= math.exp(_step(tuned, move, rng))
    return ratio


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
def _move_noise(problem: Problem, chain: Chain, tuned: Tuned, rng: Generator) -> None:
    """Metropolis steps on σ given θ. They need no factors, and suffice where infections are smooth."""
    current, noise = math.inf, chain.scalars[NOISE]
    move = NOISE_ALONE + len(chain.alpha) - len(chain.alpha)
    for attempt in range(_NOISE_STEPS + 1):
        proposed_noise = noise * math.exp(_step(tuned, move, rng)) if attempt else noise
        proposed = (
            0.5 * ((math.log(proposed_noise) - problem.priors[NOISE, 0]) / problem.priors[NOISE, 1]) ** 2
        )
        for t in range(len(chain.alpha)):
            if problem.first_day[t] >= 0:
                alpha, count = alpha_of(problem, proposed_noise, t, chain.component[t]), problem.counts[t]
                proposed += shape_energy(count, alpha) + mean_energy(count, alpha, chain.path[MEAN, t])
        if attempt == 0 or _accepts(tuned, move, current - proposed, rng):
            current, noise = proposed, proposed_noise
    chain.scalars[NOISE] = noise


@inner
def _prior_energy(problem: Problem, chain: Chain) -> float:
    """That of the scalars' logarithms."""
    total = problem.priors[RATE, 1] * chain.scalars[RATE] - problem.priors[RATE, 0] * math.log(
        chain.scalars[RATE]
    )
    for k in range(NOISE, CLUSTERING + 1):
        total += 0.5 * ((math.log(chain.scalars[k]) - problem.priors[k, 0]) / problem.priors[k, 1]) ** 2
    return total


@inner
def _scalar_energy(problem: Problem, chain: Chain) -> float:
    """The terms that are free of θ. Sets each report's α."""
    with_rate = 0
    for term in range(len(chain.turn)):
        with_rate += problem.has_rate[term, chain.turn[term]]
    total = _prior_energy(problem, chain) - with_rate * math.log(chain.scalars[RATE])
    for t in range(len(chain.alpha)):
        if problem.first_day[t] >= 0:
            chain.alpha[t] = alpha_of(problem, chain.scalars[NOISE], t, chain.component[t])
            total += shape_energy(problem.counts[t], chain.alpha[t])
    return total


@inner
def _standardise(kit: Kit, which: int, block: Block, out: Array) -> float:
    """out = u. Returns the surrogate's energy."""
    problem, linear, layout, chain, factors, _, _ = kit
    total = surrogate(problem, linear, layout, chain, factors, block)
    add_priors(problem, chain, block.start, block.stop)
    whiten(layout, factors, which, chain.gradient, out, block.start, block.stop)
    return total


@inner
def _exact(kit: Kit, block: Block) -> float:
    return energy(kit.problem, kit.linear, kit.chain, block.start, block.stop, block.start < 0)


@inner
def _move_scalars(kit: Kit, whole: Block, rng: Generator) -> int:
    """Change λ, σ, s and p in turn, and carry θ along so that u stays as it is.

    Were the surrogate exact, that would integrate θ out. The map of θ has the Jacobian √(det H / det H′), so
    the acceptance ratio is that times the ratio of the exact densities.

    Returns the set of factors that holds for the chain, or -1 if there is none.
    """
    problem, linear, layout, chain, factors, _, tuned = kit
    scalars, standing, move, which = chain.scalars, tuned.white[0], tuned.white[1], whole.start
    current = 0.5 * factorise(problem, linear, layout, chain, factors, which, whole)
    if math.isnan(current):
        return -1
    _standardise(kit, which, whole, standing)
    current += (
        _scalar_energy(problem, chain)
        + _exact(kit, whole)
        + add_priors(problem, chain, whole.start, whole.stop)
    )
    for kind in range(AFRESH + 1):
        for _ in range(int(tuned.frequency[kind] + rng.random())):
            for k in range(len(scalars)):
                tuned.kept_scalars[k] = scalars[k]
            ratio = _propose_scalars(scalars, tuned, kind, rng)
            keep(chain, whole.start, whole.stop)
            proposed = _scalar_energy(problem, chain)
            proposed += 0.5 * factorise(problem, linear, layout, chain, factors, 1 - which, whole)
            _standardise(kit, 1 - which, whole, move)
            for k in range(len(chain.theta)):
                move[k] = standing[k] - move[k]
            shift(layout, factors, 1 - which, move, chain.theta, whole)
            proposed += _exact(kit, whole) + add_priors(problem, chain, whole.start, whole.stop)
            if _accepts(tuned, kind, current - proposed + ratio, rng):
                current, which = proposed, 1 - which
            else:
                restore(chain, whole.start, whole.stop)
                for k in range(len(scalars)):
                    scalars[k] = tuned.kept_scalars[k]
                if kind == NOISE or kind == EXCHANGE:  # noqa: SIM109
                    _scalar_energy(problem, chain)
    return which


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
    _standardise(kit, which, block, position)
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
        potential = _exact(kit, block)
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
    if not _accepts(tuned, move, log_ratio - potential, rng):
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
        misfit = _exact(kit, block) - _standardise(kit, which, block, white)
        propose_turns(problem, layout, chain, factors, which, block, window, first, 2 * size, white, rng)
        keep(chain, block.start, block.stop)
        shift(layout, factors, which, white, chain.theta, block)
        misfit -= _exact(kit, block) - surrogate(problem, linear, layout, chain, factors, block)
        fresh = not _accepts(tuned, len(tuned.tried) - 1, misfit, rng)
        if fresh:
            restore(chain, block.start, block.stop)
        else:
            for i in range(2 * size):
                chain.turn[first + i], chain.mixing[first + i] = window.turn[i], window.mixing[i]


@inner
def _move_blocks(kit: Kit, which: int, rng: Generator) -> None:
    """The cost of a window grows with its block, and one hard stretch would slow the whole trajectory."""
    problem, linear, layout, chain, factors, _, _ = kit
    days = len(chain.alpha)
    for edge in range(-int(rng.random() * BLOCK), days, BLOCK):
        start, free = max(edge, 0), min(edge + BLOCK, days)
        # A change in the tail's x̃ is carried to the last day.
        block = Block(start, free, days if free + layout.reach > linear.tail else free + layout.reach)
        if not math.isnan(factorise(problem, linear, layout, chain, factors, which, block)):
            _move_theta(kit, which, block, BLOCKS + (start + free) // 2 // BLOCK, rng)
            _move_turns(kit, which, block, rng)


@inner
def _log_density(kit: Kit, whole: Block, rng: Generator) -> float:
    """The model's, with the scalars by their logarithms, but for the terms that are constant."""
    problem, _, _, chain, _, _, _ = kit
    total = _update_components(problem, chain, rng) - _exact(kit, whole) - _prior_energy(problem, chain)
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
        _move_noise(problem, chain, kit.tuned, rng)
        which = _move_scalars(kit, whole, rng)
        if which >= 0:
            _move_theta(kit, which, whole, whole.start + WHOLE, rng)
            if days > BLOCK:
                _move_blocks(kit, which, rng)
            else:
                _move_turns(kit, which, whole, rng)
    total = _log_density(kit, whole, rng)
    for t in range(linear.tail, days):
        chain.theta[days + t] = math.log(chain.path[INFECTIONS, problem.history + t])
    return total
