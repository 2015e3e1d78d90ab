"""`discretised` against closed forms, and `convolve` against NumPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_rt as rt
from pymc_rt.delays.lags import delay_weights


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def closed_form(family, mean, sd, lags):
    return delay_weights(family, np.array([mean]), np.array([sd]), lags - 1)[0]


@pytest.mark.parametrize(("mean", "sd"), [(2.0, 4.0), (3.0, 3.0), (5.1, 0.3), (20.0, 9.0)])
def test_the_rule_for_whole_days(mean, sd):
    sdlog = np.sqrt(np.log1p((sd / mean) ** 2))
    gamma, lognormal = pm.Gamma.dist(mu=mean, sigma=sd), pm.LogNormal.dist(np.log(mean) - sdlog**2 / 2, sdlog)
    for family, law in (("gamma", gamma), ("lognormal", lognormal)):
        np.testing.assert_allclose(
            rt.discretised(law, 80).eval(), closed_form(family, mean, sd, 80), atol=1e-5
        )


def test_a_gamma_interval_is_shifted_by_a_day():
    found = rt.discretised(pm.Gamma.dist(mu=np.array([3.0, 7.0]), sigma=3.0), 40, first=1).eval()
    np.testing.assert_allclose(found, [closed_form("gamma", mean, 3.0, 40) for mean in (2.0, 6.0)], atol=1e-5)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (pm.Exponential.dist(1 / 3), 3),
        (pm.LogNormal.dist(0.5, 0.6), np.exp(0.68)),
        (pm.Poisson.dist(2.5), 2.5),
    ],
)
def test_any_interval_keeps_its_mean(law, mean):
    weights = rt.discretised(law, 50, first=1).eval()
    assert weights.sum() == pytest.approx(1) and weights @ np.arange(1, 51) == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize("first", [0, 1])
def test_the_gradient_moves_the_mean_one_for_one(first):
    mean = pt.dscalar()
    for law in (pm.Gamma.dist(mu=mean, sigma=2), pm.Weibull.dist(2.0, mean / 0.886227)):
        found = rt.discretised(law, 30, first=first) @ np.arange(first, 30 + first)
        assert pt.grad(found, mean).eval({mean: 4.0}) == pytest.approx(1, abs=2e-3)


def test_bad_input_and_a_cut_tail_are_named():
    with pm.Model(), pytest.raises(rt.InputError, match="variable of the model"):
        rt.discretised(pm.Gamma("delay", 2, 1), 10)
    with pytest.raises(rt.InputError, match="one of PyMC's"):
        rt.discretised(rt.Delay.gamma(4, 2), 10)
    with pytest.raises(rt.InputError, match="lags must"):
        rt.discretised(pm.Gamma.dist(2, 1), 0)
    with pytest.warns(rt.ReliabilityWarning, match="Raise lags"):
        rt.discretised(pm.Gamma.dist(mu=10, sigma=4), 10)
    with pytest.raises(rt.InputError, match="starts at lag 1"):
        rt.convolve([1, 2], rt.SerialInterval([1.0]))
    with pytest.raises(rt.InputError, match="leading axes"):
        rt.convolve(np.ones((2, 5)), [0.5, 0.5], before=np.ones((3, 1)))
    with pytest.warns(rt.ReliabilityWarning, match="standard errors"):
        rt.convolve(pt.ones(3), rt.Delay.gamma(4, 2, mean_se=1))


@pytest.mark.parametrize("before", [[], [4.0], [0.0, 7, 1, 3, 2, 9]])
@pytest.mark.parametrize("tensors", ["", "x", "w", "b", "xwb"])
def test_convolve_with_earlier_days(before, tensors):
    x, weights = np.arange(6.0).reshape(2, 3), np.array([0.1, 0.2, 0.3, 0.15, 0.25])
    expected = [np.convolve([*before, *row], weights)[len(before) :][:3] for row in x]
    given = {"x": x, "w": weights, "b": np.array(before)}
    given |= {name: pt.as_tensor(given[name]) for name in tensors}
    found = rt.convolve(given["x"], given["w"], before=given["b"])
    np.testing.assert_allclose(found.eval() if tensors else found, expected)


def test_a_series_keeps_its_index():
    found = rt.Delay([0.5, 0.5]).convolve(pd.Series([2, 4], ["a", "b"]), before=[0])
    assert found.to_dict() == {"a": 1, "b": 3}
