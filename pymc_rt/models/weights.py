"""`discretised` and `convolve`: delays whose weights may depend on a model's variables."""

import warnings
from numbers import Integral

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import GammaRV
from pytensor.tensor.random.type import RandomType

from pymc_rt.delays.convolution import Series, delayed, fixed_length, numbers
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.lags import MAX_DAYS, LagWeights
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.models.priors import TensorLike
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.labelled import along_days, is_labelled

# Gauss-Legendre points in a day, which are enough for an sd of a tenth of a day.
_POINTS = 12
# The first day's points are raised to this power, since a density may be infinite at 0.
_FIRST_POINTS, _CROWDING = 32, 10
_NEWTON_STEPS, _LONGEST_STEP = 6, 1.5
_MOST_CUT = 0.05


def _quadrature(days: int) -> tuple[Array, Array]:
    """Points, and the matrix from a density at them to lags 0 to `days` − 1.

    The second difference of the integrated distribution function is the density's integral under a triangle.
    """
    (first, first_mass), (later, later_mass) = map(np.polynomial.legendre.leggauss, (_FIRST_POINTS, _POINTS))
    first, later = (first + 1) / 2, (later + 1) / 2
    points = np.append(first**_CROWDING, np.add.outer(np.arange(1, days), later))
    mass = np.append(_CROWDING * first ** (_CROWDING - 1) * first_mass, np.tile(later_mass, days - 1)) / 2
    return points, mass[:, None] * np.maximum(1 - abs(np.subtract.outer(points, np.arange(days))), 0)


def _whole_days(distribution: pt.TensorVariable, days: int) -> pt.TensorVariable:
    """The probabilities of lags 0 to `days` − 1."""
    points, matrix = _quadrature(days) if "float" in distribution.dtype else (np.arange(days), np.eye(days))
    value = points.reshape(-1, *[1] * distribution.ndim)
    density = pt.exp(pm.logp(distribution, value, warn_rvs=False).astype("float64"))
    return pt.moveaxis(density, 0, -1) @ matrix


def _moved_up(weights: pt.TensorVariable, first: int, lags: int) -> pt.TensorVariable:
    """With the weight of earlier lags on lag `first`, and all tilted back to the mean that they had."""
    total = weights.sum(axis=-1, keepdims=True)
    centred = (
        np.arange(first, first + lags) - (weights * np.arange(first + lags)).sum(-1, keepdims=True) / total
    )
    weights = weights[..., first:] + weights[..., :first].sum(axis=-1, keepdims=True) * (np.arange(lags) == 0)
    for _ in range(_NEWTON_STEPS):
        weights = weights / weights.sum(axis=-1, keepdims=True)
        miss = (weights * centred).sum(axis=-1, keepdims=True)
        variance = (weights * (centred - miss) ** 2).sum(axis=-1, keepdims=True) + 1e-9
        weights = weights * pt.exp(-pt.clip(miss / variance, -_LONGEST_STEP, _LONGEST_STEP) * np.arange(lags))
    return weights * total / weights.sum(axis=-1, keepdims=True)


def discretised(distribution: pt.TensorVariable, lags: int, *, first: int = 0) -> pt.TensorVariable:
    """Daily weights from a distribution whose parameters may be a model's variables.

    Both ends of a delay are known only to the day, so with G the integral of the distribution function, lag k
    has G(k + 1) − 2 G(k) + G(k − 1). That keeps the mean. So does a later `first`: a Gamma distribution is
    then shifted by those days with its mean and sd kept, as in EpiEstim. Any other has the weight of the
    earlier lags moved to the first, and is tilted back to its mean.

    Parameters
    ----------
    distribution : TensorVariable
        A `.dist()` on positive days, such as `pm.Gamma.dist(mu=mean, sigma=sd)`. A discrete one is in whole
        days already. One of several values gives a row of weights for each.
    lags : int
        The number of weights. Choose enough for the longest delay that the priors allow.
    first : int
        The first lag: 0 for a delay, and 1 for a serial interval.

    Returns
    -------
    TensorVariable
        The weights of lags `first`, `first` + 1, ..., on the last axis. They sum to 1.

    Examples
    --------
    >>> weights = rt.discretised(pm.Gamma.dist(mu=3, sigma=1.5), 20, first=1).eval()
    >>> print(round(weights @ np.arange(1, 21), 2))
    3.0
    """
    for name, value, least in (("lags", lags, 1), ("first", first, 0)):
        if not isinstance(value, Integral) or isinstance(value, bool) or not least <= value <= MAX_DAYS:
            raise InputError(f"{name} must be a whole number from {least} to {MAX_DAYS}, not {value!r}.")
    node, model = getattr(distribution, "owner", None), pm.Model.get_context(error_if_none=False)
    if node is None or not any(isinstance(each.type, RandomType) for each in node.inputs):
        raise InputError("distribution must be one of PyMC's, such as pm.Gamma.dist(mu=mean, sigma=sd).")
    if model is not None and distribution in model.basic_RVs:
        raise InputError(
            f"{distribution.name} is a variable of the model. Give a .dist(), which has no name."
        )
    if first and isinstance(node.op, GammaRV):
        shape, scale = (each.astype("float64") for each in node.op.dist_params(node))
        mean, sd = pt.maximum(shape * scale - first, 1e-3), pt.sqrt(shape) * scale
        weights = _whole_days(pm.Gamma.dist(mu=mean, sigma=sd), lags)
    else:
        weights = _whole_days(distribution, first + lags)
        weights = _moved_up(weights, first, lags) if first else weights
    total = weights.sum(axis=-1, keepdims=True)
    is_fixed = all(each.owner or isinstance(each, Constant) for each in ancestors([total]))
    if is_fixed and (cut := 1 - total.eval(mode="FAST_COMPILE").min()) > _MOST_CUT:
        warnings.warn(
            f"lags={lags} leaves out {cut:.0%} of the distribution, which changes its mean. Raise lags.",
            ReliabilityWarning,
            stacklevel=2,
        )
    return pt.specify_shape(weights / total, (*weights.type.shape[:-1], lags))


def convolve(x: TensorLike, weights: Delay | TensorLike, *, before: TensorLike | None = None) -> Series:
    """The daily events that follow those of `x` by a delay.

    Parameters
    ----------
    x : array_like or tensor
        By day, on the last axis. A variable of `pymc.dims` is read by its dimensions, and keeps them.
    weights : Delay, array_like or tensor
        For lags 0, 1, 2, ... To infer them, give a tensor from `discretised`.
    before : array_like or tensor, optional
        The days before the first, oldest first. Still earlier days had none, unless it is a `Renewal`'s
        result, which brings its own past. If `x` is such a result, the default is the past that it assumed.
        Otherwise the days before the first count as equal to it.

    Returns
    -------
    array or tensor
        With the days of `x`. A Series keeps its index.

    Examples
    --------
    >>> rt.convolve([10, 30], [0.5, 0.5], before=[2]).tolist()
    [6.0, 20.0]
    """
    if any(map(is_labelled, (x, weights, before))):
        return along_days(convolve, x, weights=weights, before=before)
    if isinstance(weights, Delay):
        return weights.convolve(x, before=before)
    if isinstance(weights, LagWeights):
        raise InputError("A serial interval starts at lag 1, and these weights at lag 0. Give a Delay.")
    if isinstance(weights, pt.Variable):
        return delayed(x, fixed_length(weights, "weights"), before)
    array = numbers(weights, "weights", "not negative")
    if array.ndim != 1 or not array.size:
        raise InputError("weights must be a Delay, a tensor, or a list with a weight for each lag from 0.")
    return delayed(x, array, before)
