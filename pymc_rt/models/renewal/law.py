"""Log infections x that vary by chance about the mean m of the renewal equation.

    x_t ~ Normal(log m_t − v_t / 2, v_t)                      v_t = p / (m_t + p) + s² + fixed_t

p is the chance variation of a few infections, and s that of superspreading. `kernels` defines m.

In a population of N, the infections are S_t (1 − exp(−e^x / N)), so that chance cannot infect more than the
S_t who are left. x is then the log of the exposures, and v_t has the mean infections in place of m_t.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_rt.delays.convolution import Past, joined, lagged, library_of, shape_of
from pymc_rt.models.renewal.kernels import LARGEST_LOG_MEAN
from pymc_rt.tools.arrays import Array

# The sd of x that no parameter explains; and that which is added where all of Φ comes from a seed.
_LEAST_SD, _SEED_ERROR = 0.01, 0.2
# w and a delay are cut where they hold this much, since a sampler's cost grows with their squared length.
_MASS_KEPT = 0.997
# x must be finite even where nobody is infectious or susceptible.
LEAST_MEAN = 1e-100


# An array or a tensor.
Values: TypeAlias = Any


class Transmission(NamedTuple):
    """The epidemics are on the leading axes. `imported` is the imported cases' part of the infectiousness."""

    log_R: Values
    imported: Values
    # The infections before the first day, one for each weight.
    earlier: Values
    weights: Values
    # Each is None where it is not modelled. `susceptible` is the first day's.
    contacts: Values | None = None
    population: Values | None = None
    susceptible: Values | None = None


def history_slopes(generation: Array, days: int) -> Array:
    """On the days before the first, oldest first, x is the log seed plus these times log R_0."""
    return -np.arange(days)[::-1] / (generation @ np.arange(1, len(generation) + 1))


def seeded(seed: Values, first_log_R: Values, weights: Values) -> Past:
    """An epidemic that grew at the rate that its first R implies."""
    lags = np.arange(1.0, shape_of(weights)[-1] + 1)
    return Past(np.zeros(0), seed, first_log_R / (weights * lags).sum(axis=-1))


def shortened(weights: Array) -> Array:
    """Without the far tail, whose weight goes to the last lag that is kept."""
    weights = weights / weights.sum()
    kept = weights[: np.searchsorted(weights.cumsum(), _MASS_KEPT) + 1].copy()
    kept[-1] += weights[len(kept) :].sum()
    return kept


def fixed_variance(weights: Values, days: Values, is_seeded: bool = True) -> Values:
    xp = library_of(weights, days)
    from_seed = joined(float(is_seeded) * weights[..., ::-1].cumsum(axis=-1)[..., ::-1], np.zeros(1))
    variances = _LEAST_SD**2 + (_SEED_ERROR * from_seed) ** 2
    return xp.take(variances, xp.minimum(xp.arange(days), weights.shape[-1]), axis=-1)


class Chance(NamedTuple):
    fixed: Values
    s: Values
    p: Values


def mean_exposures(given: Transmission, log_R: Values, phi: Values) -> Values:
    """m on some days, from their infectiousness."""
    if given.contacts is not None:
        phi = (given.contacts[..., None] * phi[..., None, :, :]).sum(axis=-2)
    return library_of(log_R, phi).exp(log_R) * phi + LEAST_MEAN


def infected_by(given: Transmission, exposures: Values, earlier_exposures: Values) -> Values:
    """The infections that they cause, after all the exposures since the first day."""
    if given.population is None or given.susceptible is None:
        return exposures
    xp, size = library_of(exposures), given.population[..., None]
    left = given.susceptible[..., None] * xp.exp(-earlier_exposures / size)
    return LEAST_MEAN - left * xp.expm1(-exposures / size)


def law_of_x(mean: Values, infected: Values, fixed: Values, s: Values, p: Values) -> tuple[Values, Values]:
    """Its mean and its variance."""
    variance = p[..., None] / (infected + p[..., None]) + s[..., None] ** 2 + fixed
    return library_of(mean).log(mean) - variance / 2, variance


def daily_exposures(given: Transmission, infections: Values) -> Values:
    phi = lagged(joined(given.earlier, infections[..., :-1]), given.weights) + given.imported
    return mean_exposures(given, given.log_R, phi)


def drawn_infections(mean: Array, s: Array, p: Array, rng: np.random.Generator) -> Array:
    """One day's, long after any seed."""
    mean = mean[..., None] + LEAST_MEAN
    centre, variance = law_of_x(mean, mean, np.array(_LEAST_SD**2), s, p)
    return np.exp(np.minimum(rng.normal(centre, np.sqrt(variance)), LARGEST_LOG_MEAN)[..., 0])
