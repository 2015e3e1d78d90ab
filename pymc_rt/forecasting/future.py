"""A fit's forecast by the day, by the week and at its peak, over the hypotheses about its last reports."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data import uncertainty
from pymc_rt.data.context import spread_out
from pymc_rt.data.days import Flag
from pymc_rt.data.fit import Fit, Future, Scenario, on_all_days
from pymc_rt.data.rules import LONG_TOTAL, LONGEST_EXTRAPOLATION, WEEK
from pymc_rt.errors import LONGEST_FORECAST, InputError
from pymc_rt.forecasting import law, origin
from pymc_rt.forecasting.origin import EndHypothesis, week_values
from pymc_rt.forecasting.paths import Paths, Projection
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import Day, as_series, day_after, day_label, days_between, days_from, moment_of

# Those that FluSight and the Covid-19 hubs require.
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
# How far ahead a peak is looked for, and the draws that are carried so far.
DAYS_AHEAD, DRAWS_FOR_PEAK = WEEK * law.WEEKS_AHEAD, 1000


def future_of(fit: Fit, days: int, transmission: Scenario | None = None) -> Future:
    if isinstance(days, bool) or not isinstance(days, Integral) or not 1 <= int(days) <= LONGEST_FORECAST:
        raise InputError(f"A forecast lasts 1 to {LONGEST_FORECAST} whole days, not {days!r}.")
    dates = origin.dates_after(fit.inputs.days, int(days))
    return fit.inputs.method.future(fit, factors_of(transmission, dates))


def factors_of(transmission: Scenario | None, dates: pd.Index) -> pd.Series:
    """By date. A factor holds until the next, and there is none before the first."""
    if isinstance(transmission, pd.Series):
        given = as_series(transmission, "transmission").dropna()
        if isinstance(given.index, pd.DatetimeIndex) != isinstance(dates, pd.DatetimeIndex):
            raise InputError("transmission must be indexed as the counts are, by date or by day number.")
        factors = given.reindex(dates, method="ffill").fillna(1.0)
    elif transmission is None or (isinstance(transmission, Real) and not isinstance(transmission, bool)):
        factors = pd.Series(1.0 if transmission is None else float(transmission), dates)
    else:
        raise InputError("transmission must be a factor on R, such as 0.8, or a Series of factors by date.")
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise InputError("transmission (--transmission) is a factor on R: it must be finite and 0 or more.")
    return factors


def mixed_future(
    fit: Fit, projection: Callable[[Fit, EndHypothesis], Projection], factors: pd.Series
) -> Future:
    """On the dates of `factors`. After a doubted end, each draw goes on from one of the two hypotheses."""
    days, own = fit.inputs.days, origin.own_hypothesis(fit)
    last = max(origin.observed_days(signal.days) for signal in fit.inputs.signals)
    if len(days) - last > LONGEST_EXTRAPOLATION and not fit.inputs.left_out:
        day = day_label(days.dates[last - 1])
        raise InputError(f"There is nothing to forecast from after {day}. Set end to that day or earlier.")
    future, R = Paths(projection(fit, own)).future(factors), uncertainty.other_R(fit)
    if R is None:
        return future
    other = Paths(projection(fit, origin.other_hypothesis(fit, own, R))).future(factors)
    taken = uncertainty.from_other(fit)
    return Future(future.dates, *(np.where(taken, *pair) for pair in zip(other[1:], future[1:], strict=True)))


def known_values(fit: Fit) -> Array:
    """By draw and day of the series, as they will finally stand. NaN where nothing can be said."""
    inputs, days, observed = fit.inputs, fit.inputs.days, origin.observed_days(fit.inputs.days)
    counts = np.where(days.has(Flag.GAP), np.nan_to_num(days.count), days.count)
    counts = np.tile(counts, (len(fit.draws("R")), 1))
    if "nowcast" in fit.posterior:
        np.copyto(counts[:, fit.rows], fit.draws("nowcast"), where=days.has(Flag.PARTIAL)[fit.rows])
    revision, rng = origin.revision_of(inputs, days), np.random.default_rng(inputs.context.seed)
    counts[:, observed - 1] *= rng.lognormal(*revision, len(counts))
    local = on_all_days(days, fit.rows, uncertainty.mixed_denoised(fit), np.nan)
    expected = (local + days.imported) * days.weekday
    # A doubted total is a floor for all its days together.
    doubted, spread = days.has(Flag.INCOMPLETE), spread_out(days.count)
    is_fault = np.ones((len(counts), 1), dtype=bool)
    if uncertainty.other_R(fit) is not None:
        is_fault = uncertainty.from_other(fit) != inputs.left_out
    counts[:, doubted] = np.fmax(spread[doubted], expected[:, doubted] * is_fault)
    # The cases of a report that did not come are added on their own days, unless the next one has them.
    silent = origin.silent_days(days, origin.observed_days(days[: len(days) - days.has(Flag.EMPTY).sum()]))
    due = rng.poisson(np.nan_to_num(expected[:, silent]).clip(0, 1e15)) * is_fault
    counts[:, silent] = np.fmax(days.count[silent], due * ~origin.are_caught_up(inputs, len(counts)))
    return np.where(np.isnan(counts), expected, counts).clip(max=inputs.signal.maximum or np.inf)


def weekly_draws(fit: Fit, ends: Array) -> Array:
    """By week and draw, for the weeks that end on these rows of the fit's days or after them."""
    days = fit.inputs.days
    _require_whole_reports(fit, np.append(ends, ends - WEEK))
    is_past = ends.min() - WEEK + 1 < len(days)
    daily = [known_values(fit)] if is_past else []
    daily += [future_of(fit, int(ahead)).reported] if (ahead := ends.max() + 1 - len(days)) > 0 else []
    first = 0 if is_past else len(days)
    is_covered = ends.min() >= WEEK - 1
    values = week_values(fit.inputs, np.hstack(daily), ends - first, first) if is_covered else np.nan
    if np.isnan(values).any():
        raise InputError(
            f"The fit does not cover the week to {day_label(day_after(days.dates[0], int(ends.min())))} and "
            "the later ones. Choose a later reference_date or later horizons."
        )
    return np.asarray(values)


def weekly_quantiles(fit: Fit, ends: Array) -> Array:
    """By week and each of `LEVELS`."""
    values = weekly_draws(fit, ends)
    if fit.inputs.signal.levels is not None:
        return np.quantile(values, LEVELS, axis=1).T
    return np.quantile(np.round(values).clip(0), LEVELS, axis=1, method="inverted_cdf").T.astype("int64")


def _require_whole_reports(fit: Fit, ends: Array) -> None:
    """`ends` are the rows on which the weeks end, and those of the days before they begin."""
    days = fit.inputs.days
    reported = np.flatnonzero(days.reported)
    for before, last in pairwise(reported):
        is_total = last - before >= LONG_TOTAL and days.has(Flag.GAP)[last - 1]
        if is_total and ((ends > before) & (ends < last)).any():
            raise InputError(
                f"The total of {day_label(days.dates[last])} lies in two of the weeks asked for. Choose a "
                f"reference_date on a {days.dates[last].day_name()}, or later horizons."
            )


class Peak(NamedTuple):
    # The last days of the weeks that were looked at. By draw, the position of the highest and its value.
    weeks: pd.Index
    week: Array
    size: Array
    is_past: Array


def _past_days(fit: Fit) -> Array:
    """By draw and day, with each total shared among its days, and without backlogs that are long settled."""
    days, values = fit.inputs.days, known_values(fit)
    if fit.inputs.signal.levels is not None:
        return values
    firsts = np.flatnonzero(~np.append(False, days.has(Flag.GAP)[:-1]))
    spans = np.diff(firsts, append=len(days))
    values = np.repeat(np.add.reduceat(values, firsts, axis=1) / spans, spans, axis=1)
    is_fault = days.has(Flag.DUMP | Flag.NEGATIVE) & (np.arange(len(days)) < origin.observed_days(days) - 1)
    is_fault = np.repeat(np.logical_or.reduceat(is_fault, firsts), spans)
    return np.where(is_fault | np.isnan(values), days.cases, values)


def _weeks(fit: Fit, ends: Array, future: Future | None) -> Array:
    """By week and draw. `ends` are rows of the fit's days, and may lie before or after them."""
    inputs, daily = fit.inputs, _past_days(fit)
    if future is not None and (ends >= len(inputs.days)).any():
        daily = np.hstack([daily, future.reported])
    is_level, context = inputs.signal.levels is not None, inputs.context
    earlier = np.repeat(np.array(context.levels if is_level else context.earlier, dtype=float), WEEK)
    earlier = earlier[: max(len(earlier) - len(inputs.days), 0)] if is_level else earlier / WEEK
    if context.overlap:
        earlier, shared = np.split(earlier, [-context.overlap])
        daily = np.hstack([np.tile(shared, (len(daily), 1)), daily[:, context.overlap :]])
    lacking = max(WEEK - 1 - int(ends.min()), 0)
    before = np.append(np.full(lacking, np.nan), earlier)[len(earlier) :]
    daily = np.hstack([np.tile(before, (len(daily), 1)), daily])
    values = origin.week_values(inputs, daily, ends + lacking, -lacking)
    return np.where((ends < 0)[:, None] & is_level, daily[:, ends + lacking].T, values)


def probability_of_rise(fit: Fit, fortnight: Future) -> float:
    """That the next two weeks exceed the last two."""
    weeks = _weeks(fit, len(fit.inputs.days) - 1 + WEEK * np.arange(-1, 3), fortnight)
    return np.nan if np.isnan(weeks).any() else float((weeks[2:].sum(axis=0) > weeks[:2].sum(axis=0)).mean())


def peak_of(fit: Fit, start: Day | None = None, end: Day | None = None, future: Future | None = None) -> Peak:
    """Among the weeks that end from `start` to `end`, on the weekday of the last report.

    `future` is a forecast that is already at hand, and serves if it is long enough.
    """
    days = fit.inputs.days
    shown, dates = days.dates[days.shown], days.dates
    first_day = shown[0] if start is None else moment_of(start, dates, "start")
    last_day = day_after(dates[-1], DAYS_AHEAD) if end is None else moment_of(end, dates, "end")
    first, final = days_between(dates[0], first_day), days_between(dates[0], last_day)
    if final - len(days) >= LONGEST_FORECAST:
        raise InputError(f"end={end} is over {LONGEST_FORECAST} days after the series. Move it earlier.")
    ends = np.arange(first + (days.week_end - first) % WEEK, final + 1, WEEK)
    if not len(ends):
        raise InputError(f"No week ends from {day_label(first_day)} to {day_label(last_day)}. Move either.")
    if (ahead := int(ends[-1]) + 1 - len(days)) > (0 if future is None else len(future.dates)):
        stride = math.ceil(len(fit.draws("R")) / DRAWS_FOR_PEAK)
        fit = replace(fit, posterior=fit.posterior.isel(draw=slice(None, None, stride)))
        future = future_of(fit, ahead)
    values = np.nan_to_num(_weeks(fit, ends, future), nan=-np.inf)
    if np.isinf(values).all():
        raise InputError(f"The series has no week up to {day_label(last_day)}. Choose a later end.")
    week = values.argmax(axis=0)
    return Peak(days_from(dates[0], ends), week, values.max(axis=0), ends[week] < len(days))
