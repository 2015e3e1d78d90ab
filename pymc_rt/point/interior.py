"""The default solver: an interior-point method whose Newton systems are banded."""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from pymc_rt.errors import InputError
from pymc_rt.point import kernels
from pymc_rt.point.kernels import Point, Program, Workspace
from pymc_rt.point.problem import Penalties, Problem, Solution, stack
from pymc_rt.tools.arrays import Array

MAX_ITERATIONS = 300
_SHARE_OF_LONGEST_STEP = 0.99
_MAX_BAND_BYTES = 2e9


class _SeriesSystem:
    """The pentadiagonal Newton system of one region."""

    tolerance = 1e-9

    def __init__(self, program: Program, size: int) -> None:
        self.program = program
        self.factors = np.empty((size + 3, 3))

    def factor(self, weights: Array) -> None:
        kernels.factor_series(self.program, weights, self.factors)

    def solve(self, right_side: Array, solution: Array) -> None:
        kernels.solve_series(self.factors, right_side, solution)


class _GraphSystem:
    """The Newton system of joined regions, whose band is wide enough for LAPACK to pay."""

    tolerance = 1e-7

    def __init__(self, program: Program, size: int, bandwidth: int) -> None:
        if (needed := 8 * size * bandwidth) > _MAX_BAND_BYTES:
            raise InputError(
                f"So many joined regions and days would take this solver {needed / 1e9:.0f} GB. "
                "Use solver='chambolle-pock', or fewer days."
            )
        cells, coefficients = program.cells, program.coefficients
        earlier, later = np.triu_indices(3)
        self.shape = (size, bandwidth + 1)
        self.positions = (cells[:, earlier] * bandwidth + cells[:, later]).ravel()
        self.products = coefficients[:, earlier] * coefficients[:, later]

    def factor(self, weights: Array) -> None:
        self.factors = np.empty(0)  # Frees the last factor before the next is built.
        entries = (weights[:, None] * self.products).ravel()
        band = np.bincount(self.positions, entries, self.shape[0] * self.shape[1]).reshape(self.shape).T
        # A few units of rounding on the diagonal keep every pivot positive.
        band[0] *= 1 + 1e-14
        self.factors = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, right_side: Array, solution: Array) -> None:
        solution[:] = linalg.cho_solve_banded((self.factors, True), right_side, check_finite=False)


def _single_cells(cells: Array, coefficients: Array, rates: Array) -> Penalties:
    return Penalties(
        cells.repeat(3).reshape(-1, 3), coefficients[:, None] * np.eye(3)[0], np.zeros(len(cells)), rates
    )


def _as_program(problem: Problem) -> Program:
    """Rows for R ≥ 0, then for RΦ = intensity − O on days with cases, then for the penalties."""
    counts, phi, rate = problem.counts, problem.infectiousness, problem.outlier_rate
    size = len(counts)
    fitted = np.flatnonzero((counts > 0) & (phi > 0) & (rate > 0))
    terms = stack(
        _single_cells(np.arange(size), np.ones(size), np.full(size, np.inf)),
        _single_cells(fitted, phi[fitted], rate[fitted]),
        problem.penalties,
    )
    # An absolute value is the sum of a positive and a negative part.
    split = np.flatnonzero(terms.rates < np.inf)
    rows = np.concatenate([np.arange(size + len(fitted)), split, split])
    signs = np.ones(len(rows))
    signs[len(rows) - len(split) :] = -1
    # A day without cases costs RΦ, or the outlier that cancels it if that is cheaper.
    cost_of_R = np.where(counts == 0, phi * np.minimum(rate, 1), 0.0)
    costs = np.concatenate([cost_of_R, np.ones(len(fitted)), terms.rates[split], terms.rates[split]])
    part_counts = np.concatenate([np.zeros(size), counts[fitted], np.zeros(2 * len(split))])
    return Program(terms.cells, terms.coefficients, terms.offsets, rows, signs, costs, part_counts)


def _starting_point(problem: Problem, program: Program) -> Point:
    """A flat R, with every product x s on the path at a μ as large as the largest term."""
    size, level = len(problem.counts), problem.typical_R()
    R = np.full(size, level)
    fit = np.minimum(problem.outlier_rate, 1) * (problem.counts + level * problem.infectiousness)
    bends = problem.penalties.rates * (np.abs(problem.penalties.values(R)) + 0.01 * level)
    mu = max(fit.max(), bends.max(initial=0.0)) or 1.0
    multipliers = np.zeros(len(program.offsets))
    multipliers[:size] = -mu / level
    slacks = program.costs - program.signs * multipliers[program.rows]
    return Point(R, multipliers, (program.counts + mu) / slacks, slacks)


def solve(problem: Problem, max_iterations: int = MAX_ITERATIONS) -> Solution:
    program, size = _as_program(problem), len(problem.counts)
    bandwidth = int((program.cells[:, 2] - program.cells[:, 0]).max())
    if bandwidth <= 2:
        return _follow_path(problem, program, _SeriesSystem(program, size), max_iterations)
    # The band's blocks are so small that BLAS threads mostly wait for each other, worst on a busy machine.
    with threadpool_limits(1, user_api="blas"):
        return _follow_path(problem, program, _GraphSystem(program, size, bandwidth), max_iterations)


def _follow_path(
    problem: Problem, program: Program, system: _SeriesSystem | _GraphSystem, max_iterations: int
) -> Solution:
    size = len(problem.counts)
    start = _starting_point(problem, program)
    state = np.concatenate(start)
    direction = np.zeros_like(state)
    ends = np.cumsum([len(field) for field in start])[:-1]
    point, move = Point(*np.split(state, ends)), Point(*np.split(direction, ends))
    work = Workspace(*np.empty((2, len(program.offsets))), *np.empty((2, size)))
    # The parts that stand for R ≥ 0 equal R in the end, and are positive all along.
    R = point.parts[:size]
    resolution = problem.resolution(start.R)

    def newton_move(mu: float, correction: float, solves: int) -> tuple[float, float]:
        kernels.aim(program, point, move, work, mu, correction)
        for _ in range(solves):
            system.solve(work.imbalance, work.solution)
            kernels.absorb(program, point, move, work)
        return kernels.complete(program, point, move)

    best, least_excess = R.copy(), np.inf
    for iteration in range(max_iterations + 1):
        mu, objective, excess = kernels.linearise(program, point, work)
        if excess < least_excess:
            best, least_excess = R.copy(), excess
        allowed = system.tolerance * abs(objective) + resolution
        if excess <= allowed:
            return Solution(R.copy(), True, iteration)
        if iteration == max_iterations or not excess < np.inf:
            break
        try:
            system.factor(work.weights)
        except linalg.LinAlgError:
            break
        reach, predicted_mu = newton_move(0.0, 0.0, solves=1)
        # A μ below what the tolerance needs only worsens the rounding, which the second solve removes.
        target = max(mu * min(predicted_mu / mu, 1.0) ** 3, 0.1 * allowed / len(program.rows))
        longest, _ = newton_move(target, min(reach, 1.0), solves=2)
        state += min(1.0, _SHARE_OF_LONGEST_STEP * longest) * direction
    return Solution(best, False, iteration)
