"""A column of text cells, and finding columns and values by the names that users type."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.messages import CUT, listing, option, quoted, suggestions
from pymc_rt.reading.vocabulary import fold, respelt


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds ``values[codes[i]]``, so a long table parses each distinct cell once."""

    name: str
    codes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, name: str, cells: Iterable[str]) -> "Column":
        codes, values = pd.factorize(np.array(list(cells), dtype=object))
        return cls(name, codes.astype(np.int32), values)

    @classmethod
    def coded(cls, name: str, codes: np.ndarray, values: Iterable[str]) -> "Column":
        """From codes into values that may repeat."""
        distinct = cls.of(name, values)
        return cls(name, distinct.codes[codes], distinct.values)

    def __len__(self) -> int:
        return len(self.codes)

    def cell(self, row: int) -> str:
        return str(self.values[self.codes[row]])

    def take(self, rows: np.ndarray | slice) -> "Column":
        """These rows, with their values in order of first appearance."""
        codes, used = pd.factorize(self.codes[rows])
        return Column(self.name, codes.astype(np.int32), self.values[used])

    def rows_where(self, test: Callable[[str], object]) -> np.ndarray:
        return np.array([bool(test(value)) for value in self.values], dtype=bool)[self.codes]

    def filled(self) -> np.ndarray:
        return (self.values != "")[self.codes]

    def sample(self, size: int = 300) -> list[str]:
        """Cells of rows spread over the column's filled part."""
        rows = np.flatnonzero(self.filled())
        return list(self.values[self.codes[rows[:: max(1, len(rows) // size)]]])

    def rows_equal(self, wanted: object) -> np.ndarray:
        """Rows that hold a value, whatever its case, accents, spacing, punctuation or leading zeros."""
        key = respelt(str(wanted))
        rows = self.rows_where(lambda value: respelt(value) == key)
        if not rows.any():
            rows = self.rows_where(lambda value: fold(value.replace("_", " ")) == key)
        if not rows.any() and key.isdecimal():
            rows = self.rows_where(lambda value: value.isdecimal() and value.lstrip("0") == key.lstrip("0"))
        return rows

    def unified(self) -> "Column":
        """With spellings that differ only in case or spacing merged into the commonest."""
        keys = [" ".join(value.casefold().split()) for value in self.values]
        spelling: dict[str, str] = {}
        for code in np.argsort(-np.bincount(self.codes, minlength=len(keys)), kind="stable"):
            spelling.setdefault(keys[code], " ".join(self.values[code].split()))
        return Column.coded(self.name, self.codes, (spelling[key] for key in keys))


def find_column(columns: Sequence[Column], wanted: object, argument: str) -> Column:
    name = str(wanted).strip()
    found = [column for column in columns if column.name == name]
    found = found or [column for column in columns if fold(column.name) == fold(name)]
    if not found and name.endswith(CUT):  # As a message shows a long header.
        found = [column for column in columns if fold(column.name).startswith(fold(name.removesuffix(CUT)))]
        if len(found) > 1:
            raise InputError(
                f"Several columns begin like that: {names(found)}. Give {option(argument)} in full."
            )
    if not found:
        hint = suggestions(name, (column.name for column in columns))
        raise InputError(f"There is no column {quoted(name)} for {option(argument)}. {hint}")
    if len(found) > 1:
        raise InputError(f"Several columns match {option(argument)}: {names(found)}. Rename one in the file.")
    return found[0]


def names(columns: Iterable[Column]) -> str:
    return listing(column.name for column in columns)


def combined(*codes: np.ndarray) -> np.ndarray:
    """One code for each distinct combination of several."""
    result = np.zeros(len(codes[0]), dtype=np.int64)
    for part in codes:
        part, distinct = pd.factorize(part)
        result = pd.factorize(result * len(distinct) + part)[0]
    return result


def count_distinct(*codes: np.ndarray) -> int:
    return int(combined(*codes).max(initial=-1)) + 1


def tells_apart(*codes: np.ndarray) -> bool:
    """Whether no two rows agree on all of these."""
    return count_distinct(*codes) == len(codes[0])
