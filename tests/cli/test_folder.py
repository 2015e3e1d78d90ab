"""The output folder holds one run's files, no secrets, and only comparisons of like with like."""

import errno
import os
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pandas as pd
import pytest

import pymc_rt as rt

NORTH = ("estimate", "cases.csv", "--region", "North", "--effort", "quick")
LAST_WEEK = ("--end", "2021-02-14")


def contents(folder="out"):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def test_without_a_disease_the_command_lists_the_presets_before_reading(run):
    for command in ("estimate", "backtest"):
        result = run(command, "nowhere.csv", "--out", "out", disease=None)
        assert result.exit_code == 2 and not Path("out").exists()
        assert all(part in result.stderr for part in ("--disease", "measles", "dengue", "--si-mean 5"))


@pytest.fixture
def address(run):
    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), partial(Quiet, directory=Path.cwd())) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{{}}?token=a/SECRET.csv#SECRET".format
        server.shutdown()


def test_no_output_holds_a_urls_query(run, address):
    Path("days.csv").write_text("2021-01-18\n")
    Path("si.csv").write_text("0.2\n0.5\n0.3\n")
    sides = "--holidays", address("days.csv"), "--si-file", address("si.csv")
    result = run("estimate", address("cases.csv"), *NORTH[2:], *sides, "--out", "out")
    assert result.exit_code == 0 and "SECRET" not in result.output
    assert b"/cases.csv" in contents()["report.html"]
    assert [name for name, content in contents().items() if b"SECRET" in content] == []


def test_no_signal_is_named_after_a_query(arguments_of, address):
    table = f'[[signal]]\nfile = "{address("cases.csv")}"\nregion = "North"\n'
    Path("other.csv").write_text(Path("cases.csv").read_text())
    Path("job.toml").write_text('disease = "flu"\n' + table + table.replace("cases", "other"))
    assert [signal.name for signal in arguments_of("job.toml")[0]] == ["cases", "other"]


@pytest.mark.parametrize("flag", ["--previous", "--holidays", "--covariates", "--si-file"])
def test_no_error_holds_a_urls_secrets(run, address, flag):
    result = run(*NORTH, flag, address("absent.csv").replace("//", "//me:SECRET@"), "--out", "out")
    assert result.exit_code == 2 and "SECRET" not in result.output


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (["--disease", "flu"], "another serial interval"),
        (["--method", "paper"], "another method"),
        (["--holidays", "US"], "other holidays"),
        (["--count-column", "deaths"], "another series"),
        (["--end", "2021-02-07"], "goes on to 2021-02-14, and these data only to 2021-02-07"),
    ],
)
def test_what_cannot_be_compared_is_refused(run, change, reason):
    pd.read_csv("cases.csv").eval("deaths = cases // 4").to_csv("cases.csv", index=False)
    assert run(*NORTH, "--count-column", "cases", *LAST_WEEK, "--out", "out").exit_code == 0
    before, column = contents(), ["--count-column", "cases"] * ("--count-column" not in change)
    result = run(*NORTH, *column, *change, "--previous", "out", "--out", "out")
    assert result.exit_code == 2 and reason in result.stderr and contents() == before


def test_one_place_that_cannot_be_compared_stops_no_other():
    counts = rt.simulate(1.1, days=49, random_seed=0)["count"]
    fit = partial(rt.estimate_regions, serial_interval="flu", effort="quick", jobs=1, random_seed=0)
    earlier = fit(pd.DataFrame({"a": counts, "b": counts, "c": counts // 5})[:-7])
    with pytest.warns(rt.ReliabilityWarning, match="for 'c' is of another series"):
        table = fit(pd.DataFrame(dict.fromkeys("abc", counts))).latest(since=earlier)
    assert table.previous_R.notna().tolist() == [True, True, False]


@pytest.mark.parametrize("words", [NORTH, (*NORTH[:2], "--all-regions", "--jobs", 1, *NORTH[4:])])
def test_a_rerun_into_the_same_folder_gives_the_same_page(run, words):
    assert run(*words, *LAST_WEEK, "--out", "out").exit_code == 0
    pages = []
    for _ in range(3):
        assert run(*words, "--previous", "out", "--out", "out").exit_code == 0
        pages.append((contents()["report.html"], contents()["latest.csv"]))
    assert pages[0] == pages[1] == pages[2] and b"The earlier answer for 2021-02-14" in pages[0][0]


@pytest.mark.parametrize("held", ["rt.csv", "report.html", "posterior.nc"])
def test_a_file_that_cannot_be_replaced_leaves_the_folder_as_it_was(run, monkeypatch, held):
    assert run(*NORTH, *LAST_WEEK, "--forecast", 0, "--out", "out").exit_code == 0
    before, replace = contents(), os.replace

    def as_on_windows(source, target):
        if Path("out", held) in (Path(source), Path(target)):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    result = run(*NORTH, "--out", "out")
    assert result.exit_code == 1 and contents() == before
    assert result.stderr.splitlines()[-1].startswith(f"Error: Cannot replace {str(Path('out', held))!r}")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It limits the size of a file.")
@pytest.mark.parametrize("places", ["--region=North", "--all-regions"])
def test_a_full_disk_is_one_line(run, places):
    words = ["estimate", "cases.csv", places, "--disease=flu", "--out=out"]
    assert run(*words, "--disease", "flu").exit_code == 0
    before = contents()
    limit = len(before["posterior.nc"]) - 20_000
    program = f"import resource as r, pymc_rt.cli as c; r.setrlimit(r.RLIMIT_FSIZE, ({limit},) * 2); c.main()"
    result = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert result.stderr.splitlines()[-1].startswith("Error: Cannot write posterior.nc (File too large)")
    assert {name: Path("out", name).read_bytes() for name in before} == before


def test_a_second_run_is_kept_out_while_the_first_lasts(run, monkeypatch):
    estimate, second = rt.estimate, []

    def meanwhile(*data, **options):
        second.append(run("backtest", *NORTH[1:], "--out", "out"))
        return estimate(*data, **options)

    monkeypatch.setattr(rt, "estimate", meanwhile)
    assert run(*NORTH, "--out", "out").exit_code == 0
    assert second[0].exit_code == 2 and "Another run is writing in 'out'" in second[0].stderr


def test_leftovers_of_a_killed_run_go_and_an_old_submission_is_named(run):
    for scratch in ("out/.writing-x", "out/.checkpoints/.writing-y"):
        Path(scratch).mkdir(parents=True)
        Path(scratch, "rt.csv").write_text("half")
    Path("out/.lock").touch()
    Path("out/2021-02-27-Our-rt.csv").write_text("old")
    result = run(*NORTH, "--out", "out")
    assert "2021-02-27-Our-rt.csv is left from an earlier run" in result.stderr
    assert not list(Path("out").glob(".*"))
