"""A task's data as they stood on an earlier day. Of later days, its fit may know only the holidays."""

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_rt.data.covariates import periods_dated
from pymc_rt.data.record import periods_of, with_source_of
from pymc_rt.data.settings import Settings
from pymc_rt.data.signal import Signal, signals_in
from pymc_rt.data.truncation import reported_by
from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError
from pymc_rt.estimation.regions.tasks import Task
from pymc_rt.tools.series import Counts, Moment, in_given_order, indexed_by_time, time_index

Table = TypeVar("Table", pd.Series, pd.DataFrame)


def _kept(counts: Counts, day: Moment, dated_by: str | None) -> tuple[pd.Series, pd.Series]:
    """The counts in their given order, and whether each one's period was over by that day."""
    series = in_given_order(counts)
    dates = series.index.sort_values()
    ends = periods_of(dates, counts, dated_by).last_days
    # Whatever showed which day dates a total must outlive the cut.
    series = with_source_of(counts, series, **({"dated_by": "start"} if (ends != dates).any() else {}))
    return series, pd.Series(ends <= day, dates).reindex(series.index)


def is_own_triangle(counts: Counts, truncation: object) -> bool:
    """Whether it adds up to these counts, and so can say what they were earlier."""
    if not isinstance(truncation, pd.DataFrame):
        return False
    totals = truncation.sum(axis=1).set_axis(time_index(truncation.index, "truncation"))
    both = pd.concat([in_given_order(counts), totals], axis=1, join="inner")
    return bool(len(both) and np.isclose(*both.T.to_numpy()).mean() > 1 / 2)


def _counts_by(
    counts: Counts,
    truncation: Delay | pd.DataFrame | None,
    day: Moment,
    dated_by: str | None,
    is_snapshot: bool,
) -> tuple[pd.Series, Delay | pd.DataFrame | None]:
    """Counts that have filled in since need no truncation, unless it can take them back."""
    series, kept = _kept(counts, day, dated_by)
    series = series[kept.to_numpy()]
    if not isinstance(truncation, pd.DataFrame):
        return series, truncation if is_snapshot else None
    known = reported_by(truncation, day, dated_by)
    if not is_snapshot and is_own_triangle(counts, truncation):
        totals = known.sum(axis=1).set_axis(time_index(known.index, "truncation"))
        series[series.index.isin(totals.index)] = totals
        return series, known
    return series, known if is_snapshot else None


def _columns_by(table: pd.DataFrame | None, day: Moment, first: Moment) -> pd.DataFrame | None:
    """Without any column that has not changed since the day `first`, whose effect cannot be estimated."""
    if table is None:
        return None
    table = indexed_by_time(
        table.to_frame() if isinstance(table, pd.Series) else periods_dated(table, 0.0, "table")
    )
    if isinstance(table.index, pd.RangeIndex) and isinstance(day, pd.Timestamp):
        raise InputError("A backtest must know the dates of the covariates. Index them by date.")
    dates = time_index(table.index, "covariates")
    known, dates = table[dates <= day], dates[dates <= day]
    recent = known[
        dates >= min(dates[dates <= first].max(), first) if (dates <= first).any() else slice(None)
    ]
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
        if np.asarray(signal.limit).ndim and not isinstance(
            getattr(signal.limit, "index", None), pd.DatetimeIndex
        ):
            earlier.limit = np.asarray(signal.limit)[kept]
        elif isinstance(signal.limit, pd.Series):
            earlier.limit = signal.limit[time_index(signal.limit.index, "limit") <= day]
        values = values[kept]
    earlier.values, earlier.effects = values, _columns_by(signal.effects, day, first)
    return earlier if (values[values.index >= first] > 0).any() else None


def as_it_stood(task: Task, day: Moment, first: Moment, is_snapshot: bool) -> Task:
    """`first` is the first day to estimate. A snapshot is as it was published, and may lack late reports."""
    settings: Settings = replace(task.settings, covariates=_columns_by(task.settings.covariates, day, first))
    given, imported = signals_in(task.counts), task.imported
    if imported is not None:
        counts = in_given_order(given[0].values if given else task.counts)
        own = in_given_order(imported, "imported")
        imported = own if isinstance(imported, pd.Series | pd.DataFrame) else own.set_axis(counts.index)
    if not given:
        values, truncation = _counts_by(task.counts, settings.truncation, day, settings.dated_by, is_snapshot)
        data: pd.Series | list[Signal] = values
    else:
        if len(given) == 1 and settings.truncation is not None and given[0].truncation is None:
            given = [copy.copy(given[0])]
            given[0].truncation, settings = settings.truncation, replace(settings, truncation=None)
        signals = [_signal_by(each, day, first, settings.dated_by, is_snapshot) for each in given]
        if signals[0] is None:
            raise InputError("The first signal has no values above 0 on these days.")
        data, truncation, values = [each for each in signals if each], settings.truncation, signals[0].values
    if imported is not None:
        # Cases that were reported later are not there to have been imported.
        imported = np.minimum(imported.reindex(values.index).fillna(0), values.fillna(0).clip(lower=0))
    return replace(
        task, counts=data, imported=imported, settings=replace(settings, truncation=truncation, end=None)
    )
