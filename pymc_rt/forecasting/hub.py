"""Quantiles of weekly values, in the hubverse's format for model output."""

import datetime
from collections.abc import Hashable, Iterable
from itertools import islice, pairwise
from numbers import Integral

import numpy as np
import pandas as pd

from pymc_rt.data import uncertainty
from pymc_rt.data.context import spread_out
from pymc_rt.data.days import Flag
from pymc_rt.data.fit import Fit, on_all_days
from pymc_rt.data.rules import LONG_TOTAL, WEEK
from pymc_rt.errors import InputError
from pymc_rt.forecasting import origin
from pymc_rt.forecasting.future import future_of
from pymc_rt.forecasting.origin import week_values
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import LONGEST_FORECAST, MOST
from pymc_rt.tools.series import Day, day_after, day_label

# Those that FluSight and the Covid-19 hubs require.
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]


def checked_text(text: object, name: str, example: str) -> str:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{name} must be the hub's own text for it, such as {example!r}, not {text!r}.")
    return text


def checked_request(
    reference_date: Day, target: str, horizons: Iterable[int]
) -> tuple[pd.Timestamp, list[int]]:
    checked_text(target, "target (--hub-target)", "wk inc flu hosp")
    weeks = list(islice(horizons, MOST["horizons"] + 1)) if isinstance(horizons, Iterable) else []
    if len(weeks) > MOST["horizons"]:
        raise InputError(f"horizons has over {MOST['horizons']} weeks, which is the limit. Give fewer.")
    whole = all(isinstance(each, Integral) and not isinstance(each, bool) for each in weeks)
    if not (weeks and whole and len(set(weeks)) == len(weeks) and max(map(abs, weeks)) <= LONGEST_FORECAST):
        raise InputError(f"horizons must be different whole weeks, such as range(4), not {horizons!r}.")
    day = pd.NaT
    if isinstance(reference_date, str | datetime.date | np.datetime64):
        day = pd.to_datetime(reference_date, format="ISO8601", errors="coerce")
    if pd.isna(day):
        raise InputError(f"reference_date must be a date, written as YYYY-MM-DD, not {reference_date!r}.")
    return day.tz_localize(None).normalize(), list(map(int, weeks))


def _require_dates(fit: Fit) -> None:
    if not isinstance(fit.inputs.days.dates, pd.DatetimeIndex):
        raise InputError("A hub's table has dates, and these counts have none. Index them by date.")


def location_of(fit: Fit, name: Hashable) -> str:
    """The place's code if its file gave one, and otherwise its name."""
    return str(name) if fit.inputs.place is None else fit.inputs.place.code


def next_reference_date(fit: Fit) -> pd.Timestamp:
    """The end of the first week that is not over: a Saturday, unless the counts are totals of other weeks."""
    _require_dates(fit)
    days = fit.inputs.days
    last, weekly = days.dates[days.reported][-1], origin.usual_span(days) == WEEK
    if weekly and fit.inputs.signal.levels is not None:
        return pd.offsets.Week(weekday=5).rollforward(last + pd.Timedelta(weeks=1))
    return days.dates[-1] + pd.offsets.Week(weekday=last.day_of_week if weekly else 5)


def _known_values(fit: Fit) -> Array:
    """By draw and day of the series, as they will finally stand. NaN where nothing can be said."""
    inputs, days, observed = fit.inputs, fit.inputs.days, origin.observed_days(fit.inputs.days)
    counts = np.where(days.has(Flag.GAP), np.nan_to_num(days.count), days.count)
    counts = np.tile(counts, (len(fit.draws("R")), 1))
    if "nowcast" in fit.posterior:
        counts[:, fit.rows] = np.where(
            days.has(Flag.PARTIAL)[fit.rows], fit.draws("nowcast"), counts[:, fit.rows]
        )
    revision = origin.revision_of(inputs, days)
    counts[:, observed - 1] *= np.random.default_rng(inputs.context.seed).lognormal(*revision, len(counts))
    expected = (
        on_all_days(days, fit.rows, uncertainty.mixed_denoised(fit), np.nan) + days.imported
    ) * days.weekday
    # A doubted total is a floor for all its days together.
    doubted, spread = days.has(Flag.INCOMPLETE), spread_out(days.count)
    counts[:, doubted] = np.fmax(spread[doubted], expected[:, doubted])
    return np.where(np.isnan(counts), expected, counts).clip(max=inputs.signal.maximum or np.inf)


def weekly_quantiles(fit: Fit, ends: Array) -> Array:
    """By week and each of `LEVELS`, for the weeks that end on these rows of the fit's days or after them."""
    days = fit.inputs.days
    _require_whole_reports(fit, np.append(ends, ends - WEEK))
    is_past = ends.min() - WEEK + 1 < len(days)
    daily = [_known_values(fit)] if is_past else []
    daily += [future_of(fit, int(ahead)).reported] if (ahead := ends.max() + 1 - len(days)) > 0 else []
    first = 0 if is_past else len(days)
    values = (
        week_values(fit.inputs, np.hstack(daily), ends - first, first) if ends.min() >= WEEK - 1 else np.nan
    )
    if np.isnan(values).any():
        raise InputError(
            f"The fit does not cover the week to {day_label(day_after(days.dates[0], int(ends.min())))} and "
            "the later ones. Choose a later reference_date or later horizons."
        )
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


def hub_table(
    fit: Fit, reference_date: Day, target: str, horizons: Iterable[int], location: str
) -> pd.DataFrame:
    day, weeks = checked_request(reference_date, target, horizons)
    _require_dates(fit)
    dates, last_days = fit.inputs.days.dates, day + pd.to_timedelta(WEEK * np.array(weeks), "D")
    ends = (last_days - dates[0]).days.to_numpy()
    if ends.max() + 1 - len(dates) > LONGEST_FORECAST:
        raise InputError(
            f"The week to {day_label(last_days.max())} is over {LONGEST_FORECAST} days after the counts. "
            "Check reference_date."
        )
    columns = {
        "reference_date": day,
        "target": target,
        "horizon": np.repeat(weeks, len(LEVELS)),
        "target_end_date": last_days.repeat(len(LEVELS)),
        "location": location,
        "output_type": "quantile",
        "output_type_id": np.tile(LEVELS, len(weeks)),
        "value": weekly_quantiles(fit, ends).ravel(),
    }
    return pd.DataFrame(columns)
