"""Refuses values that are not case counts, and lays those that are on a grid of days."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.series import as_series, day_label, on_every_day

_NEARLY_WHOLE = 0.05
# Typical bend in the logarithm from day to day: smoothed counts stay below it, and raw ones above.
_SMOOTH = 0.08
_SMALLEST_SMOOTHED_MEAN = 10
_LARGEST_COUNT = 1e13
_SMOOTHING_HARMS = (
    "That delays R and hides noise, so the intervals are too narrow: use raw counts if you can."
)


def reported_counts(counts: Any, notes: list[str]) -> pd.Series:
    """Whole counts on consecutive days, NaN where absent. A total stands on the last day that it covers."""
    series = as_series(counts)
    if not (series > 0).any():
        kind = "missing" if series.isna().all() else "zeros"
        raise InputError(f"The counts are all {kind}, which says nothing about R. Choose days with cases.")
    if series.abs().max() > _LARGEST_COUNT:
        raise InputError(
            f"The value on {day_label(series.abs().idxmax())} is too large to be a count of cases."
        )
    return _daily(_whole(series, notes), counts, notes)


def doubts(counts: pd.Series) -> list[str]:
    """Counts that only rise, and more slowly than an exponential, are likely to be running totals."""
    values = counts[counts > 0].to_numpy()
    steps = np.diff(values)
    if (steps > 0).sum() < 20 or (steps < 0).any() or values[-1] * values[0] > 0.5 * np.median(values) ** 2:
        return []
    return ["The counts never fall. If they are running totals, R is wrong: give their differences."]


def _daily(series: pd.Series, source: Any, notes: list[str]) -> pd.Series:
    if not isinstance(series.index, pd.DatetimeIndex) or len(series) < 3:
        return on_every_day(series)
    steps = np.diff(series.index).astype("timedelta64[D]").astype(int)
    if getattr(source, "attrs", {}).get("period_label") == "start":
        series = series.shift(6, freq="D")
        notes.append("Each date is the first day of its week.")
    elif steps.min() > 1:
        notes.append("Each date is taken as the last day that its total covers.")
    lead = pd.Timedelta(days=int(steps[:3].min()) - 1)
    return series.reindex(pd.date_range(series.index[0] - lead, series.index[-1], name="date"))


def _whole(series: pd.Series, notes: list[str]) -> pd.Series:
    values = series[series > 0].to_numpy()
    fraction = np.abs(values - values.round())
    if not fraction.any():
        # Poisson noise alone bends whole counts by about 1.65 times their square root.
        bends = np.abs(np.diff(values, 2)) / np.sqrt(values[1:-1])
        if len(bends) > 20 and values.mean() >= _SMALLEST_SMOOTHED_MEAN and np.median(bends) < 0.6:
            notes.append(f"The counts look already smoothed. {_SMOOTHING_HARMS}")
        return series.round()
    bend = np.median(np.abs(np.diff(np.log(values), 2))) if len(values) > 2 else np.inf
    # A week's mean is a multiple of 1/7, which a file may round to one decimal.
    sevenths = np.abs(7 * values - (7 * values).round()).max() < 0.31 and len(set(values)) > 15
    if np.mean((fraction > _NEARLY_WHOLE) | (values < 0.5)) < 0.1:
        notes.append("Some counts were nearly but not quite whole, and were rounded.")
    elif sevenths or (bend < _SMOOTH and values.mean() >= _SMALLEST_SMOOTHED_MEAN):
        notes.append(f"The counts look already smoothed, and were rounded. {_SMOOTHING_HARMS}")
    else:
        raise InputError(
            f"The values (such as {values[fraction.argmax()]:g}) look like rates, not counts of cases. "
            "Use the column of counts, or multiply by the population and round."
        )
    return series.round()


def imported_counts(imported: Any, source: Any, counts: pd.Series) -> pd.Series:
    """The imported part of each count, on the days of `counts`."""
    if imported is None:
        return pd.Series(0.0, index=counts.index)
    series, given = as_series(imported, "imported"), as_series(source).index
    if not (isinstance(series.index, pd.DatetimeIndex) and isinstance(given, pd.DatetimeIndex)):
        if len(series) != len(given):
            raise InputError(f"imported has {len(series)} values for {len(given)} counts. Give one for each.")
        series.index = given
    if len(strangers := series.index.difference(given)):
        raise InputError(f"imported has {day_label(strangers[0])}, for which there is no count. Drop it.")
    series.index += counts.index[-1] - given[-1]
    series = series.reindex(counts.index).fillna(0.0)
    invalid = (series < 0) | (series % 1 > 0) | (series > counts.fillna(0).clip(lower=0))
    if invalid.any():
        day = invalid.idxmax()
        raise InputError(
            f"imported is {series[day]:g} on {day_label(day)}, when the count is {counts[day]:g}. It must be "
            "the whole number of that day's cases that were imported: pass local plus imported as counts."
        )
    return series
