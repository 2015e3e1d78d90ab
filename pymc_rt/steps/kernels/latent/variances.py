"""Metropolis moves on the variances of a window's linear terms e, with θ integrated out of the surrogate.

Under the surrogate e is normal, with mean m and covariance Σ. If term i's prior variance τ changes, and its
precision with it by δ, then with k = 1 + δ Σ_ii

    the log mass gains −(log(k τ′ / τ) + δ m_i² / k) / 2
    m loses δ Σ_i m_i / k, and Σ loses δ Σ_i Σ_iᵀ / k
"""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.density import linear_scale
from pymc_rt.steps.kernels.latent.laws import LAPLACE, STUDENT
from pymc_rt.steps.kernels.latent.records import LatentArrays, Window
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import LANES, add_scaled, set_scaled
from pymc_rt.tools.jit.compile import inner

# A Student term counts as large from this mixing variance on.
LARGE_MIXING = 30.0


@inner
def _gain(variance: float, new_variance: float, spread: float, mean: float) -> tuple[float, float]:
    """The gain in log mass, and δ / k."""
    change = 1.0 / new_variance - 1.0 / variance
    k = 1.0 + change * spread
    return -0.5 * (math.log(k * new_variance / variance) + change * mean * mean / k), change / k


@inner
def _set_variance(window: Window, i: int, variance: float, size: int) -> None:
    covariance, own, mean, length = window.covariance, window.scratch, window.mean[i], size + LANES - 1
    change = 1.0 / variance - 1.0 / window.variance[i]
    k = 1.0 + change * covariance[i, i]
    set_scaled(own, (1.0,), (covariance[i],), length)
    add_scaled(window.mean, (-change / k * mean,), (own,), length)
    for j in range(size):
        add_scaled(covariance[j], (-change / k * own[j],), (own,), length)
    # The same for the term's own entries, without the cancellation.
    for j in range(size):
        covariance[i, j] = covariance[j, i] = own[j] / k
    window.mean[i], window.variance[i] = mean / k, variance


@inner
def _variance(sampler: LatentArrays, term: int, wide: int, mixing: float) -> float:
    scale = linear_scale(sampler, term, wide)
    return mixing * scale * scale


@inner
def _try_one(sampler: LatentArrays, terms: Array, rng: Generator) -> None:
    """Switch a term's width, or if it has only one, multiply its Student variance by a large factor."""
    window, linear, i = sampler.window, sampler.linear, int(rng.random() * len(terms))
    term, wide, mixing = terms[i], window.wide[i], window.mixing[i]
    if linear.odds[term]:
        wide = 1 - wide
        gain = (2 * wide - 1) * math.log(linear.odds[term])
    else:
        step = 8.0 * rng.random() - 4.0
        step += math.copysign(1.5, step)
        mixing *= math.exp(step)
        gain = -0.5 * linear.degrees[term] * (step + 1.0 / mixing - 1.0 / window.mixing[i])
    variance = _variance(sampler, term, wide, mixing)
    gain += _gain(window.variance[i], variance, window.covariance[i, i], window.mean[i])[0]
    if gain > math.log(rng.random()):
        window.wide[i], window.mixing[i] = wide, mixing
        _set_variance(window, i, variance, len(terms))


@inner
def _is_large(sampler: LatentArrays, terms: Array, i: int) -> bool:
    if sampler.linear.law[terms[i]] == STUDENT:
        return sampler.window.mixing[i] > LARGE_MIXING
    return sampler.window.wide[i] == 1


@inner
def _try_two(sampler: LatentArrays, terms: Array, rng: Generator) -> None:
    """A large term trades places with another of its law. Two wide Laplace terms share their variance anew.

    Neither changes the number of large terms, or the prior of the mixing variances.
    """
    window, linear, size, large = sampler.window, sampler.linear, len(terms), 0
    for i in range(size):
        window.scratch[large] = i
        large += _is_large(sampler, terms, i)
    if large == 0:
        return
    i, j = int(window.scratch[int(rng.random() * large)]), int(rng.random() * size)
    first, second = terms[i], terms[j]
    alike = linear.law[first] == linear.law[second] and linear.degrees[first] == linear.degrees[second]
    if i == j or not alike or (linear.odds[first] > 0.0) != (linear.odds[second] > 0.0):
        return
    wide_i, wide_j, mixing_i, mixing_j = window.wide[j], window.wide[i], window.mixing[j], window.mixing[i]
    gain = 0.0
    if wide_i != wide_j:
        gain = (wide_j - wide_i) * math.log(linear.odds[second] / linear.odds[first])
    elif linear.law[first] == LAPLACE:
        both = mixing_i + mixing_j
        mixing_i = rng.random() * both
        mixing_j = both - mixing_i
    variance_i, variance_j = (
        _variance(sampler, first, wide_i, mixing_i),
        _variance(sampler, second, wide_j, mixing_j),
    )
    covariance, mean = window.covariance, window.mean
    gain_j, weight = _gain(window.variance[j], variance_j, covariance[j, j], mean[j])
    spread = covariance[i, i] - weight * covariance[i, j] * covariance[i, j]
    gain += (
        gain_j
        + _gain(window.variance[i], variance_i, spread, mean[i] - weight * covariance[i, j] * mean[j])[0]
    )
    if gain > math.log(rng.random()):
        window.wide[i], window.mixing[i], window.wide[j], window.mixing[j] = (
            wide_i,
            mixing_i,
            wide_j,
            mixing_j,
        )
        _set_variance(window, j, variance_j, size)
        _set_variance(window, i, variance_i, size)


@inner
def move_variances(sampler: LatentArrays, terms: Array, rng: Generator) -> None:
    """The moves come at random from one mixture, so their sequence is reversible."""
    for _ in range(sampler.window.proposals * len(terms)):
        if rng.random() < sampler.window.pair_share:
            _try_two(sampler, terms, rng)
        else:
            _try_one(sampler, terms, rng)
