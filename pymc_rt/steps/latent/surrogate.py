"""The linearisation of a table's terms, about where a chain has lately been."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse, special

from pymc_rt.steps.kernels.latent.laws import COUNT
from pymc_rt.steps.kernels.latent.records import LatentSurrogate
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.tools.arrays import Array

# From this count on, a report's likelihood is near enough to a parabola about its own logarithm.
_LARGE_COUNT = 10
# The renewal equation is straightened on this many days before those that the reports have yet to show.
_TAIL_MARGIN = 7


def _tail(terms: TermArrays) -> int:
    shown = [
        np.flatnonzero(each.share[: each.last_day[-1] + 1] > 1 / 2).max(initial=0)
        - each.delay @ np.arange(len(each.delay))
        for each in terms.table.streams
    ]
    return max(int(max(shown) - _TAIL_MARGIN), 1)


def _weighted(matrix: sparse.csr_array, rows: Array, columns: Array) -> sparse.csr_array:
    """diag(rows) matrix diag(columns)."""
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _observation_forms(terms: TermArrays, theta: Array, infections: Array) -> sparse.csr_array:
    """The gradient of each log μ."""
    factor = np.exp(terms.parts @ theta + terms.observations.parts.offset)
    expected = factor * (terms.to_parts @ infections)
    scale = 1 / (terms.to_observations @ expected)
    by_x = _weighted(terms.to_observations, scale, factor) @ _weighted(
        terms.to_parts, np.ones(len(factor)), infections
    )
    edges, cycle = terms.observations.first_averaged, np.exp(terms.averaged @ theta)
    cycle /= np.repeat(np.add.reduceat(cycle, edges[:-1]), np.diff(edges))
    divisors = sparse.csr_array((cycle, np.arange(len(cycle)), edges)) @ terms.averaged
    return (
        by_x @ terms.x
        + _weighted(terms.to_observations, scale, expected) @ terms.parts
        - divisors[terms.stream]
    )


def log_phi_at(terms: TermArrays, theta: Array) -> Array:
    return np.log(terms.to_phi @ np.exp(terms.x @ theta) + terms.renewal.imported)


def linearised(
    terms: TermArrays, theta: Array, log_phi: Array, log_mean: Array, variance: Array
) -> LatentSurrogate:
    """About θ, through the given log Φ, log μ and v. Their tuning means fit better than their values at θ."""
    days, history, lags, x = terms.days, terms.history, len(terms.renewal.generation), terms.x @ theta
    infections, phi = np.exp(x), np.exp(log_phi_at(terms, theta))
    earlier = sliding_window_view(x, lags)[history - lags :][:days]
    phi_slopes = terms.renewal.generation * np.exp(earlier) / phi[:, None]
    phi_offset = log_phi - (phi_slopes * earlier).sum(axis=1)
    residuals = terms.x[history:] - terms.log_R - _weighted(terms.to_phi, 1 / phi, infections) @ terms.x
    changes = _observation_forms(terms, theta, infections)
    forms = np.zeros((days + len(log_mean), terms.layout.held.shape[1]))
    for first, rows in ((0, residuals.tocoo()), (days, changes.tocoo())):
        np.add.at(forms, (first + rows.row, terms.layout.slot[rows.col]), rows.data)

    count = np.where(terms.observations.family == COUNT, terms.observations.value, 0).clip(1)
    secant = np.where(count < _LARGE_COUNT, 0.0, count * special.exprel(log_mean - np.log(count)))
    # Only the noise that the reports do not reveal adds to a sum, and on the tail the renewal is exact.
    streams, tail = terms.table.streams, _tail(terms)
    revealed = np.array([each.delay @ each.delay for each in streams])
    hidden = min(
        1 - min(share, (1 / each.span).sum() / days) for share, each in zip(revealed, streams, strict=True)
    )
    in_phi = (phi_slopes - phi_slopes**2).sum(axis=1) * (np.arange(days) < tail) * hidden
    convexity = np.append(-in_phi, 1 - revealed[terms.stream] / terms.span) / 2
    return LatentSurrogate(
        phi_slopes, phi_offset, tail, forms, np.append(-phi_offset, -(changes @ theta)), convexity,
        variance.copy(), np.exp(terms.log_R @ theta + log_phi), np.exp(log_mean), secant,
    )  # fmt: skip
