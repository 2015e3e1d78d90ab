"""Why a day deserves care, as values, and the words for them."""

from collections.abc import Mapping
from enum import IntFlag, auto

import numpy as np
import pandas as pd

from pymc_rt.data import rules
from pymc_rt.data.faults import Reports
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_label


class Flag(IntFlag):
    NEGATIVE = auto()
    MISSING = auto()
    NOT_YET = auto()
    GAP = auto()
    WEEKLY = auto()
    CATCH_UP = auto()
    POOLED = auto()
    DUMP = auto()
    DIP = auto()
    ASSUMED = auto()
    NO_INFECTIOUSNESS = auto()
    FEW_CASES = auto()
    INCOMPLETE = auto()
    PARTIAL = auto()
    UNINFORMED = auto()
    OUTLIER = auto()
    EXTREME = auto()
    SPLIT = auto()
    HOLIDAY = auto()
    UNDETECTED = auto()
    RUNNING_HIGH = auto()
    RUNNING_LOW = auto()


# These only describe how the series is published, or have sentences of their own.
ROUTINE = (
    Flag.GAP
    | Flag.WEEKLY
    | Flag.CATCH_UP
    | Flag.PARTIAL
    | Flag.UNINFORMED
    | Flag.INCOMPLETE
    | Flag.UNDETECTED
)

_WORDS = {
    Flag.NEGATIVE: "negative correction",
    Flag.MISSING: "missing",
    Flag.NOT_YET: "not yet reported",
    Flag.GAP: "no report (counted later)",
    Flag.WEEKLY: "weekly total",
    Flag.CATCH_UP: "catch-up total",
    Flag.POOLED: "pooled with nearby days",
    Flag.DUMP: "backlog dump",
    Flag.DIP: "far below nearby days",
    Flag.ASSUMED: "earlier cases assumed",
    Flag.NO_INFECTIOUSNESS: "almost no infectiousness",
    Flag.FEW_CASES: "few cases",
    Flag.INCOMPLETE: "looks incomplete",
    Flag.PARTIAL: "incomplete (nowcast)",
    Flag.UNINFORMED: "barely informed by the data yet",
    Flag.OUTLIER: "outlier",
    Flag.EXTREME: "extreme R: check for imported cases or a change in reporting",
    Flag.SPLIT: "rest of the total before",
    Flag.HOLIDAY: "holiday",
    Flag.UNDETECTED: "not detected",
    Flag.RUNNING_HIGH: "lasting error: reports ran high",
    Flag.RUNNING_LOW: "lasting error: reports ran low",
}

_REPAIRS = {
    Flag.WEEKLY: "Weekly totals, each spread over its week",
    Flag.CATCH_UP: "Reports that catch up on days without one, each fitted as a total",
    Flag.POOLED: "Days held back or too erratic to use alone, fitted as totals",
    Flag.SPLIT: "Early reports too large for their few days, each added to the total before",
    Flag.DUMP: "Backlog dumps, treated as outliers and kept out of the infectiousness",
    Flag.DIP: "Reports far below their neighbours, treated as outliers",
    Flag.HOLIDAY: "Holidays, whose cases may be fewer or come later",
    Flag.NEGATIVE: "Negative corrections, left out",
    Flag.MISSING: "Missing or implausibly empty days, treated as unobserved",
    Flag.NOT_YET: "Days not yet reported at the end, where R is extrapolated",
    Flag.INCOMPLETE: "Days that look incomplete, unless the fall in the counts is real",
    Flag.ASSUMED: "Days whose R rests on cases assumed before the series or in a long gap",
    Flag.NO_INFECTIOUSNESS: "Days with almost no infectiousness, for which no R is given",
}


def combined(masks: Mapping[Flag, Array]) -> Array:
    """Each day's flags as one integer, given the days that have each flag."""
    return np.sum([np.where(mask, int(flag), 0) for flag, mask in masks.items()], axis=0)


def in_words(flags: Array, words: Mapping[Flag, str] = _WORDS) -> list[str]:
    texts = {int(day): "; ".join(words[flag] for flag in Flag(int(day))) for day in np.unique(flags)}
    return [texts[day] for day in flags.tolist()]


def silent_days(reports: Reports) -> Array:
    """The days whose cases come in a later report, or are still to come."""
    later = (reports.report > np.arange(len(reports.report))) & (~reports.joined | ~(reports.values > 0))
    return later | _after_last_report(reports)


def _after_last_report(reports: Reports) -> Array:
    return np.cumsum(reports.observed[::-1])[::-1] == 0


def day_flags(reports: Reports, phi: Array, infectious: Array, assumed: Array, incomplete: Array) -> Array:
    """`assumed` is the share of Φ that rests on assumed cases. `incomplete` days are doubted."""
    is_report = reports.report == np.arange(len(phi))
    total = (reports.span > 1) & ~reports.joined
    pending, negative = _after_last_report(reports), reports.values < 0
    return combined(
        {
            Flag.NEGATIVE: negative,
            Flag.MISSING: ~reports.observed & ~pending & ~negative,
            Flag.NOT_YET: pending & ~incomplete,
            Flag.INCOMPLETE: incomplete,
            Flag.GAP: total & ~is_report,
            Flag.WEEKLY: total & is_report & (reports.span == rules.WEEK),
            Flag.CATCH_UP: total & is_report & (reports.span != rules.WEEK),
            Flag.POOLED: reports.joined,
            Flag.SPLIT: reports.joined & reports.split,
            Flag.DUMP: is_report & (reports.spike > 0),
            Flag.DIP: is_report & (reports.spike < 0),
            Flag.ASSUMED: infectious & (assumed > rules.ASSUMED_TO_FLAG),
            Flag.NO_INFECTIOUSNESS: ~infectious,
            Flag.FEW_CASES: infectious & (rules.WEEK * phi < rules.FEW_A_WEEK),
        }
    )


def dates_in_words(days: pd.Index) -> str:
    if len(days) <= 3:
        return ", ".join(map(day_label, days))
    return f"{len(days)} between {day_label(days[0])} and {day_label(days[-1])}"


def fault_notes(dates: pd.Index, flags: Array, weekday: Array, imported: Array) -> list[str]:
    """What was done about the faults of these days."""
    notes = [
        f"{repair}: {dates_in_words(days)}."
        for flag, repair in _REPAIRS.items()
        if len(days := dates[(flags & flag) != 0])
    ]
    if weekday.std(ddof=1) > rules.VISIBLE_PATTERN:
        low, high = np.quantile(weekday, [0.05, 0.95])
        notes.append(f"A weekday pattern, from {low:.2f} to {high:.2f} times the mean day, was allowed for.")
    if total := imported.sum():
        notes.append(
            f"{total:,.0f} of the cases were imported: they infect others but do not count toward R."
        )
    return notes
