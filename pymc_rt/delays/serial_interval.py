"""The delay from one case to the cases it causes, and the infectiousness Φ that follows."""

from functools import lru_cache
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymc_rt.delays import lags
from pymc_rt.delays.diseases import SERIAL_INTERVALS, look_up, no_interval
from pymc_rt.delays.lags import MAX_DAYS, LagWeights, Moments, frozen, gamma_days, interval_weights
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

# The papers take the Gamma density at whole days. That is kept wherever it misses the moments by less.
_MOMENT_TOLERANCE = 0.01
# With more than this share past the last day, the weights no longer look like a Gamma distribution.
_MOST_CUT = 0.05
# A weight below this beside a zero is a tail that underflowed, not the start of a table.
_UNDERFLOW = 1e-30
_GROWTH_RATES = np.linspace(-2.0, 2.0, 4001)
_BY_MOMENTS = "SerialInterval.gamma(mean=5, sd=2)"


class SerialInterval(LagWeights):
    """The probabilities that a secondary case follows its source by 1, 2, ... days.

    An interval has `weights`, a `mean` and an `sd`.

    Parameters
    ----------
    weights : array_like
        For lags 1, 2, ... They are used as given, and must sum to 1 within 0.02. A Series is read from lag 0
        if its index says so, or if it has EpiEstim's name "si_distr". Other weights that seem to start at
        lag 0 are read from lag 1, with a `ReliabilityWarning`.

    Examples
    --------
    >>> SerialInterval([0.25, 0.5, 0.25]).mean
    2.0
    """

    _FIRST_LAG = 1
    _label = "a serial interval given as weights"
    _errors = (0.0, 0.0)
    is_default = False

    def __init__(self, weights: ArrayLike) -> None:
        from_zero = _said_to_start_at_zero(weights)
        self.weights = self._checked(weights if from_zero is None else from_zero[1:], "serial interval")
        self.doubts: list[str] = []
        if from_zero is not None:
            self._label = "a serial interval given as weights by lag"
        elif np.count_nonzero(self.weights) > 1 and self.weights[0] == 0 and self.weights[1] > _UNDERFLOW:
            self.doubts.append(
                "The serial interval's first weight is 0, as in tables that start at lag 0 (EpiEstim's do). "
                f"It was read as lag 1, which gives a mean of {self.mean:.1f} days. If it is lag 0, leave it "
                f"out: the mean is then {self.mean - 1:.1f} days, and R is nearer 1. If it is lag 1, say so "
                'with a column or an index named "lag".'
            )
            lags.warn_of(self.doubts)

    @classmethod
    def gamma(
        cls, mean: float, sd: float, days: int | None = None, *, mean_se: float = 0, sd_se: float = 0
    ) -> "SerialInterval":
        """Weights of Gamma shape with this mean, within 1%, and this sd as nearly as whole days allow.

        Parameters
        ----------
        mean, sd : float
            In days. The mean must be above 1, the shortest lag.
        days : int, optional
            The longest lag. The default keeps 99.97% of the distribution.
        mean_se, sd_se : float
            The standard errors of the mean and sd, which widen the intervals of R.

        Examples
        --------
        >>> interval = SerialInterval.gamma(3, 3)
        >>> round(interval.mean, 2), round(interval.sd, 2)
        (3.0, 3.0)
        """
        mean, sd, mean_se, sd_se = Moments(mean, sd, mean_se, sd_se).checked("serial interval")
        if mean <= 1:
            raise InputError(
                f"The serial interval needs a mean above 1 day, not {mean:g}, because its shortest lag is 1. "
                "For an interval of exactly one day, use SerialInterval([1])."
            )
        length = gamma_days(mean, sd) if days is None else days
        if not (isinstance(length, Real) and 1 <= length <= MAX_DAYS and length == int(length)):
            raise InputError(f"The serial interval must last 1 to {MAX_DAYS} whole days, not {length!r}.")
        if length <= mean and days is not None:
            raise InputError(
                f"A serial interval of at most {days} days cannot have mean {mean:g}. "
                "Raise days, or leave it out."
            )
        interval = cls([1.0])
        interval._label, interval._errors = "a Gamma serial interval", (mean_se, sd_se)
        shape, scale, whole = (mean / sd) ** 2, sd**2 / mean, np.arange(1, int(length) + 1)
        interval.weights = frozen(special.softmax((shape - 1) * np.log(whole) - whole / scale))
        if max(abs(interval.mean / mean - 1), abs(interval.sd / sd - 1)) > _MOMENT_TOLERANCE:
            # An interval cannot be 0, so its spread must all come from later lags.
            longest = min(max(len(interval), 1 + gamma_days(mean - 1, sd)), MAX_DAYS)
            weights = interval_weights(np.array([mean]), np.array([sd]), int(days or longest))
            interval.weights = frozen(weights[0])
        if abs(interval.mean / mean - 1) > _MOMENT_TOLERANCE:
            raise InputError(
                f"No serial interval of Gamma shape has mean {mean:g} and sd {sd:g} on whole days. "
                "Give a smaller sd, or the weights themselves."
            )
        cut = special.gammaincc(shape, (len(interval) + 0.5) / scale)
        if days is not None and cut > _MOST_CUT:
            interval.doubts.append(
                f"days={days} cuts off {cut:.0%} of the serial interval, so its weights were bent out of "
                "shape to keep the mean and sd. Raise days, or leave it out."
            )
            lags.warn_of(interval.doubts)
        return interval

    @classmethod
    def of(cls, name: str) -> "SerialInterval":
        """A disease's published serial interval. Sources disagree, so it is a starting point.

        Parameters
        ----------
        name : str
            "Covid-19", "influenza", "measles", "SARS", "smallpox", "MERS", "Ebola", "mpox", "chikungunya",
            "RSV", "Omicron", "pertussis", "mumps", "rubella", "varicella", "Marburg", "mpox clade I" or
            "dengue".

        Examples
        --------
        >>> round(SerialInterval.of("flu").mean, 1)
        2.6
        """
        disease, preset = look_up(name, SERIAL_INTERVALS, "serial interval", _BY_MOMENTS)
        interval = cls.gamma(preset.mean, preset.sd)
        interval._label = f"the {disease} serial interval ({preset.source})"
        return interval

    def infectiousness(self, counts: ArrayLike) -> Array:
        """Φ_t = Σ_u weight_u · count_{t-u}, with no cases before the first day.

        Parameters
        ----------
        counts : array_like
            One count a day.

        Examples
        --------
        >>> SerialInterval([0.25, 0.75]).infectiousness([4, 8, 0]).tolist()
        [0.0, 1.0, 5.0]
        """
        values = np.asarray(counts, dtype=float)
        return np.convolve(values, np.r_[0.0, self.weights])[: len(values)]

    def with_errors(self, mean_se: float, sd_se: float) -> "SerialInterval":
        """The same weights, with these standard errors."""
        errors = Moments(self.mean, self.sd, mean_se, sd_se).checked("serial interval")[2:]
        return self.from_saved(self.to_saved() | {"errors": errors})

    @property
    def _moments(self) -> Moments:
        return Moments(self.mean, self.sd, *self._errors)

    @property
    def description(self) -> str:
        """A noun phrase for the answer in words."""
        return f"{self._label} with {self._moments.in_words()}"

    @property
    def uncertain(self) -> bool:
        return any(self._errors)

    def drawn(self, number: int, rng: np.random.Generator) -> Array:
        """A row of weights from lag 1 for each drawn mean and sd. Rows may be longer than `weights`."""
        if not self.uncertain:
            return np.tile(self.weights, (number, 1))
        means, sds = self._moments.drawn(number, rng, least_mean=1)
        # Not as in `gamma`: one drawn mean near 1 would then make every row very long.
        return interval_weights(means, sds, min(max(gamma_days(means, sds), len(self)), MAX_DAYS))

    def to_saved(self) -> dict[str, Any]:
        return {
            "weights": self.weights.tolist(),
            "errors": list(self._errors),
            "label": self._label,
            "is_default": self.is_default,
            "doubts": list(self.doubts),
        }

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "SerialInterval":
        """Only the weights are needed. They are from lag 1, and are not doubted again."""
        interval = cls.__new__(cls)
        interval.weights, interval.doubts = frozen(saved["weights"]), list(saved.get("doubts", []))
        interval._label, interval._errors = saved.get("label", cls._label), saved.get("errors", cls._errors)
        interval.is_default = saved.get("is_default", False)
        return interval


# An interval, a preset's name, or weights for lags 1, 2, ...
IntervalLike: TypeAlias = SerialInterval | str | ArrayLike


def _said_to_start_at_zero(weights: ArrayLike) -> Array | None:
    """The weights from lag 0, if a Series' index or name tells which lag each is for."""
    if (named := lags.by_named_lag(weights, "serial interval")) is not None:
        if named[0] != 0:
            raise InputError(
                f"The serial interval has weight {named[0]:g} at lag 0, but a case cannot infect on its own "
                "day in this model. Set it to 0 or add it to lag 1."
            )
        return named
    if not isinstance(weights, pd.Series) or weights.empty or not pd.api.types.is_numeric_dtype(weights):
        return None
    values, index = weights.to_numpy(float, na_value=np.nan), weights.index
    # Every Series is numbered from 0 unless it is told otherwise, so a RangeIndex says nothing.
    numbered = not isinstance(index, pd.RangeIndex) and index.tolist() == list(range(len(index)))
    titled = str(weights.name).strip().lower() == "si_distr" and index[0] != 1
    return values if values[0] == 0 and (numbered or titled) else None


def papers_interval_unless(value: IntervalLike | None) -> SerialInterval:
    """Read the `serial_interval` of the published methods, whose settings are all for Covid-19."""
    if value is not None:
        return as_serial_interval(value)
    interval = SerialInterval.of("Covid-19")
    interval._label, interval.is_default = "the papers' serial interval, which is for Covid-19,", True
    return interval


def as_serial_interval(value: IntervalLike | None) -> SerialInterval:
    """Read a `serial_interval` argument."""
    if value is None:
        raise no_interval('serial_interval="measles"', f"serial_interval={_BY_MOMENTS}")
    if isinstance(value, str):
        return SerialInterval.of(value)
    if isinstance(value, SerialInterval):
        return value
    if isinstance(value, LagWeights):
        raise InputError("The serial interval cannot be a Delay. Use SerialInterval.gamma(mean, sd).")
    return SerialInterval(value)


def growth_rate(R: ArrayLike, interval: SerialInterval) -> Array:
    """The daily rate r that solves the Euler-Lotka equation, 1/R = Σ_u weight_u exp(-r u)."""
    with np.errstate(divide="ignore"):
        return np.interp(np.log(np.asarray(R, dtype=float)), _log_R(tuple(interval.weights)), _GROWTH_RATES)


def log_R_of_growth(rate: Array, interval: SerialInterval) -> Array:
    """The inverse of `growth_rate`."""
    table = _log_R(tuple(interval.weights))
    # The rates are evenly spaced, so no search is needed.
    at = (rate.clip(-1, 1) - _GROWTH_RATES[0]) / np.diff(_GROWTH_RATES[:2])
    return table[at.astype(int)] + at % 1 * np.diff(table)[at.astype(int)]


@lru_cache(maxsize=4)
def _log_R(weights: tuple[float, ...]) -> Array:
    return -special.logsumexp(-np.outer(_GROWTH_RATES, np.arange(1, len(weights) + 1)), b=weights, axis=1)
