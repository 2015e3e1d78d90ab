"""Reports that add or remove a backlog of old cases. Learnt from, one would be expected to come again."""

import numpy as np
from scipy import special

from pymc_rt.arrays import Array
from pymc_rt.reporting.ends.ladder import Cells

# A report is compared with so many of the nearest, and at least with the fewer.
_NEIGHBOURS, _FEWEST_NEIGHBOURS = {1: 56, 7: 20}, 5
# This quantile of them is a busy report. It is high enough to be one of a weekday that has all the late cases.
_BUSY_QUANTILE = 0.9
# A backlog changes the older dates by so many times what a busy report would, and by so many cases more.
_TIMES_BUSY, _LEAST_CASES = 4.0, 15
# A backlog under this share of a typical report's cases would move the nowcast by about 5% at most.
_LEAST_SHARE = {1: 0.5, 7: 0.2}


def without_backlogs(cells: Cells) -> tuple[Cells, dict[int, float]]:
    """The cells with each backlog taken out, and its cases by the row number of the report's date."""
    width = cells.added.shape[1]
    row, delay = np.nonzero(cells.usable)
    reports, report = np.unique(row + delay, return_inverse=True)
    if len(reports) <= _FEWEST_NEIGHBOURS or width < 2:
        return cells, {}
    added, held = np.zeros((2, len(reports), width))
    added[report, delay] = cells.added[row, delay]
    held[report, delay] = (cells.added.cumsum(axis=1) - cells.added)[row, delay].clip(0) + (delay > 0)
    nearest = np.abs(reports[:, None] - reports).argsort(axis=1, kind="stable")[
        :, 1 : 1 + _NEIGHBOURS[cells.step]
    ]
    # The closest reports give the size, since an epidemic changes it quickly.
    least = _LEAST_SHARE[cells.step] * np.median(np.abs(added).sum(axis=1)[nearest[:, :7]], axis=1)

    excess = sum(sign * _excess((sign * added).clip(0), held, nearest, least) for sign in (1, -1))
    found = np.flatnonzero(np.any(excess, axis=1))
    cleaned, usable = cells.added.copy(), cells.usable.copy()
    cleaned[row, delay] -= excess[report, delay]
    usable[row, delay] = ~np.isin(report, found)
    return Cells(cleaned, usable, cells.step), {int(reports[at]): float(excess[at].sum()) for at in found}


def _from_delay_on(values: Array) -> Array:
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]


def _excess(changed: Array, held: Array, nearest: Array, least: Array) -> Array:
    """By report and delay, the cases of a backlog. `held` is what each cell's date had before the report."""
    # The pooled rates only weigh the delays. Their level comes from the neighbours, where a backlog is rare.
    usual = held * (changed * (held > 0)).sum(axis=0) / held.sum(axis=0).clip(1)
    observed, expected = _from_delay_on(changed * (held > 0)), _from_delay_on(usual)
    shown = _from_delay_on(held) > 0
    ratios = np.where(shown, observed / expected.clip(1e-9), -1)[nearest]
    # Neighbours too early to show a delay sort first, and are skipped.
    compared = (ratios >= 0).sum(axis=1)
    rank = (
        nearest.shape[1] - 1 - np.where(compared > 0, np.rint((1 - _BUSY_QUANTILE) * compared), 0).astype(int)
    )
    busy = expected * np.take_along_axis(np.sort(ratios, axis=1), rank[:, None], axis=1)[:, 0].clip(0)
    odd = (compared >= _FEWEST_NEIGHBOURS) & (observed > _TIMES_BUSY * busy + _LEAST_CASES)
    odd &= observed - busy > least[:, None]
    odd[:, 0] = False
    # The backlog is in the delays from which the report is least like a busy one, and in any odd shorter ones.
    begins = np.where(odd, special.kl_div(observed, busy + 1), 0).argmax(axis=1)
    excess = np.zeros(changed.shape)
    for report in np.flatnonzero(odd.any(axis=1)):
        rates = changed[nearest[report]] / held[nearest[report]].clip(1)
        typical, high = held[report] * np.quantile(rates, [0.5, _BUSY_QUANTILE], axis=0)
        inside = (np.arange(len(high)) >= begins[report]) | (changed[report] > _TIMES_BUSY * (high + 1))
        excess[report] = (changed[report] - typical).clip(0) * inside * (held[report] > 0)
    return excess
