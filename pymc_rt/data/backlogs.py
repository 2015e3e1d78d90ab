"""Finds days of few or no reports, as on a holiday, whose cases then come in over several days.

A holiday bends the trend and the weekday factors, so what each day was due comes from the weeks before it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_rt.data import rules
from pymc_rt.data.rules import FORTNIGHT, HALF_CASE, WEEK
from pymc_rt.models.latent.catch_up import LONGEST_CATCH_UP
from pymc_rt.tools.arrays import Array

# Turns a median absolute deviation of week-on-week changes into the sd of one day against its due.
_MAD_TO_SD = 1.25
_TINY = 1e-9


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
