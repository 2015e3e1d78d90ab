"""Stops a posterior prediction from drawing a fitted path again from its prior, because it got longer."""

import weakref
from collections.abc import Callable

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.tools.compat import prediction_under_way

_checked = weakref.WeakSet[Callable[..., object]]()


def require_fitted_days() -> None:
    """For the draws of a `Renewal` or a `LaplaceTrend`. PyMC redraws a variable whose shape has changed."""
    if (call := prediction_under_way()) is None or call.sampler in _checked:
        return
    for variable in call.model.free_RVs:
        is_path = getattr(variable.owner.op, "name", None) in ("renewal", "laplace_trend")
        if is_path and variable.name in call.draw:
            fitted, days = (
                np.shape(call.draw[variable.name])[-1],
                variable.shape[-1].eval(mode="FAST_COMPILE"),
            )
            if days != fitted:
                raise InputError(
                    f"{variable.name} was fitted on {fitted} days and now has {days}, so PyMC would draw all "
                    "of it again from its prior. To forecast, leave the data as they were, and add a "
                    "LaplaceTrend with init=trend[-2:] and a Renewal with history=infections."
                )
    _checked.add(call.sampler)
