"""The moves of λ, σ, s and p."""

import math

from numpy.random import Generator

from pymc_rt.arrays import Array
from pymc_rt.kernels.compile import inner
from pymc_rt.kernels.latent.density import (
    CLUSTERING,
    MEAN,
    NOISE,
    RATE,
    SUPERSPREADING,
    Chain,
    Problem,
    add_priors,
    alpha_of,
    keep,
    mean_energy,
    restore,
    shape_energy,
)
from pymc_rt.kernels.latent.front import Block, factorise, shift
from pymc_rt.kernels.latent.kit import (
    AFRESH,
    EXCHANGE,
    NOISE_ALONE,
    Kit,
    Tuned,
    accepts,
    exact,
    standardise,
)

_NOISE_STEPS = 3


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
def move_noise(problem: Problem, chain: Chain, tuned: Tuned, rng: Generator) -> None:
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
        if attempt == 0 or accepts(tuned, move, current - proposed, rng):
            current, noise = proposed, proposed_noise
    chain.scalars[NOISE] = noise


@inner
def prior_energy(problem: Problem, chain: Chain) -> float:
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
    total = prior_energy(problem, chain) - with_rate * math.log(chain.scalars[RATE])
    for t in range(len(chain.alpha)):
        if problem.first_day[t] >= 0:
            chain.alpha[t] = alpha_of(problem, chain.scalars[NOISE], t, chain.component[t])
            total += shape_energy(problem.counts[t], chain.alpha[t])
    return total


@inner
def move_scalars(kit: Kit, whole: Block, rng: Generator) -> int:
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
    standardise(kit, which, whole, standing)
    current += (
        _scalar_energy(problem, chain)
        + exact(kit, whole)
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
            standardise(kit, 1 - which, whole, move)
            for k in range(len(chain.theta)):
                move[k] = standing[k] - move[k]
            shift(layout, factors, 1 - which, move, chain.theta, whole)
            proposed += exact(kit, whole) + add_priors(problem, chain, whole.start, whole.stop)
            if accepts(tuned, kind, current - proposed + ratio, rng):
                current, which = proposed, 1 - which
            else:
                restore(chain, whole.start, whole.stop)
                for k in range(len(scalars)):
                    scalars[k] = tuned.kept_scalars[k]
                if kind == NOISE or kind == EXCHANGE:  # noqa: SIM109
                    _scalar_energy(problem, chain)
    return which
