"""Says in words which days deserve care, and what was done about the faults."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.reporting.faults import Reports
from pymc_rt.series import day_label

NEGATIVE, MISSING, NOT_YET = "negative correction", "missing", "not yet reported"
GAP, CATCH_UP, WEEKLY = "no report (counted later)", "catch-up total", "weekly total"
BACKLOG, DUMP, DIP = "pooled with nearby days", "backlog dump", "far below nearby days"
NO_INFECTIOUSNESS, FEW_CASES, ASSUMED = "almost no infectiousness", "few cases", "earlier cases assumed"
OUTLIER, EXTREME = "outlier", "extreme R: check for imported cases or a change in reporting"

# Cori et al. (2013) ask for 12 cases in a window before they trust an estimate.
_FEW_A_WEEK = 12
_VISIBLE_PATTERN = 0.03

_REPAIRS = {
    WEEKLY: "Weekly totals, each spread over its week",
    CATCH_UP: "Reports that catch up on days without one, each fitted as a total",
    BACKLOG: "Days held back or too erratic to use alone, fitted as totals",
    DUMP: "Backlog dumps, treated as outliers and kept out of the infectiousness",
    DIP: "Reports far below their neighbours, treated as outliers",
    NEGATIVE: "Negative corrections, left out",
    MISSING: "Missing or implausibly empty days, treated as unobserved",
    NOT_YET: "Days not yet reported at the end, where R is extrapolated",
    ASSUMED: "Days whose R rests on cases assumed before the series or in a long gap",
    NO_INFECTIOUSNESS: "Days with almost no infectiousness, for which no R is given",
}


def joined(masks: dict[str, Array], existing: Iterable[str] | None = None) -> list[str]:
    """Each day's flags in one string."""
    columns = [np.where(mask, name, "") for name, mask in masks.items()]
    return [
        "; ".join(filter(None, row))
        for row in zip(*([] if existing is None else [existing]), *columns, strict=True)
    ]


def silent_days(reports: Reports) -> Array:
    """The days whose cases come in a later report, or are still to come."""
    later = (reports.report > np.arange(len(reports.report))) & (~reports.joined | ~(reports.values > 0))
    return later | _after_last_report(reports)


def _after_last_report(reports: Reports) -> Array:
    return np.cumsum(reports.observed[::-1])[::-1] == 0


def day_flags(reports: Reports, phi: Array, infectious: Array, assumed: Array) -> list[str]:
    is_report = reports.report == np.arange(len(phi))
    total = (reports.span > 1) & ~reports.joined
    pending, negative = _after_last_report(reports), reports.values < 0
    return joined(
        {
            NEGATIVE: negative,
            MISSING: ~reports.observed & ~pending & ~negative,
            NOT_YET: pending,
            GAP: total & ~is_report,
            WEEKLY: total & is_report & (reports.span == 7),
            CATCH_UP: total & is_report & (reports.span != 7),
            BACKLOG: reports.joined,
            DUMP: is_report & (reports.spike > 0),
            DIP: is_report & (reports.spike < 0),
            ASSUMED: infectious & (assumed > 0.05),
            NO_INFECTIOUSNESS: ~infectious,
            FEW_CASES: infectious & (7 * phi < _FEW_A_WEEK),
        }
    )


def dates_in_words(days: pd.Index) -> str:
    if len(days) <= 3:
        return ", ".join(map(day_label, days))
    return f"{len(days)} between {day_label(days[0])} and {day_label(days[-1])}"


def fault_notes(reports: Reports, table: pd.DataFrame) -> list[str]:
    shown = table[table.shown]
    notes = [
        f"{repair}: {dates_in_words(days)}."
        for flag, repair in _REPAIRS.items()
        if len(days := shown.index[shown.flag.str.contains(flag, regex=False)])
    ]
    if shown.weekday.std() > _VISIBLE_PATTERN:
        low, high = shown.weekday.quantile([0.05, 0.95])
        notes.append(f"A weekday pattern, from {low:.2f} to {high:.2f} times the mean day, was allowed for.")
    if total := shown.imported.sum():
        notes.append(
            f"{total:,.0f} of the cases were imported: they infect others but do not count toward R."
        )
    return notes
