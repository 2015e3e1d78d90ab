"""Which variables a step takes, and what the model's terms are in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import log, logodds
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import BernoulliRV, BetaRV, ExponentialRV, GammaRV, NegBinomialRV, PoissonRV

from pymc_rt.errors import InputError
from pymc_rt.models.priors import LaplaceTrendRV, LinearLaplaceRV
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.models.renewal.recursion import Recursion
from pymc_rt.steps.graph import patterns
from pymc_rt.steps.graph.patterns import Block, LatentTrendBlock, LinearBlock, SmoothBlock, TrendBlock, op_of
from pymc_rt.tools.compat import part_of


class Unsuitable(InputError):
    """A step cannot sample these variables of this model, though another may."""


@dataclass(frozen=True)
class PoissonTerm:
    """counts ~ Poisson((R phi + O)[index]), where R and O are in no other term but `borders`."""

    counts: Variable
    phi: Variable
    index: Variable | None
    borders: Variable | None


@dataclass(frozen=True)
class Rate:
    """A λ with a Gamma prior, whose elements multiply rates of one block. `tilts` keep it conjugate."""

    variable: Variable
    shape: Variable
    rate: Variable
    tilts: list[Variable]


@dataclass(frozen=True)
class Mixture:
    """B ~ Bernoulli(probability) picks each scale of a block. `omega` is that probability, if it is taken."""

    variable: Variable
    block: Block
    probability: Variable
    omega: Variable | None


class Graph:
    """A model's terms, each with the random variables that it uses.

    The graph of random variables does not show all that a term uses: a transform can depend on another
    variable, and a log-density can bring in what it likes. So the log-densities that PyMC builds are read
    too. `skim` saves that time, for a model of our own or for a first look.
    """

    def __init__(self, model: pm.Model, skim: bool = False) -> None:
        self.model = model
        self.names = {variable: variable for variable in model.basic_RVs}
        self.names |= {model.rvs_to_values[variable]: variable for variable in model.free_RVs}
        self.uses = {term: self.parents(*term.owner.inputs) for term in model.basic_RVs}
        self.uses |= {term: self.parents(term) for term in model.potentials}
        self.blocks = {variable: patterns.block_of(variable, model) for variable in model.free_RVs}
        if not skim:
            self._read_densities()

    def _read_densities(self) -> None:
        terms, free = list(self.uses), self.model.free_RVs
        graphs = [*self.model.logp(terms, sum=False), *self.model.replace_rvs_by_values(free)]
        for term, graph in zip([*terms, *free], graphs, strict=True):
            self.uses[term] |= self.parents(graph) - {term}
            if term in self.model.potentials and patterns.is_random(graph):
                raise Unsuitable(
                    f"The Potential {term.name!r} takes a random draw, so the model has no fixed density. "
                    "Write it in this model's variables, not in a `.dist()` or another model's."
                )

    def parents(self, *graphs: Variable) -> set[Variable]:
        return patterns.parents(graphs, self.names)

    def children(self, *variables: Variable) -> list[Variable]:
        return [term for term, used in self.uses.items() if not used.isdisjoint(variables)]

    def part_for(self, variables: list[Variable]) -> pm.Model:
        """The least model that has every term in these variables."""
        needed, waiting = set(), [*variables, *self.children(*variables)]
        while waiting:
            if (term := waiting.pop()) not in needed:
                needed.add(term)
                waiting += self.uses[term]
        return part_of(self.model, [term for term in self.uses if term in needed])

    def _of_kind(self, kind: Any) -> list[Variable]:
        """The continuous free variables whose blocks are of this class."""
        return [rv for rv, block in self.blocks.items() if isinstance(block, kind) and "float" in rv.dtype]

    def laplace_variables(self) -> list[Variable]:
        return [variable for variable, block in self.blocks.items() if not isinstance(block, SmoothBlock)]

    def renewals(self) -> list[Variable]:
        """The log infections of each `Renewal`."""
        return [variable for variable in self.blocks if isinstance(op_of(variable), RenewalRV)]

    def drivers(self) -> list[Variable]:
        """The smooth continuous variables behind each `Renewal` without chance variation."""
        used = self.parents(*recursions_in(self.model))
        return [variable for variable in self._of_kind(SmoothBlock) if variable in used]

    def behind_counts(self) -> list[Variable]:
        """The Laplace variables tied to a `Renewal`, or behind counts that a `LaplaceTrend` drives."""
        used = self._tied(self.renewals(), self._of_kind(Block))
        for term in self.children(*self._of_kind(TrendBlock | LinearBlock)):
            if term in self.model.observed_RVs and isinstance(op_of(term), PoissonRV | NegBinomialRV):
                used |= self.uses[term]
        return [variable for variable in self.laplace_variables() if variable in used]

    def companions(self, variables: list[Variable]) -> list[Variable]:
        """The continuous variables that are best moved together with these Laplace variables.

        They are each `Renewal`, all that a chain of terms ties to it or to a trend, and the dispersion of
        negative binomial counts. A variable in a Laplace prior cannot be one. A trend that the hand-written
        kernel can take has none, since that kernel is the greater gain.
        """
        priors = set().union(*(self.uses[variable] for variable in variables))
        free = [variable for variable in self._of_kind(SmoothBlock) if variable not in priors]
        trends = set(variables).intersection(self._of_kind(TrendBlock | LinearBlock | LatentTrendBlock))
        trends -= {match[0][0].variable for match in self.poisson_terms if not self.foreign_terms(*match)}
        counts = [term for term in self.children(*variables) if isinstance(op_of(term), NegBinomialRV)]
        dispersions = self.parents(*(patterns.parameters(term)[0] for term in counts))
        tied = self._tied([*trends, *self.renewals(), *self.drivers()], free)
        return [rv for rv in free if rv in tied or (rv in dispersions and not rv.ndim)]

    def _tied(self, variables: list[Variable], links: list[Variable]) -> set[Variable]:
        """The variables, and those of `links` that share a term with one of them, and so on."""
        tied, size = set(variables), 0
        while size < (size := len(tied)):
            for term, used in self.uses.items():
                if not tied.isdisjoint(members := {term, *used}):
                    tied |= members.intersection(links)
        return tied

    @cached_property
    def poisson_terms(self) -> list[tuple[list[Block], PoissonTerm]]:
        """Each term of the form Poisson(R Φ + O), with R and O, whatever other terms they are in."""
        observed = dict.fromkeys(self.model.observed_RVs)
        return list(
            filter(None, (self._match(term) for term in observed if isinstance(op_of(term), PoissonRV)))
        )

    def _match(self, counts: Variable) -> tuple[list[Block], PoissonTerm] | None:
        intensity, index = patterns.selection(patterns.parameters(counts)[0])
        summands = patterns.operands(intensity, ps.Add)
        outliers = [self.blocks[term] for term in summands if type(self.blocks.get(term)) is Block]
        if len(outliers) > 1 or len(summands) != len(outliers) + 1:
            return None
        product = next(term for term in summands if type(self.blocks.get(term)) is not Block)
        factors = patterns.factors(product)
        trend = next((block for block in map(self.blocks.get, factors) if _is_R(block, counts)), None)
        if trend is None or not all(patterns.is_constant(block.centre, 0) for block in outliers):
            return None
        factors.remove(trend.variable)
        phi = pt.mul(pt.ones(()), *factors, 1.0)
        blocks = [trend, *outliers]
        taken = {block.variable for block in blocks}
        if taken & self.parents(phi) or (index is not None and self.parents(index)):
            return None
        marked = [term for term in self.model.potentials if hasattr(term.tag, "borders")]
        borders = next((term for term in marked if term.tag.borders[0] is trend.variable), None)
        return blocks, PoissonTerm(counts, phi, index, borders)

    def foreign_terms(self, blocks: list[Block], renewal: PoissonTerm) -> list[Variable]:
        """The terms in R or O that the hand-written kernel does not implement."""
        children = self.children(*(block.variable for block in blocks))
        return [term for term in children if term is not renewal.counts and term is not renewal.borders]

    def rates(self, block: Block, steering: set[Variable]) -> list[Rate]:
        """The variables that may be conjugate for a block's rates. Their powers are checked on numbers."""
        return [
            Rate(variable, *prior, self._tilts(variable))
            for variable in self._private_to(block)
            if (prior := gamma_prior(variable)) is not None and self._is_plain_or(log, variable)
            if patterns.is_monomial(block.scale, variable, self.names, steering)
        ]

    def mixture(self, block: Block, allowed: list[Variable]) -> Mixture | None:
        for variable in self._private_to(block) if type(block) in (Block, LatentTrendBlock) else []:
            if (
                variable in allowed
                and isinstance(op_of(variable), BernoulliRV)
                and variable.broadcastable == block.variable.broadcastable
                and patterns.is_elementwise(block.scale, variable, self.names)
            ):
                (probability,) = patterns.parameters(variable)
                omega = patterns.bare(probability)
                is_beta = omega in allowed and isinstance(op_of(omega), BetaRV) and omega.ndim == 0
                is_sole = is_beta and self.children(omega) == [variable]
                conjugate = is_sole and self._is_plain_or(logodds, omega)
                return Mixture(variable, block, probability, omega if conjugate else None)
        return None

    def _is_plain_or(self, transform: object, variable: Variable) -> bool:
        # By type, since an unpickled model has copies of PyMC's transforms.
        return type(self.model.rvs_to_transforms[variable]) in (type(None), type(transform))

    def _private_to(self, block: Block) -> list[Variable]:
        """The free variables that are in a block's scale and nowhere else."""
        used = self.parents(block.scale) - self.parents(block.centre)
        candidates = [variable for variable in self.blocks if variable in used]
        return [rv for rv in candidates if {*self.children(rv)} == {block.variable, *self._tilts(rv)}]

    def _tilts(self, variable: Variable) -> list[Variable]:
        """The Potentials a log λ - b λ, which a standard form marks with (a, b)."""
        return [term for term in self.children(variable) if hasattr(term.tag, "tilt")]


def require_all_terms(model: pm.Model) -> None:
    """A step made in a submodel sees only that, though it may then be used to sample the whole."""
    for term, used in Graph(model.root).uses.items() if model.parent is not None else []:
        is_inside = term.name in model.named_vars
        for variable in sorted(used, key=str):
            if is_inside and variable.name not in model.named_vars:
                fault = f"The submodel {model.name!r} uses {variable.name!r}"
            elif not is_inside and variable in model.free_RVs:
                fault = f"The term {term.name!r} uses variables of the submodel {model.name!r}"
            else:
                continue
            raise InputError(f"{fault} from outside it. Make the step in the enclosing model.")


def recursions_in(model: pm.Model) -> list[Variable]:
    """The infections of each `Renewal` without chance variation."""
    terms = model.basic_RVs + model.potentials
    return [node for node in ancestors(terms) if isinstance(op_of(node), Recursion)]


def has_trend(model: pm.Model) -> bool:
    """Whether it has a `LaplaceTrend`, a `LinearLaplace` or a `Renewal`."""
    trends = LaplaceTrendRV | LinearLaplaceRV | RenewalRV
    return any(isinstance(op_of(variable), trends) for variable in model.free_RVs)


def _is_R(block: Block | None, counts: Variable) -> bool:
    if not (isinstance(block, TrendBlock) and block.order == 2):
        return False
    return bool(block.variable.ndim == 1 == counts.ndim or (block.variable.ndim == 2 and not block.anchored))


def gamma_prior(variable: Variable) -> tuple[Variable, Variable] | None:
    op = op_of(variable)
    if isinstance(op, GammaRV):
        shape, scale = patterns.parameters(variable)
        return shape, 1 / scale.astype("float64")
    if isinstance(op, ExponentialRV):
        return pt.ones(()), 1 / patterns.parameters(variable)[0].astype("float64")
    return (pt.ones(()), pt.zeros(())) if getattr(op, "name", None) == "half_flat" else None


@dataclass(frozen=True)
class Structure:
    """What one step samples. The vector x is its `blocks` end to end.

    With `general`, every term but the Laplace priors counts as smooth, whether or not it is seen to use x.
    """

    graph: Graph
    blocks: list[Block]
    renewal: PoissonTerm | None
    rates: list[Rate]
    mixture: Mixture | None
    general: bool = False

    @property
    def hyperparameters(self) -> list[Variable]:
        mixed = [] if self.mixture is None else [self.mixture.variable, self.mixture.omega]
        return [rate.variable for rate in self.rates] + [rv for rv in mixed if rv is not None]

    @property
    def variables(self) -> list[Variable]:
        return [block.variable for block in self.blocks] + self.hyperparameters

    @property
    def others(self) -> list[Variable]:
        return [variable for variable in self.graph.blocks if variable not in self.variables]

    @property
    def smooth_terms(self) -> list[Variable]:
        priors = [block.variable for block in self.blocks if isinstance(block, SmoothBlock)]
        if self.general:
            return [term for term in self.graph.uses if term in priors or term not in self.variables]
        return list(dict.fromkeys(priors + self.graph.children(*(block.variable for block in self.blocks))))

    @property
    def unrelated_terms(self) -> list[Variable]:
        own = {*self.variables, *self.smooth_terms, *(term for rate in self.rates for term in rate.tilts)}
        return [term for term in self.graph.uses if term not in own]


def read_structure(
    graph: Graph, variables: list[Variable], allowed: list[Variable], regions: bool
) -> Structure:
    """The structure for x = `variables`, with those of `allowed` that may be updated beside it.

    `regions` says whether the kernel takes an R with a row for each region.
    """
    blocks, renewal = [graph.blocks[variable] for variable in variables], None
    for matched, term in graph.poisson_terms:
        exact = {block.variable for block in matched} == set(variables)
        if exact and not graph.foreign_terms(matched, term) and (regions or matched[0].variable.ndim == 1):
            blocks, renewal = matched, term
    for block in blocks:
        if not isinstance(block, SmoothBlock) and (inner := graph.uses[block.variable] & set(variables)):
            parent = min(variable.name for variable in inner)
            raise Unsuitable(
                f"The prior of {block.variable.name} depends on {parent}, so one step cannot move both. "
                f"Leave {parent} out of vars, or give it a step of its own."
            )
    # A hyperparameter whose own prior uses x is not conjugate.
    allowed = [variable for variable in allowed if graph.uses[variable].isdisjoint(variables)]
    mixture = next(filter(None, (graph.mixture(block, allowed) for block in blocks)), None)
    steering = set() if mixture is None else {mixture.variable}
    rates = [rate for block in blocks for rate in graph.rates(block, steering) if rate.variable in allowed]
    return Structure(graph, blocks, renewal, rates, mixture)
