"""Reports that never came. The next one makes up for them, so it shows what several delays added together."""

import itertools

import numpy as np

from pymc_rt.tools.arrays import Array

# Reports that are absent this often on a weekday are not due then, and the weekday effects allow for them.
_HABITUALLY = 0.8
# No holiday silences a series for so many days if each report brings this many cases.
_OUTAGE_DAYS, _BUSY = 7, 10
_SWEEPS = 200


def _report_of(added: Array) -> Array:
    return np.arange(len(added))[:, None] + np.arange(added.shape[1])


def absent_cells(added: Array, step: int) -> Array:
    """The blanks, and the zeros of a silence of a week or more between two busy reports."""
    report = _report_of(added)
    changes = np.bincount(report.ravel(), np.abs(np.nan_to_num(added)).ravel())
    absent = np.isnan(added)
    for before, after in itertools.pairwise(np.flatnonzero(changes)):
        busy = min(changes[before], changes[after] / (after - before)) >= _BUSY
        if busy and (after - before - 1) * step >= _OUTAGE_DAYS:
            absent |= (report > before) & (report < after)
    return absent


def silent_end(added: Array, step: int) -> Array:
    """The zeros of a silence of a week or more that follows busy reports and has not ended."""
    report, seen = _report_of(added), ~np.isnan(added)
    changes = np.bincount(report.ravel(), np.abs(np.nan_to_num(added)).ravel())
    last = np.flatnonzero(changes).max(initial=0)
    # A small outbreak may just have ended, so the reports must have been far from that.
    busy = changes[max(last - 2, 0) : last + 1].min() >= _BUSY**2
    return seen & (report > last) & (busy and (report[seen].max() - last) * step >= _OUTAGE_DAYS)


def missed_cells(absent: Array, due: Array, step: int) -> Array:
    """Of the cells that are `due`, those of a report that was missed or that made up for one."""
    weekday, missed = _report_of(absent) % (7 // step), absent & due
    absences, chances = (np.bincount(weekday.ravel(), cells.ravel()) for cells in (missed, due))
    if step == 1:
        missed &= (absences <= _HABITUALLY * chances)[weekday]
    missed &= (due & ~absent).any(axis=0)  # Some sources never show the shortest delays.
    for delay in range(1, absent.shape[1]):
        missed[:, delay] |= missed[:, delay - 1] & absent[:, delay - 1]
    return missed & due


def spread(added: Array, absent: Array) -> Array:
    """Each report's cases shared among the delays since the one before, by EM for a row times a delay."""
    rows, width = added.shape
    # The delay at which a cell's cases came to light, or `width` if they have not.
    shown = np.minimum.accumulate(np.where(absent, width, np.arange(width))[:, ::-1], axis=1)[:, ::-1]
    report, seen = np.arange(rows)[:, None] * (width + 1) + shown, shown < width
    totals = np.pad(np.nan_to_num(added), ((0, 0), (0, 1))).ravel()[report]
    weights = np.ones(width)
    for _ in range(_SWEEPS):
        expected = weights * np.ones((rows, 1))
        cells = totals * expected / np.bincount(report.ravel(), expected.ravel())[report]
        sizes = cells.clip(0).sum(axis=1) / np.maximum(seen @ weights, 1e-12)
        weights = cells.clip(0).sum(axis=0) / np.maximum(sizes @ seen, 1e-12) + 1e-9
    return cells
