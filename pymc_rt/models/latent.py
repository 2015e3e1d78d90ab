"""The latent renewal model: infections that nobody sees, and the reports that follow them.

With ρ = log R, g its slope and x = log infections, by date of infection and on the scale of the reports:

    g_t = 0.9 g_{t−1} + a bend          Laplace of scale 1 / λ, or wider on a rare turn
    ρ_t = ρ_{t−1} + g_t + a step        Laplace of scale 1 / λ, or far wider on a rare jump
    m_t = R_t (Σ_u w_u exp(x_{t−u}) + the imported cases' part)
    x_t ~ Normal(log m_t − v_t / 2, v_t)                      v_t = p / (m_t + p) + s² + fixed_t
    μ_j = Σ_{t in report j} weekday_t share_t Σ_u d_u exp(x_{t−u})
    Z_j ~ a mixture of three negative binomials of mean μ_j, whose ordinary relative variance is σ² / days_j

w is the serial interval and d the delay. B marks the jumps and turns. p is the chance variation of a few
infections, s that of superspreading, and σ that of reporting. Before the first day, x is a straight line of
free level and of slope ρ_0 / mean(w).

The formulas take PyTensor's variables, or NumPy's draws along leading axes, with `xp` the library.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor.random.op import RandomVariable
from scipy import signal, special, stats

from pymc_rt.arrays import Array
from pymc_rt.compat import draw_of, register_logp
from pymc_rt.models.latent_data import DAMPING, PRIORS, WEEK_CONTRASTS, LatentData, trend_terms

Values: TypeAlias = Array | pt.TensorVariable

DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys([*PRIORS, "seed"], ()),
    "B": ("trend_part", "date"),
    "trend": ("trend_part", "date"),
    "weekday_effect": ("weekday_contrast",),
    "share_effect": ("share_direction",),
    **dict.fromkeys(["log_infections", "R", "infections", "denoised"], ("date",)),
}
# A prior draw can grow without limit, and NumPy draws no count from a mean past this.
_LARGEST_LOG_MEAN = 36.0


def coordinates(data: LatentData, dates: pd.Index) -> dict[str, pd.Index]:
    return {
        "date": dates,
        "report_date": dates[data.last_day].rename("report_date"),
        "trend_part": pd.Index(["log_R", "slope"], dtype=object),
        "weekday_contrast": pd.RangeIndex(data.week.shape[1]),
        "share_direction": pd.RangeIndex(data.share_effects.shape[1]),
    }


def _history(data: LatentData, log_R: Values, seed: Values) -> Values:
    return seed[..., None] - np.arange(data.history)[::-1] * log_R[..., :1] / data.mean_generation


def _lagged(data: LatentData, infections: Values, weights: Array, first_lag: int) -> Values:
    """Σ_u weights_u infections_{t − first_lag − u}, for infections that begin with the history."""
    if isinstance(infections, np.ndarray):
        return signal.lfilter(weights, 1.0, infections)[..., data.history - first_lag :][..., : data.days]
    earlier = data.history - first_lag + np.subtract.outer(np.arange(data.days), np.arange(len(weights)))
    return (infections[earlier.ravel()].reshape(earlier.shape) * weights).sum(axis=-1)


def _log_infections_given(
    mean: Values, fixed: Values, s: Values, p: Values, xp: ModuleType
) -> tuple[Values, Values]:
    """The mean and the variance of x."""
    variance = p / (mean + p) + s**2 + fixed
    return xp.log(mean) - variance / 2, variance


def derived(data: LatentData, free: Mapping[str, Values], xp: ModuleType) -> dict[str, Values]:
    log_R, x = free["trend"][..., 0, :], free["log_infections"]
    infections = xp.exp(xp.concatenate([_history(data, log_R, free["seed"]), x], axis=-1))
    return {"R": xp.exp(log_R), "infections": xp.exp(x), "denoised": _lagged(data, infections, data.delay, 0)}


def report_means(
    data: LatentData, values: Mapping[str, Values], xp: ModuleType, complete: bool = False
) -> Values:
    """μ, or what it will be once the counts are complete."""
    daily = values["denoised"] * (1.0 if complete else data.share)
    if "weekday_effect" in values:
        week = xp.exp((values["weekday_effect"][..., None, :] * WEEK_CONTRASTS).sum(axis=-1))
        daily = daily * (week / week.mean(axis=-1, keepdims=True))[..., np.arange(data.days) % 7]
    if "share_effect" in values and not complete:
        daily = daily * xp.exp((values["share_effect"][..., None, :] * data.share_effects).sum(axis=-1))
    means = daily[..., data.last_day]
    if data.span.max() > 1:
        earlier = np.subtract.outer(data.last_day, np.arange(1, data.span.max()))
        means = means + (daily[..., earlier.clip(0)] * (earlier >= data.first_day[:, None])).sum(axis=-1)
    return means


def _alpha(data: LatentData, noise: Values) -> Values:
    """By report and component."""
    _, fixed, scaled = data.components
    return 1 / (fixed + noise[..., None, None] ** 2 * scaled)


def wild_probability(data: LatentData, draws: Mapping[str, Array]) -> Array:
    """By draw and report."""
    mean, alpha = report_means(data, draws, np)[..., None], _alpha(data, draws["report_noise"])
    likelihood = stats.nbinom.logpmf(
        data.count[:, None], alpha, np.minimum(alpha / (alpha + mean), 1 - 1e-16)
    )
    return special.softmax(likelihood + np.log(data.components[0]), axis=-1)[..., -1]


def still_to_come(data: LatentData, draws: Mapping[str, Array], rng: np.random.Generator) -> Array:
    """By draw and report, the cases that it has yet to gain. They are negative if it will be revised down.

    A report errs by a factor that lasts, and by one in its share that does not. Its count tells the product.
    """
    seen, whole = report_means(data, draws, np), report_means(data, draws, np, complete=True)
    lasting = 1.5 * draws["report_noise"][:, None] ** 2 / data.span + 1e-7
    both = lasting + data.share_variance
    product = rng.gamma(1 / both + data.count, 1 / (1 / both + seen)).clip(1e-12)
    spread = lasting * data.share_variance / both
    factor = product ** (lasting / both) * np.exp(np.sqrt(spread) * rng.standard_normal(seen.shape))
    remainder = whole * factor - seen * product
    return np.sign(remainder) * rng.poisson(np.abs(remainder).clip(max=np.exp(_LARGEST_LOG_MEAN)))


class _OnData(RandomVariable):
    """A variable of this model. Its step finds the data here."""

    __props__ = (*RandomVariable.__props__, "data")
    dtype = "float64"

    def __init__(self, *args: object, data: LatentData, **kwargs: object) -> None:
        self.data = data
        super().__init__(*args, **kwargs)


class TrendRV(_OnData):
    """ρ and g. Its input is the Laplace scale of each step and bend."""

    name, signature = "latent_trend", "(k,t)->(k,t)"
    _print_name = ("Trend", "\\operatorname{Trend}")

    def rng_fn(self, rng: np.random.Generator, scale: Array, size: tuple[int, ...] | None) -> Array:
        terms = rng.laplace(0.0, scale, None if size is None else (*size, *scale.shape[-2:]))
        slope = signal.lfilter([1.0], [1.0, -DAMPING], terms[..., 1, :])
        return np.stack([(terms[..., 0, :] + slope).cumsum(axis=-1) - slope[..., :1], slope], axis=-2)


class InfectionsRV(_OnData):
    """x, given ρ, the seed, s and p."""

    name, signature = "log_infections", "(t),(),(),()->(t)"
    _print_name = ("Renewal", "\\operatorname{Renewal}")

    def rng_fn(
        self,
        rng: np.random.Generator,
        log_R: Array,
        seed: Array,
        s: Array,
        p: Array,
        size: tuple[int, ...] | None,
    ) -> Array:
        data, lags = self.data, len(self.data.generation)
        batch = np.broadcast_shapes(log_R.shape[:-1], *map(np.shape, (seed, s, p))) if size is None else size
        x = np.zeros((*batch, data.history + data.days))
        x[..., : data.history] = _history(data, log_R, np.asarray(seed))
        for t, now in enumerate(range(data.history, x.shape[-1])):
            phi = np.exp(x[..., now - lags : now]) @ data.generation[::-1] + data.imported[t]
            centre, variance = _log_infections_given(
                np.exp(log_R[..., t]) * phi, data.fixed_variance[t], s, p, np
            )
            x[..., now] = np.clip(rng.normal(centre, np.sqrt(variance)), -600, _LARGEST_LOG_MEAN)
        return x[..., data.history :]


def latent_data_of(model: pm.Model) -> LatentData | None:
    """The data of a model that `latent_terms` began."""
    ops = (variable.owner.op for variable in model.basic_RVs)
    return next((op.data for op in ops if isinstance(op, _OnData)), None)


class _Trend(Continuous):
    rv_type = TrendRV

    @classmethod
    def dist(cls, data: LatentData, scale: Values, **kwargs: object) -> pt.TensorVariable:
        return draw_of(TrendRV(data=data), scale)

    def support_point(rv: pt.TensorVariable, size: Values, scale: Values) -> Values:
        return pt.as_tensor_variable(rv.owner.op.data.rough_trend)


class _Infections(Continuous):
    rv_type = InfectionsRV

    @classmethod
    def dist(cls, data: LatentData, *parameters: Values, **kwargs: object) -> pt.TensorVariable:
        return draw_of(InfectionsRV(data=data), *parameters)

    def support_point(rv: pt.TensorVariable, size: Values, *parameters: Values) -> Values:
        return pt.as_tensor_variable(np.log(rv.owner.op.data.rough))


@register_logp(TrendRV)
def _trend_logp(op: TrendRV, values: Sequence[Values], *inputs: Values, **kwargs: object) -> Values:
    (cells, weights), scale = trend_terms(op.data.days), inputs[2]
    terms = (values[0].ravel()[cells.ravel()].reshape(cells.shape) * weights).sum(axis=-1)
    return -(pt.abs(terms) / scale + pt.log(2 * scale)).sum()


@register_logp(InfectionsRV)
def _infections_logp(op: InfectionsRV, values: Sequence[Values], *inputs: Values, **kwargs: object) -> Values:
    data, (x,), (log_R, seed, s, p) = op.data, values, inputs[2:]
    infections = pt.exp(pt.concatenate([_history(data, log_R, seed), x]))
    mean = pt.exp(log_R) * (_lagged(data, infections, data.generation, 1) + data.imported)
    centre, variance = _log_infections_given(mean, data.fixed_variance, s, p, pt)
    return -((x - centre) ** 2 / variance + pt.log(2 * np.pi * variance)).sum() / 2


def latent_terms(data: LatentData, dates: pd.Index) -> pm.Model:
    coords = {name: index for name, index in coordinates(data, dates).items() if len(index)}
    # Constants in double precision, which PyTensor would otherwise shorten where it can.
    (rate_name, rate_prior), *others = ((name, np.array(prior)) for name, prior in data.priors.items())
    with pm.Model(model=None, coords=coords) as model:
        rate, turns = pm.Gamma(rate_name, *rate_prior), data.turns
        noise, s, p = (pm.LogNormal(name, *prior) for name, prior in others)
        B = pm.Bernoulli("B", turns.probability, dims=DIMS["B"])
        narrow, wide = (
            pt.switch(turns.has_rate[..., b], turns.scale[..., b] / rate, turns.scale[..., b]) for b in (0, 1)
        )
        trend = _Trend("trend", data, pt.switch(B, wide, narrow), dims=DIMS["trend"])
        _Infections("log_infections", data, trend[0], pm.Normal("seed", *data.seed_prior), s, p, dims="date")
        for name in ("weekday_effect", "share_effect"):
            if DIMS[name][0] in coords:
                pm.Normal(name, dims=DIMS[name])
        for name, value in derived(data, model.named_vars, pt).items():
            pm.Deterministic(name, value, dims=DIMS[name])
        law = pm.NegativeBinomial.dist(
            mu=report_means(data, model.named_vars, pt)[:, None], alpha=_alpha(data, noise)
        )
        pm.Mixture("Z", data.components[0], law, observed=data.count.astype("int64"), dims="report_date")
    return model
