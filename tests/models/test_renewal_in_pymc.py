"""`Renewal` with labelled arguments, with `pymc.dims`, and in the graphs that PyMC's other methods build."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

import pymc_rt as rt
from pymc_rt.steps.langevin import claims
from tests.exact import sample

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(pymc.dims|xtensor).* experimental", "ignore:Skipping"),
]

W, AGES, DATES = [0.2, 0.5, 0.3], ["young", "old"], pd.date_range("2021-03-01", periods=4)
COORDS = {"age": AGES, "date": DATES}
R, CONTACTS = np.array([[2.0, 1.5, 1.2, 1.0], [1.0, 1.1, 1.2, 1.3]]), np.array([[0.9, 0.1], [0.6, 0.3]])
HISTORY, PEOPLE = np.array([[5.0, 20, 60], [30, 10, 4]]), np.array([900.0, 5000.0])
COUNTS = np.array([[40, 55, 60, 70], [20, 25, 35, 40]])
BEFORE = pd.date_range("2021-02-26", periods=3)


@pytest.fixture(autouse=True)
def interpreted(monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr("pymc_rt.steps.graph.smooth_term._native", refuse)
    with pytensor.config.change_flags(mode="FAST_COMPILE", on_opt_error="raise"):
        yield


def infections(dims=("age", "date"), **given):
    arguments = {"R": R, "contacts": CONTACTS, "history": HISTORY, "population": PEOPLE} | given
    with pm.Model(coords=COORDS):
        return rt.Renewal("I", serial_interval=W, chance=False, dims=dims, **arguments).eval()


TABLE = pd.DataFrame(CONTACTS, AGES, AGES)


@pytest.mark.parametrize(
    "given",
    [
        {"contacts": TABLE.iloc[::-1, ::-1]},
        {"contacts": TABLE.iloc[:, ::-1], "dims": None},
        {"contacts": TABLE.iloc[::-1, ::-1].reset_index(drop=True)},
        {"contacts": xr.DataArray(TABLE.iloc[::-1])},
        {"population": pd.Series(PEOPLE, AGES)[::-1]},
        {"population": pd.Series(PEOPLE, [7, 3])},
        {"population": pd.Series(PEOPLE, AGES)[::-1], "R": pd.DataFrame(R, AGES), "dims": None},
        {"history": pd.DataFrame(HISTORY, AGES, BEFORE).iloc[::-1, ::-1]},
    ],
)
def test_tables_are_read_by_their_labels(given):
    np.testing.assert_allclose(infections(**given), infections())


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"contacts": TABLE.rename(columns={"old": "65+"})}, "contacts is labelled.*65"),
        ({"history": pd.Series(HISTORY[0], BEFORE.shift(-2))}, "2021-03-01 comes next after 2021-02-26"),
        ({"history": pd.Series(HISTORY[0], BEFORE.shift(1))}, "2021-03-01 comes next after 2021-03-01"),
        ({"history": pd.Series(HISTORY[0], BEFORE[:1].shift(-1).union(BEFORE[1:]))}, "after 2021-02-25"),
    ],
)
def test_labels_that_do_not_fit_are_refused(given, words):
    with pytest.raises(rt.InputError, match=words):
        infections(**given)


def test_the_dims_of_R_order_the_tables_and_a_free_trend_has_a_length():
    with pm.Model(coords=COORDS):
        trend = rt.LaplaceTrend("R", b=0.1, positive=True, dims=("age", "date"))
        options = {"history": HISTORY, "population": PEOPLE, "chance": False}
        local = rt.Renewal("I", trend, W, contacts=TABLE.iloc[::-1, ::-1], **options)
    np.testing.assert_allclose(local.eval({trend: R}), infections())


def test_chance_cannot_infect_more_people_than_there_are():
    with pm.Model() as model:
        rt.Renewal("I", np.full(25, 6.0), W, history=[5.0], population=200, superspreading=0.6)
    draws, logarithms = pm.draw([model["I"], model["log_I"]], 300, random_seed=0)
    assert draws.sum(axis=1).max() <= 195 + 1e-9 and np.median(draws.sum(axis=1)) > 190
    np.testing.assert_allclose(np.exp(logarithms), draws)


def plain_model(chance):
    with pm.Model(coords=COORDS) as model:
        R = pm.LogNormal("R", 0.2, 0.1, dims=("age", "date"))
        seed = pm.LogNormal("seed", 3, 1, dims="age")
        local = rt.Renewal("I", R, W, seed=seed, population=PEOPLE, chance=chance, dims=("age", "date"))
        pm.Normal("Z", rt.convolve(local, W), 8, observed=COUNTS, dims=("age", "date"))
    return model


def labelled_model(chance):
    """The same, with its days first and its numbers as data."""
    import pymc.dims as pmd

    with pm.Model(coords=COORDS | {"lag": range(3)}) as model:
        R, seed = pmd.LogNormal("R", 0.2, 0.1, dims=("date", "age")), pmd.LogNormal("seed", 3, 1, dims="age")
        local = rt.Renewal("I", R, W, seed=seed, population=pmd.Data("N", PEOPLE, dims="age"), chance=chance)
        mean = rt.convolve(local, pmd.Data("w", np.array(W), dims="lag"))
        pmd.Normal("Z", mean, 8, observed=pmd.as_xtensor(COUNTS, dims=("age", "date")), dims=("age", "date"))
    return model


def moved_point(model):
    rng = np.random.default_rng(0)
    return {name: value + rng.normal(0, 0.05, value.shape) for name, value in model.initial_point().items()}


@pytest.mark.parametrize("chance", [False, True])
def test_variables_of_pymc_dims_give_the_same_density(chance):
    plain, labelled = plain_model(chance), labelled_model(chance)
    point = moved_point(plain)
    found = labelled.compile_logp()(point | {"R_log__": point["R_log__"].T})
    assert found == pytest.approx(plain.compile_logp()(point), rel=1e-6)


def test_the_steps_take_variables_of_pymc_dims():
    with labelled_model(True) as model:
        assert set(claims(model)) == set(model.free_RVs)
        idata = sample(rt.PGdual(thin=2), chains=1, tune=12, draws=3)
    last = {name: idata.posterior[name].values[0, -1] for name in ("R", "seed", "log_I_exposures")}
    point = {f"{name}_log__": np.log(last.pop(name)) for name in ("R", "seed")} | last
    assert idata.sample_stats["lp"].values[0, -1] == pytest.approx(model.compile_logp()(point), abs=1e-4)
    assert np.ptp(idata.posterior["R"].values, axis=1).min() > 0


def test_a_delay_takes_a_variable_of_pymc_dims():
    import pymc.dims as pmd

    delay = rt.Delay(W)
    with pm.Model(coords=COORDS):
        reported = delay.convolve(pmd.Data("x", R.T, dims=("date", "age")))
    assert reported.type.dims == ("age", "date")
    np.testing.assert_allclose(reported.eval(), delay.convolve(R))


def test_the_days_of_a_labelled_variable_are_not_guessed():
    import pymc.dims as pmd

    with pm.Model(coords={"a": range(3), "b": range(3)}), pytest.raises(rt.InputError, match="has the days"):
        rt.Renewal("I", pmd.LogNormal("R", dims=("a", "b")), W, seed=10)


def test_the_recursion_has_a_second_derivative():
    with pm.Model():
        x = pt.dvector(shape=(3,))
        local = rt.Renewal(
            "I", pt.exp(x[0] + x[1] * np.arange(4)), W, seed=x[2], population=900, chance=False
        )
    gradient = pt.grad(pt.log(local).sum() ** 2, x)
    at, slope = np.array([0.4, -0.1, 30]), pytensor.function([x], gradient)
    hessian = pt.stack([pt.grad(gradient[k], x) for k in range(3)]).eval({x: at})

    def by_complex_step(x):
        """The gradient from the plain loop, to full precision."""
        past = list(x[2] * np.exp(x[0] / (W @ np.arange(1, 4)) * np.arange(-2, 1)[:, None]))
        for day in range(4):
            force = np.exp(x[0] + x[1] * day) * (W @ np.array(past[:-4:-1])) / 900
            past.append((900 - sum(past)) * -np.expm1(-force))
        return (np.log(past[3:]).sum(axis=0) ** 2).imag / 1e-30

    def exact(x):
        return by_complex_step(x[:, None] + 1e-30j * np.eye(3))

    np.testing.assert_allclose(slope(at), exact(at), rtol=1e-9)
    expected = [(exact(at + step) - exact(at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(hessian, expected, rtol=1e-6)


def batched(model):
    """The log-density of three points at once, with its gradient; and their values."""
    points = [{name: value + 0.02 * k for name, value in moved_point(model).items()} for k in range(3)]
    batch = {value: pt.tensor(value.name, shape=(3, *value.type.shape)) for value in model.value_vars}
    logp = vectorize_graph(model.logp(), batch)
    values = {value.name: np.stack([point[value.name] for point in points]) for value in batch}
    return list(batch.values()), [logp, *pt.grad(logp.sum(), list(batch.values()))], values, points


@pytest.mark.parametrize("chance", [False, True])
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "JAX"])
def test_a_vectorised_density_is_that_of_each_point(chance, mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    inputs, outputs, values, points = batched(model := plain_model(chance))
    function = pm.compile(inputs, outputs, mode=mode)
    logp, *gradients = function(**values)
    exact, slope = model.compile_logp(), model.compile_dlogp(mode=mode)
    np.testing.assert_allclose(logp, [exact(point) for point in points])
    np.testing.assert_allclose(np.hstack([np.ravel(rows[2]) for rows in gradients]), slope(points[2]))
    # Numba would run either of these in Python.
    names = " ".join(str(node.op) for node in function.maker.fgraph.apply_nodes)
    assert "WithOrigin" not in names and "Blockwise{Recursion" not in names


@pytest.mark.parametrize("chance", [False, True])
def test_with_dims_the_gradient_has_the_fixed_lengths_that_jax_needs(chance):
    """It holds without JAX, which the tests do not require."""
    model = plain_model(chance)
    rewrites = RewriteDatabaseQuery(
        include=["fast_run", "pymc_rt_recursion_as_scan"],
        exclude=["cxx_only", "BlasOpt", "fusion", "inplace", "scan"],
    )
    function = pm.compile(model.value_vars, model.dlogp(), mode=pytensor.compile.Mode("py", rewrites))
    nodes = function.maker.fgraph.apply_nodes
    assert not any(name in str(node.op) for node in nodes for name in ("Recursion", "ARange"))
    modes = [node.inputs[2] for node in nodes if "Convolve1d" in str(node.op)]
    assert modes and all(isinstance(mode, pt.TensorConstant) for mode in modes)
    point = moved_point(model)
    np.testing.assert_allclose(function(**point), model.compile_dlogp()(point))
