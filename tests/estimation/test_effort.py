"""`effort` changes how long the chains run, and nothing else."""

import numpy as np
import pytest

import pymc_rt as rt
from pymc_rt.estimation.result import fit_of
from pymc_rt.steps.chains import Budget
from pymc_rt.steps.pymc_chains import watched_draws
from pymc_rt.tools.mixing import Convergence, rhat_and_ess
from tests.exact import STANDARD_ERRORS

COUNTS = rt.simulate(1.2, days=35, random_seed=0)["count"]
QUIET = {"serial_interval": "Covid-19", "random_seed": 0, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_rt.ReliabilityWarning")


def mean_and_its_variance(fit):
    R = np.moveaxis(fit.idata.posterior["R"].values[..., ::7], -1, 0)
    return R.mean(axis=(1, 2)), R.var(axis=(1, 2)) / rhat_and_ess(R)[1]


@pytest.mark.parametrize(("method", "efforts"), [("robust", ["quick", "thorough"]), ("latent", ["quick"])])
def test_each_gives_the_same_posterior_and_says_which_it_is(method, efforts, tmp_path):
    default = rt.estimate(COUNTS, method=method, **QUIET)
    usual, usual_variance = mean_and_its_variance(default)
    assert default.effort == "default" and default.converged
    for effort in efforts:
        rt.estimate(COUNTS, method=method, effort=effort, **QUIET).save(tmp_path / "fit.nc")
        fit = rt.load(tmp_path / "fit.nc")
        mean, variance = mean_and_its_variance(fit)
        assert (abs(mean - usual) < STANDARD_ERRORS * np.sqrt(variance + usual_variance)).all()
        assert fit.effort == effort and f"{effort} effort" in repr(fit)
        assert (fit.idata.posterior["R"].size < default.idata.posterior["R"].size) == (effort == "quick")


def test_each_has_its_own_limits():
    reached = [Convergence(1.008, 500, effort).reached for effort in ("quick", "default", "thorough")]
    assert reached == [True, True, False] and not Convergence(1.2, 500, "quick").reached


def test_lengths_override_it_and_a_quick_fit_says_when_it_has_not_converged():
    fit = rt.estimate(COUNTS, effort="quick", draws=10, chains=3, tune=30, **QUIET)
    assert fit.idata.posterior["R"].shape[:2] == (3, 10) and fit.idata.posterior.attrs["tuning_steps"] == 30
    assert not fit.converged and any('leave out effort="quick"' in each for each in fit.warnings)


def test_regions_take_it_and_a_checkpoint_of_another_effort_is_not_used(tmp_path):
    for effort in ("quick", "default"):
        result = rt.estimate_regions(COUNTS.to_frame("North"), effort=effort, checkpoint=tmp_path, **QUIET)
        assert result.effort == result["North"].effort == effort


@pytest.mark.parametrize("option", [{}, {"discard_tuned_samples": True, "tune": 20}])
@pytest.mark.slow
def test_both_kinds_of_chain_are_judged_on_the_same_variables(option):
    signals = [rt.Signal(COUNTS), rt.Signal(COUNTS // 3, steady=True)]
    covariates = (COUNTS.index.day // 5 % 2).to_frame(index=False, name="shut")
    budget = Budget("default", chains=2, draws=20, tune=20, most_thin=1)
    fit = fit_of(rt.estimate(signals, covariates=covariates, effort=budget, **option, **QUIET))
    watched = fit.inputs.method.watched(fit.inputs)
    assert {"trend", "covariate_effect", "report_noise_2", "share_drift"} <= set(watched)
    assert fit.convergence == Convergence.of(watched_draws(fit.posterior, watched))


def test_an_unknown_one_is_refused():
    with pytest.raises(rt.InputError, match="'quick', 'default' or 'thorough', not 'fast'"):
        rt.estimate(COUNTS, serial_interval="Covid-19", effort="fast")
