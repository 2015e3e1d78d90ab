"""A method's own chains in threads, without `pm.sample`'s cost for each draw.

Chains that have not mixed go on from where they stopped, and the draws kept are spread over the whole run.
Each has its own generator, so the draws do not depend on the number of threads.

A run is retuned a few times from its own draws, ever more rarely. Between those times the moves are fixed
and exact, so the draws are kept.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from pymc_rt.steps.tuning import Windows
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import autocorrelation_time

# A run is retuned once it has so many sweeps, and its step sizes then settle for a few more.
_RETUNED_AT, _SETTLING_SWEEPS = (300, 1200, 4800), 20
# Retuning learns from every so many draws, since neighbouring ones are alike.
_DRAWS_APART = 4


class OwnChain(Protocol):
    # Those of the means of `observe` that all chains learn together.
    pooled: ClassVar[tuple[str, ...]]

    def sweep(self, sweeps: int, rng: np.random.Generator) -> None: ...

    def learn(self) -> None:
        """Adjust the step sizes after a sweep of tuning."""

    def observe(self) -> dict[str, Array]:
        """What is to be averaged over a window."""

    def rebalance(self, watched: Array, sweeps_to_mix: Array) -> None:
        """Give more time to the moves of those positions in a record that mix most slowly."""

    def adapt(self, means: dict[str, Array]) -> None: ...

    def record(self, row: Array) -> None:
        """Write the state, then the acceptance rate and the log-density, in `size` numbers."""

    @property
    def size(self) -> int: ...


class ThreadedChains:
    """`rows` holds the records by chain and draw, and `sweeps` how far into the run each was made."""

    def __init__(
        self, chains: Sequence[OwnChain], rngs: Sequence[np.random.Generator], draws: int, watched: Array,
        cores: int = 1,
    ) -> None:  # fmt: skip
        self.chains, self.rngs, self.positions, self.cores = chains, rngs, watched, cores
        self.rows, self.sweeps = np.empty((len(chains), draws, chains[0].size)), np.zeros(0, dtype=int)
        self.length = self.tuning_sweeps = self._retuned_at = 0
        self._windows, self._abandoned = [Windows() for _ in chains], threading.Event()

    def watched(self) -> Array:
        return self.rows[:, : len(self.sweeps), self.positions]

    def tune(self, sweeps: int) -> None:
        while length := min(sweeps, self._windows[0].length):
            self._tune_for(length)
            if self._windows[0].full:
                self._adapt()
            sweeps -= length

    def run_to(self, length: int) -> None:
        for stage in _RETUNED_AT:
            # A run that was not tuned, or is about to end, is left as it is.
            if self.tuning_sweeps and self._retuned_at < stage and 1.25 * stage < length:
                self._extend(max(stage, self.length))
                self._retune()
        self._extend(length)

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

    def _tune_for(self, sweeps: int) -> None:
        self._for_each_chain(partial(self._tune_chain, sweeps))
        self.tuning_sweeps += sweeps

    def _tune_chain(self, sweeps: int, number: int) -> None:
        chain = self.chains[number]
        for _ in range(sweeps):
            if self._abandoned.is_set():
                return
            chain.sweep(1, self.rngs[number])
            chain.learn()
            self._windows[number].add(**chain.observe())

    def _adapt(self) -> None:
        means = [window.close() for window in self._windows]
        pooled = {name: np.mean([each[name] for each in means], axis=0) for name in self.chains[0].pooled}
        for chain, own in zip(self.chains, means, strict=True):
            chain.adapt(own | pooled)

    def _retune(self) -> None:
        recent = self.watched()[:, self.sweeps > self._retuned_at]
        if recent.shape[1] > _DRAWS_APART:
            thin = (self.length - self._retuned_at) / recent.shape[1]
            sweeps_to_mix = thin * autocorrelation_time(np.moveaxis(recent, -1, 0))
            for chain in self.chains:
                chain.rebalance(self.positions, sweeps_to_mix)
            self._adapt()
            self._tune_for(_SETTLING_SWEEPS)
        self._retuned_at = self.length

    def _extend(self, length: int) -> None:
        """Go on to `length` sweeps in all, and keep of the earlier draws their share."""
        draws = min(self.rows.shape[1], length)
        share = round(draws * self.length / length)
        # Evenly in sweeps and each at most once, since thinning by position again and again leaves holes.
        ranks, nearest = (
            np.arange(share),
            np.searchsorted(self.sweeps, np.linspace(0, self.length, share + 1)[1:]),
        )
        kept = np.maximum.accumulate(nearest - ranks).clip(0, len(self.sweeps) - share) + ranks
        later = np.linspace(self.length, length, draws - share + 1).round().astype(int)

        def go_on(number: int) -> None:
            chain, rows = self.chains[number], self.rows[number]
            rows[:share] = rows[kept]
            for draw, sweeps in enumerate(np.diff(later).tolist()):
                if self._abandoned.is_set():
                    return
                chain.sweep(sweeps, self.rngs[number])
                chain.record(rows[share + draw])
                if draw % _DRAWS_APART == 0 and self._retuned_at < _RETUNED_AT[-1]:
                    self._windows[number].add(**chain.observe())

        self._for_each_chain(go_on)
        self.sweeps, self.length = np.concatenate([self.sweeps[kept], later[1:]]), length
