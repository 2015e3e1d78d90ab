"""The curvature of a smooth term from PyTensor, and what it gives: a chain's start, metric and stretches."""

from collections.abc import Callable, Collection

import numpy as np
from scipy import sparse

from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.kernels.langevin.chain import Stretches
from pymc_rt.steps.kernels.langevin.metric import Metric, solve
from pymc_rt.steps.langevin import metrics
from pymc_rt.steps.langevin.metrics import BandLayout
from pymc_rt.steps.state import State, outside_support
from pymc_rt.tools.arrays import Array, fixed_generator

# A longer step in a logarithm can land on a plateau, so the logarithms are damped until none takes one.
_LONGEST_LOG_STEP, _DAMPINGS = 1.5, np.append(0.0, 8.0 ** np.arange(-1, 12))
_NEWTON_STEPS = 200
_STEPS_A_CURVATURE = 4
_WORTH_A_STEP = 20.0
_SEARCH_STEPS, _SEARCH_ROUNDS, _MOST_SEARCHED = np.outer([-1, 1], [0.25, 1, 2.5, 6]).ravel(), 30, 100
# The change in a scale's logarithm over which its powers are measured.
_CHANGE = 0.2
# With a smaller sum of squared powers, x tells too little of a scale to slow it.
_LEAST_POWERS = 2.0
# Each scale that is stretched costs an evaluation of f to a stride.
_MOST_SCALES = 12
# With this share of its entries filled, a matrix multiplies faster as a dense one.
_DENSE = 0.25
# A scale's first step in its logarithm.
_FIRST_STRETCH = 0.3
# Hidden kinks are measured over this many conditional sds, if they add this share to the curvature.
_SECANT, _LEAST_HIDDEN = 2.0, 0.1


def _by_columns(change: Callable[[Array], Array], steps: Array, rows: int) -> sparse.spmatrix:
    """The derivatives of a function, from its changes along each coordinate that has a step."""
    values, places, starts = [np.zeros(0)], [np.zeros(0, dtype=int)], [0]
    for i, step in enumerate(steps):
        column = change(step * (np.arange(len(steps)) == i)) / step if step else np.zeros(0)
        places.append(np.flatnonzero((column != 0) & np.isfinite(column)))
        values.append(column[places[-1]])
        starts.append(starts[-1] + len(places[-1]))
    return sparse.csc_matrix(
        (np.concatenate(values), np.concatenate(places), starts), (rows, len(steps))
    ).tocsr()


class Curvature:
    """That of f about x: Gauss-Newton for the terms of known Fisher information, the Hessian for the rest.

    The `derivatives` are the costly part. Those found `earlier` are kept if they hold here too.
    """

    @np.errstate(invalid="ignore")
    def __init__(
        self,
        smooth: SmoothTerm,
        state: State,
        x: Array,
        context: Array,
        earlier: sparse.spmatrix | None = None,
        skipped: Collection[int] = (),
    ) -> None:
        self.smooth, self.state, self.x, self.context = smooth, state, x.copy(), context
        quantities, self.weights, gradient = smooth.expansion(x, context)

        def change(move: Array) -> Array:
            others, _, slope = smooth.expansion(x + move, context)
            return np.concatenate([slope - gradient, others - quantities])

        steps = (1e-3 if smooth.single else 1e-6) * (1 + np.abs(x))
        probe = steps * fixed_generator().standard_normal(len(x))
        if earlier is None or not np.allclose(earlier @ probe, change(probe), rtol=1e-3, atol=0):
            steps[list(skipped)] = 0.0
            earlier = _by_columns(change, steps, len(x) + len(quantities))
        self.derivatives, rest, self.jacobian = earlier, earlier[: len(x)], earlier[len(x) :]
        if not smooth.has_gradient:
            # The whole matrix would take a value of f for each of its entries.
            rest = sparse.diags(np.abs(smooth.differences(x, context, 1.0, known=0.0)[1]))
        barrier = np.where(state.positive, 0.25 / np.maximum(x, 1e-3) ** 2, 1e-12 / (1 + x**2))
        self.rest = (rest + rest.T) / 2 + sparse.diags(barrier)
        self.matrix = self._weighted(self.weights)

    def _weighted(self, weights: Array) -> sparse.spmatrix:
        weighted = sparse.diags(weights) @ self.jacobian
        if weighted.nnz > _DENSE * np.prod(weighted.shape):
            return self.rest + sparse.csr_matrix(self.jacobian.toarray().T @ weighted.toarray())
        return self.rest + self.jacobian.T @ weighted

    def made_definite(
        self, matrix: sparse.spmatrix, layout: BandLayout, held: tuple[int, ...]
    ) -> sparse.spmatrix:
        """The matrix with some of what would make the Hessian's diagonal dominant, if it needs that.

        To damp its whole diagonal would swamp the smooth directions, in which a renewal's terms cancel.
        """
        lack = np.asarray(abs(self.rest).sum(axis=1)).ravel() - 2 * self.rest.diagonal().clip(0)
        lack = sparse.diags(lack.clip(0))
        for share in (0.0, 0.001, 0.01, 0.1):
            if metrics.is_definite(matrix + share * lack, layout, held):
                return matrix + 3 * share * lack
        return matrix + lack

    def at_other_scale(self, coordinate: int, change: float) -> sparse.spmatrix:
        x = self.x.copy()
        x[coordinate] += change
        if coordinate in self.smooth.scales_of_unknown_terms:
            return Curvature(self.smooth, self.state, x, self.context).matrix
        return self._weighted(self.smooth.expansion(x, self.context)[1])

    @np.errstate(invalid="ignore")
    def with_hidden_kinks(self, matrix: sparse.spmatrix) -> sparse.spmatrix:
        """The matrix with the curvature that kinks in f have at the posterior's scale, and none at a point.

        A variable has one family of Laplace terms, so any other, such as an image's columns, is part of f.
        """
        state, x, stiffness, steps = self.state, self.x, np.abs(matrix.diagonal()), np.zeros(len(self.x))
        for part, rows in zip(state.parts, state.rows, strict=True):
            # One step for a variable, so that both sides of a difference see its kink alike.
            if rows.start < rows.stop:
                steps[part.at] = _SECANT / np.sqrt(np.median(stiffness[part.at]))
        steps[state.positive & (steps >= x)] = 0.0

        def excess(move: Array) -> Array:
            ahead, behind = (self.smooth(x + side, self.context, known=0.0)[1] for side in (move, -move))
            return (ahead - behind) / 2 - self.rest @ move

        probe = steps * fixed_generator().choice([-0.5, 0.5], len(x))
        if not self.smooth.has_gradient or not probe @ excess(probe) > _LEAST_HIDDEN * probe**2 @ stiffness:
            return matrix
        secants = _by_columns(excess, steps, len(x))
        # Secants of other kinks can be negative, and are taken only if they leave half of every curvature.
        doubled = matrix + secants + secants.T
        is_sound = metrics.is_definite(doubled, metrics.layout_of(doubled, state.parts), self.smooth.scales)
        return (matrix + doubled) / 2 if is_sound else matrix


def with_terms(curvature: sparse.spmatrix, state: State, precision: Array) -> sparse.spmatrix:
    return curvature + state.operator.T @ sparse.diags(precision) @ state.operator


def stiffened(matrix: sparse.spmatrix, state: State, squared_gradient: Array) -> sparse.spmatrix:
    """The matrix with the mean curvature of each smooth scalar to which it gives far less.

    At the mean of x a noise scale sees no noise, and its Hessian there is wrong. The mean curvature over the
    posterior is the mean of its squared gradient, which is too rough to replace one that is about right.
    """
    scalar, diagonal = np.zeros(len(state.x), dtype=bool), matrix.diagonal()
    for part, rows in zip(state.parts, state.rows, strict=True):
        scalar[part.at] = not part.shape and rows.start == rows.stop
    too_flat = scalar & (squared_gradient > 4 * np.abs(diagonal))
    return matrix + sparse.diags(too_flat * (squared_gradient - diagonal))


def _search(energy: Callable[[Array], float], x: Array, places: Array) -> None:
    """Take the best of some long steps along single coordinates, for as long as one helps much.

    An epidemic that starts out far too large exhausts its susceptibles, and there Newton's steps go astray.
    """
    value = energy(x)
    for _ in range(_SEARCH_ROUNDS if 0 < len(places) <= _MOST_SEARCHED else 0):
        trials = [x + step * (np.arange(len(x)) == place) for place in places for step in _SEARCH_STEPS]
        values = np.nan_to_num([energy(trial) for trial in trials], nan=np.inf)
        if not values.min() < value - _WORTH_A_STEP:
            break
        x[:], value = trials[values.argmin()], values.min()


def start_general(
    smooth: SmoothTerm, state: State, context: Array, relocate: bool, rng: np.random.Generator
) -> sparse.spmatrix | None:
    """Check the start, and with `relocate` move it to a draw from a normal law at the mode.

    Returns the latest `Curvature.derivatives`, if it took any.
    """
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

    if relocate and not np.isfinite(smooth.energy(state.x, context)):
        # An outlier of 0 on a day with cases and no infectiousness is such a default.
        state.x += 1e-3
    if not np.isfinite(smooth.energy(state.x, context)):
        names = ", ".join(repr(term.name) for term in smooth.structure.smooth_terms)
        raise outside_support(f"the log-density of {names} is not finite")
    if not relocate:
        return None
    x, logarithms, derivatives = state.x, np.zeros(len(state.x)), None
    for part in state.parts:
        logarithms[part.at] = part.transformed
    logarithms[smooth.deviations] = 0.0
    if not len(rate) and (smooth.deviations or not smooth.structure.graph.renewals()):
        free = np.setdiff1d(np.arange(len(x)), [*smooth.deviations, *smooth.scales])
        _search(lambda trial: energy(trial)[0], x, free)
    value, gradient, precision = energy(x)
    # A noise scale that was free from the first would explain the misfit of the start. The scale of a prior
    # is never free, since its mode is often 0.
    stages = [smooth.scales, smooth.scales_of_priors]
    # The epidemic without chance variation has few parameters, so it is fitted first.
    if smooth.deviations:
        stages = [*((*smooth.deviations, *held) for held in stages), stages[-1]]
    for held in dict.fromkeys(stages):
        for iteration in range(_NEWTON_STEPS):
            if fresh := iteration % _STEPS_A_CURVATURE == 0:
                curvature = Curvature(
                    smooth, state, x, context, derivatives, set(held) & set(smooth.deviations)
                )
                derivatives = curvature.derivatives
            matrix = with_terms(curvature.matrix, state, precision)
            if fresh:
                layout = metrics.layout_of(matrix, state.parts)
            matrix, before = curvature.made_definite(matrix, layout, held), value
            for damping in _DAMPINGS:
                metric = metrics.banded(matrix + sparse.diags(damping * logarithms), layout, held)
                move = solve(metric, -gradient, np.zeros(len(x)))
                if abs(move * logarithms).max() < _LONGEST_LOG_STEP:
                    break
            for length in 0.5 ** np.arange(40):
                if (trial := energy(x + length * move))[0] < value:
                    x += length * move
                    value, gradient, precision = trial
                    break
            if fresh and before - value < 0.05:
                break
    noise = solve(metric, np.zeros(len(x)), rng.standard_normal(len(x)))
    for length in 0.5 ** np.arange(40):
        if energy(x + length * noise)[0] < value + len(x):
            x += length * noise
            break
    return derivatives


def metric_and_stretches(
    curvature: Curvature, matrix: sparse.spmatrix, precision: Array, log_lam: Array, still: tuple[int, ...]
) -> tuple[Metric, Stretches]:
    """`matrix` is H, from this curvature and these precisions of the Laplace terms, at these log λ.

    The metric does not move the coordinates `still`.
    """
    state, scalars = curvature.state, curvature.smooth.scales
    layout, held = metrics.layout_of(matrix, state.parts), (*scalars, *still)
    matrix = curvature.made_definite(matrix, layout, held)
    layout = metrics.worth_its_cost(matrix, layout, held)
    changes = {place: curvature.at_other_scale(place, _CHANGE) - curvature.matrix for place in scalars}
    for slot in range(1, min(len(log_lam), 1 + _MOST_SCALES)):
        added = precision * (state.scales.slot[:, 0] == slot) * np.expm1(2 * _CHANGE)
        changes[-slot] = with_terms(sparse.csr_matrix(matrix.shape), state, added)
    metric, powers = metrics.banded(matrix, layout, held), {}
    for place, change in changes.items():
        root = metrics.banded(matrix + change, layout, held).root
        ratio = np.divide(root, metric.root, out=np.ones(len(root)), where=metric.root > 0)
        if ((power := np.clip(np.log(ratio) / _CHANGE, -1, 1)) ** 2).sum() > _LEAST_POWERS:
            powers[place] = power
    places = sorted(powers, key=lambda place: -(powers[place] ** 2).sum())[:_MOST_SCALES]
    if set(scalars) - set(places):
        held = (*(place for place in places if place >= 0), *still)
        metric = metrics.banded(curvature.made_definite(matrix, layout, held), layout, held)
    return metric, Stretches(
        place=np.array(places, dtype=np.int64),
        reference=np.array([curvature.x[place] if place >= 0 else log_lam[-place] for place in places]),
        step_size=np.full(len(places), _FIRST_STRETCH),
        acceptance=np.zeros(len(places)),
        power=np.array([powers[place] for place in places]).reshape(len(places), len(state.x)),
        centre=curvature.x,
        root=metric.root.copy(),
    )
