"""The moves that a table's scalars and linear terms call for, and how often a sweep makes each."""

import numpy as np

from pymc_rt.models.latent.terms import blurred
from pymc_rt.steps.kernels.latent import conditionals
from pymc_rt.steps.kernels.latent.laws import STUDENT
from pymc_rt.steps.kernels.latent.records import LatentState, Moves, Proposals, Window
from pymc_rt.steps.kernels.latent.sweep import FITTED, TRADE, WALK
from pymc_rt.steps.kernels.latent.windows import LARGE_MIXING
from pymc_rt.steps.latent.arrays import TermArrays, places
from pymc_rt.steps.tuning import StepSizes
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import zeros
from pymc_rt.tools.jit.vectors import padded

# A longer series also moves in blocks, unless the trajectories of all of θ can take a step of this size.
BLOCK_DAYS, _LONG_STEP = 150, 0.6
_SCALAR_ACCEPTANCE, _TRAJECTORY_ACCEPTANCE = 0.25, 0.75
_LEAST_STEP, _MOST_STEP = 0.01, 2.5
# A sweep's rounds of the moves that need no front.
_ROUNDS = 2
# A fitted law of more scalars than this is seldom right for all of them.
_LARGEST_GROUP = 3
# A window's days and its most terms, and the days on either side that move with it.
_WINDOW_DAYS, _MOST_TERMS, MARGIN = 12, 48, 24
# The windows that a sweep tries, for each day and for each large term seen in tuning.
_WINDOWS_A_DAY, _WINDOWS_A_LARGE_TERM = 0.004, 0.6
# A sweep's moves of each kind, for a scalar or a group.
_FITTED, _WALK, _TRADE = 0.8, 0.05, 0.7
# Each move costs more with every signal, so the groups after that of λ, s and p share so many fitted ones.
_LATER_FITTED = 2.0
# One signal has so many heavy-tailed terms a day. With more, windows cost more and are tried less often.
_TERMS_A_DAY = 3
# Retuning weighs each move's frequency by how slowly its variables mix, to this power and within limits.
_LEAST_WEIGHT, _MOST_WEIGHT, _WEIGHT_POWER = 0.25, 1.5, 0.8
# Sweeps to an effective draw: few enough for the shortest default run to converge, and so many that every
# round has hops. At first, this share of the rounds has.
_QUICK_MIXING, _SLOW_MIXING, _FIRST_HOPS = 7.0, 30.0, 0.3


def _proposals(terms: TermArrays) -> Proposals:
    free = np.flatnonzero(terms.free)
    pairs = [[terms.scalar_at[name] for name in pair] for pair in terms.table.interchangeable]
    moves = [(WALK, [k]) for k in free] + [(TRADE, pair) for pair in pairs if terms.free[pair].all()]
    if len(free):
        moves += [(FITTED, list(group)) for group in np.array_split(free, -(-len(free) // _LARGEST_GROUP))]
    kinds, sizes = np.zeros((2, len(moves)), dtype=np.int64)
    members = np.zeros((len(moves), _LARGEST_GROUP), dtype=np.int64)
    for move, (kind, group) in enumerate(moves):
        kinds[move], sizes[move], members[move, : len(group)] = kind, len(group), group
    centre, root = np.zeros(members.shape), np.zeros((len(moves), _LARGEST_GROUP**2))
    return Proposals(kinds, sizes, members, centre, root)


def _first_frequencies(terms: TermArrays, proposals: Proposals) -> dict[str, Array]:
    """By the name of each `Moves` of `LatentArrays`."""
    begin, end, noise, scale = terms.local.lasting.T
    conditional, centred = np.ones(conditionals.ROUNDS + 1), terms.free.copy()
    conditional[conditionals.ROUNDS] = _ROUNDS if len(terms.local.unknowns) else 1
    conditional[conditionals.HOPS] = _FIRST_HOPS
    # A lasting error has better moves of its own.
    conditional[conditionals.LOCAL] = len(terms.local.unknowns) > (end - begin).sum()
    centred[[terms.renewal.superspreading, terms.renewal.clustering]] = False
    noise, scale = terms.free[noise], terms.free[scale]
    return {
        "conditional": conditional,
        "centred": centred,
        "lasting": np.column_stack([noise, scale, noise & scale, np.ones(len(noise))]).ravel(),
        "carried": proposals.kind == WALK,
        "trajectories": np.append(1.0, np.full(terms.days // BLOCK_DAYS + 1, terms.days > BLOCK_DAYS)),
    }


class MoveSchedule:
    """`kinds` holds the `Moves` of `LatentArrays` by their names. They are views of `all`."""

    def __init__(self, terms: TermArrays) -> None:
        self.terms, self.proposals, heavy = terms, _proposals(terms), len(terms.linear.heavy)
        size = padded(min(_WINDOW_DAYS * heavy // terms.days, _MOST_TERMS))
        self.window = zeros(Window, {"heavy": heavy, "window": size})
        self._weights, self._window_weight = np.ones(len(self.proposals.kind)), 1.0
        frequencies = _first_frequencies(terms, self.proposals)
        frequency, self._places = np.concatenate(list(frequencies.values())), places(frequencies)
        self._targets = np.full_like(frequency, _SCALAR_ACCEPTANCE)
        self._most_steps = np.full_like(frequency, _MOST_STEP)
        self._targets[self._places["trajectories"]] = _TRAJECTORY_ACCEPTANCE
        # At a step of 1, these are fresh draws.
        self._most_steps[self._places["carried"]][self.proposals.kind == FITTED] = 1.0
        self._most_steps[self._places["lasting"]][conditionals.FRESH :: conditionals.LASTING_MOVES] = 1.0
        # Each move has its own target, so the steps are given their acceptance less that.
        self.step_sizes = StepSizes(np.full_like(frequency, 0.5), 0.0)
        self.all = Moves(self.step_sizes.values, frequency, *np.zeros((2, len(frequency))))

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
        self.step_sizes.update((moves.accepted - self._targets * moves.tried) / np.maximum(moves.tried, 1))
        np.clip(moves.step_size, _LEAST_STEP, self._most_steps, out=moves.step_size)

    def observe(self, chain: LatentState) -> dict[str, Array]:
        linear, logs = self.terms.linear, np.log(chain.scalars)
        large = np.where(linear.law == STUDENT, chain.mixing > LARGE_MIXING, chain.wide)[linear.heavy]
        return {"large": large, "log_scalars": logs, "products": np.outer(logs, logs)}

    def adapt(self, means: dict[str, Array], settled: bool) -> None:
        self.step_sizes.restart()
        linear, logs = self.terms.linear, means["log_scalars"]
        usual = np.where(linear.law == STUDENT, 1 / LARGE_MIXING, linear.odds)[linear.heavy]
        excess, days_a_term = blurred((means["large"] - 2 * usual).clip(0), 4), self.terms.days / len(usual)
        weight = self._window_weight * min(_TERMS_A_DAY * days_a_term, 1) ** 0.5
        self.window.placement[:] = weight * (_WINDOWS_A_DAY * days_a_term + _WINDOWS_A_LARGE_TERM * excess)
        steps, frequency, *_ = self.kinds["trajectories"]
        frequency[1:] = self.terms.days > BLOCK_DAYS and steps[0] < _LONG_STEP
        if settled:
            self._fit(logs, means["products"] - np.outer(logs, logs))

    def rebalance(self, of_R: float, of_scalars: Array) -> None:
        """From the sweeps that each takes to mix. A run lasts until its slowest variable has converged."""
        slowest = max(of_R, of_scalars.max(), _QUICK_MIXING)

        def reweighed(weight: Array | float, sweeps: Array | float) -> Array:
            factor = (_MOST_WEIGHT * sweeps / slowest) ** _WEIGHT_POWER
            return np.clip(weight * factor, _LEAST_WEIGHT, _MOST_WEIGHT)

        self._window_weight = float(reweighed(self._window_weight, of_R))
        self.kinds["conditional"].frequency[conditionals.HOPS] = min(slowest / _SLOW_MIXING, 1)
        self._weights = reweighed(self._weights, of_scalars[self.proposals.members].max(axis=1))
        if len(self.terms.local.unknowns):
            noise = np.isin(self.proposals.members, self.terms.observations.noise).any(axis=1)
            weight = self._weights[noise].max(initial=1 / _ROUNDS)
            self.kinds["conditional"].frequency[conditionals.ROUNDS] = _ROUNDS * weight

    def _fit(self, mean: Array, covariance: Array) -> None:
        proposals, frequency = self.proposals, self.kinds["carried"].frequency
        # Few draws are behind it, so the correlations are shrunk.
        covariance = 0.7 * covariance + 0.4 * np.diag(covariance.diagonal().clip(0) + 1e-3)
        for move in (fitted := np.flatnonzero(proposals.kind == FITTED)):
            members = proposals.members[move, : proposals.size[move]]
            root = np.linalg.cholesky(covariance[np.ix_(members, members)])
            proposals.centre[move, : len(members)] = mean[members]
            proposals.root[move, : root.size] = root.ravel()
        frequency[:] = np.array([_WALK, _TRADE, _FITTED])[proposals.kind]
        frequency[fitted[1:]] = min(_FITTED, _LATER_FITTED / max(len(fitted) - 1, 1))
        frequency *= self._weights
