"""From counts to a folder of results and an answer in words."""

import warnings
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_rt.cli import outputs
from pymc_rt.cli.terminal import say
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation.fitting import estimate
from pymc_rt.estimation.result import Estimate
from pymc_rt.presentation import pages as report
from pymc_rt.presentation import pictures as plots
from pymc_rt.presentation.tables import as_csv
from pymc_rt.regions.checkpoints import SUFFIX
from pymc_rt.regions.fitting import estimate_regions
from pymc_rt.regions.result import FAILED, NO_ESTIMATE

_DEFAULT_FORECAST = 7
_SECONDS_TO_CONNECT = 15
_MOST_LISTED = 10


def one_place(counts: pd.Series, options: dict[str, Any], days: int | None, out: Path, command: str) -> None:
    if days is None:
        days = 0 if options.get("method") == "paper" else _DEFAULT_FORECAST
    with outputs.prepared(out):
        with warnings.catch_warnings():
            # The answer lists them.
            warnings.simplefilter("ignore", ReliabilityWarning)
            fit = estimate(counts, **options)
        forecast = _forecast(fit, days)
        pictures = plots.estimate_pngs(fit, 0 if forecast is None else days)
        page = report.estimate_page(fit, forecast, pictures, counts.attrs["reading"], command)
        files: dict[str, str | bytes] = {
            "rt.csv": as_csv(fit.summary()),
            "rt.png": pictures[0],
            "report.html": page,
        }
        if forecast is not None:
            files["forecast.csv"] = as_csv(forecast)
        outputs.write(out, files, fit)
    say(fit)


def _forecast(fit: Estimate, days: int) -> pd.DataFrame | None:
    try:
        return fit.forecast(days) if days else None
    except InputError as error:
        say(f"No forecast for {fit._account.name or 'this series'}. {error}", error=True)
        return None


def all_regions(
    table: Any, options: dict[str, Any], days: int | None, scheduler: str | None, out: Path, command: str
) -> None:
    frame, checkpoint = table if table.ndim == 2 else table.to_frame(), out / ".checkpoints"
    with outputs.prepared(out), outputs.prepared(checkpoint):
        with _client(scheduler) as executor:
            try:
                result = estimate_regions(frame, executor=executor, checkpoint=checkpoint, **options)
            except KeyboardInterrupt:
                say("The finished regions are kept. Run the same command to resume.", error=True)
                raise
        status = result.status
        if not len(result):
            problem = f"No region has an estimate. {status.index[0]}: {status.reason.iloc[0]}"
            raise InputError(problem) if (status.status == NO_ESTIMATE).all() else OSError(problem)
        summary = result.summary()
        latest = pd.Series({name: result[name]._latest(summary.loc[name]).R for name in result})
        R = summary.R.unstack().loc[latest.sort_values(ascending=False).index]
        files: dict[str, str | bytes] = {
            "rt.csv": as_csv(summary.swaplevel()),
            "status.csv": as_csv(status),
            "rt.png": plots.heat_map_png(R),
            "report.html": report.regions_page(result, R, table.attrs["reading"], command),
        }
        forecasts = {name: _forecast(result[name], days) for name in result} if days else {}
        if any(forecast is not None for forecast in forecasts.values()):
            files["forecast.csv"] = as_csv(pd.concat(forecasts, names=["region", "date"]).swaplevel())
        outputs.write(out, files, result)
        # After a failure they stay, so that a second run fits only the regions that failed.
        if FAILED not in set(status.status):
            for file in checkpoint.glob(f"*{SUFFIX}"):
                file.unlink()
            with suppress(OSError):
                checkpoint.rmdir()
    say(result)
    say("The highest latest R:" if len(R) > _MOST_LISTED else "The latest R:")
    for name in R.index[:_MOST_LISTED]:
        fit = result[name]
        answer = fit._answer(summary.loc[name])[0]
        say(f"  {name}: {answer}" + (" It has a warning: see status.csv." if fit.warnings else ""))


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start it, or correct the address."
        ) from None
