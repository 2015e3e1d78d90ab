"""One chain's state as the arrays that the kernels take, kept in step with PyMC's points, and its start."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse, special

from pymc_rt.errors import InputError
from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.published_data import PUBLISHED_LAMBDA_O
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.point.mode import find_mode
from pymc_rt.steps.graph.inputs import Inputs, Point, lay_out
from pymc_rt.steps.graph.patterns import Block, SmoothBlock, TrendBlock, op_of
from pymc_rt.steps.kernels.terms import PoissonDays, Scales
from pymc_rt.tools.arrays import Array

_RATE_JITTER = 0.3


class State:
    """The vector x, its Laplace terms rate · |operator x + offset|, and a renewal model's days."""

    def __init__(self, inputs: Inputs, point: Point) -> None:
        structure, model = inputs.structure, inputs.model
        blocks, mixture = structure.blocks, structure.mixture
        self.parts = lay_out(model, [block.variable for block in blocks], point)
        self.lambdas = inputs.lambdas(point)
        operators = [block.operator(part.shape) for block, part in zip(blocks, self.parts, strict=True)]
        edges = np.cumsum([0, *(operator.shape[0] for operator in operators)])
        self.rows = [slice(*pair) for pair in pairwise(edges)]
        self.operator = sparse.block_diag(operators, format="csr")
        self.operator.eliminate_zeros()
        rows, size = self.operator.shape
        self.offset, self.x = np.zeros(rows), np.zeros(size)
        self.positive = np.repeat([block.positive for block in blocks], [each.shape[1] for each in operators])
        slots, failed = inputs.slots(point)
        if failed:
            raise InputError(f"With the new data, {failed[0].name} is not conjugate. Make a new step.")
        count = self.lambdas[-1].at.stop if self.lambdas else 1
        self.scales = Scales(
            rate=np.zeros(rows),
            weight=np.zeros((rows, 2)),
            slot=slots,
            component=np.zeros(rows, dtype=np.int64),
            lam=np.ones(count),
            lam_prior=np.ones((count, 2)),
            lam_posterior=np.ones((count, 2)),
            omega=np.full(rows, np.nan),
            omega_prior=np.zeros(2),
            counted=np.ones(rows, dtype=bool),
        )
        self.indicator = self.omega = None
        if mixture is not None:
            number = next(number for number, block in enumerate(blocks) if block is mixture.block)
            (self.indicator,) = lay_out(model, [mixture.variable], point, self.rows[number].start)
            if self.indicator.shape != self.parts[number].shape:
                raise InputError(f"{self.indicator.name} must have the shape of {self.parts[number].name}.")
            if mixture.omega is not None:
                (self.omega,) = lay_out(model, [mixture.omega], point)
        self.values = [inputs.evaluate(inputs.probe(point, b)) for b in ((0, 1) if mixture else (0,))]
        self._lay_out_days(inputs)
        self._read_values(inputs)
        self.load(point)

    def _lay_out_days(self, inputs: Inputs) -> None:
        is_renewal, values = inputs.structure.renewal is not None, self.values[0]
        length = self.parts[0].at.stop if is_renewal else 0
        self.has_outliers = is_renewal and len(self.parts) == 2
        self.counts, self.phi, self.level, self._no_outliers = np.zeros((4, length))
        self.observed, self.anchors = np.zeros(length, dtype=bool), np.zeros(2)
        self.floor = 0.0 if inputs.structure.blocks[0].positive else -np.inf
        self._factorials = 0.0
        if not is_renewal:
            return
        index, counts = values.get("index", np.arange(length)), values["counts"].ravel()
        self.observed[index] = True
        if (
            not self.observed.sum() == len(index) == len(counts)
            or self.parts[-1].shape != self.parts[0].shape
        ):
            raise ShapeMismatch("With the new data, a day does not have one count. Make a new step.")
        self.counts[index] = counts
        self._factorials = special.gammaln(self.counts + 1).sum()

    @property
    def days(self) -> PoissonDays:
        length = len(self.counts)
        O = self.x[length:] if self.has_outliers else self._no_outliers
        return PoissonDays(
            self.counts, self.observed, self.phi, self.anchors, self.x[:length], O, self.level,
            self.has_outliers, self.floor,
        )  # fmt: skip

    def intensity(self) -> Array:
        expected = self.x[: len(self.phi)] * self.phi
        return expected + self.x[len(self.phi) :] if self.has_outliers else expected

    def terms(self) -> Array:
        return self.operator @ self.x + self.offset

    def follow(self, inputs: Inputs, point: Point) -> None:
        """Take in the current values of the variables that other steps sample."""
        for component, values in enumerate(self.values):
            values.update(inputs.varying(inputs.probe(point, component)))
        self._read_values(inputs)

    def _read_values(self, inputs: Inputs) -> None:
        structure, scales, values = inputs.structure, self.scales, self.values[0]
        scales.weight[:] = np.column_stack([inputs.rates(each, self.parts) for each in self.values])
        for number, (block, part) in enumerate(zip(structure.blocks, self.parts, strict=True)):
            self.offset[self.rows[number]] = block.offsets(values[f"centre {number}"], part.shape)
        for number, part in enumerate(self.lambdas):
            for column, name in enumerate(("shape", "rate")):
                scales.lam_prior[part.at, column] = np.broadcast_to(
                    values[f"{name} {number}"], part.shape
                ).flat
        if self.omega is not None:
            scales.omega_prior[:] = values["ones"], values["zeros"]
        elif self.indicator is not None:
            scales.omega[self.indicator.at] = np.broadcast_to(
                values["probability"], self.indicator.shape
            ).flat
        if structure.renewal is not None:
            try:
                self.phi[:] = np.broadcast_to(values["phi"], self.parts[0].shape).flat
            except ValueError:
                raise ShapeMismatch("With the new data, Φ does not have the shape of R.") from None
            trend = structure.blocks[0]
            if isinstance(trend, TrendBlock) and trend.anchored:
                self.anchors[:] = values["centre 0"]
        shape, rate = scales.lam_prior[1:].T
        proper = rate > 0
        self._constant = float(values["unrelated"]) - self._factorials
        self._constant += (shape[proper] * np.log(rate[proper]) - special.gammaln(shape[proper])).sum()
        for part, conjugate in zip(self.lambdas, structure.rates, strict=True):
            for term in conjugate.tilts:
                scales.lam_prior[part.at] += np.reshape(term.tag.tilt, (2, -1)).T
        if self.omega is not None:
            self._constant -= special.betaln(*scales.omega_prior)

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


class ShapeMismatch(InputError):
    """The Poisson term broadcasts R, O or the counts in a way that the hand-written kernel does not."""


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


def is_default(state: State, blocks: Sequence[Block] = ()) -> bool:
    """Whether x looks like a support point, and so holds no choice of the user's."""
    if len(state.counts):
        return bool(np.ptp(state.days.R) == 0 and state.days.O.min() >= 0)
    # The start of a smooth variable may be anything, such as the means of a vector of priors.
    pairs = [
        (block, part)
        for block, part in zip(blocks, state.parts, strict=True)
        if not isinstance(block, SmoothBlock) or isinstance(op_of(block.variable), RenewalRV)
    ]
    return all(_is_support_point(op_of(block.variable), state.x[part.at]) for block, part in pairs)


def _is_support_point(op: object, values: Array) -> bool:
    if isinstance(op, RenewalRV):
        # That of `Renewal` follows R and the seed, which tell whether the user chose them.
        return op.table is None or np.allclose(values, op.table.infections.start)
    if isinstance(op, LinearTermsRV):
        return np.allclose(values, op.unknown.start.ravel())
    return bool(np.ptp(values) == 0)


def start_renewal(state: State, regions: int, rng: np.random.Generator) -> None:
    days = state.days
    if not (np.isfinite(days.phi) & (days.phi >= 0)).all() or (days.counts < 0).any():
        raise InputError("The counts and the infectiousness must be finite and not negative.")
    if is_default(state) and (days.has_outliers or (days.phi[days.counts > 0] > 0).all()):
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
