"""A table of terms as the kernel's arrays, which all chains share."""

import heapq
import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse, special

from pymc_rt.models.latent.table import Effect, Prior, Scale, Stream, Table, Unknown
from pymc_rt.models.renewal.law import fixed_variance, history_slopes
from pymc_rt.steps.kernels.latent import laws
from pymc_rt.steps.kernels.latent.laws import PRIOR_COLUMNS
from pymc_rt.steps.kernels.latent.records import (
    EliminationOrder,
    Linear,
    Local,
    Observations,
    RenewalTerms,
    SparseRows,
)
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.vectors import padded

# The priors that the kernel can give a scalar. By PyMC's name for each, from the parameters of its `.dist()`.
_FAMILIES: dict[str, Callable[..., dict[str, float]]] = {
    "Gamma": lambda alpha, beta: {"shape": alpha, "rate": beta},
    "Exponential": lambda lam: {"shape": 1, "rate": lam},
    "InverseGamma": lambda alpha, beta: {"shape": -alpha, "inverse": beta},
    "LogNormal": lambda mu, sigma: {"centre": mu, "precision": sigma**-2},
    "HalfNormal": lambda sigma: {"shape": 1, "square": 0.5 / sigma**2},
    "HalfStudentT": lambda nu, sigma: {"shape": 1, "tail": (nu + 1) / 2, "spread": 1 / (nu * sigma**2)},
    "Uniform": lambda lower, upper: {"shape": 1, "lower": lower, "upper": upper},
    "TruncatedNormal": lambda mu, sigma, lower, upper: {
        "shape": 1, "rate": -mu / sigma**2, "square": 0.5 / sigma**2, "lower": lower, "upper": upper,
    },
    "fixed": lambda value: {},
}  # fmt: skip


def prior_coefficients(prior: Prior) -> Array:
    """Those of `laws.prior_energy`."""
    given = {"upper": math.inf} | _FAMILIES[prior.family](*prior.parameters)
    return np.array([given.get(column, 0.0) for column in PRIOR_COLUMNS])


def _log_prior_constant(prior: Prior) -> float:
    """What the kernel leaves out of the two families that the model has by default."""
    if prior.family == "Gamma":
        return prior.parameters[0] * math.log(prior.parameters[1]) - math.lgamma(prior.parameters[0])
    return -math.log(prior.parameters[1] * math.sqrt(2 * math.pi)) if prior.family == "LogNormal" else 0.0


_LAWS = {"normal": laws.NORMAL, "laplace": laws.LAPLACE, "student": laws.STUDENT}


def _indices(values: Array) -> Array:
    """Unsigned, so that Numba does not test each for a count from the end."""
    return np.ascontiguousarray(values, dtype=np.uint32)


def _rows(matrix: sparse.csr_array, offset: Array | float = 0.0) -> SparseRows:
    return SparseRows(
        _indices(matrix.indptr), _indices(matrix.indices), matrix.data, np.zeros(matrix.shape[0]) + offset
    )


def _stacked(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.vstack(matrices))


def _longest_first(weights: Array, length: int = 0) -> Array:
    return np.pad(
        np.pad(weights, (0, -len(weights) % padded(1)))[::-1], (0, max(length - padded(len(weights)), 0))
    )


def _lags(ends: Array, weights: Array, width: int) -> sparse.csr_array:
    """A row for each of `ends`, with the weights from that column backwards."""
    columns = np.subtract.outer(ends, np.arange(len(weights))).ravel()
    starts = len(weights) * np.arange(len(ends) + 1)
    return sparse.csr_array((np.tile(weights, len(ends)), columns, starts), shape=(len(ends), width))


def _parts(stream: Stream) -> Array:
    """The days of each observation in turn."""
    return np.arange(stream.span.sum()) + np.repeat(
        stream.first_day - stream.span.cumsum() + stream.span, stream.span
    )


class TermArrays:
    """`at` holds each unknown's place in θ, and `scalar_at` each scalar's place, after the constant 1."""

    def __init__(self, table: Table) -> None:
        self.table, self.days, self.history = table, table.days, padded(table.history)
        unknowns = (*table.unknowns, table.infections)
        edges = np.cumsum([0, *(unknown.start.size for unknown in unknowns)]).tolist()
        self.at = {
            unknown.name: slice(*pair) for unknown, pair in zip(unknowns, pairwise(edges), strict=True)
        }
        self.start = np.concatenate([unknown.start.ravel() for unknown in unknowns])
        self.scalar_at = {scalar.name: k for k, scalar in enumerate(table.scalars, 1)}
        priors = [Prior("fixed", (1.0,)), *(scalar.prior for scalar in table.scalars)]
        self.priors = np.array([prior_coefficients(prior) for prior in priors])
        self.free = np.array([False, *(scalar.prior.family != "fixed" for scalar in table.scalars)])
        self._lay_out_renewal()
        self._lay_out_observations()
        self._lay_out_linear_terms(np.concatenate([self._days_of(unknown) for unknown in unknowns]))

    @staticmethod
    def _days_of(unknown: Unknown) -> Array:
        return np.full(unknown.start.size, -1) if unknown.day is None else np.ravel(unknown.day)

    def _on_theta(self, name: str, matrix: Array | sparse.csr_array) -> sparse.csr_array:
        matrix = sparse.csr_array(matrix)
        entries = (matrix.data.astype(float), matrix.indices + self.at[name].start, matrix.indptr)
        return sparse.csr_array(entries, shape=(matrix.shape[0], len(self.start)))

    def _summed(self, effects: tuple[Effect, ...]) -> sparse.csr_array:
        nothing = sparse.csr_array((self.days, len(self.start)))
        return sum((self._on_theta(effect.unknown, effect.matrix) for effect in effects), nothing)

    def _lay_out_renewal(self) -> None:
        table, width = self.table, self.history + self.days
        self.log_R = self._summed(table.log_R)
        slopes = sparse.csr_array(history_slopes(table.generation, self.history)[:, None])
        before = self._on_theta(table.seed, np.ones((self.history, 1))) + slopes @ self.log_R[[0]]
        # From θ to x with its history, and from exp(x) to Φ.
        self.x = _stacked([before, self._on_theta(table.infections.name, sparse.identity(self.days))])
        self.to_phi = _lags(self.history - 1 + np.arange(self.days), table.generation, width)
        self.renewal = RenewalTerms(
            _rows(self.log_R), _rows(before), _longest_first(table.generation),
            np.array(table.imported, dtype=float), fixed_variance(table.generation, self.days),
            self.at[table.infections.name].start,
            self.scalar_at[table.superspreading], self.scalar_at[table.clustering],
        )  # fmt: skip

    def _lay_out_observations(self) -> None:
        streams, width = self.table.streams, self.history + self.days
        last_day = np.concatenate([stream.last_day for stream in streams])
        order = np.argsort(last_day, kind="stable")

        def joined(values: list[Array]) -> Array:
            return np.ascontiguousarray(np.concatenate(values)[order])

        self.last_day, self.span = last_day[order], joined([stream.span for stream in streams])
        self.stream = joined([np.full(len(stream.value), number) for number, stream in enumerate(streams)])
        days = [_parts(stream) for stream in streams]
        owner = np.repeat(np.argsort(order), np.concatenate([stream.span for stream in streams]))
        in_order, pairs = np.argsort(owner, kind="stable"), list(zip(streams, days, strict=True))
        self.parts = _stacked([self._summed(stream.effects)[day] for stream, day in pairs])[in_order]
        self.to_parts = _stacked([_lags(self.history + day, stream.delay, width) for stream, day in pairs])[
            in_order
        ]
        self.to_observations = sparse.csr_array(
            (np.ones(len(owner)), (owner[in_order], np.arange(len(owner))))
        )
        with np.errstate(divide="ignore"):
            offset = np.log(np.concatenate([stream.unit * stream.share[day] for stream, day in pairs]))[
                in_order
            ]
        cycles = [self._cycle(stream) for stream in streams]
        self.averaged, lengths = _stacked(cycles), np.array([padded(len(stream.delay)) for stream in streams])
        self.observations = Observations(
            first=np.searchsorted(self.last_day, np.arange(self.days + 1)),
            family=joined(
                [
                    np.full(len(stream.value), laws.COUNT)
                    if stream.censored is None
                    else np.where(stream.censored, laws.CENSORED, laws.LEVEL)
                    for stream in streams
                ]
            ),
            value=joined([1.0 * stream.observed for stream in streams]),
            log_weight=np.log(joined([stream.weights for stream in streams])),
            fixed=joined([stream.fixed for stream in streams]),
            scaled=joined([stream.scaled for stream in streams]),
            noise=_indices(np.array([self.scalar_at[stream.noise] for stream in streams])[self.stream]),
            stream=_indices(self.stream),
            first_part=np.append(0, self.span.cumsum()),
            parts=_rows(self.parts, offset),
            part_day=np.concatenate(days)[in_order],
            delays=np.array([_longest_first(stream.delay, lengths.max()) for stream in streams]),
            delay_length=lengths,
            averaged=_rows(self.averaged),
            first_averaged=np.cumsum([0, *(cycle.shape[0] for cycle in cycles)]),
        )

    def _cycle(self, stream: Stream) -> sparse.csr_array:
        """The rows whose mean factor divides the stream's, or one row of nothing."""
        cycles = [
            self._on_theta(effect.unknown, effect.matrix)[effect.cycle.days]
            for effect in stream.effects
            if effect.cycle
        ]
        assert len(cycles) <= 1, "A stream has at most one cycle."
        return cycles[0] if cycles else sparse.csr_array((1, len(self.start)))

    def _scales(self, unknown: Unknown, scale: Scale) -> Array:
        """By term: the factor, the scalar's place and its power."""
        power = np.broadcast_to(scale.power if scale.scalar else 0, unknown.start.shape).ravel()
        place = np.where(power != 0, self.scalar_at.get(str(scale.scalar), 0), 0)
        return np.column_stack([np.broadcast_to(scale.factor, unknown.start.shape).ravel(), place, power])

    def _lay_out_linear_terms(self, day_of_unknown: Array) -> None:
        """Term i is that of unknown `linear_order[i]`. One without a day goes where it is first needed."""
        unknowns, size = self.table.unknowns, self.renewal.first_x
        rows = _stacked([self._on_theta(unknown.name, unknown.matrix) for unknown in unknowns])
        reading = abs(self.to_observations @ (self.to_parts @ abs(self.x) + abs(self.parts)))
        cycles = sparse.csr_array(
            np.repeat(np.eye(len(self.table.streams)), np.diff(self.observations.first_averaged), axis=1)
        )
        uses = [
            (np.arange(self.days), abs(self.x[self.history :]) + abs(self.log_R) + self.to_phi @ abs(self.x)),
            (self.last_day, reading + (cycles @ abs(self.averaged))[self.stream]),
        ]
        day = np.where(
            day_of_unknown < 0, _lives(uses, len(self.start))[0].clip(max=self.days - 1), day_of_unknown
        )[:size]
        self.layout = _layout(*_lives([*uses, (day, rows)], len(self.start)), day_of_unknown >= 0, self.days)
        self.linear_order = order = np.argsort(day, kind="stable")

        def joined(values: list[Array | float]) -> Array:
            pairs = zip(unknowns, values, strict=True)
            return np.concatenate(
                [np.broadcast_to(value, unknown.start.shape).ravel() for unknown, value in pairs]
            )[order]

        narrow = np.concatenate([self._scales(unknown, unknown.scale) for unknown in unknowns])
        wide = np.concatenate(
            [self._scales(unknown, (unknown.wide or unknown).scale) for unknown in unknowns]
        )
        factor, place, power = (
            np.ascontiguousarray(part) for part in np.stack([narrow, wide], axis=-1)[order].swapaxes(0, 1)
        )
        chance = joined([0.0 if unknown.wide is None else unknown.wide.probability for unknown in unknowns])
        self.local = self._local(rows[order])
        self.linear = Linear(
            _rows(rows[order], -joined([unknown.centre for unknown in unknowns])),
            np.searchsorted(day[order], np.arange(self.days + 1)), day[order],
            joined([_LAWS[unknown.law] for unknown in unknowns]),
            joined([float(unknown.degrees) for unknown in unknowns]),
            chance / (1 - chance), factor, _indices(place), power,
        )  # fmt: skip

    def _local(self, rows: sparse.csr_array) -> Local:
        by_observation = sparse.csr_array(self.parts[self.observations.first_part[:-1]])
        uneven = self.parts - self.to_observations.T @ by_observation
        elsewhere = sum(abs(matrix).sum(axis=0) for matrix in (uneven, self.x, self.log_R, self.averaged))
        unknowns = np.flatnonzero((elsewhere == 0) & (self.layout.day >= 0))
        return Local(
            unknowns, *(_rows(sparse.csr_array(matrix.T)[unknowns]) for matrix in (rows, by_observation))
        )

    @property
    def log_constant(self) -> float:
        """What the kernel's log-density lacks of the model's, under the default families of priors."""
        linear, observations, half_log_2pi = self.linear, self.observations, np.log(2 * np.pi) / 2
        degrees = linear.degrees[linear.law == laws.STUDENT]
        normals = self.days + (linear.law == laws.NORMAL).sum() + (observations.family == laws.LEVEL).sum()
        total = (
            sum(_log_prior_constant(scalar.prior) for scalar in self.table.scalars) - normals * half_log_2pi
        )
        total -= np.log(2) * (linear.law == laws.LAPLACE).sum() + np.log1p(linear.odds).sum()
        total -= (special.betaln(degrees / 2, 0.5) + np.log(degrees) / 2).sum()
        return float(total - special.gammaln(observations.value[observations.family == laws.COUNT] + 1).sum())


def _lives(uses: list[tuple[Array, sparse.csr_array]], size: int) -> tuple[Array, Array]:
    """The first and the last day on which a term uses each unknown."""
    first, last = np.full(size, np.iinfo(np.int64).max), np.zeros(size, dtype=np.int64)
    for days, rows in uses:
        row, column = rows.nonzero()
        np.minimum.at(first, column, days[row])
        np.maximum.at(last, column, days[row])
    return first, last


def _layout(first: Array, last: Array, dated: Array, days: int) -> EliminationOrder:
    entering, leaving, edges = (
        np.argsort(first, kind="stable"),
        np.argsort(last, kind="stable"),
        np.arange(days + 1),
    )
    enters, leaves = np.searchsorted(first[entering], edges), np.searchsorted(last[leaving], edges)
    width = padded(int((enters[1:] - leaves[:-1]).max()))
    slot, held, free = (
        np.zeros(len(first), dtype=np.int64),
        np.zeros((days, width), dtype=np.int64),
        list(range(width)),
    )
    for t in range(days):
        held[t] = held[t - 1]
        for unknown in entering[enters[t] : enters[t + 1]]:
            slot[unknown] = heapq.heappop(free)
            held[t, slot[unknown]] = unknown
        for unknown in leaving[leaves[t] : leaves[t + 1]]:
            heapq.heappush(free, int(slot[unknown]))
    reach = np.zeros(days, dtype=np.int64)
    np.maximum.at(reach, first[dated], last[dated] + 1)
    return EliminationOrder(
        _indices(entering), enters, _indices(leaving), leaves, _indices(slot), np.where(dated, first, -1),
        held, np.maximum.accumulate(reach),
    )  # fmt: skip
