"""From the records of a place's signals to the `FitInputs` that a method fits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data import rules
from pymc_rt.data.context import Context, as_saved, context_of, weekly_means
from pymc_rt.data.covariates import checked_frame, covariates_by_day, effects_by_day, periods_dated
from pymc_rt.data.days import DOUBTED, Days, Flag, LatentDays, PreparedSignal
from pymc_rt.data.ends import DoubtedEnd, after_skipped_total, end_warning, odd_end, share_caught_up, weighed
from pymc_rt.data.fit import FitInputs, Method
from pymc_rt.data.holidays import holidays_among, review_holidays
from pymc_rt.data.incomplete import find_incomplete_end
from pymc_rt.data.latent import all_days, level_days, together
from pymc_rt.data.record import DatedTable, Record, Remarks, stray_last_cases
from pymc_rt.data.settings import Settings
from pymc_rt.delays.delay import NO_DELAY
from pymc_rt.errors import InputError, require_room, within
from pymc_rt.tools.series import day_label, days_beyond, indexed_by_time, window

Signals: TypeAlias = Sequence[PreparedSignal[LatentDays]]
# Says which hypothesis about a record's last counts is to be fitted. None takes them as they are.
EndCheck: TypeAlias = Callable[[Record, Settings], DoubtedEnd | None]


def checked_end(record: Record, settings: Settings) -> DoubtedEnd | None:
    """The doubt that the last counts raise. What the user has said of them is never doubted."""
    if record.truncation is not None:
        return None
    holidays = record.dates.isin(holidays_among(settings.holidays, record.dates))
    mean = settings.serial_interval.mean
    found = None if record.complete else find_incomplete_end(record.values, record.source, mean)
    if found is not None:
        # Counts that fell on a holiday need no other explanation, unless they are known to fill in.
        # It must be among the first days, or within the first total.
        opening = max(rules.OPENING_DAYS, int((record.values.to_numpy()[-found.days :] > 0).argmax()) + 1)
        if found.left_out or not holidays[-found.days :][:opening].any():
            return found
    rows = slice(window(record.dates, None, settings.end).stop)
    odd = odd_end(values := record.values.to_numpy()[rows], holidays[rows])
    sudden = weighed(odd)
    if (odd is None or (sudden and odd.fault == "backlog")) and (skipped := after_skipped_total(values)):
        sudden = max(skipped, sudden or skipped, key=lambda end: end.probability)
    if sudden is None or (record.complete and sudden.fault != "backlog"):
        return None
    return sudden._replace(days=sudden.days + len(record.dates) - rows.stop)


def _caught_up(record: Record, days: Days) -> float:
    """Counts by date of report come later, and those by date of event are completed on their own dates."""
    if record.source.event is not None or record.source.line_list:
        return float(record.source.event == "report")
    return share_caught_up(bool(days.has(Flag.WEEKLY)[-rules.SHORTEST_MONTH :].any()))


def prepared(
    records: Sequence[Record], method: Method, settings: Settings, check_end: EndCheck = checked_end
) -> FitInputs:
    first, alone = records[0], len(records) == 1
    if alone and not first.is_level:
        inputs = _of_counts(first, method, settings, check_end)
    else:
        inputs = _of_signals(records, method, settings, check_end)
    signals, days = [], inputs.days
    for record, signal in zip(records, inputs.signals, strict=True):
        if record.effects is not None:
            with within("" if alone else record.name):
                signal = replace(signal, effects=effects_by_day(record.effects, days.dates, *signal.observed))
        signals.append(signal)
    if settings.covariates is not None:
        table = _checked_covariates(settings.covariates, records, days.dates[days.shown])
        covariates, notes = covariates_by_day(table, days.dates, days.shown)
        inputs = replace(inputs, covariates=covariates).with_remarks(Remarks(notes))
    return replace(
        inputs,
        signals=tuple(signals),
        cautions=[*settings.serial_interval.doubts, *inputs.cautions],
        holidays=holidays_among(settings.holidays, days.dates),
        place=first.source.place,
        header=first.source.header,
    ).with_remarks(review_holidays(settings.holidays, days.dates[days.shown]))


def _checked_covariates(given: pd.DataFrame, records: Sequence[Record], shown: pd.Index) -> DatedTable:
    # A value holds until the next, so a period's stands on its first day.
    frame = periods_dated(given, 0.0, "covariates")
    table = checked_frame(frame, "covariates", shown)
    rows = indexed_by_time(frame).index if isinstance(frame, pd.DataFrame) else frame.index
    by_row = isinstance(rows, pd.RangeIndex) and records[0].has_dates
    if by_row and not all(record.oldest_first for record in records):
        raise InputError("covariates has no dates, and the series is not oldest first. Index it by date.")
    return table


def _of_counts(given: Record, method: Method, settings: Settings, check_end: EndCheck) -> FitInputs:
    """As if the record were the only one."""
    record = given.with_zeros_to(settings.end)
    require_size(record.dates, 1, method, settings)
    doubted_end = check_end(record, settings)
    days, remarks = method.prepare(record, doubted_end, settings)
    if not days.estimated.any():
        raise InputError("No day has enough infectiousness to estimate R. Choose days with more cases.")
    if record.source.line_list:
        remarks += Remarks(cautions=list(stray_last_cases(given.values.loc[: days.dates[-1]])))
    # Counts that are cut short by `end` have had their time to be revised.
    provisional = not record.complete and record.truncation is None and days.dates[-1] == record.dates[-1]
    context = context_of(record.values - record.imported, days.dates, days.week_end, bool(provisional))
    return FitInputs(
        record.title,
        method,
        (PreparedSignal(record.name, days, record.delay),),
        settings.serial_interval,
        # `end` may come before the doubted days.
        doubted_end=doubted_end if days.has(DOUBTED).any() else None,
        context=context._replace(caught_up=_caught_up(record, days)),
    ).with_remarks(record.remarks + remarks)


def _of_signals(
    records: Sequence[Record], method: Method, settings: Settings, check_end: EndCheck
) -> FitInputs:
    """Each is prepared on its own dates, and then they are laid on one run of days."""
    alone = len(records) == 1
    covered = [record.dates if record.readings is None else record.readings.index for record in records]
    if days_beyond(all_days(covered), settings.end):
        for number, record in enumerate(records):
            if not record.is_level and record.truncation is None:
                covered[number] = record.with_zeros_to(settings.end).dates
    dates = all_days(covered)
    shown = dates[window(dates, settings.start, settings.end)]
    require_size(dates, len(records), method, settings)
    signals, remarks = [], Remarks()
    for record, its_dates in zip(records, covered, strict=True):
        with within("" if alone else record.name):
            if (inside := its_dates[its_dates.isin(shown)]).empty:
                raise InputError(
                    f"There are no values from {day_label(shown[0])} to {day_label(shown[-1])}. Leave the "
                    "signal out, or change start and end."
                )
            its_settings = replace(settings, start=inside[0], end=inside[-1])
            signal, found = _signal_of(record, method, its_settings, check_end)
        signals.append(replace(signal, drifts=not alone and not record.steady, maximum=record.maximum))
        remarks += found.prefixed("" if alone else f"{record.name}: ")
    signals = together(signals, shown)
    _require_readings(signals)
    remarks += Remarks(list(_notes_on_scale(signals)), [*_undelayed(signals), *_apart(signals)])
    first, provisional = records[0], not settings.complete and shown[-1] == dates[-1]
    if first.is_level:
        means = weekly_means(first.up_to(shown[-1]).to_numpy())
        context = Context(levels=as_saved(means), provisional=provisional)
    else:
        local = (first.values - first.imported).reindex(first.dates.union(signals[0].days.dates))
        days = signals[0].days
        context = context_of(local, days.dates, days.week_end, provisional and first.truncation is None)
    inputs = FitInputs(first.title * alone, method, tuple(signals), settings.serial_interval, context=context)
    return inputs.with_remarks(remarks)


def _signal_of(
    record: Record, method: Method, settings: Settings, check_end: EndCheck
) -> tuple[PreparedSignal[LatentDays], Remarks]:
    if record.readings is not None:
        readings, delay = record.readings.loc[: settings.end], record.delay or NO_DELAY
        days, levels, notes = level_days(readings, settings.start, settings.serial_interval, delay)
        return PreparedSignal(record.name, days, record.delay, levels), Remarks(notes)

    def shortfall_only(record: Record, settings: Settings) -> DoubtedEnd | None:
        """The other signals, in the one fit, weigh a surge or a silence better."""
        found = check_end(record, settings)
        return found if found is None or found.fault == "incomplete" else None

    inputs = _of_counts(record, method, settings, shortfall_only)
    doubt = [] if inputs.doubted_end is None else [end_warning(inputs.days, inputs.doubted_end, alone=False)]
    return inputs.signal, Remarks(inputs.notes, [*inputs.cautions, *doubt])


def require_size(dates: pd.Index, signals: int, method: Method, settings: Settings) -> None:
    days = len(dates[window(dates, settings.start, settings.end)])
    budget = settings.budget_among(method.budgets)
    if days > method.longest:
        raise InputError(
            f"method={method.name!r} takes up to {method.longest:,} days, and these are {days:,}. Set start "
            "(--start) or end (--end), and fit a stretch at a time."
        )
    require_room(budget.chains, budget.draws, days, signals)


def _require_readings(signals: Signals) -> None:
    days = signals[0].days
    seen = np.any([(signal.days.count > 0) & days.shown for signal in signals], axis=0)
    if seen.sum() < rules.FEWEST_REPORTS or days.shown.sum() < rules.FEWEST_DAYS_TO_ESTIMATE:
        raise InputError(
            f"There is too little to estimate R: {seen.sum()} days with a value over the limit, in "
            f"{days.shown.sum()}. Give {rules.FEWEST_REPORTS} or more, over "
            f"{rules.FEWEST_DAYS_TO_ESTIMATE} days."
        )


def _notes_on_scale(signals: Signals) -> Iterator[str]:
    (setter,) = (signal for signal in signals if signal.sets_scale)
    if setter.levels is not None:
        yield "No signal is a count, so the infections have no scale: only their changes mean anything."
    else:
        yield f"Infections are counted as those that reach {setter.name}, at its share when it began."


def _apart(signals: Signals) -> Iterator[str]:
    """Only days in common tie one signal's share to another's."""
    spans = sorted((signal.observed[0][0], signal.observed[1][-1], signal.name) for signal in signals)
    dates, reached = signals[0].days.dates, spans[0][1]
    for first, last, name in spans[1:]:
        if first > reached:
            yield (
                f"{name} begins on {day_label(dates[first])}, and the signals before it end on "
                f"{day_label(dates[reached])}. With no day in common, a change in infections between them "
                "cannot be seen, and neither checks the other. Check the dates, or fit them apart."
            )
        reached = max(reached, last)


def _undelayed(signals: Signals) -> Iterator[str]:
    bare = [signal for signal in signals if signal.delay is None]
    if 0 < len(bare) < len(signals):
        yield f"{bare[0].name} has no delay, so it is taken to come on the day of infection. Give it one."
    elif any(signal.levels is not None for signal in bare):
        yield (
            "No delay was given, and an infection shows in a level for many days, so this R is late and may "
            "miss a recent turn. Give delay (--delay)."
        )
