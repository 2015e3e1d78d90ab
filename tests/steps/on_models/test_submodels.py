"""`renewal_model` with new data, and as a named part of a larger model."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import flatten_steps

import pymc_rt as rt
from pymc_rt.steps.langevin.sampler import WindowChain
from tests.exact import TINY, assert_matches, sample, tiny_posterior

pytestmark = pytest.mark.usefixtures("interpreted")
OTHER = {"counts": np.array([2.0, np.nan, 5, 14]), "infectiousness": np.array([3.0, 4, 6, 9])}
SHORT = {"chains": 2, "tune": 300, "draws": 600}


@cache
def exact(other):
    return tiny_posterior(*OTHER.values()) if other else tiny_posterior()


def named(name, answer):
    return {f"{name}::{variable}": moments for variable, moments in answer.items()}


@pytest.mark.parametrize("step", [rt.BandedGibbs, rt.PGdual])
def test_a_step_follows_new_data(step):
    with rt.renewal_model(**TINY | {"counts": [30, np.nan, 20, 9]}):
        chosen = step()
        sample(chosen, chains=1, tune=5, draws=5)
        pm.set_data({"counts": [2.0, 5.0, 14.0], "infectiousness": OTHER["infectiousness"]})
        idata = sample(chosen, **SHORT)
    assert step is rt.BandedGibbs or isinstance(chosen.chain, WindowChain)
    assert_matches(idata, exact(True))
    R, O = idata.posterior["R"].values, idata.posterior["O"].values
    expected = np.where(np.isnan(OTHER["counts"]), R * OTHER["infectiousness"], OTHER["counts"] - O)
    np.testing.assert_allclose(idata.posterior["denoised"], expected)
    np.testing.assert_array_equal(idata.observed_data["Z"], [2, 5, 14])


def test_new_data_may_have_more_days():
    with rt.renewal_model([5, 6, 9], infectiousness=[4, 5, 6], r_init=(1, 1), outliers="mixture"):
        step = rt.BandedGibbs()
        pm.set_data({"counts": [5, 6, 9, 8, 7], "infectiousness": [4, 5, 6, 7, 7]}, coords={"date": range(5)})
        posterior = sample(step, chains=1, tune=5, draws=5).posterior
    np.testing.assert_allclose((posterior["denoised"] + posterior["O"])[0, -1], [5, 6, 9, 8, 7])


@pytest.mark.parametrize("step", [None, rt.BandedGibbs, rt.PGdual])
def test_a_named_series(step):
    with pm.Model():
        rt.renewal_model(**TINY, name="north")
        assert_matches(sample(step and step(), **SHORT), named("north", exact(False)))


@pytest.mark.parametrize(
    "steps",
    [
        lambda north, south: None,
        lambda north, south: rt.BandedGibbs(),
        lambda north, south: [rt.BandedGibbs(model=north), rt.PGdual(model=south)],
    ],
    ids=["plain", "one call", "a step each"],
)
def test_several_series(steps):
    with pm.Model():
        parts = rt.renewal_model(**TINY, name="north"), rt.renewal_model(**TINY | OTHER, name="south")
        idata = sample(steps(*parts), **SHORT)
    assert_matches(idata, named("north", exact(False)) | named("south", exact(True)))


@pytest.mark.slow
def test_several_mixtures_in_workers():
    with pm.Model() as model:
        for name in "ab":
            rt.renewal_model(**OTHER, outliers="mixture", name=name)
        step = rt.BandedGibbs(thin=2)
        assert [len(each.vars) for each in flatten_steps(step)] == [6, 6]
        posterior = sample(step, chains=2, cores=2, mp_ctx="spawn", tune=10, draws=10).posterior
    assert all(posterior[variable.name].std() > 0 for variable in model.free_RVs if "float" in variable.dtype)


@pytest.mark.parametrize("step", [rt.BandedGibbs, rt.PGdual])
def test_a_step_on_a_submodel_cannot_miss_a_term_outside_it(step):
    with pm.Model():
        north = rt.renewal_model(**TINY, name="north")
        pm.Normal("survey", north["R"][-1], 0.1, observed=1.0)
    with pytest.raises(rt.InputError, match=r"'survey'.*enclosing model"):
        step(model=north)
