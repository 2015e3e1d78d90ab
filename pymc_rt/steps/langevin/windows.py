"""One chain of an adaptive dual sampler on the renewal model: its windows, and how tuning changes them."""

from itertools import pairwise

import numpy as np
from scipy import ndimage, sparse

from pymc_rt.steps import metrics
from pymc_rt.steps.base import ACCEPTANCE, LOG_DENSITY
from pymc_rt.steps.kernels.langevin.windows import (
    LARGE_BEND,
    WORK_ROWS,
    Knots,
    Tiling,
    WindowMoves,
    run_windows,
)
from pymc_rt.steps.langevin.options import (
    LEAST_THIN,
    STRIDE,
    LangevinOptions,
    most_iterations,
    prior_scales,
    term_precisions,
)
from pymc_rt.steps.start import start_renewal
from pymc_rt.steps.state import State
from pymc_rt.steps.tuning import StepSizes
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import Arguments

# Where counts are few, R is straight for months, and only a long window can move it.
_WINDOW_LENGTHS = (48, 192)
# A term's variance in the metric grows as this power of its mean size.
_VARIANCE_POWER = 1.35
# The chance that a day with a small bend is a knot: anywhere, and in addition where large ones are seen.
_LEAST_CHANCE, _CHANCE_NEAR_KNOTS = 0.02, 0.3
_KNOT_SWEEPS = 2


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
        self.tiling = Tiling(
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
        log_density = run_windows(self.arguments.bundle, sweeps)
        acceptance = float(tiling.accepted.sum() / tiling.tried.sum())
        return {ACCEPTANCE: acceptance, "step_size": float(tiling.step_size[0]), LOG_DENSITY: log_density}

    def learn(self) -> None:
        accepted, tried = self.tiling.accepted, self.tiling.tried
        self.step_sizes.update(np.where(tried > 0, accepted / np.maximum(tried, 1), self.step_sizes.target))

    def observe(self) -> dict[str, Array]:
        rate = self.state.scales.rate
        size, intensity = np.abs(self.terms) * rate, self.state.intensity()
        return {"intensity": intensity, "size": size, "large": size > LARGE_BEND, "scale": prior_scales(rate)}

    def adapt(self, means: dict[str, Array]) -> None:
        state, tiling, days, self.arguments = self.state, self.tiling, len(self.state.counts), Arguments()
        self.step_sizes.restart()
        state.level[:] = np.maximum(means["intensity"], 0) + 0.5
        precision = term_precisions(means["size"], means["scale"], _VARIANCE_POWER)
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
        self.moves = WindowMoves(
            self.options.drift, self.options.persistence, STRIDE, precision, state.level / variance,
            np.zeros((WORK_ROWS, days + 2)),
        )  # fmt: skip
        near = ndimage.maximum_filter1d(means["large"][:days].astype(float), 3)
        chance = np.where(means["scale"][:days] > 0, _LEAST_CHANCE + _CHANCE_NEAR_KNOTS * near, 1.0)
        self.knots = Knots(_KNOT_SWEEPS, chance, information, np.zeros(days))
