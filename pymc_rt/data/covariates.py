"""Checks the tables of `effects=` and `covariates=`, and lays them on the days."""

from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_rt.data.record import DatedTable, Source, with_source_of
from pymc_rt.errors import MOST, InputError, require_at_most
from pymc_rt.reading.dates import gaps_of, spacing
from pymc_rt.reading.vocabulary import side_named
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_label, in_given_order, indexed_by_time, on_every_day

Given = TypeVar("Given")


def periods_dated(given: Given, part: float, name: str) -> Given:
    """Dates each of pandas' periods that `part` of the way through it. Anything else stays as it is."""
    index = few_enough if name in ("covariates", "effects") else indexed_by_time
    table = index(given, name) if isinstance(given, pd.DataFrame) else given
    if not isinstance(table, pd.Series | pd.DataFrame) or not isinstance(table.index, pd.PeriodIndex):
        return given
    start, end = table.index.start_time, table.index.end_time
    dated = table.set_axis((start + part * (end - start)).normalize().rename("date"))
    return with_source_of(table, dated, dated_by="start" if part == 0 else None)


def few_enough(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Indexed by time. One column more than the limit may be its dates."""
    frame = frame if frame.shape[1] > MOST[name] + 1 else indexed_by_time(frame, name)
    require_at_most(frame.shape[1], name, "Keep those that matter, or combine them.")
    return frame


def checked_frame(frame: pd.DataFrame, name: str, rows: pd.Index) -> DatedTable:
    """Floats by day, NaN where not finite. A table with no dates goes row by row with the days `rows`."""
    if isinstance(frame, pd.Series) and frame.name is not None:
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame) or frame.empty or frame.columns.nlevels > 1:
        raise InputError(f"{name} must be a DataFrame with a row for each date and a named column for each.")
    frame = few_enough(frame, name).rename(columns=str)
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        raise InputError(f"{name} has several columns called {repeated[0]!r}. Give each its own name.")
    if isinstance(frame.index, pd.RangeIndex) and isinstance(rows, pd.DatetimeIndex):
        if len(frame) != len(rows):
            raise InputError(f"{name} has no dates, and {len(frame)} rows for {len(rows)}. Index it by date.")
        frame = frame.set_axis(rows)
    columns = {}
    for label, column in frame.replace([np.inf, -np.inf], np.nan).items():
        text = column.dropna().astype(str).str.strip() if column.dtype.kind == "O" else pd.Series(dtype=str)
        # Beside a percentage, any bare number but 0 may be a fraction.
        if len(text) and (text.str.endswith("%") | (text == "0")).all():
            column = column.astype("string").str.strip("% ").str.replace("−", "-")
        by_day = in_given_order(column, f"The column {label!r} of {name}", repeats=True).groupby(level=0)
        if (uneven := by_day.nunique() > 1).any():
            raise InputError(f"{name} has two values of {label!r} on {day_label(uneven.idxmax())}. Keep one.")
        columns[label] = by_day.first()
    checked = pd.DataFrame(columns)
    if (dated := isinstance(checked.index, pd.DatetimeIndex)) != isinstance(rows, pd.DatetimeIndex):
        has, lacks = (name, "the series") if dated else ("The series", name)
        raise InputError(f"{has} has dates and {lacks} has none. Index both in the same way.")
    # A table with a row for each of `rows` is dated as they are, whatever it calls its dates.
    return DatedTable(checked, None if rows.isin(checked.index).all() else _side(frame, checked.index))


def _side(frame: pd.DataFrame, days: pd.Index) -> str | None:
    """Whether each of the table's `days` is the "start" or the "end" of a period, if the table shows it."""
    if not isinstance(days, pd.DatetimeIndex) or len(days) < 2 or spacing(days.to_numpy("M8[D]")) == 1:
        return None
    if side := Source.of(frame).dated_by or side_named(str(frame.index.name or "")):
        return str(side)
    months = len(days) > 2 and days.is_month_end.all()
    return "end" if months or isinstance(frame.index, pd.PeriodIndex) else None


def _over_periods(frame: pd.DataFrame, side: str | None) -> pd.DataFrame:
    """Each row on every day of its period, if the dates are known to be the first or the last days."""
    if side is None:
        return frame
    days, ends = frame.index, side == "end"
    steps = gaps_of(days.to_numpy("M8[D]"))
    if (days.is_month_end if ends else days.is_month_start).all():
        months = pd.DateOffset(months=int(np.diff(12 * days.year + days.month).min()))
        bounds = days + pd.Timedelta(days=1) if ends else days
        lengths = np.abs(((bounds - months if ends else bounds + months) - bounds).days)
    elif steps.min() % 7 == 0 and not (steps % steps.min()).any() and np.median(steps) == steps.min():
        # A skipped week lengthens no other.
        lengths = np.full(len(days), steps.min())
    else:
        lengths = np.insert(steps, 0 if ends else len(steps), int(np.median(steps)))
    rows = np.repeat(np.arange(len(days)), lengths)
    offsets = np.concatenate([np.arange(length) for length in lengths]) * (-1 if ends else 1)
    return frame.iloc[rows].set_axis(days[rows] + pd.to_timedelta(offsets, unit="D")).sort_index()


def _from_first_day(frame: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    """On consecutive days that include `dates`, and whatever days it has beyond them."""
    return on_every_day(frame.reindex(frame.index.astype(dates.dtype).union(dates).rename("date")))


def _require_change(frame: pd.DataFrame, name: str, used: pd.Index) -> None:
    if len(constant := frame.columns[frame.loc[used].nunique() < 2]):
        raise InputError(
            f"The column {constant[0]!r} of {name} does not change on the days that are fitted, so its "
            "effect cannot be estimated. Leave it out."
        )


def effects_by_day(table: DatedTable, dates: pd.Index, first_day: Array, last_day: Array) -> pd.DataFrame:
    """From the first of `dates` on. Each report or reading needs a value on some day that it covers."""
    laid = _from_first_day(_over_periods(*table), dates).loc[dates[0] :].copy()
    for label in laid:
        values, latest = laid[label].to_numpy(copy=True), last_day[-1]
        if np.isnan(values[first_day[-1]]) and not np.isnan(values[latest]):
            # Each total's value stands on its last day, and so do those for the forecast.
            values[latest:] = laid[label].iloc[latest:].bfill()
        for first, last in zip(first_day, last_day, strict=True):
            covered = values[first : last + 1]
            if np.isnan(covered).all():
                raise InputError(
                    f"effects has no finite {label!r} for {day_label(dates[last])}. Give one for each day "
                    "with a value, or set that value to NaN."
                )
            covered[np.isnan(covered)] = np.nanmean(covered)
        laid[label] = values
    laid = laid.ffill().bfill()
    _require_change(laid, "effects", dates[first_day.min() : last_day.max() + 1])
    return laid


def covariates_by_day(table: DatedTable, dates: pd.Index, shown: Array) -> tuple[pd.DataFrame, list[str]]:
    """From the first of `dates` on, with notes. A value holds from its period's first day until the next."""
    (frame, side), notes, advice = table, [], ""
    if side == "end":
        notes.append(
            "Each date of the covariates is the last day of its period, so its values apply from that "
            "period's first day."
        )
        frame = _over_periods(frame, side)
    elif side is None and dates.dtype.kind == "M" and set(gaps_of(frame.index.to_numpy("M8[D]"))) == {7}:
        advice = " If each date is the last day of its week, name the dates 'week ending'."
    laid, days = _from_first_day(frame, dates), dates[shown]
    for label, column in laid.items():
        known = column.dropna().index
        # The first value may stand for the week before it.
        if known.empty or len(column.loc[days[0] : known[0]]) > 7:
            raise InputError(
                f"covariates has no {label!r} for {day_label(days[0])}, the first day. Give it from "
                "that day, or set a later start."
            )
        if absent := int(column.loc[days].isna().sum()):
            notes.append(
                f"The covariate {label!r} has no value on {absent} days, which take the one before.{advice}"
            )
    laid = laid.ffill().bfill().loc[dates[0] :]
    _require_change(laid, "covariates", days)
    return laid, notes
