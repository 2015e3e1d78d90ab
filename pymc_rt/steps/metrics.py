"""The metrics H of the Langevin samplers: the published ones, and those learnt in tuning."""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from pymc_rt.arrays import Array
from pymc_rt.kernels.langevin.metric import Metric
from pymc_rt.steps.graph.blocks import Block, LinearBlock, TrendBlock
from pymc_rt.steps.state import State


def banded(matrix: sparse.spmatrix, precision: Array) -> Metric:
    """Factor a symmetric matrix in the order that gives the narrowest band, damping it if need be."""
    matrix = sparse.csr_matrix(matrix)
    size = matrix.shape[0]
    entries = matrix.tocoo()
    orders = np.arange(size), csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(np.int64)
    order = min(orders, key=lambda order: np.ptp(np.argsort(order)[[entries.row, entries.col]], axis=0).max())
    # Factored from the last coordinate up, which gives H = Lᵀ D L with L lower triangular.
    row, column = size - 1 - np.argsort(order)[[entries.row, entries.col]]
    lower = row >= column
    bands = np.zeros(((row - column).max() + 1, size))
    bands[(row - column)[lower], column[lower]] = entries.data[lower]
    return _metric(*factored(bands), precision, order)


def factored(bands: Array) -> tuple[Array, Array]:
    """`Metric`'s band and root, from H's lower bands with the last coordinate first."""
    bands, diagonal = bands.copy(), np.abs(bands[0])
    for damping in 10.0 ** np.arange(-14, 8):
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


def _metric(band: Array, root: Array, precision: Array, order: Array | None = None) -> Metric:
    order = np.arange(len(root)) if order is None else order
    return Metric(band, root, order, np.zeros((0, len(root))), np.zeros(0, dtype=np.int64), precision)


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
            factor = linalg.qr(square[:, ::-1], mode="r")[0][::-1, ::-1]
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
    return Metric(band, root, np.arange(size), nulls, np.array(head, dtype=np.int64), precision)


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
