"""The array type of annotations, and work on large arrays in parts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_NUMBERS_AT_ONCE = 100_000


def in_parts(array: Array) -> list[Array]:
    """Views along the first axis, for work that takes several times the size of what it is given."""
    return np.array_split(array, max(min(len(array), 1 + array.size // _NUMBERS_AT_ONCE), 1))


def quantiles(draws: Array, levels: list[float]) -> Array:
    """By level and column. NumPy sorts draws in far less time than it takes to partition unsorted ones."""
    ordered = (np.sort(part, axis=1) for part in in_parts(draws.T))
    return np.hstack([np.quantile(part, levels, axis=1, overwrite_input=True) for part in ordered])


def fixed_generator() -> np.random.Generator:
    """The same numbers at every call, so that one result always gives one summary."""
    return np.random.Generator(np.random.PCG64(0))
