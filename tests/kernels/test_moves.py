"""Each move alone keeps the posterior. In a whole sampler the other moves would hide its faults."""

import numpy as np
import pytest
from scipy import linalg, sparse

from pymc_rt.steps import metrics
from pymc_rt.steps.kernels import gibbs
from pymc_rt.steps.kernels import terms as daily
from pymc_rt.steps.kernels.gibbs import (
    NeighbourLists,
    _draw_border_variances,
    _draw_variances,
    switch_beside_jumps,
)
from pymc_rt.steps.kernels.langevin import chain, windows
from pymc_rt.steps.kernels.langevin.chain import JOINT, Target, energy
from pymc_rt.steps.kernels.langevin.windows import Knots, move_knots
from pymc_rt.steps.kernels.terms import update_components, update_hyperparameters
from tests.kernels.invariance import ANCHORS, BENDS, DAYS, Mixture

slow = pytest.mark.slow
sizes = pytest.mark.parametrize("phi", [4.0, 2000.0])
drifts = pytest.mark.parametrize("drift", [chain.RANDOM_WALK, chain.MOREAU, chain.PROXIMAL_GRADIENT])
persistences = pytest.mark.parametrize("persistence", [0.0, 0.95])
spans = pytest.mark.parametrize("span", [(0, DAYS), (2, 6)], ids=["whole", "inside"])


def outliers(days, scales, terms, extra, rng):
    daily.update_outliers(days, scales, rng)


def rescaling(days, scales, terms, extra, rng):
    daily.rescale_outliers(days, scales, rng)


def unobserved(days, scales, terms, extra, rng):
    daily.draw_unobserved(days, scales, rng)


def components(days, scales, terms, extra, rng):
    update_components(scales, terms, rng)


def hyperparameters(days, scales, terms, extra, rng):
    update_hyperparameters(scales, terms, rng)


def collapsed_hyperparameters(days, scales, terms, extra, rng):
    for t in range(len(days.R)):
        scales.counted[len(days.R) + t] = days.observed[t]
    update_hyperparameters(scales, terms, rng)
    daily.draw_unobserved(days, scales, rng)


def jumps(days, scales, terms, extra, rng):
    switch_beside_jumps(days, scales, rng)


@slow
@sizes
@pytest.mark.parametrize(
    ("move", "changes"),
    [
        (outliers, "B"),
        (rescaling, "log lambda"),
        (unobserved, "O"),
        (components, "B"),
        (hyperparameters, "omega"),
        (collapsed_hyperparameters, "omega"),
    ],
)
def test_moves_of_outliers_and_rates(move, changes, phi):
    Mixture(phi).assert_kept_by(move, changes=changes)


@slow
@sizes
def test_switching_beside_jumps(phi):
    Mixture(phi, bend=0.25, outliers=(0.1 / np.sqrt(phi), 0.3 * np.sqrt(phi))).assert_kept_by(
        jumps, changes="B"
    )


def surrogate_of(model):
    model.keeps_mixing = True
    return gibbs.new_surrogate(DAYS)._replace(mixing=model.own["mixing"])


def variances(days, scales, terms, surrogate, rng):
    _draw_variances(days, scales, surrogate, terms, rng)


def redraw(days, scales, terms, extra, rng):
    surrogate, (start, stop) = extra
    gibbs.weigh_days(days, scales, surrogate, start, stop)
    gibbs.redraw_window(days, scales, surrogate, start, stop, rng)


def reflect(days, scales, terms, extra, rng):
    surrogate, (start, stop) = extra
    gibbs.reflect_window(days, scales, surrogate, start, stop, rng)


def ellipse(days, scales, terms, extra, rng):
    surrogate, (start, stop) = extra
    gibbs.weigh_days(days, scales, surrogate, start, stop)
    gibbs.slice_window(days, scales, surrogate, start, stop, rng)


def across_borders(days, scales, terms, extra, rng):
    surrogate, borders = extra
    length = len(days.R) // 2
    for region in range(2):
        _draw_border_variances(days, borders, surrogate, region, length, rng)
        gibbs.weigh_days(days, scales, surrogate, region * length, (region + 1) * length)
        gibbs.redraw_window(days, scales, surrogate, region * length, (region + 1) * length, rng)


@slow
def test_drawing_variances():
    model = Mixture(4.0)
    model.assert_kept_by(variances, surrogate_of(model), changes="mixing")


@slow
@sizes
@spans
@pytest.mark.parametrize("move", [redraw, reflect, ellipse])
def test_moves_in_the_surrogate(move, span, phi):
    model = Mixture(phi, inferred=False)
    model.assert_kept_by(move, (surrogate_of(model), span), changes="R")


@slow
@sizes
@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({}, "log lambda"),
        ({"inferred": False, "mean_mixing": 4.5}, "mixing"),
        ({"mean_mixing": 4.5}, "mixing"),
    ],
    ids=["rescaling", "shifting", "both"],
)
def test_moves_with_R_integrated_out(options, changes, phi):
    model = Mixture(phi, **options)
    model.assert_kept_by(redraw, (surrogate_of(model), (0, DAYS)), changes=changes, times=10)


def rescalings(days, scales, terms, surrogate, rng):
    """`redraw_window` with many changes of λ_R in a row, each of which must see those before it."""
    start, stop, slot, factor = len(days.R) - len(days.O), len(days.R), scales.slot[0, 0], 1.0
    gibbs.weigh_days(days, scales, surrogate, start, stop)
    gibbs.centre_window(days, scales, surrogate, start, stop)
    mass = gibbs.log_mass(surrogate.smoother, start, stop)
    for _ in range(20):
        factor, mass = gibbs._rescale_trend(scales, surrogate, slot, factor, mass, rng)
    gibbs.log_mass(surrogate.smoother, start, stop)
    gibbs.draw(surrogate.smoother, start, stop, rng)
    if gibbs._correction(days, surrogate, start, stop, 1.0, 1.0) + rng.standard_exponential() > 0.0:
        gibbs._apply(days, surrogate, start, stop, 1.0, 1.0)
        scales.lam[slot] *= factor


@slow
def test_rescalings_in_a_row():
    model = Mixture(4.0)
    model.assert_kept_by(rescalings, surrogate_of(model), changes="log lambda", times=1)


@slow
@sizes
def test_borders(phi):
    model = Mixture(phi, border=2.0)
    borders = NeighbourLists(np.arange(3), np.array([1, 0]), np.full(2, model.border))
    model.assert_kept_by(across_borders, (surrogate_of(model), borders), changes="R", size=100_000)


def carried(model):
    """The share of a move that goes to the intensity. On a day with no count, O stays."""
    return np.where(model.days.observed, 0.6, 1.0)


def term_precisions(model):
    return model.scales.weight[:, 0] ** 2 / 2


def window(days, scales, terms, extra, rng):
    tiling, moves = extra
    windows._move_window(days, scales.rate, terms, tiling, moves, 0, 3, rng)


@sizes
@spans
@persistences
@drifts
@pytest.mark.slow
def test_a_langevin_move_of_a_window(drift, persistence, span, phi):
    model, (start, stop) = Mixture(phi), span
    precision, bends = term_precisions(model), BENDS[:, 2:]
    matrix = (bends.T * precision[:DAYS]) @ bends + np.diag(model.phi / 2)
    bands = np.array([np.pad(matrix.diagonal(-lag), (lag, 0)) for lag in range(3)])
    factor, root = metrics.factored(bands[:, start:stop][:, ::-1])
    factor[:, 0] = root
    tiling = windows.Tiling(
        np.arange(2), np.array([start]), np.array([stop]), np.array([0]), factor, model.own["noise"],
        model.own["threshold"], np.array([0.15]), np.zeros(1), np.zeros(1),
    )  # fmt: skip
    work = np.zeros((windows.WORK_ROWS, DAYS + 2))
    moves = windows.WindowMoves(drift, persistence, 3, precision, carried(model), work)
    model.assert_kept_by(window, (tiling, moves), changes="R", times=3, size=10_000)


def hats(days, scales, terms, extra, rng):
    move_knots(days, scales.rate, terms, extra[0], extra[1], rng)


@slow
@sizes
def test_moving_knots(phi):
    model = Mixture(phi)
    knots = Knots(1, np.linspace(0.1, 0.5, DAYS), model.phi / 2, np.zeros(DAYS))
    model.assert_kept_by(hats, (carried(model), knots), changes="R", times=10)


def langevin_arguments(model, drift, persistence, blockwise=False):
    size, precision = 2 * DAYS, term_precisions(model)
    operator = sparse.csr_matrix(linalg.block_diag(BENDS[:, 2:], np.eye(DAYS)))
    target = Target(
        JOINT, 0, np.zeros(1), np.arange(size) < DAYS, operator.indptr.astype(np.uint64),
        operator.indices.astype(np.uint64), operator.data, np.r_[BENDS[:, :2] @ ANCHORS, np.zeros(DAYS)],
    )  # fmt: skip
    matrix = operator.T @ sparse.diags(precision) @ operator + sparse.diags(np.r_[model.phi, 1 / model.phi])
    blocks = np.array([[0, DAYS] * 2, [DAYS, size] * 2] if blockwise else [[0, size] * 2])
    # As PGdec has them: every third bend, and all outliers.
    group = np.r_[np.arange(DAYS) % 3, np.full(DAYS, -1)] if blockwise else np.full(size, -1)
    proposal = chain.Proposal(
        drift, blocks, np.full(len(blocks), 0.08), group, 3 if blockwise else 1, persistence, 3,
        np.arange(DAYS, size),
    )  # fmt: skip
    own, work = model.own, np.zeros((chain.WORK_ROWS, size))
    state = chain.LangevinState(own["x"], own["noise"], own["threshold"], np.zeros(len(blocks)), work)
    return target, metrics.banded(matrix, precision), proposal, state


def langevin(days, scales, terms, extra, rng):
    target, metric, proposal, state = extra
    chain._iterate(target, days, scales.rate, metric, proposal, state, proposal.stride, rng)


def flip(days, scales, terms, extra, rng):
    target, metric, proposal, state = extra
    current = energy(target, days, scales.rate, state.x, state.work[chain._TERMS], state.work[chain.GRADIENT])
    chain._flip(target, days, scales, metric, proposal, state, current, rng)


@slow
@sizes
@pytest.mark.parametrize("blockwise", [False, True])
@persistences
@drifts
def test_a_langevin_move_of_everything(drift, persistence, blockwise, phi):
    model = Mixture(phi)
    arguments = langevin_arguments(model, drift, persistence, blockwise)
    model.assert_kept_by(langevin, arguments, changes="R", times=3, size=10_000)


@slow
@sizes
def test_flipping_a_component_with_its_term(phi):
    model = Mixture(phi)
    model.assert_kept_by(flip, langevin_arguments(model, chain.MOREAU, 0.0), changes="B")


def stretch(days, scales, terms, extra, rng):
    (target, metric, _, state), moves = extra
    chain.follow_scales(moves, scales, metric, state.x)
    current = energy(target, days, scales.rate, state.x, terms, state.work[chain.GRADIENT])
    chain.stretch(target, days, scales, metric, moves, state.x, terms, current, rng)


@slow
@sizes
def test_stretching_with_a_rate(phi):
    model, size = Mixture(phi), 2 * DAYS
    arguments = langevin_arguments(model, chain.MOREAU, 0.0)
    powers = np.random.default_rng(0).uniform(-0.5, 0, (2, size))
    moves = chain.Stretches(
        np.array([-1, -3]), np.zeros(2), np.full(2, 0.3), np.zeros(2), powers, np.repeat([1.2, 0.0], DAYS),
        arguments[1].root.copy(), np.zeros((chain.STRETCH_ROWS, size)),
    )  # fmt: skip
    model.assert_kept_by(stretch, (arguments, moves), changes="log lambda")
