"""The moves on windows, against importance sampling."""

import pytest

import pymc_rt as rt
from pymc_rt.steps.langevin import sampler
from tests.exact import TINY, assert_matches, sample, tiny_posterior


@pytest.mark.parametrize("step", [rt.PGdual, rt.Mdual])
def test_windows_alone_find_the_posterior(step, monkeypatch):
    monkeypatch.setattr(sampler, "layers", lambda days: [[(0, 2), (2, 4)], [(0, 1), (1, 3), (3, 4)]])
    monkeypatch.setattr(sampler, "_KNOT_SWEEPS", 0)
    with rt.renewal_model(**TINY):
        assert_matches(sample(step()), tiny_posterior())
