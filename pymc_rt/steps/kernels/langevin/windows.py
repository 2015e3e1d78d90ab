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

from pymc_rt.steps.kernels import terms
from pymc_rt.steps.kernels.langevin import chain
from pymc_rt.steps.kernels.langevin.chain import PROXIMAL_GRADIENT, RANDOM_WALK, STRIDE, residual
from pymc_rt.steps.kernels.terms import PoissonDays, Scales, poisson_change, poisson_slope
from pymc_rt.tools.jit import entry, inner
from pymc_rt.tools.jit.arguments import Bundle, FloatRows, Floats, Integers, record_at

# The rows of `work`, by day of the window: δ and its whitened drift; the same for a proposal; and scratch.
_CHANGE, _DRIFT, _NEW_CHANGE, _NEW_DRIFT, _FORCE, _DESCENT, _PULL = range(7)
WORK_ROWS = 7
# A bend is large from this many prior scales, and is then a knot with this probability.
LARGE_BEND, _LARGE_CHANCE = 5.0, 0.9
# The first interval of a slice, in standard deviations of δ under the counts alone.
_WIDTH, _MOST_SHRINKS = 5.0, 40


class Tiling(NamedTuple):
    """Layer k is the windows layer[k]:layer[k + 1], which cover each day once."""

    layer: Integers
    # By window: its first day, and where it begins in `noise` and in the metric, which has all the windows.
    start: Integers
    at: Integers
    noise: Floats
    threshold: Floats
    step_size: Floats
    # By window, these gain the acceptance probabilities and the number of proposals.
    accepted: Floats
    tried: Floats


class WindowMoves(NamedTuple):
    days: PoissonDays
    scales: Scales
    terms: Floats
    tiling: Tiling
    drift: int
    persistence: float
    knot_sweeps: int
    work: FloatRows
    # For each day of each window, its row of `Metric.band` and then its root.
    factor: FloatRows
    # κ for each Laplace term, and for each day the share of a move in RΦ that goes to the intensity.
    precision: Floats
    carried: Floats
    # By day: the chance that a small bend is a knot, and the precision that the count gives R.
    chance: Floats
    information: Floats


@inner
def _whiten(factor: FloatRows, force: Floats, out: Floats) -> None:
    pending = later = 0.0
    for i in range(len(factor) - 1, -1, -1):
        value = force[i] - pending
        pending, later = later + factor[i, 1] * value, factor[i, 0] * value
        out[i] = value * factor[i, 2]


@inner
def _colour(factor: FloatRows, values: Floats) -> None:
    """In place, followed by the zeros of the two days after the window."""
    previous = earlier = 0.0
    for i in range(len(factor)):
        value = (values[i] * factor[i, 2] - factor[i, 0] * earlier) - factor[i, 1] * previous
        values[i], earlier, previous = value, previous, value
    values[len(factor)] = values[len(factor) + 1] = 0.0


@inner
def _shear(moves: WindowMoves, start: int, length: float, shape: Floats) -> None:
    """Move R from a day on by length * shape, and O with it."""
    for t in range(start, start + len(shape)):
        moves.days.R[t] += length * shape[t - start]
        moves.days.O[t] -= (1.0 - moves.carried[t]) * moves.days.phi[t] * length * shape[t - start]


@inner
def _energy(moves: WindowMoves, window: int, factor: FloatRows, change: Floats, drift: Floats) -> float:
    """The energy of R + change, less that of R. Fills in the whitened drift there."""
    days, rate = moves.days, moves.scales.rate
    start, step_size = moves.tiling.start[window], moves.tiling.step_size[window]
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
            slope = poisson_slope(counts[i], intensity + step)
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
    bend, bend_rate, bend_precision = moves.terms[start:], rate[start:], moves.precision[start:]
    previous = earlier = previous_descent = earlier_descent = pull[length] = pull[length + 1] = 0.0
    for i in range(min(length + 2, len(R))):
        term = bend[i] + ((change[i] - previous) - (previous - earlier))
        total += bend_rate[i] * (abs(term) - abs(bend[i]))
        term -= lookahead * (descent[i] - 2.0 * previous_descent + earlier_descent)
        pull[i] = residual(term, bend_precision[i] * stiffness, bend_rate[i])
        earlier, previous = previous, change[i]
        earlier_descent, previous_descent = previous_descent, descent[i]
    if moves.drift != RANDOM_WALK:
        for i in range(length):
            force[i] += pull[i] - 2.0 * pull[i + 1] + pull[i + 2]
        _whiten(factor, force, drift)
    return total


@inner
def move_window(moves: WindowMoves, window: int, iterations: int, rng: Generator) -> None:
    tiling, work, first, last = moves.tiling, moves.work, moves.tiling.at[window], moves.tiling.at[window + 1]
    factor, noise = moves.factor[first:last], tiling.noise[first:last]
    start, step_size = tiling.start[window], tiling.step_size[window]
    change, drift, new_change, new_drift = work[_CHANGE], work[_DRIFT], work[_NEW_CHANGE], work[_NEW_DRIFT]
    length, spread, kept = len(noise), math.sqrt(2.0 * step_size), moves.persistence**iterations
    for i in range(length + 2):
        change[i] = 0.0
    current = _energy(moves, window, factor, change, drift)
    for iteration in range(iterations):
        if iteration == 0 or kept == 0.0:
            chain.renew(noise, kept, rng)
        for i in range(length):
            new_change[i] = spread * noise[i] - step_size * drift[i]
        _colour(factor, new_change)
        for i in range(length + 2):
            new_change[i] += change[i]
        proposed = _energy(moves, window, factor, new_change, new_drift)
        ratio = chain.leapfrog_ratio(current - proposed, noise, drift, new_drift, step_size)
        tiling.accepted[window] += min(ratio, 1.0)
        accepted = chain.accepts(tiling.threshold[window:], ratio, moves.persistence, rng)
        chain.pass_on_noise(accepted, noise, drift, new_drift, step_size)
        if accepted:
            current, change, drift, new_change, new_drift = proposed, new_change, new_drift, change, drift
    tiling.tried[window] += iterations
    _shear(moves, start, 1.0, change[:length])
    previous = earlier = 0.0
    for i in range(min(length + 2, len(moves.days.R) - start)):
        moves.terms[start + i] += (change[i] - previous) - (previous - earlier)
        earlier, previous = previous, change[i]


@inner
def _chance(moves: WindowMoves, row: int, size: float) -> float:
    return _LARGE_CHANCE if size > LARGE_BEND else moves.chance[row]


@inner
def _bend_change(moves: WindowMoves, row: int, change: float) -> tuple[float, float]:
    """The change in a knot's energy, and the factor in its q. Past the last day there is no bend."""
    if row >= len(moves.chance):
        return 0.0, 1.0
    rate, term = moves.scales.rate[row], moves.terms[row]
    before, after = rate * abs(term), rate * abs(term + change)
    return after - before, _chance(moves, row, after) / _chance(moves, row, before)


@inner
def _count_change(moves: WindowMoves, hat: Floats, start: int, stop: int, change: float) -> float:
    """D(change) - D(0)."""
    days, carried, rate, total = moves.days, moves.carried, moves.scales.rate, 0.0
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
def _move_hat(moves: WindowMoves, first: int, second: int, third: int, rng: Generator) -> None:
    """The knots are given as rows of the second differences: row t is the bend on day t - 1."""
    days, carried, rate = moves.days, moves.carried, moves.scales.rate
    hat, stop = moves.work[_CHANGE], third - 1
    rise, fall, tangent, information = 1.0 / (second - first), 1.0 / (third - second), 0.0, 1.0
    for t in range(first, stop):
        hat[t] = min((t + 1 - first) * rise, (stop - t) * fall)
        information += hat[t] * hat[t] * moves.information[t]
        if days.observed[t]:
            slope = carried[t] * poisson_slope(days.counts[t], days.R[t] * days.phi[t] + days.O[t])
            if days.has_outliers:
                slope -= (1.0 - carried[t]) * math.copysign(rate[len(days.R) + t], days.O[t])
            tangent += hat[t] * days.phi[t] * slope
    width, allowed = _WIDTH / math.sqrt(information), rng.standard_exponential()
    low = -width * rng.random()
    high = low + width
    for _ in range(_MOST_SHRINKS):
        change = low + (high - low) * rng.random()
        left, left_odds = _bend_change(moves, first, change * rise)
        peak, peak_odds = _bend_change(moves, second, -change * (rise + fall))
        right, right_odds = _bend_change(moves, third, change * fall)
        odds = left_odds * peak_odds * right_odds
        room = allowed - (left + peak + right) + (0.0 if odds == 1.0 else math.log(odds))
        if tangent * change < room and _count_change(moves, hat, first, stop, change) < room:
            _shear(moves, first, change, hat[first:stop])
            for row, weight in ((first, rise), (second, -(rise + fall)), (third, fall)):
                if row < len(days.R):
                    moves.terms[row] += change * weight
            return
        low, high = (change, high) if change < 0.0 else (low, change)


@inner
def move_knots(moves: WindowMoves, rng: Generator) -> None:
    """Moves of R that bend it on three days only, and so can shift a change of slope from one day to another.

    A Langevin move bends R on every day, and must be as small as the pinned bends allow. A change of slope
    can be hundreds of times larger. Here each day is first marked as a knot, independently, with a
    probability q that is high where its bend is large. Then, for each three knots in a row, R moves by δ h,
    where the hat h rises in a straight line from 0 at the first to 1 at the second, and falls to 0 at the
    third. No hat changes the bend of a day that is yet to be marked. Given the marks, δ has the density

        exp(-D(δ)) Π over the three knots of q(bend) exp(-rate |bend|),

    with D the Poisson and outlier terms. It is updated by slice sampling. D is convex, so its tangent
    at 0 refuses most points without a pass over the days.
    """
    length, rate, first, second = len(moves.chance), moves.scales.rate, -1, -1
    for row in range(length + 2):
        # The two rows past the end are always knots, which lets the last days move.
        if row >= length or rng.random() < _chance(moves, row, rate[row] * abs(moves.terms[row])):
            if first >= 0:
                _move_hat(moves, first, second, row, rng)
            first, second = second, row


@entry
def run_windows(bundle: Bundle, iterations: int) -> float:
    """Run the iterations, each of which proposes to move every day once, and return the log-density."""
    words, rng = bundle.content
    moves = record_at(words, WindowMoves)
    days, scales, layers = moves.days, moves.scales, moves.tiling.layer
    terms.refresh_rates(scales)
    terms.fill_terms(days, moves.terms)
    for done in range(0, iterations, STRIDE):
        layer = int(rng.random() * (len(layers) - 1))
        for window in range(layers[layer], layers[layer + 1]):
            move_window(moves, window, min(STRIDE, iterations - done), rng)
        for _ in range(moves.knot_sweeps):
            move_knots(moves, rng)
        if days.has_outliers:
            terms.update_outliers(days, scales, rng)
            terms.rescale_outliers(days, scales, rng)
        terms.fill_terms(days, moves.terms)
        terms.update_hyperparameters(scales, moves.terms, rng)
    return terms.complete_draw(days, scales, moves.terms, rng)
