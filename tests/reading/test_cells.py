"""Dates, numbers and encodings."""

import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_rt import InputError


@pytest.mark.parametrize(
    "cell",
    [
        "{d:%d/%m/%Y}",
        "{d.month}/{d.day}/20",
        "{d:%d.%m.%y}",
        "{d:%Y%m%d}",
        "{d:%G-W%V-%u}",
        "{d:%d-%b-%y}",
        "{d:%A, %B %d, %Y}",
        "{d.day} de marzo de 2020",
        "2020年3月{d.day}日",
        "{d:%Y. %m. %d.}",
        "{d}T23:00:00-05:00",
        "{d:%m/%d/%Y} 12:00:00 AM",
        "{serial}",
        "{serial}.75",
    ],
)
def test_ways_to_write_a_date(read, table, cell):
    assert read(table("date;cases", cell + ";{n}")).index.equals(pd.date_range("2020-03-05", periods=20))


def test_dates_that_read_either_way_need_a_pattern(read):
    text = "date,cases\n01/02/2020,3\n02/02/2020,5\n03/02/2020,4\n"
    with pytest.raises(InputError, match=r"day first, '%d/%m/%Y'.*month first, '%m/%d/%Y'.*--date-format"):
        read(text)
    assert read(text, date_format="%d/%m/%Y").index.equals(pd.date_range("2020-02-01", periods=3))
    with pytest.raises(InputError, match="does not fit"):
        read(text, date_format="%Y-%m-%d")


@given(
    st.dates(datetime.date(1990, 1, 1), datetime.date(2035, 1, 1)),
    st.integers(3, 40),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y/%m/%d", "%d %b %Y"]),
)
def test_dates_are_read_rightly_or_refused(read, start, length, pattern):
    days = pd.date_range(start, periods=length)
    text = "date,new cases\n" + "".join(f"{day:{pattern}},4\n" for day in days)
    try:
        counts = read(text)
    except InputError as error:
        assert "either way" in str(error)
        counts = read(text, date_format=pattern)
    assert counts.index.equals(days)


@pytest.mark.parametrize(
    ("header", "cell"), [("week", "{d:%G-W%V}"), ("year_week", "{d:%G-%V}"), ("year,week", "{d:%G,%V}")]
)
def test_an_iso_week_is_dated_by_its_monday(read, table, header, cell):
    counts = read(table(header + ",cases", cell + ",{n}", start="2020-11-02", step=7))
    assert counts.index.equals(pd.date_range("2020-11-02", periods=20, freq="7D"))
    assert counts.attrs["dated_by"] == "start"


@pytest.mark.parametrize("header", ["MMWR year,MMWR week", "year,epiweek"])
def test_an_mmwr_week_is_dated_by_its_sunday(read, header):
    counts = read(f"{header},cases\n2014,52,8\n2014,53,4\n2015,1,5\n")
    assert counts.index.equals(pd.date_range("2014-12-21", periods=3, freq="7D"))


@pytest.mark.parametrize(("header", "label"), [("week ending", None), ("week starting", "start")])
def test_weekly_dates_are_kept_as_written(read, table, header, label):
    counts = read(table(header + ",cases", "{d},{n}", step=7))
    assert counts.index.equals(pd.date_range("2020-03-05", periods=20, freq="7D"))
    assert counts.attrs["reading"].startswith("Read weekly counts")
    assert (counts.attrs.get("dated_by") == "start") == (label == "start")


@pytest.mark.parametrize("typo", ["2202-03-10", "0202-03-10", "2020-02-30"])
def test_a_mistyped_date_is_named(read, table, typo):
    with pytest.raises(InputError, match=typo):
        read(table("date,cases", "{d},{n}").replace("2020-03-10", typo))


def test_a_long_gap_is_noted(read, table):
    counts = read(table("date,cases", "{d},{n}").replace("2020-03-10", "2021-03-10"))
    assert "no dates between 2020-03-24 and 2021-03-10" in counts.attrs["reading"]


@pytest.mark.parametrize("mark", [",", ".", " ", "\u202f", "'"])
def test_thousands_separators(read, table, cases, mark):
    text = table("date;cases", "{d};{many:_}").replace("_", mark)
    assert read(text).tolist() == [37 * n for n in cases]


@pytest.mark.parametrize(
    ("cell", "value"),
    [("901,00", 901), ("1.234,5", 1234.5), ("12,34,567", 1234567), ("−4", -4), ("１２", 12)],
)
def test_ways_to_write_a_number(read, cell, value):
    assert read(f"date;cases\n2020-03-01;{cell}\n2020-03-02;3\n").tolist() == [value, 3]


def test_a_number_that_reads_either_way_needs_the_decimal_mark(read):
    text = "date;cases\n2020-03-01;1.234\n2020-03-02;1.100\n"
    with pytest.raises(InputError, match=r"'1\.234'.*--decimal"):
        read(text)
    assert read(text, decimal=",").tolist() == [1234, 1100]
    assert read(text, decimal=".").tolist() == [1.234, 1.1]


@pytest.mark.parametrize(
    ("encoding", "header", "places"),
    [
        *(
            (name, "date,région,cas", ["Isère", "Rhône"])
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")
        ),
        ("cp1250", "data,region,przypadki", ["łódzkie", "śląskie"]),
        ("cp1251", "Дата,Регион,Случаи", ["Москва", "Тула"]),
        ("cp1253", "Ημερομηνία,Περιοχή,Κρούσματα", ["Αττική", "Κρήτη"]),
        ("cp932", "日付,都道府県,感染者数", ["東京都", "大阪府"]),
        ("euc_jp", "日付,都道府県,感染者数", ["東京都", "大阪府"]),
        ("gb18030", "日期,省份,新增确诊", ["湖北", "广东"]),
        ("cp950", "日期,縣市,確診", ["臺北市", "高雄市"]),
        ("cp949", "날짜,지역,신규확진자", ["서울", "부산"]),
    ],
)
def test_encodings_are_recognised(read, table, cases, encoding, header, places):
    text = table(header, *(f"{{d}},{place},{{n}}" for place in places)).replace("\n", "\r\n")
    assert read(text.encode(encoding)).to_dict("list") == dict.fromkeys(places, cases)


@pytest.mark.parametrize(
    ("encoding", "place"),
    [("cp932", "札幌"), ("cp1252", "Köln"), ("cp1252", "Málaga"), ("cp1255", "ירושלים")],
)
def test_one_name_shows_its_code_page_and_the_account_names_the_option(read, table, encoding, place):
    counts = read(table("date,city,cases", f"{{d}},{place},{{n}}").encode(encoding))
    assert counts.name == place and "--encoding" in counts.attrs["reading"]


def test_a_named_encoding_is_used_or_refused(read, table):
    data = table("date,place,cases", "{d},Isère,{n}").encode("cp850")
    assert read(data, encoding="cp850").name == "Isère"
    for wrong in ("utf-8", "no-such-codec"):
        with pytest.raises(InputError, match="--encoding"):
            read(data, encoding=wrong)


@given(
    counts=st.lists(st.integers(-50, 999_999), min_size=3, max_size=20),
    separator=st.sampled_from(",;\t"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from([[], ["Bulletin épidémiologique", ""]]),
    order=st.sampled_from([1, -1]),
)
def test_a_saved_file_equals_its_clean_form(read, counts, separator, newline, encoding, title, order):
    days = pd.date_range("2021-01-01", periods=len(counts))
    rows = [f"{day:%Y-%m-%d}{separator}{n}" for day, n in zip(days, counts, strict=True)]
    text = newline.join([*title, f"date{separator}new cases", *rows[::order]])
    assert read(text.encode(encoding)).to_dict() == dict(zip(days, counts, strict=True))


CELLS = [
    "",
    "date",
    "cases",
    "region",
    "week",
    "2020-03-01",
    "2/3/20",
    "2020-W10",
    "4",
    "1.234",
    "NA",
    '"',
    "é",
]


JUNK = st.lists(st.lists(st.sampled_from(CELLS), max_size=4).map(",".join), max_size=6).map("\n".join)


@given(JUNK, st.lists(st.integers(0, 999), min_size=3, max_size=8))
def test_any_text_is_read_or_refused_and_spoils_no_other_place(read, junk, values):
    try:
        counts = read(junk)
    except InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert counts.index.is_monotonic_increasing and counts.index.is_unique
    # With the same cells as another place's rows, a refusal is a failure.
    days = pd.date_range("2020-03-01", periods=len(values))
    rows = [f"Here,{day:%Y-%m-%d},{n}" for day, n in zip(days, values, strict=True)]
    rows += [f"There,{line}" for line in junk.replace('"', "").splitlines()]
    counts = read("\n".join(["region,date,new cases", *rows]), region="Here")
    assert counts.to_dict() == dict(zip(days, values, strict=True))


@pytest.mark.parametrize("mark", ".,")
def test_an_exponent_shows_the_decimal_mark(read, mark):
    rows = [f"2024-01-{day:02};1{mark}{digits}E+03" for day, digits in enumerate([501, 478, 523, 490], 13)]
    assert read("\n".join(["date;cases", *rows])).tolist() == [1501, 1478, 1523, 1490]
