"""A forecast goes on from its fit, and makes sense at the edges."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.estimation.result import fit_of
from pymc_rt.forecasting.future import future_of

FLU, EBOLA = rt.SerialInterval.of("influenza"), rt.SerialInterval.of("Ebola")
DELAY = rt.Delay.gamma(5, 2)


def weekly(values, last="2024-12-28"):
    return pd.Series(values, pd.date_range(end=last, periods=len(values), freq="7D"))


@pytest.fixture(scope="module", params=["robust", "weekly", "latent", "level"])
def fit(request, quick):
    counts = rt.simulate(1.2, days=63, cases=400, faults="weekday", delay=DELAY, random_seed=0)["count"]
    totals = counts.resample("7D").sum()
    given = {"weekly": totals, "level": rt.Signal(totals / 1e4, kind="level")}.get(request.param, counts)
    return quick(given, holidays=["2021-03-20"], **({"delay": DELAY} if request.param == "latent" else {}))


def test_each_draw_goes_on_from_its_own_R(fit):
    last, first = fit_of(fit).draws("R")[:, -1], future_of(fit_of(fit), 1).R[:, 0]
    assert abs(np.median(first) - fit.summary().R.iloc[-1]) < 0.03 and np.corrcoef(last, first)[0, 1] > 0.8


def test_R_goes_on_through_unreported_days_as_the_forecast_does(quick):
    counts = rt.simulate(np.interp(np.arange(60), [45, 59], [1, 2]), cases=2000, faults="late", random_seed=0)
    fit = quick(counts["count"])
    R = np.r_[fit.summary().R[-4:], fit.forecast(1).R]
    assert abs(R[-1] - R[-2]) < 0.1 and R[-2] < R[0] + 0.05


def test_a_short_forecast_is_the_start_of_a_long_one(fit):
    longest = fit.forecast(60)
    for days in (1, 7, 28):
        pd.testing.assert_frame_equal(fit.forecast(days), longest[:days])


def test_a_scenario_multiplies_R_from_its_date(fit):
    usual, cut = fit.forecast(21), fit.forecast(21, transmission=0.7)
    np.testing.assert_allclose(cut.R, 0.7 * usual.R)
    assert cut["count"].iloc[-1] < 0.6 * usual["count"].iloc[-1]
    later = fit.forecast(21, transmission=pd.Series([0.5, 2.0], usual.index[[7, 14]]))
    np.testing.assert_allclose(later.R / usual.R, np.repeat([1, 0.5, 2], 7))
    pd.testing.assert_frame_equal(later[:7], usual[:7])
    for bad in (-0.5, "half", np.inf, pd.Series([0.5], [3])):
        with pytest.raises(rt.InputError, match="transmission"):
            fit.forecast(transmission=bad)


def test_a_percentage_stays_under_its_maximum_and_is_not_summed(quick, tmp_path):
    share = rt.Signal(weekly([3, 5, 8, 13, 21, 33, 52, 80]), kind="level", maximum=100)
    quick(share, serial_interval=FLU).save(tmp_path / "fit.nc")
    table = (fit := rt.load(tmp_path / "fit.nc")).forecast(28)
    assert table.count_upper.max() == 100 and table.filter(like="cumulative").isna().all(axis=None)
    week = fit.hub_table("2025-01-04", target="visits", horizons=[0], location="x").set_index(
        "output_type_id"
    )
    assert week.value[0.025] == pytest.approx(table.count_lower["2025-01-04"]) and week.value[0.025] % 1
    with pytest.raises(rt.InputError, match="over the maximum of 1"):
        rt.Signal(share.values, kind="level", maximum=1)


@pytest.mark.parametrize("method", ["robust", "latent"])
@pytest.mark.parametrize("share", [0.55, 0.33])
def test_a_low_christmas_week_may_be_a_fall_or_not(quick, method, share):
    totals = weekly(np.round(2000 * 1.2 ** np.arange(10) * np.r_[np.ones(9), share]), "2024-12-29")
    week = quick(totals, holidays="DE", method=method).latest().iloc[0]
    assert week.next_week_lower < totals.iloc[-1] and week.next_week_upper > 1.2 * totals.iloc[-2]


def test_the_words_join_a_trend_and_its_expected_turn(quick):
    cresting = np.round(50 + 20_000 * np.exp(-((np.arange(-56, 4) / 15) ** 2) / 2))
    text = repr(quick(pd.Series(cresting, pd.date_range(end="2024-12-28", periods=60)), complete=True))
    (sentence,) = (line for line in text.splitlines() if line.startswith("At that R"))
    assert "double" in sentence and "the forecast expects them to peak around 2025-01" in sentence


@pytest.mark.parametrize("known_ahead", [0, 7])
def test_a_covariate_with_a_weekday_pattern(quick, known_ahead):
    dates = pd.date_range("2024-01-01", periods=77)
    level = np.interp(np.arange(77), [20, 27, 45, 52], [0, -0.5, -0.5, 0.1])
    mobility = pd.DataFrame(
        {"mobility": level + np.array([2, 2, 2, 2, 1, -3, -6])[dates.day_of_week] / 10}, dates
    )
    R = np.exp(0.5 * mobility.mobility.to_numpy())
    counts = rt.simulate(R[:70], cases=3000, noise=0.01, start="2024-01-01", delay=DELAY, random_seed=0)[
        "count"
    ]
    ahead = quick(counts, covariates=mobility[: 70 + known_ahead], delay=DELAY).forecast(7)
    np.testing.assert_allclose(ahead.R, R[70:], rtol=0.15)


def outbreak(quiet):
    cases = np.zeros(70 + quiet)
    cases[[0, 9, 12, 13, 18, 21, 22, 25, 26, 28, 31, 33, 34, 38, 41, 47, 52, 60, 69]] = [
        1,
        *[2] * 14,
        1,
        1,
        1,
        1,
    ]
    return pd.Series(cases, pd.date_range("2024-01-01", periods=len(cases)))


@pytest.mark.parametrize("options", [{}, {"delay": rt.Delay.incubation("Ebola")}])
def test_after_a_long_quiet_an_outbreak_has_ended(quick, options):
    fits = [quick(outbreak(quiet), serial_interval=EBOLA, complete=True, **options) for quiet in (0, 20, 90)]
    ended = [fit.probability_ended() for fit in fits]
    assert ended[0] < 0.6 and ended[0] < ended[1] < ended[2] and ended[2] > 0.99
    assert (fits[2].forecast_draws(28).sum(axis=1) > 0).mean() < 0.2
    assert "every case is eventually counted" in repr(fits[2]) and "has ended" not in repr(fits[0])


def test_after_a_quiet_the_forecast_goes_on_from_the_last_estimated_R(quick):
    fit = quick(outbreak(45), serial_interval=EBOLA, complete=True)
    assert fit.forecast(1).R.iloc[0] == pytest.approx(fit.latest().R.iloc[0], abs=0.1)


def test_a_slow_diseases_rough_weeks_give_no_explosion(quick):
    weeks = [2, 0, 0, 1, 0, 6, 1, 0, 9, 0, 1, 0, 18, 5]
    fit = quick(
        pd.Series(np.repeat(weeks, 7) * np.resize([1, 0, 1, 0, 0, 1, 0], 98) // 3), serial_interval=EBOLA
    )
    assert fit.forecast(28).R_upper.max() < 4 * fit.latest().R_upper.iloc[0]
    assert fit.forecast_draws(28).sum(axis=1).quantile(0.975) < 2000


@pytest.mark.parametrize("last", [97, 98, 99, 100])
def test_a_few_scattered_cases_have_no_weekday_pattern_and_count_once(quick, last):
    cases = np.zeros(last + 22)
    cases[[0, 10, 13, 17, 20, 24, 27, 31, 34, 36, 38, 41, 45, 48, 52, 55, 59, 66, 73, 80, 87, last]] = 1
    fit = quick(pd.Series(cases), serial_interval=EBOLA, complete=True)
    left = cases @ np.append(EBOLA.weights[::-1].cumsum()[::-1], np.zeros(len(cases)))[: len(cases)][::-1]
    assert not any("weekday" in note for note in fit.notes)
    # The last case may start a new chain, whose R is vague. Counted twice, it would give 1.7 or more.
    assert 0.4 < -np.log(fit.probability_ended()) / left < 1.6


def test_the_probability_of_an_end_is_that_of_no_offspring(quick):
    fit = quick(outbreak(20), serial_interval=EBOLA, complete=True)
    fit.idata.posterior["R"].values[:] = 0.8
    left = sum(count * EBOLA.weights[89 - day :].sum() for day, count in enumerate(outbreak(20)))
    assert fit.probability_ended() == pytest.approx(np.exp(-0.8 * left), abs=0.02)


def test_an_endemic_series_that_touches_zero_comes_back(quick):
    fit = quick(
        weekly([3, 0, 2, 5, 1, 0, 4, 2, 3, 0, 1, 3, 6, 2, 4, 1, 2, 0]), serial_interval=FLU, complete=True
    )
    assert (fit.forecast_draws(28).sum(axis=1) > 0).mean() > 0.8
