"""Weeks, months and day numbers, and what the dates stand for."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_rt import InputError


def numbered(header, row, numbers=range(1, 7)):
    return header + "\n" + "".join(row.format(w=w, n=400 + w * 37 % 101) + "\n" for w in numbers)


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("Year,EW,Cases", "2024,{w},{n}", "2023-12-31"),
        ("Año,Semana epidemiológica,Casos", "2024,{w},{n}", "2023-12-31"),
        ("SE,casos,casos_est", "2024{w:02},{n},{n}.5", "2023-12-31"),
        ("vuosi,viikko,tapaukset", "2024,{w},{n}", "2024-01-01"),
        ("Meldejahr;Meldewoche;Fälle", "2024;KW {w};{n}", "2024-01-01"),
        ("Woche;Anzahl", "2024-KW{w:02};{n}", "2024-01-01"),
        ("year,p,cases", "2024,W{w:02},{n}", "2024-01-01"),
        ("week,inc", "2024{w:02},{n}", "2024-01-01"),
        ("semana,casos", "{w:02}/2024,{n}", "2024-01-01"),
        ("週,患者", "2024年第{w}週,{n}", "2024-01-01"),
        ("ISO_YEAR,MMWR_YEAR,MMWR_WEEK,cases", "2026,2026,{w},{n}", "2026-01-04"),
    ],
)
def test_numbered_weeks(read, header, row, first):
    counts = read(numbered(header, row))
    assert list(counts.index) == list(pd.date_range(first, periods=6, freq="7D"))
    assert (counts.iloc[0], counts.attrs["dated_by"]) == (437, "start")


@given(st.dates(datetime.date(1995, 1, 1), datetime.date(2035, 1, 1)), st.sampled_from(["iso", "mmwr"]))
def test_weeks_of_either_calendar_follow_one_another(read, day, weeks):
    starts = pd.date_range(day, periods=60, freq="W-MON" if weeks == "iso" else "W-SUN")
    middles = starts + pd.Timedelta(days=3)
    rows = [f"{middle.year},{(middle.day_of_year + 6) // 7},5" for middle in middles]
    assert list(read("\n".join(["year,week,cases", *rows]), weeks=weeks).index) == list(starts)


def test_a_long_history_in_the_layout_of_fluview(read):
    sundays = pd.date_range("1997-09-28", "2026-03-01", freq="7D")
    sizes = np.random.default_rng(0).integers(100, 9000, len(sundays))
    middles = sundays + pd.Timedelta(days=3)
    rows = [
        f"National,X,{day.year},{(day.day_of_year + 6) // 7},1.25,{n // 3},X,{n},{80 * n}"
        for day, n in zip(middles, sizes, strict=True)
    ]
    header = "REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,AGE 0-4,AGE 25-49,ILITOTAL,TOTAL PATIENTS"
    counts = read("\n".join(["VISITS FOR INFLUENZA-LIKE ILLNESS", header, *rows]))
    assert counts.to_dict() == dict(zip(sundays, sizes, strict=True))


def test_the_calendar_is_proved_by_a_week_53_or_stated(read):
    assert read(numbered("year,week,cases", "2025,{w},{n}", range(50, 54))).index[-1] == pd.Timestamp(
        "2025-12-28"
    )
    assert "taken to be ISO weeks" in read(numbered("year,week,cases", "2025,{w},{n}")).attrs["reading"]
    ends = read(numbered("year,week,cases", "2024,{w},{n}"), dated_by="end")
    assert (ends.index[0], ends.attrs["dated_by"]) == (pd.Timestamp("2024-01-07"), "end")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("a,b,cases", "2024,{w},{n}"),
        ("p,cases", "2024{w:02},{n}"),
        ("p,cases", "2024-{w:02},{n}"),
        ("hét,eset", "{w},{n}"),
        ("EW,cases", "{w},{n}"),
        ("season,week,cases", "2023-24,{w},{n}"),
        ("year,cases", "200{w},{n}"),
        ("month,day,cases", "3,{w},{n}"),
    ],
)
def test_periods_never_become_days(read, header, row):
    with pytest.raises(InputError, match="week"):
        read(numbered(header, row))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("month,cases", "2024-{w:02},{n}"),
        ("mois,cas", "{w:02}/2024,{n}"),
        ("t,cases", "2024M{w:02},{n}"),
        ("year,month,cases", "2024,{w},{n}"),
        ("date,cases", "2024-{w:02}-01,{n}"),
    ],
)
def test_months(read, header, row):
    counts = read(numbered(header, row))
    assert list(counts.index) == list(pd.date_range("2024-01-01", periods=6, freq="MS"))
    assert counts.attrs["dated_by"] == "start"


@pytest.mark.parametrize("frequency", ["W", "M"])
@pytest.mark.parametrize(("date", "side"), [(None, "start"), ("a", "start"), ("b", "end")])
def test_first_and_last_days_side_by_side(read, frequency, date, side):
    periods = pd.period_range("2024-01-01", periods=5, freq=frequency)
    table = pd.DataFrame({"a": periods.start_time, "b": periods.end_time.date, "cases": [5, 9, 2, 7, 4]})
    assert read(table.to_csv(index=False), date=date).attrs["dated_by"] == side


@pytest.mark.parametrize(
    ("header", "side", "event"),
    [
        ("SDATE", "start", None),
        ("data_iniSE", "start", None),
        ("week_ending", "end", None),
        ("date", None, None),
        ("fecha_inicio_sintomas", None, "onset"),
        ("Meldedatum", None, "report"),
        ("date de prélèvement", None, "specimen"),
        ("date_of_death", None, "death"),
        ("admission date", None, "admission"),
        ("診断日", None, "diagnosis"),
    ],
)
def test_what_a_header_says_of_its_dates(read, table, header, side, event):
    attrs = read(table(f"{header},cases", "{d},{n}", step=7)).attrs
    assert (attrs.get("dated_by"), attrs.get("event"), attrs.get("line_list")) == (side, event, None)


def test_day_numbers_in_any_order_and_with_gaps(read):
    np.testing.assert_array_equal(read("day,cases\n5,9\n4,2\n2,6\n1,3\n"), [3, 6, np.nan, 2, 9])
    with pytest.raises(InputError, match="start again"):
        read(numbered("day,cases", "{w},{n}", [29, 30, 31, 1, 2, 3]))


def test_dates_that_a_spreadsheet_has_mangled(read):
    with pytest.raises(InputError, match=r"mix patterns.*out of order"):
        read("date,cases\n3/30/21,4\n3/31/21,2\n2004/1/21,7\n2004/2/21,5\n4/13/21,3\n")


@pytest.mark.parametrize("options", [{}, {"date": "Date"}, {"date": "Date", "date_format": "%d-%b"}])
def test_a_missing_year_is_named(read, table, options):
    with pytest.raises(InputError, match="year is missing"):
        read(table("Date,cases", "{d:%d-%b},{n}"), **options)


def test_weeks_or_months_are_settled_either_way(read):
    text = numbered("p,cases", "2024{w:02},{n}")
    with pytest.raises(InputError, match="'%Y%m'"):
        read(text)
    assert read(text, date_format="%Y%m").index[1] == pd.Timestamp("2024-02-01")
    assert read(text, weeks="iso").index[1] == pd.Timestamp("2024-01-08")


def test_a_total_below_numbered_weeks_is_a_footer(read):
    assert len(read(numbered("year,week,cases", "2024,{w},{n}") + "Total,,2700\n")) == 6


def test_weeks_under_an_unknown_header_are_read_once_they_are_named(read):
    text = numbered("a,b,cases", "2024,{w},{n}")
    with pytest.raises(InputError, match=r"--date-column.*--weeks"):
        read(text)
    assert list(read(text, date="b", weeks="iso").index) == list(pd.date_range("2024", periods=6, freq="7D"))


@pytest.mark.parametrize(
    ("first", "side"), [("2024-01-01", "start"), ("2023-12-31", "start"), ("2024-01-07", None)]
)
def test_the_number_of_a_week_shows_which_end_its_date_is(read, first, side):
    days = pd.date_range(first, periods=5, freq="7D")
    table = pd.DataFrame({"date": days, "week": range(1, 6), "cases": [5, 9, 2, 7, 4]})
    assert read(table.to_csv(index=False)).attrs.get("dated_by") == side


@pytest.mark.parametrize(
    ("weeks", "named"),
    [
        ("2022,50 2022,51 2022,52 2023,1 2023,2 2023,52", "Week 52 of 2023.*of 2022"),
        ("2024,1 2024,50 2024,51 2024,52 2025,1", "Week 1 of 2024.*of 2025"),
    ],
)
def test_a_week_over_new_year_under_the_calendar_s_year_is_named(read, weeks, named):
    with pytest.raises(InputError, match=named):
        read("year,week,cases\n" + "".join(f"{week},5\n" for week in weeks.split()))


@pytest.mark.parametrize(
    ("title", "first"), [("Measles in 2024", "2024-01-08"), ("Epi weeks, 2024", "2024-01-07")]
)
def test_weeks_across_the_top_take_their_year_from_the_title(read, title, first):
    table = "Town;Week 2;Week 3;Week 4;Total\nAsh;9;4;7;20\nElm;-;2;-;2\nTotal;9;6;7;22\n"
    counts = read(f"{title}\n{table}")
    assert counts.to_dict("list") == {"Ash": [9, 4, 7], "Elm": [0, 2, 0]}
    assert list(counts.index) == list(pd.date_range(first, periods=3, freq="7D"))
    assert read(f"{title}\n{table}", region="Total").tolist() == [9, 6, 7]
    for unclear in ("", "Measles in 2023 and 2024\n", "Season 2023/24\n"):
        with pytest.raises(InputError, match="one year"):
            read(unclear + table)
