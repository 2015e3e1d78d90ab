"""Tools to compare samplers, as the papers do, and to compare models.

Those for samplers take an array by chain and draw, such as `idata.posterior["R"]`, and give a table to plot.
"""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from scipy import special

from pymc_rt.errors import InputError
from pymc_rt.steps.graph.patterns import Block
from pymc_rt.steps.graph.structure import Graph, PoissonTerm
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import autocorrelation
from pymc_rt.tools.groups import from_groups, groups_of

__all__ = [
    "distance_to_map",
    "gelman_rubin",
    "log_density_gap",
    "mean_absolute_autocorrelation",
    "with_log_likelihood",
]

_FEWEST_DRAWS = 4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
# An integral ends where the logarithm of its integrand has fallen by this much.
_DROP = 30.0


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
    draws, mode : array_like
        The draws by chain and draw, and the mode in the shape of one of them.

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
    if len(values := _by_cell(draws)) < 2:
        raise InputError("The Gelman-Rubin statistic compares chains. Sample two or more.")
    lengths, worst = np.linspace(0, values.shape[1], points + 1).astype(int), {}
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


def with_log_likelihood(idata: Any, model: pm.Model | None = None) -> Any:
    """The draws with a `log_likelihood` group for `az.loo` and `az.compare`, with O and B integrated out.

    `pm.compute_log_likelihood` takes each day's outlier as known. That outlier was fitted to the day's own
    count, so `az.loo` cannot then tell how well the other days predict it.

    Parameters
    ----------
    idata : DataTree or InferenceData
        Draws from the model's posterior. It is left as it is.
    model : pymc.Model, optional
        One whose counts are Poisson(R Φ + O), such as `renewal_model`. The default is the enclosing model.

    Returns
    -------
    DataTree or InferenceData
        Its new group has a value for each draw and observed day.

    Examples
    --------
    >>> with rt.renewal_model([7, 9, 12, 9], infectiousness=[6, 7, 8, 9]):
    ...     idata = pm.sample(50, tune=50, chains=1, quiet=True)
    ...     idata = rt.diagnostics.with_log_likelihood(idata)
    >>> idata.log_likelihood["Z"].shape
    (1, 50, 4)
    """
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise InputError("Give the model that the draws come from, as model=.")
    if not hasattr(idata, "posterior"):
        raise InputError("idata must be what pm.sample returns, or an Estimate's idata.")
    graph, groups, found = Graph(model), groups_of(idata), {}
    matches = {term.counts: (blocks, term) for blocks, term in graph.poisson_terms}
    for counts in dict.fromkeys(model.observed_RVs):
        blocks, term = matches.get(counts, ([], None))
        if term is None or any(graph.children(block.variable) != [counts] for block in blocks[1:]):
            raise InputError(
                f"{counts.name} is not Poisson(R Φ + O) with outliers of its own. "
                "Use pm.compute_log_likelihood."
            )
        unnamed = [f"{counts.name}_dim_{k}" for k in range(counts.ndim)]
        dims = model.named_vars_to_dims.get(counts.name) or unnamed
        coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
        coords |= {dim: list(groups["posterior"][dim].values) for dim in ("chain", "draw")}
        values = _by_count(graph, blocks, term, groups["posterior"])
        found[counts.name] = xr.DataArray(values, coords, ("chain", "draw", *dims))
    return from_groups(groups | {"log_likelihood": xr.Dataset(found)})


def _by_count(graph: Graph, blocks: list[Block], term: PoissonTerm, posterior: xr.Dataset) -> Array:
    """By chain, draw and count: the log of

        Σ_B P(B) ∫ Poisson(Z | R Φ + O) Laplace(O | the rate for B) dO        over R Φ + O > 0,

    divided by its sum over Z, which that bound keeps under 1.
    """
    mean, scales, shares = blocks[0].variable * term.phi, [block.scale for block in blocks[1:]], [pt.ones(())]
    if scales and (mixture := graph.mixture(blocks[1], graph.model.free_RVs)) is not None:
        B, shares = mixture.variable, [1 - mixture.probability, mixture.probability]
        fixed = [B.type.filter_variable(pt.full(mean.shape, b, B.dtype)) for b in (0, 1)]
        scales = [graph_replace(scales[0], {B: value}) for value in fixed]
    graphs = [pt.broadcast_to(output, mean.shape) for output in (mean, *scales, *shares)]
    if term.index is not None:
        graphs = [output.ravel()[term.index] for output in graphs]
    counts = pt.as_tensor(graph.model.rvs_to_values[term.counts]).eval(mode="FAST_COMPILE").astype(float)
    chains = []
    for means, *rest in _at_draws(graph, graphs, posterior):
        if not scales:
            chains.append(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
            continue
        rates, weights = 1 / np.array(rest[: len(scales)]), np.array(rest[len(scales) :])
        mass = (weights * (1 - np.exp(-rates * means) / 2)).sum(axis=0)
        chains.append(special.logsumexp(log_poisson_laplace(counts, means, rates), 0, weights) - np.log(mass))
    return np.array(chains)


def _at_draws(graph: Graph, graphs: list[Variable], posterior: xr.Dataset) -> Array:
    """By chain, graph and draw."""
    inputs = sorted(graph.parents(*graphs), key=lambda variable: variable.name)
    if missing := [variable.name for variable in inputs if variable.name not in posterior]:
        raise InputError(f"The draws lack {missing[0]}. Give this model's own, with all their variables.")
    function = pytensor.function(inputs, graphs, mode="FAST_COMPILE", allow_input_downcast=True)
    columns = [posterior[variable.name].transpose("chain", "draw", ...).values for variable in inputs]
    try:
        rows = [list(map(function, *chain)) for chain in zip(*columns, strict=True)]
    except (TypeError, ValueError, IndexError, AssertionError) as error:
        raise InputError("The draws do not have this model's days. Give their own model.") from error
    return np.swapaxes(rows, 1, 2)


def log_poisson_laplace(count: Array, mean: Array, rate: Array) -> Array:
    """log ∫ Poisson(count | μ) Laplace(μ | mean, 1 / rate) dμ, over μ > 0."""
    below = _log_integral(count, 1 - rate, 0.0, mean) - rate * mean
    above = _log_integral(count, 1 + rate, mean, np.inf) + rate * mean
    return np.logaddexp(below, above) + np.log(rate / 2) - special.gammaln(count + 1)


def _log_integral(count: Array, decay: Array, lower: Array | float, upper: Array | float) -> Array:
    """log ∫ μ^count exp(-decay μ) dμ, about its peak. SciPy's incomplete gamma would underflow."""
    with np.errstate(divide="ignore", invalid="ignore"):
        peak = np.clip(np.where(decay > 0, count / decay, np.inf), lower, upper)
        straight = _DROP / np.abs(decay - np.where(count > 0, count / peak, 0.0))
        down = np.fmin(straight, peak * np.sqrt(2 * _DROP / count))
        up = np.fmin(straight, peak / count * (_DROP + np.sqrt(_DROP**2 + 2 * _DROP * count)))
        start, stop = np.maximum(peak - down, lower), np.minimum(peak + up, upper)
        top, total = special.xlogy(count, peak) - decay * peak, 0.0
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            mean = start + (stop - start) * (node + 1) / 2
            total += weight / 2 * np.exp(special.xlogy(count, mean) - decay * mean - top)
        return np.where(stop > start, top + np.log(total * (stop - start)), -np.inf)
