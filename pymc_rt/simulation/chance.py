"""The random steps from infections to what is seen of them."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array

MOST_CASES = 1e12

# The infections expected on so many days before the first.
Earlier = Callable[[int], Array]


def random_factors(sd: float, number: int, rng: Generator) -> Array:
    """Lognormal, with mean 1."""
    return rng.lognormal(-(sd**2) / 2, sd, number)


def by_lag(counts: Array, delay: Delay, rng: Generator) -> Array:
    """Each day's cases, dealt at random among the lags."""
    return rng.multinomial(counts.astype(np.int64), delay.weights / delay.weights.sum())


def before_first_day(earlier: Earlier, delay: Delay) -> Array:
    with np.errstate(over="ignore"):
        expected = earlier(len(delay))
    if not expected.max() < MOST_CASES:
        raise InputError(
            "Over this delay, so fast a fall would have begun above a trillion cases a day. "
            "Raise the first R, or shorten the delay."
        )
    return expected


def delayed_cases(infections: Array, earlier: Earlier, delay: Delay, rng: Generator) -> Array:
    dealt = by_lag(np.r_[rng.poisson(before_first_day(earlier, delay)), infections], delay, rng)
    arrival = np.arange(len(dealt))[:, None] + delay.lags
    return np.bincount(arrival.ravel(), dealt.ravel())[len(delay) : len(dealt)]


def found(cases: Array, factor: Array, rng: Generator) -> Array:
    """Under 1, each case is found with that probability. Above 1, further cases are found besides."""
    if not (factor * cases).max() < MOST_CASES:
        raise InputError("This testing finds over a trillion cases a day. Lower testing or cases.")
    kept = rng.binomial(cases.astype(np.int64), factor.clip(max=1))
    return kept + rng.poisson((factor - 1).clip(min=0) * cases)


def side_stream(rng: Generator, name: str) -> Generator:
    """Draws of their own for each name, so that asking for one thing changes no other."""
    return np.random.default_rng([copy.deepcopy(rng).integers(2**63), *name.encode()])
