"""Makes the steps known to a plain `pm.sample()`, whichever of PyMC and pymc-rt is imported first.

Importing `steps.methods` registers them. It also imports PyMC, so it waits until something else has.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType


def _is_watched(name: str) -> bool:
    return name == "pymc" or name.startswith("pymc_rt.")


def _register(loaded: ModuleType | None = None) -> None:
    """Not while PyMC or another module of ours is being imported, when that would be circular."""
    if "pymc" not in sys.modules or "pymc_rt.steps.methods" in sys.modules:
        return
    others = [module for name, module in sys.modules.copy().items() if _is_watched(name) and module != loaded]
    if not any(getattr(module.__spec__, "_initializing", False) for module in others):
        import_module("pymc_rt.steps.methods")


class _Watcher:
    """Leaves the finding of a module to the other finders, and tries to register once it has loaded."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if not _is_watched(name):
            return None
        finders = [finder for finder in sys.meta_path if not isinstance(finder, _Watcher)]
        spec = next(filter(None, (finder.find_spec(name, path) for finder in finders)), None)
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_and_register(module: ModuleType) -> None:
                load(module)
                _register(module)

            vars(spec.loader)["exec_module"] = load_and_register
        return spec


def register_steps_with_pymc() -> None:
    sys.meta_path.insert(0, _Watcher())
    _register()
