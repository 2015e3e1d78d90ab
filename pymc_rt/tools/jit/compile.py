"""The decorators that compile every kernel."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from numba import config, njit

from pymc_rt.tools.jit import ENTRY_OPTIONS, INNER_OPTIONS, ignore_constants, key_cache, on_compiling

Function = TypeVar("Function", bound=Callable[..., object])

# No fast-math: with it, a freshly compiled kernel and its cached copy give different draws for one seed.
_OPTIONS = {"error_model": "numpy"}
_SOURCE_FILES = ("tools/jit/*.py", "**/kernels/**/*.py", "**/kernels.py")


def _digest_of_sources() -> str:
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    for file in sorted(file for pattern in _SOURCE_FILES for file in package.glob(pattern) if file.is_file()):
        digest.update(file.relative_to(package).as_posix().encode() + b"\0" + file.read_bytes() + b"\0")
    return digest.hexdigest()


# Numba watches only a kernel's own file, though its machine code includes what it calls from the others.
SOURCES = _digest_of_sources()


@cache
def _announce() -> None:
    logging.getLogger("pymc_rt").warning("Compiling pymc-rt's kernels. Later runs skip this wait.")


def _explain_wait(function: object) -> None:
    if str(getattr(function, "__module__", None)).startswith("pymc_rt."):
        _announce()


on_compiling(_explain_wait)


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, without the GIL, and cache it where some folder is writable."""
    with suppress(RuntimeError):
        kernel = njit(cache=True, **_OPTIONS, **ENTRY_OPTIONS)(function)
        if config.DISABLE_JIT or key_cache(kernel, SOURCES):
            return kernel
    return njit(**_OPTIONS, **ENTRY_OPTIONS)(function)


def inner(function: Function) -> Function:
    """Compile a kernel that only kernels call, and that allocates nothing: counting references is slow."""
    kernel = njit(**_OPTIONS, **INNER_OPTIONS)(function)
    if not config.DISABLE_JIT:
        ignore_constants(kernel)
    return kernel
