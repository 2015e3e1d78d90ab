"""Products and sums of short contiguous vectors, several numbers at a time.

LLVM will not vectorise a sum without fast-math, and wastes most of a short loop on checks. The lengths given
to these functions are rounded down to multiples of `LINE`.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_rt.tools.jit.arguments import LINE, BareView, apart_by_type

# The vectors that `add_outer_products` takes.
PRODUCTS = 6
_Lowered = tuple[object, Callable[..., ir.Value]]
_INDEX, _BLOCK = ir.IntType(64), ir.VectorType(ir.DoubleType(), LINE)
_FLOATS = BareView(types.float64, 1)


def padded(length: int) -> int:
    return -(-length // LINE) * LINE


class _Lanes:
    """Writes LLVM's code for views of floats, which it counts in blocks of `LINE`."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def start(self, view: ir.Value) -> ir.Value:
        return self.builder.extract_value(view, 0)

    def row(self, matrix: ir.Value, number: ir.Value) -> ir.Value:
        offset = self.builder.mul(number, self.builder.extract_value(matrix, 2))
        return self.builder.gep(self.start(matrix), [offset])

    def loop(self, length: ir.Value) -> Any:
        return cgutils.for_range(self.builder, self.builder.udiv(length, _INDEX(LINE)))

    def _address(self, start: ir.Value, block: ir.Value) -> ir.Value:
        return self.builder.gep(self.builder.bitcast(start, _BLOCK.as_pointer()), [block])

    def load(self, start: ir.Value, block: ir.Value) -> ir.Value:
        return self.builder.load(self._address(start, block), align=8)

    def store(self, value: ir.Value, start: ir.Value, block: ir.Value) -> None:
        apart_by_type(self.builder, self.builder.store(value, self._address(start, block), 8), types.float64)

    def spread(self, number: ir.Value) -> ir.Value:
        first = self.builder.insert_element(_BLOCK(None), number, _INDEX(0))
        every_lane = ir.VectorType(ir.IntType(32), LINE)(None)
        return self.builder.shuffle_vector(first, first, every_lane)

    def sum(self, total: ir.Value, firsts: Sequence[ir.Value], seconds: Sequence[ir.Value]) -> ir.Value:
        """`total` plus the product of each pair."""
        kind, name = ir.FunctionType(_BLOCK, [_BLOCK] * 3), f"llvm.fmuladd.v{LINE}f64"
        multiply_add = cgutils.get_or_insert_function(self.builder.module, kind, name)
        for pair in zip(firsts, seconds, strict=True):
            total = self.builder.call(multiply_add, [*pair, total])
        return total


@intrinsic
def dot(typing_context: object, first: BareView, second: BareView, length: types.Integer) -> _Lowered:
    def generate(target: object, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        lanes, total = _Lanes(builder), cgutils.alloca_once_value(builder, _BLOCK(None))
        with lanes.loop(values[2]) as loop:
            factors = ([lanes.load(lanes.start(view), loop.index)] for view in values[:2])
            builder.store(lanes.sum(builder.load(total), *factors), total)
        parts = [builder.extract_element(builder.load(total), _INDEX(i)) for i in range(LINE)]
        while len(parts) > 1:
            parts = list(map(builder.fadd, parts[::2], parts[1::2]))
        return parts[0]

    assert first == second == _FLOATS
    return types.float64(first, second, types.intp), generate


def _sum_of_scaled(added: bool) -> Callable[..., None]:
    def typed(typing_context: object, out: Any, scales: Any, vectors: Any, length: Any) -> _Lowered:
        def generate(target: Any, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
            lanes = _Lanes(builder)
            sink, *starts = map(lanes.start, [values[0], *cgutils.unpack_tuple(builder, values[2])])
            factors = list(map(lanes.spread, cgutils.unpack_tuple(builder, values[1])))
            with lanes.loop(values[3]) as loop:
                total = lanes.load(sink, loop.index) if added else _BLOCK(None)
                blocks = [lanes.load(start, loop.index) for start in starts]
                lanes.store(lanes.sum(total, factors, blocks), sink, loop.index)
            return target.get_dummy_value()

        assert out == vectors.dtype == _FLOATS
        return types.none(out, scales, vectors, types.intp), generate

    return intrinsic(typed)


# out = Σ_k scales[k] vectors[k], and out += the same, for two tuples of one length.
set_scaled, add_scaled = _sum_of_scaled(False), _sum_of_scaled(True)


@intrinsic
def add_outer_products(
    typing_context: object, out: BareView, weights: BareView, rows: BareView, length: Any
) -> _Lowered:
    """The upper triangle of `out` gains Σ_k weights[k] rows[k] rows[k]ᵀ. The lower one is spoilt."""

    def generate(target: Any, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        lanes, numbers = _Lanes(builder), list(map(_INDEX, range(PRODUCTS)))
        starts = [lanes.row(values[2], k) for k in numbers]

        def spread(start: ir.Value, index: ir.Value) -> ir.Value:
            return lanes.spread(builder.load(builder.gep(start, [index])))

        with lanes.loop(values[3]) as columns:
            scaled = [
                builder.fmul(spread(lanes.start(values[1]), k), lanes.load(start, columns.index))
                for k, start in zip(numbers, starts, strict=True)
            ]
            height = builder.mul(builder.add(columns.index, _INDEX(1)), _INDEX(LINE))
            with cgutils.for_range(builder, height) as row:
                sink = lanes.row(values[0], row.index)
                factors = [spread(start, row.index) for start in starts]
                lanes.store(lanes.sum(lanes.load(sink, columns.index), factors, scaled), sink, columns.index)
        return target.get_dummy_value()

    return types.none(out, weights, rows, types.intp), generate
