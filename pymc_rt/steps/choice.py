"""How a plain `pm.sample()` comes to use our steps, and when it is left to PyMC's own.

A step class registers what it claims of a model. PyMC asks its `competence` about each variable, and then
offers it those that it won. Only then is the step made and checked, so it may still hand them on.
"""

import inspect
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, flatten_steps
from pytensor.graph.basic import Variable

from pymc_rt.steps.graph.structure import Unsuitable
from pymc_rt.tools import compat

Function = TypeVar("Function", bound=Callable[..., object])

_LOG = logging.getLogger("pymc_rt")
_CLAIMS: dict[type[BlockedStep], Callable[[pm.Model], Iterable[Variable]]] = {}
# The latest round of choosing, and each class's claims in it. PyMC asks once for every variable.
_round: tuple[object, dict[type[BlockedStep], set[Variable]]] = (None, {})


def register(step_class: type[BlockedStep], claims: Callable[[pm.Model], Iterable[Variable]]) -> None:
    """Let `pm.sample()` pick a class for the random variables `claims(model)`, ahead of all before it."""
    _CLAIMS[step_class] = claims
    # First, because PyMC breaks ties by order and its own binary sampler is also ideal for B.
    STEP_METHODS.insert(0, step_class)


def competence(step_class: type[BlockedStep], variable: Variable) -> Competence:
    """A registered class's answer to PyMC. It is asked about every model, so it never raises."""
    global _round
    outside: list[Any] = [pm.Model.get_context(error_if_none=False), []]
    model, candidates = compat.choice_under_way() or outside
    if model is None:
        return Competence.INCOMPATIBLE
    if candidates is not _round[0]:
        _round = candidates, {}
    # One of our classes that comes earlier wins the variable, which spares this one reading the model.
    earlier = candidates[: candidates.index(step_class)] if step_class in candidates else []
    is_won = any(variable in _claimed(other, model) for other in earlier if other in _CLAIMS)
    is_ours = not is_won and variable in _claimed(step_class, model) and not _asked_for_nuts(model)
    return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE


def _claimed(step_class: type[BlockedStep], model: pm.Model) -> set[Variable]:
    if step_class not in (claimed := _round[1]):
        try:
            claimed[step_class] = set(_CLAIMS[step_class](model))
        except Exception:
            _LOG.debug("%s passes on this model.", step_class.__name__, exc_info=True)
            claimed[step_class] = set()
    return claimed[step_class]


def _asked_for_nuts(model: pm.Model) -> bool:
    """Whether the `pm.sample` call under way wants NUTS for the variables that our steps would take.

    Options for NUTS mean that, unless NUTS has other variables to apply them to.
    """
    is_external, has_options, steps = compat.nuts_request()
    if is_external or not has_options:
        return is_external
    taken = {model.values_to_rvs[value] for step in steps for value in step.vars}
    taken = taken.union(*(_claimed(step_class, model) for step_class in _CLAIMS))
    return all(variable in taken for variable in model.free_RVs if "float" in variable.dtype)


def with_signature_of(init: Callable[..., None]) -> Callable[[Function], Function]:
    """For a `__new__` that takes anything, which would otherwise hide the class's arguments from `help`."""

    def sign(new: Function) -> Function:
        vars(new)["__signature__"] = inspect.signature(init)
        return new

    return sign


def is_offer(keywords: Mapping[str, object]) -> bool:
    """Whether a step's constructor was called by `pm.sample`, and not by a user."""
    return {"vars", "model", "initial_point", "compile_kwargs"} <= keywords.keys()


def take_offer(
    step_class: type[BlockedStep],
    offer: Mapping[str, Any],
    groups: Iterable[Sequence[Variable]],
    model_for: Callable[[list[Variable]], pm.Model] | None = None,
) -> BlockedStep | CompoundStep:
    """A step for what is left of each group of random variables in turn, and the next best for the rest.

    The offer is whatever the user's steps left over, which may be λ without R. If `__new__` returns the
    result, Python calls `__init__` again on a step that is already made. `model_for` gives the part of the
    model that a step for some variables needs.
    """
    model, left, steps = offer["model"], list(offer["vars"]), []
    options = {name: value for name, value in offer.items() if name != "vars"}
    tried: list[set[Variable]] = [set()]
    for group in groups:
        values = [value for value in left if model.values_to_rvs[value] in group]
        if set(values) in tried:
            continue
        tried.append(set(values))
        try:
            part = model if model_for is None else model_for([model.values_to_rvs[value] for value in values])
            steps.append(step_class(values, **options | {"model": part}))
        except Unsuitable as reason:
            _LOG.debug("%s", reason)
        else:
            left = [value for value in left if value not in values]
    if left:
        steps += next_best_steps(step_class, {**offer, "vars": left})
    return steps[0] if len(steps) == 1 else CompoundStep(steps)


def next_best_steps(step_class: type[BlockedStep], offer: Mapping[str, Any]) -> list[BlockedStep]:
    """The steps that PyMC would have made for an offer, from the classes that come after this one."""
    later = STEP_METHODS[STEP_METHODS.index(step_class) + 1 :] if step_class in STEP_METHODS else STEP_METHODS
    _, chosen = compat.assign_step_methods(offer["model"], methods=later)
    chosen = {kind: [value for value in won if value in offer["vars"]] for kind, won in chosen.items()}
    options = {name: offer[name] for name in ("initial_point", "compile_kwargs")}
    steps = compat.instantiate_steppers(offer["model"], [], chosen, **options)
    return flatten_steps(CompoundStep(steps) if isinstance(steps, list) else steps)
