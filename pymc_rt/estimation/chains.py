"""Runs a method's own chains in threads until they agree, without `pm.sample`'s cost for each draw.

Chains that have not mixed go on from where they stopped, and the draws kept are spread over the whole run.
Each has its own generator, so the draws do not depend on the number of threads.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from pymc_rt.arrays import Array
from pymc_rt.mixing import LEAST_ESS, Convergence
from pymc_rt.steps.tuning import Windows

# R-hat is seldom under its limit on every day with fewer effective draws.
_AIMED_ESS = 550
# A run grows by between these factors at a time: the estimate of what it needs is rough.
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 3.0
# A first run that falls this far short was also tuned too briefly, and gets one more long window of that.
_RETUNING_GROWTH, _RETUNING_SWEEPS = 3.0, 320
# A run that has half of the effective draws at its limit may go on to this many times that length.
_OVERTIME = 2
# Neighbouring days mix alike, so a first look takes only some.
_DAYS_APART = 3


class Chain(Protocol):
    # Those of the means of `observe` that all chains learn together.
    pooled: ClassVar[tuple[str, ...]]

    def sweep(self, sweeps: int, rng: np.random.Generator) -> None: ...

    def observe(self) -> dict[str, Array]:
        """Learn from a tuning draw, and return what is to be averaged over the window."""

    def adapt(self, means: dict[str, Array]) -> None: ...

    def record(self, row: Array) -> None:
        """Write the state, then the acceptance rate and the log-density, in `size` numbers."""

    @property
    def size(self) -> int: ...


def growth_needed(convergence: Convergence, chains: int, draws: int) -> float:
    """How many times longer a run should be: 1 if it has converged, or has too few draws ever to."""
    if convergence.reached or chains * draws < LEAST_ESS or draws < Convergence.FEWEST_DRAWS:
        return 1.0
    return float(np.clip(_AIMED_ESS / max(convergence.ess, 1.0), _LEAST_GROWTH, _MOST_GROWTH))


class Run:
    """`rows` holds the records by chain and draw, and `sweeps` how far into the run each was made."""

    def __init__(
        self, chains: list[Chain], rngs: list[np.random.Generator], draws: int, tell: Callable[[int], None],
        cores: int = 1,
    ) -> None:  # fmt: skip
        self.chains, self.rngs, self.draws, self.tell, self.cores = chains, rngs, draws, tell, cores
        self.rows, self.sweeps = np.empty((len(chains), draws, chains[0].size)), np.zeros(0, dtype=int)
        self._abandoned = threading.Event()

    def _for_each_chain(self, work: Callable[[int], None]) -> None:
        if self.cores == 1:
            for number in range(len(self.chains)):
                work(number)
            return
        with ThreadPoolExecutor(self.cores) as threads:
            try:
                list(threads.map(work, range(len(self.chains))))
            except BaseException:
                # Ctrl-C reaches only this thread.
                self._abandoned.set()
                raise

    def _watch(self, windows: list[Windows], sweeps: int, number: int) -> None:
        for _ in range(sweeps):
            if self._abandoned.is_set():
                return
            self.chains[number].sweep(1, self.rngs[number])
            windows[number].add(**self.chains[number].observe())

    def tune(self, sweeps: int, one_window: bool = False) -> None:
        windows = [Windows(sweeps) if one_window else Windows() for _ in self.chains]
        while length := min(sweeps, windows[0].length):
            self._for_each_chain(partial(self._watch, windows, length))
            if windows[0].full:
                means = [window.close() for window in windows]
                pooled = {
                    name: np.mean([each[name] for each in means], axis=0) for name in self.chains[0].pooled
                }
                for chain, own in zip(self.chains, means, strict=True):
                    chain.adapt(own | pooled)
            sweeps -= length
            self.tell(length)

    def extend(self, length: int) -> None:
        """Go on to `length` sweeps in all, and keep of the earlier draws their share."""
        done = int(self.sweeps.max(initial=0))
        share = round(self.draws * done / length)
        kept = np.linspace(0, len(self.sweeps) - 1, share).round().astype(int)
        later = np.linspace(done, length, self.draws - share + 1).round().astype(int)

        def go_on(number: int) -> None:
            chain, rows = self.chains[number], self.rows[number]
            rows[:share] = rows[kept]
            for row, sweeps in zip(rows[share:], np.diff(later).tolist(), strict=True):
                if self._abandoned.is_set():
                    return
                chain.sweep(max(sweeps, 1), self.rngs[number])
                chain.record(row)
            self.tell(length - done)

        self._for_each_chain(go_on)
        self.sweeps = np.concatenate([self.sweeps[kept], later[1:]])

    def converge(self, watched: Array, most_thin: int) -> Convergence:
        """`watched` holds the positions in a record that must mix. `most_thin` limits a draw's sweeps."""
        length, longest = self.draws, most_thin * self.draws
        some = np.union1d(watched[::_DAYS_APART], watched[-2 * _DAYS_APART :])
        while True:
            self.extend(length)
            convergence = Convergence.of(self.rows[..., some])
            if length >= longest or growth_needed(convergence, len(self.chains), self.draws) == 1:
                convergence = Convergence.of(self.rows[..., watched])
            growth = growth_needed(convergence, len(self.chains), self.draws)
            if length == most_thin * self.draws and _OVERTIME * convergence.ess >= LEAST_ESS:
                longest *= _OVERTIME
            if growth == 1 or length >= longest:
                return convergence
            if length == self.draws and growth >= _RETUNING_GROWTH:
                self.tune(_RETUNING_SWEEPS, one_window=True)
                self.sweeps = self.sweeps[:0]
            length = min(int(length * growth), longest)
