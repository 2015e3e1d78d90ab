"""The terms whose Fisher information is known, from which a metric takes their Gauss-Newton curvature.

Each law gives a few quantities η and their weights W. With J the Jacobian of η, that curvature is Jᵀ W J.
Unlike a Hessian it is positive however badly x fits, and it gives a noise scale its mean curvature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import special

from pymc_rt.models.latent.formulas import product
from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.latent.table import entries_of
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.steps.graph.patterns import op_of, parameters
from pymc_rt.steps.graph.structure import Graph
from pymc_rt.tools.arrays import Array

Pairs = list[tuple[Array, Array | float]]


# A count of zero has no curvature, yet pins its mean near the edge at 0. So each count has one more case.
def _poisson(_: Array, mean: Array) -> Pairs:
    return [(np.log(mean), mean + 1)]


def _negative_binomial(_: Array, size: Array, p: Array) -> Pairs:
    mean = size * (1 - p) / p
    return [(np.log(mean), 1 / (1 / (mean + 1) + 1 / size)), (np.log(size), (1 - p) ** 2 / 2)]


def _binomial(_: Array, trials: Array, p: Array) -> Pairs:
    return [(special.logit(p), trials * p * (1 - p))]


def _normal(value: Array, mean: Array, sd: Array) -> Pairs:
    return [(value - mean, sd**-2), (np.log(sd), 2.0)]


def _lognormal(value: Array, mean: Array, sd: Array) -> Pairs:
    return _normal(np.log(value), mean, sd)


def _student(value: Array, degrees: Array, mean: Array, scale: Array) -> Pairs:
    share = 1 / (degrees + 3)
    return [(value - mean, (1 - 2 * share) / scale**2), (np.log(scale), 2 * degrees * share)]


# By the name of the operation: the law, and which of its parameters sets its spread.
_LAWS: dict[str, tuple[Callable[..., Pairs], slice]] = {
    "poisson": (_poisson, slice(0)),
    "negative_binomial": (_negative_binomial, slice(1)),
    "binomial": (_binomial, slice(0)),
    "normal": (_normal, slice(1, 2)),
    "lognormal": (_lognormal, slice(1, 2)),
    "studentt": (_student, slice(2, 3)),
}


@dataclass(frozen=True)
class Fisher:
    """`law` takes the values of `graphs`. In a mixture, the last graph is instead the components' weights."""

    law: Callable[..., Pairs]
    graphs: list[Variable]
    spreads: list[Variable]
    mixed: bool = False

    def __call__(self, values: Sequence[Array]) -> tuple[Array, Array]:
        """η and W, flattened."""
        floats = [np.asarray(each, dtype=float) for each in values]
        *given, share = np.broadcast_arrays(*floats, *([] if self.mixed else [1.0]))
        pairs = self.law(*given)
        weights = [(weight * share).ravel() for _, weight in pairs]
        return np.concatenate([np.ravel(quantity) for quantity, _ in pairs]), np.concatenate(weights)


def fisher_of(graph: Graph, term: Variable) -> Fisher | None:
    """Its graphs are in the model's random variables. A prior of fixed parameters needs none."""
    model, op = graph.model, op_of(term)
    if term in model.potentials or not isinstance(term.type, pt.TensorType):
        return None
    if term in model.observed_RVs:
        return _of_law(term, model.rvs_to_values[term])
    if isinstance(op, RenewalRV):
        centre, variance = op.law(term, *(given := parameters(term)))
        chance = op.named(given)[0]
        return Fisher(_normal, [term, centre, pt.sqrt(variance)], [chance.s, chance.p])
    if model.rvs_to_transforms[term] is not None:
        return None
    if isinstance(op, LinearTermsRV) and op.unknown.law != "laplace":
        degrees = pt.constant(np.array(op.unknown.degrees if op.unknown.law == "student" else 1e9))
        terms, scale = product(entries_of(op.unknown.matrix), term.ravel()), parameters(term)[0].ravel()
        return Fisher(_student, [terms, degrees, pt.zeros(()), scale], [scale])
    return _of_law(term, term) if graph.uses[term] and "float" in term.dtype else None


def _of_law(law: Variable, value: Variable) -> Fisher | None:
    op, inputs = op_of(law), law.owner.inputs
    if isinstance(op, pm.Censored.rv_type):
        return _of_law(inputs[0], value)
    if isinstance(op, pm.Mixture.rv_type):
        part = _of_law(inputs[2], value[..., None]) if len(inputs) == 3 else None
        if part is None or part.mixed:
            return None
        return replace(part, graphs=[*part.graphs, inputs[1]], mixed=True)
    if (known := _LAWS.get(getattr(op, "name", ""))) is None:
        return None
    return Fisher(known[0], [value, *parameters(law)], parameters(law)[known[1]])
