"""A column of text cells, and the numbers that they hold, with either decimal mark and any grouping."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.messages import CUT_IT, RowError, listing, option, quoted, suggestions
from pymc_rt.reading.vocabulary import is_missing, respelt, yes_or_no
from pymc_rt.tools.headers import Words, fold, words_of

MAX_CELLS = 300_000_000
_SAMPLE_ROWS = 300

_BELOW = r"<=?|≤|≦|less than|fewer than|under|below|moins de|menos de|meno di|unter|weniger als|minder dan"
_WITHHELD_MARK = re.compile(
    rf"[*†‡^~]+|(?:{_BELOW}) ?\d\d?\**|[01] ?(?:-|–|to|a|bis) ?(?:[2-9]|1[0-5])|\d\d? ?(?:未満|以下|미만)"
    r"|[\[(][cdsx*][\])]|[cs]|n\.?p\.?"
)
_WITHHELD_WORD = Words("""suppress* supp withheld censored redacted masked confiden* secret* masque* suprimido
    oscurato geheim* unterdruckt 非公表 秘匿 비공개""")


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds ``values[codes[i]]``, so a long table parses each distinct cell once."""

    name: str
    codes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, name: str, cells: Iterable[str]) -> "Column":
        codes, values = pd.factorize(cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object))
        return cls(name, codes.astype(np.int32), values)

    @classmethod
    def coded(cls, name: str, codes: np.ndarray, values: Iterable[str]) -> "Column":
        """From codes into values that may repeat."""
        distinct = cls.of(name, values)
        return cls(name, distinct.codes[codes], distinct.values)

    def __len__(self) -> int:
        return len(self.codes)

    def __str__(self) -> str:
        """As a message names it."""
        return quoted(self.name)

    def cell(self, row: int | np.integer) -> str:
        return str(self.values[self.codes[row]])

    def take(self, rows: np.ndarray) -> "Column":
        """These rows, with their values in order of first appearance."""
        if rows.dtype == bool and rows.all():
            return self
        codes, used = pd.factorize(self.codes[rows])
        return Column(self.name, codes.astype(np.int32), self.values[used])

    def mapped(self, change: Callable[[str], str]) -> "Column":
        return Column.coded(self.name, self.codes, map(change, self.values))

    def rows_where(self, test: Callable[[str], object]) -> np.ndarray:
        return np.fromiter(map(bool, map(test, self.values)), bool)[self.codes]

    @cached_property
    def filled(self) -> np.ndarray:
        return (self.values != "")[self.codes]

    @cached_property
    def sample(self) -> list[str]:
        """Cells of rows spread over the column's filled part."""
        codes = self.codes[self.filled]
        return list(self.values[codes[:: max(1, len(codes) // _SAMPLE_ROWS)]])

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it is mostly numbers, so that one bad cell is reported and does not hide the column."""
        cells = [cell for cell in self.sample if not is_missing(cell)]
        others = [cell for cell in cells if not is_number(cell)]
        return len(others) < len(cells) and (len(others) <= len(cells) / 2 or all(map(is_withheld, others)))

    @property
    def has_number(self) -> np.ndarray:
        return self.rows_where(is_number)

    @property
    def is_flag(self) -> bool:
        return all(yes_or_no(cell) is not None or is_missing(cell) for cell in self.values)

    @property
    def recurs(self) -> bool:
        """Whether its values come on several rows each, as places and groups do."""
        return len(self.values) <= len(self) / 2

    def rows_equal(self, wanted: object) -> np.ndarray:
        """Rows that hold a value, whatever its case, accents, spacing, punctuation or leading zeros."""
        key = respelt(str(wanted))
        rows = self.rows_where(lambda value: respelt(value) == key)
        if not rows.any():
            rows = self.rows_where(lambda value: fold(value.replace("_", " ")) == key)
        if not rows.any() and key.isdecimal():
            rows = self.rows_where(lambda value: value.isdecimal() and value.lstrip("0") == key.lstrip("0"))
        return rows

    def rows_of_place(self, name: str) -> np.ndarray:
        """Names that differ only by an accent may be different places, so the exact spelling goes first."""
        exact = self.rows_where(lambda value: value.casefold() == name.casefold())
        return exact if exact.any() else self.rows_equal(name)

    def unified(self) -> "Column":
        """With spellings that differ only in case or spacing merged into the commonest."""
        tidy = [" ".join(value.split()) for value in self.values]
        rarest_first = np.argsort(-np.bincount(self.codes, minlength=len(tidy)), kind="stable")[::-1]
        spelling = {tidy[code].casefold(): tidy[code] for code in rarest_first.tolist()}
        return Column.coded(self.name, self.codes, (spelling[value.casefold()] for value in tidy))


def find_column(columns: Sequence[Column], wanted: object, argument: str) -> Column:
    name = str(wanted).strip()
    found = [column for column in columns if column.name == name]
    found = found or [column for column in columns if fold(column.name) == fold(name)]
    if not found:
        hint = suggestions(name, (column.name for column in columns))
        raise InputError(f"There is no column {quoted(name)} for {option(argument)}. {hint}")
    if len(found) > 1:
        raise InputError(f"Several columns match {option(argument)}: {names(found)}. Rename one in the file.")
    return found[0]


def headed(columns: Iterable[Column], known: Words) -> list[Column]:
    return [column for column in columns if column.name in known]


def not_headed(columns: Iterable[Column], known: Words) -> list[Column]:
    return [column for column in columns if column.name not in known]


def take_rows(columns: Sequence[Column], rows: np.ndarray) -> list[Column]:
    return [column.take(rows) for column in columns]


def names(columns: Iterable[Column]) -> str:
    return listing(column.name for column in columns)


def stacked(columns: Sequence[Column], name: str) -> Column:
    starts = np.cumsum([0, *(len(column.values) for column in columns)])
    codes = np.concatenate([column.codes + start for column, start in zip(columns, starts, strict=False)])
    return Column.coded(name, codes, np.concatenate([column.values for column in columns]))


def melted(labels: Sequence[Column], across: Sequence[Column], name: str) -> list[Column]:
    """A wide table in long form: its labels, the headers of `across` under a `name`, and their cells."""
    repeated = [Column(label.name, np.tile(label.codes, len(across)), label.values) for label in labels]
    positions = np.arange(len(across)).repeat(len(across[0]))
    headers = Column.coded(name, positions, (column.name for column in across))
    return [*repeated, headers, stacked(across, "the table")]


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(f"The table is past the limit of {MAX_CELLS:,} cells. {CUT_IT}")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are the Indian style: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?<![{decimal}]...)"
    # A positive exponent of three digits may overflow.
    exponent = r"[eE](?:\+?0?\d{1,2}|-\d{1,3})"
    # Nobody groups the digits before an exponent, so 1.501E+03 shows its decimal mark.
    whole = rf"\d+|(?:{grouped})(?![eE])"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:{exponent})?")


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell.lstrip("'")
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").replace("’", "'")


def _marks(cell: str) -> str:
    """The decimal marks under which a cell is a number."""
    return "".join(mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(_plain(cell)))


def is_number(cell: str) -> bool:
    return cell.isdecimal() or bool(_marks(cell))


def is_withheld(cell: str) -> bool:
    """Whether a publisher holds a count back because it is small enough to identify someone."""
    if cell.isdecimal():
        return False
    return bool(_WITHHELD_MARK.fullmatch(fold(cell))) or (cell in _WITHHELD_WORD and len(words_of(cell)) <= 3)


class NumberStyle(NamedTuple):
    """What is known about a file's numbers apart from the column being read."""

    decimal: str | None = None
    delimiter: str | None = None
    neighbours: Sequence[Column] = ()

    def parse(self, column: Column, notes: list[str]) -> np.ndarray:
        """One float for each row, NaN where the cell is blank."""
        marks = {
            cell: _marks(cell) for cell in column.values if not cell.isdecimal() and not is_missing(cell)
        }
        if wrong := [cell for cell, possible in marks.items() if not possible]:
            raise RowError(f"{quoted(wrong[0])} in {column} is not a number. Correct it, or leave it blank.")
        decimal = self.decimal or self._decimal_mark(column, marks)
        if wrong := [cell for cell, possible in marks.items() if decimal not in possible]:
            raise RowError(
                f"{quoted(wrong[0])} in {column} is not a number when the decimal mark is {decimal!r}. "
                f"Correct it, or set {option('decimal')}."
            )
        thousands = "," if decimal == "." else "."
        for mark, role in ((thousands, "separates thousands"), (decimal, "is the decimal mark")):
            example = next((cell for cell in marks if mark in cell), None)
            if example and (mark, decimal) != (".", "."):
                notes.append(f"{mark!r} in {quoted(example)} {role}")
        cleaning = str.maketrans(decimal, ".", thousands + " '")
        cleaned = {cell: _plain(cell).translate(cleaning) for cell in marks}
        numbers = [float(cell if cell.isdecimal() else cleaned.get(cell, "nan")) for cell in column.values]
        return np.array(numbers)[column.codes]

    def _decimal_mark(self, column: Column, marks: dict[str, str]) -> str:
        if proven := [possible for possible in marks.values() if len(possible) == 1]:
            return max(".,", key=proven.count)
        # Each of these is like 1.234 or 1,234.
        unclear = [cell for cell in marks if "." in cell or "," in cell]
        if not unclear:
            return "."
        if len({"." in cell for cell in unclear}) == 1:
            as_thousands = "," if "." in unclear[0] else "."
            if self.delimiter == "," and as_thousands == ".":
                return as_thousands
            nearby = {_marks(cell) for other in self.neighbours if other.is_numeric for cell in other.sample}
            if len(elsewhere := nearby & {".", ","}) == 1:
                return elsewhere.pop()
            # Whole numbers that reach the hundreds and never a thousand: the separator takes over from there.
            if max((len(cell) for cell in column.values if cell.isdecimal()), default=0) == 3:
                return as_thousands
        raise InputError(
            f"{quoted(unclear[0])} in {column} may be a fraction or a number of thousands. "
            f"Give the decimal mark, '.' or ',', with {option('decimal')}."
        )

    def amounts(self, column: Column, notes: list[str]) -> np.ndarray:
        """Of an effect, a covariate or a flow. Yes and no are 1 and 0, and -10% is -10."""
        if column.is_flag:
            answers = [None if is_missing(cell) else yes_or_no(cell) for cell in column.values]
            return np.array(answers, dtype=float)[column.codes]
        bare = {cell: cell.strip("%％ ") for cell in column.values}
        percents = {cell: bare[cell] for cell in bare if bare[cell] != cell and is_number(bare[cell])}
        fractions = [cell for cell in column.values if re.fullmatch(r"[+−-]?0?[.,]0*[1-9]\d*", cell)]
        if percents and fractions:
            raise RowError(f"{fractions[0]} in {column} may be a fraction or a percentage. Add %.")
        return self.parse(column.mapped(lambda cell: percents.get(cell, cell)), notes)
