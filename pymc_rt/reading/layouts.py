"""Bring each layout of table into long form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import choosing
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.cells.column import Column, find_column, names, tells_apart
from pymc_rt.reading.cells.dates import check_span, is_date, is_serial_run, parse_dates
from pymc_rt.reading.cells.numbers import NumberStyle, is_number, is_numeric, parse_numbers
from pymc_rt.reading.messages import listing, option, plural, quoted, suggestions
from pymc_rt.reading.places import Records
from pymc_rt.reading.vocabulary import fold, is_missing, only_uses

COUNT_ROWS = "rows"
PLACE_HEADER = "place"


@dataclass(frozen=True)
class Request:
    """The options of read_counts that concern the table."""

    date: str | None
    count: str | None
    region_column: str | None
    region: str | None
    where: Mapping[str, object]
    date_format: str | None
    numbers: NumberStyle


@dataclass(frozen=True)
class Layout:
    records: Records
    counts_from: str
    dates_from: str = ""  # Empty when the rows are only numbered.
    date_style: str = ""
    count_header: str = ""
    calendar: np.ndarray | None = None  # Every date in a line list, whichever rows are selected.


def to_long_form(columns: list[Column], request: Request, notes: list[str]) -> Layout:
    if request.date is not None:
        return _dates_down(columns, find_column(columns, request.date, "date"), request, notes)
    across = [column for column in columns if is_date(column.name, request.date_format)]
    if not across and is_serial_run([column.name for column in columns]):
        across = [column for column in columns if is_number(column.name)]
    if len(across) > 1:
        return _dates_across(columns, across, request, notes)
    date = choosing.choose_date(columns, request.date_format)
    return _undated(columns, request, notes) if date is None else _dates_down(columns, date, request, notes)


def _selected(columns: Sequence[Column], where: Mapping[str, object]) -> np.ndarray:
    keep = np.ones(len(columns[0]), dtype=bool)
    for name, value in where.items():
        column = find_column(columns, name, "where")
        rows = keep & column.rows_equal(value)
        if not rows.any():
            hint = suggestions(str(value), column.take(keep).values)
            raise InputError(
                f"No row has {quoted(value)} in {quoted(column.name)} for {option('where')}. {hint}"
            )
        keep = rows
    return keep


def _take(columns: Sequence[Column], rows: np.ndarray) -> list[Column]:
    return list(columns) if rows.all() else [column.take(rows) for column in columns]


def _stacked(columns: Sequence[Column], name: str) -> Column:
    starts = np.cumsum([0, *(len(column.values) for column in columns)])
    codes = np.concatenate([column.codes + start for column, start in zip(columns, starts, strict=False)])
    return Column.coded(name, codes, np.concatenate([column.values for column in columns]))


def _repeated(labels: Sequence[Column], times: int) -> list[Column]:
    return [replace(label, codes=np.tile(label.codes, times)) for label in labels]


def _dates_across(columns: list[Column], across: list[Column], request: Request, notes: list[str]) -> Layout:
    if request.count is not None:
        raise InputError(
            f"This table has a column for each date, so {option('count')} does not apply. "
            f"Choose rows with {option('region')} or {option('where')}."
        )
    dates = parse_dates([column.name for column in across], "the header", request.date_format)
    dated = set(across)
    labels = [column for column in columns if column not in dated]
    for column in columns[columns.index(across[0]) : columns.index(across[-1])]:
        if column in labels and any(map(str.isdigit, column.name)) and column.filled().any():
            raise InputError(
                f"The header {quoted(column.name)} stands among dates but is not one. Correct it."
            )
    if np.isnat(dates.days).any():
        raise InputError(f"Not every header is a date. Give their pattern with {option('date_format')}.")
    check_span(dates.days)
    keep = _selected(columns, request.where)
    cells = _stacked(across, "the table")
    has_counts = cells.rows_where(is_number).reshape(len(across), -1).any(axis=0)
    if not (keep & has_counts).any():
        raise InputError("The table has dates across the top but no counts below them.")
    if dropped := int((keep & ~has_counts).sum()):
        notes.append(f"dropped {plural(dropped, 'row')} without counts")
    keep &= has_counts
    values = parse_numbers(cells.take(np.tile(keep, len(across))), request.numbers, notes)
    labels = _repeated(_take(labels, keep), len(across))
    return Layout(
        Records(np.repeat(dates.days, keep.sum()), values, labels), "the table", "the header", dates.style
    )


def _dates_down(columns: list[Column], date: Column, request: Request, notes: list[str]) -> Layout:
    dates = parse_dates(list(date.values), date.name, request.date_format)
    days = dates.days[date.codes]
    dated, wanted = ~np.isnat(days), _selected(columns, request.where)
    keep = dated & wanted
    if not keep.any():
        raise InputError(
            f"No dates can be read in {quoted(date.name)} ({listing(date.take(wanted).values, 3)}). "
            f"Give their pattern with {option('date_format')}, or choose a column with {option('date')}."
        )
    check_span(days[keep])
    originals = [column for column in columns if column is not date]
    others = _take(originals, keep)
    counts, across = _count_columns(others, days[keep], request)
    _account_for_undated(date, wanted & ~dated, [originals[others.index(each)] for each in counts], notes)
    labels = [column for column in others if column not in counts]
    style = replace(request.numbers, neighbours=labels)
    if not counts:
        check_span(days[dated])
        records = Records(days[keep], None, labels)
        return Layout(records, "a line list, one case a row", quoted(date.name), dates.style, "", days[dated])
    if not across:
        records = Records(days[keep], parse_numbers(counts[0], style, notes), labels)
        return Layout(records, quoted(counts[0].name), quoted(date.name), dates.style, counts[0].name)
    headers = Column.of(PLACE_HEADER, (column.name for column in counts))
    place = replace(headers, codes=np.repeat(headers.codes, keep.sum()))
    values = parse_numbers(_stacked(counts, "the table"), style, notes)
    groups = [label for label in labels if not words.names_place(label.name)]
    records = Records(np.tile(days[keep], len(counts)), values, [place, *_repeated(groups, len(counts))])
    return Layout(records, "a column for each place", quoted(date.name), dates.style)


def _count_columns(columns: list[Column], days: np.ndarray, request: Request) -> tuple[list[Column], bool]:
    """The columns of counts (none in a line list), and whether each is a place."""
    if request.count is not None:
        if fold(request.count) == COUNT_ROWS and all(fold(column.name) != COUNT_ROWS for column in columns):
            return [], False
        return [find_column(columns, request.count, "count")], False
    spoken_for = {fold(str(name)) for name in (*request.where, request.region_column or "")}
    free = [column for column in columns if fold(column.name) not in spoken_for]
    days = days.view(np.int64)
    dates_repeat = not tells_apart(days)
    if request.region_column is None and (places := choosing.place_columns(free)):
        asked_for = any(fold(column.name) == fold(request.region or "") for column in places)
        if asked_for or not dates_repeat:
            return places, True
    candidates = choosing.count_candidates(free, dates_repeat=dates_repeat)
    people = any(choosing.numbers_people(column) for column in free if column not in candidates)
    if dates_repeat and people and not any(column.name in words.CASES for column in candidates):
        return [], False
    if candidates:
        return [choosing.choose_count(candidates, request.numbers, dates_repeat=dates_repeat)], False
    # Counting the rows of a table whose counts went unrecognised would give a flat, wrong series.
    unread = any(
        only_uses(each.name, words.CASES, words.NEW) and len(each.values) < len(each) for each in free
    )
    if unread or not dates_repeat or any(choosing.is_balanced(days, column) for column in columns):
        among = f" among {names(columns)}" if columns else ""
        raise InputError(
            f"There is no clear column of counts{among}. Name it with {option('count')}, "
            f"or set that to {COUNT_ROWS!r} if each row is one case."
        )
    return [], False


def _account_for_undated(date: Column, undated: np.ndarray, counts: list[Column], notes: list[str]) -> None:
    """Footers, totals and cases without a date are dropped; a count with a garbled date is an error."""
    if not undated.any():
        return
    counted = np.zeros(len(date), dtype=bool)
    for column in counts:
        counted |= undated & column.rows_where(is_number)
    for cell in date.take(counted).values:
        # "7-day average" is a footer, but "3 Febuary 2021" is a mistyped date.
        summary = cell in words.TOTAL or cell in words.OTHER_MEASURE
        if not is_missing(cell) and not summary and any(map(str.isdigit, cell)):
            raise InputError(
                f"{quoted(cell)} in {quoted(date.name)} is not a date. "
                f"Correct it, or give the pattern with {option('date_format')}."
            )
    blank = int((counted & ~date.filled()).sum())
    if blank > max(2, len(date) / 5):
        raise InputError(
            f"{blank} rows have a count but nothing in {quoted(date.name)}, as when cells are merged. "
            "Write the date on every row."
        )
    notes.append(f"dropped {plural(int(undated.sum()), 'row')} without a date")


def _undated(columns: list[Column], request: Request, notes: list[str]) -> Layout:
    """A bare column of counts, perhaps beside a column that numbers the days."""
    columns = _take(columns, _selected(columns, request.where))
    numbered = np.flatnonzero(np.any([column.rows_where(is_number) for column in columns], axis=0))
    if len(numbered):
        # Words below the last number are a footer, but "<5" or "NA" there is still a day.
        footer = columns[0].rows_where(lambda cell: not is_missing(cell) and any(map(str.isalpha, cell)))
        footer[: numbered[-1] + 1] = False
        if footer.any():
            end = numbered[-1] + 1
            end += int(np.cumprod((columns[0].filled() & ~footer)[end:]).sum())
            notes.append(f"dropped {plural(int(footer.sum()), 'footer row')}")
            columns = [column.take(slice(end)) for column in columns]
    columns = [column for column in columns if column.filled().any()]
    counter = next((column for column in columns[:-1] if choosing.is_row_counter(column)), None)
    rest = [column for column in columns if column is not counter]
    if not rest or not all(map(is_numeric, rest)) or (len(rest) > 1 and counter is None):
        examples = listing((column.sample()[0] for column in columns), 6)
        raise InputError(
            f"No dates were found in the columns {names(columns)} (with cells such as {examples}). "
            f"Name their column with {option('date')} and their pattern with {option('date_format')}."
        )
    if counter is not None and any(counter.name in unit for unit in (words.WEEK, words.MONTH, words.YEAR)):
        raise InputError(
            f"{quoted(counter.name)} numbers the rows but does not date them, and rows without dates "
            "are read as days. Add a column of dates, or of years beside the weeks."
        )
    if request.count is None:
        count = choosing.choose_count(rest, request.numbers)
    else:
        count = find_column(columns, request.count, "count")
    values = parse_numbers(count, request.numbers, notes)
    records = Records(np.arange(len(values)).astype("datetime64[D]"), values, [])
    return Layout(records, quoted(count.name), count_header=count.name)
