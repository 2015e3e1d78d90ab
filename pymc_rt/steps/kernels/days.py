"""The Poisson term of the renewal model, and the updates that treat each day alone."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.steps.kernels.scales import (
    Scales,
    component_weight,
    log_prior_ratio,
    random_factor,
    rate_given,
    refresh_rates,
    set_component,
)
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.compile import inner


class PoissonDays(NamedTuple):
    """The data and state of T days. The model's Laplace terms are T second differences, then T outliers."""

    counts: Array
    observed: Array
    phi: Array
    anchors: Array
    R: Array
    O: Array
    # The typical intensity p = RΦ + O, learnt in tuning. It is also the Poisson variance.
    level: Array
    has_outliers: bool
    # R stays above this: 0, or minus infinity.
    floor: float


@inner
def poisson_change(count: float, intensity: float, step: float) -> float:
    """The change in a day's log-likelihood, free of the cancellation that large counts would cause.

    It is Z log(1 + step/p) - step, and log(1 + step/p) = 2 atanh(step / (2p + step)).
    """
    if intensity + step < 0.0:
        return -math.inf
    if count == 0.0:
        return -step
    ratio = step / (2.0 * intensity + step)
    if abs(ratio) > 0.03:
        return count * math.log1p(step / intensity) - step
    # The series of 2 atanh is exact to rounding here, and several times faster than log1p.
    square = ratio * ratio
    series = 2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return count * ratio * series - step


@inner
def log_likelihood(days: PoissonDays) -> float:
    """The Poisson log-likelihood without its factorials."""
    total = 0.0
    for t in range(len(days.R)):
        if days.observed[t]:
            intensity = days.R[t] * days.phi[t] + days.O[t]
            total += (days.counts[t] * math.log(intensity) if days.counts[t] > 0 else 0.0) - intensity
    return total


@inner
def fill_terms(days: PoissonDays, terms: Array) -> None:
    earlier, previous = days.anchors[0], days.anchors[1]
    for t in range(len(days.R)):
        terms[t] = (days.R[t] - previous) - (previous - earlier)
        earlier, previous = previous, days.R[t]
        if days.has_outliers:
            terms[len(days.R) + t] = days.O[t]


@inner
def _outlier_shape(residual: float, variance: float, rate: float) -> tuple[float, float]:
    """The rough mode and spread of O, given the residual Z - RΦ."""
    surplus = abs(residual) - rate * variance
    if surplus > 0.0:
        return math.copysign(surplus, residual), math.sqrt(variance)
    return 0.0, variance / math.sqrt(variance + 0.5 * surplus * surplus)


@inner
def update_outliers(days: PoissonDays, scales: Scales, rng: Generator) -> None:
    """One random-walk move of each observed day's O, then, in a mixture, a joint jump of B and O.

    With L the day's likelihood, the walk is symmetric and has the ratio L'/L exp(rate (|O| - |O'|)).
    The jump flips B and sets O' = centre' + stretch (O - centre), which is its own inverse. Its ratio is
    stretch w'/w L'/L exp(rate |O| - rate' |O'|), where stretch is the Jacobian and w is `component_weight`.
    """
    for t in range(len(days.R)):
        if not days.observed[t]:
            continue
        row = len(days.R) + t
        count, expected, outlier, rate = days.counts[t], days.R[t] * days.phi[t], days.O[t], scales.rate[row]
        centre, spread = _outlier_shape(count - expected, days.level[t], rate)
        step = 6.0 * spread * (rng.random() - 0.5)
        gain = poisson_change(count, expected + outlier, step) - rate * (abs(outlier + step) - abs(outlier))
        outlier += step if gain + rng.standard_exponential() > 0.0 else 0.0
        if not math.isnan(scales.omega[row]):
            other = 1 - scales.component[row]
            other_rate = rate_given(scales, row, other)
            other_centre, other_spread = _outlier_shape(count - expected, days.level[t], other_rate)
            stretch = other_spread / spread
            moved = other_centre + (outlier - centre) * stretch
            gain = poisson_change(count, expected + outlier, moved - outlier)
            gain += rate * abs(outlier) - other_rate * abs(moved)
            odds = stretch * component_weight(scales, row, other) / component_weight(scales, row, 1 - other)
            if rng.random() < odds * math.exp(gain):
                outlier = moved
                set_component(scales, row, other)
        days.O[t] = outlier


@inner
def rescale_outliers(days: PoissonDays, scales: Scales, rng: Generator) -> None:
    """Multiply an inferred λ_O and divide its outliers: they hold each other still when O is faint.

    λ' = cλ and O' = O/c keep each rate |O|, and each Laplace density gains a factor c that the Jacobian takes
    back. So the ratio is that of the likelihoods times that of `log_prior_ratio`.
    """
    first, slot = len(days.R), 0
    for t in range(len(days.R)):
        slot = max(slot, scales.slot[first + t, 0])
    if slot == 0:
        return
    factor = random_factor(rng)
    gain = log_prior_ratio(scales, slot, scales.lam[slot], factor)
    for t in range(len(days.R)):
        if days.observed[t] and scales.slot[first + t, scales.component[first + t]] == slot:
            intensity = days.R[t] * days.phi[t] + days.O[t]
            gain += poisson_change(days.counts[t], intensity, days.O[t] / factor - days.O[t])
    if gain + rng.standard_exponential() > 0.0 and scales.lam[slot] * factor < 1e100:
        for t in range(len(days.R)):
            if scales.slot[first + t, scales.component[first + t]] == slot:
                days.O[t] /= factor
        scales.lam[slot] *= factor
        refresh_rates(scales)


@inner
def draw_unobserved(days: PoissonDays, scales: Scales, rng: Generator) -> None:
    """Draw B and O from their prior on the days that have no count."""
    for t in range(len(days.R)):
        if not days.observed[t]:
            row = len(days.R) + t
            if not math.isnan(scales.omega[row]):
                set_component(scales, row, int(rng.random() < scales.omega[row]))
            days.O[t] = (rng.standard_exponential() - rng.standard_exponential()) / scales.rate[row]
