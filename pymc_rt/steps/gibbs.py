"""BandedGibbs, and the series that it claims in a plain `pm.sample()`."""

from contextlib import suppress
from functools import cache
from typing import Any, Self

import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pytensor.graph.basic import Variable

from pymc_rt.models.latent.graph import tables_of
from pymc_rt.steps import choice
from pymc_rt.steps.base import LaplaceStep, Seed, Variables, listed_variables
from pymc_rt.steps.gibbs_chain import GibbsChain
from pymc_rt.steps.graph.inputs import Inputs, checked_inputs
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
from pymc_rt.steps.latent.step import LatentStep, latent_claims, listed_tables, own_variables, refusal
from pymc_rt.steps.state import Point, State
from pymc_rt.steps.typed import claims_typed_models, form_of, takes_typed_models
from pymc_rt.tools.compat import get_random_generator


@takes_typed_models
class BandedGibbs(LaplaceStep):
    r"""The scale-mixture Gibbs sampler: the fastest step for `renewal_model`, its like, and `latent_model`.

    A Laplace term of rate $a$ is a normal one whose variance is drawn first,

    $$\frac{a}{2} e^{-a |x|} = \int \mathrm{Normal}(x; 0, \tau)\, \frac{a^2}{2} e^{-a^2 \tau / 2}\, d\tau$$

    Given those variances, all of R in the model of Abry et al. (2022) is proposed at once from a banded
    normal law, at O(T) a sweep, and corrected to the exact posterior.

    A plain `pm.sample()` picks this step where it can. It refuses a model with its variables in other terms.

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
            raise refusal(disagreement(fault))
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
        if form is not None:
            groups = list(map(form.given_variables, groups))
        groups = [*latent_claims(kwargs["model"]), *groups]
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
        term = self.inputs.structure.renewal.borders
        return GibbsChain(state, None if term is None else term.tag.borders[1:], self.rng)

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
        raise refusal(
            "needs counts ~ Poisson(R * phi + O), with a Laplace prior on the second differences of R. "
            f"Its terms here: {terms}"
        )
    blocks, renewal = matches[0]
    variables = [block.variable for block in blocks]
    if foreign := graph.foreign_terms(blocks, renewal):
        raise refusal(f"cannot handle the term {', '.join(repr(term.name) for term in foreign)}")
    if len(matches) > 1:
        raise Unsuitable("These are several renewal series. Give each its own step, or leave out vars.")
    if not set(variables) <= set(allowed):
        raise refusal(f"moves {' and '.join(variable.name for variable in variables)} together")
    inputs, point = checked_inputs(read_structure(graph, variables, allowed, regions=True), point)
    if inputs.structure.renewal is None:
        raise refusal(f"cannot handle the term {renewal.counts.name!r}, which has not one count a day")
    return inputs, point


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
    trends = [block for variable in claimed if isinstance(block := block_of(variable, model), TrendBlock)]
    is_at_zero = any(not (trend.positive or trend.anchored) for trend in trends)
    if is_at_zero and model.free_RVs[0] not in claimed:
        # PyMC would run another step first, while R is still 0. Those that this one hands on run after it.
        return list(dict.fromkeys(claimed + model.free_RVs))
    return claimed
