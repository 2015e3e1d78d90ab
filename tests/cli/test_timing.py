"""The command's options for diseases, delays, truncation and imported cases."""

from pathlib import Path

import pandas as pd
import pytest

import pymc_rt as rt

FLU = rt.SerialInterval.of("influenza")


def test_a_disease_gives_the_interval_and_the_incubation(arguments_of):
    words = "cases.csv --region North --disease flu --si-mean-se 0.3 --delay incubation --delay"
    _, options = arguments_of(*words.split(), "2, 1")
    interval, delay = options["serial_interval"], options["delay"]
    assert interval.mean == FLU.mean and interval.uncertain
    assert delay.mean == pytest.approx(rt.Delay.incubation("flu").mean + 2, abs=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--disease plague", "measles"),
        ("--si-mean 3 --si-sd 2 --delay incubation", "needs --disease"),
        ("--disease flu --delay incubation --delay incubation", "twice"),
        ("--delay 5", "mean and a standard deviation"),
        ("--delay 5,2 --method robust", "cannot use a delay"),
        ("--truncation 3,2 --report-date-column reported", "cannot go with truncation= (--truncation)"),
    ],
)
def test_bad_options(run, words, message):
    result = run("estimate", "cases.csv", "--region", "North", *words.split(), "--out", "out")
    assert result.exit_code == 2 and message in result.stderr and not Path("out").exists()


def test_from_a_line_list_to_a_nowcast_as_it_stood(run):
    cases = rt.simulate(
        1.1,
        days=49,
        cases=80,
        serial_interval=FLU,
        truncation=rt.Delay.gamma(3, 2),
        line_list=True,
        random_seed=0,
    )
    Path("private").mkdir()
    cases.to_csv("private/list.csv", index=False)
    words = "--report-date-column report --as-of 2021-02-14 --disease influenza --delay incubation --out out"
    result = run("estimate", Path("private/list.csv").resolve(), *words.split())
    assert result.exit_code == 0 and "(latent, converged)" in result.stdout
    last = pd.read_csv("out/rt.csv").iloc[-1]
    assert last.date == "2021-02-14" and last.R_lower < 1.1 < last.R_upper
    assert last["count"] == ((cases.onset == last.date) & (cases.report <= last.date)).sum()
    assert last.nowcast_lower < (cases.onset == last.date).sum() < last.nowcast_upper
    assert f"the last day, R is put at {last.R:.2f}" in result.stdout and "should come to" in result.stdout
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "R is dated by infection" in page and "Once complete" in page
    assert "estimate list.csv" in page and "private" not in page


def test_imported_cases(run):
    north = pd.read_csv("cases.csv").query("region == 'North'").drop(columns="region")
    north.assign(imported=north.cases // 2).to_csv("imported.csv", index=False)
    assert run("estimate", "imported.csv", "--imported-column", "imported", "--out", "out").exit_code == 0
    assert pd.read_csv("out/rt.csv").R[20:].mean() == pytest.approx(0.65, abs=0.04)


def test_a_doubtful_region_is_kept_out_of_the_headline(run):
    table = pd.read_csv("cases.csv")
    stale = table.query("region == 'North'").assign(region="Stale")
    stale.loc[stale.index[-10:], "cases"] = None
    pd.concat([table, stale]).to_csv("three.csv", index=False)
    listed = run("estimate", "three.csv", "--all-regions", "--jobs", 1, "--out", "out").stdout.splitlines()[
        -3:
    ]
    assert [line.split(":")[0].strip() for line in listed] == ["North", "South", "Stale"]
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert (
        "Cases are rising in 1 of 3 places." in page
        and "not known in 1" in page
        and "warning</span><span" not in page
    )
