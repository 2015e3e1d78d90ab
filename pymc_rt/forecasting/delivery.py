"""From the cases of each day to the reports that will hold them."""

import numpy as np

from pymc_rt.data.days import Days, Flag
from pymc_rt.data.ends import habitual
from pymc_rt.data.fit import FitInputs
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


def silent_days(days: Days, observed: int) -> Array:
    """After the first `observed`, the days whose report did not come, on weekdays when it usually does."""
    is_later = np.arange(len(days)) >= observed
    silent = is_later & ((days.held & ~habitual(days.held)) | (days.has(Flag.EMPTY) & (days.count == 0)))
    # With the blank days that a missing total covers.
    covered = is_later & np.isnan(days.count) & (np.cumsum(silent[::-1])[::-1] > 0)
    return silent | covered


def are_caught_up(inputs: FitInputs, draws: int) -> Array:
    """A column that marks the draws in which the cases of silent days come with the next report."""
    return np.random.default_rng([inputs.context.seed, 1]).random((draws, 1)) < inputs.context.caught_up


def as_delivered(inputs: FitInputs, counts: Array, observed: int) -> Array:
    """The reports on the days after the series, from the counts of each day after the first `observed`."""
    days, known, silent = inputs.days, len(inputs.days), silent_days(inputs.days, observed)[observed:]
    # The cases of an empty weekend come with the next report. Incomplete days keep theirs.
    counts[:, : known - observed] *= np.where(
        silent, are_caught_up(inputs, len(counts)), days.held[observed:]
    )
    totals = counts.cumsum(axis=1)[:, known - observed :]
    for ahead in range(totals.shape[1]):
        last_week, *earlier = days.held[max(known - WEEK + ahead % WEEK, 0) :: -WEEK][:3]
        if last_week and any(earlier) and not days.held[-WEEK:].all():
            totals[:, ahead] = totals[:, ahead - 1] if ahead else 0.0
    return np.diff(totals, axis=1, prepend=0.0)
