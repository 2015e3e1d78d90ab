"""What the weeks behind and the weeks ahead say together: the highest week, and the chance of a rise."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data.days import Flag
from pymc_rt.data.fit import Fit, Future
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError
from pymc_rt.forecasting import law, origin
from pymc_rt.forecasting.future import future_of, known_values
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import LONGEST_FORECAST
from pymc_rt.tools.series import Day, day_after, day_label, moment_of

# How far ahead a peak is looked for.
DAYS_AHEAD = WEEK * law.WEEKS_AHEAD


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
    first, final = ((day - dates[0]) // (day_after(dates[0], 1) - dates[0]) for day in (first_day, last_day))
    if final - len(days) >= LONGEST_FORECAST:
        raise InputError(f"end={end} is over {LONGEST_FORECAST} days after the series. Move it earlier.")
    ends = np.arange(first + (days.week_end - first) % WEEK, final + 1, WEEK)
    if not len(ends):
        raise InputError(
            f"No week ends from {day_label(first_day)} to {day_label(last_day)}. Move start or end."
        )
    if (ahead := int(ends[-1]) + 1 - len(days)) > (0 if future is None else len(future.dates)):
        future = future_of(fit, ahead)
    values = np.nan_to_num(_weeks(fit, ends, future), nan=-np.inf)
    if np.isinf(values).all():
        raise InputError(f"The series has no week up to {day_label(last_day)}. Choose a later end.")
    week, weeks = values.argmax(axis=0), pd.Index([day_after(dates[0], int(row)) for row in ends])
    return Peak(weeks, week, values.max(axis=0), ends[week] < len(days))
