"""Levels as `pymc-rt counts` prints them, from files as laboratories write them."""

import datetime
import io
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from pymc_rt.cli.commands import commands
from tests.reading.conftest import rows


def run(text, *flags):
    return CliRunner().invoke(commands, ["counts", "-", "--kind", "level", *flags], input=text)


def read(text, *flags):
    """The printed table, with the account of the reading in its `attrs`."""
    result = run(text, *flags)
    assert result.exit_code == 0, result.stderr
    table = pd.read_csv(io.StringIO(result.stdout), index_col="date", parse_dates=True)
    table.attrs["reading"] = " ".join(result.stderr.split())
    return table


def assert_refused(result, message):
    assert result.exit_code == 2 and re.search(message, " ".join(result.stderr.split()))


def by_site(table):
    return table.groupby("region")["level"].agg(list).to_dict()


def same(values, expected):
    np.testing.assert_allclose(values, expected, rtol=5.01e-6)  # The command prints six digits.


NAN = np.nan
READING = st.tuples(
    st.integers(0, 120),
    st.sampled_from(["North", "South"]),
    st.sampled_from(["{}", "{}", "{}", "<{}", "< {}", "ND", "<LOD", "not detected", "0", ""]),
    st.floats(1, 9),
)


@given(
    readings=st.lists(READING, max_size=30),
    scale=st.sampled_from([1e-6, 1e-2, 1, 1e3, 1e12]),
    number=st.sampled_from(["{:.4e}", "{:.2E}", "{:.7f}"]),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,"]),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%d 08:30"]),
    order=st.permutations(range(4)),
)
def test_each_reading_comes_back_once_whatever_the_spelling(readings, scale, number, marks, dates, order):
    readings = [(day, site, "{}", 2.5) for day in (13, 17, 20) for site in ("North", "South")] + readings
    lines, expected = [["Sample date", "Site", "copies per litre", "flow"]], []
    for offset, site, form, value in readings:
        day, written = datetime.date(2024, 1, 1) + datetime.timedelta(offset), number.format(value * scale)
        lines.append(
            [day.strftime(dates), site, form.format(written.replace(".", marks[1])), str(offset + 1)]
        )
        if form and site == "North":
            load = float(written) * (offset + 1)
            expected.append((day, load * (form == "{}"), load if form[0] == "<" and "{" in form else NAN))
    text = "\n".join(marks[0].join(line[each] for each in order) for line in lines)
    table = read(text, "--region", "north", "--flow-column", "flow")
    days, levels, limits = zip(*sorted(expected, key=lambda row: row[0]), strict=True)
    assert list(table.index.date) == list(days)
    same(table.level, levels)
    same(table.limit, limits)


def test_a_cell_s_own_limit_beats_the_column_s():
    table = read(rows("gc/L,LOD", "1200,50", "<80,50", "BDL,60", "n.d.,", "30,50"), "--limit", "LOD")
    same(table.level, [1200, 0, 0, 0, 30])
    same(table.limit, [50, 80, 60, NAN, 50])


@pytest.mark.parametrize(
    ("header", "cells", "limit"),
    [
        ("value,qualifier", ("9,", "4,<", "7,"), 4),
        ("value,result", ("9,detected", "2,not detected", "7,detected"), NAN),
        ("value,below_lod", ("9,no", "2,yes", "7,no"), NAN),
        ("value,detected", ("9,TRUE", ",FALSE", "7,TRUE"), NAN),
    ],
)
def test_a_column_may_mark_the_non_detections(header, cells, limit):
    table = read(rows(header, *cells))
    same(table.level, [9, 0, 7])
    same(table.limit, [NAN, limit, NAN])


def test_another_analyte_marks_nothing():
    same(read(rows("covid,mpox", "9,ND", "4,", "7,ND"), "--count-column", "covid").level, [9, 4, 7])


def test_logarithms_and_their_limits():
    table = read(rows("log10 copies", "3", "-1", "<1", "0"), "--log", "10", "--limit", "0.5")
    same(table.level, [1000, 0.1, 0, 1])
    same(table.limit, [10**0.5, 10**0.5, 10, 10**0.5])


@pytest.mark.parametrize(
    ("cell", "limit"),
    [
        *[(cell, NAN) for cell in ("N/D", "DNQ", "BLQ", "< LOQ", "<LOD95", "Non détecté", "不検出", "trace")],
        *[(cell, NAN) for cell in ("detected but not quantifiable", "< Bestimmungsgrenze", "negativo")],
        *[(cell, 40) for cell in ("<LOD (40)", "ND (<40)", "<40 (LOQ)", "< LOD=40", "<40 gc/L", "BDL [4e1]")],
    ],
)
def test_a_laboratory_s_words_for_under_a_limit(cell, limit):
    table = read(rows("load", "90", cell, "70"))
    same(table.level, [90, 0, 70])
    same(table.limit, [NAN, limit, NAN])


@pytest.mark.parametrize(
    ("header", "found", "absent"),
    [
        ("virus_detected", "yes", "no"),
        ("SARS-CoV-2 detected", "Y", "N"),
        ("Zika detected", "1", "0"),
        ("RSV detected (yes/no)", "yes", "no"),
        ("Virusnachweis", "ja", "nein"),
        ("détecté", "oui", "non"),
        ("target_not_detected", "FALSE", "TRUE"),
        ("is_nondetect", "0", "1"),
        ("below detection", "no", "yes"),
        ("above_lod", "yes", "no"),
    ],
)
def test_a_column_of_yes_and_no_marks_the_non_detections(header, found, absent):
    cells = [f"9,{found}", f"2,{absent}", f"7,{found}", f"2,{absent}"]
    same(read(rows(f"value,{header}", *cells)).level, [9, 0, 7, 0])


@pytest.mark.parametrize("other", ["flu_detected", "inhibition_detect", "rain detected", "n2_below_lod"])
def test_the_detection_of_something_else_marks_nothing(other):
    text = rows(f"n1_copies,{other},covid_detected", "9,no,yes", "2,yes,no", "7,yes,yes", "8,no,yes")
    same(read(text).level, [9, 0, 7, 8])


@pytest.mark.parametrize(
    ("cells", "options"),
    [(("5200", "1e-300", "4100", "0.0", "3900"), []), (("3.7", "0", "3.6", "0", "3.5"), ["--log", "10"])],
)
def test_a_placeholder_is_not_detected_whatever_the_flow(cells, options):
    text = rows("copies,flow", *(f"{cell},{10 + day}" for day, cell in enumerate((*cells, cells[1]))))
    table = read(text, "--flow-column", "flow", *options)
    assert list(table.level == 0) == [False, True] * 3
    assert "read as not detected" in table.attrs["reading"]


def test_a_filled_reading_is_read_once_whatever_the_flow():
    weeks = [410, 530, 480, 720, 905, 860, 1130]
    text = rows("copies,flow", *(f"{weeks[day // 7]},{100 + day}" for day in range(49)), step=1)
    table = read(text, "--flow-column", "flow")
    same(table.level, weeks * np.arange(100, 149, 7))
    assert "left out 42 rows" in table.attrs["reading"]


@pytest.mark.parametrize(
    "header", ["logconc", "LNCOPIES", "conclog10", "lgRNA", "logaritmo", "logww", "lnN1", "RNAlog"]
)
def test_log_need_not_be_a_word_of_its_own(header):
    assert_refused(run(rows(header, "3", "4")), "--log")
    same(read(rows(header, "3", "4"), "--log", "10").level, [1e3, 1e4])


@pytest.mark.parametrize("header", ["Logan", "Logroño", "Lincoln", "Köln", "virology", "catalog"])
def test_other_words_are_no_logarithms(header):
    same(read(rows(header, "3", "4")).level, [3, 4])


@pytest.mark.parametrize(
    "header", ["RNA_flow_per_100000", "flow_normalised", "flow-adjusted N1", "gc x flow"]
)
def test_a_load_is_no_flow(header):
    text = rows(
        f"n_samples,sites,flow_litres,{header}", *(f"{2 + n % 2},{3 + n % 2},70,{n}e12" for n in (5, 8, 7, 6))
    )
    table = read(text)
    same(table.level, [5e12, 8e12, 7e12, 6e12])
    assert "'flow_litres' was not used" in table.attrs["reading"]


@pytest.mark.parametrize("options", [["--region", "Ash"], ["--count-column", "Ash"]])
@pytest.mark.parametrize("other", ["Lake District", "Station 2", "CITY WORKS NORTH"])
def test_another_plant_s_column_holds_no_places(other, options):
    text = rows(f"Ash,{other}", "5,", "6,", "8,", "7,", "9,40", "4,40")
    same(read(text, *options).level, [5, 6, 8, 7, 9, 4])


def test_a_plant_with_few_detections_is_no_column_of_sites():
    text = rows("Site1,Site2", "5,ND", "6,ND", "8,ND", "7,ND", "9,40", "4,40")
    same(read(text, "--region", "Site1").level, [5, 6, 8, 7, 9, 4])


@pytest.mark.parametrize("header", ["as_of", "Datenstand", "published"])
def test_snapshots_give_each_site_s_latest_readings(header):
    old, new = "2024-02-01", "2024-02-08"
    cells = [f"{new},A,1;{old},A,1;{old},B,5"] * 4 + [f"{new},A,3;{new},A,4;{old},A,2;{old},B,6;{new},B,"]
    table = read(rows(f"{header},site,percent", *cells))
    assert by_site(table) == {"A": [1, 1, 1, 1, 3, 4], "B": [5, 5, 5, 5, 6]}
    assert "2 snapshots" in table.attrs["reading"]


def test_a_missing_flow_is_its_day_s_or_else_the_median():
    table = read(rows("copies,flow", "1,10;2,", "1,", "1,30", "1,20"), "--flow-column", "flow")
    same(table.level, [10, 20, 15, 30, 20])
    assert "1 reading without a flow" in table.attrs["reading"]


@pytest.mark.parametrize(
    "text",
    [
        "week,% visits\n2024-W02,1.5%\n2024-W03,2.5%\n2024-W04,3%",
        "week_ending,pct\n2024-01-14,1.5\n2024-01-21,2.5\n2024-01-28,3",
    ],
)
def test_a_week_s_value_is_dated_by_its_middle(text):
    table = read(text)
    assert list(table.index.day) == [11, 18, 25] and list(table.level) == [1.5, 2.5, 3]


def test_sites_sampled_on_different_days_are_not_one_series():
    places = read(rows("WWTP,load", "A,1", "B,100", "A,2", "B,200"))
    assert by_site(places) == {"A": [1, 2], "B": [100, 200]}
    assert list(read(rows("A,B", "1,100", "2,200"), "--region", "b").level) == [100, 200]


def test_a_site_s_spellings_are_joined():
    table = read(
        rows("site,load", "Bern,1;Bern.,2;Chur,9", "Bern,3;Chur,9", "Bern,4;Chur,9"), "--region", "Bern"
    )
    assert list(table.level) == [1, 2, 3, 4] and "'Bern.' joined" in table.attrs["reading"]


def test_laboratories_are_pooled_only_when_listed():
    text = rows("lab,replicate,load", *["1,a,5;1,b,6;2,a,50"] * 3)
    assert_refused(run(text), "differ in 'lab'")
    assert list(read(text, "--where", "lab=1").level) == [5, 6] * 3
    assert len(read(text, "--where", "lab=1|2")) == 9


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (rows("name,load", *["Bern,5;Chur,50"] * 3), [], "differ in 'name'"),
        (rows("ln_copies", "5", "6"), [], "logarithms"),
        (rows("logconc", "5", "999", "6"), [], "logarithms"),
        (rows("value,units", "5,log10 gc/L", "6,log10 gc/L"), [], "logarithms"),
        (rows("ratio", "-4", "0", "-3.5", "-3"), ["--log", "10"], "write ND"),
        ("date\n2024-01-15\n2024-01-18", [], "only dates"),
        (rows("samples", "4", "2"), [], "No column plainly"),
        (rows("version,copies", "1,5;2,6", "1,7;2,7"), [], "not all dates"),
        (
            rows("as_of,lab,copies", *["2024-03-01,a,5;2024-03-08,a,6;2024-03-01,b,9"] * 2),
            [],
            "differ in 'lab'",
        ),
        (rows("load", *"56789").replace("2024-01-21", "2025-01-21"), [], "2025-01-21 .* year mistyped"),
        (rows("Ct", "31", "29"), ["--count-column", "Ct"], "PCR cycles"),
        (rows("load", "5", "-6"), [], "'-6' in 'load' is negative"),
        (rows("load", "5", "6", ">9000"), [], "'>9000' in 'load' is not a number"),
        (rows("load", "5000", "6000"), ["--log", "10"], "too large"),
        (rows("load", "5", "6"), ["--limit", "0"], "above 0"),
        (rows("load", "5", "6"), ["--limit", "nan"], "a number or a header"),
        (rows("load,LOD", "5,1", "6,1"), ["--limit", "LOQ"], "Nearest: 'LOD'"),
        (rows("load,flow", "5,1", "6,0"), ["--flow-column", "flow"], "no flow above 0 for 2024-01-18"),
        (rows("N1,N2", "5,7", "6,4"), [], "Several columns"),
        (rows("load", "5", "6"), ["--cumulative"], "never added up"),
        (rows("load", *"56789") + "\n2024-13-45,7", [], "2024-13-45"),
        ("load\n5\n6", [], "No dates"),
        (rows("cases", "5", "6"), ["--kind", "count", "--limit", "3"], "is for a level"),
    ],
)
def test_a_doubt_or_a_fault_is_named(text, options, message):
    assert_refused(run(text, *options), message)


def test_zurich_s_influenza(shared):
    file = shared / "data" / "signals" / "zurich-flu" / "samples.csv"
    table, raw = read(file.read_text(), "--flow-column", "flow_ml_per_day"), pd.read_csv(file)
    same(table.level, raw.gc_per_ml * raw.flow_ml_per_day)
