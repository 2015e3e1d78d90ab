"""Moves of R over a window, proposed in a Gaussian surrogate and corrected to the exact posterior.

Given the variances of the Laplace terms, only the Poisson term and the bound R > 0 are not Gaussian. The
surrogate replaces the first by a normal law and drops the second. A move that is reversible for the
surrogate, accepted with the ratio of the exact density to the surrogate's, is exact.

A Laplace term of a given rate is N(0, m / rate²), where its `mixing` m is exponential of mean 2. For a day
with count Z and intensity p = RΦ + O, the surrogate has N(Z; p, level) in place of Poisson(Z; p). With u the
variance of O, integrating O out leaves N(Z; RΦ, level + u). When R moves by δ, O keeps its distance from its
conditional mean, so p moves by h = carried Φ δ, with carried = level / (level + u). The ratio of the exact
density to the surrogate's, W, then changes by

    log W'/W = Σ over observed days of  Z log(1 + h/p) - h + h (p - Z + h/2) / level,

or W' = 0 if R or p leaves its support. The filter gives δ = mean + noise, and M, the surrogate's mass with R
integrated out. The moves, and the ratios with which they are accepted, are:

    redraw_window    δ = mean + noise                        W'/W
    reflect_window   δ = 2 mean                              W'/W
    slice_window     δ = (1 - cos a) mean + (sin a) noise    a shrinks until W'/W exceeds a uniform number
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_rt.steps.kernels.days import PoissonDays, poisson_change
from pymc_rt.steps.kernels.gibbs.filter import FLAT, Smoother, draw, fill_mean, log_mass, new_smoother
from pymc_rt.steps.kernels.scales import Scales, log_prior_ratio, random_factor, refresh_rates
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.compile import inner

# Each shift of a change of slope refilters its window, so longer windows would cost more than O(T).
LONGEST_SHIFT_WINDOW = 160


class GibbsSurrogate(NamedTuple):
    smoother: Smoother
    # Each Laplace term's variance times its squared rate: exponential of mean 2 under the prior.
    mixing: Array
    # The share of a move in RΦ that goes to the intensity. O takes up the rest.
    carried: Array
    # What the data and the neighbours say about each day: exp(pull (R - centre) - precision (R - centre)²/2).
    pull: Array
    centre: Array
    border_precision: Array
    border_pull: Array
    saved_mixing: Array
    uniform: Array


def new_surrogate(days: int) -> GibbsSurrogate:
    mixing, *scratch = np.zeros((3, 2 * days))
    return GibbsSurrogate(new_smoother(days), mixing, *np.zeros((5, days)), *scratch)


@inner
def mixing_from(size: float, normal: float, uniform: float) -> float:
    """Draw variance * rate² for a Laplace term with rate * |term| = size: one over an inverse Gaussian.

    Its density is proportional to exp(-(m + size²/m) / 2) / √m. Of the two roots of (m - size)² = m normal²,
    the larger, m, is taken with probability m / (m + size).
    """
    half_square = 0.5 * normal * normal
    larger_root = size + half_square + math.sqrt(half_square * (2.0 * size + half_square))
    smaller_root = size * size / larger_root
    return larger_root if uniform * (larger_root + size) <= larger_root else smaller_root


@inner
def _reflect_mixing(surrogate: GibbsSurrogate, row: int, size: float, uniform: float) -> None:
    """A Metropolis move to the other root in `mixing_from`, on the far side of `size`.

    m' = size²/m leaves the exponent as it is, so with the Jacobian size²/m² the ratio is size / m.
    """
    mixing = surrogate.mixing[row]
    surrogate.mixing[row] = size * size / mixing if uniform * mixing < size else mixing


@inner
def weigh_days(days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int) -> None:
    """Work out what each day's count says about R, given its outlier's variance."""
    for t in range(start, stop):
        outlier_variance = 0.0
        if days.observed[t] and days.has_outliers:
            outlier_variance = surrogate.mixing[len(days.R) + t] / scales.rate[len(days.R) + t] ** 2
        weight = 1.0 / (days.level[t] + outlier_variance) if days.observed[t] else 0.0
        residual = days.counts[t] - days.phi[t] * surrogate.centre[t]
        surrogate.carried[t] = 1.0 - outlier_variance * weight
        surrogate.smoother.precision[t] = days.phi[t] * days.phi[t] * weight + surrogate.border_precision[t]
        surrogate.pull[t] = days.phi[t] * residual * weight + surrogate.border_pull[t]


@inner
def _set_variance(surrogate: GibbsSurrogate, scales: Scales, t: int, factor: float) -> None:
    rate = scales.rate[t] * factor
    surrogate.smoother.variance[t] = surrogate.mixing[t] / (rate * rate) if rate > 0.0 else FLAT


@inner
def centre_window(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int
) -> None:
    """Express the surrogate as a law for the change from the current R."""
    smoother, R = surrogate.smoother, days.R
    earlier = R[start - 2] if start > 1 else days.anchors[start]
    previous = R[start - 1] if start > 0 else days.anchors[1]
    for t in range(start, min(stop + 2, len(R))):
        _set_variance(surrogate, scales, t, 1.0)
        smoother.difference[t] = (R[t] - previous) - (previous - earlier) if scales.rate[t] > 0.0 else 0.0
        earlier, previous = previous, R[t]
    for t in range(start, stop):
        smoother.pull[t] = surrogate.pull[t] - smoother.precision[t] * (R[t] - surrogate.centre[t])


@inner
def _correction(
    days: PoissonDays, surrogate: GibbsSurrogate, start: int, stop: int, pull: float, push: float
) -> float:
    """The change in log(exact / surrogate) if R moves by pull * mean + push * noise."""
    total = 0.0
    for t in range(start, stop):
        change = pull * surrogate.smoother.mean[t] + push * surrogate.smoother.noise[t]
        if not days.R[t] + change > days.floor:
            return -math.inf
        if days.observed[t]:
            intensity = days.R[t] * days.phi[t] + days.O[t]
            step = surrogate.carried[t] * days.phi[t] * change
            total += poisson_change(days.counts[t], intensity, step)
            total += step * (intensity - days.counts[t] + 0.5 * step) / days.level[t]
    return total


@inner
def _apply(
    days: PoissonDays, surrogate: GibbsSurrogate, start: int, stop: int, pull: float, push: float
) -> None:
    for t in range(start, stop):
        change = pull * surrogate.smoother.mean[t] + push * surrogate.smoother.noise[t]
        days.R[t] += change
        days.O[t] -= (1.0 - surrogate.carried[t]) * days.phi[t] * change


@inner
def _shift_slope_change(
    scales: Scales,
    surrogate: GibbsSurrogate,
    start: int,
    stop: int,
    total: float,
    factor: float,
    mass: float,
    rng: Generator,
) -> float:
    """Move variance between a large difference and one nearby, with R integrated out. Returns the log mass.

    The pair's sum is kept, and with it their prior density and the chance of picking them. The share is
    a random walk reflected at 0 and 1, which is symmetric, so the ratio is M'/M.
    """
    mixing = surrogate.mixing
    first, remaining = start, rng.random() * total - mixing[start]
    while remaining > 0.0 and first < stop - 1:
        first += 1
        remaining -= mixing[first]
    distance = 1 + int(3.0 * rng.random() ** 3)
    second = first + distance if rng.random() < 0.5 else first - distance
    if not start <= second < stop or scales.rate[first] == 0.0 or scales.rate[second] == 0.0:
        return mass
    kept_first, kept_second = mixing[first], mixing[second]
    pair = kept_first + kept_second
    share = abs(kept_first / pair + (0.1 + 0.9 * rng.random()) * (2.0 * rng.random() - 1.0))
    share = min(share, 2.0 - share)
    mixing[first], mixing[second] = share * pair, (1.0 - share) * pair
    _set_variance(surrogate, scales, first, factor)
    _set_variance(surrogate, scales, second, factor)
    proposed = log_mass(surrogate.smoother, start, stop)
    if proposed - mass + rng.standard_exponential() > 0.0:
        return proposed
    mixing[first], mixing[second] = kept_first, kept_second
    _set_variance(surrogate, scales, first, factor)
    _set_variance(surrogate, scales, second, factor)
    return mass


@inner
def _shared_slot(scales: Scales, length: int) -> int:
    """The slot of the λ that every difference has, or 0."""
    slot = scales.slot[length - 1, 0]
    for t in range(length):
        if scales.rate[t] > 0.0 and scales.slot[t, 0] != slot:
            return 0
    return slot


@inner
def _rescale_trend(
    scales: Scales, surrogate: GibbsSurrogate, slot: int, factor: float, mass: float, rng: Generator
) -> tuple[float, float]:
    """Change λ_R, and every variance with it, with R integrated out. Returns its factor and the log mass.

    λ' = cλ leaves each mixing as it is, so the ratio is M'/M times that of `log_prior_ratio`.
    """
    length, change = len(surrogate.pull), random_factor(rng)
    for t in range(length):
        _set_variance(surrogate, scales, t, factor * change)
    proposed = log_mass(surrogate.smoother, 0, length)
    gain = proposed - mass + log_prior_ratio(scales, slot, scales.lam[slot] * factor, change)
    if gain + rng.standard_exponential() > 0.0 and scales.lam[slot] * factor * change < 1e100:
        return factor * change, proposed
    for t in range(length):
        _set_variance(surrogate, scales, t, factor)
    return factor, mass


@inner
def redraw_window(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int, rng: Generator
) -> bool:
    """Move the variances and λ_R with R integrated out, draw R afresh, and accept or reject it all.

    Each inner move is picked at random from one fixed mixture, so their sequence is reversible for the
    surrogate's marginal law, and the whole proposal for the surrogate. That leaves the ratio W'/W.
    """
    centre_window(days, scales, surrogate, start, stop)
    total = 0.0
    for t in range(start, stop):
        surrogate.saved_mixing[t] = surrogate.mixing[t]
        if scales.rate[t] == 0.0:
            surrogate.mixing[t] = 0.0
        total += surrogate.mixing[t]
    # Variance beyond the prior's share marks sharp changes of slope. No move below alters `total`.
    length = stop - start
    shifts = 0
    if length <= LONGEST_SHIFT_WINDOW:
        shifts = int(min(max(total / length - 3.0, 0.0), 1.0) * length / 8.0)
    slot = _shared_slot(scales, length) if length == len(days.R) else 0
    rescales = 2 if slot else 0
    factor, mass = 1.0, log_mass(surrogate.smoother, start, stop)
    for _ in range(shifts + rescales):
        if rng.random() * (shifts + rescales) < shifts:
            mass = _shift_slope_change(scales, surrogate, start, stop, total, factor, mass, rng)
        else:
            factor, mass = _rescale_trend(scales, surrogate, slot, factor, mass, rng)
    if shifts + rescales:
        log_mass(surrogate.smoother, start, stop)
    draw(surrogate.smoother, start, stop, rng)
    if _correction(days, surrogate, start, stop, 1.0, 1.0) + rng.standard_exponential() > 0.0:
        _apply(days, surrogate, start, stop, 1.0, 1.0)
        if slot:
            scales.lam[slot] *= factor
            refresh_rates(scales)
        return True
    for t in range(start, stop):
        surrogate.mixing[t] = surrogate.saved_mixing[t]
    return False


@inner
def reflect_window(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int, rng: Generator
) -> None:
    """Reflect the variances, then send R to the far side of the surrogate's mean.

    The scale mixture gives a large term a curvature that it does not have, so fresh draws only creep along a
    flat stretch of the posterior. Reflections in turn cross it in a straight line.
    """
    earlier = days.R[start - 2] if start > 1 else days.anchors[start]
    previous = days.R[start - 1] if start > 0 else days.anchors[1]
    for t in range(start, stop):
        bend = (days.R[t] - previous) - (previous - earlier)
        earlier, previous = previous, days.R[t]
        _reflect_mixing(surrogate, t, scales.rate[t] * abs(bend), rng.random())
        if days.observed[t] and days.has_outliers:
            row = len(days.R) + t
            _reflect_mixing(surrogate, row, scales.rate[row] * abs(days.O[t]), rng.random())
    weigh_days(days, scales, surrogate, start, stop)
    centre_window(days, scales, surrogate, start, stop)
    log_mass(surrogate.smoother, start, stop)
    fill_mean(surrogate.smoother, start, stop)
    pull, push = 2.0, 0.0
    if _correction(days, surrogate, start, stop, pull, push) + rng.standard_exponential() > 0.0:
        _apply(days, surrogate, start, stop, pull, push)


@inner
def slice_window(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int, rng: Generator
) -> None:
    """An elliptical slice move, for where the surrogate fits badly."""
    centre_window(days, scales, surrogate, start, stop)
    log_mass(surrogate.smoother, start, stop)
    draw(surrogate.smoother, start, stop, rng)
    threshold = -rng.standard_exponential()
    angle = 2.0 * math.pi * rng.random()
    lowest, highest = angle - 2.0 * math.pi, angle
    for _ in range(60):
        pull, push = 1.0 - math.cos(angle), math.sin(angle)
        if _correction(days, surrogate, start, stop, pull, push) > threshold:
            _apply(days, surrogate, start, stop, pull, push)
            return
        if angle < 0.0:
            lowest = angle
        else:
            highest = angle
        angle = lowest + (highest - lowest) * rng.random()
