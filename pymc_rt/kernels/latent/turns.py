"""Moves the trend's jumps and turns within a window, with everything else integrated out of the surrogate.

Let e = A θ be the window's steps and bends. Under the surrogate e is normal, with mean m and covariance
Σ = A H⁻¹ Aᵀ. If term i's prior variance τ changes, and its precision with it by δ, then with k = 1 + δ Σ_ii

    the log mass gains −(log(k τ′ / τ) + δ m_i² / k) / 2
    m loses δ Σ_i m_i / k, and Σ loses δ Σ_i Σ_iᵀ / k

Metropolis moves on the variances with that mass, a fresh e given them, and θ += H⁻¹ Aᵀ Σ⁻¹ (the change in e)
are together reversible for the surrogate. They are accepted with the change in exact density over surrogate
density, which is small because θ changes as little as the new e allows.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.arrays import Array
from pymc_rt.kernels.compat.vectors import LANES, add_scaled, dot
from pymc_rt.kernels.compile import inner
from pymc_rt.kernels.latent.density import Chain, Problem, trend_scale, trend_term, trend_variance
from pymc_rt.kernels.latent.front import Block, Factors, Layout

# The days of a window, and their terms.
WINDOW = 12
TERMS = 2 * WINDOW
_PROPOSALS = 300


class Window(NamedTuple):
    # The rows of A, whitened; and for each, what `front.whiten` carries in its slots.
    rows: Array
    carried: Array
    # The Cholesky factor of Σ at the start, and Σ as the variances change.
    factor: Array
    covariance: Array
    # By term: m, B, the mixing variance, τ and scratch.
    mean: Array
    turn: Array
    mixing: Array
    variance: Array
    scratch: Array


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
def _whiten_terms(
    problem: Problem,
    layout: Layout,
    factors: Factors,
    which: int,
    window: Window,
    first: int,
    size: int,
    end: int,
) -> None:
    """`front.whiten` for all the rows of A at once, which keeps the processor busier than one at a time."""
    carried, width = window.carried, len(factors.front)
    for i in range(size):
        for slot in range(width):
            carried[i, slot] = 0.0
        for k in range(end, end + LANES):
            window.rows[i, k] = 0.0
    t, begun = first // 2 - 1, 0
    for k in range(layout.leaves[t + 1], end):
        while layout.leaves[t + 1] <= k:
            t += 1
            while begun < size and first + begun < 2 * (t + 1):
                for j in range(3):
                    slot = layout.slot[problem.term_unknowns[first + begun, j]]
                    carried[begun, slot] += problem.term_weights[first + begun, j]
                begun += 1
        slot, root, column = (
            layout.slot[layout.leaving[k]],
            factors.roots[which, k],
            factors.columns[which, k],
        )
        for i in range(size):
            value = carried[i, slot]
            if value:
                add_scaled(carried[i], (-value,), (column,), width)
            carried[i, slot], window.rows[i, k] = 0.0, value * root


@inner
def _gain(variance: float, new_variance: float, spread: float, mean: float) -> tuple[float, float]:
    """The gain in log mass, and δ / k."""
    change = 1.0 / new_variance - 1.0 / variance
    k = 1.0 + change * spread
    return -0.5 * (math.log(k * new_variance / variance) + change * mean * mean / k), change / k


@inner
def _set_variance(window: Window, i: int, variance: float, size: int) -> None:
    covariance, own, mean = window.covariance, window.scratch, window.mean[i]
    change = 1.0 / variance - 1.0 / window.variance[i]
    k = 1.0 + change * covariance[i, i]
    for j in range(TERMS):
        own[j] = covariance[i, j]
    for j in range(size):
        add_scaled(covariance[j], (-change / k * own[j],), (own,), TERMS)
        window.mean[j] -= change / k * own[j] * mean
    # The same for the term's own entries, without the cancellation.
    for j in range(size):
        covariance[i, j] = covariance[j, i] = own[j] / k
    window.mean[i], window.variance[i] = mean / k, variance


@inner
def _log_odds(problem: Problem, term: int) -> float:
    return math.log(problem.turn_probability[term, 1] / problem.turn_probability[term, 0])


@inner
def _try_one(problem: Problem, chain: Chain, window: Window, first: int, size: int, rng: Generator) -> None:
    """Switch a term's B."""
    i = int(rng.random() * size)
    turn = 1 - window.turn[i]
    variance = window.mixing[i] * trend_scale(problem, chain, first + i, turn) ** 2
    gain = _gain(window.variance[i], variance, window.covariance[i, i], window.mean[i])[0]
    if gain + (2 * turn - 1) * _log_odds(problem, first + i) + rng.standard_exponential() > 0.0:
        window.turn[i] = turn
        _set_variance(window, i, variance, size)


@inner
def _try_two(problem: Problem, chain: Chain, window: Window, first: int, size: int, rng: Generator) -> None:
    """A term with B = 1 trades places with one without, or shares its mixing variance with another.

    Neither changes the number of such terms, or the sum of the mixing variances, and so their prior.
    """
    turns = 0
    for i in range(size):
        turns += window.turn[i]
    if turns == 0:
        return
    i, passed = -1, int(rng.random() * turns)
    while passed >= 0:
        i += 1
        passed -= window.turn[i]
    j = int(rng.random() * size)
    if i == j:
        return
    turn, mixing, both, gain = window.turn[j], window.mixing[j], window.mixing[i] + window.mixing[j], 0.0
    if turn:
        mixing = rng.random() * both
    else:
        gain = _log_odds(problem, first + j) - _log_odds(problem, first + i)
    variance_i = mixing * trend_scale(problem, chain, first + i, turn) ** 2
    variance_j = (both - mixing) * trend_scale(problem, chain, first + j, window.turn[i]) ** 2
    covariance, mean = window.covariance, window.mean
    gain_j, weight = _gain(window.variance[j], variance_j, covariance[j, j], mean[j])
    spread = covariance[i, i] - weight * covariance[i, j] ** 2
    gain += (
        gain_j
        + _gain(window.variance[i], variance_i, spread, mean[i] - weight * covariance[i, j] * mean[j])[0]
    )
    if gain + rng.standard_exponential() > 0.0:
        window.turn[i], window.mixing[i], window.turn[j], window.mixing[j] = turn, mixing, 1, both - mixing
        _set_variance(window, j, variance_j, size)
        _set_variance(window, i, variance_i, size)


@inner
def propose_turns(
    problem: Problem, layout: Layout, chain: Chain, factors: Factors, which: int, block: Block,
    window: Window,
    first: int, size: int, white: Array, rng: Generator,
) -> None:  # fmt: skip
    """For `size` trend terms from `first`, whose new B and mixing variances are left in the window.

    `white` holds θ's distance from the surrogate's mean, whitened, and receives the move.
    """
    begin, end, rows = layout.leaves[first // 2], layout.leaves[block.stop], window.rows
    length = end - begin + LANES - 1
    _whiten_terms(problem, layout, factors, which, window, first, size, end)
    for k in range(end, end + LANES):
        white[k] = 0.0
    for i in range(size):
        for j in range(i + 1):
            product = dot(rows[i][begin:], rows[j][begin:], length)
            window.factor[i, j] = window.covariance[i, j] = window.covariance[j, i] = product
        window.mean[i] = trend_term(problem, chain.theta, first + i) - dot(
            rows[i][begin:], white[begin:], length
        )
        window.turn[i], window.mixing[i] = chain.turn[first + i], chain.mixing[first + i]
        window.variance[i] = trend_variance(problem, chain, first + i)
    for _ in range(_PROPOSALS):
        if rng.random() < 0.5:
            _try_one(problem, chain, window, first, size, rng)
        else:
            _try_two(problem, chain, window, first, size, rng)

    _cholesky(window.factor, size)
    _cholesky(window.covariance, size)
    change = window.mean
    for i in range(size):
        window.scratch[i] = rng.standard_normal()
        change[i] -= trend_term(problem, chain.theta, first + i)
        for j in range(i + 1):
            change[i] += window.covariance[i, j] * window.scratch[j]
    _solve(window.factor, change, size)
    for k in range(layout.leaves[block.start], end):
        white[k] = 0.0
    for i in range(size):
        add_scaled(white[begin:], (change[i],), (rows[i][begin:],), length)
