"""From a mean and a standard deviation to weights on whole days.

A function that takes arrays of means and sds gives a row of weights for each pair.
"""

import math

import numpy as np
from scipy import special

from pymc_rt.delays.diseases import Family
from pymc_rt.tools.arrays import Array

MAX_DAYS = 3650
# This gives the papers' 26 days for their Covid-19 interval.
_INTERVAL_MASS_KEPT = 0.9997
# A delay is cut where the tail holds a thousandth of its mean.
_DELAY_MEAN_KEPT = 0.999
# Powers of the lag: from weights piled on both ends, to weights on the two days around the mean.
_LOWEST_POWER = -10.0
_HIGHEST_POWER_BY_SQUARED_MEAN = 40.0
_BISECTIONS = 18
_NEWTON_STEPS = 100
_MEAN_ACCURACY = 1e-6
_LARGEST_TILT = 100.0


def gamma_days(mean: Array | float, sd: Array | float) -> int:
    """The day by which nearly all of the longest of these Gamma distributions has passed."""
    return math.ceil(np.max(sd**2 / mean * special.gammaincinv((mean / sd) ** 2, _INTERVAL_MASS_KEPT)))


def interval_days(mean: Array | float, sd: Array | float) -> int:
    """Enough days for an interval that cannot be 0, whose spread must all come from later lags."""
    return max(gamma_days(mean, sd), 1 + gamma_days(mean - 1, sd))


def gamma_density(mean: float, sd: float, days: int) -> Array:
    """The Gamma density at lags 1 to `days`, scaled to sum to 1."""
    shape, scale = (mean / sd) ** 2, sd**2 / mean
    lags = np.arange(1, days + 1)
    return special.softmax((shape - 1) * np.log(lags) - lags / scale)


def interval_weights(mean: Array, sd: Array, days: int) -> Array:
    """Weights ∝ lag^power · exp(-rate · lag) on lags 1 to `days`, with this mean and the nearest sd.

    That is the form of the Gamma density. At a fixed mean the sd falls as the power rises, so the power is
    found by bisection, and for each power the rate by Newton's method.
    """
    centred = np.arange(1, days + 1) - mean[:, None]
    # The log of the lag less its tangent at the mean, so that the power hardly moves the mean.
    bend = np.log1p(centred / mean[:, None]) - centred / mean[:, None]
    low, high = np.zeros(len(mean)), np.log1p(_HIGHEST_POWER_BY_SQUARED_MEAN * mean**2 - _LOWEST_POWER)
    tilt = np.zeros(len(mean))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        shape = (_LOWEST_POWER + np.expm1(middle))[:, None] * bend
        tilt = _centring_tilt(shape, centred, tilt)
        weights = special.softmax(shape + tilt[:, None] * centred, axis=1)
        variance = (weights * centred**2).sum(axis=1)
        too_wide = variance > sd**2
        low, high = np.where(too_wide, middle, low), np.where(too_wide, high, middle)
    return weights


def _centring_tilt(shape: Array, centred: Array, tilt: Array) -> Array:
    """The tilt that gives `centred` a mean of 0 under weights ∝ exp(shape + tilt · centred)."""
    tilt, rows = tilt.copy(), np.arange(len(tilt))
    low, high = np.full(len(tilt), -_LARGEST_TILT), np.full(len(tilt), _LARGEST_TILT)
    for _ in range(_NEWTON_STEPS):
        now, lags = tilt[rows], centred[rows]
        weights = special.softmax(shape[rows] + now[:, None] * lags, axis=1)
        miss = (weights * lags).sum(axis=1)
        variance = (weights * (lags - miss[:, None]) ** 2).sum(axis=1) + _MEAN_ACCURACY**2
        low, high = np.where(miss < 0, now, low), np.where(miss < 0, high, now)
        # A Newton step overshoots where the weights are lopsided, and the bracket is then halved instead.
        step = now - miss / variance
        step = np.where((low < step) & (step < high), step, (low + high) / 2)
        unsolved = np.abs(miss) > _MEAN_ACCURACY
        rows, low, high = rows[unsolved], low[unsolved], high[unsolved]
        if not rows.size:
            break
        tilt[rows] = step[unsolved]
    return tilt


def delay_days(family: Family, mean: Array, sd: Array) -> int:
    """The last lag that the longest of these delays needs."""
    if family == "gamma":
        last = sd**2 / mean * special.gammaincinv((mean / sd) ** 2 + 1, _DELAY_MEAN_KEPT)
    else:
        sdlog = np.sqrt(np.log1p((sd / mean) ** 2))
        last = mean * np.exp(sdlog**2 / 2 + sdlog * special.ndtri(_DELAY_MEAN_KEPT))
    return math.ceil(last.max())


def delay_weights(family: Family, mean: Array, sd: Array, days: int) -> Array:
    """Weights on lags 0 to `days` when both ends of the delay are known only to the day.

    Lag k has G(k + 1) − 2 G(k) + G(k − 1), where G is the integral of the distribution function F:
    G(x) = x F(x) − mean · B(x), with B(x) the share of the mean that comes from delays under x.
    """
    G = np.pad(_integral(family, mean[:, None], sd[:, None], np.arange(1.0, days + 2)), ((0, 0), (2, 0)))
    weights = np.maximum(np.diff(G, n=2), 0)
    return weights / weights.sum(axis=1, keepdims=True)


def lag_probability(family: Family, mean: float, sd: float, lags: Array) -> Array:
    """One delay's weights at these lags, with no last day, and precise far into the tail."""
    x = lags + np.array([[-1.0], [0.0], [1.0]])
    G = np.where(lags > mean + 1, _integral(family, mean, sd, x, tail=True), _integral(family, mean, sd, x))
    return np.diff(G, n=2, axis=0)[0]


def share_by_lag(family: Family, mean: float, sd: float, lags: Array) -> Array:
    """The sum of those weights up to each of these lags."""
    return _integral(family, mean, sd, lags + 1) - _integral(family, mean, sd, lags)


def share_between(family: Family, mean: float, sd: float, shortest: Array, longest: Array) -> Array:
    """The sum of those weights over each range of lags, ends included, and precise far into the tail."""
    shortest, longest = np.broadcast_arrays(shortest, np.maximum(longest, shortest - 1))
    if not shortest.any():
        return share_by_lag(family, mean, sd, longest)
    x = np.array([longest + 1, longest, shortest, shortest - 1])
    days, at = np.unique(x, return_inverse=True)
    head, tail = (_integral(family, mean, sd, days, each)[at.reshape(x.shape)] for each in (False, True))
    G = np.where(shortest > mean + 1, tail, head)
    return (G[0] - G[1]) - (G[2] - G[3])


def _integral(family: Family, mean: Array | float, sd: Array | float, x: Array, tail: bool = False) -> Array:
    """G(x). For the `tail` it is less x − mean, which second differences cancel but rounding does not."""
    x, sign = x.clip(min=0), -1 if tail else 1
    if family == "gamma":
        shape, scaled = (mean / sd) ** 2, x * mean / sd**2
        incomplete = special.gammaincc if tail else special.gammainc
        F, B = incomplete(shape, scaled), incomplete(shape + 1, scaled)
    else:
        sdlog = np.sqrt(np.log1p((sd / mean) ** 2))
        with np.errstate(divide="ignore"):
            score = np.log(x / mean) / sdlog
        F, B = special.ndtr(sign * (score + sdlog / 2)), special.ndtr(sign * (score - sdlog / 2))
    return sign * (x * F - mean * B)
