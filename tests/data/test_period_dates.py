"""Tables that are dated by the first or the last day of each period."""

import io

import numpy as np
import pandas as pd
import pytest

from pymc_rt.data.covariates import checked_frame, covariates_by_day, effects_by_day, periods_dated
from pymc_rt.data.record import count_record
from pymc_rt.errors import InputError
from pymc_rt.reading.request import Request
from pymc_rt.reading.side_files import read_covariates

DAYS = pd.date_range("2022-05-02", periods=35)
VALUES = [0.0, 1.0, 1.0, 0.0, 1.0]


def covariate(index, days=DAYS):
    table = periods_dated(pd.DataFrame({"closed": VALUES}, index), 0.0, "covariates")
    frame = checked_frame(table, "covariates", days)
    daily, notes = covariates_by_day(frame, days, np.ones(len(days), bool))
    return daily.closed, " ".join(notes)


@pytest.mark.parametrize(
    "name",
    ["week ending", "WeekEnd", "W/E", "period_end", "week to", "semaine se terminant le", "Wochenende"],
)
def test_a_covariate_dated_by_the_end_of_its_week_acts_in_that_week(name):
    daily, notes = covariate(DAYS[6::7].rename(name))
    assert daily.tolist() == np.repeat(VALUES, 7).tolist() and "last day of its period" in notes


@pytest.mark.parametrize("name", ["week starting", "date", None])
def test_any_other_acts_from_its_date(name):
    daily, notes = covariate(DAYS[::7].rename(name))
    assert daily.tolist() == np.repeat(VALUES, 7).tolist()
    assert ("'week ending'" in notes) == (name != "week starting")


def test_the_last_days_of_months_stand_for_their_months():
    days = pd.date_range("2022-01-01", "2022-05-31")
    assert covariate(days[days.is_month_end], days)[0].tolist() == [VALUES[day.month - 1] for day in days]


@pytest.mark.parametrize(("name", "first"), [("week ending", 6), ("week commencing", 0)])
def test_weekly_effects_cover_the_days_of_their_weeks(name, first):
    frame = checked_frame(pd.DataFrame({"lab": VALUES}, DAYS[first::7].rename(name)), "effects", DAYS)
    rows = np.arange(len(DAYS))
    assert effects_by_day(frame, DAYS, rows, rows).lab.tolist() == np.repeat(VALUES, 7).tolist()


def test_counts_are_dated_as_their_index_is_named():
    counts = pd.Series([5, 9, 7, 12, 8], DAYS[::7].rename("week_start"))
    assert count_record(counts).values.dropna().index.equals(DAYS[6::7])
    assert count_record(counts, None, "end").values.dropna().index.equals(DAYS[::7])


def from_file(table):
    frame = read_covariates(io.StringIO(table.to_csv(index=False)), Request.of({}), [""])[""]
    frame = checked_frame(frame, "covariates", DAYS)
    return covariates_by_day(frame, DAYS, np.ones(len(DAYS), bool))[0]


@pytest.mark.parametrize(
    "dates",
    [
        {"Week Ending": DAYS[6::7]},
        {"to": DAYS[6::7], "from": DAYS[::7]},
        {"from": DAYS[::7], "to": DAYS[6::7]},
    ],
)
def test_a_file_of_covariates_is_dated_as_its_headers_say(dates):
    assert (
        from_file(pd.DataFrame({**dates, "closed": VALUES})).closed.tolist() == np.repeat(VALUES, 7).tolist()
    )


def test_percentages_are_numbers():
    table = pd.DataFrame({"date": DAYS[::7], "travel": ["-5%", "+2.5 %", "0", "−30%", "12%"]})
    for frame in (from_file(table)[::7], checked_frame(table, "covariates", DAYS).frame):
        assert frame.travel.tolist() == [-5, 2.5, 0, -30, 12]
    with pytest.raises(InputError, match="a fraction or a percentage"):
        from_file(table.replace("0", "0.2"))
