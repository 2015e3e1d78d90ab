"""The Gaussian surrogate of a table of terms, and the factors of its precision H = L D Lᵀ, in O(T).

Every term is a square in the unknowns of a few weeks. Going through the days, only the unknowns that later
terms still use are held, each in a slot of a small matrix, the front. A day adds its terms' outer products to
the front. An unknown that no later term uses is eliminated: with c its column of the front and D its own
entry, its column of L is c / D, and the front loses c cᵀ / D.

That is some six rank-one changes a day, made in one pass. A band would be four times as wide.

H may be bordered by some linear terms A θ, in slots after the unknowns'. The front then ends with −A H⁻¹ Aᵀ.

The moves write u = D^(1/2) Lᵀ (θ − the surrogate's mean), which is standard normal under the surrogate.
"""

import math

from pymc_rt.steps.kernels.latent.density import add_linear, renewal_variance
from pymc_rt.steps.kernels.latent.laws import add_logarithm
from pymc_rt.steps.kernels.latent.records import DayBlock, Factors, Front, LatentArrays
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.arguments import LINE
from pymc_rt.tools.jit.vectors import PRODUCTS, add_outer_products, add_scaled, dot, set_scaled


@inner
def surrogate_energy(sampler: LatentArrays, block: DayBlock) -> float:
    """What stands for `density.energy`, up to a constant. Fills the gradient."""
    surrogate, layout, path, theta = sampler.surrogate, sampler.layout, sampler.path, sampler.chain.theta
    values, forces, forms, width = sampler.front.values, sampler.front.forces, surrogate.forms, layout.width
    for slot in range(width):
        values[slot], forces[slot] = theta[layout.held[block.start, slot]], 0.0
    total, days = 0.0, len(surrogate.variance)
    for t in range(block.start, block.stop):
        for k in range(layout.enters[t], layout.enters[t + 1]):
            values[layout.slot[layout.entering[k]]] = theta[layout.entering[k]]
        variance = renewal_variance(sampler, t, surrogate.infections[t])
        rise = variance - surrogate.variance[t]
        residual = dot(forms[t], values, width) + surrogate.offset[t] + 0.5 * variance
        residual += surrogate.convexity[t] * rise
        total += 0.5 * residual * residual / variance
        add_scaled(forces, (residual / variance,), (forms[t],), width)
        for j in range(sampler.observations.first[t], sampler.observations.first[t + 1]):
            change = dot(forms[days + j], values, width) + surrogate.offset[days + j]
            change += surrogate.convexity[days + j] * rise
            total += change * (path.slope[j] + 0.5 * path.curvature[j] * change)
            add_scaled(forces, (path.slope[j] + path.curvature[j] * change,), (forms[days + j],), width)
        for k in range(layout.leaves[t], layout.leaves[t + 1]):
            slot = layout.slot[layout.leaving[k]]
            path.gradient[layout.leaving[k]], forces[slot] = forces[slot], 0.0
    return total


@inner
def _copy(out: Array, vector: Array, width: int) -> None:
    set_scaled(out, (1.0,), (vector,), width)


@inner
def _queued(front: Front, waiting: int, weight: float, width: int) -> int:
    """Queue the rank-one change in row `waiting` of `pending`. Returns how many wait after that."""
    front.weights[waiting] = weight
    if waiting + 1 < PRODUCTS:
        return waiting + 1
    add_outer_products(front.matrix, front.weights, front.pending, width)
    return 0


@inner
def _add_linear_terms(sampler: LatentArrays, t: int) -> None:
    matrix, slot, rows = sampler.front.matrix, sampler.layout.slot, sampler.linear.rows
    for term in range(sampler.linear.first[t], sampler.linear.first[t + 1]):
        for i in range(rows.start[term], rows.start[term + 1]):
            first, force = slot[rows.column[i]], sampler.path.precision[term] * rows.weight[i]
            for j in range(rows.start[term], i + 1):
                second = slot[rows.column[j]]
                matrix[min(first, second), max(first, second)] += force * rows.weight[j]


@inner
def _take_column(front: Front, waiting: int, taken: int, width: int) -> float:
    """Move a slot's column of the front, with the changes that wait, to `pending`. Returns its own entry."""
    matrix, pending, column = front.matrix, front.pending, front.pending[waiting]
    _copy(column, matrix[taken], width)
    _copy(matrix[taken], front.zeros, width)
    for slot in range(taken):
        column[slot], matrix[slot, taken] = matrix[slot, taken], 0.0
    for earlier in range(waiting):
        add_scaled(column, (front.weights[earlier] * pending[earlier, taken],), (pending[earlier],), width)
    pivot = column[taken]
    for earlier in range(waiting + 1):
        pending[earlier, taken] = 0.0
    return pivot


@inner
def factorise(sampler: LatentArrays, factors: Factors, block: DayBlock, border: Array) -> float:
    """Returns log det H, or NaN if rounding has left H without one. `border` holds terms, in their order."""
    front, layout, surrogate, rows = sampler.front, sampler.layout, sampler.surrogate, sampler.linear.rows
    width, widest, days = layout.width, len(front.matrix), len(surrogate.variance)
    for row in range(widest if len(border) else width):
        _copy(front.matrix[row], front.zeros, widest)
    for row in range(PRODUCTS):
        _copy(front.pending[row], front.zeros, widest)
    whole, waiting, bordered, total, product = block.free - block.start == days, 0, 0, 0.0, 1.0
    for t in range(block.start, block.stop):
        _add_linear_terms(sampler, t)
        while bordered < len(border) and sampler.linear.day[border[bordered]] == t:
            for k in range(rows.start[border[bordered]], rows.start[border[bordered] + 1]):
                front.matrix[layout.slot[rows.column[k]], layout.width + bordered] += rows.weight[k]
            bordered, width = bordered + 1, layout.width + LINE * (bordered // LINE + 1)
        _copy(front.pending[waiting], surrogate.forms[t], width)
        waiting = _queued(front, waiting, 1.0 / renewal_variance(sampler, t, surrogate.infections[t]), width)
        for j in range(sampler.observations.first[t], sampler.observations.first[t + 1]):
            _copy(front.pending[waiting], surrogate.forms[days + j], width)
            waiting = _queued(front, waiting, sampler.path.curvature[j], width)
        for k in range(layout.leaves[t], layout.leaves[t + 1]):
            pivot = _take_column(front, waiting, layout.slot[layout.leaving[k]], width)
            factors.roots[k], factors.length[k] = 0.0, 0
            if whole or block.start <= layout.day[layout.leaving[k]] < block.free:
                if not pivot > 0.0:
                    return math.nan
                total, product = add_logarithm(total, product, pivot)
                factors.roots[k], factors.length[k] = math.sqrt(1.0 / pivot), width
                set_scaled(factors.columns[k], (1.0 / pivot,), (front.pending[waiting],), width)
                waiting = _queued(front, waiting, -1.0 / pivot, width)
    while waiting:
        waiting = _queued(front, waiting, 0.0, width)
    return total + math.log(product)


@inner
def whiten(sampler: LatentArrays, factors: Factors, block: DayBlock, out: Array) -> None:
    """out = D^(−1/2) L⁻¹ gradient, in the order of elimination. The border's `forces` are −A H⁻¹ gradient."""
    layout, forces = sampler.layout, sampler.front.forces
    _copy(forces, sampler.front.zeros, len(forces))
    for k in range(layout.leaves[block.start], layout.leaves[block.stop]):
        taken = layout.slot[layout.leaving[k]]
        value = forces[taken] + sampler.path.gradient[layout.leaving[k]] if factors.length[k] else 0.0
        add_scaled(forces, (-value,), (factors.columns[k],), factors.length[k])
        forces[taken], out[k] = 0.0, value * factors.roots[k]


@inner
def shift(sampler: LatentArrays, factors: Factors, block: DayBlock, white: Array) -> None:
    """θ += L⁻ᵀ D^(−1/2) white − H⁻¹ Aᵀ (the border's `values`)."""
    layout, changes = sampler.layout, sampler.front.values
    _copy(changes, sampler.front.zeros, layout.width)
    for k in range(layout.leaves[block.stop] - 1, layout.leaves[block.start] - 1, -1):
        # A NaN must not reach the days that the block holds still.
        length, unknown = factors.length[k], layout.leaving[k]
        change = white[k] * factors.roots[k] - dot(factors.columns[k], changes, length) if length else 0.0
        changes[layout.slot[unknown]] = change
        sampler.chain.theta[unknown] += change


@inner
def standardise(sampler: LatentArrays, factors: Factors, block: DayBlock, out: Array) -> float:
    """out = u. Returns `surrogate_energy`."""
    total = surrogate_energy(sampler, block)
    add_linear(sampler, block)
    whiten(sampler, factors, block, out)
    return total
