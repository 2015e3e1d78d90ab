"""Withheld counts, midnights in UTC, long headers and tables in memory."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_rt import InputError, read_counts, read_triangle
from tests.reading.conftest import doubts

DAYS = pd.date_range("2024-03-13", periods=8, name="date")
MARKS = ["*", "**", "<5", "< 10", "≤4", "1-4", "1 to 9", "Suppressed", "[c]", "fewer than 5", "5未満", "-999"]


@settings(max_examples=40)
@given(st.sampled_from(MARKS), st.sets(st.integers(0, 7), min_size=2, max_size=6), st.integers(0, 2))
def test_withheld_counts_are_blank_in_every_layout(mark, rows, layout):
    values = [30, 12, 25, 11, 40, 17, 33, 20]
    wide = pd.DataFrame(
        {"North": [mark if i in rows else n for i, n in enumerate(values)], "South": "*"}, DAYS
    )
    table = [wide, wide.T, wide.rename_axis(columns="region").stack().rename("cases")][layout]
    counts = read_counts(table, region="North", cumulative=False)
    np.testing.assert_array_equal(counts, [np.nan if i in rows else n for i, n in enumerate(values)])
    assert f"{len(rows)} withheld counts" in counts.attrs["reading"]
    leading = rows == set(range(len(rows)))
    assert bool(doubts(counts)) != leading


def test_a_withheld_part_is_not_added_as_nothing(read):
    text = "date,age,cases\n2024-03-01,0-19,<5\n2024-03-01,20+,8\n2024-03-02,0-19,6\n2024-03-02,20+,9\n"
    np.testing.assert_array_equal(read(text, sum_over="age"), [np.nan, 15])


def test_a_doubt_about_totals_says_what_became_of_withheld_counts(read):
    rows = (f"{day:%F},{n}\n" for day, n in zip(DAYS, ["*", 5, 7, 10, 12, 14, 18, 20], strict=True))
    with pytest.raises(InputError, match=r"running totals.*Withheld"):
        read("date,cases\n" + "".join(rows))


def test_a_triangle_with_withheld_cells_is_warned_of():
    table = pd.DataFrame({"d0": [30, 20, 25], "d1": ["<5", "<5", None], "d2": [0, None, None]}, DAYS[:3])
    assert "2 withheld counts" in doubts(read_triangle(table).sum(axis=1))[0]


ZONES = ["Europe/London", "Europe/Berlin", "Europe/Athens", "Asia/Tokyo", "Asia/Kolkata", "America/New_York"]
WRITERS = {
    "Z": lambda stamps: stamps.strftime("%Y-%m-%dT%H:%M:%S.000Z"),
    "+00": lambda stamps: stamps.strftime("%Y/%m/%d %H:%M:%S+00"),
    "unix": lambda stamps: stamps.as_unit("ms").asi8,
    "typed": lambda stamps: stamps,
}


@settings(max_examples=40)
@given(st.sampled_from(ZONES), st.sampled_from(list(WRITERS)), st.integers(0, 365), st.sampled_from([1, 7]))
def test_local_midnights_written_in_utc_keep_their_day(zone, writer, start, step):
    days = pd.date_range("2023-01-01", periods=30, freq=f"{step}D") + pd.Timedelta(days=start)
    stamps = WRITERS[writer](days.tz_localize(zone).tz_convert("UTC"))
    assert list(read_counts(pd.DataFrame({"date": stamps, "cases": 5})).index) == list(days)


@pytest.mark.parametrize(
    ("zone", "hour"), [("Pacific/Auckland", 0), ("Australia/Sydney", 0), ("Europe/Rome", 17), ("UTC", 12)]
)
def test_a_change_of_clocks_tells_a_midnight_from_a_time_of_publication(zone, hour):
    days = pd.date_range("2024-03-20", periods=30)
    stamps = (days + pd.Timedelta(hours=hour)).tz_localize(zone).tz_convert("UTC")
    assert list(read_counts(pd.DataFrame({"date": stamps, "cases": 5})).index) == list(days)


def test_a_guessed_time_zone_is_named_and_can_be_declined(read, table):
    text = table("date,cases", "{d}T15:00:00Z,{n}")
    assert "time zone UTC+9" in read(text).attrs["reading"]
    assert read(text, date_format="%Y-%m-%d").index[0] == pd.Timestamp("2020-03-05")


@pytest.mark.parametrize("gap", [" ", "\n", "\xa0"])
def test_the_long_headers_offered_are_accepted(gap, read, table, cases):
    start = f"Number of people{gap}who tested positive for the virus in the course of the day, by"
    text = table(f'date,"{start} PCR","{start} antigen"', "{d},{n},{twice}")
    for wrong in (None, "people"):
        with pytest.raises(InputError) as refusal:
            read(text, count=wrong)
        offered = [ast.literal_eval(name) for name in re.findall("'Number.*?'", str(refusal.value))]
        assert {read(text, count=name).sum() for name in offered} == {sum(cases), 2 * sum(cases)}


FRAMES = {
    "columns": lambda counts: counts.reset_index(),
    "series": lambda counts: counts,
    "unnamed": lambda counts: counts.rename(None).rename_axis(None),
    "filtered": lambda counts: counts.reset_index().set_axis(range(0, 24, 3)),
    "nullable": lambda counts: counts.reset_index().convert_dtypes(),
    "arrow": lambda counts: counts.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "periods": lambda counts: counts.to_period("D"),
    "zoned": lambda counts: counts.tz_localize("Asia/Tokyo"),
    "kept index": lambda counts: counts.reset_index().set_index("date", drop=False),
    "categories": lambda counts: counts.reset_index().assign(region=pd.Categorical(["NA"] * 8), x=[[]] * 8),
    "dates across": lambda counts: counts.to_frame("Lyon").T,
}


@pytest.mark.parametrize("form", FRAMES)
def test_a_table_in_memory(form):
    counts = pd.Series([30, 12, np.nan, 11, 1234, 17, -3, 20], DAYS, name="cases")
    table = FRAMES[form](counts)
    before = table.copy()
    found = read_counts(table)
    np.testing.assert_array_equal(found, counts)
    assert list(found.index) == list(DAYS) and table.equals(before)


def test_an_empty_table_and_options_for_files_are_refused():
    with pytest.raises(InputError, match="empty"):
        read_counts(pd.DataFrame({"date": [], "cases": []}))
    with pytest.raises(InputError, match="apply to files"):
        read_counts(pd.Series(1, DAYS), sheet="a")
