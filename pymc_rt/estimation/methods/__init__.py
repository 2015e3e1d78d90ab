"""One object a method. Nothing outside this folder asks which it has."""

from typing import Any

from pymc_rt.errors import InputError
from pymc_rt.estimation.fit import Method
from pymc_rt.estimation.methods.latent import Latent
from pymc_rt.estimation.methods.published import Published
from pymc_rt.estimation.methods.robust import Robust

METHODS: dict[str, Method[Any]] = {method.name: method for method in (Robust(), Latent(), Published())}


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, not {name!r}.")
    return METHODS[name]


def method_for(name: str | None, has_delays: bool) -> Method:
    """The method asked for, or the default for counts with or without a delay or a truncation."""
    if name is None:
        name = Latent.name if has_delays else Robust.name
    method = method_named(name)
    if has_delays and not method.takes_delays:
        raise InputError(
            f"method={name!r} cannot use a delay or a truncation. Use method='latent', or leave them out."
        )
    return method
