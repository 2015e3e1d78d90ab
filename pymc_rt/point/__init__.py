"""Point estimates of R, which need no sampling."""

from pymc_rt.point.penalised import map_estimate
from pymc_rt.point.ratios import cori, mle

__all__ = ["cori", "map_estimate", "mle"]
