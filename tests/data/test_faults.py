"""Each reporting fault is named, and leaves R where it belongs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_rt as rt
from pymc_rt.data.preparation import robust_days, stretch_of
from pymc_rt.data.record import count_record
from pymc_rt.data.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")


def estimate(counts, **options):
    return rt.estimate(counts, random_seed=0, progressbar=False, **{"serial_interval": "Covid-19"} | options)


def steady(cases=1000, days=84, R=1.0):
    return rt.simulate(R, days=days, cases=cases, random_seed=5)["count"]


@pytest.mark.parametrize(
    ("faults", "named"),
    [
        (["weekday"], "weekday pattern"),
        (["drifting_weekday"], "weekday pattern"),
        (["weekday", "empty_weekends"], "catch-up total"),
        (["holidays"], "catch-up total"),
        (["weekly"], "weekly total"),
        (["irregular"], "catch-up total"),
        (["switch_to_weekly"], "weekly total"),
        (["dumps"], "backlog dump"),
        (["negative"], "negative correction"),
        (["blanks"], "missing"),
        (["late"], "not yet reported"),
    ],
)
@pytest.mark.slow
def test_a_fault_is_named_and_the_truth_covered(faults, named):
    outbreaks = [rt.simulate("waves", cases=3000, faults=faults, random_seed=seed) for seed in range(21, 25)]
    fits = [
        estimate(each["count"], effort="quick" if number else "default")
        for number, each in enumerate(outbreaks)
    ]
    assert fits[0].converged
    # An outbreak may by chance lack a rare fault.
    assert sum(named in " ".join([*fit.summary().flag, *fit.notes]) for fit in fits) >= 2
    pairs = [(truth.R, fit.summary()) for truth, fit in zip(outbreaks, fits, strict=True)]
    covered = pd.Series([R.between(found.R_lower, found.R_upper).mean() for R, found in pairs])
    errors = pd.Series([(found.R - R).abs().mean() for R, found in pairs])
    assert covered.mean() > 0.85 - 2 * covered.sem() and errors.mean() < 0.05 + 2 * errors.sem()


def test_a_dump_does_not_depress_the_next_fortnight():
    counts = steady()
    counts.iloc[50] *= 12
    summary = estimate(counts).summary()
    assert summary.p_outlier.iloc[50] > 0.95 and summary.p_outlier.drop(counts.index[50]).max() < 0.5
    assert (summary.R.iloc[50:65] - 1).abs().max() < 0.03


def test_absent_dates_are_blanks_and_not_zeros():
    counts = steady(10_000)
    blank = counts.mask(counts.index.isin(counts.index[[30, 31, 55]]))
    absent = estimate(blank.dropna()).summary()
    pd.testing.assert_frame_equal(absent, estimate(blank).summary())
    assert (absent.R.iloc[28:60] - 1).abs().max() < 0.03


def test_true_zeros_in_a_small_outbreak_remain_zeros():
    counts = pd.Series(np.random.default_rng(2).poisson(1.2, 84), pd.date_range("2021-01-04", periods=84))
    fit = estimate(counts)
    assert (counts == 0).sum() > 15 and not fit.summary().flag.str.contains("no report|total|missing").any()
    assert fit.idata.observed_data["Z"].values.tolist() == counts[fit.summary().R.notna()].tolist()


def test_weekly_totals_give_a_daily_R():
    truth = rt.simulate("ramp", cases=3000, random_seed=4)
    summary = estimate(truth["count"].resample("W").sum()).summary()
    assert summary.index.equals(truth.index) and (summary.R - truth.R).abs().mean() < 0.04


def test_a_series_cut_in_mid_epidemic_has_no_early_peak():
    first = estimate(steady(R=1.2, days=60)).summary().head(10)
    assert (first.R - 1.2).abs().max() < 0.1 and "earlier cases assumed" in first.flag.iloc[0]


def test_an_outbreaks_first_weeks_are_estimated_but_not_the_days_before():
    counts = np.r_[np.zeros(10), rt.simulate(1.8, days=40, cases=25, random_seed=1)["count"]]
    summary = estimate(counts).summary()
    assert summary.R[:11].isna().all() and summary.flag[5] == "almost no infectiousness"
    assert summary.R[16:].notna().all() and abs(summary.R[30:].mean() - 1.8) < 0.2


def test_an_abrupt_start_is_estimated():
    assert estimate(np.r_[np.zeros(40), steady(500, 12)]).summary().R_lower.iloc[-4] > 1


@pytest.mark.parametrize("ending", [[200, 80, 30, 12, 5], [50] * 5, [4000]])
def test_a_sudden_change_at_the_end_is_followed_or_warned_of(ending):
    assert any(
        "The counts since day 6" in text or "The counts since day 5" in text
        for text in estimate(np.r_[steady(500, 60), ending]).warnings
    )


def test_R_does_not_rebound_within_a_last_low_total():
    totals = pd.Series([7000] * 12 + [2500], pd.date_range("2021-01-04", periods=13, freq="7D"))
    fit = estimate(totals)
    assert fit.summary().R.iloc[-1] < 0.7 or any("is real" in warning for warning in fit.warnings)


def test_no_R_is_given_deep_in_a_long_gap():
    counts = steady(days=150)
    counts.iloc[:20] = counts.iloc[60:120] = np.nan
    summary = estimate(counts).summary()
    assert (
        summary.R.iloc[np.r_[:14, 74:114]].isna().all()
        and summary.R.iloc[np.r_[20:74, 120:150]].notna().all()
    )
    assert "earlier cases assumed" in summary.flag.iloc[121]


def test_running_totals_are_suspected():
    assert "running totals" in estimate(steady(100).cumsum()).warnings[0]
    assert not estimate(steady(50_000, 40, R=1.6)).warnings


def test_imported_cases_infect_but_were_not_infected_here():
    counts = steady()
    R = estimate(counts, imported=(0.4 * counts).round()).summary().R
    assert (R.iloc[28:] - 0.6).abs().max() < 0.03


ODD_REPORTS = st.sampled_from([0, 0, 1, 3, 40, 55, 900, 10**6, -7, np.nan])


@given(st.lists(ODD_REPORTS, min_size=7, max_size=70), st.booleans())
def test_any_reports_give_usable_days_or_a_clear_error(values, ends_well):
    counts = pd.Series(values + ends_well * [48, 52, 45, 55, 50, 47, 53] * 3, dtype=float)
    settings = Settings.of({"serial_interval": "Covid-19"})
    try:
        days, _ = robust_days(stretch_of(count_record(counts), None, settings), settings.serial_interval)
    except rt.InputError as error:
        assert not ends_well, "three clean weeks are enough, whatever came before"
        assert "too few days" in str(error) or not (counts > 0).any()
        return
    scales = np.array([days.ordinary_scale, days.outlier_scale, days.bend_multiplier, days.weekday])
    assert (np.isfinite(scales) & (scales > 0)).all()
    seen = ~np.isnan(days.observation)
    assert (days.exposure[seen] > 0).all()
    assert days.observation[seen].min() >= 0 and days.observation[seen].sum() <= counts.clip(lower=0).sum()
    with pytest.raises(ValueError, match="read-only"):
        days.cases[0] = 1
