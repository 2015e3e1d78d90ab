"""The groups of a result of `pm.sample`, on either PyMC line, without importing PyMC."""

from importlib import import_module
from importlib.metadata import version
from typing import Any

import xarray as xr


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of a `DataTree` or an `InferenceData`."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    """What `pm.sample` would return for these groups."""
    if version("pymc").startswith("5."):
        return import_module("arviz").InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
