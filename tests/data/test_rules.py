"""Each rule by which reports are explained, on counts that need it and on counts that must not trigger it."""

import numpy as np
import pytest

from pymc_rt.data import rules
from pymc_rt.data.ends import odd_end
from pymc_rt.data.faults import explain
from pymc_rt.data.gaps import UNOBSERVED, assign_reports
from pymc_rt.data.preparation import assumed_history, bend_multiplier


def steady(level=200, days=56, seed=0):
    return np.random.default_rng(seed).poisson(level, days).astype(float)


def weekly(*totals):
    return np.ravel([[0] * 6 + [total] for total in totals]).astype(float)


def changed(values, at, to):
    values[at] = to
    return values


def test_zeros_are_a_gap_only_where_many_cases_were_due():
    assert assign_reports(changed(steady(), 20, 0))[20] == UNOBSERVED
    assert assign_reports(changed(steady(3), 20, 0))[20] == 20


def test_a_trickle_is_a_gap():
    assert assign_reports(changed(steady(), [20, 21], [5, 400]))[20] == 21
    assert assign_reports(changed(steady(), 20, 100))[20] == 20


def test_a_report_catches_up_only_if_it_is_large_enough():
    assert assign_reports(changed(steady(), [20, 21, 22], [0, 0, 590]))[20:23].tolist() == [22, 22, 22]
    assert assign_reports(changed(steady(), [20, 21], 0))[20:23].tolist() == [UNOBSERVED, UNOBSERVED, 22]


@pytest.mark.parametrize("days", [6, 12, 365])
def test_the_first_report_after_an_outage_is_judged_by_the_days_before_it(days):
    outage = np.r_[steady(), np.full(days, np.nan)]
    assert assign_reports(np.r_[outage, 220])[-2] == UNOBSERVED
    assert assign_reports(np.r_[outage, 200 * days])[-2] == len(outage)


def test_a_weekday_that_is_always_empty_is_a_gap_even_in_a_small_place():
    reports = assign_reports(changed(np.resize([5.0, 3, 6, 4, 7], 56), slice(6, None, 7), 0))
    assert (reports[6:49:7] == np.arange(7, 50, 7)).all()


def test_zeros_between_batches_belong_to_the_next():
    batches = changed(np.zeros(80), [9, 22, 38, 51, 70], [6, 9, 5, 8, 7])
    assert (assign_reports(batches)[23:39] == 38).all()
    assert assign_reports(np.minimum(batches, 1))[30] == 30


def test_a_skipped_total_is_told_from_a_late_one():
    assert (assign_reports(weekly(700, 700, 700, 0, 700, 700))[21:28] == UNOBSERVED).all()
    assert (assign_reports(weekly(700, 700, 700, 0, 1400, 700))[21:35] == 34).all()


def test_a_first_total_that_began_before_the_series_is_dropped():
    assert (assign_reports(weekly(700, 700, 700, 700)[4:])[:3] == UNOBSERVED).all()


@pytest.mark.parametrize(("factor", "spike"), [(4, 1), (0.3, -1), (1.2, 0)])
def test_a_spike_stands_out(factor, spike):
    assert explain(changed(steady(), 30, 200 * factor)).spike[30] == spike


def test_neither_a_step_nor_fast_growth_is_a_spike():
    for counts in (np.r_[steady(200, 28), steady(600, 28)], np.round(5 * 1.35 ** np.arange(25))):
        assert not explain(counts).spike.any()


def test_the_last_total_is_judged_by_the_trend_before_it():
    assert explain(weekly(1000, 1020, 990, 1010, 1000, 1900)).spike[-1] == 1
    assert explain(weekly(100, 190, 360, 690, 1300, 2450)).spike[-1] == 0


def test_the_rest_of_a_total_is_joined_to_it():
    assert explain(changed(weekly(*[7000] * 8), [27, 28], [3000, 4000])).report[22] == 28
    for last, split in ((700, True), (200, False)):
        reports = explain(np.r_[weekly(*[700] * 8), 0, last])
        assert reports.split[-1] == split and reports.span[-1] == (9 if split else 2)


def test_a_backlog_is_joined_to_the_days_that_lack_it():
    reports = explain(changed(steady(), [30, 31, 32], [80, 80, 440]))
    assert reports.report[29:34].tolist() == [29, 32, 32, 32, 33] and reports.joined[30]


def with_holiday(counts, first, days, kept, parts):
    held = np.round((1 - kept) * counts[first : first + days])
    counts[first : first + days] -= held
    counts[first + days :][: len(parts)] += np.round(held.sum() * np.array(parts))
    return counts


@pytest.mark.parametrize("pool", [True, False])
@pytest.mark.parametrize("kept", [0, 0.4])
@pytest.mark.parametrize("parts", [[1 / 3] * 3, [0.5, 0.3, 0.2]])
@pytest.mark.parametrize("first", [30, 49])
def test_a_holiday_is_joined_to_the_days_that_clear_it(first, parts, kept, pool):
    pattern = np.resize([1.3, 1.2, 1.1, 1.1, 1.0, 0.7, 0.6], 56)
    reports = explain(with_holiday(np.round(steady(9000) * pattern), first, 4, kept, parts), pool)
    assert (reports.report[first : first + 7] == first + 6).all() and reports.span[first - 1] == 1
    assert np.abs(reports.cases[first : first + 7] / 9000 - 1).max() < 0.1


def test_a_backlog_that_is_still_clearing_is_doubted():
    counts = with_holiday(steady(900), 50, 4, 0, [0.3, 0.3])
    assert odd_end(counts, np.zeros(56, dtype=bool)).fault == "backlog"


def test_a_known_holiday_that_is_low_is_a_dip():
    counts, holidays = changed(steady(900), [40, 41], 650), np.isin(np.arange(56), [20, 40, 41])
    assert not explain(counts).spike.any()
    assert np.flatnonzero(explain(counts, holidays=holidays).spike).tolist() == [40, 41]


def test_a_last_surge_is_not_joined_to_days_that_only_fell_short_of_fast_growth():
    counts = np.r_[np.full(7, 200.0), np.full(7, 300), 200, np.full(5, 330), 1400]
    assert explain(counts, pool=False).span[-1] == 1


def test_a_rise_after_a_gap_is_no_backlog_if_it_stays():
    reports = explain(np.r_[steady(200, 30), 0, 0, steady(400, 24)])
    assert (reports.span[33:] == 1).all() and not reports.spike.any()


@pytest.mark.parametrize("last", [0, 10, 70])
def test_final_counts_are_believed_however_low(last):
    doubted, believed = (explain(changed(steady(), -1, last), final=final) for final in (False, True))
    assert doubted.cases[-1] > 150 and believed.cases[-1] == pytest.approx(last, rel=0.1)


def test_final_counts_keep_their_empty_weekends():
    counts = np.resize([300.0, 100, 100, 100, 100, 0, 0], 56)
    assert (assign_reports(counts, final=True)[-2:] == UNOBSERVED).all()


def test_erratic_days_are_pooled_unless_the_model_can_take_them():
    counts = np.round(steady(days=280) * np.random.default_rng(1).lognormal(0, 0.9, 280))
    assert np.nanmedian(explain(counts).span) >= 7 > np.nanmedian(explain(counts, pool=False).span)


def test_weekday_factors_follow_a_pattern_and_invent_none():
    pattern = np.resize([1.3, 1.2, 1.1, 1.1, 1.0, 0.7, 0.6], 56)
    assert np.abs(explain(np.round(steady(2000) * pattern)).weekday - pattern).mean() < 0.025
    assert explain(steady()).weekday.std() < rules.VISIBLE_PATTERN


def test_history_runs_the_first_growth_backwards_unless_the_series_opens_with_zeros():
    np.testing.assert_allclose(
        assumed_history(100 * 1.1 ** np.arange(20), 5), 100 * 1.1 ** np.arange(-5, 0), rtol=0.01
    )
    assert not assumed_history(np.r_[np.zeros(3), np.full(20, 50)], 5).any()


def test_the_noise_is_local():
    counts = np.round(steady(5000, 140) * np.random.default_rng(2).lognormal(0, np.repeat([0.02, 0.2], 70)))
    noise = explain(counts).noise
    assert noise[10] < 0.05 and 0.12 < noise[-10] < 0.3


def test_R_is_loose_at_a_turn_and_at_the_end():
    counts, phi, shown = (
        np.r_[steady(2000, 42), steady(800, 70)],
        np.full(112, 1000.0),
        np.ones(112, dtype=bool),
    )
    daily = bend_multiplier(explain(counts), phi, shown, ~shown)
    assert daily[38:46].max() > 20 * np.median(daily) and daily[-5:].min() >= rules.UNSEEN_DAILY_BEND


def test_a_series_of_batches_may_open_within_a_gap():
    batches = changed(np.zeros(30), [3, 5, 9, 12, 17, 20, 24, 29], [400, 210, 380, 310, 490, 300, 420, 500])
    reports = explain(batches)
    assert reports.report[0] == 3 and reports.cases[:4].min() > 50
