"""Widens the draws of R by what one fit takes as known.

A doubted end has two hypotheses: that the counts are real, and that they are a fault in reporting. A fit is
of one. Its posterior also holds draws of the other, and whatever is shown mixes them by their probabilities.

For the standard errors of the serial interval and the delay, the infections are taken to be known, and each
draw of R is changed to what explains them under drawn weights. That needs no more sampling. Nor
does the robust method's lasting error, whose size `lasting` has found.
"""

import numpy as np
import xarray as xr
from scipy import ndimage

from pymc_rt.data.days import Flag, RobustDays
from pymc_rt.data.ends import FLAGS, DoubtedEnd
from pymc_rt.data.fit import Fit
from pymc_rt.data.preparation import assumed_history
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.tools.arrays import Array, fixed_generator, normal_scores

IF_COMPLETE = "R_if_complete"
VARIABLES = (IF_COMPLETE, *(f"{name}_if_{fault}" for fault in FLAGS for name in ("R", "denoised")))

# The drawn serial intervals or delays that all draws share.
_DRAWN = 500


def with_other_hypothesis(posterior: xr.Dataset, other: Fit, end: DoubtedEnd) -> xr.Dataset:
    """`end` is as it was for the fit that gave `posterior`."""
    R = other.posterior["R"]
    if end.left_out:
        draws = {IF_COMPLETE: R}
    else:
        denoised = other.inputs.method.denoised(other, other.draws("R"))
        draws = {
            IF_COMPLETE: posterior["R"],
            f"R_if_{end.fault}": R,
            f"denoised_if_{end.fault}": R.copy(data=denoised.reshape(R.shape)),
        }
    dates = posterior["date"]
    return posterior.assign({name: draws[name].reindex(date=dates, method="nearest") for name in draws})


def other_R(fit: Fit) -> Array | None:
    """The draws of the hypothesis that the fit is not of, if it has them."""
    if (end := fit.inputs.doubted_end) is None:
        return None
    name = IF_COMPLETE if end.left_out else f"R_if_{end.fault}"
    return fit.draws(name) if name in fit.posterior else None


def from_other(fit: Fit) -> Array:
    """A column that marks the draws to take from the other hypothesis."""
    end = fit.inputs.doubted_end
    assert end is not None
    share = 1 - end.probability if end.left_out else end.probability
    return fixed_generator().random((len(fit.draws("R")), 1)) < share


def mixed_R(fit: Fit) -> Array:
    R, other = fit.draws("R"), other_R(fit)
    if other is None:
        return R
    if not fit.inputs.left_out:
        return np.where(from_other(fit), other, R)
    # The answer is for the last day that can be trusted, and rests on the counts up to it.
    doubted = fit.inputs.days[fit.rows].has(Flag.INCOMPLETE | Flag.UNINFORMED)
    return np.where(from_other(fit) & doubted, other, R)


def mixed_denoised(fit: Fit) -> Array:
    denoised = fit.inputs.method.denoised(fit, fit.draws("R"))
    if (end := fit.inputs.doubted_end) is None or (name := f"denoised_if_{end.fault}") not in fit.posterior:
        return denoised
    return np.where(from_other(fit), fit.draws(name), denoised)


def drawn_weights(lags: SerialInterval | Delay, draws: int, rng: np.random.Generator | None = None) -> Array:
    """Weights by draw, or one row for all. Without `rng` they are the serial intervals of `widened`."""
    rng = rng or fixed_generator()
    return lags.drawn(_DRAWN, rng)[np.arange(draws) % _DRAWN] if lags.uncertain else lags.weights[None]


def widened(fit: Fit, R: Array) -> Array:
    rng = fixed_generator()
    # Of several signals, the one with the shortest delay does most to date R.
    delay = min((signal.lag for signal in fit.inputs.signals), key=lambda lag: lag.mean)
    if fit.inputs.interval.uncertain:
        R = R * _interval_factors(fit, len(R), rng)
    if delay.uncertain:
        R = _redated(R, delay, rng)
    if isinstance(days := fit.inputs.days, RobustDays) and days.lasting_sd.any():
        R = R * np.exp(np.outer(normal_scores(len(R), rng), days.lasting_sd[fit.rows]))
    return R


def _interval_factors(fit: Fit, draws: int, rng: np.random.Generator) -> Array:
    """Σ w_u I_{t−u} / Σ w′_u I_{t−u}, by draw and day of the posterior, for drawn weights w′."""
    interval: SerialInterval = fit.inputs.interval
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
    moved = [np.interp(days + by, days, draw) for by, draw in zip(mean - delay.mean, R, strict=True)]
    return np.array(moved) * np.exp(-0.5 * np.outer(more_variance, curvature))
