"""Each move alone keeps the posterior. In a whole sampler the other moves would hide its faults."""

import numpy as np
import pytest
from scipy import linalg, sparse

from pymc_rt.steps.kernels import gibbs
from pymc_rt.steps.kernels import terms as daily
from pymc_rt.steps.kernels.borders import Borders, draw_borders
from pymc_rt.steps.kernels.filter import draw, log_mass
from pymc_rt.steps.kernels.langevin import chain, windows
from pymc_rt.steps.kernels.rows import rows_of
from pymc_rt.steps.langevin import metrics
from tests.kernels.invariance import ANCHORS, BENDS, DAYS, Mixture

slow = pytest.mark.slow
sizes = pytest.mark.parametrize("phi", [4.0, 2000.0])
drifts = pytest.mark.parametrize("drift", [chain.RANDOM_WALK, chain.MOREAU, chain.PROXIMAL_GRADIENT])
persistences = pytest.mark.parametrize("persistence", [0.0, 0.95])
spans = pytest.mark.parametrize("span", [(0, DAYS), (2, 6)], ids=["whole", "inside"])


def gibbs_of(model, keeps_mixing=True):
    """Two regions of four days, if the model has a border."""
    model.keeps_mixing = keeps_mixing
    borders = Borders(np.arange(3), np.array([1, 0]), np.full(2, model.border), *np.zeros((3, DAYS)))
    by_region = np.zeros(1, dtype=np.int64), np.zeros(1), np.zeros(1)
    record = gibbs.new_gibbs(model.days, model.scales, borders, model.terms, *by_region)
    return record._replace(mixing=model.own["mixing"])


def outliers(record, extra, rng):
    daily.update_outliers(record.days, record.scales, rng)


def rescaling(record, extra, rng):
    daily.rescale_outliers(record.days, record.scales, rng)


def unobserved(record, extra, rng):
    daily.draw_unobserved(record.days, record.scales, rng)


def components(record, extra, rng):
    daily.update_components(record.scales, record.terms, rng)


def hyperparameters(record, extra, rng):
    daily.update_hyperparameters(record.scales, record.terms, rng)


def collapsed_hyperparameters(record, extra, rng):
    for t in range(DAYS):
        record.scales.counted[DAYS + t] = record.days.observed[t]
    daily.update_hyperparameters(record.scales, record.terms, rng)
    daily.draw_unobserved(record.days, record.scales, rng)


def jumps(record, extra, rng):
    daily.switch_beside_jumps(record.days, record.scales, rng)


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
    model = Mixture(phi)
    model.assert_kept_by(move, gibbs_of(model, keeps_mixing=False), changes=changes)


@slow
@sizes
def test_switching_beside_jumps(phi):
    model = Mixture(phi, bend=0.25, outliers=(0.1 / np.sqrt(phi), 0.3 * np.sqrt(phi)))
    model.assert_kept_by(jumps, gibbs_of(model, keeps_mixing=False), changes="B")


def variances(record, extra, rng):
    gibbs.draw_variances(record, rng)


def redraw(record, span, rng):
    gibbs.weigh_days(record, span[0], span[1])
    gibbs.redraw_window(record, span[0], span[1], rng)


def reflect(record, span, rng):
    gibbs.reflect_window(record, span[0], span[1], rng)


def ellipse(record, span, rng):
    gibbs.weigh_days(record, span[0], span[1])
    gibbs.slice_window(record, span[0], span[1], rng)


def across_borders(record, length, rng):
    for region in range(2):
        draw_borders(record.borders, record.days.R, region, length, rng)
        gibbs.weigh_days(record, region * length, (region + 1) * length)
        gibbs.redraw_window(record, region * length, (region + 1) * length, rng)


@slow
def test_drawing_variances():
    model = Mixture(4.0)
    model.assert_kept_by(variances, gibbs_of(model), changes="mixing")


@slow
@sizes
@spans
@pytest.mark.parametrize("move", [redraw, reflect, ellipse])
def test_moves_in_the_surrogate(move, span, phi):
    model = Mixture(phi, inferred=False)
    model.assert_kept_by(move, gibbs_of(model), span, changes="R")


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
    model.assert_kept_by(redraw, gibbs_of(model), (0, DAYS), changes=changes, times=10)


def rescalings(record, extra, rng):
    """`redraw_window` with many changes of λ_R in a row, each of which must see those before it."""
    slot, factor = record.scales.slot[0, 0], 1.0
    gibbs.weigh_days(record, 0, DAYS)
    mass = gibbs.centre_window(record, 0, DAYS)
    for _ in range(20):
        factor, mass = gibbs.rescale_trend(record, slot, factor, mass, rng)
    log_mass(record.smoother, 0, DAYS)
    draw(record.smoother, 0, DAYS, rng)
    if gibbs.try_change(record, 0, DAYS, 1.0, 1.0, -rng.standard_exponential()):
        record.scales.lam[slot] *= factor


@slow
def test_rescalings_in_a_row():
    model = Mixture(4.0)
    model.assert_kept_by(rescalings, gibbs_of(model), changes="log lambda", times=1)


@slow
@sizes
def test_borders(phi):
    model = Mixture(phi, border=2.0)
    model.assert_kept_by(across_borders, gibbs_of(model), DAYS // 2, changes="R", size=100_000)


def term_precisions(model):
    return model.scales.weight[:, 0] ** 2 / 2


def window_moves(model, drift=chain.MOREAU, persistence=0.0, span=(0, DAYS)):
    precision, bends, length = term_precisions(model), BENDS[:, 2:], span[1] - span[0]
    matrix = ((bends.T * precision[:DAYS]) @ bends + np.diag(model.phi / 2))[slice(*span), slice(*span)]
    metric = metrics.banded(sparse.csr_matrix(matrix), metrics.BandLayout(np.arange(length), 0, 2))
    tiling = windows.Tiling(
        np.arange(2), np.array(span[:1]), np.array([0, length]), model.own["noise"], model.own["threshold"],
        np.array([0.15]), np.zeros(1), np.zeros(1),
    )  # fmt: skip
    return windows.WindowMoves(
        model.days,
        model.scales,
        model.terms,
        tiling,
        drift,
        persistence,
        knot_sweeps=1,
        work=np.zeros((windows.WORK_ROWS, DAYS + 2)),
        factor=np.column_stack([metric.band, metric.root]),
        precision=precision,
        # On a day with no count, O stays.
        carried=np.where(model.days.observed, 0.6, 1.0),
        chance=np.linspace(0.1, 0.5, DAYS),
        information=model.phi / 2,
    )


def window(moves, extra, rng):
    windows.move_window(moves, 0, 3, rng)


@sizes
@spans
@persistences
@drifts
@pytest.mark.slow
def test_a_langevin_move_of_a_window(drift, persistence, span, phi):
    model = Mixture(phi)
    model.assert_kept_by(
        window, window_moves(model, drift, persistence, span), changes="R", times=3, size=10_000
    )


def hats(moves, extra, rng):
    windows.move_knots(moves, rng)


@slow
@sizes
def test_moving_knots(phi):
    model = Mixture(phi)
    model.assert_kept_by(hats, window_moves(model), changes="R", times=10)


def langevin_of(model, drift=chain.MOREAU, persistence=0.0, scheme="joint"):
    size, precision, blockwise = 2 * DAYS, term_precisions(model), scheme == "blockwise"
    operator = sparse.csr_matrix(linalg.block_diag(BENDS[:, 2:], np.eye(DAYS)))
    rows = rows_of(operator, np.r_[BENDS[:, :2] @ ANCHORS, np.zeros(DAYS)])
    target = chain.Target(0, np.zeros(1), np.arange(size) < DAYS, rows)
    matrix = operator.T @ sparse.diags(precision) @ operator + sparse.diags(np.r_[model.phi, 1 / model.phi])
    metric = metrics.banded(matrix, metrics.BandLayout(np.arange(size), 0, 2))
    blocks = np.array([[0, DAYS] * 2, [DAYS, size] * 2] if blockwise else [[0, size] * 2])
    # As PGdec has them: every third bend, and all outliers.
    group = np.r_[np.arange(DAYS) % 3, np.full(DAYS, -1)] if blockwise else np.full(size, -1)
    proximal = (precision / 4, 1 / matrix.diagonal()) if scheme == "adaptive" else (precision, np.zeros(0))
    proposal = chain.Proposal(
        drift, persistence, blocks, np.full(len(blocks), 0.08), group, 3 if blockwise else 1,
        np.arange(DAYS, size), *proximal,
    )  # fmt: skip
    stretches = chain.Stretches(
        np.array([-1, -3]), np.zeros(2), np.full(2, 0.3), np.zeros(2),
        np.random.default_rng(0).uniform(-0.5, 0, (2, size)), np.repeat([1.2, 0.0], DAYS), metric.root.copy(),
    )  # fmt: skip
    here, there = chain.Position(model.own["x"], *np.zeros((3, size))), chain.Position(*np.zeros((4, size)))
    return chain.Langevin(
        target, model.days, model.scales, metric, proposal, stretches, here, there, model.own["noise"],
        model.own["threshold"], np.zeros(len(blocks)), np.zeros((2, size)),
    )  # fmt: skip


def langevin(record, extra, rng):
    chain.iterate(record, 3, rng)


def flip(record, extra, rng):
    chain.flip(record, chain.energy(record, record.here), rng)


def stretch(record, extra, rng):
    chain.follow_scales(record)
    chain.stretch(record, chain.energy(record, record.here), rng)


@slow
@sizes
@pytest.mark.parametrize("scheme", ["joint", "blockwise", "adaptive"])
@persistences
@drifts
def test_a_langevin_move_of_everything(drift, persistence, scheme, phi):
    model = Mixture(phi)
    record = langevin_of(model, drift, persistence, scheme)
    model.assert_kept_by(langevin, record, changes="R", times=3, size=10_000)


@slow
@sizes
@pytest.mark.parametrize(("move", "changes"), [(flip, "B"), (stretch, "log lambda")])
def test_moving_x_with_a_component_or_a_rate(move, changes, phi):
    model = Mixture(phi)
    model.assert_kept_by(move, langevin_of(model), changes=changes)
