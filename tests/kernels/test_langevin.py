"""One iteration of each published sampler against its formula in dense NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import pymc_rt as rt
from pymc_rt.steps.graph.inputs import ModelState

Z, PHI = np.array([31.0, 0, 44, 52, 38, 61]), np.array([30.0, 32, 35, 37, 41, 44])
T, LAMBDA_R, LAMBDA_O = len(Z), 40.0, 0.3
# The papers' scaling: rows of unit norm, and a rate to match.
D, RATE = np.diff(np.eye(T), 2, axis=0) / np.sqrt(6), LAMBDA_R * np.sqrt(6) / 4
ADDED_ROWS = {
    "invert": np.array([np.eye(T)[0], (np.eye(T)[1] - 2 * np.eye(T)[0]) / np.sqrt(5)]),
    "ortho": linalg.orth(np.vander(np.linspace(-1, 1, T), 2, increasing=True)).T,
}


def log_density(R, O):
    p = R * PHI + O
    if (R <= 0).any() or (p <= 0).any():
        return -np.inf
    return (Z * np.log(p) - p).sum() - RATE * abs(D @ R).sum() - LAMBDA_O * abs(O).sum()


def soft(x, threshold):
    return np.sign(x) * np.maximum(abs(x) - threshold, 0)


def mean_of_proposal(step, x, gradient, gamma, square, rates, operator, rows):
    """μ for one block, whose penalty is Σ rates |square x| and, without the added rows, |operator x|."""
    inverse = np.linalg.inv(square)
    if step is rt.PGdual:
        return inverse @ soft(square @ x - gamma * inverse.T @ gradient, gamma * rates)
    if step is rt.Mdual:
        return inverse @ (soft(square @ x, gamma * rates) - gamma * inverse.T @ gradient)
    if step is rt.Moreau:
        return x - gamma * gradient - operator.T @ (operator @ x - soft(operator @ x, gamma * rates[-1]))
    if step is rt.PGdec:
        y, part = x - gamma * gradient, operator[rows]
        return y + part.T @ (soft(part @ y, gamma * rates[-1]) - part @ y)
    return x


def published_iteration(step, augmentation, scheme, state, gammas, rng):
    """The new (R, O), and the acceptance probability of each move."""
    squares = np.vstack([ADDED_ROWS[augmentation], D]), np.eye(T)
    roots = [np.linalg.inv(square) if step.dual else np.eye(T) for square in squares]
    rates = np.r_[0, 0, np.full(T - 2, RATE)], np.full(T, LAMBDA_O)

    def mean(point, block, group):
        slope = 1 - Z / (point[0] * PHI + point[1])
        gradient, operator, rows = (
            (slope, np.eye(T), slice(None)) if block else (PHI * slope, D, slice(group, None, 3))
        )
        return mean_of_proposal(
            step, point[block], gradient, gammas[block], squares[block], rates[block], operator, rows
        )

    def log_proposal(to, start, block, group):
        return -(np.linalg.solve(roots[block], to[block] - mean(start, block, group)) ** 2).sum() / (
            4 * gammas[block]
        )

    chances = []
    for blocks in [[0, 1]] if scheme == "joint" else [[0], [1]]:
        group, proposed = int(3 * rng.random()) if step is rt.PGdec else 0, list(state)
        for block in blocks:
            proposed[block] = mean(state, block, group) + np.sqrt(2 * gammas[block]) * roots[
                block
            ] @ rng.standard_normal(T)
        log_ratio = log_density(*proposed) - log_density(*state)
        if np.isfinite(log_ratio):
            log_ratio += sum(
                log_proposal(state, proposed, b, group) - log_proposal(proposed, state, b, group)
                for b in blocks
            )
        chances.append(np.exp(min(log_ratio, 0)))
        state = proposed if rng.random() < chances[-1] else state
    return state, chances


@pytest.mark.parametrize("scheme", ["gibbs", "joint"])
@pytest.mark.parametrize(
    ("step", "augmentation"),
    [(step, each) for step in (rt.PGdual, rt.Mdual, rt.RWdual) for each in ADDED_ROWS]
    + [(step, "ortho") for step in (rt.PGdec, rt.Moreau, rt.RW)],
)
@pytest.mark.slow
def test_one_iteration_is_the_published_formula(step, augmentation, scheme):
    model = rt.renewal_model(Z, infectiousness=PHI, lambda_R=LAMBDA_R, lambda_O=LAMBDA_O)
    chosen = step(metric="paper", augmentation=augmentation, scheme=scheme, thin=1, model=model)
    moved = []

    @given(seed=st.integers(0, 2**32), gamma=st.floats(1e-6, 2e-4))
    def check(seed, gamma):
        rng = np.random.default_rng(seed)
        point = {"R": 1.1 + 0.01 * rng.standard_normal(T), "O": rng.standard_normal(T)}
        sampler = chosen._new_chain(ModelState(chosen.inputs, point), point)
        gammas = [gamma, gamma * (RATE / LAMBDA_O) ** 2 if scheme == "joint" else 0.7]
        sampler.step_sizes.values[:] = gammas[: len(sampler.acceptance)]
        sampler.step(1, np.random.default_rng(seed))
        start = [point["R"], point["O"]]
        state, chances = published_iteration(
            step, augmentation, scheme, start, gammas, np.random.default_rng(seed)
        )
        np.testing.assert_allclose(sampler.acceptance, chances, rtol=1e-7, atol=1e-12)
        np.testing.assert_allclose(sampler.state.x, np.concatenate(state), rtol=1e-9)
        moved.append(not np.array_equal(state[0], point["R"]))

    check()
    assert any(moved)
