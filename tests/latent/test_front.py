"""The latent kernel's gradient and factors, against differences and dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from scipy import sparse

from pymc_rt.models.latent.terms import table_of
from pymc_rt.steps.kernels.latent.density import add_linear, block_of, energy, fill_gradient, weigh
from pymc_rt.steps.kernels.latent.front import factorise, shift, surrogate_energy, whiten
from pymc_rt.steps.kernels.latent.records import LatentArrays
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.latent.chain import LatentChain
from pymc_rt.tools.jit import inner
from pymc_rt.tools.jit.arguments import addresses, record_at
from tests.latent import small

pytestmark = pytest.mark.slow
EXACT, QUADRATIC, SOLVE = range(3)


@njit
def _run(words, start, free, what):
    return _inner(record_at(words, LatentArrays), start, free, what)


@inner
def _inner(sampler, start, free, what):
    block = block_of(sampler, start, free)
    weigh(sampler)
    if what >= SOLVE:
        log_determinant = factorise(sampler, sampler.factors, block, sampler.linear.heavy[: what - SOLVE])
        whiten(sampler, sampler.factors, block, sampler.path.white[0])
        shift(sampler, sampler.factors, block, sampler.path.white[0])
        return log_determinant
    if what == QUADRATIC:
        return surrogate_energy(sampler, block) + add_linear(sampler, block)
    total = energy(sampler, block, False)
    fill_gradient(sampler, block)
    return total + add_linear(sampler, block)


def run(arrays, days, what):
    """An energy, with its gradient in the path; or log det H, with θ moved by H⁻¹ times that gradient.

    `SOLVE` plus a number borders H with so many terms.
    """
    return _run(np.fromiter(addresses(arrays), np.int64), *days, what)


def random_sampler(rng, days):
    last = np.unique(np.r_[rng.choice(days, days // 2), days - 1])
    first = np.maximum(np.r_[0, last[:-1] + 1], last - rng.integers(0, 4, len(last)))
    delays = [rng.dirichlet(np.ones(rng.integers(1, 7))) for _ in range(2)]
    values, read = rng.poisson(20, len(last)) * (rng.random(len(last)) < 0.8), np.sort(rng.choice(days, 6))
    data = small.data_of(
        small.counts(last, values, days, first_day=first, delay=delays[0], drifts=rng.random() < 0.5),
        small.levels(read, rng.uniform(20, 90, 6), days, rng.random(6) < 0.3, delay=delays[1], drifts=True),
        level=rng.uniform(5, 50, days), holidays=[rng.integers(days)],
        covariates={"x": rng.normal(size=days)},
    )  # fmt: skip
    sampler = LatentChain(TermArrays(table_of(data)), rng)
    sampler.state.theta[:] += rng.normal(0, 0.02, len(sampler.state.theta))
    return sampler


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(8, 45), st.booleans())
def test_the_gradient_and_the_factors_on_any_block(seed, days, whole):
    rng = np.random.default_rng(seed)
    arrays, everything = random_sampler(rng, days).arrays, (0, days)
    layout, theta, path = arrays.layout, arrays.chain.theta, arrays.path
    start, free = block = (0, days) if whole else sorted(map(int, rng.choice(days, 2, replace=False)))
    moving = np.flatnonzero(whole | ((start <= layout.day) & (layout.day < free)))
    run(arrays, everything, EXACT)
    run(arrays, block, EXACT)
    gradient, hessian = path.gradient[moving], []
    for unknown, slope in zip(moving, gradient, strict=True):
        values, gradients, centre = [], [], theta[unknown]
        for step in (1e-6, -1e-6):
            theta[unknown] = centre + step
            values.append(run(arrays, everything, EXACT))
            run(arrays, everything, QUADRATIC)
            gradients.append(path.gradient[moving])
        theta[unknown] = centre
        assert (values[0] - values[1]) / 2e-6 == pytest.approx(slope, rel=1e-4, abs=1e-3)
        hessian.append((gradients[0] - gradients[1]) / 2e-6)
    path.gradient[:] = force = rng.normal(size=len(theta))
    theta[:] = 0.0
    assert run(arrays, block, SOLVE) == pytest.approx(np.linalg.slogdet(hessian)[1], abs=1e-4)
    np.testing.assert_allclose(theta[moving], np.linalg.solve(hessian, force[moving]), rtol=1e-4, atol=1e-6)
    assert not np.delete(theta, moving).any()
    if whole:
        rows, border = arrays.linear.rows, arrays.linear.heavy[:5]
        A = sparse.csr_array((rows.weight, rows.column, rows.start), (len(rows.offset), len(theta)))[border]
        run(arrays, block, SOLVE + len(border))
        slots, solved = layout.width + np.arange(len(border)), np.linalg.solve(hessian, A.toarray().T)
        corner = arrays.front.matrix[np.ix_(slots, slots)]
        np.testing.assert_allclose(np.triu(corner), -np.triu(A @ solved), rtol=1e-4, atol=1e-9)
        np.testing.assert_allclose(arrays.front.forces[slots], -force @ solved, rtol=1e-4, atol=1e-9)
