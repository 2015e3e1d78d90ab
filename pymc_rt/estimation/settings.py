"""The arguments of `estimate` that all regions share."""

import inspect
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pymc as pm

from pymc_rt.arrays import Day
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
SampleOptions: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    interval: SerialInterval
    start: Day | None
    end: Day | None
    sample_kwargs: SampleOptions = field(default_factory=dict)

    def __post_init__(self) -> None:
        if taken := {"step", "model", "return_inferencedata", "var_names"} & set(self.sample_kwargs):
            raise InputError(f"estimate sets {min(taken)} itself. For that, use renewal_model and pm.sample.")
        if unknown := set(self.sample_kwargs) - set(inspect.signature(pm.sample).parameters):
            raise InputError(
                f"{min(unknown)} is not an argument of estimate or of pm.sample. Leave it out. "
                "A serial interval is set with serial_interval=SerialInterval.gamma(mean, sd)."
            )
