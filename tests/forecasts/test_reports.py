"""Forecasts from fits: what each method carries on, for each signal."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.estimation.result import fit_of
from pymc_rt.forecasting.future import future_of

DATES = pd.date_range("2024-01-01", periods=84)
KNOWN = DATES[:63]
RHYTHM = np.array([1.4, 1.2, 1.1, 1.0, 1.0, 0.7, 0.6])


def counts(means, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(np.broadcast_to(means, 84)), DATES)[: len(KNOWN)]


@pytest.mark.parametrize("options", [{}, {"method": "latent"}, {"delay": rt.Delay.gamma(9, 4)}])
def test_R_infections_and_reports_agree(quick, options):
    means = 500 * np.exp(0.03 * np.arange(84)) * RHYTHM[DATES.day_of_week]
    fit = quick(counts(means), **options)
    future, weights = future_of(fit_of(fit), 60), fit.serial_interval.weights
    phi = future.infections[:, -2 : -2 - len(weights) : -1] @ weights
    by_chance = (future.infections[:, -1] / (future.R[:, -1] * phi))[phi > 100]
    assert abs(by_chance.mean() - 1) < 4.5 * by_chance.std() / np.sqrt(len(by_chance)) < 0.01
    assert np.median(future.reported[:, :14].sum(axis=1) / future.cases[:, :14].sum(axis=1)) == pytest.approx(
        1, abs=0.03
    )
    table = fit.forecast(7)
    np.testing.assert_allclose(table["count"], means[63:70], rtol=0.12)
    assert 1.05 < table.R.iloc[0] < 1.25


@pytest.mark.parametrize("method", ["robust", "latent"])
def test_a_holiday_ahead_is_as_those_before_and_is_caught_up(quick, method):
    holidays, factors = DATES[[16, 30, 44, 65]], np.ones(84)
    for day in DATES.get_indexer(holidays):
        factors[day : day + 3] = 0.3, 1.45, 1.2
    ahead = quick(counts(1000 * factors), method=method, holidays=holidays).forecast(7)["count"].to_numpy()
    assert 200 < ahead[2] < 480 and ahead[3] > 1.15 * ahead[1]
    assert ahead[[0, 1, 6]] == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("method", ["robust", "latent"])
def test_a_first_holiday_is_lower_and_less_sure(quick, method):
    table = quick(counts(1000), method=method, holidays=DATES[[65]]).forecast(3)
    assert table["count"].iloc[2] < 800 and table.count_lower.iloc[2] < table.count_lower.iloc[1] / 2


def test_a_series_that_has_faded_out_has_a_forecast(quick):
    weekly = pd.Series(
        [30, 60, 90, 50, 20, 6, 1, 0, 0, 0, 0, 0], pd.date_range("2024-01-06", periods=12, freq="7D")
    )
    for method in ("robust", "latent"):
        last = (
            quick(weekly, method=method, serial_interval=rt.SerialInterval.of("influenza"))
            .forecast(14)
            .iloc[-1]
        )
        assert last.cumulative <= 1 and last.cumulative_upper < 30 and np.isfinite(last.R)


def test_each_signal_has_its_own_delay_scale_and_noise(quick, tmp_path):
    infections = 20_000 * np.exp(-np.abs(np.arange(84) - 52) * 0.06)
    soon, late, rng = rt.Delay.gamma(2, 1), rt.Delay.gamma(16, 3), np.random.default_rng(0)
    load = pd.Series(1e-6 * soon.convolve(infections) * rng.lognormal(0, 0.15, 84), DATES)
    signals = [
        rt.Signal(counts(soon.convolve(infections)), delay=soon, name="cases"),
        rt.Signal(counts(0.2 * late.convolve(infections), 1), delay=late, name="deaths"),
        rt.Signal(load[:60:2], kind="level", delay=soon, name="sewage"),
    ]
    fit = quick(signals)
    cases, deaths, sewage = (fit.forecast(7, signal=each.name) for each in signals)
    pd.testing.assert_series_equal(cases.R, deaths.R)
    # The cases have peaked, and the deaths that they foretell have not.
    assert (
        cases["count"].iloc[4] < cases["count"].iloc[0] and deaths["count"].iloc[4] > deaths["count"].iloc[0]
    )
    np.testing.assert_allclose(deaths["count"], 0.2 * late.convolve(infections)[63:70], rtol=0.12)
    assert load[sewage.index].between(sewage.count_lower, sewage.count_upper).sum() >= 6
    assert (sewage.count_upper / sewage.count_lower).median() < 4
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(rt.load(tmp_path / "fit.nc").forecast(7, signal="sewage"), sewage)


def test_effects_are_held_unless_their_table_goes_on(quick):
    tests = pd.DataFrame({"campaign": 1.0 * (np.arange(84) // 6 % 2 == 0)}, DATES)
    series = counts(500 * 2 ** tests.campaign.to_numpy())
    held, known = (
        quick(rt.Signal(series, effects=each)).forecast(7)["count"] for each in (tests[:63], tests)
    )
    np.testing.assert_allclose(held, 1000, rtol=0.1)
    np.testing.assert_allclose(known, 500 * 2 ** tests.campaign[63:70], rtol=0.1)


def test_a_covariate_that_is_to_change_moves_R_and_then_the_counts(quick):
    closed = pd.DataFrame({"closed": 1.0 * np.isin(np.arange(84) // 11, (1, 3, 6, 7))}, DATES)
    series = rt.simulate(np.where(closed.closed[:63], 0.7, 1.3), cases=1000, random_seed=0)["count"].set_axis(
        KNOWN
    )
    held, known = (quick(series, covariates=each).forecast(10) for each in (closed[:63], closed))
    ratio = (known.R / held.R).to_numpy()
    assert ratio[:3] == pytest.approx(1, abs=0.01) and ratio[3:] == pytest.approx(0.7 / 1.3, rel=0.1)
    assert known["count"].iloc[-1] < 0.6 * held["count"].iloc[-1]


def test_an_unsure_delay_leaves_the_reports_as_they_were(quick):
    series = counts(200 * np.exp(0.06 * np.arange(84)))
    sure, unsure = (
        future_of(fit_of(quick(series, delay=rt.Delay.gamma(9, 3, mean_se=se))), 3) for se in (0, 3)
    )
    assert np.median(unsure.reported) == pytest.approx(np.median(sure.reported), rel=0.05)
