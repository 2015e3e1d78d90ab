"""The penalised estimate of one place, or of regions joined by their borders."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from numbers import Integral, Real
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.models import published_data
from pymc_rt.models.published_data import RenewalData
from pymc_rt.point.mode import Penalties, Problem, Solution, stack, trend_penalties
from pymc_rt.point.solvers import chambolle_pock, interior_point
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.neighbours import Neighbours, border_pairs
from pymc_rt.tools.series import Counts, Day, indexed_by_time, positive_number

_SOLVERS = {"interior-point": interior_point, "chambolle-pock": chambolle_pock}
_REGIONS_NAMED_IN_WARNING = 5


def map_estimate(
    counts: Counts,
    *,
    infectiousness: Counts | None = None,
    serial_interval: SerialInterval | ArrayLike | None = None,
    start: Day | None = None,
    end: Day | None = None,
    r_init: ArrayLike | None = None,
    outliers: Literal["laplace"] | None = "laplace",
    lambda_R: float | None = None,
    lambda_O: float | None = None,
    neighbours: Neighbours | None = None,
    lambda_space: float = 0.01,
    solver: Literal["interior-point", "chambolle-pock"] = "interior-point",
    max_iterations: int | None = None,
) -> xr.Dataset:
    """The mode of `renewal_model`: the R ≥ 0 and the outliers O that minimise

        J = Σ KL(Z_t | R_t Φ_t + O_t) + (lambda_R / 4) Σ |R_t − 2 R_{t-1} + R_{t-2}| + lambda_O Σ |O_t|.

    For a DataFrame with a column a region, the objective is Σ J / std(Z) over the regions plus
    `lambda_space` Σ |R_t − R'_t| over the borders.

    Parameters
    ----------
    counts : array_like, Series or DataFrame
        Daily counts: bare, indexed by date or day number, or beside a column of dates. NaN is unobserved.
        Any other DataFrame has a column for each region.
    infectiousness : array_like, Series or DataFrame, optional
        Φ for every count, in place of `serial_interval`, `start` and `end`.
    serial_interval : SerialInterval or array_like, optional
        Weights for lags 1, 2, ... The default is the interval of Covid-19.
    start, end : str, date or int, optional
        The first and last days fitted. By default the first serial interval only feeds Φ.
    r_init : pair of float, optional
        R on the two days before the first. By default the first two days are free.
    outliers : {"laplace", None}
        None fixes O at 0.
    lambda_R, lambda_O : float, optional
        The penalties. The defaults are 3.5 std(Z) and 0.05.
    neighbours : DataFrame or list of pairs, optional
        The names of regions that share a border.
    lambda_space : float, default 0.01
        The penalty on differences across a border.
    solver : {"interior-point", "chambolle-pock"}
        The first is faster, and the second needs less memory for joined regions.
    max_iterations : int, optional
        Stopping at this limit gives a ReliabilityWarning.

    Returns
    -------
    xarray.Dataset
        `R` and `O` by date, and by region if there are regions. The attributes are `objective`,
        `converged` (1 or 0), `iterations` and `solver`.

    Examples
    --------
    >>> fit = map_estimate([10, 20, 40, 80, 160], serial_interval=[1.0])
    >>> fit["R"].values.round(2).tolist()
    [2.0, 2.0, 2.0, 2.0]
    """
    solve, anchors = _chosen_solver(solver, max_iterations), published_data.checked_anchors(r_init)
    lambda_O = _outlier_rate(outliers, lambda_O)
    lambda_R = None if lambda_R is None else _fixed_rate(lambda_R, "lambda_R")
    if not (isinstance(lambda_space, Real) and 0 <= (border_rate := float(lambda_space)) < np.inf):
        raise InputError(f"lambda_space must be a number of zero or more, not {lambda_space!r}.")

    def read(series: Counts, phi: Counts | None) -> RenewalData:
        data = published_data.renewal_data(series, phi, serial_interval=serial_interval, start=start, end=end)
        if frame is not None and np.nanstd(data.counts) == 0:
            raise InputError("Every count is the same, so its weight 1 / std is infinite. Leave it out.")
        published_data.require_identifiable(
            data, anchored=anchors is not None, has_outliers=outliers is not None
        )
        return data

    if (frame := _by_region(counts)) is not None:
        borders = border_pairs([] if neighbours is None else neighbours, frame.columns)
        regions = _read_regions(frame, infectiousness, read)
        spreads = np.array([np.nanstd(region.counts, ddof=1) for region in regions])
    elif neighbours is None:
        regions, spreads, borders = [read(counts, infectiousness)], np.ones(1), np.empty((0, 2), dtype=int)
    else:
        raise InputError("neighbours needs several regions. Give counts as a DataFrame, a column a region.")

    Z = np.column_stack([region.counts for region in regions])
    phi = np.column_stack([region.infectiousness for region in regions])
    bend_rates = np.array([lambda_R or region.published_lambda_R() for region in regions]) / 4
    (days, size), (R, O) = Z.shape, np.empty((2, *Z.shape))
    converged, objective, iterations = np.empty(size, dtype=bool), 0.0, 0
    for members, pairs in _joined_groups(size, borders if border_rate > 0 else borders[:0]):
        # A group's objective is taken times its first region's spread, which leaves a lone one as it is.
        # KL and |O| are both homogeneous, so weighting a region amounts to rescaling its counts and Φ.
        unit = float(spreads[members[0]])
        weights = unit / spreads[members]
        penalties = _penalties(days, weights * bend_rates[members], anchors, pairs, unit * border_rate)
        cases, exposure = ((values[:, members] * weights).ravel() for values in (Z, phi))
        solution = solve(Problem.with_gaps(cases, exposure, lambda_O, penalties))
        R[:, members], O[:, members] = solution.R.reshape(days, -1), solution.O.reshape(days, -1) / weights
        converged[members] = solution.converged
        objective += solution.objective / unit
        iterations = max(iterations, solution.iterations)
    if not converged.all():
        _warn_unconverged(solver, iterations, [] if frame is None else list(frame.columns[~converged]))

    coords = {"date": regions[0].dates.to_numpy()}
    if frame is None:
        R, O = R[:, 0], O[:, 0]
    else:
        coords["region"] = frame.columns.to_numpy()
    fit = xr.Dataset({"R": (tuple(coords), R), "O": (tuple(coords), O)}, coords, {"objective": objective})
    # netCDF has no boolean attributes.
    return fit.assign_attrs(converged=int(converged.all()), iterations=iterations, solver=solver)


def _by_region(counts: Counts) -> pd.DataFrame | None:
    """The counts with a column a region, or None if they are one place's."""
    if not isinstance(counts, pd.DataFrame):
        return None
    frame = indexed_by_time(counts)
    return None if frame.shape[1] == 1 < counts.shape[1] else frame


def _chosen_solver(name: str, max_iterations: int | None) -> Callable[[Problem], Solution]:
    if not isinstance(name, str) or name not in _SOLVERS:
        raise InputError(f"solver must be {' or '.join(map(repr, _SOLVERS))}, not {name!r}.")
    if max_iterations is None:
        return _SOLVERS[name]
    if not isinstance(max_iterations, Integral) or max_iterations < 1:
        raise InputError(f"max_iterations must be a whole number, 1 or more, not {max_iterations!r}.")
    return partial(_SOLVERS[name], max_iterations=int(max_iterations))


def _outlier_rate(outliers: str | None, lambda_O: float | None) -> float:
    if outliers is None:
        if lambda_O is not None:
            raise InputError("lambda_O has no effect with outliers=None. Leave one of them out.")
        return np.inf
    if not (isinstance(outliers, str) and outliers == "laplace"):
        raise InputError(
            f"map_estimate takes outliers='laplace' or None, not {outliers!r}. "
            "The mixture has no convex objective: sample it with renewal_model."
        )
    return published_data.PUBLISHED_LAMBDA_O if lambda_O is None else _fixed_rate(lambda_O, "lambda_O")


def _fixed_rate(value: object, name: str) -> float:
    # This recognises a PyMC distribution without importing PyMC.
    if hasattr(value, "owner"):
        raise InputError(
            f"map_estimate needs a number for {name}, not a prior. To infer it, sample renewal_model."
        )
    return positive_number(value, name)


def _read_regions(
    frame: pd.DataFrame, infectiousness: Counts | None, read: Callable[..., RenewalData]
) -> list[RenewalData]:
    if frame.shape[1] == 0:
        raise InputError("counts has no columns. Give a column for each region.")
    if infectiousness is not None and not (
        isinstance(infectiousness, pd.DataFrame) and frame.columns.isin(infectiousness.columns).all()
    ):
        raise InputError("counts is a DataFrame, so give infectiousness as one too, with the same columns.")
    regions = []
    for name, column in frame.items():
        try:
            regions.append(read(column, None if infectiousness is None else infectiousness[name]))
        except InputError as error:
            raise InputError(f"Region {name!r}: {error}") from None
    return regions


def _joined_groups(size: int, borders: Array) -> Iterator[tuple[Array, Array]]:
    """The regions of each connected part of the graph, and its borders as positions among them."""
    graph = sparse.coo_matrix((np.ones(len(borders)), tuple(borders.T)), shape=(size, size))
    groups, labels = csgraph.connected_components(graph, directed=False)
    for group in range(groups):
        members = np.flatnonzero(labels == group)
        yield members, np.searchsorted(members, borders[labels[borders[:, 0]] == group])


def _penalties(days: int, bend_rates: Array, anchors: Array | None, borders: Array, rate: float) -> Penalties:
    """Cells run day by day, which keeps every penalty within two days' worth of cells."""
    cells = np.arange(days * len(bend_rates)).reshape(days, -1)
    rates = np.broadcast_to(bend_rates, cells.shape)
    trends = [trend_penalties(path, by_day, anchors) for path, by_day in zip(cells.T, rates.T, strict=True)]
    sides = cells[:, borders[:, [0, 1, 1]]].reshape(-1, 3)
    coefficients = np.tile([1.0, -1.0, 0.0], (len(sides), 1))
    return stack(*trends, Penalties(sides, coefficients, np.zeros(len(sides)), np.full(len(sides), rate)))


def _warn_unconverged(solver: str, iterations: int, regions: list[Hashable]) -> None:
    named = ", ".join(map(str, regions[:_REGIONS_NAMED_IN_WARNING]))
    others = len(regions) - _REGIONS_NAMED_IN_WARNING
    where = (f" for {named}" if regions else "") + (f" and {others} more" if others > 0 else "")
    warnings.warn(
        f"The {solver} solver did not converge{where} in {iterations} iterations, so R may be far from "
        "the minimum. Raise max_iterations or try the other solver.",
        ReliabilityWarning,
        stacklevel=3,
    )
