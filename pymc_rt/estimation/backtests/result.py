"""`Backtest`: the tables of a backtest, and their scores."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError
from pymc_rt.estimation.backtests import scores
from pymc_rt.estimation.backtests.refits import BAND, Refitted
from pymc_rt.estimation.backtests.schedule import Schedule
from pymc_rt.forecasting.future import LEVELS
from pymc_rt.report import backtest as report
from pymc_rt.report.changes import trend_of
from pymc_rt.report.words import Subject
from pymc_rt.tools.files import replacing
from pymc_rt.tools.series import Moment, day_after

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORECASTS = ["region", "as_of", "horizon", "observed", "median", "lower", "upper", "wis", "baseline_wis"]
_ESTIMATES = ["region", "as_of", "date", *BAND, "trend", "R_later", "status", "reason"]
_LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975, "inner_lower": 0.25, "inner_upper": 0.75}


class Backtest:
    """The result of `backtest`. Printing it gives the verdict. With regions, its tables have a `region`.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each `as_of` and `horizon`, of which 1 is the seven days after `as_of`. It has what was
        `observed`, the `median` with its 95% interval from `lower` to `upper`, and the weighted interval
        scores `wis` and `baseline_wis`. A week that is not yet known has no scores, and nor has one that
        was still filling in or that later reports show to be a fault.
    quantiles : pandas.DataFrame
        `as_of`, `horizon`, `quantile` and `value`, at the hubs' 23 levels.
    estimates : pandas.DataFrame
        A row for each `as_of`: the answer's `date`, `R`, `R_lower`, `R_upper` and `trend`; `R_later`, which
        the latest data give for that date; and the fit's `status`, with its `reason`.

    Examples
    --------
    >>> counts = rt.simulate("waves", days=100, random_seed=0)["count"]
    >>> test = rt.backtest(counts, serial_interval="Covid-19", dates=2, weeks=2, random_seed=0)
    >>> test.scores(by="horizon").n.tolist(), len(test.quantiles), len(test.estimates)
    ([2, 2], 92, 2)
    """

    def __init__(
        self,
        schedule: Schedule,
        dates: list[Moment],
        weeks: int,
        found: Mapping[tuple[Hashable, Moment], Refitted],
    ) -> None:
        """`found` is by place and date, which is None for the fit in hindsight."""
        fits = {
            (name, day): found[name, day] for name in schedule.names for day in dates if (name, day) in found
        }
        later = {
            name: _by_day(fit, schedule.end) for (name, day), fit in found.items() if day is None and fit.R
        }
        forecast = {key: fit for key, fit in fits.items() if fit.quantiles}
        values = np.array([fit.quantiles for fit in forecast.values()], float).reshape(-1, len(LEVELS))
        baselines = np.array([fit.baseline for fit in forecast.values()], float).reshape(values.shape)
        horizons = [(name, day, ahead) for name, day in forecast for ahead in range(1, weeks + 1)]
        rows = pd.DataFrame(horizons, columns=_FORECASTS[:3])
        observed, unscored = schedule.outcomes(
            [(name, day_after(day, WEEK * ahead)) for name, day, ahead in horizons]
        )
        scored = rows.assign(
            observed=observed,
            **{name: values[:, np.isclose(LEVELS, level)][:, 0] for name, level in _LEVELS.items()},
            wis=scores.weighted_interval_score(observed, values),
            baseline_wis=scores.weighted_interval_score(observed, baselines),
            bias=scores.bias(observed, values),
            coverage_50=scores.covers(observed, values, 0.5),
            coverage_95=scores.covers(observed, values, 0.95),
        )
        answers = [_answer(name, day, fit, later.get(name)) for (name, day), fit in fits.items()]
        estimates = pd.DataFrame(answers, columns=_ESTIMATES)
        quantiles = rows.loc[rows.index.repeat(len(LEVELS))]
        quantiles = quantiles.assign(quantile=np.tile(LEVELS, len(rows)), value=values.ravel())
        self.forecasts, self.quantiles, self.estimates = (
            table.drop(columns=[] if schedule.several else "region").reset_index(drop=True)
            for table in (scored[_FORECASTS], quantiles, estimates)
        )
        self._view = report.BacktestView(
            scored, estimates, schedule.several, schedule.labels, dates, weeks, schedule.end,
            schedule.settings.effort, schedule.tests_revisions, later,
            {name: truth.by_week[truth.daily.notna()] for name, truth in schedule.truth.items()},
            any(truth.is_level for truth in schedule.truth.values()), unscored,
        )  # fmt: skip

    def scores(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Means over the forecasts whose week is known.

        Parameters
        ----------
        by : str or list of str, optional
            Any of "horizon", "as_of" and "region". The default is one row for all.

        Returns
        -------
        pandas.DataFrame
            Their number `n`; `wis`; `relative`, which is that over the baseline's; `bias`, from -1 for always
            too low to 1 for always too high; and the shares `coverage_50` and `coverage_95`.
        """
        groups = [by] if isinstance(by, str) else list(by or [])
        known = [name for name in _FORECASTS[:3] if name in self.forecasts]
        if not set(groups) <= set(known):
            raise InputError(f"by must be among {', '.join(map(repr, known))}, not {by!r}.")
        return self._view.scores(groups)

    def plot(self, region: Hashable | None = None) -> "Figure":
        """Draw the past forecasts over what happened, and R as it stood beside R in hindsight.

        Parameters
        ----------
        region : optional
            The default is the one with the largest values.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if region is not None and region not in self._view.truth:
            raise InputError(f"There is no region {region!r} with data. Choose one of those in forecasts.")
        return report.on_screen(self._view, region)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the page that the command writes: the verdict, the scores and the charts.

        Parameters
        ----------
        path : str or path
            An HTML file, which needs nothing outside itself. An existing one is replaced only on success.
        """
        with replacing(path) as file:
            file.write(report.backtest_page(self._view, Subject()).encode(errors="replace"))

    def __repr__(self) -> str:
        return "\n".join(report.verdict(self._view))


def _by_day(fit: Refitted, day: Moment) -> pd.DataFrame:
    days = [day_after(day, -fit.back - back) for back in range(len(fit.R or []))]
    return pd.DataFrame(fit.R, days[::-1], BAND)


def _answer(name: Hashable, day: Moment, fit: Refitted, later: pd.DataFrame | None) -> dict[str, object]:
    row = {"region": name, "as_of": day, "status": fit.status, "reason": fit.reason}
    if fit.R is not None:
        date = day_after(day, -fit.back)
        row |= dict(zip(BAND, fit.R[0], strict=True))
        row |= {"date": date, "R_later": np.nan if later is None else later["R"].get(date, np.nan)}
    return row | {"trend": trend_of(fit.p_growing)}
