"""The dated rows of a table, and what they hold beside the counts: effects, covariates and imported cases."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import count_column, date_columns, places
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, find_column, names, selected
from pymc_rt.reading.counts import counts_and_kind, counts_of, select_places
from pymc_rt.reading.dates import DAY_NUMBERS, check_span, refuse_missing_year
from pymc_rt.reading.layouts import COUNT_ROWS, to_long_form
from pymc_rt.reading.level_values import holds_results
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted
from pymc_rt.reading.numbers import NumberStyle, is_flag, is_number, is_numeric, parse_numbers
from pymc_rt.reading.periods import MONTHS, NUMBERED_WEEKS
from pymc_rt.reading.places import Records
from pymc_rt.reading.request import Request
from pymc_rt.reading.source import Source
from pymc_rt.reading.tables import find_table, read_grid
from pymc_rt.reading.vocabulary import is_missing
from pymc_rt.tools.headers import fold

_FRACTION = re.compile(r"[+−-]?0?[.,]0*[1-9]\d*")
_LOG_OF = re.compile(r"log\((.+)\)")

Table: TypeAlias = pd.Series | pd.DataFrame
_ABROAD = words.Words("import* travel* abroad foreign overseas")
_IMPORTED = "imported"


@dataclass(frozen=True)
class DatedRows:
    days: np.ndarray
    # All but those of the dates.
    columns: list[Column]
    date_header: str
    date_style: str

    def take(self, rows: np.ndarray) -> "DatedRows":
        return replace(self, days=self.days[rows], columns=[column.take(rows) for column in self.columns])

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
    date, dates = time.column, time.read(style, notes)
    days, wanted = dates.days[date.codes], selected(columns, request.where, notes)
    undated = wanted & np.isnat(days)
    others = [other for other in columns if other not in time.parts]
    # Footers have no numbers, or no digit where the date would be.
    filled = np.any([other.rows_where(is_number) for other in others], axis=0) if others else True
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
    if is_flag(column):
        answers = [None if is_missing(cell) else words.yes_or_no(cell) for cell in column.values]
        return np.array(answers, dtype=float)[column.codes]
    column = _without_percent_signs(column)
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
    if inner is None or any(fold(column.name) == fold(wanted) for column in columns):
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


def effects_by_place(
    columns: list[Column], request: Request, wanted: Sequence[str], table: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """For each column of `table`, which holds the counts read from `columns`. Nothing is summed."""
    rows = dated_rows(columns, request, [])
    style = replace(request.numbers, neighbours=rows.columns)
    index = rows.index
    if rows.date_style == DAY_NUMBERS:
        index = index - index.min()
    effects = effects_of(rows.columns, wanted, style, []).set_axis(index)
    records = Records(rows.days, np.zeros(len(index)), rows.columns)
    found = {}
    for name in table.columns:
        # Places across the top share the effects of each row.
        if name == places.UNNAMED or any(column.name == name for column in rows.columns):
            found[name] = effects
        else:
            for_place = replace(request, region=name)
            place = select_places(records, for_place, [])[0]
            assert place is not None
            found[name] = effects[place.rows_of_place(name)]
    return found


def dated_file(source: Source, request: Request) -> tuple[DatedRows, Request]:
    """The signal's way of writing dates is taken only where the file's own leaves a doubt."""
    grid, plain = read_grid(source, []), Request.of({})
    plain = replace(plain, numbers=replace(request.numbers, delimiter=grid.delimiter, decimal=None))
    try:
        rows = dated_rows(find_table(grid, None, []), plain, [])
    except InputError:
        if request.dates == plain.dates:
            raise
        rows = dated_rows(
            find_table(grid, request.dates.pattern, []), replace(plain, dates=request.dates), []
        )
    if rows.date_style == DAY_NUMBERS:
        raise InputError("The file numbers its days. Give it dates.")
    return rows, plain


def read_covariates(source: Source, request: Request, regions: Sequence[str]) -> dict[str, pd.DataFrame]:
    """For each of `regions`, every column but the dates and the places."""
    rows, plain = dated_file(source, request)
    place = _place_column(rows)
    table, style = {}, replace(plain.numbers, neighbours=rows.columns)
    side = date_columns.period_side(rows.date_header, rows.days, rows.columns, plain.dates)
    # A numbered week or a month has been dated by its first day.
    side = "start" if rows.date_style in (*NUMBERED_WEEKS, MONTHS) else side
    for column in rows.columns:
        if column is place or (column.name.startswith("column ") and count_column.is_row_counter(column)):
            continue
        if side and column in date_columns.date_columns([column], plain.dates):
            continue  # The other end of each period.
        if column.name in table or column.name.startswith("column "):
            raise InputError("Each covariate needs a header of its own. Add or change one.")
        try:
            table[column.name] = numbers_of(column, style, [])
        except InputError:
            table[column.name] = numbers_of(column, replace(style, decimal=request.numbers.decimal), [])
    if not table:
        raise InputError("The file has only dates. Add a column for each covariate.")
    frame = pd.DataFrame(table, rows.index)
    frame.attrs["dated_by"] = side
    if place is None or (len(place.values) == 1 and len(regions) == 1 and not regions[0]):
        return dict.fromkeys(regions, frame)
    for name in regions:
        if not place.rows_of_place(name).any():
            problem = f"has no rows for {quoted(name)}" if name else "has several places, and the signal none"
            raise InputError(
                f"{quoted(place.name)} {problem}. It holds {listing(place.values, 10)}. Give the place's own "
                "rows, or leave that column out."
            )
    return {name: frame[place.rows_of_place(name)] for name in regions}


def _place_column(rows: DatedRows) -> Column | None:
    # A column such as "state of emergency" is no place.
    named = [column for column in rows.columns if words.names_place(column.name) and not is_flag(column)]
    found = [
        column for column in named if not holds_results(column) or places.numbers_places(column, rows.days)
    ]
    return min(
        found, key=lambda column: is_numeric(column) and not places.heads_codes(column.name), default=None
    )


def with_imported(
    columns: list[Column], request: Request, notes: list[str], header: str
) -> tuple[Table, Table]:
    """Local plus imported cases, and the imported. The column holds their number, or marks their rows."""
    column = find_column(columns, header, "imported")
    if request.count is not None and words.fold(request.count) == words.fold(column.name):
        raise InputError(f"{option('count')} and {option('imported')} must name different columns.")
    of_counts = replace(request, reserved=[*request.reserved, column.name])
    layout = to_long_form(columns, of_counts, [])
    if layout.calendar is not None:
        return _by_marks(columns, column, replace(request, count=COUNT_ROWS), notes)
    if not is_numeric(column):
        return _by_marks(columns, column, request, notes)
    counts, running = counts_and_kind(columns, of_counts, notes)
    other = replace(request, count=column.name, cumulative=column.name in words.CUMULATIVE)
    imported = counts_of(columns, other, [])
    if running and not other.cumulative and column.name not in words.NEW and _never_fall(imported):
        imported = counts_of(columns, replace(other, cumulative=True), [])
    imported = imported.reindex_like(counts)
    blank = _count(imported.isna() & counts.notna())
    said = [f"{plural(blank, 'blank')} in {quoted(column.name)} taken as 0"] if blank else []
    imported = imported.fillna(0).where(counts.notna())
    attrs, name = dict(counts.attrs), layout.records.header
    exceeded = _count(imported > counts.clip(lower=0))
    if (name in words.LOCAL and name not in words.TOTAL) or (exceeded and name not in words.TOTAL):
        reason = "" if name in words.LOCAL else f", since it is the smaller on {plural(exceeded, 'date')}"
        said.append(
            f"{quoted(column.name)} was added to {quoted(name)}, which holds the local cases only{reason}"
        )
        counts = counts + imported
    else:
        said.append(f"{quoted(name)} is taken to include {quoted(column.name)}: if not, call it 'local'")
    counts.attrs = attrs | {"reading": f"{attrs['reading']}\nImported cases: {'; '.join(said)}."}
    return counts, imported


def _count(marks: Table) -> int:
    return int(marks.to_numpy().sum())


def _never_fall(values: Table) -> bool:
    steps = values.ffill().diff()
    return _count(steps < 0) <= 0.05 * _count(steps > 0)


def _is_imported(cell: str, header: str) -> bool:
    # The first word answers in "Yes, from Spain".
    for text in (cell, *words.words_of(cell)[:1]):
        if (answer := words.yes_or_no(text)) is not None:
            return answer
    if words.is_missing(cell) or cell in words.LOCAL or cell in words.NEGATION or "unknown" in cell.lower():
        return False
    if cell in _ABROAD:
        return True
    raise RowError(
        f"{quoted(cell)} in {quoted(header)} does not say whether a case was imported. Write 'yes' or 'no', "
        f"or choose another column with {option('imported')}."
    )


def _by_marks(
    columns: list[Column], column: Column, request: Request, notes: list[str]
) -> tuple[Table, Table]:
    marks = column.mapped(lambda cell: _IMPORTED if _is_imported(cell, column.name) else cell)
    columns = [marks if other is column else other for other in columns]
    counts, running = counts_and_kind(
        columns, replace(request, sum_over=[*request.sum_over, column.name]), notes
    )
    imported = counts * 0
    if _IMPORTED in marks.values:
        # The place asked for may have no imported case.
        marked = replace(request, where={**request.where, column.name: _IMPORTED})
        place = to_long_form(columns, marked, []).records.labels
        if request.region is None or any(label.rows_equal(request.region).any() for label in place):
            found = counts_of(columns, replace(marked, cumulative=running), [])
            found = found.to_frame() if counts.ndim > found.ndim else found
            imported = found.reindex_like(counts).fillna(0).where(counts.notna())
    counts.attrs["reading"] += (
        f"\nImported cases: {imported.fillna(0).to_numpy().sum():g}, marked in {quoted(column.name)}."
    )
    return counts, imported
