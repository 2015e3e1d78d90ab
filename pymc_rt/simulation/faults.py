"""What goes wrong with daily reports."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymc_rt.tools.arrays import Array

_SATURDAY = 5


def with_faults(counts: Array, chosen: set[str], dates: pd.DatetimeIndex, rng: Generator) -> Array:
    for name, fault in FAULTS.items():
        if name in chosen:
            counts = np.round(fault(counts, dates.day_of_week.to_numpy(), rng))
    return counts


def _held_back(counts: Array, silent: Array) -> Array:
    """Zero on the silent days, whose cases go to the next day with a report."""
    reported = np.zeros(len(counts))
    reported[~silent] = np.diff(np.cumsum(counts)[~silent], prepend=0)
    return reported


def _weekday_pattern(rng: Generator) -> Array:
    pattern = np.array([0.8, 1.15, 1.2, 1.15, 1.1, 0.9, 0.6]) ** rng.uniform(0.6, 1.5) * rng.lognormal(
        0, 0.08, 7
    )
    return pattern / pattern.mean()


def _drifting_weekday(counts: Array, weekday: Array, rng: Generator) -> Array:
    progress = np.linspace(0, 1, len(counts))
    first, last = _weekday_pattern(rng), np.roll(_weekday_pattern(rng), 1)
    return counts * ((1 - progress) * first[weekday] + progress * last[weekday])


def _dumps(counts: Array, weekday: Array, rng: Generator) -> Array:
    """About one a month: old cases from before the series, or most of those of the last few days."""
    counts = counts.copy()
    for day in np.flatnonzero(rng.random(len(counts)) < 1 / 28):
        if rng.random() < 0.5:
            counts[day] *= rng.uniform(2, 6)
        else:
            before = slice(max(day - int(rng.integers(2, 6)), 0), day)
            held = counts[before] * rng.uniform(0.4, 0.8)
            counts[before] -= held
            counts[day] += held.sum()
    return counts


def _negative(counts: Array, weekday: Array, rng: Generator) -> Array:
    day = rng.integers(len(counts))
    return np.where(np.arange(len(counts)) == day, -rng.uniform(0.5, 3) * counts[day] - 1, counts)


def _holidays(counts: Array, weekday: Array, rng: Generator) -> Array:
    first_days = rng.random(len(counts)) < 1 / 30
    return _held_back(counts, first_days | np.roll(first_days & (rng.random(len(counts)) < 0.5), 1))


def _weekly(counts: Array, weekday: Array, rng: Generator, since: int = 0) -> Array:
    return _held_back(counts, (weekday != rng.integers(_SATURDAY)) & (np.arange(len(counts)) >= since))


# In the order in which they strike.
FAULTS: dict[str, Callable[[Array, Array, Generator], Array]] = {
    "weekday": lambda counts, weekday, rng: counts * _weekday_pattern(rng)[weekday],
    "drifting_weekday": _drifting_weekday,
    "dumps": _dumps,
    "holidays": _holidays,
    "empty_weekends": lambda counts, weekday, rng: _held_back(counts, weekday >= _SATURDAY),
    "irregular": lambda counts, weekday, rng: _held_back(counts, rng.random(len(counts)) < 0.7),
    "weekly": _weekly,
    "switch_to_weekly": lambda counts, weekday, rng: _weekly(counts, weekday, rng, len(counts) // 2),
    "negative": _negative,
    "blanks": lambda counts, weekday, rng: np.where(rng.random(len(counts)) < 0.08, np.nan, counts),
    "late": lambda counts, weekday, rng: counts * (np.arange(len(counts))[::-1] >= 3),
}
