"""The Hessian of a smooth term that comes from PyTensor, and the Newton steps to a chain's start."""

import numpy as np
from scipy import sparse

from pymc_rt.arrays import Array
from pymc_rt.kernels.langevin.metric import solve
from pymc_rt.steps import metrics
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.start import is_default, outside_support
from pymc_rt.steps.state import State

_NEWTON_STEPS = 200
_STEPS_A_HESSIAN = 5
# The share of a scalar's precision that the other coordinates must explain for the metric to tie it to them.
_LEAST_COUPLING = 0.3


def hessian(smooth: SmoothTerm, state: State, x: Array, context: Array) -> sparse.csr_matrix:
    """Forward differences of the gradient, with a barrier's curvature where x must be positive."""
    barrier = np.where(state.positive, 0.25 / np.maximum(x, 1e-3) ** 2, 1e-12 / (1 + x**2))
    if not smooth.has_gradient:
        # The whole matrix would take a value of f for each of its entries.
        return sparse.diags(np.abs(smooth.differences(x, context, 1.0)[1]) + barrier, format="csr")
    _, gradient = smooth(x, context, extra_cases=1.0)
    rows, values, moved = [], [], x.copy()
    for i, step in enumerate((1e-3 if smooth.single else 1e-7) * (1 + np.abs(x))):
        moved[i] = x[i] + step
        energy, slope = smooth(moved, context, extra_cases=1.0)
        moved[i] = x[i]
        column = (slope - gradient) / step if np.isfinite(energy) else np.zeros(len(x))
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    matrix = sparse.csr_matrix((np.concatenate(values), np.concatenate(rows), starts), shape=(len(x), len(x)))
    return (matrix + matrix.T) / 2 + sparse.diags(barrier)


def with_terms(curvature: sparse.spmatrix, state: State, precision: Array) -> sparse.spmatrix:
    return curvature + state.operator.T @ sparse.diags(precision) @ state.operator


def loosened(matrix: sparse.spmatrix, state: State, squared_gradient: Array) -> sparse.spmatrix:
    """The matrix with its smooth scalars set apart where they can be, since each would fill a whole band.

    At the mean of x a noise scale sees no noise, and its curvature there is wrong. The mean curvature over
    the posterior is the mean of its squared gradient.
    """
    pairs = zip(state.parts, state.rows, strict=True)
    scalars = [part.at.start for part, rows in pairs if not part.shape and rows.start == rows.stop]
    if not scalars:
        return matrix
    matrix, kept, nothing = sparse.csr_matrix(matrix), np.ones(len(state.x)), np.zeros(len(state.x))
    diagonal = matrix.diagonal()
    diagonal[scalars] = np.maximum(np.abs(diagonal), squared_gradient)[scalars]
    ties, kept[scalars] = matrix - sparse.diags(matrix.diagonal()), 0.0

    def tied() -> sparse.spmatrix:
        result = sparse.csr_matrix(sparse.diags(kept) @ ties @ sparse.diags(kept) + sparse.diags(diagonal))
        result.eliminate_zeros()
        return result

    apart, columns = metrics.banded(tied(), nothing), ties[scalars].toarray() * kept
    for scalar, column in zip(scalars, columns, strict=True):
        kept[scalar] = column @ solve(apart, column, nothing) > _LEAST_COUPLING * diagonal[scalar]
    return tied()


def start_general(smooth: SmoothTerm, state: State, context: Array, rng: np.random.Generator) -> None:
    """Check the start, and move a default one to a draw from a normal law at the mode."""
    state.refresh_rates()
    rate = state.scales.rate

    def energy(x: Array) -> tuple[float, Array, Array]:
        """The density with its kinks rounded off within one prior scale, and its reweighted precisions."""
        value, gradient = smooth(x, context, extra_cases=1.0)
        terms = state.operator @ x + state.offset
        size = np.hypot(rate * terms, 1.0)
        precision = rate**2 / size
        inside = (x[state.positive] > 0).all() and np.isfinite(value)
        barrier = np.divide(0.25, x, out=np.zeros(len(x)), where=state.positive & inside)
        value += size.sum() - 0.25 * np.log(x[state.positive]).sum() if inside else np.inf
        return value, gradient + state.operator.T @ (precision * terms) - barrier, precision

    relocate = is_default(state)
    if relocate and not np.isfinite(smooth.energy(state.x, context)):
        # An outlier of 0 on a day with cases and no infectiousness is such a default.
        state.x += 1e-3
    if not np.isfinite(smooth.energy(state.x, context)):
        names = ", ".join(repr(term.name) for term in smooth.structure.smooth_terms)
        raise outside_support(f"the log-density of {names} is not finite")
    if not relocate:
        return
    x = state.x
    value, gradient, precision = energy(x)
    for iteration in range(_NEWTON_STEPS):
        if iteration % _STEPS_A_HESSIAN == 0:
            curvature = hessian(smooth, state, x, context)
        metric = metrics.banded(loosened(with_terms(curvature, state, precision), state, 0 * x), precision)
        move = solve(metric, -gradient, np.zeros(len(x)))
        if -move @ gradient < 0.01:
            break
        for length in 0.5 ** np.arange(40):
            if (trial := energy(x + length * move))[0] < value:
                x += length * move
                value, gradient, precision = trial
                break
    noise = solve(metric, np.zeros(len(x)), rng.standard_normal(len(x)))
    for length in 0.5 ** np.arange(40):
        if energy(x + length * noise)[0] < value + len(x):
            x += length * noise
            break
