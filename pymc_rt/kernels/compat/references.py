"""Passes a nest of named tuples by its address. Numba would copy every field of every array at each call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

if TYPE_CHECKING:
    from numba.core.typing import Signature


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
    def __init__(self, manager: models.DataModel, kind: _Reference) -> None:
        super().__init__(manager, kind, ir.IntType(8).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> types.Type | None:
        return kind.field(name) if name in kind.record.fields else None


@lower_getattr_generic(_Reference)
def _field(
    target: BaseContext, builder: ir.IRBuilder, kind: _Reference, value: ir.Value, name: str
) -> ir.Value:
    record = builder.bitcast(value, target.get_value_type(kind.record).as_pointer())
    address, field = (
        cgutils.gep_inbounds(builder, record, 0, kind.record.fields.index(name)),
        kind.field(name),
    )
    if isinstance(field, _Reference):
        return builder.bitcast(address, value.type)
    loaded = builder.load(address)
    if target.enable_nrt:
        target.nrt.incref(builder, field, loaded)
    return loaded


@intrinsic
def by_reference(
    typing_context: object, record: types.BaseNamedTuple
) -> tuple[Signature, Callable[..., ir.Value]]:
    """It reads like the record, until the calling kernel returns. The caller keeps the arrays alive."""

    def generate(
        target: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.bitcast(cgutils.alloca_once_value(builder, values[0]), ir.IntType(8).as_pointer())

    return _Reference(record)(record), generate
