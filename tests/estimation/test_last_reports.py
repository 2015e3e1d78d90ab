"""A surge, a silence and a return at the end: on each method, daily and weekly, alone and among regions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt

pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
DAYS = pd.date_range("2024-01-07", periods=84)


def level(daily, weekly, seed=0):
    counts = pd.Series(np.random.default_rng(seed).poisson(daily, len(DAYS)), DAYS, float)
    return counts.resample("W-SAT").sum() if weekly else counts


@pytest.fixture(
    params=["robust", "latent", "robust regions", pytest.param("latent regions", marks=pytest.mark.slow)]
)
def estimate(request):
    method, *among = request.param.split()

    def estimate(counts, serial_interval="flu", **options):
        options |= {"serial_interval": serial_interval, "method": method, "effort": "quick", "random_seed": 0}
        if not among:
            return rt.estimate(counts, progressbar=False, **options)
        frame = counts.to_frame("here")
        frame.attrs = counts.attrs
        return rt.estimate_regions(frame, jobs=1, progressbar=False, **options)["here"]

    return estimate


@pytest.fixture(params=[False, True], ids=["daily", "weekly"])
def weekly(request):
    return request.param


def test_the_forecast_holds_both_a_surge_and_a_backlog(estimate, weekly, tmp_path):
    counts = level(40, weekly)
    counts.iloc[-1 if weekly else -2 :] *= 3
    fit = estimate(counts)
    row = fit.latest().iloc[0]
    assert row.next_week_lower < 280 and row.next_week_upper > 800 and row.R_lower < 1.05 < 1.25 < row.R_upper
    assert "If the surge is real" in repr(fit) and "If it is a backlog" in repr(fit)
    assert fit.summary().flag.iloc[-1].endswith("a surge or a backlog")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(rt.load(tmp_path / "fit.nc").latest(), fit.latest(), check_dtype=False)


def test_what_is_stated_to_be_complete_is_fitted(estimate, weekly):
    counts = level(200, weekly)
    counts.iloc[-1 if weekly else -6 :] //= 20
    fit = estimate(counts, complete=True)
    assert fit.latest().next_week.item() < 350 and "complete=True" not in repr(fit)


def test_R_does_not_rebound_within_an_empty_last_week():
    counts = level(200, True)
    counts.iloc[-1] = 0
    fit = rt.estimate(counts, serial_interval="flu", complete=True, random_seed=0, progressbar=False)
    assert fit.latest().R.item() < 0.6


@pytest.mark.parametrize(("event", "is_caught_up"), [("admission", False), ("report", True)])
def test_silent_days_are_completed_on_their_own_dates_unless_they_are_dated_by_report(
    estimate, weekly, event, is_caught_up
):
    counts = level(200, weekly)
    counts.iloc[-1 if weekly else -3 :] = 0
    counts.attrs["event"], lacking = event, 200 * (7 if weekly else 3)
    fit = estimate(counts)
    row = fit.latest().iloc[0]
    assert row.last_week == pytest.approx(1400 - is_caught_up * lacking, abs=250)
    assert row.next_week == pytest.approx(1400 + is_caught_up * lacking, rel=0.25) and row.warnings
    week = (
        fit.hub_table(DAYS[-1], target="cases", location="x", horizons=[0]).set_index("output_type_id").value
    )
    assert week[0.5] == pytest.approx(row.last_week, abs=2) and (week[0.9] > week[0.5]) != is_caught_up


def test_cases_after_a_silence_are_a_new_chain(estimate, weekly):
    cases = np.r_[[2, 5, 9, 14, 18, 16, 12, 9, 6, 4, 3, 2, 1, 1], np.zeros(68), 4, 7]
    counts = pd.Series(cases, DAYS)
    fit = estimate(counts.resample("W-SAT").sum() if weekly else counts, "measles", complete=True)
    assert "declining" not in fit.latest().trend.item() and fit.probability_ended() < 0.05
    assert "Cases have returned" in repr(fit) and fit.forecast(1).R.item() > 0.7


def test_a_handful_of_cases_show_no_trend(estimate):
    counts = pd.Series(1.0, DAYS[[48, 70, 83]]).asfreq("D", fill_value=0)
    row = estimate(counts, "measles").latest().iloc[0]
    assert row.trend == "not estimated" and "too few cases" in row.warnings


REGIONS = partial(
    rt.estimate_regions, serial_interval="flu", effort="quick", jobs=1, random_seed=0, progressbar=False
)


def test_a_surge_that_others_share_is_more_likely_real():
    frame = pd.DataFrame({seed: level(40, True, seed) for seed in range(4)})
    frame.iloc[-1, 0] *= 3
    alone = REGIONS(frame)
    frame.iloc[-1, 1:] *= 2
    shared = REGIONS(frame)
    backlog = [(result[0].forecast_draws(7).sum(axis=1) < 450).mean() for result in (alone, shared)]
    assert backlog[1] < backlog[0] / 2
    pd.testing.assert_frame_equal(shared.summary().loc[0], shared[0].summary(), check_freq=False)


def test_a_place_that_did_not_report_lowers_no_other():
    frame = pd.DataFrame({seed: level(20 * 1.03 ** np.arange(84), True, seed) for seed in range(3)})
    frame.iloc[-1, 2] = 0
    zero, blank = (REGIONS(counts).latest().next_week[0] for counts in (frame, frame.where(frame > 0)))
    assert zero == blank


@pytest.mark.parametrize("infects", [False, True])
def test_later_counts_decide_whether_a_burst_infects(infects):
    interval, rng, cases = rt.SerialInterval.of("Covid-19"), np.random.default_rng(0), [500.0] * 30
    for day in range(30, 84):
        cases.append(rng.poisson(interval.infectiousness([*cases, 0])[-1]) + 4000 * (infects and day == 50))
    counts = pd.Series(cases, DAYS) + 4000 * (not infects) * (np.arange(84) == 50)
    fit = rt.estimate(counts, serial_interval=interval, effort="quick", random_seed=0, progressbar=False)
    assert abs(fit.summary().R.iloc[45:70] - 1).max() < 0.1
    assert ("went on to infect" in repr(fit)) == infects


def test_an_empty_week_cannot_be_real_where_thousands_were_due():
    counts = level(6000, True)
    counts.iloc[-1] = 0
    fit = rt.estimate(counts, serial_interval="flu", effort="quick", random_seed=0, progressbar=False)
    assert fit.latest().next_week_lower.item() > 15_000


def test_a_surge_in_the_week_of_a_holiday_may_still_be_real(estimate):
    counts = level(40, True)
    counts.iloc[-1] *= 3
    fit = estimate(counts, holidays=DAYS[[-3]])
    assert "If the surge is real" in repr(fit) and fit.latest().next_week_upper.item() > 800


@pytest.mark.parametrize("after", [0, 3])
def test_a_total_that_christmas_lowers_is_no_sure_decline(after):
    weeks = pd.date_range("2021-10-03", periods=13 + after, freq="7D")
    counts = pd.Series(np.random.default_rng(0).poisson(2000, len(weeks)), weeks)
    counts["2021-12-26"] = 1400
    options = {"serial_interval": "Covid-19", "complete": True, "random_seed": 0, "progressbar": False}
    fit = rt.estimate(counts, holidays=["2021-12-24", "2021-12-25", "2021-12-26"], **options)
    assert (fit.summary().R_upper["2021-12-20":"2021-12-26"] > 1).all()
    week = fit.forecast(7, by="week").iloc[0]
    assert week.count_lower < 2000 < week.count_upper


def test_a_holiday_does_not_turn_fast_growth_into_an_outlier(estimate):
    totals = np.r_[np.resize([1.0, 0, 2], 9), 4, 7, 6, 29, 55, 120, 390]
    counts = pd.Series(totals, pd.date_range(end="2023-11-25", periods=len(totals), freq="7D"))
    plain, told = (estimate(counts, holidays=code).latest().iloc[0] for code in (None, "US"))
    assert told.next_week == pytest.approx(plain.next_week, rel=0.25) and told.next_week > 390


def test_an_empty_week_of_a_small_place_may_not_have_been_reported(estimate):
    counts = level(2, True)
    counts.iloc[-2:] = 14, 0
    row = estimate(counts).latest().iloc[0]
    assert row.next_week_lower < 3 and row.next_week_upper > 20 and "no report" in row.warnings


def test_a_surge_on_a_quiet_weekend_is_doubted(estimate):
    counts = (level(300, False) * np.resize([1.3, 1.3, 1.2, 1.1, 1.1, 0.5, 0.5], len(DAYS))).round()
    counts.iloc[-2:] *= 3
    assert "If the surge is real" in repr(estimate(counts))
