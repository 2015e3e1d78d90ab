"""The decorators that compile every kernel."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning: they are how a proposal outside the support is rejected.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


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
    """Compile a kernel that allocates nothing, without reference counting, which would dominate its cost."""
    return njit(_nrt=False, **_OPTIONS)(function)
