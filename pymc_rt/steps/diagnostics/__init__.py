"""Tools to compare samplers, as the papers do, and to compare models."""

from pymc_rt.steps.diagnostics.chains import (
    distance_to_map,
    gelman_rubin,
    log_density_gap,
    mean_absolute_autocorrelation,
)
from pymc_rt.steps.diagnostics.likelihood import with_log_likelihood

__all__ = [
    "distance_to_map",
    "gelman_rubin",
    "log_density_gap",
    "mean_absolute_autocorrelation",
    "with_log_likelihood",
]
