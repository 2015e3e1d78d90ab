"""The model behind `estimate`: the renewal model with inferred rates, relative outliers and a mixture."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_rt.models.priors import LaplaceTrend, Outlier
from pymc_rt.models.published import observe_counts

# Both rates are free of the size of the counts. λ_R keeps the papers' convention: the rate is λ_R / 4.
_MEAN_LAMBDA_R, _MEAN_LAMBDA_O = 400.0, 30.0
_OUTLIER_SHARE = 0.01


def modelled_days(days: pd.DataFrame) -> pd.DataFrame:
    """The days from the first that gets an R to the last."""
    first, last = np.flatnonzero(days.estimated)[[0, -1]]
    return days.iloc[first : last + 1]


def outlier_terms(days: dict[str, Any], lambda_O: Any, dims: tuple[str, ...]) -> Any:
    """Add B and O, given the columns of the table of days."""
    B = pm.Bernoulli("B", np.where(days["spike"] != 0, 0.9, _OUTLIER_SHARE), dims=dims)
    ordinary = pt.switch(days["assumed_scale"] > 0, days["assumed_scale"], days["ordinary_scale"] / lambda_O)
    return Outlier("O", 0.0, pt.switch(B, days["outlier_scale"], ordinary), dims=dims)


def robust_model(days: pd.DataFrame) -> pm.Model:
    days = modelled_days(days)
    columns = {name: column.to_numpy() for name, column in days.items()}
    with pm.Model(model=None, coords={"date": days.index}) as model:
        lambda_R = pm.Exponential("lambda_R", 1 / _MEAN_LAMBDA_R)
        lambda_O = pm.Exponential("lambda_O", 1 / _MEAN_LAMBDA_O)
        R = LaplaceTrend("R", b=4 * columns["bend_scale"][2:] / lambda_R, positive=True, dims="date")
        observe_counts(
            columns["observation"], columns["exposure"], R, outlier_terms(columns, lambda_O, ("date",))
        )
    return model
