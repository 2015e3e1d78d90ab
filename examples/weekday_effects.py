"""A hand-written model: NUTS samples the weekday effects, and our step samples R and O."""

import pymc as pm

import pymc_rt as rt

outbreak = rt.simulate("waves", days=84, cases=150, faults="weekday", noise=0.03, random_seed=3)
interval = rt.SerialInterval.gamma(6.6, 3.5)
phi = interval.infectiousness(outbreak["count"])[28:]
counts = outbreak["count"][28:].astype(int)

with pm.Model(coords={"date": counts.index, "weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]}):
    # Effects that sum to zero leave the level to R.
    effect = pm.math.exp(pm.ZeroSumNormal("log_effect", 0.3, dims="weekday"))
    factor = pm.Deterministic("factor", effect / effect.mean(), dims="weekday")
    R = rt.LaplaceTrend("R", b=0.004, positive=True, dims="date")
    O = pm.Laplace("O", 0, 0.03 * phi, dims="date")
    pm.Poisson("Z", R * phi * factor[counts.index.day_of_week.to_numpy()] + O, observed=counts, dims="date")
    idata = pm.sample(step=rt.BandedGibbs([R, O]), chains=2, cores=1, random_seed=3, progressbar=False)

factors = idata.posterior["factor"].mean(("chain", "draw")).to_series()
print(factors.round(2))
error = (idata.posterior["R"].median(("chain", "draw")).to_series() - outbreak.R).abs().mean()
print(f"Mean absolute error of R: {error:.3f}")
