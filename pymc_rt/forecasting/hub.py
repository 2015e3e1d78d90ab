"""Quantiles of weekly values, in the hubverse's format for model output."""

import datetime
from collections.abc import Hashable, Iterable
from itertools import islice
from numbers import Integral

import numpy as np
import pandas as pd

from pymc_rt.data.fit import Fit
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError
from pymc_rt.forecasting import origin
from pymc_rt.forecasting.future import LEVELS, weekly_quantiles
from pymc_rt.tools.limits import LONGEST_FORECAST, MOST
from pymc_rt.tools.series import Day, day_label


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
