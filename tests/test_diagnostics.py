import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal, special, stats

import pymc_rt as rt
from pymc_rt.steps.diagnostics import log_poisson_laplace
from pymc_rt.tools.groups import from_groups
from tests.exact import sample


def test_the_gap_runs_from_one_to_zero_at_the_mode():
    assert rt.diagnostics.log_density_gap([[-10, -6, -3, -2]], maximum=-2)[0].tolist() == [1, 0.5, 0.125, 0]


def test_the_distance_is_relative_to_the_mode():
    draws = [[[0, 0], [3, 0], [3, 4], [6, 8]]]
    assert rt.diagnostics.distance_to_map(draws, [3, 4])[0].tolist() == [1, 0.8, 0, 1]
    with pytest.raises(rt.InputError, match="same days"):
        rt.diagnostics.distance_to_map(draws, [1, 2, 3])


def test_the_autocorrelation_of_an_autoregression():
    draws = signal.lfilter([1], [1, 0.6], np.random.default_rng(0).normal(size=(2, 20_000, 3)), axis=1)
    np.testing.assert_allclose(
        rt.diagnostics.mean_absolute_autocorrelation(draws, 3), 0.6 ** np.arange(4), atol=0.02
    )


def test_gelman_rubin_is_the_classic_formula():
    draws = np.random.default_rng(0).normal(size=(3, 100)) + np.arange(3)[:, None]
    ratio = draws[:, :50].mean(axis=1).var(ddof=1) / draws[:, :50].var(axis=1, ddof=1).mean()
    assert rt.diagnostics.gelman_rubin(draws, points=2)[50] == pytest.approx(np.sqrt(49 / 50 + ratio))


def by_quadrature(count, mean, rate):
    def log_integrand(mu):
        return stats.poisson.logpmf(count, mu) + np.log(rate / 2) - rate * abs(mu - mean)

    marks = [mean, count / (1 + rate), count / max(1 - rate, 0.01)]
    widths = np.geomspace(1e-5, 1e5, 400)
    mu = np.unique(np.r_[0, np.add.outer(marks, np.r_[-widths, 0, widths]).ravel()].clip(0))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(mu)[:, None] / 2
    return special.logsumexp(log_integrand(mu[:-1, None] + half * (1 + nodes)), b=half * weights)


@pytest.mark.parametrize("rate", [1e-4, 0.05, 1.0, 30.0])
def test_the_outlier_is_integrated_out_at_any_size(rate):
    counts, means = (
        [0, 0, 0, 1, 3, 40, 0, 900, 5000, 200_000],
        [0, 0.2, 800, 0, 2.5, 3, 40, 1000, 300, 190_000],
    )
    exact = [by_quadrature(count, mean, rate) for count, mean in zip(counts, means, strict=True)]
    found = log_poisson_laplace(np.array(counts, float), np.array(means, float), np.array(rate))
    np.testing.assert_allclose(found, exact, rtol=1e-8, atol=1e-6)


def draws_of(**values):
    variables = {
        name: (("chain", "draw", f"{name}_dim")[: 2 + np.ndim(x)], [[x]]) for name, x in values.items()
    }
    return from_groups({"posterior": xr.Dataset(variables)})


def test_the_mixture_with_a_missing_day_against_quadrature():
    R, phi, rates = np.array([1.0, 1.2, 0.9, 1.4]), np.array([6.0, 5, 7, 8]), [2.0, 0.1]
    model = rt.renewal_model([7, np.nan, 0, 30], infectiousness=phi, r_init=(1, 1), outliers="mixture")
    idata = draws_of(R=R, lambda_O=rates, omega=0.2)
    found = rt.diagnostics.with_log_likelihood(idata, model).log_likelihood["Z"]
    assert found.dims[2:] == ("observed_date",) and not hasattr(idata, "log_likelihood")
    for count, mean, value in zip([7, 0, 30], (R * phi)[[0, 2, 3]], found.values[0, 0], strict=True):
        density = np.exp([by_quadrature(count, mean, rate) for rate in rates]) @ [0.8, 0.2]
        mass = stats.laplace.sf(0, mean, 1 / np.array(rates)) @ [0.8, 0.2]
        assert value == pytest.approx(np.log(density / mass))


def test_without_outliers_it_is_poisson_and_bad_input_is_refused():
    model, R = rt.renewal_model([7, 9, 12], infectiousness=[6, 7, 8], outliers=None), [1.0, 1.1, 1.2]
    found = rt.diagnostics.with_log_likelihood(draws_of(R=R), model).log_likelihood["Z"]
    np.testing.assert_allclose(found[0, 0], stats.poisson.logpmf([7, 9, 12], [6, 7.7, 9.6]))
    for idata, words in ((draws_of(x=R), "lack R"), (draws_of(R=R[:2]), "days"), (R, "pm.sample")):
        with pytest.raises(rt.InputError, match=words):
            rt.diagnostics.with_log_likelihood(idata, model)
    with pytest.raises(rt.InputError, match="model="):
        rt.diagnostics.with_log_likelihood(draws_of(R=R))
    with model, pytest.raises(rt.InputError, match=r"survey.*compute_log_likelihood"):
        pm.Normal("survey", model["R"][0], observed=1.0)
        rt.diagnostics.with_log_likelihood(draws_of(R=R))


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.slow
def test_loo_is_usable_and_agrees_with_leaving_a_day_out():
    counts = rt.simulate("ramp", days=66, cases=2000, noise=0.1, random_seed=0)["count"]
    z, phi = counts.to_numpy(float)[26:], rt.SerialInterval.of("Covid-19").infectiousness(counts)[26:]
    rates = {"infectiousness": np.asarray(phi), "lambda_R": 600.0, "lambda_O": 0.006}
    with rt.renewal_model(z, **rates) as model:
        idata = sample(chains=2)
        loo = az.loo(rt.diagnostics.with_log_likelihood(idata), pointwise=True)
        plain = az.loo(pm.compute_log_likelihood(idata, progressbar=False), pointwise=True)
    # The first and last days have neighbours on one side only, and their shapes can pass 0.7.
    assert loo.pareto_k[1:-1].max() < 0.7 and (plain.pareto_k > 0.7).mean() > 0.5
    without = sample(model=rt.renewal_model(np.where(np.arange(40) == 20, np.nan, z), **rates), chains=2)
    held_out = rt.diagnostics.with_log_likelihood(without, model).log_likelihood["Z"].values[..., 20]
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    assert float(pointwise[20]) == pytest.approx(np.log(np.exp(held_out).mean()), abs=0.05)
