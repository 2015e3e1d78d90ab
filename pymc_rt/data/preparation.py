"""From counts on a grid of days to the `Days` that every fault-aware method starts from.

The robust model adds each report's exposure and error, and how far R may bend.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pymc_rt.data import rules
from pymc_rt.data.days import Days, Flag, RobustDays, combined, dates_in_words, fault_notes
from pymc_rt.data.ends import FLAGS, DoubtedEnd, doubted_days
from pymc_rt.data.faults import Reports, explain, local_mean
from pymc_rt.data.gaps import assign_reports
from pymc_rt.data.holidays import holidays_among
from pymc_rt.data.lasting import lasting_sd
from pymc_rt.data.record import Record
from pymc_rt.data.settings import Settings
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import window


@dataclass(frozen=True)
class Stretch:
    """The days to estimate, after the earlier ones that inform them. Later days are never looked at."""

    dates: pd.Index
    # The counts as given; those to be used, which are blank where left out; and each day's flag of doubt.
    count: Array
    values: Array
    doubts: Array
    imported: Array
    # The row of `start`.
    first_shown: int
    # No count comes before these.
    opens_series: bool
    # The last counts are to be believed, however low.
    final: bool
    holidays: Array
    # These days' counts are to be believed, however high.
    surge: Array

    @property
    def shown(self) -> Array:
        return np.arange(len(self.values)) >= self.first_shown


def stretch_of(record: Record, doubted_end: DoubtedEnd | None, settings: Settings) -> Stretch:
    counts, days = record.values.to_numpy(), window(record.dates, settings.start, settings.end)
    rows = slice(max(days.start - len(settings.serial_interval) - rules.CONTEXT_DAYS, 0), days.stop)
    count, first = counts[rows], days.start - rows.start
    doubted = doubted_days(doubted_end, len(counts))[rows]
    left_out = doubted_end is not None and doubted_end.left_out
    fault = "incomplete" if doubted_end is None else doubted_end.fault
    # Zeros at the end may just be a report that has not come, unless the user says otherwise.
    is_low = doubted_end is not None and (fault == "unreported" or (fault == "incomplete" and counts[-1] > 0))
    final = record.complete or bool(is_low and not left_out)
    values = np.where(doubted & left_out, np.nan, count)
    if (values[first:] > 0).sum() <= rules.FEWEST_REPORTS:
        # Too little would be left. The days keep their flag and their warning.
        values = count
    if (length := len(values) - first) < rules.FEWEST_DAYS_TO_ESTIMATE:
        raise InputError(
            f"The series is too short: {length} days. Give {rules.FEWEST_DAYS_TO_ESTIMATE} or more."
        )
    if not (values[first:] > 0).any():
        raise InputError("The counts are all zeros or missing on these days. Choose days with cases.")
    _require_reports(len(np.unique(assign_reports(values, final)[first:])), rules.FEWEST_REPORTS)
    return Stretch(
        record.dates[rows],
        count,
        values,
        doubted * FLAGS[fault],
        record.imported.to_numpy()[rows],
        first,
        rows.start == 0,
        final,
        record.dates.isin(holidays_among(settings.holidays, record.dates))[rows],
        doubted & (fault == "backlog"),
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


def explained_days(stretch: Stretch, reports: Reports, renewal: Infectiousness, used: Array) -> Days:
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
        held=_silent_days(reports) & (stretch.values >= 0),
        observation=np.where(used, reports.total - reports.summed(stretch.imported), np.nan),
        spike=np.where(used, reports.spike, 0),
        flags=_day_flags(reports, renewal.phi, renewal.infectious, renewal.assumed_share, stretch.doubts)
        | Flag.HOLIDAY * stretch.holidays,
    )
    informative = used & days.estimated
    has_totals = (reports.span[informative] >= rules.LONG_TOTAL).any()
    fewest = rules.FEWEST_TOTALS if has_totals else rules.FEWEST_REPORTS
    _require_reports(int(informative.sum()), fewest, "with any infectiousness ")
    return days


def _silent_days(reports: Reports) -> Array:
    """The days whose cases come in a later report, or are still to come."""
    later = (reports.report > np.arange(len(reports.report))) & (~reports.joined | ~(reports.values > 0))
    return later | _after_last_report(reports)


def _after_last_report(reports: Reports) -> Array:
    return np.cumsum(reports.observed[::-1])[::-1] == 0


def _day_flags(reports: Reports, phi: Array, infectious: Array, assumed: Array, doubts: Array) -> Array:
    """`assumed` is the share of Φ that rests on assumed cases."""
    is_report = reports.report == np.arange(len(phi))
    total = (reports.span > 1) & ~reports.joined
    pending, negative = _after_last_report(reports), reports.values < 0
    return doubts | combined(
        {
            Flag.NEGATIVE: negative,
            Flag.MISSING: ~reports.observed & ~pending & ~negative,
            Flag.NOT_YET: pending & (doubts == 0),
            Flag.GAP: total & ~is_report,
            Flag.WEEKLY: total & is_report & (reports.span == rules.WEEK),
            Flag.CATCH_UP: total & is_report & (reports.span != rules.WEEK),
            Flag.POOLED: reports.joined,
            Flag.SPLIT: reports.joined & reports.split,
            Flag.DUMP: is_report & (reports.spike > 0) & (reports.infecting <= 1 / 2),
            Flag.OUTLIER: is_report & (reports.infecting > 1 / 2),
            Flag.DIP: is_report & (reports.spike < 0),
            Flag.ASSUMED: infectious & (assumed > rules.ASSUMED_TO_FLAG),
            Flag.NO_INFECTIOUSNESS: ~infectious,
            Flag.FEW_CASES: infectious & (rules.WEEK * phi < rules.FEW_A_WEEK),
        }
    )


def robust_days(stretch: Stretch, interval: SerialInterval) -> tuple[RobustDays, list[str]]:
    """The days, and notes on what was done to them."""
    reports = explain(stretch.values, final=stretch.final, holidays=stretch.holidays, real=stretch.surge)
    bursts = infecting_shares(reports, Infectiousness(stretch, reports, interval).phi, interval)
    reports = replace(reports, infecting=bursts)
    renewal = Infectiousness(stretch, reports, interval)
    exposure = renewal.phi * reports.weekday
    to_observation = _to_middle(reports, exposure)
    used = (to_observation == 0) & renewal.infectious
    expected, noise = reports.expected + 1, reports.noise + rules.LEAST_NOISE
    assumed = renewal.assumed_share
    holidays = reports.summed(stretch.holidays).clip(max=rules.MOST_HOLIDAYS) * (
        reports.span >= rules.LONG_TOTAL
    )
    doubt = (
        rules.ASSUMED_ERROR * assumed * (assumed > rules.ASSUMED_TO_WIDEN) + rules.HOLIDAY_ERROR * holidays
    )
    surplus = np.abs(reports.total - reports.expected) * (reports.spike != 0)
    local = reports.total - reports.summed(stretch.imported) + rules.HALF_CASE
    is_sound = used & (reports.spike == 0)
    log_ratio = np.log(np.where(is_sound, local / (reports.summed(exposure) + rules.LOWEST_TREND), np.nan))
    variance = 1 / expected + reports.noise**2 + (rules.ASSUMED_ERROR * assumed) ** 2
    days = RobustDays(
        **vars(explained_days(stretch, reports, renewal, used)),
        exposure=np.where(used, reports.summed(exposure), 0.0),
        bend_multiplier=bend_multiplier(
            reports,
            renewal.of(reports.trend),
            stretch.shown & renewal.infectious,
            # After the middle of an empty total, a loose R could only rebound from 0.
            _breaks(stretch, renewal.infectious) & ((to_observation >= 0) | (reports.total != 0)),
        ),
        ordinary_scale=np.where(used, expected * noise / np.median(noise[used]), 1.0),
        assumed_scale=np.where(used & (doubt > 0), expected * (reports.noise + doubt), 0.0),
        outlier_scale=np.where(used, np.maximum(expected, surplus), 1.0),
        to_observation=to_observation,
        lasting_sd=lasting_sd(log_ratio, variance, reports.weekday, interval.weights),
    )
    notes = fault_notes(days)
    if (infected := days.has(Flag.OUTLIER) & days.shown).any():
        notes.append(f"Bursts whose cases went on to infect others: {dates_in_words(days.dates[infected])}.")
    return days[max(stretch.first_shown - len(interval), 0) :], notes


def infecting_shares(reports: Reports, phi: Array, interval: SerialInterval) -> Array:
    """By day, the posterior mean of the share of a burst's surplus that infects others.

    A backlog leaves the later counts as they were, and a real burst raises them a serial interval later.
    Around each burst, log R is taken to be a straight line. `phi` is the infectiousness without any burst.
    """
    found, days, shares = np.zeros(len(phi)), np.arange(len(phi)), np.linspace(0, 1, 11)
    prior = np.where(shares == 0, 1 - rules.INFECTING_BURSTS, rules.INFECTING_BURSTS / (len(shares) - 1))
    weeks = int(np.nanmax(reports.span) // rules.LONG_TOTAL + 1)
    reach = max(round(interval.mean + 3 * interval.sd), rules.WEEK * weeks)
    is_sound = (reports.report == days) & (reports.spike == 0) & (phi > 0)
    for day in np.flatnonzero((reports.report == days) & (reports.spike > 0)):
        near, own = is_sound & (abs(days - day) <= reach), reports.report == day
        if min(near[:day].sum(), near[day:].sum()) < rules.FEWEST_FOR_MEDIAN:
            continue
        added = interval.infectiousness(np.where(own, reports.surplus, 0.0))
        exposure, more = (reports.summed(values * reports.weekday)[near, None] for values in (phi, added))
        log_R = np.log((reports.total[near, None] + rules.HALF_CASE) / (exposure + shares * more))
        misfit = np.polyfit(days[near] - day, log_R, 1, full=True)[1]
        # Neighbouring days err alike, so they tell as much as half as many.
        evidence = -(near.sum() - 2) / 4 * np.log(misfit + (1 / (reports.total[near] + 1)).sum() / 4)
        found[own] = special.softmax(evidence + np.log(prior)) @ shares
    return found


def _to_middle(reports: Reports, exposure: Array) -> Array:
    """Days from each to the one of its report that is nearest to the centre of the report's exposure."""
    positions, weight = np.arange(len(exposure)), exposure + 1e-9
    centre = reports.summed(positions * weight) / reports.summed(weight)
    distance = np.full(len(exposure), np.nan)
    for members in pd.Series(positions).groupby(reports.report).indices.values():
        if reports.observed[members[0]]:
            distance[members] = members[np.abs(members - centre[members[0]]).argmin()] - members
    return distance


def _breaks(stretch: Stretch, infectious: Array) -> Array:
    """The days on which R owes nothing to its past: a sudden end that is taken as real, and a new chain."""
    is_kept = (stretch.values[stretch.doubts != 0] >= 0).any()
    is_sudden = is_kept & (stretch.doubts & (Flag.SURGE | Flag.EMPTY) != 0)
    is_quiet = ~infectious & (np.cumsum(infectious) > 0)
    return is_sudden | (is_quiet & (earlier_by(infectious, 2) | earlier_by(infectious, 1)))


def bend_multiplier(reports: Reports, trend_phi: Array, estimated: Array, breaks: Array) -> Array:
    """How much more than usual R may bend each day, so that one sharp turn loosens no other day."""
    rough = (reports.trend + rules.ROUGH_CASES) / (trend_phi + rules.ROUGH_CASES)
    bends, ones = np.pad(np.abs(np.diff(rough, 2)), (2, 0), mode="edge"), np.ones(len(rough))
    nearby = local_mean(bends, ones, rules.BEND_DAYS) + rules.LEAST_BEND
    scale = np.clip(nearby / np.median(nearby[estimated]), 1, rules.SHARPEST_BEND) ** rules.BEND_POWER
    unseen = slice(max(np.flatnonzero(reports.observed)[-1] - rules.UNSEEN_DAYS, 0), None)
    recent = scale[estimated][-rules.RECENT_DAYS :].mean()
    in_totals = local_mean(1.0 * ~(reports.span < rules.LONG_TOTAL), ones, rules.BEND_DAYS) > 1 / 2
    least = np.where(in_totals, rules.UNSEEN_BEND, rules.UNSEEN_DAILY_BEND)
    scale[unseen] = np.maximum(scale, np.maximum(least, recent))[unseen]
    scale = np.where(in_totals, np.minimum(scale, rules.LOOSEST_IN_TOTALS), scale)
    return np.maximum(scale, breaks * rules.SHARPEST_BEND)
