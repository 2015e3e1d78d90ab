"""Models that users write, against importance sampling."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_rt as rt
from pymc_rt.models.graphs import border_prior
from tests.exact import (
    ANCHORS,
    COUNTS,
    PHI,
    TINY,
    Prior,
    assert_matches,
    log_likelihood,
    sample,
    tiny_posterior,
    weighted,
)

FAST = [rt.BandedGibbs, rt.PGdual]


def trend_and_outliers(b=1 / 6, scale=2.5, init=ANCHORS):
    return rt.LaplaceTrend("R", b=b, init=init, positive=True, shape=4), pm.Laplace("O", 0, scale, shape=4)


def uses_the_renewal_kernel(step):
    return step.inputs.structure.renewal is not None


@pytest.mark.parametrize("step", FAST)
def test_any_names_and_a_scale_for_each_day(step):
    b, scale = np.array([0.1, 0.3, 0.05, 0.2]), np.array([1.0, 4.0, 2.0, 0.5])
    prior = Prior()
    R, O = prior.trend(b), prior.outliers(scale)
    with pm.Model():
        noise = pm.Laplace("noise", 0, scale)
        growth = rt.LaplaceTrend("growth", b=b, init=ANCHORS, positive=True, shape=4)
        pm.Poisson("cases", noise + PHI * growth, observed=COUNTS)
        chosen = step([growth, noise])
        assert uses_the_renewal_kernel(chosen)
        assert_matches(sample(chosen), weighted(log_likelihood(R, O), growth=R, noise=O))


@pytest.mark.slow
@pytest.mark.parametrize("step", FAST)
def test_infectiousness_and_anchors_that_other_steps_sample(step):
    prior = Prior()
    share, level = prior.column("lognormal", 0, 0.3), prior.column("gamma", 20, 1 / 20)
    R, O = prior.trend(anchors=(level, level)), prior.outliers()
    exact = weighted(log_likelihood(R, O, phi=share * PHI), R=R, share=share, level=level)
    with pm.Model():
        share, level = pm.LogNormal("share", 0, 0.3), pm.Gamma("level", 20, 20)
        R, O = trend_and_outliers(init=pt.stack([level, level]))
        pm.Poisson("Z", R * share * PHI + O, observed=COUNTS)
        chosen = step()
        assert uses_the_renewal_kernel(chosen)
        assert_matches(sample([chosen, pm.Slice([share, level])], chains=2, draws=4000), exact)


@pytest.mark.parametrize("step", FAST)
def test_set_data_between_two_runs_of_one_step(step):
    counts, phi = np.array([1, 3, 2, 20]), np.array([4.0, 4.0, 2.0, 9.0])
    with pm.Model():
        R, O = trend_and_outliers()
        pm.Poisson("Z", R * pm.Data("phi", PHI) + O, observed=pm.Data("counts", COUNTS))
        chosen = step()
        assert_matches(sample(chosen), tiny_posterior())
        pm.set_data({"phi": phi, "counts": counts})
        assert_matches(sample(chosen), tiny_posterior(counts, phi))


@pytest.mark.slow
@pytest.mark.parametrize("step", [rt.PGdual, rt.Mdual])
def test_an_added_potential_moves_R(step):
    prior = Prior()
    R, O = prior.trend(), prior.outliers()
    exact = weighted(log_likelihood(R, O) - 8 * (R[:, 3] - 2) ** 2, R=R, O=O)
    assert exact["R"].mean[3] > tiny_posterior()["R"].mean[3] + 2 * exact["R"].sd[3]
    with rt.renewal_model(**TINY) as model:
        pm.Potential("survey", -8 * (model["R"][3] - 2) ** 2)
        assert_matches(sample(step()), exact)


@pytest.mark.slow
def test_negative_binomial_counts_and_new_data():
    prior = Prior()
    R, O = prior.trend(), prior.outliers()

    def exact(alpha):
        return weighted(
            log_likelihood(R, O, law=lambda mean: stats.nbinom(alpha, alpha / (alpha + mean))), R=R, O=O
        )

    with pm.Model():
        trend, outliers = trend_and_outliers()
        pm.NegativeBinomial("Z", mu=trend * PHI + outliers, alpha=pm.Data("alpha", 1.5), observed=COUNTS)
        step = rt.PGdual()
        assert_matches(sample(step), exact(1.5))
        pm.set_data({"alpha": 50.0})
        assert_matches(sample(step), exact(50.0))


@pytest.mark.slow
def test_a_second_data_stream_with_a_parameter_of_its_own():
    admissions, prior = np.array([3, 2, 6, 8]), Prior()
    R, O, severity = prior.trend(), prior.outliers(), prior.column("beta", 8, 8)
    log_weights = log_likelihood(R, O) + log_likelihood(R, 0.0, admissions, severity * PHI)
    exact = weighted(log_weights, R=R, severity=severity)
    with rt.renewal_model(**TINY) as model:
        severity = pm.Beta("severity", 8, 8)
        pm.Poisson("admissions", severity * model["R"] * PHI, observed=admissions)
        assert_matches(sample([rt.Mdual(), pm.Slice([severity])], chains=2, draws=2000), exact)


@pytest.mark.parametrize(
    ("name", "add"),
    [
        ("survey", lambda R, O: pm.Potential("survey", -(R**2).sum())),
        ("audit", lambda R, O: pm.Normal("audit", O[0], 1, observed=0.5)),
        ("deaths", lambda R, O: pm.Poisson("deaths", R * PHI / 9, observed=[0, 1, 1, 0])),
    ],
)
def test_gibbs_refuses_a_foreign_term_by_name(name, add):
    with rt.renewal_model(**TINY) as model:
        add(model["R"], model["O"])
        with pytest.raises(rt.InputError, match=f"'{name}'.*PGdual"):
            rt.BandedGibbs()


@pytest.mark.parametrize(
    "intensity",
    [
        lambda R, O: R * PHI + 2 * O,
        lambda R, O: R * PHI + O + 1,
        lambda R, O: R * R * PHI + O,
        lambda R, O: R[::-1] * PHI + O,
        lambda R, O: (R * PHI + O)[[0, 0, 1, 2]],
    ],
)
def test_a_look_alike_is_not_taken_for_the_renewal_model(intensity):
    with pm.Model():
        pm.Poisson("Z", intensity(*trend_and_outliers()), observed=COUNTS)
        with pytest.raises(rt.InputError, match="PGdual"):
            rt.BandedGibbs()


def test_a_rate_that_is_not_conjugate_is_not_claimed():
    with pm.Model():
        R, O = trend_and_outliers(b=pm.Exponential("b", 5), scale=1 / pm.Gamma("squared", 2, 2) ** 2)
        pm.Poisson("Z", R * PHI + O, observed=COUNTS)
        assert [value.name for value in rt.PGdual().vars] == ["R", "O"]


def test_regions_joined_by_borders():
    counts = np.array([[4, 6, 9], [3, 0, 2], [5, np.nan, 4]])
    phi, pairs, rates = (
        np.array([[4.0], [3.0], [5.0]]) * np.ones(3),
        np.array([[0, 1], [1, 2]]),
        np.array([1.5, 0.7]),
    )
    # The regions are drawn from their separate posteriors, so only the borders weigh on the draws.
    prior, separate = Prior(), []
    for region in range(3):
        first = prior.rng.uniform(0, 6, (prior.size, 2))
        R = np.hstack([first, prior.trend(0.3, (first[:, :1], first[:, 1:]))[:, :1]])
        weights = np.exp(log_likelihood(R, prior.outliers(1.0)[:, :3], counts[region], phi[region]))
        separate.append(prior.rng.choice(R, prior.size, p=weights / weights.sum()))
    R = np.stack(separate, axis=1)
    exact = weighted(-abs(R[:, pairs[:, 0]] - R[:, pairs[:, 1]]).sum(axis=2) @ rates, R=R)["R"]
    assert abs(exact.mean - R.mean(axis=0)).max() > 0.3

    observed = np.flatnonzero(~np.isnan(counts))
    with pm.Model() as model:
        R, O = rt.LaplaceTrend("R", b=0.3, positive=True, shape=(3, 3)), pm.Laplace("O", 0, 1, shape=(3, 3))
        pm.Poisson("Z", (R * phi + O).ravel()[observed], observed=counts.ravel()[observed])
        border_prior("borders", R, pairs, rates)
        assert_matches(idata := sample(rt.BandedGibbs()), {"R": exact._replace(ess=5000)})
    first = {name: idata.posterior[name].values[0, 0] for name in "RO"}
    assert idata.sample_stats["lp"][0, 0] == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(first))
