"""What serial intervals and delays share: weights on whole days, and how they follow from a mean and an sd.

A function that takes arrays of means and sds gives a row of weights for each pair.
"""

import math
import warnings
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymc_rt.delays.diseases import Family
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.tools.arrays import Array

# Published tables are rounded or cut short, so their sum misses 1 by a little.
_SUM_TOLERANCE = 0.02
_LAG_WORDS = ("lag", "day", "delay", "interval")
MAX_DAYS = 3650
# This gives the papers' 26 days for their Covid-19 interval.
_INTERVAL_MASS_KEPT = 0.9997
# A delay is cut where the tail holds a thousandth of its mean.
_DELAY_MEAN_KEPT = 0.999
# Powers of the lag: from weights piled on both ends, to weights on the two days around the mean.
_LOWEST_POWER, _HIGHEST_POWER_BY_SQUARED_MEAN = -10.0, 40.0
_BISECTIONS, _NEWTON_STEPS = 18, 100
_MEAN_ACCURACY, _LARGEST_TILT = 1e-6, 100.0


class Moments(NamedTuple):
    """A mean and sd in days, with their standard errors."""

    mean: float
    sd: float
    mean_se: float = 0.0
    sd_se: float = 0.0

    def checked(self, what: str) -> "Moments":
        if not all(isinstance(value, Real) and 0 < float(value) < math.inf for value in self[:2]):
            raise InputError(f"The {what} needs a positive mean and sd, not {self.mean!r} and {self.sd!r}.")
        for name, error, value in (("mean", self.mean_se, self.mean), ("sd", self.sd_se, self.sd)):
            if not (isinstance(error, Real) and 0 <= error <= value):
                raise InputError(
                    f"The {what} has {name}_se={error!r}. Give a standard error in days, from 0 to the "
                    f"{name} itself ({value:g})."
                )
        return Moments(*map(float, self))

    def drawn(self, number: int, rng: np.random.Generator, least_mean: float = 0.0) -> tuple[Array, Array]:
        """Independent means and sds, lognormal so that they stay above `least_mean` and 0."""

        def around(value: float, error: float) -> Array:
            variance = math.log1p((error / value) ** 2)
            return value * rng.lognormal(-variance / 2, math.sqrt(variance), number)

        return least_mean + around(self.mean - least_mean, self.mean_se), around(self.sd, self.sd_se)

    def in_words(self) -> str:
        mean_se, sd_se = (f" (standard error {error:g})" if error else "" for error in self[2:])
        return f"mean {self.mean:.1f} days{mean_se} and sd {self.sd:.1f}{sd_se}"


class LagWeights:
    """Probabilities on consecutive whole days."""

    _FIRST_LAG: ClassVar[int]
    weights: Array

    @property
    def lags(self) -> Array:
        """The lag of each weight, in days."""
        return np.arange(len(self)) + self._FIRST_LAG

    @property
    def mean(self) -> float:
        """The mean of the weights, in days."""
        return float(np.average(self.lags, weights=self.weights))

    @property
    def sd(self) -> float:
        """The standard deviation of the weights, in days."""
        return math.sqrt(np.average((self.lags - self.mean) ** 2, weights=self.weights))

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean:.2f}, sd={self.sd:.2f}, days={len(self)})"

    @classmethod
    def _checked(cls, weights: ArrayLike, what: str) -> Array:
        """A copy of the weights as given, once they are known to be probabilities."""
        first, gamma = cls._FIRST_LAG, f"{cls.__name__}.gamma(mean, sd)"
        wanted = f"weights for lags {first}, {first + 1}, ..."
        try:
            values = np.array(weights, dtype=float)
        except (TypeError, ValueError):
            preset = "SerialInterval.of(name)" if first else "Delay.incubation(name)"
            raise InputError(f"The {what} must be numbers: {wanted} For a disease, use {preset}.") from None
        if values.ndim != 1 or values.size == 0:
            raise InputError(
                f"The {what} must be a list of {wanted} For a mean and standard deviation, use {gamma}."
            )
        invalid = np.flatnonzero(~np.isfinite(values) | (values < 0))
        if invalid.size:
            raise InputError(
                f"The {what} has weight {values[invalid[0]]:g} at lag {invalid[0] + first}. "
                "Weights cannot be negative or missing: give finite weights of zero or more."
            )
        if abs(values.sum() - 1) > _SUM_TOLERANCE:
            raise InputError(
                f"The {what}'s weights sum to {values.sum():g}, not 1. Divide them by their sum, "
                f"or use {gamma} if these are a mean and standard deviation."
            )
        return frozen(values)


def warn_of(doubts: list[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, ReliabilityWarning, stacklevel=3)


def frozen(values: ArrayLike) -> Array:
    copy = np.array(values, dtype=float)
    copy.flags.writeable = False
    return copy


def by_named_lag(weights: ArrayLike, what: str) -> Array | None:
    """The weights from lag 0, if they are a Series whose index is named as lags. Lags left out get 0."""
    if not isinstance(weights, pd.Series) or not pd.api.types.is_numeric_dtype(weights):
        return None
    if not any(word in str(weights.index.name).lower() for word in _LAG_WORDS):
        return None
    lags = pd.to_numeric(weights.index.to_series(), errors="coerce")
    if not (len(lags) and lags.is_unique and lags.isin(range(MAX_DAYS + 1)).all()):
        raise InputError(f"The {what}'s index must hold different whole lags from 0 to {MAX_DAYS}.")
    return np.bincount(lags.to_numpy(int), weights.to_numpy(float, na_value=np.nan))


def gamma_days(mean: Array | float, sd: Array | float) -> int:
    """The day by which nearly all of the longest of these Gamma distributions has passed."""
    return math.ceil(np.max(sd**2 / mean * special.gammaincinv((mean / sd) ** 2, _INTERVAL_MASS_KEPT)))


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


def share_between(family: Family, mean: float, sd: float, shortest: ArrayLike, longest: ArrayLike) -> Array:
    """The sum of one delay's weights over each range of lags, ends included. It is precise in the tail."""
    first = np.clip(shortest, 0, MAX_DAYS).astype(int)
    after = np.clip(np.add(longest, 1), first, MAX_DAYS + 1).astype(int)
    days = np.arange(-1.0, after.max() + 1)
    # The share under each lag, and that less 1.
    head, tail = (np.diff(_integral(family, mean, sd, days, is_tail)) for is_tail in (False, True))
    return np.where(first > mean + 1, tail[after] - tail[first], head[after] - head[first])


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
