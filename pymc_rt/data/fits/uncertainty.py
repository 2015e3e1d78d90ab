"""Widens the draws of R by what the model takes as known: the serial interval and the delay.

For their standard errors, the infections are taken to be known, and each draw of R is changed to what
explains them under drawn weights. That needs no more sampling.
"""

import numpy as np
from scipy import ndimage

from pymc_rt.data.fits.fit import Fit
from pymc_rt.data.preparation import assumed_history
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.tools.arrays import Array, fixed_generator

# The drawn serial intervals or delays that all draws share.
_DRAWN = 500


def drawn_weights(lags: SerialInterval | Delay, draws: int, rng: np.random.Generator | None = None) -> Array:
    """Weights by draw, or one row for all. Without `rng` they are the serial intervals of `widened`."""
    rng = rng or fixed_generator()
    return lags.drawn(_DRAWN, rng)[np.arange(draws) % _DRAWN] if lags.uncertain else lags.weights[None]


def widened(fit: Fit, R: Array) -> Array:
    rng = fixed_generator()
    # Of several signals, the one with the shortest delay does most to date R.
    delay = min((each.lag for each in fit.inputs.all_signals), key=lambda each: each.mean)
    if fit.inputs.interval.uncertain:
        R = R * _interval_factors(fit, len(R), rng)
    return _redated(R, delay, rng) if delay.uncertain else R


def _interval_factors(fit: Fit, draws: int, rng: np.random.Generator) -> Array:
    """Σ w_u I_{t−u} / Σ w′_u I_{t−u}, by draw and day of the posterior, for drawn weights w′."""
    interval: SerialInterval = fit.inputs.interval
    if not interval.uncertain:
        return np.ones((1, 1))
    drawn, infections = interval.drawn(_DRAWN, rng), fit.inputs.method.infections(fit)
    lags = drawn.shape[1]
    padded = np.concatenate([assumed_history(infections, lags), infections])
    earlier = np.lib.stride_tricks.sliding_window_view(padded, lags)[fit.rows, ::-1].T
    phi, other = interval.weights @ earlier[: len(interval)], drawn @ earlier
    return np.divide(phi, other, out=np.ones(other.shape), where=other > 0)[np.arange(draws) % _DRAWN]


def _redated(R: Array, delay: Delay, rng: np.random.Generator) -> Array:
    """Under a longer delay the same curve came earlier, and under a more variable one it was sharper."""
    drawn = drawn_weights(delay, len(R), rng)
    lags, days = np.arange(drawn.shape[1]), np.arange(R.shape[1])
    mean = drawn @ lags
    more_variance = drawn @ lags**2 - mean**2 - delay.sd**2
    curvature = ndimage.gaussian_filter1d(np.log(np.median(R, axis=0)), max(delay.sd, 1.0), mode="nearest")
    curvature = np.gradient(np.gradient(curvature))
    moved = np.array(
        [np.interp(days + by, days, draw) for by, draw in zip(mean - delay.mean, R, strict=True)]
    )
    return moved * np.exp(-0.5 * np.outer(more_variance, curvature))
