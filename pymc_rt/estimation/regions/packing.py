"""One region's fit in a compact form, to pass between processes and to keep on disk."""

import io
import json
import math
import os
import shutil
import tempfile
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.data import uncertainty
from pymc_rt.data.fit import Fit
from pymc_rt.estimation import saved
from pymc_rt.estimation.saved import own_dims
from pymc_rt.estimation.storage import Content
from pymc_rt.tools.arrays import Array

# About as many as are independent in a default run.
_DRAWS_KEPT = 1000


def posterior_of(draws: dict[str, Array], dims: dict[str, str], coords: dict[str, Any]) -> xr.Dataset:
    """`draws` are by chain and draw, and then for the variables in `dims` by that dimension."""
    chains, length, _ = draws["R"].shape
    return xr.Dataset(
        {
            name: (("chain", "draw", dims.get(name))[: values.ndim], values.astype(float))
            for name, values in draws.items()
        },
        {"chain": np.arange(chains), "draw": np.arange(length)} | coords,
    )


def thinned(fit: Fit) -> Fit:
    """With the variables and draws that a region keeps, rounded to single precision."""
    posterior = fit.posterior
    stride = math.ceil(posterior.sizes["chain"] * posterior.sizes["draw"] / _DRAWS_KEPT)
    names = [
        name
        for name in (*fit.inputs.method.kept_by_a_region(fit.inputs), *uncertainty.VARIABLES)
        if name in posterior
    ]
    # A model may begin before the first day shown, which is the first that all regions share.
    posterior = posterior[names].isel(draw=slice(None, None, stride), date=fit.inputs.days[fit.rows].shown)
    draws, dims = {name: posterior[name].values.astype("float32") for name in names}, own_dims(posterior)
    return replace(
        fit, posterior=posterior_of(draws, dims, {dim: posterior.indexes[dim] for dim in dims.values()})
    )


def packed(fit: Fit) -> bytes:
    table, dims, buffer = saved.table_of(fit), own_dims(fit.posterior), io.BytesIO()
    arrays = {
        f"day {name}": column.to_numpy(str if name == "flag" else None) for name, column in table.items()
    }
    arrays |= {f"draws {name}": values.values.astype("float32") for name, values in fit.posterior.items()}
    labels = {dim: fit.posterior[dim].values for dim in dims.values()}
    arrays |= {
        f"labels {dim}": each.astype(str) if each.dtype == object else each for dim, each in labels.items()
    }
    content: Content = {"account": saved.account_of(fit), "dims": dims, "unit": saved.unit_of(fit)}
    content["summaries"] = [summary.to_dict("list") for summary in fit.saved_summaries]
    np.savez(buffer, content=json.dumps(content), **arrays)
    return buffer.getvalue()


def unpacked(package: bytes) -> Fit:
    with np.load(io.BytesIO(package)) as arrays:
        content = json.loads(arrays["content"].item())
        columns, draws, labels = (
            {name.removeprefix(kind): arrays[name] for name in arrays if name.startswith(kind)}
            for kind in ("day ", "draws ", "labels ")
        )
    posterior = posterior_of(draws, content["dims"], labels)
    fit = saved.restored(pd.DataFrame(columns), content["account"], content["unit"], posterior)
    dates = fit.inputs.days.dates[fit.inputs.days.shown]
    return saved.with_summaries(fit, [pd.DataFrame(summary, dates) for summary in content["summaries"]])


class FitsOnDisk:
    """Packed fits by the position of their region, in a temporary folder that goes when this object does."""

    def __init__(self, packages: dict[int, bytes] | None = None) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="pymc-rt-"))
        weakref.finalize(self, _remove, self._folder, os.getpid())
        for position, package in (packages or {}).items():
            self.put(position, package)

    def put(self, position: int, package: bytes) -> None:
        (self._folder / str(position)).write_bytes(package)

    def __getitem__(self, position: int) -> Fit:
        return unpacked((self._folder / str(position)).read_bytes())

    def __reduce__(self) -> tuple[object, ...]:
        return FitsOnDisk, ({int(file.name): file.read_bytes() for file in self._folder.iterdir()},)


def _remove(folder: Path, owner: int) -> None:
    # A forked sampler holds a copy of the object.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
