"""The Metropolis-Hastings loop of the six proximal Langevin samplers, on all of x.

The density is exp(-f(x) - Σ rate |A x + offset|).

From x they propose x - c H⁻¹ (∇f + Aᵀ r) plus normal noise of covariance 2c H⁻¹. They differ in the metric
H, and in the point at which the proximal residual r of the Laplace terms is taken.

With S Sᵀ = H⁻¹, the whitened drift d = Sᵀ (∇f + Aᵀ r) and the energy E, minus the log-density, one move is

    ξ ← persistence ξ + √(1 - persistence²) N(0, I)
    x' = x + S (√(2c) ξ - c d(x))
    ξ' = ξ - √(c/2) (d(x) + d(x'))

This is one leapfrog step: -ξ' is the noise that would propose x from x'. It is accepted with the ratio

    exp(E(x) - E(x') + (|ξ|² - |ξ'|²) / 2),

which without persistence is that of Metropolis and Hastings. Acceptance keeps ξ'; rejection negates ξ.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.steps.kernels.langevin.metric import Metric, colour, innovations, whiten
from pymc_rt.steps.kernels.terms import (
    PoissonDays,
    Scales,
    log_likelihood,
    log_prior,
    log_prior_ratio,
    poisson_change,
    refresh_rates,
    set_component,
    update_components,
    update_hyperparameters,
)
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry, inner
from pymc_rt.tools.jit.arguments import Bundle, call_address

# Where f comes from: a function at `address`, or the Poisson term with x = (R, O).
EXTERNAL, JOINT = 0, 1


class Target(NamedTuple):
    kind: int
    # A C function f(x, context, gradient) of three double pointers, and its second argument.
    address: int
    context: Array
    positive: Array
    # A in compressed sparse rows.
    row_start: Array
    column: Array
    coefficient: Array
    offset: Array


@inner
def apply_operator(target: Target, x: Array, out: Array, start: int, stop: int) -> None:
    """out = A x, on the given rows."""
    for row in range(start, stop):
        total = 0.0
        for k in range(target.row_start[row], target.row_start[row + 1]):
            total += target.coefficient[k] * x[target.column[k]]
        out[row] = total


@inner
def residual(value: float, precision: float, rate: float) -> float:
    """(value - prox(value)) * precision, for the proximal operator of rate |·| at step 1 / precision."""
    return min(max(value * precision, -rate), rate)


@inner
def _poisson_energy(days: PoissonDays, x: Array, gradient: Array) -> float:
    length, total = len(days.R), 0.0
    for t in range(length):
        intensity, slope = x[t] * days.phi[t] + (x[length + t] if days.has_outliers else 0.0), 0.0
        if days.observed[t]:
            total -= poisson_change(days.counts[t], days.level[t], intensity - days.level[t])
            slope = 1.0 - days.counts[t] / intensity if days.counts[t] > 0.0 else 1.0
        if days.has_outliers:
            gradient[length + t] = slope
        gradient[t] = days.phi[t] * slope
    return total


@inner
def energy(target: Target, days: PoissonDays, rate: Array, x: Array, terms: Array, gradient: Array) -> float:
    """Minus the log-density, up to a constant. Fills in the Laplace terms and the gradient of f."""
    for i in range(len(x)):
        if target.positive[i] and not x[i] > 0.0:
            return math.inf
    if target.kind == EXTERNAL:
        total = call_address(
            target.address, (x.ctypes.data, target.context.ctypes.data, gradient.ctypes.data)
        )
    else:
        total = _poisson_energy(days, x, gradient)
    rows = len(target.row_start) - 1
    apply_operator(target, x, terms, 0, rows)
    for row in range(rows):
        terms[row] += target.offset[row]
        total += rate[row] * abs(terms[row])
    return total


# Moves of a scale, such as a rate λ or a renewal's superspreading, that carry x along.
#
# Given x, the scale of a hundred terms is known within a tenth, though its posterior may span a factor of
# ten. In the metric H = Lᵀ diag(root)⁻² L, the elements of u = L (x - centre) are nearly independent, and the
# spread of element i goes as exp(power_i θ), with θ the logarithm of the scale. So a move is
#
#     θ' = θ + δ        u'_i = u_i exp(power_i δ)
#
# It is accepted with the ratio of the densities times its Jacobian, exp(δ Σ power). The Langevin moves hold θ
# still, so their metric can follow it.

# The rows of `Stretches.work`.
_U, _WHITE, _STRETCHED_X, _SCRATCH, _STRETCHED_TERMS = range(5)
STRETCH_ROWS = 5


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
    u, white, new_x, scratch = work[_U], work[_WHITE], work[_STRETCHED_X, :size], work[_SCRATCH]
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
        proposed = energy(target, days, scales.rate, new_x, work[_STRETCHED_TERMS], scratch)
        log_ratio -= proposed
        chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
        stretches.acceptance[k] += chance
        if rng.random() < chance:
            current = proposed
            for i in range(size):
                x[i] = new_x[i]
                u[i] += white[i] * metric.root[i]
            for row in range(len(scales.rate)):
                terms[row] = work[_STRETCHED_TERMS, row]
        elif slot:
            scales.lam[slot] = before
            refresh_rates(scales)
    return current


# No drift; the residual at x; the residual after a gradient step.
RANDOM_WALK, MOREAU, PROXIMAL_GRADIENT = 0, 1, 2

# The rows of `LangevinState.work`.
_FORCE = 0  # ∇f + Aᵀ r, and whatever `colour` gives: H⁻¹ ∇f, or x' - x.
_DESCENT = 1  # A H⁻¹ ∇f, by which a gradient step changes the terms; and the scratch of `colour`.
GRADIENT = 2  # ∇f(x)
_DRIFT = 3  # d(x)
_NEW_X = 4  # x'
_NEW_GRADIENT = 5  # ∇f(x')
_NEW_DRIFT = 6  # d(x')
_NEW_TERMS = 7  # A x' + offset
_MOVE = 8  # √(2c) ξ - c d(x), and then ξ'.
_TERMS = 9  # A x + offset
WORK_ROWS = 10


class Proposal(NamedTuple):
    drift: int
    # One row a block, moved in turn: its coordinates and its rows of A, as (start, stop, start, stop).
    blocks: Array
    step_size: Array
    # An iteration uses the rows of one random group out of `groups`, and those marked -1.
    group: Array
    groups: int
    # The noise of one iteration is correlated with that of the next. 0 is the published sampler.
    persistence: float
    # Iterations between updates of the variables outside x.
    stride: int
    # The rows whose B is also flipped together with its term.
    flipped: Array


class LangevinState(NamedTuple):
    x: Array
    noise: Array
    # One number, uniform on (-1, 1), whose size is the threshold of the acceptance test.
    threshold: Array
    # Receives each block's mean acceptance probability.
    acceptance: Array
    work: Array


@inner
def white_drift(
    target: Target,
    metric: Metric,
    proposal: Proposal,
    rate: Array,
    block: int,
    group: int,
    terms: Array,
    gradient: Array,
    out: Array,
    work: Array,
) -> None:
    """out = Sᵀ (∇f + Aᵀ r)."""
    start, stop = proposal.blocks[block, 0], proposal.blocks[block, 1]
    first_row, last_row = proposal.blocks[block, 2], proposal.blocks[block, 3]
    force, descent, step_size = work[_FORCE], work[_DESCENT], proposal.step_size[block]
    if proposal.drift == RANDOM_WALK:
        for i in range(start, stop):
            out[i] = 0.0
        return
    lookahead = 0.0
    if proposal.drift == PROXIMAL_GRADIENT:
        whiten(metric, gradient, out, start, stop)
        colour(metric, out, force, descent, start, stop)
        apply_operator(target, force, descent, first_row, last_row)
        lookahead = step_size
    for i in range(start, stop):
        force[i] = gradient[i]
    for row in range(first_row, last_row):
        if proposal.group[row] < 0 or proposal.group[row] == group:
            value = terms[row] - lookahead * descent[row] if lookahead else terms[row]
            pull = residual(value, metric.precision[row] / step_size, rate[row])
            for k in range(target.row_start[row], target.row_start[row + 1]):
                force[target.column[k]] += target.coefficient[k] * pull
    whiten(metric, force, out, start, stop)


@inner
def _copy(source: Array, out: Array, length: int) -> None:
    for i in range(length):
        out[i] = source[i]


@inner
def _iterate(
    target: Target,
    days: PoissonDays,
    rate: Array,
    metric: Metric,
    proposal: Proposal,
    chain: LangevinState,
    iterations: int,
    rng: Generator,
) -> float:
    """Make some iterations on x. Returns its energy and leaves its Laplace terms in their row of `work`."""
    work, noise, size = chain.work, chain.noise, len(chain.x)
    x, gradient, drift, terms = chain.x, work[GRADIENT], work[_DRIFT], work[_TERMS]
    new_x, new_gradient, new_drift = work[_NEW_X, :size], work[_NEW_GRADIENT], work[_NEW_DRIFT]
    new_terms, move = work[_NEW_TERMS], work[_MOVE]
    current = energy(target, days, rate, x, terms, gradient)
    reusable = len(proposal.blocks) == 1 and proposal.groups == 1
    fresh = math.sqrt(1.0 - proposal.persistence**2)
    for iteration in range(iterations):
        for block in range(len(proposal.blocks)):
            start, stop = proposal.blocks[block, 0], proposal.blocks[block, 1]
            step_size = proposal.step_size[block]
            half_root = math.sqrt(0.5 * step_size)
            group = int(rng.random() * proposal.groups) if proposal.groups > 1 else 0
            if iteration == 0 or not reusable:
                white_drift(target, metric, proposal, rate, block, group, terms, gradient, drift, work)
            for i in range(start, stop):
                noise[i] = proposal.persistence * noise[i] + fresh * rng.standard_normal()
                move[i] = 2.0 * half_root * noise[i] - step_size * drift[i]
            colour(metric, move, work[_FORCE], work[_DESCENT], start, stop)
            _copy(x, new_x, size)
            for i in range(start, stop):
                new_x[i] += work[_FORCE, i]
            proposed = energy(target, days, rate, new_x, new_terms, new_gradient)
            ratio = 0.0
            if proposed < math.inf:
                white_drift(
                    target, metric, proposal, rate, block, group, new_terms, new_gradient, new_drift, work
                )
                log_ratio = current - proposed
                for i in range(start, stop):
                    # Minus the noise that would propose x from new_x.
                    move[i] = noise[i] - half_root * (drift[i] + new_drift[i])
                    log_ratio += 0.5 * (noise[i] * noise[i] - move[i] * move[i])
                ratio = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 700.0))
            chain.acceptance[block] += min(ratio, 1.0)
            if accepts(chain.threshold, ratio, proposal.persistence, rng):
                current = proposed
                _copy(new_x, x, size)
                _copy(new_gradient, gradient, size)
                _copy(new_terms, terms, len(target.row_start) - 1)
                for i in range(start, stop):
                    drift[i], noise[i] = new_drift[i], move[i]
            else:
                for i in range(start, stop):
                    noise[i] = -noise[i]
    return current


@inner
def accepts(threshold: Array, ratio: float, persistence: float, rng: Generator) -> bool:
    """The Metropolis test. With persistent noise its threshold moves slowly (Neal 2020, arXiv:2001.11950).

    Rejections, each of which reverses the noise, then come together and leave long straight runs between.
    Dividing the threshold by the ratio on acceptance keeps |threshold| × density as it was.
    """
    if persistence == 0.0:
        return rng.random() < ratio
    threshold[0] += 2.0 * (1.0 - persistence) * rng.random()
    if threshold[0] > 1.0:
        threshold[0] -= 2.0
    if abs(threshold[0]) < ratio:
        threshold[0] /= ratio
        return True
    return False


@inner
def _flip(
    target: Target, days: PoissonDays, scales: Scales, metric: Metric, proposal: Proposal,
    chain: LangevinState, current: float, rng: Generator,
) -> float:  # fmt: skip
    """Flip one B and stretch its term to the other scale. Takes and returns the energy.

    With a the term's row of A, x moves along H⁻¹ aᵀ, which disturbs the rest least, until the term is
    rate / rate' times what it was. The move is its own inverse. That factor is its Jacobian, and cancels the
    Laplace law's, which leaves the ratio exp(E - E') P(B') / P(B).
    """
    row = proposal.flipped[int(rng.random() * len(proposal.flipped))]
    work, size, component, rate = chain.work, len(chain.x), scales.component[row], scales.rate[row]
    direction, new_x = work[_FORCE], work[_NEW_X, :size]
    for i in range(size):
        direction[i] = 0.0
    for k in range(target.row_start[row], target.row_start[row + 1]):
        direction[target.column[k]] = target.coefficient[k]
    whiten(metric, direction, work[_MOVE], 0, size)
    colour(metric, work[_MOVE], direction, work[_DESCENT], 0, size)
    apply_operator(target, direction, work[_DESCENT], row, row + 1)
    set_component(scales, row, 1 - component)
    length = work[_TERMS, row] * (rate / scales.rate[row] - 1.0) / work[_DESCENT, row]
    for i in range(size):
        new_x[i] = chain.x[i] + length * direction[i]
    proposed = energy(target, days, scales.rate, new_x, work[_NEW_TERMS], work[_MOVE])
    odds = scales.omega[row] / (1.0 - scales.omega[row])
    if rng.random() < math.exp(current - proposed) * (1.0 / odds if component else odds):
        _copy(new_x, chain.x, size)
        _copy(work[_NEW_TERMS], work[_TERMS], len(scales.rate))
        return proposed
    set_component(scales, row, component)
    return current


@entry
def run_langevin(bundle: Bundle, iterations: int) -> float:
    """Run the iterations and return the log-density. `days.R` is the head of `chain.x`."""
    target, days, scales, metric, proposal, stretches, chain, rng = bundle.content
    terms = chain.work[_TERMS, : len(scales.rate)]
    refresh_rates(scales)
    for block in range(len(chain.acceptance)):
        chain.acceptance[block] = 0.0
    for k in range(len(stretches.place)):
        stretches.acceptance[k] = 0.0
    smooth = 0.0
    for done in range(0, iterations, proposal.stride):
        stride = min(proposal.stride, iterations - done)
        if len(stretches.place):
            follow_scales(stretches, scales, metric, chain.x)
        smooth = _iterate(target, days, scales.rate, metric, proposal, chain, stride, rng)
        if len(proposal.flipped):
            smooth = _flip(target, days, scales, metric, proposal, chain, smooth, rng)
        if len(stretches.place):
            smooth = stretch(target, days, scales, metric, stretches, chain.x, terms, smooth, rng)
        for row in range(len(terms)):
            smooth -= scales.rate[row] * abs(terms[row])
        update_components(scales, terms, rng)
        update_hyperparameters(scales, terms, rng)
    for block in range(len(chain.acceptance)):
        chain.acceptance[block] /= iterations
    return log_prior(scales, terms) + (-smooth if target.kind == EXTERNAL else log_likelihood(days))
