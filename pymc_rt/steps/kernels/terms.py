"""The terms of the published model, and the updates that every sampler of it shares.

The Laplace terms have rates, with λ, B and ω behind them. The Poisson term has an outlier for each day.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.arguments import Flags, FloatRows, Floats, IntegerRows, Integers

# R jumps where a day's neighbours differ by this many times its ordinary error in R.
_STEEP = 6.0


class Scales(NamedTuple):
    """Term i has rate weight[i, B] * lam[slot[i, B]], where B = component[i]. A rate of 0 means no term."""

    rate: Floats
    weight: FloatRows
    slot: IntegerRows
    component: Integers
    # Slot 0 holds the constant 1. Each other λ has a Gamma prior: (shape, rate) in `lam_prior`.
    lam: Floats
    lam_prior: FloatRows
    lam_posterior: FloatRows
    # P(B = 1) where the kernel updates B, else NaN; and the Beta prior of a shared ω, else zeros.
    omega: Floats
    omega_prior: Floats
    # False for a term that is integrated out during the updates and drawn afterwards.
    counted: Flags


@inner
def rate_given(scales: Scales, i: int, component: int) -> float:
    return scales.weight[i, component] * scales.lam[scales.slot[i, component]]


@inner
def set_component(scales: Scales, i: int, component: int) -> None:
    scales.component[i] = component
    scales.rate[i] = rate_given(scales, i, component)


@inner
def refresh_rates(scales: Scales) -> None:
    for i in range(len(scales.rate)):
        set_component(scales, i, scales.component[i])


@inner
def component_weight(scales: Scales, i: int, component: int) -> float:
    """The factor in front of exp(-rate |term|) in the mixture's density."""
    return (scales.omega[i] if component else 1.0 - scales.omega[i]) * rate_given(scales, i, component)


@inner
def log_prior_ratio(scales: Scales, slot: int, value: float, factor: float) -> float:
    """The prior's part in accepting λ = value * factor, proposed symmetrically in log λ.

    In log λ a Gamma(a, b) density is λ^a exp(-bλ), so for a factor c this is a log c - bλ (c - 1).
    """
    return scales.lam_prior[slot, 0] * math.log(factor) - scales.lam_prior[slot, 1] * value * (factor - 1.0)


@inner
def random_factor(rng: Generator) -> float:
    """A factor symmetric in its logarithm, small or large, so that it needs no tuning."""
    return math.exp((0.05 + rng.random() ** 2) * rng.standard_normal())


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
def update_components(scales: Scales, terms: Floats, rng: Generator) -> None:
    """Draw each B given its term: P(B = b) is proportional to component_weight(b) exp(-rate(b) |term|)."""
    for i in range(len(terms)):
        if not math.isnan(scales.omega[i]):
            gap = rate_given(scales, i, 1) - rate_given(scales, i, 0)
            against = component_weight(scales, i, 0) / component_weight(scales, i, 1)
            set_component(scales, i, int(rng.random() * (1.0 + against * math.exp(gap * abs(terms[i]))) < 1))


@inner
def update_hyperparameters(scales: Scales, terms: Floats, rng: Generator) -> None:
    """Draw each λ and ω from its conjugate law.

    Over the n counted terms in its slot, λ ~ Gamma(a + n, b + Σ weight |term|). Over the counted terms of the
    mixture, ω ~ Beta(a + Σ B, b + Σ (1 - B)). In each, a and b are those of the prior.
    """
    if len(scales.lam) > 1:
        law = scales.lam_posterior
        for slot in range(len(law)):
            law[slot, 0], law[slot, 1] = scales.lam_prior[slot, 0], scales.lam_prior[slot, 1]
        for i in range(len(terms)):
            if scales.counted[i]:
                slot = scales.slot[i, scales.component[i]]
                law[slot, 0] += 1.0
                law[slot, 1] += scales.weight[i, scales.component[i]] * abs(terms[i])
        for slot in range(1, len(law)):
            # A very vague prior can round a draw onto the edge of its support.
            scales.lam[slot] = min(max(rng.standard_gamma(law[slot, 0]) / law[slot, 1], 1e-100), 1e100)
        refresh_rates(scales)
    if scales.omega_prior[0] > 0:
        ones, zeros = scales.omega_prior[0], scales.omega_prior[1]
        for i in range(len(terms)):
            if scales.counted[i] and not math.isnan(scales.omega[i]):
                ones += scales.component[i]
                zeros += 1 - scales.component[i]
        share = rng.standard_gamma(ones)
        omega = min(max(share / (share + rng.standard_gamma(zeros)), 1e-300), 1.0 - 1e-16)
        for i in range(len(terms)):
            if not math.isnan(scales.omega[i]):
                scales.omega[i] = omega


@inner
def log_prior(scales: Scales, terms: Floats) -> float:
    """The log-density of the Laplace terms and of B."""
    total = 0.0
    for i in range(len(terms)):
        rate = scales.rate[i]
        if rate > 0:
            mixed = not math.isnan(scales.omega[i])
            height = component_weight(scales, i, scales.component[i]) if mixed else rate
            total += math.log(0.5 * height) - rate * abs(terms[i])
    return total


class PoissonDays(NamedTuple):
    """The data and state of T days. The model's Laplace terms are T second differences, then T outliers."""

    counts: Floats
    observed: Flags
    phi: Floats
    anchors: Floats
    R: Floats
    O: Floats
    # The typical intensity p = RΦ + O, learnt in tuning. It is also the Poisson variance.
    level: Floats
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
def poisson_slope(count: float, intensity: float) -> float:
    """The derivative of minus a day's log-likelihood."""
    return 1.0 - count / intensity if count > 0.0 else 1.0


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
def fill_terms(days: PoissonDays, terms: Floats) -> None:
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


@inner
def complete_draw(days: PoissonDays, scales: Scales, terms: Floats, rng: Generator) -> float:
    """Draw what the sweeps integrate out, and return the log-density."""
    if days.has_outliers:
        draw_unobserved(days, scales, rng)
    fill_terms(days, terms)
    return log_likelihood(days) + log_prior(scales, terms)


@inner
def _bend_cost(R: Floats, rate: Floats, t: int, value: float) -> float:
    total = rate[t] * abs(value - 2.0 * R[t - 1] + R[t - 2])
    total += rate[t + 1] * abs(R[t + 1] - 2.0 * value + R[t - 1])
    return total + rate[t + 2] * abs(R[t + 2] - 2.0 * R[t + 1] + value)


@inner
def switch_beside_jumps(days: PoissonDays, scales: Scales, rng: Generator) -> None:
    """Where R jumps, a day beside the jump can be an outlier halfway down it, or an ordinary day.

    The other moves pass between the two only by a long detour. This one keeps the day's intensity p, switches
    B, and proposes R with O = p − RΦ:

        to B = 1:  R uniform between its two neighbours, with density 1 / gap
        to B = 0:  O from its ordinary prior, so that R has that density times Φ

    The Poisson term does not change, so the ratio has three bends, the prior of B and O, and the proposals.
    """
    R, length = days.R, len(days.R)
    for t in range(2, length - 2):
        row, gap, phi = length + t, R[t + 1] - R[t - 1], days.phi[t]
        rate = rate_given(scales, row, 0)
        if abs(gap) * phi * rate < _STEEP or not days.observed[t] or math.isnan(scales.omega[row]):
            continue
        intensity, was_outlier = R[t] * phi + days.O[t], scales.component[row]
        if was_outlier:
            between, plain = R[t], (intensity - rng.laplace(0.0, 1.0 / rate)) / phi
        else:
            between, plain = R[t - 1] + rng.random() * gap, R[t]
        if not (0.0 < (between - R[t - 1]) / gap < 1.0 and plain > days.floor):
            continue
        # The log odds for the outlier. The ordinary O's prior and its proposal cancel.
        odds = math.log(0.5 * component_weight(scales, row, 1) / (1.0 - scales.omega[row]) * abs(gap) * phi)
        odds -= rate_given(scales, row, 1) * abs(intensity - between * phi)
        odds += _bend_cost(R, scales.rate, t, plain) - _bend_cost(R, scales.rate, t, between)
        if (-odds if was_outlier else odds) + rng.standard_exponential() > 0.0:
            R[t] = plain if was_outlier else between
            days.O[t] = intensity - R[t] * phi
            set_component(scales, row, 1 - was_outlier)
