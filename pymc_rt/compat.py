"""What differs between the PyMC 5 and PyMC 6 lines, with their PyTensor and ArviZ."""

from importlib import import_module
from typing import Any

import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import subtensor

from pymc_rt.arrays import Array

_PYMC_5 = pm.__version__.startswith("5.")

# PyTensor 2 has a separate operation for indexing with one vector.
ARRAY_INDEXING = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)


def draw_of(op: Any, *parameters: Any, **options: Any) -> Any:
    """Apply a random operation. PyTensor 3 wants to be given a generator and to hand the next one back."""
    if _PYMC_5:
        return op(*parameters, **options)
    both = options.pop("return_next_rng", False)
    if options.get("rng") is None:
        options["rng"] = pt.random.shared_rng(seed=None)
    outputs = op(*parameters, return_next_rng=True, **options)
    return outputs if both else outputs[1]


def autocorrelation(draws: Array) -> Array:
    """ArviZ's, along the last axis."""
    if _PYMC_5:
        return import_module("arviz").autocorr(draws, axis=-1)
    return import_module("arviz_stats.base").array_stats.autocorr(draws, axis=-1)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of a `DataTree` or an `InferenceData`."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    """What `pm.sample` would return for these groups."""
    return import_module("arviz").InferenceData(**groups) if _PYMC_5 else xr.DataTree.from_dict(groups)
