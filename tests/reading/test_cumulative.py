import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_rt import InputError


def dated(values, header="cases"):
    days = pd.date_range("2020-03-01", periods=len(values), name="date")
    return pd.Series(list(values), days, name=header).to_csv()


@pytest.mark.parametrize("header", ["cases", "cumulative_cases", "total", "tapaukset", "New York"])
def test_running_totals_are_differenced(read, table, cases, header):
    counts = read(table(f"date,{header}", "{d},{total}"))
    assert counts.tolist() == cases
    assert "cumulative" in counts.attrs["reading"]


def test_a_total_over_groups_is_not_a_running_total(read, table, cases):
    assert read(table("date,total cases", "{d},{n}")).tolist() == cases


def test_the_option_overrides_the_data(read, table, cases):
    assert read(table("date,cases", "{d},{total}"), cumulative=False).tolist() == np.cumsum(cases).tolist()
    assert read(table("date,cases", "{d},{n}"), cumulative=True).tolist() == np.diff([0, *cases]).tolist()


@pytest.mark.parametrize("days", [8, 20, 45])
def test_steady_growth_is_a_doubt_unless_the_header_settles_it(read, days):
    values = [int(5 * 1.2**day) for day in range(days)]
    with pytest.raises(InputError, match="--cumulative or --daily"):
        read(dated(values))
    assert read(dated(values, "new cases")).tolist() == values


def test_corrections_gaps_and_a_late_start(read):
    counts = read(dated([5000, 5010, None, 5040, 5038, 5050], "cumulative"))
    np.testing.assert_array_equal(counts, [np.nan, 10, np.nan, 30, -2, 12])
    assert "starts mid-epidemic" in counts.attrs["reading"]
    assert "cases in 1 gap" in counts.attrs["reading"]


def test_a_quiet_place_follows_the_rest_of_the_file(read, table):
    text = table("date,state,cases", "{d},Busy,{total}", "{d},Quiet,1")
    assert read(text, region="Quiet").tolist() == [1] + [0] * 19


def test_columns_of_both_kinds_are_judged_apart(read, table, cases):
    text = table("pvm,uudet,kertyma,kuolleet", "{d},{n},{total},{few}")
    with pytest.raises(InputError, match="others like new counts"):
        read(text)
    assert read(text, region="uudet").tolist() == read(text, region="kertyma").tolist() == cases


@given(st.lists(st.integers(0, 10**6), min_size=2, max_size=40))
def test_differencing_undoes_accumulation(read, new):
    assert read(dated(list(itertools.accumulate([0, *new])), "cumulative cases")).tolist() == [0, *new]


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_growing_outbreak_is_told_from_its_total(read, seed):
    new = np.random.default_rng(seed).poisson(20 * 1.08 ** np.arange(45))
    assert read(dated(new)).tolist() == new.tolist()
    assert read(dated(new.cumsum(), "total")).tolist()[1:] == new.tolist()[1:]


def test_growth_that_ends_in_a_large_fall_is_new_counts(read):
    values = [800, 960, 1150, 1380, 1660, 1990, 2390, 1100]
    assert read(dated(values)).tolist() == values


def test_an_opening_total_is_not_new_cases(read):
    counts = read("date,cumulative\n2024-05-01,60\n2024-05-07,95\n2024-05-09,104\n2024-05-11,115\n")
    np.testing.assert_array_equal(counts, [np.nan, 35, 9, 11])
    assert counts.attrs["dated_by"] == "end"


def test_a_total_that_starts_again_each_year(read):
    counts = read("year,EW,cumulative cases\n2023,50,900\n2023,51,930\n2023,52,950\n2024,1,25\n2024,2,60\n")
    np.testing.assert_array_equal(counts, [np.nan, 30, 20, 25, 35])


def test_a_short_rise_of_summed_groups_is_a_doubt(read):
    rows = "".join(f"2024-05-{day:02},{sex},{day + 3}\n" for day in range(1, 10) for sex in "FM")
    with pytest.raises(InputError, match="--cumulative or --daily"):
        read("date,sex,cases\n" + rows, sum_over="sex")
    assert read("date,sex,cumulative cases\n" + rows, sum_over="sex").tolist()[1:3] == [2, 2]
