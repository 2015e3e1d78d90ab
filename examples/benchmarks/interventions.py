"""Flaxman et al.'s model from our parts: against its reference and NumPyro, and with chance variation.

    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/interventions.py eleven|recursion
    PYMC_RT_REFERENCE=<folder> python examples/benchmarks/interventions.py four SET SEED

Every run of ours is a plain `pm.sample()` of two chains. Seconds are CPU seconds, with compiling.
"""

import json
import runpy
import sys
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from common import reference_folder, sample, timed
from race import stacked

import pymc_rt as rt
from pymc_rt.models.renewal.recursion import Recursion, by_scan
from pymc_rt.tools.mixing import Convergence, rhat_and_ess

FOUR = (["Austria", "Denmark", "Italy", "Spain"], ["France", "Germany", "Norway", "United_Kingdom"])
EXAMPLE = runpy.run_path(Path(__file__).parents[1] / "flaxman.py")
START = {"z": 0.0, "mu": 3.28, "first": 30.0, "fatality_factor": 1.0}
NAMES = ["alpha", "beta", "gamma", "mu", "kappa", "first", "tau", "fatality_factor", "phi"]


def numpyro_draws(draws=1500):
    """As the reference was made: on the sixth root of each effect, with a dense mass matrix."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws

    numpyro.enable_x64()
    countries, fitted, weights = EXAMPLE["countries"], EXAMPLE["fitted"], EXAMPLE["interval"].weights
    people, (places, days) = countries["population"].to_numpy(float), EXAMPLE["deaths"].shape
    lags = np.subtract.outer(np.arange(days) + 6, np.arange(days + 6))
    delays = np.append(EXAMPLE["delay"].weights, np.zeros(days + 6))[lags] * (lags >= 0)

    def model():
        def by_country(name, law):
            return numpyro.sample(name, law.expand([places]))

        root = numpyro.sample("root", laws.ImproperUniform(laws.constraints.positive, (), (6,)))
        alpha = numpyro.deterministic("alpha", root**6)
        numpyro.factor("prior", -alpha.sum())
        gamma, kappa = (
            numpyro.sample("gamma", laws.HalfNormal(0.2)),
            numpyro.sample("kappa", laws.HalfNormal(0.5)),
        )
        beta = numpyro.deterministic("beta", gamma * by_country("z", laws.Normal()))
        mu = by_country("mu", laws.TruncatedNormal(3.28, kappa, low=0))
        first = by_country("first", laws.Exponential(1 / numpyro.sample("tau", laws.Exponential(0.03))))
        effects = EXAMPLE["measures"] @ (alpha - np.log(1.05) / 6) + beta[:, None] * EXAMPLE["locked_down"]

        def day(state, R):
            recent, left = state
            today = -left * jnp.expm1(-R * (recent @ weights) / people)
            return (jnp.column_stack([today, recent[:, :-1]]), left - today), today

        start = first[:, None] * (np.arange(len(weights)) < 6), people - 6 * first
        later = jax.lax.scan(day, start, (mu[:, None] * jnp.exp(-effects)).T)[1].T
        fatality = countries["fatality"].to_numpy() * by_country("fatality_factor", laws.Normal(1, 0.1))
        mean = fatality[:, None] * (jnp.hstack([first[:, None] * np.ones(6), later]) @ delays.T)
        law = laws.NegativeBinomial2(mean[fitted], numpyro.sample("phi", laws.HalfNormal(5)))
        numpyro.sample("deaths", law, obs=EXAMPLE["deaths"][fitted])

    start = numpyro.infer.init_to_value(
        values={name: np.full(places, value) for name, value in START.items()} | {"root": np.full(6, 0.8)}
    )
    kernel = numpyro.infer.NUTS(model, dense_mass=True, target_accept_prob=0.95, init_strategy=start)
    run = numpyro.infer.MCMC(
        kernel,
        num_warmup=2 * draws // 3,
        num_samples=draws,
        num_chains=2,
        progress_bar=False,
        chain_method="sequential",
    )
    run.run(jax.random.PRNGKey(0))
    found = run.get_samples(group_by_chain=True)
    return np.concatenate([np.reshape(found[name], (2, draws, -1)) for name in NAMES], axis=-1)


def eleven():
    idata, seconds = timed(sample, None, model=EXAMPLE["model"], chains=2)
    posterior = idata.posterior
    reference = json.loads((reference_folder() / "data" / "europe-2020" / "posterior.json").read_text())
    found = {
        name: stacked(posterior, [name]) for name in ("lockdown_reduction", "infected_millions", "phi", "mu")
    }
    places, last = np.nonzero(EXAMPLE["dates"] == np.datetime64("2020-05-04"))
    found["last_R"] = posterior["R"].values[:, :, places, last]
    infected = (posterior["infections"].values * EXAMPLE["until_4_may"]).sum(-1) + 6 * posterior[
        "first"
    ].values
    found["attack_rate"] = infected / EXAMPLE["countries"]["population"].to_numpy()
    for name, draws in found.items():
        theirs, ess = reference[name], rhat_and_ess(np.moveaxis(draws, -1, 0).copy())[1]
        errors = (
            (draws.mean((0, 1)) - theirs["mean"])
            / theirs["sd"]
            / np.sqrt(1 / ess + np.divide(1, theirs["ess"]))
        )
        quantiles = np.quantile(draws, [0.5, 0.025, 0.975], (0, 1)).round(3).T.tolist()
        print(
            f"{name}: at most {abs(errors).max():.1f} standard errors from the reference",
            *quantiles,
            flush=True,
        )
    EXAMPLE["draw"](posterior)
    runs = {"PGdual": (stacked(posterior, NAMES), seconds), "NumPyro": timed(numpyro_draws)}
    for name, (draws, seconds) in runs.items():
        found = Convergence.of(draws)
        print(f"{name}: {seconds:.0f} s, {found}, {found.ess / seconds:.2f} effective draws a second")


def four(number, seed):
    """From 25 January, with chance variation and the paper's priors."""
    names, dates = FOUR[int(number)], pd.date_range("2020-01-25", "2020-05-05")
    countries, deaths = EXAMPLE["countries"].loc[names], EXAMPLE["reported"][names].reindex(dates).fillna(0).T
    measures = 1.0 * (dates.to_numpy()[:, None] >= EXAMPLE["starts"].loc[names].to_numpy()[:, None])
    fitted = np.nonzero(deaths.cumsum(axis=1) >= 10)
    with pm.Model():
        alpha = pm.Gamma("alpha", 1 / 6, 1, shape=6) - np.log(1.05) / 6
        beta = pm.Normal("beta", 0, pm.HalfNormal("gamma", 0.2), shape=4)
        mu = pm.TruncatedNormal("mu", 3.28, pm.HalfNormal("kappa", 0.5), lower=0, shape=4)
        R = pm.Deterministic("R", mu[:, None] * pt.exp(-measures @ alpha - beta[:, None] * measures[..., 3]))
        first = pm.Exponential("first", 1 / pm.Exponential("tau", 0.03), shape=4)
        infections = rt.Renewal("infections", R, EXAMPLE["interval"], seed=first)
        fatality = countries["fatality"].to_numpy() * pm.Normal("fatality_factor", 1, 0.1, shape=4)
        mean = fatality[:, None] * EXAMPLE["delay"].convolve(infections)
        pm.NegativeBinomial(
            "deaths", mu=mean[fitted], alpha=pm.HalfNormal("phi", 5), observed=deaths.values[fitted]
        )
        idata, seconds = timed(sample, None, int(seed), chains=2)
    print(f"{names}, seed {seed}: {seconds:.0f} s, {Convergence.of(stacked(idata.posterior, ['R', 'phi']))}")


def recursion():
    """A value and its gradient, on 11 epidemics of 100 days."""
    rng, rows = np.random.default_rng(0), [(100,), (100,), (26,), (26,), (1,), (), ()]
    values = [
        rng.uniform(0.5, 1, (11, 1, *row)) * size
        for row, size in zip(rows, [1, 0, 9, 0.07, 1, 1e6, 1e6], strict=True)
    ]
    inputs = [pt.tensor(shape=each.shape) for each in values]
    for name, form in (("scan", by_scan), ("our operation", Recursion())):
        total = form(*inputs).sum()
        function, compiling = timed(
            pytensor.function, inputs, [total, *pt.grad(total, inputs[:3])], mode="NUMBA"
        )
        compiling += timed(function, *values)[1]
        each = min(timeit.repeat(lambda function=function: function(*values), number=100, repeat=5)) / 100
        print(f"{name}: {1e6 * each:.0f} µs a gradient, after {compiling:.0f} s of compiling")


if __name__ == "__main__":
    {"eleven": eleven, "four": four, "recursion": recursion}[sys.argv[1]](*sys.argv[2:])
