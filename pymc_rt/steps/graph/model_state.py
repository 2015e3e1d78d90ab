"""A chain's arrays, read from a model."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse, special

from pymc_rt.errors import InputError
from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.steps.graph.inputs import Inputs, lay_out
from pymc_rt.steps.graph.patterns import Block, SmoothBlock, TrendBlock, op_of
from pymc_rt.steps.kernels.terms import Scales
from pymc_rt.steps.state import Point, State
from pymc_rt.tools.arrays import Array


class ShapeMismatch(InputError):
    """The Poisson term broadcasts R, O or the counts in a way that the hand-written kernel does not."""


class ModelState(State):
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
        self.counts, self.phi, self.level = np.zeros((3, length))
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


def is_default(state: State, blocks: Sequence[Block] = ()) -> bool:
    """Whether x looks like a support point, and so holds no choice of the user's."""
    if len(state.counts):
        return state.is_level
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
