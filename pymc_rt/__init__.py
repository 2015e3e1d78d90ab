"""The reproduction number of an epidemic from badly reported counts, with proximal samplers for PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_rt.errors import InputError as InputError
from pymc_rt.errors import ReliabilityWarning as ReliabilityWarning
from pymc_rt.tools import registration

if TYPE_CHECKING:
    from pymc_rt.data.signal import Signal as Signal
    from pymc_rt.delays.delay import Delay as Delay
    from pymc_rt.delays.serial_interval import SerialInterval as SerialInterval
    from pymc_rt.estimation.backtests.backtest import Backtest as Backtest
    from pymc_rt.estimation.backtests.backtest import backtest as backtest
    from pymc_rt.estimation.estimate import estimate as estimate
    from pymc_rt.estimation.estimate import latent_model as latent_model
    from pymc_rt.estimation.regions.estimate import estimate_regions as estimate_regions
    from pymc_rt.estimation.regions.result import RegionalEstimates as RegionalEstimates
    from pymc_rt.estimation.regions.result import load as load
    from pymc_rt.estimation.result import Estimate as Estimate
    from pymc_rt.models.priors import LaplaceTrend as LaplaceTrend
    from pymc_rt.models.priors import LinearLaplace as LinearLaplace
    from pymc_rt.models.published import renewal_model as renewal_model
    from pymc_rt.models.renewal.part import Renewal as Renewal
    from pymc_rt.models.weights import convolve as convolve
    from pymc_rt.models.weights import discretised as discretised
    from pymc_rt.point.penalised import map_estimate as map_estimate
    from pymc_rt.point.ratios import cori as cori
    from pymc_rt.point.ratios import mle as mle
    from pymc_rt.reading.counts import read_counts as read_counts
    from pymc_rt.reading.triangle import read_triangle as read_triangle
    from pymc_rt.simulation import simulate as simulate
    from pymc_rt.steps import diagnostics as diagnostics
    from pymc_rt.steps.methods import RW as RW
    from pymc_rt.steps.methods import BandedGibbs as BandedGibbs
    from pymc_rt.steps.methods import Mdual as Mdual
    from pymc_rt.steps.methods import Moreau as Moreau
    from pymc_rt.steps.methods import PGdec as PGdec
    from pymc_rt.steps.methods import PGdual as PGdual
    from pymc_rt.steps.methods import RWdual as RWdual

__version__ = "0.5.0"

# Names load on first use, so that reading a file does not wait for PyMC.
_HOMES = {
    "models.priors": ("LaplaceTrend", "LinearLaplace"),
    "models.published": ("renewal_model",),
    "models.renewal.part": ("Renewal",),
    "models.weights": ("convolve", "discretised"),
    "point.penalised": ("map_estimate",),
    "point.ratios": ("cori", "mle"),
    "reading.counts": ("read_counts",),
    "reading.triangle": ("read_triangle",),
    "delays.delay": ("Delay",),
    "delays.serial_interval": ("SerialInterval",),
    "steps.methods": ("RW", "BandedGibbs", "Mdual", "Moreau", "PGdec", "PGdual", "RWdual"),
    "estimation.estimate": ("estimate", "latent_model"),
    "estimation.backtests.backtest": ("backtest", "Backtest"),
    "estimation.regions.result": ("RegionalEstimates", "load"),
    "estimation.regions.estimate": ("estimate_regions",),
    "estimation.result": ("Estimate",),
    "data.signal": ("Signal",),
    "simulation": ("simulate",),
}
_HOME_OF = {name: f"pymc_rt.{home}" for home, names in _HOMES.items() for name in names}
__all__ = sorted(["InputError", "ReliabilityWarning", "diagnostics", *_HOME_OF])


def __getattr__(name: str) -> Any:
    if name == "diagnostics":
        return import_module("pymc_rt.steps.diagnostics")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'pymc_rt' has no attribute {name!r}")
    return getattr(import_module(_HOME_OF[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


registration.register_steps_with_pymc()
