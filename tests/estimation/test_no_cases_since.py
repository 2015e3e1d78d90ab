"""A later `end` with `complete=True` says that there have been no cases since."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt

BRIEF = {"serial_interval": "Covid-19", "draws": 100, "chains": 2, "random_seed": 0, "progressbar": False}
DAILY = pd.Series(np.r_[2:14, 14:0:-1].astype(float), pd.date_range("2023-03-01", periods=26))
WEEKLY = pd.Series([9.0, 20, 31, 24, 15, 8, 3], pd.date_range(end="2023-03-26", periods=7, freq="7D"))
END = "2023-04-16"
pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")


@pytest.mark.parametrize("method", ["robust", "latent"])
@pytest.mark.parametrize("counts", [DAILY, WEEKLY])
def test_it_is_the_fit_of_the_counts_with_their_zeros(counts, method):
    said = rt.estimate(counts, end=END, complete=True, method=method, **BRIEF)
    zeros = pd.Series(0.0, pd.date_range("2023-03-27", END))
    written = rt.estimate(pd.concat([counts, zeros]), complete=True, method=method, **BRIEF)
    pd.testing.assert_frame_equal(said.summary(), written.summary())
    assert "No cases since 2023-03-26." in said.warnings
    assert any("up to 2023-04-16, are zeros" in note for note in said.notes)


def test_undated_counts_take_a_day_number():
    assert rt.estimate(DAILY.tolist(), end=35, complete=True, **BRIEF).summary()["count"].loc[26:].eq(0).all()


def test_each_count_gets_its_zeros_and_a_level_none():
    signals = [rt.Signal(DAILY, name="cases"), rt.Signal(1e6 * DAILY[::3], kind="level", name="sewage")]
    fit = rt.estimate(signals, end=END, complete=True, **BRIEF)
    assert fit.summary()["count"]["2023-03-27":].tolist() == [0] * 21
    assert fit.summary(signal="sewage")["count"]["2023-03-27":].isna().all()


def test_each_region_gets_its_zeros():
    result = rt.estimate_regions(DAILY.to_frame("North"), end=END, complete=True, **BRIEF)
    assert result.summary().loc["North", "count"]["2023-03-27":].tolist() == [0] * 21


@pytest.mark.parametrize(
    "call",
    [
        lambda: rt.estimate(DAILY, serial_interval="Covid-19", end=END),
        lambda: rt.estimate([rt.Signal(DAILY), rt.Signal(WEEKLY)], serial_interval="Covid-19", end=END),
        lambda: rt.estimate_regions(DAILY.to_frame("North"), serial_interval="Covid-19", end=END),
    ],
)
def test_without_complete_the_data_may_be_out_of_date(call):
    with pytest.raises(rt.InputError, match=r"no cases since, set complete=True \(--complete\)"):
        call()
