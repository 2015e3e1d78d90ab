"""A record that Numba keeps in its own form, so that passing it to a kernel converts nothing."""

from numba import types
from numba.experimental import structref


@structref.register
class _BundleType(types.StructRef):
    pass


class Bundle(structref.StructRefProxy):
    """In compiled code, `content` is a tuple that shares its arrays with Python."""


structref.define_proxy(Bundle, _BundleType, ["content"])
