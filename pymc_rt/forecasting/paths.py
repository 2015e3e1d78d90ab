"""Each posterior draw goes on from its own R and infections, by the renewal equation.

    g_t = w_t (the growth at the draw's last R) + (1 − w_t) (a path of growth that is drawn from the law)
    log R_t = (that which gives the growth g) + the covariates' effect + log(a scenario)

The weight w falls from 1 to 0 over about a serial interval.
The law describes reports, so a trial run comes first. It shows how much of the law's spread the
fit's own uncertainty and noise supply already, and where the fit's last level stands beside the law's.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from pymc_rt.data import uncertainty
from pymc_rt.data.fit import Fit, Future
from pymc_rt.data.rules import LONG_TOTAL, WEEK
from pymc_rt.delays.serial_interval import growth_rate
from pymc_rt.forecasting import law, origin
from pymc_rt.forecasting.law import GrowthForecast, History
from pymc_rt.forecasting.origin import EndHypothesis, introductions, week_values
from pymc_rt.models.renewal.kernels import LARGEST_LOG_MEAN
from pymc_rt.tools.arrays import Array

_TRIAL_WEEKS, _TRIAL_QUANTILES = 4, np.array([0.1, 0.5, 0.9])
# Daily counts tell the fit more of the last level than the law knows, but their last days also mislead it.
_DAILY_LEVEL_WEIGHT = 0.5
# The most by which the law's spread is multiplied there.
_WIDEST_DAILY = 1.5
# The last level moves by at most this much in its logarithm. A fit knows little of a doubted total.
_LARGEST_SHIFT, _LARGEST_DOUBTED_SHIFT = 0.3, 2.0
# Introductions stand in for at most this share of the transmission, so that each can still start a chain.
_MOST_INTRODUCED = 0.7
# Some of a place's growth is always its own.
_MOST_SHARED = 0.9


class Projection(ABC):
    """What a method gives a forecast under one hypothesis about the end. Arrays are by day and then draw."""

    # The row of the last day of infection that is known, and the local infections up to it.
    day: int
    past: Array
    # The imported cases of a day, and the days from infection to the reports that `history` holds.
    imported: float
    lead: int = 0
    history: History
    # Whether that history is of the signal's own reports, whether the fit has those by the day, and whether
    # its level gives way to the law's.
    is_reported: bool = True
    is_daily: bool = False
    follows_level: bool = True
    # All the signals of a fit follow one epidemic, which is that of the first.
    guide: "Projection | None" = None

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
    def by_chance(self, expectation: GrowthForecast, rng: np.random.Generator) -> Callable[[Array], Array]:
        """From a day's means to its infections."""

    @abstractmethod
    def reports(
        self, means: Array, infections: Array, dates: pd.Index, holidays: bool
    ) -> tuple[Array, Array, Array]:
        """By draw and date: the expected cases, the reports and the infections.

        `means` and `infections` follow `past`, and end with `dates`, the days after the series.
        """


class Paths:
    def __init__(self, shown: Projection) -> None:
        self.shown, projection = shown, shown.guide or shown
        self.projection, self.inputs = projection, projection.fit.inputs
        correction = self.inputs.context.correction
        back = max(round((len(self.inputs.days) - correction.lag - projection.hypothesis.observed) / WEEK), 0)
        learnt = correction if projection.is_reported else None
        self.expectation = GrowthForecast.of(projection.history, learnt, back)
        self.own = np.log(origin.last_R(projection.fit, projection.hypothesis.R, projection.day).clip(0.02))
        self.introduced = introductions(
            self.inputs, projection.hypothesis, projection.stream("introductions")
        )
        self.spread, self.shift, self.unseen = np.ones(law.WEEKS_AHEAD), 0.0, 0.0
        self._draw(np.full(law.WEEKS_AHEAD, correction.correlation))
        if projection.is_reported:
            self._calibrate()
        if projection.is_reported and correction.correlation:
            # The noise is each place's own, so the growth has to carry all of their correlation.
            self._draw((correction.correlation / self.spread**2).clip(max=_MOST_SHARED))

    def _draw(self, correlation: Array) -> None:
        """The law's normal scores, which have this correlation with another place's in each week."""
        projection, shape = self.projection, (law.WEEKS_AHEAD, len(self.own))
        shared = np.random.default_rng(self.inputs.context.correction.seed).standard_normal(shape)
        normals = np.sqrt(1 - correlation[:, None]) * projection.stream("law").standard_normal(shape)
        normals += np.sqrt(correlation[:, None]) * shared
        self.scores, columns = law.scores_from(self.own, normals)
        # The places of a run err together, so their draws go in the order of the numbers that they share.
        self.order = columns.argsort() if correlation.any() else np.arange(len(columns))

    def _calibrate(self) -> None:
        projection, expectation, days = self.projection, self.expectation, self.inputs.days
        first = (len(days) - projection.hypothesis.observed + WEEK - 1) // WEEK
        weeks = np.arange(first, min(first + _TRIAL_WEEKS, len(self.spread)))
        if not len(weeks):
            return
        ends = projection.hypothesis.observed - len(days) + WEEK * (weeks + 1)
        unchanged = pd.Series(1.0, origin.dates_after(days, ends[-1]))
        reports = self._run(unchanged, projection, holidays=False).reported
        local = week_values(self.inputs, reports, ends - 1, len(days)) - WEEK * projection.imported
        found = np.quantile(np.log(local.clip(0) + expectation.offset), _TRIAL_QUANTILES, axis=1)
        wanted = (expectation.change.at(special.ndtri(_TRIAL_QUANTILES)[:, None]) + expectation.shifts)[
            :, weeks
        ]
        surplus = ((found[2] - found[0]) / (wanted[2] - wanted[0])) ** 2 - 1
        # A slow disease's few cases are its whole state, and the law knows little of such series.
        is_sparse = expectation.last < 5 * expectation.offset
        trust = min(WEEK / self.inputs.interval.mean, 1) if is_sparse else 1.0
        # The fit's own noise does not grow with the horizon as the law's variance does.
        variance = expectation.change.below * expectation.change.above
        fading = np.minimum(variance[weeks[-1]] / variance, 1)
        left = 1 - np.interp(np.arange(len(variance)), weeks, surplus) * fading
        # Among daily counts the fit's own R holds at first, and takes some of the law's spread away.
        widest = _WIDEST_DAILY if projection.is_daily else 1.0
        self.spread = np.sqrt(left.clip((trust * law.LEAST_SPREAD) ** 2, widest**2))
        by_law = (expectation.last + expectation.offset) * np.exp(wanted[1, :2].mean()) - expectation.offset
        by_fit = np.exp(found[1, :2].mean()) - expectation.offset
        weight = projection.follows_level * trust * (_DAILY_LEVEL_WEIGHT if projection.is_daily else 1.0)
        is_doubted = self.inputs.doubted_end is not None and days.usual_span >= LONG_TOTAL
        largest = _LARGEST_DOUBTED_SHIFT if is_doubted else _LARGEST_SHIFT
        largest += 0 if projection.history.is_level else 1 / np.sqrt(expectation.last + 1)
        gap = np.log((max(by_law, 0) + expectation.offset / 4) / (by_fit + expectation.offset / 4))
        self.shift = weight * np.clip(gap, -largest, largest)
        if projection.is_daily:
            # The fit's own R holds in the first week, so the level supplies the spread that is lacking.
            scores = projection.stream("level").standard_normal((len(self.own), 1))
            errors = (expectation.change.at(scores) - expectation.change.median)[:, 0]
            self.shift = self.shift + trust * np.sqrt(max(-surplus[0], 0)) * errors
        if not projection.history.is_level and expectation.last < 1 / 2 < by_law:
            # An endemic series has infections in a week when none is counted.
            self.unseen = weight * max(by_law - by_fit, 0) / WEEK

    def _log_R(self, days: int) -> Array:
        """By day after the origin, and draw."""
        projection, interval, steps = self.projection, self.inputs.interval, np.arange(days + 1)
        weeks = (days + projection.lead) // WEEK + 2
        growth = self.expectation.growth(self.scores, self.spread, weeks, projection.stream("later"))
        # Imported cases do some of the infecting, so local ones hold steady under an R below 1.
        local = projection.past[-WEEK:].mean() + 1e-9
        log_share, effects = np.log(local / (local + projection.imported)), projection.effects(days)
        own = growth_rate(np.exp(self.own - log_share), interval)
        rates = law.from_own(own, law.daily_growth(steps + projection.lead, growth), interval)
        rates += self.expectation.added_growth(steps + projection.lead)
        log_R = law.log_R_along(own, rates, interval) + log_share
        return log_R + effects[1:] - effects[0] * law.own_share(days, interval)

    def _renewed(self, R: Array) -> tuple[Array, Array]:
        """The means and the infections by day and draw, with the past ones first."""
        projection, weights = self.projection, self.inputs.interval.weights[::-1]
        vary, lags = projection.by_chance(self.expectation, projection.stream("chance")), len(weights)
        known = max(len(projection.past), lags)
        infections = np.empty((known + len(R), R.shape[1]))
        past = np.pad(projection.past, ((known - len(projection.past), 0), (0, 0)), "edge")
        infections[:known] = np.exp(self.shift) * past + self.unseen
        expected, means, largest = infections.copy(), infections.copy(), np.exp(LARGEST_LOG_MEAN)
        for day, today in enumerate(R, known):
            pressure = weights @ expected[day - lags : day] + projection.imported
            expected[day] = np.minimum(today * pressure, largest)
            # R is that of all the cases, so those that are introduced are a part of what it gives.
            transmitted = 1 - np.minimum(self.introduced / (expected[day] + 1e-12), _MOST_INTRODUCED)
            mean = transmitted * today * (weights @ infections[day - lags : day] + projection.imported)
            means[day] = np.minimum(mean + self.introduced, largest)
            infections[day] = vary(means[day])
        return means[known - len(projection.past) :], infections[known - len(projection.past) :]

    def _run(self, factors: pd.Series, signal: Projection, holidays: bool) -> Future:
        before, past = len(self.inputs.days) - 1 - self.projection.day, self.projection.past
        R = np.exp(self._log_R(before + len(factors))) * np.append(np.ones(before), factors)[:, None]
        means, infections = self._renewed(R)
        if signal is not self.projection:
            # The shift of level corrects the first signal's next reports, and says nothing of another's.
            means[: len(past)] = infections[: len(past)] = past
        return Future(
            factors.index, R[before:].T, *signal.reports(means, infections, factors.index, holidays)
        )

    def future(self, factors: pd.Series) -> Future:
        future = self._run(factors, self.shown, holidays=True)
        interval, most = self.inputs.interval, self.shown.fit.inputs.signal.maximum or np.inf
        if interval.uncertain:
            # Under a longer serial interval the same growth takes an R further from 1.
            drawn = uncertainty.drawn_weights(interval, len(self.own))
            means = drawn @ np.arange(1, drawn.shape[1] + 1)
            future = future._replace(R=future.R ** (means / interval.mean)[:, None])
        future = future._replace(cases=future.cases.clip(max=most), reported=future.reported.clip(max=most))
        return Future(future.dates, *(draws[self.order] for draws in future[1:]))
