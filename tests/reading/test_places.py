import numpy as np
import pytest

from pymc_rt import InputError


def test_codes_stay_text(read, table, cases):
    text = table("dep;jour;cas", "01;{d};{n}", "2A;{d};{twice}", "NA;{d};{thrice}")
    assert list(read(text)) == ["01", "2A", "NA"]
    assert read(text, region="1").tolist() == cases
    assert read(text, region="NA").tolist() == [3 * n for n in cases]


@pytest.mark.parametrize("typed", ["CÔTE D'IVOIRE", " cote d’ivoire ", "CIV"])
def test_a_place_is_found_however_it_is_typed(read, table, cases, typed):
    text = table("iso_code,country,date,cases", "CIV,Côte_d'Ivoire,{d},{n}", "GHA,Ghana,{d},{twice}")
    assert read(text, region=typed).tolist() == cases


def test_spellings_of_one_place_are_merged(read):
    text = "date,place,cases\n2020-03-01,Lyon,4\n2020-03-02, LYON,2\n2020-03-03,Lyon,3\n2020-03-01,Nice,1\n"
    assert read(text)["Lyon"].tolist() == [4, 2, 3]


@pytest.mark.parametrize(("typed", "nearest"), [("Itlay", "Italy"), ("South Korea", "Korea, South")])
def test_an_unknown_place_gets_the_nearest_names(read, table, typed, nearest):
    text = table("date;country;cases", "{d};Italy;{n}", "{d};South Sudan;{n}", "{d};Korea, South;{n}")
    with pytest.raises(InputError, match=f"Nearest: '{nearest}'"):
        read(text, region=typed)


@pytest.mark.parametrize(
    ("column", "whole", "part"), [("age", "0", "09"), ("group", "20+", "0-19"), ("series", "cases", "deaths")]
)
def test_groups_are_neither_summed_nor_taken_for_places(read, table, cases, column, whole, part):
    text = table(f"date,{column},value", f"{{d}},{whole},{{n}}", f"{{d}},{part},{{few}}")
    with pytest.raises(InputError, match=rf"'{column}' \(.*'{part}'\).*--where"):
        read(text)
    assert read(text, where={column: whole}).tolist() == cases
    with pytest.raises(InputError, match="No row has 'x'"):
        read(text, where={column: "x"})


@pytest.fixture
def country(table):
    def write(**provinces):
        rows = (f"{{d}},Mexico,{name.strip('_')},{{{field}}}" for name, field in provinces.items())
        return table("date,country,province,cases", *rows)

    return write


@pytest.mark.parametrize("label", ["_", "Total", "All provinces", "Total Mexico", "Mexico"])
def test_a_main_row_is_not_added_to_its_parts(read, country, cases, label):
    counts = read(country(North="n", South="twice", **{label: "thrice"}), region="Mexico")
    assert counts.tolist() == [3 * n for n in cases]


@pytest.mark.parametrize("label", ["West", "NB", "DE", "México", "_"])
def test_a_small_part_is_not_taken_for_the_main_row(read, country, cases, label):
    counts = read(country(North="n", South="twice", **{label: "few"}), region="Mexico")
    assert counts.tolist() == [3 * n + n // 10 for n in cases]
    assert "summed 3 'province' rows" in counts.attrs["reading"]


def test_a_total_under_another_name_is_not_summed(read, country):
    with pytest.raises(InputError, match="'MX' looks like the total"):
        read(country(North="n", South="twice", West="few", MX="thrice"), region="Mexico")
    with pytest.raises(InputError, match="'MX' looks like the total"):
        read(country(North="n", Sonora="n", South="twice", Oaxaca="twice", MX="thrice"), region="Mexico")


def test_a_large_part_named_after_the_country_is_a_doubt(read, country):
    with pytest.raises(InputError, match="or its largest part"):
        read(country(North="twice", South="twice", Mexico="thrice"), region="Mexico")


def test_a_sum_with_a_blank_part_is_blank(read, country):
    text = country(North="n", South="twice").replace("South,60\n", "South,\n")
    counts = read(text, region="Mexico")
    np.testing.assert_array_equal(counts[:3], [36, np.nan, 75])
    assert "1 sum left blank" in counts.attrs["reading"]


def test_counties_that_share_a_name_are_kept_apart(read, table, cases):
    rows = ("{d},Washington,Oregon,{n}", "{d},Washington,Utah,{twice}", "{d},King,Washington,{few}")
    text = table("date,county,state,cases", *rows, "{d},Kane,Utah,{n}", "{d},Lane,Oregon,{few}")
    assert read(text)["Utah"].tolist() == [3 * n for n in cases]
    with pytest.raises(InputError, match=r"occurs in 'county', 'state'.*--region-column"):
        read(text, region="Washington")
    assert (
        read(text, region="Washington", region_column="county", where={"state": "Oregon"}).tolist() == cases
    )


def test_the_kind_of_area_is_not_the_place(read, table):
    assert read(table("areaType,areaName,date,cases", "overview,UK,{d},{n}")).name == "UK"


@pytest.mark.parametrize(
    ("header", "cell"), [("adm_rate", "{rate:.2f}"), ("Adm_0_17", "{few}"), ("city traffic", "{many}")]
)
def test_a_measurement_under_a_place_word_is_no_place(read, table, cases, header, cell):
    assert read(table(f"date,cases,{header}", "{d},{n}," + cell)).tolist() == cases


def test_numbered_places_that_report_on_different_days_stay_apart(read):
    text = "date,health area,cases\n" + "".join(f"2024-01-{day},{1 + day % 2},5\n" for day in range(10, 20))
    assert list(read(text)) == ["1", "2"]
