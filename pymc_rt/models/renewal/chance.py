"""The law of `renewal.law` as a PyMC distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import Transform
from pytensor.tensor.random.op import RandomVariable

from pymc_rt.delays.convolution import joined
from pymc_rt.models.latent.table import Table
from pymc_rt.models.renewal import law
from pymc_rt.models.renewal.kernels import LARGEST_LOG_MEAN
from pymc_rt.models.renewal.law import Chance, Transmission, Values, infected_by
from pymc_rt.models.renewal.recursion import mean_infections
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import draw_of, register_logp, rv_size_is_none, to_tuple


def log_infections(x: Values, given: Transmission) -> Values:
    return pt.log(infected_by(given, pt.exp(x), pt.exp(x).cumsum(axis=-1) - pt.exp(x)))


class RenewalRV(RandomVariable):
    """x, given a `Chance` and the `fields` of a `Transmission` that are not None.

    `table` is the latent model that it belongs to, if any. That model's step finds it here.
    """

    __props__ = (*RandomVariable.__props__, "fields", "table")
    name, dtype = "renewal", "float64"
    _print_name = ("Renewal", "\\operatorname{Renewal}")

    def __init__(
        self, *args: object, fields: tuple[str, ...], table: Table | None = None, **kwargs: Any
    ) -> None:
        self.fields, self.table = fields, table
        last_axes = {"log_R": "t", "imported": "t", "earlier": "h", "weights": "h", "contacts": "j"}
        axes = ["t", "", "", *(last_axes.get(field, "") for field in fields), "t"]
        if "contacts" in fields:
            axes = [f"g,{core}".rstrip(",") for core in axes]
        signature = ",".join(f"({core})" for core in axes[:-1]) + f"->({axes[-1]})"
        super().__init__(*args, **{"signature": signature} | kwargs)

    def named(self, parameters: Sequence[Values]) -> tuple[Chance, Transmission]:
        return Chance(*parameters[:3]), Transmission(**dict(zip(self.fields, parameters[3:], strict=True)))

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        (fixed, s, p), given = self.named([np.asarray(value) for value in parameters])
        leading = [
            value.shape[: value.ndim - axes]
            for value, axes in zip(parameters, self.ndims_params, strict=True)
        ]
        shape = (*(np.broadcast_shapes(*leading) if size is None else size), *fixed.shape[-self.ndim_supp :])
        lags, x, spent = given.weights.shape[-1], np.zeros(shape), np.zeros((*shape[:-1], 1))
        infections, oldest_first = joined(given.earlier, x), given.weights[..., ::-1]
        for t in range(shape[-1]):
            day = (..., slice(t, t + 1))
            phi = np.vecdot(infections[..., t : t + lags], oldest_first)[..., None] + given.imported[day]
            mean = law.mean_exposures(given, given.log_R[day], phi)
            centre, variance = law.law_of_x(mean, infected_by(given, mean, spent), fixed[day], s, p)
            x[day] = np.minimum(rng.normal(centre, np.sqrt(variance)), LARGEST_LOG_MEAN)
            infections[..., lags + t] = infected_by(given, np.exp(x[day]), spent)[..., 0]
            spent += np.exp(x[day])
        return x

    def law(self, x: Values, *parameters: Values) -> tuple[Values, Values]:
        """The mean and the variance of each day's x, given the earlier days'."""
        (chance, given), exposures = self.named(parameters), pt.exp(x)
        spent = exposures.cumsum(axis=-1) - exposures
        mean = law.daily_exposures(given, infected_by(given, exposures, spent))
        return law.law_of_x(mean, infected_by(given, mean, spent), *chance)

    def path(self, *parameters: Values) -> pt.TensorVariable:
        """What x would be without chance variation."""
        infections = mean_infections(given := self.named(parameters)[1])
        return pt.log(
            infections + law.LEAST_MEAN
            if given.population is None
            else law.daily_exposures(given, infections)
        )


class Deviation(Transform):
    """x less its path without chance variation."""

    name = "deviation"

    def __init__(self, op: RenewalRV) -> None:
        self.op, self.ndim_supp = op, op.ndim_supp

    def forward(self, value: Values, *inputs: Values) -> Values:
        return value - self.op.path(*inputs[2:])

    def backward(self, value: Values, *inputs: Values) -> Values:
        return value + self.op.path(*inputs[2:])

    def log_jac_det(self, value: Values, *inputs: Values) -> Values:
        return pt.zeros_like(value).sum(axis=tuple(range(-self.ndim_supp, 0)))


class LogInfections(Continuous):
    rv_type = RenewalRV

    @classmethod
    def dist(
        cls, chance: Chance, given: Transmission, table: Table | None = None, **kwargs: Any
    ) -> pt.TensorVariable:
        fields = {name: value for name, value in given._asdict().items() if value is not None}
        fields["imported"] = given.imported + pt.zeros(given.log_R.shape[-1])
        op = RenewalRV(fields=tuple(fields), table=table)
        parameters = [pt.as_tensor_variable(value).astype("float64") for value in (*chance, *fields.values())]
        if given.contacts is not None:
            groups = pt.zeros(given.contacts.shape[-1])
            pairs = zip(parameters, op.ndims_params, strict=True)
            parameters = [value + (groups if axes == 1 else groups[:, None]) for value, axes in pairs]
        shape, size = kwargs.pop("shape", None), kwargs.pop("size", None)
        if shape is not None:
            size = to_tuple(shape)[: -op.ndim_supp] or None
        return draw_of(op, *parameters, size=size, **kwargs)

    def support_point(rv: pt.TensorVariable, size: Values, *parameters: Values) -> Values:
        op = rv.owner.op
        if op.table is not None:
            return pt.as_tensor_variable(op.table.infections.start)
        chance = op.named(parameters)[0]
        x = pt.minimum(op.path(*parameters), 25) + 0 * (chance.s + chance.p)[..., None]
        return x if rv_size_is_none(size) else pt.broadcast_to(x, (*size, *tuple(x.shape)[-op.ndim_supp :]))


@register_logp(RenewalRV)
def _renewal_logp(op: RenewalRV, values: Sequence[Values], *inputs: Values, **kwargs: object) -> Values:
    centre, variance = op.law(values[0], *inputs[2:])
    terms = (values[0] - centre) ** 2 / variance + pt.log(2 * np.pi * variance)
    return -terms.sum(axis=tuple(range(-op.ndim_supp, 0))) / 2
