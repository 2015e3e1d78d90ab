"""One object a method. Nothing outside this folder asks which it has."""

from typing import Any

from pymc_rt.data.fit import Method
from pymc_rt.errors import InputError
from pymc_rt.estimation.methods.latent import Latent
from pymc_rt.estimation.methods.published import Published
from pymc_rt.estimation.methods.robust import Robust

METHODS: dict[str, Method[Any]] = {method.name: method for method in (Robust(), Latent(), Published())}


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, not {name!r}.")
    return METHODS[name]


def method_for(name: str | None, delays: bool, signals: bool, holidays: bool) -> Method:
    """The method asked for, or the default. The others say what was given; covariates count as signals."""
    method = method_named((Latent.name if delays or signals else Robust.name) if name is None else name)
    if (delays and "delays" not in method.takes) or (signals and "signals" not in method.takes):
        what = "a delay or a truncation" if delays else "a Signal or covariates"
        raise InputError(f"method={name!r} cannot use {what}. Use method='latent', or leave them out.")
    if holidays and "holidays" not in method.takes:
        raise InputError(f"method={name!r} cannot use holidays. Use method='robust', or leave them out.")
    return method
