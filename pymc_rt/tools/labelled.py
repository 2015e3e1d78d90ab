"""From the variables of `pymc.dims`, whose axes are known by name, to plain tensors and back."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_rt.errors import InputError

_TIME = {"t", "time", "times", "day", "days", "date", "dates", "week", "weeks"}


def is_labelled(value: object) -> bool:
    return isinstance(value, pt.Variable) and hasattr(value.type, "dims")


def dims_of(value: Any) -> tuple[str, ...]:
    return value.type.dims if is_labelled(value) else ()


def lowering(nodes: Iterable[object]) -> list[str]:
    """The rewrites without which labelled nodes can be neither run nor differentiated.

    On PyMC 5, to ask for them before `pymc.dims` is imported would make that import fail.
    """
    return ["lower_xtensor"] if any(map(is_labelled, nodes)) else []


def is_time(dim: str | None) -> bool:
    model = pm.Model.get_context(error_if_none=False)
    first = (({} if model is None else model.coords).get(dim) or [None])[0]
    return isinstance(first, datetime.date | np.datetime64) or str(dim).casefold() in _TIME


def with_labels(tensor: pt.TensorVariable, dims: Sequence[str]) -> Any:
    # Here, since importing it warns that it is experimental.
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=dims)


def in_place_of(old: Any, new: pt.TensorVariable) -> Any:
    """`new` with the type of `old`, which may be labelled."""
    new = new.astype(old.dtype)
    return old.type.filter_variable(with_labels(new, old.type.dims) if is_labelled(old) else new)


def _source(value: Any) -> pt.TensorVariable | None:
    """The tensor that it labels, if it is only that. It may carry the past of a `Renewal`."""
    is_cast = value.owner is not None and type(value.owner.op).__name__ == "XTensorFromTensor"
    return value.owner.inputs[0] if is_cast else None


def days_last(value: Any, name: str) -> tuple[str, ...]:
    """Its dimensions. Their own order means nothing, so the days are told by their name or their dates."""
    dims = dims_of(value)
    if len(dims) > 1 and sum(map(is_time, dims)) != 1:
        raise InputError(
            f"Which of {name}'s dimensions {dims} has the days? Call it 'day', or give it dates."
        )
    return tuple(sorted(dims, key=is_time))


def by_position(value: Any, name: str, leading: Sequence[str], has_row: bool = True) -> Any:
    """If labelled, a tensor that broadcasts along `leading`. With `has_row`, it has one other axis, last."""
    if not is_labelled(value):
        return value
    dims = value.type.dims
    shared, row = [dim for dim in leading if dim in dims], [dim for dim in dims if dim not in leading]
    if dims and len(row) != has_row:
        wanted = "one dimension" if has_row else "no dimension"
        raise InputError(f"{name} has the dimensions {dims}, but needs {wanted} besides {tuple(leading)}.")
    if (*shared, *row) != dims or (tensor := _source(value)) is None:
        tensor = value.transpose(*shared, *row).values
    absent = [axis for axis, dim in enumerate(leading) if dim not in dims]
    return pt.expand_dims(tensor, absent) if shared and absent else tensor


def along_days(delayed: Callable[..., pt.TensorVariable], x: Any, **rows: Any) -> Any:
    """`delayed(x, **rows)`, where some are labelled. The result is labelled if `x` is."""
    dims = days_last(x, "x")
    rows = {name: by_position(value, name, dims[:-1]) for name, value in rows.items()}
    result = delayed(by_position(x, "x", dims[:-1]), **rows)
    return with_labels(result, dims) if dims else result
