import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pymc_rt as rt
from pymc_rt.delays.lags import Moments, share_between

TRUE = {"gamma": stats.gamma(4, scale=1.5), "lognormal": stats.lognorm(0.6, scale=5)}
DAY = pd.Timedelta(days=1)


def line_list(family="gamma", cases=500, seed=0, days=40):
    """Times to the second, from an outbreak that doubles every five days until the list ends."""
    rng, rate = np.random.default_rng(seed), np.log(2) / 5
    first = np.log1p(rng.random(20 * cases) * np.expm1(rate * days)) / rate
    second = first + TRUE[family].rvs(len(first), random_state=rng)
    seconds = (86400 * np.array([first, second])[:, second < days][:, :cases]).astype("timedelta64[s]")
    return [pd.Series(np.datetime64("2021-03-01") + each) for each in seconds]


def moments(delay):
    return Moments(*delay.to_saved()["stages"][0]["moments"])


@pytest.mark.parametrize("family", TRUE)
def test_the_likelihood_matches_quadrature_far_into_the_tail(family):
    true, lags = TRUE[family], np.array([0, 1, 6, 7, 8, 30, 400])
    exact = [
        integrate.quad(lambda u, k=k: (1 - abs(u)) * true.pdf(k + u), -1, 1, points=[0], epsabs=0)[0]
        for k in lags
    ]
    np.testing.assert_allclose(share_between(family, true.mean(), true.std(), lags, lags), exact, rtol=1e-6)
    exact = [integrate.quad(true.cdf, k, k + 1)[0] for k in lags]
    np.testing.assert_allclose(share_between(family, true.mean(), true.std(), 0, lags), exact, rtol=1e-6)


@pytest.mark.parametrize("family", TRUE)
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_it_is_unbiased_in_fast_growth_and_its_errors_cover(family):
    lists = [line_list(family, 1000, seed) for seed in range(60)]
    fits = np.array([moments(rt.Delay.fit(*dates)) for dates in lists])
    misses = fits[:, :2] - [TRUE[family].mean(), TRUE[family].std()]
    assert (np.abs(misses.mean(axis=0)) < 3 * stats.sem(misses)).all()
    assert (np.abs((misses / fits[:, 2:]).std(axis=0) - 1) < 3 / np.sqrt(2 * len(fits))).all()
    assert (lists[0][1] - lists[0][0]).mean() / DAY < 0.9 * TRUE[family].mean()


@pytest.mark.parametrize("family", TRUE)
def test_the_likelier_family_is_taken(family):
    assert (
        f"a {family} delay (fitted to 3,000 cases)"
        in rt.Delay.fit(*line_list(family, 3000)).description.lower()
    )


@pytest.mark.parametrize(
    ("column", "as_of", "meanlog"),
    [
        ("cases", None, 1.62),
        ("cases_with_complete_record", "2015-01-31", 1.65),
        ("cases", "2014-09-30", 1.678),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
def test_ebola_matches_the_reference(shared, column, as_of, meanlog):
    table = pd.read_csv(shared / "data" / "signals" / "ebola-delay" / "onset_to_sample.csv")
    delay = rt.Delay.fit(table.onset, table["sample"], counts=table[column], as_of=as_of, family="lognormal")
    mean, sd, *_ = moments(delay)
    assert np.log(mean) - np.log1p((sd / mean) ** 2) / 2 == pytest.approx(meanlog, abs=0.02)


def test_its_errors_are_saved_and_reach_the_drawn_weights():
    delay = rt.Delay.fit(*line_list())
    opened = rt.Delay.from_saved(json.loads(json.dumps(delay.to_saved())))
    assert opened.to_saved() == delay.to_saved() and opened.uncertain
    drawn = opened.drawn(2000, np.random.default_rng(0))
    spread = (drawn @ np.arange(drawn.shape[1])).std()
    assert spread == pytest.approx(moments(delay).mean_se, rel=4 / np.sqrt(2 * 2000))


@pytest.mark.parametrize(
    "written",
    [
        lambda dates: dates.dt.strftime(" %Y-%m-%d").tolist(),
        lambda dates: dates.dt.date,
        lambda dates: dates.to_numpy().astype("datetime64[D]"),
        lambda dates: dates.dt.strftime("%Y-%m-%d").to_numpy(str),
        lambda dates: dates.astype(str).astype("category"),
        lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
        lambda dates: dates.astype(str) + np.where(dates < "2021-03-28", "+01:00", "+02:00"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_dates_may_be_written_in_many_ways(written):
    dates = line_list()
    assert moments(rt.Delay.fit(*map(written, dates))) == moments(rt.Delay.fit(*dates))


def test_counts_stand_for_repeated_rows():
    first, second = (dates.dt.normalize() for dates in line_list())
    pairs = pd.DataFrame({"first": first, "second": second}).value_counts().reset_index()
    # A row with no case does not move the end of the list.
    pairs.loc[len(pairs)] = [first[0], second.max() + 9 * DAY, 0]
    counted = rt.Delay.fit(pairs["first"], pairs["second"], counts=pairs["count"])
    assert counted.to_saved() == rt.Delay.fit(first, second).to_saved()


def test_what_is_left_out_is_counted():
    first, second = (dates.astype(str).tolist() for dates in line_list())
    bad = [(None, None), (" ", "2021-03-05"), ("2021-03-05", np.nan), ("2021-03-05", "2021-03-04")]
    more_first, more_second = zip(*bad, *[("2021-04-05", "2021-04-10")] * 3, strict=True)
    account = (
        "Left out 7 of 507 cases: 2 with no first date, 1 with no second date, 1 with the second date before "
        "the first, 3 with the second date after as_of"
    )
    with pytest.warns(rt.ReliabilityWarning, match=account):
        delay = rt.Delay.fit([*first, *more_first], [*second, *more_second], as_of="2021-04-09")
    assert moments(delay) == moments(rt.Delay.fit(first, second))


def test_a_late_as_of_means_that_every_delay_has_ended():
    first, second = line_list()
    delay = rt.Delay.fit(first, second, as_of="2022-01-01", family="gamma")
    assert moments(delay).mean == pytest.approx(
        (second.dt.normalize() - first.dt.normalize()).mean() / DAY, abs=0.02
    )


def one_moved(dates, days):
    return dates + DAY * (days * (dates.index == 0))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a, b: (a, b.dt.tz_localize("UTC")), "not in one time zone"),
        (lambda a, b: (one_moved(a, -365), b), r"1 of 500 delays, of 3\d\d days or more"),
        (lambda a, b: (one_moved(a, 365), one_moved(b, 365)), "all except 1 of its second dates"),
        (lambda a, b: (a.where(a.index % 2 == 0, b - 5 * DAY), b), "fits badly"),
        (lambda a, b: line_list(cases=300, days=10), "poorly known"),
    ],
)
def test_a_suspect_list_is_warned_of(spoil, message):
    with pytest.warns(rt.ReliabilityWarning) as caught:
        rt.Delay.fit(*spoil(*line_list()))
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda a, b: (a[:9], b[:9]), {}, "at least 10 cases to fit, and there are 9"),
        (lambda a, b: ([], []), {}, "there are 0"),
        (lambda a, b: (b + DAY, a), {}, "500 with the second date before the first"),
        (lambda a, b: (a, a + 5 * DAY), {}, "Every delay is 5 days"),
        (lambda a, b: (a, a + DAY / 2), {}, "Every delay is 0 or 1 days"),
        (lambda a, b: (a, b[1:]), {}, "500 first dates, 499 second dates"),
        (lambda a, b: (a, b.sort_values()), {}, "different indexes"),
        (lambda a, b: (a.dt.strftime("%d/%m/%Y"), b), {}, "first_dates cannot be read as a date in 500 of"),
        (lambda a, b: (a, ["2021-02-30", "unknown", *b[2:]]), {}, "2 of 500 rows, such as '2021-02-30'"),
        (lambda a, b: (a.dt.day, b.dt.day), {}, "pandas.to_datetime"),
        (lambda a, b: ("onset", "report"), {}, "one column of dates"),
        (lambda a, b: (["1900-01-01", *a[1:]], b), {}, "from 1900-01-01"),
        (lambda a, b: (a, [b.max()] * 500), {}, "do not settle"),
        (lambda a, b: (a, b), {"counts": [0.5, -1, None, "x"] * 125}, "in 500 of 500 rows"),
        (lambda a, b: (a, b), {"counts": [1, 2]}, "2 counts"),
        (lambda a, b: (a, b), {"as_of": "today"}, "as_of must be a date"),
        (lambda a, b: (a, b), {"as_of": pd.NaT}, "as_of must be a date"),
        (lambda a, b: (a, b), {"family": "weibull"}, "'gamma', 'lognormal' or None"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_unusable_list_is_refused(spoil, options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.Delay.fit(*spoil(*line_list()), **options)
