"""A model typed in plain PyMC gets the kernel of the `LaplaceTrend` form, or a refusal."""

import numpy as np
import pymc as pm
import pytest

import pymc_rt as rt
from examples.benchmarks.spellings import SPELLINGS, Case, built, reference
from pymc_rt.steps.base import default_point
from tests.exact import ANCHORS, COUNTS, PHI, TINY

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("interpreted")]
CASE = Case(COUNTS, PHI, np.array(ANCHORS), TINY["lambda_R"], TINY["lambda_O"])


def draws(step, model, number=4):
    step.set_rng(0)
    point, found = default_point(model), []
    for _ in range(number):
        point, (statistics,) = step.step(point)
        found.append((point, statistics["model_logp"]))
    return found


def kernel_arrays(step):
    state = step.chain.state
    # The λ's may be numbered in another order.
    priors = state.scales.lam_prior[state.scales.slot]
    data = state.counts, state.phi, state.anchors, state.floor
    return (
        *data,
        state.operator.toarray(),
        state.offset,
        state.scales.weight,
        priors,
        state.scales.omega_prior,
    )


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_gets_the_same_kernel(name):
    build, options = SPELLINGS[name]
    typed, declared = built(build, CASE), built(reference, CASE, **options)
    step, expected = rt.BandedGibbs(model=typed, thin=2), rt.BandedGibbs(model=declared, thin=2)
    assert set(step.vars) == set(typed.value_vars)
    points, reported = zip(*draws(step, typed), strict=True)
    draws(expected, declared, 1)
    for ours, theirs in zip(kernel_arrays(step), kernel_arrays(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    exact = list(map(typed.compile_logp(), points))
    assert np.ptp(exact) > 1e-3
    np.testing.assert_allclose(np.diff(reported), np.diff(exact), atol=1e-6)
    # PyMC 5 takes the logarithm of a whole-number scale in half precision.
    assert reported[0] == pytest.approx(exact[0], abs=2e-3)
    assert set(pm.sampling.mcmc.assign_step_methods(typed)[1]) == {rt.BandedGibbs}
