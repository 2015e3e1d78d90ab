"""The netCDF format of saved results: ArviZ's groups, with tables in `constant_data` and JSON beside them."""

import json
import re
from io import IOBase
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt import __version__
from pymc_rt.errors import InputError
from pymc_rt.models.latent.data import suffix_of
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.groups import groups_of

# What JSON holds.
Content: TypeAlias = dict[str, Any]

FORMAT_VERSION = 5
_TABLES = "constant_data"
# The summary of the first signal, and of each further one.
_SUMMARY = re.compile(r"summary(_\d+)?")
# Begins the name of a result's own group, where that is one of those.
_DISPLACED = "model_"
# A higher level takes twice as long, for a file that is a few percent smaller.
COMPRESSION = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
# A compressed variable has an index, which is not worth its room for fewer numbers.
_LEAST_COMPRESSED = 2_000


class Stored(NamedTuple):
    groups: dict[str, xr.Dataset]
    tables: dict[str, pd.DataFrame]
    content: Content
    # By signal. Those of regions have the dimension `region`.
    summaries: list[xr.Dataset]


def write(file: IOBase, stored: Stored) -> None:
    """Table `t` keeps its column `c` as the variable `t_c`, along the dimension `t`."""
    variables = {
        f"{name}_{label}": (name, _storable(column))
        for name, table in stored.tables.items()
        for label, column in table.items()
    }
    attrs = {"format_version": FORMAT_VERSION, "pymc_rt_version": __version__}
    groups = {_DISPLACED * _is_ours(name) + name: group for name, group in stored.groups.items()}
    groups |= {f"summary{suffix_of(number)}": summary for number, summary in enumerate(stored.summaries)}
    groups[_TABLES] = xr.Dataset(variables, attrs=attrs | {"content": json.dumps(stored.content)})
    encoding = {
        f"/{name}": {
            label: COMPRESSION
            for label, variable in group.items()
            if variable.dtype.kind in "biuf" and variable.size >= _LEAST_COMPRESSED
        }
        for name, group in groups.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups)
    tree.to_netcdf(file, engine="h5netcdf", encoding=encoding)


def _is_ours(name: str) -> bool:
    return name == _TABLES or bool(_SUMMARY.fullmatch(name))


def _storable(column: pd.Series) -> Array:
    return column.to_numpy() if column.dtype.kind in "biufM" else np.array(column.tolist(), dtype=object)


def read(path: str | PathLike[str]) -> Stored:
    if not Path(path).is_file():
        raise InputError(f"There is no file {str(path)!r}. Give the path of a saved result.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = groups_of(tree.load())
    except (OSError, ValueError) as error:
        raise InputError(f"{str(path)!r} is not a whole netCDF file. Give one that pymc-rt saved.") from error
    own = groups.pop(_TABLES, xr.Dataset())
    if "format_version" not in own.attrs:
        raise InputError(f"{str(path)!r} was not saved by pymc-rt. Open it with arviz.from_netcdf.")
    if (version := max(own.attrs["format_version"], tree.attrs.get("format_version", 0))) > FORMAT_VERSION:
        raise InputError(f"{str(path)!r} has format {version}, newer than this release. Upgrade pymc-rt.")
    signals = sum(bool(_SUMMARY.fullmatch(name)) for name in groups) if version >= 5 else 0
    summaries = [groups.pop(f"summary{suffix_of(number)}") for number in range(signals)]
    groups = {
        original if _is_ours(original := name.removeprefix(_DISPLACED)) else name: group
        for name, group in groups.items()
    }
    tables: dict[str, dict[str, Array]] = {}
    for name, variable in own.data_vars.items():
        table = str(variable.dims[0])
        tables.setdefault(table, {})[str(name).removeprefix(f"{table}_")] = variable.values
    frames = {name: pd.DataFrame(columns) for name, columns in tables.items()}
    return Stored(groups, frames, json.loads(own.attrs["content"]), summaries)
