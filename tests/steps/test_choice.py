"""Which steps `pm.sample` ends up with."""

import inspect
import runpy
from collections import Counter

import cloudpickle
import pymc as pm
import pytest
from pymc.backends import init_traces
from pymc.step_methods.compound import Competence, flatten_steps
from pytensor.graph.basic import Apply

import pymc_rt as rt
from pymc_rt.steps import choice
from pymc_rt.steps.graph.inputs import Evaluator
from pymc_rt.tools import compat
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


@pytest.mark.parametrize("shared", [False, True])
def test_choosing_takes_work_in_proportion_to_the_series(chosen, monkeypatch, shared):
    work, build, evaluate = Counter(), Apply.__init__, Evaluator.__call__

    def counted_build(self, *arguments, **options):
        work["built"] += 1
        build(self, *arguments, **options)

    def counted_evaluation(self, point):
        work["evaluated"] += len(self.function.maker.fgraph.apply_nodes)
        return evaluate(self, point)

    monkeypatch.setattr(Apply, "__init__", counted_build)
    monkeypatch.setattr(Evaluator, "__call__", counted_evaluation)

    def work_for(series):
        with pm.Model():
            common = pm.Gamma("rate", 2, 0.1) if shared else None
            for i in range(series):
                rate = common if shared else pm.Gamma(f"rate{i}", 2, 0.1)
                R = rt.LaplaceTrend(f"R{i}", b=1 / rate, positive=True, shape=4)
                pm.Poisson(f"Z{i}", R * PHI, observed=COUNTS)
            work.clear()
            assert len(chosen()) == series + shared
        return work.copy()

    few, many = work_for(2), work_for(6)
    assert all(0 < many[kind] < 3.3 * few[kind] for kind in ("built", "evaluated")), (few, many)


def test_a_term_that_ties_two_series_takes_both_from_gibbs(chosen):
    with pm.Model() as model:
        for name in "abcd":
            rt.renewal_model(**TINY | {"lambda_O": None}, outliers=None, name=name)
        # Through a value variable, which only the log-density shows.
        pm.Potential("tie", -((model.rvs_to_values[model["a::R"]] - model["b::R"]) ** 2).sum())
        assert chosen() == {("PGdual", "a::R", "b::R"), ("BandedGibbs", "c::R"), ("BandedGibbs", "d::R")}


def test_an_unpickled_model_keeps_its_conjugate_rates(chosen):
    model = cloudpickle.loads(
        cloudpickle.dumps(rt.renewal_model(COUNTS, infectiousness=PHI, outliers="mixture"))
    )
    ((step, *variables),) = chosen(model=model)
    assert step == "BandedGibbs" and set(variables) == {value.name for value in model.value_vars}
    with pytest.raises(rt.InputError, match="whole numbers"):
        model.set_data("counts", COUNTS + 0.5)


@pytest.mark.parametrize("step", [rt.BandedGibbs, rt.PGdual, rt.Mdual, rt.RWdual, rt.PGdec, rt.Moreau, rt.RW])
def test_a_step_shows_its_arguments(step):
    shown = list(inspect.signature(step).parameters)
    assert shown[0] == "vars" and shown == list(inspect.signature(step.__init__).parameters)[1:]


def test_competence_never_raises(monkeypatch):
    with rt.renewal_model(**TINY) as model:
        assert rt.BandedGibbs.competence(model["R"], True) == Competence.IDEAL
        monkeypatch.setitem(choice._CLAIMS, rt.BandedGibbs, lambda model: 1 / 0)
        assert rt.BandedGibbs.competence(model["R"], True) == Competence.INCOMPATIBLE


def test_a_release_of_pymc_that_renames_what_is_read_from_its_calls_is_refused(monkeypatch):
    def assign_step_methods(model, step=None, methods=None):
        """Without the variable `methods_list`."""

    monkeypatch.setattr(pm.sampling.mcmc, "assign_step_methods", assign_step_methods)
    with pytest.raises(ImportError, match=r"does not work with PyMC.*methods_list in assign_step_methods"):
        runpy.run_path(compat.__file__)
