"""Reads which regions share a border."""

import difflib
from collections.abc import Collection, Hashable, Iterable, Mapping
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

Neighbours: TypeAlias = pd.DataFrame | Iterable[Collection[Hashable]]

_EXPECTED = "neighbours must be a table of two columns or a list of pairs of region names"


def border_pairs(neighbours: Neighbours, regions: Iterable[Hashable]) -> Array:
    """Each border once, as a row of two positions in `regions`, the smaller first. The rows are sorted."""
    names = list(regions)
    positions = {name: position for position, name in enumerate(names)}
    if len(positions) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Several regions are named {repeated!r}. Give each its own name.")
    borders = set()
    for pair in _listed_pairs(neighbours):
        for name in pair:
            if not isinstance(name, Hashable) or name not in positions:
                raise InputError(f"neighbours names {name!r}, which is not a region. {_remedy(name, names)}")
        first, second = sorted(positions[name] for name in pair)
        if first == second:
            raise InputError(f"neighbours makes {names[first]!r} border itself. Remove that pair.")
        borders.add((first, second))
    return np.array(sorted(borders), dtype=np.int64).reshape(-1, 2)


def _listed_pairs(neighbours: Neighbours) -> list[Collection[Hashable]]:
    if isinstance(neighbours, pd.DataFrame):
        if neighbours.shape[1] != 2 and not neighbours.empty:
            raise InputError(f"{_EXPECTED}, but it has {neighbours.shape[1]} columns. Keep the two of names.")
        return list(neighbours.itertuples(index=False, name=None))
    if isinstance(neighbours, str | PathLike):
        raise InputError(f"{_EXPECTED}. Read a file with pandas.read_csv(path, dtype=str).")
    if isinstance(neighbours, Mapping) or not isinstance(neighbours, Iterable):
        raise InputError(f"{_EXPECTED}, not {type(neighbours).__name__}. Write [('A', 'B'), ('B', 'C')].")
    pairs = neighbours.tolist() if isinstance(neighbours, np.ndarray) else list(neighbours)
    for pair in pairs:
        if not isinstance(pair, tuple | list | set | frozenset | np.ndarray) or len(pair) != 2:
            raise InputError(f"{_EXPECTED}, but it holds {pair!r}. Give two names for each border.")
    return pairs


def _remedy(name: Hashable, regions: Iterable[Hashable]) -> str:
    if pd.isna(name) is True:
        return "Fill the blank, or read a code such as NA with keep_default_na=False."
    by_spelling = {_spelling(region): region for region in regions}
    nearest = difflib.get_close_matches(_spelling(name), by_spelling, n=1, cutoff=0.5)
    if not nearest:
        return "Correct the name or remove its pairs."
    return f"Did you mean {by_spelling[nearest[0]]!r}? Read codes as text, with dtype=str."


def _spelling(name: Hashable) -> str:
    """A name without what reading a file often alters: case, spaces and leading zeros."""
    return str(name).strip().casefold().lstrip("0")
