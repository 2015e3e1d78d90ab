"""Split delimited text, a workbook or a Parquet file into columns of trimmed text cells."""

import csv
import datetime
import io
import itertools
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.cells.column import Column
from pymc_rt.reading.cells.numbers import is_number
from pymc_rt.reading.files.decoding import to_utf8
from pymc_rt.reading.files.source import Source, check_cells, fetch, is_workbook
from pymc_rt.reading.messages import listing, option, quoted
from pymc_rt.reading.vocabulary import fold

_SAMPLE_BYTES = 1 << 20
_SAMPLE_LINES = 300
_NO_DELIMITER = "\x1f"


@dataclass(frozen=True)
class Grid:
    columns: list[Column]
    delimiter: str | None = None
    has_names: bool = False


def read_grid(
    source: Source, notes: list[str], encoding: str | None = None, sheet: str | None = None
) -> Grid:
    """The cells of a source, whose format is told from its content."""
    data, was_text = fetch(source)
    if is_workbook(data):
        return _workbook(data, sheet, notes)
    if sheet is not None:
        raise InputError(f"{option('sheet')} applies only to xlsx workbooks.")
    if data.startswith(b"PAR1"):
        return _parquet(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old xls workbook, or one with a password. Save it as xlsx or CSV.")
    data = to_utf8(data, "utf-8" if was_text else encoding, notes)
    if re.match(rb'\s*(<(!doctype|html|\?xml)|\[?\s*\{\s*")', data[:200], re.IGNORECASE):
        raise InputError("This is a web page, XML or JSON. Give the CSV, xlsx or Parquet file itself.")
    return _delimited(data)


def _trim(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b")
    # Spreadsheets protect leading zeros by writing ="01".
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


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
    return Grid([_join(pieces) for pieces in zip(*parts, strict=True)], delimiter)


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
    return Column.coded("", whole.codes[codes], map(_trim, whole.values))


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


def _as_text(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        # A fourth decimal keeps a stored 1.234 from looking like a thousand and more.
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return _trim(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _workbook(data: bytes, sheet: str | None, notes: list[str]) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not affect values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, sheet)
            rows = _sheet_rows(chosen)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise.
        raise InputError(f"The workbook cannot be read: {error}.") from error
    if len(book.worksheets) > 1:
        notes.append(f"sheet {quoted(chosen.title)}")
    check_cells(len(rows), max(map(len, rows), default=0))
    return Grid([Column.of("", cells) for cells in itertools.zip_longest(*rows, fillvalue="")])


def _sheet_rows(sheet: Any, limit: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # Some writers store a wrong size, which would cut the table short.
    return [[_as_text(cell) for cell in row] for row in itertools.islice(sheet.values, limit)]


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    if wanted is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(str(wanted)):
                return sheet
        titles = listing(sheet.title for sheet in sheets)
        raise InputError(
            f"There is no sheet {quoted(wanted)} for {option('sheet')}. The workbook has {titles}."
        )

    def holds_data(sheet: Any) -> bool:
        rows = _sheet_rows(sheet, _SAMPLE_LINES)
        return sum(bool(re.fullmatch(r"[\d.,/ -]+", cell)) for row in rows for cell in row) >= 3

    candidates = [
        sheet for sheet in sheets if sheet.sheet_state == "visible" and holds_data(sheet)
    ] or sheets[:1]
    if len(candidates) > 1:
        titles = listing(sheet.title for sheet in candidates)
        raise InputError(f"Several sheets hold data: {titles}. Choose one with {option('sheet')}.")
    return candidates[0]


def _parquet(data: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = []
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_cells(file.metadata.num_rows, file.metadata.num_columns)
        for field in file.schema_arrow:
            if pa.types.is_nested(field.type) or pa.types.is_null(field.type):
                continue
            cells = file.read([field.name], use_threads=False).column(0)
            if pa.types.is_dictionary(field.type):
                cells = cells.cast(field.type.value_type)
            encoded = cells.combine_chunks().dictionary_encode(null_encoding="encode")
            values = map(_as_text, encoded.dictionary.to_pylist())
            columns.append(Column.coded(field.name.strip(), encoded.indices.to_numpy(), values))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file cannot be read: {error}.") from error
    return Grid(columns, has_names=True)
