"""The robust model's inputs: each report with its exposure and its error, and how far R may bend."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.data import rules
from pymc_rt.data.days import RobustDays
from pymc_rt.data.faults import Reports, explain
from pymc_rt.data.flags import dates_in_words
from pymc_rt.data.holiday_totals import holiday_factors
from pymc_rt.data.preparation import Infectiousness, Stretch, explained_days
from pymc_rt.data.trend import local_mean
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.tools.arrays import Array


def robust_days(stretch: Stretch, interval: SerialInterval, notes: list[str]) -> RobustDays:
    factors, doubts = holiday_factors(stretch.values, stretch.holidays, stretch.final)
    reports = explain(np.round(stretch.values / factors), final=stretch.final, holidays=stretch.holidays)
    renewal = Infectiousness(stretch, reports, interval)
    exposure = renewal.phi * reports.weekday
    to_observation = _to_middle(reports, exposure)
    used = (to_observation == 0) & renewal.infectious
    expected, noise = reports.expected + 1, reports.noise + rules.LEAST_NOISE
    assumed = renewal.assumed_share
    surplus = np.abs(reports.total - reports.expected) * (reports.spike != 0)
    days = RobustDays(
        **vars(explained_days(stretch, reports, renewal, used, notes)),
        exposure=np.where(used, reports.summed(exposure), 0.0),
        bend_multiplier=bend_multiplier(
            reports, renewal.of(reports.trend), stretch.shown & renewal.infectious
        ),
        ordinary_scale=np.where(used, expected * noise / np.median(noise[used]), 1.0),
        assumed_scale=np.where(
            used & (assumed > rules.ASSUMED_TO_WIDEN),
            expected * (reports.noise + rules.ASSUMED_ERROR * assumed),
            0.0,
        ),
        outlier_scale=np.where(used, np.maximum(expected, surplus), 1.0),
        to_observation=to_observation,
    )
    if (lowered := used & (doubts > 0)).any():
        days = replace(
            days, observation=np.round(days.observation * factors), exposure=days.exposure * factors,
            assumed_scale=np.fmax(days.assumed_scale, lowered * np.nan_to_num(expected) * factors * doubts),
        )  # fmt: skip
    if (shown := (factors < 1 - rules.CLEARED_SHARE) & days.reported & days.shown).any():
        notes.append(
            f"Weekly totals with a holiday are taken to lack up to {1 - factors[shown].min():.0%} of their "
            f"cases: {dates_in_words(days.dates[shown])}."
        )
    return days[max(stretch.first_shown - len(interval), 0) :]


def _to_middle(reports: Reports, exposure: Array) -> Array:
    """Days from each to the one of its report that is nearest to the centre of the report's exposure."""
    positions, weight = np.arange(len(exposure)), exposure + 1e-9
    centre = reports.summed(positions * weight) / reports.summed(weight)
    distance = np.full(len(exposure), np.nan)
    for members in pd.Series(positions).groupby(reports.report).indices.values():
        if reports.observed[members[0]]:
            distance[members] = members[np.abs(members - centre[members[0]]).argmin()] - members
    return distance


def bend_multiplier(reports: Reports, trend_phi: Array, estimated: Array) -> Array:
    """How much more than usual R may bend each day, so that one sharp turn loosens no other day."""
    rough, ones = (
        (reports.trend + rules.ROUGH_CASES) / (trend_phi + rules.ROUGH_CASES),
        np.ones(len(trend_phi)),
    )
    bends = np.pad(np.abs(np.diff(rough, 2)), (2, 0), mode="edge")
    nearby = local_mean(bends, ones, rules.BEND_DAYS) + rules.LEAST_BEND
    scale = np.clip(nearby / np.median(nearby[estimated]), 1, rules.SHARPEST_BEND) ** rules.BEND_POWER
    unseen = slice(max(np.flatnonzero(reports.observed)[-1] - rules.UNSEEN_DAYS, 0), None)
    recent = scale[estimated][-rules.RECENT_DAYS :].mean()
    in_totals = local_mean(1.0 * ~(reports.span < rules.LONG_TOTAL), ones, rules.BEND_DAYS) > 1 / 2
    least = np.where(in_totals, rules.UNSEEN_BEND, rules.UNSEEN_DAILY_BEND)
    scale[unseen] = np.maximum(scale, np.maximum(least, recent))[unseen]
    return np.where(in_totals, np.minimum(scale, rules.LOOSEST_IN_TOTALS), scale)
