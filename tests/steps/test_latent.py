"""The latent model's step, against importance sampling, calibration on prior draws, and PyMC's contract."""

import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_rt as rt
from pymc_rt.estimation.chains import Run
from pymc_rt.models import latent
from pymc_rt.models.latent_data import PRIORS, LatentData
from pymc_rt.steps.latent.sampler import LatentSampler
from tests.exact import assert_converged, assert_matches, from_draws, sample, weighted

DELAY = rt.Delay([0.2, 0.5, 0.3])
SHORT = {"tune": 40, "draws": 20, "chains": 2}


def small_data(last_days, counts, days, level=6.0):
    """With imported cases, a total, a missing day and an uncertain truncation."""
    last = np.array(last_days)
    share, effects = np.ones(days), np.zeros((days, 1))
    share[-2:], effects[-2:, 0] = (0.8, 0.4), (0.1, 0.3)
    return LatentData(
        generation=np.array([0.3, 0.5, 0.2]),
        delay=DELAY.weights,
        rough=np.full(days, level),
        imported=np.full(days, 0.5),
        share=share,
        share_effects=effects,
        first_day=np.where(last == 3, 2, last),
        last_day=last,
        count=np.array(counts, dtype=float),
        share_variance=0.02 * (last == days - 1),
        wild_share=np.full(len(last), 0.05),
        wild_variance=np.ones(len(last)),
    )


TINY = small_data([0, 1, 3, 5, 6], [5, 0, 13, 9, 4], days=7)


def prior_draws(data, size, rng):
    """The model written again from its equations, with the draws along the first axis."""
    (shape, rate), *lognormals = data.priors.values()
    rate = rng.gamma(shape, 1 / rate, size)
    noise, s, p = (rng.lognormal(*prior, size) for prior in lognormals)
    log_R, slope = rng.laplace(0, 0.5, size), rng.laplace(0, 0.02, size)
    seed, w = rng.normal(np.log(data.rough[0]), 2, size), data.generation
    infections = [np.exp(seed - lag * log_R / (w @ [1, 2, 3])) for lag in (2, 1, 0)]
    path = []
    for t in range(data.days):
        if t:
            slope = 0.9 * slope + rng.laplace(0, np.where(rng.random(size) < 0.04, 10, 1) / rate)
            log_R = log_R + slope + rng.laplace(0, np.where(rng.random(size) < 0.01, 0.25, 1 / rate))
        mean = np.exp(log_R) * (sum(w[lag] * infections[-1 - lag] for lag in range(3)) + data.imported[t])
        variance = p / (mean + p) + s**2 + 0.01**2 + (0.2 * w[t:].sum()) ** 2
        infections.append(mean * rng.lognormal(-variance / 2, np.sqrt(variance)))
        path.append(log_R)
    infections = np.array(infections).T
    daily = sum(weight * infections[:, 3 - lag :][:, : data.days] for lag, weight in enumerate(data.delay))
    effect, week = (
        rng.normal(size=(size, 1)),
        np.exp(rng.normal(size=(size, data.week.shape[1])) @ data.week.T),
    )
    daily *= data.share * np.exp(effect @ data.share_effects.T)
    daily *= (week / week.mean(axis=1, keepdims=True))[:, np.arange(data.days) % 7]
    means = np.array(
        [daily[:, a : b + 1].sum(axis=1) for a, b in zip(data.first_day, data.last_day, strict=True)]
    ).T
    spread = (
        np.outer(noise**2, 1 / data.span)[..., None] * [1, 8, 8] + [0, 0, 1] + data.share_variance[:, None]
    )
    values = {"log_R": np.array(path).T, "log_infections": np.log(infections[:, 3:]), "seed": seed}
    scalars = dict(zip(PRIORS, np.log([rate, noise, s, p]), strict=True))
    return values | scalars | {"share_effect": effect}, means[..., None], 1 / (spread + 1e-7)


COMPONENTS = np.array([0.95 * 0.88, 0.95 * 0.12, 0.05])


def test_the_step_matches_importance_sampling():
    with np.errstate(all="ignore"):
        values, mean, alpha = prior_draws(TINY, 600_000, np.random.default_rng(0))
        terms = stats.nbinom.logpmf(TINY.count[:, None], alpha, alpha / (alpha + mean))
        log_weights = special.logsumexp(terms, b=COMPONENTS, axis=-1).sum(axis=1)
    kept = log_weights > np.nanmax(log_weights) - 30
    exact = weighted(log_weights[kept], **{name: draws[kept] for name, draws in values.items()})
    assert exact["seed"].ess > 5000
    with latent.latent_terms(TINY, pd.RangeIndex(7, name="date")):
        idata = sample(tune=300, draws=2500)
    posterior = idata.posterior
    posterior["log_R"] = np.log(posterior["R"])
    for name in PRIORS:
        posterior[name] = np.log(posterior[name])
    assert_matches(idata, exact)


def own_draws(data, rng, tune, draws, thin):
    run = Run([LatentSampler(data, rng)], [rng], draws, lambda _: None)
    run.tune(tune)
    run.extend(draws * thin)
    free = LatentSampler.unpack(data, run.rows[0])
    return free | {"log_R": free["trend"][:, 0]} | {name: np.log(free[name]) for name in PRIORS}


@pytest.mark.slow
def test_ranks_of_prior_draws_are_uniform():
    """Simulation-based calibration (Talts et al. 2018). Choosing draws by their counts biases none."""
    days, rng = 21, np.random.default_rng(1)
    layout = small_data([0, 1, *range(3, 9), *range(10, days)], np.zeros(days - 2), days, level=40.0)
    with np.errstate(all="ignore"):
        values, mean, alpha = prior_draws(layout, 500, rng)
        mean = np.nan_to_num(mean, nan=1e9).clip(max=1e9)
    alpha = np.take_along_axis(alpha, rng.choice(3, mean.shape, p=COMPONENTS), axis=-1)
    counts = rng.poisson(rng.gamma(alpha, mean / alpha))[..., 0]
    ranks = {}
    for case in np.flatnonzero((counts.max(axis=1) < 1e5) & (counts.sum(axis=1) > 10))[:150]:
        data = replace(layout, count=counts[case].astype(float))
        draws = own_draws(data, rng, tune=310, draws=49, thin=12)
        for name, truth in values.items():
            rank = np.atleast_1d((draws[name] < truth[case]).sum(axis=0))
            ranks.setdefault(name, []).append(rank[[0, len(rank) // 2, -1]] if len(rank) > 1 else rank)
    for name, each in ranks.items():
        for column in np.array(each).T:
            assert stats.chisquare(np.bincount(column // 5, minlength=10)).pvalue > 5e-4, name


def lockdown(days):
    """Forty days of reports, and then none."""
    counts = rt.simulate("lockdown", days=40, cases=200, serial_interval=[0.3, 0.5, 0.2], random_seed=0)
    counts, reported = counts["count"].to_numpy(), [0, 1, *range(3, 40)]
    data = small_data(reported, counts[reported], days)
    return replace(data, rough=np.pad(counts + 1, (0, days - 40), "edge"))


def test_a_block_whose_proposal_overflows_leaves_the_chain_whole():
    draws = own_draws(lockdown(192), np.random.default_rng(0), 300, 20, 1)
    assert all(np.isfinite(values).all() for values in draws.values())
    assert draws["log_R"][:, :40].std(axis=0).min() > 0


def test_moves_in_blocks_agree_with_moves_of_the_whole(monkeypatch):
    rng = np.random.default_rng(0)
    whole = own_draws(lockdown(42), rng, 630, 3000, 3)["log_R"]
    monkeypatch.setattr("pymc_rt.steps.latent.sampler._BLOCK_DAYS", 14)
    blocks = own_draws(lockdown(42), rng, 630, 3000, 3)["log_R"]
    posterior = xr.Dataset({"log_R": (("chain", "draw", "date"), blocks[None])})
    assert_matches(SimpleNamespace(posterior=posterior), {"log_R": from_draws(whole[None])})


@pytest.fixture(scope="module")
def counts():
    outbreak = rt.simulate(
        1.1, days=30, cases=40, delay=DELAY, truncation=DELAY, faults="holidays", random_seed=3
    )
    return outbreak["count"]


def model_of(counts):
    return rt.latent_model(counts, serial_interval=[0.3, 0.5, 0.2], delay=DELAY, truncation=DELAY)


def test_lp_is_the_log_density_of_the_model_and_pymc_can_predict(counts):
    with model_of(counts) as model:
        pm.Normal("unrelated")
        idata = sample(
            [pm.Slice([model["unrelated"]]), rt.BandedGibbs()],
            idata_kwargs={"include_transformed": True},
            **SHORT,
        )
        logp = model.compile_logp(mode="FAST_COMPILE")
        point = {value.name: idata.posterior[value.name].values[1, 7] for value in model.value_vars}
        assert idata.sample_stats["lp"].values[1, 7] == pytest.approx(logp(point), abs=1e-4)
        likelihood = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)["Z"]
        predicted = pm.sample_posterior_predictive(idata, var_names=["Z"], random_seed=0, progressbar=False)
    assert -6 < float(likelihood.mean()) < -2
    observed = idata.observed_data["Z"].values
    assert np.corrcoef(predicted.posterior_predictive["Z"].median(("chain", "draw")), observed)[0, 1] > 0.7


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pymc_draws_from_the_prior_that_the_equations_give():
    with latent.latent_terms(TINY, pd.RangeIndex(7, name="date")):
        drawn = pm.sample_prior_predictive(1500, random_seed=0).prior
    values = prior_draws(TINY, 20_000, np.random.default_rng(0))[0]
    for ours, theirs in (
        (np.log(drawn["R"]), values["log_R"]),
        (drawn["log_infections"], values["log_infections"]),
    ):
        for differences in (lambda path: path[:, -1], lambda path: path[:, 4] - path[:, 3]):
            assert stats.ks_2samp(differences(ours.values[0]), differences(theirs)).pvalue > 1e-3


def test_a_seed_gives_the_same_draws_in_sequence_and_in_workers(counts):
    with model_of(counts):
        step = rt.BandedGibbs()
        first, second = (sample(step, cores=cores, **SHORT).posterior["R"].values for cores in (1, 2))
    np.testing.assert_array_equal(first, second)
    assert not np.array_equal(*first)


def test_a_changed_model_is_refused(counts):
    with model_of(counts) as model:
        pm.Potential("survey", -model["R"][-1])
        with pytest.raises(rt.InputError, match=r"'survey'.*PGdual"):
            rt.BandedGibbs()
    with pytest.raises(rt.InputError, match="clustering to be free"):
        rt.BandedGibbs(model=pm.do(model_of(counts), {"clustering": 1.0}))
    with pytest.raises(rt.InputError, match="not the model's"):
        rt.BandedGibbs(
            model=pm.observe(model_of(counts), {"Z": np.ones(len(model.coords["report_date"]), dtype=int)})
        )


@pytest.mark.slow
def test_nuts_agrees_once_B_is_summed_out(counts, monkeypatch):
    """NUTS does not converge with full-sized jumps, or on last days that no report informs."""
    monkeypatch.setattr("pymc_rt.models.latent_data._JUMP_SCALE", 0.015)
    model = rt.latent_model(counts[:21], serial_interval=[0.3, 0.5, 0.2], delay=rt.Delay([0.7, 0.3]))
    marginal = runpy.run_path(Path(__file__).parents[2] / "examples" / "benchmarks" / "nuts.py")[
        "marginal_latent_model"
    ]
    with marginal(model):
        nuts = sample(pm.NUTS(target_accept=0.9), chains=2, tune=700, draws=2000)
    assert_converged(nuts, "R")
    idata = sample(model=model, tune=300)
    idata.posterior["log_R"] = np.log(idata.posterior["R"])
    assert_matches(idata, {"log_R": from_draws(np.log(nuts.posterior["R"].values))})
