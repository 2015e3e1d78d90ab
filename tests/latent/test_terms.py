"""A term of the latent model says how it goes on, so what is fitted is also forecast."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.models.latent import terms
from pymc_rt.models.latent.table import Effect, Scale, Unknown

QUICK = {
    "serial_interval": "Covid-19",
    "method": "latent",
    "effort": "quick",
    "random_seed": 0,
    "progressbar": False,
}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")


def month_end(data, signal, suffix):
    """The example of docs/architecture.md."""
    name = f"month_end{suffix}"
    days = np.array(data.dates.is_month_end, dtype=float)[:, None]
    return terms.Term([Unknown(name, (), np.zeros(()), scale=Scale(0.5))], [Effect(name, days)])


@pytest.fixture
def counts():
    counts = rt.simulate(1.0, days=85, cases=5000, noise=0.0, start="2021-01-01", random_seed=0)["count"]
    return (counts * np.where(counts.index.is_month_end, 0.5, 1)).round()


def with_term(monkeypatch, term):
    monkeypatch.setattr("pymc_rt.models.latent.terms.SIGNAL_TERMS", [*terms.SIGNAL_TERMS, term])


def dip_at_month_end(fit):
    ahead = fit.forecast(10)["count"]
    return ahead["2021-03-31"] / ahead[pd.to_datetime(["2021-03-30", "2021-04-01"])].mean()


def test_a_new_term_shows_in_the_forecast_and_in_a_regions(counts, monkeypatch):
    assert dip_at_month_end(rt.estimate(counts, **QUICK)) == pytest.approx(1, abs=0.1)
    with_term(monkeypatch, month_end)
    for fit in (
        rt.estimate(counts, **QUICK),
        rt.estimate_regions(counts.to_frame("North"), **QUICK)["North"],
    ):
        assert dip_at_month_end(fit) == pytest.approx(0.5, abs=0.1)


def test_a_term_with_a_value_a_day_must_say_how_it_goes_on(counts, monkeypatch):
    def daily(data, signal, suffix):
        days = np.arange(len(data.dates))
        return terms.Term(
            [Unknown("daily", ("date",), 0.0 * days, days)], [Effect("daily", np.eye(len(days)))]
        )

    with_term(monkeypatch, daily)
    with pytest.raises(TypeError, match="needs a continuation"):
        rt.latent_model(counts, serial_interval="Covid-19")
