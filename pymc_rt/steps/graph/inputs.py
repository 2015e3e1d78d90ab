"""Evaluates the parts of a model's graph that a kernel takes, and holds them as a chain's arrays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from scipy import sparse, special

from pymc_rt.errors import InputError
from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.steps.graph.patterns import Block, SmoothBlock, TrendBlock, op_of, parameters
from pymc_rt.steps.graph.structure import Structure
from pymc_rt.steps.kernels.terms import Scales
from pymc_rt.steps.state import Point, Slice, State, outside_support
from pymc_rt.tools import compat
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.labelled import lowering


class Evaluator:
    """Named graphs of a model's value variables, evaluated at a point."""

    def __init__(self, model: pm.Model, graphs: dict[str, Variable], compiled: bool) -> None:
        self.names = list(graphs)
        outputs = [graph if isinstance(graph, Variable) else pt.as_tensor(graph) for graph in graphs.values()]
        used = set(ancestors(outputs))
        inputs = [value for value in model.value_vars if value in used]
        self.input_names = [value.name for value in inputs]
        # Compiling takes longer than interpreting a graph that is evaluated a few times a chain.
        rewrites = RewriteDatabaseQuery(include=tags) if (tags := lowering(used)) else None
        mode = None if compiled else Mode(linker="py", optimizer=rewrites)
        options: dict[str, Any] = {"on_unused_input": "ignore", "allow_input_downcast": True}
        self.function = pytensor.function(inputs, outputs, mode=mode, **options)

    def __call__(self, point: Point) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            values = self.function(*(point[name] for name in self.input_names))
        return dict(zip(self.names, values, strict=True))


def lay_out(model: pm.Model, variables: list[Variable], point: Point, start: int = 0) -> list[Slice]:
    slices = []
    for variable in variables:
        name, transformed = model.rvs_to_values[variable].name, model.rvs_to_transforms[variable] is not None
        shape = np.shape(point[name])
        slices.append(Slice(name, shape, slice(start, start + math.prod(shape)), transformed))
        start = slices[-1].at.stop
    return slices


class Inputs:
    """The numbers behind a structure, given the variables that other steps sample and any `pm.Data`."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.model = structure, structure.graph.model
        graphs: dict[str, Variable] = {}
        for number, block in enumerate(structure.blocks):
            graphs[f"scale {number}"], graphs[f"centre {number}"] = block.scale, block.centre
        for number, rate in enumerate(structure.rates):
            graphs[f"shape {number}"], graphs[f"rate {number}"] = rate.shape, rate.rate
        if (mixture := structure.mixture) is not None:
            if mixture.omega is None:
                graphs["probability"] = mixture.probability
            else:
                graphs["ones"], graphs["zeros"] = parameters(mixture.omega)
        if (renewal := structure.renewal) is not None:
            graphs["phi"], graphs["counts"] = renewal.phi, self.model.rvs_to_values[renewal.counts]
            if renewal.index is not None:
                graphs["index"] = renewal.index
        self.graphs = dict(zip(graphs, self.model.replace_rvs_by_values(list(graphs.values())), strict=True))
        unrelated = structure.unrelated_terms
        self.graphs["unrelated"] = self.model.logp(unrelated) if unrelated else pt.zeros(())
        self.evaluate = Evaluator(self.model, self.graphs, compiled=False)
        self.varying: Evaluator | None = None

    def compile(self) -> None:
        """Prepare `varying`, for a model in which other steps change these numbers at every draw."""
        others = {self.model.rvs_to_values[variable] for variable in self.structure.others}
        graphs = {name: graph for name, graph in self.graphs.items() if others & set(ancestors([graph]))}
        self.varying = Evaluator(self.model, graphs, compiled=True) if graphs else None

    def probe(self, point: Point, component: int, doubled: int = 0) -> Point:
        """The point with B = `component` and every λ at 1, but for the one in slot `doubled`, at 2."""
        probe = dict(point)
        for part in self.lambdas(point):
            values = np.where(np.arange(part.at.start, part.at.stop) == doubled, 2.0, 1.0).reshape(part.shape)
            probe[part.name] = np.log(values) if part.transformed else values
        if self.structure.mixture is not None:
            name = self.model.rvs_to_values[self.structure.mixture.variable].name
            probe[name] = np.full_like(point[name], component)
        return probe

    def lambdas(self, point: Point) -> list[Slice]:
        return lay_out(self.model, [rate.variable for rate in self.structure.rates], point, start=1)

    def rates(self, values: dict[str, Array], parts: list[Slice]) -> Array:
        rates = []
        for number, (block, part) in enumerate(zip(self.structure.blocks, parts, strict=True)):
            scale = np.asarray(values[f"scale {number}"], dtype=float)
            if not 0 < scale.min() <= scale.max() < np.inf:
                raise InputError(f"The scale of {block.variable.name} must be positive and finite.")
            rates.append(block.rates(scale, part.shape))
        return np.concatenate(rates)

    def slots(self, point: Point) -> tuple[Array, list[Variable]]:
        """For each term and value of B, the slot of the λ in its rate; and the λ's that are not conjugate."""
        parts = lay_out(self.model, [block.variable for block in self.structure.blocks], point)
        columns, failed = [], []
        single = any(rate.variable.dtype == "float32" for rate in self.structure.rates)
        rounding = 1e-6 if single else 1e-12
        for component in (0, 1) if self.structure.mixture else (0,):
            base = self.rates(self.evaluate(self.probe(point, component)), parts)
            slots = np.zeros(len(base), dtype=np.int64)
            for rate, part in zip(self.structure.rates, self.lambdas(point), strict=True):
                for slot in range(part.at.start, part.at.stop):
                    probed = self.rates(self.evaluate(self.probe(point, component, slot)), parts)
                    scaled = (base > 0) & (abs(probed - base) > rounding * base)
                    if slots[scaled].any() or not np.allclose(probed[scaled], 2 * base[scaled], rounding, 0):
                        failed.append(rate.variable)
                    else:
                        slots[scaled] = slot
            columns.append(slots)
        return np.column_stack([columns[0], columns[-1]]), failed


class ShapeMismatch(InputError):
    """The Poisson term broadcasts R, O or the counts in a way that the hand-written kernel does not."""


class ModelState(State):
    """A model's arrays, kept in step with PyMC's points. `indicator` is the mixture's B."""

    def __init__(self, inputs: Inputs, point: Point) -> None:
        model, blocks, mixture = inputs.model, inputs.structure.blocks, inputs.structure.mixture
        self.parts = lay_out(model, [block.variable for block in blocks], point)
        operators = [block.operator(part.shape) for block, part in zip(blocks, self.parts, strict=True)]
        terms, elements = np.transpose([operator.shape for operator in operators])
        self.rows = [slice(*pair) for pair in pairwise(np.cumsum([0, *terms]))]
        self.operator = sparse.block_diag(operators, format="csr")
        self.operator.eliminate_zeros()
        self.positive = np.repeat([block.positive for block in blocks], elements)
        rows, size = self.operator.shape
        self.offset, self.x = np.zeros(rows), np.zeros(size)
        slots, failed = inputs.slots(point)
        if failed:
            raise InputError(f"With the new data, {failed[0].name} is not conjugate. Make a new step.")
        self.lambdas = inputs.lambdas(point)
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
            number = blocks.index(mixture.block)
            (self.indicator,) = lay_out(model, [mixture.variable], point, self.rows[number].start)
            if self.indicator.shape != self.parts[number].shape:
                raise InputError(f"{self.indicator.name} must have the shape of {self.parts[number].name}.")
            if mixture.omega is not None:
                (self.omega,) = lay_out(model, [mixture.omega], point, self.indicator.at.start)
        self.values = [inputs.evaluate(inputs.probe(point, b)) for b in ((0, 1) if mixture else (0,))]
        self._lay_out_days(inputs.structure)
        self._read_values(inputs)
        self.load(point)

    def _lay_out_days(self, structure: Structure) -> None:
        length = 0 if structure.renewal is None else self.parts[0].at.stop
        self.has_outliers = bool(length) and len(self.parts) == 2
        self.counts, self.phi, self.level = np.zeros((3, length))
        self.observed, self.anchors = np.zeros(length, dtype=bool), np.zeros(2)
        self.floor = 0.0 if structure.blocks[0].positive else -np.inf
        if length:
            index, counts = self.values[0].get("index", np.arange(length)), self.values[0]["counts"].ravel()
            self.observed[index] = True
            is_daily = self.observed.sum() == len(index) == len(counts)
            if not is_daily or self.parts[-1].shape != self.parts[0].shape:
                raise ShapeMismatch("With the new data, a day does not have one count. Make a new step.")
            self.counts[index] = counts
        self._factorials = special.gammaln(self.counts + 1).sum()

    def follow(self, inputs: Inputs, point: Point) -> None:
        """Take in the current values of the variables that other steps sample."""
        if inputs.varying is not None:
            for component, values in enumerate(self.values):
                values.update(inputs.varying(inputs.probe(point, component)))
            self._read_values(inputs)

    def _read_values(self, inputs: Inputs) -> None:
        structure, scales, values = inputs.structure, self.scales, self.values[0]

        def spread(name: str, part: Slice) -> Array:
            return np.broadcast_to(values[name], part.shape).ravel()

        scales.weight[:] = np.column_stack([inputs.rates(probed, self.parts) for probed in self.values])
        for number, (block, part) in enumerate(zip(structure.blocks, self.parts, strict=True)):
            self.offset[self.rows[number]] = block.offsets(values[f"centre {number}"], part.shape)
        if structure.renewal is not None:
            try:
                self.phi[:] = spread("phi", self.parts[0])
            except ValueError:
                raise ShapeMismatch("With the new data, Φ does not have the shape of R.") from None
            if isinstance(trend := structure.blocks[0], TrendBlock) and trend.anchored:
                self.anchors[:] = values["centre 0"]
        self._constant = float(values["unrelated"]) - self._factorials
        for number, (part, conjugate) in enumerate(zip(self.lambdas, structure.rates, strict=True)):
            prior = scales.lam_prior[part.at].T
            prior[:] = spread(f"shape {number}", part), spread(f"rate {number}", part)
            shape, rate = prior[:, prior[1] > 0]
            self._constant += (shape * np.log(rate) - special.gammaln(shape)).sum()
            prior += sum(np.reshape(term.tag.tilt, (2, -1)) for term in conjugate.tilts)
        if self.omega is not None:
            scales.omega_prior[:] = values["ones"], values["zeros"]
            self._constant -= special.betaln(*scales.omega_prior)
        elif self.indicator is not None:
            scales.omega[self.indicator.at] = spread("probability", self.indicator)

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

    def store(self, point: Point) -> Point:
        scales, values = self.scales, [(part, self.x[part.at]) for part in self.parts]
        for part in self.lambdas:
            values.append((part, np.log(scales.lam[part.at]) if part.transformed else scales.lam[part.at]))
        if self.indicator is not None:
            values.append((self.indicator, scales.component[self.indicator.at]))
        if self.omega is not None:
            omega = scales.omega[self.omega.at]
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
        if self.omega is not None:
            omega = scales.omega[self.omega.at.start]
            ones, zeros = (scales.omega_prior - 1 + self.omega.transformed).tolist()
            total += ones * math.log(omega) + zeros * math.log1p(-omega)
        return total


def check_values(state: ModelState) -> None:
    scales = state.scales
    for part in state.parts:
        if not np.isfinite(values := state.x[part.at]).all():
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


def is_default(state: State, blocks: Sequence[Block]) -> bool:
    """Whether x looks like a support point, and so holds no choice of the user's."""
    if len(state.counts):
        return state.is_level
    return all(map(_is_support_point, blocks, (state.x[part.at] for part in state.parts)))


def _is_support_point(block: Block, values: Array) -> bool:
    if isinstance(op := op_of(block.variable), RenewalRV):
        # That of `Renewal` follows R and the seed, which tell whether the user chose them.
        return op.table is None or np.allclose(values, op.table.infections.start)
    if isinstance(block, SmoothBlock):
        # Its start may be anything, such as the means of a vector of priors.
        return True
    if isinstance(op, LinearTermsRV):
        return np.allclose(values, op.unknown.start.ravel())
    return not np.ptp(values)


def default_point(model: pm.Model) -> Point:
    """The model's initial point, without the compilation that `model.initial_point()` needs."""
    names = [model.rvs_to_values[variable].name for variable in model.free_RVs]
    return Evaluator(model, dict(zip(names, compat.initial_values(model), strict=True)), compiled=False)({})


def checked_inputs(structure: Structure, point: Point | None) -> tuple[Inputs, Point]:
    """The structure as its numbers bear it out: a match on the graph alone cannot see shapes or powers."""
    model = pm.modelcontext(structure.graph.model)
    point = default_point(model) if point is None else point
    inputs = Inputs(structure)
    # A λ whose power in a rate is not 1 is not conjugate.
    while failed := inputs.slots(point)[1]:
        rates = [rate for rate in inputs.structure.rates if rate.variable is not failed[0]]
        inputs = Inputs(replace(inputs.structure, rates=rates))
    try:
        state = ModelState(inputs, point)
    except ShapeMismatch:
        return checked_inputs(replace(structure, renewal=None), point)
    check_values(state)
    return inputs, point
