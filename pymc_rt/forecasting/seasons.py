"""The path that the same weeks took in earlier years, and how far this series has followed them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_rt.arrays import Array

_YEAR, _WEEKS = 52.18, 52
# With fewer weeks that can be compared with a year before, any likeness could be chance.
_FEWEST_WEEKS = 13
# The weight of seasons that match perfectly, and the weeks of comparison at which half of that is given.
_MOST_WEIGHT, _HALF_WEIGHT_WEEKS = 0.7, 10


class Season(NamedTuple):
    weight: float
    # The mean of log(1 + total) over earlier years, from the last week on for a year.
    levels: Array


def season_of(totals: Array) -> Season:
    y, known = np.log1p(totals), np.isfinite(totals)
    none, weeks = Season(0.0, np.zeros(1)), np.arange(len(y))
    if known.sum() < _WEEKS + _FEWEST_WEEKS:
        return none
    smooth = ndimage.gaussian_filter1d(np.interp(weeks, weeks[known], y[known]), 1.0, mode="nearest")
    smooth[~known] = np.nan
    # The last year and the next, in each earlier year.
    wanted = np.arange(len(y) - _WEEKS, len(y) + _WEEKS)
    years = np.ma.masked_invalid(
        [np.interp(wanted - _YEAR * back, weeks, smooth, np.nan) for back in range(1, len(y) // _WEEKS + 1)]
    )
    usual = np.ma.diff(years, axis=1).mean(axis=0).filled(np.nan)
    pairs = np.array([np.diff(smooth[-_WEEKS:]), usual[: _WEEKS - 1]])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    compared, now = pairs.shape[1], years[:, _WEEKS - 1]
    if compared < _FEWEST_WEEKS or not now.count() or not pairs.std(axis=1).all():
        return none
    weight = _MOST_WEIGHT * max(np.corrcoef(pairs)[0, 1], 0.0) * compared / (compared + _HALF_WEIGHT_WEEKS)
    return Season(weight, now.mean() + np.append(0.0, np.nan_to_num(usual[_WEEKS - 1 :]).cumsum()))
