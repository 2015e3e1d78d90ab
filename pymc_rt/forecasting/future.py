"""A fit's forecast, by the day and by the week, over all the hypotheses about its last reports."""

from collections.abc import Callable
from itertools import pairwise
from numbers import Integral, Real

import numpy as np
import pandas as pd

from pymc_rt.data import uncertainty
from pymc_rt.data.context import spread_out
from pymc_rt.data.days import Flag
from pymc_rt.data.fit import Fit, Future, Scenario, on_all_days
from pymc_rt.data.rules import LONG_TOTAL, LONGEST_EXTRAPOLATION, WEEK
from pymc_rt.errors import InputError
from pymc_rt.forecasting import delivery, origin
from pymc_rt.forecasting.origin import EndHypothesis, week_values
from pymc_rt.forecasting.paths import Paths, Projection
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import LONGEST_FORECAST
from pymc_rt.tools.series import as_series, day_after, day_label

# Those that FluSight and the Covid-19 hubs require.
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]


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


def mixed_future(
    fit: Fit, projection: Callable[[Fit, EndHypothesis], Projection], factors: pd.Series
) -> Future:
    """On the dates of `factors`. After a doubted end, each draw goes on from one of the two hypotheses."""
    days, own = fit.inputs.days, origin.own_hypothesis(fit)
    last = max(origin.observed_days(signal.days) for signal in fit.inputs.signals)
    if len(days) - last > LONGEST_EXTRAPOLATION and not fit.inputs.left_out:
        day = day_label(days.dates[last - 1])
        raise InputError(f"There is nothing to forecast from after {day}. Set end to that day or earlier.")
    future, R = Paths(projection(fit, own)).future(factors), uncertainty.other_R(fit)
    if R is None:
        return future
    other = Paths(projection(fit, origin.other_hypothesis(fit, own, R))).future(factors)
    taken = uncertainty.from_other(fit)
    return Future(future.dates, *(np.where(taken, *pair) for pair in zip(other[1:], future[1:], strict=True)))


def known_values(fit: Fit) -> Array:
    """By draw and day of the series, as they will finally stand. NaN where nothing can be said."""
    inputs, days, observed = fit.inputs, fit.inputs.days, origin.observed_days(fit.inputs.days)
    counts = np.where(days.has(Flag.GAP), np.nan_to_num(days.count), days.count)
    counts = np.tile(counts, (len(fit.draws("R")), 1))
    if "nowcast" in fit.posterior:
        counts[:, fit.rows] = np.where(
            days.has(Flag.PARTIAL)[fit.rows], fit.draws("nowcast"), counts[:, fit.rows]
        )
    revision, rng = origin.revision_of(inputs, days), np.random.default_rng(inputs.context.seed)
    counts[:, observed - 1] *= rng.lognormal(*revision, len(counts))
    expected = (
        on_all_days(days, fit.rows, uncertainty.mixed_denoised(fit), np.nan) + days.imported
    ) * days.weekday
    # A doubted total is a floor for all its days together.
    doubted, spread = days.has(Flag.INCOMPLETE), spread_out(days.count)
    is_fault = np.ones((len(counts), 1), dtype=bool)
    if uncertainty.other_R(fit) is not None:
        is_fault = uncertainty.from_other(fit) != inputs.left_out
    counts[:, doubted] = np.fmax(spread[doubted], expected[:, doubted] * is_fault)
    # The cases of a report that did not come are added on their own days, unless the next one has them.
    silent = delivery.silent_days(days, origin.observed_days(days[: len(days) - days.has(Flag.EMPTY).sum()]))
    due = rng.poisson(np.nan_to_num(expected[:, silent]).clip(0, 1e15)) * is_fault
    counts[:, silent] = np.fmax(days.count[silent], due * ~delivery.are_caught_up(inputs, len(counts)))
    return np.where(np.isnan(counts), expected, counts).clip(max=inputs.signal.maximum or np.inf)


def weekly_draws(fit: Fit, ends: Array) -> Array:
    """By week and draw, for the weeks that end on these rows of the fit's days or after them."""
    days = fit.inputs.days
    _require_whole_reports(fit, np.append(ends, ends - WEEK))
    is_past = ends.min() - WEEK + 1 < len(days)
    daily = [known_values(fit)] if is_past else []
    daily += [future_of(fit, int(ahead)).reported] if (ahead := ends.max() + 1 - len(days)) > 0 else []
    first = 0 if is_past else len(days)
    values = (
        week_values(fit.inputs, np.hstack(daily), ends - first, first) if ends.min() >= WEEK - 1 else np.nan
    )
    if np.isnan(values).any():
        raise InputError(
            f"The fit does not cover the week to {day_label(day_after(days.dates[0], int(ends.min())))} and "
            "the later ones. Choose a later reference_date or later horizons."
        )
    return np.asarray(values)


def weekly_quantiles(fit: Fit, ends: Array) -> Array:
    """By week and each of `LEVELS`."""
    values = weekly_draws(fit, ends)
    if fit.inputs.signal.levels is not None:
        return np.quantile(values, LEVELS, axis=1).T
    return np.quantile(np.round(values).clip(0), LEVELS, axis=1, method="inverted_cdf").T.astype("int64")


def _require_whole_reports(fit: Fit, ends: Array) -> None:
    """`ends` are the rows on which the weeks end, and those of the days before they begin."""
    days = fit.inputs.days
    reported = np.flatnonzero(days.reported)
    for before, last in pairwise(reported):
        is_total = last - before >= LONG_TOTAL and days.has(Flag.GAP)[last - 1]
        if is_total and ((ends > before) & (ends < last)).any():
            raise InputError(
                f"The total of {day_label(days.dates[last])} lies in two of the weeks asked for. Choose a "
                f"reference_date on a {days.dates[last].day_name()}, or later horizons."
            )
