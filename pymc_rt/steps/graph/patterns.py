"""Recognises forms in a model's graph, and each Laplace variable as a block of terms rate · |A x + offset|.

Whatever is not recognised for certain counts as no match.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.basic import LaplaceRV
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor
from scipy import sparse, special

from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.priors import LaplaceTrendRV, LinearLaplaceRV
from pymc_rt.tools.arrays import Array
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
    if isinstance(op, ps.Add | ps.Sub | Sum | Dot) or hasattr(op, "set_instead_of_inc"):
        # As in (1 - B) λ0 + B λ1. A summand with a bound in it could be 0 wherever the numbers look.
        used = parents(inputs, model_variables) - steering
        return all(is_monomial(child, name, model_variables, steering) for child in inputs for name in used)
    if isinstance(op, ps.Switch | Join):
        fixed, carried = ([], inputs) if isinstance(op, Join) else (inputs[:1], inputs[1:])
    elif isinstance(op, (*ARRAY_INDEXING, Subtensor, Alloc, Reshape, SpecifyShape, ps.Pow)):
        fixed, carried = inputs[1:], inputs[:1]
    elif isinstance(op, ps.Mul | ps.TrueDiv | ps.Reciprocal | ps.Neg | DimShuffle | MakeVector):
        fixed, carried = [], inputs
    elif isinstance(op, ViewOp | ps.Identity | ps.Cast) and "float" in graph.dtype:
        fixed, carried = [], inputs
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


@dataclass(frozen=True)
class Block:
    """`pm.Laplace`, with one term for each element. `centre` is the graph that the offsets come from."""

    variable: Variable
    scale: Variable | None
    centre: Variable | None

    positive = False

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        return sparse.identity(math.prod(shape), format="csr")

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        return -np.broadcast_to(centre, shape).ravel()

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(1 / scale, shape).ravel()


@dataclass(frozen=True)
class SmoothBlock(Block):
    """A variable with no Laplace terms, whose prior is part of the smooth term."""

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        return sparse.csr_matrix((0, math.prod(shape)))

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        return np.empty(0)

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        return np.empty(0)


@dataclass(frozen=True)
class TrendBlock(Block):
    """`LaplaceTrend`. A is square: without anchors, the first rows complete it and have rate 0."""

    order: int
    anchored: bool = False
    positive: bool = False

    @property
    def stencil(self) -> Array:
        """The weights of an element and of those before it in a difference."""
        lags = np.arange(self.order + 1)
        return (-1.0) ** lags * special.comb(self.order, lags)

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        lags = np.arange(min(self.order + 1, shape[-1]))
        path = sparse.diags(self.stencil[lags], -lags, shape=(shape[-1], shape[-1]))
        return sparse.kron(sparse.identity(math.prod(shape[:-1])), path, format="csr")

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        if not self.anchored:
            return np.zeros(math.prod(shape))
        anchors = np.broadcast_to(centre, (*shape[:-1], self.order))
        return np.diff(np.concatenate([anchors, np.zeros(shape)], axis=-1), self.order).ravel()

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        rates = np.zeros(shape)
        rates[..., 0 if self.anchored else self.order :] = 1 / scale
        return rates.ravel()


@dataclass(frozen=True, eq=False)
class LinearBlock(Block):
    """`LinearLaplace`."""

    matrix: Array
    positive: bool = False

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        return sparse.kron(
            sparse.identity(math.prod(shape[:-1])), sparse.csr_matrix(self.matrix), format="csr"
        )

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        return -np.broadcast_to(centre, (*shape[:-1], len(self.matrix))).ravel()

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(1 / scale, (*shape[:-1], len(self.matrix))).ravel()


@dataclass(frozen=True, eq=False)
class LatentTrendBlock(Block):
    """The latent model's trend, with one term for each element: a step of log R, or a bend of its slope."""

    matrix: sparse.csr_array

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        return sparse.csr_matrix(self.matrix)


def block_of(variable: Variable, model: pm.Model) -> Block:
    op = op_of(variable)
    if model.rvs_to_transforms.get(variable) is None:
        if isinstance(op, LaplaceRV):
            centre, scale = parameters(variable)
            return Block(variable, scale, centre)
        if isinstance(op, LaplaceTrendRV):
            scale, anchors, _ = parameters(variable)
            return TrendBlock(variable, scale, anchors, op.order, anchors.type.shape[-1] != 0, op.positive)
        if isinstance(op, LinearTermsRV) and op.unknown.law == "laplace" and not np.any(op.unknown.centre):
            return LatentTrendBlock(variable, parameters(variable)[0], None, op.unknown.matrix)
        if isinstance(op, LinearLaplaceRV):
            matrix, scale, centre = parameters(variable)
            while matrix.owner:
                matrix = matrix.owner.inputs[0]
            return LinearBlock(variable, scale, centre, matrix.data, op.positive)
    return SmoothBlock(variable, None, None)
