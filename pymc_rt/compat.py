"""What differs between the PyMC 5 and PyMC 6 lines, with their PyTensor and ArviZ."""

from typing import Any

import pymc as pm
import xarray as xr
from pytensor.tensor import subtensor

# PyTensor 2 has a separate operation for indexing with one vector.
ARRAY_INDEXING = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of a `DataTree` or an `InferenceData`."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    """What `pm.sample` would return for these groups."""
    if not pm.__version__.startswith("5."):
        return xr.DataTree.from_dict(groups)
    import arviz as az

    return az.InferenceData(**groups)
