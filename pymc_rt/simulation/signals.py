"""Further counts and levels that follow an outbreak's infections."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_rt.delays.delay import as_delay
from pymc_rt.errors import InputError
from pymc_rt.simulation.chance import (
    Earlier,
    before_first_day,
    delayed_cases,
    found,
    random_factors,
    side_stream,
)
from pymc_rt.tools.arrays import Array

_KEYS = ("kind", "share", "delay", "noise", "every", "limit")
_DEFAULT_NOISE = {"count": 0.0, "level": 0.3}
_TAKEN_NAMES = ("date", "R", "cases", "count", "complete")
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def signal_columns(
    signals: Mapping[str, Mapping[str, Any]],
    infections: Array,
    earlier: Earlier,
    dates: pd.DatetimeIndex,
    rng: Generator,
) -> dict[str, Array]:
    """Each signal by day. `rng` is left as it was."""
    if not (isinstance(signals, Mapping) and all(isinstance(each, Mapping) for each in signals.values())):
        raise InputError('signals must give a dict for each name, as in {"admissions": {"share": 0.02}}.')
    columns = {}
    for name, options in signals.items():
        if not isinstance(name, str) or name in _TAKEN_NAMES:
            raise InputError(
                f"A signal cannot be named {name!r}. Use text other than {', '.join(_TAKEN_NAMES)}."
            )
        try:
            columns[name] = _signal(options, infections, earlier, dates, side_stream(rng, name))
        except InputError as error:
            raise InputError(f"Signal {name!r}: {error}") from None
    return columns


def _signal(
    options: Mapping[str, Any], infections: Array, earlier: Earlier, dates: pd.DatetimeIndex, rng: Generator
) -> Array:
    if unknown := set(options) - set(_KEYS):
        raise InputError(f"Unknown key {min(map(repr, unknown))}. Choose from {', '.join(_KEYS)}.")
    given = {key: value for key, value in options.items() if value is not None}
    kind = given.get("kind", "count")
    if kind not in tuple(_DEFAULT_NOISE):
        raise InputError(f"kind must be 'count' or 'level', not {kind!r}.")
    share, delay = by_day(given.get("share", 1), dates, "share"), as_delay(given.get("delay", [1]), "delay")
    noise = random_factors(zero_or_more(given.get("noise", _DEFAULT_NOISE[kind]), "noise"), len(dates), rng)
    read = _days_read(given.get("every", 1), dates)

    if kind == "level":
        shed = delay.convolve(np.r_[before_first_day(earlier, delay), infections])[len(delay) :]
        level = share * shed * noise
        return np.where(read, level * (level >= zero_or_more(given.get("limit", 0), "limit")), np.nan)

    if "limit" in given:
        raise InputError("Only a level has a limit. Leave it out, or give 'kind': 'level'.")
    if share.max() > 1:
        raise InputError(
            f"A count's share of infections is at most 1, not {share.max():g}. For 2%, give 0.02."
        )
    counts = np.round(found(delayed_cases(infections, earlier, delay, rng), share, rng) * noise)
    totals = np.full(len(dates), np.nan)
    totals[read] = np.diff(counts.cumsum()[read], prepend=0)
    return totals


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


def by_day(value: ArrayLike, dates: pd.DatetimeIndex, name: str) -> Array:
    """Read the argument called `name`: one factor, or one a day."""
    values = np.asarray(value, dtype=object)
    if values.shape not in ((), dates.shape):
        raise InputError(f"{name} must be one number, or one for each of the {len(dates)} days.")
    if (
        isinstance(value, pd.Series)
        and isinstance(value.index, pd.DatetimeIndex)
        and not value.index.equals(dates)
    ):
        raise InputError(f"{name} has other dates than the outbreak. Set start, or give its values alone.")
    return np.array([zero_or_more(each, name) for each in np.broadcast_to(values, dates.shape)])


def zero_or_more(value: object, name: str) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise InputError(f"{name} must be a number of zero or more, not {value!r}.")
    return float(value)
