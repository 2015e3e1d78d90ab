"""Runs a method's own chains until they agree, as `pm.sample` would, but without its cost for each draw.

Chains that have not mixed go on from where they stopped, and the draws kept are spread over the whole run.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pymc_rt.arrays import Array, in_parts
from pymc_rt.mixing import LEAST_ESS, Convergence, autocorrelation_time
from pymc_rt.steps.tuning import Windows

# R-hat stays under its limit on every day only with about this many effective draws.
_AIMED_ESS, _MOST_AIMED_SHARE = 850, 0.5
# A run grows by between these factors at a time: the estimate of what it needs is rough.
_LEAST_GROWTH, _MOST_GROWTH = 1.3, 6.0
_MOST_ROUNDS = 12
# A first run that falls this far short was also tuned too briefly, and is replaced by more tuning.
_RETUNING_GROWTH, _RETUNING_SWEEPS = 3.0, 630
# Neighbouring days mix alike, so a first look takes only some.
_DAYS_APART = 3


class Chain(Protocol):
    def sweep(self, sweeps: int, rng: np.random.Generator) -> None: ...

    def observe(self) -> dict[str, Array]:
        """Learn from a tuning draw, and return what is to be averaged over the window."""

    def adapt(self, means: dict[str, Array]) -> None: ...

    def record(self, row: Array) -> None:
        """Write the state, then the acceptance rate and the log-density, in `size` numbers."""

    @property
    def size(self) -> int: ...


class Run:
    """`rows` holds the records by chain and draw, and `sweeps` how far into the run each was made."""

    def __init__(
        self, chains: list[Chain], rngs: list[np.random.Generator], draws: int, tell: Callable[[int], None]
    ) -> None:
        self.chains, self.rngs, self.draws, self.tell = chains, rngs, draws, tell
        self.rows, self.sweeps = np.empty((len(chains), draws, chains[0].size)), np.zeros(0, dtype=int)

    def tune(self, sweeps: int) -> None:
        for chain, rng in zip(self.chains, self.rngs, strict=True):
            windows = Windows()
            for _ in range(sweeps):
                chain.sweep(1, rng)
                windows.add(**chain.observe())
                if windows.full:
                    chain.adapt(windows.close())
            self.tell(sweeps)

    def extend(self, length: int) -> None:
        """Go on to `length` sweeps in all, and keep of the earlier draws their share."""
        done = int(self.sweeps.max(initial=0))
        share = round(self.draws * done / length)
        kept = np.linspace(0, len(self.sweeps) - 1, share).round().astype(int)
        later = np.linspace(done, length, self.draws - share + 1).round().astype(int)
        for chain, rng, rows in zip(self.chains, self.rngs, self.rows, strict=True):
            rows[:share] = rows[kept]
            for row, sweeps in zip(rows[share:], np.diff(later).tolist(), strict=True):
                chain.sweep(max(sweeps, 1), rng)
                chain.record(row)
            self.tell(length - done)
        self.sweeps = np.concatenate([self.sweeps[kept], later[1:]])

    def converge(self, watched: Array, most_thin: int) -> Convergence:
        """`watched` holds the positions in a record that must mix. A draw takes up to `most_thin` sweeps."""
        total, length = self.draws * len(self.chains), self.draws
        longest = (
            most_thin * self.draws if total >= LEAST_ESS and self.draws >= Convergence.FEWEST_DRAWS else 0
        )
        some = np.union1d(watched[::_DAYS_APART], watched[-4:])
        for _ in range(_MOST_ROUNDS):
            self.extend(length)
            if length >= longest:
                break
            time = max(
                autocorrelation_time(part).max()
                for part in in_parts(np.moveaxis(self.rows[..., some], -1, 0))
            )
            growth = min(_AIMED_ESS / total, _MOST_AIMED_SHARE) * time
            if growth < 1.1 and (convergence := Convergence.of(self.rows[..., watched])).reached:
                return convergence
            if length == self.draws and growth > _RETUNING_GROWTH:
                self.tune(_RETUNING_SWEEPS)
                self.sweeps = self.sweeps[:0]
            length = min(int(length * np.clip(1.1 * growth, _LEAST_GROWTH, _MOST_GROWTH)), longest)
        return Convergence.of(self.rows[..., watched])
