"""The scale-mixture Gibbs sampler of the renewal model, for one region or several that share borders."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.arrays import Array
from pymc_rt.kernels.compile import entry, inner
from pymc_rt.kernels.days import (
    Days,
    draw_unobserved,
    fill_terms,
    log_likelihood,
    rescale_outliers,
    update_outliers,
)
from pymc_rt.kernels.scales import Scales, log_prior, refresh_rates, update_hyperparameters
from pymc_rt.kernels.surrogate import (
    LONGEST_SHIFT_WINDOW,
    Surrogate,
    draw_mixing,
    redraw_window,
    slice_window,
)

_SHORTEST_WINDOW = 4


class Borders(NamedTuple):
    """Regions lie end to end in `Days`. Region r borders neighbour[first[r]:first[r + 1]], at those rates."""

    first: Array
    neighbour: Array
    rate: Array


@inner
def _draw_variances(
    days: Days, scales: Scales, surrogate: Surrogate, terms: Array, start: int, stop: int, rng: Generator
) -> None:
    for t in range(start, stop):
        rate = scales.rate[t]
        surrogate.mixing[t] = draw_mixing(rate * abs(terms[t]), rng) if rate > 0.0 else 0.0
        surrogate.centre[t] = days.R[t]
        outlier_variance = 0.0
        if days.observed[t] and days.has_outliers:
            rate = scales.rate[len(days.R) + t]
            outlier_variance = draw_mixing(rate * abs(days.O[t]), rng) / (rate * rate)
        weight = 1.0 / (days.level[t] + outlier_variance) if days.observed[t] else 0.0
        surrogate.carried[t] = 1.0 - outlier_variance * weight
        surrogate.smoother.precision[t] = days.phi[t] * days.phi[t] * weight
        surrogate.pull[t] = days.phi[t] * (days.counts[t] - days.phi[t] * days.R[t]) * weight


@inner
def _add_neighbours(
    days: Days, borders: Borders, surrogate: Surrogate, region: int, length: int, rng: Generator
) -> None:
    for border in range(borders.first[region], borders.first[region + 1]):
        rate, offset = borders.rate[border], (borders.neighbour[border] - region) * length
        for t in range(region * length, (region + 1) * length):
            gap = days.R[t + offset] - days.R[t]
            precision = rate * rate / draw_mixing(rate * abs(gap), rng)
            surrogate.smoother.precision[t] += precision
            surrogate.pull[t] += precision * gap


@inner
def _move_windows(
    days: Days, scales: Scales, surrogate: Surrogate, start: int, stop: int, misfit: float, rng: Generator
) -> None:
    """Cut the days into windows of one random length, at a random offset, and move each."""
    longest = min(stop - start, LONGEST_SHIFT_WINDOW)
    length = int(_SHORTEST_WINDOW * (longest / _SHORTEST_WINDOW) ** math.sqrt(rng.random()))
    for edge in range(start - int(rng.random() * length), stop, length):
        first, last = max(edge, start), min(edge + length, stop)
        redraw_window(days, scales, surrogate, first, last, rng)
        if rng.random() < misfit:
            slice_window(days, scales, surrogate, first, last, rng)


@entry
def run_gibbs(
    days: Days,
    scales: Scales,
    borders: Borders,
    surrogate: Surrogate,
    terms: Array,
    misfit: Array,
    accepted: Array,
    sweeps: int,
    rng: Generator,
) -> float:
    """Run `sweeps` sweeps and return the log-density.

    `accepted` receives each region's acceptance rate for a redraw of all its days. `misfit`, the rejection
    rate seen in tuning, is how often the slower moves that always succeed are added.
    """
    length = len(days.R) // len(misfit)
    refresh_rates(scales)
    for region in range(len(misfit)):
        accepted[region] = 0.0
    for _ in range(sweeps):
        if days.has_outliers:
            update_outliers(days, scales, rng)
            rescale_outliers(days, scales, rng)
        fill_terms(days, terms)
        update_hyperparameters(scales, terms, rng)
        for region in range(len(misfit)):
            start, stop = region * length, (region + 1) * length
            _draw_variances(days, scales, surrogate, terms, start, stop, rng)
            _add_neighbours(days, borders, surrogate, region, length, rng)
            accepted[region] += redraw_window(days, scales, surrogate, start, stop, rng) / sweeps
            if rng.random() < misfit[region]:
                slice_window(days, scales, surrogate, start, stop, rng)
            if rng.random() < misfit[region] or length > LONGEST_SHIFT_WINDOW:
                _move_windows(days, scales, surrogate, start, stop, misfit[region], rng)
    if days.has_outliers:
        draw_unobserved(days, scales, rng)
    fill_terms(days, terms)
    return log_likelihood(days) + log_prior(scales, terms) + _log_border_prior(days, borders, length)


@inner
def _log_border_prior(days: Days, borders: Borders, length: int) -> float:
    total = 0.0
    for region in range(len(borders.first) - 1):
        for border in range(borders.first[region], borders.first[region + 1]):
            offset = (borders.neighbour[border] - region) * length
            for t in range(region * length, (region + 1) * length):
                # Each border is listed from both sides.
                total -= 0.5 * borders.rate[border] * abs(days.R[t + offset] - days.R[t])
    return total
