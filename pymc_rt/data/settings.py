"""The arguments of `estimate` that all regions share."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.data.holidays import Holidays, read_holidays
from pymc_rt.delays.delay import Delay, as_delay
from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval, papers_interval_unless
from pymc_rt.errors import InputError, whole_number
from pymc_rt.options import FitOptions
from pymc_rt.steps.chains import Budget, SampleOptions

# The options of `pm.sample` that a method's own chains also take.
RUN_OPTIONS = ("draws", "tune", "chains", "cores")
DelayLike: TypeAlias = Delay | ArrayLike
Truncation: TypeAlias = Delay | pd.DataFrame | ArrayLike


@dataclass(frozen=True, kw_only=True)
class Settings(FitOptions):
    """With the arguments that Python gives as objects, and the command as files or text."""

    serial_interval: SerialInterval
    delay: Delay | None = None
    truncation: Delay | pd.DataFrame | None = None
    dated_by: str | None = None
    holidays: Holidays | None = None
    covariates: pd.DataFrame | None = None
    sample_kwargs: SampleOptions = field(default_factory=dict)
    # One that a test or a benchmark gave in place of an effort's name.
    budget: Budget | None = None

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        """From the arguments of a public function, by their names."""
        given = cls.among(values)
        if isinstance(budget := given.get("effort"), Budget):
            given |= {"effort": budget.effort, "budget": budget}
        if given.get("method") == "paper":
            given["serial_interval"] = papers_interval_unless(given.get("serial_interval"))
        given |= {name: read(given.get(name)) for name, read in _READERS.items()}
        return cls(**given)

    def budget_among(self, budgets: Iterable[Budget]) -> Budget:
        chosen = self.budget or next(budget for budget in budgets if budget.effort == self.effort)
        return chosen.overridden(self.sample_kwargs)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.complete and self.truncation is not None:
            raise InputError(
                "complete (--complete) says that the last counts are final, and a truncation that they are "
                "not. Leave out one."
            )
        if taken := {"step", "model", "return_inferencedata", "var_names"} & set(self.sample_kwargs):
            raise InputError(f"estimate sets {min(taken)} itself. For that, use renewal_model and pm.sample.")
        if unknown := _unknown_to_pymc(set(self.sample_kwargs) - set(RUN_OPTIONS)):
            raise InputError(
                f"{min(unknown)} is not an argument of estimate or of pm.sample. Leave it out. "
                "A serial interval is set with serial_interval=SerialInterval.gamma(mean, sd)."
            )
        for name in RUN_OPTIONS:
            if self.sample_kwargs.get(name) is not None:
                whole_number(self.sample_kwargs[name], name, least=int(name != "tune"))


def _unknown_to_pymc(options: set[str]) -> set[str]:
    if not options:
        return options
    import pymc as pm

    return options - set(inspect.signature(pm.sample).parameters)


def read_delay(delay: DelayLike | None) -> Delay | None:
    return None if delay is None else as_delay(delay, "delay")


def read_truncation(truncation: Truncation | None) -> Delay | pd.DataFrame | None:
    if truncation is None or isinstance(truncation, pd.DataFrame):
        return truncation
    return as_delay(truncation, "truncation")


_READERS: dict[str, Callable[..., object]] = {
    "serial_interval": as_serial_interval,
    "delay": read_delay,
    "truncation": read_truncation,
    "holidays": read_holidays,
}
