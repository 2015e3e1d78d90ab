"""The variables of a standard form, each of which stands for one or several of the given model's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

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
from pymc_rt.steps.graph import patterns
from pymc_rt.steps.graph.patterns import TrendBlock, op_of
from pymc_rt.steps.graph.penalties import Penalty, merged
from pymc_rt.steps.graph.probing import Probe, substituted
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import draw_of

# The most scalars, such as a level and a slope, from which running sums may start.
_MOST_FREE = 4


@dataclass(frozen=True, eq=False)
class Replacement:
    """`new` has a Laplace prior, and replaces the free variables `old`. `meanings` gives it in terms of them.

    Here it is one variable, perhaps flattened. `settings` are the graphs whose values the methods take.
    """

    new: Variable
    old: list[Variable]
    shapes: list[tuple[int, ...]]
    meanings: dict[Variable, Variable]
    settings: list[Variable]

    def undo(self, values: Sequence[Any], *settings: Any) -> list[Any]:
        """The old variables, from the keys of `meanings`. It takes arrays or graphs."""
        return [values[0] if values[0].ndim == len(self.shapes[0]) else values[0].reshape(self.shapes[0])]

    def log_jacobian(self, *settings: Array) -> float:
        """That of the meanings, up to a constant."""
        return 0.0


@dataclass(frozen=True, eq=False)
class RunningSums(Replacement):
    """A trend that replaces its bends, which are last in `old`, and the level and slope that it starts from.

    What is summed is factor * bends. If there are more of those than the trend has differences, the second
    key of `meanings` is the spare ones, as standard Laplace variables. Each old variable is linear in both.
    """

    from_trend: list[Array]
    from_spare: list[Array]

    def undo(self, values: Sequence[Any], *settings: Any) -> list[Any]:
        origin, factor, spare_rate, spare_offset = settings
        trend = values[0] - origin
        parts = [matrix @ trend for matrix in self.from_trend]
        if len(values) > 1:
            spare = values[1] / spare_rate - spare_offset
            parts = [part + matrix @ spare for part, matrix in zip(parts, self.from_spare, strict=True)]
        parts[-1] = parts[-1] / factor
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def log_jacobian(self, *settings: Array) -> float:
        return float(np.log(abs(np.concatenate(settings[1:3]))).sum())


def direct_change(variable: Variable, penalty: Penalty, positive: bool, probe: Probe) -> Replacement:
    """The variable with the penalty as its prior: `pm.Laplace`, `LaplaceTrend` or else `LinearLaplace`."""
    shape = probe.shape(variable)
    if penalty.is_lasso and not positive:
        centre, scale = -penalty.offset, 1 / penalty.rate
        if len(shape) != 1:
            centre, scale = centre.reshape(shape), scale.reshape(shape)
        is_centred = not probe.parents(centre) and not probe.values(centre).any()
        new = pm.Laplace.dist(0.0 if is_centred else centre, scale, shape=shape)
    elif (new := _trend(penalty, shape, positive, probe)) is None:
        op = LinearLaplaceRV(positive=positive)
        new = draw_of(op, penalty.matrix.toarray(), 1 / penalty.rate, -penalty.offset)
    new.name = variable.name
    return Replacement(
        new, [variable], [shape], {new: variable if new.ndim == variable.ndim else variable.ravel()}, []
    )


def _trend(penalty: Penalty, shape: tuple[int, ...], positive: bool, probe: Probe) -> Variable | None:
    """A `LaplaceTrend`, if the terms are the differences of some order along the last axis."""
    order = int(np.diff(penalty.matrix.indptr).max()) - 1
    if not shape or not 1 <= order < shape[-1]:
        return None
    square = TrendBlock(None, None, None, order, True).operator(shape)
    days, batch = np.arange(square.shape[0]) % shape[-1], shape[:-1]
    anchored = penalty.shape[0] == len(days)
    rows = days >= (0 if anchored else order)
    if not penalty.has_matrix(square[rows]):
        return None
    if abs(probe.values(penalty.offset)[:, days[rows] >= order]).max() > 1e-9:
        return None
    init = None
    if anchored:
        # The first `order` differences are linear in the anchors.
        effect = np.diff(np.eye(order, 2 * order), order)
        init = probe.folded(penalty.offset.reshape(shape)[..., :order] @ np.linalg.inv(effect))
    scale = 1 / (penalty.rate.reshape((*batch, -1)) if batch else penalty.rate)
    return LaplaceTrend.dist(probe.folded(scale), order=order, init=init, positive=positive, shape=shape)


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
    factor = pt.ones(penalty.shape, "float64")
    for output in (output for node in toposort(terms) for output in node.outputs):
        is_sum = is_running_sum(output) and bends in probe.parents(output)
        if is_sum or not summed.keys().isdisjoint(output.owner.inputs):
            summed[output] = (
                isinstance(output.type, pt.TensorType) and output.ndim == 1 and "float" in output.dtype
            )
        if not unscaled and isinstance(op_of(output), ps.Mul | ps.TrueDiv):
            # The bends may be scaled by a variable, before or after they are summed.
            factors = patterns.factors(output)
            carriers = [part for part in factors if probe.parents(part) == {bends}]
            scales = [part for part in factors if bends not in probe.parents(part)]
            is_scaled = len(carriers) == 1 == len(factors) - len(scales) and probe.parents(*scales)
            if is_scaled and (carriers[0] is bends or all(probe.size(scale) == 1 for scale in scales)):
                unscaled, factor = {output: carriers[0]}, pt.mul(factor, *scales)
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
    old: list[Variable],
    penalty: Penalty,
    positive: bool,
    probe: Probe,
) -> Replacement | None:
    """The trend is `linear` at factor * bends. Solves that, to see whether the bends are differences."""
    bends, ones = old[-1], np.ones(penalty.shape)
    edges, length = np.cumsum([0, *map(probe.size, old)]), probe.size(trend)
    first, extra = edges[-2], int(edges[-1] - length)
    if not (0 <= extra <= _MOST_FREE and first <= _MOST_FREE and extra < len(ones)):
        return None
    if probe.shape(factor) != penalty.shape or set(ancestors([factor, penalty.rate, penalty.offset])) & {
        *old
    }:
        return None
    (rescaled,) = substituted([linear], {bends: factor * bends}, probe.names)
    if (
        not np.allclose(probe.values(rescaled), probe.values(trend))
        or (measured := probe.matrix(linear, old)) is None
    ):
        return None
    # The spare bends are those that are not used, and then the first, which a free start absorbs.
    matrix = measured.toarray()
    spare = np.sort(np.argsort(matrix[:, first:].any(axis=0), kind="stable")[:extra])
    bent = np.delete(np.arange(len(ones)), spare)
    solved = np.r_[:first, first + bent]
    if np.linalg.matrix_rank(matrix[:, solved]) < length:
        return None
    from_trend = np.zeros(matrix.T.shape)
    from_trend[solved] = np.linalg.inv(matrix[:, solved])
    from_trend[abs(from_trend) < 1e-7 * abs(from_trend).max(axis=1, keepdims=True)] = 0.0
    from_spare = -from_trend @ matrix[:, first + spare]
    if abs(from_spare[first:]).max(initial=0) > 1e-6:
        return None
    from_spare[first:] = np.diag(ones)[:, spare]
    origin, rows = probe.at_zero(linear, old), from_trend[first + bent]
    rate = penalty.rate / (factor if probe.is_positive(factor) else abs(factor))
    offset = penalty.offset * factor if probe.values(penalty.offset).any() else penalty.offset
    terms = Penalty(sparse.csr_matrix(rows), offset[bent] - pt.dot(rows, origin), rate[bent], bent.shape)
    if (new := _trend(merged([terms], probe), (length,), positive, probe)) is None:
        return None
    new.name, meanings = f"{bends.name} summed", {new: trend}
    if extra:
        noise = pm.Laplace.dist(0.0, 1.0, shape=extra)
        noise.name, meanings[noise] = f"{bends.name} spare", (rate * (factor * bends + offset))[spare]
    settings = [origin, factor, rate[spare], offset[spare]] if extra else [origin, factor, *[pt.zeros(0)] * 2]
    matrices = (np.split(matrix, edges[1:-1]) for matrix in (from_trend, from_spare))
    return RunningSums(new, old, list(map(probe.shape, old)), meanings, settings, *matrices)
