"""Compiles a kernel that only kernels call to LLVM's code and no further.

Numba would optimise it and make its machine code, and then do both again inside each caller, at each depth.
It would also compile a second copy for each constant argument. That was over half of a first run's wait.
"""

from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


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

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class LinkOnly(Compiler):
    def __init__(self, typing_context: object, target: Any, library: object, *others: object) -> None:
        super().__init__(typing_context, target, _ForLinking(target.codegen(), "kernel"), *others)


def ignore_constants(kernel: Any) -> None:
    template = kernel.get_call_template
    kernel.get_call_template = lambda args, keywords: template(tuple(map(types.unliteral, args)), keywords)
