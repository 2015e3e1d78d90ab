"""Refuses values that are not case counts, and lays those that are on a grid of days."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.errors import InputError
from pymc_rt.reading import level_values, measures
from pymc_rt.reading.date_columns import side_named
from pymc_rt.reading.dates import late_strays
from pymc_rt.reading.levels import LINEAR
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import require_at_most
from pymc_rt.tools.series import Counts, day_label, in_given_order, indexed_by_time, on_every_day

_NEARLY_WHOLE = 0.05
# Typical bend in the logarithm from day to day: smoothed counts stay below it, and raw ones above.
_SMOOTH = 0.08
_SMALLEST_SMOOTHED_MEAN = 10
_LARGEST_COUNT = 1e13
_SMOOTHING_HARMS = (
    "That delays R and hides noise, so the intervals are too narrow: use raw counts if you can."
)


def reported_counts(counts: Counts, notes: list[str], dated_by: str | None = None) -> pd.Series:
    """Whole counts on consecutive days, NaN where absent. A total stands on the last day that it covers.

    The days begin with the first that the first total covers. The result keeps the `attrs` of `counts`,
    which go on describing the source: do not lay it out a second time.
    """
    given = in_given_order(counts)
    series = given.sort_index()
    if not (series > 0).any():
        kind = "missing" if series.isna().all() else "zeros"
        raise InputError(f"The counts are all {kind}, which says nothing about R. Choose days with cases.")
    if series.abs().max() > _LARGEST_COUNT:
        raise InputError(
            f"The value on {day_label(series.abs().idxmax())} is too large to be a count of cases."
        )
    series = _whole(series, _level(counts, series.name), notes)
    if not isinstance(series.index, pd.DatetimeIndex) and not given.index.is_monotonic_increasing:
        notes.append("The index was taken as day numbers, and the counts were put in its order.")
    first, last_days = covered_days(series.index, counts, dated_by, notes)
    daily = on_every_day(series.set_axis(last_days).reindex(last_days.union([first]).rename("date")))
    daily.attrs = dict(getattr(counts, "attrs", {}))
    if daily.attrs.get("withheld"):
        daily.attrs["warnings"] = (*daily.attrs.get("warnings", ()), *_withheld(series))
    return daily


def doubts(counts: pd.Series) -> list[str]:
    """Warnings about what the values are, from their reading, their name and their shape."""
    level = _level(counts, counts.name)
    found = [measures.warning(level)] if level else [*_never_falling(counts), *measures.doubts(counts)]
    found += _repeating(counts)
    return [*found, *counts.attrs.get("warnings", ())]


def _level(source: Counts, name: Hashable) -> str | None:
    kind = getattr(source, "attrs", {}).get("level")
    return kind if kind in measures.KINDS else measures.named(str(name))


def _withheld(counts: pd.Series) -> list[str]:
    """Blanks before the first published count do no harm. Later ones hide the lows."""
    blanks = counts.index[counts.isna() & counts.notna().cummax()]
    if blanks.empty:
        return []
    return [
        f"Small counts are withheld, and were read as blank up to {day_label(blanks[-1])}. The fit "
        "does not know that they are small, so it can miss a fall there. Use weekly totals or a larger place."
    ]


def _never_falling(counts: pd.Series) -> list[str]:
    """Counts that only rise, and more slowly than an exponential, are likely to be running totals."""
    values = counts[counts > 0].to_numpy()
    steps = np.diff(values)
    if (steps > 0).sum() < 20 or (steps < 0).any() or values[-1] * values[0] > 0.5 * np.median(values) ** 2:
        return []
    return ["The counts never fall. If they are running totals, R is wrong: give their differences."]


def _repeating(counts: pd.Series) -> list[str]:
    if (copies := measures.copied_rows(counts)).empty:
        return []
    return [
        f"The values repeat: {len(copies)} counts from {day_label(copies[0])} to {day_label(copies[-1])} "
        "equal the one before, as when a weekly figure is filled into daily rows. Each is fitted as a new "
        "count, so R there swings with the steps and its intervals are too narrow. Give each report once, "
        "as the total of its days."
    ]


def covered_days(
    days: pd.Index, source: Counts, dated_by: str | None, notes: list[str]
) -> tuple[pd.Timestamp | int, pd.Index]:
    """The first day that the first count covers, and the last day that each covers."""
    attrs = getattr(source, "attrs", {})
    if dated_by is None:
        dated_by = attrs.get("dated_by", attrs.get("period_label"))
    if not (dated_by is None or (isinstance(dated_by, str) and dated_by in ("start", "end"))):
        raise InputError(f"dated_by must be 'start' or 'end', not {dated_by!r}.")
    index = getattr(indexed_by_time(source) if isinstance(source, pd.DataFrame) else source, "index", None)
    if isinstance(index, pd.PeriodIndex):
        return index.min().start_time.normalize(), days
    if len(days) < 3:
        return days[0], days
    dated = isinstance(days, pd.DatetimeIndex)
    day = pd.Timedelta(days=1) if dated else 1
    steps = np.asarray((days[1:] - days[:-1]) // day)
    months = _months_apart(days) if dated else 0
    if dated_by is None and np.median(steps) > 1:
        dated_by = side_named(str(getattr(index, "name", None) or ""))
    if dated_by == "start" or (dated_by is None and months and days.is_month_start.all()):
        following = days + (pd.DateOffset(months=months) if months else pd.Index(_lengths(steps)) * day)
        if (following - day != days).any():
            period = "month" if months == 1 else "week" if steps.min() == 7 else "period"
            notes.append(f"Each date is the first day of its {period}.")
        return days[0], (following - day).astype(days.dtype)
    if steps.min() > 1:
        taken = "" if dated_by else " taken as"
        notes.append(f"Each date is{taken} the last day that its total covers.")
    if months:
        return days[0] + day - pd.DateOffset(months=months), days
    return days[0] - (int(steps[:3].min()) - 1) * day, days


def _months_apart(days: pd.DatetimeIndex) -> int:
    """The months in a period, or 0 unless the dates keep to one day of the month."""
    if days.day.nunique() > 1 and not days.is_month_end.all():
        return 0
    return int(np.diff(12 * days.year + days.month).min())


def _lengths(steps: Array) -> Array:
    """The days in each period, from the steps between their first days. A skipped one lengthens no other."""
    if steps.min() > 1 and not (steps % steps.min()).any():
        return np.full(len(steps) + 1, steps.min())
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 2, mode="reflect"), 5)
    usual = np.median(nearby, axis=1).astype(int)
    return np.append(np.where(steps >= 2 * usual, usual, steps), usual[-2])


def _whole(series: pd.Series, level: str | None, notes: list[str]) -> pd.Series:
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
    elif level:
        raise InputError(measures.warning(level))
    else:
        raise InputError(
            f"The values (such as {values[fraction.argmax()]:g}) look like rates, not counts of cases. "
            'Use the column of counts, or fit them as a Signal with kind="level" (--kind level).'
        )
    return series.round()


def imported_counts(
    imported: Counts | None, source: Counts, counts: pd.Series, dated_by: str | None = None
) -> pd.Series:
    """The imported part of each count, on the days of `counts`, which are `reported_counts` of `source`."""
    if imported is None:
        return pd.Series(0.0, index=counts.index)
    series, given = in_given_order(imported, "imported"), in_given_order(source).index
    same_kind = isinstance(series.index, pd.DatetimeIndex) == isinstance(given, pd.DatetimeIndex)
    if not (same_kind and isinstance(imported, pd.Series | pd.DataFrame)):
        if len(series) != len(given):
            raise InputError(f"imported has {len(series)} values for {len(given)} counts. Give one for each.")
        # Bare values go row by row with the counts, in whichever order those came.
        series.index = given
    if len(strangers := series.index.difference(given)):
        raise InputError(f"imported has {day_label(strangers[0])}, for which there is no count. Drop it.")
    given = given.sort_values()
    series = series.reindex(given).set_axis(covered_days(given, source, dated_by, [])[1])
    series = series.reindex(counts.index).fillna(0.0)
    invalid = (series < 0) | (series % 1 > 0) | (series > counts.fillna(0).clip(lower=0))
    if invalid.any():
        day = invalid.idxmax()
        raise InputError(
            f"imported is {series[day]:g} on {day_label(day)}, when the count is {counts[day]:g}. It must be "
            "the whole number of that day's cases that were imported: pass local plus imported as counts."
        )
    return series


def stray_last_cases(series: pd.Series) -> Iterator[str]:
    """In a line list, the days before a mistyped date read as days without cases."""
    if strays := late_strays(np.arange(len(series)), series.fillna(0).to_numpy()):
        edge = day_label(series.index[strays.edge])
        yield (
            f"The cases all but stop on {edge}. If the later dates are mistyped, the fall in R is false: "
            "correct them in the file."
        )


def _limits(limit: float | ArrayLike | None, series: pd.Series) -> Array:
    if limit is None:
        return np.full(len(series), np.nan)
    if np.ndim(limit) == 0:
        limit = [limit] * len(series)  # type: ignore[assignment]
    limits = in_given_order(limit, "limit", repeats=True)
    by_date = isinstance(limits.index, pd.DatetimeIndex) and not limits.index.equals(series.index)
    if by_date and limits.index.is_unique and series.dropna().index.isin(limits.index).all():
        limits = limits.reindex(series.index)
    elif by_date or len(limits) != len(series):
        raise InputError(
            f"limit must be one number, or one for each of the {len(series)} readings, in order."
        )
    if (limits <= 0).any() or limits.isna().all():
        raise InputError("limit must be above 0, and on the scale of the values. Without one, leave it out.")
    return limits.to_numpy()


def _refuse_logarithms(series: pd.Series) -> None:
    """A Series keeps its name when it is exponentiated, so its values must look like logarithms too."""
    name, positive = str(series.name), series[series > 0].to_numpy()
    if len(positive) and level_values.may_be_logarithms(name, positive) and positive.max() > 1:
        raise InputError(
            f"{name!r} seems to hold logarithms. Give the level on its own scale, as with 10 ** values or "
            "numpy.exp(values). If it is on that scale already, rename the Series."
        )


def read_levels(values: Counts, limit: float | ArrayLike | None) -> pd.DataFrame:
    """Readings, oldest first: the `value`, whether it is `censored`, and whether at a `guessed` limit.

    `placeholder` is the number that was written for a non-detection, and `filled` counts the rows that were
    left out after a reading.
    """
    series = in_given_order(values, "values", repeats=True)
    busiest = int(series.index.value_counts().iloc[0])
    require_at_most(
        busiest, "readings on one day", "Average them, or fit each site as its own signal or region."
    )
    if (negative := series < 0).any():
        raise InputError(
            f"The level on {day_label(series.index[negative][0])} is negative. Give levels on their "
            "own scale, not as logarithms, with 0 for not detected and NaN for not measured."
        )
    if not getattr(values, "attrs", {}).get(LINEAR):
        _refuse_logarithms(series)
    limits, index = _limits(limit, series), series.index
    days = (index.to_numpy().astype("datetime64[D]") if index.dtype.kind == "M" else index.to_numpy()).astype(
        int
    )
    filled = level_values.filled_days(days, series.to_numpy())
    series = series.mask(filled)
    placeholder = series.where(level_values.placeholders(series.to_numpy()) & np.isnan(limits)).to_numpy()
    series = series.mask(placeholder > 0, 0.0)
    guessed = np.isnan(limits) & (series == 0).to_numpy()
    if series.isna().all() or (guessed.any() and not (series > 0).any()):
        raise InputError(
            "The levels are all zeros or missing, which says nothing about R. Choose other days."
        )
    limits = np.where(guessed, series[series > 0].min(), limits)
    censored = series.to_numpy() < limits
    table = {"value": np.where(censored, limits, series), "censored": censored, "guessed": guessed}
    readings = pd.DataFrame(table | {"placeholder": placeholder}, index)[series.notna().to_numpy()]
    before = np.searchsorted(np.sort(days[series.notna()]), days[filled]) - 1
    return readings.sort_index(kind="stable").assign(filled=np.bincount(before, minlength=len(readings)))
