"""A column of text cells, and finding columns and rows by the names that users type."""

import datetime
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.messages import listing, option, quoted, suggestions
from pymc_rt.reading.source import check_cells
from pymc_rt.reading.vocabulary import respelt
from pymc_rt.tools.headers import fold


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds ``values[codes[i]]``, so a long table parses each distinct cell once."""

    name: str
    codes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, name: str, cells: Iterable[str]) -> "Column":
        codes, values = pd.factorize(
            cells if isinstance(cells, np.ndarray) else np.array(list(cells), dtype=object)
        )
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

    def mapped(self, change: Callable[[str], str]) -> "Column":
        return Column.coded(self.name, self.codes, map(change, self.values))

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

    def rows_of_place(self, name: str) -> np.ndarray:
        """Names that differ only by an accent may be different places, so the exact spelling goes first."""
        exact = self.rows_where(lambda value: value.casefold() == name.casefold())
        return exact if exact.any() else self.rows_equal(name)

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
    if not found:
        hint = suggestions(name, (column.name for column in columns))
        raise InputError(f"There is no column {quoted(name)} for {option(argument)}. {hint}")
    if len(found) > 1:
        raise InputError(f"Several columns match {option(argument)}: {names(found)}. Rename one in the file.")
    return found[0]


def take_rows(columns: Sequence[Column], rows: np.ndarray) -> list[Column]:
    return list(columns) if rows.all() else [column.take(rows) for column in columns]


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


def trim(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b")
    # Spreadsheets protect leading zeros by writing ="01".
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def as_text(value: object) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(float(value))
        # A fourth decimal keeps a stored 1.234 from looking like a thousand and more.
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(value, datetime.datetime) and value.time() != datetime.time():
        return value.isoformat(timespec="seconds")
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, datetime.timedelta):
        return as_text(value / datetime.timedelta(days=1))
    if isinstance(value, pd.Period):
        return value.strftime("%YM%m") if value.freqstr == "M" else f"{value.end_time:%Y-%m-%d}"
    return trim(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def frame_columns(table: pd.DataFrame | pd.Series) -> list[Column]:
    """The index, unless it only numbers the rows, and then the columns."""
    if isinstance(table, pd.Series):
        table = table.to_frame("count" if table.name is None else table.name)
    if table.empty:
        raise InputError("The table is empty. Give one with a row for each date or case.")
    check_cells(*table.shape)
    # A pivot leaves the name of the values above every header.
    levels = [table.columns.get_level_values(level) for level in range(table.columns.nlevels)]
    levels = [level for level in levels if level.nunique() > 1] or levels[:1]
    headers = [" ".join(map(as_text, parts)).strip() for parts in zip(*levels, strict=True)]
    indexes = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    return [
        _column(as_text(index.name) or "index", index)
        for index in indexes
        if (index.name is not None or index.dtype.kind not in "iuf") and as_text(index.name) not in headers
    ] + [_column(header, table.iloc[:, position]) for position, header in enumerate(headers)]


def _column(header: str, cells: pd.Series | pd.Index) -> Column:
    try:
        codes, values = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # Lists and other cells that cannot be hashed.
        codes, values = pd.factorize(cells.map(str))
    # The code of a missing value is -1, which picks the blank.
    return Column.coded(header, codes, [*map(as_text, values.tolist()), ""]).take(slice(None))


def selected(columns: Sequence[Column], where: Mapping[str, object], notes: list[str]) -> np.ndarray:
    keep = np.ones(len(columns[0]), dtype=bool)
    for name, value in where.items():
        column = find_column(columns, name, "where")
        matches = np.zeros(len(column), dtype=bool)
        for choice in _alternatives(column, value):
            rows = keep & column.rows_equal(choice)
            if not rows.any():
                hint = suggestions(str(choice), column.take(keep).values)
                raise InputError(
                    f"No row has {quoted(choice)} in {quoted(column.name)} for {option('where')}. {hint}"
                )
            if len(spellings := column.take(rows).unified().values) > 1:
                notes.append(f"{listing(spellings)} taken as one")
            matches |= rows
        keep = matches
    return keep


def _alternatives(column: Column, value: object) -> list[object]:
    if isinstance(value, list | tuple | set) and value:
        return list(value)
    if isinstance(value, str) and not column.rows_equal(value).any():
        return list(value.split("|"))
    return [as_text(value) if isinstance(value, datetime.date) else value]


def stacked(columns: Sequence[Column], name: str) -> Column:
    starts = np.cumsum([0, *(len(column.values) for column in columns)])
    codes = np.concatenate([column.codes + start for column, start in zip(columns, starts, strict=False)])
    return Column.coded(name, codes, np.concatenate([column.values for column in columns]))


def repeated(labels: Sequence[Column], times: int) -> list[Column]:
    return [replace(label, codes=np.tile(label.codes, times)) for label in labels]
