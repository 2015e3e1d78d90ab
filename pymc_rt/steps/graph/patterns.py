"""Recognises forms in a model's graph. Whatever is not recognised for certain counts as no match."""

from collections.abc import Iterable, Mapping

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_rt.tools.compat import ARRAY_INDEXING


def op_of(graph: Variable) -> Op | None:
    """The operation that makes a variable; for an elementwise one, its scalar operation."""
    op = graph.owner.op if graph.owner else None
    return op.scalar_op if isinstance(op, Elemwise) else op


def parameters(variable: Variable) -> list[Variable]:
    return list(variable.owner.op.dist_params(variable.owner))


def parents(graphs: Iterable[Variable], variables: Mapping[Variable, Variable]) -> set[Variable]:
    """The random variables that the graphs use directly. `variables` maps each name for one to it."""
    return {variables[node] for node in ancestors(graphs, blockers=variables) if node in variables}


def is_random(graph: Variable) -> bool:
    """Whether the graph's value takes a random draw. The shape of a draw does not count."""

    def sources(node: Variable) -> list[Variable]:
        return [] if node.owner is None or isinstance(node.owner.op, Shape | Shape_i) else node.owner.inputs

    return any(isinstance(node.type, RandomType) for node in walk([graph], sources))


def bare(graph: Variable) -> Variable:
    """The graph without outer operations that change no value."""
    while True:
        op = op_of(graph)
        widens = isinstance(op, ps.Cast) and graph.dtype == "float64"
        pads = isinstance(op, DimShuffle) and op.is_left_expand_dims
        if not (widens or pads or isinstance(op, ViewOp | ps.Identity | SpecifyShape)):
            return graph
        graph = graph.owner.inputs[0]


def operands(graph: Variable, kind: type) -> list[Variable]:
    """The terms of a sum or the factors of a product, however it is bracketed."""
    graph = bare(graph)
    if isinstance(op_of(graph), kind):
        return [part for child in graph.owner.inputs for part in operands(child, kind)]
    return [graph]


def factors(graph: Variable) -> list[Variable]:
    """The factors of a product, in which a divisor counts as its reciprocal."""
    found = []
    for part in operands(graph, ps.Mul):
        if isinstance(op_of(part), ps.TrueDiv):
            dividend, divisor = part.owner.inputs
            found += [*factors(dividend), 1 / divisor.astype("float64")]
        else:
            found.append(part)
    return found


def is_zero(graph: Variable) -> bool:
    graph = bare(graph)
    if isinstance(op_of(graph), Alloc):
        return is_zero(graph.owner.inputs[0])
    return isinstance(graph, Constant) and not np.any(graph.data)


def selection(graph: Variable) -> tuple[Variable, Variable | None]:
    """Split `whole[index]` or `whole.ravel()[index]` into the whole and a vector of integers, or None."""
    graph = bare(graph)
    if isinstance(op_of(graph), ARRAY_INDEXING) and len(graph.owner.inputs) == 2:
        whole, index = graph.owner.inputs
        if whole.ndim == 1 and getattr(index, "ndim", None) == 1:
            index = index.nonzero()[0] if index.dtype == "bool" else index
            return whole.owner.inputs[0] if isinstance(op_of(whole), Reshape) else whole, index
    return graph, None


def is_monomial(
    graph: Variable, variable: Variable, model_variables: Mapping[Variable, Variable], steering: set[Variable]
) -> bool:
    """Whether the graph is made of the variable's elements by arithmetic alone, with no branch or bound.

    A few numbers then show whether each element is a product of powers of them. Which powers may depend on
    the `steering` variables, and on no other random variable.
    """
    if graph is variable or variable not in parents([graph], model_variables):
        return True
    if graph.owner is None:
        return False
    op, inputs = op_of(graph), graph.owner.inputs
    if isinstance(op, ps.Add | ps.Sub | Sum) or hasattr(op, "set_instead_of_inc"):
        # As in (1 - B) λ0 + B λ1. A summand with a bound in it could be 0 wherever the numbers look.
        used = parents(inputs, model_variables) - steering
        return all(is_monomial(child, name, model_variables, steering) for child in inputs for name in used)
    if isinstance(op, ps.Switch | Join):
        fixed, carried = ([], inputs) if isinstance(op, Join) else (inputs[:1], inputs[1:])
    elif isinstance(op, (*ARRAY_INDEXING, Subtensor, Alloc, Reshape, SpecifyShape, ps.Pow)):
        fixed, carried = inputs[1:], inputs[:1]
    elif isinstance(op, ps.Mul | ps.TrueDiv | ps.Reciprocal | ps.Neg | DimShuffle | MakeVector):
        fixed, carried = [], inputs
    elif bare(graph) is not graph:
        fixed, carried = [], [bare(graph)]
    else:
        return False
    return parents(fixed, model_variables) <= steering and all(
        is_monomial(child, variable, model_variables, steering) for child in carried
    )


def is_elementwise(graph: Variable, variable: Variable, model_variables: Mapping[Variable, Variable]) -> bool:
    """Whether each element of the graph uses only the variable's element at the same position."""
    if graph is variable or variable not in parents([graph], model_variables):
        return True
    if graph.owner is None:
        return False
    inputs = graph.owner.inputs
    if isinstance(graph.owner.op, ARRAY_INDEXING):
        looks_up = len(inputs) == 2 and inputs[0].ndim == 1 and "int" in getattr(inputs[1], "dtype", "")
        if not looks_up or variable in parents(inputs[:1], model_variables):
            return False
    elif isinstance(op := graph.owner.op, DimShuffle):
        if list(op.shuffle) != sorted(op.shuffle):
            return False
    elif not isinstance(op, Elemwise | ViewOp | Reshape):
        return False
    return all(is_elementwise(child, variable, model_variables) for child in inputs)
