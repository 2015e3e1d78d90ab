"""One object a method. Nothing outside this folder asks which it has."""

from typing import Any

from pymc_rt.errors import InputError
from pymc_rt.estimation.fit import Method
from pymc_rt.estimation.methods.published import Published
from pymc_rt.estimation.methods.robust import Robust

METHODS: dict[str, Method[Any]] = {method.name: method for method in (Robust(), Published())}


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method must be one of {', '.join(map(repr, METHODS))}, not {name!r}.")
    return METHODS[name]
