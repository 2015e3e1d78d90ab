"""`backtest` and its result: fits at past dates, scored against what happened."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import product
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data.holidays import HolidaysLike
from pymc_rt.data.settings import DelayLike, read_truncation
from pymc_rt.data.signal import Data
from pymc_rt.delays.serial_interval import IntervalLike
from pymc_rt.errors import InputError, whole_number
from pymc_rt.estimation.backtests import scores
from pymc_rt.estimation.backtests.schedule import (
    BAND,
    Errors,
    Refit,
    Refitted,
    Schedule,
    Tasks,
    are_snapshots,
    packed,
    unpacked,
)
from pymc_rt.estimation.history import lessons_among
from pymc_rt.estimation.regions import estimate as regions
from pymc_rt.estimation.regions.joint import checked_borders
from pymc_rt.estimation.task import Task
from pymc_rt.estimation.workers import Client, Workers
from pymc_rt.forecasting.future import LEVELS
from pymc_rt.reading.counts import has_snapshots, read_snapshots
from pymc_rt.report import backtest as report
from pymc_rt.report import pages
from pymc_rt.report.changes import trend_of
from pymc_rt.report.words import Subject
from pymc_rt.steps.chains import Seed
from pymc_rt.tools.neighbours import Neighbours
from pymc_rt.tools.series import Counts, Day, Moment, day_after, indexed_by_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Given: TypeAlias = Data | regions.Regions
# By place and date. That of the fit in hindsight is None.
Found: TypeAlias = dict[tuple[Hashable, Moment], Refitted]

_FORECASTS = ["region", "as_of", "horizon", "observed", "median", "lower", "upper", "wis", "baseline_wis"]
_ESTIMATES = ["region", "as_of", "date", *BAND, "trend", "R_later", "status", "reason"]
_LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975, "inner_lower": 0.25, "inner_upper": 0.75}


class Backtest:
    """The result of `backtest`. Printing it gives the verdict. With regions, its tables have a `region`.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each `as_of` and `horizon`, of which 1 is the seven days after `as_of`. It has what was
        `observed`, the `median` with its 95% interval from `lower` to `upper`, and the weighted interval
        scores `wis` and `baseline_wis`. A week that is not yet known has no scores, and nor has one that
        was still filling in or that later reports show to be a fault.
    quantiles : pandas.DataFrame
        `as_of`, `horizon`, `quantile` and `value`, at the hubs' 23 levels.
    estimates : pandas.DataFrame
        A row for each `as_of`: the answer's `date`, `R`, `R_lower`, `R_upper` and `trend`; `R_later`, which
        the latest data give for that date; and the fit's `status`, with its `reason`.

    Examples
    --------
    >>> counts = rt.simulate("waves", days=100, random_seed=0)["count"]
    >>> test = rt.backtest(counts, serial_interval="Covid-19", dates=2, weeks=2, random_seed=0)
    >>> test.scores(by="horizon").n.tolist(), len(test.quantiles), len(test.estimates)
    ([2, 2], 92, 2)
    """

    def __init__(self, schedule: Schedule, dates: list[Moment], weeks: int, found: Found) -> None:
        fits = {key: found[key] for key in product(schedule.names, dates) if key in found}
        hindsight = {name: found[name, None] for name in schedule.names}
        later = {name: fit.by_day(schedule.end) for name, fit in hindsight.items() if fit.R}
        forecast = {key: fit for key, fit in fits.items() if fit.quantiles}
        values = np.array([fit.quantiles for fit in forecast.values()], float).reshape(-1, len(LEVELS))
        baselines = np.array([fit.baseline for fit in forecast.values()], float).reshape(values.shape)
        horizons = [(name, day, ahead) for name, day in forecast for ahead in range(1, weeks + 1)]
        rows = pd.DataFrame(horizons, columns=_FORECASTS[:3])
        observed, unscored = schedule.outcomes(horizons)
        scored = rows.assign(
            observed=observed,
            **{name: values[:, np.isclose(LEVELS, level)][:, 0] for name, level in _LEVELS.items()},
            wis=scores.weighted_interval_score(observed, values),
            baseline_wis=scores.weighted_interval_score(observed, baselines),
            bias=scores.bias(observed, values),
            coverage_50=scores.covers(observed, values, 0.5),
            coverage_95=scores.covers(observed, values, 0.95),
        )
        answers = [_answer(name, day, fit, later.get(name)) for (name, day), fit in fits.items()]
        estimates = pd.DataFrame(answers, columns=_ESTIMATES)
        quantiles = rows.loc[rows.index.repeat(len(LEVELS))]
        quantiles = quantiles.assign(quantile=np.tile(LEVELS, len(rows)), value=values.ravel())
        self.forecasts, self.quantiles, self.estimates = (
            table.drop(columns=[] if schedule.several else "region").reset_index(drop=True)
            for table in (scored[_FORECASTS], quantiles, estimates)
        )
        self._view = report.BacktestView(
            scored, estimates, schedule.several, schedule.labels, dates, weeks, schedule.end,
            schedule.settings.effort, schedule.tests_revisions, later,
            {name: truth.by_week[truth.daily.notna()] for name, truth in schedule.truth.items()},
            any(truth.is_level for truth in schedule.truth.values()), unscored,
        )  # fmt: skip

    def scores(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Means over the forecasts whose week is known.

        Parameters
        ----------
        by : str or list of str, optional
            Any of "horizon", "as_of" and "region". The default is one row for all.

        Returns
        -------
        pandas.DataFrame
            Their number `n`; `wis`; `relative`, which is that over the baseline's; `bias`, from -1 for always
            too low to 1 for always too high; and the shares `coverage_50` and `coverage_95`.
        """
        groups = [by] if isinstance(by, str) else list(by or [])
        known = [name for name in _FORECASTS[:3] if name in self.forecasts]
        if not set(groups) <= set(known):
            raise InputError(f"by must be among {', '.join(map(repr, known))}, not {by!r}.")
        return self._view.scores(groups)

    def plot(self, region: Hashable | None = None) -> "Figure":
        """Draw the past forecasts over what happened, and R as it stood beside R in hindsight.

        Parameters
        ----------
        region : optional
            The default is the one with the largest values.
        """
        if region is not None and region not in self._view.truth:
            raise InputError(f"There is no region {region!r} with data. Choose one of those in forecasts.")
        return report.on_screen(self._view, region)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the page that the command writes: the verdict, the scores and the charts.

        Parameters
        ----------
        path : str or path
            An HTML file, which needs nothing outside itself. An existing one is replaced only on success.
        """
        pages.write(path, report.backtest_page(self._view, Subject()))

    def __repr__(self) -> str:
        return "\n".join(report.verdict(self._view))


def _answer(name: Hashable, day: Moment, fit: Refitted, later: pd.DataFrame | None) -> dict[str, object]:
    row = {"region": name, "as_of": day, "status": fit.status, "reason": fit.reason}
    if fit.R is not None:
        date = day_after(day, -fit.back)
        row |= dict(zip(BAND, fit.R[0], strict=True))
        row |= {"date": date, "R_later": np.nan if later is None else later["R"].get(date, np.nan)}
    return row | {"trend": trend_of(fit.p_growing)}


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
    truncation: regions.Truncations | None = None,
    covariates: regions.Covariates | None = None,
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
    # The schedule keeps `start` and `end`, since one snapshot need not reach from one to the other.
    settings = regions.shared_settings(locals() | {"start": None, "end": None})
    workers = Workers(executor, jobs, checkpoint, random_seed, progressbar)
    seed, weeks = workers.seed, whole_number(weeks, "weeks")
    data = read_snapshots(data) if isinstance(data, str | PathLike) or has_snapshots(data) else data
    snapshots: Mapping[Any, Any] = data if isinstance(data, Mapping) and are_snapshots(data) else {None: data}
    several = neighbours is not None or any(map(_has_regions, snapshots.values()))

    def tasks_in(given: Any) -> Tasks:
        if not several:
            its_settings = replace(settings, truncation=read_truncation(truncation), covariates=covariates)
            return {"": Task.of(given, imported, its_settings, seed)}
        frame = given.to_frame() if isinstance(given, pd.Series) else given
        return regions.tasks_of(frame, imported, truncation, covariates, settings, seed)

    schedule = Schedule({key: tasks_in(snapshots[key]) for key in snapshots}, start, end, window, several)
    borders = checked_borders(neighbours, lambda_space, schedule.names, schedule.method)
    days, work = schedule.dates(dates, weeks), list[Refit]()
    found: Found = {}

    def plan(day: Moment, ahead: int, tasks: Tasks, errors: Errors, lessons: Mapping[Hashable, Any]) -> None:
        found.update({(name, day if ahead else None): Refitted.failed(errors[name]) for name in errors})
        places = {name: (task, lessons.get(name)) for name, task in tasks.items()}
        groups = [places] if borders and places else [{name: places[name]} for name in places]
        work.extend(Refit(day, ahead, group, borders) for group in groups)

    for day, snapshot in days.items():
        tasks, errors = schedule.tasks_on(day, snapshot)
        known = schedule.predictors_on(snapshot or day, predictors)
        # A predictor may begin after the first dates, but not after the last.
        plan(day, weeks, tasks, errors, lessons_among(tasks, known, seed, strict=day == max(days)))
    regions.require_sizes(task for refit in work[::-1] for task, _ in refit.places.values())
    plan(schedule.end, 0, *schedule.tasks_in_hindsight(min(days)), {})
    for number, outcome in workers.outcomes("Fits", dict(enumerate(work)), packed, unpacked):
        refit = work[number]
        fits = [Refitted.failed(outcome)] * len(refit.places) if isinstance(outcome, Exception) else outcome
        for name, fit in zip(refit.places, fits, strict=True):
            found[name, refit.day if refit.weeks else None] = fit
    return Backtest(schedule, list(days), weeks, found)


def _has_regions(data: object) -> bool:
    is_wide = isinstance(data, pd.DataFrame) and indexed_by_time(data).shape[1] > 1
    return is_wide or isinstance(data, Mapping)
