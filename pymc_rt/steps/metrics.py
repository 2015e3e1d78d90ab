"""The metrics H of the Langevin samplers: the published ones, and those learnt in tuning."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from pymc_rt.steps.graph.patterns import Block, LinearBlock, TrendBlock
from pymc_rt.steps.kernels.langevin.metric import Metric
from pymc_rt.steps.state import Slice, State
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.vectors import LANES, padded

_DAMPINGS = 10.0 ** np.arange(-14, 8)


class BandLayout(NamedTuple):
    """An order of the coordinates in which a matrix is a band of this width, but for its first `border`."""

    order: Array
    border: int
    width: int


def layout_of(matrix: sparse.spmatrix, parts: list[Slice]) -> BandLayout:
    """The cheapest found. The variables that are tied to most others, such as scalars, go to the border."""
    matrix, size = sparse.csr_matrix(matrix), matrix.shape[0]
    ties, day = np.diff(matrix.indptr), np.zeros(size)
    for part in parts:
        days = part.shape[-1] if part.shape else 1
        day[part.at] = np.arange(part.at.stop - part.at.start) % days / days
    inside, found = np.ones(size, dtype=bool), list[tuple[int, BandLayout]]()
    for part in sorted(parts, key=lambda part: -ties[part.at].mean() / (part.at.stop - part.at.start)):
        border, kept = np.flatnonzero(~inside), np.flatnonzero(inside)
        if found and len(border) > min(cost for cost, _ in found):
            break
        rest = matrix[kept][:, kept]
        entries, series = rest.tocoo(), csgraph.connected_components(rest, directed=False)[1]
        # In the order of time L changes least with the scales, so another must be much narrower to win.
        by_day = np.lexsort([day[kept], series])
        for order, handicap in ((by_day, 1), (csgraph.reverse_cuthill_mckee(rest, symmetric_mode=True), 2)):
            place = np.argsort(order)
            width = int(np.abs(place[entries.row] - place[entries.col]).max(initial=0))
            layout = BandLayout(np.concatenate([border, kept[order]]), len(border), width)
            found.append((len(border) + handicap * width, layout))
        inside[part.at] = False
    return min(found, key=lambda each: each[0])[1]


def banded(
    matrix: sparse.spmatrix, precision: Array, layout: BandLayout | None = None, held: tuple[int, ...] = ()
) -> Metric:
    """Factor a symmetric matrix, damping it if need be. The metric does not move the coordinates `held`."""
    size = matrix.shape[0]
    order, border, width = layout = layout or layout_of(matrix, [Slice("x", (size,), slice(0, size), False)])
    bands, edge, _ = _factor(matrix, layout, held, _DAMPINGS)
    inner = size - border
    pivots = np.concatenate([bands[0], edge[:, inner:].diagonal()])
    root, band = 1 / pivots[::-1], np.zeros((size, width + 1))
    root[np.isin(order, held)] = 0.0
    band[border:], band[:, 0] = (bands / bands[0]).T[::-1], 1.0
    band[np.arange(width + 1) > np.maximum(np.arange(size) - border, 0)[:, None]] = 0.0
    columns, wide = np.triu((edge / pivots)[::-1, ::-1], 1), np.zeros((size, 0))
    if width >= 2 * LANES and (length := padded(width)) <= size:
        lags = np.minimum(np.arange(size), length)[:, None] - np.arange(length)
        wide = np.take_along_axis(band, lags.clip(0, width), axis=1) * ((lags > 0) & (lags <= width))
        band = np.ones((size, 1))
    return _metric(band, root, precision)._replace(wide=wide, border=columns.copy(), order=order)


def is_definite(matrix: sparse.spmatrix, layout: BandLayout, held: tuple[int, ...]) -> bool:
    return bool((np.delete(matrix.diagonal(), held) > 0).all()) and _factor(matrix, layout, held, [1e-12])[2]


def _factor(
    matrix: sparse.spmatrix, layout: BandLayout, held: tuple[int, ...], dampings: Iterable[float]
) -> tuple[Array, Array, bool]:
    """The lower bands and the last rows of a Cholesky factor, or else of the diagonal's; and which it is.

    It is taken from the last coordinate up, which gives H = Lᵀ D L with L lower triangular.
    """
    size, (order, border, width) = matrix.shape[0], layout
    entries, inner, back = sparse.coo_matrix(matrix), size - border, size - 1 - np.argsort(order)
    row, column = back[entries.row], back[entries.col]
    kept = (row >= column) & ~np.isin(entries.row, held) & ~np.isin(entries.col, held)
    bands, edge = np.zeros((width + 1, inner)), np.zeros((border, size))
    in_band, in_edge = kept & (row < inner) & (row - column <= width), kept & (row >= inner)
    bands[(row - column)[in_band], column[in_band]] = entries.data[in_band]
    edge[row[in_edge] - inner, column[in_edge]] = entries.data[in_edge]
    diagonal = np.where(np.isin(np.arange(size), held), 1.0, np.abs(matrix.diagonal()))[order[::-1]]
    for damping in dampings:
        bands[0], corner = diagonal[:inner] * (1 + damping), edge[:, inner:].copy()
        np.fill_diagonal(corner, diagonal[inner:] * (1 + damping))
        try:
            factor = linalg.cholesky_banded(bands, lower=True)
            if not border:
                return factor, edge, True
            side = linalg.lapack.dtbtrs(factor, edge[:, :inner].T, uplo="L")[0].T
            return factor, np.hstack([side, linalg.cholesky(corner - side @ side.T, lower=True)]), True
        except linalg.LinAlgError:
            continue
    roots = np.sqrt(diagonal)
    return np.eye(width + 1, 1) * roots[:inner], np.eye(border, size, inner) * roots, False


def factored(bands: Array) -> tuple[Array, Array]:
    """`Metric`'s band and root, from H's lower bands with the last coordinate first."""
    bands, diagonal = bands.copy(), np.abs(bands[0])
    for damping in _DAMPINGS:
        bands[0] = diagonal * (1 + damping)
        try:
            band = linalg.cholesky_banded(bands, lower=True).T[::-1]
            break
        except linalg.LinAlgError:
            continue
    else:
        band = np.sqrt(diagonal)[::-1, None]
    return np.ascontiguousarray(band / band[:, :1]), 1 / band[:, 0]


def diagonal(state: State, variances: Array) -> Metric:
    """The metric of the primal samplers. Each term's κ makes its proximal step exact."""
    precision = 1 / (state.operator.power(2) @ variances)
    return _metric(np.ones((len(variances), 1)), np.sqrt(variances), precision)


def _metric(band: Array, root: Array, precision: Array) -> Metric:
    size = len(root)
    no_rows, no_head = np.zeros((0, size)), np.zeros(0, dtype=np.int64)
    return Metric(band, np.zeros((size, 0)), no_rows, root, np.arange(size), no_rows, no_head, precision)


def renewal_curvature(state: State) -> Array:
    """The diagonal of the Poisson term's expected Hessian."""
    days = state.days
    return (np.stack([days.phi**2, np.ones(len(days.phi))]) * days.observed / days.level).ravel()[
        : len(state.x)
    ]


def published(state: State, blocks: list[Block], dual: bool, augmentation: str, tied: bool) -> Metric:
    """ĀᵀĀ for the dual samplers and the identity for the others, with differences scaled to unit rows.

    With `tied`, each block's step size is γ times the squared ratio of the first block's rate to its own.
    """
    size = len(state.x)
    bands, root, precision = [], np.ones(size), np.ones(len(state.offset))
    head: list[int] = []
    null, first_rate = [], 0.0
    for block, part, rows in zip(blocks, state.parts, state.rows, strict=True):
        length = part.shape[-1] if part.shape else 1
        band, scale, norm = np.ones((length, 1)), np.ones(length), 1.0
        if isinstance(block, TrendBlock):
            norm = float(np.linalg.norm(block.stencil))
            if dual:
                band = np.tril(np.tile(block.stencil, (length, 1)))
                scale = np.full(length, norm) if block.anchored else np.linalg.norm(band, axis=1)
            if dual and augmentation == "ortho" and not block.anchored:
                scale[: block.order] = 1.0
                powers = np.vander(np.linspace(-1, 1, length), block.order, increasing=True)
                for start in range(part.at.start, part.at.stop, length):
                    head += range(start, start + block.order)
                    null.append(np.pad(linalg.orth(powers).T, ((0, 0), (start, size - start - length))))
        elif isinstance(block, LinearBlock) and dual:
            square = _completed(block.matrix, augmentation)
            factor = linalg.qr(square[:, ::-1], mode="economic")[1][::-1, ::-1]
            band = np.array([np.pad(row[i::-1], (0, length - 1 - i)) for i, row in enumerate(factor)])
            band, scale = band / band[:, :1], 1 / band[:, 0]
        rates = state.scales.rate[rows]
        rate = norm * rates[rates > 0].mean() if rates.any() else 0.0
        first_rate = first_rate or rate
        tie = first_rate / rate if tied and rate else 1.0
        copies = math.prod(part.shape) // length
        bands.append(np.tile(band, (copies, 1)))
        root[part.at], precision[rows] = tie * np.tile(scale, copies), 1 / (tie * norm) ** 2
    width = max(band.shape[1] for band in bands)
    band = np.concatenate([np.pad(band, ((0, 0), (0, width - band.shape[1]))) for band in bands])
    nulls = np.concatenate([np.zeros((0, size)), *null])
    return _metric(band, root, precision)._replace(null=nulls, head=np.array(head, dtype=np.int64))


def _completed(matrix: Array, augmentation: str) -> Array:
    """Ā: the matrix below a basis of its null space, or below the unit rows that make it invertible."""
    null = linalg.null_space(matrix).T
    if augmentation == "invert" and len(null):
        null = np.eye(matrix.shape[1])[linalg.qr(null.round(12), pivoting=True)[2][: len(null)]]
    return np.vstack([null, matrix])


def disjoint_groups(state: State) -> Array:
    """Number the terms so that those of one group share no coordinate. -1 is a term that shares none."""
    operator, active = state.operator, state.scales.rate > 0
    users = np.bincount(operator[active].indices, minlength=operator.shape[1])
    groups = np.full(len(active), -1)
    taken: list[set[int]] = []
    for row in np.flatnonzero(active):
        columns = operator.indices[operator.indptr[row] : operator.indptr[row + 1]]
        if users[columns].max() > 1:
            groups[row] = next((n for n, used in enumerate(taken) if used.isdisjoint(columns)), len(taken))
            if groups[row] == len(taken):
                taken.append(set())
            taken[groups[row]].update(columns)
    return groups
