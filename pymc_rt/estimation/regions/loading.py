"""`load`: a saved result, whole again."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.errors import InputError
from pymc_rt.estimation import saved, storage
from pymc_rt.estimation.regions.joint import Borders
from pymc_rt.estimation.regions.packing import FitsOnDisk, own_dims, packed
from pymc_rt.estimation.regions.result import Outcome, RegionalEstimates
from pymc_rt.estimation.result import Estimate
from pymc_rt.tools.compat import from_groups, groups_of


def load(path: str | PathLike[str]) -> Estimate | RegionalEstimates:
    """Open a file that `save` or the command wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        A netCDF file, such as the command's `posterior.nc`.

    Returns
    -------
    Estimate or RegionalEstimates
        The second for a file with several regions.

    Examples
    --------
    >>> counts = rt.simulate(days=30, random_seed=0)["count"]
    >>> rt.estimate(counts, serial_interval="Covid-19", random_seed=0, progressbar=False).save("fit.nc")
    >>> len(rt.load("fit.nc").summary())
    30
    """
    groups, tables, content = storage.read(path)
    if content["kind"] == "regions":
        result = _regions(groups.pop("posterior"), tables["day"], content)
        if groups:
            result.idata = from_groups(groups_of(result.idata) | groups)
        return result
    return Estimate(
        saved.restored(tables["day"], content["account"], content["unit"], groups["posterior"]), groups
    )


def load_previous(path: str | PathLike[str]) -> Estimate | RegionalEstimates:
    """A saved result, or the one in a folder that the command wrote."""
    file = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(
            f"There is no earlier result at {str(file)!r}. Give the folder of an earlier run or its "
            "posterior.nc. On the first run, leave out --previous."
        )
    return load(file)


def _regions(posterior: xr.Dataset, table: pd.DataFrame, content: storage.Content) -> RegionalEstimates:
    fits, outcomes = FitsOnDisk(), [Outcome(status, reason) for status, reason in content["statuses"]]
    for row, (number, days) in enumerate(table.groupby("region")):
        own = posterior.isel(region=row, drop=True)
        own = own[[name for name, variable in own.items() if variable.count()]].astype(float)
        for dim in set(own_dims(own).values()):
            own = own.dropna(dim, how="all", subset=[name for name in own if dim in own[name].dims])
        fit = saved.restored(days, content["accounts"][row], content["unit"], own)
        fits.put(number, packed(fit))
        outcomes[number] = Outcome.of(fit)
    borders = Borders(np.array(content["borders"], dtype=np.int64).reshape(-1, 2), np.array(content["rates"]))
    return RegionalEstimates(content["names"], outcomes, fits, borders)
