"""Reads `holidays=`: a list of dates, or a code of the `holidays` package."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from numbers import Integral
from typing import TypeAlias

import holidays as calendars
import pandas as pd
from holidays.registry import COUNTRIES

from pymc_rt.data.record import Remarks
from pymc_rt.errors import InputError
from pymc_rt.reading.vocabulary import respelt, says_no, says_yes
from pymc_rt.tools.series import Day, as_date, day_label

_REMEDY = 'Give a code such as "DE" or "US-CA", or a list of dates written as YYYY-MM-DD.'
# Days off for everyone, such as Sweden's Christmas Eve, which older versions of the package call public.
_DE_FACTO = "de_facto"
# Days on which offices may close, though they are not public holidays.
_CLOSURES = ("government", "bank", "optional")
# A holiday that comes on more days of a year than this is the weekly day of rest.
_MOST_OF_ONE_NAME = 45
# A holiday of this share of a country's parts shows in the whole country's counts.
_MOST_PARTS = 2 / 3
_DAYS_NAMED = 5
# A holiday this soon after the last count bears on the forecast.
_DAYS_AHEAD = 14
# Older versions of the package leave the codes of three letters out of their list of countries.
_COUNTRY_CODES = {code: codes[0] for _, *codes in COUNTRIES.values() for code in codes}

HolidaysLike: TypeAlias = str | Iterable[Day]
# A country's code with its subdivision's, if any; or the days themselves.
Holidays: TypeAlias = str | tuple[pd.Timestamp | int, ...]


class FilledCalendar(tuple[pd.Timestamp, ...]):
    """The days of a calendar of the package, which holds only the years that it was asked about."""


def _place(code: str) -> tuple[str, str | None]:
    """The country and its part, as the package spells them."""
    country, part = (*re.split(r"[-_ ]+", code.strip(), maxsplit=1), "")[:2]
    if not (country := _COUNTRY_CODES.get(country.upper(), "")):
        raise InputError(f"holidays={code!r} is not a country's code. {_REMEDY}")
    if not part:
        return country, None
    calendar = calendars.country_holidays(country)
    former, known = getattr(calendar, "_deprecated_subdivisions", ()), calendar.subdivisions
    spellings = {name: name for name in known} | calendar.subdivisions_aliases
    for name, subdivision in [*spellings.items(), *zip(former, former, strict=True)]:
        if respelt(name) == respelt(part):
            return country, subdivision
    parts = f"Choose from {', '.join(known)}, or leave it out" if known else "Leave it out"
    raise InputError(f"holidays={code!r}: {country} has no part {part!r}. {parts}.")


def _days_of(calendar: calendars.HolidayBase) -> set[pd.Timestamp]:
    """Without ordinary Sundays, which some calendars list."""
    uses = Counter((day.year, name) for day, name in calendar.items())
    return {pd.Timestamp(day) for day, name in calendar.items() if uses[day.year, name] <= _MOST_OF_ONE_NAME}


@lru_cache(maxsize=4096)
def _year(country: str, part: str | None, year: int, *kinds: str) -> tuple[set[pd.Timestamp], bool]:
    """The days off of those kinds, or else the public ones, and whether the package knows of gaps."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        blank = calendars.country_holidays(country)
        asked = set(kinds or (blank.default_category, _DE_FACTO))
        if not (categories := tuple(asked & set(blank.supported_categories))):
            return set(), False
        calendar = calendars.country_holidays(country, subdiv=part, years=year, categories=categories)
    return _days_of(calendar), any(not issubclass(found.category, DeprecationWarning) for found in caught)


def _day(value: object) -> pd.Timestamp | int:
    day = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else as_date(value)
    if day is None:
        raise InputError(f"holidays has {value!r}, which is not a date. {_REMEDY}")
    return day


def _listed(given: Iterable[object]) -> Iterable[object]:
    """The days of a list, or those to which a Series or a mapping gives a mark or a name."""
    pairs = list(given.items() if isinstance(given, Mapping | pd.Series) else enumerate(given))
    texts = ["" if cell is None or cell is pd.NA else str(cell) for _, cell in pairs]
    marked = [day for (day, _), text in zip(pairs, texts, strict=True) if not says_no(text)]
    if isinstance(given, Mapping):
        # A mapping of days to nothing is a set of them.
        return marked if any(texts) else given
    # Two values may be the days numbered 0 and 1.
    flags = len(texts) > 2 and all(says_yes(text) or says_no(text) for text in texts)
    if isinstance(given, pd.Series):
        dated = isinstance(given.index, pd.DatetimeIndex)
        if flags or (dated and not any(text[:4].isdecimal() for text in texts)):
            return marked
    elif flags:
        raise InputError(f"holidays has a yes or a no for each day, but not the days themselves. {_REMEDY}")
    return [cell for _, cell in pairs]


def read_holidays(given: HolidaysLike | None) -> Holidays | None:
    if given is None:
        return None
    if isinstance(given, calendars.HolidayBase):
        if not given:
            # It fills itself only when asked about a day.
            raise InputError(f"holidays is a calendar with no years. {_REMEDY}")
        return FilledCalendar(sorted(_days_of(given)))
    if isinstance(given, str):
        _place(given)
        return given
    if isinstance(given, pd.DataFrame) or not isinstance(given, Iterable):
        raise InputError(f"holidays cannot be a {type(given).__name__}. {_REMEDY}")
    return tuple(dict.fromkeys(map(_day, _listed(given))))


def holidays_among(holidays: Holidays | None, dates: pd.Index) -> pd.Index:
    """Those from the first of `dates` on. A calendar is read to the end of the year after the last."""
    dated = isinstance(dates, pd.DatetimeIndex)
    days: Iterable[pd.Timestamp | int | str] = holidays or ()
    if isinstance(holidays, str) and dated:
        years = range(dates[0].year, dates[-1].year + 2)
        days = {day for year in years for day in _year(*_place(holidays), year)[0]}
    elif any(isinstance(day, int) == dated for day in days):
        has, needs = ("dates", "dates") if dated else ("no dates", "day numbers")
        raise InputError(f"The counts have {has}, so holidays must be {needs}.")
    return pd.Index(sorted(day for day in days if day >= dates[0]), dtype=dates.dtype, name="date")


def review_holidays(holidays: Holidays | None, dates: pd.Index) -> Remarks:
    """What the holidays lack on `dates` and just after, or that there are too many."""
    cautions = []
    found = int(dates.isin(holidays_among(holidays, dates)).sum())
    if 2 * found > max(len(dates), 2 * _DAYS_AHEAD):
        cautions.append(
            f"{found} of the {len(dates)} days are holidays, so few are left to show the usual reporting. "
            "List only the days on which reports are held back, and give a long closure as a covariate."
        )
    years = range(dates[0].year, dates[-1].year + 1) if isinstance(dates, pd.DatetimeIndex) else ()
    if isinstance(holidays, FilledCalendar) and (absent := set(years) - {day.year for day in holidays}):
        cautions.append(
            f"The calendar of holidays does not cover {', '.join(map(str, sorted(absent)))}. Add that to its "
            "years, or give its country's code."
        )
    if not isinstance(holidays, str):
        return Remarks(cautions=cautions)
    country, part = _place(holidays)
    by_year = {year: _year(country, part, year) for year in years}
    if lacking := [str(year) for year, (days, has_gaps) in by_year.items() if has_gaps or not days]:
        extent = "only some" if any(has_gaps for _, has_gaps in by_year.values()) else "none"
        cautions.append(
            f"The holidays package has {extent} of the holidays of {holidays!r} in {', '.join(lacking)}. "
            "Give a list of dates instead."
        )
    return Remarks(cautions=cautions) + _omissions(country, part, dates)


def _omissions(country: str, part: str | None, dates: pd.DatetimeIndex) -> Remarks:
    """The working days that the code leaves out, and that its parts or its offices take off."""
    calendar, notes, cautions = calendars.country_holidays(country), list[str](), list[str]()
    days = pd.date_range(dates[0], dates[-1] + pd.Timedelta(days=_DAYS_AHEAD))

    def days_off(part: str | None, *kinds: str) -> set[pd.Timestamp]:
        return {day for year in set(days.year) for day in _year(country, part, year, *kinds)[0]}

    working = set(days[~days.day_of_week.isin(calendar.weekend)]) - days_off(part)
    by_part = {code: working & days_off(code) for code in (() if part else calendar.subdivisions)}
    kept = Counter(day for off in by_part.values() for day in off)
    common = {day for day, parts in kept.items() if parts >= _MOST_PARTS * len(by_part)}
    if lacking := common or set(kept):
        codes = ", ".join(f"{country}-{code}" for code, off in by_part.items() if off & lacking)
        (cautions if common else notes).append(
            f"The code {country!r} lacks holidays that {'most' if common else 'some'} of its parts keep: "
            f"{_named(lacking)}. To allow for them, give a list of dates or a part's code: {codes}."
        )
    if closed := working & days_off(part, *_CLOSURES) - lacking:
        notes.append(
            f"Banks or offices may also close on {_named(closed)}, which the code of holidays leaves out. "
            "If reports were held back then, give a list of dates."
        )
    return Remarks(notes, cautions)


def _named(days: Iterable[pd.Timestamp]) -> str:
    labels = [day_label(day) for day in sorted(days)]
    earlier = len(labels) - _DAYS_NAMED
    return ", ".join(labels[-_DAYS_NAMED:]) + (f" and {earlier} earlier" if earlier > 0 else "")
