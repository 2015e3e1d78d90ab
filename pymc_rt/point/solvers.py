"""The two solvers of `map_estimate`."""

from functools import partial

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from pymc_rt.errors import InputError
from pymc_rt.point.kernels import iterate
from pymc_rt.point.mode import MOST_NEWTON_STEPS, Penalties, Problem, Solution, Solve, follow_path
from pymc_rt.tools.arrays import Array

_MAX_BAND_BYTES = 2e9
_TOLERANCE, _ITERATIONS_BETWEEN_CHECKS = 5e-5, 1000
# Restart once the gap has shrunk to this share, or the run has lasted this share of all iterations.
_RESTART_GAP, _RESTART_LENGTH = 0.2, 0.36


def interior_point(problem: Problem, max_iterations: int = MOST_NEWTON_STEPS) -> Solution:
    """The default solver. The Newton systems of joined regions have a band wide enough for LAPACK to pay."""
    bandwidth = int(np.ptp(problem.penalties.cells, axis=1).max(initial=0))
    if bandwidth <= 2:
        return follow_path(problem, max_iterations)
    if (needed := 8 * len(problem.counts) * bandwidth) > _MAX_BAND_BYTES:
        raise InputError(
            f"So many joined regions and days would take this solver {needed / 1e9:.0f} GB. "
            "Use solver='chambolle-pock', or fewer days."
        )
    # The band's blocks are so small that BLAS threads mostly wait for each other, worst on a busy machine.
    with threadpool_limits(1, user_api="blas"):
        return follow_path(problem, max_iterations, partial(_factorise_band, bandwidth), tolerance=1e-7)


def _factorise_band(bandwidth: int, terms: Penalties, weights: Array, size: int) -> Solve:
    earlier, later = np.triu_indices(3)
    positions = terms.cells.T[earlier] * bandwidth + terms.cells.T[later]
    entries = weights * (terms.coefficients.T[earlier] * terms.coefficients.T[later])
    band = np.bincount(positions.ravel(), entries.ravel(), size * (bandwidth + 1)).reshape(size, -1).T
    # A few units of rounding on the diagonal keep every pivot positive.
    band[0] *= 1 + 1e-14
    factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return partial(linalg.cho_solve_banded, (factor, True), check_finite=False)


def _lower_bound(problem: Problem, multipliers: Array, ceiling: float) -> float:
    """The dual value: no R between 0 and `ceiling` has a smaller objective."""
    penalties, phi = problem.penalties, problem.infectiousness
    tilt = penalties.transposed_times(multipliers, len(phi))
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = -tilt / phi
        R = np.minimum(problem.counts / (phi + tilt), ceiling)
    R[~(slope < np.minimum(problem.outlier_rate, 1))] = ceiling
    R[slope <= -problem.outlier_rate] = 0.0
    return problem.misfit(R) + float(tilt @ R - multipliers @ penalties.offsets)


def chambolle_pock(problem: Problem, max_iterations: int = 2_000_000) -> Solution:
    """The published solver, with the restarts and step balancing of Applegate et al. (2021)."""
    fit = (problem.counts, problem.infectiousness, problem.outlier_rate)
    # These steps meet the condition for convergence at any balance.
    unsigned = problem.penalties._replace(coefficients=np.abs(problem.penalties.coefficients))
    primal_steps = 0.99 / unsigned.transposed_times(unsigned.rates, len(problem.counts))
    dual_steps = unsigned.rates / unsigned.coefficients.sum(axis=1)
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
            iterate(fit, problem.penalties[:], steps, state, totals, scratch, block)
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
                return problem.solution(best, True, done)
            if gap < _RESTART_GAP * origin_gap:
                break
        primal_move = np.sqrt(np.sum((leader[0] - origin[0]) ** 2 / primal_steps))
        dual_move = np.sqrt(np.sum((leader[1] - origin[1]) ** 2 / dual_steps))
        if primal_move > 0 and dual_move > 0:
            balance = np.sqrt(balance * dual_move / primal_move)
        origin, origin_gap = leader, gap
    return problem.solution(best, False, done)
