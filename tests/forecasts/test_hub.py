"""The hubverse's table, and the growth that regions lend each other."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pymc_rt as rt
from pymc_rt.cli.commands import commands

SATURDAYS = pd.date_range("2024-10-05", periods=12, freq="7D")
TARGET = "wk inc flu hosp"
# As FluSight's task definition and its instructions to teams have them.
HEADER = "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
COLUMNS = HEADER.split(",")
LEVELS = ["0.01", "0.025", *(f"0.{each:02}".rstrip("0") for each in range(5, 100, 5)), "0.975", "0.99"]
QUIET = {"serial_interval": "Covid-19", "random_seed": 0, "progressbar": False, "jobs": 1}


@pytest.fixture(scope="module")
def weekly():
    """Four places rise together, and the smallest has just had a low week."""
    curve = np.exp(np.cumsum([0, 0.1, -0.2, -0.3, 0, 0.3, 0.5, 0.1, -0.2, 0.1, 0.4, 0.4]))
    frame = pd.DataFrame(np.outer(curve, [900, 700, 500, 12]).round(), SATURDAYS, ["06", "36", "48", "50"])
    frame.iloc[-1, -1] = frame.iloc[-2, -1] - 4
    return frame


@pytest.fixture(scope="module")
def fit(quick, weekly):
    return quick(weekly["06"])


@pytest.fixture(scope="module")
def regions(weekly):
    return rt.estimate_regions(weekly.assign(empty=0), **QUIET)


def medians(table):
    return table[table.output_type_id == 0.5].value.to_numpy()


def test_the_table_holds_the_quantiles_of_each_weeks_draws(fit):
    table = fit.hub_table("2024-12-28", target=TARGET)
    assert list(table) == COLUMNS and len(table) == 4 * 23 and set(table.location) == {"06"}
    assert (table.target_end_date - table.reference_date == pd.to_timedelta(7 * table.horizon, "D")).all()
    for horizon, rows in table.groupby("horizon"):
        totals = fit.forecast_draws(28).iloc[:, 7 * horizon : 7 * horizon + 7].sum(axis=1)
        assert rows.value.is_monotonic_increasing and rows.value.dtype.kind == "i"
        below = (totals.to_numpy()[:, None] <= rows.value.to_numpy()).mean(axis=0)
        np.testing.assert_allclose(below, rows.output_type_id, atol=0.01)


def test_days_already_counted_are_part_of_their_week(quick, fit, weekly):
    daily = pd.Series(np.random.default_rng(0).poisson(1000, 46), pd.date_range(end="2024-12-26", periods=46))
    result = quick(daily)
    past, present = medians(result.hub_table("2024-12-28", target=TARGET, horizons=[-1, 0], location="US"))
    assert past == daily["2024-12-15":"2024-12-21"].sum()
    assert present == pytest.approx(daily[-5:].sum() + result.forecast(2).cumulative.iloc[-1], abs=5)
    revised = fit.hub_table("2024-12-28", target=TARGET, horizons=[-1]).value
    assert revised.iloc[0] < weekly["06"].iloc[-1] < revised.iloc[11]


@pytest.mark.parametrize(
    ("day", "options", "words"),
    [
        ("28/12/2024", {}, "YYYY-MM-DD"),
        (3, {}, "YYYY-MM-DD"),
        ("2024-12-26", {}, "on a Saturday"),
        ("2023-12-30", {}, "does not cover"),
        ("2026-12-26", {}, "Check reference_date"),
        ("2024-12-28", {"horizons": 4}, "whole weeks"),
        ("2024-12-28", {"horizons": [0, 0]}, "whole weeks"),
        ("2024-12-28", {"location": 6}, "'06'"),
        ("2024-12-28", {"target": ""}, "target"),
    ],
)
def test_refusals(fit, day, options, words):
    with pytest.raises(rt.InputError, match=words):
        fit.hub_table(day, **{"target": TARGET} | options)


def test_regions_give_one_table_and_say_which_are_absent(regions):
    with pytest.warns(rt.ReliabilityWarning, match="lacks 1 of 5 regions. empty"):
        table = regions.hub_table(
            "2024-12-28", target=TARGET, location={name: f"US{name}" for name in regions}
        )
    assert table.location.unique().tolist() == ["US06", "US36", "US48", "US50"]
    with pytest.raises(rt.InputError, match="its own code"):
        regions.hub_table("2024-12-28", target=TARGET, location={"06": "CA"})


def test_a_small_place_borrows_growth_and_keeps_it_when_saved(quick, weekly, regions, tmp_path):
    def ratio(name):
        return (
            regions[name].forecast(21).cumulative.iloc[-1]
            / quick(weekly[name]).forecast(21).cumulative.iloc[-1]
        )

    assert ratio("50") > 1.15 and ratio("06") == pytest.approx(1, abs=0.12)
    regions.save(tmp_path / "all.nc")
    regions["50"].save(tmp_path / "one.nc")
    for loaded in (rt.load(tmp_path / "all.nc")["50"], rt.load(tmp_path / "one.nc")):
        pd.testing.assert_frame_equal(loaded.forecast(21), regions["50"].forecast(21))


@pytest.mark.parametrize("choice", [["--region", "06"], ["--all-regions", "--jobs", "1"]])
def test_the_command_writes_a_file_that_the_hub_takes(weekly, tmp_path, choice):
    rows = weekly[["06", "36"]].rename_axis(index="date", columns="location").stack().rename("cases")
    rows.to_csv(tmp_path / "flu.csv")
    arguments = [
        "estimate",
        str(tmp_path / "flu.csv"),
        *choice,
        "--disease=Covid-19",
        "--hub-target",
        TARGET,
        "--out",
        str(tmp_path),
    ]
    assert CliRunner().invoke(commands, arguments, catch_exceptions=False).exit_code == 0
    table = pd.read_csv(tmp_path / "hub.csv", dtype=str)
    assert list(table) == COLUMNS and table.output_type_id[:23].tolist() == LEVELS
    assert table.iloc[23, :6].tolist() == ["2024-12-28", TARGET, "1", "2025-01-04", "06", "quantile"]
    assert table.value.str.isdigit().all() and table.location.nunique() == len(choice) - 1
