"""The dated rows of a table: which columns say when, and what their dates stand for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import dates
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, find_column, headed, names, not_headed, take_rows
from pymc_rt.reading.dates import DAY_NUMBERS, PERIOD_DAYS, WEEK_MARK, are_periods, days_of, mostly, spacing
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted
from pymc_rt.reading.request import Request
from pymc_rt.tools import headers
from pymc_rt.tools.headers import Words, fold, only_uses, words_of

UNNAMED = "count"


@dataclass(frozen=True)
class Records:
    """A table in long form, whatever its layout was."""

    days: np.ndarray  # NaT for a case without a date.
    labels: list[Column]
    values: np.ndarray  # 1 on each row of a line list.
    withheld: np.ndarray  # Which of the blank values a publisher holds back.
    reported: np.ndarray | None = None  # The day on which each row entered the data.
    place: Column | None = None
    # The rest holds for the whole table.
    dates_from: str = ""  # In words. It is empty if the rows have no dates or numbers.
    date_style: str = ""
    dated_by: str | None = None  # Whether each date is the "start" or the "end" of its period, if that shows.
    counts_from: str = "a line list, one case a row"
    header: str = ""  # Of the counts.
    level: str | None = None  # What the values are, if they are not new cases or their running total.
    calendar: np.ndarray | None = None  # Every date in a line list, whichever rows are selected.
    variety: dict[str, int] = field(default_factory=dict)  # How many values each label had at first.

    @property
    def is_line_list(self) -> bool:
        return self.calendar is not None

    @property
    def day_codes(self) -> np.ndarray:
        """Equal for rows that speak of the same time."""
        days = self.days.view(np.int64)
        return days if self.reported is None else combined(days, self.reported.view(np.int64))

    @property
    def places(self) -> Column:
        """A table without any has one, which is `UNNAMED`."""
        return self.place or Column.coded(UNNAMED, np.zeros(len(self.days), dtype=int), [UNNAMED])

    def take(self, rows: np.ndarray) -> "Records":
        return replace(
            self,
            days=self.days[rows],
            labels=take_rows(self.labels, rows),
            values=self.values[rows],
            withheld=self.withheld[rows],
            reported=None if self.reported is None else self.reported[rows],
            place=self.place and self.place.take(rows),
        )

    def dated(self) -> "Records":
        return self.take(~np.isnat(self.days))

    def without(self, columns: Sequence[Column]) -> "Records":
        return replace(self, labels=[label for label in self.labels if label not in columns])

    def index(self, days: np.ndarray) -> pd.Index:
        if self.date_style == DAY_NUMBERS:
            return pd.Index(days.astype(int), name="day")
        return pd.DatetimeIndex(pd.to_datetime(days.astype(str)), name="date")


def combined(*codes: np.ndarray) -> np.ndarray:
    """One code for each distinct combination of several."""
    result = pd.factorize(codes[0])[0]
    for part, distinct in map(pd.factorize, codes[1:]):
        result = pd.factorize(result * len(distinct) + part)[0]
    return result


def count_distinct(*codes: np.ndarray) -> int:
    return int(combined(*codes).max(initial=-1)) + 1


def tells_apart(*codes: np.ndarray) -> bool:
    """Whether no two rows agree on all of these."""
    return count_distinct(*codes) == len(codes[0])


def records_of(days: np.ndarray, labels: list[Column], source: str, style: str, request: Request) -> Records:
    """As a line list, which every table is until its counts are found."""
    dates.check_span(days)
    return Records(
        days,
        labels,
        values=np.ones(len(days)),
        withheld=np.zeros(len(days), dtype=bool),
        dates_from=source,
        date_style=style,
        dated_by="start" if style in PERIOD_DAYS else _period_side(source, days, labels, request),
        calendar=days,
        variety={label.name: len(label.values) for label in labels},
    )


def find_records(columns: list[Column], request: Request, notes: list[str]) -> tuple[Records, Column] | None:
    """The rows of `where`, dated or not, and their dates as written. None if no column says when."""
    if not (found := _find_time([other for other in columns if other.name not in request.reserved], request)):
        return None
    date = found[0]
    if request.date_format is None and _holds_whole(date, -999, 9999):
        refuse_longer_units(date, columns)
        days, style = _day_numbers(date), DAY_NUMBERS
    else:
        days, style = dates.parse_dates(date, request, notes)
    wanted = request.kept(columns, notes)
    if np.isnat(days[wanted]).all():
        raise no_dates([date.take(wanted)])
    labels = take_rows([column for column in columns if column not in found], wanted)
    records = records_of(days[wanted], labels, listing([date.name]), style, request)
    return replace(records, calendar=days), date.take(wanted)


def dated_rows(columns: list[Column], request: Request, notes: list[str]) -> Records:
    """Of a table in which a row without a date means nothing."""
    if not (found := find_records(columns, request, notes)):
        raise no_dates(columns)
    rows, date = found
    if (undated := np.isnat(rows.days)).any():
        # Footers have no numbers.
        numbered = np.any([label.has_number for label in rows.labels], axis=0) | (not rows.labels)
        refuse_garbled(date.take(undated & numbered))
        notes.append(f"dropped {plural(undated.sum(), 'row')} without a date")
    return rows.dated()


def no_dates(columns: Sequence[Column]) -> InputError:
    remedy = f"their pattern with {option('date_format')}"
    for column in columns:
        if mostly(column.sample, dates.lacks_year):
            problem = f"The year is missing from dates such as {quoted(column.sample[0])} in {column}"
            return InputError(f"{problem}. Write it in. If they are months with a year, give {remedy}.")
    cells = listing((cell for column in columns for cell in column.sample[:1]), 6)
    return RowError(
        f"No dates were found in {names(columns)} (with cells such as {cells}). Name their column with "
        f"{option('date')}, and give {remedy}."
    )


def refuse_garbled(unread: Column) -> None:
    """Of cells that stand for dates, "7-day average" is a footer, but "3 Febuary 2021" is mistyped."""
    for cell in unread.values:
        if any(map(str.isdigit, cell)) and cell not in words.SUMMARY:
            raise RowError(f"{quoted(cell)} in {unread} is not a date. Write it like the others.")


def date_columns(columns: Sequence[Column], request: Request) -> list[Column]:
    def holds_dates(column: Column) -> bool:
        header, cells = column.name, column.sample
        if mostly(cells, lambda cell: dates.is_date(cell, request.date_format)):
            return not _counts_something(column)
        if header in headers.WEEK and mostly(cells, dates.year_and_number):
            return True
        named = header in headers.DATE | headers.WEEK and header not in words.CASES | words.OTHER_MEASURE
        return named and mostly(cells, dates.from_serial)

    return list(filter(holds_dates, columns))


def _counts_something(column: Column) -> bool:
    """Counts and codes can look like 20200301 or 202010."""
    named = column.name in words.CASES | words.OTHER_MEASURE | words.IDENTIFIER
    return named and column.name not in headers.DATE | headers.WEEK and column.is_numeric


def _find_time(columns: list[Column], request: Request) -> list[Column]:
    """The column of dates, periods or day numbers, if any, and then the columns that it was made of."""
    if request.date is not None:
        column = find_column(columns, request.date, "date")
        return parts if column in (parts := _assembled(columns, request, column)) else [column]
    if found := date_columns(columns, request):
        return [_choose_date(found, request)]
    if (parts := _assembled(columns, request)) or len(columns) == 1:
        return parts
    found = [other for other in columns if are_periods(other.values, other.name)]
    found = [other for other in found if not _counts_something(other)]
    found += [other for other in columns[:-1] if dates.is_serial_run(other.values[:2000])]
    known = headers.DAY | words.FILLER | Words("epidemic outbreak study t")
    named = [other for other in columns if other.name in headers.DAY and only_uses(other.name, known)]
    return [*found, *(other for other in named if _holds_whole(other, -999, 9999))][:1]


def _choose_date(found: list[Column], request: Request) -> Column:
    # A date of publication is the same on every row.
    found = [column for column in found if len(set(column.sample)) > 1] or found
    found = [column for column in found if not words.names_snapshot(column.name)] or found
    if len(plainly_named := [column for column in found if fold(column.name) == "date"]) == 1:
        return plainly_named[0]
    # A week's number leaves its calendar in doubt, and a date beside it does not.
    first, *others = sorted(found, key=lambda column: are_periods(column.sample, column.name))
    if all(_same_periods(days_of(first, request), other, request) for other in others):
        return first
    reports = any(words.event_of(column.name) == "report" for column in found)
    advice = " To allow for late reports, use read_triangle (--report-date-column)." * reports
    raise RowError(f"Several columns hold dates: {names(found)}. Choose one with {option('date')}.{advice}")


def _same_periods(days: np.ndarray, column: Column, request: Request) -> bool:
    """Whether a column spells the same days differently, or gives other days of the same periods."""
    others, known = days_of(column, request), ~np.isnat(days)
    if not known.any() or np.isnat(others[known]).any():
        return False
    offsets = np.unique((others - days)[known].astype(np.int64))
    if are_periods(column.sample, column.name):
        return bool(abs(offsets).max() <= 7 and spacing(days) == 7)
    within = len(offsets) == 1 and abs(offsets[0]) < spacing(days)
    return within or _side_by(days, others) is not None


def _side_by(days: np.ndarray, others: np.ndarray) -> str | None:
    """Which end `days` are, if with `others` they bound periods that mostly follow one another."""
    pairs = pd.DataFrame({"days": days, "others": others}).dropna().drop_duplicates().to_numpy("M8[D]").T
    for side, (first, last) in {"start": pairs, "end": pairs[::-1]}.items():
        follow = np.isin(last + np.timedelta64(1, "D"), first).sum() >= 0.8 * (len(first) - 1)
        if spacing(first) > 1 and follow and (last >= first).all() and len(set(first)) >= 0.8 * len(first):
            return side
    return None


def _period_side(header: str, days: np.ndarray, others: Sequence[Column], request: Request) -> str | None:
    if spacing(days) == 1:
        return None
    for other in date_columns(others, request):
        if not are_periods(other.sample, other.name) and (side := _side_by(days, days_of(other, request))):
            return side
    if side := words.side_named(header):
        return side
    # A week ends on Saturday or Sunday, and starts on Sunday or Monday. Its number shows which.
    known = ~np.isnat(days)
    mondays = pd.DatetimeIndex(days[known]) + pd.offsets.Week(0, weekday=0)
    numbers = not_headed(headed(others, headers.WEEK | headers.EPI_WEEK), words.QUANTITY)
    for weeks in (column.take(known).mapped(_week_number) for column in numbers):
        agree = np.mean(weeks.values[weeks.codes] == mondays.strftime("%V")) > 0.5
        if agree and (mondays - days[known]).days.max() <= 1:
            return "start"
    return None


def _week_number(cell: str) -> str:
    period = dates.marked_week(cell) or dates.year_and_number(cell)
    return str(period[1] if period else _number(cell)).zfill(2)


def _number(cell: str) -> str:
    """The number in 7, 7.0, W07, Week 7 or July."""
    text = re.sub(rf"^{WEEK_MARK}(?=\d)|\.0*$", "", fold(cell))
    return str(words.MONTH_NUMBERS.get(text, text))


def _holds_whole(column: Column, low: int, high: int) -> bool:
    if not column.is_numeric:
        return False
    whole = column.rows_where(re.compile(r"-?\d+(\.0+)?").fullmatch)
    # A footer may put a word in the column.
    mostly_whole = whole.sum() >= 0.6 * column.filled.sum()
    return mostly_whole and all(low <= float(cell) <= high for cell in column.take(whole).values)


def _year_columns(columns: Sequence[Column]) -> list[Column]:
    """They are known by their header, or by holding a few years, each on many rows."""
    found = [other for other in not_headed(columns, words.QUANTITY) if _holds_whole(other, 1800, 2100)]
    few = [other for other in found if len(other.values) <= len(other) / 3]
    return headed(found, headers.YEAR) or not_headed(few, words.IDENTIFIER)


def _assembled(columns: list[Column], request: Request, wanted: Column | None = None) -> list[Column]:
    """Dates from a year, a month and a day, or from a year and a week or month, and then those columns."""
    if (wanted and len(wanted.values) > 300) or not (years := _year_columns(columns)):
        return []
    rest = [other for other in columns if len(other.values) < 70 and other.name not in words.QUANTITY]
    rest = [other for other in rest if _holds_whole(other.mapped(_number), 0, 99)]
    rest.sort(key=lambda column: column is not wanted)

    def first(*units: Words, spelling: str = "") -> Column | None:
        named = [other for unit in units for other in rest if other.name in unit]
        spelt = [other for other in rest if all(re.fullmatch(spelling, fold(cell)) for cell in other.sample)]
        return next(iter(named + spelt), None)

    month, day = first(headers.MONTH, spelling=rf"({'|'.join(words.MONTH_NUMBERS)})\.?"), first(headers.DAY)
    week = first(headers.WEEK, headers.EPI_WEEK, spelling=rf"{WEEK_MARK}\d\d?")
    # With a calendar of weeks, the column that was named numbers them, whatever its header.
    if not week and request.weeks and wanted in rest and wanted is not month:
        week = wanted
    if not (period := month if day else week or month):
        return []
    # Of ISO_YEAR and MMWR_YEAR, the one that goes with the week.
    said = set(words_of(period.name))
    year = max(years, key=lambda column: len(said.intersection(words_of(column.name))))
    parts = [year, period, day] if day else [year, period]
    pattern = "{}-{}-{}" if day else "{}-W{}" if week else "{}M{}"
    codes = combined(*(part.codes for part in parts))
    rows = ([_number(part.cell(row)) for part in parts] for row in np.unique(codes, return_index=True)[1])
    cells = (pattern.format(*row) if all(map(str.isdecimal, row)) else " ".join(row).strip() for row in rows)
    return [Column.coded(" + ".join(part.name for part in parts), codes, cells), *parts]


def refuse_longer_units(numbering: Column, columns: Sequence[Column]) -> None:
    """Rows that may be weeks, months or years must not pass for days."""
    named = [other for other in columns if other.name not in headers.EPI_WEEK or other is numbering]
    if units := not_headed(headed(named, headers.LONGER_THAN_DAYS), words.QUANTITY) or _year_columns(columns):
        raise InputError(
            f"{units[0]} numbers the rows but does not date them, and rows without dates are read as days. "
            "Add a column of dates, or of years beside the weeks or months. If there are years, name the "
            f"weeks with {option('date')} and their calendar with {option('weeks')}."
        )


def _day_numbers(column: Column) -> np.ndarray:
    numbers = pd.to_numeric(column.values, errors="coerce").astype(float)
    steps = np.diff(numbers[~np.isnan(numbers)])
    jumps = steps[np.abs(steps) > 1]
    if len(jumps) == 1 and abs(jumps[0]) in (27, 28, 29, 30, 364, 365) and jumps[0] * np.median(steps) < 0:
        raise RowError(f"The days in {column} start again with a new month or year. Give full dates.")
    return numbers.astype("datetime64[D]")[column.codes]
