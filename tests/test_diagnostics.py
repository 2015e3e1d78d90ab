import numpy as np
import pytest
from scipy import signal

import pymc_rt as rt


def test_the_gap_runs_from_one_to_zero_at_the_mode():
    assert rt.diagnostics.log_density_gap([[-10, -6, -3, -2]], maximum=-2)[0].tolist() == [1, 0.5, 0.125, 0]


def test_the_distance_is_relative_to_the_mode():
    draws = [[[0, 0], [3, 0], [3, 4], [6, 8]]]
    assert rt.diagnostics.distance_to_map(draws, [3, 4])[0].tolist() == [1, 0.8, 0, 1]
    with pytest.raises(rt.InputError, match="same days"):
        rt.diagnostics.distance_to_map(draws, [1, 2, 3])


def test_the_autocorrelation_of_an_autoregression():
    draws = signal.lfilter([1], [1, 0.6], np.random.default_rng(0).normal(size=(2, 20_000, 3)), axis=1)
    np.testing.assert_allclose(
        rt.diagnostics.mean_absolute_autocorrelation(draws, 3), 0.6 ** np.arange(4), atol=0.02
    )


def test_gelman_rubin_is_the_classic_formula():
    draws = np.random.default_rng(0).normal(size=(3, 100)) + np.arange(3)[:, None]
    ratio = draws[:, :50].mean(axis=1).var(ddof=1) / draws[:, :50].var(axis=1, ddof=1).mean()
    assert rt.diagnostics.gelman_rubin(draws, points=2)[50] == pytest.approx(np.sqrt(49 / 50 + ratio))
