"""`Estimate`: one place's R, as a table, a forecast, a picture and a file."""

from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_rt.compat import from_groups, groups_of
from pymc_rt.estimation import saved
from pymc_rt.estimation.fit import Fit
from pymc_rt.estimation.view import View, forecast_table, future_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimate:
    """The result of `estimate`.

    Attributes
    ----------
    idata : InferenceData or DataTree
        The posterior draws, for ArviZ.
    model : pymc.Model
        The model behind them.
    converged : bool
        Whether R-hat is at most 1.01 and the bulk effective sample size at least 400, on every day.
    notes, warnings : list of str
        What was repaired or assumed, and the reasons not to trust the result.
    serial_interval : SerialInterval
        The one that was used.
    """

    def __init__(self, fit: Fit, groups: dict[str, xr.Dataset] | None = None) -> None:
        self._sampled, self.idata = fit, from_groups((groups or {}) | {"posterior": fit.posterior})
        self.notes, self.warnings = fit.case.notes, fit.warnings
        self.converged, self.serial_interval = fit.convergence.reached, fit.case.interval

    def __getstate__(self) -> dict[str, object]:
        # A PyMC model cannot be pickled, and is rebuilt when next asked for.
        return {name: value for name, value in vars(self).items() if name != "model"}

    @cached_property
    def model(self) -> pm.Model:
        return self._sampled.case.method.model(self._sampled.case)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """One row a day. Intervals are equal-tailed, and a negative `doubling_time` is a halving time."""
        return View(fit_of(self)).summary_at(prob)

    def forecast(self, days: int = 7, prob: float = 0.95) -> pd.DataFrame:
        """R, the `count` that will be reported, and its `cumulative` total since the last observed day.

        It covers the `days` after the series, and assumes that the recent trend and way of reporting go on.
        """
        return forecast_table(future_of(fit_of(self), days), prob)

    def plot(self, forecast: int = 0) -> "Figure":
        """Draw the counts above and R below, with `forecast` days to come. Returns the Matplotlib figure."""
        from pymc_rt.presentation.chart import on_screen

        return on_screen(View(fit_of(self), forecast))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `load` and ArviZ open. An existing file is replaced only on success."""
        saved.save(path, fit_of(self), groups_of(self.idata))

    def __repr__(self) -> str:
        from pymc_rt.presentation.words import account

        return account(View(fit_of(self)))


def fit_of(estimate: Estimate) -> Fit:
    """The fit behind a result, with the draws that its `idata` holds now: the user may have thinned them."""
    return replace(estimate._sampled, posterior=groups_of(estimate.idata)["posterior"])
