"""`estimate_regions`: every column of a table, in parallel, and then jointly where regions share borders."""

import difflib
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, TypeAlias

import pandas as pd

from pymc_rt.data.context import Predictors, by_region
from pymc_rt.data.covariates import few_enough
from pymc_rt.data.fit import Fit
from pymc_rt.data.holidays import HolidaysLike
from pymc_rt.data.inputs import require_size
from pymc_rt.data.record import count_record, with_source_of
from pymc_rt.data.settings import DelayLike, Settings, Truncation, read_truncation
from pymc_rt.data.signal import Signal, first_record, signals_in
from pymc_rt.delays.serial_interval import IntervalLike
from pymc_rt.errors import InputError, ReliabilityWarning, require_at_most
from pymc_rt.estimation.history import informed, lessons_among
from pymc_rt.estimation.methods import method_for
from pymc_rt.estimation.regions import joint
from pymc_rt.estimation.regions.result import RegionalEstimates
from pymc_rt.estimation.regions.saved import FitsOnDisk, packed, unpacked
from pymc_rt.estimation.task import Status, Task, seed_of
from pymc_rt.estimation.workers import Client, Workers
from pymc_rt.report.latest import FAILED, NOT_CONVERGED
from pymc_rt.steps.chains import Seed
from pymc_rt.tools.neighbours import Neighbours
from pymc_rt.tools.series import Day, indexed_by_time, positive_number, window

Regions: TypeAlias = pd.DataFrame | Mapping[Hashable, Signal | Sequence[Signal]]
Truncations: TypeAlias = Truncation | Mapping[Hashable, Truncation | None]
Covariates: TypeAlias = pd.DataFrame | Mapping[Hashable, pd.DataFrame | None]

# A total is not known on a day when regions with over this share of the cases have no reports.
_MOST_ABSENT = 0.02


def estimate_regions(
    frame: Regions,
    *,
    neighbours: Neighbours | None = None,
    lambda_space: float | None = None,
    total: Hashable | None = None,
    population: Mapping[Hashable, float] | pd.Series | None = None,
    executor: Executor | Client | None = None,
    jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    serial_interval: IntervalLike | None = None,
    start: Day | None = None,
    end: Day | None = None,
    imported: pd.DataFrame | None = None,
    delay: DelayLike | None = None,
    truncation: Truncations | None = None,
    covariates: Covariates | None = None,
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
        The default is local processes, unless the fits would be done before those could help.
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
    settings = shared_settings(locals())
    workers = Workers(executor, jobs, checkpoint, random_seed, progressbar)
    frame, imported = _with_total(frame, imported, total)
    tasks = tasks_of(frame, imported, truncation, covariates, settings, workers.seed)
    names, first = list(tasks), next(iter(tasks.values()))
    require_sizes(tasks.values())
    borders = joint.checked_borders(neighbours, lambda_space, names, first.method)
    sizes = _sizes_of(population, names, total)
    lessons = lessons_among(tasks, by_region(predictors, names), workers.seed, total)
    fits, separate = FitsOnDisk(names), FitsOnDisk(names)
    statuses, bordering = {}, joint.regions_of(borders)

    def keep(name: Hashable, outcome: Fit | Exception) -> None:
        statuses[name] = Status.of(outcome)
        if isinstance(outcome, Fit):
            fits[name] = informed(outcome, lessons.get(name))

    for name, outcome in workers.outcomes("Regions", tasks, packed, unpacked):
        if name in bordering and isinstance(outcome, Fit):
            separate[name] = outcome
        else:
            keep(name, outcome)
    borders = joint.with_rates(borders, separate)
    # The joint fit has all the cores to itself.
    options = {"cores": min(workers.jobs, first.budget.chains)} | sample_kwargs
    together = replace(first, settings=replace(settings, sample_kwargs=options), seed=workers.seed)
    for name, fit in joint.refitted(separate, borders, together, progressbar).items():
        keep(name, fit)
    estimates = RegionalEstimates({name: statuses[name] for name in names}, fits, borders, total, sizes)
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
    listed = [name for name in names if name in population]
    sizes = {name: positive_number(population[name], f"The population of {name!r}") for name in listed}
    if not sizes:
        raise InputError(f"population has none of the regions, such as {names[0]!r}. Use the same names.")
    if lacking := [name for name in names if name not in sizes and name != total]:
        unsummed = f", nor has {total!r}" * (total is not None and total not in sizes)
        message = f"population lacks {len(lacking)} of the regions, such as {lacking[0]!r}."
        warnings.warn(f"{message} They have no rates{unsummed}.", ReliabilityWarning, stacklevel=3)
    elif total is not None:
        sizes.setdefault(total, sum(sizes.values()))
    return sizes


def _with_total(
    frame: Regions, imported: pd.DataFrame | None, total: Hashable | None
) -> tuple[Regions, pd.DataFrame | None]:
    """With the sum of the regions under that name, unless they have it."""
    if total is None or not isinstance(frame, pd.DataFrame | Mapping) or total in frame:
        return frame, imported
    if isinstance(frame, Mapping):
        raise InputError(f"Signals cannot be added up, so total={total!r} must be among the regions. Add it.")
    counts = indexed_by_time(frame, "frame")
    spellings = [str(name).casefold() for name in counts]
    if near := difflib.get_close_matches(str(total).casefold(), spellings, 1, 0.9):
        raise InputError(f"total={total!r} is nearly the region {near[0]!r}. Spell it alike, or change it.")
    numbers = counts.apply(pd.to_numeric, errors="coerce").sort_index()
    # A blank between two reports may be counted later, but one before or after them all is lost.
    is_absent = numbers.ffill().isna() | numbers.bfill().isna()
    absent, summed = numbers.ffill().bfill().where(is_absent).sum(axis=1), numbers.sum(axis=1, min_count=1)
    whole = counts.copy()
    whole[total] = summed.where(absent <= _MOST_ABSENT * (summed + absent))
    if isinstance(imported, pd.DataFrame):
        imported = imported.copy()
        imported[total] = imported.sum(axis=1).where(whole[total].notna())
    return with_source_of(frame, whole), imported


def shared_settings(arguments: Mapping[str, Any]) -> Settings:
    """The fits share out the cores, and each has its own truncation and covariates."""
    options = {"cores": 1} | arguments["sample_kwargs"]
    return Settings.of({**arguments, "sample_kwargs": options, "truncation": None, "covariates": None})


def tasks_of(
    frame: Regions,
    imported: pd.DataFrame | None,
    truncation: Truncations | None,
    covariates: Covariates | None,
    settings: Settings,
    seed: int,
) -> dict[Hashable, Task]:
    """What would fail in every region is refused at once."""
    by_signals = isinstance(frame, Mapping) and bool(frame) and all(map(signals_in, frame.values()))
    if not by_signals and (not isinstance(frame, pd.DataFrame) or frame.empty or frame.columns.nlevels > 1):
        raise InputError(
            "frame must be a DataFrame with a row for each date and one column for each region, or a dict "
            "of each region's signals."
        )
    require_at_most(len(frame.keys()), "regions", "Fit them in several runs.")
    delays, holidays = settings.delay is not None or truncation is not None, settings.holidays is not None
    method = method_for(settings.method, delays, by_signals or covariates is not None, holidays)
    if isinstance(frame, pd.DataFrame):
        frame = indexed_by_time(frame, "frame")
        calendar = count_record(with_source_of(frame, pd.Series(1.0, frame.index)), None, settings.dated_by)
        dates = replace(calendar, complete=settings.complete).with_zeros_to(settings.end).dates
        window(dates, settings.start, settings.end)
    names = pd.Index(list(frame), tupleize_cols=False)
    if len(repeated := names[names.astype(str).duplicated()]):
        raise InputError(f"Several regions are named {repeated[0]!r}. Give each its own name.")
    imported = pd.DataFrame() if imported is None else imported
    if not (isinstance(imported, pd.DataFrame) and imported.columns.isin(names).all()):
        raise InputError("imported must be a DataFrame whose columns are regions of frame.")
    truncations = _by_region(truncation, "truncation", names)
    tables, tasks = _by_region(covariates, "covariates", names), {}
    for name in names.tolist():
        if isinstance(table := tables[name], pd.DataFrame):
            few_enough(table, "covariates")
        its_settings = replace(settings, truncation=read_truncation(truncations[name]), covariates=table)
        tasks[name] = Task(frame[name], imported.get(name), method, its_settings, seed_of(name, seed))
    return tasks


def _by_region(given: Any, what: str, names: pd.Index) -> dict[Hashable, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if strangers := [name for name in given if name not in names]:
        raise InputError(f"{what} names {strangers[0]!r}, which is not a region. Correct the name.")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{what} has nothing for {missing[0]!r}. Give it one, or None if it needs none.")
    return dict(given)


def require_sizes(tasks: Iterable[Task]) -> None:
    """Refuse at once a size that every fit would refuse. The first task that has data stands for all."""
    for task in tasks:
        try:
            record = replace(first_record(task.counts, task.settings.dated_by), complete=True)
            dates = record.with_zeros_to(task.settings.end).dates
            window(dates, task.settings.start, task.settings.end)
        except InputError:
            continue
        return require_size(dates, len(signals_in(task.counts)) or 1, task.method, task.settings)
