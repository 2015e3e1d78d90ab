import json
import os
import re
import shlex
import subprocess
import sys
from html import unescape
from pathlib import Path

import pandas as pd
import pytest

import pymc_rt as rt

NORTH = ("estimate", "cases.csv", "--region", "North", "--out", "out")


def contents(folder="out"):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def test_the_demo(run):
    result = run("demo")
    assert result.exit_code == 0 and "Simulated" in result.stderr
    assert "influenza serial interval" in result.stdout and "Warning" not in result.stdout
    table = pd.read_csv("pymc-rt-demo/rt.csv", index_col="date")
    backlog = table.loc["2024-12-03"]
    assert "backlog" in backlog.flag and backlog.denoised < backlog["count"] / 3
    assert table.R[["2024-11-27", "2025-01-12"]].tolist() == pytest.approx([1.25, 0.85], abs=0.05)


def test_one_place_gives_words_files_and_a_command_that_repeats_it(run):
    result = run(*NORTH, "--si-mean", 6.6, "--si-sd", 3.5, "--daily")
    assert "Read daily counts from 'cases'" in result.stderr
    assert (
        re.search("R exceeds 1 is (over )?9[5-9]%", result.stdout) and "cases double every" in result.stdout
    )
    first = contents()
    assert set(first) == {"rt.csv", "rt.png", "report.html", "posterior.nc", "forecast.csv", "latest.csv"}
    table = pd.read_csv("out/rt.csv", index_col="date", parse_dates=True).fillna({"flag": ""})
    saved = rt.load("out/posterior.nc").summary()
    pd.testing.assert_frame_equal(table, saved, check_dtype=False, check_freq=False, check_index_type=False)
    command = unescape(first["report.html"].decode().split("<pre>")[1].split("</pre>")[0])
    assert run(*shlex.split(command)[1:]).exit_code == 0
    assert contents()["rt.csv"] == first["rt.csv"]


def test_all_regions_with_neighbours(run):
    Path("borders.csv").write_text("region,neighbour\nNorth,South\n")
    result = run("estimate", "cases.csv", "--neighbours", "borders.csv", "--jobs", 1, "--out", "out")
    assert "2 regions, joined by 1" in result.stdout
    assert set(contents()) == {"rt.csv", "rt.png", "report.html", "posterior.nc", "status.csv", "latest.csv"}
    midway = pd.read_csv("out/rt.csv").query("date == '2021-02-07'").set_index("region")
    assert midway.R_lower["North"] > 1 > midway.R_upper["South"]


def test_counts_prints_what_was_read(run):
    text = "Tag;Fälle\n13.03.2021;1.234.567\n14.03.2021;\n15.03.2021;-2\n"
    assert run("counts", "-", input=text.encode("cp1252")).stdout == (
        "date,count\n2021-03-13,1234567\n2021-03-14,\n2021-03-15,-2\n"
    )
    assert run("counts", "cases.csv").stdout.startswith("date,region,count\n2021-01-04,North,")


@pytest.mark.parametrize("words", [["--help"], ["estimate", "--help"], ["counts", "cases.csv"]])
def test_help_and_counts_do_not_import_pymc(run, words):
    command = [sys.executable, "-X", "importtime", "-m", "pymc_rt", *words]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert not {"pymc", "pytensor", "numba"} & {line.split()[-1] for line in imports.splitlines()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "estimate --region North",
        "estimate --region North --delay 3,2",
        "estimate --all-regions --previous out",
        "backtest --region North --dates 1",
    ],
)
def test_an_ordinary_run_imports_no_slow_library(run, words):
    words = [*words.split(), "cases.csv", "--disease", "flu", "--effort=quick", "--out=out"]
    # This compiles the kernels if need be, and leaves an earlier result.
    assert run(*(word for word in words if word not in ("--previous", "out"))).exit_code == 0
    command = [sys.executable, "-X", "importtime", "-m", "pymc_rt", *words]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.split()[-1] for line in imports.splitlines() if line.startswith("import time")}
    assert "numba" in loaded and not loaded & {"pymc", "pytensor", "arviz", "scipy.stats", "scipy.signal"}


@pytest.mark.slow
def test_an_ascii_terminal(run):
    Path("places.csv").write_text(
        "date,region,cases\n2021-03-01,東京都,5\n2021-03-02,東京都,7\n", encoding="utf-8"
    )
    command = [sys.executable, "-m", "pymc_rt", "estimate", "places.csv", "--disease=flu", "--out=out"]
    result = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert result.returncode == 2 and b"too short" in result.stderr and b"Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nowhere.csv", "nowhere.csv"),
        ("cases.csv", "--region or --all-regions"),
        ("cases.csv --region Nort", "North"),
        ("cases.csv --region North --start 2030-01-01", "outside the data"),
        ("cases.csv --all-regions --start 2030-01-01", "outside the data"),
        ("cases.csv --region North --si-mean 4", "--si-sd"),
        ("cases.csv --region North --si-mean 4 --si-sd 0", "positive mean and sd"),
        ("cases.csv --region North --where age", "COLUMN=VALUE"),
        ("cases.csv --region North --all-regions", "cannot go with"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, words, message):
    result = run("estimate", *words.split(), "--out", "new/out")
    assert result.exit_code == 2 and message in result.stderr and not Path("new").exists()


def test_the_input_is_never_overwritten(run):
    Path("cases.csv").rename("rt.csv")
    assert "would replace the input" in run("estimate", "rt.csv", "--region", "North", "--out", ".").stderr


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_run_leaves_earlier_outputs_whole(run, monkeypatch, failure):
    Path("out").mkdir()
    Path("out/rt.csv").write_text("earlier")

    def fail(self, path):
        Path(path).write_text("half")
        raise failure

    monkeypatch.setattr(rt.Estimate, "save", fail)
    assert run(*NORTH).exit_code == 1 and contents() == {"rt.csv": b"earlier"}


def test_the_published_method_on_the_johns_hopkins_file(run, shared):
    file = shared / "data" / "time_series_covid19_confirmed_global.csv"
    options = "--region Italy --start 2022-01-01 --end 2022-02-04 --method paper --out italy"
    assert run("estimate", file, *options.split()).exit_code == 0
    cases = json.loads((shared / "reference" / "posteriors.json").read_text())
    reference = next(case for case in cases if case["name"] == "italy-35")["posterior"]["R"]
    assert (abs(pd.read_csv("italy/rt.csv").R - reference["mean"]) / reference["sd"]).max() < 0.5
