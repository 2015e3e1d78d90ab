"""Other series that may foretell a place's own, and the weekly values of both."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data.context import spread_out, weekly_means, weekly_totals
from pymc_rt.data.gaps import UNOBSERVED, assign_reports
from pymc_rt.data.record import Record
from pymc_rt.data.rules import WEEK
from pymc_rt.data.truncation import completeness
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import require_at_most
from pymc_rt.tools.series import Counts, Moment, day_after, in_given_order, indexed_by_time

# Each by its name. A place's are Series, and those of regions are tables with a column for each.
Predictors: TypeAlias = Mapping[str, Counts]

# A count that has less than this share of its cases tells too little of its week.
_LEAST_SHARE = 0.3
_DAYS_JUDGED = 70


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
        raise InputError(
            f"The predictor {name!r} must be indexed as the counts are, by date or by day number."
        )
    back = np.asarray((last_day - values.index) // (day_after(last_day, WEEK) - last_day))
    means = values.groupby(back).mean().reindex(range(weeks - 1, -1, -1))
    if (means < 0).any():
        means = np.exp((means - means.mean()) / (2 * means.std()))
    return means.to_numpy()
