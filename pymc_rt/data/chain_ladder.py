"""Learns from a triangle what share of each date's cases has been seen, and how wrong that tends to be.

Of a date's cases seen by delay d, the part h_d came at d, and the part r_d of those seen before was taken
back. Neither depends on what comes later, so dates that are still filling in do not bias them. Then

    share seen at age a = Π_{d > a} (1 − h_d) / (1 − r_d).

h is first fitted as a delay times an effect of the weekday of the report, and then moved towards what each
weekday's own cells say. Recent reports count the most. The same fit is made as of each of the last reports,
and its errors, as far as they have come to light, size the uncertainty.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy  # It loads `optimize` on first use, which only a triangle reaches.
from scipy import special

from pymc_rt.tools.arrays import Array

# A report's weight halves over this many days, or over this many reports if that is longer.
_HALF_LIFE_DAYS, _HALF_LIFE_REPORTS = 7.0, 2.0
# The memory doubles, a few times at most, until it holds this many cases: with fewer, noise outweighs drift.
_CASES_REMEMBERED, _DOUBLINGS = 1000.0, 4
# Delays are pooled in bins, each this much longer than the last, because late cases are few.
_BIN_GROWTH = 1.25
_ITERATIONS = 15
# A number of cases too small to matter, which keeps ratios finite.
_TRACE = 0.02
# On the logit of h: how far a weekday's cell strays from the fit for good, and from week to week.
_CELL_SD, _CELL_WOBBLE = 0.4, 0.3
# The logit is too steep near 0 and 1, so h(1 − h) counts as at least this.
_LEAST_SPREAD = 0.02
# How far back the fit is tried, and the half-life of those trials, in half-lives of the fit.
_TRIAL_REACH, _TRIAL_HALF_LIFE = 8, 3.0
# A fit needs two of each weekday's reports before it is worth trying.
_DAYS_BEFORE_TRIALS = 14
# Relative errors of smaller shares are wild, and would swamp the others.
_LEAST_SHARE_TRIED = 0.05
# An odd report still shows in the newest dates for so many days, unless it and its due were both under this
# part of a day's count.
_RECENT_DAYS, _SLIGHT_REPORT = 4, 0.2
# The errors of `_error_shapes`: their prior median sds, the sd of the log of each, and their bounds.
_PRIOR_SDS, _PRIOR_SPREAD, _SD_BOUNDS = np.array([0.08, 0.1, 0.03, 0.05]), 1.0, (0.005, 1.0)

# Counts that come in batches, or are scaled up from a sample, vary up to this many Poisson sds.
_LARGEST_DISPERSION = 100.0
# The errors' degrees of freedom. Under a normal law, one holiday in the trials would set the sds for months.
ERROR_DEGREES = 4.0

# A report is compared with so many of the nearest, by the days between reports, and at least with the fewer.
_NEIGHBOURS, _FEWEST_NEIGHBOURS = {1: 56, 7: 20}, 5
# A busy report is at this quantile of them, or at the median of those on the same weekday if that is higher.
_BUSY_QUANTILE = 0.9
# A backlog changes the older dates by so many times what a busy report would, and by so many cases more.
_TIMES_BUSY, _LEAST_CASES = 4.0, 15
# A backlog under this share of a typical report's cases would move the nowcast by about 5% at most.
_LEAST_SHARE = {1: 0.5, 7: 0.2}
# Reports that are absent this often on a weekday are not due then, and the weekday effects allow for them.
_HABITUALLY = 0.8
# No holiday silences a series for so many days if each report brings this many cases.
_OUTAGE_DAYS, _BUSY = 7, 10
_SWEEPS = 200


class Cells(NamedTuple):
    """A triangle as arrays, a row a step of time and a column a delay."""

    added: Array  # 0 where not observed
    usable: Array  # whether the cell shows what one report added
    step: int  # in days

    @property
    def first_report(self) -> int:
        """The row number of the date of the first report that changed anything."""
        row, delay = np.nonzero(self.usable & (self.added != 0))
        return int((row + delay).min())


class Learnt(NamedTuple):
    """By weekday (the row's number modulo 7, or 0 for weekly rows) and age."""

    share: Array
    loadings: Array  # of the log share on standard normals that all dates have in common, on the last axis
    noise: Array
    # Over a date's cases, this is the relative variance that their coming in batches adds.
    batches: Array
    # How far, in logs, any of the last few days' reports missed the gain that was due.
    surprise: float = 0.0


class _Fits(NamedTuple):
    """By date of the fit, weekday and age."""

    share: Array
    unsettled: Array  # Σ_{d > a} −log(1 − h_d) − log(1 − r_d): 0 once nothing more comes or goes
    newest: Array  # h: the part of what is seen that came with the last report
    variance: Array  # of the log share, from the finite number of cases


def learn(cells: Cells, as_of: int) -> Learnt:
    """`as_of` is the row number of the last report's date."""
    half_life = max(_HALF_LIFE_DAYS / cells.step, _HALF_LIFE_REPORTS)
    first = max(cells.first_report + _DAYS_BEFORE_TRIALS // cells.step, as_of - int(_TRIAL_REACH * half_life))
    dates = np.arange(min(first, as_of - 1), as_of + 1)
    fits = _fit(cells, dates, half_life)
    overall, last_report, long_delays, own_sd, dispersion = _error_sds(cells, dates, fits, half_life)
    recent = range(min(max(_RECENT_DAYS // cells.step, 1), len(dates) - 1))
    # A weekend's report may be tiny, and then its miss does not matter.
    slight = _SLIGHT_REPORT * cells.added[-2 * _RECENT_DAYS :].sum(axis=1).max()
    surprises = [_surprise(cells, as_of - back, fits.share[-2 - back], 1 + slight) for back in recent]
    last_report = max(last_report, _surprise(cells, as_of, fits.share[-2]))
    common, by_date = _error_shapes(fits.unsettled[-1], fits.newest[-1])
    estimation = dispersion * np.sqrt(fits.variance[-1])
    loadings = np.dstack([common * [overall, last_report, long_delays], estimation])
    batches = (dispersion**2 - 1) * common[..., 0]
    return Learnt(fits.share[-1], loadings, by_date * own_sd, batches, max(surprises))


def _after(values: Array) -> Array:
    """For each delay, the sum over the longer ones."""
    sums = np.zeros(values.shape)
    sums[..., :-1] = values[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return sums


def _fit(cells: Cells, dates: Array, half_life: float) -> _Fits:
    width, period = cells.added.shape[1], 7 // cells.step
    before = cells.added.cumsum(axis=1) - cells.added
    gained, lost = np.maximum(cells.added, 0), np.maximum(-cells.added, 0)

    # The cells by date of report, weekday and delay, so that a weighted sum over reports is one product.
    row, delay = np.nonzero(cells.usable & (before >= lost))
    by_report = np.zeros((dates[-1] + 1, 4, period, width))
    tallies = np.dstack([gained, before + gained, lost, before])
    by_report[row + delay, :, row % period, delay] = tallies[row, delay]
    cases = by_report[:, 0].sum(axis=(1, 2))
    weight, half_lives = _recency(dates, cases, half_life)
    # Scaled so that a weighted sum of cases is as informative as that many unweighted ones.
    weight *= ((weight @ cases + _TRACE) / (weight**2 @ cases + _TRACE))[:, None]
    came, seen, went, held = np.moveaxis(np.tensordot(weight, by_report, 1), 1, 0)

    bins = np.floor(np.log1p(np.arange(width)) / np.log(_BIN_GROWTH))
    same_bin = (bins[:, None] == bins).astype(float)
    h = _delay_times_weekday(came, seen, same_bin)
    weeks = 2 / np.log(2) * half_lives[:, None, None] * cells.step / 7
    cell_variance = _CELL_WOBBLE**2 / weeks + 1 / ((seen + _TRACE) * np.maximum(h * (1 - h), _LEAST_SPREAD))
    h += _CELL_SD**2 / (_CELL_SD**2 + cell_variance) * (came - h * seen) / (seen + _TRACE)
    h[..., 0] = 1
    r = (went.sum(axis=1) @ same_bin / (held.sum(axis=1) @ same_bin + 1))[:, None]

    growth, shrinkage = -np.log(np.maximum(1 - h, _TRACE / (seen + 1))), -np.log1p(-r)
    pooled = seen.sum(axis=1, keepdims=True) @ same_bin / same_bin.sum(axis=0)
    # Greenwood's formula, kept finite where nearly all of a weekday's cases come at one delay.
    variance = (h / np.maximum(1 - h, _LEAST_SHARE_TRIED) + r) / (pooled + 1)
    return _Fits(np.exp(_after(shrinkage - growth)), _after(shrinkage + growth), h, _after(variance))


def _recency(dates: Array, cases: Array, half_life: float) -> tuple[Array, Array]:
    """The weight of each report in the fit as of each date, and each fit's half-life."""
    ago = dates[:, None] - np.arange(len(cases))

    def weights(half_lives: Array) -> Array:
        return (ago >= 0) * 0.5 ** (np.abs(ago) / half_lives[:, None])

    half_lives = np.full(len(dates), half_life)
    for _ in range(_DOUBLINGS):
        half_lives[weights(half_lives) @ cases < _CASES_REMEMBERED] *= 2
    return weights(half_lives), half_lives


def _delay_times_weekday(came: Array, seen: Array, same_bin: Array) -> Array:
    """h when a cell's cases are in proportion to p_delay · w_weekday of the report, by iterative scaling."""
    fits, period, width = came.shape
    report_day = (np.arange(period)[:, None] + np.arange(width)) % period
    # At delay 0 all that was seen has just come, which tells nothing.
    on_day = (report_day[..., None] == np.arange(period)) & (np.arange(width) > 0)[:, None]

    def by_delay(values: Array) -> Array:
        return values.sum(axis=1) @ same_bin

    def by_weekday(values: Array) -> Array:
        return np.tensordot(values, on_day, 2)

    def parts(odds: Array, w: Array) -> Array:
        """h, from its odds without weekday effects."""
        p = np.where(np.arange(width), odds / (1 + odds), 1) * np.exp(-_after(np.log1p(odds)))
        cells = p[:, None] * w[:, report_day] + np.finfo(float).tiny
        return cells / cells.cumsum(axis=-1)

    arrived, earlier = by_delay(came), by_delay(seen - came) + _TRACE
    odds, w = arrived / earlier, np.ones((fits, period))
    observed, expected = by_weekday(came), by_weekday(seen * parts(odds, w)) + _TRACE
    # The weekdays' effects have a Gamma prior with the spread that Poisson noise does not explain.
    excess = ((observed - expected) ** 2 - expected).sum(axis=1, keepdims=True)
    prior = (expected**2).sum(axis=1, keepdims=True) / np.maximum(excess, _TRACE) + _TRACE
    for _ in range(_ITERATIONS):
        w = (observed + prior) / (by_weekday(seen * parts(odds, w)) / w + prior)
        w /= w.mean(axis=1, keepdims=True)
        fitted = by_delay(seen * parts(odds, w))
        odds *= (arrived + _TRACE) / (fitted + _TRACE) * (arrived + earlier - fitted) / earlier
    return parts(odds, w)


def _error_shapes(unsettled: Array, newest: Array) -> tuple[Array, Array]:
    """How the log share moves with errors in all delays, in the last report and in the long delays.

    The second result is the same for a date's own error.
    """
    unseen = -np.expm1(-unsettled)
    return np.stack([unseen, unseen * newest, unseen * (1 - unseen)], axis=-1), np.sqrt(unseen * unsettled)


def _surprise(cells: Cells, as_of: int, share: Array, least: float = 1.0) -> float:
    """How far, in logs and beyond Poisson noise, the report of `as_of` missed the gain due to earlier dates.

    That tells of a holiday or a part-filled week before the newest dates can.
    """
    row, delay = np.nonzero(cells.usable)
    wanted = (row + delay == as_of) & (share[row % len(share), delay - 1] > _LEAST_SHARE_TRIED) & (delay > 0)
    row, delay = row[wanted], delay[wanted]
    growth = share[row % len(share), delay] / share[row % len(share), delay - 1] - 1
    expected = max(cells.added.cumsum(axis=1)[row, delay - 1] @ growth, 0) + least
    observed = max(cells.added[row, delay].sum(), 0) + least
    return min(np.sqrt(max(np.log(observed / expected) ** 2 - 4 / expected, 0)), _SD_BOUNDS[1])


def _error_sds(cells: Cells, dates: Array, fits: _Fits, half_life: float) -> Array:
    """The most probable sds of the errors of `_error_shapes`, and dispersion, given earlier fits' errors."""
    rows, width = cells.added.shape
    trial, age = np.arange(len(dates) - 1)[:, None], np.arange(width - 1)
    row = (dates[trial] - age).clip(0, rows - 1)
    latest = (width - 1 - cells.usable[:, ::-1].argmax(axis=1))[row]
    weekday, totals = row % fits.share.shape[1], cells.added.cumsum(axis=1).clip(0)
    then, now = (trial, weekday, age), (trial, weekday, latest)
    known = (row + age == dates[trial]) & cells.usable[row, age] & (latest > age)
    known &= fits.share[then] > _LEAST_SHARE_TRIED

    # Given what a date has now, what it had then is binomial. Halves keep the logs of small counts finite.
    expected = np.where(known, totals[row, latest] * fits.share[then] / fits.share[now], 0)
    error = np.where(known, np.log((totals[row, age] + 0.5) / (expected + 0.5)), 0)
    slope = expected / (expected + 0.5)
    pending = np.maximum(fits.unsettled[then] - fits.unsettled[now], 0)
    counting = (expected * -np.expm1(-pending) + 0.5**2) / (expected + 0.5) ** 2
    # Only the part of each error between then and now has come to light.
    estimation = np.sqrt(np.maximum(fits.variance[then] - fits.variance[now], 0))
    common, by_date = _error_shapes(fits.unsettled[then], fits.newest[then])
    common_left, by_date_left = _error_shapes(fits.unsettled[now], fits.newest[now])
    shapes = slope[..., None] * np.dstack([common - common_left, estimation])
    by_date = slope**2 * np.maximum(by_date**2 - by_date_left**2, 0)
    # Trials within a week of each other meet much the same errors, so together they count as one.
    weight = 0.5 ** ((dates[-1] - dates[:-1]) / (_TRIAL_HALF_LIFE * half_life)) * cells.step / 7

    def deviance(log_sds: Array) -> float:
        """Each trial's errors are Student, with the squared scale diag(variance) + loadings loadingsᵀ."""
        *common_sds, own_sd, dispersion = np.exp(log_sds)
        variance = counting * dispersion**2 + by_date * own_sd**2
        loadings = shapes * [*common_sds, dispersion]
        scaled = (loadings / variance[..., None]).transpose(0, 2, 1)
        precision, pull = np.eye(shapes.shape[-1]) + scaled @ loadings, scaled @ error[..., None]
        explained = (pull * np.linalg.solve(precision, pull)).sum(axis=(1, 2))
        distance = ((error**2 / variance).sum(axis=1) - explained).clip(0)
        trials = (ERROR_DEGREES + known.sum(axis=1)) * np.log1p(distance / ERROR_DEGREES)
        trials += np.log(variance).sum(axis=1)
        prior = (((log_sds - centre) / _PRIOR_SPREAD) ** 2).sum()
        return float(weight @ (trials + np.linalg.slogdet(precision)[1]) + prior)

    centre = np.log([*_PRIOR_SDS, 1.0])
    bounds = np.log([*[_SD_BOUNDS] * len(_PRIOR_SDS), (1.0, _LARGEST_DISPERSION)])
    return np.exp(scipy.optimize.minimize(deviance, centre, bounds=bounds, tol=1e-6).x)


def without_backlogs(cells: Cells) -> tuple[Cells, dict[int, float]]:
    """The cells with each backlog taken out, and its cases by the row number of the report's date.

    A backlog of old cases that was learnt from would be expected to come again.
    """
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

    changes = (signed.clip(0) * (held > 0) for signed in (added, -added))
    excess = np.subtract(*(_excess(changed, held, nearest, same_weekday, least) for changed in changes))
    found = np.flatnonzero(excess.any(axis=1))
    cleaned, usable = cells.added.copy(), cells.usable.copy()
    cleaned[row, delay] -= excess[report, delay]
    usable[row, delay] = ~np.isin(report, found)
    return Cells(cleaned, usable, cells.step), {int(reports[at]): float(excess[at].sum()) for at in found}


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
    observed = changed + _after(changed)
    usual = held * changed.sum(axis=0) / held.sum(axis=0).clip(1)
    expected = usual + _after(usual)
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


def report_of(added: Array) -> Array:
    """For each cell, the row number of its report's date."""
    return np.arange(len(added))[:, None] + np.arange(added.shape[1])


def absent_cells(added: Array, step: int) -> Array:
    """The blanks, and the zeros of a silence of a week or more between two busy reports."""
    report = report_of(added)
    changes = np.bincount(report.ravel(), np.abs(np.nan_to_num(added)).ravel())
    absent = np.isnan(added)
    for before, after in itertools.pairwise(np.flatnonzero(changes)):
        busy = min(changes[before], changes[after] / (after - before)) >= _BUSY
        if busy and (after - before - 1) * step >= _OUTAGE_DAYS:
            absent |= (report > before) & (report < after)
    return absent


def silent_end(added: Array, step: int) -> Array:
    """The zeros of a silence of a week or more that follows busy reports and has not ended."""
    report, seen = report_of(added), ~np.isnan(added)
    changes = np.bincount(report.ravel(), np.abs(np.nan_to_num(added)).ravel())
    last = np.flatnonzero(changes).max(initial=0)
    # A small outbreak may just have ended, so the reports must have been far from that.
    busy = changes[max(last - 2, 0) : last + 1].min() >= _BUSY**2
    return seen & (report > last) & (busy and (report[seen].max() - last) * step >= _OUTAGE_DAYS)


def missed_cells(absent: Array, due: Array, step: int) -> Array:
    """Of the cells that are `due`, those of a report that was missed or that made up for one.

    The report after a missed one shows what several delays added together.
    """
    weekday, missed = report_of(absent) % (7 // step), absent & due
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
