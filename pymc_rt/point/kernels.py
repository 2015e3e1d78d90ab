"""The compiled steps of the two solvers for the posterior mode.

The first is a predictor-corrector interior-point method for programs of the form

    minimise Σ_k cost_k x_k − count_k ln x_k   over parts x ≥ 0 and free R,
    where each row i reads (A R)_i − offset_i = Σ sign_k x_k over the parts k of that row.

With a multiplier u for each row and slacks s_k = cost_k − sign_k u, the minimum has Aᵀu = 0 and
x_k s_k = count_k. The method follows x_k s_k = count_k + μ as μ falls to 0, so a Poisson term is
handled exactly like a bound.
"""

import math
from typing import NamedTuple

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry, inner

_ROUNDING = 1e-15


class Program(NamedTuple):
    """Three entries of A and an offset for each row; then the row, sign, cost and count of each part."""

    cells: Array
    coefficients: Array
    offsets: Array
    rows: Array
    signs: Array
    costs: Array
    counts: Array


class Point(NamedTuple):
    """An iterate, or a direction from one."""

    R: Array
    multipliers: Array
    parts: Array
    slacks: Array


class Workspace(NamedTuple):
    """The Newton system Aᵀ diag(weights) A solution = imbalance, and the residuals of the rows."""

    weights: Array
    residuals: Array
    imbalance: Array
    solution: Array


@inner
def _fill_imbalance(
    program: Program, multipliers: Array, moves: Array, step: float, imbalance: Array
) -> None:
    """Aᵀu after a step, which is 0 at the minimum."""
    cells, coefficients = program.cells, program.coefficients
    for cell in range(len(imbalance)):
        imbalance[cell] = 0.0
    for row in range(len(multipliers)):
        for j in range(3):
            imbalance[cells[row, j]] += coefficients[row, j] * (multipliers[row] + step * moves[row])


@entry
def linearise(program: Program, point: Point, work: Workspace) -> tuple[float, float, float]:
    """Fill the weights and row residuals. Return μ, the objective, and an estimate of its excess."""
    cells, coefficients, offsets, rows, signs, costs, counts = program
    R, multipliers, parts, slacks = point
    weights, residuals, imbalance, _ = work
    _fill_imbalance(program, multipliers, multipliers, 0.0, imbalance)
    for row in range(len(offsets)):
        weights[row] = 0.0
        residuals[row] = -offsets[row]
        for j in range(3):
            residuals[row] += coefficients[row, j] * R[cells[row, j]]
    objective = excess = products = 0.0
    bounds = 0
    for k in range(len(parts)):
        weights[rows[k]] += parts[k] / slacks[k]
        residuals[rows[k]] -= signs[k] * parts[k]
        product = parts[k] * slacks[k]
        objective += costs[k] * parts[k]
        if counts[k] > 0:
            objective -= counts[k] * (1 + math.log(parts[k] / counts[k]))
            excess += (product - counts[k]) ** 2 / (product + counts[k])
        else:
            products += product
            bounds += 1
    for row in range(len(offsets)):
        weights[row] = 1 / weights[row]
        # Chasing a residual that is only rounding would wreck the multiplier of a heavy row.
        if abs(residuals[row]) < _ROUNDING * abs(coefficients[row, 0] * R[cells[row, 0]]):
            residuals[row] = 0.0
        excess += abs(residuals[row] * multipliers[row])
    for cell in range(len(R)):
        excess += abs(imbalance[cell]) * (1 + abs(R[cell]))
    return products / bounds, objective, excess + products


@entry
def aim(program: Program, point: Point, move: Point, work: Workspace, mu: float, correction: float) -> None:
    """Begin a move toward x s = count + mu, less `correction` times the last move's dx ds."""
    rows, signs, counts = program.rows, program.signs, program.counts
    _, _, parts, slacks = point
    R_moves, multiplier_moves, part_moves, slack_moves = move
    weights, residuals, _, _ = work
    for cell in range(len(R_moves)):
        R_moves[cell] = 0.0
    for row in range(len(weights)):
        multiplier_moves[row] = weights[row] * residuals[row]
    for k in range(len(parts)):
        target = counts[k] + mu - correction * part_moves[k] * slack_moves[k]
        part_moves[k] = target / slacks[k] - parts[k]
        multiplier_moves[rows[k]] -= weights[rows[k]] * signs[k] * part_moves[k]
    _fill_imbalance(program, point.multipliers, multiplier_moves, 1.0, work.imbalance)


@entry
def absorb(program: Program, point: Point, move: Point, work: Workspace) -> None:
    """Add the solution of the Newton system to the move, and fill the imbalance that rounding leaves."""
    cells, coefficients = program.cells, program.coefficients
    R_moves, multiplier_moves, _, _ = move
    weights, _, imbalance, solution = work
    for cell in range(len(R_moves)):
        R_moves[cell] -= solution[cell]
    for row in range(len(weights)):
        change = 0.0
        for j in range(3):
            change += coefficients[row, j] * solution[cells[row, j]]
        multiplier_moves[row] -= weights[row] * change
    _fill_imbalance(program, point.multipliers, multiplier_moves, 1.0, imbalance)


@entry
def complete(program: Program, point: Point, move: Point) -> tuple[float, float]:
    """Finish the move. Return the step that reaches the boundary, at most 2, and μ after the step."""
    rows, signs, counts = program.rows, program.signs, program.counts
    _, _, parts, slacks = point
    _, multiplier_moves, part_moves, slack_moves = move
    longest = 2.0
    for k in range(len(parts)):
        slack_moves[k] = -signs[k] * multiplier_moves[rows[k]]
        part_moves[k] -= parts[k] / slacks[k] * slack_moves[k]
        if parts[k] + longest * part_moves[k] < 0:
            longest = -parts[k] / part_moves[k]
        if slacks[k] + longest * slack_moves[k] < 0:
            longest = -slacks[k] / slack_moves[k]
    step = longest if longest < 1 else 1.0
    products = 0.0
    bounds = 0
    for k in range(len(parts)):
        if counts[k] == 0:
            products += (parts[k] + step * part_moves[k]) * (slacks[k] + step * slack_moves[k])
            bounds += 1
    return longest, products / bounds


@entry
def factor_series(program: Program, weights: Array, factor: Array) -> None:
    """Write Aᵀ diag(weights) A as L D Lᵀ: row t of `factor` gets D[t], L[t+1, t] and L[t+2, t].

    Rows are added one by one, by Givens rotations. Forming the matrix would round the data away
    wherever R is straight, since those differences come to weigh 1e16 times more. Rows of one cell
    must come first, then the others in order of day. `factor` has three spare rows.
    """
    cells, coefficients = program.cells, program.coefficients
    for t in range(len(factor)):
        for j in range(3):
            factor[t, j] = 0.0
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
def solve_series(factor: Array, right_side: Array, solution: Array) -> None:
    days = len(solution)
    for t in range(days):
        solution[t] = right_side[t]
        for lag in range(1, 3):
            if t >= lag:
                solution[t] -= factor[t - lag, lag] * solution[t - lag]
    for t in range(days - 1, -1, -1):
        solution[t] /= factor[t, 0]
        for lag in range(1, 3):
            if t + lag < days:
                solution[t] -= factor[t, lag] * solution[t + lag]


# The primal-dual iteration of Chambolle and Pock (2011) for the penalised objective.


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
    """Advance the state (R, multipliers) in place, and add each iterate to `totals`."""
    counts, infectiousness, outlier_rate = fit
    cells, coefficients, offsets, rates = penalties
    primal_steps, dual_steps = steps
    R, multipliers = state
    R_total, multiplier_total = totals
    for _ in range(iterations):
        for cell in range(len(R)):
            scratch[cell] = 0.0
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
