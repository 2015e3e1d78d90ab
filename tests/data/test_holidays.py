import io

import holidays
import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.data.holidays import holidays_among, read_holidays, review_holidays
from pymc_rt.errors import InputError
from pymc_rt.reading.request import Request
from pymc_rt.reading.side_files import read_holiday_file

YEAR = pd.date_range("2023-01-01", "2023-12-31")
SPRING = pd.date_range("2023-03-20", "2023-05-14")
OFF = pd.to_datetime(["2023-04-07", "2023-04-10", "2023-05-01"])
MARKED, WEEKEND = pd.Series(SPRING.isin(OFF), SPRING), pd.Series(SPRING.day_of_week > 4, SPRING)


def among(given, dates=YEAR):
    return holidays_among(read_holidays(given), dates).intersection(dates)


def said(given, dates=SPRING):
    remarks = review_holidays(read_holidays(given), dates)
    return " ".join(remarks.notes), " ".join(remarks.cautions)


def from_file(table):
    return read_holiday_file(io.StringIO(table.to_csv(index_label="date")), Request.of({}))


def spelt(yes, no):
    return MARKED.map({True: yes, False: no})


@pytest.mark.parametrize(
    "columns",
    [
        {"holiday": spelt(1, 0)},
        {"Feiertag": spelt("ja", "nein")},
        {"férié": spelt("x", "")},
        {"flag": MARKED},
        {"holiday": spelt("1.00E+00", "0.00")},
        {"holiday_name": spelt("Some feast", "")},
        {"name": spelt("Some feast", "")},
        {"is_weekend": WEEKEND, "is_holiday": MARKED, "school_holiday": SPRING.day < 15, "cases": SPRING.day},
        {"weekend_or_holiday": MARKED | WEEKEND},
    ],
)
def test_a_calendar_gives_only_its_marked_days(columns):
    table = pd.DataFrame(columns, SPRING)
    days, header = from_file(table)
    assert days == list(OFF) and header in columns
    assert from_file(table[~WEEKEND])[0] == list(OFF)


@pytest.mark.parametrize(
    "columns",
    [{}, {"holiday": ["a", "b", "c"]}, {"national": [1, 0, 0]}, {"holiday": 1}, {"note": ["", "", "moved"]}],
)
def test_a_list_keeps_every_row(columns):
    assert from_file(pd.DataFrame(columns, OFF)) == (list(OFF), None)
    assert len(from_file(pd.DataFrame(columns, SPRING[:3]))[0]) == 3


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"cases": SPRING.day}, "plainly marks"),
        ({"holiday": spelt("Some feast", "Regular day")}, "plainly marks"),
        ({"day_type": spelt("holiday", "workday").mask(WEEKEND, "weekend")}, "plainly marks"),
        ({"is_working_day": ~(MARKED | WEEKEND)}, "plainly marks"),
        ({"holiday": 0}, "marks no day"),
        ({"holiday": ""}, "marks no day"),
        ({"holiday": spelt("1", "0").mask(SPRING.day == 9, "#REF!")}, "plainly marks"),
        ({"holiday_north": MARKED, "holiday_south": SPRING.day == 1}, "they differ"),
    ],
)
def test_an_unclear_calendar_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        from_file(pd.DataFrame(columns, SPRING))


def test_marks_in_python():
    for given in (
        MARKED,
        spelt(1, 0),
        spelt(1.0, None),
        MARKED.to_dict(),
        spelt("Feast", None),
        pd.Series(OFF),
    ):
        assert list(among(given)) == list(OFF)
    with pytest.raises(InputError, match="not the days themselves"):
        read_holidays([0, 0, 1, 0])
    assert "56 of the 56 days" in said(SPRING)[1]


def test_every_part_is_accepted_in_any_case():
    for country in ("DE", "IT", "NZ", "CH", "GB"):
        calendar = holidays.country_holidays(country)
        for part in (*calendar.subdivisions, *calendar.subdivisions_aliases):
            for code in (f"{country}-{part}".lower(), f"{country}_{part}".upper()):
                assert read_holidays(code) == code
    assert "2023-04-10" in among("uk-england") and "2023-04-10" not in among("GB-Scotland")
    assert "2023-12-25" in among("DEU-by") and "2023-01-02" in among("US")


def test_an_ordinary_sunday_is_no_holiday():
    for given in ("SE", holidays.SE(years=2023, include_sundays=True)):
        assert "2023-04-09" in among(given) and "2023-04-16" not in among(given)
    assert "2023-06-23" in among("SE")


def test_a_country_names_the_parts_whose_holidays_it_lacks():
    warning = said("GB")[1]
    assert "2023-04-10" in warning and "GB-ENG" in warning and "GB-SCT" not in warning
    assert "CH-ZH" in said("CH")[1]
    assert said("GB-ENG") == ("", "")
    note, warning = said("DE", pd.date_range("2023-05-01", "2023-06-30"))
    assert "DE-BY" in note and not warning
    assert "2023-01-03" in said("JP", YEAR)[0]


def test_years_that_a_calendar_lacks_are_named():
    assert "none of the holidays of 'UA' in 2023" in said("UA")[1]
    assert "only some" in said("IN", pd.date_range("1995-01-01", periods=60))[1]
    assert "does not cover 2023" in said(holidays.FR(years=2022))[1]
    assert said(holidays.FR(years=2023)) == ("", "")


def test_a_market_is_no_country():
    with pytest.raises(InputError, match="not a country's code"):
        read_holidays("NYSE")


def test_the_estimate_says_what_a_code_lacks():
    counts = pd.Series(np.random.default_rng(0).poisson(200, len(SPRING)), SPRING)
    with pytest.warns(UserWarning, match="GB-ENG"):
        rt.estimate(
            counts, serial_interval="Covid-19", holidays="GB", draws=50, tune=30, cores=1, random_seed=0
        )
