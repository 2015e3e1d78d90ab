import pandas as pd
import pytest

from tests.reading.conftest import doubts


@pytest.mark.parametrize(
    "header",
    ["7-day average", "cases_7d_avg", "cases_ma7", "Daily mean", "7-Tage-Mittelwert", "cases per day",
     "media móvil 7 días", "moyenne sur 7 jours", "SevenDayAverage"],
)  # fmt: skip
def test_a_daily_average_given_weekly_becomes_the_total_of_the_week(read, table, cases, header):
    counts = read(table(f"date,{header}", "{d},{rate:.2f}", step=7))
    assert counts.tolist() == cases and "multiplied by 7" in counts.attrs["reading"]
    assert not doubts(counts)
    assert read(table(f"date,{header}", "{d},{n}")).tolist() == cases


def test_a_label_may_say_average(read, table, cases):
    assert read(table("date,metric,value", "{d},7-day average,{rate:.2f}", step=7)).tolist() == cases


@pytest.mark.parametrize(("header", "step"), [("weekly average", 7), ("smoothed", 7), ("7-day average", 14)])
def test_an_average_of_unknown_scale_is_kept_with_a_warning(read, table, cases, header, step):
    counts = read(table(f"date,{header}", "{d},{n}", step=step))
    (warning,) = doubts(counts)
    assert counts.tolist() == cases and "seem to be averages" in warning


@pytest.mark.parametrize("header", ["7-day total", "cases last 7 days", "7-day average per 100k", "MA"])
def test_totals_and_rates_are_left_alone(read, table, cases, header):
    counts = read(table(f"date,{header}", "{d},{n}", step=7))
    assert counts.tolist() == cases and not doubts(counts)


def test_a_series_named_as_an_average_gets_a_warning(cases):
    weekly = pd.Series(cases, pd.date_range("2022-01-02", periods=20, freq="7D"))
    assert "seem to be averages" in doubts(weekly.rename("7-day average"))[0]
    assert not doubts(weekly.rename("Moyenne-Guinée"))
