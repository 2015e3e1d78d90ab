"""Every sampler on small renewal models, against importance sampling from the prior."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rt as rt
from tests.exact import (
    COUNTS,
    PHI,
    TINY,
    Prior,
    assert_converged,
    assert_matches,
    from_draws,
    grid,
    log_likelihood,
    sample,
    tiny_posterior,
    weighted,
)

MAIN = [rt.BandedGibbs, rt.PGdual, rt.Mdual]
LANGEVIN = [rt.PGdual, rt.Mdual, rt.RWdual, rt.PGdec, rt.Moreau, rt.RW]

anchored = cache(tiny_posterior)


@cache
def free():
    """A flat prior has no draws, so the first two days are drawn from a box that holds the posterior."""
    prior = Prior()
    first = prior.rng.uniform(0, 3.5, (prior.size, 2))
    R = np.hstack([first, prior.trend(anchors=(first[:, :1], first[:, 1:]))[:, :2]])
    O = prior.outliers()
    return weighted(log_likelihood(R, O), R=R, O=O)


@pytest.mark.parametrize("step", [rt.BandedGibbs, *LANGEVIN])
@pytest.mark.slow
def test_defaults_converge_to_the_posterior(step):
    with rt.renewal_model(**TINY):
        idata = sample(step())
    assert_converged(idata, "R")
    assert_matches(idata, anchored())


@pytest.mark.parametrize("step", MAIN)
def test_free_first_days(step):
    with rt.renewal_model(**TINY | {"r_init": None}):
        assert_matches(sample(step()), free())


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["gibbs", "joint"])
@pytest.mark.parametrize(
    ("step", "augmentation"),
    [(step, "ortho") for step in LANGEVIN] + [(step, "invert") for step in LANGEVIN if step.dual],
)
def test_published_variants(step, augmentation, scheme):
    with rt.renewal_model(**TINY | {"r_init": None}):
        idata = sample(step(metric="paper", augmentation=augmentation, scheme=scheme), chains=2)
    assert_matches(idata, free())
    assert float(idata.sample_stats["acceptance_rate"].mean()) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize("step", [rt.PGdual, rt.Mdual])
@pytest.mark.slow
def test_published_variants_with_anchors(step):
    with rt.renewal_model(**TINY):
        assert_matches(sample(step(metric="paper"), chains=2), anchored())


@pytest.mark.parametrize("step", MAIN)
@pytest.mark.slow
def test_an_unobserved_day_and_one_without_infectiousness(step):
    counts, phi = np.array([2, np.nan, 0, 9]), np.array([0.0, 5.0, 7.0, 8.0])
    with rt.renewal_model(**TINY | {"counts": counts, "infectiousness": phi}):
        assert_matches(sample(step()), tiny_posterior(counts, phi))


@pytest.mark.parametrize("step", MAIN)
def test_without_outliers_against_quadrature(step):
    R = grid(*[np.linspace(0.0125, 3.9875, 160)] * 3)
    log_density = log_likelihood(R, 0.0, COUNTS[:3], PHI[:3]) - 2 * abs(np.diff(R, 2)[:, 0])
    with rt.renewal_model(COUNTS[:3], infectiousness=PHI[:3], outliers=None, lambda_R=8):
        assert_matches(sample(step()), weighted(log_density, R=R))


@pytest.mark.parametrize("step", MAIN)
@pytest.mark.slow
def test_inferred_rates(step):
    prior = Prior()
    lambda_R, lambda_O = prior.column("exponential", 30), prior.column("gamma", 4, 1 / 8)
    R, O = prior.trend(4 / lambda_R), prior.outliers(1 / lambda_O)
    exact = weighted(log_likelihood(R, O), R=R, lambda_R=lambda_R, lambda_O=lambda_O)
    with rt.renewal_model(
        **TINY | {"lambda_R": pm.Exponential.dist(1 / 30), "lambda_O": pm.Gamma.dist(4, 8)}
    ):
        idata = sample(step())
    assert_converged(idata, "R", "lambda_R", "lambda_O")
    assert_matches(idata, exact)


@pytest.mark.parametrize("step", [*MAIN, rt.RW])
@pytest.mark.slow
def test_mixture_with_inferred_omega(step):
    prior = Prior()
    omega = prior.column("beta", 2, 4)
    B = prior.rng.random((prior.size, 4)) < omega
    R, O = prior.trend(), prior.outliers(np.where(B, 1 / 0.2, 1 / 2.0))
    exact = weighted(log_likelihood(R, O), R=R, O=O, B=B, omega=omega)
    with rt.renewal_model(
        **TINY | {"lambda_O": (2.0, 0.2)}, outliers="mixture", omega=pm.Beta.dist(2, 4)
    ) as model:
        chosen = step()
        assert len(chosen.vars) == len(model.free_RVs)
        idata = sample(chosen)
    assert_converged(idata, "R", "omega")
    assert_matches(idata, exact)


@pytest.mark.slow
@pytest.mark.parametrize("step", [rt.BandedGibbs, rt.PGdual])
def test_a_lognormal_prior_is_left_to_pymc(step):
    prior = Prior()
    lambda_R = prior.column("lognormal", 3.0, 0.5)
    R, O = prior.trend(4 / lambda_R), prior.outliers()
    with rt.renewal_model(**TINY | {"lambda_R": pm.LogNormal.dist(3.0, 0.5)}):
        chosen = step()
        assert [value.name for value in chosen.vars] == ["R", "O"]
        idata = sample(chosen, chains=2, draws=2000)
    assert_matches(idata, weighted(log_likelihood(R, O), R=R, O=O, lambda_R=lambda_R))


@pytest.mark.parametrize("step", MAIN)
@pytest.mark.slow
def test_large_outliers_against_quadrature(step):
    """Here BandedGibbs reflects. With R all but straight, a line through two points covers the posterior."""
    counts, phi, rate = np.array([900, 1500, 700, 1400, 1000, 600]), np.full(6, 1000.0), 0.05
    ends = grid(*[np.linspace(0.2, 2.0, 451)] * 2)
    R = ends @ np.linspace([1, 0], [0, 1], 6).T
    intensity, expected = np.arange(1.0, 2500), np.arange(0.0, 2100)
    prior = np.exp(-rate * abs(intensity - expected[:, None]))
    log_density = sum(
        np.interp(R[:, day] * phi[day], expected, np.log(prior @ stats.poisson(intensity).pmf(count)))
        for day, count in enumerate(counts)
    )
    with rt.renewal_model(counts, infectiousness=phi, lambda_R=4e5, lambda_O=rate):
        idata = sample(step(), draws=2500)
    assert_matches(idata, {"R": weighted(log_density, R=R)["R"]._replace(ess=np.inf)})


@pytest.mark.slow
def test_gibbs_and_langevin_agree_on_a_long_series_of_few_cases():
    counts = np.random.default_rng(4).poisson(6 + 3 * np.sin(np.arange(170) / 9))
    with rt.renewal_model(counts, infectiousness=np.full(170, 6), lambda_R=400, lambda_O=2.0):
        gibbs, langevin = sample(rt.BandedGibbs()), sample(rt.Mdual())
    assert_matches(gibbs, {"R": from_draws(langevin.posterior["R"].values)})


@pytest.mark.slow
def test_gibbs_and_langevin_agree_across_a_sharp_turn():
    """Long and sharp enough for the windows and the shifts of a change of slope, unlike four days."""
    R = np.interp(np.arange(30), [0, 12, 20, 29], [1.6, 1.6, 0.6, 0.9])
    counts = np.random.default_rng(3).poisson(3000 * R)
    with rt.renewal_model(counts, infectiousness=np.full(30, 3000), lambda_R=1500):
        gibbs, langevin = sample(rt.BandedGibbs()), sample(rt.Mdual(), draws=2000)
    assert_matches(gibbs, {"R": from_draws(langevin.posterior["R"].values)})
