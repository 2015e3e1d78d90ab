"""Split text, a workbook, JSON or Parquet into cells, and find the table among them."""

import csv
import datetime
import io
import itertools
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import python_calamine as calamine

from pymc_rt.errors import InputError
from pymc_rt.reading import dates
from pymc_rt.reading.column import Column, NumberStyle, check_cells, is_number, stacked, take_rows
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted
from pymc_rt.reading.request import Request
from pymc_rt.reading.source import Source, decode, fetch, is_workbook
from pymc_rt.reading.vocabulary import IDENTIFIER, is_missing, names_place
from pymc_rt.tools.headers import DATE, EPI_WEEK, YEAR, fold

_SAMPLE_BYTES, _SAMPLE_LINES, _COUNTED_BYTES = 1 << 20, 300, 20_000_000
_ROWS_INSPECTED, _COLUMNS_INSPECTED = 120, 60
_TO_TRIM = re.compile(r"[\s\ufeff\u200b=]")
_NO_DELIMITER = "\x1f"
# Publishers that number their weeks as the MMWR does without saying so, such as FluView.
_MMWR_HEADER = re.compile(r"ilitotal|% weighted ili|region type|\d{4} ew\d+")
Result = TypeVar("Result")


class Grid(NamedTuple):
    columns: list[Column]
    delimiter: str | None = None
    has_names: bool = False
    # The cells in each row of a text in which a number may be split at its comma.
    widths: np.ndarray | None = None


def read_grid(
    source: Source, notes: list[str], encoding: str | None = None, sheet: str | None = None
) -> Grid:
    """The cells of a source, whose format is told from its content."""
    if isinstance(source, pd.DataFrame | pd.Series):
        if sheet is not None or encoding is not None:
            raise InputError("sheet= and encoding= apply to files, not to a DataFrame. Leave them out.")
        return _frame(source)
    data, was_text = fetch(source)
    if is_workbook(data):
        return _workbook(data, sheet, notes)
    if sheet is not None:
        raise InputError(f"{option('sheet')} applies only to xlsx, xls and ods workbooks. Leave it out.")
    if data.startswith(b"PAR1"):
        return _parquet(data)
    data = decode(data, "utf-8" if was_text else encoding, notes).rstrip("\x00\x1a").encode()
    if b"\x00" in data:
        raise InputError(f"This is not text, a workbook or Parquet. If it is text, set {option('encoding')}.")
    if re.match(rb"\s*<(!doctype|html|\?xml)", data[:200], re.IGNORECASE):
        raise InputError("This is a web page or XML. Give the file of counts itself.")
    return _json(data, notes) if re.match(rb'\s*\[?\s*\{\s*"', data[:200]) else _delimited(data)


def _trim(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b")
    # Spreadsheets protect leading zeros by writing ="01".
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _as_text(value: object) -> str:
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
        return _as_text(value / datetime.timedelta(days=1))
    if isinstance(value, pd.Period):
        return value.strftime("%YM%m") if value.freqstr == "M" else f"{value.end_time:%Y-%m-%d}"
    return _trim(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _frame(table: pd.DataFrame | pd.Series) -> Grid:
    """The index, unless it only numbers the rows, and then the columns."""
    if isinstance(table, pd.Series):
        table = table.to_frame("count" if table.name is None else table.name)
    if table.empty:
        raise InputError("The table is empty. Give one with a row for each date or case.")
    check_cells(*table.shape)
    # A pivot leaves the name of the values above every header.
    levels = [table.columns.get_level_values(level) for level in range(table.columns.nlevels)]
    levels = [level for level in levels if level.nunique() > 1] or levels[:1]
    headers = [" ".join(map(_as_text, parts)).strip() for parts in zip(*levels, strict=True)]
    columns = [
        _column(_as_text(index.name) or "index", index)
        for index in map(table.index.get_level_values, range(table.index.nlevels))
        if (index.name is not None or index.dtype.kind not in "iuf") and _as_text(index.name) not in headers
    ]
    columns += [_column(header, table.iloc[:, position]) for position, header in enumerate(headers)]
    return Grid(columns, has_names=True)


def _column(header: str, cells: pd.Series | pd.Index) -> Column:
    try:
        codes, values = pd.factorize(cells, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # Lists and other cells that cannot be hashed.
        codes, values = pd.factorize(cells.map(str), use_na_sentinel=False)
    return Column.coded(header, codes, map(_as_text, values.tolist()))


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
        width = max(_widths(head, delimiter) + [_widths([line], delimiter)[0] for line in {*head, *tail}])
        check_cells(data.count(b"\n"), width)
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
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
        raise InputError(f"The rows form no table ({cause}). Look for a stray separator or quote.") from error
    columns = [stacked(pieces, "") if pieces[1:] else pieces[0] for pieces in zip(*parts, strict=True)]
    columns = [cells.mapped(_trim) if _TO_TRIM.search("".join(cells.values)) else cells for cells in columns]
    may_split = delimiter == "," and len(data) < _COUNTED_BYTES and not columns[-1].cell(0)
    widths = np.array(_widths(data.decode().split("\n"), delimiter) if may_split else [])
    return Grid(columns, delimiter, widths=widths if len(widths) >= len(columns[0]) else None)


def _widths(lines: list[str], delimiter: str) -> list[int]:
    return [max(1, len(row)) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]


def _delimiter(lines: list[str]) -> str:
    body = lines[len(lines) // 2 :]
    # A title says nothing of the columns, so only the last line of words counts, as the header.
    header = max((number for number, line in enumerate(lines) if not is_number(line.strip())), default=0)
    is_bare = any("," not in line and not line.startswith("#") for line in lines[header:])
    if is_bare and all(is_number(line.strip()) for line in body):
        return _NO_DELIMITER  # One column, whose commas belong to its numbers.
    usual = {}
    for delimiter in "\t;|,":
        if split := [width for width in _widths(lines, delimiter) if width > 1]:
            usual[delimiter] = (len(split), Counter(split).most_common(1)[0][0])
    most = max((rows for rows, _ in usual.values()), default=0)
    if most < len(lines) / 3:
        spaced = re.compile(r"\s*[\d/.-]{6,}( +[\d.-]+)+\s*|\s*\d+ +\d*\.\d+\s*")
        return " " if all(map(spaced.fullmatch, body)) else _NO_DELIMITER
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
        raise InputError(f"The workbook cannot be read: {error}. Save it without a password.") from error
    if len(book.sheet_names) > 1:
        notes.append(f"sheet {quoted(title)}")
    return Grid([Column.of("", cells) for cells in zip(*rows, strict=True)])


def _sheet_rows(book: calamine.CalamineWorkbook, title: str, limit: int | None = None) -> list[list[str]]:
    sheet = book.get_sheet_by_name(title, load_merged_cells=False)
    # An error such as #REF! must not pass for a blank.
    return [
        [cell.value if isinstance(cell, calamine.CellError) else _as_text(cell) for cell in row]
        for row in sheet.to_python(skip_empty_area=False, nrows=limit, preserve_errors=True)
    ]


def _choose_sheet(book: calamine.CalamineWorkbook, wanted: str | None) -> str:
    def holds_data(title: str) -> bool:
        cells = itertools.chain(*_sheet_rows(book, title, _SAMPLE_LINES))
        return sum(bool(re.fullmatch(r"[\d.,/ :T-]+", cell)) for cell in cells) >= 3

    titles, visible = book.sheet_names, calamine.SheetVisibleEnum.Visible
    if wanted is None:
        shown = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
        found = (list(filter(holds_data, shown)) if len(shown) > 1 else shown) or titles[:1]
    elif not (found := [title for title in titles if fold(title) == fold(str(wanted))][:1]):
        raise InputError(f"There is no sheet {quoted(wanted)} for {option('sheet')}, only {listing(titles)}.")
    if len(found) > 1:
        raise InputError(f"Several sheets hold data: {listing(found)}. Choose one with {option('sheet')}.")
    return found[0]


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
        raise InputError(f"The JSON cannot be read ({error}). Download it again, or use CSV.") from error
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
    columns = [Column.of(name.removeprefix(wrapper), map(_as_text, cells)) for name, cells in table.items()]
    return Grid(columns, has_names=True)


def _record_lists(content: object, path: str) -> dict[str, list[dict[str, object]]]:
    if isinstance(content, dict):
        inner = (_record_lists(value, f"{path} {key}".strip()) for key, value in content.items())
        return {key: rows for found in inner for key, rows in found.items()}
    return {path: content} if isinstance(content, list) and set(map(type, content)) == {dict} else {}


def _parquet(data: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_cells(file.metadata.num_rows, file.metadata.num_columns)
        flat = [part.name for part in file.schema_arrow if not pa.types.is_nested(part.type)]
        table = file.read(flat, use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file cannot be read: {error}.") from error
    return _frame(table.to_pandas(ignore_metadata=True, strings_to_categorical=True))


def find_table(grid: Grid, request: Request, notes: list[str]) -> list[Column]:
    """Named columns without titles, empty rows or empty columns. Footers go later, for want of a date."""
    columns = [column for column in grid.columns if column.name or column.filled.any()]
    if not len(rows := np.flatnonzero(np.any([column.filled for column in columns], axis=0))):
        raise InputError("The file is empty.")
    if grid.has_names:
        return take_rows(columns, request.rows(columns)) if request.others_dropped else columns
    top = np.column_stack([other.values[other.codes[rows[:_ROWS_INSPECTED]]] for other in columns]).tolist()
    header, start = _find_header(top, request.date_format)
    header_row, rows = rows[header or 0], rows[start:]
    if titles := start - (header is not None):
        notes.append(f"skipped {plural(titles, 'title row')}")
    if not len(rows):
        raise InputError(f"The file has a header ({listing(top[-1])}) but no rows.")
    if len(columns) == 1 and (np.diff(rows) == 1).any():
        rows = np.arange(rows[0], rows[-1] + 1)  # In a bare column an empty line is a day without a count.
    labels = [""] * len(columns) if header is None else top[header]
    if all(_kind(cell, request.date_format) != "date" for row in top[start:][:1] for cell in row):
        labels = _with_year(labels, " ".join(itertools.chain(*top[:header])), notes)
    columns = [replace(column.take(rows), name=label) for column, label in zip(columns, labels, strict=True)]
    if request.others_dropped:
        keep = request.rows(columns)
        columns, rows = take_rows(columns, keep), rows[keep]
    if header is not None and grid.delimiter == ",":
        excess = np.zeros(len(rows)) if grid.widths is None else grid.widths[rows] - grid.widths[header_row]
        _refuse_split_numbers(columns, rows, excess)
    return [
        column if column.name else replace(column, name=f"column {position}")
        for position, column in enumerate(columns, 1)
        if column.name or column.filled.any()
    ]


def _with_year(headers: list[str], title: str, notes: list[str]) -> list[str]:
    """Headers such as "Week 1", "Week 2" across a table, with the year that its title gives."""
    form = re.compile(rf"(?![sv]\W?\d){dates.WEEK_MARK}(\d\d?)")
    weeks = {header: int(week[1]) for header in headers if (week := form.fullmatch(fold(header)))}
    if len(weeks) < 3 or 0 in weeks.values() or any(header in YEAR | DATE for header in headers):
        return headers
    years = set(re.findall(rf"(?<!\d){dates.YEAR_NUMBER}(?![-/]?\d)", title))
    numbers = [weeks[header] for header in headers if header in weeks]
    if len(years) != 1 or numbers != sorted(numbers):
        raise InputError(
            "Weeks run across the top, but the table does not show one year for them. Write it in a title "
            "above the header, or into each header, as in 2024-W01."
        )
    notes.append(f"the weeks are taken to be of {min(years)}, as the title says")
    prefix = f"{min(years)} {'EW' if title in EPI_WEEK else 'W'}"
    return [f"{prefix}{weeks[header]}" if header in weeks else header for header in headers]


def _kind(cell: str, date_format: str | None) -> str:
    if is_missing(cell):
        return "blank"
    period = not cell.isdecimal() and (dates.year_and_number(cell) or dates.marked_month(cell))
    return "date" if period or dates.is_date(cell, date_format) else "number" if is_number(cell) else "text"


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
        return 0 < matches(row) == sum(kinds[row][position] != "blank" for position in usual)

    def is_header(row: int) -> bool:
        # In a bare column, a word below a number is a bad cell.
        return len(top[row]) > 1 and not matches(row) and all(top[row][position] for position in usual)

    first = next(filter(is_data, range(len(top))), 1)
    fills = [sum(map(bool, row)) for row in top] + [0]
    # A title such as "Updated, 2020-05-01" can pass for data, but then the header is still to come.
    if not any(fills[row] >= fills[first] and not matches(row) for row in range(first)):
        later = range(first + 1, min(first + 4, len(top) - 1))
        first = next((row + 1 for row in later if is_header(row) and is_data(row + 1)), first)
    if first < len(top) - 1 and fills[first] > 3 and dates.is_serial_run(list(filter(is_number, top[first]))):
        return first, first + 1
    above = [row for row in range(first) if not top[row][0].startswith("#")] or list(range(first))
    if not above:
        return None, 0
    header = max(above, key=lambda row: (fills[row], -matches(row), row))
    return (None, first) if fills[header] < fills[first] / 2 else (header, header + 1)


def _refuse_split_numbers(columns: list[Column], rows: np.ndarray, excess: np.ndarray) -> None:
    """An unquoted 1,234 spills into the next column, and would otherwise be read as 1.

    `excess` is how many more cells each row has than the header.
    """
    last = max(position for position, column in enumerate(columns) if column.name)
    for position, (column, following) in enumerate(itertools.pairwise(columns[: last + 2])):
        if position == last:
            split = following.has_number & column.has_number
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


def _thousands(column: Column, following: Column, excess: np.ndarray) -> np.ndarray:
    """The rows in which two cells under the header are the halves of one number."""
    split = following.rows_where(lambda cell: len(cell) == 3 and cell.isdecimal())
    are_codes = any(half.name in IDENTIFIER or names_place(half.name) for half in (column, following))
    if are_codes or not split.any():
        return np.zeros(len(column), dtype=bool)
    split &= column.rows_where(re.compile(r"[1-9]\d{0,2}").fullmatch)
    if (longer := split & (excess > max(excess.min(), 0))).any():
        return longer
    # Rows may also drop their empty last cell, so that the halves fill it.
    if not split.any() or (following.has_number & ~split).any():
        return np.zeros(len(column), dtype=bool)
    whole = [float(cell) for cell in column.take(~split).values if cell.isdecimal()]
    far_below = bool(whole) and np.median(whole) > 10 * max(map(int, column.take(split).values))
    return split & (far_below or following.rows_where(lambda cell: cell.startswith("0")))


def read_table(
    grid: Grid, request: Request, notes: list[str], read: Callable[[list[Column], Request, list[str]], Result]
) -> Result:
    """Read with every row as evidence. If some rows are at fault, read only those that were asked for."""

    def attempt(request: Request, notes: list[str]) -> Result:
        columns = find_table(grid, request, notes)
        if any(_MMWR_HEADER.fullmatch(fold(column.name)) for column in columns):
            request = replace(request, usual_weeks="mmwr")
        numbers = NumberStyle(request.decimal, grid.delimiter, columns)
        return read(columns, replace(request, numbers=numbers), notes)

    try:
        return attempt(request, list(notes))
    except RowError:
        if request.region is None and not request.where:
            raise
    return attempt(replace(request, others_dropped=True), notes)
