"""The learnt law: how a series of weekly values goes on, given its past and that of other places.

With z = log(value + offset), the change in z after h weeks is median_h + scale_h × Student(4), with one
scale below the median and one above, and a weight on each tail. A network with a linear term and one hidden
layer gives those five numbers.
`examples/law/` builds its training table and fits the weights in `law.json`.

Paths of daily growth are drawn from it. Their time is counted in days from the last report, and the growth on
day 7k is the change from week k to week k + 1.
"""

import json
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, special

from pymc_rt.data.context import Correction
from pymc_rt.data.rules import WEEK
from pymc_rt.delays.serial_interval import SerialInterval, log_R_of_growth
from pymc_rt.tools.arrays import Array

WEIGHTS = Path(__file__).with_name("law.json")
# The weeks that the law looks back on, those of the other places that it is told, and those that it
# foretells.
PAST_WEEKS, PEER_WEEKS, WEEKS_AHEAD = 165, 12, 26
# The network answers for these weeks ahead, and those between are interpolated.
KNOTS = np.array([1, 2, 3, 4, 6, 9, 13, 18, 22, 26])
DEGREES, _BODY = 4, 1.5
# Student's quantiles by normal score. Past one in 2,000 an error stops, since its exponential has no mean.
_SCORES = np.linspace(-3.3, 3.3, 133)
_STUDENT = special.stdtrit(DEGREES, special.ndtr(_SCORES))
# It is learnt from nothing later.
LAST_DAY = "2024-10-31"
# A count's offset, and a level's as a share of its last half year's mean.
_COUNT_OFFSET, _LEVEL_OFFSET = 2.0, 0.03
_HALF_YEAR, _YEAR, _YEARS_BACK = 26, 52, (52, 104, 157)
# The share of a bend's weight that is left a week later, and the bend that a short series is taken to have.
_BEND_MEMORY, _USUAL_BEND = 0.85, 0.15
# A longer run of blank weeks stays unknown.
_LONGEST_GAP = 3
# Whatever else varies, this share of the law's spread is left to the growth.
LEAST_SPREAD = 0.5
# A draw's own R gives way to the law's over a serial interval, and at least so many days.
_DAYS_OF_OWN_R = 5.0


def windows(weeks: Array) -> Array:
    """For each week of a series, the `PAST_WEEKS` up to it, with short gaps filled and NaN before it."""
    known, at = np.flatnonzero(~np.isnan(weeks)), np.arange(len(weeks))
    later = np.searchsorted(known, at).clip(max=len(known) - 1)
    is_short = (at >= known[0]) & (known[later] - known[(later - 1).clip(0)] <= _LONGEST_GAP + 1)
    filled = np.where(is_short | ~np.isnan(weeks), np.interp(at, known, weeks[known]), np.nan)
    return sliding_window_view(np.append(np.full(PAST_WEEKS - 1, np.nan), filled), PAST_WEEKS)


def laid_out(weeks: Array) -> Array:
    return windows(weeks)[-1]


def later_weeks(weeks: Array) -> Array:
    """For each week of a series, the `WEEKS_AHEAD` after it."""
    return sliding_window_view(np.append(weeks[1:], np.full(WEEKS_AHEAD, np.nan)), WEEKS_AHEAD)


def offset_of(weeks: Array, is_level: Array | bool) -> Array:
    """The weeks are on the last axis."""
    level = _LEVEL_OFFSET * np.nanmean(weeks[..., -_HALF_YEAR:], axis=-1)
    return np.where(is_level, np.maximum(level, 1e-300), _COUNT_OFFSET)


def recent_changes(weeks: Array, is_level: Array | bool) -> Array:
    """Those of z, as other places are told them."""
    return np.diff(np.log(weeks[..., -PEER_WEEKS - 1 :] + offset_of(weeks, is_level)[..., None]))


def _likeness(first: Array, second: Array) -> Array:
    """The rows' correlation, shrunk where they have few weeks in common."""
    both = ~np.isnan(first + second)
    number = both.sum(axis=1, keepdims=True)
    a, b = (np.where(both, row, 0.0) for row in (first, second))
    a, b = ((row - row.sum(axis=1, keepdims=True) / number.clip(1)) * both for row in (a, b))
    correlation = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1) + 1e-6)
    return correlation * number[:, 0] / (number[:, 0] + 4)


def _of_own_past(z: Array) -> dict[str, Array]:
    now, changes, bends = z[:, -1], np.diff(z[:, -_HALF_YEAR - 1 :]), abs(np.diff(z[:, -_HALF_YEAR - 2 :], 2))
    weights = _BEND_MEMORY ** np.arange(_HALF_YEAR)[::-1] * ~np.isnan(bends)
    bend = (np.nansum(bends.clip(max=2) * weights, axis=1) + _USUAL_BEND / 2) / (weights.sum(axis=1) + 1 / 2)
    last, rough = np.nan_to_num(changes[:, ::-1]).clip(-1.5, 1.5), np.log(bend / _USUAL_BEND)
    recent, year = last[:, :3].mean(axis=1), z[:, -_YEAR:]
    inputs = {f"change {back + 1}": 3 * last[:, back] for back in range(8)}
    inputs |= {f"change {back + 1} by roughness": 2 * last[:, back] * rough for back in range(3)}
    inputs |= {f"share known of {weeks}": np.isfinite(z[:, -weeks:]).mean(axis=1) for weeks in (8, 26, 52)}
    return inputs | {
        "change over 13": last[:, :13].sum(axis=1) / 1.5,
        "steep part of the last change": 2 * (np.nan_to_num(changes[:, -1]).clip(-4, 4) - last[:, 0]),
        "roughness": rough,
        "last bend": 2 * abs(last[:, 0] - last[:, 1]),
        "size of growth": 4 * abs(recent),
        "growth over roughness": np.tanh(recent / bend),
        "above the mean of 26": now - np.nanmean(z[:, -_HALF_YEAR:], axis=1),
        "above the most of 8": now - np.nanmax(z[:, -8:], axis=1),
        "above the least of 52": (now - np.nanmin(year, axis=1)) / 2,
        "above the median of 52": (now - np.nanmedian(year, axis=1)) / 1.5,
        "above the mean of all": (now - np.nanmean(z, axis=1)) / 1.5,
        "above the most of all": (now - np.nanmax(z, axis=1)) / 2,
        "spread of 52": np.nanstd(year, axis=1),
        "weeks since the most of 52": np.nan_to_num(year, nan=-np.inf)[:, ::-1].argmax(axis=1) / _HALF_YEAR,
        "weeks since the least of 52": np.nan_to_num(year, nan=np.inf)[:, ::-1].argmin(axis=1) / _HALF_YEAR,
        "above the most of 52": (now - np.nanmax(year, axis=1)) / 2,
    }


def _of_earlier_years(z: Array) -> dict[str, Array]:
    def usual(ahead: int) -> Array:
        """By year, around the week that is so far ahead."""
        middles = ahead - np.array(_YEARS_BACK) - 1
        return z[:, middles[:, None] + [-1, 0, 1]].mean(axis=-1)

    likeness, then = _likeness(z[:, -_YEAR:], z[:, -2 * _YEAR : -_YEAR]), usual(0)
    inputs = {"likeness of years": likeness, "years known": np.isfinite(then).mean(axis=1)}
    inputs["above earlier years"] = z[:, -1] - np.nanmean(then, axis=1)
    for ahead in (-3, 2, 4, 8):
        change = 3 * np.nanmean(usual(ahead) - then, axis=1) / abs(ahead)
        inputs |= {f"usual change to {ahead}": change, f"like change to {ahead}": change * likeness}
    return inputs


def _of_other_places(z: Array, peers: Array) -> dict[str, Array]:
    likeness = _likeness(np.diff(z[:, -PEER_WEEKS - 1 :]), peers)
    inputs = {"others known": 1.0 * np.isfinite(peers[:, -1]), "likeness of others": likeness}
    for back in (1, 2, 3):
        change = 3 * peers[:, -back]
        inputs |= {f"others' change {back}": change, f"like others' change {back}": change * likeness}
    return inputs | {"others' change over 8": np.nansum(peers[:, -8:], axis=1)}


def inputs_of(weeks: Array, is_level: Array, peers: Array) -> dict[str, Array]:
    """A row of `weeks` is a series that is `laid_out`. One of `peers` has the others' changes, or NaN."""
    z = np.log(weeks + offset_of(weeks, is_level)[:, None])
    smallness = np.where(is_level, 0.0, 3 / np.sqrt(weeks[:, -2:].mean(axis=1) + _COUNT_OFFSET))
    # A mean over years that are all unknown.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        inputs = _of_own_past(z) | _of_earlier_years(z) | _of_other_places(z, peers)
    inputs |= {"level": 1.0 * is_level, "smallness": smallness, "constant": np.ones(len(z))}
    # No input may be far outside those that were learnt from.
    return {name: np.nan_to_num(values).clip(-5, 5) for name, values in inputs.items()}


def body_and_tail(scores: Array) -> tuple[Array, Array]:
    """Student's quantiles at these normal scores, as the sum of a bounded part and the rest."""
    student = np.interp(scores, _SCORES, _STUDENT)
    body = _BODY * np.tanh(student / _BODY)
    return body, student - body


class Changes(NamedTuple):
    """The law of the change in z, by week ahead on the last axis."""

    median: Array
    below: Array
    above: Array
    # The weights of the tails. With both at 1, each side is Student's.
    lower_tail: Array
    upper_tail: Array

    def at(self, scores: Array, spread: Array | float = 1.0) -> Array:
        """The quantiles at these normal scores, with the errors multiplied by `spread`."""
        (body, tail), is_low = body_and_tail(scores), scores < 0
        error = body + np.where(is_low, self.lower_tail, self.upper_tail) * tail
        return self.median + spread * np.where(is_low, self.below, self.above) * error


class Law(NamedTuple):
    name: str
    inputs: list[str]
    linear: Array
    inward: Array
    outward: Array
    # That of the normal scores of the errors at the weeks ahead.
    correlation: Array
    # What it was learnt from, with each source's credit and licence.
    sources: list[str]

    def __call__(self, inputs: dict[str, Array]) -> Changes:
        x = np.column_stack([inputs[name] for name in self.inputs])
        at_knots = np.hsplit(x @ self.linear + np.tanh(x @ self.inward) @ self.outward, len(Changes._fields))
        between = np.array([np.interp(np.arange(WEEKS_AHEAD) + 1, KNOTS, row) for row in np.eye(len(KNOTS))])
        median, *logs = (values @ between for values in at_knots)
        return Changes(median, *np.exp(logs))


@cache
def shipped_law() -> Law:
    saved = json.loads(WEIGHTS.read_text(encoding="utf-8"))
    arrays = {name: np.array(saved[name]) for name in ("linear", "inward", "outward", "correlation")}
    return Law(**saved | arrays)


class History(NamedTuple):
    """Weekly totals of counts or means of a level, up to the last report."""

    weeks: Array
    is_level: bool
    peers: Array
    # The mean and the sd of what the last week's logarithm will yet gain.
    revision: tuple[float, float] = (0.0, 0.0)


class GrowthForecast(NamedTuple):
    """By week ahead, the law of the change in log(value + offset) since the last week."""

    change: Changes
    # What the run's own past adds to it.
    shifts: Array
    last: float
    offset: float
    # What the first change lacks for being from a noisy value.
    noise: float

    @classmethod
    def of(cls, history: History, correction: Correction | None = None, back: int = 0) -> "GrowthForecast":
        """The history ends `back` weeks before the series that the correction is for."""
        weeks, peers = np.tile(laid_out(history.weeks), (2, 1)), np.full((2, PEER_WEEKS), np.nan)
        weeks[:, -1] *= np.exp(np.cumsum(history.revision))
        peers[:, PEER_WEEKS - len(history.peers) :] = history.peers
        inputs = inputs_of(weeks, np.full(2, history.is_level), peers)
        median, below, above, *tails = shipped_law()(inputs)
        offset = float(offset_of(weeks[0], history.is_level))
        z = np.log(weeks[:, -2:] + offset)
        revised = np.diff(z[:, -1:] + median, axis=0)[0] / 2**0.5
        below, above = np.hypot(below[0], revised), np.hypot(above[0], revised)
        # The first change also undoes the last value's noise. A parabola through its neighbours does not.
        noise = (np.nan_to_num(z[0, 1] - z[0, 0]) + median[0, 1]) / 3 - median[0, 0]
        shifts = np.zeros(WEEKS_AHEAD)
        if correction is not None and back < len(correction.shifts):
            moved = np.clip(z[0, -1] - np.log(correction.values[back] + offset), -1, 1)
            shifts = correction.shifts[back] + moved * np.array(correction.slopes)
        change = Changes(median[0], below, above, *(tail[0] for tail in tails))
        return cls(change, shifts, weeks[0, -1], offset, noise)

    def added_growth(self, days: Array) -> Array:
        """From each of these days to the next, that which gives each week its shift by the week's middle."""
        middles = WEEK * np.arange(1, WEEKS_AHEAD + 1) - WEEK // 2
        return np.diff(np.interp(days, [0, *middles], [0, *self.shifts]))[:, None]

    def growth(self, scores: Array, spread: Array | float, weeks: int, rng: np.random.Generator) -> Array:
        """Of the values themselves, by draw and week from the last report on."""
        changes = self.change.at(scores, spread) + self.noise
        # Under a few cases the offset is most of the value, and the law says little of them.
        share = min(self.offset / max(self.last, 1e-300), 1 / 2)
        rises = np.log1p((1 + share) * np.expm1(changes.clip(0)))
        growth = np.diff(rises + (1 + share) * changes.clip(max=0), prepend=0.0)
        # Past the law's reach the median stays, and the variance grows as it did on average until then.
        shock = np.sqrt(self.change.below[-1] * self.change.above[-1] / WEEKS_AHEAD)
        later = shock * rng.standard_normal((max(weeks - WEEKS_AHEAD, 0), len(scores)))
        return np.hstack([growth, later.T])


def scores_from(own: Array, normals: Array) -> tuple[Array, Array]:
    """Normal scores by draw and week, of which the first week's are in the order of `own`.

    `normals` are independent, by week and column. Each draw is also told which column it took.
    """
    ranks = own.argsort().argsort()
    columns = normals[0].argsort()[ranks]
    independent = np.vstack([special.ndtri((ranks + 1 / 2) / len(own)), normals[1:, columns]])
    return (np.linalg.cholesky(shipped_law().correlation) @ independent).T, columns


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
