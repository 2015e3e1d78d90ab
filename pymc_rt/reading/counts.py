"""read_counts: from a source to new counts by date and place, with an account of the reading."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.reading import line_lists, measures, places
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, check_cells, headed
from pymc_rt.reading.dates import DAY_NUMBERS, MONTHS, PERIOD_DAYS, distinct_days, gaps_of, spacing
from pymc_rt.reading.layouts import PLACE_HEADER, to_long_form
from pymc_rt.reading.messages import Caution, RowError, listing, option, plural, quoted, stacked_among
from pymc_rt.reading.records import Records, combined
from pymc_rt.reading.request import Request
from pymc_rt.reading.snapshots import by_snapshot, latest_counts
from pymc_rt.reading.source import Source
from pymc_rt.reading.tables import read_grid, read_table
from pymc_rt.tools.headers import Words, only_uses

Table: TypeAlias = pd.Series | pd.DataFrame

# Long enough to suggest a mistyped month or year.
_LONG_GAP_DAYS = 60
# New counts fall about as often as they rise; running totals fall only when corrected.
RARE_FALLS, _COMMON_FALLS = 0.05, 0.15
TOO_FEW_RISES, _ENOUGH_RISES, _ENOUGH_RISES_WITH_FALLS = 4, 14, 50
_NEXT_TO_NOTHING = 5
_SLOW_GROWTH = 0.03

_WHAT_IS_MEASURED = Words("indicator variable metric measure type unit* einheit indicateur indicador")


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
    and an `InputError` then names the one to set.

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
    date_format, decimal : str, optional
        A strftime pattern, such as ``"%d/%m/%Y"``, and the decimal mark, ``"."`` or ``","``.
    encoding, sheet : str, optional
        A codec's name, such as ``"cp932"``, and the name of a workbook's sheet.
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


def has_snapshots(data: object) -> bool:
    return isinstance(data, pd.DataFrame) and any(words.names_snapshot(str(name)) for name in data.columns)


def read_snapshots(source: Source) -> Table | dict[pd.Timestamp, Table]:
    """The counts by the date of each snapshot, or as `read_counts` gives them if there is just one."""
    notes: list[str] = []
    latest, snapshots, unread = by_snapshot(read_grid(source, notes), Request(), notes, counts_of)
    if unread:
        warnings.warn(unread, ReliabilityWarning, stacklevel=3)
    return snapshots or latest


def counts_of(columns: list[Column], request: Request, notes: list[str]) -> Table:
    return counts_and_kind(columns, request, notes)[0]


def counts_and_kind(columns: list[Column], request: Request, notes: list[str]) -> tuple[Table, bool]:
    """The new counts, and whether the file held running totals."""
    marked = _marked_cumulative(columns, request)
    cumulative = marked if request.cumulative is None else request.cumulative
    everywhere = listed = to_long_form(columns, request, notes)
    if not listed.is_line_list:
        everywhere = latest_counts(listed.dated(), request, notes)
        if strata := request.strata(everywhere.labels):
            everywhere = places.summed(everywhere, strata, cumulative, notes)
    everywhere = places.with_places(everywhere, request, notes)
    records = with_level(places.in_region(everywhere, request, notes), request)
    if listed.is_line_list:
        records = line_lists.counted(records, request, notes)
        line_lists.note_undated(records, request, notes)
        records, cumulative = records.dated(), False
        table = _tallied(records)
    else:
        table, cumulative = _new_counts(records, everywhere, cumulative, request, notes)
        _note_rows_added(listed, cumulative, request, notes)
    result = _finished(table, records, cumulative, request, notes)
    result.attrs |= places.aliases(everywhere)
    return result, cumulative


def _tallied(records: Records) -> pd.DataFrame:
    """The rows of a line list for each date and place. A date without a row had no case."""
    days, place = distinct_days(np.asarray(records.calendar)), records.places
    weekly = records.date_style in PERIOD_DAYS or (len(days) > 3 and not (gaps_of(days) % 7).any())
    step = "MS" if records.date_style == MONTHS else "7D" if weekly else "D"
    days = pd.date_range(days[0], days[-1], freq=step).to_numpy().astype(days.dtype)
    check_cells(len(days), len(place.values))
    matrix = np.zeros((len(days), len(place.values)))
    np.add.at(matrix, (np.searchsorted(days, records.days), place.codes), 1)
    return pd.DataFrame(matrix, days, list(place.values))


def _new_counts(
    records: Records, everywhere: Records, cumulative: bool | None, request: Request, notes: list[str]
) -> tuple[pd.DataFrame, bool]:
    table = places.tabulate(records, notes)
    if withheld := records.withheld.sum():
        notes.append(f"{plural(withheld, 'withheld count')} read as blank")
    if table.isna().all(axis=None):
        raise InputError(
            f"Every count in {records.counts_from} is {'withheld or blank' if withheld else 'blank'} for the "
            f"rows selected. Choose other rows, or another column with {option('count')}."
        )
    if cumulative is None:
        # A level that only rises is no running total.
        cumulative = not records.level and _holds_totals(everywhere, table, request)
    if stacked := stacked_among(notes):
        stacked.cumulative = cumulative
    if cumulative:
        return _differences(table, notes), True
    if not records.level and records.date_style != DAY_NUMBERS:
        table = measures.as_totals(table, [records.header, *_labels_of_measure(records, request)], notes)
    return table, False


def _note_rows_added(listed: Records, cumulative: bool, request: Request, notes: list[str]) -> None:
    """What a table of counts holds that is not a case, and its cases without a date."""
    if not request.sum_over and not np.isnat(listed.days).any():
        return
    if request.region is not None:
        listed = places.in_region(places.with_places(listed, request, []), request, [])
    line_lists.counted(listed, request, notes)
    if not cumulative and not stacked_among(notes):
        line_lists.note_undated(listed, request, notes)
    elif undated := np.isnat(listed.days).sum():
        notes.append(f"dropped {plural(undated, 'row')} without a date")


def with_level(records: Records, request: Request) -> Records:
    """With the kind of level that the values are, by their header or by a label that they all carry."""
    labels = [] if records.is_line_list else [*_labels_of_measure(records, request), request.region or ""]
    return replace(records, level=records.level or next(filter(None, map(measures.named, labels)), None))


def _labels_of_measure(records: Records, request: Request) -> list[str]:
    """The labels that all the rows carry, and that may say what their values are."""
    shared = [label for label in records.labels if len(label.values) == 1]
    return [label.values[0] for label in shared if label.name in _WHAT_IS_MEASURED or request.filters(label)]


def _marked_cumulative(columns: Sequence[Column], request: Request) -> bool | None:
    """Whether the rows asked for are running totals, if a column marks those among rows of new counts."""
    has_counts = any(other.is_numeric and not other.is_flag for other in headed(columns, words.MEASURE))
    for column in (column for column in columns if len(column.values) <= 2 and has_counts):
        # A total of one case or death is also a column of 0 and 1.
        asks = words.says_cumulative(column.name) and column.is_flag and column.name not in words.MEASURE
        running = column.rows_where(words.says_yes if asks else words.says_cumulative)
        if (asks or 0 < running.mean() < 1) and column.name not in (request.count, request.region_column):
            if len(kinds := set(running[request.rows(columns)].tolist())) > 1:
                raise InputError(
                    f"{column} ({listing(column.values)}) tells running totals from new counts, so its rows "
                    f"hold the same cases. Keep one kind with {option('where')}."
                )
            return True in kinds
    return None


def _holds_totals(records: Records, table: pd.DataFrame, request: Request) -> bool:
    """Judged on every place of the file, since one quiet place says little about the kind of counts."""
    finer = [label.codes for label in records.labels if words.names_place(label.name)]
    days, series = records.day_codes, combined(records.places.codes, *finer)
    order = np.lexsort((days, series))
    order = order[~np.isnan(records.values[order])]
    runs = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    # Places with several rows a day are refused if selected, and say nothing about the others.
    evidence = [records.values[run] for run in runs if len(run) and np.diff(days[run]).all()]
    # What was taken for places may be measures under names in another language.
    if records.place and (records.place.name == PLACE_HEADER or not words.names_place(records.place.name)):
        changes = (_changes([values]) for values in evidence)
        falls = [np.mean(steps < 0) for steps in changes if len(steps) >= _ENOUGH_RISES]
        if falls and min(falls) == 0 and max(falls) > 2 * _COMMON_FALLS:
            if table.shape[1] > 1:
                raise InputError(
                    f"Some of {listing(table.columns)} look like running totals and others like new counts. "
                    f"Choose one with {option('region')}, or say what they are with {option('cumulative')}."
                )
            evidence = [table.iloc[:, 0].dropna().to_numpy()]
    # One quiet place cannot settle what the whole file left in doubt.
    if (running := is_cumulative(evidence, records.header, trust_few=not request.others_dropped)) is None:
        steps = _changes(evidence)
        remark = " Withheld counts are read as blank." if records.withheld.any() else ""
        raise RowError(
            f"The counts in {records.counts_from} rise {plural(sum(steps > 0), 'time')} and fall "
            f"{plural(sum(steps < 0), 'time')}, so they may be running totals or new counts. "
            f"Say which with {option('cumulative')}.{remark}"
        )
    return running


def _changes(series: Sequence[np.ndarray]) -> np.ndarray:
    steps = np.concatenate([np.empty(0), *map(np.diff, series)])
    return steps[steps != 0]


def is_cumulative(series: Sequence[np.ndarray], header: str, *, trust_few: bool = True) -> bool | None:
    """None in doubt. With `trust_few`, values that seldom change are taken for new counts."""
    steps = _changes(series)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    share = falls / max(1, len(steps))
    if header in words.CUMULATIVE:
        return True if share <= 2 * _COMMON_FALLS or falls == 1 else None
    # "New York" says nothing about the kind of counts.
    of_counts = header in words.CASES or only_uses(header, words.NEW | words.FILLER | words.OTHER_MEASURE)
    if (header in words.NEW and of_counts) or share > _COMMON_FALLS:
        return False
    if header in words.TOTAL and not falls and rises > 1:
        return True
    if rises < TOO_FEW_RISES:
        return False if trust_few else None
    if header not in words.TOTAL and all(_falls_are_real(values) for values in series if np.ptp(values)):
        return False
    if share <= RARE_FALLS and rises >= (_ENOUGH_RISES_WITH_FALLS if falls else _ENOUGH_RISES):
        # A smooth wave just past its peak has few falls too, but all in a row.
        return None if (steps[-3:] < 0).all() or all(map(_grows_exponentially, series)) else True
    return True if header in words.TOTAL and share <= 2 * RARE_FALLS else None


def _grows_exponentially(values: np.ndarray) -> bool:
    """New counts, too, rise every day while an epidemic takes off."""
    third = (len(values) - 1) // 3
    early, middle, last = values[[-1 - 2 * third, -1 - third, -1]]
    if min(early, middle, last) <= 0:
        return False
    # The total of a steady or linearly rising count slows to 0.58 of its pace from one third to the next.
    return bool(np.log(last / middle) > max(0.7 * np.log(middle / early), _SLOW_GROWTH * third))


def _falls_are_real(values: np.ndarray) -> bool:
    """Whether rising values fall as new counts do, which is not as a total is corrected."""
    steps, peak = np.diff(values), int(values.argmax())
    after = len(values) - 1 - peak
    growing = peak >= 3 and _grows_exponentially(values[: peak + 1])
    if after and (steps[peak:] < 0).all() and values[-1] < 0.75 * values[peak] and (growing or after >= 3):
        return True
    falls = -steps[steps < 0] / values[:-1][steps < 0].clip(1)
    if len(falls) < 2 or not ((falls > 0.03) & (falls < 0.5)).any():
        return False
    # Poisson noise bends counts by about 1.65 times their square root, and their running total far less.
    bends = np.abs(np.diff(steps)) / np.sqrt(values[1:-1].clip(1))
    return growing and bool(np.median(bends) > 0.9)


def _differences(totals: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Of running totals. Cases from a blank or skipped date go to the next one reported."""
    result, days = totals.to_numpy(copy=True), totals.index.to_numpy().astype("datetime64[D]")
    usual = spacing(days)
    # Week 1 may start in December.
    years = np.array([(days + np.timedelta64(shift, "D")).astype("datetime64[Y]") for shift in (-3, 0, 3)])
    unknown_starts = bridged = restarts = 0
    for place in np.flatnonzero(totals.notna().any()):
        known = ~np.isnan(result[:, place])
        values, gaps = result[known, place], np.diff(days[known]).astype(int)
        anew = (np.diff(years[:, known]).astype(int) > 0).any(axis=0) & (values[1:] < values[:-1] / 2)
        steps = np.where(anew, values[1:], np.diff(values))
        # A first total above the next increases holds cases from before the file begins.
        increases = steps[:3] * usual / gaps[:3].clip(usual)
        late = values[0] > max(_NEXT_TO_NOTHING, 1.5 * np.median(increases) if len(increases) else 0)
        result[known, place] = np.append(np.nan if late else values[0], steps)
        unknown_starts += late
        restarts += anew.sum()
        bridged += (gaps > 1.5 * usual).sum()
    if unknown_starts:
        whose = f" for {plural(unknown_starts, 'place')}" if totals.shape[1] > 1 else ""
        notes.append(f"first count left blank{whose} because the total starts mid-epidemic")
    if restarts:
        notes.append(f"the total starts again with the year {plural(restarts, 'time')}")
    if bridged:
        notes.append(f"cases in {plural(bridged, 'gap')} go to the next date reported")
    return pd.DataFrame(result, totals.index, totals.columns)


def _finished(table: Table, records: Records, cumulative: bool, request: Request, notes: list[str]) -> Table:
    days = table.index.to_numpy().astype("datetime64[D]")
    step, noun = PERIOD_DAYS.get(records.date_style, spacing(days)), "values" if records.level else "counts"
    often = {1: "daily", 7: "weekly", 30: "monthly", 31: "monthly"}.get(step)
    kind = f"{often} {noun}" if often else f"{noun} about {step} days apart"
    dated_by = dated_by_of(records, request, days, cumulative)
    if records.date_style == DAY_NUMBERS:
        numbers = days.astype(int)
        table = table.set_axis(numbers - numbers[0]).reindex(pd.RangeIndex(np.ptp(numbers) + 1))
        when = f"days {numbers[0]} to {numbers[-1]} in {records.dates_from}, numbered from 0"
    elif records.dates_from:
        table.index, gaps = as_index(days, records, request), gaps_of(days)
        if gaps.max(initial=0) > max(_LONG_GAP_DAYS, 3 * step):
            notes.append(f"no dates between {days[gaps.argmax()]} and {days[gaps.argmax() + 1]}")
        when = span_of(table.index, records)
        if step > 1 and dated_by:
            when += f"; each the {'first' if dated_by == 'start' else 'last'} day of its period"
        elif step > 1:
            notes.append(f"if each date is the first day of its period, set {option('dated_by')} to 'start'")
    else:
        table.index = pd.RangeIndex(len(table))
        when = f"{plural(len(table), 'row')} without dates, taken as oldest first"
    result = table.iloc[:, 0].copy() if table.shape[1] == 1 else table
    what = f"{kind} from {records.counts_from}{' (cumulative, differenced)' if cumulative else ''}"
    known = {"header": records.header, "withheld": bool(records.withheld.any())}
    result.attrs = {key: said for key, said in known.items() if said}
    result.attrs |= described(what, when, replace(records, dated_by=dated_by), request, notes)
    return result


def dated_by_of(records: Records, request: Request, days: np.ndarray, cumulative: bool) -> str | None:
    """Which day of its period each total carries, if that is known."""
    if request.dated_by or records.date_style in PERIOD_DAYS:
        return request.dated_by or "start"
    if spacing(days) == 1 or records.date_style == DAY_NUMBERS:
        return None
    # A running total is as of its date.
    if records.dated_by or cumulative:
        return records.dated_by or "end"
    return "start" if (days == days.astype("datetime64[M]")).all() else None


def as_index(days: np.ndarray, records: Records, request: Request) -> pd.Index:
    to_end = pd.offsets.MonthEnd() if records.date_style == MONTHS else pd.Timedelta(days=6)
    moved = request.dated_by == "end" and records.date_style in PERIOD_DAYS
    return records.index(days) + to_end if moved else records.index(days)


def span_of(index: pd.Index, records: Records) -> str:
    first, last = (str(day).removesuffix(" 00:00:00") for day in index[[0, -1]])
    style = records.date_style and f" ({records.date_style})"
    return f"{plural(index.nunique(), 'date')} in {records.dates_from}{style}, {first} to {last}"


def described(what: str, when: str, records: Records, request: Request, notes: list[str]) -> dict[str, Any]:
    """The `attrs` of a result."""
    which = [f"where {quoted(name)} is {quoted(value)}" for name, value in request.where.items()]
    if place := records.place:
        found = quoted(place.values[0]) if len(place.values) == 1 else plural(len(place.values), "place")
        which.insert(0, f"{found} in {place}")
    lines = ["; ".join([f"Read {what}", *which, when]) + "."]
    if plain := [note for note in dict.fromkeys(notes) if not isinstance(note, Caution)]:
        lines.append(f"Notes: {'; '.join(plain)}.")
    cautions = tuple(str(note) for note in notes if isinstance(note, Caution))
    lines += [*cautions, measures.warning(records.level)] if records.level else cautions
    # The header of the counts can say what their dates are too, as in newCasesBySpecimenDate.
    counted_by = re.search(r"\b(by|par|por|nach)\b.*", words.spaced(records.header))
    known = {
        "reading": "\n".join(lines),
        "warnings": cautions,
        "level": records.level,
        "dated_by": records.dated_by,
        "event": words.event_of(records.dates_from) or (counted_by and words.event_of(counted_by[0])),
        "line_list": records.is_line_list,
    }
    return {name: value for name, value in known.items() if value}
