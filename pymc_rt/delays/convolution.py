"""Sums over earlier days, of NumPy's arrays or of PyTensor's variables."""

import warnings
from contextlib import suppress
from typing import Literal

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pymc_rt.delays.past import Past, Series, joined, library_of, origin_of, shape_of
from pymc_rt.errors import InputError, ReliabilityWarning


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
