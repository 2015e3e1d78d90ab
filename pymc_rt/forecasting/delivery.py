"""From the cases of each day to the reports that will hold them."""

import numpy as np

from pymc_rt.data.days import Days, Flag
from pymc_rt.data.rules import WEEK
from pymc_rt.tools.arrays import Array


def floor_from_doubted(days: Days, cases: Array, observed: int) -> Array:
    """A factor on each draw of the cases after `observed`, to reach the last week of doubted counts."""
    counts = np.nan_to_num(days.count[observed:]).clip(0) * days.has(Flag.INCOMPLETE)[observed:]
    if not counts.any():
        return np.ones((1, 1))
    last = int(np.flatnonzero(counts)[-1]) + 1
    week = slice(max(last - WEEK, 0), last)
    return np.maximum(counts[week].sum() / (cases[:, week] @ days.weekday[observed:][week] + 1), 1)[:, None]


def holiday_shares(days: Days, holidays: Array) -> Array:
    """The share of its cases that each of these holidays reported, where that can be told."""
    due = days.cases * days.weekday
    # A day inside a weekly total says nothing of holidays, and nor does one that is always empty.
    told = holidays & np.isfinite(days.count) & (due > 1) & ~days.has(Flag.WEEKLY) & ~np.roll(days.held, WEEK)
    return (days.count[told] / due[told]).clip(0, 1)


def as_delivered(days: Days, counts: Array, observed: int) -> Array:
    """The reports on the days after the series, from the counts of each day after the first `observed`."""
    known = len(days)
    # The cases of days that are still silent come with the next report. Incomplete days keep theirs.
    counts[:, : known - observed] *= days.held[observed:]
    totals = counts.cumsum(axis=1)[:, known - observed :]
    for ahead in range(totals.shape[1]):
        last_week, *earlier = days.held[max(known - WEEK + ahead % WEEK, 0) :: -WEEK][:3]
        if last_week and any(earlier) and not days.held[-WEEK:].all():
            totals[:, ahead] = totals[:, ahead - 1] if ahead else 0.0
    return np.diff(totals, axis=1, prepend=0.0)
