"""The factors of `models.latent.factors` and the noise of a report, drawn on for the signal that is shown."""

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.estimation.fit import Fit
from pymc_rt.estimation.forecasts import projection, reports
from pymc_rt.estimation.forecasts.projection import Reading
from pymc_rt.estimation.methods.latent.data import WILD_READING_VARIANCE, WILD_READINGS, WILD_SHARE, data_of
from pymc_rt.models.latent import factors
from pymc_rt.models.latent.terms import WIDE_SHARE, WIDE_VARIANCE
from pymc_rt.reporting.days import LatentDays
from pymc_rt.reporting.rules import LONG_TOTAL

# A Student law of 2 degrees has shocks whose exponential no count could follow. They stop at this size.
_LARGEST_SHOCK = 1.5


def _draws(fit: Fit[LatentDays], name: str) -> Array | None:
    name = fit.case.of_shown(name)
    return fit.draws(name) if name in fit.posterior else None


def _shocks(scale: Array | float, degrees: float, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return (scale * rng.standard_t(degrees, shape)).clip(-_LARGEST_SHOCK, _LARGEST_SHOCK)


def held(frame: pd.DataFrame, days: int) -> Array:
    """The first rows, with the last kept up where there are no more."""
    return frame.to_numpy()[np.minimum(np.arange(days), len(frame) - 1)]


def _drift_slopes(fit: Fit[LatentDays], trend: Array, days: int, rng: np.random.Generator) -> Array:
    """By draw and day to come. They set out from the slope between the last two knots."""
    case, week = fit.case, factors.KNOT_DAYS
    data = data_of(case)
    further = factors.drift_factor(data, data.signals[case.shown_signal])
    scale = week * factors.FRESH_SLOPE * further * fit.draws("share_drift")
    changes = _shocks(scale[:, None], factors.DRIFT_DEGREES, (len(trend), days // week + 1), rng)
    change = np.diff(trend, prepend=0.0)[:, -1]
    for knot in range(changes.shape[1]):
        change = changes[:, knot] = changes[:, knot] + factors.SLOPE_KEPT * change
    return np.repeat(changes / week, week, axis=1)[:, :days]


def share_factors(fit: Fit[LatentDays], observed: int, length: int, rng: np.random.Generator) -> Array:
    """By how much the effects and the drift change the share, from the last of the `observed` days."""
    logs = np.zeros((len(fit.draws("R")), length - observed))
    if (coefficients := _draws(fit, "effect")) is not None:
        values = held(fit.case.signal.effects, length)
        logs += coefficients @ (values[observed:] - values[observed - 1]).T
    if (trend := _draws(fit, "share_trend")) is not None:
        choices = fit.case.choices
        steps = _shocks(choices.share_step, choices.shock_degrees, logs.shape, rng)
        logs += (steps + _drift_slopes(fit, trend, logs.shape[1], rng)).cumsum(axis=1)
    return np.exp(logs)


def _weekdays(fit: Fit[LatentDays], dates: pd.Index, observed: int) -> Array:
    """A file of format 2 may have only the days' rough factors."""
    if (weekday := _draws(fit, "weekday_factor")) is None:
        usual = fit.case.days.weekday[:observed][-7:]
        return np.resize(usual, len(dates) - observed)
    ahead = dates[observed:]
    return weekday[:, ahead.day_of_week if isinstance(ahead, pd.DatetimeIndex) else ahead % 7]


def _lasting_error(
    fit: Fit[LatentDays], fresh: bool, span: int, number: int, rng: np.random.Generator
) -> Array:
    """Its logarithm for each of the next reports. A `fresh` one does not go on from the fit's."""
    past, size = _draws(fit, "lasting_error"), _draws(fit, "lasting_noise")
    if past is None or size is None:
        return np.zeros((1, number))
    kept = factors.ERROR_KEPT**span
    scale = size[:, None] * np.sqrt((1 - kept**2) / (1 - factors.ERROR_KEPT**2))
    errors = _shocks(scale, fit.case.choices.shock_degrees, (len(size), number), rng)
    for report in range(number):
        errors[:, report] += kept * (errors[:, report - 1] if report else past[:, -1] * (not fresh))
    return errors


def _with_holidays(fit: Fit[LatentDays], means: Array, dates: pd.Index, rng: np.random.Generator) -> Array:
    """Without a holiday among the days fitted, the common effects are the prior's."""
    holidays, observed = dates.isin(fit.case.holidays), len(dates) - means.shape[1]
    days, columns = fit.case.days[:observed], factors.holiday_columns(holidays)[observed:]
    if not columns.any():
        return means
    if (past := holidays[:observed]).any() and (days.span[past] != 1).all():
        # The model saw each only in a total with its catch-up, so the days' own counts say more.
        return reports.with_holidays(means, holidays[observed:], days, past, rng)
    if (common := _draws(fit, "holiday_effect")) is None:
        common = rng.normal(factors.HOLIDAY_MEANS, factors.HOLIDAY_SDS, (len(means), 2))
    scale = np.where(columns[:, 0] > 0, *factors.HOLIDAY_ERROR_SCALES) * columns.any(axis=1)
    return means * np.exp(common @ columns.T + _shocks(scale, factors.HOLIDAY_DEGREES, means.shape, rng))


def _variances(
    noise: Array, wild: tuple[float, float], shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Relative ones, of an ordinary, a wide or a wild report. `wild` is the last's chance and variance."""
    is_wild = rng.random(shape) < wild[0]
    is_wide = is_wild | (rng.random(shape) < WIDE_SHARE)
    return noise[:, None] ** 2 * np.where(is_wide, WIDE_VARIANCE, 1.0) + wild[1] * is_wild + 1e-7


def reports_of(
    fit: Fit[LatentDays], cases: Array, reading: Reading, dates: pd.Index, rng: np.random.Generator
) -> Array:
    """On the days after the series. `cases` begin after the reading's last report, and end with `dates`."""
    days, observed, is_level = fit.case.days, reading.observed, fit.case.signal.levels is not None
    span = projection.usual_span(days[:observed])
    span = 1 if is_level or span < LONG_TOTAL else span
    report, noise = (
        np.arange(cases.shape[1]) // span,
        fit.draws(fit.case.of_shown("report_noise")),
    )
    shape = len(cases), report[-1] + 1
    means = cases * _weekdays(fit, dates, observed)
    means *= np.exp(_lasting_error(fit, reading.is_other, span, shape[1], rng))[:, report]
    if is_level:
        variances = _variances(noise, (WILD_READINGS, WILD_READING_VARIANCE), shape, rng)
        return (means * rng.lognormal(0, np.sqrt(variances)))[:, len(days) - observed :]
    if data_of(fit.case).signals[fit.case.shown_signal].hides_infections:
        noise = np.hypot(noise, fit.case.choices.least_noise)
    variances = _variances(
        noise / np.sqrt(span), (WILD_SHARE * np.sqrt(span), fit.case.choices.wild_variance), shape, rng
    )
    means = _with_holidays(fit, means, dates, rng) * rng.gamma(1 / variances, variances)[:, report]
    return reports.as_delivered(days, means, observed, rng)
