"""The scale-mixture Gibbs sampler of the published model, for one region or several that share borders.

Moves of R over a window are proposed in a Gaussian surrogate and corrected to the exact posterior.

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

from pymc_rt.steps.kernels.filter import FLAT, Smoother, draw, fill_mean, log_mass, new_smoother
from pymc_rt.steps.kernels.terms import (
    PoissonDays,
    Scales,
    component_weight,
    draw_unobserved,
    fill_terms,
    log_likelihood,
    log_prior,
    log_prior_ratio,
    poisson_change,
    random_factor,
    rate_given,
    refresh_rates,
    rescale_outliers,
    set_component,
    update_hyperparameters,
    update_outliers,
)
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry, inner
from pymc_rt.tools.jit.arguments import Bundle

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


# A move for where R jumps: a day beside the jump can be an outlier halfway down it, or an ordinary day.
#
# The other moves pass between the two only by a long detour. This one keeps the day's intensity p, switches
# B, and proposes R with O = p − RΦ:
#
#     to B = 1:  R uniform between its two neighbours, with density 1 / gap
#     to B = 0:  O from its ordinary prior, so that R has that density times Φ
#
# The Poisson term does not change, so the ratio has three bends, the prior of B and O, and the proposals.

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


_SHORTEST_WINDOW = 4


class NeighbourLists(NamedTuple):
    """Regions lie end to end. Region r borders neighbour[first[r]:first[r + 1]], at those rates."""

    first: Array
    neighbour: Array
    rate: Array


@inner
def _draw_variances(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, terms: Array, rng: Generator
) -> None:
    # The random numbers come first, so that the arithmetic runs on vectors.
    normal, uniform = surrogate.saved_mixing, surrogate.uniform
    for row in range(len(terms)):
        normal[row], uniform[row] = rng.standard_normal(), rng.random()
    for row in range(len(terms)):
        surrogate.mixing[row] = mixing_from(scales.rate[row] * abs(terms[row]), normal[row], uniform[row])


@inner
def _draw_border_variances(
    days: PoissonDays,
    borders: NeighbourLists,
    surrogate: GibbsSurrogate,
    region: int,
    length: int,
    rng: Generator,
) -> None:
    for t in range(region * length, (region + 1) * length):
        surrogate.centre[t] = days.R[t]
        surrogate.border_precision[t] = surrogate.border_pull[t] = 0.0
    for border in range(borders.first[region], borders.first[region + 1]):
        rate, offset = borders.rate[border], (borders.neighbour[border] - region) * length
        for t in range(region * length, (region + 1) * length):
            gap = days.R[t + offset] - days.R[t]
            precision = rate * rate / mixing_from(rate * abs(gap), rng.standard_normal(), rng.random())
            surrogate.border_precision[t] += precision
            surrogate.border_pull[t] += precision * gap


@inner
def _move(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int, reflections: int,
    misfit: float, rng: Generator,
) -> bool:  # fmt: skip
    accepted = redraw_window(days, scales, surrogate, start, stop, rng)
    for _ in range(reflections):
        reflect_window(days, scales, surrogate, start, stop, rng)
    if rng.random() < misfit:
        slice_window(days, scales, surrogate, start, stop, rng)
    return accepted


@inner
def _move_region(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int, reflections: int,
    misfit: float, rng: Generator,
) -> bool:  # fmt: skip
    """Move all of a region's days. If they are many or often stay, also windows of one random length."""
    long = stop - start > LONGEST_SHIFT_WINDOW
    accepted = _move(days, scales, surrogate, start, stop, reflections * (not long), misfit, rng)
    if long or rng.random() < misfit:
        longest = min(stop - start, LONGEST_SHIFT_WINDOW)
        length = int(_SHORTEST_WINDOW * (longest / _SHORTEST_WINDOW) ** math.sqrt(rng.random()))
        for edge in range(start - int(rng.random() * length), stop, length):
            _move(
                days, scales, surrogate, max(edge, start), min(edge + length, stop), reflections, misfit, rng
            )
    return accepted


@entry
def run_gibbs(bundle: Bundle, sweeps: int) -> float:
    """Run the sweeps and return the log-density.

    For each region, `accepted` receives the acceptance rate of a redraw of all its days, and `misfit`, the
    rejection rate seen in tuning, is how often the slower moves that always succeed are added.
    """
    days, scales, borders, surrogate, terms, reflections, misfit, accepted, rng = bundle.content
    length = len(days.R) // len(misfit)
    refresh_rates(scales)
    for region in range(len(misfit)):
        accepted[region] = 0.0
    for _ in range(sweeps):
        if days.has_outliers:
            update_outliers(days, scales, rng)
            rescale_outliers(days, scales, rng)
            if len(misfit) == 1:
                switch_beside_jumps(days, scales, rng)
        fill_terms(days, terms)
        update_hyperparameters(scales, terms, rng)
        _draw_variances(days, scales, surrogate, terms, rng)
        for region in range(len(misfit)):
            start, stop = region * length, (region + 1) * length
            _draw_border_variances(days, borders, surrogate, region, length, rng)
            weigh_days(days, scales, surrogate, start, stop)
            moved = _move_region(
                days, scales, surrogate, start, stop, reflections[region], misfit[region], rng
            )
            accepted[region] += moved / sweeps
    if days.has_outliers:
        draw_unobserved(days, scales, rng)
    fill_terms(days, terms)
    return log_likelihood(days) + log_prior(scales, terms) + _log_border_prior(days, borders, length)


@inner
def _log_border_prior(days: PoissonDays, borders: NeighbourLists, length: int) -> float:
    total = 0.0
    for region in range(len(borders.first) - 1):
        for border in range(borders.first[region], borders.first[region + 1]):
            offset = (borders.neighbour[border] - region) * length
            for t in range(region * length, (region + 1) * length):
                # Each border is listed from both sides.
                total -= 0.5 * borders.rate[border] * abs(days.R[t + offset] - days.R[t])
    return total
