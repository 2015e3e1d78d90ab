"""Give each day its probability of being an outlier."""

import pymc as pm

import pymc_rt as rt

counts = rt.simulate("ramp", cases=800, noise=0.03, random_seed=2)["count"]
counts["2021-03-10"] *= 3  # A backlog
counts["2021-04-02"] = 0  # A holiday

with rt.renewal_model(counts, outliers="mixture"):
    idata = pm.sample(step=rt.BandedGibbs(), chains=4, cores=1, random_seed=2, progressbar=False)

p_outlier = idata.posterior["B"].mean(("chain", "draw")).to_series()
print(p_outlier.nlargest(5).round(2))
