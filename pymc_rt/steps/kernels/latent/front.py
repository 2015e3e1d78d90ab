"""The Gaussian surrogate of a table of terms, and the factors of its precision H = L D Lᵀ, in O(T).

Every term is a square in the unknowns of a few weeks. Going through the days, only the unknowns that later
terms still use are held, each in a slot of a small matrix, the front. A day adds its terms' outer products to
the front. An unknown that no later term uses is eliminated: with c its column of the front and D its own
entry, its column of L is c / D, and the front loses c cᵀ / D.

That is some six rank-one changes a day, made in one pass. A band would be four times as wide.

The moves write u = D^(1/2) Lᵀ (θ − the surrogate's mean), which is standard normal under the surrogate.
"""

import math

import numpy as np

from pymc_rt.steps.kernels.latent.density import (
    add_linear,
    linear_variance,
    observation_variance,
    renewal_variance,
)
from pymc_rt.steps.kernels.latent.laws import slope_and_curvature
from pymc_rt.steps.kernels.latent.records import DayBlock, Factors, LatentArrays
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.vectors import LANES, add_scaled, add_scaled_to_each, dot, set_scaled

PENDING = 6


@inner
def parabola(sampler: LatentArrays, j: int) -> tuple[float, float]:
    """The slope and the curvature of an observation's energy in log μ, at the tuning mean."""
    observations, surrogate = sampler.observations, sampler.surrogate
    variance = observation_variance(sampler, j, sampler.chain.component[j])
    return slope_and_curvature(
        observations.family[j], observations.value[j], variance, surrogate.mean[j], surrogate.secant[j]
    )


@inner
def surrogate_energy(sampler: LatentArrays, block: DayBlock) -> float:
    """What stands for `density.energy`, up to a constant. Fills the gradient."""
    surrogate, layout, theta, first = (
        sampler.surrogate,
        sampler.layout,
        sampler.chain.theta,
        sampler.observations.first,
    )
    values, forces, width = sampler.factors.slots[0], sampler.factors.slots[1], len(sampler.factors.front)
    for slot in range(width):
        values[slot], forces[slot] = theta[layout.held[block.start, slot]], 0.0
    total, days, forms = 0.0, len(surrogate.variance), surrogate.forms
    for t in range(block.start, block.stop):
        for k in range(layout.enters[t], layout.enters[t + 1]):
            values[layout.slot[layout.entering[k]]] = theta[layout.entering[k]]
        variance = renewal_variance(sampler, t, surrogate.infections[t])
        rise = variance - surrogate.variance[t]
        residual = dot(forms[t], values, width) + surrogate.offset[t] + 0.5 * variance
        residual += surrogate.convexity[t] * rise
        total += 0.5 * residual * residual / variance
        add_scaled(forces, (residual / variance,), (forms[t],), width)
        for j in range(first[t], first[t + 1]):
            form, (slope, curvature) = days + j, parabola(sampler, j)
            change = (
                dot(forms[form], values, width) + surrogate.offset[form] + surrogate.convexity[form] * rise
            )
            total += change * (slope + 0.5 * curvature * change)
            add_scaled(forces, (slope + curvature * change,), (forms[form],), width)
        for k in range(layout.leaves[t], layout.leaves[t + 1]):
            slot = layout.slot[layout.leaving[k]]
            sampler.path.gradient[layout.leaving[k]], forces[slot] = forces[slot], 0.0
    return total


@inner
def _queued(factors: Factors, waiting: int, weight: float) -> int:
    """Queue the rank-one change in row `waiting` of `pending`. Returns how many wait after that."""
    weights, pending = factors.weights, factors.pending
    weights[waiting] = weight
    if waiting + 1 < PENDING:
        return waiting + 1
    front, vectors = factors.front, (pending[0], pending[1], pending[2], pending[3], pending[4], pending[5])
    a, b, c, d, e, f = vectors
    p, q, r, s, t, u = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    for pair in range(len(front) // 2):
        i, j = np.uint64(2 * pair), np.uint64(2 * pair + 1)
        scales = (
            (p * a[i], q * b[i], r * c[i], s * d[i], t * e[i], u * f[i]),
            (p * a[j], q * b[j], r * c[j], s * d[j], t * e[j], u * f[j]),
        )
        add_scaled_to_each((front[i], front[j]), scales, vectors, 2 * pair + LANES)
    return 0


@inner
def _add_linear_terms(sampler: LatentArrays, t: int) -> None:
    front, slot, rows = sampler.factors.front, sampler.layout.slot, sampler.linear.rows
    column, weight = rows.column, rows.weight
    for term in range(sampler.linear.first[t], sampler.linear.first[t + 1]):
        precision = 1.0 / linear_variance(sampler, term)
        for i in range(rows.start[term], rows.start[term + 1]):
            for j in range(rows.start[term], i + 1):
                first, second = slot[column[i]], slot[column[j]]
                front[max(first, second), min(first, second)] += precision * weight[i] * weight[j]


@inner
def _take_column(factors: Factors, waiting: int, taken: int) -> float:
    """Move a slot's column of the front, with the changes that wait, to `pending`. Returns its own entry."""
    front, pending, width = factors.front, factors.pending, len(factors.front)
    column, weights = pending[waiting], factors.weights
    set_scaled(column, (1.0,), (front[taken],), taken + LANES)
    set_scaled(front[taken], (0.0,), (factors.slots[2],), taken + LANES)
    # Unsigned, so that Numba does not test each for a count from the end.
    for slot in range(np.uint64(taken + 1), np.uint64(width)):
        column[slot], front[slot, taken] = front[slot, taken], 0.0
    for earlier in range(waiting):
        add_scaled(column, (weights[earlier] * pending[earlier, taken],), (pending[earlier],), width)
    pivot = column[taken]
    for earlier in range(waiting + 1):
        pending[earlier, taken] = 0.0
    return pivot


@inner
def factorise(sampler: LatentArrays, which: int, block: DayBlock) -> float:
    """Fill one set of factors. Returns log det H, or NaN if rounding has left H without one."""
    factors, layout, surrogate, first = (
        sampler.factors,
        sampler.layout,
        sampler.surrogate,
        sampler.observations.first,
    )
    front, pending, width, days = factors.front, factors.pending, len(factors.front), len(surrogate.variance)
    for row in range(width):
        set_scaled(front[row], (0.0,), (factors.slots[2],), width)
    whole, waiting, total, product = block.free - block.start == days, 0, 0.0, 1.0
    for t in range(block.start, block.stop):
        _add_linear_terms(sampler, t)
        set_scaled(pending[waiting], (1.0,), (surrogate.forms[t],), width)
        waiting = _queued(factors, waiting, 1.0 / renewal_variance(sampler, t, surrogate.infections[t]))
        for j in range(first[t], first[t + 1]):
            set_scaled(pending[waiting], (1.0,), (surrogate.forms[days + j],), width)
            waiting = _queued(factors, waiting, parabola(sampler, j)[1])
        for k in range(layout.leaves[t], layout.leaves[t + 1]):
            unknown, inverse = layout.leaving[k], 0.0
            pivot = _take_column(factors, waiting, layout.slot[unknown])
            if whole or block.start <= layout.day[unknown] < block.free:
                if not pivot > 0.0:
                    return math.nan
                inverse, product = 1.0 / pivot, product * pivot
                if not 1e-200 < product < 1e200:
                    total, product = total + math.log(product), 1.0
            factors.roots[which, k] = math.sqrt(inverse)
            set_scaled(factors.columns[which, k], (inverse,), (pending[waiting],), width)
            waiting = _queued(factors, waiting, -inverse)
    return total + math.log(product)


@inner
def whiten(sampler: LatentArrays, which: int, block: DayBlock, out: Array) -> None:
    """out = D^(−1/2) L⁻¹ gradient, for the unknowns eliminated on the block's days."""
    layout, factors, force = sampler.layout, sampler.factors, sampler.path.gradient
    carried, width, roots, columns = (
        factors.slots[0],
        len(factors.front),
        factors.roots[which],
        factors.columns[which],
    )
    leaving, slots = layout.leaving, layout.slot
    for slot in range(width):
        carried[slot] = 0.0
    for k in range(layout.leaves[block.start], layout.leaves[block.stop]):
        taken = slots[leaving[k]]
        value = carried[taken] + force[leaving[k]] if roots[k] else 0.0
        add_scaled(carried, (-value,), (columns[k],), width)
        carried[taken], out[k] = 0.0, value * roots[k]


@inner
def shift(sampler: LatentArrays, which: int, block: DayBlock, white: Array) -> None:
    """θ += L⁻ᵀ D^(−1/2) white."""
    layout, factors, theta = sampler.layout, sampler.factors, sampler.chain.theta
    changes, width, roots, columns = (
        factors.slots[0],
        len(factors.front),
        factors.roots[which],
        factors.columns[which],
    )
    leaving, slots = layout.leaving, layout.slot
    for slot in range(width):
        changes[slot] = 0.0
    for k in range(layout.leaves[block.stop] - 1, layout.leaves[block.start] - 1, -1):
        # A NaN must not reach the days that the block holds still.
        change = white[k] * roots[k] - dot(columns[k], changes, width) if roots[k] else 0.0
        changes[slots[leaving[k]]] = change
        theta[leaving[k]] += change


@inner
def standardise(sampler: LatentArrays, which: int, block: DayBlock, out: Array) -> float:
    """out = u. Returns `surrogate_energy`."""
    total = surrogate_energy(sampler, block)
    add_linear(sampler, block)
    whiten(sampler, which, block, out)
    return total
