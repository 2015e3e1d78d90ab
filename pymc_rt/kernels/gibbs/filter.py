"""A Gaussian law for a change δ in R over a window of days: its total mass and its draws, in O(T).

The density is exp(Σ pull δ - precision δ²/2) times a normal law of mean 0 on each second difference of
R + δ. An information filter on (level, slope) factors its pentadiagonal precision using sums of positive
numbers only, so variances that span twenty orders of magnitude lose no accuracy.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_rt.arrays import Array
from pymc_rt.kernels.compile import inner

# The variance that stands for a difference with no prior. Its effect is far below rounding.
FLAT = 1e30


class Smoother(NamedTuple):
    precision: Array
    pull: Array
    difference: Array
    variance: Array
    # What `log_mass` leaves for `draw`, and what `draw` gives back: δ = mean + noise.
    gains: Array
    mean: Array
    noise: Array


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
        level += smoother.precision[t]
        determinant += smoother.precision[t] * slope
        level_pull += smoother.pull[t]
        slope += level + 2.0 * cross
        cross += level
        slope_pull += level_pull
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
        total -= difference[t] * (slope_pull + 0.5 * slope * difference[t])
        level_pull += cross * difference[t]
        slope_pull += slope * difference[t]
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
