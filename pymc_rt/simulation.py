"""Outbreaks with a known R, reported with chosen faults."""

import copy
import datetime
from collections.abc import Callable, Iterable
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.arrays import Array
from pymc_rt.delays.delay import Delay, as_delay
from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval, growth_rate
from pymc_rt.errors import InputError
from pymc_rt.series import positive_number

_MOST_CASES = 1e12
_MOST_ROWS = 20_000_000
_SATURDAY = 5

Generator = np.random.Generator


def simulate(
    R: str | ArrayLike = "waves",
    *,
    days: int | None = None,
    cases: float = 500,
    faults: str | Iterable[str] = (),
    noise: float | None = None,
    serial_interval: SerialInterval | ArrayLike | None = None,
    delay: Delay | ArrayLike | None = None,
    truncation: Delay | ArrayLike | None = None,
    superspreading: float = 0,
    line_list: bool = False,
    start: str | datetime.date | np.datetime64 = "2021-01-04",
    random_seed: int | np.random.SeedSequence | Generator | None = None,
) -> pd.DataFrame:
    """Simulate an epidemic that is already under way on its first day.

    Parameters
    ----------
    R : str, float or array_like
        One value a day, a constant, or a random curve: "waves", "ramp" or "lockdown".
    days : int, optional
        The length, when `R` does not give it. The default is 112.
    cases : float
        The typical number of cases a day.
    faults : str or iterable of str
        Any of "weekday", "drifting_weekday", "dumps", "holidays", "empty_weekends", "irregular", "weekly",
        "switch_to_weekly", "negative", "blanks" and "late".
    noise : float, optional
        The relative spread of the day-to-day reporting noise. The default is 0.08 with faults, else 0.
    serial_interval : SerialInterval or array_like, optional
        As for `estimate`.
    delay : Delay or array_like, optional
        From infection to the date that the counts carry. The first counts include earlier infections.
    truncation : Delay or array_like, optional
        From that date to the day the case enters the data, which are given as they stand on the last day.
    superspreading : float
        The standard deviation of a random factor, on the log scale, on each day's transmission. Unlike
        `noise`, its cases go on to infect others.
    line_list : bool
        Give the cases of `count` one by one. It needs a `truncation`, and takes no `faults`.
    start : str or date
        The date of the first day.
    random_seed : int or numpy.random.Generator, optional
        A seed gives the same infections whatever the delay, the truncation and `line_list`.

    Returns
    -------
    pandas.DataFrame
        By date, the true `R` and `cases`, both by date of infection, and the `count` as reported. With a
        delay or a truncation, `complete` is what the count will be once every case is in. With `line_list`,
        a row for each case reported so far, with its `onset` and `report` dates.

    Examples
    --------
    >>> outbreak = simulate(1.2, days=30, truncation=[0, 0.5, 0.5], random_seed=0)
    >>> list(outbreak.columns)
    ['R', 'cases', 'count', 'complete']
    >>> listed = simulate(1.2, days=30, truncation=[0, 0.5, 0.5], line_list=True, random_seed=0)
    >>> len(listed) == int(outbreak["count"].sum())
    True
    """
    rng, interval = np.random.default_rng(random_seed), as_serial_interval(serial_interval)
    chosen = {faults} if isinstance(faults, str) else set(faults)
    if unknown := chosen - set(_FAULTS):
        raise InputError(f"Unknown fault {min(map(repr, unknown))}. Choose from {', '.join(_FAULTS)}.")
    noise = 0.08 * bool(chosen) if noise is None else noise
    for name, value in (("noise", noise), ("superspreading", superspreading)):
        if not (isinstance(value, Real) and 0 <= value < np.inf):
            raise InputError(f"{name} must be a number of zero or more, not {value!r}.")
    if line_list and truncation is None:
        raise InputError(
            "A line list needs the delay from onset to report. Give truncation=Delay.gamma(4, 2)."
        )
    if line_list and chosen:
        raise InputError("Faults strike daily counts, not single cases. Leave out faults or line_list.")

    curve = _curve(R, days, rng)
    infections, earlier = _outbreak(curve, positive_number(cases, "cases"), interval, superspreading, rng)
    dates = pd.date_range(start, periods=len(curve), name="date")
    events = infections if delay is None else _delayed(infections, earlier, as_delay(delay, "delay"), rng)
    seen = complete = np.round(events * _random_factors(noise, len(curve), rng))
    if truncation is not None:
        triangle = _triangle(complete, as_delay(truncation, "truncation"), rng)
        if line_list:
            return _line_list(triangle, dates)
        seen = triangle.sum(axis=1).astype(float)
    # A copy of the generator lets the same faults strike both columns.
    complete = _with_faults(complete, chosen, dates, copy.deepcopy(rng))
    table = pd.DataFrame(
        {"R": curve, "cases": infections, "count": _with_faults(seen, chosen, dates, rng)}, dates
    )
    return table if delay is None and truncation is None else table.assign(complete=complete)


def _curve(R: str | ArrayLike, days: int | None, rng: Generator) -> Array:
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


def _random_factors(sd: float, number: int, rng: Generator) -> Array:
    """Lognormal, with mean 1."""
    return rng.lognormal(-(sd**2) / 2, sd, number)


def _outbreak(
    R: Array, typical: float, interval: SerialInterval, superspreading: float, rng: Generator
) -> tuple[Array, Callable[[int], Array]]:
    """The infections, and a function that gives those expected on so many days before the first."""
    past, rate = len(interval), growth_rate(R[0], interval)

    def grow(history: Array, R: Array, draw: Callable[[float], float]) -> Array:
        cases = np.concatenate([history, np.zeros(len(R))])
        for day, value in enumerate(R):
            cases[past + day] = draw(value * cases[day : past + day] @ interval.weights[::-1])
        return cases[past:]

    def steady(days: int) -> Array:
        return np.exp(rate * np.arange(-days, 0))

    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        scale = typical / np.exp(np.log(grow(steady(past), R, float)).mean())
        transmission = R * _random_factors(superspreading, len(R), rng) if superspreading else R
        if not scale * grow(steady(past), transmission, float).max() < _MOST_CASES:
            raise InputError("This outbreak grows past a trillion cases a day. Lower R, days or cases.")
    return grow(scale * steady(past), transmission, rng.poisson), lambda days: scale * steady(days)


def _by_lag(counts: Array, delay: Delay, rng: Generator) -> Array:
    """Each day's cases, dealt at random among the lags."""
    return rng.multinomial(counts.astype(np.int64), delay.weights / delay.weights.sum())


def _delayed(infections: Array, earlier: Callable[[int], Array], delay: Delay, rng: Generator) -> Array:
    with np.errstate(over="ignore"):
        expected = earlier(len(delay))
    if not expected.max() < _MOST_CASES:
        raise InputError(
            "Over this delay, so fast a fall would have begun above a trillion cases a day. "
            "Raise the first R, or shorten the delay."
        )
    dealt = _by_lag(np.r_[rng.poisson(expected), infections], delay, rng)
    arrival = np.arange(len(dealt))[:, None] + delay.lags
    return np.bincount(arrival.ravel(), dealt.ravel())[len(delay) : len(dealt)]


def _triangle(counts: Array, truncation: Delay, rng: Generator) -> Array:
    """The cases of each day that were added at each lag, up to the last day."""
    if not truncation.weights[: len(counts)].any():
        raise InputError(
            f"The truncation leaves nothing seen in {len(counts)} days. Shorten it, or simulate more days."
        )
    age = np.arange(len(counts))[::-1]
    return _by_lag(counts, truncation, rng) * (truncation.lags <= age[:, None])


def _line_list(triangle: Array, dates: pd.DatetimeIndex) -> pd.DataFrame:
    if triangle.sum() > _MOST_ROWS:
        raise InputError(f"This line list would have {triangle.sum():,} rows. Lower R, days or cases.")
    day, lag = np.divmod(np.repeat(np.arange(triangle.size), triangle.ravel()), triangle.shape[1])
    return pd.DataFrame({"onset": dates[day], "report": dates[day + lag]})


def _with_faults(counts: Array, chosen: set[str], dates: pd.DatetimeIndex, rng: Generator) -> Array:
    for name, fault in _FAULTS.items():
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
