"""A kernel's arguments, converted for Numba once. Converting them at each call costs more than a sweep."""

from numpy.random import Generator

from pymc_rt.tools.jit import Bundle
from pymc_rt.tools.jit.compile import entry


@entry
def _bundled(content: tuple[object, ...]) -> Bundle:
    return Bundle(content)


class Arguments:
    """Holds a bundle. A copy is empty, since the bundle points at the arrays of the original."""

    def __init__(self) -> None:
        self.rng: Generator | None = None

    def set(self, *content: object, rng: Generator) -> None:
        self.bundle, self.rng = _bundled((*content, rng)), rng

    def __reduce__(self) -> tuple[type["Arguments"], tuple[()]]:
        return Arguments, ()
