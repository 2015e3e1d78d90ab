"""Reports that add or remove a backlog of old cases. Learnt from, one would be expected to come again."""

import numpy as np
from scipy import special

from pymc_rt.data.ends.ladder import Cells
from pymc_rt.tools.arrays import Array

# A report is compared with so many of the nearest, by the days between reports, and at least with the fewer.
_NEIGHBOURS, _FEWEST_NEIGHBOURS = {1: 56, 7: 20}, 5
# A busy report is at this quantile of them, or at the median of those on the same weekday if that is higher.
_BUSY_QUANTILE = 0.9
# A backlog changes the older dates by so many times what a busy report would, and by so many cases more.
_TIMES_BUSY, _LEAST_CASES = 4.0, 15
# A backlog under this share of a typical report's cases would move the nowcast by about 5% at most.
_LEAST_SHARE = {1: 0.5, 7: 0.2}


def without_backlogs(cells: Cells) -> tuple[Cells, dict[int, float]]:
    """The cells with each backlog taken out, and its cases by the row number of the report's date."""
    row, delay = np.nonzero(cells.usable)
    reports, report = np.unique(row + delay, return_inverse=True)
    if len(reports) <= _FEWEST_NEIGHBOURS:
        return cells, {}
    added, held = np.zeros((2, len(reports), cells.added.shape[1]))
    added[report, delay] = cells.added[row, delay]
    # One more than each cell's date had before the report. Delay 0 adds to no earlier date, and stays at 0.
    held[report, delay] = (cells.added.cumsum(axis=1) - cells.added)[row, delay].clip(0) + (delay > 0)
    apart = np.abs(reports[:, None] - reports)
    nearest = apart.argsort(axis=1, kind="stable")[:, 1 : 1 + _NEIGHBOURS[cells.step]]
    same_weekday = np.take_along_axis(apart, nearest, axis=1) * cells.step % 7 == 0
    # Only the closest reports give the typical size, since an epidemic changes it quickly.
    least = _LEAST_SHARE[cells.step] * np.median(np.abs(added).sum(axis=1)[nearest[:, :7]], axis=1)

    gained, lost = (
        _excess(each.clip(0) * (held > 0), held, nearest, same_weekday, least) for each in (added, -added)
    )
    excess = gained - lost
    found = np.flatnonzero(excess.any(axis=1))
    cleaned, usable = cells.added.copy(), cells.usable.copy()
    cleaned[row, delay] -= excess[report, delay]
    usable[row, delay] = ~np.isin(report, found)
    return Cells(cleaned, usable, cells.step), {int(reports[at]): float(excess[at].sum()) for at in found}


def _from_delay_on(values: Array) -> Array:
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]


def _busy(values: Array, shown: Array, same_weekday: Array) -> Array:
    """A busy report's value, from those that are `shown`, by report, neighbour and delay."""

    def quantile(level: float, among: Array) -> Array:
        ordered = np.sort(np.where(among, values, np.inf), axis=1)
        rank = np.rint(level * (among.sum(axis=1, keepdims=True) - 1).clip(0)).astype(int)
        return np.where(among.any(axis=1), np.take_along_axis(ordered, rank, axis=1)[:, 0], 0)

    return np.maximum(quantile(_BUSY_QUANTILE, shown), quantile(0.5, shown & same_weekday[..., None]))


def _excess(changed: Array, held: Array, nearest: Array, same_weekday: Array, least: Array) -> Array:
    """By report and delay, the cases of a backlog."""
    # The pooled rates only weigh the delays. Their level comes from the neighbours, where a backlog is rare.
    observed = _from_delay_on(changed)
    expected = _from_delay_on(held * changed.sum(axis=0) / held.sum(axis=0).clip(1))
    shown = (held > 0)[nearest]
    busy = expected * _busy((observed / expected.clip(1e-9))[nearest], shown, same_weekday)
    odd = (shown.sum(axis=1) >= _FEWEST_NEIGHBOURS) & (observed > _TIMES_BUSY * busy + _LEAST_CASES)
    odd &= observed - busy > least[:, None]

    # A backlog is in the delays from which its report is least like a busy one, and in any high shorter ones.
    begins = np.where(odd, special.kl_div(observed, busy + 1), 0).argmax(axis=1, keepdims=True)
    rates = (changed / held.clip(1))[nearest]
    high = held * _busy(rates, shown, same_weekday)
    inside = (np.arange(held.shape[1]) >= begins) | (changed > high + 2 * np.sqrt(high + 1))
    return (changed - held * np.median(rates, axis=1)).clip(0) * inside * odd.any(axis=1, keepdims=True)
