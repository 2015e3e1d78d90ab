"""Tells whether the last counts are still coming in, and for how many days.

With y the log of a report's cases a day,

    y = level + weekday effect + log(share seen) + noise,

where the slope of the level and the weekday effects wander, and the noise is now and then an outlier. A
complete series has a share of 1. An incomplete one has, `age` days before its last report,

    share = 1 − (1 − first share) · exp(−(age / scale)^shape).

A Kalman filter gives the likelihood of each curve at each noise and pace of change. The end is incomplete if
the curves together are enough likelier than a share of 1.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_rt.arrays import Array

# The log Bayes factor needed. Without a hint it balances missed ends against false alarms on national series.
# Cases reach the data days after their onset, test, admission or death, so there a plausible shortfall is
# enough. Counts by date of report are complete by definition, save for a last total that is part-filled.
_EVIDENCE_WITHOUT_A_HINT = 0.2
_EVIDENCE_FOR_LINE_LISTS = -0.2
_EVIDENCE_BY_EVENT = {
    "onset": -0.7,
    "specimen": -0.5,
    "admission": -0.5,
    "diagnosis": -0.2,
    "death": -0.2,
    "report": 2.0,
}
# Totals hide the curve's shape, so a real turn looks more like one.
_MORE_EVIDENCE_FOR_TOTALS = 0.4
# With fewer cases than this in the last week any curve is plausible, and only clear evidence counts.
_FADED_CASES, _EVIDENCE_ONCE_FADED = 14, 1.0
# A report short by more than this moves R by more than its usual error.
_TRUSTED_SHARE = 0.95

# Six weeks of daily reports fix the weekday effects. Older totals say nothing of today's noise.
_MOST_REPORTS = 42
_MOST_DAYS, _REPORTS_KEPT_ANYWAY = 140, 12
# Two reports make a trend, a third tells its noise, and the fourth can be judged.
_FEWEST_REPORTS = 4
# After this many days without a case beyond the usual wait, the outbreak or its reporting is over.
_LONGEST_SILENCE = 14

# First share, scale in days, shape and prior weight.
_CURVES = np.array(
    [
        # A quick start and a long tail, as for tests and admissions.
        *product((0.15, 0.3), (2.5, 5.0), (0.6,), (3.0,)),
        # A delay of a few days.
        *product((0.15, 0.4), (1.0, 2.5), (1.2,), (1.5,)),
        (0.08, 5.0, 1.0, 1.0),
        # A slow start, as for onsets. A real peak looks the most like these.
        *product((0.02,), (3.5, 5.5, 8.0), (1.4,), (0.4,)),
    ]
)
# The last two, three or four, and five days missing from a total.
_PART_FILLED = np.array([*product((0.02,), (1.7, 3.3, 4.8), (8.0,), (3.0,))])
# The error of a curve, relative to its log share: the grid is coarse, and real delays vary by weekday.
_CURVE_ERROR = 0.15
# The sd of log counts beyond Poisson noise, from simulations to the worst national series.
_NOISES = (0.015, 0.05, 0.12, 0.28, 0.65)
# Ragged counts come from batches of reports, so they are seldom dated by an event and still filling in.
_ODDS_BY_NOISE = (1.0, 1.0, 1.0, 0.3, 0.05)
# The sd of a day's change in the growth rate: a steady epidemic, a usual one, and a sharp turn.
_PACES = (0.001, 0.005, 0.017)
# Dumps and holidays: how often they come, and by how much they multiply the noise's sd.
_OUTLIER_CHANCE, _OUTLIER_SCALE = 0.05, 6.0
# The sd of a week's change in a weekday effect, relative to the noise.
_WEEKDAY_DRIFT = 0.15
# Prior sds of the first level, the first growth rate and the weekday effects, wide enough for any series.
_LEVEL_SD, _SLOPE_SD, _WEEKDAY_SD = 2.0, 0.1, 0.3


class _Reports(NamedTuple):
    day: Array  # the position of the last day that each covers
    span: Array  # how many days it covers
    cases: Array

    @property
    def are_totals(self) -> bool:
        return bool(np.median(self.span) >= 7)


def incomplete_days(counts: pd.Series, event: str | None, line_list: bool) -> int:
    """The number of days at the end of a daily grid that cannot be trusted, or 0 if the end looks complete.

    `event` is what the header says the dates are. The days after the last positive count are no evidence,
    since a place may just not have reported, but they are among the days returned.
    """
    reports = _reports(counts.to_numpy(float, na_value=np.nan))
    if len(reports.day) < _FEWEST_REPORTS:
        return 0
    if len(counts) - 1 - reports.day[-1] > _LONGEST_SILENCE + np.median(reports.span):
        return 0
    evidence, share = _weigh(reports)
    if evidence <= _evidence_needed(reports, event, line_list) or share[-1] >= _TRUSTED_SHARE:
        return 0
    first = np.argmax(share < _TRUSTED_SHARE)
    return int(len(counts) - 1 - reports.day[first] + reports.span[first])


def _evidence_needed(reports: _Reports, event: str | None, line_list: bool) -> float:
    needed = _EVIDENCE_FOR_LINE_LISTS if line_list else _EVIDENCE_WITHOUT_A_HINT
    if event in _EVIDENCE_BY_EVENT:
        needed = _EVIDENCE_BY_EVENT[event]
    if reports.are_totals:
        needed += _MORE_EVIDENCE_FOR_TOTALS
    faded = reports.cases[reports.day > reports.day[-1] - 7].sum() < _FADED_CASES
    return max(needed, _EVIDENCE_ONCE_FADED) if faded else needed


def _reports(values: Array) -> _Reports:
    """The latest positive counts, each covering the empty days before it. A negative one is left out."""
    days = np.flatnonzero(np.isfinite(values) & (values != 0))
    spans = np.diff(days)
    if len(spans) and np.median(spans) == 1:
        # Among daily counts, a blank is a day that is missing, not one that the next report holds.
        spans = np.diff(np.cumsum(np.isfinite(values))[days])
    # When the first report began is not known.
    first_span = np.median(spans[:3]).astype(int) if len(spans) else 1
    spans = np.r_[first_span, spans][: len(days)]
    days, spans = days[values[days] > 0][-_MOST_REPORTS:], spans[values[days] > 0][-_MOST_REPORTS:]
    recent = days > days.max(initial=0) - _MOST_DAYS
    recent[-_REPORTS_KEPT_ANYWAY:] = True
    return _Reports(days[recent], spans[recent], values[days[recent]])


def _weigh(reports: _Reports) -> tuple[float, Array]:
    """The log Bayes factor for an incomplete end, and each report's expected share if it is."""
    curves = np.vstack([_CURVES, _PART_FILLED]) if reports.are_totals else _CURVES
    shares = _shares(reports, curves)
    likelihood = _log_likelihoods(reports, np.vstack([np.ones(len(reports.day)), shares]))
    prior = curves[:, -1] / curves[:, -1].sum()
    support = np.log(prior) + special.logsumexp(likelihood[1:], b=_ODDS_BY_NOISE, axis=1)
    evidence = special.logsumexp(support) - special.logsumexp(likelihood[0])
    return float(evidence), special.softmax(support) @ shares


def _shares(reports: _Reports, curves: Array) -> Array:
    """For each curve, the mean share over each report's days."""
    first_share, scale, shape, _ = curves.T[:, :, None]
    youngest = reports.day[-1] - reports.day
    age = np.arange((youngest + reports.span).max())
    daily = 1 - (1 - first_share) * np.exp(-((age / scale) ** shape))
    summed = np.pad(daily.cumsum(axis=1), ((0, 0), (1, 0)))
    return (summed[:, youngest + reports.span] - summed[:, youngest]) / reports.span


def _log_likelihoods(reports: _Reports, shares: Array) -> Array:
    """The log likelihood by row of shares and by noise, summed over paces, up to a constant.

    The state is the level, its slope and seven weekday effects. The last axis runs over all the filters.
    """
    row, noise, pace = (
        axis.ravel() for axis in np.meshgrid(range(len(shares)), _NOISES, _PACES, indexing="ij")
    )
    log_share = np.log(shares).T[:, row]
    y = np.log(reports.cases / reports.span)[:, None] - log_share
    spread = noise**2 + 1 / reports.cases[:, None]
    usual = spread + (_CURVE_ERROR * log_share) ** 2
    outlying = usual + (_OUTLIER_SCALE**2 - 1) * noise**2
    steps = np.diff(reports.day - (reports.span - 1) / 2, prepend=reports.day[0] - (reports.span[0] - 1) / 2)

    weekdays = np.arange(2, 9)
    state, covariance = np.zeros((9, len(row))), np.zeros((9, 9, len(row)))
    state[0] = y[0]
    covariance[0, 0], covariance[1, 1] = _LEVEL_SD**2, _SLOPE_SD**2
    covariance[weekdays, weekdays] = _WEEKDAY_SD**2 + noise**2
    total = np.zeros(len(row))
    for number, (step, weekday) in enumerate(zip(steps, weekdays[reports.day % 7], strict=True)):
        state[0] += step * state[1]
        covariance[0] += step * covariance[1]
        covariance[:, 0] += step * covariance[:, 1]
        covariance[:2, :2] += (
            np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])[:, :, None] * pace**2
        )
        covariance[weekday, weekday] += (_WEEKDAY_DRIFT * noise) ** 2

        shared = covariance[0] + covariance[weekday]
        predicted = shared[0] + shared[weekday]
        error = y[number] - state[0] - state[weekday]
        narrow, wide = 1 / (predicted + usual[number]), 1 / (predicted + outlying[number])
        as_usual = np.log1p(-_OUTLIER_CHANCE) + (np.log(narrow) - narrow * error**2) / 2
        either = np.logaddexp(as_usual, np.log(_OUTLIER_CHANCE) + (np.log(wide) - wide * error**2) / 2)
        total += either
        # The update of a usual report and that of an outlier, weighted by their probabilities.
        gain = shared * (wide + np.exp(as_usual - either) * (narrow - wide))
        state += gain * error
        covariance -= gain[:, None] * shared
    return special.logsumexp(total.reshape(len(shares), len(_NOISES), -1), axis=2)
