"""Each argument of `Renewal`, and `convolve` after it, against a plain loop over days and groups."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from scipy import stats

import pymc_rt as rt
from pymc_rt.models.renewal.kernels import renew, renew_backward
from pymc_rt.models.renewal.recursion import Recursion, by_scan
from tests.exact import STANDARD_ERRORS

W, DAYS = np.array([0.2, 0.5, 0.3]), 9
R = np.array([np.linspace(2, 0.8, DAYS), np.linspace(1, 1.5, DAYS)])
HISTORY = np.array([[0, 5, 20, 0, 60.0], [30, 0, 0, 0, 0]])
ARGUMENTS = {
    "none": {},
    "one earlier day": {"history": HISTORY[:, :1] + 40},
    "contacts": {"contacts": np.array([[0.9, 0.1], [0.6, 0.3]])},
    "population": {"population": np.array([900.0, 5000.0]), "imported": np.full((2, 1), 2.0)},
    "imported": {"imported": np.arange(2.0 * DAYS).reshape(2, DAYS) + 1},
}
ARGUMENTS["all"] = ARGUMENTS["contacts"] | ARGUMENTS["population"] | ARGUMENTS["imported"]
ARGUMENTS["none"] = {"history": HISTORY + 1}


@pytest.fixture(autouse=True)
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def by_loop(R=R, history=HISTORY, imported=0.0, contacts=None, population=None, weights=W, exposures=None):
    """Each day's mean infections and mean exposures, and its infections, given `exposures` or their means."""
    (groups, days), known = R.shape, history.shape[1]
    local, found = np.hstack([history, np.zeros(R.shape)]), np.zeros(R.shape)
    exposed, drawn = np.zeros((2, *R.shape))
    imported = np.broadcast_to(imported, (groups, np.shape(imported)[-1] if np.ndim(imported) else 1))
    for t in range(days):
        phi = np.zeros(groups)
        for lag, weight in enumerate(weights, 1):
            phi += weight * (local[:, known + t - lag] if known + t >= lag else 0)
            if imported.shape[1] == 1 or t >= lag:
                phi += weight * imported[:, 0 if imported.shape[1] == 1 else t - lag]
        found[:, t] = R[:, t] * (phi if contacts is None else contacts @ phi)
        exposed[:, t], drawn[:, t] = found[:, t], (found if exposures is None else exposures)[:, t]
        if population is not None:
            left = population - local.sum(axis=1)
            drawn[:, t] = left * (1 - np.exp(-drawn[:, t] / population))
            found[:, t] = left * (1 - np.exp(-found[:, t] / population))
        local[:, known + t] = drawn[:, t]
    return found, exposed, drawn


def means(**options):
    return by_loop(**options)[0]


def renewal(R=R, weights=W, name="I", **options):
    return rt.Renewal(name, R, weights, **({} if "seed" in options else {"history": HISTORY}) | options)


@pytest.mark.parametrize("options", ARGUMENTS.values(), ids=ARGUMENTS)
def test_without_chance_infections_are_their_means(options):
    with pm.Model() as model:
        np.testing.assert_allclose(renewal(chance=False, **options).eval(), means(**options), rtol=1e-9)
    assert list(model.named_vars) == ["I"]


@pytest.mark.parametrize("options", ARGUMENTS.values(), ids=ARGUMENTS)
def test_with_chance_the_density_and_the_draws_follow_the_means(options):
    options = {"history": HISTORY + 1} | options
    with pm.Model() as model:
        renewal(superspreading=0.1, **options)
    (sampled,) = model.free_RVs
    draws = pm.draw(change_dist_size(sampled, 500, expand=True), random_seed=0)
    mean, exposed, infections = np.stack([by_loop(**options, exposures=np.exp(x)) for x in draws], axis=1)
    variance = 1 / (mean + 1) + 0.1**2 + 0.01**2
    z = (draws - np.log(exposed) + variance / 2) / np.sqrt(variance)
    exact = (stats.norm.logpdf(z[0]) - np.log(variance[0]) / 2).sum()
    np.testing.assert_allclose(model.compile_logp()({sampled.name: draws[0]}), exact, rtol=1e-7)
    np.testing.assert_allclose(model["I"].eval({sampled: draws[0]}), infections[0])
    assert abs(z.mean(axis=0)).max() < STANDARD_ERRORS / np.sqrt(len(z))
    assert abs(z.var() - 1) < STANDARD_ERRORS * np.sqrt(2 / z.size)
    np.testing.assert_allclose(model.initial_point()[sampled.name], np.log(by_loop(**options)[1]))


@pytest.mark.parametrize("start", [{"history": HISTORY}, {"seed": np.array([30.0, 4.0])}])
@pytest.mark.parametrize("cut", [1, 6])
def test_a_renewal_goes_on_from_another_as_if_they_were_one(start, cut):
    options, delay = ARGUMENTS["all"] | {"chance": False}, rt.Delay.gamma(6, 3)
    imported = options.pop("imported")
    with pm.Model():
        whole = renewal(imported=imported, **start, **options)
        # One value would be a steady flow.
        early = np.hstack([imported[:, :cut], np.zeros((2, 0))]) if cut > 1 else 0.0
        first = renewal(R[:, :cut], name="first", imported=early, **start, **options)
        rest = renewal(R[:, cut:], name="rest", imported=imported[:, cut:], history=first, **options)
        if cut == 1:
            whole = renewal(name="whole", imported=imported * (np.arange(DAYS) > 0), **start, **options)
    np.testing.assert_allclose(rest.eval(), whole.eval()[:, cut:], rtol=1e-9)
    for reported in (delay.convolve(rest), delay.convolve(rest + 0, before=first)):
        np.testing.assert_allclose(reported.eval(), delay.convolve(whole).eval()[:, cut:], rtol=1e-9)


def test_a_delay_takes_the_past_that_the_seed_implies_also_after_do():
    with pm.Model() as model:
        renewal(pm.LogNormal("R") * np.ones(DAYS), [1.0], seed=100, chance=False)
    with pm.do(model, {"R": 2.0}) as doubling:
        reported = rt.convolve(doubling["I"], [0, 0, 0, 1])
    np.testing.assert_allclose(reported.eval(), doubling["I"].eval() / 8)
    assert rt.convolve(doubling["I"] + 0, [0, 0, 0, 1]).eval()[:4] == pytest.approx(200)


def test_a_seed_among_contacts_grew_at_the_rate_of_the_whole():
    contacts = np.array([[2.0, 1.0], [1.0, 2.0]])
    with pm.Model():
        infections = renewal(np.ones((2, 4)), [1.0], seed=9, contacts=contacts, chance=False)
    np.testing.assert_allclose(rt.convolve(infections, [0, 0, 1]).eval(), [[3, 9, 27, 81]] * 2)


@pytest.mark.parametrize("chance", [False, True])
def test_weights_may_be_a_variable_with_a_row_for_each_epidemic(chance):
    rows = np.array([W, W[::-1]])
    with pm.Model() as model:
        renewal(weights=pm.Dirichlet("w", np.ones((2, 3))), history=HISTORY + 1, chance=chance)
    fixed = pm.do(model, {"w": rows})
    found = np.exp(fixed.initial_point()["log_I"]) if chance else fixed["I"].eval()
    np.testing.assert_allclose(found, [means(history=HISTORY + 1, weights=w)[k] for k, w in enumerate(rows)])


def test_nobody_is_infected_after_none():
    with pm.Model() as model:
        silent = [renewal(R[0], name=str(k), history=[0.0], chance=bool(k)) for k in (0, 1)]
    assert np.max(pm.draw(silent, random_seed=0)) < 1e-50
    assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()


def kernel_arguments(seed, groups, days, lags):
    rng, shape = np.random.default_rng(seed), (2, groups)
    rows = [rng.uniform(0.1, 2, (*shape, length)) for length in (days, days, lags, lags, groups)]
    return [*rows, rng.uniform(80, 200, shape), rng.uniform(20, 80, shape)], rng


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.integers(1, 3), st.integers(1, 12), st.integers(1, 9))
def test_the_kernels_gradient_is_that_of_differences(seed, groups, days, lags):
    arguments, rng = kernel_arguments(seed, groups, days, lags)
    cotangent = rng.normal(size=arguments[0].shape)
    for k, gradient in enumerate(renew_backward(*arguments, cotangent)):
        step = 1e-6 * rng.normal(size=gradient.shape)
        up, down = (renew(*arguments[:k], arguments[k] + by * step, *arguments[k + 1 :]) for by in (1, -1))
        assert (gradient * step).sum() == pytest.approx((cotangent * (up - down)).sum() / 2, 1e-4, 1e-12)


def test_the_form_for_jax_is_the_same_recursion():
    values = kernel_arguments(0, 2, 5, 3)[0]
    inputs = [pt.tensor(shape=each.shape) for each in values]
    total = (Recursion()(*inputs) ** 2).sum()
    outputs = [total, *pt.grad(total, inputs)]
    as_scan = pytensor.compile.Mode("py", RewriteDatabaseQuery(include=["jax"]))
    ours, scanned = (pytensor.function(inputs, outputs, mode=mode) for mode in (None, as_scan))
    assert not any("Recursion" in str(node.op) for node in scanned.maker.fgraph.apply_nodes)
    for found, expected in zip(scanned(*values), ours(*values), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert by_scan(*inputs).type.shape == values[0].shape


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": 3, "history": [1]}, "either seed"),
        ({"history": None}, "either seed"),
        ({"history": 5}, "each earlier day"),
        ({"history": [-1.0]}, "not negative"),
        ({"history": np.ones((3, 4))}, "numbers of epidemics"),
        ({"contacts": np.ones((2, 3))}, "square"),
        ({"contacts": np.ones((3, 3))}, "numbers of epidemics"),
        ({"population": 50}, "more infections than"),
        ({"population": np.ones((2, DAYS))}, "no axis of days"),
        ({"chance": 0.1}, "True or False"),
        ({"R": R.T}, "days seem to come first"),
        ({"R": R.T, "seed": 1, "dims": ("day", "age")}, "days first"),
        ({"R": R.T, "seed": 1, "dims": ("age", "day")}, "days seem to come first"),
        ({"R": pd.DataFrame(R.T, pd.date_range("2021-01-01", periods=DAYS))}, "days as rows"),
        ({"R": R[0], "seed": HISTORY[0] + 1, "dims": "day"}, "go in history"),
        ({"weights": pt.vector()}, "fixed number of lags"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_empty(options, words):
    with (
        pm.Model(coords={"age": ["a", "b"], "day": range(DAYS)}) as model,
        pytest.raises(rt.InputError, match=words),
    ):
        renewal(**options)
    assert not model.named_vars


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"R": R.T, "seed": 1}, "9 epidemics of 2 days"),
        ({"R": R[0], "seed": HISTORY[0] + 1}, "give them as history"),
        ({"weights": rt.SerialInterval.gamma(4, 2, mean_se=1)}, "rt.discretised"),
    ],
)
def test_what_may_be_meant_otherwise_is_warned_of(options, words):
    with pm.Model(), pytest.warns(rt.ReliabilityWarning, match=words):
        renewal(**options)


def test_a_fitted_epidemic_is_not_drawn_again_because_its_data_got_longer():
    with pm.Model(coords={"day": range(DAYS)}):
        infections = renewal(pm.Data("R", R[0], dims="day"), seed=100, dims="day")
        pm.Poisson("Z", infections, dims="day")
        fitted = pm.sample_prior_predictive(2, var_names=["log_I"], random_seed=0)["prior"]
        fitted = getattr(fitted, "dataset", fitted)
        pm.set_data({"R": np.ones(DAYS + 3)}, coords={"day": range(DAYS + 3)})
        # PyMC 6 draws a fitted variable again only if it is asked to.
        again = {} if pm.__version__.startswith("5.") else {"sample_vars": ["log_I", "Z"]}
        with pytest.raises(rt.InputError, match="history=infections"):
            pm.sample_posterior_predictive(fitted, var_names=["Z"], progressbar=False, **again)


def test_nor_is_a_trend():
    with pm.Model(coords={"day": range(DAYS)}) as model:
        pm.Normal("y", rt.LaplaceTrend("trend", b=0.1, init=[0, 0], dims="day"), dims="day")
        fitted = pm.sample_prior_predictive(2, var_names=["trend"], random_seed=0)["prior"]
        model.set_dim("day", DAYS + 3, range(DAYS + 3))
        again = {} if pm.__version__.startswith("5.") else {"sample_vars": ["trend", "y"]}
        with pytest.raises(rt.InputError, match="fitted on 9 days and now has 12"):
            pm.sample_posterior_predictive(
                getattr(fitted, "dataset", fitted), var_names=["y"], progressbar=False, **again
            )
    assert pm.draw(model["trend"]).shape == (DAYS + 3,)
