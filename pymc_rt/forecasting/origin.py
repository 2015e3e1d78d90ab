"""Where a forecast sets out from: the last report that is believed, the cases still owed, and new chains."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_rt.data.context import spread_out, weeks_of
from pymc_rt.data.days import DOUBTED, Days, Flag
from pymc_rt.data.ends import habitual
from pymc_rt.data.fit import Fit, FitInputs
from pymc_rt.data.preparation import assumed_history
from pymc_rt.data.rules import HOLIDAY_ERROR, LONG_TOTAL, MOST_HOLIDAYS, REVISION, TELLING_SHARE, WEEK
from pymc_rt.data.uncertainty import other_R
from pymc_rt.errors import InputError
from pymc_rt.forecasting.law import History
from pymc_rt.tools.arrays import Array, fixed_generator, normal_scores
from pymc_rt.tools.series import days_from

# The sd of log R in a chain that has no estimate yet: anything from a third to three is likely.
_NEW_CHAIN_SD = 0.55
# The rate's prior is flat in its logarithm, from one introduction in twenty years to three a week.
_WEEKLY_RATES = np.geomspace(0.001, 3.0, 40)
_WEEKS_LOOKED_AT, _LEVELS_OF_R = 104, np.linspace(0.0025, 0.9975, 200)


class EndHypothesis(NamedTuple):
    """One hypothesis about the last counts: that they are real, or that they are a fault in reporting."""

    # The days up to the last report that it believes, and a best guess at the local cases of each.
    observed: int
    cases: Array
    # On the posterior's days. The other hypothesis has no infections or denoised counts.
    R: Array
    is_other: bool = False
    # The counts after those days are real, but may grow.
    floored: bool = False


def observed_days(days: Days) -> int:
    return int(np.flatnonzero(days.reported)[-1]) + 1


def dates_after(days: Days, horizon: int) -> pd.Index:
    return days_from(days.dates[-1], range(1, horizon + 1))


def local_cases(days: Days) -> Array:
    return (days.cases - days.imported).clip(0)


def own_hypothesis(fit: Fit) -> EndHypothesis:
    days = fit.inputs.days
    return EndHypothesis(observed_days(days), local_cases(days), fit.draws("R"), floored=fit.inputs.left_out)


def other_hypothesis(fit: Fit, own: EndHypothesis, R: Array) -> EndHypothesis:
    days, doubted = fit.inputs.days, fit.inputs.days.has(DOUBTED)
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


def new_chain(days: Days) -> int | None:
    """The row on which cases came back after the last day with an R, with none before to have caused them."""
    is_later = np.arange(len(days)) > np.flatnonzero(days.estimated)[-1]
    introduced = is_later & days.has(Flag.NO_INFECTIOUSNESS) & (days.count > 0)
    return int(introduced.argmax()) if introduced.any() else None


def last_R(fit: Fit, R: Array, day: int) -> Array:
    """The draws that a forecast goes on from: those of the last day with an R, up to the row `day`."""
    if new_chain(fit.inputs.days) is not None:
        return np.exp(_NEW_CHAIN_SD * normal_scores(len(R), fixed_generator()))
    days = fit.inputs.days[fit.rows]
    known = np.flatnonzero((days.estimated | days.has(DOUBTED))[: max(day - fit.rows.start, 0) + 1])
    return R[:, known[-1] if len(known) else 0]


def revision_of(inputs: FitInputs, days: Days) -> tuple[float, float]:
    """Of the last report among `days`. A day's would hardly move its week."""
    if not inputs.context.provisional or days.usual_span < LONG_TOTAL:
        return 0.0, 0.0
    # A share of visits is revised in both of its parts, and so in either direction.
    return REVISION[0] * (inputs.signal.levels is None), REVISION[1]


def history_of_counts(inputs: FitInputs, cases: Array, observed: int) -> History:
    # The law has seen no series of under three weeks, so a shorter one is run backwards at its own growth.
    lacking = max(3 * WEEK - observed, 0) * (not inputs.context.earlier)
    weeks = weeks_of(inputs.context, np.append(assumed_history(cases[:observed], lacking), cases[:observed]))
    peers = np.array(inputs.context.peers, dtype=float)
    known = inputs.days[:observed]
    gain, sd = revision_of(inputs, known)
    holidays = min(known.has(Flag.HOLIDAY)[-WEEK:].sum(), MOST_HOLIDAYS) * (known.usual_span >= LONG_TOTAL)
    return History(weeks, False, peers, (gain, np.hypot(sd, HOLIDAY_ERROR * holidays)))


def week_values(inputs: FitInputs, daily: Array, ends: Array, first_row: int = 0) -> Array:
    """A count's totals, or a level's means on the days when it is read, by week and draw.

    `ends` are columns of `daily`, whose first column is that row of the fit's days.
    """
    columns = np.subtract.outer(ends, np.arange(WEEK))
    if inputs.signal.levels is None:
        return daily[:, columns].sum(axis=-1).T
    read = np.flatnonzero(inputs.days.reported)
    is_read = np.isin((columns + first_row) % WEEK, read[read > read[-1] - WEEK] % WEEK)
    # A week that is over has its own readings.
    is_read = np.where(columns + first_row <= read[-1], np.isin(columns + first_row, read), is_read)
    with np.errstate(invalid="ignore"):
        return (np.where(is_read, daily[:, columns], 0.0).sum(axis=-1) / is_read.sum(axis=-1)).T


def floor_from_doubted(days: Days, cases: Array, observed: int) -> Array:
    """A factor on each draw of the cases after `observed`, to reach the last week of doubted counts."""
    counts = np.nan_to_num(days.count[observed:]).clip(0) * days.has(Flag.INCOMPLETE)[observed:]
    if not counts.any():
        return np.ones((1, 1))
    last = int(np.flatnonzero(counts)[-1]) + 1
    week = slice(max(last - WEEK, 0), last)
    return np.maximum(counts[week].sum() / (cases[:, week] @ days.weekday[observed:][week] + 1), 1)[:, None]


def holiday_shares(days: Days, holidays: Array) -> Array:
    """The share of its cases that each of these holidays reported, where that can be told."""
    due = days.cases * days.weekday
    # A day inside a weekly total says nothing of holidays, and nor does one that is always empty.
    told = holidays & np.isfinite(days.count) & (due > 1) & ~days.has(Flag.WEEKLY) & ~np.roll(days.held, WEEK)
    return (days.count[told] / due[told]).clip(0, 1)


def silent_days(days: Days, observed: int) -> Array:
    """After the first `observed`, the days whose report did not come, on weekdays when it usually does."""
    is_later = np.arange(len(days)) >= observed
    silent = is_later & ((days.held & ~habitual(days.held)) | (days.has(Flag.EMPTY) & (days.count == 0)))
    # With the blank days that a missing total covers.
    covered = is_later & np.isnan(days.count) & (np.cumsum(silent[::-1])[::-1] > 0)
    return silent | covered


def are_caught_up(inputs: FitInputs, draws: int) -> Array:
    """A column that marks the draws in which the cases of silent days come with the next report."""
    return np.random.default_rng([inputs.context.seed, 1]).random((draws, 1)) < inputs.context.caught_up


def as_delivered(inputs: FitInputs, counts: Array, observed: int) -> Array:
    """The reports on the days after the series, from the counts of each day after the first `observed`."""
    days, known, silent = inputs.days, len(inputs.days), silent_days(inputs.days, observed)[observed:]
    # The cases of an empty weekend come with the next report. Incomplete days keep theirs.
    counts[:, : known - observed] *= np.where(
        silent, are_caught_up(inputs, len(counts)), days.held[observed:]
    )
    totals = counts.cumsum(axis=1)[:, known - observed :]
    for ahead in range(totals.shape[1]):
        last_week, *earlier = days.held[max(known - WEEK + ahead % WEEK, 0) :: -WEEK][:3]
        if last_week and any(earlier) and not days.held[-WEEK:].all():
            totals[:, ahead] = totals[:, ahead - 1] if ahead else 0.0
    return np.diff(totals, axis=1, prepend=0.0)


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
    spread = spread_out(days.count)
    counts = np.where(share > TELLING_SHARE, days.cases * share, np.nan_to_num(spread).clip(0))
    # A count that was left out as incomplete, or as an outlier, is a case all the same.
    return np.where(days.reported & (days.spike <= 0), counts, np.fmax(counts, spread)), share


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
        raise InputError("Whether an outbreak has ended is a question about cases. Give a count as well.")
    signal = max(signals, key=lambda signal: np.nansum(signal.days.count))
    (counts, share), delay, days = _counted(signal.days), signal.lag.weights, len(signal.days)
    share = share * ~(signal.days.has(DOUBTED) & is_unseen)
    reported, seen = (np.correlate(np.pad(daily, (0, len(delay) - 1)), delay) for daily in (counts, share))
    R, weights = np.quantile(last_R(fit, draws, days - 1), _LEVELS_OF_R), fit.inputs.interval.weights
    # The share of each day's infectiousness that is still to come.
    to_come = np.append(weights[::-1].cumsum()[::-1], np.zeros(days))[:days][::-1]
    unseen, lags = (1 - seen / delay.sum()).clip(0), len(weights)
    # By day and R: how many infections an infection leads to after today, if none of its chain is reported.
    leads_to = np.zeros((days + lags, len(R)))
    for day in range(days - 1, -1, -1):
        hidden = unseen[day + 1 : day + 1 + lags, None] * -np.expm1(-leads_to[day + 1 : days][:lags])
        leads_to[day] = R * (to_come[day] + weights[: len(hidden)] @ hidden)
    return float(np.exp(-reported @ leads_to[:days]).mean())
