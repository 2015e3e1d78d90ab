import numpy as np
import pytest
from scipy import stats

from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval, growth_rate
from pymc_rt.errors import InputError


def test_the_default_is_the_covid_gamma_density_over_26_days():
    density = stats.gamma((6.6 / 3.5) ** 2, scale=3.5**2 / 6.6).pdf(np.arange(1, 27))
    np.testing.assert_allclose(as_serial_interval(None).weights, density / density.sum())
    assert len(SerialInterval.gamma(6.6, 3.5)) == 26


@pytest.mark.parametrize(("mean", "sd"), [(4, 1.5), (6.6, 3.5), (15.3, 9.3)])
def test_a_gamma_interval_keeps_its_mean_and_sd(mean, sd):
    interval = SerialInterval.gamma(mean, sd)
    assert (interval.mean, interval.sd) == pytest.approx((mean, sd), rel=0.01)


def test_infectiousness_uses_earlier_days_only():
    assert SerialInterval([0.25, 0.75]).infectiousness([4, 8, 0, 100]).tolist() == [0, 1, 5, 6]


def test_weights_are_copied_and_not_rescaled():
    weights = np.array([0.5, 0.49])
    interval = as_serial_interval(weights)
    weights[0] = 0
    assert interval.weights.tolist() == [0.5, 0.49]
    assert as_serial_interval(interval) is interval


@pytest.mark.parametrize("rate", [-0.2, 0.0, 0.0731])
def test_growth_rate_is_that_of_an_exponential_epidemic(rate):
    interval, counts = as_serial_interval(None), np.exp(rate * np.arange(40))
    R = counts[-1] / interval.infectiousness(counts)[-1]
    assert growth_rate(R, interval) == pytest.approx(rate, abs=1e-6)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([6.6, 3.5], "sum to 10.1"),
        ([1.5, -0.5], "at lag 2"),
        ([np.nan, 1], "at lag 1"),
        ([], "list of weights"),
        (6.6, "list of weights"),
        ("covid", "must be numbers"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(InputError, match=message):
        SerialInterval(weights)


@pytest.mark.parametrize("arguments", [(0, 1), (5, -1), (np.nan, 1), (5, 2, 0), (5, 2, 2.5), (1e6, 10)])
def test_bad_gamma_parameters(arguments):
    with pytest.raises(InputError, match="serial interval"):
        SerialInterval.gamma(*arguments)
