"""The trend and the course, from weekly totals alone."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.fits.context import Context, context_of
from pymc_rt.forecasting.growth import Origin, projected_cases
from pymc_rt.forecasting.projection import R_of
from pymc_rt.forecasting.seasons import season_of
from pymc_rt.forecasting.trend import trend_of

WEEKS = np.arange(20)


def weeks_ahead(totals, interval=6.6, weeks=4, **context):
    """The 2.5%, 50% and 97.5% points of each week's expected total."""
    origin, rng = Origin(np.asarray(totals, float), 7, None), np.random.default_rng(0)
    cases = projected_cases(origin, Context(**context), interval, (4000, 7 * weeks), rng).cases
    return np.quantile(cases[:, 1:].reshape(-1, weeks, 7).sum(axis=2), [0.025, 0.5, 0.975], axis=0)


@pytest.mark.parametrize("growth", [-0.2, 0.0, 0.3])
def test_the_trend_finds_a_steady_growth_across_a_missing_week(growth):
    totals = np.where(WEEKS == 16, np.nan, 1e5 * np.exp(growth * WEEKS))
    trend = trend_of(totals, 6.6)
    assert trend.level == pytest.approx(np.log(totals[-1]), abs=0.02)
    assert trend.growth == pytest.approx(growth, abs=0.05) and trend.slow_growth == pytest.approx(
        growth, abs=0.01
    )


def test_the_width_follows_past_errors_and_size_more_than_the_serial_interval():
    def width(totals, **options):
        lower, _, upper = weeks_ahead(totals, **options)[:, 1]
        return upper / lower

    calm, swinging = np.full(20, 5000), 5000 * np.exp(0.8 * np.sin(WEEKS))
    assert width(swinging) > 1.5 * width(calm) and width(calm / 1000) > 1.5 * width(calm)
    # Shocks to R of one size would make the first logarithm six times the second.
    assert np.log(width(swinging, interval=2.6)) < 1.5 * np.log(width(swinging, interval=15))


def test_steady_growth_slows_but_may_go_on():
    totals = 100 * np.exp(0.5 * np.arange(14))
    _, median, upper = weeks_ahead(totals[:10])
    assert np.all((median < totals[10:]) & (totals[10:] < upper)) and median[1] > median[0] > totals[9]


@pytest.mark.parametrize("totals", [[400, 200, 90, 30, 8, 2, 0, 0], [0, 0, 0, 1], [1e12, 1e13], [3]])
def test_a_year_ahead_is_finite_at_any_size(totals):
    lower, median, upper = weeks_ahead(totals, weeks=52)
    assert np.all((lower >= 0) & np.isfinite(upper)) and median.max() < 1000 * max(totals)


def test_no_second_wave_follows_an_outbreak_that_is_over():
    assert weeks_ahead([400, 200, 90, 30, 8, 2, 0, 0], weeks=26)[1].max() < 1


def test_a_provisional_total_is_expected_to_grow():
    flat = np.full(20, 5000)
    assert weeks_ahead(flat)[1, 0] == pytest.approx(5000, rel=0.02)
    assert 5050 < weeks_ahead(flat, provisional=True)[1, 0] < 5600


def test_earlier_seasons_foretell_a_turn_and_chance_does_not():
    totals = np.exp(6 + 2 * np.cos(2 * np.pi * np.arange(4 * 52) / 52.18) ** 3)
    last = 3 * 52 - 14
    with_years, without = (weeks_ahead(totals[first:last], weeks=8)[1, -1] for first in (0, last - 26))
    assert abs(np.log(with_years / totals[last + 7])) < abs(np.log(without / totals[last + 7])) / 1.5
    walks = np.exp(8 + np.random.default_rng(0).normal(0, 0.2, (20, 200)).cumsum(axis=1))
    assert np.mean([season_of(each).weight for each in walks]) < 0.1 < 0.5 < season_of(totals).weight


def test_earlier_weeks_come_from_days_or_from_totals():
    daily = pd.Series(10.0, pd.date_range("2024-01-01", periods=70))
    totals = (7 * daily).where(np.arange(70) % 7 == 6)
    for counts in (daily, daily.mask(np.arange(70) == 9), totals):
        assert context_of(counts, counts.index[56:], False).earlier == (70.0,) * 8
    silent = daily.mask((np.arange(70) >= 14) & (np.arange(70) < 28))
    assert context_of(silent, silent.index[35:], False).earlier == (70.0, 70.0, None, None, 70.0)


def test_R_is_that_of_the_renewal_equation():
    interval, course = rt.SerialInterval.gamma(5, 2), 100 * np.exp(0.1 * np.arange(20.0))[None]
    exact = 1 / (interval.weights @ np.exp(-0.1 * interval.lags))
    np.testing.assert_allclose(R_of(course, 0.0, interval.weights), exact)
    np.testing.assert_allclose(R_of(np.full((1, 9), 30.0), 10.0, interval.weights), 0.75, rtol=1e-3)
