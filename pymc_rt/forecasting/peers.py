"""Places that have moved together lend each other their recent growth."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_rt.arrays import Array
from pymc_rt.fits.context import weeks_of
from pymc_rt.fits.fit import Fit
from pymc_rt.forecasting import projection
from pymc_rt.forecasting.growth import weekly_trend
from pymc_rt.reporting.days import day_after
from pymc_rt.reporting.rules import WEEK

# The weeks over which places are compared, and the fewest changes from which any likeness is believed.
_WEEKS, _FEWEST_CHANGES = 12, 4
# The sd of a week's growth between places, beside which each one's own error is weighed.
_BETWEEN_PLACES = 0.12


class Recent(NamedTuple):
    """One place's last weeks."""

    last_day: Hashable
    # The changes in the logarithm of its weekly totals, NaN before they begin.
    changes: Array
    growth: float
    variance: float
    doubted: bool


def recent_of(fit: Fit) -> Recent | None:
    if not projection.follows_counts(fit.inputs):
        return None
    inputs, hypothesis = fit.inputs, projection.own_hypothesis(fit)
    days, totals = (
        inputs.days[: hypothesis.observed],
        weeks_of(inputs.context, hypothesis.cases[: hypothesis.observed]),
    )
    if np.isfinite(totals).sum() <= _FEWEST_CHANGES:
        return None
    trend = weekly_trend(totals, projection.usual_span(days), inputs.context, inputs.interval.mean)
    changes = np.diff(np.log1p(np.append(np.full(_WEEKS, np.nan), totals)))[-_WEEKS:]
    return Recent(
        days.dates[-1], changes, trend.growth, trend.covariance[1, 1], inputs.incomplete_end is not None
    )


def borrowed(places: Sequence[Recent]) -> list[tuple[float, float]]:
    """For each place, the growth of the others whose counts end with its own, and the weight to give it."""
    changes, growth = np.array([each.changes for each in places]), np.array([each.growth for each in places])
    trust = np.array([(not each.doubted) / (each.variance + _BETWEEN_PLACES**2) for each in places])
    ends, found = np.array([each.last_day for each in places]), []
    alike = {day: (ends > day_after(day, -WEEK)) & (ends < day_after(day, WEEK)) for day in set(ends)}
    for number, place in enumerate(places):
        weights = trust * alike[place.last_day]
        weights[number] = 0.0
        known = weights @ np.isfinite(changes)
        both = (known > 0) & np.isfinite(place.changes)
        pair = np.array([place.changes[both], (weights @ np.nan_to_num(changes))[both] / known[both]])
        if both.sum() < _FEWEST_CHANGES or not pair.std(axis=1).all():
            found.append((0.0, 0.0))
            continue
        # A place that knows its own growth well has little to learn, and few others have little to teach.
        share = place.variance / (place.variance + _BETWEEN_PLACES**2 + 1 / weights.sum())
        weight = share * max(np.corrcoef(pair)[0, 1], 0.0)
        found.append((float(weights @ growth / weights.sum()), float(weight)))
    return found
