"""The forecast: each posterior draw goes on from its own R and infections, by the renewal equation.

    log R_t = w_t (the draw's last log R) + (1 − w_t) L_t + the covariates' effect + log(a scenario)

The weight w falls from 1 to 0 over about a serial interval. L is the log R of a path of growth that is drawn
from the law. The law describes reports, so a trial run comes first. It shows how much of the law's spread the
fit's own uncertainty and noise supply already, and where the fit's last level stands beside the law's.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Integral, Real

import numpy as np
import pandas as pd
from scipy import special

from pymc_rt.data import uncertainty
from pymc_rt.data.fit import Fit, Future, Scenario
from pymc_rt.data.rules import LONGEST_EXTRAPOLATION, WEEK
from pymc_rt.errors import InputError
from pymc_rt.forecasting import origin
from pymc_rt.forecasting.introductions import introductions
from pymc_rt.forecasting.origin import EndHypothesis, week_values
from pymc_rt.forecasting.outlook import (
    LEAST_SPREAD,
    History,
    Outlook,
    from_own,
    log_R_on,
    own_share,
    scores_from,
)
from pymc_rt.models.renewal.kernels import LARGEST_LOG_MEAN
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import LONGEST_FORECAST
from pymc_rt.tools.series import as_series, day_label

_TRIAL_WEEKS, _TRIAL_QUANTILES = 4, np.array([0.1, 0.5, 0.9])
# The last level moves by at most this much in its logarithm. The other hypothesis has none of its own.
_LARGEST_SHIFT, _LARGEST_OTHER_SHIFT = 0.3, 2.0
# Introductions stand in for at most this share of the transmission, so that each can still start a chain.
_MOST_INTRODUCED = 0.7


class Onward(ABC):
    """What a method gives a forecast under one hypothesis about the end. Arrays are by day and then draw."""

    # The row of the last day of infection that is known, and the local infections up to it.
    day: int
    past: Array
    # The imported cases of a day, and the days from infection to the reports that `history` holds.
    imported: float
    lead: int = 0
    history: History
    # Whether that history is of the signal's own reports, and how far the level gives way to the law's.
    is_reported: bool = True
    level_weight: float = 1.0

    def __init__(self, fit: Fit, hypothesis: EndHypothesis) -> None:
        self.fit, self.hypothesis = fit, hypothesis

    def stream(self, name: str) -> np.random.Generator:
        """Each use draws its own numbers a day at a time, so a long forecast begins as a short one."""
        label = zlib.crc32(f"{name} {self.hypothesis.is_other}".encode())
        return np.random.default_rng([self.fit.inputs.context.seed, label])

    def effects(self, days: int) -> Array:
        """What covariates add to log R, over what the history implies, on `day` and so many more."""
        return np.zeros((days + 1, 1))

    @abstractmethod
    def by_chance(self, outlook: Outlook, rng: np.random.Generator) -> Callable[[Array], Array]:
        """From a day's means to its infections."""

    @abstractmethod
    def reports(
        self, means: Array, infections: Array, dates: pd.Index, holidays: bool
    ) -> tuple[Array, Array, Array]:
        """By draw and date: the expected cases, the reports and the infections.

        `means` and `infections` follow `past`, and end with `dates`, the days after the series.
        """


def future_of(fit: Fit, days: int, transmission: Scenario | None = None) -> Future:
    if isinstance(days, bool) or not isinstance(days, Integral) or not 1 <= int(days) <= LONGEST_FORECAST:
        raise InputError(f"A forecast lasts 1 to {LONGEST_FORECAST} whole days, not {days!r}.")
    return fit.inputs.method.future(
        fit, factors_of(transmission, origin.dates_after(fit.inputs.days, int(days)))
    )


def factors_of(transmission: Scenario | None, dates: pd.Index) -> pd.Series:
    """By date. A factor holds until the next, and there is none before the first."""
    if isinstance(transmission, pd.Series):
        given = as_series(transmission, "transmission").dropna()
        if isinstance(given.index, pd.DatetimeIndex) != isinstance(dates, pd.DatetimeIndex):
            raise InputError("transmission must be indexed as the counts are, by date or by day number.")
        factors = (
            given.reindex(given.index.astype(dates.dtype).union(dates)).ffill().reindex(dates).fillna(1.0)
        )
    elif transmission is None or (isinstance(transmission, Real) and not isinstance(transmission, bool)):
        factors = pd.Series(1.0 if transmission is None else float(transmission), dates)
    else:
        raise InputError("transmission must be a factor on R, such as 0.8, or a Series of factors by date.")
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise InputError(
            "transmission (--transmission) is a factor on R, such as 0.8, so it must be finite and 0 or more."
        )
    return factors


def mixed_future(fit: Fit, onward: Callable[[Fit, EndHypothesis], Onward], factors: pd.Series) -> Future:
    """On the dates of `factors`. After a doubted end, each draw goes on from one of the two hypotheses."""
    days, own = fit.inputs.days, origin.own_hypothesis(fit)
    last = max(origin.observed_days(each.days) for each in fit.inputs.signals)
    if len(days) - last > LONGEST_EXTRAPOLATION and not fit.inputs.left_out:
        day = day_label(days.dates[last - 1])
        raise InputError(f"There is nothing to forecast from after {day}. Set end to that day or earlier.")
    future, R = _Paths(onward(fit, own)).future(factors), uncertainty.other_R(fit)
    if R is None:
        return future
    other = _Paths(onward(fit, origin.other_hypothesis(fit, own, R))).future(factors)
    taken = uncertainty.from_other(fit)
    return Future(future.dates, *(np.where(taken, *pair) for pair in zip(other[1:], future[1:], strict=True)))


class _Paths:
    def __init__(self, onward: Onward) -> None:
        self.onward, self.inputs, self.outlook = onward, onward.fit.inputs, Outlook.of(onward.history)
        self.own = np.log(origin.last_R(onward.fit, onward.hypothesis.R, onward.day).clip(0.02))
        self.scores = scores_from(self.own, onward.stream("law"))
        self.introduced = introductions(
            self.inputs, onward.hypothesis, len(self.own), onward.stream("introductions")
        )
        self.spread, self.shift, self.unseen = np.ones(self.scores.shape[1]), 0.0, 0.0
        if onward.is_reported:
            self._calibrate()

    def _calibrate(self) -> None:
        onward, outlook, days = self.onward, self.outlook, self.inputs.days
        first = (len(days) - onward.hypothesis.observed + WEEK - 1) // WEEK
        weeks = np.arange(first, min(first + _TRIAL_WEEKS, len(self.spread)))
        if not len(weeks):
            return
        ends = onward.hypothesis.observed - len(days) + WEEK * (weeks + 1)
        reports = self._run(pd.Series(1.0, origin.dates_after(days, ends[-1])), holidays=False).reported
        local = week_values(self.inputs, reports, ends - 1, len(days)) - WEEK * onward.imported
        found = np.quantile(np.log(local.clip(0) + outlook.offset), _TRIAL_QUANTILES, axis=1)
        wanted = outlook.changes(special.ndtri(_TRIAL_QUANTILES)[:, None])[:, weeks]
        surplus = ((found[2] - found[0]) / (wanted[2] - wanted[0])) ** 2 - 1
        # A slow disease's few cases are its whole state, and the law knows little of such series.
        trust = min(WEEK / self.inputs.interval.mean, 1) ** (outlook.last < 5 * outlook.offset)
        left = np.interp(np.arange(len(self.spread)), weeks, 1 - surplus)
        self.spread = np.sqrt(left.clip((trust * LEAST_SPREAD) ** 2, 1))
        by_law = (outlook.last + outlook.offset) * np.exp(wanted[1, :2].mean()) - outlook.offset
        by_fit = np.exp(found[1, :2].mean()) - outlook.offset
        weight = onward.level_weight * trust
        largest = _LARGEST_OTHER_SHIFT if onward.hypothesis.is_other else _LARGEST_SHIFT
        largest += 0 if onward.history.is_level else 1 / np.sqrt(outlook.last + 1)
        gap = np.log((max(by_law, 0) + outlook.offset / 4) / (by_fit + outlook.offset / 4))
        self.shift = weight * np.clip(gap, -largest, largest)
        if not onward.history.is_level and outlook.last < 1 / 2 < by_law:
            # An endemic series has infections in a week when none is counted.
            self.unseen = weight * max(by_law - by_fit, 0) / WEEK

    def _log_R(self, days: int) -> Array:
        """By day after the origin, and draw."""
        onward, interval, steps = self.onward, self.inputs.interval, np.arange(days + 1)
        growth = self.outlook.growth(
            self.scores, self.spread, (days + onward.lead) // WEEK + 2, onward.stream("later")
        )
        # Imported cases do some of the infecting, so local ones hold steady under an R below 1.
        local = onward.past[-WEEK:].mean() + 1e-9
        by_law = log_R_on(steps + onward.lead, growth, interval) + np.log(local / (local + onward.imported))
        effects = onward.effects(days)
        return from_own(self.own, by_law, interval) + effects[1:] - effects[0] * own_share(days, interval)

    def _renewed(self, R: Array) -> tuple[Array, Array]:
        """The means and the infections by day and draw, with the past ones first."""
        onward, weights = self.onward, self.inputs.interval.weights[::-1]
        vary, lags = onward.by_chance(self.outlook, onward.stream("chance")), len(weights)
        known = max(len(onward.past), lags)
        infections = np.empty((known + len(R), R.shape[1]))
        infections[:known] = np.exp(self.shift) * np.pad(
            onward.past, ((known - len(onward.past), 0), (0, 0)), "edge"
        )
        infections[:known] += self.unseen
        expected, means, largest = infections.copy(), infections.copy(), np.exp(LARGEST_LOG_MEAN)
        for day, today in enumerate(R, known):
            expected[day] = np.minimum(
                today * (weights @ expected[day - lags : day] + onward.imported), largest
            )
            # R is that of all the cases, so those that are introduced are a part of what it gives.
            transmitted = 1 - np.minimum(self.introduced / (expected[day] + 1e-12), _MOST_INTRODUCED)
            mean = transmitted * today * (weights @ infections[day - lags : day] + onward.imported)
            means[day] = np.minimum(mean + self.introduced, largest)
            infections[day] = vary(means[day])
        return means[known - len(onward.past) :], infections[known - len(onward.past) :]

    def _run(self, factors: pd.Series, holidays: bool) -> Future:
        before = len(self.inputs.days) - 1 - self.onward.day
        R = np.exp(self._log_R(before + len(factors))) * np.append(np.ones(before), factors)[:, None]
        return Future(
            factors.index, R[before:].T, *self.onward.reports(*self._renewed(R), factors.index, holidays)
        )

    def future(self, factors: pd.Series) -> Future:
        future, interval, most = (
            self._run(factors, holidays=True),
            self.inputs.interval,
            self.inputs.signal.maximum or np.inf,
        )
        if interval.uncertain:
            # Under a longer serial interval the same growth takes an R further from 1.
            drawn = uncertainty.drawn_weights(interval, len(self.own))
            future = future._replace(
                R=future.R ** (drawn @ np.arange(1, drawn.shape[1] + 1) / interval.mean)[:, None]
            )
        return future._replace(cases=future.cases.clip(max=most), reported=future.reported.clip(max=most))
