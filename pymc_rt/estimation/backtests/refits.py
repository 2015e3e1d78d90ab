"""The work of one date of a backtest, and the little that is kept of each fit."""

import json
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_rt.data.fit import Fit
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError
from pymc_rt.estimation.backtests import scores
from pymc_rt.estimation.history import Lessons, informed
from pymc_rt.estimation.regions import joint
from pymc_rt.estimation.task import Status, Task
from pymc_rt.estimation.workers import attempt
from pymc_rt.forecasting.future import weekly_quantiles
from pymc_rt.report.latest import FAILED
from pymc_rt.report.view import View
from pymc_rt.tools.series import Moment, days_between, days_from

BAND = ["R", "R_lower", "R_upper"]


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
