"""Split text, a workbook, JSON or Parquet into cells, and find the table among them."""

import csv
import io
import itertools
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd
import python_calamine as calamine

from pymc_rt.errors import InputError
from pymc_rt.reading import periods
from pymc_rt.reading.column import Column, as_text, frame_columns, stacked, take_rows, trim
from pymc_rt.reading.dates import is_date_or_period, is_serial_run
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted
from pymc_rt.reading.numbers import is_number
from pymc_rt.reading.request import Request
from pymc_rt.reading.source import Source, check_cells, decode, fetch, is_workbook
from pymc_rt.reading.vocabulary import IDENTIFIER, is_missing, names_place
from pymc_rt.tools.headers import fold

_SAMPLE_BYTES = 1 << 20
_SAMPLE_LINES = 300
_COUNTED_BYTES = 20_000_000
_NO_DELIMITER = "\x1f"

_ROWS_INSPECTED = 120
_COLUMNS_INSPECTED = 60
Result = TypeVar("Result")


@dataclass(frozen=True)
class Grid:
    columns: list[Column]
    delimiter: str | None = None
    has_names: bool = False
    # The cells in each row of a text in which a number may be split at its comma.
    widths: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))


def read_grid(
    source: Source, notes: list[str], encoding: str | None = None, sheet: str | None = None
) -> Grid:
    """The cells of a source, whose format is told from its content."""
    if isinstance(source, pd.DataFrame | pd.Series):
        if sheet is not None or encoding is not None:
            raise InputError("sheet= and encoding= apply to files, not to a DataFrame. Leave them out.")
        return Grid(frame_columns(source), has_names=True)
    data, was_text = fetch(source)
    if is_workbook(data):
        return _workbook(data, sheet, notes)
    if sheet is not None:
        raise InputError(f"{option('sheet')} applies only to xlsx, xls and ods workbooks. Leave it out.")
    if data.startswith(b"PAR1"):
        return _parquet(data)
    data = decode(data, "utf-8" if was_text else encoding, notes).rstrip("\x00\x1a").encode()
    if b"\x00" in data:
        raise InputError(
            f"The file is not text, a workbook or Parquet. If it is text, set {option('encoding')}."
        )
    if re.match(rb"\s*<(!doctype|html|\?xml)", data[:200], re.IGNORECASE):
        raise InputError("This is a web page or XML. Give the file of counts itself.")
    if re.match(rb'\s*\[?\s*\{\s*"', data[:200]):
        return _json(data, notes)
    return _delimited(data)


def _delimited(data: bytes) -> Grid:
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    declared = re.match(rb'"?sep=([ -~\t])"?\n', data)
    data = data[declared.end() if declared else 0 :].lstrip(b"\n")
    head = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n")[:_SAMPLE_LINES]
    tail = data[-_SAMPLE_BYTES:].decode(errors="ignore").split("\n")[-_SAMPLE_LINES:]
    if not any(line.strip() for line in head + tail):
        raise InputError("The file is empty.")
    try:
        delimiter = declared[1].decode() if declared else _delimiter([line for line in head if line.strip()])
        # Titles and footers may be wider than the table; lines are also taken alone in case a quote is open.
        width = max(_widths(head, delimiter) + [_widths([line], delimiter)[0] for line in head + tail])
        check_cells(data.count(b"\n"), width)
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            chunks = pd.read_csv(
                io.BytesIO(data),
                sep=delimiter,
                header=None,
                names=range(width),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                chunksize=max(1000, 4_000_000 // width),
            )
            parts = [[Column.of("", cells) for cells in chunk.to_numpy().T] for chunk in chunks]
    except (csv.Error, pd.errors.ParserError, pd.errors.ParserWarning) as error:
        cause = str(error).split("C error:")[-1].strip()
        raise InputError(
            f"The rows do not form a table ({cause}). Look for a stray separator or quote."
        ) from error
    columns = [stacked(pieces, "") for pieces in zip(*parts, strict=True)]
    columns = [column if "".join(column.values).isdecimal() else column.mapped(trim) for column in columns]
    if delimiter == "," and len(data) < _COUNTED_BYTES and not columns[-1].cell(0):
        widths = np.array(_widths(data.decode().split("\n"), delimiter))
        if len(widths) >= len(columns[0]):
            return Grid(columns, delimiter, widths=widths)
    return Grid(columns, delimiter)


def _widths(lines: list[str], delimiter: str) -> list[int]:
    return [max(1, len(row)) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]


def _delimiter(lines: list[str]) -> str:
    body = lines[len(lines) // 2 :]
    if all(is_number(line.strip()) for line in body) and any("," not in line for line in lines):
        return _NO_DELIMITER  # One column, whose commas belong to its numbers.
    usual = {}
    for delimiter in "\t;|,":
        split = [width for width in _widths(lines, delimiter) if width > 1]
        if split:
            usual[delimiter] = (len(split), Counter(split).most_common(1)[0][0])
    most = max((rows for rows, _ in usual.values()), default=0)
    if most < len(lines) / 3:
        spaced = all(
            re.fullmatch(r"\s*[\d/.-]{6,}( +[\d.-]+)+\s*|\s*\d+ +\d*\.\d+\s*", line) for line in body
        )
        return " " if spaced else _NO_DELIMITER
    # Commas also occur inside numbers and titles, so another separator wins a close contest.
    comma_width = usual.get(",", (0, 0))[1]
    for delimiter, (rows, width) in usual.items():
        if rows >= 0.7 * most and (width >= comma_width - 1 or rows == most):
            return delimiter
    return ","


def _workbook(data: bytes, wanted: str | None, notes: list[str]) -> Grid:
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        title = _choose_sheet(book, wanted)
        rows = _sheet_rows(book, title)
    except calamine.CalamineError as error:
        raise InputError(
            f"The workbook cannot be read: {error}. Save it again, without a password, as xlsx or CSV."
        ) from error
    if len(book.sheet_names) > 1:
        notes.append(f"sheet {quoted(title)}")
    return Grid([Column.of("", cells) for cells in zip(*rows, strict=True)])


def _sheet_rows(book: calamine.CalamineWorkbook, title: str, limit: int | None = None) -> list[list[str]]:
    sheet = book.get_sheet_by_name(title, load_merged_cells=False)
    # An error such as #REF! must not pass for a blank.
    return [
        [cell.value if isinstance(cell, calamine.CellError) else as_text(cell) for cell in row]
        for row in sheet.to_python(skip_empty_area=False, nrows=limit, preserve_errors=True)
    ]


def _choose_sheet(book: calamine.CalamineWorkbook, wanted: str | None) -> str:
    titles = book.sheet_names
    if wanted is not None:
        for title in titles:
            if fold(title) == fold(str(wanted)):
                return title
        raise InputError(
            f"There is no sheet {quoted(wanted)} for {option('sheet')}. The workbook has {listing(titles)}."
        )

    def holds_data(title: str) -> bool:
        cells = itertools.chain(*_sheet_rows(book, title, _SAMPLE_LINES))
        return sum(bool(re.fullmatch(r"[\d.,/ :T-]+", cell)) for cell in cells) >= 3

    shown = [
        sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible
    ]
    candidates = list(filter(holds_data, shown)) if len(shown) > 1 else shown
    if len(candidates) > 1:
        raise InputError(
            f"Several sheets hold data: {listing(candidates)}. Choose one with {option('sheet')}."
        )
    return (candidates or titles)[0]


def _json(data: bytes, notes: list[str]) -> Grid:
    """A list of records: alone, under a key, or one on each line."""
    try:
        try:
            content = json.loads(data)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = [json.loads(line) for line in data.splitlines() if line.strip()]
        found = _record_lists(content, "")
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The JSON cannot be read ({error}). Download it again, or save it as CSV."
        ) from error
    dated = {key: rows for key, rows in found.items() if re.search(r"\d{4}", str(rows[0]))} or found
    if len(dated) != 1:
        held = f"several lists of records: {listing(dated)}" if dated else "no list of records"
        raise InputError(f"The JSON holds {held}. Give one list, with an object for each row.")
    ((key, rows),) = dated.items()
    if len(found) > 1:
        notes.append(f"the records under {quoted(key)}")
    table = pd.json_normalize(rows, sep=" ")
    check_cells(*table.shape)
    # A wrapper around every field, such as "attributes", is no part of their names.
    wrapper = f"{next(iter(rows[0]))} " if len(rows[0]) == 1 else ""
    columns = [Column.of(name.removeprefix(wrapper), map(as_text, cells)) for name, cells in table.items()]
    return Grid(columns, has_names=True)


def _record_lists(content: object, path: str) -> dict[str, list[dict[str, object]]]:
    if isinstance(content, dict):
        inner = (_record_lists(value, f"{path} {key}".strip()) for key, value in content.items())
        return {key: rows for found in inner for key, rows in found.items()}
    is_records = isinstance(content, list) and all(isinstance(row, dict) for row in content)
    return {path: content} if isinstance(content, list) and content and is_records else {}


def _parquet(data: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_cells(file.metadata.num_rows, file.metadata.num_columns)
        flat = [part.name for part in file.schema_arrow if not pa.types.is_nested(part.type)]
        table = file.read(flat, use_threads=False).to_pandas(
            ignore_metadata=True, strings_to_categorical=True
        )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file cannot be read: {error}.") from error
    return Grid(frame_columns(table), has_names=True)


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
        return columns if select is None else take_rows(columns, select(columns))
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
    labels = [""] * len(columns) if header is None else top[header]
    if (
        header is not None
        and start < len(top)
        and not any(is_date_or_period(cell, date_format) for cell in top[start])
    ):
        labels = periods.with_year(labels, " ".join(itertools.chain(*top[:header])), notes)
    columns = [replace(column.take(rows), name=label) for column, label in zip(columns, labels, strict=True)]
    if select is not None:
        keep = select(columns)
        columns, rows = take_rows(columns, keep), rows[keep]
    if header is not None and grid.delimiter == ",":
        _refuse_split_numbers(
            columns, rows, grid.widths[rows] - grid.widths[header_row] if len(grid.widths) else None
        )
    return [
        column if column.name else replace(column, name=f"column {position}")
        for position, column in enumerate(columns, 1)
        if column.name or column.filled().any()
    ]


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
            cells = listing(other.cell(row) for other in columns if other.cell(row))
            raise RowError(
                f"Row {rows[row] + 1} has more cells than the header, or a number split at its comma: "
                f"{cells}. Put numbers that contain a comma in quotes, or name the extra column."
            )


def _thousands(column: Column, following: Column, excess: np.ndarray | None) -> np.ndarray:
    """The rows in which two cells under the header are the halves of one number."""
    split = following.rows_where(lambda cell: len(cell) == 3 and cell.isdecimal())
    if not split.any() or any(
        half.name in IDENTIFIER or names_place(half.name) for half in (column, following)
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


def read_table(
    grid: Grid, request: Request, notes: list[str], read: Callable[[list[Column], Request, list[str]], Result]
) -> Result:
    """Read with every row as evidence. If some rows are at fault, read only those that were asked for."""
    request = replace(request, numbers=replace(request.numbers, delimiter=grid.delimiter))
    tried = list(notes)
    try:
        return read(find_table(grid, request.dates.pattern, tried), request, tried)
    except RowError:
        if request.region is None and not request.where:
            raise
    columns = find_table(grid, request.dates.pattern, notes, request.rows)
    return read(columns, replace(request, others_dropped=True), notes)
