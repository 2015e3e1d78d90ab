"""The six Langevin samplers on models that are not epidemics, against quadrature."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.random import PCG64, Generator
from pytensor.graph.op import Op
from scipy import special, stats

import pymc_rt as rt
from pymc_rt.steps.kernels.langevin.metric import solve
from tests.exact import assert_converged, assert_matches, grid, sample, weighted

SIX = [rt.PGdual, rt.Mdual, rt.RWdual, rt.PGdec, rt.Moreau, rt.RW]
# `--seed` leaves these data as they are, since others can have a posterior that reaches past the grid.
DESIGN = Generator(PCG64(0)).normal(size=(25, 3))
LABELS = (Generator(PCG64(1)).logistic(size=25) < DESIGN @ [1.0, 1.0, -0.5]).astype(int)


@cache
def points():
    return grid(*[np.linspace(-5, 5, 101) + shift for shift in (0.0, 0.033, 0.066)])


@cache
def logistic():
    return sum(
        -np.logaddexp(0, (1 - 2 * label) * (points() @ row))
        for row, label in zip(DESIGN, LABELS, strict=True)
    )


def on_grid(log_prior, **columns):
    exact = weighted(logistic() + log_prior, **{name: points()[:, at] for name, at in columns.items()})
    return {name: moments._replace(ess=np.inf) for name, moments in exact.items()}


def observe(weights):
    pm.Bernoulli("y", logit_p=DESIGN @ weights, observed=LABELS)


@pytest.mark.parametrize("step", [SIX[0], *(pytest.param(step, marks=pytest.mark.slow) for step in SIX[1:])])
def test_fused_lasso_beside_a_lasso(step):
    x = points()
    exact = on_grid(-abs(x[:, 1] - x[:, 0]) / 0.4 - abs(x[:, 2] - 0.5) / 0.7, fused=slice(2), single=2)
    with pm.Model():
        fused, single = rt.LaplaceTrend("fused", b=0.4, order=1, shape=2), pm.Laplace("single", 0.5, 0.7)
        observe(pt.concatenate([fused, single[None]]))
        idata = sample(step())
    assert_converged(idata, "fused", "single")
    assert_matches(idata, exact)


@pytest.mark.parametrize(
    ("step", "options"),
    [
        (rt.PGdual, {}),
        (rt.PGdec, {"metric": "paper"}),
        (rt.Mdual, {"metric": "paper", "augmentation": "invert"}),
    ],
)
def test_any_operator_of_full_row_rank(step, options):
    operator, b = np.array([[1.0, -2.0, 0.5], [0.0, 1.0, 1.0]]), np.array([0.5, 0.8])
    with pm.Model():
        observe(rt.LinearLaplace("x", operator, b))
        assert_matches(sample(step(**options)), on_grid(-abs(points() @ operator.T) @ (1 / b), x=slice(3)))


def test_third_differences_with_an_inferred_rate():
    x, init = points(), [0.5, 1.0, 1.2]
    size = abs(np.diff(np.hstack([np.tile(init, (len(x), 1)), x]), 3)).sum(axis=1)
    with pm.Model():
        observe(rt.LaplaceTrend("x", b=1 / pm.Gamma("rate", 6, 3), order=3, init=init, shape=3))
        assert_matches(sample(rt.PGdual(), draws=2500), on_grid(-(6 + 3) * np.log(3 + size), x=slice(3)))


def test_a_negative_binomial_whose_dispersion_is_in_the_same_step():
    counts, phi = np.array([[31, 12], [18, 25], [9, 40]]), np.array([20.0, 22.0])
    x = grid(np.linspace(0.01, 4, 150), np.linspace(0.017, 4.5, 150), np.linspace(-2.5, 5.5, 60))
    mean, alpha = x[:, :2] * phi, np.exp(x[:, 2:])
    density = sum(stats.nbinom.logpmf(row, alpha, alpha / (alpha + mean)).sum(axis=1) for row in counts)
    density -= abs(x[:, 1] - x[:, 0]) / 0.3 + (x[:, 2] - 1.5) ** 2 / (2 * 0.7**2)
    exact = weighted(density, R=x[:, :2], alpha=alpha)
    with pm.Model():
        R = rt.LaplaceTrend("R", b=0.3, order=1, positive=True, shape=2)
        pm.NegativeBinomial("Z", mu=R * phi, alpha=pm.LogNormal("alpha", 1.5, 0.7), observed=counts)
        step = rt.PGdual()
        assert len(step.vars) == 2
        assert_matches(sample(step), {name: each._replace(ess=np.inf) for name, each in exact.items()})


def test_a_smooth_variable_in_the_same_step():
    x = points()
    exact = on_grid(-abs(x[:, :2]).sum(axis=1) - x[:, 2] ** 2 / 2, sparse=slice(2), smooth=2)
    with pm.Model():
        sparse, smooth = pm.Laplace("sparse", 0, 1, shape=2), pm.Normal("smooth")
        observe(pt.concatenate([sparse, smooth[None]]))
        assert_matches(sample(rt.Mdual([sparse, smooth])), exact)


def test_a_wide_lasso_takes_a_diagonal_metric():
    """Given one common factor the coefficients are independent, so the moments are double integrals."""
    size, loading, pulls = 80, 0.08, np.linspace(-1, 3, 80)
    x, factor = np.linspace(-8, 10, 901), np.linspace(-8, 22, 151)
    given = np.exp((pulls[:, None, None] + loading * factor[:, None]) * x - x**2 / 2 - abs(x) / 0.7)
    mass = given.sum(axis=-1)
    log_weights = np.log(mass).sum(axis=0) - factor**2 / 2
    marginals = (given / mass[..., None] * special.softmax(log_weights)[:, None]).sum(axis=1)
    exact = [weighted(np.log(marginal), x=x)["x"] for marginal in marginals]
    moments = exact[0]._make(np.ravel(field) for field in zip(*exact, strict=True))._replace(ess=np.inf)
    with pm.Model():
        weights = pm.Laplace("x", 0, 0.7, shape=size)
        pm.Potential("fit", pulls @ weights - (weights**2).sum() / 2 + (loading * weights.sum()) ** 2 / 2)
        assert_matches(sample(step := rt.PGdual(), chains=2), {"x": moments})
    assert not step.chain.metric.band.any()


def test_total_variation_on_an_image_has_both_directions_in_its_metric():
    image = np.array([[0.0, 0.3], [0.2, 0.9]])
    x = grid(*[np.linspace(-1.3, 2, 45) + shift for shift in (0.0, 0.022, 0.053, 0.031)])
    variation = abs(x[:, [0, 2, 0, 1]] - x[:, [1, 3, 2, 3]]).sum(axis=1)
    exact = weighted(-variation / 0.3 - 2 * ((x - image.ravel()) ** 2).sum(axis=1), x=x)
    with pm.Model():
        pixels = rt.LaplaceTrend("x", b=0.3, order=1, shape=(2, 2))
        pm.Potential("columns", -abs(pt.diff(pixels, axis=0)).sum() / 0.3)
        pm.Normal("y", pixels, 0.5, observed=image)
        assert_matches(sample(step := rt.PGdual(), chains=2), {"x": exact["x"]._replace(ess=np.inf)})
    first_pixel = solve(step.chain.metric, np.eye(4)[0], np.zeros(4))
    assert first_pixel[2] > 0.2 * first_pixel[0]


class Square(Op):
    """An operation with no compiled form."""

    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 2)

    def grad(self, inputs, gradients):
        return [2 * inputs[0] * gradients[0]]


@pytest.mark.filterwarnings("ignore")
def test_a_term_written_in_python():
    x = np.linspace(-8, 8, 3201)
    with pm.Model():
        pm.Potential("term", -Square()(pm.Laplace("x", 0, 1) - 1.0))
        idata = sample(rt.PGdual(thin=3), chains=2)
    assert_matches(idata, {"x": weighted(-abs(x) - (x - 1) ** 2, x=x)["x"]._replace(ess=np.inf)})


def test_a_model_without_laplace_terms_is_refused():
    with pm.Model(), pytest.raises(rt.InputError, match="NUTS"):
        pm.Normal("x")
        rt.PGdual()
