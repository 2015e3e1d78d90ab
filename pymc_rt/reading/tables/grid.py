"""Split delimited text, a workbook, JSON or Parquet into columns of trimmed text cells."""

import csv
import io
import itertools
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.cells.numbers import is_number
from pymc_rt.reading.files.decoding import to_utf8
from pymc_rt.reading.files.source import Source, check_cells, fetch, is_workbook
from pymc_rt.reading.messages import listing, option, quoted
from pymc_rt.reading.tables.column import Column
from pymc_rt.reading.tables.typed import as_text, frame_columns, trim
from pymc_rt.reading.vocabulary import fold

_SAMPLE_BYTES = 1 << 20
_SAMPLE_LINES = 300
_COUNTED_BYTES = 20_000_000
_XLS = b"\xd0\xcf\x11\xe0"
_NO_DELIMITER = "\x1f"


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
    if is_workbook(data) or data.startswith(_XLS):
        return _workbook(data, sheet, notes)
    if sheet is not None:
        raise InputError(f"{option('sheet')} applies only to xlsx, xls and ods workbooks. Leave it out.")
    if data.startswith(b"PAR1"):
        return _parquet(data)
    data = to_utf8(data, "utf-8" if was_text else encoding, notes)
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
            parts = [[_encode(chunk[position].to_numpy()) for position in range(width)] for chunk in chunks]
    except (csv.Error, pd.errors.ParserError, pd.errors.ParserWarning) as error:
        cause = str(error).split("C error:")[-1].strip()
        raise InputError(
            f"The rows do not form a table ({cause}). Look for a stray separator or quote."
        ) from error
    columns = [_join(pieces) for pieces in zip(*parts, strict=True)]
    if delimiter == "," and len(data) < _COUNTED_BYTES and not columns[-1].cell(0):
        widths = np.array(_widths(data.decode().split("\n"), delimiter))
        if len(widths) >= len(columns[0]):
            return Grid(columns, delimiter, widths=widths)
    return Grid(columns, delimiter)


def _encode(cells: np.ndarray) -> Column:
    codes, values = pd.factorize(cells)
    return Column("", codes.astype(np.int32), values)


def _join(pieces: tuple[Column, ...]) -> Column:
    if len(pieces) == 1 and re.fullmatch(r"[\d/.-]*", "".join(pieces[0].values)):
        # Most columns of a wide table, which have nothing to trim.
        return pieces[0]
    whole = _encode(np.concatenate([piece.values for piece in pieces]))
    starts = itertools.accumulate((len(piece.values) for piece in pieces), initial=0)
    codes = np.concatenate([piece.codes + start for piece, start in zip(pieces, starts, strict=False)])
    return Column.coded("", whole.codes[codes], map(trim, whole.values))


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


# Gives the rows of a sheet, up to a limit.
_Sheet = Callable[[int | None], Iterable[Iterable[object]]]


def _workbook(data: bytes, sheet: str | None, notes: list[str]) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not affect values.
            sheets, hidden = _sheets(data)
            title = _choose_sheet(sheets, hidden, sheet)
            rows = [[as_text(cell) for cell in row] for row in sheets[title](None)]
    except InputError:
        raise
    except Exception as error:  # The libraries pass on whatever their XML and zip readers raise.
        raise InputError(
            f"The workbook cannot be read: {error}. Save it again, without a password, as xlsx or CSV."
        ) from error
    if len(sheets) > 1:
        notes.append(f"sheet {quoted(title)}")
    check_cells(len(rows), max(map(len, rows), default=0))
    return Grid([Column.of("", cells) for cells in itertools.zip_longest(*rows, fillvalue="")])


def _sheets(data: bytes) -> tuple[dict[str, _Sheet], set[str]]:
    """The sheets by title, and the titles of those that are hidden."""
    if data.startswith(_XLS) or b"[Content_Types].xml" not in data:
        engine = "xlrd" if data.startswith(_XLS) else "odf"
        # xlrd would print its remarks among the counts.
        quiet = {"logfile": io.StringIO()} if engine == "xlrd" else {}
        file = pd.ExcelFile(io.BytesIO(data), engine=engine, engine_kwargs=quiet)

        def parsed(title: str, limit: int | None) -> Iterable[Iterable[object]]:
            return file.parse(title, header=None, dtype=object, na_filter=False, nrows=limit).to_numpy()

        return {title: partial(parsed, title) for title in file.sheet_names}, set()

    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def streamed(title: str, limit: int | None) -> Iterable[Iterable[object]]:
        book[title].reset_dimensions()  # Some writers store a wrong size, which would cut the table short.
        return itertools.islice(book[title].values, limit)

    hidden = {sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"}
    return {sheet.title: partial(streamed, sheet.title) for sheet in book.worksheets}, hidden


def _choose_sheet(sheets: Mapping[str, _Sheet], hidden: set[str], wanted: str | None) -> str:
    if wanted is not None:
        for title in sheets:
            if fold(title) == fold(str(wanted)):
                return title
        raise InputError(
            f"There is no sheet {quoted(wanted)} for {option('sheet')}. The workbook has {listing(sheets)}."
        )

    def holds_data(title: str) -> bool:
        cells = (as_text(cell) for row in sheets[title](_SAMPLE_LINES) for cell in row)
        return sum(bool(re.fullmatch(r"[\d.,/ :T-]+", cell)) for cell in cells) >= 3

    candidates = [title for title in sheets if title not in hidden and holds_data(title)] or list(sheets)[:1]
    if len(candidates) > 1:
        raise InputError(
            f"Several sheets hold data: {listing(candidates)}. Choose one with {option('sheet')}."
        )
    return candidates[0]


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

    columns = []
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_cells(file.metadata.num_rows, file.metadata.num_columns)
        for part in file.schema_arrow:
            if pa.types.is_nested(part.type) or pa.types.is_null(part.type):
                continue
            cells = file.read([part.name], use_threads=False).column(0)
            if pa.types.is_dictionary(part.type):
                cells = cells.cast(part.type.value_type)
            encoded = cells.combine_chunks().dictionary_encode(null_encoding="encode")
            values = map(as_text, encoded.dictionary.to_pylist())
            columns.append(Column.coded(part.name.strip(), encoded.indices.to_numpy(), values))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file cannot be read: {error}.") from error
    return Grid(columns, has_names=True)
