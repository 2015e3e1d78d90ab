"""`load`: a saved result, whole again."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.compat import from_groups
from pymc_rt.estimation import storage
from pymc_rt.estimation.result import Account, Estimate
from pymc_rt.regions.joint import Borders
from pymc_rt.regions.packing import Record, Shelf
from pymc_rt.regions.result import Outcome, RegionalEstimates


def load(path: str | PathLike[str]) -> Estimate | RegionalEstimates:
    """Open a file that `save` or the command wrote. One with several regions gives a `RegionalEstimates`."""
    groups, tables, content = storage.read(path)
    if content["kind"] == "regions":
        return _regions(groups["posterior"], tables["day"], content)
    return Estimate(
        from_groups(groups), storage.dated(tables["day"], content["unit"]), Account(**content["account"])
    )


def _regions(posterior: xr.Dataset, table: pd.DataFrame, content: Any) -> RegionalEstimates:
    shelf, outcomes = Shelf(), [Outcome(status, reason) for status, reason in content["statuses"]]
    for row, (number, rows) in enumerate(table.groupby("region")):
        days = storage.dated(rows.drop(columns="region"), content["unit"])
        own = posterior.isel(region=row, drop=True).dropna("date", subset=["R"])
        draws = {str(name): variable.values for name, variable in own.items()}
        record = Record(
            days, Account(**content["accounts"][row]), draws, days.index.get_loc(own["date"].values[0])
        )
        shelf.put(number, record.to_bytes())
        outcomes[number] = Outcome.of(record)
    borders = Borders(np.array(content["borders"], dtype=np.int64).reshape(-1, 2), np.array(content["rates"]))
    return RegionalEstimates(content["names"], outcomes, shelf, borders)
