"""Finds the days with few or no reports, and which later reports hold their cases."""

import numpy as np
from scipy import ndimage

from pymc_rt.data import rules
from pymc_rt.data.rules import FORTNIGHT, HALF_CASE, WEEK
from pymc_rt.tools.arrays import Array, running_median

UNOBSERVED = -1


def stretches(mask: Array) -> list[tuple[int, int]]:
    """The start and stop of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _by_week(values: Array, fill: float) -> Array:
    return np.concatenate([values, [fill] * (-len(values) % WEEK)]).reshape(-1, WEEK)


def same_weekday_sum(values: Array, weights: Array) -> Array:
    """The weighted sum over the same weekday of nearby weeks, with the weights centred on the day's own."""
    return ndimage.correlate1d(_by_week(values, 0.0), weights, axis=0, mode="constant").ravel()[: len(values)]


def assign_reports(values: Array, final: bool = False) -> Array:
    """For each day, the position of the report that holds its cases, or UNOBSERVED.

    If the last counts are `final`, they are reports however low, unless those weekdays are always low.
    """
    blank = ~(values >= 0)
    counts = np.where(blank, 0.0, values)
    silent = blank | _implausibly_low(counts, blank, final)
    report = np.where(silent, UNOBSERVED, np.arange(len(values)))
    gaps = [(start, stop) for start, stop in stretches(silent) if stop < len(values)]
    for (start, stop), caught_up in zip(gaps, _caught_up(counts, blank, silent, gaps), strict=True):
        if caught_up:
            report[start:stop] = stop
    _drop_skipped_totals(counts, report)
    _fit_first_total(counts, report)
    return report


def _implausibly_low(counts: Array, blank: Array, final: bool) -> Array:
    length, cumulative = len(counts), np.concatenate([[0.0], np.cumsum(counts)])

    def mean(start: Array, stop: Array) -> Array:
        """The mean count, or infinity where less than a week of the range is in the series."""
        start, stop = np.clip(start, 0, length), np.clip(stop, 0, length)
        total = cumulative[stop] - cumulative[start]
        return np.where(stop - start >= WEEK, total / np.maximum(stop - start, 1), np.inf)

    # The lower of the two sides, so that neither a dump nor the start of an outbreak raises the level.
    days = np.arange(length)
    level = np.minimum(mean(days - FORTNIGHT, days), mean(days, days + FORTNIGHT))
    level[np.isinf(level)] = counts.mean()
    trickle = (counts < rules.TRICKLE_SHARE * level) & (level >= rules.TRICKLE_LEVEL) & (days >= WEEK)
    low = trickle | (counts == 0)
    weeks = np.ones(rules.HABITUAL_WEEKS)
    expected = same_weekday_sum(level * ~blank, weeks)
    is_empty = same_weekday_sum(counts, weeks) <= rules.HABITUAL_SHARE * expected
    habitual = is_empty & (expected >= rules.IMPLAUSIBLE_CASES)
    implausible = np.zeros(length, dtype=bool)
    for start, stop in stretches(low):
        before = counts[max(start - FORTNIGHT, 0) : start].mean() if start else 0.0
        if final and stop == length and not (start >= WEEK and low[start - WEEK : stop - WEEK].all()):
            continue
        if stop == length:
            last_week = counts[max(start - WEEK, 0) : start].mean() if start else 0.0
            last_days = counts[max(start - rules.FADING_DAYS, 0) : start].mean() if start else 0.0
            # An empty total tells of all its days.
            telling = max(rules.TELLING_LAST_ZEROS, int(np.argmin(blank[start:stop])) + 1)
            missing = min(before, last_week, last_days) * min(stop - start, telling)
        else:
            after = float(mean(np.array(start), np.array(stop + FORTNIGHT)))
            missing = min(before, after) * min(stop - start, WEEK)
        usual = habitual[start:stop][~blank[start:stop]].all() and stop - start < WEEK
        implausible[start:stop] = (
            missing >= rules.IMPLAUSIBLE_CASES or usual or _in_batches(counts, blank, start)
        )
    return implausible


def _in_batches(counts: Array, blank: Array, day: int) -> bool:
    """Whether the reports around a day are lumps between zeros, as from a place that reports now and then."""
    reports = np.flatnonzero(counts[1:] > 0) + 1
    earlier = int(np.searchsorted(reports, day))
    near = reports[max(earlier - rules.BATCH_REPORTS, 0) : earlier + rules.BATCH_REPORTS]
    # More than a week of zeros at the start is the time before an outbreak.
    if len(near) < rules.FEWEST_FOR_MEDIAN or (earlier == 0 and near[0] > rules.WEEK):
        return False
    after_zero = (counts[near - 1] == 0) & ~blank[near - 1]
    return bool(after_zero.mean() >= rules.BATCH_SHARE and np.median(counts[near]) >= rules.BATCH_CASES)


def same_weekday_median(ratio: Array) -> Array:
    """The median over the same weekday of nearby weeks, or 1 where few are known. No dump can sway it."""
    medians = running_median(_by_week(ratio, np.nan), rules.HABITUAL_WEEKS, rules.FEWEST_FOR_MEDIAN)
    return np.nan_to_num(medians, nan=1.0).ravel()[: len(ratio)].clip(rules.LOWEST_WEEKDAY)


def _caught_up(counts: Array, blank: Array, silent: Array, gaps: list[tuple[int, int]]) -> list[bool]:
    """Whether the report that ends each gap is the gap's total, rather than a count of its own day."""
    starts, stops = np.array(gaps, dtype=int).reshape(-1, 2).T
    lengths, zeros = stops - starts, silent & ~blank
    singles = np.where(silent | np.roll(silent, 1), np.nan, counts + HALF_CASE)
    one_day = running_median(singles, FORTNIGHT + 1, rules.FEWEST_FOR_MEDIAN)
    one_day = one_day * same_weekday_median(singles / one_day)
    # Soon after a long gap, too few days have come to compare with.
    one_day[stops] = np.where(np.isnan(one_day[stops]), one_day[(starts - 1).clip(0)], one_day[stops])
    # 0 where the report is as large as one day's, 1 where it is as large as all its days', or none compare.
    evidence = np.log((counts[stops] + HALF_CASE) / one_day[stops]) / np.log(lengths + 1)
    evidence[np.isnan(evidence)] = 1.0
    decisions = []
    for number, (start, stop) in enumerate(gaps):
        near = abs(stops - stop) <= rules.HABIT_DAYS
        weekly_alike = near & (lengths == stop - start) & ((stops - stop) % WEEK == 0)
        long = (lengths >= rules.LONG_TOTAL) & (starts <= stop + WEEK) & (stops >= start - WEEK)
        if stop - start >= rules.LONG_TOTAL and long.sum() > 1:
            score = 1.0
        elif zeros[start:stop].any():
            score = 1.0 if weekly_alike.sum() >= rules.HABIT_GAPS else evidence[number]
        elif weekly_alike.sum() >= rules.HABIT_GAPS:
            score = np.median(evidence[weekly_alike])
        else:
            # A publisher tends to treat all its blanks alike.
            score = (evidence[number] + np.median(evidence[near])) / 2
        decisions.append(bool(score > rules.CATCH_UP_EVIDENCE))
    return decisions


def _drop_skipped_totals(counts: Array, report: Array) -> None:
    """Tell a total that follows a skipped one from a late one, by which length better explains its size.

    Only a later total can tell a late one from a rise. So if they come regularly, the last is taken as it
    stands, and `ends` weighs the other reading.
    """
    days, lengths = np.unique(report[report != UNOBSERVED], return_counts=True)
    rates = (counts[days] + HALF_CASE) / lengths
    for number, day in enumerate(days):
        others = [other for other in (number - 1, number + 1) if 0 <= other < len(days)]
        usual = int(lengths[others].max(initial=0))
        is_overlong = lengths[number] >= rules.SKIPPED_TOTAL * usual
        if not (others and is_overlong and lengths[others].min() > rules.LONG_TOTAL):
            continue
        between = np.exp(np.log(rates[others]).mean()) * np.sqrt(usual / lengths[number])
        # Weeks are all alike, and months differ by up to three days.
        is_regular = np.ptp(lengths[-3:-1]) <= usual // WEEK - 1
        if (day == days[-1] and is_regular) or rates[number] < between:
            report[day - lengths[number] + 1 : day - usual + 1] = UNOBSERVED


def _fit_first_total(counts: Array, report: Array) -> None:
    """Give the first total the length of the next two, and drop it if it then began before the series."""
    days, lengths = np.unique(report[report != UNOBSERVED], return_counts=True)
    first = int(np.argmax(counts[days] > 0)) if len(days) else 0
    following = lengths[first + 1 : first + 3]
    # February is shorter than the next two months, and is whole.
    if len(following) == 2 and following.min() > 2 and lengths[first] < min(*following, rules.SHORTEST_MONTH):
        start = days[first] + 1 - following.min()
        report[max(start, 0) : days[first] + 1] = days[first] if start >= 0 else UNOBSERVED
