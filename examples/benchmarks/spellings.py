"""The published model typed in plain PyMC, in many ways, each beside the `LaplaceTrend` form that it equals.

On 35 days of Italy, this prints each spelling's CPU time over that form's, from making the step to the last
draw, and the largest gap between their means of R, in Monte Carlo standard errors. Name spellings to run
only those.
"""

import sys
from functools import cache
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_rt as rt


class Case(NamedTuple):
    z: np.ndarray
    phi: np.ndarray
    r_init: np.ndarray
    lambda_R: float
    lambda_O: float

    @property
    def n(self):
        return len(self.z)


# For each name: the function that adds its terms, and the options of `reference` for the same posterior.
SPELLINGS = {}


def spelling(**options):
    return lambda build: SPELLINGS.setdefault(build.__name__, (build, options))[0]


def built(build, case, **options):
    with pm.Model(coords={"day": range(case.n)}) as model:
        build(case, **options)
    return model


def observe(case, R, O=None):
    O = pm.Laplace("O", 0, 1 / case.lambda_O, shape=case.n) if O is None else O
    pm.Poisson("Z", R * case.phi + O, observed=case.z)


def gamma(name, mean, shape=6.0):
    return pm.Gamma(name, shape, 6 / mean)


def components(case):
    B = pm.Bernoulli("B", pm.Beta("omega", 2, 8), shape=case.n)
    return B, gamma("l0", case.lambda_O), gamma("l1", case.lambda_O / 10)


def reference(case, positive=True, anchored=False, inferred=False, mixed=False, shape=6.0):
    rate_R = gamma("lambda_R", case.lambda_R, shape) if inferred else case.lambda_R
    init = case.r_init if anchored else None
    R = rt.LaplaceTrend("R", b=4 / rate_R, init=init, positive=positive, shape=case.n)
    if mixed:
        B, l0, l1 = components(case)
        rate_O = pt.switch(B, l1, l0)
    else:
        rate_O = gamma("lambda_O", case.lambda_O) if inferred else case.lambda_O
    observe(case, R, pm.Laplace("O", 0, 1 / rate_O, shape=case.n))


@spelling()
def potential(case):
    R = pm.HalfFlat("R", shape=case.n)
    pm.Potential("smooth", -case.lambda_R / 4 * pt.abs(pt.diff(R, n=2)).sum())
    observe(case, R)


@spelling(positive=False)
def logp_of_slices(case):
    R = pm.Flat("R", shape=case.n)
    pm.Potential("smooth", pm.logp(pm.Laplace.dist(0, 4 / case.lambda_R), R[2:] - 2 * R[1:-1] + R[:-2]))
    observe(case, R)


@spelling()
def matrix(case):
    R = pm.HalfFlat("R", shape=case.n, default_transform=None)
    D = np.diff(np.eye(case.n), 2, axis=0) / np.sqrt(6)
    pm.Potential("smooth", -pt.sum(abs(D @ R) / (4 / np.sqrt(6) / case.lambda_R)))
    observe(case, R)


@spelling(anchored=True)
def data_and_dims(case):
    R, lam = pm.HalfFlat("R", dims="day"), pm.Data("lam", case.lambda_R)
    path = pt.concatenate([pm.Data("r_init", case.r_init), R])
    pm.Potential("smooth", -lam * abs(pt.diff(pt.diff(path))) / 4, dims="day")
    O = pm.Laplace("O", 0, 1 / case.lambda_O, dims="day")
    mean = pm.Deterministic("mean", pm.Data("phi", case.phi, dims="day") * R + O, dims="day")
    pm.Poisson("Z", mean, observed=pm.Data("z", case.z, dims="day"), dims="day")


@spelling(anchored=True)
def in_pieces(case):
    R, O, (before, last) = pm.Flat("R", shape=case.n), pm.Flat("O", shape=case.n), case.r_init
    rate = case.lambda_R / 4
    pm.Potential("later", pm.logp(pm.Laplace.dist(2 * R[1:-1] - R[:-2], 1 / rate), R[2:]).sum())
    pm.Potential("first", -rate * (abs(R[0] - 2 * last + before) + abs(2 * R[0] - R[1] - last)))
    pm.Potential("outliers", -case.lambda_O * pt.linalg.norm(O, 1))
    pm.Potential("support", pt.switch(pt.all(R > 0) & pt.all(R * case.phi + O >= 0), 0, -np.inf))
    observe(case, R, O)


@spelling()
def observed_zeros(case):
    R = pm.HalfFlat("R", shape=case.n)
    pm.Laplace("smooth", pt.diff(R, 2), 4 / case.lambda_R, observed=np.zeros(case.n - 2))
    observe(case, R)


@spelling()
def custom_distribution(case):
    def logp(R, rate):
        return pt.switch(pt.any(R <= 0), -np.inf, -rate * pt.sqrt(pt.diff(R, 2) ** 2).mean() * (case.n - 2))

    observe(case, pm.CustomDist("R", case.lambda_R / 4, logp=logp, shape=case.n))


@spelling(anchored=True, inferred=True)
def hyperpriors(case):
    lambda_R, lambda_O = gamma("lambda_R", case.lambda_R), gamma("lambda_O", case.lambda_O)
    R, O = pm.HalfFlat("R", shape=case.n), pm.Flat("O", shape=case.n)
    bends = pt.diff(pt.concatenate([case.r_init, R]), n=2)
    trend = -lambda_R / 4 * abs(bends).sum() + case.n * pt.log(lambda_R)
    pm.Potential("prior", trend - lambda_O * abs(O).sum() + O.shape[0] * pt.log(lambda_O))
    observe(case, R, O)


@spelling(inferred=True, shape=8.0)
def two_more_logarithms(case):
    lambda_R, R = gamma("lambda_R", case.lambda_R), pm.HalfFlat("R", shape=case.n)
    pm.Potential("smooth", -abs(lambda_R * pt.diff(R, 2) / 4).sum())
    pm.Potential("normaliser", case.n * pt.log(lambda_R / 8))
    observe(case, R, pm.Laplace("O", 0, 1 / gamma("lambda_O", case.lambda_O), shape=case.n))


@spelling(inferred=True, mixed=True)
def mixture(case):
    lambda_R, R = gamma("lambda_R", case.lambda_R), pm.HalfFlat("R", shape=case.n)
    pm.Potential("smooth", pm.logp(pm.Laplace.dist(0, 4 / lambda_R), pt.diff(R, 2)).sum())
    B, l0, l1 = components(case)
    observe(case, R, pm.Laplace("O", 0, 1 / ((1 - B) * l0 + B * l1), shape=case.n))


@spelling(anchored=True, mixed=True)
def mixture_written_out(case):
    R, O = pm.HalfFlat("R", shape=case.n), pm.Flat("O", shape=case.n)
    pm.Potential("smooth", -case.lambda_R / 4 * abs(pt.diff(pt.concatenate([case.r_init, R]), 2)).sum())
    B, l0, l1 = components(case)
    pm.Potential("ordinary", -l0 * ((1 - B) * abs(O)).sum() + (case.n - B.sum()) * pt.log(l0))
    pm.Potential("outlying", -l1 * (B * abs(O)).sum() + B.sum() * pt.log(l1))
    observe(case, R, O)


@spelling(anchored=True)
def one_density(case):
    R, O = pm.HalfFlat("R", shape=case.n), pm.Flat("O", shape=case.n)
    mean, bends = R * case.phi + O, pt.diff(pt.concatenate([case.r_init, R]), 2)
    density = case.z * pt.log(mean) - mean - case.lambda_R / 4 * abs(bends) - case.lambda_O * abs(O)
    pm.Potential("density", density.sum())


@spelling(positive=False)
def running_sums(case):
    level, slope = pm.Flat("level"), pm.Flat("slope")
    bends = pm.Laplace("bends", 0, 4 / case.lambda_R, shape=case.n - 2)
    path = pt.concatenate([np.zeros(2), bends.cumsum().cumsum()])
    observe(case, pm.Deterministic("R", level + slope * np.arange(case.n) + path))


@spelling(positive=False, inferred=True)
def running_sums_with_a_bend_a_day(case):
    bends = pm.Laplace("bends", 0, 4 / gamma("lambda_R", case.lambda_R), dims="day")
    R = pm.Deterministic("R", pm.Flat("level") + pt.cumsum(pm.Flat("slope") + pt.cumsum(bends)))
    observe(case, R, pm.Laplace("O", 0, 1 / gamma("lambda_O", case.lambda_O), shape=case.n))


@spelling(anchored=True, inferred=True)
def running_sums_not_centred(case):
    bends = 4 / gamma("lambda_R", case.lambda_R) * pm.Laplace("bends", 0, 1, shape=case.n)
    before, last = case.r_init
    R = pm.Deterministic("R", last + pt.cumsum(last - before + pt.cumsum(bends)))
    pm.Potential("positive", pt.switch(R > 0, 0, -np.inf))
    observe(case, R, pm.Laplace("O", 0, 1 / gamma("lambda_O", case.lambda_O), shape=case.n))


def main(names):
    from common import reference_case, sample, timed

    italy = reference_case("italy-35")
    z, phi = np.array(italy["counts"], int), np.array(italy["infectiousness"])
    case = Case(z, phi, np.array([1.6, 1.6]), italy["lambda_R"], italy["lambda_O"])

    @cache
    def fit(build, step_class, **options):
        """A brief run on another copy of the model first loads the kernel and fills PyTensor's cache."""

        def run(model, **length):
            return sample(step_class and step_class(model=model), model=model, **length).posterior

        run(built(build, case, **options), chains=1, tune=1, draws=1)
        posterior, seconds = timed(run, built(build, case, **options))
        error = az.mcse(posterior, var_names=["R"])["R"].values
        return seconds, posterior["R"].values.mean(axis=(0, 1)), error

    print(f"{'Spelling':31} {'Step':7} Seconds  Ratio  R, day 0  R, day 17   Gap")
    for name in names or SPELLINGS:
        build, options = SPELLINGS[name]
        for label, step_class in (("Plain", None), ("PGdual", rt.PGdual)):
            seconds, mean, error = fit(build, step_class)
            their_seconds, their_mean, their_error = fit(reference, step_class, **options)
            gap = (abs(mean - their_mean) / np.hypot(error, their_error)).max()
            times = f"{seconds:7.2f} {seconds / their_seconds:6.2f}"
            print(f"{name:31} {label:7} {times} {mean[0]:9.3f} {mean[17]:10.3f} {gap:5.1f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
