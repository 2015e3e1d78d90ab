"""A file that stacks snapshots, read as each of them stood."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.columns import date_columns
from pymc_rt.reading.files.source import Source
from pymc_rt.reading.messages import plural, stacked_among
from pymc_rt.reading.request import Request
from pymc_rt.reading.series.read_counts import Result, counts_of, read_table
from pymc_rt.reading.tables.column import Column, find_column
from pymc_rt.reading.tables.grid import Grid, read_grid


class Readings(NamedTuple, Generic[Result]):
    """The file's usual reading, and if that took the latest of several snapshots, each one's by its date."""

    latest: Result
    snapshots: dict[pd.Timestamp, Result]
    # A sentence on those that could not be read, which may only lack the place that was asked for.
    unread: str = ""


def by_snapshot(
    grid: Grid, request: Request, notes: list[str], read: Callable[[list[Column], Request, list[str]], Result]
) -> Readings[Result]:
    def read_each(columns: list[Column], request: Request, notes: list[str]) -> Readings[Result]:
        latest, stacked = read(columns, request, notes), stacked_among(notes)
        if stacked is None or stacked.header not in [each.name for each in columns]:
            return Readings(latest, {})
        column = find_column(columns, stacked.header, "as_of")
        days = date_columns.days_of(column, request.dates)
        others, alike = (
            [each for each in columns if each is not column],
            replace(request, cumulative=stacked.cumulative),
        )
        snapshots, errors = {}, []
        # Of two snapshots of one day, the later time is kept.
        for code in np.argsort(column.values):
            rows = column.codes == code
            try:
                snapshots[pd.Timestamp(days[rows][0])] = read([each.take(rows) for each in others], alike, [])
            except InputError as error:
                errors.append(f"that of {column.values[code]}: {error}")
        unread = f"Left out {plural(len(errors), 'snapshot')}, such as {errors[0]}" if errors else ""
        return Readings(latest, dict(sorted(snapshots.items())), unread)

    return read_table(grid, request, notes, read_each)


def has_snapshots(data: object) -> bool:
    return isinstance(data, pd.DataFrame) and any(words.names_snapshot(str(name)) for name in data.columns)


def read_snapshots(source: Source) -> pd.Series | pd.DataFrame | dict[pd.Timestamp, pd.Series | pd.DataFrame]:
    """The counts by the date of each snapshot, or as `read_counts` gives them if there is just one."""
    notes: list[str] = []
    latest, snapshots, unread = by_snapshot(
        read_grid(source, notes, None, None), Request.of({}), notes, counts_of
    )
    if unread:
        warnings.warn(unread, ReliabilityWarning, stacklevel=3)
    return snapshots or latest
