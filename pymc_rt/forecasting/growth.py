"""What the law expects of one series, as paths of daily growth.

Time is counted in days from the last report. The growth on day 7k is the change from week k to week k + 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_rt.data.context import Correction
from pymc_rt.data.rules import WEEK
from pymc_rt.delays.serial_interval import SerialInterval, log_R_of_growth
from pymc_rt.forecasting import law
from pymc_rt.tools.arrays import Array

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

    change: law.Changes
    # What the run's own past adds to it.
    shifts: Array
    last: float
    offset: float
    # What the first change lacks for being from a noisy value.
    noise: float

    @classmethod
    def of(cls, history: History, correction: Correction | None = None, back: int = 0) -> "GrowthForecast":
        """The history ends `back` weeks before the series that the correction is for."""
        weeks, peers = np.tile(law.laid_out(history.weeks), (2, 1)), np.full((2, law.PEER_WEEKS), np.nan)
        weeks[:, -1] *= np.exp(np.cumsum(history.revision))
        peers[:, law.PEER_WEEKS - len(history.peers) :] = history.peers
        median, below, above, *tails = law.shipped_law()(
            law.inputs_of(weeks, np.full(2, history.is_level), peers)
        )
        offset = float(law.offset_of(weeks[0], history.is_level))
        z = np.log(weeks[:, -2:] + offset)
        revised = np.diff(z[:, -1:] + median, axis=0)[0] / 2**0.5
        below, above = np.hypot(below[0], revised), np.hypot(above[0], revised)
        # The first change also undoes the last value's noise. A parabola through its neighbours does not.
        noise = (np.nan_to_num(z[0, 1] - z[0, 0]) + median[0, 1]) / 3 - median[0, 0]
        shifts = np.zeros(law.WEEKS_AHEAD)
        if correction is not None and back < len(correction.shifts):
            moved = np.clip(z[0, -1] - np.log(correction.values[back] + offset), -1, 1)
            shifts = correction.shifts[back] + moved * np.array(correction.slopes)
        change = law.Changes(median[0], below, above, *(tail[0] for tail in tails))
        return cls(change, shifts, weeks[0, -1], offset, noise)

    def added_growth(self, days: Array) -> Array:
        """From each of these days to the next, that which gives each week its shift by the week's middle."""
        middles = WEEK * np.arange(1, law.WEEKS_AHEAD + 1) - WEEK // 2
        return np.diff(np.interp(days, [0, *middles], [0, *self.shifts]))[:, None]

    def growth(self, scores: Array, spread: Array | float, weeks: int, rng: np.random.Generator) -> Array:
        """Of the values themselves, by draw and week from the last report on."""
        changes = self.change.at(scores, spread) + self.noise
        # Under a few cases the offset is most of the value, and the law says little of them.
        share = min(self.offset / max(self.last, 1e-300), 1 / 2)
        rises = np.log1p((1 + share) * np.expm1(changes.clip(0)))
        growth = np.diff(rises + (1 + share) * changes.clip(max=0), prepend=0.0)
        # Past the law's reach the median stays, and the variance grows as it did on average until then.
        shock = np.sqrt(self.change.below[-1] * self.change.above[-1] / law.WEEKS_AHEAD)
        later = shock * rng.standard_normal((max(weeks - law.WEEKS_AHEAD, 0), len(scores)))
        return np.hstack([growth, later.T])


def scores_from(own: Array, normals: Array) -> tuple[Array, Array]:
    """Normal scores by draw and week, of which the first week's are in the order of `own`.

    `normals` are independent, by week and column. Each draw is also told which column it took.
    """
    ranks = own.argsort().argsort()
    columns = normals[0].argsort()[ranks]
    independent = np.vstack([special.ndtri((ranks + 1 / 2) / len(own)), normals[1:, columns]])
    return (np.linalg.cholesky(law.shipped_law().correlation) @ independent).T, columns


def daily_growth(days: Array, growth: Array) -> Array:
    """By day and draw, from the weekly growth by draw and week."""
    week = days.clip(0) / WEEK
    before, part = week.astype(int), (week % 1)[:, None]
    return ((1 - part) * growth.T[before] + part * growth.T[before + 1]) / WEEK


def log_R_on(days: Array, growth: Array, interval: SerialInterval) -> Array:
    """That which would give each day's growth if it lasted."""
    return log_R_of_growth(daily_growth(days, growth), interval)


def log_R_along(first: Array, later: Array, interval: SerialInterval) -> Array:
    """By day and draw, that which makes infections grow at the `later` rates, after the `first` for long.

    Under a long serial interval a brief change of growth needs a far smaller change of R than a lasting one.
    """
    lags = len(interval)
    logs = np.vstack([np.outer(np.arange(1 - lags, 1), first), later.cumsum(axis=0)])
    infections = np.exp(logs.clip(-300, 300))
    weights = linalg.convolution_matrix(interval.weights, len(logs) - 1, "valid")
    return np.log(infections[lags:] / (weights @ infections[:-1]))


def own_share(days: int, interval: SerialInterval) -> Array:
    """By day ahead, how much of a draw's last log R is kept."""
    return np.exp(-((np.arange(1, days + 1)[:, None] / max(_DAYS_OF_OWN_R, interval.mean)) ** 2))


def from_own(own: Array, by_law: Array, interval: SerialInterval) -> Array:
    """Log R or growth on the days after the first of `by_law`, from the draws' own on that day."""
    later = by_law[1:]
    # The own R follows the law's changes meanwhile, but hardly in a slow disease, where they would be huge.
    followed = min(_DAYS_OF_OWN_R / interval.mean, 1) ** 2 * (later - by_law[0])
    return later + (own + followed - later) * own_share(len(later), interval)
