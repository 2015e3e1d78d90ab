"""Evaluates a model's graphs on numbers without compiling them, to learn what they are."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import LogTransform, _default_transform
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Max, Min
from pytensor.tensor.shape import Shape, Shape_i
from scipy import sparse

from pymc_rt.steps.graph.patterns import bare, is_constant, op_of, parents
from pymc_rt.steps.guard import nudged
from pymc_rt.steps.state import Point
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.labelled import in_place_of, lowering

Values = Mapping[Variable, Array]
Operation = Callable[..., Array]
# From a node and its rewritten inputs to what replaces it, or to None.
Rule = Callable[[Variable, list[Variable]], Variable | None]

# NumPy's own functions take a tenth of the time of PyTensor's wrappers, which counts at every draw.
_UFUNCS: dict[type, np.ufunc] = {
    ps.Add: np.add, ps.Sub: np.subtract, ps.Mul: np.multiply, ps.TrueDiv: np.divide,
    ps.Log: np.log, ps.Exp: np.exp, ps.Neg: np.negative, ps.Abs: np.abs,
}  # fmt: skip
_COMPARISONS = ps.LT | ps.LE | ps.GT | ps.GE | ps.Maximum | ps.Minimum | Max | Min
_BRANCHES = _COMPARISONS | ps.Abs | ps.Clip | ps.Sign | ps.Floor | ps.Ceil


def substituted(
    graphs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    kept: Iterable[Variable] = (),
    rule: Rule | None = None,
) -> list[Variable]:
    """The graphs with some nodes replaced. The `kept` nodes, and those that use none, are not copied."""
    copies = dict(replacements)
    for node in toposort(graphs, blockers=[*replacements, *kept]):
        inputs = [copies.get(child, child) for child in node.inputs]
        if rule is not None and (new := rule(node.outputs[0], inputs)) is not None:
            copies[node.outputs[0]] = new
        elif not copies.keys().isdisjoint(node.inputs):
            copy = node.clone_with_new_inputs(inputs, strict=False)
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                new.name, copies[old] = old.name, new
    return [copies.get(graph, graph) for graph in graphs]


class Formula:
    """Graphs as a function of any of their nodes. It reads `pm.Data` once, and checks no parameter."""

    def __init__(self, graphs: Sequence[Variable], inputs: Collection[Variable]) -> None:
        nodes = list(ancestors(graphs, inputs))
        self.inputs = {node: node for node in nodes if node in inputs}
        if tags := lowering(nodes):
            self.inputs = {node: node.type() for node in self.inputs}
            graphs = rewrite_graph(substituted(graphs, self.inputs), include=tags, clone=True)
        self.graphs, self.steps, varying = list(graphs), [], set(self.inputs.values())
        self.fixed = {
            node: node.data if isinstance(node, Constant) else node.get_value()
            for node in ancestors(graphs, varying)
            if node.owner is None and node not in varying
        }
        for node in [output for apply in toposort(graphs, blockers=varying) for output in apply.outputs]:
            step = node, _operation(node), node.owner.inputs
            if varying.isdisjoint(node.owner.inputs):
                _run([step], self.fixed)
            else:
                varying.add(node)
                self.steps.append(step)

    def __call__(self, values: Values) -> list[Array]:
        known = self.fixed | {place: values[node] for node, place in self.inputs.items()}
        _run(self.steps, known)
        return [known[graph] for graph in self.graphs]

    def at(self, point: Point) -> list[Array]:
        return self({node: point[node.name] for node in self.inputs})


@np.errstate(all="ignore")
def _run(steps: Iterable[tuple[Variable, Operation, list[Variable]]], known: dict[Variable, Array]) -> None:
    for node, operation, inputs in steps:
        known[node] = operation(*map(known.get, inputs))


def _operation(node: Variable) -> Operation:
    op, apply = op_of(node), node.owner
    is_labelling = type(op).__name__ in ("TensorFromXTensor", "XTensorFromTensor")
    if is_labelling or isinstance(op, CheckAndRaise | ViewOp | ps.Identity):
        return lambda value, *conditions: value
    if type(op) in _UFUNCS and len(apply.inputs) >= _UFUNCS[type(op)].nin and "float" in node.dtype:
        ufunc = partial(_UFUNCS[type(op)], dtype=float)
        return lambda *values: np.asarray(reduce(ufunc, values) if len(values) > 2 else ufunc(*values))

    def perform(*values: Array) -> Array:
        outputs: list[list[Any]] = [[None] for _ in apply.outputs]
        apply.op.perform(apply, list(values), outputs)
        return outputs[node.index][0]

    return perform


def _has_positive_prior(model: pm.Model, variable: Variable) -> bool:
    transforms = model.rvs_to_transforms[variable], _default_transform(op_of(variable), variable)
    return any(isinstance(transform, LogTransform) for transform in transforms)


class Probe:
    """Numbers for a model's graphs. `points` are three values of its free variables, about the start.

    The first has every variable above its start, which keeps a Poisson mean positive. It has each 0 or 1
    turned over, and the last has them as they start.
    """

    def __init__(self, model: pm.Model, start: Point) -> None:
        self.names, rng = {variable: variable for variable in model.free_RVs}, np.random.default_rng(0)
        self.positive = {variable for variable in self.names if _has_positive_prior(model, variable)}
        self.natural = dict(zip(self.names, model.replace_rvs_by_values(model.free_RVs), strict=True))
        natural, self.points = Formula(list(self.natural.values()), set(model.value_vars)), []
        real = {name: value for name, value in start.items() if value.dtype.kind == "f"}
        for moving, size, upward in ((start, 0.3, True), (start, 1.0, False), (real, 1.0, False)):
            moved = start | {name: nudged(value, size, upward, rng) for name, value in moving.items()}
            point = dict(zip(self.names, natural.at(moved), strict=True))
            self.points.append(point | {variable: abs(point[variable]) for variable in self.positive})
        self._shapes: dict[Variable, tuple[int, ...]] = {}

    def parents(self, *graphs: Variable) -> set[Variable]:
        return parents(graphs, self.names)

    def is_positive(self, graph: Variable) -> bool:
        """Whether it is a product of variables that are above 0 by their priors, or of their reciprocals."""
        if not self.parents(graph):
            return bool((self.values(graph) > 0).all())
        graph = bare(graph)
        if isinstance(op_of(graph), ps.Mul | ps.TrueDiv | ps.Reciprocal | ps.Cast | DimShuffle):
            return all(map(self.is_positive, graph.owner.inputs))
        return graph in self.positive

    def branches_on(self, graph: Variable, nodes: Collection[Variable]) -> bool:
        """Whether it compares something continuous in these nodes, so that no few points show its form."""
        branches = [node for node in ancestors([graph], self.names) if isinstance(op_of(node), _BRANCHES)]
        compared = ancestors([child for node in branches for child in node.owner.inputs], self.names)
        return any(node in nodes and "float" in node.dtype for node in compared)

    def values(self, graph: Variable) -> Array:
        """One row for each point."""
        formula = Formula([graph], self.names)
        return np.array([formula(point)[0] for point in self.points])

    def shape(self, graph: Variable) -> tuple[int, ...]:
        if None not in graph.type.shape:
            return graph.type.shape
        if graph not in self._shapes:
            nodes = [node for node in ancestors([graph], self.names) if hasattr(node.type, "shape")]
            values = Formula(nodes, self.names)(self.points[0])
            self._shapes.update(zip(nodes, map(np.shape, values), strict=True))
        return self._shapes[graph]

    def size(self, graph: Variable) -> int:
        return math.prod(self.shape(graph))

    def rewritten(self, graph: Variable, rule: Rule) -> Variable:
        return substituted([graph], {}, self.names, rule)[0]

    def plain(self, graph: Variable) -> Variable:
        """With shapes as constants, which use no variable, and without powers of 1 or outer products."""

        def rule(node: Variable, inputs: list[Variable]) -> Variable | None:
            if isinstance(op := op_of(node), Shape | Shape_i):
                shape = np.array(self.shape(node.owner.inputs[0]), "int64")
                return pt.constant(shape if isinstance(op, Shape) else shape[op.i])
            if isinstance(op, ps.Second):
                return inputs[1] * np.ones(self.shape(node), node.dtype)
            if isinstance(getattr(op, "core_op", op), Dot) and self.shape(node.owner.inputs[0])[-1] == 1:
                return inputs[0] * inputs[1]
            return inputs[0] if isinstance(op, ps.Pow) and is_constant(inputs[1], 1) else None

        return self.rewritten(graph, rule)

    def folded(self, graph: Variable) -> Variable:
        """With each part that uses no variable and no data as a constant. PyMC then builds on it sooner."""

        def rule(node: Variable, inputs: list[Variable]) -> Variable | None:
            is_fixed = all(isinstance(child, Constant) for child in inputs)
            if not (is_fixed and isinstance(node.type, pt.TensorType) and len(node.owner.outputs) == 1):
                return None
            return pt.constant(np.asarray(Formula([node], [])({})[0], node.dtype))

        return self.rewritten(graph, rule)

    def fixed(self, graph: Variable, nodes: Iterable[Variable], value: float | None = None) -> Variable:
        """The graph with these nodes at one value, or with these variables as at the first point."""
        constants = {}
        for node in nodes:
            values = self.points[0][node] if value is None else np.full(self.shape(node), value)
            constants[node] = in_place_of(node, pt.constant(np.asarray(values, node.dtype)))
        return substituted([graph], constants, self.names)[0]

    def matrix(self, graph: Variable, variables: Sequence[Variable]) -> sparse.csr_matrix | None:
        """A, if the graph is A x + offset for these nodes end to end, whatever the other variables are."""
        formula, rng = Formula([graph], {*self.names, *variables}), np.random.default_rng(0)
        shapes = [self.shape(variable) for variable in variables]
        size = sum(map(math.prod, shapes))

        def at(x: Array, point: Values = self.points[0]) -> Array:
            return np.ravel(formula({**point, **dict(zip(variables, split(x, shapes), strict=True))})[0])

        # A long step keeps the digits of a coefficient that is added to a large offset.
        origin, step, entries, rows = at(np.zeros(size)), 2.0**20, [], []
        with np.errstate(all="ignore"):
            for place in range(size):
                column = (at(step * np.eye(1, size, place)[0]) - origin) / step
                rows.append(np.flatnonzero(column))
                entries.append(column[rows[-1]])
            layout = np.concatenate(entries), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
            matrix = sparse.csc_matrix(layout, shape=(len(origin), size)).tocsr()
            for scale, point in zip((1e-3, 1.0, 1e6), self.points, strict=True):
                x, offset = scale * rng.standard_normal(size), at(np.zeros(size), point)
                error = abs(at(x, point) - offset - matrix @ x)
                if not (error <= 1e-6 * (abs(matrix) @ abs(x) + abs(offset))).all():
                    return None
        return matrix


def split(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """An array or a tensor that holds several end to end, as those."""
    parts, start = [], 0
    for shape in shapes:
        part = flat[start : start + math.prod(shape)] if shape else flat[start, ...]
        parts.append(part.reshape(shape) if len(shape) > 1 else part)
        start += math.prod(shape)
    return parts
