"""The smooth term f and its gradient from PyTensor, as a C function that the compiled loop can call."""

import ctypes
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NegBinomialRV, PoissonRV

from pymc_rt.arrays import Array
from pymc_rt.compat import numba_function, rewrite_pregrad
from pymc_rt.steps.graph.fisher import Fisher, fisher_of
from pymc_rt.steps.graph.inputs import Point, Slice, lay_out
from pymc_rt.steps.graph.patterns import op_of, parameters
from pymc_rt.steps.graph.structure import Structure, Unsuitable

_POINTER = ctypes.POINTER(ctypes.c_double)
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, _POINTER, _POINTER, _POINTER)
# Long enough for a second difference to keep some digits.
_DIFFERENCE = 1e-3


class SmoothTerm:
    """f(x, context). The context is two settings, then the variables that other steps sample.

    The first is a number of extra cases on every day, which keeps a search for the mode off the edge at 0.
    The second is 1 to leave out the terms of known Fisher information. Sampling has both at 0.
    """

    def __init__(self, structure: Structure, needs_gradient: bool) -> None:
        self.structure, self.needs_gradient = structure, needs_gradient
        self._compiled_for: list[Array] = []
        self._function: Any = None
        self._failure: BaseException | None = None

    def __reduce__(self) -> tuple[type["SmoothTerm"], tuple[Structure, bool]]:
        return SmoothTerm, (self.structure, self.needs_gradient)

    @property
    def address(self) -> int:
        return ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def prepare(self, point: Point) -> None:
        """Compile, unless that has been done for these shapes and this `pm.Data`."""
        model, terms = self.structure.graph.model, self.structure.smooth_terms
        own = [block.variable for block in self.structure.blocks]
        self.single = any(value.dtype == "float32" for value in model.value_vars)
        parts = lay_out(model, own, point)
        self.others = lay_out(model, self.structure.others, point, start=2)
        known = {term: fisher for term in terms if (fisher := fisher_of(self.structure.graph, term))}
        groups = [list(known), [term for term in terms if term not in known]]
        logps = [model.logp(group) if group else pt.zeros(()) for group in groups]
        # A renewal's means are exponentials, which have no edge, and the barrier would slow every gradient.
        edged = [] if set(own) & set(self.structure.graph.renewals()) else terms
        barrier = pt.sum([_log_mean(model, term) for term in edged])
        watched = model.replace_rvs_by_values([each for fisher in known.values() for each in fisher.graphs])
        shared = [node for node in ancestors([*logps, barrier, *watched]) if isinstance(node, SharedVariable)]
        data = [node for node in shared if isinstance(node.type, pt.TensorType)]
        key = [np.array(part.shape) for part in parts + self.others] + [node.get_value() for node in data]
        if len(key) == len(self._compiled_for) and all(map(np.array_equal, key, self._compiled_for)):
            return
        size, self.context_size = parts[-1].at.stop, self.others[-1].at.stop if self.others else 2
        x, context = pt.dvector("x", shape=(size,)), pt.dvector("context", shape=(self.context_size,))
        replacements = {node: pt.constant(node.get_value()) for node in data}
        for source, variables, slices in ((x, own, parts), (context, self.structure.others, self.others)):
            for variable, part in zip(variables, slices, strict=True):
                value = model.rvs_to_values[variable]
                replacements[value] = source[part.at].reshape(part.shape).astype(value.dtype)
        replacements = {old: old.type.filter_variable(new) for old, new in replacements.items()}
        energy = (context[1] - 1) * (logps[0] + context[0] * barrier) - logps[1]
        energy, *watched = graph_replace([energy, *watched], replacements, strict=False)
        # Else the gradient is that of formulas, such as a mixture's, that overflow far from the mode.
        energy = rewrite_pregrad(energy)
        self.operations = sum(node.owner is not None for node in ancestors(logps))
        self.fishers = list(known.values())
        self._find_scales(dict(zip(own, parts, strict=True)), known)
        try:
            gradient, self.has_gradient = pt.grad(energy, x, disconnected_inputs="ignore"), True
        except (NotImplementedError, NullTypeGradError) as error:
            if self.needs_gradient:
                names = ", ".join(repr(term.name) for term in terms)
                raise Unsuitable(
                    f"One of the terms {names} has no gradient ({error}). Give it one, or use RWdual."
                ) from error
            gradient, self.has_gradient = pt.zeros_like(x), False
        # Any drift is valid as long as it is finite.
        outputs = [energy, pt.switch(pt.isnan(gradient) | pt.isinf(gradient), 0.0, gradient), *watched]
        try:
            self._function = self._compile_native([x, context], outputs, size)
        except (numba.NumbaError, NotImplementedError):
            self._function = self._compile_callback([x, context], outputs, size)
        self._compiled_for = key

    def _find_scales(self, parts: dict[Variable, Slice], known: dict[Variable, Fisher]) -> None:
        """The coordinates of the smooth scalars that may set the spread of many values."""
        graph, of_term = self.structure.graph, {}
        scalars = {each for each, part in parts.items() if part.at.stop - part.at.start == 1}
        for term in self.structure.smooth_terms:
            if term in known:
                spreads = [graph.parents(spread) & parts.keys() for spread in known[term].spreads]
                of_term[term] = set().union(*(used for used in spreads if used <= scalars))
            elif term in parts and term not in scalars:
                of_term[term] = graph.uses[term] & scalars

        def coordinates(terms: Iterable[Variable]) -> tuple[int, ...]:
            return tuple(sorted({parts[each].at.start for term in terms for each in of_term[term]}))

        self.scales = coordinates(of_term)
        self.scales_of_priors = coordinates(of_term.keys() & parts.keys())
        self.scales_of_unknown_terms = coordinates(of_term.keys() - known.keys())

    def _compile_native(
        self, inputs: list[Variable], outputs: list[Variable], size: int
    ) -> Callable[..., float]:
        self._outputs = function = numba_function(inputs, outputs)
        context_size = self.context_size

        def call(x: Any, context: Any, gradient: Any) -> float:
            try:
                value, slope = function(numba.carray(x, size), numba.carray(context, context_size))[:2]
            except Exception:
                return math.inf
            for i in range(size):
                gradient[i] = slope[i]
            return value.item()

        pointer = numba.types.CPointer(numba.float64)
        with warnings.catch_warnings():
            # About PyTensor's generated code, which no user can change.
            warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
            self._machine_code = numba.cfunc(numba.float64(pointer, pointer, pointer))(call)
        return self._machine_code.ctypes

    def _compile_callback(
        self, inputs: list[Variable], outputs: list[Variable], size: int
    ) -> Callable[..., float]:
        self._outputs = function = pm.compile(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        view = np.ctypeslib.as_array

        def call(x: Any, context: Any, gradient: Any) -> float:
            try:
                if self._failure is None:
                    value, slope = function(view(x, (size,)), view(context, (self.context_size,)))[:2]
                    view(gradient, (size,))[:] = slope
                    return float(value)
            except BaseException as failure:
                # It cannot cross the compiled loop, so it waits for `raise_failure`.
                self._failure = failure
            return math.inf

        return _C_FUNCTION(call)

    def raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def context(self, point: Point) -> Array:
        return np.concatenate([[0.0, 0.0], *(np.ravel(point[part.name]) for part in self.others)])

    def energy(self, x: Array, context: Array) -> float:
        return self._evaluate(x, context, 0.0)[0]

    def __call__(self, x: Array, context: Array, extra_cases: float = 0.0) -> tuple[float, Array]:
        """f and its gradient. Where PyTensor has none, differences stand in: it only guides the start."""
        value, gradient = self._evaluate(x, context, extra_cases)
        if not self.has_gradient and math.isfinite(value):
            gradient = self.differences(x, context, extra_cases)[0]
        return value, gradient

    def expansion(self, x: Array, context: Array) -> tuple[Array, Array, Array]:
        """η and W of the terms of known Fisher information, and the gradient of the rest."""
        with np.errstate(all="ignore"):
            _, gradient, *values = self._outputs(x, np.concatenate([[0.0, 1.0], context[2:]]))
            each = iter(values)
            pairs = [fisher([next(each) for _ in fisher.graphs]) for fisher in self.fishers]
        quantities, weights = (np.concatenate([[], *(pair[k] for pair in pairs)]) for k in (0, 1))
        return quantities, np.where(np.isfinite(weights), weights, 0.0), gradient

    def differences(
        self, x: Array, context: Array, extra_cases: float, known: float = 1.0
    ) -> tuple[Array, Array]:
        """Central first and second differences of f along each coordinate, or 0 at an edge of the support."""
        steps, sides, moved = _DIFFERENCE * (1 + np.abs(x)), np.zeros((2, len(x))), x.copy()
        for i, step in enumerate(steps):
            for side, sign in enumerate((-1, 1)):
                moved[i] = x[i] + sign * step
                sides[side, i] = self._evaluate(moved, context, extra_cases, known)[0]
            moved[i] = x[i]
        with np.errstate(invalid="ignore"):
            rises = sides - self._evaluate(x, context, extra_cases, known)[0]
        below, above = np.where(np.isfinite(rises).all(axis=0), rises, 0.0)
        return (above - below) / (2 * steps), (above + below) / steps**2

    def _evaluate(
        self, x: Array, context: Array, extra_cases: float, known: float = 1.0
    ) -> tuple[float, Array]:
        gradient = np.zeros(len(x))
        arrays = np.ascontiguousarray(x), np.concatenate([[extra_cases, 1 - known], context[2:]]), gradient
        value = self._function(*(array.ctypes.data_as(_POINTER) for array in arrays))
        self.raise_failure()
        return value, gradient


def _log_mean(model: pm.Model, term: Variable) -> Variable:
    """What one more case on every day adds to a term's log-density, up to a constant."""
    if not isinstance(op_of(term), PoissonRV | NegBinomialRV) or term not in model.observed_RVs:
        return pt.zeros(())
    (last,) = model.replace_rvs_by_values(parameters(term)[-1:])
    mean = last if isinstance(op_of(term), PoissonRV) else 1 - last
    return pt.log(pt.switch(mean > 0, mean, 1.0)).sum()
