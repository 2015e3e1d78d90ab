"""`backtest`: what each fit may see, what is scored, and how a run survives."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.estimation import workers
from pymc_rt.estimation.task import Task
from pymc_rt.steps.chains import Budget

BRIEF = {
    "serial_interval": "Covid-19",
    "random_seed": 0,
    "progressbar": False,
    "jobs": 1,
    "weeks": 2,
    "effort": Budget("quick", 1, 50, 30, 1, 1),
}
DAYS = pd.date_range("2021-01-04", periods=98)
DAY = DAYS[62]


@pytest.fixture(scope="module")
def frame():
    R = np.interp(np.arange(98), [0, 40, 60, 97], [1.3, 1.2, 0.8, 1.1])
    return pd.DataFrame(
        {
            name: rt.simulate(R, cases=300, start=DAYS[0], random_seed=k)["count"]
            for k, name in enumerate("abcd")
        }
    )


@pytest.fixture(scope="module")
def totals(frame):
    return frame.resample("W").sum()


@pytest.fixture(scope="module")
def test(totals):
    return rt.backtest(totals, dates=5, **BRIEF)


def changed(table, by=3):
    return table.mul(np.where(table.index > DAY, by, 1), axis=0)


def triangle_of(counts, by=1):
    shares = np.outer(counts, [0.4, 0.3, 0.2, 0.1]).round()
    reports = np.add.outer(np.arange(len(counts)), np.arange(4))
    return pd.DataFrame(
        np.where(reports < len(counts), shares * np.where(reports > 62, by, 1), np.nan), counts.index
    )


def call(kind, frame, by):
    """Its arguments, with all that comes after `DAY` multiplied."""
    counts, column = changed(frame, by), changed(pd.DataFrame({"x": np.sin(np.arange(98) / 5) + 2}, DAYS), by)
    if kind == "regions":
        return counts, {"imported": (counts // 20), "holidays": "DE"}
    if kind == "neighbours":
        return counts[["a", "b"]], {"neighbours": [("a", "b")]}
    if kind == "weeks dated by their start":
        weeks = counts.a.resample("W-THU").sum()[1:-1]
        return weeks.set_axis(weeks.index - pd.Timedelta(days=6)), {"dated_by": "start"}
    if kind == "triangle":
        return (triangle := triangle_of(frame.a, by)).sum(axis=1), {"truncation": triangle}
    level = rt.Signal(counts.b[::3] / 7, kind="level", delay=[0.5, 0.5], limit=np.full(33, 0.1))
    return [rt.Signal(counts.a, delay=[0.5, 0.5], effects=column), level], {"covariates": column**2}


@pytest.mark.parametrize(
    "kind",
    [
        "regions",
        pytest.param("neighbours", marks=pytest.mark.slow),
        "weeks dated by their start",
        "triangle",
        "signals",
    ],
)
def test_nothing_later_reaches_a_fit(frame, kind):
    first, second = (
        rt.backtest(data, dates=[DAY], **options, **BRIEF)
        for data, options in (call(kind, frame, by) for by in (1, 3))
    )
    assert len(first.quantiles) and first.quantiles.equals(second.quantiles)
    assert first.estimates.drop(columns="R_later").equals(second.estimates.drop(columns="R_later"))
    assert (second.forecasts.observed > 1.5 * first.forecasts.observed).all()
    assert ("flatter" in repr(first)) == (kind != "triangle")


def test_the_tables_agree_with_each_other_and_with_the_data(test, totals):
    rows, quantiles = test.forecasts, test.quantiles.merge(test.forecasts)
    assert len(rows) == 4 * 5 * 2 and list(test.estimates)[:2] == ["region", "as_of"]
    assert rows.observed.tolist() == [
        totals.at[each.as_of + pd.Timedelta(weeks=each.horizon), each.region] for each in rows.itertuples()
    ]
    error = quantiles.observed - quantiles.value
    pinball = error * (quantiles["quantile"] - (error < 0))
    np.testing.assert_allclose(2 * pinball.groupby(np.arange(len(error)) // 23).mean(), rows.wis)
    (whole,) = test.scores().itertuples()
    assert whole.relative == pytest.approx(rows.wis.sum() / rows.baseline_wis.sum()) and whole.n == 40
    assert whole.coverage_95 == rows.observed.between(rows.lower, rows.upper).mean()
    assert (
        test.scores(["region", "horizon"]).n.eq(5).all()
        and (test.estimates.R_later - test.estimates.R).abs().max() < 0.4
    )
    assert repr(test).startswith(
        f"Forecasts were {abs(1 - whole.relative):.0%} {'better' if whole.relative < 1 else 'worse'}"
    )
    assert len(test.plot("b").axes) == 2


def test_a_fit_depends_only_on_the_seed_its_region_and_its_date(test, totals):
    day = test.estimates.as_of.iloc[2]
    with ThreadPoolExecutor(2) as threads:
        alone = rt.backtest(totals[["c", "a"]], dates=[day], **BRIEF | {"jobs": None, "executor": threads})
    both = alone.estimates.merge(test.estimates, on=["region", "as_of"])
    assert len(both) == 2 and both.R_x.equals(both.R_y) and "too few dates" in repr(alone)


def test_each_fit_sees_its_snapshot_and_the_truth_is_the_latest(totals, tmp_path):
    counts = totals.a.rename("value")
    snapshots = {day + pd.Timedelta(days=3): counts[:day].tail(9) for day in counts.index[8:]}
    low = {day: pd.concat([each[:-1], each[-1:] * 0.8]).round() for day, each in snapshots.items()}
    final, early = (rt.backtest(each, **BRIEF) for each in (snapshots, low))
    assert early.estimates.as_of.tolist() == counts.index[8:-1].tolist() and "flatter" not in repr(early)
    assert (
        early.estimates.R.mean() < final.estimates.R.mean() and early.forecasts.observed[0] == counts.iloc[9]
    )
    pd.concat(low, names=["as_of", "date"]).to_csv(tmp_path / "hub.csv")
    # In a file, the weeks that a later snapshot drops still stand.
    whole = {day: pd.concat([counts[: rows.index[0]][:-1], rows]) for day, rows in low.items()}
    assert rt.backtest(tmp_path / "hub.csv", **BRIEF).forecasts.equals(rt.backtest(whole, **BRIEF).forecasts)
    assert "still filling in were not scored: 1" in repr(early) and "not scored" not in repr(final)


def test_an_archive_of_changes_is_read_as_whole_snapshots(totals, tmp_path):
    counts = totals.a.rename("value").rename_axis("date")
    whole = {day + pd.Timedelta(days=3): counts[:day] for day in counts.index[8:]}
    changes = {day: rows if number == 0 else rows[-2:] for number, (day, rows) in enumerate(whole.items())}
    pd.concat(changes, names=["issue"]).to_csv(tmp_path / "archive.csv")
    assert rt.backtest(tmp_path / "archive.csv", **BRIEF).forecasts.equals(
        rt.backtest(whole, **BRIEF).forecasts
    )


@pytest.mark.parametrize(
    ("change", "reason"), [(30_000, "held a backlog"), (-30_000, "held a negative correction")]
)
@pytest.mark.parametrize("weekly", [False, True])
def test_an_outcome_that_hindsight_shows_to_be_a_fault_is_named_and_not_scored(change, reason, weekly):
    counts = rt.simulate(1.0, days=98, cases=100, random_seed=0)["count"]
    counts = counts.resample("W").sum() if weekly else counts
    counts[DAYS[76]] += change
    test = rt.backtest(counts, dates=[DAY], **BRIEF)
    assert test.forecasts.observed.notna().tolist() == [True, False]
    assert f"{reason} were not scored: 1, ending on {DAYS[76]:%Y-%m-%d}" in repr(test)


def test_a_failure_stops_nothing_and_a_second_run_does_only_that(test, totals, tmp_path, monkeypatch):
    fitted, calls = Task.fitted, []

    def failing(task):
        calls.append(task)
        if len(calls) == 3:
            raise RuntimeError("No luck")
        return fitted(task)

    monkeypatch.setattr(Task, "fitted", failing)
    first = rt.backtest(totals, dates=5, checkpoint=tmp_path, **BRIEF)
    assert "1 of them failed" in repr(first) and "No luck" in repr(first) and first.scores().n.item() == 38
    second = rt.backtest(totals, dates=5, checkpoint=tmp_path, **BRIEF)
    assert (
        len(calls) == 24 + 1
        and second.forecasts.equals(test.forecasts)
        and second.estimates.equals(test.estimates)
    )


@pytest.mark.slow
@pytest.mark.own_seed
def test_processes_and_a_cluster_give_the_same(test, totals, monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_WORKERS", -np.inf)
    distributed = pytest.importorskip("distributed")
    assert rt.backtest(totals, dates=5, **BRIEF | {"jobs": 2}).forecasts.equals(test.forecasts)
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        found = rt.backtest(totals, dates=5, **BRIEF | {"jobs": None, "executor": client})
    assert found.forecasts.equals(test.forecasts) and found.estimates.equals(test.estimates)


def test_days_without_dates_and_a_level(frame, totals):
    plain = rt.backtest(frame.a.tolist(), dates=[62], **BRIEF)
    assert plain.forecasts.observed.tolist() == [frame.a[63:70].sum(), frame.a[70:77].sum()]
    level = rt.backtest(rt.Signal(totals.a / 1e3, kind="level"), dates=[DAY], **BRIEF).forecasts
    assert (
        level.observed[0] == pytest.approx(totals.a.iloc[9] / 1e3)
        and level.lower[0] < level.observed[0] < level.upper[0]
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dates": 0}, "dates must"),
        ({"dates": ["2030-01-01"]}, "outside the data"),
        ({"dates": ["soon"]}, "YYYY-MM-DD"),
        ({"weeks": 0}, "weeks must"),
        ({"window": 3}, "window must"),
        ({"end": "2021-01-20"}, "no date to test"),
        ({"drawz": 3}, "not an argument"),
    ],
)
def test_refusals(totals, options, words):
    with pytest.raises(rt.InputError, match=words):
        rt.backtest(totals.a, **BRIEF | options)
