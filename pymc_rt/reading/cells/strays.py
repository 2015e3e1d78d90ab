"""Finds the few rows that a typing error has put beyond the end of a series."""

from typing import NamedTuple

import numpy as np

from pymc_rt.reading.messages import RowError

# An outbreak with this many cases on its last dates has not faded out, so a silence after them is no lull.
_BUSY_CASES, _BUSY_DATES = 50, 7
# Strays are at most this many cases, or this share of those on the busy dates.
_FEW_CASES, _FEW_SHARE = 3, 0.01
# The silence must outlast by this many days all those between this many dates before it, as weekends.
_MORE_SILENT_DAYS, _HABIT_DATES = 2, 28
# A jump of this many days from one row to the next may be a wrong year.
_YEAR_JUMP = 300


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
