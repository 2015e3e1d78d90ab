"""One chain's state as the arrays that the kernels take, and its start. It needs no PyMC."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_rt.errors import InputError
from pymc_rt.models.published_data import PUBLISHED_LAMBDA_O
from pymc_rt.point.mode import find_mode
from pymc_rt.steps.kernels.terms import PoissonDays, Scales
from pymc_rt.tools.arrays import Array

Point = dict[str, Array]

_RATE_JITTER = 0.3


@dataclass(frozen=True)
class Slice:
    """Where a value variable sits in a flat array, and whether it is on a transformed scale."""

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
    # Where x, the λ's, B and ω are in a point.
    parts: list[Slice]
    lambdas: list[Slice]
    indicator: Slice | None = None
    omega: Slice | None = None
    # By day. They are empty unless the model is Poisson(R Φ + O), with x = (R, O).
    counts: Array
    observed: Array
    phi: Array
    level: Array
    anchors: Array
    has_outliers: bool
    floor: float
    _constant: float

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

    def load(self, point: Point) -> None:
        scales = self.scales
        for part in self.parts:
            self.x[part.at] = point[part.name].ravel()
        for part in self.lambdas:
            value = np.asarray(point[part.name], dtype=float)
            scales.lam[part.at] = (np.exp(value) if part.transformed else value).ravel()
        if self.indicator is not None:
            scales.component[self.indicator.at] = point[self.indicator.name].ravel()
            if self.omega is not None:
                value = np.asarray(point[self.omega.name], dtype=float)
                scales.omega[self.indicator.at] = special.expit(value) if self.omega.transformed else value

    def refresh_rates(self) -> None:
        scales = self.scales
        chosen = np.arange(len(scales.rate)), scales.component
        scales.rate[:] = scales.weight[chosen] * scales.lam[scales.slot[chosen]]

    def store(self, point: Point) -> Point:
        scales, values = self.scales, [(part, self.x[part.at]) for part in self.parts]
        for part in self.lambdas:
            values.append((part, np.log(scales.lam[part.at]) if part.transformed else scales.lam[part.at]))
        if self.indicator is not None:
            values.append((self.indicator, scales.component[self.indicator.at]))
            if self.omega is not None:
                omega = scales.omega[self.indicator.at][:1]
                values.append((self.omega, special.logit(omega) if self.omega.transformed else omega))
        # Copies, in the types that PyMC's other steps expect.
        return point | {
            part.name: value.reshape(part.shape).astype(point[part.name].dtype) for part, value in values
        }

    def other_log_terms(self) -> float:
        """What a kernel's log-density lacks of the model's, on the scale of the value variables."""
        total, scales = self._constant, self.scales
        for part in self.lambdas:
            for slot in range(part.at.start, part.at.stop):
                value, (shape, rate) = scales.lam[slot], scales.lam_prior[slot].tolist()
                total += (shape - 1 + part.transformed) * math.log(value) - rate * value
        if self.omega is not None and self.indicator is not None:
            omega = scales.omega[self.indicator.at.start]
            ones, zeros = (scales.omega_prior - 1 + self.omega.transformed).tolist()
            total += ones * math.log(omega) + zeros * math.log1p(-omega)
        return total


def outside_support(cause: str) -> InputError:
    return InputError(f"The start is outside the support: {cause}. Correct initvals, or leave them out.")


def check_values(state: State) -> None:
    scales = state.scales
    for part in state.parts:
        values = state.x[part.at]
        if not np.isfinite(values).all():
            raise outside_support(f"{part.name} is not finite")
        if (values[state.positive[part.at]] <= 0).any():
            raise outside_support(f"{part.name} must be above 0")
    for part in state.lambdas:
        if not (np.isfinite(scales.lam[part.at]) & (scales.lam[part.at] > 0)).all():
            raise outside_support(f"{part.name} does not give a positive rate")
    if state.indicator is not None:
        omega = scales.omega[state.indicator.at]
        if not (np.isin(scales.component, (0, 1)).all() and ((omega >= 0) & (omega <= 1)).all()):
            raise outside_support(f"{state.indicator.name} must be 0 or 1, with a probability between them")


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
