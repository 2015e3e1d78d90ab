"""Read dates: numeric in any order, with month names, as serial numbers, or as numbered weeks and months.

A week or a month is dated by its first day.
"""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.column import Column
from pymc_rt.reading.messages import RowError, listing, option, quoted
from pymc_rt.reading.request import Request
from pymc_rt.reading.vocabulary import MONTH_NUMBERS
from pymc_rt.tools.headers import DATE, EPI_WEEK, MONTH, WEEK, Words, fold, words_of

MAX_YEARS = 80
# The styles of date that are not plain days, with the days in each period.
ISO_WEEKS, MMWR_WEEKS, MONTHS, DAY_NUMBERS = "ISO weeks", "MMWR weeks", "months", "day numbers"
PERIOD_DAYS = {ISO_WEEKS: 7, MMWR_WEEKS: 7, MONTHS: 30}
_CALENDARS = {"iso": ISO_WEEKS, "mmwr": MMWR_WEEKS}

_TIME = re.compile(r"(?:t|,? |(?<=\d{4}):)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)?[a-z\d:+ ()/-]*$")
_WEEKDAY = re.compile(r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[^\W\d]+\.?, )| ?\(\w+\)$")
_NUMERIC = re.compile(r"x?(\d{1,5}) ?[-/._年년] ?(\d{1,2}) ?[-/._月월] ?(\d{1,5}) ?[.日일]?")
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_ORDERS = {"day first": "dmy", "month first": "mdy", "year first": "ymd"}

YEAR_NUMBER, _NUMBER = r"(?P<year>1[89]\d\d|20\d\d)", r"(?P<number>\d{1,2})"
WEEK_MARK = r"(?:w|s|v|kw|wk|ew|se|sem|week|semana|semaine|woche|epi ?week)\.?[ _-]?"
_WEEK_FORMS = (
    rf"{YEAR_NUMBER}[-_/, ]*{WEEK_MARK}{_NUMBER}",
    rf"{WEEK_MARK}{_NUMBER}[-_/, ]+{YEAR_NUMBER}",
    rf"{YEAR_NUMBER}[年년] ?第?{_NUMBER}[週周주]",
)
_MONTH_FORMS = (rf"{YEAR_NUMBER}[-_ ]?m{_NUMBER}", rf"{YEAR_NUMBER}[年년] ?{_NUMBER}[月월]")
_BARE_FORMS = (rf"{YEAR_NUMBER}(?:[-_/ ]|(?=\d\d)){_NUMBER}", rf"{_NUMBER}[-/]{YEAR_NUMBER}")
# A year, and the number of a week or month in it.
Period = tuple[int, int]

_CLOCK = re.compile(r"(?i)[T ](\d\d):(\d\d)(?::(\d\d)\.?0*)? ?(?:(Z|UTC|GMT|[+-]00:?0*)|([+-]\d.*))?$")
_UNIX = re.compile(r"1\d{9}(\d{3})?")
_HOUR, _DAY = 3600, 86400
_EARLIEST = 10 * _HOUR  # No zone is more than 14 hours ahead.
# Without a change of clocks, these hours are likelier to be a noon or a time of publication than the
# midnight of the few zones that have it then. Europe, India and East Asia have theirs at other times.
_LIKELIER_AS_WRITTEN = {hour * _HOUR for hour in (10, 11, 12, 13, 14, 17, 18, 19, 20)}
# An outbreak with this many cases on its last dates has not faded out, so a silence after them is no lull.
_BUSY_CASES, _BUSY_DATES = 50, 7
# Strays are at most this many cases, or this share of those on the busy dates.
_FEW_CASES, _FEW_SHARE = 3, 0.01
# The silence must outlast by this many days all those between this many dates before it, as weekends.
_MORE_SILENT_DAYS, _HABIT_DATES = 2, 28
# A jump of this many days from one row to the next may be a wrong year.
_YEAR_JUMP = 300


@lru_cache(maxsize=4096)
def _split(cell: str) -> tuple[bool, Sequence[str]] | None:
    """Whether a date's parts are known to be the year, the month and the day, and those parts."""
    if not 5 < len(cell) < 70:
        return None
    text = _WEEKDAY.sub("", _TIME.sub("", fold(cell).lstrip("'")))
    # Eight digits are a date only in a likely year.
    if text.startswith(("18", "19", "20")) and not marked_week(text):
        with suppress(ValueError):
            return True, datetime.date.fromisoformat(text.upper()).isoformat().split("-")
    if match := _NUMERIC.fullmatch(text) or re.fullmatch(r"(20\d\d)([01]\d)([0-3]\d)", text):
        first, last = len(match[1]), len(match[3])
        # Otherwise it is a version, or a number with groups of digits.
        return (first > 2, match.groups()) if max(first, last) > 1 and min(first, last) <= 2 else None
    tokens = _TOKEN.findall(re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", text))
    numbers = [token for token in tokens if token.isdecimal()]
    months = [MONTH_NUMBERS[token] for token in tokens if token in MONTH_NUMBERS]
    if len(tokens) == 3 and len(numbers) == 2 and months:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return True, (year, str(months[0]), day)
    return None


def _in_order(parts: Sequence[str], order: str) -> datetime.date | None:
    year, month, day = (parts[_ORDERS[order].index(letter)] for letter in "ymd")
    if len(year) == 2:
        year = ("20" if int(year) < 69 else "19") + year
    with suppress(ValueError):
        return datetime.date(int(year), int(month), int(day)) if len(year) == 4 and len(day) <= 2 else None
    return None


def _by_format(cell: str, pattern: str) -> datetime.date | None:
    if "%V" in pattern and not re.search("%[uwaA]", pattern):
        cell, pattern = cell + " 1", pattern + " %u"
    for text in (cell, re.sub(r"[T ]\d+:.*", "", cell)):
        with suppress(ValueError, re.error):
            return datetime.datetime.strptime(text, pattern).date()
    return None


def from_serial(cell: str) -> datetime.date | None:
    """Spreadsheet days (1954 to 2064), or Unix seconds or milliseconds."""
    if re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell):
        return datetime.date(1899, 12, 30) + datetime.timedelta(int(cell[:5]))
    if _UNIX.fullmatch(cell):
        return datetime.date(1970, 1, 1) + datetime.timedelta(int(cell[:10]) // _DAY)
    return None


@lru_cache(maxsize=4096)
def _period(forms: Sequence[str], cell: str) -> Period | None:
    found = next(filter(None, (re.fullmatch(form, fold(cell)) for form in forms)), None)
    return found and (int(found["year"]), int(found["number"]))


marked_week, year_and_number = partial(_period, _WEEK_FORMS), partial(_period, _BARE_FORMS)


def marked_month(cell: str) -> Period | None:
    """A month written so that it can be nothing else: 2023M01, Jan 2023."""
    tokens = sorted(_TOKEN.findall(re.sub(r"\bde\b", "", fold(cell))))
    if len(tokens) == 2 and re.fullmatch(YEAR_NUMBER, tokens[0]) and tokens[1] in MONTH_NUMBERS:
        return int(tokens[0]), MONTH_NUMBERS[tokens[1]]
    return _period(_MONTH_FORMS, cell)


def is_date(cell: str, pattern: str | None = None) -> bool:
    return bool(_split(cell) or marked_week(cell) or (pattern and _by_format(cell, pattern)))


def lacks_year(cell: str) -> bool:
    tokens = _TOKEN.findall(fold(cell))
    named = len(tokens) == 2 and any(token in MONTH_NUMBERS for token in tokens)
    return named or bool(re.fullmatch(r"\d\d?([-/]\d\d?|\.\d\d?\.|月\d\d?日)", cell))


def mostly(cells: Collection[str], test: Callable[[str], object]) -> bool:
    cells = [cell for cell in cells if re.search(r"\d", cell)]
    return bool(cells) and sum(bool(test(cell)) for cell in cells) >= 0.6 * len(cells)


def is_serial_run(cells: Collection[str]) -> bool:
    """Whether numbers can only be serial dates: several, and a day or a week apart."""
    steps = np.diff(sorted({day.toordinal() for cell in cells if (day := from_serial(cell))}))
    regular = len(steps) >= 2 and max(np.mean(steps == 1), np.mean(steps == 7)) >= 0.9
    return bool(regular) and mostly(cells, from_serial)


def are_periods(cells: Collection[str], header: str) -> bool:
    """Whether the cells are weeks or months."""
    if mostly(cells, lambda cell: marked_week(cell) or marked_month(cell)):
        return True
    known = set(filter(None, map(year_and_number, cells)))
    # Unlike counts, codes and seasons, they go from one period to the next.
    followed = sum((year, number + 1) in known or (year + 1, 1) in known for year, number in known)
    in_turn = len(known) > 1 and all(number <= 53 for _, number in known) and followed >= len(known) / 2
    return mostly(cells, year_and_number) and (in_turn or header in WEEK | MONTH)


def parse_dates(column: Column, request: Request, notes: list[str]) -> tuple[np.ndarray, str]:
    """Each row's day, NaT for a cell unlike a date, and their style. An invalid date raises."""
    if request.date_format is not None:
        dates, style = _by_pattern(column, request.date_format)
    elif are_periods(column.values, column.name):
        dates, style = _as_periods(column, request, notes)
    else:
        dates, style = _as_written(column)
    days = np.array(dates, dtype="datetime64[D]")
    return _local_days(column, days, notes, guess=not request.date_format)[column.codes], style


def days_of(column: Column, request: Request) -> np.ndarray:
    """Each row's day, or none at all if the column cannot be read."""
    with suppress(InputError):
        return parse_dates(column, request, [])[0]
    return np.full(len(column), "NaT", dtype="datetime64[D]")


def _as_written(column: Column) -> tuple[list[datetime.date | None], str]:
    forms = {cell: form for cell in column.values if (form := _split(cell))}
    unordered = {cell: parts for cell, (ordered, parts) in forms.items() if not ordered}
    order = _choose_order(unordered, column) if unordered else ""
    read = {cell: _in_order(parts, "year first") for cell, (_, parts) in forms.items()}
    read |= {cell: _in_order(parts, order) for cell, parts in unordered.items()}
    if invalid := [cell for cell in read if read[cell] is None]:
        others = f" Nor is {listing(invalid[1:], 10)}." if invalid[1:] else ""
        raise RowError(
            f"{quoted(invalid[0])} in {column} is not a valid date{order and f' when read {order}'}.{others} "
            "Correct it, or blank it to leave its row out."
        )
    dates = [read.get(cell) or from_serial(cell) for cell in column.values]
    # A spreadsheet rewrites the dates that fit its own pattern, wrongly, and leaves the others as text.
    rewritten = [*(read.keys() - unordered.keys()), *filter(from_serial, column.values)]
    in_rows = list(dict.fromkeys(filter(None, dates)))
    if unordered and rewritten and sorted(in_rows) not in (in_rows, in_rows[::-1]):
        raise RowError(
            f"The dates in {column} mix patterns ({listing([min(unordered), min(rewritten)])}) and are out "
            "of order, as when a spreadsheet has misread some. Write them all as YYYY-MM-DD."
        )
    return dates, order if forms else "serial numbers"


def _choose_order(cells: dict[str, Sequence[str]], column: Column) -> str:
    read = {order: [_in_order(parts, order) for parts in cells.values()] for order in _ORDERS}
    spans = {order: np.ptp(np.array(days)) for order, days in read.items() if all(days)}
    if not spans:
        return min(read, key=lambda order: read[order].count(None))  # The caller names the rest.
    orders = list(spans)
    if "year first" in orders[1:]:
        # With two-digit years, mistaking the day for the year scatters neighbouring dates over decades.
        year_last = min(spans[order] for order in orders[:-1])
        if spans["year first"] > 2 * year_last:
            orders.pop()
        elif year_last > 2 * spans["year first"]:
            return "year first"
    for cell, parts in cells.items():
        if len({_in_order(parts, order) for order in orders}) > 1:
            mark, year = re.findall(r"\d(\D+)\d", cell)[0], "Y" if len(parts[2]) == 4 else "y"
            patterns = {order: "%" + f"{mark}%".join(_ORDERS[order].replace("y", year)) for order in orders}
            ways = [f"{_in_order(parts, order)} ({order}, {patterns[order]!r})" for order in orders]
            raise RowError(
                f"The dates in {column} read either way: {quoted(cell)} is {' or '.join(ways)}. "
                f"Give the pattern with {option('date_format')}."
            )
    return orders[0]


def _by_pattern(column: Column, pattern: str) -> tuple[list[datetime.date | None], str]:
    if not re.search("%[YyGcx]", pattern):
        raise InputError(f"The year is missing from {option('date_format')}. Both it and the dates need one.")
    if re.search("%[UW]", pattern) and not re.search("%[uwaA]", pattern):
        raise InputError(f"For numbered weeks, leave out {option('date_format')} and set {option('weeks')}.")
    dates = [_by_format(cell, pattern) for cell in column.values]
    for cell, day in zip(column.values, dates, strict=True):
        if day is None and is_date(cell):
            raise RowError(f"{quoted(cell)} does not fit {pattern!r}. Correct it or {option('date_format')}.")
    if re.search("%V(?!.*%u)", pattern):
        return dates, ISO_WEEKS
    return dates, MONTHS if re.search("%[mbB]", pattern) and not re.search("%[dej]", pattern) else pattern


def _as_periods(column: Column, request: Request, notes: list[str]) -> tuple[list[datetime.date | None], str]:
    marked = [form for form in (marked_week, marked_month) if mostly(column.values, form)]
    read = marked[0] if marked else year_and_number
    periods = {cell: period for cell in column.values if (period := read(cell) or year_and_number(cell))}
    known, style = set(periods.values()), MONTHS
    if read is marked_week or (read is year_and_number and _are_weeks(periods, column, request)):
        style = _CALENDARS[request.weeks or _calendar(known, column.name, request.usual_weeks, notes)]
        _refuse_calendar_year(known, column)
    dates = {cell: _first_day(period, style) for cell, period in periods.items()}
    if invalid := [cell for cell in dates if dates[cell] is None]:
        remedy = "" if style == MONTHS else f", or set {option('weeks')} to the other calendar"
        raise RowError(f"{quoted(invalid[0])} in {column} is none of its year's {style}. Correct it{remedy}.")
    return list(map(dates.get, column.values)), style


def _are_weeks(periods: dict[str, Period], column: Column, request: Request) -> bool:
    """Whether numbers such as 2023-01 are weeks rather than months. A doubt raises."""
    known = set(periods.values())
    if column.name in WEEK | EPI_WEEK | MONTH:
        return column.name in WEEK | EPI_WEEK
    if request.weeks is not None or any(number > 12 for _, number in known):
        return True
    turns_year = any(number == 12 and (year + 1, 1) in known for year, number in known)
    if turns_year or column.name in DATE | Words("period periode periodo"):
        return False
    pattern = re.sub(r"\d+", "%m", re.sub(YEAR_NUMBER, "%Y", min(periods), count=1))
    raise InputError(
        f"The periods in {column} may be weeks or months. For weeks, set {option('weeks')} to 'iso' or "
        f"'mmwr'. For months, set {option('date_format')} to {pattern!r}."
    )


def _first_day(period: Period, style: str) -> datetime.date | None:
    """None if the year has no such period. In both calendars, week 1 is the one that holds 4 January."""
    year, number = period
    if style == MONTHS:
        return datetime.date(year, number, 1) if 1 <= number <= 12 else None
    fourth = datetime.date(year, 1, 4)
    into_week = fourth.weekday() if style == ISO_WEEKS else fourth.isoweekday() % 7
    day = fourth + datetime.timedelta(7 * (number - 1) - into_week)
    return day if (day + datetime.timedelta(3)).year == year else None


def _calendar(periods: set[Period], header: str, usual: str, notes: list[str]) -> str:
    """Whether weeks are "iso" or "mmwr", with a note unless their header says so."""
    for name in _CALENDARS:
        if any(word.startswith(name) for word in words_of(header)):
            return name
    # The two calendars put a week 53 in different years. Some publishers leave it out, which proves less.
    has_53 = {year: False for year, number in periods if number == 52 and (year + 1, 1) in periods}
    has_53 |= {year: True for year, number in periods if number == 53}

    def fit(name: str) -> tuple[bool, bool, bool]:
        style = _CALENDARS[name]
        misses = [has for year, has in has_53.items() if has != bool(_first_day((year, 53), style))]
        return not any(misses), not misses, name == ("mmwr" if header in EPI_WEEK else usual)

    other, name = sorted(_CALENDARS, key=fit)
    weekday = "Monday" if name == "iso" else "Sunday"
    remedy = f"set {option('weeks')} to {other!r}"
    notes.append(f"taken to be {_CALENDARS[name]}, from {weekday}: if not, {remedy}")
    return name


def _refuse_calendar_year(periods: set[Period], column: Column) -> None:
    """A week over New Year that carries the year of its days lies a year away from its neighbours."""
    first, last = min(periods)[0], max(periods)[0]
    # Each suspect, with the weeks that would be beside it in its true year and in the year that it carries.
    suspects = [
        (max(periods), (52, 53), {(last, 1), (last - 1, 51)}, {(last, 50), (last, 51)}),
        (min(periods), (1,), {(first, 52), (first + 1, 2)}, {(first, 2), (first, 3)}),
    ]
    for (year, week), numbers, true, carried in suspects:
        if week in numbers and true & periods and not carried & periods:
            raise RowError(
                f"Week {week} of {year} in {column} lies apart from the others, as when the days around New "
                f"Year carry the calendar's year. Put its cases in week {week} of "
                f"{year + 1 if week == 1 else year - 1}, or give dates."
            )


def _local_days(column: Column, days: np.ndarray, notes: list[str], *, guess: bool) -> np.ndarray:
    """Local midnights written in UTC fall, east of Greenwich, on the day before the one that they mean.

    Without `guess`, only a change of clocks is evidence of them.
    """
    known = np.flatnonzero(~np.isnat(days))
    seconds, in_utc = np.zeros(len(days), dtype=int), False
    for position, cell in zip(known, column.values[known], strict=True):
        if _UNIX.fullmatch(cell):
            seconds[position], in_utc = int(cell[:10]) % _DAY, True
        elif clock := _CLOCK.search(cell):
            if clock[5]:  # An offset, so the time is local.
                return days
            seconds[position] = int(clock[1]) * _HOUR + int(clock[2]) * 60 + int(clock[3] or 0)
            in_utc |= bool(clock[4])
    times = set(seconds[known].tolist())
    proven = len(times) == 2
    if len(known) < 3 or len(times) > 2 or max(times) < _EARLIEST or not (proven or (in_utc and guess)):
        return days
    stamps = (days[known].astype(int) * _DAY + seconds[known]).tolist()
    if not any(
        all(datetime.datetime.fromtimestamp(stamp, zone).time() == datetime.time() for stamp in stamps)
        for zone in map(zoneinfo.ZoneInfo, zoneinfo.available_timezones())
    ):
        return days
    zone = " and ".join(f"UTC+{ahead / _HOUR:g}" for ahead in sorted(-time % _DAY for time in times))
    if not proven and times <= _LIKELIER_AS_WRITTEN:
        notes.append(f"if the times in {column} are midnights in {zone}, each date is a day early")
        return days
    undo = "" if proven else f" (to keep the days as written, set {option('date_format')})"
    notes.append(f"the times in {column} are taken for midnights in the time zone {zone}{undo}")
    return days + (seconds >= _EARLIEST).astype("timedelta64[D]")


def distinct_days(days: np.ndarray) -> np.ndarray:
    """In order, and without NaT."""
    return np.sort(pd.unique(days[~np.isnat(days)].view(np.int64))).astype("datetime64[D]")


def gaps_of(days: np.ndarray) -> np.ndarray:
    return np.diff(distinct_days(days)).astype(int)


def spacing(days: np.ndarray) -> int:
    """The usual number of days from one date to the next."""
    gaps = np.sort(gaps_of(days))
    return int(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1


def check_span(days: np.ndarray) -> None:
    """Refuse dates that a typing error has stretched, before anything is laid out over them."""
    days, gaps = distinct_days(days), gaps_of(days)
    span = f"The dates run from {days[0]} to {days[-1]}"
    if len(gaps):
        before, after = np.split(days, [gaps.argmax() + 1])
        strays = min(before[::-1], after, key=len)
        isolated = len(strays) <= 2 < len(days) - len(strays) and gaps.max() > max(1000, 0.75 * gaps.sum())
        if isolated or gaps.sum() > MAX_YEARS * 366:
            reason = "leaves years empty" if isolated else f"is past the limit of {MAX_YEARS} years"
            raise RowError(f"{span}, which {reason}. Is {strays[0]} mistyped?")
    if days[0] < np.datetime64("1678") or days[-1] >= np.datetime64("2262"):
        raise RowError(f"{span}; years must lie between 1678 and 2261.")


class Strays(NamedTuple):
    cases: int
    # The day numbers on either side of the silence.
    edge: int
    nearest: int


def late_strays(days: np.ndarray, cases: np.ndarray) -> Strays | None:
    """`days` are whole numbers, in any order. For strays before the start, negate them."""
    dates, position = np.unique(days[cases != 0], return_inverse=True)
    totals, gaps = np.bincount(position, np.abs(cases[cases != 0])), np.diff(dates)
    beyond = totals.sum() - totals.cumsum()
    for edge in np.flatnonzero(beyond[:-1] <= max(_FEW_CASES, _FEW_SHARE * totals.sum())):
        busy, habit = totals[: edge + 1][-_BUSY_DATES:].sum(), gaps[:edge][-_HABIT_DATES:]
        few = beyond[edge] <= max(_FEW_CASES, _FEW_SHARE * busy)
        if few and busy >= _BUSY_CASES and len(habit) and gaps[edge] >= habit.max() + _MORE_SILENT_DAYS:
            return Strays(round(beyond[edge]), int(dates[edge]), int(dates[edge + 1]))
    return None


def refuse_wrong_year(days: np.ndarray) -> None:
    """Refuse dates that lie outside all the others, and would be in order with their rows in another year."""
    jumps = np.flatnonzero(abs(np.diff(days).astype(int)) >= _YEAR_JUMP) + 1
    if len(jumps) != 2:
        return
    inside = slice(*jumps)
    strays, rest = days[inside], np.delete(days, inside)
    if len(rest) <= 2 * len(strays) or (strays.max() >= rest.min() and strays.min() <= rest.max()):
        return
    before, after = days[jumps[0] - 1], days[jumps[1]]
    years = np.round((before - strays[0]).astype(int) / 365.25)
    moved = strays + np.timedelta64(round(365.25 * years), "D")
    slack = np.timedelta64(1, "D")  # For a leap day.
    near = min(before, after) - slack <= moved.min() and moved.max() <= max(before, after) + slack
    if near and abs((after - before).astype(int)) < _YEAR_JUMP:
        raise RowError(
            f"{strays[0]} stands between the rows of {before} and {after}. Is its year mistyped? If not, "
            "sort the rows by date."
        )
