"""The primal-dual iteration of Chambolle and Pock (2011) for the penalised objective."""

import math

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.compile import entry, inner


@inner
def _prox_of_fit(value: float, step: float, count: float, phi: float, outlier_rate: float) -> float:
    """The R ≥ 0 that minimises (R − value)² / (2 step) + KL(count | RΦ + O) + rate |O| at the best O."""
    R = value
    if phi > 0:
        centre = value - step * phi
        root = math.sqrt(centre * centre + 4 * step * count)
        R = (centre + root) / 2 if centre >= 0 else 2 * step * count / (root - centre)
        # An outlier caps the slope of the fit, and so how far the fit can move R.
        reach = step * phi * outlier_rate
        if abs(R - value) > reach:
            R = value + math.copysign(reach, R - value)
    return R if R > 0 else 0.0


@entry
def iterate(
    fit: tuple[Array, Array, Array],
    penalties: tuple[Array, Array, Array, Array],
    steps: tuple[Array, Array],
    state: tuple[Array, Array],
    totals: tuple[Array, Array],
    scratch: Array,
    iterations: int,
) -> None:
    """Advance the state (R, multipliers) in place, and add each iterate to `totals`."""
    counts, infectiousness, outlier_rate = fit
    cells, coefficients, offsets, rates = penalties
    primal_steps, dual_steps = steps
    R, multipliers = state
    R_total, multiplier_total = totals
    for _ in range(iterations):
        for cell in range(len(R)):
            scratch[cell] = 0.0
        for row in range(len(rates)):
            for j in range(3):
                scratch[cells[row, j]] += coefficients[row, j] * multipliers[row]
        for cell in range(len(R)):
            step = primal_steps[cell]
            moved = _prox_of_fit(
                R[cell] - step * scratch[cell], step, counts[cell], infectiousness[cell], outlier_rate[cell]
            )
            scratch[cell] = 2 * moved - R[cell]
            R[cell] = moved
            R_total[cell] += moved
        for row in range(len(rates)):
            difference = -offsets[row]
            for j in range(3):
                difference += coefficients[row, j] * scratch[cells[row, j]]
            moved = multipliers[row] + dual_steps[row] * difference
            multipliers[row] = moved if abs(moved) < rates[row] else math.copysign(rates[row], moved)
            multiplier_total[row] += multipliers[row]
