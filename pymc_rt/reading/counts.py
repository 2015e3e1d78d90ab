"""read_counts: from a source to new counts by date and place."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import places, vocabulary
from pymc_rt.reading.cells.column import Column, combined, find_column
from pymc_rt.reading.cells.dates import NUMBERED_WEEKS, spacing
from pymc_rt.reading.cells.numbers import NumberStyle
from pymc_rt.reading.cumulative import are_of_both_kinds, is_cumulative, new_counts, split_series
from pymc_rt.reading.files.grid import read_grid
from pymc_rt.reading.files.source import Source
from pymc_rt.reading.layouts import PLACE_HEADER, Layout, Request, to_long_form
from pymc_rt.reading.messages import listing, option, plural, quoted
from pymc_rt.reading.places import Records
from pymc_rt.reading.table import find_table

# Long enough to suggest a mistyped month or year.
_LONG_GAP_DAYS = 60


def read_counts(
    source: Source,
    *,
    date: str | None = None,
    count: str | None = None,
    region_column: str | None = None,
    region: str | None = None,
    where: Mapping[str, object] | None = None,
    cumulative: bool | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.Series | pd.DataFrame:
    """Read new case counts from a CSV, TSV, xlsx or Parquet file.

    The layout and the columns are told from the file. The options are for files that leave a doubt,
    and the error then names the one to set.

    Parameters
    ----------
    source
        A path, an http(s) URL, an open text or binary file, or ``"-"`` for standard input.
    date, count, region_column
        Headers of the columns of dates, counts and places. ``count="rows"`` counts each row as one case.
    region
        The one place to return.
    where
        Keep only rows with these values, as in ``{"age": "all"}``.
    cumulative
        Whether the file holds running totals.
    date_format
        A strftime pattern, such as ``"%d/%m/%Y"``.
    encoding
        A codec name, such as ``"cp932"``.
    decimal
        The decimal mark, ``"."`` or ``","``.
    sheet
        The name of a workbook's sheet.

    Returns
    -------
    Series or DataFrame
        New counts as published (negatives kept, blanks NaN), oldest first: a Series for one place, else a
        column for each. ``attrs["reading"]`` says how the file was read, and ``attrs["period_label"]`` is
        ``"start"`` when each date is known to be the first day of its week.

    Raises
    ------
    InputError
        If the file cannot be read, or can be read in more than one way.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    if where is not None and not isinstance(where, Mapping):
        raise InputError("where= must map columns to values, as in {'age': 'all'}.")
    region = None if region is None else str(region)
    notes: list[str] = []
    grid = read_grid(source, notes, encoding, sheet)
    numbers = NumberStyle(decimal, grid.delimiter)
    columns = find_table(grid, date_format, notes)
    del grid  # A second copy of every cell.
    request = Request(date, count, region_column, region, where or {}, date_format, numbers)
    layout = to_long_form(columns, request, notes)
    place = _place_column(layout.records, request)
    records, selected = _select_places(layout.records, place, region, notes)

    if layout.calendar is not None:
        if cumulative:
            raise InputError(f"A line list holds no running totals. Leave out {option('cumulative')}.")
        table = places.tally(records, selected, _full_calendar(layout))
    else:
        table = places.tabulate(records, selected, notes)
        if table.isna().all(axis=None):
            raise InputError(f"Every count in {layout.counts_from} is blank for the rows selected.")
        if cumulative is None:
            cumulative = _holds_totals(layout, place, table)
        if cumulative:
            table = new_counts(table, notes)
    return _finish(table, layout, selected, request, bool(cumulative), notes)


def _place_column(records: Records, request: Request) -> Column | None:
    if request.region_column is not None:
        place = find_column(records.labels, request.region_column, "region_column")
    elif request.region is not None:
        place = places.find_region(records.labels, request.region)
    elif records.values is None or (chosen := places.choose_place(records)) is None:
        return None
    else:
        place = chosen
    return place.unified()


def _select_places(
    records: Records, place: Column | None, region: str | None, notes: list[str]
) -> tuple[Records, Column | None]:
    if place is None:
        return records, None
    if region is None:
        if blank := int((~place.filled()).sum()):
            notes.append(f"{plural(blank, 'row')} without a place filed under '(blank)'")
        return records, Column.coded(place.name, place.codes, (value or "(blank)" for value in place.values))
    # Names that differ only by an accent are different places, so the exact spelling goes first.
    rows = place.rows_where(lambda value: value.casefold() == region.casefold())
    rows = rows if rows.any() else place.rows_equal(region)
    if not rows.any():
        raise places.unknown_region(region, [place])
    return records.take(rows), place.take(rows)


def _holds_totals(layout: Layout, place: Column | None, table: pd.DataFrame) -> bool:
    """Judged on every place of the file, since one quiet place says little about the kind of counts."""
    records = layout.records
    assert records.values is not None
    series = np.zeros(len(records.days), dtype=np.int32)
    if place is not None:
        finer = [label.codes for label in records.labels if vocabulary.names_place(label.name)]
        series = combined(place.codes, *finer)
    evidence = split_series(records.values, records.day_codes, series)
    # What was taken for places may be measures under names in another language.
    guessed = place is not None and (place.name == PLACE_HEADER or not vocabulary.names_place(place.name))
    if guessed and are_of_both_kinds(evidence):
        if table.shape[1] > 1:
            raise InputError(
                f"Some of {listing(table.columns)} look like running totals and others like new counts. "
                f"Choose one with {option('region')}, or say which they all are with {option('cumulative')}."
            )
        evidence = [table.iloc[:, 0].dropna().to_numpy()]
    return is_cumulative(evidence, layout.count_header)


def _full_calendar(layout: Layout) -> np.ndarray:
    assert layout.calendar is not None
    days = np.unique(layout.calendar)
    weekly = layout.date_style in NUMBERED_WEEKS or (
        len(days) > 3 and not (np.diff(days).astype(int) % 7).any()
    )
    return np.arange(days[0], days[-1] + np.timedelta64(1, "D"), np.timedelta64(7 if weekly else 1, "D"))


def _finish(
    table: pd.DataFrame,
    layout: Layout,
    place: Column | None,
    request: Request,
    cumulative: bool,
    notes: list[str],
) -> pd.Series | pd.DataFrame:
    days = table.index.to_numpy().astype("datetime64[D]")
    step = 7 if layout.date_style in NUMBERED_WEEKS else spacing(days)
    kind = {1: "daily counts", 7: "weekly counts"}.get(step, f"counts about {step} days apart")
    parts = [f"Read {kind} from {layout.counts_from}{' (cumulative, differenced)' if cumulative else ''}"]
    if place is not None:
        which = quoted(table.columns[0]) if table.shape[1] == 1 else plural(table.shape[1], "place")
        parts.append(f"{which} in {quoted(place.name)}")
    parts += [f"where {quoted(name)} is {quoted(value)}" for name, value in request.where.items()]
    if layout.dates_from:
        table.index = pd.DatetimeIndex(pd.to_datetime(days.astype(str)), name="date")
        gaps = np.diff(days).astype(int)
        if gaps.max(initial=0) > max(_LONG_GAP_DAYS, 3 * step):
            notes.append(f"no dates between {days[gaps.argmax()]} and {days[gaps.argmax() + 1]}")
        style = layout.date_style and f" ({layout.date_style})"
        parts.append(f"{plural(len(days), 'date')} in {layout.dates_from}{style}, {days[0]} to {days[-1]}")
    else:
        table.index = pd.RangeIndex(len(table))
        parts.append(f"{plural(len(table), 'row')} without dates, taken as oldest first")
    result = table.iloc[:, 0].copy() if table.shape[1] == 1 else table
    result.attrs["reading"] = "; ".join(parts) + "." + (f"\nNotes: {'; '.join(notes)}." if notes else "")
    if layout.date_style in NUMBERED_WEEKS or (step == 7 and layout.dates_from in vocabulary.START):
        result.attrs["period_label"] = "start"
    return result
