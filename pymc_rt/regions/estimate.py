"""`estimate_regions`: every column of a table, in parallel, and then jointly where regions share borders."""

import hashlib
import threading
import warnings
from collections.abc import Generator, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Literal, TypeAlias

import loky
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation.estimate import fitted
from pymc_rt.estimation.methods import method_for
from pymc_rt.estimation.signals.frames import few_enough
from pymc_rt.estimation.signals.preparing import Data
from pymc_rt.estimation.signals.signal import Signal, signals_in
from pymc_rt.fits.fit import Method
from pymc_rt.fits.settings import DelayLike, Settings, Truncation, read_truncation
from pymc_rt.forecasting import peers
from pymc_rt.holiday.calendar import HolidaysLike
from pymc_rt.limits import require_at_most, whole_number
from pymc_rt.neighbours import border_pairs
from pymc_rt.progress import progress_bar
from pymc_rt.regions import joint, workers
from pymc_rt.regions.checkpoints import Checkpoints, digest
from pymc_rt.regions.packing import FitsOnDisk, packed, thinned
from pymc_rt.regions.result import FAILED, NO_ESTIMATE, NOT_CONVERGED, Outcome, RegionalEstimates
from pymc_rt.reporting import checking
from pymc_rt.sampling.budget import Seed
from pymc_rt.series import Day, indexed_by_time, positive_number, window, with_zeros_to

Regions: TypeAlias = pd.DataFrame | Mapping[Hashable, Signal | Sequence[Signal]]

# A fit changes PyTensor's process-wide settings, and holds the interpreter anyway.
_ONE_FIT_AT_A_TIME = threading.Lock()
# Fewer regions than this are done before a worker would have imported PyMC.
_WORTH_A_WORKER = 4


@dataclass(frozen=True)
class Task:
    counts: Data
    imported: pd.Series | None
    method: Method
    settings: Settings
    seed: int


def estimate_regions(
    frame: Regions,
    *,
    neighbours: pd.DataFrame | Iterable[tuple[Hashable, Hashable]] | None = None,
    lambda_space: float | None = None,
    executor: Executor | workers.Client | None = None,
    jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    serial_interval: SerialInterval | ArrayLike | None = None,
    start: Day | None = None,
    end: Day | None = None,
    imported: pd.DataFrame | None = None,
    delay: DelayLike | None = None,
    truncation: Truncation | Mapping[Hashable, Truncation | None] | None = None,
    covariates: pd.DataFrame | Mapping[Hashable, pd.DataFrame | None] | None = None,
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
    >>> rt.estimate_regions(frame, random_seed=0, progressbar=False).status.status.tolist()
    ['ok', 'no estimate']
    """
    # The regions share out the cores, and each has its own truncation and covariates.
    shared = {"sample_kwargs": {"cores": 1} | sample_kwargs, "truncation": None, "covariates": None}
    settings = Settings.of(locals() | shared)
    if isinstance(frame, pd.DataFrame | Mapping):
        require_at_most(len(frame.keys()), "regions", "Fit them in several runs.")
    by_signals = isinstance(frame, Mapping) and bool(frame) and all(map(signals_in, frame.values()))
    chosen = method_for(
        method,
        delay is not None or truncation is not None,
        by_signals or covariates is not None,
        settings.holidays is not None,
    )
    if neighbours is not None and not chosen.joint_variables:
        raise InputError(
            f"method={chosen.name!r} has no joint fit over neighbours. Leave out neighbours, or use "
            "method='robust' without a delay or a truncation."
        )
    frame = indexed_by_time(frame, "frame") if isinstance(frame, pd.DataFrame) else frame
    names = _checked_names(frame, by_signals, imported, settings)
    truncations, tables = (
        _by_region(truncation, "truncation", names),
        _by_region(covariates, "covariates", names),
    )
    for table in {id(each): each for each in tables.values() if isinstance(each, pd.DataFrame)}.values():
        few_enough(table, "covariates")
    pairs = border_pairs([] if neighbours is None else neighbours, names)
    if lambda_space is not None:
        if neighbours is None:
            raise InputError("lambda_space has no effect without neighbours. Give them, or leave it out.")
        pairs, lambda_space = (
            (pairs[:0], None) if lambda_space == 0 else (pairs, positive_number(lambda_space, "lambda_space"))
        )
    if jobs is not None and executor is not None:
        raise InputError("jobs is the number of local processes, and cannot go with an executor. Drop one.")
    cores = loky.cpu_count() if jobs is None else whole_number(jobs, "jobs")
    executor = None if executor is None else workers.as_executor(executor)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    tasks = {
        number: Task(
            frame[name],
            None if imported is None else imported.get(name),
            chosen,
            replace(settings, truncation=read_truncation(truncations[name]), covariates=tables[name]),
            _seed_of(name, seed),
        )
        for number, name in enumerate(names)
    }
    fits, outcomes = FitsOnDisk(), [Outcome(FAILED, "")] * len(names)
    kept = None if checkpoint is None else Checkpoints(checkpoint)
    results = _resumed(tasks, kept, None if random_seed is None else seed, executor, cores)
    with progress_bar("Regions", len(names), progressbar) as advance, closing(results):
        for number, (outcomes[number], package) in results:
            if package:
                fits.put(number, package)
            advance()

    has_fit = np.array([outcome.summary is not None for outcome in outcomes])
    pairs = pairs[has_fit[pairs].all(axis=1)]
    borders = joint.Borders(pairs, np.empty(0))
    if len(pairs):
        separate = {int(number): fits[number] for number in np.unique(pairs)}
        borders = joint.coupling(separate, pairs, lambda_space)
        budget = chosen.budget(settings)
        options = {"cores": min(cores, budget.chains)} | sample_kwargs
        for number, fit in joint.refit(separate, borders, budget, seed, progressbar, options):
            fits.put(number, packed(fit))
            outcomes[number] = Outcome.of(fit)
    _share_growth(fits, np.flatnonzero(has_fit).tolist())
    result = RegionalEstimates(names, outcomes, fits, borders)
    if troubled := int(result.status.status.isin((FAILED, NOT_CONVERGED)).sum()):
        message = f"{troubled} of {len(names)} regions failed or did not converge. See their status."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return result


def _share_growth(fits: FitsOnDisk, numbers: list[int]) -> None:
    """Each fit keeps what it borrows, so that it forecasts alike wherever it is saved."""
    places = {number: recent for number in numbers if (recent := peers.recent_of(fits[number])) is not None}
    for number, (growth, weight) in zip(places, peers.borrowed(list(places.values())), strict=True):
        fit = fits[number]
        context = fit.inputs.context._replace(peer_growth=growth, peer_weight=weight)
        fits.put(number, packed(replace(fit, inputs=replace(fit.inputs, context=context))))


def _checked_names(
    frame: Regions, by_signals: bool, imported: pd.DataFrame | None, settings: Settings
) -> list[Hashable]:
    """Refuse at once what would fail in every region."""
    if not by_signals and (not isinstance(frame, pd.DataFrame) or frame.empty or frame.columns.nlevels > 1):
        raise InputError(
            "frame must be a DataFrame with a row for each date and one column for each region, or a dict "
            "of each region's signals."
        )
    names = pd.Index(list(frame), tupleize_cols=False)
    if len(repeated := names[names.astype(str).duplicated()]):
        raise InputError(f"Several regions are named {repeated[0]!r}. Give each its own name.")
    if imported is not None and not (
        isinstance(imported, pd.DataFrame) and imported.columns.isin(names).all()
    ):
        raise InputError("imported must be a DataFrame whose columns are regions of frame.")
    if isinstance(frame, pd.DataFrame):
        calendar = pd.Series(1.0, frame.index)
        calendar.attrs = frame.attrs
        series = checking.reported_counts(calendar, [], settings.dated_by)
        window(with_zeros_to(series, settings.end, settings.complete, []).index, settings.start, settings.end)
    return list(names.tolist())


def _by_region(given: Any, what: str, names: list[Hashable]) -> dict[Hashable, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if strangers := [name for name in given if name not in names]:
        raise InputError(f"{what} names {strangers[0]!r}, which is not a region. Correct the name.")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{what} has nothing for {missing[0]!r}. Give it one, or None if it needs none.")
    return dict(given)


def _seed_of(name: Hashable, seed: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:8])


def fit_region(task: Task) -> tuple[Outcome, bytes]:
    try:
        with _ONE_FIT_AT_A_TIME:
            fit = thinned(fitted(task.counts, task.imported, task.method, task.settings, task.seed, False)[0])
        return Outcome.of(fit), packed(fit)
    except InputError as error:
        return Outcome(NO_ESTIMATE, str(error)), b""
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> tuple[Outcome, bytes]:
    return Outcome(FAILED, f"{type(error).__name__}: {' '.join(str(error).split())}"), b""


def _resumed(
    tasks: dict[int, Task], kept: Checkpoints | None, seed: int | None, executor: Executor | None, jobs: int
) -> Generator[tuple[int, tuple[Outcome, bytes]], None, None]:
    """The regions that an earlier run finished, then the others."""
    keys, remaining = {}, dict(tasks)
    if kept is not None:
        for number, task in tasks.items():
            keys[number] = digest(task.counts, task.imported, task.method.name, task.settings, seed)
            if (fit := kept.get(keys[number])) is not None:
                del remaining[number]
                yield number, (Outcome.of(fit), packed(fit))
    with closing(_fitted(remaining, executor, jobs)) as results:
        for number, result in results:
            outcome, package = _failure(result) if isinstance(result, Exception) else result
            if kept is not None and package:
                kept.put(keys[number], package)
            yield number, (outcome, package)


def _fitted(
    tasks: dict[int, Task], executor: Executor | None, jobs: int
) -> Generator[tuple[int, tuple[Outcome, bytes] | Exception], None, None]:
    if executor is not None:
        yield from workers.on_executor(fit_region, tasks, executor)
        return
    # The first fit runs here and leaves the compiled kernels in the cache, for the workers to find.
    for number in list(tasks):
        outcome, package = fit_region(tasks.pop(number))
        yield number, (outcome, package)
        if package and jobs > 1 and len(tasks) >= _WORTH_A_WORKER:
            break
    yield from workers.in_processes(fit_region, tasks, jobs)
