"""The moves that a table's scalars and linear terms call for, and how often a sweep makes each."""

import numpy as np
from scipy import ndimage

from pymc_rt.steps.kernels.latent import conditionals
from pymc_rt.steps.kernels.latent.laws import STUDENT
from pymc_rt.steps.kernels.latent.records import LatentState, Moves, Proposals, Window
from pymc_rt.steps.kernels.latent.sweep import FITTED, TRADE, WALK
from pymc_rt.steps.kernels.latent.windows import LARGE_MIXING
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.tuning import StepSizes
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.vectors import LANES, padded

BLOCK_DAYS = 150
_SCALAR_ACCEPTANCE, _TRAJECTORY_ACCEPTANCE = 0.25, 0.8
_STEP_LIMITS = (0.01, 2.5)
_ROUNDS = 3
# A fitted law of more scalars than this is seldom right for all of them.
_LARGEST_GROUP = 3
# A window's days and its most terms, and its proposals for each term.
_WINDOW_DAYS, _MOST_TERMS, _PROPOSALS_A_TERM = 12, 48, 10
# The windows that a sweep tries, for each day and for each large term seen in tuning.
_WINDOWS_A_DAY, _WINDOWS_A_LARGE_TERM = 0.004, 0.6
# A sweep's moves of each kind, for a scalar or a group.
_FITTED, _WALK, _TRADE = 1.5, 0.05, 0.7
# Each move costs more with every signal, so the groups after that of λ, s and p share so many fitted ones.
_LATER_FITTED = 2.0
# One signal has so many heavy-tailed terms a day. With more, windows cost more and are tried less often.
_TERMS_A_DAY = 3
# Retuning weighs each move's frequency by how slowly its variables mix, to this power and within limits.
_LEAST_WEIGHT, _MOST_WEIGHT, _WEIGHT_POWER = 0.25, 1.5, 0.8
# Sweeps to an effective draw: few enough for the shortest default run to converge, and enough for hops.
_QUICK_MIXING, _SLOW_MIXING = 5.0, 15.0


def _proposals(terms: TermArrays) -> Proposals:
    free, pairs = (
        np.flatnonzero(terms.free),
        [[terms.scalar_at[name] for name in pair] for pair in terms.table.interchangeable],
    )
    moves = [(WALK, [k]) for k in free] + [(TRADE, pair) for pair in pairs if terms.free[pair].all()]
    if len(free):
        moves += [(FITTED, list(group)) for group in np.array_split(free, -(-len(free) // _LARGEST_GROUP))]
    members = np.zeros((len(moves), _LARGEST_GROUP), dtype=np.int64)
    for row, (_, group) in zip(members, moves, strict=True):
        row[: len(group)] = group
    kinds = np.array([kind for kind, _ in moves], dtype=np.int64)
    sizes = np.array([len(group) for _, group in moves], dtype=np.int64)
    return Proposals(
        kinds, sizes, members, np.zeros(members.shape), np.tile(np.eye(_LARGEST_GROUP), (len(moves), 1, 1))
    )


def _window(terms: TermArrays) -> Window:
    linear = terms.linear
    heavy = np.flatnonzero(
        ((linear.odds > 0) | (linear.law == STUDENT)) & (terms.layout.day[terms.linear_order] >= 0)
    )
    size = padded(min(max(_WINDOW_DAYS * len(heavy) // terms.days, 1), _MOST_TERMS))
    return Window(
        terms=heavy,
        first=np.searchsorted(linear.day[heavy], np.arange(terms.days + 1)),
        placement=np.zeros(len(heavy) + 1),
        proposals=_PROPOSALS_A_TERM,
        pair_share=0.4,
        rows=np.zeros((size, len(terms.start) + LANES)),
        carried=np.zeros((size, terms.layout.held.shape[1])),
        wide=np.zeros(size, dtype=np.int64),
        **{name: np.zeros((size, size)) for name in ("factor", "covariance")},
        **{name: np.zeros(size) for name in ("mean", "mixing", "variance", "scratch")},
    )


class MoveSchedule:
    """`kinds` holds the `Moves` of `LatentArrays` by their names. They are views of one set of arrays."""

    def __init__(self, terms: TermArrays) -> None:
        self.terms, self.proposals, self.window = terms, _proposals(terms), _window(terms)
        self._weights, self._window_weight = np.ones(len(self.proposals.kind)), 1.0
        centred = terms.free.copy()
        centred[[terms.renewal.superspreading, terms.renewal.clustering]] = False
        conditional = np.ones(conditionals.ROUNDS + 1)
        conditional[conditionals.ROUNDS] = _ROUNDS if len(terms.local.unknowns) else 1
        conditional[conditionals.HOPS] = 0.0
        frequencies = {
            "conditional": conditional,
            "centred": 1.0 * centred,
            "carried": 1.0 * (self.proposals.kind == WALK),
            "trajectories": np.ones(terms.days // BLOCK_DAYS + 2),
            "windows": np.ones(1),
        }
        kind = np.concatenate([np.full(len(moves), name) for name, moves in frequencies.items()])
        self.targets = np.where(kind == "trajectories", _TRAJECTORY_ACCEPTANCE, _SCALAR_ACCEPTANCE)
        # Each move has its own target, so the steps are given their acceptance less that.
        self.step_sizes = StepSizes(np.full(len(kind), 0.5), 0.0)
        self.all = Moves(
            self.step_sizes.values, np.concatenate(list(frequencies.values())), *np.zeros((2, len(kind)))
        )
        self._places = {
            name: slice(*np.flatnonzero(kind == name)[[0, -1]] + (0, 1)) if len(moves) else slice(0)
            for name, moves in frequencies.items()
        }

    @property
    def kinds(self) -> dict[str, Moves]:
        return {name: Moves(*(values[at] for values in self.all)) for name, at in self._places.items()}

    @property
    def acceptance(self) -> float:
        """That of the trajectories of all of θ."""
        whole = self._places["trajectories"].start
        return float(self.all.accepted[whole] / max(self.all.tried[whole], 1))

    def learn(self) -> None:
        moves = self.all
        self.step_sizes.update(
            np.where(moves.tried > 0, moves.accepted / np.maximum(moves.tried, 1) - self.targets, 0.0)
        )
        np.clip(moves.step_size, *_STEP_LIMITS, out=moves.step_size)
        steps = moves.step_size[self._places["carried"]]
        np.minimum(steps, 1.0, out=steps, where=self.proposals.kind == FITTED)

    def observe(self, chain: LatentState) -> dict[str, Array]:
        heavy, logs = self.window.terms, np.log(chain.scalars)
        large = np.where(self.terms.linear.law == STUDENT, chain.mixing > LARGE_MIXING, chain.wide)[heavy]
        return {"large": large, "log_scalars": logs, "products": np.outer(logs, logs)}

    def adapt(self, means: dict[str, Array], settled: bool) -> None:
        self.step_sizes.restart()
        linear, heavy = self.terms.linear, self.window.terms
        usual = np.where(linear.law == STUDENT, 1 / LARGE_MIXING, linear.odds)[heavy]
        excess = ndimage.gaussian_filter1d(np.maximum(means["large"] - 2 * usual, 0), 4.0)
        self.window.placement[1:] = min(_TERMS_A_DAY * self.terms.days / len(heavy), 1) ** 0.5 * np.cumsum(
            _WINDOWS_A_DAY * self.terms.days / len(heavy) + _WINDOWS_A_LARGE_TERM * excess
        )
        self.window.placement[:] *= self._window_weight
        if settled:
            self._fit(
                means["log_scalars"], means["products"] - np.outer(means["log_scalars"], means["log_scalars"])
            )

    def rebalance(self, of_R: float, of_scalars: Array) -> None:
        """From the sweeps that each takes to mix. A run lasts until its slowest variable has converged."""
        slowest = max(of_R, of_scalars.max(), _QUICK_MIXING)

        def reweighed(weight: Array | float, sweeps: Array | float) -> Array:
            return np.clip(
                weight * (_MOST_WEIGHT * sweeps / slowest) ** _WEIGHT_POWER, _LEAST_WEIGHT, _MOST_WEIGHT
            )

        self._window_weight = float(reweighed(self._window_weight, of_R))
        self._weights = reweighed(self._weights, of_scalars[self.proposals.members].max(axis=1))
        if len(self.terms.local.unknowns):
            noise = np.isin(self.proposals.members, self.terms.observations.noise).any(axis=1)
            weight = self._weights[noise].max(initial=1 / _ROUNDS)
            self.kinds["conditional"].frequency[conditionals.ROUNDS] = _ROUNDS * weight
        if slowest > _SLOW_MIXING:
            self.start_hops()

    def start_hops(self) -> None:
        self.kinds["conditional"].frequency[conditionals.HOPS] = 1.0

    def _fit(self, mean: Array, covariance: Array) -> None:
        proposals, carried = self.proposals, self.kinds["carried"]
        # Few draws are behind it, so the correlations are shrunk.
        covariance = 0.7 * covariance + 0.4 * np.diag(covariance.diagonal().clip(0) + 1e-3)
        for move in np.flatnonzero(proposals.kind == FITTED):
            size = proposals.size[move]
            members = proposals.members[move, :size]
            proposals.centre[move, :size] = mean[members]
            proposals.root[move, :size, :size] = np.linalg.cholesky(covariance[np.ix_(members, members)])
        carried.frequency[:] = np.array([_WALK, _TRADE, _FITTED])[proposals.kind]
        later = np.flatnonzero(proposals.kind == FITTED)[1:]
        carried.frequency[later] = min(_FITTED, _LATER_FITTED / max(len(later), 1))
        carried.frequency[:] *= self._weights
