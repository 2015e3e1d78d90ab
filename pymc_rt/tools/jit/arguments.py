"""Passes records and functions to kernels, without the conversions and copies that Numba would make."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.experimental import structref
from numba.extending import intrinsic, models, register_model
from numpy.random import Generator

from pymc_rt.tools.jit import entry

_ADDRESS, _INDEX = ir.IntType(8).as_pointer(), ir.IntType(32)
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

    def set(self, *content: object, rng: Generator) -> None:
        self.bundle, self.rng = _bundled((*content, rng)), rng

    def __reduce__(self) -> tuple[type["Arguments"], tuple[()]]:
        return Arguments, ()


class _Reference(types.Type):
    def __init__(self, record: types.BaseNamedTuple) -> None:
        self.record = record
        super().__init__(f"Reference({record.instance_class.__name__})")

    @property
    def key(self) -> types.BaseNamedTuple:
        return self.record

    def field(self, name: str) -> types.Type:
        kind = self.record[self.record.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _Reference) -> None:
        super().__init__(manager, kind, _ADDRESS)


@lower_getattr_generic(_Reference)
def _field(target: Any, builder: ir.IRBuilder, kind: _Reference, value: ir.Value, name: str) -> ir.Value:
    record = builder.bitcast(value, target.get_value_type(kind.record).as_pointer())
    address = builder.gep(record, [_INDEX(0), _INDEX(kind.record.fields.index(name))], inbounds=True)
    if isinstance(field := kind.field(name), _Reference):
        return builder.bitcast(address, _ADDRESS)
    loaded = builder.load(address)
    if target.enable_nrt:
        target.nrt.incref(builder, field, loaded)
    return loaded


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> types.Type | None:
        return kind.field(name) if name in kind.record.fields else None


@intrinsic
def by_reference(typing_context: object, record: types.BaseNamedTuple) -> _Lowered:
    """A nest of named tuples by its address. It reads like the record, until the calling kernel returns.

    The caller keeps the arrays alive. Numba would copy every field of every array at each call, and with
    those copies the latent kernel had not compiled after seven minutes.
    """

    def generate(target: object, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        with builder.goto_entry_block():
            place = builder.alloca(values[0].type)
        builder.store(values[0], place)
        return builder.bitcast(place, _ADDRESS)

    return _Reference(record)(record), generate


@intrinsic
def call_address(typing_context: object, address: types.Integer, arguments: types.UniTuple) -> _Lowered:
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
