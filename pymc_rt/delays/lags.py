"""What serial intervals and delays share: weights on lags, and the moments they were asked to have."""

import math
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.delays.whole_days import MAX_DAYS
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

# Published tables are rounded or cut short, so their sum misses 1 by a little.
_SUM_TOLERANCE = 0.02
_LAG_WORDS = ("lag", "day", "delay", "interval")


class Moments(NamedTuple):
    """A mean and sd in days, with their standard errors."""

    mean: float
    sd: float
    mean_se: float = 0.0
    sd_se: float = 0.0

    @property
    def uncertain(self) -> bool:
        return self.mean_se > 0 or self.sd_se > 0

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
