"""Write typed values, and tables held in memory, as the text cells that the reader works on."""

import datetime
import re

import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.files.source import check_cells
from pymc_rt.reading.tables.column import Column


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
