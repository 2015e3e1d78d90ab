"""What happened: a place's values by the week, and the days on which a fit of them can end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data.rules import WEEK
from pymc_rt.data.signal import first_record, signals_in
from pymc_rt.data.truncation import completeness
from pymc_rt.estimation.regions.tasks import Task
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import Moment, day_after, on_every_day

# A count is final enough to be scored once it has this share of its cases.
_FINAL_SHARE = 0.98
# A week is whole if it has as many reports as is usual among so many days around it.
_DAYS_FOR_RHYTHM = 63


class Observed(NamedTuple):
    """The first signal on every day. A total stands on its last day."""

    daily: pd.Series
    is_level: bool

    @classmethod
    def of(cls, task: Task) -> "Observed":
        record = first_record(task.counts, task.settings.dated_by)
        return cls(record.values, record.is_level)

    @classmethod
    def latest(cls, tasks: Sequence[Task]) -> "Observed":
        """Each day's value in the last of these snapshots that has one, if it is final."""
        each, last = [cls.of(task) for task in tasks], tasks[-1]
        daily = on_every_day(pd.concat([own.daily for own in each]).groupby(level=0).last())
        truncation = next((own.truncation for own in signals_in(last.counts)[:1]), None)
        if (truncation := last.settings.truncation if truncation is None else truncation) is not None:
            recent = daily.index[-365:]
            daily[recent[completeness(truncation, recent, recent[-1]).share < _FINAL_SHARE]] = np.nan
        return cls(daily, each[0].is_level)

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
        return (
            None
            if known.empty
            else known.index[-1]
            if self.days_between < WEEK - 2
            else known.last_valid_index()
        )

    def weeks_to(self, day: Moment, number: int) -> Array:
        """So many weeks, of which the last ends on that day."""
        return self.by_week.reindex([day_after(day, -WEEK * back) for back in range(number)][::-1]).to_numpy()
