import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt import read_counts
from pymc_rt.data.record import count_record
from pymc_rt.reading import measures
from tests.reading.conftest import doubts

HEADERS = {
    measures.ACTIVE: "active_cases|Currently infected|casos activos|Aktive Fälle|attualmente_positivi|"
    "现有确诊",
    measures.BEDS: "beds occupied|icu_patients|hospitalizedCurrently|Patients in hospital|Betten|camas UCI",
    measures.CONCENTRATIONS: "gene copies per litre|SARS-CoV-2 gc/L|Viruslast|viral load|concentración|RNA",
    None: "cases|Current week cases|new_active_tb|hospital admissions|deaths in hospital|Active surveillance"
    "|cases in wastewater catchment|new inpatients|cumulative inpatients|hospital_onset_cases"
    "|Bedford|IN|ML|Camas|Occupied Palestinian Territory",
}


@pytest.mark.parametrize("kind", HEADERS)
def test_a_header_or_a_name_says_what_the_values_are(kind, read, table, cases):
    for header in HEADERS[kind].split("|"):
        expected = [measures.warning(kind)] if kind else []
        assert doubts(pd.Series(cases, name=header)) == expected, header
        if kind:
            values = read(table(f"date,{header}", "{d},{total}"))
            assert doubts(values) == expected and kind in values.attrs["reading"], header
            assert values.tolist() == np.cumsum(cases).tolist()


def test_a_label_says_so_too(read, table):
    text = table("date,indicator,value", "{d},active cases,{many}", "{d},new cases,{n}")
    assert "active cases" in doubts(read(text, where={"indicator": "active cases"}))[0]
    assert not doubts(read(text, where={"indicator": "new cases"}))
    assert "concentrations" in doubts(read(table("date,unit,value", "{d},gc/L,{many}")))[0]


def accounts(growth):
    new = np.random.default_rng(0).poisson(40 * np.exp(growth * np.arange(50)))
    total = pd.Series(new.cumsum(), pd.date_range("2024-01-01", periods=50, name="date"))
    ended = total.shift(10, fill_value=0)
    return new, pd.DataFrame({"a": total - ended, "b": ended - ended // 30, "c": ended // 30, "d": total})


@pytest.mark.parametrize("growth", [-0.03, 0.0, 0.08])
@pytest.mark.parametrize(
    "headers",
    [
        ["Confirmed Positive", "Resolved", "Deaths", "Total Cases"],
        ["Fälle", "Genesene", "Verstorbene", "Fälle kumuliert"],
        ["casos actuales", "recuperados", "fallecidos", "casos acumulados"],
        ["active", "recovered", "deaths", "cumulative confirmed"],
    ],
)
def test_active_cases_are_never_chosen_over_their_total(headers, growth):
    new, table = accounts(growth)
    table.columns = headers
    if not measures.named(headers[0]):
        with pytest.raises(rt.InputError, match=f"'{headers[3]}' rises.*active cases.*--count-column"):
            read_counts(table.iloc[::-1])
    counts = read_counts(table, count=None if measures.named(headers[0]) else headers[3])
    assert counts.tolist()[1:] == new.tolist()[1:] and not doubts(counts)
    assert "active cases" in doubts(read_counts(table, count=headers[0]))[0]
    places = pd.concat({"A": table, "B": 2 * table}, names=["region"])
    assert read_counts(places, region="B", count=headers[3]).tolist()[1:] == (2 * new).tolist()[1:]


@pytest.mark.parametrize("total", ["total cases", "cumulative", "yhteensä"])
def test_active_cases_are_told_without_the_recovered(total):
    with pytest.raises(rt.InputError, match="may hold active cases"):
        read_counts(accounts(0.0)[1][["a", "d"]].set_axis(["positive", total], axis=1))


@pytest.mark.parametrize("pace", [1, 5, 15])
def test_the_running_total_of_something_else_makes_no_active_cases(pace):
    new, table = accounts(0.0)
    counts = read_counts(pd.DataFrame({"cases": new, "t": 100 + pace * np.arange(50)}, table.index))
    assert counts.tolist() == new.tolist() and not doubts(counts)


def test_a_running_total_of_some_cases_is_not_active_cases():
    new, table = accounts(0.0)
    table = pd.DataFrame({"confirmed": table.d, "total cases": 2 * table.d, "deaths": table.c})
    assert read_counts(table, count="confirmed").tolist()[1:] == new.tolist()[1:]


def test_new_cases_beside_their_total_stay_new_cases():
    new, table = accounts(0.0)
    counts = read_counts(pd.DataFrame({"cases": new, "total_cases": table.d, "deaths": table.c}))
    assert counts.tolist() == new.tolist() and not doubts(counts)


def test_fractional_concentrations_are_not_called_rates():
    with pytest.raises(rt.InputError, match="concentrations"):
        count_record(pd.Series([0.4, 1.7, 0.9, 2.6, 1.2], name="copies_per_ml"))


def test_the_warning_reaches_a_model():
    with pytest.warns(rt.ReliabilityWarning, match="beds in use"):
        rt.latent_model(accounts(0.0)[1].a.rename("occupied beds"), serial_interval="Covid-19")
