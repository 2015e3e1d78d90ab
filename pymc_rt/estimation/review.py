"""The reasons not to trust a fit that only its posterior can show."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_rt.data import rules
from pymc_rt.data.days import Days
from pymc_rt.data.ends.incomplete import IncompleteEnd
from pymc_rt.data.fits.fit import Fit, FitInputs, on_all_days
from pymc_rt.data.flags import Flag
from pymc_rt.tools.arrays import Array, quantiles
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.series import day_after, day_label

# Outside these a median R is more often a fault in the data than a fact about the disease.
_LOWEST_PLAUSIBLE, _HIGHEST_PLAUSIBLE = 0.2, 4.0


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
    if inputs.incomplete_end is not None and days[shown].has(Flag.INCOMPLETE).any():
        warnings.append(doubted_end(days[shown], inputs.incomplete_end))
    if extreme[-rules.WEEK :].any():
        day = day_label(days.dates[extreme][-1])
        warnings.append(
            f"R is extreme on {day}. Check the data for imported infections or a change in reporting."
        )
    signals = inputs.all_signals
    for signal in signals:
        if signal.levels is None:
            prefix = f"{signal.name}: " * (len(signals) > 1)
            warnings += [prefix + text for text in _doubts_about_last_reports(signal.days[shown])]
    if len(signals) == 1 and signals[0].levels is None:
        warnings += _doubts_about_the_latest(days[shown], inputs.left_out)
    elif days.dates[days.estimated][-1] not in days.dates[-rules.WEEK :]:
        warnings.append(
            f"There is too little to estimate R since {day_label(days.dates[days.estimated][-1])}."
        )
    return Fit(inputs, posterior, convergence, p_outlier, extreme, warnings)


def doubted_end(days: Days, incomplete_end: IncompleteEnd, alone: bool = True) -> str:
    first = days.dates[days.has(Flag.INCOMPLETE)][0]
    why = (
        "as recent counts by date of onset, test or death always are, so "
        + ("the answer is for an earlier day" if alone else "they were left out")
        if incomplete_end.left_out
        else "but counts alone cannot tell that from a real fall"
    )
    return (
        f"The counts since {day_label(first)} look incomplete, {why}. If cases are still to come, give "
        "truncation (--truncation) to allow for them, or set end (--end) to "
        f"{day_label(day_after(first, -1))}. If the counts are final and the fall is real, set "
        "complete=True (--complete)."
    )


def _doubts_about_last_reports(days: Days) -> Iterator[str]:
    pending = days.has(Flag.NOT_YET)
    if (days.count[pending] > 0).any():
        yield (
            f"The counts since {day_label(days.dates[pending][0])} are far below those before, and were left "
            "out as incomplete. If the fall is real, R is much lower than shown: set complete=True "
            "(--complete)."
        )
    if days.spike[~np.isnan(days.observation)][-2:].any():
        yield (
            "One of the last reports is far from those before it, and was treated as an outlier. "
            "If the change is real, the latest R does not show it yet."
        )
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
