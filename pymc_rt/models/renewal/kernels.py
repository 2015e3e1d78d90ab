"""The renewal equation without chance variation, and its gradient.

    Λ_{j,t} = Σ_u w_{j,u} I_{j,t−u} + imported_{j,t}
    m_{i,t} = R_{i,t} Σ_j contacts_{i,j} Λ_{j,t}
    I_{i,t} = S_{i,t} (1 − exp(−m_{i,t} / population_i))          S_{i,t+1} = S_{i,t} − I_{i,t}

The arrays are by epidemic, by group, and then by day, lag or group. `earlier` is as long as the weights.
"""

import math

import numpy as np

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry

# A prior draw can grow without limit, and NumPy draws no count from a mean past this.
LARGEST_LOG_MEAN = 36.0
_LARGEST_MEAN = math.exp(LARGEST_LOG_MEAN)


@entry
def _forward(
    R: Array, imported: Array, earlier: Array, weights: Array, contacts: Array, population: Array,
    susceptible: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """I and Λ, with the earlier days first; and S."""
    (epidemics, groups, days), lags = R.shape, weights.shape[2]
    infections, phi = (
        np.zeros((epidemics, groups, lags + days)),
        np.zeros((epidemics, groups, 2 * lags + days)),
    )
    left, row = np.empty((epidemics, groups, days + 1)), weights.copy()
    for e in range(epidemics):
        for day in range(lags + days):
            t = day - lags
            for i in range(groups):
                if t < 0:
                    infections[e, i, day], left[e, i, 0] = earlier[e, i, day], susceptible[e, i]
                    continue
                pressure = 0.0
                for j in range(groups):
                    pressure += contacts[e, i, j] * (phi[e, j, day] + imported[e, j, t])
                mean = -left[e, i, t] * math.expm1(-R[e, i, t] * pressure / population[e, i])
                infections[e, i, day] = _LARGEST_MEAN if mean > _LARGEST_MEAN else mean
                left[e, i, t + 1] = left[e, i, t] - infections[e, i, day]
            # Spreading a day forward needs no sum in a fixed order, so it runs several lags at a time.
            for i in range(groups):
                today, later, by_lag = infections[e, i, day], phi[e, i, day + 1 :], row[e, i]
                for u in range(lags):
                    later[u] += by_lag[u] * today
    return infections, phi, left


@entry
def renew(
    R: Array, imported: Array, earlier: Array, weights: Array, contacts: Array, population: Array,
    susceptible: Array,
) -> Array:  # fmt: skip
    infections = _forward(R, imported, earlier, weights, contacts, population, susceptible)[0]
    return infections[:, :, weights.shape[2] :].copy()


@entry
def renew_backward(
    R: Array, imported: Array, earlier: Array, weights: Array, contacts: Array, population: Array,
    susceptible: Array, gradient: Array,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """From the gradient in the infections to those in the arguments of `renew`."""
    (epidemics, groups, days), lags = R.shape, weights.shape[2]
    infections, phi, left = _forward(R, imported, earlier, weights, contacts, population, susceptible)
    of_R, of_phi, of_infections = np.zeros(R.shape), np.zeros(R.shape), np.zeros(infections.shape)
    of_weights, of_contacts = np.zeros(weights.shape), np.zeros(contacts.shape)
    of_population, of_left = np.zeros(population.shape), np.zeros(population.shape)
    oldest_first = weights[:, :, ::-1].copy()
    for e in range(epidemics):
        for t in range(days - 1, -1, -1):
            day = lags + t
            for i in range(groups):
                if infections[e, i, day] == _LARGEST_MEAN:
                    continue
                pressure = 0.0
                for j in range(groups):
                    pressure += contacts[e, i, j] * (phi[e, j, day] + imported[e, j, t])
                force = R[e, i, t] * pressure / population[e, i]
                attack, of_mean = (
                    -math.expm1(-force),
                    gradient[e, i, t] + of_infections[e, i, day] - of_left[e, i],
                )
                of_m = of_mean * (1 - attack) * left[e, i, t] / population[e, i]
                of_left[e, i] += of_mean * attack
                of_population[e, i] -= of_m * force
                of_R[e, i, t] = of_m * pressure
                for j in range(groups):
                    of_contacts[e, i, j] += of_m * R[e, i, t] * (phi[e, j, day] + imported[e, j, t])
                    of_phi[e, j, t] += of_m * R[e, i, t] * contacts[e, i, j]
            for j in range(groups):
                today, by_lag, of_by_lag = of_phi[e, j, t], oldest_first[e, j], of_weights[e, j]
                sources, of_sources = infections[e, j, t:], of_infections[e, j, t:]
                for u in range(lags):
                    of_sources[u] += by_lag[u] * today
                for u in range(lags):
                    of_by_lag[u] += sources[u] * today
    of_earlier = of_infections[:, :, :lags].copy()
    return of_R, of_phi, of_earlier, of_weights[:, :, ::-1].copy(), of_contacts, of_population, of_left
