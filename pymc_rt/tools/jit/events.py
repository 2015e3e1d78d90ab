"""Hears of each function that Numba does not find in its cache."""

from collections.abc import Callable

from numba.core import event


def on_compiling(tell: Callable[[object], None]) -> None:
    """`tell` is given the Python function."""

    class Listener(event.Listener):
        def on_start(self, compilation: event.Event) -> None:
            tell(getattr(compilation.data.get("dispatcher"), "py_func", None))

        def on_end(self, compilation: event.Event) -> None:
            pass

    event.register("numba:compile", Listener())
