"""The loops of the two solvers for the posterior mode that NumPy cannot express."""

import math

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry, inner


@entry
def factor_series(cells: Array, coefficients: Array, weights: Array, factor: Array) -> None:
    """Write Aᵀ diag(weights) A as L D Lᵀ: row t of `factor` gets D[t], L[t+1, t] and L[t+2, t].

    Rows are added one by one, by Givens rotations. Forming the matrix would round the data away
    wherever R is straight, since those differences come to weigh 1e16 times more. Rows of one cell
    must come first, then the others in order of day. `factor` starts as zeros, with three spare rows.
    """
    line = factor[-1]
    for row in range(len(weights)):
        first, weight = cells[row, 0], weights[row]
        for j in range(3):
            line[j] = 0.0
        for j in range(3):
            line[cells[row, j] - first] += coefficients[row, j]
        for i in range(3):
            if line[i] == 0:
                continue
            t = first + i
            pivot = factor[t, 0] + weight * line[i] * line[i]
            kept, gained = factor[t, 0] / pivot, weight * line[i] / pivot
            factor[t, 0] = pivot
            weight *= kept
            for j in range(i + 1, 3):
                before = factor[t, j - i]
                factor[t, j - i] = kept * before + gained * line[j]
                line[j] -= line[i] * before


@entry
def solve_series(factor: Array, solution: Array) -> Array:
    """In place of the right-hand side."""
    days = len(solution)
    for t in range(days):
        for lag in range(1, min(3, t + 1)):
            solution[t] -= factor[t - lag, lag] * solution[t - lag]
    for t in range(days - 1, -1, -1):
        solution[t] /= factor[t, 0]
        for lag in range(1, min(3, days - t)):
            solution[t] -= factor[t, lag] * solution[t + lag]
    return solution


@inner
def _prox_of_fit(value: float, step: float, count: float, phi: float, outlier_rate: float) -> float:
    """The R ≥ 0 that minimises (R − value)² / (2 step) + KL(count | RΦ + O) + rate |O| at the best O."""
    R = value
    if phi > 0:
        centre = value - step * phi
        root = math.sqrt(centre * centre + 4 * step * count)
        R = (centre + root) / 2 if centre >= 0 else 2 * step * count / (root - centre)
        # An outlier caps the slope of the fit, and so how far the fit can move R.
        reach = step * phi * outlier_rate
        if abs(R - value) > reach:
            R = value + math.copysign(reach, R - value)
    return R if R > 0 else 0.0


@entry
def iterate(
    fit: tuple[Array, Array, Array],
    penalties: tuple[Array, Array, Array, Array],
    steps: tuple[Array, Array],
    state: tuple[Array, Array],
    totals: tuple[Array, Array],
    scratch: Array,
    iterations: int,
) -> None:
    """Advance (R, multipliers) as Chambolle and Pock (2011) do, and add each iterate to `totals`."""
    counts, infectiousness, outlier_rate = fit
    cells, coefficients, offsets, rates = penalties
    primal_steps, dual_steps = steps
    R, multipliers = state
    R_total, multiplier_total = totals
    for _ in range(iterations):
        scratch[:] = 0.0
        for row in range(len(rates)):
            for j in range(3):
                scratch[cells[row, j]] += coefficients[row, j] * multipliers[row]
        for cell in range(len(R)):
            step = primal_steps[cell]
            moved = _prox_of_fit(
                R[cell] - step * scratch[cell], step, counts[cell], infectiousness[cell], outlier_rate[cell]
            )
            scratch[cell] = 2 * moved - R[cell]
            R[cell] = moved
            R_total[cell] += moved
        for row in range(len(rates)):
            difference = -offsets[row]
            for j in range(3):
                difference += coefficients[row, j] * scratch[cells[row, j]]
            moved = multipliers[row] + dual_steps[row] * difference
            multipliers[row] = moved if abs(moved) < rates[row] else math.copysign(rates[row], moved)
            multiplier_total[row] += multipliers[row]
