"""Carries each posterior draw forward: R by its prior, cases by renewal, reports as they have lately come."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.reporting.preparation import LONGEST_EXTRAPOLATION
from pymc_rt.series import day_label

# The share of R's slope that lasts another day, and the daily Laplace scale of a drift in the share of cases
# reported. Both were chosen so that next week's totals on national Covid-19 series fall in their intervals.
_SLOPE_KEPT, _LEVEL_DRIFT = 0.6, 0.09
_MOST_CASES = 1e14
_RECENT_DAYS = 56


class Future(NamedTuple):
    """A row a draw and a column a date."""

    dates: pd.Index
    R: Array
    cases: Array
    reported: Array


def project(
    days: pd.DataFrame,
    R: Array,
    first: int,
    lambda_R: Any,
    lambda_O: Any,
    interval: SerialInterval,
    horizon: int,
) -> Future:
    """`R` holds the draws for the rows of `days` from `first` on."""
    known, observed = len(days), int(np.flatnonzero(days.reported)[-1]) + 1
    estimated = int(np.flatnonzero(days.estimated)[-1]) + 1
    if known - min(observed, estimated) > LONGEST_EXTRAPOLATION:
        last = day_label(days.index[min(observed, estimated) - 1])
        raise InputError(f"There is nothing to forecast from after {last}. Set end to that day or earlier.")
    # Seeded, so that one result always gives one forecast.
    rng, draws, length = np.random.default_rng(0), len(R), known + horizon
    path = np.zeros((length, draws))
    path[first : first + R.shape[1]] = R.T
    slope = R[:, -1] - R[:, -2]
    for day in range(first + R.shape[1], length):
        slope = _SLOPE_KEPT * slope + rng.laplace(0, 4 * days.bend_scale.iloc[-1] / lambda_R, draws)
        path[day] = np.abs(path[day - 1] + slope)

    cases = np.zeros((length, draws))
    cases[:observed] = days.cases.to_numpy()[:observed, None]
    imports = days.imported.iloc[:observed].tail(14).mean()
    for day in range(observed, length):
        earlier = cases[max(day - len(interval), 0) : day][::-1]
        expected = path[day] * (interval.weights[: len(earlier)] @ earlier) + imports
        cases[day] = rng.poisson(np.minimum(expected, _MOST_CASES))

    reported = _as_reported(days, cases[observed:], observed, lambda_O, rng)
    step = pd.Timedelta(days=1) if isinstance(days.index, pd.DatetimeIndex) else 1
    dates = pd.Index([days.index[-1] + step * ahead for ahead in range(1, horizon + 1)], name="date")
    return Future(dates, path[known:].T, cases[known:].T, reported.T)


def _as_reported(
    days: pd.DataFrame, cases: Array, observed: int, lambda_O: Any, rng: np.random.Generator
) -> Array:
    """The reports on the days after the series, given the cases since the last observed day."""
    known, recent = len(days), days.iloc[:observed].tail(_RECENT_DAYS)
    fitted = recent[recent.observation.notna()].tail(21)
    span = max(len(recent.tail(21)) / max(recent.reported.tail(21).sum(), 1), 1)
    relative = fitted.ordinary_scale.sum() / (fitted.observation.sum() + len(fitted) + 1)
    noise = rng.laplace(0, np.minimum(relative * np.sqrt(span) / lambda_O, 1.0), cases.shape)
    # Dumps and dips recur as often, and as large, as they lately did.
    excess = ((recent["count"].clip(lower=0) - span * recent.cases) / (recent.cases + 1)).where(
        recent.reported
    )
    noise += rng.choice(np.where(recent.spike != 0, excess.fillna(0), 0.0), cases.shape)
    level = np.exp(rng.laplace(0, _LEVEL_DRIFT, cases.shape).cumsum(axis=0))
    same_weekday = np.maximum(observed - 7 + np.arange(len(cases)) % 7, 0)
    daily = np.maximum(cases * level * (days.weekday.to_numpy()[same_weekday, None] + noise), 0)

    held, totals = days.held.to_numpy(), daily.cumsum(axis=0).round()[known - observed :]
    for ahead in range(len(totals)):
        last_week, *earlier = held[max(known - 7 + ahead % 7, 0) :: -7][:3]
        if last_week and any(earlier) and not held[-7:].all():
            totals[ahead] = totals[ahead - 1] if ahead else 0.0
    return np.diff(totals, axis=0, prepend=0.0)
