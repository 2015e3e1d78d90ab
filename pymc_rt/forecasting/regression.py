"""The forecast of the methods that regress counts on their own past, and have no model of reports."""

from functools import partial

import numpy as np

from pymc_rt.arrays import Array, fixed_generator
from pymc_rt.fits.fit import Fit, Future
from pymc_rt.fits.uncertainty import drawn_weights
from pymc_rt.forecasting import projection, reports
from pymc_rt.forecasting.growth import projected_cases
from pymc_rt.forecasting.projection import EndHypothesis
from pymc_rt.holiday.catch_up import with_catch_up
from pymc_rt.reporting.days import Days
from pymc_rt.reporting.rules import FORTNIGHT, WEEK

# The reports whose dumps, and whose noise and rhythm, are taken to go on.
_DAYS_OF_DUMPS, _DAYS_OF_RHYTHM = 56, 21
# The share of a week's noise that is left a day later.
_NOISE_KEPT = 0.85


def regression_future(fit: Fit, error: Array, lambda_O: Array | float, horizon: int) -> Future:
    """For the models of the published form, in which `error / lambda_O` is the scale of a day's report."""
    days = fit.inputs.days[: projection.observed_days(fit.inputs.days)]
    fitted = np.flatnonzero(~np.isnan(days.observation))[-_DAYS_OF_RHYTHM:]
    relative = error[fitted].sum() / (days.observation[fitted].sum() + len(fitted) + 1)
    noise = np.reshape(relative * np.sqrt(_days_a_report(days)) / lambda_O, (-1, 1))
    return projection.mixed_future(fit, partial(_carried, fit, noise, horizon))


def _days_a_report(days: Days) -> float:
    reported = days.reported[-_DAYS_OF_RHYTHM:]
    return max(len(reported) / max(reported.sum(), 1), 1)


def _carried(fit: Fit, noise: Array, horizon: int, hypothesis: EndHypothesis) -> Future:
    inputs, days, observed, rng = fit.inputs, fit.inputs.days, hypothesis.observed, fixed_generator()
    draws, ahead = len(hypothesis.R), len(days) + horizon - observed
    origin, imported = projection.origin_of(fit, hypothesis), days.imported[:observed][-FORTNIGHT:].mean()
    local, lasting = projected_cases(origin, inputs.context, inputs.interval.mean, (draws, ahead), rng)
    if hypothesis.floored:
        local = local * reports.floor_from_doubted(days, local[:, 1:] + imported, observed)
    R = projection.R_of(local, imported, drawn_weights(inputs.interval, draws, rng))
    cases, dates = local[:, 1:] + imported, projection.dates_after(days, horizon)

    daily = cases * _reporting_factors(days[:observed], noise, lasting, cases.shape, rng)
    holidays = days.dates.append(dates).isin(inputs.holidays)
    shares = reports.holiday_shares(days[:observed], holidays[:observed])
    daily = with_catch_up(daily, holidays[observed:], shares, rng)
    reported = reports.as_delivered(days, daily, observed, rng)
    return Future(dates, R[:, -horizon:], cases[:, -horizon:], reported, cases[:, -horizon:])


def _reporting_factors(
    days: Days, noise: Array, lasting: float, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """For the days after `days`: their weekdays', each one's own noise, and noise that lasts about a week."""
    recent, error = days[-_DAYS_OF_DUMPS:], rng.laplace(0, np.minimum(noise, 1.0), shape)
    # Dumps and dips recur as often, and as large, as they lately did.
    excess = np.nan_to_num(
        (recent.count.clip(0) - _days_a_report(recent) * recent.cases) / (recent.cases + 1)
    )
    error += rng.choice(np.where((recent.spike != 0) & recent.reported, excess, 0.0), shape)
    slow = rng.normal(0, lasting, shape)
    for day in range(1, shape[1]):
        slow[:, day] = _NOISE_KEPT * slow[:, day - 1] + np.sqrt(1 - _NOISE_KEPT**2) * slow[:, day]
    same_weekday = np.maximum(len(days) - WEEK + np.arange(shape[1]) % WEEK, 0)
    return np.maximum(days.weekday[same_weekday] + error, 0) * np.exp(slow)
