"""What the kernels take from Numba's private and experimental names, which may be gone from a new release.

Those names only make the kernels quicker to compile, to load or to run. Where one is missing, a stand-in
made of documented features gives the same answers.
"""

from pathlib import Path
from pkgutil import resolve_name

import numba

from pymc_rt.tools.jit.cache import KernelFiles
from pymc_rt.tools.jit.names import KNOWN_TO_WORK, MISSING, has, lacks

__all__ = [
    "ENTRY_OPTIONS",
    "INNER_OPTIONS",
    "LANES",
    "MISSING",
    "Bundle",
    "add_scaled",
    "add_scaled_to_each",
    "by_reference",
    "call_address",
    "dot",
    "ignore_constants",
    "key_cache",
    "on_compiling",
    "padded",
    "set_scaled",
]


def _known(**options: bool) -> dict[str, object]:
    return {name: value for name, value in options.items() if has("core.cpu.CPUTargetOptions", name)}


try:
    from pymc_rt.tools.jit.public import LANES, call_address, padded
    from pymc_rt.tools.jit.references import by_reference
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"pymc-rt does not work with Numba {numba.__version__}, which lacks something it needs ({error}). "
        + KNOWN_TO_WORK
    ) from error

# Wrappers that nothing calls take time to compile, and counting references takes time to run.
ENTRY_OPTIONS = _known(no_cfunc_wrapper=True) | {"nogil": True}
INNER_OPTIONS = _known(no_cfunc_wrapper=True, no_cpython_wrapper=True, _nrt=False)

if (
    has("core", "compiler.Compiler", "dispatcher.Dispatcher.get_call_template", "types.unliteral")
    and has("core.codegen.JITCodeLibrary", "codegen", "get_pointer_to_function")
    and has("core.codegen.JITCodeLibrary", "_optimize_final_module", "_finalize_final_module")
):
    from pymc_rt.tools.jit.linking import LinkOnly, ignore_constants

    INNER_OPTIONS["pipeline_class"] = LinkOnly
else:
    from pymc_rt.tools.jit.public import ignore_constants

if has("core.base.BaseContext", "make_array", "get_dummy_value") and has(
    "core.cgutils", "alloca_once_value", "for_range", "get_or_insert_function", "unpack_tuple"
):
    from pymc_rt.tools.jit.vectors import add_scaled, add_scaled_to_each, dot, set_scaled
else:
    from pymc_rt.tools.jit.public import add_scaled, add_scaled_to_each, dot, set_scaled

if has("experimental.structref", "register", "define_proxy", "StructRefProxy"):
    from pymc_rt.tools.jit.structs import Bundle
else:
    from pymc_rt.tools.jit.public import TupleBundle as Bundle  # type: ignore[assignment]

if has("core.event", "Listener", "register"):
    from pymc_rt.tools.jit.events import on_compiling
else:
    from pymc_rt.tools.jit.public import on_compiling


def key_cache(kernel: object, key: str) -> bool:
    """Make a kernel's cache on disk count only while `key` is the same. No other is so much as unpickled.

    Returns False if that cannot be done. The cache must then go unused, since it may hold other code.
    """
    try:
        cache = vars(kernel)["_cache"]
        index, dumps = cache._cache_file, resolve_name("numba.core.serialize.dumps")
        release = repr((key, numba.__version__, index._source_stamp, sorted(set(MISSING))))
        cache._cache_file = KernelFiles(Path(index._index_path).with_suffix(""), release, dumps)
    except (AttributeError, ImportError, KeyError):
        lacks("the parts of its cache")
        return False
    return True
