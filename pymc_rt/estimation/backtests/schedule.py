"""Which fits a backtest makes: its dates, and each place's data on each."""

import datetime
import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pymc_rt.data.rules import WEEK
from pymc_rt.data.signal import signals_in
from pymc_rt.errors import InputError
from pymc_rt.estimation.backtests.hindsight import Observed, as_it_stood, is_own_triangle
from pymc_rt.estimation.regions.tasks import Task, seed_of
from pymc_rt.tools.limits import require_at_most, whole_number
from pymc_rt.tools.series import Counts, Day, Moment, day_after, day_label, moment_of

Tasks = dict[Hashable, Task]

_USUAL_DATES = 20
# The default dates lie within so many weeks of the last, which is a little over a year.
_WEEKS_TESTED = 60
# A fit has at least so many days, and by default so many, or else this number of serial intervals.
_FEWEST_DAYS, _USUAL_DAYS, _GENERATIONS = 28, 70, 8


def are_snapshots(data: object) -> bool:
    """Whether a dict is by date, and not by region."""
    if not isinstance(data, Mapping) or not data:
        return False
    dated = all(
        isinstance(key, datetime.date | np.datetime64)
        or (isinstance(key, str) and re.match(r"\d{4}-\d\d-\d\d", key))
        for key in data
    )
    return dated or (
        all(isinstance(key, Integral) for key in data) and not any(map(signals_in, data.values()))
    )


class Schedule:
    """`snapshots` has each place's task by the date of the snapshot, or under None if there is just one."""

    def __init__(self, snapshots: Mapping[Day | None, Tasks], window: int | None) -> None:
        self.has_snapshots, by_place = None not in snapshots, dict[Hashable, list[Task]]()
        first = next(iter(next(iter(snapshots.values())).values()))
        self.settings, self.calendar = first.settings, self._calendar(next(iter(snapshots.values())))
        dated = {
            None if key is None else self._moment(key, "A snapshot's date"): tasks
            for key, tasks in snapshots.items()
        }
        self.snapshots = dict(sorted(dated.items())) if self.has_snapshots else dated
        for tasks in self.snapshots.values():
            for name, task in tasks.items():
                by_place.setdefault(name, []).append(task)
        self.names, self.latest = list(by_place), {name: tasks[-1] for name, tasks in by_place.items()}
        self.truth = {}
        for name, own in by_place.items():
            with suppress(InputError):
                self.truth[name] = Observed.latest([task for task in own if _has_values(task)] or own)
        self.end = max(each.daily.index[-1] for each in self.truth.values())
        if self.settings.end is not None:
            self.end = min(self.end, self._moment(self.settings.end, "end"))
        self.start = None if self.settings.start is None else self._moment(self.settings.start, "start")
        usual = WEEK * math.ceil(_GENERATIONS * self.settings.serial_interval.mean / WEEK)
        self.window = max(_USUAL_DAYS, usual) if window is None else whole_number(window, "window", WEEK)

    @staticmethod
    def _calendar(tasks: Tasks) -> Observed:
        """The place with the latest report."""
        found, errors = [], []
        for task in tasks.values():
            try:
                found.append(Observed.of(task))
            except InputError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        calendar = max(found, key=lambda each: (each.daily.last_valid_index(), each.daily.count()))
        if not calendar.is_level and calendar.days_between > WEEK + 1:
            raise InputError(
                "A backtest scores weeks, and these totals are of longer periods. Give weekly counts."
            )
        return calendar

    def _moment(self, day: Day, name: str) -> Moment:
        return moment_of(day, self.calendar.daily.index, name)

    def as_known_on(self, day: Moment, predictor: Any) -> Counts | None:
        """Its latest snapshot by that day, if it has snapshots. Later days are left out where it is used."""
        if not isinstance(predictor, Mapping):
            return predictor
        dated = {self._moment(key, "A predictor's snapshot"): values for key, values in predictor.items()}
        return dated.get(max((key for key in dated if key <= day), default=None))

    @property
    def tests_revisions(self) -> bool:
        def has_triangle(task: Task) -> bool:
            signal = next(iter(signals_in(task.counts)), None)
            own = (
                task.settings.truncation if signal is None or signal.truncation is None else signal.truncation
            )
            return is_own_triangle(task.counts if signal is None else signal.values, own)

        return self.has_snapshots or any(map(has_triangle, self.latest.values()))

    def dates(self, asked: int | Iterable[Day] | None, weeks: int) -> dict[Moment, Moment]:
        """By the last day that each fit sees, the date of its snapshot."""
        ends = {
            key: self._calendar(tasks)
            for key, tasks in self.snapshots.items()
            if any(map(_has_values, tasks.values()))
        }
        if asked is None or isinstance(asked, Integral):
            number = _USUAL_DATES if asked is None else whole_number(asked, "dates")
            found = self._of_snapshots(ends, number) if self.has_snapshots else self._spread(number, weeks)
        else:
            days = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
            require_at_most(len(days), "dates", "Give fewer.")
            found = dict(self._seen_on(self._moment(day, "dates"), ends) for day in days)
        if not found:
            raise InputError(
                f"There is no date to test: a fit needs {_FEWEST_DAYS} days of data, and its forecast a week "
                "after them. Give a longer series, or choose the dates with dates=."
            )
        return dict(sorted(found.items()))

    def _seen_on(self, day: Moment, ends: Mapping[Moment, Observed]) -> tuple[Moment, Moment]:
        key = None
        if self.has_snapshots:
            ending = [key for key, each in ends.items() if each.daily.last_valid_index() == day]
            key = (
                day
                if day in ends
                else ending[0]
                if ending
                else max((key for key in ends if key <= day), default=None)
            )
        last = ends[key].last_report_by(day) if key in ends else None
        if last is None or day > max(self.end, key or self.end):
            raise InputError(
                f"dates has {day_label(day)}, which is outside the data. Choose days within them."
            )
        return last, key

    def _of_snapshots(self, ends: Mapping[Moment, Observed], number: int) -> dict[Moment, Moment]:
        found: dict[Moment, Moment] = {}
        for key, calendar in list(ends.items())[::-1]:
            day = calendar.last_report_by(key)
            if (
                day is None
                or day_after(day, WEEK) > self.end
                or (self.start is not None and day <= self.start)
            ):
                continue
            # Of the snapshots that end in one week, the latest day is kept, as it was first published.
            if not found or day == min(found) or day <= day_after(min(found), -WEEK):
                found[day] = key
        recent = [day for day in found if day >= day_after(max(found), -WEEK * _WEEKS_TESTED)]
        days = recent if len(recent) >= number else list(found)
        return {day: found[day] for day in days[:: max(len(days) // number, 1)][:number]}

    def _spread(self, number: int, weeks: int) -> dict[Moment, Moment]:
        """As late as leaves every week of the forecast to be scored, if the series is long enough."""
        daily = max(self.truth.values(), key=lambda each: each.daily.count()).daily.loc[self.start : self.end]
        if not (daily > 0).any():
            return {}
        days = daily.loc[daily.index[daily > 0][0] : daily.last_valid_index()].index
        days = days[_FEWEST_DAYS - int(self.calendar.days_between) :][::-WEEK][1:]
        days = days[min(weeks - 1, max(len(days) - 5, 0)) :]
        chosen = days[:: max(min(len(days), _WEEKS_TESTED) // number, 1)][:number]
        return {day: None for day in map(self.calendar.last_report_by, chosen) if day is not None}

    def tasks_on(
        self, day: Moment, key: Moment, first: Moment = None
    ) -> Iterator[tuple[Hashable, Task | InputError]]:
        """Each place's. With `first`, they are of the latest data, from that day on."""
        tasks, is_latest = (self.snapshots[key] if first is None else self.latest), first is not None
        first = day_after(day, 1 - self.window) if first is None else first
        first = first if self.start is None else max(first, self.start)
        for name, task in tasks.items():
            try:
                own = as_it_stood(
                    task, day, first, self.has_snapshots or (is_latest and self.settings.end is None)
                )
                begins = Observed.of(own).daily.first_valid_index()
            except InputError as error:
                yield name, error
            else:
                settings = replace(own.settings, start=first if first > begins else None)
                yield name, replace(own, settings=settings, seed=seed_of(day_label(day), task.seed))


def _has_values(task: Task) -> bool:
    try:
        Observed.of(task)
    except InputError:
        return False
    return True
