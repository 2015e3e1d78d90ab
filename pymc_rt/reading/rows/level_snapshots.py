"""Tables of a level that stack snapshots, each of which repeats or revises the readings so far."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.columns import date_columns
from pymc_rt.reading.messages import Stacked, listing, option, plural, quoted
from pymc_rt.reading.request import Request
from pymc_rt.reading.tables.column import Column, count_distinct

# In a laboratory, these are steps in the analysis of one sample.
_ANALYSIS = words.Words("extraction")


def snapshot_column(
    labels: Sequence[Column], cell: np.ndarray, level: np.ndarray, request: Request
) -> Column | None:
    """The column that tells snapshots apart. `cell` is equal for the rows of one site and day."""
    chosen = {words.fold(str(name)) for name in request.where}
    free = [each for each in labels if words.fold(each.name) not in chosen]
    named = [each for each in free if words.names_snapshot(each.name) and each.name not in _ANALYSIS]
    for column in dict.fromkeys([*named, *date_columns.date_columns(free, request.dates)]):
        again = count_distinct(cell, column.codes) - count_distinct(cell)
        # Replicates that were analysed on different days differ, and snapshots mostly agree.
        unchanged = count_distinct(cell, level, column.codes) - count_distinct(cell, level)
        if again and (column in named or unchanged > again / 2):
            return column
    return None


def in_latest(column: Column, cell: np.ndarray, request: Request, notes: list[str]) -> np.ndarray:
    """The rows of the last snapshot that has each `cell`."""
    reported = date_columns.days_of(column, request.dates)
    if np.isnat(reported).any():
        raise InputError(
            f"A date has a row for each snapshot in {quoted(column.name)} ({listing(column.values, 3)}), "
            f"which are not all dates. Keep the latest with {option('where')}."
        )
    # Two snapshots of one day are told apart by their times.
    spelling = np.argsort(np.argsort(column.values))[column.codes]
    order = pd.Series(reported.astype(np.int64) * len(column.values) + spelling)
    notes.append(
        Stacked.under(
            column.name,
            f"{quoted(column.name)} stacks {plural(len(column.values), 'snapshot')}: took the latest value "
            f"of each date, as of {reported.max()}",
        )
    )
    return (order == order.groupby(cell).transform("max")).to_numpy()
