"""The adaptive dual samplers on the renewal model: the move of `chain.py`, on windows of days.

One step size for a long series is that of its hardest week. So each window has its own, with its own noise
and threshold, and moves with the other days held still. Its metric is its own block of the pentadiagonal H.

A move δ of R takes O with it: the intensity p = RΦ + O changes by carried Φ δ, and O by the rest. That is
a shear, whose Jacobian is 1. Along it, f is the Poisson term plus the outliers' Laplace terms, each of which
enters the drift by its proximal residual.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.steps.kernels.langevin.chain import PROXIMAL_GRADIENT, RANDOM_WALK, accepts, residual
from pymc_rt.steps.kernels.terms import (
    PoissonDays,
    draw_unobserved,
    fill_terms,
    log_likelihood,
    log_prior,
    poisson_change,
    refresh_rates,
    rescale_outliers,
    update_hyperparameters,
    update_outliers,
)
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry, inner
from pymc_rt.tools.jit.arguments import Bundle

# The rows of `work`, by day of the window: δ and its whitened drift; the same for a proposal; and scratch.
_CHANGE, _DRIFT, _NEW_CHANGE, _NEW_DRIFT, _FORCE, _DESCENT, _PULL = range(7)
WORK_ROWS = 7


class Tiling(NamedTuple):
    """Layer k is the windows layer[k]:layer[k + 1], which cover each day once."""

    layer: Array
    # By window: its first day, the day after its last, and where it begins in `factor` and `noise`.
    start: Array
    stop: Array
    at: Array
    # For each day of each window, `Metric`'s root and then the two entries of its band.
    factor: Array
    noise: Array
    threshold: Array
    step_size: Array
    # By window, these receive the sum of the acceptance probabilities and the number of proposals.
    accepted: Array
    tried: Array


class WindowMoves(NamedTuple):
    drift: int
    persistence: float
    # Iterations on one layer, between updates of everything else.
    stride: int
    # κ for each Laplace term, and for each day the share of a move in RΦ that goes to the intensity.
    precision: Array
    carried: Array
    work: Array


@inner
def _whiten(factor: Array, force: Array, out: Array) -> None:
    pending = later = 0.0
    for i in range(len(factor) - 1, -1, -1):
        value = force[i] - pending
        pending, later = later + factor[i, 1] * value, factor[i, 2] * value
        out[i] = value * factor[i, 0]


@inner
def _colour(factor: Array, values: Array) -> None:
    """In place, followed by the zeros of the two days after the window."""
    previous = earlier = 0.0
    for i in range(len(factor)):
        value = (values[i] * factor[i, 0] - factor[i, 2] * earlier) - factor[i, 1] * previous
        values[i], earlier, previous = value, previous, value
    values[len(factor)] = values[len(factor) + 1] = 0.0


@inner
def _energy(
    days: PoissonDays, rate: Array, terms: Array, moves: WindowMoves, factor: Array, start: int,
    step_size: float, change: Array, drift: Array,
) -> float:  # fmt: skip
    """The energy of R + change, less that of R. Fills in the whitened drift there."""
    length, force, descent, pull = len(factor), moves.work[_FORCE], moves.work[_DESCENT], moves.work[_PULL]
    R, O, phi, counts = days.R[start:], days.O[start:], days.phi[start:], days.counts[start:]
    observed, carried, first_outlier = days.observed[start:], moves.carried[start:], len(days.R) + start
    outlier_rate, outlier_precision = rate[first_outlier:], moves.precision[first_outlier:]
    total, stiffness = 0.0, 1.0 / step_size
    for i in range(length):
        if not R[i] + change[i] > days.floor:
            return math.inf
        slope = 0.0
        if observed[i]:
            intensity, step = R[i] * phi[i] + O[i], carried[i] * phi[i] * change[i]
            total -= poisson_change(counts[i], intensity, step)
            slope = 1.0 - counts[i] / (intensity + step) if counts[i] > 0.0 else 1.0
            if days.has_outliers:
                outlier = O[i] + (step - phi[i] * change[i])
                total += outlier_rate[i] * (abs(outlier) - abs(O[i]))
                shrink = residual(outlier, outlier_precision[i] * stiffness, outlier_rate[i])
                slope = carried[i] * (slope + shrink) - shrink
        force[i] = phi[i] * slope
    lookahead = 0.0
    if moves.drift == PROXIMAL_GRADIENT:
        _whiten(factor, force, descent)
        _colour(factor, descent)
        lookahead = step_size
    bend, bend_rate, bend_precision = terms[start:], rate[start:], moves.precision[start:]
    previous = earlier = previous_descent = earlier_descent = pull[length] = pull[length + 1] = 0.0
    for i in range(min(length + 2, len(R))):
        term = bend[i] + ((change[i] - previous) - (previous - earlier))
        total += bend_rate[i] * (abs(term) - abs(bend[i]))
        term -= lookahead * (descent[i] - 2.0 * previous_descent + earlier_descent)
        pull[i] = residual(term, bend_precision[i] * stiffness, bend_rate[i])
        earlier, previous = previous, change[i]
        earlier_descent, previous_descent = previous_descent, descent[i]
    if moves.drift == RANDOM_WALK:
        drift[:length] = 0.0
    else:
        for i in range(length):
            force[i] += pull[i] - 2.0 * pull[i + 1] + pull[i + 2]
        _whiten(factor, force, drift)
    return total


@inner
def _move_window(
    days: PoissonDays, rate: Array, terms: Array, tiling: Tiling, moves: WindowMoves, window: int,
    iterations: int, rng: Generator,
) -> None:  # fmt: skip
    start, length, at = tiling.start[window], tiling.stop[window] - tiling.start[window], tiling.at[window]
    factor, noise, work = tiling.factor[at : at + length], tiling.noise[at : at + length], moves.work
    change, drift, new_change, new_drift = work[_CHANGE], work[_DRIFT], work[_NEW_CHANGE], work[_NEW_DRIFT]
    step_size, threshold = tiling.step_size[window], tiling.threshold[window:]
    half_root, kept = math.sqrt(0.5 * step_size), moves.persistence**iterations
    fresh = math.sqrt(1.0 - kept * kept)
    change[: length + 2] = 0.0
    current = _energy(days, rate, terms, moves, factor, start, step_size, change, drift)
    for iteration in range(iterations):
        # Persistent noise is renewed once for all the iterations, which saves most of the normal draws.
        if iteration == 0 or kept == 0.0:
            for i in range(length):
                noise[i] = kept * noise[i] + fresh * rng.standard_normal()
        for i in range(length):
            new_change[i] = 2.0 * half_root * noise[i] - step_size * drift[i]
        _colour(factor, new_change)
        for i in range(length + 2):
            new_change[i] += change[i]
        proposed = _energy(days, rate, terms, moves, factor, start, step_size, new_change, new_drift)
        ratio = 0.0
        if proposed < math.inf:
            log_ratio = current - proposed
            for i in range(length):
                kick = half_root * (drift[i] + new_drift[i])
                log_ratio += kick * (noise[i] - 0.5 * kick)
            ratio = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 700.0))
        tiling.accepted[window] += min(ratio, 1.0)
        if accepts(threshold, ratio, moves.persistence, rng):
            for i in range(length):
                noise[i] -= half_root * (drift[i] + new_drift[i])
            current, change, drift, new_change, new_drift = proposed, new_change, new_drift, change, drift
        else:
            for i in range(length):
                noise[i] = -noise[i]
    tiling.tried[window] += iterations
    previous = earlier = 0.0
    for i in range(min(length + 2, len(days.R) - start)):
        t = start + i
        days.R[t] += change[i]
        days.O[t] -= (1.0 - moves.carried[t]) * days.phi[t] * change[i]
        terms[t] += (change[i] - previous) - (previous - earlier)
        earlier, previous = previous, change[i]


@entry
def run_windows(bundle: Bundle, iterations: int) -> float:
    """Run the iterations, each of which proposes to move every day once, and return the log-density."""
    days, scales, tiling, moves, knots, terms, rng = bundle.content
    refresh_rates(scales)
    fill_terms(days, terms)
    tiling.accepted[:] = tiling.tried[:] = 0.0
    for done in range(0, iterations, moves.stride):
        layer, stride = int(rng.random() * (len(tiling.layer) - 1)), min(moves.stride, iterations - done)
        for window in range(tiling.layer[layer], tiling.layer[layer + 1]):
            _move_window(days, scales.rate, terms, tiling, moves, window, stride, rng)
        for _ in range(knots.sweeps):
            move_knots(days, scales.rate, terms, moves.carried, knots, rng)
        if days.has_outliers:
            update_outliers(days, scales, rng)
            rescale_outliers(days, scales, rng)
        fill_terms(days, terms)
        update_hyperparameters(scales, terms, rng)
    if days.has_outliers:
        draw_unobserved(days, scales, rng)
        fill_terms(days, terms)
    return log_prior(scales, terms) + log_likelihood(days)


# Moves of R that bend it on three days only, and so can shift a change of slope from one day to another.
#
# A Langevin move bends R on every day, and must be as small as the pinned bends allow. A change of slope can
# be hundreds of times larger. Here each day is first marked as a knot, independently, with a probability q
# that is high where its bend is large. Then, for each three knots in a row, R moves by δ h, where the hat h
# rises in a straight line from 0 at the first to 1 at the second, and falls to 0 at the third. O moves with
# it, by the same shear. Given the marks, δ has the density
#
#     exp(-D(δ)) Π over the three knots of q(bend) exp(-rate |bend|),
#
# with D the Poisson and outlier terms. It is updated by slice sampling. D is convex, so its tangent
# at 0 refuses most points without a pass over the days.

# A bend is large from this many prior scales, and q is then this.
LARGE_BEND, _LARGE_CHANCE = 5.0, 0.9
# The first interval of a slice, in standard deviations of δ under the counts alone.
_WIDTH = 5.0
_MOST_SHRINKS = 40


class Knots(NamedTuple):
    sweeps: int
    # By day: q for a small second difference that ends on it, and the precision that its count gives R.
    chance: Array
    information: Array
    hat: Array


@inner
def _chance(knots: Knots, row: int, size: float) -> float:
    return _LARGE_CHANCE if size > LARGE_BEND else knots.chance[row]


@inner
def _bend_change(knots: Knots, rate: Array, terms: Array, row: int, change: float) -> tuple[float, float]:
    """The change in a knot's energy, and the factor in its q. Past the last day there is no bend."""
    if row >= len(knots.chance):
        return 0.0, 1.0
    before, after = rate[row] * abs(terms[row]), rate[row] * abs(terms[row] + change)
    return after - before, _chance(knots, row, after) / _chance(knots, row, before)


@inner
def _count_change(
    days: PoissonDays, rate: Array, carried: Array, hat: Array, start: int, stop: int, change: float
) -> float:
    """D(change) - D(0)."""
    total = 0.0
    for t in range(start, stop):
        if not days.R[t] + change * hat[t] > days.floor:
            return math.inf
        if days.observed[t]:
            moved, outlier = days.phi[t] * change * hat[t], days.O[t]
            total -= poisson_change(days.counts[t], days.R[t] * days.phi[t] + outlier, carried[t] * moved)
            if days.has_outliers:
                total += rate[len(days.R) + t] * (abs(outlier - (1.0 - carried[t]) * moved) - abs(outlier))
    return total


@inner
def _move_hat(
    days: PoissonDays, rate: Array, terms: Array, carried: Array, knots: Knots, first: int, second: int,
    third: int, rng: Generator,
) -> None:  # fmt: skip
    """The knots are given as rows of the second differences: row t is the bend on day t - 1."""
    hat, stop = knots.hat, third - 1
    rise, fall, tangent, information = 1.0 / (second - first), 1.0 / (third - second), 0.0, 1.0
    for t in range(first, stop):
        hat[t] = min((t + 1 - first) * rise, (stop - t) * fall)
        information += hat[t] * hat[t] * knots.information[t]
        if days.observed[t]:
            count = days.counts[t]
            slope = carried[t] * (1.0 - count / (days.R[t] * days.phi[t] + days.O[t]) if count > 0.0 else 1.0)
            if days.has_outliers:
                slope -= (1.0 - carried[t]) * math.copysign(rate[len(days.R) + t], days.O[t])
            tangent += hat[t] * days.phi[t] * slope
    width, allowed = _WIDTH / math.sqrt(information), rng.standard_exponential()
    low = -width * rng.random()
    high = low + width
    for _ in range(_MOST_SHRINKS):
        change = low + (high - low) * rng.random()
        left, left_odds = _bend_change(knots, rate, terms, first, change * rise)
        peak, peak_odds = _bend_change(knots, rate, terms, second, -change * (rise + fall))
        right, right_odds = _bend_change(knots, rate, terms, third, change * fall)
        odds = left_odds * peak_odds * right_odds
        room = allowed - (left + peak + right) + (0.0 if odds == 1.0 else math.log(odds))
        if tangent * change < room and _count_change(days, rate, carried, hat, first, stop, change) < room:
            for t in range(first, stop):
                days.R[t] += change * hat[t]
                days.O[t] -= (1.0 - carried[t]) * days.phi[t] * change * hat[t]
            for row, weight in ((first, rise), (second, -(rise + fall)), (third, fall)):
                if row < len(days.R):
                    terms[row] += change * weight
            return
        low, high = (change, high) if change < 0.0 else (low, change)


@inner
def move_knots(
    days: PoissonDays, rate: Array, terms: Array, carried: Array, knots: Knots, rng: Generator
) -> None:
    """Mark the knots and move each hat. No hat changes the bend of a day that is yet to be marked."""
    length, first, second = len(days.R), -1, -1
    for row in range(length + 2):
        # The two rows past the end are always knots, which lets the last days move.
        if row >= length or rng.random() < _chance(knots, row, rate[row] * abs(terms[row])):
            if first >= 0:
                _move_hat(days, rate, terms, carried, knots, first, second, row, rng)
            first, second = second, row
