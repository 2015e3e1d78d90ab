"""The reproduction number of an epidemic from badly reported counts, with proximal samplers for PyMC."""

import lazy_loader

from pymc_rt.tools import registration

__version__ = "0.5.0"

# The names of `__init__.pyi` load on first use, so that reading a file does not wait for PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

registration.register_steps_with_pymc()
