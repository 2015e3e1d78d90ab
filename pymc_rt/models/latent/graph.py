"""A table of terms as a PyMC model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_rt.delays.convolution import Origin, Past
from pymc_rt.errors import InputError
from pymc_rt.models.latent import formulas
from pymc_rt.models.latent.table import Scalar, Scale, Stream, Table, Unknown, entries_of
from pymc_rt.models.published import dimension, model_with, parameter
from pymc_rt.models.renewal.chance import RenewalRV
from pymc_rt.models.renewal.law import Chance, Transmission, Values, fixed_variance
from pymc_rt.models.renewal.part import add_infections
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import draw_of, register_logp


class LinearTermsRV(RandomVariable):
    """An `Unknown`. Its input is the scale of each term."""

    __props__ = (*RandomVariable.__props__, "unknown")
    name, dtype = "linear_terms", "float64"
    _print_name = ("LinearTerms", "\\operatorname{LinearTerms}")

    def __init__(self, *args: object, unknown: Unknown, **kwargs: Any) -> None:
        self.unknown, core = unknown, ",".join("ijk"[: unknown.start.ndim])
        super().__init__(*args, **{"signature": f"({core})->({core})"} | kwargs)

    def rng_fn(self, rng: np.random.Generator, scale: Array, size: tuple[int, ...] | None) -> Array:
        unknown = self.unknown
        shape = scale.shape if size is None else (*size, *unknown.start.shape)
        if unknown.law == "student":
            noise = rng.standard_t(unknown.degrees, shape)
        else:
            noise = getattr(rng, unknown.law)(size=shape)
        terms = (unknown.centre + scale * noise).reshape(-1, unknown.start.size)
        return splu(sparse.csc_matrix(unknown.matrix)).solve(terms.T).T.reshape(shape)


class _LinearTerms(Continuous):
    rv_type = LinearTermsRV

    @classmethod
    def dist(cls, unknown: Unknown, scale: Values, **kwargs: object) -> pt.TensorVariable:
        return draw_of(LinearTermsRV(unknown=unknown), scale * pt.ones(unknown.start.shape))

    def support_point(rv: pt.TensorVariable, size: Values, scale: Values) -> Values:
        return pt.as_tensor_variable(rv.owner.op.unknown.start)


@register_logp(LinearTermsRV)
def _terms_logp(op: LinearTermsRV, values: Sequence[Values], *inputs: Values, **kwargs: object) -> Values:
    unknown, scale = op.unknown, inputs[2].ravel()
    terms = formulas.product(entries_of(unknown.matrix), values[0].ravel())
    size = (terms - np.broadcast_to(unknown.centre, unknown.start.shape).ravel()) / scale
    laws = {"normal": pm.Normal.dist, "laplace": lambda: pm.Laplace.dist(0.0, 1.0)}
    law = pm.StudentT.dist(np.array(unknown.degrees)) if unknown.law == "student" else laws[unknown.law]()
    return (pm.logp(law, size) - pt.log(scale)).sum()


def tables_of(model: pm.Model) -> dict[str, Table]:
    """The latent models within a model, by the prefix of their variables' names."""
    ops = {variable.name: variable.owner.op for variable in model.free_RVs}
    return {
        name.removesuffix(op.table.infections.name): op.table
        for name, op in ops.items()
        if isinstance(op, RenewalRV) and op.table is not None
    }


def _scale(scale: Scale, values: formulas.Named) -> Values:
    if scale.scalar is None:
        return pt.as_tensor_variable(np.array(scale.factor, dtype=float))
    power, scalar = np.asarray(scale.power), values[scale.scalar]
    if power.ndim == 0:
        return np.array(scale.factor) * scalar if power > 0 else np.array(scale.factor) / scalar
    scaled = _scale(Scale(scale.factor, scale.scalar, power.sum().clip(-1, 1)), values)
    return pt.switch(power == 0, scale.factor, scaled)


def _add_unknown(unknown: Unknown, values: dict[str, Values], dims: tuple[str, ...] | None) -> None:
    scale = _scale(unknown.scale, values)
    if (wide := unknown.wide) is not None:
        values[wide.name] = pm.Bernoulli(wide.name, wide.probability, dims=dims)
        scale = pt.switch(values[wide.name], _scale(wide.scale, values), scale)
    if unknown.is_plain:
        values[unknown.name] = pm.Normal(unknown.name, np.array(unknown.centre), scale, dims=dims)
    else:
        values[unknown.name] = _LinearTerms(unknown.name, unknown, scale, dims=dims)


def _observe(table: Table, stream: Stream, values: formulas.Named, dim: str) -> None:
    mean, variance = formulas.means(table, stream, values)[:, None], formulas.variances(stream, values)
    if stream.censored is None:
        law = pm.NegativeBinomial.dist(mu=mean, alpha=1 / variance)
        pm.Mixture(stream.name, stream.weights, law, observed=stream.observed, dims=dim)
    else:
        # Of the logarithm, whose normal law keeps its digits far into the tail.
        limits = np.where(stream.censored, np.log(stream.value), -np.inf)
        law = pm.NormalMixture.dist(stream.weights, pt.log(mean), pt.sqrt(variance))
        pm.Censored(stream.name, law, limits, None, observed=stream.observed, dims=dim)


def _add_scalar(scalar: Scalar, prior: object) -> Values:
    if prior is None:
        # In double precision, which PyTensor would otherwise shorten where it can.
        return getattr(pm, scalar.prior.family)(scalar.name, *map(np.array, scalar.prior.parameters))
    value = parameter(scalar.name, prior)
    return pm.Data(scalar.name, np.array(value)) if isinstance(value, float) else value


def _add_terms(table: Table, priors: Mapping[str, object]) -> None:
    dims = {dim: dimension(dim, index) for dim, index in table.coords.items()}
    values = {scalar.name: _add_scalar(scalar, priors.get(scalar.name)) for scalar in table.scalars}
    for unknown in table.unknowns:
        if unknown.name not in priors:
            _add_unknown(unknown, values, tuple(dims[dim] for dim in unknown.dims) or None)
        elif isinstance(priors[unknown.name], Variable):
            values[unknown.name] = parameter(unknown.name, priors[unknown.name])
        else:
            raise InputError(
                f"{unknown.name} is a logarithm, and takes a prior such as pm.Normal.dist(5, 1)."
            )
    date = dims[table.infections.dims[0]]
    values["R"] = pm.Deterministic("R", formulas.factor(table, table.log_R, values), dims=date)
    past, weights = formulas.past(table, values), table.generation
    earlier = past.last(len(weights))
    values["infections"] = add_infections(
        "infections", Transmission(pt.log(values["R"]), table.imported, earlier, weights),
        Chance(fixed_variance(weights, table.days), values["superspreading"], values["clustering"]),
        Origin(past, Past(np.zeros(0)), earlier.sum()), date, table,
    )  # fmt: skip
    for name, (dim, factors) in formulas.cycles(table, values).items():
        pm.Deterministic(name, factors, dims=dims[dim])
    for stream in table.streams:
        daily = formulas.denoised(table, stream, values)
        values[stream.denoised] = pm.Deterministic(stream.denoised, daily, dims=date)
        _observe(table, stream, values, dims[stream.dim])


def model_of(table: Table, priors: Mapping[str, object] | None = None, name: str | None = None) -> pm.Model:
    """`priors` replaces those of scalars by a `.dist()` or a fixed number."""
    changeable = [*(scalar.name for scalar in table.scalars), "seed"]
    if not isinstance(priors, Mapping | None):
        raise InputError('priors must be a dict, such as {"lambda_R": pm.Gamma.dist(4, 0.01)}.')
    if strangers := [key for key in priors or {} if key not in changeable]:
        raise InputError(f"priors has {strangers[0]!r}. This model's scalars are {', '.join(changeable)}.")
    return model_with(lambda: _add_terms(table, priors or {}), name)
