"""A model that spells out its Laplace terms, restated with the variables that the steps know.

    R = pm.HalfFlat("R", shape=n)                          R = LaplaceTrend("R", 1 / rate, positive=True)
    pm.Potential("smooth", -rate * abs(diff(R, 2)).sum())
    pm.Potential("normaliser", (n - 2) * log(rate))

The two have the same density, up to a constant and a change of variables that each chain checks.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import cycle

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.timeseries import RandomWalkRV
from pymc.distributions.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.basic import LaplaceRV, PoissonRV
from scipy import sparse

from pymc_rt.errors import InputError
from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.steps.graph import patterns
from pymc_rt.steps.graph.patterns import Block, SmoothBlock, bare, block_of, op_of, parameters
from pymc_rt.steps.graph.penalties import (
    Penalty,
    Replacement,
    direct_change,
    is_running_sum,
    keeps_positive,
    merged,
    penalties_in,
    summed_change,
    without_walls,
)
from pymc_rt.steps.graph.probing import Formula, Probe, split, substituted
from pymc_rt.steps.graph.structure import gamma_prior
from pymc_rt.steps.guard import nudged
from pymc_rt.steps.state import Point
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import part_of
from pymc_rt.tools.labelled import is_labelled

_KINKS = ps.Abs | ps.Sqrt | ps.Maximum | ps.Minimum | ps.Sign | ps.Switch
# On a scale that does more than bound each element, a Laplace prior could not keep to the support.
_BOUNDING = LogTransform | LogOddsTransform | IntervalTransform | None


class UnhandledKink(InputError):
    """No step of ours can take a kink in these variables, and NUTS would be unreliable on it."""

    variables: Collection[Variable] = ()


@dataclass(frozen=True)
class StandardForm:
    """`model` is the standard form of `given`. `counterparts` has its free variable for each of the latter's.

    `natural` has those as graphs of their value variables. `differing` is the part of each model's
    log-density that the other has not, in the given variables.
    """

    given: pm.Model
    start: Point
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


def _spelled_out_terms(model: pm.Model) -> dict[Variable, Variable]:
    """The log-density of each term that may hide a Laplace prior."""
    terms = {potential: potential for potential in model.potentials}
    for variable in model.observed_RVs:
        # Observing a 0 is another way to write a Potential.
        if isinstance(op_of(variable), LaplaceRV) and patterns.is_constant(model.rvs_to_values[variable], 0):
            terms[variable] = pm.logp(variable, model.rvs_to_values[variable])
    for variable in model.free_RVs:
        steps = variable.owner.inputs if isinstance(op_of(variable), RandomWalkRV) else []
        if isinstance(op_of(variable), CustomDistRV) or any(isinstance(op_of(x), LaplaceRV) for x in steps):
            terms[variable] = _log_density(variable)
    return terms


def may_differ(model: pm.Model) -> bool:
    """A quick look, which rules out most models."""
    names = {variable: variable for variable in model.free_RVs}
    kinks = [node for node in ancestors(_spelled_out_terms(model).values(), names) if _is_kink(node)]
    if any(isinstance(block_of(variable, model), SmoothBlock) for variable in patterns.parents(kinks, names)):
        return True
    sums = [node for node in ancestors(model.basic_RVs + model.potentials) if is_running_sum(node)]
    return any(type(block_of(variable, model)) is Block for variable in patterns.parents(sums, names))


def _is_kink(node: Variable) -> bool:
    return isinstance(getattr(op_of(node), "scalar_op", op_of(node)), _KINKS)


def _log_density(variable: Variable) -> Variable:
    value = variable.type()
    return substituted([pm.logp(variable, value)], {value: variable})[0]


def _total(*graphs: Variable) -> Variable:
    return pt.add(*(graph.astype("float64").sum() for graph in graphs), 0.0)


def _wall(condition: Variable) -> Variable:
    return pt.switch(condition, 0.0, -np.inf)


def value_of(model: pm.Model, variable: Variable) -> Variable:
    """A free variable on the scale of its value variable."""
    transform = model.rvs_to_transforms[variable]
    return variable if transform is None else transform.forward(variable, *variable.owner.inputs)


def standard_form(model: pm.Model, allowed: Collection[Variable], start: Point) -> StandardForm | None:
    """None if the `allowed` variables have no Laplace terms but those of their own priors."""
    restating = _Restating(model, allowed, start)
    penalties = restating.take_penalties()
    restating.change_variables(penalties)
    restating.take_priors()
    for term in list(restating.left):
        restating.take_counts(term)
    restating.take_walls()
    # A new Poisson term brings -mean, and a new prior log(rate), which should cancel what was written out.
    for counts in restating.counts:
        restating.cancel(parameters(counts)[0])
    for penalty in penalties.values():
        restating.cancel(-pt.log(penalty.rate))
    restating.refuse_other_kinks()
    restating.refuse_other_sums()
    return restating.form(start) if restating.changes else None


class _Restating:
    """`given` has the log-density of each spelled-out term, and `left` what no new term has yet taken."""

    def __init__(self, model: pm.Model, allowed: Collection[Variable], start: Point) -> None:
        self.model, self.probe = model, Probe(model, start)
        self.blocks = {rv: block_of(rv, model) for rv in model.free_RVs if rv in allowed}
        self.smooth = [
            variable
            for variable, block in self.blocks.items()
            if isinstance(block, SmoothBlock) and not isinstance(op_of(variable), RenewalRV | LinearTermsRV)
            if "float" in variable.dtype
        ]
        self.replaceable = [
            variable
            for variable in self.smooth
            if isinstance(model.rvs_to_transforms[variable], _BOUNDING) and not is_labelled(variable)
        ]
        # A term may name a free variable by its value variable.
        self.unnamed = {model.rvs_to_values[rv]: value_of(model, rv) for rv in model.free_RVs}
        terms = _spelled_out_terms(model)
        graphs = [graph.values if is_labelled(graph) else graph for graph in terms.values()]
        self.given = dict(zip(terms, substituted(graphs, self.unnamed, self.probe.names), strict=True))
        self.left = {term: self.probe.plain(graph) for term, graph in self.given.items()}
        self.changes: list[Replacement] = []
        self.tilts: list[Variable] = []
        self.counts: dict[Variable, Array] = {}

    @property
    def replaced(self) -> list[Variable]:
        return [variable for change in self.changes for variable in change.inverse]

    def take_penalties(self) -> dict[Variable, Penalty]:
        probe, found = self.probe, dict[Variable, dict[tuple[Variable, Variable], Penalty]]()
        for term, graph in self.left.items():
            # The prior of one variable stays whole, unless that variable is replaced.
            candidates = [rv for rv in self.replaceable if rv is term or term not in probe.names]
            for kink, variable, penalty in penalties_in(graph, candidates, probe):
                found.setdefault(variable, {})[term, kink] = penalty
        penalties = {variable: merged(list(parts.values()), probe) for variable, parts in found.items()}
        behind = set(ancestors([graph for part in penalties.values() for graph in (part.rate, part.offset)]))
        for variable, penalty in list(penalties.items()):
            is_proper = penalty.matrix.shape[0] and (probe.values(penalty.rate) > 0).all()
            # The absolute value of a positive variable has no kink.
            is_smooth = variable in probe.positive and penalty.is_lasso
            if variable in behind or not is_proper or (is_smooth and not probe.values(penalty.offset).any()):
                del penalties[variable]
        for term, graph in self.left.items():
            kinks = [kink for variable in penalties for owner, kink in found[variable] if owner is term]
            self.left[term] = probe.fixed(graph, kinks, 0.0)
        return penalties

    def change_variables(self, penalties: dict[Variable, Penalty]) -> None:
        probe, terms = self.probe, self.model.basic_RVs + self.model.potentials
        for variable, block in self.blocks.items():
            penalty, change = penalties.get(variable), None
            if type(block) is Block and variable.ndim == 1:
                ones = np.ones(probe.shape(variable))
                identity = sparse.identity(len(ones), format="csr")
                penalty = Penalty(identity, -ones * block.centre, ones / block.scale)
            if penalty is not None and penalty.is_lasso and variable.ndim == 1:
                free = [other for other in self.replaceable if other not in {*penalties, *self.replaced}]
                change = summed_change(variable, penalty, terms, free, self._stays_positive, probe)
            if change is None and variable in penalties:
                change = direct_change(variable, penalties[variable], self._stays_positive(variable), probe)
            self.changes += [change] if change else []

    def _stays_positive(self, node: Variable) -> bool:
        graphs = self.left.values()
        return node in self.probe.positive or any(keeps_positive(graph, node, self.probe) for graph in graphs)

    def take_priors(self) -> None:
        """What a new Laplace prior lacks of an old variable's is left as a term. Other priors stay whole."""
        for variable in self.model.free_RVs:
            if variable not in self.replaced:
                self.given.pop(variable, None)
                self.left.pop(variable, None)
                continue
            if variable not in self.given:
                self.given[variable] = prior = _log_density(variable)
                self.left[variable] = self.probe.plain(prior) if variable in self.smooth else pt.zeros(())
            walls = [_wall(variable > 0)] if variable in self.probe.positive else []
            if not isinstance(self.model.rvs_to_transforms[variable], LogTransform | None):
                walls.append(_wall(~pt.isnan(value_of(self.model, variable))))
            self.left[variable] = _total(self.left[variable], *walls)

    def take_counts(self, term: Variable) -> None:
        """Σ z log(mean) for whole z, as in a Poisson term that is written out or made by `pm.logp`."""
        probe = self.probe
        for node in list(ancestors([self.left[term]], probe.names)):
            if not isinstance(op_of(node), ps.Log) or (mean := bare(node.owner.inputs[0])) in probe.names:
                continue
            if mean.ndim != 1 or mean.dtype == "bool" or probe.parents(mean).isdisjoint(self.replaced):
                continue
            if (matrix := probe.matrix(_total(self.left[term]), [node])) is None:
                continue
            (counts,) = matrix.toarray()
            if counts.any() and np.allclose(counts, abs(counts).round(), rtol=0, atol=1e-6):
                self.counts[pm.Poisson.dist(mean)] = counts.round().astype("int64")
                self.left[term] = probe.fixed(self.left[term], [node], 0.0)

    def _poisson_means(self) -> list[Variable]:
        terms = [*self.model.observed_RVs, *self.counts]
        return [bare(parameters(term)[0]) for term in terms if isinstance(op_of(term), PoissonRV)]

    def take_walls(self) -> None:
        """Those that the new priors make, and that a Poisson term makes anyway."""
        known = [bare(change.subject) for change in self.changes if change.is_positive]
        for term, graph in self.left.items():
            self.left[term] = without_walls(graph, self.probe, known + self._poisson_means())

    def cancel(self, added: Variable) -> None:
        """Add a term to those in its variables, and take those variables out if the sum is constant in them.

        With n log λ for n - 2 differences, or with no logarithm at all, a tilt of λ's Gamma prior is left.
        """
        probe, left = self.probe, self.left
        if not (variables := probe.parents(added)):
            return
        terms = [term for term, graph in left.items() if probe.parents(graph) & variables]
        total = _total(*map(left.pop, terms), added)
        rest = probe.fixed(total, variables)
        tilts = None if probe.branches_on(total, variables) else _tilts(total - rest, variables, probe)
        left[terms[0] if terms else added.copy("the normalising terms")] = total if tilts is None else rest
        self.tilts += tilts or []

    def refuse_other_kinks(self) -> None:
        """Those in the differences of a vector that has no Laplace prior. A level vector lies on them."""
        probe, point = self.probe, self.probe.points[0]
        vectors = [variable for variable in self.smooth if variable.ndim and variable not in self.replaced]
        for term, graph in self.left.items() if vectors else []:
            for kink in filter(_is_kink, ancestors([without_walls(graph, probe)], probe.names)):
                variables = [variable for variable in vectors if variable in probe.parents(kink)]
                if not variables or len(kink.owner.inputs) > 2:
                    continue
                first, *second = kink.owner.inputs
                inside = Formula([first - second[0] if second else first], probe.names)
                level = {variable: np.full_like(point[variable], 0.5) for variable in variables}
                if np.mean(abs(inside(point | level)[0]) < 1e-12) >= 0.5 > np.mean(inside(point)[0] == 0):
                    name = variables[0].name
                    fault = (
                        f"The term {term.name!r} has a kink in {name} that is not a negative multiple of the "
                        "absolute value of something linear in one variable, "
                        "which may be bounded but not ordered, and cannot be from pymc.dims. "
                    )
                    positive, shape = variables[0] in probe.positive, probe.shape(variables[0])
                    raise _refusal(fault, variables, name, positive, shape)

    def refuse_other_sums(self) -> None:
        """Running sums of Laplace terms that are no trend, in a Poisson mean with Laplace outliers."""
        laplace = {variable for variable, block in self.blocks.items() if type(block) is Block}
        for mean in self._poisson_means():
            sums = [node for node in ancestors([mean], self.probe.names) if isinstance(op_of(node), CumOp)]
            bends = list((self.probe.parents(*sums) & laplace).difference(self.replaced))
            if bends and not laplace.isdisjoint(patterns.operands(mean, ps.Add)):
                fault = (
                    f"The running sums of {bends[0].name} are not one vector with its own level and slope, "
                    "or those are not among the step's variables. "
                )
                raise _refusal(fault, bends, "R", True, self.probe.shape(mean))

    def form(self, start: Point) -> StandardForm:
        model, probe = self.model, self.probe
        potentials = [
            graph.copy(name=f"the prior of {term.name}" if term in probe.names else term.name)
            for term, graph in self.left.items()
            if probe.parents(graph)
        ]
        meanings = {new: meaning for change in self.changes for new, meaning in change.meanings.items()}
        undone = {change.meanings[change.new]: change.new for change in self.changes}
        undone |= {old: graph for change in self.changes for old, graph in change.inverse.items()}
        values = [model.rvs_to_values[variable] for variable in self.replaced]
        undone |= zip(values, substituted([self.unnamed[value] for value in values], undone), strict=True)
        kept = [variable for variable in dict.fromkeys(model.basic_RVs) if variable not in self.given]
        terms = [*kept, *potentials, *self.tilts]
        copies = dict(zip([*terms, *self.counts], substituted([*terms, *self.counts], undone), strict=True))
        counterparts = copies | {old: change.new for change in self.changes for old in change.inverse}
        counterparts = {old: counterparts[old] for old in model.free_RVs}

        standard, used = part_of(model, terms, copies), {*ancestors(copies.values()), *counterparts.values()}
        for variable in filter(used.__contains__, meanings):
            standard.register_rv(variable, variable.name)
        for number, (variable, counts) in enumerate(self.counts.items(), start=1):
            standard.register_rv(copies[variable], f"counts {number}", observed=counts)
        standard.free_RVs.sort(key=[*counterparts.values(), *meanings].index)

        added = [*potentials, *self.tilts, *substituted(list(map(_log_density, meanings)), meanings)]
        added += [pm.logp(variable, counts) for variable, counts in self.counts.items()]
        added += [graph for change in self.changes for graph in change.log_jacobians]
        # A constraint that a Poisson term makes is in one form alone, and a check of a parameter in neither.
        walls = [_wall(mean >= 0) for mean in self._poisson_means()]
        walls += [_wall(variable > 0) for variable in probe.positive]
        differing = [_total(*self.given.values(), *walls), _total(*added, *walls)]
        return StandardForm(model, start, probe.natural, standard, self.changes, counterparts, differing)


def _tilts(graph: Variable, variables: set[Variable], probe: Probe) -> list[Variable] | None:
    """If the graph is Σ a log λ - b λ plus a constant, those terms for each λ, marked with (a, b)."""
    lambdas = [variable for variable in probe.names if variable in variables and gamma_prior(variable)]
    size, shapes = sum(map(probe.size, lambdas)), list(map(probe.shape, lambdas))
    formula, values, rng = Formula([graph], probe.names), [], np.random.default_rng(0)
    draws = np.exp(2 * rng.standard_normal((2 * size + 30, size)))
    for draw, point in zip(draws, cycle(probe.points)):
        # Each draw has its own B, since a term may show in only one pattern of a few days.
        moved = {rv: nudged(point[rv], 0.0, False, rng) for rv in probe.names if rv in variables}
        values += formula(point | moved | dict(zip(lambdas, split(draw, shapes), strict=True)))
    design = np.column_stack([np.log(draws), -draws, np.ones(len(draws))])
    fitted = np.linalg.lstsq(design, np.nan_to_num(values), rcond=None)[0]
    if not np.allclose(design @ fitted, values, rtol=1e-9, atol=1e-7):
        return None
    tilts, (powers, slopes) = [], np.where(abs(fitted) < 1e-9, 0.0, fitted)[:-1].reshape(2, size)
    for variable, power, slope in zip(lambdas, split(powers, shapes), split(slopes, shapes), strict=True):
        if power.any() or slope.any():
            tilts.append((power * pt.log(variable) - slope * variable).sum())
            tilts[-1].name, tilts[-1].tag.tilt = f"the terms in {variable.name}", (power, slope)
    return tilts


def _refusal(
    fault: str, variables: list[Variable], name: str, positive: bool, shape: object
) -> UnhandledKink:
    refusal = UnhandledKink(
        f"{fault}pymc-rt cannot sample that, and NUTS is unreliable on it. In its place, write\n\n"
        f'    {name} = rt.LaplaceTrend("{name}", b=1 / rate, order=2, positive={positive}, shape={shape})\n\n'
        f"with your own rate and order. For a trend in log {name}, make that the LaplaceTrend, with "
        "positive=False, and take its exponential. To run NUTS all the same, pass step=pm.NUTS()."
    )
    refusal.variables = variables
    return refusal
