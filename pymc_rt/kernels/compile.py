"""The decorators that compile every kernel."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# No fast-math: with it, a freshly compiled kernel and its cached copy give different draws for one seed.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _Announcer(event.Listener):
    """Explains the one long wait, the first time that a kernel is not found in the cache."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        module = getattr(compilation.data["dispatcher"].py_func, "__module__", None)
        if not self.announced and str(module).startswith("pymc_rt.kernels"):
            self.announced = True
            logging.getLogger("pymc_rt").warning("Compiling pymc-rt's kernels. Later runs skip this wait.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it on disk where some folder is writable."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(**_OPTIONS)(function)


def inner(function: Function) -> Function:
    """Compile a kernel that only kernels call, and that allocates nothing: counting references is slow."""
    return njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)
