"""What goes beside the counts: columns of effects, and files of covariates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.cells.dates import DAY_NUMBERS
from pymc_rt.reading.cells.detections import holds_results
from pymc_rt.reading.cells.numbers import is_numeric
from pymc_rt.reading.cells.periods import MONTHS, NUMBERED_WEEKS
from pymc_rt.reading.columns import count_column, date_columns
from pymc_rt.reading.files.source import Source
from pymc_rt.reading.messages import listing, quoted
from pymc_rt.reading.request import Request
from pymc_rt.reading.rows import places
from pymc_rt.reading.rows.dated_rows import DatedRows, dated_rows, effects_of, numbers_of
from pymc_rt.reading.rows.places import Records
from pymc_rt.reading.series import read_counts
from pymc_rt.reading.tables.column import Column
from pymc_rt.reading.tables.grid import read_grid
from pymc_rt.reading.tables.header import find_table


def _rows_of(place: Column, name: str) -> np.ndarray:
    exact = place.rows_where(lambda value: value.casefold() == name.casefold())
    return exact if exact.any() else place.rows_equal(name)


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
        if name == places.UNNAMED or any(each.name == name for each in rows.columns):
            found[name] = effects
        else:
            own = replace(request, region=name)
            place = read_counts.select_places(records, own, [])[0]
            assert place is not None
            found[name] = effects[_rows_of(place, name)]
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
        if not _rows_of(place, name).any():
            problem = f"has no rows for {quoted(name)}" if name else "has several places, and the signal none"
            raise InputError(
                f"{quoted(place.name)} {problem}. It holds {listing(place.values, 10)}. Give the place's own "
                "rows, or leave that column out."
            )
    return {name: frame[_rows_of(place, name)] for name in regions}


def _place_column(rows: DatedRows) -> Column | None:
    named = [each for each in rows.columns if words.names_place(each.name) and not _is_switch(each)]
    found = [each for each in named if not holds_results(each) or places.numbers_places(each, rows.days)]
    return min(found, key=lambda each: is_numeric(each) and not places.heads_codes(each.name), default=None)


def _is_switch(column: Column) -> bool:
    """A column such as "state of emergency" is no place."""
    return {words.fold(cell) for cell in column.values} <= {"", "0", "1", "yes", "no", "true", "false"}
