"""Makes the steps known to a plain `pm.sample()`, whichever of PyMC and pymc-rt is imported first.

Importing `pymc_rt.steps` registers them. It also imports PyMC, so it waits until something else has.
"""

import sys
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType


def register_steps() -> None:
    """Do so if PyMC is loaded. While a module of ours is being imported, that would be circular."""
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("pymc_rt.")]
    if "pymc" in sys.modules and not any(getattr(module.__spec__, "_initializing", False) for module in ours):
        import_module("pymc_rt.steps")


class _AfterPyMC(MetaPathFinder):
    """Leaves the finding of PyMC to the other finders, and registers the steps once it has loaded."""

    finding = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != "pymc" or self.finding:
            return None
        self.finding = True
        try:
            spec = find_spec(name)
        finally:
            self.finding = False
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_and_register(module: ModuleType) -> None:
                load(module)
                register_steps()

            vars(spec.loader)["exec_module"] = load_and_register
        return spec


def register_steps_with_pymc() -> None:
    if "pymc" in sys.modules:
        register_steps()
    else:
        sys.meta_path.insert(0, _AfterPyMC())
