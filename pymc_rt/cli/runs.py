"""From a plan to a folder of results and an answer in words."""

import gc
import json
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_rt as rt
from pymc_rt.cli import outputs
from pymc_rt.cli.job import Run
from pymc_rt.cli.outputs import as_csv, say
from pymc_rt.cli.plan import Plan
from pymc_rt.cli.submission import hub_file
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError, ReliabilityWarning, within
from pymc_rt.estimation.result import Result, answers_in
from pymc_rt.estimation.workers import SUFFIX, Client
from pymc_rt.report.backtest import backtest_page
from pymc_rt.report.changes import Answer, Answers
from pymc_rt.report.latest import FAILED, NO_ESTIMATE
from pymc_rt.report.view import View
from pymc_rt.tools.files import shown_source

_SECONDS_TO_CONNECT = 15
# A page looks further ahead than forecast.csv does, unless --forecast sets both.
_DAYS_ON_A_PAGE = 28


def estimate(plan: Plan) -> None:
    run, out = plan.run, plan.out
    with _resumable(plan) as workers:
        # Read before any fitting, so that a wrong path is refused at once.
        with within(run.where_given("previous")):
            earlier = None if run.previous is None else answers_in(run.previous)
        files: dict[str, str | bytes] = {}
        result: Result
        if run.several:
            result = regions = rt.estimate_regions(plan.data, **plan.options | workers)
            _require_some(regions.status, "No region has an estimate.")
            files["status.csv"] = as_csv(regions.status)
        else:
            # The answer lists them.
            with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
                result = rt.estimate(plan.data, **plan.options)
        if earlier is not None:
            with within(run.where_given("previous")):
                earlier = result._compared_with(_unless_a_rerun(earlier, result, str(run.previous), out))
            files[outputs.COMPARED_WITH] = json.dumps(earlier)
        usual = next(iter(result._fits.values())).inputs.method.default_forecast
        days = _days_ahead(run, _DAYS_ON_A_PAGE if usual else 0)
        shown = result._shown(days, run.transmission, earlier, plan.subject)
        files |= {"report.html": shown.page, "rt.png": shown.chart}
        files["latest.csv"] = as_csv(result._latest(shown.rows, earlier))
        files |= _tables(result, _days_ahead(run, 0 if run.several else usual), run, plan.names)
        outputs.write(out, files | hub_file(result, run), result.save)
        if run.several:
            _clear_checkpoints(out, regions.status)
    say("\n".join(shown.lines))


def _days_ahead(run: Run, usual: int) -> int:
    return (usual or WEEK * (run.transmission is not None)) if run.forecast is None else run.forecast


def _unless_a_rerun(earlier: Answers, result: Result, previous: str, out: Path) -> Answers:
    """A rerun would compare this week with itself, so it takes what the first run was compared with."""
    kept = out / outputs.COMPARED_WITH
    is_replaced = Path(previous).resolve() in (out.resolve(), (out / "posterior.nc").resolve())
    if is_replaced and kept.exists() and _last_day(earlier) == _last_day(answers_in(result)):
        return {name: row and Answer(*row) for name, row in json.loads(kept.read_bytes()).items()}
    return earlier


def _last_day(answers: Answers) -> object:
    return max(answer.last_day for answer in answers.values() if answer)


def _tables(result: Result, days: int, run: Run, signals: Sequence[str | None]) -> dict[str, str]:
    """By file name. Of the run's `signals`, a region may lack any but the first."""
    tables = defaultdict[str, dict[Hashable, pd.DataFrame]](dict)
    for name, fit in result._fits.items():
        try:
            first, has_forecast = View(fit, days, run.transmission), days > 0
        except InputError as error:
            say(f"No forecast for {name or 'this series'}. {error}", error=True)
            first, has_forecast = View(fit), False
        for view in first.signals:
            number = 0 if view is first else signals.index(view.label)
            tables[outputs.file_of("rt", number, view.label)][name] = view.summary
            if view.forecast is not None:
                tables[outputs.file_of("forecast", number, view.label)][name] = view.forecast
            elif has_forecast:
                say(f"No forecast for {view.label}.", error=True)
        if not first.effects.empty:
            tables["effects.csv"][name] = first.effects
    return {
        file: as_csv(pd.concat(parts, names=["region"]).swaplevel() if run.several else parts[name])
        for file, parts in tables.items()
    }


def backtest(plan: Plan, dates: int | None, weeks: int) -> None:
    with _resumable(plan) as workers:
        test = rt.backtest(plan.data, dates=dates, weeks=weeks, **plan.options | workers)
        _require_some(test.estimates, "No fit gave an estimate.")
        scores = pd.concat([test.scores(), test.scores("horizon")]).rename_axis("horizon")
        page = backtest_page(test._view, plan.subject)
        files: dict[str, str | bytes] = {"report.html": page, "scores.csv": as_csv(scores)}
        for name in ("forecasts", "quantiles", "estimates"):
            files[f"{name}.csv"] = as_csv((table := getattr(test, name)).set_index(table.columns[0]))
        outputs.write(plan.out, files)
        _clear_checkpoints(plan.out, test.estimates)
    say(test)


def _require_some(fits: pd.DataFrame, problem: str) -> None:
    """It is bad input if that is why every fit gave none."""
    if fits.status.isin((NO_ESTIMATE, FAILED)).all():
        kind = InputError if (fits.status == NO_ESTIMATE).all() else OSError
        raise kind(f"{problem} The first reason: {fits.reason.iloc[0]}")


@contextmanager
def _resumable(plan: Plan) -> Iterator[dict[str, Any]]:
    """Takes the folder, and gives the arguments for workers and checkpoints."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    checkpoints, address = plan.out / outputs.CHECKPOINTS, plan.run.scheduler
    with outputs.prepared(plan.out), nullcontext() if address is None else _client(address) as executor:
        try:
            yield {"executor": executor, "jobs": plan.run.jobs, "checkpoint": checkpoints}
        except KeyboardInterrupt:
            if checkpoints.exists():
                say("The finished fits are kept. Run the same command to resume.", error=True)
            raise


def _clear_checkpoints(out: Path, fits: pd.DataFrame) -> None:
    """After a failure they stay, so that a second run makes only the fits that failed."""
    if FAILED not in set(fits.status):
        for file in (out / outputs.CHECKPOINTS).glob(f"*{SUFFIX}"):
            file.unlink()


def _client(address: str) -> AbstractContextManager[Client]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {shown_source(address)}. Start one there.") from None
