"""The PyMC models behind `estimate`: that of `models.robust`, and regions that share borders.

Each region keeps the terms of its own model, and for each border and day

    R_t^region − R_t^neighbour ~ Laplace with the border's rate

The border and time terms share a normalising constant that has no closed form, so no rate can be drawn from
a conjugate law. All are given.
"""

from collections.abc import Callable

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rt.models.priors import Outlier
from pymc_rt.models.published import observe_counts, trend
from pymc_rt.models.published_data import Dims, Value
from pymc_rt.models.robust import MEAN_LAMBDA_O, MEAN_LAMBDA_R, RobustData
from pymc_rt.tools.arrays import Array


def robust_terms(data: RobustData, lambda_R: Value, lambda_O: Value, dims: Dims) -> Value:
    """Add R, B, O and Z to the open model, and return R."""
    R = trend(lambda_R, data.bend_multiplier[..., 2:], dims=dims)
    B = pm.Bernoulli("B", data.outlier_share, dims=dims)
    ordinary = pt.switch(data.assumed_scale > 0, data.assumed_scale, data.ordinary_scale / lambda_O)
    O = Outlier("O", 0.0, pt.switch(B, data.outlier_scale, ordinary), dims=dims)
    observe_counts(data.observation, data.exposure, R, O, dims)
    return R


def robust_model(data: RobustData, dates: pd.Index) -> pm.Model:
    with pm.Model(model=None, coords={"date": dates}) as model:
        lambda_R = pm.Exponential("lambda_R", 1 / MEAN_LAMBDA_R)
        lambda_O = pm.Exponential("lambda_O", 1 / MEAN_LAMBDA_O)
        robust_terms(data, lambda_R, lambda_O, ("date",))
    return model


def border_prior(name: str, R: Variable, pairs: Array, rates: Array) -> None:
    """Add Laplace terms on the differences between pairs of rows of R, in a form that BandedGibbs knows."""
    gaps = pt.abs(R[pairs[:, 0]] - R[pairs[:, 1]]).sum(axis=-1)
    pm.Potential(name, -(rates * gaps).sum()).tag.borders = (R, pairs, rates)


def spatial_model(
    terms: Callable[[Dims], Value], regions: list[str], dates: pd.Index, pairs: Array, rates: Array
) -> pm.Model:
    """`terms` adds the regions' own terms and returns R. `pairs` holds positions in `regions`."""
    with pm.Model(model=None, coords={"region": regions, "date": dates}) as model:
        border_prior("borders", terms(("region", "date")), pairs, rates)
    return model
