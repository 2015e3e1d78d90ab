"""The latent model's days, for delayed counts, levels and several signals, and the arrays made of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from pymc_rt.data import rules
from pymc_rt.data.days import SHARE_EFFECTS, Flag, LatentDays, Levels, PreparedSignal, combined, fault_notes
from pymc_rt.data.faults import Reports, explain, local_mean
from pymc_rt.data.fit import FitInputs
from pymc_rt.data.gaps import UNOBSERVED, assign_reports
from pymc_rt.data.preparation import Infectiousness, Stretch, earlier_by, explained_days
from pymc_rt.data.truncation import Completeness
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.models.latent.data import LatentData, SignalData
from pymc_rt.models.renewal.law import shortened
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_label, interpolated, on_every_day

# The sd in days of the window that gives the rough curve, from which chains start.
_ROUGH_DAYS = 4.0
# Without a count, the infections peak at about this many, at which their chance variation is negligible.
UNSCALED_PEAK = 1e5
# The chance that a day's report is wild, and that of one which is to be believed.
WILD_SHARE, _NEVER_WILD = 0.01, 1e-30
# That of a level's reading, and the variance of its logarithm if it is.
WILD_READINGS, WILD_READING_VARIANCE = 0.02, 2.0


def require_longer_than(delay: Delay, days: int) -> None:
    if delay.mean >= days:
        raise InputError(
            f"The delay, {delay.mean:.1f} days on average, is longer than the series of "
            f"{days} days. Check that it is in days, or give a longer series."
        )


def latent_days(
    stretch: Stretch, interval: SerialInterval, delay: Delay, seen: Completeness
) -> tuple[LatentDays, list[str]]:
    """The days of counts, and notes on what was done to them."""
    require_longer_than(delay, len(stretch.values))
    reports, lead = _explained(stretch, seen.share), round(delay.mean)
    renewal = Infectiousness(stretch, reports, interval, lead)
    ends = reports.report == np.arange(len(stretch.values))
    share = np.nan_to_num(reports.summed(seen.share) / reports.span)
    days = explained_days(stretch, reports, renewal, ends & (share > 0))
    notes = fault_notes(days)
    modelled = _modelled(reports, days.estimated, stretch.first_shown - memory(interval), lead)
    in_model = modelled & ends & (share > 0)
    is_informed = informed(np.where(reports.observed, seen.share, 0.0), delay)
    seeded_days = memory(interval, 1 - rules.ASSUMED_TO_FLAG)
    seeded = modelled & renewal.infectious & (np.arange(len(ends)) < modelled.argmax() + seeded_days)
    partial = ends & (share < rules.COMPLETE_SHARE)
    flags = {Flag.PARTIAL: partial, Flag.UNINFORMED: ~is_informed, Flag.ASSUMED: seeded}
    days = replace(days, estimated=days.estimated & modelled, flags=days.flags | combined(flags))
    is_stated = stretch.final and not stretch.doubts.any()
    is_last = np.arange(len(ends)) > np.flatnonzero(ends)[-1] - rules.WEEK
    believed = stretch.surge | (is_stated & is_last & (reports.spike == 0))
    record = LatentDays(
        **vars(days),
        modelled=modelled,
        span=np.where(in_model, reports.span, 0).astype(int),
        excess=np.where(in_model & (reports.spike > 0), reports.total / reports.expected, 1.0 - believed),
        rough=earlier_by(reports.trend, lead),
        share=seen.share,
        share_effects=np.pad(seen.factors, ((0, 0), (0, SHARE_EFFECTS - seen.factors.shape[1]))),
        share_noise=seen.noise,
    )
    return record[max(min(stretch.first_shown - len(interval), int(modelled.argmax())), 0) :], notes


def _explained(stretch: Stretch, share: Array) -> Reports:
    """The faults are looked for in the counts as they should be once complete."""
    values, positions = stretch.values, np.arange(len(share))
    known = np.flatnonzero(~np.isnan(values))
    # A blank belongs to the next count, unless the counts are daily.
    weekly = len(known) > 1 and np.median(np.diff(known)) > 1
    report_day = np.append(known, UNOBSERVED)[np.searchsorted(known, positions)] if weekly else positions
    mean_share = np.array(
        [share[report_day == day].mean() if share[day] != 1 and day in report_day else 1 for day in positions]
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
    reports = explain(completed, pool=False, final=stretch.final, real=stretch.surge)
    # Whatever is still filling in is a report of its own, however low or high it looks.
    filling = np.isin(report_day, positions[(mean_share < rules.COMPLETE_SHARE) & (values >= 0)])
    # The model has terms for a known holiday and its catch-up, which a total would hide from it.
    apart = reports.joined & (reports.summed(stretch.holidays) > 0)
    report = np.where(apart, assign_reports(completed, stretch.final), reports.report)
    report[filling] = report_day[filling]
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


def _notes_on(readings: pd.DataFrame) -> Iterator[str]:
    if filled := int(readings["filled"].sum()):
        yield (
            f"{filled} rows only fill the days between readings, with repeated values, straight lines or "
            "zeros, so they are left out. Each reading is fitted once, on its first day."
        )
    if len(written := readings["placeholder"].dropna()):
        yield (
            f"Values such as {written.iloc[0]:.3g} lie well under every other reading, and are read as not "
            f"detected ({len(written)} in all). If they were measured, set limit (--limit) below them."
        )
    if censored := int(readings["censored"].sum()):
        guess = readings["value"][readings["guessed"]]
        limit = f"{guess.iloc[0]:.3g}, the smallest other reading" if len(guess) else "their limit"
        yield f"{censored} of the {len(readings)} readings are only known to be under {limit}."


def level_days(
    readings: pd.DataFrame, first: pd.Timestamp | int, interval: SerialInterval, delay: Delay
) -> tuple[LatentDays, Levels, list[str]]:
    """The days from a serial interval before `first` to the last reading, the readings, and notes."""
    dates = on_every_day(readings["value"].groupby(level=0).size()).index
    start = int(dates.searchsorted(first))
    dates = dates[max(start - memory(interval), 0) :]
    readings = readings[readings.index >= dates[0]]
    require_longer_than(delay, len(dates))
    levels = Levels(dates.get_indexer(readings.index), readings["value"].values, readings["censored"].values)
    number, detected = (np.bincount(levels.row, weights, len(dates)) for weights in (None, ~levels.censored))
    logs = np.log(levels.value) - np.log(2) * levels.censored
    with np.errstate(invalid="ignore"):
        mean = np.bincount(levels.row, logs, len(dates)) / number
        seen = np.exp(np.bincount(levels.row, logs * ~levels.censored, len(dates)) / detected)
    rough = np.exp(local_mean(interpolated(mean), np.ones(len(dates)), _ROUGH_DAYS))
    shown, undetected = dates >= first, (number > 0) & (detected == 0)
    flags = {Flag.UNDETECTED: undetected, Flag.UNINFORMED: ~informed(np.ones(len(dates)), delay)}
    # Far from any detection, R would be the prior's.
    near = np.convolve(detected, np.ones(2 * rules.LONGEST_EXTRAPOLATION + 1))[rules.LONGEST_EXTRAPOLATION :]
    days = replace(
        LatentDays.empty(dates), count=np.where(undetected, 0.0, seen), cases=rough, shown=shown,
        estimated=shown & (near[: len(dates)] > 0), reported=number > 0, observation=np.exp(mean),
        flags=combined(flags), modelled=np.ones(len(dates), dtype=bool), span=1 * (number > 0),
        rough=earlier_by(rough, round(delay.mean)),
    )  # fmt: skip
    return days, levels, list(_notes_on(readings))


# These are about R, which the signals share.
_OF_R = Flag.UNINFORMED | Flag.NO_INFECTIOUSNESS | Flag.FEW_CASES | Flag.ASSUMED


def all_days(indexes: Sequence[pd.Index]) -> pd.Index:
    first = indexes[0]
    days = reduce(pd.Index.union, (index.unique().astype(first.dtype) for index in indexes))
    return on_every_day(pd.Series(0, days.sort_values())).index.rename("date")


def _scale_setter(signals: Sequence[PreparedSignal]) -> int:
    """The count with imported cases, else the largest count, since there are at least so many infections."""
    counts = {number: signal.days for number, signal in enumerate(signals) if signal.levels is None}
    return max(counts, key=lambda k: (counts[k].imported.any(), counts[k].rough.mean()), default=0)


def _rough(signals: Sequence[PreparedSignal], dates: pd.Index, setter: int) -> tuple[Array, dict[int, float]]:
    """The scale setter's rough infections, carried on by the others' where it ends; and each one's unit."""
    curves = [
        pd.Series(np.log(signal.days.rough), signal.days.dates).where(signal.days.modelled).reindex(dates)
        for signal in signals
    ]
    shift = {setter: 0.0 if signals[setter].levels is None else curves[setter].max() - np.log(UNSCALED_PEAK)}
    rough = curves[setter] - shift[setter]
    while rest := [number for number in range(len(signals)) if number not in shift]:
        number = max(rest, key=lambda other: (curves[other] - rough).count())
        curve = curves[number]
        gap = curve - (rough if (curve - rough).count() else interpolated(rough.to_numpy()))
        shift[number] = float(gap.median())
        rough = rough.fillna(curve - interpolated(gap.to_numpy()))
    return np.exp(interpolated(rough.to_numpy())), {number: float(np.exp(by)) for number, by in shift.items()}


def _flags_of_R(padded: Sequence[LatentDays], covered: Sequence[Array]) -> Array:
    """A day has such a flag only if every signal that covers it says so."""
    pairs = list(zip(padded, covered, strict=True))
    by_signal = [np.where(inside, days.flags & _OF_R, _OF_R) for days, inside in pairs]
    flags = np.where(np.any(covered, axis=0), np.bitwise_and.reduce(by_signal), 0)
    informed = np.any([inside & ~days.has(Flag.UNINFORMED) for days, inside in pairs], axis=0)
    return flags & ~int(Flag.UNINFORMED) | Flag.UNINFORMED * (np.cumsum(informed[::-1])[::-1] == 0)


def together(signals: Sequence[PreparedSignal], shown: pd.Index) -> list[PreparedSignal]:
    """`shown` holds the days from `start` to `end`."""
    dates, setter = all_days([shown, *(signal.days.dates for signal in signals)]), _scale_setter(signals)
    rough, units = _rough(signals, dates, setter)
    padded = [signal.days.on(dates) for signal in signals]
    modelled = np.any([days.modelled for days in padded], axis=0)
    shared = {
        "shown": dates.isin(shown),
        "estimated": np.any([days.estimated for days in padded], axis=0),
        "modelled": (modelled.cumsum() > 0) & (modelled[::-1].cumsum()[::-1] > 0),
        "rough": rough,
    }
    flags, laid = _flags_of_R(padded, [dates.isin(signal.days.dates) for signal in signals]), []
    for number, (signal, days) in enumerate(zip(signals, padded, strict=True)):
        first, levels = dates.get_loc(signal.days.dates[0]), signal.levels
        days = replace(days, flags=days.flags & ~int(_OF_R) | flags, **shared)
        levels = None if levels is None else levels._replace(row=levels.row + first)
        unit, sets_scale = units[number], number == setter
        laid.append(replace(signal, days=days, levels=levels, unit=unit, sets_scale=sets_scale))
    return laid


def arrivals(inputs: FitInputs[LatentDays], history: int = 0) -> Array:
    """The imported cases by date of infection, from `history` days before the first."""
    (signal,) = (signal for signal in inputs.signals if signal.sets_scale)
    days, lead = signal.days, round(signal.lag.mean)
    known = np.flatnonzero(days.span * (days.share > rules.TELLING_SHARE))[-1] + 1
    imported = days.imported[:known] / np.maximum(days.share[:known], rules.TELLING_SHARE)
    # Those not reported yet are as many as the last week's.
    imported = np.append(imported, [imported[-rules.WEEK :].mean()] * (len(days) + lead - known))
    if inputs.choices.first_imports_go_back:
        return np.append([imported[lead : len(days) + lead][: rules.WEEK].mean()] * history, imported[lead:])
    # Only a steady flow, in a series that opens in mid-epidemic, was already there before it.
    steady = np.median(imported[: rules.WEEK]) * np.nan_to_num(days.count[: rules.OPENING_DAYS]).any()
    return np.append([steady] * history, imported)[lead:]


def _on(frame: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    return frame if frame.empty else frame.loc[dates]


def _signal_data(inputs: FitInputs[LatentDays], signal: PreparedSignal, rows: slice) -> SignalData:
    days, levels = signal.days[rows], signal.levels
    if levels is None:
        last = np.flatnonzero(days.span)
        choices, value = inputs.choices, days.observation[last]
        spike = (days.spike[last] != 0) & (last >= last[-(choices.unconfirmed_reports or len(last)) :][0])
        wild_share = np.where(spike, 1 / 2, WILD_SHARE * np.sqrt(days.span[last]))
        wild_share[days.excess[last] == 0] = _NEVER_WILD
        wild_variance = np.maximum(days.excess[last] * spike, choices.wild_variance)
    else:
        last, value = levels.row - rows.start, levels.value
        wild_share, wild_variance = np.full((len(last), 2), [WILD_READINGS, WILD_READING_VARIANCE]).T
    return SignalData(
        delay=shortened(signal.lag.weights),
        first_day=last - days.span[last] + 1,
        last_day=last,
        value=value,
        share_variance=days.share_noise[last] ** 2,
        wild_share=wild_share,
        wild_variance=wild_variance,
        share=days.share,
        share_effects=days.share_effects[:, days.share_effects.any(axis=0)],
        censored=None if levels is None else levels.censored,
        unit=signal.unit,
        sets_scale=signal.sets_scale,
        drifts=signal.drifts,
        effects=_on(signal.effects, days.dates),
    )


def data_of(inputs: FitInputs[LatentDays]) -> LatentData:
    rows, generation = inputs.days.model_rows, shortened(inputs.interval.weights)
    days, imported = inputs.days[rows], arrivals(inputs, len(generation))
    return LatentData(
        days.dates,
        generation,
        rough=np.maximum(days.rough - imported[len(generation) :][rows], 0.1 * days.rough + 0.05),
        imported=np.convolve(imported, generation)[len(generation) - 1 :][rows],
        signals=tuple(_signal_data(inputs, signal, rows) for signal in inputs.signals),
        holidays=days.dates.isin(inputs.holidays),
        covariates=_on(inputs.covariates, days.dates),
        choices=inputs.choices,
    )


def held(values: Array, days: int) -> Array:
    """The first rows, with the last kept up where there are no more."""
    return values[np.minimum(np.arange(days), len(values) - 1)]


def _is_weekly(values: Array) -> Array:
    """Whether each column lately was nearer to its value of a week before than to that of the day before."""
    recent = values[-5 * rules.WEEK :]
    if len(recent) < rules.FORTNIGHT:
        return np.zeros(values.shape[1], dtype=bool)
    by_week, by_day = (abs(recent[lag:] - recent[:-lag]).mean(axis=0) for lag in (rules.WEEK, 1))
    return by_week < by_day


def with_later_days(values: Array, days: int) -> Array:
    """As `held`, for a user's columns. One with a weekday pattern repeats its last week."""
    rows, known = np.arange(days), len(values)
    same_weekday = np.where(rows < known, rows, (known - rules.WEEK + (rows - known) % rules.WEEK).clip(0))
    return np.where(_is_weekly(values), values[same_weekday], held(values, days))


def typical_end(values: Array) -> Array:
    """Each column's last value, or the mean of its last week if it has a weekday pattern."""
    return with_later_days(values, len(values) + rules.WEEK)[len(values) :].mean(axis=0)


def carried_on(data: LatentData, inputs: FitInputs[LatentDays], dates: pd.Index) -> LatentData:
    """The same data to the end of `dates`, which are the fit's days and more. It gains no observation."""
    first = inputs.days.model_rows.start
    dates, days = dates[first:], len(dates) - first

    def table(frame: pd.DataFrame) -> pd.DataFrame:
        if frame.empty:
            return frame
        return pd.DataFrame(with_later_days(frame.to_numpy()[first:], days), dates, frame.columns)

    signals = tuple(
        replace(
            fitted, share=held(fitted.share, days), share_effects=held(fitted.share_effects, days),
            effects=table(given.effects),
        )
        for fitted, given in zip(data.signals, inputs.signals, strict=True)
    )  # fmt: skip
    return replace(
        data, dates=dates, rough=held(data.rough, days), imported=held(data.imported, days), signals=signals,
        holidays=dates.isin(inputs.holidays), covariates=table(inputs.covariates),
    )  # fmt: skip
