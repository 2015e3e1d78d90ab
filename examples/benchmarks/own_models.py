"""Whether a model written from parts covers the truth: its posterior, and its forecast of two weeks.

    python examples/benchmarks/own_models.py [FITS]

Each truth is a draw from the prior, so every 95% interval should hold it 95% of the time.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from common import sample

import pymc_rt as rt

DAYS, AHEAD, W = 21, 14, [0.2, 0.5, 0.3]
GROUPS = {"contacts": np.array([[0.8, 0.2], [0.3, 0.7]]), "population": np.array([2e4, 5e4])}


def model_of(forecast):
    """Two groups in contact, with depletion, a history and an inferred delay."""
    with pm.Model() as model:
        level = pm.Normal("level", 0.1, 0.1)
        trend = rt.LaplaceTrend("trend", b=0.002, init=[0.0, 0.0], shape=DAYS)
        history = pm.LogNormal("first", 4, 0.5, shape=2)[:, None] * np.ones(3)
        infections = rt.Renewal("infections", pm.math.exp(level + trend), W, history=history, **GROUPS)
        delay = rt.discretised(pm.Gamma.dist(mu=pm.LogNormal("delay", 1, 0.2), sigma=1.5), 10)
        alpha, counts = pm.LogNormal("alpha", 4, 0.5), pm.Data("counts", np.zeros((2, DAYS), dtype=int))
        pm.NegativeBinomial("Z", mu=rt.convolve(infections, delay), alpha=alpha, observed=counts)
        if forecast:
            later = rt.LaplaceTrend("later", b=0.002, init=trend[-2:], shape=AHEAD)
            ahead = rt.Renewal("ahead", pm.math.exp(level + later), W, history=infections, **GROUPS)
            pm.NegativeBinomial("forecast", mu=rt.convolve(ahead, delay), alpha=alpha, shape=(2, AHEAD))
    return model


def coverage(fits):
    fitted, longer = (model_of(forecast) for forecast in (False, True))
    names = ["level", "first", "delay", "alpha", "infections", "forecast", "trend"]
    *truths, counts = pm.draw([longer[name] for name in (*names, "Z")], fits, random_seed=0)
    step, rows = rt.PGdual(model=fitted, thin=16), []
    for number in range(fits):
        pm.set_data({"counts": counts[number]}, fitted)
        idata = sample(step, number, model=fitted, chains=1, tune=150, draws=300)
        ahead = pm.sample_posterior_predictive(
            idata, longer, var_names=["forecast"], random_seed=number, progressbar=False
        ).posterior_predictive
        rows.append({})
        for name, truth in zip(names, truths, strict=True):
            lower, upper = np.quantile(
                (ahead if name == "forecast" else idata.posterior)[name][0], [0.025, 0.975], 0
            )
            rows[-1][name] = 100 * np.mean((lower <= truth[number]) & (truth[number] <= upper))
    return pd.DataFrame(rows).agg(["mean", "sem"]).round(1)


if __name__ == "__main__":
    print(coverage(int(sys.argv[1]) if sys.argv[1:] else 100))
