"""The two classic estimates, both ratios of cases to infectiousness."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_rt.arrays import Array
from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval
from pymc_rt.errors import InputError
from pymc_rt.series import daily_counts, interpolated, require_whole_counts

# EpiEstim's default prior on R: a Gamma with mean 5 and standard deviation 5.
_PRIOR_SHAPE = 1.0
_PRIOR_RATE = 0.2


def _counts_and_infectiousness(counts: Any, interval: SerialInterval) -> tuple[pd.Series, Array]:
    series = daily_counts(counts)
    require_whole_counts(series)
    return series, interval.infectiousness(interpolated(series.to_numpy()))


def mle(counts: Any, *, serial_interval: Any = None) -> pd.Series:
    """The maximum likelihood estimate Z_t / Φ_t of each day: NaN where Z_t is unobserved or Φ_t is 0."""
    series, phi = _counts_and_infectiousness(counts, as_serial_interval(serial_interval))
    return (series / np.where(phi > 0, phi, np.nan)).rename("R")


def cori(counts: Any, *, serial_interval: Any = None, window: int = 7) -> pd.DataFrame:
    """The estimate of Cori et al. (2013), which holds R constant over `window` days.

    Returns the posterior mean `R` and the 95% interval `R_lower` to `R_upper`, indexed by the last day
    of each window. As in EpiEstim, the first window starts on the second day, and one that ends within a
    mean serial interval of the start is NaN. So is a window with no infectiousness on its observed days.
    """
    if isinstance(window, bool) or not isinstance(window, Integral) or window < 1:
        raise InputError(f"window must be a whole number of days, 1 or more, not {window!r}.")
    interval = as_serial_interval(serial_interval)
    series, phi = _counts_and_infectiousness(counts, interval)
    if len(series) <= window:
        raise InputError(
            f"The series is too short: {len(series)} days for a window of {window}. "
            f"Give at least {window + 1} days, or shorten the window."
        )
    cases, exposure = (
        np.convolve(np.where(series.notna(), values, 0.0)[1:], np.ones(window), mode="valid")
        for values in (series, phi)
    )
    informed = (exposure > 0) & (np.arange(window, len(series)) + 1 > interval.mean)
    shape, rate = _PRIOR_SHAPE + cases, np.where(informed, _PRIOR_RATE + exposure, np.nan)
    lower, upper = special.gammaincinv(shape, [[0.025], [0.975]]) / rate
    return pd.DataFrame({"R": shape / rate, "R_lower": lower, "R_upper": upper}, index=series.index[window:])
