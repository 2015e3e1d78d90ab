"""`simulate`: a curve of R, the infections that follow, and the table of what is reported."""

import copy
import datetime
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_rt.delays.delay import Delay, as_delay
from pymc_rt.delays.serial_interval import SerialInterval, growth_rate, papers_interval_unless
from pymc_rt.errors import InputError
from pymc_rt.simulation.chance import (
    MOST_CASES,
    Earlier,
    by_lag,
    delayed_cases,
    found,
    random_factors,
    side_stream,
)
from pymc_rt.simulation.faults import FAULTS, with_faults
from pymc_rt.simulation.signals import by_day, signal_columns, zero_or_more
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import positive_number

_MOST_ROWS = 20_000_000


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
    testing: ArrayLike | None = None,
    signals: Mapping[str, Mapping[str, Any]] | None = None,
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
    testing : float or array_like, optional
        A factor on the cases that reach `count`: a number, or one for each date that the counts carry.
    signals : dict of dict, optional
        Further columns that follow the same infections, by name. `testing`, `faults`, `noise`, `delay` and
        `truncation` do not touch them. Each takes these keys, all optional:

        - "kind": "count" (the default), or "level" for a reading such as a load in wastewater.
        - "share": of infections, as a number or one a day. A level's is in any unit. The default is 1.
        - "delay": from infection. The default is none.
        - "noise": as above. The default is 0 for a count and 0.3 for a level.
        - "every": the days between readings, or their weekdays, such as ["Mon", "Thu"]. Other days are NaN.
          A count is then the total since the last reading, or since the first day.
        - "limit": a level under it reads 0.
    line_list : bool
        Give the cases of `count` one by one. It needs a `truncation`, and takes no `faults` or `signals`.
    start : str or date
        The date of the first day.
    random_seed : int or numpy.random.Generator, optional
        A seed gives the same infections whatever the delay, the truncation, `testing` and `line_list`.
        Adding a signal changes no other column.

    Returns
    -------
    pandas.DataFrame
        By date, the true `R` and `cases`, both by date of infection, and the `count` as reported. With a
        delay or a truncation, `complete` is what the count will be once every case is in. Each signal has a
        column. With `line_list`, a row for each case reported so far, with its `onset` and `report` dates.

    Examples
    --------
    >>> outbreak = simulate(1.2, days=30, truncation=[0, 0.5, 0.5], random_seed=0)
    >>> list(outbreak.columns)
    ['R', 'cases', 'count', 'complete']
    >>> listed = simulate(1.2, days=30, truncation=[0, 0.5, 0.5], line_list=True, random_seed=0)
    >>> len(listed) == int(outbreak["count"].sum())
    True
    >>> sewage = {"kind": "level", "delay": [0.2, 0.5, 0.3], "every": ["Mon", "Thu"]}
    >>> outbreak = simulate(days=28, testing=[1] * 14 + [0.5] * 14, signals={"sewage": sewage}, random_seed=0)
    >>> int(outbreak["sewage"].count())
    8
    """
    rng, interval = np.random.default_rng(random_seed), papers_interval_unless(serial_interval)
    chosen = {faults} if isinstance(faults, str) else set(faults)
    if unknown := chosen - set(FAULTS):
        raise InputError(f"Unknown fault {min(map(repr, unknown))}. Choose from {', '.join(FAULTS)}.")
    noise = zero_or_more(0.08 * bool(chosen) if noise is None else noise, "noise")
    superspreading = zero_or_more(superspreading, "superspreading")
    if line_list and truncation is None:
        raise InputError(
            "A line list needs the delay from onset to report. Give truncation=Delay.gamma(4, 2)."
        )
    if line_list and chosen:
        raise InputError("Faults strike daily counts, not single cases. Leave out faults or line_list.")
    if line_list and signals:
        raise InputError("A line list has no column for a signal. Call twice with one seed, once for each.")

    curve = _curve(R, days, rng)
    infections, earlier = _outbreak(curve, positive_number(cases, "cases"), interval, superspreading, rng)
    dates = pd.date_range(start, periods=len(curve), name="date")
    columns = {} if signals is None else signal_columns(signals, infections, earlier, dates, rng)
    events = (
        infections if delay is None else delayed_cases(infections, earlier, as_delay(delay, "delay"), rng)
    )
    if testing is not None:
        events = found(events, by_day(testing, dates, "testing"), side_stream(rng, "count"))
    seen = complete = np.round(events * random_factors(noise, len(curve), rng))
    if truncation is not None:
        triangle = _triangle(complete, as_delay(truncation, "truncation"), rng)
        if line_list:
            return _line_list(triangle, dates)
        seen = triangle.sum(axis=1).astype(float)
    # A copy of the generator lets the same faults strike both columns.
    complete = with_faults(complete, chosen, dates, copy.deepcopy(rng))
    table = pd.DataFrame(
        {"R": curve, "cases": infections, "count": with_faults(seen, chosen, dates, rng)}, dates
    )
    if delay is not None or truncation is not None:
        table["complete"] = complete
    for name, values in columns.items():
        table[name] = values
    return table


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


def _outbreak(
    R: Array, typical: float, interval: SerialInterval, superspreading: float, rng: Generator
) -> tuple[Array, Earlier]:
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
        transmission = R * random_factors(superspreading, len(R), rng) if superspreading else R
        if not scale * grow(steady(past), transmission, float).max() < MOST_CASES:
            raise InputError("This outbreak grows past a trillion cases a day. Lower R, days or cases.")
    return grow(scale * steady(past), transmission, rng.poisson), lambda days: scale * steady(days)


def _triangle(counts: Array, truncation: Delay, rng: Generator) -> Array:
    """The cases of each day that were added at each lag, up to the last day."""
    if not truncation.weights[: len(counts)].any():
        raise InputError(
            f"The truncation leaves nothing seen in {len(counts)} days. Shorten it, or simulate more days."
        )
    age = np.arange(len(counts))[::-1]
    return by_lag(counts, truncation, rng) * (truncation.lags <= age[:, None])


def _line_list(triangle: Array, dates: pd.DatetimeIndex) -> pd.DataFrame:
    if triangle.sum() > _MOST_ROWS:
        raise InputError(f"This line list would have {triangle.sum():,} rows. Lower R, days or cases.")
    day, lag = np.divmod(np.repeat(np.arange(triangle.size), triangle.ravel()), triangle.shape[1])
    return pd.DataFrame({"onset": dates[day], "report": dates[day + lag]})
