"""Sums over earlier days, and the days before a series' first, for NumPy's arrays or PyTensor's variables."""

import sys
import warnings
from contextlib import suppress
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pymc_rt.errors import InputError, ReliabilityWarning

# An array or a tensor. This layer does not import PyTensor, so it cannot name the second.
Series: TypeAlias = Any


def library_of(*values: object) -> Any:
    """`pytensor.tensor` if any is one of its variables, else NumPy. Whoever has one has imported it."""
    tensors = sys.modules.get("pytensor.tensor")
    return tensors if tensors and any(isinstance(value, tensors.Variable) for value in values) else np


def shape_of(values: Series) -> Series:
    """A tensor's has None for a length that is not known before it is evaluated."""
    return values.shape if library_of(values) is np else values.type.shape


def joined(first: Series, second: Series) -> Series:
    """Along the last axis, with the other axes broadcast."""
    if (xp := library_of(first, second)) is not np:
        first, second = (xp.atleast_Nd(part, n=max(first.ndim, second.ndim)) for part in (first, second))
        return xp.concat_with_broadcast([first, second], axis=-1)
    leading = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return np.concatenate([np.broadcast_to(part, (*leading, part.shape[-1])) for part in (first, second)], -1)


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


def lagged(x: Series, weights: Series) -> Series:
    """Σ_u weights_u x_{t−u} along the last axis, for each day t that has all its earlier days in x."""
    if (xp := library_of(x, weights)) is np:
        return sliding_window_view(x, len(weights), axis=-1) @ weights[::-1]
    x, weights = xp.as_tensor_variable(x), xp.as_tensor_variable(weights)
    if weights.type.shape[-1] == 1:
        return x * weights
    return xp.signal.convolve1d(x, weights.astype(x.dtype), mode="valid")


def numbers(value: object, name: str, least: Literal["above 0", "not negative"] | None = None) -> Series:
    """The argument called `name`, as a tensor or an array of floats."""
    if library_of(value) is not np:
        tensor: Series = value
        return tensor if "float" in tensor.dtype else tensor.astype("float64")
    if isinstance(value, pd.DataFrame) and isinstance(value.index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError(f"{name} has its days as rows, but they must be on the last axis. Give {name}.T.")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers or one tensor. Join tensors with pm.math.stack.") from None
    if least and not (np.isfinite(array) & ((array > 0) if least == "above 0" else (array >= 0))).all():
        raise InputError(f"{name} must be finite and {least}. Give it on its natural scale, not as a log.")
    return array


def fixed_length(weights: Series, name: str) -> Series:
    """A tensor of weights, with the number of its lags in its type."""
    xp = library_of(weights)
    if weights.ndim == 0:
        raise InputError(f"{name} must have a weight for each lag. Make them with rt.discretised.")
    if (length := weights.type.shape[-1]) is None:
        with suppress(Exception):
            length = int(weights.shape[-1].eval(mode="FAST_COMPILE"))
    if not length:
        raise InputError(f"{name} must have a fixed number of lags. Give it one with pt.specify_shape.")
    return xp.specify_shape(weights.astype("float64"), (*weights.type.shape[:-1], length))


def warn_of_errors(uncertain: bool, name: str) -> None:
    if uncertain:
        warnings.warn(
            f"The standard errors of the {name} are not part of a model that you write. To allow for them, "
            "give its mean and sd priors, and make its weights with rt.discretised.",
            ReliabilityWarning,
            stacklevel=3,
        )


def past_in(given: object, name: str) -> Past:
    """Of an argument that holds earlier days. Before those there were none, unless a `Renewal` says so."""
    if (origin := origin_of(given)) is not None:
        return origin.local.then(given)
    days = numbers(given, name, "not negative" if name == "history" else None)
    if days.ndim == 0:
        raise InputError(f"{name} must have a value for each earlier day. For one day, give [value].")
    return Past(days)


def delayed(x: Series, weights: Series, before: Series | None = None) -> Series:
    """`lagged` for every day. Without `before` or an origin, the days before the first equal it."""
    if library_of(x, weights, before) is not np:
        # Here, since it imports PyMC.
        from pymc_rt.tools.labelled import along_days, is_labelled

        if any(map(is_labelled, (x, weights, before))):
            return along_days(delayed, x, weights=weights, before=before)
    if isinstance(x, pd.Series) and library_of(weights, before) is np:
        return pd.Series(delayed(x.to_numpy(), weights, before), x.index, name=x.name)
    if isinstance(x, pd.DataFrame):
        raise InputError("A table's days are its rows. Use frame.apply(delay.convolve), or give an array.")
    origin, x, xp = origin_of(x), numbers(x, "x"), library_of(x, weights, before)
    if x.ndim == 0:
        raise InputError("A delay acts on a value for each day, not on one number. Give a vector.")
    if (shape := shape_of(x))[-1] == 0:
        raise InputError("There are no days to delay. Give at least one value.")
    if before is not None:
        past = past_in(before, "before")
    else:
        past = Past(np.zeros(0), x[..., 0]) if origin is None else origin.local
    earlier = past.last(shape_of(weights)[-1] - 1).astype(x.dtype)
    try:
        result = lagged(joined(earlier, x), weights)
    except ValueError:
        raise InputError(
            "x, before and the weights differ on their leading axes. Each has its days or its lags last."
        ) from None
    return result if xp is np else xp.specify_shape(result, (*result.type.shape[:-1], shape[-1]))
