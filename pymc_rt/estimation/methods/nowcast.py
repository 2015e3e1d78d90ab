"""Draws of what the counts that are still filling in will come to.

A count over its share is right however the epidemic has turned, but noisy where little has been seen. The
model is steady there, but takes a real turn for late reporting. So each nowcast weighs the two.
"""

from dataclasses import replace

import numpy as np

from pymc_rt.data import rules
from pymc_rt.data.days import LatentDays
from pymc_rt.data.ends.ladder import ERROR_DEGREES
from pymc_rt.data.ends.truncation import HEAVY_TAILS
from pymc_rt.data.flags import Flag
from pymc_rt.models.latent import formulas
from pymc_rt.models.latent.table import Stream, Table
from pymc_rt.models.renewal.kernels import LARGEST_LOG_MEAN
from pymc_rt.tools.arrays import Array

# The two weigh the same where a count over its share has this relative error by chance alone.
_MODEL_ERROR = 0.2
# In the logarithm of a share. It keeps the heavy tails from giving the draws an infinite mean.
_LARGEST_ERROR = 3.0
# A count that may yet be revised by this much gets a nowcast, even if it is complete on average.
_LEAST_REVISION = 0.002


def unsettled(days: LatentDays) -> Array:
    variance = days.share_noise**2 + (days.share_effects**2).sum(axis=1)
    return days.has(Flag.PARTIAL) | ((days.span > 0) & (variance > _LEAST_REVISION**2))


def _by_model(
    table: Table, stream: Stream, share_variance: Array, draws: dict[str, Array], rng: np.random.Generator
) -> Array:
    """By draw and report, the mean of the cases that it has yet to gain. It is negative for a revision down.

    A report errs by a factor that lasts, and by one in its share that does not. Its count tells the product.
    """
    seen, whole = (formulas.means(table, stream, draws, complete) for complete in (False, True))
    lasting = 1.5 * draws[stream.noise][:, None] ** 2 / stream.span + 1e-7
    both = lasting + share_variance
    product = rng.gamma(1 / both + stream.value, 1 / (1 / both + seen)).clip(1e-12)
    spread = lasting * share_variance / both
    factor = product ** (lasting / both) * np.exp(np.sqrt(spread) * rng.standard_normal(seen.shape))
    return whole * factor - seen * product


def _by_share(
    days: LatentDays, own: Stream, daily: Array, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The same from each count and its share alone, and those shares. `daily` weighs the days of a total."""
    positions = np.arange(len(days))
    weights = daily * ((positions >= own.first_day[:, None]) & (positions <= own.last_day[:, None]))
    share = (weights @ days.share / weights.sum(axis=1)).clip(1e-3)
    weights *= days.share / (weights.sum(axis=1) * share)[:, None]
    common = rng.standard_normal((draws, days.share_effects.shape[1])) @ (weights @ days.share_effects).T
    error = common / HEAVY_TAILS + weights @ days.share_noise * rng.standard_normal(common.shape)
    error *= np.sqrt(ERROR_DEGREES / rng.chisquare(ERROR_DEGREES, (draws, 1)))
    drawn = share * np.exp(error.clip(-_LARGEST_ERROR, _LARGEST_ERROR))
    return rng.gamma(own.value + rules.HALF_CASE, size=drawn.shape) * (1 / drawn - 1), share


def nowcast(
    table: Table, stream: Stream, days: LatentDays, draws: dict[str, Array], rng: np.random.Generator
) -> Array:
    """By draw and modelled day."""
    counts, ends = np.tile(days.count, (len(draws["R"]), 1)), np.flatnonzero(unsettled(days))
    # A day of which nothing can have been seen is no report to the model, but it has a nowcast.
    spans = np.where(days.span[ends] > 0, days.span[ends], max(int(np.median(stream.span[-3:])), 1))
    seen = np.nan_to_num(days.observation[ends])
    own = replace(stream, first_day=ends - spans + 1, last_day=ends, value=seen)
    by_model = _by_model(table, own, days.share_noise[ends] ** 2, draws, rng)
    by_share, share = _by_share(days, own, draws[stream.denoised].mean(axis=0), len(counts), rng)
    variance = abs(1 - share) / (seen + rules.HALF_CASE)
    weight = np.where(seen > 0, variance / (variance + _MODEL_ERROR**2), 1.0)
    # Both rest on the same counts, so their errors go together: the draws are paired by the last week's rank.
    ranks = [
        each[:, ends > len(days) - 1 - rules.WEEK].sum(axis=1).argsort() for each in (by_model, by_share)
    ]
    mean = weight * by_model + (1 - weight) * by_share[ranks[1][ranks[0].argsort()]]
    imported = days.imported[ends] * spans * (1 / np.maximum(days.share[ends], rules.TELLING_SHARE) - 1)
    counts[:, ends] += (
        np.sign(mean) * rng.poisson(abs(mean).clip(max=np.exp(LARGEST_LOG_MEAN))) + imported.round()
    )
    return counts.clip(0)
