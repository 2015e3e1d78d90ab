"""Weeks, the peak, the chance of a rise, and forecasts for months."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt

WEEKS = pd.date_range("2021-01-02", periods=4 * 52, freq="7D")
SEASONS = pd.Series(
    np.random.default_rng(0).poisson(30 + 3000 * np.exp(6 * (np.cos(np.arange(208) * np.pi / 26) - 1))), WEEKS
)
PEAK = 156


@pytest.fixture(scope="module", params=["robust", "latent"])
def rising(request, quick):
    return quick(SEASONS[: PEAK - 5], start=WEEKS[PEAK - 16], serial_interval="flu", method=request.param)


def test_a_weeks_row_has_the_interval_of_its_total(rising):
    table, draws = rising.forecast(10, 0.8, by="week"), rising.forecast_draws(14)
    assert table.index.tolist() == draws.columns[6::7].tolist()
    second = draws.iloc[:, 7:].sum(axis=1).quantile([0.5, 0.1, 0.9])
    assert table[["count", "count_lower", "count_upper"]].iloc[1].tolist() == pytest.approx(second.tolist())
    assert table.cumulative.iloc[1] == draws.sum(axis=1).median()
    with pytest.raises(rt.InputError, match="'day' or 'week'"):
        rising.forecast(by="month")


def test_a_wave_peaks_when_earlier_ones_did_and_ends(rising):
    (peak,), weeks = rising.peak().itertuples(), rising.forecast(182, by="week")["count"]
    assert peak.date_lower <= WEEKS[PEAK] <= peak.date_upper and abs(peak.date - WEEKS[PEAK]).days <= 21
    assert peak.size_lower < 3030 < peak.size_upper and peak.p_passed < 0.1
    assert weeks.iloc[-1] < weeks.max() / 10 and rising.latest().p_rise.item() > 0.9


def test_a_peak_that_is_over_is_the_week_that_was_counted(quick):
    counts = SEASONS[: PEAK + 12]
    fit, highest = quick(counts, start=WEEKS[PEAK + 3], serial_interval="flu"), counts[-20:]
    (peak,) = fit.peak(WEEKS[PEAK - 10], WEEKS[PEAK + 20]).itertuples()
    assert (peak.date, peak.size) == (highest.idxmax(), pytest.approx(highest.max(), rel=1e-4))
    assert peak.p_passed > 0.95 and fit.latest().p_rise.item() < 0.2
    for start, end, message in [("2024-03-01", "2024-02-01", "No week"), (None, "2030-01-01", "earlier")]:
        with pytest.raises(rt.InputError, match=message):
            fit.peak(start, end)


def test_a_backlog_is_no_peak(quick):
    counts = rt.simulate(1.0, days=70, cases=300, noise=0, random_seed=0)["count"]
    counts.iloc[30] += 20_000
    assert quick(counts).peak(end=counts.index[-1])["size"].item() < 3000


def test_level_months_of_a_slow_disease_stay_level(quick):
    months = pd.Series(
        np.random.default_rng(0).poisson(450, 40), pd.date_range("2020-01-31", periods=40, freq="ME")
    )
    year = quick(months, serial_interval=rt.SerialInterval.gamma(75, 40)).forecast(365).iloc[-1]
    assert year.cumulative == pytest.approx(12 * 450, rel=0.12)


def test_the_interval_holds_fast_growth_that_goes_on(quick):
    cases = 8 * np.exp(0.3 * np.arange(31))
    counts = pd.Series(np.random.default_rng(0).poisson(cases[:24]), pd.date_range("2024-01-01", periods=24))
    week = quick(counts, serial_interval="Omicron").forecast(7).iloc[-1]
    assert week.cumulative < cases[24:].sum() < week.cumulative_upper


def test_a_delay_does_not_carry_one_weeks_leap_on_and_on(quick):
    cases = np.r_[np.full(56, 40.0), 40 * 1.3 ** np.arange(1, 8)]
    counts = pd.Series(np.random.default_rng(0).poisson(cases), pd.date_range("2024-01-01", periods=63))
    second = quick(counts, delay=rt.Delay.gamma(9, 4)).forecast(14, by="week")["count"].iloc[1]
    # Unchecked, that growth would make it 39 times the last week.
    assert counts[-7:].sum() < second < 15 * counts[-7:].sum()


@pytest.mark.parametrize("method", ["robust", "latent"])
@pytest.mark.parametrize("start", ["2024-07-07", "2024-07-10"])
def test_a_peak_before_the_fit_is_the_week_as_it_was_reported(quick, method, start):
    totals = pd.Series(100.0, pd.date_range("2024-01-06", periods=36, freq="7D"))
    totals.iloc[3:8] = 300, 700, 900, 850, 400
    peak = quick(totals, method=method, start=start).peak("2024-01-01", "2024-08-01").iloc[0]
    assert (peak.date, peak["size"], peak.p_passed) == (totals.idxmax(), pytest.approx(900), 1)
