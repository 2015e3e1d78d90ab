"""How much of the robust model's R may be a lasting error in the reports, which that model takes for R.

    log(report / exposure)_t = log R_t + e_t − Σ_u w_u e_{t−u} + noise          e_t = 0.9 e_{t−1} + a shock

The error is also in the infectiousness, so a week of high reports raises R and then lowers it. With normal
bends and shocks, all is Gaussian given their sizes, which are summed over on a grid. One series says little
of the error's size. But a weekday pattern shows that the counts follow the pace of testing and reporting, so
the prior is in proportion to that pattern.
"""

from itertools import product

import numpy as np
from scipy import linalg, special

from pymc_rt.data import rules
from pymc_rt.tools.arrays import Array

_KEPT = 0.9
# The sd of e over that of the weekday factors, at equally likely values.
_SIZES = 0.5 * np.exp(0.6 * special.ndtri((np.arange(4) + 1 / 2) / 4))
# The sd of a day's bend in log R, and of its step.
_BENDS, _STEPS = (0.0005, 0.002, 0.008, 0.03), (0.0, 0.04)
# Those of the first log R and its slope, which are wide enough for any series.
_LEVEL_SD, _SLOPE_SD = 2.0, 0.1
# Habits of reporting change, so a long series is weighed in pieces of so many days, with these beside them.
_PIECE, _MARGIN = 130, 30


def lasting_sd(log_ratio: Array, variance: Array, weekday: Array, weights: Array) -> Array:
    """By day, the root mean square of the error in log R. `log_ratio` is NaN where there is no report."""
    length, found = len(weekday), np.zeros(len(weekday))
    response = np.convolve(np.append(1.0, -weights), _KEPT ** np.arange(_PIECE)) * np.sqrt(1 - _KEPT**2)
    by_lag = np.correlate(np.pad(response, (0, _PIECE + 2 * _MARGIN)), response)
    for piece in np.array_split(np.arange(length), -(-length // _PIECE)):
        days = np.arange(max(piece[0] - _MARGIN, 0), min(piece[-1] + 1 + _MARGIN, length))
        if (pattern := weekday[days].std()) > rules.VISIBLE_PATTERN:
            covariance = pattern**2 * linalg.toeplitz(by_lag[: len(days)])
            found[piece] = np.sqrt(_mean_square(log_ratio[days], variance[days], covariance))[piece - days[0]]
    return found


def _mean_square(log_ratio: Array, variance: Array, covariance: Array) -> Array:
    """The posterior's, of an error that has this covariance at a size of 1."""
    seen, days = np.isfinite(log_ratio), np.arange(len(log_ratio))
    summed = np.tri(len(days))[seen]
    twice_summed = summed @ np.tri(len(days))
    by_steps, by_bends = summed @ summed.T, twice_summed @ twice_summed.T
    fixed = _LEVEL_SD**2 + _SLOPE_SD**2 * np.outer(days[seen], days[seen]) + np.diag(variance[seen])
    evidence, mean_squares = [], []
    for size, bend, step in product(_SIZES, _BENDS, _STEPS):
        of_error = size**2 * covariance[seen]
        factor = np.linalg.cholesky(fixed + bend**2 * by_bends + step**2 * by_steps + of_error[:, seen])
        whitened = linalg.solve_triangular(factor, np.column_stack([log_ratio[seen], of_error]), lower=True)
        reports, gains = whitened[:, 0], whitened[:, 1:]
        evidence.append(-reports @ reports / 2 - np.log(np.diag(factor)).sum())
        mean_squares.append((reports @ gains) ** 2 + size**2 * np.diag(covariance) - (gains**2).sum(axis=0))
    return special.softmax(evidence) @ np.array(mean_squares)
