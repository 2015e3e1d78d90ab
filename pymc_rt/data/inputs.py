"""From what the user gives, plain counts or signals, to the `FitInputs` that a method fits."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data import covariates as frames
from pymc_rt.data import record as checking
from pymc_rt.data import rules
from pymc_rt.data.context import Context, as_saved, context_of, weekly_means
from pymc_rt.data.days import Flag, PreparedSignal
from pymc_rt.data.fit import FitInputs, Method
from pymc_rt.data.holidays import holidays_among, review_holidays
from pymc_rt.data.incomplete import IncompleteEnd, doubted_end, find_incomplete_end
from pymc_rt.data.latent import all_days, level_days, together
from pymc_rt.data.preparation import Reported
from pymc_rt.data.record import read_levels, reported_counts
from pymc_rt.data.settings import Settings
from pymc_rt.data.signal import Signal, names_of, signals_in
from pymc_rt.delays.delay import NO_DELAY
from pymc_rt.errors import InputError, within
from pymc_rt.reading.places import place_of
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import require_at_most
from pymc_rt.tools.series import (
    Counts,
    day_label,
    days_beyond,
    in_given_order,
    indexed_by_time,
    on_every_day,
    window,
    with_zeros_to,
)

Data: TypeAlias = Counts | Signal | Sequence[Signal]


def prepared(
    data: Data, imported: Counts | None, method: Method, settings: Settings, check_end: bool = True,
    incomplete_end: IncompleteEnd | None = None,
) -> FitInputs:  # fmt: skip
    """An `incomplete_end` that is given takes the place of the check of the end."""
    if not (signals := signals_in(data)):
        inputs = _of_counts(data, imported, method, settings, check_end, incomplete_end)
    elif imported is not None and signals[0].kind == "level":
        raise InputError("imported is a part of the first signal's counts. Put that signal first.")
    elif len(signals) == 1 and signals[0].kind == "count":
        (signal,), own = signals, _own_settings(signals[0], settings, alone=True)
        inputs = _of_counts(signal.values, imported, method, own, check_end, incomplete_end)
        lone = _with_effects(PreparedSignal(names_of(signals)[0], inputs.days, own.delay), signal)
        inputs = replace(inputs, name=signal.name or inputs.name, signals=(lone,))
    else:
        inputs = _of_signals(signals, imported, method, settings, check_end)
    dates = inputs.days.dates
    if settings.covariates is not None:
        frame = _covariates(settings.covariates, [each.values for each in signals] or [data], inputs)
        inputs = replace(
            inputs, covariates=frames.covariates_by_day(frame, dates, inputs.days.shown, inputs.notes)
        )
    review_holidays(settings.holidays, dates[inputs.days.shown], inputs.notes, inputs.cautions)
    place = place_of(signals[0].values if signals else data)
    return replace(inputs, holidays=holidays_among(settings.holidays, dates), place=place)


def _covariates(given: pd.DataFrame, series: Sequence[Counts], inputs: FitInputs) -> pd.DataFrame:
    # A value holds until the next, so a period's stands on its first day.
    table, days = frames.periods_dated(given, 0.0, "covariates"), inputs.days.dates[inputs.days.shown]
    frame = frames.checked_frame(table, "covariates", days)
    rows = indexed_by_time(table).index if isinstance(table, pd.DataFrame) else table.index
    by_row = isinstance(rows, pd.RangeIndex) and isinstance(days, pd.DatetimeIndex)
    if by_row and not all(in_given_order(x, repeats=True).index.is_monotonic_increasing for x in series):
        raise InputError("covariates has no dates, and the series is not oldest first. Index it by date.")
    return frame


def _require_length(days: int, method: Method) -> None:
    if days > method.longest:
        raise InputError(
            f"method={method.name!r} takes up to {method.longest:,} days, and these are {days:,}. Set start "
            "(--start) or end (--end), and fit a stretch at a time."
        )


def _of_counts(
    counts: Counts, imported: Counts | None, method: Method, settings: Settings, check_end: bool,
    incomplete_end: IncompleteEnd | None,
) -> FitInputs:  # fmt: skip
    notes: list[str] = []
    given = checking.reported_counts(counts, notes, settings.dated_by)
    series = with_zeros_to(given, settings.end, settings.complete, notes)
    _require_length(len(series.index[window(series.index, settings.start, settings.end)]), method)
    cautions = [*checking.doubts(given), *settings.serial_interval.doubts]
    holidays = series.index.isin(holidays_among(settings.holidays, series.index))
    if incomplete_end is None and check_end and settings.truncation is None and not settings.complete:
        incomplete_end = find_incomplete_end(series, settings.serial_interval.mean)
        # Counts that fell on a holiday need no other explanation, unless they are known to fill in.
        if (
            incomplete_end is not None
            and not incomplete_end.left_out
            and _opens_on_a_holiday(series[-incomplete_end.days :], holidays[-incomplete_end.days :])
        ):
            incomplete_end = None
    incomplete = np.arange(len(series)) >= len(series) - (incomplete_end.days if incomplete_end else 0)
    left_out = incomplete_end is not None and incomplete_end.left_out
    # Zeros at the end may just be a report that has not come, unless the user says otherwise.
    final = settings.complete or (incomplete_end is not None and not left_out and series.iloc[-1] > 0)
    arrivals = checking.imported_counts(imported, counts, series, settings.dated_by)
    reported = Reported(series, arrivals, incomplete, left_out, bool(final), holidays)
    days = method.prepare(reported, settings, notes, cautions)
    if not days.estimated.any():
        raise InputError("No day has enough infectiousness to estimate R. Choose days with more cases.")
    if series.attrs.get("line_list"):
        cautions += checking.stray_last_cases(given[given.index <= days.dates[-1]])
    # "count" is what a series is called that has no place.
    name = "" if series.name in (None, "count") else str(series.name)
    # `end` may come before the doubted days.
    incomplete_end = incomplete_end if days.has(Flag.INCOMPLETE).any() else None
    # Counts that are cut short by `end` have had their time to be revised.
    provisional = not settings.complete and settings.truncation is None and days.dates[-1] == series.index[-1]
    context = context_of(series - arrivals.fillna(0), days.dates, bool(provisional))
    return FitInputs(
        name,
        method,
        days,
        settings.serial_interval,
        settings.delay,
        notes,
        cautions,
        incomplete_end,
        context=context,
    )


def _opens_on_a_holiday(doubted: pd.Series, holidays: Array) -> bool:
    """Whether one is among the first days, or within the first total."""
    return bool(holidays[: max(rules.OPENING_DAYS, int((doubted.to_numpy() > 0).argmax()) + 1)].any())


def _own_settings(signal: Signal, settings: Settings, alone: bool) -> Settings:
    """A lone count may take these from `estimate`."""
    own = {name: getattr(signal, name) for name in ("delay", "truncation", "dated_by")}
    for name, value in own.items():
        free = alone and value is None and (signal.kind == "count" or name == "delay")
        if getattr(settings, name) is not None and not free:
            raise InputError(f"{name} belongs to each Signal. Give it there, and leave it out of estimate.")
    given = {name: value for name, value in own.items() if value is not None}
    # Beside other signals, `complete` speaks of those that have no truncation.
    return replace(settings, complete=settings.complete and (alone or signal.truncation is None), **given)


def _with_effects(own: PreparedSignal, signal: Signal) -> PreparedSignal:
    if signal.effects is None:
        return own
    return replace(own, effects=frames.effects_by_day(signal.effects, own.days.dates, *own.observed))


def _dates_of(signal: Signal) -> pd.Index:
    if signal.kind == "level":
        return read_levels(signal.values, signal.limit).index
    return checking.reported_counts(signal.values, [], signal.dated_by).index


def _of_signals(
    signals: list[Signal], imported: Counts | None, method: Method, settings: Settings, check_end: bool
) -> FitInputs:
    """Each is prepared as if alone, on its own dates."""
    require_at_most(len(signals), "signals", "Pool those that measure one thing, or fit them as regions.")
    names, several, covered = names_of(signals), len(signals) > 1, []
    for name, signal in zip(names, signals, strict=True):
        with within(name * several):
            covered.append(_dates_of(signal))
    if len({isinstance(each, pd.DatetimeIndex) for each in covered}) > 1:
        raise InputError("Some signals have dates and some have none. Index them all by date.")
    if days_beyond(all_days(covered), settings.end):
        for number, signal in enumerate(signals):
            if signal.kind == "count" and signal.truncation is None:
                blank = pd.Series(np.nan, covered[number])
                covered[number] = with_zeros_to(blank, settings.end, settings.complete, []).index
    dates = all_days(covered)
    shown = dates[window(dates, settings.start, settings.end)]
    _require_length(len(shown), method)
    notes, cautions, each = list[str](), list(settings.serial_interval.doubts), []
    for number, (name, signal, own_dates) in enumerate(zip(names, signals, covered, strict=True)):
        with within(name * several):
            if (inside := own_dates[own_dates.isin(shown)]).empty:
                raise InputError(
                    f"There are no values from {day_label(shown[0])} to {day_label(shown[-1])}. Leave the "
                    "signal out, or change start and end."
                )
            own = replace(_own_settings(signal, settings, not several), start=inside[0], end=inside[-1])
            if signal.kind == "level":
                readings, own_notes, doubts = read_levels(signal.values, signal.limit), list[str](), []
                days, levels = level_days(
                    readings.loc[: own.end], own.start, own.serial_interval, own.delay or NO_DELAY, own_notes
                )
            else:
                inputs = _of_counts(signal.values, None if number else imported, method, own, check_end, None)
                days, levels, own_notes, doubts = inputs.days, None, inputs.notes, inputs.cautions
                doubts += (
                    []
                    if inputs.incomplete_end is None
                    else [doubted_end(days, inputs.incomplete_end, alone=False)]
                )
        each.append(
            PreparedSignal(
                name, days, own.delay, levels, drifts=several and not signal.steady, maximum=signal.maximum
            )
        )
        prefix = f"{name}: " * several
        notes += [prefix + text for text in own_notes]
        cautions += [prefix + text for text in doubts if text not in settings.serial_interval.doubts]
    each = together(each, shown)
    for number, signal in enumerate(signals):
        with within(names[number] * several):
            each[number] = _with_effects(each[number], signal)
    _require_readings(each)
    notes += _notes_on_scale(each)
    cautions += [*_undelayed(each), *_apart(each)]
    title = "" if several or names[0] == "signal 1" else names[0]
    first, context = each[0], Context()
    if not several:
        weeks = as_saved(level_weeks(signals[0], shown[-1]))
        context = Context(levels=weeks, provisional=not settings.complete and shown[-1] == dates[-1])
    return FitInputs(
        title, method, first.days, settings.serial_interval, first.delay, notes, cautions,
        signals=tuple(each), context=context,
    )  # fmt: skip


def _require_readings(signals: list[PreparedSignal]) -> None:
    days = signals[0].days
    seen = np.any([(each.days.count > 0) & days.shown for each in signals], axis=0)
    if seen.sum() < rules.FEWEST_REPORTS or days.shown.sum() < rules.FEWEST_DAYS_TO_ESTIMATE:
        raise InputError(
            f"There is too little to estimate R: {seen.sum()} days with a value over the limit, in "
            f"{days.shown.sum()}. Give {rules.FEWEST_REPORTS} or more, over "
            f"{rules.FEWEST_DAYS_TO_ESTIMATE} days."
        )


def _notes_on_scale(signals: list[PreparedSignal]) -> Iterator[str]:
    (setter,) = (each for each in signals if each.sets_scale)
    if setter.levels is not None:
        yield "No signal is a count, so the infections have no scale: only their changes mean anything."
    else:
        yield f"Infections are counted as those that reach {setter.name}, at its share when it began."


def _apart(signals: list[PreparedSignal]) -> Iterator[str]:
    """Only days in common tie one signal's share to another's."""
    spans = sorted((each.observed[0][0], each.observed[1][-1], each.name) for each in signals)
    dates, reached = signals[0].days.dates, spans[0][1]
    for first, last, name in spans[1:]:
        if first > reached:
            yield (
                f"{name} begins on {day_label(dates[first])}, and the signals before it end on "
                f"{day_label(dates[reached])}. With no day in common, a change in infections between them "
                "cannot be seen, and neither checks the other. Check the dates, or fit them apart."
            )
        reached = max(reached, last)


def _undelayed(signals: list[PreparedSignal]) -> Iterator[str]:
    bare = [each for each in signals if each.delay is None]
    if 0 < len(bare) < len(signals):
        yield f"{bare[0].name} has no delay, so it is taken to come on the day of infection. Give it one."
    elif any(each.levels is not None for each in bare):
        yield (
            "No delay was given, and an infection shows in a level for many days, so this R is late and may "
            "miss a recent turn. Give delay (--delay)."
        )


def daily_levels(signal: Signal) -> pd.Series:
    """Each day's geometric mean, or NaN. A reading under its limit counts as half of that."""
    readings = read_levels(signal.values, signal.limit)
    logs = np.log(readings["value"]) - np.log(2) * readings["censored"]
    return on_every_day(np.exp(logs.groupby(level=0).mean()))


def first_series(data: object, dated_by: str | None) -> tuple[pd.Series, bool]:
    """The counts or the first signal on every day, and whether that is a level."""
    if not (signals := signals_in(data)):
        return reported_counts(data, [], dated_by), False
    if signals[0].kind == "level":
        return daily_levels(signals[0]), True
    return reported_counts(signals[0].values, [], signals[0].dated_by or dated_by), False


def up_to(daily: pd.Series, end: object) -> pd.Series:
    with suppress(InputError):
        daily = daily.iloc[window(daily.index, None, end)]
    return daily.loc[: daily.last_valid_index()]


def level_weeks(signal: Signal, end: object) -> Array:
    return weekly_means(up_to(daily_levels(signal), end).to_numpy())
