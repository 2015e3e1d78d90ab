"""Compares a step's log-density with the model's, to catch whatever reading the graph has missed."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymc as pm
import pytensor
from scipy import special

from pymc_rt.steps.graph.inputs import Evaluator, Inputs, ModelState, check_values
from pymc_rt.steps.graph.smooth_term import SmoothTerm
from pymc_rt.steps.state import Point
from pymc_rt.tools.arrays import Array

Density = Callable[[Point], float | Array]
# What a step reads from the model at a point: its log-density, and the size of any terms that cancel in it.
Reader = Callable[[Point], tuple[Density, float]]

# Of a change in log-density. PyTensor holds a constant such as 2.5 in single precision, and works on it so.
_TOLERANCE, _SINGLE_TOLERANCE = 1e-6, 1e-3
# Units in the last place that the sum of a log-density may lose.
_ROUNDING = 16


class Guard:
    """The model's log-density, and the test that another changes as it does. It uses no chain's generator."""

    def __init__(self, model: pm.Model) -> None:
        # Listed once each, which `observed_RVs` are not after a posterior prediction on PyMC 5.
        self.model, self.logp = model, model.logp(list(dict.fromkeys(model.basic_RVs)) + model.potentials)
        self.interpreted = Evaluator(model, {"logp": self.logp}, compiled=False)

    def look(self, read: Reader, names: list[str], point: Point) -> str | None:
        """How a step's density departs from the model's as these value variables move, if it does."""
        own, magnitude = read(point)
        against = partial(compare, self.model, own, point=point, names=names, magnitude=magnitude)
        compared, fault = against(lambda moved: self.interpreted(moved)["logp"])
        if compared and fault is None:
            return None
        # Without PyTensor's rewrites a log-density can lose its digits, so the compiled one decides.
        compiled = pm.compile(self.model.value_vars, self.logp, on_unused_input="ignore")
        return against(lambda moved: compiled(*(moved[value.name] for value in self.model.value_vars)))[1]

    def first_look(self, read: Reader, names: list[str], point: Point) -> str | None:
        """A `look` at a point, and with the other variables moved: one that starts at 0 can hide a term."""
        others = [value.name for value in self.model.value_vars if value.name not in names]
        if (fault := self.look(read, names, point)) or not others:
            return fault
        rng = np.random.default_rng(0)
        moved = point | {name: nudged(point[name], 0.1, True, rng) for name in others}
        if _finite_or_none(lambda _: read(moved)[1], moved) is None:
            return None
        return self.look(read, names, moved)

    def fault(self, inputs: Inputs, smooth: SmoothTerm | None, point: Point) -> str | None:
        return self.look(*_reader(inputs, smooth), point)

    def first_fault(self, inputs: Inputs, smooth: SmoothTerm | None, point: Point) -> str | None:
        return self.first_look(*_reader(inputs, smooth), point)


def compare(
    model: pm.Model, own: Density, exact: Density, point: Point, names: list[str], magnitude: float
) -> tuple[int, str | None]:
    """How many changes in two log-densities were compared about a point, and the first fault."""
    single = "float32" in {pytensor.config.floatX, *(value.dtype for value in model.value_vars)}
    tolerance = _SINGLE_TOLERANCE if single else _TOLERANCE
    rounding = _ROUNDING * float(np.finfo(np.float32 if single else float).eps)
    compared, first = 0, None
    for moved, trial in _trials(point, names):
        ours, theirs = _finite_or_none(own, trial), _finite_or_none(exact, trial)
        if ours is None and theirs is None:
            continue
        if ours is None or theirs is None:
            return compared, f"only one of them allows some values of {moved}"
        if first is None:
            first = ours, theirs
            continue
        compared += 1
        change, expected = ours - first[0], theirs - first[1]
        slack = tolerance * (1 + abs(expected)) + rounding * (magnitude + abs(theirs) + abs(first[1]))
        if abs(change - expected) > slack:
            return compared, f"a move of {moved} changes them by {change:.8g} and {expected:.8g}"
    return compared, None


def _reader(inputs: Inputs, smooth: SmoothTerm | None) -> tuple[Reader, list[str]]:
    """That of a step that has these inputs, and the value variables that it moves."""

    def read(point: Point) -> tuple[Density, float]:
        state = ModelState(inputs, point)
        # Not finite if the other variables are outside their support.
        magnitude = magnitude_of(state.counts) + 0 * state.other_log_terms()
        return partial(log_density, inputs, state, smooth), magnitude

    return read, [inputs.model.rvs_to_values[variable].name for variable in inputs.structure.variables]


def magnitude_of(counts: Array) -> float:
    """That of the terms which cancel in a Poisson log-density."""
    return float(np.abs(special.xlogy(counts, np.abs(counts))).sum())


def disagreement(fault: str) -> str:
    return f"has a log-density that is not the model's: {fault}"


def _finite_or_none(density: Density, point: Point) -> float | None:
    """Outside the support a term may raise anything, and so may a user's own operation."""
    try:
        with np.errstate(all="ignore"):
            value = float(density(point))
    except Exception:
        return None
    return value if math.isfinite(value) else None


def _trials(point: Point, names: list[str]) -> Iterator[tuple[str, Point]]:
    """The point, then moves from it of each variable and of all. Upward ones keep an intensity positive."""
    rng, everything = np.random.default_rng(0), ", ".join(names)
    yield everything, point
    for size, upward in ((0.3, True), (0.01, False), (1.0, False)):
        for group in [*([name] for name in names), names]:
            yield ", ".join(group), point | {name: nudged(point[name], size, upward, rng) for name in group}


def nudged(values: Array, size: float, upward: bool, rng: np.random.Generator) -> Array:
    values = np.asarray(values)
    if values.dtype.kind != "f":
        flipped = np.isin(values, (0, 1)) & (upward | (rng.random(values.shape) < 0.5))
        return np.where(flipped, values == 0, values).astype(values.dtype)
    noise = rng.standard_normal(values.shape)
    return np.asarray(values + size * (np.abs(noise) if upward else noise), dtype=values.dtype)


def log_density(inputs: Inputs, state: ModelState, smooth: SmoothTerm | None, point: Point) -> float:
    """The log-density that the kernels sample, from the arrays that they are given. It may raise."""
    state.load(point)
    check_values(state)
    state.refresh_rates()
    scales, renewal = state.scales, inputs.structure.renewal
    active, mixed = scales.rate > 0, ~np.isnan(scales.omega)
    total = state.other_log_terms() + np.log(scales.rate[active] / 2).sum() - scales.rate @ abs(state.terms())
    total += np.log(np.where(scales.component, scales.omega, 1 - scales.omega)[mixed]).sum()
    if smooth is not None:
        return total - smooth.energy(state.x, smooth.context(point))
    intensity = state.intensity()[state.observed]
    if (intensity < 0).any():
        return -math.inf
    total += (special.xlogy(state.counts[state.observed], intensity) - intensity).sum()
    if renewal is not None and renewal.borders is not None:
        _, pairs, rates = renewal.borders.tag.borders
        R = state.days.R.reshape(state.parts[0].shape)
        total -= (rates * np.abs(R[pairs[:, 0]] - R[pairs[:, 1]]).sum(axis=-1)).sum()
    return total
