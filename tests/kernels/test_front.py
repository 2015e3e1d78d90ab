"""The latent kernel's gradient and factors, against differences and dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

from pymc_rt.kernels.latent.density import add_priors, energy, fill_gradient
from pymc_rt.kernels.latent.front import Block, factorise, shift, surrogate, whiten
from pymc_rt.models.latent_data import LatentData
from pymc_rt.steps.latent.sampler import LatentSampler

pytestmark = pytest.mark.slow


@njit
def exact(problem, linear, chain, block):
    total = energy(problem, linear, chain, block.start, block.stop, block.start < 0)
    fill_gradient(problem, linear, chain, block.start, block.stop)
    return total + add_priors(problem, chain, block.start, block.stop)


@njit
def quadratic(problem, linear, layout, chain, factors, block):
    total = surrogate(problem, linear, layout, chain, factors, block)
    return total + add_priors(problem, chain, block.start, block.stop)


@njit
def solved(problem, linear, layout, chain, factors, block, force):
    white, out, which = np.zeros(len(force)), np.zeros(len(force)), len(force) - len(force)
    log_determinant = factorise(problem, linear, layout, chain, factors, which, block)
    whiten(layout, factors, which, force, white, block.start, block.stop)
    shift(layout, factors, which, white, out, block)
    return log_determinant, out


def random_sampler(rng, days):
    last = np.unique(np.r_[rng.choice(days, days // 2), days - 1])
    first = np.maximum(np.r_[0, last[:-1] + 1], last - rng.integers(0, 4, len(last)))
    data = LatentData(
        rng.dirichlet(np.ones(rng.integers(1, 7))), rng.dirichlet(np.ones(rng.integers(1, 7))),
        rng.uniform(5, 50, days), rng.uniform(0, 2, days), rng.uniform(0.3, 1, days),
        rng.normal(0, 0.2, (days, 2)) * (np.arange(days) > days - 4)[:, None], first, last,
        rng.poisson(20, len(last)) * (rng.random(len(last)) < 0.8), *np.full((3, len(last)), 0.05),
    )  # fmt: skip
    sampler = LatentSampler(data, rng)
    sampler.chain.theta[:] += rng.normal(0, 0.02, len(sampler.chain.theta))
    return sampler


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(8, 45), st.booleans())
def test_the_gradient_and_the_factors_on_any_block(seed, days, whole):
    rng = np.random.default_rng(seed)
    sampler = random_sampler(rng, days)
    problem, linear, layout, chain = sampler.problem, sampler.linear, sampler.layout, sampler.chain
    start, free = (0, days) if whole else sorted(map(int, rng.choice(days, 2, replace=False)))
    block = Block(start, free, days if free + layout.reach > linear.tail else free + layout.reach)
    moving = np.flatnonzero(whole | ((start <= layout.day) & (layout.day < free)))
    exact(problem, linear, chain, Block(0, days, days))
    exact(problem, linear, chain, block)
    gradient, hessian = chain.gradient[moving], []
    for unknown, slope in zip(moving, gradient, strict=True):
        values, gradients, centre = [], [], chain.theta[unknown]
        for step in (1e-5, -1e-5):
            chain.theta[unknown] = centre + step
            values.append(exact(problem, linear, chain, Block(0, days, days)))
            quadratic(problem, linear, layout, chain, sampler.factors, Block(0, days, days))
            gradients.append(chain.gradient[moving])
        chain.theta[unknown] = centre
        assert (values[0] - values[1]) / 2e-5 == pytest.approx(slope, rel=1e-4, abs=1e-3)
        hessian.append((gradients[0] - gradients[1]) / 2e-5)
    force = rng.normal(size=len(chain.theta))
    log_determinant, solution = solved(problem, linear, layout, chain, sampler.factors, block, force)
    assert log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1], abs=1e-4)
    np.testing.assert_allclose(
        solution[moving], np.linalg.solve(hessian, force[moving]), rtol=1e-4, atol=1e-6
    )
    assert not np.delete(solution, moving).any()
