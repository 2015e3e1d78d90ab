"""Which steps `pm.sample` ends up with."""

import pymc as pm
import pytest
from pymc.backends import init_traces
from pymc.step_methods.compound import Competence, flatten_steps

import pymc_rt as rt
from pymc_rt.steps import choice
from tests.exact import COUNTS, PHI, TINY, sample

pytestmark = pytest.mark.usefixtures("interpreted")
PYMC_5 = pm.__version__.startswith("5.")


class Chosen(Exception):
    pass


@pytest.fixture
def chosen(monkeypatch):
    """Runs `pm.sample` until it has its steps, and gives each one's name with those of its variables."""

    def stop_at_steps(*, step, **_):
        raise Chosen(
            {(type(each).__name__, *(value.name for value in each.vars)) for each in flatten_steps(step)}
        )

    def stop_at_external(*, sampler, **_):
        raise Chosen({(sampler,)})

    def run(**options):
        with pytest.raises(Chosen) as stopped:
            sample(chains=1, compile_kwargs={"mode": "FAST_COMPILE"}, **options)
        return stopped.value.args[0]

    monkeypatch.setattr(pm.sampling.mcmc, "init_traces", stop_at_steps)
    monkeypatch.setattr(pm.sampling.mcmc, "_sample_external_nuts", stop_at_external)
    return run


@pytest.mark.parametrize(
    "options",
    [{"target_accept": 0.9}, {"nuts": {"max_treedepth": 5}}, {"init": "adapt_diag"}]
    + ([] if PYMC_5 else [{"nuts_sampler": "pymc"}]),
)
def test_options_of_nuts_ask_for_nuts(chosen, options):
    assert chosen(model=rt.renewal_model(**TINY), **options) == {("NUTS", "R", "O")}


def test_so_does_the_name_of_another_library(chosen):
    assert chosen(model=rt.renewal_model(**TINY), nuts_sampler="nutpie") == {("nutpie",)}


def test_options_of_nuts_go_to_the_variables_that_it_has_anyway(chosen):
    with rt.renewal_model(**TINY | {"lambda_R": pm.LogNormal.dist(3, 0.5)}) as model:
        assert chosen(target_accept=0.9) == {("BandedGibbs", "R", "O"), ("NUTS", "lambda_R_log__")}
        own = pm.Slice([model["lambda_R"]], compile_kwargs={"mode": "FAST_COMPILE"})
        assert chosen(step=own, target_accept=0.9) == {("NUTS", "R", "O"), ("Slice", "lambda_R_log__")}


def test_options_reach_the_step_and_bad_ones_are_not_swallowed():
    with rt.renewal_model(**TINY):
        assert (sample(banded_gibbs={"thin": 7}, tune=5, draws=5).sample_stats["thin"] == 7).all()
        with pytest.raises(rt.InputError, match="thin"):
            sample(banded_gibbs={"thin": 0})


def test_a_rate_that_hides_in_another_term_is_left_to_nuts(chosen):
    with rt.renewal_model(**TINY | {"lambda_R": "infer"}) as model:
        pm.Potential("temper", -0.5 * model.logp(model["lambda_R"]))
        assert chosen() == {("BandedGibbs", "R", "O"), ("NUTS", "lambda_R_log__")}


def test_each_series_gets_the_best_step_for_it(chosen, monkeypatch):
    with pm.Model():
        for name, imports in (("a", None), ("b", None), ("c", 1.0)):
            cases = rt.LaplaceTrend(name, b=0.1, positive=True, shape=4) * PHI
            pm.Poisson(f"Z{name}", cases if imports is None else cases + imports, observed=COUNTS)
        assert chosen() == {("BandedGibbs", "a"), ("BandedGibbs", "b"), ("PGdual", "c")}
        monkeypatch.setattr(pm.sampling.mcmc, "init_traces", init_traces)
        assert pm.sample(5, tune=5, chains=1, random_seed=0).sample_stats["thin"][0, 0].size == 3


def test_competence_never_raises(monkeypatch):
    with rt.renewal_model(**TINY) as model:
        assert rt.BandedGibbs.competence(model["R"], True) == Competence.IDEAL
        monkeypatch.setitem(choice._CLAIMS, rt.BandedGibbs, lambda model: 1 / 0)
        assert rt.BandedGibbs.competence(model["R"], True) == Competence.INCOMPATIBLE
