"""Which fits a backtest makes: its dates, and each place's data on each."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pymc_rt.data.predictors import by_region, checked, named
from pymc_rt.data.record import Source
from pymc_rt.data.rules import WEEK
from pymc_rt.data.signal import signals_in
from pymc_rt.errors import InputError
from pymc_rt.estimation.backtests.hindsight import Observed, as_it_stood, first_signal, is_own_triangle
from pymc_rt.estimation.task import Task, seed_of
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import require_at_most, whole_number
from pymc_rt.tools.series import Day, Moment, day_after, day_label, moment_of

Tasks = dict[Hashable, Task]
Errors = dict[Hashable, InputError]

_USUAL_DATES = 20
# The default dates lie within so many weeks of the last, which is a little over a year.
_WEEKS_TESTED = 60
# A fit has at least so many days, and by default so many, or else this number of serial intervals.
_FEWEST_DAYS, _USUAL_DAYS, _GENERATIONS = 28, 70, 8


def are_snapshots(data: object) -> bool:
    """Whether a dict is by date, and not by region."""
    if not isinstance(data, Mapping) or not data:
        return False
    if all(isinstance(key, Integral) for key in data):
        return not any(map(signals_in, data.values()))
    return all(re.match(r"\d{4}-\d\d-\d\d", str(key)) for key in data)


class Schedule:
    """`snapshots` has each place's task by the date of the snapshot, or under None if there is just one."""

    def __init__(self, snapshots: Mapping[Day | None, Tasks], window: int | None, several: bool) -> None:
        self.has_snapshots, self.several = None not in snapshots, several
        observed = {key: _for_each(tasks, Observed.of) for key, tasks in snapshots.items()}
        first_key = next(iter(snapshots))
        first, (usable, errors) = next(iter(snapshots[first_key].values())), observed[first_key]
        if not usable:
            raise next(iter(errors.values()))
        self.settings, self.method, self.calendar = first.settings, first.method, _calendar(usable)
        days: dict[Any, Moment] = {None: None}
        days |= {key: self._moment(key, "A snapshot's date") for key in snapshots if key is not None}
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
        self.end = max(truth.daily.index[-1] for truth in self.truth.values())
        if self.settings.end is not None:
            self.end = min(self.end, self._moment(self.settings.end, "end"))
        self.start = None if self.settings.start is None else self._moment(self.settings.start, "start")
        usual = WEEK * math.ceil(_GENERATIONS * self.settings.serial_interval.mean / WEEK)
        self.window = max(_USUAL_DAYS, usual) if window is None else whole_number(window, "window", WEEK)

    def _moment(self, day: Day, name: str) -> Moment:
        return moment_of(day, self.calendar.daily.index, name)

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
        return self.has_snapshots or any(
            is_own_triangle(*first_signal(task)) for task in self.latest.values()
        )

    def outcomes(self, weeks: Sequence[tuple[Hashable, Moment]]) -> tuple[Array, dict[Any, str]]:
        """What happened in these weeks, each by its place and last day, and why some are not to be scored."""
        weekly = {name: truth.by_week.loc[: self.end].to_dict() for name, truth in self.truth.items()}
        observed, unscored = [], {}
        for name, end in weeks:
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
        as_published = self.has_snapshots or self.settings.end is None
        return _for_each(self.latest, lambda task: self._cut(task, first_date, self.end, as_published))

    def _cut(self, task: Task, window_end: Moment, day: Moment, as_published: bool) -> Task:
        first = day_after(window_end, 1 - self.window)
        first = first if self.start is None else max(first, self.start)
        cut = as_it_stood(task, day, first, as_published)
        start = first if first > Observed.of(cut).daily.first_valid_index() else None
        return replace(
            cut, settings=replace(cut.settings, start=start), seed=seed_of(day_label(day), task.seed)
        )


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
        raise InputError(
            "A backtest scores weeks, and these totals are of longer periods. Give weekly counts."
        )
    return calendar


def _label(name: Hashable, task: Task) -> str:
    values, _ = first_signal(task)
    if (place := Source.of(values).place) is not None:
        return place.name
    label = getattr(values, "name", None) if name == "" else name
    return "" if label in (None, "count") else str(label)
