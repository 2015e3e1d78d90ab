"""A move for where R jumps: a day beside the jump can be an outlier halfway down it, or an ordinary day.

The other moves pass between the two only by a long detour. This one keeps the day's intensity p, switches B,
and proposes R with O = p − RΦ:

    to B = 1:  R uniform between its two neighbours, with density 1 / gap
    to B = 0:  O from its ordinary prior, so that R has that density times Φ

The Poisson term does not change, so the ratio has three bends, the prior of B and O, and the proposals.
"""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.days import PoissonDays
from pymc_rt.steps.kernels.scales import Scales, component_weight, rate_given, set_component
from pymc_rt.tools.jit.compile import inner

# The move is tried where the neighbours differ by this many times the day's ordinary error in R.
_STEEP = 6.0


@inner
def _bend_cost(days: PoissonDays, scales: Scales, t: int, value: float) -> float:
    R, rate = days.R, scales.rate
    total = rate[t] * abs(value - 2.0 * R[t - 1] + R[t - 2]) + rate[t + 1] * abs(
        R[t + 1] - 2.0 * value + R[t - 1]
    )
    return total + rate[t + 2] * abs(R[t + 2] - 2.0 * R[t + 1] + value)


@inner
def switch_beside_jumps(days: PoissonDays, scales: Scales, rng: Generator) -> None:
    """For one region, before the variances of the Laplace terms are drawn."""
    length = len(days.R)
    for t in range(2, length - 2):
        row, gap, phi = length + t, days.R[t + 1] - days.R[t - 1], days.phi[t]
        if not days.observed[t] or math.isnan(scales.omega[row]):
            continue
        ordinary, outlying = 0, 1
        rate = rate_given(scales, row, ordinary)
        if abs(gap) * phi * rate < _STEEP:
            continue
        intensity, was_outlier = days.R[t] * phi + days.O[t], scales.component[row]
        if was_outlier:
            between, plain = days.R[t], (intensity - rng.laplace(0.0, 1.0 / rate)) / phi
        else:
            between, plain = days.R[t - 1] + rng.random() * gap, days.R[t]
        if not (0.0 < (between - days.R[t - 1]) / gap < 1.0 and plain > days.floor):
            continue
        # The log odds for the outlier. The ordinary O's prior and its proposal cancel.
        odds = math.log(
            0.5 * component_weight(scales, row, outlying) / (1.0 - scales.omega[row]) * abs(gap) * phi
        )
        odds -= rate_given(scales, row, outlying) * abs(intensity - between * phi)
        odds += _bend_cost(days, scales, t, plain) - _bend_cost(days, scales, t, between)
        if (-odds if was_outlier else odds) + rng.standard_exponential() > 0.0:
            days.R[t] = plain if was_outlier else between
            days.O[t] = intensity - days.R[t] * phi
            set_component(scales, row, 1 - was_outlier)
