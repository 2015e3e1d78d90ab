"""What needs only Numba's documented features, with a slower stand-in for each thing that needs more."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from pymc_rt.tools.arrays import Array

# `dot` and the sums of vectors round the length that they are given down to a multiple of this.
LANES = 4


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


@intrinsic
def call_address(
    typing_context: object, address: types.Integer, arguments: types.UniTuple
) -> tuple[object, Callable[..., ir.Value]]:
    """In compiled code, call the C function at `address` on the addresses of some arrays. It gives a double.

    Numba's own function arguments would be checked at every call and would defeat the disk cache.
    """

    def generate(target: object, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        pointer = ir.DoubleType().as_pointer()
        given = [
            builder.inttoptr(builder.extract_value(values[1], k), pointer) for k in range(len(arguments))
        ]
        function = ir.FunctionType(ir.DoubleType(), [pointer] * len(given))
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), given)

    return types.float64(address, arguments), generate


@njit
def dot(first: Array, second: Array, length: int) -> float:
    total = 0.0
    for i in range(length // LANES * LANES):
        total += first[i] * second[i]
    return total


@njit
def _sum(out: Array, scales: Sequence[float], vectors: Sequence[Array], length: int, added: bool) -> None:
    for i in range(length // LANES * LANES):
        total = out[i] if added else 0.0
        for k in range(len(vectors)):
            total += scales[k] * vectors[k][i]
        out[i] = total


@njit
def set_scaled(out: Array, scales: Sequence[float], vectors: Sequence[Array], length: int) -> None:
    _sum(out, scales, vectors, length, False)


@njit
def add_scaled(out: Array, scales: Sequence[float], vectors: Sequence[Array], length: int) -> None:
    _sum(out, scales, vectors, length, True)


@njit
def add_scaled_to_each(
    outs: Sequence[Array], scales: Sequence[Sequence[float]], vectors: Sequence[Array], length: int
) -> None:
    for k in range(len(outs)):
        _sum(outs[k], scales[k], vectors, length, True)


class TupleBundle(NamedTuple):
    content: tuple


def ignore_constants(kernel: Callable[..., object]) -> None:
    """Numba then compiles a copy of the kernel for each constant argument."""


def on_compiling(tell: Callable[[object], None]) -> None:
    """Nobody is told."""
