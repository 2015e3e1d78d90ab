"""What the latent model is given: its choices, its data by modelled day, and the days of a forecast."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.tools.arrays import Array


@dataclass(frozen=True)
class Choices:
    """They are saved with a result, so that its model can be rebuilt whatever the defaults become."""

    # The share of R's slope that lasts another day. It keeps a noisy last slope from running away.
    damping: float = 0.9
    # The probabilities of a jump and of a turn. A jump's Laplace scale is fixed, and a turn's is over λ.
    turn_shares: tuple[float, float] = (0.01, 0.04)
    # Behind a spread-out delay a jump hardly shows, and would mostly stand in for a reporting error.
    hidden_turn_shares: tuple[float, float] = (0.005, 0.04)
    jump_scale: float = 0.25
    turn_scale: float = 10.0
    # The degrees of freedom of the shocks to a lasting error and to a share.
    shock_degrees: float = 2.0
    # λ's Gamma shape and rate.
    steadiness: tuple[float, float] = (4.0, 0.016)
    # The medians and log sds of σ for counts and for levels, of s, and of p.
    report_noise: tuple[float, float] = (0.05, 1.5)
    level_noise: tuple[float, float] = (0.3, 1.0)
    superspreading: tuple[float, float] = (0.02, 1.5)
    clustering: tuple[float, float] = (0.5, 1.0)
    # Behind a spread-out delay a large s would only soak up real turns in R.
    hidden_superspreading: tuple[float, float] = (0.02, 0.6)
    # Behind a spread-out delay, the least relative error of a day's count. The lasting error would explain
    # the counts exactly, which tells nothing more of R and slows the sampler severalfold.
    least_noise: float = 0.025
    # The median and log sd of η, or None for no lasting error.
    lasting_error: tuple[float, float] | None = (0.01, 1.0)
    # Those of τ, the daily slope of a share's drift, and the scale of the daily steps that let it jump.
    share_drift: tuple[float, float] = (0.01, 0.4)
    share_step: float = 0.002
    # Beside other signals, a count may be any small part of the infections, and p is as much smaller.
    shared_clustering: tuple[float, float] = (0.1, 1.5)
    # For each holiday in a weekly total, the scale of that total's own error, or None for no such error.
    holiday_loss: float | None = 0.1
    # A wild count's relative variance.
    wild_variance: float = 3.0
    # No later report can confirm the last ones. Among so many, or among all if None, one that stands out
    # from its neighbours has even odds of being wild, with a variance of its own size.
    unconfirmed_reports: int | None = 2
    # The days before the first had the first week's mean of imported cases, however the series opens.
    first_imports_go_back: bool = False


@dataclass(frozen=True, eq=False)
class SignalData:
    # The weights from infection, from lag 0.
    delay: Array
    # By observation: its first and last days, and its count, level or limit.
    first_day: Array
    last_day: Array
    value: Array
    # By observation: the relative variance of its share; the chance that it is wild, and its variance.
    share_variance: Array
    wild_share: Array
    wild_variance: Array
    # By day: the share seen so far, whose logarithm varies by the columns of `share_effects` times normals.
    share: Array
    share_effects: Array
    # For levels, which are censored.
    censored: Array | None = None
    # A rough guess at the signal over the infections. If it sets their scale, that is exact at first.
    unit: float = 1.0
    sets_scale: bool = True
    drifts: bool = False
    # A column for each thing that acts on the signal's logarithm.
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def span(self) -> Array:
        return self.last_day - self.first_day + 1

    @property
    def reported_days(self) -> Array:
        return np.unique(self.last_day)

    @property
    def delay_is_spread(self) -> bool:
        """Whether no day's infections can be read from it."""
        return bool(self.delay.max() <= 1 / 2)


@dataclass(frozen=True, eq=False, repr=False)
class LatentData:
    dates: pd.Index
    # The serial interval, from lag 1.
    generation: Array
    # By day: a rough guess at the local infections, and the imported cases' part of Φ.
    rough: Array
    imported: Array
    signals: tuple[SignalData, ...]
    # By day, whether it is a holiday.
    holidays: Array
    # A column for each thing that acts on log R.
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    choices: Choices = field(default_factory=Choices)

    @property
    def delay_is_spread(self) -> bool:
        return all(signal.delay_is_spread for signal in self.signals)


def suffix_of(number: int) -> str:
    """The first signal's variables have plain names, the second's end in _2, and so on."""
    return f"_{number + 1}" if number else ""


# A Student law of 2 degrees has shocks whose exponential no count could follow. They stop at this size.
_LARGEST_SHOCK = 1.5


class ForecastDays(NamedTuple):
    """What a term is given in order to go on past the data. The days to come are from row `first` on."""

    # The model's data, with the calendar, the holidays and the user's effects carried on.
    data: LatentData
    first: int
    # The posterior's variables, with a row a draw.
    draws: Mapping[str, Array]
    # The random numbers for a use of this name.
    stream: Callable[[str], np.random.Generator]
    # The days that each report to come will cover.
    span: int
    # The last reports that were fitted are taken to be incomplete, so their errors do not last.
    fresh: bool
    # What the daily counts showed before any fit: the last week's weekday factors, and the share of its cases
    # that each holiday reported. The shares are None unless the model saw every holiday only within a total.
    weekdays: Array
    holiday_shares: Array | None

    @property
    def days(self) -> int:
        return len(self.data.dates) - self.first

    @property
    def report(self) -> Array:
        """For each day to come, the number of its report."""
        return np.arange(self.days) // self.span

    def shocks(self, name: str, scale: Array | float, degrees: float, number: int) -> Array:
        """Student's, with so many for each draw."""
        errors = self.stream(name).standard_t(degrees, (number, len(self.draws["R"]))).T
        return (scale * errors).clip(-_LARGEST_SHOCK, _LARGEST_SHOCK)


# Each later working day clears this share of the cases that a holiday held back.
_CLEARED = 0.5
# A backlog of under this many holidays' worth has cleared.
_LEAST_BACKLOG = 0.2
# The share of its cases that a holiday reports, the holidays that this guess is worth, and a Beta's size.
_REPORTED, _HOLIDAYS_IN_PRIOR, _SPREAD = 0.65, 1.0, 6.0
# The share of what a holiday lacks that is ever made up, from and to.
_MADE_UP = (0.4, 1.0)


def _backlog(holidays: Array, held_back: Array) -> Array:
    """What is still to come at the start of each working day, and 0 on holidays. Days are the last axis."""
    backlog, left = np.zeros(held_back.shape), np.zeros(held_back.shape[:-1])
    for day, is_holiday in enumerate(holidays):
        backlog[..., day] = 0.0 if is_holiday else left
        left = left + held_back[..., day] if is_holiday else (1 - _CLEARED) * left
    return backlog


def holiday_columns(holidays: Array) -> Array:
    """By day: 1 on a holiday; and on other days, the logarithm of 1 + the holidays' worth still held back."""
    backlog = _backlog(holidays, np.ones(len(holidays)))
    return np.column_stack([holidays, np.log2(1 + backlog * (backlog >= _LEAST_BACKLOG))])


def with_catch_up(daily: Array, holidays: Array, past_shares: Array, rng: np.random.Generator) -> Array:
    """Draws of daily means, with less on the holidays and more on the next working days.

    `past_shares` are the shares of their cases that earlier holidays reported.
    """
    if not holidays.any():
        return daily
    share = (past_shares.sum() + _HOLIDAYS_IN_PRIOR * _REPORTED) / (len(past_shares) + _HOLIDAYS_IN_PRIOR)
    made_up, lack = rng.uniform(*_MADE_UP, (len(daily), 1)), np.zeros(daily.shape)
    lack[:, holidays] = rng.beta(_SPREAD * (1 - share), _SPREAD * share, (holidays.sum(), len(daily))).T
    return daily * (1 - lack) + _CLEARED * _backlog(holidays, made_up * daily * lack)
