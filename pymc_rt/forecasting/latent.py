"""How the latent model goes on: its own chance variation, and then each signal's delay and terms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.data import latent
from pymc_rt.data.context import weekly_means, weekly_totals
from pymc_rt.data.days import Flag, LatentDays
from pymc_rt.data.fit import Fit
from pymc_rt.data.preparation import earlier_by
from pymc_rt.data.rules import FORTNIGHT, LONG_TOTAL, WEEK
from pymc_rt.delays.serial_interval import growth_rate
from pymc_rt.forecasting import origin
from pymc_rt.forecasting.law import WEEKS_AHEAD, GrowthForecast, History, daily_growth
from pymc_rt.forecasting.origin import EndHypothesis
from pymc_rt.forecasting.paths import Projection
from pymc_rt.models.latent.data import ForecastDays
from pymc_rt.models.latent.terms import WIDE_SHARE, WIDE_VARIANCE, continued
from pymc_rt.models.renewal.law import drawn_infections
from pymc_rt.tools.arrays import Array

# The weeks of history that are restated as they would have been under today's covariates.
_WEEKS_RESTATED = 8
_MOST_CASES = 1e15
# The normal score at the ends of the law's 95% range.
_LIKELY_SCORE = 1.96


class LatentProjection(Projection):
    def __init__(self, fit: Fit[LatentDays], hypothesis: EndHypothesis) -> None:
        super().__init__(fit, hypothesis)
        inputs, signal = fit.inputs, fit.inputs.signal
        self.data, self.draws = latent.data_of(inputs), fit.all_draws
        ends = [origin.observed_days(other.days) for other in inputs.signals]
        ends = ends if len(ends) > 1 else [hypothesis.observed]
        # The first signal's reports guide the epidemic, unless the others go on for over a week longer.
        self.is_reported = signal.effects.empty and max(ends) - hypothesis.observed < WEEK
        if inputs.shown_signal:
            first = fit.showing(inputs.signals[0].name)
            self.guide = LatentProjection(first, origin.own_hypothesis(first))
        self.day, self.imported = max(ends) - 1, latent.arrivals(inputs)[-1]
        self.fitted = self._fitted_infections()
        self.past = self.fitted[: self.day + 1]
        shortest = min(other.lag.mean for other in inputs.signals)
        delay = signal.lag.mean + max(ends) - hypothesis.observed if self.is_reported else shortest
        self.lead = min(round(delay), self.day)
        self.history = self._under_todays_covariates(self._history())
        # The law's level knows nothing of a covariate, or of how much a nowcast may err.
        self.follows_level = inputs.covariates.empty and not inputs.days.has(Flag.PARTIAL).any()
        is_daily = inputs.days[: self.day + 1].usual_span < LONG_TOTAL
        self.is_daily = is_daily and self.follows_level and not hypothesis.is_other
        if inputs.covariates.empty and (unlikely := self._unlikely_days()):
            self.day, self.lead, self.past = self.day - unlikely, self.lead - unlikely, self.past[:-unlikely]

    def _unlikely_days(self) -> int:
        """The last days that the law must take over, since the fit's growth on them is past its likely range.

        Hardly a report tells of those infections yet, so the fit carries a change in R on through them.
        """
        rows, expectation = self.fit.rows, GrowthForecast.of(self.history)
        days = np.arange(max(self.day - self.lead, rows.start) + 1, min(self.day + 1, rows.stop))
        R = np.median(self.hypothesis.R[:, days - rows.start], axis=0)
        fitted = growth_rate(R, self.fit.inputs.interval)
        ends = np.outer([-_LIKELY_SCORE, _LIKELY_SCORE], np.ones(WEEKS_AHEAD))
        weekly = expectation.growth(ends, 1.0, self.lead // WEEK + 2, self.stream("likely"))
        low, high = np.sort(daily_growth(days - self.day + self.lead, weekly), axis=1).T
        outside = days[(fitted < low) | (fitted > high)]
        return self.day + 1 - int(outside[0]) if len(outside) else 0

    def _fitted_infections(self) -> Array:
        """The local ones by day and draw. Outside the posterior's days, the reports stand in for them."""
        inputs, rows, draws = self.fit.inputs, self.fit.rows, self.draws["infections"].T
        rough = inputs.days.rough[:, None]
        after = rough[rows.stop :] / rough[rows.stop - 1] * draws[-1]
        if len(inputs.signals) == 1 and inputs.signal.levels is None:
            cases = earlier_by(self.hypothesis.cases, round(inputs.signal.lag.mean))
            after = cases[rows.stop :, None] + 0 * after
        return np.vstack([rough[: rows.start] / rough[rows.start] * draws[0], draws, after])

    def _history(self) -> History:
        inputs, days, observed = self.fit.inputs, self.fit.inputs.days, self.hypothesis.observed
        if not self.is_reported:
            known = np.median(self.past[: self.day + 1 - self.lead], axis=1)[self.fit.rows.start :]
            weeks = weekly_totals(np.append(np.full(max(WEEK - len(known), 0), self.past[0].mean()), known))
            return History(weeks, True, np.zeros(0))
        if inputs.signal.levels is not None:
            weeks = np.array(inputs.context.levels, dtype=float)
            weeks = weeks if len(weeks) else weekly_means(days.observation[:observed])
            peers = np.array(inputs.context.peers, dtype=float)
            return History(weeks, True, peers, origin.revision_of(inputs, days))
        cases, rows = self.hypothesis.cases.copy(), self.fit.rows
        # A report that is still filling in, or that a holiday held back, says less than the fit does.
        report = np.cumsum(days.reported[::-1])[::-1]
        doubtful = np.isin(report, report[days.has(Flag.PARTIAL | Flag.HOLIDAY)])[rows]
        cases[rows][doubtful] = np.median(self.draws["denoised"][:, doubtful], axis=0)
        return origin.history_of_counts(inputs, cases, observed)

    def _covariates(self, days: int) -> Array:
        """By day from the first, over their typical value at the origin."""
        values = self.fit.inputs.covariates.to_numpy()
        return latent.with_later_days(values, days) - latent.typical_end(values[: self.day + 1])

    def _under_todays_covariates(self, history: History) -> History:
        """Otherwise the law would take the effect of a change in them for a trend, and count it again."""
        if self.fit.inputs.covariates.empty:
            return history
        effect = self._covariates(self.day + 1) @ np.median(self.draws["covariate_effect"], axis=0)
        since = np.append(0.0, effect[: max(self.day + 1 - self.lead - WEEK // 2, 0)][::-1].cumsum())
        back = (WEEK * np.arange(len(history.weeks))[::-1].clip(max=_WEEKS_RESTATED)).clip(max=len(since) - 1)
        return history._replace(weeks=history.weeks * np.exp(since[back] / self.fit.inputs.interval.mean))

    def effects(self, days: int) -> Array:
        if self.fit.inputs.covariates.empty:
            return super().effects(days)
        return self._covariates(self.day + 1 + days)[self.day :] @ self.draws["covariate_effect"].T

    def by_chance(self, expectation: GrowthForecast, rng: np.random.Generator) -> Callable[[Array], Array]:
        superspreading, clustering = self.draws["superspreading"], self.draws["clustering"]
        return lambda mean: drawn_infections(mean, superspreading, clustering, rng)

    def reports(
        self, means: Array, infections: Array, dates: pd.Index, holidays: bool
    ) -> tuple[Array, Array, Array]:
        inputs, days, observed = self.fit.inputs, self.fit.inputs.days, self.hypothesis.observed
        # What the signal's delay and share make of the infections, as on the last day that both are known.
        weights, last = inputs.signal.lag.weights, min(observed, self.fit.rows.stop) - 1
        share = self.draws[inputs.of_shown("denoised")][:, last - self.fit.rows.start]
        share = share / _delayed(self.fitted[: last + 1], weights, last)[0]
        ahead = self._ahead(dates, holidays)
        delayed = (share * _delayed(infections, weights, observed)).T
        cases = continued(self.data, inputs.shown_signal, ahead, "share", delayed)
        cases = cases + days.imported[:observed][-FORTNIGHT:].mean()
        floor = origin.floor_from_doubted(days, cases, observed) if self.hypothesis.floored else 1.0
        cases, later = cases * floor, infections[len(days) :].T * floor + self.imported
        faulty = continued(self.data, inputs.shown_signal, ahead, "fault", cases)
        return cases[:, -len(dates) :], self._observed(faulty, ahead), later

    def _ahead(self, dates: pd.Index, holidays: bool) -> ForecastDays:
        inputs, observed = self.fit.inputs, self.hypothesis.observed
        known = inputs.days[:observed]
        span, on = known.usual_span, known.dates.isin(inputs.holidays)
        only_in_totals = on.any() and (known.span[on] != 1).all()
        inputs = inputs if holidays else replace(inputs, holidays=known.dates[on])
        return ForecastDays(
            latent.carried_on(self.data, inputs, inputs.days.dates.append(dates)),
            first=observed - inputs.days.model_rows.start,
            draws=self.draws,
            stream=lambda name: self.stream(inputs.of_shown(name)),
            span=1 if inputs.signal.levels is not None or span < LONG_TOTAL else span,
            fresh=self.hypothesis.is_other,
            weekdays=known.weekday[-WEEK:],
            holiday_shares=origin.holiday_shares(known, on) if only_in_totals else None,
        )

    def _observed(self, means: Array, ahead: ForecastDays) -> Array:
        """On the days after the series, with each report's own noise."""
        inputs, choices, rng = self.fit.inputs, self.data.choices, ahead.stream("noise")
        noise, observed = self.draws[inputs.of_shown("report_noise")], self.hypothesis.observed
        if inputs.signal.levels is not None:
            variances = _variances(ahead, noise, latent.WILD_READINGS, latent.WILD_READING_VARIANCE)
            return (means * rng.lognormal(0, np.sqrt(variances)).T)[:, len(inputs.days) - observed :]
        is_spread = self.data.signals[inputs.shown_signal].delay_is_spread
        noise = np.hypot(noise, choices.least_noise * is_spread) / np.sqrt(ahead.span)
        variances = _variances(ahead, noise, latent.WILD_SHARE * np.sqrt(ahead.span), choices.wild_variance)
        means = means.T * rng.gamma(1 / variances, variances)[ahead.report]
        counts = ahead.stream("counts").poisson(np.ascontiguousarray(means).clip(0, _MOST_CASES))
        return origin.as_delivered(inputs, counts.T.astype(float), observed)


def _delayed(infections: Array, weights: Array, first: int) -> Array:
    """By day from the row `first` on, and draw. The days before the first of all count as equal to it."""
    days = np.arange(first, len(infections))
    matrix = np.zeros((len(days), len(infections)))
    sources = np.subtract.outer(days, np.arange(len(weights))).clip(0)
    np.add.at(matrix, (np.arange(len(days))[:, None], sources), weights)
    start = max(first - len(weights), 0)
    return matrix[:, start:] @ infections[start:]


def _variances(ahead: ForecastDays, noise: Array, wild_share: float, wild_variance: float) -> Array:
    """Relative ones by report and draw, of an ordinary, a wide or a wild report."""
    chance = ahead.stream("wild").random((ahead.report[-1] + 1, len(noise)))
    is_wide = chance < wild_share + (1 - wild_share) * WIDE_SHARE
    return noise**2 * np.where(is_wide, WIDE_VARIANCE, 1.0) + wild_variance * (chance < wild_share) + 1e-7
