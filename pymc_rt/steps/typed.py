"""Lets a step take a model typed in plain PyMC: it runs on the standard form, and translates each point."""

import warnings
from collections.abc import Callable, Collection
from functools import lru_cache, wraps
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NegBinomialRV, PoissonRV

from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.steps.base import LOG_DENSITY, Variables, listed_variables
from pymc_rt.steps.graph.inputs import default_point
from pymc_rt.steps.graph.patterns import op_of
from pymc_rt.steps.graph.probing import Formula, substituted
from pymc_rt.steps.graph.standard import StandardForm, UnhandledKink, may_differ, standard_form, value_of
from pymc_rt.steps.graph.structure import Graph, require_all_terms
from pymc_rt.steps.guard import compare, disagreement, magnitude_of
from pymc_rt.steps.state import Point

Draw = tuple[Point, list[dict[str, float]]]
Claims = Callable[[pm.Model], list[Variable]]


def form_of(model: pm.Model, variables: Collection[Variable] | None = None) -> StandardForm | None:
    """The model with the Laplace terms of these variables as their priors, or None if it has them so."""
    if not may_differ(model):
        return None
    return _form(model, frozenset(model.free_RVs if variables is None else variables), _contents(model))


def _contents(model: pm.Model) -> tuple[object, ...]:
    """Its terms and its data, which tell whether it has changed."""
    terms = (*model.basic_RVs, *model.potentials)
    shared = [
        node for node in ancestors(terms) if isinstance(node, SharedVariable) and hasattr(node.type, "shape")
    ]
    return *terms, *(node.get_value().tobytes() for node in shared)


@lru_cache(maxsize=1)
def _form(model: pm.Model, variables: frozenset[Variable], contents: object) -> StandardForm | None:
    """`pm.sample` asks several times about the same contents."""
    return standard_form(model, variables, default_point(model))


def claims_typed_models(claims: Claims) -> Claims:
    """Decorates what a step claims in a plain `pm.sample()`."""

    @wraps(claims)
    def typed_claims(model: pm.Model) -> list[Variable]:
        counts = [term for term in model.observed_RVs if isinstance(op_of(term), PoissonRV | NegBinomialRV)]
        try:
            form = form_of(model)
        except UnhandledKink as kink:
            # The step is then offered these variables, and refuses where the user can see it.
            return [node for node in ancestors(counts) if node in set(kink.variables)] or claims(model)
        except Exception as error:
            if counts:
                message = f"pymc-rt could not read this model ({error!r}). NUTS is unreliable on any kink."
                warnings.warn(message, ReliabilityWarning, stacklevel=1)
            form = None
        return claims(model) if form is None else form.given_variables(claims(form.model))

    return typed_claims


def laplace_variables(model: pm.Model) -> list[Variable]:
    """The free variables that have Laplace terms, however those are written."""
    form = form_of(model)
    variables = Graph(model if form is None else form.model, skim=True).laplace_variables()
    return variables if form is None else form.given_variables(variables)


def takes_typed_models(step_class: type[Any]) -> Any:
    """Decorates a step's class, so that its constructor and its `step` see only the standard form."""
    construct, draw = step_class.__init__, step_class.step

    @wraps(construct)
    def typed_construct(self: Any, vars: Variables | None = None, **options: Any) -> None:
        if hasattr(self, "inputs"):
            return  # Made already, by `take_offer`.
        model, point = pm.modelcontext(options.get("model")), options.get("initial_point")
        if point is None:
            require_all_terms(model)
        listed = None if vars is None else listed_variables(model, vars)
        if (form := form_of(model, listed)) is None:
            return construct(self, vars, **options)
        start = Translation(form, []).start(form.start if point is None else point)
        variables = None if listed is None else form.standard_variables(listed)
        construct(self, variables, **options | {"model": form.model, "initial_point": start})
        variables = form.given_variables([form.model.values_to_rvs[value] for value in self.vars])
        self.vars, self.form = [model.rvs_to_values[variable] for variable in variables], form
        return None

    @wraps(draw)
    def typed_draw(self: Any, point: Point) -> Draw:
        if self.form is None:
            return draw(self, point)
        is_first = self.chain is None
        contents = _contents(self.form.given) if is_first or self.checked is None else self.checked
        if is_new := contents != self.checked:
            self.translation = Translation(self.form, self.vars)
        translation = self.translation
        inner, statistics = draw(self, translation.start(point) if is_first else translation.inward(point))
        point, jacobian = translation.outward(point, inner, self.rng)
        if is_new and (fault := translation.check(point)):
            raise InputError(
                f"{type(self).__name__} {disagreement(fault)}. If the model or its data have changed, make a "
                "new step. Otherwise declare its Laplace terms with rt.LaplaceTrend or rt.LinearLaplace."
            )
        if is_new:
            self.checked = contents
        statistics[0][LOG_DENSITY] += jacobian + translation.constant
        return point, statistics

    step_class.__init__, step_class.step = typed_construct, typed_draw
    # The standard form, if the model needs one, and the contents for which its translation was checked.
    step_class.form = step_class.checked = None
    return step_class


class Translation:
    """Between a chain's points in a given model and in its standard form, for a step on the `own` values."""

    def __init__(self, form: StandardForm, own: list[Variable]) -> None:
        self.form, given = form, form.given
        self.meanings = {new: graph for change in form.changes for new, graph in change.meanings.items()}
        self._inward = self._formula(list(self.meanings.values()))
        moved = {given.values_to_rvs[value] for value in own}
        changes = [change for change in form.changes if moved.issuperset(change.inverse)]
        inverse = {old: graph for change in changes for old, graph in change.inverse.items()}
        self.replaced = [given.rvs_to_values[old] for old in inverse]
        self.unchanged = [value.name for value in own if value not in self.replaced]
        # A spare variable that no term uses is integrated out of the standard form, and drawn afterwards.
        self.drawn = [new for change in changes for new in change.meanings if new not in form.model.free_RVs]
        graphs = [value_of(given, old) for old in inverse]
        for old, value in zip(inverse, graphs.copy(), strict=True):
            if (transform := given.rvs_to_transforms[old]) is not None:
                graphs.append(transform.log_jac_det(value, *old.owner.inputs))
        graphs += [graph for change in changes for graph in change.log_jacobians]
        self._outward = self._formula(substituted(graphs, inverse, given.free_RVs))
        self.constant = 0.0
        # What the latest draw was in the given model, and in the standard form.
        self.seen: list[bytes] = []
        self.latest: Point = {}

    def _formula(self, graphs: list[Variable]) -> Formula:
        graphs = substituted(graphs, self.form.natural, self.meanings)
        return Formula(graphs, {*self.form.given.value_vars, *self.meanings})

    def _translated(self, point: Point) -> Point:
        return point | {new.name: x for new, x in zip(self.meanings, self._inward.at(point), strict=True)}

    def start(self, point: Point) -> Point:
        """Where the user has chosen no start, a trend gets a level one, from which a step seeks the mode."""
        inner, given = self._translated(point), self.form.given
        for change in self.form.changes:
            names = [given.rvs_to_values[old].name for old in change.inverse]
            is_default = all(np.array_equal(point[name], self.form.start[name]) for name in names)
            if is_default and all(given.rvs_to_initial_values[old] is None for old in change.inverse):
                level = np.mean(values := inner[change.new.name])
                must_rise = level <= 0 and change.is_positive
                inner[change.new.name] = np.full(np.shape(values), 1.0 if must_rise else level)
        return inner

    def _fingerprint(self, point: Point) -> list[bytes]:
        return [point[value.name].tobytes() for value in self._inward.inputs]

    def inward(self, point: Point) -> Point:
        # Unless another step has moved them, the chain goes on from its own values, with all their digits.
        return point | self.latest if self._fingerprint(point) == self.seen else self._translated(point)

    def outward(self, point: Point, inner: Point, rng: np.random.Generator) -> tuple[Point, float]:
        """The given model's point, and by how much its log-density exceeds the standard form's."""
        excess = 0.0
        for spare in self.drawn:
            inner[spare.name] = rng.laplace(size=spare.type.shape)
            excess -= abs(inner[spare.name]).sum() + len(inner[spare.name]) * np.log(2)
        point, outputs = point | {name: inner[name] for name in self.unchanged}, self._outward.at(inner)
        for value, output in zip(self.replaced, outputs, strict=False):
            point[value.name] = np.asarray(output, dtype=value.dtype)
        self.seen = self._fingerprint(point)
        self.latest = {new.name: inner[new.name] for new in self.meanings}
        return point, excess + sum(jacobian.sum() for jacobian in outputs[len(self.replaced) :])

    def check(self, point: Point) -> str | None:
        """How the two forms' densities differ about the latest point, if they do by more than a constant."""
        model, translated = self.form.model, self._translated(point)
        for name, values in self.latest.items():
            if not np.allclose(translated[name], values, rtol=1e-4, atol=1e-4):
                return f"it misreads {name}"
        given, standard = (self._formula([graph]) for graph in self.form.differing)
        self.constant = float(given.at(point)[0] - standard.at(point)[0])
        counts = Formula([model.rvs_to_values[term] for term in model.observed_RVs], [])({})
        names = list(dict.fromkeys(value.name for value in [*given.inputs, *standard.inputs]))
        densities = (lambda moved: standard.at(moved)[0]), (lambda moved: given.at(moved)[0])
        return compare(self.form.given, *densities, point, names, sum(map(magnitude_of, counts)))[1]
