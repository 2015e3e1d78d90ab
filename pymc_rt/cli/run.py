"""The options that all the signals of a command share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pymc_rt.options.table import RunOptions
from pymc_rt.reading.holidays import is_code


@dataclass(frozen=True, kw_only=True)
class Run(RunOptions):
    # For errors: where in a job each option was given.
    origins: Mapping[str, str] = field(default_factory=dict)

    @property
    def several(self) -> bool:
        return self.all_regions or self.neighbours is not None

    @property
    def holiday_file(self) -> str | None:
        return (
            self.holidays if isinstance(self.holidays, str) and not is_code(self.holidays, Path()) else None
        )
