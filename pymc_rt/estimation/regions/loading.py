"""`load`: a saved result, whole again."""

from os import PathLike

import numpy as np

from pymc_rt.estimation import saved, storage
from pymc_rt.estimation.regions.joint import Borders
from pymc_rt.estimation.regions.packing import FitsOnDisk, packed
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
    stored = storage.read(path)
    content, groups = stored.content, stored.groups
    if content["kind"] != "regions":
        return Estimate(next(saved.fits_in(stored))[1], groups)
    fits, outcomes = FitsOnDisk(), [Outcome(status, reason) for status, reason in content["statuses"]]
    for number, fit in saved.fits_in(stored):
        fits.put(number, packed(fit))
        outcomes[number] = Outcome.of(fit)
    borders = Borders(np.array(content["borders"], dtype=np.int64).reshape(-1, 2), np.array(content["rates"]))
    result = RegionalEstimates(content["names"], outcomes, fits, borders)
    if len(groups) > 1:
        result.idata = from_groups(groups | {"posterior": groups_of(result.idata)["posterior"]})
    return result
