"""Levels and several signals, from their files to the tables, the chart and the words."""

import re
from functools import partial
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import pymc_rt as rt

SHORT = {"draws": 100, "chains": 2}
AWKWARD = "../<b>=$x^$"


@pytest.fixture
def outbreak(run, monkeypatch):
    for name in ("estimate", "estimate_regions"):
        monkeypatch.setattr(rt, name, partial(getattr(rt, name), **SHORT))
    sewage = {"kind": "level", "share": 1e-4, "delay": rt.Delay.gamma(4, 2), "every": 2, "noise": 0.1}
    free = np.arange(42) // 7 % 2
    table = rt.simulate(1.3, days=42, testing=0.5 + 0.5 * free, signals={"load": sewage}, random_seed=0)
    table["free"], table["load"] = free, table.load.map("{:.3g}".format, na_action="ignore")
    table.loc[table.index[[1, 3]], "load"] = "<0.03"
    table[["count", "free", "load"]].to_csv("both.csv")
    return table


def drawn(figure, label):
    return [each for axes in figure.axes for each in axes.get_children() if each.get_label() == label]


def page_text():
    return unescape(re.sub(r'"data:[^"]*"', "", Path("out/report.html").read_text(encoding="utf-8")))


def test_a_level_is_points_and_never_cases(run, outbreak):
    words = "estimate both.csv --kind level --count-column load --delay 4,2 --out out"
    result = run(*words.split())
    fit, table = rt.load("out/posterior.nc"), pd.read_csv("out/rt.csv")
    assert table.R[10:30].mean() == pytest.approx(1.3, abs=0.1)
    assert "infections double" in result.stdout
    assert f"On 2021-02-14, the last day, R is put at {table.R.iloc[-1]:.2f}" in result.stdout
    figure = fit.plot()
    assert list(drawn(figure, "Not detected, at its limit")[0].get_ydata()) == [0.03, 0.03]
    assert len(drawn(figure, "Measured")[0].get_ydata()) == 19 and not drawn(figure, "Infections")
    labels = " ".join(axes.get_ylabel() for axes in figure.axes)
    for text in (result.output, repr(fit), page_text(), Path("out/rt.csv").read_text(), labels):
        assert not re.search(r"\bcases?\b", text)


def test_a_job_gives_each_signal_its_tables_and_panel(run, outbreak):
    Path("job.toml").write_text(
        'disease = "Covid-19"\nforecast = 3\n'
        '[[signal]]\nfile = "both.csv"\ncount = "count"\neffects = "free"\ndelay = [1]\n'
        f'[[signal]]\nfile = "both.csv"\nname = "{AWKWARD}"\nkind = "level"\ncount = "load"\ndelay = "4,2"'
    )
    said = run("estimate", "job.toml", "--out", "out").stdout
    tables = {"rt.csv", "forecast.csv", "rt-2-b-x.csv", "forecast-2-b-x.csv", "effects.csv", "latest.csv"}
    assert {file.name for file in Path().rglob("*.csv")} == tables | {"both.csv", "cases.csv"}
    assert list(pd.read_csv("out/rt.csv")["count"]) == list(outbreak["count"])
    assert pd.read_csv("out/rt-2-b-x.csv")["count"].iloc[-1] == float(outbreak.load.iloc[-1])
    effect = pd.read_csv("out/effects.csv", index_col="effect").loc["free", "median"]
    assert effect == pytest.approx(2, abs=0.25)
    sentence = f"one unit more multiplies count by {effect:.3g}"
    assert sentence in said and sentence in page_text() and "infections double" in said
    html = Path("out/report.html").read_text(encoding="utf-8")
    assert AWKWARD in page_text() and AWKWARD not in html and "estimate job.toml --out out" in html
    figure = rt.load("out/posterior.nc").plot()
    assert [axes.get_title("left") for axes in figure.axes] == ["count", AWKWARD, ""]
    assert len(drawn(figure, "R, 50% and 95%")) == 1 and len(drawn(figure, "Denoised, 95%")) == 2


def test_levels_and_covariates_by_region(run, outbreak):
    sites = [outbreak[["load"]].assign(site=name) for name in ("East", "West")]
    pd.concat(sites).to_csv("sites.csv")
    outbreak[["free"]].to_csv("covariates.csv")
    words = "--kind level --all-regions --covariates covariates.csv --jobs 1 --out out"
    assert run("estimate", "sites.csv", *words.split()).exit_code == 0
    assert pd.read_csv("out/effects.csv")[["effect", "region"]].values.tolist() == [
        ["free", "East"],
        ["free", "West"],
    ]
    assert "No delay was given" in page_text() and not re.search(r"\b[cC]ases?\b", page_text())


def test_a_job_by_region_names_each_place(run, outbreak):
    table = '[[signal]]\nfile = "cases.csv"\ndelay = [1]\nname = "{}"\n'
    Path("job.toml").write_text(
        'disease = "Covid-19"\nall_regions = true\njobs = 1\n' + table.format("a") + table.format("b")
    )
    assert "  South: R was 0." in run("estimate", "job.toml", "--out", "out").stdout
    assert set(pd.read_csv("out/rt-2-b.csv").region) == {"North", "South"}


def test_holidays_leave_the_default_method_and_only_a_recent_fault_has_a_marker(run):
    table = pd.read_csv("cases.csv").query("region == 'North'").set_index("date")
    table.loc["2021-02-08", "cases"] += table.loc["2021-02-06":"2021-02-07", "cases"].sum()
    table.loc["2021-02-06":"2021-02-07", "cases"] = 0
    table.loc["2021-02-17", "cases"] *= 8
    table.to_csv("north.csv")
    assert "(robust" in run("estimate", "north.csv", "--holidays", "US", "--out", "out").stdout
    fit = rt.load("out/posterior.nc")
    flags, figure = fit.summary().flag, fit.plot()
    assert "holiday" in flags["2021-01-18"]
    marked = pd.to_datetime(drawn(figure, "Unusual report")[0].get_xdata())
    assert "2021-02-17" in marked and "2021-01-18" not in marked and (flags[marked] != "").all()
    assert "<td>holiday</td>" in page_text()


def test_a_lasting_error_is_drawn_where_it_is_flagged():
    delay = rt.Delay.gamma(9, 4)
    counts = rt.simulate(1.0, days=56, cases=3000, delay=delay, random_seed=0)["count"]
    counts = (counts * (1 - 0.45 * np.exp(-(((np.arange(56) - 28) / 3) ** 2)))).round()
    with pytest.warns(rt.ReliabilityWarning, match="converge"):
        fit = rt.estimate(
            counts, serial_interval="Covid-19", delay=delay, random_seed=0, progressbar=False, **SHORT
        )
    summary, (shape,) = fit.summary(), drawn(fit.plot(), "Reports ran high or low")
    days, heights = np.concatenate([path.vertices for path in shape.get_paths()]).T
    flagged = date2num(summary.index[summary.flag.str.contains("lasting")])
    assert set(days) == {*(flagged - 0.5), *(flagged + 0.5)}
    assert heights[abs(days - date2num(summary.index[28])) < 1].min() < 0.8 * summary.denoised.iloc[28]


def test_rates_and_concentrations_point_to_levels(run):
    values = np.random.default_rng(0).lognormal(1, 0.5, 30)
    for header in ("rate", "copies per litre"):
        pd.Series(values, pd.date_range("2024-01-01", periods=30, name="date"), name=header).to_csv("x.csv")
        result = run("estimate", "x.csv", "--out", "out")
        assert result.exit_code == 2 and 'kind="level" (--kind level)' in result.stderr.splitlines()[-1]
