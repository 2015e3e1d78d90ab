"""Regions that share borders. Each keeps the terms of its own model, and for each border and day

    R_t^region − R_t^neighbour ~ Laplace with the border's rate

The border and time terms share a normalising constant that has no closed form, so no rate can be drawn from
a conjugate law. All are given.
"""

from collections.abc import Callable

import pandas as pd
import pymc as pm

from pymc_rt.models.priors import border_prior
from pymc_rt.models.published import Dims, Value
from pymc_rt.tools.arrays import Array


def spatial_model(
    terms: Callable[[Dims], Value], regions: list[str], dates: pd.Index, pairs: Array, rates: Array
) -> pm.Model:
    """`terms` adds the regions' own terms and returns R. `pairs` holds positions in `regions`."""
    with pm.Model(model=None, coords={"region": regions, "date": dates}) as model:
        border_prior("borders", terms(("region", "date")), pairs, rates)
    return model
