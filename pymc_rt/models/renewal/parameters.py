"""What a renewal's infections depend on, and how its result carries the past that it assumed."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from pymc_rt.delays.convolution import Origin, Past, shape_of
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import DifferentiableOp, disconnected

Values: TypeAlias = Array | pt.TensorVariable


class Transmission(NamedTuple):
    """The epidemics are on the leading axes. `imported` is the imported cases' part of the infectiousness."""

    log_R: Values
    imported: Values
    # The infections before the first day, one for each weight.
    earlier: Values
    weights: Values
    # Each is None where it is not modelled. `susceptible` is the first day's.
    contacts: Values | None = None
    population: Values | None = None
    susceptible: Values | None = None


def history_slopes(generation: Array, days: int) -> Array:
    """On the days before the first, oldest first, x is the log seed plus these times log R_0."""
    return -np.arange(days)[::-1] / (generation @ np.arange(1, len(generation) + 1))


def seeded(seed: Values, first_log_R: Values, weights: Values) -> Past:
    """An epidemic that grew at the rate that its first R implies."""
    lags = np.arange(1.0, shape_of(weights)[-1] + 1)
    return Past(np.zeros(0), seed, first_log_R / (weights * lags).sum(axis=-1))


class WithOrigin(DifferentiableOp):
    """Its first input, unchanged. The others keep an `Origin` in the graph, where `pm.do` reaches it."""

    __props__ = ()
    view_map = {0: [0]}  # noqa: RUF012

    def make_node(self, *inputs: Values) -> Apply:
        tensors = [pt.as_tensor_variable(each) for each in inputs]
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[number == 0] for number in range(len(node.inputs))]

    def gradients(self, inputs: Sequence[Variable], gradient: Variable) -> list[Variable]:
        return [gradient, *(disconnected() for _ in inputs[1:])]

    @staticmethod
    def origin(node: Apply) -> Origin:
        return Origin(Past(*node.inputs[1:4]), Past(*node.inputs[4:7]), node.inputs[7])


def with_origin(infections: pt.TensorVariable, origin: Origin) -> pt.TensorVariable:
    return WithOrigin()(infections, *origin.local, *origin.imported, origin.total)


@register_useless
@register_canonicalize("fast_compile")
@node_rewriter([WithOrigin])
def _drop_origin(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return [node.inputs[0]]
