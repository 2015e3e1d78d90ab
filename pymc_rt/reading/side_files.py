"""The small files that go with the counts: neighbouring places and serial-interval weights."""

import re

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary
from pymc_rt.reading.column import Column
from pymc_rt.reading.messages import listing, quoted
from pymc_rt.reading.numbers import NumberStyle, is_number, parse_numbers
from pymc_rt.reading.source import Source
from pymc_rt.reading.tables import find_table, read_grid

MAX_LAG = 1000
_FROM_LAG_ZERO = re.compile(
    r"si[_. ]?distr|discr[_. ]?si|(lag|day|from)[_ =]*(0|zero)(?![\d.])", re.IGNORECASE
)
_LAG = vocabulary.Words("lag lags day days delay")
_PAIR_HEADER = vocabulary.Words(
    """neighbo* voisin* nachbar* vecin* vicin* adjacent border* from to source target origin destination
    node first second left right name code id"""
)


def read_pairs(source: Source) -> list[tuple[str, str]]:
    """Read pairs of neighbouring places from a two-column file. Codes such as 01 and NA stay text.

    The first row is a header only if it reads like one (``region,neighbour``), or has words where every
    other row has numeric codes. In doubt it is a pair, which then shows up as an unknown place.

    Parameters
    ----------
    source : str, path or file
        As for `read_counts`.

    Returns
    -------
    list of (str, str)
        The pairs in the file's order.

    Examples
    --------
    >>> import io
    >>> read_pairs(io.StringIO("region,neighbour\\n01,2A"))
    [('01', '2A')]
    """
    columns = [column for column in read_grid(source, []).columns if column.filled().any()]
    rows = [[cell for cell in row if cell] for row in zip(*(c.values[c.codes] for c in columns), strict=True)]
    rows = [row for row in rows if row and not row[0].startswith("#")]
    for row in rows:
        if len(row) != 2:
            raise InputError(f"Each row of a neighbours file needs two places, but one has {listing(row)}.")
    pairs = [(first, second) for first, second in rows]
    if pairs and _is_header(pairs[0], pairs[1:]):
        del pairs[0]
    if not pairs:
        raise InputError("The neighbours file has no pairs.")
    return pairs


def _is_header(first: tuple[str, str], rest: list[tuple[str, str]]) -> bool:
    places = {place for pair in rest for place in pair}
    if places & set(first):
        return False
    known = (_PAIR_HEADER, vocabulary.PLACE, *vocabulary.PLACE_LEVELS)
    # "Region 1, Region 2" could be places, unless the other rows name theirs differently.
    named_alike = any(vocabulary.words_of(place)[:1] == vocabulary.words_of(first[0])[:1] for place in places)
    if all(vocabulary.only_uses(re.sub(r"[_ ][abAB]$", "", cell), *known) for cell in first):
        return not named_alike
    return (
        bool(places)
        and all(place[0].isdigit() for place in places)
        and not any(c[0].isdigit() for c in first)
    )


def read_weights(source: Source) -> np.ndarray:
    """Read serial-interval weights for lags 1, 2, ... from one column, or from two: lag and weight.

    One column starts at lag 1, unless its header is EpiEstim's `si_distr` or says "lag 0". Lags that are
    left out get weight 0. The weights are not normalised.

    Parameters
    ----------
    source : str, path or file
        As for `read_counts`.

    Returns
    -------
    ndarray
        The weights from lag 1.

    Examples
    --------
    >>> import io
    >>> read_weights(io.StringIO("si_distr\\n0\\n0.25\\n0.75")).tolist()
    [0.25, 0.75]
    """
    grid = read_grid(source, [])
    columns = find_table(grid, None, [])
    if len(columns) > 2:
        raise InputError(
            f"A serial-interval file has one column of weights, or lags and weights; this has {len(columns)}."
        )
    if is_number(columns[-1].name):
        raise InputError(
            f"The first row of the serial-interval file is malformed: {quoted(columns[0].name)}."
        )
    if len(columns) == 2 and columns[1].name in _LAG and columns[0].name not in _LAG:
        columns.reverse()
    weights = _numbers(columns[-1])
    if (weights < 0).any() or not weights.any():
        raise InputError("Serial-interval weights must not be negative, and at least one must be positive.")
    from_zero = _FROM_LAG_ZERO.search(columns[-1].name)
    if len(columns) == 1 and not from_zero:
        return weights
    # R writes row numbers from 1 under an empty header, and they are not the lags.
    numbered = len(columns) == 1 or (from_zero and columns[0].name == "column 1")
    lags = np.arange(len(weights)) if numbered else _numbers(columns[0])
    if (lags % 1).any() or lags.min() < 0 or lags.max() > MAX_LAG or len(set(lags)) < len(lags):
        raise InputError(
            f"The serial-interval file's first column must hold different whole lags from 0 to {MAX_LAG}."
        )
    by_lag = np.zeros(int(lags.max()) + 1)
    by_lag[lags.astype(int)] = weights
    if by_lag[0]:
        raise InputError(
            f"The serial interval has weight {by_lag[0]:g} at lag 0, but a case cannot infect on its own day "
            "in this model. Set it to 0 or add it to lag 1."
        )
    return by_lag[1:]


def _numbers(column: Column) -> np.ndarray:
    for cell in column.values:
        if not is_number(cell):
            raise InputError(f"The serial-interval file has {quoted(cell)} where a number should be.")
    # Weights never run to thousands, so a comma can only be the decimal mark.
    marks = {mark for cell in column.values for mark in ".," if mark in cell}
    if len(marks) > 1:
        raise InputError("The serial-interval file mixes '.' and ',' in its numbers. Use one decimal mark.")
    return parse_numbers(column, NumberStyle(decimal=min(marks, default=".")), [])
