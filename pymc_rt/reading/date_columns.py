"""Decide which columns say when, and what their dates stand for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import periods
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, combined, find_column, names
from pymc_rt.reading.dates import (
    DAY_NUMBERS,
    Dates,
    DateStyle,
    are_dates,
    are_periods,
    is_serial_run,
    parse_dates,
    spacing,
)
from pymc_rt.reading.messages import RowError, option, quoted
from pymc_rt.reading.numbers import is_numeric

_QUANTITIES = (words.CASES, words.OTHER_MEASURE, words.NEW, words.TOTAL, words.VALUE)
_DAY_FILLER = words.Words("epidemic outbreak study t")
_FLUVIEW_HEADERS = {"ilitotal", "% weighted ili", "region type"}
_ENDS = words.Words(
    """periodend* monthend* wkend* enddatum till thru terminant terminee terminad[ao] termina terminando
    finaliza* encerra* jusqu* eind* *einde slut* *slut koniec konec окончан* 週末 周末 截至"""
)
_ENDING_PAIRS = (
    ("week", "to"),
    ("date", "to"),
    ("to", "date"),
    ("period", "to"),
    ("last", "day"),
    ("w", "e"),
)
_BY = words.Words("by par por nach")


@dataclass(frozen=True)
class TimeColumn:
    """The column of dates, and the columns of the table that it stands for."""

    column: Column
    parts: Sequence[Column]
    numbers_days: bool = False

    def read(self, style: DateStyle, notes: list[str]) -> Dates:
        """A date for each distinct cell."""
        if self.numbers_days:
            return _day_numbers(self.column)
        return parse_dates(list(self.column.values), self.column.name, style, notes)


def usual_calendar(columns: Sequence[Column]) -> str:
    """The weeks of a publisher that does not name them, known by its other headers."""
    headers = [words.fold(column.name) for column in columns]
    mmwr = any(header in _FLUVIEW_HEADERS or re.match(r"\d{4} ew\d", header) for header in headers)
    return periods.MMWR_WEEKS if mmwr else ""


def date_columns(columns: Sequence[Column], style: DateStyle) -> list[Column]:
    found = [column for column in columns if are_dates(column.sample(), column.name, style.pattern)]
    # Eight-digit counts and codes can look like 20200301.
    return [column for column in found if not is_numeric(column) or not _names_quantity(column.name)]


def find_time(columns: Sequence[Column], wanted: str | None, style: DateStyle) -> TimeColumn | None:
    if wanted is not None:
        column = find_column(columns, wanted, "date")
        if not _whole_numbers(column, 0, 9999) or style.pattern is not None:
            return _assembled(columns, style, column) or TimeColumn(column, [column])
        return _assembled(columns, style, column) or _numbered_days(column, columns)
    if found := date_columns(columns, style):
        column = _choose_date(found, style)
        return TimeColumn(column, [column])
    if assembled := _assembled(columns, style):
        return assembled
    plain = [other for other in columns if not is_numeric(other) or not _names_quantity(other.name)]
    found = [other for other in plain if len(columns) > 1 and are_periods(list(other.values), other.name)]
    found = found or [other for other in columns[:-1] if is_serial_run(list(other.values[:2000]))]
    if found:
        return TimeColumn(found[0], found[:1])
    for column in columns if len(columns) > 1 else ():
        named = words.only_uses(column.name, words.DAY, words.FILLER, _DAY_FILLER)
        if named and column.name in words.DAY and _whole_numbers(column, -999, 9999):
            return _numbered_days(column, columns)
    return None


def _choose_date(found: Sequence[Column], style: DateStyle) -> Column:
    # A date of publication is the same on every row.
    found = [column for column in found if len(set(column.sample())) > 1] or found
    found = [column for column in found if not words.names_snapshot(column.name)] or found
    plainly_named = [column for column in found if words.fold(column.name) == "date"]
    if len(found) == 1 or len(plainly_named) == 1:
        return (plainly_named or found)[0]
    # A week's number leaves its calendar in doubt, and a date beside it does not.
    found = sorted(found, key=lambda column: are_periods(column.sample(), column.name))
    if all(_same_periods(found[0], other, style) for other in found[1:]):
        return found[0]
    reports = any(words.event_of(column.name) == "report" for column in found)
    advice = " To allow for late reports, use read_triangle (--report-date-column)." * reports
    raise RowError(f"Several columns hold dates: {names(found)}. Choose one with {option('date')}.{advice}")


def _names_quantity(header: str) -> bool:
    quantities = (words.CASES, words.OTHER_MEASURE, words.IDENTIFIER)
    in_time = header in words.DATE or header in words.WEEK
    return not in_time and any(header in kind for kind in quantities)


def days_of(column: Column, style: DateStyle) -> np.ndarray:
    """Each row's date, or none at all if the column cannot be read."""
    try:
        return parse_dates(list(column.values), column.name, style, []).days[column.codes]
    except InputError:
        return np.full(len(column), "NaT", dtype="datetime64[D]")


def _same_periods(first: Column, second: Column, style: DateStyle) -> bool:
    """Whether the columns spell the same days differently, or give two days of the same periods."""
    days, others = days_of(first, style), days_of(second, style)
    known = ~np.isnat(days)
    if not known.any() or np.isnat(others[known]).any():
        return False
    offsets = np.unique((others - days)[known].astype(np.int64))
    if are_periods(second.sample(), second.name):
        return bool(np.abs(offsets).max() <= 7 and spacing(days[known]) == 7)
    within = len(offsets) == 1 and abs(offsets[0]) < spacing(days[known])
    return within or _bound(days, others) or _bound(others, days)


def _bound(starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether two columns give the first and last days of periods that mostly follow one another."""
    known = ~np.isnat(starts) & ~np.isnat(ends)
    first, last = np.unique(np.stack([starts[known], ends[known]]).astype(np.int64), axis=1)
    follow = np.isin(last + 1, first)
    return (
        len(first) > 1
        and bool((last >= first).all() and follow.sum() >= 0.8 * (len(first) - 1))
        and (len(np.unique(first)) >= 0.8 * len(first) and spacing(first) > 1)
    )


def _whole_numbers(column: Column, low: int, high: int) -> bool:
    whole = column.rows_where(re.compile(r"-?\d+(\.0+)?").fullmatch) if is_numeric(column) else None
    # A footer may put a word in the column.
    if whole is None or whole.sum() < 0.6 * column.filled().sum():
        return False
    return all(low <= float(cell) <= high for cell in column.take(whole).values)


def _number(cell: str) -> str:
    """The number in 7, 7.0, W07, Week 7 or July."""
    text = re.sub(rf"^{periods.WEEK_MARK}(?=\d)|\.0*$", "", words.fold(cell))
    return str(words.MONTH_NUMBERS.get(text, text))


def _is_quantity(header: str) -> bool:
    return any(header in kind for kind in _QUANTITIES)


def year_columns(columns: Sequence[Column]) -> list[Column]:
    """Columns of years, known by their header or by holding a few years, each on many rows."""
    found = [
        column for column in columns if not _is_quantity(column.name) and _whole_numbers(column, 1800, 2100)
    ]
    named = [column for column in found if column.name in words.YEAR]
    return named or [
        column
        for column in found
        if len(column.values) <= len(column) / 3 and column.name not in words.IDENTIFIER
    ]


def _assembled(
    columns: Sequence[Column], style: DateStyle, wanted: Column | None = None
) -> TimeColumn | None:
    """Dates from separate columns: year, month and day, or a year and a week or month."""
    if wanted is not None and not _whole_numbers(wanted.mapped(_number), 0, 2100):
        return None
    years = year_columns(columns)
    if not years:
        return None
    rest = [column for column in columns if column not in years and not _is_quantity(column.name)]
    rest = [
        column for column in rest if len(column.values) < 70 and _whole_numbers(column.mapped(_number), 0, 99)
    ]
    rest.sort(key=lambda column: column is not wanted)
    month, day, week, epi_week = (
        next((column for column in rest if column.name in unit), None)
        for unit in (words.MONTH, words.DAY, words.WEEK, words.EPI_WEEK)
    )
    week = week or epi_week or _spelt_as(rest, rf"{periods.WEEK_MARK}\d\d?")
    month = month or _spelt_as(rest, rf"({'|'.join(words.MONTH_NUMBERS)})\.?")
    # With a calendar of weeks, the column that was named numbers them, whatever its header.
    week = week or (wanted if style.weeks and wanted in rest and wanted is not month else None)
    if month and day:
        parts, pattern = [month, day], "{}-{}-{}"
    elif week and not day:
        parts, pattern = [week], "{}-W{}"
    elif month and not day:
        parts, pattern = [month], "{}M{}"
    else:
        return None
    # Of ISO_YEAR and MMWR_YEAR, the one that goes with the week.
    year = max(
        years, key=lambda column: len(set(words.words_of(column.name)) & set(words.words_of(parts[0].name)))
    )
    parts = [year, *parts]
    if wanted is not None and wanted not in parts:
        return None
    return TimeColumn(_joined(parts, pattern), parts)


def _spelt_as(columns: Sequence[Column], pattern: str) -> Column | None:
    fits = re.compile(pattern).fullmatch
    return next((column for column in columns if all(map(fits, map(words.fold, column.sample())))), None)


def _joined(parts: Sequence[Column], pattern: str) -> Column:
    codes = combined(*(part.codes for part in parts))
    rows = ([_number(part.cell(row)) for part in parts] for row in np.unique(codes, return_index=True)[1])
    cells = (pattern.format(*row) if all(map(str.isdecimal, row)) else " ".join(row).strip() for row in rows)
    return Column.coded(" + ".join(part.name for part in parts), codes, cells)


def refuse_longer_units(numbering: Column, columns: Sequence[Column]) -> None:
    """Rows that may be weeks, months or years must not pass for days."""
    named = [
        column
        for column in columns
        if any(column.name in unit for unit in words.LONGER_THAN_DAYS) and not _is_quantity(column.name)
    ]
    if units := [
        column for column in named if column.name not in words.EPI_WEEK or column is numbering
    ] or year_columns(columns):
        raise InputError(
            f"{quoted(units[0].name)} numbers the rows but does not date them, and rows without dates "
            "are read as days. Add a column of dates, or of years beside the weeks or months. If there are "
            f"years, name the weeks with {option('date')} and their calendar with {option('weeks')}."
        )


def _numbered_days(column: Column, columns: Sequence[Column]) -> TimeColumn:
    refuse_longer_units(column, columns)
    return TimeColumn(column, [column], numbers_days=True)


def _day_numbers(column: Column) -> Dates:
    numbers = pd.to_numeric(pd.Series(column.values), errors="coerce").to_numpy(dtype=float)
    steps = np.diff(numbers[~np.isnan(numbers)])
    jumps = steps[np.abs(steps) > 1]
    if len(jumps) == 1 and abs(jumps[0]) in (27, 28, 29, 30, 364, 365) and jumps[0] * np.median(steps) < 0:
        raise RowError(
            f"The days in {quoted(column.name)} start again with a new month or year. Give full dates."
        )
    days = np.where(
        np.isnan(numbers), np.datetime64("NaT", "D"), np.nan_to_num(numbers).astype(int).astype("M8[D]")
    )
    return Dates(days, DAY_NUMBERS)


def side_named(header: str) -> str | None:
    """Whether a header calls its dates the "start" or the "end" of their periods."""
    said = words.words_of(header)
    starts = header in words.START or said[-2:] in (("week", "of"), ("w", "c"), ("first", "day"))
    ends = header in words.END or header in _ENDS or said[-2:] in _ENDING_PAIRS or said[:2] == ("w", "e")
    # In "inicio de síntomas" it is the illness that starts.
    if starts == ends or (starts and words.event_of(header) and header not in words.WEEK):
        return None
    return "start" if starts else "end"


def period_side(header: str, days: np.ndarray, others: Sequence[Column], style: DateStyle) -> str | None:
    """Whether each date is the "start" or the "end" of its period, if the table shows it."""
    known = ~np.isnat(days)
    if spacing(days[known]) == 1:
        return None
    for other in date_columns(others, style):
        if not are_periods(other.sample(), other.name):
            other_days = days_of(other, style)
            if _bound(days, other_days) or _bound(other_days, days):
                return "start" if _bound(days, other_days) else "end"
    if side := side_named(header):
        return side
    # A week ends on Saturday or Sunday, and starts on Sunday or Monday. Its number shows which.
    mondays = pd.DatetimeIndex(days[known]) + pd.offsets.Week(0, weekday=0)
    if ((mondays - days[known]).days > 1).any():
        return None
    for other in others:
        if (other.name in words.WEEK or other.name in words.EPI_WEEK) and not _is_quantity(other.name):
            weeks = other.take(known).mapped(_week_number)
            if np.mean(weeks.values[weeks.codes] == mondays.strftime("%V").str.lstrip("0")) > 0.5:
                return "start"
    return None


def _week_number(cell: str) -> str:
    period = periods.marked_week(cell) or periods.year_and_number(cell)
    return str(period[1]) if period else _number(cell).lstrip("0")


def event_of(date_header: str, count_header: str) -> str | None:
    """What the dates are the dates of. A count's header can say so too, as in newCasesBySpecimenDate."""
    after = words.words_of(count_header)
    by = next((position for position, word in enumerate(after) if _BY.has_word(word)), len(after))
    return words.event_of(date_header) or words.event_of(" ".join(after[by:]))
