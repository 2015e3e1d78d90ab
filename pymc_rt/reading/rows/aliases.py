"""A place's name and its code, where a file has a column for each."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.cells.numbers import is_numeric
from pymc_rt.reading.tables.column import Column, count_distinct

# The key of `attrs`. Its value is text, which pandas does not copy at every step as it would a dict.
PLACES = "places"
_NAME = words.Words("name nom nombre nome denominazione")


class Place(NamedTuple):
    name: str
    code: str


def _is_code(column: Column) -> bool:
    has_digits = np.mean([any(map(str.isdigit, value)) for value in column.values]) > 1 / 2
    return column.name in words.IDENTIFIER or is_numeric(column) or bool(has_digits)


def aliases(place: Column | None, labels: Sequence[Column]) -> dict[str, str]:
    """The `attrs` that give each value of `place` its `Place`, if another column says the same."""
    if place is None:
        return {}
    kinds, places = (
        (words.PLACE, *words.PLACE_LEVELS, words.FILLER, words.IDENTIFIER, _NAME),
        count_distinct(place.codes),
    )
    alike = [
        each
        for each in labels
        if each.name != place.name and words.names_place(each.name) and words.only_uses(each.name, *kinds)
        if each.filled().all()
        and count_distinct(each.codes) == count_distinct(each.codes, place.codes) == places
    ]
    if not alike:
        return {}
    alike.insert(0, place)
    name = max(alike, key=lambda each: (each.name in _NAME, not _is_code(each)))
    # The hubs call their codes "location", whatever they look like.
    code = max(
        alike, key=lambda each: (each is not name and words.fold(each.name) == "location", _is_code(each))
    )
    rows = np.unique(place.codes, return_index=True)[1].tolist()
    return {PLACES: json.dumps({place.cell(row): [name.cell(row), code.cell(row)] for row in rows})}


def place_of(series: object) -> Place | None:
    """That of a Series that the reader made, or of one of its table's columns."""
    known = getattr(series, "attrs", {}).get(PLACES)
    found = json.loads(known).get(str(getattr(series, "name", ""))) if isinstance(known, str) else None
    return None if found is None else Place(*found)
