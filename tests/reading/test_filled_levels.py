"""Placeholders and filled days are found, and values that repeat by chance are left alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_rt.reading.measures import filled_days, placeholders

DAYS = np.arange(84)


def readings(number, seed=0, growth=0.02, noise=0.3):
    return 5000 * np.exp(growth * np.arange(number) + noise * np.random.default_rng(seed).normal(size=number))


def kept(values, days=DAYS):
    return days[~filled_days(days, values)].tolist()


@given(st.integers(0, 1000), st.floats(-100, -3), st.floats(-6, 12), st.sets(st.integers(0, 29), max_size=25))
def test_a_placeholder_is_found_on_any_scale(seed, depth, scale, rows):
    values = readings(30, seed) * 10**scale
    values[list(rows)] = values.min() * 10**depth
    assert set(np.flatnonzero(placeholders(values))) == rows


@pytest.mark.parametrize("written", [[1e-9, 3e-9, 2e-9], [1e-20, 1.0, 1.0], [900.0] * 3])
def test_placeholders_times_a_flow_or_of_two_kinds_or_half_the_limit(written):
    values = np.r_[readings(30), written]
    assert np.flatnonzero(placeholders(values)).tolist() == [30, 31, 32]


@pytest.mark.parametrize(
    "values",
    [
        10.0 ** np.arange(8),
        np.r_[readings(20), 1e30],
        np.r_[readings(20), 1000 * readings(20)],
        np.r_[[0.01] * 6, np.arange(2, 20) / 100],
    ],
    ids=["fast growth", "one huge value", "a change of units", "a rounded trough"],
)
def test_small_readings_are_no_placeholders(values):
    assert not placeholders(values).any()


@pytest.mark.parametrize("weekdays", [[0], [0, 3], [0, 2, 4], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize("fill", ["repeats", "lines", "zeros"])
def test_each_sample_is_kept_once(weekdays, fill):
    sampled = DAYS[np.isin(DAYS % 7, weekdays)]
    days, values = DAYS[: sampled[-1] + 1], readings(len(sampled)).round()
    filled = {
        "repeats": values[np.searchsorted(sampled, days, side="right") - 1],
        "lines": np.interp(days, sampled, values).round(),
        "zeros": np.bincount(sampled, values),
    }
    assert kept(filled[fill], days) == sampled.tolist()


def test_a_rounded_week_that_equals_the_last_is_still_a_reading():
    weeks = np.array([1, 1, 2, 3, 3, 4, 5, 4, 3, 3, 2, 1]) / 10
    assert kept(weeks.repeat(7)) == DAYS[::7].tolist()


def test_irregular_samples_and_a_stale_end():
    lengths = np.array([3, 5, 2, 8, 4, 6, 1, 9, 4, 3])
    # The lowest value may stand for non-detections, which count once a week, so it comes in a short run.
    values = np.array([5212, 4103, 6877, 5530, 7941, 4786, 3318, 6124, 8450, 5969.0])
    assert kept(values.repeat(lengths), DAYS[:45]) == (lengths.cumsum() - lengths).tolist()
    assert kept(readings(78).round()[DAYS.clip(max=77)]) == DAYS[:78].tolist()


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize("growth", [0, 0.02, -0.1])
def test_rounded_values_that_repeat_by_chance_are_kept(step, growth):
    series = [(readings(84, seed, growth, noise=0.05) / 5000).round(1) for seed in range(50)]
    # Each of the three patterns has a chance under 1 in 1,000.
    assert sum(filled_days(step * DAYS, values).any() for values in series) <= 1
