"""Recognises dates that were rounded to their week or month, in all rows of a line list or in some."""

import calendar
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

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
            first, following = (each.astype("datetime64[D]").astype(float) for each in months)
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
    told = [each.in_words(which) for each, which in [(of_first, "first"), (of_second, "second")] if each]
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
    if rest <= _HEAP * max(rivals) or stats.poisson.sf(marked - 1, max(usual, 1)) > _HEAP_CHANCE:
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
