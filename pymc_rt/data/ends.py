"""The last reports, where they may not be what they seem: each reading of them, with its probability.

Doubted reports are real, or else they are a backlog, still filling in, or not reported. They are fitted as
they stand and left out, and all that is shown mixes the two. `incomplete` weighs a gradual shortfall. A
sudden surge or drop is weighed by a logistic regression on what later reports showed of such ends, which
`examples/law/ends.py` fits.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from pymc_rt.data import rules
from pymc_rt.data.days import DOUBTED, Days, Flag
from pymc_rt.data.faults import Reports, explain
from pymc_rt.data.gaps import UNOBSERVED, assign_reports
from pymc_rt.data.rules import FORTNIGHT, HALF_CASE, WEEK
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import day_after, day_label

WEIGHTS = Path(__file__).with_name("ends.json")
Fault: TypeAlias = Literal["incomplete", "backlog", "unreported"]
FLAGS: dict[Fault, Flag] = {"incomplete": Flag.INCOMPLETE, "backlog": Flag.SURGE, "unreported": Flag.EMPTY}

# The days that are looked at.
_DAYS = 140
# Two reports make a trend, a third tells its noise, and the fourth can be judged.
FEWEST_TO_JUDGE = 4
# A backlog is seldom released over more days than this.
_LONGEST_LEAP = 3
# A reading that is less likely than this is outside a 95% interval, and is not fitted.
_LEAST_LIKELY = 0.025
# The Student law by which a total's logarithm strays from the trend in one period: its scale and degrees.
_TREND_ERROR, _DEGREES = 0.2, 4


class DoubtedEnd(NamedTuple):
    """About the end of a daily grid."""

    # How many days are doubted, and the probability that they are not real.
    days: int
    probability: float
    # A shortfall is the likelier reading, and something outside the counts says that they are still filling
    # in. So the answer goes back to the last day that can be trusted.
    left_out: bool = False
    fault: Fault = "incomplete"

    def among(self, others_change: float) -> "DoubtedEnd":
        """Given the other places' last weekly change. A surge that they share is more likely real."""
        if self.fault != "backlog":
            return self
        odds = special.logit(self.probability) - _learnt()["shared"] * np.clip(others_change, -0.5, 1.0)
        return self._replace(probability=float(special.expit(odds)))


def doubted_days(end: DoubtedEnd | None, length: int) -> Array:
    return np.arange(length) >= length - (end.days if end else 0)


class OddEnd(NamedTuple):
    fault: Fault
    days: int
    # The cases a day that were due on them, and those that came.
    due: float
    rate: float
    are_totals: bool
    traits: dict[str, float]
    # Left alone, a fit might take them as they stand.
    is_believed: bool = False

    @property
    def kind(self) -> str:
        way = "surge" if self.fault == "backlog" else "drop"
        return f"{way} in {'totals' if self.are_totals else 'days'}"


def habitual(is_empty: Array) -> Array:
    """The days whose weekday was empty the week before, or in both weeks before that."""
    padded = np.append(np.zeros(3 * WEEK, bool), is_empty)
    third, second, last = (padded[weeks * WEEK :][: len(is_empty)] for weeks in range(3))
    return last | (second & third)


def unreported_days(reports: Reports) -> Array:
    """After the last report, the days with a count that is too low to be one, and is not usually so."""
    values, pending = reports.values, np.cumsum(reports.observed[::-1])[::-1] == 0
    is_empty = (reports.report != np.arange(len(values))) & (values >= 0)
    return pending & (values >= 0) & ~habitual(is_empty)


def _leaping_days(values: Array) -> int:
    """How many last days are each far above the whole fortnight before. A running median follows them."""
    counts = np.nan_to_num(values).clip(0)
    for days in range(min(_LONGEST_LEAP, len(counts) - FORTNIGHT), 0, -1):
        before, last = counts[-days - FORTNIGHT : -days], counts[-days:]
        # One earlier dump is passed over. A busy weekday comes twice.
        most = max(np.sort(before)[-2], before[-_LONGEST_LEAP:].max())
        is_far = (last - most).sum() > rules.SPIKE_CASES + rules.SPIKE_DEVIATIONS * np.sqrt(days * most)
        if is_far and last.min() > rules.SPIKE_RATIO * most and (days > 1 or before[-1] > 0):
            return days
    return 0


def odd_end(values: Array, holidays: Array) -> OddEnd | None:
    """The last reports, if they stand out from those before or are too low to be reports at all."""
    values, holidays = values[-_DAYS:], holidays[-_DAYS:]
    if (values > 0).sum() < FEWEST_TO_JUDGE:
        return None
    # Pooling would hide a leap among the days before it.
    leaping = _leaping_days(values)
    reports = explain(values, pool=not leaping, holidays=holidays)
    # A leap on a weekend may still be under the busy days.
    leaping = leaping or _leaping_days(values / reports.weekday)
    ends = np.unique(reports.report[reports.observed])
    sign, is_believed = int(reports.spike[ends[-1]]), False
    if unreported_days(reports).any():
        sign, sound = -1, ends
    elif leaping and reports.span[-1] == 1:
        sign, sound, is_believed = 1, ends[:-leaping], True
    else:
        sound = ends[: len(np.trim_zeros(reports.spike[ends] != sign, "b"))] if sign else ends
    is_recent = len(sound) and len(values) - sound[-1] <= rules.LONGEST_EXTRAPOLATION + 1
    if not (sign and is_recent) or len(sound) < FEWEST_TO_JUDGE - 1:
        return None
    doubted = slice(int(sound[-1]) + 1, int(np.flatnonzero(values >= 0)[-1]) + 1)
    are_totals = np.median(reports.span[sound[-3:]]) >= rules.LONG_TOTAL
    # A holiday explains a low day, and one that catches up. A total that stands out may be real all the same.
    if not are_totals and holidays[doubted.start - (WEEK // 2 if sign > 0 else 0) : doubted.stop].any():
        return None
    span, cases = doubted.stop - doubted.start, np.nansum(values[doubted].clip(0))
    logs = np.log((reports.total[sound] + HALF_CASE) / reports.summed(reports.weekday)[sound])
    recent = reports.cases[: doubted.start][-WEEK:].mean()
    # If a surge is real, its cases are those of the days that its reports cover.
    exposure = (reports.weekday * (reports.observed | (sign < 0)))[doubted].sum()
    due, rate = float(recent + HALF_CASE / WEEK), float((cases + HALF_CASE) / exposure)
    size, step = float(np.clip(sign * np.log(rate / due), 0, 5)), 1 if are_totals else WEEK
    changes = np.append(np.zeros(2), np.diff(logs[::-step][::-1])).clip(-1, 1)
    faults = (reports.spike[sound] == sign).sum() + (~reports.observed[: doubted.start]).any()
    traits = {
        "constant": 1.0,
        "size": size,
        "cases due": min(np.log(due * span + 1), 8) / 4,
        "size past fivefold by cases due": max(size - np.log(5), 0) * min(np.log(due * span + 1), 8) / 4,
        "noise": np.log(np.median(abs(np.diff(logs[-rules.NOISE_REPORTS :]))) + 0.05),
        "earlier faults": min(faults / 3, 1),
        "last change": changes[-1],
        "change before": changes[-2],
        "change over five": changes[-5:].sum() / 2,
        "length": np.log(max(span / (WEEK if are_totals else 1), 1)),
        "empty": float(cases == 0),
        "cases due if empty": (cases == 0) * np.log(due * span + 1) / 2,
    }
    fault: Fault = "backlog" if sign > 0 else "incomplete" if cases else "unreported"
    return OddEnd(fault, len(values) - doubted.start, due, rate, bool(are_totals), traits, is_believed)


@cache
def _learnt() -> dict[str, Any]:
    return dict(json.loads(WEIGHTS.read_text(encoding="utf-8")))


def share_caught_up(are_totals: bool) -> float:
    """How often the next report held the cases of one that did not come."""
    return float(_learnt()["caught up"]["totals" if are_totals else "days"])


def weighed(end: OddEnd | None) -> DoubtedEnd | None:
    """None if it is all but certain to be a fault, as which the fit then treats it."""
    if end is None:
        return None
    real = special.expit(sum(weight * end.traits[name] for name, weight in _learnt()[end.kind].items()))
    if real < _LEAST_LIKELY and not end.is_believed:
        return None
    return DoubtedEnd(end.days, float(1 - real), False, end.fault)


def after_skipped_total(values: Array) -> DoubtedEnd | None:
    """The chance that the last total also holds those skipped before it, by where the trend was heading."""
    report = assign_reports(values := values[-_DAYS:])
    ends, spans = np.unique(report[report != UNOBSERVED], return_counts=True)
    if len(ends) < FEWEST_TO_JUDGE - 1 or spans[-2:].min() < rules.LONG_TOTAL:
        return None
    if (periods := round((ends[-1] - ends[-2]) / spans[-1])) < rules.SKIPPED_TOTAL:
        return None
    cases = values[ends[-3:]] + HALF_CASE
    earlier, previous, last = np.log(cases / spans[-3:])
    path = previous + (previous - earlier) * np.cumsum(rules.LAST_TOTAL_GROWTH ** np.arange(1, periods + 1))
    errors = last - np.array([special.logsumexp(path), path[-1]])
    variance = periods * _TREND_ERROR**2 + (1 / cases[1:]).sum()
    as_backlog, as_own = -(_DEGREES + 1) / 2 * np.log1p(errors**2 / (_DEGREES * variance))
    probability = float(special.expit(special.logit(share_caught_up(True)) + as_backlog - as_own))
    days = int(len(values) - 1 - ends[-1] + spans[-1])
    return DoubtedEnd(days, probability, False, "backlog") if probability > _LEAST_LIKELY else None


def end_warning(days: Days, end: DoubtedEnd, alone: bool = True) -> str:
    first = days.dates[days.has(DOUBTED)][0]
    if end.fault == "backlog" and days.has(Flag.MISSING)[days.dates < first][-rules.LONG_TOTAL :].all():
        return (
            f"There is no report for the days up to {day_label(day_after(first, -1))}, and the next may hold "
            "their cases too. If you know that it does, share it among those days."
        )
    if end.fault == "backlog":
        return (
            f"The counts since {day_label(first)} are far above those before. Only later reports can tell a "
            "surge from a backlog of older cases. If you know them to be a backlog, leave them blank."
        )
    if end.fault == "unreported":
        return (
            f"There are no cases since {day_label(first)}, which may mean that there was no report. If so, "
            "leave those days blank. If there really were none, set complete=True (--complete)."
        )
    why = "but counts alone cannot tell that from a real fall"
    if end.left_out:
        outcome = "the answer is for an earlier day" if alone else "they were left out"
        why = f"as recent counts by date of onset, test or death always are, so {outcome}"
    return (
        f"The counts since {day_label(first)} look incomplete, {why}. If cases are still to come, give "
        "truncation (--truncation) to allow for them, or set end (--end) to "
        f"{day_label(day_after(first, -1))}. If the counts are final and the fall is real, set "
        "complete=True (--complete)."
    )
