"""A model as tables of unknowns, scalars and streams. The PyMC model and the sampler both come from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_rt.tools.arrays import Array


class Prior(NamedTuple):
    """ "Gamma" or "LogNormal" and its parameters, "fixed" and a value, or "read" and its coefficients."""

    family: str
    parameters: tuple[float, ...]


@dataclass(frozen=True)
class Scalar:
    """A positive number that sets the size of some terms."""

    name: str
    prior: Prior
    # So loose that a rough guess at the unknowns is a typical draw.
    start: float


@dataclass(frozen=True, eq=False)
class Scale:
    """`factor` times the scalar to the `power`, which is 1, -1 or 0. Either may vary by term."""

    factor: Array | float
    scalar: str | None = None
    power: Array | int = 1


@dataclass(frozen=True, eq=False)
class Wide:
    """A second scale, which a term has with this probability. The variable `name` says whether it does."""

    name: str
    probability: Array
    scale: Scale


@dataclass(frozen=True, eq=False)
class Unknown:
    """A variable u with a linear term for each element: operator @ u − centre is its scale times a `law`.

    The operator acts on the flattened variable, is the identity unless given, and has a determinant of 1.
    """

    name: str
    dims: tuple[str, ...]
    # Its value at the start, which has its shape.
    start: Array
    # The day of each element, if it has one.
    day: Array | None = None
    law: Literal["normal", "laplace", "student"] = "normal"
    degrees: float = 0.0
    scale: Scale = Scale(1.0)
    wide: Wide | None = None
    centre: Array | float = 0.0
    operator: sparse.csr_array | None = None
    # Whether a result is only called converged once this has mixed too.
    watched: bool = False
    # For a lasting error, an autoregression with a value a report and a scalar of its own: its stream's σ.
    beside: str | None = None

    @property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.identity(self.start.size) if self.operator is None else self.operator)

    @property
    def is_plain(self) -> bool:
        """Whether it is just a `pm.Normal`."""
        return self.law == "normal" and self.operator is None and self.wide is self.scale.scalar is None


class Cycle(NamedTuple):
    """An effect repeats the factors of these days, whose mean is made 1. They are a variable along `dim`."""

    name: str
    dim: str
    days: Array


@dataclass(frozen=True, eq=False)
class Effect:
    """`matrix`, with a row a day, times a flattened unknown is added to the logarithm of something.

    A share stays in a stream's denoised values, a fault does not, and a truncation passes as reports come in.
    """

    unknown: str
    matrix: Array | sparse.csr_array
    kind: Literal["share", "fault", "truncation"] = "fault"
    cycle: Cycle | None = None

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        return entries_of(sparse.csr_array(self.matrix))


def entries_of(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """Each row's columns and weights, padded with zeros to one length."""
    lengths = np.diff(matrix.indptr)
    filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    columns, weights = np.zeros(filled.shape, dtype=np.int64), np.zeros(filled.shape)
    columns[filled], weights[filled] = matrix.indices, matrix.data
    return columns, weights


@dataclass(frozen=True, eq=False)
class Stream:
    """Observations of delayed infections, in the order of their last days."""

    # The names of the observed variable, of its dimension, of its daily values without faults, and of σ.
    name: str
    dim: str
    denoised: str
    noise: str
    delay: Array
    # By observation: the days that it sums, and its count or level. A censored level is under its `value`.
    first_day: Array
    last_day: Array
    value: Array
    # By observation and component: its probability, and its relative variance, fixed + σ² scaled.
    weights: Array
    fixed: Array
    scaled: Array
    # By day: the share seen so far.
    share: Array
    effects: tuple[Effect, ...] = ()
    # For levels, which of them are censored. None for counts.
    censored: Array | None = None
    # A known factor from infections to the stream.
    unit: float = 1.0

    @property
    def observed(self) -> Array:
        """The values of the model's observed variable: counts, or the logarithms of levels."""
        return self.value.astype("int64") if self.censored is None else np.log(self.value)

    @property
    def span(self) -> Array:
        return self.last_day - self.first_day + 1


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    # The serial interval from lag 1, and by day the imported cases' part of Φ.
    generation: Array
    imported: Array
    # The log infections, whose law is the renewal equation and not a linear term; and the other unknowns.
    infections: Unknown
    unknowns: tuple[Unknown, ...]
    # Among them are the renewal's "seed", "superspreading" and "clustering".
    scalars: tuple[Scalar, ...]
    log_R: tuple[Effect, ...]
    streams: tuple[Stream, ...]
    coords: dict[str, pd.Index]
    # Pairs of scalars that can stand in for one another.
    interchangeable: list[tuple[str, str]]

    @property
    def days(self) -> int:
        return len(self.imported)

    @property
    def history(self) -> int:
        """The days before the first that some term looks back to."""
        return max(len(self.generation), *(len(stream.delay) for stream in self.streams))

    def watched(self, estimated: Array) -> dict[str, Array]:
        """Marks what must converge: log R's parts on these days, the watched unknowns and the scalars."""
        shapes, marks = {unknown.name: unknown.start.shape for unknown in self.unknowns}, {}
        for effect in self.log_R:
            marks[effect.unknown] = (estimated @ abs(effect.matrix) > 0).reshape(shapes[effect.unknown])
        marks |= {
            unknown.name: np.full(shapes[unknown.name], True) for unknown in self.unknowns if unknown.watched
        }
        return marks | {scalar.name: np.array(True) for scalar in self.scalars if scalar.name in self.dims}

    @property
    def widths(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable that says which terms are wide."""
        return {unknown.wide.name: unknown.dims for unknown in self.unknowns if unknown.wide is not None}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Those of each free variable."""
        scalars = {scalar.name: () for scalar in self.scalars if scalar.prior.family != "fixed"}
        unknowns = {unknown.name: unknown.dims for unknown in (*self.unknowns, self.infections)}
        return scalars | self.widths | unknowns
