"""The six published samplers on a logistic regression with a total-variation prior (Abry et al. 2022)."""

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure
from scipy import special
from setting import QUIET, read_options

import pymc_rt as rt

options = read_options(__doc__, needs_counts=False)
chains, tune, draws, rates = (1, 100, 200, [10]) if options.quick else (4, 5000, 17_500, [2, 10, 20])
rng = np.random.default_rng(0)
X = rng.choice([-1, 1], (2000, 20)) / np.sqrt(20)
y = rng.random(2000) < special.expit(X @ np.repeat([1, -0.5, 1], [6, 7, 7]))
starts = [{"theta": rng.standard_normal(20)} for _ in range(chains)]


def mode(rate):
    """By proximal gradient steps on the differences, of which the first is free."""
    design, jumps = X @ np.tri(20), np.zeros(20)
    size = 4 / np.linalg.norm(design, 2) ** 2
    for _ in range(10_000):
        jumps -= size * design.T @ (special.expit(design @ jumps) - y)
        jumps[1:] -= jumps[1:].clip(-size * rate, size * rate)
    return jumps.cumsum()


with pm.Model() as model:
    theta = rt.LaplaceTrend("theta", b=1 / pm.Data("rate", 1.0), order=1, shape=20)
    pm.Bernoulli("y", logit_p=X @ theta, observed=y)
    steps = [
        step(metric="paper", thin=1) for step in (rt.RW, rt.Moreau, rt.PGdec, rt.RWdual, rt.Mdual, rt.PGdual)
    ]

figure, scores = Figure(figsize=(10, 5.5), layout="constrained"), {}
axes = figure.subplots(2, len(rates), squeeze=False, sharey="row")
for rate, (top, bottom) in zip(rates, axes.T, strict=True):
    pm.set_data({"rate": float(rate)}, model)
    maximum = model.compile_logp()({"theta": mode(rate)})
    for step in steps:
        run = {"chains": chains, "cores": 1, "initvals": starts, "discard_tuned_samples": False}
        idata = pm.sample(draws, tune=tune, step=step, model=model, **run | QUIET)
        gap = rt.diagnostics.log_density_gap(idata.warmup_sample_stats["lp"][:, :2500], maximum).mean(axis=1)
        correlation = rt.diagnostics.mean_absolute_autocorrelation(idata.posterior["theta"], 600)
        style = {"label": type(step).__name__, "linestyle": "-" if step.dual else "-.", "linewidth": 1.2}
        top.semilogy(gap, **style)
        bottom.plot(correlation, **style)
        scores[style["label"], rate] = correlation.mean()
    top.set(title=f"λ = {rate}", xlabel="Iteration")
    bottom.set(xlabel="Lag")
axes[0, 0].set_ylabel("Normalised log-density gap")
axes[1, 0].set_ylabel("Mean absolute autocorrelation")
axes[1, 0].legend(frameon=False)
figure.savefig(options.out / "logistic.png", dpi=90)
print("Mean absolute autocorrelation over the lags, by λ")
print(pd.Series(scores).unstack().round(3))
