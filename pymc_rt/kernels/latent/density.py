"""The exact density of the latent model and its gradient, in the letters of `models/latent.py`.

The unknowns θ are ρ, x and the slope g (N days each), the seed's level ℓ, and the standard normal effects z
of the weekdays and of the truncation. "Energy" is minus a log-density.

On the last days, which the reports barely inform, the renewal equation makes a thin curved valley. From
`Linear.tail` on, θ therefore holds x̃ = x − (log Φ − its linearisation in x̃), in which the valley is straight.
That map is triangular with a unit diagonal, so it has no Jacobian.
"""

import math
from typing import NamedTuple

from pymc_rt.arrays import Array
from pymc_rt.kernels.compat.vectors import add_scaled, dot
from pymc_rt.kernels.compile import inner

# Positions in `Chain.scalars`.
RATE, NOISE, SUPERSPREADING, CLUSTERING = 0, 1, 2, 3
# Rows of `Chain.path`. The first two begin with the history, and the others with day 0.
INFECTIONS, COORDINATE, LOG_PHI, RESIDUAL, VARIANCE, FACTOR, EXPECTED, MEAN = range(8)
PATH_ROWS = 8
ORDINARY, WIDE, WILD = 0, 1, 2


class Problem(NamedTuple):
    # w and d, the longest lag first, padded with zeros. `history` days before the first feed them.
    generation: Array
    delay: Array
    history: int
    mean_generation: float
    # By day: the imported cases' part of Φ, the fixed part of v, and the share reported so far.
    imported: Array
    fixed_variance: Array
    share: Array
    # The logarithms of the weekday factors and, from day `truncated` on, of the share, are these matrices
    # times z. Day t is in row t mod 7 of `week`.
    week: Array
    share_effects: Array
    truncated: int
    # By day: the first day of the report that ends on it, or -1, and that report's count.
    first_day: Array
    counts: Array
    # By day and component: a report's log-probability, and its relative variance, fixed + σ² scaled.
    log_weight: Array
    fixed_dispersion: Array
    scaled_dispersion: Array
    # Trend term 2t is the bend of day t and 2t + 1 its step. Each is a sum over up to three unknowns.
    term_unknowns: Array
    term_weights: Array
    # By term and value of B: its probability, its Laplace scale, and whether λ divides that.
    turn_probability: Array
    term_scale: Array
    has_rate: Array
    # λ's Gamma shape and rate, then the mean and sd of the logarithms of σ, s and p; and those of ℓ.
    priors: Array
    seed_prior: Array


class Linear(NamedTuple):
    """The model about the tuning mean: log Φ_t ≈ phi_offset_t + phi_slopes_t · (the x̃ of the days before)."""

    phi_slopes: Array
    phi_offset: Array
    tail: int
    # By day, in the slots of `front.Layout`: the linear forms of the renewal residual and of log μ.
    rows: Array
    row_offset: Array
    # A sum of noisy infections exceeds its linear form. Each form gains this times the rise in v.
    convexity: Array
    variance: Array
    # By day: the mean of the new infections, and that of the report.
    infections: Array
    mean: Array
    # The logarithmic mean of a report and its mean, or 0 for a small count.
    secant: Array


class Chain(NamedTuple):
    theta: Array
    scalars: Array
    # By trend term: B, and its variance over its squared scale.
    turn: Array
    mixing: Array
    # By day: the report's component, and its α.
    component: Array
    alpha: Array
    # What `energy` works out, and `theta` and `path` as they were before a proposal.
    path: Array
    kept_theta: Array
    kept_path: Array
    gradient: Array
    # Scratch: the gradient by infections and by x̃, with the history; the weekday factors and their gradient.
    adjoint: Array
    weekday: Array


@inner
def transmission_variance(problem: Problem, chain: Chain, t: int, mean: float) -> float:
    p = chain.scalars[CLUSTERING]
    return p / (mean + p) + chain.scalars[SUPERSPREADING] ** 2 + problem.fixed_variance[t]


@inner
def _log_gamma(x: float) -> float:
    if x < 10.0:
        return math.lgamma(x)
    # Stirling's series is exact to 1e-10 here, and several times faster.
    y = 1.0 / (x * x)
    return (x - 0.5) * math.log(x) - x + 0.9189385332046728 + (1 / 12 - y * (1 / 360 - y / 1260)) / x


@inner
def shape_energy(count: float, alpha: float) -> float:
    """The part of a negative binomial's energy that is free of its mean, without the count's factorial."""
    return _log_gamma(alpha) - _log_gamma(alpha + count) if count > 0.0 else 0.0


@inner
def mean_energy(count: float, alpha: float, mean: float) -> float:
    return alpha * math.log(1.0 + mean / alpha) + count * math.log(1.0 + alpha / mean)


@inner
def alpha_of(problem: Problem, noise: float, t: int, component: int) -> float:
    return 1.0 / (problem.fixed_dispersion[t, component] + noise**2 * problem.scaled_dispersion[t, component])


@inner
def _fill_weekdays(problem: Problem, chain: Chain) -> None:
    first, total = 3 * len(problem.counts) + 1, 0.0
    for day in range(7):
        effect = 0.0
        for k in range(problem.week.shape[1]):
            effect += problem.week[day, k] * chain.theta[first + k]
        chain.weekday[0, day] = math.exp(effect)
        total += chain.weekday[0, day]
    for day in range(7):
        chain.weekday[0, day] *= 7.0 / total


@inner
def energy(problem: Problem, linear: Linear, chain: Chain, start: int, stop: int, natural: bool) -> float:
    """That of the infections and of the reports' means on these days, whose `path` it fills.

    With `natural`, θ holds x on the last days too, and is changed to hold x̃.
    """
    theta, path, days, history = chain.theta, chain.path, len(problem.counts), problem.history
    infections, coordinate = path[INFECTIONS], path[COORDINATE]
    lags, delays = len(problem.generation), len(problem.delay)
    if start == 0:
        for t in range(history):
            coordinate[t] = theta[3 * days] - (history - 1 - t) * theta[0] / problem.mean_generation
            infections[t] = math.exp(coordinate[t])
    _fill_weekdays(problem, chain)
    total, product, first_effect = 0.0, 1.0, len(theta) - problem.share_effects.shape[1]
    for t in range(start, stop):
        now = history + t
        phi = dot(problem.generation, infections[now - lags :], lags) + problem.imported[t]
        log_phi, x = math.log(phi), theta[days + t]
        if t >= linear.tail:
            remainder = (
                log_phi - linear.phi_offset[t] - dot(linear.phi_slopes[t], coordinate[now - lags :], lags)
            )
            if natural:
                theta[days + t] -= remainder
            else:
                x += remainder
        coordinate[now], infections[now] = theta[days + t], math.exp(x)
        variance = transmission_variance(problem, chain, t, math.exp(theta[t]) * phi)
        residual = x - theta[t] - log_phi + 0.5 * variance
        path[LOG_PHI, t], path[RESIDUAL, t], path[VARIANCE, t] = log_phi, residual, variance
        total += 0.5 * residual * residual / variance
        product *= variance
        if not 1e-200 < product < 1e200:
            total, product = total + 0.5 * math.log(product), 1.0
    for t in range(start, stop):
        factor = problem.share[t] * chain.weekday[0, t % 7]
        if t >= problem.truncated:
            effect = 0.0
            for k in range(problem.share_effects.shape[1]):
                effect += problem.share_effects[t, k] * theta[first_effect + k]
            factor *= math.exp(effect)
        path[FACTOR, t] = factor
        path[EXPECTED, t] = factor * dot(problem.delay, infections[history + t + 1 - delays :], delays)
        if problem.first_day[t] >= 0:
            mean = 0.0
            for day in range(problem.first_day[t], t + 1):
                mean += path[EXPECTED, day]
            path[MEAN, t] = mean
            total += mean_energy(problem.counts[t], chain.alpha[t], mean)
    return total + 0.5 * math.log(product)


@inner
def fill_gradient(problem: Problem, linear: Linear, chain: Chain, start: int, stop: int) -> None:
    """The gradient of `energy`, from its `path`. It is whole for the unknowns that enter no other days."""
    path, gradient, days, history = chain.path, chain.gradient, len(problem.counts), problem.history
    by_infections, by_coordinate = chain.adjoint[0], chain.adjoint[1]
    lags, delays = len(problem.generation), len(problem.delay)
    for t in range(start, history + stop):
        by_infections[t] = by_coordinate[t] = 0.0
    for k in range(3 * days, len(gradient)):
        gradient[k] = 0.0
    for day in range(7):
        chain.weekday[1, day] = 0.0
    first_effect, by_level = len(gradient) - problem.share_effects.shape[1], 0.0
    for t in range(start, stop):
        if problem.first_day[t] >= 0:
            mean, alpha = path[MEAN, t], chain.alpha[t]
            by_mean = alpha * (mean - problem.counts[t]) / (mean * (mean + alpha))
            by_level += by_mean * mean
            for day in range(max(problem.first_day[t], start), t + 1):
                scale = by_mean * path[FACTOR, day]
                add_scaled(by_infections[history + day + 1 - delays :], (scale,), (problem.delay,), delays)
                chain.weekday[1, day % 7] += by_mean * path[EXPECTED, day]
                if day >= problem.truncated:
                    for k in range(problem.share_effects.shape[1]):
                        gradient[first_effect + k] += (
                            by_mean * path[EXPECTED, day] * problem.share_effects[day, k]
                        )
    for day in range(7):
        by_effect = chain.weekday[1, day] - by_level * chain.weekday[0, day] / 7.0
        for k in range(problem.week.shape[1]):
            gradient[3 * days + 1 + k] += by_effect * problem.week[day, k]
    for t in range(stop - 1, start - 1, -1):
        now, variance = history + t, path[VARIANCE, t]
        pull = path[RESIDUAL, t] / variance
        # With c = p / (mean + p), the variance changes by −c (1 − c) for a unit of log mean.
        c = variance - chain.scalars[SUPERSPREADING] ** 2 - problem.fixed_variance[t]
        by_log_phi = gradient[t] = -pull - 0.5 * c * (1.0 - c) * (pull - pull * pull + 1.0 / variance)
        by_x = pull + by_infections[now] * path[INFECTIONS, now]
        gradient[days + t], gradient[2 * days + t] = by_x + by_coordinate[now], 0.0
        if t >= linear.tail:
            by_log_phi += by_x
            add_scaled(by_coordinate[now - lags :], (-by_x,), (linear.phi_slopes[t],), lags)
        scale = by_log_phi * math.exp(-path[LOG_PHI, t])
        add_scaled(by_infections[now - lags :], (scale,), (problem.generation,), lags)
    if start == 0:
        for t in range(history):
            by_x = by_infections[t] * path[INFECTIONS, t] + by_coordinate[t]
            gradient[3 * days] += by_x
            gradient[0] -= by_x * (history - 1 - t) / problem.mean_generation


@inner
def trend_term(problem: Problem, theta: Array, term: int) -> float:
    total = 0.0
    for k in range(3):
        total += problem.term_weights[term, k] * theta[problem.term_unknowns[term, k]]
    return total


@inner
def trend_scale(problem: Problem, chain: Chain, term: int, turn: int) -> float:
    return problem.term_scale[term, turn] / (chain.scalars[RATE] if problem.has_rate[term, turn] else 1.0)


@inner
def trend_variance(problem: Problem, chain: Chain, term: int) -> float:
    return chain.mixing[term] * trend_scale(problem, chain, term, chain.turn[term]) ** 2


@inner
def add_priors(problem: Problem, chain: Chain, start: int, stop: int) -> float:
    """The energy of the terms that are normal given the mixing variances. Adds theirs to the gradient."""
    theta, gradient, seed = chain.theta, chain.gradient, 3 * len(problem.counts)
    distance = (theta[seed] - problem.seed_prior[0]) / problem.seed_prior[1]
    gradient[seed] += distance / problem.seed_prior[1]
    total = distance * distance
    for k in range(seed + 1, len(theta)):
        gradient[k] += theta[k]
        total += theta[k] * theta[k]
    for term in range(2 * start, 2 * stop):
        value = trend_term(problem, theta, term)
        pull = value / trend_variance(problem, chain, term)
        total += pull * value
        for k in range(3):
            gradient[problem.term_unknowns[term, k]] += pull * problem.term_weights[term, k]
    return 0.5 * total


@inner
def _copy(
    theta: Array, path: Array, to_theta: Array, to_path: Array, days: int, start: int, stop: int
) -> None:
    for t in range(start, stop):
        for k in (t, days + t, 2 * days + t):
            to_theta[k] = theta[k]
    for k in range(3 * days, len(theta)):
        to_theta[k] = theta[k]
    for row in range(PATH_ROWS):
        for t in range(start, stop + path.shape[1] - days):
            to_path[row, t] = path[row, t]


@inner
def keep(chain: Chain, start: int, stop: int) -> None:
    _copy(chain.theta, chain.path, chain.kept_theta, chain.kept_path, len(chain.alpha), start, stop)


@inner
def restore(chain: Chain, start: int, stop: int) -> None:
    _copy(chain.kept_theta, chain.kept_path, chain.theta, chain.path, len(chain.alpha), start, stop)
