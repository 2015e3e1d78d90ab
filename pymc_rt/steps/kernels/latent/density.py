"""The exact density of a table of terms, and its gradient.

On the last days, which the observations barely inform, the renewal equation makes a thin curved valley. From
`LatentSurrogate.tail` on, θ therefore holds x̃ = x − (log Φ − its linearisation in x̃), in which the valley
is straight. That map is triangular with a unit diagonal, so it has no Jacobian.
"""

import math

from pymc_rt.steps.kernels.latent.laws import mean_energy, slope_and_curvature
from pymc_rt.steps.kernels.latent.records import DayBlock, LatentArrays, SparseRows
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.vectors import add_scaled, dot


@inner
def row_value(rows: SparseRows, theta: Array, i: int) -> float:
    total = rows.offset[i]
    for k in range(rows.start[i], rows.start[i + 1]):
        total += rows.weight[k] * theta[rows.column[k]]
    return total


@inner
def _add_row(rows: SparseRows, i: int, scale: float, out: Array) -> None:
    column, weight = rows.column, rows.weight
    for k in range(rows.start[i], rows.start[i + 1]):
        out[column[k]] += scale * weight[k]


@inner
def linear_scale(sampler: LatentArrays, term: int, wide: int) -> float:
    linear = sampler.linear
    factor, scalar = linear.factor[term, wide], sampler.chain.scalars[linear.scalar[term, wide]]
    return factor * scalar if linear.power[term, wide] > 0.0 else factor / scalar


@inner
def linear_variance(sampler: LatentArrays, term: int) -> float:
    scale = linear_scale(sampler, term, sampler.chain.wide[term])
    return sampler.chain.mixing[term] * scale * scale


@inner
def renewal_variance(sampler: LatentArrays, t: int, mean: float) -> float:
    renewal, scalars = sampler.renewal, sampler.chain.scalars
    s, p = scalars[renewal.superspreading], scalars[renewal.clustering]
    return p / (mean + p) + s * s + renewal.fixed_variance[t]


@inner
def observation_variance(sampler: LatentArrays, j: int, component: int) -> float:
    observations = sampler.observations
    noise = sampler.chain.scalars[observations.noise[j]]
    return observations.fixed[j, component] + noise * noise * observations.scaled[j, component]


@inner
def renewal_energy(sampler: LatentArrays, start: int, stop: int, natural: bool) -> float:
    renewal, surrogate, path, theta = sampler.renewal, sampler.surrogate, sampler.path, sampler.chain.theta
    infections, coordinate, generation = path.infections, path.coordinate, renewal.generation
    history, lags = len(renewal.history.offset), len(generation)
    for t in range(history if start == 0 else 0):
        coordinate[t] = row_value(renewal.history, theta, t)
        infections[t] = math.exp(coordinate[t])
    total, product = 0.0, 1.0
    for t in range(start, stop):
        now, at_x = history + t, renewal.first_x + t
        phi = dot(generation, infections[now - lags :], lags) + renewal.imported[t]
        log_phi, x, log_R = math.log(phi), theta[at_x], row_value(renewal.log_R, theta, t)
        if t >= surrogate.tail:
            remainder = log_phi - surrogate.phi_offset[t]
            remainder -= dot(surrogate.phi_slopes[t], coordinate[now - lags :], lags)
            if natural:
                theta[at_x] -= remainder
            else:
                x += remainder
        coordinate[now], infections[now] = theta[at_x], math.exp(x)
        variance = renewal_variance(sampler, t, math.exp(log_R) * phi)
        residual = x - log_R - log_phi + 0.5 * variance
        path.log_phi[t], path.residual[t], path.variance[t] = log_phi, residual, variance
        total += 0.5 * residual * residual / variance
        product *= variance
        if not 1e-200 < product < 1e200:
            total, product = total + 0.5 * math.log(product), 1.0
    return total + 0.5 * math.log(product)


@inner
def _observation_energy(sampler: LatentArrays, start: int, stop: int) -> float:
    observations, path, theta = sampler.observations, sampler.path, sampler.chain.theta
    for stream in range(len(path.divisor)):
        first, last, total = observations.first_averaged[stream], observations.first_averaged[stream + 1], 0.0
        for i in range(first, last):
            total += math.exp(row_value(observations.averaged, theta, i))
        path.divisor[stream] = total / (last - first)
    total, today = 0.0, len(sampler.renewal.history.offset) + 1
    for j in range(observations.first[start], observations.first[stop]):
        stream = observations.stream[j]
        delay, lags = observations.delays[stream], observations.delay_length[stream]
        mean, divisor = 0.0, path.divisor[stream]
        for part in range(observations.first_part[j], observations.first_part[j + 1]):
            factor = path.factor[part] = math.exp(row_value(observations.parts, theta, part)) / divisor
            delayed = dot(delay, path.infections[today + observations.part_day[part] - lags :], lags)
            path.expected[part] = factor * delayed
            mean += factor * delayed
        path.mean[j], variance = mean, observation_variance(sampler, j, sampler.chain.component[j])
        total += mean_energy(observations.family[j], observations.value[j], variance, mean)
    return total


@inner
def energy(sampler: LatentArrays, block: DayBlock, natural: bool) -> float:
    """That of the block's infections and of its observations' means. It fills their `Path`.

    With `natural`, θ holds x on the last days too, and is changed to hold x̃.
    """
    total = renewal_energy(sampler, block.start, block.stop, natural)
    return total + _observation_energy(sampler, block.start, block.stop)


@inner
def _observation_gradient(sampler: LatentArrays, start: int, stop: int) -> None:
    observations, path, today = sampler.observations, sampler.path, len(sampler.renewal.history.offset) + 1
    for stream in range(len(path.divisor)):
        path.by_divisor[stream] = 0.0
    for j in range(observations.first[start], observations.first[stop]):
        stream = observations.stream[j]
        delay, lags = observations.delays[stream], observations.delay_length[stream]
        mean, variance = path.mean[j], observation_variance(sampler, j, sampler.chain.component[j])
        slope = slope_and_curvature(observations.family[j], observations.value[j], variance, mean, 0.0)[0]
        path.by_divisor[stream] -= slope
        for part in range(observations.first_part[j], observations.first_part[j + 1]):
            earlier = path.by_infections[today + observations.part_day[part] - lags :]
            add_scaled(earlier, (slope / mean * path.factor[part],), (delay,), lags)
            _add_row(observations.parts, part, slope / mean * path.expected[part], path.gradient)
    for stream in range(len(path.divisor)):
        first, last = observations.first_averaged[stream], observations.first_averaged[stream + 1]
        for i in range(first, last):
            share = math.exp(row_value(observations.averaged, sampler.chain.theta, i)) / path.divisor[stream]
            _add_row(
                observations.averaged, i, path.by_divisor[stream] * share / (last - first), path.gradient
            )


@inner
def fill_gradient(sampler: LatentArrays, block: DayBlock) -> None:
    """The gradient of `energy`, from its `Path`. It is whole for the unknowns that the block moves."""
    renewal, surrogate, path, layout = sampler.renewal, sampler.surrogate, sampler.path, sampler.layout
    by_infections, by_coordinate, gradient = path.by_infections, path.by_coordinate, path.gradient
    history, lags = len(renewal.history.offset), len(renewal.generation)
    for t in range(block.start, history + block.stop):
        by_infections[t] = by_coordinate[t] = 0.0
    for k in range(layout.leaves[block.start], layout.leaves[block.stop]):
        gradient[layout.leaving[k]] = 0.0
    _observation_gradient(sampler, block.start, block.stop)
    s = sampler.chain.scalars[renewal.superspreading]
    for t in range(block.stop - 1, block.start - 1, -1):
        now, variance = history + t, path.variance[t]
        pull = path.residual[t] / variance
        # With c = p / (mean + p), the variance changes by −c (1 − c) for a unit of log mean.
        c = variance - s * s - renewal.fixed_variance[t]
        by_log_phi = -pull - 0.5 * c * (1.0 - c) * (pull - pull * pull + 1.0 / variance)
        _add_row(renewal.log_R, t, by_log_phi, gradient)
        by_x = pull + by_infections[now] * path.infections[now]
        gradient[renewal.first_x + t] += by_x + by_coordinate[now]
        if t >= surrogate.tail:
            by_log_phi += by_x
            add_scaled(by_coordinate[now - lags :], (-by_x,), (surrogate.phi_slopes[t],), lags)
        scale = by_log_phi * math.exp(-path.log_phi[t])
        add_scaled(by_infections[now - lags :], (scale,), (renewal.generation,), lags)
    for t in range(history if block.start == 0 else 0):
        _add_row(renewal.history, t, by_infections[t] * path.infections[t] + by_coordinate[t], gradient)


@inner
def add_linear(sampler: LatentArrays, block: DayBlock) -> float:
    """The energy of the linear terms, which are normal given their variances. Adds theirs to the gradient."""
    linear, theta, total = sampler.linear, sampler.chain.theta, 0.0
    for term in range(linear.first[block.start], linear.first[block.stop]):
        value = row_value(linear.rows, theta, term)
        pull = value / linear_variance(sampler, term)
        total += pull * value
        _add_row(linear.rows, term, pull, sampler.path.gradient)
    return 0.5 * total


@inner
def keep(sampler: LatentArrays, block: DayBlock) -> None:
    """Save what a proposal changes and later blocks rely on."""
    path, layout, theta = sampler.path, sampler.layout, sampler.chain.theta
    for k in range(layout.leaves[block.start], layout.leaves[block.stop]):
        path.kept_theta[k] = theta[layout.leaving[k]]
    for t in range(block.start, len(sampler.renewal.history.offset) + block.stop):
        path.kept[0, t], path.kept[1, t] = path.infections[t], path.coordinate[t]


@inner
def restore(sampler: LatentArrays, block: DayBlock) -> None:
    path, layout, theta = sampler.path, sampler.layout, sampler.chain.theta
    for k in range(layout.leaves[block.start], layout.leaves[block.stop]):
        theta[layout.leaving[k]] = path.kept_theta[k]
    for t in range(block.start, len(sampler.renewal.history.offset) + block.stop):
        path.infections[t], path.coordinate[t] = path.kept[0, t], path.kept[1, t]
