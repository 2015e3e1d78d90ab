"""Cases and admissions behind a Laplace trend, with the admissions' delay inferred, and a forecast."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_rt as rt

DAYS, AHEAD, BEND = 70, 14, 0.002
interval, to_report = rt.SerialInterval.gamma(4, 1.5), rt.Delay.gamma(4, 2)
true_R = np.interp(np.arange(DAYS + AHEAD), [0, 20, 40, 60], [1.4, 1.3, 0.75, 1.05])
outbreak = rt.simulate(
    true_R, cases=300, noise=0.05, serial_interval=interval, delay=to_report, random_seed=0,
    signals={"admissions": {"share": 0.1, "delay": rt.Delay.gamma(11, 4)}},
)  # fmt: skip
past = outbreak[["count", "admissions"]][:DAYS].astype(int)

with pm.Model(coords={"date": past.index, "ahead": outbreak.index[DAYS:]}) as model:
    trend = rt.LaplaceTrend("trend", b=BEND, dims="date")
    infections = rt.Renewal(
        "infections", pm.math.exp(trend), interval, seed=pm.LogNormal("seed", 5, 2), dims="date"
    )
    mean, sd = pm.LogNormal("delay_mean", np.log(9), 0.3), pm.LogNormal("delay_sd", np.log(4), 0.3)
    to_admission = rt.discretised(pm.Gamma.dist(mu=mean, sigma=sd), 35)
    share, alpha = pm.LogNormal("share", -2, 1), pm.LogNormal("alpha", 5, 1.5)
    pm.NegativeBinomial(
        "cases", mu=to_report.convolve(infections), alpha=alpha, observed=past["count"], dims="date"
    )
    admitted = share * rt.convolve(infections, to_admission)
    pm.NegativeBinomial("admissions", mu=admitted, alpha=alpha, observed=past["admissions"], dims="date")

if __name__ == "__main__":
    with model:
        idata = pm.sample(step=rt.PGdual(), random_seed=0)
        trend_ahead = rt.LaplaceTrend("trend_ahead", b=BEND, init=trend[-2:], dims="ahead")
        ahead = rt.Renewal(
            "infections_ahead", pm.math.exp(trend_ahead), interval, history=infections, dims="ahead"
        )
        pm.NegativeBinomial(
            "forecast", mu=share * rt.convolve(ahead, to_admission), alpha=alpha, dims="ahead"
        )
        forecast = pm.sample_posterior_predictive(
            idata, var_names=["forecast"], random_seed=0
        ).posterior_predictive
    print(az.summary(idata, var_names=["delay_mean", "delay_sd", "share"]))
    quantiles = forecast["forecast"].quantile([0.025, 0.5, 0.975], ("chain", "draw")).to_pandas().T
    print(quantiles.round().assign(true=outbreak["admissions"]))
