"""`estimate_regions`: every column of a table, in parallel, and then jointly where regions share borders."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_rt.data.holidays import HolidaysLike
from pymc_rt.data.predictors import Predictors, by_region
from pymc_rt.data.settings import DelayLike, Settings, Truncation
from pymc_rt.delays.serial_interval import IntervalLike
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation.history import PlaceData, informed, lessons_among
from pymc_rt.estimation.regions import joint, workers
from pymc_rt.estimation.regions.packing import FitsOnDisk, packed, unpacked
from pymc_rt.estimation.regions.result import Outcome, RegionalEstimates
from pymc_rt.estimation.regions.tasks import (
    Regions,
    Task,
    checked_borders,
    failure,
    require_sizes,
    tasks_of,
    with_total,
)
from pymc_rt.estimation.regions.workers import Workers
from pymc_rt.report.latest import FAILED, NOT_CONVERGED
from pymc_rt.steps.chains import Seed
from pymc_rt.tools.progress import progress_bar
from pymc_rt.tools.series import Day, positive_number


def estimate_regions(
    frame: Regions,
    *,
    neighbours: pd.DataFrame | Iterable[tuple[Hashable, Hashable]] | None = None,
    lambda_space: float | None = None,
    total: Hashable | None = None,
    population: Mapping[Hashable, float] | pd.Series | None = None,
    executor: Executor | workers.Client | None = None,
    jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    serial_interval: IntervalLike | None = None,
    start: Day | None = None,
    end: Day | None = None,
    imported: pd.DataFrame | None = None,
    delay: DelayLike | None = None,
    truncation: Truncation | Mapping[Hashable, Truncation | None] | None = None,
    covariates: pd.DataFrame | Mapping[Hashable, pd.DataFrame | None] | None = None,
    predictors: Predictors | None = None,
    holidays: HolidaysLike | None = None,
    complete: bool = False,
    dated_by: Literal["start", "end"] | None = None,
    method: Literal["robust", "latent", "paper"] | None = None,
    effort: Literal["quick", "default", "thorough"] = "default",
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> RegionalEstimates:
    """Estimate R for each column of `frame`. A region that fails gets a row in `status` and stops no other.

    Parameters
    ----------
    frame : pandas.DataFrame or mapping
        New cases, with a row for each date and a column for each region. Or by each region's name, its
        `Signal` or a list of them.
    neighbours : DataFrame or list of pairs, optional
        Regions that share a border. They inform each other. The latent method has no such joint fit.
    lambda_space : float, optional
        The rate of the Laplace prior on R's difference across every border. None sets one for each border.
    total : str, optional
        The region that holds all the others. If there is no such column, it is made as their sum.
    population : mapping, optional
        Each region's size, by its name, for rates per 100,000. A total that lacks one has the sum.
    executor : concurrent.futures.Executor or Dask Client, optional
        The default is local processes.
    jobs : int, optional
        How many local processes. The default is one for each core.
    checkpoint : str or path, optional
        A folder that keeps finished regions, so that a second call with the same data and options skips them.
    imported : pandas.DataFrame, optional
        A table like `frame`, which may leave out regions.
    truncation, covariates : optional
        As for `estimate`, or one for each region by its name.
    predictors : dict of DataFrame, optional
        As for `estimate`, each with a column for the regions that have it. What they tell is learnt from all
        the regions together.
    serial_interval, start, end, delay, holidays, complete, dated_by, method, effort : optional
        As for `estimate`.
    random_seed, progressbar, **sample_kwargs
        As for `estimate`. A region's draws depend on the seed and its name.

    Returns
    -------
    RegionalEstimates

    Examples
    --------
    >>> frame = rt.simulate(1.3, days=50, random_seed=0)[["count"]].assign(empty=0)
    >>> rt.estimate_regions(frame, serial_interval="Covid-19", random_seed=0).status.status.tolist()
    ['ok', 'no estimate']
    """
    # The regions share out the cores, and each has its own truncation and covariates.
    shared = {"sample_kwargs": {"cores": 1} | sample_kwargs, "truncation": None, "covariates": None}
    settings = Settings.of(locals() | shared)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    frame, imported = with_total(frame, imported, total)
    by_name = tasks_of(frame, imported, truncation, covariates, settings, seed)
    names, tasks = list(by_name), dict(enumerate(by_name.values()))
    chosen = tasks[0].method
    require_sizes(tasks.values())
    pairs, lambda_space = checked_borders(neighbours, lambda_space, names, chosen)
    sizes = _sizes_of(population, names, total)
    given = by_region(predictors, names)
    pasts = {
        number: PlaceData(task.counts, task.settings, given[names[number]], names[number] == total)
        for number, task in tasks.items()
    }
    lessons = lessons_among(pasts, seed)
    pool, fits, outcomes = Workers.of(executor, jobs), FitsOnDisk(), [Outcome(FAILED, "")] * len(names)
    results = pool.resumed(fit_region, tasks, _restored, checkpoint, random_seed is not None)
    with progress_bar("Regions", len(names), progressbar) as advance, closing(results):
        for number, result in results:
            outcomes[number], package = (failure(result), b"") if isinstance(result, Exception) else result
            if package:
                fits.put(number, package)
            advance()

    has_fit = np.array([outcome.summary is not None for outcome in outcomes])
    pairs = pairs[has_fit[pairs].all(axis=1)]
    borders = joint.Borders(pairs, np.empty(0))
    if len(pairs):
        separate = {int(number): fits[number] for number in np.unique(pairs)}
        borders = joint.coupling(separate, pairs, lambda_space)
        budget = settings.budget_among(chosen.budgets)
        options = {"cores": min(pool.jobs, budget.chains)} | sample_kwargs
        for number, fit in joint.refit(separate, borders, budget, seed, progressbar, options):
            fits.put(number, packed(fit))
            outcomes[number] = Outcome.of(fit)
    for number in np.flatnonzero(has_fit).tolist():
        fits.put(number, packed(fit := informed(fits[number], lessons.get(number))))
        if fit.inputs.doubted_end is not None:
            outcomes[number] = Outcome.of(fit)
    estimates = RegionalEstimates(names, outcomes, fits, borders, total, sizes)
    if troubled := int(estimates.status.status.isin((FAILED, NOT_CONVERGED)).sum()):
        message = f"{troubled} of {len(names)} regions failed or did not converge. See their status."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return estimates


def _sizes_of(
    population: Mapping[Hashable, float] | pd.Series | None, names: list[Hashable], total: Hashable | None
) -> dict[Hashable, float]:
    """Of the regions that have one. The mapping may also hold places that are not being fitted."""
    if population is None:
        return {}
    if not isinstance(population, Mapping | pd.Series):
        raise InputError("population must be a dict from each region's name to its size.")
    sizes = {
        name: positive_number(population[name], f"The population of {name!r}")
        for name in names
        if name in population
    }
    if not sizes:
        raise InputError(f"population has none of the regions, such as {names[0]!r}. Use the same names.")
    if lacking := [name for name in names if name not in sizes and name != total]:
        unsummed = f", nor has {total!r}" * (total is not None and total not in sizes)
        warnings.warn(
            f"population lacks {len(lacking)} of the regions, such as {lacking[0]!r}. They have no "
            f"rates{unsummed}.",
            ReliabilityWarning,
            stacklevel=3,
        )
    elif total is not None:
        sizes.setdefault(total, sum(sizes.values()))
    return sizes


def fit_region(task: Task) -> tuple[Outcome, bytes]:
    try:
        fit = task.fitted()
        return Outcome.of(fit), packed(fit)
    except Exception as error:
        return failure(error), b""


def _restored(package: bytes) -> Outcome:
    return Outcome.of(unpacked(package))
