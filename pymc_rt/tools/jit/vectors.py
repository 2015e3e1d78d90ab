"""Products and sums of short contiguous vectors, four numbers at a time.

LLVM will not vectorise a sum without fast-math, and wastes most of a short loop on checks. The lengths given
to these functions are rounded down to multiples of `LANES`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_Lowered = tuple[Signature, Callable[..., ir.Value]]


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def _data(target: BaseContext, builder: ir.IRBuilder, kind: types.Array, array: ir.Value) -> ir.Value:
    assert kind.layout == "C" and kind.dtype == types.float64
    return builder.bitcast(target.make_array(kind)(target, builder, array).data, _VECTOR.as_pointer())


def _multiply_add(builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64"), operands)


@contextmanager
def _by_lanes(builder: ir.IRBuilder, length: ir.Value) -> Iterator[Callable[[ir.Value], ir.Value]]:
    """A loop. It yields a function from the start of an array to the address of the current four numbers."""
    with cgutils.for_range(builder, builder.udiv(length, length.type(LANES))) as loop:
        yield lambda start: builder.gep(start, [loop.index])


@intrinsic
def dot(typing_context: object, first: types.Array, second: types.Array, length: types.Integer) -> _Lowered:
    def generate(
        target: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        starts = _data(target, builder, first, values[0]), _data(target, builder, second, values[1])
        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with _by_lanes(builder, values[2]) as current:
            factors = [builder.load(current(start), align=8) for start in starts]
            builder.store(_multiply_add(builder, *factors, builder.load(total)), total)
        a, b, c, d = (builder.extract_element(builder.load(total), ir.IntType(32)(i)) for i in range(LANES))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(first, second, types.intp), generate


def _sums(
    target: BaseContext, builder: ir.IRBuilder, kind: types.Array, outs: Sequence[ir.Value],
    scales: Sequence[ir.Value], vectors: ir.Value, length: ir.Value, added: bool,
) -> ir.Value:  # fmt: skip
    """Each of `outs` gets, or gains, the vectors times its own tuple of scales."""
    sinks = [_data(target, builder, kind, out) for out in outs]
    starts = [_data(target, builder, kind, vector) for vector in cgutils.unpack_tuple(builder, vectors)]
    spread = [[_spread(builder, scale) for scale in cgutils.unpack_tuple(builder, row)] for row in scales]
    with _by_lanes(builder, length) as current:
        loaded = [builder.load(current(start), align=8) for start in starts]
        for sink, factors in zip(sinks, spread, strict=True):
            total = builder.load(current(sink), align=8) if added else _VECTOR(None)
            for scale, vector in zip(factors, loaded, strict=True):
                total = _multiply_add(builder, scale, vector, total)
            builder.store(total, current(sink), align=8)
    return target.get_dummy_value()


def _spread(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    vector = _VECTOR(None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _one_sum(added: bool) -> Callable[..., None]:
    def typed(
        typing_context: object,
        out: types.Array,
        scales: types.UniTuple,
        vectors: types.UniTuple,
        length: types.Integer,
    ) -> _Lowered:
        def generate(
            target: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            return _sums(target, builder, vectors.dtype, values[:1], values[1:2], values[2], values[3], added)

        assert out == vectors.dtype
        return types.none(out, scales, vectors, types.intp), generate

    return intrinsic(typed)


# out = Σ_k scales[k] vectors[k], and out += the same, for two tuples of one length.
set_scaled, add_scaled = _one_sum(False), _one_sum(True)


@intrinsic
def add_scaled_to_each(
    typing_context: object,
    outs: types.UniTuple,
    scales: types.UniTuple,
    vectors: types.UniTuple,
    length: types.Integer,
) -> _Lowered:
    """`add_scaled` for each of `outs` with its own tuple in `scales`, reading the vectors once."""

    def generate(
        target: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        sinks, factors = (cgutils.unpack_tuple(builder, given) for given in values[:2])
        return _sums(target, builder, vectors.dtype, sinks, factors, values[2], values[3], True)

    assert outs.dtype == vectors.dtype
    return types.none(outs, scales, vectors, types.intp), generate
