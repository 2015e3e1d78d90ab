"""Reads a latent model's priors and observations from its graph, as they now stand."""

from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import NormalRV
from scipy import special

from pymc_rt.models.latent.table import Prior, Scale, Table
from pymc_rt.steps.graph.inputs import Evaluator, Point
from pymc_rt.steps.graph.patterns import op_of, parameters
from pymc_rt.steps.graph.structure import Graph, Unsuitable
from pymc_rt.steps.latent.priors import coefficients, reader_of
from pymc_rt.tools.arrays import Array


def refusal(reason: str) -> Unsuitable:
    return Unsuitable(f"BandedGibbs {reason}. Use PGdual, which takes any smooth term.")


def own_variables(graph: Graph, prefix: str, table: Table) -> dict[str, Variable]:
    """The table's free variables by its names for them, if the model uses them only as the table does."""
    model, named = graph.model, graph.model.named_vars
    variables = {name: named.get(prefix + name) for name in table.dims}
    for scalar in table.scalars:
        if (variable := variables[scalar.name]) in model.free_RVs:
            if reader_of(variable) is None:
                raise refusal(f"does not know the family of the prior of {variable.name}")
        elif variable is not None and not graph.parents(variable):
            del variables[scalar.name]
    if changed := [name for name, variable in variables.items() if variable not in model.free_RVs]:
        raise refusal(f"needs {prefix}{changed[0]} to be free, as latent_model has it")
    if changed := [
        each.name
        for each in table.unknowns
        if each.is_plain and not isinstance(op_of(variables[each.name]), NormalRV)
    ]:
        raise refusal(f"needs the prior of {prefix}{changed[0]} to be normal")
    observed = [named.get(prefix + stream.name) for stream in table.streams]
    if not all(variable in model.observed_RVs for variable in observed):
        raise refusal("needs the reports Z to be observed")
    own = {*variables.values(), *observed}
    foreign = {
        *graph.children(*variables.values()),
        *(used for term in own for used in graph.uses[term]),
    } - own
    if foreign:
        raise refusal(f"cannot handle the term {', '.join(sorted(repr(term.name) for term in foreign))}")
    return variables


class ModelReader:
    """One latent model within a PyMC model. Its numbers are read afresh, and so follow `pm.Data`."""

    def __init__(self, model: pm.Model, prefix: str, table: Table) -> None:
        self._table, self.variables = table, own_variables(Graph(model), prefix, table)
        self.names = {name: model.rvs_to_values[variable].name for name, variable in self.variables.items()}
        graphs: dict[str, Variable] = {}
        for name in [
            *(each.name for each in table.scalars),
            *(each.name for each in table.unknowns if each.is_plain),
        ]:
            given = (
                parameters(self.variables[name])
                if name in self.variables
                else [model.named_vars[prefix + name]]
            )
            graphs |= {f"{name} {number}": graph for number, graph in enumerate(given)}
        observed = [model.named_vars[prefix + stream.name] for stream in table.streams]
        graphs |= {
            f"{stream.name} 0": model.rvs_to_values[each]
            for stream, each in zip(table.streams, observed, strict=True)
        }
        self._numbers, self.own_terms = (
            Evaluator(model, graphs, compiled=False),
            [*self.variables.values(), *observed],
        )

    def table(self) -> Table:
        table, numbers = self._table, dict[str, list[Array]]()
        for key, value in self._numbers({}).items():
            numbers.setdefault(key.rpartition(" ")[0], []).append(np.asarray(value, dtype=float))
        scalars, unknowns, streams = [], [], []
        for scalar in table.scalars:
            values = [float(value) for value in numbers[scalar.name]]
            if scalar.name in self.variables and (read := reader_of(self.variables[scalar.name])):
                scalars.append(replace(scalar, prior=read(*values)))
            else:
                scalars.append(replace(scalar, prior=Prior("fixed", tuple(values)), start=values[0]))
            if coefficients(scalars[-1].prior)[-2] < 0 or not scalars[-1].start > 0:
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
        self.names = names
        self.bounds = {
            each.name: coefficients(each.prior)[-2:] for each in table.scalars if each.name in names
        }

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
        return point | {
            value: np.array(values[name], dtype=point[value].dtype) for name, value in self.names.items()
        }

    def log_jacobian(self, values: dict[str, Array]) -> float:
        """From the scalars' logarithms, in which the kernel has its density, to the value variables."""
        slopes = [
            (1 - lower / values[name]) * (1 - (values[name] - lower) / (upper - lower))
            for name, (lower, upper) in self.bounds.items()
        ]
        return float(np.log(slopes).sum())
