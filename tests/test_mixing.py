import arviz as az
import numpy as np
import pytest
from scipy import signal

from pymc_rt.tools.mixing import autocorrelation_time, rhat_and_ess
from tests.exact import diagnostic


def chains(correlation, shape):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize(("shift", "spread"), [(0, 1), (0.4, 1), (0, 2)])
def test_the_diagnostics_are_those_of_arviz(shift, spread):
    draws = np.exp(chains(0.7, (6, 4, 999)))
    draws[:, 0] = draws[:, 0] ** spread + shift
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(rhat, diagnostic(az.rhat, np.moveaxis(draws, 0, -1)), atol=1e-4)
    np.testing.assert_allclose(ess, diagnostic(az.ess, np.moveaxis(draws, 0, -1)), rtol=0.03)


def test_the_time_of_an_autoregression():
    assert autocorrelation_time(chains(0.8, (1, 1, 200_000)))[0] == pytest.approx(1.8 / 0.2, rel=0.05)


def test_a_chain_that_never_moves_has_not_converged():
    assert rhat_and_ess(np.ones((1, 4, 100)))[0][0] == np.inf
