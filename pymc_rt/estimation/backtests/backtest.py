"""`backtest`: fits at past dates, scored against what happened."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data.holidays import HolidaysLike
from pymc_rt.data.predictors import by_region, checked, named
from pymc_rt.data.record import Source
from pymc_rt.data.rules import WEEK
from pymc_rt.data.settings import DelayLike, Settings, read_truncation
from pymc_rt.data.signal import Data, signals_in
from pymc_rt.delays.serial_interval import IntervalLike
from pymc_rt.errors import InputError
from pymc_rt.estimation.backtests import refits, scores
from pymc_rt.estimation.backtests.hindsight import Observed
from pymc_rt.estimation.backtests.refits import Refit, Refitted
from pymc_rt.estimation.backtests.result import Backtest, Findings
from pymc_rt.estimation.backtests.schedule import Schedule, Tasks, are_snapshots
from pymc_rt.estimation.history import Lessons, PlaceData, lessons_among
from pymc_rt.estimation.methods import method_for
from pymc_rt.estimation.regions.tasks import (
    Covariates,
    Regions,
    Task,
    Truncations,
    checked_borders,
    require_sizes,
    tasks_of,
)
from pymc_rt.estimation.regions.workers import Client, Workers
from pymc_rt.reading.counts import has_snapshots, read_snapshots
from pymc_rt.report.latest import NO_ESTIMATE
from pymc_rt.steps.chains import Seed
from pymc_rt.tools.limits import whole_number
from pymc_rt.tools.progress import progress_bar
from pymc_rt.tools.series import Counts, Day, Moment, day_after, indexed_by_time

Given: TypeAlias = Data | Regions


def backtest(
    data: Given | Mapping[Day, Given] | str | PathLike[str],
    *,
    dates: int | Iterable[Day] | None = None,
    weeks: int = 4,
    window: int | None = None,
    neighbours: pd.DataFrame | Iterable[tuple[Hashable, Hashable]] | None = None,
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
    shared = {"sample_kwargs": {"cores": 1} | sample_kwargs, "truncation": None, "covariates": None}
    settings, pool, weeks = (
        Settings.of(locals() | shared),
        Workers.of(executor, jobs),
        whole_number(weeks, "weeks"),
    )
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    data = read_snapshots(data) if isinstance(data, str | PathLike) or has_snapshots(data) else data
    snapshots: Mapping[Any, Any] = data if isinstance(data, Mapping) and are_snapshots(data) else {None: data}
    several = neighbours is not None or any(map(_has_regions, snapshots.values()))

    def tasks(given: Any) -> Tasks:
        if several:
            given = given.to_frame() if isinstance(given, pd.Series) else given
            unbounded = replace(settings, start=None, end=None)
            found = tasks_of(given, imported, truncation, covariates, unbounded, seed)
            return {
                name: replace(task, settings=replace(task.settings, start=start, end=end))
                for name, task in found.items()
            }
        delays, by_signals = (
            delay is not None or truncation is not None,
            bool(signals_in(given)) or covariates is not None,
        )
        own = replace(settings, truncation=read_truncation(truncation), covariates=covariates)
        return {
            "": Task(given, imported, method_for(method, delays, by_signals, holidays is not None), own, seed)
        }

    schedule = Schedule({key: tasks(given) for key, given in snapshots.items()}, window)
    chosen = next(iter(schedule.latest.values())).method
    pairs, rate = checked_borders(neighbours, lambda_space, schedule.names, chosen)

    def lessons_on(day: Moment, tasks: dict[int, Task], strict: bool) -> dict[int, Lessons]:
        known = {
            name: found
            for name, values in named(predictors)
            if (found := schedule.as_known_on(day, values)) is not None
        }
        given = by_region(known, schedule.names) if several else {schedule.names[0]: checked(known)}
        pasts = {
            number: PlaceData(task.counts, task.settings, given[schedule.names[number]])
            for number, task in tasks.items()
        }
        return lessons_among(pasts, seed, strict)

    findings, work = _planned(schedule, schedule.dates(dates, weeks), weeks, pairs.tolist(), rate, lessons_on)
    require_sizes(task for refit in work[::-1] if refit.weeks for task in refit.tasks.values())
    results = pool.resumed(
        refits.refit, dict(enumerate(work)), refits.restored, checkpoint, random_seed is not None
    )
    with progress_bar("Fits", len(work), progressbar) as advance, closing(results):
        for number, result in results:
            each = work[number]
            found = refits.lost(each, result) if isinstance(result, Exception) else result[0]
            findings.add(
                each.day if each.weeks else None, {schedule.names[place]: found[place] for place in found}
            )
            advance()
    return Backtest(findings, several)


def _has_regions(data: object) -> bool:
    return isinstance(data, Mapping) or (
        isinstance(data, pd.DataFrame) and indexed_by_time(data).shape[1] > 1
    )


def _planned(
    schedule: Schedule,
    dates: dict[Moment, Moment | None],
    weeks: int,
    pairs: list[list[int]],
    lambda_space: float | None,
    lessons_on: Callable[[Moment, dict[int, Task], bool], dict[int, Lessons]],
) -> tuple[Findings, list[Refit]]:
    """What is known before any fit, and the fits. The last are those of the latest data."""
    labels = {name: _label(name, task) for name, task in schedule.latest.items()}
    findings = Findings(
        labels, list(dates), weeks, schedule.end, schedule.truth,
        schedule.tests_revisions, schedule.settings,
    )  # fmt: skip
    positions, work = {name: number for number, name in enumerate(schedule.names)}, []
    earliest = day_after(min(dates), 1 - schedule.window)
    for day, key, first in [
        *((day, key, None) for day, key in dates.items()),
        (schedule.end, None, earliest),
    ]:
        tasks, ahead = {}, weeks if first is None else 0
        for name, task in schedule.tasks_on(day, key, first):
            if isinstance(task, InputError):
                findings.add(day if ahead else None, {name: Refitted(NO_ESTIMATE, str(task))})
                continue
            tasks[positions[name]] = task
            if ahead:
                observed = Observed.of(task)
                findings.baselines[name, day] = scores.baseline(
                    observed.weeks_to(day, len(observed.daily) // WEEK + 1), weeks
                )
        # A predictor may begin after the first dates, but not after the last.
        lessons = lessons_on(key or day, tasks, day == max(dates)) if ahead else {}
        for own in [tasks] if pairs and tasks else [{number: task} for number, task in tasks.items()]:
            work.append(
                Refit(
                    day,
                    own,
                    {number: lessons[number] for number in own.keys() & lessons.keys()},
                    ahead,
                    pairs,
                    lambda_space,
                )
            )
    return findings, work


def _label(name: Hashable, task: Task) -> str:
    values = next((signal.values for signal in signals_in(task.counts)), task.counts)
    if (place := Source.of(values).place) is not None:
        return place.name
    own = getattr(values, "name", None) if name == "" else name
    return "" if own in (None, "count") else str(own)
