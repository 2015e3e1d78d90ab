"""The robust method's allowance for reports that run high or low for a week or two."""

import numpy as np
from scipy import signal

import pymc_rt as rt
from pymc_rt.data.lasting import lasting_sd

INTERVAL = rt.SerialInterval.gamma(5, 2)
PATTERN = np.array([1.4, 1.2, 1.1, 1.1, 1.0, 0.7, 0.5])


def lasting_error(days, sd, rng):
    return signal.lfilter([sd * np.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal(days + 100))[100:]


def test_it_is_the_size_of_the_error_in_R():
    rng, days = np.random.default_rng(0), 1500
    in_R = signal.lfilter(np.append(1, -INTERVAL.weights), 1, lasting_error(days, 0.15, rng))
    log_ratio = 0.3 * np.sin(np.arange(days) / 40) + in_R + 0.05 * rng.standard_normal(days)
    found = lasting_sd(log_ratio, np.full(days, 0.05**2), np.resize(PATTERN, days), INTERVAL.weights)
    assert 0.8 < np.sqrt(np.mean(in_R**2) / np.mean(found**2)) < 1.2


def test_the_interval_holds_an_R_that_the_reports_swing_about():
    rng, covered = np.random.default_rng(1), []
    for _ in range(3):
        counts = rng.poisson(3000 * np.resize(PATTERN, 112) * np.exp(lasting_error(112, 0.15, rng)))
        fit = rt.estimate(counts, serial_interval=INTERVAL, effort="quick", random_seed=0, progressbar=False)
        days = fit.summary().iloc[21:]
        covered.append(((days.R_lower < 1) & (days.R_upper > 1)).mean())
    assert np.mean(covered) > 0.9


def test_counts_without_a_weekday_pattern_get_none():
    assert not lasting_sd(np.zeros(60), np.ones(60), np.ones(60), INTERVAL.weights).any()
