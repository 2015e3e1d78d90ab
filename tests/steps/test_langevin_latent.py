"""PGdual on the latent model."""

import pymc as pm
import pytest

import pymc_rt as rt
from tests.exact import assert_matches, from_draws, sample

COUNTS = rt.simulate("ramp", days=30, cases=300, noise=0.05, random_seed=0)["count"]


@pytest.mark.slow
def test_it_agrees_with_gibbs():
    with rt.latent_model(COUNTS):
        gibbs, langevin = sample(rt.BandedGibbs(), chains=2), sample(rt.PGdual(thin=160), chains=2)
    assert_matches(langevin, {"R": from_draws(gibbs.posterior["R"].values)})


def test_plain_sampling_picks_it_for_a_potential(interpreted):
    with rt.latent_model(COUNTS) as model:
        pm.Potential("survey", -((model["R"][-1] - 1) ** 2))
        idata = sample(pgdual={"thin": 2}, tune=2, draws=3, chains=1)
    assert (idata.sample_stats["thin"] == 2).all() and "step_size" in idata.sample_stats
    assert "tree_depth" not in idata.sample_stats
