"""Evaluates a model's graphs on numbers without compiling them, to learn what they are."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import LogTransform, _default_transform
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Max, Min
from pytensor.tensor.shape import Shape, Shape_i
from scipy import sparse

from pymc_rt.steps.graph import patterns
from pymc_rt.steps.graph.patterns import bare, op_of
from pymc_rt.steps.guard import nudged
from pymc_rt.steps.state import Point
from pymc_rt.tools.arrays import Array

Values = Mapping[Variable, Array]

# NumPy's own functions take a tenth of the time of PyTensor's wrappers, which counts at every draw.
_UFUNCS: dict[type, np.ufunc] = {
    ps.Add: np.add, ps.Sub: np.subtract, ps.Mul: np.multiply, ps.TrueDiv: np.divide,
    ps.Log: np.log, ps.Exp: np.exp, ps.Neg: np.negative, ps.Abs: np.abs,
}  # fmt: skip


class Formula:
    """Graphs as a function of any of their nodes. It reads `pm.Data` once, and checks no parameter."""

    def __init__(self, graphs: Sequence[Variable], inputs: Iterable[Variable]) -> None:
        varying, self.blanks = set(inputs), {}
        if any(hasattr(node.type, "dims") for node in ancestors(graphs, varying)):
            # The operations of `pymc.dims` cannot be run until they are rewritten as plain ones.
            self.blanks = {node: node.type() for node in varying}
            graphs = rewrite_graph(substituted(graphs, self.blanks), include=("lower_xtensor",), clone=True)
            varying = set(self.blanks.values())
        self.graphs = list(graphs)
        self.fixed = {
            node: node.data if isinstance(node, Constant) else node.get_value()
            for node in ancestors(graphs, varying)
            if node.owner is None and node not in varying
        }
        self.steps = []
        for node in list(toposort(graphs, blockers=varying)):
            if varying.isdisjoint(node.inputs):
                self.fixed = _run([(node, _operation(node))], self.fixed)
            else:
                varying.update(node.outputs)
                self.steps.append((node, _operation(node)))

    def __call__(self, values: Values) -> list[Array]:
        if self.blanks:
            values = {self.blanks[node]: value for node, value in values.items()}
        known = _run(self.steps, {**self.fixed, **values})
        return [known[graph] for graph in self.graphs]


@np.errstate(all="ignore")
def _run(
    steps: list[tuple[Apply, Callable[..., list[Array]]]], known: dict[Variable, Array]
) -> dict[Variable, Array]:
    for node, operation in steps:
        known.update(zip(node.outputs, operation(*map(known.get, node.inputs)), strict=True))
    return known


def _operation(node: Apply) -> Callable[..., list[Array]]:
    op = op_of(node.outputs[0])
    is_labelling = type(op).__name__ in ("TensorFromXTensor", "XTensorFromTensor")
    if is_labelling or isinstance(op, CheckAndRaise | ViewOp | ps.Identity):
        return lambda value, *conditions: [value]
    if type(op) in _UFUNCS and len(node.inputs) >= _UFUNCS[type(op)].nin and "float" in node.outputs[0].dtype:
        ufunc = partial(_UFUNCS[type(op)], dtype=float)
        return lambda *values: [np.asarray(reduce(ufunc, values) if len(values) > 1 else ufunc(*values))]

    def perform(*values: Array) -> list[Array]:
        outputs: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, list(values), outputs)
        return [output for (output,) in outputs]

    return perform


class OnPoints:
    """Graphs of value variables, at a point."""

    def __init__(self, graphs: list[Variable], values: Iterable[Variable]) -> None:
        used = set(ancestors(graphs))
        self.values = {value.name: value for value in values if value in used}
        self.formula = Formula(graphs, self.values.values())

    def __call__(self, point: Point) -> list[Array]:
        return self.formula({value: point[name] for name, value in self.values.items()})


def _has_positive_prior(model: pm.Model, variable: Variable) -> bool:
    transforms = model.rvs_to_transforms[variable], _default_transform(op_of(variable), variable)
    return any(isinstance(transform, LogTransform) for transform in transforms)


class Probe:
    """Numbers for a model's graphs. `points` are values of its free variables: the start, then three others.

    The second has every variable above its start, which keeps a Poisson mean positive.
    """

    def __init__(self, model: pm.Model, start: Point) -> None:
        self.names, rng = {variable: variable for variable in model.free_RVs}, np.random.default_rng(0)
        self.positive = {variable for variable in self.names if _has_positive_prior(model, variable)}
        self.natural = dict(zip(self.names, model.replace_rvs_by_values(model.free_RVs), strict=True))
        natural = OnPoints(list(self.natural.values()), model.value_vars)
        self.points = [dict(zip(self.names, natural(start), strict=True))]
        for size, upward in ((0.3, True), (1.0, False), (1.0, False)):
            moved = {name: nudged(value, size, upward, rng) for name, value in start.items()}
            point = dict(zip(self.names, natural(moved), strict=True))
            self.points.append(point | {variable: abs(point[variable]) for variable in self.positive})
        self._shapes: dict[Variable, tuple[int, ...]] = {}

    def parents(self, *graphs: Variable) -> set[Variable]:
        return patterns.parents(graphs, self.names)

    def is_positive(self, graph: Variable) -> bool:
        """Whether it is a product of variables that are above 0 by their priors, or of their reciprocals."""
        if not self.parents(graph):
            return bool((self.values(graph) > 0).all())
        graph = bare(graph)
        if isinstance(op_of(graph), ps.Mul | ps.TrueDiv | ps.Reciprocal | ps.Cast | DimShuffle):
            return all(map(self.is_positive, graph.owner.inputs))
        return graph in self.positive

    def has_branch(self, graph: Variable) -> bool:
        """Whether it compares continuous variables, so that a few points cannot tell its form."""
        branches = ps.LogicalComparison | ps.Maximum | ps.Minimum | ps.Clip | ps.Sign | Max | Min
        nodes = [node for node in ancestors([graph], self.names) if isinstance(op_of(node), branches)]
        return any("float" in variable.dtype for variable in self.parents(*nodes))

    def size(self, graph: Variable) -> int:
        return math.prod(self.shape(graph))

    def values(self, graph: Variable) -> Array:
        """One row for each point."""
        formula = Formula([graph], list(self.names))
        return np.array([formula(point)[0] for point in self.points])

    def shape(self, graph: Variable) -> tuple[int, ...]:
        if None not in graph.type.shape:
            return graph.type.shape
        if graph not in self._shapes:
            nodes = list(ancestors([graph], blockers=self.names))
            nodes = [node for node in nodes if hasattr(node.type, "shape")]
            values = Formula(nodes, list(self.names))(self.points[0])
            self._shapes.update(zip(nodes, map(np.shape, values), strict=True))
        return self._shapes[graph]

    def with_fixed_shapes(self, graph: Variable) -> Variable:
        """So that a term which only takes the length of a variable is not seen to use it."""
        nodes = [node for node in ancestors([graph], self.names) if isinstance(op_of(node), Shape | Shape_i)]
        values = Formula(nodes, list(self.names))(self.points[0])
        return substituted([graph], dict(zip(nodes, map(pt.constant, values), strict=True)), self.names)[0]

    def folded(self, graph: Variable) -> Variable:
        """With each part that uses no variable and no data as a constant. PyMC then builds on it sooner."""
        nodes = list(toposort([graph], blockers=self.names))
        fixed = {child for node in nodes for child in node.inputs if isinstance(child, Constant)}
        for node in nodes:
            fixed.update(node.outputs if fixed.issuperset(node.inputs) else [])
        parts = [node for node in fixed if node.owner and isinstance(node.type, pt.TensorType)]
        constants = [
            pt.constant(np.asarray(value, part.dtype))
            for part, value in zip(parts, Formula(parts, [])({}), strict=True)
        ]
        return substituted([graph], dict(zip(parts, constants, strict=True)), self.names)[0]

    def at_zero(self, graph: Variable, variables: Sequence[Variable]) -> Variable:
        zeros = {node: pt.constant(np.zeros(self.shape(node), node.dtype)) for node in variables}
        return substituted([graph], zeros, self.names)[0]

    def matrix(self, graph: Variable, variables: Sequence[Variable]) -> sparse.csr_matrix | None:
        """A, if the graph is A x + offset for these nodes end to end, whatever the other variables are."""
        formula, rng = Formula([graph], [*self.names, *variables]), np.random.default_rng(0)
        shapes = [self.shape(variable) for variable in variables]
        edges = np.cumsum([0, *map(math.prod, shapes)])

        def at(x: Array, point: Values) -> Array:
            parts = zip(variables, np.split(x, edges[1:-1]), shapes, strict=True)
            return np.ravel(
                formula({**point, **{node: part.reshape(shape) for node, part, shape in parts}})[0]
            )

        origin = at(np.zeros(edges[-1]), self.points[1])
        # A long step keeps the digits of a coefficient that is added to a large offset.
        step = 2.0**20
        units = (step * np.eye(1, edges[-1], place)[0] for place in range(edges[-1]))
        with np.errstate(all="ignore"):
            columns = ((at(unit, self.points[1]) - origin) / step for unit in units)
            entries, rows = zip(
                *((column[column != 0], np.flatnonzero(column)) for column in columns), strict=True
            )
            layout = np.concatenate(entries), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
            matrix = sparse.csc_matrix(layout, shape=(len(origin), edges[-1])).tocsr()
            for size, point in zip((1e-3, 1.0, 1e6), self.points[1:], strict=False):
                x = size * rng.standard_normal(edges[-1])
                offset = at(0 * x, point)
                error = abs(at(x, point) - offset - matrix @ x)
                if not (error <= 1e-6 * (abs(matrix) @ abs(x) + abs(offset))).all():
                    return None
        return matrix


def substituted(
    graphs: Sequence[Variable], replacements: Mapping[Variable, Variable], kept: Iterable[Variable] = ()
) -> list[Variable]:
    """The graphs with some nodes replaced. The `kept` nodes, and those that use none, are not copied."""
    copies = dict(replacements)
    for node in toposort(graphs, blockers=[*replacements, *kept]):
        if not copies.keys().isdisjoint(node.inputs):
            copy = node.clone_with_new_inputs(
                [copies.get(child, child) for child in node.inputs], strict=False
            )
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                new.name, copies[old] = old.name, new
    return [copies.get(graph, graph) for graph in graphs]
