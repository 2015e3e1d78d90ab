import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot as plt

import pymc_rt as rt
from tests.exact import assert_converged

QUIET = {"serial_interval": "Covid-19", "random_seed": 0, "progressbar": False}
COLUMNS = """R R_lower R_upper p_above_1 growth_rate doubling_time count denoised denoised_lower
denoised_upper p_outlier flag"""


def test_the_summary_describes_the_draws():
    # With a weekday pattern, it would also allow for a lasting error.
    outbreak = rt.simulate("waves", cases=800, random_seed=0)
    options = {"serial_interval": "Covid-19", "random_seed": 0, "progressbar": False}
    fit = rt.estimate(outbreak["count"], start=outbreak.index[28], **options)
    summary, R = fit.summary(0.8), fit.idata.posterior["R"].values.reshape(4000, -1)
    assert list(summary) == COLUMNS.split() and summary.index.equals(outbreak.index[28:])
    np.testing.assert_allclose(
        summary[["R_lower", "R", "R_upper"]].T, np.quantile(R, [0.1, 0.5, 0.9], axis=0)
    )
    np.testing.assert_allclose(summary.p_above_1, (R > 1).mean(axis=0))
    np.testing.assert_array_equal(summary["count"], outbreak["count"][28:])
    discounted = (
        np.exp(-np.outer(summary.growth_rate, fit.serial_interval.lags)) @ fit.serial_interval.weights
    )
    np.testing.assert_allclose(summary.R * discounted, 1, atol=1e-4)
    np.testing.assert_allclose(np.exp(summary.growth_rate * summary.doubling_time), 2)


def test_it_is_a_converged_pymc_fit(fit):
    assert fit.converged and isinstance(fit.model, pm.Model)
    assert_converged(fit.idata, "R", "lambda_R", "lambda_O")
    likelihood = pm.compute_log_likelihood(
        fit.idata, model=fit.model, extend_inferencedata=False, progressbar=False
    )
    assert np.isfinite(likelihood["Z"]).all()


def test_the_repr_gives_the_answer_in_words(fit):
    latest = fit.summary().iloc[-1]
    assert f"R was {latest.R:.2f} on 2021-03-28 (95% interval {latest.R_lower:.2f} to" in repr(fit)
    assert "Nørreby" in repr(fit) and "weekday pattern" in repr(fit)


def test_the_plot_draws_the_summary(fit):
    figure = fit.plot(forecast=5)
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), fit.summary().R)
    plt.close(figure)


def test_the_forecast_holds_the_next_week():
    truth = rt.simulate(1.2, days=77, cases=2000, faults="weekday", noise=0.02, random_seed=3)["count"]
    forecast = rt.estimate(truth, end=truth.index[-8], **QUIET).forecast(7)
    assert forecast.index.equals(truth.index[-7:])
    assert list(forecast) == [
        name + end for name in ("R", "count", "cumulative") for end in ("", "_lower", "_upper")
    ]
    assert forecast.cumulative_lower.iloc[-1] < truth[-7:].sum() < forecast.cumulative_upper.iloc[-1]
    assert forecast.cumulative.iloc[-1] == pytest.approx(truth[-7:].sum(), rel=0.15)
    assert forecast["count"].corr(truth) > 0.9


def test_days_after_the_end_change_nothing(outbreak):
    """They show only that the days before are complete, which the shorter series has to be told."""
    counts, options = outbreak["count"], QUIET | {"end": outbreak.index[60], "complete": True}
    cut, whole = (rt.estimate(series, **options).summary() for series in (counts[:61], counts))
    pd.testing.assert_frame_equal(cut, whole)


def test_a_result_can_be_pickled(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == repr(fit) and copy.model.coords == fit.model.coords


def test_an_open_model_is_left_alone(outbreak):
    with pm.Model() as own:
        rt.estimate(outbreak["count"], **QUIET)
        rt.renewal_model(outbreak.cases)
    assert not own.named_vars


def test_too_few_draws_are_reported(outbreak):
    with pytest.warns(rt.ReliabilityWarning, match="did not converge"):
        fit = rt.estimate(outbreak["count"], draws=20, tune=20, **QUIET)
    assert not fit.converged and "NOT CONVERGED" in repr(fit)


def test_through_pm_sample_it_samples_longer_when_it_must(outbreak, monkeypatch):
    thins, step = [], rt.BandedGibbs._unguarded

    def hasty_at_first(model, thin):
        thins.append(thin or 1)
        return step(model, thins[-1])

    monkeypatch.setattr(rt.BandedGibbs, "_unguarded", hasty_at_first)
    assert rt.estimate(outbreak["count"], draws=300, discard_tuned_samples=True, **QUIET).converged
    assert thins[0] == 1 < thins[1]


def test_ctrl_c_gives_no_half_answer(outbreak):
    def interrupt(trace, draw):
        if draw.chain == 1 and draw.draw_idx == 400:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rt.estimate(outbreak["count"], callback=interrupt, **QUIET)


def test_the_published_method_follows_the_mode_and_reports_its_one_repair(outbreak):
    counts = outbreak["count"]
    fit = rt.estimate(counts, method="paper", **QUIET)
    mode = rt.map_estimate(counts.clip(lower=0))["R"].to_series()
    summary = fit.summary()
    # Where a day could be an outlier or a turn, the posterior is wide and its median leaves the mode.
    assert ((summary.R - mode).abs() < np.maximum(0.05, summary.R_upper - summary.R_lower)).all()
    assert (summary.R - mode).abs().median() < 0.05
    assert f"set to zero: {counts.idxmin():%Y-%m-%d}" in fit.notes[0]


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda z: z + 0.001, "nearly"),
        (lambda z: z.rolling(7).mean(), "already smoothed"),
        (lambda z: z.rolling(7).mean().round(), "already smoothed"),
    ],
)
def test_almost_whole_or_smoothed_counts_get_a_note(outbreak, change, note):
    assert note in rt.estimate(change(outbreak.cases), **QUIET).notes[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda z: 0 * z, {}, "all zeros"),
        (lambda z: z[:4], {}, "too short"),
        (lambda z: z / 673.1, {}, "look like rates"),
        (lambda z: z, {"si_mean": 5}, "si_mean is not an argument"),
        (lambda z: z, {"method": "cori"}, "method"),
        (lambda z: z, {"start": "2021-03-01", "end": "2021-02-01"}, "after end"),
        (lambda z: z, {"imported": np.full(84, 10**6)}, "imported"),
        (lambda z: pd.concat([z, z], axis=1), {}, "estimate_regions"),
    ],
)
def test_bad_input(outbreak, change, options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.estimate(change(outbreak["count"]), serial_interval="Covid-19", **options)


def test_the_united_kingdom_in_weekly_reports(shared):
    counts = rt.read_counts(
        shared / "data" / "time_series_covid19_confirmed_global.csv", region="United Kingdom"
    )
    summary = rt.estimate(counts, start="2022-09-01", end="2022-12-31", **QUIET).summary()
    assert summary.R["2022-09-01"] < 1 < summary.R_lower["2022-09-25"] and summary.R_upper["2022-10-25"] < 1
