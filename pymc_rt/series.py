"""Checks a series of counts and cuts out the days that a model covers."""

import datetime
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.delays.serial_interval import as_serial_interval
from pymc_rt.errors import InputError

MIN_DAYS = 3
MAX_DAYS = 40_000
PUBLISHED_LAMBDA_O = 0.05


@dataclass(frozen=True)
class RenewalData:
    """Consecutive days with their counts (NaN where unobserved) and infectiousness Φ."""

    dates: pd.Index
    counts: Array
    infectiousness: Array

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.counts)

    def published_lambda_R(self) -> float:
        return published_lambda_R(self.counts)


def published_lambda_R(counts: Array) -> float:
    spread = float(np.nanstd(counts, ddof=1))
    if spread == 0:
        raise InputError("Every count is the same, so the default lambda_R = 3.5 std is 0. Set lambda_R.")
    return 3.5 * spread


def day_label(day: Any) -> str:
    return f"{day:%Y-%m-%d}" if isinstance(day, datetime.date) else f"day {day}"


def as_series(counts: Any, name: str = "counts") -> pd.Series:
    """One place's counts as floats, oldest first, indexed by day or else by position."""
    if isinstance(counts, pd.DataFrame):
        if counts.shape[1] != 1:
            raise InputError(
                f"{name} has {counts.shape[1]} columns. Choose one place (region= or --region), "
                "or fit them all (estimate_regions or --all-regions)."
            )
        counts = counts.iloc[:, 0]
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
        raise InputError(f"{name} is empty. Give at least {MIN_DAYS} days.")
    series.index = _day_index(series.index, name)
    if np.isinf(series.to_numpy()).any():
        day = day_label(series.index[np.isinf(series)][0])
        raise InputError(f"{name} is infinite on {day}. Use NaN for a day that is unknown.")
    return series if series.index.is_monotonic_increasing else series.sort_index()


def _day_index(index: pd.Index, name: str) -> pd.Index:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end")
    elif index.inferred_type in ("date", "datetime", "string"):
        try:
            index = pd.to_datetime(index, format="ISO8601")
        except ValueError:
            raise InputError(f"The index of {name} is text. Convert it with pandas.to_datetime.") from None
    if not isinstance(index, pd.DatetimeIndex):
        return pd.RangeIndex(len(index), name="date")
    days = pd.DatetimeIndex(index.tz_localize(None).normalize(), name="date")
    if days.hasnans:
        raise InputError(f"A row of {name} has no date. Date it or drop it.")
    if days.has_duplicates:
        raise InputError(f"{name} has several rows for {day_label(days[days.duplicated()][0])}. Keep one.")
    if (days.max() - days.min()).days > MAX_DAYS:
        span = f"{day_label(days.min())} to {day_label(days.max())}"
        raise InputError(f"{name} runs from {span}, over a century. Correct the mistyped date.")
    return days


def on_every_day(series: pd.Series) -> pd.Series:
    """The series with NaN on its absent dates."""
    return series.asfreq("D") if isinstance(series.index, pd.DatetimeIndex) else series


def daily_counts(counts: Any) -> pd.Series:
    """Counts on consecutive days, for the methods that cannot spread a weekly total."""
    series = on_every_day(as_series(counts))
    known = ~np.isnan(series.to_numpy())
    if known.sum() > 1 and not (known[1:] & known[:-1]).any():
        raise InputError(
            "No two counts are on consecutive days. For weekly totals, use estimate with its default method."
        )
    return series


def window(days: pd.Index, start: Any, end: Any, default_start: int = 0) -> slice:
    """Positions of the days from `start` to `end`, both included."""
    first = default_start if start is None else _position(days, start, "start")
    last = len(days) - 1 if end is None else _position(days, end, "end")
    if start is not None and first > last:
        raise InputError(f"start ({start}) is after end ({end}). Swap them.")
    return slice(first, last + 1)


def _position(days: pd.Index, day: Any, name: str) -> int:
    if isinstance(days, pd.DatetimeIndex):
        try:
            stamp = pd.to_datetime(day, format="ISO8601") if isinstance(day, str) else pd.Timestamp(day)
        except (TypeError, ValueError):
            stamp = pd.NaT
        if pd.isna(stamp) or isinstance(day, Real):
            raise InputError(f"{name}={day!r} is not a date. Write it as YYYY-MM-DD.")
        position = (stamp.tz_localize(None).normalize() - days[0]).days
    elif isinstance(day, Integral) or (isinstance(day, str) and day.isdecimal()):
        position = int(day)
    else:
        raise InputError(f"The counts have no dates, so {name} must be a position from 0, not {day!r}.")
    if not 0 <= position < len(days):
        span = f"{day_label(days[0])} to {day_label(days[-1])}"
        raise InputError(f"{name}={day} is outside the data. Choose from {span}.")
    return position


def require_whole_counts(series: pd.Series) -> None:
    values = series.to_numpy()
    for fault, days in (("negative", values < 0), ("fractional", values > np.floor(values))):
        if days.any():
            raise InputError(
                f"The count on {day_label(series.index[days][0])} is {fault} ({series[days].iloc[0]:g}). "
                "This method takes counts as they are; estimate handles such reports."
            )


def interpolated(values: Array) -> Array:
    """The values with straight lines across NaN, and the nearest value beyond the ends."""
    known = np.flatnonzero(~np.isnan(values))
    if known.size == 0:
        raise InputError("Every count is missing. Check the count column and the dates.")
    return np.interp(np.arange(len(values)), known, values[known])


def renewal_data(
    counts: Any, infectiousness: Any = None, serial_interval: Any = None, start: Any = None, end: Any = None
) -> RenewalData:
    """Read the data arguments of `renewal_model` and `map_estimate`."""
    series = daily_counts(counts)
    if infectiousness is None:
        interval = as_serial_interval(serial_interval)
        days = window(series.index, start, end, default_start=len(interval))
        if days.stop - days.start < MIN_DAYS and start is None:
            raise InputError(
                f"The series is too short: {days.stop} days, of which the first {len(interval)} only feed "
                f"the infectiousness. Give at least {len(interval) + MIN_DAYS} days, or set start."
            )
        used = series.iloc[max(0, days.start - len(interval)) : days.stop]
        require_whole_counts(used)
        series = series.iloc[days]
        phi = interval.infectiousness(interpolated(used.to_numpy()))[-len(series) :]
    else:
        if any(argument is not None for argument in (serial_interval, start, end)):
            raise InputError("With infectiousness given, leave out serial_interval, start and end.")
        require_whole_counts(series)
        phi = _given_infectiousness(infectiousness, series)
    if series.count() < MIN_DAYS:
        raise InputError(f"The series is too short: {series.count()} observed days. Give {MIN_DAYS} or more.")
    if not (series.to_numpy() > 0).any():
        raise InputError("The counts are all zeros, which says nothing about R. Choose days with cases.")
    return RenewalData(series.index, series.to_numpy(copy=True), phi)


def _given_infectiousness(infectiousness: Any, counts: pd.Series) -> Array:
    phi = as_series(infectiousness, "infectiousness")
    if len(phi) != len(counts):
        raise InputError(
            f"The lengths differ: {len(counts)} days of counts and {len(phi)} of infectiousness. "
            "Give one value of each for every day."
        )
    both_dated = all(isinstance(series.index, pd.DatetimeIndex) for series in (phi, counts))
    if both_dated and not (phi.index == counts.index).all():
        raise InputError("counts and infectiousness have different dates. Give them for the same days.")
    if not (phi.to_numpy() >= 0).all():
        day = day_label(counts.index[np.argmin(phi.to_numpy() >= 0)])
        raise InputError(f"infectiousness is negative or missing on {day}. Give a number of zero or more.")
    return phi.to_numpy(copy=True)


def positive_number(value: Any, name: str) -> float:
    is_number = isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)
    if not (is_number and 0 < float(value) < np.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def checked_anchors(r_init: Any) -> Array | None:
    """Read `r_init`: R on the two days before the first, or None."""
    if r_init is None:
        return None
    if np.shape(r_init) != (2,):
        raise InputError(f"r_init must be the pair (R_-1, R_0) or None, not {r_init!r}.")
    return np.array([positive_number(value, "Each value of r_init") for value in r_init])


def require_identifiable(data: RenewalData, anchored: bool, has_outliers: bool) -> None:
    """Refuse data for which the posterior does not exist."""
    if not anchored and np.sum(data.observed & (data.infectiousness > 0)) < 2:
        raise InputError(
            "Fewer than two observed days have any infectiousness, so nothing determines R. "
            "Give a longer series, or set r_init."
        )
    unexplained = (data.counts > 0) & (data.infectiousness == 0)
    if not has_outliers and unexplained.any():
        raise InputError(
            f"There are cases on {day_label(data.dates[unexplained][0])} but no infectiousness, which is "
            "impossible without outliers. Start later, or use outliers='laplace'."
        )
