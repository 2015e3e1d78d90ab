"""Finds the few cases that a typing error has put beyond the end of a busy series."""

from typing import NamedTuple

import numpy as np

# An outbreak with this many cases on its last dates has not faded out, so a silence after them is no lull.
_BUSY_CASES, _BUSY_DATES = 50, 7
# Strays are at most this many cases, or this share of those on the busy dates.
_FEW_CASES, _FEW_SHARE = 3, 0.01
# The silence must outlast by this many days all those between this many dates before it, as weekends.
_MORE_SILENT_DAYS, _HABIT_DATES = 2, 28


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
