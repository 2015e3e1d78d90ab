"""A rough trend and weekday factors. They prepare the data; the posterior comes from the model alone."""

import numpy as np
from scipy import linalg, ndimage

from pymc_rt.data import rules
from pymc_rt.data.gaps import same_weekday_sum
from pymc_rt.tools.arrays import Array

# Passes changes slower than a fortnight, and a twentieth of a weekly cycle.
_STIFFNESS = 30.0
TYPICAL_NOISE = 0.15
# The information in a prior on a weekday's factor whose standard deviation is about 1.
_PRIOR_WEIGHT = 0.02
_BANDWIDTHS_IN_WEEKS = (1.0, 2.0, 4.0, 8.0)


def information(expected: Array) -> Array:
    """The weight of a day's relative error: 1 for a large count, less where Poisson noise dominates."""
    return expected / (expected + TYPICAL_NOISE**-2)


def smooth_trend(values: Array, known: Array, guess: Array) -> Array:
    """A smooth positive curve through the known values, by penalised quasi-Poisson regression."""
    length = len(values)
    bands = np.zeros((3, length))
    for lag, products in enumerate(([1, 4, 1], [-2, -2], [1])):
        bands[lag, : length - lag] = _STIFFNESS * np.convolve(np.ones(length - 2), products)
    curve, most = np.maximum(guess, rules.LOWEST_TREND), 2 * values[known].max() + 1
    for _ in range(3):
        weight = np.where(known, np.maximum(information(curve), 0.01), 1e-6)
        response = np.log(curve) + np.where(known, np.minimum(values / curve - 1, 1.5), 0.0)
        system = bands + np.outer([1, 0, 0], weight)
        curve = np.exp(
            np.clip(
                linalg.solveh_banded(system, weight * response, lower=True),
                np.log(rules.LOWEST_TREND),
                np.log(most),
            )
        )
    return curve


def weekday_factors(ratio: Array, weight: Array) -> Array:
    """Each day's factor from its weekday in other weeks, with the memory and shrinkage that predict best.

    A day is left out of its own factor, so the factors' error shows as noise instead of hiding some.
    """
    excess = np.where(weight > 0, ratio - 1, 0.0)
    baseline = weight @ excess**2
    best, least_loss = np.zeros(len(ratio)), baseline * (1 - 4 / max(int(np.count_nonzero(weight)), 1))
    for bandwidth in _BANDWIDTHS_IN_WEEKS:
        weeks = np.arange(-3 * bandwidth, 3 * bandwidth + 1)
        kernel = np.exp(-0.5 * (weeks / bandwidth) ** 2) * (weeks != 0)
        mass = same_weekday_sum(weight, kernel)
        guess = same_weekday_sum(weight * excess, kernel) / (mass + _PRIOR_WEIGHT)
        guess *= np.clip(weight @ (guess * excess) / (weight @ guess**2 + 1e-12), 0, 1.05)
        if (loss := weight @ (excess - guess) ** 2) < least_loss:
            best, least_loss = guess, loss
    factors = np.maximum(1 + best, rules.LOWEST_WEEKDAY)
    return factors / local_mean(factors, np.ones(len(factors)), 10.0)


def local_mean(values: Array, weight: Array, days: float) -> Array:
    """A weighted mean under a Gaussian window whose standard deviation is `days`."""
    total, mass = ndimage.gaussian_filter1d([values * weight, weight], days, mode="constant")
    return total / np.maximum(mass, 1e-12)
