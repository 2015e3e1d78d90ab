"""The scale-mixture Gibbs sampler of the published model, whose moves of R come from a Gaussian surrogate.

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

from pymc_rt.steps.kernels import terms
from pymc_rt.steps.kernels.borders import Borders, draw_borders
from pymc_rt.steps.kernels.filter import FLAT, Smoother, draw, fill_mean, log_mass, new_smoother
from pymc_rt.steps.kernels.terms import PoissonDays, Scales, mixing_from, poisson_change
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry, inner
from pymc_rt.tools.jit.arguments import Bundle, Floats, Integers, record_at

# Each shift of a change of slope refilters its window, so longer windows would cost more than O(T).
_SHORTEST_WINDOW, _LONGEST_SHIFT_WINDOW = 4, 160


class Gibbs(NamedTuple):
    days: PoissonDays
    scales: Scales
    borders: Borders
    smoother: Smoother
    # Each Laplace term's variance times its squared rate: exponential of mean 2 under the prior.
    mixing: Floats
    saved_mixing: Floats
    uniform: Floats
    # The share of a move in RΦ that goes to the intensity. O takes up the rest.
    carried: Floats
    # The `pull` of the borders, with that of each day's count.
    pull: Floats
    # Receives the Laplace terms.
    terms: Floats
    # By region: how many reflections follow a redraw, and how often the slower moves that always succeed do.
    reflections: Integers
    misfit: Floats
    # By region, this receives the acceptance rate of a redraw of all its days.
    accepted: Floats


def new_gibbs(days: PoissonDays, scales: Scales, borders: Borders, *last_fields: Array) -> Gibbs:
    by_term, by_day = np.zeros((3, len(scales.rate))), np.zeros((2, len(days.R)))
    return Gibbs(days, scales, borders, new_smoother(len(days.R)), *by_term, *by_day, *last_fields)


@inner
def draw_variances(gibbs: Gibbs, rng: Generator) -> None:
    # The random numbers come first, so that the arithmetic runs on vectors.
    normal, uniform, rate = gibbs.saved_mixing, gibbs.uniform, gibbs.scales.rate
    for row in range(len(rate)):
        normal[row], uniform[row] = rng.standard_normal(), rng.random()
    for row in range(len(rate)):
        gibbs.mixing[row] = mixing_from(rate[row] * abs(gibbs.terms[row]), normal[row], uniform[row])


@inner
def weigh_days(gibbs: Gibbs, start: int, stop: int) -> None:
    """Work out what each day's count says about R, given its outlier's variance."""
    days, borders, length = gibbs.days, gibbs.borders, len(gibbs.pull)
    for t in range(start, stop):
        phi, outlier_variance = days.phi[t], 0.0
        if days.observed[t] and days.has_outliers:
            outlier_variance = gibbs.mixing[length + t] / gibbs.scales.rate[length + t] ** 2
        weight = 1.0 / (days.level[t] + outlier_variance) if days.observed[t] else 0.0
        gibbs.carried[t] = 1.0 - outlier_variance * weight
        gibbs.smoother.precision[t] = phi * phi * weight + borders.precision[t]
        gibbs.pull[t] = phi * (days.counts[t] - phi * borders.centre[t]) * weight + borders.pull[t]


@inner
def _set_variances(gibbs: Gibbs, start: int, stop: int, factor: float) -> None:
    """Those of the second differences, at this factor on their rates."""
    for t in range(start, min(stop, len(gibbs.pull))):
        rate = gibbs.scales.rate[t] * factor
        gibbs.smoother.variance[t] = gibbs.mixing[t] / (rate * rate) if rate > 0.0 else FLAT


@inner
def centre_window(gibbs: Gibbs, start: int, stop: int) -> float:
    """Express the surrogate as a law for the change from the current R, and return its log mass."""
    smoother, R, anchors, rate = gibbs.smoother, gibbs.days.R, gibbs.days.anchors, gibbs.scales.rate
    earlier = R[start - 2] if start > 1 else anchors[start]
    previous = R[start - 1] if start > 0 else anchors[1]
    for t in range(start, min(stop + 2, len(R))):
        smoother.difference[t] = (R[t] - previous) - (previous - earlier) if rate[t] > 0.0 else 0.0
        earlier, previous = previous, R[t]
    for t in range(start, stop):
        smoother.pull[t] = gibbs.pull[t] - smoother.precision[t] * (R[t] - gibbs.borders.centre[t])
    _set_variances(gibbs, start, stop + 2, 1.0)
    return log_mass(smoother, start, stop)


@inner
def try_change(gibbs: Gibbs, start: int, stop: int, pull: float, push: float, threshold: float) -> bool:
    """Move R by pull * mean + push * noise, if log W'/W is above the threshold."""
    days, mean, noise, carried = gibbs.days, gibbs.smoother.mean, gibbs.smoother.noise, gibbs.carried
    R, O, phi, total = days.R, days.O, days.phi, 0.0
    for t in range(start, stop):
        change = pull * mean[t] + push * noise[t]
        if not R[t] + change > days.floor:
            return False
        if days.observed[t]:
            intensity, step = R[t] * phi[t] + O[t], carried[t] * phi[t] * change
            total += poisson_change(days.counts[t], intensity, step)
            total += step * (intensity - days.counts[t] + 0.5 * step) / days.level[t]
    if total > threshold:
        for t in range(start, stop):
            change = pull * mean[t] + push * noise[t]
            R[t] += change
            O[t] -= (1.0 - carried[t]) * phi[t] * change
    return total > threshold


@inner
def _shift_slope_change(
    gibbs: Gibbs, start: int, stop: int, total: float, factor: float, mass: float, rng: Generator
) -> float:
    """Move variance between a large difference and one nearby, with R integrated out. Returns the log mass.

    The pair's sum is kept, and with it their prior density and the chance of picking them. The share is
    a random walk reflected at 0 and 1, which is symmetric, so the ratio is M'/M.
    """
    mixing, rate = gibbs.mixing, gibbs.scales.rate
    first, remaining = start, rng.random() * total - mixing[start]
    while remaining > 0.0 and first < stop - 1:
        first += 1
        remaining -= mixing[first]
    distance = 1 + int(3.0 * rng.random() ** 3)
    second = first + distance if rng.random() < 0.5 else first - distance
    if not start <= second < stop or rate[first] == 0.0 or rate[second] == 0.0:
        return mass
    kept_first, kept_second = mixing[first], mixing[second]
    pair, low, high = kept_first + kept_second, min(first, second), max(first, second) + 1
    share = abs(kept_first / pair + (0.1 + 0.9 * rng.random()) * (2.0 * rng.random() - 1.0))
    share = min(share, 2.0 - share)
    mixing[first], mixing[second] = share * pair, (1.0 - share) * pair
    _set_variances(gibbs, low, high, factor)
    proposed = log_mass(gibbs.smoother, start, stop)
    if proposed - mass + rng.standard_exponential() > 0.0:
        return proposed
    mixing[first], mixing[second] = kept_first, kept_second
    _set_variances(gibbs, low, high, factor)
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
def rescale_trend(gibbs: Gibbs, slot: int, factor: float, mass: float, rng: Generator) -> tuple[float, float]:
    """Change λ_R, and every variance with it, with R integrated out. Returns its factor and the log mass.

    λ' = cλ leaves each mixing as it is, so the ratio is M'/M times that of `log_prior_ratio`.
    """
    length, value, change = len(gibbs.pull), gibbs.scales.lam[slot] * factor, terms.random_factor(rng)
    _set_variances(gibbs, 0, length, factor * change)
    proposed = log_mass(gibbs.smoother, 0, length)
    gain = proposed - mass + terms.log_prior_ratio(gibbs.scales, slot, value, change)
    if gain + rng.standard_exponential() > 0.0 and value * change < 1e100:
        return factor * change, proposed
    _set_variances(gibbs, 0, length, factor)
    return factor, mass


@inner
def redraw_window(gibbs: Gibbs, start: int, stop: int, rng: Generator) -> bool:
    """Move the variances and λ_R with R integrated out, draw R afresh, and accept or reject it all.

    Each inner move is picked at random from one fixed mixture, so their sequence is reversible for the
    surrogate's marginal law, and the whole proposal for the surrogate. That leaves the ratio W'/W.
    """
    scales, mixing, length = gibbs.scales, gibbs.mixing, stop - start
    factor, mass, total = 1.0, centre_window(gibbs, start, stop), 0.0
    for t in range(start, stop):
        gibbs.saved_mixing[t] = mixing[t]
        if scales.rate[t] == 0.0:
            mixing[t] = 0.0
        total += mixing[t]
    # Variance beyond the prior's share marks sharp changes of slope. No move below alters `total`.
    excess = min(max(total / length - 3.0, 0.0), 1.0)
    shifts = int(excess * length / 8.0) if length <= _LONGEST_SHIFT_WINDOW else 0
    slot = _shared_slot(scales, length) if length == len(gibbs.pull) else 0
    rescales = 2 if slot else 0
    for _ in range(shifts + rescales):
        if rng.random() * (shifts + rescales) < shifts:
            mass = _shift_slope_change(gibbs, start, stop, total, factor, mass, rng)
        else:
            factor, mass = rescale_trend(gibbs, slot, factor, mass, rng)
    if shifts + rescales:
        log_mass(gibbs.smoother, start, stop)
    draw(gibbs.smoother, start, stop, rng)
    if try_change(gibbs, start, stop, 1.0, 1.0, -rng.standard_exponential()):
        if slot:
            scales.lam[slot] *= factor
            terms.refresh_rates(scales)
        return True
    for t in range(start, stop):
        mixing[t] = gibbs.saved_mixing[t]
    return False


@inner
def _reflect_mixing(gibbs: Gibbs, row: int, term: float, uniform: float) -> None:
    """A Metropolis move to the other root in `mixing_from`, on the far side of size = rate |term|.

    m' = size²/m leaves the exponent as it is, so with the Jacobian size²/m² the ratio is size / m.
    """
    mixing, size = gibbs.mixing[row], gibbs.scales.rate[row] * abs(term)
    gibbs.mixing[row] = size * size / mixing if uniform * mixing < size else mixing


@inner
def reflect_window(gibbs: Gibbs, start: int, stop: int, rng: Generator) -> None:
    """Reflect the variances, then send R to the far side of the surrogate's mean.

    The scale mixture gives a large term a curvature that it does not have, so fresh draws only creep along a
    flat stretch of the posterior. Reflections in turn cross it in a straight line.
    """
    days, R = gibbs.days, gibbs.days.R
    earlier = R[start - 2] if start > 1 else days.anchors[start]
    previous = R[start - 1] if start > 0 else days.anchors[1]
    for t in range(start, stop):
        _reflect_mixing(gibbs, t, (R[t] - previous) - (previous - earlier), rng.random())
        earlier, previous = previous, R[t]
        if days.observed[t] and days.has_outliers:
            _reflect_mixing(gibbs, len(R) + t, days.O[t], rng.random())
    weigh_days(gibbs, start, stop)
    centre_window(gibbs, start, stop)
    fill_mean(gibbs.smoother, start, stop)
    try_change(gibbs, start, stop, 2.0, 0.0, -rng.standard_exponential())


@inner
def slice_window(gibbs: Gibbs, start: int, stop: int, rng: Generator) -> None:
    """An elliptical slice move, for where the surrogate fits badly."""
    centre_window(gibbs, start, stop)
    draw(gibbs.smoother, start, stop, rng)
    threshold, angle = -rng.standard_exponential(), 2.0 * math.pi * rng.random()
    lowest, highest = angle - 2.0 * math.pi, angle
    for _ in range(60):
        if try_change(gibbs, start, stop, 1.0 - math.cos(angle), math.sin(angle), threshold):
            return
        lowest, highest = (angle, highest) if angle < 0.0 else (lowest, angle)
        angle = lowest + (highest - lowest) * rng.random()


@inner
def _move(gibbs: Gibbs, start: int, stop: int, reflections: int, misfit: float, rng: Generator) -> bool:
    accepted = redraw_window(gibbs, start, stop, rng)
    for _ in range(reflections):
        reflect_window(gibbs, start, stop, rng)
    if rng.random() < misfit:
        slice_window(gibbs, start, stop, rng)
    return accepted


@inner
def _move_region(gibbs: Gibbs, region: int, days: int, rng: Generator) -> bool:
    """Move all of a region's days. If they are many or often stay, also windows of one random length."""
    start, stop, is_long = region * days, (region + 1) * days, days > _LONGEST_SHIFT_WINDOW
    reflections, misfit = gibbs.reflections[region], gibbs.misfit[region]
    draw_borders(gibbs.borders, gibbs.days.R, region, days, rng)
    weigh_days(gibbs, start, stop)
    accepted = _move(gibbs, start, stop, 0 if is_long else reflections, misfit, rng)
    if is_long or rng.random() < misfit:
        longest = min(days, _LONGEST_SHIFT_WINDOW)
        length = int(_SHORTEST_WINDOW * (longest / _SHORTEST_WINDOW) ** math.sqrt(rng.random()))
        for edge in range(start - int(rng.random() * length), stop, length):
            _move(gibbs, max(edge, start), min(edge + length, stop), reflections, misfit, rng)
    return accepted


@entry
def run_gibbs(bundle: Bundle, sweeps: int) -> float:
    """Run the sweeps and return the log-density, without the borders' terms."""
    words, rng = bundle.content
    gibbs = record_at(words, Gibbs)
    days, scales, regions = gibbs.days, gibbs.scales, len(gibbs.accepted)
    terms.refresh_rates(scales)
    for region in range(regions):
        gibbs.accepted[region] = 0.0
    for _ in range(sweeps):
        if days.has_outliers:
            terms.update_outliers(days, scales, rng)
            terms.rescale_outliers(days, scales, rng)
            if regions == 1:
                terms.switch_beside_jumps(days, scales, rng)
        terms.fill_terms(days, gibbs.terms)
        terms.update_hyperparameters(scales, gibbs.terms, rng)
        draw_variances(gibbs, rng)
        for region in range(regions):
            gibbs.accepted[region] += _move_region(gibbs, region, len(days.R) // regions, rng) / sweeps
    return terms.complete_draw(days, scales, gibbs.terms, rng)
