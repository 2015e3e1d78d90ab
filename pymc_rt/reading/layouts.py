"""Bring each layout of table into long form, and decide which column holds the counts."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import dates, line_lists, measures
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import (
    Column,
    count_distinct,
    find_column,
    is_number,
    is_withheld,
    melted,
    names,
    parse_numbers,
    take_rows,
    tells_apart,
)
from pymc_rt.reading.messages import listing, option, plural, quoted
from pymc_rt.reading.places import heads_codes
from pymc_rt.reading.records import (
    Records,
    date_columns,
    find_records,
    no_dates,
    records_of,
    refuse_longer_units,
)
from pymc_rt.reading.request import Request
from pymc_rt.tools.headers import DATE, MONTH, WEEK, YEAR, Words, fold, only_uses, words_of

COUNT_ROWS = "rows"
PLACE_HEADER = "place"
_OR_ROWS = f"or set that to {COUNT_ROWS!r} if each row is one case"
_ROW_NUMBER = Words("t x i n no row time index id unnamed column obs")
_LABORATORY = Words("spec specimen* inf influenza ili sari rsv")
_ONE_CASE = Words("case caso fall patient paciente paziente")
_WITHHELD_CODE = re.compile(r"-9{3,}(\.0+)?")
# Corrections break the arithmetic of a published table on some days.
_MOSTLY, _LEAST_DAYS = 0.8, 5
# A running total falls, when it is corrected, in at most this share of its changes.
_CORRECTED = 0.15


def to_long_form(columns: list[Column], request: Request, notes: list[str]) -> Records:
    if request.date is None and not request.reserved and len(across := _dated_headers(columns, request)) > 1:
        records = _dates_across(columns, across, request, notes)
    elif found := find_records(columns, request, notes):
        records = _dates_down(*found, request, notes)
    else:
        records = _undated([other for other in columns if other.name not in request.reserved], request, notes)
    if request.unique is not None and not records.is_line_list:
        raise InputError(
            f"{option('unique')} is for a line list, but the counts were read from {records.counts_from}. "
            f"Leave it out, or set {option('count')} to {COUNT_ROWS!r} if each row is one case."
        )
    return records


def _with_counts(rows: Records, cells: Column, source: str, request: Request, notes: list[str]) -> Records:
    """`cells` are those of the dated rows. The others keep their values."""
    # A single -999 may be a correction.
    coded = cells.rows_where(_WITHHELD_CODE.fullmatch).sum() > 1
    marks = {cell for cell in cells.values if is_withheld(cell) or (coded and _WITHHELD_CODE.fullmatch(cell))}
    dated, values, withheld = ~np.isnat(rows.days), rows.values.copy(), rows.withheld.copy()
    values[dated] = parse_numbers(
        cells.mapped(lambda cell: "" if cell in marks else cell), request.numbers, notes
    )
    withheld[dated] = cells.rows_where(marks.__contains__)
    if marks and np.isnan(values[dated]).all():
        raise InputError(
            f"Every count is withheld, as is {quoted(min(marks))} in {cells}. Use a coarser table."
        )
    return replace(rows, values=values, withheld=withheld, counts_from=source, calendar=None)


def _dated_headers(columns: list[Column], request: Request) -> list[Column]:
    across = [column for column in columns if dates.is_date(column.name, request.date_format)]
    headers = [column.name for column in columns]
    if not across and dates.is_serial_run(headers):
        return [column for column in columns if is_number(column.name)]
    # Six-digit codes of places run on just as weeks do, but have the dates beside them.
    if not across and dates.are_periods(headers, "") and not date_columns(columns, request):
        return [column for column in columns if dates.are_periods([column.name], "month")]
    return across


def _dates_across(columns: list[Column], across: list[Column], request: Request, notes: list[str]) -> Records:
    if request.count is not None:
        raise InputError(
            f"This table has a column for each date, so {option('count')} does not apply. "
            f"Choose rows with {option('region')} or {option('where')}."
        )
    labels = [column for column in columns if column not in across]
    down = date_columns(labels, request) if not any(words.names_place(label.name) for label in labels) else []
    if (first := columns[0]) in down and len(first.values) > 1 and not words.names_snapshot(first.name):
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
    rows = records_of(days[keep], take_rows(repeated, keep), "the header", style, request)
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
    numbers_so_far = np.any([column.rows_where(is_number) for column in columns], axis=0).cumsum()
    below = np.append(0, numbers_so_far[:-1]) == max(1, numbers_so_far[-1])
    # Words below the last number are a footer, but "<5" or "NA" there is still a day.
    footer = below & columns[0].rows_where(
        lambda cell: not words.is_missing(cell) and any(map(str.isalpha, cell))
    )
    if footer.any():
        notes.append(f"dropped {plural(footer.sum(), 'footer row')}")
        columns = take_rows(columns, np.cumsum(footer | (below & ~columns[0].filled)) == 0)
    columns = [column for column in columns if column.filled.any()]
    counter = next(filter(is_row_counter, columns[:-1]), None)
    rest = [column for column in columns if column is not counter]
    if len(columns) > 1:
        refuse_longer_units(counter or columns[0], columns)
    if not rest or not all(column.is_numeric for column in rest) or (len(rest) > 1 and not counter):
        raise no_dates(columns)
    if counter and words_of(counter.name) and not only_uses(counter.name, _ROW_NUMBER | DATE):
        raise InputError(
            f"{counter} numbers the rows, which may be days, weeks or months. If they are days, name it with "
            f"{option('date')}. If not, add a column of dates."
        )
    count = _choose_count(rest) if request.count is None else find_column(columns, request.count, "count")
    rows = records_of(np.arange(len(count)).astype("datetime64[D]"), [], "", "", request)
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
    are_kinds = all(only_uses(header, words.NEW | words.TOTAL) for header in headers)
    if not are_codes and (
        len(headers) < 2 or are_kinds or sum(map(_names_measure, headers)) > len(headers) / 10
    ):
        return []
    if words.respelt(request.region or "") in map(words.respelt, headers):
        return across
    # A table that names its places down a column does not also have them across the top.
    down = request.region and any(
        label.rows_equal(request.region).any() for label in rows.without(across).labels
    )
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
        counts_rows = fold(request.count) == COUNT_ROWS and all(
            fold(other.name) != COUNT_ROWS for other in rows.labels
        )
        return [] if counts_rows else [find_column(rows.labels, request.count, "count")]
    free = [column for column in rows.labels if not request.gives_job(column)]
    named = [column for column in free if only_uses(column.name, words.CASES | words.NEW)]
    if request.unique is not None and not any(column.is_numeric for column in named):
        return []
    dates_repeat = not tells_apart(rows.day_codes)
    candidates = count_candidates(free, dates_repeat=dates_repeat)
    people = any(_numbers_people(column) for column in free if column not in candidates)
    if dates_repeat and people and not any(column.name in words.CASES for column in candidates):
        return []
    if len(candidates) == 1 and _numbers_cases(candidates[0], free):
        return []
    if candidates:
        return [_choose_count(candidates, dates_repeat=dates_repeat)]
    # Counting the rows of a table whose counts went unrecognised would give a flat, wrong series.
    unread = any(len(column.values) < len(column) for column in named)
    numbered = people or any(_numbers_cases(column, []) for column in free if is_row_counter(column))
    # Each place comes once on each day in a table of counts, and in a line list only if there is one.
    balanced = any(
        8 <= len(label) == count_distinct(rows.day_codes) * len(label.values)
        and tells_apart(rows.day_codes, label.codes)
        for label in rows.labels
        if len(label.values) > 1 or not people
    )
    if unread or balanced or not (dates_repeat or numbered):
        among = f" among {names(rows.labels)}" if rows.labels else ""
        raise InputError(
            f"There is no clear column of counts{among}. Name it with {option('count')}, {_OR_ROWS}."
        )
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
        if dates_repeat:
            return is_row_counter(column) or (
                line_lists.names_cases(column) and line_lists.runs_through(column)
            )
        return is_row_counter(column) and column.name not in words.CASES  # Cases may well go 1, 2, 3.

    found = [column for column in columns if column.is_numeric and not describes_row(column)]
    if found and all(
        column.name in words.OTHER_MEASURE or column.name not in words.CASES for column in found
    ):
        # Passing over cases that are blank or all like "<5" would read the deaths instead.
        unread = [column for column in columns if _says_cases(column) and not column.is_numeric]
        found += [
            column
            for column in unread
            if all(words.is_missing(cell) or is_withheld(cell) for cell in column.sample)
        ]
    rest = [column for column in found if not numbers_rows(column)]
    return rest if rest or dates_repeat else found


def _says_cases(column: Column) -> bool:
    """Whether a header says "cases" or "new cases", and nothing else."""
    return column.name in words.CASES and only_uses(column.name, words.CASES | words.NEW | words.FILLER)


def _numbers_people(column: Column) -> bool:
    named = column.name in words.PERSON or (column.name in words.CASES and column.name in words.IDENTIFIER)
    repeats_some = line_lists.names_cases(column) and len(column.values) > len(column) / 4
    return (named and len(column.values) == len(column)) or (
        repeats_some and column.name in words.PERSON | words.CASES
    )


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
        raise InputError(
            f"{column} may count the cases or number them. Name it with {option('count')}, {_OR_ROWS}."
        )
    return False


def _choose_count(candidates: Sequence[Column], *, dates_repeat: bool = False) -> Column:
    """The only candidate, or the one whose header plainly says new cases."""
    plausible = [
        other
        for other in candidates
        if other.name not in words.OTHER_MEASURE and not measures.named(other.name)
    ]
    cases = [column for column in plausible if column.name in words.CASES]
    if len(candidates) == 1 or len(cases) == len(plausible) == 1:
        return (cases or candidates)[0]
    if len(chosen := _plainly_new(cases or plausible, plausible)) == 1:
        # An "incidence" with decimals is a rate, and the counts may be under a header that says nothing.
        fractions = [re.search(r"^0[.,]0*[1-9]|[.,](?!0+$|\d{3}$)\d+$", cell) for cell in chosen[0].sample]
        if fractions.count(None) >= len(fractions) / 2:
            return chosen[0]
    raise InputError(
        f"Several columns could hold the counts: {names(dict.fromkeys([*cases, *plausible, *candidates]))}. "
        f"Choose one with {option('count')}{f', {_OR_ROWS}' if dates_repeat and not cases else ''}."
    )


def _plainly_new(columns: Sequence[Column], beside: Sequence[Column]) -> list[Column]:
    """Beside "total_cases", a plain "cases" is the new count; beside "cases_male", the whole."""
    new = [column for column in columns if column.name not in words.CUMULATIVE | words.TOTAL]
    endings = {words_of(column.name)[1:] for column in columns}
    if len(columns) == 2 and len(endings) == len(new) == 1 and new[0].name in words.NEW:
        return new  # As in "new positives by date" and "cumulative positives by date".
    plain = list(filter(_says_cases, new))
    said = [column for column in plain if column.name in words.NEW]
    parts = [column for column in beside if column.name in words.SUBSET]
    if len(plain) > 1 and any(column.name in WEEK for column in said):
        return []  # Beside plain "cases", "weekly_cases" may be their rolling sum.
    if said and not any(column.name in words.NEW for column in parts):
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
    """The kind of level that a column holds. Active cases are read only if they are named or asked for."""
    if (
        level := measures.named(count.name)
    ) or count.name in measures.EVENTS | words.CUMULATIVE | words.OTHER_MEASURE:
        return level

    def by_day(column: Column) -> np.ndarray:
        with suppress(InputError):
            return (
                pd.Series(parse_numbers(column, request.numbers, [])).groupby(rows.day_codes).sum().to_numpy()
            )
        return np.zeros(count_distinct(rows.day_codes))

    others = [column for column in rows.labels if column is not count and column.is_numeric]
    active, ended = by_day(count), sum(by_day(other) for other in others if other.name in measures.OUTCOME)
    for total in (other for other in others if other.name not in words.OTHER_MEASURE):
        running = by_day(total)
        gone, rises = running - active, np.diff(running).clip(0)
        above = np.mean(gone >= 0) >= _MOSTLY and min((gone > 0).sum(), (rises > 0).sum()) >= _LEAST_DAYS
        # New cases add up to the rise of their total, and active ones to several times that.
        if not above or not _seldom_falls(running) or active[1:].sum() < 2 * rises.sum():
            continue
        named = (
            total.name in words.CASES and total.name in words.CUMULATIVE | words.TOTAL and _says_cases(count)
        )
        # Under another header, the cases that are no longer active must be a running total themselves.
        unnamed = (
            active[1:].sum() > 4 * rises.sum()
            and np.mean(np.diff(gone) < 0) < 0.02
            and total.name not in measures.OUTCOME
        )
        # While a column only rises it may be a part of the total, such as the confirmed cases.
        if ((named or unnamed) and not _seldom_falls(active)) or np.mean((gone == ended)[gone > 0]) > _MOSTLY:
            if request.count is None:
                raise InputError(
                    f"{count} adds up to far more than {total} rises, so it may hold active cases. "
                    f"Choose the total, or that column, with {option('count')}."
                )
            return measures.ACTIVE
    return None


def _seldom_falls(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).any() and (steps < 0).sum() <= _CORRECTED * (steps != 0).sum())
