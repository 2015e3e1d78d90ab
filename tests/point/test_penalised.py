import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from pymc_rt import map_estimate, read_counts
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.point.mode import find_mode
from pymc_rt.reading.side_files import read_pairs

COUNTS = pd.DataFrame(
    {
        "A": [20, 26, 3, 41, 38, 30],
        "B": [9, 7, 8, 0, 5, 12],
        "C": [50, 44, 61, 58, 90, 70],
        "D": [5, 9, 6, 14, 11, 8],
        "E": [30, 22, 25, 16, 19, 9],
    },
    dtype=float,
)
PHI = pd.DataFrame(np.outer(np.linspace(1, 1.5, 6), [18, 9, 40, 6, 24]), columns=COUNTS.columns)

both_solvers = pytest.mark.parametrize(
    ("solver", "tolerance"), [("interior-point", 1e-6), ("chambolle-pock", 1e-4)]
)


def bends(R, r_init):
    return np.diff(R if r_init is None else np.vstack([np.outer(r_init, np.ones(R.shape[1])), R]), 2, axis=0)


class Objective:
    """The published objective of days by regions, written out and minimised with SciPy."""

    def __init__(self, Z, phi, lambda_R, lambda_O, r_init=None, scale=1.0, borders=(), lambda_space=0.0):
        self.Z, self.phi = (np.reshape(np.asarray(each), (len(Z), -1)) for each in (Z, phi))
        self.lambda_R, self.lambda_O, self.r_init, self.scale = lambda_R, lambda_O, r_init, scale
        self.borders, self.lambda_space = borders, lambda_space

    def fit(self, intensity):
        return np.nansum(special.kl_div(self.Z, intensity) / self.scale)

    def terms(self, R, intensity):
        """What goes inside the absolute values."""
        trend = self.lambda_R / 4 * bends(R, self.r_init) / self.scale
        outliers = (self.lambda_O or 0) * (intensity - R * self.phi) / self.scale
        space = [self.lambda_space * (R[:, a] - R[:, b]) for a, b in self.borders]
        return np.concatenate([trend.ravel(), outliers.ravel(), *space])

    def at(self, R, O):
        R, O = (np.reshape(np.asarray(each), self.Z.shape) for each in (R, O))
        point = (R, R * self.phi + O)
        return self.fit(point[1]) + np.abs(self.terms(*point)).sum()

    def minimum(self):
        size = self.Z.size

        def point(x):
            R, ratio = x[: 2 * size].reshape(2, *self.Z.shape)
            return R, (ratio if self.lambda_O else R) * self.phi

        def slack(x):
            terms = self.terms(*point(x))
            return np.concatenate([x[2 * size :] - terms, x[2 * size :] + terms])

        start = np.ones(2 * size)
        start = np.append(start, np.abs(self.terms(*point(start))) + 1)
        found = optimize.minimize(
            lambda x: self.fit(point(x)[1]) + x[2 * size :].sum(),
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[(1e-9, None)] * (2 * size) + [(None, None)] * (len(start) - 2 * size),
            constraints={"type": "ineq", "fun": slack},
            options={"ftol": 1e-12, "maxiter": 1000},
        )
        R, intensity = point(found.x)
        return self.at(R, intensity - R * self.phi)


@both_solvers
@pytest.mark.parametrize("r_init", [None, (1.0, 1.1)])
@pytest.mark.parametrize("lambda_O", [None, 0.3, 1.5])
def test_one_series_matches_scipy(solver, tolerance, r_init, lambda_O):
    Z, phi = np.array([20, 26, 0, np.nan, 41, 30]), PHI["A"]
    prior = {"lambda_R": 12.0, "lambda_O": lambda_O, "r_init": r_init}
    fit = map_estimate(Z, infectiousness=phi, outliers=lambda_O and "laplace", solver=solver, **prior)
    objective = Objective(Z, phi, **prior)
    assert fit.converged
    assert fit.objective == pytest.approx(objective.at(fit.R, fit.O), rel=1e-9)
    assert fit.objective == pytest.approx(objective.minimum(), rel=tolerance)


@both_solvers
@pytest.mark.parametrize("lambda_O", [None, 0.05])
def test_joined_regions_match_scipy(solver, tolerance, lambda_O):
    Z, phi = COUNTS.iloc[:4, :3], PHI.iloc[:4, :3]
    options = {"outliers": lambda_O and "laplace", "lambda_space": 0.1, "solver": solver}
    fit = map_estimate(Z, infectiousness=phi, neighbours=[("A", "B"), ("C", "B"), ("B", "A")], **options)
    spread = Z.std().to_numpy()
    objective = Objective(Z, phi, 3.5 * spread, lambda_O, None, spread, [(0, 1), (1, 2)], 0.1)
    assert fit.objective == pytest.approx(objective.at(fit.R, fit.O), rel=1e-9)
    assert fit.objective == pytest.approx(objective.minimum(), rel=tolerance)


def test_a_doubling_epidemic_has_R_of_two_from_one_serial_interval_in():
    counts = pd.Series(2 ** np.arange(10), pd.date_range("2021-01-01", periods=10))
    fit = map_estimate(counts, serial_interval=[1.0], end="2021-01-08")
    np.testing.assert_allclose(fit.R, 2, atol=1e-4)
    assert fit.indexes["date"].equals(counts.index[1:8])


@both_solvers
def test_real_series_match_the_reference(shared, solver, tolerance):
    for case in json.loads((shared / "reference" / "map.json").read_text()):
        fit = map_estimate(**case["args"], solver=solver)
        assert fit.converged, case["name"]
        assert fit.objective == pytest.approx(case["objective"], rel=tolerance), case["name"]


def test_french_departments_match_the_reference(shared):
    case = json.loads((shared / "reference" / "map-spatial.json").read_text())
    counts, pairs = read_counts(shared / case["counts"], count="P"), read_pairs(shared / case["neighbours"])
    fit = map_estimate(counts, neighbours=pairs, start=case["start"], lambda_space=case["lambda_space"])
    assert fit.converged
    assert 0.999 <= fit.objective / case["objective"] <= 1.0001
    assert fit.R[-1].to_series().to_dict() == pytest.approx(case["R_last_day"], abs=0.01)


def regional(names, **options):
    return map_estimate(COUNTS[list(names)], infectiousness=PHI, **options)


def test_without_coupling_the_regions_are_fitted_separately():
    joint = regional("ABC", neighbours=[("A", "B"), ("B", "C")], lambda_space=0)
    alone = {name: map_estimate(COUNTS[name], infectiousness=PHI[name]) for name in "ABC"}
    for name, fit in alone.items():
        np.testing.assert_allclose(joint.sel(region=name).to_dataarray(), fit.to_dataarray())
    assert joint.objective == pytest.approx(sum(alone[name].objective / COUNTS[name].std() for name in alone))


def test_parts_of_a_disconnected_graph_do_not_affect_each_other():
    parts = {"AC": [("A", "C")], "BE": [("B", "E")], "D": []}
    joint = regional("ABCDE", neighbours=[("A", "C"), ("E", "B")], lambda_space=0.5)
    for names, pairs in parts.items():
        fit = regional(names, neighbours=pairs, lambda_space=0.5)
        np.testing.assert_allclose(joint.R.sel(region=list(names)), fit.R)


def test_strong_coupling_gives_neighbours_one_R():
    R = regional("ABC", neighbours=[("A", "B"), ("B", "C")], lambda_space=100).R
    assert np.ptp(R.to_numpy(), axis=1).max() < 1e-5


@pytest.mark.parametrize("solver", ["interior-point", "chambolle-pock"])
def test_stopping_short_is_reported(solver):
    with pytest.warns(ReliabilityWarning, match="did not converge for A, B in 2 iterations"):
        fit = regional("AB", neighbours=[("A", "B")], solver=solver, max_iterations=2)
    assert not fit.converged
    assert (fit.R >= 0).all()


def test_find_mode_takes_a_rate_for_each_day():
    Z, phi = COUNTS["A"].to_numpy(), PHI["A"].to_numpy()
    free = find_mode(Z, phi, np.zeros(6), None, None)
    np.testing.assert_allclose(free.R, Z / phi, rtol=1e-3)
    mode = find_mode(Z, phi, np.full(6, 3.0), np.full(6, 0.3), np.array([1.0, 1.1]))
    assert mode.converged
    assert mode.objective == pytest.approx(Objective(Z, phi, 12.0, 0.3, (1.0, 1.1)).minimum(), rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_default_solver_converges_on_sparse_and_huge_counts(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(10 ** rng.uniform(-0.3, 7) * rng.lognormal(0, 1, 90) * (rng.random(90) > 0.3))
    fit = map_estimate(counts)
    assert fit.converged
    assert (fit.R >= 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "newton"}, "solver must be"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"outliers": "mixture"}, "no convex objective"),
        ({"outliers": None, "lambda_O": 1}, "no effect"),
        ({"lambda_R": -1}, "lambda_R must be a positive number"),
        ({"lambda_space": np.nan}, "lambda_space"),
        ({"r_init": 1.0}, "r_init"),
        ({"neighbours": [("A", "B")]}, "needs several regions"),
        ({"counts": [0] * 6}, "all zeros"),
        ({"counts": [1, 2, -3, 4, 5, 6]}, "day 2 is negative"),
        ({"infectiousness": [0, 1, 1, 1, 1, 1], "outliers": None}, "no infectiousness"),
        ({"counts": COUNTS}, "infectiousness as one too"),
        ({"counts": COUNTS, "infectiousness": PHI, "neighbours": [("A", "Z")]}, "'Z', which is not a region"),
        ({"counts": COUNTS.assign(B=0), "infectiousness": PHI}, "Region 'B'"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        map_estimate(**{"counts": COUNTS["A"], "infectiousness": PHI["A"], **options})
