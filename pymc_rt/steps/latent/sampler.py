"""One chain of the latent model: the kernel's arguments, its start, and how tuning changes them."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage, special

from pymc_rt.arrays import Array
from pymc_rt.kernels.bundle import Arguments
from pymc_rt.kernels.compat.vectors import LANES
from pymc_rt.kernels.latent.density import LOG_PHI, MEAN, NOISE, PATH_ROWS, SUPERSPREADING, VARIANCE, Chain
from pymc_rt.kernels.latent.front import PENDING, Factors
from pymc_rt.kernels.latent.kit import BLOCKS, NOISE_ALONE, WHOLE, Kit, Tuned
from pymc_rt.kernels.latent.sweep import run_latent
from pymc_rt.kernels.latent.turns import TERMS, Window
from pymc_rt.models.latent_data import PRIORS, LatentData
from pymc_rt.steps.latent.layout import by_term, layout_of, linearised, problem_of, with_history
from pymc_rt.steps.tuning import StepSizes

_SCALAR_ACCEPTANCE, _TRAJECTORY_ACCEPTANCE = 0.3, 0.7
# λ, σ, s and p at the start: so much noise that a rough guess is a typical draw. Tuning then anneals it.
_START = (100.0, 0.3, 0.05, 0.5)
# For this many draws the chain moves too fast for a window's mean, and the linearisation follows it.
_FOLLOWED = 20
# How often a sweep makes each move of the scalars, until tuning has measured them.
_FIRST_FREQUENCIES = (1.0, 1.0, 1.0, 0.5, 0.0, 0.0)
_BLOCK_DAYS = 150
_STEP_LIMITS = (0.01, 2.5)
# The windows that a sweep tries, for each trend term and for each turn seen in tuning.
_WINDOWS_A_TERM, _WINDOWS_A_TURN = 0.002, 0.8


def _log_constant(data: LatentData) -> float:
    """What the kernel's log-density lacks of the model's."""
    (shape, rate), *lognormals = data.priors.values()
    sds = [data.seed_prior[1], *(sd for _, sd in lognormals)]
    normals = len(sds) + data.days + data.week.shape[1] + data.share_effects.shape[1]
    total = (
        shape * np.log(rate) - special.gammaln(shape) - np.log(sds).sum() - normals * np.log(2 * np.pi) / 2
    )
    return float(total - special.gammaln(data.count + 1).sum())


class LatentSampler:
    def __init__(self, data: LatentData, rng: np.random.Generator) -> None:
        self.data, self.problem, days = data, problem_of(data), data.days
        self.layout = layout_of(data, self.problem)
        size, width, length = len(self.layout.slot), self.layout.held.shape[1], days + self.problem.history
        self.chain = Chain(
            theta=np.zeros(size),
            scalars=np.array(_START) * rng.lognormal(0, 0.3, len(_START)),
            turn=np.zeros(2 * days, dtype=np.int64),
            mixing=np.ones(2 * days),
            component=np.zeros(days, dtype=np.int64),
            alpha=np.ones(days),
            path=np.ones((PATH_ROWS, length)),
            kept_theta=np.zeros(size),
            kept_path=np.ones((PATH_ROWS, length)),
            gradient=np.zeros(size),
            adjoint=np.zeros((2, length)),
            weekday=np.zeros((2, 7)),
        )
        self.factors = Factors(
            np.zeros((2, size, width)), np.zeros((2, size)), np.zeros((width, width)),
            np.zeros((PENDING, width)), np.zeros(PENDING), np.zeros((2, width)),
        )  # fmt: skip
        self.window = Window(
            rows=np.zeros((TERMS, size + LANES)),
            carried=np.zeros((TERMS, width)),
            turn=np.zeros(TERMS, dtype=np.int64),
            **{name: np.zeros((TERMS, TERMS)) for name in ("factor", "covariance")},
            **{name: np.zeros(TERMS) for name in ("mean", "mixing", "variance", "scratch")},
        )
        # After the blocks come the windows, whose acceptance is only watched.
        moves = np.arange(BLOCKS + days // _BLOCK_DAYS + 2)
        self.targets = np.where(moves < WHOLE, _SCALAR_ACCEPTANCE, _TRAJECTORY_ACCEPTANCE)
        # Each move has its own target, so the steps are given their acceptance less that.
        self.step_sizes = StepSizes(np.full(len(moves), 0.5), 0.0)
        self.tuned = Tuned(
            block_days=_BLOCK_DAYS,
            step_size=self.step_sizes.values,
            frequency=np.array(_FIRST_FREQUENCIES),
            moments=np.zeros((2, len(_START))),
            attention=np.zeros(2 * days + 1),
            accepted=np.zeros(len(moves)),
            tried=np.zeros(len(moves)),
            white=np.zeros((3, size + LANES)),
            kept_scalars=np.zeros(len(_START)),
        )
        self.size, self.observed, self.log_density = size + 2 * days + len(_START) + 2, 0, 0.0
        self.chain.theta[: 3 * days + 1] = np.r_[
            data.rough_trend[0], np.log(data.rough), data.rough_trend[1], data.seed_prior[0]
        ]
        self._constant = _log_constant(data)
        self.linearise_here()

    def _log_phi(self) -> Array:
        problem = self.problem
        earlier = np.exp(with_history(problem, self.chain.theta))[
            problem.history - len(problem.generation) : -1
        ]
        return np.log(np.correlate(earlier, problem.generation) + problem.imported)

    def linearise_here(self) -> None:
        self._linearise(self.chain.theta, self._log_phi(), *np.zeros((2, self.data.days)))
        # No sweep, but it fills in the path.
        self.sweep(0, np.random.default_rng(0))
        self._linearise(**self._centre())

    def _linearise(self, theta: Array, log_phi: Array, log_mean: Array, variance: Array) -> None:
        self.linear = linearised(self.data, self.problem, self.layout, theta, log_phi, log_mean, variance)
        self.arguments = Arguments()

    def sweep(self, sweeps: int, rng: np.random.Generator) -> None:
        if self.arguments.rng is not rng:
            kit = Kit(
                self.problem, self.linear, self.layout, self.chain, self.factors, self.window, self.tuned
            )
            self.arguments.set(kit, rng=rng)
        self.tuned.accepted[:] = self.tuned.tried[:] = 0.0
        self.log_density = run_latent(self.arguments.bundle, sweeps) + self._constant

    def _centre(self) -> dict[str, Array]:
        path = self.chain.path[:, : self.data.days]
        return {
            "theta": self.chain.theta,
            "log_phi": path[LOG_PHI],
            "log_mean": np.log(path[MEAN]),
            "variance": path[VARIANCE],
        }

    def observe(self) -> dict[str, Array]:
        tuned, steps = self.tuned, self.step_sizes
        steps.update(
            np.where(tuned.tried > 0, tuned.accepted / np.maximum(tuned.tried, 1) - self.targets, 0.0)
        )
        np.clip(steps.values, *_STEP_LIMITS, out=steps.values)
        self.observed += 1
        if self.observed < _FOLLOWED and self.observed % 2:
            self._linearise(**self._centre())
        return self._centre() | {"turn": self.chain.turn, "moments": np.log(self.chain.scalars) ** [[1], [2]]}

    def adapt(self, means: dict[str, Array]) -> None:
        self._linearise(**{name: means[name] for name in self._centre()})
        self.step_sizes.restart()
        excess = np.maximum(means["turn"] - 2 * self.problem.turn_probability[:, 1], 0).reshape(-1, 2)
        excess = ndimage.gaussian_filter1d(excess, 2.0, axis=0).ravel()
        self.tuned.attention[1:] = np.cumsum(_WINDOWS_A_TERM + _WINDOWS_A_TURN * excess)
        if self.observed > _FOLLOWED:
            self._choose_moves(*means["moments"])

    def _choose_moves(self, mean: Array, square: Array) -> None:
        """Each move of a scalar costs a factorisation, so those that cheaper ones can replace become rare."""
        tuned, sd = self.tuned, np.sqrt(np.maximum(square - mean**2, 1e-4))
        tuned.moments[:] = mean, 1.15 * sd
        # Where s is large and no delay smooths it away, the infections can take the reports' noise.
        rivals = mean[SUPERSPREADING] + 2 * sd[SUPERSPREADING] > mean[NOISE] - 1
        rivals &= self.data.delay.max() > 1 / 2
        noise_is_held = np.clip(sd[NOISE] / tuned.step_size[NOISE_ALONE] - 0.4, 0.15, 1.0)
        # s and p need moves of their own where the data, or a chain that is slow, make them narrow.
        narrow = np.clip(1.6 - 1.8 * sd[SUPERSPREADING:] / self.problem.priors[SUPERSPREADING:, 1], 0.15, 1.0)
        tuned.frequency[:] = 1.0, noise_is_held, *narrow, 0.7 * rivals, 0.6

    def record(self, row: Array) -> None:
        chain, tuned = self.chain, self.tuned
        accepted = tuned.accepted[WHOLE] / max(tuned.tried[WHOLE], 1)
        np.concatenate([chain.theta, chain.turn, chain.scalars, (accepted, self.log_density)], out=row)

    def load(self, values: Mapping[str, Array]) -> None:
        """From the model's free variables, on their natural scales."""
        (log_R, slope), chain = values["trend"], self.chain
        effects = [values[name] for name in ("weekday_effect", "share_effect") if name in values]
        np.concatenate([log_R, values["log_infections"], slope, [values["seed"]], *effects], out=chain.theta)
        chain.scalars[:], chain.turn[:] = [values[name] for name in PRIORS], by_term(values["B"])

    @staticmethod
    def unpack(data: LatentData, records: Array) -> dict[str, Array]:
        """The model's free variables in records, whatever their leading axes."""
        sizes = [data.days] * 3 + [1, data.week.shape[1], data.share_effects.shape[1], 2 * data.days]
        log_R, x, slope, seed, weekday, share, turn, rest = np.split(records, np.cumsum(sizes), axis=-1)
        effects = {"weekday_effect": weekday, "share_effect": share}
        return {
            "trend": np.stack([log_R, slope], axis=-2),
            "log_infections": x.copy(),
            "seed": seed[..., 0].copy(),
            "B": np.stack([turn[..., 1::2], turn[..., ::2]], axis=-2).astype(np.int8),
            **{name: values.copy() for name, values in effects.items() if values.size},
            **{name: rest[..., k].copy() for k, name in enumerate(PRIORS)},
        }

    @staticmethod
    def watched_in(data: LatentData, estimated: Array) -> Array:
        """The positions in a record of log R on these days, and of the scalars."""
        first = 5 * data.days + 1 + data.week.shape[1] + data.share_effects.shape[1]
        return np.r_[np.flatnonzero(estimated), first + np.arange(len(PRIORS))]
