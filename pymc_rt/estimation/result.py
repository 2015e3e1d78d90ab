"""`Estimate`, and what it has in common with the result of many regions."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from io import IOBase
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import pandas as pd

from pymc_rt.data.fit import Fit, Scenario
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation import saved
from pymc_rt.estimation.task import Groups
from pymc_rt.forecasting import hub
from pymc_rt.forecasting.future import future_of
from pymc_rt.forecasting.hub_config import Config
from pymc_rt.forecasting.origin import probability_ended
from pymc_rt.report import latest, words
from pymc_rt.report.changes import NOT_ESTIMATED, Answer, Answers, Change, comparable
from pymc_rt.report.view import View, forecast_of
from pymc_rt.report.words import Subject
from pymc_rt.tools.files import replacing, shown_source
from pymc_rt.tools.groups import from_groups, groups_of
from pymc_rt.tools.series import Day

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

Since: TypeAlias = "Result | str | PathLike[str]"
Location: TypeAlias = str | Sequence[str]

_MOST_REASONS = 10


class Shown(NamedTuple):
    """A result's page and chart, its rows of `latest()`, and its lines for the terminal."""

    page: str
    chart: bytes
    rows: dict[Hashable, dict[str, Any]]
    lines: list[str]


class Result(ABC):
    """The tables, the page and the file of one place or of many."""

    # The fits of the places that have an estimate. Every place, with the reason if it has none.
    _fits: Mapping[Hashable, Fit]
    _reasons: Mapping[Hashable, str]
    # The places' populations, and those places that neighbours informed.
    _sizes: Mapping[Hashable, float] = MappingProxyType({})
    _joined: Collection[Hashable] = ()

    @abstractmethod
    def _stacked(self, tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
        """One table from each place's table by date."""

    @abstractmethod
    def _shown(self, days: int, factor: Scenario | None, earlier: Answers | None, of: Subject) -> Shown: ...

    @abstractmethod
    def _write(self, file: IOBase) -> None: ...

    def __getstate__(self) -> dict[str, object]:
        # A PyMC model cannot be pickled, and is rebuilt when next asked for.
        return {name: value for name, value in vars(self).items() if name != "model"}

    def summary(self, prob: float = 0.95, *, signal: str | None = None) -> pd.DataFrame:
        """One row a day, or for regions one for each region and day.

        Parameters
        ----------
        prob : float
            The probability in each interval, which is equal-tailed.
        signal : str, optional
            The name of the signal to give, by default the first. Regions that lack it are left out.

        Returns
        -------
        pandas.DataFrame
            `R` and `denoised`, each with `_lower` and `_upper`; `p_above_1`, `growth_rate`, `doubling_time`
            (negative for a halving time), `count`, `p_outlier` and `flag`. The latent method adds
            `infections` and `nowcast`, with their intervals. For a level, `count` is the geometric mean of
            the day's detections, or 0 if it has none.
        """
        fits = self._fits
        having = [name for name in fits if signal in [own.name for own in fits[name].inputs.signals]]
        # If no place has the signal, the first says which there are.
        views = ((name, View(fits[name].showing(signal))) for name in having or fits)
        return self._stacked({name: view.summary_at(prob) for name, view in views})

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
        prob, signal
            As for `summary`.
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

        def table(name: Hashable, fit: Fit) -> pd.DataFrame:
            return forecast_of(fit.showing(signal), days, prob, transmission, by)

        return self._stacked(self._by_place(table, "The forecast"))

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
            A row for each place: the week's last `date` and its `size`, each with `_lower` and `_upper`, and
            `p_passed`, the probability that the week is over.
        """
        rows = self._by_place(lambda name, fit: View(fit).peak(start, end, prob), "The table of peaks")
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="region", tupleize_cols=False))

    def latest(self, since: "Since | None" = None) -> pd.DataFrame:
        """One row for each place, for the day that the printed answer is about.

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
            With a `population`, counts also have `last_week_per_100k` and `next_week_per_100k`.
        """
        earlier = None if since is None else self._compared_with(answers_in(since))
        rows = {name: latest.row_of(View(fit), self._sizes.get(name)) for name, fit in self._fits.items()}
        return self._latest(rows, earlier)

    def hub_table(
        self,
        reference_date: Day,
        *,
        target: str | Sequence[str],
        horizons: Iterable[int] | None = None,
        location: Location | Mapping[Hashable, Location] | None = None,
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
        location : str, list of str or dict, optional
            The hub's code for the place, such as "06". The default is the file's, or else its name. A list
            also gives the values of other task ids, such as an age group. For regions, give a dict by name.
        config : path or dict, optional
            The hub's `tasks.json`, from which the table is built and against which it is checked.
        current_horizon : int, optional
            The horizon of the latest week that ends on or before `reference_date`. It is needed unless the
            hub dates its rounds on the last day of a week, in which case the default is 0.

        Returns
        -------
        pandas.DataFrame
            The hub's task ids, `output_type`, `output_type_id` and `value`. Without `config`, the task ids
            and the 23 quantiles are FluSight's. Sample i of one region goes with sample i of another.
        """
        submission = hub.Submission(reference_date, target, horizons, config, current_horizon)
        fits = self._fits
        is_one = location is None or isinstance(self, Estimate)
        codes: Any = dict.fromkeys(fits, location) if is_one else location
        if not isinstance(codes, Mapping) or any(name not in codes for name in fits):
            raise InputError("location must be a dict that gives each region its own code, by its name.")
        if config is None and "" in fits and not hub.labels_of(fits[""], "", codes[""])[0]:
            raise InputError("location must be the hub's own text for it, such as '06', not None.")
        parts = self._by_place(
            lambda name, fit: submission.rows(fit, hub.labels_of(fit, name, codes[name])), "The hub's table"
        )
        return submission.table(parts.values())

    def report(
        self,
        path: str | PathLike[str],
        forecast: int = 28,
        *,
        transmission: Scenario | None = None,
        since: "Since | None" = None,
    ) -> None:
        """Write the page that the command writes: the trend, the next weeks, the peak and the assumptions.

        The page of regions has their total, a ranking of the places, and a chart of each.

        Parameters
        ----------
        path : str or path
            An HTML file, which needs nothing outside itself. An existing one is replaced only on success.
        forecast : int
            The days of forecast. With 0, the page has no table of weeks and no peak.
        transmission, since : optional
            As for `forecast` and `latest`. A scenario is shown beside the forecast, with the cases it averts.
        """
        from pymc_rt.report import pages

        earlier = None if since is None else self._compared_with(answers_in(since))
        pages.write(path, self._shown(forecast, transmission, earlier, Subject()).page)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `load` and ArviZ open.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only on success.
        """
        with replacing(path) as file:
            self._write(file)

    def _by_place(self, make: Callable[[Hashable, Fit], Any], what: str) -> dict[Hashable, Any]:
        """Each place's part of a table that needs a forecast. A warning calls that table `what`."""
        parts, lacking = {}, {}
        for name, fit in self._fits.items():
            try:
                parts[name] = make(name, fit)
            except InputError as error:
                if len(self._reasons) == 1:
                    raise
                lacking[name] = str(error)
        lacking |= {name: lacking.get(name, why) for name, why in self._reasons.items() if name not in parts}
        reasons = " ".join(f"{name}: {reason}" for name, reason in list(lacking.items())[:_MOST_REASONS])
        if not parts:
            raise InputError(f"No region has a forecast. {reasons}")
        if lacking:
            message = f"{what} lacks {len(lacking)} of {len(self._reasons)} regions. {reasons}"
            warnings.warn(message, ReliabilityWarning, stacklevel=3)
        return parts

    def _latest(self, rows: Mapping[Hashable, dict[str, object]], earlier: Answers | None) -> pd.DataFrame:
        """`rows` are those of the places that have an estimate."""
        table = {}
        for name, reason in self._reasons.items():
            table[name] = rows.get(name, {"trend": NOT_ESTIMATED, "warnings": reason})
            if earlier is not None:
                summary = View(self._fits[name]).summary if name in rows else None
                table[name] = table[name] | latest.since_row(summary, earlier.get(str(name)))
        return latest.latest_table(table, earlier is not None, bool(self._sizes))

    def _compared_with(self, earlier: Answers) -> Answers:
        """Those that can be set beside ours, under our names. A lone place may have none on one side."""
        now = answers_in(self)
        if len(earlier) == len(now) == 1 and "" in (*earlier, *now):
            earlier = dict(zip(now, earlier.values(), strict=True))
        if earlier.keys().isdisjoint(now):
            raise InputError(
                f"The earlier result is for {next(iter(earlier))!r} and has none of these places, such as "
                f"{next(iter(now))!r}. Give a result for the same places, under the same names."
            )
        return comparable(earlier, now)


class Estimate(Result):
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
    notes, warnings : list of str
        What was repaired or assumed, and the reasons not to trust the result.
    effort, serial_interval
        Those that were used.

    Examples
    --------
    >>> counts = rt.simulate(1.3, days=50, random_seed=0)["count"]
    >>> fit = rt.estimate(counts, serial_interval="Covid-19", random_seed=0, progressbar=False)
    >>> fit.converged, len(fit.summary()), len(fit.forecast(14))
    (True, 50, 14)
    >>> second_week = fit.forecast_draws(14).iloc[:, 7:].sum(axis=1)
    >>> lower, upper = second_week.quantile([0.025, 0.975])
    """

    def __init__(self, fit: Fit, groups: Groups | None = None) -> None:
        self._sampled, self._sampled_groups = fit, (groups or {}) | {"posterior": fit.posterior}
        self._name, self._reasons = fit.inputs.name, {fit.inputs.name: ""}
        self.notes, self.warnings = fit.inputs.notes, fit.warnings
        self.converged, self.effort = fit.convergence.reached, fit.convergence.effort
        self.serial_interval = fit.inputs.interval

    @cached_property
    def idata(self) -> Any:
        return from_groups(self._sampled_groups)

    @cached_property
    def model(self) -> "pm.Model":
        return self._sampled.inputs.method.model(self._sampled.inputs)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """What one unit more of each covariate multiplies R by, and of each effect or holiday its signal.

        Parameters
        ----------
        prob : float
            The probability in each interval, which is from `lower` to `upper` about the `median`.
        """
        return View(fit_of(self)).effects_at(prob)

    def forecast_draws(
        self, days: int = 7, *, signal: str | None = None, transmission: Scenario | None = None
    ) -> pd.DataFrame:
        """The draws behind the `count` of `forecast`, a row a draw and a column a date, to sum as you need.

        Parameters
        ----------
        days, signal, transmission
            As for `forecast`.
        """
        future = future_of(fit_of(self).showing(signal), days, transmission)
        return pd.DataFrame(future.reported, columns=future.dates).rename_axis("draw")

    def probability_ended(self) -> float:
        """The probability that the infections so far cause no more, as of the fit's last day.

        To ask about a later day, fit with `end` and `complete=True`, which say that there has been no case
        since the last row. It allows for infections that are not yet reported, and assumes that every case is
        eventually counted. New introductions are left aside.
        """
        return probability_ended(fit_of(self))

    def plot(self, forecast: int = 0, *, transmission: Scenario | None = None) -> "Figure":
        """Draw the counts above and R below.

        Parameters
        ----------
        forecast : int
            The days of forecast to add.
        transmission : float or Series, optional
            A scenario, as for `forecast`. It is drawn beside the forecast.
        """
        from pymc_rt.report.charts import on_screen

        return on_screen(View(fit_of(self), forecast, transmission))

    def __repr__(self) -> str:
        return words.account(View(fit_of(self)))

    @property
    def _groups(self) -> Groups:
        """As `idata` holds them now, if it was asked for: the user may have thinned the draws."""
        return groups_of(self.idata) if "idata" in vars(self) else self._sampled_groups

    @property
    def _fits(self) -> Mapping[Hashable, Fit]:  # type: ignore[override]
        return {self._name: fit_of(self)}

    def _stacked(self, tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
        return tables[self._name]

    def _shown(self, days: int, factor: Scenario | None, earlier: Answers | None, of: Subject) -> Shown:
        from pymc_rt.report import charts, pages

        view = View.for_a_page(fit_of(self), days, factor)
        pictures, change = charts.estimate_pngs(view), Change.of(view, (earlier or {}).get(self._name))
        lines = [words.account(view)] if change is None else [words.account(view), str(change)]
        if factor is not None and view.future is not None:
            lines += [words.forecast(view), *words.averted(view)]
        title = of.heading("Reproduction number", view.place)
        page = pages.render("estimate.html", title, of, view=view, pictures=pictures, change=change)
        return Shown(page, pictures[0], {self._name: latest.row_of(view)}, lines)

    def _write(self, file: IOBase) -> None:
        saved.write_one(file, fit_of(self), self._groups)


def fit_of(estimate: Estimate) -> Fit:
    """The fit behind a result. A saved summary stands only while the draws are those that were saved."""
    fit, posterior = estimate._sampled, estimate._groups["posterior"]
    is_as_saved = fit.saved_summaries and posterior["R"].equals(fit.posterior["R"])
    return replace(fit, posterior=posterior, saved_summaries=fit.saved_summaries if is_as_saved else ())


def _answers_of(
    names: Iterable[Hashable], fits: Iterable[tuple[Hashable, Fit]], joined: Collection[Hashable]
) -> Answers:
    answers: dict[str, Answer | None] = dict.fromkeys(map(str, names))
    for name, fit in fits:
        answer = Answer.of(View(fit))
        answers[str(name)] = answer._replace(settings=answer.settings | {"use of neighbours": name in joined})
    return answers


def answers_in(since: Since) -> Answers:
    if isinstance(since, Result):
        return _answers_of(since._reasons, since._fits.items(), since._joined)
    if not isinstance(since, str | PathLike):
        raise InputError("since must be an earlier result, the file that it was saved in, or its folder.")
    file = Path(since, "posterior.nc") if Path(since).is_dir() else Path(since)
    if not file.is_file():
        raise InputError(
            f"There is no earlier result at {shown_source(str(file))!r}. Give the folder of an earlier run "
            "or its posterior.nc. On the first run, leave out --previous."
        )
    stored = saved.read(file)
    names = saved.names_in(stored)
    joined = {names[number] for pair in stored.content.get("borders", []) for number in pair}
    return _answers_of(names, saved.fits_in(stored), joined)
