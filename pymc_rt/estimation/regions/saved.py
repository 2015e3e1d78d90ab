"""Regions' fits outside memory: in a temporary folder, in a checkpoint, and together in one saved file."""

import io
import json
import pickle
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.data.fit import Fit
from pymc_rt.estimation import saved
from pymc_rt.estimation.saved import COMPRESSION, Content, Stored, account_of, as_dataset, restored, table_of
from pymc_rt.report.view import View


class FitsOnDisk(Mapping[Hashable, Fit]):
    """By region, in the order of `names`. The folder is private, and goes when this object does."""

    def __init__(self, names: Iterable[Hashable]) -> None:
        folder = Path(tempfile.mkdtemp(prefix="pymc-rt-"))
        # Unlike that of `weakref`, it does nothing in a forked sampler, which holds a copy of the object.
        Finalize(self, shutil.rmtree, (folder,), {"ignore_errors": True}, exitpriority=0)
        self._files = {name: folder / str(number) for number, name in enumerate(names)}
        self._held: set[Hashable] = set()

    def __setitem__(self, name: Hashable, fit: Fit) -> None:
        """Its summaries are kept with it, since nearly every reader needs them."""
        summaries = tuple(view.summary for view in View(fit).signals)
        compact = replace(fit, posterior=fit.posterior.astype("float32"), saved_summaries=summaries)
        self._files[name].write_bytes(pickle.dumps(compact, protocol=5))
        self._held.add(name)

    def __getitem__(self, name: Hashable) -> Fit:
        if name not in self._held:
            raise KeyError(name)
        fit: Fit = pickle.loads(self._files[name].read_bytes())
        return replace(fit, posterior=fit.posterior.astype(float, order="C"))

    def __iter__(self) -> Iterator[Hashable]:
        return (name for name in self._files if name in self._held)

    def __len__(self) -> int:
        return len(self._held)

    def __reduce__(self) -> tuple[object, ...]:
        return FitsOnDisk, (list(self._files),), None, None, iter(self.items())


def packed(fit: Fit) -> bytes:
    """For a checkpoint, which others may be able to write to, and so is no pickle."""
    days = {f"day {name}": ("day", column.to_numpy()) for name, column in table_of(fit).items()}
    variables, buffer = fit.posterior.astype("float32").assign(days).variables, io.BytesIO()
    dims = {name: variable.dims for name, variable in variables.items()}
    arrays: dict[Any, Any] = {name: variable.values for name, variable in variables.items()}
    arrays |= {name: values.astype(str) for name, values in arrays.items() if values.dtype == object}
    np.savez(buffer, json.dumps([dims, account_of(fit)]), **arrays)
    return buffer.getvalue()


def unpacked(package: bytes) -> Fit:
    with np.load(io.BytesIO(package)) as arrays:
        dims, account = json.loads(arrays["arr_0"].item())
        data = xr.Dataset({name: (dims[name], arrays[name]) for name in dims})
    days = {name.removeprefix("day "): data[name].values for name in dims if dims[name] == ["day"]}
    return restored(pd.DataFrame(days), account, data.drop_dims("day").astype(float))


def _common_coords(fits: Mapping[Hashable, Fit]) -> xr.Dataset:
    """The regions, and the labels that any of them has on each other dimension."""
    labels: dict[Hashable, pd.Index] = {}
    for fit in fits.values():
        for dim, index in {**fit.posterior.indexes, "date": View(fit).dates}.items():
            is_ordered = index.dtype.kind in "Mi"
            labels[dim] = labels.get(dim, index).union(index, sort=None if is_ordered else False)
    labels["region"] = pd.Index(list(map(str, fits)), dtype=object)
    return xr.Dataset(coords={dim: index.to_numpy() for dim, index in labels.items()})


def _aligned(fit: Fit, common: xr.Dataset) -> xr.Dataset:
    return fit.posterior.reindex({dim: common[dim] for dim in fit.posterior.dims}).astype("float32")


def posterior_of(fits: Mapping[Hashable, Fit]) -> xr.Dataset:
    """A region's draws are NaN outside its own labels, or if it lacks the variable."""
    common = _common_coords(fits)
    regions = [_aligned(fit, common) for fit in fits.values()]
    return xr.concat(regions, common["region"], data_vars="all").transpose("chain", "draw", "region", ...)


def write(file: io.IOBase, fits: Mapping[Hashable, Fit], names: list[Hashable], content: Content) -> None:
    """The draws are written a region at a time, so that those of all are never in memory."""
    common, tables, accounts = _common_coords(fits), [], []
    by_signal = defaultdict[int, dict[str, pd.DataFrame]](dict)
    for name, fit in fits.items():
        tables.append(table_of(fit).assign(region=names.index(name)))
        accounts.append(account_of(fit))
        for signal, summary in enumerate(fit.saved_summaries):
            by_signal[signal][str(name)] = summary
    stacked = [pd.concat(regions, names=["region"]) for regions in by_signal.values()]
    summaries = [as_dataset(summary, common["region"]) for summary in stacked]
    content = content | {"kind": "regions", "accounts": accounts}
    saved.write(file, Stored({"posterior": common}, pd.concat(tables, ignore_index=True), content, summaries))
    with h5netcdf.File(file, "a") as opened:
        group = opened["posterior"]
        for row, fit in enumerate(fits.values()):
            for name, draws in _aligned(fit, common).items():
                if name not in group:
                    # A chunk holds one region, and takes no room if that region lacks the variable.
                    dims = (*draws.dims[:2], "region", *draws.dims[2:])
                    chunks = (*draws.shape[:2], 1, *draws.shape[2:])
                    group.create_variable(name, dims, "f4", chunks=chunks, fillvalue=np.nan, **COMPRESSION)
                group[name][:, :, row] = draws.values
