"""The decorators that compile every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning: they are how a proposal outside the support is rejected.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "no_cfunc_wrapper": True}


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it on disk where some folder is writable."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(**_OPTIONS)(function)


def inner(function: Function) -> Function:
    """Compile a kernel that allocates nothing, without reference counting, which would dominate its cost."""
    return njit(_nrt=False, **_OPTIONS)(function)
