"""`method="robust"`: repaired counts, regressed on their own past."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.data.days import Flag, RobustDays
from pymc_rt.data.ends import DoubtedEnd
from pymc_rt.data.fit import Fit, FitInputs, Future, Method, OwnChains, on_all_days, pooled
from pymc_rt.data.preparation import robust_days, stretch_of
from pymc_rt.data.record import Record, Remarks
from pymc_rt.data.settings import Settings
from pymc_rt.forecasting.future import mixed_future
from pymc_rt.forecasting.regression import RegressionProjection, with_last_days_by_law
from pymc_rt.models.published_data import Dims, Value
from pymc_rt.models.robust import RobustData
from pymc_rt.steps.gibbs_chain import RobustChain
from pymc_rt.tools.arrays import Array

if TYPE_CHECKING:
    import pymc as pm

_RATES = ("lambda_R", "lambda_O")


def data_of(days: RobustDays) -> RobustData:
    return RobustData(
        days.observation, days.exposure, days.bend_multiplier, days.spike, days.ordinary_scale,
        days.assumed_scale, days.outlier_scale,
    )  # fmt: skip


class Robust(Method[RobustDays]):
    name, days_type = "robust", RobustDays
    assumption = (
        "The smoothing and the size of reporting errors are inferred from the counts, in the Poisson model "
        "with Laplace priors of Abry, Fort, Pascal and Pustelnik."
    )
    takes, joint_variables = ("holidays",), ("R",)

    def prepare(
        self, record: Record, doubted_end: DoubtedEnd | None, settings: Settings
    ) -> tuple[RobustDays, Remarks]:
        days, notes = robust_days(stretch_of(record, doubted_end, settings), settings.serial_interval)
        return days, Remarks(notes)

    def model(self, inputs: FitInputs[RobustDays]) -> "pm.Model":
        from pymc_rt.models.graphs import robust_model

        days = inputs.days[inputs.days.model_rows]
        return robust_model(data_of(days), days.dates)

    def watched(self, inputs: FitInputs[RobustDays]) -> dict[str, Array]:
        return super().watched(inputs) | dict.fromkeys(_RATES, np.array(True))

    def kept_by_a_region(self, inputs: FitInputs[RobustDays]) -> list[str]:
        return ["R", *_RATES]

    def own_chains(self, inputs: FitInputs[RobustDays]) -> OwnChains:
        days = inputs.days[inputs.days.model_rows]
        data, seen = data_of(days), ~np.isnan(days.observation)

        def variables(records: Array) -> dict[str, tuple[tuple[str, ...], Array]]:
            free = RobustChain.unpack(data, records)
            return {name: (("date",)[: draws.ndim - 2], draws) for name, draws in free.items()}

        observed = {"date" if seen.all() else "observed_date": days.dates[seen].values}
        return OwnChains(
            new=partial(RobustChain, data),
            positions=RobustChain.positions(len(days)),
            variables=variables,
            coords={"date": days.dates},
            observed={"Z": xr.DataArray(days.observation[seen].astype("int64"), observed)},
        )

    def outlier_probability(self, inputs: FitInputs[RobustDays], posterior: xr.Dataset) -> Array:
        days = inputs.days
        by_row = on_all_days(days, days.model_rows, posterior["B"].values.mean(axis=(0, 1)), 0.0)
        by_row[np.isnan(days.observation)] = 0.0
        rows = np.nan_to_num(np.arange(len(days)) + days.to_observation, nan=-1).astype(int)
        return np.where(rows >= 0, by_row[rows], 0.0)

    def denoised(self, fit: Fit[RobustDays], R: Array) -> Array:
        return R * fit.inputs.days.infectiousness[fit.rows]

    def flags(self, fit: Fit[RobustDays]) -> Array:
        days = fit.inputs.days
        return days.flags | Flag.OUTLIER * ((fit.p_outlier > 1 / 2) & (days.spike == 0) & days.reported)

    def completed(
        self, inputs: FitInputs[RobustDays], posterior: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        R = posterior["R"]
        draws = with_last_days_by_law(inputs, pooled(R), inputs.days.rows_of(R["date"].values), rng)
        return posterior.assign(R=R.copy(data=draws.reshape(R.shape)))

    def future(self, fit: Fit[RobustDays], factors: pd.Series) -> Future:
        projection = partial(RegressionProjection, fit.inputs.days.ordinary_scale, fit.draws("lambda_O"))
        return mixed_future(fit, projection, factors)

    def joint_terms(self, fits: list[Fit[RobustDays]], dates: pd.Index) -> Callable[[Dims], Value]:
        from pymc_rt.models.graphs import robust_terms

        regions = [data_of(fit.inputs.days[fit.inputs.days.rows_of(dates)]) for fit in fits]
        lambda_R, lambda_O = np.array([[[np.median(fit.draws(name))] for fit in fits] for name in _RATES])
        stacked = RobustData(*map(np.stack, zip(*regions, strict=True)))
        return partial(robust_terms, stacked, lambda_R, lambda_O)
