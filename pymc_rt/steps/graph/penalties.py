"""Finds the Laplace terms that a model spells out, Σ rate |A x + offset|, and makes priors of them.

The rate is the density's derivative in the absolute value, and stays a graph of the model's variables. The
matrix A is measured on numbers, and checked at random points. So both may be written in any way.
A wall is a part of a log-density that is -inf outside some condition, and may keep a variable positive.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All, Any, Dot, Max
from scipy import sparse

from pymc_rt.models.priors import LaplaceTrend, LinearLaplaceRV
from pymc_rt.steps.graph.patterns import TrendBlock, bare, factors, inputs_of, is_constant, op_of
from pymc_rt.steps.graph.probing import Probe, split, substituted
from pymc_rt.tools.compat import draw_of

# The most scalars, such as a level and a slope, from which running sums may start.
_MOST_FREE = 4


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


class Replacement(NamedTuple):
    """`new` has a Laplace prior, and is the node `subject` of the given model, perhaps flattened.

    `meanings` gives it and any other new variable in terms of the old ones, and `inverse` goes the other way.
    Up to a constant, the sum of `log_jacobians` is that of the meanings.
    """

    new: Variable
    subject: Variable
    meanings: dict[Variable, Variable]
    inverse: dict[Variable, Variable]
    log_jacobians: list[Variable]

    @property
    def is_positive(self) -> bool:
        return getattr(op_of(self.new), "positive", False)


def direct_change(variable: Variable, penalty: Penalty, positive: bool, probe: Probe) -> Replacement:
    """The variable with the penalty as its prior: `pm.Laplace`, `LaplaceTrend` or else `LinearLaplace`."""
    shape, centre, scale = probe.shape(variable), -penalty.offset, probe.folded(1 / penalty.rate)
    if penalty.is_lasso and not positive:
        is_centred = not probe.parents(centre) and not probe.values(centre).any()
        new = pm.Laplace.dist(0.0 if is_centred else centre.reshape(shape), scale.reshape(shape), shape=shape)
    elif (new := _trend(penalty, shape, positive, probe)) is None:
        new = draw_of(LinearLaplaceRV(positive=positive), penalty.matrix.toarray(), scale, centre)
    new.name = variable.name
    if new.ndim == variable.ndim:
        return Replacement(new, variable, {new: variable}, {variable: new}, [])
    return Replacement(new, variable, {new: variable.ravel()}, {variable: new.reshape(shape)}, [])


def _trend(penalty: Penalty, shape: tuple[int, ...], positive: bool, probe: Probe) -> Variable | None:
    """A `LaplaceTrend`, if the terms are the differences of some order along the last axis."""
    order = int(np.diff(penalty.matrix.indptr).max()) - 1
    if not shape or not 1 <= order < shape[-1]:
        return None
    square = TrendBlock(None, None, None, order=order).operator(shape)
    days, batch = np.arange(square.shape[0]) % shape[-1], shape[:-1]
    anchored = penalty.matrix.shape == square.shape
    rows = days >= (0 if anchored else order)
    if not penalty.has_matrix(square[rows]):
        return None
    if abs(probe.values(penalty.offset)[:, days[rows] >= order]).max() > 1e-9:
        return None
    # The first `order` differences are linear in the anchors.
    to_anchors = np.linalg.inv(np.diff(np.eye(order, 2 * order), order))
    init = probe.folded(penalty.offset.reshape(shape)[..., :order] @ to_anchors) if anchored else None
    scale = probe.folded(1 / (penalty.rate.reshape((*batch, -1)) if batch else penalty.rate))
    return LaplaceTrend.dist(scale, order=order, init=init, positive=positive, shape=shape)


def is_running_sum(node: Variable) -> bool:
    return isinstance(getattr(op_of(node), "core_op", op_of(node)), CumOp | Dot | Scan)


def summed_change(
    bends: Variable,
    penalty: Penalty,
    terms: list[Variable],
    may_start: list[Variable],
    is_positive: Callable[[Variable], bool],
    probe: Probe,
) -> Replacement | None:
    """The last trend in the terms that is made of running sums of the bends, and of any of `may_start`."""
    # For each node that comes after a sum, whether it is a vector of real numbers.
    summed: dict[Variable, bool] = {}
    unscaled: dict[Variable, Variable] = {}
    factor = pt.constant(np.ones(probe.shape(bends)))
    for node in (output for apply in toposort(terms) for output in apply.outputs):
        is_sum = is_running_sum(node) and bends in probe.parents(node)
        if is_sum or not summed.keys().isdisjoint(node.owner.inputs):
            summed[node] = isinstance(node.type, pt.TensorType) and node.ndim == 1 and "float" in node.dtype
        if not unscaled and isinstance(op_of(node), ps.Mul | ps.TrueDiv):
            # The bends may be scaled by a variable, before or after they are summed.
            parts = factors(node)
            carriers = [part for part in parts if bends in probe.parents(part)]
            scales = [part for part in parts if part not in carriers]
            is_scaled = len(carriers) == 1 and probe.parents(*carriers) == {bends} and probe.parents(*scales)
            if is_scaled and (carriers[0] is bends or all(probe.size(scale) == 1 for scale in scales)):
                unscaled, factor = {node: carriers[0]}, pt.mul(factor, *scales)
    for trend in (node for node in reversed(summed) if summed[node] and node not in terms):
        (linear,) = substituted([trend], unscaled, probe.names)
        free = [variable for variable in probe.names if variable in probe.parents(linear) - {bends}]
        if (linear is trend and unscaled) or not set(free) <= set(may_start):
            continue
        if change := _solved(trend, linear, factor, [*free, bends], penalty, is_positive(trend), probe):
            return change
    return None


def _solved(
    trend: Variable,
    linear: Variable,
    factor: Variable,
    old: Sequence[Variable],
    penalty: Penalty,
    positive: bool,
    probe: Probe,
) -> Replacement | None:
    """The trend is `linear` at factor * bends. Solves that, to see whether the bends are its differences.

    `old` ends in the bends. If there are more than it has differences, the spare ones become a second new
    variable, of the standard Laplace law.
    """
    bends, size, length = old[-1], probe.size(old[-1]), probe.size(trend)
    first = sum(map(probe.size, old[:-1]))
    extra = first + size - length
    if not (0 <= extra <= _MOST_FREE and first <= _MOST_FREE and extra < size == probe.size(factor)):
        return None
    if not set(old).isdisjoint(ancestors([factor, penalty.rate, penalty.offset])):
        return None
    (rescaled,) = substituted([linear], {bends: factor * bends}, probe.names)
    if not np.allclose(probe.values(rescaled), probe.values(trend)):
        return None
    if (measured := probe.matrix(linear, old)) is None:
        return None
    # The spare bends are those that are not used, and then the first, which a free start absorbs.
    spare = np.sort(np.argsort(measured[:, first:].getnnz(axis=0) > 0, kind="stable")[:extra])
    bent = np.delete(np.arange(size), spare)
    square = np.vstack([measured.toarray(), np.eye(first + size)[first + spare]])
    if np.linalg.matrix_rank(square) < len(square):
        return None
    solved = np.linalg.inv(square)
    solved[abs(solved) < 1e-7 * abs(solved).max(axis=1, keepdims=True)] = 0.0
    if solved[first + bent, length:].any():
        return None
    origin, rows = probe.fixed(linear, old, 0.0), solved[first + bent, :length]
    rate = penalty.rate / (factor if probe.is_positive(factor) else abs(factor))
    offset = penalty.offset * factor if probe.values(penalty.offset).any() else penalty.offset
    terms = Penalty(sparse.csr_matrix(rows), offset[bent] - pt.dot(rows, origin), rate[bent])
    if (new := _trend(merged([terms], probe), (length,), positive, probe)) is None:
        return None
    new.name, meanings, jacobians = f"{bends.name} summed", {new: trend}, [pt.log(abs(factor))]
    known = new - origin
    if extra:
        noise, rate, offset = pm.Laplace.dist(0.0, 1.0, shape=extra), rate[spare], offset[spare]
        noise.name, meanings[noise] = f"{bends.name} spare", rate * ((factor * bends)[spare] + offset)
        known, jacobians = pt.concatenate([known, noise / rate - offset]), [*jacobians, pt.log(rate)]
    *starts, scaled = split(pt.dot(solved, known), list(map(probe.shape, old)))
    inverse = dict(zip(old, [*starts, scaled / factor], strict=True))
    return Replacement(new, trend, meanings, inverse, jacobians)
