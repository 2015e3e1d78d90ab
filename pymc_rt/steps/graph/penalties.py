"""Finds the Laplace terms that a model spells out: Σ rate |A x + offset|, in a Potential or its like.

Sums and products are taken apart on the graph, so each rate stays a graph of the model's variables. The
matrix A is measured on numbers, and checked at random points, so it may be written in any way.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.math import All, Any, Dot, Max, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor
from scipy import sparse

from pymc_rt.steps.graph import patterns
from pymc_rt.steps.graph.patterns import bare, op_of
from pymc_rt.steps.graph.probing import Probe, substituted
from pymc_rt.tools.compat import ARRAY_INDEXING

_REARRANGING = (*ARRAY_INDEXING, Subtensor, Alloc, DimShuffle, Reshape, Join, MakeVector)


def inside_absolute(graph: Variable) -> Variable | None:
    """d, if the graph is abs(d), sqrt(d ** 2), maximum(d, -d) or switch(d > 0, d, -d)."""
    op, inputs = op_of(graph), graph.owner.inputs if graph.owner else []
    if isinstance(op, ps.Abs):
        return inputs[0]
    if isinstance(op, ps.Sqrt) and isinstance(inner := op_of(inputs[0]), ps.Sqr | ps.Pow):
        base, *power = inputs[0].owner.inputs
        return base if isinstance(inner, ps.Sqr) or np.all(getattr(bare(power[0]), "data", 0) == 2) else None
    if isinstance(op, ps.Maximum | ps.Switch):
        for turned, (plain, negated) in enumerate((inputs[-2:], inputs[:-3:-1])):
            signs = [plain] if isinstance(op, ps.Maximum) else positive_parts(inputs[0], bool(turned))
            if signs and all(equal_computations([sign, -plain], [plain, negated]) for sign in signs):
                return plain
    return None


def positive_parts(condition: Variable, negated: bool = False) -> list[Variable] | None:
    """The quantities that a condition, or its negation, keeps above 0. None if it says anything else."""
    condition = bare(condition)
    op, inputs = op_of(condition), condition.owner.inputs if condition.owner else []
    if isinstance(op, (Any, ps.OR) if negated else (All, ps.AND)):
        parts = [positive_parts(child, negated) for child in inputs]
        return None if None in parts else [quantity for part in parts for quantity in part or []]
    if isinstance(op, (ps.LT, ps.LE) if negated else (ps.GT, ps.GE)) and patterns.is_zero(inputs[1]):
        # PyTensor writes a minimum as -max(-x).
        inner = bare(inputs[0])
        for kind in (ps.Neg, Max, ps.Neg):
            if not isinstance(op_of(inner), kind):
                return [bare(inputs[0])]
            inner = inner.owner.inputs[0]
        return [bare(inner)]
    return None


@dataclass(frozen=True, eq=False)
class Summand:
    """(weight * term).sum(), where the weight broadcasts to the term."""

    weight: Variable
    term: Variable

    @property
    def total(self) -> Variable:
        return (self.weight * self.term).sum()


@dataclass(frozen=True, eq=False)
class Constraint:
    """A condition, or its negation, outside which the density is 0."""

    condition: Variable
    negated: bool = False

    @property
    def total(self) -> Variable:
        return pt.switch(self.condition, *((-np.inf, 0.0) if self.negated else (0.0, -np.inf))).sum()


def take_apart(graph: Variable, probe: Probe) -> Iterator[Summand | Constraint]:
    """Terms that add up to a log-density. Each absolute value in which it is linear is one of them."""
    kinked: set[Variable] = set()
    for node in toposort([graph], blockers=probe.names):
        if not kinked.isdisjoint(node.inputs) or inside_absolute(node.outputs[0]) is not None:
            kinked.update(output for output in node.outputs if probe.parents(output))
    waiting = [(pt.constant(np.array(1.0)), graph)]
    while waiting:
        weight, term = waiting.pop()
        op, inputs = op_of(term), term.owner.inputs if term.owner and term not in probe.names else []
        walls = [isinstance(op, ps.Switch) and _is_wall(child) for child in inputs[1:]]
        if isinstance(op, ps.Log) and inputs[0].dtype == "bool" and probe.is_positive(weight):
            yield Constraint(inputs[0])
            continue
        if any(walls) and probe.is_positive(weight):
            yield Constraint(inputs[0], negated=walls[0])
            children = [(weight, inputs[2 if walls[0] else 1])]
        elif isinstance(op, CheckAndRaise) and term in kinked:
            # A Laplace prior checks its own scale.
            if op.msg != "b > 0":
                yield from (Constraint(condition) for condition in inputs[1:])
            children = [(weight, inputs[0])]
        elif inside_absolute(term) is not None or not (children := _children(weight, term, kinked, probe)):
            if probe.parents(weight, term) and not patterns.is_zero(term):
                yield Summand(weight, term)
            continue
        for share, child in reversed(children):
            if hasattr(term.owner.op, "scalar_op") and not isinstance(term.owner.op, CAReduce):
                # An element that is broadcast counts once for each copy.
                shape = probe.shape(term)
                if axes := [axis for axis, size in enumerate(probe.shape(child)) if size != shape[axis]]:
                    share = (share * np.ones(shape)).sum(axes, keepdims=True)
            waiting.append((share, child))


def _is_wall(graph: Variable) -> bool:
    return bool(np.all(getattr(bare(graph), "data", 0) == -np.inf))


def _children(
    weight: Variable, term: Variable, kinked: set[Variable], probe: Probe
) -> list[tuple[Variable, Variable]]:
    """The inputs in which a term is linear, each with its weight."""
    if term in probe.names or term.owner is None:
        return []
    op, inputs = op_of(term), term.owner.inputs
    if isinstance(op, ps.Add | ps.Sub | ps.Neg):
        signs = [1] * (len(inputs) - 1) + [1 if isinstance(op, ps.Add) else -1]
        return [(weight if sign > 0 else -weight, child) for sign, child in zip(signs, inputs, strict=True)]
    if isinstance(op, ViewOp | ps.Identity | SpecifyShape) or (
        isinstance(op, ps.Cast) and "float" in term.dtype
    ):
        return [(weight, inputs[0])]
    if isinstance(op, Sum):
        spread = weight if not term.ndim else pt.expand_dims(weight * np.ones(probe.shape(term)), op.axis)
        return [(spread, inputs[0])]
    places = [place for place, child in enumerate(inputs) if child in kinked]
    if isinstance(op, ps.Mul) and len(places) == 1:
        return [(pt.mul(weight, *(child for child in inputs if child not in kinked)), inputs[places[0]])]
    if isinstance(op, ps.TrueDiv) and places == [0]:
        return [(weight / inputs[1], inputs[0])]
    if isinstance(op, ps.Switch) and places and 0 not in places:
        return [(weight * pt.neq(inputs[0], 0), inputs[1]), (weight * pt.eq(inputs[0], 0), inputs[2])]
    if isinstance(op, ps.Pow) and places == [0] and np.all(getattr(bare(inputs[1]), "data", 0) == 1):
        return [(weight, inputs[0])]
    is_product = isinstance(getattr(op, "core_op", op), Dot) and len(places) == 1
    if is_product and probe.size(term) == 1:
        child, other = inputs[places[0]], inputs[1 - places[0]]
        return [((weight.sum() * other).reshape(probe.shape(child)), child)]
    if not (is_product or (places and isinstance(op, _REARRANGING))):
        return []
    # The weight of an input is then the gradient in it.
    linear = [inputs[places[0]]] if is_product else [child for child in inputs if "float" in child.dtype]
    zeros = {child: pt.constant(np.zeros(probe.shape(child), child.dtype)) for child in linear}
    blanks = {child: zero.type() for child, zero in zeros.items()}
    blank_term = term.owner.op(*(blanks.get(child, child) for child in inputs))
    known = {blank_term: (weight * np.ones(probe.shape(term))).astype(blank_term.dtype)}
    gradients = pt.grad(None, list(blanks.values()), known_grads=known)
    filled = {blanks[child]: zero for child, zero in zeros.items()}
    return list(zip(substituted(gradients, filled), zeros, strict=True))


@dataclass(frozen=True, eq=False)
class Penalty:
    """-Σ rate |matrix x + offset|. The offset is flat, and the rate broadcasts to `shape`."""

    matrix: sparse.csr_matrix
    offset: Variable
    rate: Variable
    shape: tuple[int, ...]

    def has_matrix(self, matrix: sparse.spmatrix) -> bool:
        return bool(self.matrix.shape == matrix.shape and abs(self.matrix - matrix).max() < 1e-7)

    @property
    def is_lasso(self) -> bool:
        return self.has_matrix(sparse.identity(self.matrix.shape[1]))


def penalty_of(summand: Summand, probe: Probe) -> tuple[Variable, Penalty] | None:
    """The summand as a penalty on the largest variable under its absolute value, if it is linear in that."""
    if (inside := inside_absolute(summand.term)) is None or not (used := probe.parents(inside)):
        return None
    sizes = {variable: probe.size(variable) for variable in used if "float" in variable.dtype}
    largest = [variable for variable, size in sizes.items() if size == max(sizes.values())]
    factors = patterns.factors(inside)
    linear = [factor for factor in factors if not probe.parents(factor).isdisjoint(largest)]
    if len(linear) != 1 or len(variables := probe.parents(*linear).intersection(largest)) != 1:
        return None
    (variable,), shape = variables, probe.shape(inside)
    terms = linear[0] if probe.shape(linear[0]) == shape else linear[0] * np.ones(shape)
    if (matrix := probe.matrix(terms, [variable])) is None:
        return None
    # A factor that is always positive is left without `abs`, which would hide a conjugate rate.
    others = [factor for factor in factors if factor is not linear[0]]
    rate = pt.mul(
        -summand.weight, *(factor if probe.is_positive(factor) else abs(factor) for factor in others), 1.0
    )
    return variable, Penalty(matrix, probe.at_zero(terms, [variable]).ravel(), rate, shape)


def merged(penalties: list[Penalty], probe: Probe) -> Penalty:
    """One penalty with each distinct row once, scaled to end in 1, in the order of their last columns."""
    entries: dict[tuple[object, ...], tuple[int, int, float]] = {}
    keys: list[dict[int, tuple[object, ...]]] = []
    pivots = []
    for number, penalty in enumerate(penalties):
        matrix, offsets = penalty.matrix.sorted_indices(), probe.values(penalty.offset)
        used = probe.values(penalty.rate * np.ones(penalty.shape)).reshape(len(offsets), -1).any(axis=0)
        keys.append({})
        pivots.append(np.zeros(matrix.shape[0]))
        for row in np.flatnonzero(used).tolist():
            span = slice(*matrix.indptr[row : row + 2])
            columns, weights = matrix.indices[span], matrix.data[span]
            pivot = pivots[-1][row] = weights[-1] if len(weights) else 1.0
            scaled = np.r_[weights, offsets[:, row]] / pivot
            key = keys[-1][row] = (*columns[-1:], len(columns), *columns, *scaled.round(9))
            entries.setdefault(key, (number, row, pivot))
    places = {key: place for place, key in enumerate(sorted(entries))}
    starts = np.cumsum([0, *(penalty.matrix.shape[0] for penalty in penalties)])
    rows = np.array([starts[entries[key][0]] + entries[key][1] for key in places], dtype=int)
    scaling = 1 / np.concatenate(pivots)[rows]
    matrix = sparse.diags(scaling) @ sparse.vstack([penalty.matrix for penalty in penalties], "csr")[rows]
    offset = pt.concatenate([penalty.offset for penalty in penalties])[rows] * scaling
    rates = []
    for penalty, own_keys, pivot in zip(penalties, keys, pivots, strict=True):
        rate = (penalty.rate * abs(pivot).reshape(penalty.shape)).ravel()
        targets = [places[key] for key in own_keys.values()]
        # Without indexing, each B of a mixture is still seen to pick the rate of its own day.
        if len(targets) != len(pivot) or targets != list(range(len(rows))):
            rate = pt.zeros(len(rows), "float64")[np.array(targets, int)].inc(
                rate[np.array([*own_keys], int)]
            )
        rates.append(rate)
    return Penalty(sparse.csr_matrix(matrix), offset, sum(rates[1:], rates[0]), (len(rows),))
