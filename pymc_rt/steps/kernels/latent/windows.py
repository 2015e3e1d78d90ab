"""Moves the jumps, turns and shocks within a window of days, which one another's places would hold still.

Let e = A θ be the window's linear terms, and Σ = A H⁻¹ Aᵀ. The moves of `variances.py`, a fresh e given them,
and θ += H⁻¹ Aᵀ Σ⁻¹ (the change in e) are together reversible for the surrogate. They are accepted with the
change in exact density over surrogate density, which is small because θ changes as little as it can.
"""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.acceptance import accepts
from pymc_rt.steps.kernels.latent.density import energy, keep, linear_variance, restore, row_value
from pymc_rt.steps.kernels.latent.front import factorise, shift, standardise, surrogate_energy
from pymc_rt.steps.kernels.latent.records import DayBlock, LatentArrays
from pymc_rt.steps.kernels.latent.variances import move_variances
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import LANES, add_scaled, dot
from pymc_rt.tools.jit.compile import inner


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
            own, root, column = (
                layout.slot[layout.leaving[k]],
                factors.roots[which, k],
                factors.columns[which, k],
            )
            for i in range(size):
                value = carried[i, own]
                if value:
                    add_scaled(carried[i], (-value,), (column,), width)
                carried[i, own], out[i, k] = 0.0, value * root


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
