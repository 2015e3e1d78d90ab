"""Which fits a backtest makes, with each place's data as they stood, and the little that is kept of each.

Of later days, a fit may know only the holidays.
"""

import copy
import json
import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_rt.data.context import by_region, checked, named
from pymc_rt.data.covariates import periods_dated
from pymc_rt.data.fit import Fit
from pymc_rt.data.record import Source, periods_of, with_source_of
from pymc_rt.data.rules import WEEK
from pymc_rt.data.signal import Signal, signals_in
from pymc_rt.data.truncation import reported_by
from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError, require_at_most, whole_number
from pymc_rt.estimation.backtests import scores
from pymc_rt.estimation.backtests.scores import Observed
from pymc_rt.estimation.history import Lessons, informed
from pymc_rt.estimation.regions import joint
from pymc_rt.estimation.task import Status, Task, seed_of
from pymc_rt.estimation.workers import attempt
from pymc_rt.forecasting.future import weekly_quantiles
from pymc_rt.report.latest import FAILED
from pymc_rt.report.view import View
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import (
    Counts,
    Day,
    Moment,
    day_after,
    day_label,
    days_between,
    days_from,
    in_given_order,
    indexed_by_time,
    moment_of,
    time_index,
)

Tasks = dict[Hashable, Task]
Errors = dict[Hashable, InputError]

_USUAL_DATES = 20
# The default dates lie within so many weeks of the last, which is a little over a year.
_WEEKS_TESTED = 60
# A fit has at least so many days, and by default so many, or else this number of serial intervals.
_FEWEST_DAYS, _USUAL_DAYS, _GENERATIONS = 28, 70, 8
BAND = ["R", "R_lower", "R_upper"]


def are_snapshots(data: Mapping[Any, object]) -> bool:
    """Whether a dict is by date, and not by region."""
    if all(isinstance(key, Integral) for key in data):
        return bool(data) and not any(map(signals_in, data.values()))
    return all(re.match(r"\d{4}-\d\d-\d\d", str(key)) for key in data)


class Schedule:
    """`snapshots` has each place's task by the date of the snapshot, or under None if there is just one."""

    def __init__(
        self,
        snapshots: Mapping[Any, Tasks],
        start: Day | None,
        end: Day | None,
        window: int | None,
        several: bool,
    ) -> None:
        self.has_snapshots, self.several = None not in snapshots, several
        observed = {key: _for_each(tasks, Observed.of) for key, tasks in snapshots.items()}
        first_key = next(iter(snapshots))
        first, (usable, errors) = next(iter(snapshots[first_key].values())), observed[first_key]
        if not usable:
            raise next(iter(errors.values()))
        self.settings, self.method, self.calendar = first.settings, first.method, _calendar(usable)
        days = {key: self._moment(key, "A snapshot's date") for key in snapshots}
        keys = sorted(snapshots, key=days.__getitem__)
        self.snapshots: dict[Moment, Tasks] = {days[key]: snapshots[key] for key in keys}
        self.calendars = {days[key]: _calendar(observed[key][0]) for key in keys if observed[key][0]}
        self.latest = {name: task for key in keys for name, task in snapshots[key].items()}
        self.names, self.truth = list(self.latest), {}
        self.labels = {name: _label(name, task) for name, task in self.latest.items()}
        for name in self.names:
            if having := [key for key in keys if name in observed[key][0]]:
                versions = [observed[key][0][name] for key in having]
                with suppress(InputError):
                    self.truth[name] = Observed.latest(versions, snapshots[having[-1]][name])
        last = max(truth.daily.index[-1] for truth in self.truth.values())
        self.start, self._has_end = self._moment(start, "start"), end is not None
        self.end = min(last, self._moment(end, "end")) if self._has_end else last
        usual = WEEK * math.ceil(_GENERATIONS * self.settings.serial_interval.mean / WEEK)
        self.window = max(_USUAL_DAYS, usual) if window is None else whole_number(window, "window", WEEK)

    def _moment(self, day: Day | None, name: str) -> Moment:
        return None if day is None else moment_of(day, self.calendar.daily.index, name)

    def predictors_on(self, day: Moment, predictors: object) -> dict[Hashable, Any]:
        """By place, each one's latest snapshot by that day. Later days are left out where they are used."""
        known = {}
        for name, values in named(predictors):
            if not isinstance(values, Mapping):
                known[name] = values
                continue
            dated = {self._moment(key, "A predictor's snapshot"): values[key] for key in values}
            if published := [key for key in dated if key <= day]:
                known[name] = dated[max(published)]
        return by_region(known, self.names) if self.several else {"": checked(known)}

    @property
    def tests_revisions(self) -> bool:
        return self.has_snapshots or any(is_own_triangle(*task.first_signal) for task in self.latest.values())

    def outcomes(self, weeks: Sequence[tuple[Hashable, Moment, int]]) -> tuple[Array, dict[Any, str]]:
        """What happened in these weeks, by place, date and horizon, and why some are not to be scored."""
        weekly = {name: truth.by_week.loc[: self.end].to_dict() for name, truth in self.truth.items()}
        observed, unscored = [], {}
        for name, day, ahead in weeks:
            end = day_after(day, WEEK * ahead)
            if reason := self.truth[name].unscored.get(end) if end <= self.end else None:
                unscored[name, end] = reason
            observed.append(np.nan if reason else weekly[name].get(end, np.nan))
        return np.array(observed), unscored

    def dates(self, asked: int | Iterable[Day] | None, weeks: int) -> dict[Moment, Moment]:
        """By the last day that each fit sees, the date of its snapshot."""
        if asked is None or isinstance(asked, Integral):
            number = _USUAL_DATES if asked is None else whole_number(asked, "dates")
            found = self._of_snapshots(number) if self.has_snapshots else self._spread(number, weeks)
        else:
            days = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
            require_at_most(len(days), "dates", "Give fewer.")
            found = dict(self._seen_on(self._moment(day, "dates")) for day in days)
        if not found:
            raise InputError(
                f"There is no date to test: a fit needs {_FEWEST_DAYS} days of data, and its forecast a week "
                "after them. Give a longer series, or choose the dates with dates=."
            )
        return dict(sorted(found.items()))

    def _seen_on(self, day: Moment) -> tuple[Moment, Moment]:
        """The snapshot is that of the day, or the first that ends on it, or else the last before it."""
        key, calendars = None, self.calendars
        if self.has_snapshots:
            ending = [key for key, calendar in calendars.items() if calendar.daily.last_valid_index() == day]
            earlier = max((key for key in calendars if key <= day), default=None)
            key = ending[0] if ending and day not in calendars else earlier
        last = calendars[key].last_report_by(day) if key in calendars else None
        if last is None or day > max(self.end, key or self.end):
            raise InputError(f"dates has {day_label(day)}, which is outside the data. Choose days in them.")
        return last, key

    def _of_snapshots(self, number: int) -> dict[Moment, Moment]:
        found: dict[Moment, Moment] = {}
        for key, calendar in reversed(self.calendars.items()):
            day = calendar.last_report_by(key)
            if day is None or day_after(day, WEEK) > self.end:
                continue
            if self.start is not None and day <= self.start:
                continue
            # Of the snapshots that end in one week, the latest day is kept, as it was first published.
            if not found or day == min(found) or day <= day_after(min(found), -WEEK):
                found[day] = key
        recent = [day for day in found if day >= day_after(max(found), -WEEK * _WEEKS_TESTED)]
        days = recent if len(recent) >= number else list(found)
        return {day: found[day] for day in days[:: max(len(days) // number, 1)][:number]}

    def _spread(self, number: int, weeks: int) -> dict[Moment, Moment]:
        """As late as leaves every week of the forecast to be scored, if the series is long enough."""
        longest = max(self.truth.values(), key=lambda truth: truth.daily.count())
        daily = longest.daily.loc[self.start : self.end]
        if not (daily > 0).any():
            return {}
        days = daily.loc[daily.index[daily > 0][0] : daily.last_valid_index()].index
        days = days[_FEWEST_DAYS - int(self.calendar.days_between) :][::-WEEK][1:]
        days = days[min(weeks - 1, max(len(days) - 5, 0)) :]
        chosen = days[:: max(min(len(days), _WEEKS_TESTED) // number, 1)][:number]
        return {day: None for day in map(self.calendar.last_report_by, chosen) if day is not None}

    def tasks_on(self, day: Moment, key: Moment) -> tuple[Tasks, Errors]:
        """Each place's, from the snapshot of that key."""
        return _for_each(self.snapshots[key], lambda task: self._cut(task, day, day, self.has_snapshots))

    def tasks_in_hindsight(self, first_date: Moment) -> tuple[Tasks, Errors]:
        """Each place's latest data, on the days of all the other fits."""
        as_published = self.has_snapshots or not self._has_end
        return _for_each(self.latest, lambda task: self._cut(task, first_date, self.end, as_published))

    def _cut(self, task: Task, window_end: Moment, day: Moment, as_published: bool) -> Task:
        first = day_after(window_end, 1 - self.window)
        first = first if self.start is None else max(first, self.start)
        cut = as_it_stood(task, day, first, as_published)
        start = first if first > Observed.of(cut).daily.first_valid_index() else None
        settings = replace(cut.settings, start=start)
        return replace(cut, settings=settings, seed=seed_of(day_label(day), task.seed))


def _for_each(tasks: Tasks, make: Callable[[Task], Any]) -> tuple[dict[Hashable, Any], Errors]:
    made, errors = {}, {}
    for name, task in tasks.items():
        try:
            made[name] = make(task)
        except InputError as error:
            errors[name] = error
    return made, errors


def _calendar(places: Mapping[Hashable, Observed]) -> Observed:
    """The place with the latest report."""
    calendar = max(places.values(), key=lambda place: (place.daily.last_valid_index(), place.daily.count()))
    if not calendar.is_level and calendar.days_between > WEEK + 1:
        raise InputError("A backtest scores weeks, and these totals are longer. Give weekly counts.")
    return calendar


def _label(name: Hashable, task: Task) -> str:
    values, _ = task.first_signal
    if (place := Source.of(values).place) is not None:
        return place.name
    label = getattr(values, "name", None) if name == "" else name
    return "" if label in (None, "count") else str(label)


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
        series, rows = in_given_order(imported, "imported"), in_given_order(task.first_signal[0]).index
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
    return replace(task, counts=data, imported=imported, settings=replace(settings, truncation=truncation))


class Refitted(NamedTuple):
    """In values that JSON can hold."""

    status: str
    reason: str
    # `BAND` on the answer's day, or in hindsight on every day. The last is `back` days before the fit's date.
    R: list[list[float]] | None = None
    back: int = 0
    p_growing: float = np.nan
    # By week ahead and level: the forecast's, and the baseline's.
    quantiles: list[list[float]] | None = None
    baseline: list[list[float]] | None = None

    @classmethod
    def failed(cls, error: Exception) -> Self:
        return cls(*Status.of(error)[:2])

    def by_day(self, date: Moment) -> pd.DataFrame:
        return pd.DataFrame(self.R, days_from(date, np.arange(-len(self.R or []), 0) + 1 - self.back), BAND)


@dataclass(frozen=True)
class Refit:
    """The fits of one date that go together: one place's, or those of all places with neighbours."""

    day: Moment
    # Those to forecast. With none, this is the fit in hindsight.
    weeks: int
    places: dict[Hashable, tuple[Task, Lessons | None]]
    borders: list[joint.Border]

    def __call__(self) -> list[Refitted]:
        outcomes = {name: attempt(task) for name, (task, _) in self.places.items()}
        fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Fit)}
        if borders := joint.with_rates(self.borders, fits):
            outcomes |= joint.refitted(fits, borders, self.places[borders[0].region][0])
        return [self._kept(outcomes[name], *place) for name, place in self.places.items()]

    def _kept(self, outcome: Fit | Exception, task: Task, lessons: Lessons | None) -> Refitted:
        if isinstance(outcome, Exception):
            return Refitted.failed(outcome)
        fit = informed(outcome, lessons)
        view, (status, reason, *_) = View(fit), Status.of(fit)
        if not self.weeks:
            R = view.summary[BAND].to_numpy().tolist()
            return Refitted(status, reason, R, days_between(view.dates[-1], self.day))
        R, back = [view.latest[BAND].astype(float).tolist()], days_between(view.latest_day, self.day)
        found = Refitted(status, reason, R, back, float(view.p_growing))
        ends = days_between(fit.inputs.days.dates[0], self.day) + WEEK * np.arange(1, self.weeks + 1)
        try:
            quantiles = weekly_quantiles(fit, ends)
        except InputError as error:
            return found._replace(reason=f"There is no forecast. {error}")
        baseline = scores.baseline(scores.Observed.of(task).weeks_to(self.day), self.weeks)
        return found._replace(quantiles=quantiles.tolist(), baseline=baseline.tolist())


def packed(fits: list[Refitted]) -> bytes:
    return b"" if any(fit.status == FAILED for fit in fits) else json.dumps(fits).encode()


def unpacked(package: bytes) -> list[Refitted]:
    return [Refitted(*fields) for fields in json.loads(package)]
