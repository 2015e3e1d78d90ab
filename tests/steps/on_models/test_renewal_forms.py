"""The Langevin steps on a `Renewal` whose R has few parameters, with chance variation and without it."""

import logging

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rt as rt
from pymc_rt.steps.langevin import claims
from pymc_rt.steps.langevin.shrinkage import Shrunk, Trades
from tests.exact import STANDARD_ERRORS, assert_matches, sample, weighted
from tests.score import assert_scores, score_errors

W, DAYS = [0.3, 0.5, 0.2], 16
MEASURES = 1.0 * (np.arange(DAYS)[:, None] >= [6, 8])
COUNTS = np.array([52, 70, 81, 104, 119, 160, 171, 180, 160, 151, 139, 133, 118, 109, 104, 92])


def interventions(chance, shape=0.3):
    with pm.Model() as model:
        R = pm.math.exp(pm.Normal("level", 0.4, 0.1) - MEASURES @ pm.Gamma("effect", shape, 2, shape=2))
        infections = rt.Renewal("infections", R, W, history=[30, 35, 45], chance=chance, population=20_000)
        pm.NegativeBinomial("Z", mu=infections, alpha=20, observed=pm.Data("counts", COUNTS))
    return model


def test_without_chance_nuts_is_left_a_model_unless_a_prior_piles_up_at_zero(interpreted):
    assert claims(interventions(False, shape=2.0)) == []
    assert {each.name for each in claims(interventions(False))} == {"level", "effect"}


def process(days):
    covariance = pm.HalfNormal("scale") ** 2 * pm.gp.cov.Matern52(1, ls=5)
    return pm.gp.Latent(cov_func=covariance).prior("process", X=days[:, None])


@pytest.mark.parametrize(
    ("log_R", "is_ours"),
    [
        (lambda days: pm.Normal("steps", 0, pm.HalfNormal("scale"), shape=len(days)).cumsum(), True),
        (lambda days: pm.math.log(pm.LogNormal("R0")) - pm.Normal("effect") * (days > 8), True),
        (lambda days: pm.HalfNormal("scale") * pm.Normal("steps", shape=len(days)).cumsum(), False),
        (process, False),
        (lambda days: process(days) + rt.LaplaceTrend("trend", b=0.01, shape=len(days)), True),
    ],
    ids=["centred", "regression", "non-centred", "process", "kinked"],
)
def test_with_chance_nuts_is_left_a_smooth_model_that_is_non_centred(log_R, is_ours, interpreted):
    with pm.Model() as model:
        R = pm.math.exp(log_R(np.arange(float(DAYS))))
        pm.Poisson("Z", rt.Renewal("infections", R, W, seed=pm.LogNormal("seed", 4)), observed=COUNTS)
    assert set(claims(model)) == (set(model.free_RVs) if is_ours else set())


def test_the_recursion_is_compiled_once(interpreted):
    with interventions(True):
        nodes = rt.PGdual().smooth._compiled.outputs.maker.fgraph.apply_nodes
    assert sorted(str(node.op) for node in nodes if "Recursion" in str(node.op)) == [
        "Recursion",
        "RecursionGradient",
    ]


# The chance of choosing the partner matters most where there is only one.
@pytest.mark.parametrize("shapes", [[0.2, 0.5, 0.8], [0.2, 0.8]])
def test_trades_leave_their_target_as_it_was(shapes):
    """Under the prior alone, with a curvature that makes the effects make up for each other."""
    n = len(shapes)
    rng, effects = np.random.default_rng(0), Shrunk(np.arange(n), np.array(shapes), np.ones(n))
    trades = Trades(effects, 0.8 + 0.2 * np.eye(n + 1), np.zeros(n + 1), ())
    draws = np.column_stack([np.log(rng.gamma(shapes, size=(1500, n))), rng.normal(size=1500)])
    start = draws.copy()
    for x in draws:
        trades.move(x, lambda x: (np.exp(x[:n]) - effects.shape * x[:n]).sum() + x[n] ** 2 / 2, 30, rng)
    ranks = np.column_stack([stats.gamma.cdf(np.exp(draws[:, :n]), shapes), stats.norm.cdf(draws[:, n])])
    assert (draws != start).mean() > 0.95
    assert abs(ranks.mean(axis=0) - 0.5).max() < STANDARD_ERRORS / np.sqrt(12 * 1500)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.3, 2.0])
def test_pgdual_and_nuts_against_importance_sampling(shape):
    """Each on the prior for which it is chosen: NUTS can stall on one that piles up at zero."""
    rng, size = np.random.default_rng(0), 1_500_000
    level, effect = rng.normal(0.4, 0.1, size), rng.gamma(shape, 1 / 2, (size, 2))
    past, log_weights = [np.full(size, each) for each in (30.0, 35, 45)], 0.0
    for measures, count in zip(MEASURES, COUNTS, strict=True):
        pressure = np.exp(level - effect @ measures) * (W @ np.array(past[:-4:-1]))
        past.append((20_000 - sum(past)) * -np.expm1(-pressure / 20_000))
        log_weights += stats.nbinom.logpmf(count, 20, 20 / (20 + past[-1] + 1e-12))
    exact = weighted(log_weights, level=level, effect=effect)
    with interventions(False, shape):
        step = {"pgdual": {"thin": 16}} if shape < 1 else {"step": pm.NUTS(target_accept=0.95)}
        assert_matches(sample(**step, chains=1, tune=500, draws=4500), exact)


@pytest.mark.slow
def test_scores_with_chance_and_no_second_compilation(caplog):
    with interventions(True) as model, caplog.at_level(logging.INFO, "pymc"):
        first = rt.PGdual(thin=24)
        pm.set_data({"counts": 2 * COUNTS})
        idata = sample(second := rt.PGdual(thin=24), chains=1, tune=400, draws=3000)
    assert (
        caplog.text.count("Compiling the model's terms") == 1
        and first.smooth.address == second.smooth.address
    )
    assert_scores(score_errors(model, idata.posterior))
    point = {name: idata.posterior[name].values[0, -1] for name in ("level", "log_infections_exposures")}
    point["effect_log__"] = np.log(idata.posterior["effect"].values[0, -1])
    assert idata.sample_stats["lp"].values[0, -1] == pytest.approx(model.compile_logp()(point), abs=1e-3)
