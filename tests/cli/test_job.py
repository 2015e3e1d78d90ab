"""A job's TOML file, read without a fit."""

from pathlib import Path

import pandas as pd
import pytest

import pymc_rt as rt

NORTH = '[[signal]]\nfile = "cases.csv"\nregion = "North"\n'


def test_files_are_beside_the_job_and_flags_replace_its_keys(arguments_of):
    Path("job").mkdir()
    Path("cases.csv").rename("job/cases.csv")
    Path("job/days").write_text("2021-01-06\n2021-02-02\n")
    Path("job/x.csv").write_text("date,closed\n2021-01-01,0\n2021-02-01,1\n")
    top = 'disease = "flu"\nseed = 3\nend = 2021-02-10\nholidays = "days"\ncovariates = "x.csv"\n'
    top += 'effort = "thorough"\ncomplete = true\n'
    second = (
        '[[signal]]\nfile = "cases.csv"\ncount-column = "cases"\nwhere = { region = "South" }\nsteady = true'
    )
    Path("job/job.toml").write_text(top + NORTH + second, encoding="utf-8-sig")
    signals, options = arguments_of("job/job.toml", "--seed", 5)
    assert options["effort"] == "thorough" and options["complete"]
    assert options["random_seed"] == 5 and options["end"] == "2021-02-10"
    assert options["serial_interval"].mean == rt.SerialInterval.of("flu").mean
    assert options["holidays"][1] == pd.Timestamp("2021-02-02")
    assert list(options["covariates"].closed) == [0, 1]
    assert [(each.name, each.steady) for each in signals] == [("North", False), ("South", True)]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("{ mean = 8, sd = 5 }", rt.Delay.gamma(8, 5)),
        ('"8,5"', rt.Delay.gamma(8, 5)),
        ('{ mean = 8, sd = 5, family = "lognormal" }', rt.Delay.lognormal(8, 5)),
        ("[0.25, 0.75]", rt.Delay([0.25, 0.75])),
        ('["incubation", [0, 1]]', rt.Delay.incubation("flu") + rt.Delay([0, 1])),
    ],
)
def test_the_ways_to_write_a_delay(arguments_of, written, expected):
    Path("job.toml").write_text(f'disease = "flu"\n{NORTH}delay = {written}')
    (signal,), _ = arguments_of("job.toml")
    assert list(signal.delay.weights) == list(expected.weights)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (NORTH + NORTH + 'name = "x"\ndealy = 3', ["[[signal]] 2 ('x'), key 'dealy'", "mean 'delay'?"]),
        (NORTH, ["top level", "measles", "--disease"]),
        ('diseaze = "flu"\n' + NORTH, ["top level, key 'diseaze'", "mean 'disease'?"]),
        ('disease = "plague"\n' + NORTH, ["top level, key 'disease'", "measles"]),
        ("si_mean = 3\n" + NORTH, ["top level, key 'si_mean'", "si-sd"]),
        ('holidays = "XX"\n' + NORTH, ["top level, key 'holidays'", "not a country"]),
        ('covariates = "no.csv"\n' + NORTH, ["top level, key 'covariates'", "no.csv"]),
        ('start = "March"\n' + NORTH, ["top level, key 'start'", "a date"]),
        ("forecast = true\n" + NORTH, ["key 'forecast'", "whole number"]),
        ('kind = "level"\n' + NORTH, ["top level, key 'kind'", "Move it into"]),
        (NORTH + "seed = 1", ["[[signal]] 1, key 'seed'", "Move it above"]),
        (NORTH + 'kind = "levels"', ["key 'kind'", '"count" or "level"']),
        (NORTH + 'steady = "yes"', ["key 'steady'", "true or false"]),
        (NORTH + "delay = 5", ["key 'delay'", "mean = 8"]),
        (NORTH + "delay = [8, 5]", ["key 'delay'", "sum to 1"]),
        (NORTH + "delay = { mean = 5, sdd = 2 }", ["key 'delay': key 'sdd'", "mean 'sd'?"]),
        ("si_mean = 3\nsi_sd = 2\n" + NORTH + 'delay = "incubation"', ["key 'delay'", "needs disease"]),
        (NORTH + 'count = "a"\ncount_column = "b"', ["key 'count_column'", "Keep one"]),
        (NORTH + 'count = "case"', ["[[signal]] 1", "count=", "Nearest: 'cases'"]),
        (NORTH + "limit = 3", ["[[signal]] 1", "limit=", "for a level"]),
        (2 * (NORTH + 'name = "x"\n'), ["[[signal]] 2 ('x'), key 'name'"]),
        ('[[signal]]\nfile = "cases.csv"', ["[[signal]] 1", "key 'region'"]),
        ('[[signal]]\nfile = "no.csv"', ["[[signal]] 1, key 'file'", "no.csv"]),
        ('[[signal]]\nname = "x"', ["key 'file'", "missing"]),
        ('[signal]\nfile = "cases.csv"', ["two brackets"]),
        ('[[signals]]\nfile = "cases.csv"', ["key 'signals'", "mean 'signal'?"]),
        ("[[signal]]\nfile = cases.csv", ["not valid TOML", "line 3"]),
    ],
)
def test_a_mistake_is_named_by_its_table_and_key(run, text, parts):
    Path("job.toml").write_text(text if "disease" in text + parts[-1] else 'disease = "flu"\n' + text)
    result = run("estimate", "job.toml", "--out", "out")
    assert result.exit_code == 2 and not Path("out").exists()
    assert [part for part in ["job.toml", *parts] if part not in result.stderr] == []


def test_a_signal_s_flag_cannot_go_with_a_job(run):
    Path("job.toml").write_text(NORTH)
    assert (
        "--delay describes one signal" in run("estimate", "job.toml", "--delay", "3,2", "--out", "o").stderr
    )
