import doctest

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt import simulation
from pymc_rt.delays.delay import Delay


def test_cases_follow_the_renewal_equation():
    outbreak = rt.simulate("lockdown", cases=5000, random_seed=0)
    expected = (outbreak.R * rt.SerialInterval.gamma(6.6, 3.5).infectiousness(outbreak.cases))[26:]
    residuals = (outbreak.cases[26:] - expected) / np.sqrt(expected)
    assert abs(residuals.mean()) < 4.5 / np.sqrt(len(residuals)) and 0.7 < residuals.std() < 1.3
    np.testing.assert_array_equal(outbreak["count"], outbreak.cases)


@pytest.mark.parametrize("fault", ["empty_weekends", "holidays", "irregular", "weekly", "switch_to_weekly"])
def test_a_late_report_loses_no_case(fault):
    outbreak = rt.simulate(faults=fault, noise=0, random_seed=1)
    reported = outbreak["count"] > 0
    assert not reported.all()
    np.testing.assert_array_equal(outbreak["count"].cumsum()[reported], outbreak.cases.cumsum()[reported])


def test_a_seed_repeats_it():
    pd.testing.assert_frame_equal(*(rt.simulate(faults="dumps", random_seed=2) for _ in range(2)))


@pytest.mark.parametrize(
    "options",
    [
        {"faults": "typos"},
        {"R": "spiral"},
        {"R": -1},
        {"cases": 0},
        {"R": 9, "days": 900},
        {"superspreading": -1},
        {"delay": [2, -1]},
        {"truncation": [0, 0, 0, 1], "days": 3},
        {"line_list": True},
        {"line_list": True, "truncation": [1], "faults": "dumps"},
        {"line_list": True, "truncation": [1], "cases": 1e7},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(rt.InputError):
        rt.simulate(**options)


def test_a_delay_moves_the_counts_and_includes_earlier_infections():
    options = {"R": 1.3, "days": 40, "cases": 20_000, "random_seed": 3}
    plain, delayed = rt.simulate(**options), rt.simulate(**options, delay=[0] * 5 + [1])
    assert list(plain.columns) == ["R", "cases", "count"]
    pd.testing.assert_frame_equal(delayed[["R", "cases"]], plain[["R", "cases"]])
    np.testing.assert_array_equal(delayed["count"][5:], plain.cases[:-5])
    np.testing.assert_array_equal(delayed["count"], delayed.complete)
    logs = np.log(delayed["count"].to_numpy())
    assert np.abs(logs - np.polyval(np.polyfit(range(40), logs, 1), range(40))).max() < 0.05


def test_a_truncation_leaves_the_share_seen_so_far():
    outbreak = rt.simulate(1, cases=50_000, faults="weekday", truncation=[0.2, 0.5, 0.3], random_seed=4)
    share = outbreak["count"] / outbreak.complete
    assert (share[:-2] == 1).all() and share[-2:].tolist() == pytest.approx([0.7, 0.2], abs=0.01)


def test_superspreading_is_noise_in_transmission():
    outbreak = rt.simulate(1, days=400, cases=1e5, superspreading=0.2, random_seed=5)
    ratio = (outbreak.cases / rt.SerialInterval.gamma(6.6, 3.5).infectiousness(outbreak.cases).clip(1))[26:]
    assert (ratio.mean(), np.log(ratio).std()) == pytest.approx((1, 0.2), abs=0.03)


def test_a_line_list_holds_the_cases_of_the_table():
    options = {"cases": 200, "delay": Delay.gamma(5, 2), "truncation": Delay.gamma(4, 2), "random_seed": 6}
    table, listed = rt.simulate(**options), rt.simulate(**options, line_list=True)
    np.testing.assert_array_equal(listed.onset.value_counts().reindex(table.index).fillna(0), table["count"])
    assert listed.report.max() == table.index[-1]
    settled = listed[listed.onset < table.index[-25]]
    assert (settled.report - settled.onset).dt.days.mean() == pytest.approx(4, abs=0.06)


def test_the_example_in_the_help():
    assert doctest.testmod(simulation).failed == 0
