"""The decorators that compile every kernel, and the cache of what they compile.

This package holds all that we take from Numba's private names, which is why Numba has an upper bound.
"""

import gc
import hashlib
import logging
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
from numba import config, njit, types
from numba.core import event, serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from pymc_rt import __version__

Function = TypeVar("Function", bound=Callable[..., object])

# No fast-math: with it, a freshly compiled kernel and its cached copy give different draws for one seed.
# Wrappers that nothing calls take time to compile.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_NEEDLESS_PASSES = ("inline_closure_likes", "nopython_rewrites")
_SOURCE_FILES = ("tools/jit/*.py", "**/kernels/**/*.py", "**/kernels.py")


def _digest_of_sources() -> str:
    package, digest = Path(__file__).parents[2], hashlib.sha256(__version__.encode())
    for file in sorted(file for pattern in _SOURCE_FILES for file in package.glob(pattern) if file.is_file()):
        digest.update(file.relative_to(package).as_posix().encode() + b"\0" + file.read_bytes() + b"\0")
    return digest.hexdigest()


# Numba watches only a kernel's own file, though its machine code includes what it calls from the others.
SOURCES = _digest_of_sources()


def entry(function: Function, compiler: type[Compiler] = Compiler) -> Function:
    """Compile a kernel that Python calls, without the GIL, and cache it where some folder is writable."""
    kernel = njit(nogil=True, pipeline_class=compiler, **_OPTIONS)(function)
    if not config.DISABLE_JIT:
        # Numba raises this when no folder is writable.
        with suppress(RuntimeError):
            kernel.enable_caching()
            stem = Path(kernel._cache._cache_file._index_path).with_suffix("")
            release = f"{SOURCES} {numba.__version__}"
            if config.CACHE_DIR:
                # Numba has a folder for each place of the sources. This one serves every copy of them.
                stem = Path(config.CACHE_DIR, f"pymc_rt-{_digest(release)}", stem.name)
            kernel._cache._cache_file = KernelFiles(stem, release)
            kernel._cache.load_overload = partial(_loaded, kernel._cache)
    return kernel


def _loaded(kernel_cache: Any, signature: object, target: object) -> object:
    """Numba would first import all that it can compile, which machine code does not need."""
    rtsys.initialize(target)
    return kernel_cache._load_overload(signature, target)


def large_entry(function: Function) -> Function:
    """An `entry` whose hot loops are those of `vectors`. LLVM leaves its other loops as they are written."""
    return entry(function, _LoopsAsWritten)


def inner(function: Function) -> Function:
    """Compile a kernel that only kernels call, and that allocates nothing: counting references is slow."""
    kernel = njit(no_cpython_wrapper=True, _nrt=False, pipeline_class=_LinkOnly, **_OPTIONS)(function)
    if not config.DISABLE_JIT:
        # Numba would compile a second copy for each constant argument.
        template = kernel.get_call_template
        kernel.get_call_template = lambda args, named: template(tuple(map(types.unliteral, args)), named)
    return kernel


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class KernelFiles:
    """The files of a compiled kernel, in place of Numba's own.

    Numba numbers its data files and lists them in an index, which it writes first. After a failed write, or
    two at once, the index names other machine code, which then crashes. Here a file's name says what it has.

    `release` stands for the sources and the compiler. A key is a signature, a processor and bytecode.
    """

    def __init__(self, stem: Path, release: str) -> None:
        self.folder, self.kernel = stem.parent, f"{stem.name}."
        self.current = f"{self.kernel}{_digest(release)}."

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, *rest = key
        arguments = [str(kind) for kind in getattr(signature, "args", signature)]
        return self.folder / f"{self.current}{_digest(repr([arguments, rest]))}.nbc"

    def load(self, key: tuple[Any, ...]) -> object:
        try:
            saved_key, code = pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        # Two types can print alike.
        return code if saved_key == key else None

    def save(self, key: tuple[Any, ...], code: object) -> None:
        self._remove(lambda name: not name.startswith(self.current))
        unfinished = self.folder / f"{self.current}{uuid.uuid4().hex[:16]}.tmp"
        try:
            self.folder.mkdir(exist_ok=True)
            unfinished.write_bytes(serialize.dumps((key, code)))
            unfinished.replace(self._path(key))
        except OSError as error:
            logging.getLogger("pymc_rt").warning(
                "A compiled kernel could not be saved in %s (%s), so the next run compiles it again. "
                "Make room there, or set NUMBA_CACHE_DIR to another folder.", self.folder, error.strerror,
            )  # fmt: skip
        finally:
            with suppress(OSError):
                unfinished.unlink()

    def flush(self) -> None:
        self._remove(lambda name: True)

    def _remove(self, unwanted: Callable[[str], bool]) -> None:
        with suppress(OSError):
            for file in list(self.folder.iterdir()):
                if file.name.startswith(self.kernel) and unwanted(file.name):
                    file.unlink(missing_ok=True)


class _WithoutEngine:
    def __init__(self, codegen: object) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> object:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: object) -> None:
        pass


class _ForLinking(JITCodeLibrary):
    @property
    def codegen(self) -> _WithoutEngine:
        return _WithoutEngine(self._codegen)

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _LinkOnly(Compiler):
    """Compiles to LLVM's code and no further.

    Numba would optimise a kernel and make its machine code, and then do both again inside each caller, at
    each depth. That is over half of a first run's wait.
    """

    def __init__(self, typing_context: object, target: Any, library: object, *others: object) -> None:
        super().__init__(typing_context, target, _ForLinking(target.codegen(), "kernel"), *others)

    def define_pipelines(self) -> list[Any]:
        """Without the passes for closures and for expressions in arrays, which an inner kernel has not."""
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _NEEDLESS_PASSES]
        return [pipeline]


class _OptimisedOnce(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # An inner kernel. LLVM may then change how it is called, and drop the checks for its exceptions.
            # If it kept a symbol, another kernel would find it and call it in the old way.
            if function.linkage == llvm.Linkage.linkonce_odr and "pymc_rt" in function.name:
                function.linkage = llvm.Linkage.private
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        passes = llvm.create_pass_builder(self._codegen._tm, options)
        passes.getModulePassManager().run(self._final_module, passes)


class _LoopsAsWritten(Compiler):
    def __init__(self, typing_context: object, target: Any, library: object, *others: object) -> None:
        super().__init__(typing_context, target, _OptimisedOnce(target.codegen(), "kernel"), *others)
        self.state.library.enable_object_caching()


@cache
def _announce() -> None:
    logging.getLogger("pymc_rt").warning("Compiling pymc-rt's kernels. Later runs skip this wait.")


class _WhileCompiling(event.Listener):
    """Hears of each function that Numba does not find in its cache.

    Compiling makes millions of small objects, and looking among them for garbage is a seventh of the wait.
    """

    paused_by: object = None

    def on_start(self, compilation: event.Event) -> None:
        function = getattr(compilation.data.get("dispatcher"), "py_func", None)
        if str(getattr(function, "__module__", None)).startswith("pymc_rt."):
            _announce()
            if gc.isenabled():
                self.paused_by = compilation.data
                gc.disable()

    def on_end(self, compilation: event.Event) -> None:
        if compilation.data is self.paused_by:
            gc.enable()


event.register("numba:compile", _WhileCompiling())
