import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_rt as rt
from tests.exact import ANCHORS, COUNTS, PHI, TINY, sample

POINT = {"R": np.array([1.0, 0.9, 1.3, 1.2]), "O": np.array([1.0, -2.0, 0.5, 0.0])}
SERIES = pd.Series(np.arange(10.0, 70.0), pd.date_range("2021-01-01", periods=60))


@pytest.mark.parametrize("r_init", [ANCHORS, None])
@pytest.mark.parametrize("outliers", ["laplace", None])
def test_logp_is_the_published_density(r_init, outliers):
    model = rt.renewal_model(COUNTS, infectiousness=PHI, r_init=r_init, outliers=outliers)
    R, O = POINT["R"], POINT["O"] * bool(outliers)
    expected = stats.poisson(R * PHI + O).logpmf(COUNTS).sum()
    expected += (
        stats.laplace(0, 4 / (3.5 * COUNTS.std(ddof=1))).logpdf(np.diff([*(r_init or ()), *R], 2)).sum()
    )
    expected += stats.laplace(0, 1 / 0.05).logpdf(O).sum() if outliers else 0
    point = {value.name: POINT[value.name] for value in model.value_vars}
    assert model.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(expected)


def test_earlier_days_only_feed_the_infectiousness():
    assert rt.renewal_model(SERIES).coords["date"][0] == SERIES.index[26]
    model = rt.renewal_model(
        SERIES, serial_interval=[0.25, 0.75], start="2021-01-11", end="2021-01-14", outliers=None
    )
    intensity = model["Z"].owner.inputs[-1].eval({model["R"]: np.ones(4)}, mode="FAST_COMPILE")
    np.testing.assert_allclose(intensity, 0.25 * np.arange(19, 23) + 0.75 * np.arange(18, 22))


def test_the_rest_of_pymc_works_on_the_posterior():
    counts = np.array([7, np.nan, 0, 9])
    with rt.renewal_model(**TINY | {"counts": counts}):
        idata = sample(rt.BandedGibbs(), chains=2, tune=100, draws=500)
        pm.compute_log_likelihood(idata, progressbar=False)
        predicted = pm.sample_posterior_predictive(idata, var_names=["Z"], random_seed=0, progressbar=False)
    R, O, seen = idata.posterior["R"].values, idata.posterior["O"].values, [0, 2, 3]
    intensity = (R * PHI + O)[..., seen]
    np.testing.assert_allclose(idata.log_likelihood["Z"], stats.poisson(intensity).logpmf(counts[seen]))
    surplus = predicted.posterior_predictive["Z"].values.sum() - intensity.sum()
    assert abs(surplus) < 4.5 * np.sqrt(intensity.sum())
    np.testing.assert_allclose(idata.posterior["denoised"].values[..., seen], (counts - O)[..., seen])
    np.testing.assert_allclose(idata.posterior["outlier_total"], abs(O).sum(axis=-1))
    np.testing.assert_allclose(
        idata.posterior["roughness"][0, 0], abs(np.diff([*ANCHORS, *R[0, 0]], 2)).sum() / 4
    )


def test_the_mixture_infers_everything_by_default():
    model = rt.renewal_model(SERIES, outliers="mixture")
    assert {variable.name for variable in model.free_RVs} == {"R", "O", "B", "lambda_R", "lambda_O", "omega"}
    assert model.named_vars_to_dims["lambda_O"] == ("component",)


def test_a_flat_prior_warns_and_is_sampled_by_our_step():
    with pytest.warns(rt.ReliabilityWarning, match="improper"):
        model = rt.renewal_model(SERIES, lambda_R=pm.HalfFlat.dist())
    assert len(rt.BandedGibbs(model=model).vars) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": []}, "empty"),
        ({"counts": [3, 4, 5]}, "too short"),
        ({"counts": np.zeros(60)}, "all zeros"),
        ({"counts": COUNTS, "infectiousness": PHI[:3]}, "lengths differ"),
        ({"counts": SERIES.mask(SERIES == 50, -3)}, "2021-02-10 is negative.*estimate"),
        ({"counts": SERIES.mask(SERIES == 50, 3.5)}, "2021-02-10 is fractional.*estimate"),
        ({"lambda_R": 0}, "lambda_R must be a positive"),
        ({"lambda_O": -1.0}, "lambda_O must be a positive"),
        ({"serial_interval": [0.5, -0.5, 1]}, "serial interval"),
        ({"start": "2020-01-01"}, "outside the data"),
        ({"outliers": "mixture", "omega": 1.5}, "omega"),
        ({"outliers": "mixture", "lambda_O": 0.1}, "pair"),
        ({"r_init": (1, -1)}, "r_init"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(rt.InputError, match=message):
        rt.renewal_model(**{"counts": SERIES} | arguments)
