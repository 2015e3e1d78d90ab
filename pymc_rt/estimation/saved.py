"""A fit under the names of the saved format. They are fixed: a rename in the code changes only this file."""

from dataclasses import fields
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.estimation import storage
from pymc_rt.estimation.fit import Case, Fit
from pymc_rt.estimation.methods import method_named
from pymc_rt.estimation.storage import Content
from pymc_rt.mixing import Convergence
from pymc_rt.reporting.flags import Flag, in_words

# Each saved column, and the field of `Days` that it holds.
_COLUMNS = {
    "count": "count",
    "cases": "cases",
    "imported": "imported",
    "infectiousness": "infectiousness",
    "weekday": "weekday",
    "shown": "shown",
    "estimated": "estimated",
    "reported": "reported",
    "held": "held",
    "observation": "observation",
    "spike": "spike",
    "exposure": "exposure",
    "bend_scale": "looseness",
    "ordinary_scale": "ordinary_scale",
    "assumed_scale": "assumed_scale",
    "outlier_scale": "outlier_scale",
    "to_observation": "to_observation",
}
_FLAGS = {
    Flag.NEGATIVE: "negative correction",
    Flag.MISSING: "missing",
    Flag.NOT_YET: "not yet reported",
    Flag.GAP: "no report (counted later)",
    Flag.WEEKLY: "weekly total",
    Flag.CATCH_UP: "catch-up total",
    Flag.POOLED: "pooled with nearby days",
    Flag.DUMP: "backlog dump",
    Flag.DIP: "far below nearby days",
    Flag.ASSUMED: "earlier cases assumed",
    Flag.NO_INFECTIOUSNESS: "almost no infectiousness",
    Flag.FEW_CASES: "few cases",
}


def table_of(fit: Fit) -> pd.DataFrame:
    """A row a day, with the dates as a column."""
    days = fit.case.days
    columns = {name: getattr(days, field) for name, field in _COLUMNS.items() if hasattr(days, field)}
    found = {"flag": in_words(days.flags, _FLAGS), "p_outlier": fit.p_outlier, "extreme": fit.extreme}
    return pd.DataFrame({"date": days.dates} | columns | found)


def account_of(fit: Fit) -> Content:
    case = fit.case
    return {
        "name": case.name,
        "method": case.method.name,
        "serial_interval": case.interval.weights.tolist(),
        "notes": case.notes,
        "data_warnings": case.cautions,
        "warnings": fit.warnings,
        "rhat": fit.convergence.rhat,
        "ess": fit.convergence.ess,
    }


def unit_of(fit: Fit) -> str | None:
    """The dates' time unit, which netCDF does not keep."""
    return getattr(fit.case.days.dates, "unit", None)


def dates_of(table: pd.DataFrame, unit: str | None) -> pd.Index:
    dates = pd.Index(table["date"])
    return dates if unit is None else pd.DatetimeIndex(dates, freq="D").as_unit(unit)


def restored(table: pd.DataFrame, account: Content, unit: str | None, posterior: xr.Dataset) -> Fit:
    method, table = method_named(account["method"]), _upgraded(table)
    wanted = {field.name for field in fields(method.days_type)}
    columns = {field: table[name].to_numpy() for name, field in _COLUMNS.items() if field in wanted}
    known = {name: int(flag) for flag, name in _FLAGS.items()} | {"": 0}
    flags = np.array([sum(known[name] for name in day.split("; ")) for day in table["flag"]])
    days = method.days_type(dates=dates_of(table, unit), flags=flags, **columns)
    interval = SerialInterval(account["serial_interval"])
    case = Case(account["name"], method, days, interval, account["notes"], account["data_warnings"])
    convergence = Convergence(account["rhat"], account["ess"])
    found = table["p_outlier"].to_numpy(), table["extreme"].to_numpy()
    return Fit(case, posterior, convergence, *found, account["warnings"])


def _upgraded(table: pd.DataFrame) -> pd.DataFrame:
    """With the columns that format 1 lacks."""
    if "to_observation" in table:
        return table
    # Only sampling uses it.
    return table.assign(to_observation=np.where(table["observation"].notna(), 0.0, np.nan))


def save(path: str | PathLike[str], fit: Fit, groups: dict[str, xr.Dataset]) -> None:
    content = {"kind": "estimate", "account": account_of(fit), "unit": unit_of(fit)}
    with storage.replacing(path) as file:
        storage.write(file, groups, {"day": table_of(fit)}, content)
