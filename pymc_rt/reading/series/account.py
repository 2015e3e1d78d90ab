"""Dates a table of counts or a triangle, and gives it the account of how it was read."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_rt.reading.cells.dates import DAY_NUMBERS, spacing
from pymc_rt.reading.cells.periods import MONTHS, NUMBERED_WEEKS
from pymc_rt.reading.columns import occupancy
from pymc_rt.reading.messages import Caution, option, plural, quoted
from pymc_rt.reading.request import Request
from pymc_rt.reading.rows.layouts import LongTable
from pymc_rt.reading.tables.column import Column

# Long enough to suggest a mistyped month or year.
_LONG_GAP_DAYS = 60


def dated_by_of(layout: LongTable, request: Request, days: np.ndarray, cumulative: bool) -> str | None:
    """Which day of its period each total carries, if that is known."""
    if request.dated_by is not None:
        return request.dated_by
    if layout.date_style in (*NUMBERED_WEEKS, MONTHS):
        return "start"
    if spacing(days) == 1 or layout.date_style == DAY_NUMBERS:
        return None
    # A running total is as of its date.
    if layout.dated_by or cumulative:
        return layout.dated_by or "end"
    return "start" if (days == days.astype("datetime64[M]")).all() else None


def as_index(days: np.ndarray, layout: LongTable, request: Request) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(pd.to_datetime(days.astype(str)), name="date")
    if request.dated_by == "end" and layout.date_style in NUMBERED_WEEKS:
        return index + pd.Timedelta(days=6)
    return (
        index + pd.offsets.MonthEnd() if request.dated_by == "end" and layout.date_style == MONTHS else index
    )


def described(
    layout: LongTable, dated_by: str | None, parts: list[str], notes: list[str]
) -> dict[Hashable, object]:
    """The `attrs` of a result."""
    cautions = tuple(str(note) for note in notes if isinstance(note, Caution))
    notes = [note for note in notes if not isinstance(note, Caution)]
    lines = ["; ".join(parts) + ".", *([f"Notes: {'; '.join(notes)}."] if notes else []), *cautions]
    known = {
        "reading": "\n".join(lines + ([occupancy.warning(layout.level)] if layout.level else [])),
        "warnings": cautions,
        "level": layout.level,
        "dated_by": dated_by,
        "period_label": dated_by == "start" and dated_by,
        "event": layout.event,
        "line_list": layout.calendar is not None,
    }
    return {name: value for name, value in known.items() if value}


def selection(place: Column | None, request: Request) -> list[str]:
    parts = [f"where {quoted(name)} is {quoted(value)}" for name, value in request.where.items()]
    if place is None:
        return parts
    which = quoted(place.values[0]) if len(place.values) == 1 else plural(len(place.values), "place")
    return [f"{which} in {quoted(place.name)}", *parts]


def finished(
    table: pd.DataFrame,
    layout: LongTable,
    place: Column | None,
    request: Request,
    cumulative: bool,
    notes: list[str],
) -> pd.Series | pd.DataFrame:
    days = table.index.to_numpy().astype("datetime64[D]")
    step = 7 if layout.date_style in NUMBERED_WEEKS else 30 if layout.date_style == MONTHS else spacing(days)
    kinds = {1: "daily counts", 7: "weekly counts", 30: "monthly counts", 31: "monthly counts"}
    kind = kinds.get(step, f"counts about {step} days apart")
    if layout.level:
        kind = kind.replace("counts", "values")
    parts = [f"Read {kind} from {layout.counts_from}{' (cumulative, differenced)' if cumulative else ''}"]
    parts += selection(place, request)
    dated_by = dated_by_of(layout, request, days, cumulative)
    if layout.date_style == DAY_NUMBERS:
        numbers = days.astype(int)
        table = table.set_axis(numbers - numbers[0]).reindex(pd.RangeIndex(np.ptp(numbers) + 1))
        parts.append(f"days {numbers[0]} to {numbers[-1]} in {layout.dates_from}, numbered from 0")
    elif layout.dates_from:
        table.index = as_index(days, layout, request)
        gaps = np.diff(days).astype(int)
        if gaps.max(initial=0) > max(_LONG_GAP_DAYS, 3 * step):
            notes.append(f"no dates between {days[gaps.argmax()]} and {days[gaps.argmax() + 1]}")
        style = layout.date_style and f" ({layout.date_style})"
        span = f"{table.index[0]:%Y-%m-%d} to {table.index[-1]:%Y-%m-%d}"
        parts.append(f"{plural(len(days), 'date')} in {layout.dates_from}{style}, {span}")
        if step > 1 and dated_by:
            parts.append(f"each the {'first' if dated_by == 'start' else 'last'} day of its period")
        elif step > 1:
            notes.append(f"if each date is the first day of its period, set {option('dated_by')} to 'start'")
    else:
        table.index = pd.RangeIndex(len(table))
        parts.append(f"{plural(len(table), 'row')} without dates, taken as oldest first")
    result = table.iloc[:, 0].copy() if table.shape[1] == 1 else table
    result.attrs = described(layout, dated_by, parts, notes)
    return result
