"""Outbreaks with a known R, and what is reported of them."""

import copy
import datetime
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_rt.delays.delay import Delay, as_delay
from pymc_rt.delays.serial_interval import SerialInterval, growth_rate, papers_interval_unless
from pymc_rt.errors import InputError, require_at_most, within
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import positive_number

_MOST_DAYS, _MOST_ROWS, _MOST_CASES = 50_000, 20_000_000, 1e12
_SIGNAL_KEYS = ("kind", "share", "delay", "noise", "every", "limit")
_SIGNAL_NOISE = {"count": 0.0, "level": 0.3}
_COLUMNS = ("date", "R", "cases", "count", "complete")
_WEEKDAYS, _SATURDAY = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"), 5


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
        The length, when `R` does not give it. The default is 112, and the limit is 50,000.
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
    chosen = {faults} if isinstance(faults, str) else set(faults)
    _require_known(chosen, FAULTS, "fault")
    noise = _zero_or_more(0.08 * bool(chosen) if noise is None else noise, "noise")
    if line_list and truncation is None:
        raise InputError("A line list needs a delay from onset to report. Give truncation=Delay.gamma(4, 2).")
    if line_list and (chosen or signals):
        raise InputError(
            "Faults strike daily counts, and a line list has no column for a signal. Leave them out, or call "
            "twice with one seed."
        )
    require_at_most(length_hint(signals), "signals", "Simulate fewer at a time: one seed gives one outbreak.")
    signals = {} if signals is None else signals
    if not (isinstance(signals, Mapping) and all(isinstance(keys, Mapping) for keys in signals.values())):
        raise InputError('signals must give a dict for each name, as in {"admissions": {"share": 0.02}}.')

    rng = np.random.default_rng(random_seed)
    curve = _curve(R, days, rng)
    dates = pd.date_range(start, periods=len(curve), name="date")
    outbreak = _Outbreak(curve, cases, papers_interval_unless(serial_interval), superspreading, rng)
    further = {}
    for name, keys in signals.items():
        if not isinstance(name, str) or name in _COLUMNS:
            raise InputError(f"A signal cannot be named {name!r}. Use text other than {', '.join(_COLUMNS)}.")
        with within(f"Signal {name!r}"):
            further[name] = _signal(keys, outbreak, dates, _side_stream(rng, name))

    events = outbreak.infections if delay is None else outbreak.delayed(as_delay(delay, "delay"), rng)
    if testing is not None:
        events = _found(events, _by_day(testing, dates, "testing"), _side_stream(rng, "count"))
    seen = complete = np.round(events * _random_factors(noise, len(curve), rng))
    if truncation is not None:
        triangle = _triangle(complete, as_delay(truncation, "truncation"), rng)
        if line_list:
            return _line_list(triangle, dates)
        seen = triangle.sum(axis=1).astype(float)
    # A copy of the generator lets the same faults strike both columns.
    complete = _with_faults(complete, chosen, dates, copy.deepcopy(rng))
    columns = {"R": curve, "cases": outbreak.infections, "count": _with_faults(seen, chosen, dates, rng)}
    if delay is not None or truncation is not None:
        columns["complete"] = complete
    return pd.DataFrame(columns | further, dates)


def _curve(R: str | ArrayLike, days: int | None, rng: Generator) -> Array:
    if days is not None and (not isinstance(days, Integral) or days < 1):
        raise InputError(f"days must be a whole number from 1, not {days!r}.")
    # Before anything is made an array, which a long enough one would not survive.
    if (length := max(days or 0, length_hint(R))) > _MOST_DAYS:
        raise InputError(f"There are {length:,} days, and the limit is {_MOST_DAYS:,}. Simulate fewer.")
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


class _Outbreak:
    """The `infections` of each day. Before the first, they grew steadily at its R."""

    def __init__(
        self, R: Array, typical: float, interval: SerialInterval, superspreading: float, rng: Generator
    ) -> None:
        past, self._rate = len(interval), growth_rate(R[0], interval)

        def grow(scale: float, R: Array, draw: Callable[[float], float]) -> Array:
            cases = np.concatenate([scale * np.exp(self._rate * np.arange(-past, 0)), np.zeros(len(R))])
            for day, value in enumerate(R):
                cases[past + day] = draw(value * cases[day : past + day] @ interval.weights[::-1])
            return cases[past:]

        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            self._scale = positive_number(typical, "cases") / np.exp(np.log(grow(1, R, float)).mean())
            if _zero_or_more(superspreading, "superspreading"):
                R = R * _random_factors(superspreading, len(R), rng)
            _require_countable(grow(self._scale, R, float), "Lower R, days or cases.")
        self.infections = grow(self._scale, R, rng.poisson)

    def earlier(self, days: int) -> Array:
        """The infections that are expected on so many days before the first."""
        with np.errstate(over="ignore"):
            expected = self._scale * np.exp(self._rate * np.arange(-days, 0))
        _require_countable(expected, "That is before its first day. Raise the first R, or shorten the delay.")
        return expected

    def delayed(self, delay: Delay, rng: Generator) -> Array:
        dealt = _by_lag(np.r_[rng.poisson(self.earlier(len(delay))), self.infections], delay, rng)
        arrival = np.arange(len(dealt))[:, None] + delay.lags
        return np.bincount(arrival.ravel(), dealt.ravel())[len(delay) : len(dealt)]


def _require_countable(cases: Array, remedy: str) -> None:
    if not cases.max() < _MOST_CASES:
        raise InputError(f"This outbreak passes a trillion cases a day. {remedy}")


def _require_known(given: Iterable[str], known: Iterable[str], what: str) -> None:
    if unknown := set(given) - set(known):
        raise InputError(f"Unknown {what} {min(map(repr, unknown))}. Choose from {', '.join(known)}.")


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


def _random_factors(sd: float, number: int, rng: Generator) -> Array:
    """Lognormal, with mean 1."""
    return rng.lognormal(-(sd**2) / 2, sd, number)


def _by_lag(counts: Array, delay: Delay, rng: Generator) -> Array:
    """Each day's cases, dealt at random among the lags."""
    return rng.multinomial(counts.astype(np.int64), delay.weights / delay.weights.sum())


def _found(cases: Array, factor: Array, rng: Generator) -> Array:
    """Under 1, each case is found with that probability. Above 1, further cases are found besides."""
    _require_countable(factor * cases, "Lower testing or cases.")
    kept = rng.binomial(cases.astype(np.int64), factor.clip(max=1))
    return kept + rng.poisson((factor - 1).clip(min=0) * cases)


def _side_stream(rng: Generator, name: str) -> Generator:
    """Draws of their own for each name, so that asking for one thing changes no other."""
    return np.random.default_rng([copy.deepcopy(rng).integers(2**63), *name.encode()])


def _signal(keys: Mapping[str, Any], outbreak: _Outbreak, dates: pd.DatetimeIndex, rng: Generator) -> Array:
    _require_known(keys, _SIGNAL_KEYS, "key")
    given = {key: value for key, value in keys.items() if value is not None}
    if (kind := given.get("kind", "count")) not in ("count", "level"):
        raise InputError(f"kind must be 'count' or 'level', not {kind!r}.")
    share, delay = _by_day(given.get("share", 1), dates, "share"), as_delay(given.get("delay", [1]), "delay")
    noise = _random_factors(_zero_or_more(given.get("noise", _SIGNAL_NOISE[kind]), "noise"), len(dates), rng)
    read = _days_read(given.get("every", 1), dates)
    if kind == "level":
        level = share * delay.convolve(outbreak.infections, before=outbreak.earlier(len(delay))) * noise
        return np.where(read, level * (level >= _zero_or_more(given.get("limit", 0), "limit")), np.nan)
    if "limit" in given:
        raise InputError("Only a level has a limit. Leave it out, or give 'kind': 'level'.")
    if share.max() > 1:
        raise InputError(f"A count's share of infections is at most 1, not {share.max():g}. 2% is 0.02.")
    counts = np.round(_found(outbreak.delayed(delay, rng), share, rng) * noise)
    return np.where(read, _held_back(counts, ~read), np.nan)


def _days_read(every: object, dates: pd.DatetimeIndex) -> Array:
    names = [every] if isinstance(every, str) else every
    if isinstance(every, Integral) and int(every) >= 1:
        # Each reading ends its period, so that the first total is a whole one.
        read = np.arange(1, len(dates) + 1) % int(every) == 0
    elif isinstance(names, list | tuple | set) and all(name in _WEEKDAYS for name in names):
        read = np.isin(dates.day_of_week, [_WEEKDAYS.index(name) for name in names])
    else:
        raise InputError(
            f"every must be a number of days from 1, or a list from {', '.join(_WEEKDAYS)}, not {every!r}."
        )
    if not read.any():
        raise InputError(f"every={every!r} leaves no reading in {len(dates)} days. Read it more often.")
    return read


def _by_day(value: ArrayLike, dates: pd.DatetimeIndex, name: str) -> Array:
    """Read the argument called `name`: one factor, or one a day."""
    if length_hint(value) > len(dates) or np.asarray(value, dtype=object).shape not in ((), dates.shape):
        raise InputError(f"{name} must be one number, or one for each of the {len(dates)} days.")
    index = getattr(value, "index", None)
    if isinstance(index, pd.DatetimeIndex) and not index.equals(dates):
        raise InputError(f"{name} has other dates than the outbreak. Set start, or give its values alone.")
    return np.array([_zero_or_more(factor, name) for factor in np.full(dates.shape, value, dtype=object)])


def _zero_or_more(value: object, name: str) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise InputError(f"{name} must be a number of zero or more, not {value!r}.")
    return float(value)


def _with_faults(counts: Array, chosen: set[str], dates: pd.DatetimeIndex, rng: Generator) -> Array:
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
    usual = np.array([0.8, 1.15, 1.2, 1.15, 1.1, 0.9, 0.6])
    pattern = usual ** rng.uniform(0.6, 1.5) * rng.lognormal(0, 0.08, 7)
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
