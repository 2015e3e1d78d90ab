"""The delay from one event in a case's course to a later one, such as from infection to report."""

import datetime
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_rt.delays import lags
from pymc_rt.delays.convolution import Series, delayed, library_of, warn_of_errors
from pymc_rt.delays.diseases import INCUBATION_PERIODS, Family, look_up
from pymc_rt.delays.fitting import fitted
from pymc_rt.delays.lags import MAX_DAYS, LagWeights, Moments, delay_days, delay_weights, frozen
from pymc_rt.delays.line_list import seen_delays
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array


class _Stage(NamedTuple):
    """One term of a sum of delays. It has no family if it was given as weights."""

    weights: Array
    family: Family | None
    moments: Moments
    label: str

    @property
    def uncertain(self) -> bool:
        return self.moments.mean_se > 0 or self.moments.sd_se > 0

    def drawn(self, number: int, rng: np.random.Generator) -> Array:
        if self.family is None or not self.uncertain:
            return np.tile(self.weights, (number, 1))
        means, sds = self.moments.drawn(number, rng)
        days = min(max(delay_days(self.family, means, sds), len(self.weights) - 1), MAX_DAYS)
        return delay_weights(self.family, means, sds, days)


class Delay(LagWeights):
    """The probabilities that one event follows another by 0, 1, 2, ... days.

    `a + b` is one delay after the other. A delay has `weights`, a `mean` and an `sd`.

    Parameters
    ----------
    weights : array_like
        For lags 0, 1, 2, ... They are used as given, and must sum to 1 within 0.02. A Series whose index is
        named "lag", "day" or "delay" is read by that index.

    Examples
    --------
    >>> (Delay([0.5, 0.5]) + Delay([0, 1])).weights.tolist()
    [0.0, 0.5, 0.5]
    """

    _FIRST_LAG = 0

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = _read(weights, "delay")
        self._stages = [_Stage(self.weights, None, Moments(self.mean, self.sd), "a delay given as weights")]

    @classmethod
    def gamma(cls, mean: float, sd: float, *, mean_se: float = 0, sd_se: float = 0) -> "Delay":
        """A Gamma delay, counted in whole days.

        Parameters
        ----------
        mean, sd : float
            In days. Counting in whole days keeps the mean, and adds about 1/6 to the variance.
        mean_se, sd_se : float
            Their standard errors, which widen the intervals of R.

        Examples
        --------
        >>> round(Delay.gamma(5, 2).mean, 1)
        5.0
        """
        return cls._of_family("gamma", Moments(mean, sd, mean_se, sd_se), "a Gamma delay")

    @classmethod
    def lognormal(cls, mean: float, sd: float, *, mean_se: float = 0, sd_se: float = 0) -> "Delay":
        """A lognormal delay. The arguments are as for `gamma`: of the delay in days, not of its logarithm.

        Examples
        --------
        >>> round(Delay.lognormal(5, 2).mean, 1)
        5.0
        """
        return cls._of_family("lognormal", Moments(mean, sd, mean_se, sd_se), "a lognormal delay")

    @classmethod
    def incubation(cls, name: str) -> "Delay":
        """A disease's published delay from infection to the onset of symptoms.

        Parameters
        ----------
        name : str
            "Covid-19", "influenza", "measles", "SARS", "MERS", "Ebola", "mpox", "chikungunya", "RSV",
            "Omicron", "mpox clade I" or "dengue".

        Examples
        --------
        >>> round(Delay.incubation("covid").mean, 1)
        5.5
        """
        disease, preset = look_up(name, INCUBATION_PERIODS, "incubation period", "Delay.gamma(mean, sd)")
        label = f"the {disease} incubation period ({preset.source})"
        return cls._of_family(preset.family, Moments(preset.mean, preset.sd), label)

    @classmethod
    def fit(
        cls,
        first_dates: ArrayLike,
        second_dates: ArrayLike,
        *,
        counts: ArrayLike | None = None,
        as_of: str | datetime.date | np.datetime64 | None = None,
        family: Family | None = None,
    ) -> "Delay":
        """The delay between two dates of a line list, such as onset and report.

        It allows for both dates being whole days, and for the delays that had not ended by `as_of`. Cases
        with a blank date, a negative delay or a date after `as_of` are left out, and counted in a
        `ReliabilityWarning`. It also allows for dates rounded to a week or a month, for a list of only the
        recent second dates, and for an excess of zero delays, and warns when it does. The result has the
        standard errors of its mean and sd, and its `description` gives them and the family.

        Parameters
        ----------
        first_dates, second_dates : array_like
            A pair for each case: dates, times, or text such as "2021-03-04".
        counts : array_like, optional
            The number of cases with each pair of dates. The default is one.
        as_of : str or date, optional
            The last day whose second dates are all in the list. The default is the latest second date.
        family : {"gamma", "lognormal"}, optional
            The default takes the likelier, and widens its standard errors by any doubt between the two.

        Examples
        --------
        >>> import pymc_rt as rt
        >>> cases = rt.simulate(1.5, days=40, truncation=Delay.gamma(5, 3), line_list=True, random_seed=0)
        >>> round(Delay.fit(cases["onset"], cases["report"]).mean)
        5
        """
        seen, doubts = seen_delays(first_dates, second_dates, counts, as_of)
        # Before the fit, since what was left out may be why it fails.
        lags.warn_of(doubts)
        fit, moments, doubts = fitted(seen, family)
        lags.warn_of(doubts)
        name = "Gamma" if fit.family == "gamma" else fit.family
        label = f"a {name} delay (fitted to {fit.seen.cases.sum():,.0f} cases)"
        return cls._of_family(fit.family, moments, label)

    @classmethod
    def _of_family(cls, family: Family, moments: Moments, label: str) -> "Delay":
        moments = moments.checked("delay")
        mean, sd = np.array([moments.mean]), np.array([moments.sd])
        if (days := delay_days(family, mean, sd)) > MAX_DAYS:
            raise InputError(
                f"A delay of mean {moments.mean:g} and sd {moments.sd:g} runs past {MAX_DAYS} days. "
                "Give a smaller mean or sd, in days."
            )
        return cls._of_stages([_Stage(delay_weights(family, mean, sd, days)[0], family, moments, label)])

    @classmethod
    def _of_stages(cls, stages: list[_Stage]) -> "Delay":
        delay = cls.__new__(cls)
        delay.weights = frozen(reduce(np.convolve, [stage.weights for stage in stages]))
        delay._stages = stages
        return delay

    def __add__(self, other: "Delay") -> "Delay":
        if not isinstance(other, Delay):
            return NotImplemented
        return self._of_stages(self._stages + other._stages)

    def convolve(self, x: Series, *, before: Series | None = None) -> Series:
        """The daily events that follow those of `x` by this delay, in its shape. A Series keeps its index.

        Parameters
        ----------
        x : array_like or tensor
            By day, on the last axis.
        before : array_like or tensor, optional
            The days before the first, as for `convolve`. The default is the past that a `Renewal` assumed,
            if `x` is its result. Otherwise those days count as equal to the first.

        Examples
        --------
        >>> Delay([0.5, 0.5]).convolve([10, 10, 30, 30]).tolist()
        [10.0, 10.0, 20.0, 30.0]
        """
        if library_of(x) is not np:
            warn_of_errors(self.uncertain, "delay")
        return delayed(x, self.weights, before)

    @property
    def description(self) -> str:
        """A noun phrase for the answer in words."""
        stages = ", then ".join(f"{stage.label} with {stage.moments.in_words()}" for stage in self._stages)
        return stages if len(self._stages) == 1 else f"a delay of {self.mean:.1f} days on average: {stages}"

    @property
    def uncertain(self) -> bool:
        return any(stage.uncertain for stage in self._stages)

    def drawn(self, number: int, rng: np.random.Generator) -> Array:
        """A row of weights from lag 0 for each drawn mean and sd. Rows may be longer than `weights`."""
        stages = [stage.drawn(number, rng) for stage in self._stages]
        return np.array([reduce(np.convolve, rows) for rows in zip(*stages, strict=True)])

    def to_saved(self) -> dict[str, Any]:
        stages = [
            {"weights": weights.tolist(), "family": family, "moments": list(moments), "label": label}
            for weights, family, moments, label in self._stages
        ]
        return {"stages": stages}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "Delay":
        stages = [
            _Stage(frozen(stage["weights"]), stage["family"], Moments(*stage["moments"]), stage["label"])
            for stage in saved["stages"]
        ]
        return cls._of_stages(stages)


def _read(weights: ArrayLike, what: str) -> Array:
    if isinstance(weights, LagWeights):
        raise InputError(
            f"The {what} must be weights for lags 0, 1, ..., not a {type(weights).__name__}. "
            "Use Delay.gamma(mean, sd) or Delay(weights)."
        )
    named = lags.by_named_lag(weights, what)
    return Delay._checked(weights if named is None else named, what)


def as_delay(value: Delay | ArrayLike, name: str) -> Delay:
    """Read the argument called `name`: a `Delay`, or weights for lags 0, 1, 2, ..."""
    return value if isinstance(value, Delay) else Delay(_read(value, name))


NO_DELAY = Delay([1.0])
