"""Scores of quantile forecasts, as Bracher et al. (2021) and the R package scoringutils define them.

Quantiles are on the last axis, in the order of their levels.
"""

import numpy as np

from pymc_rt.forecasting.future import LEVELS
from pymc_rt.tools.arrays import Array, fixed_generator

_BASELINE_DRAWS = 10_000


def weighted_interval_score(observed: Array, quantiles: Array, levels: Array = LEVELS) -> Array:
    """Twice the mean pinball loss."""
    error = observed[..., None] - quantiles
    return 2 * np.maximum(levels * error, (levels - 1) * error).mean(axis=-1)


def bias(observed: Array, quantiles: Array, levels: Array = LEVELS) -> Array:
    """From -1, if the outcome is above every quantile, to 1, if it is below them all."""
    observed, median = observed[..., None], quantiles[..., np.isclose(levels, 0.5)]
    too_high = 1 - 2 * np.where(quantiles <= observed, levels, 0.0).max(axis=-1, keepdims=True)
    too_low = 1 - 2 * np.where(quantiles >= observed, levels, 1.0).min(axis=-1, keepdims=True)
    return np.select(
        [observed < median, observed > median, observed == median], [too_high, too_low, 0.0], np.nan
    )[..., 0]


def covers(observed: Array, quantiles: Array, prob: float) -> Array:
    """1 if the central interval holds the outcome, ends included, and NaN if there is no outcome."""
    lower, upper = (quantiles[..., np.isclose(LEVELS, (1 + side * prob) / 2)][..., 0] for side in (-1, 1))
    return np.where(np.isnan(observed), np.nan, (lower <= observed) & (observed <= upper))


def baseline(weeks: Array, horizons: int) -> Array:
    """The hubs': the last week carried forward, with its own past changes as steps up or down alike."""
    known = np.flatnonzero(~np.isnan(weeks))
    if not len(known):
        return np.full((horizons, len(LEVELS)), np.nan)
    changes, rng, late = np.diff(weeks), fixed_generator(), len(weeks) - 1 - known[-1]
    changes = changes[~np.isnan(changes)] if np.isfinite(changes).any() else np.zeros(1)
    steps = np.quantile(np.append(changes, -changes), np.linspace(0, 1, _BASELINE_DRAWS))
    walks = np.cumsum([rng.permutation(steps) for _ in range(late + horizons)], axis=0)[late:]
    return (weeks[known[-1]] + np.quantile(np.hstack([walks, -walks]), LEVELS, axis=1).T).clip(0)
