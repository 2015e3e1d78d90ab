"""What a forecast learns from its run: predictors, the time of year, and how far places err together."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pymc_rt as rt
from pymc_rt.cli.commands import commands
from pymc_rt.forecasting.correction import Weekly, corrections

WEEKS = pd.date_range(end="2024-12-28", periods=120, freq="7D", name="date")
BRIEF = {"serial_interval": "flu", "effort": "quick", "random_seed": 0, "progressbar": False, "draws": 400}


def wandering(places, shared=0.0, seed=0):
    """By week and place, with one week more than `WEEKS`. The last step is up by 0.4."""
    rng = np.random.default_rng(seed)
    steps = np.sqrt(1 - shared) * rng.normal(0, 0.2, (121, places)) + np.sqrt(shared) * rng.normal(
        0, 0.2, (121, 1)
    )
    steps[-1], logs = 0.4, [np.zeros(places)]
    for step in steps:
        logs.append(0.95 * logs[-1] + step)
    return np.round(3000 * np.exp(logs[1:]))


def shifts(values, predictors=None):
    places = [
        Weekly(column, False, {} if predictors is None else {"x": predictors[:, place]})
        for place, column in enumerate(values.T)
    ]
    return np.array([correction.shifts[0] for correction in corrections(places)])


@pytest.mark.parametrize("places", [1, 12])
def test_a_predictor_counts_as_far_as_it_has_proved_itself(places):
    values, noise = wandering(places), np.random.default_rng(1).lognormal(0, 0.3, (120, places))
    plain = shifts(values[:-1])
    assert 0.2 < (shifts(values[:-1], values[1:]) - plain)[:, 0].mean() < 0.55
    assert abs(shifts(values[:-1], noise) - plain)[:, :4].mean() < 0.04
    assert abs(shifts(values[-5:-1], values[-4:])).max() < 0.03


def test_a_rise_that_came_at_this_time_in_every_earlier_year_is_expected():
    values = (
        np.random.default_rng(0).poisson(2000, (200, 10))
        * np.where(np.isin(np.arange(200) % 52, range(44, 52)), 1.5, 1)[:, None]
    )
    assert shifts(values)[:, 1].mean() > 0.05 and abs(shifts(values[-45:])[:, 0]).max() == 0


@pytest.mark.parametrize(("shared", "least", "most"), [(0.0, 0.0, 0.15), (0.7, 0.5, 0.85)])
def test_the_correlation_is_that_of_the_past_errors(shared, least, most):
    found = corrections([Weekly(column, False, {}) for column in wandering(10, shared)[:-1].T])
    assert least <= found[0].correlation < most


@pytest.fixture(scope="module")
def run():
    values = wandering(3, shared=0.7)
    counts, visits = (pd.DataFrame(rows, WEEKS, list("abc")) for rows in (values[:-1], values[1:] / 1e5))
    options = BRIEF | {"start": WEEKS[-10], "jobs": 1, "complete": True}
    plain = rt.estimate_regions(counts, **options)
    return (
        counts,
        visits,
        plain,
        rt.estimate_regions(counts, predictors={"visits": visits[["a", "b"]]}, total="All", **options),
    )


def test_a_predictor_moves_the_forecast_and_not_R_and_a_region_may_lack_it(run):
    _, _, plain, informed = run
    pd.testing.assert_frame_equal(informed.summary().loc[list("abc")], plain.summary())
    ratio = informed.latest().next_week[:3] / plain.latest().next_week
    assert (ratio[["a", "b"]] > 1.15).all() and ratio["c"] == pytest.approx(1, abs=0.03)


def test_regions_err_together_wherever_they_are_saved(run, tmp_path):
    result = run[3]
    a, b = (result[name].forecast_draws(28).sum(axis=1) for name in "ab")
    assert a.corr(b, method="spearman") > 0.35
    result.save(tmp_path / "all.nc")
    result["a"].save(tmp_path / "a.nc")
    loaded = rt.load(tmp_path / "all.nc")
    assert loaded.total == "All"
    for fit in (loaded["a"], rt.load(tmp_path / "a.nc")):
        assert fit.forecast_draws(28).sum(axis=1).equals(a)
    pd.testing.assert_frame_equal(
        loaded.forecast(14, by="week").loc["a"], result["a"].forecast(14, by="week")
    )
    assert loaded.peak().index.tolist() == ["a", "b", "c", "All"]


def test_the_total_is_the_sum_on_the_days_when_it_is_known(run):
    counts = run[0][-10:].copy()
    assert run[3]["All"].summary()["count"].dropna().tolist() == counts.sum(axis=1).tolist()
    counts.iloc[-1, 0] = np.nan
    total = rt.estimate_regions(counts, total="All", jobs=1, **BRIEF)["All"]
    assert np.isnan(total.summary()["count"].iloc[-1])
    with pytest.raises(rt.InputError, match="nearly the region 'a'"):
        rt.estimate_regions(counts, total="A", **BRIEF)


def test_a_backtest_uses_only_what_a_predictor_said_by_then(run):
    counts, visits, day = run[0].a, run[1].a, WEEKS[-6]

    def forecast(predictor):
        options = BRIEF | {"dates": [day], "weeks": 1, "jobs": 1}
        return rt.backtest(counts, predictors={"visits": predictor}, **options).forecasts["median"].item()

    known, raised = forecast(visits), visits.mask(visits.index == day, 2 * visits[day])
    assert forecast(visits.mask(visits.index > day, 9.0)) == known < 0.8 * forecast(raised)
    assert forecast({day: visits[:day], WEEKS[-5]: raised}) == known


@pytest.mark.parametrize(
    ("predictors", "message"),
    [
        (pd.Series(1.0, WEEKS), "must be a dict"),
        ({"x": pd.Series(1.0, WEEKS - pd.Timedelta(days=3000))}, "'x' has no values in the weeks"),
        ({"x": [1.0, 2.0, 3.0]}, "indexed as the counts are"),
    ],
)
def test_a_predictor_that_cannot_be_used_is_refused(run, predictors, message):
    with pytest.raises(rt.InputError, match=message):
        rt.estimate(run[0].a, predictors=predictors, **BRIEF)


def test_the_command_and_a_job_read_a_predictor(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, frame in (("cases", run[0]), ("visits", 1e5 * run[1])):
        frame.rename_axis(columns="region").stack().round().rename(name).to_csv(f"{name}.csv")
    Path("job.toml").write_text(
        '[[signal]]\nfile = "cases.csv"\nregion = "a"\n[[predictor]]\nfile = "visits.csv"\nkind = "count"\n'
    )

    def next_week(words):
        shared = f"--disease flu --start {WEEKS[-10]:%Y-%m-%d} --complete --effort quick --out out"
        result = CliRunner().invoke(commands, f"estimate {words} {shared}".split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return pd.read_csv("out/latest.csv", index_col="region").next_week

    plain = run[2].latest().next_week["a"]
    assert next_week("cases.csv --region a --predictor visits.csv")["a"] > 1.15 * plain
    assert next_week("job.toml")["a"] > 1.15 * plain
    several = next_week("cases.csv --all-regions --jobs 1 --total All --predictor visits.csv")
    assert several["a"] > 1.15 * plain and "All" in several
