"""The netCDF format of saved results: ArviZ's groups, with tables in `constant_data` and JSON beside them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt import __version__
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.compat import groups_of
from pymc_rt.tools.files import staging

# What JSON holds.
Content: TypeAlias = dict[str, Any]

FORMAT_VERSION = 4
_TABLES = "constant_data"
# Where a result's own `constant_data` is kept, so that none of its names can clash with those of the tables.
_DISPLACED = "model_constant_data"


def write(
    path: Path, groups: dict[str, xr.Dataset], tables: dict[str, pd.DataFrame], content: Content
) -> None:
    """Table `t` keeps its column `c` as the variable `t_c`, along the dimension `t`."""
    variables = {
        f"{name}_{label}": (name, _storable(column))
        for name, table in tables.items()
        for label, column in table.items()
    }
    attrs = {"format_version": FORMAT_VERSION, "pymc_rt_version": __version__}
    xr.Dataset(attrs=attrs).to_netcdf(path, engine="h5netcdf")
    own = xr.Dataset(variables, attrs=attrs | {"content": json.dumps(content)})
    groups = {_DISPLACED if name == _TABLES else name: group for name, group in groups.items()}
    for name, group in (groups | {_TABLES: own}).items():
        group.to_netcdf(path, mode="a", group=name, engine="h5netcdf")


def _storable(column: pd.Series) -> Array:
    return column.to_numpy() if column.dtype.kind in "biufM" else np.array(column.tolist(), dtype=object)


def read(path: str | PathLike[str]) -> tuple[dict[str, xr.Dataset], dict[str, pd.DataFrame], Content]:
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
    if _DISPLACED in groups:
        groups[_TABLES] = groups.pop(_DISPLACED)
    tables: dict[str, dict[str, Array]] = {}
    for name, variable in own.data_vars.items():
        table = str(variable.dims[0])
        tables.setdefault(table, {})[str(name).removeprefix(f"{table}_")] = variable.values
    return (
        groups,
        {name: pd.DataFrame(columns) for name, columns in tables.items()},
        json.loads(own.attrs["content"]),
    )


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A file to write, which then takes the place of `path`."""
    with staging(Path(path).parent) as scratch:
        yield scratch / Path(path).name
