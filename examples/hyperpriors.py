"""Infer the smoothing and the outlier penalty instead of fixing them."""

import arviz as az
import pymc as pm

import pymc_rt as rt

outbreak = rt.simulate("waves", cases=2000, faults="weekday", random_seed=1)

# Any .dist() is a prior, and "infer" takes the default one.
with rt.renewal_model(outbreak["count"], lambda_R=pm.Gamma.dist(10, 0.02), lambda_O="infer"):
    idata = pm.sample(chains=4, cores=1, random_seed=1, progressbar=False)

# The last two are the Monte Carlo statistics of the published sampler.
print(az.summary(idata, var_names=["lambda_R", "lambda_O", "roughness", "outlier_total"]))
R = idata.posterior["R"].median(("chain", "draw")).to_series()
error = (R - outbreak.R).abs().mean()
print(f"Mean absolute error of R: {error:.3f}")
