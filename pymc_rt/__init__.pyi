import typing

__version__: str
__all__: list[str]

# Without the guard, mypy would check these modules in an order in which it cannot infer their constants.
if typing.TYPE_CHECKING:
    from .data.signal import Signal as Signal
    from .delays.delay import Delay as Delay
    from .delays.serial_interval import SerialInterval as SerialInterval
    from .errors import InputError as InputError
    from .errors import ReliabilityWarning as ReliabilityWarning
    from .estimation.backtests.backtest import Backtest as Backtest
    from .estimation.backtests.backtest import backtest as backtest
    from .estimation.estimate import estimate as estimate
    from .estimation.estimate import latent_model as latent_model
    from .estimation.regions.estimate import estimate_regions as estimate_regions
    from .estimation.regions.result import RegionalEstimates as RegionalEstimates
    from .estimation.regions.result import load as load
    from .estimation.result import Estimate as Estimate
    from .models.priors import LaplaceTrend as LaplaceTrend
    from .models.priors import LinearLaplace as LinearLaplace
    from .models.published import renewal_model as renewal_model
    from .models.renewal.part import Renewal as Renewal
    from .models.weights import convolve as convolve
    from .models.weights import discretised as discretised
    from .point.penalised import map_estimate as map_estimate
    from .point.ratios import cori as cori
    from .point.ratios import mle as mle
    from .reading.counts import read_counts as read_counts
    from .reading.triangle import read_triangle as read_triangle
    from .simulation import simulate as simulate
    from .steps import diagnostics as diagnostics
    from .steps.methods import RW as RW
    from .steps.methods import BandedGibbs as BandedGibbs
    from .steps.methods import Mdual as Mdual
    from .steps.methods import Moreau as Moreau
    from .steps.methods import PGdec as PGdec
    from .steps.methods import PGdual as PGdual
    from .steps.methods import RWdual as RWdual
