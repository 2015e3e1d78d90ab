"""The Langevin steps on models written from `Renewal`, and on latent models with added terms."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_rt as rt
from pymc_rt.steps.graph.inputs import ModelState, default_point
from pymc_rt.steps.langevin import claims
from pymc_rt.steps.langevin.curvature import Curvature
from tests.exact import assert_matches, diagnostic, from_draws, sample, weighted
from tests.score import assert_scores, score_errors

W, DELAY = [0.3, 0.5, 0.2], rt.Delay([0.2, 0.5, 0.3])


def two_regions(cases, every=1, days=14):
    """A shared trend with a covariate, and an inferred rate, superspreading and dispersion."""
    closed, rng = np.arange(days) >= days // 2, np.random.default_rng(0)
    means = np.outer([cases, 2 * cases], np.exp(np.cumsum(0.05 - 0.12 * closed)))
    with pm.Model() as model:
        trend = rt.LaplaceTrend("trend", b=1 / pm.Gamma("rate", 4, 0.02), init=[0.1, 0.1], shape=days)
        log_R = trend + pm.Normal("closed", 0, 0.5) * closed + pm.Normal("offset", 0, 0.1, shape=2)[:, None]
        seed, s = pm.LogNormal("seed", np.log(cases), 1, shape=2), pm.LogNormal("s", np.log(0.05), 0.7)
        infections = rt.Renewal("infections", pm.math.exp(log_R), W, seed=seed, superspreading=s)
        mean = DELAY.convolve(infections).reshape((2, -1, every)).sum(axis=-1)
        observed = rng.poisson(means * rng.lognormal(0, 0.1, means.shape)).reshape(2, -1, every).sum(axis=-1)
        pm.NegativeBinomial("Z", mu=mean, alpha=pm.LogNormal("alpha", 4, 1), observed=observed)
    return model


def names(variables):
    return {variable.name for variable in variables}


def test_what_is_taken_with_a_renewal(interpreted):
    with two_regions(100) as model:
        taken = names(model.free_RVs)
        pm.Normal("apart", pm.Normal("unrelated"), observed=1.0)
        pm.Poisson("deaths", model["infections"][0, -1] * (1 + pm.Bernoulli("doubled", 0.5)), observed=90)
        assert names(claims(model)) == names(rt.Mdual().inputs.structure.variables) == taken
        assert names(rt.PGdual([model["trend"]]).vars) == {"trend"}


@pytest.mark.slow
def test_a_renewal_needs_no_trend_and_a_laplace_prior_keeps_its_parents_out(interpreted):
    with pm.Model() as model:
        infections = rt.Renewal("infections", pm.LogNormal("R") * np.ones(4), W, seed=50)
        pm.Poisson("Z", infections, observed=[60, 70, 75, 90])
        assert names(claims(model)) == {"R", "log_infections"}
        idata = sample(pgdual={"thin": 2}, tune=12, draws=3, chains=1)
        assert "step_size" in idata.sample_stats and "tree_depth" not in idata.sample_stats
        trend = rt.LaplaceTrend("trend", b=pm.HalfNormal("b"), shape=4)
        pm.Normal("tests", trend + pm.math.log(infections), observed=np.ones(4))
        assert names(claims(model)) == {"R", "log_infections", "trend"}


def test_the_curvature_is_gauss_newton_however_bad_the_fit(interpreted):
    design = np.random.default_rng(0).normal(size=(5, 3))
    with pm.Model() as model:
        x, slope = rt.LaplaceTrend("x", b=1.0, shape=3), pm.Normal("slope", 0, 2)
        pm.Normal("y", slope * pm.math.exp(design @ x), 0.5, observed=np.full(5, 1000.0))
        step = rt.PGdual()
    at, point = np.array([0.1, -0.2, 0.3, 1.5]), default_point(model)
    found = Curvature(step.smooth, ModelState(step.inputs, point), at, step.smooth.context(point)).matrix
    jacobian = np.exp(design @ at[:3])[:, None] * np.column_stack([at[3] * design, np.ones(5)])
    np.testing.assert_allclose(
        found.toarray(), jacobian.T @ jacobian * 4 + np.diag([0, 0, 0, 0.25]), rtol=1e-4
    )


@pytest.mark.slow
def test_a_renewal_against_importance_sampling():
    """The superspreading is left to its stretches alone, so this tests their ratio."""
    rng, size, days, seen = np.random.default_rng(0), 400_000, 16, {7: 620, 15: 380}
    s, log_R = rng.lognormal(np.log(0.1), 0.6, size), rng.normal(0, 0.03, size)
    x, log_weights = np.full(size, np.log(500.0)), 0.0
    for day in range(days):
        mean = np.exp(log_R + x)
        variance = 1 / (mean + 1) + s**2 + 0.01**2 + 0.2**2 * (day == 0)
        x = rng.normal(np.log(mean) - variance / 2, np.sqrt(variance)).clip(-50, 50)
        if day in seen:
            log_weights += stats.nbinom.logpmf(seen[day], 50, special.expit(np.log(50) - x))
    exact = weighted(log_weights, log_s=np.log(s), log_R=log_R, last=x)
    with pm.Model():
        R, s = pm.math.exp(pm.Normal("log_R", 0, 0.03)), pm.math.exp(pm.Normal("log_s", np.log(0.1), 0.6))
        infections = rt.Renewal("infections", R * np.ones(days), [1.0], seed=500, superspreading=s)
        pm.Deterministic("last", pm.math.log(infections[-1]))
        pm.NegativeBinomial("Z", mu=infections[list(seen)], alpha=50, observed=list(seen.values()))
        assert_matches(sample(step := rt.PGdual(), chains=2, tune=400, draws=3000), exact)
    assert len(step.chain.stretches.place) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("cases", "every", "step"), [(3000, 1, rt.PGdual), (4, 7, rt.Mdual)])
def test_scores_of_a_model_from_parts(cases, every, step):
    with two_regions(cases, every) as model:
        draws = sample(step(thin=40), chains=1, tune=400, draws=3000).posterior
    assert_scores(score_errors(model, draws))


@pytest.mark.slow
def test_it_agrees_with_gibbs_on_the_latent_model_and_takes_added_deaths():
    # With reporting noise, an odd day can give R a rare second mode that so short a run seldom visits.
    counts = rt.simulate("ramp", days=21, cases=300, serial_interval=W, random_seed=0)["count"]
    with rt.latent_model(counts, serial_interval=W) as model:
        gibbs = sample(chains=2)
        mean = pm.LogNormal("fatality", -3, 1) * DELAY.convolve(model["infections"])
        # One count says little of R once its fatality is free.
        pm.Poisson("deaths", mean[10], observed=12)
        idata = sample(pgdual={"thin": 64}, chains=1, tune=400, draws=2500)
    assert "tree_depth" not in idata.sample_stats
    assert_matches(idata, {"R": from_draws(gibbs.posterior["R"].values)})
    assert_scores(score_errors(model, idata.posterior))


@pytest.mark.slow
def test_doubled_testing_is_not_taken_for_growth():
    doubled = np.arange(28) >= 16
    counts = pd.Series(
        np.random.default_rng(0).poisson(1000 * (1 + doubled)), pd.date_range("2021-01-04", periods=28)
    )
    with rt.latent_model(counts, serial_interval=W) as model:
        beta = pm.Normal("beta", 0, 1)
    model = pm.do(model, {"denoised": model["infections"] * pm.math.exp(beta * doubled)})
    draws = sample(model=model, pgdual={"thin": 48}, chains=1, tune=400, draws=2000).posterior
    assert abs(draws["beta"].mean() - np.log(2)) < 3 * draws["beta"].std() < 0.25
    assert abs(draws["R"].median(("chain", "draw")) - 1).max() < 0.05
    assert diagnostic(az.ess, draws["beta"].values) > 400
    assert_scores(score_errors(model, draws))
