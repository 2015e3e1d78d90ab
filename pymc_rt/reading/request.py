"""What the user asked the reader for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from pymc_rt.errors import InputError
from pymc_rt.options.table import ReadingOptions
from pymc_rt.reading.dates import DateStyle
from pymc_rt.reading.numbers import NumberStyle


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
        if not isinstance(summed := given.sum_over, Iterable | None):
            raise InputError("sum_over= must be a header or a list of headers, as in ['age', 'sex'].")
        read: dict[str, object] = {
            "where": given.where or {},
            "sum_over": [summed]
            if isinstance(summed, str)
            else []
            if summed is None
            else list(map(str, summed)),
            "region": None if given.region is None else str(given.region),
            "dates": DateStyle(given.date_format, given.weeks),
            "numbers": NumberStyle(given.decimal),
        }
        return cls(**cls.among(vars(given) | read))
