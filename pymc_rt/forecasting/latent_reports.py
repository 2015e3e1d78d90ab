"""From the delayed infections of the days to come to the reports of the signal that is shown."""

from typing import Literal

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.fits.fit import Fit
from pymc_rt.fits.latent_data import (
    WILD_READING_VARIANCE,
    WILD_READINGS,
    WILD_SHARE,
    carried_on,
    data_of,
    modelled,
)
from pymc_rt.forecasting import projection, reports
from pymc_rt.forecasting.projection import EndHypothesis
from pymc_rt.models.latent.ahead import Ahead
from pymc_rt.models.latent.terms import WIDE_SHARE, WIDE_VARIANCE, continued
from pymc_rt.reporting.days import LatentDays
from pymc_rt.reporting.rules import LONG_TOTAL, WEEK


class FutureReports:
    """The days to come begin after the last report that is believed, and end with `dates`."""

    def __init__(
        self, fit: Fit[LatentDays], hypothesis: EndHypothesis, dates: pd.Index, rng: np.random.Generator
    ) -> None:
        self.inputs, self.observed, self.data = fit.inputs, hypothesis.observed, data_of(fit.inputs)
        self.signal, known = (
            self.data.signals[fit.inputs.shown_signal],
            fit.inputs.days[: hypothesis.observed],
        )
        span, holidays = projection.usual_span(known), known.dates.isin(fit.inputs.holidays)
        only_in_totals = holidays.any() and (known.span[holidays] != 1).all()
        self.ahead = Ahead(
            carried_on(self.data, fit.inputs, dates),
            first=hypothesis.observed - modelled(fit.inputs.days).start,
            draws=fit.all_draws,
            rng=rng,
            span=1 if self.signal.censored is not None or span < LONG_TOTAL else span,
            fresh=hypothesis.is_other,
            weekdays=known.weekday[-WEEK:],
            holiday_shares=reports.holiday_shares(known, holidays) if only_in_totals else None,
        )

    def through_terms(self, kind: Literal["share", "fault"], means: Array) -> Array:
        return continued(self.data, self.inputs.shown_signal, self.ahead, kind, means)

    def reported(self, cases: Array) -> Array:
        """On the days after the series."""
        means, days, ahead = self.through_terms("fault", cases), self.inputs.days, self.ahead
        noise, choices = ahead.draws[self.inputs.of_shown("report_noise")], self.data.choices
        if self.signal.censored is not None:
            variances = self._variances(noise, WILD_READINGS, WILD_READING_VARIANCE)
            return (means * ahead.rng.lognormal(0, np.sqrt(variances)))[:, len(days) - self.observed :]
        noise = np.hypot(noise, choices.least_noise * self.signal.delay_is_spread) / np.sqrt(ahead.span)
        variances = self._variances(noise, WILD_SHARE * np.sqrt(ahead.span), choices.wild_variance)
        means = means * ahead.rng.gamma(1 / variances, variances)[:, ahead.report]
        return reports.as_delivered(days, means, self.observed, ahead.rng)

    def _variances(self, noise: Array, wild_share: float, wild_variance: float) -> Array:
        """Relative ones, of an ordinary, a wide or a wild report."""
        rng, shape = self.ahead.rng, (len(noise), self.ahead.report[-1] + 1)
        is_wild = rng.random(shape) < wild_share
        is_wide = is_wild | (rng.random(shape) < WIDE_SHARE)
        return noise[:, None] ** 2 * np.where(is_wide, WIDE_VARIANCE, 1.0) + wild_variance * is_wild + 1e-7
