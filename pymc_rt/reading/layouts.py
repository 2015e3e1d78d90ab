"""Bring each layout of table into long form, and decide which column holds the counts."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import dates, line_lists, measures, records
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import (
    Column,
    find_column,
    headed,
    is_number,
    is_withheld,
    melted,
    names,
    not_headed,
    take_rows,
)
from pymc_rt.reading.messages import listing, option, plural, quoted
from pymc_rt.reading.places import heads_codes
from pymc_rt.reading.records import Records, count_distinct, tells_apart
from pymc_rt.reading.request import Request
from pymc_rt.tools.headers import DATE, MONTH, WEEK, YEAR, Words, fold, only_uses, words_of

COUNT_ROWS = "rows"
PLACE_HEADER = "place"
_COUNT_OR_ROWS = f"{option('count')}, or set that to {COUNT_ROWS!r} if each row is one case"
_ROW_NUMBER = Words("t x i n no row time index id unnamed column obs")
_LABORATORY = Words("spec specimen* inf influenza ili sari rsv")
_ONE_CASE = Words("case caso fall patient paciente paziente")
_WITHHELD_CODE = re.compile(r"-9{3,}(\.0+)?")
# A running total rises on at least this many days, and is corrected in at most this share of its changes.
_LEAST_RISES, _CORRECTED = 5, 0.15


def to_long_form(columns: list[Column], request: Request, notes: list[str]) -> Records:
    if request.date is None and not request.reserved and len(across := _dated_headers(columns, request)) > 1:
        table = _dates_across(columns, across, request, notes)
    elif found := records.find_records(columns, request, notes):
        table = _dates_down(*found, request, notes)
    else:
        table = _undated([other for other in columns if other.name not in request.reserved], request, notes)
    if request.unique is not None and not table.is_line_list:
        raise InputError(
            f"{option('unique')} is for a line list, but the counts were read from {table.counts_from}. "
            f"Leave it out, or set {option('count')} to {COUNT_ROWS!r} if each row is one case."
        )
    return table


def _with_counts(rows: Records, cells: Column, source: str, request: Request, notes: list[str]) -> Records:
    """`cells` are those of the dated rows. The others keep their values."""
    # A single -999 may be a correction.
    odd = [cell for cell in cells.values if not cell.isdecimal()]
    codes = set(filter(_WITHHELD_CODE.fullmatch, odd))
    marks = {*filter(is_withheld, odd), *(codes if cells.rows_where(codes.__contains__).sum() > 1 else ())}
    dated, values, withheld = ~np.isnat(rows.days), rows.values.copy(), rows.withheld.copy()
    numbers = cells.mapped(lambda cell: "" if cell in marks else cell) if marks else cells
    values[dated] = request.numbers.parse(numbers, notes)
    withheld[dated] = cells.rows_where(marks.__contains__)
    if marks and np.isnan(values[dated]).all():
        raise InputError(f"All are withheld, as is {quoted(min(marks))} in {cells}. Use larger places.")
    return replace(rows, values=values, withheld=withheld, counts_from=source, calendar=None)


def _dated_headers(columns: list[Column], request: Request) -> list[Column]:
    across = [column for column in columns if dates.is_date(column.name, request.date_format)]
    headers = [column.name for column in columns]
    if not across and dates.is_serial_run(headers):
        return [column for column in columns if is_number(column.name)]
    # Six-digit codes of places run on just as weeks do, but have the dates beside them.
    if not across and dates.are_periods(headers, "") and not records.date_columns(columns, request):
        return [column for column in columns if dates.are_periods([column.name], "month")]
    return across


def _dates_across(columns: list[Column], across: list[Column], request: Request, notes: list[str]) -> Records:
    if request.count is not None:
        raise InputError(
            f"This table has a column for each date, so {option('count')} does not apply. "
            f"Choose rows with {option('region')} or {option('where')}."
        )
    labels = [column for column in columns if column not in across]
    first, placed = columns[0], any(words.names_place(label.name) for label in labels)
    down = first in records.date_columns(labels, request) and len(first.values) > 1
    if down and not placed and not words.names_snapshot(first.name):
        raise InputError(
            f"There are dates both in the header and in {first}, as in a table of snapshots. "
            f"Use read_triangle (--as-of), or take the latest by setting {option('date')} to {first}."
        )
    for column in columns[columns.index(across[0]) : columns.index(across[-1])]:
        if column in labels and any(map(str.isdigit, column.name)) and column.filled.any():
            raise InputError(f"The header {column} stands among dates but is not one. Correct it.")
    *repeated, headers, cells = melted(labels, across, "the header")
    days, style = dates.parse_dates(headers, request, notes)
    if np.isnat(days).any():
        raise InputError(f"Not every header is a date. Give their pattern with {option('date_format')}.")
    is_count = cells.rows_where(lambda cell: is_number(cell) or is_withheld(cell))
    wanted = request.kept(columns, notes)
    if not (keep := wanted & is_count.reshape(len(across), -1).any(axis=0)).any():
        raise InputError("The table has dates across the top but no counts below them.")
    if dropped := (wanted & ~keep).sum():
        notes.append(f"dropped {plural(dropped, 'row')} without counts")
    # A cross-tabulation of cases has totals in its last row and column, and may write a dash for none.
    if any(words.is_total(label.name) for label in labels):
        if "-" in cells.values and "0" not in cells.values:
            cells = cells.mapped(lambda cell: "0" if cell == "-" else cell)
            notes.append("dashes read as 0, since the table has totals and writes no zeros")
        totals = keep & labels[0].rows_where(words.is_total)
        if request.region is None and totals.any() and (keep & ~totals).any():
            notes.append(f"left out the row {listing(labels[0].take(totals).values)}")
            keep &= ~totals
    keep = np.tile(keep, len(across))
    rows = records.records_of(days[keep], take_rows(repeated, keep), "the header", style, request)
    request = replace(request, numbers=request.numbers._replace(neighbours=()))
    return _with_counts(rows, cells.take(keep), "the table", request, notes)


def _dates_down(rows: Records, date: Column, request: Request, notes: list[str]) -> Records:
    dated = rows.dated()
    across = _places_across(dated, request)
    counts = across or _count_column(dated, request)
    measured = [label for label in dated.labels if counts and _is_measured(label, dated, request)]
    whole = dict(zip(dated.labels, rows.labels, strict=True))
    rows = rows.without([whole[column] for column in counts + measured])
    rows = line_lists.with_undated_cases(rows, date, [whole[column] for column in counts], request, notes)
    if not counts:
        line_lists.note_dates(dated, request, notes)
        return rows
    if not across:
        rows = replace(rows, header=counts[0].name, level=_level_in(counts[0], dated, request))
        return _with_counts(rows, counts[0], listing([rows.header]), request, notes)
    groups = [label for label in rows.labels if not words.names_place(label.name)]
    *groups, place, table = melted(groups, across, PLACE_HEADER)
    rows = replace(rows.take(np.tile(np.arange(len(rows.days)), len(across))), labels=[place, *groups])
    return _with_counts(rows, table, "a column for each place", request, notes)


def _undated(columns: list[Column], request: Request, notes: list[str]) -> Records:
    """A bare column of counts, perhaps beside a column that numbers the days."""
    columns = take_rows(columns, request.kept(columns, notes))
    numbers_so_far = np.any([column.has_number for column in columns], axis=0).cumsum()
    below = np.append(0, numbers_so_far[:-1]) == max(1, numbers_so_far[-1])
    # Words below the last number are a footer, but "<5" or "NA" there is still a day.
    worded = columns[0].rows_where(lambda cell: any(map(str.isalpha, cell)) and not words.is_missing(cell))
    if (footer := below & worded).any():
        notes.append(f"dropped {plural(footer.sum(), 'footer row')}")
        columns = take_rows(columns, np.cumsum(footer | (below & ~columns[0].filled)) == 0)
    columns = [column for column in columns if column.filled.any()]
    counter = next(filter(is_row_counter, columns[:-1]), None)
    rest = [column for column in columns if column is not counter]
    if len(columns) > 1:
        records.refuse_longer_units(counter or columns[0], columns)
    if not rest or not all(column.is_numeric for column in rest) or (len(rest) > 1 and not counter):
        raise records.no_dates(columns)
    if counter and words_of(counter.name) and not only_uses(counter.name, _ROW_NUMBER | DATE):
        raise InputError(
            f"{counter} numbers the rows, which may be days, weeks or months. If they are days, name it with "
            f"{option('date')}. If not, add a column of dates."
        )
    count = _choose_count(rest) if request.count is None else find_column(columns, request.count, "count")
    rows = records.records_of(np.arange(len(count)).astype("datetime64[D]"), [], "", "", request)
    rows = replace(rows, header=count.name, level=measures.named(count.name))
    return _with_counts(rows, count, listing([count.name]), request, notes)


def _places_across(rows: Records, request: Request) -> list[Column]:
    """The columns of a table with places across the top; none if the headers name measures."""
    if request.count is not None or request.region_column is not None or request.unique is not None:
        return []
    across = [
        column
        for column in rows.labels
        if (column.is_numeric or all(map(is_withheld, column.sample))) and not is_calendar(column)
        if not request.gives_job(column) and not column.name.startswith(("column ", "Unnamed", "__index"))
    ]
    headers = [column.name for column in across]
    # Among other two-letter codes, ID and MA are states.
    are_codes = len(headers) > 2 and all(re.fullmatch("[A-Z]{2}", header) for header in headers)
    are_measures = sum(map(_names_measure, headers)) > len(headers) / 10
    are_kinds = all(only_uses(header, words.NEW | words.TOTAL) for header in headers)
    if len(headers) < 2 or ((are_measures or are_kinds) and not are_codes):
        return []
    if words.respelt(request.region or "") in map(words.respelt, headers):
        return across
    # A table that names its places down a column does not also have them across the top.
    labels = rows.without(across).labels if request.region else []
    down = any(label.rows_equal(request.region).any() for label in labels)
    once = tells_apart(rows.day_codes, *(stratum.codes for stratum in request.strata(rows.labels)))
    return across if once and not down and not request.others_dropped else []


def _names_measure(header: str) -> bool:
    known = words.CASES | words.OTHER_MEASURE | words.CUMULATIVE | words.SUBSET | words.LOCAL | _LABORATORY
    # "Long" alone is a longitude, but Long Island is a place.
    describes = words.is_group(header) or header.removeprefix("Long ") in words.IDENTIFIER
    return header in known or describes or bool(measures.named(header))


def _count_column(rows: Records, request: Request) -> list[Column]:
    """The one column of counts, or none in a line list."""
    if request.count is not None:
        taken = any(fold(label.name) == COUNT_ROWS for label in rows.labels)
        counts_rows = fold(request.count) == COUNT_ROWS and not taken
        return [] if counts_rows else [find_column(rows.labels, request.count, "count")]
    free = [column for column in rows.labels if not request.gives_job(column)]
    named = [column for column in free if only_uses(column.name, words.CASES | words.NEW)]
    if request.unique is not None and not any(column.is_numeric for column in named):
        return []
    dates_repeat = not tells_apart(rows.day_codes)
    candidates = count_candidates(free, dates_repeat=dates_repeat)
    people = any(_numbers_people(column) for column in free if column not in candidates)
    if dates_repeat and people and not headed(candidates, words.CASES):
        return []
    if len(candidates) == 1 and _numbers_cases(candidates[0], free):
        return []
    if candidates:
        return [_choose_count(candidates, dates_repeat=dates_repeat)]
    # Counting the rows of a table whose counts went unrecognised would give a flat, wrong series.
    unread = any(len(column.values) < len(column) for column in named)
    numbered = people or any(_numbers_cases(column, []) for column in free if is_row_counter(column))
    # Each place comes once on each day in a table of counts, and in a line list only if there is one.
    varying = [label for label in rows.labels if len(label.values) > 1 or not people]
    full = [label for label in varying if len(label) == count_distinct(rows.day_codes) * len(label.values)]
    balanced = len(rows.days) >= 8 and any(tells_apart(rows.day_codes, label.codes) for label in full)
    if unread or balanced or not (dates_repeat or numbered):
        among = f" among {names(rows.labels)}" if rows.labels else ""
        raise InputError(f"No column{among} plainly holds counts. Name it with {_COUNT_OR_ROWS}.")
    return []


def is_calendar(column: Column) -> bool:
    counts_something = column.name in words.CASES | words.OTHER_MEASURE | words.NEW | words.TOTAL
    return column.name in YEAR | MONTH | WEEK | DATE and not counts_something


def is_row_counter(column: Column) -> bool:
    cells = column.values[column.codes[:1000]]
    return len(cells) >= 3 and all(map(str.isdecimal, cells)) and set(np.diff(list(map(int, cells)))) == {1}


def count_candidates(columns: Sequence[Column], *, dates_repeat: bool) -> list[Column]:
    """The numeric columns that say how many, rather than who or where."""

    def describes_row(column: Column) -> bool:
        header = column.name
        if header in words.IDENTIFIER or is_calendar(column) or words.names_snapshot(header):
            return True
        # A lone column such as "Mexico City" holds the counts, and no codes of places.
        place = words.names_place(header) and (dates_repeat or len(columns) > 1 or heads_codes(header))
        padded = any(re.fullmatch(r"0\d+", cell) for cell in column.sample)
        return header not in words.MEASURE and (place or padded or header in words.GROUP)

    def numbers_rows(column: Column) -> bool:
        numbers_cases = dates_repeat and line_lists.names_cases(column) and line_lists.runs_through(column)
        # In a plain series, cases may well go 1, 2, 3.
        return numbers_cases or (is_row_counter(column) and (dates_repeat or column.name not in words.CASES))

    found = [column for column in columns if column.is_numeric and not describes_row(column)]
    if found and not headed(not_headed(found, words.OTHER_MEASURE), words.CASES):
        # Passing over cases that are blank or all like "<5" would read the deaths instead.
        for column in filter(_says_cases, columns):
            if all(words.is_missing(cell) or is_withheld(cell) for cell in column.sample):
                found.append(column)
    rest = [column for column in found if not numbers_rows(column)]
    return rest if rest or dates_repeat else found


def _says_cases(column: Column) -> bool:
    """Whether a header says "cases" or "new cases", and nothing else."""
    return column.name in words.CASES and only_uses(column.name, words.CASES | words.NEW | words.FILLER)


def _numbers_people(column: Column) -> bool:
    header, distinct = column.name, len(column.values) / len(column)
    if line_lists.names_cases(column) and header in words.PERSON | words.CASES:
        return distinct > 1 / 4
    case_id = header in words.CASES and header in words.IDENTIFIER
    return distinct == 1 and (header in words.PERSON or case_id)


def _numbers_cases(column: Column, others: Sequence[Column]) -> bool:
    """Whether the only column that could hold counts gives each case its number instead. A doubt raises."""
    if len(column.values) < max(len(column), 3) or not all(map(str.isdecimal, column.values)):
        return False
    numbers = column.values.astype(float)[column.codes]
    singular = column.name in _ONE_CASE and only_uses(column.name, _ONE_CASE | words.FILLER)
    consecutive = np.ptp(numbers) == len(numbers) - 1
    personal = any(other.name in words.GROUP and len(other.values) > 1 for other in others)
    if singular and consecutive:
        return True
    if (singular and (personal or (np.diff(numbers) > 0).all())) or (consecutive and personal):
        raise InputError(f"{column} may count the cases or number them. Name it with {_COUNT_OR_ROWS}.")
    return False


def _choose_count(candidates: Sequence[Column], *, dates_repeat: bool = False) -> Column:
    """The only candidate, or the one whose header plainly says new cases."""
    plausible = not_headed(candidates, words.OTHER_MEASURE)
    plausible = [column for column in plausible if not measures.named(column.name)]
    cases = headed(plausible, words.CASES)
    if len(candidates) == 1 or len(cases) == len(plausible) == 1:
        return (cases or candidates)[0]
    if len(chosen := _plainly_new(cases or plausible, plausible)) == 1:
        # An "incidence" with decimals is a rate, and the counts may be under a header that says nothing.
        fractions = [re.search(r"^0[.,]0*[1-9]|[.,](?!0+$|\d{3}$)\d+$", cell) for cell in chosen[0].sample]
        if fractions.count(None) >= len(fractions) / 2:
            return chosen[0]
    raise InputError(
        f"Several columns could hold the counts: {names(dict.fromkeys([*cases, *plausible, *candidates]))}. "
        f"Choose one with {_COUNT_OR_ROWS if dates_repeat and not cases else option('count')}."
    )


def _plainly_new(columns: Sequence[Column], beside: Sequence[Column]) -> list[Column]:
    """Beside "total_cases", a plain "cases" is the new count; beside "cases_male", the whole."""
    new = not_headed(columns, words.CUMULATIVE | words.TOTAL)
    endings = {words_of(column.name)[1:] for column in columns}
    if len(columns) == 2 and len(endings) == len(new) == 1 and new[0].name in words.NEW:
        return new  # As in "new positives by date" and "cumulative positives by date".
    plain = list(filter(_says_cases, new))
    said, parts = headed(plain, words.NEW), headed(beside, words.SUBSET)
    if len(plain) > 1 and headed(said, WEEK):
        return []  # Beside plain "cases", "weekly_cases" may be their rolling sum.
    if said and not headed(parts, words.NEW):
        return said
    return [] if parts else plain


def _is_measured(label: Column, rows: Records, request: Request) -> bool:
    """Whether numbers under a header such as "Adm_0_5" or "city traffic" are no codes of places."""
    if not words.names_place(label.name) or label.name in words.IDENTIFIER or not label.is_numeric:
        return False
    if request.gives_job(label) or request.region in label.values:
        return False
    # Codes are whole numbers. If no date comes twice, they must recur, and have no ages above them.
    unlike_codes = (len(label.values) > 1 and not label.recurs) or re.search(r"\d\D*\d", label.name)
    fractions = any(re.search(r"[.,]\d*[1-9]", cell) for cell in label.values)
    return fractions or bool(unlike_codes and tells_apart(rows.day_codes))


def _level_in(count: Column, rows: Records, request: Request) -> str | None:
    """The kind of level that a column holds. One that outruns a running total is read only if asked for."""
    level = measures.named(count.name)
    if level or count.name in measures.EVENTS | words.CUMULATIVE | words.OTHER_MEASURE:
        return level
    others = [column for column in rows.labels if column is not count and column.is_numeric]
    active = _by_day(count, rows, request)
    outcomes = sum(_by_day(other, rows, request) for other in headed(others, measures.OUTCOME))
    for total in not_headed(others, words.OTHER_MEASURE | measures.OUTCOME):
        running = _by_day(total, rows, request)
        # New cases add up to the rise of their total, and active ones to several times that.
        times = 2 if total.name in words.CASES | words.CUMULATIVE else 4
        outruns = active[1:].sum() > times * np.diff(running).clip(0).sum()
        ended = running - active
        if not outruns or not _seldom_falls(running) or np.median(ended) <= 0 or measures.named(total.name):
            continue
        # Cases that have ended are a running total too. A column that only rises may be a part of the total.
        if (_seldom_falls(ended) and not _seldom_falls(active)) or np.median(abs(ended - outcomes)) == 0:
            if request.count is not None:
                return measures.ACTIVE
            raise InputError(
                f"{count} adds up to far more than {total} rises, so it may hold active cases. "
                f"Choose the total, or that column, with {option('count')}."
            )
    return None


def _by_day(column: Column, rows: Records, request: Request) -> np.ndarray:
    numbers = np.zeros(len(column))
    with suppress(InputError):
        numbers = request.numbers.parse(column, [])
    return pd.Series(numbers).groupby(rows.day_codes).sum().to_numpy()


def _seldom_falls(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).sum() >= _LEAST_RISES and (steps < 0).sum() <= _CORRECTED * (steps != 0).sum())
