"""The density exp(-f(x) - Σ rate |A x + offset|) that the Langevin samplers work on."""

import math
from typing import NamedTuple

from pymc_rt.steps.kernels.days import PoissonDays, poisson_change
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import call_address
from pymc_rt.tools.jit.compile import inner

# Where f comes from: a function at `address`, or the Poisson term with x = (R, O).
EXTERNAL, JOINT = 0, 1


class Target(NamedTuple):
    kind: int
    # A C function f(x, context, gradient) of three double pointers, and its second argument.
    address: int
    context: Array
    positive: Array
    # A in compressed sparse rows.
    row_start: Array
    column: Array
    coefficient: Array
    offset: Array


@inner
def apply_operator(target: Target, x: Array, out: Array, start: int, stop: int) -> None:
    """out = A x, on the given rows."""
    for row in range(start, stop):
        total = 0.0
        for entry in range(target.row_start[row], target.row_start[row + 1]):
            total += target.coefficient[entry] * x[target.column[entry]]
        out[row] = total


@inner
def residual(value: float, precision: float, rate: float) -> float:
    """(value - prox(value)) * precision, for the proximal operator of rate |·| at step 1 / precision."""
    return min(max(value * precision, -rate), rate)


@inner
def _poisson_energy(days: PoissonDays, x: Array, gradient: Array) -> float:
    length, total = len(days.R), 0.0
    for t in range(length):
        intensity, slope = x[t] * days.phi[t] + (x[length + t] if days.has_outliers else 0.0), 0.0
        if days.observed[t]:
            total -= poisson_change(days.counts[t], days.level[t], intensity - days.level[t])
            slope = 1.0 - days.counts[t] / intensity if days.counts[t] > 0.0 else 1.0
        if days.has_outliers:
            gradient[length + t] = slope
        gradient[t] = days.phi[t] * slope
    return total


@inner
def energy(target: Target, days: PoissonDays, rate: Array, x: Array, terms: Array, gradient: Array) -> float:
    """Minus the log-density, up to a constant. Fills in the Laplace terms and the gradient of f."""
    for i in range(len(x)):
        if target.positive[i] and not x[i] > 0.0:
            return math.inf
    if target.kind == EXTERNAL:
        total = call_address(
            target.address, (x.ctypes.data, target.context.ctypes.data, gradient.ctypes.data)
        )
    else:
        total = _poisson_energy(days, x, gradient)
    rows = len(target.row_start) - 1
    apply_operator(target, x, terms, 0, rows)
    for row in range(rows):
        terms[row] += target.offset[row]
        total += rate[row] * abs(terms[row])
    return total
