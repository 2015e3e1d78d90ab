"""The metrics H of the Langevin samplers: the published ones, and those learnt in tuning."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from pymc_rt.steps.graph.patterns import Block, LinearBlock, TrendBlock
from pymc_rt.steps.kernels.langevin.metric import Metric
from pymc_rt.steps.state import Slice, State
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.vectors import padded

_DAMPINGS = 10.0 ** np.arange(-14, 8)
# The solves with a band of this width take about as long as the rest of an iteration.
_WIDTH_OF_ONE_ITERATION = 32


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
    return min(found, key=lambda candidate: candidate[0])[1]


def worth_its_cost(matrix: sparse.spmatrix, layout: BandLayout, held: tuple[int, ...]) -> BandLayout:
    """The layout, or that of the diagonal alone if the iterations that it adds cost less than it saves.

    A diagonal within a factor s of the matrix in every direction takes at most s times as many.
    """
    saving, main = (layout.border + layout.width) / _WIDTH_OF_ONE_ITERATION, sparse.diags(matrix.diagonal())
    is_close = saving > 1 and all(
        is_definite(gap, layout, held) for gap in (saving * matrix - main, saving * main - matrix)
    )
    return BandLayout(layout.order, 0, 0) if is_close else layout


def banded(matrix: sparse.spmatrix, layout: BandLayout, held: tuple[int, ...] = ()) -> Metric:
    """Factor a symmetric matrix, damping it if need be. The metric does not move the coordinates `held`."""
    for damping in _DAMPINGS:
        with suppress(linalg.LinAlgError):
            return _factored(matrix, layout, held, damping)
    return _factored(matrix, BandLayout(layout.order, 0, 0), held, 0.0)


def is_definite(matrix: sparse.spmatrix, layout: BandLayout, held: tuple[int, ...]) -> bool:
    try:
        _factored(matrix, layout, held, 1e-12)
    except linalg.LinAlgError:
        return False
    return bool((np.delete(matrix.diagonal(), held) > 0).all())


def _factored(matrix: sparse.spmatrix, layout: BandLayout, held: tuple[int, ...], damping: float) -> Metric:
    """A Cholesky factor that is taken from the last coordinate up gives H = Lᵀ D L."""
    size, (order, border, width) = matrix.shape[0], layout
    entries, inner, back = sparse.coo_matrix(matrix), size - border, size - 1 - np.argsort(order)
    row, column, free = back[entries.row], back[entries.col], np.isin(order[::-1], held, invert=True)
    kept = (row > column) & free[row] & free[column]
    in_band, in_edge = kept & (row < inner) & (row - column <= width), kept & (row >= inner)
    bands, edge = np.zeros((width + 1, inner)), np.zeros((border, size))
    bands[(row - column)[in_band], column[in_band]] = entries.data[in_band]
    edge[row[in_edge] - inner, column[in_edge]] = entries.data[in_edge]
    main = np.where(free, np.abs(matrix.diagonal()[order[::-1]]), 1.0).clip(1e-300) * (1 + damping)
    bands[0] = main[:inner]
    bands = linalg.cholesky_banded(bands, lower=True)
    if border:
        side = linalg.lapack.dtbtrs(bands, edge[:, :inner].T, uplo="L")[0].T
        corner = linalg.cholesky(edge[:, inner:] + np.diag(main[inner:]) - side @ side.T, lower=True)
        edge = np.hstack([side, corner])
    pivots = np.concatenate([bands[0], edge[:, inner:].diagonal()])
    lags = np.vstack([np.zeros((border, width + 1)), (bands / bands[0]).T[::-1]])
    columns = np.triu((edge / pivots)[::-1, ::-1], 1).copy()
    return _metric(lags, (free / pivots)[::-1].copy())._replace(border=columns, order=order)


def diagonal(variances: Array) -> Metric:
    return _metric(np.ones((len(variances), 1)), np.sqrt(variances))


def _metric(lags: Array, root: Array) -> Metric:
    """With L[i, i - k] = lags[i, k]."""
    size, width = len(root), padded(max(lags.shape[1] - 3, 0)) + 2
    band = np.pad(lags, ((0, 0), (0, width + 1 - lags.shape[1])))[:, :0:-1].copy()
    no_rows, no_head = np.zeros((0, size)), np.zeros(0, dtype=np.int64)
    return Metric(band, no_rows, root, np.arange(size), no_rows, no_head, np.zeros(width + size))


def published(
    state: State, blocks: list[Block], dual: bool, augmentation: str, tied: bool
) -> tuple[Metric, Array]:
    """ĀᵀĀ for the dual samplers and the identity for the others, with differences scaled to unit rows.

    With `tied`, each block's step size is γ times the squared ratio of the first block's rate to its own.
    The precision that the metric gives each term comes second.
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
    return _metric(band, root)._replace(null=nulls, head=np.array(head, dtype=np.int64)), precision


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
