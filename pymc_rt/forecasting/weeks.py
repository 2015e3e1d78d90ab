"""A week's value: the total of a count, or the mean of a level on the days of the week when it is read."""

import numpy as np

from pymc_rt.data.fit import FitInputs
from pymc_rt.data.rules import WEEK
from pymc_rt.tools.arrays import Array


def week_values(inputs: FitInputs, daily: Array, ends: Array, first_row: int = 0) -> Array:
    """By week and draw. `ends` are columns of `daily`, whose first column is that row of the fit's days."""
    columns = np.subtract.outer(ends, np.arange(WEEK))
    if inputs.signal.levels is None:
        return daily[:, columns].sum(axis=-1).T
    read = np.flatnonzero(inputs.days.reported)
    is_read = np.isin((columns + first_row) % WEEK, read[read > read[-1] - WEEK] % WEEK)
    # A week that is over has its own readings.
    is_read = np.where(columns + first_row <= read[-1], np.isin(columns + first_row, read), is_read)
    with np.errstate(invalid="ignore"):
        return (np.where(is_read, daily[:, columns], 0.0).sum(axis=-1) / is_read.sum(axis=-1)).T
