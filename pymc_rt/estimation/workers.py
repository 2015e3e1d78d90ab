"""Runs many fits: here, in local processes or on an executor, with checkpoints of those that are done."""

import hashlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import zipfile
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache
from multiprocessing.connection import Connection
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import loky
import numpy as np
import pandas as pd

from pymc_rt import __version__
from pymc_rt.data.fit import Method
from pymc_rt.data.record import Source
from pymc_rt.data.signal import Signal
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError, whole_number
from pymc_rt.estimation.saved import FORMAT_VERSION
from pymc_rt.estimation.task import seed_of
from pymc_rt.forecasting.law import shipped_law
from pymc_rt.steps.chains import Seed, progress_bar
from pymc_rt.tools.files import writing

SUFFIX = ".region.npz"
# In seconds: what the first fit spends on loading the kernels; the least that workers must save, since each
# spends over a second on its imports; and how long an idle one waits for another call.
_LOADING, _WORTH_WORKERS, _IDLE = 0.5, 5.0, 60
# Each worker has one core.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Client(Protocol):
    """A Dask client."""

    def get_executor(self, *, pure: bool) -> Executor: ...


Work: TypeAlias = Callable[[], Any]
# Each task's key, with its result or its error, in the order in which they end.
Outcomes: TypeAlias = Iterator[tuple[Any, Any]]


class Workers:
    def __init__(
        self,
        executor: Executor | Client | None,
        jobs: int | None,
        checkpoint: str | PathLike[str] | None,
        seed: Seed,
        progressbar: bool,
    ) -> None:
        if jobs is not None and executor is not None:
            raise InputError("jobs is the number of local processes, so it cannot go with an executor.")
        if executor is not None and hasattr(executor, "get_executor"):
            # A Dask client, whose own futures the standard library cannot wait for.
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be of concurrent.futures, or a Dask Client, not {executor!r}.")
        self.executor: Any = executor
        self.jobs = loky.cpu_count() if jobs is None else whole_number(jobs, "jobs")
        self.checkpoint, self.progressbar = checkpoint, progressbar
        # A run that is to be resumed must have the same seed again, even if it was given none.
        seed = seed_of(Path(checkpoint).resolve(), 0) if seed is None and checkpoint is not None else seed
        self.seed = int(np.random.default_rng(seed).integers(2**63))

    def outcomes(
        self, title: str, tasks: Mapping[Any, Work], pack: Callable[..., bytes], unpack: Callable[..., object]
    ) -> Outcomes:
        """Those that an earlier run finished come first. A result that packs to nothing is not kept."""
        files, waiting = self._files(tasks), dict(tasks)
        with progress_bar(title, len(tasks), self.progressbar) as advance:
            for key, file in files.items():
                try:
                    result = unpack(file.read_bytes())
                except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
                    # Absent or damaged: either way the task is done again.
                    continue
                del waiting[key]
                yield key, result
                advance()
            running = on_executor(waiting, self.executor) if self.executor else self._locally(waiting)
            for key, outcome in running:
                if files and not isinstance(outcome, Exception) and (package := pack(outcome)):
                    with writing("a checkpoint"):
                        files[key].write_bytes(package)
                yield key, outcome
                advance()

    def _files(self, tasks: Mapping[Hashable, Work]) -> dict[Hashable, Path]:
        """Each task's checkpoint is named by a digest of everything that its result depends on."""
        if self.checkpoint is None:
            return {}
        folder, files = Path(self.checkpoint), {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep checkpoints in {str(folder)!r}: {error.strerror}. Choose another folder."
            ) from error
        for key, task in tasks.items():
            described = _plain((__version__, FORMAT_VERSION, shipped_law().name, task))
            with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
                files[key] = folder / (hashlib.sha256(repr(described).encode()).hexdigest() + SUFFIX)
        return files

    def _locally(self, tasks: Mapping[Hashable, Work]) -> Outcomes:
        """The first fits run here. They show how long the rest will take, and leave the kernels compiled."""
        waiting, began = dict(tasks), time.process_time()
        for done, key in enumerate(tasks, 1):
            yield key, attempt(waiting.pop(key))
            seconds_left = (time.process_time() - began - _LOADING) * len(waiting) / done
            jobs = min(self.jobs, len(waiting))
            if jobs > 1 and seconds_left * (1 - 1 / jobs) > _WORTH_WORKERS:
                yield from in_processes(waiting, jobs)
                return


def attempt(function: Work) -> Any:
    """Its result, or else its error, since one fit that fails stops no other."""
    try:
        return function()
    except Exception as error:
        return error


def on_executor(tasks: Mapping[Hashable, Work], executor: Executor) -> Outcomes:
    pending = {executor.submit(task): key for key, task in tasks.items()}
    try:
        for future in as_completed(pending):
            yield pending.pop(future), attempt(future.result)
    finally:
        for future in pending:
            future.cancel()


def in_processes(tasks: Mapping[Hashable, Work], jobs: int) -> Outcomes:
    """A process that dies takes all with it. The tasks that were under way then have a second try, alone."""
    waiting = dict(tasks)
    try:
        while waiting:
            with suppress(BrokenExecutor):
                for key, outcome in on_executor(waiting, pool := _pool(jobs)):
                    if not isinstance(outcome, BrokenExecutor):
                        del waiting[key]
                        yield key, outcome
            for key in list(waiting)[:jobs]:
                yield from on_executor({key: waiting.pop(key)}, pool := _pool(jobs))
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise


def _pool(jobs: int) -> loky.ProcessPoolExecutor:
    # Unlike multiprocessing, loky does not run the caller's script again in each worker.
    return loky.get_reusable_executor(
        jobs, timeout=_IDLE, env=_ONE_THREAD, initializer=_follow_the_parent, initargs=_lifeline()[:1]
    )


@cache
def _lifeline() -> tuple[Connection, Connection]:
    """Nothing is sent. The system closes our end when this process ends, however it ends."""
    return multiprocessing.Pipe(duplex=False)


def _follow_the_parent(lifeline: Connection) -> None:
    """Leave interrupts to the parent, and end when it does."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _plain(value: object) -> object:
    """In values whose repr holds all that a fit depends on."""
    if isinstance(value, SerialInterval | Delay):
        return value.to_saved()
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.to_csv(), Source.of(value)
    if isinstance(value, Signal) or is_dataclass(value):
        return _plain({name: held for name, held in vars(value).items() if name != "records"})
    if isinstance(value, Method):
        return value.name
    if isinstance(value, dict):
        return [(name, _plain(value[name])) for name in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return _plain(pd.Series(value)) if getattr(value, "ndim", 0) == 1 else value
