"""A file that stacks snapshots, read as each of them stood."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.columns import date_columns
from pymc_rt.reading.files.source import Source
from pymc_rt.reading.messages import Stacked
from pymc_rt.reading.request import Request
from pymc_rt.reading.series.read_counts import Result, counts_of, read_table
from pymc_rt.reading.tables.column import Column, find_column
from pymc_rt.reading.tables.grid import Grid, read_grid


def by_snapshot(
    grid: Grid, request: Request, notes: list[str], read: Callable[[list[Column], Request, list[str]], Result]
) -> tuple[Result, dict[pd.Timestamp, Result]]:
    """The file's usual reading, and if that took the latest of several snapshots, each one's by its date."""

    def read_each(
        columns: list[Column], request: Request, notes: list[str]
    ) -> tuple[Result, dict[pd.Timestamp, Result]]:
        latest, snapshots = read(columns, request, notes), {}
        header = next((note.header for note in notes if isinstance(note, Stacked)), None)
        if header not in [each.name for each in columns]:
            return latest, {}
        column = find_column(columns, header, "as_of")
        days, others = (
            date_columns.days_of(column, request.dates),
            [each for each in columns if each is not column],
        )
        # Of two snapshots of one day, the later time is kept.
        for code in np.argsort(column.values):
            rows = column.codes == code
            try:
                snapshots[pd.Timestamp(days[rows][0])] = read(
                    [each.take(rows) for each in others], request, []
                )
            except InputError:
                # It may lack the place or the target that was asked for.
                continue
        return latest, dict(sorted(snapshots.items()))

    return read_table(grid, request, notes, read_each)


def has_snapshots(data: object) -> bool:
    return isinstance(data, pd.DataFrame) and any(words.names_snapshot(str(name)) for name in data.columns)


def read_snapshots(source: Source) -> pd.Series | pd.DataFrame | dict[pd.Timestamp, pd.Series | pd.DataFrame]:
    """The counts by the date of each snapshot, or as `read_counts` gives them if there is just one."""
    notes: list[str] = []
    latest, snapshots = by_snapshot(read_grid(source, notes, None, None), Request.of({}), notes, counts_of)
    return snapshots or latest
