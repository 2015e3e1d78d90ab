"""A Gaussian law for a change δ in R over a window of days: its total mass and its draws, in O(T).

The density is exp(Σ pull δ - precision δ²/2) times a normal law of mean 0 on each second difference of
R + δ. An information filter on (level, slope) factors its pentadiagonal precision using sums of positive
numbers only, so variances that span twenty orders of magnitude lose no accuracy.

Write s[t] = δ[t] - δ[t-1], and d and v for a day's `difference` (that of R) and `variance`. The normal laws
say that s[t] = s[t-1] - d + e, with e ~ N(0, v). Outside the window δ is 0.

Backward, in `log_mass`: what the days after t say about δ = δ[t] and s = s[t] is

    exp(total + level_pull δ + slope_pull s - (level δ² + 2 cross δ s + slope s²) / 2).

It starts as the two differences past the window, d[stop] - δ - s and d[stop+1] + δ. Each day then takes four
steps, with the values from before the step on every right-hand side:

1. Add the day's own term:    level += precision,  level_pull += pull.
2. Put δ[t] = δ[t-1] + s[t]:  slope += level + 2 cross,  cross += level,  slope_pull += level_pull.
3. Integrate e out, with keep = 1 / (1 + v slope) and spread = v keep:
       total += (spread slope_pull² + log keep) / 2,  level_pull -= spread cross slope_pull,
       level -= spread cross²,  and cross, slope and slope_pull are multiplied by keep.
4. Shift by d:  total -= d (slope_pull + slope d / 2),  level_pull += cross d,  slope_pull += slope d.

The subtraction from `level` would cancel, so determinant = level slope - cross² is carried along, and the new
level is keep level + spread determinant. Before the window δ = s = 0, which leaves `total` as the log mass.

Forward, in `fill_mean` and `draw`, with `gains` holding keep, slope_pull and cross as step 3 found them:

    s[t] ~ N(keep (s[t-1] - d) + spread (slope_pull - cross δ[t-1]), spread),    δ[t] = δ[t-1] + s[t].
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.arguments import FloatRows, Floats

# The variance that stands for a difference with no prior. Its effect is far below rounding.
FLAT = 1e30


class Smoother(NamedTuple):
    precision: Floats
    pull: Floats
    difference: Floats
    variance: Floats
    # What `log_mass` leaves for `draw`, and what `draw` gives back: δ = mean + noise.
    gains: FloatRows
    mean: Floats
    noise: Floats


def new_smoother(days: int) -> Smoother:
    precision, pull, difference, variance, mean, noise = np.zeros((6, days))
    return Smoother(precision, pull, difference, variance, np.zeros((days, 3)), mean, noise)


@inner
def log_mass(smoother: Smoother, start: int, stop: int) -> float:
    """Integrate δ out over [start, stop), up to a constant that the variances inside do not affect."""
    variance, difference = smoother.variance, smoother.difference
    next_precision = after_precision = next_pull = after_pull = 0.0
    if stop < len(variance):
        next_precision = 1.0 / variance[stop]
        next_pull = next_precision * difference[stop]
    if stop + 1 < len(variance):
        after_precision = 1.0 / variance[stop + 1]
        after_pull = after_precision * difference[stop + 1]
    level, cross, slope = next_precision + after_precision, next_precision, next_precision
    determinant = next_precision * after_precision
    level_pull, slope_pull = next_pull - after_pull, next_pull
    total, product = 0.0, 1.0
    for t in range(stop - 1, start - 1, -1):
        # 1. The day's own term.
        level += smoother.precision[t]
        determinant += smoother.precision[t] * slope
        level_pull += smoother.pull[t]
        # 2. From δ[t] to δ[t-1].
        slope += level + 2.0 * cross
        cross += level
        slope_pull += level_pull
        # 3. Integrate e out.
        keep = 1.0 / (1.0 + variance[t] * slope)
        spread = variance[t] * keep
        smoother.gains[t, 0] = keep
        smoother.gains[t, 1] = slope_pull
        smoother.gains[t, 2] = cross
        total += 0.5 * spread * slope_pull * slope_pull
        level_pull -= spread * cross * slope_pull
        level = level * keep + spread * determinant
        cross, slope, determinant = cross * keep, slope * keep, determinant * keep
        slope_pull *= keep
        # 4. Shift by d.
        total -= difference[t] * (slope_pull + 0.5 * slope * difference[t])
        level_pull += cross * difference[t]
        slope_pull += slope * difference[t]
        # Σ log keep, with one logarithm for many days.
        product *= keep
        if product < 1e-150:
            total += 0.5 * math.log(product)
            product = 1.0
    return total + 0.5 * math.log(product)


@inner
def fill_mean(smoother: Smoother, start: int, stop: int) -> None:
    """For the window that `log_mass` was last called on."""
    mean = slope = 0.0
    for t in range(start, stop):
        keep, slope_pull, cross = smoother.gains[t, 0], smoother.gains[t, 1], smoother.gains[t, 2]
        spread = smoother.variance[t] * keep
        slope = (keep * slope + (spread * slope_pull - keep * smoother.difference[t])) - spread * cross * mean
        mean += slope
        smoother.mean[t] = mean


@inner
def draw(smoother: Smoother, start: int, stop: int, rng: Generator) -> None:
    """Fill `mean` and `noise` for the window that `log_mass` was last called on."""
    fill_mean(smoother, start, stop)
    noise = slope = 0.0
    for t in range(start, stop):
        keep, cross = smoother.gains[t, 0], smoother.gains[t, 2]
        spread = smoother.variance[t] * keep
        slope = keep * slope - spread * cross * noise + math.sqrt(spread) * rng.standard_normal()
        noise += slope
        smoother.noise[t] = noise
