"""BandedGibbs, the series that it claims in a plain `pm.sample()`, and its chain for the robust model."""

from contextlib import suppress
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pytensor.graph.basic import Variable
from scipy import special

from pymc_rt.models.latent.graph import tables_of
from pymc_rt.models.published import bend_scale
from pymc_rt.models.robust import MEAN_LAMBDA_O, MEAN_LAMBDA_R, RobustData
from pymc_rt.steps import choice
from pymc_rt.steps.base import (
    ACCEPTANCE,
    LOG_DENSITY,
    LaplaceStep,
    Seed,
    Variables,
    checked_inputs,
    listed_variables,
)
from pymc_rt.steps.graph.inputs import Inputs, Point, Slice
from pymc_rt.steps.graph.patterns import TrendBlock, block_of
from pymc_rt.steps.graph.structure import (
    Graph,
    Structure,
    Unsuitable,
    has_trend,
    read_structure,
    require_all_terms,
)
from pymc_rt.steps.guard import Guard, disagreement
from pymc_rt.steps.kernels.gibbs import NeighbourLists, new_surrogate, run_gibbs
from pymc_rt.steps.kernels.terms import Scales
from pymc_rt.steps.latent.step import LatentStep, latent_claims, listed_tables, own_variables
from pymc_rt.steps.state import State, start_renewal
from pymc_rt.steps.typed import claims_typed_models, form_of, takes_typed_models
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import get_random_generator
from pymc_rt.tools.jit.arguments import Arguments

# Sweeps times days in a draw, at most: about a twentieth of a second.
_MOST_WORK = 400_000
# Reflections pay where the mean Laplace term is this many times its prior scale.
_LARGE_TERMS, _REFLECTIONS = 3.0, 4
# Those of the robust model's two rates.
_SLOT_R, _SLOT_O = 1, 2


class GibbsChain:
    def __init__(self, state: State, borders: Variable | None, rng: np.random.Generator) -> None:
        length = len(state.counts)
        regions = length // state.parts[0].shape[-1]
        start_renewal(state, regions, rng)
        state.scales.counted[length:] = state.observed[: len(state.x) - length]
        self.state, self.borders = state, _borders(regions, borders)
        self.thin_limits = 1, max(_MOST_WORK // length, 50)
        self.surrogate, self.terms = new_surrogate(length), np.zeros(len(state.x))
        self.misfit, self.accepted = np.ones((2, regions))
        self.reflections, self.arguments = np.zeros(regions, dtype=np.int64), Arguments()

    def step(self, sweeps: int, rng: np.random.Generator) -> dict[str, float]:
        if self.arguments.rng is not rng:
            self.arguments.set(
                self.state.days, self.state.scales, self.borders, self.surrogate, self.terms,
                self.reflections, self.misfit, self.accepted, rng=rng,
            )  # fmt: skip
        log_density = run_gibbs(self.arguments.bundle, sweeps)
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


def _borders(regions: int, term: Variable | None) -> NeighbourLists:
    pairs, rates = (np.empty((0, 2), dtype=np.int64), np.empty(0)) if term is None else term.tag.borders[1:]
    region, neighbour = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.argsort(region, kind="stable")
    first = np.searchsorted(region[order], np.arange(regions + 1))
    return NeighbourLists(first, neighbour[order], np.tile(rates, 2)[order])


@takes_typed_models
class BandedGibbs(LaplaceStep):
    r"""The scale-mixture Gibbs sampler: the fastest step for `renewal_model`, its like, and `latent_model`.

    A Laplace term of rate $a$ is a normal one whose variance is drawn first,

    $$\frac{a}{2} e^{-a |x|} = \int \mathrm{Normal}(x; 0, \tau)\, \frac{a^2}{2} e^{-a^2 \tau / 2}\, d\tau$$

    Given those variances, all of R in the model of Abry et al. (2022) is proposed at once from a banded
    normal law, at O(T) a sweep, and corrected to the exact posterior.

    A plain `pm.sample()` picks this step wherever it
    applies. It refuses a model in which its variables are in any other term.

    Parameters
    ----------
    vars : list of random variables, optional
        R and O, with any of B and the conjugate hyperparameters. None takes them all, or all of the latent
        model's variables. With several series, None gives a compound of one step for each.
    thin : int, optional
        Sweeps to a draw. None picks it during tuning, from the chain's autocorrelation.
    model, rng : optional
        As for every PyMC step.

    Returns
    -------
    BlockedStep
        Its statistics are `acceptance_rate` (of a move of all of R), `thin` and `lp`.

    Examples
    --------
    >>> with rt.renewal_model(rt.simulate(1.3, days=50, random_seed=0)["count"]):
    ...     idata = pm.sample(200, step=rt.BandedGibbs(), chains=2, cores=1, random_seed=0, quiet=True)
    >>> round(float(idata.posterior["R"].mean()), 1)
    1.3
    """

    name = "banded_gibbs"

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        thin: int | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        allowed = list(model.free_RVs) if vars is None else listed_variables(model, vars)
        inputs, point = _read(Graph(model), allowed, initial_point)
        if vars is not None and (extra := set(allowed) - set(inputs.structure.variables)):
            names = ", ".join(sorted(variable.name for variable in extra))
            raise Unsuitable(f"BandedGibbs cannot update {names}. Leave it out of vars, for PyMC to sample.")
        self.guard = Guard(model)
        if fault := self.guard.first_fault(inputs, None, point):
            raise _refusal(disagreement(fault))
        super().__init__(inputs, thin, [], rng)

    @choice.with_signature_of(__init__)
    def __new__(cls, *args: object, **kwargs: Any) -> BlockedStep | CompoundStep:
        if not choice.is_offer(kwargs):
            listed = args[0] if args else kwargs.get("vars")
            if listed is None and (steps := _one_for_each_series(cls, kwargs)):
                return CompoundStep(steps)
            is_latent = cls is BandedGibbs and listed_tables(pm.modelcontext(kwargs.get("model")), listed)
            return super().__new__(LatentGibbs if is_latent else cls, *args, **kwargs)
        form = form_of(kwargs["model"])
        series = _series(kwargs["model"] if form is None else form.model)
        # On a closer look a hyperparameter may not be conjugate, and R and O are then taken without it.
        bare = [[block.variable for block in structure.blocks] for structure in series]
        groups = [*(structure.variables for structure in series), *bare]
        groups = [
            *latent_claims(kwargs["model"]),
            *(groups if form is None else map(form.given_variables, groups)),
        ]
        graph = cache(lambda: Graph(kwargs["model"]))
        model_for = (lambda variables: graph().part_for(variables)) if len(groups) - len(bare) > 1 else None
        return choice.take_offer(cls, kwargs, groups, model_for)

    @classmethod
    def _unguarded(cls, model: pm.Model, thin: int | None = None) -> Self:
        """The step for a model that this package built and nobody has changed. The tests guard those."""
        if tables_of(model):
            return cls(model=model, thin=thin)
        step = cls.__new__(cls, model=model)
        LaplaceStep.__init__(step, _read(Graph(model, skim=True), model.free_RVs, None)[0], thin, [], None)
        return step

    def _new_chain(self, state: State, point: Point) -> GibbsChain:
        assert self.inputs.structure.renewal is not None
        return GibbsChain(state, self.inputs.structure.renewal.borders, self.rng)

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        return choice.competence(BandedGibbs, var)


class LatentGibbs(LatentStep, BandedGibbs):
    """What `BandedGibbs()` gives for the latent model."""


def _read(graph: Graph, allowed: list[Variable], point: Point | None) -> tuple[Inputs, Point]:
    matches = [match for match in graph.poisson_terms if match[0][0].variable in allowed]
    if not matches:
        trends = [variable for variable in graph.laplace_variables() if variable in allowed]
        terms = ", ".join(repr(term.name) for term in graph.children(*trends)) or "none"
        raise _refusal(
            "needs counts ~ Poisson(R * phi + O), with a Laplace prior on the second differences of R. "
            f"Its terms here: {terms}"
        )
    blocks, renewal = matches[0]
    variables = [block.variable for block in blocks]
    if foreign := graph.foreign_terms(blocks, renewal):
        raise _refusal(f"cannot handle the term {', '.join(repr(term.name) for term in foreign)}")
    if len(matches) > 1:
        raise Unsuitable(
            "These are several renewal series. Give each its own BandedGibbs, or leave out vars."
        )
    if not set(variables) <= set(allowed):
        raise _refusal(f"moves {' and '.join(variable.name for variable in variables)} together")
    inputs, point = checked_inputs(read_structure(graph, variables, allowed, regions=True), point)
    if inputs.structure.renewal is None:
        raise _refusal(f"cannot handle the term {renewal.counts.name!r}, which has not one count a day")
    return inputs, point


def _refusal(reason: str) -> Unsuitable:
    return Unsuitable(f"BandedGibbs {reason}. Use PGdual, which takes any smooth term.")


def _series(model: pm.Model) -> list[Structure]:
    """Each renewal series that, at a first look, can have a BandedGibbs of its own."""
    if not has_trend(model):
        return []
    graph, found = Graph(model, skim=True), []
    for variables in _candidates(graph):
        with suppress(Unsuitable):
            found.append(_read(Graph(graph.part_for(variables), skim=True), variables, None)[0].structure)
    return found


def _candidates(graph: Graph) -> list[list[Variable]]:
    """Each Poisson term's R and O, with the hyperparameters that its graph does not rule out."""
    found = []
    for blocks, _ in graph.poisson_terms:
        variables = [block.variable for block in blocks]
        with suppress(Unsuitable):
            variables = read_structure(graph, variables, graph.model.free_RVs, regions=True).variables
        found.append(variables)
    return found


def _one_for_each_series(step_class: type[BandedGibbs], options: dict[str, Any]) -> list[BlockedStep]:
    """No steps, unless the model has several series."""
    model = pm.modelcontext(options.get("model"))
    if len(model.observed_RVs) < 2:
        return []
    form = form_of(model)
    graph = Graph(model if form is None else form.model)
    if len(graph.poisson_terms) + len(tables := tables_of(graph.model)) < 2:
        return []
    require_all_terms(model)
    groups = [list(own_variables(graph, *table).values()) for table in tables.items()]
    for variables in _candidates(graph):
        inputs, _ = _read(Graph(graph.part_for(variables), skim=True), variables, None)
        groups.append(inputs.structure.variables)
    if form is not None:
        graph, groups = Graph(model), list(map(form.given_variables, groups))
    options = {name: value for name, value in options.items() if name != "vars"}
    rngs = get_random_generator(options.get("rng")).spawn(len(groups))
    return [
        step_class(variables, **options | {"model": graph.part_for(variables), "rng": rng})
        for variables, rng in zip(groups, rngs, strict=True)
    ]


@claims_typed_models
def claims(model: pm.Model) -> list[Variable]:
    groups = [*latent_claims(model), *(structure.variables for structure in _series(model))]
    claimed = [variable for group in groups for variable in group]
    blocks = [block_of(variable, model) for variable in claimed]
    is_at_zero = any(
        isinstance(block, TrendBlock) and not (block.positive or block.anchored) for block in blocks
    )
    if is_at_zero and model.free_RVs[0] not in claimed:
        # PyMC would run another step first, while R is still 0. Those that this one hands on run after it.
        return list(dict.fromkeys(claimed + model.free_RVs))
    return claimed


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
        records[..., -1] += (np.log(scaled) - scaled).sum(axis=-1) - np.nansum(
            special.gammaln(data.observation + 1)
        )
        lambda_R, lambda_O = np.moveaxis(rates, -1, 0).copy()
        for chain in B:
            chain.view(np.int64)[:] = chain
        return {
            "R": R,
            "O": O,
            "B": B.view(np.int64),
            "lambda_R": lambda_R,
            "lambda_O": lambda_O,
        }

    @staticmethod
    def positions(days: int) -> dict[str, Array]:
        """Those of R and of the rates in a record."""
        return {"R": np.arange(days), "lambda_R": np.array(3 * days), "lambda_O": np.array(3 * days + 1)}
