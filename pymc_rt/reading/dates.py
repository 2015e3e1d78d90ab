"""Read dates: numeric in any order, with month names, as periods, or as spreadsheet serial numbers."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import periods, vocabulary
from pymc_rt.reading.messages import RowError, listing, option, quoted
from pymc_rt.reading.vocabulary import MONTH_NUMBERS
from pymc_rt.tools.headers import fold

MAX_YEARS = 80
DAY_NUMBERS = "day numbers"

_TIME = re.compile(r"(?:t|,? |(?<=\d{4}):)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)?[a-z\d:+ ()/-]*$")
_WEEKDAY = re.compile(r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[^\W\d]+\.?, )| ?\(\w+\)$")
_NUMERIC = re.compile(r"x?(\d{1,5}) ?[-/._年년] ?(\d{1,2}) ?[-/._月월] ?(\d{1,5}) ?[.日일]?")
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}

_Parts = tuple[str, str, str]

_CLOCK = re.compile(
    r"[T ](\d\d):(\d\d)(?::(\d\d)(?:\.0+)?)? ?(?:(Z|UTC|GMT|[+-]00:?(?:00)?)|([+-]\d.*))?$", re.IGNORECASE
)
_UNIX = re.compile(r"1\d{9}(000)?")
_HOUR, _DAY = 3600, 86400
# No zone is more than 14 hours ahead.
_EARLIEST = 10 * _HOUR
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


@dataclass(frozen=True)
class Dates:
    """Days as datetime64, NaT for a cell that is no date, and how they were written if that needs saying."""

    days: np.ndarray
    style: str = ""


@dataclass(frozen=True)
class DateStyle:
    """What is known about a file's dates apart from the column being read."""

    pattern: str | None = None
    weeks: str | None = None
    usual_calendar: str = ""


def _split(cell: str) -> tuple[str, _Parts] | None:
    """The form of a date and its parts, before anything is known about the order of day and month."""
    if not 5 < len(cell) < 70:
        return None
    text = _WEEKDAY.sub("", _TIME.sub("", fold(cell).lstrip("'")))
    # Eight digits are a date only in a likely year.
    if text.startswith(("18", "19", "20")) and not periods.marked_week(text):
        with suppress(ValueError):
            iso = datetime.date.fromisoformat(text.upper())
            return "fixed", (str(iso.year), str(iso.month), str(iso.day))
    if match := _NUMERIC.fullmatch(text) or re.fullmatch(r"(20\d\d)([01]\d)([0-3]\d)", text):
        if len(match[1]) == 1 and len(match[3]) == 1:
            return None
        if len(match[1]) > 2 and len(match[3]) > 2:
            return None  # An Indian-style or dotted number.
        return "fixed" if len(match[1]) > 2 else "numeric", (match[1], match[2], match[3])
    tokens = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", text))
    numbers = [token for token in tokens if token.isdecimal()]
    months = [MONTH_NUMBERS[token] for token in tokens if token in MONTH_NUMBERS]
    if len(tokens) == 3 and len(numbers) == 2 and months:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return "fixed", (year, str(months[0]), day)
    return None


def is_date(cell: str, date_format: str | None = None) -> bool:
    if _split(cell) or periods.marked_week(cell):
        return True
    return date_format is not None and _by_format(cell, date_format) is not None


def is_date_or_period(cell: str, date_format: str | None) -> bool:
    spelt = not cell.isdecimal() and (periods.year_and_number(cell) or periods.marked_month(cell))
    return bool(spelt) or is_date(cell, date_format)


def _lacks_year(cell: str) -> bool:
    tokens = re.findall(r"\d+|[^\W\d_]+", fold(cell))
    named = len(tokens) == 2 and any(token in MONTH_NUMBERS for token in tokens)
    return len(cell) < 16 and (named or bool(re.fullmatch(r"\d\d?([-/]\d\d?|\.\d\d?\.|月\d\d?日)", cell)))


def refuse_missing_year(cells: Sequence[str], header: str) -> None:
    if _mostly(cells, _lacks_year):
        example = next(filter(_lacks_year, cells))
        month = re.fullmatch(r"[A-Za-z]{3}([- /])\d\d", example)
        hint = f", or if they are months, set {option('date_format')} to '%b{month[1]}%y'" if month else ""
        raise InputError(
            f"The year is missing from the dates in {quoted(header)}, such as {quoted(example)}. "
            f"Write it into each date{hint}."
        )


def _build(year: str, middle: str, day: str) -> datetime.date | None:
    if len(year) not in (2, 4):
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return datetime.date(full_year, int(middle), int(day))
    except ValueError:
        return None


def _by_format(cell: str, date_format: str) -> datetime.date | None:
    if "%V" in date_format and not re.search("%[uwaA]", date_format):
        cell, date_format = cell + " 1", date_format + " %u"
    for text in (cell, re.sub(r"[T ]\d+:.*", "", cell)):
        try:
            return datetime.datetime.strptime(text, date_format).date()
        except (ValueError, re.error):
            continue
    return None


def _from_serial(cell: str) -> datetime.date | None:
    """Spreadsheet days (1954 to 2064), or Unix seconds or milliseconds."""
    if re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell):
        return datetime.date(1899, 12, 30) + datetime.timedelta(int(cell[:5]))
    if re.fullmatch(r"1\d{9}(\d{3})?", cell):
        return datetime.date(1970, 1, 1) + datetime.timedelta(int(cell[:10]) // 86400)
    return None


def _as_days(dates: Sequence[datetime.date | None]) -> np.ndarray:
    return np.array(dates, dtype="datetime64[D]")


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    cells = [cell for cell in cells if re.search(r"\d", cell)]
    return bool(cells) and sum(bool(test(cell)) for cell in cells) >= 0.6 * len(cells)


def is_serial_run(cells: Sequence[str]) -> bool:
    """Whether numbers can only be serial dates: several, and a day or a week apart."""
    days = np.unique(_as_days([day for cell in cells if (day := _from_serial(cell))]))
    steps = np.diff(days).astype(int)
    regular = len(steps) >= 2 and max(np.mean(steps == 1), np.mean(steps == 7)) >= 0.9
    return bool(regular) and _mostly(cells, _from_serial)


def are_periods(cells: Sequence[str], header: str) -> bool:
    """Whether the cells are weeks or months."""
    if _mostly(cells, lambda cell: periods.marked_week(cell) or periods.marked_month(cell)):
        return True
    if not _mostly(cells, periods.year_and_number):
        return False
    named = any(header in unit for unit in (vocabulary.WEEK, vocabulary.MONTH))
    return named or periods.could_be_periods(list(filter(None, map(periods.year_and_number, cells))))


def are_dates(cells: Sequence[str], header: str, date_format: str | None) -> bool:
    if _mostly(cells, lambda cell: is_date(cell, date_format)):
        return True
    if header in vocabulary.WEEK and _mostly(cells, periods.year_and_number):
        return True
    named = (header in vocabulary.DATE or header in vocabulary.WEEK) and header not in vocabulary.CASES
    return named and header not in vocabulary.OTHER_MEASURE and _mostly(cells, _from_serial)


def parse_dates(cells: Sequence[str], header: str, style: DateStyle, notes: list[str]) -> Dates:
    """Read the distinct cells of one column. A cell shaped like a date that is none raises."""
    if style.pattern is None and are_periods(cells, header):
        return _as_periods(cells, header, style, notes)
    written = (
        _as_written(cells, header) if style.pattern is None else _by_pattern(cells, header, style.pattern)
    )
    return Dates(_local_days(cells, written.days, header, notes, guess=style.pattern is None), written.style)


def _as_written(cells: Sequence[str], header: str) -> Dates:
    forms = [_split(cell) for cell in cells]
    numeric = {
        cell: form[1] for cell, form in zip(cells, forms, strict=True) if form and form[0] == "numeric"
    }
    order = _choose_order(numeric, header) if numeric else ""
    days, invalid = [], []
    for cell, form in zip(cells, forms, strict=True):
        if form is None:
            days.append(_from_serial(cell))
            continue
        kind, parts = form
        day = _in_order(parts, order) if kind == "numeric" else _build(*parts)
        if day is None:
            invalid.append(cell)
        days.append(day)
    if invalid:
        others = f" Nor {'is' if len(invalid) == 2 else 'are'} {listing(invalid[1:], 10)}." * (
            len(invalid) > 1
        )
        raise RowError(
            f"{quoted(invalid[0])} in {quoted(header)} is not a valid date{order and f' when read {order}'}."
            f"{others} Correct it, or blank it to leave its row out."
        )
    # A spreadsheet rewrites the dates that fit its own pattern, wrongly, and leaves the others as text.
    read = {cell: day for cell, day in zip(cells, days, strict=True) if day}
    rewritten, in_rows = [cell for cell in read if cell not in numeric], list(dict.fromkeys(read.values()))
    if numeric and rewritten and sorted(in_rows) not in (in_rows, in_rows[::-1]):
        raise RowError(
            f"The dates in {quoted(header)} mix patterns ({listing([next(iter(numeric)), rewritten[0]])}) "
            "and are out of order, as when a spreadsheet has misread some. Write them all as YYYY-MM-DD."
        )
    return Dates(_as_days(days), order if any(forms) else "serial numbers")


def _by_pattern(cells: Sequence[str], header: str, pattern: str) -> Dates:
    if not re.search("%[YyGcx]", pattern):
        refuse_missing_year(cells, header)
        raise InputError(f"{option('date_format')} needs a year, as in '%d/%m/%Y'.")
    if re.search("%[UW]", pattern) and not re.search("%[uwaA]", pattern):
        raise InputError(f"For numbered weeks, leave out {option('date_format')} and set {option('weeks')}.")
    days = [_by_format(cell, pattern) for cell in cells]
    for cell, day in zip(cells, days, strict=True):
        if day is None and is_date(cell):
            raise RowError(
                f"The date {quoted(cell)} does not fit {pattern!r}, the {option('date_format')}. "
                "Correct the one or the other."
            )
    if re.search("%V(?!.*%u)", pattern):
        return Dates(_as_days(days), periods.ISO_WEEKS)
    monthly = re.search("%[mbB]", pattern) and not re.search("%[dej]", pattern)
    return Dates(_as_days(days), periods.MONTHS if monthly else pattern)


def _as_periods(cells: Sequence[str], header: str, given: DateStyle, notes: list[str]) -> Dates:
    read = next(
        (reader for reader in (periods.marked_week, periods.marked_month) if _mostly(cells, reader)),
        periods.year_and_number,
    )
    found = [read(cell) or periods.year_and_number(cell) for cell in cells]
    known = set(filter(None, found))
    style = periods.MONTHS
    if read is periods.marked_week or (
        read is periods.year_and_number
        and periods.are_weeks(known, header, given.weeks, next(filter(read, cells)))
    ):
        style = periods.choose_calendar(known, header, given.weeks, given.usual_calendar, notes)
        if stray := periods.in_calendar_year(known):
            year, week = stray
            raise RowError(
                f"Week {week} of {year} in {quoted(header)} lies apart from the others, as when the days "
                f"around New Year carry the calendar's year. Put its cases in week {week} of "
                f"{year + 1 if week == 1 else year - 1}, or give dates."
            )
    days = [period and periods.first_day(period, style) for period in found]
    for cell, period, day in zip(cells, found, days, strict=True):
        if period and day is None:
            others = {
                name: calendar for name, calendar in periods.CALENDARS.items() if style != periods.MONTHS
            }
            fits = [
                name
                for name, calendar in others.items()
                if all(periods.first_day(p, calendar) for p in known)
            ]
            remedy = f", or set {option('weeks')} to {fits[0]!r}" if fits else ""
            raise RowError(
                f"{quoted(cell)} in {quoted(header)} is not among that year's {style}. Correct it{remedy}."
            )
    return Dates(_as_days(days), style)


def _in_order(parts: _Parts, order: str) -> datetime.date | None:
    year, month, day = (parts[position] for position in _ORDERS[order])
    return _build(year, month, day) if len(day) <= 2 else None


def _choose_order(numeric: dict[str, _Parts], header: str) -> str:
    readings = {order: _as_days([_in_order(parts, order) for parts in numeric.values()]) for order in _ORDERS}
    readings = {order: days[~np.isnat(days)] for order, days in readings.items()}
    most = max(map(len, readings.values()))
    orders = [order for order, days in readings.items() if len(days) == most]
    if most < len(numeric):
        return orders[0]  # The caller reports the cell that fits no order.
    if "year first" in orders and len(orders) > 1:
        # With two-digit years, mistaking the day for the year scatters neighbouring dates over decades.
        spans = {order: int(np.ptp(readings[order]).astype(int)) for order in orders}
        year_last = min(span for order, span in spans.items() if order != "year first")
        if spans["year first"] > 2 * year_last:
            orders.remove("year first")
        elif year_last > 2 * spans["year first"]:
            orders = ["year first"]
    if all(np.array_equal(readings[order], readings[orders[0]]) for order in orders):
        return orders[0]
    example, parts = next(
        item for item in numeric.items() if len({_in_order(item[1], order) for order in orders}) > 1
    )
    mark = re.findall(r"\d(\D+)\d", example)[0]
    year = "%Y" if len(parts[2]) == 4 else "%y"
    fields = {
        "day first": ("%d", "%m", year),
        "month first": ("%m", "%d", year),
        "year first": (year, "%m", "%d"),
    }
    choices = " or ".join(
        f"{_in_order(parts, order)} ({order}, {mark.join(fields[order])!r})" for order in orders
    )
    raise RowError(
        f"The dates in {quoted(header)} read either way: {quoted(example)} is {choices}. "
        f"Give the pattern with {option('date_format')}."
    )


def check_span(days: np.ndarray) -> None:
    """Refuse dates that a typing error has stretched, before anything is laid out over them."""
    days = np.unique(days)
    gaps = np.diff(days).astype(int)
    span = int(gaps.sum())
    if len(gaps):
        widest = int(gaps.argmax())
        strays = min(days[: widest + 1][::-1], days[widest + 1 :], key=len)
        isolated = len(strays) <= 2 < len(days) - len(strays) and gaps[widest] > max(1000, 0.75 * span)
        if isolated or span > MAX_YEARS * 366:
            reason = "leaves years empty" if isolated else f"is past the limit of {MAX_YEARS} years"
            raise RowError(
                f"The dates run from {days[0]} to {days[-1]}, which {reason}. Is {strays[0]} mistyped?"
            )
    if days[0] < np.datetime64("1678") or days[-1] >= np.datetime64("2262"):
        raise RowError(f"The dates run from {days[0]} to {days[-1]}; years must lie between 1678 and 2261.")


def spacing(days: np.ndarray) -> int:
    """The usual number of days from one date to the next."""
    gaps = np.diff(np.unique(days)).astype(int)
    return int(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 1


def _local_days(
    cells: Sequence[str], days: np.ndarray, header: str, notes: list[str], *, guess: bool
) -> np.ndarray:
    """Local midnights written in UTC fall, east of Greenwich, on the day before the one that they mean.

    Without `guess`, only a change of clocks is evidence of them.
    """
    known = np.flatnonzero(~np.isnat(days))
    seconds, in_utc = np.zeros(len(days), dtype=int), False
    for row in known.tolist():
        if _UNIX.fullmatch(cells[row]):
            seconds[row], in_utc = int(cells[row][:10]) % _DAY, True
        elif clock := _CLOCK.search(cells[row]):
            if clock[5]:
                return days
            seconds[row] = int(clock[1]) * _HOUR + int(clock[2]) * 60 + int(clock[3] or 0)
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
    offsets = " and ".join(f"UTC+{ahead / _HOUR:g}" for ahead in sorted(-time % _DAY for time in times))
    midnights = f"midnights in the time zone {offsets}"
    if not proven and times <= _LIKELIER_AS_WRITTEN:
        notes.append(f"if the times in {quoted(header)} are {midnights}, each date is a day early")
        return days
    undo = "" if proven else f" (to keep the days as written, set {option('date_format')})"
    notes.append(f"the times in {quoted(header)} are taken for {midnights}{undo}")
    return days + (seconds >= _EARLIEST).astype(int).astype("timedelta64[D]")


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
