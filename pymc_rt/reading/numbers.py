"""Read numbers with either decimal mark and any thousands separator, and counts that are withheld."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading.column import Column
from pymc_rt.reading.messages import RowError, option, quoted
from pymc_rt.reading.vocabulary import is_missing, says_no, says_yes
from pymc_rt.tools.headers import Words, fold, words_of


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are the Indian style: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?<![{decimal}]...)"
    # A positive exponent of three digits may overflow.
    exponent = r"[eE](?:\+?0?\d{1,2}|-\d{1,3})"
    # Nobody groups the digits before an exponent, so 1.501E+03 shows its decimal mark.
    whole = rf"\d+|(?:{grouped})(?![eE])"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:{exponent})?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell.lstrip("'")
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").replace("’", "'")


def _marks(cell: str) -> set[str]:
    """The decimal marks under which a cell is a number."""
    cell = _plain(cell)
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)}


def is_number(cell: str) -> bool:
    return cell.isdecimal() or bool(_marks(cell))


def is_numeric(column: Column) -> bool:
    """Whether a column is mostly numbers, so that one bad cell is reported and does not hide the column."""
    cells = [cell for cell in column.sample() if not is_missing(cell)]
    numbers = sum(map(is_number, cells))
    return numbers > 0 and (
        numbers >= 0.5 * len(cells) or all(is_number(cell) or is_withheld(cell) for cell in cells)
    )


def has_fractions(column: Column) -> bool:
    cells = column.sample()
    return (
        sum(bool(re.search(r"^0[.,]0*[1-9]|[.,](?!0+$|\d{3}$)\d+$", cell)) for cell in cells) > len(cells) / 2
    )


@dataclass(frozen=True)
class NumberStyle:
    """What is known about a file's numbers apart from the column being read."""

    decimal: str | None = None
    delimiter: str | None = None
    neighbours: Sequence[Column] = ()


def parse_numbers(column: Column, style: NumberStyle, notes: list[str]) -> np.ndarray:
    """One float for each row, NaN where the cell is blank."""
    marks = {cell: _marks(cell) for cell in column.values if not cell.isdecimal() and not is_missing(cell)}
    for cell, possible in marks.items():
        if not possible:
            raise RowError(
                f"{quoted(cell)} in {quoted(column.name)} is not a number. "
                f"Correct it or leave the cell blank, or choose another column with {option('count')}."
            )
    decimal = style.decimal or _decimal_mark(column, marks, style)
    for cell, possible in marks.items():
        if decimal not in possible:
            raise RowError(
                f"{quoted(cell)} in {quoted(column.name)} is not a number when the decimal mark is "
                f"{decimal!r}. Correct it, or set {option('decimal')}."
            )
    thousands = "," if decimal == "." else "."
    for mark, role in ((thousands, "separates thousands"), (decimal, "is the decimal mark")):
        example = next((cell for cell in marks if mark in cell), None)
        if example and (mark, decimal) != (".", "."):
            notes.append(f"{mark!r} in {quoted(example)} {role}")
    cleaning = str.maketrans(decimal, ".", thousands + " '")
    numbers = [
        float(cell)
        if cell.isdecimal()
        else np.nan
        if is_missing(cell)
        else float(_plain(cell).translate(cleaning))
        for cell in column.values
    ]
    return np.array(numbers, dtype=float)[column.codes]


def _proven(marks: Iterable[set[str]]) -> list[str]:
    return [min(possible) for possible in marks if len(possible) == 1]


def _decimal_mark(column: Column, marks: dict[str, set[str]], style: NumberStyle) -> str:
    if proven := _proven(marks.values()):
        return max(".,", key=proven.count)
    unclear = [cell for cell in marks if "." in cell or "," in cell]
    if not unclear:
        return "."
    # Each of these is like 1.234 or 1,234.
    if len({"." in cell for cell in unclear}) == 1:
        as_thousands = "," if "." in unclear[0] else "."
        if style.delimiter == "," and as_thousands == ".":
            return as_thousands
        nearby = (cell for other in style.neighbours if is_numeric(other) for cell in other.sample())
        if len(elsewhere := set(_proven(map(_marks, nearby)))) == 1:
            return elsewhere.pop()
        # Whole numbers that reach the hundreds and never a thousand: the separator takes over from there.
        whole = [len(cell) for cell in column.values if cell.isdecimal()]
        if max(whole, default=0) == 3:
            return as_thousands
    raise InputError(
        f"{quoted(unclear[0])} in {quoted(column.name)} may be a fraction or a number of thousands. "
        f"Give the decimal mark, '.' or ',', with {option('decimal')}."
    )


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
    """Whether a publisher holds a count back because it is small enough to identify someone."""
    if cell.isdecimal():
        return False
    return _MARK.fullmatch(fold(cell)) is not None or (cell in _WORD and len(words_of(cell)) <= 3)


def is_flag(column: Column) -> bool:
    return all(says_yes(cell) or says_no(cell) for cell in column.values)


def parse_counts(column: Column, style: NumberStyle, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, and which rows are NaN because their count is withheld."""
    # A single -999 may be a correction.
    codes = column.rows_where(_CODE.fullmatch).sum() > 1
    marks = {cell for cell in column.values if (codes and _CODE.fullmatch(cell)) or is_withheld(cell)}
    values = parse_numbers(column.mapped(lambda cell: "" if cell in marks else cell), style, notes)
    if marks and np.isnan(values).all():
        raise InputError(
            f"Every count is withheld, as is {quoted(min(marks))} in {quoted(column.name)}. "
            "Use a table of longer periods or larger places."
        )
    return values, column.rows_where(marks.__contains__)
