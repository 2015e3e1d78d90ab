"""Moves of a scale, such as a rate λ or a renewal's superspreading, that carry x along.

Given x, the scale of a hundred terms is known within a tenth, though its posterior may span a factor of ten.
In the metric H = Lᵀ diag(root)⁻² L, the elements of u = L (x - centre) are nearly independent, and the
spread of element i goes as exp(power_i θ), with θ the logarithm of the scale. So a move is

    θ' = θ + δ        u'_i = u_i exp(power_i δ)

It is accepted with the ratio of the densities times its Jacobian, exp(δ Σ power). The Langevin moves hold θ
still, so their metric can follow it.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.steps.kernels.days import PoissonDays
from pymc_rt.steps.kernels.langevin.metric import Metric, colour, innovations
from pymc_rt.steps.kernels.langevin.target import Target, energy
from pymc_rt.steps.kernels.scales import Scales, log_prior_ratio, refresh_rates
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.compile import inner

# The rows of `Stretches.work`.
_U, _WHITE, _NEW_X, _SCRATCH, _NEW_TERMS = range(5)
WORK_ROWS = 5


class Stretches(NamedTuple):
    # By scale: its coordinate in x, or minus its slot among the λ's; and the θ for which `root` holds.
    place: Array
    reference: Array
    step_size: Array
    # Receives the sum of its acceptance probabilities.
    acceptance: Array
    # By scale and element of u.
    power: Array
    centre: Array
    root: Array
    work: Array


@inner
def follow_scales(stretches: Stretches, scales: Scales, metric: Metric, x: Array) -> None:
    """Set the metric to that for the scales as they now are."""
    exponent = stretches.work[_WHITE]
    for i in range(len(x)):
        exponent[i] = 0.0
    for k in range(len(stretches.place)):
        place = stretches.place[k]
        change = (x[place] if place >= 0 else math.log(scales.lam[-place])) - stretches.reference[k]
        for i in range(len(x)):
            exponent[i] += stretches.power[k, i] * change
    for i in range(len(x)):
        metric.root[i] = stretches.root[i] * math.exp(min(max(exponent[i], -30.0), 30.0))


@inner
def stretch(
    target: Target, days: PoissonDays, scales: Scales, metric: Metric, stretches: Stretches, x: Array,
    terms: Array, current: float, rng: Generator,
) -> float:  # fmt: skip
    """Move each scale in turn. Takes and returns the energy, and keeps the Laplace terms up to date."""
    size, work = len(x), stretches.work
    u, white, new_x, scratch = work[_U], work[_WHITE], work[_NEW_X, :size], work[_SCRATCH]
    for i in range(size):
        scratch[i] = x[metric.order[i]] - stretches.centre[metric.order[i]]
    innovations(metric, scratch, u)
    for k in range(len(stretches.place)):
        place, change = stretches.place[k], stretches.step_size[k] * rng.standard_normal()
        log_ratio = current
        for i in range(size):
            log_ratio += stretches.power[k, i] * change
            moved = u[i] * math.expm1(stretches.power[k, i] * change)
            white[i] = moved / metric.root[i] if moved else 0.0
        colour(metric, white, new_x, scratch, 0, size)
        for i in range(size):
            new_x[i] += x[i]
        slot = max(-place, 0)
        before = scales.lam[slot]
        if slot:
            log_ratio += log_prior_ratio(scales, slot, before, math.exp(change))
            for row in range(len(scales.rate)):
                if scales.rate[row] > 0.0 and scales.slot[row, scales.component[row]] == slot:
                    log_ratio += change
            scales.lam[slot] = before * math.exp(change)
            refresh_rates(scales)
        else:
            new_x[place] += change
        proposed = energy(target, days, scales.rate, new_x, work[_NEW_TERMS], scratch)
        log_ratio -= proposed
        chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
        stretches.acceptance[k] += chance
        if rng.random() < chance:
            current = proposed
            for i in range(size):
                x[i] = new_x[i]
                u[i] += white[i] * metric.root[i]
            for row in range(len(scales.rate)):
                terms[row] = work[_NEW_TERMS, row]
        elif slot:
            scales.lam[slot] = before
            refresh_rates(scales)
    return current
