"""The probability that the last counts are still coming in, and for how many days.

With y the log of a report's cases a day,

    y = level + weekday effect + log(share seen) + noise,

where the slope of the level and the weekday effects wander, and the noise is now and then an outlier. On one
day the level and its slope may also break, as at a lockdown or a change in testing. The shorter the serial
interval, the more the slope moves. A complete series has a share of 1. An incomplete one has, `age` days
before its last report,

    share = 1 − (1 − first share) · exp(−(age / scale)^shape).

A Kalman filter gives the likelihood of each curve at each noise, pace of change and day of the break. The
curves together, against a share of 1, give the Bayes factor. What is known of the dates gives the prior.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, special

from pymc_rt.data.ends import FEWEST_TO_JUDGE, DoubtedEnd
from pymc_rt.data.gaps import assign_reports
from pymc_rt.data.record import Source
from pymc_rt.data.rules import LONG_TOTAL, LONGEST_EXTRAPOLATION, SKIPPED_TOTAL, WEEK
from pymc_rt.tools.arrays import Array

# A hint says little of a fall that has lasted this many days, serial intervals and reports. Only evidence as
# clear as this then takes the answer back to before the peak.
_LONG_FALL_DAYS, _LONG_FALL_INTERVALS, _LONG_FALL_REPORTS, _CLEAR_EVIDENCE = 6, 1.5, 3, 3.0
# The highest counts are a peak if they are this many times the lower quartile of those before, and this
# many Poisson deviations above it.
_PEAK_RATIO, _PEAK_DEVIATIONS = 1.5, 3.0
# The grids below are coarse and the noise is not normal, so neither reading is ever certain.
_LIKELIEST = 0.95
# Totals hide the curve's shape, so a real turn looks more like one.
_MORE_EVIDENCE_FOR_TOTALS = 0.4
# With no hint their Bayes factor is also discounted. In two seasons of US hubs' snapshots, 4 of the 32 weeks
# that it doubted lacked a quarter of their cases, at a mean probability of a third.
_DISCOUNT_FOR_TOTALS = 1.2
# With fewer cases than this in the last week any curve is plausible, and only clear evidence counts.
_FADED_CASES, _EVIDENCE_ONCE_FADED = 14, 1.0
# A report short by more than this moves R by more than its usual error.
_TRUSTED_SHARE = 0.95
# Six weeks of daily reports fix the weekday effects. Older totals say nothing of today's noise.
_MOST_REPORTS = 42
_MOST_DAYS, _REPORTS_KEPT_ANYWAY = 140, 12
# After this many days without a case beyond the usual wait, the outbreak or its reporting is over.
_LONGEST_SILENCE = 14
# The error of a curve, relative to its log share: the grid is coarse, and real delays vary by weekday.
_CURVE_ERROR = 0.15
# The sd of log counts beyond Poisson noise, from simulations to the worst national series.
_NOISES = (0.015, 0.05, 0.12, 0.28, 0.65)
# Ragged counts come from batches of reports, so they are seldom dated by an event and still filling in.
_ODDS_BY_NOISE = (1.0, 1.0, 1.0, 0.3, 0.05)
# The sd of a day's change in the growth rate: a steady epidemic, a usual one, and a sharp turn.
_PACES = (0.001, 0.005, 0.017)
# A growth rate is about log R over the serial interval. The paces are for this one, and go inversely with it.
# Reporting drifts whatever the disease, so they slow no further than this.
_USUAL_INTERVAL, _SLOWEST = 6.6, 0.6
# A break: its chance on a day at the usual interval, and the sds of its jumps in the log level and in log R.
_BREAK_CHANCE, _BREAK_IN_LEVEL, _BREAK_IN_LOG_R = 0.002, 0.4, 0.7
# Dumps and holidays: how often they come, and by how much they multiply the noise's sd.
_OUTLIER_CHANCE, _OUTLIER_SCALE = 0.05, 6.0
# The sd of a week's change in a weekday effect, relative to the noise.
_WEEKDAY_DRIFT = 0.15
# Prior sds of the first level, the first growth rate and the weekday effects, wide enough for any series.
_LEVEL_SD, _SLOPE_SD, _WEEKDAY_SD = 2.0, 0.1, 0.3


class _Hint(NamedTuple):
    """The prior probability of an incomplete end, and the log Bayes factor from which it is spoken of."""

    prior: float
    evidence: float


# Without a hint, the evidence needed balances missed ends against false alarms on national series. Cases
# reach the data days after their onset, test, admission or death, so there a plausible shortfall is enough.
# Counts by date of report are complete by definition, save for a last total that is part-filled.
_NO_HINT, _LINE_LIST = _Hint(0.1, 0.2), _Hint(0.6, -0.2)
_HINT_BY_EVENT = {
    "onset": _Hint(0.75, -0.7),
    "specimen": _Hint(0.7, -0.5),
    "admission": _Hint(0.7, -0.5),
    "diagnosis": _Hint(0.6, -0.2),
    "death": _Hint(0.6, -0.2),
    "report": _Hint(0.02, 2.0),
}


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


class _Reports(NamedTuple):
    day: Array  # the position of the last day that each covers
    span: Array  # how many days it covers
    cases: Array

    @property
    def are_totals(self) -> bool:
        return bool(np.median(self.span) >= 7)


def find_incomplete_end(counts: pd.Series, source: Source, interval: float) -> DoubtedEnd | None:
    """None if the end looks complete. `interval` is the mean serial interval.

    The days after the last positive count are no evidence, since a place may just not have reported, but
    they are among the days doubted.
    """
    reports = _reports(counts.to_numpy(float, na_value=np.nan))
    if len(reports.day) < FEWEST_TO_JUDGE:
        return None
    if len(counts) - 1 - reports.day[-1] > _LONGEST_SILENCE + np.median(reports.span):
        return None
    hint = _HINT_BY_EVENT.get(source.event or "", _LINE_LIST if source.line_list else _NO_HINT)
    # Breaks take forty times as long to weigh, and most ends are cleared without them.
    for breaks in (False, True):
        evidence, share = _weigh(reports, _curves(reports, hint), interval, breaks)
        if evidence <= _evidence_needed(reports, hint) or share[-1] >= _TRUSTED_SHARE:
            return None
    rests_on_hint = hint.prior > _NO_HINT.prior and evidence < _CLEAR_EVIDENCE
    if rests_on_hint and _undoes_a_peak(reports, share, interval):
        hint = _NO_HINT
        if evidence <= _evidence_needed(reports, hint):
            return None
    evidence -= _DISCOUNT_FOR_TOTALS * (reports.are_totals and hint.prior <= _NO_HINT.prior)
    probability = min(float(special.expit(special.logit(hint.prior) + evidence)), _LIKELIEST)
    left_out, short = hint.prior > 1 / 2 and probability > 1 / 2, share < _TRUSTED_SHARE
    if not left_out:
        # Both readings must give an R on the last day.
        short &= reports.day > reports.day[-1] - LONGEST_EXTRAPOLATION
    first = np.argmax(short)
    return DoubtedEnd(int(len(counts) - 1 - reports.day[first] + reports.span[first]), probability, left_out)


def _undoes_a_peak(reports: _Reports, share: Array, interval: float) -> bool:
    """Whether the shortfall would have to explain a long fall, from within a week of the highest counts."""
    level = ndimage.uniform_filter1d(reports.cases / reports.span, 3, mode="nearest")
    peak = int(np.argmax(level))
    base = np.quantile(level[: peak + 1], 0.25)
    if level[peak] < max(_PEAK_RATIO * base, base + _PEAK_DEVIATIONS * np.sqrt(base)):
        return False
    long = reports.day[-1] - reports.day[peak] >= max(_LONG_FALL_DAYS, _LONG_FALL_INTERVALS * interval)
    return bool(long and (share[peak:-_LONG_FALL_REPORTS][:WEEK] < _TRUSTED_SHARE).any())


def _evidence_needed(reports: _Reports, hint: _Hint) -> float:
    needed = hint.evidence + _MORE_EVIDENCE_FOR_TOTALS * reports.are_totals
    faded = reports.cases[reports.day > reports.day[-1] - 7].sum() < _FADED_CASES
    return max(needed, _EVIDENCE_ONCE_FADED) if faded else needed


def _reports(values: Array) -> _Reports:
    """The latest positive counts, each covering the empty days before it. A negative one is left out."""
    days = np.flatnonzero(np.isfinite(values) & (values != 0))
    spans = np.diff(days)
    if len(spans) and np.median(spans) == 1:
        # Among daily counts, a blank is a day that is missing, not one that the next report holds.
        spans = np.diff(np.cumsum(np.isfinite(values))[days])
    elif len(spans) and spans.max() >= SKIPPED_TOTAL * np.median(spans) > SKIPPED_TOTAL * LONG_TOTAL:
        # Nor need a total hold the one that was skipped before it.
        held = np.bincount(assign_reports(values) + 1, minlength=len(values) + 1)[days[1:] + 1]
        spans = np.where(held >= LONG_TOTAL, np.minimum(spans, held), spans)
    # When the first report began is not known.
    first_span = np.median(spans[:3]).astype(int) if len(spans) else 1
    spans = np.r_[first_span, spans][: len(days)]
    days, spans = days[values[days] > 0][-_MOST_REPORTS:], spans[values[days] > 0][-_MOST_REPORTS:]
    recent = days > days.max(initial=0) - _MOST_DAYS
    recent[-_REPORTS_KEPT_ANYWAY:] = True
    return _Reports(days[recent], spans[recent], values[days[recent]])


def _curves(reports: _Reports, hint: _Hint) -> Array:
    """With no hint, only the last total can be short, since an ordinary peak slows two in a row."""
    if not reports.are_totals:
        return _CURVES
    curves = np.vstack([_CURVES, _PART_FILLED])
    spares_earlier = _shares(reports, curves)[:, -2] >= _TRUSTED_SHARE
    return curves if hint.prior > _NO_HINT.prior else curves[spares_earlier]


def _weigh(reports: _Reports, curves: Array, interval: float, breaks: bool) -> tuple[float, Array]:
    """The log Bayes factor for an incomplete end, and each report's expected share if it is."""
    shares = _shares(reports, curves)
    likelihood = _log_likelihoods(reports, np.vstack([np.ones(len(reports.day)), shares]), interval, breaks)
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


def _breaks(steps: Array, speed: float) -> tuple[Array, Array]:
    """The reports before which a break may come, with -1 for none, and the prior probability of each."""
    chances = np.r_[1.0, _BREAK_CHANCE * speed * steps[1:]]
    return np.r_[-1, 1 : len(steps)], chances / chances.sum()


def _log_likelihoods(reports: _Reports, shares: Array, interval: float, breaks: bool) -> Array:
    """The log likelihood by row of shares and by noise, summed over paces and breaks, up to a constant.

    The state is the level, its slope and seven weekday effects. The last axis runs over all the filters.
    """
    middles, speed = reports.day - (reports.span - 1) / 2, max(_USUAL_INTERVAL / interval, _SLOWEST)
    steps = np.diff(middles, prepend=middles[0])
    broken, chances = _breaks(steps if breaks else steps[:1], speed)
    grid = np.meshgrid(range(len(shares)), _NOISES, speed * np.array(_PACES), broken, indexing="ij")
    row, noise, pace, break_at = (axis.ravel() for axis in grid)
    log_share = np.log(shares).T[:, row]
    y = np.log(reports.cases / reports.span)[:, None] - log_share
    spread = noise**2 + 1 / reports.cases[:, None]
    usual = spread + (_CURVE_ERROR * log_share) ** 2
    outlying = usual + (_OUTLIER_SCALE**2 - 1) * noise**2

    weekdays = np.arange(2, 9)
    state, covariance = np.zeros((9, len(row))), np.zeros((9, 9, len(row)))
    state[0] = y[0]
    covariance[0, 0], covariance[1, 1] = _LEVEL_SD**2, _SLOPE_SD**2
    covariance[weekdays, weekdays] = _WEEKDAY_SD**2 + noise**2
    total = np.zeros(len(row))
    for number, (step, weekday) in enumerate(zip(steps, weekdays[reports.day % 7], strict=True)):
        covariance[0, 0] += (break_at == number) * _BREAK_IN_LEVEL**2
        # On average a break comes halfway between two reports.
        turn = np.array([[step**2 / 3, -step / 2], [-step / 2, 1]]) * (_BREAK_IN_LOG_R / interval) ** 2
        covariance[:2, :2] += turn[:, :, None] * (break_at == number)
        state[0] += step * state[1]
        covariance[0] += step * covariance[1]
        covariance[:, 0] += step * covariance[:, 1]
        wander = np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
        covariance[:2, :2] += wander[:, :, None] * pace**2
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
    return special.logsumexp(total.reshape(grid[0].shape), b=chances, axis=(2, 3))
