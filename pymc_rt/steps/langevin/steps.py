"""The six proximal Langevin step methods."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rt.errors import InputError
from pymc_rt.models.renewal.chance import Deviation
from pymc_rt.steps import choice
from pymc_rt.steps.base import LaplaceStep, Seed, Variables, listed_variables
from pymc_rt.steps.graph.inputs import Evaluator, Inputs, checked_inputs, default_point
from pymc_rt.steps.graph.patterns import parameters
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.graph.structure import Graph, Unsuitable, has_trend, read_structure, recursions_in
from pymc_rt.steps.guard import Guard, disagreement
from pymc_rt.steps.kernels.langevin.chain import MOREAU, PROXIMAL_GRADIENT, RANDOM_WALK
from pymc_rt.steps.langevin.sampler import LangevinChain, LangevinOptions, ModelTerms, WindowChain
from pymc_rt.steps.langevin.shrinkage import shrinking_prior
from pymc_rt.steps.state import Point, State
from pymc_rt.steps.typed import claims_typed_models, laplace_variables, takes_typed_models
from pymc_rt.tools.compat import part_of

_MANUAL = r"""

    The target is exp(-f(x) - Σ rate |A x|): the Laplace terms come from `LaplaceTrend`, `LinearLaplace` and
    `pm.Laplace` variables, and f is every other term. Each proposal passes a Metropolis-Hastings test.

    With $A$ the matrix of those terms and $r$ their proximal residual, it proposes

    $$x' \sim \mathrm{Normal}(x - \gamma H^{-1} (\nabla f + A^T r),\ 2 \gamma H^{-1})$$

    for a step size $\gamma$ and a metric $H$. A random walk has no drift. The samplers are
    those of Artigas, Pascal, Fort, Abry and Pustelnik (EUSIPCO 2022).

    Parameters
    ----------
    vars : list of random variables, optional
        The variables to sample. None takes every Laplace variable, with B and the conjugate hyperparameters;
        each `Renewal`; and the continuous variables that share a term with it or with a trend.
    metric : str
        "adaptive" learns the proposal's shape during tuning. "paper" is the algorithm as published.
    augmentation : str
        With metric="paper", how a dual sampler completes A to an invertible matrix.
    scheme : str
        With metric="paper", "gibbs" moves the variables in turn, each with its own step size, and "joint"
        moves them together.
    target_accept : float, optional
        The acceptance rate that tuning aims at: by default 0.25, or 0.75 for an adaptive step with a drift.
    thin : int, optional
        Iterations to a draw. None picks it during tuning, from the chain's autocorrelation.
    model, rng : optional
        As for every PyMC step.

    Returns
    -------
    BlockedStep
        The statistics are `acceptance_rate`, `step_size`, `thin` and `lp`. The "gibbs" scheme adds
        `acceptance_rate_<name>` and `step_size_<name>` for each variable.

    Examples
    --------
    >>> step = rt.STEP(model=rt.renewal_model([7, 9, 12, 9], infectiousness=[6, 7, 8, 9]))
    >>> [value.name for value in step.vars]
    ['R', 'O']
    """


def _has_few_parents(graph: Graph, renewal: Variable, point: Point) -> bool:
    model, parents = graph.model, graph.uses[renewal]
    if not parents <= set(model.free_RVs) - set(graph.laplace_variables()):
        return False
    sizes = {rv: point[model.rvs_to_values[rv].name].shape for rv in (renewal, *parents)}
    return all(math.prod(sizes[rv]) < sizes[renewal][-1] for rv in parents)


class Coordinates:
    """Those in which a step moves a model whose R comes from a few parameters.

    Given the log infections, those parameters can hardly move, and the other way round. So the step moves the
    infections' deviation from their path without chance, and each change in a parameter carries them along.
    `model` is the given one with a `Deviation` on these renewals, and with the same value variables.
    """

    def __init__(self, given: pm.Model, renewals: list[Variable]) -> None:
        self.model = part_of(given)
        self.model.rvs_to_transforms.update({rv: Deviation(rv.owner.op) for rv in renewals})
        names = [given.rvs_to_values[rv].name for rv in renewals]
        deviations = [rv - rv.owner.op.path(*parameters(rv)) for rv in renewals]
        self._inward, self._outward = (
            Evaluator(
                model, dict(zip(names, model.replace_rvs_by_values(graphs), strict=True)), compiled=False
            )
            for model, graphs in ((given, deviations), (self.model, renewals))
        )

    @classmethod
    def of(cls, graph: Graph, allowed: list[Variable], point: Point) -> "Coordinates | None":
        """None where the model's own will do. The step may move the variables in `allowed`."""
        model = graph.model
        # A term that names a value variable means it on the model's own scale.
        named = set(ancestors(model.basic_RVs + model.potentials))
        renewals = [
            rv
            for rv in graph.renewals()
            if rv in allowed and rv.owner.op.table is None and model.rvs_to_transforms[rv] is None
            if model.rvs_to_values[rv] not in named and _has_few_parents(graph, rv, point)
        ]
        return cls(model, renewals) if renewals else None

    def inward(self, point: Point) -> Point:
        return point | self._inward(point)

    def outward(self, point: Point) -> Point:
        return point | self._outward(point)


@takes_typed_models
class LangevinStep(LaplaceStep):
    drift: ClassVar[int]
    dual: ClassVar[bool]
    decomposed: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.name = cls.__name__.lower()
        cls.__doc__ = (cls.__doc__ or "") + _MANUAL.replace("STEP", cls.__name__)

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        metric: Literal["adaptive", "paper"] = "adaptive",
        augmentation: Literal["ortho", "invert"] = "ortho",
        scheme: Literal["gibbs", "joint"] = "gibbs",
        target_accept: float | None = None,
        thin: int | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        _require_one_of("metric", metric, "adaptive", "paper")
        _require_one_of("augmentation", augmentation, "ortho", "invert")
        _require_one_of("scheme", scheme, "gibbs", "joint")
        if target_accept is not None and not (isinstance(target_accept, float) and 0 < target_accept < 1):
            raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        model = pm.modelcontext(model)
        graph, self.coordinates = Graph(model), None
        if metric != "paper" and graph.renewals():
            allowed = list(model.free_RVs) if vars is None else listed_variables(model, vars)
            initial_point = default_point(model) if initial_point is None else initial_point
            if coordinates := Coordinates.of(graph, allowed, initial_point):
                self.coordinates, graph = coordinates, Graph(coordinates.model)
                initial_point = coordinates.inward(initial_point)
        inputs = self._guarded_inputs(graph, vars, initial_point, model)
        blocks, published = inputs.structure.blocks, metric == "paper"
        blockwise = published and scheme == "gibbs" and len(blocks) > 1
        names = [inputs.model.rvs_to_values[block.variable].name for block in blocks] if blockwise else []
        statistics = [f"{kind}_{name}" for name in names for kind in ("acceptance_rate", "step_size")]
        super().__init__(inputs, thin, ["step_size", *statistics], rng)
        self.options = LangevinOptions(
            self.drift, self.dual, self.decomposed, published, augmentation, blockwise, target_accept
        )

    def _guarded_inputs(
        self, graph: Graph, vars: Variables | None, point: Point | None, home: pm.Model
    ) -> Inputs:
        """Read the model. If that gives the wrong log-density, take all but the Laplace terms from PyMC."""
        self.guard = Guard(graph.model)
        for general in (False, True):
            inputs, point = _read(graph, vars, point, general)
            self.smooth = None
            if inputs.structure.renewal is None:
                self.smooth = SmoothTerm(inputs.structure, needs_gradient=self.drift != RANDOM_WALK)
                # Here, so that forked workers inherit it.
                self.smooth.prepare(point, home)
            if (fault := self.guard.first_fault(inputs, self.smooth, point)) is None:
                return inputs
        raise Unsuitable(f"{type(self).__name__} {disagreement(str(fault))}. Use NUTS.")

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        if self.coordinates is None:
            return super().step(point)
        moved, statistics = super().step(self.coordinates.inward(point))
        return self.coordinates.outward(moved), statistics

    def _new_chain(self, state: State, point: Point) -> LangevinChain | WindowChain:
        if self.smooth is None and self.dual and not self.options.published:
            return WindowChain(state, self.options, self.rng)
        context = np.zeros(1)
        if self.smooth is not None:
            self.smooth.prepare(point)
            context = self.smooth.context(point)
        model_terms = ModelTerms(self.inputs.structure.blocks, self.smooth)
        return LangevinChain(state, model_terms, context, self.options, self.rng)

    def _follow(self, point: Point) -> None:
        super()._follow(point)
        if self.smooth is not None and isinstance(self.chain, LangevinChain):
            self.chain.context[:] = self.smooth.context(point)


def _require_one_of(name: str, value: str, first: str, second: str) -> None:
    if value not in (first, second):
        raise InputError(f"{name} must be {first!r} or {second!r}, not {value!r}.")


def _read(graph: Graph, vars: Variables | None, point: Point | None, general: bool) -> tuple[Inputs, Point]:
    allowed = list(graph.model.free_RVs) if vars is None else listed_variables(graph.model, vars)
    variables = [variable for variable in graph.laplace_variables() if variable in allowed]
    renewals = [rv for rv in dict.fromkeys(graph.renewals() + graph.drivers()) if rv in allowed]
    if not variables + renewals:
        raise Unsuitable(
            "These steps need a LaplaceTrend, LinearLaplace, pm.Laplace or Renewal variable. Use NUTS."
        )

    def inputs_for(x: list[Variable]) -> tuple[Inputs, Point]:
        structure = read_structure(graph, x, allowed, regions=False)
        if general:
            structure = replace(structure, renewal=None, rates=[], mixture=None, general=True)
        return checked_inputs(structure, point)

    inputs, point = inputs_for(variables + (graph.companions(variables) if vars is None else renewals))
    smooth = [variable for variable in allowed if variable not in inputs.structure.variables]
    if vars is None or not smooth:
        return inputs, point
    # Hyperparameters that the new members of x rule out are no longer claimed, and are refused too.
    smooth = [variable for variable in allowed if variable in smooth + renewals and "float" in variable.dtype]
    inputs, point = inputs_for(variables + smooth)
    if extra := ", ".join(rv.name for rv in allowed if rv not in inputs.structure.variables):
        raise Unsuitable(f"This step cannot update {extra}. Leave it out of vars, for PyMC to sample.")
    return inputs, point


def _is_non_centred(graph: Graph, point: Point) -> bool:
    """Whether an R has a scale that multiplies effects of mean 0, as a Gaussian process does.

    The data then confine the two to a curved ridge, which NUTS follows and one metric for all of it does not.
    However it is written, such a scale leaves R as it is at the prior's centre.
    """
    model = graph.model
    for renewal in graph.renewals():
        log_R = renewal.owner.op.named(parameters(renewal))[1].log_R
        evaluate = Evaluator(model, {"R": model.replace_rvs_by_values([log_R])[0]}, compiled=False)
        rng, centre = np.random.default_rng(0), evaluate(point)["R"]
        for parent in graph.parents(log_R) & {rv for rv in model.free_RVs if "float" in rv.dtype}:
            name = model.rvs_to_values[parent].name
            moved = point[name] + rng.uniform(0.1, 0.2, point[name].shape)
            if np.array_equal(evaluate(point | {name: moved})["R"], centre):
                return True
    return False


@claims_typed_models
def claims(model: pm.Model) -> list[Variable]:
    """Each `Renewal` and the Laplace variables behind a model's counts, with all that goes with them."""
    # NUTS suits a renewal without chance variation, unless a prior piles up at 0.
    if not has_trend(model) and not (any(map(shrinking_prior, model.free_RVs)) and recursions_in(model)):
        return []
    variables = (graph := Graph(model, skim=True)).behind_counts()
    if not (variables := variables + graph.companions(variables)):
        return []
    inputs, point = checked_inputs(read_structure(graph, variables, model.free_RVs, regions=False), None)
    # NUTS stalls on a kink, and on a prior that piles up at 0.
    defeats_nuts = any(rv in graph.laplace_variables() or shrinking_prior(rv) for rv in variables)
    return inputs.structure.variables if defeats_nuts or not _is_non_centred(graph, point) else []


class PGdual(LangevinStep):
    """Proposes a gradient step on f, then a proximal step on the Laplace terms, in the space of Ā x."""

    drift, dual = PROXIMAL_GRADIENT, True

    @choice.with_signature_of(LangevinStep.__init__)
    def __new__(cls, *args: object, **kwargs: Any) -> BlockedStep | CompoundStep:
        if not choice.is_offer(kwargs):
            return super().__new__(cls, *args, **kwargs)
        model = kwargs["model"]
        return choice.take_offer(cls, kwargs, [model.free_RVs, laplace_variables(model)])

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        return choice.competence(PGdual, var)


class Mdual(LangevinStep):
    """Proposes a gradient step on f plus the Moreau envelope of the Laplace terms, in the space of Ā x."""

    drift, dual = MOREAU, True


class RWdual(LangevinStep):
    """A random walk in the space of Ā x."""

    drift, dual = RANDOM_WALK, True


class PGdec(LangevinStep):
    """Proposes a gradient step on f, then a proximal step on a random group of unrelated Laplace terms."""

    drift, dual, decomposed = PROXIMAL_GRADIENT, False, True


class Moreau(LangevinStep):
    """Proposes a gradient step on f plus the Moreau envelope of the Laplace terms."""

    drift, dual = MOREAU, False


class RW(LangevinStep):
    """A random walk."""

    drift, dual = RANDOM_WALK, False
