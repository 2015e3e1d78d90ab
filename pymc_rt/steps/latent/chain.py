"""One chain on a table of terms: its start, and the linearisation of the terms about where it has been."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse, special

from pymc_rt.steps.kernels.latent.front import PENDING
from pymc_rt.steps.kernels.latent.laws import COUNT
from pymc_rt.steps.kernels.latent.records import Factors, LatentArrays, LatentState, LatentSurrogate, Path
from pymc_rt.steps.kernels.latent.sweep import run_latent
from pymc_rt.steps.latent import moves
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.tuning import ACCEPTANCE, LOG_DENSITY
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import Arguments
from pymc_rt.tools.jit.vectors import LANES

# From this count on, a report's likelihood is near enough to a parabola about its own logarithm.
_LARGE_COUNT = 10
# The renewal equation is straightened on this many days before those that the reports have yet to show.
_TAIL_MARGIN = 7


def _tail(terms: TermArrays) -> int:
    shown = [
        np.flatnonzero(stream.share[: stream.last_day[-1] + 1] > 1 / 2).max(initial=0)
        - stream.delay @ np.arange(len(stream.delay))
        for stream in terms.table.streams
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
    revealed = np.array([stream.delay @ stream.delay for stream in streams])
    hidden = min(
        1 - min(share, (1 / stream.span).sum() / days)
        for share, stream in zip(revealed, streams, strict=True)
    )
    in_phi = (phi_slopes - phi_slopes**2).sum(axis=1) * (np.arange(days) < tail) * hidden
    convexity = np.append(-in_phi, 1 - revealed[terms.stream] / terms.span) / 2
    return LatentSurrogate(
        phi_slopes, phi_offset, tail, forms, np.append(-phi_offset, -(changes @ theta)), convexity,
        variance.copy(), np.exp(terms.log_R @ theta + log_phi), np.exp(log_mean), secant,
    )  # fmt: skip


# For this many draws the chain moves too fast for a window's mean, and the linearisation follows it.
_FOLLOWED = 20
# Hops add a seventh to a sweep's cost, and repay it only on the hard series that are tuned for this long.
_TUNED_BEFORE_HOPS = 300


def _path(terms: TermArrays) -> Path:
    days, size, parts, streams = terms.days, len(terms.start), terms.parts.shape[0], len(terms.table.streams)
    arrays = (
        *np.ones((4, terms.history + days)), np.ones((2, terms.history + days)), *np.ones((3, days)),
        *np.ones((2, parts)), np.ones(len(terms.span)), *np.ones((2, streams)), *np.zeros((2, size)),
        np.zeros((3, size + LANES)), np.zeros((4, len(terms.free))),
    )  # fmt: skip
    return Path._make(arrays)


def _first_scalars(terms: TermArrays, rng: np.random.Generator) -> Array:
    """Apart from those of other chains, and within the priors' support."""
    start = np.array([1.0, *(scalar.start for scalar in terms.table.scalars)])
    values, (lower, upper) = start * rng.lognormal(0, 0.3, len(start)), terms.priors[:, -2:].T
    inside = np.where(np.isfinite(upper), (lower + upper) / 2, 1.5 * lower)
    return np.where(terms.free, np.where((lower < values) & (values < upper), values, inside), start)


class LatentChain:
    """Its position holds θ, which terms are wide, and the scalars."""

    pooled: ClassVar[tuple[str, ...]] = ("large", "log_scalars", "products")
    # At least two sweeps to a draw, because tuning is too short to see how slowly a jump moves.
    thin_limits = 2, 16

    def __init__(self, terms: TermArrays, rng: np.random.Generator) -> None:
        self.terms, self.schedule, self.path = terms, moves.MoveSchedule(terms), _path(terms)
        size, width, rows = len(terms.start), terms.layout.held.shape[1], len(terms.linear.day)
        self.state = LatentState(
            terms.start.copy(), _first_scalars(terms, rng), np.zeros(rows, dtype=np.int64), np.ones(rows),
            np.zeros(len(terms.span), dtype=np.int64),
        )  # fmt: skip
        self.factors = Factors(
            np.zeros((2, size, width)), np.zeros((2, size)), np.zeros((width, width)),
            np.zeros((PENDING, width)), np.zeros(PENDING), np.zeros((3, width)),
        )  # fmt: skip
        mixed = [terms.at[unknown.name] for unknown in terms.table.unknowns if unknown.wide is not None]
        self._mixed = np.argsort(terms.linear_order)[np.r_[(slice(0), *mixed)]]
        self.observed, self.log_density = 0, 0.0
        self._constant = terms.log_constant
        self.linearise_here()

    def linearise_here(self) -> None:
        terms, theta = self.terms, self.state.theta
        self.surrogate = linearised(
            terms, theta, log_phi_at(terms, theta), np.zeros(len(terms.span)), np.zeros(terms.days)
        )
        self.arguments = Arguments()
        # No sweep, but it fills in the path.
        self.step(0, np.random.default_rng(0))
        self._linearise(self._centre())

    def _linearise(self, centre: Mapping[str, Array]) -> None:
        new = linearised(self.terms, *(centre[name] for name in ("theta", "log_phi", "log_mean", "variance")))
        for ours, theirs in zip(self.surrogate, new, strict=True):
            if isinstance(ours, np.ndarray):
                ours[:] = theirs

    @property
    def arrays(self) -> LatentArrays:
        terms, schedule = self.terms, self.schedule
        return LatentArrays(
            terms.linear, terms.renewal, terms.observations, terms.local, terms.priors, self.surrogate,
            terms.layout, self.state, self.path, self.factors, schedule.window, schedule.proposals,
            block_days=moves.BLOCK_DAYS, **schedule.kinds,
        )  # fmt: skip

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        if self.arguments.rng is not rng:
            self.arguments.set(self.arrays, rng=rng)
        self.schedule.all.accepted[:] = self.schedule.all.tried[:] = 0.0
        self.log_density = run_latent(self.arguments.bundle, sweeps) + self._constant
        return {ACCEPTANCE: self.schedule.acceptance, LOG_DENSITY: self.log_density}

    def _centre(self) -> dict[str, Array]:
        path = self.path
        return {
            "theta": self.state.theta,
            "log_phi": path.log_phi,
            "log_mean": np.log(path.mean),
            "variance": path.variance,
        }

    def learn(self) -> None:
        self.observed += 1
        if self.observed < _FOLLOWED and self.observed % 2:
            self._linearise(self._centre())
        self.schedule.learn()

    def observe(self) -> dict[str, Array]:
        return self._centre() | self.schedule.observe(self.state)

    def rebalance(self, watched: Array, sweeps_to_mix: Array) -> None:
        by_position = np.zeros_like(self.position())
        by_position[watched] = sweeps_to_mix
        self.schedule.rebalance(
            by_position[: len(self.state.theta)].max(), by_position[-len(self.terms.free) :]
        )

    def adapt(self, means: dict[str, Array]) -> None:
        self._linearise(means)
        self.schedule.adapt(means, settled=self.observed > _FOLLOWED)
        if self.observed >= _TUNED_BEFORE_HOPS:
            self.schedule.start_hops()

    def position(self) -> Array:
        return np.concatenate([self.state.theta, self.state.wide[self._mixed], self.state.scalars])

    def load(self, values: Mapping[str, Array]) -> None:
        """From the model's free variables, on their natural scales."""
        terms, state = self.terms, self.state
        for name, at in terms.at.items():
            state.theta[at] = np.ravel(values[name])
        for name, k in terms.scalar_at.items():
            state.scalars[k] = values.get(name, state.scalars[k])
        widths = [
            np.ravel(values[unknown.wide.name])
            for unknown in terms.table.unknowns
            if unknown.wide is not None
        ]
        state.wide[self._mixed] = np.concatenate([np.zeros(0), *widths])


def unpack(terms: TermArrays, records: Array) -> dict[str, Array]:
    """The model's free variables in records, whatever their leading axes."""
    table, batch, at, values = terms.table, records.shape[:-1], len(terms.start), {}
    for unknown in (*table.unknowns, table.infections):
        values[unknown.name] = records[..., terms.at[unknown.name]].reshape((*batch, *unknown.start.shape))
        if unknown.wide is not None:
            widths, at = records[..., at : at + unknown.start.size], at + unknown.start.size
            values[unknown.wide.name] = widths.reshape((*batch, *unknown.start.shape)).astype(np.int8)
    return values | {name: records[..., at + k] for name, k in terms.scalar_at.items() if terms.free[k]}


def record_size(terms: TermArrays) -> int:
    widths = sum(unknown.start.size for unknown in terms.table.unknowns if unknown.wide is not None)
    return len(terms.start) + widths + len(terms.free) + 2
