"""A model that spells out its Laplace terms, restated with the variables that the steps know.

    R = pm.HalfFlat("R", shape=n)                          R = LaplaceTrend("R", 1 / rate, positive=True)
    pm.Potential("smooth", -rate * abs(diff(R, 2)).sum())
    pm.Potential("normaliser", (n - 2) * log(rate))

The two have the same density, up to a constant and a change of variables that each chain checks.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.timeseries import RandomWalkRV
from pymc.distributions.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.basic import LaplaceRV, PoissonRV
from scipy import sparse

from pymc_rt.errors import InputError
from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.steps.graph import patterns
from pymc_rt.steps.graph.changes import Replacement, direct_change, is_running_sum, summed_change
from pymc_rt.steps.graph.patterns import Block, SmoothBlock, bare, block_of, op_of, parameters
from pymc_rt.steps.graph.penalties import (
    Constraint,
    Penalty,
    Summand,
    merged,
    penalty_of,
    positive_parts,
    take_apart,
)
from pymc_rt.steps.graph.probing import Formula, Probe, substituted
from pymc_rt.steps.graph.structure import gamma_prior
from pymc_rt.steps.state import Point
from pymc_rt.tools.arrays import Array

_KINKS = ps.Abs | ps.Sqrt | ps.Maximum | ps.Minimum | ps.Sign | ps.Switch

Piece = Summand | Constraint


class UnhandledKink(InputError):
    """No step of ours can take a kink of the model, and NUTS would be unreliable on it."""

    def __init__(self, message: str, variables: Collection[Variable] = ()) -> None:
        super().__init__(message)
        self.variables = variables


@dataclass(frozen=True)
class StandardForm:
    """`model` is the standard form of `given`. `counterparts` has its free variable for each of the latter's.

    `differing` is the part of each one's log-density that the other has not, in the given variables.
    """

    given: pm.Model
    start: Point
    # Each of the given free variables, as a graph of the value variables.
    natural: dict[Variable, Variable]
    model: pm.Model
    changes: list[Replacement]
    counterparts: dict[Variable, Variable]
    differing: list[Variable]

    def standard_variables(self, variables: Collection[Variable]) -> list[Variable]:
        found = [self.counterparts[variable] for variable in variables]
        found += [new for change in self.changes if change.new in found for new in change.meanings]
        return [variable for variable in self.model.free_RVs if variable in found]

    def given_variables(self, variables: Collection[Variable]) -> list[Variable]:
        return [old for new in variables for old in self.counterparts if self.counterparts[old] is new]


def spelled_out_terms(model: pm.Model) -> dict[Variable, Variable]:
    """The log-density of each term that may hide a Laplace prior, in the model's random variables."""
    terms = {potential: potential for potential in model.potentials}
    for variable in dict.fromkeys(model.basic_RVs):
        observed = variable in model.observed_RVs
        if observed and isinstance(op_of(variable), LaplaceRV):
            # Observing a 0 is another way to write a Potential.
            if patterns.is_zero(value := model.rvs_to_values[variable]):
                terms[variable] = pm.logp(variable, value)
        elif not observed and (isinstance(op_of(variable), CustomDistRV) or _is_laplace_walk(variable)):
            terms[variable] = _log_density(variable)
    return terms


def _is_laplace_walk(variable: Variable) -> bool:
    parts = variable.owner.inputs if isinstance(op_of(variable), RandomWalkRV) else []
    return any(isinstance(op_of(part), LaplaceRV) for part in parts)


def may_differ(model: pm.Model) -> bool:
    """A quick look, which rules out most models."""
    names = {variable: variable for variable in model.free_RVs}
    kinks = [node for node in ancestors(spelled_out_terms(model).values(), names) if _is_kink(node)]
    if any(isinstance(block_of(variable, model), SmoothBlock) for variable in patterns.parents(kinks, names)):
        return True
    sums = [node for node in ancestors(model.basic_RVs + model.potentials) if is_running_sum(node)]
    return any(type(block_of(variable, model)) is Block for variable in patterns.parents(sums, names))


def _is_kink(node: Variable) -> bool:
    return isinstance(getattr(op_of(node), "scalar_op", op_of(node)), _KINKS)


def _log_density(variable: Variable) -> Variable:
    value = variable.type()
    return substituted([pm.logp(variable, value)], {value: variable})[0]


def value_of(model: pm.Model, variable: Variable) -> Variable:
    """A free variable on the scale of its value variable."""
    transform = model.rvs_to_transforms[variable]
    return variable if transform is None else transform.forward(variable, *variable.owner.inputs)


def standard_form(model: pm.Model, allowed: Collection[Variable], start: Point) -> StandardForm | None:
    """None if the `allowed` variables have no Laplace terms but those of their own priors."""
    restating = _Restating(model, allowed, start)
    rates = restating.change_variables()
    if restating.changes:
        restating.take_counts()
        restating.take_constraints()
        restating.take_normalisers(rates)
    restating.refuse_other_kinks()
    restating.refuse_other_sums()
    return restating.form(start) if restating.changes else None


class _Restating:
    """`pieces` are the parts of each spelled-out term. Those in `taken` are now part of a new term."""

    def __init__(self, model: pm.Model, allowed: Collection[Variable], start: Point) -> None:
        self.model, self.probe = model, Probe(model, start)
        self.blocks = {
            variable: block_of(variable, model) for variable in model.free_RVs if variable in allowed
        }
        # On a scale that does more than bound each element, a Laplace prior could not keep to the support.
        bounding = LogTransform | LogOddsTransform | IntervalTransform | None
        self.smooth = [
            variable
            for variable, block in self.blocks.items()
            if isinstance(block, SmoothBlock) and not isinstance(op_of(variable), RenewalRV | LinearTermsRV)
            if "float" in variable.dtype
        ]
        self.replaceable = [
            variable
            for variable in self.smooth
            if isinstance(model.rvs_to_transforms[variable], bounding)
            and isinstance(variable.type, pt.TensorType)
        ]
        # A term may name a free variable by its value variable.
        self.unnamed = {
            model.rvs_to_values[variable]: value_of(model, variable) for variable in model.free_RVs
        }
        self.densities = {
            term: substituted(
                [graph if isinstance(graph.type, pt.TensorType) else graph.values],
                self.unnamed,
                self.probe.names,
            )[0]
            for term, graph in spelled_out_terms(model).items()
        }
        self.pieces = {
            term: list(take_apart(self.probe.with_fixed_shapes(graph), self.probe))
            for term, graph in self.densities.items()
        }
        self.taken: set[Piece] = set()
        self.changes: list[Replacement] = []
        self.potentials: list[Variable] = []
        self.counts: dict[Variable, Variable] = {}

    @property
    def replaced(self) -> list[Variable]:
        return [variable for change in self.changes for variable in change.old]

    def _left(self, kind: type[Any]) -> list[Any]:
        pieces = (piece for pieces in self.pieces.values() for piece in pieces)
        return [piece for piece in pieces if isinstance(piece, kind) and piece not in self.taken]

    def _penalties(self) -> dict[Variable, Penalty]:
        """Each variable's Laplace terms, whose summands are then taken."""
        found: dict[Variable, dict[Summand, Penalty]] = {}
        for term, pieces in self.pieces.items():
            # The prior of one variable stays whole, unless that variable is replaced.
            candidates = {term} if term in self.model.free_RVs else set(self.replaceable)
            for piece in pieces:
                if isinstance(piece, Summand) and candidates & self.probe.parents(piece.term):
                    match = penalty_of(piece, self.probe)
                    if match and match[0] in candidates and match[0] in self.replaceable:
                        found.setdefault(match[0], {})[piece] = match[1]
        penalties = {variable: merged(list(parts.values()), self.probe) for variable, parts in found.items()}
        behind = set(ancestors([graph for part in penalties.values() for graph in (part.rate, part.offset)]))
        penalties = {
            variable: penalty
            for variable, penalty in penalties.items()
            if variable not in behind and penalty.shape[0] and (self.probe.values(penalty.rate)[1:] > 0).all()
            # The absolute value of a positive variable has no kink.
            if not (
                variable in self.probe.positive
                and penalty.is_lasso
                and not self.probe.values(penalty.offset).any()
            )
        }
        self.taken.update(piece for variable in penalties for piece in found[variable])
        return penalties

    def change_variables(self) -> list[Variable]:
        """Returns the rates of the penalties that have become priors."""
        model, probe, penalties = self.model, self.probe, self._penalties()
        terms = model.basic_RVs + model.potentials
        for variable, block in self.blocks.items():
            penalty, change = penalties.get(variable), None
            if (
                type(block) is Block
                and block.centre is not None
                and block.scale is not None
                and variable.ndim == 1
            ):
                ones = np.ones(probe.shape(variable))
                penalty = Penalty(
                    sparse.identity(len(ones), format="csr"),
                    -block.centre * ones,
                    ones / block.scale,
                    ones.shape,
                )
            if penalty is not None and penalty.is_lasso and variable.ndim == 1:
                free = [other for other in self.replaceable if other not in {*penalties, *self.replaced}]
                change = summed_change(variable, penalty, terms, free, self._stays_positive, probe)
            if change is None and variable in penalties:
                change = direct_change(variable, penalties[variable], self._stays_positive(variable), probe)
            self.changes += [change] if change else []
        for variable in model.free_RVs:
            if variable in self.replaced:
                self.densities[variable] = _log_density(variable)
                self.pieces[variable] = self.pieces.get(variable, []) + self._support_and_prior(variable)
            else:
                self.pieces.pop(variable, None)
        return [penalty.rate for penalty in penalties.values()]

    def _support_and_prior(self, variable: Variable) -> list[Piece]:
        """What a new Laplace prior lacks of an old variable's."""
        pieces: list[Piece] = [Constraint(variable > 0)] if variable in self.probe.positive else []
        if not isinstance(self.model.rvs_to_transforms[variable], LogTransform | None):
            pieces.append(Constraint(pt.isnan(value_of(self.model, variable)), negated=True))
        is_flat = getattr(op_of(variable), "name", None) in ("flat", "half_flat")
        if variable in self.smooth and variable not in self.pieces and not is_flat:
            pieces.append(Summand(pt.constant(1.0), self.densities[variable]))
        return pieces

    def _stays_positive(self, node: Variable) -> bool:
        kept = [positive_parts(piece.condition, piece.negated) or [] for piece in self._left(Constraint)]
        return node in self.probe.positive or any(bare(node) in parts for parts in kept)

    def take_counts(self) -> None:
        """A Poisson term that is written out, as Σ z log(mean) - mean or with `pm.logp`."""
        probe, summands = self.probe, self._left(Summand)
        for node in ancestors([piece.term for piece in summands], probe.names):
            if not isinstance(op_of(node), ps.Log) or (mean := bare(node.owner.inputs[0])) in probe.names:
                continue
            if mean.ndim != 1 or (used := probe.parents(mean)).isdisjoint(self.replaced):
                continue
            pieces = [
                piece
                for piece in self._left(Summand)
                if node in ancestors([piece.term], probe.names)
                or (
                    probe.parents(piece.total) <= used
                    and probe.parents(piece.total)
                    and not probe.has_branch(piece.total)
                )
            ]
            total = pt.add(*(piece.total for piece in pieces), mean.sum())
            if (matrix := probe.matrix(total, [node])) is None:
                continue
            (counts,), rest = matrix.toarray(), probe.values(probe.at_zero(total, [node]))[1:]
            is_whole = np.allclose(counts, abs(counts).round(), rtol=0, atol=1e-6)
            if is_whole and np.allclose(rest, rest[0], rtol=1e-12, atol=1e-6):
                self.taken.update(pieces)
                observed = pm.Poisson.dist(mean)
                observed.name = f"counts {len(self.counts) + 1}"
                self.counts[observed] = pt.constant(counts.round().astype("int64"))

    def _poisson_means(self) -> list[Variable]:
        terms = [
            term for term in [*self.model.observed_RVs, *self.counts] if isinstance(op_of(term), PoissonRV)
        ]
        return [bare(parameters(term)[0]) for term in terms]

    def take_constraints(self) -> None:
        """Those that the new priors make, and that a Poisson term makes anyway."""
        positive = [change for change in self.changes if getattr(op_of(change.new), "positive", False)]
        known = [bare(change.meanings[change.new]) for change in positive] + self._poisson_means()
        known += [change.old[0] for change in positive if type(change) is Replacement]
        for piece in self._left(Constraint):
            parts = positive_parts(piece.condition, piece.negated)
            if parts and all(any(equal_computations([part], [node]) for node in known) for part in parts):
                self.taken.add(piece)

    def take_normalisers(self, rates: list[Variable]) -> None:
        """The new priors bring Σ log(rate). Take it out of the terms that are in the rates' variables alone.

        Nothing is left if they were written out exactly. With n log λ for n - 2 differences, or with no
        logarithm at all, a power of λ is left, which keeps λ conjugate.
        """
        probe = self.probe
        if not (scales := probe.parents(*rates)):
            return
        pieces = [piece for piece in self._left(Summand) if probe.parents(piece.total) <= scales]
        pieces = [piece for piece in pieces if not probe.has_branch(piece.total)]
        self.taken.update(pieces)
        excess = pt.add(*(piece.total for piece in pieces), *(-pt.log(rate).sum() for rate in rates), 0.0)
        lambdas = [variable for variable in probe.names if variable in scales and gamma_prior(variable)]
        if probe.has_branch(excess) or (tilts := _tilts(excess, lambdas, probe)) is None:
            self.potentials.append(excess.copy(name="the normalising terms"))
            return
        for variable, (power, slope) in zip(lambdas, tilts, strict=True):
            if power.any() or slope.any():
                tilt = (power * pt.log(variable) - slope * variable).sum()
                tilt.name, tilt.tag.tilt = f"the terms in {variable.name}", (power, slope)
                self.potentials.append(tilt)

    def refuse_other_kinks(self) -> None:
        """Those in the differences of a vector that has no Laplace prior. A level vector lies on them."""
        probe, point = self.probe, self.probe.points[1]
        vectors = [variable for variable in self.smooth if variable.ndim and variable not in self.replaced]
        for term, pieces in self.pieces.items():
            left = [piece.term for piece in pieces if isinstance(piece, Summand) and piece not in self.taken]
            for kink in filter(_is_kink, ancestors(left, probe.names)):
                variables = [variable for variable in vectors if variable in probe.parents(kink)]
                if not variables or len(kink.owner.inputs) > 2:
                    continue
                first, *second = kink.owner.inputs
                inside = Formula([first - second[0] if second else first], probe.names)
                level = {variable: np.full_like(point[variable], 0.5) for variable in variables}
                if np.mean(abs(inside(point | level)[0]) < 1e-12) >= 0.5 > np.mean(inside(point)[0] == 0):
                    name, positive = variables[0].name, variables[0] in probe.positive
                    raise UnhandledKink(
                        f"The term {term.name!r} has a kink in {name} that is not a negative multiple of the "
                        "absolute value of something linear in one variable, "
                        "which may be bounded but not ordered, and cannot be from pymc.dims. "
                        + _remedy(f"{name} and this term", name, positive, probe.shape(variables[0])),
                        variables,
                    )

    def refuse_other_sums(self) -> None:
        """Running sums of Laplace terms that are no trend, in a Poisson mean with Laplace outliers."""
        laplace = {variable for variable, block in self.blocks.items() if type(block) is Block}
        for mean in self._poisson_means():
            sums = [node for node in ancestors([mean], self.probe.names) if isinstance(op_of(node), CumOp)]
            bends = list((self.probe.parents(*sums) & laplace).difference(self.replaced))
            if bends and not laplace.isdisjoint(patterns.operands(mean, ps.Add)):
                raise UnhandledKink(
                    f"The running sums of {bends[0].name} are not one vector with its own level and slope, "
                    "or those are not among the step's variables. "
                    + _remedy("them", "R", True, self.probe.shape(mean)),
                    bends,
                )

    def _terms(self) -> tuple[list[Variable], list[Variable], list[Variable]]:
        """The random variables kept, the Potentials added, and the terms that are dropped."""
        model, potentials = self.model, list(self.potentials)
        dropped = [
            term
            for term, pieces in self.pieces.items()
            if term in self.replaced or self.taken.intersection(pieces)
        ]
        for term in dropped:
            # Apart, so that a term in a rate alone is not seen to use R.
            groups: dict[frozenset[Variable], list[Variable]] = {}
            for total in (piece.total for piece in self.pieces[term] if piece not in self.taken):
                groups.setdefault(frozenset(self.probe.parents(total)), []).append(total)
            name = f"the prior of {term.name}" if term in self.replaced else term.name
            for number, totals in enumerate(groups.values(), start=1):
                potentials.append(
                    pt.add(*totals, 0.0).copy(name=name if number == 1 else f"{name}, part {number}")
                )
        variables = [variable for variable in dict.fromkeys(model.basic_RVs) if variable not in dropped]
        return variables, potentials, dropped

    def form(self, start: Point) -> StandardForm:
        model, (variables, added, dropped) = self.model, self._terms()
        potentials = [term for term in model.potentials if term not in dropped] + added
        meanings = {new: meaning for change in self.changes for new, meaning in change.meanings.items()}
        undone = {change.meanings[change.new]: change.new for change in self.changes}
        for change in self.changes:
            undone |= zip(change.old, change.undo(list(change.meanings), *change.settings), strict=True)
        values = [model.rvs_to_values[variable] for variable in self.replaced]
        undone |= zip(values, substituted([self.unnamed[value] for value in values], undone), strict=True)
        terms = [*variables, *self.counts, *potentials]
        copies = dict(zip(terms, substituted(terms, undone), strict=True))
        counterparts = {old: change.new for change in self.changes for old in change.old}
        counterparts = {old: (copies | counterparts)[old] for old in model.free_RVs}
        used = {*ancestors(copies.values()), *counterparts.values()}
        standard = pm.Model(model=None, check_bounds=model.check_bounds)
        standard.free_RVs += dict.fromkeys([*counterparts.values(), *filter(used.__contains__, meanings)])
        standard.observed_RVs += [
            copies[term] for term in [*variables, *self.counts] if term not in model.free_RVs
        ]
        standard.potentials += [copies[term] for term in potentials]
        standard.named_vars.update({term.name: term for term in standard.basic_RVs + standard.potentials})
        standard.rvs_to_initial_values.update(dict.fromkeys(standard.free_RVs))
        for variable in used.intersection(meanings):
            standard.create_value_var(variable, transform=None, default_transform=None)
        for variable, value in ({old: model.rvs_to_values[old] for old in variables} | self.counts).items():
            standard.rvs_to_values[copies[variable]], standard.values_to_rvs[value] = value, copies[variable]
            standard.rvs_to_transforms[copies[variable]] = model.rvs_to_transforms.get(variable)

        added += substituted(list(map(_log_density, meanings)), meanings)
        added += [pm.logp(variable, counts) for variable, counts in self.counts.items()]
        # A constraint that a Poisson term makes is in one form alone, and a check of a parameter in neither.
        walls = [Constraint(mean >= 0).total for mean in self._poisson_means()]
        walls += [Constraint(variable > 0).total for variable in self.probe.positive]
        sides = [self.densities[term] for term in dropped], added
        differing = [pt.add(*(graph.sum() for graph in graphs), *walls, 0.0) for graphs in sides]
        return StandardForm(model, start, self.probe.natural, standard, self.changes, counterparts, differing)


def _tilts(graph: Variable, lambdas: list[Variable], probe: Probe) -> list[Array] | None:
    """a and b for each λ, if the graph is Σ a log λ - b λ plus a constant."""
    edges, shapes = np.cumsum([0, *map(probe.size, lambdas)]), list(map(probe.shape, lambdas))
    draws = np.exp(2 * np.random.default_rng(0).standard_normal((2 * edges[-1] + 9, edges[-1])))
    formula, values = Formula([graph], probe.names), []
    for draw, point in zip(draws, cycle(probe.points[1:])):
        pairs = zip(lambdas, np.split(draw, edges[1:-1]), shapes, strict=False)
        values += formula(point | {variable: part.reshape(shape) for variable, part, shape in pairs})
    design = np.column_stack([np.log(draws), -draws, np.ones(len(draws))])
    fitted = np.linalg.lstsq(design, np.nan_to_num(values), rcond=None)[0]
    if not np.allclose(design @ fitted, values, rtol=1e-9, atol=1e-7):
        return None
    parts = np.split(np.where(abs(fitted) < 1e-9, 0.0, fitted)[:-1].reshape(2, -1), edges[1:-1], axis=1)
    return [part.reshape(2, *shape) for part, shape in zip(parts, shapes, strict=False)]


def _remedy(what: str, name: str, positive: bool, shape: tuple[int, ...]) -> str:
    return (
        f"pymc-rt cannot sample that, and NUTS is unreliable on it. In place of {what}, write\n\n"
        f'    {name} = rt.LaplaceTrend("{name}", b=1 / rate, order=2, positive={positive}, shape={shape})\n\n'
        f"with your own rate and order. For a trend in log {name}, make that the LaplaceTrend, with "
        "positive=False, and take its exponential. To run NUTS all the same, pass step=pm.NUTS()."
    )
