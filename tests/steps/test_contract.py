"""What pm.sample and ArviZ expect of a step."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from rich.progress import Progress

import pymc_rt as rt
from tests.exact import COUNTS, PHI, TINY, sample

SHORT = {"tune": 60, "draws": 40, "chains": 2}
TWO = [rt.BandedGibbs, rt.PGdual]
MIXTURE = TINY | {"outliers": "mixture", "lambda_R": "infer", "lambda_O": None}


def R_of(idata):
    return idata.posterior["R"].values


@pytest.mark.parametrize("step", TWO)
def test_a_seed_gives_the_same_draws_in_sequence_forked_and_spawned(step):
    with rt.renewal_model(**MIXTURE):
        sequential = R_of(sample(step(), **SHORT))
        for context in ("fork", "spawn"):
            np.testing.assert_array_equal(R_of(sample(step(), cores=2, mp_ctx=context, **SHORT)), sequential)
        assert not np.array_equal(sequential[0], sequential[1])
        assert not np.array_equal(R_of(sample(step(), seed=2, **SHORT)), sequential)


def test_a_smooth_term_from_pytensor_survives_spawning():
    with rt.renewal_model(**TINY) as model:
        pm.Potential("survey", -(model["R"] ** 2).sum())
        step = rt.PGdual()
        np.testing.assert_allclose(
            R_of(sample(step, cores=2, mp_ctx="spawn", **SHORT)), R_of(sample(step, **SHORT))
        )


@pytest.mark.parametrize("cores", [1, 2])
def test_a_step_used_twice_tunes_twice(cores):
    with rt.renewal_model(**TINY):
        step = rt.PGdual()
        first = sample(step, **SHORT)
        second = sample(step, cores=cores, discard_tuned_samples=False, **SHORT)
    np.testing.assert_array_equal(R_of(first), R_of(second))
    assert np.ptp(second.warmup_sample_stats["step_size"].values, axis=1).all()
    assert not np.ptp(second.sample_stats["step_size"].values, axis=1).any()


@pytest.mark.parametrize(
    ("step", "options"), [(rt.BandedGibbs, {}), (rt.PGdual, {}), (rt.Mdual, {"metric": "paper"})]
)
def test_lp_is_the_log_density_of_the_model(step, options):
    with rt.renewal_model(**MIXTURE | {"counts": [7, np.nan, 0, 9]}) as model:
        idata = sample(step(**options), idata_kwargs={"include_transformed": True}, **SHORT)
    logp = model.compile_logp(mode="FAST_COMPILE")
    for draw in (0, 20, 39):
        point = {value.name: idata.posterior[value.name].values[1, draw] for value in model.value_vars}
        assert idata.sample_stats["lp"].values[1, draw] == pytest.approx(logp(point), abs=1e-6)


def test_the_published_gibbs_scheme_reports_each_block():
    with rt.renewal_model(**TINY):
        statistics = sample(rt.PGdual(metric="paper"), chains=2, draws=100).sample_stats
    for name in "RO":
        assert float(statistics[f"acceptance_rate_{name}"].mean()) == pytest.approx(0.25, abs=0.05)
    assert (statistics["step_size_O"] > statistics["step_size_R"]).all()


@pytest.mark.parametrize("step", TWO)
def test_chains_start_apart_and_near_the_mode(step):
    counts = rt.simulate("waves", days=70, cases=5000, random_seed=0)["count"]
    with rt.renewal_model(counts):
        R = R_of(sample(step(thin=1), tune=0, draws=1))[:, 0]
    assert R.std(axis=0).min() > 0 and abs(R - rt.map_estimate(counts)["R"].values).max() < 0.1


@pytest.mark.parametrize("step", TWO)
def test_initvals_are_used_and_checked(step):
    with rt.renewal_model(**TINY | {"lambda_R": 1e5}):
        with pytest.raises(rt.InputError, match="outside the support: R must be above 0"):
            sample(step(), initvals={"R": [1, -1, 1, 1]}, **SHORT)
        with pytest.raises(rt.InputError, match="outside the support: day 0 has 7 cases"):
            sample(step(), initvals={"O": [-50, 0, 0, 0]}, **SHORT)


def test_ctrl_c_returns_the_draws_so_far():
    def interrupt(trace, draw):
        if draw.draw_idx == 89:
            raise KeyboardInterrupt

    with rt.renewal_model(**TINY):
        assert R_of(sample(rt.PGdual(), tune=60, chains=1, callback=interrupt)).shape == (1, 30, 4)


def test_the_defaults_show_progress_and_suit_arviz(monkeypatch):
    shown, update = [], Progress.update

    def record(self, *task, **fields):
        update(self, *task, **fields)
        shown.append((self.tasks[0].completed, self.tasks[0].fields["thin"]))

    monkeypatch.setattr(Progress, "update", record)
    with rt.renewal_model(**TINY):
        idata = pm.sample(step=rt.PGdual(), chains=2, cores=1, random_seed=0)
    assert len({done for done, thin in shown if thin > 0}) > 100
    assert az.summary(idata, var_names=["R"])["r_hat"].astype(float).max() <= 1.01


def assigned(model):
    _, chosen = assign_step_methods(model)
    return {method.__name__: sorted(value.name for value in values) for method, values in chosen.items()}


def test_plain_sampling_picks_gibbs_for_a_renewal_model():
    model = rt.renewal_model(**MIXTURE)
    assert list(assigned(model)) == ["BandedGibbs"]
    assert "thin" in sample(model=model, **SHORT).sample_stats


def test_plain_sampling_with_no_options_at_all():
    with rt.renewal_model(**TINY):
        assert "thin" in pm.sample(random_seed=0).sample_stats


def test_other_models_keep_their_samplers():
    with pm.Model() as lasso:
        pm.Poisson("y", pm.Laplace("x", 9, 1) * pm.Gamma("g", 2, 2) + pm.Bernoulli("b", 0.5), observed=3)
    assert assigned(lasso) == {"NUTS": ["g_log__", "x"], "BinaryGibbsMetropolis": ["b"]}
    with pm.Model() as smoother:
        pm.Normal("y", rt.LaplaceTrend("x", b=1, shape=4), observed=PHI)
    assert assigned(smoother) == {"NUTS": ["x"]}


def test_variables_left_out_of_vars_go_to_pymc():
    with pm.Model():
        R = rt.LaplaceTrend("R", b=1 / pm.Gamma("rate", 20, 2), positive=True, shape=4)
        O = pm.Laplace("O", 0, 2, shape=4)
        pm.Poisson("Z", R * PHI + O, observed=COUNTS)
        idata = sample(rt.PGdual([R, O]), **SHORT)
    assert "tree_depth" in idata.sample_stats and idata.posterior["rate"].values.std() > 0


@pytest.mark.parametrize(
    "options",
    [{"metric": "banded"}, {"augmentation": "x"}, {"scheme": "x"}, {"target_accept": 1.5}, {"thin": 0}],
)
def test_bad_options_are_named(options):
    with rt.renewal_model(**TINY), pytest.raises(rt.InputError, match=next(iter(options))):
        rt.PGdual(**options)
