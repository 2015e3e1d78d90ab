"""Where a forecast sets out from, under each hypothesis about the end, and the R that goes with its path."""

from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.delays.serial_interval import SerialInterval, growth_rate
from pymc_rt.errors import InputError
from pymc_rt.fits import end_hypotheses
from pymc_rt.fits.context import spread_out, weeks_of
from pymc_rt.fits.fit import Fit, FitInputs, Future
from pymc_rt.forecasting.growth import Origin
from pymc_rt.limits import LONGEST_FORECAST
from pymc_rt.reporting.days import Days, day_after
from pymc_rt.reporting.flags import Flag
from pymc_rt.reporting.rules import LONGEST_EXTRAPOLATION, WEEK
from pymc_rt.series import day_label

# The last reports, whose middle span is taken to go on.
_REPORTS_FOR_SPAN = 3
_TINY = 1e-9


class EndHypothesis(NamedTuple):
    """One hypothesis about the last counts: that they are complete, or that they are still filling in."""

    # The days up to the last report that it believes, and a best guess at the local cases of each.
    observed: int
    cases: Array
    # On the posterior's days. The other hypothesis has no infections or denoised counts.
    R: Array
    is_other: bool = False
    # The counts after those days are real, but may grow.
    floored: bool = False


def future_of(fit: Fit, days: int) -> Future:
    if isinstance(days, bool) or not isinstance(days, Integral) or not 1 <= int(days) <= LONGEST_FORECAST:
        raise InputError(f"A forecast lasts 1 to {LONGEST_FORECAST} whole days, not {days!r}.")
    return fit.inputs.method.future(fit, int(days))


def observed_days(days: Days) -> int:
    return int(np.flatnonzero(days.reported)[-1]) + 1


def usual_span(days: Days) -> int:
    """The days from one report to the next."""
    gaps = np.diff(np.flatnonzero(days.reported))[-_REPORTS_FOR_SPAN:]
    return round(np.median(gaps)) if len(gaps) else 1


def follows_counts(inputs: FitInputs) -> bool:
    """Whether the infections are a steady share of one series of counts, whose totals then give the trend."""
    return len(inputs.all_signals) == 1 and inputs.signal.levels is None and inputs.signal.effects.empty


def own_hypothesis(fit: Fit) -> EndHypothesis:
    days = fit.inputs.days
    cases = (days.cases - days.imported).clip(0) / fit.inputs.method.lasting_error(fit)
    return EndHypothesis(observed_days(days), cases, fit.draws("R"), floored=fit.inputs.left_out)


def _other_hypothesis(fit: Fit, own: EndHypothesis, R: Array) -> EndHypothesis:
    days, doubted = fit.inputs.days, fit.inputs.days.has(Flag.INCOMPLETE)
    trusted = observed_days(days[: int(doubted.argmax())])
    if not fit.inputs.left_out:
        return EndHypothesis(trusted, own.cases, R, is_other=True, floored=True)
    counts = spread_out(days.count)
    last = int(np.flatnonzero(counts > 0)[-1]) + 1
    # A whole week's counts need no weekday factors, and an empty weekend has none.
    weeks = pd.Series(counts).rolling(WEEK, min_periods=1).mean().to_numpy()
    daily = np.where(np.isnan(counts) | days.held[-WEEK * 3 :].any(), weeks, counts / days.weekday)
    cases = np.where(doubted & np.isfinite(daily), (daily - days.imported).clip(0), own.cases)
    return EndHypothesis(max(last, own.observed), cases, R, is_other=True)


def mixed_future(fit: Fit, carried: Callable[[EndHypothesis], Future]) -> Future:
    """After a doubted end, each draw goes on from one of the two hypotheses."""
    days, own = fit.inputs.days, own_hypothesis(fit)
    last = max(observed_days(each.days) for each in fit.inputs.all_signals)
    if len(days) - last > LONGEST_EXTRAPOLATION and not fit.inputs.left_out:
        day = day_label(days.dates[last - 1])
        raise InputError(f"There is nothing to forecast from after {day}. Set end to that day or earlier.")
    future, R = carried(own), end_hypotheses.other_R(fit)
    if R is None:
        return future
    other, taken = carried(_other_hypothesis(fit, own, R)), end_hypotheses.from_other(fit)
    return Future(future.dates, *(np.where(taken, *pair) for pair in zip(other[1:], future[1:], strict=True)))


def origin_of(fit: Fit, hypothesis: EndHypothesis, lead: int = 0, expected: Array | None = None) -> Origin:
    """Of counts that come `lead` days after infection. `expected` has the posterior's draws of them."""
    days, last, interval = fit.inputs.days, hypothesis.observed - 1, fit.inputs.interval
    totals = weeks_of(fit.inputs.context, hypothesis.cases[: hypothesis.observed])
    span, infected = usual_span(days[: hypothesis.observed]), max(last - lead, fit.rows.start)
    if last >= fit.rows.stop or not (days.estimated | days.has(Flag.INCOMPLETE))[infected]:
        return Origin(totals, span, None)
    R = hypothesis.R[:, infected - fit.rows.start]
    if expected is None or hypothesis.is_other:
        cases = R * interval.infectiousness(hypothesis.cases + days.imported)[last]
    else:
        cases = expected[:, last - fit.rows.start]
    return Origin(
        totals, span, (cases, local_growth(R, cases, days.imported[: last + 1][-WEEK:].mean(), interval))
    )


def local_growth(R: Array, cases: Array, imported: float, interval: SerialInterval) -> Array:
    """Where imported cases do much of the infecting, local ones can hold steady under an R below 1."""
    local = (cases + _TINY) / (cases + imported + _TINY)
    return local * growth_rate(R / local + _TINY, interval).clip(-1, 1)


def with_past(path: Array, days: int) -> Array:
    """The path after so many earlier days of its first growth, so that a past fault is no step in R."""
    growth = np.log(path[:, 1] / path[:, 0])
    # A steep fall, run far backwards, would invent a huge past.
    back = np.minimum(np.outer(growth, np.arange(-days, 0)), np.log(1e6))
    return np.hstack([path[:, :1] * np.exp(back), path])


def R_of(path: Array, imported: float, weights: Array) -> Array:
    """That which gives these local infections by renewal. `weights` are from lag 1, for all or by draw."""
    lags, days = weights.shape[-1], path.shape[1]
    padded, weights = with_past(path, lags) + imported, np.atleast_2d(weights)
    return path / sum(weights[:, [lag - 1]] * padded[:, lags - lag :][:, :days] for lag in range(1, lags + 1))


def dates_after(days: Days, horizon: int) -> pd.Index:
    return pd.Index([day_after(days.dates[-1], ahead) for ahead in range(1, horizon + 1)], name="date")
