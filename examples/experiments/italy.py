"""The published samplers on Italy, 1 January to 4 February 2022 (Artigas et al. 2022)."""

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure
from setting import QUIET, read_options

import pymc_rt as rt
from pymc_rt.steps import diagnostics

SAMPLERS = {
    "RW": (rt.RW, "ortho"),
    "RW Invert": (rt.RWdual, "invert"),
    "RW Ortho": (rt.RWdual, "ortho"),
    "PGdual Invert": (rt.PGdual, "invert"),
    "PGdual Ortho": (rt.PGdual, "ortho"),
    "Mdual Ortho": (rt.Mdual, "ortho"),
}

options = read_options(__doc__)
# Ten million iterations a chain, of which 30% tune the step sizes.
thin, tune, draws = (5, 60, 140) if options.quick else (1000, 3000, 7000)
counts = rt.read_counts(options.file, region="Italy").clip(lower=0)
window = {"start": "2022-01-01", "end": "2022-02-04"}
model, mode = rt.renewal_model(counts, **window), rt.map_estimate(counts, **window)
maximum = model.compile_logp()({"R": mode["R"].values, "O": mode["O"].values})
rng = np.random.default_rng(0)
starts = [{"R": rng.normal(1, 0.01, 35), "O": rng.normal(0, 1, 35)} for _ in range(2)]
exact = pm.sample(model=model, step=rt.BandedGibbs(model=model), chains=4, cores=1, **QUIET).posterior["R"]

figure, rows, quantiles = Figure(figsize=(10, 6), layout="constrained"), {}, {}
axes = figure.subplots(2, 2).ravel()
for name, (sampler, augmentation) in SAMPLERS.items():
    with model:
        step = sampler(metric="paper", augmentation=augmentation, thin=thin)
        pm.sample(1, tune=1, step=step, chains=1, **QUIET)  # Compiles, which is not to be timed.
        run = {
            "chains": 2,
            "cores": 1 if options.quick else 2,
            "initvals": starts,
            "discard_tuned_samples": False,
        }
        idata = pm.sample(draws, tune=tune, step=step, **run | QUIET)
    R = idata.posterior["R"]
    curves = (
        diagnostics.log_density_gap(idata.warmup_sample_stats["lp"], maximum).mean(axis=1),
        diagnostics.distance_to_map(idata.warmup_posterior["R"], mode["R"]).mean(axis=1),
        diagnostics.mean_absolute_autocorrelation(R, 100),
        diagnostics.gelman_rubin(R),
    )
    for panel, curve in zip(axes, curves, strict=True):
        panel.plot(thin * curve.index, curve, label=name, linewidth=1.2)
    quantiles[name] = np.quantile(R, [0.025, 0.5, 0.975], axis=(0, 1))
    rows[name] = {
        "autocorrelation": curves[2].mean(),
        "Gelman-Rubin": curves[3].iloc[-1],
        "error of median": abs(quantiles[name][1] - np.median(exact, axis=(0, 1))).mean(),
        "interval width": (quantiles[name][2] - quantiles[name][0]).mean(),
        "seconds": idata.posterior.attrs["sampling_time"],
    }
axes[0].set(title="Normalised log-density gap", xlabel="Tuning iteration", yscale="log")
axes[1].set(title="Distance to the MAP", xlabel="Tuning iteration", yscale="log")
axes[2].set(title="Mean absolute autocorrelation", xlabel="Lag, in iterations")
axes[3].set(title="Gelman-Rubin, worst day", xlabel="Iteration", yscale="log")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
figure.savefig(options.out / "italy.png", dpi=90)
print(pd.DataFrame(rows).T.round(4).to_string())
difference = abs(quantiles["Mdual Ortho"] - quantiles["PGdual Ortho"]).mean()
print(f"The quantiles of Mdual and PGdual differ by {difference:.1e}")
