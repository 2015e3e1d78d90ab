"""Three simulated age groups that infect each other, and a forecast of each one's admissions."""

import numpy as np
import pymc as pm

import pymc_rt as rt

DAYS, AHEAD = 56, 14
coords = {"age": ["0-19", "20-64", "65+"], "day": range(DAYS), "ahead": range(DAYS, DAYS + AHEAD)}
# Row i says how much each group's infectiousness presses on group i.
contacts = np.array([[0.7, 0.15, 0.05], [0.4, 0.7, 0.3], [0.05, 0.1, 0.4]])
groups = {"contacts": contacts, "population": np.array([2e5, 6e5, 2e5])}
admitted = np.array([0.005, 0.01, 0.1])[:, None]
interval, delay = rt.SerialInterval.gamma(4, 1.5), rt.Delay.gamma(6, 3)

with pm.Model(coords=coords) as unobserved:
    susceptibility = pm.LogNormal("susceptibility", np.log(1.3), 0.1, dims="age")[:, None]
    seed = pm.LogNormal("seed", np.log(300), 0.5, dims="age")
    infections = rt.Renewal(
        "infections", susceptibility * np.ones(DAYS), interval, seed=seed, dims=("age", "day"), **groups
    )
    mean, alpha = admitted * delay.convolve(infections), pm.LogNormal("alpha", 4, 0.5)
    pm.NegativeBinomial("admissions", mu=mean, alpha=alpha, dims=("age", "day"))


def add_forecast(model):
    with model:
        R = model["susceptibility"][:, None] * np.ones(AHEAD)
        ahead = rt.Renewal(
            "infections_ahead", R, interval, history=model["infections"], dims=("age", "ahead"), **groups
        )
        pm.NegativeBinomial(
            "forecast", mu=admitted * delay.convolve(ahead), alpha=model["alpha"], dims=("age", "ahead")
        )
    return model


if __name__ == "__main__":
    simulated = add_forecast(unobserved.copy())
    past, future = pm.draw([simulated["admissions"], simulated["forecast"]], random_seed=0)
    model = pm.observe(unobserved, {"admissions": past})
    idata = pm.sample(model=model, random_seed=0)
    forecast = pm.sample_posterior_predictive(
        idata, add_forecast(model), var_names=["forecast"], random_seed=0
    )
    totals = (
        forecast.posterior_predictive["forecast"]
        .sum("ahead")
        .quantile([0.025, 0.5, 0.975], ("chain", "draw"))
    )
    print(
        "Admissions in the next two weeks:",
        totals.to_pandas().T.round().assign(true=future.sum(axis=1)),
        sep="\n",
    )
