"""Checks that each axis of a renewal's arguments means what `Renewal` takes it to mean."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_rt.errors import InputError, ReliabilityWarning

# None is a length that is not known before the model runs.
Shape: TypeAlias = tuple[int | None, ...]

_TIME = {"t", "time", "times", "day", "days", "date", "dates", "week", "weeks"}
_TRANSPOSE = (
    "The days must be on the last axis, after the epidemics. Transpose R, and put dims in that order."
)


def _is_time(dim: str | None, model: pm.Model) -> bool:
    first = (model.coords.get(dim) or [None])[0]
    return isinstance(first, datetime.date | np.datetime64) or str(dim).casefold() in _TIME


def _clash(*shapes: Shape) -> bool:
    return any(len(set(lengths) - {None, 1}) > 1 for lengths in zip_longest(*(each[::-1] for each in shapes)))


def check_axes(
    R: pt.TensorVariable, epidemics: Mapping[str, Shape], dims: Sequence[str | None], lags: int
) -> None:
    """`epidemics` has the leading axes of each other argument that was given."""
    model, shape = pm.modelcontext(None), R.type.shape
    for named in (dims, model.named_vars_to_dims.get(R.name, ())):
        if named and not _is_time(named[-1], model) and any(_is_time(dim, model) for dim in named):
            raise InputError(f"The dimensions {tuple(named)} have the days first. {_TRANSPOSE}")
    for name in epidemics.keys() & {"seed", "superspreading", "population"}:
        own = epidemics[name]
        if len(own) >= max(R.ndim, 2) or (R.ndim == 1 and own == shape != (None,)):
            raise InputError(
                f"{name} is one number for each epidemic, so it has no axis of days. Drop that axis."
                + " Earlier days' infections go in history." * (name == "seed")
            )
    lengths = tuple(None if model.coords.get(dim) is None else len(model.coords[dim]) for dim in dims)
    if _clash(shape[:-1], *epidemics.values()) or _clash(shape, lengths):
        if R.ndim > 1 and not (_clash(shape[:0:-1], *epidemics.values()) or _clash(shape[::-1], lengths)):
            raise InputError(f"R has the shape {shape}, so its days seem to come first. {_TRANSPOSE}")
        if _clash(shape[:-1], *epidemics.values()):
            given = ", ".join(f"{name} {own}" for name, own in {"R": shape[:-1], **epidemics}.items() if own)
            raise InputError(
                f"The arguments are for different numbers of epidemics: {given}. Give each one value, or one "
                "for each epidemic."
            )
        raise InputError(f"R has the shape {shape}, but dims {tuple(dims)} have {lengths}. Correct either.")
    by_epidemic = [name for name, own in epidemics.items() if set(own) - {1}]
    if dims and len(dims) <= (axes := max(R.ndim - 1, *map(len, epidemics.values()))):
        raise InputError(
            f"dims needs {axes + 1} names, the epidemics' and then the days'."
            + " A seed is one day's infections for each epidemic, and earlier days' go in history."
            * ("seed" in by_epidemic)
        )
    if not dims and R.ndim == 1 and by_epidemic == ["seed"]:
        _warn(
            "seed has several values, so each starts an epidemic of its own. If they are the infections of "
            "earlier days, give them as history. If they are epidemics, name that axis in dims."
        )
    if not (dims or by_epidemic) and R.ndim == 2 and (shape[1] or lags) < min(lags, shape[0] or 0):
        _warn(
            f"R is read as {shape[0]} epidemics of {shape[1]} days. If its days come first, transpose it. "
            "If not, name its axes in dims."
        )


def _warn(message: str) -> None:
    warnings.warn(message, ReliabilityWarning, stacklevel=4)
