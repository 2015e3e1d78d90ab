"""Moves the jumps, turns and shocks within a window of days, which one another's places would hold still.

Let e = A θ be the window's linear terms. Under the surrogate they are normal, with mean m and covariance
Σ = A H⁻¹ Aᵀ. If term i's prior variance τ changes, and its precision with it by δ, then with k = 1 + δ Σ_ii

    the log mass gains −(log(k τ′ / τ) + δ m_i² / k) / 2
    m loses δ Σ_i m_i / k, and Σ loses δ Σ_i Σ_iᵀ / k

Metropolis moves on the variances, a fresh e given them, and θ += H⁻¹ Aᵀ Σ⁻¹ (the change in e) are together
reversible for the surrogate. They are accepted with the change in exact density over surrogate density, which
is small because θ changes as little as it can.
"""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.density import block_of, energy, keep, linear_scale, restore
from pymc_rt.steps.kernels.latent.front import factorise, shift, standardise, surrogate_energy
from pymc_rt.steps.kernels.latent.laws import LAPLACE, STUDENT, passes
from pymc_rt.steps.kernels.latent.records import LatentArrays, Window
from pymc_rt.steps.kernels.rows import row_value
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.vectors import add_scaled, set_scaled

# A Student term counts as large from this mixing variance on.
LARGE_MIXING = 30.0
# The proposals of variances for each term of a window, and the share of them that change two.
_PROPOSALS, _PAIR_SHARE = 10, 0.4


@inner
def _gain(variance: float, new_variance: float, spread: float, mean: float) -> tuple[float, float]:
    """The gain in log mass, and δ / k."""
    change = 1.0 / new_variance - 1.0 / variance
    k = 1.0 + change * spread
    return -0.5 * (math.log(k * new_variance / variance) + change * mean * mean / k), change / k


@inner
def _set_variance(window: Window, i: int, wide: int, mixing: float, variance: float) -> None:
    covariance, column, mean, size = window.covariance, window.scratch, window.mean[i], len(window.mean)
    change = 1.0 / variance - 1.0 / window.variance[i]
    share = 1.0 / (1.0 + change * covariance[i, i])
    set_scaled(column, (1.0,), (covariance[i],), size)
    add_scaled(window.mean, (-change * share * mean,), (column,), size)
    for j in range(size):
        add_scaled(covariance[j], (-change * share * column[j],), (column,), size)
        # The same for the term's own entries, without the cancellation.
        covariance[j, i] = share * column[j]
    set_scaled(covariance[i], (share,), (column,), size)
    window.mean[i], window.variance[i] = share * mean, variance
    window.wide[i], window.mixing[i] = wide, mixing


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
        step += 1.5 if step > 0.0 else -1.5
        mixing *= math.exp(step)
        gain = -0.5 * linear.degrees[term] * (step + 1.0 / mixing - 1.0 / window.mixing[i])
    variance = _variance(sampler, term, wide, mixing)
    if passes(gain + _gain(window.variance[i], variance, window.covariance[i, i], window.mean[i])[0], rng):
        _set_variance(window, i, wide, mixing, variance)


@inner
def _try_two(sampler: LatentArrays, terms: Array, rng: Generator) -> None:
    """A large term trades places with another of its law. Two wide Laplace terms share their variance anew.

    Neither changes the number of large terms, or the prior of the mixing variances.
    """
    window, linear, large = sampler.window, sampler.linear, 0
    for i in range(len(terms)):
        window.scratch[large] = i
        large += window.mixing[i] > LARGE_MIXING if linear.law[terms[i]] == STUDENT else window.wide[i] == 1
    if large == 0:
        return
    i, j = int(window.scratch[int(rng.random() * large)]), int(rng.random() * len(terms))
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
    variance_i = _variance(sampler, first, wide_i, mixing_i)
    variance_j = _variance(sampler, second, wide_j, mixing_j)
    covariance, mean, shared = window.covariance, window.mean, window.covariance[i, j]
    gain_j, weight = _gain(window.variance[j], variance_j, covariance[j, j], mean[j])
    spread_i, mean_i = covariance[i, i] - weight * shared * shared, mean[i] - weight * shared * mean[j]
    if passes(gain + gain_j + _gain(window.variance[i], variance_i, spread_i, mean_i)[0], rng):
        _set_variance(window, j, wide_j, mixing_j, variance_j)
        _set_variance(window, i, wide_i, mixing_i, variance_i)


@inner
def _cholesky(matrix: Array, size: int) -> None:
    """It becomes the upper triangular U of Uᵀ U."""
    for i in range(size):
        row = matrix[i]
        set_scaled(row, (1.0 / math.sqrt(row[i]),), (row,), len(row))
        for j in range(i):
            row[j] = 0.0
        for j in range(i + 1, size):
            add_scaled(matrix[j], (-row[j],), (row,), len(row))


@inner
def _solve(factor: Array, vector: Array, size: int) -> None:
    for i in range(size):
        vector[i] /= factor[i, i]
        for k in range(i + 1, size):
            vector[k] -= factor[i, k] * vector[i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[k, i] * vector[i]


@inner
def _propose(sampler: LatentArrays, terms: Array, rng: Generator) -> None:
    """From the front's border. The new variances are left in the window, and the move in the border."""
    window, chain, front, width = sampler.window, sampler.chain, sampler.front, sampler.layout.width
    size, change = len(terms), front.values[width:]
    for i in range(len(window.mean)):
        for j in range(i + 1):
            window.covariance[i, j] = window.covariance[j, i] = -front.matrix[width + j, width + i]
        window.mean[i] = change[i] = 0.0
    for i in range(size):
        set_scaled(window.factor[i], (1.0,), (window.covariance[i],), len(window.mean))
        change[i] = row_value(sampler.linear.rows, chain.theta, terms[i])
        window.mean[i] = change[i] + front.forces[width + i]
        window.wide[i], window.mixing[i] = chain.wide[terms[i]], chain.mixing[terms[i]]
        window.variance[i] = 1.0 / sampler.path.precision[terms[i]]
    # The moves come at random from one mixture, so their sequence is reversible.
    for _ in range(_PROPOSALS * size):
        if rng.random() < _PAIR_SHARE:
            _try_two(sampler, terms, rng)
        else:
            _try_one(sampler, terms, rng)
    _cholesky(window.factor, size)
    _cholesky(window.covariance, size)
    for i in range(size):
        add_scaled(window.mean, (rng.standard_normal(),), (window.covariance[i],), len(window.mean))
        change[i] -= window.mean[i]
    _solve(window.factor, change, size)


@inner
def _move_window(sampler: LatentArrays, terms: Array, rng: Generator) -> None:
    window, chain, factors, white = sampler.window, sampler.chain, sampler.factors, sampler.path.white[0]
    first, last = sampler.linear.day[terms[0]], sampler.linear.day[terms[len(terms) - 1]]
    block = block_of(sampler, first - sampler.margin, last + 1 + sampler.margin)
    if math.isnan(factorise(sampler, factors, block, terms)):
        return
    misfit = energy(sampler, block, False) - standardise(sampler, factors, block, white)
    _propose(sampler, terms, rng)
    keep(sampler, block)
    for k in range(sampler.layout.leaves[block.start], sampler.layout.leaves[block.stop]):
        white[k] = 0.0
    shift(sampler, factors, block, white)
    if passes(misfit - energy(sampler, block, False) + surrogate_energy(sampler, block), rng):
        for i in range(len(terms)):
            chain.wide[terms[i]], chain.mixing[terms[i]] = window.wide[i], window.mixing[i]
            sampler.path.precision[terms[i]] = 1.0 / window.variance[i]
    else:
        restore(sampler, block)


@inner
def move_windows(sampler: LatentArrays, rng: Generator) -> None:
    """They are placed where tuning saw large terms."""
    heavy, due = sampler.linear.heavy, rng.random()
    size = min(len(sampler.window.mean), len(heavy))
    for centre in range(len(heavy)):
        due += sampler.window.placement[centre]
        while due > 1.0:
            first = min(max(centre - int(size * (0.25 + 0.5 * rng.random())), 0), len(heavy) - size)
            _move_window(sampler, heavy[first : first + size], rng)
            due -= 1.0
