"""Outbreaks with a known R, reported with chosen faults."""

from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval, growth_rate
from pymc_rt.errors import InputError
from pymc_rt.series import positive_number

_MOST_CASES = 1e12
_SATURDAY = 5

Generator = np.random.Generator


def simulate(
    R: Any = "waves",
    *,
    days: int | None = None,
    cases: float = 500,
    faults: str | Iterable[str] = (),
    noise: float | None = None,
    serial_interval: Any = None,
    start: Any = "2021-01-04",
    random_seed: Any = None,
) -> pd.DataFrame:
    """Simulate an epidemic that is already under way on its first day.

    Parameters
    ----------
    R
        One value a day, a constant, or a random curve: "waves", "ramp" or "lockdown".
    days
        The length, when `R` does not give it. The default is 112.
    cases
        The typical number of cases a day.
    faults
        Any of "weekday", "drifting_weekday", "dumps", "holidays", "empty_weekends", "irregular", "weekly",
        "switch_to_weekly", "negative", "blanks" and "late".
    noise
        The relative spread of the day-to-day reporting noise. The default is 0.08 with faults, else 0.
    serial_interval, start, random_seed
        As for `estimate`, the date of the first day, and a seed.

    Returns a table by date of the true `R`, the true `cases`, and the `count` as reported.
    """
    rng, interval = np.random.default_rng(random_seed), as_serial_interval(serial_interval)
    chosen = {faults} if isinstance(faults, str) else set(faults)
    if unknown := chosen - set(_FAULTS):
        raise InputError(f"Unknown fault {min(map(repr, unknown))}. Choose from {', '.join(_FAULTS)}.")
    noise = 0.08 * bool(chosen) if noise is None else noise
    if not (isinstance(noise, Real) and 0 <= noise < np.inf):
        raise InputError(f"noise must be a number of zero or more, not {noise!r}.")
    curve = _curve(R, days, rng)
    infections = _outbreak(curve, positive_number(cases, "cases"), interval, rng)
    dates = pd.date_range(start, periods=len(curve), name="date")
    counts = np.round(infections * rng.lognormal(-(noise**2) / 2, noise, len(curve)))
    for name, fault in _FAULTS.items():
        if name in chosen:
            counts = np.round(fault(counts, dates.day_of_week.to_numpy(), rng))
    return pd.DataFrame({"R": curve, "cases": infections, "count": counts}, index=dates)


def _curve(R: Any, days: Any, rng: Generator) -> Array:
    if days is not None and (not isinstance(days, Integral) or days < 1):
        raise InputError(f"days must be a whole number from 1, not {days!r}.")
    time = np.arange(int(days or 112))
    if not isinstance(R, str):
        curve = np.full(len(time), R, dtype=float) if np.ndim(R) == 0 else np.asarray(R, dtype=float)
        if curve.ndim != 1 or not 0 < len(curve) == (days or len(curve)) or not (curve > 0).all():
            raise InputError("R must be positive, with one value for each day.")
        return curve
    if R == "waves":
        return 1 + rng.uniform(0.2, 0.4) * np.sin(2 * np.pi * (time / rng.uniform(45, 90) + rng.random()))
    if R == "ramp":
        ends = rng.permutation([rng.uniform(1.1, 1.35), rng.uniform(0.7, 0.9)])
        return np.interp(time / len(time), [rng.uniform(0.2, 0.45), rng.uniform(0.65, 1.0)], ends)
    if R == "lockdown":
        before = time < rng.uniform(0.45, 0.75) * len(time)
        return np.where(before, rng.uniform(1.2, 1.45), rng.uniform(0.65, 0.85))
    raise InputError(f"R must be numbers, 'waves', 'ramp' or 'lockdown', not {R!r}.")


def _outbreak(R: Array, typical: float, interval: SerialInterval, rng: Generator) -> Array:
    past = len(interval)

    def grow(history: Array, draw: Callable[[float], float]) -> Array:
        cases = np.concatenate([history, np.zeros(len(R))])
        for day, value in enumerate(R):
            cases[past + day] = draw(value * cases[day : past + day] @ interval.weights[::-1])
        return cases[past:]

    history = np.exp(growth_rate(R[0], interval) * np.arange(-past, 0))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        expected = grow(history, float)
        scale = typical / np.exp(np.log(expected).mean())
    if not scale * expected.max() < _MOST_CASES:
        raise InputError("This outbreak grows past a trillion cases a day. Lower R, days or cases.")
    return grow(scale * history, rng.poisson)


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
_FAULTS: dict[str, Callable[[Array, Array, Generator], Array]] = {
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
