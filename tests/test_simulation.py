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
    outbreak = rt.simulate(1.0, days=500, cases=5000, faults=fault, noise=0, random_seed=1)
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


TO_ADMISSION = Delay.gamma(9, 4)
SIGNALS = {
    "admissions": {"share": 0.02, "delay": TO_ADMISSION},
    "sewage": {"kind": "level", "share": 1e6, "delay": TO_ADMISSION},
}


def assert_standard(residuals):
    assert abs(residuals.mean()) < 4 / np.sqrt(len(residuals))
    assert abs(residuals.std() - 1) < 4 / np.sqrt(2 * len(residuals))


def test_a_signal_or_testing_changes_no_other_column():
    options = {
        "faults": ["weekday", "dumps"],
        "delay": [0.5, 0.5],
        "truncation": [0.5, 0.5],
        "random_seed": 3,
    }
    plain, both = rt.simulate(**options), rt.simulate(signals=SIGNALS, testing=1, **options)
    assert list(both) == [*plain, *SIGNALS]
    pd.testing.assert_frame_equal(both[list(plain)], plain, check_exact=True)
    alone = rt.simulate(signals={"sewage": SIGNALS["sewage"]}, testing=0.3, random_seed=3)
    pd.testing.assert_frame_equal(alone[["cases", "sewage"]], both[["cases", "sewage"]], check_exact=True)


@pytest.mark.parametrize(("factor", "variance"), [(0.5, 0.25), (2, 1)])
def test_testing_scales_the_count_from_its_day(factor, variance):
    outbreak = rt.simulate(1.0, days=400, testing=[1] * 100 + [factor] * 300, random_seed=0)
    np.testing.assert_array_equal(outbreak["count"][:100], outbreak.cases[:100])
    assert_standard(
        ((outbreak["count"] - factor * outbreak.cases) / np.sqrt(variance * outbreak.cases))[100:]
    )


def test_signals_scatter_around_their_share_of_delayed_infections():
    share = np.linspace(0.02, 0.005, 400)
    signals = SIGNALS | {"admissions": {"share": share, "delay": TO_ADMISSION}, "twin": SIGNALS["sewage"]}
    outbreak = rt.simulate(days=400, cases=20_000, signals=signals, random_seed=0)
    delayed = TO_ADMISSION.convolve(outbreak.cases)
    assert_standard(((outbreak.admissions - share * delayed) / np.sqrt(share * delayed))[30:])
    assert_standard((np.log(outbreak.sewage / (1e6 * delayed))[30:] + 0.3**2 / 2) / 0.3)
    assert_standard(np.log(outbreak.sewage / outbreak.twin) / (0.3 * np.sqrt(2)))


def test_a_level_begins_with_earlier_infections():
    signals = {"sewage": SIGNALS["sewage"] | {"noise": 0}}
    level = rt.simulate(1.5, days=40, cases=1e7, signals=signals, random_seed=0).sewage
    assert np.ptp(np.diff(np.log(level))) < 0.002


def test_a_level_is_read_on_its_days_and_is_zero_under_its_limit():
    daily, sparse = (
        rt.simulate(signals={"sewage": {"kind": "level"} | more}, random_seed=0).sewage
        for more in ({}, {"every": ["Mon", "Thu"], "limit": 500})
    )
    expected = daily.mask(daily < 500, 0).where(daily.index.day_name().isin(["Monday", "Thursday"]))
    pd.testing.assert_series_equal(sparse, expected)
    assert 0 < (sparse == 0).sum() < sparse.count()


def test_a_weekly_count_is_a_total():
    outbreak = rt.simulate(signals={"weekly": {"every": 7}}, random_seed=0)
    assert outbreak.weekly.dropna().to_dict() == outbreak.cases.resample("W").sum().to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"testing": [1, 2]}, "each of the 112 days"),
        ({"testing": -1}, "testing must be a number of zero or more"),
        ({"testing": [np.nan] * 112}, "not nan"),
        ({"testing": 1e30}, "trillion"),
        ({"testing": pd.Series(1, pd.date_range("2020-01-01", periods=112))}, "other dates"),
        ({"signals": ["deaths"]}, "a dict for each name"),
        ({"signals": {"cases": {}}}, "cannot be named 'cases'"),
        ({"signals": {"a": {"shares": 1}}}, "Signal 'a': Unknown key 'shares'"),
        ({"signals": {"a": {"kind": "rate"}}}, "'count' or 'level'"),
        ({"signals": {"a": {"share": 2}}}, "at most 1"),
        ({"signals": {"a": {"limit": 2}}}, "Only a level"),
        ({"signals": {"a": {"delay": 5}}}, "Signal 'a': The delay"),
        ({"signals": {"a": {"every": 0}}}, "every must be"),
        ({"signals": {"a": {"every": [0, 3]}}}, "Mon, Tue"),
        ({"signals": {"a": {"every": 200}}}, "no reading"),
        ({"signals": {"a": {}}, "line_list": True, "truncation": [1]}, "no column for a signal"),
    ],
)
def test_a_mistake_in_testing_or_a_signal_is_named(options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.simulate(random_seed=0, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 10**9}, "1,000,000,000 days, and the limit is 50,000"),
        ({"R": range(1, 10**9 + 1)}, "1,000,000,000 days, and the limit is 50,000"),
        ({"R": np.broadcast_to(1, 10**10)}, "10,000,000,000 days, and the limit is 50,000"),
        ({"testing": range(10**9)}, "one for each of the 112 days"),
        ({"signals": {"a": {"share": range(10**9)}}}, "one for each of the 112 days"),
        ({"signals": {str(number): {} for number in range(101)}}, "101 signals, and the limit is 100"),
    ],
)
def test_an_outbreak_too_large_to_hold_is_refused_before_it_is_made(options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.simulate(**options)
