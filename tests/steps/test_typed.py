"""A model typed in plain PyMC gets the kernel of the `LaplaceTrend` form, or a refusal."""

import json
import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_rt as rt
from examples.benchmarks.spellings import SPELLINGS, Case, built, observe, reference
from pymc_rt.steps.graph.inputs import default_point
from tests.exact import (
    ANCHORS,
    COUNTS,
    PHI,
    TINY,
    Exact,
    Prior,
    assert_matches,
    from_draws,
    log_likelihood,
    sample,
    tiny_posterior,
    weighted,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("interpreted")]
CASE = Case(COUNTS, PHI, np.array(ANCHORS), TINY["lambda_R"], TINY["lambda_O"])


def draws(step, model, number=4):
    step.set_rng(0)
    point, found = default_point(model), []
    for _ in range(number):
        point, (statistics,) = step.step(point)
        found.append((point, statistics["model_logp"]))
    return found


def chosen(model):
    return set(pm.sampling.mcmc.assign_step_methods(model)[1])


def kernel_arrays(step):
    state = step.chain.state
    # The λ's may be numbered in another order.
    priors = state.scales.lam_prior[state.scales.slot]
    data = state.counts, state.phi, state.anchors, state.floor
    return (
        *data,
        state.operator.toarray(),
        state.offset,
        state.scales.weight,
        priors,
        state.scales.omega_prior,
    )


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_gets_the_same_kernel(name):
    build, options = SPELLINGS[name]
    typed, declared = built(build, CASE), built(reference, CASE, **options)
    step, expected = rt.BandedGibbs(model=typed, thin=2), rt.BandedGibbs(model=declared, thin=2)
    assert set(step.vars) == set(typed.value_vars)
    points, reported = zip(*draws(step, typed), strict=True)
    draws(expected, declared, 1)
    for ours, theirs in zip(kernel_arrays(step), kernel_arrays(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    exact = list(map(typed.compile_logp(), points))
    assert np.ptp(exact) > 1e-3
    np.testing.assert_allclose(np.diff(reported), np.diff(exact), atol=1e-6)
    # PyMC 5 takes the logarithm of a whole-number scale in half precision.
    assert reported[0] == pytest.approx(exact[0], abs=2e-3)
    assert chosen(typed) == {rt.BandedGibbs}
    for step in (rt.PGdual(model=typed), rt.Mdual(typed.free_RVs, model=typed)):
        assert step.smooth is None and set(step.vars) == set(typed.value_vars)


@pytest.mark.parametrize(
    "density",
    [
        lambda bends, mean, rate: (
            -rate * (np.ones(2) @ abs(bends)) + pm.logp(pm.Poisson.dist(mean), COUNTS).sum()
        ),
        lambda bends, mean, rate: (
            -rate * pt.maximum(bends, -bends).sum() + (COUNTS * pt.log(mean) - mean).sum()
        ),
    ],
)
def test_other_spellings_keep_the_kernel_and_a_conjugate_rate(density):
    with pm.Model() as model:
        R = pm.Flat("R", shape=4)
        mean = R * PHI + pm.Laplace("O", 0, 2.5, shape=4)
        pm.Potential("density", density(pt.diff(R, 2), mean, pm.Gamma("rate", 6, 1)))
        pm.Potential("positive", pt.log(R > 0))
        step = rt.BandedGibbs(thin=2)
    points, reported = zip(*draws(step, model), strict=True)
    assert set(step.vars) == set(model.value_vars) and step.chain.state.floor == 0
    np.testing.assert_allclose(reported, list(map(model.compile_logp(), points)), atol=1e-5)


@pytest.mark.parametrize("day", range(3))
def test_a_term_in_one_pattern_of_B_is_not_taken_for_a_normaliser(day):
    with built(SPELLINGS["mixture_written_out"][0], CASE) as model:
        pm.Potential("pattern", -3.0 * model["B"][day] * (1 - model["B"][day + 1]))
        assert model.rvs_to_values[model["B"]] not in rt.BandedGibbs().vars


def test_a_wall_in_one_component_of_a_mixture_leaves_a_trend_free():
    model = typed(lambda bends, R: pt.logaddexp(pt.switch(R > 0, 0, -np.inf), -1.0) - 6 * abs(bends), pm.Flat)
    assert not rt.PGdual(model=model).inputs.structure.blocks[0].positive


@pytest.mark.parametrize("name", ["hyperpriors", "running_sums"])
def test_so_does_one_in_single_precision(name):
    with pytensor.config.change_flags(floatX="float32"):
        model = built(SPELLINGS[name][0], CASE)
        assert chosen(model) == {rt.BandedGibbs}
        ((point, _),) = draws(rt.BandedGibbs(model=model), model, 1)
    assert {values.dtype.name for values in point.values()} == {"float32"}


def typed(penalty=None, prior=pm.HalfFlat, **options):
    """The tiny anchored model, with the penalty a function of the second differences and of R."""
    with pm.Model() as model:
        R = prior("R", shape=4, **options)
        bends = pt.diff(pt.concatenate([np.array(ANCHORS), R]), 2)
        pm.Potential("smooth", -6 * abs(bends) if penalty is None else penalty(bends, R))
        observe(CASE, R)
    return model


@pytest.mark.parametrize("step", [None, rt.PGdual])
def test_the_draws_match_importance_sampling(step):
    with typed():
        assert_matches(sample(step and step(), chains=2), tiny_posterior())


@pytest.mark.parametrize("step", [None, rt.PGdual, rt.Mdual])
def test_italy_matches_the_reference(shared, step):
    cases = json.loads((shared / "reference" / "posteriors.json").read_text())
    italy = next(case for case in cases if case["name"] == "italy-35")
    z, phi = (np.array(italy["args"][name]) for name in ("counts", "infectiousness"))
    with built(SPELLINGS["potential"][0], Case(z, phi, None, italy["args"]["lambda_R"], 0.05)):
        idata = sample(step and step(), chains=2)
    moments = italy["posterior"]["R"]
    assert_matches(idata, {"R": Exact(np.array(moments["mean"]), np.array(moments["sd"]), italy["ess"])})


def test_the_bends_that_a_free_start_absorbs_keep_their_prior():
    build, options = SPELLINGS["running_sums_with_a_bend_a_day"]
    idata = sample(model=built(build, CASE), chains=2)
    declared = sample(model=built(reference, CASE, **options), chains=2, seed=2).posterior
    spare = idata.posterior["bends"].isel(day=[0, 1]).rename(day="spare")
    idata.posterior["size"] = abs(spare) * idata.posterior["lambda_R"] / 4
    exact = {name: from_draws(declared[name].values) for name in ("R", "lambda_R")}
    assert_matches(idata, exact | {"size": Exact(np.ones(2), np.ones(2))})


def test_a_flat_trend_starts_before_the_step_that_has_its_rate():
    with pm.Model():
        rate, R = pm.LogNormal("rate", 2, 0.2), pm.Flat("R", shape=4)
        pm.Potential("smooth", -rate * abs(pt.diff(R, 2)).sum() + 2 * pt.log(rate))
        observe(CASE, R)
        assert np.isfinite(sample(chains=1, tune=3, draws=3).sample_stats["lp"]).all()


def smooth_start():
    with pm.Model() as model:
        bends = pm.Laplace("bends", 0, 1 / pm.Gamma("rate", 6, 1), shape=4)
        observe(
            CASE, pm.LogNormal("level", 0, 0.3) + pt.cumsum(pm.Normal("slope", 0, 0.1) + pt.cumsum(bends))
        )
    return model


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: typed(prior=pm.HalfNormal, sigma=2), {}),
        (lambda: typed(prior=pm.Uniform, lower=0.5, upper=2), {}),
        (lambda: typed(lambda bends, R: -6 * abs(bends) - (R - 1) ** 2), {}),
        (lambda: typed(lambda bends, R: -6 * abs(bends).sum() - abs(pt.diff(R)).sum()), {}),
        (lambda: typed(lambda bends, R: -6 * abs(bends).sum() - abs(pt.diff(R)).sum()), {"metric": "paper"}),
        (lambda: typed(lambda bends, R: -6 * abs(bends - 0.1)[[0, 1, 3]]), {}),
        (smooth_start, {}),
    ],
)
def test_any_other_smooth_term_or_operator_goes_to_pgdual(build, options):
    model = build()
    assert rt.PGdual in chosen(model)
    points, reported = zip(*draws(rt.PGdual(model=model, thin=20, **options), model), strict=True)
    exact = list(map(model.compile_logp(), points))
    assert np.ptp(exact) > 1e-3
    np.testing.assert_allclose(np.diff(reported), np.diff(exact), atol=1e-5)


def test_a_smooth_prior_is_part_of_the_posterior():
    prior = Prior()
    R, O = prior.trend(), prior.outliers()
    exact = weighted(log_likelihood(R, O) - 2 * (R**2).sum(axis=1), R=R)
    assert exact["R"].mean[3] < tiny_posterior()["R"].mean[3] - exact["R"].sd[3]
    with typed(prior=pm.HalfNormal, sigma=0.5):
        with pytest.raises(rt.InputError, match=r"'the prior of R'.*PGdual"):
            rt.BandedGibbs()
        assert_matches(sample(rt.PGdual(thin=12), chains=1, tune=300, draws=1000), exact)


@pytest.mark.parametrize(
    "build",
    [
        lambda: typed(lambda bends, R: -6 * abs(pt.diff(pt.log(R), 2))),
        lambda: typed(lambda bends, R: 6 * abs(bends)),
        lambda: typed(lambda bends, R: -6 * abs(bends) ** 0.5),
        lambda: typed(lambda bends, R: -6 * pt.minimum(abs(bends), 100)),
        lambda: typed(lambda bends, R: -6 * abs(pt.clip(bends, -100, 100))),
        lambda: typed(lambda bends, R: -6 * pt.maximum(bends, 0)),
        lambda: typed(lambda bends, R: -6 * (size := abs(bends)) - (size > 100)),
        lambda: typed(prior=pm.Flat, transform=pm.distributions.transforms.ordered, initval=[1, 2, 3, 4]),
    ],
)
def test_a_kink_that_cannot_be_taken_is_refused_with_the_line_to_write(build):
    with build():
        for attempt in (rt.PGdual, rt.BandedGibbs, sample):
            with pytest.raises(rt.InputError, match=r"(?s)'smooth' has a kink in R.*    R = rt.LaplaceTrend"):
                attempt()


def test_running_sums_that_are_no_trend_are_refused():
    with pm.Model(), pytest.raises(rt.InputError, match=r"(?s)running sums of bends.*rt.LaplaceTrend"):
        observe(CASE, 1 + pm.Laplace("bends", 0, 0.1, shape=(2, 4)).cumsum(axis=1).cumsum(axis=1).sum(axis=0))
        sample()


@pytest.mark.parametrize("penalty", [lambda x: -abs(x), lambda x: -(abs(pt.diff(x)) ** 0.5)])
def test_a_model_of_something_else_is_left_to_nuts(penalty):
    with pm.Model() as model:
        x = pm.Normal("x", shape=4)
        pm.Potential("penalty", penalty(x))
        pm.Normal("y", x, observed=PHI)
    assert chosen(model) == {pm.NUTS}


def test_each_of_two_series_gets_its_own_step():
    with pm.Model() as model:
        for name in "ab":
            with pm.Model(name):
                SPELLINGS["hyperpriors"][0](CASE)
        steps = rt.BandedGibbs().methods
        assert [len(step.vars) for step in steps] == [4, 4]
        assert sample(chains=1, tune=3, draws=3).sample_stats["thin"][0, 0].size == 2
    assert chosen(model) == {rt.BandedGibbs}


def test_new_data_reach_a_step_unless_they_change_its_operator():
    with pm.Model() as model:
        R, matrix = pm.HalfFlat("R", shape=4), np.diff(np.eye(4), 2, axis=0)
        pm.Potential("smooth", -pm.Data("rate", 6.0) * abs(pm.Data("D", matrix) @ R))
        observe(CASE, R)
        step = cloudpickle.loads(cloudpickle.dumps(rt.BandedGibbs()))
        model = step.form.given
    draws(step, model, 1)
    model["rate"].set_value(9.0)
    draws(step, model, 1)
    assert step.chain.state.scales.rate[3] == pytest.approx(9.0)
    model["D"].set_value(2 * matrix)
    with pytest.raises(rt.InputError, match=r"not the model's.*make a new step"):
        draws(step, model, 1)


def test_a_start_that_the_user_gives_is_kept():
    model = typed(initval=[30.0, 31.0, 32.0, 34.0])
    ((point, _),) = draws(rt.RW(model=model, metric="paper", thin=1), model, 1)
    assert np.exp(point["R_log__"]).min() > 25


@pytest.mark.parametrize("imports", ["pymc_rt, pymc", "pymc, pymc_rt", "pymc_rt.models.published, pymc"])
def test_importing_is_enough_in_either_order(imports):
    program = f"import {imports}; print(pymc.step_methods.STEP_METHODS[0].__name__)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["BandedGibbs"]
