"""The Laplace terms on the gaps in R between regions of a joint fit, as a normal law for each region."""

from typing import NamedTuple

from numpy.random import Generator

from pymc_rt.steps.kernels.terms import mixing_from
from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.arguments import Floats, Integers


class Borders(NamedTuple):
    """Regions lie end to end. Region r borders neighbour[first[r]:first[r + 1]], at those rates."""

    first: Integers
    neighbour: Integers
    rate: Floats
    # What the neighbours say about each day: exp(pull (R - centre) - precision (R - centre)²/2).
    centre: Floats
    pull: Floats
    precision: Floats


@inner
def draw_borders(borders: Borders, R: Floats, region: int, length: int, rng: Generator) -> None:
    """Draw the variance of each of a region's gaps."""
    centre, pull, precision = borders.centre, borders.pull, borders.precision
    for t in range(region * length, (region + 1) * length):
        centre[t], pull[t], precision[t] = R[t], 0.0, 0.0
    for border in range(borders.first[region], borders.first[region + 1]):
        rate, offset = borders.rate[border], (borders.neighbour[border] - region) * length
        for t in range(region * length, (region + 1) * length):
            gap = R[t + offset] - R[t]
            weight = rate * rate / mixing_from(rate * abs(gap), rng.standard_normal(), rng.random())
            precision[t] += weight
            pull[t] += weight * gap
