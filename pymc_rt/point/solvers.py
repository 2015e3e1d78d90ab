"""The penalised objective, on flat arrays with one cell a day and region, and its two solvers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from pymc_rt.errors import InputError
from pymc_rt.point import kernels
from pymc_rt.point.kernels import Point, Program, Workspace
from pymc_rt.tools.arrays import Array

# Keeps RΦ + O at zero or above on a day without cases, however the caller rounds that sum.
_SUPPORT_MARGIN = 1e-13


class Penalties(NamedTuple):
    """Terms rate · |Σ coefficient · R[cell] − offset|, each over three cells in increasing order."""

    cells: Array
    coefficients: Array
    offsets: Array
    rates: Array

    def values(self, R: Array) -> Array:
        return (self.coefficients * R[self.cells]).sum(axis=1) - self.offsets


def stack(*blocks: Penalties) -> Penalties:
    return Penalties(*(np.concatenate(field) for field in zip(*blocks, strict=True)))


def trend_penalties(cells: Array, rates: Array, anchors: Array | None) -> Penalties:
    """Second differences of one region, whose days are at `cells`."""
    days = np.arange(len(cells))[:, None] + np.array([-2, -1, 0])
    stencil = np.array([1.0, -2.0, 1.0])
    offsets = np.zeros(len(cells))
    kept = rates > 0
    if anchors is None:
        kept[:2] = False
    else:
        offsets[:2] = -np.correlate(np.append(anchors, [0.0, 0.0]), stencil)
    days = days[kept]
    return Penalties(cells[np.maximum(days, 0)], stencil * (days >= 0), offsets[kept], rates[kept])


def border_penalties(cells: Array, borders: Array, rate: float) -> Penalties:
    """Differences across each border on each day. `cells` has a row a day and a column a region."""
    sides = cells[:, borders[:, [0, 1, 1]]].reshape(-1, 3)
    terms = len(sides)
    return Penalties(sides, np.tile([1.0, -1.0, 0.0], (terms, 1)), np.zeros(terms), np.full(terms, rate))


def kl_divergence(counts: Array, intensity: Array) -> Array:
    """KL(z | p) = z ln(z/p) + p − z, accurate where p is close to a large z."""
    excess = intensity - counts
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratio = np.where(excess > -counts / 2, np.log1p(excess / counts), np.log(intensity / counts))
        return np.where(counts > 0, excess - counts * log_ratio, intensity)


class Solution(NamedTuple):
    R: Array
    converged: bool
    iterations: int


@dataclass(frozen=True)
class Problem:
    """Minimise Σ KL(count | RΦ + O) + Σ outlier_rate |O| + penalties over R ≥ 0.

    An unobserved cell has count 0 and Φ = 0, which costs nothing. An infinite rate forbids an outlier.
    """

    counts: Array
    infectiousness: Array
    outlier_rate: Array
    penalties: Penalties

    @classmethod
    def with_gaps(
        cls, counts: Array, infectiousness: Array, outlier_rate: Array | None, penalties: Penalties
    ) -> "Problem":
        """The problem for counts that are NaN where unobserved."""
        observed = ~np.isnan(counts)
        rate = np.where(observed, np.inf if outlier_rate is None else outlier_rate, np.inf)
        return cls(np.where(observed, counts, 0.0), np.where(observed, infectiousness, 0.0), rate, penalties)

    def typical_R(self) -> float:
        cases, infectiousness = self.counts[self.infectiousness > 0].sum(), self.infectiousness.sum()
        return float(cases / infectiousness) if cases > 0 else 1.0

    def best_outliers(self, R: Array) -> Array:
        """O given R: it pulls the intensity to where the slope 1 − z/p of KL is within ± the rate."""
        expected, rate = R * self.infectiousness, self.outlier_rate
        ceiling = np.divide(self.counts, 1 - rate, out=np.full(len(R), np.inf), where=rate < 1)
        intensity = np.clip(expected, self.counts / (1 + rate), ceiling)
        return np.maximum(intensity, _SUPPORT_MARGIN * expected) - expected

    def misfit(self, R: Array) -> float:
        """The objective without the penalties on R, at the best O."""
        O = self.best_outliers(R)
        fit = kl_divergence(self.counts, R * self.infectiousness + O).sum()
        return float(fit + self.outlier_rate[O != 0] @ np.abs(O[O != 0]))

    def objective(self, R: Array) -> float:
        return self.misfit(R) + float(self.penalties.rates @ np.abs(self.penalties.values(R)))

    def resolution(self, R: Array) -> float:
        """How far rounding alone moves the objective near R. No solver can be asked for less."""
        fit = np.minimum(self.outlier_rate, 1) @ (self.counts + R * self.infectiousness)
        return 1e-14 * float(fit + self.penalties.rates @ (1 + R[self.penalties.cells[:, 1]]))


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


def interior_point(problem: Problem, max_iterations: int = 300) -> Solution:
    """The default solver: an interior-point method whose Newton systems are banded."""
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


@dataclass(frozen=True)
class Mode:
    R: Array
    O: Array
    objective: float
    converged: bool
    iterations: int


def find_mode(
    counts: Array, infectiousness: Array, trend_rate: Array, outlier_rate: Array | None, anchors: Array | None
) -> Mode:
    """Minimise Σ KL(count | RΦ + O) + Σ trend_rate |Δ²R| + Σ outlier_rate |O| over R ≥ 0.

    The arrays hold one value a day, and a count of NaN is unobserved. `anchors` is (R_-1, R_0); without
    it the first two trend rates are ignored. Converged or not, the result is inside the support, provided
    there is one: a day with cases needs infectiousness or outliers.
    """
    penalties = trend_penalties(np.arange(len(counts)), trend_rate, anchors)
    problem = Problem.with_gaps(counts, infectiousness, outlier_rate, penalties)
    R, converged, iterations = interior_point(problem)
    return Mode(R, problem.best_outliers(R), problem.objective(R), converged, iterations)
