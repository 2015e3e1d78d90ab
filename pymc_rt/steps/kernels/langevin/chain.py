"""The Metropolis-Hastings loop of the six proximal Langevin samplers, on all of x.

The density is exp(-f(x) - Σ rate |A x + offset|).

From x they propose x - c H⁻¹ (∇f + Aᵀ r) plus normal noise of covariance 2c H⁻¹. They differ in the metric
H, and in the point at which the proximal residual r of the Laplace terms is taken.

With S Sᵀ = H⁻¹, the whitened drift d = Sᵀ (∇f + Aᵀ r) and the energy E, minus the log-density, one move is

    x' = x + S (√(2c) ξ - c d(x))
    ξ' = ξ - √(c/2) (d(x) + d(x'))

This is one leapfrog step: -ξ' is the noise that would propose x from x'. It is accepted with the ratio

    exp(E(x) - E(x') + (|ξ|² - |ξ'|²) / 2),

which with fresh noise ξ is that of Metropolis and Hastings. Persistent noise is only partly renewed, once
for several moves. Acceptance then keeps ξ', and rejection negates ξ.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.steps.kernels import terms
from pymc_rt.steps.kernels.langevin.metric import Metric, add, colour, innovations, whiten
from pymc_rt.steps.kernels.rows import SparseRows, add_row, row_times, row_value
from pymc_rt.steps.kernels.terms import PoissonDays, Scales
from pymc_rt.tools.jit import arguments, entry, inner
from pymc_rt.tools.jit.arguments import Bundle, Flags, FloatRows, Floats, IntegerRows, Integers

# No drift; the residual at x; the residual after a gradient step.
RANDOM_WALK, MOREAU, PROXIMAL_GRADIENT = 0, 1, 2
# Iterations between updates of the variables outside x.
STRIDE = 8


class Target(NamedTuple):
    # A C function f(x, context, gradient) of three double pointers, or 0 for the Poisson term of x = (R, O).
    address: int
    context: Floats
    positive: Flags
    # A x + offset.
    rows: SparseRows


class Proposal(NamedTuple):
    drift: int
    # The correlation of the noise from one iteration to the next. 0 is the published sampler.
    persistence: float
    # One row a block, moved in turn: its coordinates and its rows of A, as (start, stop, start, stop).
    blocks: IntegerRows
    step_size: Floats
    # An iteration uses the rows of one random group out of `groups`, and those marked -1.
    group: Integers
    groups: int
    # The rows whose B is also flipped together with its term.
    flipped: Integers
    # The proximal step on a term is c over its `precision`.
    precision: Floats
    # Unless it is empty, this diagonal stands for H⁻¹ in the gradient step, which saves two of four solves.
    variance: Floats


class Stretches(NamedTuple):
    """The scales that `stretch` moves."""

    # By scale: its coordinate in x, or minus its slot among the λ's; and the θ for which `root` holds.
    place: Integers
    reference: Floats
    step_size: Floats
    # Gains its acceptance probabilities.
    acceptance: Floats
    # By scale and element of u.
    power: FloatRows
    centre: Floats
    root: Floats


class Position(NamedTuple):
    x: Floats
    gradient: Floats
    drift: Floats
    # A x + offset.
    terms: Floats


class Langevin(NamedTuple):
    target: Target
    days: PoissonDays
    scales: Scales
    metric: Metric
    proposal: Proposal
    stretches: Stretches
    # The chain is `here`, where x begins with `days.R`. Each move proposes `there`.
    here: Position
    there: Position
    noise: Floats
    # One number, uniform on (-1, 1), whose size is the threshold of the acceptance test.
    threshold: Floats
    # Gains each block's acceptance probabilities.
    acceptance: Floats
    # Two vectors like x.
    work: FloatRows


@inner
def residual(value: float, precision: float, rate: float) -> float:
    """(value - prox(value)) * precision, for the proximal operator of rate |·| at step 1 / precision."""
    return min(max(value * precision, -rate), rate)


@inner
def renew(noise: Floats, kept: float, rng: Generator) -> None:
    fresh = math.sqrt(1.0 - kept * kept)
    for i in range(len(noise)):
        noise[i] = kept * noise[i] + fresh * rng.standard_normal()


@inner
def leapfrog_ratio(gain: float, noise: Floats, drift: Floats, new_drift: Floats, step_size: float) -> float:
    """`gain` is E(x) - E(x')."""
    half_root = math.sqrt(0.5 * step_size)
    for i in range(len(noise)):
        kick = half_root * (drift[i] + new_drift[i])
        gain += kick * (noise[i] - 0.5 * kick)
    return 0.0 if math.isnan(gain) else math.exp(min(gain, 700.0))


@inner
def pass_on_noise(accepted: bool, noise: Floats, drift: Floats, new_drift: Floats, step_size: float) -> None:
    half_root = math.sqrt(0.5 * step_size)
    for i in range(len(noise)):
        noise[i] = noise[i] - half_root * (drift[i] + new_drift[i]) if accepted else -noise[i]


@inner
def accepts(threshold: Floats, ratio: float, persistence: float, rng: Generator) -> bool:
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
def _poisson_energy(days: PoissonDays, x: Floats, gradient: Floats) -> float:
    length, total = len(days.R), 0.0
    for t in range(length):
        intensity, slope = x[t] * days.phi[t] + (x[length + t] if days.has_outliers else 0.0), 0.0
        if days.observed[t]:
            total -= terms.poisson_change(days.counts[t], days.level[t], intensity - days.level[t])
            slope = terms.poisson_slope(days.counts[t], intensity)
        if days.has_outliers:
            gradient[length + t] = slope
        gradient[t] = days.phi[t] * slope
    return total


@inner
def energy(chain: Langevin, at: Position) -> float:
    """Minus the log-density, up to a constant. Fills in the Laplace terms and the gradient of f."""
    target, x, rate, values = chain.target, at.x, chain.scales.rate, at.terms
    for i in range(len(x)):
        if target.positive[i] and not x[i] > 0.0:
            return math.inf
    if target.address:
        total = arguments.call_address(target.address, (x, target.context, at.gradient))
    else:
        total = _poisson_energy(chain.days, x, at.gradient)
    for row in range(len(rate)):
        values[row] = value = row_value(target.rows, x, row)
        total += rate[row] * abs(value)
    return total


@inner
def _copy(source: Floats, out: Floats) -> None:
    for i in range(len(source)):
        out[i] = source[i]


@inner
def _go_there(chain: Langevin) -> None:
    _copy(chain.there.x, chain.here.x)
    _copy(chain.there.gradient, chain.here.gradient)
    _copy(chain.there.drift, chain.here.drift)
    _copy(chain.there.terms, chain.here.terms)


@inner
def _energy_after(chain: Langevin, length: float, direction: Floats) -> float:
    x, new_x = chain.here.x, chain.there.x
    for i in range(len(x)):
        new_x[i] = x[i] + length * direction[i]
    return energy(chain, chain.there)


@inner
def _fill_drift(chain: Langevin, at: Position, block: int, group: int) -> None:
    """d = Sᵀ (∇f + Aᵀ r). That of a random walk stays 0."""
    proposal, gradient, force, descent = chain.proposal, at.gradient, chain.work[0], chain.work[1]
    start, stop, step_size = proposal.blocks[block, 0], proposal.blocks[block, 1], proposal.step_size[block]
    rows, rate, values = chain.target.rows, chain.scales.rate, at.terms
    if proposal.drift == RANDOM_WALK:
        return
    looks_ahead, variance, stiffness = proposal.drift == PROXIMAL_GRADIENT, proposal.variance, 1.0 / step_size
    for i in range(len(variance)):
        descent[i] = variance[i] * gradient[i]
    if looks_ahead and not len(variance):
        whiten(chain.metric, gradient, descent, start, stop)
        colour(chain.metric, descent, descent, start, stop)
    _copy(gradient, force)
    for row in range(proposal.blocks[block, 2], proposal.blocks[block, 3]):
        if proposal.group[row] < 0 or proposal.group[row] == group:
            value = values[row] - step_size * row_times(rows, descent, row) if looks_ahead else values[row]
            add_row(rows, row, residual(value, proposal.precision[row] * stiffness, rate[row]), force)
    whiten(chain.metric, force, at.drift, start, stop)


@inner
def iterate(chain: Langevin, iterations: int, rng: Generator) -> float:
    """Make some iterations on x, and return its energy."""
    proposal, move, current = chain.proposal, chain.work[0], energy(chain, chain.here)
    kept, drift_lasts = proposal.persistence**iterations, len(proposal.blocks) == 1 and proposal.groups == 1
    for iteration in range(iterations):
        for block in range(len(proposal.blocks)):
            start, stop = proposal.blocks[block, 0], proposal.blocks[block, 1]
            noise, step_size = chain.noise[start:stop], proposal.step_size[block]
            drift, new_drift = chain.here.drift[start:], chain.there.drift[start:]
            group = int(rng.random() * proposal.groups) if proposal.groups > 1 else 0
            if iteration == 0 or not drift_lasts:
                _fill_drift(chain, chain.here, block, group)
            if iteration == 0 or kept == 0.0:
                renew(noise, kept, rng)
            for i in range(len(move)):
                move[i] = 0.0
            white, spread = move[start:], math.sqrt(2.0 * step_size)
            for i in range(len(noise)):
                white[i] = spread * noise[i] - step_size * drift[i]
            colour(chain.metric, move, move, start, stop)
            proposed, ratio = _energy_after(chain, 1.0, move), 0.0
            if proposed < math.inf:
                _fill_drift(chain, chain.there, block, group)
                ratio = leapfrog_ratio(current - proposed, noise, drift, new_drift, step_size)
            chain.acceptance[block] += min(ratio, 1.0)
            accepted = accepts(chain.threshold, ratio, proposal.persistence, rng)
            pass_on_noise(accepted, noise, drift, new_drift, step_size)
            if accepted:
                current = proposed
                _go_there(chain)
    return current


@inner
def flip(chain: Langevin, current: float, rng: Generator) -> float:
    """Flip one B and stretch its term to the other scale. Takes and returns the energy.

    With a the term's row of A, x moves along H⁻¹ aᵀ, which disturbs the rest least, until the term is
    rate / rate' times what it was. The move is its own inverse. That factor is its Jacobian, and cancels the
    Laplace law's, which leaves the ratio exp(E - E') P(B') / P(B).
    """
    scales, flipped, direction = chain.scales, chain.proposal.flipped, chain.work[0]
    row = flipped[int(rng.random() * len(flipped))]
    component, rate = scales.component[row], scales.rate[row]
    for i in range(len(direction)):
        direction[i] = 0.0
    add_row(chain.target.rows, row, 1.0, direction)
    whiten(chain.metric, direction, direction, 0, len(direction))
    colour(chain.metric, direction, direction, 0, len(direction))
    terms.set_component(scales, row, 1 - component)
    change = chain.here.terms[row] * (rate / scales.rate[row] - 1.0)
    proposed = _energy_after(chain, change / row_times(chain.target.rows, direction, row), direction)
    odds = scales.omega[row] / (1.0 - scales.omega[row])
    if rng.random() < math.exp(current - proposed) * (1.0 / odds if component else odds):
        _go_there(chain)
        return proposed
    terms.set_component(scales, row, component)
    return current


@inner
def follow_scales(chain: Langevin) -> None:
    """Set the metric to that for the scales as they now are."""
    stretches, exponent = chain.stretches, chain.work[0]
    for i in range(len(exponent)):
        exponent[i] = 0.0
    for k in range(len(stretches.place)):
        place = stretches.place[k]
        theta = chain.here.x[place] if place >= 0 else math.log(chain.scales.lam[-place])
        add(exponent, theta - stretches.reference[k], stretches.power[k])
    for i in range(len(exponent)):
        chain.metric.root[i] = stretches.root[i] * math.exp(min(max(exponent[i], -30.0), 30.0))


@inner
def stretch(chain: Langevin, current: float, rng: Generator) -> float:
    """Move each scale, such as a rate λ or a renewal's superspreading, with x. Takes and returns the energy.

    Given x, the scale of a hundred terms is known within a tenth, though its posterior may span a factor of
    ten. In the metric H = Lᵀ diag(root)⁻² L, the elements of u = L (x - centre) are nearly independent, and
    the spread of element i goes as exp(power_i θ), with θ the logarithm of the scale. So a move is

        θ' = θ + δ        u'_i = u_i exp(power_i δ)

    It is accepted with the ratio of the densities times its Jacobian, exp(δ Σ power). The Langevin moves hold
    θ still, so their metric can follow it.
    """
    stretches, scales, metric = chain.stretches, chain.scales, chain.metric
    u, move = chain.work[0], chain.work[1]
    for i in range(len(u)):
        u[i] = chain.here.x[i] - stretches.centre[i]
    innovations(metric, u, u)
    for k in range(len(stretches.place)):
        place, change = stretches.place[k], stretches.step_size[k] * rng.standard_normal()
        power, slot, log_ratio = stretches.power[k], max(-place, 0), current
        for i in range(len(u)):
            log_ratio += power[i] * change
            moved = u[i] * math.expm1(power[i] * change)
            move[i] = moved / metric.root[i] if moved else 0.0
        colour(metric, move, move, 0, len(u))
        before = scales.lam[slot]
        if slot:
            log_ratio += terms.log_prior_ratio(scales, slot, before, math.exp(change))
            for row in range(len(scales.rate)):
                if scales.rate[row] > 0.0 and scales.slot[row, scales.component[row]] == slot:
                    log_ratio += change
            scales.lam[slot] = before * math.exp(change)
            terms.refresh_rates(scales)
        else:
            move[place] += change
        proposed = _energy_after(chain, 1.0, move)
        chance = 0.0 if math.isnan(log_ratio - proposed) else math.exp(min(log_ratio - proposed, 0.0))
        stretches.acceptance[k] += chance
        if rng.random() < chance:
            current = proposed
            _go_there(chain)
            for i in range(len(u)):
                u[i] *= math.exp(power[i] * change)
        elif slot:
            scales.lam[slot] = before
            terms.refresh_rates(scales)
    return current


@entry
def run_langevin(bundle: Bundle, iterations: int) -> float:
    """Run the iterations and return the log-density."""
    words, rng = bundle.content
    chain, smooth = arguments.record_at(words, Langevin), 0.0
    scales, values, has_stretches = chain.scales, chain.here.terms, len(chain.stretches.place) > 0
    terms.refresh_rates(scales)
    for done in range(0, iterations, STRIDE):
        if has_stretches:
            follow_scales(chain)
        smooth = iterate(chain, min(STRIDE, iterations - done), rng)
        if len(chain.proposal.flipped):
            smooth = flip(chain, smooth, rng)
        if has_stretches:
            smooth = stretch(chain, smooth, rng)
        for row in range(len(values)):
            smooth -= scales.rate[row] * abs(values[row])
        terms.update_components(scales, values, rng)
        terms.update_hyperparameters(scales, values, rng)
    log_likelihood = -smooth if chain.target.address else terms.log_likelihood(chain.days)
    return terms.log_prior(scales, values) + log_likelihood
