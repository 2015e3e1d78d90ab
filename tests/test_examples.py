import runpy
import sys
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_rt as rt
from tests.exact import assert_converged, diagnostic

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_hyperpriors():
    result = runpy.run_path(EXAMPLES / "hyperpriors.py")
    assert_converged(result["idata"], "R", "lambda_R", "lambda_O")
    assert result["error"] < 0.1


def test_the_mixture_finds_the_two_bad_days():
    p_outlier = runpy.run_path(EXAMPLES / "mixture.py")["p_outlier"]
    assert p_outlier[p_outlier > 0.9].index.strftime("%m-%d").tolist() == ["03-10", "04-02"]


@pytest.mark.slow
def test_weekday_effects_beside_nuts():
    result = runpy.run_path(EXAMPLES / "weekday_effects.py")
    reported = (
        (result["outbreak"]["count"] / result["outbreak"].cases).groupby(lambda day: day.day_of_week).mean()
    )
    np.testing.assert_allclose(result["factors"], reported, atol=0.1)
    assert "tree_depth" in result["idata"].sample_stats and result["error"] < 0.06


def from_parts(name, real, monkeypatch, request):
    """The example's draws in a shorter run, from England's data or from its simulation."""
    if real:
        request.getfixturevalue("shared")
    else:
        monkeypatch.delenv("PYMC_RT_REFERENCE", raising=False)
    monkeypatch.setattr(pm, "sample", partial(pm.sample, 400, tune=320, chains=1, progressbar=False))
    result = runpy.run_path(EXAMPLES / f"{name}.py", run_name="__main__")
    assert "tree_depth" not in result["idata"].sample_stats
    return result, result["idata"].posterior


@pytest.mark.slow
def test_a_lockdown_is_found_from_admissions_and_deaths(monkeypatch, request):
    _, draws = from_parts("admissions_and_deaths", False, monkeypatch, request)
    for name, truth in (("lockdown", -0.3), ("fatality", 0.25)):
        assert abs(draws[name].mean() - truth) < 3 * draws[name].std() < abs(truth)
        assert diagnostic(az.ess, draws[name].values) > 150


@pytest.mark.slow
def test_regions_about_a_shared_trend(monkeypatch, request):
    result, draws = from_parts("regions", False, monkeypatch, request)
    assert abs(draws["R"].median(("chain", "draw")).values - result["truth"])[:, 15:60].mean() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
def test_the_growth_advantage_of_alpha(real, monkeypatch, request):
    assert 0.08 < from_parts("variants", real, monkeypatch, request)[1]["advantage"].median() < 0.11


@pytest.fixture(scope="module")
def stand_in(tmp_path_factory):
    """Simulated counts, laid out like the Johns Hopkins file."""
    counts = rt.simulate(1.0, days=500, cases=9000, faults="weekday", random_seed=0)["count"]
    countries = ["France", "Greece", "Italy", "Philippines", "South Africa"]
    table = pd.DataFrame([counts.cumsum().astype(int)] * 5, pd.Index(countries, name="Country/Region"))
    path = tmp_path_factory.mktemp("counts") / "confirmed.csv"
    table.rename(columns=lambda day: f"{day:%m/%d/%y}").to_csv(path)
    return path


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("logistic", "PGdec"),
        ("italy", "PGdual Ortho"),
        ("intervals", "Greece, paper"),
        ("point_estimates", "Cori"),
    ],
)
@pytest.mark.slow
def test_an_experiment_in_its_quick_setting(script, printed, stand_in, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES / "experiments")
    monkeypatch.setattr(
        sys, "argv", [script, "--quick", "--out", str(tmp_path), *[str(stand_in)] * (script != "logistic")]
    )
    runpy.run_path(EXAMPLES / "experiments" / f"{script}.py")
    output = capsys.readouterr().out
    assert printed in output and "nan" not in output.lower()
    (figure,) = tmp_path.iterdir()
    assert figure.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_an_inferred_delay_and_its_forecast(monkeypatch):
    monkeypatch.setattr(pm, "sample", partial(pm.sample, 300, tune=320, chains=1, progressbar=False))
    result = runpy.run_path(EXAMPLES / "inferred_delay.py", run_name="__main__")
    mean, quantiles = result["idata"].posterior["delay_mean"], result["quantiles"]
    assert abs(mean.mean() - 11) < 4 * mean.std() < 2.5
    assert result["outbreak"]["admissions"][-14:].between(quantiles[0.025], quantiles[0.975]).sum() >= 11


@pytest.mark.slow
def test_the_eleven_countries_have_a_finite_density(shared):
    model = runpy.run_path(EXAMPLES / "flaxman.py")["model"]
    assert len(model.coords["country"]) == 11 and np.isfinite(model.compile_logp()(model.initial_point()))


@pytest.mark.slow
def test_age_groups_and_their_forecast(monkeypatch):
    monkeypatch.setattr(pm, "sample", partial(pm.sample, 300, tune=320, chains=1, progressbar=False))
    result = runpy.run_path(EXAMPLES / "age_groups.py", run_name="__main__")
    lower, median, upper = result["totals"].values
    assert (abs(median - result["future"].sum(axis=1)) < upper - lower).all() and (upper < 3 * lower).all()
