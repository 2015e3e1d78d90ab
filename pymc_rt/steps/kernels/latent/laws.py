"""The laws of linear terms, of observations and of scalars. "Energy" is minus a log-density."""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.gibbs import mixing_from
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner

NORMAL, LAPLACE, STUDENT = range(3)
# A negative binomial count; a level whose logarithm is normal; and one known only to be under a limit.
COUNT, LEVEL, CENSORED = range(3)
# The columns of a scalar's prior. Its support comes last.
PRIOR_COLUMNS = (
    "shape",
    "rate",
    "square",
    "inverse",
    "centre",
    "precision",
    "tail",
    "spread",
    "lower",
    "upper",
)
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@inner
def prior_energy(prior: Array, value: float) -> float:
    """That of the scalar's logarithm, up to a constant. It covers the Gamma, lognormal and half-t laws."""
    if not prior[8] < value < prior[9]:
        return math.inf
    logarithm = math.log(value)
    total = -prior[0] * logarithm + (prior[1] + prior[2] * value) * value + prior[3] / value
    total += 0.5 * prior[5] * (logarithm - prior[4]) * (logarithm - prior[4])
    return total + prior[6] * math.log(1.0 + prior[7] * value * value)


@inner
def linear_energy(law: int, degrees: float, size: float) -> float:
    """That of a term of `size` scales, without the logarithm of the scale or a constant."""
    if law == LAPLACE:
        return size
    if law == STUDENT:
        return 0.5 * (degrees + 1.0) * math.log(1.0 + size * size / degrees)
    return 0.5 * size * size


@inner
def draw_gamma(shape: float, rng: Generator) -> float:
    """For a shape of at least 1, by Marsaglia and Tsang's method. Numba's own is slow to compile."""
    d = shape - 1.0 / 3.0
    while True:
        normal = rng.standard_normal()
        root = 1.0 + normal / math.sqrt(9.0 * d)
        cube = root * root * root
        if root > 0.0 and math.log(rng.random()) < 0.5 * normal * normal + d * (1.0 - cube + math.log(cube)):
            return d * cube


@inner
def draw_mixing(law: int, degrees: float, size: float, rng: Generator) -> float:
    """A term of `size` scales is normal with this variance, in squared scales."""
    if law == STUDENT:
        return 0.5 * (degrees + size * size) / draw_gamma(0.5 * (degrees + 1.0), rng)
    return mixing_from(size, rng.standard_normal(), rng.random()) if law == LAPLACE else 1.0


@inner
def _log_gamma(x: float) -> float:
    if x < 10.0:
        return math.lgamma(x)
    # Stirling's series is exact to 1e-10 here, and several times faster.
    y = 1.0 / (x * x)
    return (x - 0.5) * math.log(x) - x + _HALF_LOG_2PI + (1 / 12 - y * (1 / 360 - y / 1260)) / x


@inner
def _log_normal_cdf(z: float) -> float:
    if z > -30.0:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
    y = 1.0 / (z * z)
    return -0.5 * z * z - _HALF_LOG_2PI + math.log((1.0 - y * (1.0 - y * (3.0 - 15.0 * y))) / -z)


@inner
def spread_energy(family: int, value: float, variance: float) -> float:
    """The part of an observation's energy that is free of its mean, up to a constant."""
    if family == COUNT:
        return _log_gamma(1.0 / variance) - _log_gamma(1.0 / variance + value) if value > 0.0 else 0.0
    return 0.5 * math.log(variance) if family == LEVEL else 0.0


@inner
def mean_energy(family: int, value: float, variance: float, mean: float) -> float:
    if family == COUNT:
        ratio = mean * variance
        return math.log(1.0 + ratio) / variance + value * math.log(1.0 + 1.0 / ratio)
    z = (value - math.log(mean)) / math.sqrt(variance)
    return 0.5 * z * z if family == LEVEL else -_log_normal_cdf(z)


@inner
def slope_and_curvature(
    family: int, value: float, variance: float, mean: float, secant: float
) -> tuple[float, float]:
    """Those of `mean_energy` in log μ. A count's `secant` puts the parabola's minimum at the exact one."""
    if family == COUNT:
        share = 1.0 / (1.0 + mean * variance)
        return share * (mean - value), share * (secant if secant else mean * (1.0 + value * variance) * share)
    sd = math.sqrt(variance)
    z = (value - math.log(mean)) / sd
    if family == LEVEL:
        return -z / sd, 1.0 / variance
    hazard = math.exp(-0.5 * z * z - _HALF_LOG_2PI - _log_normal_cdf(z))
    return hazard / sd, hazard * (hazard + z) / variance
