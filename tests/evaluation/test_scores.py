"""The scores, against the examples in the documentation of scoringutils and against plain sums."""

import numpy as np
import pytest

from pymc_rt.estimation.backtests import scores
from pymc_rt.forecasting.future import LEVELS


def test_the_weighted_interval_score():
    quantiles = np.array([[-1, 0, 1, 2, 3], [-2, 1, 2, 2, 4], [-2, 0, 3, 3, 4]])
    found = scores.weighted_interval_score(
        np.array([1, -15, 22]), quantiles, np.array([0.1, 0.25, 0.5, 0.75, 0.9])
    )
    assert found == pytest.approx([0.36, 15.34, 19.14])


def test_bias_and_coverage():
    quantiles, observed = np.tile(np.arange(1.5, 24), (6, 1)), np.array([15, 10.6, 12.5, 0, 99, np.nan])
    np.testing.assert_allclose(scores.bias(observed, quantiles), [-0.3, 0.2, 0, 1, -1, np.nan])
    np.testing.assert_array_equal(scores.covers(observed, quantiles, 0.5), [1, 1, 1, 0, 0, np.nan])


def test_the_baseline_is_a_symmetric_random_walk_from_the_last_week():
    weeks = 1000 + np.cumsum(np.random.default_rng(0).normal(5, 20, 400))
    found, sd = scores.baseline(weeks, 4), np.sqrt((np.diff(weeks) ** 2).mean())
    assert found[:, LEVELS == 0.5] == pytest.approx(weeks[-1])
    assert (
        found[3, -2] - weeks[-1]
        == pytest.approx(weeks[-1] - found[3, 1])
        == pytest.approx(1.96 * 2 * sd, rel=0.05)
    )
    assert scores.baseline(np.array([50, 0, 3.0]), 1).min() == 0
