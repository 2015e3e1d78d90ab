"""What follows from a table's unknowns: PyTensor's variables, or NumPy's draws along leading axes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from pymc_rt.delays.convolution import Past, lagged, library_of
from pymc_rt.models.latent.table import Effect, Stream, Table
from pymc_rt.models.renewal.law import Values, seeded
from pymc_rt.tools.arrays import Array

Named = Mapping[str, Values]


def product(entries: tuple[Array, Array], flat: Values) -> Values:
    """A matrix, given by `table.entries_of`, times the last axis."""
    columns, weights = entries
    if library_of(flat) is np:
        return sum(flat[..., column] * weight for column, weight in zip(columns.T, weights.T, strict=True))
    return (flat[columns.ravel()].reshape(columns.shape) * weights).sum(axis=-1)


def logarithm(table: Table, effect: Effect, values: Named) -> Values:
    value, xp = values[effect.unknown], library_of(values[effect.unknown])
    batch = tuple(value.shape)[: value.ndim - len(table.dims[effect.unknown])]
    total = product(effect.entries, value.reshape((*batch, -1)))
    if effect.cycle is not None:
        return total - xp.log(xp.exp(total[..., effect.cycle.days]).mean(axis=-1, keepdims=True))
    return total


def factor(table: Table, effects: Iterable[Effect], values: Named) -> Values | float:
    """By day."""
    terms = [logarithm(table, effect, values) for effect in effects]
    return library_of(terms[0]).exp(sum(terms[1:], terms[0])) if terms else 1.0


def of_kind(stream: Stream, *kinds: str) -> list[Effect]:
    return [effect for effect in stream.effects if effect.kind in kinds]


def past(table: Table, values: Named) -> Past:
    xp = library_of(values["R"])
    return seeded(xp.exp(values["seed"]), xp.log(values["R"][..., 0]), table.generation)


def denoised(table: Table, stream: Stream, values: Named) -> Values:
    """By day, from `R` and `infections`."""
    xp, infections = library_of(values["infections"]), values["infections"]
    if len(stream.delay) > 1:
        before = past(table, values).last(len(stream.delay) - 1)
        infections = lagged(xp.concatenate([before, infections], axis=-1), stream.delay)
    return infections * (stream.unit * factor(table, of_kind(stream, "share"), values))


def cycles(table: Table, values: Named) -> dict[str, tuple[str, Values]]:
    """The dimension and the factors of each effect that repeats, such as the weekdays'."""
    return {
        cycle.name: (cycle.dim, factor(table, [effect], values)[..., cycle.days])  # type: ignore[index]
        for stream in table.streams
        for effect in stream.effects
        if (cycle := effect.cycle) is not None
    }


def derived(table: Table, free: Mapping[str, Array]) -> dict[str, tuple[tuple[str, ...], Array]]:
    """The dimensions and the draws of each of the model's deterministic variables."""
    daily = {"R": factor(table, table.log_R, free), "infections": np.exp(free[table.infections.name])}
    daily |= {stream.denoised: denoised(table, stream, {**free, **daily}) for stream in table.streams}
    found: dict[str, Any] = {name: (table.infections.dims, draws) for name, draws in daily.items()}
    return found | {name: ((dim,), draws) for name, (dim, draws) in cycles(table, free).items()}


def means(table: Table, stream: Stream, values: Named, complete: bool = False) -> Values:
    """μ by observation, or what it will be once the counts are complete."""
    effects = of_kind(stream, "fault") if complete else of_kind(stream, "fault", "truncation")
    daily = values[stream.denoised] * factor(table, effects, values) * (1.0 if complete else stream.share)
    total = daily[..., stream.last_day]
    if stream.span.max() > 1:
        earlier = np.subtract.outer(stream.last_day, np.arange(1, stream.span.max()))
        total = total + (daily[..., earlier.clip(0)] * (earlier >= stream.first_day[:, None])).sum(axis=-1)
    return total


def variances(stream: Stream, values: Named) -> Values:
    """Relative ones, by observation and component."""
    return stream.fixed + values[stream.noise][..., None, None] ** 2 * stream.scaled


def wild_probability(table: Table, stream: Stream, draws: Mapping[str, Array]) -> Array:
    """By draw and observation, that of the last component."""
    mean, variance = means(table, stream, draws)[..., None], variances(stream, draws)
    value = stream.value[:, None]
    if stream.censored is None:
        ratio, size = np.maximum(variance * mean, 1e-16), 1 / variance
        terms = value * np.log(ratio) - (size + value) * np.log1p(ratio)
        terms -= special.betaln(size, value + 1) + np.log(size + value)
    else:
        z = np.log(value / mean) / np.sqrt(variance)
        exact = -(z**2 + np.log(2 * np.pi * variance)) / 2
        terms = np.where(stream.censored[:, None], special.log_ndtr(z), exact)
    return special.softmax(terms + np.log(stream.weights), axis=-1)[..., -1]
