"""A sparse matrix with an offset, a row at a time."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.arguments import Floats, Integers


class SparseRows(NamedTuple):
    """Row i is offset[i] plus the sum of weight × x[column] over the entries start[i]:start[i + 1]."""

    start: Integers
    column: Integers
    weight: Floats
    offset: Floats


def rows_of(matrix: sparse.csr_array, offset: Floats | None = None) -> SparseRows:
    """It shares `offset`, which may change between draws."""
    start, column = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    return SparseRows(
        start, column, matrix.data.astype(float), np.zeros(len(start) - 1) if offset is None else offset
    )


@inner
def row_times(rows: SparseRows, x: Floats, i: int) -> float:
    total = 0.0
    for k in range(rows.start[i], rows.start[i + 1]):
        total += rows.weight[k] * x[rows.column[k]]
    return total


@inner
def row_value(rows: SparseRows, x: Floats, i: int) -> float:
    return row_times(rows, x, i) + rows.offset[i]


@inner
def add_row(rows: SparseRows, i: int, scale: float, out: Floats) -> None:
    for k in range(rows.start[i], rows.start[i + 1]):
        out[rows.column[k]] += scale * rows.weight[k]
