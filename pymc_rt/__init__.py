"""The reproduction number of an epidemic from badly reported counts, with proximal samplers for PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_rt.errors import InputError, ReliabilityWarning

if TYPE_CHECKING:
    import pymc_rt.diagnostics as diagnostics
    from pymc_rt.distributions import LaplaceTrend, LinearLaplace
    from pymc_rt.model import renewal_model
    from pymc_rt.point import cori, map_estimate, mle
    from pymc_rt.reading import read_counts
    from pymc_rt.serial_interval import SerialInterval
    from pymc_rt.steps import RW, BandedGibbs, Mdual, Moreau, PGdec, PGdual, RWdual
    from pymc_rt.surveillance.fitting import estimate
    from pymc_rt.surveillance.loading import load
    from pymc_rt.surveillance.regional import RegionalEstimates
    from pymc_rt.surveillance.regions import estimate_regions
    from pymc_rt.surveillance.result import Estimate
    from pymc_rt.surveillance.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "RW",
    "BandedGibbs",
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
    "SerialInterval",
    "cori",
    "diagnostics",
    "estimate",
    "estimate_regions",
    "load",
    "map_estimate",
    "mle",
    "read_counts",
    "renewal_model",
    "simulate",
]

# Names load on first use, so that reading a file does not wait for PyMC.
_HOMES = {
    "distributions": ("LaplaceTrend", "LinearLaplace"),
    "model": ("renewal_model",),
    "point": ("cori", "map_estimate", "mle"),
    "reading": ("read_counts",),
    "serial_interval": ("SerialInterval",),
    "steps": ("RW", "BandedGibbs", "Mdual", "Moreau", "PGdec", "PGdual", "RWdual"),
    "surveillance.fitting": ("estimate",),
    "surveillance.loading": ("load",),
    "surveillance.regional": ("RegionalEstimates",),
    "surveillance.regions": ("estimate_regions",),
    "surveillance.result": ("Estimate",),
    "surveillance.simulation": ("simulate",),
}


def __getattr__(name: str) -> Any:
    if name == "diagnostics":
        return import_module("pymc_rt.diagnostics")
    for home, names in _HOMES.items():
        if name in names:
            if home in ("distributions", "model"):
                # Registers BandedGibbs, for a plain pm.sample().
                import_module("pymc_rt.steps")
            return getattr(import_module(f"pymc_rt.{home}"), name)
    raise AttributeError(f"module 'pymc_rt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
