"""From a hub's file to a backtest, this week's page and a submission."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.reading.counts import read_snapshots

SATURDAYS = pd.date_range("2024-10-05", periods=12, freq="7D")
PLACES = {
    ("06", "California"): np.r_[300 * 1.3 ** np.arange(11), 2000],
    ("48", "Texas"): 200 * 1.25 ** np.arange(12),
    ("50", "<i>Vermont</i>"): np.zeros(12),
}
QUICK = ("--daily", "--disease", "flu", "--effort", "quick")


@pytest.fixture
def hub(run):
    rows = [
        (last + pd.Timedelta(days=4), day, code, name, round(value))
        for last in SATURDAYS[6:]
        for (code, name), values in PLACES.items()
        for day, value in zip(SATURDAYS[last >= SATURDAYS], values, strict=False)
    ]
    pd.DataFrame(rows, columns=["as_of", "date", "location", "location_name", "admissions"]).to_csv(
        "hub.csv", index=False
    )
    return run


def page(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def test_the_last_week_is_the_nowcast_where_reports_are_incomplete():
    cells = np.random.default_rng(0).poisson([20, 100, 60, 20], (16, 4)).astype(float)
    cells[np.add.outer(range(16), range(4)) > 15] = np.nan
    triangle = pd.DataFrame(cells, pd.date_range("2019-01-05", periods=16, freq="7D"))
    fit = rt.estimate(
        triangle.sum(axis=1), serial_interval="Covid-19", truncation=triangle, effort="quick", random_seed=0
    )
    assert 130 < fit.latest().last_week.iloc[0] < 290


def test_two_weeks_in_one_folder_show_what_changed(hub):
    words = "estimate", "hub.csv", "--all-regions", "--complete", "--jobs", 1, *QUICK, "--out", "out"
    refused = hub(*words, "--previous", "out")
    assert refused.exit_code == 2 and "no earlier result" in refused.stderr and not Path("out").exists()
    assert hub(*words, "--where", "as_of=2024-12-18").exit_code == 0
    before, earlier = pd.read_csv("out/latest.csv", index_col="region"), rt.load("out/posterior.nc")
    assert (
        hub(
            *words, "--previous", "out", "--hub-target", "wk inc flu hosp", "--hub-model", "Our-rt_1"
        ).exit_code
        == 0
    )
    now, result = pd.read_csv("out/latest.csv", index_col="region"), rt.load("out/posterior.nc")
    assert before.trend.tolist() == now.previous_trend.tolist() == ["growing", "growing", "not estimated"]
    assert (
        now.previous_R.equals(before.R)
        and now.last_week["Texas"] == 2328
        and "declining" in now.trend["California"]
    )
    assert now.revised_R["Texas"] == pytest.approx(result["Texas"].summary().R["2024-12-14"], rel=1e-4)
    assert now.next_week["Texas"] == pytest.approx(result["Texas"].forecast(7).cumulative.iloc[-1])
    np.testing.assert_allclose(
        result.latest(since=earlier).select_dtypes("number"), now.select_dtypes("number"), rtol=1e-4
    )
    text = page("out")
    assert "Admissions are rising in 1 of 3 places." in text and "<i>" not in text
    assert "The trend has changed in 1" in text and "<b>California</b> went from rising to" in text
    assert "Reproduction number of influenza in 3 regions" in text
    assert pd.read_csv("out/2024-12-28-Our-rt_1.csv", dtype=str).location.unique().tolist() == ["06", "48"]


def test_a_page_says_what_it_is_about_and_calls_no_weekly_total_a_fault(hub):
    result = hub("estimate", "hub.csv", "--region", "48", *QUICK, "--transmission", 0.8, "--out", "one")
    assert "Estimate of R for Texas" in result.stdout and "A caution" not in result.stdout
    assert "in the scenario that R is multiplied by 0.8" in result.stdout and "that averts about" in page(
        "one"
    )
    assert "<h1>Reproduction number of influenza in Texas</h1>" in page("one") and "admissions" in page("one")
    assert "<td>weekly total" not in page("one") and pd.read_csv("one/rt.csv").flag.iloc[-1] == "weekly total"
    again = hub(
        "estimate",
        "hub.csv",
        "--region",
        "48",
        *QUICK,
        "--title",
        "<b>A & B",
        "--previous",
        "one/posterior.nc",
        "--out",
        "two",
    )
    assert "<h1>&lt;b&gt;A &amp; B</h1>" in page("two")
    assert "The earlier answer for 2024-12-21" in again.stdout
    other = hub("estimate", "hub.csv", "--daily", "--region", "06", "--previous", "one", "--out", "three")
    assert other.exit_code == 2 and "none of these places" in other.stderr


def test_a_backtest_of_a_file_of_snapshots(hub):
    result = hub(
        "backtest",
        "hub.csv",
        "--daily",
        "--all-regions",
        "--disease",
        "flu",
        "--weeks",
        2,
        "--jobs",
        1,
        "--out",
        "out",
    )
    assert result.exit_code == 0 and "quick effort" in result.stdout and "flatter" not in result.stdout
    assert "5 of them gave no estimate" in result.stdout and result.stdout.splitlines()[0] in page("out")
    files = ["estimates.csv", "forecasts.csv", "quantiles.csv", "report.html", "scores.csv"]
    assert sorted(each.name for each in Path("out").iterdir()) == files
    assert pd.read_csv("out/scores.csv").n.tolist() == [18, 10, 8]


def test_a_snapshot_that_only_rises_is_read_as_the_latest_is():
    weeks = pd.Series(
        np.r_[100 + 20 * np.arange(16), 380, 300, 240, 200],
        pd.date_range("2024-10-05", periods=20, freq="7D"),
    )
    rows = [(last, day, count) for last in weeks.index[6:] for day, count in weeks[:last].items()]
    snapshots = read_snapshots(pd.DataFrame(rows, columns=["as_of", "date", "admissions"]))
    assert {day: counts.tolist() for day, counts in snapshots.items()} == {
        day: weeks[:day].tolist() for day in weeks.index[6:]
    }


def test_count_columns_as_strata_and_a_percentage(run):
    pd.DataFrame(
        {"young": PLACES["48", "Texas"], "old": PLACES["48", "Texas"][::-1]}, SATURDAYS.rename("date")
    ).round().to_csv("ages.csv")
    words = "estimate", "ages.csv", "--count-column", "young", "--count-column", "old", *QUICK, "--out", "out"
    assert "strata" in run(*words).stderr and run(*words, "--all-regions").exit_code == 0
    assert pd.read_csv("out/latest.csv", index_col="region").trend.to_dict() == {
        "young": "growing",
        "old": "declining",
    }
    pd.Series(1.5 ** np.arange(12), SATURDAYS.rename("date"), name="percent_visits").to_csv("visits.csv")
    assert (
        run("estimate", "visits.csv", "--kind", "level", *QUICK, "--forecast", 28, "--out", "level").exit_code
        == 0
    )
    assert pd.read_csv("level/forecast.csv").count_upper.max() == 100


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("estimate --hub-model a-b", "goes with --hub-target"),
        ("estimate --hub-target x --hub-model ../a-b", "one hyphen"),
        ("estimate --previous cases.csv", "--previous"),
        ("estimate --transmission -1", "factor"),
        ("estimate --maximum 100", "for a level"),
        ("backtest --weeks soon", "number of weeks"),
    ],
)
def test_refusals(run, words, message):
    result = run(*words.split(), "cases.csv", "--region", "North", "--out", "out")
    assert result.exit_code == 2 and message in result.stderr and not Path("out").exists()
