"""`backtest`: fits at past dates, scored against what happened."""

from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data.holidays import HolidaysLike
from pymc_rt.data.settings import DelayLike, read_truncation
from pymc_rt.data.signal import Data
from pymc_rt.delays.serial_interval import IntervalLike
from pymc_rt.estimation.backtests import refits
from pymc_rt.estimation.backtests.refits import Refit, Refitted
from pymc_rt.estimation.backtests.result import Backtest
from pymc_rt.estimation.backtests.schedule import Schedule, Tasks, are_snapshots
from pymc_rt.estimation.history import lessons_among
from pymc_rt.estimation.regions.estimate import (
    Covariates,
    Regions,
    Truncations,
    require_sizes,
    shared_settings,
    tasks_of,
)
from pymc_rt.estimation.regions.joint import checked_borders
from pymc_rt.estimation.task import Task
from pymc_rt.estimation.workers import Client, Workers
from pymc_rt.reading.counts import has_snapshots, read_snapshots
from pymc_rt.steps.chains import Seed
from pymc_rt.tools.limits import whole_number
from pymc_rt.tools.neighbours import Neighbours
from pymc_rt.tools.series import Counts, Day, Moment, indexed_by_time

Given: TypeAlias = Data | Regions


def backtest(
    data: Given | Mapping[Day, Given] | str | PathLike[str],
    *,
    dates: int | Iterable[Day] | None = None,
    weeks: int = 4,
    window: int | None = None,
    neighbours: Neighbours | None = None,
    lambda_space: float | None = None,
    executor: Executor | Client | None = None,
    jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    serial_interval: IntervalLike | None = None,
    start: Day | None = None,
    end: Day | None = None,
    imported: Counts | None = None,
    delay: DelayLike | None = None,
    truncation: Truncations | None = None,
    covariates: Covariates | None = None,
    predictors: Mapping[str, Counts | Mapping[Day, Counts]] | None = None,
    holidays: HolidaysLike | None = None,
    complete: bool = False,
    dated_by: Literal["start", "end"] | None = None,
    method: Literal["robust", "latent", "paper"] | None = None,
    effort: Literal["quick", "default", "thorough"] = "quick",
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> Backtest:
    """Fit the data as they stood on past dates, and score the forecasts against what happened.

    Nothing after a fit's date reaches it, except a calendar of holidays. A fit that fails stops no other.

    Parameters
    ----------
    data : Series, DataFrame, Signal, list, dict, str or path
        Whatever `estimate` or `estimate_regions` takes, or a dict from the date of each snapshot to such
        data. A file of counts, or a table with an `as_of` column, is read with its snapshots.
    dates : int or list of dates, optional
        The last days that the fits may see, or how many. The default is up to 20, whole weeks apart. A fit of
        weekly totals ends with the last total by then.
    weeks : int
        How many weeks ahead to forecast.
    window : int, optional
        The days that each fit covers. The default is 70, or eight serial intervals if that is longer.
    start, end : str, date or int, optional
        No fit covers a day before `start`, and nothing after `end` is used.
    truncation : optional
        The counts' own triangle is cut back to what had been reported. Any other truncation is used only with
        snapshots, since the counts of past dates have filled in by now.
    predictors : dict, optional
        As for `estimate` or `estimate_regions`. Each may also be a dict from the date of each snapshot.
    neighbours, lambda_space, executor, jobs, checkpoint : optional
        As for `estimate_regions`.
    serial_interval, imported, delay, covariates, holidays, complete, dated_by, method, effort : optional
        As for `estimate`, but the fits are quick by default. A covariate or an effect is left out of a fit in
        which it does not change.
    random_seed, progressbar, **sample_kwargs
        As for `estimate`. A fit's draws depend on the seed, its region and its date.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> counts = rt.simulate("waves", days=100, random_seed=0)["count"]
    >>> test = rt.backtest(counts, serial_interval="Covid-19", dates=2, weeks=1, random_seed=0)
    >>> test.forecasts.horizon.tolist(), int(test.scores().n.iloc[0])
    ([1, 1], 2)
    """
    settings, weeks = shared_settings(locals()), whole_number(weeks, "weeks")
    workers = Workers(executor, jobs, checkpoint, random_seed is not None, progressbar)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    data = read_snapshots(data) if isinstance(data, str | PathLike) or has_snapshots(data) else data
    snapshots: Mapping[Any, Any] = data if isinstance(data, Mapping) and are_snapshots(data) else {None: data}
    several = neighbours is not None or any(map(_has_regions, snapshots.values()))

    def tasks_in(given: Any) -> Tasks:
        if several:
            given = given.to_frame() if isinstance(given, pd.Series) else given
            return tasks_of(given, imported, truncation, covariates, settings, seed)
        its_settings = replace(settings, truncation=read_truncation(truncation), covariates=covariates)
        return {"": Task.of(given, imported, its_settings, seed)}

    schedule = Schedule({key: tasks_in(given) for key, given in snapshots.items()}, window, several)
    borders = checked_borders(neighbours, lambda_space, schedule.names, schedule.method)
    days = schedule.dates(dates, weeks)
    work: list[Refit] = []
    found: dict[tuple[Hashable, Moment | None], Refitted] = {}
    # The last fits, with no day, are those in hindsight.
    for day in [*days, None]:
        tasks, errors = (
            schedule.tasks_in_hindsight(min(days)) if day is None else schedule.tasks_on(day, days[day])
        )
        found |= {(name, day): Refitted.failed(error) for name, error in errors.items()}
        lessons = {}
        if day is not None:
            known = schedule.predictors_on(days[day] or day, predictors)
            # A predictor may begin after the first dates, but not after the last.
            lessons = lessons_among(tasks, known, seed, strict=day == max(days))
        for names in [list(tasks)] if borders and tasks else [[name] for name in tasks]:
            places = {name: (tasks[name], lessons.get(name)) for name in names}
            work.append(
                Refit(schedule.end if day is None else day, 0 if day is None else weeks, places, borders)
            )
    require_sizes(task for refit in work[::-1] if refit.weeks for task, _ in refit.places.values())
    for number, outcome in workers.outcomes("Fits", dict(enumerate(work)), refits.packed, refits.unpacked):
        refit = work[number]
        fits = [Refitted.failed(outcome)] * len(refit.places) if isinstance(outcome, Exception) else outcome
        for name, fit in zip(refit.places, fits, strict=True):
            found[name, refit.day if refit.weeks else None] = fit
    return Backtest(schedule, list(days), weeks, found)


def _has_regions(data: object) -> bool:
    is_wide = isinstance(data, pd.DataFrame) and indexed_by_time(data).shape[1] > 1
    return is_wide or isinstance(data, Mapping)
