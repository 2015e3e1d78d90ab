"""A step's log-density is the model's: the guard that checks it, and generated models that try it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import Interval
from pytensor.tensor.random.basic import LaplaceRV, PoissonRV

import pymc_rt as rt
from pymc_rt.steps.graph.inputs import default_point
from pymc_rt.steps.graph.structure import Graph
from pymc_rt.tools.compat import register_logp
from tests.exact import ANCHORS, COUNTS, PHI, TINY, Prior, assert_matches, log_likelihood, sample, weighted


def impostor(distribution, op_class, logp):
    """A distribution whose graph looks like one that the kernels implement, with another log-density."""
    op = type("ImpostorRV", (op_class,), {})
    made = type(distribution)("Impostor", (distribution,), {"rv_op": op()})
    register_logp(op)(lambda op, values, rng, size, *parameters, **_: logp(values[0], *parameters))
    return made


HalfPoisson = impostor(pm.Poisson, PoissonRV, lambda value, mu: pm.Poisson.logp(value, mu) / 2)
CutLaplace = impostor(
    pm.Laplace,
    LaplaceRV,
    lambda value, mu, b: pt.switch(value < 0, -np.inf, pm.Laplace.logp(value, mu, b)),
)


def renewal(counts=pm.Poisson, outliers=pm.Laplace):
    with pm.Model() as model:
        R = rt.LaplaceTrend("R", b=1 / 6, init=ANCHORS, positive=True, shape=4)
        counts("Z", R * PHI + outliers("O", 0, 2.5, shape=4), observed=COUNTS)
    return model


@pytest.mark.slow
def test_a_likelihood_that_only_looks_right_goes_to_the_general_path():
    prior, model = Prior(), renewal(counts=HalfPoisson)
    R, O = prior.trend(), prior.outliers()
    with pytest.raises(rt.InputError, match=r"not the model's: a move of R.*Use PGdual"):
        rt.BandedGibbs(model=model)
    idata = sample(model=model, chains=2, tune=320)
    assert "tree_depth" not in idata.sample_stats
    assert_matches(idata, weighted(log_likelihood(R, O) / 2, R=R, O=O))


@pytest.mark.parametrize("step", [rt.BandedGibbs, rt.PGdual])
def test_a_prior_that_only_looks_right_is_refused(step, interpreted):
    with pytest.raises(rt.InputError, match="only one of them allows some values of O"):
        step(model=renewal(outliers=CutLaplace))


@pytest.fixture
def blind(monkeypatch):
    """Reading misses whatever the Potentials use."""

    def forget(graph):
        graph.uses |= {term: set() for term in graph.model.potentials}

    monkeypatch.setattr(Graph, "_read_densities", forget)


@pytest.mark.parametrize(
    "term",
    [
        lambda model: -1e-3 * model["R"][2] ** 2,
        lambda model: model["O"][0] * pm.Normal("starts_at_zero"),
        lambda model: pt.log(model["lambda_R"]),
        lambda model: model["B"][1] * 1.0,
        lambda model: model["omega"],
    ],
)
def test_a_term_that_reading_misses_is_caught(term, blind, interpreted):
    mixture = TINY | {"outliers": "mixture", "lambda_R": "infer", "lambda_O": None}
    with rt.renewal_model(**mixture) as model:
        pm.Potential("missed", 2 * term(model))
        with pytest.raises(rt.InputError, match="not the model's"):
            rt.BandedGibbs()


def test_the_general_path_takes_in_a_term_that_reading_misses(blind, interpreted):
    with rt.renewal_model(**TINY) as model:
        pm.Potential("missed", -(model["R"] ** 2).sum())
        step = rt.PGdual(thin=2)
    assert step.inputs.structure.general
    assert_lp_is_the_models(step, model)


def test_each_chain_checks_again_for_new_data(blind, interpreted):
    with rt.renewal_model(**TINY) as model:
        pm.Potential("missed", -pm.Data("weight", 0.0) * (model["R"] ** 2).sum())
        step = rt.BandedGibbs()
        pm.set_data({"weight": 1.0})
    with pytest.raises(rt.InputError, match=r"start of this chain.*make a new step"):
        step.step(default_point(model))


def test_a_density_that_needs_pytensors_rewrites_is_no_mismatch():
    with pm.Model() as model:
        pm.Potential("steep", pt.log(1 - pt.sigmoid(pm.Laplace("x", 0, 1) + 34)))
    assert not rt.PGdual(model=model).inputs.structure.general


def test_a_potential_with_a_stray_random_variable_is_refused():
    with rt.renewal_model(**TINY), pytest.raises(rt.InputError, match="'stray' takes a random draw"):
        pm.Potential("stray", -(pm.Normal.dist() ** 2))
        rt.BandedGibbs()


def assert_lp_is_the_models(step, model):
    """Over draws of the kernel itself, and without the guard."""
    logp, point = model.compile_logp(mode="FAST_COMPILE"), default_point(model)
    step.guard = None
    step.set_rng(0)
    reported, exact = [], []
    for _ in range(6):
        point, (statistics,) = step.step(point)
        reported.append(statistics["model_logp"])
        exact.append(logp(point))
    assert np.isfinite(exact).all() and np.ptp(exact) > 1e-3
    np.testing.assert_allclose(np.diff(reported), np.diff(exact), atol=1e-5)


def shifted():
    return Interval(bounds_fn=lambda *inputs: (inputs[-2] - 2, inputs[-2] + 2))


EXTRAS = {
    "bounds": lambda x, model: pm.Normal("y", pm.Uniform("u", x - 1, x + 1), 0.5, observed=2.0),
    "truncation": lambda x, model: pm.Normal("y", pm.TruncatedNormal("u", 0, 3, lower=x - 1), observed=2.0),
    "transform": lambda x, model: pm.Normal(
        "y", pm.Normal("u", x, 1, default_transform=shifted()), observed=2.0
    ),
    "potential": lambda x, model: pm.Potential("p", -(x**2)),
    "value": lambda x, model: pm.Potential("p", -(model.root.replace_rvs_by_values([x])[0] ** 2)),
    "tempering": lambda x, model: pm.Potential("p", -0.5 * model.root.logp(model.root["Z"])),
    "deterministic": lambda x, model: pm.Normal("y", pm.Deterministic("d", pt.tanh(x)), observed=0.3),
    "censoring": lambda x, model: pm.Censored("y", pm.Normal.dist(x, 5), None, 1.0, observed=[0.2, 1.0]),
    "hierarchy": lambda x, model: pm.Normal("y", pm.Normal("v", pm.Normal("u", x)), observed=1.0),
    "bystander": lambda x, model: pm.Normal("y", pm.HalfNormal("u"), observed=pm.Data("data", 1.0)),
}


def generated(seed):
    """A renewal model with two extras, each in a nested model and on one of its variables."""
    rng = np.random.default_rng(seed)
    kinds = [list(EXTRAS)[seed % len(EXTRAS)], str(rng.choice([*EXTRAS, *["bystander"] * 10]))]
    with pm.Model() as model:
        rate = [pm.Gamma, pm.LogNormal][int(rng.random() < 0.3)]("rate", 2, 0.5)
        R = rt.LaplaceTrend(
            "R", b=1 / rate, init=ANCHORS if rng.random() < 0.5 else None, positive=True, shape=4
        )
        scale = pt.switch(pm.Bernoulli("B", 0.3, shape=4), 4.0, 1.0) if rng.random() < 0.3 else 2.0
        O = pm.Laplace("O", 0, scale, shape=4)
        pm.Poisson("Z", R * PHI / rng.uniform(0.5, 2) + O, observed=COUNTS)
        for number, kind in enumerate(kinds):
            with pm.Model(f"part{number}") as part:
                EXTRAS[kind]([R[1], O[2], pt.log(rate)][rng.integers(3)], part)
    return model


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 20))]
)
def test_generated_models_are_read_right(seed, interpreted):
    model = generated(seed)
    step = rt.PGdual(model=model, thin=4)
    assert not step.inputs.structure.general
    assert_lp_is_the_models(step, model)
    if step.inputs.structure.renewal is None:
        with pytest.raises(rt.InputError, match="cannot handle the term"):
            rt.BandedGibbs(model=model)
    else:
        assert_lp_is_the_models(rt.BandedGibbs(model=model), model)


def assert_needs_no_guard(model):
    guarded, unguarded = rt.BandedGibbs(model=model, thin=2), rt.BandedGibbs._unguarded(model, thin=2)
    assert unguarded.guard is None and set(guarded.vars) == set(model.value_vars)
    points = []
    for step in (guarded, unguarded):
        step.set_rng(0)
        points.append(step.step(default_point(model))[0])
    np.testing.assert_equal(*points)
    assert_lp_is_the_models(unguarded, model)


BRIEF = {
    "serial_interval": "Covid-19",
    "draws": 10,
    "tune": 10,
    "chains": 1,
    "random_seed": 0,
    "progressbar": False,
}


def reports(seed, cases):
    counts = rt.simulate("waves", days=60, cases=cases, faults="weekday", random_seed=seed)["count"]
    return counts.mask(np.arange(len(counts)) == 45)


@pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
@pytest.mark.parametrize("method", ["robust", "paper"])
@pytest.mark.parametrize("cases", [20, 2_000_000])
def test_the_models_of_estimate_pass(method, cases):
    assert_needs_no_guard(rt.estimate(reports(0, cases), method=method, **BRIEF).model)


@pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
@pytest.mark.parametrize("method", ["robust", "paper"])
def test_the_joint_model_of_regions_passes(method):
    frame = pd.DataFrame({name: reports(seed, 300) for seed, name in enumerate(["Hill", "Dale", "Port"])})
    pairs = [("Hill", "Dale"), ("Dale", "Port")]
    assert_needs_no_guard(rt.estimate_regions(frame, neighbours=pairs, method=method, jobs=1, **BRIEF).model)
