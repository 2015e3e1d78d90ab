"""What the last reports may and may not do to the answer."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt

pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")


def estimate(counts, **options):
    return rt.estimate(counts, random_seed=0, progressbar=False, **options)


def answered(fit):
    return fit.summary().loc[repr(fit).split(" on ")[1][:10]]


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_an_incomplete_end_is_named_and_its_remedy_works(method):
    counts = rt.simulate(1.2, days=70, cases=200, truncation=rt.Delay.gamma(4, 2), random_seed=1)["count"]
    fit = estimate(counts, method=method)
    (warning,) = [each for each in fit.warnings if "look incomplete" in each]
    day = answered(fit)
    assert "truncation" in warning and f"end (--end) to {day.name:%Y-%m-%d}" in warning
    assert day.name <= counts.index[-5] and abs(day.R - 1.2) < (0.08 if method == "robust" else 0.2)
    assert fit.summary()["count"].equals(counts[fit.summary().index])
    assert not estimate(counts, method=method, end=day.name).warnings


@pytest.mark.parametrize("method", ["robust", "latent"])
def test_a_real_fall_that_looks_incomplete_is_inside_the_interval(method, tmp_path):
    R = np.r_[np.full(50, 1.5), np.linspace(1.5, 0.5, 7)]
    fit = estimate(rt.simulate(R, cases=2000, random_seed=0)["count"], method=method)
    last = fit.summary().iloc[-1]
    assert "looks incomplete" in last.flag and last.R_lower < 0.55 and last.R_upper > 1.3
    assert answered(fit).R_lower > 1
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(rt.load(tmp_path / "fit.nc").summary(), fit.summary(), check_freq=False)


@pytest.mark.parametrize("method", ["robust", "latent"])
def test_counts_that_were_doubted_are_a_floor_for_the_forecast(method, monkeypatch):
    monkeypatch.setattr("pymc_rt.estimation.estimate.incomplete_days", lambda *_: 10)
    counts = rt.simulate(np.r_[np.full(50, 1.0), np.full(10, 2.5)], cases=500, random_seed=0)["count"]
    fit = estimate(counts, method=method)
    assert "looks incomplete" in fit.summary().flag.iloc[-1]
    assert fit.forecast_draws(7).sum(axis=1).median() > 0.9 * counts[-7:].sum() > 2 * counts[:7].sum()


def test_a_part_filled_last_week():
    weeks = rt.simulate(1.15, days=87, cases=300, random_seed=2)["count"].resample("W").sum()
    fit = estimate(weeks)
    assert any("look incomplete" in warning for warning in fit.warnings)
    assert answered(fit).name == weeks.index[-2] and abs(answered(fit).R - 1.15) < 0.08


@pytest.mark.parametrize(("last", "warned"), [(700, True), (200, False)])
def test_an_early_last_total_is_warned_of_if_it_is_large(last, warned):
    counts = pd.Series(([0] * 6 + [700]) * 9 + [0, last], pd.date_range("2022-08-01", periods=65))
    assert any("last report" in warning for warning in estimate(counts).warnings) == warned


def test_a_last_total_that_may_be_a_dump():
    totals = pd.Series(
        [900, 980, 1010, 940, 870, 910, 890, 930, 900], pd.date_range("2022-01-06", periods=9, freq="7D")
    )
    steady = estimate(totals).summary().iloc[-1]
    totals.iloc[-1] = 2100
    fit = estimate(totals)
    last = fit.summary().iloc[-1]
    assert any("One of the last reports" in warning for warning in fit.warnings)
    assert last.R_lower < 1 < last.R_upper and last.R_upper - last.R_lower > 1.3 * (
        steady.R_upper - steady.R_lower
    )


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
    assert corners[2, 0] - corners[1, 0] == pytest.approx(28, abs=0.3)
    assert corners[1, 1] == pytest.approx(daily["count"][:28].mean())


def test_the_answer_names_the_serial_interval():
    counts = rt.simulate(1.1, days=40, random_seed=0)["count"]
    assert "default serial interval, which is for Covid-19" in repr(estimate(counts))
    assert "influenza" in repr(estimate(counts, serial_interval=rt.SerialInterval.of("flu")))
    assert any(
        "lag 0" in warning for warning in estimate(counts, serial_interval=[0, 0.3, 0.5, 0.2]).warnings
    )


def test_growth_slows_in_a_forecast():
    forecast = estimate(rt.simulate(2.0, days=40, random_seed=0)["count"]).forecast(14)
    assert 1.2 < forecast.R.iloc[-1] < 1.6 < forecast.R.iloc[0] and np.all(np.diff(forecast["count"]) > 0)


def test_a_mistyped_last_date_in_a_line_list_is_warned_of():
    counts = pd.Series([40] * 40 + [0] * 13 + [1], pd.date_range("2024-01-01", periods=54))
    counts.attrs["line_list"] = True
    assert any("all but stop on 2024-02-09" in warning for warning in estimate(counts).warnings)
    assert not any("all but stop" in warning for warning in estimate(counts, end="2024-02-09").warnings)
