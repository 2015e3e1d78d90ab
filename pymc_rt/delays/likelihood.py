"""A delay's mean and sd by maximum likelihood.

A case with a lag of k days has likelihood P(lag = k) / P(v ≤ lag ≤ w), where v and w are the shortest and the
longest lags with which it would be in the list. Conditioning on the first dates leaves the epidemic's growth
out of it. For a rounded date, both probabilities are summed over the days that the date may stand for.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from pymc_rt.delays.diseases import Family
from pymc_rt.delays.line_list import SeenDelays
from pymc_rt.delays.rounding import Rounding, span
from pymc_rt.delays.whole_days import MAX_DAYS, lag_probability, share_between
from pymc_rt.tools.arrays import Array

# On the log of the mean and the log of sd / mean.
_BOUNDS = np.log([[1e-3, MAX_DAYS], [1e-3, 100]])
_STEP = 1e-3
UNDERFLOW = 1e-250
# A week's or a month's cases are scaled up for those not seen, but as if at least this share had been.
_LEAST_SEEN = 0.02


class FittedDelay(NamedTuple):
    family: Family
    log_likelihood: float
    moments: tuple[float, float]
    errors: Array


class _Likelihood:
    def __init__(self, seen: SeenDelays, growth: Array | float = 0.0) -> None:
        """`growth` is the daily growth rate of the cases around each first date."""
        firsts, self.first_of = np.unique(seen.first, return_inverse=True)
        self.first_cases = np.bincount(self.first_of, seen.cases)
        self.first, day, weight = _possible_days(seen.first_rounding, firsts)
        self.weight = weight * np.exp(
            (growth * np.ones(len(firsts)))[self.first] * (day - firsts[self.first])
        )
        self.weight /= np.bincount(self.first, self.weight)[self.first]
        self.shortest, self.longest = seen.limits(day)

        # Cases with exact dates and the same lag have the same numerator, so one row stands for them all.
        rounded = seen.first_rounding or seen.second_rounding
        kinds = np.arange(len(seen.cases)) if rounded else seen.second - seen.first
        _, rows, kind = np.unique(kinds, return_index=True, return_inverse=True)
        self.cases = np.bincount(kind, seen.cases)
        starts = pd.DataFrame({"first": self.first, "start": day, "weight": self.weight})
        row, day, weight = _possible_days(seen.second_rounding, seen.second[rows])
        ends = pd.DataFrame({"row": row, "first": self.first_of[rows][row], "end": day, "chance": weight})
        pairs = ends.merge(starts, on="first")
        pairs = pairs[pairs.end >= pairs.start]
        self.lags, column = np.unique(pairs.end - pairs.start, return_inverse=True)
        self.mixture = sparse.csr_array(
            (pairs.chance * pairs.weight, (pairs.row, column)), shape=(len(rows), len(self.lags))
        )

    def listed(self, family: Family, mean: float, sd: float) -> Array:
        """For each distinct first date, the probability that a case is in the list."""
        return np.bincount(
            self.first, self.weight * share_between(family, mean, sd, self.shortest, self.longest)
        )

    def energy(self, point: Array, family: Family) -> float:
        mean, sd = np.exp(point.cumsum())
        listed = self.listed(family, mean, sd)
        if not listed.min() > UNDERFLOW:
            return np.inf
        chance = (self.mixture @ lag_probability(family, mean, sd, self.lags)).clip(min=UNDERFLOW)
        return float(self.first_cases @ np.log(listed) - self.cases @ np.log(chance))


def _possible_days(rounding: Rounding | None, dates: Array) -> tuple[Array, Array, Array]:
    """Each day that a date may stand for: the date's position, the day, and its chance of being so dated."""
    first, last = span(rounding, dates)
    which, offset = np.nonzero(np.arange((last - first).max() + 1) <= (last - first)[:, None])
    day = first[which] + offset
    return which, day, np.where(day == dates[which], 1.0, rounding.share if rounding else 0.0)


def maximum(seen: SeenDelays, family: Family) -> FittedDelay:
    middles = [np.mean(span(*each), axis=0) for each in seen.dates_with_rounding]
    mean = float(np.average(middles[1] - middles[0], weights=seen.cases).clip(0.01, MAX_DAYS / 2))
    fit = _maximum(likelihood := _Likelihood(seen), family, mean)
    if seen.first_rounding is None:
        return fit
    # While cases rise, more of a week's or a month's cases belong to its last days.
    firsts = np.unique(seen.first)
    first, last = seen.first_rounding.period(firsts)
    centres, period = np.unique((first + last) / 2, return_inverse=True)
    if len(centres) < 2:
        return fit
    eventual = likelihood.first_cases / likelihood.listed(family, *fit.moments).clip(min=_LEAST_SEEN)
    growth = np.gradient(np.log(np.bincount(period, eventual / (last - first + 1))), centres)
    return _maximum(_Likelihood(seen, growth[period]), family, mean)


def _maximum(likelihood: _Likelihood, family: Family, mean: float) -> FittedDelay:
    def energy(point: Array) -> float:
        return likelihood.energy(point, family)

    start = np.log([mean, 0.7])
    options = {"initial_simplex": start + 0.3 * np.eye(3, 2), "xatol": 1e-6, "fatol": np.inf, "maxiter": 2000}
    found = optimize.minimize(energy, start, method="Nelder-Mead", bounds=_BOUNDS, options=options)
    at, steps = found.x, _STEP * np.eye(2)
    curvature = np.array(
        [
            [energy(at + a + b) - energy(at + a - b) - energy(at - a + b) + energy(at - a - b) for a in steps]
            for b in steps
        ]
    ) / (4 * _STEP**2)
    moments, errors = np.exp(at.cumsum()), np.full(2, np.inf)
    inside = np.abs(at[:, None] - _BOUNDS).min() > _STEP
    if found.success and inside and np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature).min() > 0:
        covariance = np.linalg.inv(curvature)
        errors = moments * np.sqrt([covariance[0, 0], covariance.sum()])
    return FittedDelay(family, -found.fun, (moments[0], moments[1]), errors)
