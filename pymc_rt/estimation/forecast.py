"""Carries each posterior draw forward: R by its prior, cases by renewal, reports as they have lately come."""

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.errors import InputError
from pymc_rt.estimation.fit import Fit, Future
from pymc_rt.reporting.days import Days
from pymc_rt.reporting.rules import LONGEST_EXTRAPOLATION
from pymc_rt.series import day_label

# The share of R's slope that lasts another day, and the daily Laplace scale of a drift in the share of cases
# reported. Both were chosen so that next week's totals on national Covid-19 series fall in their intervals.
_SLOPE_KEPT, _LEVEL_DRIFT = 0.6, 0.09
_MOST_CASES = 1e14
_RECENT_DAYS = 56


def project(fit: Fit, bend: Array | float, error: Array, lambda_O: Array | float, horizon: int) -> Future:
    """`bend` is the Laplace scale of R's bends, and `error / lambda_O` that of each day's report."""
    days, interval, R, first = fit.case.days, fit.case.interval, fit.draws("R"), fit.rows.start
    known, observed = len(days), int(np.flatnonzero(days.reported)[-1]) + 1
    estimated = int(np.flatnonzero(days.estimated)[-1]) + 1
    if known - min(observed, estimated) > LONGEST_EXTRAPOLATION:
        last = day_label(days.dates[min(observed, estimated) - 1])
        raise InputError(f"There is nothing to forecast from after {last}. Set end to that day or earlier.")
    # Seeded, so that one result always gives one forecast.
    rng, draws, length = np.random.default_rng(0), len(R), known + horizon
    path = np.zeros((length, draws))
    path[first : first + R.shape[1]] = R.T
    slope = R[:, -1] - R[:, -2]
    for day in range(first + R.shape[1], length):
        slope = _SLOPE_KEPT * slope + rng.laplace(0, bend, draws)
        path[day] = np.abs(path[day - 1] + slope)

    cases = np.zeros((length, draws))
    cases[:observed] = days.cases[:observed, None]
    imports = days.imported[:observed][-14:].mean()
    for day in range(observed, length):
        earlier = cases[max(day - len(interval), 0) : day][::-1]
        expected = path[day] * (interval.weights[: len(earlier)] @ earlier) + imports
        cases[day] = rng.poisson(np.minimum(expected, _MOST_CASES))

    reported = _as_reported(days, cases[observed:], observed, error, lambda_O, rng)
    step = pd.Timedelta(days=1) if isinstance(days.dates, pd.DatetimeIndex) else 1
    dates = pd.Index([days.dates[-1] + step * ahead for ahead in range(1, horizon + 1)], name="date")
    return Future(dates, path[known:].T, cases[known:].T, reported.T)


def _as_reported(
    days: Days, cases: Array, observed: int, error: Array, lambda_O: Array | float, rng: np.random.Generator
) -> Array:
    """The reports on the days after the series, given the cases since the last observed day."""
    known, recent = len(days), days[:observed][-_RECENT_DAYS:]
    fitted = np.flatnonzero(~np.isnan(recent.observation))[-21:] + observed - len(recent)
    span = max(len(recent.reported[-21:]) / max(recent.reported[-21:].sum(), 1), 1)
    relative = error[fitted].sum() / (days.observation[fitted].sum() + len(fitted) + 1)
    noise = rng.laplace(0, np.minimum(relative * np.sqrt(span) / lambda_O, 1.0), cases.shape)
    # Dumps and dips recur as often, and as large, as they lately did.
    excess = np.nan_to_num((recent.count.clip(0) - span * recent.cases) / (recent.cases + 1))
    noise += rng.choice(np.where((recent.spike != 0) & recent.reported, excess, 0.0), cases.shape)
    level = np.exp(rng.laplace(0, _LEVEL_DRIFT, cases.shape).cumsum(axis=0))
    same_weekday = np.maximum(observed - 7 + np.arange(len(cases)) % 7, 0)
    daily = np.maximum(cases * level * (days.weekday[same_weekday, None] + noise), 0)

    held, totals = days.held, daily.cumsum(axis=0).round()[known - observed :]
    for ahead in range(len(totals)):
        last_week, *earlier = held[max(known - 7 + ahead % 7, 0) :: -7][:3]
        if last_week and any(earlier) and not held[-7:].all():
            totals[ahead] = totals[ahead - 1] if ahead else 0.0
    return np.diff(totals, axis=0, prepend=0.0)
