"""Evaluates the parts of a model's graph that a kernel takes as numbers."""

import math
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors

from pymc_rt.errors import InputError
from pymc_rt.steps.graph.patterns import SmoothBlock, parameters
from pymc_rt.steps.graph.structure import Structure
from pymc_rt.steps.state import Point, Slice
from pymc_rt.tools.arrays import Array


class Evaluator:
    """Named graphs of a model's value variables, evaluated at a point."""

    def __init__(self, model: pm.Model, graphs: dict[str, Variable], compiled: bool) -> None:
        self.names = list(graphs)
        outputs = [graph if isinstance(graph, Variable) else pt.as_tensor(graph) for graph in graphs.values()]
        used = set(ancestors(outputs))
        inputs = [value for value in model.value_vars if value in used]
        self.input_names = [value.name for value in inputs]
        # Compiling takes longer than interpreting a graph that is evaluated a few times a chain.
        # The operations of `pymc.dims` cannot be run until they are rewritten as plain ones.
        labelled = any(hasattr(node.type, "dims") for node in used)
        rewrites = RewriteDatabaseQuery(include=["lower_xtensor"]) if labelled else None
        mode = None if compiled else Mode(linker="py", optimizer=rewrites)
        self.function = pytensor.function(
            inputs, outputs, mode=mode, on_unused_input="ignore", allow_input_downcast=True
        )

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
            graphs[f"scale {number}"] = pt.ones(()) if block.scale is None else block.scale
            graphs[f"centre {number}"] = pt.zeros(()) if block.centre is None else block.centre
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
        graphs = dict(zip(graphs, self.model.replace_rvs_by_values(list(graphs.values())), strict=True))
        unrelated = structure.unrelated_terms
        graphs["unrelated"] = self.model.logp(unrelated) if unrelated else pt.zeros(())
        self.graphs = graphs
        self.evaluate = Evaluator(self.model, graphs, compiled=False)
        self._varying: Evaluator | None = None

    def compile(self) -> None:
        """Prepare `varying`, for a model in which other steps change these numbers at every draw."""
        others = {self.model.rvs_to_values[variable] for variable in self.structure.others}
        graphs = {
            name: graph
            for name, graph in self.graphs.items()
            if not isinstance(graph, Constant) and others & set(ancestors([graph]))
        }
        self._varying = Evaluator(self.model, graphs, compiled=True) if graphs else None

    def varying(self, point: Point) -> dict[str, Array]:
        return {} if self._varying is None else self._varying(point)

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
            if not (isinstance(block, SmoothBlock) or 0 < scale.min() <= scale.max() < np.inf):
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


def conjugate_inputs(structure: Structure, point: Point) -> Inputs:
    """The inputs of the structure, less any λ whose power in a rate is not 1."""
    inputs = Inputs(structure)
    while failed := inputs.slots(point)[1]:
        rates = [rate for rate in inputs.structure.rates if rate.variable is not failed[0]]
        inputs = Inputs(replace(inputs.structure, rates=rates))
    return inputs
