import numpy as np
import pandas as pd
import pytest

from pymc_rt.data.truncation import completeness
from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
WEIGHTS = np.array([0.2, 0.3, 0.2, 0.15, 0.1, 0.05])
SEEN = WEIGHTS.cumsum()[::-1]


def eventual(weights=WEIGHTS, rows=60, cases=2000, seed=0, freq="D"):
    """Every cell, including those still to come. The last daily row is a Sunday."""
    added = np.random.default_rng(seed).poisson(
        cases * np.broadcast_to(weights, (rows, np.shape(weights)[-1]))
    )
    return pd.DataFrame(added, pd.date_range(end="2023-04-30", periods=rows, freq=freq), dtype=float)


def report_rows(table):
    return np.arange(len(table))[:, None] + np.arange(table.shape[1])


def so_far(table):
    return table.where(report_rows(table) < len(table))


def learnt(triangle):
    return completeness(triangle, triangle.index, triangle.index[-1])


def sd(result):
    return np.sqrt((result.factors**2).sum(axis=1) + result.noise**2)


def deferred(table, silent):
    """The cases of the silent cells come with the next report."""
    totals = table.cumsum(axis=1).mask(silent).ffill(axis=1).fillna(0)
    return totals - totals.shift(axis=1, fill_value=0)


def test_a_delay_gives_its_distribution_function_as_of_the_last_report():
    days = pd.date_range("2023-01-01", periods=5)
    result = completeness(Delay([0, 0.5, 0.3, 0.2]), days, days[-1])
    assert result.share.tolist() == pytest.approx([1, 1, 0.8, 0.5, 0])
    assert result.factors.shape == (5, 0) and not result.noise.any()
    assert completeness(Delay([0, 0.5, 0.3, 0.2]), pd.RangeIndex(3), 4).share.tolist() == [1, 1, 0.8]


def test_a_delay_s_standard_errors_become_factors():
    result = completeness(Delay.gamma(5, 3, mean_se=0.2), pd.RangeIndex(40), 39)
    shorter, longer = (Delay.gamma(mean, 3).weights.cumsum()[2:8] for mean in (4.8, 5.2))
    np.testing.assert_allclose(sd(result)[::-1][2:8], np.log(shorter / longer) / 2, rtol=0.12)
    assert result.factors.shape[1] <= 3 and sd(result)[0] < 1e-3


def test_a_steady_delay_is_learnt_despite_growth():
    result = learnt(so_far(eventual(WEIGHTS * np.exp(0.04 * np.arange(60))[:, None])))
    np.testing.assert_allclose(result.share, np.r_[np.ones(54), SEEN], atol=0.01)
    assert result.factors.shape[1] <= 3 and not sd(result)[:54].round(6).any() and 0 < sd(result)[-1] < 0.12


def test_nothing_is_seen_of_a_weekend_without_reports():
    table = eventual(np.r_[WEIGHTS, 0, 0], rows=63, cases=50_000)
    table = deferred(table, report_rows(table) % 7 >= 5)
    result = learnt(so_far(table))
    np.testing.assert_allclose(result.share[-8:], [*SEEN, 0, 0], atol=0.02)
    assert result.noise[-1] > 1


def test_a_drifting_delay_is_followed_and_widens_the_errors():
    slow = np.linspace(0, 1, 120)[:, None]
    drifting = learnt(
        so_far(
            eventual((1 - slow) * np.sort(WEIGHTS)[::-1] + slow * np.sort(WEIGHTS), rows=120, cases=50_000)
        )
    )
    # The share has drifted to 0.3, and is 0.55 over all the rows. An estimate from recent ones lags a little.
    assert drifting.share[-3] == pytest.approx(0.33, abs=0.04)
    steady = learnt(so_far(eventual(np.sort(WEIGHTS), rows=120, cases=50_000)))
    assert sd(drifting)[-3] > 2 * sd(steady)[-3]


def test_a_last_report_that_is_oddly_small_widens_the_errors():
    table = eventual()
    holiday = table.mask(report_rows(table) == 59, table // 4)
    assert sd(learnt(so_far(holiday)))[-1] > 0.7


@pytest.mark.parametrize(("days_ago", "warned"), [(0, True), (2, True), (10, False)])
def test_an_odd_report_is_warned_of_for_some_days(days_ago, warned):
    table = eventual()
    holiday = table.mask(report_rows(table) == 59 - days_ago, table // 4)
    assert any("oddly few" in each for each in learnt(so_far(holiday)).remarks.cautions) == warned


def test_downward_revisions_give_a_share_above_one():
    table = eventual([0.7, 0.4, 0.1])
    table[2] *= -1
    assert learnt(so_far(table)).share[-3:].tolist() == pytest.approx([1, 1.1, 0.7], abs=0.01)


def test_delays_too_long_to_have_been_seen_are_allowed_for():
    weights = 0.08 * 0.92 ** np.arange(30)
    result = learnt(so_far(eventual(weights, rows=30, cases=200_000)))
    np.testing.assert_allclose(result.share, weights.cumsum()[::-1], atol=0.02)
    assert "too short to show delays over 29 days" in result.remarks.notes[-1] and sd(result)[0] > 0.03


@pytest.mark.parametrize(("dated_by", "days_after"), [("end", 0), ("start", 6)])
def test_every_day_of_a_week_gets_its_row(dated_by, days_after):
    triangle = so_far(eventual([0.5, 0.3, 0.2], rows=12, freq="7D"))
    triangle.attrs["dated_by"] = dated_by
    days = pd.date_range(end=triangle.index[-1] + pd.Timedelta(days=days_after), periods=28)
    share = completeness(triangle, days, days[-1]).share
    np.testing.assert_allclose(share, np.repeat([1, 1, 0.8, 0.5], 7), atol=0.015)


def test_snapshots_that_start_late_and_come_weekly():
    table = eventual(np.r_[WEIGHTS, np.zeros(8)], rows=70)
    missed = (report_rows(table) % 7 != 6) | (report_rows(table) < 30)
    triangle = so_far(deferred(table, missed).mask(missed))
    np.testing.assert_allclose(learnt(triangle).share, np.r_[np.ones(64), SEEN], atol=0.02)


def test_the_days_fitted_need_not_be_the_triangle_s():
    triangle = so_far(eventual())
    whole, days = learnt(triangle).share, triangle.index
    np.testing.assert_array_equal(completeness(triangle, days[10:-2], days[-1]).share, whole[10:-2])
    later = completeness(triangle, days + pd.Timedelta(days=14), days[-1] + pd.Timedelta(days=14))
    np.testing.assert_array_equal(later.share, whole)
    assert "14 days past" in later.remarks.notes[-1]


def test_labels_and_order_do_not_matter():
    triangle = so_far(eventual())
    share = learnt(triangle).share
    text = triangle.add_prefix("d").set_axis(triangle.index.strftime("%Y-%m-%d")).iloc[::-1, ::-1]
    np.testing.assert_array_equal(completeness(text, triangle.index, triangle.index[-1]).share, share)
    np.testing.assert_array_equal(learnt(triangle.reset_index(drop=True).astype("Int64")).share, share)


@pytest.mark.parametrize("weights", [[1], [1, 0, 0]])
def test_reports_without_delay_are_complete(weights):
    np.testing.assert_allclose(learnt(so_far(eventual(weights))).share, 1, atol=1e-4)


def test_the_errors_hold_on_small_line_lists_and_are_less_than_twice_too_wide():
    """The scores' sd is 0.7, which 80 of them give with a standard error of 0.055."""
    scores = []
    for seed in range(80):
        table = eventual(Delay.gamma(5, 4).weights, rows=42, cases=30, seed=seed)
        result, total = learnt(so_far(table)), table.sum(axis=1).to_numpy()[-7:]
        expected = total * result.share[-7:]
        variance = ((expected @ result.factors[-7:]) ** 2).sum() + ((expected * result.noise[-7:]) ** 2).sum()
        variance += expected @ (1 - result.share[-7:])
        scores.append((so_far(table)[-7:].sum(axis=None) - expected.sum()) / np.sqrt(variance))
    assert abs(np.mean(scores)) < 0.45 and 0.5 < np.std(scores) < 1.25


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[-10:], "10 days of reports, where 14 are needed"),
        (lambda t: t[-1:], "too little history"),
        (lambda t: t * 0, "fewer than 30 cases"),
        (lambda t: so_far(eventual(np.full(20, 0.02), rows=20)), "still coming in fast"),
        (lambda t: t.fillna(0), "put NaN there"),
        (lambda t: t.cumsum(axis=1), "running totals"),
        (lambda t: t.drop(t.index[5]), "1 or 2 days apart"),
        (lambda t: t.drop(columns=2), "columns must be the delays"),
        (lambda t: t.assign(place="North"), "columns must be the delays"),
        (lambda t: t.reset_index(drop=True), "indexed by dates"),
        (lambda t: t.set_axis(t.index.strftime("%d/%m/%Y")), "Convert it with pandas.to_datetime"),
        (lambda t: t.astype(object).fillna("none"), "must be numbers"),
        (lambda t: t.fillna(np.inf), "finite"),
        (lambda t: t[:0], "must be a triangle"),
        (lambda t: Delay([0] * 80 + [1]), "next to nothing seen"),
    ],
)
def test_what_cannot_be_learnt_is_refused(change, message):
    triangle = so_far(eventual())
    with pytest.raises(InputError, match=message):
        completeness(change(triangle), triangle.index, triangle.index[-1])


def test_very_large_counts():
    np.testing.assert_allclose(learnt(so_far(eventual(cases=1e9))).share[-6:], SEEN, atol=1e-3)


@pytest.mark.parametrize("written_as", [np.nan, 0.0])
@pytest.mark.parametrize(("freq", "gap"), [("D", range(47, 56)), ("7D", range(55, 58))])
def test_an_outage_and_its_backlog_do_not_lengthen_the_delay(freq, gap, written_as):
    table = eventual(np.r_[WEIGHTS, np.zeros(10)], cases=2000 if freq == "D" else 14_000, freq=freq)
    silent = np.isin(report_rows(table), gap)
    result = learnt(so_far(deferred(table, silent).mask(silent, written_as)))
    np.testing.assert_allclose(result.share[-6:], SEEN, rtol=0.05)
    assert sd(result)[-1] < 0.15 and "missed" in result.remarks.notes[1]


def test_weekends_without_a_report_are_learnt_alike_as_blanks_or_zeros():
    table = eventual(np.r_[WEIGHTS, np.zeros(3)], rows=61)
    silent = (table.index[0].weekday() + report_rows(table)) % 7 > 4
    zeros = so_far(deferred(table, silent).iloc[:-3])
    blanks = zeros.mask(silent[:-3] & (np.arange(9) < 8))
    np.testing.assert_allclose(learnt(blanks).share, learnt(zeros).share)


def test_one_odd_report_does_not_widen_the_errors_for_months():
    table = eventual(freq="7D", cases=20_000)
    odd = deferred(table, (report_rows(table) == 52) & (np.arange(6) == 0))
    assert sd(learnt(so_far(odd)))[-1] < 3 * sd(learnt(so_far(table)))[-1]


def test_counts_that_come_in_batches_are_less_sure_even_when_old():
    single, batches = (learnt(so_far(size * eventual(cases=20_000 / size, freq="7D"))) for size in (1, 100))
    # The last 5% are ten batches, which vary by a third.
    assert sd(single)[-5] < 0.008 < sd(batches)[-5] < 0.03


def test_a_last_report_that_has_not_come_is_no_fall():
    table = eventual(freq="7D")
    result = learnt(so_far(table.mask(report_rows(table) == len(table) - 1, 0.0)))
    assert result.share[-1] == 0 and result.share[-2] == pytest.approx(WEIGHTS[0], abs=0.02)
    assert "not to have come" in result.remarks.cautions[0]


def with_backlog(table, ago, cases, delays):
    """The reports so many rows `ago` each carry `cases` more, shared among these delays."""
    cells = np.isin(len(table) - 1 - report_rows(table), ago) & np.isin(table.columns, delays)
    return table + cells * (cases // len(delays))


@pytest.mark.parametrize("growth", [-0.03, 0.03])
@pytest.mark.parametrize(
    ("freq", "ago", "cases", "delays", "words"),
    [
        ("D", [4], 3000, range(8, 24), "report of 2023-04-26 added a backlog"),
        ("D", [0], 3000, range(8, 24), "report of 2023-04-30 added a backlog"),
        ("D", [20], 3000, range(8, 24), "report of 2023-04-10 added a backlog"),
        ("D", [2], 400, [20], "report of 2023-04-28 added a backlog of about 400"),
        ("D", [3, 4, 5], 1000, range(3, 24), "report of 2023-04-25 added a backlog"),
        ("D", [4], -800, range(8, 24), "report of 2023-04-26 removed about 800"),
        ("W", [1], 600, range(5, 12), "report of the week of 2023-04-23 added a backlog"),
    ],
)
def test_a_backlog_is_named_and_not_learnt_from(freq, ago, cases, delays, words, growth):
    trend = np.exp(growth * np.arange(-69, 1))[:, None]
    table = eventual(np.r_[WEIGHTS, np.zeros(18)] * trend, rows=70, cases=300, freq=freq)
    plain, result = learnt(so_far(table)), learnt(so_far(with_backlog(table, ago, cases, delays)))
    assert (np.abs(np.log(result.share / plain.share)) <= 3 * sd(plain) + 1e-3).all()
    assert (sd(result) <= 1.5 * sd(plain) + 0.01).all()
    assert words in " ".join(result.remarks.cautions) and not plain.remarks.cautions


def test_late_cases_that_come_every_week_are_no_backlog():
    table = eventual(np.r_[WEIGHTS, np.zeros(14)], rows=70, cases=300)
    result = learnt(so_far(with_backlog(table, range(2, 70, 7), 700, range(10, 17))))
    assert not result.remarks.cautions and result.share[-8] == pytest.approx(0.75, abs=3 * sd(result)[-8])
