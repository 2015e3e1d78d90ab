"""Passes a nest of named tuples by its address. Numba would copy every field of every array at each call.

That is no mere saving: with the copies, the latent kernel had not compiled after seven minutes.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload_attribute, register_model

from pymc_rt.tools.jit.names import has

_ADDRESS, _INDEX = ir.IntType(8).as_pointer(), ir.IntType(32)
_Lowered = tuple[object, Callable[..., ir.Value]]


class _Reference(types.Type):
    def __init__(self, record: types.BaseNamedTuple) -> None:
        self.record = record
        super().__init__(f"Reference({record.instance_class.__name__})")
        for name in () if _ALL_FIELDS_AT_ONCE else record.fields:
            _declare_field(name)
            # An inner record's fields must be declared before a kernel that reads them is compiled.
            self.field(name)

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


def _field(target: Any, builder: ir.IRBuilder, kind: _Reference, value: ir.Value, name: str) -> ir.Value:
    record = builder.bitcast(value, target.get_value_type(kind.record).as_pointer())
    address = builder.gep(record, [_INDEX(0), _INDEX(kind.record.fields.index(name))], inbounds=True)
    if isinstance(field := kind.field(name), _Reference):
        return builder.bitcast(address, _ADDRESS)
    loaded = builder.load(address)
    if target.enable_nrt:
        target.nrt.incref(builder, field, loaded)
    return loaded


@cache
def _declare_field(name: str) -> None:
    """The documented way, which is slower to compile."""

    @intrinsic
    def read(typing_context: object, kind: _Reference) -> _Lowered:
        def generate(target: object, builder: ir.IRBuilder, _: object, values: list[ir.Value]) -> ir.Value:
            return _field(target, builder, kind, values[0], name)

        return kind.field(name)(kind), generate

    @overload_attribute(_Reference, name)
    def attribute(reference):  # type: ignore[no-untyped-def]  # Numba wants both signatures to be alike.
        return (lambda reference: read(reference)) if name in reference.record.fields else None


if _ALL_FIELDS_AT_ONCE := has("core.typing.templates", "AttributeTemplate", "infer_getattr") and has(
    "core.imputils", "lower_getattr_generic"
):
    from numba.core.imputils import lower_getattr_generic
    from numba.core.typing.templates import AttributeTemplate, infer_getattr

    @infer_getattr
    class _Fields(AttributeTemplate):
        key = _Reference

        def generic_resolve(self, kind: _Reference, name: str) -> types.Type | None:
            return kind.field(name) if name in kind.record.fields else None

    lower_getattr_generic(_Reference)(_field)


@intrinsic
def by_reference(typing_context: object, record: types.BaseNamedTuple) -> _Lowered:
    """It reads like the record, until the calling kernel returns. The caller keeps the arrays alive."""

    def generate(target: object, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> ir.Value:
        with builder.goto_entry_block():
            place = builder.alloca(values[0].type)
        builder.store(values[0], place)
        return builder.bitcast(place, _ADDRESS)

    return _Reference(record)(record), generate
