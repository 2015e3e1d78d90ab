"""The robust method's own chains are those of its PyMC model."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rt as rt
from pymc_rt.estimation.methods.robust import data_of
from pymc_rt.estimation.result import fit_of
from pymc_rt.steps.chains import Budget, ThreadedChains, converge
from pymc_rt.steps.gibbs_chain import RobustState
from pymc_rt.steps.graph.inputs import ModelState, default_point
from pymc_rt.steps.tuning import ACCEPTANCE, LOG_DENSITY
from tests.exact import assert_matches, sample, weighted


def test_the_numbers_are_those_that_the_step_reads_from_the_model():
    counts = rt.simulate(days=50, faults="empty_weekends", random_seed=4)["count"]
    counts.iloc[30] *= 8
    fit = rt.estimate(counts, serial_interval="Covid-19", random_seed=0, progressbar=False)
    case = fit_of(fit).inputs
    data = data_of(case.days[case.days.model_rows])
    assert data.spike.any() and data.assumed_scale.any() and np.isnan(data.observation).any()
    given, read = (
        RobustState(data),
        ModelState(rt.BandedGibbs(model=fit.model).inputs, default_point(fit.model)),
    )
    read.refresh_rates()
    for ours, theirs in zip((*given.scales, *given.days), (*read.scales, *read.days), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)

    draw = fit.idata.posterior.isel(chain=1, draw=9)
    point = {name: draw[name].values for name in "ROB"}
    point |= {f"{name}_log__": np.log(draw[name].values) for name in ("lambda_R", "lambda_O")}
    assert fit.idata.sample_stats["lp"].values[1, 9] == pytest.approx(
        fit.model.compile_logp(mode="FAST_COMPILE")(point), abs=1e-4
    )
    through_pymc = sample(model=fit.model, draws=5, tune=5, chains=1)
    for group in ("posterior", "observed_data"):
        ours, theirs = (
            {name: (each.dims, each.dtype) for name, each in i[group].data_vars.items()}
            for i in (fit.idata, through_pymc)
        )
        assert ours == theirs


def test_a_day_beside_a_jump_is_an_outlier_as_often_as_it_should_be():
    """The middle of five days is at neither level. Its neighbours are pinned, so a grid of its R is exact."""
    counts, phi, ordinary, outlying, bend = np.array([4, 4, 2.8, 1, 1]) * 1e8, np.full(5, 1e8), 5e4, 1e8, 0.4
    with jump_model(counts, phi, ordinary, outlying, bend):
        idata = sample(rt.BandedGibbs(), draws=3000)
    R = np.linspace(0, 7, 1_400_001)
    prior = -(abs(R - 4) + abs(5 - 2 * R) + abs(R - 1)) / bend
    parts = [
        np.log(0.2) + stats.laplace.logpdf((2.8 - R) * 1e8, 0, ordinary),
        np.log(0.8) + stats.laplace.logpdf((2.8 - R) * 1e8, 0, outlying),
    ]
    exact = weighted(
        np.concatenate(parts) + np.tile(prior, 2), R=np.tile(R, 2), B=np.repeat([0.0, 1.0], len(R))
    )
    assert 0.2 < exact["B"].mean < 0.8
    for name in "RB":
        idata.posterior[f"middle {name}"] = idata.posterior[name][..., 2]
    assert_matches(idata, {f"middle {name}": moments._replace(ess=np.inf) for name, moments in exact.items()})


def jump_model(counts, phi, ordinary, outlying, bend):
    with pm.Model() as model:
        R = rt.LaplaceTrend("R", b=bend, positive=True, shape=5)
        B = pm.Bernoulli("B", [1e-12, 1e-12, 0.8, 1e-12, 1e-12])
        pm.Poisson("Z", R * phi + pm.Laplace("O", 0, pm.math.switch(B, outlying, ordinary)), observed=counts)
    return model


class Slow:
    """An autoregression that takes about 40 sweeps to forget."""

    pooled = ()

    def __init__(self, kept=0.95):
        self.kept, self.value, self.sweeps = kept, 0.0, 0

    def step(self, sweeps, rng):
        kept = self.kept**sweeps
        self.value, self.sweeps = (
            kept * self.value + np.sqrt(1 - kept**2) * rng.normal(),
            self.sweeps + sweeps,
        )
        return {ACCEPTANCE: 1.0, LOG_DENSITY: 0.0}

    def observe(self):
        return {}

    def learn(self, *what):
        pass

    adapt = rebalance = learn

    def position(self):
        return np.array([self.value, self.sweeps])


def run_of(kept, most_thin, tune=0, chains=4, effort="default"):
    rngs = np.random.default_rng(0).spawn(chains)
    run = ThreadedChains([Slow(kept) for _ in rngs], rngs, 1000, np.array([0]))
    run.tune(tune)
    return run, converge(run, Budget(effort, chains, 1000, tune, most_thin))


def test_chains_go_on_until_they_agree_and_no_further():
    run, found = run_of(0.95, most_thin=100)
    assert found.reached and found.ess < 2000 and run.rows.shape[1] == 1000


def test_draws_stay_spread_over_a_run_that_grows_in_many_small_steps():
    """Thinning by position at each step would leave a hole of 8 mean gaps."""
    run = ThreadedChains([Slow()], [np.random.default_rng(0)], 1000, np.array([0]))
    run.run_to(1000)
    for _ in range(25):
        run.run_to(int(1.06 * run.length))
    gaps = np.diff(run.rows[0, :, 1])
    assert gaps.min() >= 1 and gaps.max() <= 4 * gaps.mean()


def test_chains_far_from_agreeing_grow_to_the_budget_and_stop():
    run, found = run_of(0.99, most_thin=2)
    assert not found.reached and run.sweeps[-1] == 2000


def test_chains_with_half_of_their_effective_draws_go_to_twice_the_budget_and_stop():
    """They have 2,500 effective draws after 2,000 sweeps, and after 4,000 still too high an R-hat."""
    run, found = run_of(0.975, most_thin=2, chains=100, effort="thorough")
    assert not found.reached and run.sweeps[-1] == 4000
    budget = Budget("thorough", 100, 1000, 0, 2)
    assert [budget.longest(replace(found, ess=ess)) for ess in (799, 800)] == [2000, 4000]


def test_a_retune_keeps_the_draws_before_it_and_is_counted_as_tuning():
    run, _ = run_of(0.99, most_thin=2, tune=30)
    assert run.tuning_sweeps == 30 + 2 * 20 == run.chains[0].sweeps - run.length
    assert 30 < run.rows[0, 0, 1] <= 34


@pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
@pytest.mark.parametrize("method", ["robust", "latent"])
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(method):
    counts = rt.simulate(days=30, random_seed=0)["count"]
    one, three = (
        rt.estimate(
            counts,
            serial_interval="Covid-19",
            method=method,
            draws=50,
            cores=cores,
            random_seed=0,
            progressbar=False,
        ).idata
        for cores in (1, 3)
    )
    np.testing.assert_array_equal(one.posterior["R"], three.posterior["R"])
