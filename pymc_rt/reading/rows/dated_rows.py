"""The dated rows of a table, and the columns of plain numbers in them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.cells.dates import DAY_NUMBERS, check_span, refuse_missing_year
from pymc_rt.reading.cells.numbers import NumberStyle, is_number, parse_numbers
from pymc_rt.reading.columns import date_columns
from pymc_rt.reading.messages import RowError, option, plural, quoted
from pymc_rt.reading.request import Request
from pymc_rt.reading.rows import layouts
from pymc_rt.reading.tables.column import Column, find_column, names
from pymc_rt.reading.vocabulary import fold, is_missing

_SWITCH = {"yes": "1", "true": "1", "no": "0", "false": "0"}
_FRACTION = re.compile(r"[+−-]?0?[.,]0*[1-9]\d*")
_LOG_OF = re.compile(r"log\((.+)\)")


@dataclass(frozen=True)
class DatedRows:
    days: np.ndarray
    # All but those of the dates.
    columns: list[Column]
    date_header: str
    date_style: str

    def take(self, rows: np.ndarray) -> "DatedRows":
        return replace(self, days=self.days[rows], columns=[each.take(rows) for each in self.columns])

    @property
    def index(self) -> pd.Index:
        if self.date_style == DAY_NUMBERS:
            return pd.Index(self.days.astype(int), name="day")
        return pd.DatetimeIndex(pd.to_datetime(self.days.astype(str)), name="date")


def dated_rows(columns: list[Column], request: Request, notes: list[str]) -> DatedRows:
    """Those that `where` keeps."""
    style = replace(request.dates, usual_calendar=date_columns.usual_calendar(columns))
    if (time := date_columns.find_time(columns, request.date, style)) is None:
        for column in columns:
            refuse_missing_year(column.sample(), column.name)
        raise InputError(
            f"No dates were found in the columns {names(columns)}. Give each row its date, and if need be "
            f"name their column with {option('date')} and their pattern with {option('date_format')}."
        )
    date, dates = time.column, time.read(style)
    if dates.note:
        notes.append(dates.note)
    days, wanted = dates.days[date.codes], layouts.selected(columns, request.where, notes)
    undated = wanted & np.isnat(days)
    others = [each for each in columns if each not in time.parts]
    # Footers have no numbers, or no digit where the date would be.
    filled = np.any([each.rows_where(is_number) for each in others], axis=0) if others else True
    lost = undated & filled & date.rows_where(lambda cell: any(map(str.isdigit, cell)))
    if lost.any() or not (wanted & ~undated).any():
        cell = date.cell(int((lost if lost.any() else undated).argmax()))
        raise RowError(
            f"{quoted(cell)} in {quoted(date.name)} is not a date. Correct it, or give the dates' pattern "
            f"with {option('date_format')}."
        )
    if undated.any():
        notes.append(f"dropped {plural(int(undated.sum()), 'row')} without a date")
    check_span(days[wanted & ~undated])
    return DatedRows(days, others, date.name, dates.style).take(wanted & ~undated)


def numbers_of(column: Column, style: NumberStyle, notes: list[str]) -> np.ndarray:
    """Yes and no are 1 and 0, and -10% is -10."""
    column = _without_percent_signs(column)
    column = Column.coded(
        column.name, column.codes, (_SWITCH.get(fold(cell), str(cell)) for cell in column.values)
    )
    for cell in column.values:
        if not (is_number(cell) or is_missing(cell)):
            raise RowError(
                f"{quoted(cell)} in {quoted(column.name)} is not a number. Correct it, or leave it blank."
            )
    return parse_numbers(column, style, notes)


def _without_percent_signs(column: Column) -> Column:
    bare = [cell.strip("%％").strip() for cell in column.values]
    cells = [new if is_number(new) else cell for new, cell in zip(bare, column.values, strict=True)]
    fraction = next(filter(_FRACTION.fullmatch, column.values), None)
    if fraction and cells != list(column.values):
        raise RowError(
            f"{quoted(column.name)} has percentages beside {quoted(fraction)}, which may be a fraction or a "
            "percentage. Write all its cells in one way."
        )
    return Column.coded(column.name, column.codes, cells)


def effect_column(columns: Sequence[Column], wanted: str) -> tuple[Column, bool]:
    """The column, and whether its logarithm is asked for, as in "log(tests)"."""
    inner = _LOG_OF.fullmatch(wanted.strip())
    if inner is None or any(fold(each.name) == fold(wanted) for each in columns):
        return find_column(columns, wanted, "effects"), False
    return find_column(columns, inner[1], "effects"), True


def effects_of(
    columns: Sequence[Column], wanted: Sequence[str], style: NumberStyle, notes: list[str]
) -> pd.DataFrame:
    """Row by row."""
    table = {}
    for name in wanted:
        column, logged = effect_column(columns, name)
        values = numbers_of(column, style, notes)
        if logged:
            table[f"log({column.name})"] = np.log(np.where(values > 0, values, np.nan))
        else:
            table[column.name] = values
    return pd.DataFrame(table)
