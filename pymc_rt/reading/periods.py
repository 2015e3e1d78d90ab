"""Read numbered weeks, in either calendar, and months. Each is dated by its first day."""

import datetime
import re
from collections.abc import Callable, Collection, Sequence

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.messages import option, quoted
from pymc_rt.tools.headers import fold

ISO_WEEKS, MMWR_WEEKS, MONTHS = "ISO weeks", "MMWR weeks", "months"
CALENDARS = {"iso": ISO_WEEKS, "mmwr": MMWR_WEEKS}
NUMBERED_WEEKS = (ISO_WEEKS, MMWR_WEEKS)

# A year, and the number of a week or month in it.
Period = tuple[int, int]

_YEAR = r"(?P<year>1[89]\d\d|20\d\d)"
_NUMBER = r"(?P<number>\d{1,2})"
WEEK_MARK = r"(?:w|s|v|kw|wk|ew|se|sem|week|semana|semaine|woche|epi ?week)\.?[ _-]?"
_WEEK_FORMS = [
    rf"{_YEAR}[-_/, ]*{WEEK_MARK}{_NUMBER}",
    rf"{WEEK_MARK}{_NUMBER}[-_/, ]+{_YEAR}",
    rf"{_YEAR}[年년] ?第?{_NUMBER}[週周주]",
]
_MONTH_FORMS = [rf"{_YEAR}[-_ ]?m{_NUMBER}", rf"{_YEAR}[年년] ?{_NUMBER}[月월]"]
_BARE_FORMS = [rf"{_YEAR}(?:[-_/ ]|(?=\d\d)){_NUMBER}", rf"{_NUMBER}[-/]{_YEAR}"]
_PERIOD = words.Words("period periode periodo")


def _matcher(forms: Sequence[str]) -> Callable[[str], Period | None]:
    patterns = [re.compile(form) for form in forms]

    def match(cell: str) -> Period | None:
        text = fold(cell)
        found = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
        return found and (int(found["year"]), int(found["number"]))

    return match


marked_week = _matcher(_WEEK_FORMS)
_numbered_month = _matcher(_MONTH_FORMS)
year_and_number = _matcher(_BARE_FORMS)


def marked_month(cell: str) -> Period | None:
    """A month written so that it can be nothing else: 2023M01, Jan 2023."""
    tokens = sorted(re.findall(r"\d+|[^\W\d_]+", re.sub(r"\bde\b", "", fold(cell))))
    if len(tokens) == 2 and re.fullmatch(_YEAR, tokens[0]) and tokens[1] in words.MONTH_NUMBERS:
        return int(tokens[0]), words.MONTH_NUMBERS[tokens[1]]
    return _numbered_month(cell)


def could_be_periods(periods: Collection[Period]) -> bool:
    """Whether pairs of numbers go from one period to the next, as counts, codes and seasons do not."""
    known = set(periods)
    followed = sum((year, number + 1) in known or (year + 1, 1) in known for year, number in known)
    return len(known) > 1 and all(number <= 53 for _, number in known) and followed >= len(known) / 2


def are_weeks(periods: Collection[Period], header: str, weeks: str | None, example: str) -> bool:
    """Whether numbers such as 2023-01 are weeks rather than months. A doubt raises."""
    numbers = {number for _, number in periods}
    if header in words.WEEK or header in words.EPI_WEEK:
        return True
    if header in words.MONTH:
        return False
    if weeks is not None or max(numbers) > 12:
        return True
    turns_year = any(number == 12 and (year + 1, 1) in periods for year, number in periods)
    if turns_year or header in words.DATE or header in _PERIOD:
        return False
    pattern = re.sub(r"\d+", "%m", re.sub(_YEAR, "%Y", example, count=1))
    raise InputError(
        f"The periods in {quoted(header)} may be weeks or months. For weeks, set {option('weeks')} to 'iso' "
        f"or 'mmwr'. For months, set {option('date_format')} to {pattern!r}."
    )


def first_day(period: Period, style: str) -> datetime.date | None:
    """None if the year has no such period. In both calendars, week 1 is the one that holds 4 January."""
    year, number = period
    if style == MONTHS:
        return datetime.date(year, number, 1) if 1 <= number <= 12 else None
    fourth = datetime.date(year, 1, 4)
    into_week = fourth.weekday() if style == ISO_WEEKS else fourth.isoweekday() % 7
    day = fourth + datetime.timedelta(7 * (number - 1) - into_week)
    return day if (day + datetime.timedelta(3)).year == year else None


def in_calendar_year(periods: Collection[Period]) -> Period | None:
    """A week over New Year that carries the year of its days, and so lies a year away from its neighbours."""
    first, last = min(periods)[0], max(periods)[0]
    # Each suspect, with the weeks that would be beside it in its true year and in the year that it carries.
    suspects = [
        (max(periods), (52, 53), {(last, 1), (last - 1, 51)}, {(last, 50), (last, 51)}),
        (min(periods), (1,), {(first, 52), (first + 1, 2)}, {(first, 2), (first, 3)}),
    ]
    for period, numbers, true, carried in suspects:
        if period[1] in numbers and not true.isdisjoint(periods) and carried.isdisjoint(periods):
            return period
    return None


def with_year(headers: list[str], title: str, notes: list[str]) -> list[str]:
    """Headers such as "Week 1", "Week 2" across a table, with the year that its title gives."""
    found = [re.fullmatch(rf"(?![sv]\W?\d){WEEK_MARK}{_NUMBER}", fold(header)) for header in headers]
    numbers = [int(week["number"]) for week in found if week]
    if (
        len(numbers) < 3
        or min(numbers) < 1
        or any(header in words.YEAR or header in words.DATE for header in headers)
    ):
        return headers
    years = set(re.findall(rf"(?<!\d){_YEAR}(?![-/]?\d)", title))
    if len(years) != 1 or numbers != sorted(numbers):
        raise InputError(
            "Weeks run across the top, but the table does not show one year for them. Write it in a title "
            "above the header, or into each header, as in 2024-W01."
        )
    notes.append(f"the weeks are taken to be of {min(years)}, as the title says")
    mark = "EW" if title in words.EPI_WEEK else "W"
    return [
        f"{min(years)} {mark}{week['number']}" if week else header
        for header, week in zip(headers, found, strict=True)
    ]


def choose_calendar(
    periods: Collection[Period], header: str, weeks: str | None, usual: str, notes: list[str]
) -> str:
    """The calendar of some weeks, and a note unless it is certain. `usual` is the publisher's."""
    if weeks is not None:
        return CALENDARS[weeks]
    for word, style in CALENDARS.items():
        if any(column.startswith(word) for column in words.words_of(header)):
            return style
    # The two calendars put a week 53 in different years.
    long_years = {year for year, number in periods if number == 53}
    fitting = [style for style in NUMBERED_WEEKS if all(first_day((year, 53), style) for year in long_years)]
    if len(fitting) == 1:
        notes.append(f"{fitting[0]}, since {max(long_years)} has a week 53")
        return fitting[0]
    # Some publishers leave week 53 out, so its absence is no proof.
    short_years = {year for year, number in periods if number == 52 and (year + 1, 1) in periods} - long_years
    fitting = [style for style in fitting if not any(first_day((year, 53), style) for year in short_years)]
    if not usual and header in words.EPI_WEEK:
        usual = MMWR_WEEKS
    style = fitting[0] if len(fitting) == 1 else usual or ISO_WEEKS
    weekday, other = ("Monday", "mmwr") if style == ISO_WEEKS else ("Sunday", "iso")
    notes.append(f"taken to be {style}, from {weekday}: if not, set {option('weeks')} to {other!r}")
    return style
