"""The latent model's step, against importance sampling, calibration on prior draws, and PyMC's contract."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_rt as rt
from pymc_rt.models.latent import terms
from pymc_rt.models.latent.graph import model_of as model_of_table
from pymc_rt.models.latent.terms import table_of
from pymc_rt.steps.graph.inputs import default_point
from tests.exact import assert_converged, assert_matches, from_draws, sample, weighted
from tests.latent import small
from tests.latent.test_terms import month_end

DELAY = rt.Delay(small.DELAY)
SHORT = {"tune": 40, "draws": 20, "chains": 2}
SCALARS = ("lambda_R", "report_noise", "superspreading", "clustering", "lasting_noise")
TINY = small.data_of(small.counts([0, 1, 3, 5, 6], [5, 0, 13, 9, 4], days=7))


def prior_draws(data, size, rng):
    """The model written again from its equations, with the draws along the first axis."""
    (signal,), choices, days = data.signals, data.choices, len(data.dates)
    rate = rng.gamma(choices.steadiness[0], 1 / choices.steadiness[1], size)
    noise, s, p, eta = (
        rng.lognormal(np.log(median), sd, size)
        for median, sd in (
            choices.report_noise, choices.hidden_superspreading, choices.clustering, choices.lasting_error
        )
    )  # fmt: skip
    log_R, slope = rng.laplace(0, 0.5, size), rng.laplace(0, 0.02, size)
    seed, w, (jumps, turns) = (
        rng.normal(np.log(data.rough[0]), 2, size),
        data.generation,
        choices.hidden_turn_shares,
    )
    infections = [np.exp(seed - lag * log_R / (w @ [1, 2, 3])) for lag in (2, 1, 0)]
    path = []
    for t in range(days):
        if t:
            slope = 0.9 * slope + rng.laplace(0, np.where(rng.random(size) < turns, 10, 1) / rate)
            log_R = log_R + slope + rng.laplace(0, np.where(rng.random(size) < jumps, 0.25, 1 / rate))
        mean = np.exp(log_R) * (sum(w[lag] * infections[-1 - lag] for lag in range(3)) + data.imported[t])
        variance = p / (mean + p) + s**2 + 0.01**2 + (0.2 * w[t:].sum()) ** 2
        infections.append(mean * rng.lognormal(-variance / 2, np.sqrt(variance)))
        path.append(log_R)
    infections = np.array(infections).T
    daily = sum(weight * infections[:, 3 - lag :][:, :days] for lag, weight in enumerate(signal.delay))
    effect, week = rng.normal(size=(size, 1)), np.exp(rng.normal(0, 0.4, (size, 7)) * (len(signal.span) >= 7))
    daily *= signal.share * np.exp(effect @ signal.share_effects.T)
    daily *= (week / week.mean(axis=1, keepdims=True))[:, np.arange(days) % 7]
    error, means, before = 0.0, [], -np.inf
    for first, last in zip(signal.first_day, signal.last_day, strict=True):
        kept, before = 0.85 ** (last - before), last
        error = kept * error + eta * np.sqrt((1 - kept**2) / (1 - 0.85**2)) * rng.standard_t(2, size)
        means.append(np.exp(error) * daily[:, first : last + 1].sum(axis=1))
    spread = (
        np.outer(noise**2, 1 / signal.span)[..., None] * [1, 8, 8]
        + [0, 0, 1]
        + (signal.share_variance + 0.025**2 / signal.span)[:, None]
    )
    values = {"log_R": np.array(path).T, "log_infections": np.log(infections[:, 3:]), "seed": seed}
    scalars = dict(zip(SCALARS, np.log([rate, noise, s, p, eta]), strict=True))
    return values | scalars | {"share_effect": effect}, np.array(means).T[..., None], 1 / (spread + 1e-7)


COMPONENTS = np.array([0.95 * 0.88, 0.95 * 0.12, 0.05])


def test_the_step_matches_importance_sampling():
    with np.errstate(all="ignore"):
        values, mean, alpha = prior_draws(TINY, 600_000, np.random.default_rng(0))
        terms = stats.nbinom.logpmf(TINY.signals[0].value[:, None], alpha, alpha / (alpha + mean))
        log_weights = special.logsumexp(terms, b=COMPONENTS, axis=-1).sum(axis=1)
    kept = log_weights > np.nanmax(log_weights) - 30
    exact = weighted(log_weights[kept], **{name: draws[kept] for name, draws in values.items()})
    assert exact["seed"].ess > 5000
    with model_of_table(table_of(TINY)):
        idata = sample(tune=300, draws=2500)
    posterior = idata.posterior
    posterior["log_R"] = np.log(posterior["R"])
    for name in SCALARS:
        posterior[name] = np.log(posterior[name])
    assert_matches(idata, exact)


def own_draws(data, rng, tune, draws, thin):
    free = {name: each[0] for name, each in small.own_draws(table_of(data), rng, tune, draws, thin).items()}
    return free | {"log_R": free["trend"][:, 0]} | {name: np.log(free[name]) for name in SCALARS}


@pytest.mark.slow
def test_ranks_of_prior_draws_are_uniform():
    """Simulation-based calibration (Talts et al. 2018). Choosing draws by their counts biases none."""
    days, rng = 21, np.random.default_rng(1)
    layout = small.data_of(
        small.counts([0, 1, *range(3, 9), *range(10, days)], np.zeros(days - 2), days), level=40.0
    )
    with np.errstate(all="ignore"):
        values, mean, alpha = prior_draws(layout, 500, rng)
        mean = np.nan_to_num(mean, nan=1e9).clip(max=1e9)
    alpha = np.take_along_axis(alpha, rng.choice(3, mean.shape, p=COMPONENTS), axis=-1)
    counts = rng.poisson(rng.gamma(alpha, mean / alpha))[..., 0]
    ranks = {}
    for case in np.flatnonzero((counts.max(axis=1) < 1e5) & (counts.sum(axis=1) > 10))[:150]:
        data = replace(layout, signals=(replace(layout.signals[0], value=counts[case].astype(float)),))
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
    rough = np.pad(counts + 1, (0, days - 40), "edge")
    return small.data_of(small.counts(reported, counts[reported], days), level=rough)


def test_a_block_whose_proposal_overflows_leaves_the_chain_whole():
    draws = own_draws(lockdown(192), np.random.default_rng(0), 300, 20, 1)
    assert all(np.isfinite(values).all() for values in draws.values())
    assert draws["log_R"][:, :40].std(axis=0).min() > 0


@pytest.fixture(scope="module")
def counts():
    outbreak = rt.simulate(
        1.1, days=30, cases=40, delay=DELAY, truncation=DELAY, faults="holidays", random_seed=3
    )
    return outbreak["count"]


def model_of(counts, **options):
    return rt.latent_model(counts, serial_interval=[0.3, 0.5, 0.2], delay=DELAY, truncation=DELAY, **options)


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
    with model_of_table(table_of(TINY)):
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
    with model_of(counts) as model:
        # It is zero at the start, where a look at the model's own variables alone would miss it.
        beta = pm.Normal("beta")
    doubled = pm.do(model, {"denoised": model["denoised"] * pm.math.exp(beta * (np.arange(30) > 15))})
    with pytest.raises(rt.InputError, match=r"'beta'.*PGdual"):
        rt.BandedGibbs(model=doubled)


def test_a_change_that_the_graph_hides_is_found_by_the_guard_in_each_chain(counts):
    with pm.Model() as model:
        factor = pm.Data("factor", 1.0)
        model_of(counts, name="a")
    model = pm.do(model, {"a::denoised": model["a::denoised"] * factor})
    step = rt.BandedGibbs(model=model)
    sample(step, model=model, **SHORT)
    pm.set_data({"factor": 2.0}, model=model)
    with pytest.raises(rt.InputError, match="not the model's"):
        sample(step, model=model, **SHORT)


def test_priors_data_and_fixed_values_are_read_afresh_and_keep_the_step(counts):
    with pm.Model():
        centre = pm.Data("centre", 0.02)
        priors = {"report_noise": pm.LogNormal.dist(pm.math.log(centre), 0.01), "clustering": 1.0}
        model_of(counts, name="a", priors=priors | {"lambda_R": pm.Uniform.dist(100.0, 120.0)})
        step = rt.BandedGibbs()
        for value in (0.02, 0.3):
            pm.set_data({"centre": value})
            posterior = sample(step, tune=100, draws=20, chains=1).posterior
            assert float(posterior["a::report_noise"].mean()) == pytest.approx(value, rel=0.05)
    assert (abs(posterior["a::lambda_R"] - 110) < 10).all() and "a::clustering" not in posterior
    with pytest.raises(rt.InputError, match="scalars are lambda_R"):
        model_of(counts, priors={"lambda": 1.0})


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_an_intervention_on_R_gives_a_counterfactual(counts):
    fixed = {"seed": np.log(1e5), "superspreading": 1e-3, "clustering": 1e-3}
    model = pm.do(model_of(counts), fixed | {"R": np.full(30, 0.5)})
    infections = pm.draw(model["infections"], 20, random_seed=0, mode="FAST_COMPILE")
    phi = infections[:, -4:-1] @ [0.2, 0.5, 0.3]
    assert np.median(infections[:, -1] / phi) == pytest.approx(0.5, rel=0.05)


def test_a_new_term_needs_no_kernel(monkeypatch):
    monkeypatch.setattr("pymc_rt.models.latent.terms.SIGNAL_TERMS", [*terms.SIGNAL_TERMS, month_end])
    counts = rt.simulate(1.0, days=60, cases=2000, random_seed=0)["count"]
    model = rt.latent_model(
        (counts * np.where(counts.index.is_month_end, 0.8, 1)).round(), serial_interval="Covid-19"
    )
    draws = sample(rt.BandedGibbs(model=model), model=model, tune=150, draws=100, chains=1).posterior[
        "month_end"
    ]
    assert abs(draws.mean() - np.log(0.8)) < 3 * draws.std() < 0.15


@pytest.mark.slow
def test_nuts_agrees_once_B_is_summed_out(counts):
    """NUTS does not converge with full-sized jumps, or on last days that no report informs."""
    signal = small.counts(range(21), counts[:21], 21, first_day=np.arange(21), share=np.ones(21))
    signal = replace(signal, delay=np.array([0.7, 0.3]), share_effects=np.zeros((21, 0)))
    model = model_of_table(table_of(small.data_of(signal, level=40.0, jump_scale=0.015, lasting_error=None)))
    marginal = runpy.run_path(Path(__file__).parents[2] / "examples" / "benchmarks" / "nuts.py")[
        "marginal_latent_model"
    ]
    with marginal(model):
        nuts = sample(pm.NUTS(target_accept=0.9), chains=2, tune=700, draws=2000)
    assert_converged(nuts, "R")
    idata = sample(model=model, tune=300)
    idata.posterior["log_R"] = np.log(idata.posterior["R"])
    assert_matches(idata, {"log_R": from_draws(np.log(nuts.posterior["R"].values))})


def test_a_chain_goes_on_from_a_saved_state_as_it_did_before():
    model = model_of_table(table_of(TINY))
    step = rt.BandedGibbs(model=model, rng=0)

    def later(point):
        for _ in range(15):
            point, _ = step.step(point)
        return point

    point = later(default_point(model))
    saved, first = step.sampling_state, later(point)
    step.sampling_state = saved
    np.testing.assert_equal(later(point), first)
