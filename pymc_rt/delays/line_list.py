"""From the two dates of a line list to counts of delays, with an account of what was left out."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.delays.rounding import Rounding, roundings, span
from pymc_rt.delays.whole_days import MAX_DAYS
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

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
    indexes = [each.index for each in (first_dates, second_dates, counts) if isinstance(each, pd.Series)]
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
