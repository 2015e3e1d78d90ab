"""Moves the jumps, turns and shocks within a window of days, which one another's places would hold still.

Let e = A θ be the window's linear terms, and Σ = A H⁻¹ Aᵀ. The moves on their variances, a fresh e given
them, and θ += H⁻¹ Aᵀ Σ⁻¹ (the change in e) are together reversible for the surrogate. They are accepted with
the change in exact density over surrogate density, which is small because θ changes as little as it can.
"""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.density import (
    energy,
    keep,
    linear_scale,
    linear_variance,
    restore,
    row_value,
)
from pymc_rt.steps.kernels.latent.front import factorise, shift, standardise, surrogate_energy
from pymc_rt.steps.kernels.latent.laws import LAPLACE, STUDENT
from pymc_rt.steps.kernels.latent.records import DayBlock, LatentArrays, Window, accepts
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.vectors import LANES, add_scaled, dot, set_scaled

# Metropolis moves on the variances of a window's linear terms e, with θ integrated out of the surrogate.
#
# Under the surrogate e is normal, with mean m and covariance Σ. If term i's prior variance τ changes, and its
# precision with it by δ, then with k = 1 + δ Σ_ii
#
#     the log mass gains −(log(k τ′ / τ) + δ m_i² / k) / 2
#     m loses δ Σ_i m_i / k, and Σ loses δ Σ_i Σ_iᵀ / k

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
    covariance, column, mean, length = window.covariance, window.scratch, window.mean[i], size + LANES - 1
    change = 1.0 / variance - 1.0 / window.variance[i]
    k = 1.0 + change * covariance[i, i]
    set_scaled(column, (1.0,), (covariance[i],), length)
    add_scaled(window.mean, (-change / k * mean,), (column,), length)
    for j in range(size):
        add_scaled(covariance[j], (-change / k * column[j],), (column,), length)
    # The same for the term's own entries, without the cancellation.
    for j in range(size):
        covariance[i, j] = covariance[j, i] = column[j] / k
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


@inner
def _cholesky(matrix: Array, size: int) -> None:
    """In place, on the lower triangle."""
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = value / matrix[j, j] if j < i else math.sqrt(value)


@inner
def _solve(factor: Array, vector: Array, size: int) -> None:
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]


@inner
def _whiten_terms(sampler: LatentArrays, which: int, terms: Array, stop: int) -> None:
    """`front.whiten` for all the rows of A at once, which keeps the processor busier than one at a time."""
    layout, linear, factors, size, begun = sampler.layout, sampler.linear, sampler.factors, len(terms), 0
    carried, out, width = sampler.window.carried, sampler.window.rows, len(factors.front)
    for i in range(size):
        for slot in range(width):
            carried[i, slot] = 0.0
        for k in range(layout.leaves[stop], layout.leaves[stop] + LANES):
            out[i, k] = 0.0
    for t in range(linear.day[terms[0]], stop):
        while begun < size and linear.day[terms[begun]] == t:
            for k in range(linear.rows.start[terms[begun]], linear.rows.start[terms[begun] + 1]):
                carried[begun, layout.slot[linear.rows.column[k]]] += linear.rows.weight[k]
            begun += 1
        for k in range(layout.leaves[t], layout.leaves[t + 1]):
            taken, root, column = (
                layout.slot[layout.leaving[k]],
                factors.roots[which, k],
                factors.columns[which, k],
            )
            for i in range(size):
                value = carried[i, taken]
                if value:
                    add_scaled(carried[i], (-value,), (column,), width)
                carried[i, taken], out[i, k] = 0.0, value * root


@inner
def _propose(
    sampler: LatentArrays, which: int, block: DayBlock, terms: Array, white: Array, rng: Generator
) -> None:
    """The new variances are left in the window. `white` holds u, and receives the move."""
    window, chain, leaves, size = sampler.window, sampler.chain, sampler.layout.leaves, len(terms)
    begin, end, rows = leaves[sampler.linear.day[terms[0]]], leaves[block.stop], window.rows
    length = end - begin + LANES - 1
    _whiten_terms(sampler, which, terms, block.stop)
    for k in range(end, end + LANES):
        white[k] = 0.0
    for i in range(size):
        for j in range(i + 1):
            product = dot(rows[i][begin:], rows[j][begin:], length)
            window.factor[i, j] = window.covariance[i, j] = window.covariance[j, i] = product
        value = row_value(sampler.linear.rows, chain.theta, terms[i])
        window.mean[i] = value - dot(rows[i][begin:], white[begin:], length)
        window.wide[i], window.mixing[i] = chain.wide[terms[i]], chain.mixing[terms[i]]
        window.variance[i] = linear_variance(sampler, terms[i])
    move_variances(sampler, terms, rng)

    _cholesky(window.factor, size)
    _cholesky(window.covariance, size)
    change = window.mean
    for i in range(size):
        window.scratch[i] = rng.standard_normal()
        change[i] -= row_value(sampler.linear.rows, chain.theta, terms[i])
        for j in range(i + 1):
            change[i] += window.covariance[i, j] * window.scratch[j]
    _solve(window.factor, change, size)
    for k in range(leaves[block.start], end):
        white[k] = 0.0
    for i in range(size):
        add_scaled(white[begin:], (change[i],), (rows[i][begin:],), length)


@inner
def move_windows(sampler: LatentArrays, which: int, block: DayBlock, rng: Generator) -> None:
    """Placed where tuning saw large terms. The factors hold for the block on entry, and not on return."""
    window, chain, white, stale = sampler.window, sampler.chain, sampler.path.white[0], False
    lowest, highest = window.first[block.start], window.first[block.free]
    size, before = min(len(window.wide), highest - lowest), window.placement[lowest]
    expected = window.placement[highest] - before
    for _ in range(int(expected * sampler.windows.frequency[0] + rng.random())):
        if stale and math.isnan(factorise(sampler, which, block)):
            return
        centre, drawn = lowest, before + expected * rng.random()
        while centre + 1 < highest and window.placement[centre + 1] < drawn:
            centre += 1
        first = min(max(centre - int(size * (0.25 + 0.5 * rng.random())), lowest), highest - size)
        terms = window.terms[first : first + size]
        misfit = energy(sampler, block, False) - standardise(sampler, which, block, white)
        _propose(sampler, which, block, terms, white, rng)
        keep(sampler, block)
        shift(sampler, which, block, white)
        misfit -= energy(sampler, block, False) - surrogate_energy(sampler, block)
        stale = accepts(sampler.windows, 0, misfit, rng)
        if stale:
            for i in range(size):
                chain.wide[terms[i]], chain.mixing[terms[i]] = window.wide[i], window.mixing[i]
        else:
            restore(sampler, block)
