"""The rates of a model's Laplace terms, and the Gibbs updates of λ, B and ω behind them."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.compile import inner


class Scales(NamedTuple):
    """Term i has rate weight[i, B] * lam[slot[i, B]], where B = component[i]. A rate of 0 means no term."""

    rate: Array
    weight: Array
    slot: Array
    component: Array
    # Slot 0 holds the constant 1. Each other λ has a Gamma prior: (shape, rate) in `lam_prior`.
    lam: Array
    lam_prior: Array
    lam_posterior: Array
    # P(B = 1) where the kernel updates B, else NaN; and the Beta prior of a shared ω, else zeros.
    omega: Array
    omega_prior: Array
    # False for a term that is integrated out during the updates and drawn afterwards.
    counted: Array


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
def update_components(scales: Scales, terms: Array, rng: Generator) -> None:
    """Draw each B given its term: P(B = b) is proportional to component_weight(b) exp(-rate(b) |term|)."""
    for i in range(len(terms)):
        if not math.isnan(scales.omega[i]):
            gap = rate_given(scales, i, 1) - rate_given(scales, i, 0)
            against = component_weight(scales, i, 0) / component_weight(scales, i, 1)
            set_component(scales, i, int(rng.random() * (1.0 + against * math.exp(gap * abs(terms[i]))) < 1))


@inner
def update_hyperparameters(scales: Scales, terms: Array, rng: Generator) -> None:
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
            scales.lam[slot] = _bounded(rng.standard_gamma(law[slot, 0]) / law[slot, 1], 1e-100, 1e100)
        refresh_rates(scales)
    if scales.omega_prior[0] > 0:
        ones, zeros = scales.omega_prior[0], scales.omega_prior[1]
        for i in range(len(terms)):
            if scales.counted[i] and not math.isnan(scales.omega[i]):
                ones += scales.component[i]
                zeros += 1 - scales.component[i]
        share = rng.standard_gamma(ones)
        omega = _bounded(share / (share + rng.standard_gamma(zeros)), 1e-300, 1.0 - 1e-16)
        for i in range(len(terms)):
            if not math.isnan(scales.omega[i]):
                scales.omega[i] = omega


@inner
def _bounded(value: float, lowest: float, highest: float) -> float:
    # A very vague prior can round a draw onto the edge of its support.
    return min(max(value, lowest), highest)


@inner
def log_prior(scales: Scales, terms: Array) -> float:
    """The log-density of the Laplace terms and of B."""
    total = 0.0
    for i in range(len(terms)):
        rate = scales.rate[i]
        if rate > 0:
            mixed = not math.isnan(scales.omega[i])
            height = component_weight(scales, i, scales.component[i]) if mixed else rate
            total += math.log(0.5 * height) - rate * abs(terms[i])
    return total
