"""The file that a forecast hub takes."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import pandas as pd

from pymc_rt.cli.outputs import say
from pymc_rt.cli.run import Run
from pymc_rt.data.fit import Fit
from pymc_rt.errors import InputError
from pymc_rt.forecasting import hub
from pymc_rt.report.tables import as_csv


def hub_file(fits: Callable[[], Iterable[tuple[Hashable, Fit]]], run: Run) -> dict[str, str]:
    """All places share the reference date of the one whose counts go on the longest."""
    if (target := run.hub_target) is None:
        return {}
    try:
        day, tables = hub.next_reference_date(max((fit for _, fit in fits()), key=_last_report)), []
    except InputError as error:
        say(f"No hub.csv. {error}", error=True)
        return {}
    for name, fit in fits():
        try:
            tables.append(hub.hub_table(fit, day, target, range(4), hub.location_of(fit, name)))
        except InputError as error:
            say(f"No rows in hub.csv for {name or 'this series'}. {error}", error=True)
        if name == "":
            say("Warning: the file names no place, so fill in the location in hub.csv.", error=True)
    file = "hub.csv" if run.hub_model is None else f"{day:%Y-%m-%d}-{run.hub_model}.csv"
    return {file: as_csv(pd.concat(tables).set_index("reference_date"))} if tables else {}


def _last_report(fit: Fit) -> Any:
    return fit.inputs.days.dates[fit.inputs.days.reported][-1]
