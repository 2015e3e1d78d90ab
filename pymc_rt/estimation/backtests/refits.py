"""The work of one date of a backtest, and the little that is kept of each fit."""

import json
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_rt.data.fit import Fit
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation.history import Lessons, informed
from pymc_rt.estimation.regions import joint
from pymc_rt.estimation.regions.tasks import Task, failure
from pymc_rt.forecasting.future import weekly_quantiles
from pymc_rt.report.latest import FAILED, NOT_CONVERGED, OK
from pymc_rt.report.view import View
from pymc_rt.tools.series import Moment, day_after


class Refitted(NamedTuple):
    """In plain values. Days are counted back from the date of the fit."""

    status: str
    reason: str = ""
    # The days to the headline's; then its R, the ends of its interval, and the probability of growth.
    back: int = 0
    headline: list[float] | None = None
    # By week ahead and level.
    quantiles: ArrayLike | None = None
    # Of the fit to the latest data alone: R and the ends of its interval, by day up to that date.
    R: list[list[float]] | None = None


@dataclass(frozen=True)
class Refit:
    """The fits of one date that go together: one place's, or those of all places with neighbours."""

    day: Moment
    tasks: dict[int, Task]
    lessons: dict[int, Lessons]
    # Those to forecast. With none, this is the fit in hindsight.
    weeks: int
    pairs: list[list[int]]
    lambda_space: float | None

    def described(self, seeded: bool) -> object:
        tasks = {number: task.described(seeded) for number, task in self.tasks.items()}
        lessons = {
            number: (peers, correction._replace(seed=correction.seed * seeded))
            for number, (peers, correction) in self.lessons.items()
        }
        return "backtest", self.day, tasks, lessons, self.weeks, self.pairs, self.lambda_space


def _days_between(first: Hashable, last: Moment) -> int:
    return int((last - first) // (day_after(last, 1) - last))


def _kept(fit: Fit, work: Refit) -> Refitted:
    view, reached = View(fit), fit.convergence.reached
    status, reason = (OK, "") if reached else (NOT_CONVERGED, f"{fit.convergence}.")
    if not work.weeks:
        R = view.summary[["R", "R_lower", "R_upper"]].to_numpy().tolist()
        return Refitted(status, reason, _days_between(view.dates[-1], work.day), R=R)
    headline = [*view.latest[["R", "R_lower", "R_upper"]].astype(float), float(view.p_growing)]
    found = Refitted(status, reason, _days_between(view.latest_day, work.day), headline)
    ends = _days_between(fit.inputs.days.dates[0], work.day) + WEEK * np.arange(1, work.weeks + 1)
    try:
        return found._replace(quantiles=weekly_quantiles(fit, ends).tolist())
    except InputError as error:
        return found._replace(reason=f"There is no forecast. {error}")


def _failed(error: Exception) -> Refitted:
    outcome = failure(error)
    return Refitted(outcome.status, outcome.reason)


def refit(work: Refit) -> tuple[dict[int, Refitted], bytes]:
    fits, results = {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        for number, task in work.tasks.items():
            try:
                fits[number] = task.fitted()
            except Exception as error:
                results[number] = _failed(error)
        try:
            if pairs := [pair for pair in work.pairs if set(pair) <= fits.keys()]:
                borders, task = (
                    joint.coupling(fits, np.array(pairs), work.lambda_space),
                    work.tasks[pairs[0][0]],
                )
                options = task.settings.sample_kwargs
                fits |= dict(
                    joint.refit(
                        fits,
                        borders,
                        task.settings.budget_among(task.method.budgets),
                        task.seed,
                        False,
                        options,
                    )
                )
            results |= {
                number: _kept(informed(fit, work.lessons.get(number)), work) for number, fit in fits.items()
            }
        except Exception as error:
            results |= dict.fromkeys(fits, _failed(error))
    failed = any(each.status == FAILED for each in results.values())
    return results, b"" if failed else json.dumps(list(results.items())).encode()


def restored(package: bytes) -> dict[int, Refitted]:
    return {number: Refitted(*fields) for number, fields in json.loads(package)}


def lost(work: Refit, error: Exception) -> dict[int, Refitted]:
    return dict.fromkeys(work.tasks, _failed(error))
