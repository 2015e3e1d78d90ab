"""The days before a series' first, of NumPy's arrays or of PyTensor's variables."""

import sys
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# An array or a tensor. This layer does not import PyTensor, so it cannot name the second.
Series: TypeAlias = Any


def library_of(*values: object) -> Any:
    """`pytensor.tensor` if any is one of its variables, else NumPy. Whoever has one has imported it."""
    tensors = sys.modules.get("pytensor.tensor")
    return tensors if tensors and any(isinstance(each, tensors.Variable) for each in values) else np


def shape_of(values: Series) -> Series:
    """A tensor's has None for a length that is not known before it is evaluated."""
    return values.shape if library_of(values) is np else values.type.shape


def joined(first: Series, second: Series) -> Series:
    """Along the last axis, with the other axes broadcast."""
    if (xp := library_of(first, second)) is not np:
        first, second = (xp.atleast_Nd(each, n=max(first.ndim, second.ndim)) for each in (first, second))
        return xp.concat_with_broadcast([first, second], axis=-1)
    leading = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return np.concatenate([np.broadcast_to(each, (*leading, each.shape[-1])) for each in (first, second)], -1)


class Past(NamedTuple):
    """The `known` days, oldest first. The day before those had `seed`, after a daily log `growth`."""

    known: Series
    seed: Series = np.zeros(())
    growth: Series = np.zeros(())

    def last(self, days: int) -> Series:
        xp = library_of(*self)
        earlier = self.seed[..., None] * xp.exp(self.growth[..., None] * np.arange(1.0 - days, 1))
        if shape_of(self.known) == (0,):
            return earlier
        both = joined(earlier, self.known)
        last = both[..., both.shape[-1] - days :]
        return last if xp is np else xp.specify_shape(last, (*both.type.shape[:-1], days))

    def then(self, values: Series) -> "Past":
        return self._replace(known=joined(self.known, values))


class Origin(NamedTuple):
    """All that a renewal needs of earlier days. `total` is the number of local infections in them."""

    local: Past
    imported: Past
    total: Series


def origin_of(x: object) -> Origin | None:
    """That which a `Renewal` assumed, if `x` is its result. Its imports include those of the days of `x`."""
    while (node := getattr(x, "owner", None)) is not None:
        if hasattr(node.op, "origin"):
            return node.op.origin(node)
        if not isinstance(node.op, sys.modules["pytensor.compile.ops"].ViewOp):
            break
        x = node.inputs[0]
    return None
