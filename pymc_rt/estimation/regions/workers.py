"""Runs tasks in local processes or on an executor, and yields each result or error."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, as_completed, wait
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from os import PathLike
from typing import NamedTuple, Protocol, TypeVar

import loky

from pymc_rt.errors import InputError
from pymc_rt.estimation.regions.checkpoints import Checkpoints, digest
from pymc_rt.tools.limits import whole_number

Job = TypeVar("Job")
Result = TypeVar("Result")

# Fewer tasks than this are done before a worker would have imported PyMC.
_WORTH_A_WORKER = 4
# Each worker has one core.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Client(Protocol):
    """A Dask client."""

    def get_executor(self, *, pure: bool) -> Executor: ...


class Resumable(Protocol):
    def described(self, seeded: bool) -> object:
        """All that its result depends on, which includes its seed if the user gave one."""


Work = TypeVar("Work", bound=Resumable)


class Workers(NamedTuple):
    executor: Executor | None
    jobs: int

    @classmethod
    def of(cls, executor: Executor | Client | None, jobs: int | None) -> "Workers":
        if jobs is not None and executor is not None:
            raise InputError(
                "jobs is the number of local processes, and cannot go with an executor. Drop one."
            )
        cores = loky.cpu_count() if jobs is None else whole_number(jobs, "jobs")
        return cls(None if executor is None else as_executor(executor), cores)

    def resumed(
        self, function: Callable[[Work], tuple[Result, bytes]], tasks: dict[int, Work],
        restore: Callable[[bytes], Result], checkpoint: str | PathLike[str] | None, seeded: bool,
    ) -> Generator[tuple[int, tuple[Result, bytes] | Exception], None, None]:  # fmt: skip
        """The tasks that an earlier run finished, then the others. `restore` makes a result of its package.

        A task that failed has an empty package, and is not kept.
        """
        kept, keys, remaining = None if checkpoint is None else Checkpoints(checkpoint), {}, dict(tasks)
        for number, task in tasks.items() if kept else ():
            keys[number] = digest(task.described(seeded))
            if kept and (found := kept.get(keys[number], restore)):
                del remaining[number]
                yield number, found
        with closing(self._done(function, remaining)) as results:
            for number, result in results:
                if kept and not isinstance(result, Exception) and result[1]:
                    kept.put(keys[number], result[1])
                yield number, result

    def _done(
        self, function: Callable[[Work], tuple[Result, bytes]], tasks: dict[int, Work]
    ) -> Generator[tuple[int, tuple[Result, bytes] | Exception], None, None]:
        if self.executor is not None:
            yield from on_executor(function, tasks, self.executor)
            return
        # The first fit runs here and leaves the compiled kernels in the cache, for the workers to find.
        for number in list(tasks):
            yield number, (result := function(tasks.pop(number)))
            if result[1] and self.jobs > 1 and len(tasks) >= _WORTH_A_WORKER:
                break
        yield from in_processes(function, tasks, self.jobs)


def as_executor(executor: Executor | Client) -> Executor:
    if hasattr(executor, "get_executor"):
        # A Dask client, whose own futures the standard library cannot wait for.
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )
    return executor


def on_executor(
    function: Callable[[Job], Result], tasks: dict[int, Job], executor: Executor
) -> Iterator[tuple[int, Result | Exception]]:
    pending = {executor.submit(function, task): key for key, task in tasks.items()}
    try:
        for future in as_completed(pending):
            yield pending.pop(future), _result_or_error(future)
    finally:
        for future in pending:
            future.cancel()


def in_processes(
    function: Callable[[Job], Result], tasks: dict[int, Job], jobs: int
) -> Iterator[tuple[int, Result | Exception]]:
    """Each process has an executor of its own, so that one that dies takes only its own task with it."""
    waiting, retried = list(tasks)[::-1], set()
    # Nothing is sent. The system closes our end when this process ends, however it ends.
    lifeline, our_end = multiprocessing.Pipe(duplex=False)
    lanes = [_lane(lifeline) for _ in range(min(jobs, len(tasks)))]
    running: dict[Future[Result], tuple[int, int]] = {}

    def feed(lane: int) -> None:
        if waiting:
            key = waiting.pop()
            running[lanes[lane].submit(function, tasks[key])] = lane, key

    try:
        for lane in range(len(lanes)):
            feed(lane)
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            (lane, key), result = running.pop(future), _result_or_error(future)
            retry = isinstance(result, BrokenExecutor) and key not in retried
            if isinstance(result, BrokenExecutor):
                lanes[lane] = _lane(lifeline)
            if retry:
                retried.add(key)
                waiting.append(key)
            feed(lane)
            if not retry:
                yield key, result
    finally:
        for executor in lanes:
            executor.shutdown(kill_workers=bool(running))
        lifeline.close()
        our_end.close()


def _lane(lifeline: Connection) -> loky.ProcessPoolExecutor:
    # Unlike multiprocessing, loky does not run the caller's script again in each worker.
    return loky.ProcessPoolExecutor(1, env=_ONE_THREAD, initializer=_follow_the_parent, initargs=(lifeline,))


def _follow_the_parent(lifeline: Connection) -> None:
    """Leave interrupts to the parent, and end when it does."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _result_or_error(future: Future[Result]) -> Result | Exception:
    try:
        return future.result()
    except Exception as error:
        return error
