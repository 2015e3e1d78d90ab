"""`Renewal`, which adds infections to a model."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_rt.delays import convolution
from pymc_rt.delays.convolution import Origin, Past, joined, lagged, library_of, shape_of
from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.models.latent.table import Table
from pymc_rt.models.priors import TensorLike
from pymc_rt.models.renewal.chance import LogInfections, log_infections
from pymc_rt.models.renewal.law import Chance, Transmission, Values, fixed_variance, seeded, shortened
from pymc_rt.models.renewal.recursion import WithOrigin, mean_infections
from pymc_rt.tools.compat import to_tuple
from pymc_rt.tools.labelled import by_position, days_last, dims_of, is_labelled, is_time, with_labels

# Generations after which groups in contact all grow at about one rate.
_GENERATIONS = 6
# None is a length that is not known before the model runs.
Shape: TypeAlias = tuple[int | None, ...]

# The arguments that have no axis of their own, after those of the epidemics.
_SCALARS = ("seed", "superspreading", "population")
_TRANSPOSE = "The days must be on the last axis, after the epidemics. Transpose R, and order dims so."
_SEED = "A seed is one day's infections for each epidemic, and earlier days' go in history."


def add_infections(
    name: str, given: Transmission, chance: Chance | None, origin: Origin, dims: str | Sequence[str] | None,
    table: Table | None = None,
) -> TensorVariable:  # fmt: skip
    """Add `name`, and with chance variation `log_<name>`."""
    if chance is not None and given.population is None:
        infections = pt.exp(LogInfections(f"log_{name}", chance, given, table=table, dims=dims))
    elif chance is not None:
        exposures = LogInfections(f"log_{name}_exposures", chance, given, dims=dims)
        infections = pt.exp(pm.Deterministic(f"log_{name}", log_infections(exposures, given), dims=dims))
    else:
        infections, lengths = mean_infections(given), pm.modelcontext(None).dim_lengths
        if len(named := to_tuple(dims)) > infections.ndim and all(dim in lengths for dim in named[:-1]):
            infections = infections + pt.zeros([*(lengths[dim] for dim in named[:-1]), 1])
    infections = WithOrigin()(infections, *origin.local, *origin.imported, origin.total)
    return pm.Deterministic(name, infections, dims=dims)


def _tensor(value: TensorLike, name: str, least: Literal["above 0", "not negative"]) -> TensorVariable:
    return pt.as_tensor_variable(convolution.numbers(value, name, least)).astype("float64")


def _with_fixed_days(R: TensorVariable) -> TensorVariable:
    """A dimension's length may change, so it is not in R's type. JAX needs it there."""
    if R.type.shape[-1] is not None or list(explicit_graph_inputs([R])):
        return R
    days = int(R.shape[-1].eval(mode="FAST_COMPILE"))
    message = (
        f"This Renewal has {days} days, and pm.set_data cannot change that. To fit other days, build a new "
        "model. To forecast, add a second Renewal with history=infections."
    )
    R = CheckAndRaise(InputError, message)(R, pt.eq(R.shape[-1], days))
    return pt.specify_shape(R, (*R.type.shape[:-1], days))


def _first_log_R(R: TensorVariable, contacts: TensorVariable | None) -> TensorVariable:
    """The log of what a generation multiplies infections by, at the first day's R."""
    if contacts is None:
        return pt.log(R[..., 0])
    generations = [pt.ones(contacts.shape[-1])]
    for _ in range(_GENERATIONS):
        generations.append(R[..., 0] * (contacts * generations[-1][..., None, :]).sum(axis=-1) + 1e-12)
    # Over two generations, since groups that infect only each other take turns.
    return pt.log(generations[-1] / generations[-3]) / 2


def _clash(*shapes: Shape) -> bool:
    return any(len(set(lengths) - {None, 1}) > 1 for lengths in zip_longest(*map(reversed, shapes)))


def _check_axes(
    R: TensorVariable, epidemics: Mapping[str, Shape], dims: Sequence[str | None], lags: int
) -> None:
    """`epidemics` has the leading axes of each other argument that was given."""
    model, shape = pm.modelcontext(None), R.type.shape
    for named in (dims, model.named_vars_to_dims.get(R.name, ())):
        if named and not is_time(named[-1]) and any(map(is_time, named)):
            raise InputError(f"The dimensions {tuple(named)} have the days first. {_TRANSPOSE}")
    for name, leading in epidemics.items():
        if name in _SCALARS and (len(leading) >= max(R.ndim, 2) or leading == shape != (None,)):
            hint = _SEED if name == "seed" else "Drop that axis."
            raise InputError(f"{name} is one number for each epidemic, so it has no axis of days. {hint}")
    lengths = tuple(None if model.coords.get(dim) is None else len(model.coords[dim]) for dim in dims)

    def fits(axes: Shape) -> bool:
        return not (_clash(axes[:-1], *epidemics.values()) or _clash(axes, lengths))

    if not fits(shape) and fits(shape[::-1]):
        raise InputError(f"R has the shape {shape}, so its days seem to come first. {_TRANSPOSE}")
    if not fits(shape):
        given = {"R": shape, **epidemics, "dims": lengths}
        raise InputError(
            "The arguments are for different numbers of epidemics or days: "
            + ", ".join(f"{name} {axes}" for name, axes in given.items() if axes)
            + ". Give each one value, or one for each epidemic."
        )
    by_epidemic = [name for name, leading in epidemics.items() if set(leading) - {1}]
    if dims and len(dims) <= (axes := max(R.ndim - 1, *map(len, epidemics.values()))):
        hint = _SEED if "seed" in by_epidemic else ""
        raise InputError(f"dims needs {axes + 1} names, the epidemics' and then the days'. {hint}".strip())
    if not dims and R.ndim == 1 and by_epidemic == ["seed"]:
        doubt = "seed starts several epidemics. If its values are earlier days', give them as history."
    elif not (dims or by_epidemic) and R.ndim == 2 and (shape[1] or lags) < min(lags, shape[0] or 0):
        doubt = f"R is read as {shape[0]} epidemics of {shape[1]} days. If its days come first, transpose it."
    else:
        return
    warnings.warn(f"{doubt} If not, name the axes in dims.", ReliabilityWarning, stacklevel=3)


def _is_named(index: pd.Index) -> bool:
    return not pd.api.types.is_integer_dtype(index)


def _in_order(table: Any, name: str, labels: Sequence[object], axis: int) -> Any:
    """A pandas object with this axis in the order of `labels`. A file's header turns numbers into text."""
    index = table.axes[axis]
    given, wanted = pd.Index(map(str, index)), pd.Index(map(str, labels))
    if sorted(given) == sorted(wanted) and given.is_unique and not isinstance(index, pd.RangeIndex):
        return table.take(given.get_indexer(wanted), axis=axis)
    if _is_named(index) and not given.equals(wanted):
        raise InputError(
            f"{name} is labelled {list(given)}, but the epidemics are {list(wanted)}. Correct the labels, or "
            f"give {name}.to_numpy() to go by position."
        )
    return table


def _by_position(dims: Sequence[str], **arguments: Any) -> Iterator[Any]:
    """The arguments, with the epidemics of each in the model's order, or else in that of the first table."""
    labels = pm.modelcontext(None).coords.get(dims[-2]) if len(dims) > 1 else None
    for name, value in arguments.items():
        has_row = name not in _SCALARS
        value = by_position(value, name, dims[:-1], has_row)
        if isinstance(value, xr.DataArray) and value.ndim <= 2:
            value = value.to_pandas()
        if isinstance(value, pd.DataFrame if has_row else pd.Series) and _dates(value.index) is None:
            axes = [0, 1] if name == "contacts" else [0]
            named = [value.axes[axis] for axis in axes if _is_named(value.axes[axis])]
            numbered = [axis for axis in axes if isinstance(value.axes[axis], pd.RangeIndex)]
            if named and numbered and len(value) == len(value.columns):
                # A matrix that is labelled on one side has the same order on the other.
                value = value.set_axis(named[0], axis=numbered[0])
            labels = next(iter(named), None) if labels is None else labels
            if labels is not None:
                for axis in axes:
                    value = _in_order(value, name, labels, axis)
        yield value


def _dates(labels: Any) -> pd.DatetimeIndex | None:
    index = pd.Index([] if labels is None else labels)
    if index.inferred_type not in ("date", "datetime", "datetime64", "period"):
        return None
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
    return dates.tz_localize(None)


def _by_date(history: Any, R: Any, dims: Sequence[str]) -> Any:
    """Oldest first. A history that has dates must lead up to the first of R's, without a gap."""
    if not isinstance(history, pd.Series | pd.DataFrame) or (past := _dates(history.axes[-1])) is None:
        return history
    days = R.axes[-1] if isinstance(R, pd.Series | pd.DataFrame) else None
    modelled = _dates(pm.modelcontext(None).coords.get(dims[-1], days) if dims else days)
    dates = past.sort_values().append([] if modelled is None else [modelled[:2]])
    steps = np.diff(dates.as_unit("s").asi8)
    if (wrong := (steps != steps[-1:]) | (steps <= 0)).any():
        earlier, later = dates[wrong.argmax() :][:2].date
        raise InputError(
            f"The dates of history must lead up to the first of R's at an even pace, but {later} comes next "
            f"after {earlier}. Give a value for each day up to the one before R's first, and no later one."
        )
    return history.take(past.argsort(), axis=history.ndim - 1)


def Renewal(
    name: str,
    R: TensorLike,
    serial_interval: SerialInterval | TensorLike,
    *,
    seed: TensorLike | None = None,
    history: TensorLike | None = None,
    imported: TensorLike = 0,
    superspreading: TensorLike = 0.02,
    chance: bool = True,
    population: TensorLike | None = None,
    contacts: TensorLike | None = None,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    r"""Add infections to a PyMC model: each day's are R times those before it, with their chance variation.

    $$m_t = R_t \sum_u w_u (I_{t-u} + \text{imported}_{t-u}), \qquad
    \log I_t \sim \mathrm{Normal}(\log m_t - v_t / 2,\ v_t), \qquad v_t \approx \frac{1}{m_t + 1} + s^2$$

    Parameters
    ----------
    name : str
        The variable that holds the local infections. Their logarithm is `log_<name>`.
    R : tensor_like
        Positive, with the days on its last axis. Leading axes are separate epidemics. Variables of
        `pymc.dims` are matched by their dimensions, and pandas objects by their labels.
    serial_interval : SerialInterval or tensor_like
        The weights $w$, for lags 1, 2, ... To infer them, give a tensor from `discretised`.
    seed : tensor_like, optional
        The infections of the day before the first. Earlier ones grew as the first R implies.
    history : tensor_like, optional
        In place of `seed`, the infections of the days before the first, oldest first, on the last axis. Still
        earlier days had none, unless it is another `Renewal`'s result, which brings its own past. If it has
        dates, they must lead up to the first day.
    imported : tensor_like
        Infections from elsewhere, which infect others. One number is a steady flow, even before day one.
    superspreading : tensor_like
        $s$, the relative variation in transmission that stays however many are infected.
    chance : bool
        If false, the infections are exactly their mean, and there is no `log_<name>`.
    population : tensor_like, optional
        A size $N$ for each epidemic. The day's mean becomes $S (1 - e^{-m / N})$, where $S$ is $N$ less the
        local infections so far. Those of `history` count, as do a serial interval's worth of the seed's days.
        Chance then acts on $m$, whose logarithm is sampled as `log_<name>_exposures`.
    contacts : tensor_like, optional
        A matrix over the last leading axis. Group $i$ has $m_i = R_i \sum_j \text{contacts}_{ij} \Lambda_j$,
        where $\Lambda_j$ is the sum over $u$ for group $j$. It is not rescaled.
    dims : str or sequence of str, optional
        As for any PyMC variable.

    Returns
    -------
    TensorVariable
        The local infections by day, as a variable of `pymc.dims` if `R` is one.

    Examples
    --------
    >>> with pm.Model():
    ...     infections = rt.Renewal("infections", [2.0] * 3, [1.0], history=[10], chance=False)
    ...     ahead = rt.Renewal("ahead", [0.5] * 2, [1.0], history=infections, chance=False)
    >>> pm.draw(infections).round().tolist(), pm.draw(ahead).round().tolist()
    ([20.0, 40.0, 80.0], [40.0, 20.0])
    """
    if (seed is None) == (history is None):
        raise InputError(
            "Give either seed, the infections of the day before the first, or history, those of several days."
        )
    if not isinstance(chance, bool | np.bool_):
        raise InputError("chance must be True or False. The size of the variation is set by superspreading.")
    labelled, dims = is_labelled(R), to_tuple(dims)
    if labelled and not dims:
        dims = days_last(R, "R")
        others = chain(*map(dims_of, (seed, superspreading, population)))
        dims = (*dict.fromkeys(dim for dim in others if dim not in dims), *dims)
    named = dims or pm.modelcontext(None).named_vars_to_dims.get(str(getattr(R, "name", "")), ())
    R, contacts, history, imported, serial_interval, seed, superspreading, population = _by_position(
        named, R=R, contacts=contacts, history=history, imported=imported, serial_interval=serial_interval,
        seed=seed, superspreading=superspreading, population=population,
    )  # fmt: skip
    history = _by_date(history, R, named)
    if isinstance(serial_interval, pt.Variable):
        weights: Values = convolution.fixed_length(serial_interval, "serial_interval")
    else:
        interval = as_serial_interval(serial_interval)
        convolution.warn_of_errors(interval.uncertain, "serial interval")
        weights = shortened(interval.weights) if chance else np.array(interval.weights)
    R, flow = _tensor(R, "R", "above 0"), _tensor(imported, "imported", "not negative")
    if labelled and R.ndim:
        R = pt.atleast_Nd(R, n=len(dims))
    if R.ndim == 0 or R.type.shape[-1] == 0:
        raise InputError("R needs a value for each day. For a constant one, give R * np.ones(days).")
    is_steady = flow.ndim == 0 or flow.type.shape[-1] == 1
    if not is_steady and len({flow.type.shape[-1], R.type.shape[-1]} - {None}) > 1:
        raise InputError("imported must have a value for each day of R, on its last axis, or be one number.")
    s, lags = _tensor(superspreading, "superspreading", "not negative"), shape_of(weights)[-1]
    size = None if population is None else _tensor(population, "population", "above 0")
    first = None if seed is None else _tensor(seed, "seed", "above 0")
    matrix = None if contacts is None else _tensor(contacts, "contacts", "not negative")
    if matrix is not None and (matrix.ndim < 2 or len(set(matrix.type.shape[-2:]) - {None}) > 1):
        raise InputError("contacts must be a square matrix, with a row and a column for each group.")
    local = (
        None
        if history is None
        else Past(*map(pt.as_tensor_variable, convolution.past_in(history, "history")))
    )
    rows = {
        "imported": flow,
        "serial_interval": weights,
        "contacts": matrix,
        "history": local and local.known,
    }
    epidemics = {
        key: shape_of(value) if key in _SCALARS else shape_of(value)[:-1]
        for key, value in {"seed": first, "superspreading": s, "population": size, **rows}.items()
        if value is not None
    }
    _check_axes(R, epidemics, dims, lags)
    is_known = history is not None and population is not None and library_of(history, population) is np
    if is_known and (np.asarray(history).sum(axis=-1) > np.asarray(population)).any():
        raise InputError("history has more infections than there are people in population. Correct one.")

    R = _with_fixed_days(R)
    days = R.type.shape[-1] or R.shape[-1]
    earlier_imports = Past(np.zeros(0), pt.atleast_1d(flow)[..., 0] * float(is_steady))
    if local is None:
        local = seeded(first, _first_log_R(R, matrix), weights)
        total = local.last(lags).sum(axis=-1)
    elif (before := convolution.origin_of(history)) is None:
        total = local.known.sum(axis=-1)
    else:
        earlier_imports, total = before.imported, before.total + pt.sum(history, axis=-1)
    by_day = flow + pt.zeros(days)
    pressure = lagged(joined(earlier_imports.last(lags), by_day[..., :-1]), weights)
    susceptible = None if size is None else pt.maximum(size - total, 0)
    given = Transmission(pt.log(R), pressure, local.last(lags), weights, matrix, size, susceptible)
    variation = Chance(fixed_variance(weights, days, history is None), s, np.ones(()))
    origin = Origin(local, earlier_imports.then(by_day), total)
    infections = add_infections(name, given, variation if chance else None, origin, dims or None)
    return with_labels(infections, dims) if labelled else infections
