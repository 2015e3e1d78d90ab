"""The smooth term f and its gradient from PyTensor, as a C function that the compiled loop can call."""

import ctypes
import logging
import math
import warnings
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NegBinomialRV, PoissonRV
from pytensor.tensor.random.type import RandomType

from pymc_rt.models.renewal.chance import Deviation
from pymc_rt.steps.graph.fisher import Fisher, fisher_of
from pymc_rt.steps.graph.inputs import lay_out
from pymc_rt.steps.graph.patterns import op_of, parameters
from pymc_rt.steps.graph.structure import Structure, Unsuitable
from pymc_rt.steps.state import Point, Slice
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import numba_function, part_of, rewrite_pregrad
from pymc_rt.tools.labelled import in_place_of, lowering

_POINTER = ctypes.POINTER(ctypes.c_double)
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, _POINTER, _POINTER, _POINTER)
# Long enough for a second difference to keep some digits.
_DIFFERENCE = 1e-3


class Compiled(NamedTuple):
    """`function` is f for C, and `outputs` gives all the graphs in Python. `keeps` must outlive them."""

    function: Any
    outputs: Callable[..., list[Array]]
    keeps: object
    has_gradient: bool
    # What a function in Python has raised, which cannot cross the compiled loop.
    failures: list[BaseException]


# By model, so that another `pm.sample` after `pm.set_data` need not compile again.
_COMPILED = weakref.WeakKeyDictionary[pm.Model, dict[object, Compiled]]()


class SmoothTerm:
    """f(x, context). The context is two settings, the variables that other steps sample, and `pm.Data`.

    The first is 1 to guide a search for the mode, by `_log_mean` or `_log_sd`.
    The second is 1 to leave out the terms of known Fisher information. Sampling has both at 0.
    """

    def __init__(self, structure: Structure, needs_gradient: bool) -> None:
        self.structure, self.needs_gradient = structure, needs_gradient
        self._kept: dict[object, Compiled] = {}

    def __reduce__(self) -> tuple[type["SmoothTerm"], tuple[Structure, bool]]:
        return SmoothTerm, (self.structure, self.needs_gradient)

    @property
    def address(self) -> int:
        return ctypes.cast(self._compiled.function, ctypes.c_void_p).value or 0

    @property
    def has_gradient(self) -> bool:
        return self._compiled.has_gradient

    def prepare(self, point: Point, home: pm.Model | None = None) -> None:
        """Read the data, and compile unless that has been done for these shapes, or for the model `home`."""
        model, terms = self.structure.graph.model, self.structure.smooth_terms
        sampled = [block.variable for block in self.structure.blocks]
        self.single = any(value.dtype == "float32" for value in model.value_vars)
        parts = lay_out(model, sampled, point)
        self.others = lay_out(model, self.structure.others, point, start=2)
        known = {term: fisher for term in terms if (fisher := fisher_of(self.structure.graph, term))}
        renewals = [rv for rv in self.structure.graph.renewals() if rv in sampled]
        shifted = [rv for rv in renewals if isinstance(model.rvs_to_transforms[rv], Deviation)]
        graphs = _graphs(model, terms, known, renewals, shifted)
        shared = [node for node in ancestors(graphs) if isinstance(node, SharedVariable)]
        data = {node: node.get_value() for node in shared if not isinstance(node.type, RandomType)}
        # A whole number may be a length, so it is compiled in.
        lengths = {node: data[node].item() for node in data if not node.ndim and "float" not in node.dtype}
        data = {node: value for node, value in data.items() if node not in lengths}
        self._data = np.concatenate([[], *map(np.ravel, data.values())])
        self.operations = sum(node.owner is not None for node in ancestors(graphs[:2]))
        self.fishers = list(known.values())
        # The coordinates of the renewals that are moved as deviations from their path.
        self.deviations = [int(place) for rv in shifted for place in np.r_[parts[sampled.index(rv)].at]]
        self._find_scales(dict(zip(sampled, parts, strict=True)), known)
        slices = dict(zip([*sampled, *self.structure.others], parts + self.others, strict=True))
        key = (
            self.needs_gradient, len(sampled), tuple(terms), tuple(lengths.items()),
            tuple((node, value.shape) for node, value in data.items()),
            tuple((rv, part.shape, type(model.rvs_to_transforms[rv])) for rv, part in slices.items()),
        )  # fmt: skip
        if home is not None:
            self._kept = _COMPILED.setdefault(home, {})
        if key in self._kept:
            self._compiled = self._kept[key]
            return
        start = self.others[-1].at.stop if self.others else 2
        x = pt.dvector("x", shape=(parts[-1].at.stop,))
        context = pt.dvector("context", shape=(start + len(self._data),))
        replacements = {node: pt.constant(value, dtype=node.dtype) for node, value in lengths.items()}
        # The gradient of a split is one operation, where that of slices is two for each.
        pieces = pt.split(x, [part.at.stop - part.at.start for part in parts]) if len(parts) > 1 else [x]
        pieces = [*pieces, *(context[part.at] for part in self.others)]
        for (variable, part), piece in zip(slices.items(), pieces, strict=True):
            replacements[model.rvs_to_values[variable]] = piece.reshape(part.shape)
        for node, value in data.items():
            replacements[node] = context[start : (start := start + value.size)].reshape(value.shape)
        replacements = {old: in_place_of(old, new) for old, new in replacements.items()}
        known_terms, other_terms, guide, *watched = graph_replace(graphs, replacements, strict=False)
        energy = (context[1] - 1) * (known_terms + context[0] * guide) - other_terms
        self._compiled = self._kept[key] = self._compile(x, context, energy, watched)

    def _compile(self, x: Variable, context: Variable, energy: Variable, watched: list[Variable]) -> Compiled:
        # Each term has its sampled copy of what they share. Once rewritten, the copies would no longer match.
        copies = clone_replace([energy, *watched])
        merged = rewrite_graph(copies, include=lowering(ancestors(copies)), custom_rewrite=MergeOptimizer())
        # Else the gradient is that of formulas, such as a mixture's, that overflow far from the mode.
        energy, *watched = rewrite_pregrad(merged)
        try:
            gradient, has_gradient = pt.grad(energy, x, disconnected_inputs="ignore"), True
        except (NotImplementedError, NullTypeGradError) as error:
            if self.needs_gradient:
                names = ", ".join(repr(term.name) for term in self.structure.smooth_terms)
                raise Unsuitable(
                    f"One of the terms {names} has no gradient ({error}). Give it one, or use RWdual."
                ) from error
            gradient, has_gradient = pt.zeros_like(x), False
        # Any drift is valid as long as it is finite.
        outputs = [energy, pt.switch(pt.isnan(gradient) | pt.isinf(gradient), 0.0, gradient), *watched]
        # PyMC's logger, so that this shows and falls silent with PyMC's own messages.
        logging.getLogger("pymc").info("Compiling the model's terms for pymc-rt, which may take a minute.")
        try:
            return _native([x, context], outputs, has_gradient)
        except (numba.NumbaError, NotImplementedError):
            return _calling_python([x, context], outputs, has_gradient)

    def _find_scales(self, parts: dict[Variable, Slice], known: dict[Variable, Fisher]) -> None:
        """The coordinates of the smooth scalars that may set the spread of many values."""
        graph, of_term = self.structure.graph, {}
        scalars = {rv for rv, part in parts.items() if part.at.stop - part.at.start == 1}
        for term in self.structure.smooth_terms:
            if term in known:
                spreads = [graph.parents(spread) & parts.keys() for spread in known[term].spreads]
                of_term[term] = set().union(*(used for used in spreads if used <= scalars))
            elif term in parts and term not in scalars:
                of_term[term] = graph.uses[term] & scalars

        def coordinates(terms: Iterable[Variable]) -> tuple[int, ...]:
            return tuple(sorted({parts[rv].at.start for term in terms for rv in of_term[term]}))

        self.scales = coordinates(of_term)
        self.scales_of_priors = coordinates(of_term.keys() & parts.keys())
        self.scales_of_unknown_terms = coordinates(of_term.keys() - known.keys())

    def raise_failure(self) -> None:
        if self._compiled.failures:
            raise self._compiled.failures.pop()

    def context(self, point: Point) -> Array:
        return np.concatenate([[0.0, 0.0], *(np.ravel(point[part.name]) for part in self.others), self._data])

    def energy(self, x: Array, context: Array) -> float:
        return self._evaluate(context, 0.0, 1.0, x)[0]

    def __call__(
        self, x: Array, context: Array, extra_cases: float = 0.0, known: float = 1.0
    ) -> tuple[float, Array]:
        """f and its gradient. Where PyTensor has none, differences stand in: it only guides the start."""
        value, gradient = self._evaluate(context, extra_cases, known, x)
        if not self.has_gradient and math.isfinite(value):
            gradient = self.differences(x, context, extra_cases, known)[0]
        return value, gradient

    def expansion(self, x: Array, context: Array) -> tuple[Array, Array, Array]:
        """η and W of the terms of known Fisher information, and the gradient of the rest."""
        with np.errstate(all="ignore"):
            _, gradient, *values = self._compiled.outputs(x, np.concatenate([[0.0, 1.0], context[2:]]))
            remaining = iter(values)
            pairs = [fisher([next(remaining) for _ in fisher.graphs]) for fisher in self.fishers]
        quantities, weights = (np.concatenate([[], *(pair[k] for pair in pairs)]) for k in (0, 1))
        return quantities, np.where(np.isfinite(weights), weights, 0.0), gradient

    def differences(
        self, x: Array, context: Array, extra_cases: float, known: float = 1.0
    ) -> tuple[Array, Array]:
        """Central first and second differences of f along each coordinate, or 0 at an edge of the support."""
        steps, value = _DIFFERENCE * (1 + np.abs(x)), partial(self._evaluate, context, extra_cases, known)
        with np.errstate(invalid="ignore"):
            sides = [[value(moved)[0] for moved in x + sign * np.diag(steps)] for sign in (-1, 1)]
            rises = np.array(sides) - value(x)[0]
        below, above = np.where(np.isfinite(rises).all(axis=0), rises, 0.0)
        return (above - below) / (2 * steps), (above + below) / steps**2

    def _evaluate(self, context: Array, extra_cases: float, known: float, x: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(x))
        arrays = np.ascontiguousarray(x), np.concatenate([[extra_cases, 1 - known], context[2:]]), gradient
        value = self._compiled.function(*(array.ctypes.data_as(_POINTER) for array in arrays))
        self.raise_failure()
        return value, gradient


def _graphs(
    model: pm.Model,
    terms: list[Variable],
    known: dict[Variable, Fisher],
    renewals: list[Variable],
    shifted: list[Variable],
) -> list[Variable]:
    """The log-densities of the `known` terms and of the rest, the guide, and what each `Fisher` takes."""
    # The shift goes in last, since each graph would otherwise run a recursion of its own.
    plain = part_of(model)
    plain.rvs_to_transforms.update(dict.fromkeys(shifted))
    groups = [list(known), [term for term in terms if term not in known]]
    logps = [plain.logp(group) if group else pt.zeros(()) for group in groups]
    # A renewal's means are exponentials, which have no edge.
    guides = [_log_sd(plain, rv) for rv in renewals] or [_log_mean(plain, term) for term in terms]
    watched = plain.replace_rvs_by_values([graph for fisher in known.values() for graph in fisher.graphs])
    shifts = zip(map(model.rvs_to_values.get, shifted), model.replace_rvs_by_values(shifted), strict=True)
    return graph_replace([*logps, pt.sum(guides), *watched], dict(shifts), strict=False)


def _calling_python(inputs: list[Variable], outputs: list[Variable], has_gradient: bool) -> Compiled:
    function = pm.compile(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    (shape, context_shape), view = (vector.type.shape for vector in inputs), np.ctypeslib.as_array
    failures: list[BaseException] = []

    def call(x: Any, context: Any, gradient: Any) -> float:
        try:
            if not failures:
                value, view(gradient, shape)[:] = function(view(x, shape), view(context, context_shape))[:2]
                return float(value)
        except BaseException as failure:
            failures.append(failure)
        return math.inf

    return Compiled(_C_FUNCTION(call), function, None, has_gradient, failures)


def _native(inputs: list[Variable], outputs: list[Variable], has_gradient: bool) -> Compiled:
    function, (size, context_size) = numba_function(inputs, outputs), (x.type.shape[0] for x in inputs)

    def call(x: Any, context: Any, gradient: Any) -> float:
        try:
            value, slope = function(numba.carray(x, size), numba.carray(context, context_size))[:2]
        except Exception:
            return math.inf
        for i in range(size):
            gradient[i] = slope[i]
        return value.item()

    pointer = numba.types.CPointer(numba.float64)
    # About PyTensor's generated code, which no user can change.
    with warnings.catch_warnings(action="ignore", category=numba.NumbaPerformanceWarning):
        machine_code = numba.cfunc(numba.float64(pointer, pointer, pointer))(call)
    return Compiled(machine_code.ctypes, function, machine_code, has_gradient, [])


def _log_sd(model: pm.Model, renewal: Variable) -> Variable:
    """Takes a renewal's normalising constants back out. They would draw the mode to too many infections."""
    variance = renewal.owner.op.law(renewal, *parameters(renewal))[1]
    return model.replace_rvs_by_values([pt.log(2 * np.pi * variance).sum() / 2])[0]


def _log_mean(model: pm.Model, term: Variable) -> Variable:
    """What one more case on every day adds to a term's log-density, up to a constant."""
    if not isinstance(op_of(term), PoissonRV | NegBinomialRV) or term not in model.observed_RVs:
        return pt.zeros(())
    (last,) = model.replace_rvs_by_values(parameters(term)[-1:])
    mean = last if isinstance(op_of(term), PoissonRV) else 1 - last
    return pt.log(pt.switch(mean > 0, mean, 1.0)).sum()
