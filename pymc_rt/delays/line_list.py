"""From the two dates of a line list to counts of delays, with an account of what was left out.

It recognises dates that were rounded to their week or month, in all rows or in some.
"""

import calendar
import datetime
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_rt.delays.lags import MAX_DAYS
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

FEWEST_CASES = 10
# Other text, such as 03/04/2021, can be read in two ways.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ])")
_EPOCH = datetime.date(1970, 1, 1)
# Reports this busy do not fall silent for this long, so the few that follow are suspect.
_BUSY_WEEK, _LONG_SILENCE, _FEW_CASES, _FEW_SHARE = 20, 14, 2, 0.01
# One or two busy dates may be real events, such as an exposure that many cases shared.
_FEWEST_PERIODS = {"week": 3, "month": 2}
# With this share of the cases on the one day of each week or month, the dates need no other evidence.
_NEARLY_ALL = 0.9
# Otherwise that day must have so many times the cases of any day near it, beyond this chance.
_HEAP, _HEAP_CHANCE = 1.3, 1e-3
# The delays of its cases must also differ from the others by so many standard errors.
_SHIFT_ERRORS = 3.0
# Negative delays in fewer cases than this, or in a smaller share, may be typing errors.
_FEW_NEGATIVE, _FEW_NEGATIVE_SHARE = 2, 0.005
_MIDWEEK, _SATURDAY = (2, 3), 5
_DAY_IN_WEEK = {"first": 0, "middle": 3, "last": 6}
_ALLOWED = "The fit allows for that."
_GIVE_EXACT = "Give the exact dates if you have them."


class Rounding(NamedTuple):
    """A `share` of the dates were moved to the first, middle or last day of their week or month."""

    unit: str = "day"
    position: str = "first"
    # Of the dates that were moved within their week.
    weekday: int = 0
    share: float = 1.0

    def period(self, days: Array) -> tuple[Array, Array]:
        """The first and last day of the week or month that holds each day."""
        if self.unit == "month":
            month = days.astype(int).astype("datetime64[D]").astype("datetime64[M]")
            first, following = np.array([month, month + np.timedelta64(1, "M")], "datetime64[D]").astype(
                float
            )
            return first, following - 1
        first = days - (_weekday(days) - self.weekday + _DAY_IN_WEEK[self.position]) % 7
        return (first, first + 6) if self.unit == "week" else (days, days)

    def marks(self, days: Array) -> Array:
        """Whether each day is one to which dates were moved."""
        first, last = self.period(days)
        middle = first + (14 if self.unit == "month" else 3)
        return days == {"first": first, "middle": middle, "last": last}[self.position]

    def span(self, days: Array) -> Array:
        """The first and last day that each date may stand for."""
        return np.where(self.marks(days), self.period(days), days)

    def recurs(self, days: Array) -> bool:
        return len(np.unique(days[self.marks(days)])) >= _FEWEST_PERIODS[self.unit]

    def holds_nearly_all(self, days: Array, cases: Array) -> bool:
        return self.recurs(days) and cases[self.marks(days)].sum() >= _NEARLY_ALL * cases.sum()

    def in_words(self, which: str) -> str:
        day = "one day of the month" if self.unit == "month" else f"a {calendar.day_name[self.weekday]}"
        words = f"The {which} dates fall on {day}, so each was"
        if self.share < 1:
            words = f"Too many {which} dates fall on {day}, so about {self.share:.0%} of all were"
        words += f" taken to be rounded to the {self.position} day of the {self.unit}. {_ALLOWED}"
        if self.unit == "week" and self.share == 1 and self.position != "middle":
            other = "last" if self.position == "first" else "first"
            change = "longer" if (self.position == "first") == (which == "first") else "shorter"
            words += f" If that weekday is the {other} of its week, the delay is 6 days {change}."
        return f"{words} {_GIVE_EXACT}"


_EXACT = Rounding(share=0.0)


class SeenDelays(NamedTuple):
    """So many `cases` had each pair of dates, as day numbers.

    The list holds the cases whose second date is from `start` to `last`, with a lag of `shortest` or more.
    """

    first: Array
    second: Array
    cases: Array
    last: float
    first_rounding: Rounding = _EXACT
    second_rounding: Rounding = _EXACT
    start: float = -np.inf
    shortest: int = 0

    @property
    def lag(self) -> Array:
        return self.second - self.first

    @property
    def followed(self) -> float:
        """The days from the earliest first date to the end of the list."""
        return float(self.last - self.first.min())

    @property
    def is_rounded(self) -> bool:
        return self.first_rounding.share > 0 or self.second_rounding.share > 0

    def limits(self, first: Array) -> tuple[Array, Array]:
        """The shortest and the longest lag with which a case of each first date would be in the list."""
        return np.maximum(self.start - first, self.shortest), self.last - first

    def only(self, rows: Array) -> "SeenDelays":
        return self._replace(first=self.first[rows], second=self.second[rows], cases=self.cases[rows])


def seen_delays(
    first_dates: Any, second_dates: Any, counts: Any, as_of: object
) -> tuple[SeenDelays, list[str]]:
    """The usable delays, and what the user should be warned of."""
    first, first_zones = _days(first_dates, "first_dates")
    second, second_zones = _days(second_dates, "second_dates")
    cases = np.ones(len(first)) if counts is None else _counts(counts)
    if not len(first) == len(second) == len(cases):
        also = "" if counts is None else f", {len(cases)} counts"
        raise InputError(
            f"There are {len(first)} first dates, {len(second)} second dates{also}. Give one of each for "
            "every row."
        )
    columns = [column for column in (first_dates, second_dates, counts) if isinstance(column, pd.Series)]
    if not all(column.index.equals(columns[0].index) for column in columns):
        raise InputError(
            "The columns have different indexes, so their rows may not pair up. Take them from one table."
        )
    if (moment := _moment(as_of)) is None and as_of is not None:
        raise InputError(f"as_of must be a date, such as '2021-03-04', not {as_of!r}.")
    last = np.inf if moment is None else (moment.date() - _EPOCH).days

    seen, rounded, doubts = _usable(SeenDelays(first, second, cases, last))
    if first_zones.isdisjoint(second_zones):
        doubts.append(
            "The two dates are not in one time zone. Each was read on its own clock, which can move a delay "
            "by a day. Put both in local time."
        )
    seen = seen._replace(last=seen.second.max()) if as_of is None else seen
    if not seen.second_rounding.share:
        return seen, doubts + (_stray_end(seen.second, seen.cases) if as_of is None else []) + rounded
    # The fit ends with the last whole week or month. Without as_of, the latest may be part-filled.
    last = seen.second_rounding.period(np.array([seen.last + (as_of is not None)]))[0][0] - 1
    if (cut := seen.cases[seen.second > last].sum()) > seen.cases.sum() - FEWEST_CASES:
        raise InputError(" ".join([*rounded, "Too few cases precede the last of them. Give as_of."]))
    if cut:
        rounded[-1] += f" The {cut:,.0f} cases after {date_of(last)} were left out, as more may join them."
    return seen.only(seen.second <= last)._replace(last=last), doubts + rounded


def _usable(rows: SeenDelays) -> tuple[SeenDelays, list[str], list[str]]:
    """The totals of the sound rows by pair of dates, with words on their rounding and on what is left out."""
    first, second, cases, last = rows[:4]
    dated = (cases > 0) & (np.abs(rows.lag) <= MAX_DAYS) & (second <= last)
    of_first, of_second, rounded = _roundings(rows.only(dated)) if dated.any() else (_EXACT, _EXACT, [])
    is_reversed = second < first
    is_reversed[dated] = of_second.span(second[dated])[1] < of_first.span(first[dated])[0]
    faults = {
        "with no first date": np.isnan(first),
        "with no second date": np.isnan(second),
        "with the second date before the first": is_reversed,
        "with the second date after as_of": second > last,
    }
    kept, left_out = cases > 0, []
    for fault, has_it in faults.items():
        if number := cases[kept & has_it].sum():
            left_out.append(f"{number:,.0f} {fault}")
        kept &= ~has_it
    account = f"Left out {cases[~kept].sum():,.0f} of {cases.sum():,.0f} cases: {', '.join(left_out)}."
    doubts = [account] if left_out else []
    if (total := cases[kept].sum()) < FEWEST_CASES:
        problem = f"A delay takes at least {FEWEST_CASES} cases to fit, and there are {total:.0f}."
        remedy = "Check the dates and their order, or give a published delay with Delay.gamma(mean, sd)."
        raise InputError(" ".join([problem, *doubts, remedy]))
    (first, second), pair = np.unique([first[kept], second[kept]], axis=1, return_inverse=True)
    if (second - first)[row := (second - first).argmax()] > MAX_DAYS:
        raise InputError(
            f"A delay runs from {date_of(first[row])} to {date_of(second[row])}. Correct the mistyped date."
        )
    totals = np.bincount(pair.ravel(), cases[kept])
    return SeenDelays(first, second, totals, last, of_first, of_second), rounded, doubts


def _days(dates: Any, name: str) -> tuple[Array, set[datetime.timedelta | None]]:
    """Day numbers by each date's own clock, NaN where it is blank, and the clocks' offsets from UTC."""
    if np.ndim(dates) != 1:
        raise InputError(f"{name} must be one column of dates, with a row for each case.")
    codes, values = pd.factorize(pd.Series(dates))
    moments = [_moment(value) for value in values]
    if unread := [code for code, value in enumerate(values) if moments[code] is None and str(value).strip()]:
        raise InputError(
            f"{name} cannot be read as a date in {np.isin(codes, unread).sum():,} of {len(codes):,} rows, "
            f"such as {str(values[unread[0]])!r}. Write dates as 2021-03-04, or convert them with "
            "pandas.to_datetime and their format."
        )
    days = [np.nan if moment is None else (moment.date() - _EPOCH).days for moment in moments]
    # A missing value has code -1, which is the spare NaN.
    return np.array([*days, np.nan])[codes], {moment.utcoffset() for moment in moments if moment is not None}


def _moment(value: Any) -> pd.Timestamp | None:
    with suppress(ValueError):
        if isinstance(value, str) and _ISO_DATE.match(value.strip()):
            return pd.Timestamp(value.strip())
        if isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
            return pd.Timestamp(value)
    return None


def date_of(day: float) -> datetime.date:
    return _EPOCH + datetime.timedelta(days=int(day))


def _counts(counts: Any) -> Array:
    if np.ndim(counts) != 1:
        raise InputError("counts must be one column, with the number of cases for each pair of dates.")
    given = pd.Series(counts, dtype=object)
    cases = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~(np.isfinite(cases) & (cases >= 0) & (cases == np.floor(cases)))).any():
        raise InputError(
            f"counts is not a whole number of zero or more in {wrong.sum():,} of {len(cases):,} rows, "
            f"such as {str(given[wrong].iloc[0])!r}. Give the number of cases for each pair of dates."
        )
    return cases


def _stray_end(second: Array, cases: Array) -> list[str]:
    """One mistyped late date would make every delay seem to have had time to end."""
    days = np.unique(second)
    for day in days[:-1][np.diff(days) > _LONG_SILENCE]:
        later, week = cases[second > day].sum(), cases[(day - 7 < second) & (second <= day)].sum()
        if week >= _BUSY_WEEK and later <= max(_FEW_CASES, _FEW_SHARE * cases.sum()):
            return [
                f"The list was taken to run to {date_of(days[-1])}, but all except {later:,.0f} of its "
                f"second dates are by {date_of(day)}. If the later ones are mistyped, the delay comes out "
                "too short. Give as_of."
            ]
    return []


def _weekday(days: Array) -> Array:
    """Monday is 0, and day number 0 was a Thursday."""
    return (days.astype(int) + 3) % 7


def _roundings(seen: SeenDelays) -> tuple[Rounding, Rounding, list[str]]:
    """How the first and the second dates were rounded, and what the user should be told."""
    found = {which: _rounding(seen, which) for which in ("first", "second")}
    told = [rounding.in_words(which) for which, rounding in found.items() if rounding.share]
    weekly = Rounding("week", "first", int(np.bincount(_weekday(seen.second), seen.cases).argmax()))
    if weekly.holds_nearly_all(seen.second, seen.cases):
        day = calendar.day_name[weekly.weekday]
        if weekly.holds_nearly_all(seen.first, seen.cases) and found["first"].unit != "month":
            # Wherever the weeks begin, they do so for both dates.
            both = f"Both dates fall on a {day}, so each was taken to be rounded to its week."
            return weekly, weekly, [f"{both} {_ALLOWED} {_GIVE_EXACT}"]
        if not found["second"].share:
            told.append(
                f"The second dates fall on a {day}, and were taken to be exact, as when reports are made "
                "once a week. If that weekday only names the week, the delay is 3 days longer if it begins "
                "the week, and 3 days shorter if it ends it."
            )
    return found["first"], found["second"], told


def _rounding(seen: SeenDelays, which: str) -> Rounding:
    days = seen.first if which == "first" else seen.second
    weekday = int(np.bincount(_weekday(days), seen.cases).argmax())
    candidates = [Rounding("month", position) for position in _DAY_IN_WEEK]
    if position := _position_in_week(seen.only(_weekday(days) == weekday), weekday, which):
        candidates.append(Rounding("week", position, weekday))
    for rounding in candidates:
        if rounding.holds_nearly_all(days, seen.cases):
            return rounding
    for rounding in candidates:
        share = _heaped_share(rounding, days, seen.cases) if rounding.recurs(days) else 0.0
        if share and _delays_moved(rounding, rounding.marks(days), seen, which):
            return rounding._replace(share=share)
    return _EXACT


def _position_in_week(seen: SeenDelays, weekday: int, which: str) -> str | None:
    """Where the weekday of these cases would lie. Negative delays show that, or else custom decides."""
    few = max(_FEW_NEGATIVE, _FEW_NEGATIVE_SHARE * seen.cases.sum())
    if seen.cases[(seen.lag >= -6) & (seen.lag < 0)].sum() >= few:
        if weekday in _MIDWEEK and seen.cases[(seen.lag >= -6) & (seen.lag < -3)].sum() < few:
            return "middle"
        return "last" if which == "first" else "first"
    if which == "first":
        return "last" if weekday == _SATURDAY else "first"
    # Reports may truly be made on one working day of each week.
    return "last" if weekday >= _SATURDAY else None


def _heaped_share(rounding: Rounding, days: Array, cases: Array) -> float:
    """The share of dates that must have been moved to make the marked days as busy as they are, or 0."""
    daily = pd.Series(cases).groupby(days).sum()
    every = np.arange(days.min(), days.max() + 1)
    around = every[rounding.marks(every)][:, None] + [0, -3, -2, -1, 1, 2, 3]
    table = daily.reindex(around.ravel(), fill_value=0).to_numpy().reshape(around.shape)
    marked, *others = table.sum(axis=0)
    # The heap must not rest on a single date.
    rest, *rivals = np.delete(table, table[:, 0].argmax(), axis=0).sum(axis=0)
    usual = np.median(others)
    if rest <= _HEAP * max(rivals) or special.pdtrc(marked - 1, max(usual, 1)) > _HEAP_CHANCE:
        return 0.0
    return float((marked - usual) / (cases.sum() - usual))


def _delays_moved(rounding: Rounding, marked: Array, seen: SeenDelays, which: str) -> bool:
    """A day can be busy for other reasons, but rounding also changes the delays of its cases."""
    lag, cases, by_month = seen.lag, seen.cases, rounding.unit == "month"
    lengthens = rounding.position == ("first" if which == "first" else "last")
    if lengthens and which == "second" and by_month:
        return False  # Reports may truly be made at the end of each month.
    if lengthens:
        sign = lag
    elif by_month and rounding.position == "middle":
        sign = np.abs(lag - np.average(lag, weights=cases))
    elif by_month or rounding.weekday == _SATURDAY:
        sign = -lag
    else:  # Shorter delays prove nothing on a working day, whose cases do not wait for a weekend to end.
        sign = (lag < 0).astype(float)
    inside, outside = (np.average(sign[rows], weights=cases[rows]) for rows in (marked, ~marked))
    variance = np.cov(sign, aweights=cases, ddof=0) * (1 / cases[marked].sum() + 1 / cases[~marked].sum())
    return bool(inside - outside > _SHIFT_ERRORS * np.sqrt(variance))
