"""Infections that are exactly their mean, as a PyTensor operation over `kernels.renew`.

The same recursion is also written with `scan`, which is several times slower and serves JAX alone.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from pymc_rt.delays.convolution import Origin, Past
from pymc_rt.models.renewal.kernels import LARGEST_LOG_MEAN, renew, renew_backward
from pymc_rt.models.renewal.law import Transmission, Values
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import DifferentiableOp, register_numba_op, register_vectorised
from pymc_rt.tools.jit import SOURCES

# A population so large that nothing depletes it.
_BOUNDLESS = np.float64(1e100)
_RELATIVE_STEP = 1e-6


class _ShapedAsInputs(DifferentiableOp):
    """Its outputs have the types and the shapes of the inputs that `like` picks."""

    __props__ = ()
    like = slice(1)

    def make_node(self, *inputs: Values) -> Apply:
        tensors = [pt.as_tensor_variable(values) for values in inputs]
        return Apply(self, tensors, [tensor.type() for tensor in tensors[self.like]])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][self.like]


class Recursion(_ShapedAsInputs):
    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _renew(*inputs)

    def gradients(self, inputs: Sequence[Variable], *gradients: Variable) -> list[Variable]:
        return RecursionGradient()(*inputs, *gradients)


class RecursionGradient(_ShapedAsInputs):
    """Its last input is the gradient in the infections."""

    like = slice(-1)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        for output, value in zip(outputs, _renew_backward(*inputs), strict=True):
            output[0] = value

    def gradients(self, inputs: Sequence[Variable], *gradients: Variable) -> list[Variable]:
        """A Hessian is symmetric, so this is the change along `gradients`, here by central differences.

        They keep about eight digits. Differentiating `scan` twice is exact, but takes minutes to compile.
        """
        *arguments, slope = inputs
        directions = [
            pt.zeros_like(value) if isinstance(gradient.type, DisconnectedType) else gradient
            for value, gradient in zip(arguments, gradients, strict=True)
        ]
        pairs = list(zip(arguments, directions, strict=True))
        sizes = [abs(value).max(axis=-1, keepdims=True) for value in arguments]
        changes = [
            (abs(along) / (size + pt.eq(size, 0))).max()
            for along, size in zip(directions, sizes, strict=True)
        ]
        step = _RELATIVE_STEP / (pt.max(changes) + 1e-100)
        sides = ([value + by * along for value, along in pairs] for by in (step, -step))
        above, below = ([*self(*moved, slope), Recursion()(*moved)] for moved in sides)
        return [(up - down) / (2 * step) for up, down in zip(above, below, strict=True)]


@register_vectorised(Recursion)
@register_vectorised(RecursionGradient)
def _as_more_epidemics(op: DifferentiableOp, node: Apply, *inputs: Variable) -> list[Variable]:
    pairs = list(zip(inputs, node.inputs, strict=True))
    batch = pt.add(*(pt.zeros_like(new[(..., *[0] * old.ndim)]) for new, old in pairs))

    def reshaped(values: Variable, leading: Variable, old: Variable) -> Variable:
        """With the lengths that are known of `old`, which `scan` must have from the first."""
        values = values.reshape((*leading, -1, *tuple(values.shape)[1 - old.ndim :]))
        return pt.specify_shape(values, (*values.type.shape[: 1 - old.ndim], *old.type.shape[1:]))

    rows = [reshaped(new + pt.shape_padright(batch, old.ndim), (), old) for new, old in pairs]
    outputs = zip(op(*rows, return_list=True), node.outputs, strict=True)
    return [
        pt.specify_shape(reshaped(new, batch.shape, old), (*batch.type.shape, *old.type.shape))
        for new, old in outputs
    ]


# The copies have one layout. Numba would compile the kernel again for each other.
def _renew(R: Array, imported: Array, earlier: Array, w: Array, C: Array, N: Array, S: Array) -> Array:
    return renew(R.copy(), imported.copy(), earlier.copy(), w.copy(), C.copy(), N.copy(), S.copy())


def _renew_backward(
    R: Array, imported: Array, earlier: Array, w: Array, C: Array, N: Array, S: Array, gradient: Array
) -> tuple[Array, ...]:
    return renew_backward(
        R.copy(), imported.copy(), earlier.copy(), w.copy(), C.copy(), N.copy(), S.copy(), gradient.copy()
    )


register_numba_op(Recursion, _renew, SOURCES)
register_numba_op(RecursionGradient, _renew_backward, SOURCES)


def by_scan(
    R: Variable, imported: Variable, earlier: Variable, weights: Variable, contacts: Variable,
    population: Variable, susceptible: Variable,
) -> Variable:  # fmt: skip
    def day(*arguments: Variable) -> tuple[Variable, ...]:
        R, imported, recent, left, weights, contacts, population = arguments
        phi = (recent * weights[..., ::-1]).sum(axis=-1) + imported
        mean = -left * pt.expm1(-R * (contacts * phi[:, None]).sum(axis=-1) / population)
        mean = pt.minimum(mean, np.exp(LARGEST_LOG_MEAN))
        following = pt.concatenate([recent[..., 1:], mean[..., None]], axis=-1)
        mean = pt.specify_shape(mean, left.type.shape)
        return pt.specify_shape(following, recent.type.shape), left - mean, mean

    sequences = [pt.moveaxis(values, -1, 0) for values in (R, imported)]
    carried, fixed = [earlier, susceptible, None], [weights, contacts, population]
    infections = pytensor.scan(day, sequences, carried, fixed, return_updates=False)[-1]
    return pt.specify_shape(pt.moveaxis(infections, 0, -1), R.type.shape)


@node_rewriter([Recursion, RecursionGradient])
def _as_scan(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    if isinstance(node.op, Recursion):
        return [by_scan(*node.inputs)]
    inputs = [value.copy() for value in node.inputs[:-1]]
    slope = pt.specify_shape(node.inputs[-1], inputs[0].type.shape)
    gradients = pt.grad(None, inputs, known_grads={by_scan(*inputs): slope})
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, gradients, strict=True)]


optdb.register("pymc_rt_recursion_as_scan", in2out(_as_scan), "jax", position=0.05)


def mean_infections(given: Transmission) -> pt.TensorVariable:
    mixed = given.contacts is not None
    contacts = given.contacts if mixed else np.ones(1)
    population = _BOUNDLESS if given.population is None else given.population
    susceptible = _BOUNDLESS if given.susceptible is None else given.susceptible
    rows = [pt.exp(given.log_R), given.imported + pt.zeros_like(given.log_R), given.earlier, given.weights]
    rows += [contacts, *(pt.as_tensor_variable(values)[..., None] for values in (population, susceptible))]
    rows = [pt.as_tensor_variable(values).astype("float64") for values in rows]
    epidemics = pt.add(*(pt.zeros_like(values[..., 0]) for values in rows))
    groups = epidemics.shape[-1] if mixed else 1
    *rows, population, susceptible = (
        (values + epidemics[..., None]).reshape((-1, groups, values.shape[-1])) for values in rows
    )
    infections = Recursion()(*rows, population[..., 0], susceptible[..., 0])
    days = pt.as_tensor_variable(given.log_R)
    infections = infections.reshape((*epidemics.shape, days.shape[-1]))
    return pt.specify_shape(infections, (*epidemics.type.shape, days.type.shape[-1]))


class WithOrigin(_ShapedAsInputs):
    """Its first input, unchanged. The others keep an `Origin` in the graph, where `pm.do` reaches it."""

    view_map = {0: [0]}  # noqa: RUF012

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[number == 0] for number in range(len(node.inputs))]

    def gradients(self, inputs: Sequence[Variable], *gradients: Variable) -> list[Variable]:
        return [*gradients, *(DisconnectedType()() for _ in inputs[1:])]

    @staticmethod
    def origin(node: Apply) -> Origin:
        return Origin(Past(*node.inputs[1:4]), Past(*node.inputs[4:7]), node.inputs[7])


@register_useless
@register_canonicalize("fast_compile")
@node_rewriter([WithOrigin])
def _drop_origin(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return [node.inputs[0]]


register_vectorised(WithOrigin)(lambda op, node, infections, *origin: [infections])
