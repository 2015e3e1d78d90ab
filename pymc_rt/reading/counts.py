"""read_counts: from a source to new counts by date and place, with an account of the reading."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.reading import date_columns, line_lists, measures, places, strata
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, combined, find_column, stacked
from pymc_rt.reading.cumulative import (
    are_of_both_kinds,
    is_cumulative,
    marked_cumulative,
    new_counts,
    split_series,
)
from pymc_rt.reading.dates import DAY_NUMBERS, spacing
from pymc_rt.reading.layouts import PLACE_HEADER, LongTable, to_long_form
from pymc_rt.reading.messages import Caution, RowError, listing, option, plural, quoted, stacked_among
from pymc_rt.reading.periods import MONTHS, NUMBERED_WEEKS
from pymc_rt.reading.places import Records, aliases
from pymc_rt.reading.request import Request
from pymc_rt.reading.snapshots import by_snapshot, latest_counts
from pymc_rt.reading.source import Source
from pymc_rt.reading.tables import read_grid, read_table

_RESPELLINGS_NAMED = 5
# Long enough to suggest a mistyped month or year.
_LONG_GAP_DAYS = 60

_WHAT_IS_MEASURED = words.Words("indicator variable metric measure type unit* einheit indicateur indicador")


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


def counts_of(columns: list[Column], request: Request, notes: list[str]) -> pd.Series | pd.DataFrame:
    return counts_and_kind(columns, request, notes)[0]


def counts_and_kind(
    columns: list[Column], request: Request, notes: list[str]
) -> tuple[pd.Series | pd.DataFrame, bool]:
    """The new counts, and whether the file held running totals."""
    marked = marked_cumulative(columns, request)
    cumulative = marked if request.cumulative is None else request.cumulative
    layout = to_long_form(columns, request, notes)
    if (records := latest_counts(layout.records, request, notes)) is not layout.records:
        layout = replace(layout, records=records, undated=None)
    unsummed = layout.records
    if (summed := strata_of(layout.records, request)) and layout.calendar is None:
        layout = replace(layout, records=strata.summed(layout.records, summed, cumulative, notes))
    place, records, selected = select_places(layout.records, request, notes)
    layout = replace(layout, level=level_of(layout, records, request))
    if layout.calendar is not None:
        table = _tallied(layout, records, selected, request, notes)
    else:
        table = _tabulated(layout, records, selected, notes)
        # A level that only rises is no running total.
        if cumulative is None and not layout.level:
            cumulative = _holds_totals(layout, place, table, request.others_dropped)
        if stacked := stacked_among(notes):
            stacked.cumulative = bool(cumulative)
        if cumulative:
            table = new_counts(table, notes)
        elif not layout.level and layout.date_style != DAY_NUMBERS:
            table = measures.as_totals(table, [records.header, *labels_of_measure(records, request)], notes)
        note_rows_added(unsummed, layout, selected, request, bool(cumulative), notes)
    result = finished(table, layout, selected, request, bool(cumulative), notes)
    known = {"header": records.header, "withheld": records.withheld_count > 0}
    result.attrs |= aliases(place, layout.records.labels) | {key: said for key, said in known.items() if said}
    return result, bool(cumulative)


def _tallied(
    layout: LongTable, records: Records, place: Column | None, request: Request, notes: list[str]
) -> pd.DataFrame:
    listed = with_undated(records, layout, place, request)
    keep = counted_rows(listed, request, notes)
    note_undated(listed.take(keep), layout, request, notes)
    keep = keep[: len(records.days)]
    place = None if place is None else replace(place, codes=place.codes[keep])
    return places.tally(records.take(keep), place, _full_calendar(layout))


def _tabulated(layout: LongTable, records: Records, place: Column | None, notes: list[str]) -> pd.DataFrame:
    table = places.tabulate(records, place, notes)
    if withheld := records.withheld_count:
        notes.append(f"{plural(withheld, 'withheld count')} read as blank")
    if table.isna().all(axis=None):
        raise InputError(
            f"Every count in {layout.counts_from} is {'withheld or blank' if withheld else 'blank'} for the "
            f"rows selected. Choose other rows, or another column with {option('count')}."
        )
    return table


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
        selected = place.mapped(lambda value: value or "(blank)")
    else:
        rows = place.rows_of_place(region)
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
        finer = [label.codes for label in records.labels if words.names_place(label.name)]
        series = combined(place.codes, *finer)
    evidence = split_series(records.values, records.day_codes, series)
    # What was taken for places may be measures under names in another language.
    guessed = place is not None and (place.name == PLACE_HEADER or not words.names_place(place.name))
    if guessed and are_of_both_kinds(evidence):
        if table.shape[1] > 1:
            raise InputError(
                f"Some of {listing(table.columns)} look like running totals and others like new counts. "
                f"Choose one with {option('region')}, or say which they all are with {option('cumulative')}."
            )
        evidence = [table.iloc[:, 0].dropna().to_numpy()]
    try:
        # One quiet place cannot settle what the whole file left in doubt.
        return is_cumulative(evidence, records.header, trust_few=not others_dropped)
    except RowError as doubt:
        remark = " Withheld counts are read as blank." if records.withheld_count else ""
        raise RowError(f"{doubt}{remark}") from None


def _full_calendar(layout: LongTable) -> np.ndarray:
    assert layout.calendar is not None
    days = np.unique(layout.calendar)
    weekly = layout.date_style in NUMBERED_WEEKS or (
        len(days) > 3 and not (np.diff(days).astype(int) % 7).any()
    )
    step = "MS" if layout.date_style == MONTHS else "7D" if weekly else "D"
    return pd.date_range(days[0], days[-1], freq=step).to_numpy().astype(days.dtype)


def with_undated(records: Records, layout: LongTable, place: Column | None, request: Request) -> Records:
    """The records of the places selected, and after them those places' cases without a date."""
    if (extra := layout.undated) is None:
        return records
    if place is not None and request.region is not None:
        extra = extra.take(find_column(extra.labels, place.name, "region").rows_equal(place.values[0]))
    labels = {label.name: label for label in extra.labels}

    def joined(dated: np.ndarray | None, more: np.ndarray | None) -> np.ndarray | None:
        return None if dated is None or more is None else np.concatenate([dated, more])

    return replace(
        records,
        days=np.concatenate([records.days, extra.days]),
        values=joined(records.values, extra.values),
        labels=[stacked([label, labels[label.name]], label.name) for label in records.labels],
        reported=joined(records.reported, extra.reported),
        withheld=joined(records.withheld, np.zeros(len(extra.days), dtype=bool)),
    )


def counted_rows(records: Records, request: Request, notes: list[str]) -> np.ndarray:
    """The rows of a line list that count: all of them, unless `unique` drops repeats."""
    keep = np.ones(len(records.days), dtype=bool)
    if request.unique is None:
        line_lists.note_repeats(records, notes)
        line_lists.note_stacked(records, notes)
    else:
        keep = line_lists.first_of_each_case(records, request.unique, notes)
    counted = records.take(keep & ~np.isnat(records.days))
    free = [label for label in counted.labels if not request.filters(label)]
    line_lists.note_discarded(counted, free, notes)
    return keep


def note_undated(records: Records, layout: LongTable, request: Request, notes: list[str]) -> None:
    """For records without report dates of their own, though a label may hold them."""
    missing = np.isnat(records.days)
    if not missing.any():
        return
    cases = np.ones(len(missing)) if records.values is None else np.nan_to_num(records.values)
    line_lists.note_dropped(
        cases[missing].sum(), cases[~missing].sum(), notes, line_list=records.values is None
    )
    # Any other date that the cases have shows when they came, and that of the report shows it best.
    others = [
        label
        for label in date_columns.date_columns(records.labels, request.dates)
        if label.name not in words.BIRTH and label.filled().mean() > 0.9
    ]
    if others:
        column = max(others, key=lambda other: words.event_of(other.name) == "report")
        reported = date_columns.days_of(column, request.dates)
        line_lists.note_changed_share(reported, cases, missing, layout.dates_from, notes)


def note_rows_added(
    records: Records,
    layout: LongTable,
    place: Column | None,
    request: Request,
    cumulative: bool,
    notes: list[str],
) -> None:
    """What a table of counts holds that is not a case, and its cases without a date."""
    if not request.sum_over and layout.undated is None:
        return
    if place is not None and request.region is not None:
        records = records.take(find_column(records.labels, place.name, "region").rows_equal(place.values[0]))
    line_lists.note_discarded(records, strata_of(records, request), notes)
    if cumulative and layout.undated is not None:
        notes.append(f"dropped {plural(len(layout.undated.days), 'row')} without a date")
    else:
        note_undated(with_undated(records, layout, place, request), layout, request, notes)


def level_of(layout: LongTable, records: Records, request: Request) -> str | None:
    """The kind of level that the values are, by their header or by a label that they all carry."""
    if records.values is None or layout.level:
        return layout.level
    labels = labels_of_measure(records, request)
    return next(filter(None, map(measures.named, [*labels, request.region or ""])), None)


def labels_of_measure(records: Records, request: Request) -> list[str]:
    """The labels that all the rows carry, and that may say what their values are."""
    shared = [label for label in records.labels if len(label.values) == 1]
    return [label.values[0] for label in shared if label.name in _WHAT_IS_MEASURED or request.filters(label)]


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
    notes = [note for note in dict.fromkeys(notes) if not isinstance(note, Caution)]
    lines = ["; ".join(parts) + ".", *([f"Notes: {'; '.join(notes)}."] if notes else []), *cautions]
    known = {
        "reading": "\n".join(lines + ([measures.warning(layout.level)] if layout.level else [])),
        "warnings": cautions,
        "level": layout.level,
        "dated_by": dated_by,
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


def has_snapshots(data: object) -> bool:
    return isinstance(data, pd.DataFrame) and any(words.names_snapshot(str(name)) for name in data.columns)


def read_snapshots(source: Source) -> pd.Series | pd.DataFrame | dict[pd.Timestamp, pd.Series | pd.DataFrame]:
    """The counts by the date of each snapshot, or as `read_counts` gives them if there is just one."""
    notes: list[str] = []
    latest, snapshots, unread = by_snapshot(
        read_grid(source, notes, None, None), Request.of({}), notes, counts_of
    )
    if unread:
        warnings.warn(unread, ReliabilityWarning, stacklevel=3)
    return snapshots or latest
