"""Products with a square root S of a proposal's covariance, S Sᵀ = H⁻¹, at the cost of a banded solve."""

from typing import NamedTuple

import numpy as np

from pymc_rt.tools.jit import entry, inner
from pymc_rt.tools.jit.arguments import LINE, FloatRows, Floats, Integers, addresses, record_at
from pymc_rt.tools.jit.vectors import add_scaled, dot


class Metric(NamedTuple):
    """H = Lᵀ diag(root)⁻² L for the coordinates in `order`, where L is lower triangular with a unit diagonal.

    Row i of `band` ends with L[i, i - 1]. Its last two entries make a recurrence that stays in registers,
    and the `far` ones fill whole vectors. The first columns of L may be full, and are the rows of `border`.

    Row head[j] of L is replaced by the unit vector null[j], which is orthogonal to the other rows: this is
    the `ortho` augmentation, and it needs the natural order.
    """

    band: FloatRows
    border: FloatRows
    root: Floats
    order: Integers
    null: FloatRows
    head: Integers
    # A vector, after as many spare places as the band is wide.
    work: Floats


@inner
def _dot(first: Floats, second: Floats, start: int, stop: int) -> float:
    total = dot(first[start:], second[start:], stop - start)
    for i in range(stop - (stop - start) % LINE, stop):
        total += first[i] * second[i]
    return total


@inner
def add(out: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(vector)):
        out[i] += factor * vector[i]


@inner
def innovations(metric: Metric, change: Floats, out: Floats) -> None:
    """out = L change, for a metric with no `head`."""
    width = len(metric.band[0])
    for i in range(width + len(change)):
        metric.work[i] = change[metric.order[i - width]] if i >= width else 0.0
    for i in range(len(change)):
        out[i] = metric.work[width + i] + _dot(metric.band[i], metric.work[i:], 0, width)
    for j in range(len(metric.border)):
        add(out, metric.work[width + j], metric.border[j])


@inner
def whiten(metric: Metric, gradient: Floats, out: Floats, start: int, stop: int) -> None:
    """out = Sᵀ gradient, on coordinates that H does not tie to the others."""
    band, root, order, far = metric.band, metric.root, metric.order, len(metric.band[0]) - 2
    work, values, pending, later = metric.work, metric.work[far + 2 :], 0.0, 0.0
    for i in range(start, stop):
        values[i] = gradient[order[i]]
    for j in range(len(metric.head)):
        add(values, -_dot(metric.null[j], gradient, start, stop), metric.null[j])
    for i in range(stop - 1, start - 1, -1):
        values[i] = value = values[i] - pending
        pending, later = later + band[i, far + 1] * value, band[i, far] * value
        if far:
            add_scaled(work[i:], (-value,), (band[i],), far)
    for j in range(len(metric.border) - 1, -1, -1):
        values[j] -= _dot(metric.border[j], values, 0, stop)
    for j in range(len(metric.head)):
        values[metric.head[j]] = _dot(metric.null[j], gradient, start, stop)
    for i in range(start, stop):
        out[i] = values[i] * root[i]


@inner
def colour(metric: Metric, white: Floats, out: Floats, start: int, stop: int) -> None:
    """out = S white, on coordinates that H does not tie to the others."""
    band, root, order, far = metric.band, metric.root, metric.order, len(metric.band[0]) - 2
    work, values, previous, earlier = metric.work, metric.work[far + 2 :], 0.0, 0.0
    for i in range(start, start + far + 2):
        work[i] = 0.0
    for i in range(start, stop):
        values[i] = white[i] * root[i]
    for j in range(len(metric.head)):
        values[metric.head[j]] = 0.0
    for j in range(len(metric.border)):
        add(values, -values[j], metric.border[j])
    for i in range(start, stop):
        value = values[i] - dot(band[i], work[i:], far) if far else values[i]
        earlier, previous = previous, (value - band[i, far] * earlier) - band[i, far + 1] * previous
        values[i] = previous
    for j in range(len(metric.head)):
        head = metric.head[j]
        if start <= head < stop:
            add(values, white[head] * root[head] - _dot(metric.null[j], values, start, stop), metric.null[j])
    for i in range(start, stop):
        out[order[i]] = values[i]


class _System(NamedTuple):
    metric: Metric
    force: Floats
    white: Floats


@entry
def _solve(words: Integers) -> None:
    system = record_at(words, _System)
    whiten(system.metric, system.force, system.force, 0, len(system.force))
    add(system.force, 1.0, system.white)
    colour(system.metric, system.force, system.force, 0, len(system.force))


def solve(metric: Metric, force: Floats, white: Floats) -> Floats:
    """H⁻¹ force + S white."""
    system = _System(metric, force.copy(), white.copy())
    _solve(np.fromiter(addresses(system), np.int64))
    return system.force
