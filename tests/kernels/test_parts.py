"""The kernels' building blocks against dense algebra and closed forms."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import sparse, stats

from pymc_rt.steps.kernels.filter import fill_mean, log_mass, new_smoother
from pymc_rt.steps.kernels.langevin.metric import Metric, innovations, solve
from pymc_rt.steps.kernels.terms import mixing_from, poisson_change
from pymc_rt.steps.langevin.metrics import banded, layout_of
from pymc_rt.steps.state import Slice
from pymc_rt.tools.jit.arguments import LINE, FloatRows, addresses, record_at
from pymc_rt.tools.jit.vectors import add_scaled, dot, set_scaled

seeds = st.integers(0, 2**32)


@njit
def filtered(smoother, start, stop):
    mass = log_mass(smoother, start, stop)
    fill_mean(smoother, start, stop)
    return mass


@njit
def change(count, intensity, step):
    return poisson_change(count, intensity, step)


@njit
def mixings(size, rng):
    return [mixing_from(size, rng.standard_normal(), rng.random()) for _ in range(20_000)]


def dense_law(smoother, start, stop):
    """The log mass and the mean of the Gaussian law that the filter factors."""
    days = len(smoother.pull)
    differences = np.diff(np.eye(days + 2), 2, axis=0)[:, 2:][:, start:stop]
    precision = np.diag(smoother.precision[start:stop]) + (differences.T / smoother.variance) @ differences
    pull = smoother.pull[start:stop] - differences.T @ (smoother.difference / smoother.variance)
    mean = np.linalg.solve(precision, pull)
    constant = (smoother.difference**2 / smoother.variance + np.log(smoother.variance)).sum()
    return (pull @ mean - np.linalg.slogdet(precision)[1] - constant) / 2, mean


@given(seeds, st.integers(0, 8), st.integers(1, 12))
def test_the_filter_integrates_and_solves_any_window(seed, start, length):
    rng, smoother, stop = np.random.default_rng(seed), new_smoother(12), min(start + length, 12)
    smoother.precision[:] = rng.exponential(size=12) * (rng.random(12) < 0.7)
    smoother.pull[:], smoother.difference[:] = rng.normal(size=(2, 12))
    smoother.variance[:], errors = 1.0, []
    for _ in range(2):
        smoother.variance[start:stop] = rng.lognormal(0, 2, stop - start)
        mass, mean = dense_law(smoother, start, stop)
        errors.append(filtered(smoother, start, stop) - mass)
        np.testing.assert_allclose(smoother.mean[start:stop], mean, rtol=1e-6, atol=1e-8)
    assert errors[0] == pytest.approx(errors[1], abs=1e-6)


@given(seeds, st.integers(1, 15), st.integers(0, 4))
def test_a_banded_metric_solves_and_has_the_right_covariance(seed, size, width):
    rng = np.random.default_rng(seed)
    root = np.triu(np.tril(rng.normal(size=(size, size))), -width) + 4 * np.eye(size)
    order = rng.permutation(size)
    matrix = (root @ root.T)[order][:, order]
    layout = layout_of(sparse.csr_matrix(matrix), [Slice("x", (size,), slice(0, size), False)])
    metric, force = banded(sparse.csr_matrix(matrix), layout), rng.normal(size=size)
    np.testing.assert_allclose(matrix @ solve(metric, force, np.zeros(size)), force, atol=1e-8)
    square_root = np.column_stack([solve(metric, np.zeros(size), unit) for unit in np.eye(size)])
    np.testing.assert_allclose(square_root @ square_root.T @ matrix, np.eye(size), atol=1e-8)


@njit
def times_L(words, change):
    innovations(record_at(words, Metric), change, change)
    return change


@given(seeds, st.integers(12, 40), st.integers(0, 11), st.integers(1, 5), st.booleans())
def test_a_metric_with_a_border_and_a_held_coordinate(seed, days, width, scalars, holds):
    rng, size = np.random.default_rng(seed), days + scalars
    root = np.triu(np.tril(rng.normal(size=(size, size))), -width) + 6 * np.eye(size)
    root[days:] += rng.normal(size=(scalars, size))
    matrix, held = sparse.csr_matrix(root @ root.T), (days,) * holds
    parts = [Slice("x", (days,), slice(0, days), False), Slice("y", (scalars,), slice(days, size), False)]
    layout = layout_of(matrix, parts)
    assert layout.border + layout.width <= scalars + width
    metric, free = banded(matrix, layout, held), ~np.isin(np.arange(size), held)
    exact = np.zeros((size, size))
    exact[np.ix_(free, free)] = np.linalg.inv(matrix.toarray()[np.ix_(free, free)])
    inverse = np.column_stack([solve(metric, unit, np.zeros(size)) for unit in np.eye(size)])
    np.testing.assert_allclose(inverse, exact, atol=1e-8)
    white = rng.normal(size=size)
    moved = solve(metric, np.zeros(size), white)
    np.testing.assert_allclose(
        times_L(np.fromiter(addresses(metric), np.int64), moved), white * metric.root, atol=1e-8
    )


@given(st.integers(0, 10**7), st.floats(0.5, 2), st.floats(-0.9, 1))
def test_the_poisson_change_keeps_its_digits_at_large_counts(count, ratio, relative_step):
    intensity = ratio * (count + 1)
    step = intensity * relative_step**5
    exact = count * (1 + Decimal(step) / Decimal(intensity)).ln() - Decimal(step)
    assert change(float(count), intensity, step) == pytest.approx(float(exact), abs=1e-12 * (1 + abs(step)))


@pytest.mark.parametrize("size", [1e-12, 0.01, 1.0, 1e4])
def test_the_mixing_variance_is_one_over_an_inverse_gaussian(size):
    draws = np.array(mixings(size, np.random.default_rng(0)))
    assert stats.kstest(1 / draws, stats.invgauss(1 / size).cdf).pvalue > 1e-3


class _Matrix(NamedTuple):
    rows: FloatRows


@njit
def _sums(words, length):
    rows = record_at(words, _Matrix).rows
    set_scaled(rows[0], (0.5, -2.0), (rows[4], rows[5]), length)
    add_scaled(rows[1], (3.0,), (rows[4],), length)
    add_scaled(rows[2], (1.0, 2.0), (rows[4], rows[5]), length)
    return dot(rows[4], rows[5], length)


@given(st.integers(0, 10**6), st.integers(LINE, 5 * LINE))
def test_sums_of_vectors_match_numpy(seed, asked):
    rows, length = np.random.default_rng(seed).normal(size=(6, 5 * LINE)), asked // LINE * LINE
    expected, weights = rows.copy(), np.array([[0.5, -2.0], [3.0, 0.0], [1.0, 2.0]])
    expected[0, :length] = 0.0
    expected[:3, :length] += weights @ rows[4:, :length]
    words = np.fromiter(addresses(_Matrix(rows)), np.int64)
    assert _sums(words, asked) == pytest.approx(rows[4, :length] @ rows[5, :length])
    np.testing.assert_allclose(rows, expected, atol=1e-12)
