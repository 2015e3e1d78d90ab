"""What a term is given in order to go on past the data."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_rt.models.latent.data import LatentData
from pymc_rt.tools.arrays import Array

# A Student law of 2 degrees has shocks whose exponential no count could follow. They stop at this size.
_LARGEST_SHOCK = 1.5


class Ahead(NamedTuple):
    """The days to come are those of `data` from row `first` on."""

    # The model's data, with the calendar, the holidays and the user's effects carried on.
    data: LatentData
    first: int
    # The posterior's variables, with a row a draw.
    draws: Mapping[str, Array]
    # The random numbers for a use of this name.
    stream: Callable[[str], np.random.Generator]
    # The days that each report to come will cover.
    span: int
    # The last reports that were fitted are taken to be incomplete, so their errors do not last.
    fresh: bool
    # What the daily counts showed before any fit: the last week's weekday factors, and the share of its cases
    # that each holiday reported. The shares are None unless the model saw every holiday only within a total.
    weekdays: Array
    holiday_shares: Array | None

    @property
    def days(self) -> int:
        return len(self.data.dates) - self.first

    @property
    def report(self) -> Array:
        """For each day to come, the number of its report."""
        return np.arange(self.days) // self.span

    def shocks(self, name: str, scale: Array | float, degrees: float, number: int) -> Array:
        """Student's, with so many for each draw."""
        errors = self.stream(name).standard_t(degrees, (number, len(self.draws["R"]))).T
        return (scale * errors).clip(-_LARGEST_SHOCK, _LARGEST_SHOCK)
