"""The delay from one case to the cases it causes, and the infectiousness Φ that follows."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_rt.arrays import Array
from pymc_rt.errors import InputError

# Published tables are rounded or cut short, so their sum misses 1 by a little.
_SUM_TOLERANCE = 0.02
# This gives the papers' 26 days for their Covid-19 interval.
_GAMMA_MASS_KEPT = 0.9997
_MAX_DAYS = 3650
_GROWTH_RATES = np.linspace(-2.0, 2.0, 4001)


class SerialInterval:
    """The probabilities that a secondary case follows its source by 1, 2, ... days.

    The weights are used as given, and must sum to 1 within 0.02.
    """

    def __init__(self, weights: ArrayLike) -> None:
        try:
            values = np.array(weights, dtype=float)
        except (TypeError, ValueError):
            raise InputError("The serial interval must be numbers: weights for lags 1, 2, ...") from None
        if values.ndim != 1 or values.size == 0:
            raise InputError(
                "The serial interval must be a list of weights for lags 1, 2, ... "
                "For a mean and standard deviation, use SerialInterval.gamma(mean, sd)."
            )
        invalid = np.flatnonzero(~np.isfinite(values) | (values < 0))
        if invalid.size:
            raise InputError(
                f"The serial interval has weight {values[invalid[0]]:g} at lag {invalid[0] + 1}. "
                "Give finite weights of zero or more."
            )
        if abs(values.sum() - 1) > _SUM_TOLERANCE:
            raise InputError(
                f"The serial interval's weights sum to {values.sum():g}, not 1. Divide them by their sum, "
                "or use SerialInterval.gamma(mean, sd) if these are a mean and standard deviation."
            )
        values.flags.writeable = False
        self.weights: Array = values

    @classmethod
    def gamma(cls, mean: float, sd: float, days: int | None = None) -> "SerialInterval":
        """The Gamma density at lags 1 to `days`, scaled to sum to 1. By default 99.97% of it is kept."""
        if not (0 < mean < math.inf and 0 < sd < math.inf):
            raise InputError(f"The serial interval needs a positive mean and sd, not {mean} and {sd}.")
        shape, scale = (mean / sd) ** 2, sd**2 / mean
        if days is None:
            days = math.ceil(scale * special.gammaincinv(shape, _GAMMA_MASS_KEPT))
        if not 1 <= days <= _MAX_DAYS or days != int(days):
            raise InputError(f"The serial interval must last 1 to {_MAX_DAYS} whole days, not {days}.")
        lags = np.arange(1, days + 1)
        return cls(special.softmax((shape - 1) * np.log(lags) - lags / scale))

    @property
    def lags(self) -> Array:
        return np.arange(1, len(self) + 1)

    @property
    def mean(self) -> float:
        return float(np.average(self.lags, weights=self.weights))

    @property
    def sd(self) -> float:
        return math.sqrt(np.average((self.lags - self.mean) ** 2, weights=self.weights))

    def infectiousness(self, counts: ArrayLike) -> Array:
        """Φ_t = Σ_u weight_u · count_{t-u}, with no cases before the first day."""
        values = np.asarray(counts, dtype=float)
        return np.convolve(values, np.r_[0.0, self.weights])[: len(values)]

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"SerialInterval(mean={self.mean:.2f}, sd={self.sd:.2f}, days={len(self)})"


def as_serial_interval(value: SerialInterval | ArrayLike | None) -> SerialInterval:
    """Read a `serial_interval` argument. None is the papers' Covid-19 interval."""
    if value is None:
        return SerialInterval.gamma(6.6, 3.5, days=26)
    return value if isinstance(value, SerialInterval) else SerialInterval(value)


def growth_rate(R: ArrayLike, interval: SerialInterval) -> Array:
    """The daily rate r that solves 1/R = Σ_u weight_u exp(-r u) (Wallinga and Lipsitch 2007)."""
    with np.errstate(divide="ignore"):
        return np.interp(np.log(np.asarray(R, dtype=float)), _log_R(tuple(interval.weights)), _GROWTH_RATES)


@lru_cache(maxsize=4)
def _log_R(weights: tuple[float, ...]) -> Array:
    return -special.logsumexp(-np.outer(_GROWTH_RATES, np.arange(1, len(weights) + 1)), b=weights, axis=1)
