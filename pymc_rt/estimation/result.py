"""`Estimate`: one place's R, as a table, a forecast, a picture and a file."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Literal

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_rt.data.fit import Fit, Scenario
from pymc_rt.errors import InputError
from pymc_rt.estimation import previous, saved
from pymc_rt.forecasting import hub
from pymc_rt.forecasting.future import future_of
from pymc_rt.forecasting.hub_config import Config
from pymc_rt.forecasting.introductions import probability_ended
from pymc_rt.report import latest
from pymc_rt.report.changes import Answer, Answers, Change, comparable
from pymc_rt.report.view import View, forecast_of
from pymc_rt.report.words import Subject, account
from pymc_rt.tools.groups import from_groups, groups_of
from pymc_rt.tools.series import Day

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
        Whether R-hat and the bulk effective sample size are within the effort's limits on every day: 1.01
        and 400 by default, 1.1 and 40 for "quick", and 1.005 and 1,600 for "thorough".
    effort : str
        The one that was used.
    notes, warnings : list of str
        What was repaired or assumed, and the reasons not to trust the result.
    serial_interval : SerialInterval
        The one that was used.

    Examples
    --------
    >>> counts = rt.simulate(1.3, days=50, random_seed=0)["count"]
    >>> fit = rt.estimate(counts, serial_interval="Covid-19", random_seed=0, progressbar=False)
    >>> fit.converged, len(fit.summary()), len(fit.forecast(14))
    (True, 50, 14)
    >>> second_week = fit.forecast_draws(14).iloc[:, 7:].sum(axis=1)
    >>> lower, upper = second_week.quantile([0.025, 0.975])
    """

    def __init__(self, fit: Fit, groups: dict[str, xr.Dataset] | None = None) -> None:
        self._sampled, self.idata = fit, from_groups((groups or {}) | {"posterior": fit.posterior})
        self.notes, self.warnings = fit.inputs.notes, fit.warnings
        self.converged, self.serial_interval = fit.convergence.reached, fit.inputs.interval
        self.effort = fit.convergence.effort

    def __getstate__(self) -> dict[str, object]:
        # A PyMC model cannot be pickled, and is rebuilt when next asked for.
        return {name: value for name, value in vars(self).items() if name != "model"}

    @cached_property
    def model(self) -> pm.Model:
        return self._sampled.inputs.method.model(self._sampled.inputs)

    def summary(self, prob: float = 0.95, *, signal: str | None = None) -> pd.DataFrame:
        """One row a day.

        Parameters
        ----------
        prob : float
            The probability in each interval, which is equal-tailed.
        signal : str, optional
            The signal whose values, outliers and flags are given. The default is the first.

        Returns
        -------
        pandas.DataFrame
            `R` and `denoised`, each with `_lower` and `_upper`; `p_above_1`, `growth_rate`, `doubling_time`
            (negative for a halving time), `count`, `p_outlier` and `flag`. The latent method adds
            `infections` and `nowcast`, with their intervals. For a level, `count` is the geometric mean of
            the day's detections, or 0 if it has none.
        """
        return View(fit_of(self).showing(signal)).summary_at(prob)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """What one unit more of each covariate multiplies R by, and of each effect its signal.

        Parameters
        ----------
        prob : float
            The probability in each interval.

        Returns
        -------
        pandas.DataFrame
            `median`, `lower` and `upper`, with a row for each by its label. The latent method also has rows
            for holidays.
        """
        return View(fit_of(self)).effects_at(prob)

    def forecast(
        self,
        days: int = 7,
        prob: float = 0.95,
        *,
        signal: str | None = None,
        transmission: Scenario | None = None,
        by: Literal["day", "week"] = "day",
    ) -> pd.DataFrame:
        """The days after the series, if growth goes on as in other epidemics and reporting stays as it is.

        Parameters
        ----------
        days : int
            How many, up to 365.
        prob : float
            The probability in each interval.
        signal : str, optional
            The signal to forecast. The default is the first.
        transmission : float or Series, optional
            A scenario: a factor on R from the first day of the forecast, or factors by date, of which each
            holds until the next.
        by : {"day", "week"}
            With "week", each row is for the seven days up to its date, and the days are rounded up to weeks.

        Returns
        -------
        pandas.DataFrame
            `R`, the `count` that will be reported, and its `cumulative` total, each with its interval.
            With a truncation, counts are as they will be once complete. A level has no cumulative.
        """
        return forecast_of(fit_of(self).showing(signal), days, prob, transmission, by)

    def peak(self, start: Day | None = None, end: Day | None = None, prob: float = 0.95) -> pd.DataFrame:
        """The highest week, among those that are counted and those that are forecast.

        Parameters
        ----------
        start, end : str, date or int, optional
            The weeks that end on these days or between them are looked at. The defaults are the fit's first
            day, and 26 weeks after its last.
        prob : float
            The probability in each interval.

        Returns
        -------
        pandas.DataFrame
            One row: the week's last `date` and its `size`, each with `_lower` and `_upper`, and `p_passed`,
            the probability that the week is over.
        """
        view = View(fit_of(self))
        return pd.DataFrame([view.peak(start, end, prob)], pd.Index([view.name], name="region"))

    def forecast_draws(
        self, days: int = 7, *, signal: str | None = None, transmission: Scenario | None = None
    ) -> pd.DataFrame:
        """The draws behind the `count` of `forecast`, from which any total has its own interval.

        Parameters
        ----------
        days : int
            How many, up to 365.
        signal : str, optional
            The signal to forecast. The default is the first.
        transmission : float or Series, optional
            As for `forecast`.

        Returns
        -------
        pandas.DataFrame
            Reported counts, with a row for each draw and a column for each date.
        """
        future = future_of(fit_of(self).showing(signal), days, transmission)
        return pd.DataFrame(future.reported, columns=future.dates).rename_axis("draw")

    def probability_ended(self) -> float:
        """The probability that the infections so far cause no more, as of the fit's last day.

        To ask about a later day, fit with `end` and `complete=True`, which say that there has been no case
        since the last row. It allows for infections that are not yet reported, and assumes that every case is
        eventually counted. New introductions are left aside.

        Returns
        -------
        float
        """
        return probability_ended(fit_of(self))

    def latest(self, since: previous.Since | None = None) -> pd.DataFrame:
        """One row, for the day that the printed answer is about.

        Parameters
        ----------
        since : Estimate, RegionalEstimates, str or path, optional
            An earlier result, the file that it was saved in, or the command's folder. It must be of the
            same series, with the same settings.

        Returns
        -------
        pandas.DataFrame
            `date`, `R` with its interval, `p_above_1`, `growth_rate`, `doubling_time`, `trend`, `last_week`,
            `next_week` with its interval, `p_rise` and `warnings`. With `since`, also the earlier answer's
            `previous_date`, `previous_R` and `previous_trend`, and `revised_R`, this fit's R for that date.
        """
        view = View(fit_of(self))
        row = latest.row_of(view)
        if since is not None:
            row |= latest.since_row(view.summary, self._earlier(since))
        return latest.latest_table({view.name: row}, since is not None)

    def _earlier(self, since: previous.Since) -> Answer | None:
        name = self._sampled.inputs.name
        return comparable(previous.earlier_answers(since, [name]), self._answers()).get(name)

    def _answers(self) -> Answers:
        return previous.by_name([self._sampled.inputs.name], {0: Answer.of(View(fit_of(self)))}, [])

    def hub_table(
        self,
        reference_date: Day,
        *,
        target: str | Sequence[str],
        horizons: Iterable[int] | None = None,
        location: str | Sequence[str] | None = None,
        config: Config | None = None,
        current_horizon: int | None = None,
    ) -> pd.DataFrame:
        """Forecasts of weekly totals or levels, and of their peak, as the table that a hubverse hub takes.

        Parameters
        ----------
        reference_date : str or date
            The date of the round. For FluSight, the Saturday after the submission.
        target : str or list of str
            The hub's name for what is forecast, such as "wk inc flu hosp".
        horizons : iterable of int, optional
            The default is all that `config` allows, or else 0 to 3. Days already counted are part of a week.
        location : str or list of str, optional
            The hub's code for the place, such as "06". The default is the file's, or else its name. A list
            also gives the values of other task ids, such as an age group.
        config : path or dict, optional
            The hub's `tasks.json`, from which the table is built and against which it is checked.
        current_horizon : int, optional
            The horizon of the latest week that ends on or before `reference_date`. It is needed unless the
            hub dates its rounds on the last day of a week, in which case the default is 0.

        Returns
        -------
        pandas.DataFrame
            The hub's task ids, `output_type`, `output_type_id` and `value`. Without `config`, the task ids
            and the 23 quantiles are FluSight's.
        """
        fit = fit_of(self)
        submission = hub.Submission.of(reference_date, target, horizons, config, current_horizon)
        labels = hub.labels_of(fit, fit.inputs.name, location)
        if config is None and not labels[0]:
            raise InputError("location must be the hub's own text for it, such as '06', not None.")
        return submission.table([submission.rows(fit, labels)])

    def plot(self, forecast: int = 0, *, transmission: Scenario | None = None) -> "Figure":
        """Draw the counts above and R below.

        Parameters
        ----------
        forecast : int
            The days of forecast to add.
        transmission : float or Series, optional
            A scenario, as for `forecast`. It is drawn beside the forecast.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from pymc_rt.report.charts import on_screen

        return on_screen(View(fit_of(self), forecast, transmission))

    def report(
        self,
        path: str | PathLike[str],
        forecast: int = 28,
        *,
        transmission: Scenario | None = None,
        since: previous.Since | None = None,
    ) -> None:
        """Write the page that the command writes: the trend, the next weeks, the peak and the assumptions.

        Parameters
        ----------
        path : str or path
            An HTML file, which needs nothing outside itself. An existing one is replaced only on success.
        forecast : int
            The days of forecast. With 0, the page has no table of weeks and no peak.
        transmission : float or Series, optional
            A scenario, as for `forecast`. It is shown beside the forecast, with the cases that it averts.
        since : Estimate, RegionalEstimates, str or path, optional
            An earlier result to compare with, as for `latest`.
        """
        from pymc_rt.report import charts, pages

        view = View.for_a_page(fit_of(self), forecast, transmission)
        change = None if since is None else Change.of(view, self._earlier(since))
        pages.write(path, pages.estimate_page(view, charts.estimate_pngs(view), change, Subject()))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `load` and ArviZ open.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only on success.
        """
        saved.save(path, fit_of(self), groups_of(self.idata))

    def __repr__(self) -> str:
        return account(View(fit_of(self)))


def fit_of(estimate: Estimate) -> Fit:
    """The fit behind a result, with the draws that its `idata` holds now: the user may have thinned them."""
    fit, posterior = estimate._sampled, groups_of(estimate.idata)["posterior"]
    is_as_saved = fit.saved_summaries and posterior["R"].equals(fit.posterior["R"])
    return replace(fit, posterior=posterior, saved_summaries=fit.saved_summaries if is_as_saved else ())
