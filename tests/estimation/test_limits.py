"""Sizes that no machine could serve are refused at once, and so is a size of zero."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt

COUNTS = pd.Series(100.0 + np.arange(70) % 9, pd.date_range("2024-01-01", periods=70))


def columns(number):
    return pd.DataFrame(np.arange(70.0)[:, None] ** np.linspace(1, 2, number), COUNTS.index).add_prefix("x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10**8}, "draws must be a whole number from 1 to 100,000"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10.5}, "draws must be"),
        ({"chains": 10**6}, "chains must be a whole number from 1 to 100,"),
        ({"chains": 0}, "chains must be"),
        ({"cores": 0}, "cores must be a whole number from 1 to 1,024"),
        ({"tune": -1}, "tune must be a whole number from 0"),
        ({"draws": 10**5, "chains": 50}, "limit is 100,000,000. Ask for fewer draws"),
        ({"covariates": columns(3000)}, "3,000 covariates, and the limit is 100"),
    ],
)
def test_of_one_fit(options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.estimate(COUNTS, serial_interval="Covid-19", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: rt.estimate([rt.Signal(COUNTS)] * 500, serial_interval="Covid-19"),
            "500 signals, and the limit is 100",
        ),
        (lambda: rt.Signal(COUNTS, effects=columns(101)), "101 effects, and the limit is 100"),
        (lambda: rt.Signal(COUNTS.repeat(1001), kind="level"), "1,001 readings on one day"),
        (
            lambda: rt.estimate_regions(columns(20_001), serial_interval="Covid-19"),
            "20,001 regions, and the limit is 20,000",
        ),
        (lambda: rt.estimate_regions(columns(2), serial_interval="Covid-19", jobs=0), "jobs must be"),
        (lambda: rt.estimate_regions(columns(2), serial_interval="Covid-19", draws=0), "draws must be"),
        (
            lambda: rt.estimate_regions(columns(2), serial_interval="Covid-19", covariates=columns(101)),
            "101 covariates",
        ),
    ],
)
def test_of_signals_and_regions(call, message):
    with pytest.raises(rt.InputError, match=message):
        call()


@pytest.mark.parametrize("function", [rt.estimate_regions, rt.backtest])
def test_what_every_fit_would_refuse_is_refused_at_once(function):
    with pytest.raises(rt.InputError, match="Ask for fewer draws"):
        function(columns(2), serial_interval="flu", draws=10**5, chains=50)
    long = pd.DataFrame(50 + np.arange(6000)[:, None] % [9, 11], pd.date_range("2000-01-01", periods=6000))
    window = {"window": 5500} if function is rt.backtest else {}
    with pytest.raises(rt.InputError, match="takes up to 5,000 days"):
        function(long, serial_interval="flu", method="latent", **window)


@pytest.mark.parametrize(("horizons", "message"), [(range(10**9), "over 104 weeks"), ([], "whole weeks")])
def test_of_a_hub_table(fit, horizons, message):
    with pytest.raises(rt.InputError, match=message):
        fit.hub_table("2021-04-03", target="cases", horizons=horizons)
