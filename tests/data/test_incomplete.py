import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from pymc_rt.data.incomplete import find_incomplete_end
from pymc_rt.data.record import Source

DAYS = 70
AGE = np.arange(DAYS)[::-1]
WEEKDAYS = np.resize([0.7, 1.3, 1.2, 1.1, 1.1, 1.0, 0.6], DAYS)


def drawn(last, growth, share=1.0, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(last * np.exp(-growth * AGE) * share), dtype=float)


def seen(mean):
    return stats.gamma(2, scale=mean / 2).cdf(AGE + 0.5)


def weekly(counts, between=np.nan):
    return counts.rolling(7).sum().where(AGE % 7 == 0, between)


def doubt(counts, event=None, line_list=False, interval=6.6):
    return find_incomplete_end(counts, Source(event=event, line_list=line_list), interval)


def incomplete_days(counts, event, line_list):
    found = doubt(counts, event, line_list)
    return found.days if found else 0


def warned(series, event=None, line_list=False):
    return np.mean([incomplete_days(series(seed), event, line_list) > 0 for seed in range(20)])


@pytest.mark.parametrize("growth", [-0.04, 0.0, 0.05])
@pytest.mark.parametrize("mean_delay", [1.5, 4, 7])
def test_the_last_trusted_day_is_nearly_complete_and_not_needlessly_old(growth, mean_delay):
    share = seen(mean_delay)
    series = (drawn(20_000, growth, share * WEEKDAYS, seed) for seed in range(3))
    days = int(np.median([incomplete_days(each, "onset", False) for each in series]))
    # The check aims at 0.95, with a coarse grid of curves.
    assert share[-days - 1] > 0.89 and days <= (share < 0.95).sum() + 7


@pytest.mark.parametrize("between", [np.nan, 0])
@pytest.mark.parametrize("missing", [2, 4, 5])
def test_a_part_filled_last_week(between, missing):
    assert incomplete_days(weekly(drawn(600, 0.02, missing <= AGE), between), None, False) == 7


@pytest.mark.parametrize("event", [None, "onset"])
@pytest.mark.parametrize(
    ("last", "growth"), [(500, 0.04), (200, 0), (40, -0.06), (0.2, -0.1), (0.002, -0.15)]
)
def test_growth_decline_and_fading_out_are_not_warned(last, growth, event):
    assert warned(lambda seed: drawn(last, growth, WEEKDAYS, seed), event) <= 0.1


def test_steady_weekly_totals_are_not_warned():
    assert warned(lambda seed: weekly(drawn(50, -0.04, seed=seed))) <= 0.1


def test_reporting_faults_neither_raise_nor_hide_a_warning():
    def faulty(counts):
        counts = counts.copy()
        counts[AGE % 7 == 2] += counts.shift(1) + counts.shift(2)
        counts[np.isin(AGE % 7, (3, 4))] = 0
        counts[50], counts[55], counts[61] = 5 * counts[50], -40, np.nan
        return counts

    assert warned(lambda seed: faulty(drawn(300, 0.02, seed=seed))) <= 0.1
    assert warned(lambda seed: faulty(drawn(300, 0.02, seen(4), seed))) >= 0.9


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_days_without_a_report_are_no_evidence_but_are_counted(filler):
    def extended(counts):
        return pd.Series([*counts, filler, filler, filler])

    assert incomplete_days(extended(drawn(500, 0.02)), None, False) == 0
    short = drawn(500, 0.02, seen(3))
    assert incomplete_days(extended(short), None, False) == incomplete_days(short, None, False) + 3


@pytest.mark.slow
def test_a_hint_lowers_the_evidence_needed():
    def faint(seed):
        return drawn(12, 0, 1 - 0.6 * np.exp(-AGE / 2), seed)

    assert warned(faint, "report") < warned(faint) <= warned(faint, None, True) < warned(faint, "onset")


def test_only_a_hint_takes_the_answer_back():
    counts = drawn(500, 0.02, seen(7))
    hinted, bare = doubt(counts, "onset"), doubt(counts)
    assert hinted.left_out and doubt(counts, None, True).left_out and not doubt(counts, "report").left_out
    assert not bare.left_out and bare.probability > 0.9 and bare.days <= 14


@pytest.mark.parametrize("event", [None, "onset"])
@pytest.mark.parametrize("peak", [100, 3000])
@pytest.mark.parametrize(("interval", "since"), [(1.8, 7), (1.8, 12), (3.5, 9)])
def test_a_fall_that_has_lasted_is_real(interval, since, peak, event):
    days = np.arange(-14, since + 1)
    expected = peak * np.where(days > 0, 0.6, 1.6) ** (days / interval) * np.where(days > 0, 0.6, 1)
    for seed in range(3):
        found = doubt(pd.Series(np.random.default_rng(seed).poisson(expected)), event, interval=interval)
        assert found is None or (found.probability < 0.5 and not found.left_out)


def test_a_fast_disease_may_turn_more_sharply():
    turns = [weekly(drawn(1000, 0.05, np.where(AGE < 7, 0.55, 1), seed)) for seed in range(5)]
    slow, fast = ([doubt(turn, interval=interval).probability for turn in turns] for interval in (12, 2))
    assert special.logit(slow).mean() > special.logit(fast).mean() + np.log(2)


@pytest.mark.parametrize("since", [6, 10, 15])
def test_a_step_up_is_no_fall(since):
    """About one such series in 400 is doubted, so one of the 20 may be."""
    assert warned(lambda seed: drawn(120, 0, np.where(since > AGE, 2, 1), seed)) <= 1 / 20


@pytest.mark.parametrize("values", [[], [5], [0] * 30, [np.nan] * 9, [9, 8, 1], [-1] * 9])
def test_too_little_to_judge(values):
    assert incomplete_days(pd.Series(values, dtype=float), "onset", True) == 0
