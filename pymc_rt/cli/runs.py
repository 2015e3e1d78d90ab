"""From a plan to a folder of results and an answer in words."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_rt.cli import outputs
from pymc_rt.cli.plan import Plan
from pymc_rt.cli.terminal import say
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation.estimate import estimate
from pymc_rt.estimation.result import fit_of
from pymc_rt.estimation.view import View
from pymc_rt.fits.fit import Fit
from pymc_rt.forecasting import hub
from pymc_rt.presentation import pages, pictures, words
from pymc_rt.presentation.tables import as_csv
from pymc_rt.regions.checkpoints import SUFFIX
from pymc_rt.regions.estimate import estimate_regions
from pymc_rt.regions.result import FAILED, NO_ESTIMATE, RegionalEstimates, fits_of
from pymc_rt.regions.workers import Client

_SECONDS_TO_CONNECT = 15
_MOST_LISTED = 10


def one_place(plan: Plan, days: int | None, out: Path, command: str, hub_target: str | None = None) -> None:
    with outputs.prepared(out):
        with warnings.catch_warnings():
            # The answer lists them.
            warnings.simplefilter("ignore", ReliabilityWarning)
            result = estimate(plan.data, **plan.options)
        fit = fit_of(result)
        view = _view(fit, fit.inputs.method.default_forecast if days is None else days)
        charts = pictures.estimate_pngs(view)
        files: dict[str, str | bytes] = {
            "rt.png": charts[0],
            "report.html": pages.estimate_page(view, charts, plan.reading, command),
        }
        files |= {name: as_csv(table) for name, table in _tables(view, plan.names)}
        if hub_target is not None:
            files |= _hub_file(lambda: [(fit.inputs.name, fit)], hub_target)
        outputs.write(out, files, result.save)
    say(words.account(view))


def _view(fit: Fit, days: int) -> View:
    try:
        view = View(fit, days)
    except InputError as error:
        say(f"No forecast for {fit.inputs.name or 'this series'}. {error}", error=True)
        return View(fit)
    for each in view.signals:
        if days and each.future is None:
            say(f"No forecast for {each.label}.", error=True)
    return view


def _tables(view: View, names: Sequence[str | None]) -> Iterator[tuple[str, pd.DataFrame]]:
    """By file name. `names` are the run's signals, of which a region may lack any but the first."""
    for each in view.signals:
        number = 0 if each is view else names.index(each.label)
        yield outputs.file_of("rt", number, each.label), each.summary
        if each.forecast is not None:
            yield outputs.file_of("forecast", number, each.label), each.forecast
    if not view.effects.empty:
        yield "effects.csv", view.effects


def _hub_file(fits: Callable[[], Iterable[tuple[Hashable, Fit]]], target: str) -> dict[str, str]:
    """All places share the reference date of the one whose counts go on the longest."""
    try:
        day, tables = hub.next_reference_date(max((fit for _, fit in fits()), key=_last_report)), []
    except InputError as error:
        say(f"No hub.csv. {error}", error=True)
        return {}
    for name, fit in fits():
        try:
            tables.append(hub.hub_table(fit, day, target, range(4), str(name)))
        except InputError as error:
            say(f"No rows in hub.csv for {name or 'this series'}. {error}", error=True)
        if name == "":
            say("Warning: the file names no place, so fill in the location in hub.csv.", error=True)
    return {"hub.csv": as_csv(pd.concat(tables).set_index("reference_date"))} if tables else {}


def _last_report(fit: Fit) -> Any:
    return fit.inputs.days.dates[fit.inputs.days.reported][-1]


def _overview(
    result: RegionalEstimates, days: int, plan: Plan, command: str
) -> tuple[list[pages.Region], dict[str, str | bytes]]:
    regions, tables = [], defaultdict[str, dict[Hashable, pd.DataFrame]](dict)
    for name, fit in fits_of(result):
        regions.append(pages.Region.of(name, view := View(fit)))
        for file, table in _tables(_view(fit, days) if days else view, plan.names):
            tables[file][name] = table
    regions = pages.ranked(regions)
    files: dict[str, str | bytes] = {
        "status.csv": as_csv(result.status),
        "rt.png": pictures.heat_map_png(pd.DataFrame({region.name: region.R for region in regions}).T),
        "report.html": pages.regions_page(result, regions, view, plan.reading, command),
    }
    for file, own in tables.items():
        files[file] = as_csv(pd.concat(own, names=["region"]).swaplevel())
    return regions, files


def all_regions(
    plan: Plan,
    days: int | None,
    scheduler: str | None,
    out: Path,
    command: str,
    hub_target: str | None = None,
) -> None:
    checkpoint = out / ".checkpoints"
    with outputs.prepared(out), outputs.prepared(checkpoint):
        with _client(scheduler) as executor:
            try:
                result = estimate_regions(plan.data, executor=executor, checkpoint=checkpoint, **plan.options)
            except KeyboardInterrupt:
                say("The finished regions are kept. Run the same command to resume.", error=True)
                raise
        status = result.status
        if not len(result):
            problem = f"No region has an estimate. {status.index[0]}: {status.reason.iloc[0]}"
            raise InputError(problem) if (status.status == NO_ESTIMATE).all() else OSError(problem)
        regions, files = _overview(result, days or 0, plan, command)
        if hub_target is not None:
            files |= _hub_file(lambda: fits_of(result), hub_target)
        outputs.write(out, files, result.save)
        # After a failure they stay, so that a second run fits only the regions that failed.
        if FAILED not in set(status.status):
            for file in checkpoint.glob(f"*{SUFFIX}"):
                file.unlink()
            with suppress(OSError):
                checkpoint.rmdir()
    say(result)
    say(
        "The highest latest R, with stale or warned ones last:"
        if len(regions) > _MOST_LISTED
        else "The latest R:"
    )
    for region in regions[:_MOST_LISTED]:
        say(
            f"  {region.name}: {region.answer[0]}"
            + (" It has a warning: see status.csv." if region.warnings else "")
        )


def _client(address: str | None) -> AbstractContextManager[Client | None]:
    if address is None:
        return nullcontext()
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start it, or correct the address."
        ) from None
