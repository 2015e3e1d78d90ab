"""The default model of `estimate`: the published one with inferred rates, relative outliers and a mixture.

    Z_t ~ Poisson(R_t E_t + O_t)
    R_t − 2 R_{t−1} + R_{t−2} ~ Laplace with scale 4 bend_multiplier_t / λ_R
    O_t ~ Laplace with scale ordinary_t / λ_O if B_t = 0, and outlying_t if B_t = 1
    B_t ~ Bernoulli(0.01), or Bernoulli(0.9) for a report that stands out from its neighbours
    λ_R ~ Exponential of mean 400              λ_O ~ Exponential of mean 30

Z is a report and E its exposure: the infectiousness Φ times the weekday factor, summed over its days.
"""

from typing import NamedTuple

import numpy as np

from pymc_rt.tools.arrays import Array

# Both rates are free of the size of the counts.
MEAN_LAMBDA_R, MEAN_LAMBDA_O = 400.0, 30.0
_OUTLIER_SHARE, _OUTLIER_SHARE_OF_SPIKES = 0.01, 0.9


class RobustData(NamedTuple):
    """By day, or by region and day. `data.days.RobustDays` explains each."""

    observation: Array
    exposure: Array
    bend_multiplier: Array
    spike: Array
    ordinary_scale: Array
    assumed_scale: Array
    outlier_scale: Array

    @property
    def outlier_share(self) -> Array:
        return np.where(self.spike != 0, _OUTLIER_SHARE_OF_SPIKES, _OUTLIER_SHARE)
