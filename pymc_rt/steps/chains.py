"""Runs chains until they converge, and a method's own chains in threads, without PyMC."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Protocol, Self, TypeAlias

import numpy as np

from pymc_rt.steps.tuning import ACCEPTANCE, LOG_DENSITY, Chain, Windows
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import LIMITS, Convergence, autocorrelation_time

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
# Arguments for `pm.sample`.
SampleOptions: TypeAlias = dict[str, Any]

# A run grows by between these factors at a time, and by this share of what it seems to need. That need is a
# rough guess, and another look costs far less than sweeps that were not needed.
_LEAST_GROWTH, _MOST_GROWTH, _SHARE_OF_NEED = 1.06, 1.5, 0.5
# Neighbouring days mix alike, so a first look takes only some.
_DAYS_APART = 3


@dataclass(frozen=True)
class Budget:
    """`estimate` also takes one as its `effort`, which is how tests and benchmarks set their own."""

    # The effort whose limits say when the chains have converged.
    effort: str
    chains: int
    draws: int
    # The sweeps of a chain before its first draw, and the most to each of its draws.
    tune: int
    most_thin: int
    # With 2, a run that has half of the effective draws that it needs may go on to twice that length.
    overtime: int = 2

    def overridden(self, options: SampleOptions) -> Self:
        """With the lengths that the user gave."""
        given = {name: options[name] for name in ("chains", "draws", "tune") if options.get(name) is not None}
        return replace(self, **given)

    def longest(self, found: Convergence) -> int:
        """The sweeps of a chain at which to give up. With too few draws ever to converge, that is at once."""
        least_ess = LIMITS[self.effort].ess
        if self.chains * self.draws < least_ess or self.draws < Convergence.FEWEST_DRAWS:
            return 0
        return self.draws * self.most_thin * (self.overtime if self.overtime * found.ess >= least_ess else 1)


class Chains(Protocol):
    """Several chains that can be run for longer."""

    # The sweeps of each chain that its draws are spread over.
    length: int

    def run_to(self, length: int) -> None:
        """Make the budget's number of draws, from at least so many sweeps."""

    def watched(self) -> Array:
        """The draws that must converge, by chain, draw and variable, with the scalars last."""


def converge(chains: Chains, budget: Budget) -> Convergence:
    length = budget.draws
    while True:
        chains.run_to(length)
        draws = chains.watched()
        is_early = np.arange(draws.shape[-1]) % _DAYS_APART == 0
        is_early[-2 * _DAYS_APART :] = True
        found = Convergence.of(draws[..., is_early], budget.effort)
        if (found.reached or chains.length >= budget.longest(found)) and not is_early.all():
            rest = Convergence.of(draws[..., ~is_early])
            found = replace(found, rhat=max(found.rhat, rest.rhat), ess=min(found.ess, rest.ess))
        if found.reached or chains.length >= budget.longest(found):
            return found
        growth = np.clip(_SHARE_OF_NEED * found.shortfall, _LEAST_GROWTH, _MOST_GROWTH)
        length = min(int(growth * chains.length), budget.longest(found))


# A run is retuned once it has so many sweeps, and its step sizes then settle for a few more.
_RETUNED_AT, _SETTLING_SWEEPS = (300, 1200, 4800), 20
# Retuning learns from every so many draws, since neighbouring ones are alike.
_DRAWS_APART = 4


class RecordedChain(Chain, Protocol):
    """A chain whose draws are kept without a PyMC model."""

    # Those of the means of `observe` that all chains learn together.
    pooled: ClassVar[tuple[str, ...]]

    def position(self) -> Array:
        """The model's variables, as one vector."""

    def rebalance(self, watched: Array, sweeps_to_mix: Array) -> None:
        """Give more time to the moves of those elements of the position that mix most slowly."""


class ThreadedChains:
    """Chains in threads, without `pm.sample`'s cost for each draw.

    Chains that have not mixed go on from where they stopped, and the draws kept are spread over the whole
    run. Each has its own generator, so the draws do not depend on the number of threads. A run is retuned a
    few times from its own draws, ever more rarely. Between those times the moves are fixed and exact, so the
    draws are kept.

    `rows` holds a record for each chain and draw: the position, the acceptance rate and the log-density.
    `sweeps` says how far into the run each draw was made.
    """

    def __init__(
        self, chains: Sequence[RecordedChain], rngs: Sequence[np.random.Generator], draws: int, watched:
        Array, cores: int = 1,
    ) -> None:  # fmt: skip
        self.chains, self.rngs, self.positions, self.cores = chains, rngs, watched, cores
        self.rows = np.empty((len(chains), draws, len(chains[0].position()) + 2))
        self.sweeps = np.zeros(0, dtype=int)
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
            chain.step(1, self.rngs[number])
            chain.learn()
            self._windows[number].add(**chain.observe())

    def _adapt(self) -> None:
        means = [window.close() for window in self._windows]
        pooled = {name: np.mean([mean[name] for mean in means], axis=0) for name in self.chains[0].pooled}
        for chain, mean in zip(self.chains, means, strict=True):
            chain.adapt(mean | pooled)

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
        nearest = np.searchsorted(self.sweeps, np.linspace(0, self.length, share + 1)[1:])
        ranks = np.arange(share)
        kept = np.maximum.accumulate(nearest - ranks).clip(0, len(self.sweeps) - share) + ranks
        later = np.linspace(self.length, length, draws - share + 1).round().astype(int)

        def go_on(number: int) -> None:
            chain, rows = self.chains[number], self.rows[number]
            rows[:share] = rows[kept]
            for draw, sweeps in enumerate(np.diff(later).tolist()):
                if self._abandoned.is_set():
                    return
                statistics, row = chain.step(sweeps, self.rngs[number]), rows[share + draw]
                row[:-2], row[-2], row[-1] = chain.position(), statistics[ACCEPTANCE], statistics[LOG_DENSITY]
                if draw % _DRAWS_APART == 0 and self._retuned_at < _RETUNED_AT[-1]:
                    self._windows[number].add(**chain.observe())

        self._for_each_chain(go_on)
        self.sweeps, self.length = np.concatenate([self.sweeps[kept], later[1:]]), length


@contextmanager
def progress_bar(title: str, total: int | None, shown: bool) -> Iterator[Callable[[], None]]:
    """The one progress bar, on standard error."""
    if not shown:
        yield lambda: None
        return
    from rich import console, progress  # A short fit takes less time than this import.

    with progress.Progress(console=console.Console(stderr=True)) as bar:
        yield partial(bar.advance, bar.add_task(title, total=total))
