"""Hierarchical `Renewal` models on simulated counts: a plain `pm.sample()`, PGdual, and nutpie's NUTS.

    python examples/benchmarks/hierarchical.py [MODEL ...] [SAMPLER ...] [--draws N] [--seed N]

Each run is two chains on one core, which tune for as many draws as they keep. R-hat and the effective draws
are the worst over R and all that is sampled. Seconds are CPU seconds. Those of compiling are all that comes
before the first chain, and are fewer where PyTensor's cache has the model from an earlier run.
"""

import argparse
import time
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from common import sample
from race import header, print_cells, stacked

import pymc_rt as rt
from pymc_rt.tools.mixing import Convergence

DAYS = np.arange(49)
INTERVAL, DELAY = rt.SerialInterval.gamma(4, 1.5), rt.Delay.gamma(5, 2)
WAVE = 0.05 + 0.2 * np.cos(DAYS / 10)


def observe(log_R, true_log_R, cases, **options):
    """Add the infections, and negative binomial counts that were simulated from the true R."""
    places = len(true_log_R)
    with pm.Model(model=None):
        truth = rt.Renewal("truth", np.exp(true_log_R), INTERVAL, seed=np.full(places, cases), **options)
    law = pm.NegativeBinomial.dist(mu=DELAY.convolve(truth), alpha=50)
    counts = pm.draw(law, random_seed=0, mode="FAST_COMPILE")
    R, seed = pm.Deterministic("R", pt.exp(log_R)), pm.LogNormal("seed", np.log(cases), 1, shape=places)
    mean = DELAY.convolve(rt.Renewal("infections", R, INTERVAL, seed=seed, **options))
    pm.NegativeBinomial("counts", mu=mean, alpha=pm.LogNormal("alpha", 4, 1), observed=counts)


def waves(places):
    return WAVE + 0.08 * np.sin(DAYS / 7 + 2 * np.arange(places)[:, None])


def processes():
    """Three countries, with a shared Gaussian process on log R and one each, under a pooling scale."""

    def process(name, scale, length):
        covariance = scale**2 * pm.gp.cov.Matern52(1, ls=length)
        return pm.gp.HSGP(m=[12], c=1.5, cov_func=covariance).prior(name, X=DAYS[:, None].astype(float))

    shared = process("shared", pm.HalfNormal("scale", 0.3), pm.LogNormal("length", np.log(20), 0.3))
    pooling, length = pm.HalfNormal("pooling", 0.1), pm.LogNormal("local_length", np.log(14), 0.3)
    local = pt.stack([process(f"local_{country}", pooling, length) for country in range(3)])
    observe(shared + local, waves(3), 500)


def slopes():
    """Five regions, with a regression of log R on mobility whose intercepts and slopes are pooled."""
    mobility, rng = waves(5) / 0.2, np.random.default_rng(0)

    def pooled(name):
        centre, spread = pm.Normal(f"{name}_mean", 0, 0.3), pm.HalfNormal(f"{name}_sd", 0.1)
        return pm.Normal(name, centre, spread, shape=5)[:, None]

    truth = rng.normal(0, 0.05, (5, 1)) + rng.normal(0.2, 0.05, (5, 1)) * mobility
    observe(pooled("intercept") + pooled("slope") * mobility, truth, 500)


def ages():
    """Three age groups in contact, with pooled susceptibilities and a shared daily autoregression."""
    contacts = np.array([[0.7, 0.2, 0.1], [0.3, 0.6, 0.1], [0.1, 0.3, 0.6]])
    susceptibility = pm.HalfNormal("pooling", 0.2) * pm.Normal("susceptibility", shape=(3, 1))
    start = pm.Normal.dist(0, 0.3)
    shared = pm.AR("shared", 0.98, pm.LogNormal("scale", np.log(0.03), 0.3), init_dist=start, shape=len(DAYS))
    truth = WAVE + np.array([[0.2], [0.05], [-0.1]])
    observe(shared + susceptibility, truth, 300, contacts=contacts, population=np.array([2e5, 6e5, 2e5]))


def daily():
    """Three regions at pooled distances from one daily random walk, all in the centred form."""
    start, scale = pm.Normal.dist(0, 0.3), pm.LogNormal("scale", np.log(0.03), 0.3)
    shared = pm.GaussianRandomWalk("shared", 0, scale, init_dist=start, shape=len(DAYS))
    offset = pm.Normal("offset", 0, pm.HalfNormal("pooling", 0.1), shape=(3, 1))
    observe(shared + offset, WAVE + np.array([[0.05], [0.0], [-0.05]]), 500)


def trends():
    """Three regions at pooled distances from one piecewise linear trend, which has kinks."""
    trend = rt.LaplaceTrend("trend", b=0.003, shape=len(DAYS))
    offset = pm.HalfNormal("pooling", 0.1) * pm.Normal("offset", shape=(3, 1))
    observe(trend + offset, WAVE + np.array([[0.05], [0.0], [-0.05]]), 500)


MODELS = {model.__name__: model for model in (processes, ages, slopes, daily, trends)}
SAMPLERS = {
    "plain": lambda **options: sample(None, **options),
    "PGdual": lambda **options: sample(rt.PGdual(), **options),
    "nutpie": lambda **options: sample(None, nuts_sampler="nutpie", **options),
}


@contextmanager
def clocked(owner, name, times):
    """Note the CPU time at which one of a library's functions begins and ends."""
    function = getattr(owner, name)

    def call(*arguments, **options):
        times.append(time.process_time())
        result = function(*arguments, **options)
        times.append(time.process_time())
        return result

    with patch.object(owner, name, call):
        yield


def measure(model_name, sampler, draws, seed):
    with pm.Model() as model:
        MODELS[model_name]()
        times = [time.process_time()]
        with clocked(nutpie, "sample", times), clocked(pm.sampling.mcmc, "_sample_many", times):
            idata = SAMPLERS[sampler](seed=seed, chains=2, tune=draws, draws=draws)
    compiling, sampling = np.diff(times)
    found = Convergence.of(stacked(idata.posterior, ["R", *(variable.name for variable in model.free_RVs)]))
    used = "PGdual" if "thin" in idata.sample_stats else "NUTS"
    figures = f"{found.rhat:.3f}", f"{found.ess:.0f}", f"{sampling:.0f}", f"{found.ess / sampling:.1f}"
    print_cells(
        model_name, f"plain ({used})" if sampler == "plain" else sampler, *figures, f"{compiling:.0f}"
    )


def warm_up():
    """So that no run is charged for the package's kernels."""
    with pm.Model():
        infections = rt.Renewal("infections", pm.LogNormal("R") * np.ones(3), [1.0], seed=50)
        pm.Poisson("counts", infections, observed=[50, 60, 70])
        sample(rt.PGdual(), chains=1, tune=1, draws=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"Any of {', '.join(MODELS | SAMPLERS)}.")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.names) - {*MODELS, *SAMPLERS}:
        parser.error(f"There is no model or sampler named {min(unknown)}.")
    warm_up()
    header("Model", "Sampler", "R-hat", "Effective draws", "Seconds", "Draws a second", "Seconds compiling")
    for model_name in [name for name in MODELS if name in given.names] or MODELS:
        for sampler in [name for name in SAMPLERS if name in given.names] or SAMPLERS:
            measure(model_name, sampler, given.draws, given.seed)
