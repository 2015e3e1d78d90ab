"""The latent model's terms. With ρ = log R and g its slope, by date of infection:

    g_t = 0.9 g_{t−1} + a bend          Laplace of scale 1 / λ, or wider on a rare turn
    ρ_t = ρ_{t−1} + g_t + a step        Laplace of scale 1 / λ, or far wider on a rare jump
    I_t by renewal, as in `models.renewal`
    μ_j = Σ_{t in report j} f_t Σ_u d_u I_{t−u}
    Z_j ~ a mixture of three negative binomials of mean μ_j, whose ordinary relative variance is σ² / days_j

B marks the jumps and turns, and covariates add to ρ. Each signal has its delay d, its σ, and its factors f.
For a level, Z is its logarithm, and the three laws are normal about log μ. Each function in `SIGNAL_TERMS`
adds one of the factors:

    a weekday's, a holiday's, the share seen so far, and the user's effects
    exp(e_j), with e_j = 0.85 e_{j−1} + η Student(2) for daily reports: an error that lasts
    exp(a_j), with a_j = a_{j−1} + 0.002 Student(2): the signal's share of the infections, which may jump
    exp(b_t), whose slope in week k is b′_k = 0.75 b′_{k−1} + 0.66 τ Student(3): that share's slow drift
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_rt.models.latent.data import (
    ForecastDays,
    LatentData,
    SignalData,
    holiday_columns,
    suffix_of,
    with_catch_up,
)
from pymc_rt.models.latent.table import Cycle, Effect, Prior, Scalar, Scale, Stream, Table, Unknown, Wide
from pymc_rt.models.renewal.law import history_slopes
from pymc_rt.tools.arrays import Array

# The logarithms of the weekday factors are this times standard normals: they sum to 0, with an sd near 0.4.
_HELMERT = np.triu(np.ones((7, 6))) - np.eye(7, 6, -1) * np.arange(1, 7)
_WEEK_CONTRASTS = 0.4 * _HELMERT / np.linalg.norm(_HELMERT, axis=0)
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# A level has a rhythm if it is read so often on each weekday, and on this share of its days.
_FEWEST_WEEKS, _MOST_DAYS = 3, 0.6
# The share of a lasting error that is left a day later.
_ERROR_KEPT = 0.85
# The scale of a first log share about its rough guess, and that of the one which sets the infections' scale.
_SHARE_SD, _HELD_SHARE_SCALE = 1.0, 0.001
# A drift's days between knots, the share of its slope that lasts to the next, and its shocks' degrees.
_KNOT_DAYS, _SLOPE_KEPT, _DRIFT_DEGREES = 7, 0.75, 3.0
_FRESH_SLOPE = (1 - _SLOPE_KEPT**2) ** 0.5
# The prior sd of what an effect adds to a signal's logarithm when it changes by two of its sds.
_EFFECT_SD = 2.0
# The priors of the common effects of a holiday and of the day after one; and the scales of such days' own.
_HOLIDAY_PARTS = ["holiday", "day after a holiday"]
_HOLIDAY_MEANS, _HOLIDAY_SDS = np.array([-0.4, 0.1]), np.array([0.7, 0.25])
_HOLIDAY_ERROR_SCALES, _HOLIDAY_DEGREES = (0.2, 0.07), 3.0
_LONG_TOTAL = 5


class Continuation(NamedTuple):
    """How a term goes on. `apply` takes the signal's means by draw and day to come, and returns new ones."""

    kind: Literal["share", "fault"]
    apply: Callable[[ForecastDays, Array], Array]
    # The posterior's variables that it reads, apart from scalars.
    needs: tuple[str, ...] = ()


_UNCHANGED = Continuation("fault", lambda future, means: means)


@dataclass
class Term:
    """Some rows of the tables.

    Without a `continuation` it goes on as it was fitted: its function makes its effects for the days to come
    too, and they multiply the same unknowns. So a term needs one if it has an unknown for each day or report.
    """

    unknowns: list[Unknown] = field(default_factory=list)
    effects: list[Effect] = field(default_factory=list)
    scalars: list[Scalar] = field(default_factory=list)
    coords: dict[str, pd.Index] = field(default_factory=dict)
    continuation: Continuation | None = None


def lognormal(name: str, median_and_sd: tuple[float, float], start: float | None = None) -> Scalar:
    median, sd = median_and_sd
    return Scalar(name, Prior("LogNormal", (float(np.log(median)), sd)), start or median)


def weekdays(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """Whole weeks show no weekday, and nor does a level that is read now and then."""
    name, factors = f"weekday_effect{suffix}", f"weekday_factor{suffix}"
    dated = isinstance(data.dates, pd.DatetimeIndex)

    def go_on(future: ForecastDays, means: Array) -> Array:
        if factors not in future.draws:
            return means * np.resize(future.weekdays, future.days)
        dates = future.data.dates[future.first :]
        return means * future.draws[factors][:, dates.day_of_week if dated else dates % 7]

    continuation = Continuation("fault", go_on, (factors,))
    readings, days = np.bincount(signal.reported_days % 7, minlength=7), np.ptp(signal.reported_days) + 1
    seldom = readings.min() < _FEWEST_WEEKS or readings.sum() < _MOST_DAYS * days
    if (signal.span < 7).sum() < 7 or (signal.censored is not None and seldom):
        return Term(continuation=continuation)
    labels = pd.Index(_WEEKDAYS, dtype=object) if dated else pd.RangeIndex(7)
    days = (np.arange(7) - (data.dates[0].day_of_week if dated else data.dates[0])) % 7
    contrasts = _WEEK_CONTRASTS[np.arange(len(data.dates)) % 7]
    effect = Effect(name, contrasts, cycle=Cycle(factors, "weekday", days))
    coords = {"weekday_contrast": pd.RangeIndex(6), "weekday": labels}
    return Term([Unknown(name, ("weekday_contrast",), np.zeros(6))], [effect], [], coords, continuation)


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
    size = len(kept) + 1
    return sparse.csr_array(sparse.identity(size) - sparse.diags(kept, -1, shape=(size, size)))


def _fading(shocks: Array, kept: float, last: Array) -> Array:
    """The autoregression that these shocks drive, on from the value `last`."""
    for step in range(shocks.shape[1]):
        last = shocks[:, step] = shocks[:, step] + kept * last
    return shocks


def _renewed(kept: Array | float) -> Array:
    """The scale of a lasting error's shock, over a day's, where this share of the one before is left."""
    return np.sqrt((1 - kept**2) / (1 - _ERROR_KEPT**2))


def lasting_error(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """It has one value a report, and fades and grows between reports as a daily one would."""
    prior = data.choices.lasting_error
    # Under a level's noise, it could not be told from the drift.
    if prior is None or (signal.drifts and signal.censored is not None):
        return Term()
    name, size, reported = f"lasting_error{suffix}", f"lasting_noise{suffix}", signal.reported_days
    kept = _ERROR_KEPT ** np.diff(reported)
    unknown = Unknown(
        name, (f"report_date{suffix}",), np.zeros(len(reported)), reported, "student",
        data.choices.shock_degrees, Scale(_renewed(np.append(0.0, kept)), size),
        operator=_autoregression(kept), beside=f"report_noise{suffix}",
    )  # fmt: skip

    def go_on(future: ForecastDays, means: Array) -> Array:
        kept, last = _ERROR_KEPT**future.span, future.draws[name][:, -1] * (not future.fresh)
        scale = future.draws[size][:, None] * _renewed(kept)
        errors = _fading(future.shocks(name, scale, unknown.degrees, future.report[-1] + 1), kept, last)
        return means * np.exp(errors)[:, future.report]

    effect, scalar = Effect(name, _by_report(data, signal)), lognormal(size, prior)
    return Term([unknown], [effect], [scalar], continuation=Continuation("fault", go_on, (name,)))


def share(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """Its logarithm over the rough guess: one number, or if it drifts, one a report, which may jump."""
    name, reported = f"log_share{suffix}", signal.reported_days
    if not signal.drifts:
        steady = Unknown(name, (), np.zeros(()), scale=Scale(_SHARE_SD))
        effect = Effect(name, np.ones((len(data.dates), 1)), "share")
        # `denoised` holds it already.
        return Term() if signal.sets_scale else Term([steady], [effect], continuation=_UNCHANGED)
    first = _HELD_SHARE_SCALE if signal.sets_scale else _SHARE_SD
    steps = data.choices.share_step * np.sqrt(np.diff(reported))
    unknown = Unknown(
        name, (f"report_date{suffix}",), np.zeros(len(reported)), reported, "student",
        data.choices.shock_degrees, Scale(np.append(first, steps)),
        operator=_autoregression(np.ones(len(steps))),
    )  # fmt: skip

    def go_on(future: ForecastDays, means: Array) -> Array:
        shocks = future.shocks(name, data.choices.share_step, unknown.degrees, future.days)
        return means * np.exp(shocks.cumsum(axis=1))

    effect = Effect(name, _by_report(data, signal), "share")
    return Term([unknown], [effect], continuation=Continuation("share", go_on, (name,)))


def _drift_factor(data: LatentData, signal: SignalData) -> float:
    """The further a signal is from infection, the more can change its share, such as who falls ill."""
    means = [1 + other.delay @ np.arange(len(other.delay)) for other in (signal, *data.signals)]
    return float(np.sqrt(means[0] / min(means)))


def share_trend(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """The share's slow drift since its first report, straight between weekly knots.

    All signals have one τ. With one each, the smoothest signal would be taken for the steadiest, and R would
    follow it alone.
    """
    first, last = signal.reported_days[[0, -1]]
    if not signal.drifts or first == last:
        return Term()
    name, dim, size = f"share_trend{suffix}", f"share_knot{suffix}", -((first - last) // _KNOT_DAYS)
    knots = np.linspace(first, last, size + 1).round().astype(int)
    spread = np.diff(knots) * np.append(1.0, np.full(size - 1, _FRESH_SLOPE))
    unknown = Unknown(
        name, (dim,), np.zeros(size), knots[:-1], "student", _DRIFT_DEGREES,
        Scale(spread * _drift_factor(data, signal), "share_drift"),
        operator=_autoregression(np.full(size - 1, _SLOPE_KEPT)) @ _autoregression(np.ones(size - 1)),
    )  # fmt: skip

    def go_on(future: ForecastDays, means: Array) -> Array:
        scale = _KNOT_DAYS * _FRESH_SLOPE * _drift_factor(data, signal) * future.draws["share_drift"]
        shocks = future.shocks(name, scale[:, None], _DRIFT_DEGREES, future.days // _KNOT_DAYS + 1)
        changes = _fading(shocks, _SLOPE_KEPT, np.diff(future.draws[name], prepend=0.0)[:, -1])
        daily = np.repeat(changes / _KNOT_DAYS, _KNOT_DAYS, axis=1)[:, : future.days]
        return means * np.exp(daily.cumsum(axis=1))

    effect = Effect(name, between(knots, len(data.dates))[:, 1:], "share")
    drift, coords = lognormal("share_drift", data.choices.share_drift), {dim: data.dates[knots[1:]]}
    return Term([unknown], [effect], [drift], coords, Continuation("share", go_on, (name,)))


def regression(name: str, dim: str, columns: pd.DataFrame, sd: float) -> Term:
    """A coefficient for each column, on its change since the first day. `sd` is for a change of two sds."""
    if columns.empty:
        return Term()
    values, coords = columns.to_numpy(), {dim: columns.columns.astype(object)}
    scale = Scale(sd / 2 / values.std(axis=0))
    unknown = Unknown(name, (dim,), np.zeros(values.shape[1]), scale=scale, watched=True)
    return Term([unknown], [Effect(name, values - values[0], "share")], coords=coords)


def effects(data: LatentData, signal: SignalData, suffix: str) -> Term:
    return regression(f"effect{suffix}", f"effect_name{suffix}", signal.effects, _EFFECT_SD)


def holidays(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """What holidays and the next days have in common, and each day's own error: none is like another."""
    columns, days = holiday_columns(data.holidays), np.arange(len(data.dates))
    touched = days[columns.any(axis=1) & (days >= signal.first_day[0]) & (days <= signal.last_day[-1])]
    common, error, dim = f"holiday_effect{suffix}", f"holiday_error{suffix}", f"holiday_date{suffix}"

    def go_on(future: ForecastDays, means: Array) -> Array:
        holidays = future.data.holidays[future.first :]
        if not (columns := holiday_columns(future.data.holidays)[future.first :]).any():
            return means
        if future.holiday_shares is not None:
            # The model saw each only in a total with its catch-up, so the days' own counts say more.
            return with_catch_up(means, holidays, future.holiday_shares, future.stream(error))
        if (effects := future.draws.get(common)) is None:
            effects = future.stream(common).normal(_HOLIDAY_MEANS, _HOLIDAY_SDS, (len(means), 2))
        scale = np.where(holidays, *_HOLIDAY_ERROR_SCALES) * columns.any(axis=1)
        errors = future.shocks(error, scale, _HOLIDAY_DEGREES, future.days)
        return means * np.exp(effects @ columns.T + errors)

    if signal.censored is not None:
        return Term()
    continuation = Continuation("fault", go_on, (common,))
    if not len(touched):
        return Term(continuation=continuation)
    error_scale = Scale(np.where(data.holidays[touched], *_HOLIDAY_ERROR_SCALES))
    unknowns = [
        Unknown(common, ("holiday_part",), np.zeros(2), scale=Scale(_HOLIDAY_SDS), centre=_HOLIDAY_MEANS),
        Unknown(error, (dim,), np.zeros(len(touched)), touched, "student", _HOLIDAY_DEGREES, error_scale),
    ]
    own_days = sparse.csr_array(sparse.identity(len(days)))[:, touched]
    coords = {"holiday_part": pd.Index(_HOLIDAY_PARTS, dtype=object), dim: data.dates[touched]}
    return Term(unknowns, [Effect(common, columns), Effect(error, own_days)], [], coords, continuation)


def holiday_totals(data: LatentData, signal: SignalData, suffix: str) -> Term:
    """A week with holidays in it can lack far more than those days' cases, as at Christmas."""
    days, prior = np.arange(len(data.dates)), data.choices.holiday_loss
    covered = (days >= signal.first_day[:, None]) & (days <= signal.last_day[:, None])
    number = (covered @ data.holidays.astype(int) * (signal.span >= _LONG_TOTAL)).clip(max=3)
    if prior is None or not number.any():
        return Term()
    name, dim, affected = f"holiday_loss{suffix}", f"holiday_total{suffix}", number > 0
    unknown = Unknown(
        name, (dim,), np.zeros(affected.sum()), signal.last_day[affected], "student", _HOLIDAY_DEGREES,
        Scale(prior * number[affected]),
    )  # fmt: skip
    effect = Effect(name, sparse.csr_array(1.0 * covered[affected].T))
    coords = {dim: data.dates[signal.last_day[affected]]}
    # It is as likely up as down, and `holidays` gives a coming holiday its error.
    return Term([unknown], [effect], coords=coords, continuation=_UNCHANGED)


SIGNAL_TERMS: list[Callable[[LatentData, SignalData, str], Term]] = [
    weekdays, truncation, lasting_error, share, share_trend, effects, holidays, holiday_totals,
]  # fmt: skip


# The Laplace scales of ρ and of g on the first day, and the sd of the log seed.
_FIRST_SCALES = (0.5, 0.02)
_SEED_SD = 2.0
# The prior sd of what a covariate adds to log R when it changes by two of its sds, as from 0 to 1.
_COVARIATE_SD = 1.0
# A wide report has this many times the ordinary variance. With a wild one, that stands for a Student t.
WIDE_SHARE, WIDE_VARIANCE = 0.12, 8.0


def blurred(values: Array, sd: int) -> Array:
    weights = np.exp(-0.5 * (np.arange(-4 * sd, 4 * sd + 1) / sd) ** 2)
    return np.convolve(np.pad(values, 4 * sd, "edge"), weights / weights.sum(), "valid")


def _rough_trend(data: LatentData) -> Array:
    """The ρ and g that go with the rough infections."""
    slopes, log_R = history_slopes(data.generation, len(data.generation)), np.zeros(len(data.rough))
    for _ in range(6):
        earlier = np.append(data.rough[0] * np.exp(slopes * log_R[0]), data.rough[:-1])
        phi = np.convolve(earlier, data.generation, "valid") + data.imported
        log_R = (log_R + np.log(data.rough / phi)) / 2
    log_R = blurred(log_R, 1)
    return np.array([log_R, np.diff(log_R, prepend=log_R[0]) / 2])


def trend(data: LatentData) -> Term:
    """Its terms are the steps and then the bends. Those of the first day are ρ_0 and g_0."""
    days, choices = len(data.rough), data.choices
    today, yesterday, later = sparse.identity(days), sparse.eye(days, k=-1), np.arange(days) > 0
    steps = [today - yesterday, -sparse.diags(1.0 * later)]
    operator = sparse.csr_array(sparse.bmat([steps, [None, today - choices.damping * yesterday]]))
    operator.eliminate_zeros()
    first, wide = np.array(_FIRST_SCALES)[:, None], np.array([[choices.jump_scale], [choices.turn_scale]])
    shares = choices.hidden_turn_shares if data.delay_is_spread else choices.turn_shares
    turns = Scale(np.where(later, wide, first), "lambda_R", np.outer([0, -1], later))
    unknown = Unknown(
        "trend", ("trend_part", "date"), _rough_trend(data), np.tile(np.arange(days), (2, 1)), "laplace",
        scale=Scale(np.where(later, 1.0, first), "lambda_R", np.outer([-1, -1], later)),
        wide=Wide("B", np.outer(shares, np.ones(days)), turns), operator=operator,
    )  # fmt: skip
    return Term(
        [unknown],
        [Effect("trend", sparse.csr_array(sparse.eye(days, 2 * days)))],
        [Scalar("lambda_R", Prior("Gamma", data.choices.steadiness), 100.0)],
        {"trend_part": pd.Index(["log_R", "slope"], dtype=object)},
    )


def _stream(data: LatentData, signal: SignalData, suffix: str, effects: list[Effect]) -> tuple[Stream, Term]:
    wild, is_level, noise = signal.wild_share, signal.censored is not None, f"report_noise{suffix}"
    dim = f"{'reading' if is_level else 'report_date'}{suffix}"
    known = signal.share_variance + data.choices.least_noise**2 * signal.delay_is_spread / signal.span
    stream = Stream(
        f"Z{suffix}", dim, f"denoised{suffix}", noise, signal.delay, signal.first_day, signal.last_day,
        signal.value,
        weights=np.column_stack([(1 - wild) * (1 - WIDE_SHARE), (1 - wild) * WIDE_SHARE, wild]),
        # Under this variance a negative binomial is a Poisson law, and its formula loses digits.
        fixed=known[:, None] + np.outer(signal.wild_variance, [0, 0, 1]) + 1e-7,
        scaled=np.outer(1 / signal.span, [1.0, WIDE_VARIANCE, WIDE_VARIANCE]),
        share=signal.share, effects=tuple(effects), censored=signal.censored, unit=signal.unit,
    )  # fmt: skip
    coords = {dim: pd.RangeIndex(len(signal.value)), f"report_date{suffix}": data.dates[signal.reported_days]}
    prior = data.choices.level_noise if is_level else data.choices.report_noise
    return stream, Term(scalars=[lognormal(noise, prior, 0.3)], coords=coords)


def _renewal(data: LatentData) -> Term:
    choices, log_seed = data.choices, np.array(np.log(data.rough[0]))
    s = choices.hidden_superspreading if data.delay_is_spread else choices.superspreading
    p = choices.clustering if len(data.signals) == 1 else choices.shared_clustering
    seed = Unknown("seed", (), log_seed, np.array(0), scale=Scale(_SEED_SD), centre=log_seed)
    scalars = [lognormal("superspreading", s, 0.05), lognormal("clustering", p, 0.5)]
    return Term([seed], scalars=scalars, coords={"date": data.dates})


def table_of(data: LatentData) -> Table:
    on_R = [trend(data), regression("covariate_effect", "covariate", data.covariates, _COVARIATE_SD)]
    terms, streams, interchangeable = [*on_R, _renewal(data)], [], []
    for number, signal in enumerate(data.signals):
        factors = [term(data, signal, suffix_of(number)) for term in SIGNAL_TERMS]
        for term in factors:
            if term.continuation is None and (dated := [u.name for u in term.unknowns if u.day is not None]):
                raise TypeError(f"{dated[0]} has a value for each day, so its term needs a continuation.")
        effects = [effect for term in factors for effect in term.effects]
        stream, noise = _stream(data, signal, suffix_of(number), effects)
        terms += [noise, *factors]
        streams.append(stream)
        interchangeable += [] if signal.delay_is_spread else [(stream.noise, "superspreading")]
    return Table(
        data.generation,
        data.imported,
        Unknown("log_infections", ("date",), np.log(data.rough), np.arange(len(data.rough))),
        unknowns=tuple(unknown for term in terms for unknown in term.unknowns),
        scalars=tuple({scalar.name: scalar for term in terms for scalar in term.scalars}.values()),
        log_R=tuple(effect for term in on_R for effect in term.effects),
        streams=tuple(streams),
        coords={dim: index.rename(dim) for term in terms for dim, index in term.coords.items()},
        interchangeable=interchangeable,
    )


def continued(data: LatentData, number: int, future: ForecastDays, kind: str, means: Array) -> Array:
    """A signal's means on the days to come, through those of its terms that are of this kind."""
    for build in SIGNAL_TERMS:
        term = build(data, data.signals[number], suffix_of(number))
        if term.continuation is not None:
            means = term.continuation.apply(future, means) if term.continuation.kind == kind else means
        elif any(effect.kind == kind for effect in term.effects):
            longer = build(future.data, future.data.signals[number], suffix_of(number))
            logs = [_as_fitted(effect, future) for effect in longer.effects if effect.kind == kind]
            means = means * np.exp(sum(logs))
    return means


def _as_fitted(effect: Effect, future: ForecastDays) -> Array:
    """A share's effect up to the last day is in the means already, so only its change since then is given."""
    draws = future.draws[effect.unknown]
    logs = (effect.matrix[future.first - 1 :] @ draws.reshape(len(draws), -1).T).T
    return logs[:, 1:] - logs[:, :1] * (effect.kind == "share")


def needed_ahead(data: LatentData) -> list[str]:
    """The variables that `continued` reads, apart from scalars."""
    names: list[str] = []
    for number, signal in enumerate(data.signals):
        for term in (build(data, signal, suffix_of(number)) for build in SIGNAL_TERMS):
            fitted = [effect.unknown for effect in term.effects if effect.kind != "truncation"]
            names += fitted if term.continuation is None else term.continuation.needs
    return names
