"""The path of the epidemic after its last known day, in growth rates.

With x the log level, g its growth a week, and h = x − the usual level, the median path has

    dg/dt = 0.15 × the slower growth − brake × (g × (0.04 + |g| × a constant) + h × a constant)

since fast growth ends soonest, and a wave that stands high uses up those whom it can infect. A few draws keep
their growth instead. Each strays from its path by the error of its start, and by shocks to its growth.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rt.arrays import Array
from pymc_rt.fits.context import Context
from pymc_rt.forecasting.seasons import Season, season_of
from pymc_rt.forecasting.trend import USUAL_SHOCK, Trend, trend_of
from pymc_rt.reporting.rules import WEEK

# By the week: the share of any growth that is lost, and the further share for each unit of a rise or a fall.
_DECAY, _RISE_DECAY, _FALL_DECAY = 0.04, 1.07, 0.72
# The growth lost in a week for each unit above the usual level, and the fall lost for each unit below it.
_PULL_DOWN, _PULL_UP = 0.04, 0.05
# A small wave is slowed less and a large one more, up to twice: the log weekly total between, and the slope.
_MIDDLE_SIZE, _SIZE_SLOPE = 5.0, 0.25
# The share of the slower growth that is gained in a week, and the weeks in which that fades.
_SLOW_GAIN, _SLOW_WEEKS = 0.15, 12.0
# The brake and the shocks to come go as these powers of the series' own shocks, over the usual ones.
_BRAKE_POWER, _SHOCK_POWER = 0.3, 0.33
# The sd of a week's shock to come, and the weeks that it lasts.
_SHOCK, _SHOCK_WEEKS = 0.18, 2.65
# The share of draws that keep their growth, under the usual shocks and at most; and the weeks that it lasts.
_UNSLOWED, _MOST_UNSLOWED, _UNSLOWED_WEEKS = 0.04, 0.25, 10.0
# Errors are Student's. Upward they are in this power of the level, since a logarithm's tail is too long.
_DEGREES, _UPWARD_POWER = 6, 0.2
# The share of its distance from earlier seasons that a series keeps for a week.
_ANOMALY_KEPT = 0.85
# The share that a provisional weekly total gains later.
_REVISION = 0.06
# The weight of the fit's own last level and growth beside the weekly trend's. Of totals it knows no more.
_FIT_WEIGHT = 0.5
# Under this many weeks the trend gives way to the fit.
_WEEKS_FOR_TREND = 4
_MIDWEEK = WEEK // 2
# The logarithms within which a total can be drawn and divided by.
_LEVEL_RANGE = (-15.0, 32.0)


class Origin(NamedTuple):
    """What is known on the last day with a report."""

    # The weekly totals up to it, and the days that its report covers.
    totals: Array
    span: float
    # The fit's draws of that day's expected cases, and of their growth a day. None if it has too few cases.
    fitted: tuple[Array, Array] | None
    # The fit knows that day better than the totals do, as when they are its own.
    from_fit: bool = False


class ProjectedCases(NamedTuple):
    """The expected cases by draw and day, from the origin's own day on."""

    cases: Array
    # The sd of the logarithm of a week's total about them, beyond chance.
    noise: float


def revision_of(context: Context, span: float) -> float:
    """The share that the last report is expected to gain. A day's would hardly move its week."""
    return _REVISION * (context.provisional and span >= WEEK)


def weekly_trend(totals: Array, span: float, context: Context, interval: float) -> Trend:
    return trend_of(totals, interval, revision_of(context, span))


def projected_cases(
    origin: Origin, context: Context, interval: float, shape: tuple[int, int], rng: np.random.Generator
) -> ProjectedCases:
    """`shape` is the number of draws, and of days after the origin."""
    (draws, days), trend = shape, weekly_trend(origin.totals, origin.span, context, interval)
    trend = trend._replace(growth=trend.growth + context.peer_weight * (context.peer_growth - trend.growth))
    weight, fitted = 0.0, np.zeros((2, draws))
    if origin.fitted is not None:
        short = min((_WEEKS_FOR_TREND - trend.weeks) / (_WEEKS_FOR_TREND - 1), 1)
        weight = 1.0 if origin.from_fit else max(_FIT_WEIGHT * (origin.span < WEEK), short)
        fitted = np.array([np.log1p(WEEK * origin.fitted[0]), WEEK * origin.fitted[1]])
    middle = np.median(fitted, axis=1)
    steady = np.array([trend.level + trend.growth * _MIDWEEK / WEEK, trend.growth])
    starts = (1 - weight) * np.array([_median_path(trend, _MIDWEEK)[-1], steady]) + weight * middle

    weeks = np.arange(days + 1) / WEEK
    slowed = _median_path(trend._replace(level=starts[0, 0], growth=starts[0, 1]), days)[:, 0]
    unslowed = starts[1, 0] - starts[1, 1] * _UNSLOWED_WEEKS * np.expm1(-weeks / _UNSLOWED_WEEKS)
    # The less that growth has changed, for its size, the likelier it is to go on.
    chance = min(_UNSLOWED * (USUAL_SHOCK**2 + (trend.growth / 2) ** 2) / trend.shock**2, _MOST_UNSLOWED)
    levels = np.where(rng.random((draws, 1)) < chance, unslowed, slowed)
    age = weeks + (max(origin.span, WEEK) - 1) / 2 / WEEK
    own = rng.multivariate_normal(np.zeros(2), trend.covariance, draws).T * np.sqrt(1 - weight)
    errors = _carried(own, age) + _shocks(trend, age, draws, rng)
    errors *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (draws, 1)))
    errors += _carried((fitted - middle[:, None]) * np.sqrt(weight), weeks)
    errors = np.where(errors > 0, np.log1p(_UPWARD_POWER * np.abs(errors)) / _UPWARD_POWER, errors)
    levels = _with_season(levels, season_of(origin.totals), weeks)
    return ProjectedCases(_totals_of(levels + errors) / WEEK, trend.noise)


def _totals_of(levels: Array) -> Array:
    """Undoes log(1 + total), but stays above 0 where that would not."""
    grown = np.exp(levels.clip(*_LEVEL_RANGE))
    return grown + np.expm1(-grown)


def _median_path(trend: Trend, days: int) -> Array:
    """The level and the growth, on the trend's day and each of the next."""
    level, growth, path = trend.level, trend.growth, [(trend.level, trend.growth)]
    brake = (trend.shock / USUAL_SHOCK) ** _BRAKE_POWER
    size = 2 * special.expit(_SIZE_SLOPE * (level - _MIDDLE_SIZE))
    for day in range(days):
        decay = _DECAY + (_RISE_DECAY * size * growth if growth > 0 else -_FALL_DECAY * growth)
        growth *= np.exp(-brake * decay / WEEK)
        if (height := level - trend.usual) > 0:
            growth -= brake * _PULL_DOWN * size * height / WEEK
        elif growth < 0:
            # A fall levels off, but nothing says that another wave will follow.
            growth = min(growth - brake * _PULL_UP * height / WEEK, 0.0)
        growth += _SLOW_GAIN * trend.slow_growth * np.exp(-day / WEEK / _SLOW_WEEKS) / WEEK
        level += growth / WEEK
        path.append((level, growth))
    return np.array(path)


def _carried(errors: Array, weeks: Array) -> Array:
    """What errors in the level and in the growth come to after so many weeks."""
    return errors[0][:, None] + np.outer(errors[1], -_SHOCK_WEEKS * np.expm1(-weeks / _SHOCK_WEEKS))


def _shocks(trend: Trend, age: Array, draws: int, rng: np.random.Generator) -> Array:
    """What shocks to the growth add to the level, at each of the last days' `age` in weeks."""
    sd = _SHOCK * (trend.shock / USUAL_SHOCK) ** _SHOCK_POWER / np.sqrt(WEEK)
    growth = rng.normal(0, sd, (round(age[-1] * WEEK), draws))
    for day in range(1, len(growth)):
        growth[day] += np.exp(-1 / WEEK / _SHOCK_WEEKS) * growth[day - 1]
    return ((growth.cumsum(axis=0) - growth / 2) / WEEK)[-len(age) :].T


def _with_season(levels: Array, season: Season, weeks: Array) -> Array:
    earlier = np.interp(weeks + _MIDWEEK / WEEK, np.arange(len(season.levels)), season.levels)
    seasonal = earlier + (levels[:, :1] - earlier[0]) * _ANOMALY_KEPT**weeks
    return levels + season.weight * (seasonal - levels)
