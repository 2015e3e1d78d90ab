"""Explains a series of reports by a rough trend, weekday factors, gaps and dumps.

These only prepare the data. The posterior comes from the model alone.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import linalg, ndimage

from pymc_rt.data import rules
from pymc_rt.data.gaps import UNOBSERVED, assign_reports, same_weekday_median, same_weekday_sum
from pymc_rt.data.rules import HALF_CASE, WEEK
from pymc_rt.tools.arrays import Array, running_median
from pymc_rt.tools.series import interpolated

# Passes changes slower than a fortnight, and a twentieth of a weekly cycle.
_STIFFNESS = 30.0
TYPICAL_NOISE = 0.15
# The information in a prior on a weekday's factor whose standard deviation is about 1.
_PRIOR_WEIGHT = 0.02
_BANDWIDTHS_IN_WEEKS = (1.0, 2.0, 4.0, 8.0)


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
    # The day's count is the rest of the long total before it, and was joined to that.
    split: Array | bool = False
    # The part of the day's cases that the counts hold so far.
    share: Array | float = 1.0
    # The part of a burst's surplus that infects others.
    infecting: Array | float = 0.0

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
        return self.summed(self.trend * self.weekday * self.share)

    @property
    def cases(self) -> Array:
        """Each day's cases without the faults: what infects others."""
        telling = self.observed & (self.spike == 0) & (self.share > rules.TELLING_SHARE)
        return self.trend * np.where(telling, self.total / self.expected, 1.0) + self.infecting * self.surplus

    @property
    def surplus(self) -> Array:
        """Each day's cases beyond the trend, if its report is a burst."""
        return self.trend * np.where(self.spike > 0, self.total / self.expected - 1, 0.0).clip(0)


def _summed(report: Array, daily: Array) -> Array:
    observed = report != UNOBSERVED
    totals = np.bincount(report[observed], daily[observed], len(report))
    return np.where(observed, totals[report], np.nan)


def explain(
    values: Array,
    pool: bool = True,
    final: bool = False,
    holidays: Array | bool = False,
    real: Array | bool = False,
) -> Reports:
    """Find the faults in whole counts on consecutive days, of which at least one is a report.

    `pool` joins erratic days into totals, for a model that would follow their median. If the last counts are
    `final`, they are not a gap or a dip for being low. `holidays` marks the days known to be such,
    and `real` those that are no spike.
    """
    marks = (tuple(np.broadcast_to(days, len(values)).tolist()) for days in (holidays, real))
    return _explained(values.astype(float).tobytes(), pool, final, *marks)


@lru_cache(maxsize=1)
def _explained(counts: bytes, pool: bool, final: bool, *marks: tuple[bool, ...]) -> Reports:
    """The check of a series' end and its fit often ask about the same days."""
    values, (holidays, real) = np.frombuffer(counts), np.array(marks, dtype=bool)

    def regrouped(reports: Reports, report: Array) -> Reports:
        if not (changed := report != reports.report).any():
            return reports
        return _fit(values, report, reports.joined | np.isin(report, report[changed]), holidays, final, real)

    reports = _fit(values, assign_reports(values, final), np.zeros_like(holidays), holidays, final, real)
    report, split = _join_split_totals(reports)
    reports = regrouped(reports, report)
    reports = regrouped(reports, _join_backlogs(reports))
    return replace(regrouped(reports, _pool_erratic_days(reports)) if pool else reports, split=split)


def _fit(values: Array, report: Array, joined: Array, holidays: Array, final: bool, real: Array) -> Reports:
    observed, ones = report != UNOBSERVED, np.ones(len(values))
    total, span = _summed(report, np.fmax(values, 0)), _summed(report, ones)
    daily = span < rules.LONG_TOTAL
    is_holiday = daily & ~joined & (_summed(report, holidays) > 0)
    rate = interpolated(total / span)
    trend = pd.Series(rate).rolling(WEEK, center=True, min_periods=1).mean().to_numpy() + rules.LOWEST_TREND
    # A first guess, so that a busy weekday is not taken for a dump.
    weekday = same_weekday_median(np.where(daily & (trend > rules.LEVEL_FOR_WEEKDAYS), rate / trend, np.nan))
    for _ in range(rules.ROUNDS):
        adjusted = trend * total / _summed(report, trend * weekday)
        spike = _spikes(adjusted, report, _summed(report, weekday), span)
        if final:
            spike[(spike < 0) & (np.cumsum((spike >= 0)[::-1] & observed[::-1])[::-1] == 0)] = 0
        # A holiday that is low at all is a dip, and the trend must not sag to meet it.
        due = _summed(report, trend * weekday)
        spike[is_holiday & (total < (1 - rules.HELD_SHARE) * due - np.sqrt(due))] = -1
        spike *= np.logical_not(real)
        # Two reports can each stand out from the other.
        spike *= bool((observed & (spike == 0)).any())
        usable = observed & (spike == 0)
        trend = smooth_trend(adjusted, usable & ~(is_holiday & (usable & ~is_holiday).any()), trend)
        ratio = total / _summed(report, trend * weekday)
        weight = np.where(usable & daily & (trend > rules.LEVEL_FOR_PATTERN), information(trend), 0.0)
        weekday = np.where(span >= WEEK, 1.0, weekday_factors(ratio * weekday, weight))
    expected = _summed(report, trend * weekday)
    beyond_poisson = np.nan_to_num((total / expected - 1) ** 2 - 1 / expected)
    weight = np.where(observed & daily & (trend > rules.LEVEL_FOR_NOISE), information(trend) ** 2, 0.0)
    noise = np.sqrt(local_mean(np.minimum(beyond_poisson, 1.0) * usable, weight, rules.NOISE_DAYS).clip(0))
    return Reports(values, report, trend, weekday, noise, spike, joined)


def _spikes(adjusted: Array, report: Array, exposure: Array, span: Array) -> Array:
    """Mark the reports that stand out from a running median, which a step or steady growth never does."""
    days = np.unique(report[report != UNOBSERVED])
    rate = (_summed(report, adjusted) / span)[days] + HALF_CASE
    long = span[days] >= rules.LONG_TOTAL
    logs = np.log(rate)
    wide, narrow = (running_median(logs, size) for size in (rules.MEDIAN_OF_DAYS, rules.MEDIAN_OF_TOTALS))
    reference = np.exp(np.where(long, narrow, wide))
    jumps = np.nan_to_num(running_median(abs(np.diff(logs, prepend=np.nan)), rules.NOISE_REPORTS, 2), nan=1.0)
    # For normal noise, the median jump between neighbours is about one standard deviation.
    daily_limit = np.maximum(np.log(rules.SPIKE_RATIO), rules.SPIKE_DEVIATIONS * jumps)
    limit = np.where(long, np.log(rules.TOTAL_SPIKE_RATIO), daily_limit)
    deviation, surplus = np.log(rate / reference), abs(rate - reference) * exposure[days]
    stands_out = (abs(deviation) > limit) & (reference > rules.SPIKE_LEVEL)
    stands_out &= surplus > rules.SPIKE_CASES + rules.SPIKE_DEVIATIONS * np.sqrt(reference * exposure[days])
    ends_in_totals = long[-1] and len(days) > rules.FEWEST_FOR_MEDIAN
    if ends_in_totals and (last := _last_total_spike(rate, exposure[days[-1]])):
        deviation[-1], stands_out[-1] = last, True
    by_report = np.zeros(len(report) + 1, dtype=int)
    by_report[days] = np.sign(deviation) * stands_out
    return by_report[report]


def _last_total_spike(rate: Array, exposure: float) -> int:
    """1 or -1 if the last total is far from where the totals before it were heading, else 0."""
    steps = np.diff(np.log(rate))
    errors = steps[1:] - rules.LAST_TOTAL_GROWTH * steps[:-1]
    usual = np.median(np.abs(errors[-rules.WEEK - 1 : -1]))
    limit = np.clip(
        rules.LAST_TOTAL_DEVIATIONS * usual, *np.log([rules.SPIKE_RATIO, rules.TOTAL_SPIKE_RATIO])
    )
    surplus, due = abs(rate[-1] - rate[-2]) * exposure, rate[-2] * exposure
    beyond_chance = surplus > rules.SPIKE_CASES + rules.SPIKE_DEVIATIONS * np.sqrt(due)
    return int(np.sign(errors[-1])) if min(abs(errors[-1]), abs(steps[-1])) > limit and beyond_chance else 0


def _join_split_totals(reports: Reports) -> tuple[Array, Array]:
    """Among long totals, a high report soon after one is the rest of it. Also marks those reports."""
    report, span, total = reports.report.copy(), reports.span, reports.total
    days, split = np.unique(report[reports.observed]), np.zeros(len(report), dtype=bool)
    for number, day in enumerate(days[1:], 1):
        earlier, sides = days[number - 1], days[number - 1 : number + 2 : 2]
        if not span[day] < rules.LONG_TOTAL <= span[sides].min():
            continue
        # The trend would follow a last report, so what was due comes from the totals beside it.
        due = span[day] * (total[sides] / span[sides]).max()
        if total[day] > max(rules.SPLIT_TOTAL * due, due + rules.RELEASE_DEVIATIONS * np.sqrt(due + 1)):
            report[report == earlier], split[day] = day, True
    return report, split


def _join_backlogs(reports: Reports) -> Array:
    """Join low days to the next few reports, where those make up for what they lack."""
    report, days = reports.report.copy(), np.arange(len(reports.report))
    # The trend sags where cases were held back, so what was due comes from the week on either side.
    sound = pd.Series(reports.cases * reports.weekday)
    levels = np.log(sound.rolling(WEEK, min_periods=1).mean() + HALF_CASE)
    before, growth = levels.shift(1).to_numpy(), levels.diff(WEEK).shift(1).fillna(0).to_numpy() / WEEK
    after = levels.to_numpy()[np.minimum(days + WEEK, days[-1])]
    # A backlog also bends the weekday factors, so its first day must be low beside last week's too.
    last_week = reports.summed(sound.shift(WEEK).to_numpy())
    due = np.fmin(reports.summed(reports.weekday) * np.exp(before), last_week)
    is_low = (report != np.roll(report, 1)) & ~(reports.total > (1 - rules.HELD_SHARE) * due)
    done = WEEK // 2 + 1
    for first in np.flatnonzero(is_low & (reports.observed | (reports.values == 0))).tolist():
        ends = first + np.flatnonzero((reports.report == days)[first : first + rules.LONGEST_BACKLOG])
        if first < done or len(ends) < 2:
            continue
        # The last days of a series have no week after them, so a fall before them goes on. A rise does not,
        # or any surge could pass for the cases that the days before it seem to lack.
        carried = before[first] + min(growth[first], 0) * (ends - first + WEEK + 1)
        later = np.where(ends + WEEK <= days[-1], after[ends], carried)
        if (last := _end_of_backlog(reports, first, ends, before[first], later)) is not None:
            report[first:last], done = last, last + 1
    return report


def _end_of_backlog(reports: Reports, first: int, ends: Array, before: float, after: Array) -> int | None:
    """Of the reports that end on `ends`, the last of those that make up for the days since `first`.

    `before` and `after` are the logarithms of the level, and the second has one value for each of `ends`.
    """
    days, side = np.arange(first, ends[-1] + 1), (WEEK + 1) / 2
    # By the report that may be the last, and by day or report.
    along = (days - first + side) / (ends - first + 2 * side)[:, None]
    # A day is left out of its own weekday factor, so only the first week's are free of the backlog.
    weekday = np.resize(reports.weekday[days[:WEEK]], len(days))
    due = (weekday * np.exp(before + along * (after - before)[:, None])).cumsum(axis=1)
    due, rows = due[:, ends - first], np.arange(len(ends))
    lacking = due - np.fmax(reports.values[days], 0).cumsum()[ends - first]
    held = np.where(rows < rows[:, None], lacking, -np.inf).argmax(axis=1)
    lack, released, releases = lacking[rows, held], due[rows, rows] - due[rows, held], rows - held
    surplus, noise = lack - lacking[rows, rows], min(reports.noise[first], rules.RELEASE_NOISE)
    spread = np.sqrt(released + (noise * released) ** 2 / releases.clip(1))
    by_weekday = weekday.cumsum()[ends - first]
    # If the days after are as high as the release, it was a new level.
    has_passed = surplus + released > (1 + rules.HELD_SHARE) * np.exp(after) * (by_weekday - by_weekday[held])
    is_backlog = (
        has_passed
        & (releases > 0)
        & (releases <= rules.LONGEST_RELEASE)
        & (lack > rules.HELD_SHARE * due[rows, held])
        & (surplus > np.maximum(rules.RELEASE_DEVIATIONS * spread, rules.IMPLAUSIBLE_CASES))
        & (surplus > np.maximum((rules.SPIKE_RATIO - 1) / releases.clip(1), rules.HELD_SHARE) * released)
        & (abs(lack - surplus) < rules.BACKLOG_MISFIT * surplus)
    )
    best = np.argmax(is_backlog * (surplus - rules.HELD_SHARE * released))
    return int(ends[best]) if is_backlog.any() else None


def _pool_erratic_days(reports: Reports) -> Array:
    """Where the noise is large, join reports into totals of a week or more, counting back from the last."""
    report, span = reports.report.copy(), reports.span
    erratic = reports.observed & (reports.noise > rules.NOISE_TO_POOL) & (span < WEEK)
    # Zeros before an outbreak are true.
    begun = np.cumsum(reports.total > 0) > 0
    erratic &= begun & (begun.sum() >= rules.FEWEST_TO_POOL) & (reports.trend > rules.LEVEL_FOR_NOISE)
    extreme = (reports.spike > 0) & (reports.total > rules.DUMP_TOO_LARGE_TO_POOL * reports.expected)
    target, covered = UNOBSERVED, np.inf
    for day in np.unique(report[erratic & ~extreme])[::-1]:
        if covered >= WEEK or target - day > rules.WIDEST_POOL:
            target, covered = day, 0.0
        report[reports.report == day] = target
        covered += float(span[day])
    return report


def information(expected: Array) -> Array:
    """The weight of a day's relative error: 1 for a large count, less where Poisson noise dominates."""
    return expected / (expected + TYPICAL_NOISE**-2)


def smooth_trend(values: Array, known: Array, guess: Array) -> Array:
    """A smooth positive curve through the known values, by penalised quasi-Poisson regression."""
    length = len(values)
    bands = np.zeros((3, length))
    for lag, products in enumerate(([1, 4, 1], [-2, -2], [1])):
        bands[lag, : length - lag] = _STIFFNESS * np.convolve(np.ones(length - 2), products)
    curve, most = np.maximum(guess, rules.LOWEST_TREND), 2 * values[known].max() + 1
    for _ in range(3):
        weight = np.where(known, np.maximum(information(curve), 0.01), 1e-6)
        response = np.log(curve) + np.where(known, np.minimum(values / curve - 1, 1.5), 0.0)
        system = bands + np.outer([1, 0, 0], weight)
        logs = linalg.solveh_banded(system, weight * response, lower=True)
        curve = np.exp(logs.clip(np.log(rules.LOWEST_TREND), np.log(most)))
    return curve


def weekday_factors(ratio: Array, weight: Array) -> Array:
    """Each day's factor from its weekday in other weeks, with the memory and shrinkage that predict best.

    A day is left out of its own factor, so the factors' error shows as noise instead of hiding some.
    """
    excess = np.where(weight > 0, ratio - 1, 0.0)
    baseline = weight @ excess**2
    best, least_loss = np.zeros(len(ratio)), baseline * (1 - 4 / max(int(np.count_nonzero(weight)), 1))
    for bandwidth in _BANDWIDTHS_IN_WEEKS:
        weeks = np.arange(-3 * bandwidth, 3 * bandwidth + 1)
        kernel = np.exp(-0.5 * (weeks / bandwidth) ** 2) * (weeks != 0)
        mass = same_weekday_sum(weight, kernel)
        guess = same_weekday_sum(weight * excess, kernel) / (mass + _PRIOR_WEIGHT)
        guess *= np.clip(weight @ (guess * excess) / (weight @ guess**2 + 1e-12), 0, 1.05)
        if (loss := weight @ (excess - guess) ** 2) < least_loss:
            best, least_loss = guess, loss
    factors = np.maximum(1 + best, rules.LOWEST_WEEKDAY)
    return factors / local_mean(factors, np.ones(len(factors)), 10.0)


def local_mean(values: Array, weight: Array, days: float) -> Array:
    """A weighted mean under a Gaussian window whose standard deviation is `days`."""
    total, mass = ndimage.gaussian_filter1d([values * weight, weight], days, mode="constant")
    return total / np.maximum(mass, 1e-12)
