"""Moves of R that bend it on three days only, and so can shift a change of slope from one day to another.

A Langevin move bends R on every day, and must be as small as the pinned bends allow. A change of slope can be
hundreds of times larger. Here each day is first marked as a knot, independently, with a probability q that
is high where its bend is large. Then, for each three knots in a row, R moves by δ h, where the hat h rises
in a straight line from 0 at the first to 1 at the second, and falls to 0 at the third. O moves with it, as
in `windows.py`. Given the marks, δ has the density

    exp(-D(δ)) Π over the three knots of q(bend) exp(-rate |bend|),

with D the Poisson and outlier terms. It is updated by slice sampling. D is convex, so its tangent
at 0 refuses most points without a pass over the days.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.steps.kernels.days import PoissonDays, poisson_change
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.compile import inner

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
