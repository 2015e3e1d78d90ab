"""What a chain is, and what it learns in tuning: running means, step sizes, and the iterations to a draw."""

import math
from typing import Protocol

import numpy as np

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import autocorrelation_time

# PyMC renames these two to `acceptance_rate` and `lp`, and stacks them with those of NUTS.
ACCEPTANCE, LOG_DENSITY = "mean_tree_accept", "model_logp"
# Draws to an effective one that thinning aims at. Tuning can afford to move less.
_TAU_SAMPLING, _TAU_TUNING = 2.0, 10.0
_FIRST_WINDOW, _LONGEST_WINDOW = 10, 320
_MOST_WATCHED = 500


class Chain(Protocol):
    """A kernel with its state and its tuning parameters. The constructor draws the start.

    `step` leaves the posterior as it is. The other methods adapt the kernel, and are called only in tuning.
    A `KernelStep` runs one chain for `pm.sample`, and `ThreadedChains` runs several without it.
    """

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        """Make one draw, and return its statistics: at least `ACCEPTANCE` and the kernel's `LOG_DENSITY`."""

    def learn(self) -> None:
        """Adjust the step sizes after a draw."""

    def observe(self) -> dict[str, Array]:
        """What is to be averaged over a window of draws."""

    def adapt(self, means: dict[str, Array]) -> None:
        """Learn from the means of a window."""


class Windows:
    """Splits tuning into windows that double in length, since a step is not told how long tuning lasts."""

    def __init__(self, length: int = _FIRST_WINDOW) -> None:
        self.length, self.count = length, 0
        self.totals: dict[str, Array] = {}

    def add(self, **values: Array) -> None:
        self.count += 1
        if self.count == 1:
            self.totals = {name: np.array(value, dtype=float) for name, value in values.items()}
        else:
            for name, value in values.items():
                self.totals[name] += value

    @property
    def full(self) -> bool:
        return self.count == self.length

    def close(self) -> dict[str, Array]:
        """The window's means."""
        means = {name: total / self.count for name, total in self.totals.items()}
        self.length, self.count = min(2 * self.length, _LONGEST_WINDOW), 0
        return means


class StepSizes:
    """Robbins-Monro steps on log γ toward a target acceptance rate."""

    def __init__(self, initial: Array, target: float) -> None:
        self.values, self.target = initial, target
        self.crossings, self.last_error = np.zeros((2, len(initial)))

    def update(self, acceptance: Array) -> None:
        # The gain falls only when the error changes sign, so a bad first guess is soon left.
        error = acceptance - self.target
        self.crossings += error * self.last_error < 0
        self.last_error = error
        self.values *= np.exp(3.0 * error / (1.0 + self.crossings) ** 0.75)
        np.clip(self.values, 1e-200, 1e100, out=self.values)

    def restart(self) -> None:
        np.minimum(self.crossings, 8.0, out=self.crossings)


class Thinning:
    """Picks the iterations a draw from the autocorrelation of the slowest coordinate."""

    def __init__(self, fixed: int | None, least: int, most: int, least_tuning: int | None = None) -> None:
        self.automatic, self.least, self.most = fixed is None, least, most
        self.least_tuning = least_tuning or least
        self.thin = self.least_tuning if fixed is None else fixed
        self.history: list[Array] = []
        self.iterations_to_mix = self.thin * _TAU_SAMPLING

    def watch(self, x: Array, scalars: Array) -> None:
        if self.automatic:
            self.history.append(np.concatenate([x[:: -(1 + len(x) // _MOST_WATCHED)], np.log(scalars)]))

    def update(self) -> None:
        if len(self.history) >= 4 * _FIRST_WINDOW:
            self.iterations_to_mix = self._measured()
            self._aim_at(_TAU_TUNING, self.least_tuning)
        self.history = []

    def finish(self) -> None:
        if len(self.history) >= _LONGEST_WINDOW // 2:
            latest = self._measured()
            self.iterations_to_mix = (self.iterations_to_mix + latest) / 2
        self._aim_at(_TAU_SAMPLING, self.least)
        self.history = []

    def _measured(self) -> float:
        return self.thin * float(autocorrelation_time(np.array(self.history).T[:, None]).max())

    def _aim_at(self, tau: float, least: int) -> None:
        if self.automatic:
            self.thin = min(max(math.ceil(self.iterations_to_mix / tau), least), self.most)
