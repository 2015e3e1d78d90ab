"""The array type of annotations, and a few quick operations on arrays."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import special

Array = NDArray[Any]
_NUMBERS_AT_ONCE = 100_000


def in_parts(array: Array) -> list[Array]:
    """Views along the first axis, for work that takes several times the size of what it is given."""
    return np.array_split(array, max(min(len(array), 1 + array.size // _NUMBERS_AT_ONCE), 1))


def quantiles(draws: Array, levels: list[float]) -> Array:
    """By level and column. NumPy sorts draws in far less time than it takes to partition unsorted ones."""
    ordered = (np.sort(part, axis=1) for part in in_parts(draws.T))
    return np.hstack([np.quantile(part, levels, axis=1, overwrite_input=True) for part in ordered])


def running_median(values: Array, size: int, fewest: int = 1) -> Array:
    """Centred, along the first axis, and NaN where fewer are known. pandas' takes five times as long."""
    edge = np.full((size // 2, *values.shape[1:]), np.nan)
    ordered = np.sort(sliding_window_view(np.concatenate([edge, values, edge]), size, axis=0))
    known = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, middle, -1) for middle in ((known - 1) // 2, known // 2))
    return np.where(known >= fewest, (lower + upper) / 2, np.nan)[..., 0]


def normal_scores(number: int, rng: np.random.Generator) -> Array:
    """Evenly spaced quantiles of the standard normal, in a random order."""
    return special.ndtri((rng.permutation(number) + 1 / 2) / number)


def fixed_generator() -> np.random.Generator:
    """The same numbers at every call, so that one result always gives one summary."""
    return np.random.Generator(np.random.PCG64(0))
