"""The door: a user's series becomes a `Record`, or is refused.

Nothing behind it reads the `attrs` that the reader leaves on a Series: they are in its `Source`.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError, require_at_most
from pymc_rt.reading import measures
from pymc_rt.reading.dates import late_strays
from pymc_rt.reading.places import Place, place_of
from pymc_rt.reading.vocabulary import side_named
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import (
    MAX_DAYS,
    Counts,
    Moment,
    day_label,
    days_between,
    days_beyond,
    days_from,
    in_given_order,
    indexed_by_time,
    on_every_day,
    window,
)

_NEARLY_WHOLE = 0.05
# Typical bend in the logarithm from day to day: smoothed counts stay below it, and raw ones above.
_SMOOTH = 0.08
_SMALLEST_SMOOTHED_MEAN = 10
_LARGEST_COUNT = 1e13
_SMOOTHING_HARMS = (
    "That delays R and hides noise, so the intervals are too narrow: use raw counts if you can."
)


Table = TypeVar("Table", pd.Series, pd.DataFrame)


@dataclass(frozen=True)
class Remarks:
    """For the user: what was repaired or assumed, and the reasons for doubt."""

    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()

    def __add__(self, more: "Remarks") -> "Remarks":
        return Remarks([*self.notes, *more.notes], [*self.cautions, *more.cautions])

    def prefixed(self, prefix: str) -> "Remarks":
        return Remarks([prefix + text for text in self.notes], [prefix + text for text in self.cautions])


@dataclass(frozen=True)
class Source:
    """What the reader found out about a series or a table. Of any other, nothing is known."""

    # Which day of its period dates a total, and what the dates are dates of, such as "onset".
    dated_by: str | None = None
    event: str | None = None
    # The counts were tallied from a row for each case.
    line_list: bool = False
    # What the values are if they are not new cases, such as patients in hospital.
    occupancy: str | None = None
    # Small counts were left blank.
    withheld: bool = False
    # A level's header has been checked for logarithms.
    linear: bool = False
    warnings: tuple[str, ...] = ()
    place: Place | None = None
    # Over the values, which may say what they count.
    header: str = ""
    # The reader's account of the file, for the user.
    reading: str = field(default="", repr=False, compare=False)

    @classmethod
    def of(cls, given: object) -> Self:
        attrs = getattr(given, "attrs", {})
        return cls(
            dated_by=attrs.get("dated_by"),
            event=attrs.get("event"),
            line_list=bool(attrs.get("line_list")),
            occupancy=attrs["level"] if attrs.get("level") in measures.KINDS else None,
            withheld=bool(attrs.get("withheld")),
            linear=bool(attrs.get(measures.LINEAR)),
            warnings=tuple(attrs.get("warnings", ())),
            place=place_of(given),
            header=str(attrs.get("header", "")),
            reading=str(attrs.get("reading", "")),
        )


def with_source_of(given: object, table: Table, **changes: object) -> Table:
    """A table that was made from the user's, and is to come through the door in its place."""
    table = table.copy(deep=False)
    table.attrs = {**getattr(given, "attrs", {}), **changes}
    return table


class DatedTable(NamedTuple):
    """Columns of effects or covariates, and whether each date is the "start" or the "end" of a period."""

    frame: pd.DataFrame
    dated_by: str | None


@dataclass(frozen=True, eq=False)
class Record:
    """One series, checked and laid on consecutive days, with all that is known of it."""

    # A total stands on the last day that it covers, and the days begin with the first that the first total
    # covers. A level has each day's geometric mean. Any other day is NaN.
    values: pd.Series
    # The part of each count that was infected elsewhere.
    imported: pd.Series
    source: Source
    # Whether the user's rows came in the order of their days.
    oldest_first: bool
    remarks: Remarks = field(default_factory=Remarks)
    # A level's, from `read_levels`. A count has none.
    readings: pd.DataFrame | None = None

    # The rest is what the user said of it. `name` tells it from other signals, and `title` heads its results.
    name: str = "cases"
    title: str = ""
    delay: Delay | None = None
    truncation: Delay | pd.DataFrame | None = None
    dated_by: str | None = None
    complete: bool = False
    effects: DatedTable | None = None
    maximum: float | None = None
    steady: bool = False

    @property
    def dates(self) -> pd.Index:
        return self.values.index

    @property
    def has_dates(self) -> bool:
        """Otherwise its days are numbered."""
        return isinstance(self.dates, pd.DatetimeIndex)

    @property
    def is_level(self) -> bool:
        return self.readings is not None

    def up_to(self, end: object) -> pd.Series:
        """The values up to the last one by `end`, or all of them if that is not one of their days."""
        values = self.values
        with suppress(InputError):
            values = values.iloc[window(values.index, None, end)]
        return values.loc[: values.last_valid_index()]

    def with_zeros_to(self, end: object) -> Self:
        """With no cases up to a later `end`, if the user said that the counts are complete."""
        if not (added := days_beyond(self.dates, end)):
            return self
        last = self.dates[-1]
        if added > MAX_DAYS:
            raise InputError(f"end={end} is over a century after the data, which stop on {day_label(last)}.")
        if not self.complete:
            raise InputError(
                f"end={end} is outside the data, which stop on {day_label(last)}. If there have been no "
                "cases since, set complete=True (--complete). If the data are out of date, update them or "
                "drop end."
            )
        days = days_from(self.dates[0], range(len(self.dates) + added))
        values = on_every_day(self.values.reindex(days, fill_value=0.0))
        note = (
            f"The data stop on {day_label(last)} and were given as complete, so the days since then, up to "
            f"{day_label(values.index[-1])}, are zeros."
        )
        imported = self.imported.reindex(values.index, fill_value=0.0)
        return replace(self, values=values, imported=imported, remarks=self.remarks + Remarks([note]))


def count_record(counts: Counts, imported: Counts | None = None, dated_by: str | None = None) -> Record:
    """Of whole counts, daily or as totals."""
    given, source = in_given_order(counts), Source.of(counts)
    series, oldest_first = given.sort_index(), given.index.is_monotonic_increasing
    if not (series > 0).any():
        kind = "missing" if series.isna().all() else "zeros"
        raise InputError(f"The counts are all {kind}, which says nothing about R. Choose days with cases.")
    if series.abs().max() > _LARGEST_COUNT:
        raise InputError(f"The value on {day_label(series.abs().idxmax())} is too large to be a count.")
    level = source.occupancy or measures.named(str(series.name))
    notes, series = list(_on_rounding(series, level)), series.round()
    if not isinstance(series.index, pd.DatetimeIndex) and not oldest_first:
        notes.append("The index was taken as day numbers, and the counts were put in its order.")
    periods = periods_of(series.index, counts, dated_by)
    days = periods.last_days.union([periods.first_day]).rename("date")
    daily = on_every_day(series.set_axis(periods.last_days).reindex(days))
    cautions = [measures.warning(level)] if level else [*_never_falling(daily), *measures.doubts(daily)]
    cautions += [*_repeating(daily), *source.warnings, *(_withheld(series) if source.withheld else ())]
    return Record(
        daily,
        _imported_part(imported, given.index, periods.last_days, daily),
        source,
        oldest_first,
        Remarks([*notes, *periods.notes], cautions),
        title=_title(series),
        dated_by=dated_by,
    )


def level_record(values: Counts, limit: float | ArrayLike | None) -> Record:
    """In a day's mean, a reading under its limit counts as half of that."""
    given, readings = in_given_order(values, "values", repeats=True), read_levels(values, limit)
    logs = np.log(readings["value"]) - np.log(2) * readings["censored"]
    daily = on_every_day(np.exp(logs.groupby(level=0).mean()))
    oldest_first = given.index.is_monotonic_increasing
    return Record(
        daily, pd.Series(0.0, daily.index), Source.of(values), oldest_first, readings=readings,
        title=_title(given),
    )  # fmt: skip


def _title(series: pd.Series) -> str:
    # "count" is what the reader calls a series that has no place.
    return "" if series.name in (None, "count") else str(series.name)


def _imported_part(
    imported: Counts | None, rows: pd.Index, last_days: pd.Index, counts: pd.Series
) -> pd.Series:
    """On the days of `counts`. `rows` are their dates as the user gave them."""
    if imported is None:
        return pd.Series(0.0, index=counts.index)
    series = in_given_order(imported, "imported")
    same_kind = isinstance(series.index, pd.DatetimeIndex) == isinstance(rows, pd.DatetimeIndex)
    if not (same_kind and isinstance(imported, pd.Series | pd.DataFrame)):
        if len(series) != len(rows):
            raise InputError(f"imported has {len(series)} values for {len(rows)} counts. Give one for each.")
        # Bare values go row by row with the counts, in whichever order those came.
        series.index = rows
    if len(strangers := series.index.difference(rows)):
        raise InputError(f"imported has {day_label(strangers[0])}, for which there is no count. Drop it.")
    series = series.reindex(rows.sort_values()).set_axis(last_days).reindex(counts.index).fillna(0.0)
    invalid = (series < 0) | (series % 1 > 0) | (series > counts.fillna(0).clip(lower=0))
    if invalid.any():
        day = invalid.idxmax()
        raise InputError(
            f"imported is {series[day]:g} on {day_label(day)}, when the count is {counts[day]:g}. It must be "
            "the whole number of that day's cases that were imported: pass local plus imported as counts."
        )
    return series


def _withheld(counts: pd.Series) -> list[str]:
    """Blanks before the first published count do no harm. Later ones hide the lows."""
    blanks = counts.index[counts.isna() & counts.notna().cummax()]
    if blanks.empty:
        return []
    return [
        f"Small counts are withheld, and were read as blank up to {day_label(blanks[-1])}. The fit "
        "does not know that they are small, so it can miss a fall there. Use weekly totals or a larger place."
    ]


def _never_falling(counts: pd.Series) -> list[str]:
    """Counts that only rise, and more slowly than an exponential, are likely to be running totals."""
    values = counts[counts > 0].to_numpy()
    steps = np.diff(values)
    if (steps > 0).sum() < 20 or (steps < 0).any() or values[-1] * values[0] > 0.5 * np.median(values) ** 2:
        return []
    return ["The counts never fall. If they are running totals, R is wrong: give their differences."]


def _repeating(counts: pd.Series) -> list[str]:
    if (copies := measures.copied_rows(counts)).empty:
        return []
    return [
        f"The values repeat: {len(copies)} counts from {day_label(copies[0])} to {day_label(copies[-1])} "
        "equal the one before, as when a weekly figure is filled into daily rows. Each is fitted as a new "
        "count, so R there swings with the steps and its intervals are too narrow. Give each report once, "
        "as the total of its days."
    ]


class Periods(NamedTuple):
    """The first day that the first count covers, the last day that each covers, and how that was told."""

    first_day: Moment
    last_days: pd.Index
    notes: Sequence[str] = ()


def periods_of(days: pd.Index, counts: Counts, dated_by: str | None) -> Periods:
    """`days` are the dates of `counts`, oldest first."""
    if dated_by is None:
        dated_by = Source.of(counts).dated_by
    if not (dated_by is None or (isinstance(dated_by, str) and dated_by in ("start", "end"))):
        raise InputError(f"dated_by must be 'start' or 'end', not {dated_by!r}.")
    index = getattr(indexed_by_time(counts) if isinstance(counts, pd.DataFrame) else counts, "index", None)
    if isinstance(index, pd.PeriodIndex):
        return Periods(index.min().start_time.normalize(), days)
    if len(days) < 3:
        return Periods(days[0], days)
    dated = isinstance(days, pd.DatetimeIndex)
    day = pd.Timedelta(days=1) if dated else 1
    steps = np.asarray((days[1:] - days[:-1]) // day)
    months = _months_apart(days) if dated else 0
    if dated_by is None and np.median(steps) > 1:
        dated_by = side_named(str(getattr(index, "name", None) or ""))
    if dated_by == "start" or (dated_by is None and months and days.is_month_start.all()):
        following = days + (pd.DateOffset(months=months) if months else pd.Index(_lengths(steps)) * day)
        period = "month" if months == 1 else "week" if steps.min() == 7 else "period"
        notes = [f"Each date is the first day of its {period}."] if (following - day != days).any() else []
        return Periods(days[0], (following - day).astype(days.dtype), notes)
    taken = "" if dated_by else " taken as"
    notes = [f"Each date is{taken} the last day that its total covers."] if steps.min() > 1 else []
    length = pd.DateOffset(months=months) if months else int(steps[:3].min()) * day
    return Periods(days[0] + day - length, days, notes)


def _months_apart(days: pd.DatetimeIndex) -> int:
    """The months in a period, or 0 unless the dates keep to one day of the month."""
    if days.day.nunique() > 1 and not days.is_month_end.all():
        return 0
    return int(np.diff(12 * days.year + days.month).min())


def _lengths(steps: Array) -> Array:
    """The days in each period, from the steps between their first days. A skipped one lengthens no other."""
    if steps.min() > 1 and not (steps % steps.min()).any():
        return np.full(len(steps) + 1, steps.min())
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 2, mode="reflect"), 5)
    usual = np.median(nearby, axis=1).astype(int)
    return np.append(np.where(steps >= 2 * usual, usual, steps), usual[-2])


def _on_rounding(series: pd.Series, level: str | None) -> Iterator[str]:
    """Notes on values that are not whole or not raw. Those that cannot be counts are refused."""
    values = series[series > 0].to_numpy()
    fraction = np.abs(values - values.round())
    if not fraction.any():
        # Poisson noise alone bends whole counts by about 1.65 times their square root.
        bends = np.abs(np.diff(values, 2)) / np.sqrt(values[1:-1])
        if len(bends) > 20 and values.mean() >= _SMALLEST_SMOOTHED_MEAN and np.median(bends) < 0.6:
            yield f"The counts look already smoothed. {_SMOOTHING_HARMS}"
        return
    bend = np.median(np.abs(np.diff(np.log(values), 2))) if len(values) > 2 else np.inf
    # A week's mean is a multiple of 1/7, which a file may round to one decimal.
    sevenths = np.abs(7 * values - (7 * values).round()).max() < 0.31 and len(set(values)) > 15
    if np.mean((fraction > _NEARLY_WHOLE) | (values < 0.5)) < 0.1:
        yield "Some counts were nearly but not quite whole, and were rounded."
    elif sevenths or (bend < _SMOOTH and values.mean() >= _SMALLEST_SMOOTHED_MEAN):
        yield f"The counts look already smoothed, and were rounded. {_SMOOTHING_HARMS}"
    elif level:
        raise InputError(measures.warning(level))
    else:
        raise InputError(
            f"The values (such as {values[fraction.argmax()]:g}) look like rates, not counts of cases. "
            'Use the column of counts, or fit them as a Signal with kind="level" (--kind level).'
        )


def stray_last_cases(series: pd.Series) -> Iterator[str]:
    """In a line list, the days before a mistyped date read as days without cases."""
    if strays := late_strays(np.arange(len(series)), series.fillna(0).to_numpy()):
        edge = day_label(series.index[strays.edge])
        yield (
            f"The cases all but stop on {edge}. If the later dates are mistyped, the fall in R is false: "
            "correct them in the file."
        )


def _limits(limit: float | ArrayLike | None, series: pd.Series) -> Array:
    if limit is None:
        return np.full(len(series), np.nan)
    if np.ndim(limit) == 0:
        limit = [limit] * len(series)  # type: ignore[assignment]
    limits = in_given_order(limit, "limit", repeats=True)
    by_date = isinstance(limits.index, pd.DatetimeIndex) and not limits.index.equals(series.index)
    if by_date and limits.index.is_unique and series.dropna().index.isin(limits.index).all():
        limits = limits.reindex(series.index)
    elif by_date or len(limits) != len(series):
        raise InputError(f"limit must be one number, or one for each of the {len(series)} readings in turn.")
    if (limits <= 0).any() or limits.isna().all():
        raise InputError("limit must be above 0, and on the scale of the values. Without one, leave it out.")
    return limits.to_numpy()


def _refuse_logarithms(series: pd.Series) -> None:
    """A Series keeps its name when it is exponentiated, so its values must look like logarithms too."""
    name, positive = str(series.name), series[series > 0].to_numpy()
    if len(positive) and measures.may_be_logarithms(name, positive) and positive.max() > 1:
        raise InputError(
            f"{name!r} seems to hold logarithms. Give the level on its own scale, as with 10 ** values or "
            "numpy.exp(values). If it is on that scale already, rename the Series."
        )


def read_levels(values: Counts, limit: float | ArrayLike | None) -> pd.DataFrame:
    """Readings, oldest first: the `value`, whether it is `censored`, and whether at a `guessed` limit.

    `placeholder` is the number that was written for a non-detection, and `filled` counts the rows that were
    left out after a reading.
    """
    series = in_given_order(values, "values", repeats=True)
    busiest = int(series.index.value_counts().iloc[0])
    require_at_most(busiest, "readings on one day", "Average them, or fit each site as a signal or region.")
    if (negative := series < 0).any():
        raise InputError(
            f"The level on {day_label(series.index[negative][0])} is negative. Give levels on their "
            "own scale, not as logarithms, with 0 for not detected and NaN for not measured."
        )
    if not Source.of(values).linear:
        _refuse_logarithms(series)
    limits, index = _limits(limit, series), series.index
    days = np.asarray(days_between(index.min(), index))
    filled = measures.filled_days(days, series.to_numpy())
    series = series.mask(filled)
    placeholder = series.where(measures.placeholders(series.to_numpy()) & np.isnan(limits)).to_numpy()
    series = series.mask(placeholder > 0, 0.0)
    guessed = np.isnan(limits) & (series == 0).to_numpy()
    if series.isna().all() or (guessed.any() and not (series > 0).any()):
        raise InputError(
            "The levels are all zeros or missing, which says nothing about R. Choose other days."
        )
    limits = np.where(guessed, series[series > 0].min(), limits)
    censored = series.to_numpy() < limits
    table = {"value": np.where(censored, limits, series), "censored": censored, "guessed": guessed}
    readings = pd.DataFrame(table | {"placeholder": placeholder}, index)[series.notna().to_numpy()]
    before = np.searchsorted(np.sort(days[series.notna()]), days[filled]) - 1
    return readings.sort_index(kind="stable").assign(filled=np.bincount(before, minlength=len(readings)))
