"""What the user asked the reader for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.options import ReadingOptions
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, find_column, selected
from pymc_rt.reading.dates import DateStyle
from pymc_rt.reading.numbers import NumberStyle
from pymc_rt.tools.headers import fold


@dataclass(frozen=True, kw_only=True)
class Request(ReadingOptions):
    where: Mapping[str, object] = field(default_factory=dict)
    sum_over: Sequence[str] = ()
    dates: DateStyle
    numbers: NumberStyle
    # Columns that the caller reads itself, which are neither the dates nor the counts.
    reserved: Sequence[str] = ()
    # Whether the table holds only the rows of `region` and `where`.
    others_dropped: bool = False

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        """From the arguments of a public function, or a signal's options, by their names."""
        given = ReadingOptions.of(values)
        if not isinstance(given.where, Mapping | None):
            raise InputError("where= must map columns to values, as in {'age': 'all'}.")
        if not isinstance(summed := () if given.sum_over is None else given.sum_over, Iterable):
            raise InputError("sum_over= must be a header or a list of headers, as in ['age', 'sex'].")
        read: dict[str, object] = {
            "where": given.where or {},
            "sum_over": [summed] if isinstance(summed, str) else list(map(str, summed)),
            "region": None if given.region is None else str(given.region),
            "dates": DateStyle(given.date_format, given.weeks),
            "numbers": NumberStyle(given.decimal),
        }
        return cls(**cls.among(vars(given) | read))

    def filters(self, column: Column) -> bool:
        """Whether `where` names a column."""
        return any(fold(str(name)) == fold(column.name) for name in self.where)

    def rows(self, columns: Sequence[Column]) -> np.ndarray:
        """Those of `where` and `region`, in a table whose layout is not known yet."""
        rows, region = selected(columns, self.where, []), self.region
        if region is None or any(column.name.casefold() == region.casefold() for column in columns):
            return rows
        if self.region_column is not None:
            columns = [find_column(columns, self.region_column, "region_column")]
        named = [column for column in columns if words.names_place(column.name)]
        for candidates in (named, columns):
            if (held := rows & np.any([column.rows_equal(region) for column in candidates], axis=0)).any():
                return held
        return rows
