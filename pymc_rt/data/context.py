"""What a forecast knows beyond the days that were fitted."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data.rules import WEEK
from pymc_rt.tools.arrays import Array, running_median

_MOST_WEEKS = 4 * 52
# A count after more blank days than a month has does not cover them.
_LONGEST_TOTAL = 31


# Weekly values, the latest last. None is a week that is not known.
Weeks: TypeAlias = tuple[float | None, ...]


class Correction(NamedTuple):
    """What the run's own past adds to the law's median of each week ahead."""

    # For a forecast from the last week, and from each of a few before it: the shifts, and that week's value.
    shifts: Sequence[Sequence[float]] = ()
    values: Sequence[float] = ()
    # How the shifts change with the logarithm of that value, which a fit may put elsewhere.
    slopes: Sequence[float] = ()
    # That of its errors with another place's, and the seed of the random numbers that all places share.
    correlation: float = 0.0
    seed: int = 0
    # The days from the end of the last week to that of the series.
    lag: int = 0


class Context(NamedTuple):
    # The local cases of the weeks before the fit; and a lone level's means in all its weeks.
    earlier: Weeks = ()
    levels: Weeks = ()
    # Nothing says that the last value is final, or how much it lacks.
    provisional: bool = False
    # The other places' recent weekly changes.
    peers: Weeks = ()
    # That of the forecasts' random numbers, and the name of the law that was shipped when the fit was made.
    seed: int = 0
    law: str = ""
    correction: Correction = Correction()
    # The probability that the cases of a report that did not come will be in the next one.
    caught_up: float = 1.0
    # The fit's first days that fall in the last of the earlier weeks, which end on the last report's weekday.
    overlap: int = 0


def as_saved(weeks: Array) -> Weeks:
    return tuple(None if np.isnan(week) else float(f"{week:.6g}") for week in weeks[-_MOST_WEEKS:])


def context_of(local: pd.Series, dates: pd.Index, week_end: int, provisional: bool) -> Context:
    """`local` has the counts on every day. `dates` are the fit's days, of which `week_end` is a row."""
    first, overlap = int(local.index.get_loc(dates[0])), (week_end + 1) % WEEK
    if first < WEEK:
        return Context(provisional=provisional)
    earlier = weekly_totals(spread_out(local.to_numpy(float))[: first + overlap])
    return Context(as_saved(earlier), provisional=provisional, overlap=overlap)


def weekly_means(daily: Array) -> Array:
    """Of a level's readings, in the weeks that end on the last day. A day without a reading is NaN."""
    weeks = np.append(np.full(-len(daily) % WEEK, np.nan), daily).reshape(-1, WEEK)
    return np.ma.masked_invalid(weeks).mean(axis=1).filled(np.nan)


def spread_out(counts: Array) -> Array:
    """Each total shared among its days. Among daily counts, a blank stays one."""
    ends = np.flatnonzero(~np.isnan(counts))
    spans, daily = np.diff(ends, prepend=-1), np.full(len(counts), np.nan)
    if len(ends):
        usual = running_median(spans, 5)
        rates = counts[ends] / np.where(usual < WEEK / 2, 1, np.minimum(spans, 1.25 * usual))
        rates[rates < 0] = np.nan
        daily[: ends[-1] + 1] = np.repeat(rates, spans)
        covered = np.repeat((usual >= WEEK / 2) & (spans <= _LONGEST_TOTAL), spans)
        daily[: ends[-1] + 1][~covered & np.isnan(counts[: ends[-1] + 1])] = np.nan
    return daily


def weekly_totals(daily: Array) -> Array:
    """Of the whole weeks that end on the last day. A week that lacks over two days has none."""
    weeks = daily[len(daily) % WEEK :].reshape(-1, WEEK)
    known = np.isfinite(weeks).sum(axis=1)
    return np.where(known >= WEEK - 2, WEEK * np.nansum(weeks, axis=1) / known.clip(1), np.nan)


def weeks_of(context: Context, daily: Array) -> Array:
    """The weekly totals up to the last of the fit's `daily` values, with the earlier ones."""
    return weekly_totals(
        np.append(np.repeat(np.array(context.earlier, dtype=float) / WEEK, WEEK), daily[context.overlap :])
    )
