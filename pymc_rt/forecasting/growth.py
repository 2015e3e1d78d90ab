"""What the law expects of one series, as paths of daily growth.

Time is counted in days from the last report. The growth on day 7k is the change from week k to week k + 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_rt.data.rules import WEEK
from pymc_rt.delays.serial_interval import SerialInterval, log_R_of_growth
from pymc_rt.forecasting import law
from pymc_rt.tools.arrays import Array

# Student's quantiles by normal score. Past one in 2,000 an error stops, since its exponential has no mean.
_SCORES = np.linspace(-3.3, 3.3, 133)
_STUDENT = stats.t.ppf(special.ndtr(_SCORES), law.DEGREES)
# Whatever else varies, this share of the law's spread is left to the growth.
LEAST_SPREAD = 0.5
# A draw's own R gives way to the law's over a serial interval, and at least so many days.
_DAYS_OF_OWN_R = 5.0


class History(NamedTuple):
    """Weekly totals of counts or means of a level, up to the last report."""

    weeks: Array
    is_level: bool
    peers: Array
    # The mean and the sd of what the last week's logarithm will yet gain.
    revision: tuple[float, float] = (0.0, 0.0)


class GrowthForecast(NamedTuple):
    """By week ahead, the law of the change in log(value + offset) since the last week."""

    median: Array
    below: Array
    above: Array
    last: float
    offset: float
    last_change: float

    @classmethod
    def of(cls, history: History) -> "GrowthForecast":
        weeks, peers = np.tile(law.laid_out(history.weeks), (2, 1)), np.full((2, law.PEER_WEEKS), np.nan)
        weeks[:, -1] *= np.exp(np.cumsum(history.revision))
        peers[:, law.PEER_WEEKS - len(history.peers) :] = history.peers
        median, below, above = law.shipped_law()(law.inputs_of(weeks, np.full(2, history.is_level), peers))
        offset = float(law.offset_of(weeks[0], history.is_level))
        z = np.log(weeks[:, -2:] + offset)
        revised = np.diff(z[:, -1:] + median, axis=0)[0] / 2**0.5
        below, above = np.hypot(below[0], revised), np.hypot(above[0], revised)
        return cls(median[0], below, above, weeks[0, -1], offset, np.nan_to_num(z[0, 1] - z[0, 0]))

    def changes(self, scores: Array, spread: Array | float = 1.0) -> Array:
        """At these normal scores, by draw and week."""
        return self.median + spread * np.where(scores < 0, self.below, self.above) * np.interp(
            scores, _SCORES, _STUDENT
        )

    def growth(self, scores: Array, spread: Array | float, weeks: int, rng: np.random.Generator) -> Array:
        """Of the values themselves, by draw and week from the last report on."""
        # The first change also undoes the last value's noise. A parabola through its neighbours does not.
        noise = (self.last_change + self.median[1]) / 3 - self.median[0]
        changes, found = self.changes(scores, spread) + noise, law.shipped_law()
        # Under a few cases the offset is most of the value, and the law says little of them.
        share = min(self.offset / max(self.last, 1e-300), 1 / 2)
        rises = np.log1p((1 + share) * np.expm1(changes.clip(0)))
        growth = list(np.diff(rises + (1 + share) * changes.clip(max=0), prepend=0.0).T)
        while len(growth) < weeks:
            growth.append(found.persistence * growth[-1] + found.shock * rng.standard_normal(len(scores)))
        return np.column_stack(growth)


def scores_from(own: Array, rng: np.random.Generator) -> Array:
    """Normal scores by draw and week, of which the first week's are in the order of `own`."""
    first = special.ndtri((own.argsort().argsort() + 1 / 2) / len(own))
    independent = np.vstack([first, rng.standard_normal((law.WEEKS_AHEAD - 1, len(own)))])
    return (np.linalg.cholesky(law.shipped_law().correlation) @ independent).T


def log_R_on(days: Array, growth: Array, interval: SerialInterval) -> Array:
    """By day and draw, from the weekly growth by draw and week."""
    week = days.clip(0) / WEEK
    before, part = week.astype(int), (week % 1)[:, None]
    return log_R_of_growth(((1 - part) * growth.T[before] + part * growth.T[before + 1]) / WEEK, interval)


def own_share(days: int, interval: SerialInterval) -> Array:
    """By day ahead, how much of a draw's last log R is kept."""
    return np.exp(-((np.arange(1, days + 1)[:, None] / max(_DAYS_OF_OWN_R, interval.mean)) ** 2))


def from_own(own: Array, by_law: Array, interval: SerialInterval) -> Array:
    """Log R on the days after the first of `by_law`, from the draws' own on that day."""
    later = by_law[1:]
    # The own R follows the law's changes meanwhile, but hardly in a slow disease, where they would be huge.
    followed = min(_DAYS_OF_OWN_R / interval.mean, 1) ** 2 * (later - by_law[0])
    return later + (own + followed - later) * own_share(len(later), interval)
