"""Laplace priors on linear functions of a vector."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Continuous
from pytensor.compile.mode import optdb
from pytensor.graph import Apply, FunctionGraph, Op, Variable, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.random.basic import LaplaceRV
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_rt.errors import InputError
from pymc_rt.tools import compat
from pymc_rt.tools.arrays import Array

_MAX_REJECTIONS = 10_000
# So large an R keeps R Φ + O positive, and nobody would take it for a draw.
_NO_DRAW = 1e6

# Numbers, or a graph of them.
TensorLike: TypeAlias = ArrayLike | Variable
Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
Length: TypeAlias = int | Variable


def _scale(b: TensorLike) -> Variable:
    if not isinstance(b, pt.Variable) and not np.all((np.asarray(b) > 0) & np.isfinite(b)):
        raise InputError(f"The scale b must be positive and finite, not {b!r}.")
    return pt.as_tensor_variable(b).astype("float64")


def _lengths(shape: Any) -> tuple[Length, ...]:
    return tuple(shape) if isinstance(shape, tuple | list) or np.ndim(shape) else (shape,)


def _laplace_logp(value: Variable, terms: Variable, b: Variable, positive: bool) -> Variable:
    logp = compat.check_parameters(-(pt.abs(terms) / b + pt.log(2 * b)).sum(axis=-1), b > 0, msg="b > 0")
    return pt.switch(pt.all(value > 0, axis=-1), logp, -np.inf) if positive else logp


def _filled(value: TensorLike, size: Variable, batch_shape: tuple[Length, ...], length: Length) -> Variable:
    return pt.full((*(batch_shape if compat.rv_size_is_none(size) else size), length), value)


_checked = weakref.WeakSet[Callable[..., object]]()


def _require_fitted_days() -> None:
    """For the draws of a `LaplaceTrend`. PyMC redraws a variable whose shape has changed."""
    if (call := compat.prediction_under_way()) is None:
        return
    model, draw, sampler = call
    if draw is None or sampler in _checked:
        return
    for variable in model.free_RVs:
        if isinstance(variable.owner.op, LaplaceTrendRV) and variable.name in draw:
            fitted, days = np.shape(draw[variable.name])[-1], variable.shape[-1].eval(mode="FAST_COMPILE")
            if days != fitted:
                raise InputError(
                    f"{variable.name} was fitted on {fitted} days and now has {days}, so PyMC would draw all "
                    "of it again from its prior. To forecast, leave the data as they were, and add a "
                    "LaplaceTrend with init=trend[-2:] and a Renewal with history=infections."
                )
    _checked.add(sampler)


class LaplaceTrendRV(RandomVariable):
    """Its inputs are one scale a difference, the anchors (none when free), and a vector as long as a draw."""

    __props__ = (*RandomVariable.__props__, "order", "positive")
    name = "laplace_trend"
    signature = "(n),(k),(t)->(t)"
    dtype = "float64"
    _print_name = ("LaplaceTrend", "\\operatorname{LaplaceTrend}")

    def __init__(self, *args: object, order: int, positive: bool, **kwargs: object) -> None:
        self.order, self.positive = order, positive
        super().__init__(*args, **kwargs)

    def rng_fn(
        self, rng: np.random.Generator, b: Array, init: Array, template: Array, size: tuple[int, ...] | None
    ) -> Array:
        _require_fitted_days()
        batch = np.broadcast_shapes(b.shape[:-1], init.shape[:-1]) if size is None else tuple(size)
        if init.shape[-1] == 0:
            # Only `pm.model_to_graphviz` gets here, which runs a graph as it stands and looks at its shapes.
            return np.full((*batch, template.shape[-1]), _NO_DRAW * self.positive)
        b, init = (np.broadcast_to(value, (*batch, value.shape[-1])) for value in (b, init))
        paths, pending = np.empty(b.shape), np.ones(batch, dtype=bool)
        for _ in range(_MAX_REJECTIONS):
            path = rng.laplace(0.0, b[pending])
            for order in reversed(range(self.order)):
                path = np.diff(init[pending], order)[..., -1:] + np.cumsum(path, axis=-1)
            paths[pending] = path
            pending = np.asarray((paths <= 0).any(axis=-1) & self.positive)
            if not pending.any():
                return paths
        raise InputError("Almost no path of this LaplaceTrend stays positive. Lower b or raise init.")


class _NoDraws(Op):
    """It fails as it is linked, which spares the wait for the rest of the graph to compile."""

    __props__ = ()

    def make_node(self, rng: Variable, draw: Variable) -> Apply:
        return Apply(self, [rng], [rng.type(), draw.type()])

    def make_thunk(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError(
            "A trend that is flat on its first days is improper, and has no prior draws. Give LaplaceTrend "
            "init, which is its values before the first. Give renewal_model r_init, such as r_init=(1, 1)."
        )

    perform = make_thunk


@node_rewriter([LaplaceTrendRV])
def _refuse_draws(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    rng, _, _, anchors, _ = node.inputs
    return _NoDraws()(rng, node.outputs[1]) if anchors.type.shape[-1] == 0 else None


optdb.register("pymc_rt_no_draws", in2out(_refuse_draws), "fast_run", "fast_compile", position=49)
compat.register_numba_linking(_NoDraws)(_NoDraws.make_thunk)


class LaplaceTrend(Continuous):
    r"""A vector whose differences of a given order are independent and Laplace, of mean 0 and scale `b`.

    $$p(x) \propto \exp(-\sum_t |\Delta^k x_t| / b_t)$$

    for differences $\Delta^k$ of order $k$: the prior of trend filtering, which Abry et al. (2022) put on R.

    Parameters
    ----------
    b : float or tensor_like
        The scale: one value, or one for each difference.
    order : int
        1 favours a piecewise constant vector, 2 a piecewise linear one, and so on.
    init : tensor_like, optional
        The `order` values before the first, oldest first. There is then one difference for each element.
        Without it there are `order` fewer, the prior is flat in the first values, and it has no draws.
    positive : bool
        Keep every element above 0. The density is cut there and not renormalised.

    Returns
    -------
    TensorVariable
        Give its length with `shape` or `dims`. Differences run along the last axis.

    Examples
    --------
    >>> rt.LaplaceTrend.dist(0.1, shape=5).type.shape
    (5,)
    """

    rv_type = LaplaceTrendRV

    @classmethod
    def dist(
        cls,
        b: TensorLike,
        *,
        order: int = 2,
        init: TensorLike | None = None,
        positive: bool = False,
        shape: Length | Sequence[Length] | None = None,
        **kwargs: Any,
    ) -> Variable:
        if not isinstance(order, int | np.integer) or order < 1:
            raise InputError(f"order must be a whole number from 1, not {order!r}.")
        if shape is None:
            raise InputError("LaplaceTrend needs its length: give shape or dims.")
        *batch, length = _lengths(shape)
        b = pt.atleast_1d(_scale(b))
        anchors = pt.atleast_1d(pt.as_tensor_variable([] if init is None else init).astype("float64"))
        if init is not None and anchors.type.shape[-1] not in (None, order):
            raise InputError(f"init must hold the {order} values before the first, oldest first.")
        terms = length - order if init is None else length
        known_terms = pt.zeros(terms).type.shape[0] if isinstance(terms, pt.Variable) else terms
        if known_terms is not None and known_terms < 1:
            raise InputError(f"This LaplaceTrend is too short to have a difference of order {order}.")
        if known_terms is not None and b.type.shape[-1] not in (None, 1, known_terms):
            raise InputError(f"b has {b.type.shape[-1]} values for {known_terms} differences. Give 1 or all.")
        anchors = pt.specify_shape(anchors, (*anchors.type.shape[:-1], 0 if init is None else order))
        op = LaplaceTrendRV(order=int(order), positive=bool(positive))
        return compat.draw_of(op, b * pt.ones(terms), anchors, pt.zeros(length), size=batch or None, **kwargs)

    def support_point(rv: Variable, size: Variable, b: Variable, init: Variable, days: Variable) -> Variable:
        level = init[..., -1:] if init.type.shape[-1] else pt.zeros(1)
        if rv.owner.op.positive:
            level = pt.switch(level > 0, level, 1.0)
        return _filled(level, size, tuple((b[..., 0] + level[..., 0]).shape), days.shape[-1])


@compat.register_logp(LaplaceTrendRV)
def _trend_logp(op: LaplaceTrendRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    (value,), (b, init) = values, inputs[2:4]
    terms = differences(value, op.order, init if init.type.shape[-1] else None)
    return _laplace_logp(value, terms, b, op.positive)


def differences(value: Variable, order: int, init: TensorLike | None = None) -> Variable:
    """The differences of a tensor along its last axis, after the anchors `init` if there are any."""
    if init is not None:
        anchors = pt.broadcast_to(init, (*tuple(value.shape)[:-1], order))
        value = pt.concatenate([anchors, value], axis=-1)
    return pt.diff(value, n=order, axis=-1)


class LinearLaplaceRV(RandomVariable):
    """Laplace terms on `operator @ x - centre`."""

    __props__ = (*RandomVariable.__props__, "positive")
    name = "linear_laplace"
    signature = "(m,d),(m),(m)->(d)"
    dtype = "float64"
    _print_name = ("LinearLaplace", "\\operatorname{LinearLaplace}")

    def __init__(self, *args: object, positive: bool = False, **kwargs: object) -> None:
        self.positive = positive
        super().__init__(*args, **kwargs)

    def rng_fn(
        self, rng: np.random.Generator, operator: Array, b: Array, centre: Array, size: tuple[int, ...] | None
    ) -> Array:
        if operator.shape[-2] < operator.shape[-1]:
            raise NotImplementedError("A LinearLaplace is improper, with no draws, unless it is square.")
        terms = rng.laplace(centre, b, size=None if size is None else (*size, b.shape[-1]))
        return np.linalg.solve(operator, terms[..., None])[..., 0]


class LinearLaplace(Continuous):
    r"""A vector x such that the elements of $A x$ are independent and Laplace, of scale `b`.

    $$p(x) \propto \exp(-\sum_i |(A x)_i| / b_i)$$

    is the prior of the generalised lasso, as Abry et al. (2022) sample it. It is flat along the null space of
    $A$, and its log-density is that of $A x$, with no Jacobian.

    Parameters
    ----------
    operator : array_like or sparse matrix
        The fixed matrix $A$, of full row rank.
    b : float or tensor_like
        The scale: one value, or one for each row.

    Returns
    -------
    TensorVariable
        One element for each column of $A$.

    Examples
    --------
    >>> rt.LinearLaplace.dist([[1.0, -1.0]], 0.5).ndim
    1
    """

    rv_op = LinearLaplaceRV()

    @classmethod
    def dist(cls, operator: Matrix, b: TensorLike, **kwargs: Any) -> Variable:
        if isinstance(operator, pt.Variable):
            raise InputError("operator must be a fixed NumPy or SciPy matrix, not a PyTensor variable.")
        matrix = np.asarray(
            sparse.csr_array(operator).toarray() if sparse.issparse(operator) else operator, dtype=float
        )
        if matrix.ndim != 2 or matrix.size == 0 or not np.isfinite(matrix).all():
            raise InputError("operator must be a matrix of finite numbers.")
        if (rank := np.linalg.matrix_rank(matrix)) < len(matrix):
            raise InputError(
                f"operator must have full row rank, but its {len(matrix)} rows have rank {rank}, so it "
                "cannot be completed to an invertible matrix. Drop the redundant rows, or move them to a "
                "pm.Potential."
            )
        b = _scale(b)
        if b.ndim > 1 or b.type.shape[-1:] not in ((), (None,), (1,), (len(matrix),)):
            raise InputError(f"b must be one value, or one for each of the {len(matrix)} rows.")
        return super().dist([matrix, b * pt.ones(len(matrix)), np.zeros(len(matrix))], **kwargs)

    def support_point(rv: Variable, size: Variable, operator: Variable, *_: Variable) -> Variable:
        return _filled(float(rv.owner.op.positive), size, (), operator.shape[-1])


@compat.register_logp(LinearLaplaceRV)
def _linear_logp(op: LinearLaplaceRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    (value,), (operator, b, centre) = values, inputs[2:]
    return _laplace_logp(value, (operator * value[..., None, :]).sum(axis=-1) - centre, b, op.positive)


class _OutlierRV(LaplaceRV):
    pass


class Outlier(pm.Laplace):
    """`pm.Laplace`, started above 0 so that a day with cases and no infectiousness starts in the support.

    An `initval` would do the same, but `pm.compute_log_likelihood` and `pm.do` refuse models that have one.
    """

    rv_op = _OutlierRV()

    def support_point(rv: Variable, size: Variable, mu: Variable, b: Variable) -> Variable:
        return pt.full(size, mu + b)
