"""Looks for Numba's private names, and says once that one is missing."""

import logging
from pkgutil import resolve_name

import numba

KNOWN_TO_WORK = "Upgrade pymc-rt, or install an earlier Numba: 0.61 to 0.68 are known to work."
MISSING: list[str] = []


def lacks(name: str) -> None:
    if not MISSING:
        logging.getLogger("pymc_rt").warning(
            "Numba %s lacks %s, so fits will be slower. %s", numba.__version__, name, KNOWN_TO_WORK
        )
    MISSING.append(name)


def has(owner: str, *names: str) -> bool:
    for name in (f"numba.{owner}.{each}" for each in names):
        try:
            resolve_name(name)
        except (ImportError, AttributeError):
            lacks(name)
            return False
    return True
