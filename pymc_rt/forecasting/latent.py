"""The latent model on the days after its last report.

The last days' infections are hardly in the reports yet, so the path sets out from those that the last
report is mostly made of. They reach the signal that is shown through the model's own terms.
"""

from functools import partial

import numpy as np

from pymc_rt.arrays import Array, fixed_generator
from pymc_rt.fits.context import Context, weekly_totals
from pymc_rt.fits.fit import Fit, Future
from pymc_rt.fits.latent_data import arrivals, held
from pymc_rt.fits.prepared import PreparedSignal
from pymc_rt.fits.uncertainty import drawn_weights
from pymc_rt.forecasting import projection, reports
from pymc_rt.forecasting.growth import Origin, projected_cases
from pymc_rt.forecasting.latent_reports import FutureReports
from pymc_rt.forecasting.projection import EndHypothesis
from pymc_rt.kernels.recursion import LARGEST_LOG_MEAN
from pymc_rt.reporting.days import LatentDays
from pymc_rt.reporting.flags import Flag
from pymc_rt.reporting.rules import FORTNIGHT


def latent_future(fit: Fit[LatentDays], horizon: int) -> Future:
    return projection.mixed_future(fit, partial(_carried, fit, horizon))


def _last_infected(signal: PreparedSignal) -> int:
    return projection.observed_days(signal.days) - 1 - round(signal.lag.mean)


def _fitted_infections(fit: Fit[LatentDays]) -> Array:
    """The local ones on all the days. Beyond the posterior's, the rough guess is joined to each draw."""
    rough, rows, draws = fit.inputs.days.rough, fit.rows, fit.draws("infections")
    before, after = rough[: rows.start] / rough[rows.start], rough[rows.stop :] / rough[rows.stop - 1]
    return np.hstack([draws[:, :1] * before, draws, draws[:, -1:] * after])


def _start(fit: Fit[LatentDays], hypothesis: EndHypothesis, infections: Array) -> tuple[int, Origin, Context]:
    """The day of infection that the path sets out from, and what is known there."""
    inputs, signal = fit.inputs, fit.inputs.signal
    if projection.follows_counts(inputs):
        lead = min(round(signal.lag.mean), hypothesis.observed - 1)
        origin = projection.origin_of(fit, hypothesis, lead, fit.draws("denoised"))
        # The totals know nothing of a covariate, or of how much a nowcast may err.
        from_fit = not inputs.covariates.empty or bool(signal.days.has(Flag.PARTIAL).any())
        return hypothesis.observed - 1 - lead, origin._replace(from_fit=from_fit), inputs.context
    day = max(map(_last_infected, inputs.all_signals))
    if hypothesis.is_other:
        day = hypothesis.observed - 1 - round(signal.lag.mean)
    day = int(np.clip(day, fit.rows.start, fit.rows.stop - 1))
    R, imported = hypothesis.R[:, day - fit.rows.start], arrivals(inputs)[day]
    fitted = infections[:, day], projection.local_growth(R, infections[:, day], imported, inputs.interval)
    totals = weekly_totals(np.median(infections[:, fit.rows.start : day + 1], axis=0))
    return day, Origin(totals, 1, fitted, from_fit=True), Context()


def _moved(values: Array, by: Array) -> Array:
    """Each row as it is `by` days later, which need not be whole."""
    at = (np.arange(values.shape[1]) + by[:, None]).clip(0, values.shape[1] - 1)
    below, values = at.astype(int), np.broadcast_to(values, np.broadcast_shapes(values.shape, at.shape))
    first, second = (np.take_along_axis(values, each, 1) for each in (below, np.ceil(at).astype(int)))
    return first + (at - below) * (second - first)


def _delayed(infections: Array, weights: Array, days: Array) -> Array:
    lagged = (weights[:, [lag]] * infections[:, (days - lag).clip(0)] for lag in range(weights.shape[1]))
    return sum(lagged, np.zeros(1))


def _with_covariates(fit: Fit[LatentDays], local: Array, day: int, later: Array, imported: float) -> Array:
    """The path from `day` on, renewed under the covariates' changes since then."""
    frame, weights = fit.inputs.covariates, fit.inputs.interval.weights
    if frame.empty:
        return local
    change = held(frame.to_numpy(), day + local.shape[1]) - held(frame.to_numpy(), day + 1)[-1]
    # Under a delay that is `later`, the fit's days are that much behind the calendar's.
    effect = _moved(fit.draws("covariate_effect") @ change.T, -later)[:, day:]
    R = projection.R_of(local, imported, weights) * np.exp(effect - effect[:, :1])
    renewed, lags = projection.with_past(local, len(weights)), len(weights)
    for ahead in range(1, local.shape[1]):
        expected = R[:, ahead] * ((renewed[:, ahead : ahead + lags] + imported) @ weights[::-1])
        renewed[:, lags + ahead] = expected.clip(1e-12, np.exp(LARGEST_LOG_MEAN))
    return renewed[:, lags:]


def _carried(fit: Fit[LatentDays], horizon: int, hypothesis: EndHypothesis) -> Future:
    inputs, days, rng, draws = fit.inputs, fit.inputs.days, fixed_generator(), len(hypothesis.R)
    fitted, imported, length = _fitted_infections(fit), arrivals(inputs)[-1], len(days) + horizon
    day, origin, context = _start(fit, hypothesis, fitted)
    delays = [drawn_weights(each.lag, draws, rng) for each in inputs.all_signals]
    # Under a longer delay the same infections came earlier. The signal that sees the latest ones dates them.
    prompt = int(np.argmax([_last_infected(each) for each in inputs.all_signals]))
    later = delays[prompt] @ np.arange(delays[prompt].shape[1]) - inputs.all_signals[prompt].lag.mean

    shape = draws, length + int(np.ceil(later.max())) + 1 - day
    local = projected_cases(origin, context, inputs.interval.mean, shape, rng).cases
    local = _with_covariates(fit, local, day, later, imported)
    R = projection.R_of(local, imported, drawn_weights(inputs.interval, draws, rng))
    R = _moved(R, later)[:, length - day - horizon : length - day]
    # The fit's infections are not those of the other hypothesis, so they are joined to its path.
    past = fitted[:, : day + 1] * (local[:, :1] / fitted[:, [day]] if hypothesis.is_other else 1.0)
    as_fitted = np.hstack([past, local[:, 1:]])
    infections = _moved(as_fitted, later)

    # What the signal's delay and share make of the infections, as on the last day that both are known.
    observed, weights = hypothesis.observed, inputs.signal.lag.weights[None]
    last = np.array([min(observed, fit.rows.stop) - 1])
    share = fit.draws(inputs.of_shown("denoised"))[:, last - fit.rows.start]
    share = share / _delayed(fitted, weights, last)
    share *= _delayed(as_fitted, weights, last) / _delayed(infections, delays[inputs.shown_signal], last)
    cases = share * _delayed(infections, delays[inputs.shown_signal], np.arange(observed, length))
    dates = projection.dates_after(days, horizon)
    future = FutureReports(fit, hypothesis, days.dates.append(dates), rng)
    cases = future.through_terms("share", cases)
    cases += days.imported[:observed][-FORTNIGHT:].mean()
    floor = reports.floor_from_doubted(days, cases, observed) if hypothesis.floored else 1.0
    cases, infections = cases * floor, infections[:, len(days) : length] * floor + imported
    return Future(dates, R, cases[:, -horizon:], future.reported(cases), infections)
