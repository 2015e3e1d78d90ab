"""The priors that the kernel can give a scalar, as the coefficients of `laws.prior_energy`."""

import math
from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Variable

from pymc_rt.models.latent.table import Prior
from pymc_rt.steps.kernels.latent.laws import PRIOR_COLUMNS
from pymc_rt.tools.arrays import Array

# By PyMC's name for each, from the parameters of its `.dist()`.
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
# By PyTensor's name for each, from the parameters in a graph.
_IN_GRAPHS: dict[str, Callable[..., Prior]] = {
    "gamma": lambda shape, scale: Prior("Gamma", (shape, 1 / scale)),
    "exponential": lambda scale: Prior("Exponential", (1 / scale,)),
    "invgamma": lambda *both: Prior("InverseGamma", both),
    "lognormal": lambda *both: Prior("LogNormal", both),
    "halfnormal": lambda _, sigma: Prior("HalfNormal", (sigma,)),
    "halfcauchy": lambda *last: Prior("HalfStudentT", (1.0, last[-1])),
    "halfstudentt": lambda *both: Prior("HalfStudentT", both),
    "uniform": lambda *both: Prior("Uniform", both),
    "truncated_normal": lambda *four: Prior("TruncatedNormal", four),
}


def coefficients(prior: Prior) -> Array:
    given = {"upper": math.inf} | _FAMILIES[prior.family](*prior.parameters)
    return np.array([given.get(column, 0.0) for column in PRIOR_COLUMNS])


def log_constant(prior: Prior) -> float:
    """What the kernel leaves out of the two families that the model has by default."""
    if prior.family == "Gamma":
        return prior.parameters[0] * math.log(prior.parameters[1]) - math.lgamma(prior.parameters[0])
    return -math.log(prior.parameters[1] * math.sqrt(2 * math.pi)) if prior.family == "LogNormal" else 0.0


def reader_of(variable: Variable) -> Callable[..., Prior] | None:
    """From the numbers of a random variable's parameters to its prior, if the kernel has that family."""
    return _IN_GRAPHS.get(str(getattr(variable.owner.op, "name", "")).lower())
