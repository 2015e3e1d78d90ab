"""The reproduction number of an epidemic from badly reported counts, with proximal samplers for PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.tools import registration

if TYPE_CHECKING:
    import pymc_rt.steps.diagnostics as diagnostics
    from pymc_rt.data.signal import Signal
    from pymc_rt.delays.delay import Delay
    from pymc_rt.delays.serial_interval import SerialInterval
    from pymc_rt.estimation.backtests.backtest import backtest
    from pymc_rt.estimation.backtests.result import Backtest
    from pymc_rt.estimation.estimate import estimate, latent_model
    from pymc_rt.estimation.regions.estimate import estimate_regions
    from pymc_rt.estimation.regions.result import RegionalEstimates, load
    from pymc_rt.estimation.result import Estimate
    from pymc_rt.models.priors import LaplaceTrend, LinearLaplace
    from pymc_rt.models.published import renewal_model
    from pymc_rt.models.renewal.part import Renewal
    from pymc_rt.models.weights import convolve, discretised
    from pymc_rt.point.penalised import map_estimate
    from pymc_rt.point.ratios import cori, mle
    from pymc_rt.reading import read_counts, read_triangle
    from pymc_rt.simulation import simulate
    from pymc_rt.steps.methods import RW, BandedGibbs, Mdual, Moreau, PGdec, PGdual, RWdual

__version__ = "0.4.0"

__all__ = [
    "RW",
    "Backtest",
    "BandedGibbs",
    "Delay",
    "Estimate",
    "InputError",
    "LaplaceTrend",
    "LinearLaplace",
    "Mdual",
    "Moreau",
    "PGdec",
    "PGdual",
    "RWdual",
    "RegionalEstimates",
    "ReliabilityWarning",
    "Renewal",
    "SerialInterval",
    "Signal",
    "backtest",
    "convolve",
    "cori",
    "diagnostics",
    "discretised",
    "estimate",
    "estimate_regions",
    "latent_model",
    "load",
    "map_estimate",
    "mle",
    "read_counts",
    "read_triangle",
    "renewal_model",
    "simulate",
]

# Names load on first use, so that reading a file does not wait for PyMC.
_HOMES = {
    "models.priors": ("LaplaceTrend", "LinearLaplace"),
    "models.published": ("renewal_model",),
    "models.renewal.part": ("Renewal",),
    "models.weights": ("convolve", "discretised"),
    "point.penalised": ("map_estimate",),
    "point.ratios": ("cori", "mle"),
    "reading": ("read_counts", "read_triangle"),
    "delays.delay": ("Delay",),
    "delays.serial_interval": ("SerialInterval",),
    "steps.methods": ("RW", "BandedGibbs", "Mdual", "Moreau", "PGdec", "PGdual", "RWdual"),
    "estimation.estimate": ("estimate", "latent_model"),
    "estimation.backtests.backtest": ("backtest",),
    "estimation.backtests.result": ("Backtest",),
    "estimation.regions.result": ("RegionalEstimates", "load"),
    "estimation.regions.estimate": ("estimate_regions",),
    "estimation.result": ("Estimate",),
    "data.signal": ("Signal",),
    "simulation": ("simulate",),
}


def __getattr__(name: str) -> Any:
    if name == "diagnostics":
        return import_module("pymc_rt.steps.diagnostics")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"pymc_rt.{home}"), name)
    raise AttributeError(f"module 'pymc_rt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


registration.register_steps_with_pymc()
