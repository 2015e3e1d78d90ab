"""The diagnostics with which the papers compare samplers.

Each takes an array by chain and draw, such as `idata.posterior["R"]`, and gives a table to plot.
"""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import autocorrelation

_FEWEST_DRAWS = 4


def log_density_gap(lp: ArrayLike, maximum: float) -> pd.DataFrame:
    """(lp - maximum) / (first lp - maximum).

    Parameters
    ----------
    lp : array_like
        The log-density, by chain and draw.
    maximum : float
        The log-density at the mode.

    Returns
    -------
    pandas.DataFrame
        A row a draw and a column a chain.

    Examples
    --------
    >>> rt.diagnostics.log_density_gap([[-8, -4, -2, -1]], 0)[0].tolist()
    [1.0, 0.5, 0.25, 0.125]
    """
    gap = _by_cell(lp)[..., 0] - maximum
    return _by_draw(gap / gap[:, :1])


def distance_to_map(draws: ArrayLike, mode: ArrayLike) -> pd.DataFrame:
    """‖draw - mode‖ / ‖mode‖.

    Parameters
    ----------
    draws : array_like
        By chain and draw, then any other axes.
    mode : array_like
        With the shape of one draw.

    Returns
    -------
    pandas.DataFrame
        A row a draw and a column a chain.

    Examples
    --------
    >>> rt.diagnostics.distance_to_map([[4, 3, 2, 1]], 2)[0].tolist()
    [1.0, 0.5, 0.0, 0.5]
    """
    values, centre = _by_cell(draws), np.ravel(mode)
    if centre.size != values.shape[-1]:
        raise InputError(f"mode has {centre.size} values and a draw {values.shape[-1]}. Use the same days.")
    return _by_draw(np.linalg.norm(values - centre, axis=-1) / np.linalg.norm(centre))


def mean_absolute_autocorrelation(draws: ArrayLike, max_lag: int = 100) -> pd.Series:
    """|autocorrelation| at each lag, averaged over the chains and the coordinates.

    Parameters
    ----------
    draws : array_like
        By chain and draw, then any other axes.
    max_lag : int
        The last lag.

    Returns
    -------
    pandas.Series
        By lag.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(4, 5000))
    >>> rt.diagnostics.mean_absolute_autocorrelation(draws, 2).round(1).tolist()
    [1.0, 0.0, 0.0]
    """
    correlation = autocorrelation(np.moveaxis(_by_cell(draws), 1, -1))[..., : max_lag + 1]
    return pd.Series(np.abs(correlation).mean(axis=(0, 1)), name="autocorrelation").rename_axis("lag")


def gelman_rubin(draws: ArrayLike, points: int = 20) -> pd.Series:
    """The classic Gelman-Rubin statistic of the worst coordinate, on the first n draws, for several n.

    Parameters
    ----------
    draws : array_like
        By chain and draw, then any other axes.
    points : int
        How many values of n.

    Returns
    -------
    pandas.Series
        By n.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> rt.diagnostics.gelman_rubin(draws, 2).round(1).tolist()
    [1.0, 1.0]
    """
    values = _by_cell(draws)
    if len(values) < 2:
        raise InputError("The Gelman-Rubin statistic compares chains. Sample two or more.")
    lengths = np.linspace(0, values.shape[1], points + 1).astype(int)
    worst = {}
    for length in lengths[lengths >= _FEWEST_DRAWS]:
        first = xr.Dataset({"x": (("chain", "draw", "cell"), values[:, :length])})
        worst[length] = az.rhat(first, method="identity")["x"].values.max()
    return pd.Series(worst, name="gelman_rubin").rename_axis("draws")


def _by_cell(draws: ArrayLike) -> Array:
    values = np.asarray(draws, dtype=float)
    if values.ndim < 2 or values.shape[1] < _FEWEST_DRAWS:
        raise InputError(f"Give an array by chain and draw, with {_FEWEST_DRAWS} draws or more.")
    return values.reshape(*values.shape[:2], -1)


def _by_draw(values: Array) -> pd.DataFrame:
    return pd.DataFrame(values.T).rename_axis(index="draw", columns="chain")
