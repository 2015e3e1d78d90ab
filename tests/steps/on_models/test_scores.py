"""The score test of every step on every model but the latent one, at large and small counts.

The slower steps would take millions of iterations to cross these posteriors. So each of their draws starts
from one of BandedGibbs, which has passed the test. A right step keeps that law however slowly it moves.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_rt as rt
from pymc_rt.models.graphs import robust_model, robust_terms, spatial_model
from pymc_rt.models.robust import RobustData
from pymc_rt.steps.graph.inputs import default_point
from pymc_rt.steps.langevin.steps import LangevinStep
from tests.score import assert_scores, score_errors

# Cases in a report, days between reports, and days. The small counts keep R and the intensity clear of 0.
SETTINGS = {
    "large-daily": (3000, 1, 10),
    "small-daily": (25, 1, 10),
    "large-weekly": (3000, 7, 22),
    "small-weekly": (25, 7, 22),
}


def reports(cases, every, days, seed=0):
    """Counts, NaN between reports, and their exposure. One is far above the rest."""
    exposure = cases * np.linspace(0.8, 1.2, days) * (np.arange(days) % every == 0)
    # `renewal_model` wants two counts on consecutive days.
    exposure[1] = exposure[0]
    mean = exposure * np.interp(np.arange(days), [0, days / 2, days], [1.1, 1.4, 1.2])
    mean[7] += 4 * np.sqrt(cases)
    return np.where(exposure > 0, np.random.default_rng(seed).poisson(mean), np.nan), exposure


def published(cases, every, days):
    counts, phi = reports(cases, every, days)
    lambda_O = pm.Gamma.dist(10, 10 * np.sqrt(cases))
    return rt.renewal_model(counts, infectiousness=phi, lambda_R=pm.Gamma.dist(10, 0.05), lambda_O=lambda_O)


def mixture(cases, every, days):
    counts, phi = reports(cases, every, days)
    priors = {"lambda_R": pm.Gamma.dist(10, 0.05), "omega": pm.Beta.dist(3, 9)}
    priors["lambda_O"] = pm.Gamma.dist(10, np.sqrt(cases) * np.array([7, 25]))
    return rt.renewal_model(counts, infectiousness=phi, r_init=(1.1, 1.1), outliers="mixture", **priors)


def robust_data(cases, every, days, seed=0):
    counts, exposure = reports(cases, every, days, seed)
    day, noise = np.arange(days), np.full(days, np.sqrt(cases))
    bend_multiplier = np.full(days, 1 / every if days > 10 else 1.0)
    return RobustData(counts, exposure, bend_multiplier, day == 7, 20 * noise, noise * (day == 0), 3 * noise)


def robust(cases, every, days):
    data = robust_data(cases, every, days)
    return robust_model(data, pd.RangeIndex(len(data.observation)))


def joint(cases, every, days):
    data = RobustData(
        *map(np.stack, zip(*(robust_data(cases, every, days, seed) for seed in (0, 1)), strict=True))
    )
    terms, dates = partial(robust_terms, data, 150.0, 30.0), pd.RangeIndex(data.observation.shape[1])
    return spatial_model(terms, ["a", "b"], dates, np.array([[0, 1]]), np.array([5.0]))


def general(cases, every, days):
    counts, phi = reports(cases, every, days)
    seen = np.flatnonzero(phi)
    with pm.Model() as model:
        R = rt.LaplaceTrend("R", b=1 / pm.Gamma("rate", 10, 0.2), positive=True, shape=len(phi))
        alpha = pm.LogNormal("alpha", np.log(2 * cases), 0.4)
        pm.NegativeBinomial("Z", mu=(R * phi)[seen], alpha=alpha, observed=counts[seen])
        pm.Normal("survey", R[-1], 0.1, observed=1.2)
    return model


@cache
def built(family, setting):
    return family(*SETTINGS[setting])


@pytest.fixture(autouse=True)
def one_reading_a_model(monkeypatch, known={}):  # noqa: B006
    """The six Langevin steps read, compile and check a model in the same way."""
    read = LangevinStep._guarded_inputs

    def remembered(self, model, *arguments):
        if model not in known:
            known[model] = read(self, model, *arguments), self.guard, self.smooth
        inputs, self.guard, self.smooth = known[model]
        return inputs

    monkeypatch.setattr(LangevinStep, "_guarded_inputs", remembered)


def run(step, model, thin, starts=None):
    """The points of one chain, or those that follow from each of `starts`. `pm.sample` would compile more."""
    chosen, point, points = step(thin=thin, model=model, rng=1), default_point(model), []
    assert len(chosen.vars) == len(model.free_RVs)
    for number in range(-TUNE, DRAWS):
        if number == 0:
            chosen.stop_tuning()
        point, _ = chosen.step(point if starts is None else starts[number])
        points.append(point)
    return points[TUNE:]


@cache
def gibbs(model):
    return run(rt.BandedGibbs, model, 4)


def natural(model, points):
    back = {"log": np.exp, "logodds": special.expit, None: np.asarray}
    return {
        variable.name: back[getattr(model.rvs_to_transforms[variable], "name", None)](
            np.array([[point[model.rvs_to_values[variable].name] for point in points]])
        )
        for variable in model.free_RVs
    }


def directions(shape):
    """The level and the slope of R, in which a free trend has no kink, and three of its days."""
    days = shape[-1]
    rows = np.vstack([np.ones(days), np.linspace(-1, 1, days), np.eye(days)[[0, 7, -1]]])
    return np.broadcast_to(rows[:, None] if len(shape) == 2 else rows, (len(rows), *shape))


TUNE, DRAWS = 150, 2000
CHAINS, RESTARTED = (rt.BandedGibbs, rt.PGdual, rt.Mdual), (rt.RWdual, rt.PGdec, rt.Moreau, rt.RW)
QUICK = {"published-large-daily-BandedGibbs", "published-large-daily-PGdual", "published-large-daily-PGdec"}
CASES = {
    f"{family.__name__}-{setting}-{step.__name__}": (family, setting, step)
    for family in (published, mixture, robust, joint, general)
    for setting in SETTINGS
    for step in CHAINS + RESTARTED
    if family is not general or (step in CHAINS[1:] and setting in ("large-daily", "small-weekly"))
}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case not in QUICK)) for case in CASES]
)
def test_scores(case):
    family, setting, step = CASES[case]
    model, starts = built(family, setting), None
    if step in RESTARTED:
        starts = gibbs(model)
    points = gibbs(model) if step is rt.BandedGibbs else run(step, model, 40, starts)
    if starts:
        assert np.mean([(new["R"] != old["R"]).all() for new, old in zip(points, starts, strict=True)]) > 0.5
    draws = natural(model, points)
    along = {name: directions(draws[name].shape[2:]) for name in ("R", "O") if name in draws}
    assert_scores(score_errors(model, draws, along=along))
