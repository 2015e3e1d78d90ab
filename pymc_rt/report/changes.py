"""What has changed since an earlier result: the epidemic, or only our view of that earlier day."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_rt.data.rules import FORTNIGHT
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.report.view import View
from pymc_rt.tools.series import day_label

# As the US CDC publishes them.
TRENDS = ("growing", "likely growing", "not changing", "likely declining", "declining", "not estimated")
NOT_ESTIMATED = TRENDS[-1]
# As sentences and pages give them. The middle one also holds the places of which too little is known.
_PLAINLY = ("rising", "probably rising", "unclear", "probably falling", "falling", NOT_ESTIMATED)
IN_WORDS = dict(zip(TRENDS, _PLAINLY, strict=True))
# A delay that is fitted anew each week moves by less than this share, and R then by under 0.03.
_SAME_DELAY = 0.05
# Late reports and corrections change less than this share of the values that are over a fortnight old.
_MOST_REVISED = 0.3
_DAYS_COMPARED = 126

# A day as JSON holds it: YYYY-MM-DD, or its number.
PlainDay: TypeAlias = Any


def trend_of(p_above_1: float) -> str:
    if np.isnan(p_above_1):
        return NOT_ESTIMATED
    return TRENDS[sum([p_above_1 <= 0.9, p_above_1 <= 0.75, p_above_1 < 0.25, p_above_1 < 0.1])]


def _plain(day: Any) -> PlainDay:
    return day_label(day) if isinstance(day, pd.Timestamp) else int(day)


class Answer(NamedTuple):
    """One place's latest R, with what shows whether a later result is of the same thing. JSON can hold it."""

    plain_day: PlainDay
    R: float
    p_above_1: float
    last_day: PlainDay
    # By what an error calls them: the settings that must be equal, and the moments that must be near.
    settings: dict[str, object]
    moments: dict[str, list[float]]
    # Each recent day that has a value, with that value and whether it is a holiday.
    values: list[tuple[PlainDay, float, bool]]

    @classmethod
    def of(cls, view: View) -> "Answer":
        inputs, latest = view.inputs, view.latest
        settings: dict[str, object] = {
            "kind of date": isinstance(latest.name, pd.Timestamp),
            "method": inputs.method.name,
            "list of signals": [signal.levels is None for signal in inputs.signals],
            "list of effects": [sorted(map(str, signal.effects)) for signal in inputs.signals],
            "list of covariates": sorted(map(str, inputs.covariates)),
        }
        moments = {
            "serial interval": [inputs.interval.mean, inputs.interval.sd],
            "delay": [moment for signal in inputs.signals for moment in (signal.lag.mean, signal.lag.sd)],
        }
        local = (view.summary["count"] - inputs.days.imported[inputs.days.shown]).iloc[-_DAYS_COMPARED:]
        values = [(_plain(day), value, day in inputs.holidays) for day, value in local.dropna().items()]
        headline = _plain(latest.name), float(latest.R), float(view.p_growing)
        return cls(*headline, _plain(view.dates[-1]), settings, moments, values)

    @property
    def day(self) -> Hashable:
        return pd.Timestamp(self.plain_day) if isinstance(self.plain_day, str) else self.plain_day

    @property
    def trend(self) -> str:
        return trend_of(self.p_above_1)


# By the text of each place's name. One without an estimate has None.
Answers: TypeAlias = Mapping[str, Answer | None]


def _obstacle(earlier: Answer, now: Answer) -> str | None:
    """Why a difference between them could not be put down to new data."""
    changed = [name for name, value in now.settings.items() if earlier.settings.get(name) != value] or [
        name
        for name, values in now.moments.items()
        if not np.allclose(earlier.moments[name], values, _SAME_DELAY)
    ]
    if changed:
        return f"has another {changed[0]}"
    if earlier.last_day > now.last_day:
        return f"goes on to {earlier.last_day}, and these data only to {now.last_day}"
    columns = ["day", "value", "holiday"]
    before, after = pd.DataFrame(earlier.values, columns=columns), pd.DataFrame(now.values, columns=columns)
    both = before.merge(after, on="day", suffixes=("_before", ""))
    if (both.holiday_before != both.holiday).any():
        return "has other holidays"
    days = pd.to_datetime(both.day) if isinstance(now.last_day, str) else pd.to_timedelta(both.day, "D")
    is_settled = days <= days.max() - pd.Timedelta(days=FORTNIGHT)
    values = (both[is_settled] if is_settled.any() else both)[["value_before", "value"]].to_numpy(float)
    if abs(np.diff(values)).sum() > _MOST_REVISED * abs(values).max(axis=1).sum():
        sums = "{:,.6g} where these come to {:,.6g}".format(*values.sum(axis=0))
        return f"is of another series, whose values on the days in common come to {sums}"
    return None


def comparable(earlier: Answers, now: Answers) -> Answers:
    """The earlier answers that can be set beside these. If most cannot, the result is not an earlier one."""
    obstacles = {
        name: _obstacle(before, after)
        for name, after in now.items()
        if after is not None and (before := earlier.get(name)) is not None
    }
    if not (unfit := {name: obstacle for name, obstacle in obstacles.items() if obstacle}):
        return earlier
    name, obstacle = next(iter(unfit.items()))
    problem = f"The earlier result{f' for {name!r}' * (len(now) > 1)} {obstacle}."
    if len(unfit) > len(obstacles) / 2:
        raise InputError(
            f"{problem} So the two cannot be compared. Give an earlier result for the same series with the "
            "same settings, or leave out since (--previous)."
        )
    message = f"{problem} So {len(unfit)} of the places are not compared: {', '.join(unfit)}."
    warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return {name: answer for name, answer in earlier.items() if name not in unfit}


class Change(NamedTuple):
    earlier: Answer
    now: Answer
    # What today's fit says of the earlier answer's day, or NaN.
    revised: float

    @classmethod
    def of(cls, view: View, earlier: Answer | None) -> "Change | None":
        return earlier and cls(earlier, Answer.of(view), view.summary.R.get(earlier.day, np.nan))

    @property
    def trends(self) -> tuple[str, str]:
        return self.earlier.trend, self.now.trend

    @property
    def steps(self) -> int:
        """By how many categories the trend has moved."""
        before, after = map(TRENDS.index, self.trends)
        return 0 if NOT_ESTIMATED in self.trends else abs(after - before)

    @property
    def cause(self) -> str:
        """Whichever moved R further in the direction that the probability of growth went."""
        if np.isnan(self.revised) or NOT_ESTIMATED in self.trends:
            return ""
        direction = np.sign(self.now.p_above_1 - self.earlier.p_above_1)
        real, revision = direction * (self.now.R - self.revised), direction * (self.revised - self.earlier.R)
        if real + revision <= 0:
            return "a change in the uncertainty"
        if min(real, revision) > (real + revision) / 3:
            return "a real change and a revision"
        return "mostly a real change" if real > revision else "mostly a revision"

    def __str__(self) -> str:
        before, after = map(IN_WORDS.get, self.trends)
        trend = f"is still {after}" if before == after else f"went from {before} to {after}"
        day, real = day_label(self.earlier.day), self.now.R - self.revised
        opening = f"The trend {trend}. The earlier answer for {day} was {self.earlier.R:.2f}"
        if np.isnan(self.revised):
            return f"{opening}, and this fit has no R for that day."
        opening += f", which today's data revise to {self.revised:.2f}."
        if self.now.day == self.earlier.day:
            return opening
        moved = f"{'risen' if real > 0 else 'fallen'} by {abs(real):.2f}"
        return f"{opening} Since that day R has {moved if abs(real) >= 0.005 else 'not changed'}."
