"""The chain of `BandedGibbs`, and the same chain on the robust model's numbers. Neither needs PyMC."""

from typing import ClassVar

import numpy as np
from scipy import special

from pymc_rt.models.published_data import bend_scale
from pymc_rt.models.robust import MEAN_LAMBDA_O, MEAN_LAMBDA_R, RobustData
from pymc_rt.steps.kernels.borders import Borders
from pymc_rt.steps.kernels.gibbs import new_gibbs, run_gibbs
from pymc_rt.steps.kernels.terms import Scales
from pymc_rt.steps.state import Slice, State, start_renewal
from pymc_rt.steps.tuning import ACCEPTANCE, LOG_DENSITY
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import Arguments

# Sweeps times days in a draw, at most: about a twentieth of a second.
_MOST_WORK = 400_000
# Reflections pay where the mean Laplace term is this many times its prior scale.
_LARGE_TERMS, _REFLECTIONS = 3.0, 4
# Those of the robust model's two rates.
_SLOT_R, _SLOT_O = 1, 2
_NO_BORDERS: tuple[Array, Array] = np.empty((0, 2), dtype=np.int64), np.empty(0)


class GibbsChain:
    """`borders` has the pairs of regions that share one, and each pair's rate."""

    def __init__(self, state: State, borders: tuple[Array, Array] | None, rng: np.random.Generator) -> None:
        length = len(state.counts)
        regions = length // state.parts[0].shape[-1]
        start_renewal(state, regions, rng)
        state.scales.counted[length:] = state.observed[: len(state.x) - length]
        self.state, self.terms, self.arguments = state, np.zeros(len(state.x)), Arguments()
        self.pairs, self.border_rates = borders or _NO_BORDERS
        self.thin_limits = 1, max(_MOST_WORK // length, 50)
        self.misfit, self.accepted = np.ones(regions), np.ones(regions)
        self.reflections = np.zeros(regions, dtype=np.int64)

    def _borders(self) -> Borders:
        region, neighbour = np.concatenate([self.pairs, self.pairs[:, ::-1]]).T
        order, by_day = np.argsort(region, kind="stable"), np.zeros((3, len(self.state.counts)))
        first = np.searchsorted(region[order], np.arange(len(self.misfit) + 1))
        return Borders(first, neighbour[order], np.tile(self.border_rates, 2)[order], *by_day)

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        if self.arguments.rng is not rng:
            shared = self.terms, self.reflections, self.misfit, self.accepted
            self.arguments.set(new_gibbs(self.state.days, self.state.scales, self._borders(), *shared), rng)
        log_density = run_gibbs(self.arguments.bundle, sweeps)
        if len(self.pairs):
            first, second = self.state.days.R.reshape(len(self.misfit), -1)[self.pairs.T]
            log_density -= self.border_rates @ abs(first - second).sum(axis=1)
        return {ACCEPTANCE: sum(self.accepted.tolist()) / len(self.accepted), LOG_DENSITY: log_density}

    def learn(self) -> None:
        """It has no step sizes."""

    def observe(self) -> dict[str, Array]:
        return {"intensity": self.state.intensity(), "accepted": self.accepted}

    def adapt(self, means: dict[str, Array]) -> None:
        state, regions = self.state, len(self.misfit)
        state.level[:] = np.maximum(means["intensity"], 0) + 0.5
        self.misfit[:] = np.maximum((1 - means["accepted"]) ** 2, 0.02)
        sizes = (state.scales.rate * np.abs(self.terms)).reshape(-1, regions, len(state.level) // regions)
        self.reflections[:] = _REFLECTIONS * (sizes.mean(axis=(0, 2)) > _LARGE_TERMS)


class RobustState(State):
    """What `State` reads from `robust_model` at its initial point. A test compares the two."""

    def __init__(self, data: RobustData) -> None:
        days, assumed = len(data.observation), data.assumed_scale > 0
        self.parts = [
            Slice(name, (days,), slice(at, at + days), False) for name, at in (("R", 0), ("O", days))
        ]
        self.observed = ~np.isnan(data.observation)
        self.counts, self.phi = np.nan_to_num(data.observation), np.array(data.exposure)
        self.level, self.anchors, self.has_outliers, self.floor = np.zeros(days), np.zeros(2), True, 0.0
        bends = np.r_[0.0, 0.0, 1 / bend_scale(1.0, data.bend_multiplier[2:])]
        ordinary = 1 / np.where(assumed, data.assumed_scale, data.ordinary_scale)
        slots = np.where(bends > 0, _SLOT_R, 0), np.where(assumed, 0, _SLOT_O)
        self.scales = Scales(
            rate=np.zeros(2 * days),
            weight=np.column_stack([np.r_[bends, ordinary], np.r_[bends, 1 / data.outlier_scale]]),
            slot=np.column_stack([np.r_[slots], np.r_[slots[0], 0 * slots[1]]]),
            component=np.r_[np.zeros(days), data.outlier_share > 1 / 2].astype(np.int64),
            lam=np.array([1.0, MEAN_LAMBDA_R, MEAN_LAMBDA_O]),
            lam_prior=np.array([[1.0, 1.0], [1.0, 1 / MEAN_LAMBDA_R], [1.0, 1 / MEAN_LAMBDA_O]]),
            lam_posterior=np.ones((3, 2)),
            omega=np.r_[np.full(days, np.nan), data.outlier_share],
            omega_prior=np.zeros(2),
            counted=np.ones(2 * days, dtype=bool),
        )
        self.refresh_rates()
        self.x = np.r_[np.ones(days), 1 / self.scales.rate[days:]]


class RobustChain(GibbsChain):
    """A chain on the robust model's numbers, since building the model would take longer.

    A record holds R, O, B, λ_R and λ_O.
    """

    pooled: ClassVar[tuple[str, ...]] = ()

    def __init__(self, data: RobustData, rng: np.random.Generator) -> None:
        super().__init__(RobustState(data), None, rng)

    def position(self) -> Array:
        state, scales = self.state, self.state.scales
        return np.concatenate([state.x, scales.component[len(state.counts) :], scales.lam[1:]])

    def rebalance(self, watched: Array, sweeps_to_mix: Array) -> None:
        """Every sweep makes the same moves."""

    @staticmethod
    def unpack(data: RobustData, records: Array) -> dict[str, Array]:
        """The model's free variables, made in place. The log-density gains the terms that it lacks."""
        R, O, B, rates, _ = np.split(records, np.cumsum([len(data.observation)] * 3 + [2]), axis=-1)
        scaled = rates / (MEAN_LAMBDA_R, MEAN_LAMBDA_O)
        factorials = np.nansum(special.gammaln(data.observation + 1))
        records[..., -1] += (np.log(scaled) - scaled).sum(axis=-1) - factorials
        lambda_R, lambda_O = np.moveaxis(rates, -1, 0).copy()
        for chain in B:
            chain.view(np.int64)[:] = chain
        return {"R": R, "O": O, "B": B.view(np.int64), "lambda_R": lambda_R, "lambda_O": lambda_O}

    @staticmethod
    def positions(days: int) -> dict[str, Array]:
        """Those of R and of the rates in a record."""
        return {"R": np.arange(days), "lambda_R": np.array(3 * days), "lambda_O": np.array(3 * days + 1)}
