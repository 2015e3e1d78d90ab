"""The published model of Abry, Fort, Pascal, Pustelnik and Artigas, and the terms that others share.

    Z_t ~ Poisson(R_t Φ_t + O_t)              Φ_t = Σ_u w_u Z_{t−u}
    R_t − 2 R_{t−1} + R_{t−2} ~ Laplace with rate λ_R / 4
    O_t ~ Laplace with rate λ_O

Z is the count, w the serial interval, Φ the infectiousness and O the outlier. R stays above 0.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, TypeAlias

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor.random.basic import PoissonRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.models import published_data
from pymc_rt.models.priors import LaplaceTrend, Outlier, differences
from pymc_rt.models.published_data import Dims, RenewalData, Value
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import draw_of, register_numba_draw
from pymc_rt.tools.series import Counts, Day, positive_number

COMPONENTS = ("ordinary", "outlying")
# For the counts and for the infectiousness.
_RULES = {
    "int64": "whole numbers from 0, one for each observed day. To leave out other days, build a new model.",
    "float64": "finite and not negative on every day.",
}

Tensor: TypeAlias = pt.TensorVariable
# A number, a PyMC `.dist()`, or "infer".
Parameter: TypeAlias = float | Tensor | Literal["infer"] | None


def dimension(name: str, labels: Iterable[object]) -> str:
    """Add a dimension to the open model, and return its name.

    PyMC gives all submodels one set of dimensions, so one with other labels takes the submodel's prefix.
    """
    model, labels = pm.modelcontext(None), tuple(labels)
    if name in model.coords and model.coords[name] != labels:
        name = model.name_for(name)
    model.add_coord(name, labels)
    return name


class _CheckedData(TensorSharedVariable):
    """What `pm.Data` makes, but it refuses values that the model would misread."""

    def set_value(self, new_value: ArrayLike, borrow: bool = False) -> None:
        values: Array = np.ma.filled(np.ma.asarray(new_value, dtype=float), np.nan)
        if not (np.isfinite(values) & (values >= 0)).all() or (values.astype(self.dtype) != values).any():
            raise InputError(f"{self.name} must be {_RULES[self.dtype]}")
        super().set_value(values.astype(self.dtype))


def _add_data(name: str, values: Array, dims: Dims) -> Tensor:
    model, kind = pm.modelcontext(None), pt.TensorType(values.dtype.name, shape=(None,))
    data = _CheckedData(name=model.name_for(name), type=kind, value=values.copy(), strict=False)
    model.register_data_var(data, dims=dims)
    return data


def _warn_of_negative_mean() -> None:
    warnings.warn(
        "In some draws R Φ + O is negative, which the model rules out, and Z is 0 there. Leave out each draw "
        "in which that happens on any observed day.",
        ReliabilityWarning,
        stacklevel=1,
    )


class _PoissonRV(PoissonRV):
    def rng_fn(self, rng: np.random.Generator, mean: Array, size: tuple[int, ...] | None) -> Array:
        if (mean < 0).any():
            _warn_of_negative_mean()
        return rng.poisson(np.maximum(mean, 0), size)


def _draw_one(rng: np.random.Generator, mean: Any) -> int:
    if mean < 0:
        with numba.objmode():
            _warn_of_negative_mean()
        return 0
    return rng.poisson(mean)


register_numba_draw(_PoissonRV, _draw_one)


class Poisson(pm.Poisson):
    """`pm.Poisson`, whose draws warn of a negative mean.

    The support R Φ + O ≥ 0 ties R, O and their rates together, so drawing them in turn cannot keep to it.
    """

    rv_op = _PoissonRV()


def renewal_model(
    counts: Counts,
    *,
    infectiousness: Counts | None = None,
    serial_interval: SerialInterval | ArrayLike | None = None,
    start: Day | None = None,
    end: Day | None = None,
    r_init: ArrayLike | None = None,
    outliers: Literal["laplace", "mixture"] | None = "laplace",
    lambda_R: Parameter = None,
    lambda_O: Parameter | Sequence[Parameter] = None,
    omega: Parameter = None,
    name: str | None = None,
) -> pm.Model:
    r"""The published model of Abry, Fort, Pascal, Pustelnik and Artigas (EUSIPCO 2022 and GRETSI 2022).

    $$Z_t \sim \mathrm{Poisson}(R_t \Phi_t + O_t), \qquad \Phi_t = \sum_u w_u Z_{t-u}$$

    The second differences of $R$ are Laplace with rate $\lambda_R / 4$, and the outliers $O$ with rate
    $\lambda_O$. $Z$ is the count, $w$ the serial interval and $\Phi$ the infectiousness.

    Parameters
    ----------
    counts : Series or array_like
        Whole daily counts. NaN or an absent date is an unobserved day; Φ takes a straight line across it.
    infectiousness : Series or array_like, optional
        Φ for every count. Without it, Φ is computed from the counts.
    serial_interval : SerialInterval or array_like, optional
        Weights for lags 1, 2, ... The default is the papers' Covid-19 interval.
    start, end : str, date or int, optional
        The first and last modelled days. Earlier days only feed Φ. `start` defaults to one serial interval
        into the series.
    r_init : pair of floats, optional
        R on the two days before the first. None leaves the first two days free, and the model with no
        prior draws.
    outliers : {"laplace", "mixture", None}
        "mixture" gives each day one of two rates, chosen by B ~ Bernoulli(ω). None leaves O out.
    lambda_R, lambda_O, omega : float, distribution or "infer", optional
        A number fixes it, a PyMC `.dist()` is its prior, and "infer" takes the default prior. None is the
        published value (3.5 std(Z) and 0.05), or "infer" in the mixture, whose `lambda_O` is a pair:
        ordinary days, then outlying days.
    name : str, optional
        Make it a submodel of the enclosing model, with variables such as `name::R`. Its days are the
        dimension `date`, or `name::date` if the enclosing model has other dates.

    Returns
    -------
    pymc.Model
        `pm.set_data` can replace its `counts` (of the observed days) and its `infectiousness`. Set both:
        Φ is not computed again, and the rates and priors stay as they are.

    Examples
    --------
    >>> model = rt.renewal_model(rt.simulate(days=50, random_seed=0)["count"], lambda_R="infer")
    >>> [variable.name for variable in model.free_RVs]
    ['lambda_R', 'R', 'O']
    """
    if outliers not in ("laplace", "mixture", None):
        raise InputError(f"outliers must be 'laplace', 'mixture' or None, not {outliers!r}.")
    if omega is not None and outliers != "mixture":
        raise InputError("omega belongs to the mixture. Set outliers='mixture' or leave omega out.")
    if lambda_O is not None and outliers is None:
        raise InputError("lambda_O has no effect with outliers=None. Leave it out.")
    data = published_data.renewal_data(counts, infectiousness, serial_interval, start, end)
    anchors = published_data.checked_anchors(r_init)
    published_data.require_identifiable(data, anchors is not None, outliers is not None)
    return model_with(lambda: _add_terms(data, anchors, outliers, lambda_R, lambda_O, omega), name)


def model_with(add_terms: Callable[[], None], name: str | None) -> pm.Model:
    """A model of its own, or with a name a submodel of the enclosing one."""
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"name must be some text, or None, not {name!r}.")
    if name is not None and (enclosing := pm.Model.get_context(error_if_none=False)) is not None:
        if enclosing.name_for(f"{name}::R") in enclosing.named_vars:
            raise InputError(f"This model already has a series named {name!r}. Choose another name.")
        # A trial, so that a bad argument leaves no half of a series in the user's model.
        with pm.Model(model=None), warnings.catch_warnings(action="ignore"):
            add_terms()
    with pm.Model(model=None) if name is None else pm.Model(name) as model:
        add_terms()
    return model


def _add_terms(
    data: RenewalData,
    anchors: Array | None,
    outliers: str | None,
    lambda_R: Parameter,
    lambda_O: Parameter | Sequence[Parameter],
    omega: Parameter,
) -> None:
    typical, dims = float(np.nanmean(data.counts)), (dimension("date", data.dates),)
    if lambda_R is None:
        lambda_R = "infer" if outliers == "mixture" else data.published_lambda_R()
    rate_R = parameter("lambda_R", _or_default(lambda_R, pm.Gamma.dist(10, 10 / 600)))
    R = trend(rate_R, anchors=anchors, dims=dims)
    pm.Deterministic("roughness", pt.abs(differences(R, 2, anchors)).sum() / 4)
    O = None
    if outliers == "laplace":
        lambda_O = published_data.PUBLISHED_LAMBDA_O if lambda_O is None else lambda_O
        rate_O = parameter("lambda_O", _or_default(lambda_O, pm.Gamma.dist(2, 0.2 * typical)))
        O = outliers_of_rate(rate_O, dims)
    elif outliers == "mixture":
        rates = _mixture_rates(lambda_O, typical)
        share = parameter("omega", _or_default(omega, pm.Beta.dist(2, 38)))
        if isinstance(share, float) and share >= 1:
            raise InputError(f"omega must lie between 0 and 1, not {share}.")
        O = outliers_of_rate(rates[pm.Bernoulli("B", share, dims=dims)], dims)
    if O is not None:
        pm.Deterministic("outlier_total", pt.abs(O).sum())
    phi = _add_data("infectiousness", data.infectiousness, dims)
    daily = observe_counts(data.counts, phi, R, O, dims, replaceable=True).astype("float64")
    if not data.observed.all():
        daily = pt.full(phi.shape, np.nan, "float64")[np.flatnonzero(data.observed)].set(daily)
    pm.Deterministic("denoised", published_data.denoised(daily, phi, R, O, pt.switch), dims=dims)


def trend(
    lambda_R: Value, bend_multiplier: Value = 1.0, anchors: Array | None = None, *, dims: Dims
) -> Tensor:
    """Add R, whose bends are `bend_multiplier` times as large as λ_R alone would have them."""
    return LaplaceTrend(
        "R", b=published_data.bend_scale(lambda_R, bend_multiplier), init=anchors, positive=True, dims=dims
    )


def outliers_of_rate(rate: Value, dims: Dims) -> Tensor:
    return Outlier("O", 0.0, 1 / rate, dims=dims)


def observe_counts(
    counts: Array, phi: Value, R: Tensor, O: Tensor | None, dims: Dims, replaceable: bool = False
) -> Value:
    """Add Z ~ Poisson(R Φ + O) for the counts that are not NaN, and return those."""
    intensity, known = R * phi if O is None else R * phi + O, np.flatnonzero(~np.isnan(counts))
    if known.size < counts.size:
        if counts.ndim == 1:
            dates = pm.modelcontext(None).coords[dims[0]]
            dims = (dimension("observed_date", [dates[day] for day in known]),)
        else:
            dims, intensity = (dimension("observation", known),), intensity.ravel()
        counts, intensity = counts.ravel()[known], intensity[known]
    observed = _add_data("counts", counts.astype("int64"), dims) if replaceable else counts.astype("int64")
    Poisson("Z", intensity, observed=observed, dims=dims)
    return observed


def _or_default(value: object, prior: object) -> Tensor:
    return prior if value is None or (isinstance(value, str) and value == "infer") else value


def _is_prior(value: object) -> bool:
    op = getattr(getattr(value, "owner", None), "op", None)
    return isinstance(op, RandomVariable | pm.SymbolicRandomVariable)


def parameter(name: str, value: Tensor, dims: Dims | None = None) -> Tensor:
    """A fixed positive number, or a new variable of the model with the prior `value`."""
    if not _is_prior(value):
        return positive_number(value, name)
    if value.type.shape != ((2,) if dims else ()) or value.dtype != "float64" or value.name is not None:
        size = "two continuous values" if dims else "one continuous value"
        raise InputError(f"The prior of {name} must be a `.dist()` for {size}, such as pm.Gamma.dist(2, 1).")
    if value.owner.op.name == "half_flat":
        warnings.warn(
            f"A flat prior on {name} makes the posterior improper, so chains can drift without limit. "
            "Use it only to reproduce the published sampler; 'infer' gives a proper prior.",
            ReliabilityWarning,
            stacklevel=4,
        )
    # A copy with its own generator, so that one prior can serve several variables and models.
    variable = pm.distributions.shape_utils.change_dist_size(value, value.type.shape)
    return pm.modelcontext(None).register_rv(variable, name, dims=dims)


def _mixture_rates(lambda_O: Tensor, typical: float) -> Tensor:
    defaults = (pm.Gamma.dist(2, 0.2 * typical), pm.Gamma.dist(10, 10 * typical))
    lambda_O = _or_default(lambda_O, defaults)
    dims = (dimension("component", COMPONENTS),)
    if _is_prior(lambda_O):
        return parameter("lambda_O", lambda_O, dims)
    if not isinstance(lambda_O, tuple | list | np.ndarray) or len(lambda_O) != 2:
        raise InputError("The mixture's lambda_O must be a pair: (ordinary days, outlying days).")
    pair = [_or_default(value, default) for value, default in zip(lambda_O, defaults, strict=True)]
    if not any(_is_prior(value) for value in pair):
        return pt.as_tensor_variable([positive_number(value, "lambda_O") for value in pair])
    if all(_is_prior(value) and value.ndim == 0 for value in pair):
        op = pair[0].owner.op
        if isinstance(op, RandomVariable) and op == pair[1].owner.op and op.ndims_params:
            parameters = zip(*(op.dist_params(value.owner) for value in pair), strict=True)
            return parameter("lambda_O", draw_of(op, *(pt.stack(both) for both in parameters), size=2), dims)
    parts = [parameter(f"lambda_O_{name}", value) for name, value in zip(COMPONENTS, pair, strict=True)]
    return pm.Deterministic("lambda_O", pt.stack(parts), dims=dims)
