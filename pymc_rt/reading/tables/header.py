"""Find the table in a grid of cells: its header, below any titles, and its rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading.cells.dates import is_date_or_period, is_serial_run
from pymc_rt.reading.cells.numbers import is_number
from pymc_rt.reading.messages import RowError, listing, plural
from pymc_rt.reading.tables.column import Column
from pymc_rt.reading.tables.grid import Grid
from pymc_rt.reading.vocabulary import IDENTIFIER, is_missing, names_place

_ROWS_INSPECTED = 120
_COLUMNS_INSPECTED = 60


def find_table(
    grid: Grid,
    date_format: str | None,
    notes: list[str],
    select: Callable[[list[Column]], np.ndarray] | None = None,
) -> list[Column]:
    """Named columns without titles, empty rows or empty columns. Footers go later, for want of a date.

    `select` picks the rows to keep, before any is checked.
    """
    columns = [column for column in grid.columns if column.name or column.filled().any()]
    filled = np.zeros(len(columns[0]) if columns else 0, dtype=bool)
    for column in columns:
        filled |= column.filled()
    rows = np.flatnonzero(filled)
    if not len(rows):
        raise InputError("The file is empty.")
    if grid.has_names:
        return columns if select is None else _take(columns, select(columns))
    top = np.column_stack(
        [column.values[column.codes[rows[:_ROWS_INSPECTED]]] for column in columns]
    ).tolist()
    header, start = _find_header(top, date_format)
    header_row = int(rows[header or 0])
    if titles := start - (header is not None):
        notes.append(f"skipped {plural(titles, 'title row')}")
    rows = rows[start:]
    if not len(rows):
        raise InputError(f"The file has a header ({listing(top[-1])}) but no rows.")
    if len(columns) == 1 and (np.diff(rows) == 1).any():
        rows = np.arange(rows[0], rows[-1] + 1)  # In a bare column an empty line is a day without a count.
    labels = top[header] if header is not None else [""] * len(columns)
    columns = [replace(column.take(rows), name=label) for column, label in zip(columns, labels, strict=True)]
    if select is not None:
        keep = select(columns)
        columns, rows = _take(columns, keep), rows[keep]
    if header is not None and grid.delimiter == ",":
        _refuse_split_numbers(
            columns, rows, grid.widths[rows] - grid.widths[header_row] if len(grid.widths) else None
        )
    return [
        column if column.name else replace(column, name=f"column {position}")
        for position, column in enumerate(columns, 1)
        if column.name or column.filled().any()
    ]


def _take(columns: list[Column], rows: np.ndarray) -> list[Column]:
    return [column.take(rows) for column in columns]


def _kind(cell: str, date_format: str | None) -> str:
    if is_missing(cell):
        return "blank"
    return "date" if is_date_or_period(cell, date_format) else "number" if is_number(cell) else "text"


def _find_header(top: list[list[str]], date_format: str | None) -> tuple[int | None, int]:
    """The position of the header, if there is one, and of the first row below it."""
    kinds = [[_kind(cell, date_format) for cell in row[:_COLUMNS_INSPECTED]] for row in top]
    with_values = [row for row in kinds if "date" in row or "number" in row]
    if not with_values:
        return 0, 1
    usual = {}
    for position, cells in enumerate(zip(*with_values[len(with_values) // 3 :], strict=True)):
        tally = Counter(kind for kind in cells if kind != "blank")
        if tally and tally["text"] <= tally.total() / 2:
            usual[position] = "date" if tally["date"] > tally["number"] else "number"
    dated = [position for position, kind in usual.items() if kind == "date"]

    def matches(row: int) -> int:
        return sum(kinds[row][position] == kind for position, kind in usual.items())

    def is_data(row: int) -> bool:
        if dated:
            return any(kinds[row][position] == "date" for position in dated)
        return matches(row) > 0 and all(
            kinds[row][position] in (kind, "blank") for position, kind in usual.items()
        )

    def is_header(row: int) -> bool:
        # In a bare column, a word below a number is a bad cell.
        return len(top[row]) > 1 and not matches(row) and all(top[row][position] for position in usual)

    first = next((row for row in range(len(top)) if is_data(row)), 1)
    # A title such as "Updated, 2020-05-01" can pass for data, but then the header is still to come.
    if not any(_fills(top[row]) >= _fills(top[first]) and not matches(row) for row in range(first)):
        later = range(first + 1, min(first + 4, len(top) - 1))
        first = next((row + 1 for row in later if is_header(row) and is_data(row + 1)), first)
    if (
        first < len(top) - 1
        and len(top[first]) > 3
        and is_serial_run([c for c in top[first] if is_number(c)])
    ):
        return first, first + 1
    above = [row for row in range(first) if not top[row][0].startswith("#")] or list(range(first))
    if not above:
        return None, 0
    header = max(above, key=lambda row: (_fills(top[row]), -matches(row), row))
    if first < len(top) and _fills(top[header]) < _fills(top[first]) / 2:
        return None, first
    return header, header + 1


def _fills(row: list[str]) -> int:
    return sum(map(bool, row))


def _refuse_split_numbers(columns: list[Column], rows: np.ndarray, excess: np.ndarray | None) -> None:
    """An unquoted 1,234 spills into the next column, and would otherwise be read as 1.

    `excess` is how many more cells each row has than the header, if that is known.
    """
    last = max(position for position, column in enumerate(columns) if column.name)
    for position, (column, following) in enumerate(itertools.pairwise(columns[: last + 2])):
        if position == last:
            split = following.rows_where(is_number)
            split = split & column.rows_where(is_number) if split.any() else split
        elif len(columns) > _COLUMNS_INSPECTED:
            continue
        else:
            split = _thousands(column, following, excess)
        if split.any():
            row = int(split.argmax())
            cells = listing(each.cell(row) for each in columns if each.cell(row))
            raise RowError(
                f"Row {rows[row] + 1} has more cells than the header, or a number split at its comma: "
                f"{cells}. Put numbers that contain a comma in quotes, or name the extra column."
            )


def _thousands(column: Column, following: Column, excess: np.ndarray | None) -> np.ndarray:
    """The rows in which two cells under the header are the halves of one number."""
    split = following.rows_where(lambda cell: len(cell) == 3 and cell.isdecimal())
    if not split.any() or any(
        each.name in IDENTIFIER or names_place(each.name) for each in (column, following)
    ):
        return np.zeros(len(column), dtype=bool)
    split &= column.rows_where(re.compile(r"[1-9]\d{0,2}").fullmatch)
    if excess is not None and (longer := split & (excess > max(excess.min(), 0))).any():
        return longer
    # Rows may also drop their empty last cell, so that the halves fill it.
    if not split.any() or (following.rows_where(is_number) & ~split).any():
        return np.zeros(len(column), dtype=bool)
    whole = [float(cell) for cell in column.take(~split).values if cell.isdecimal()]
    far_below = bool(whole) and np.median(whole) > 10 * max(map(int, column.take(split).values))
    return split & (far_below or following.rows_where(lambda cell: cell.startswith("0")))
