"""Finds the Laplace terms that a model spells out, Σ rate |A x + offset|, and the walls round its support.

The rate is the density's derivative in the absolute value, and stays a graph of the model's variables. The
matrix A is measured on numbers, and checked at random points. So both may be written in any way.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All, Any, Max
from scipy import sparse

from pymc_rt.steps.graph.patterns import bare, factors, inputs_of, is_constant, op_of
from pymc_rt.steps.graph.probing import Probe, split


def _positive_parts(conditions: Sequence[Variable], negated: bool = False) -> Iterator[Variable]:
    """What the conditions, or their negations, keep above 0. One that says anything else is given whole."""
    for condition in map(bare, conditions):
        op, inputs = op_of(condition), inputs_of(condition)
        if isinstance(op, ScalarFromTensor | MakeVector | (Any | ps.OR if negated else All | ps.AND)):
            yield from _positive_parts(inputs, negated)
        elif isinstance(op, ps.LT | ps.LE if negated else ps.GT | ps.GE) and is_constant(inputs[1], 0):
            yield _inside_minimum(bare(inputs[0]))
        else:
            yield condition


def _inside_minimum(graph: Variable) -> Variable:
    """x, if the graph is -max(-x), as PyTensor writes a minimum. Otherwise the graph."""
    inner = graph
    for kind in (ps.Neg, Max, ps.Neg):
        if not isinstance(op_of(inner), kind):
            return graph
        inner = inner.owner.inputs[0]
    return bare(inner)


def _wall(node: Variable, inputs: Sequence[Variable]) -> tuple[list[Variable], Variable] | None:
    """If the node is -inf outside some conditions, their `_positive_parts` and its value within them."""
    op = op_of(node)
    if isinstance(op, CheckAndRaise):
        # A Laplace prior checks its own scale.
        return list(_positive_parts([] if op.msg == "b > 0" else inputs[1:])), inputs[0]
    if isinstance(op, ps.Log) and inputs[0].dtype == "bool":
        return list(_positive_parts(inputs)), pt.zeros(())
    if isinstance(op, ps.Switch) and any(is_constant(child, -np.inf) for child in inputs[1:]):
        negated = is_constant(inputs[1], -np.inf)
        return list(_positive_parts(inputs[:1], negated)), inputs[2 if negated else 1]
    return None


def without_walls(graph: Variable, probe: Probe, positive: Sequence[Variable] | None = None) -> Variable:
    """Without any, or without those that only keep these nodes above 0."""

    def rule(node: Variable, inputs: list[Variable]) -> Variable | None:
        if (wall := _wall(node, inputs)) is None:
            return None
        parts, inner = wall
        for part in [] if positive is None else parts:
            if not any(equal_computations([part], [known]) for known in positive or []):
                return None
        return inner if isinstance(op_of(node), CheckAndRaise) else inner * np.ones(probe.shape(node))

    return probe.rewritten(graph, rule)


def keeps_positive(graph: Variable, node: Variable, probe: Probe) -> bool:
    """Whether a wall of this log-density keeps every element of the node above 0."""
    walls = [_wall(wall, inputs_of(wall)) for wall in ancestors([graph], probe.names)]
    if not any(bare(node) in parts for parts, _ in filter(None, walls)):
        return False
    # A wall may be that of one component of a mixture.
    return not np.isfinite(probe.values(probe.fixed(graph.sum(), [bare(node)], -1.0))).any()


def _inside_absolute(graph: Variable) -> Variable | None:
    """d, if the graph is abs(d), sqrt(d ** 2), maximum(d, -d) or switch(d > 0, d, -d)."""
    op, inputs = op_of(graph), inputs_of(graph)
    if isinstance(op, ps.Abs):
        return inputs[0]
    if isinstance(op, ps.Sqrt) and isinstance(inner := op_of(inputs[0]), ps.Sqr | ps.Pow):
        base, *power = inputs[0].owner.inputs
        return base if isinstance(inner, ps.Sqr) or is_constant(power[0], 2) else None
    if isinstance(op, ps.Maximum | ps.Switch):
        for turned, (plain, negated) in ((False, inputs[-2:]), (True, inputs[:-3:-1])):
            signs = [plain] if isinstance(op, ps.Maximum) else _positive_parts(inputs[:1], turned)
            if all(equal_computations([sign, -plain], [plain, negated]) for sign in signs):
                return plain
    return None


class Penalty(NamedTuple):
    """-Σ rate |matrix x + offset|. The offset and the rate are vectors."""

    matrix: sparse.csr_matrix
    offset: Variable
    rate: Variable

    def has_matrix(self, matrix: sparse.spmatrix) -> bool:
        return bool(self.matrix.shape == matrix.shape and abs(self.matrix - matrix).max() < 1e-7)

    @property
    def is_lasso(self) -> bool:
        return self.has_matrix(sparse.identity(self.matrix.shape[1]))


def penalties_in(
    graph: Variable, candidates: Collection[Variable], probe: Probe
) -> Iterator[tuple[Variable, Variable, Penalty]]:
    """Each absolute value in which a log-density is linear, with its variable and its penalty.

    That variable is the largest under the absolute value. It must be a candidate, and enter linearly.
    """
    density, nodes = without_walls(graph, probe), set(ancestors([graph], probe.names))
    for kink in ancestors([density], probe.names):
        if kink not in nodes or (inside := _inside_absolute(kink)) is None:
            continue
        sizes = {parent: probe.size(parent) for parent in probe.parents(inside) if "float" in parent.dtype}
        largest = [parent for parent, size in sizes.items() if size == max(sizes.values())]
        parts, shape = factors(inside), probe.shape(inside)
        linear = [factor for factor in parts if not probe.parents(factor).isdisjoint(largest)]
        if len(linear) != 1 or len(variables := probe.parents(*linear).intersection(largest)) != 1:
            continue
        (variable,) = variables
        terms = linear[0] if probe.shape(linear[0]) == shape else linear[0] * np.ones(shape)
        is_open = variable in candidates and not probe.branches_on(graph, {kink})
        if not is_open or (matrix := probe.matrix(terms, [variable])) is None:
            continue
        rate = -probe.plain(pt.grad(density.sum(), kink))
        # A factor that is always positive is left without `abs`, which would hide a conjugate rate.
        for factor in (factor for factor in parts if factor is not linear[0]):
            rate *= factor if probe.is_positive(factor) else abs(factor)
        if variable not in probe.parents(rate):
            yield kink, variable, Penalty(matrix, probe.fixed(terms, [variable], 0.0).ravel(), rate.ravel())


def merged(penalties: Sequence[Penalty], probe: Probe) -> Penalty:
    """One penalty with each distinct row once, scaled to end in 1, in the order of their last columns."""
    matrix = sparse.vstack([penalty.matrix for penalty in penalties], "csr").sorted_indices()
    offset = pt.concatenate([penalty.offset for penalty in penalties])
    offsets, pivots, keys = probe.values(offset), np.ones(matrix.shape[0]), {}
    is_used = np.concatenate([probe.values(penalty.rate).any(axis=0) for penalty in penalties])
    for row in np.flatnonzero(is_used).tolist():
        span = slice(*matrix.indptr[row : row + 2])
        columns, weights = matrix.indices[span], matrix.data[span]
        pivots[row] = weights[-1] if len(weights) else 1.0
        scaled = np.r_[weights, offsets[:, row]] / pivots[row]
        keys[row] = (*columns[-1:], len(columns), *columns, *scaled.round(9))
    row_of = {key: row for row, key in reversed(keys.items())}
    place_of = {key: place for place, key in enumerate(sorted(row_of))}
    rows = np.array([row_of[key] for key in place_of], dtype=int)
    places = np.array([place_of[keys[row]] if row in keys else -1 for row in range(len(pivots))])
    shapes, rates = [penalty.matrix.shape[:1] for penalty in penalties], []
    for penalty, scale, targets in zip(penalties, split(pivots, shapes), split(places, shapes), strict=True):
        rate, used = penalty.rate * abs(scale), np.flatnonzero(targets >= 0)
        # Without indexing, each B of a mixture is still seen to pick the rate of its own day.
        is_aligned = np.array_equal(targets, np.arange(len(rows)))
        rates.append(rate if is_aligned else pt.zeros(len(rows), "float64")[targets[used]].inc(rate[used]))
    matrix = sparse.csr_matrix(sparse.diags(1 / pivots[rows]) @ matrix[rows])
    return Penalty(matrix, offset[rows] / pivots[rows], sum(rates[1:], rates[0]))
