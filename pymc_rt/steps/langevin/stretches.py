"""Which scales get moves that carry x along, and the metric that follows them."""

import numpy as np
from scipy import sparse

from pymc_rt.steps import metrics
from pymc_rt.steps.kernels.langevin.chain import STRETCH_ROWS, Stretches
from pymc_rt.steps.kernels.langevin.metric import Metric
from pymc_rt.steps.langevin.curvature import Curvature, with_terms
from pymc_rt.steps.state import State
from pymc_rt.tools.arrays import Array

# The change in a scale's logarithm over which its powers are measured.
_CHANGE = 0.2
# With a smaller sum of squared powers, x tells too little of a scale to slow it.
_LEAST_POWERS = 2.0
# Each costs an evaluation of f to a stride.
_MOST_SCALES = 12


def no_stretches() -> Stretches:
    none, no_rows = np.zeros(0), np.zeros((0, 0))
    return Stretches(none.astype(np.int64), none, none, none, no_rows, none, none, no_rows)


def metric_and_stretches(
    curvature: Curvature,
    matrix: sparse.spmatrix,
    state: State,
    precision: Array,
    log_lam: Array,
    still: tuple[int, ...],
) -> tuple[Metric, Stretches]:
    """`matrix` is H, from this curvature and these precisions of the Laplace terms, at these log λ.

    The metric does not move the coordinates `still`.
    """
    layout, scalars, scales = metrics.layout_of(matrix, state.parts), curvature.smooth.scales, state.scales
    held = (*scalars, *still)
    matrix = curvature.made_definite(matrix, layout, held)
    changes = {place: curvature.at_other_scale(place, _CHANGE) - curvature.matrix for place in scalars}
    for slot in range(1, min(len(scales.lam), 1 + _MOST_SCALES)):
        added = precision * (scales.slot[:, 0] == slot) * np.expm1(2 * _CHANGE)
        changes[-slot] = with_terms(sparse.csr_matrix(matrix.shape), state, added)
    base, powers = metrics.banded(matrix, precision, layout, held).root, {}
    for place, change in changes.items():
        root = metrics.banded(matrix + change, precision, layout, held).root
        ratio = np.divide(root, base, out=np.ones(len(base)), where=base > 0)
        if ((power := np.clip(np.log(ratio) / _CHANGE, -1, 1)) ** 2).sum() > _LEAST_POWERS:
            powers[place] = power
    places = sorted(powers, key=lambda place: -(powers[place] ** 2).sum())[:_MOST_SCALES]
    held = (*(place for place in places if place >= 0), *still)
    metric = metrics.banded(curvature.made_definite(matrix, layout, held), precision, layout, held)
    reference = [curvature.x[place] if place >= 0 else log_lam[-place] for place in places]
    size, count = len(state.x), len(places)
    return metric, Stretches(
        np.array(places, dtype=np.int64), np.array(reference, dtype=float), np.zeros(count), np.zeros(count),
        np.array([powers[place] for place in places]).reshape(count, size), curvature.x, metric.root.copy(),
        np.zeros((STRETCH_ROWS, max(size, len(precision)))),
    )  # fmt: skip
