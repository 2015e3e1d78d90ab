"""Products with a square root S of a proposal's covariance, S Sᵀ = H⁻¹, at the cost of a banded solve."""

from typing import NamedTuple

import numpy as np

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry, inner
from pymc_rt.tools.jit.vectors import LANES, add_scaled, dot


class Metric(NamedTuple):
    """H = Lᵀ diag(root)⁻² L for the coordinates in `order`, with L[i, i - k] = band[i, k], unit diagonal.

    A long band is instead in `wide`, whose row i holds L[i, j:] from j = max(i - its width, 0), less the
    diagonal. The first columns of L may be full: those are in `border`, each as a row, less the diagonal.

    Row head[j] of L is replaced by the unit vector null[j], which is orthogonal to the other rows: this is
    the `ortho` augmentation, and it needs the natural order.
    """

    band: Array
    wide: Array
    border: Array
    root: Array
    order: Array
    null: Array
    head: Array
    # The precision κ that H gives each Laplace term.
    precision: Array


@inner
def _dot(first: Array, second: Array, start: int, stop: int) -> float:
    total = 0.0
    for i in range(start, stop):
        total += first[i] * second[i]
    return total


@inner
def _long_dot(first: Array, second: Array, size: int) -> float:
    whole = size - size % LANES
    return dot(first, second, whole) + _dot(first, second, whole, size)


@inner
def innovations(metric: Metric, ordered: Array, out: Array) -> None:
    """out = L ordered, for a metric with no `head`."""
    size, width = len(metric.root), metric.wide.shape[1]
    for i in range(size):
        out[i] = ordered[i] + dot(metric.wide[i], ordered[max(i - width, 0) :], width)
        for k in range(1, min(metric.band.shape[1], i + 1)):
            out[i] += metric.band[i, k] * ordered[i - k]
    for j in range(len(metric.border)):
        for i in range(size):
            out[i] += metric.border[j, i] * ordered[j]


@inner
def whiten(metric: Metric, gradient: Array, out: Array, start: int, stop: int) -> None:
    """out = Sᵀ gradient, on coordinates that H does not tie to the others."""
    band, width = metric.band, metric.wide.shape[1]
    for i in range(start, stop):
        out[i] = gradient[metric.order[i]]
    for j in range(len(metric.head)):
        along = _dot(metric.null[j], gradient, start, stop)
        for i in range(start, stop):
            out[i] -= along * metric.null[j, i]
    if width > 0:
        for i in range(stop - 1, start - 1, -1):
            add_scaled(out[max(i - width, 0) :], (-out[i],), (metric.wide[i],), width)
    elif band.shape[1] == 3:
        # Second differences: the recurrence stays in registers.
        pending = later = 0.0
        for i in range(stop - 1, start - 1, -1):
            out[i] = value = out[i] - pending
            pending, later = later + band[i, 1] * value, band[i, 2] * value
    else:
        for i in range(stop - 1, start - 1, -1):
            value = out[i]
            # Unsigned, which spares the test for a negative index.
            for k in range(1, min(band.shape[1], i - start + 1)):
                out[np.uint64(i - k)] -= band[i, np.uint64(k)] * value
    for j in range(len(metric.border) - 1, -1, -1):
        out[j] -= _long_dot(metric.border[j], out, stop)
    for i in range(start, stop):
        out[i] *= metric.root[i]
    for j in range(len(metric.head)):
        if start <= metric.head[j] < stop:
            out[metric.head[j]] = metric.root[metric.head[j]] * _dot(metric.null[j], gradient, start, stop)


@inner
def colour(metric: Metric, white: Array, out: Array, scratch: Array, start: int, stop: int) -> None:
    """out = S white, on coordinates that H does not tie to the others."""
    band, width = metric.band, metric.wide.shape[1]
    for i in range(start, stop):
        scratch[i] = white[i] * metric.root[i]
    for j in range(len(metric.head)):
        scratch[metric.head[j]] = 0.0
    for j in range(len(metric.border)):
        value, column = scratch[j], metric.border[j]
        for i in range(len(column)):
            scratch[i] -= column[i] * value
    if width > 0:
        for i in range(start, stop):
            scratch[i] -= dot(metric.wide[i], scratch[max(i - width, 0) :], width)
    elif band.shape[1] == 3:
        previous = earlier = 0.0
        for i in range(start, stop):
            earlier, previous = previous, (scratch[i] - band[i, 2] * earlier) - band[i, 1] * previous
            scratch[i] = previous
    else:
        for i in range(start, stop):
            # Two sums, the newest values last, so that neither waits long.
            value, other, reach = scratch[i], 0.0, min(band.shape[1] - 1, i - start)
            for k in range(reach, 1, -2):
                value -= band[i, np.uint64(k)] * scratch[np.uint64(i - k)]
                other -= band[i, np.uint64(k - 1)] * scratch[np.uint64(i - k + 1)]
            if reach % 2:
                other -= band[i, 1] * scratch[i - 1]
            scratch[i] = value + other
    for j in range(len(metric.head)):
        head = metric.head[j]
        if start <= head < stop:
            along = white[head] * metric.root[head] - _dot(metric.null[j], scratch, start, stop)
            for i in range(start, stop):
                scratch[i] += along * metric.null[j, i]
    for i in range(start, stop):
        out[metric.order[i]] = scratch[i]


@entry
def solve(metric: Metric, force: Array, white: Array) -> Array:
    """H⁻¹ force + S white."""
    whitened, out, scratch = np.empty(len(force)), np.empty(len(force)), np.empty(len(force))
    # 0, but not Numba's constant 0, for which it would compile `whiten` and `colour` again.
    start = len(force) - len(white)
    whiten(metric, force, whitened, start, len(force))
    colour(metric, whitened + white, out, scratch, start, len(force))
    return out
