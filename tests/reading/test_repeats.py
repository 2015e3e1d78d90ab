import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.reading.conftest import doubts


def warned(values):
    counts = pd.Series(values, pd.date_range("2023-01-02", periods=len(values)))
    return any("values repeat" in text for text in doubts(counts))


@pytest.mark.parametrize("level", [8, 300, 20_000])
@pytest.mark.parametrize("lengths", [[7], [3, 4], [14], [30, 31], [6, 8, 7, 5]])
def test_figures_filled_into_daily_rows_are_named(level, lengths):
    rng = np.random.default_rng(5)
    figures = rng.poisson(level * np.exp(0.15 * np.arange(20)))
    assert warned(np.repeat(figures, np.resize(lengths, 20)))


def test_filled_weekends_and_a_late_change_to_weekly_figures_are_named():
    daily = np.random.default_rng(6).poisson(900, 140)
    assert warned(np.repeat(daily[:100], np.resize([1, 1, 1, 1, 3], 100)))
    assert warned(np.append(daily, np.repeat([880, 950, 1020], 7)))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.floats(0.3, 30), st.floats(-0.02, 0.02), st.sampled_from([1, 10, 100]), st.integers(0, 2**31))
def test_counts_that_repeat_by_chance_are_not(level, growth, unit, seed):
    assert not warned(unit * np.random.default_rng(seed).poisson(level * np.exp(growth * np.arange(200))))
