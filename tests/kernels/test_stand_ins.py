"""Fits still work, and give the same answers, on a Numba that lacks the private names."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from pymc_rt.tools.jit import LANES, MISSING, public, vectors
from tests.exact import STANDARD_ERRORS

# Numba needs these names itself, so they are gone only while the package looks for them.
WITHOUT_PRIVATE_NAMES = """
import pytest, numba.experimental.structref
with pytest.MonkeyPatch.context() as patch:
    for name in ("core.cpu.CPUTargetOptions", "core.codegen.JITCodeLibrary", "core.cgutils.for_range",
                 "core.imputils.lower_getattr_generic", "experimental.structref.register",
                 "core.event.Listener"):
        patch.delattr("numba." + name)
    from pymc_rt.tools import jit as compat
for name in set(compat.__all__) & set(vars(compat.public)):
    assert getattr(compat, name) is getattr(compat.public, name), name
"""
FITS = """
import json, numpy as np, pymc as pm, pymc_rt as rt
from pymc_rt.tools.mixing import rhat_and_ess
counts = rt.simulate(1.2, days=30, random_seed=0)["count"]
options = {"random_seed": 0, "progressbar": False}
runs = [rt.estimate(counts, method=name, effort="quick", **options).idata for name in ("robust", "latent")]
with pm.Model():
    R = rt.LaplaceTrend("R", b=0.1, shape=8)
    pm.Normal("seen", R, 0.3, observed=np.linspace(1, 2, 8))
    runs.append(pm.sample(1000, step=rt.PGdual(), chains=2, cores=1, random_seed=0, quiet=True))
last = [run.posterior["R"].values[..., -1] for run in runs]
print(json.dumps([[R.mean(), R.var() / rhat_and_ess(R[None])[1][0]] for R in last]))
"""


def _sums(module):
    dot, set_scaled, add_scaled, to_each = (
        getattr(module, name) for name in ("dot", "set_scaled", "add_scaled", "add_scaled_to_each")
    )

    @njit
    def sums(rows, length):
        set_scaled(rows[0], (0.5, -2.0), (rows[4], rows[5]), length)
        add_scaled(rows[1], (3.0,), (rows[4],), length)
        to_each((rows[2], rows[3]), ((1.0, 2.0), (3.0, 4.0)), (rows[4], rows[5]), length)
        return dot(rows[4], rows[5], length)

    return sums


SUMS = [_sums(public), _sums(vectors)]


def test_the_installed_numba_has_every_private_name():
    assert not MISSING


@given(st.integers(0, 10**6), st.integers(LANES, 5 * LANES))
def test_sums_of_vectors_match_numpy(seed, given):
    rows, length = np.random.default_rng(seed).normal(size=(6, 5 * LANES)), given // LANES * LANES
    expected, weights = rows.copy(), np.array([[0.5, -2.0], [3.0, 0.0], [1.0, 2.0], [3.0, 4.0]])
    expected[0, :length] = 0.0
    expected[:4, :length] += weights @ rows[4:, :length]
    for sums in SUMS:
        own = rows.copy()
        assert sums(own, given) == pytest.approx(rows[4, :length] @ rows[5, :length])
        np.testing.assert_allclose(own, expected, atol=1e-12)


@pytest.mark.slow
def test_every_kernel_samples_the_same_posterior_without_them(tmp_path):
    def fits(code, **environment):
        command = [sys.executable, "-c", code]
        done = subprocess.run(command, env=os.environ | environment, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return np.array(json.loads(done.stdout)).T, done.stderr

    (usual, usual_variance), _ = fits(FITS)
    (means, variance), logged = fits(WITHOUT_PRIVATE_NAMES + FITS, NUMBA_CACHE_DIR=str(tmp_path))
    assert logged.count("fits will be slower") == 1
    assert (abs(means - usual) < STANDARD_ERRORS * np.sqrt(variance + usual_variance)).all()
