import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_rt.delays.serial_interval import (
    SerialInterval,
    as_serial_interval,
    growth_rate,
    papers_interval_unless,
)
from pymc_rt.errors import InputError, ReliabilityWarning

pytestmark = pytest.mark.filterwarnings("error")


def test_the_default_is_the_covid_gamma_density_over_26_days():
    density = stats.gamma((6.6 / 3.5) ** 2, scale=3.5**2 / 6.6).pdf(np.arange(1, 27))
    np.testing.assert_allclose(papers_interval_unless(None).weights, density / density.sum())
    assert len(SerialInterval.gamma(6.6, 3.5)) == 26


@pytest.mark.parametrize("mean", [1.5, 2, 2.6, 3, 4, 6.6, 15.3, 40])
@pytest.mark.parametrize("spread", [0.01, 0.1, 0.3, 0.6, 1, 1.5])
def test_a_gamma_interval_has_its_mean_and_the_nearest_sd(mean, spread):
    interval, least_sd = SerialInterval.gamma(mean, spread * mean), np.sqrt(mean % 1 * (1 - mean % 1))
    assert interval.mean == pytest.approx(mean, rel=0.01)
    assert interval.sd == pytest.approx(max(spread * mean, least_sd), rel=0.01)


def test_a_shortened_interval_keeps_its_mean_and_warns_if_it_is_much_too_short():
    interval = SerialInterval.gamma(5, 3, days=13)
    assert (len(interval), interval.mean, interval.sd) == pytest.approx((13, 5, 3), rel=0.01)
    with pytest.warns(ReliabilityWarning, match="days=8 cuts off 12%"):
        assert SerialInterval.gamma(5, 3, days=8).mean == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize(
    ("name", "mean", "sd", "words"),
    [
        ("FLU", 2.6, 1.5, "influenza serial interval (Ferguson 2005"),
        ("SARS-CoV-2", 6.6, 3.5, "Covid-19"),
        ("sars", 8.4, 3.8, "Lipsitch"),
        (" Monkey pox", 8.5, 5, "mpox"),
        ("ebola", 14.2, 9.6, "mean 14.2 days"),
    ],
)
def test_presets(name, mean, sd, words):
    interval = SerialInterval.of(name)
    assert (interval.mean, interval.sd) == pytest.approx((mean, sd), rel=0.01)
    assert words in interval.description and not interval.is_default


@pytest.mark.parametrize("name", ["scurvy", "", None])
def test_an_unknown_disease_lists_the_known_ones(name):
    with pytest.raises(InputError, match="influenza, measles"):
        SerialInterval.of(name)


def test_only_the_default_says_that_it_is():
    assert papers_interval_unless(None).is_default and "papers" in papers_interval_unless(None).description
    assert not SerialInterval.gamma(6.6, 3.5).is_default


@pytest.mark.parametrize(
    "weights",
    [
        pd.Series([0, 0.4, 0.6], name="si_distr"),
        pd.Series([0, 0.4, 0.6], index=[0, 1, 2]),
        pd.Series([0, 0.4, 0.6]).rename_axis("lag"),
        pd.Series([0.6, 0.4], index=pd.Index([2, 1], name="Days")),
        pd.Series([0, 0.4, 0.6], name="si_distr")[1:],
        pd.Series([0.4, 0.6]),
    ],
)
def test_a_series_says_where_it_starts(weights):
    assert SerialInterval(weights).weights.tolist() == [0.4, 0.6]


def test_weight_on_lag_zero_is_refused():
    with pytest.raises(InputError, match="at lag 0"):
        SerialInterval(pd.Series([0.1, 0.9]).rename_axis("lag"))


@pytest.mark.parametrize("kind", [list, pd.Series])
def test_a_leading_zero_is_doubted_once(kind):
    with pytest.warns(ReliabilityWarning, match="start at lag 0") as caught:
        interval = SerialInterval(kind([0, 0.4, 0.6]))
    assert interval.mean == pytest.approx(2.6) and interval.doubts == [str(caught[0].message)]
    assert SerialInterval.from_saved(interval.to_saved()).doubts == interval.doubts


def test_deliberate_zeros_are_not_doubted():
    by_lag = pd.Series([0, 0.4, 0.6], index=pd.Index([1, 2, 3], name="lag"))
    for weights in ([0, 0, 0, 1], [0, 1], [0, 0, 0.5, 0.5], by_lag, SerialInterval.gamma(20, 0.7).weights):
        assert SerialInterval(weights).doubts == []


def test_drawn_weights_have_the_standard_errors():
    interval = SerialInterval.gamma(4, 2.5, mean_se=0.5, sd_se=0.3)
    weights = interval.drawn(1000, np.random.default_rng(0))
    lags = np.arange(1, weights.shape[1] + 1)
    means = weights @ lags
    sds = np.sqrt(weights @ lags**2 - means**2)
    assert (means.mean(), sds.mean()) == pytest.approx((4, 2.5), rel=0.015)
    assert (means.std(), sds.std()) == pytest.approx((0.5, 0.3), rel=0.1)
    assert interval.uncertain and "standard error 0.5" in interval.description


def test_a_certain_interval_draws_its_own_weights():
    assert SerialInterval([0.4, 0.6]).drawn(2, np.random.default_rng(0)).tolist() == [[0.4, 0.6]] * 2


@pytest.mark.parametrize("interval", [papers_interval_unless(None), SerialInterval.gamma(3, 2, sd_se=0.4)])
def test_saving_keeps_everything(interval):
    loaded = SerialInterval.from_saved(json.loads(json.dumps(interval.to_saved())))
    assert (loaded.description, loaded.is_default) == (interval.description, interval.is_default)
    np.testing.assert_array_equal(*(each.drawn(3, np.random.default_rng(0)) for each in (loaded, interval)))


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
    interval, counts = papers_interval_unless(None), np.exp(rate * np.arange(40))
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


@pytest.mark.parametrize(
    "arguments",
    [(0, 1), (5, -1), (np.nan, 1), (5, 2, 0), (5, 2, 2.5), (1e6, 10), (1, 1), (5, 2, 4), ("5", 2)],
)
def test_bad_gamma_parameters(arguments):
    with pytest.raises(InputError, match="serial interval"):
        SerialInterval.gamma(*arguments)
