"""`Signal`: one series that follows the infections. Signals or plain counts become a list of records."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.data.covariates import checked_frame, periods_dated
from pymc_rt.data.record import DatedTable, Record, count_record, level_record, read_levels
from pymc_rt.data.settings import DelayLike, Settings, Truncation, read_delay, read_truncation
from pymc_rt.errors import InputError, require_at_most, within
from pymc_rt.reading.dates import check_span, refuse_wrong_year
from pymc_rt.tools.series import Counts, day_label, in_given_order, positive_number


class Signal:
    """A series that is proportional to delayed infections, for `estimate` to fit alone or with others.

    Parameters
    ----------
    values : Series, DataFrame or array_like
        Indexed by date or by day number. A level may have several readings on one day. One that was
        filled into the days until the next reading is fitted once.
    kind : {"count", "level"}
        A count is new events, daily or as totals, as `estimate` takes them. A level is a reading on its own
        day and on any scale but a logarithmic one, such as a wastewater load or a percentage of visits.
    delay : Delay or array_like, optional
        From infection to the signal. For wastewater it is the shedding profile.
    truncation, dated_by : optional
        As for `estimate`. Only a count has them.
    effects : DataFrame, optional
        Columns that act on the signal's logarithm, such as the log of tests, or 0 and 1 for a change of
        policy. It needs a row for each date of `values`.
    limit : float or array_like, optional
        A level's limit of detection, or one for each reading. Values under it are only known to be under it,
        and so are zeros. Without it, zeros and placeholders such as 1e-20 are taken to be under the
        smallest other reading.
    maximum : float, optional
        The most that a level can read: 100 for a percentage, and 1 for a proportion. No forecast passes it.
    steady : bool
        Beside other signals, its share of the infections does not drift. A lone signal's never does.
    name : str, optional
        What `signal=` and the report call it. The default is the name of `values`.

    Examples
    --------
    >>> load = pd.Series([3.1e9, 4.0e9, 0.0], pd.to_datetime(["2024-01-01", "2024-01-04", "2024-01-08"]))
    >>> rt.Signal(load, kind="level", delay=rt.Delay.gamma(8, 5), limit=1e9, name="sewage")
    Signal('sewage', kind='level', 3 values)
    """

    def __init__(
        self,
        values: Counts,
        *,
        kind: Literal["count", "level"] = "count",
        delay: DelayLike | None = None,
        truncation: Truncation | None = None,
        dated_by: Literal["start", "end"] | None = None,
        effects: pd.DataFrame | None = None,
        limit: float | ArrayLike | None = None,
        maximum: float | None = None,
        steady: bool = False,
        name: str | None = None,
    ) -> None:
        if not isinstance(kind, str) or kind not in ("count", "level"):
            raise InputError(f"kind must be 'count' or 'level', not {kind!r}.")
        if not isinstance(steady, bool | np.bool_):
            raise InputError(f"steady must be True or False, not {steady!r}.")
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise InputError(f"A signal's name must be some text, not {name!r}.")
        if kind == "count" and (limit is not None or maximum is not None):
            given = "maximum" if limit is None else "limit"
            raise InputError(f'{given} is for a level. Set kind="level" (--kind level), or leave it out.')
        if kind == "level" and (truncation is not None or dated_by is not None):
            raise InputError(
                "A level is a reading on its own day, so it has no truncation or dated_by. Leave them out, "
                "and date a week's average by its middle day."
            )
        if kind == "level":
            # A period's average is a reading on its middle day.
            values, limit = periods_dated(values, 0.5, "values"), periods_dated(limit, 0.5, "limit")
            effects = periods_dated(effects, 0.5, "effects")
        self.values, self.kind, self.dated_by, self.limit = values, kind, dated_by, limit
        self.delay, self.truncation = read_delay(delay), read_truncation(truncation)
        self.steady, self.name = bool(steady), name
        series = in_given_order(values, "values", repeats=kind == "level")
        self._label, self._length = series.name, len(series)
        if isinstance(series.index, pd.DatetimeIndex) and series.notna().any():
            days = series.dropna().index.to_numpy().astype("datetime64[D]")
            check_span(days)
            refuse_wrong_year(days)
        self.maximum = None if maximum is None else positive_number(maximum, "maximum (--maximum)")
        if self.maximum is not None and series.max() > self.maximum:
            raise InputError(
                f"The level on {day_label(series.idxmax())} is {series.max():g}, which is over the maximum "
                f"of {self.maximum:g}. Give maximum (--maximum) on the scale of the values, or correct that "
                "value."
            )
        if kind == "level":
            read_levels(values, limit)
        self.effects: pd.DataFrame | None = None
        self._effects_dated_by: str | None = None
        if effects is not None:
            self.effects, self._effects_dated_by = checked_frame(effects, "effects", series.index)

    def __repr__(self) -> str:
        return f"Signal({_names_of([self])[0]!r}, kind={self.kind!r}, {self._length} values)"


Data: TypeAlias = Counts | Signal | Sequence[Signal]


def records_of(data: Data, imported: Counts | None, settings: Settings) -> list[Record]:
    """One for each signal. Plain counts are a list of one."""
    if not (signals := signals_in(data)):
        record = count_record(data, imported, settings.dated_by)
        return [_with_settings(replace(record, name=record.title or "cases"), settings)]
    if imported is not None and signals[0].kind == "level":
        raise InputError("imported is a part of the first signal's counts. Put that signal first.")
    require_at_most(len(signals), "signals", "Pool those that measure one thing, or fit them as regions.")
    records, alone = list[Record](), len(signals) == 1
    for name, signal in zip(_names_of(signals), signals, strict=True):
        with within("" if alone else name):
            stated = _settings_of(signal, settings, alone)
            record = _record_of(signal, None if records else imported, stated.dated_by)
        records.append(_with_settings(replace(record, name=name), stated))
    if len({record.has_dates for record in records}) > 1:
        raise InputError("Some signals have dates and some have none. Index them all by date.")
    return records


def first_record(data: Data, dated_by: str | None) -> Record:
    """The values of the counts or of the first signal, for what looks at them without a fit."""
    if signals := signals_in(data):
        return _record_of(signals[0], None, signals[0].dated_by or dated_by)
    return count_record(data, None, dated_by)


def _record_of(signal: Signal, imported: Counts | None, dated_by: str | None) -> Record:
    if signal.kind == "level":
        record = level_record(signal.values, signal.limit)
    else:
        record = count_record(signal.values, imported, dated_by)
    effects = None if signal.effects is None else DatedTable(signal.effects, signal._effects_dated_by)
    title = signal.name or record.title
    return replace(record, title=title, effects=effects, maximum=signal.maximum, steady=signal.steady)


def _with_settings(record: Record, settings: Settings) -> Record:
    return replace(record, delay=settings.delay, truncation=settings.truncation, complete=settings.complete)


def _settings_of(signal: Signal, settings: Settings, alone: bool) -> Settings:
    """With the signal's own. A lone count may take these from `estimate`."""
    stated = {name: getattr(signal, name) for name in ("delay", "truncation", "dated_by")}
    for name, value in stated.items():
        free = alone and value is None and (signal.kind == "count" or name == "delay")
        if getattr(settings, name) is not None and not free:
            raise InputError(f"{name} belongs to each Signal. Give it there, and leave it out of estimate.")
    given = {name: value for name, value in stated.items() if value is not None}
    # Beside other signals, `complete` speaks of those that have no truncation.
    return replace(settings, complete=settings.complete and (alone or signal.truncation is None), **given)


def signals_in(data: object) -> list[Signal]:
    """Those that were given in place of counts, if any."""
    if isinstance(data, Signal):
        return [data]
    if isinstance(data, Mapping) and any(isinstance(item, Signal) for item in data.values()):
        raise InputError("Give the signals as a list, each with its name=. For places, use estimate_regions.")
    if not isinstance(data, list | tuple) or not any(isinstance(item, Signal | pd.Series) for item in data):
        return []
    if not all(isinstance(item, Signal) for item in data):
        raise InputError("A list of series must hold signals only. Wrap each as Signal(values, delay=...).")
    return list(data)


def _names_of(signals: Sequence[Signal]) -> list[str]:
    """A signal with no name takes that of its values, or if that is not its own, "signal 1" and so on."""
    given = [signal.name for signal in signals if signal.name is not None]
    if repeated := [name for name in given if given.count(name) > 1]:
        raise InputError(f"Several signals are named {repeated[0]!r}. Give each its own name.")
    labels = [signal.name or ("" if signal._label is None else str(signal._label)) for signal in signals]
    return [
        signal.name or (label if label and labels.count(label) == 1 else f"signal {number}")
        for number, (signal, label) in enumerate(zip(signals, labels, strict=True), 1)
    ]
