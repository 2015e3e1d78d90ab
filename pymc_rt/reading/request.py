"""What the user asked the reader for."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.options import ReadingOptions
from pymc_rt.reading.column import Column, NumberStyle, find_column
from pymc_rt.reading.messages import listing, option, quoted, suggestions
from pymc_rt.reading.vocabulary import names_place
from pymc_rt.tools.headers import fold


@dataclass(frozen=True, kw_only=True)
class Request(ReadingOptions):
    where: Mapping[str, object] = field(default_factory=dict)
    sum_over: Sequence[str] = ()
    # Columns that the caller reads itself, which are neither the dates nor the counts.
    reserved: Sequence[str] = ()
    # The rest is known once the table is found.
    numbers: NumberStyle = field(default_factory=NumberStyle)
    usual_weeks: str = "iso"  # Those of the publisher, if it does not name them.
    others_dropped: bool = False  # Whether the table holds only the rows of `region` and `where`.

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
        }
        return cls(**cls.among(vars(given) | read))

    def filters(self, column: Column) -> bool:
        """Whether `where` names a column."""
        return any(fold(str(name)) == fold(column.name) for name in self.where)

    def gives_job(self, column: Column) -> bool:
        """Whether an option says that a column holds something other than the counts."""
        named = [*self.where, *self.sum_over, *self.reserved, self.region_column or "", self.unique or ""]
        return any(fold(str(name)) == fold(column.name) for name in named)

    def strata(self, columns: Sequence[Column]) -> list[Column]:
        return list(dict.fromkeys(find_column(columns, name, "sum_over") for name in self.sum_over))

    def kept(self, columns: Sequence[Column], notes: list[str]) -> np.ndarray:
        """The rows of `where`."""
        keep = np.ones(len(columns[0]), dtype=bool)
        for name, value in self.where.items():
            column, matches = find_column(columns, name, "where"), np.zeros_like(keep)
            for choice in _alternatives(column, value):
                if not (rows := keep & column.rows_equal(choice)).any():
                    hint = suggestions(str(choice), column.take(keep).values)
                    raise InputError(f"No row has {quoted(choice)} in {column} for {option('where')}. {hint}")
                if len(spellings := column.take(rows).unified().values) > 1:
                    notes.append(f"{listing(spellings)} taken as one")
                matches |= rows
            keep = matches
        return keep

    def rows(self, columns: Sequence[Column]) -> np.ndarray:
        """Those of `where` and `region`, in a table whose layout is not known yet."""
        rows, region = self.kept(columns, []), self.region
        if region is None or any(column.name.casefold() == region.casefold() for column in columns):
            return rows
        if self.region_column is not None:
            columns = [find_column(columns, self.region_column, "region_column")]
        for candidates in ([column for column in columns if names_place(column.name)], columns):
            if (held := rows & np.any([column.rows_equal(region) for column in candidates], axis=0)).any():
                return held
        return rows


def _alternatives(column: Column, value: object) -> Iterable[object]:
    if isinstance(value, list | tuple | set) and value:
        return value
    if isinstance(value, str) and not column.rows_equal(value).any():
        return value.split("|")
    return [value.isoformat()[:19].removesuffix("T00:00:00") if isinstance(value, datetime.date) else value]
