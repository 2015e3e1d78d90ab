"""One chain of a proximal Langevin sampler: the kernel's arguments, and how tuning changes them."""

import numpy as np

from pymc_rt.steps import metrics
from pymc_rt.steps.base import ACCEPTANCE, LOG_DENSITY
from pymc_rt.steps.graph.blocks import Block
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.kernels.langevin.chain import (
    EXTERNAL,
    GRADIENT,
    JOINT,
    WORK_ROWS,
    LangevinState,
    Proposal,
    Target,
    run_langevin,
)
from pymc_rt.steps.langevin import curvature
from pymc_rt.steps.langevin.options import (
    LEAST_THIN,
    STRIDE,
    LangevinOptions,
    most_iterations,
    prior_scales,
    term_precisions,
)
from pymc_rt.steps.langevin.shrinkage import Trades, shrunk_in
from pymc_rt.steps.langevin.stretches import metric_and_stretches, no_stretches
from pymc_rt.steps.start import is_default, start_renewal
from pymc_rt.steps.state import State
from pymc_rt.steps.tuning import StepSizes
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import Arguments

# A smooth term of more operations than this is costly, and its operations count toward the work too.
_PLAIN_TERM, _MOST_COSTLY_WORK = 200, 10_000_000
# The cap on a draw's iterations is never below this. Effects that several epidemics share need about as many.
_LOWEST_CAP = 400
# A term's variance in the metric is (rate · mean |term|) to this power, over its squared rate. At 1 a
# change of slope moves between days slowly; at 2 the days on which it is absent force tiny steps.
_VARIANCE_POWER = 1.35
# A scale's first step in its logarithm, and the acceptance rate that is best for a walk in one dimension.
_FIRST_STRETCH, _STRETCH_ACCEPTANCE = 0.3, 0.44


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
            kind = EXTERNAL
            curvature.start_general(
                model_terms.smooth, state, context, is_default(state, model_terms.blocks), rng
            )
        else:
            kind = JOINT
            start_renewal(state, 1, rng)
        state.refresh_rates()
        spans = [(0, size, 0, rows)]
        if options.blockwise:
            pairs = zip(state.parts, state.rows, strict=True)
            spans = [(part.at.start, part.at.stop, terms.start, terms.stop) for part, terms in pairs]
        self.size, operator = size, state.operator
        self.target = Target(
            kind, 0 if model_terms.smooth is None else model_terms.smooth.address, context, state.positive,
            operator.indptr.astype(np.uint64), operator.indices.astype(np.uint64), operator.data,
            state.offset,
        )  # fmt: skip
        self.step_sizes = StepSizes(np.zeros(len(spans)), options.acceptance)
        groups = metrics.disjoint_groups(state) if options.decomposed else np.full(rows, -1)
        self.proposal = Proposal(
            options.drift, np.array(spans, dtype=np.int64), self.step_sizes.values, groups,
            int(groups.max(initial=0)) + 1, options.persistence, STRIDE,
            np.flatnonzero(~np.isnan(state.scales.omega) & (kind == EXTERNAL) & (not options.published)),
        )  # fmt: skip
        self.noise, self.threshold = rng.standard_normal(self.size), rng.uniform(-1, 1, 1)
        self.acceptance, self.work = np.zeros(len(spans)), np.zeros((WORK_ROWS, max(size, rows)))
        self.sweeps = 0
        self.stretches, self.stretch_sizes = no_stretches(), StepSizes(np.zeros(0), _STRETCH_ACCEPTANCE)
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
            chain = LangevinState(state.x, self.noise, self.threshold, self.acceptance, self.work)
            self.arguments.set(
                self.target,
                state.days,
                state.scales,
                self.metric,
                self.proposal,
                self.stretches,
                chain,
                rng=rng,
            )
        if self.trades is not None:
            state.refresh_rates()
            self.trades.move(state.x, self._energy, sweeps, rng)
        log_density = run_langevin(self.arguments.bundle, sweeps)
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
            "squared_gradient": self.work[GRADIENT, : len(state.x)] ** 2,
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
        scale = np.exp(means["log_scale"]) if self.target.kind == EXTERNAL else means["scale"]
        precision = term_precisions(means["size"], scale, _VARIANCE_POWER)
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
                self.metric, self.stretches = metric_and_stretches(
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
