"""How the methods that regress counts on their own past go on. They have no model of reports."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_rt.data.days import Days, RobustDays
from pymc_rt.data.fit import Fit, FitInputs
from pymc_rt.data.rules import FORTNIGHT, LONG_TOTAL, WEEK
from pymc_rt.forecasting import origin
from pymc_rt.forecasting.law import LEAST_SPREAD, WEEKS_AHEAD, GrowthForecast, from_own, log_R_on, scores_from
from pymc_rt.forecasting.origin import EndHypothesis
from pymc_rt.forecasting.paths import Projection
from pymc_rt.models.latent.data import with_catch_up
from pymc_rt.tools.arrays import Array

# The reports whose dumps, and whose noise and rhythm, are taken to go on.
_DAYS_OF_DUMPS, _DAYS_OF_RHYTHM = 56, 21
# Chance in transmission gives at most this share of the law's variance in the fourth week.
_SHARE_BY_CHANCE, _LEAST_COUNTED = 0.4, 0.02
# With so many cases in the last total, the law and the model's straight line weigh alike in the last days' R.
_CASES_FOR_LAW = 20.0
# Past the last daily report the model's straight line soon gives any R at all, and the law of weekly totals
# knows no sharp turn. So this part of the line's spread is added to the law's.
_DRIFT_KEPT = 0.4


class RegressionProjection(Projection):
    """`error / lambda_O` is the scale of a day's report."""

    def __init__(self, error: Array, lambda_O: Array | float, fit: Fit, hypothesis: EndHypothesis) -> None:
        super().__init__(fit, hypothesis)
        days, observed = fit.inputs.days, hypothesis.observed
        known = days[: origin.observed_days(days)]
        fitted = np.flatnonzero(~np.isnan(known.observation))[-_DAYS_OF_RHYTHM:]
        relative = error[fitted].sum() / (known.observation[fitted].sum() + len(fitted) + 1)
        self.noise = np.minimum(relative * np.sqrt(_days_a_report(known)) / lambda_O, 1.0)
        self.day, self.past = observed - 1, hypothesis.cases[:observed, None]
        self.imported = days.imported[:observed][-FORTNIGHT:].mean()
        self.history = origin.history_of_counts(fit.inputs, hypothesis.cases, observed)
        self.is_daily = days[:observed].usual_span < LONG_TOTAL and not hypothesis.is_other
        self.counted = 1.0

    def by_chance(self, expectation: GrowthForecast, rng: np.random.Generator) -> Callable[[Array], Array]:
        """The counts may be a small share of the infections, whose own chance variation is then slight."""
        cases, generations = expectation.last + 1e-9, WEEK / self.fit.inputs.interval.mean
        variance = 4 * generations**2 * cases / (cases + expectation.offset) ** 2
        allowed = _SHARE_BY_CHANCE * 2 * expectation.change.below[3] * expectation.change.above[3]
        self.counted = float(np.clip(allowed / variance, _LEAST_COUNTED, 1))
        return lambda mean: self.counted * rng.poisson(mean / self.counted)

    def reports(
        self, means: Array, infections: Array, dates: pd.Index, holidays: bool
    ) -> tuple[Array, Array, Array]:
        inputs, days, observed = self.fit.inputs, self.fit.inputs.days, self.hypothesis.observed
        cases = means[observed:].T + self.imported
        floor = origin.floor_from_doubted(days, cases, observed) if self.hypothesis.floored else 1.0
        all_infections = np.rint(infections[observed:] / self.counted).astype(np.int64)
        counts = self.stream("counted").binomial(all_infections, self.counted)
        counts = counts + self.stream("imported").poisson(self.imported, counts.shape)
        daily = counts.T * floor * self._reporting_factors(days[:observed], counts.shape)
        on = days.dates.append(dates).isin(inputs.holidays)
        shares = origin.holiday_shares(days[:observed], on[:observed])
        daily = with_catch_up(daily, on[observed:] & holidays, shares, self.stream("holidays"))
        whole = np.floor(daily + self.stream("rounding").random(counts.shape).T)
        cases = (cases * floor)[:, -len(dates) :]
        return cases, origin.as_delivered(inputs, whole, observed), cases

    def _reporting_factors(self, days: Days, shape: tuple[int, ...]) -> Array:
        """By draw and day after `days`: its weekday's, and its own noise."""
        recent, error = days[-_DAYS_OF_DUMPS:], self.stream("noise").laplace(0, self.noise, shape)
        # Dumps and dips recur as often, and as large, as they lately did.
        excess = (recent.count.clip(0) - _days_a_report(recent) * recent.cases) / (recent.cases + 1)
        excess = np.where((recent.spike != 0) & recent.reported, np.nan_to_num(excess), 0.0)
        error += excess[(len(excess) * self.stream("dumps").random(shape)).astype(int)]
        same_weekday = np.maximum(len(days) - WEEK + np.arange(shape[0]) % WEEK, 0)
        return np.maximum(days.weekday[same_weekday] + error.T, 0)


def _days_a_report(days: Days) -> float:
    reported = days.reported[-_DAYS_OF_RHYTHM:]
    return max(len(reported) / max(reported.sum(), 1), 1)


def with_last_days_by_law(
    inputs: FitInputs[RobustDays], R: Array, rows: slice, rng: np.random.Generator
) -> Array:
    """The draws of R, by draw and day of `rows`, with the law's course on the days that no report speaks of.

    Those follow the last report, or the middle of a last weekly total, and the model would carry a straight
    line through them. The other places have no say, so that a region's estimate does not depend on them.
    """
    days, observed = inputs.days, origin.observed_days(inputs.days)
    middle, span = int(np.flatnonzero(~np.isnan(days.observation))[-1]), days.usual_span
    is_weekly = LONG_TOTAL <= span <= WEEK + 1 and observed - WEEK < middle < observed - 1 < rows.stop
    if not (is_weekly or (span < LONG_TOTAL and rows.start < observed < rows.stop)):
        return R
    first = middle if is_weekly else observed - 1
    history = origin.history_of_counts(inputs, origin.local_cases(days), observed)
    doubt = max(history.revision[1], days.assumed_scale[middle] / (days.observation[middle] + 1))
    revision = history.revision[0], doubt * is_weekly
    expectation = GrowthForecast.of(history._replace(peers=np.zeros(0), revision=revision))
    own, later = np.log(R[:, first - rows.start :].T.clip(0.02)), np.arange(first, rows.stop) - (observed - 1)
    variance = expectation.change.below[0] * expectation.change.above[0]
    noise = 1 / (expectation.last + expectation.offset) / variance
    spread = np.sqrt(max(1 - noise, LEAST_SPREAD**2))
    scores, _ = scores_from(own[-later[0]], rng.standard_normal((WEEKS_AHEAD, len(R))))
    growth = expectation.growth(scores, spread, later[-1] // WEEK + 2, rng)
    local = (expectation.last + 1e-9) / (expectation.last + days.imported[:observed][-WEEK:].sum() + 1e-9)
    by_law = log_R_on(later, growth, inputs.interval) + np.log(local)
    if is_weekly:
        by_law += (own[0] - by_law[0]) * (later / later[0]).clip(0)[:, None]
        # The law knows large series of fast diseases best.
        weight = expectation.last / (expectation.last + _CASES_FOR_LAW) * min(WEEK / inputs.interval.mean, 1)
        change = weight * (by_law - own)[1:]
    else:
        drift = own[1:] - own[0]
        drift -= np.median(drift, axis=1, keepdims=True)
        change = from_own(own[0], by_law, inputs.interval) + _DRIFT_KEPT * drift - own[1:]
    return np.hstack([R[:, : first + 1 - rows.start], np.exp(own[1:] + change).T])
