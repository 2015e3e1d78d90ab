"""`Estimate`: one place's R, as a table, a forecast, a picture and a file."""

import math
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.compat import groups_of
from pymc_rt.delays.serial_interval import SerialInterval, growth_rate
from pymc_rt.errors import InputError
from pymc_rt.estimation import storage
from pymc_rt.estimation.forecast import Future, project
from pymc_rt.estimation.published import published_model
from pymc_rt.estimation.sampling import Convergence
from pymc_rt.models.robust import robust_model
from pymc_rt.reporting import flags
from pymc_rt.series import PUBLISHED_LAMBDA_O, day_label, published_lambda_R

LONGEST_FORECAST = 365


@dataclass(frozen=True)
class Account:
    """What a result holds besides arrays. Its fields are part of the saved format."""

    name: str
    method: str
    serial_interval: list[float]
    notes: list[str]
    data_warnings: list[str]
    warnings: list[str] = field(default_factory=list)
    rhat: float = math.inf
    ess: float = 0.0

    def concluded(self, warnings: list[str], diagnosis: Convergence) -> "Account":
        return replace(self, warnings=warnings, rhat=diagnosis.rhat, ess=diagnosis.ess)

    @property
    def convergence(self) -> Convergence:
        return Convergence(self.rhat, self.ess)


def model_of(days: pd.DataFrame, method: str) -> Any:
    return published_model(days) if method == "paper" else robust_model(days)


class Estimate:
    """The result of `estimate`.

    Attributes
    ----------
    idata, model
        The posterior draws for ArviZ, and the PyMC model behind them.
    converged
        Whether R-hat is at most 1.01 and the bulk effective sample size at least 400, on every day.
    notes, warnings
        What was repaired or assumed, and the reasons not to trust the result.
    """

    def __init__(self, idata: Any, days: pd.DataFrame, account: Account, model: Any = None) -> None:
        self.idata, self._days, self._account, self._model = idata, days, account, model
        self.notes, self.warnings = account.notes, account.warnings
        self.converged = account.convergence.reached
        self.serial_interval = SerialInterval(account.serial_interval)

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model cannot be pickled, and is rebuilt when next asked for.
        return vars(self) | {"_model": None}

    @property
    def model(self) -> Any:
        if self._model is None:
            self._model = model_of(self._days, self._account.method)
        return self._model

    def _draws(self, name: str) -> Array:
        """A row a draw and a column a day of the table, NaN where no R is given."""
        variable = self.idata.posterior[name]
        draws = np.full((variable.sizes["chain"] * variable.sizes["draw"], len(self._days)), np.nan)
        draws[:, self._days.index.get_indexer(variable["date"].values)] = variable.values.reshape(
            len(draws), -1
        )
        return np.where(self._days.estimated, draws, np.nan)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """One row a day. Intervals are equal-tailed, and a negative `doubling_time` is a halving time."""
        days, R = self._days, self._draws("R")
        if self._account.method == "paper":
            denoised = self._draws("denoised")
        else:
            denoised = R * days.infectiousness.to_numpy()
        table = pd.DataFrame(_band("R", R, prob), index=days.index)
        table["p_above_1"] = np.where(days.estimated, (R > 1).mean(axis=0), np.nan)
        table["growth_rate"] = growth_rate(table.R, self.serial_interval)
        table["doubling_time"] = math.log(2) / table.growth_rate
        table["count"] = days["count"]
        table = table.assign(**_band("denoised", denoised + days.imported.to_numpy(), prob))
        table["p_outlier"] = days.p_outlier
        unnamed = (
            (days.p_outlier > 0.5) & (days.spike == 0) & days.reported & (self._account.method != "paper")
        )
        table["flag"] = flags.joined({flags.OUTLIER: unnamed, flags.EXTREME: days.extreme}, days.flag)
        return table[days.shown]

    def forecast(self, days: int = 7, prob: float = 0.95) -> pd.DataFrame:
        """R, the `count` that will be reported, and its `cumulative` total since the last observed day.

        It covers the `days` after the series, and assumes that the recent trend and way of reporting go on.
        """
        future = self._future(days)
        columns = _band("R", future.R, prob) | _band("count", future.reported, prob)
        return pd.DataFrame(columns | _band("cumulative", future.reported.cumsum(axis=1), prob), future.dates)

    def _future(self, days: Any) -> Future:
        if isinstance(days, bool) or not isinstance(days, Integral) or not 1 <= int(days) <= LONGEST_FORECAST:
            raise InputError(f"A forecast lasts 1 to {LONGEST_FORECAST} whole days, not {days!r}.")
        posterior = self.idata.posterior
        if self._account.method == "paper":
            rates = (
                published_lambda_R(self._days.observation[self._days.shown].to_numpy()),
                PUBLISHED_LAMBDA_O,
            )
        else:
            rates = posterior["lambda_R"].values.ravel(), posterior["lambda_O"].values.ravel()
        R = posterior["R"].values.reshape(-1, posterior["R"].sizes["date"])
        first = int(self._days.index.get_indexer(posterior["date"].values[:1])[0])
        return project(self._days, R, first, *rates, self.serial_interval, int(days))

    def plot(self, forecast: int = 0) -> Any:
        """Draw the counts above and R below, with `forecast` days to come. Returns the Matplotlib figure."""
        from matplotlib import pyplot as plt

        figure = plt.figure(figsize=(9, 6), layout="constrained")
        self._draw(figure, forecast)
        return figure

    def _draw(self, figure: Any, forecast: int) -> None:
        from pymc_rt.presentation import chart

        ahead = None
        if forecast:
            future = self._future(forecast)
            ahead = pd.DataFrame(
                _band("R", future.R, 0.95) | _band("denoised", future.cases, 0.95), future.dates
            )
        chart.draw(figure, self.summary(), self.summary(0.5), ahead, self._account.name)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `load` and ArviZ open. An existing file is replaced only on success."""
        content = {"kind": "estimate", "account": vars(self._account), "unit": storage.unit_of(self._days)}
        with storage.replacing(path) as file:
            storage.write(file, groups_of(self.idata), {"day": self._days.reset_index()}, content)

    def _latest(self, summary: pd.DataFrame) -> pd.Series:
        """The row of the last day that has both an R and a report."""
        known = self._days.index[self._days.estimated & self._days.reported]
        return summary.loc[known[-1] if len(known) else summary.R.last_valid_index()]

    def _answer(self, summary: pd.DataFrame) -> list[str]:
        """The latest R, in sentences."""
        latest = self._latest(summary)
        interval = f"95% interval {latest.R_lower:.2f} to {latest.R_upper:.2f}"
        time = abs(latest.doubling_time)
        change = f"{'double' if latest.doubling_time > 0 else 'halve'} every {time:.{int(time < 10)}f} days"
        if time > 365:
            change = "stay about level, with a doubling or halving time of over a year"
        if latest.R_lower < 1 < latest.R_upper:
            change += ", but the interval allows both growth and decline"
        return [
            f"R was {latest.R:.2f} on {day_label(latest.name)} ({interval}).",
            f"The probability that R exceeds 1 is {chance_in_words(latest.p_above_1)}.",
            f"At that R, cases {change}.",
            *([f"That day is flagged: {latest.flag}."] if latest.flag else []),
        ]

    def __repr__(self) -> str:
        account, dates = self._account, self._days.index[self._days.shown]
        place = f" for {account.name}" if account.name else ""
        state = "converged" if self.converged else "NOT CONVERGED"
        span = f"{day_label(dates[0])} to {day_label(dates[-1])}"
        title = f"Estimate of R{place}, {span} ({account.method}, {state})"
        remarks = [f"Warning: {text}" for text in self.warnings] + [f"Note: {text}" for text in self.notes]
        return "\n".join([title, *self._answer(self.summary()), *remarks])


def chance_in_words(probability: float) -> str:
    """A few thousand draws cannot show certainty."""
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def _band(name: str, draws: Array, prob: Any) -> dict[str, Array]:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise InputError(f"prob must lie between 0 and 1, as in 0.95, not {prob!r}.")
    quantiles = np.quantile(draws, [0.5, (1 - float(prob)) / 2, (1 + float(prob)) / 2], axis=0)
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), quantiles, strict=True))
