"""All that words, charts and pages may know of a fit. Each part is computed once, on first use."""

import math
from collections.abc import Hashable
from functools import cached_property
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data import uncertainty
from pymc_rt.data.days import DOUBTED, ROUTINE, Flag, combined, in_words
from pymc_rt.data.ends import DoubtedEnd
from pymc_rt.data.fit import Fit, Future, Scenario, coefficients, on_all_days
from pymc_rt.data.rules import FEWEST_FOR_TREND, FORTNIGHT, SHORTEST_MONTH, WEEK
from pymc_rt.delays.serial_interval import growth_rate
from pymc_rt.errors import LONGEST_FORECAST, InputError
from pymc_rt.forecasting.future import (
    DAYS_AHEAD,
    DRAWS_FOR_PEAK,
    future_of,
    known_values,
    peak_of,
    probability_of_rise,
)
from pymc_rt.forecasting.origin import new_chain, observed_days, probability_ended, silent_days, week_values
from pymc_rt.tools.arrays import Array, quantiles
from pymc_rt.tools.headers import Words, only_uses
from pymc_rt.tools.series import Day, Moment

# What a header may say is counted. The first that it names is taken.
_COUNTED = {
    "cases": Words("case cases"),
    "deaths": Words("death* deces* todesf* fallecid* obito*"),
    "visits": Words("visit visits attendance* consultation*"),
    "admissions": Words(
        "admission* admitted hospitali* hosp ingreso* ricoveri *aufnahme* *opname* 入院 입원"
    ),
}
# These describe R, or how the series is published, and no report is at fault.
_NOT_OF_REPORTS = ROUTINE | Flag.FEW_CASES | Flag.ASSUMED | Flag.NO_INFECTIOUSNESS | Flag.POOLED | Flag.SPLIT
# The summary's flags are fixed, and these read better.
_PLAINER = {
    "lasting error: reports ran high": "reports ran high for a time",
    "lasting error: reports ran low": "reports ran low for a time",
    "almost no infectiousness": "too few earlier cases to give an R",
}
_FOR_LEVELS = {"cases": "infections", "reports": "readings", "reporting": "sampling"}


class BothHypotheses(NamedTuple):
    """R on the last day of a doubted end, with its 95% interval, if the counts are real and if not."""

    since: Hashable
    day: Hashable
    end: DoubtedEnd
    if_fault: Array
    if_real: Array


class View:
    """A fit on the days shown, with a forecast of `horizon` days if that is not 0.

    `long` is a forecast with no scenario that is already at hand. Its first days serve for shorter ones.
    """

    def __init__(
        self, fit: Fit, horizon: int = 0, transmission: Scenario | None = None, long: Future | None = None
    ) -> None:
        self.fit, self.inputs, self.transmission, self._long = fit, fit.inputs, transmission, long
        inputs, signal = fit.inputs, fit.inputs.signal
        self._days, self._shown = inputs.days, inputs.days.shown
        self.dates: pd.Index = inputs.days.dates[self._shown]
        self.name, self.place = inputs.name, inputs.name if inputs.place is None else inputs.place.name
        self.serial_interval, self.delay, self.left_out = inputs.interval, inputs.delay, inputs.left_out
        self.notes, self.warnings, self.convergence = inputs.notes, fit.warnings, fit.convergence
        # Of the signal that is shown.
        self.label, self.is_level = signal.name, signal.levels is not None
        # Whether the fit is of a lone count, and so may speak of cases.
        self.plain = len(inputs.signals) == 1 and not self.is_level
        self.future = self._forecast(horizon, transmission) if horizon else None

    @classmethod
    def for_a_page(cls, fit: Fit, horizon: int, transmission: Scenario | None) -> "View":
        """Weekly data get whole weeks, and a series that has no forecast goes without."""
        days = DAYS_AHEAD if len(fit.draws("R")) <= DRAWS_FOR_PEAK else max(horizon, FORTNIGHT)
        try:
            long = future_of(fit, days) if horizon else None
        except InputError:
            return cls(fit)
        return cls(fit, _whole_weeks(horizon) if cls(fit).is_weekly else horizon, transmission, long)

    def _forecast(self, days: int, transmission: Scenario | None = None) -> Future:
        if self._long is None or transmission is not None or not FORTNIGHT <= days <= len(self._long.dates):
            return future_of(self.fit, days, transmission)
        return Future(self._long.dates[:days], *(draws[:, :days] for draws in self._long[1:]))

    @cached_property
    def noun(self) -> str:
        """What rises and falls, in the plural."""
        if not self.plain:
            return "infections"
        # A series may be named after what it counts, but a place such as Death Valley is not.
        named = [noun for noun, words in _COUNTED.items() if only_uses(self.label, words)]
        headed = [noun for noun, words in _COUNTED.items() if self.inputs.header in words]
        return [*headed, *named, "cases"][0]

    @cached_property
    def is_weekly(self) -> bool:
        """Whether most days are counted in totals of a week or more."""
        return not self.is_level and bool(self.spans[self.spans >= WEEK].sum() > len(self.dates) / 2)

    @cached_property
    def baseline(self) -> Future | None:
        """Beside a scenario, the forecast without it. Both have the same random numbers."""
        if self.future is None or self.transmission is None:
            return None
        return self._forecast(len(self.future.dates))

    @property
    def signals(self) -> list["View"]:
        """This view, then one of each other signal. If it kept itself, its draws would outlive its use."""
        return [self, *self._other_signals]

    @cached_property
    def _other_signals(self) -> list["View"]:
        """Each has the forecast, if it can."""
        views, horizon = [], 0 if self.future is None else len(self.future.dates)
        for name in (signal.name for signal in self.inputs.signals if signal.name != self.label):
            try:
                views.append(View(self.fit.showing(name), horizon, self.transmission))
            except InputError:
                views.append(View(self.fit.showing(name)))
        return views

    @cached_property
    def points(self) -> pd.DataFrame:
        """A level's readings by date: the `value`, or if it is `censored` the limit that it is under."""
        levels = self.inputs.signal.levels
        assert levels is not None
        readings = {"value": levels.value, "censored": levels.censored}
        return pd.DataFrame(readings, self._days.dates[levels.row])[self._shown[levels.row]]

    @cached_property
    def reported(self) -> pd.Index:
        """The days on which the signal has a report or a reading."""
        return self.dates[self._days.reported[self._shown]]

    @cached_property
    def begun(self) -> Array:
        """The days from the signal's first report on. Before it, its curve says nothing."""
        first = 0 if self.plain else self.inputs.signal.observed[0].min()
        return (np.arange(len(self._days)) >= first)[self._shown]

    @cached_property
    def lasting_error(self) -> Array:
        """By day, the factor by which the reports ran off where that is flagged, and 1 elsewhere."""
        running = self.has(Flag.RUNNING_HIGH | Flag.RUNNING_LOW)
        # The days within a total go with its report.
        by_report = pd.Series(1.0 * running).where(self.spans > 0).bfill()
        return np.where(by_report == 1, self.fit.lasting_error[self._shown], 1.0)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """As `Estimate.effects()`."""
        return self.effects_at(0.95)

    @cached_property
    def flags(self) -> Array:
        """Each day's `Flag`s, as an integer."""
        return (self.inputs.method.flags(self.fit) | combined({Flag.EXTREME: self.fit.extreme}))[self._shown]

    def has(self, flags: int) -> Array:
        return (self.flags & flags) != 0

    @cached_property
    def partial(self) -> pd.DataFrame:
        """The summary's rows whose counts are nowcast."""
        return self.summary[self.has(Flag.PARTIAL)]

    @cached_property
    def faults(self) -> list[str]:
        """By day, in words, those of its flags that need a reader's attention."""
        return self._in_words(self.flags & ~int(ROUTINE), _PLAINER)

    @cached_property
    def marked(self) -> Array:
        """The days with a fault in their reports that is recent enough to bear on the answer."""
        reach = FORTNIGHT + self.serial_interval.mean + (0 if self.delay is None else self.delay.mean)
        is_recent = np.arange(len(self.dates)) > self.dates.get_loc(self.latest_day) - reach
        return is_recent & self.has(~int(_NOT_OF_REPORTS))

    @cached_property
    def wave_began(self) -> Moment:
        """The last day on which the denoised curve was under half of the highest that it has been since."""
        backwards = self.summary.denoised[self.begun].dropna().iloc[::-1]
        earlier = backwards.index[backwards < backwards.cummax() / 2]
        return earlier[0] if len(earlier) else self.dates[0]

    @cached_property
    def _fortnight(self) -> Future | None:
        """The forecast with no scenario, if there is one."""
        try:
            return self._forecast(FORTNIGHT)
        except InputError:
            return None

    @cached_property
    def last_week(self) -> float:
        """The value of the last seven days, as reported, or as it should be once complete."""
        days = self._days
        if self.plain and (silent_days(days, observed_days(days)) | days.has(Flag.EMPTY))[-WEEK:].any():
            return float(np.median(known_values(self.fit)[:, -WEEK:].sum(axis=1)))
        week = self.summary["count"].mask(self.has(Flag.PARTIAL), self.summary.get("nowcast")).iloc[-WEEK:]
        return float(week.mean() if self.is_level else week.sum(min_count=1))

    @cached_property
    def next_week(self) -> Array:
        """The median and the 95% interval of the value of the next seven days."""
        if self._fortnight is None:
            return np.full(3, np.nan)
        values = week_values(self.inputs, self._fortnight.reported, np.array([WEEK - 1]), len(self._days))
        return np.quantile(values, [0.5, 0.025, 0.975])

    @cached_property
    def p_rise(self) -> float:
        return np.nan if self._fortnight is None else probability_of_rise(self.fit, self._fortnight)

    def peak(self, start: Day | None = None, end: Day | None = None, prob: float = 0.95) -> dict[str, object]:
        """The row of `Estimate.peak`."""
        peak = peak_of(self.fit, start, end, self._long)
        weeks, sizes = band("date", peak.week[:, None], prob), band("size", peak.size[:, None], prob)
        dates = {name: peak.weeks[round(week[0])] for name, week in weeks.items()}
        sizes = {name: size[0] for name, size in sizes.items()}
        return dates | sizes | {"p_passed": peak.is_past.mean()}

    @property
    def turn(self) -> Hashable | None:
        """The day on which the forecast's R crosses 1, if it does so within two weeks of a likely trend."""
        if not abs(self.p_growing - 1 / 2) >= 1 / 4 or self._fortnight is None:
            return None
        crossed = (np.median(self._fortnight.R, axis=0) > 1) != (self.latest.R > 1)
        return self._fortnight.dates[crossed][0] if crossed[-1] else None

    @cached_property
    def p_ended(self) -> float | None:
        """The probability that the outbreak has ended, after a long quiet in a lone count."""
        days = self._days[: observed_days(self._days)]
        quiet = len(days) - np.flatnonzero(np.append(1.0, days.count) > 0)[-1]
        is_long = self.plain and quiet >= max(FORTNIGHT, self.serial_interval.mean)
        return probability_ended(self.fit) if is_long else None

    @cached_property
    def spans(self) -> Array:
        """For each day, how many days its count covers: more than 1 for a total, and 0 within one."""
        days, positions = self._days, np.arange(len(self._days))
        # Days that were left out have no flag to say that they are within a total.
        left_out = days.has(Flag.INCOMPLETE) & np.isnan(days.count) & days.has(Flag.GAP).any()
        within = days.has(Flag.GAP) | left_out
        previous = np.maximum.accumulate(np.where(within, -1, positions))
        return np.where(within, 0, positions - np.r_[-1, previous[:-1]])[self._shown]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """As `Estimate.summary()`."""
        return self.summary_at(0.95)

    def R_at(self, prob: float) -> pd.DataFrame:
        return pd.DataFrame(self._band("R", self._R, prob), self.dates)

    @cached_property
    def latest(self) -> pd.Series:
        """The summary's row for the day that the answer is about."""
        return self.summary.loc[self.latest_day]

    @cached_property
    def latest_day(self) -> Hashable:
        """The last day that has an R and a report, and that the counts can be trusted to inform."""
        days, signals = self._days, self.inputs.signals
        known = days.estimated & np.any([signal.days.reported for signal in signals], axis=0)
        unsure = Flag.UNINFORMED | (Flag.NOT_YET if len(signals) == 1 else Flag(0))
        unsure |= Flag.INCOMPLETE if self.left_out else Flag(0)
        # With a delay, the last day that is informed need not be one with a report.
        is_delayed = any(signal.delay is not None for signal in signals)
        trusted = (days.estimated if is_delayed else known) & ~days.has(unsure)
        return days.dates[next(chosen for chosen in (trusted, known, days.estimated) if chosen.any())][-1]

    @cached_property
    def readings(self) -> BothHypotheses | None:
        """None unless the end is doubted and was fitted both ways."""
        fit, days, other = self.fit, self._days, uncertainty.other_R(self.fit)
        if other is None or fit.inputs.doubted_end is None:
            return None
        day = days.dates[days.estimated][-1] if self.left_out else self.latest_day
        column = days.dates[fit.rows].get_loc(day)
        both = [
            np.quantile(uncertainty.widened(fit, R)[:, column], [0.5, 0.025, 0.975])
            for R in (fit.draws("R"), other)
        ]
        since = days.dates[days.has(DOUBTED)][0]
        return BothHypotheses(since, day, fit.inputs.doubted_end, *(both if self.left_out else both[::-1]))

    @property
    def read_both_ways(self) -> bool:
        """Whether the answer mixes the two readings of a doubted end."""
        return self.readings is not None and not self.left_out

    @property
    def returned(self) -> Hashable | None:
        """The day on which cases came back, if their chain has no R yet."""
        row = new_chain(self._days) if self.plain else None
        return None if row is None else self._days.dates[row]

    @cached_property
    def p_growing(self) -> float:
        """The latest probability that R exceeds 1, unless it is out of date or rests on too few cases."""
        recent = self._days.count[-max(SHORTEST_MONTH, round(3 * self.serial_interval.mean)) :]
        is_sparse = self.plain and np.nansum(recent.clip(0)) < FEWEST_FOR_TREND
        return np.nan if self.stale or self.returned is not None or is_sparse else self.latest.p_above_1

    @property
    def stale(self) -> bool:
        """Whether the answer is over a week older than the end of the series and the delay allow."""
        age = len(self.dates) - 1 - self.dates.get_loc(self.latest_day)
        return bool(age > WEEK + (0 if self.delay is None else self.delay.mean))

    @cached_property
    def forecast(self) -> pd.DataFrame | None:
        """As `Estimate.forecast(horizon)`."""
        return None if self.future is None else self.table(self.future, "day")

    def table(self, future: Future, by: str, prob: float = 0.95) -> pd.DataFrame:
        """A forecast by "day", or by "week" with each whole week's last day, mean R and reports."""
        dates, R, reported = future.dates, future.R, future.reported
        if by == "week":
            ends = np.arange(WEEK - 1, len(dates), WEEK)
            dates, reported = dates[ends], week_values(self.inputs, reported, ends, len(self._days)).T
            R = R[:, : ends[-1] + 1].reshape(len(R), -1, WEEK).mean(axis=-1)
        # Readings do not add up.
        totals = np.full((1, len(dates)), np.nan) if self.is_level else reported.cumsum(axis=1)
        columns = band("R", R, prob) | band("count", reported, prob) | band("cumulative", totals, prob)
        return pd.DataFrame(columns, dates)

    def summary_at(self, prob: float) -> pd.DataFrame:
        if self.fit.saved_summaries and prob == 0.95:
            return self.fit.saved_summaries[self.inputs.shown_signal].copy()
        fit, days, R = self.fit, self._days, self._R
        columns = self._band("R", R, prob)
        columns["p_above_1"] = self._daily((R > 1).mean(axis=0))
        columns["growth_rate"] = growth_rate(columns["R"], self.serial_interval)
        with np.errstate(divide="ignore"):
            columns["doubling_time"] = math.log(2) / columns["growth_rate"]
        columns["count"] = days.count[self._shown]
        local = self._band("denoised", uncertainty.mixed_denoised(fit), prob)
        columns |= {column: values + days.imported[self._shown] for column, values in local.items()}
        columns["p_outlier"] = fit.p_outlier[self._shown]
        table = pd.DataFrame(columns | {"flag": self._in_words(self.flags, {})}, self.dates)
        for name, (draws, elsewhere) in fit.inputs.method.more_columns(fit).items():
            for column, values in band(name, draws, prob).items():
                padded = np.r_[elsewhere[: fit.rows.start], values, elsewhere[fit.rows.stop :]]
                table[column] = padded[self._shown]
        return table

    def effects_at(self, prob: float) -> pd.DataFrame:
        found = coefficients(self.inputs, self.fit.posterior)
        draws = np.column_stack([effect.draws for effect in found]) if found else np.zeros((1, 0))
        columns = zip(("median", "lower", "upper"), band("", draws, prob).values(), strict=True)
        labels = pd.Index([effect.label for effect in found], name="effect")
        with np.errstate(over="ignore"):
            return pd.DataFrame({name: np.exp(values) for name, values in columns}, labels)

    @cached_property
    def _R(self) -> Array:
        return uncertainty.widened(self.fit, uncertainty.mixed_R(self.fit))

    def _in_words(self, flags: Array, changes: dict[str, str]) -> list[str]:
        texts = pd.Series(in_words(flags)).replace(changes, regex=True)
        return texts.replace(_FOR_LEVELS if self.is_level else {}, regex=True).tolist()

    def _daily(self, values: Array) -> Array:
        """Values for the posterior's days on the days shown, NaN where no R is given."""
        padded = on_all_days(self._days, self.fit.rows, values, np.nan)
        return np.where(self._days.estimated, padded, np.nan)[self._shown]

    def _band(self, name: str, draws: Array, prob: float) -> dict[str, Array]:
        return {column: self._daily(values) for column, values in band(name, draws, prob).items()}


def forecast_of(fit: Fit, days: int, prob: float, transmission: Scenario | None, by: str) -> pd.DataFrame:
    """As `Estimate.forecast`."""
    if by not in ("day", "week"):
        raise InputError(f"by must be 'day' or 'week', not {by!r}.")
    future = future_of(fit, _whole_weeks(days) if by == "week" else days, transmission)
    return View(fit).table(future, by, prob)


def _whole_weeks(days: int) -> int:
    """Rounded up. What is no length for a forecast is left for the forecast to refuse."""
    if isinstance(days, Integral) and 0 < int(days) <= LONGEST_FORECAST:
        return min(math.ceil(days / WEEK), LONGEST_FORECAST // WEEK) * WEEK
    return days


def band(name: str, draws: Array, prob: float = 0.95) -> dict[str, Array]:
    """The median and an equal-tailed interval of each column."""
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise InputError(f"prob must lie between 0 and 1, as in 0.95, not {prob!r}.")
    values = quantiles(draws, [0.5, (1 - float(prob)) / 2, (1 + float(prob)) / 2])
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True))
