"""The exact density of a table of terms, and its gradient.

On the last days, which the observations barely inform, the renewal equation makes a thin curved valley. From
`EliminationOrder.tail` on, θ therefore holds x̃ = x − (log Φ − its linearisation in x̃), in which the valley
is straight. That map is triangular with a unit diagonal, so it has no Jacobian.
"""

import math

from pymc_rt.steps.kernels.latent import laws
from pymc_rt.steps.kernels.latent.laws import add_logarithm, mean_energy, slope_and_curvature
from pymc_rt.steps.kernels.latent.records import DayBlock, LatentArrays
from pymc_rt.steps.kernels.rows import add_row, row_value
from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.vectors import add_scaled, dot


@inner
def linear_scale(sampler: LatentArrays, term: int, wide: int) -> float:
    linear = sampler.linear
    factor, scalar = linear.factor[term, wide], sampler.chain.scalars[linear.scalar[term, wide]]
    return factor * scalar if linear.power[term, wide] > 0 else factor / scalar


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
def changed_mean(sampler: LatentArrays, j: int, change: float) -> tuple[float, float]:
    """An observation's μ and log μ, if log μ were to change by so much."""
    return sampler.path.mean[j] * (math.exp(change) if change else 1.0), sampler.path.log_mean[j] + change


@inner
def observation_energy(sampler: LatentArrays, j: int, variance: float, change: float) -> float:
    """The part that depends on μ, at its `changed_mean`."""
    observations, (mean, log_mean) = sampler.observations, changed_mean(sampler, j, change)
    return mean_energy(observations.family[j], observations.value[j], variance, mean, log_mean)


@inner
def observation_slope(sampler: LatentArrays, j: int, change: float) -> float:
    """That of `observation_energy` in log μ."""
    family, value = sampler.observations.family[j], sampler.observations.value[j]
    mean, log_mean = changed_mean(sampler, j, change)
    return slope_and_curvature(family, value, sampler.path.noise[j], mean, log_mean, 0.0)[0]


@inner
def weigh_observation(sampler: LatentArrays, j: int) -> None:
    """Fill in its variance, and the slope and the curvature of its energy at the tuning mean."""
    observations, surrogate, path = sampler.observations, sampler.surrogate, sampler.path
    path.noise[j] = observation_variance(sampler, j, sampler.chain.component[j])
    path.slope[j], path.curvature[j] = slope_and_curvature(
        observations.family[j], observations.value[j], path.noise[j],
        surrogate.mean[j], surrogate.log_mean[j], surrogate.secant[j],
    )  # fmt: skip


@inner
def weigh(sampler: LatentArrays) -> None:
    """Fill in what follows from the scalars and the variances. Every energy below relies on that."""
    for term in range(len(sampler.chain.wide)):
        sampler.path.precision[term] = 1.0 / linear_variance(sampler, term)
    for j in range(len(sampler.chain.component)):
        weigh_observation(sampler, j)


@inner
def energy_free_of_theta(sampler: LatentArrays) -> float:
    observations, path, scalars = sampler.observations, sampler.path, sampler.chain.scalars
    total, logs, product = 0.0, 0.0, 1.0
    for term in range(len(path.precision)):
        logs, product = add_logarithm(logs, product, path.precision[term])
    for k in range(len(scalars)):
        total += laws.prior_energy(sampler.priors[k], scalars[k])
    for j in range(len(path.noise)):
        total += laws.spread_energy(observations.family[j], observations.value[j], path.noise[j])
    return total - 0.5 * (logs + math.log(product))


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
        if t >= sampler.layout.tail:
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
        total, product = add_logarithm(total + residual * residual / variance, product, variance)
    return 0.5 * (total + math.log(product))


@inner
def _observations_energy(sampler: LatentArrays, start: int, stop: int) -> float:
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
        path.mean[j], path.log_mean[j] = mean, math.log(mean)
        total += observation_energy(sampler, j, path.noise[j], 0.0)
    return total


@inner
def energy(sampler: LatentArrays, block: DayBlock, natural: bool) -> float:
    """That of the block's infections and of its observations' means. It fills their `Path`.

    With `natural`, θ holds x on the last days too, and is changed to hold x̃.
    """
    total = renewal_energy(sampler, block.start, block.stop, natural)
    return total + _observations_energy(sampler, block.start, block.stop)


@inner
def _observations_gradient(sampler: LatentArrays, start: int, stop: int) -> None:
    observations, path, today = sampler.observations, sampler.path, len(sampler.renewal.history.offset) + 1
    for stream in range(len(path.divisor)):
        path.by_divisor[stream] = 0.0
    for j in range(observations.first[start], observations.first[stop]):
        stream = observations.stream[j]
        delay, lags = observations.delays[stream], observations.delay_length[stream]
        mean, slope = path.mean[j], observation_slope(sampler, j, 0.0)
        path.by_divisor[stream] -= slope
        for part in range(observations.first_part[j], observations.first_part[j + 1]):
            earlier = path.by_infections[today + observations.part_day[part] - lags :]
            add_scaled(earlier, (slope / mean * path.factor[part],), (delay,), lags)
            add_row(observations.parts, part, slope / mean * path.expected[part], path.gradient)
    for stream in range(len(path.divisor)):
        first, last = observations.first_averaged[stream], observations.first_averaged[stream + 1]
        for i in range(first, last):
            share = math.exp(row_value(observations.averaged, sampler.chain.theta, i)) / path.divisor[stream]
            share /= last - first
            add_row(observations.averaged, i, path.by_divisor[stream] * share, path.gradient)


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
    _observations_gradient(sampler, block.start, block.stop)
    s = sampler.chain.scalars[renewal.superspreading]
    for t in range(block.stop - 1, block.start - 1, -1):
        now, variance = history + t, path.variance[t]
        pull = path.residual[t] / variance
        # With c = p / (mean + p), the variance changes by −c (1 − c) for a unit of log mean.
        c = variance - s * s - renewal.fixed_variance[t]
        by_log_phi = -pull - 0.5 * c * (1.0 - c) * (pull - pull * pull + 1.0 / variance)
        add_row(renewal.log_R, t, by_log_phi, gradient)
        by_x = pull + by_infections[now] * path.infections[now]
        gradient[renewal.first_x + t] += by_x + by_coordinate[now]
        if t >= sampler.layout.tail:
            by_log_phi += by_x
            add_scaled(by_coordinate[now - lags :], (-by_x,), (surrogate.phi_slopes[t],), lags)
        scale = by_log_phi * math.exp(-path.log_phi[t])
        add_scaled(by_infections[now - lags :], (scale,), (renewal.generation,), lags)
    for t in range(history if block.start == 0 else 0):
        add_row(renewal.history, t, by_infections[t] * path.infections[t] + by_coordinate[t], gradient)


@inner
def add_linear(sampler: LatentArrays, block: DayBlock) -> float:
    """The energy of the linear terms, which are normal given their variances. Adds theirs to the gradient."""
    linear, theta, total = sampler.linear, sampler.chain.theta, 0.0
    for term in range(linear.first[block.start], linear.first[block.stop]):
        value = row_value(linear.rows, theta, term)
        pull = value * sampler.path.precision[term]
        total += pull * value
        add_row(linear.rows, term, pull, sampler.path.gradient)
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


@inner
def block_of(sampler: LatentArrays, start: int, free: int) -> DayBlock:
    layout, days = sampler.layout, len(sampler.layout.reach)
    reach = layout.reach[min(free, days) - 1]
    # A change in the tail's x̃ is carried to the last day.
    return DayBlock(max(start, 0), min(free, days), days if reach > layout.tail else reach)
