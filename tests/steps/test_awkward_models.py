"""Terms that the graph of random variables hides, and other ways to write a renewal model, for every step."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy import stats

import pymc_rt as rt
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.langevin import steps as langevin
from tests.exact import (
    ANCHORS,
    COUNTS,
    PHI,
    TINY,
    Prior,
    assert_matches,
    log_likelihood,
    sample,
    tiny_posterior,
    weighted,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:Data in .* contains missing values",
    "ignore:invalid value encountered in cast",
    "ignore:The `pymc.dims`",
)

LANGEVIN = [rt.PGdual, rt.Mdual, rt.RWdual, rt.PGdec, rt.Moreau, rt.RW]
BRIEF = {"chains": 2, "tune": 320, "draws": 700}
anchored = cache(tiny_posterior)


@pytest.fixture(autouse=True)
def one_compilation_a_model(monkeypatch, compiled={}):  # noqa: B006
    def smooth_term(structure, needs_gradient):
        key = tuple(structure.variables), structure.general
        return compiled.setdefault(key, SmoothTerm(structure, needs_gradient))

    monkeypatch.setattr(langevin, "SmoothTerm", smooth_term)


def trend_and_outliers(suffix=""):
    R = rt.LaplaceTrend(f"R{suffix}", b=1 / 6, init=ANCHORS, positive=True, shape=4)
    return R, pm.Laplace(f"O{suffix}", 0, 2.5, shape=4)


@cache
def prior_draws():
    prior = Prior()
    return prior.trend(), prior.outliers()


def posterior(log_weight):
    R, O = prior_draws()
    return weighted(log_weight(R, O), R=R, O=O)


@cache
def tempered():
    with rt.renewal_model(**TINY) as model:
        pm.Potential("temper", -0.9 * model.logp(model["Z"]))
    return model, posterior(lambda R, O: 0.1 * log_likelihood(R, O))


@cache
def on_a_value_variable():
    with rt.renewal_model(**TINY) as model:
        pm.Potential("survey", -8 * (model.rvs_to_values[model["R"]][3] - 2) ** 2)
    return model, posterior(lambda R, O: log_likelihood(R, O) - 8 * (R[:, 3] - 2) ** 2)


@cache
def halved():
    with pm.Model() as model:
        R, O = trend_and_outliers()
        pm.Poisson("Z", R * (2 * PHI) / 2 + O, observed=COUNTS)
    return model, anchored()


@cache
def imported():
    imports = np.array([2.0, 0.5, 4.0, 1.0])
    with pm.Model() as model:
        R, O = trend_and_outliers()
        pm.Poisson("Z", R * PHI + imports + O, observed=COUNTS)
    return model, posterior(lambda R, O: log_likelihood(R, O + imports))


@cache
def imputed():
    """PyMC makes the missing count a variable, which needs an intensity of 0 or more on its day."""
    counts = np.array([7, np.nan, 12, 9])
    with pm.Model() as model:
        R, O = trend_and_outliers()
        pm.Poisson("Z", R * PHI + O, observed=counts)
    return model, posterior(
        lambda R, O: np.where((R * PHI + O)[:, 1] >= 0, log_likelihood(R, O, counts), -np.inf)
    )


@cache
def two_series():
    counts = np.array([1, 3, 2, 12])
    with pm.Model() as model:
        for suffix, observed in (("", COUNTS), ("2", counts)):
            R, O = trend_and_outliers(suffix)
            pm.Poisson(f"Z{suffix}", R * PHI + O, observed=observed)
    return model, anchored() | {f"{name}2": moments for name, moments in tiny_posterior(counts).items()}


@cache
def intervened():
    model = rt.renewal_model(**TINY | {"lambda_R": pm.Gamma.dist(2, 1)})
    return pm.do(model, {"lambda_R": TINY["lambda_R"]}), anchored()


@cache
def labelled():
    import pymc.dims as pmd

    with pm.Model(coords={"day": range(4)}) as model:
        share = pmd.LogNormal("share", 0, 0.3, dims="day")
        R, O = trend_and_outliers()
        pm.Poisson("Z", R * share.values * PHI + O, observed=COUNTS)
    shares = np.random.default_rng(1).lognormal(0, 0.3, (Prior.size, 4))
    return model, posterior(lambda R, O: log_likelihood(R, O, phi=shares * PHI))


@cache
def nuts_for_the_shares():
    model = labelled()[0]
    return pm.NUTS([model["share"]], model=model)


FAST_PATH = [halved, two_series, intervened, labelled]
GENERAL_PATH = [tempered, on_a_value_variable, imported, imputed]


def length(case):
    """Metropolis takes an imputed count into its long tail only slowly."""
    return BRIEF | {"draws": 2500} if case is imputed else BRIEF


@pytest.mark.parametrize("case", FAST_PATH + GENERAL_PATH)
def test_plain_sampling_picks_the_best_step_and_is_right(case):
    model, exact = case()
    idata = sample(model=model, **length(case))
    assert_matches(idata, exact)
    # Only our steps report `thin`, and each Langevin step or NUTS a step size.
    statistics = idata.sample_stats
    assert statistics["thin"][0, 0].size == (2 if case is two_series else 1)
    assert ("tree_depth" in statistics) == (case is labelled)
    assert ("step_size" in statistics) == (case in [*GENERAL_PATH, labelled])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "step"),
    [(case, step) for case in FAST_PATH for step in LANGEVIN]
    + [(case, step) for case in GENERAL_PATH for step in LANGEVIN[1:]],
)
def test_so_is_every_other_step(case, step):
    model, exact = case()
    steps = [step(model=model), *([nuts_for_the_shares()] if case is labelled else [])]
    assert_matches(sample(steps, model=model, **length(case)), exact)


@pytest.mark.parametrize(("case", "name"), [(tempered, "temper"), (on_a_value_variable, "survey")])
def test_gibbs_names_the_hidden_term(case, name):
    with pytest.raises(rt.InputError, match=f"cannot handle the term '{name}'.*PGdual"):
        rt.BandedGibbs(model=case()[0])


@cache
def bounded():
    with pm.Model() as model:
        x = pm.Laplace("x", 0, 1)
        pm.Normal("y", pm.Uniform("u", x - 1, x + 1), 0.5, observed=3.0)
    x = np.linspace(-4, 9, 5201)
    likelihood = stats.norm(3, 0.5).sf(x - 1) - stats.norm(3, 0.5).sf(x + 1) + 1e-300
    return model, {"x": weighted(np.log(likelihood) - abs(x), x=x)["x"]._replace(ess=np.inf)}


@pytest.mark.parametrize(
    "step", [rt.PGdual, *(pytest.param(step, marks=pytest.mark.slow) for step in LANGEVIN[1:])]
)
def test_a_variable_in_the_bounds_of_another(step):
    model, exact = bounded()
    assert exact["x"][:2] == pytest.approx((2.437, 0.725), abs=1e-3)
    with model:
        assert_matches(sample(step(), **BRIEF), exact)


@pytest.mark.slow
@pytest.mark.parametrize("step", [rt.BandedGibbs, rt.PGdual])
def test_a_renewal_model_in_single_precision_beside_nuts(step):
    prior = Prior()
    share, rate = prior.column("lognormal", 0, 0.1), prior.column("gamma", 4, 1 / 8)
    R, O = prior.trend(), prior.outliers(1 / rate)
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        trend = rt.LaplaceTrend("R", b=1 / 6, init=ANCHORS, positive=True, shape=4)
        outliers = pm.Laplace("O", 0, 1 / pm.Gamma("rate", 4, 8), shape=4)
        pm.Poisson("Z", trend * pm.LogNormal("share", 0, 0.1) * PHI + outliers, observed=COUNTS)
        chosen = step()
        assert [value.name for value in chosen.vars] == ["R", "O", "rate_log__"]
        idata = sample(chosen, **BRIEF)
    assert_matches(idata, weighted(log_likelihood(R, O, phi=share * PHI), R=R, O=O, share=share, rate=rate))


def test_a_lasso_in_single_precision_beside_nuts():
    x = np.linspace(-8, 10, 3601)
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("y", pm.Laplace("x", 0, 1) + pm.Normal("shift", 0, 0.6), 0.8, observed=2.0)
        idata = sample(rt.PGdual(), **BRIEF)
    assert_matches(idata, {"x": weighted(-abs(x) - (x - 2) ** 2 / 2, x=x)["x"]._replace(ess=np.inf)})


class Misfit(Op):
    """An operation with no gradient."""

    itypes, otypes = [pt.dvector], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(((inputs[0] - [1.0, 2.0]) ** 2).sum())


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("step", [rt.RW, rt.RWdual])
def test_a_random_walk_needs_no_gradient(step, interpreted):
    x = np.stack(np.meshgrid(*[np.linspace(-4, 7, 551)] * 2), axis=-1).reshape(-1, 2)
    exact = weighted(-abs(x[:, 1] - x[:, 0]) - ((x - [1, 2]) ** 2).sum(axis=1), x=x)["x"]
    with pm.Model():
        pm.Potential("misfit", -Misfit()(rt.LaplaceTrend("x", b=1, order=1, shape=2)))
        assert_matches(sample(step(thin=6), **BRIEF), {"x": exact._replace(ess=np.inf)})


def test_a_step_with_a_drift_says_that_it_does():
    with pm.Model(), pytest.raises(rt.InputError, match=r"'misfit' has no gradient.*RWdual"):
        pm.Potential("misfit", -Misfit()(pm.Laplace("x", 0, 1, shape=2)))
        rt.PGdual()
