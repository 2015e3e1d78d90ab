"""Finds the days with few or no reports, and which later reports hold their cases."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from pymc_rt.data import rules
from pymc_rt.data.rules import FORTNIGHT, HALF_CASE, WEEK
from pymc_rt.models.latent.data import LONGEST_CATCH_UP
from pymc_rt.tools.arrays import Array

UNOBSERVED = -1

# Turns a median absolute deviation of week-on-week changes into the sd of one day against its due.
_MAD_TO_SD = 1.25
_TINY = 1e-9


def stretches(mask: Array) -> list[tuple[int, int]]:
    """The start and stop of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def same_weekday_sum(values: Array, weights: Array) -> Array:
    """The weighted sum over the same weekday of nearby weeks, with the weights centred on the day's own."""
    weeks = np.pad(np.asarray(values, dtype=float), (0, -len(values) % WEEK)).reshape(-1, WEEK)
    return ndimage.correlate1d(weeks, weights, axis=0, mode="constant").ravel()[: len(values)]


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
    habitual = (expected >= rules.IMPLAUSIBLE_CASES) & (
        same_weekday_sum(counts, weeks) <= rules.HABITUAL_SHARE * expected
    )
    implausible = np.zeros(length, dtype=bool)
    for start, stop in stretches(low):
        before = counts[max(start - FORTNIGHT, 0) : start].mean() if start else 0.0
        if final and stop == length and not (start >= WEEK and low[start - WEEK : stop - WEEK].all()):
            continue
        if stop == length:
            last_week = counts[max(start - WEEK, 0) : start].mean() if start else 0.0
            last_days = counts[max(start - rules.FADING_DAYS, 0) : start].mean() if start else 0.0
            missing = min(before, last_week, last_days) * min(stop - start, rules.TELLING_LAST_ZEROS)
        else:
            missing = min(before, float(mean(np.array(start), np.array(stop + FORTNIGHT)))) * min(
                stop - start, WEEK
            )
        usual = habitual[start:stop][~blank[start:stop]].all() and stop - start < WEEK
        implausible[start:stop] = (
            missing >= rules.IMPLAUSIBLE_CASES or usual or _between_batches(counts, blank, start)
        )
    return implausible


def _between_batches(counts: Array, blank: Array, day: int) -> bool:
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
    weeks = pd.DataFrame(np.pad(ratio, (0, -len(ratio) % WEEK), constant_values=np.nan).reshape(-1, WEEK))
    medians = (
        weeks.rolling(rules.HABITUAL_WEEKS, center=True, min_periods=rules.FEWEST_FOR_MEDIAN)
        .median()
        .fillna(1.0)
    )
    return medians.to_numpy().ravel()[: len(ratio)].clip(rules.LOWEST_WEEKDAY)


def _caught_up(counts: Array, blank: Array, silent: Array, gaps: list[tuple[int, int]]) -> list[bool]:
    """Whether the report that ends each gap is the gap's total, rather than a count of its own day."""
    starts, stops = np.array(gaps, dtype=int).reshape(-1, 2).T
    lengths, zeros = stops - starts, silent & ~blank
    singles = pd.Series(np.where(silent | np.roll(silent, 1), np.nan, counts + HALF_CASE))
    one_day = (
        singles.rolling(FORTNIGHT + 1, center=True, min_periods=rules.FEWEST_FOR_MEDIAN).median().to_numpy()
    )
    one_day = one_day * same_weekday_median(singles.to_numpy() / one_day)
    # 0 where the report is as large as one day's, 1 where it is as large as all its days', or none compare.
    evidence = np.nan_to_num(
        np.log((counts[stops] + HALF_CASE) / one_day[stops]) / np.log(lengths + 1), nan=1.0
    )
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
    """Tell a total that follows a skipped one from a late one, by which length better explains its size."""
    days, lengths = np.unique(report[report != UNOBSERVED], return_counts=True)
    rates = (counts[days] + HALF_CASE) / lengths
    for number, day in enumerate(days):
        others = [other for other in (number - 1, number + 1) if 0 <= other < len(days)]
        usual = int(lengths[others].max(initial=0))
        overlong = (
            others
            and lengths[others].min() > rules.LONG_TOTAL
            and lengths[number] >= rules.SKIPPED_TOTAL * usual
        )
        if overlong and rates[number] < np.exp(np.log(rates[others]).mean()) * np.sqrt(
            usual / lengths[number]
        ):
            report[day - lengths[number] + 1 : day - usual + 1] = UNOBSERVED


def _fit_first_total(counts: Array, report: Array) -> None:
    """Give the first total the length of the next two, and drop it if it then began before the series."""
    days, lengths = np.unique(report[report != UNOBSERVED], return_counts=True)
    first = int(np.argmax(counts[days] > 0)) if len(days) else 0
    following = lengths[first + 1 : first + 3]
    # February is shorter than the next two months, and is whole.
    if (
        len(following) == 2
        and following.min() > 2
        and lengths[first] < min(following.min(), rules.SHORTEST_MONTH)
    ):
        start = days[first] + 1 - following.min()
        report[max(start, 0) : days[first] + 1] = days[first] if start >= 0 else UNOBSERVED


class Backlog(NamedTuple):
    """Cases were held from day `first`, and released from day `release` to the day before `stop`."""

    first: int
    release: int
    stop: int
    # The release made up for what the held days lack.
    cleared: bool


class _Habit(NamedTuple):
    """How reports came in the weeks before some day."""

    # What each weekday brings, at the level of the last week's middle day.
    week: Array
    growth: float
    noise: float

    def due(self, days: int, growth: float) -> Array:
        return np.resize(self.week, days) * np.exp(growth * (np.arange(days) + (WEEK + 1) / 2))


def slow_backlogs(seen: Array, filled: Array, ends_report: Array) -> Iterator[Backlog]:
    """In order, and without overlap. A release in one day is among them only if it may yet go on.

    A holiday bends the trend and the weekday factors, so what each day was due comes from the weeks before.
    `seen` has the counts, with 0 for a blank. `filled` has a guess on the days that no report covers.
    """
    done = FORTNIGHT
    for first in map(int, WEEK + np.flatnonzero(seen[WEEK:] < (1 - rules.HELD_SHARE) * filled[:-WEEK])):
        # A release must stand out from daily reports, and make up for days that follow ordinary ones.
        if first < done or ends_report[first - WEEK : first].sum() < WEEK / 2:
            continue
        backlog = _backlog_from(first, seen[first:], ends_report[first:], _habit(filled[:first]))
        if backlog is not None:
            done = backlog.stop
            if backlog.stop - backlog.release > 1 or not (backlog.cleared or ends_report[done:].any()):
                yield backlog


def announced_backlogs(seen: Array, filled: Array, ends_report: Array, holidays: Array) -> Iterator[Backlog]:
    """As `slow_backlogs`, for known holidays. One that brought its usual cases has none."""
    done = FORTNIGHT
    for first in map(int, np.flatnonzero(holidays)):
        if first < done or ends_report[first - WEEK : first].sum() < WEEK / 2:
            continue
        habit, days = _habit(filled[:first]), slice(first, first + rules.LONGEST_HOLIDAY + LONGEST_CATCH_UP)
        due = habit.due(len(seen[days]), habit.growth)
        excess, spread = seen[days] - due, np.sqrt(1 + due + (habit.noise * due) ** 2)
        # The quiet days between holidays, and a weekend beside one, belong to it.
        quiet = holidays[days] | (excess < -rules.HELD_SHARE * due) | (due < rules.EMPTY_SHARE * due.mean())
        held = int(np.argmin(np.append(quiet[: rules.LONGEST_HOLIDAY], False)))
        lack = -excess[:held].sum()
        if lack < np.hypot.reduce(spread[:held]):
            continue
        due = habit.due(
            len(due), _growth_across(seen[first:], min(held + rules.SIDE_DISTANCE, len(due)), habit)
        )
        excess = seen[days] - due
        release = np.arange(held, min(held + LONGEST_CATCH_UP, len(due)))
        # It goes on while the days stay above their due.
        release = release[: 1 + int(np.argmin(np.append(excess[release[1:]] > spread[release[1:]], False)))]
        release = release[
            : np.flatnonzero(ends_report[first + release] & (excess[release] > 0)).max(initial=-1) + 1
        ]
        done, all_days = first + held + len(release), slice(held + len(release))
        misfit = max(rules.CLEARED_SHARE * due[all_days].sum(), np.hypot.reduce(spread[all_days]))
        yield Backlog(first, first + held, done, bool(len(release) and abs(excess[all_days].sum()) < misfit))


def _habit(seen: Array) -> _Habit:
    weeks = seen[-WEEK * min(len(seen) // WEEK, rules.FEWEST_FOR_MEDIAN) :].reshape(-1, WEEK)
    totals = weeks.sum(axis=1) + HALF_CASE
    growth, level = np.polyfit(WEEK * np.arange(1 - len(weeks), 1), np.log(totals), 1)
    changes = np.diff(np.log((weeks + HALF_CASE) / totals[:, None]), axis=0)[weeks[1:] + weeks[:-1] > 0]
    spread = _MAD_TO_SD * np.median(np.abs(changes)) if len(changes) else 1.0
    noise = np.sqrt(max(spread**2 - WEEK / totals[-1], rules.LEAST_NOISE**2))
    pattern = np.median(weeks / totals[:, None], axis=0) * np.exp(-growth * np.arange(WEEK))
    pattern = (pattern + _TINY) / (pattern + _TINY).mean()
    # The part of the pattern that chance explains is dropped, unless some weekdays are empty.
    chance = (noise**2 + WEEK / totals.mean()) / (len(weeks) - 1)
    kept = max(1 - chance / (pattern.var(ddof=1) + _TINY), 0.0) if weeks.any(axis=0).all() else 1.0
    return _Habit(np.exp(level) / WEEK * (1 + kept * (pattern - 1)), growth, noise)


def _backlog_from(first: int, seen: Array, ends_report: Array, habit: _Habit) -> Backlog | None:
    """The arrays begin on day `first`."""
    due = habit.due(min(rules.LONGEST_HOLIDAY + 1, len(seen)), habit.growth)
    # A weekend that is always empty does not end a holiday.
    held = int(np.argmin(seen[: len(due)] <= (1 - rules.HELD_SHARE) * due))
    if (due - seen[: len(due)])[:held].sum() < rules.HOLIDAY_LACK * habit.week.mean() or not held:
        return None
    best: Backlog | None = None
    best_gain = 0.0
    for stop in map(int, held + 1 + np.flatnonzero(ends_report[held : held + LONGEST_CATCH_UP])):
        due = habit.due(stop, _growth_across(seen, stop, habit))
        excess, variance = seen[:stop] - due, 1 + due + (habit.noise * due) ** 2
        lack, surplus = -excess[:held].sum(), excess[held:].sum()
        deviations = min(lack / np.sqrt(variance[:held].sum()), surplus / np.sqrt(variance[held:].sum()))
        misfit = max(rules.CLEARED_SHARE * due.sum(), np.sqrt(variance.sum()))
        if deviations < rules.RELEASE_DEVIATIONS or surplus > lack + max(rules.BACKLOG_MISFIT * lack, misfit):
            continue
        if surplus < rules.HELD_SHARE * due[held:].sum() or _stays_high(seen, held, stop, habit):
            continue
        cleared = bool(lack - surplus < misfit)
        # A fall and a rebound can be real. Days that lack this much, before a backlog, are not.
        if not cleared and lack < rules.EMPTY_SHARE * due[:held].sum():
            continue
        # The days that stand out the most together are the release, with any tail that goes on clearing it.
        gain, tail = surplus**2 / variance[held:].sum(), slice(best.stop - first if best else 0, None)
        goes_on = best is not None and excess[tail].sum() > (1 + best.cleared) * np.sqrt(variance[tail].sum())
        if gain > best_gain or goes_on:
            best, best_gain = Backlog(first, first + held, first + stop, cleared), max(gain, best_gain)
    return best


def _growth_across(seen: Array, stop: int, habit: _Habit) -> float:
    """From the week before to the week after `stop`, if enough of that is known."""
    after = seen[stop : stop + WEEK]
    level = habit.due(stop + len(after), 0.0)[stop:].sum()
    if level < rules.SIDE_DISTANCE * habit.week.mean():
        return habit.growth
    return float(np.log((after.sum() + HALF_CASE) / (level + HALF_CASE)) / (stop + (len(after) + WEEK) / 2))


def _stays_high(seen: Array, release: int, stop: int, habit: _Habit) -> bool:
    """Whether the next days are about as high as the release, which is then a new level or is not over."""
    after = slice(stop, min(stop + rules.SIDE_DISTANCE, len(seen)))
    due = habit.due(after.stop, habit.growth)
    if due[after].sum() < rules.SIDE_DISTANCE / 2 * due.mean():
        return False
    during = seen[release:stop].sum() / due[release:stop].sum()
    return bool(seen[after].sum() / due[after].sum() > (1 - rules.HELD_SHARE) * during)
