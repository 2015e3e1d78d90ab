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
from scipy import special

from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.steps.base import LOG_DENSITY, Variables, default_point, listed_variables
from pymc_rt.steps.graph.patterns import op_of
from pymc_rt.steps.graph.probing import OnPoints, substituted
from pymc_rt.steps.graph.standard import StandardForm, UnhandledKink, may_differ, standard_form, value_of
from pymc_rt.steps.graph.structure import Graph, require_all_terms
from pymc_rt.steps.guard import compare, disagreement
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
                message = (
                    f"pymc-rt could not read this model ({error!r}). NUTS is unreliable on any kink in it."
                )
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
        self.form, given, values = form, form.given, form.given.rvs_to_values
        meanings = {new.name: graph for change in form.changes for new, graph in change.meanings.items()}
        self.names, self._meanings = list(meanings), self._on_points(list(meanings.values()))
        self.changes = [change for change in form.changes if values[change.old[0]] in own]
        self.old = [variable for change in self.changes for variable in change.old]
        self.unchanged = [value.name for value in own if given.values_to_rvs[value] not in self.old]
        self._settings = [self._on_points(change.settings) for change in self.changes]
        # A spare variable that no term uses is integrated out of the standard form, and drawn afterwards.
        self.drawn = [
            new for change in self.changes for new in change.meanings if new not in form.model.free_RVs
        ]
        self.transformed = [
            variable for variable in self.old if given.rvs_to_transforms[variable] is not None
        ]
        natural = {variable: variable.type(variable.name) for variable in self.old}
        forward = [value_of(given, variable) for variable in self.transformed]
        jacobians = [
            given.rvs_to_transforms[variable].log_jac_det(value, *variable.owner.inputs)
            for variable, value in zip(self.transformed, forward, strict=True)
        ]
        self._transform = self._on_points(substituted([*forward, *jacobians], natural), *natural.values())
        self.constant = 0.0
        # What the latest draw was in the given model, and in the standard form.
        self.seen: list[bytes] = []
        self.latest: Point = {}

    def _on_points(self, graphs: list[Variable], *inputs: Variable) -> OnPoints:
        return OnPoints(substituted(graphs, self.form.natural), [*self.form.given.value_vars, *inputs])

    def _translated(self, point: Point) -> Point:
        return point | dict(zip(self.names, self._meanings(point), strict=True))

    def start(self, point: Point) -> Point:
        """Where the user has chosen no start, a trend gets a level one, from which a step seeks the mode."""
        inner, given = self._translated(point), self.form.given
        for change in self.form.changes:
            names = [given.rvs_to_values[variable].name for variable in change.old]
            is_default = all(np.array_equal(point[name], self.form.start[name]) for name in names)
            if is_default and all(given.rvs_to_initial_values[variable] is None for variable in change.old):
                level = np.mean(values := inner[change.new.name])
                must_rise = level <= 0 and getattr(op_of(change.new), "positive", False)
                inner[change.new.name] = np.full(np.shape(values), 1.0 if must_rise else level)
        return inner

    def _fingerprint(self, point: Point) -> list[bytes]:
        return [point[name].tobytes() for name in self._meanings.values]

    def inward(self, point: Point) -> Point:
        # Unless another step has moved them, the chain goes on from its own values, with all their digits.
        return point | self.latest if self._fingerprint(point) == self.seen else self._translated(point)

    def outward(self, point: Point, inner: Point, rng: np.random.Generator) -> tuple[Point, float]:
        """The given model's point, and by how much its log-density exceeds the standard form's."""
        natural: Point = {}
        excess = 0.0
        for spare in self.drawn:
            inner[spare.name] = rng.laplace(size=spare.type.shape)
            excess -= abs(inner[spare.name]).sum() + len(inner[spare.name]) * np.log(2)
        for change, settings_at in zip(self.changes, self._settings, strict=True):
            settings = settings_at(inner) if change.settings else []
            values = change.undo([inner[new.name] for new in change.meanings], *settings)
            natural.update(zip((variable.name for variable in change.old), values, strict=True))
            excess += change.log_jacobian(*settings)
        if self.transformed:
            values = self._transform(inner | natural)
            natural.update(zip((variable.name for variable in self.transformed), values, strict=False))
            excess += sum(jacobian.sum() for jacobian in values[len(self.transformed) :])
        point = point | {name: inner[name] for name in self.unchanged}
        for variable in self.old:
            value = self.form.given.rvs_to_values[variable]
            point[value.name] = np.asarray(natural[variable.name], dtype=value.dtype)
        self.seen, self.latest = self._fingerprint(point), {name: inner[name] for name in self.names}
        return point, excess

    def check(self, point: Point) -> str | None:
        """How the two forms' densities differ about the latest point, if they do by more than a constant."""
        form, differing = self.form, self._on_points(self.form.differing)
        for name, values in zip(self.names, self._meanings(point), strict=True):
            if not np.allclose(values, self.latest[name], rtol=1e-4, atol=1e-4):
                return f"it misreads {name}"
        settings = [(change, self._on_points(change.settings)) for change in form.changes]

        def standard(moved: Point) -> float:
            return float(differing(moved)[1]) + sum(
                change.log_jacobian(*at(moved)) for change, at in settings
            )

        self.constant = float(differing(point)[0]) - standard(point)
        counts = OnPoints([form.model.rvs_to_values[term] for term in form.model.observed_RVs], [])({})
        magnitude = sum(float(abs(special.xlogy(values, abs(values))).sum()) for values in counts)
        return compare(
            form.given, standard, lambda moved: differing(moved)[0], point, list(differing.values), magnitude
        )[1]
