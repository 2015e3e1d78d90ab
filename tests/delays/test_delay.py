import doctest
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_rt.delays import delay, serial_interval
from pymc_rt.delays.delay import Delay, as_delay
from pymc_rt.delays.diseases import INCUBATION_PERIODS
from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval
from pymc_rt.errors import InputError


@pytest.mark.parametrize(
    ("built", "exact"),
    [
        (Delay.gamma(2, 2), stats.expon(scale=2)),
        (Delay.incubation("covid"), stats.lognorm(0.418, scale=np.exp(1.621))),
        (Delay.incubation("Influenza A"), stats.lognorm(np.log(1.51), scale=1.4)),
    ],
)
def test_weights_are_those_of_two_events_known_to_the_day(built, exact):
    rng, number = np.random.default_rng(0), 400_000
    lags = np.floor(rng.random(number) + exact.rvs(number, random_state=rng)).astype(int)
    seen = np.bincount(lags, minlength=len(built))[: len(built)] / number
    np.testing.assert_allclose(built.weights, seen, atol=4 * 0.5 / np.sqrt(number))


@pytest.mark.parametrize("family", [Delay.gamma, Delay.lognormal])
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.5), (3, 0.001), (3, 3), (9, 4), (20, 30)])
def test_the_mean_is_kept(family, mean, sd):
    assert family(mean, sd).mean == pytest.approx(mean, rel=0.002)


def test_the_mers_preset_has_its_published_percentile():
    _, mean, sd, _ = INCUBATION_PERIODS["MERS"]
    assert stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).ppf(0.95) == pytest.approx(12.1, abs=0.01)


def test_a_sum_adds_means_and_variances_and_names_its_parts():
    first, second = Delay.incubation("measles"), Delay.gamma(3, 2)
    both = first + second
    assert (both.mean, both.sd) == pytest.approx((first.mean + second.mean, np.hypot(first.sd, second.sd)))
    assert "Lessler 2009" in both.description and "mean 3.0 days" in both.description
    assert not both.uncertain


def test_the_errors_of_a_sum_add_and_survive_saving():
    total = Delay.gamma(5, 2, mean_se=0.4) + Delay([0, 1]) + Delay.lognormal(3, 2, mean_se=0.3, sd_se=0.2)
    loaded = Delay.from_saved(json.loads(json.dumps(total.to_saved())))
    assert loaded.uncertain and loaded.description == total.description
    np.testing.assert_array_equal(loaded.weights, total.weights)
    weights = loaded.drawn(1000, np.random.default_rng(0))
    means = weights @ np.arange(weights.shape[1])
    assert (means.mean(), means.std()) == pytest.approx((9, 0.5), abs=0.05)


def test_a_series_is_read_by_its_lags():
    assert Delay(pd.Series([0.7, 0.3], pd.Index([3, 1], name="delay"))).weights.tolist() == [0, 0.3, 0, 0.7]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Delay([1.2, -0.2]), "-0.2 at lag 1. Weights cannot be negative"),
        (lambda: as_delay([5, 2], "truncation"), "truncation's weights sum to 7"),
        (lambda: as_delay(5, "delay"), r"Delay.gamma\(mean, sd\)"),
        (lambda: as_delay("covid", "delay"), "Delay.incubation"),
        (lambda: as_delay(SerialInterval([1]), "delay"), "not a SerialInterval"),
        (lambda: as_serial_interval(Delay([1])), "cannot be a Delay"),
        (lambda: Delay.gamma(0, 1), "positive mean"),
        (lambda: Delay.gamma(3, 1, mean_se=-1), "mean_se=-1"),
        (lambda: Delay.lognormal(3, 1, sd_se=np.nan), "sd_se=nan"),
        (lambda: Delay.lognormal(3000, 3000), "runs past"),
        (lambda: Delay.incubation("smallpox"), "no preset incubation period.*Ebola"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize("module", [delay, serial_interval])
def test_the_examples_in_the_help(module):
    assert doctest.testmod(module).failed == 0
