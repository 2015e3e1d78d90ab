"""A finished fit, and the interface of the method that made it."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.data.context import Context
from pymc_rt.data.days import Days, LatentDays, OwnDays, PreparedSignal
from pymc_rt.data.ends import DoubtedEnd
from pymc_rt.data.record import Record, Remarks
from pymc_rt.data.settings import Settings
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.models.latent.data import Choices, suffix_of
from pymc_rt.models.published_data import Dims, Value
from pymc_rt.reading.places import Place
from pymc_rt.steps.chains import Budget, RecordedChain
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import Convergence

if TYPE_CHECKING:
    import pymc as pm

# A factor on R from the first day of a forecast, or factors by date.
Scenario: TypeAlias = float | pd.Series


class Future(NamedTuple):
    """A row a draw and a column a date."""

    dates: pd.Index
    R: Array
    # The expected cases without reporting faults, and the counts as they will be reported.
    cases: Array
    reported: Array
    # By date of infection.
    infections: Array


class OwnChains(NamedTuple):
    """How to sample a model without building it. The tests hold this to `pm.sample` on the model."""

    new: Callable[[np.random.Generator], RecordedChain]
    # Where each element of a free variable is in a chain's record.
    positions: dict[str, Array]
    # From records by chain and draw to each variable's own dimensions and draws.
    variables: Callable[[Array], dict[str, tuple[tuple[str, ...], Array]]]
    coords: dict[str, pd.Index]
    observed: dict[str, xr.DataArray]


@dataclass(frozen=True, eq=False)
class FitInputs(Generic[OwnDays]):
    """One place's prepared days, with all else that its model is built from."""

    name: str
    method: "Method[OwnDays]"
    signals: tuple[PreparedSignal[OwnDays], ...]
    interval: SerialInterval
    # What was repaired or assumed, and the reasons for doubt that the counts alone give.
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    doubted_end: DoubtedEnd | None = None
    # From the first day on, and beyond the last.
    holidays: pd.Index = field(default_factory=lambda: pd.Index([]))
    shown_signal: int = 0
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    choices: Choices = field(default_factory=Choices)
    context: Context = field(default_factory=Context)
    # Where the file gives a place both a name and a code, these are they.
    place: Place | None = None
    # That of the first signal's values in the file.
    header: str = ""

    @property
    def signal(self) -> PreparedSignal[OwnDays]:
        """The one that is shown. `days` and `delay` are its."""
        return self.signals[self.shown_signal]

    @property
    def days(self) -> OwnDays:
        return self.signal.days

    @property
    def delay(self) -> Delay | None:
        return self.signal.delay

    def of_shown(self, name: str) -> str:
        """The name of a variable of the signal that is shown."""
        return name + suffix_of(self.shown_signal)

    def showing(self, number: int) -> "FitInputs[OwnDays]":
        return replace(self, shown_signal=number)

    def with_remarks(self, more: Remarks) -> "FitInputs[OwnDays]":
        return replace(self, notes=[*self.notes, *more.notes], cautions=[*self.cautions, *more.cautions])

    @property
    def left_out(self) -> bool:
        """Whether the last counts were doubted, and the answer is for a day before them."""
        return self.doubted_end is not None and self.doubted_end.left_out


@dataclass(frozen=True, eq=False)
class Fit(Generic[OwnDays]):
    inputs: FitInputs[OwnDays]
    posterior: xr.Dataset
    convergence: Convergence
    # By day: the probability that its report is an outlier, and whether its R is implausible.
    p_outlier: Array
    extreme: Array
    # The inputs' cautions, and those that the posterior adds.
    warnings: list[str]
    # `p_outlier` for each signal, if there are several.
    outliers_by_signal: tuple[Array, ...] = ()
    # Each signal's summary as it was saved, which a change to the code must not alter.
    saved_summaries: tuple[pd.DataFrame, ...] = ()

    def showing(self, name: str | None) -> "Fit":
        """With the days and the outliers of the signal of that name. None is the one shown now."""
        names = [signal.name for signal in self.inputs.signals]
        if name is not None and name not in names:
            raise InputError(f"There is no signal {name!r}. Choose from {', '.join(map(repr, names))}.")
        if name is None or len(names) == 1:
            return self
        number = names.index(name)
        return replace(self, inputs=self.inputs.showing(number), p_outlier=self.outliers_by_signal[number])

    @cached_property
    def rows(self) -> slice:
        """The days that the posterior covers."""
        return self.inputs.days.rows_of(self.posterior["date"].values)

    def draws(self, name: str) -> Array:
        """A row a draw, and for a daily variable a column for each of `rows`."""
        return pooled(self.posterior[name])

    @property
    def lasting_error(self) -> Array:
        """By day, the factor by which the reports stayed off for a while, if the model has such a term."""
        days, name = self.inputs.days, self.inputs.of_shown("lasting_error")
        factor = np.ones(len(days))
        if isinstance(days, LatentDays) and name in self.posterior:
            reported = days.dates.get_indexer(self.posterior.indexes[self.inputs.of_shown("report_date")])
            for last, error in zip(reported, np.median(self.draws(name), axis=0), strict=True):
                factor[last - days.span[last] + 1 : last + 1] = np.exp(error)
        return factor

    @property
    def all_draws(self) -> dict[str, Array]:
        return {str(name): pooled(draws) for name, draws in self.posterior.items()}


class Method(ABC, Generic[OwnDays]):
    """Prepares the days, builds the model, and says what its draws mean."""

    name: ClassVar[str]
    days_type: type[OwnDays]
    # For the page: what the method takes for granted.
    assumption: ClassVar[str]
    # Which of "delays", "signals" and "holidays" it can use.
    takes: ClassVar[tuple[str, ...]] = ()
    # The most days that it fits. The draws of so many take over a gigabyte.
    longest: ClassVar[int] = 15_000
    # The days that the command forecasts unless it is told.
    default_forecast: ClassVar[int] = 7
    budgets: ClassVar[tuple[Budget, ...]] = (
        Budget("quick", chains=2, draws=500, tune=150, most_thin=10),
        Budget("default", chains=4, draws=1000, tune=310, most_thin=100),
        Budget("thorough", chains=4, draws=2000, tune=630, most_thin=200),
    )
    # The variables that a joint fit over neighbours samples. With none, it has no `joint_terms`.
    joint_variables: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def prepare(
        self, record: Record, doubted_end: DoubtedEnd | None, settings: Settings
    ) -> tuple[OwnDays, Remarks]:
        """Explain a record of counts, under one hypothesis about its end."""

    @abstractmethod
    def model(self, inputs: FitInputs[OwnDays]) -> "pm.Model": ...

    @abstractmethod
    def outlier_probability(self, inputs: FitInputs[OwnDays], posterior: xr.Dataset) -> Array:
        """For each day, that the report which holds its cases is an outlier."""

    @abstractmethod
    def kept_by_a_region(self, inputs: FitInputs[OwnDays]) -> list[str]:
        """The variables that its summary and its forecast need."""

    @abstractmethod
    def future(self, fit: Fit[OwnDays], factors: pd.Series) -> Future:
        """On the dates of these factors on R, which are the days after the series."""

    def denoised(self, fit: Fit[OwnDays], R: Array) -> Array:
        """Draws of the local cases to be expected without reporting faults, on the days of the posterior."""
        return fit.draws(fit.inputs.of_shown("denoised"))

    def watched(self, inputs: FitInputs[OwnDays]) -> dict[str, Array]:
        """Marks the elements of the model's free variables that must converge, with the scalars last."""
        return {"R": inputs.days.estimated[inputs.days.model_rows]}

    def own_chains(self, inputs: FitInputs[OwnDays]) -> OwnChains | None:
        return None

    def completed(
        self, inputs: FitInputs[OwnDays], posterior: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """The posterior, with any draws that follow from the model's."""
        return posterior

    def infections(self, fit: Fit[OwnDays]) -> Array:
        """A best guess, for every day, at the cases that infect others."""
        return fit.inputs.days.cases

    def more_columns(self, fit: Fit[OwnDays]) -> dict[str, tuple[Array, Array]]:
        """More bands for the summary: draws on the posterior's days, and by day the values elsewhere."""
        return {}

    def flags(self, fit: Fit[OwnDays]) -> Array:
        """The days' flags, with those that only the posterior can show."""
        return fit.inputs.days.flags

    def joint_terms(self, fits: list[Fit[OwnDays]], dates: pd.Index) -> Callable[[Dims], Value]:
        """A function that adds these regions' terms to an open model, and returns R."""
        raise NotImplementedError


def pooled(variable: xr.DataArray) -> Array:
    """The draws of all chains along one axis."""
    return variable.values.reshape(-1, *variable.shape[2:])


def on_all_days(days: Days, rows: slice, values: Array, fill: float) -> Array:
    """Values whose last axis covers `rows`, on all the days."""
    padded = np.full((*values.shape[:-1], len(days)), fill)
    padded[..., rows] = values
    return padded


class Coefficient(NamedTuple):
    label: str
    draws: Array
    # Its column on the days fitted, and the variable that it acts on. None for a holiday's.
    column: pd.Series | None = None
    target: str = "R"

    @property
    def change(self) -> float:
        """One that the column has: from one of its two values to the other, or a power of ten within it."""
        if self.column is None or not (extent := float(f"{np.ptp(self.column):.3g}")):
            return 1.0
        return extent if self.column.nunique() == 2 else float(10 ** np.floor(np.log10(extent)))


def coefficients(inputs: FitInputs, posterior: xr.Dataset) -> list[Coefficient]:
    """Each is labelled by its column's name, with its signal's if another has the same."""
    tables = {"covariate_effect": ("R", "R", inputs.covariates)}
    for number, signal in enumerate(inputs.signals):
        tables[f"effect{suffix_of(number)}"] = signal.name, f"denoised{suffix_of(number)}", signal.effects
        tables[f"holiday_effect{suffix_of(number)}"] = signal.name, "", None
    labels = {name: posterior.indexes[posterior[name].dims[-1]] for name in tables if name in posterior}
    found, uses = [], Counter(chain(*labels.values()))
    for name in labels:
        owner, target, frame = tables[name]
        for label, draws in zip(labels[name], pooled(posterior[name]).T, strict=True):
            column = None if frame is None else frame[label].loc[posterior.indexes["date"]]
            found.append(
                Coefficient(f"{label} ({owner})" if uses[label] > 1 else label, draws, column, target)
            )
    return found
