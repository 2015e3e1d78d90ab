"""Levels, effects, covariates and holidays, from files as laboratories and offices write them."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_rt as rt
from pymc_rt.cli.sources import SignalFile
from pymc_rt.reading.covariates import read_covariates
from pymc_rt.reading.request import Request
from pymc_rt.reading.side_files import read_holiday_file


def read(text, kind="level", **options):
    return SignalFile(file=io.StringIO(text), kind=kind, **options).read()


def rows(header, *cells, step=3):
    days = pd.date_range("2024-01-15", periods=len(cells), freq=f"{step}D")
    lines = [
        f"{day:%Y-%m-%d},{row}" for day, cell in zip(days, cells, strict=True) for row in cell.split(";")
    ]
    return "\n".join([f"date,{header}", *lines])


def same(values, expected):
    np.testing.assert_allclose(values, expected, rtol=1e-12)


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
    table = read(text, region="north", flow="flow").table()
    days, levels, limits = zip(*sorted(expected, key=lambda row: row[0]), strict=True)
    assert list(table.index.date) == list(days)
    same(table.level, levels)
    same(table.limit, limits)


def test_a_cell_s_own_limit_beats_the_column_s():
    table = read(rows("gc/L,LOD", "1200,50", "<80,50", "BDL,60", "n.d.,", "30,50"), limit="LOD").table()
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
    table = read(rows(header, *cells)).table()
    same(table.level, [9, 0, 7])
    same(table.limit, [NAN, limit, NAN])


def test_another_analyte_marks_nothing():
    same(read(rows("covid,mpox", "9,ND", "4,", "7,ND"), count="covid").table().level, [9, 4, 7])


def test_logarithms_and_their_limits():
    table = read(rows("log10 copies", "3", "-1", "<1", "0"), log="10", limit="0.5").table()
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
    table = read(rows("load", "90", cell, "70")).table()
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
    same(read(rows(f"value,{header}", *cells)).table().level, [9, 0, 7, 0])


@pytest.mark.parametrize("other", ["flu_detected", "inhibition_detect", "rain detected", "n2_below_lod"])
def test_the_detection_of_something_else_marks_nothing(other):
    text = rows(f"n1_copies,{other},covid_detected", "9,no,yes", "2,yes,no", "7,yes,yes", "8,no,yes")
    same(read(text).table().level, [9, 0, 7, 8])


@pytest.mark.parametrize(
    ("cells", "options"),
    [(("5200", "1e-300", "4100", "0.0", "3900"), {}), (("3.7", "0", "3.6", "0", "3.5"), {"log": "10"})],
)
def test_a_placeholder_is_not_detected_whatever_the_flow(cells, options):
    text = rows("copies,flow", *(f"{cell},{10 + day}" for day, cell in enumerate((*cells, cells[1]))))
    contents = read(text, flow="flow", **options)
    assert list(contents.table().level == 0) == [False, True] * 3
    assert "read as not detected" in contents.reading


def test_a_filled_reading_is_read_once_whatever_the_flow():
    weeks = [410, 530, 480, 720, 905, 860, 1130]
    text = rows("copies,flow", *(f"{weeks[day // 7]},{100 + day}" for day in range(49)), step=1)
    contents = read(text, flow="flow")
    same(contents.table().level, weeks * np.arange(100, 149, 7))
    assert "left out 42 rows" in contents.reading


@pytest.mark.parametrize(
    "header", ["logconc", "LNCOPIES", "conclog10", "lgRNA", "logaritmo", "logww", "lnN1"]
)
def test_log_need_not_be_a_word_of_its_own(header):
    with pytest.raises(rt.InputError, match="--log"):
        read(rows(header, "3", "4"))
    same(read(rows(header, "3", "4"), log="10").table().level, [1e3, 1e4])


def test_a_signal_does_not_ask_again_about_logarithms():
    values = read(rows("logconc", "3", "4"), log="none").places[""].values
    assert rt.Signal(values, kind="level").values.tolist() == [3, 4]


@pytest.mark.parametrize("header", ["Logan", "Logroño", "Lincoln", "Köln", "virology", "catalog"])
def test_other_words_are_no_logarithms(header):
    same(read(rows(header, "3", "4")).table().level, [3, 4])


@pytest.mark.parametrize(
    "header", ["RNA_flow_per_100000", "flow_normalised", "flow-adjusted N1", "gc x flow"]
)
def test_a_load_is_no_flow(header):
    text = rows(
        f"n_samples,sites,flow_litres,{header}", *(f"{2 + n % 2},{3 + n % 2},70,{n}e12" for n in (5, 8, 7, 6))
    )
    contents = read(text)
    same(contents.table().level, [5e12, 8e12, 7e12, 6e12])
    assert "'flow_litres' was not used" in contents.reading


@pytest.mark.parametrize("options", [{"region": "Ash"}, {"count": "Ash"}])
@pytest.mark.parametrize("other", ["Lake District", "Station 2", "CITY WORKS NORTH"])
def test_another_plant_s_column_holds_no_places(other, options):
    text = rows(f"Ash,{other}", "5,", "6,", "8,", "7,", "9,40", "4,40")
    same(read(text, **options).table().level, [5, 6, 8, 7, 9, 4])


@pytest.mark.parametrize("header", ["as_of", "Datenstand", "published"])
def test_snapshots_give_each_site_s_latest_readings(header):
    old, new = "2024-02-01", "2024-02-08"
    cells = [f"{new},A,1;{old},A,1;{old},B,5"] * 4 + [f"{new},A,3;{new},A,4;{old},A,2;{old},B,6;{new},B,"]
    contents = read(rows(f"{header},site,percent", *cells))
    assert [list(own.values) for own in contents.places.values()] == [[1, 1, 1, 1, 3, 4], [5, 5, 5, 5, 6]]
    assert "2 snapshots" in contents.reading


def test_a_place_word_does_not_make_numbers_places():
    text = rows("district visitors", "12", "30", "12", "12", step=1)
    assert rt.read_counts(io.StringIO(text)).tolist() == [12, 30, 12, 12]
    assert read_covariates(io.StringIO(text), Request.of({}), [""])[""].shape == (4, 1)
    for place in ("region", "county code"):
        text = rows(f"city traffic,{place}", "80,1;60,2", "80,1;60,2", "60,1;80,2")
        found = read_covariates(io.StringIO(text), Request.of({}), ["2"])["2"]
        assert found.to_dict("list") == {"city traffic": [60, 60, 80]}


def test_a_missing_flow_is_its_day_s_or_else_the_median():
    contents = read(rows("copies,flow", "1,10;2,", "1,", "1,30", "1,20"), flow="flow")
    same(contents.table().level, [10, 20, 15, 30, 20])
    assert "1 reading without a flow" in contents.reading


@pytest.mark.parametrize(
    "text",
    [
        "week,% visits\n2024-W02,1.5%\n2024-W03,2.5%\n2024-W04,3%",
        "week_ending,pct\n2024-01-14,1.5\n2024-01-21,2.5\n2024-01-28,3",
    ],
)
def test_a_week_s_value_is_dated_by_its_middle(text):
    table = read(text).table()
    assert list(table.index.day) == [11, 18, 25] and list(table.level) == [1.5, 2.5, 3]


def test_sites_sampled_on_different_days_are_not_one_series():
    places = read(rows("WWTP,load", "A,1", "B,100", "A,2", "B,200")).places
    assert {name: list(own.values) for name, own in places.items()} == {"A": [1, 2], "B": [100, 200]}
    assert list(read(rows("A,B", "1,100", "2,200"), region="b").table().level) == [100, 200]


def test_a_site_s_spellings_are_joined():
    contents = read(
        rows("site,load", "Bern,1;Bern.,2;Chur,9", "Bern,3;Chur,9", "Bern,4;Chur,9"), region="Bern"
    )
    assert list(contents.table().level) == [1, 2, 3, 4] and "'Bern.' joined" in contents.reading


def test_laboratories_are_pooled_only_when_listed():
    text = rows("lab,replicate,load", *["1,a,5;1,b,6;2,a,50"] * 3)
    with pytest.raises(rt.InputError, match="differ in 'lab'"):
        read(text)
    assert list(read(text, where={"lab": "1"}).table().level) == [5, 6] * 3
    assert len(read(text, where={"lab": "1|2"}).table()) == 9


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (rows("name,load", *["Bern,5;Chur,50"] * 3), {}, "differ in 'name'"),
        (rows("ln_copies", "5", "6"), {}, "logarithms"),
        (rows("value,units", "5,log10 gc/L", "6,log10 gc/L"), {}, "logarithms"),
        (rows("ratio", "-4", "0", "-3.5", "-3"), {"log": "10"}, "write ND"),
        ("date\n2024-01-15\n2024-01-18", {}, "only dates"),
        (rows("samples", "4", "2"), {}, "No column plainly"),
        (rows("version,copies", "1,5;2,6", "1,7;2,7"), {}, "not all dates"),
        (
            rows("as_of,lab,copies", *["2024-03-01,a,5;2024-03-08,a,6;2024-03-01,b,9"] * 2),
            {},
            "differ in 'lab'",
        ),
        (rows("load", *"56789").replace("2024-01-21", "2025-01-21"), {}, "2025-01-21 .* year mistyped"),
        (rows("Ct", "31", "29"), {"count": "Ct"}, "PCR cycles"),
        (rows("load", "5", "-6"), {}, "'-6' in 'load' is negative"),
        (rows("load", "5", "6", ">9000"), {}, "'>9000' in 'load' is not a number"),
        (rows("load", "5000", "6000"), {"log": "10"}, "too large"),
        (rows("load", "5", "6"), {"limit": "0"}, "above 0"),
        (rows("load", "5", "6"), {"limit": "nan"}, "a number or a header"),
        (rows("load,LOD", "5,1", "6,1"), {"limit": "LOQ"}, "Nearest: 'LOD'"),
        (rows("load,flow", "5,1", "6,0"), {"flow": "flow"}, "no flow above 0 for 2024-01-18"),
        (rows("N1,N2", "5,7", "6,4"), {}, "Several columns"),
        (rows("load", "5", "6"), {"cumulative": True}, "never added up"),
        (rows("load", *"56789") + "\n2024-13-45,7", {}, "2024-13-45"),
        ("load\n5\n6", {}, "No dates"),
        (rows("cases", "5", "6"), {"kind": "count", "limit": "3"}, "is for a level"),
    ],
)
def test_a_doubt_or_a_fault_is_named(text, options, message):
    with pytest.raises(rt.InputError, match=message):
        read(text, **options)


def test_effects_follow_their_place_and_are_not_taken_for_counts():
    text = rows("region,n,tests,free", "A,5,10,no;B,7,100,no", "A,4,20,yes;B,3,200,no", step=1)
    south = read(text, "count", effects=["log(tests)", "free"]).places["B"]
    assert list(south.values) == [7, 3] and list(south.effects) == ["log(tests)", "free"]
    same(south.effects, [[np.log(100), 0], [np.log(200), 0]])
    assert south.effects.index.equals(south.values.index)
    numbered = read("day,cases,x\n3,5,0\n4,2,1\n5,7,1", "count", effects=["x"]).places[""]
    assert list(numbered.effects.index) == list(numbered.values.index) == [0, 1, 2]


def test_covariates_by_place_and_holidays():
    plain, text = Request.of({}), rows("region,closed", "A,0;B,1", "A,1;B,0")
    assert list(read_covariates(io.StringIO(text), plain, ["B"])["B"].closed) == [1, 0]
    with pytest.raises(rt.InputError, match="no rows for 'C'"):
        read_covariates(io.StringIO(text), plain, ["C"])
    for days in ("2024-12-25\n2025-01-01", "name,date\nChristmas,25/12/2024\nNew Year,01/01/2025"):
        assert read_holiday_file(io.StringIO(days), plain)[0] == list(
            pd.to_datetime(["2024-12-25", "2025-01-01"])
        )
    assert len(read_holiday_file(io.StringIO("2024-12-25\n"), plain)[0]) == 1
    with pytest.raises(rt.InputError, match="2024-13-45"):
        read_holiday_file(io.StringIO("date\n2024-12-24\n2024-12-25\n2024-12-26\n2024-13-45"), plain)


def test_zurich_s_influenza(shared):
    file = shared / "data" / "signals" / "zurich-flu" / "samples.csv"
    table, raw = read(file.read_text(), flow="flow_ml_per_day").table(), pd.read_csv(file)
    same(table.level, raw.gc_per_ml * raw.flow_ml_per_day)


@pytest.mark.parametrize(("yes", "no"), [("ja", "nein"), ("VRAI", "FAUX"), ("sí", "no"), ("1,0", "0,0")])
def test_every_column_takes_the_same_words_for_yes_and_no(yes, no):
    def text(header):
        cells = zip((15, 15, 16), (9, 2, 7), (no, yes, no), strict=True)
        return f"date;{header}\n" + "".join(f"2024-01-{day};{n};{said}\n" for day, n, said in cells)

    assert read(text("value;below_lod")).table().level.tolist() == [9, 0, 7]
    assert read(text("value;rain"), effects=["rain"]).places[""].effects.rain.tolist() == [0, 1, 0]
    assert read(text("age;imported"), "count", imported="imported").imported.tolist() == [1, 0]
    assert (
        "1 of 3 cases"
        in rt.read_counts(io.StringIO(text("age;duplicate")), count="rows").attrs["warnings"][0]
    )
