"""Read counts together with the part of them that was imported."""

from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, find_column
from pymc_rt.reading.counts import counts_and_kind, counts_of
from pymc_rt.reading.layouts import COUNT_ROWS, to_long_form
from pymc_rt.reading.messages import RowError, option, plural, quoted
from pymc_rt.reading.numbers import is_numeric
from pymc_rt.reading.request import Request

Table: TypeAlias = pd.Series | pd.DataFrame

_ABROAD = words.Words("import* travel* abroad foreign overseas")
_IMPORTED = "imported"


def with_imported(
    columns: list[Column], request: Request, notes: list[str], header: str
) -> tuple[Table, Table]:
    """Local plus imported cases, and the imported. The column holds their number, or marks their rows."""
    column = find_column(columns, header, "imported")
    if request.count is not None and words.fold(request.count) == words.fold(column.name):
        raise InputError(f"{option('count')} and {option('imported')} must name different columns.")
    own = replace(request, reserved=[*request.reserved, column.name])
    layout = to_long_form(columns, own, [])
    if layout.calendar is not None:
        return _by_marks(columns, column, replace(request, count=COUNT_ROWS), notes)
    if not is_numeric(column):
        return _by_marks(columns, column, request, notes)
    counts, running = counts_and_kind(columns, own, notes)
    other = replace(request, count=column.name, cumulative=column.name in words.CUMULATIVE)
    imported = counts_of(columns, other, [])
    if running and not other.cumulative and column.name not in words.NEW and _never_fall(imported):
        imported = counts_of(columns, replace(other, cumulative=True), [])
    imported = imported.reindex_like(counts)
    said = (
        [f"{plural(blank, 'blank')} in {quoted(column.name)} taken as 0"]
        if (blank := _count(imported.isna() & counts.notna()))
        else []
    )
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
    cells = (_IMPORTED if _is_imported(cell, column.name) else cell for cell in column.values)
    marks = Column.coded(column.name, column.codes, cells)
    columns = [marks if each is column else each for each in columns]
    counts, running = counts_and_kind(
        columns, replace(request, sum_over=[*request.sum_over, column.name]), notes
    )
    imported = 0 * counts
    if _IMPORTED in marks.values:
        # The place asked for may have no imported case.
        marked = replace(request, where={**request.where, column.name: _IMPORTED})
        place = to_long_form(columns, marked, []).records.labels
        if request.region is None or any(each.rows_equal(request.region).any() for each in place):
            found = counts_of(columns, replace(marked, cumulative=running), [])
            found = found.to_frame() if counts.ndim > found.ndim else found
            imported = found.reindex_like(counts).fillna(0).where(counts.notna())
    counts.attrs["reading"] += (
        f"\nImported cases: {imported.fillna(0).to_numpy().sum():g}, marked in {quoted(column.name)}."
    )
    return counts, imported
