"""What is known of each day before any sampling, and the flags that say why a day deserves care.

The records are frozen and their arrays read-only.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from enum import IntFlag, auto
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from pymc_rt.data import rules
from pymc_rt.delays.delay import NO_DELAY, Delay
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_label

# The columns of `LatentDays.share_effects`.
SHARE_EFFECTS = 3


class Flag(IntFlag):
    NEGATIVE = auto()
    MISSING = auto()
    NOT_YET = auto()
    GAP = auto()
    WEEKLY = auto()
    CATCH_UP = auto()
    POOLED = auto()
    DUMP = auto()
    DIP = auto()
    ASSUMED = auto()
    NO_INFECTIOUSNESS = auto()
    FEW_CASES = auto()
    INCOMPLETE = auto()
    PARTIAL = auto()
    UNINFORMED = auto()
    OUTLIER = auto()
    EXTREME = auto()
    SPLIT = auto()
    HOLIDAY = auto()
    UNDETECTED = auto()
    RUNNING_HIGH = auto()
    RUNNING_LOW = auto()
    SURGE = auto()
    EMPTY = auto()


# The last reports, which are fitted both as they stand and left out.
DOUBTED = Flag.INCOMPLETE | Flag.SURGE | Flag.EMPTY
# These only describe how the series is published, or have sentences of their own.
ROUTINE = Flag.GAP | Flag.WEEKLY | Flag.CATCH_UP | Flag.PARTIAL | Flag.UNINFORMED | DOUBTED | Flag.UNDETECTED
_WORDS = {
    Flag.NEGATIVE: "negative correction",
    Flag.MISSING: "missing",
    Flag.NOT_YET: "not yet reported",
    Flag.GAP: "no report (counted later)",
    Flag.WEEKLY: "weekly total",
    Flag.CATCH_UP: "catch-up total",
    Flag.POOLED: "pooled with nearby days",
    Flag.DUMP: "backlog dump",
    Flag.DIP: "far below nearby days",
    Flag.ASSUMED: "earlier cases assumed",
    Flag.NO_INFECTIOUSNESS: "almost no infectiousness",
    Flag.FEW_CASES: "few cases",
    Flag.INCOMPLETE: "looks incomplete",
    Flag.PARTIAL: "incomplete (nowcast)",
    Flag.UNINFORMED: "barely informed by the data yet",
    Flag.OUTLIER: "outlier",
    Flag.EXTREME: "extreme R: check for imported cases or a change in reporting",
    Flag.SPLIT: "rest of the total before",
    Flag.HOLIDAY: "holiday",
    Flag.UNDETECTED: "not detected",
    Flag.RUNNING_HIGH: "lasting error: reports ran high",
    Flag.RUNNING_LOW: "lasting error: reports ran low",
    Flag.SURGE: "a surge or a backlog",
    Flag.EMPTY: "no cases or no report",
}
_REPAIRS = {
    Flag.WEEKLY: "Weekly totals, each spread over its week",
    Flag.CATCH_UP: "Reports that catch up on days without one, each fitted as a total",
    Flag.POOLED: "Days held back or too erratic to use alone, fitted as totals",
    Flag.SPLIT: "Early reports too large for their few days, each added to the total before",
    Flag.DUMP: "Backlog dumps, treated as outliers and kept out of the infectiousness",
    Flag.DIP: "Reports far below their neighbours, treated as outliers",
    Flag.HOLIDAY: "Holidays, whose cases may be fewer or come later",
    Flag.NEGATIVE: "Negative corrections, left out",
    Flag.MISSING: "Missing or implausibly empty days, treated as unobserved",
    Flag.NOT_YET: "Days not yet reported at the end, where R is extrapolated",
    Flag.INCOMPLETE: "Days that look incomplete, unless the fall in the counts is real",
    Flag.ASSUMED: "Days whose R rests on cases assumed before the series or in a long gap",
    Flag.NO_INFECTIOUSNESS: "Days with almost no infectiousness, for which no R is given",
}


@dataclass(frozen=True, eq=False)
class Days:
    """Consecutive days, from a serial interval before the first shown. Each array has a row a day."""

    # Dates, or day numbers.
    dates: pd.Index
    # As reported, NaN where blank. A total stands on the last day that it covers.
    count: Array
    # The day's cases without the faults: what infects others.
    cases: Array
    # The part of them that was infected elsewhere.
    imported: Array
    # Φ, from `cases`.
    infectiousness: Array
    # The reporting factor of the day of the week.
    weekday: Array
    # The day is between `start` and `end`.
    shown: Array
    # The day gets an R.
    estimated: Array
    # A report ends on the day.
    reported: Array
    # The day has a count, but its cases come in a later report.
    held: Array
    # The report, less its imported cases, that the model sees on the day, or NaN.
    observation: Array
    # That report is far above (1) or below (-1) its neighbours.
    spike: Array
    # The day's `Flag`s, as an integer.
    flags: Array

    def __post_init__(self) -> None:
        for name, values in self._arrays().items():
            frozen = np.array(values)
            frozen.flags.writeable = False
            object.__setattr__(self, name, frozen)

    def _arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "dates"}

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: slice) -> Self:
        cut = {name: values[rows] for name, values in self._arrays().items()}
        return replace(self, dates=self.dates[rows], **cut)

    @property
    def usual_span(self) -> int:
        """The days from one report to the next, by the last three."""
        gaps = np.diff(np.flatnonzero(self.reported))[-3:]
        return round(np.median(gaps)) if len(gaps) else 1

    @property
    def week_end(self) -> int:
        """A row on which a week ends: that of the last long total, or else the last."""
        is_totals = self.usual_span >= rules.LONG_TOTAL
        return int(np.flatnonzero(self.reported)[-1]) if is_totals else len(self) - 1

    def has(self, flag: Flag) -> Array:
        """The days with any of these flags."""
        return (self.flags & flag) != 0

    @property
    def model_rows(self) -> slice:
        """The rows that the model covers."""
        return _first_to_last(self.shown)

    def rows_of(self, dates: pd.Index | Array) -> slice:
        """The rows of some consecutive days."""
        first = int(self.dates.get_indexer(dates[:1])[0])
        return slice(first, first + len(dates))


@dataclass(frozen=True, eq=False)
class RobustDays(Days):
    """For the robust model. A total's `observation` stands on its middle day."""

    # Φ times the weekday factor, summed over the days of the observation.
    exposure: Array
    # How much more than usual R may bend.
    bend_multiplier: Array
    # The scale of O on an ordinary day, before λ_O divides it.
    ordinary_scale: Array
    # Where not 0, the scale of O that takes its place because Φ rests on assumed cases, or for a holiday.
    assumed_scale: Array
    # The scale of O if the report is an outlier.
    outlier_scale: Array
    # Days from this one to that on which its report's observation stands, or NaN.
    to_observation: Array
    # The sd of what a lasting error in the reports may have added to log R.
    lasting_sd: Array

    @property
    def model_rows(self) -> slice:
        return _first_to_last(self.estimated)


@dataclass(frozen=True, eq=False)
class LatentDays(Days):
    """For the latent model. A total's `observation` stands on its last day, and Φ is by date of infection."""

    # The model has infections and an R for the day. It begins before the first day shown.
    modelled: Array
    # The days that the model's report ending on this day covers, or 0.
    span: Array
    # A dump's size over what was expected. It is 0 for a last report that is to be believed, and else 1.
    excess: Array
    # A rough guess at the day's infections.
    rough: Array
    # The share of the day's count seen so far. Its logarithm errs by `share_effects` times standard normals
    # that all days have in common, and by an error of its own whose sd is `share_noise`.
    share: Array
    share_effects: Array
    share_noise: Array

    @property
    def model_rows(self) -> slice:
        return _first_to_last(self.modelled)

    @classmethod
    def empty(cls, dates: pd.Index) -> "LatentDays":
        """Days of which nothing is known."""
        blank = {
            np.nan: ("count", "observation"),
            0.0: ("cases", "imported", "infectiousness", "share_noise"),
            1.0: ("weekday", "excess", "rough", "share"),
        }
        arrays = {name: np.full(len(dates), value) for value, names in blank.items() for name in names}
        arrays |= dict.fromkeys(("spike", "flags", "span"), np.zeros(len(dates), dtype=int))
        marks = ("shown", "estimated", "reported", "held", "modelled")
        arrays |= dict.fromkeys(marks, np.zeros(len(dates), dtype=bool))
        return cls(dates=dates, share_effects=np.zeros((len(dates), SHARE_EFFECTS)), **arrays)

    def on(self, dates: pd.Index) -> "LatentDays":
        """On a longer run of days."""
        longer = self.empty(dates)
        arrays = {name: values.copy() for name, values in longer._arrays().items()}
        for name, values in self._arrays().items():
            arrays[name][longer.rows_of(self.dates)] = values
        return replace(longer, **arrays)


def _first_to_last(marked: Array) -> slice:
    first, last = np.flatnonzero(marked)[[0, -1]]
    return slice(int(first), int(last) + 1)


def combined(masks: Mapping[Flag, Array]) -> Array:
    """Each day's flags as one integer, given the days that have each flag."""
    return np.sum([np.where(mask, int(flag), 0) for flag, mask in masks.items()], axis=0)


def in_words(flags: Array, words: Mapping[Flag, str] = _WORDS) -> list[str]:
    texts = {int(day): "; ".join(words[flag] for flag in Flag(int(day))) for day in np.unique(flags)}
    return [texts[day] for day in flags.tolist()]


def dates_in_words(days: pd.Index) -> str:
    if len(days) <= 3:
        return ", ".join(map(day_label, days))
    return f"{len(days)} between {day_label(days[0])} and {day_label(days[-1])}"


def fault_notes(days: Days) -> list[str]:
    """What was done about the faults of the days that are shown."""
    days = days[int(days.shown.argmax()) :]
    notes = [
        f"{repair}: {dates_in_words(days.dates[days.has(flag)])}."
        for flag, repair in _REPAIRS.items()
        if days.has(flag).any()
    ]
    if days.weekday.std(ddof=1) > rules.VISIBLE_PATTERN:
        low, high = np.quantile(days.weekday, [0.05, 0.95])
        notes.append(f"A weekday pattern, from {low:.2f} to {high:.2f} times the mean day, was allowed for.")
    if total := days.imported.sum():
        notes.append(
            f"{total:,.0f} of the cases were imported: they infect others but do not count toward R."
        )
    return notes


OwnDays = TypeVar("OwnDays", bound=Days)


class Levels(NamedTuple):
    """By reading, in order: its row among the days, and its value or the limit that it is under."""

    row: Array
    value: Array
    censored: Array


@dataclass(frozen=True, eq=False)
class PreparedSignal(Generic[OwnDays]):
    """A signal on the days of a fit."""

    name: str
    # All the signals of a fit have the same dates, and agree on which are shown, modelled and estimated.
    days: OwnDays
    delay: Delay | None
    # None for counts.
    levels: Levels | None = None
    # A rough guess at the signal over the infections, and whether the model holds it to that at the start.
    unit: float = 1.0
    sets_scale: bool = True
    drifts: bool = False
    # By day from the first, and for as long as the user's table goes on.
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)
    # The most that a level can read.
    maximum: float | None = None

    @property
    def lag(self) -> Delay:
        """Its delay, which is of no days if none was given."""
        return self.delay or NO_DELAY

    @property
    def observed(self: "PreparedSignal[LatentDays]") -> tuple[Array, Array]:
        """The first and the last row of each report that the model sees, or of each day with readings."""
        last = np.flatnonzero(self.days.span)
        return last - self.days.span[last] + 1, last
