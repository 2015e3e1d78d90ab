"""One chain on a table of terms: the kernel's arguments, its start, and how tuning changes them."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from pymc_rt.steps.kernels.latent.front import PENDING
from pymc_rt.steps.kernels.latent.records import Factors, LatentArrays, LatentState, Path
from pymc_rt.steps.kernels.latent.sweep import run_latent
from pymc_rt.steps.latent import moves
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.latent.surrogate import linearised, log_phi_at
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import Arguments
from pymc_rt.tools.jit.vectors import LANES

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
    start = np.array([1.0, *(each.start for each in terms.table.scalars)])
    values, (lower, upper) = start * rng.lognormal(0, 0.3, len(start)), terms.priors[:, -2:].T
    inside = np.where(np.isfinite(upper), (lower + upper) / 2, 1.5 * lower)
    return np.where(terms.free, np.where((lower < values) & (values < upper), values, inside), start)


class LatentSampler:
    """A record holds θ, which terms are wide, the scalars, the acceptance and the log-density."""

    pooled: ClassVar[tuple[str, ...]] = ("large", "log_scalars", "products")

    def __init__(self, terms: TermArrays, rng: np.random.Generator) -> None:
        self.terms, self.schedule, self.path = terms, moves.MoveSchedule(terms), _path(terms)
        size, width, rows = len(terms.start), terms.layout.held.shape[1], len(terms.linear.day)
        self.chain = LatentState(
            terms.start.copy(), _first_scalars(terms, rng), np.zeros(rows, dtype=np.int64), np.ones(rows),
            np.zeros(len(terms.span), dtype=np.int64),
        )  # fmt: skip
        self.factors = Factors(
            np.zeros((2, size, width)), np.zeros((2, size)), np.zeros((width, width)),
            np.zeros((PENDING, width)), np.zeros(PENDING), np.zeros((3, width)),
        )  # fmt: skip
        mixed = [terms.at[each.name] for each in terms.table.unknowns if each.wide is not None]
        self._mixed = np.argsort(terms.linear_order)[np.r_[(slice(0), *mixed)]]
        self.size, self.observed, self.log_density = record_size(terms), 0, 0.0
        self._constant = terms.log_constant
        self.linearise_here()

    def linearise_here(self) -> None:
        terms, theta = self.terms, self.chain.theta
        self.surrogate = linearised(
            terms, theta, log_phi_at(terms, theta), np.zeros(len(terms.span)), np.zeros(terms.days)
        )
        self.arguments = Arguments()
        # No sweep, but it fills in the path.
        self.sweep(0, np.random.default_rng(0))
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
            terms.layout, self.chain, self.path, self.factors, schedule.window, schedule.proposals,
            block_days=moves.BLOCK_DAYS, **schedule.kinds,
        )  # fmt: skip

    def sweep(self, sweeps: int, rng: np.random.Generator) -> None:
        if self.arguments.rng is not rng:
            self.arguments.set(self.arrays, rng=rng)
        self.schedule.all.accepted[:] = self.schedule.all.tried[:] = 0.0
        self.log_density = run_latent(self.arguments.bundle, sweeps) + self._constant

    def _centre(self) -> dict[str, Array]:
        path = self.path
        return {
            "theta": self.chain.theta,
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
        return self._centre() | self.schedule.observe(self.chain)

    def rebalance(self, watched: Array, sweeps_to_mix: Array) -> None:
        by_position = np.zeros(self.size)
        by_position[watched] = sweeps_to_mix
        self.schedule.rebalance(
            by_position[: len(self.chain.theta)].max(), by_position[-2 - len(self.terms.free) : -2]
        )

    def adapt(self, means: dict[str, Array]) -> None:
        self._linearise(means)
        self.schedule.adapt(means, settled=self.observed > _FOLLOWED)
        if self.observed >= _TUNED_BEFORE_HOPS:
            self.schedule.start_hops()

    def record(self, row: Array) -> None:
        chain, last = self.chain, (self.schedule.acceptance, self.log_density)
        np.concatenate([chain.theta, chain.wide[self._mixed], chain.scalars, last], out=row)

    def load(self, values: Mapping[str, Array]) -> None:
        """From the model's free variables, on their natural scales."""
        terms, chain = self.terms, self.chain
        for name, at in terms.at.items():
            chain.theta[at] = np.ravel(values[name])
        for name, k in terms.scalar_at.items():
            chain.scalars[k] = values.get(name, chain.scalars[k])
        widths = [np.ravel(values[each.wide.name]) for each in terms.table.unknowns if each.wide is not None]
        chain.wide[self._mixed] = np.concatenate([np.zeros(0), *widths])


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
    widths = sum(each.start.size for each in terms.table.unknowns if each.wide is not None)
    return len(terms.start) + widths + len(terms.free) + 2
