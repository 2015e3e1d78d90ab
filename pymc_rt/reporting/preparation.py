"""Turns explained reports into the table of days that the robust model is built from."""

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.reporting import flags
from pymc_rt.reporting import trend as smoothing
from pymc_rt.reporting.faults import Reports, explain
from pymc_rt.reporting.gaps import UNOBSERVED, assign_reports
from pymc_rt.series import window

MIN_DAYS, MIN_REPORTS = 7, 3
# Earlier days that inform the weekday factors and the level, beyond those that feed Φ.
_CONTEXT_DAYS = 42
# R is not estimated below this Φ, nor this many days past a report.
LEAST_INFECTIOUSNESS, LONGEST_EXTRAPOLATION = 0.5, 14
# The relative error of Φ where it rests on assumed earlier cases.
_ASSUMED_ERROR = 0.25
_SHARPEST_BEND, _LOOSEST_IN_TOTALS = 50.0, 8.0


def prepare(
    counts: pd.Series,
    imported: pd.Series,
    interval: SerialInterval,
    start: object,
    end: object,
    notes: list[str],
) -> pd.DataFrame:
    """One row a day, from a serial interval before `start` (for Φ) to `end`. Later days are never looked at.

    A report that covers several days stands on the middle one, in `observation`, against their summed
    `exposure`. The column `shown` marks the days from `start`, and `estimated` those that get an R.
    """
    days = window(counts.index, start, end)
    first = max(days.start - len(interval) - _CONTEXT_DAYS, 0)
    values = counts.to_numpy()[first : days.stop]
    shown = np.arange(first, days.stop) >= days.start
    if shown.sum() < MIN_DAYS:
        raise InputError(f"The series is too short: {shown.sum()} days. Give {MIN_DAYS} or more.")
    if not (values[shown] > 0).any():
        raise InputError("The counts are all zeros or missing on these days. Choose days with cases.")
    _require_reports(len(np.unique(assign_reports(values)[shown])))
    reports = explain(values)
    history = _assumed_history(reports, len(interval)) if first == 0 else np.zeros(len(interval))
    positions, seen = np.arange(len(values)), np.flatnonzero(reports.observed)
    since_report = positions - np.maximum.accumulate(np.where(reports.observed, positions, -np.inf))
    until_report = np.append(seen, np.inf)[np.searchsorted(seen, positions)] - positions
    assumed, phi = (
        interval.infectiousness(np.concatenate([history, cases]))[len(history) :]
        for cases in (
            np.where((since_report > 7) & (positions < seen[-1]), reports.cases, 0.0),
            reports.cases,
        )
    )
    assumed = np.divide(assumed, phi, out=np.zeros(len(phi)), where=phi > 0)
    near_report = (since_report <= LONGEST_EXTRAPOLATION) | (until_report < 7)
    infectious = phi >= LEAST_INFECTIOUSNESS
    local = imported.to_numpy()[first : days.stop]
    table = pd.DataFrame(
        {
            "count": values,
            "cases": reports.cases,
            "imported": np.nan_to_num(reports.summed(local) / reports.span),
            "infectiousness": phi,
            "weekday": reports.weekday,
            "reported": reports.report == positions,
            "held": flags.silent_days(reports) & (values >= 0),
            "bend_scale": _bend_scale(reports, interval, history, shown & infectious),
            "shown": shown,
            "estimated": shown & infectious & near_report,
        }
        | _observations(reports, phi, assumed, local, infectious),
        index=counts.index[first : days.stop],
    )
    _require_reports(table.observation[table.estimated].count(), "with any infectiousness ")
    table["flag"] = flags.day_flags(reports, phi, infectious, assumed)
    notes += flags.fault_notes(reports, table)
    kept = table.iloc[max(days.start - first - len(interval), 0) :].copy()
    kept["stands_on"] = np.where(
        kept.stands_on < len(table) - len(kept), UNOBSERVED, kept.stands_on - len(table) + len(kept)
    )
    return kept


def _require_reports(number: int, kind: str = "") -> None:
    if number < MIN_REPORTS:
        raise InputError(
            f"There are too few days to estimate R: fewer than {MIN_REPORTS} reports {kind}fall on them. "
            "Give a longer series, or days with more cases."
        )


def _observations(
    reports: Reports, phi: Array, assumed: Array, imported: Array, infectious: Array
) -> dict[str, Array]:
    positions = np.arange(len(phi))
    exposure = phi * reports.weekday
    centre = reports.summed(positions * (exposure + 1e-9)) / reports.summed(exposure + 1e-9)
    stands_on = np.full(len(phi), UNOBSERVED)
    for members in pd.Series(positions).groupby(reports.report).indices.values():
        if reports.observed[members[0]]:
            stands_on[members] = members[np.abs(members - centre[members[0]]).argmin()]
    used = (stands_on == positions) & infectious
    expected, noise = reports.expected + 1, reports.noise + 0.05
    surplus = np.abs(reports.total - reports.expected) * (reports.spike != 0)
    return {
        "stands_on": stands_on,
        "observation": np.where(used, reports.total - reports.summed(imported), np.nan),
        "exposure": np.where(used, reports.summed(exposure), 0.0),
        # The scale of O: on an ordinary day, before λ_O divides it; where Φ is assumed; for an outlier.
        "ordinary_scale": np.where(
            used, expected * noise / np.median(noise[used] if used.any() else noise), 1.0
        ),
        "assumed_scale": np.where(
            used & (assumed > 0.1), expected * (reports.noise + _ASSUMED_ERROR * assumed), 0.0
        ),
        "outlier_scale": np.where(used, np.maximum(expected, surplus), 1.0),
        "spike": np.where(used, reports.spike, 0),
    }


def _bend_scale(reports: Reports, interval: SerialInterval, history: Array, estimated: Array) -> Array:
    """How much more than usual R may bend each day, so that one sharp turn loosens no other day."""
    phi = interval.infectiousness(np.concatenate([history, reports.trend]))[len(history) :]
    rough = (reports.trend + 2) / (phi + 2)
    bends = np.pad(np.abs(np.diff(rough, 2)), (2, 0), mode="edge")
    local = smoothing.local_mean(bends, np.ones(len(bends)), 2.0) + 1e-4
    typical = estimated if estimated.any() else slice(None)
    scale = np.clip(local / np.median(local[typical]), 1, _SHARPEST_BEND) ** 1.5
    # A turn in the last days cannot be seen yet, so they get at least the recent average.
    unseen = slice(max(np.flatnonzero(reports.observed)[-1] - 10, 0), None)
    scale[unseen] = np.maximum(scale[unseen], max(scale[typical][-84:].mean(), 2.0))
    # A total pins R on one day only, and a loose R would swing freely on the others.
    in_totals = smoothing.local_mean(1.0 * ~(reports.span < 5), np.ones(len(scale)), 2.0) > 0.5
    return np.where(in_totals, np.minimum(scale, _LOOSEST_IN_TOTALS), scale)


def _assumed_history(reports: Reports, days: int) -> Array:
    """The cases before the series, if it opens in mid-epidemic: its first fortnight, run backwards."""
    cases = reports.cases[:14]
    if not cases[:3].any():
        return np.zeros(days)
    weeks = np.array_split(cases, 2)
    growth = np.clip(np.log((weeks[1].mean() + 0.1) / (weeks[0].mean() + 0.1)) / (len(cases) / 2), -0.15, 0.5)
    level = weeks[0].sum() / np.exp(growth * np.arange(len(weeks[0]))).sum()
    return level * np.exp(growth * np.arange(-days, 0))
