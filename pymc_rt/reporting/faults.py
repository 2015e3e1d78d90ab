"""Explains a series of reports by a trend, weekday factors, gaps and dumps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.reporting import trend as smoothing
from pymc_rt.reporting.gaps import UNOBSERVED, assign_reports, same_weekday_median
from pymc_rt.series import interpolated

_ROUNDS = 5
_LONG_TOTAL = 5
# A report is a dump or a dip past all of: this ratio, this many noise deviations, and this many cases.
_SPIKE_RATIO, _SPIKE_DEVIATIONS, _SPIKE_CASES = 1.5, 4.0, 20.0
_TOTAL_SPIKE_RATIO = 2.5
# Past this relative noise the median day, which the model follows, is far from the mean day.
_NOISE_TO_POOL = 0.35
_FEWEST_TO_POOL = 28


@dataclass(frozen=True)
class Reports:
    """One value a day in each array. `report` is the position of the report that holds the day's cases."""

    values: Array
    report: Array
    trend: Array
    weekday: Array
    noise: Array
    # The report is far above (1) or below (-1) its neighbours.
    spike: Array
    # The days were joined because they were too erratic or were partly held back, not for a gap.
    joined: Array

    @property
    def observed(self) -> Array:
        return self.report != UNOBSERVED

    def summed(self, daily: Array) -> Array:
        """For each day, the sum over the days that share its report."""
        return _summed(self.report, daily)

    @property
    def total(self) -> Array:
        return self.summed(np.fmax(self.values, 0))

    @property
    def span(self) -> Array:
        return self.summed(np.ones(len(self.report)))

    @property
    def expected(self) -> Array:
        return self.summed(self.trend * self.weekday)

    @property
    def cases(self) -> Array:
        """Each day's cases without the faults: what infects others."""
        return self.trend * np.where(self.observed & (self.spike == 0), self.total / self.expected, 1.0)


def _summed(report: Array, daily: Array) -> Array:
    observed = report != UNOBSERVED
    totals = np.bincount(report[observed], daily[observed], len(report))
    return np.where(observed, totals[report], np.nan)


def explain(values: Array) -> Reports:
    """Find the faults in whole counts on consecutive days, of which at least one is a report."""
    reports = _fit(values, assign_reports(values), np.zeros(len(values), dtype=bool))
    for regroup in (_join_split_totals, _join_backlogs, _pool_erratic_days):
        report = regroup(reports)
        if (changed := report != reports.report).any():
            reports = _fit(values, report, reports.joined | np.isin(report, report[changed]))
    return reports


def _fit(values: Array, report: Array, joined: Array) -> Reports:
    observed, ones = report != UNOBSERVED, np.ones(len(values))
    total, span = _summed(report, np.fmax(values, 0)), _summed(report, ones)
    daily = span < _LONG_TOTAL
    rate = interpolated(total / span)
    trend = pd.Series(rate).rolling(7, center=True, min_periods=1).mean().to_numpy() + 0.01
    # A first guess, so that a busy weekday is not taken for a dump.
    weekday = same_weekday_median(np.where(daily & (trend > 10), rate / trend, np.nan))
    for _ in range(_ROUNDS):
        adjusted = trend * total / _summed(report, trend * weekday)
        spike = _spikes(adjusted, report, _summed(report, weekday), span)
        # Two reports can each stand out from the other.
        spike *= bool((observed & (spike == 0)).any())
        usable = observed & (spike == 0)
        trend = smoothing.trend(adjusted, usable, trend)
        ratio = total / _summed(report, trend * weekday)
        weight = np.where(usable & daily, smoothing.information(trend), 0.0)
        weekday = np.where(span >= 7, 1.0, smoothing.weekday_factors(ratio * weekday, weight))
    expected = _summed(report, trend * weekday)
    beyond_poisson = np.nan_to_num((total / expected - 1) ** 2 - 1 / expected)
    weight = np.where(observed & daily & (trend > 2), smoothing.information(trend) ** 2, 0.0)
    noise = np.sqrt(smoothing.local_mean(np.minimum(beyond_poisson, 1.0) * usable, weight, 21.0).clip(0))
    return Reports(values, report, trend, weekday, noise, spike, joined)


def _spikes(adjusted: Array, report: Array, exposure: Array, span: Array) -> Array:
    """Mark the reports that stand out from a running median, which a step or steady growth never does."""
    days = np.unique(report[report != UNOBSERVED])
    rate = (_summed(report, adjusted) / span)[days] + 0.5
    long = span[days] >= _LONG_TOTAL
    series = pd.Series(np.log(rate))
    wide, narrow = (series.rolling(size, center=True, min_periods=1).median().to_numpy() for size in (7, 3))
    reference = np.exp(np.where(long, narrow, wide))
    jumps = series.diff().abs().rolling(29, center=True, min_periods=2).median().fillna(1.0).to_numpy()
    # For normal noise, the median jump between neighbours is about one standard deviation.
    limit = np.where(
        long, np.log(_TOTAL_SPIKE_RATIO), np.maximum(np.log(_SPIKE_RATIO), _SPIKE_DEVIATIONS * jumps)
    )
    deviation, surplus = np.log(rate / reference), abs(rate - reference) * exposure[days]
    # The median is one-sided at the ends, where fast growth would pass for a dump.
    sudden = np.sign(deviation) * np.array([series.diff().fillna(0), series.diff(-1).fillna(0)])
    stands_out = (abs(deviation) > limit) & (sudden.max(axis=0) > 0.8 * limit) & (reference > 2.5)
    stands_out &= surplus > _SPIKE_CASES + _SPIKE_DEVIATIONS * np.sqrt(reference * exposure[days])
    by_report = np.zeros(len(report) + 1, dtype=int)
    by_report[days] = np.sign(deviation) * stands_out
    return by_report[report]


def _join_split_totals(reports: Reports) -> Array:
    """Between long totals, a high report soon after one is the rest of it."""
    report, span = reports.report.copy(), reports.span
    days = np.unique(report[reports.observed])
    for earlier, day, later in zip(days, days[1:], [*days[2:], days[-1]], strict=False):
        between_totals = span[earlier] >= _LONG_TOTAL and (later == day or span[later] >= _LONG_TOTAL)
        if between_totals and span[day] < _LONG_TOTAL and reports.total[day] > 2 * reports.expected[day]:
            report[report == earlier] = day
    return report


def _join_backlogs(reports: Reports) -> Array:
    """Join a high report to the low days before it, when it makes up for what they lack."""
    report, total, expected = reports.report.copy(), reports.total, reports.expected
    spread = np.sqrt(expected + (np.minimum(reports.noise, 0.15) * expected) ** 2)
    high = (reports.spike > 0) | ((total > _SPIKE_RATIO * expected) & (total - expected > 3 * spread))
    for day in map(int, np.flatnonzero(high & (report == np.arange(len(report))))):
        last = day - int(reports.span[day]) + 1
        best, least_misfit = last, np.inf
        for first in range(last - 1, max(last - 8, 3), -1):
            # The trend sags where cases were held back, so the level comes from either side.
            sides = [reports.cases[max(first - 5, 0) : first], reports.cases[day + 1 : day + 6]]
            levels = np.log([side.mean() + 0.5 for side in sides if len(side)])
            level = np.exp(np.interp(np.arange(first, day + 1), [first - 3, day + 3], levels[[0, -1]]))
            due = level * reports.weekday[first : day + 1]
            seen = np.fmax(reports.values[first : day + 1], 0)
            held = last - first
            if report[first] == UNOBSERVED or reports.spike[first] > 0:
                break
            lacking, surplus = (due - seen)[:held].sum(), (seen - due)[held:].sum()
            starts_report = report[first - 1] != report[first]
            is_low = total[first] < 0.8 * due[0] * reports.span[first] and lacking > 0.2 * due[:held].sum()
            misfit = abs(lacking - surplus)
            if starts_report and is_low and misfit < min(least_misfit, 0.5 * surplus):
                best, least_misfit = first, misfit
        report[best:last] = day
    return report


def _pool_erratic_days(reports: Reports) -> Array:
    """Where the noise is large, join reports into totals of a week or more, counting back from the last."""
    report, span = reports.report.copy(), reports.span
    erratic = reports.observed & (reports.noise > _NOISE_TO_POOL) & (span < 7) & (reports.trend > 2)
    # Zeros before an outbreak are true, and its first weeks are too few to spare.
    begun = np.cumsum(reports.total > 0) > 0
    erratic &= begun & (begun.sum() >= _FEWEST_TO_POOL)
    extreme = (reports.spike > 0) & (reports.total > 7 * reports.expected)
    target, covered = UNOBSERVED, 7.0
    for day in np.unique(report[erratic & ~extreme])[::-1]:
        if covered >= 7 or target - day > 10:
            target, covered = day, 0.0
        report[reports.report == day] = target
        covered += float(span[day])
    return report
