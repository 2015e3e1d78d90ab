"""Sums over groups, imported cases, and the remedies that errors offer."""

import io
import re
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_rt import InputError
from pymc_rt.cli.sources import SignalFile


@given(st.lists(st.integers(0, 500), min_size=24, max_size=24), st.randoms(use_true_random=False))
def test_strata_add_up_in_each_place(read, values, random):
    levels = [pd.date_range("2024-01-01", periods=3), ["A", "B"], ["0-39", "40+"], ["F", "M"]]
    long = pd.Series(values, pd.MultiIndex.from_product(levels, names=["date", "region", "age", "sex"]))
    text = long.sample(frac=1, random_state=random.randrange(99)).rename("new cases").to_csv()
    expected = long.groupby(["date", "region"]).sum().unstack()
    np.testing.assert_array_equal(read(text, sum_over=["age", "sex"])[["A", "B"]], expected)


@pytest.mark.parametrize(
    ("whole", "message"), [("All ages", "is the total"), ("00+", "overlap"), ("0", "looks like the total")]
)
def test_a_total_is_not_added_to_its_parts(read, table, whole, message):
    text = table("date,age,cases", "{d},0-39,{n}", "{d},40+,{twice}", f"{{d}},{whole},{{thrice}}")
    with pytest.raises(InputError, match=message):
        read(text, sum_over="age")


def test_absent_and_blank_parts(read):
    text = "date,sex,cases\n2024-01-01,F,2\n2024-01-01,M,1\n2024-01-02,F,1\n2024-01-03,F,4\n2024-01-03,M,\n"
    np.testing.assert_array_equal(read(text, sum_over="sex"), [3, 1, np.nan])


def test_provinces_sum_into_their_region(read, table, cases):
    text = table(
        "data,regione,provincia,casi", "{d},Alta,Uno,{n}", "{d},Alta,Due,{twice}", "{d},Bassa,Tre,{few}"
    )
    assert read(text, region="Alta").tolist() == [3 * n for n in cases]


@pytest.mark.parametrize(
    "row", ["1921-01-01,Old,4", "2020-02-30,Old,4", "2020-03-05,Old,<5", "2020-03-05,Old,1,041"]
)
@pytest.mark.parametrize("options", [{"region": "New"}, {"where": {"country": "New"}}])
def test_other_rows_cause_no_refusal(read, table, cases, row, options):
    assert read(table("date,country,cases", "{d},New,{n}") + row, **options).tolist() == cases


@pytest.mark.parametrize("typed", ["St Mary", "St.-Mary"])
def test_a_respelt_place_is_joined(read, table, cases, typed):
    text = table("date,district,cases", "{d},St Mary,{n}", "{d},Holm,{few}").replace("St Mary", "St.-Mary", 6)
    counts = read(text, region=typed)
    assert counts.tolist() == cases
    assert "'St.-Mary' joined to 'St Mary'" in counts.attrs["reading"]


def test_names_that_share_a_date_stay_apart(read, table, cases):
    assert (
        read(table("date,city,cases", "{d},Ipirá,{few}", "{d},Ipira,{n}"), region="Ipira").tolist() == cases
    )


STRATA = ("date,age,cases", "{d},0-39,{n}", "{d},40+,{twice}")


@pytest.mark.parametrize(
    ("rows", "given", "remedies"),
    [
        (STRATA, {}, {"where": {"age": "40+"}, "sum_over": "age"}),
        ((*STRATA, "{d},all,{thrice}"), {"sum_over": "age"}, {"where": {"age": "all"}, "sum_over": None}),
        (
            ("date,series,value", "{d},cases,{n}", "{d},deaths,{few}"),
            {},
            {"where": {"series": "cases"}, "region_column": "series"},
        ),
        (("country,date,SPEC_NB,INF_A", "Holm,{d},{many},{n}"), {"region": "Holm"}, {"count": "INF_A"}),
        (("jakso,cases", "{i},{n}"), {}, {"date": "jakso"}),
        (("date,cases", "{d:%Y#%j},{n}"), {"date": "date"}, {"date_format": "%Y#%j", "date": None}),
        (("date,cases", "{d},{n}.0"), {"decimal": ","}, {"decimal": "."}),
        (("case,date,sex", "7{total},{d},{d:%a}"), {}, {"count": "rows"}),
    ],
)
def test_each_remedy_offered_gets_further(read, table, rows, given, remedies):
    text = table(*rows)
    with pytest.raises(InputError) as first:
        read(text, **given)
    assert set(re.findall(r"(\w+)= \(--", str(first.value))) == set(remedies)
    for name, value in remedies.items():
        if value is not None:
            undone = {other: None for other in remedies if remedies[other] is None}
            assert read(text, **given | undone | {name: value}).to_numpy().sum() > 0


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (("date,local,imported", "{d},{twice},{n}"), "was added to 'local'"),
        (("date,cases,imported", "{d},{thrice},{n}"), "taken to include"),
        (("date,imported,cases", "{d},no,{twice}", "{d},yes,{n}"), "marked in"),
    ],
)
def test_imported_cases_from_standard_input(table, cases, monkeypatch, rows, said):
    monkeypatch.setattr(sys, "stdin", io.StringIO(table(*rows)))
    read = SignalFile(file="-", imported="imported").read()
    assert (read.counts.tolist(), read.imported.tolist()) == ([3 * n for n in cases], cases)
    assert said in read.reading


def test_imported_cases_in_a_line_list():
    text = "onset,imported\n2024-01-01,1\n2024-01-01,0\n2024-01-02,0\n2024-01-03,1\n"
    read = SignalFile(file=io.StringIO(text), imported="imported").read()
    assert (read.counts.tolist(), read.imported.tolist()) == ([2, 1, 1], [1, 0, 1])


def without_zeros(**weekly):
    weeks = pd.date_range("2023-03-04", periods=9, freq="7D")
    rows = [
        (week, place, sex, share)
        for place, totals in weekly.items()
        for week, total in zip(weeks, totals, strict=True)
        for sex, share in (("F", total // 2), ("M", total - total // 2))
        if share
    ]
    return pd.DataFrame(rows, columns=["date", "district", "sex", "new cases"]).to_csv(index=False)


def test_weeks_without_a_row_are_zeros_in_a_table_that_lists_none(read):
    quiet, busy = [0, 7, 3, 1, 0, 0, 0, 1, 0], [40, 31, 52, 44, 38, 47, 35, 41, 50]
    assert read(without_zeros(A=quiet, B=busy), sum_over="sex").to_dict("list") == {"A": quiet, "B": busy}
    assert read(without_zeros(A=quiet), sum_over="sex").tolist() == quiet[1:-1]


def test_a_week_without_a_row_amid_large_counts_stays_blank(read):
    counts = read(without_zeros(A=[1, 9, 80, 0, 120, 60, 20, 4, 1], B=[30] * 9), sum_over="sex")
    np.testing.assert_array_equal(counts["A"][2:5], [80, np.nan, 120])


def test_a_report_without_a_row_added_nothing(read):
    days = pd.date_range("2024-01-01", periods=9)
    rows = [
        f"{day:%F},{day + pd.Timedelta(days=late):%F},{n}" for day in days for late, n in enumerate([90, 20])
    ]
    assert read("\n".join(["date,reported,cases", *rows]), sum_over="reported").tolist() == [110] * 9


def test_groups_beside_places_across_the_top_are_summed_on_request(read, table, cases):
    text = table("date,age,Ash,Elm", "{d},0-39,{n},{few}", "{d},40+,{twice},{few}")
    with pytest.raises(InputError, match="differ in 'age'"):
        read(text, region="Ash")
    assert read(text, region="Ash", sum_over="age").tolist() == [3 * n for n in cases]


def test_a_total_under_a_code_that_begins_as_a_sex_does_is_found(read, table):
    text = table("date,group,cases", "{d},H1,{n}", "{d},H2,{twice}", "{d},H0,{thrice}")
    with pytest.raises(InputError, match="'H0' looks like the total"):
        read(text, sum_over="group")
