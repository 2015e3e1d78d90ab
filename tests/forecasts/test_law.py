"""The learnt law, from weekly values alone, and the scripts that fit it."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pymc_rt.data.context import context_of
from pymc_rt.forecasting import law
from pymc_rt.forecasting.law import GrowthForecast, History, scores_from

WEEKS, SCRIPTS = np.arange(20), Path(__file__).parents[2] / "examples" / "law"


def weeks_ahead(values, is_level=False, peers=(), **options):
    """The 2.5%, 50% and 97.5% points of each week's value."""
    expectation = GrowthForecast.of(History(np.asarray(values, float), is_level, np.array(peers), **options))
    return (expectation.last + expectation.offset) * np.exp(
        expectation.change.at(np.array([[-1.96], [0], [1.96]]))
    ) - expectation.offset


@pytest.mark.parametrize("growth", [-0.2, 0.0, 0.3])
def test_steady_growth_goes_on_across_a_missing_week(growth):
    totals = np.where(WEEKS == 16, np.nan, 1e5 * np.exp(growth * WEEKS))
    assert np.log(weeks_ahead(totals)[1, 0] / totals[-1]) == pytest.approx(growth, abs=0.1)


def test_the_width_follows_past_errors_and_size():
    def width(totals):
        lower, _, upper = weeks_ahead(totals)[:, 1]
        return (upper + 1) / (lower + 1)

    calm, swinging = np.full(20, 5000), 5000 * np.exp(0.8 * np.sin(WEEKS))
    assert width(swinging) > 1.5 * width(calm) and width(
        np.random.default_rng(0).poisson(5, 20)
    ) > 1.5 * width(calm)


def test_steady_growth_slows_but_may_go_on():
    totals = 100 * np.exp(0.3 * np.arange(14))
    _, median, upper = weeks_ahead(totals[:10])[:, :4]
    assert (
        np.all((median[1:] < totals[11:]) & (totals[11:] < upper[1:])) and median[1] > median[0] > totals[9]
    )


def test_a_level_has_no_scale():
    values = np.exp(np.sin(WEEKS / 3))
    np.testing.assert_allclose(weeks_ahead(1e9 * values, True), 1e9 * weeks_ahead(values, True), rtol=1e-9)


@pytest.mark.parametrize("totals", [[400, 200, 90, 30, 8, 2, 0, 0], [0, 0, 0, 1], [1e12, 1e13], [3]])
def test_a_year_ahead_is_finite_at_any_size(totals):
    rng, expectation = (
        np.random.default_rng(0),
        GrowthForecast.of(History(np.array(totals, float), False, np.zeros(0))),
    )
    growth = expectation.growth(
        scores_from(rng.random(1000), rng.standard_normal((26, 1000)))[0], 1.0, 52, rng
    )
    assert np.isfinite(growth).all() and np.median(growth.sum(axis=1)) < np.log(1000)


def test_past_the_laws_reach_the_median_does_not_drift():
    rng, expectation = (
        np.random.default_rng(0),
        GrowthForecast.of(History(100 * 1.3**WEEKS, False, np.zeros(0))),
    )
    scores, _ = scores_from(rng.random(4000), rng.standard_normal((26, 4000)))
    later = expectation.growth(scores, 1.0, 52, rng)[:, 26:].sum(axis=1)
    assert abs(later.mean()) < 4.5 * later.std() / np.sqrt(len(later)) and later.std() > 0.3


def test_the_law_credits_its_sources_with_their_licences():
    assert sum("CC BY 4.0" in source for source in law.shipped_law().sources) == 3


def test_a_value_that_may_be_revised_raises_and_widens_the_forecast():
    final, provisional = (
        weeks_ahead(np.full(20, 5000), revision=each)[:, 0] for each in ((0, 0), (0.03, 0.04))
    )
    assert final[1] == pytest.approx(5000, rel=0.04) and 1.02 < provisional[1] / final[1] < 1.07
    assert provisional[2] / provisional[0] > final[2] / final[0]


def test_earlier_seasons_and_other_places_foretell_a_rise():
    totals, last = np.exp(6 + 2 * np.cos(2 * np.pi * np.arange(4 * 52) / 52.18) ** 3), 3 * 52 - 12
    with_years, without = (weeks_ahead(totals[first:last])[1, 5] for first in (0, last - 26))
    assert without < with_years < 1.5 * totals[last + 5]
    flat = np.random.default_rng(0).poisson(30, 20)
    assert (
        weeks_ahead(flat, peers=np.full(12, 0.3))[1, 1]
        > 1.2 * weeks_ahead(flat, peers=np.full(12, -0.3))[1, 1]
    )


def test_earlier_weeks_come_from_days_or_from_totals():
    daily = pd.Series(10.0, pd.date_range("2024-01-01", periods=70))
    totals = (7 * daily).where(np.arange(70) % 7 == 6)
    for counts in (daily, daily.mask(np.arange(70) == 9), totals):
        assert context_of(counts, counts.index[56:], 13, False).earlier == (70.0,) * 8
    silent = daily.mask((np.arange(70) >= 14) & (np.arange(70) < 28))
    assert context_of(silent, silent.index[35:], 34, False).earlier == (70.0, 70.0, None, None, 70.0)


@pytest.mark.slow
@pytest.mark.own_seed
def test_the_scripts_reproduce_the_shipped_weights(shared, tmp_path):
    runpy.run_path(SCRIPTS / "table.py")["main"](tmp_path / "table.npz")
    script = runpy.run_path(SCRIPTS / "fit.py")
    inputs, change, weight, _ = script["load"](tmp_path / "table.npz")
    found = script["fitted"](inputs, change, weight)
    # Rounding differs between processors, and a long descent magnifies it.
    assert abs(np.array(found(inputs)) - law.shipped_law()(inputs)).mean() < 0.005
