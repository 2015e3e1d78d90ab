"""The two classic estimates, both ratios of cases to infectiousness."""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy import special

from pymc_rt.delays.serial_interval import (
    IntervalLike,
    SerialInterval,
    as_serial_interval,
    papers_interval_unless,
)
from pymc_rt.errors import InputError
from pymc_rt.models.published_data import daily_counts, require_whole_counts
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import Counts, interpolated

# EpiEstim's default prior on R: a Gamma with mean 5 and standard deviation 5.
_PRIOR_SHAPE = 1.0
_PRIOR_RATE = 0.2


def _counts_and_infectiousness(counts: Counts, interval: SerialInterval) -> tuple[pd.Series, Array]:
    series = daily_counts(counts)
    require_whole_counts(series)
    return series, interval.infectiousness(interpolated(series.to_numpy()))


def mle(counts: Counts, *, serial_interval: IntervalLike | None = None) -> pd.Series:
    """The maximum likelihood estimate Z_t / Φ_t of each day.

    Parameters
    ----------
    counts : array_like, Series or DataFrame
        Daily counts: bare, indexed by date or day number, or beside a column of dates. NaN is unobserved.
    serial_interval : SerialInterval, str or array_like, optional
        An interval, a preset's name, or weights for lags 1, 2, ... The default is the papers', for Covid-19.

    Returns
    -------
    Series
        R by day: NaN where Z_t is unobserved or Φ_t is 0.

    Examples
    --------
    >>> mle([10, 20, 30], serial_interval=[1.0]).tolist()
    [nan, 2.0, 1.5]
    """
    series, phi = _counts_and_infectiousness(counts, papers_interval_unless(serial_interval))
    return (series / np.where(phi > 0, phi, np.nan)).rename("R")


def cori(counts: Counts, *, serial_interval: IntervalLike | None = None, window: int = 7) -> pd.DataFrame:
    """The estimate of Cori et al. (2013), which holds R constant over `window` days.

    Parameters
    ----------
    counts : array_like, Series or DataFrame
        Daily counts: bare, indexed by date or day number, or beside a column of dates. NaN is unobserved.
    serial_interval : SerialInterval, str or array_like
        An interval, a preset's name such as "measles", or weights for lags 1, 2, ... It must be given.
    window : int, default 7
        The days in each window. As in EpiEstim, the first starts on the second day.

    Returns
    -------
    DataFrame
        The posterior mean `R` and the 95% interval `R_lower` to `R_upper`, indexed by the last day of each
        window. A window is NaN if it ends within a mean serial interval of the start, or has no
        infectiousness on its observed days.

    Examples
    --------
    >>> cori([100, 200, 400, 800], serial_interval=[1.0], window=3).round(2).to_dict("records")
    [{'R': 2.0, 'R_lower': 1.9, 'R_upper': 2.11}]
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
