"""The laws of terms, observations and scalars, and the Metropolis test. Energy is minus a log-density."""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent.records import Moves
from pymc_rt.steps.kernels.terms import mixing_from
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner

NORMAL, LAPLACE, STUDENT = range(3)
# A negative binomial count; a level whose logarithm is normal; and one known only to be under a limit.
COUNT, LEVEL, CENSORED = range(3)
_LARGE = 10.0
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@inner
def prior_energy(prior: Array, value: float) -> float:
    """That of the scalar's logarithm, up to a constant. `prior` holds `steps.latent.arrays.Coefficients`."""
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
        if root > 0.0 and passes(0.5 * normal * normal + d * (1.0 - cube + math.log(cube)), rng):
            return d * cube


@inner
def draw_mixing(law: int, degrees: float, size: float, rng: Generator) -> float:
    """A term of `size` scales is normal with this variance, in squared scales."""
    if law == STUDENT:
        return 0.5 * (degrees + size * size) / draw_gamma(0.5 * (degrees + 1.0), rng)
    return mixing_from(size, rng.standard_normal(), rng.random()) if law == LAPLACE else 1.0


@inner
def _stirling(x: float) -> float:
    """log Γ(x) less (x − 1/2) log x − x + log(2π) / 2. It is exact to 1e-10 from `_LARGE` on."""
    y = 1.0 / x
    return y * (1 / 12 - y * y * (1 / 360 - y * y * (1 / 1260)))


@inner
def _log_rising(size: float, count: float) -> float:
    """log(Γ(size + count) / Γ(size) / size^count), several times faster than by `lgamma`."""
    raised, product = size, 1.0
    while 0.0 < raised < _LARGE:
        raised, product = raised + 1.0, product * raised / (raised + count)
    total = (raised + count - 0.5) * math.log(1.0 + count / raised) - count
    total += _stirling(raised + count) - _stirling(raised)
    return total if raised == size else total + math.log(product) + count * math.log(raised / size)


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
        return -_log_rising(1.0 / variance, value)
    return 0.5 * math.log(variance) if family == LEVEL else 0.0


@inner
def mean_energy(family: int, value: float, variance: float, mean: float, log_mean: float) -> float:
    if family == COUNT:
        return (value + 1.0 / variance) * math.log(1.0 + mean * variance) - value * log_mean
    z = (value - log_mean) / math.sqrt(variance)
    return 0.5 * z * z if family == LEVEL else -_log_normal_cdf(z)


@inner
def slope_and_curvature(
    family: int, value: float, variance: float, mean: float, log_mean: float, secant: float
) -> tuple[float, float]:
    """Those of `mean_energy` in log μ. A count's `secant` puts the parabola's minimum at the exact one."""
    if family == COUNT:
        share = 1.0 / (1.0 + mean * variance)
        return share * (mean - value), share * (secant if secant else mean * (1.0 + value * variance) * share)
    sd = math.sqrt(variance)
    z = (value - log_mean) / sd
    if family == LEVEL:
        return -z / sd, 1.0 / variance
    hazard = math.exp(-0.5 * z * z - _HALF_LOG_2PI - _log_normal_cdf(z))
    return hazard / sd, hazard * (hazard + z) / variance


@inner
def add_logarithm(total: float, product: float, factor: float) -> tuple[float, float]:
    """A sum of logarithms is kept as total + log(product), since a logarithm costs twenty products."""
    product *= factor
    return (total, product) if 1e-200 < product < 1e200 else (total + math.log(product), 1.0)


@inner
def passes(log_ratio: float, rng: Generator) -> bool:
    """The Metropolis test."""
    return -rng.standard_exponential() < log_ratio < math.inf


@inner
def accepts(moves: Moves, move: int, log_ratio: float, rng: Generator) -> bool:
    """The same, with a tally for tuning."""
    moves.accepted[move] += math.exp(min(log_ratio, 0.0)) if log_ratio < math.inf else 0.0
    moves.tried[move] += 1.0
    return passes(log_ratio, rng)


@inner
def repeats(moves: Moves, move: int, rng: Generator) -> int:
    """How often this sweep makes a move."""
    return int(moves.frequency[move] + rng.random())


@inner
def trade(scalars: Array, first: int, second: int, factor: float) -> None:
    """Multiply their ratio, and keep the sum of their squares, which the data know. It has no Jacobian."""
    total = scalars[first] * scalars[first] + scalars[second] * scalars[second]
    ratio = factor * scalars[first] / scalars[second]
    scalars[second] = math.sqrt(total / (1.0 + ratio * ratio))
    scalars[first] = ratio * scalars[second]


@inner
def bimodal_factor(size: float, rng: Generator) -> float:
    """Its logarithm is about plus or minus `size`, which wastes no proposal on a tiny move."""
    return math.exp(size * (0.3 * rng.standard_normal() + (1.0 if rng.random() < 0.5 else -1.0)))
