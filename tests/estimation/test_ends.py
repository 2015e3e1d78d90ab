"""What the last reports may and may not do to the answer."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.data.ends import DoubtedEnd

pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")


def estimate(counts, **options):
    return rt.estimate(counts, random_seed=0, progressbar=False, **{"serial_interval": "Covid-19"} | options)


def answered(fit):
    return fit.summary().loc[repr(fit).split(" on ")[1][:10]]


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_an_incomplete_end_is_named_and_its_remedy_works(method):
    cases = 2000 if method == "robust" else 200
    counts = rt.simulate(1.2, days=70, cases=cases, truncation=rt.Delay.gamma(4, 2), random_seed=1)["count"]
    counts.attrs["event"] = "onset"
    fit = estimate(counts, method=method)
    (warning,) = [each for each in fit.warnings if "look incomplete" in each]
    day = answered(fit)
    assert "truncation" in warning and f"end (--end) to {day.name:%Y-%m-%d}" in warning
    assert "complete=True (--complete)" in warning
    assert day.name <= counts.index[-5] and abs(day.R - 1.2) < (0.08 if method == "robust" else 0.2)
    assert fit.summary()["count"].equals(counts[fit.summary().index])
    assert not estimate(counts, method=method, end=day.name).warnings


@pytest.mark.parametrize("method", ["robust", pytest.param("latent", marks=pytest.mark.slow)])
def test_a_real_fall_that_looks_incomplete_is_inside_the_interval(method, tmp_path):
    R = np.r_[np.full(50, 1.5), np.linspace(1.5, 0.5, 7)]
    fit = estimate(rt.simulate(R, cases=2000, random_seed=0)["count"], method=method)
    last = fit.summary().iloc[-1]
    assert "looks incomplete" in last.flag and last.R_lower < 0.55 and last.R_upper > 1.3
    assert answered(fit).name == last.name
    assert "If they are complete (probability" in repr(fit) and "If they are still filling in" in repr(fit)
    whole, short = (fit.idata.posterior[f"R_if_{name}"][..., -1] for name in ("complete", "incomplete"))
    assert whole.median() < 0.8 < 1.1 < short.median()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(rt.load(tmp_path / "fit.nc").summary(), fit.summary(), check_freq=False)
    assert repr(rt.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize(("probability", "left_out"), [(0.2, False), (0.8, False), (0.8, True)])
def test_each_reading_has_its_share_of_R_and_of_the_forecast(probability, left_out, monkeypatch):
    doubt = DoubtedEnd(7, probability, left_out)
    monkeypatch.setattr("pymc_rt.data.inputs.find_incomplete_end", lambda *_: doubt)
    counts = rt.simulate(np.r_[np.full(40, 1.6), np.full(7, 0.3)], cases=2000, random_seed=0)["count"]
    fit = estimate(counts)
    still_high = (fit.forecast_draws(3).sum(axis=1) > 3 * counts[-3:].sum()).mean()
    assert still_high == pytest.approx(probability, abs=0.04)
    assert fit.summary().p_above_1.iloc[-5] == pytest.approx(probability, abs=0.04)


def test_complete_counts_are_not_doubted():
    weeks = pd.Series(
        [1500, 1790, 2100, 2400, 2800, 3300, 3900, 1500], pd.date_range("2023-01-08", periods=8, freq="7D")
    )
    fit = estimate(weeks, complete=True)
    # No report tells of the days after the middle of the last week.
    assert fit.summary().R_upper.iloc[-4] < 1 and fit.summary().p_above_1.iloc[-1] < 0.25
    assert not any("report" in each and "extreme" not in each for each in fit.warnings)
    assert "incomplete" not in repr(fit) and "look incomplete" in repr(estimate(weeks))
    with pytest.raises(rt.InputError, match="Leave out one"):
        estimate(weeks, complete=True, truncation=[0.5, 0.5])
    with pytest.raises(rt.InputError, match="True or False"):
        estimate(weeks, complete="no")


def test_regions_keep_both_readings_unless_complete(tmp_path):
    short = rt.simulate(1.2, days=42, cases=500, truncation=rt.Delay.gamma(3, 2), random_seed=1)
    frame = short[["count", "complete"]]
    options = {
        "serial_interval": "Covid-19",
        "random_seed": 0,
        "progressbar": False,
        "jobs": 1,
        "checkpoint": tmp_path / "kept",
    }
    result = rt.estimate_regions(frame, **options)
    assert "two ways" in repr(result["count"]) and "two ways" not in repr(result["complete"])
    result.save(tmp_path / "fit.nc")
    assert repr(rt.load(tmp_path / "fit.nc")["count"]) == repr(result["count"])
    assert "incomplete" not in repr(rt.estimate_regions(frame, complete=True, **options)["count"])


def test_a_doubted_end_saved_in_format_2_keeps_its_summary_and_answer(tmp_path):
    saved = Path(__file__).parent / "saved" / "format-2-doubted-estimate"
    expected, fit = (
        pd.read_csv(saved.with_suffix(".csv")).fillna({"flag": ""}),
        rt.load(saved.with_suffix(".nc")),
    )
    fit.save(tmp_path / "again.nc")
    for each in (fit, rt.load(tmp_path / "again.nc")):
        pd.testing.assert_frame_equal(each.summary().reset_index(drop=True), expected, check_dtype=False)
        assert "R was 1.27 on 2021-01-25" in repr(each) and len(each.forecast(3)) == 3


def test_a_fast_outbreak_past_its_peak_is_falling():
    interval = rt.SerialInterval.gamma(2, 1)
    R = np.r_[np.full(15, 1.6), np.full(11, 0.7)]
    counts = rt.simulate(R, cases=900, serial_interval=interval, random_seed=4)["count"]
    counts.attrs["event"] = "onset"
    fit = estimate(counts, serial_interval=interval)
    last = answered(fit)
    wide = fit.summary(0.999).iloc[-1]
    assert last.name == counts.index[-1] and wide.R_lower < 0.7 < wide.R_upper and last.R < 0.9


@pytest.mark.parametrize("method", ["robust", pytest.param("latent", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kept", [0, 0.4])
def test_a_holiday_that_clears_slowly(kept, method):
    counts = rt.simulate(0.9, days=49, cases=600, random_seed=2)["count"]
    held = ((1 - kept) * counts[-7:-3]).round()
    counts.iloc[-7:-3] -= held
    counts.iloc[-3:] += held.sum() // 3
    last = estimate(counts, method=method).summary().iloc[-1]
    assert last.R_lower < 0.9 < last.R_upper < 1.15


@pytest.mark.parametrize("totals", [[0, 2, 3, 2, 6, 25], [0, 0, 1, 4, 12]])
def test_weekly_totals_that_are_just_taking_off_get_a_wide_answer(totals):
    fit = estimate(pd.Series(totals, pd.date_range("2024-01-06", periods=len(totals), freq="7D")))
    last = fit.summary().iloc[-1]
    assert fit.converged and last.R > 1.5 and last.R_upper > 3 * last.R_lower


@pytest.mark.parametrize("method", ["robust", pytest.param("latent", marks=pytest.mark.slow)])
def test_counts_that_were_doubted_are_a_floor_for_the_forecast(method, monkeypatch):
    monkeypatch.setattr("pymc_rt.data.inputs.find_incomplete_end", lambda *_: DoubtedEnd(10, 0.65, True))
    counts = rt.simulate(np.r_[np.full(50, 1.0), np.full(10, 2.5)], cases=500, random_seed=0)["count"]
    fit = estimate(counts, method=method)
    assert "looks incomplete" in fit.summary().flag.iloc[-1]
    assert fit.forecast_draws(7).sum(axis=1).median() > 0.9 * counts[-7:].sum() > 2 * counts[:7].sum()


def test_a_part_filled_last_week():
    weeks = rt.simulate(1.15, days=87, cases=300, random_seed=2)["count"].resample("W").sum()
    fit = estimate(weeks)
    assert any("look incomplete" in warning for warning in fit.warnings)
    assert answered(fit).name == weeks.index[-1] and answered(fit).R_lower < 1.15 < answered(fit).R_upper
    weeks.attrs["event"] = "admission"
    fit = estimate(weeks)
    assert answered(fit).name == weeks.index[-2] and abs(answered(fit).R - 1.15) < 0.08


@pytest.mark.parametrize(("last", "warned"), [(700, True), (200, False)])
def test_an_early_last_total_is_warned_of_if_it_is_large(last, warned):
    counts = pd.Series(([0] * 6 + [700]) * 9 + [0, last], pd.date_range("2022-08-01", periods=65))
    fit = estimate(counts)
    assert any("last report came early" in warning for warning in fit.warnings) == warned
    assert answered(fit).R_lower < 1.1


def test_zeros_between_rare_reports_are_not_a_collapse():
    counts = pd.Series(0, pd.date_range("2022-05-01", periods=100))
    counts.iloc[[4, 13, 19, 31, 38, 52, 60, 71, 77, 90]] = [9, 14, 8, 17, 11, 19, 10, 16, 9, 18]
    summary = estimate(counts).summary()
    assert summary.R[20:].between(0.7, 1.4).all() and summary.flag.iloc[-1].startswith("not yet reported")


def test_zeros_after_a_fade_out_are_zeros():
    cases = [1, 4, 7, 12, 20, 24, 21, 16, 13, 9, 8, 5, 4, 2, 2, 1] + [0] * 18
    fit = estimate(pd.Series(cases, pd.date_range("2023-03-01", periods=len(cases))))
    assert "No cases since 2023-03-16." in fit.warnings and "not yet reported" not in repr(fit).lower()


def test_monthly_totals_cover_their_months_and_are_drawn_as_wide():
    daily = rt.simulate(
        1.05,
        days=365,
        cases=40,
        serial_interval=rt.SerialInterval.gamma(18, 6),
        start="2023-02-01",
        random_seed=0,
    )
    fit = estimate(daily["count"].resample("MS").sum(), serial_interval=rt.SerialInterval.gamma(18, 6))
    summary = fit.summary()
    assert summary.index.equals(daily.index) and abs(summary.R.mean() - 1.05) < 0.04
    assert "missing" not in " ".join(summary.flag)
    corners = fit.plot().axes[0].patches[0].get_xy()
    assert corners[2, 0] - corners[1, 0] == pytest.approx(28, abs=1)
    assert corners[1, 1] == pytest.approx(7 * daily["count"][:28].mean())


def test_the_answer_names_the_serial_interval():
    counts = rt.simulate(1.1, days=40, random_seed=0)["count"]
    assert "papers' serial interval" in repr(estimate(counts, serial_interval=None, method="paper"))
    assert "influenza" in repr(estimate(counts, serial_interval=rt.SerialInterval.of("flu")))
    assert any(
        "lag 0" in warning for warning in estimate(counts, serial_interval=[0, 0.3, 0.5, 0.2]).warnings
    )


def test_growth_slows_in_a_forecast():
    forecast = estimate(rt.simulate(2.0, days=40, random_seed=0)["count"]).forecast(28)
    assert 1.2 < forecast.R.iloc[-1] < 1.6 < forecast.R.iloc[0] and np.all(
        np.diff(forecast["count"][:14]) > 0
    )


def test_a_mistyped_last_date_in_a_line_list_is_warned_of():
    counts = pd.Series([40] * 40 + [0] * 13 + [1], pd.date_range("2024-01-01", periods=54))
    counts.attrs["line_list"] = True
    assert any("all but stop on 2024-02-09" in warning for warning in estimate(counts).warnings)
    assert not any("all but stop" in warning for warning in estimate(counts, end="2024-02-09").warnings)


@pytest.mark.parametrize("method", ["robust", "latent"])
@pytest.mark.parametrize("blank", [np.nan, 0])
@pytest.mark.parametrize("caught_up", [False, True])
def test_a_total_after_a_skipped_one_may_hold_it_or_not(method, blank, caught_up):
    totals = pd.Series(
        np.round(500 * 1.25 ** np.arange(11)), pd.date_range("2024-10-05", periods=11, freq="7D")
    )
    next_week = 1.25 * totals.iloc[-1]
    totals.iloc[-2:] = blank, totals.iloc[-1] + caught_up * totals.iloc[-2]
    fit = estimate(totals, method=method)
    week = fit.latest().iloc[0]
    assert week.next_week_lower < next_week < week.next_week_upper and week.p_above_1 > 0.6
    assert any("may hold their cases too" in warning for warning in fit.warnings)
    assert not any("look incomplete" in warning for warning in fit.warnings)
