"""Chains that end and start again: the rate of introductions, and the probability of an end."""

import numpy as np
from scipy import special

from pymc_rt.data.context import spread_out, weeks_of
from pymc_rt.data.days import DOUBTED, Days
from pymc_rt.data.fit import Fit, FitInputs
from pymc_rt.data.rules import TELLING_SHARE, WEEK
from pymc_rt.data.uncertainty import other_R
from pymc_rt.errors import InputError
from pymc_rt.forecasting.origin import EndHypothesis, last_R, observed_days
from pymc_rt.tools.arrays import Array

# The rate's prior is flat in its logarithm, from one introduction in twenty years to three a week.
_WEEKLY_RATES = np.geomspace(0.001, 3.0, 40)
_WEEKS_LOOKED_AT = 104


def introductions(inputs: FitInputs, hypothesis: EndHypothesis, rng: np.random.Generator) -> Array:
    """Draws of the daily rate. It shows in the weeks with a case that earlier ones can hardly have caused."""
    weeks = weeks_of(inputs.context, hypothesis.cases[: hypothesis.observed])[-_WEEKS_LOOKED_AT:]
    # The first case was introduced in any event, and so says nothing of the rate.
    weeks = np.trim_zeros(np.where(weeks >= 1 / 2, weeks, 0.0), "f")
    if len(inputs.signals) > 1 or inputs.signal.levels is not None or not len(weeks):
        return np.zeros(len(hypothesis.R))
    by_day = np.convolve(np.append(0.0, inputs.interval.weights), np.bartlett(2 * WEEK + 1) / WEEK)
    carried = np.convolve(weeks, by_day[2 * WEEK :: WEEK] / by_day[::WEEK].sum())[: len(weeks) - 1]
    pressure = carried[:, None] + WEEK * inputs.days.imported.mean() + _WEEKLY_RATES
    fit = np.where(weeks[1:, None] > 0, np.log(-np.expm1(-pressure)), -_WEEKLY_RATES).sum(axis=0)
    return rng.choice(_WEEKLY_RATES, len(hypothesis.R), p=special.softmax(fit)) / WEEK


def _counted(days: Days) -> tuple[Array, Array]:
    """By day: the cases that have been reported, and the share of all that they are."""
    share = getattr(days, "share", np.ones(len(days))) * (np.arange(len(days)) < observed_days(days))
    counts = np.where(
        share > TELLING_SHARE, days.cases * share, np.nan_to_num(spread_out(days.count)).clip(0)
    )
    # A count that was left out as incomplete, or as an outlier, is a case all the same.
    return np.where(days.reported & (days.spike <= 0), counts, np.fmax(counts, spread_out(days.count))), share


def probability_ended(fit: Fit) -> float:
    """Over the hypotheses about the last reports. Doubted days that are faults count as not yet reported."""
    if (end := fit.inputs.doubted_end) is None or end.left_out or (other := other_R(fit)) is None:
        return _probability_ended(fit, fit.draws("R"))
    as_fault = _probability_ended(fit, other, end.fault != "backlog")
    return end.probability * as_fault + (1 - end.probability) * _probability_ended(fit, fit.draws("R"))


def _probability_ended(fit: Fit, draws: Array, is_unseen: bool = False) -> float:
    """Each infection causes a Poisson number more, under the last R.

    Those reported are dated back through the delay. Those not yet reported are as many as the others imply.
    """
    signals = [signal for signal in fit.inputs.signals if signal.levels is None]
    if not signals:
        raise InputError(
            "Whether an outbreak has ended is a question about cases. Give a count, not only a level."
        )
    signal, weights = (
        max(signals, key=lambda signal: np.nansum(signal.days.count)),
        fit.inputs.interval.weights,
    )
    (counts, share), delay, days = _counted(signal.days), signal.lag.weights, len(signal.days)
    share = share * ~(signal.days.has(DOUBTED) & is_unseen)
    reported, seen = (np.correlate(np.pad(daily, (0, len(delay) - 1)), delay) for daily in (counts, share))
    R = np.quantile(last_R(fit, draws, days - 1), np.linspace(0.0025, 0.9975, 200))
    # The share of each day's infectiousness that is still to come.
    to_come = np.append(weights[::-1].cumsum()[::-1], np.zeros(days))[:days][::-1]
    unseen, lags = (1 - seen / delay.sum()).clip(0), len(weights)
    # By day and R: how many infections an infection leads to after today, if none of its chain is reported.
    leads_to = np.zeros((days + lags, len(R)))
    for day in range(days - 1, -1, -1):
        hidden = unseen[day + 1 : day + 1 + lags, None] * -np.expm1(-leads_to[day + 1 : days][:lags])
        leads_to[day] = R * (to_come[day] + weights[: len(hidden)] @ hidden)
    return float(np.exp(-reported @ leads_to[:days]).mean())
