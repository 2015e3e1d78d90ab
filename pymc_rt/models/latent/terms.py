"""The latent model's terms. With ρ = log R and g its slope, by date of infection:

    g_t = 0.9 g_{t−1} + a bend          Laplace of scale 1 / λ, or wider on a rare turn
    ρ_t = ρ_{t−1} + g_t + a step        Laplace of scale 1 / λ, or far wider on a rare jump
    I_t by renewal, as in `models.renewal`
    μ_j = Σ_{t in report j} f_t Σ_u d_u I_{t−u}
    Z_j ~ a mixture of three negative binomials of mean μ_j, whose ordinary relative variance is σ² / days_j

B marks the jumps and turns, and covariates add to ρ. Each signal has its delay d, its σ, and the factors f of
`factors.py`. For a level, Z is its logarithm, and the three laws are normal about log μ.
"""

import numpy as np
import pandas as pd
from scipy import ndimage, sparse

from pymc_rt.models.latent.ahead import Ahead
from pymc_rt.models.latent.data import LatentData, SignalData
from pymc_rt.models.latent.factors import SIGNAL_TERMS, Term, lognormal, regression
from pymc_rt.models.latent.table import Effect, Prior, Scalar, Scale, Stream, Table, Unknown, Wide
from pymc_rt.models.renewal.parameters import history_slopes
from pymc_rt.tools.arrays import Array

# The Laplace scales of ρ and of g on the first day, and the sd of the log seed.
_FIRST_SCALES = (0.5, 0.02)
_SEED_SD = 2.0
# The prior sd of what a covariate adds to log R when it changes by two of its sds, as from 0 to 1.
_COVARIATE_SD = 1.0
# A wide report has this many times the ordinary variance. With a wild one, that stands for a Student t.
WIDE_SHARE, WIDE_VARIANCE = 0.12, 8.0


def _rough_trend(data: LatentData) -> Array:
    """The ρ and g that go with the rough infections."""
    slopes, log_R = history_slopes(data.generation, len(data.generation)), np.zeros(len(data.rough))
    for _ in range(6):
        earlier = np.append(data.rough[0] * np.exp(slopes * log_R[0]), data.rough[:-1])
        log_R = (
            log_R + np.log(data.rough / (np.convolve(earlier, data.generation, "valid") + data.imported))
        ) / 2
    log_R = ndimage.gaussian_filter1d(log_R, 1.0, mode="nearest")
    return np.array([log_R, np.diff(log_R, prepend=log_R[0]) / 2])


def trend(data: LatentData) -> Term:
    """Its terms are the steps and then the bends. Those of the first day are ρ_0 and g_0."""
    days, choices = len(data.rough), data.choices
    today, yesterday, later = sparse.identity(days), sparse.eye(days, k=-1), np.arange(days) > 0
    operator = sparse.bmat(
        [[today - yesterday, -sparse.diags(1.0 * later)], [None, today - choices.damping * yesterday]]
    )
    operator = sparse.csr_array(operator)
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


def suffix_of(number: int) -> str:
    """The first signal's variables have plain names, the second's end in _2, and so on."""
    return f"_{number + 1}" if number else ""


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
    choices, hidden = data.choices, data.delay_is_spread
    spread = lognormal(
        "superspreading", choices.hidden_superspreading if hidden else choices.superspreading, 0.05
    )
    seed = np.array(np.log(data.rough[0]))
    return Term(
        [Unknown("seed", (), seed, np.array(0), scale=Scale(_SEED_SD), centre=seed)],
        scalars=[
            spread,
            lognormal(
                "clustering", choices.clustering if len(data.signals) == 1 else choices.shared_clustering, 0.5
            ),
        ],
        coords={"date": data.dates},
    )


def table_of(data: LatentData) -> Table:
    on_R = [trend(data), regression("covariate_effect", "covariate", data.covariates, _COVARIATE_SD)]
    terms, streams, interchangeable = [*on_R, _renewal(data)], [], []
    for number, signal in enumerate(data.signals):
        own = [term(data, signal, suffix_of(number)) for term in SIGNAL_TERMS]
        for term in own:
            if term.continuation is None and (dated := [u.name for u in term.unknowns if u.day is not None]):
                raise TypeError(f"{dated[0]} has a value for each day, so its term needs a continuation.")
        stream, noise = _stream(
            data, signal, suffix_of(number), [each for term in own for each in term.effects]
        )
        terms += [noise, *own]
        streams.append(stream)
        interchangeable += [] if signal.delay_is_spread else [(stream.noise, "superspreading")]
    return Table(
        data.generation,
        data.imported,
        Unknown("log_infections", ("date",), np.log(data.rough), np.arange(len(data.rough))),
        unknowns=tuple(each for term in terms for each in term.unknowns),
        scalars=tuple({each.name: each for term in terms for each in term.scalars}.values()),
        log_R=tuple(each for term in on_R for each in term.effects),
        streams=tuple(streams),
        coords={dim: index.rename(dim) for term in terms for dim, index in term.coords.items()},
        interchangeable=interchangeable,
    )


def continued(data: LatentData, number: int, ahead: Ahead, kind: str, means: Array) -> Array:
    """A signal's means on the days to come, through those of its terms that are of this kind."""
    for build in SIGNAL_TERMS:
        term = build(data, data.signals[number], suffix_of(number))
        if term.continuation is not None:
            means = term.continuation.apply(ahead, means) if term.continuation.kind == kind else means
        elif any(effect.kind == kind for effect in term.effects):
            longer = build(ahead.data, ahead.data.signals[number], suffix_of(number))
            means = means * np.exp(
                sum(_as_fitted(each, ahead) for each in longer.effects if each.kind == kind)
            )
    return means


def _as_fitted(effect: Effect, ahead: Ahead) -> Array:
    """A share's effect up to the last day is in the means already, so only its change since then is given."""
    draws = ahead.draws[effect.unknown]
    logs = (effect.matrix[ahead.first - 1 :] @ draws.reshape(len(draws), -1).T).T
    return logs[:, 1:] - logs[:, :1] * (effect.kind == "share")


def needed_ahead(data: LatentData) -> list[str]:
    """The variables that `continued` reads, apart from scalars."""
    names: list[str] = []
    for number, signal in enumerate(data.signals):
        for term in (build(data, signal, suffix_of(number)) for build in SIGNAL_TERMS):
            fitted = [effect.unknown for effect in term.effects if effect.kind != "truncation"]
            names += fitted if term.continuation is None else term.continuation.needs
    return names
