import ast
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_rt import InputError, read_counts, read_triangle
from pymc_rt.cli.commands import commands
from tests.reading.conftest import doubts


def listed(header="case_id", pattern="C{:04}", a_day=4, days=15):
    onsets = pd.date_range("2024-03-01", periods=days).repeat(a_day)
    return pd.DataFrame({header: [pattern.format(n + 1) for n in range(len(onsets))], "onset": onsets})


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("case_id", "C{:04}"),
        ("ID", "{}"),
        ("Case No.", "{}"),
        ("PatientID", "77{}13"),
        ("Fallnummer", "{}"),
        ("N° de cas", "{}"),
        ("id_paciente", "p{}"),
        ("患者番号", "{}"),
        ("tunniste", "FI-{:05}"),
    ],
)
def test_repeats_are_named_and_unique_drops_them(header, pattern):
    clean = listed(header, pattern)
    table = pd.concat([clean, clean.tail(9)])
    (warning,) = doubts(read_counts(table))
    assert repr(header) in warning and "9 of 69" in warning and "--unique" in warning
    once = read_counts(table, unique=header)
    assert once.tolist() == [4] * 15 and not doubts(once) and "dropped 9 repeats" in once.attrs["reading"]
    assert not doubts(read_counts(clean))


@pytest.mark.parametrize("header", ["household_id", "infector_id", "hospital id", "zip", "age"])
def test_what_cases_share_is_no_repeat(header):
    assert not doubts(read_counts(listed().assign(**{header: 1000 + np.arange(60) // 2})))


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 59), st.integers(0, 3)), max_size=80), st.randoms())
def test_each_case_counts_once_at_its_first_report_in_any_order(repeats, random):
    clean = listed().assign(reported=lambda table: table.onset + pd.to_timedelta(table.index % 3, "D"))
    again = clean.iloc[[row for row, _ in repeats]].copy()
    again["reported"] += pd.to_timedelta([later for _, later in repeats], "D")
    table = pd.concat([clean, again]).sample(frac=1, random_state=random.randrange(99))
    assert read_triangle(table, unique="case_id", as_of="2024-03-15").equals(
        read_triangle(clean, as_of="2024-03-15")
    )
    assert read_counts(table, date="onset", unique="case_id").tolist() == [4] * 15


def test_blank_identifiers_are_different_cases_and_a_dated_row_wins():
    table = listed()
    table.loc[:2, "case_id"] = None
    counts = read_counts(pd.concat([table.tail(2).assign(onset=pd.NaT), table]), unique="case_id")
    assert counts.sum() == 60 and "kept 3 rows" in counts.attrs["reading"]
    assert "without a date" not in counts.attrs["reading"]


def test_places_that_each_number_their_cases_from_one():
    table = pd.concat([listed().assign(district="East"), listed(a_day=2).assign(district="West")])
    assert not doubts(read_counts(table))
    assert read_counts(table, unique="case_id").sum() == 90
    assert read_counts(table, unique="case_id", region_column="district").sum().tolist() == [60, 30]


def test_stacked_extracts_without_identifiers_are_warned_of():
    table = pd.concat([listed(days=n).assign(as_of=f"2024-03-{n}") for n in (14, 15)]).drop(columns="case_id")
    assert "stacks snapshots" in doubts(read_counts(table))[0]
    assert not doubts(read_counts(table, where={"as_of": "2024-03-15"}))


def test_unique_is_for_line_lists(read, table):
    with pytest.raises(InputError, match="is for a line list"):
        read(table("date,id,cases", "{d},a{i},{n}"), unique="id")
    with pytest.raises(InputError, match=r"no column 'caseid'.*'case_id'"):
        read_counts(listed(), unique="caseid")


@pytest.mark.parametrize(
    ("header", "classes"),
    [
        ("classification", ["Confirmed", "Probable", "Not a case"]),
        ("Case status", ["confirmed", "", "NON_CASE"]),
        ("classificação", ["Confirmado", "Confirmado", "Descartado"]),
        ("statut", ["Confirmé", "Suspect", "Cas écarté"]),
        ("Einstufung", ["bestätigt", "bestätigt", "kein Fall"]),
        ("pcr_result", ["Positive", "Pending", "Negative"]),
        ("is_duplicate", ["no", "no", "yes"]),
    ],
)
def test_rows_that_are_no_case_are_named_with_a_remedy_that_works(header, classes, tmp_path):
    table = listed(a_day=3).assign(**{header: classes * 15})
    (warning,) = doubts(read_counts(table))
    assert "15 of 45" in warning and repr(header) in warning
    where, flags = re.search(r"where=(\{.*\}) \((.*)\)\.$", warning).groups()
    kept = read_counts(table, where=ast.literal_eval(where))
    assert kept.tolist() == [2] * 15 and not doubts(kept)
    table.to_csv(path := tmp_path / "cases.csv", index=False)
    result = CliRunner().invoke(commands, ["counts", str(path), "--unique", "case_id", *shlex.split(flags)])
    assert result.stdout.count(",2\n") == 15


@pytest.mark.parametrize(("header", "value"), [("hiv_result", "Negative"), ("outcome", "Discharged")])
def test_other_classes_raise_no_doubt(header, value):
    assert not doubts(read_counts(listed().assign(**{header: [value, "Other"] * 30})))


def test_discarded_cases_in_a_sum_or_a_triangle_are_named(read, table):
    text = table("date,status,cases", "{d},confirmed,{n}", "{d},discarded,{few}")
    assert "'discarded' in 'status'" in doubts(read(text, sum_over="status"))[0]
    cases = listed().assign(reported=lambda table: table.onset, status=["Confirmed", "Discarded"] * 30)
    assert "30 of 60" in doubts(read_triangle(cases).sum(axis=1))[0]


def without_onsets(before, lately):
    table = listed(a_day=50, days=40).assign(reported=lambda table: table.onset, district="East")
    share = np.where(table.index < 1500, before, lately)
    return table.assign(onset=table.onset.mask(table.index % 50 < 50 * share))


def tabulated(table):
    return table.groupby(["onset", "reported"], dropna=False).size().rename("cases").reset_index()


def stacked(table):
    parts = {
        day: table[table.reported <= day].groupby("onset", dropna=False).size()
        for day in table.reported.unique()
    }
    return pd.concat(parts, names=["as_of"]).rename("cases").reset_index()


READERS = {
    "line list": lambda table: read_counts(table, date="onset"),
    "its triangle": lambda table: read_triangle(table).sum(axis=1),
    "counts": lambda table: read_triangle(tabulated(table)).sum(axis=1),
    "their sum": lambda table: read_counts(tabulated(table), date="onset", sum_over="reported"),
    "snapshots": lambda table: read_triangle(stacked(table)).sum(axis=1),
    "one place": lambda table: read_triangle(
        pd.concat([table, without_onsets(0.9, 0.1).assign(district="West")]), region="East"
    ).sum(axis=1),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_changing_share_without_an_onset_is_warned_of(reader):
    counts = READERS[reader](without_onsets(0.1, 0.6))
    assert "450 of 2,000 cases" in counts.attrs["reading"]
    assert "rose from 10% to 60% in the last 10 days" in doubts(counts)[0]
    assert "fell from 60% to 10%" in doubts(READERS[reader](without_onsets(0.6, 0.1)))[0]
    assert not doubts(READERS[reader](without_onsets(0.3, 0.3)))


def test_a_rise_after_as_of_is_not_seen():
    found = read_triangle(without_onsets(0.1, 0.6), as_of="2024-03-30")
    assert "150 of 1,500 cases" in found.attrs["reading"] and "warnings" not in found.attrs


def test_a_sparse_line_list_from_one_district_is_counted():
    assert read_counts(listed(a_day=1, days=30).iloc[::2].assign(district="Beni")).sum() == 15
