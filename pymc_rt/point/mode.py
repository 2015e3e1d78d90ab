"""The penalised objective, on flat arrays with one cell a day and region, and the path to its minimum.

A predictor-corrector interior-point method solves it as a program of the form

    minimise Σ_k cost_k x_k − count_k ln x_k   over parts x ≥ 0 and free R,
    where each row i reads (A R)_i − offset_i = Σ sign_k x_k over the parts k of that row.

With a multiplier u for each row and slacks s_k = cost_k − sign_k u, the minimum has Aᵀu = 0 and
x_k s_k = count_k. The method follows x_k s_k = count_k + μ as μ falls to 0, so a Poisson term is
handled exactly like a bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_rt.point.kernels import factor_series, solve_series
from pymc_rt.tools.arrays import Array

# Keeps RΦ + O at zero or above on a day without cases, however the caller rounds that sum.
_SUPPORT_MARGIN = 1e-13
_ROUNDING, _SHARE_OF_LONGEST_STEP = 1e-15, 0.99
MOST_NEWTON_STEPS = 300


class Penalties(NamedTuple):
    """Terms rate · |A R − offset|. A row of A has its coefficients at three cells, in increasing order."""

    cells: Array
    coefficients: Array
    offsets: Array
    rates: Array

    def times(self, R: Array) -> Array:
        return np.einsum("ij,ij->i", self.coefficients, R[self.cells])

    def transposed_times(self, multipliers: Array, size: int) -> Array:
        return np.bincount(self.cells.ravel(), self.coefficients.ravel() * multipliers.repeat(3), size)

    def sizes(self, R: Array) -> Array:
        return np.abs(self.times(R) - self.offsets)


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


class Solution(NamedTuple):
    R: Array
    O: Array
    objective: float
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
        cls, counts: Array, infectiousness: Array, outlier_rate: Array | float | None, penalties: Penalties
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
        """The objective without the penalties on R, at the best O. KL(z | p) is z ln(z/p) + p − z."""
        O, counts = self.best_outliers(R), self.counts
        intensity = R * self.infectiousness + O
        excess = intensity - counts
        with np.errstate(divide="ignore", invalid="ignore"):
            # The first form keeps its digits where p is close to a large z.
            log_ratio = np.where(excess > -counts / 2, np.log1p(excess / counts), np.log(intensity / counts))
            divergence = np.where(counts > 0, excess - counts * log_ratio, intensity)
        return float(divergence.sum() + self.outlier_rate[O != 0] @ np.abs(O[O != 0]))

    def objective(self, R: Array) -> float:
        return self.misfit(R) + float(self.penalties.rates @ self.penalties.sizes(R))

    def resolution(self, R: Array) -> float:
        """How far rounding alone moves the objective near R. No solver can be asked for less."""
        fit = np.minimum(self.outlier_rate, 1) @ (self.counts + R * self.infectiousness)
        return 1e-14 * float(fit + self.penalties.rates @ (1 + R[self.penalties.cells[:, 1]]))

    def solution(self, R: Array, converged: bool, iterations: int) -> Solution:
        return Solution(R, self.best_outliers(R), self.objective(R), converged, iterations)


# From A and the weights, a function that solves the Newton system Aᵀ diag(weights) A.
Solve: TypeAlias = Callable[[Array], Array]
Factorise: TypeAlias = Callable[[Penalties, Array, int], Solve]


def _factorise_series(terms: Penalties, weights: Array, size: int) -> Solve:
    factor = np.zeros((size + 3, 3))
    factor_series(terms.cells, terms.coefficients, weights, factor)
    return partial(solve_series, factor)


def _single_cells(cells: Array, coefficients: Array, rates: Array) -> Penalties:
    first_of_three = coefficients[:, None] * np.eye(3)[0]
    return Penalties(cells.repeat(3).reshape(-1, 3), first_of_three, np.zeros(len(cells)), rates)


class _Path:
    """The program, and a point on the way to its minimum.

    Its rows are for R ≥ 0, then for RΦ = intensity − O on days with cases, then for the penalties.
    """

    def __init__(self, problem: Problem) -> None:
        counts, phi, rate = problem.counts, problem.infectiousness, problem.outlier_rate
        size, fitted = len(counts), np.flatnonzero((counts > 0) & (phi > 0) & (rate > 0))
        self.terms = terms = stack(
            _single_cells(np.arange(size), np.ones(size), np.full(size, np.inf)),
            _single_cells(fitted, phi[fitted], rate[fitted]),
            problem.penalties,
        )
        # An absolute value is the sum of a positive and a negative part.
        split = np.flatnonzero(terms.rates < np.inf)
        self.rows = np.concatenate([np.arange(size + len(fitted)), split, split])
        self.signs = np.repeat([1.0, -1.0], [len(self.rows) - len(split), len(split)])
        # A day without cases costs RΦ, or the outlier that cancels it if that is cheaper.
        cost_of_R = np.where(counts == 0, phi * np.minimum(rate, 1), 0.0)
        self.costs = np.concatenate([cost_of_R, np.ones(len(fitted)), np.tile(terms.rates[split], 2)])
        self.counts = np.concatenate([np.zeros(size), counts[fitted], np.zeros(2 * len(split))])
        self.fitted, self.bounds = slice(size, size + len(fitted)), np.flatnonzero(self.counts == 0)

        # It starts from a flat R, at a μ as large as the largest term.
        level = problem.typical_R()
        self.R = np.full(size, level)
        fit = np.minimum(rate, 1) * (counts + level * phi)
        bends = problem.penalties.rates * (problem.penalties.sizes(self.R) + 0.01 * level)
        mu = max(fit.max(), bends.max(initial=0.0)) or 1.0
        self.multipliers = np.pad(np.full(size, -mu / level), (0, len(terms.rates) - size))
        self.slacks = self.costs - self.signs * self.multipliers[self.rows]
        self.parts = (self.counts + mu) / self.slacks

    def measure(self) -> tuple[float, float]:
        """Find μ and the rows' residuals. Returns the objective, and an estimate of its excess."""
        terms, R, counts = self.terms, self.R, self.counts[self.fitted]
        self.residuals = terms.times(R) - terms.offsets - np.bincount(self.rows, self.signs * self.parts)
        # Chasing a residual that is only rounding would wreck the multiplier of a heavy row.
        rounding = _ROUNDING * abs(terms.coefficients[:, 0] * R[terms.cells[:, 0]])
        self.residuals[abs(self.residuals) < rounding] = 0.0
        products = self.parts * self.slacks
        excess = products[self.bounds].sum()
        self.mu = excess / len(self.bounds)
        excess += ((products[self.fitted] - counts) ** 2 / (products[self.fitted] + counts)).sum()
        excess += abs(self.residuals) @ abs(self.multipliers)
        excess += abs(terms.transposed_times(self.multipliers, len(R))) @ (1 + abs(R))
        return self.costs @ self.parts - counts @ (1 + np.log(self.parts[self.fitted] / counts)), excess

    def advance(self, factorise: Factorise, least_mu: float) -> None:
        terms, rows, signs, parts, slacks = self.terms, self.rows, self.signs, self.parts, self.slacks
        size, ratios = len(self.R), parts / slacks
        weights = 1 / np.bincount(rows, ratios)
        solve = factorise(terms, weights, size)

        def newton_move(products: Array, solves: int) -> tuple[Array, Array, Array, Array, float]:
            """The changes that aim at these x s, and the step along them to the boundary, at most 2."""
            dR, dx = np.zeros(size), products / slacks - parts
            du = weights * (self.residuals - np.bincount(rows, signs * dx))
            for _ in range(solves):
                solution = solve(terms.transposed_times(self.multipliers + du, size))
                dR -= solution
                du -= weights * terms.times(solution)
            ds = -signs * du[rows]
            dx -= ratios * ds
            return dR, du, dx, ds, -1 / min(-0.5, (dx / parts).min(), (ds / slacks).min())

        _, _, dx, ds, longest = newton_move(self.counts, solves=1)
        reach = min(longest, 1.0)
        predicted_mu = ((parts + reach * dx) * (slacks + reach * ds))[self.bounds].sum() / len(self.bounds)
        mu = max(self.mu * min(predicted_mu / self.mu, 1.0) ** 3, least_mu)
        # The second solve removes the rounding of the first.
        dR, du, dx, ds, longest = newton_move(self.counts + mu - reach * dx * ds, solves=2)
        step = min(1.0, _SHARE_OF_LONGEST_STEP * longest)
        self.R, self.multipliers = self.R + step * dR, self.multipliers + step * du
        self.parts, self.slacks = parts + step * dx, slacks + step * ds


@np.errstate(all="ignore")
def follow_path(
    problem: Problem, max_iterations: int, factorise: Factorise = _factorise_series, tolerance: float = 1e-9
) -> Solution:
    path = _Path(problem)
    best, least_excess, resolution = path.R, np.inf, problem.resolution(path.R)
    for iteration in range(max_iterations + 1):
        objective, excess = path.measure()
        # The parts that stand for R ≥ 0 equal R in the end, and are positive all along.
        R, allowed = path.parts[: len(best)], tolerance * abs(objective) + resolution
        if excess <= allowed:
            return problem.solution(R, True, iteration)
        if excess < least_excess:
            best, least_excess = R, excess
        if iteration == max_iterations or not excess < np.inf:
            break
        try:
            # A μ below what the tolerance needs only worsens the rounding.
            path.advance(factorise, least_mu=0.1 * allowed / len(path.rows))
        except np.linalg.LinAlgError:
            break
    return problem.solution(best, False, iteration)


def find_mode(
    counts: Array, infectiousness: Array, trend_rate: Array, outlier_rate: Array | None, anchors: Array | None
) -> Solution:
    """Minimise Σ KL(count | RΦ + O) + Σ trend_rate |Δ²R| + Σ outlier_rate |O| over R ≥ 0.

    The arrays hold one value a day, and a count of NaN is unobserved. `anchors` is (R_-1, R_0); without
    it the first two trend rates are ignored. Converged or not, the result is inside the support, provided
    there is one: a day with cases needs infectiousness or outliers.
    """
    penalties = trend_penalties(np.arange(len(counts)), trend_rate, anchors)
    return follow_path(Problem.with_gaps(counts, infectiousness, outlier_rate, penalties), MOST_NEWTON_STEPS)
