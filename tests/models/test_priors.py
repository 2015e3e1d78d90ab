import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rt as rt

X = np.array([1.0, 1.4, 1.1, 0.7, 0.9])


def logp(distribution, value=X):
    return pm.logp(distribution, value).eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("anchored", [False, True])
def test_the_trend_is_laplace_on_its_differences(order, anchored):
    init = np.linspace(0.5, 1, order) if anchored else None
    differences = np.diff(np.r_[init, X] if anchored else X, order)
    b = np.linspace(0.2, 0.6, len(differences))
    trend = rt.LaplaceTrend.dist(b, order=order, init=init, shape=5)
    assert logp(trend) == pytest.approx(stats.laplace(0, b).logpdf(differences).sum())


def test_only_a_positive_trend_has_a_sign():
    assert np.isfinite(logp(rt.LaplaceTrend.dist(1.0, shape=5), -X))
    assert logp(rt.LaplaceTrend.dist(1.0, positive=True, shape=5), -X) == -np.inf


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.slow
def test_an_anchored_trend_has_draws():
    with pm.Model(coords={"day": list("abc")}):
        rt.LaplaceTrend("x", b=0.1, init=(1.0, 1.2), dims="day")
        rt.LaplaceTrend("kept", b=1.0, init=(1.0, 1.0), positive=True, dims="day")
        prior = pm.sample_prior_predictive(2000, random_seed=0).prior
    assert prior["x"].dims == ("chain", "draw", "day")
    paths = np.hstack([np.tile([1.0, 1.2], (2000, 1)), prior["x"].values[0]])
    assert stats.kstest(np.diff(paths, 2).ravel(), stats.laplace(0, 0.1).cdf).pvalue > 1e-3
    assert prior["kept"].min() > 0


def test_a_free_trend_has_no_draws():
    with pytest.raises(rt.InputError, match="improper"):
        rt.LaplaceTrend.dist(1.0, shape=5).eval(mode="FAST_COMPILE")


def test_linear_laplace_is_laplace_on_the_image():
    operator = np.random.default_rng(0).normal(size=(3, 5))
    assert logp(rt.LinearLaplace.dist(operator, 0.7)) == pytest.approx(
        stats.laplace(0, 0.7).logpdf(operator @ X).sum()
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rt.LinearLaplace.dist([[1, -1, 0], [0, 1, -1], [1, 0, -1]], 1.0), "full row rank"),
        (lambda: rt.LaplaceTrend.dist(0.0, shape=5), "positive"),
        (lambda: rt.LaplaceTrend.dist(1.0), "shape or dims"),
        (lambda: rt.LaplaceTrend.dist(1.0, shape=2), "too short"),
        (lambda: rt.LaplaceTrend.dist([1.0, 2.0], shape=5), "2 values for 3"),
        (lambda: rt.LaplaceTrend.dist(1.0, init=[1.0], shape=5), "init must hold"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(rt.InputError, match=message):
        make()
