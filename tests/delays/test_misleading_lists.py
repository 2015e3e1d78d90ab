"""Line lists whose dates mislead a plain fit. They are drawn in continuous time, with a known delay."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.delays.lags import Moments

DAY, MONDAY = pd.Timedelta(days=1), pd.Timestamp("2023-01-02")


def line_list(mean=6.0, sd=3.0, growth=0.0, days=84, cases=1500, seed=0):
    rng, grid = np.random.default_rng(seed), np.arange(0, days, 0.01)
    first = rng.choice(grid, 10 * cases, p=np.exp(growth * grid) / np.exp(growth * grid).sum())
    second = first + rng.gamma((mean / sd) ** 2, sd**2 / mean, len(first))
    return [pd.Series(MONDAY + DAY * each[second < days][:cases].astype(int)) for each in (first, second)]


def fit(first, second, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        delay = rt.Delay.fit(first, second, **options)
    return Moments(*delay.to_saved()["stages"][0]["moments"]), " ".join(str(each.message) for each in caught)


def assert_recovered(moments, mean=6.0, sd=3.0):
    assert abs(moments.mean - mean) < 4 * moments.mean_se < mean / 3
    assert abs(moments.sd - sd) < 4 * moments.sd_se


def monday(dates):
    return dates - DAY * dates.dt.day_of_week


def sunday(dates):
    return monday(dates) + 6 * DAY


def thursday(dates):
    return monday(dates) + 3 * DAY


def month(dates):
    return dates - DAY * (dates.dt.day - 1)


def some(dates, others, every=3):
    return dates.mask(dates.index % every == 0, others)


@pytest.mark.parametrize("growth", [-0.05, 0.05])
@pytest.mark.parametrize("strays", [0, 2])
def test_a_list_of_recent_reports_is_allowed_for(growth, strays):
    first, second = line_list(growth=growth, days=50, cases=20_000)
    kept = (second > second.max() - 14 * DAY) | (second.index < strays)
    moments, said = fit(first[kept], second[kept])
    assert_recovered(moments)
    assert "second dates begin on 2023-02-07" in said


@pytest.mark.parametrize("growth", [-0.04, 0.08])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a, b: (monday(a), b), "first dates fall on a Monday.*first day of the week"),
        (lambda a, b: (sunday(a), b), "first dates fall on a Sunday.*last day of the week"),
        (lambda a, b: (thursday(a), b), "middle day of the week"),
        (lambda a, b: (a, monday(b)), "second dates fall on a Monday.*first day of the week"),
        (lambda a, b: (a, sunday(b)), "second dates fall on a Sunday.*last day of the week"),
        (lambda a, b: (monday(a), monday(b)), "Both dates fall on a Monday"),
        (lambda a, b: (some(a, monday(a)), b), r"Too many first dates fall on a Monday, so about 3\d%"),
        (lambda a, b: (a, some(b, monday(b))), "Too many second dates fall on a Monday"),
    ],
)
def test_dates_by_week_are_allowed_for(spoil, message, growth):
    moments, said = fit(*spoil(*line_list(growth=growth)))
    assert_recovered(moments)
    assert pd.Series(said).str.contains(message).all() and "before the first" not in said


@pytest.mark.parametrize(
    "spoil",
    [
        lambda a, b: (month(a), b),
        lambda a, b: (month(a) + 14 * DAY, b),
        lambda a, b: (a, month(b)),
        lambda a, b: (some(a, month(a)), b),
    ],
)
def test_dates_by_month_are_allowed_for(spoil):
    moments, said = fit(*spoil(*line_list(12, 6, growth=0.01, days=240, cases=3000)))
    assert_recovered(moments, 12, 6)
    assert "day of the month" in said


def test_reports_on_one_working_day_are_kept_as_they_are_and_named():
    first, second = line_list(days=200)
    second = sunday(second) + 2 * DAY
    moments, said = fit(first, second, as_of="2024-06-01")
    assert moments.mean == pytest.approx((second - first).mean() / DAY, abs=moments.mean_se)
    assert "fall on a Tuesday, and were taken to be exact" in said


@pytest.mark.parametrize("growth", [-0.04, 0.08])
@pytest.mark.parametrize("every", [2, 12])
def test_an_excess_of_zero_delays_is_left_out(growth, every):
    first, second = line_list(growth=growth)
    moments, said = fit(some(first, second, every), second)
    assert_recovered(moments)
    assert "delays are zero" in said and "fits badly" not in said


@pytest.mark.parametrize(("mean", "sd"), [(1, 1.5), (3, 3), (6, 3), (18, 7)])
@pytest.mark.parametrize("growth", [-0.05, 0.05])
def test_an_ordinary_list_with_no_weekend_reports_gets_no_allowance(mean, sd, growth):
    first, second = line_list(mean, sd, growth, days=82)
    said = fit(first, second.mask(second.dt.day_of_week >= 5, monday(second) + 7 * DAY))[1]
    assert "The fit" not in said


def test_one_shared_exposure_is_not_a_rounded_date():
    first, second = line_list(days=400)
    moments, said = fit([MONDAY] * len(first), MONDAY + (second - first), as_of="2023-06-01")
    assert_recovered(moments)
    assert "rounded" not in said


@pytest.mark.parametrize(("as_of", "cut"), [("2023-03-26", False), ("2023-03-23", True), (None, True)])
def test_a_week_of_second_dates_that_may_be_part_filled_is_left_out(as_of, cut):
    first, second = line_list(growth=0.05)
    moments, said = fit(first, monday(second), as_of=as_of)
    assert_recovered(moments)
    assert ("after 2023-03-19 were left out" in said) == cut
