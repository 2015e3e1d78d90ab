"""What `BandedGibbs` becomes for the latent model, whose priors and observations it reads from the graph."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import NormalRV
from scipy import special

from pymc_rt.models.latent.graph import tables_of
from pymc_rt.models.latent.table import Prior, Scale, Table
from pymc_rt.steps.base import LOG_DENSITY, KernelStep, Seed, Variables, listed_variables
from pymc_rt.steps.graph.inputs import Evaluator, default_point
from pymc_rt.steps.graph.patterns import op_of, parameters
from pymc_rt.steps.graph.structure import Graph, Unsuitable, require_all_terms
from pymc_rt.steps.guard import Density, Guard, disagreement
from pymc_rt.steps.kernels.latent.laws import COUNT
from pymc_rt.steps.latent.arrays import Coefficients, TermArrays, prior_coefficients
from pymc_rt.steps.latent.chain import LatentChain
from pymc_rt.steps.state import Point, outside_support
from pymc_rt.tools.arrays import Array

# The priors that the kernel can give a scalar. By PyTensor's name for each, from its parameters in a graph.
_FAMILIES: dict[str, Callable[..., Coefficients]] = {
    "gamma": lambda shape, scale: Coefficients(shape, 1 / scale),
    "exponential": lambda scale: Coefficients(1, 1 / scale),
    "invgamma": lambda alpha, beta: Coefficients(-alpha, inverse=beta),
    "lognormal": lambda mu, sigma: Coefficients(centre=mu, precision=sigma**-2),
    "halfnormal": lambda _, sigma: Coefficients(1, square=0.5 / sigma**2),
    "halfcauchy": lambda *last: Coefficients(1, tail=1, spread=last[-1] ** -2),
    "halfstudentt": lambda nu, sigma: Coefficients(1, tail=(nu + 1) / 2, spread=1 / (nu * sigma**2)),
    "uniform": lambda lower, upper: Coefficients(1, lower=lower, upper=upper),
    "truncated_normal": lambda mu, sigma, lower, upper: Coefficients(
        1, -mu / sigma**2, 0.5 / sigma**2, lower=lower, upper=upper
    ),
}


def _family(variable: Variable) -> str:
    return str(getattr(variable.owner.op, "name", "")).lower()


def refusal(reason: str) -> Unsuitable:
    return Unsuitable(f"BandedGibbs {reason}. Use PGdual, which takes any smooth term.")


def own_variables(graph: Graph, prefix: str, table: Table) -> dict[str, Variable]:
    """The table's free variables by its names for them, if the model uses them only as the table does."""
    model, named = graph.model, graph.model.named_vars
    variables = {name: named.get(prefix + name) for name in table.dims}
    for scalar in table.scalars:
        if (variable := variables[scalar.name]) in model.free_RVs:
            if _family(variable) not in _FAMILIES:
                raise refusal(f"does not know the family of the prior of {variable.name}")
        elif variable is not None and not graph.parents(variable):
            del variables[scalar.name]
    if changed := [name for name, variable in variables.items() if variable not in model.free_RVs]:
        raise refusal(f"needs {prefix}{changed[0]} to be free, as latent_model has it")
    for unknown in table.unknowns:
        if unknown.is_plain and not isinstance(op_of(variables[unknown.name]), NormalRV):
            raise refusal(f"needs the prior of {prefix}{unknown.name} to be normal")
    observed = [named.get(prefix + stream.name) for stream in table.streams]
    if not all(variable in model.observed_RVs for variable in observed):
        raise refusal("needs the reports Z to be observed")
    ours = {*variables.values(), *observed}
    neighbours = {*graph.children(*variables.values()), *(used for term in ours for used in graph.uses[term])}
    if foreign := neighbours - ours:
        raise refusal(f"cannot handle the term {', '.join(sorted(repr(term.name) for term in foreign))}")
    return variables


class ModelReader:
    """One latent model within a PyMC model. Its numbers are read afresh, and so follow `pm.Data`."""

    def __init__(self, model: pm.Model, prefix: str, table: Table) -> None:
        self._table, self.variables = table, own_variables(Graph(model), prefix, table)
        self.names = {name: model.rvs_to_values[variable].name for name, variable in self.variables.items()}
        plain = [unknown.name for unknown in table.unknowns if unknown.is_plain]
        observed = {stream.name: model.named_vars[prefix + stream.name] for stream in table.streams}
        graphs = {f"{name} 0": model.rvs_to_values[variable] for name, variable in observed.items()}
        for name in [*(scalar.name for scalar in table.scalars), *plain]:
            variable = model.named_vars[prefix + name]
            given = parameters(variable) if name in self.variables else [variable]
            graphs |= {f"{name} {number}": graph for number, graph in enumerate(given)}
        self._numbers = Evaluator(model, graphs, compiled=False)
        self.table_terms = [*self.variables.values(), *observed.values()]

    def table(self) -> Table:
        table, numbers = self._table, dict[str, list[Array]]()
        for key, value in self._numbers({}).items():
            numbers.setdefault(key.rpartition(" ")[0], []).append(np.asarray(value, dtype=float))
        scalars, unknowns, streams = [], [], []
        for scalar in table.scalars:
            values = [float(value) for value in numbers[scalar.name]]
            if scalar.name in self.variables:
                coefficients = _FAMILIES[_family(self.variables[scalar.name])](*values)
                scalars.append(replace(scalar, prior=Prior("read", coefficients)))
            else:
                scalars.append(replace(scalar, prior=Prior("fixed", tuple(values)), start=values[0]))
            if prior_coefficients(scalars[-1].prior).lower < 0 or not scalars[-1].start > 0:
                raise refusal(f"needs {scalar.name} to be positive")
        for unknown in table.unknowns:
            if unknown.is_plain:
                centre, sd = numbers[unknown.name]
                unknown = replace(unknown, centre=centre, scale=Scale(sd))
            unknowns.append(unknown)
        for stream in table.streams:
            (value,) = numbers[stream.name]
            if value.shape != stream.value.shape or not np.isfinite(value).all():
                raise refusal(f"needs a value of {stream.name} for each of the {len(stream.value)} reports")
            streams.append(replace(stream, value=value if stream.censored is None else np.exp(value)))
        return replace(table, scalars=tuple(scalars), unknowns=tuple(unknowns), streams=tuple(streams))


class Transforms:
    """Between PyMC's value variables and the natural scale, on which a scalar lies between two bounds."""

    def __init__(self, names: dict[str, str], table: Table) -> None:
        self.names, free = names, [scalar for scalar in table.scalars if scalar.name in names]
        self.bounds = {scalar.name: prior_coefficients(scalar.prior)[-2:] for scalar in free}

    def natural(self, point: Point) -> dict[str, Array]:
        values = {name: np.asarray(point[value], dtype=float) for name, value in self.names.items()}
        for name, (lower, upper) in self.bounds.items():
            above = np.exp(values[name]) if np.isinf(upper) else (upper - lower) * special.expit(values[name])
            values[name] = lower + above
        return values

    def stored(self, values: dict[str, Array], point: Point) -> Point:
        for name, (lower, upper) in self.bounds.items():
            above = np.log(values[name] - lower)
            values = values | {name: above if np.isinf(upper) else above - np.log(upper - values[name])}
        return point | {key: np.array(values[name], point[key].dtype) for name, key in self.names.items()}

    def log_jacobian(self, values: dict[str, Array]) -> float:
        """From the scalars' logarithms, in which the kernel has its density, to the value variables."""
        slopes = [
            (1 - lower / values[name]) * (1 - (values[name] - lower) / (upper - lower))
            for name, (lower, upper) in self.bounds.items()
        ]
        return float(np.log(slopes).sum())


def latent_claims(model: pm.Model) -> Iterator[list[Variable]]:
    """The variables of each latent model that, at a first look, can have this step."""
    for prefix, table in tables_of(model).items():
        with suppress(Unsuitable):
            yield list(own_variables(Graph(model, skim=True), prefix, table).values())


def listed_tables(model: pm.Model, vars: Any) -> dict[str, Table]:
    """The latent models that a step's `vars` reach into."""
    listed = model.free_RVs if vars is None else listed_variables(model, vars)
    names = {variable.name for variable in listed}
    tables = tables_of(model).items()
    return {prefix: table for prefix, table in tables if any(prefix + name in names for name in table.dims)}


class LatentStep(KernelStep):
    """It moves all the variables of one latent model."""

    name = "banded_gibbs"

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        thin: int | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        if hasattr(self, "reading"):
            return  # Made already, by `take_offer`.
        model = pm.modelcontext(model)
        if initial_point is None:
            require_all_terms(model)
        tables = listed_tables(model, vars)
        if len(tables) != 1:
            raise refusal("moves all the variables of one latent model. Leave it to a plain pm.sample()")
        self.reading = reading = ModelReader(model, *tables.popitem())
        if vars is not None and set(listed_variables(model, vars)) != set(reading.variables.values()):
            raise refusal(f"moves {', '.join(reading.variables)} together, and nothing else. Leave out vars")
        terms = dict.fromkeys(model.basic_RVs + model.potentials)
        unrelated = [term for term in terms if term not in reading.table_terms]
        self.unrelated = unrelated and Evaluator(model, {"logp": model.logp(unrelated)}, compiled=True)
        values = [model.rvs_to_values[variable] for variable in reading.variables.values()]
        KernelStep.__init__(self, values, thin, [], rng)
        self.guard = Guard(model)
        point = default_point(model) if initial_point is None else initial_point
        if fault := self.guard.first_look(self._density, list(reading.names.values()), point):
            raise refusal(disagreement(fault))

    def _density(self, point: Point) -> tuple[Density, float]:
        table = self.reading.table()
        chain, rng = LatentChain(TermArrays(table), np.random.default_rng(0)), np.random.default_rng(0)
        transforms = Transforms(self.reading.names, table)

        def density(moved: Point) -> float:
            chain.load(values := transforms.natural(moved))
            return chain.step(0, rng)[LOG_DENSITY] + transforms.log_jacobian(values)

        counts = chain.terms.observations.value[chain.terms.observations.family == COUNT]
        return density, float(counts @ np.log1p(np.abs(counts))) + 1e8 * len(counts)

    def _start(self, point: Point) -> LatentChain:
        table = self.reading.table()
        self.transforms = Transforms(self.reading.names, table)
        values = self.transforms.natural(point)
        if wrong := [name for name, value in values.items() if not np.isfinite(value).all()]:
            raise outside_support(f"{wrong[0]} is not finite")
        if wrong := [name for name in table.widths if not np.isin(values[name], (0, 1)).all()]:
            raise outside_support(f"{wrong[0]} must be 0 or 1")
        assert self.guard is not None
        self._check_start(self.guard.look(self._density, list(self.reading.names.values()), point))
        chain = LatentChain(TermArrays(table), self.rng, lasting=self.rng.random() < 1 / 2)
        # The model's own start holds no choice of the user's, and the sampler's sets the chains apart.
        paths = [unknown for unknown in (*table.unknowns, table.infections) if not unknown.is_plain]
        if not all(np.allclose(values[unknown.name], unknown.start) for unknown in paths):
            chain.load(values)
            if not np.isfinite(chain.linearise_here()):
                raise outside_support("the log-density is not finite")
        self.offset: float | None = None
        return chain

    def _load(self, point: Point) -> None:
        self.chain.load(self.transforms.natural(point))

    def _store(self, point: Point, log_density: float) -> tuple[Point, float]:
        values = self.chain.terms.unpack(self.chain.position())
        point = self.transforms.stored(values, point)
        total = log_density + self.transforms.log_jacobian(values)
        total += float(self.unrelated(point)["logp"]) if self.unrelated else 0.0
        # The constants of the user's priors come from one look at the model's own log-density.
        if self.offset is None:
            assert self.guard is not None
            self.offset = float(self.guard.interpreted(point)["logp"]) - total
        return point, total + self.offset

    def _watched(self) -> tuple[Array, Array]:
        terms, state = self.chain.terms, self.chain.state
        return terms.log_R @ state.theta, state.scalars[terms.free]
