"""The penalised objective, on flat arrays with one cell a day and region, and the path to its minimum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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


class SeriesSystem:
    """The pentadiagonal Newton system of one region."""

    tolerance = 1e-9

    def __init__(self, program: Program, size: int) -> None:
        self.program = program
        self.factors = np.empty((size + 3, 3))

    def factor(self, weights: Array) -> None:
        kernels.factor_series(self.program, weights, self.factors)

    def solve(self, right_side: Array, solution: Array) -> None:
        kernels.solve_series(self.factors, right_side, solution)


def _single_cells(cells: Array, coefficients: Array, rates: Array) -> Penalties:
    return Penalties(
        cells.repeat(3).reshape(-1, 3), coefficients[:, None] * np.eye(3)[0], np.zeros(len(cells)), rates
    )


def as_program(problem: Problem) -> Program:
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


def follow_path(problem: Problem, program: Program, system: SeriesSystem, max_iterations: int) -> Solution:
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
        except np.linalg.LinAlgError:
            break
        reach, predicted_mu = newton_move(0.0, 0.0, solves=1)
        # A μ below what the tolerance needs only worsens the rounding, which the second solve removes.
        target = max(mu * min(predicted_mu / mu, 1.0) ** 3, 0.1 * allowed / len(program.rows))
        longest, _ = newton_move(target, min(reach, 1.0), solves=2)
        state += min(1.0, _SHARE_OF_LONGEST_STEP * longest) * direction
    return Solution(best, False, iteration)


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
    program = as_program(problem)
    R, converged, iterations = follow_path(problem, program, SeriesSystem(program, len(counts)), 300)
    return Mode(R, problem.best_outliers(R), problem.objective(R), converged, iterations)
