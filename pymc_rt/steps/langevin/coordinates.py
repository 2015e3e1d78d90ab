"""The coordinates in which a Langevin step moves a model whose R comes from a few parameters.

Given the log infections, those parameters can hardly move, and the other way round. So the step moves the
infections' deviation from their path without chance, and each change in a parameter carries them along.
"""

import math

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.steps.graph.inputs import Evaluator, Point
from pymc_rt.steps.graph.patterns import parameters
from pymc_rt.steps.graph.structure import Graph
from pymc_rt.tools.compat import part_of


class Deviation(Transform):
    name = "deviation"

    def __init__(self, op: RenewalRV) -> None:
        self.op, self.ndim_supp = op, op.ndim_supp

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return value - self.op.path(*inputs[2:])

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return value + self.op.path(*inputs[2:])

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.zeros_like(value).sum(axis=tuple(range(-self.ndim_supp, 0)))


def _has_few_parents(graph: Graph, renewal: Variable, point: Point) -> bool:
    model, parents = graph.model, graph.uses[renewal]
    if not parents <= set(model.free_RVs) - set(graph.laplace_variables()):
        return False
    sizes = {each: point[model.rvs_to_values[each].name].shape for each in (renewal, *parents)}
    return all(math.prod(sizes[each]) < sizes[renewal][-1] for each in parents)


class Coordinates:
    """`model` is the given one with a `Deviation` on these renewals, and with the same value variables."""

    def __init__(self, given: pm.Model, renewals: list[Variable]) -> None:
        self.model = part_of(given, list(dict.fromkeys(given.basic_RVs)) + given.potentials)
        self.model.rvs_to_transforms.update({each: Deviation(each.owner.op) for each in renewals})
        names = [given.rvs_to_values[each].name for each in renewals]
        deviations = [each - each.owner.op.path(*parameters(each)) for each in renewals]
        self._inward, self._outward = (
            Evaluator(
                model, dict(zip(names, model.replace_rvs_by_values(graphs), strict=True)), compiled=False
            )
            for model, graphs in ((given, deviations), (self.model, renewals))
        )

    @classmethod
    def of(cls, graph: Graph, allowed: list[Variable], point: Point) -> "Coordinates | None":
        """None where the model's own will do. The step may move the variables in `allowed`."""
        model = graph.model
        # A term that names a value variable means it on the model's own scale.
        named = set(ancestors(model.basic_RVs + model.potentials))
        renewals = [
            each
            for each in graph.renewals()
            if each in allowed and each.owner.op.table is None and model.rvs_to_transforms[each] is None
            if model.rvs_to_values[each] not in named and _has_few_parents(graph, each, point)
        ]
        return cls(model, renewals) if renewals else None

    def inward(self, point: Point) -> Point:
        return point | self._inward(point)

    def outward(self, point: Point) -> Point:
        return point | self._outward(point)
