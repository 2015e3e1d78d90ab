"""One chain of a proximal Langevin sampler: the kernel's arguments, and how tuning changes them.

`LangevinChain` suits any model. `WindowChain` is the adaptive dual sampler of the published one.
"""

import math
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage, sparse

from pymc_rt.steps.graph.inputs import is_default
from pymc_rt.steps.graph.patterns import Block
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.kernels.langevin import chain, windows
from pymc_rt.steps.kernels.rows import rows_of
from pymc_rt.steps.langevin import curvature, metrics
from pymc_rt.steps.langevin.shrinkage import Trades, shrunk_in
from pymc_rt.steps.state import State, start_renewal
from pymc_rt.steps.tuning import ACCEPTANCE, LOG_DENSITY, StepSizes
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import Arguments

# The fewest iterations to a draw.
_LEAST_THIN = 40
# Iterations times coordinates in a draw, at most. On 70 days that makes the papers' ten million iterations.
_MOST_WORK = 700_000
_PUBLISHED_ACCEPTANCE = 0.25
# With persistent noise a rejection reverses the chain, so it pays to reject less than plain Langevin does.
_PERSISTENCE, _GUIDED_ACCEPTANCE = 0.95, 0.75
# A smooth term of more operations than this is costly, and its operations count toward the work too.
_PLAIN_TERM, _MOST_COSTLY_WORK = 200, 10_000_000
# The cap on a draw's iterations is never below this. Effects that several epidemics share need about as many.
_LOWEST_CAP = 400
# A term's variance in the metric is (rate · mean |term|) to this power, over its squared rate. At 1 a
# change of slope moves between days slowly; at 2 the days on which it is absent force tiny steps.
_VARIANCE_POWER = 1.35
# A dual step's proximal step is this many times its gradient step. That rounds a kink over about the
# distance that an iteration moves, and so lessens the error in crossing it.
_ROUNDING = 4.0
# The acceptance rate that is best for a walk in one dimension.
_STRETCH_ACCEPTANCE = 0.44
# Where counts are few, R is straight for months, and only a long window can move it.
_WINDOW_LENGTHS = (48, 192)
# The chance that a day with a small bend is a knot: anywhere, and in addition where large ones are seen.
_LEAST_CHANCE, _CHANCE_NEAR_KNOTS = 0.02, 0.3
_KNOT_SWEEPS = 2


class LangevinOptions(NamedTuple):
    drift: int
    dual: bool
    decomposed: bool
    published: bool
    augmentation: str
    blockwise: bool
    target_accept: float | None

    @property
    def persistence(self) -> float:
        return 0.0 if self.drift == chain.RANDOM_WALK or self.published else _PERSISTENCE

    @property
    def acceptance(self) -> float:
        return self.target_accept or (_GUIDED_ACCEPTANCE if self.persistence else _PUBLISHED_ACCEPTANCE)


def prior_scales(rate: Array) -> Array:
    return np.divide(1.0, rate, out=np.zeros(len(rate)), where=rate > 0)


def term_precisions(size: Array, scale: Array) -> Array:
    """κ, for a variance of a term's squared prior scale times a power of its mean size in such scales."""
    return prior_scales(np.maximum(size, 0.5) ** _VARIANCE_POWER * scale**2)


def _thin_limits(size: int, smooth: SmoothTerm | None = None) -> tuple[int, int, int]:
    """The fewest and the most iterations to a draw, and the fewest in tuning."""
    if smooth is not None and smooth.operations > _PLAIN_TERM:
        return _LEAST_THIN, max(_MOST_COSTLY_WORK // (size * smooth.operations), _LOWEST_CAP), chain.STRIDE
    return _LEAST_THIN, max(_MOST_WORK // size, 1000), _LEAST_THIN if smooth is None else 2 * chain.STRIDE


class ModelTerms(NamedTuple):
    """The model's side of a sampler, which a copy of the chain's state must not duplicate."""

    blocks: list[Block]
    smooth: SmoothTerm | None

    def __deepcopy__(self, memo: object) -> Self:
        return self


class LangevinChain:
    def __init__(
        self,
        state: State,
        model: ModelTerms,
        context: Array,
        options: LangevinOptions,
        rng: np.random.Generator,
    ) -> None:
        self.state, self.model, self.context, self.options = state, model, context, options
        rows, size, smooth = len(state.offset), len(state.x), model.smooth
        state.refresh_rates()
        if smooth is None:
            start_renewal(state, 1, rng)
        else:
            relocate = is_default(state, model.blocks)
            self.derivatives = curvature.start_general(smooth, state, context, relocate, rng)
        self.thin_limits = _thin_limits(size, None if options.published else smooth)
        spans = [(0, size, 0, rows)]
        if options.blockwise:
            pairs = zip(state.parts, state.rows, strict=True)
            spans = [(part.at.start, part.at.stop, terms.start, terms.stop) for part, terms in pairs]
        self.blocks, self.acceptance = np.array(spans, dtype=np.int64), np.zeros(len(spans))
        self.step_sizes = StepSizes(np.full(len(spans), 0.1 / size), options.acceptance)
        self.groups = metrics.disjoint_groups(state) if options.decomposed else np.full(rows, -1)
        self.noise, self.threshold = rng.standard_normal(size), rng.uniform(-1, 1, 1)
        none, no_places = np.zeros(0), np.zeros(0, dtype=np.int64)
        self.gradient, self.variance = np.zeros(size), none
        self.stretches = chain.Stretches(no_places, none, none, none, np.zeros((0, 0)), none, none)
        self.stretch_sizes = StepSizes(none, _STRETCH_ACCEPTANCE)
        self.trades: Trades | None = None
        self.shrunk = shrunk_in(model.blocks, state.parts)
        self.adapt(self.observe())
        if options.published:
            stiffness = state.scales.rate**2 / self.precision
            self.step_sizes.values[:] = [0.1 / (1 + stiffness[start:stop].sum()) for *_, start, stop in spans]

    def _record(self) -> chain.Langevin:
        state, options, smooth, operator = self.state, self.options, self.model.smooth, self.state.operator
        rows, size = operator.shape
        address = 0 if smooth is None else smooth.address
        target = chain.Target(address, self.context, state.positive, rows_of(operator, state.offset))
        flipped = ~np.isnan(state.scales.omega) & (smooth is not None and not options.published)
        proposal = chain.Proposal(
            options.drift, options.persistence, self.blocks, self.step_sizes.values, self.groups,
            int(self.groups.max(initial=0)) + 1, np.flatnonzero(flipped), self.precision, self.variance,
        )  # fmt: skip
        here = chain.Position(state.x, self.gradient, np.zeros(size), np.zeros(rows))
        there = chain.Position(*map(np.zeros_like, here))
        return chain.Langevin(
            target, state.days, state.scales, self.metric, proposal, self.stretches, here, there, self.noise,
            self.threshold, self.acceptance, np.zeros((2, size)),
        )  # fmt: skip

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        if self.arguments.rng is not rng:
            self.arguments.set(self._record(), rng)
        if self.trades is not None:
            self.state.refresh_rates()
            self.trades.move(self.state.x, self._energy, sweeps, rng)
        self.acceptance[:] = self.stretches.acceptance[:] = 0.0
        log_density = chain.run_langevin(self.arguments.bundle, sweeps)
        if self.model.smooth is not None:
            self.model.smooth.raise_failure()
        self.acceptance /= sweeps
        self.stretches.acceptance[:] /= math.ceil(sweeps / chain.STRIDE)
        rates, sizes = self.acceptance.tolist(), self.step_sizes.values.tolist()
        statistics = {ACCEPTANCE: sum(rates) / len(rates), "step_size": sizes[0], LOG_DENSITY: log_density}
        if self.options.blockwise:
            for part, rate, size in zip(self.state.parts, rates, sizes, strict=True):
                statistics |= {f"acceptance_rate_{part.name}": rate, f"step_size_{part.name}": size}
        return statistics

    def _energy(self, x: Array) -> float:
        state, smooth = self.state, self.model.smooth
        if smooth is None or (x[state.positive] <= 0).any():
            return np.inf
        return smooth.energy(x, self.context) + state.scales.rate @ abs(state.operator @ x + state.offset)

    def learn(self) -> None:
        self.step_sizes.update(self.acceptance)
        if len(self.stretches.place):
            self.stretch_sizes.update(self.stretches.acceptance)

    def observe(self) -> dict[str, Array]:
        state, rate = self.state, self.state.scales.rate
        scale = prior_scales(rate)
        return {
            "x": state.x,
            "shrunk": np.exp(state.x[self.shrunk.places]),
            "intensity": state.intensity(),
            "size": np.abs(state.terms()) * rate,
            "scale": scale,
            "log_scale": np.log(scale, out=np.full(len(rate), -np.inf), where=rate > 0),
            "log_lam": np.log(state.scales.lam),
            "squared_gradient": self.gradient**2,
        }

    def adapt(self, means: dict[str, Array]) -> None:
        state, options, smooth, self.arguments = self.state, self.options, self.model.smooth, Arguments()
        state.level[:] = np.maximum(means["intensity"], 0) + 0.5
        if options.published:
            self.metric, self.precision = metrics.published(
                state, self.model.blocks, options.dual, options.augmentation, tied=not options.blockwise
            )
            if options.decomposed:
                self._take_diagonal(self.metric.root**2)
            return
        self.step_sizes.restart()
        if smooth is not None:
            self._adapt_to_curvature(smooth, means)
            return
        # The diagonal of the Poisson term's expected Hessian, for R and for O.
        information = np.stack([state.phi**2, np.ones(len(state.phi))]) * state.observed / state.level
        terms = state.operator.power(2).T @ term_precisions(means["size"], means["scale"])
        self._take_diagonal(1 / (information.ravel()[: len(state.x)] + terms))

    def _take_diagonal(self, variance: Array) -> None:
        """The metric of the primal samplers. Each term's precision makes its proximal step exact."""
        self.metric, self.variance = metrics.diagonal(variance), variance
        self.precision = 1 / (self.state.operator.power(2) @ variance)

    def _adapt_to_curvature(self, smooth: SmoothTerm, means: dict[str, Array]) -> None:
        state, centre, still = self.state, means["x"].copy(), tuple(self.shrunk.places.tolist())
        # A rare wide component would swamp the mean scale, and force tiny steps whenever it is absent.
        precision = term_precisions(means["size"], np.exp(means["log_scale"]))
        # The rest of x is nearly linear in these effects, and not in their logarithms.
        centre[self.shrunk.places] = np.log(means["shrunk"] + 1e-3 * self.shrunk.scale)
        local = curvature.Curvature(smooth, state, centre, self.context, self.derivatives)
        matrix, self.derivatives = curvature.with_terms(local.matrix, state, precision), local.derivatives
        matrix = local.with_hidden_kinks(curvature.stiffened(matrix, state, means["squared_gradient"]))
        self.variance = 1 / np.abs(matrix.diagonal())
        if not self.options.dual:
            self._take_diagonal(self.variance)
            return
        sizes = dict(zip(self.stretches.place, self.stretches.step_size, strict=True))
        self.metric, self.stretches = curvature.metric_and_stretches(
            local, matrix, precision, means["log_lam"], still
        )
        self.precision = precision / _ROUNDING
        self.trades = Trades(self.shrunk, matrix, centre, smooth.scales) if still else None
        self.stretches.step_size[:] = list(map(sizes.get, self.stretches.place, self.stretches.step_size))
        self.stretch_sizes = StepSizes(self.stretches.step_size, _STRETCH_ACCEPTANCE)
        self.stretch_sizes.crossings[:] = 8.0


def layers(days: int) -> list[list[tuple[int, int]]]:
    """The whole series; and for each length well short of it, two rows of windows laid like bricks."""
    found = [[(0, days)]]
    for length in _WINDOW_LENGTHS:
        if days >= 2 * length:
            edges = np.linspace(0, days, 2 * round(days / length) + 1).astype(int).tolist()
            found += [list(pairwise(edges[::2])), list(pairwise([0, *edges[1::2], days]))]
    return found


class WindowChain:
    def __init__(self, state: State, options: LangevinOptions, rng: np.random.Generator) -> None:
        self.state, self.options, days = state, options, len(state.counts)
        start_renewal(state, 1, rng)
        state.refresh_rates()
        state.scales.counted[days:] = state.observed[: len(state.x) - days]
        rows = layers(days)
        start, stop = np.concatenate(rows).T.copy()
        self.spans, at = list(map(slice, start, stop)), np.cumsum([0, *(stop - start)])
        self.step_sizes = StepSizes(0.1 / (stop - start), options.acceptance)
        self.tiling = windows.Tiling(
            np.cumsum([0, *map(len, rows)]), start, at, rng.standard_normal(at[-1]),
            rng.uniform(-1, 1, len(start)), self.step_sizes.values, *np.zeros((2, len(start))),
        )  # fmt: skip
        self.terms, self.thin_limits = state.terms(), _thin_limits(days)
        self.adapt(self.observe())

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        state, tiling = self.state, self.tiling
        if self.arguments.rng is not rng:
            work = np.zeros((windows.WORK_ROWS, len(state.counts) + 2))
            moves = windows.WindowMoves(
                state.days, state.scales, self.terms, tiling, self.options.drift, self.options.persistence,
                _KNOT_SWEEPS, work, *self.learnt,
            )  # fmt: skip
            self.arguments.set(moves, rng)
        tiling.accepted[:] = tiling.tried[:] = 0.0
        log_density = windows.run_windows(self.arguments.bundle, sweeps)
        acceptance = float(tiling.accepted.sum() / tiling.tried.sum())
        return {ACCEPTANCE: acceptance, "step_size": float(tiling.step_size[0]), LOG_DENSITY: log_density}

    def learn(self) -> None:
        accepted, tried = self.tiling.accepted, self.tiling.tried
        self.step_sizes.update(np.where(tried > 0, accepted / np.maximum(tried, 1), self.step_sizes.target))

    def observe(self) -> dict[str, Array]:
        rate = self.state.scales.rate
        size, intensity = np.abs(self.terms) * rate, self.state.intensity()
        large = size > windows.LARGE_BEND
        return {"intensity": intensity, "size": size, "large": large, "scale": prior_scales(rate)}

    def adapt(self, means: dict[str, Array]) -> None:
        state, days, self.arguments = self.state, len(self.state.counts), Arguments()
        self.step_sizes.restart()
        state.level[:] = np.maximum(means["intensity"], 0) + 0.5
        precision = term_precisions(means["size"], means["scale"])
        # The variance of a count about RΦ, once its outlier is integrated out.
        variance = state.level + (state.observed / precision[days:] if state.has_outliers else 0.0)
        information, bends = state.observed * state.phi**2 / variance, state.operator[:days, :days]
        matrix = (bends.T @ sparse.diags(precision[:days]) @ bends + sparse.diags(information)).tocsr()
        blocks = sparse.block_diag([matrix[span, span] for span in self.spans])
        metric = metrics.banded(blocks, metrics.BandLayout(np.arange(blocks.shape[0]), 0, 2))
        near = ndimage.maximum_filter1d(means["large"][:days].astype(float), 3)
        chance = np.where(means["scale"][:days] > 0, _LEAST_CHANCE + _CHANCE_NEAR_KNOTS * near, 1.0)
        factor = np.column_stack([metric.band, metric.root])
        self.learnt = factor, precision, state.level / variance, chance, information
