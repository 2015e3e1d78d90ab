"""Recognises forms in a model's graph, and each Laplace variable as a block of terms rate · |A x + offset|.

Whatever is not recognised for certain counts as no match.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.basic import LaplaceRV
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor
from scipy import sparse

from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.priors import LaplaceTrendRV, LinearLaplaceRV
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import ARRAY_INDEXING

# From each name of a random variable in a graph, which may be its value variable, to that random variable.
Names = Mapping[Variable, Variable]

_ZERO, _ONE = pt.constant(np.array(0.0)), pt.constant(np.array(1.0))
_PRODUCTS = ps.Mul | ps.TrueDiv | ps.Reciprocal | ps.Neg
_CARRYING = _PRODUCTS | ps.Cast | ps.Identity | ViewOp | DimShuffle | MakeVector | Join


def inputs_of(graph: Variable) -> list[Variable]:
    return graph.owner.inputs if graph.owner else []


def op_of(graph: Variable) -> Op | None:
    """The operation that makes a variable; for an elementwise one, its scalar operation."""
    op = graph.owner.op if graph.owner else None
    return op.scalar_op if isinstance(op, Elemwise) else op


def parameters(variable: Variable) -> list[Variable]:
    return list(variable.owner.op.dist_params(variable.owner))


def parents(graphs: Iterable[Variable], names: Names) -> set[Variable]:
    """The random variables that the graphs use directly."""
    return {names[node] for node in ancestors(graphs, blockers=names) if node in names}


def is_random(graph: Variable) -> bool:
    """Whether the graph's value takes a random draw. The shape of a draw does not count."""

    def sources(node: Variable) -> list[Variable]:
        return [] if isinstance(op_of(node), Shape | Shape_i) else inputs_of(node)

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


def is_constant(graph: Variable, value: float) -> bool:
    graph = bare(graph)
    if isinstance(op_of(graph), Alloc):
        return is_constant(graph.owner.inputs[0], value)
    return isinstance(graph, Constant) and bool(np.all(graph.data == value))


def selection(graph: Variable) -> tuple[Variable, Variable | None]:
    """Split `whole[index]` or `whole.ravel()[index]` into the whole and a vector of integers, or None."""
    graph = bare(graph)
    if isinstance(op_of(graph), ARRAY_INDEXING) and len(graph.owner.inputs) == 2:
        whole, index = graph.owner.inputs
        if whole.ndim == 1 and getattr(index, "ndim", None) == 1:
            index = index.nonzero()[0] if index.dtype == "bool" else index
            return whole.owner.inputs[0] if isinstance(op_of(whole), Reshape) else whole, index
    return graph, None


def is_monomial(graph: Variable, variable: Variable, names: Names, steering: set[Variable]) -> bool:
    """Whether the graph is made of the variable's elements by arithmetic alone, with no branch or bound.

    A few numbers then show whether each element is a product of powers of them. Which powers may depend on
    the `steering` variables, and on no other random variable.
    """
    if graph is variable or variable not in parents([graph], names):
        return True
    op, inputs = op_of(graph), inputs_of(graph)
    if isinstance(op, ps.Add | ps.Sub | Sum) or hasattr(op, "set_instead_of_inc"):
        # As in (1 - B) λ0 + B λ1. A summand with a bound in it could be 0 wherever the numbers look.
        used = parents(inputs, names) - steering
        return all(is_monomial(child, name, names, steering) for child in inputs for name in used)
    if isinstance(op, ps.Switch):
        fixed = inputs[:1]
    elif isinstance(op, (*ARRAY_INDEXING, Subtensor, Alloc, Reshape, SpecifyShape, ps.Pow)):
        fixed = inputs[1:]
    elif isinstance(op, _CARRYING) and "float" in graph.dtype:
        fixed = []
    else:
        return False
    is_steered = parents(fixed, names) <= steering
    return is_steered and all(is_monomial(child, variable, names, steering) for child in inputs)


def is_elementwise(graph: Variable, variable: Variable, names: Names) -> bool:
    """Whether each element of the graph uses only the variable's element at the same position."""
    if graph is variable or variable not in parents([graph], names):
        return True
    op, inputs = graph.owner and graph.owner.op, inputs_of(graph)
    if isinstance(op, ARRAY_INDEXING):
        looks_up = len(inputs) == 2 and inputs[0].ndim == 1 and "int" in getattr(inputs[1], "dtype", "")
        keeps_places = looks_up and variable not in parents(inputs[:1], names)
    elif isinstance(op, DimShuffle):
        axes = [axis for axis in op.shuffle if not inputs[0].broadcastable[axis]]
        keeps_places = axes == sorted(axes)
    else:
        keeps_places = isinstance(op, Elemwise | ViewOp | Reshape)
    return keeps_places and all(is_elementwise(child, variable, names) for child in inputs)


@dataclass(frozen=True, eq=False)
class Block:
    """The terms |A x - centre| / scale of a variable, where A applies `matrix` to each run of its elements.

    This class itself is `pm.Laplace`, with one term for each element.
    """

    variable: Variable
    scale: Variable
    centre: Variable
    matrix: Any = field(default_factory=lambda: np.eye(1))
    positive: bool = False

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        runs = sparse.identity(math.prod(shape) // self.matrix.shape[1])
        return sparse.kron(runs, sparse.csr_matrix(self.matrix), format="csr")

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        return self._by_term(1 / scale, shape)

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        return -self._by_term(centre, shape)

    def _by_term(self, values: Array, shape: tuple[int, ...]) -> Array:
        terms, elements = self.matrix.shape
        return np.broadcast_to(values, shape if terms == elements else (*shape[:-1], terms)).ravel()


class SmoothBlock(Block):
    """A variable with no Laplace terms, whose prior is part of the smooth term."""


class LinearBlock(Block):
    """`LinearLaplace`."""


class LatentTrendBlock(Block):
    """The latent model's trend, with one term for each element: a step of log R, or a bend of its slope."""


@dataclass(frozen=True, eq=False)
class TrendBlock(Block):
    """`LaplaceTrend`, whose anchors are `centre`. Without them, the first rows of A have rate 0."""

    order: int = 2
    anchored: bool = False

    @property
    def stencil(self) -> Array:
        """The weights of an element and of those before it in a difference."""
        return np.diff(np.eye(self.order + 1), self.order)[::-1, 0]

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        lags = np.arange(min(self.order + 1, shape[-1]))
        path = sparse.diags(self.stencil[lags], -lags, shape=(shape[-1], shape[-1]))
        return sparse.kron(sparse.identity(math.prod(shape[:-1])), path, format="csr")

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        rates = np.zeros(shape)
        rates[..., 0 if self.anchored else self.order :] = 1 / scale
        return rates.ravel()

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        anchors = np.broadcast_to(centre if self.anchored else 0.0, (*shape[:-1], self.order))
        return np.diff(np.concatenate([anchors, np.zeros(shape)], axis=-1), self.order).ravel()


def block_of(variable: Variable, model: pm.Model) -> Block:
    op = op_of(variable) if model.rvs_to_transforms.get(variable) is None else None
    if isinstance(op, LaplaceRV):
        centre, scale = parameters(variable)
        return Block(variable, scale, centre)
    if isinstance(op, LaplaceTrendRV):
        scale, anchors, _ = parameters(variable)
        anchored = anchors.type.shape[-1] != 0
        return TrendBlock(variable, scale, anchors, positive=op.positive, order=op.order, anchored=anchored)
    if isinstance(op, LinearTermsRV) and op.unknown.law == "laplace" and not np.any(op.unknown.centre):
        return LatentTrendBlock(variable, parameters(variable)[0], _ZERO, op.unknown.matrix)
    if isinstance(op, LinearLaplaceRV):
        matrix, scale, centre = parameters(variable)
        return LinearBlock(variable, scale, centre, bare(matrix).data, op.positive)
    return SmoothBlock(variable, _ONE, _ZERO, np.zeros((0, 1)))
