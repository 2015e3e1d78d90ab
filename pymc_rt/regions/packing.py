"""One region's result in a compact form, to pass between processes and to keep on disk."""

import io
import json
import math
import os
import shutil
import tempfile
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.arrays import Array
from pymc_rt.compat import from_groups, groups_of
from pymc_rt.estimation import storage
from pymc_rt.estimation.result import Account, Estimate

# About as many as are independent in a default run.
_DRAWS_KEPT = 1000
_VARIABLES = ("R", "denoised", "lambda_R", "lambda_O")


@dataclass(frozen=True)
class Record:
    """`draws` are by chain and draw, and the daily ones then by the days from row `first` of `days`."""

    days: pd.DataFrame
    account: Account
    draws: dict[str, Array]
    first: int

    @classmethod
    def of(cls, fit: Estimate) -> "Record":
        posterior = groups_of(fit.idata)["posterior"]
        stride = math.ceil(posterior.sizes["chain"] * posterior.sizes["draw"] / _DRAWS_KEPT)
        draws = {
            name: posterior[name].values[:, ::stride].astype("float32")
            for name in _VARIABLES
            if name in posterior
        }
        return cls(
            fit._days, fit._account, draws, int(fit._days.index.get_indexer(posterior["date"].values[:1])[0])
        )

    @property
    def dates(self) -> pd.Index:
        return self.days.index[self.first : self.first + self.draws["R"].shape[-1]]

    def posterior(self) -> xr.Dataset:
        chains, draws, _ = self.draws["R"].shape
        return xr.Dataset(
            {
                name: (("chain", "draw", "date")[: values.ndim], values.astype(float))
                for name, values in self.draws.items()
            },
            {"chain": np.arange(chains), "draw": np.arange(draws), "date": self.dates},
        )

    def estimate(self) -> Estimate:
        return Estimate(from_groups({"posterior": self.posterior()}), self.days, self.account)

    def to_bytes(self) -> bytes:
        table = self.days.reset_index()
        columns = {
            f"day {name}": column.to_numpy(str if name == "flag" else None) for name, column in table.items()
        }
        content = {"account": vars(self.account), "first": self.first, "unit": storage.unit_of(self.days)}
        buffer = io.BytesIO()
        arrays: dict[str, Any] = columns | self.draws
        np.savez(buffer, content=json.dumps(content), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Record":
        with np.load(io.BytesIO(packed)) as arrays:
            content = json.loads(arrays["content"].item())
            columns = {name.removeprefix("day "): arrays[name] for name in arrays if name.startswith("day ")}
            draws = {name: arrays[name] for name in _VARIABLES if name in arrays}
        days = storage.dated(pd.DataFrame(columns), content["unit"])
        return cls(days, Account(**content["account"]), draws, content["first"])


class Shelf:
    """Records by the position of their region, in a temporary folder that goes when the shelf does."""

    def __init__(self, packed: dict[int, bytes] | None = None) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="pymc-rt-"))
        weakref.finalize(self, _remove, self._folder, os.getpid())
        for position, record in (packed or {}).items():
            self.put(position, record)

    def put(self, position: int, packed: bytes) -> None:
        (self._folder / str(position)).write_bytes(packed)

    def __getitem__(self, position: int) -> Record:
        return Record.from_bytes((self._folder / str(position)).read_bytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, ({int(file.name): file.read_bytes() for file in self._folder.iterdir()},)


def _remove(folder: Path, owner: int) -> None:
    # A forked sampler holds a copy of the shelf.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
