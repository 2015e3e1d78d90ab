"""The latent model's inputs: reports over any run of days, each with the share of it that has been seen."""

from dataclasses import replace

import numpy as np

from pymc_rt.data import rules
from pymc_rt.data.days import SHARE_EFFECTS, LatentDays
from pymc_rt.data.ends.truncation import Completeness
from pymc_rt.data.faults import Reports, explain
from pymc_rt.data.flags import Flag, combined
from pymc_rt.data.gaps import UNOBSERVED, assign_reports
from pymc_rt.data.preparation import Infectiousness, Stretch, earlier_by, explained_days
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_label


def require_longer_than(delay: Delay, days: int) -> None:
    if delay.mean >= days:
        raise InputError(
            f"The delay, {delay.mean:.1f} days on average, is longer than the series of "
            f"{days} days. Check that it is in days, or give a longer series."
        )


def latent_days(
    stretch: Stretch, interval: SerialInterval, delay: Delay, seen: Completeness, notes: list[str]
) -> LatentDays:
    require_longer_than(delay, len(stretch.values))
    reports, lead = _explained(stretch, seen.share), round(delay.mean)
    renewal = Infectiousness(stretch, reports, interval, lead)
    ends = reports.report == np.arange(len(stretch.values))
    share = np.nan_to_num(reports.summed(seen.share) / reports.span)
    days = explained_days(stretch, reports, renewal, ends & (share > 0), notes)
    modelled = _modelled(reports, days.estimated, stretch.first_shown - memory(interval), lead)
    in_model = modelled & ends & (share > 0)
    is_informed = informed(np.where(reports.observed, seen.share, 0.0), delay)
    from_seed = modelled & (
        np.arange(len(ends)) - modelled.argmax() < memory(interval, 1 - rules.ASSUMED_TO_FLAG)
    )
    partial = ends & (share < rules.COMPLETE_SHARE)
    flags = days.flags | combined(
        {Flag.PARTIAL: partial, Flag.UNINFORMED: ~is_informed, Flag.ASSUMED: from_seed & renewal.infectious}
    )
    days = replace(days, estimated=days.estimated & modelled, flags=flags)
    record = LatentDays(
        **vars(days),
        modelled=modelled,
        span=np.where(in_model, reports.span, 0).astype(int),
        excess=np.where(in_model & (reports.spike > 0), reports.total / reports.expected, 1.0),
        rough=earlier_by(reports.trend, lead),
        share=seen.share,
        share_effects=np.pad(seen.factors, ((0, 0), (0, SHARE_EFFECTS - seen.factors.shape[1]))),
        share_noise=seen.noise,
    )
    return record[max(min(stretch.first_shown - len(interval), int(modelled.argmax())), 0) :]


def _explained(stretch: Stretch, share: Array) -> Reports:
    """The faults are looked for in the counts as they should be once complete."""
    values, positions = stretch.values, np.arange(len(share))
    known = np.flatnonzero(~np.isnan(values))
    # A blank belongs to the next count, unless the counts are daily.
    weekly = len(known) > 1 and np.median(np.diff(known)) > 1
    own = np.append(known, UNOBSERVED)[np.searchsorted(known, positions)] if weekly else positions
    mean_share = np.array(
        [share[own == day].mean() if share[day] != 1 and day in own else 1 for day in positions]
    )
    if (impossible := (mean_share == 0) & (values > 0)).any():
        raise InputError(
            f"The truncation says that no case of {day_label(stretch.dates[impossible][0])} can have "
            "been seen yet, but there are some. Give a shorter one, or add zeros up to today."
        )
    early = mean_share < rules.TELLING_SHARE
    completed = np.where(early, np.nan, np.round(values / np.maximum(mean_share, rules.TELLING_SHARE)))
    if not (completed > 0).any():
        raise InputError("The truncation leaves next to nothing seen. Start the fit earlier.")
    reports = explain(completed, pool=False)
    # Whatever is still filling in is a report of its own, however low or high it looks.
    filling = np.isin(own, positions[(mean_share < rules.COMPLETE_SHARE) & (values >= 0)])
    # The model has terms for a known holiday and its catch-up, which a total would hide from it.
    apart = reports.joined & (reports.summed(stretch.holidays) > 0)
    report = np.where(filling, own, np.where(apart, assign_reports(completed), reports.report))
    report[~filling & filling[reports.report] & reports.observed] = UNOBSERVED
    return replace(
        reports, values=values, report=report, spike=reports.spike * ~filling,
        joined=reports.joined & ~filling & ~apart,
        share=np.where(filling, np.maximum(share, 1e-9), 1.0),
    )  # fmt: skip


def memory(interval: SerialInterval, mass: float = rules.MEMORY_MASS) -> int:
    return int(np.searchsorted(interval.weights.cumsum() / interval.weights.sum(), mass)) + 1


def _modelled(reports: Reports, estimated: Array, earliest: int, lead: int) -> Array:
    """From the infections behind the first case, or from `earliest`, to the reports that the last R needs."""
    positions = np.arange(len(estimated))
    first_case = reports.report[(reports.total > 0) & (positions >= earliest)][0]
    first = max(int(np.argmax(reports.report == first_case)) - lead, earliest, 0)
    last = min(int(np.flatnonzero(estimated)[-1]) + 2 * lead, len(positions) - 1)
    # No report is cut in two.
    first = int(np.argmax(reports.report == reports.report[first])) if reports.observed[first] else first
    return (positions >= first) & (positions <= max(last, reports.report[last]))


def informed(seen: Array, delay: Delay) -> Array:
    """Whether enough of the infections of this day, or of a later one, are in the counts."""
    in_counts = np.correlate(np.pad(seen, (0, len(delay.weights) - 1)), delay.weights)
    return np.maximum.accumulate(in_counts[::-1])[::-1] >= rules.INFORMED_SHARE
