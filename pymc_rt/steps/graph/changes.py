"""The variables of a standard form, each of which stands for one or several of the given model's."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from scipy import sparse

from pymc_rt.models.priors import LaplaceTrend, LinearLaplaceRV
from pymc_rt.steps.graph.patterns import TrendBlock, factors, op_of
from pymc_rt.steps.graph.penalties import Penalty, merged
from pymc_rt.steps.graph.probing import Probe, split, substituted
from pymc_rt.tools.compat import draw_of

# The most scalars, such as a level and a slope, from which running sums may start.
_MOST_FREE = 4


class Change(NamedTuple):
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


def direct_change(variable: Variable, penalty: Penalty, positive: bool, probe: Probe) -> Change:
    """The variable with the penalty as its prior: `pm.Laplace`, `LaplaceTrend` or else `LinearLaplace`."""
    shape, centre, scale = probe.shape(variable), -penalty.offset, probe.folded(1 / penalty.rate)
    if penalty.is_lasso and not positive:
        is_centred = not probe.parents(centre) and not probe.values(centre).any()
        new = pm.Laplace.dist(0.0 if is_centred else centre.reshape(shape), scale.reshape(shape), shape=shape)
    elif (new := _trend(penalty, shape, positive, probe)) is None:
        new = draw_of(LinearLaplaceRV(positive=positive), penalty.matrix.toarray(), scale, centre)
    new.name = variable.name
    if new.ndim == variable.ndim:
        return Change(new, variable, {new: variable}, {variable: new}, [])
    return Change(new, variable, {new: variable.ravel()}, {variable: new.reshape(shape)}, [])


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
) -> Change | None:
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
) -> Change | None:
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
    return Change(new, trend, meanings, dict(zip(old, [*starts, scaled / factor], strict=True)), jacobians)
