"""Decide which column holds the counts."""

import re
from collections.abc import Sequence

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import line_lists, measures
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, count_distinct, names
from pymc_rt.reading.messages import option, quoted
from pymc_rt.reading.numbers import has_fractions, is_numeric, is_withheld
from pymc_rt.reading.places import heads_codes
from pymc_rt.reading.vocabulary import names_place
from pymc_rt.tools.headers import only_uses, words_of

_CALENDAR = (words.YEAR, words.MONTH, words.WEEK, words.DATE)
_LABORATORY = words.Words("spec specimen* inf influenza ili sari rsv")
_ONE_CASE = words.Words("case caso fall patient paciente paziente")


def is_calendar(column: Column) -> bool:
    name = column.name
    counts_something = any(
        name in kind for kind in (words.CASES, words.OTHER_MEASURE, words.NEW, words.TOTAL)
    )
    return any(name in part for part in _CALENDAR) and not counts_something


def is_row_counter(column: Column) -> bool:
    cells = column.values[column.codes[:1000]]
    if len(cells) < 3 or not all(cell.isdecimal() for cell in cells):
        return False
    return list(map(int, cells)) == list(range(int(cells[0]), int(cells[0]) + len(cells)))


def _describes_row(column: Column) -> bool:
    """Whether a numeric column says who or where rather than how many."""
    name = column.name
    if name in words.IDENTIFIER or is_calendar(column) or words.names_snapshot(name):
        return True
    if name in words.CASES or name in words.OTHER_MEASURE or name in words.VALUE:
        return False
    return names_place(name) or name in words.GROUP or any(_is_padded(cell) for cell in column.sample())


def _is_padded(cell: str) -> bool:
    return len(cell) > 1 and cell.isdecimal() and cell.startswith("0")


def numbers_people(column: Column) -> bool:
    """Whether a column gives each row its own case or patient number."""
    name = column.name
    named = name in words.PERSON or (name in words.CASES and name in words.IDENTIFIER)
    repeats_some = line_lists.names_cases(column) and len(column.values) > len(column) / 4
    return (named and len(column.values) == len(column)) or (repeats_some and (named or name in words.CASES))


def numbers_cases(column: Column, others: Sequence[Column]) -> bool:
    """Whether the only column that could hold counts gives each case its number instead. A doubt raises."""
    cells = column.values[column.codes]
    if len(column.values) < len(column) or len(cells) < 3 or not all(map(str.isdecimal, cells)):
        return False
    numbers = np.array([float(cell) for cell in cells])
    singular = column.name in _ONE_CASE and only_uses(column.name, _ONE_CASE, words.FILLER)
    consecutive = np.ptp(numbers) == len(numbers) - 1
    personal = any(other.name in words.GROUP and len(other.values) > 1 for other in others)
    if singular and consecutive:
        return True
    if (singular and (personal or (np.diff(numbers) > 0).all())) or (consecutive and personal):
        raise InputError(
            f"{quoted(column.name)} may count the cases or give each its number. Set {option('count')} to "
            f"{quoted(column.name)} if it counts them, or to 'rows' if each row is one case."
        )
    return False


def _withheld_cases(column: Column) -> bool:
    """A column of cases that is blank or all like "<5". Passing over it would read the deaths instead."""
    plain = column.name in words.CASES and only_uses(column.name, words.CASES, words.NEW, words.FILLER)
    return plain and all(
        words.is_missing(cell) or is_withheld(cell) or cell.isdecimal() for cell in column.sample()
    )


def count_candidates(columns: Sequence[Column], *, dates_repeat: bool) -> list[Column]:
    # A lone column such as "Mexico City" holds the counts, and no codes of places.
    if len(columns) == 1 and not dates_repeat and is_numeric(lone := columns[0]):
        mentions = names_place(lone.name) and not heads_codes(lone.name) and not is_calendar(lone)
        if mentions and not any(map(_is_padded, lone.sample())):
            return [lone]
    found = [column for column in columns if is_numeric(column) and not _describes_row(column)]
    if found and all(
        column.name in words.OTHER_MEASURE or column.name not in words.CASES for column in found
    ):
        found += [column for column in columns if column not in found and _withheld_cases(column)]
    # Row numbers, or case numbers in a line list; in a plain series, cases may well go 1, 2, 3.
    counters = [
        column
        for column in found
        if is_row_counter(column) and (dates_repeat or column.name not in words.CASES)
    ]
    if dates_repeat:
        counters += [
            column for column in found if line_lists.names_cases(column) and line_lists.numbers_rows(column)
        ]
    rest = [column for column in found if column not in counters]
    return rest if rest or dates_repeat else found


def place_columns(columns: Sequence[Column]) -> list[Column]:
    """The columns of a table with places across the top; none if the headers name measures."""
    numeric = [
        column
        for column in columns
        if (is_numeric(column) or all(map(is_withheld, column.sample()))) and not is_calendar(column)
    ]
    numeric = [column for column in numeric if not column.name.startswith(("column ", "Unnamed", "__index"))]
    # Among other two-letter codes, ID and MA are states.
    if len(numeric) > 2 and all(re.fullmatch("[A-Z]{2}", column.name) for column in numeric):
        return numeric
    named = sum(_names_measure(column.name) for column in numeric)
    if len(numeric) < 2 or named > len(numeric) / 10:
        return []
    return [] if all(only_uses(column.name, words.NEW, words.TOTAL) for column in numeric) else numeric


def _names_measure(header: str) -> bool:
    if any(header in kind for kind in (words.CASES, words.OTHER_MEASURE, words.CUMULATIVE, words.SUBSET)):
        return True
    # "Long" alone is a longitude, but Long Island is a place.
    if header in _LABORATORY or header in words.LOCAL or measures.named(header):
        return True
    return words.is_group(header) or header.removeprefix("Long ") in words.IDENTIFIER


def choose_count(candidates: Sequence[Column], *, dates_repeat: bool = False) -> Column:
    """The only candidate, or the one whose header plainly says new cases."""
    if len(candidates) == 1:
        return candidates[0]
    plausible = [column for column in candidates if column.name not in words.OTHER_MEASURE]
    plausible = [column for column in plausible if not measures.named(column.name)]
    cases = [column for column in plausible if column.name in words.CASES]
    chosen = cases if len(cases) == len(plausible) == 1 else _plainly_new(cases or plausible, plausible)
    # An "incidence" with decimals is a rate, and the counts may be under a header that says nothing.
    if len(chosen) == 1 and (len(plausible) == 1 or not has_fractions(chosen[0])):
        return chosen[0]
    line_list = ", or set that to 'rows' if each row is one case" if dates_repeat and not cases else ""
    raise InputError(
        f"Several columns could hold the counts: {names(dict.fromkeys([*cases, *plausible, *candidates]))}. "
        f"Choose one with {option('count')}{line_list}."
    )


def _plainly_new(columns: Sequence[Column], beside: Sequence[Column]) -> list[Column]:
    """Beside "total_cases", a plain "cases" is the new count; beside "cases_male", the whole."""
    new = [
        column for column in columns if column.name not in words.CUMULATIVE and column.name not in words.TOTAL
    ]
    endings = {words_of(column.name)[1:] for column in columns}
    if len(columns) == 2 and len(endings) == len(new) == 1 and new[0].name in words.NEW:
        return new  # As in "new positives by date" and "cumulative positives by date".
    plain = [column for column in new if column.name in words.CASES]
    plain = [column for column in plain if only_uses(column.name, words.CASES, words.NEW, words.FILLER)]
    said = [column for column in plain if column.name in words.NEW]
    parts = [column for column in beside if column.name in words.SUBSET]
    if len(plain) > 1 and any(column.name in words.WEEK for column in said):
        return []  # Beside plain "cases", "weekly_cases" may be their rolling sum.
    if said and not any(column.name in words.NEW for column in parts):
        return said
    return [] if parts else plain


def is_balanced(days: np.ndarray, column: Column) -> bool:
    """Whether each value comes once on each day, as places do in a table of counts and not in a line list."""
    cells = count_distinct(days) * len(column.values)
    return len(days) >= 8 and cells == len(days) == count_distinct(days, column.codes)
