"""Read dates: numeric in any order, with month names, as ISO weeks, or as spreadsheet serial numbers."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary
from pymc_rt.reading.messages import option, quoted
from pymc_rt.reading.vocabulary import fold

MAX_YEARS = 80
ISO_WEEKS = "ISO weeks"
MMWR_WEEKS = "MMWR weeks"
NUMBERED_WEEKS = (ISO_WEEKS, MMWR_WEEKS)

_MONTH_NAMES = [
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
]
_MONTHS = {
    name[:length]: month
    for month, spellings in enumerate(_MONTH_NAMES, 1)
    for name in spellings.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_TIME = re.compile(r"(?:t|,? |(?<=\d{4}):)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)?[a-z\d:+ ()/-]*$")
_WEEKDAY = re.compile(r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |[^\W\d]+\.?, )| ?\(\w+\)$")
_NUMERIC = re.compile(r"x?(\d{1,5}) ?[-/._年년] ?(\d{1,2}) ?[-/._月월] ?(\d{1,5}) ?[.日일]?")
_COMPACT = re.compile(r"(1[89]\d\d|20\d\d)([01]\d)([0-3]\d)")
_WEEK = re.compile(r"(\d{4})[-_/ ]*(?:w|s|kw|wk|week) ?(\d{1,2})|(?:w|kw|week) ?(\d{1,2})[-_/, ]+(\d{4})")
_YEAR_AND_NUMBER = re.compile(r"(19\d\d|20\d\d)(?:[-_/ ]|(?=\d\d))(\d{1,2})")
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}

_Parts = tuple[str, str, str]


@dataclass(frozen=True)
class Dates:
    """Days as datetime64, NaT for a cell that is no date, and how they were written if that needs saying."""

    days: np.ndarray
    style: str = ""


def _split(cell: str) -> tuple[str, _Parts] | None:
    """The form of a date and its parts, before anything is known about the order of day and month."""
    if not 5 < len(cell) < 70:
        return None
    text = _WEEKDAY.sub("", _TIME.sub("", fold(cell).lstrip("'")))
    if match := _NUMERIC.fullmatch(text) or _COMPACT.fullmatch(text):
        if len(match[1]) == 1 and len(match[3]) == 1:
            return None
        if len(match[1]) > 2 and len(match[3]) > 2:
            return None  # An Indian-style or dotted number.
        return "fixed" if len(match[1]) > 2 else "numeric", (match[1], match[2], match[3])
    if match := _WEEK.fullmatch(text):
        return "week", (match[1] or match[4], match[2] or match[3], "1")
    if match := re.fullmatch(r"(\d{4})-w(\d\d)-([1-7])", text):
        return "week", (match[1], match[2], match[3])
    tokens = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", text))
    numbers = [token for token in tokens if token.isdecimal()]
    months = [_MONTHS[token] for token in tokens if token in _MONTHS]
    if len(tokens) == 3 and len(numbers) == 2 and months:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return "fixed", (year, str(months[0]), day)
    return None


def is_date(cell: str, date_format: str | None = None) -> bool:
    return _split(cell) is not None or (date_format is not None and _by_format(cell, date_format) is not None)


def _build(year: str, middle: str, day: str, *, week: bool = False) -> datetime.date | None:
    if len(year) not in (2, 4):
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return (datetime.date.fromisocalendar if week else datetime.date)(full_year, int(middle), int(day))
    except ValueError:
        return None


def _mmwr_sunday(year: str, week: str) -> datetime.date | None:
    """The weeks of the US CDC start on Sunday, and the first holds 4 January."""
    if not 1 < int(year) < 9990:
        return None
    fourth = datetime.date(int(year), 1, 4)
    sunday = fourth + datetime.timedelta(7 * (int(week) - 1) - fourth.isoweekday() % 7)
    return sunday if (sunday + datetime.timedelta(3)).year == int(year) else None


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


def _are_weeks(cells: Sequence[str], header: str) -> bool:
    # 2020-11 is a month unless the header or a number past 12 says otherwise.
    past_twelve = any(re.fullmatch(r"\d{4}-(1[3-9]|[2-5]\d)", cell) for cell in cells)
    return (header in vocabulary.WEEK or past_twelve) and _mostly(cells, _YEAR_AND_NUMBER.fullmatch)


def are_dates(cells: Sequence[str], header: str, date_format: str | None) -> bool:
    if _mostly(cells, lambda cell: is_date(cell, date_format)) or _are_weeks(cells, header):
        return True
    named = (header in vocabulary.DATE or header in vocabulary.WEEK) and header not in vocabulary.CASES
    return named and header not in vocabulary.OTHER_MEASURE and _mostly(cells, _from_serial)


def parse_dates(cells: Sequence[str], header: str, date_format: str | None) -> Dates:
    """Read the distinct cells of one column. A cell shaped like a date that is none raises."""
    if date_format is not None:
        if not re.search("%[YyGcx]", date_format):
            raise InputError(f"{option('date_format')} needs a year, as in '%d/%m/%Y'.")
        days = [_by_format(cell, date_format) for cell in cells]
        for cell, day in zip(cells, days, strict=True):
            if day is None and is_date(cell):
                raise InputError(
                    f"The date {quoted(cell)} does not fit {date_format!r}, the {option('date_format')}."
                )
        return Dates(_as_days(days), ISO_WEEKS if re.search("%V(?!.*%u)", date_format) else date_format)
    if _are_weeks(cells, header):
        splits = [_YEAR_AND_NUMBER.fullmatch(cell) for cell in cells]
        forms = [("week", (match[1], match[2], "1")) if match else None for match in splits]
    else:
        forms = [_split(cell) for cell in cells]
    numeric = {
        cell: form[1] for cell, form in zip(cells, forms, strict=True) if form and form[0] == "numeric"
    }
    style = _choose_order(numeric, header) if numeric else ""
    weeks = [form[1] for form in forms if form and form[0] == "week"]
    # The two calendars put a week 53 in different years.
    mmwr = "mmwr" in fold(header) or (
        "epi" in fold(header) and any(_mmwr_sunday(*w[:2]) and not _build(*w, week=True) for w in weeks)
    )
    days = []
    for cell, form in zip(cells, forms, strict=True):
        if form is None:
            days.append(_from_serial(cell))
            continue
        kind, parts = form
        if kind == "week":
            day = _mmwr_sunday(*parts[:2]) if mmwr else _build(*parts, week=True)
        else:
            day = _in_order(parts, style) if kind == "numeric" else _build(*parts)
        if day is None:
            raise InputError(
                f"{quoted(cell)} in {quoted(header)} is not a valid date{style and f' when read {style}'}. "
                f"Correct it, or give the pattern with {option('date_format')}."
            )
        days.append(day)
    if any(forms) and all(form[0] == "week" and form[1][2] == "1" for form in forms if form):
        style = MMWR_WEEKS if mmwr else ISO_WEEKS
    elif not any(forms):
        style = "serial numbers"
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
    raise InputError(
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
            raise InputError(
                f"The dates run from {days[0]} to {days[-1]}, which {reason}. Is {strays[0]} mistyped?"
            )
    if days[0] < np.datetime64("1678") or days[-1] >= np.datetime64("2262"):
        raise InputError(f"The dates run from {days[0]} to {days[-1]}; years must lie between 1678 and 2261.")


def spacing(days: np.ndarray) -> int:
    """The usual number of days from one date to the next."""
    gaps = np.diff(np.unique(days)).astype(int)
    return int(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 1
