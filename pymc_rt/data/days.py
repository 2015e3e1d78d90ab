"""What is known of each day before any sampling. The records are frozen and their arrays read-only."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_rt.data.flags import Flag
from pymc_rt.tools.arrays import Array

# The columns of `LatentDays.share_effects`.
SHARE_EFFECTS = 3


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
            own = np.array(values)
            own.flags.writeable = False
            object.__setattr__(self, name, own)

    def _arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "dates"}

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: slice) -> Self:
        cut = {name: values[rows] for name, values in self._arrays().items()}
        return replace(self, dates=self.dates[rows], **cut)

    def has(self, flag: Flag) -> Array:
        """The days with any of these flags."""
        return (self.flags & flag) != 0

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
    # Where not 0, the scale of O that takes its place because Φ rests on assumed cases.
    assumed_scale: Array
    # The scale of O if the report is an outlier.
    outlier_scale: Array
    # Days from this one to that on which its report's observation stands, or NaN.
    to_observation: Array


@dataclass(frozen=True, eq=False)
class LatentDays(Days):
    """For the latent model. A total's `observation` stands on its last day, and Φ is by date of infection."""

    # The model has infections and an R for the day. It begins before the first day shown.
    modelled: Array
    # The days that the model's report ending on this day covers, or 0.
    span: Array
    # A dump's size over what was expected, else 1.
    excess: Array
    # A rough guess at the day's infections.
    rough: Array
    # The share of the day's count seen so far. Its logarithm errs by `share_effects` times standard normals
    # that all days have in common, and by an error of its own whose sd is `share_noise`.
    share: Array
    share_effects: Array
    share_noise: Array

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
        arrays |= dict.fromkeys(
            ("shown", "estimated", "reported", "held", "modelled"), np.zeros(len(dates), dtype=bool)
        )
        return cls(dates=dates, share_effects=np.zeros((len(dates), SHARE_EFFECTS)), **arrays)

    def on(self, dates: pd.Index) -> "LatentDays":
        """On a longer run of days."""
        longer = self.empty(dates)
        arrays, rows = (
            {name: values.copy() for name, values in longer._arrays().items()},
            longer.rows_of(self.dates),
        )
        for name, values in self._arrays().items():
            arrays[name][rows] = values
        return replace(longer, **arrays)
