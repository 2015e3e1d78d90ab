"""A model's counts: their dimension, the data that `pm.set_data` replaces, and their Poisson law."""

import warnings
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor.random.basic import PoissonRV
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import register_numba_draw


def dimension(name: str, labels: Iterable[object]) -> str:
    """Add a dimension to the open model, and return its name.

    PyMC gives all submodels one set of dimensions, so one with other labels takes the submodel's prefix.
    """
    model, labels = pm.modelcontext(None), tuple(labels)
    if name in model.coords and model.coords[name] != labels:
        name = model.name_for(name)
    model.add_coord(name, labels)
    return name


class _CheckedData(TensorSharedVariable):
    """What `pm.Data` makes, but it refuses values that the model would misread."""

    stored_as: ClassVar[str]
    rule: ClassVar[str]

    @classmethod
    def add(cls, name: str, values: Array, dims: tuple[str, ...]) -> Self:
        model, kind = pm.modelcontext(None), pt.TensorType(cls.stored_as, shape=(None,))
        data = cls(name=model.name_for(name), type=kind, value=values.astype(cls.stored_as), strict=False)
        model.register_data_var(data, dims=dims)
        return data

    def set_value(self, new_value: ArrayLike, borrow: bool = False) -> None:
        values: Array = np.ma.filled(np.ma.asarray(new_value, dtype=float), np.nan)
        if not (np.isfinite(values) & (values >= 0)).all() or (values.astype(self.stored_as) != values).any():
            raise InputError(f"{self.name} must be {self.rule}")
        super().set_value(values.astype(self.stored_as))


class CountData(_CheckedData):
    stored_as = "int64"
    rule = "whole numbers from 0, one for each observed day. To leave out other days, build a new model."


class InfectiousnessData(_CheckedData):
    stored_as = "float64"
    rule = "finite and not negative on every day."


def _warn_of_negative_mean() -> None:
    warnings.warn(
        "In some draws R Φ + O is negative, which the model rules out, and Z is 0 there. Leave out each draw "
        "in which that happens on any observed day.",
        ReliabilityWarning,
        stacklevel=1,
    )


class _PoissonRV(PoissonRV):
    def rng_fn(self, rng: np.random.Generator, mean: Array, size: tuple[int, ...] | None) -> Array:
        if (mean < 0).any():
            _warn_of_negative_mean()
        return rng.poisson(np.maximum(mean, 0), size)


def _draw_one(rng: np.random.Generator, mean: Any) -> int:
    if mean < 0:
        with numba.objmode():
            _warn_of_negative_mean()
        return 0
    return rng.poisson(mean)


register_numba_draw(_PoissonRV, _draw_one)


class Poisson(pm.Poisson):
    """`pm.Poisson`, whose draws warn of a negative mean.

    The support R Φ + O ≥ 0 ties R, O and their rates together, so drawing them in turn cannot keep to it.
    """

    rv_op = _PoissonRV()
