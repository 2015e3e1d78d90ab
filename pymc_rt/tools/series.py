"""Checks a series and its index of dates or day numbers, and finds days in it."""

import datetime
import re
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.errors import InputError
from pymc_rt.tools import headers
from pymc_rt.tools.arrays import Array

# One count a day, or a Series indexed by date or day number, or a table of a date and a count column.
Counts: TypeAlias = pd.Series | pd.DataFrame | ArrayLike
# A date, or a day's number when the counts have no dates.
Day: TypeAlias = str | int | np.integer | datetime.date | np.datetime64

# Such a day as an index holds it.
Moment: TypeAlias = Any

# The penalty on R is on second differences, which take three days.
MIN_OBSERVED_DAYS = 3
MAX_DAYS = 40_000

_ISO_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d{8}$")
_ISO_DATE_OR_MONTH = re.compile(rf"{_ISO_DATE.pattern}|\d{{4}}-\d\d$")
_GIVE_DATES = "Index the counts by date, or read their file with read_counts."


def day_label(day: object) -> str:
    return f"{day:%Y-%m-%d}" if isinstance(day, datetime.date) else f"day {day}"


def as_series(counts: Counts, name: str = "counts") -> pd.Series:
    """One place's counts as floats, oldest first, indexed by date or by day number."""
    series = in_given_order(counts, name)
    return series if series.index.is_monotonic_increasing else series.sort_index()


def indexed_by_time(frame: pd.DataFrame, name: str = "counts") -> pd.DataFrame:
    """The table with its column of dates or day numbers, if it has one, as the index."""
    if frame.shape[1] < 2 or frame.columns.has_duplicates:
        return frame
    times = [header for header, column in frame.items() if _holds_dates(column)]
    if not times and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        # Its headers are places, of which SE and KW are also words for a week.
        return frame
    times = times or [
        header for header in frame if headers.only_uses(str(header), headers.DAY | headers.DATE)
    ]
    if len(times) > 1:
        raise InputError(f"{name} has several columns of dates: {times}. Keep one.")
    if times:
        return frame.set_index(times[0])
    if units := [header for header in frame if headers.only_uses(str(header), headers.LONGER_THAN_DAYS)]:
        raise InputError(f"{name} numbers its rows by {units}, which are not dates. {_GIVE_DATES}")
    return frame


def _holds_dates(column: pd.Series) -> bool:
    known = pd.Index(column.dropna().head(20))
    if known.dtype.kind == "M" or known.inferred_type in ("date", "datetime", "period"):
        return True
    return len(known) > 0 and all(isinstance(cell, str) and _ISO_DATE.match(cell) for cell in known)


def in_given_order(counts: Counts, name: str = "counts", repeats: bool = False) -> pd.Series:
    """As `as_series`, but not sorted. With `repeats`, a day may have several rows, and most days none."""
    if isinstance(counts, pd.DataFrame):
        frame = indexed_by_time(counts, name)
        if frame.shape[1] != 1:
            raise InputError(
                f"{name} has {frame.shape[1]} columns. Give one column of counts, with its dates as the "
                "index or in a column of datetimes. For a column a place, choose one (region= or --region) "
                "or fit them all (estimate_regions or --all-regions)."
            )
        counts = frame.iloc[:, 0]
    elif hasattr(counts, "coords") and hasattr(counts, "to_series") and np.ndim(counts) == 1:
        counts = counts.to_series()  # An xarray, whose dates pandas would drop.
    if np.ndim(counts) != 1:
        raise InputError(f"{name} must be a list, array or Series. To read a file, use read_counts.")
    try:
        series = pd.Series(counts)
        # Only pandas' own missing values need the slow detour.
        plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf"
        series = (series if plain else series.astype("Float64")).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only ({error}).") from None
    if series.empty:
        raise InputError(f"{name} is empty. Give at least {MIN_OBSERVED_DAYS} days.")
    series.index = time_index(series.index, name, repeats)
    if series.index.has_duplicates and not repeats:
        day = day_label(series.index[series.index.duplicated()][0])
        raise InputError(f"{name} has several rows for {day}. Keep one.")
    if np.isinf(series.to_numpy()).any():
        day = day_label(series.index[np.isinf(series)][0])
        raise InputError(f"{name} is infinite on {day}. Use NaN for a day that is unknown.")
    return series


def time_index(index: pd.Index, name: str, irregular: bool = True) -> pd.Index:
    """As dates or day numbers."""
    if index.nlevels > 1:
        raise InputError(f"{name} is indexed by {index.nlevels} levels, {list(index.names)}. {_GIVE_DATES}")
    index = index.get_level_values(0)
    if index.hasnans:
        raise InputError(f"A row of {name} has no date. Date it or drop it.")
    if not isinstance(index.dtype, np.dtype | pd.DatetimeTZDtype) or index.dtype == object:
        # Arrow, categorical and nullable types become the plain type of their values.
        index = pd.Index(index.tolist(), name=index.name)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end")
    elif isinstance(index, pd.TimedeltaIndex):
        index = pd.Index(index / pd.Timedelta(days=1), name="day")
    if index.dtype.kind in "iuf":
        if not 18000101 <= index.min() <= index.max() <= 21001231:
            return _day_numbers(index, name, irregular)
        index = index.astype(int).astype(str)
    days = (index if isinstance(index, pd.DatetimeIndex) else _parsed(index, name)).tz_localize(None)
    if (days.max() - days.min()).days > MAX_DAYS:
        span = f"{day_label(days.min())} to {day_label(days.max())}"
        raise InputError(f"{name} runs from {span}, over a century. Correct the mistyped date.")
    return days.normalize().rename("date")


def _parsed(index: pd.Index, name: str) -> pd.DatetimeIndex:
    kind = index.inferred_type
    if kind not in ("date", "datetime", "string"):
        raise InputError(f"The index of {name} holds neither dates nor day numbers. {_GIVE_DATES}")
    # Under the name "week", 2023-01 is no month.
    pattern = _ISO_DATE if str(index.name) in headers.WEEK else _ISO_DATE_OR_MONTH
    with suppress(ValueError):
        if kind != "string" or all(map(pattern.match, index)):
            # One at a time, since the offset from UTC changes with summer time.
            return pd.DatetimeIndex([pd.Timestamp(day).tz_localize(None) for day in index])
    raise InputError(f"The index of {name} is text. Convert it with pandas.to_datetime.")


def _day_numbers(index: pd.Index, name: str, irregular: bool) -> pd.Index:
    header, numbers = str(index.name or ""), np.sort(index.to_numpy())
    if (numbers != np.floor(numbers)).any() or not np.isfinite(numbers).all():
        raise InputError(f"The index of {name} has fractions, so it does not number days. {_GIVE_DATES}")
    if header not in headers.DAY:
        first, last = numbers[0], numbers[-1]
        years = 1900 <= first <= last <= 2100 or 190001 <= first <= last <= 210053
        if years or header in headers.LONGER_THAN_DAYS:
            raise InputError(
                f"The index of {name} ({header or 'numbered'} {first:.0f} to {last:.0f}) seems to count "
                f"weeks, months or years. {_GIVE_DATES} If it counts days, use .rename_axis('day')."
            )
        # One place's rows, picked from a table of several, keep row numbers such as 0, 3, 6.
        if not irregular and len(numbers) > 2 and np.median(np.diff(numbers)) > 1:
            raise InputError(
                f"The index of {name} skips numbers. If they are days, use .rename_axis('day'). "
                "If they are left over from a larger table, use .reset_index(drop=True)."
            )
    if numbers[-1] - numbers[0] > MAX_DAYS:
        raise InputError(f"The day numbers of {name} span over a century. {_GIVE_DATES}")
    return pd.Index(index.to_numpy().astype(np.int64), name="date")


def on_every_day(series: pd.Series) -> pd.Series:
    """The series with NaN on its absent days."""
    if isinstance(series.index, pd.DatetimeIndex):
        return series.asfreq("D")
    days = pd.RangeIndex(series.index[0], series.index[-1] + 1, name="date")
    return series.set_axis(days) if len(days) == len(series) else series.reindex(days)


def window(days: pd.Index, start: object, end: object, default_start: int = 0) -> slice:
    """Positions of the days from `start` to `end`, both included."""
    first = default_start if start is None else _position(days, start, "start")
    last = len(days) - 1 if end is None else _position(days, end, "end")
    if start is not None and first > last:
        raise InputError(f"start ({start}) is after end ({end}). Swap them.")
    return slice(first, last + 1)


def days_beyond(days: pd.Index, end: object) -> int:
    """By how many days `end` comes after the last of `days`."""
    return 0 if end is None else max(_days_from_first(days, end, "end") + 1 - len(days), 0)


def moment_of(day: object, days: pd.Index, name: str) -> Moment:
    """A day that a user gave, as a date or a number like those of `days`."""
    first = days[0] if isinstance(days, pd.DatetimeIndex) else int(days[0])
    return day_after(first, _days_from_first(days, day, name))


def _position(days: pd.Index, day: object, name: str) -> int:
    if not 0 <= (position := _days_from_first(days, day, name)) < len(days):
        span = f"{day_label(days[0])} to {day_label(days[-1])}"
        raise InputError(f"{name}={day} is outside the data. Choose from {span}.")
    return position


def _days_from_first(days: pd.Index, day: object, name: str) -> int:
    if isinstance(days, pd.DatetimeIndex):
        if (date := as_date(day)) is None:
            raise InputError(f"{name}={day!r} is not a date. Write it as YYYY-MM-DD.")
        return int((date - days[0]).days)
    if isinstance(day, Integral) or (isinstance(day, str) and day.removeprefix("-").isdecimal()):
        return int(day) - int(days[0])
    raise InputError(f"The counts have no dates, so {name} must be a day's number or position, not {day!r}.")


def interpolated(values: Array) -> Array:
    """The values with straight lines across NaN, and the nearest value beyond the ends."""
    known = np.flatnonzero(~np.isnan(values))
    if known.size == 0:
        raise InputError("Every count is missing. Check the count column and the dates.")
    return np.interp(np.arange(len(values)), known, values[known])


def positive_number(value: object, name: str) -> float:
    number = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    if not (isinstance(number, Real) and 0 < float(number) < np.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(number)


def day_after(day: pd.Timestamp | int, days: int) -> pd.Timestamp | int:
    return day + (pd.Timedelta(days=days) if isinstance(day, pd.Timestamp) else days)


def days_between(first: Moment, last: Moment) -> Any:
    """Either may be an index of days."""
    apart = last - first
    return apart.days if isinstance(apart, pd.Timedelta | pd.TimedeltaIndex) else apart


def days_from(first: Moment, steps: ArrayLike) -> pd.Index:
    """The days that come so many after `first`."""
    is_dated, steps = isinstance(first, pd.Timestamp), np.asarray(steps, dtype=int)
    return pd.Index(first + (steps.astype("m8[D]") if is_dated else steps), name="date")


def as_date(value: object) -> pd.Timestamp | None:
    """The day of a date, a time or ISO text, by its own clock. Other text can be read in two ways."""
    day = pd.to_datetime(value, format="ISO8601", errors="coerce") if isinstance(value, str) else value
    is_date = isinstance(day, datetime.date | np.datetime64) and not pd.isna(day)
    return pd.Timestamp(day).tz_localize(None).normalize() if is_date else None
