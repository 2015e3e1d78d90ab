"""The factors between delayed infections and a signal's mean. Each function in `SIGNAL_TERMS` adds one.

a weekday's, a holiday's, the share seen so far, and the user's effects
exp(e_j), with e_j = 0.85 e_{j−1} + η Student(2) for daily reports: an error that lasts
exp(a_j), with a_j = a_{j−1} + 0.002 Student(2): the signal's share of the infections, which may jump
exp(b_t), whose slope in week k is b′_k = 0.75 b′_{k−1} + 0.66 τ Student(3): that share's slow drift
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pymc_rt.arrays import Array
from pymc_rt.models.latent.data import LatentData, SignalData
from pymc_rt.models.latent.table import Cycle, Effect, Prior, Scalar, Scale, Unknown

# The logarithms of the weekday factors are this times standard normals: they sum to 0, with an sd near 0.4.
_WEEK_CONTRASTS = 0.4 * linalg.helmert(7).T
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# A level has a rhythm if it is read so often on each weekday, and on this share of its days.
_FEWEST_WEEKS, _MOST_DAYS = 3, 0.6
# The share of a lasting error that is left a day later.
ERROR_KEPT = 0.85
# The scale of a first log share about its rough guess, and that of the one which sets the infections' scale.
_SHARE_SD, _HELD_SHARE_SCALE = 1.0, 0.001
# A drift's days between knots, the share of its slope that lasts to the next, and its shocks' degrees.
KNOT_DAYS, SLOPE_KEPT, DRIFT_DEGREES = 7, 0.75, 3.0
FRESH_SLOPE = (1 - SLOPE_KEPT**2) ** 0.5
# The prior sd of what an effect adds to a signal's logarithm when it changes by two of its sds.
_EFFECT_SD = 2.0
# The priors of the common effects of a holiday and of the day after one; and the scales of such days' own.
HOLIDAY_MEANS, HOLIDAY_SDS = np.array([-0.4, 0.1]), np.array([0.7, 0.25])
HOLIDAY_ERROR_SCALES, HOLIDAY_DEGREES = (0.2, 0.07), 3.0
# The share of a backlog that is left after a working day, and the holidays' worth at which it has cleared.
_BACKLOG_KEPT, _LEAST_BACKLOG = 0.5, 0.2


@dataclass
class Term:
    """Some rows of the tables."""

    unknowns: list[Unknown] = field(default_factory=list)
    effects: list[Effect] = field(default_factory=list)
    scalars: list[Scalar] = field(default_factory=list)
    coords: dict[str, pd.Index] = field(default_factory=dict)


def lognormal(name: str, median_and_sd: tuple[float, float], start: float) -> Scalar:
    return Scalar(name, Prior("LogNormal", (float(np.log(median_and_sd[0])), median_and_sd[1])), start)


def weekdays(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """Whole weeks show no weekday, and nor does a level that is read now and then."""
    readings, days = np.bincount(signal.reported_days % 7, minlength=7), np.ptp(signal.reported_days) + 1
    seldom = readings.min() < _FEWEST_WEEKS or readings.sum() < _MOST_DAYS * days
    if (signal.span < 7).sum() < 7 or (signal.censored is not None and seldom):
        return Term()
    name, dated = f"weekday_effect{suffix}", isinstance(data.dates, pd.DatetimeIndex)
    labels = pd.Index(_WEEKDAYS, dtype=object) if dated else pd.RangeIndex(7)
    days = (np.arange(7) - (data.dates[0].day_of_week if dated else data.dates[0])) % 7
    cycle = Cycle(f"weekday_factor{suffix}", "weekday", days)
    return Term(
        [Unknown(name, ("weekday_contrast",), np.zeros(6))],
        [Effect(name, _WEEK_CONTRASTS[np.arange(len(data.dates)) % 7], cycle=cycle)],
        coords={"weekday_contrast": pd.RangeIndex(6), "weekday": labels},
    )


def truncation(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """What is not known of the share seen so far."""
    name, dim, size = f"share_effect{suffix}", f"share_direction{suffix}", signal.share_effects.shape[1]
    if not size:
        return Term()
    effect = Effect(name, signal.share_effects, "truncation")
    return Term([Unknown(name, (dim,), np.zeros(size))], [effect], coords={dim: pd.RangeIndex(size)})


def between(knots: Array, days: int, straight: bool = True) -> sparse.csr_array:
    """Gives each day a point on the line between two knots' values, or else the next one's."""
    later = np.searchsorted(knots, np.arange(days)).clip(max=len(knots) - 1)
    behind = straight * (later - np.interp(np.arange(days), knots, np.arange(len(knots))))
    places = np.tile(np.arange(days), 2), np.append(later, (later - 1).clip(0))
    matrix = sparse.csr_array((np.append(1 - behind, behind), places), shape=(days, len(knots)))
    matrix.eliminate_zeros()
    return matrix


def _by_report(data: LatentData, signal: SignalData) -> sparse.csr_array:
    return between(signal.reported_days, len(data.dates), straight=signal.censored is not None)


def _autoregression(kept: Array) -> sparse.csr_array:
    return sparse.csr_array(
        sparse.identity(len(kept) + 1) - sparse.diags(kept, -1, shape=(len(kept) + 1,) * 2)
    )


def lasting_error(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """It has one value a report, and fades and grows between reports as a daily one would."""
    prior = data.choices.lasting_error
    # Under a level's noise, it could not be told from the drift.
    if prior is None or (signal.drifts and signal.censored is not None):
        return Term()
    name, size, reported = f"lasting_error{suffix}", f"lasting_noise{suffix}", signal.reported_days
    kept = ERROR_KEPT ** np.diff(reported)
    spread = np.sqrt((1 - np.append(0.0, kept) ** 2) / (1 - ERROR_KEPT**2))
    unknown = Unknown(
        name, (f"report_date{suffix}",), np.zeros(len(reported)), reported, "student",
        data.choices.shock_degrees, Scale(spread, size), operator=_autoregression(kept),
    )  # fmt: skip
    return Term([unknown], [Effect(name, _by_report(data, signal))], [lognormal(size, prior, prior[0])])


def share(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """Its logarithm over the rough guess: one number, or if it drifts, one a report, which may jump."""
    name, reported = f"log_share{suffix}", signal.reported_days
    if not signal.drifts:
        steady = Unknown(name, (), np.zeros(()), scale=Scale(_SHARE_SD))
        return (
            Term()
            if signal.sets_scale
            else Term([steady], [Effect(name, np.ones((len(data.dates), 1)), "share")])
        )
    first = _HELD_SHARE_SCALE if signal.sets_scale else _SHARE_SD
    steps = data.choices.share_step * np.sqrt(np.diff(reported))
    unknown = Unknown(
        name, (f"report_date{suffix}",), np.zeros(len(reported)), reported, "student",
        data.choices.shock_degrees, Scale(np.append(first, steps)),
        operator=_autoregression(np.ones(len(steps))),
    )  # fmt: skip
    return Term([unknown], [Effect(name, _by_report(data, signal), "share")])


def drift_factor(data: LatentData, signal: SignalData) -> float:
    """The further a signal is from infection, the more can change its share, such as who falls ill."""
    means = [1 + each.delay @ np.arange(len(each.delay)) for each in (signal, *data.signals)]
    return float(np.sqrt(means[0] / min(means)))


def share_trend(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """The share's slow drift since its first report, straight between weekly knots.

    All signals have one τ. With one each, the smoothest signal would be taken for the steadiest, and R would
    follow it alone.
    """
    first, last = signal.reported_days[[0, -1]]
    if not signal.drifts or first == last:
        return Term()
    name, dim, size = f"share_trend{suffix}", f"share_knot{suffix}", -((first - last) // KNOT_DAYS)
    knots = np.linspace(first, last, size + 1).round().astype(int)
    spread = np.diff(knots) * np.append(1.0, np.full(size - 1, FRESH_SLOPE))
    unknown = Unknown(
        name, (dim,), np.zeros(size), knots[:-1], "student", DRIFT_DEGREES,
        Scale(spread * drift_factor(data, signal), "share_drift"),
        operator=_autoregression(np.full(size - 1, SLOPE_KEPT)) @ _autoregression(np.ones(size - 1)),
    )  # fmt: skip
    prior = data.choices.share_drift
    return Term(
        [unknown],
        [Effect(name, between(knots, len(data.dates))[:, 1:], "share")],
        [lognormal("share_drift", prior, prior[0])],
        {dim: data.dates[knots[1:]]},
    )


def regression(name: str, dim: str, columns: pd.DataFrame, sd: float) -> Term:
    """A coefficient for each column, on its change since the first day. `sd` is for a change of two sds."""
    if columns.empty:
        return Term()
    values = columns.to_numpy()
    unknown = Unknown(
        name, (dim,), np.zeros(values.shape[1]), scale=Scale(sd / 2 / values.std(axis=0)), watched=True
    )
    return Term(
        [unknown], [Effect(name, values - values[0], "share")], coords={dim: columns.columns.astype(object)}
    )


def effects(data: LatentData, signal: SignalData, suffix: str) -> Term:
    return regression(f"effect{suffix}", f"effect_name{suffix}", signal.effects, _EFFECT_SD)


def holiday_columns(holidays: Array) -> Array:
    """By day: 1 on a holiday; and on other days, the logarithm of 1 + the holidays' worth still held back."""
    held, backlog = np.zeros(len(holidays)), 0.0
    for day, is_holiday in enumerate(holidays):
        held[day] = 0.0 if is_holiday or backlog < _LEAST_BACKLOG else backlog
        backlog = backlog + 1 if is_holiday else _BACKLOG_KEPT * backlog
    return np.column_stack([holidays, np.log1p(held) / np.log(2)])


def holidays(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """What holidays and the next days have in common, and each day's own error: none is like another."""
    columns, days = holiday_columns(data.holidays), np.arange(len(data.dates))
    touched = days[columns.any(axis=1) & (days >= signal.first_day[0]) & (days <= signal.last_day[-1])]
    if signal.censored is not None or not len(touched):
        return Term()
    common, own, dim = f"holiday_effect{suffix}", f"holiday_error{suffix}", f"holiday_date{suffix}"
    own_scale = Scale(np.where(data.holidays[touched], *HOLIDAY_ERROR_SCALES))
    return Term(
        [
            Unknown(common, ("holiday_part",), np.zeros(2), scale=Scale(HOLIDAY_SDS), centre=HOLIDAY_MEANS),
            Unknown(own, (dim,), np.zeros(len(touched)), touched, "student", HOLIDAY_DEGREES, own_scale),
        ],
        [Effect(common, columns), Effect(own, sparse.csr_array(sparse.identity(len(days)))[:, touched])],
        coords={
            "holiday_part": pd.Index(["holiday", "day after a holiday"], dtype=object),
            dim: data.dates[touched],
        },
    )


SIGNAL_TERMS: list[Callable[[LatentData, SignalData, str], Term]] = [
    weekdays, truncation, lasting_error, share, share_trend, effects, holidays,
]  # fmt: skip
