"""A task's data as they stood on an earlier day, and what happened later, by the week.

Of later days, a fit may know only the holidays.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data.covariates import periods_dated
from pymc_rt.data.ends import unreported_days
from pymc_rt.data.faults import explain
from pymc_rt.data.record import periods_of, with_source_of
from pymc_rt.data.rules import FEWEST_REPORTS, SPIKE_RATIO, WEEK
from pymc_rt.data.signal import Signal, first_record, signals_in
from pymc_rt.data.truncation import completeness, reported_by
from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError
from pymc_rt.estimation.task import Task
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import (
    Counts,
    Moment,
    day_after,
    in_given_order,
    indexed_by_time,
    on_every_day,
    time_index,
)

# A count is final enough to be scored once it has this share of its cases.
_FINAL_SHARE = 0.98
# Snapshots show that a value is still filling in if those of its age lacked this share, and beyond chance.
_LACKING = 0.1
# A week is whole if it has as many reports as is usual among so many days around it.
_DAYS_FOR_RHYTHM = 63


def first_signal(task: Task) -> tuple[Counts, Delay | pd.DataFrame | None]:
    """Its values and its truncation."""
    if not (signals := signals_in(task.counts)):
        return task.counts, task.settings.truncation
    truncation = signals[0].truncation
    return signals[0].values, task.settings.truncation if truncation is None else truncation


def _totals(triangle: pd.DataFrame) -> pd.Series:
    return triangle.sum(axis=1).set_axis(time_index(triangle.index, "truncation"))


def is_own_triangle(counts: Counts, truncation: object) -> bool:
    """Whether it adds up to these counts, and so can say what they were earlier."""
    if not isinstance(truncation, pd.DataFrame):
        return False
    both = pd.concat([in_given_order(counts), _totals(truncation)], axis=1, join="inner")
    return bool(len(both) and np.isclose(*both.T.to_numpy()).mean() > 1 / 2)


def _counts_by(
    counts: Counts, truncation: Any, day: Moment, dated_by: str | None, is_snapshot: bool
) -> tuple[pd.Series, Delay | pd.DataFrame | None]:
    """Those whose period was over. Once filled in they need no truncation, unless it can take them back."""
    series = in_given_order(counts)
    dates = series.index.sort_values()
    ends = periods_of(dates, counts, dated_by).last_days
    # Whatever showed which day dates a total must outlive the cut.
    series = with_source_of(counts, series, **({"dated_by": "start"} if (ends != dates).any() else {}))
    series = series[series.index.isin(dates[ends <= day])]
    known = reported_by(truncation, day, dated_by) if isinstance(truncation, pd.DataFrame) else truncation
    if is_snapshot:
        return series, known
    if not is_own_triangle(counts, truncation):
        return series, None
    totals = _totals(known)
    series[series.index.isin(totals.index)] = totals
    return series, known


def _columns_by(table: pd.DataFrame | None, day: Moment, first: Moment) -> pd.DataFrame | None:
    """Without any column that has not changed since the day `first`, whose effect cannot be estimated."""
    if table is None:
        return None
    table = table.to_frame() if isinstance(table, pd.Series) else periods_dated(table, 0.0, "table")
    table = indexed_by_time(table)
    if isinstance(table.index, pd.RangeIndex) and isinstance(day, pd.Timestamp):
        raise InputError("A backtest must know the dates of the covariates. Index them by date.")
    dates = time_index(table.index, "covariates")
    known, dates = table[dates <= day], dates[dates <= day]
    # A value holds until the next, so the last one before `first` counts.
    recent = known[dates >= max(dates[dates <= first], default=first)]
    changing = known.loc[:, recent.nunique() > 1]
    return None if changing.empty else changing


def _signal_by(
    signal: Signal, day: Moment, first: Moment, dated_by: str | None, is_snapshot: bool
) -> Signal | None:
    earlier = copy.copy(signal)
    if signal.kind == "count":
        given = signal.values, signal.truncation, day, signal.dated_by or dated_by
        values, earlier.truncation = _counts_by(*given, is_snapshot)
    else:
        values = with_source_of(signal.values, in_given_order(signal.values, "values", repeats=True))
        kept = values.index <= day
        if isinstance(signal.limit, pd.Series) and isinstance(signal.limit.index, pd.DatetimeIndex):
            earlier.limit = signal.limit[time_index(signal.limit.index, "limit") <= day]
        elif np.asarray(signal.limit).ndim:
            earlier.limit = np.asarray(signal.limit)[kept]
        values = values[kept]
    earlier.values, earlier.effects = values, _columns_by(signal.effects, day, first)
    return earlier if (values[values.index >= first] > 0).any() else None


def as_it_stood(task: Task, day: Moment, first: Moment, is_snapshot: bool) -> Task:
    """`first` is the first day to estimate. A snapshot is as it was published, and may lack late reports."""
    settings = replace(task.settings, covariates=_columns_by(task.settings.covariates, day, first))
    given, imported = signals_in(task.counts), task.imported
    if imported is not None:
        series, rows = in_given_order(imported, "imported"), in_given_order(first_signal(task)[0]).index
        imported = series if isinstance(imported, pd.Series | pd.DataFrame) else series.set_axis(rows)
    if not given:
        values, truncation = _counts_by(task.counts, settings.truncation, day, settings.dated_by, is_snapshot)
        data: pd.Series | list[Signal] = values
    else:
        if len(given) == 1 and settings.truncation is not None and given[0].truncation is None:
            given = [copy.copy(given[0])]
            given[0].truncation, settings = settings.truncation, replace(settings, truncation=None)
        signals = [_signal_by(signal, day, first, settings.dated_by, is_snapshot) for signal in given]
        if signals[0] is None:
            raise InputError("The first signal has no values above 0 on these days.")
        data, truncation, values = list(filter(None, signals)), settings.truncation, signals[0].values
    if imported is not None:
        # Cases that were reported later are not there to have been imported.
        imported = np.minimum(imported.reindex(values.index).fillna(0), values.fillna(0).clip(lower=0))
    settings = replace(settings, truncation=truncation, end=None)
    return replace(task, counts=data, imported=imported, settings=settings)


class Observed(NamedTuple):
    """The first signal on every day. A total stands on its last day."""

    daily: pd.Series
    is_level: bool
    # By the last day of each week that is no outcome to score against, why not.
    unscored: Mapping[Moment, str] = MappingProxyType({})

    @classmethod
    def of(cls, task: Task) -> "Observed":
        record = first_record(task.counts, task.settings.dated_by)
        return cls(record.values, record.is_level)

    @classmethod
    def latest(cls, snapshots: Sequence["Observed"], last: Task) -> "Observed":
        """Each day's value in the last of these snapshots that has one, if it is final."""
        versions, is_level = [snapshot.daily for snapshot in snapshots], snapshots[0].is_level
        daily = on_every_day(pd.concat(versions).groupby(level=0).last())
        if (truncation := first_signal(last)[1]) is not None:
            recent = daily.index[-365:]
            daily[recent[completeness(truncation, recent, recent[-1]).share < _FINAL_SHARE]] = np.nan
        reasons = {"were still filling in": _filling_in(versions[:-1], daily)}
        if not is_level and (daily > 0).sum() > FEWEST_REPORTS:
            reasons = _faults(daily, last.settings.complete) | reasons
        unscored = {
            day: reason
            for reason, days in reasons.items()
            for day in daily.index[days.rolling(WEEK, min_periods=1).max() > 0]
        }
        return cls(daily, is_level, unscored)

    @property
    def by_week(self) -> pd.Series:
        """For each day, the value of the seven days up to it, or NaN if a report of them is missing."""
        week = self.daily.rolling(WEEK, min_periods=1)
        if self.is_level:
            return week.mean()
        reports = week.count()
        usual = reports.rolling(_DAYS_FOR_RHYTHM, center=True, min_periods=1).median()
        return week.sum().where((reports >= np.floor(usual)) & (np.arange(len(reports)) >= WEEK - 1))

    @property
    def days_between(self) -> float:
        """The usual number from one report to the next."""
        known = np.flatnonzero(self.daily.notna())
        return float(np.median(np.diff(known))) if len(known) > 1 else 1.0

    def last_report_by(self, day: Moment) -> Moment | None:
        """A week's total is known only once its week is over. Daily counts can be cut on any day."""
        known = self.daily.loc[:day]
        if known.empty:
            return None
        return known.index[-1] if self.days_between < WEEK - 2 else known.last_valid_index()

    def weeks_to(self, day: Moment) -> Array:
        """All the weeks, of which the last ends on that day."""
        ends = [day_after(day, -WEEK * back) for back in range(len(self.daily) // WEEK + 1)]
        return self.by_week.reindex(ends[::-1]).to_numpy()


def _filling_in(earlier: Sequence[pd.Series], latest: pd.Series) -> pd.Series:
    """The last days, at whose age the earlier snapshots lacked much of what came later."""
    last, found = latest.last_valid_index(), pd.Series(False, latest.index)
    # Each is by age: the days before its last value.
    pairs = [
        pd.DataFrame({"then": values, "later": latest}).loc[:end][::-1].reset_index(drop=True).dropna()
        for values in earlier
        if (end := values.last_valid_index()) != last
    ]
    if pairs:
        by_age = pd.concat(pairs).groupby(level=0).sum()
        then, later = by_age.T.to_numpy()
        is_short = later - then > _LACKING * later + np.sqrt(later.clip(0)) * (latest.dropna() % 1 == 0).all()
        # Older values may have been restated once, which is no filling in.
        for age in by_age.index[np.logical_and.accumulate(is_short)]:
            found[found.index == day_after(last, -int(age))] = True
    return found


def _faults(daily: pd.Series, is_complete: bool) -> dict[str, pd.Series]:
    """By the reason, the days whose counts the later ones show to be no real change."""
    values = daily.to_numpy()
    reports = explain(values, pool=False, final=is_complete)
    # No later report has judged the last.
    is_judged = np.arange(len(values)) < np.flatnonzero(values > 0)[-1]
    surplus = reports.summed(reports.surplus) * (values > 0) * is_judged
    error = np.where(values < 0, values - reports.trend, surplus)
    is_large = abs(error) > (SPIKE_RATIO - 1) * WEEK * reports.trend
    days = {
        "held a backlog": is_large & (error > 0),
        "held a negative correction": is_large & (error < 0) | (values < 0) & (np.isnan(np.roll(values, 1))),
        "had not been reported": unreported_days(reports),
    }
    return {reason: pd.Series(marked, daily.index) for reason, marked in days.items()}
