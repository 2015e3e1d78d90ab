"""No answer for a disease that nobody named, nor from a model that cannot fit the reports."""

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt

DAYS = pd.date_range("2024-01-01", periods=70)
COUNTS = pd.Series(np.random.default_rng(0).poisson(40, 70), DAYS, name="cases")
PUBLISHED = [rt.renewal_model, rt.map_estimate, lambda counts: rt.estimate(counts, method="paper")]


@pytest.mark.parametrize("name", ["estimate", "estimate_regions", "backtest", "latent_model", "cori"])
def test_the_serial_interval_must_be_given(name):
    with pytest.raises(rt.InputError, match=r"measles.*pertussis.*SerialInterval.gamma\(mean=5, sd=2\)"):
        getattr(rt, name)(COUNTS.to_frame())


def test_a_name_stands_for_its_interval_and_an_unknown_one_shows_the_way():
    assert rt.cori(COUNTS, serial_interval="flu").equals(
        rt.cori(COUNTS, serial_interval=rt.SerialInterval.gamma(2.6, 1.5))
    )
    with pytest.raises(rt.InputError, match=r"'cholera'.*mean and sd.*SerialInterval.gamma"):
        rt.estimate(COUNTS, serial_interval="cholera")


def test_the_published_methods_keep_the_papers_interval():
    assert rt.mle(COUNTS).equals(rt.mle(COUNTS, serial_interval="Covid-19"))
    assert rt.map_estimate(COUNTS)["R"].equals(rt.map_estimate(COUNTS, serial_interval="Covid-19")["R"])


@pytest.mark.parametrize(
    ("name", "mean", "sd"),
    [
        ("whooping cough", 22.8, 6.5),
        ("mumps", 18, 3.5),
        ("rubella", 18.3, 2),
        ("chickenpox", 14, 2.2),
        ("Marburg", 9, 5.4),
        ("Mpox clade I", 17.5, 10.5),
        ("dengue", 21, 7),
    ],
)
def test_a_preset_has_its_published_moments(name, mean, sd):
    interval = rt.SerialInterval.of(name)
    assert (interval.mean, interval.sd) == pytest.approx((mean, sd), rel=0.01)


def reported_on(weekdays, counts=COUNTS):
    total = counts.cumsum()[counts.index.day_of_week.isin(weekdays)]
    return total.diff().fillna(total).reindex(counts.index, fill_value=0)


@pytest.mark.parametrize("fit", PUBLISHED)
@pytest.mark.parametrize(
    "counts",
    [
        reported_on([5]),
        reported_on([5]) + 3,
        reported_on([0, 3]),
        reported_on([5]) // 100,
        pd.concat([COUNTS[:49], reported_on([6], COUNTS[49:])]),
    ],
    ids=["weekly", "with a trickle", "twice a week", "small", "weekly at the end"],
)
def test_the_published_model_refuses_totals_in_daily_rows(fit, counts):
    with pytest.raises(rt.InputError, match=r"weekly totals.*method='robust'"):
        fit(counts)


def test_the_published_model_takes_empty_weekends_holidays_and_sporadic_cases():
    counts = reported_on(range(5))
    counts["2024-02-16":"2024-02-19"] = 0
    assert rt.map_estimate(counts)["R"].median() == pytest.approx(1, abs=0.15)
    sporadic = pd.Series(np.random.default_rng(0).poisson(0.4, 70), DAYS)
    assert len(rt.renewal_model(sporadic, start=DAYS[30]).coords["date"]) == 40
