"""The moves that need no front, and so can alternate several times in a sweep.

Given θ, they draw each linear term's width and variance, each observation's component, and the scalars. They
also move the `Local` unknowns, such as a lasting error, and then keep only the observations' μ up to date.
"""

import math

from numpy.random import Generator

from pymc_rt.steps.kernels.latent import density, laws
from pymc_rt.steps.kernels.latent.density import linear_scale, observation_variance
from pymc_rt.steps.kernels.latent.laws import COUNT, passes, repeats, spread_energy
from pymc_rt.steps.kernels.latent.records import LatentArrays
from pymc_rt.steps.kernels.rows import row_value
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner

# The moves of `LatentArrays.conditional`, in order. Those before `MIXING` integrate the mixing variances out.
# All but `WIDTHS` are made `ROUNDS` times over.
COMPONENTS, HOPS, WIDTHS, SCALARS, MIXING, LOCAL, LASTING, ROUNDS = range(8)
# A longer hop is never accepted, and its exponential may overflow.
_LONGEST_HOP = 20.0
# The moves of each lasting error: its σ walks, its η walks, they trade, or it is drawn afresh.
NOISE, SCALE, BOTH, FRESH, LASTING_MOVES = range(5)


@inner
def term_energy(sampler: LatentArrays, term: int, size: float, scale: float) -> float:
    return laws.linear_energy(sampler.linear.law[term], sampler.linear.degrees[term], size / scale)


@inner
def _draw_widths(sampler: LatentArrays, sizes: Array, rng: Generator) -> None:
    for term in range(len(sampler.chain.wide)):
        if sampler.linear.odds[term]:
            narrow, wide = linear_scale(sampler, term, 0), linear_scale(sampler, term, 1)
            gap = term_energy(sampler, term, sizes[term], wide)
            gap -= term_energy(sampler, term, sizes[term], narrow)
            against = math.exp(gap) * wide / (narrow * sampler.linear.odds[term])
            sampler.chain.wide[term] = rng.random() * (1.0 + against) < 1.0


@inner
def _fill_energies(sampler: LatentArrays, sizes: Array, out: Array) -> None:
    """Each scalar's own part of the energy. No linear term or observation has two."""
    linear, observations, chain = sampler.linear, sampler.observations, sampler.chain
    logs = sampler.path.by_scalar[3]
    for k in range(len(out)):
        out[k], logs[k] = laws.prior_energy(sampler.priors[k], chain.scalars[k]), math.log(chain.scalars[k])
    for term in range(len(chain.wide)):
        wide = chain.wide[term]
        k, scale = linear.scalar[term, wide], linear_scale(sampler, term, wide)
        out[k] += term_energy(sampler, term, sizes[term], scale) + linear.power[term, wide] * logs[k]
    for j in range(len(chain.component)):
        variance = observation_variance(sampler, j, chain.component[j])
        spread = spread_energy(observations.family[j], observations.value[j], variance)
        out[observations.noise[j]] += spread + density.observation_energy(sampler, j, variance, 0.0)


@inner
def _move_scalars(sampler: LatentArrays, sizes: Array, rng: Generator) -> None:
    """A Metropolis step on all those at once that are not in the renewal. Each is accepted on its own."""
    scalars, moves, scratch = sampler.chain.scalars, sampler.centred, sampler.path.by_scalar
    kept, current, proposed = scratch[0], scratch[1], scratch[2]
    _fill_energies(sampler, sizes, current)
    for k in range(len(scalars)):
        kept[k] = scalars[k]
        if moves.frequency[k]:
            scalars[k] *= laws.bimodal_factor(moves.step_size[k], rng)
    _fill_energies(sampler, sizes, proposed)
    for k in range(len(scalars)):
        if moves.frequency[k] and not laws.accepts(moves, k, current[k] - proposed[k], rng):
            scalars[k] = kept[k]


@inner
def _mixture(sampler: LatentArrays, j: int, change: float, rng: Generator) -> tuple[float, int]:
    """An observation's log-likelihood if log μ were to change by so much, and a draw of its component."""
    path, family, value = sampler.path, sampler.observations.family[j], sampler.observations.value[j]
    mean, log_mean = density.changed_mean(sampler, j, change)
    weights, components, largest, mass = path.white[3], len(path.free_of_mean[j]), -math.inf, 0.0
    for component in range(components):
        energy = laws.mean_energy(family, value, observation_variance(sampler, j, component), mean, log_mean)
        weights[component] = path.free_of_mean[j, component] - energy
        largest = max(largest, weights[component])
    for component in range(components):
        mass += math.exp(weights[component] - largest)
        weights[component] = mass
    threshold, drawn = rng.random() * mass, 0
    for component in range(components - 1):
        drawn += weights[component] < threshold
    return largest + math.log(mass), drawn


@inner
def draw_components(sampler: LatentArrays, drawn: bool, rng: Generator) -> float:
    """Returns the log-likelihood, up to a constant, and fills in each observation's."""
    observations, path, total = sampler.observations, sampler.path, 0.0
    for j in range(len(path.likelihood)):
        for component in range(len(path.free_of_mean[j])):
            variance = observation_variance(sampler, j, component)
            spread = spread_energy(observations.family[j], observations.value[j], variance)
            path.free_of_mean[j, component] = observations.log_weight[j, component] - spread
        path.likelihood[j], component = _mixture(sampler, j, 0.0, rng)
        total += path.likelihood[j]
        if drawn:
            sampler.chain.component[j] = component
    return total


@inner
def _change(sampler: LatentArrays, i: int, change: float) -> None:
    rows, path = sampler.local.observations, sampler.path
    sampler.chain.theta[sampler.local.unknowns[i]] += change
    for k in range(rows.start[i], rows.start[i + 1]):
        path.log_mean[rows.column[k]] += rows.weight[k] * change
        path.mean[rows.column[k]] *= math.exp(rows.weight[k] * change)


@inner
def _observed(sampler: LatentArrays, i: int, change: float) -> tuple[float, float]:
    """The energy of the observations that local unknown i enters, and its slope, after this change."""
    rows, total, slope = sampler.local.observations, 0.0, 0.0
    for k in range(rows.start[i], rows.start[i + 1]):
        j, weight = rows.column[k], rows.weight[k]
        total += density.observation_energy(sampler, j, sampler.path.noise[j], weight * change)
        slope += weight * density.observation_slope(sampler, j, weight * change)
    return total, slope


@inner
def _move_local(sampler: LatentArrays, rng: Generator) -> None:
    """For each in turn, a Newton step plus noise. The surrogate's curvature is the same on the way back."""
    terms, rows = sampler.local.terms, sampler.local.observations
    for i in range(len(sampler.local.unknowns)):
        pull = stiffness = curvature = 0.0
        for k in range(terms.start[i], terms.start[i + 1]):
            force = terms.weight[k] * sampler.path.precision[terms.column[k]]
            pull += force * row_value(sampler.linear.rows, sampler.chain.theta, terms.column[k])
            stiffness += force * terms.weight[k]
        for k in range(rows.start[i], rows.start[i + 1]):
            curvature += rows.weight[k] * rows.weight[k] * sampler.path.curvature[rows.column[k]]
        root, noise = 1.0 / math.sqrt(stiffness + curvature), rng.standard_normal()
        before, slope = _observed(sampler, i, 0.0)
        change = root * (noise - root * (pull + slope))
        after, slope = _observed(sampler, i, change)
        back = root * (pull + stiffness * change + slope) - change / root
        gain = before - after - change * (pull + 0.5 * stiffness * change)
        if passes(gain + 0.5 * (noise * noise - back * back), rng):
            _change(sampler, i, change)


@inner
def _explanations(sampler: LatentArrays, i: int, centres: Array, scales: Array) -> None:
    """The changes that would make each of an unknown's linear terms vanish, and then its misfit."""
    terms, rows, size = sampler.local.terms, sampler.local.observations, len(centres) - 1
    for k in range(size):
        term, weight = terms.column[terms.start[i] + k], terms.weight[terms.start[i] + k]
        centres[k] = -row_value(sampler.linear.rows, sampler.chain.theta, term) / weight
        scales[k] = linear_scale(sampler, term, sampler.chain.wide[term]) / abs(weight)
    j, weight = rows.column[rows.start[i]], rows.weight[rows.start[i]]
    value, variance = sampler.observations.value[j], observation_variance(sampler, j, 0)
    if sampler.observations.family[j] == COUNT:
        value, variance = math.log(value + 0.5), variance + 1.0 / (value + 0.5)
    centres[size] = (value - sampler.path.log_mean[j]) / weight
    scales[size] = math.sqrt(variance) / abs(weight)


@inner
def _hop_density(centres: Array, scales: Array, change: float) -> float:
    total = 0.0
    for k in range(len(centres)):
        square = 2.0 * scales[k] * scales[k] + (change - centres[k]) * (change - centres[k])
        total += scales[k] * scales[k] / (square * math.sqrt(square))
    return total


@inner
def _hop_local(sampler: LatentArrays, rng: Generator) -> None:
    """Hop between explanations: an odd report is wild, or else it is two shocks of a lasting error.

    Each holds itself in place given the mixing variances and the components. So those are integrated out:
    this comes after `draw_components`, and before the mixing variances are drawn. The proposal is an even
    mixture of Student(2) laws about the `_explanations`.
    """
    terms, rows, path = sampler.local.terms, sampler.local.observations, sampler.path
    for i in range(len(sampler.local.unknowns)):
        if rows.start[i + 1] - rows.start[i] != 1:
            continue
        size = terms.start[i + 1] - terms.start[i]
        centres, scales = path.white[1][: size + 1], path.white[2]
        _explanations(sampler, i, centres, scales)
        chosen, u = int(rng.random() * (size + 1)), rng.random()
        change = centres[chosen] + scales[chosen] * (2.0 * u - 1.0) / math.sqrt(2.0 * u * (1.0 - u))
        if abs(change) > _LONGEST_HOP:
            continue
        gain = math.log(_hop_density(centres, scales, 0.0) / _hop_density(centres, scales, change))
        for k in range(size):
            term = terms.column[terms.start[i] + k]
            gain += term_energy(sampler, term, abs(centres[k]), scales[k])
            gain -= term_energy(sampler, term, abs(centres[k] - change), scales[k])
        j, weight = rows.column[rows.start[i]], rows.weight[rows.start[i]]
        likelihood, component = _mixture(sampler, j, weight * change, rng)
        if passes(gain + likelihood - path.likelihood[j], rng):
            _change(sampler, i, change)
            path.likelihood[j], sampler.chain.component[j] = likelihood, component


@inner
def _filter(sampler: LatentArrays, begin: int, end: int) -> float:
    """Factorise a lasting error's tridiagonal H from its last value back, and fill in its u, roots and L.

    Returns the energy that is free of μ, plus (log det H − |u|²) / 2.
    """
    terms, rows, path = sampler.local.terms, sampler.local.observations, sampler.path
    observations, white, roots, ratios = sampler.observations, path.white[0], path.white[1], path.white[2]
    total, logs, product, pivot, pull = 0.0, 0.0, 1.0, 0.0, 0.0
    for i in range(end - 1, begin - 1, -1):
        # An unknown's own shock is the first of its terms, and the last of the one before.
        term, earlier = terms.column[terms.start[i]], terms.weight[terms.start[i] - 1] if i > begin else 0.0
        variance = density.linear_variance(sampler, term)
        precision, shock = 1.0 / variance, row_value(sampler.linear.rows, sampler.chain.theta, term)
        for k in range(rows.start[i], rows.start[i + 1]):
            j = rows.column[k]
            density.weigh_observation(sampler, j)
            total += spread_energy(observations.family[j], observations.value[j], path.noise[j])
            pivot, pull = pivot + path.curvature[j], pull + _parabola_slope(sampler, j)
        share = precision / (precision + pivot)
        roots[i], ratios[i] = math.sqrt(share * variance), share * earlier
        white[i] = (pull + precision * shock) * roots[i]
        # With the shock's own square, what is left of |u|² is this.
        total += 0.5 * share * (pivot * shock * shock - 2.0 * pull * shock - variance * pull * pull)
        logs, product = laws.add_logarithm(logs, product, share)
        pivot, pull = ratios[i] * earlier * pivot, ratios[i] * (pivot * shock - pull)
    return total - 0.5 * (logs + math.log(product))


@inner
def _parabola_slope(sampler: LatentArrays, j: int) -> float:
    path = sampler.path
    return path.slope[j] + path.curvature[j] * (path.log_mean[j] - sampler.surrogate.log_mean[j])


@inner
def _collapsed_energy(sampler: LatentArrays, lasting: Array, standing: Array, moved: bool) -> float:
    """The energy plus (log det H − |u|²) / 2, after the changes that make u `standing` if it is `moved`."""
    rows, path, scalars = sampler.local.observations, sampler.path, sampler.chain.scalars
    white, roots, ratios, change = path.white[0], path.white[1], path.white[2], 0.0
    total = _filter(sampler, lasting[0], lasting[1])
    for k in range(2, 4):
        total += laws.prior_energy(sampler.priors[lasting[k]], scalars[lasting[k]])
    for i in range(lasting[0], lasting[1]):
        if not moved:
            standing[i] = white[i]
        white[i] = change = (standing[i] - white[i]) * roots[i] - ratios[i] * change
        for k in range(rows.start[i], rows.start[i + 1]):
            j = rows.column[k]
            total += density.observation_energy(sampler, j, path.noise[j], change)
            total -= change * (_parabola_slope(sampler, j) + 0.5 * path.curvature[j] * change)
    return total


@inner
def _carry_lasting(sampler: LatentArrays, number: int, rng: Generator) -> None:
    """Move a stream's σ and η, and carry its lasting error along as `sweep.carry_scalars` does all of θ."""
    lasting, moves, scalars = sampler.local.lasting[number], sampler.lasting, sampler.chain.scalars
    noise, scale, standing, fresh = lasting[2], lasting[3], sampler.path.white[3], sampler.path.white[4]
    current = _collapsed_energy(sampler, lasting, standing, False)
    for kind in range(LASTING_MOVES):
        move = LASTING_MOVES * number + kind
        for _ in range(repeats(moves, move, rng)):
            kept, step = (scalars[noise], scalars[scale]), moves.step_size[move]
            if kind == FRESH:
                for i in range(lasting[0], lasting[1]):
                    fresh[i] = math.sqrt(1.0 - step * step) * standing[i] + step * rng.standard_normal()
            elif kind == BOTH:
                laws.trade(scalars, noise, scale, laws.bimodal_factor(step, rng))
            else:
                scalars[lasting[2 + kind]] *= laws.bimodal_factor(step, rng)
            proposed = _collapsed_energy(sampler, lasting, fresh if kind == FRESH else standing, True)
            if laws.accepts(moves, move, current - proposed, rng):
                current = proposed
                if kind == FRESH:
                    standing, fresh = fresh, standing
                for i in range(lasting[0], lasting[1]):
                    _change(sampler, i, sampler.path.white[0, i])
            else:
                scalars[noise], scalars[scale] = kept


@inner
def move_without_front(sampler: LatentArrays, rng: Generator) -> None:
    """`Path` must hold for θ."""
    linear, chain, moves, sizes = sampler.linear, sampler.chain, sampler.conditional, sampler.path.white[0]
    for turn in range(repeats(moves, ROUNDS, rng)):
        if repeats(moves, COMPONENTS, rng):
            draw_components(sampler, True, rng)
            if repeats(moves, HOPS, rng):
                _hop_local(sampler, rng)
        for term in range(len(chain.wide)):
            sizes[term] = abs(row_value(linear.rows, chain.theta, term))
        if turn == 0 and repeats(moves, WIDTHS, rng):
            _draw_widths(sampler, sizes, rng)
        if repeats(moves, SCALARS, rng):
            _move_scalars(sampler, sizes, rng)
        for term in range(len(chain.wide) * repeats(moves, MIXING, rng)):
            size = sizes[term] / linear_scale(sampler, term, chain.wide[term])
            chain.mixing[term] = laws.draw_mixing(linear.law[term], linear.degrees[term], size, rng)
        if repeats(moves, LOCAL, rng):
            density.weigh(sampler)
            _move_local(sampler, rng)
        for number in range(len(sampler.local.lasting) * repeats(moves, LASTING, rng)):
            _carry_lasting(sampler, number, rng)
