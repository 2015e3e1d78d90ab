"""Keeps finished tasks in a folder, each under a digest of everything that its result depends on."""

import hashlib
import sys
import zipfile
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_rt import __version__
from pymc_rt.data.record import Source
from pymc_rt.data.settings import Settings
from pymc_rt.data.signal import Signal
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.estimation import storage
from pymc_rt.forecasting.law import shipped_law

Result = TypeVar("Result")

SUFFIX = ".region.npz"


def _described(value: object) -> object:
    """In plain values, whose repr holds all that a fit depends on."""
    if isinstance(value, SerialInterval | Delay):
        return value.to_saved()
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.to_csv(), Source.of(value)
    if isinstance(value, Signal | Settings):
        return _described(vars(value))
    if isinstance(value, dict):
        return [
            (name, _described(each)) for name, each in sorted(value.items(), key=lambda item: str(item[0]))
        ]
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    return _described(pd.Series(value)) if getattr(value, "ndim", 0) == 1 else value


def digest(described: object) -> str:
    described = _described((__version__, storage.FORMAT_VERSION, shipped_law().name, described))
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        return hashlib.sha256(repr(described).encode()).hexdigest()


class Checkpoints:
    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep checkpoints in {str(folder)!r}: {error.strerror}. Choose another folder."
            ) from error

    def get(self, key: str, restore: Callable[[bytes], Result]) -> tuple[Result, bytes] | None:
        try:
            package = (self.folder / f"{key}{SUFFIX}").read_bytes()
            return restore(package), package
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            # Absent or damaged: either way the task is done again.
            return None

    def put(self, key: str, packed: bytes) -> None:
        with storage.replacing(self.folder / f"{key}{SUFFIX}") as file:
            file.write(packed)
