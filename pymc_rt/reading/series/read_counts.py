"""read_counts: from a source to new counts by date and place."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, TypeVar

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary
from pymc_rt.reading.cells.dates import DAY_NUMBERS
from pymc_rt.reading.cells.periods import MONTHS, NUMBERED_WEEKS
from pymc_rt.reading.columns import marks
from pymc_rt.reading.files.source import Source
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted, stacked_among
from pymc_rt.reading.request import Request
from pymc_rt.reading.rows import count_snapshots, counted_rows, layouts, places, strata
from pymc_rt.reading.rows.aliases import aliases
from pymc_rt.reading.rows.layouts import PLACE_HEADER, LongTable, to_long_form
from pymc_rt.reading.rows.places import Records
from pymc_rt.reading.series import account, averages
from pymc_rt.reading.series.cumulative import (
    are_of_both_kinds,
    is_cumulative,
    new_counts,
    split_series,
    too_short_to_tell,
)
from pymc_rt.reading.tables.column import Column, combined, find_column
from pymc_rt.reading.tables.grid import Grid, read_grid
from pymc_rt.reading.tables.header import find_table

Result = TypeVar("Result")

_RESPELLINGS_NAMED = 5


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
    weeks: Literal["iso", "mmwr"] | None = None,
    dated_by: Literal["start", "end"] | None = None,
    sum_over: str | Sequence[str] | None = None,
    unique: str | None = None,
) -> pd.Series | pd.DataFrame:
    """Read new case counts from delimited text, a workbook, JSON, Parquet or a DataFrame.

    The layout and the columns are told from the file. The options are for files that leave a doubt,
    and the error then names the one to set.

    Parameters
    ----------
    source : str, path, file or DataFrame
        A path, an http(s) URL, an open text or binary file, ``"-"`` for standard input, or a table.
    date, count, region_column : str, optional
        Headers of the columns of dates, counts and places. ``count="rows"`` counts each row as one case.
    region : str, optional
        The one place to return.
    where : mapping, optional
        Keep only rows with these values, as in ``{"age": "all"}``. A list keeps any of its values.
    cumulative : bool, optional
        Whether the file holds running totals.
    date_format : str, optional
        A strftime pattern, such as ``"%d/%m/%Y"``.
    encoding : str, optional
        A codec name, such as ``"cp932"``.
    decimal : str, optional
        The decimal mark, ``"."`` or ``","``.
    sheet : str, optional
        The name of a workbook's sheet.
    weeks : {"iso", "mmwr"}, optional
        The calendar of numbered weeks. ISO weeks start on Monday, and MMWR weeks on Sunday.
    dated_by : {"start", "end"}, optional
        Whether a total over several days carries the first or the last of them.
    sum_over : str or list of str, optional
        Headers of the columns to add up, such as age group and sex.
    unique : str, optional
        The header of a line list's case identifiers, each of which is then counted once.

    Returns
    -------
    Series or DataFrame
        New counts as published (negatives kept, blanks NaN), oldest first: a Series for one place, else a
        column for each. ``attrs["reading"]`` says how the file was read. Where the file shows them,
        ``attrs`` also holds ``"dated_by"``, ``"event"`` (what the dates are dates of), ``"line_list"``,
        and what `estimate` should warn of.

    Raises
    ------
    InputError
        If the file cannot be read, or can be read in more than one way.

    Examples
    --------
    >>> import io
    >>> text = "week,sex,cases\\n2024-W01,F,4\\n2024-W01,M,3\\n2024-W02,F,9\\n2024-W02,M,6"
    >>> counts = read_counts(io.StringIO(text), sum_over="sex")
    >>> counts.tolist(), counts.attrs["dated_by"]
    ([7.0, 15.0], 'start')
    """
    request = Request.of(locals())
    notes: list[str] = []
    return read_table(read_grid(source, notes, encoding, sheet), request, notes, counts_of)


def read_table(
    grid: Grid, request: Request, notes: list[str], read: Callable[[list[Column], Request, list[str]], Result]
) -> Result:
    """Read with every row as evidence. If some rows are at fault, read only those that were asked for."""
    request = replace(request, numbers=replace(request.numbers, delimiter=grid.delimiter))
    first_notes = list(notes)
    try:
        columns = find_table(grid, request.dates.pattern, first_notes)
        if marks.has_cumulative_rows(columns):
            said: list[str] = []
            request = marks.of_one_kind(columns, _rows_asked_for(columns, request), request, said)
            first_notes += said
            notes += said
        return read(columns, request, first_notes)
    except RowError:
        if request.region is None and not request.where:
            raise
    columns = find_table(grid, request.dates.pattern, notes, partial(_rows_asked_for, request=request))
    return read(columns, replace(request, others_dropped=True), notes)


def _rows_asked_for(columns: list[Column], request: Request) -> np.ndarray:
    rows = layouts.selected(columns, request.where, [])
    if request.region is None or any(each.name.casefold() == request.region.casefold() for each in columns):
        return rows
    if request.region_column is not None:
        columns = [find_column(columns, request.region_column, "region_column")]
    named = [each for each in columns if vocabulary.names_place(each.name)]
    for candidates in (named, columns):
        if (held := rows & np.any([each.rows_equal(request.region) for each in candidates], axis=0)).any():
            return held
    return rows


def counts_of(columns: list[Column], request: Request, notes: list[str]) -> pd.Series | pd.DataFrame:
    layout = to_long_form(columns, request, notes)
    if (records := count_snapshots.latest(layout.records, request, notes)) is not layout.records:
        layout = replace(layout, records=records, undated=None)
    unsummed = layout.records
    if (summed := strata_of(layout.records, request)) and layout.calendar is None:
        layout = replace(layout, records=strata.summed(layout.records, summed, request.cumulative, notes))
    place, records, selected = select_places(layout.records, request, notes)
    layout = replace(layout, level=counted_rows.level_of(layout, records, request))
    cumulative = request.cumulative
    if cumulative is None:
        cumulative = marks.marked_cumulative(columns, request)
    if cumulative is None and layout.level:
        cumulative = False  # A level that only rises is no running total.
    if layout.calendar is not None:
        listed = counted_rows.with_undated(records, layout, selected, request)
        keep = counted_rows.counted_rows(listed, request, notes)
        counted_rows.note_undated(listed.take(keep), layout, request, notes)
        keep = keep[: len(records.days)]
        selected = None if selected is None else replace(selected, codes=selected.codes[keep])
        table = places.tally(records.take(keep), selected, _full_calendar(layout))
    else:
        table = places.tabulate(records, selected, notes)
        withheld = 0 if records.withheld is None else int(records.withheld.sum())
        if withheld:
            notes.append(f"{plural(withheld, 'withheld count')} read as blank")
        if table.isna().all(axis=None):
            raise InputError(
                f"Every count in {layout.counts_from} is {'withheld or ' * bool(withheld)}blank "
                "for the rows selected. "
                f"Choose other rows, or another column with {option('count')}."
            )
        if cumulative is None and request.sum_over and too_short_to_tell(table, records.header):
            notes.append(
                "the sums never fall, but are taken for new counts; if they are running totals, set "
                + option("cumulative")
            )
        elif cumulative is None:
            try:
                cumulative = _holds_totals(layout, place, table, request.others_dropped)
            except InputError as doubt:
                raise type(doubt)(
                    f"{doubt}{' Withheld counts are read as blank.' * bool(withheld)}"
                ) from None
        if stacked := stacked_among(notes):
            stacked.cumulative = bool(cumulative)
        if cumulative:
            table = new_counts(table, notes)
        elif not layout.level and layout.date_style != DAY_NUMBERS:
            described = [records.header, *counted_rows.labels_of_measure(records, request)]
            table = averages.as_totals(table, next(filter(averages.is_average, described), ""), notes)
        counted_rows.note_rows_added(unsummed, layout, selected, request, bool(cumulative), notes)
    result = account.finished(table, layout, selected, request, bool(cumulative), notes)
    result.attrs |= aliases(place, layout.records.labels) | (
        {"header": records.header} if records.header else {}
    )
    if records.withheld is not None and records.withheld.any():
        result.attrs["withheld"] = True
    return result


def strata_of(records: Records, request: Request) -> list[Column]:
    if records.values is None and request.cumulative:
        raise InputError(f"A line list holds no running totals. Leave out {option('cumulative')}.")
    return list(dict.fromkeys(find_column(records.labels, name, "sum_over") for name in request.sum_over))


def _place_column(records: Records, request: Request) -> Column | None:
    if request.region_column is not None:
        return find_column(records.labels, request.region_column, "region_column")
    if request.region is not None:
        return places.find_region(records.labels, request.region)
    return None if records.values is None else places.choose_place(records)


def select_places(
    records: Records, request: Request, notes: list[str]
) -> tuple[Column | None, Records, Column | None]:
    """The column of places, then the records that were asked for and their places."""
    place, region = _place_column(records, request), request.region
    if place is None:
        return None, records, None
    place, respellings = places.joined_spellings(records, place)
    if region is None:
        if blank := int((~place.filled()).sum()):
            notes.append(f"{plural(blank, 'row')} without a place filed under '(blank)'")
        selected = Column.coded(place.name, place.codes, (value or "(blank)" for value in place.values))
    else:
        # Names that differ only by an accent may be different places, so the exact spelling goes first.
        rows = place.rows_where(lambda value: value.casefold() == region.casefold())
        rows = rows if rows.any() else place.rows_equal(region)
        if not rows.any():
            raise places.unknown_region(region, [place])
        if near := places.likely_misspellings(records, place, rows):
            notes.append(f"left out {listing(near)}, on other dates: if it is the same place, spell it alike")
        records, selected = records.take(rows), place.take(rows)
    joined = [name for name in selected.values if name in respellings]
    notes += [
        f"{listing(respellings[name])} joined to {quoted(name)}" for name in joined[:_RESPELLINGS_NAMED]
    ]
    if len(joined) > _RESPELLINGS_NAMED:
        notes.append(f"spellings joined for {plural(len(joined) - _RESPELLINGS_NAMED, 'more place')}")
    return place, records, selected


def _holds_totals(layout: LongTable, place: Column | None, table: pd.DataFrame, others_dropped: bool) -> bool:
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
    # One quiet place cannot settle what the whole file left in doubt.
    return is_cumulative(evidence, records.header, trust_few=not others_dropped)


def _full_calendar(layout: LongTable) -> np.ndarray:
    assert layout.calendar is not None
    days = np.unique(layout.calendar)
    if layout.date_style == MONTHS:
        return np.arange(
            days[0].astype("datetime64[M]"), days[-1].astype("datetime64[M]") + np.timedelta64(1, "M")
        ).astype(days.dtype)
    weekly = layout.date_style in NUMBERED_WEEKS or (
        len(days) > 3 and not (np.diff(days).astype(int) % 7).any()
    )
    return np.arange(days[0], days[-1] + np.timedelta64(1, "D"), np.timedelta64(7 if weekly else 1, "D"))
