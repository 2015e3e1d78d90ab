"""The Gaussian surrogate of the latent model, and the factors of its precision H = L D Lᵀ, in O(T).

Every term is a square in the unknowns of a few weeks. Going through the days, only the unknowns that later
terms still use are held, each in a slot of a small matrix, the front (Irons 1970). A day adds its terms'
outer products to the front. An unknown that no later term uses is eliminated: with c its column of the front
and D its own entry, its column of L is c / D, and the front loses c cᵀ / D.

That is some five rank-one changes a day, made in one pass. A band would be three times as wide.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_rt.arrays import Array
from pymc_rt.kernels.compat.vectors import LANES, add_scaled, add_scaled_to_each, dot, set_scaled
from pymc_rt.kernels.compile import inner
from pymc_rt.kernels.latent.density import (
    Chain,
    Linear,
    Problem,
    transmission_variance,
    trend_variance,
)

PENDING = 5


class Layout(NamedTuple):
    """Day t brings in entering[enters[t]:enters[t + 1]], and eliminates leaving[leaves[t]:leaves[t + 1]]."""

    entering: Array
    enters: Array
    leaving: Array
    leaves: Array
    # By unknown: its slot, and its day, which is -1 for an effect. By day and slot: the unknown there.
    slot: Array
    day: Array
    held: Array
    # No unknown of a day enters a term more than this many days later.
    reach: int


class Block(NamedTuple):
    """The unknowns of the days from `start` to `free` move. They enter the terms from `start` to `stop`."""

    start: int
    free: int
    stop: int


class Factors(NamedTuple):
    """Two sets, for the chain and for a proposal, each by the position of an unknown in `Layout.leaving`."""

    columns: Array
    # 1 / √D, or 0 for an unknown that is held still.
    roots: Array
    # Scratch: the front's lower triangle, rank-one changes not yet made to it, and two vectors of slots.
    front: Array
    pending: Array
    weights: Array
    slots: Array


@inner
def _report_terms(problem: Problem, linear: Linear, chain: Chain, t: int) -> tuple[float, float]:
    """The slope and the curvature of a report's energy in log μ, at the tuning mean.

    For a large count the curvature is the secant's, which puts the minimum where the exact one is.
    """
    if problem.first_day[t] < 0:
        return 0.0, 0.0
    count, mean, alpha = problem.counts[t], linear.mean[t], chain.alpha[t]
    share = alpha / (alpha + mean)
    curvature = linear.secant[t] if linear.secant[t] else mean * (count + alpha) / (alpha + mean)
    return share * (mean - count), share * curvature


@inner
def surrogate(
    problem: Problem, linear: Linear, layout: Layout, chain: Chain, factors: Factors, block: Block
) -> float:
    """What stands for `density.energy`, up to a constant. Fills the gradient."""
    values, forces, width = factors.slots[0], factors.slots[1], len(factors.front)
    for slot in range(width):
        values[slot], forces[slot] = chain.theta[layout.held[block.start, slot]], 0.0
    total = 0.0
    for t in range(block.start, block.stop):
        for k in range(layout.enters[t], layout.enters[t + 1]):
            values[layout.slot[layout.entering[k]]] = chain.theta[layout.entering[k]]
        renewal, report = linear.rows[t, 0], linear.rows[t, 1]
        variance = transmission_variance(problem, chain, t, linear.infections[t])
        residual = dot(renewal, values, width) + linear.row_offset[t, 0] + 0.5 * variance
        residual += linear.convexity[t, 0] * (variance - linear.variance[t])
        change = dot(report, values, width) + linear.row_offset[t, 1]
        change += linear.convexity[t, 1] * (variance - linear.variance[t])
        slope, curvature = _report_terms(problem, linear, chain, t)
        total += 0.5 * residual * residual / variance + change * (slope + 0.5 * curvature * change)
        add_scaled(forces, (residual / variance, slope + curvature * change), (renewal, report), width)
        for k in range(layout.leaves[t], layout.leaves[t + 1]):
            slot = layout.slot[layout.leaving[k]]
            chain.gradient[layout.leaving[k]], forces[slot] = forces[slot], 0.0
    return total


@inner
def _queued(factors: Factors, waiting: int, weight: float) -> int:
    """Queue the rank-one change in row `waiting` of `pending`. Returns how many wait after that."""
    weights, pending = factors.weights, factors.pending
    weights[waiting] = weight
    if waiting + 1 < PENDING:
        return waiting + 1
    front, vectors = factors.front, (pending[0], pending[1], pending[2], pending[3], pending[4])
    a, b, c, d, e = vectors
    p, q, r, s, t = weights[0], weights[1], weights[2], weights[3], weights[4]
    for pair in range(len(front) // 2):
        i, j = np.uint64(2 * pair), np.uint64(2 * pair + 1)
        scales = (
            (p * a[i], q * b[i], r * c[i], s * d[i], t * e[i]),
            (p * a[j], q * b[j], r * c[j], s * d[j], t * e[j]),
        )
        add_scaled_to_each((front[i], front[j]), scales, vectors, 2 * pair + LANES)
    return 0


@inner
def factorise(
    problem: Problem, linear: Linear, layout: Layout, chain: Chain, factors: Factors, which: int, block: Block
) -> float:
    """Fill one set of factors. Returns log det H, or NaN if rounding has left H without one."""
    front, pending, width, seed = factors.front, factors.pending, len(factors.front), 3 * len(problem.counts)
    for row in range(width):
        for slot in range(width):
            front[row, slot] = 0.0
    whole = block.free - block.start == len(problem.counts)
    waiting, total, product = block.start - block.start, 0.0, 1.0
    for t in range(block.start, block.stop):
        for term in range(2 * t, 2 * t + 2):
            precision, entries = 1.0 / trend_variance(problem, chain, term), problem.term_weights[term]
            for i in range(3):
                for j in range(i + 1):
                    first = layout.slot[problem.term_unknowns[term, i]]
                    second = layout.slot[problem.term_unknowns[term, j]]
                    front[max(first, second), min(first, second)] += precision * entries[i] * entries[j]
        weights = (
            1.0 / transmission_variance(problem, chain, t, linear.infections[t]),
            _report_terms(problem, linear, chain, t)[1],
        )
        for kind in range(2):
            if weights[kind] > 0.0:
                set_scaled(pending[waiting], (1.0,), (linear.rows[t, kind],), width)
                waiting = _queued(factors, waiting, weights[kind])
        for k in range(layout.leaves[t], layout.leaves[t + 1]):
            unknown, column = layout.leaving[k], pending[waiting]
            own = layout.slot[unknown]
            set_scaled(column, (1.0,), (front[own],), own + LANES)
            set_scaled(front[own], (0.0,), (linear.rows[t, 0],), own + LANES)
            # Unsigned, so that Numba does not test each for a count from the end.
            for slot in range(np.uint64(own + 1), np.uint64(width)):
                column[slot], front[slot, own] = front[slot, own], 0.0
            for earlier in range(waiting):
                add_scaled(
                    column, (factors.weights[earlier] * pending[earlier, own],), (pending[earlier],), width
                )
            pivot, inverse = column[own], 0.0
            for earlier in range(waiting + 1):
                pending[earlier, own] = 0.0
            if whole or block.start <= layout.day[unknown] < block.free:
                if unknown >= seed:
                    pivot += 1.0 / problem.seed_prior[1] ** 2 if unknown == seed else 1.0
                if not pivot > 0.0:
                    return math.nan
                inverse, product = 1.0 / pivot, product * pivot
                if not 1e-200 < product < 1e200:
                    total, product = total + math.log(product), 1.0
            factors.roots[which, k] = math.sqrt(inverse)
            set_scaled(factors.columns[which, k], (inverse,), (column,), width)
            waiting = _queued(factors, waiting, -inverse)
    return total + math.log(product)


@inner
def whiten(
    layout: Layout, factors: Factors, which: int, force: Array, out: Array, start: int, stop: int
) -> None:
    """out = D^(−1/2) L⁻¹ force, for the unknowns eliminated on these days."""
    carried, width = factors.slots[0], len(factors.front)
    for slot in range(width):
        carried[slot] = 0.0
    for k in range(layout.leaves[start], layout.leaves[stop]):
        slot, root = layout.slot[layout.leaving[k]], factors.roots[which, k]
        value = carried[slot] + force[layout.leaving[k]] if root else 0.0
        add_scaled(carried, (-value,), (factors.columns[which, k],), width)
        carried[slot], out[k] = 0.0, value * root


@inner
def shift(layout: Layout, factors: Factors, which: int, white: Array, theta: Array, block: Block) -> None:
    """θ += L⁻ᵀ D^(−1/2) white."""
    changes, width = factors.slots[0], len(factors.front)
    for slot in range(width):
        changes[slot] = 0.0
    for k in range(layout.leaves[block.stop] - 1, layout.leaves[block.start] - 1, -1):
        # Earlier days that the block holds still are never restored, so a NaN must not reach them.
        root = factors.roots[which, k]
        change = white[k] * root - dot(factors.columns[which, k], changes, width) if root else 0.0
        changes[layout.slot[layout.leaving[k]]] = change
        theta[layout.leaving[k]] += change
