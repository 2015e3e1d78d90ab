"""A model's Laplace variables, each as terms rate · |A x + offset|."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import LaplaceRV
from scipy import sparse, special

from pymc_rt.models.latent.graph import LinearTermsRV
from pymc_rt.models.priors import LaplaceTrendRV, LinearLaplaceRV
from pymc_rt.steps.graph.patterns import op_of, parameters
from pymc_rt.tools.arrays import Array


@dataclass(frozen=True)
class Block:
    """`pm.Laplace`, with one term for each element. `centre` is the graph that the offsets come from."""

    variable: Variable
    scale: Variable | None
    centre: Variable | None

    positive = False

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        return sparse.identity(math.prod(shape), format="csr")

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        return -np.broadcast_to(centre, shape).ravel()

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(1 / scale, shape).ravel()


@dataclass(frozen=True)
class SmoothBlock(Block):
    """A variable with no Laplace terms, whose prior is part of the smooth term."""

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        return sparse.csr_matrix((0, math.prod(shape)))

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        return np.empty(0)

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        return np.empty(0)


@dataclass(frozen=True)
class TrendBlock(Block):
    """`LaplaceTrend`. A is square: without anchors, the first rows complete it and have rate 0."""

    order: int
    anchored: bool
    positive: bool = False

    @property
    def stencil(self) -> Array:
        """The weights of an element and of those before it in a difference."""
        lags = np.arange(self.order + 1)
        return (-1.0) ** lags * special.comb(self.order, lags)

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        lags = np.arange(min(self.order + 1, shape[-1]))
        path = sparse.diags(self.stencil[lags], -lags, shape=(shape[-1], shape[-1]))
        return sparse.kron(sparse.identity(math.prod(shape[:-1])), path, format="csr")

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        if not self.anchored:
            return np.zeros(math.prod(shape))
        anchors = np.broadcast_to(centre, (*shape[:-1], self.order))
        return np.diff(np.concatenate([anchors, np.zeros(shape)], axis=-1), self.order).ravel()

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        rates = np.zeros(shape)
        rates[..., 0 if self.anchored else self.order :] = 1 / scale
        return rates.ravel()


@dataclass(frozen=True, eq=False)
class LinearBlock(Block):
    """`LinearLaplace`."""

    matrix: Array
    positive: bool = False

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        return sparse.kron(
            sparse.identity(math.prod(shape[:-1])), sparse.csr_matrix(self.matrix), format="csr"
        )

    def offsets(self, centre: Array, shape: tuple[int, ...]) -> Array:
        return -np.broadcast_to(centre, (*shape[:-1], len(self.matrix))).ravel()

    def rates(self, scale: Array, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(1 / scale, (*shape[:-1], len(self.matrix))).ravel()


@dataclass(frozen=True, eq=False)
class LatentTrendBlock(Block):
    """The latent model's trend, with one term for each element: a step of log R, or a bend of its slope."""

    matrix: sparse.csr_array

    def operator(self, shape: tuple[int, ...]) -> sparse.csr_matrix:
        return sparse.csr_matrix(self.matrix)


def block_of(variable: Variable, model: pm.Model) -> Block:
    op = op_of(variable)
    if model.rvs_to_transforms.get(variable) is None:
        if isinstance(op, LaplaceRV):
            centre, scale = parameters(variable)
            return Block(variable, scale, centre)
        if isinstance(op, LaplaceTrendRV):
            scale, anchors, _ = parameters(variable)
            return TrendBlock(variable, scale, anchors, op.order, anchors.type.shape[-1] != 0, op.positive)
        if isinstance(op, LinearTermsRV) and op.unknown.law == "laplace" and not np.any(op.unknown.centre):
            return LatentTrendBlock(variable, parameters(variable)[0], None, op.unknown.matrix)
        if isinstance(op, LinearLaplaceRV):
            matrix, scale, centre = parameters(variable)
            while matrix.owner:
                matrix = matrix.owner.inputs[0]
            return LinearBlock(variable, scale, centre, matrix.data, op.positive)
    return SmoothBlock(variable, None, None)
