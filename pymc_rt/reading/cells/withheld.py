"""Counts that a publisher holds back because they are small enough to identify someone."""

import re

import numpy as np

from pymc_rt.reading.tables.column import Column
from pymc_rt.reading.vocabulary import Words, fold, words_of

_BELOW = r"<=?|≤|≦|less than|fewer than|under|below|moins de|menos de|meno di|unter|weniger als|minder dan"
_MARK = re.compile(
    rf"[*†‡^~]+|(?:{_BELOW}) ?\d\d?\**|[01] ?(?:-|–|to|a|bis) ?(?:[2-9]|1[0-5])|\d\d? ?(?:未満|以下|미만)"
    r"|[\[(][cdsx*][\])]|[cs]|n\.?p\.?"
)
_WORD = Words(
    """suppress* supp withheld censored redacted masked confiden* secret* masque* suprimido oscurato
    geheim* unterdruckt 非公表 秘匿 비공개"""
)
_CODE = re.compile(r"-9{3,}(\.0+)?")


def is_withheld(cell: str) -> bool:
    return _MARK.fullmatch(fold(cell)) is not None or (cell in _WORD and len(words_of(cell)) <= 3)


def withheld_rows(column: Column) -> np.ndarray:
    marked = column.rows_where(lambda cell: not cell.isdecimal() and is_withheld(cell))
    coded = column.rows_where(_CODE.fullmatch)
    # A single -999 may be a correction.
    return marked | coded if coded.sum() > 1 else marked


def blanked(column: Column, rows: np.ndarray) -> Column:
    if not rows.any():
        return column
    codes = np.where(rows, len(column.values), column.codes)
    return Column.coded(column.name, codes, [*column.values, ""]).take(slice(None))
