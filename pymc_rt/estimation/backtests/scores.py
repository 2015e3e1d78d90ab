"""What happened, by the week, and the scores of quantile forecasts against it.

The scores are as Bracher et al. (2021) and the R package scoringutils define them. Quantiles are on the
last axis, in the order of their levels.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data.ends import unreported_days
from pymc_rt.data.faults import explain
from pymc_rt.data.rules import FEWEST_REPORTS, SPIKE_RATIO, WEEK
from pymc_rt.data.signal import first_record
from pymc_rt.data.truncation import completeness
from pymc_rt.estimation.task import Task
from pymc_rt.forecasting.future import LEVELS
from pymc_rt.tools.arrays import Array, fixed_generator
from pymc_rt.tools.series import Moment, day_after, days_from, on_every_day

_BASELINE_DRAWS = 10_000
# A count is final enough to be scored once it has this share of its cases.
_FINAL_SHARE = 0.98
# Snapshots show that a value is still filling in if those of its age lacked this share, and beyond chance.
_LACKING = 0.1
# A week is whole if it has as many reports as is usual among so many days around it.
_DAYS_FOR_RHYTHM = 63


def weighted_interval_score(observed: Array, quantiles: Array, levels: Array = LEVELS) -> Array:
    """Twice the mean pinball loss."""
    error = observed[..., None] - quantiles
    return 2 * np.maximum(levels * error, (levels - 1) * error).mean(axis=-1)


def bias(observed: Array, quantiles: Array, levels: Array = LEVELS) -> Array:
    """From -1, if the outcome is above every quantile, to 1, if it is below them all."""
    observed, median = observed[..., None], quantiles[..., np.isclose(levels, 0.5)]
    too_high = 1 - 2 * np.where(quantiles <= observed, levels, 0.0).max(axis=-1, keepdims=True)
    too_low = 1 - 2 * np.where(quantiles >= observed, levels, 1.0).min(axis=-1, keepdims=True)
    sides = [observed < median, observed > median, observed == median]
    return np.select(sides, [too_high, too_low, 0.0], np.nan)[..., 0]


def covers(observed: Array, quantiles: Array, prob: float) -> Array:
    """1 if the central interval holds the outcome, ends included, and NaN if there is no outcome."""
    lower, upper = (quantiles[..., np.isclose(LEVELS, (1 + side * prob) / 2)][..., 0] for side in (-1, 1))
    return np.where(np.isnan(observed), np.nan, (lower <= observed) & (observed <= upper))


def baseline(weeks: Array, horizons: int) -> Array:
    """The hubs': the last week carried forward, with its own past changes as steps up or down alike."""
    known = np.flatnonzero(~np.isnan(weeks))
    if not len(known):
        return np.full((horizons, len(LEVELS)), np.nan)
    changes, rng, late = np.diff(weeks), fixed_generator(), len(weeks) - 1 - known[-1]
    changes = changes[~np.isnan(changes)] if np.isfinite(changes).any() else np.zeros(1)
    steps = np.quantile(np.append(changes, -changes), np.linspace(0, 1, _BASELINE_DRAWS))
    walks = np.cumsum([rng.permutation(steps) for _ in range(late + horizons)], axis=0)[late:]
    return (weeks[known[-1]] + np.quantile(np.hstack([walks, -walks]), LEVELS, axis=1).T).clip(0)


class Observed(NamedTuple):
    """The first signal on every day. A total stands on its last day."""

    daily: pd.Series
    is_level: bool
    # By the last day of each week that is no outcome to score against, why not.
    unscored: Mapping[Moment, str] = MappingProxyType({})

    @classmethod
    def of(cls, task: Task) -> "Observed":
        record = first_record(task.counts, task.settings.dated_by)
        return cls(record.values, record.is_level)

    @classmethod
    def latest(cls, snapshots: Sequence["Observed"], last: Task) -> "Observed":
        """Each day's value in the last of these snapshots that has one, if it is final."""
        versions, is_level = [snapshot.daily for snapshot in snapshots], snapshots[0].is_level
        daily = on_every_day(pd.concat(versions).groupby(level=0).last())
        if (truncation := last.first_signal[1]) is not None:
            recent = daily.index[-365:]
            daily[recent[completeness(truncation, recent, recent[-1]).share < _FINAL_SHARE]] = np.nan
        reasons = {"were still filling in": _filling_in(versions[:-1], daily)}
        if not is_level and (daily > 0).sum() > FEWEST_REPORTS:
            reasons = _faults(daily, last.settings.complete) | reasons
        unscored = {
            day: reason
            for reason, days in reasons.items()
            for day in daily.index[days.rolling(WEEK, min_periods=1).max() > 0]
        }
        return cls(daily, is_level, unscored)

    @property
    def by_week(self) -> pd.Series:
        """For each day, the value of the seven days up to it, or NaN if a report of them is missing."""
        week = self.daily.rolling(WEEK, min_periods=1)
        if self.is_level:
            return week.mean()
        reports = week.count()
        usual = reports.rolling(_DAYS_FOR_RHYTHM, center=True, min_periods=1).median()
        return week.sum().where((reports >= np.floor(usual)) & (np.arange(len(reports)) >= WEEK - 1))

    @property
    def days_between(self) -> float:
        """The usual number from one report to the next."""
        known = np.flatnonzero(self.daily.notna())
        return float(np.median(np.diff(known))) if len(known) > 1 else 1.0

    def last_report_by(self, day: Moment) -> Moment | None:
        """A week's total is known only once its week is over. Daily counts can be cut on any day."""
        known = self.daily.loc[:day]
        if known.empty:
            return None
        return known.index[-1] if self.days_between < WEEK - 2 else known.last_valid_index()

    def weeks_to(self, day: Moment) -> Array:
        """All the weeks, of which the last ends on that day."""
        return self.by_week.reindex(
            days_from(day, WEEK * np.arange(-(len(self.daily) // WEEK), 1))
        ).to_numpy()


def _filling_in(earlier: Sequence[pd.Series], latest: pd.Series) -> pd.Series:
    """The last days, at whose age the earlier snapshots lacked much of what came later."""
    last, found = latest.last_valid_index(), pd.Series(False, latest.index)
    # Each is by age: the days before its last value.
    pairs = [
        pd.DataFrame({"then": values, "later": latest}).loc[:end][::-1].reset_index(drop=True).dropna()
        for values in earlier
        if (end := values.last_valid_index()) != last
    ]
    if pairs:
        by_age = pd.concat(pairs).groupby(level=0).sum()
        then, later = by_age.T.to_numpy()
        is_short = later - then > _LACKING * later + np.sqrt(later.clip(0)) * (latest.dropna() % 1 == 0).all()
        # Older values may have been restated once, which is no filling in.
        for age in by_age.index[np.logical_and.accumulate(is_short)]:
            found[found.index == day_after(last, -int(age))] = True
    return found


def _faults(daily: pd.Series, is_complete: bool) -> dict[str, pd.Series]:
    """By the reason, the days whose counts the later ones show to be no real change."""
    values = daily.to_numpy()
    reports = explain(values, pool=False, final=is_complete)
    # No later report has judged the last.
    is_judged = np.arange(len(values)) < np.flatnonzero(values > 0)[-1]
    surplus = reports.summed(reports.surplus) * (values > 0) * is_judged
    error = np.where(values < 0, values - reports.trend, surplus)
    is_large = abs(error) > (SPIKE_RATIO - 1) * WEEK * reports.trend
    days = {
        "held a backlog": is_large & (error > 0),
        "held a negative correction": is_large & (error < 0) | (values < 0) & (np.isnan(np.roll(values, 1))),
        "had not been reported": unreported_days(reports),
    }
    return {reason: pd.Series(marked, daily.index) for reason, marked in days.items()}
