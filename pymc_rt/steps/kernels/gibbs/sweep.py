"""The scale-mixture Gibbs sampler of the renewal model, for one region or several that share borders."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.steps.kernels.days import (
    PoissonDays,
    draw_unobserved,
    fill_terms,
    log_likelihood,
    rescale_outliers,
    update_outliers,
)
from pymc_rt.steps.kernels.gibbs.jumps import switch_beside_jumps
from pymc_rt.steps.kernels.gibbs.surrogate import (
    LONGEST_SHIFT_WINDOW,
    GibbsSurrogate,
    mixing_from,
    redraw_window,
    reflect_window,
    slice_window,
    weigh_days,
)
from pymc_rt.steps.kernels.scales import Scales, log_prior, refresh_rates, update_hyperparameters
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import Bundle
from pymc_rt.tools.jit.compile import entry, inner

_SHORTEST_WINDOW = 4


class NeighbourLists(NamedTuple):
    """Regions lie end to end. Region r borders neighbour[first[r]:first[r + 1]], at those rates."""

    first: Array
    neighbour: Array
    rate: Array


@inner
def _draw_variances(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, terms: Array, rng: Generator
) -> None:
    # The random numbers come first, so that the arithmetic runs on vectors.
    normal, uniform = surrogate.saved_mixing, surrogate.uniform
    for row in range(len(terms)):
        normal[row], uniform[row] = rng.standard_normal(), rng.random()
    for row in range(len(terms)):
        surrogate.mixing[row] = mixing_from(scales.rate[row] * abs(terms[row]), normal[row], uniform[row])


@inner
def _draw_border_variances(
    days: PoissonDays,
    borders: NeighbourLists,
    surrogate: GibbsSurrogate,
    region: int,
    length: int,
    rng: Generator,
) -> None:
    for t in range(region * length, (region + 1) * length):
        surrogate.centre[t] = days.R[t]
        surrogate.border_precision[t] = surrogate.border_pull[t] = 0.0
    for border in range(borders.first[region], borders.first[region + 1]):
        rate, offset = borders.rate[border], (borders.neighbour[border] - region) * length
        for t in range(region * length, (region + 1) * length):
            gap = days.R[t + offset] - days.R[t]
            precision = rate * rate / mixing_from(rate * abs(gap), rng.standard_normal(), rng.random())
            surrogate.border_precision[t] += precision
            surrogate.border_pull[t] += precision * gap


@inner
def _move(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int, reflections: int,
    misfit: float, rng: Generator,
) -> bool:  # fmt: skip
    accepted = redraw_window(days, scales, surrogate, start, stop, rng)
    for _ in range(reflections):
        reflect_window(days, scales, surrogate, start, stop, rng)
    if rng.random() < misfit:
        slice_window(days, scales, surrogate, start, stop, rng)
    return accepted


@inner
def _move_region(
    days: PoissonDays, scales: Scales, surrogate: GibbsSurrogate, start: int, stop: int, reflections: int,
    misfit: float, rng: Generator,
) -> bool:  # fmt: skip
    """Move all of a region's days. If they are many or often stay, also windows of one random length."""
    long = stop - start > LONGEST_SHIFT_WINDOW
    accepted = _move(days, scales, surrogate, start, stop, reflections * (not long), misfit, rng)
    if long or rng.random() < misfit:
        longest = min(stop - start, LONGEST_SHIFT_WINDOW)
        length = int(_SHORTEST_WINDOW * (longest / _SHORTEST_WINDOW) ** math.sqrt(rng.random()))
        for edge in range(start - int(rng.random() * length), stop, length):
            _move(
                days, scales, surrogate, max(edge, start), min(edge + length, stop), reflections, misfit, rng
            )
    return accepted


@entry
def run_gibbs(bundle: Bundle, sweeps: int) -> float:
    """Run the sweeps and return the log-density.

    For each region, `accepted` receives the acceptance rate of a redraw of all its days, and `misfit`, the
    rejection rate seen in tuning, is how often the slower moves that always succeed are added.
    """
    days, scales, borders, surrogate, terms, reflections, misfit, accepted, rng = bundle.content
    length = len(days.R) // len(misfit)
    refresh_rates(scales)
    for region in range(len(misfit)):
        accepted[region] = 0.0
    for _ in range(sweeps):
        if days.has_outliers:
            update_outliers(days, scales, rng)
            rescale_outliers(days, scales, rng)
            if len(misfit) == 1:
                switch_beside_jumps(days, scales, rng)
        fill_terms(days, terms)
        update_hyperparameters(scales, terms, rng)
        _draw_variances(days, scales, surrogate, terms, rng)
        for region in range(len(misfit)):
            start, stop = region * length, (region + 1) * length
            _draw_border_variances(days, borders, surrogate, region, length, rng)
            weigh_days(days, scales, surrogate, start, stop)
            moved = _move_region(
                days, scales, surrogate, start, stop, reflections[region], misfit[region], rng
            )
            accepted[region] += moved / sweeps
    if days.has_outliers:
        draw_unobserved(days, scales, rng)
    fill_terms(days, terms)
    return log_likelihood(days) + log_prior(scales, terms) + _log_border_prior(days, borders, length)


@inner
def _log_border_prior(days: PoissonDays, borders: NeighbourLists, length: int) -> float:
    total = 0.0
    for region in range(len(borders.first) - 1):
        for border in range(borders.first[region], borders.first[region + 1]):
            offset = (borders.neighbour[border] - region) * length
            for t in range(region * length, (region + 1) * length):
                # Each border is listed from both sides.
                total -= 0.5 * borders.rate[border] * abs(days.R[t + offset] - days.R[t])
    return total
