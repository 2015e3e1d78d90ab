"""`Backtest`: the tables of a backtest, and their scores."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_rt.data.rules import WEEK
from pymc_rt.data.settings import Settings
from pymc_rt.errors import InputError
from pymc_rt.estimation.backtests import scores
from pymc_rt.estimation.backtests.hindsight import Observed
from pymc_rt.estimation.backtests.refits import Refitted
from pymc_rt.forecasting.future import LEVELS
from pymc_rt.report import backtest as report
from pymc_rt.report import pages
from pymc_rt.report.changes import trend_of
from pymc_rt.report.words import Subject
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import Moment, day_after

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_R = ["R", "R_lower", "R_upper"]
_FORECASTS = ["region", "as_of", "horizon", "observed", "median", "lower", "upper", "wis", "baseline_wis"]
_ESTIMATES = ["region", "as_of", "date", *_R, "trend", "R_later", "status", "reason"]


@dataclass
class Findings:
    """Everything by the key of its place, which is "" for a lone series."""

    # What to call each place.
    labels: dict[Hashable, str]
    dates: list[Moment]
    weeks: int
    # The last day of the latest data.
    end: Moment
    truth: dict[Hashable, Observed]
    tests_revisions: bool
    settings: Settings
    baselines: dict[tuple[Hashable, Moment], Array] = field(default_factory=dict)
    fits: dict[tuple[Hashable, Moment], Refitted] = field(default_factory=dict)
    # By day, R with its interval from the latest data.
    later: dict[Hashable, pd.DataFrame] = field(default_factory=dict)

    def add(self, day: Moment | None, fits: Mapping[Hashable, Refitted]) -> None:
        """A day of None is the fit in hindsight."""
        for name, fit in fits.items():
            if day is not None:
                self.fits[name, day] = (
                    fit
                    if fit.quantiles is None
                    else fit._replace(quantiles=np.array(fit.quantiles, dtype=float))
                )
            elif fit.R is not None:
                days = [day_after(self.end, -fit.back - back) for back in range(len(fit.R))]
                self.later[name] = pd.DataFrame(fit.R, days[::-1], _R)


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

    def __init__(self, findings: Findings, several: bool) -> None:
        horizons = np.arange(1, findings.weeks + 1)
        keys = [
            (name, day) for name in findings.labels for day in findings.dates if (name, day) in findings.fits
        ]
        forecast = [key for key in keys if findings.fits[key].quantiles is not None]
        values, baselines = (
            np.array(each).reshape(-1, len(LEVELS))
            for each in (
                [findings.fits[key].quantiles for key in forecast],
                [findings.baselines[key] for key in forecast],
            )
        )
        rows = pd.DataFrame([(*key, h) for key in forecast for h in horizons], columns=_FORECASTS[:3])
        weekly = {name: each.by_week.loc[: findings.end].to_dict() for name, each in findings.truth.items()}
        ends = [(name, day_after(day, WEEK * int(ahead))) for name, day, ahead in rows.to_numpy()]
        unscored = {
            (name, end): reason
            for name, end in ends
            if end <= findings.end and (reason := findings.truth[name].unscored.get(end))
        }
        observed = np.array(
            [np.nan if key in unscored else weekly[key[0]].get(key[1], np.nan) for key in ends]
        )
        levels = {"median": 0.5, "lower": 0.025, "upper": 0.975, "inner_lower": 0.25, "inner_upper": 0.75}
        scored = rows.assign(
            observed=observed,
            **{name: values[:, np.isclose(LEVELS, level)][:, 0] for name, level in levels.items()},
            wis=scores.weighted_interval_score(observed, values),
            baseline_wis=scores.weighted_interval_score(observed, baselines),
            bias=scores.bias(observed, values),
            coverage_50=scores.covers(observed, values, 0.5),
            coverage_95=scores.covers(observed, values, 0.95),
        )
        estimates = pd.DataFrame([_estimate_row(findings, *key) for key in keys], columns=_ESTIMATES)
        quantiles = rows.loc[rows.index.repeat(len(LEVELS))].assign(
            quantile=np.tile(LEVELS, len(rows)), value=values.ravel()
        )
        self.forecasts, self.quantiles, self.estimates = (
            each.drop(columns=[] if several else "region").reset_index(drop=True)
            for each in (scored[_FORECASTS], quantiles, estimates)
        )
        self._view = report.BacktestView(
            scored, estimates, several, findings.labels, findings.dates, findings.weeks, findings.end,
            findings.settings.effort, findings.tests_revisions, findings.later,
            {name: truth.by_week[truth.daily.notna()] for name, truth in findings.truth.items()},
            any(truth.is_level for truth in findings.truth.values()), unscored,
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
        groups, known = (
            [by] if isinstance(by, str) else list(by or []),
            _FORECASTS[1 - self._view.several : 3],
        )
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
        pages.write(path, report.backtest_page(self._view, Subject()))

    def __repr__(self) -> str:
        return "\n".join(report.verdict(self._view))


def _estimate_row(findings: Findings, name: Hashable, day: Moment) -> dict[str, object]:
    fit, later = findings.fits[name, day], findings.later.get(name)
    row = {
        "region": name,
        "as_of": day,
        "trend": trend_of(np.nan),
        "status": fit.status,
        "reason": fit.reason,
    }
    if fit.headline is None:
        return row
    date = day_after(day, -fit.back)
    row |= dict(zip(_R, fit.headline, strict=False)) | {"date": date, "trend": trend_of(fit.headline[-1])}
    return row | {"R_later": np.nan if later is None else later["R"].get(date, np.nan)}
