"""From counts on a grid of days to the record of days that every fault-aware method starts from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_rt.data import flags, rules
from pymc_rt.data.days import Days
from pymc_rt.data.faults import Reports
from pymc_rt.data.gaps import assign_reports
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import Day, window


@dataclass(frozen=True)
class Reported:
    """One place's counts and their imported part, on every day."""

    counts: pd.Series
    imported: pd.Series
    # The days at the end that look incomplete, and whether their counts are to be left out.
    incomplete: Array
    left_out: bool = True
    # The last counts are to be believed, however low.
    final: bool = False
    holidays: Array | None = None


@dataclass(frozen=True)
class Stretch:
    """The days to estimate, after the earlier ones that inform them. Later days are never looked at."""

    dates: pd.Index
    # The counts as given; those to be used, which are blank where left out; and the days that are doubted.
    count: Array
    values: Array
    incomplete: Array
    imported: Array
    # The row of `start`.
    first_shown: int
    # No count comes before these.
    opens_series: bool
    # The last counts are to be believed, however low.
    final: bool
    holidays: Array

    @property
    def shown(self) -> Array:
        return np.arange(len(self.values)) >= self.first_shown


def stretch_of(reported: Reported, lead: int, start: Day | None, end: Day | None) -> Stretch:
    """`lead` days before `start` are needed by the model."""
    counts = reported.counts
    days = window(counts.index, start, end)
    rows = slice(max(days.start - lead - rules.CONTEXT_DAYS, 0), days.stop)
    count, incomplete, first = counts.to_numpy()[rows], reported.incomplete[rows], days.start - rows.start
    values = np.where(incomplete & reported.left_out, np.nan, count)
    if (values[first:] > 0).sum() <= rules.FEWEST_REPORTS:
        # Too little would be left. The days keep their flag and their warning.
        values = count
    if (length := len(values) - first) < rules.FEWEST_DAYS_TO_ESTIMATE:
        raise InputError(
            f"The series is too short: {length} days. Give {rules.FEWEST_DAYS_TO_ESTIMATE} or more."
        )
    if not (values[first:] > 0).any():
        raise InputError("The counts are all zeros or missing on these days. Choose days with cases.")
    _require_reports(len(np.unique(assign_reports(values, reported.final)[first:])), rules.FEWEST_REPORTS)
    return Stretch(
        counts.index[rows],
        count,
        values,
        incomplete,
        reported.imported.to_numpy()[rows],
        first,
        rows.start == 0,
        reported.final,
        np.zeros(len(count), dtype=bool) if reported.holidays is None else reported.holidays[rows],
    )


def _require_reports(number: int, fewest: int, kind: str = "") -> None:
    if number < fewest:
        raise InputError(
            f"There are too few days to estimate R: fewer than {fewest} reports {kind}fall on "
            "them. Give a longer series, or days with more cases."
        )


class Infectiousness:
    """The infectiousness of a stretch, with the cases assumed before it."""

    def __init__(self, stretch: Stretch, reports: Reports, interval: SerialInterval, lead: int = 0) -> None:
        """Cases were infected `lead` days before their dates."""
        self._interval = interval
        self._history = assumed_history(reports.cases, len(interval)) * stretch.opens_series
        positions, seen = np.arange(len(stretch.values)), np.flatnonzero(reports.observed)
        since_report = positions - np.maximum.accumulate(np.where(reports.observed, positions, -np.inf))
        until_report = np.append(seen, np.inf)[np.searchsorted(seen, positions)] - positions
        in_long_gap = (since_report > rules.WEEK) & (positions < seen[-1])
        phi = self.of(reports.cases)
        assumed = self.of(np.where(in_long_gap, reports.cases, 0.0))
        self.assumed_share = earlier_by(np.divide(assumed, phi, out=np.zeros(len(phi)), where=phi > 0), lead)
        self.phi = earlier_by(phi, lead)
        # A total gathers the infectiousness of all its days. Days without a report are as the last one.
        span = pd.Series(reports.span).ffill().fillna(1).clip(upper=rules.WEEK).to_numpy()
        # A slow disease spreads a case's infectiousness more thinly, and one R holds for more days.
        least = rules.LEAST_INFECTIOUSNESS * min(rules.WEEK / interval.mean, 1) ** 2
        self.infectious = self.phi * np.where(span < rules.LONG_TOTAL, 1, span) >= least
        self.near_report = (since_report <= rules.LONGEST_EXTRAPOLATION) | (until_report < rules.WEEK)

    def of(self, cases: Array) -> Array:
        return self._interval.infectiousness(np.concatenate([self._history, cases]))[len(self._history) :]


def earlier_by(values: Array, days: int) -> Array:
    """Moved back in time, with the last value kept up."""
    return values[np.minimum(np.arange(len(values)) + days, len(values) - 1)]


def assumed_history(cases: Array, days: int) -> Array:
    """The cases before the series, if it opens in mid-epidemic: its first fortnight, run backwards."""
    cases = cases[: rules.FORTNIGHT]
    if not cases[: rules.OPENING_DAYS].any():
        return np.zeros(days)
    first, second = np.array_split(cases, 2)
    ratio = (second.mean() + rules.HISTORY_OFFSET) / (first.mean() + rules.HISTORY_OFFSET)
    growth = np.clip(np.log(ratio) / (len(cases) / 2), *rules.HISTORY_GROWTH)
    level = first.sum() / np.exp(growth * np.arange(len(first))).sum()
    return level * np.exp(growth * np.arange(-days, 0))


def explained_days(
    stretch: Stretch, reports: Reports, renewal: Infectiousness, used: Array, notes: list[str]
) -> Days:
    """`used` marks, for each report that the model sees, the day on which it stands."""
    shown = stretch.shown
    days = Days(
        dates=stretch.dates,
        count=stretch.count,
        cases=reports.cases,
        imported=np.nan_to_num(reports.summed(stretch.imported) / reports.span),
        infectiousness=renewal.phi,
        weekday=reports.weekday,
        shown=shown,
        estimated=shown & renewal.infectious & renewal.near_report,
        reported=reports.report == np.arange(len(shown)),
        held=flags.silent_days(reports) & (stretch.values >= 0),
        observation=np.where(used, reports.total - reports.summed(stretch.imported), np.nan),
        spike=np.where(used, reports.spike, 0),
        flags=flags.day_flags(
            reports, renewal.phi, renewal.infectious, renewal.assumed_share, stretch.incomplete
        )
        | flags.Flag.HOLIDAY * stretch.holidays,
    )
    informative = used & days.estimated
    fewest = (
        rules.FEWEST_TOTALS if (reports.span[informative] >= rules.LONG_TOTAL).any() else rules.FEWEST_REPORTS
    )
    _require_reports(int(informative.sum()), fewest, "with any infectiousness ")
    notes += flags.fault_notes(
        days.dates[shown], days.flags[shown], days.weekday[shown], days.imported[shown]
    )
    return days
