"""Bring each layout of table into long form."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import count_column, date_columns, measures
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import (
    Column,
    find_column,
    names,
    repeated,
    selected,
    stacked,
    take_rows,
    tells_apart,
)
from pymc_rt.reading.dates import (
    are_periods,
    check_span,
    is_date,
    is_serial_run,
    late_strays,
    parse_dates,
    refuse_missing_year,
)
from pymc_rt.reading.line_lists import refuse_lost_dates, undated_cases
from pymc_rt.reading.messages import listing, option, plural, quoted
from pymc_rt.reading.numbers import NumberStyle, is_number, is_numeric, is_withheld, parse_counts
from pymc_rt.reading.places import Records
from pymc_rt.reading.request import Request
from pymc_rt.reading.vocabulary import is_missing, respelt
from pymc_rt.tools.headers import fold, only_uses

COUNT_ROWS = "rows"
PLACE_HEADER = "place"
_ROW_NUMBER = words.Words("t x i n no row time index id unnamed column obs")


@dataclass(frozen=True)
class LongTable:
    records: Records
    counts_from: str
    dates_from: str = ""  # Empty when the rows are only numbered.
    date_style: str = ""
    calendar: np.ndarray | None = None  # Every date in a line list, whichever rows are selected.
    dated_by: str | None = None
    event: str | None = None
    level: str | None = None  # What the values are, if they are not new cases or their running total.
    undated: Records | None = None  # The cases without a date, with the labels of `records`.


def to_long_form(columns: list[Column], request: Request, notes: list[str]) -> LongTable:
    request = replace(
        request, dates=replace(request.dates, usual_calendar=date_columns.usual_calendar(columns))
    )
    layout = _long_form(columns, request, notes)
    if request.unique is not None and layout.calendar is None:
        raise InputError(
            f"{option('unique')} is for a line list, but the counts were read from {layout.counts_from}. "
            f"Leave it out, or set {option('count')} to {COUNT_ROWS!r} if each row is one case."
        )
    return layout


def _long_form(columns: list[Column], request: Request, notes: list[str]) -> LongTable:
    if request.date is None and not request.reserved and len(across := _dated_headers(columns, request)) > 1:
        return _dates_across(columns, across, request, notes)
    free = [column for column in columns if column.name not in request.reserved]
    time = date_columns.find_time(free, request.date, request.dates)
    return _undated(free, request, notes) if time is None else _dates_down(columns, time, request, notes)


def _dated_headers(columns: list[Column], request: Request) -> list[Column]:
    across = [column for column in columns if is_date(column.name, request.dates.pattern)]
    headers = [column.name for column in columns]
    if not across and is_serial_run(headers):
        return [column for column in columns if is_number(column.name)]
    # Six-digit codes of places run on just as weeks do, but have the dates beside them.
    if not across and are_periods(headers, "") and not date_columns.date_columns(columns, request.dates):
        return [column for column in columns if are_periods([column.name], "month")]
    return across


def _counted(
    days: np.ndarray, cells: Column, labels: list[Column], header: str, style: NumberStyle, notes: list[str]
) -> Records:
    values, withheld = parse_counts(cells, style, notes)
    return Records(days, values, labels, header, withheld=withheld)


def _dates_across(
    columns: list[Column], across: list[Column], request: Request, notes: list[str]
) -> LongTable:
    if request.count is not None:
        raise InputError(
            f"This table has a column for each date, so {option('count')} does not apply. "
            f"Choose rows with {option('region')} or {option('where')}."
        )
    dates = parse_dates([column.name for column in across], "the header", request.dates, notes)
    dated = set(across)
    labels = [column for column in columns if column not in dated]
    for down in date_columns.date_columns(labels, request.dates):
        first = down is columns[0] and not any(words.names_place(label.name) for label in labels)
        if first and len(down.values) > 1 and not words.names_snapshot(down.name):
            raise InputError(
                f"There are dates both in the header and in {quoted(down.name)}, as in a table of snapshots. "
                f"Use read_triangle (--as-of), or take the latest by setting {option('date')} to "
                f"{quoted(down.name)}."
            )
    for column in columns[columns.index(across[0]) : columns.index(across[-1])]:
        if column in labels and any(map(str.isdigit, column.name)) and column.filled().any():
            raise InputError(
                f"The header {quoted(column.name)} stands among dates but is not one. Correct it."
            )
    if np.isnat(dates.days).any():
        raise InputError(f"Not every header is a date. Give their pattern with {option('date_format')}.")
    check_span(dates.days)
    keep = selected(columns, request.where, notes)
    cells = stacked(across, "the table")
    is_count = cells.rows_where(lambda cell: is_number(cell) or is_withheld(cell))
    has_counts = np.asarray(is_count.reshape(len(across), -1).any(axis=0))
    if not (keep & has_counts).any():
        raise InputError("The table has dates across the top but no counts below them.")
    if dropped := int((keep & ~has_counts).sum()):
        notes.append(f"dropped {plural(dropped, 'row')} without counts")
    keep &= has_counts
    if any(words.is_total(label.name, "") for label in labels):
        cells, keep = _without_margins(cells, labels, keep, request, notes)
    cells, labels = cells.take(np.tile(keep, len(across))), repeated(take_rows(labels, keep), len(across))
    records = _counted(np.repeat(dates.days, keep.sum()), cells, labels, "", request.numbers, notes)
    return LongTable(records, "the table", "the header", dates.style)


def _without_margins(
    cells: Column, labels: list[Column], keep: np.ndarray, request: Request, notes: list[str]
) -> tuple[Column, np.ndarray]:
    """A cross-tabulation of cases has totals in its last row and column, and may write a dash for none."""
    if "-" in cells.values and "0" not in cells.values:
        cells = cells.mapped(lambda cell: "0" if cell == "-" else cell)
        notes.append("dashes read as 0, since the table has totals and writes no zeros")
    totals = keep & labels[0].rows_where(lambda cell: words.is_total(cell, ""))
    if request.region is None and totals.any() and (keep & ~totals).any():
        notes.append(f"left out the row {listing(labels[0].take(totals).values)}")
        keep = keep & ~totals
    return cells, keep


def _note_strays(days: np.ndarray, notes: list[str]) -> None:
    for sign, side in ((-1, "before"), (1, "after")):
        if strays := late_strays(sign * days.astype(int), np.ones(len(days))):
            edge, nearest = (np.datetime64(sign * day, "D") for day in (strays.edge, strays.nearest))
            notes.append(
                f"only {plural(strays.cases, 'case')} dated {side} {edge}, the nearest on {nearest}: "
                "correct or blank that date if it is mistyped, or R near it will be wrong"
            )


def _dates_down(
    columns: list[Column], time: date_columns.TimeColumn, request: Request, notes: list[str]
) -> LongTable:
    date, dates = time.column, time.read(request.dates, notes)
    days = dates.days[date.codes]
    dated, wanted = ~np.isnat(days), selected(columns, request.where, notes)
    keep = dated & wanted
    if not keep.any():
        refuse_missing_year(list(date.values), date.name)
        raise InputError(
            f"No dates can be read in {quoted(date.name)} ({listing(date.take(wanted).values, 3)}). "
            f"Give their pattern with {option('date_format')}, or choose a column with {option('date')}."
        )
    check_span(days[keep])
    originals = [column for column in columns if column not in time.parts]
    others = take_rows(originals, keep)
    counts, across = _count_columns(others, days[keep], request)
    level = _level_in(counts[0], others, days[keep], request) if counts and not across else None
    cells = [originals[others.index(column)] for column in counts]
    rest = [column for column in originals if column not in cells]
    refuse_lost_dates(
        date, wanted & ~dated, cells, rest, [*request.reserved, *request.sum_over], request.dates
    )
    undated = undated_cases(date, wanted, dated, cells, rest, request.numbers, notes)
    labels = [column for column in others if column not in counts]
    style = replace(request.numbers, neighbours=labels)
    if counts:
        labels = [label for label in labels if not _only_mentions_place(label, days[keep], request)]
    header = counts[0].name if counts and not across else ""
    described = partial(
        LongTable,
        dates_from=quoted(date.name),
        date_style=dates.style,
        dated_by=date_columns.period_side(date.name, days[keep], labels, request.dates),
        event=date_columns.event_of(date.name, header),
        level=level,
        undated=undated,
    )
    if not counts:
        check_span(days[dated])
        if dates.style != date_columns.DAY_NUMBERS:
            _note_strays(days[keep], notes)
        unused = date_columns.date_columns(labels, request.dates)
        unused = [column for column in unused if column.name not in words.BIRTH and len(column.values) > 1]
        if unused and not request.reserved:
            notes.append(
                f"the dates in {names(unused)} were not used: if they say when each case was reported, "
                "read_triangle (--report-date-column) allows for the cases still to come"
            )
        return described(
            Records(days[keep], None, labels), "a line list, one case a row", calendar=days[dated]
        )
    if not across:
        return described(_counted(days[keep], counts[0], labels, header, style, notes), listing([header]))
    headers = Column.of(PLACE_HEADER, (column.name for column in counts))
    place = replace(headers, codes=np.repeat(headers.codes, keep.sum()))
    groups = [label for label in labels if not words.names_place(label.name)]
    labels = [place, *repeated(groups, len(counts))]
    records = _counted(
        np.tile(days[keep], len(counts)), stacked(counts, "the table"), labels, "", style, notes
    )
    return described(records, "a column for each place")


def _level_in(count: Column, columns: list[Column], days: np.ndarray, request: Request) -> str | None:
    """The kind of level that a column holds. Active cases are read only if they are named or asked for."""
    if level := measures.named(count.name):
        return level
    others = [column for column in columns if column is not count and is_numeric(column)]
    if (total := measures.total_behind(count, others, days, request.numbers)) is None:
        return None
    if request.count is None:
        raise InputError(
            f"{quoted(count.name)} adds up to far more than {quoted(total.name)} rises, so it may hold "
            f"active cases and not new ones. Choose the total, or that column, with {option('count')}."
        )
    return measures.ACTIVE


def _only_mentions_place(label: Column, days: np.ndarray, request: Request) -> bool:
    """Whether numbers under a header such as "Adm_0_5" or "city traffic" measure something."""
    asked_for = [request.region_column or "", *request.sum_over, *request.reserved]
    if fold(label.name) in map(fold, asked_for) or request.filters(label) or request.region in label.values:
        return False
    if not words.names_place(label.name) or label.name in words.IDENTIFIER or not is_numeric(label):
        return False
    # Codes of places are whole numbers. If no date comes twice, they must recur, and have no ages above them.
    unlike_codes = len(label.values) > max(1, len(label) / 2) or re.search(r"\d\D*\d", label.name)
    fractions = any(re.search(r"[.,]\d*[1-9]", cell) for cell in label.values)
    return fractions or bool(unlike_codes and tells_apart(days.view(np.int64)))


def _count_columns(columns: list[Column], days: np.ndarray, request: Request) -> tuple[list[Column], bool]:
    """The columns of counts (none in a line list), and whether each is a place."""
    if request.count is not None:
        if fold(request.count) == COUNT_ROWS and all(fold(column.name) != COUNT_ROWS for column in columns):
            return [], False
        return [find_column(columns, request.count, "count")], False
    spoken_for = {
        fold(str(name))
        for name in (*request.where, *request.sum_over, *request.reserved, request.region_column or "")
    }
    free = [column for column in columns if fold(column.name) not in spoken_for]
    if request.unique is not None:
        identifier = find_column(columns, request.unique, "unique")
        free = [column for column in free if column is not identifier]
        if not any(is_numeric(column) and only_uses(column.name, words.CASES, words.NEW) for column in free):
            return [], False
    days = days.view(np.int64)
    dates_repeat = not tells_apart(days)
    if request.region_column is None and (across := count_column.place_columns(free)):
        asked_for = any(respelt(column.name) == respelt(request.region or "") for column in across)
        strata = [find_column(columns, name, "sum_over").codes for name in request.sum_over]
        # A table that names its places down a column does not also have them across the top.
        labels = [column for column in columns if column not in across]
        down = any(label.rows_equal(request.region).any() for label in labels if request.region is not None)
        if asked_for or (tells_apart(days, *strata) and not down and not request.others_dropped):
            return across, True
    candidates = count_column.count_candidates(free, dates_repeat=dates_repeat)
    people = any(count_column.numbers_people(column) for column in free if column not in candidates)
    if dates_repeat and people and not any(column.name in words.CASES for column in candidates):
        return [], False
    if len(candidates) == 1 and count_column.numbers_cases(candidates[0], free):
        return [], False
    if candidates:
        return [count_column.choose_count(candidates, dates_repeat=dates_repeat)], False
    # Counting the rows of a table whose counts went unrecognised would give a flat, wrong series.
    unread = any(
        only_uses(column.name, words.CASES, words.NEW) and len(column.values) < len(column) for column in free
    )
    numbered = people or any(
        count_column.numbers_cases(column, []) for column in free if count_column.is_row_counter(column)
    )
    # A lone place is once on each day of a sparse line list too.
    labels = [column for column in columns if len(column.values) > 1 or not people]
    if (
        unread
        or not (dates_repeat or numbered)
        or any(count_column.is_balanced(days, label) for label in labels)
    ):
        among = f" among {names(columns)}" if columns else ""
        raise InputError(
            f"There is no clear column of counts{among}. Name it with {option('count')}, "
            f"or set that to {COUNT_ROWS!r} if each row is one case."
        )
    return [], False


def _undated(columns: list[Column], request: Request, notes: list[str]) -> LongTable:
    """A bare column of counts, perhaps beside a column that numbers the days."""
    columns = take_rows(columns, selected(columns, request.where, notes))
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
    counter = next((column for column in columns[:-1] if count_column.is_row_counter(column)), None)
    rest = [column for column in columns if column is not counter]
    if not rest or not all(map(is_numeric, rest)) or (len(rest) > 1 and counter is None):
        for column in columns:
            refuse_missing_year(column.sample(), column.name)
        if len(columns) > 1:
            date_columns.refuse_longer_units(columns[0], columns)
        examples = listing((column.sample()[0] for column in columns), 6)
        raise InputError(
            f"No dates were found in the columns {names(columns)} (with cells such as {examples}). "
            f"Name their column with {option('date')} and their pattern with {option('date_format')}."
        )
    if counter is not None:
        date_columns.refuse_longer_units(counter, columns)
        if not only_uses(counter.name, _ROW_NUMBER, words.DATE) and words.words_of(counter.name):
            raise InputError(
                f"{quoted(counter.name)} numbers the rows, which may be days, weeks or months. If they are "
                f"days, name it with {option('date')}. If not, add a column of dates."
            )
    if request.count is None:
        count = count_column.choose_count(rest)
    else:
        count = find_column(columns, request.count, "count")
    days = np.arange(len(count)).astype("datetime64[D]")
    records = _counted(days, count, [], count.name, request.numbers, notes)
    return LongTable(records, listing([count.name]), level=measures.named(count.name))
