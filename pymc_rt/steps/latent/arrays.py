"""A table of terms as the kernel's arrays, which all chains share."""

import bisect
import math
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_rt.models.latent.table import Effect, Prior, Scale, Stream, Table
from pymc_rt.models.renewal.law import fixed_variance, history_slopes
from pymc_rt.steps.kernels.latent import laws, records
from pymc_rt.steps.kernels.latent.records import EliminationOrder, Local
from pymc_rt.steps.kernels.rows import rows_of
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit.arguments import LINE
from pymc_rt.tools.jit.vectors import padded

# The renewal equation is straightened on this many days before those that the reports have yet to show.
_TAIL_MARGIN = 7
# An unknown that is used for no longer has one of the first slots, which are the cheapest to eliminate.
_SHORT_LIFE = 7
_LAWS = {"normal": laws.NORMAL, "laplace": laws.LAPLACE, "student": laws.STUDENT}


class Coefficients(NamedTuple):
    """Those of `laws.prior_energy`, and the prior's support."""

    shape: float = 0.0
    rate: float = 0.0
    square: float = 0.0
    inverse: float = 0.0
    centre: float = 0.0
    precision: float = 0.0
    tail: float = 0.0
    spread: float = 0.0
    lower: float = 0.0
    upper: float = math.inf


def prior_coefficients(prior: Prior) -> Coefficients:
    if prior.family == "LogNormal":
        return Coefficients(centre=prior.parameters[0], precision=prior.parameters[1] ** -2)
    # A Gamma law's parameters are the first coefficients, and a prior read from a graph has them all.
    return Coefficients() if prior.family == "fixed" else Coefficients(*prior.parameters)


def _log_prior_constant(prior: Prior) -> float:
    """What the kernel leaves out of the two families that the model has by default."""
    if prior.family == "Gamma":
        return prior.parameters[0] * math.log(prior.parameters[1]) - math.lgamma(prior.parameters[0])
    return -math.log(prior.parameters[1] * math.sqrt(2 * math.pi)) if prior.family == "LogNormal" else 0.0


def _stacked(matrices: Iterable[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.vstack(list(matrices)))


def places(arrays: Mapping[str, Array]) -> dict[str, slice]:
    """Where each is when they are flattened and joined."""
    edges = np.cumsum([0, *(array.size for array in arrays.values())]).tolist()
    return {name: slice(*pair) for name, pair in zip(arrays, pairwise(edges), strict=True)}


def _sums(sizes: Array) -> sparse.csr_array:
    """Row i adds up the next sizes[i] columns."""
    return sparse.csr_array((np.ones(sizes.sum()), np.arange(sizes.sum()), np.append(0, sizes.cumsum())))


def _longest_first(weights: Array, length: int = 0) -> Array:
    whole_lines = np.pad(weights, (0, -len(weights) % LINE))[::-1]
    return np.pad(whole_lines, (0, max(length - len(whole_lines), 0)))


def _lags(ends: Array, weights: Array, width: int) -> sparse.csr_array:
    """A row for each of `ends`, with the weights from that column backwards."""
    columns = np.subtract.outer(ends, np.arange(len(weights))).ravel()
    starts = len(weights) * np.arange(len(ends) + 1)
    return sparse.csr_array((np.tile(weights, len(ends)), columns, starts), shape=(len(ends), width))


def _families(stream: Stream) -> Array:
    if stream.censored is None:
        return np.full(len(stream.value), laws.COUNT)
    return np.where(stream.censored, laws.CENSORED, laws.LEVEL)


class TermArrays:
    """`at` holds each unknown's place in θ, and `scalar_at` each scalar's place, after the constant 1.

    `variables` holds the place and the shape of each of the model's free variables in a chain's position.
    """

    def __init__(self, table: Table) -> None:
        self.table, self.days, self.history = table, table.days, padded(table.history)
        starts = {unknown.name: unknown.start for unknown in (*table.unknowns, table.infections)}
        self.at, self.start = places(starts), np.concatenate([start.ravel() for start in starts.values()])
        self.scalar_at = {scalar.name: k for k, scalar in enumerate(table.scalars, 1)}
        priors = [Prior("fixed", (1.0,)), *(scalar.prior for scalar in table.scalars)]
        self.priors = np.array([prior_coefficients(prior) for prior in priors])
        self.free = np.array([prior.family != "fixed" for prior in priors])
        self._lay_out_renewal()
        self._lay_out_observations()
        self._lay_out_linear_terms()
        widths = {unknown.wide.name: unknown.start for unknown in table.unknowns if unknown.wide}
        parts = starts | widths | {name: np.zeros(()) for name in ("", *self.scalar_at)}
        self.variables = {name: (places(parts)[name], parts[name].shape) for name in table.dims}
        self.positions = self.unpack(np.arange(sum(part.size for part in parts.values())))
        self.lengths = {
            "days": self.days,
            "timeline": self.history + self.days,
            "lags": len(self.renewal.generation),
            "unknowns": len(self.start),
            "terms": len(self.linear.day),
            "scalars": len(self.free),
            "streams": len(table.streams),
            "observations": len(self.span),
            "components": self.observations.fixed.shape[1],
            "parts": self.span.sum(),
            "forms": self.days + len(self.span),
        }

    def unpack(self, rows: Array) -> dict[str, Array]:
        """The model's free variables in positions, whatever their leading axes."""
        batch = rows.shape[:-1]
        values = {name: rows[..., at].reshape(batch + shape) for name, (at, shape) in self.variables.items()}
        return values | {name: values[name].astype(np.int8) for name in self.table.widths}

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
        before = self._on_theta("seed", np.ones((self.history, 1))) + slopes @ self.log_R[[0]]
        # From θ to x with its history, and from exp(x) to Φ.
        self.x = _stacked([before, self._on_theta(table.infections.name, sparse.identity(self.days))])
        self.to_phi = _lags(self.history - 1 + np.arange(self.days), table.generation, width)
        self.renewal = records.RenewalTerms(
            rows_of(self.log_R), rows_of(before), _longest_first(table.generation),
            np.array(table.imported, dtype=float), fixed_variance(table.generation, self.days),
            self.at[table.infections.name].start,
            self.scalar_at["superspreading"], self.scalar_at["clustering"],
        )  # fmt: skip

    def _lay_out_observations(self) -> None:
        streams, width = self.table.streams, self.history + self.days
        order = np.argsort(np.concatenate([stream.last_day for stream in streams]), kind="stable")

        def joined(name: str) -> Array:
            return np.ascontiguousarray(np.concatenate([getattr(stream, name) for stream in streams])[order])

        self.last_day, self.span = joined("last_day"), joined("span")
        self.stream = np.repeat(np.arange(len(streams)), [len(stream.value) for stream in streams])[order]
        self.to_observations, first_part = _sums(self.span), np.append(0, self.span.cumsum())
        part_day = np.arange(first_part[-1]) + np.repeat(joined("first_day") - first_part[:-1], self.span)
        # Each part's row, among those of every day of every stream.
        rows = np.repeat(self.stream, self.span) * self.days + part_day
        self.parts = _stacked(self._summed(stream.effects) for stream in streams)[rows]
        ends = self.history + np.arange(self.days)
        self.to_parts = _stacked(_lags(ends, stream.delay, width) for stream in streams)[rows]
        with np.errstate(divide="ignore"):
            offset = np.log(np.concatenate([stream.unit * stream.share for stream in streams]))[rows]
        cycles = [self._cycle(stream) for stream in streams]
        self.averaged, by_stream = _stacked(cycles), _sums(np.array([cycle.shape[0] for cycle in cycles]))
        self.to_divisors = by_stream[self.stream]
        lengths = np.array([padded(len(stream.delay)) for stream in streams])
        self.observations = records.Observations(
            first=np.searchsorted(self.last_day, np.arange(self.days + 1)),
            family=np.concatenate([_families(stream) for stream in streams])[order],
            value=joined("observed").astype(float),
            log_weight=np.log(joined("weights")),
            fixed=joined("fixed"),
            scaled=joined("scaled"),
            noise=np.array([self.scalar_at[stream.noise] for stream in streams])[self.stream],
            stream=self.stream,
            first_part=first_part,
            parts=rows_of(self.parts, offset),
            part_day=part_day,
            delays=np.array([_longest_first(stream.delay, lengths.max()) for stream in streams]),
            delay_length=lengths,
            averaged=rows_of(self.averaged),
            first_averaged=by_stream.indptr.astype(np.int64),
        )

    def _cycle(self, stream: Stream) -> sparse.csr_array:
        """The rows whose mean factor divides the stream's, or one row of nothing."""
        cycles = [self._summed((effect,))[effect.cycle.days] for effect in stream.effects if effect.cycle]
        assert len(cycles) <= 1, "A stream has at most one cycle."
        return cycles[0] if cycles else sparse.csr_array((1, len(self.start)))

    def _by_term(self, values: Iterable[Array | float]) -> Array:
        """From a value or an array for each unknown that has linear terms, in the order of θ."""
        pairs = zip(values, (unknown.start.shape for unknown in self.table.unknowns), strict=True)
        return np.concatenate([np.broadcast_to(value, shape).ravel() for value, shape in pairs])

    def _scales(self, scales: list[Scale]) -> tuple[Array, Array, Array]:
        """By term: the factor, the scalar's place and its power."""
        power = self._by_term(scale.power if scale.scalar else 0 for scale in scales)
        place = self._by_term(self.scalar_at.get(str(scale.scalar), 0) for scale in scales) * (power != 0)
        return self._by_term(1.0 * scale.factor for scale in scales), place, power

    def _lay_out_linear_terms(self) -> None:
        """They are sorted by day, and one without a day goes where its unknown is first needed."""
        unknowns, size, x = self.table.unknowns, len(self.start), abs(self.x)
        rows = _stacked(self._on_theta(unknown.name, unknown.matrix) for unknown in unknowns)
        observed = self.to_observations @ (self.to_parts @ x + abs(self.parts))
        uses = [
            (np.arange(self.days), x[self.history :] + abs(self.log_R) + self.to_phi @ x),
            (self.last_day, observed + self.to_divisors @ abs(self.averaged)),
        ]
        day = self._by_term(-1 if unknown.day is None else unknown.day for unknown in unknowns)
        dated = np.append(day >= 0, np.ones(self.days, dtype=bool))
        day = np.where(day < 0, _lives(uses, size)[0][: len(day)].clip(max=self.days - 1), day)
        self.layout = _layout(*_lives([*uses, (day, rows)], size), dated, self.table)
        order = np.argsort(day, kind="stable")
        chance = self._by_term(unknown.wide.probability if unknown.wide else 0.0 for unknown in unknowns)
        law = self._by_term(_LAWS[unknown.law] for unknown in unknowns)
        narrow = self._scales([unknown.scale for unknown in unknowns])
        wide = self._scales([(unknown.wide or unknown).scale for unknown in unknowns])
        factor, scalar, power = (np.column_stack(pair)[order] for pair in zip(narrow, wide, strict=True))
        self.two_scaled = np.argsort(order)[self._by_term(unknown.wide is not None for unknown in unknowns)]
        self.local = self._local(rows[order])
        self.linear = records.Linear(
            rows=rows_of(rows[order], -self._by_term(unknown.centre for unknown in unknowns)[order]),
            first=np.searchsorted(day[order], np.arange(self.days + 1)),
            day=day[order],
            law=law[order],
            degrees=self._by_term(float(unknown.degrees) for unknown in unknowns)[order],
            odds=(chance / (1 - chance))[order],
            factor=factor,
            scalar=scalar,
            power=power,
            heavy=np.flatnonzero(((chance > 0) | (law == laws.STUDENT))[order] & dated[order]),
        )

    def _local(self, rows: sparse.csr_array) -> Local:
        by_observation = self.parts[self.observations.first_part[:-1]]
        uneven = self.parts - self.to_observations.T @ by_observation
        elsewhere = sum(abs(matrix).sum(axis=0) for matrix in (uneven, self.x, self.log_R, self.averaged))
        unknowns, lasting = np.flatnonzero((elsewhere == 0) & (self.layout.day >= 0)), []
        for unknown in self.table.unknowns:
            if unknown.beside is not None:
                begin = unknowns.tolist().index(self.at[unknown.name].start)
                scalars = self.scalar_at[unknown.beside], self.scalar_at[str(unknown.scale.scalar)]
                lasting.append((begin, begin + unknown.start.size, *scalars))
        terms, observations = (rows_of(matrix.T.tocsr()[unknowns]) for matrix in (rows, by_observation))
        return Local(unknowns, terms, observations, np.array(lasting, dtype=np.int64).reshape(-1, 4))

    @property
    def log_constant(self) -> float:
        """What the kernel's log-density lacks of the model's, under the default families of priors."""
        linear, observations, half_log_2pi = self.linear, self.observations, np.log(2 * np.pi) / 2
        degrees = linear.degrees[linear.law == laws.STUDENT]
        normals = self.days + (linear.law == laws.NORMAL).sum() + (observations.family == laws.LEVEL).sum()
        total = sum(_log_prior_constant(scalar.prior) for scalar in self.table.scalars)
        total -= normals * half_log_2pi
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


def _tail(table: Table) -> int:
    shown = [
        np.flatnonzero(stream.share[: stream.last_day[-1] + 1] > 1 / 2).max(initial=0)
        - stream.delay @ np.arange(len(stream.delay))
        for stream in table.streams
    ]
    return max(int(max(shown) - _TAIL_MARGIN), 1)


def _layout(first: Array, last: Array, dated: Array, table: Table) -> EliminationOrder:
    entering, leaving = np.argsort(first, kind="stable"), np.argsort(last, kind="stable")
    edges = np.arange(table.days + 1)
    enters, leaves = np.searchsorted(first[entering], edges), np.searchsorted(last[leaving], edges)
    width = padded(int((enters[1:] - leaves[:-1]).max()))
    slot, held, free = np.zeros_like(first), np.zeros((table.days, width), dtype=np.int64), list(range(width))
    for t in range(table.days):
        held[t] = held[t - 1]
        for unknown in entering[enters[t] : enters[t + 1]]:
            slot[unknown] = free.pop(0 if last[unknown] - t <= _SHORT_LIFE else -1)
            held[t, slot[unknown]] = unknown
        for unknown in leaving[leaves[t] : leaves[t + 1]]:
            bisect.insort(free, int(slot[unknown]))
    reach = np.zeros(table.days, dtype=np.int64)
    np.maximum.at(reach, first[dated], last[dated] + 1)
    day, reach = np.where(dated, first, -1), np.maximum.accumulate(reach)
    return EliminationOrder(entering, enters, leaving, leaves, slot, day, held, reach, width, _tail(table))
