"""R on the days after the last report that is trusted, for a fit that must still give an answer on them.

With ρ = log R and h the days ahead,

    ρ_h = 0.94 ρ_{h−1} + slope_h + a Laplace shock          slope_h = 0.6 slope_{h−1} + a Laplace bend

A fit cannot tell a drift in reporting from R, so these shocks are larger than a forecast's.
"""

import numpy as np

from pymc_rt.data.fits.fit import Fit
from pymc_rt.data.rules import WEEK
from pymc_rt.tools.arrays import Array, fixed_generator

# The last day's R is the noisiest, so it is only this share of the start. The rest is the last week's mean.
_LAST_DAY = 0.3
# The shares of log R and of its slope that last another day. A serial interval over this one slows the first.
_R_KEPT, _SLOPE_KEPT, _USUAL_INTERVAL = 0.94, 0.6, 6.6
# A shock's Laplace scale, and the sd of the logarithm of a factor on it: some weeks are calmer.
_SHOCK, _SHOCK_SPREAD = 0.05, 0.3
# The share of the inferred bends that goes on.
_BENDS = 0.25


def carried_R(fit: Fit, bend: Array | float) -> Array:
    """The draws of R, with those after the last report replaced. `bend` is the Laplace scale of R's."""
    R, rng = fit.draws("R").copy(), fixed_generator()
    reported = int(np.flatnonzero(fit.inputs.days.reported[fit.rows])[-1]) + 1
    spread, kept = (
        rng.lognormal(0, _SHOCK_SPREAD, len(R)),
        _R_KEPT ** min(_USUAL_INTERVAL / fit.inputs.interval.mean, 1.0),
    )
    bend = bend / np.median(R[:, -1]).clip(0.5)
    recent = np.log(R[:, :reported][:, -WEEK:].clip(0.01))
    level = _LAST_DAY * recent[:, -1] + (1 - _LAST_DAY) * recent.mean(axis=1)
    slope = (recent[:, -1] - recent[:, 0]) / max(recent.shape[1] - 1, 1)
    for day in range(reported, R.shape[1]):
        slope = _SLOPE_KEPT * slope + rng.laplace(0, _BENDS * np.minimum(bend, 0.1), len(R))
        level = kept * level + slope + spread * rng.laplace(0, _SHOCK, len(R))
        R[:, day] = np.exp(level)
    return R
