"""One chain's state as the arrays that the kernels take, and its start. It needs no PyMC."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.models.published_data import PUBLISHED_LAMBDA_O
from pymc_rt.point.mode import find_mode
from pymc_rt.steps.kernels.terms import PoissonDays, Scales
from pymc_rt.tools.arrays import Array

Point = dict[str, Array]

_RATE_JITTER = 0.3


@dataclass(frozen=True)
class Slice:
    """Where a value variable sits in x or another flat array, and whether it is on a transformed scale."""

    name: str
    shape: tuple[int, ...]
    at: slice
    transformed: bool


class State:
    """The vector x, its Laplace terms rate · |operator x + offset|, and a renewal model's days.

    A subclass fills it in. `ModelState` does so from a PyMC model.
    """

    x: Array
    positive: Array
    # A sparse matrix, with the `rows` of each variable.
    operator: Any
    rows: list[slice]
    offset: Array
    scales: Scales
    parts: list[Slice]
    # By day. They are empty unless the model is Poisson(R Φ + O), with x = (R, O).
    counts: Array
    observed: Array
    phi: Array
    level: Array
    anchors: Array
    has_outliers: bool
    floor: float

    @property
    def days(self) -> PoissonDays:
        length = len(self.counts)
        O = self.x[length:] if self.has_outliers else np.zeros(length)
        return PoissonDays(
            self.counts, self.observed, self.phi, self.anchors, self.x[:length], O, self.level,
            self.has_outliers, self.floor,
        )  # fmt: skip

    @property
    def is_level(self) -> bool:
        """Whether R and O look like a support point, and so hold no choice of the user's."""
        return bool(np.ptp(self.days.R) == 0 and self.days.O.min() >= 0)

    def intensity(self) -> Array:
        expected = self.x[: len(self.phi)] * self.phi
        return expected + self.x[len(self.phi) :] if self.has_outliers else expected

    def terms(self) -> Array:
        return self.operator @ self.x + self.offset

    def refresh_rates(self) -> None:
        scales = self.scales
        chosen = np.arange(len(scales.rate)), scales.component
        scales.rate[:] = scales.weight[chosen] * scales.lam[scales.slot[chosen]]


def outside_support(cause: str) -> InputError:
    return InputError(f"The start is outside the support: {cause}. Correct initvals, or leave them out.")


def start_renewal(state: State, regions: int, rng: np.random.Generator) -> None:
    days = state.days
    if not (np.isfinite(days.phi) & (days.phi >= 0)).all() or (days.counts < 0).any():
        raise InputError("The counts and the infectiousness must be finite and not negative.")
    if state.is_level and (days.has_outliers or (days.phi[days.counts > 0] > 0).all()):
        _move_near_mode(state, regions, rng)
    intensity = state.intensity()
    impossible = days.observed & ((intensity < 0) | ((intensity == 0) & (days.counts > 0)))
    if impossible.any():
        day = impossible.argmax()
        raise outside_support(f"day {day} has {days.counts[day]:g} cases at intensity {intensity[day]:g}")
    days.level[:] = np.maximum(intensity, 0) + 0.5


def _move_near_mode(state: State, regions: int, rng: np.random.Generator) -> None:
    """Go to the mode for redrawn counts and rates, which sets chains apart about as far as the posterior."""
    days, scales = state.days, state.scales
    length = len(days.R)
    published = np.repeat([3.5 * days.counts.std() / 4 + 1, PUBLISHED_LAMBDA_O], length)
    for slot in np.flatnonzero(scales.lam_prior[:, 1] == 0):
        # A flat prior starts λ at 1, from where R would chase every count.
        for row, component in np.argwhere(scales.slot == slot)[:1]:
            scales.lam[slot] = published[row] / scales.weight[row, component]
    state.refresh_rates()
    rates = scales.rate * np.exp(_RATE_JITTER * rng.standard_normal(len(scales.rate)))
    counts = np.maximum(rng.poisson(days.counts), days.counts > 0)
    counts = np.where(days.observed, counts, np.nan)
    anchors = days.anchors if scales.rate[0] > 0 else None
    for at in np.arange(length).reshape(regions, -1):
        outlier_rates = rates[length + at] if days.has_outliers else None
        mode = find_mode(counts[at], days.phi[at], rates[at], outlier_rates, anchors)
        # Off the edge of the support, where the mode often lies and most proposals would fail.
        days.R[at] = mode.R + 1e-3 * mode.R.mean() * (mode.R.min() < 1e-6) + 1e-12
        if days.has_outliers:
            days.O[at] = mode.O + 0.5 * (counts[at] == 0) * np.minimum(1, 1 / rates[length + at])
