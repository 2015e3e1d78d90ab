"""`estimate` on levels and on several signals, with effects, covariates and holidays."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_rt as rt
from pymc_rt.data.inputs import prepared
from pymc_rt.data.latent import data_of
from pymc_rt.data.settings import Settings
from pymc_rt.data.signal import records_of
from pymc_rt.estimation.methods import method_named
from pymc_rt.estimation.result import fit_of

INTERVAL, SHORT, LONG = rt.SerialInterval.gamma(3, 1.5), rt.Delay.gamma(3, 1.5), rt.Delay.gamma(6, 2)
BRIEF = {"serial_interval": INTERVAL, "random_seed": 0, "progressbar": False, "chains": 1, "draws": 390}
DAYS = np.arange(70)
pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")


@pytest.fixture(scope="module")
def truth():
    """R falls by 30% on day 25, and testing doubles on day 45."""
    others = {
        "admissions": {"share": 0.1, "delay": LONG},
        "sewage": {"kind": "level", "share": 1e7, "delay": LONG, "noise": 0.2, "every": ["Mon", "Thu"]},
    }
    outbreak = rt.simulate(
        np.where(DAYS < 25, 1.3, 0.91), cases=3000, faults="weekday", serial_interval=INTERVAL, delay=SHORT,
        testing=np.where(DAYS < 45, 1, 2), signals=others, random_seed=0,
    )  # fmt: skip
    return outbreak.assign(closed=1.0 * (DAYS >= 25), free_tests=1.0 * (DAYS >= 45))


def signals_of(truth):
    return [
        rt.Signal(truth["count"][10:], delay=SHORT, name="cases"),
        rt.Signal(truth.admissions.resample("W").sum(), delay=LONG, steady=True),
        rt.Signal(truth.sewage.dropna(), kind="level", delay=LONG, limit=truth.sewage.quantile(0.1)),
    ]


@pytest.fixture(scope="module")
def fit(truth):
    options = BRIEF | {"covariates": truth[["closed"]], "holidays": ["2021-01-28"], "draws": 1000}
    return rt.estimate(signals_of(truth), **options)


def test_a_change_in_testing_is_told_and_kept_out_of_R(fit, truth):
    summary = fit.summary()
    assert summary.index.equals(truth.index) and (summary.R - truth.R).abs()[5:-5].max() < 0.1
    (moved,) = (note for note in fit.notes if note.startswith("Against"))
    told = re.search(r"cases rose to (\S+) .*\((\S+) to (\S+)\), mostly between (\S+) and (\S+)\.", moved)
    median, lower, upper = np.log([float(each) for each in told.groups()[:3]])
    sd = (upper - lower) / 3.92
    assert abs(median - np.log(2)) < 3 * sd < np.log(2)
    assert told[4] <= "2021-02-18" <= told[5]


def test_each_signal_has_its_own_columns_and_all_have_one_R(fit, truth):
    first, sewage = fit.summary(), fit.summary(signal="sewage")
    pd.testing.assert_frame_equal(first, fit.summary(signal="cases"))
    pd.testing.assert_series_equal(first.R, sewage.R)
    assert first["count"][:10].isna().all() and abs(np.log(sewage.denoised / truth.sewage).mean()) < 0.1
    assert (sewage.flag.str.contains("not detected") == (truth.sewage < truth.sewage.quantile(0.1))).all()
    with pytest.raises(rt.InputError, match="Choose from 'cases', 'admissions', 'sewage'"):
        fit.summary(signal="deaths")


def test_a_covariate_is_a_ratio_of_R(fit):
    median, lower, upper = fit.effects(0.99).loc["closed"]
    assert lower < 0.7 < upper and median == pytest.approx(0.7, abs=0.07)
    assert not [warning for warning in fit.warnings if "cannot be told" in warning]
    # The trend could make one jump as well, so only a measure that comes and goes has a narrow interval.
    closed = 1.0 * (DAYS // 12 % 2)
    counts = rt.simulate(1.2 * 0.7**closed, cases=3000, serial_interval=INTERVAL, delay=SHORT, random_seed=0)[
        "count"
    ]
    again = rt.estimate(
        counts, delay=SHORT, covariates=pd.DataFrame({"closed": closed}, counts.index), **BRIEF
    )
    _, lower, upper = again.effects(0.99).loc["closed"]
    assert lower < 0.7 < upper < lower + 0.4


def test_all_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = rt.load(tmp_path / "fit.nc")
    for name in ("cases", "admissions", "sewage"):
        pd.testing.assert_frame_equal(loaded.summary(signal=name), fit.summary(signal=name))
        pd.testing.assert_frame_equal(loaded.forecast(3, signal=name), fit.forecast(3, signal=name))
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())
    assert repr(loaded) == repr(fit)


def test_an_effect_explains_a_signal_unless_it_is_as_smooth_as_the_trend(truth):
    """A single step could also be a brief rise in R, so its interval may be wide. One that recurs cannot."""
    effects = truth[["free_tests"]].assign(mobile_unit=1.0 * (DAYS % 5 == 0))
    signal = rt.Signal(truth["count"] * (1 + effects.mobile_unit), delay=SHORT, effects=effects)
    fit = rt.estimate(signal, covariates=pd.DataFrame({"warmth": DAYS / 7.0}), **BRIEF)
    ratios = np.log(fit.effects().loc[list(effects)])
    sd = (ratios.upper - ratios.lower) / 3.92
    assert ((ratios["median"] - np.log(2)).abs() < 4 * sd).all() and sd["mobile_unit"] < 0.06
    unclear = " ".join(warning for warning in fit.warnings if "cannot be told" in warning)
    assert "'warmth'" in unclear and "mobile_unit" not in unclear


def test_a_level_needs_no_scale_and_may_be_replicated(truth):
    readings = pd.concat([truth.admissions[::2] * by for by in (1e7, 1.1e7)])
    large, small = (
        rt.estimate(rt.Signal(readings * by, kind="level", delay=LONG), **BRIEF) for by in (1, 2**-40)
    )
    assert (large.summary().R - small.summary().R).abs().mean() < 0.02
    assert (large.summary().R - truth.R).abs().mean() < 0.08
    assert any("no scale" in note for note in large.notes) and large.idata.observed_data["Z"].size == len(
        readings
    )


def test_signals_that_part_slowly_leave_room_for_both():
    """Nothing tells which share moved. The smoother signal must not be believed for being smooth."""
    others = {"admissions": {"share": 0.2, "delay": LONG, "noise": 0.0}}
    truth = rt.simulate(
        1.0, days=56, cases=5000, serial_interval=INTERVAL, delay=SHORT, noise=0.1, signals=others,
        random_seed=0,
    )  # fmt: skip
    falling = (truth.admissions * np.exp(-0.02 * np.arange(56))).round()
    signals = [rt.Signal(truth["count"], delay=SHORT), rt.Signal(falling, delay=LONG)]
    fit = rt.estimate(signals, **BRIEF | {"draws": 1000})
    middle = fit.summary()[14:42]
    assert middle.R_lower.max() < 1 - 0.02 * INTERVAL.mean and middle.R_upper.min() > 1
    assert any("Either side may have moved" in note for note in fit.notes)


@pytest.mark.slow
def test_twelve_sites_converge_on_one_R():
    sites = {
        f"site {n}": {"kind": "level", "share": 1.0 + n, "delay": LONG, "every": 3 + n % 5} for n in range(12)
    }
    truth = rt.simulate("waves", days=70, cases=2000, serial_interval=INTERVAL, signals=sites, random_seed=0)
    signals = [rt.Signal(truth[name], kind="level", delay=LONG) for name in sites]
    fit = rt.estimate(signals, serial_interval=INTERVAL, random_seed=0, progressbar=False)
    assert fit.converged and (fit.summary().R - truth.R).abs()[7:-7].mean() < 0.06
    assert not [name for name in fit.idata.posterior if name.startswith("weekday")]


def test_regions_have_their_own_signals_and_dates(truth, tmp_path):
    cases, admissions, sewage = signals_of(truth)
    regions = {"North": [admissions, sewage], "South": cases, "Empty": rt.Signal(truth.R * 0)}
    options = BRIEF | {"covariates": truth[["closed"]], "draws": 50, "checkpoint": tmp_path / "kept"}
    result = rt.estimate_regions(regions, jobs=1, **options)
    assert list(result) == ["North", "South"] and len(list((tmp_path / "kept").iterdir())) == 2
    result.save(tmp_path / "regions.nc")
    loaded = rt.load(tmp_path / "regions.nc")
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    assert loaded.summary(signal="sewage").index.unique("region").tolist() == ["North"]
    for name in result:
        pd.testing.assert_frame_equal(loaded[name].effects(), result[name].effects())
        pd.testing.assert_frame_equal(loaded[name].forecast(2), result[name].forecast(2))


@pytest.mark.parametrize("method", ["robust", "latent"])
@pytest.mark.parametrize("made_up", [True, False])
def test_holidays_at_the_end_are_no_fall_and_their_catch_up_no_surge(method, made_up):
    steady = rt.simulate(
        1.0, days=70, cases=1000, faults="weekday", noise=0.03, start="2021-10-18", random_seed=1
    )
    counts = steady["count"]
    days = pd.to_datetime(["2021-11-25", "2021-11-26", "2021-12-24", "2021-12-25", "2021-12-26"])
    held = (0.5 * counts[days]).round()
    counts[days] -= held
    counts["2021-11-29":"2021-11-30"] += made_up * held[:2].to_numpy()
    options = BRIEF | {"serial_interval": "Covid-19", "method": method}
    summary = rt.estimate(counts, holidays=days, **options).summary()
    assert (summary.R[14:-3] - 1).abs().max() < 0.15 and summary.flag[days].str.contains("holiday").all()
    # On the closing holidays R varies by 0.08 between series. Without the calendar it falls to 0.5.
    assert (summary.R[-3:] - 1).abs().max() < 0.3 and summary.R_upper.iloc[-1] > 1


def test_robust_allows_for_a_holiday_in_the_first_days():
    counts = rt.simulate(1.0, days=70, cases=1000, start="2021-10-18", random_seed=1)["count"]
    counts["2021-10-25"] = round(0.72 * counts["2021-10-25"])
    day = rt.estimate(counts, holidays=["2021-10-25"], **BRIEF).summary().loc["2021-10-25"]
    assert day.p_outlier > 0.5 and day.denoised > 1.25 * day["count"]


def test_a_calendar_reaches_past_the_series():
    counts = rt.simulate(days=40, start="2021-11-01", random_seed=0)["count"]
    holidays = fit_of(rt.estimate(counts, holidays="us-ca", **BRIEF)).inputs.holidays
    assert pd.to_datetime(["2021-11-25", "2022-03-31"]).isin(holidays).all()


def test_a_bad_week_is_flagged_and_left_out_of_R_and_of_denoised():
    truth = rt.simulate(1.0, days=70, cases=5000, delay=LONG, random_seed=2)
    counts = (truth["count"] * (1 - 0.4 * 0.85 ** (DAYS - 35.0) * (DAYS >= 35))).round()
    summary = rt.estimate(counts, delay=LONG, **BRIEF | {"serial_interval": "Covid-19"}).summary()
    assert (summary.R[10:-5] - 1).abs().max() < 0.08 and (summary.denoised / truth["count"])[
        35:42
    ].min() > 0.9
    assert (
        set(range(35, 39)) <= set(np.flatnonzero(summary.flag.str.contains("ran low"))) <= set(range(35, 45))
    )


@pytest.mark.parametrize("zeros", [0, 5, 12])
def test_a_batch_of_imported_cases_has_none_before_it(zeros):
    counts = np.r_[np.zeros(zeros), 70, (20 * 1.2 ** np.arange(20)).round()]
    imported = 70.0 * (np.arange(len(counts)) == zeros)
    case = fit_of(rt.estimate(counts, imported=imported, method="latent", **BRIEF | {"draws": 10})).inputs
    assert data_of(case).imported.sum() == pytest.approx(70) and data_of(case).imported[0] == 0


WEEKS = pd.Series(1.0 + np.arange(10), pd.date_range("2021-01-04", periods=10, freq="7D"))
FLAT = pd.DataFrame({"x": 1.0}, WEEKS.index)


def level(values=WEEKS, **options):
    return rt.Signal(values, kind="level", **options)


def case_of(data, **options):
    settings = Settings(serial_interval=INTERVAL, **options)
    return prepared(records_of(data, None, settings), method_named("latent"), settings)


def test_a_period_is_a_level_on_its_middle_day_and_a_covariate_from_its_first():
    weeks = WEEKS.to_period("W")
    months = pd.DataFrame({"month": pd.period_range("2021-01", periods=3, freq="M"), "x": [0, 1, 0]})
    case = case_of(level(weeks, effects=weeks.to_frame("tests"), limit=0 * weeks + 2), covariates=months)
    read = case.days.dates[case.days.reported]
    assert read.equals(WEEKS.index + pd.Timedelta(days=3))
    assert case.signal.effects.tests[read].tolist() == WEEKS.tolist()
    assert (case.covariates.x == (case.covariates.index.month == 2)).all()


@pytest.mark.parametrize(("dated_by", "first"), [("start", "2021-01-04"), ("end", "2020-12-29")])
def test_weekly_effects_cover_their_weeks_in_the_forecast_too(dated_by, first):
    signal = rt.Signal(100 * WEEKS[:8], dated_by=dated_by, effects=WEEKS.to_frame("tests"))
    tests = case_of(signal).signal.effects.tests.reindex(pd.date_range(first, periods=70), method="ffill")
    assert tests.tolist() == WEEKS.repeat(7).tolist()


def test_signals_with_no_day_in_common_are_warned_of():
    early, late, between = (level(WEEKS[rows], delay=SHORT) for rows in (np.s_[:4], np.s_[6:], np.s_[3:7]))
    (caution,) = case_of([late, early]).cautions
    assert "signal 1 begins on 2021-02-15" in caution and "end on 2021-01-25" in caution
    assert not case_of([late, early, between]).cautions


@pytest.mark.parametrize("written", [1e-20, 1e-8, 0.001])
def test_a_placeholder_is_fitted_as_a_zero_is(written):
    zeros = WEEKS.mask(WEEKS.isin([2, 5]), 0)
    case, expected = (case_of(level(each)) for each in (zeros.replace(0, written), zeros))
    np.testing.assert_array_equal(case.signal.levels, expected.signal.levels)
    assert f"such as {written:g}" in case.notes[0]
    assert not case_of(level(zeros.replace(0, written), limit=written / 2)).signal.levels.censored.any()


def test_a_reading_that_fills_its_week_is_fitted_once():
    case = case_of(level((WEEKS**2).asfreq("D").ffill()[::-1]))
    np.testing.assert_array_equal(case.signal.levels, case_of(level(WEEKS**2)).signal.levels)
    assert case.notes[0].startswith("54 rows only fill")


def test_a_series_that_kept_the_name_of_its_logarithms_is_a_level():
    assert level(np.exp(WEEKS).rename("logconc")).kind == "level"


def dated(year):
    return WEEKS.rename({WEEKS.index[4]: WEEKS.index[4].replace(year=year)})


def test_a_day_without_a_reading_needs_no_limit():
    case = case_of(level(WEEKS.asfreq("D"), limit=0 * WEEKS + 2.5))
    assert case.signal.levels.censored.tolist() == [True] * 2 + [False] * 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rt.Signal(WEEKS, kind="rate"), "'count' or 'level'"),
        (lambda: rt.Signal(WEEKS, limit=3), "limit is for a level"),
        (lambda: rt.Signal(pd.concat([WEEKS, WEEKS])), "several rows for 2021-01-04"),
        (lambda: level(np.log(WEEKS / 3)), "not as logarithms"),
        (lambda: level(WEEKS.rename("logconc")), "seems to hold logarithms"),
        (lambda: level(dated(2012)), "Is 2012-02-01 mistyped"),
        (lambda: level(dated(2022)), "2022-02-01 .* year mistyped"),
        (lambda: rt.Signal(dated(2041)), "Is 2041-02-01 mistyped"),
        (lambda: level(0 * WEEKS), "all zeros"),
        (lambda: level(limit=[1, 2]), "one for each of the 10"),
        (lambda: level(truncation=SHORT), "no truncation"),
        (
            lambda: rt.estimate(level(limit=9), serial_interval="Covid-19"),
            "2 days with a value over the limit",
        ),
        (lambda: rt.estimate(level(), serial_interval="Covid-19", method="robust"), "cannot use a Signal"),
        (lambda: rt.estimate([level(), WEEKS], serial_interval="Covid-19"), "Wrap each"),
        (lambda: rt.estimate({"a": level()}, serial_interval="Covid-19"), "as a list"),
        (lambda: level(effects=pd.DataFrame({"x": [0, 1, 1]}, [0, 1, 3])), "and effects has none"),
        (lambda: case_of(level(WEEKS[::-1]), covariates=pd.DataFrame({"x": range(64)})), "not oldest first"),
        (lambda: rt.estimate([level(name="a"), level(name="a")], serial_interval="Covid-19"), "named 'a'"),
        (
            lambda: rt.estimate([level(), level()], serial_interval="Covid-19", delay=SHORT),
            "delay belongs to each Signal",
        ),
        (
            lambda: rt.estimate([level(), level(WEEKS.tolist())], serial_interval="Covid-19"),
            "Some signals have dates",
        ),
        (
            lambda: rt.estimate(
                [level(), level(WEEKS[:3], name="b")], serial_interval="Covid-19", start="2021-02-01"
            ),
            "b: There are no values",
        ),
        (
            lambda: rt.estimate(level(effects=FLAT), serial_interval="Covid-19"),
            "'x' of effects does not change",
        ),
        (
            lambda: rt.estimate(level(effects=FLAT[:5].cumsum()), serial_interval="Covid-19"),
            "no finite 'x' for 2021-02-08",
        ),
        (
            lambda: rt.estimate(level(), serial_interval="Covid-19", covariates=FLAT[3:].cumsum()),
            "no 'x' for 2021-01-04",
        ),
        (
            lambda: rt.estimate(level(), serial_interval="Covid-19", covariates=FLAT.assign(x="high")),
            "'x' of covariates must hold numbers",
        ),
        (lambda: rt.estimate(WEEKS, serial_interval="Covid-19", holidays="Narnia"), "not a country's code"),
        (lambda: rt.estimate(WEEKS, serial_interval="Covid-19", holidays="US-XX"), "no part 'XX'"),
        (lambda: rt.estimate(WEEKS, serial_interval="Covid-19", holidays=["25/12/2021"]), "not a date"),
        (
            lambda: rt.estimate(WEEKS.tolist(), serial_interval="Covid-19", holidays="DE"),
            "must be day numbers",
        ),
        (
            lambda: rt.estimate(WEEKS, serial_interval="Covid-19", holidays="DE", method="paper"),
            "cannot use holidays",
        ),
        (
            lambda: rt.estimate(np.full(20_000, 5), serial_interval="Covid-19", method="latent"),
            "up to 5,000 days",
        ),
        (lambda: rt.estimate(np.full(20_000, 5), serial_interval="Covid-19"), "up to 15,000 days"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(rt.InputError, match=message):
        call()
