"""Passes arrays, records and functions to kernels, without the conversions and copies that Numba would make.

A nest of named tuples goes by its address, with bare views in place of Numba's arrays. Numba would copy every
field of every array at each call, and load each array's address again after every store. A view has a length,
rows and slices, and is not indexed from its end. That halves the code to compile.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, reduce
from typing import Annotated, Any, TypeAlias, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.experimental import structref
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.random import Generator

from pymc_rt.tools.arrays import Array
from pymc_rt.tools.jit import entry

_WORD = ir.IntType(64)
# The numbers in a line of the processor's cache. The functions of `vectors` take so many of a view at a time.
LINE = 8
_Lowered = tuple[object, Callable[..., ir.Value]]


@structref.register
class _BundleType(types.StructRef):
    pass


class Bundle(structref.StructRefProxy):
    """In compiled code, `content` is a tuple that shares its arrays with Python."""


structref.define_proxy(Bundle, _BundleType, ["content"])


@entry
def _bundled(content: tuple[object, ...]) -> Bundle:
    return Bundle(content)


class Arguments:
    """A kernel's arguments, converted for Numba once. Converting them at each call costs more than a sweep.

    A copy is empty, since the bundle points at the arrays of the original.
    """

    def __init__(self) -> None:
        self.rng: Generator | None = None

    def set(self, record: tuple[object, ...], rng: Generator) -> None:
        """The bundle gets the record's `addresses` and the generator."""
        self.record, self.rng = record, rng
        self.bundle = _bundled((np.fromiter(addresses(record), np.int64), rng))

    def __reduce__(self) -> tuple[type["Arguments"], tuple[()]]:
        return Arguments, ()


@intrinsic
def call_address(typing_context: object, address: types.Integer, arguments: types.UniTuple) -> _Lowered:
    """In compiled code, call the C function at `address` on the addresses of some views. It gives a double.

    Numba's own function arguments would be checked at every call and would defeat the disk cache.
    """

    def generate(target: object, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        pointer = ir.DoubleType().as_pointer()
        given = [builder.extract_value(values[1], [k, 0]) for k in range(len(arguments))]
        function = ir.FunctionType(ir.DoubleType(), [pointer] * len(given))
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), given)

    return types.float64(address, arguments), generate


class BareView(types.Type):
    """The address of a contiguous vector or matrix, and its shape."""

    def __init__(self, dtype: types.Number, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"BareView({dtype}, {ndim})")


# A record's fields are annotated with one of these, with a type of `_SCALARS`, or with another record.
Floats: TypeAlias = Annotated[Array, BareView(types.float64, 1)]
Integers: TypeAlias = Annotated[Array, BareView(types.int64, 1)]
Flags: TypeAlias = Annotated[Array, BareView(types.boolean, 1)]
FloatRows: TypeAlias = Annotated[Array, BareView(types.float64, 2)]
IntegerRows: TypeAlias = Annotated[Array, BareView(types.int64, 2)]
_SCALARS = {int: types.int64, bool: types.int64, float: types.float64}


class _Reference(types.Type):
    def __init__(self, record: type) -> None:
        self.fields: dict[str, tuple[types.Type, int]] = {}
        self.words = 0
        for name, hint in get_type_hints(record, include_extras=True).items():
            if hasattr(hint, "_fields"):
                kind = _reference_to(hint)
                size = kind.words
            else:
                kind, size = (_SCALARS[hint], 1) if hint in _SCALARS else (hint.__metadata__[0], 3)
            self.fields[name] = kind, self.words
            self.words += size
        super().__init__(f"Reference({record.__module__}.{record.__name__})")


_reference_to: Callable[[type], _Reference] = cache(_Reference)


def addresses(record: Any) -> Iterator[int]:
    """The words that `record_at` reads. The caller must keep the record's arrays alive."""
    for (kind, _), value in zip(_reference_to(type(record)).fields.values(), record, strict=True):
        if isinstance(kind, BareView):
            assert value.flags.c_contiguous and (value.dtype, value.ndim) == (kind.dtype.name, kind.ndim)
            yield from (value.ctypes.data, len(value), value.shape[-1])
        elif isinstance(kind, _Reference):
            yield from addresses(value)
        else:
            yield int(np.array(value, kind.name).view(np.int64))


def zeros(record: type, lengths: Mapping[str, int]) -> Any:
    """A record of zeros. Each field's annotation ends with its shape, in numbers or keys of `lengths`."""
    fields = []
    for hint in get_type_hints(record, include_extras=True).values():
        view, *axes = hint.__metadata__
        shape = [lengths.get(axis, axis) for axis in axes]
        spare = np.zeros(math.prod(shape) + LINE, view.dtype.name)
        # It begins with a line of the cache, since a vector that straddles two is read at half the speed.
        fields.append(spare[-spare.ctypes.data // spare.itemsize % LINE :][: math.prod(shape)].reshape(shape))
    return record(*fields)


@intrinsic
def record_at(typing_context: object, words: types.Array, record: types.NamedTupleClass) -> _Lowered:
    def generate(target: Any, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        return target.make_array(words)(target, builder, values[0]).data

    return _reference_to(record.instance_class)(words, record), generate


@register_model(_Reference)
@register_model(BareView)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BareView | _Reference) -> None:
        if isinstance(kind, BareView):
            address = manager.lookup(kind.dtype).get_value_type().as_pointer()
            super().__init__(manager, kind, ir.LiteralStructType([address, *[_WORD] * kind.ndim]))
        else:
            super().__init__(manager, kind, _WORD.as_pointer())


def _view(builder: ir.IRBuilder, *parts: ir.Value) -> ir.Value:
    empty = ir.LiteralStructType([part.type for part in parts])(ir.Undefined)
    return reduce(lambda view, k: builder.insert_value(view, parts[k], k), range(len(parts)), empty)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> types.Type | None:
        return kind.fields[name][0] if name in kind.fields else None


@lower_getattr_generic(_Reference)
def _field(target: Any, builder: ir.IRBuilder, kind: _Reference, record: ir.Value, name: str) -> ir.Value:
    field, first = kind.fields[name]

    def word(number: int, its_type: ir.Type = _WORD) -> ir.Value:
        address = builder.bitcast(builder.gep(record, [_WORD(first + number)]), its_type.as_pointer())
        loaded = builder.load(address)
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if isinstance(field, BareView):
        return _view(builder, *(word(k, part) for k, part in enumerate(target.get_value_type(field))))
    if isinstance(field, _Reference):
        return builder.gep(record, [_WORD(first)])
    return word(0, target.get_value_type(field))


def apart_by_type(builder: ir.IRBuilder, access: ir.Instruction, dtype: types.Number) -> ir.Instruction:
    """Tell LLVM that storing a float leaves every integer as it was."""
    metadata: Callable[..., ir.MDValue] = builder.module.add_metadata
    kind = metadata([dtype.name, metadata(["views"]), _WORD(0)])
    access.set_metadata("tbaa", metadata([kind, kind, _WORD(0)]))
    return access


@infer_global(operator.getitem)
@infer_global(operator.setitem)
class _Items(AbstractTemplate):
    def generic(self, arguments: Sequence[types.Type], named: object) -> object:
        view, index, *stored = arguments
        if not isinstance(view, BareView):
            return None
        if isinstance(index, types.SliceType):
            return view(view, index)
        is_pair = isinstance(index, types.BaseTuple)
        index = types.UniTuple(types.int64, 2) if is_pair else types.int64
        item = view.dtype if view.ndim == 1 or is_pair else BareView(view.dtype, 1)
        return types.none(view, index, item) if stored else item(view, index)


@lower_builtin(operator.getitem, BareView, types.Any)
@lower_builtin(operator.setitem, BareView, types.Any, types.Any)
def _item(target: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
    (kind, index_kind, *_), (view, index, *stored), part = signature.args, values, builder.extract_value
    if isinstance(index_kind, types.SliceType):
        start, stop, length = part(index, 0), part(index, 1), part(view, 1)
        stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
        width = [part(view, 2)] if kind.ndim == 2 else []
        first = builder.gep(part(view, 0), [reduce(builder.mul, width, start)])
        return _view(builder, first, builder.sub(stop, start), *width)
    if isinstance(index_kind, types.BaseTuple):
        index = builder.add(builder.mul(part(index, 0), part(view, 2)), part(index, 1))
    elif kind.ndim == 2:
        return _view(builder, builder.gep(part(view, 0), [builder.mul(index, part(view, 2))]), part(view, 2))
    address = builder.gep(part(view, 0), [index], inbounds=True)
    access = builder.store(*stored, address) if stored else builder.load(address)
    return apart_by_type(builder, access, kind.dtype)


@type_callable(len)
def _length_type(typing_context: object) -> Callable[[types.Type], types.Type | None]:
    return lambda view: types.int64 if isinstance(view, BareView) else None


@lower_builtin(len, BareView)
def _length(target: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]) -> ir.Value:
    return builder.extract_value(values[0], 1)
