"""`method="paper"`: the published settings, and a warning where they are known to fail."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.data import rules
from pymc_rt.data.days import Days, Flag, combined, dates_in_words
from pymc_rt.data.ends import DoubtedEnd, doubted_days
from pymc_rt.data.fit import Fit, FitInputs, Future, Method, on_all_days
from pymc_rt.data.gaps import assign_reports
from pymc_rt.data.record import Record, Remarks
from pymc_rt.data.settings import Settings
from pymc_rt.forecasting.future import mixed_future
from pymc_rt.forecasting.regression import RegressionProjection
from pymc_rt.models.published_data import (
    PUBLISHED_LAMBDA_O,
    Dims,
    Value,
    denoised,
    published_lambda_R,
    renewal_data,
)
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import interpolated

if TYPE_CHECKING:
    import pymc as pm

# Past these, the intervals missed the true R on most days of simulated outbreaks.
_MOST_GAPS, _MOST_CASES = 0.1, 1000


class Published(Method[Days]):
    name, days_type = "paper", Days
    assumption = (
        "The smoothing and the outlier penalty are the published settings of Abry, Fort, Pascal and "
        "Pustelnik. Their intervals are often too narrow."
    )
    default_forecast, joint_variables = 0, ("R", "O")

    def prepare(
        self, record: Record, doubted_end: DoubtedEnd | None, settings: Settings
    ) -> tuple[Days, Remarks]:
        """The only repair is the papers' own: a negative count is 0."""
        # Its outliers are for the model alone to find.
        shortfall = doubted_end if doubted_end and doubted_end.fault == "incomplete" else None
        interval, counts, imported = settings.serial_interval, record.values, record.imported
        window = {"start": settings.start, "end": settings.end}
        data = renewal_data(counts.clip(lower=0), serial_interval=interval, **window)
        last = counts.index.get_loc(data.dates[-1]) + 1
        used = slice(max(last - len(data.dates) - len(interval), 0), last)
        dates, values, arrivals = counts.index[used], counts.to_numpy()[used], imported.to_numpy()[used]
        shown, cases = dates.isin(data.dates), interpolated(values.clip(0))
        phi = interval.infectiousness(cases)
        infectious, negative, blank = phi >= rules.LEAST_INFECTIOUSNESS, values < 0, np.isnan(values)
        notes = []
        if negative.any():
            notes.append(f"Negative counts were set to zero: {dates_in_words(dates[negative])}.")
        if blank.any():
            notes.append(f"Missing days are unobserved: {dates_in_words(dates[blank])}.")
        days = Days(
            dates=dates,
            count=values,
            cases=cases,
            imported=arrivals,
            infectiousness=phi,
            weekday=np.ones(len(dates)),
            shown=shown,
            estimated=shown & infectious,
            reported=~blank,
            held=np.zeros(len(dates), dtype=bool),
            observation=values.clip(0) - arrivals,
            spike=np.zeros(len(dates), dtype=int),
            flags=combined(
                {
                    Flag.NEGATIVE: negative,
                    Flag.MISSING: blank,
                    Flag.NO_INFECTIOUSNESS: ~infectious,
                    Flag.INCOMPLETE: doubted_days(shortfall, len(counts))[used],
                }
            ),
        )
        return days, Remarks(notes, _known_failures(values, shown))

    def kept_by_a_region(self, inputs: FitInputs[Days]) -> list[str]:
        return ["R", "denoised"]

    def model(self, inputs: FitInputs[Days]) -> "pm.Model":
        from pymc_rt.models import published

        days = inputs.days[inputs.days.model_rows]
        counts = pd.Series(days.observation, days.dates)
        return published.renewal_model(counts, infectiousness=days.infectiousness)

    def outlier_probability(self, inputs: FitInputs[Days], posterior: xr.Dataset) -> Array:
        """Without a mixture, an outlier is an O beyond twice the Poisson noise."""
        days, rows = inputs.days, inputs.days.model_rows
        noise = np.sqrt(posterior["R"].values * days.infectiousness[rows] + 1)
        share = (np.abs(posterior["O"].values) > 2 * noise).mean(axis=(0, 1))
        return on_all_days(days, rows, share, 0.0) * ~np.isnan(days.observation)

    def future(self, fit: Fit[Days], factors: pd.Series) -> Future:
        projection = partial(RegressionProjection, np.ones(len(fit.inputs.days)), PUBLISHED_LAMBDA_O)
        return mixed_future(fit, projection, factors)

    def joint_terms(self, fits: list[Fit[Days]], dates: pd.Index) -> Callable[[Dims], Value]:
        from pymc_rt.models import published

        regions = [fit.inputs.days[fit.inputs.days.rows_of(dates)] for fit in fits]
        counts = np.stack([days.observation for days in regions])
        phi = np.stack([days.infectiousness for days in regions])

        def terms(dims: Dims) -> Value:
            R = published.trend(np.array([[published_lambda_R(row)] for row in counts]), dims=dims)
            outliers = published.outliers_of_rate(PUBLISHED_LAMBDA_O, dims)
            published.observe_counts(counts, phi, R, outliers, dims)
            return R

        return terms

    def completed(
        self, inputs: FitInputs[Days], posterior: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """A joint fit keeps only R and O."""
        if "denoised" in posterior:
            return posterior

        days, R = inputs.days[inputs.days.rows_of(posterior["date"].values)], posterior["R"]
        cleaned = denoised(days.observation, days.infectiousness, R.values, posterior["O"].values, np.where)
        return posterior.assign(denoised=(R.dims, cleaned))


def _known_failures(values: Array, shown: Array) -> list[str]:
    gaps = (assign_reports(values) != np.arange(len(values))) & (values >= 0)
    if gaps[shown].mean() > _MOST_GAPS:
        return [
            f"{gaps[shown].mean():.0%} of these days have no report, as with empty weekends. "
            "The published settings take them as true zeros, so R may be too low. "
            "Use method='robust'."
        ]
    if np.nanmean(values[shown].clip(0)) > _MOST_CASES:
        return [
            "With counts this large the published settings give intervals that are far too narrow. "
            "Use method='robust' for intervals that hold."
        ]
    return []
