"""The penalised objective that both solvers minimise, on flat arrays with one cell a day and region."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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
