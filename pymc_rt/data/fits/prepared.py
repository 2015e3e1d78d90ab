"""A signal on the days of a fit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data.days import LatentDays
from pymc_rt.delays.delay import NO_DELAY, Delay
from pymc_rt.tools.arrays import Array


class Levels(NamedTuple):
    """By reading, in order: its row among the days, and its value or the limit that it is under."""

    row: Array
    value: Array
    censored: Array


@dataclass(frozen=True, eq=False)
class PreparedSignal:
    name: str
    # All the signals of a fit have the same dates, and agree on which are shown, modelled and estimated.
    days: LatentDays
    delay: Delay | None
    # None for counts.
    levels: Levels | None = None
    # A rough guess at the signal over the infections, and whether the model holds it to that at the start.
    unit: float = 1.0
    sets_scale: bool = True
    drifts: bool = False
    # By day from the first, and for as long as the user's table goes on.
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)
    # The most that a level can read.
    maximum: float | None = None

    @property
    def lag(self) -> Delay:
        """Its delay, which is of no days if none was given."""
        return self.delay or NO_DELAY

    @property
    def observed(self) -> tuple[Array, Array]:
        """The first and the last row of each report that the model sees, or of each day with readings."""
        last = np.flatnonzero(self.days.span)
        return last - self.days.span[last] + 1, last
