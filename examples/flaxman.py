"""Interventions and deaths in eleven European countries, by the model of Flaxman et al. (2020).

Nature 584:257. PYMC_RT_REFERENCE names the folder that has their data in data/europe-2020/.
"""

import os
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.dates import DateFormatter, MonthLocator

import pymc_rt as rt

folder = Path(os.environ["PYMC_RT_REFERENCE"], "data", "europe-2020")
countries = pd.read_csv(folder / "countries.csv", index_col=0)
reported = pd.read_csv(folder / "deaths.csv", parse_dates=["date"]).pivot(index="date", columns="country")[
    "deaths"
]

# A country's first six days are its history, and they begin 30 days before its tenth death.
tenth = (reported.cumsum() >= 10).idxmax()[countries.index]
days = pd.to_timedelta(np.arange(-24, (reported.index[-1] - tenth.min()).days + 1), unit="D")
dates = np.add.outer(tenth.to_numpy(), days.to_numpy())
deaths = np.array([reported[name].reindex(own) for name, own in zip(countries.index, dates, strict=True)])
fitted = np.nonzero(np.isfinite(deaths) & (days.days >= 0))

starts = countries.iloc[:, 2:].apply(pd.to_datetime)
starts["any"] = starts.min(axis=1)
measures = 1.0 * (dates[..., None] >= starts.to_numpy()[:, None])
last_measure = starts["lockdown"].mask(starts.index == "Sweden", starts["public_events"])
locked_down = dates >= last_measure.to_numpy()[:, None]
interval, delay = rt.SerialInterval.gamma(7.0, 4.03), rt.Delay.gamma(5.1, 4.39) + rt.Delay.gamma(17.8, 8.01)

with pm.Model(coords={"country": countries.index, "day": days.days, "measure": starts.columns}) as model:
    alpha = pm.Gamma("alpha", 1 / 6, 1, dims="measure") - np.log(1.05) / 6
    beta = pm.Normal("beta", 0, pm.HalfNormal("gamma", 0.2), dims="country")
    mu = pm.TruncatedNormal("mu", 3.28, pm.HalfNormal("kappa", 0.5), lower=0, dims="country")
    effects = measures @ alpha + beta[:, None] * locked_down
    R = pm.Deterministic("R", mu[:, None] * pm.math.exp(-effects), dims=("country", "day"))

    first = pm.Exponential("first", 1 / pm.Exponential("tau", 0.03), dims="country")
    infections = rt.Renewal(
        "infections", R, interval, history=first[:, None] * np.ones(6), chance=False,
        population=countries["population"], dims=("country", "day"),
    )  # fmt: skip
    fatality = countries["fatality"].to_numpy() * pm.Normal("fatality_factor", 1, 0.1, dims="country")
    expected = pm.Deterministic(
        "expected", fatality[:, None] * delay.convolve(infections), dims=("country", "day")
    )
    pm.NegativeBinomial("deaths", mu=expected[fitted], alpha=pm.HalfNormal("phi", 5), observed=deaths[fitted])

    until_4_may = dates <= np.datetime64("2020-05-04")
    pm.Deterministic("infected_millions", ((infections * until_4_may).sum() + 6 * first.sum()) / 1e6)
    pm.Deterministic("lockdown_reduction", 1 - pm.math.exp(-alpha[starts.columns.get_loc("lockdown")]))


def draw(posterior):
    figure, panels = plt.subplots(6, 4, figsize=(12, 12), sharex=True, layout="constrained")
    for number, (name, pair) in enumerate(zip(countries.index, panels.reshape(-1, 2), strict=False)):
        shown = dates[number] <= reported.index[-1]
        for axes, variable, title in zip(pair, ("expected", "R"), ("deaths", "R"), strict=True):
            lower, median, upper = np.quantile(
                posterior[variable][:, :, number, shown], [0.025, 0.5, 0.975], (0, 1)
            )
            axes.fill_between(dates[number, shown], lower, upper, alpha=0.3)
            axes.plot(dates[number, shown], median)
            axes.set_title(f"{name.replace('_', ' ')}: {title}", fontsize="medium")
            axes.xaxis.set(major_locator=MonthLocator(), major_formatter=DateFormatter("%b"))
            axes.tick_params(labelbottom=True)
        pair[0].plot(dates[number], deaths[number], "k.", markersize=3)
        pair[1].axhline(1, color="black", linewidth=0.5)
    for axes in panels[-1, 2:]:
        axes.remove()
    figure.savefig("flaxman.png", dpi=80)


if __name__ == "__main__":
    idata = pm.sample(model=model, chains=4, random_seed=0)
    print(az.summary(idata, var_names=["lockdown_reduction", "infected_millions", "phi", "mu"]))
    draw(idata.posterior)
