"""One chain of a proximal Langevin sampler: the kernel's arguments, and how tuning changes them.

`LangevinChain` suits any model. `WindowChain` is the adaptive dual sampler of the published one.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, sparse

from pymc_rt.steps import metrics
from pymc_rt.steps.graph.inputs import is_default
from pymc_rt.steps.graph.patterns import Block
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.kernels.langevin import chain, windows
from pymc_rt.steps.langevin import curvature
from pymc_rt.steps.langevin.shrinkage import Trades, shrunk_in
from pymc_rt.steps.state import State, start_renewal
from pymc_rt.steps.tuning import ACCEPTANCE, LOG_DENSITY, StepSizes
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import Arguments

# Iterations between updates of the variables outside x, and the fewest to a draw.
STRIDE, LEAST_THIN = 8, 40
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
# A scale's first step in its logarithm, and the acceptance rate that is best for a walk in one dimension.
_FIRST_STRETCH, _STRETCH_ACCEPTANCE = 0.3, 0.44
# Where counts are few, R is straight for months, and only a long window can move it.
_WINDOW_LENGTHS = (48, 192)
# The chance that a day with a small bend is a knot: anywhere, and in addition where large ones are seen.
_LEAST_CHANCE, _CHANCE_NEAR_KNOTS = 0.02, 0.3
_KNOT_SWEEPS = 2


@dataclass(frozen=True)
class LangevinOptions:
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


def most_iterations(size: int) -> int:
    return max(_MOST_WORK // size, 1000)


def prior_scales(rate: Array) -> Array:
    return np.divide(1.0, rate, out=np.zeros(len(rate)), where=rate > 0)


def term_precisions(size: Array, scale: Array) -> Array:
    """κ, for a variance of a term's squared prior scale times a power of its mean size in such scales."""
    return prior_scales(np.maximum(size, 0.5) ** _VARIANCE_POWER * scale**2)


class ModelTerms:
    """The model's side of a sampler, which a copy of the chain's state must not duplicate."""

    def __init__(self, blocks: list[Block], smooth: SmoothTerm | None) -> None:
        self.blocks, self.smooth = blocks, smooth

    def __deepcopy__(self, memo: object) -> "ModelTerms":
        return self


class LangevinChain:
    def __init__(
        self,
        state: State,
        model_terms: ModelTerms,
        context: Array,
        options: LangevinOptions,
        rng: np.random.Generator,
    ) -> None:
        self.state, self.model_terms, self.options = state, model_terms, options
        rows, size = len(state.offset), len(state.x)
        if model_terms.smooth is not None:
            kind = chain.EXTERNAL
            curvature.start_general(
                model_terms.smooth, state, context, is_default(state, model_terms.blocks), rng
            )
        else:
            kind = chain.JOINT
            start_renewal(state, 1, rng)
        state.refresh_rates()
        spans = [(0, size, 0, rows)]
        if options.blockwise:
            pairs = zip(state.parts, state.rows, strict=True)
            spans = [(part.at.start, part.at.stop, terms.start, terms.stop) for part, terms in pairs]
        self.size, operator = size, state.operator
        self.target = chain.Target(
            kind, 0 if model_terms.smooth is None else model_terms.smooth.address, context, state.positive,
            operator.indptr.astype(np.uint64), operator.indices.astype(np.uint64), operator.data,
            state.offset,
        )  # fmt: skip
        self.step_sizes = StepSizes(np.zeros(len(spans)), options.acceptance)
        groups = metrics.disjoint_groups(state) if options.decomposed else np.full(rows, -1)
        mixed = ~np.isnan(state.scales.omega) & (kind == chain.EXTERNAL)
        self.proposal = chain.Proposal(
            options.drift, np.array(spans, dtype=np.int64), self.step_sizes.values, groups,
            int(groups.max(initial=0)) + 1, options.persistence, STRIDE,
            np.flatnonzero(mixed & (not options.published)),
        )  # fmt: skip
        self.noise, self.threshold = rng.standard_normal(self.size), rng.uniform(-1, 1, 1)
        self.acceptance, self.work = np.zeros(len(spans)), np.zeros((chain.WORK_ROWS, max(size, rows)))
        self.sweeps = 0
        self.stretches = curvature.no_stretches()
        self.stretch_sizes = StepSizes(np.zeros(0), _STRETCH_ACCEPTANCE)
        self.trades: Trades | None = None
        self.shrunk = shrunk_in(model_terms.blocks, state.parts)
        self.adapt(self.observe())
        self.step_sizes.values[:] = self._first_step_sizes()

    @property
    def thin_limits(self) -> tuple[int, ...]:
        smooth = self.model_terms.smooth
        if smooth is None or self.options.published or smooth.operations <= _PLAIN_TERM:
            return LEAST_THIN, most_iterations(self.size)
        most = max(_MOST_COSTLY_WORK // (self.size * smooth.operations), _LOWEST_CAP)
        return LEAST_THIN, most, STRIDE

    def _first_step_sizes(self) -> Array:
        if not self.options.published:
            return np.array([0.1 / self.size])
        stiffness = self.state.scales.rate**2 / self.metric.precision
        return np.array(
            [0.1 / (1 + stiffness[start:stop].sum()) for start, stop in self.proposal.blocks[:, 2:]]
        )

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        state, self.sweeps = self.state, sweeps
        if self.arguments.rng is not rng:
            arrays = chain.LangevinState(state.x, self.noise, self.threshold, self.acceptance, self.work)
            model = self.target, state.days, state.scales
            self.arguments.set(*model, self.metric, self.proposal, self.stretches, arrays, rng=rng)
        if self.trades is not None:
            state.refresh_rates()
            self.trades.move(state.x, self._energy, sweeps, rng)
        log_density = chain.run_langevin(self.arguments.bundle, sweeps)
        if self.model_terms.smooth is not None:
            self.model_terms.smooth.raise_failure()
        rates, sizes = self.acceptance.tolist(), self.step_sizes.values.tolist()
        statistics = {ACCEPTANCE: sum(rates) / len(rates), "step_size": sizes[0], LOG_DENSITY: log_density}
        if len(rates) > 1:
            for part, rate, size in zip(state.parts, rates, sizes, strict=True):
                statistics |= {f"acceptance_rate_{part.name}": rate, f"step_size_{part.name}": size}
        return statistics

    def _energy(self, x: Array) -> float:
        state, smooth = self.state, self.model_terms.smooth
        if smooth is None or (x[state.positive] <= 0).any():
            return np.inf
        return smooth.energy(x, self.target.context) + state.scales.rate @ abs(
            state.operator @ x + state.offset
        )

    def learn(self) -> None:
        self.step_sizes.update(self.acceptance)
        self.stretch_sizes.update(self.stretches.acceptance / -(-self.sweeps // STRIDE))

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
            "squared_gradient": self.work[chain.GRADIENT, : len(state.x)] ** 2,
        }

    def adapt(self, means: dict[str, Array]) -> None:
        state, options, self.arguments = self.state, self.options, Arguments()
        state.level[:] = np.maximum(means["intensity"], 0) + 0.5
        if options.published:
            tied = not options.blockwise
            self.metric = metrics.published(
                state, self.model_terms.blocks, options.dual, options.augmentation, tied
            )
            if options.decomposed:
                self.metric = metrics.diagonal(state, self.metric.root**2)
            return
        self.step_sizes.restart()
        # A rare wide component would swamp the mean scale, and force tiny steps whenever it is absent.
        scale = np.exp(means["log_scale"]) if self.target.kind == chain.EXTERNAL else means["scale"]
        precision = term_precisions(means["size"], scale)
        if self.model_terms.smooth is None:
            stiffness = metrics.renewal_curvature(state) + state.operator.power(2).T @ precision
        else:
            centre, still = means["x"].copy(), tuple(self.shrunk.places.tolist())
            # The rest of x is nearly linear in these effects, and not in their logarithms.
            centre[self.shrunk.places] = np.log(means["shrunk"] + 1e-3 * self.shrunk.scale)
            smooth = curvature.Curvature(self.model_terms.smooth, state, centre, self.target.context)
            matrix = curvature.with_terms(smooth.matrix, state, precision)
            matrix = curvature.stiffened(matrix, state, means["squared_gradient"])
            if options.dual:
                sizes = dict(zip(self.stretches.place, self.stretches.step_size, strict=True))
                self.metric, self.stretches = curvature.metric_and_stretches(
                    smooth, matrix, state, precision, means["log_lam"], still
                )
                if still:
                    self.trades = Trades(self.shrunk, matrix, centre, smooth.smooth.scales)
                self.stretches.step_size[:] = [sizes.get(at, _FIRST_STRETCH) for at in self.stretches.place]
                self.stretch_sizes = StepSizes(self.stretches.step_size, _STRETCH_ACCEPTANCE)
                self.stretch_sizes.crossings[:] = 8.0
                return
            stiffness = np.abs(matrix.diagonal())
        self.metric = metrics.diagonal(state, 1 / stiffness)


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
        at = np.cumsum([0, *(stop - start)])
        self.step_sizes = StepSizes(0.1 / (stop - start), options.acceptance)
        self.tiling = windows.Tiling(
            np.cumsum([0, *map(len, rows)]), start, stop, at, np.zeros((at[-1], 3)),
            rng.standard_normal(at[-1]), rng.uniform(-1, 1, len(start)), self.step_sizes.values,
            *np.zeros((2, len(start))),
        )  # fmt: skip
        self.terms = state.terms()
        self.thin_limits = LEAST_THIN, most_iterations(days)
        self.adapt(self.observe())

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        state, tiling = self.state, self.tiling
        if self.arguments.rng is not rng:
            self.arguments.set(state.days, state.scales, tiling, self.moves, self.knots, self.terms, rng=rng)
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
        state, tiling, days, self.arguments = self.state, self.tiling, len(self.state.counts), Arguments()
        self.step_sizes.restart()
        state.level[:] = np.maximum(means["intensity"], 0) + 0.5
        precision = term_precisions(means["size"], means["scale"])
        # The variance of a count about RΦ, once its outlier is integrated out.
        variance = state.level + (state.observed / precision[days:] if state.has_outliers else 0.0)
        information, bends = state.observed * state.phi**2 / variance, state.operator[:days, :days]
        matrix = sparse.csr_matrix(
            bends.T @ sparse.diags(precision[:days]) @ bends + sparse.diags(information)
        )
        bands = np.array([np.pad(matrix.diagonal(-lag), (min(lag, days), 0)) for lag in range(3)])
        for start, stop, at in zip(tiling.start, tiling.stop, tiling.at, strict=False):
            band, root = metrics.factored(bands[:, start:stop][:, ::-1])
            rows = tiling.factor[at : at + stop - start]
            rows[:], rows[:, : band.shape[1]], rows[:, 0] = 0.0, band, root
        self.moves = windows.WindowMoves(
            self.options.drift, self.options.persistence, STRIDE, precision, state.level / variance,
            np.zeros((windows.WORK_ROWS, days + 2)),
        )  # fmt: skip
        near = ndimage.maximum_filter1d(means["large"][:days].astype(float), 3)
        chance = np.where(means["scale"][:days] > 0, _LEAST_CHANCE + _CHANCE_NEAR_KNOTS * near, 1.0)
        self.knots = windows.Knots(_KNOT_SWEEPS, chance, information, np.zeros(days))
