"""`estimate` with a delay or a truncation, and with uncertain intervals."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot as plt

import pymc_rt as rt
from tests.estimation.test_estimate import COLUMNS
from tests.exact import assert_converged

QUIET = {"serial_interval": "Covid-19", "random_seed": 0, "progressbar": False}
BRIEF = QUIET | {"chains": 1, "draws": 390}
INTERVAL, DELAY, TRUNCATION = rt.SerialInterval.gamma(4, 2), rt.Delay.gamma(6, 2), rt.Delay.gamma(3, 2)
TIMING = {"serial_interval": INTERVAL, "delay": DELAY, "truncation": TRUNCATION}
unconverged = pytest.mark.filterwarnings("ignore:The sampler did not converge")


@pytest.fixture(scope="module")
def truth():
    R = np.interp(np.arange(70), [25, 35], [1.3, 0.85])
    return rt.simulate(R, cases=800, faults="weekday", random_seed=2, **TIMING)


@pytest.fixture(scope="module")
def fit(truth):
    return rt.estimate(truth["count"], start="2021-01-18", **QUIET | TIMING)


def test_R_is_dated_by_infection_and_the_end_is_nowcast(fit, truth):
    summary, truth = fit.summary(), truth["2021-01-18":]
    bands = [name + end for name in ("infections", "nowcast") for end in ("", "_lower", "_upper")]
    assert list(summary) == COLUMNS.split() + bands and summary.index.equals(truth.index)
    assert fit.converged and not fit.warnings
    assert_converged(fit.idata, "R", "lambda_R", "report_noise")
    assert truth.R.between(summary.R_lower, summary.R_upper).mean() > 0.9
    assert (summary.R - truth.R).abs().mean() < 0.04
    assert (summary.infections / truth.cases - 1).abs().mean() < 0.1
    assert truth.complete.between(summary.nowcast_lower, summary.nowcast_upper)[-6:].mean() > 0.8
    assert summary.nowcast[:-14].equals(truth["count"][:-14].rename("nowcast"))


def test_the_answer_is_for_the_last_day_that_is_informed(fit):
    flags = fit.summary().flag
    uninformed = flags.index[flags.str.contains("barely informed")]
    assert 5 <= len(uninformed) <= 9 and uninformed[-1] == flags.index[-1]
    assert f"on {uninformed[0] - pd.Timedelta(days=1):%Y-%m-%d} (95%" in repr(fit)
    assert "dated by infection" in repr(fit) and "should come to about" in repr(fit)


@pytest.mark.slow
def test_it_plots_forecasts_and_saves(fit, truth, tmp_path):
    figure = fit.plot(forecast=3)
    assert {"Infections", "Nowcast", "Incomplete"} <= set(figure.axes[0].get_legend_handles_labels()[1])
    plt.close(figure)
    draws = fit.forecast_draws(7)
    np.testing.assert_allclose(draws.median(), fit.forecast(7)["count"])
    assert 0.5 < draws.sum(axis=1).median() / truth.complete[-7:].sum() < 1
    fit.save(tmp_path / "fit.nc")
    loaded = rt.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3))
    assert repr(loaded) == repr(fit)
    likelihood = pm.compute_log_likelihood(
        loaded.idata.isel(draw=slice(5)), model=loaded.model, extend_inferencedata=False, progressbar=False
    )
    assert -8 < float(likelihood["Z"].mean()) < -3


@unconverged
@pytest.mark.slow
def test_options_of_pm_sample_give_the_same_variables(fit, truth):
    through_pymc = rt.estimate(
        truth["count"], start="2021-01-18", callback=lambda **_: None, tune=150, **BRIEF | TIMING
    )
    assert (
        dict(through_pymc.idata.posterior.data_vars.dtypes).keys()
        == dict(fit.idata.posterior.data_vars.dtypes).keys()
    )
    assert (through_pymc.summary().R - fit.summary().R).abs().max() < 0.06


@unconverged
def test_weekly_totals_with_an_incomplete_last_week():
    truth = rt.simulate(1.15, days=84, cases=300, random_seed=4, **TIMING)
    weeks = truth[["count", "complete"]].resample("W").sum()
    last = rt.estimate(weeks["count"], **BRIEF | TIMING).summary(0.999).iloc[-1]
    assert last.R_lower < 1.15 < last.R_upper and abs(last.R - 1.15) < 0.15
    assert weeks["count"].iloc[-1] < last.nowcast_lower < weeks.complete.iloc[-1] < last.nowcast_upper


@unconverged
def test_a_line_list_teaches_its_own_truncation(tmp_path):
    options = {"days": 56, "cases": 120, "truncation": TRUNCATION, "random_seed": 5}
    rt.simulate(1.25, line_list=True, **options).to_csv(tmp_path / "list.csv", index=False)
    triangle, complete = rt.read_triangle(tmp_path / "list.csv"), rt.simulate(1.25, **options).complete
    fit = rt.estimate(triangle.sum(axis=1), truncation=triangle, **BRIEF)
    last, week = fit.summary().iloc[-1], fit.idata.posterior["nowcast"][..., -7:].sum("date")
    assert last.R_lower < 1.25 < last.R_upper < last.R_lower + 0.7
    assert week.quantile(0.01) < complete[-7:].sum() < week.quantile(0.99)


@unconverged
def test_imported_cases_a_dump_and_a_handful_a_day():
    counts = rt.simulate(1.0, days=70, cases=600, delay=DELAY, random_seed=6)["count"]
    imported = (0.4 * counts).round()
    counts.iloc[40] *= 8
    summary = rt.estimate(counts, delay=DELAY, imported=imported, **BRIEF).summary()
    assert (summary.R[20:60] - 0.6).abs().max() < 0.08
    assert summary.p_outlier.iloc[40] > 0.95 and "dump" in summary.flag.iloc[40]
    few = rt.estimate(np.random.default_rng(0).poisson(1.5, 70), method="latent", **BRIEF).summary(0.999)
    # A series that opens with zeros has no R on its first days.
    few = few[few.R.first_valid_index() :]
    assert len(few) > 60
    assert (few.R_lower < 1).all() and (few.R_upper > 1).all() and (few.R - 1).abs().mean() < 0.15


@pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
def test_regions_each_with_their_own_truncation(truth, tmp_path):
    frame = pd.DataFrame({"late": truth["count"], "prompt": truth.complete})
    options = BRIEF | TIMING | {"truncation": {"prompt": None, "late": TRUNCATION}, "start": "2021-02-01"}
    result = rt.estimate_regions(frame, jobs=1, **options)
    late, prompt = (result[name].summary() for name in frame)
    sd = (late.R_upper - late.R_lower) / 3.92
    assert ((late.R - prompt.R).abs() < 3 * sd).all() and (late.R - prompt.R).abs().mean() < 0.03
    result.save(tmp_path / "regions.nc")
    loaded = rt.load(tmp_path / "regions.nc")
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    pd.testing.assert_frame_equal(loaded["late"].forecast(2), result["late"].forecast(2))
    with pytest.raises(rt.InputError, match="nothing for 'prompt'"):
        rt.estimate_regions(frame, serial_interval="Covid-19", truncation={"late": TRUNCATION})
    with pytest.raises(rt.InputError, match="no joint fit"):
        rt.estimate_regions(frame, serial_interval="Covid-19", delay=DELAY, neighbours=[("late", "prompt")])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": rt.Delay.gamma(90, 5)}, "longer than the series"),
        ({"delay": [0.7, -0.2, 0.5]}, "weight -0.2"),
        ({"truncation": [0] * 80 + [1]}, "next to nothing seen"),
        ({"truncation": [0, 0, 1]}, "no case of 2021-03-13 can have been seen"),
        ({"delay": DELAY, "method": "robust"}, "cannot use a delay"),
        ({"truncation": TRUNCATION, "method": "paper"}, "cannot use a delay"),
    ],
)
def test_bad_delays(truth, options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.estimate(truth["count"], serial_interval="Covid-19", **options)


@pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
@pytest.mark.parametrize("method", ["robust", "paper", pytest.param("latent", marks=pytest.mark.slow)])
def test_an_uncertain_serial_interval_widens_R_as_refits_do(method):
    counts = rt.simulate(
        1.5, days=56, cases=3000, serial_interval=rt.SerialInterval.gamma(5, 2), random_seed=0
    )["count"]

    def R_under(interval):
        return rt.estimate(counts, method=method, start="2021-02-01", **BRIEF | {"serial_interval": interval})

    # The refits' means are evenly spread quantiles, which leaves no sampling error of their own.
    means = 5 + 0.6 * np.array([-1.59, -0.97, -0.59, -0.28, 0, 0.28, 0.59, 0.97, 1.59]) / 0.93
    refits = [
        R_under(rt.SerialInterval.gamma(mean, 2)).idata.posterior["R"].sel(date="2021-02-15")
        for mean in means
    ]
    known, widened = (
        R_under(rt.SerialInterval.gamma(5, 2, mean_se=error)).summary(0.6827).loc["2021-02-15"]
        for error in (0, 0.6)
    )
    assert (widened.R_upper - widened.R_lower) / 2 == pytest.approx(np.std(refits), rel=0.15)
    assert widened.R_upper - widened.R_lower > 3 * (known.R_upper - known.R_lower)


@unconverged
def test_an_uncertain_delay_blurs_the_date_of_a_turn(truth):
    widths = []
    for delay in (DELAY, rt.Delay.gamma(6, 2, mean_se=2)):
        summary = rt.estimate(truth.complete, delay=delay, **BRIEF | {"serial_interval": INTERVAL}).summary()
        widths.append((summary.R_upper - summary.R_lower).to_numpy())
    # On the day of the turn itself, R is uncertain under either delay.
    assert (widths[1] / widths[0])[26:35].max() > 1.5 and widths[1][50] < 1.3 * widths[0][50]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")
def test_quick_chains_do_not_agree_on_one_of_two_explanations(shared):
    """Germany's last weeks are noise in a fifth of the posterior, and else shocks of a lasting error."""
    counts = rt.read_counts(shared / "data" / "time_series_covid19_confirmed_global.csv")["Germany"]
    options = {"delay": rt.Delay.gamma(9, 4), "serial_interval": "Covid-19", "progressbar": False}
    for seed in range(4):
        fit = rt.estimate(counts[:"2022-04-15"].tail(120), effort="quick", random_seed=seed, **options)
        in_shocks = fit.idata.posterior["lasting_error"].values[..., -3] > 0.4
        assert in_shocks.mean() > 0.5 or not fit.converged
