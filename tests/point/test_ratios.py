import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_rt import cori, mle, read_counts
from pymc_rt.errors import InputError


def test_mle_is_cases_over_infectiousness():
    counts = pd.Series([4, 6, 10, np.nan, 6], pd.date_range("2021-01-01", periods=5))
    R = mle(counts, serial_interval=[0.5, 0.5])
    # The unobserved day feeds Φ with 8, halfway between its neighbours.
    np.testing.assert_allclose(R, [np.nan, 3, 2, np.nan, 6 / 9])
    assert R.index.equals(counts.index)


def test_cori_is_the_gamma_posterior_of_each_window():
    result = cori([4, 6, 10, 7], serial_interval=[1.0], window=2)
    posterior = stats.gamma([1 + 16, 1 + 17], scale=1 / np.array([0.2 + 10, 0.2 + 16]))
    assert result.index.tolist() == [2, 3]
    np.testing.assert_allclose(
        result[["R", "R_lower", "R_upper"]].T, [posterior.mean(), *posterior.interval(0.95)]
    )


def test_cori_leaves_an_unobserved_day_out_of_both_sums():
    result = cori([4, 6, np.nan, 10], serial_interval=[1.0], window=3)
    assert result["R"].tolist() == pytest.approx([(1 + 16) / (0.2 + 4 + 8)])


def test_cori_gives_no_value_without_infectiousness():
    assert cori([0, 0, 0, 5, 5], serial_interval=[1.0], window=2)["R"].isna().tolist() == [True, True, False]


def test_cori_matches_epiestim_on_the_1918_counts():
    # From estimate_R of EpiEstim 2.2-4 (Cori et al. 2013) on its Flu1918, with its default windows and prior.
    by_last_day = {
        7: (1.41452, 1.02370, 1.86755),
        17: (1.49212, 1.24010, 1.76711),
        30: (2.38048, 2.21518, 2.55164),
        67: (0.68574, 0.58480, 0.79459),
        91: (0.87443, 0.53413, 1.29726),
    }
    counts = read_counts(Path(__file__).parents[2] / "docs" / "tutorials" / "baltimore-1918.csv")
    weights = (0.233, 0.359, 0.198, 0.103, 0.053, 0.027, 0.014, 0.007, 0.003, 0.002, 0.001)
    result = cori(counts, serial_interval=weights)
    np.testing.assert_allclose(result.loc[list(by_last_day)], list(by_last_day.values()), atol=1e-5)


def test_cori_matches_epiestim(shared):
    for case in json.loads((shared / "reference" / "epiestim.json").read_text()):
        result = cori(case["counts"], serial_interval=case["serial_interval"])
        expected = np.array([case["mean"], case["lower"], case["upper"]], dtype=float)
        assert result.index[0] + 1 == case["first_window_end"]
        np.testing.assert_allclose(result.T, expected, rtol=1e-6, err_msg=case["name"])


@pytest.mark.parametrize("estimator", [mle, cori])
@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([5, -1, 3], "day 1 is negative"),
        ([5, 1.5, 3], "fractional"),
        ([], "empty"),
        (pd.Series(5, pd.date_range("2021-01-01", periods=9, freq="7D")), "weekly totals"),
    ],
)
def test_bad_counts(estimator, counts, message):
    with pytest.raises(InputError, match=message):
        estimator(counts, serial_interval="Covid-19")


@pytest.mark.parametrize("window", [0, 2.5, True, 10])
def test_bad_window(window):
    with pytest.raises(InputError, match="window"):
        cori([5] * 10, serial_interval="Covid-19", window=window)
