import warnings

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


@pytest.mark.slow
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


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", None])
def test_prior_draws_ask_for_r_init(mode):
    with rt.renewal_model(SERIES), pytest.raises(rt.InputError, match="Give renewal_model r_init"):
        pm.sample_prior_predictive(compile_kwargs={"mode": mode})


@pytest.mark.parametrize("r_init", [None, (1, 1)])
def test_the_mixture_can_be_drawn_as_a_graph(r_init):
    model = rt.renewal_model(SERIES, outliers="mixture", r_init=r_init)
    assert set(model.coords) == {"date", "component"}
    assert "lambda_O -> O" in pm.model_to_graphviz(model).source


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_prior_draws_outside_the_support_are_reported(mode):
    model = rt.renewal_model(**TINY | {"lambda_O": (2.0, 0.05)}, outliers="mixture", omega=0.2)
    draw = pm.compile([], [model["R"], model["O"], model["Z"]], mode=mode, random_seed=0)
    outside, surplus, total = 0, 0.0, 0.0
    for _ in range(300):
        with warnings.catch_warnings(record=True, action="always") as caught:
            R, O, Z = draw()
        mean = R * PHI + O
        assert (mean < 0).any() == any(each.category is rt.ReliabilityWarning for each in caught)
        outside += (mean < 0).any()
        surplus, total = surplus + (Z - mean.clip(0)).sum(), total + mean.clip(0).sum()
    assert 30 < outside < 270 and abs(surplus) < 4.5 * np.sqrt(total)


@pytest.mark.parametrize("bad", [0.5, -1, np.nan, np.inf])
def test_new_counts_are_checked(bad):
    with rt.renewal_model(**TINY) as model, pytest.raises(rt.InputError, match="counts must be whole"):
        pm.set_data({"counts": [3, bad, 4, 5]})
    np.testing.assert_array_equal(model["counts"].get_value(), COUNTS)


def test_only_a_named_model_joins_the_enclosing_one():
    with pm.Model() as whole:
        rt.renewal_model(SERIES)
        with pytest.raises(rt.InputError, match="lambda_O"):
            rt.renewal_model(SERIES, lambda_O=-1, name="a")
        assert not whole.named_vars and not whole.coords
        for name, series in (("a", SERIES), ("b", 2 * SERIES), ("c", SERIES[5:])):
            rt.renewal_model(series, name=name)
        with pytest.raises(rt.InputError, match="already has a series"):
            rt.renewal_model(SERIES, name="a")
    assert [whole.named_vars_to_dims[f"{name}::R"] for name in "abc"] == [("date",), ("date",), ("c::date",)]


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
