"""One chain on a table of terms: its start, and the linearisation of the terms about where it has been."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse, special

from pymc_rt.steps.kernels.latent import records
from pymc_rt.steps.kernels.latent.laws import COUNT
from pymc_rt.steps.kernels.latent.records import Factors, Front, LatentState, LatentSurrogate, Path
from pymc_rt.steps.kernels.latent.sweep import run_latent
from pymc_rt.steps.latent import moves
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.tuning import ACCEPTANCE, LOG_DENSITY
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import Arguments, zeros

# From this count on, a report's likelihood is near enough to a parabola about its own logarithm.
_LARGE_COUNT = 10
# For this many draws the chain moves too fast for a window's mean, and the linearisation follows it.
_FOLLOWED = 20
# The factors on the first σ and η of a chain that begins by taking the reports' errors for lasting ones.
_LASTING_START = 0.3, 20.0


def _weighted(matrix: sparse.csr_array, columns: Array, total: Array | None = None) -> sparse.csr_array:
    """With its columns times these weights, and its rows over their totals, or over `total`."""
    total = matrix @ columns if total is None else total
    data = matrix.data * columns[matrix.indices] / np.repeat(total, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _observation_forms(terms: TermArrays, theta: Array, infections: Array) -> sparse.csr_array:
    """The gradient of each log μ."""
    factor = np.exp(terms.parts @ theta + terms.observations.parts.offset)
    shares = _weighted(terms.to_observations, factor * (terms.to_parts @ infections))
    divisors = _weighted(terms.to_divisors, np.exp(terms.averaged @ theta)) @ terms.averaged
    return shares @ _weighted(terms.to_parts, infections) @ terms.x + shares @ terms.parts - divisors


def _log_phi(terms: TermArrays, theta: Array) -> Array:
    return np.log(terms.to_phi @ np.exp(terms.x @ theta) + terms.renewal.imported)


def _linearise(
    terms: TermArrays, out: LatentSurrogate, theta: Array, log_phi: Array, log_mean: Array, variance: Array
) -> None:
    """About θ, through the given log Φ, log μ and v. Their tuning means fit better than their values at θ."""
    days, history, lags, x = terms.days, terms.history, len(terms.renewal.generation), terms.x @ theta
    infections, phi = np.exp(x), np.exp(_log_phi(terms, theta))
    earlier = sliding_window_view(x, lags)[history - lags :][:days]
    out.phi_slopes[:] = phi_slopes = terms.renewal.generation * np.exp(earlier) / phi[:, None]
    out.phi_offset[:] = log_phi - (phi_slopes * earlier).sum(axis=1)
    residuals = terms.x[history:] - terms.log_R - _weighted(terms.to_phi, infections, phi) @ terms.x
    changes = _observation_forms(terms, theta, infections)
    out.offset[:], out.forms[:] = np.append(-out.phi_offset, -(changes @ theta)), 0.0
    for first, rows in ((0, residuals.tocoo()), (days, changes.tocoo())):
        np.add.at(out.forms, (first + rows.row, terms.layout.slot[rows.col]), rows.data)

    count = np.where(terms.observations.family == COUNT, terms.observations.value, 0).clip(1)
    out.variance[:], out.infections[:] = variance, np.exp(terms.log_R @ theta + log_phi)
    out.mean[:], out.log_mean[:] = np.exp(log_mean), log_mean
    out.secant[:] = np.where(count < _LARGE_COUNT, 0.0, count * special.exprel(log_mean - np.log(count)))
    # Only the noise that the reports do not reveal adds to a sum, and on the tail the renewal is exact.
    revealed = np.array([stream.delay @ stream.delay for stream in terms.table.streams])
    hidden = 1 - np.minimum(revealed, np.bincount(terms.stream, 1 / terms.span) / days).max()
    in_phi = (phi_slopes - phi_slopes**2).sum(axis=1) * (np.arange(days) < terms.layout.tail) * hidden
    out.convexity[:] = np.append(-in_phi, 1 - revealed[terms.stream] / terms.span) / 2


def _first_scalars(terms: TermArrays, rng: np.random.Generator, lasting: bool) -> Array:
    """Apart from those of other chains, and within the priors' support."""
    start = np.array([1.0, *(scalar.start for scalar in terms.table.scalars)])
    for noise, scale in terms.local.lasting[:, 2:] if lasting else ():
        start[[noise, scale]] *= np.where(terms.free[[noise, scale]], _LASTING_START, 1.0)
    values, (lower, upper) = start * rng.lognormal(0, 0.3, len(start)), terms.priors[:, -2:].T
    inside = np.where(np.isfinite(upper), (lower + upper) / 2, 1.5 * lower)
    return np.where(terms.free, np.where((lower < values) & (values < upper), values, inside), start)


class LatentChain:
    """Its position holds θ, which terms are wide, and the scalars.

    Odd reports may be noise or a lasting error, and a chain changes its mind rarely. If all began with one
    explanation, a short run could agree on the wrong one. So half should begin with `lasting`.
    """

    pooled: ClassVar[tuple[str, ...]] = ("large", "log_scalars", "products")
    # At least two sweeps to a draw, because tuning is too short to see how slowly a jump moves.
    thin_limits = 2, 16

    def __init__(self, terms: TermArrays, rng: np.random.Generator, lasting: bool = False) -> None:
        self.terms, self.schedule = terms, moves.MoveSchedule(terms)
        lengths = terms.lengths | {"slots": terms.layout.width + len(self.schedule.window.mean)}
        kinds = LatentSurrogate, LatentState, Path, Factors, Factors, Front
        self._own = [zeros(kind, lengths) for kind in kinds]
        self.surrogate, self.state, self.path = self._own[:3]
        self.state.theta[:], self.state.mixing[:] = terms.start, 1.0
        self.state.scalars[:] = _first_scalars(terms, rng, lasting)
        self.observed, self._constant, self.arguments = 0, terms.log_constant, Arguments()
        self.linearise_here()

    def linearise_here(self) -> float:
        """Returns the log-density."""
        self.path.log_phi[:] = _log_phi(self.terms, self.state.theta)
        self._linearise(self._centre())
        # No sweep, but it fills in the rest of the path.
        log_density = self.step(0, np.random.default_rng(0))[LOG_DENSITY]
        self._linearise(self._centre())
        return log_density

    def _centre(self) -> dict[str, Array]:
        names = "log_phi", "log_mean", "variance"
        return {"theta": self.state.theta} | {name: getattr(self.path, name) for name in names}

    def _linearise(self, centre: Mapping[str, Array]) -> None:
        _linearise(self.terms, self.surrogate, **{name: centre[name] for name in self._centre()})

    @property
    def arrays(self) -> records.LatentArrays:
        terms, schedule = self.terms, self.schedule
        shared = terms.linear, terms.renewal, terms.observations, terms.local, terms.priors, terms.layout
        fields = [*shared, *self._own, schedule.window, schedule.proposals, *schedule.kinds.values()]
        return records.LatentArrays._make([*fields, moves.BLOCK_DAYS, moves.MARGIN])

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        if self.arguments.rng is not rng:
            self.arguments.set(self.arrays, rng)
        self.schedule.all.accepted[:] = self.schedule.all.tried[:] = 0.0
        log_density = run_latent(self.arguments.bundle, sweeps) + self._constant
        return {ACCEPTANCE: self.schedule.acceptance, LOG_DENSITY: log_density}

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
        of_R, of_scalars = by_position[: len(self.state.theta)].max(), by_position[-len(self.terms.free) :]
        self.schedule.rebalance(of_R, of_scalars)

    def adapt(self, means: dict[str, Array]) -> None:
        self._linearise(means)
        self.schedule.adapt(means, settled=self.observed > _FOLLOWED)

    def position(self) -> Array:
        return np.concatenate([self.state.theta, self.state.wide[self.terms.two_scaled], self.state.scalars])

    def load(self, values: Mapping[str, Array]) -> None:
        """From the model's free variables, on their natural scales."""
        position, state = self.position(), self.state
        for name, (at, _) in self.terms.variables.items():
            position[at] = np.ravel(values[name])
        parts = np.split(position, [len(state.theta), -len(state.scalars)])
        state.theta[:], state.wide[self.terms.two_scaled], state.scalars[:] = parts
