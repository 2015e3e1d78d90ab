"""From the two dates of a line list to counts of delays, with an account of what was left out.

It recognises dates that were rounded to their week or month, in all rows or in some.
"""

import calendar
import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymc_rt.delays.lags import MAX_DAYS
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

# One or two busy dates may be real events, such as an exposure that many cases shared.
_FEWEST_WEEKS, _FEWEST_MONTHS = 3, 2
# With this share of the cases on the one day of each week or month, the dates need no other evidence.
_NEARLY_ALL = 0.9
# Otherwise that day must have so many times the cases of any day near it, beyond this chance.
_HEAP, _HEAP_CHANCE = 1.3, 1e-3
# The delays of its cases must also differ from the others by so many standard errors.
_SHIFT_ERRORS = 3.0
# Negative delays in fewer cases than this, or in a smaller share, may be typing errors.
_FEW_NEGATIVE, _FEW_NEGATIVE_SHARE = 2, 0.005
_MIDWEEK, _SATURDAY = (2, 3), 5


class Rounding(NamedTuple):
    """A `share` of the dates were moved to the first, middle or last day of their week or month."""

    weekday: int | None  # of the rounded dates, or None if they are by month
    position: str
    share: float = 1.0

    def period(self, days: Array) -> tuple[Array, Array]:
        """The first and last day of the week or month that holds each day."""
        if self.weekday is None:
            month = days.astype(int).astype("datetime64[D]").astype("datetime64[M]")
            months = month, month + np.timedelta64(1, "M")
            first, following = (start.astype("datetime64[D]").astype(float) for start in months)
            return first, following - 1
        first = (
            days - (_weekday(days) - self.weekday + {"first": 0, "middle": 3, "last": 6}[self.position]) % 7
        )
        return first, first + 6

    def marks(self, days: Array) -> Array:
        """Whether each day is one to which dates were moved."""
        first, last = self.period(days)
        middle = first + (14 if self.weekday is None else 3)
        return days == {"first": first, "middle": middle, "last": last}[self.position]

    def in_words(self, which: str) -> str:
        unit = "month" if self.weekday is None else "week"
        day = "one day of the month" if self.weekday is None else f"a {calendar.day_name[self.weekday]}"
        words = (
            f"The {which} dates fall on {day}, so each was"
            if self.share == 1
            else f"Too many {which} dates fall on {day}, so about {self.share:.0%} of all were"
        )
        words += f" taken to be rounded to the {self.position} day of the {unit}. The fit allows for that."
        if self.weekday is not None and self.share == 1 and self.position != "middle":
            other = "last" if self.position == "first" else "first"
            change = "longer" if (self.position == "first") == (which == "first") else "shorter"
            words += f" If that weekday is the {other} of its week, the delay is 6 days {change}."
        return words + " Give the exact dates if you have them."


def span(rounding: Rounding | None, days: Array) -> tuple[Array, Array]:
    """The first and last day that each date may stand for."""
    if rounding is None:
        return days, days
    (first, last), marked = rounding.period(days), rounding.marks(days)
    return np.where(marked, first, days), np.where(marked, last, days)


def roundings(
    first: Array, second: Array, cases: Array
) -> tuple[Rounding | None, Rounding | None, list[str]]:
    """How the first and the second dates were rounded, and what the user should be told."""
    if not len(cases):
        return None, None, []
    lag = second - first
    of_first, of_second = _rounding(first, lag, cases, True), _rounding(second, lag, cases, False)
    weekday, doubts = _busiest_weekday(second, cases), []
    if _nearly_all(weekly := Rounding(weekday, "first"), second, cases):
        if _nearly_all(weekly, first, cases) and not (of_first and of_first.weekday is None):
            # Wherever the weeks begin, they do so for both dates.
            both = (
                f"Both dates fall on a {calendar.day_name[weekday]}, so each was taken to be rounded to its "
                "week. The fit allows for that. Give the exact dates if you have them."
            )
            return weekly, weekly, [both]
        if of_second is None:
            doubts.append(
                f"The second dates fall on a {calendar.day_name[weekday]}, and were taken to be exact, as "
                "when reports are made once a week. If that weekday only names the week, the delay is 3 days "
                "longer if it begins the week, and 3 days shorter if it ends it."
            )
    told = [
        rounding.in_words(which)
        for rounding, which in [(of_first, "first"), (of_second, "second")]
        if rounding
    ]
    return of_first, of_second, told + doubts


def _weekday(days: Array) -> Array:
    """Monday is 0, and day number 0 was a Thursday."""
    return (days.astype(int) + 3) % 7


def _busiest_weekday(days: Array, cases: Array) -> int:
    return int(np.bincount(_weekday(days), cases, 7).argmax())


def _recurs(rounding: Rounding, days: Array) -> bool:
    fewest = _FEWEST_MONTHS if rounding.weekday is None else _FEWEST_WEEKS
    return len(np.unique(days[rounding.marks(days)])) >= fewest


def _nearly_all(rounding: Rounding, days: Array, cases: Array) -> bool:
    return _recurs(rounding, days) and cases[rounding.marks(days)].sum() >= _NEARLY_ALL * cases.sum()


def _rounding(days: Array, lag: Array, cases: Array, is_first: bool) -> Rounding | None:
    monthly = [Rounding(None, position) for position in ("first", "middle", "last")]
    candidates = [*monthly, *filter(None, [_weekly(days, lag, cases, is_first)])]
    for rounding in candidates:
        if _nearly_all(rounding, days, cases):
            return rounding
    for rounding in candidates:
        if (share := _heaped_share(rounding, days, cases)) and _delays_moved(
            rounding, days, lag, cases, is_first
        ):
            return rounding._replace(share=share)
    return None


def _negative(lag: Array, cases: Array, days: int) -> bool:
    """Whether rounding by up to so many days has put second dates before their first."""
    return cases[(-days <= lag) & (lag < 0)].sum() >= max(_FEW_NEGATIVE, _FEW_NEGATIVE_SHARE * cases.sum())


def _weekly(days: Array, lag: Array, cases: Array, is_first: bool) -> Rounding | None:
    """Where the busiest weekday would lie in its week. Negative delays show that, or else custom decides."""
    weekday = _busiest_weekday(days, cases)
    lag, cases = (values[_weekday(days) == weekday] for values in (lag, cases))
    if _negative(lag, cases, 6):
        if weekday in _MIDWEEK and not _negative(lag + 3, cases, 3):
            return Rounding(weekday, "middle")
        return Rounding(weekday, "last" if is_first else "first")
    if is_first:
        return Rounding(weekday, "last" if weekday == _SATURDAY else "first")
    # Reports may truly be made on one working day of each week.
    return Rounding(weekday, "last") if weekday >= _SATURDAY else None


def _heaped_share(rounding: Rounding, days: Array, cases: Array) -> float:
    """The share of dates that must have been moved to make the marked days as busy as they are, or 0."""
    if not _recurs(rounding, days):
        return 0.0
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


def _delays_moved(rounding: Rounding, days: Array, lag: Array, cases: Array, is_first: bool) -> bool:
    """A day can be busy for other reasons, but rounding also changes the delays of its cases."""
    marked = rounding.marks(days)
    lengthens = rounding.position == ("first" if is_first else "last")
    if lengthens and not is_first and rounding.weekday is None:
        return False  # Reports may truly be made at the end of each month.
    if lengthens:
        sign = lag
    elif rounding.weekday == _SATURDAY or (rounding.weekday is None and rounding.position != "middle"):
        sign = -lag
    elif rounding.weekday is None:
        sign = np.abs(lag - np.average(lag, weights=cases))
    else:  # Shorter delays prove nothing on a working day, whose cases do not wait for a weekend to end.
        sign = (lag < 0).astype(float)
    inside, outside = (np.average(sign[rows], weights=cases[rows]) for rows in (marked, ~marked))
    variance = np.cov(sign, aweights=cases, ddof=0) * (1 / cases[marked].sum() + 1 / cases[~marked].sum())
    return bool(inside - outside > _SHIFT_ERRORS * np.sqrt(variance))


FEWEST_CASES = 10
# Other text, such as 03/04/2021, can be read in two ways.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ])")
_EPOCH = datetime.date(1970, 1, 1)
# Reports this busy do not fall silent for this long, so the few that follow are suspect.
_BUSY_WEEK, _LONG_SILENCE, _FEW_CASES, _FEW_SHARE = 20, 14, 2, 0.01


class SeenDelays(NamedTuple):
    """So many `cases` had each pair of dates, as day numbers.

    The list holds the cases whose second date is from `start` to `last`, with a lag of `shortest` or more.
    """

    first: Array
    second: Array
    cases: Array
    last: float
    first_rounding: Rounding | None = None
    second_rounding: Rounding | None = None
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
    def dates_with_rounding(self) -> list[tuple[Rounding | None, Array]]:
        return [(self.first_rounding, self.first), (self.second_rounding, self.second)]

    def limits(self, first: Array) -> tuple[Array, Array]:
        """The shortest and the longest lag with which a case of each first date would be in the list."""
        return np.maximum(self.start - first, self.shortest), self.last - first

    def only(self, rows: Array) -> "SeenDelays":
        return self._replace(first=self.first[rows], second=self.second[rows], cases=self.cases[rows])


def seen_delays(
    first_dates: ArrayLike, second_dates: ArrayLike, counts: ArrayLike | None, as_of: object
) -> tuple[SeenDelays, list[str]]:
    """The usable delays, and what the user should be warned of."""
    (first, first_zones), (second, second_zones) = (
        _days(first_dates, "first_dates"),
        _days(second_dates, "second_dates"),
    )
    cases = np.ones(len(first)) if counts is None else _counts(counts)
    if not len(first) == len(second) == len(cases):
        lengths = f"{len(first)} first dates, {len(second)} second dates" + f", {len(cases)} counts" * (
            counts is not None
        )
        raise InputError(f"There are {lengths}. Give one of each for every row.")
    indexes = [
        column.index for column in (first_dates, second_dates, counts) if isinstance(column, pd.Series)
    ]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError(
            "The columns have different indexes, so their rows may not pair up. Take them from one table."
        )

    last = _last_day(as_of)
    dated = (cases > 0) & (np.abs(second - first) <= MAX_DAYS) & (second <= last)
    of_first, of_second, rounded = roundings(first[dated], second[dated], cases[dated])
    reversed_dates = second < first
    reversed_dates[dated] = span(of_second, second[dated])[1] < span(of_first, first[dated])[0]
    faults = {
        "with no first date": np.isnan(first),
        "with no second date": np.isnan(second),
        "with the second date before the first": reversed_dates,
        "with the second date after as_of": second > last,
    }
    kept, left_out = cases > 0, []
    for fault, rows in faults.items():
        if number := cases[kept & rows].sum():
            left_out.append(f"{number:,.0f} {fault}")
        kept &= ~rows
    doubts = []
    if left_out:
        doubts.append(
            f"Left out {cases[~kept].sum():,.0f} of {cases.sum():,.0f} cases: {', '.join(left_out)}."
        )
    first, second, cases = first[kept], second[kept], cases[kept]
    if cases.sum() < FEWEST_CASES:
        problem = f"A delay takes at least {FEWEST_CASES} cases to fit, and there are {cases.sum():.0f}."
        remedy = "Check the dates and their order, or give a published delay with Delay.gamma(mean, sd)."
        raise InputError(" ".join([problem, *doubts, remedy]))
    if (lag := second - first).max() > MAX_DAYS:
        row = lag.argmax()
        raise InputError(
            f"A delay runs from {date_of(first[row])} to {date_of(second[row])}. Correct the mistyped date."
        )
    if first_zones.isdisjoint(second_zones):
        doubts.append(
            "The two dates are not in one time zone. Each was read on its own clock, which can move a delay "
            "by a day. Put both in local time."
        )
    if as_of is None:
        last = second.max()
        doubts += [] if of_second else _stray_end(second, cases)
    totals = pd.Series(cases).groupby([first, second]).sum()
    first, second = (totals.index.get_level_values(level).to_numpy() for level in (0, 1))
    seen = SeenDelays(first, second, totals.to_numpy(), last, of_first, of_second)
    if of_second:
        # The fit ends with the last whole week or month. Without as_of, the latest may be part-filled.
        last = of_second.period(np.array([last + (as_of is not None)]))[0][0] - 1
        if (cut := seen.cases[second > last].sum()) > seen.cases.sum() - FEWEST_CASES:
            raise InputError(" ".join([*rounded, "Too few cases precede the last of them. Give as_of."]))
        if cut:
            rounded[-1] += (
                f" The {cut:,.0f} cases after {date_of(last)} were left out, as more may join them."
            )
        seen = seen.only(second <= last)._replace(last=last)
    return seen, doubts + rounded


def _days(dates: Any, name: str) -> tuple[Array, set[datetime.timedelta | None]]:
    """Day numbers by each date's own clock, NaN where it is blank, and the clocks' offsets from UTC."""
    if np.ndim(dates) != 1:
        raise InputError(f"{name} must be one column of dates, with a row for each case.")
    codes, values = pd.factorize(pd.Series(dates))
    days, zones = np.full(len(values) + 1, np.nan), set()
    unread = {}
    for code, value in enumerate(values):
        if isinstance(value, str) and not (value := value.strip()):
            continue
        if (moment := _moment(value)) is None:
            unread[code] = value
        else:
            days[code] = moment.toordinal() - _EPOCH.toordinal()
            zones.add(moment.utcoffset())
    if rows := np.isin(codes, list(unread)).sum():
        raise InputError(
            f"{name} cannot be read as a date in {rows:,} of {len(codes):,} rows, "
            f"such as {str(next(iter(unread.values())))!r}. Write dates as 2021-03-04, or convert them with "
            "pandas.to_datetime and their format."
        )
    # A missing value has code -1, which is the spare NaN.
    return days[codes], zones


def _moment(value: Any) -> pd.Timestamp | None:
    if isinstance(value, datetime.date | np.datetime64) or (
        isinstance(value, str) and _ISO_DATE.match(value)
    ):
        try:
            return None if pd.isna(value) else pd.Timestamp(str(value) if isinstance(value, str) else value)
        except ValueError:
            pass
    return None


def _last_day(as_of: object) -> float:
    if as_of is None:
        return np.inf
    if (moment := _moment(as_of)) is None:
        raise InputError(f"as_of must be a date, such as '2021-03-04', not {as_of!r}.")
    return moment.toordinal() - _EPOCH.toordinal()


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
