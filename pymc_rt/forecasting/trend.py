"""The level and the growth of weekly totals, and how fast this series has changed them.

With y = log(1 + a week's total),

    y = level + noise       level′ = level + mean growth + a step       growth′ = 0.88 growth + a shock

A Kalman filter runs for each size of shock and of noise, and they are weighed by their recent errors.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rt.arrays import Array

# The weeks that are filtered, those that give the usual level, and those that give the slower growth.
_FILTERED_WEEKS, _USUAL_WEEKS, _SLOW_WEEKS = 14, 26, 8
_GROWTH_KEPT = 0.88
# The prior median of a shock's sd. Like growth itself, it goes inversely with the serial interval.
USUAL_SHOCK, _USUAL_INTERVAL = 0.165, 6.6
_USUAL_NOISE = 0.037
# The grids, in prior sds, and those sds on the log scale.
_SHOCK_GRID, _NOISE_GRID = np.arange(-2.0, 3.0), np.arange(-1.0, 2.0)
_SHOCK_SPREAD, _NOISE_SPREAD = 1.3, 2.0
# A step's sd over a shock's.
_STEP = 0.8
# An error is Student's with these degrees of freedom, and keeps this much of its weight a week later.
_DEGREES, _MEMORY = 5, 0.77
_FIRST_VARIANCES = (100.0, 0.1)


class Trend(NamedTuple):
    """In the middle of the last week. Levels are of y, and growth is by the week."""

    level: float
    growth: float
    covariance: Array
    # The sds of a week's shock to the growth, and of a week's noise beyond chance.
    shock: float
    noise: float
    # The mean level of the last half year, and the mean growth of the last two months.
    usual: float
    slow_growth: float
    weeks: int


def trend_of(totals: Array, interval: float, revision: float = 0.0) -> Trend:
    """The last total is expected to gain the share `revision`, give or take as much again."""
    y = np.log1p(totals)
    a, b = (each.ravel() for each in np.meshgrid(_SHOCK_GRID, _NOISE_GRID))
    shock = USUAL_SHOCK * _USUAL_INTERVAL / interval * np.exp(_SHOCK_SPREAD * a)
    noise = _USUAL_NOISE * np.exp(_NOISE_SPREAD * b)
    move = np.array([[1, (1 + _GROWTH_KEPT) / 2], [0, _GROWTH_KEPT]])
    added = shock[:, None, None] ** 2 * np.array([[1 / 3 + _STEP**2, 1 / 2], [1 / 2, 1]])
    state, covariance = np.zeros((len(a), 2)), np.tile(np.diag(_FIRST_VARIANCES), (len(a), 1, 1))
    fit, seen = np.zeros(len(a)), 0
    for week in range(max(len(y) - _FILTERED_WEEKS, 0), len(y)):
        state, covariance = state @ move.T, move @ covariance @ move.T + added
        if np.isnan(y[week]):
            continue
        lack, seen = revision * (week == len(y) - 1), seen + 1
        error = y[week] + lack - state[:, 0]
        variance = covariance[:, 0, 0] + noise**2 + 1 / (totals[week] + 1) + lack**2
        # Two weeks are needed before a third can be foretold.
        if seen > 2:
            surprise = np.log(variance) + (_DEGREES + 1) * np.log1p(error**2 / variance / _DEGREES)
            fit = _MEMORY * fit - surprise / 2
        gain = covariance[:, 0] / variance[:, None]
        state = state + gain * error[:, None]
        covariance = covariance - gain[:, :, None] * covariance[:, None, 0]
    weights = special.softmax(fit - (a**2 + b**2) / 2)
    level, growth = weights @ state
    known = np.flatnonzero(np.isfinite(y))
    before = np.interp(len(y) - 1 - _SLOW_WEEKS, known, y[known])
    return Trend(
        level, growth, np.tensordot(weights, covariance, 1), np.exp(weights @ np.log(shock)),
        np.exp(weights @ np.log(noise)), float(np.nanmean(y[-_USUAL_WEEKS:])),
        (level - before) / _SLOW_WEEKS, seen,
    )  # fmt: skip
