"""What only the posterior can show: reasons not to trust a fit, its effects, and shares that moved."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_rt.data import rules
from pymc_rt.data.days import DOUBTED, Days, Flag
from pymc_rt.data.ends import end_warning
from pymc_rt.data.fit import Fit, FitInputs, coefficients, on_all_days, pooled
from pymc_rt.forecasting.origin import observed_days, silent_days
from pymc_rt.models.latent.data import suffix_of
from pymc_rt.models.latent.terms import between
from pymc_rt.tools.arrays import Array, quantiles
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.series import day_after, day_label

# Outside these a median R is more often a fault in the data than a fact about the disease.
_LOWEST_PLAUSIBLE, _HIGHEST_PLAUSIBLE = 0.2, 4.0

# An effect trades with the trend if it is this many times less well known than their sum.
_TRADED = 3.0
# A column hardly varies if its range is under this share of its size, as when only its rounding changes.
_HARDLY_VARIES = 0.01
# Where a column's usual change is this far from one unit, the ratio for one unit is about 0, 1 or infinity.
_AWKWARD_CHANGE = 100.0
# A share has moved once it has changed by this factor against the other signals', beyond its interval.
_MOVED = 1.25
# A move is dated by the days between which it made this middle part of its way.
_DATED_PART = 0.8
_MOST_DRAWS = 1000


def reviewed(inputs: FitInputs, posterior: xr.Dataset, convergence: Convergence, p_outlier: Array) -> Fit:
    days, warnings = inputs.days, list(inputs.cautions)
    if not convergence.reached:
        remedy = "Ask for more draws, or fit fewer days."
        if convergence.effort == "quick":
            remedy = 'This was a quick fit: leave out effort="quick" (--effort quick) for a longer run.'
        warnings.append(
            f"The sampler did not converge ({convergence}), so the figures may be wrong. {remedy}"
        )
    (median,) = quantiles(posterior["R"].values.reshape(-1, posterior.sizes["date"]), [0.5])
    median = on_all_days(days, days.rows_of(posterior["date"].values), median, np.nan)
    extreme = days.estimated & ((median < _LOWEST_PLAUSIBLE) | (median > _HIGHEST_PLAUSIBLE))
    shown = slice(int(days.shown.argmax()), None)
    if inputs.doubted_end is not None and days[shown].has(DOUBTED).any():
        warnings.append(end_warning(days[shown], inputs.doubted_end))
    if extreme[-rules.WEEK :].any():
        day = day_label(days.dates[extreme][-1])
        warnings.append(f"R is extreme on {day}. Check for imported infections or a change in reporting.")
    signals = inputs.signals
    for signal in signals:
        if signal.levels is None:
            prefix = f"{signal.name}: " * (len(signals) > 1)
            warnings += [prefix + text for text in _doubts_about_last_reports(signal.days[shown])]
    if len(signals) == 1 and signals[0].levels is None:
        warnings += _doubts_about_the_latest(days[shown], inputs.left_out)
    elif (last := days.dates[days.estimated][-1]) not in days.dates[-rules.WEEK :]:
        warnings.append(f"There is too little to estimate R since {day_label(last)}.")
    return Fit(inputs, posterior, convergence, p_outlier, extreme, warnings)


def _doubts_about_last_reports(days: Days) -> Iterator[str]:
    if (silent := silent_days(days, observed_days(days))).any():
        yield (
            f"The counts since {day_label(days.dates[silent][0])} are far too low to be reports, and were "
            "left out. If they are real, R is much lower than shown: set complete=True (--complete)."
        )
    if days.spike[~np.isnan(days.observation)][-2:].any():
        yield "One of the last reports is so far from those around it that it was treated as an outlier."
    if days.has(Flag.SPLIT)[days.reported][-1:].any():
        yield (
            "The last report came early and is large for its few days, so it was added to the total before. "
            "If its cases are all new, the latest R is too low."
        )


def _doubts_about_the_latest(days: Days, left_out: bool) -> Iterator[str]:
    recent, pending = days.dates[-rules.WEEK :], days.has(Flag.NOT_YET)
    last_estimate = days.dates[days.estimated & days.reported][-1:]
    if len(last_estimate) and last_estimate[0] not in recent and not left_out:
        if pending.any():
            yield f"There is no full report since {day_label(last_estimate[0])}."
        else:
            yield f"There are too few cases to estimate R since {day_label(last_estimate[0])}."
    last_case = days.dates[days.count > 0][-1]
    if not pending.any() and last_case < day_after(days.dates[-1], -rules.WEEK) and days.count[-1] == 0:
        yield f"No cases since {day_label(last_case)}."


def unclear_effects(inputs: FitInputs, posterior: xr.Dataset) -> Iterator[str]:
    for label, draws, column, target in coefficients(inputs, posterior):
        lower, upper = np.quantile(draws, [0.025, 0.975])
        if column is None or not lower < 0 < upper:
            continue
        whole = np.median(np.log(pooled(posterior[target])[::4]).std(axis=0))
        if np.ptp(column) < _HARDLY_VARIES * column.abs().max():
            yield (
                f"{label!r} hardly varies: it stays between {column.min():.10g} and {column.max():.10g}, so "
                "the data say nothing of a larger change. Check the column, or leave it out."
            )
        elif draws.std() * column.std() > _TRADED * whole:
            yield (
                f"The effect of {label!r} cannot be told from the trend in R, or from another effect: it "
                "changes too smoothly, or together with them. Its interval says little. Give a longer "
                "series, or another signal."
            )


def awkward_units(inputs: FitInputs, posterior: xr.Dataset) -> Iterator[str]:
    for coefficient in coefficients(inputs, posterior):
        if not 1 / _AWKWARD_CHANGE < coefficient.change < _AWKWARD_CHANGE:
            yield (
                f"The table of effects is for one unit of {coefficient.label!r}, which changes by amounts "
                f"such as {coefficient.change:g}. Divide the column by that for a table that can be read."
            )


def _log_shares(inputs: FitInputs, posterior: xr.Dataset) -> Array:
    """By signal, draw and day of the posterior. NaN outside a signal's reports."""
    dates, signals = posterior.indexes["date"], inputs.signals
    stride = max(posterior.sizes["chain"] * posterior.sizes["draw"] // _MOST_DRAWS, 1)
    shares = np.zeros((len(signals), len(pooled(posterior["R"])[::stride]), len(dates)))
    for number, signal in enumerate(signals):
        reported = signal.days.dates[signal.observed[1]]
        if signal.drifts:
            nearest = reported.searchsorted(dates).clip(max=len(reported) - 1)
            shares[number] = pooled(posterior[f"log_share{suffix_of(number)}"])[::stride, nearest]
        if (name := f"share_trend{suffix_of(number)}") in posterior:
            knots = dates.get_indexer(reported[:1].append(posterior.indexes[posterior[name].dims[-1]]))
            shares[number] += pooled(posterior[name])[::stride] @ between(knots, len(dates))[:, 1:].T
        shares[number][:, (dates < reported[0]) | (dates > reported[-1])] = np.nan
    return shares


def moved_shares(inputs: FitInputs, posterior: xr.Dataset) -> Iterator[str]:
    """Only a share's change against the others' is well known, so that is what is told."""
    signals, dates = inputs.signals, posterior.indexes["date"]
    if not any(signal.drifts for signal in signals):
        return
    shares = _log_shares(inputs, posterior)
    for number, signal in enumerate(signals):
        # The others' typical step on each day, so that one's beginning or ending is no move.
        steps = np.ma.masked_invalid(np.diff(np.delete(shares, number, axis=0), axis=-1, prepend=np.nan))
        typical = np.ma.median(steps, axis=0)
        against = shares[number] - typical.filled(0.0).cumsum(axis=-1)
        against[:, np.ma.getmaskarray(typical)[0]] = np.nan
        if not signal.drifts or np.isnan(against).all():
            continue
        path = np.median(against, axis=0)
        first, last = sorted([int(np.nanargmin(path)), int(np.nanargmax(path))])
        change, its_change = (logs[:, last] - logs[:, first] for logs in (against, shares[number]))
        median, lower, upper = np.exp(np.quantile(change, [0.5, 0.025, 0.975]))
        if 1 / _MOVED < median < _MOVED or lower < 1 < upper or np.median(its_change / change) < 1 / 2:
            continue
        done = (path[first : last + 1] - path[first]) / (path[last] - path[first])
        stop = int(np.argmax(done >= (1 + _DATED_PART) / 2))
        start = int(np.flatnonzero(done[:stop] <= (1 - _DATED_PART) / 2)[-1])
        others = [other.name for other in signals if other is not signal]
        unsure = np.quantile(its_change / change, 0.1) < 1 / 4
        yield (
            f"Against {others[0] if len(others) == 1 else 'the other signals'}, {signal.name} "
            f"{'rose' if median > 1 else 'fell'} to {median:.2f} times its share "
            f"({lower:.2f} to {upper:.2f}), "
            f"mostly between {day_label(dates[first + start])} and {day_label(dates[first + stop])}. "
            + ("Either side may have moved, and R allows for both." if unsure else "That is kept out of R.")
        )
