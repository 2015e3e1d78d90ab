"""What a forecast knows beyond the days that were fitted: earlier weeks, other places and predictors."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data.gaps import UNOBSERVED, assign_reports
from pymc_rt.data.record import Record
from pymc_rt.data.rules import WEEK
from pymc_rt.data.truncation import completeness
from pymc_rt.errors import InputError, require_at_most
from pymc_rt.tools.arrays import Array, running_median
from pymc_rt.tools.series import Counts, Moment, days_between, in_given_order, indexed_by_time

_MOST_WEEKS = 4 * 52
# A count after more blank days than a month has does not cover them.
_LONGEST_TOTAL = 31


# Weekly values, the latest last. None is a week that is not known.
Weeks: TypeAlias = tuple[float | None, ...]
# Each by its name. A place's are Series, and those of regions are tables with a column for each.
Predictors: TypeAlias = Mapping[str, Counts]

# A count that has less than this share of its cases tells too little of its week.
_LEAST_SHARE = 0.3
_DAYS_JUDGED = 70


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
    earlier = np.repeat(np.array(context.earlier, dtype=float) / WEEK, WEEK)
    return weekly_totals(np.append(earlier, daily[context.overlap :]))


def named(predictors: object) -> Iterator[tuple[str, Counts]]:
    if predictors is None:
        return
    if not isinstance(predictors, Mapping):
        raise InputError('predictors must be a dict by their names, such as {"visits": series}.')
    require_at_most(len(predictors), "predictors", "Keep those that are likeliest to tell something.")
    yield from ((str(name), values) for name, values in predictors.items())


def checked(predictors: object) -> dict[str, pd.Series]:
    """Of one place, with one value a day."""
    return {
        name: in_given_order(values, f"The predictor {name!r}", repeats=True).groupby(level=0).mean()
        for name, values in named(predictors)
    }


def by_region(predictors: object, names: Sequence[Hashable]) -> dict[Hashable, dict[str, pd.Series]]:
    """A table has a column for each region that has the predictor. A Series is for them all."""
    found: dict[Hashable, dict[str, Counts]] = {region: {} for region in names}
    for name, values in named(predictors):
        if isinstance(values, pd.DataFrame):
            values = indexed_by_time(values, f"The predictor {name!r}")
            if not values.columns.isin(names).any():
                raise InputError(
                    f"The predictor {name!r} has no column for any region, such as {names[0]!r}. Spell them "
                    "alike, or give one Series for all."
                )
        for region in names:
            if not isinstance(values, pd.DataFrame) or region in values:
                found[region][name] = values[region] if isinstance(values, pd.DataFrame) else values
    return {region: checked(given) for region, given in found.items()}


def weeks_of_record(record: Record, end: object) -> tuple[Moment, Array]:
    """Its last day with a value, and its weekly values up to that day, as they should be once complete."""
    daily = record.up_to(end)
    if not (record.is_level or record.complete or record.truncation is not None) and (daily > 0).any():
        # Zeros that are no report would read as a collapse.
        recent = daily.to_numpy()[-_DAYS_JUDGED:]
        reported = np.trim_zeros(assign_reports(recent) != UNOBSERVED, "b")
        daily = daily.iloc[: len(daily) - (len(recent) - len(reported)) * bool(len(reported))]
    values = daily.to_numpy(copy=True)
    if record.truncation is not None:
        recent = daily.index[-365:]
        share = completeness(record.truncation, recent, record.dates[-1]).share
        values[-len(recent) :] /= np.where(share > _LEAST_SHARE, share, np.nan)
    return daily.index[-1], weekly_means(values) if record.is_level else weekly_totals(spread_out(values))


def weeks_of_predictor(name: str, values: pd.Series, last_day: Moment, weeks: int) -> Array:
    """Its means in so many weeks up to that day, made positive if it is not."""
    if isinstance(values.index, pd.DatetimeIndex) != isinstance(last_day, pd.Timestamp):
        raise InputError(f"The predictor {name!r} must be indexed as the counts are, by date or by number.")
    back = np.asarray(days_between(values.index, last_day) // WEEK)
    means = values.groupby(back).mean().reindex(range(weeks - 1, -1, -1))
    if (means < 0).any():
        means = np.exp((means - means.mean()) / (2 * means.std()))
    return means.to_numpy()
