"""BandedGibbs, and its registration as PyMC's choice for renewal models."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, CompoundStep

from pymc_rt.arrays import Array
from pymc_rt.errors import InputError
from pymc_rt.kernels.bundle import Arguments
from pymc_rt.kernels.gibbs.surrogate import new_surrogate
from pymc_rt.kernels.gibbs.sweep import Borders, run_gibbs
from pymc_rt.models.priors import models_with_trend
from pymc_rt.steps.base import ACCEPTANCE, LOG_DENSITY, KernelStep, checked_inputs, listed_variables
from pymc_rt.steps.graph.inputs import Inputs, Point
from pymc_rt.steps.graph.structure import Graph, read_structure
from pymc_rt.steps.start import start_renewal
from pymc_rt.steps.state import State
from pymc_rt.steps.tuning import Thinning

# Sweeps times days in a draw, at most: about a twentieth of a second.
_MOST_WORK = 400_000
# Reflections pay where the mean Laplace term is this many times its prior scale.
_LARGE_TERMS, _REFLECTIONS = 3.0, 4


class GibbsSampler:
    def __init__(self, state: State, borders: Any, thin: int | None, rng: np.random.Generator) -> None:
        length = len(state.counts)
        regions = length // state.parts[0].shape[-1]
        start_renewal(state, regions, rng)
        state.scales.counted[length:] = state.observed[: len(state.x) - length]
        self.state, self.borders = state, _borders(regions, borders)
        self.thinning = Thinning(thin, least=1, most=max(_MOST_WORK // length, 50))
        self.surrogate, self.terms = new_surrogate(length), np.zeros(len(state.x))
        self.misfit, self.accepted = np.ones((2, regions))
        self.reflections, self.arguments = np.zeros(regions, dtype=np.int64), Arguments()

    def run(self, rng: np.random.Generator) -> dict[str, float]:
        if self.arguments.rng is not rng:
            self.arguments.set(
                self.state.days, self.state.scales, self.borders, self.surrogate, self.terms,
                self.reflections, self.misfit, self.accepted, rng=rng,
            )  # fmt: skip
        log_density = run_gibbs(self.arguments.bundle, self.thinning.thin)
        return {ACCEPTANCE: sum(self.accepted.tolist()) / len(self.accepted), LOG_DENSITY: log_density}

    def observe(self) -> dict[str, Array]:
        return {"intensity": self.state.intensity(), "accepted": self.accepted}

    def adapt(self, means: dict[str, Array]) -> None:
        state, regions = self.state, len(self.misfit)
        state.level[:] = np.maximum(means["intensity"], 0) + 0.5
        self.misfit[:] = np.maximum((1 - means["accepted"]) ** 2, 0.02)
        sizes = (state.scales.rate * np.abs(self.terms)).reshape(-1, regions, len(state.level) // regions)
        self.reflections[:] = _REFLECTIONS * (sizes.mean(axis=(0, 2)) > _LARGE_TERMS)


def _borders(regions: int, term: Any) -> Borders:
    pairs, rates = (np.empty((0, 2), dtype=np.int64), np.empty(0)) if term is None else term.tag.borders[1:]
    region, neighbour = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.argsort(region, kind="stable")
    first = np.searchsorted(region[order], np.arange(regions + 1))
    return Borders(first, neighbour[order], np.tile(rates, 2)[order])


class BandedGibbs(KernelStep):
    """The scale-mixture Gibbs sampler for counts ~ Poisson(R Φ + O), and the fastest step for that model.

    It draws a variance for each Laplace term and then all of R at once, at O(T) a sweep. A plain
    `pm.sample()` picks it wherever it applies. It refuses a model in which R or O is in any other term.

    Parameters
    ----------
    vars
        R and O, with any of B and the conjugate hyperparameters. None takes them all.
    thin
        Sweeps to a draw. None picks it during tuning, from the chain's autocorrelation.
    model, rng
        As for every PyMC step.

    Its statistics are `acceptance_rate` (of a fresh draw of all of R), `thin` and `lp`.
    """

    name = "banded_gibbs"

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if "initial_point" in kwargs and "vars" in kwargs:
            # `pm.sample` offers whatever the user's steps left over, which may be λ without R.
            model, vars = pm.modelcontext(kwargs.get("model")), kwargs["vars"]
            try:
                _read(model, vars, kwargs["initial_point"])
            except InputError:
                return _pymc_steps(model, vars, kwargs["initial_point"], kwargs.get("compile_kwargs"))
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self,
        vars: Any = None,
        *,
        thin: int | None = None,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__(_read(pm.modelcontext(model), vars, initial_point), thin, [], rng)

    def _new_sampler(self, state: State, point: Point) -> GibbsSampler:
        assert self.inputs.structure.renewal is not None
        return GibbsSampler(state, self.inputs.structure.renewal.borders, self.thin, self.rng)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Any:
        models = [pm.Model.get_context(error_if_none=False), *models_with_trend]
        model = next((model for model in models if model is not None and var in model.rvs_to_values), None)
        try:
            claimed = model is not None and var in _read(model, None, None).structure.variables
        except InputError:
            claimed = False
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE


def _read(model: Any, vars: Any, point: Point | None) -> Inputs:
    graph = Graph(model)
    allowed = list(model.free_RVs) if vars is None else listed_variables(model, vars)
    matches = [match for match in graph.poisson_terms() if match[0][0].variable in allowed]
    if not matches:
        trends = [variable for variable in graph.laplace_variables() if variable in allowed]
        terms = ", ".join(repr(term.name) for term in graph.children(*trends)) or "none"
        raise _refusal(f"needs counts ~ Poisson(R * phi + O), with R a LaplaceTrend. Its terms here: {terms}")
    blocks, renewal = matches[0]
    variables = [block.variable for block in blocks]
    if foreign := graph.foreign_terms(blocks, renewal):
        raise _refusal(f"cannot handle the term {', '.join(repr(term.name) for term in foreign)}")
    if len(matches) > 1:
        raise InputError("This model has several renewal series. Give each its own BandedGibbs([R, O]).")
    if not set(variables) <= set(allowed):
        raise _refusal(f"moves {' and '.join(variable.name for variable in variables)} together")
    inputs, _ = checked_inputs(read_structure(graph, variables, allowed, regions=True), point)
    if inputs.structure.renewal is None:
        raise _refusal(f"cannot handle the term {renewal.counts.name!r}, which has not one count a day")
    if vars is not None and (extra := set(allowed) - set(inputs.structure.variables)):
        names = ", ".join(sorted(variable.name for variable in extra))
        raise InputError(f"BandedGibbs cannot update {names}. Leave it out of vars, for PyMC to sample.")
    return inputs


def _refusal(reason: str) -> InputError:
    return InputError(f"BandedGibbs {reason}. Use PGdual, which takes any smooth term.")


def _pymc_steps(model: Any, vars: list[Any], point: Point, compile_kwargs: Any) -> Any:
    """The steps that PyMC would have chosen without BandedGibbs."""
    methods = [method for method in STEP_METHODS if method is not BandedGibbs]
    chosen: dict[Any, list[Any]] = {}
    for variable in listed_variables(model, vars):
        scores = [method._competence(variable, "float" in variable.dtype) for method in methods]
        chosen.setdefault(methods[scores.index(max(scores))], []).append(model.rvs_to_values[variable])
    steps = instantiate_steppers(model, [], chosen, initial_point=point, compile_kwargs=compile_kwargs)
    return CompoundStep(steps) if isinstance(steps, list) else steps


# First, because PyMC breaks ties by order and its own binary sampler is also ideal for B.
STEP_METHODS.insert(0, BandedGibbs)
