"""The two solvers of `map_estimate`."""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from pymc_rt.errors import InputError
from pymc_rt.point import kernels
from pymc_rt.point.kernels import Program
from pymc_rt.point.mode import Problem, SeriesSystem, Solution, as_program, follow_path
from pymc_rt.tools.arrays import Array

_MAX_BAND_BYTES = 2e9


class _GraphSystem(SeriesSystem):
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


def interior_point(problem: Problem, max_iterations: int = 300) -> Solution:
    """The default solver: an interior-point method whose Newton systems are banded."""
    program, size = as_program(problem), len(problem.counts)
    bandwidth = int((program.cells[:, 2] - program.cells[:, 0]).max())
    if bandwidth <= 2:
        return follow_path(problem, program, SeriesSystem(program, size), max_iterations)
    # The band's blocks are so small that BLAS threads mostly wait for each other, worst on a busy machine.
    with threadpool_limits(1, user_api="blas"):
        return follow_path(problem, program, _GraphSystem(program, size, bandwidth), max_iterations)


_TOLERANCE = 5e-5
_ITERATIONS_BETWEEN_CHECKS = 1000
# Restart once the gap has shrunk to this share, or the run has lasted this share of all iterations.
_RESTART_GAP = 0.2
_RESTART_LENGTH = 0.36


def _lower_bound(problem: Problem, multipliers: Array, ceiling: float) -> float:
    """The dual value: no R between 0 and `ceiling` has a smaller objective."""
    penalties, phi = problem.penalties, problem.infectiousness
    pull = penalties.coefficients * multipliers[:, None]
    tilt = np.bincount(penalties.cells.ravel(), pull.ravel(), len(phi))
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = -tilt / phi
        R = np.minimum(problem.counts / (phi + tilt), ceiling)
    R[~(slope < np.minimum(problem.outlier_rate, 1))] = ceiling
    R[slope <= -problem.outlier_rate] = 0.0
    return problem.misfit(R) + float(tilt @ R - multipliers @ penalties.offsets)


def _unit_steps(problem: Problem) -> tuple[Array, Array]:
    """Steps for each cell and each penalty that meet the convergence condition at any balance."""
    penalties = problem.penalties
    sizes = np.abs(penalties.coefficients)
    load = np.bincount(penalties.cells.ravel(), (sizes * penalties.rates[:, None]).ravel())
    return 0.99 / load, penalties.rates / sizes.sum(axis=1)


def chambolle_pock(problem: Problem, max_iterations: int = 2_000_000) -> Solution:
    """The published solver, with the restarts and step balancing of Applegate et al. (2021)."""
    fit = (problem.counts, problem.infectiousness, problem.outlier_rate)
    primal_steps, dual_steps = _unit_steps(problem)
    origin = (np.full(len(primal_steps), problem.typical_R()), np.zeros(len(dual_steps)))
    resolution, scratch = problem.resolution(origin[0]), np.empty(len(primal_steps))
    best, upper, lower = origin[0], np.inf, 0.0
    balance, origin_gap, done = 1.0, np.inf, 0
    while done < max_iterations:
        state = (origin[0].copy(), origin[1].copy())
        totals = (np.zeros_like(state[0]), np.zeros_like(state[1]))
        steps = (primal_steps / balance, dual_steps * balance)
        length, gap = 0, np.inf
        while done < max_iterations and (length == 0 or length < _RESTART_LENGTH * done):
            block = min(_ITERATIONS_BETWEEN_CHECKS, max_iterations - done)
            # A plain tuple, since the cache of kernels would not notice a change to a class of this file.
            kernels.iterate(fit, problem.penalties[:], steps, state, totals, scratch, block)
            length, done = length + block, done + block
            gap, leader = np.inf, state
            for R, multipliers in (state, (totals[0] / length, totals[1] / length)):
                value, bound = problem.objective(R), _lower_bound(problem, multipliers, 2 * R.max() + 1)
                if value < upper:
                    best, upper = R.copy(), value
                lower = max(lower, bound)
                if value - bound < gap:
                    gap, leader = value - bound, (R, multipliers)
            if upper - lower <= _TOLERANCE * lower + resolution:
                return Solution(best, True, done)
            if gap < _RESTART_GAP * origin_gap:
                break
        primal_move = np.sqrt(np.sum((leader[0] - origin[0]) ** 2 / primal_steps))
        dual_move = np.sqrt(np.sum((leader[1] - origin[1]) ** 2 / dual_steps))
        if primal_move > 0 and dual_move > 0:
            balance = np.sqrt(balance * dual_move / primal_move)
        origin, origin_gap = leader, gap
    return Solution(best, False, done)
