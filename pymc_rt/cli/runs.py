"""From a plan to a folder of results and an answer in words."""

import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_rt as rt
from pymc_rt.cli import outputs
from pymc_rt.cli.outputs import say
from pymc_rt.cli.plan import Plan
from pymc_rt.cli.run import Run
from pymc_rt.cli.submission import hub_file
from pymc_rt.data.fit import Fit
from pymc_rt.data.record import Source, with_source_of
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError, ReliabilityWarning, within
from pymc_rt.estimation import previous
from pymc_rt.estimation.regions.checkpoints import SUFFIX
from pymc_rt.estimation.regions.result import RegionalEstimates, fits_of, latest_of, overview_of
from pymc_rt.estimation.regions.workers import Client
from pymc_rt.estimation.result import fit_of
from pymc_rt.report import latest, pages, words
from pymc_rt.report.backtest import backtest_page
from pymc_rt.report.changes import Answer, Answers, Change, comparable
from pymc_rt.report.charts import estimate_pngs
from pymc_rt.report.latest import FAILED, NO_ESTIMATE
from pymc_rt.report.regions import Overview
from pymc_rt.report.tables import as_csv
from pymc_rt.report.view import View
from pymc_rt.tools.files import shown_source

_SECONDS_TO_CONNECT = 15
_MOST_LISTED = 10
# A page looks further ahead than forecast.csv does, unless --forecast sets both.
_DAYS_ON_A_PAGE = 28


@contextmanager
def _comparing(plan: Plan, run: Run, out: Path) -> Iterator[Callable[[Answers], Answers | None]]:
    """Takes the folder, and gives a function from this run's answers to those to compare them with."""
    with outputs.prepared(out):
        if run.previous is None:
            yield lambda now: None
            return
        origin, kept = run.origins.get("previous", "--previous"), out / outputs.COMPARED_WITH
        # Read before any fitting, so that a wrong path is refused at once.
        with within(origin):
            earlier = previous.earlier_answers(run.previous, names := _names(plan, run))
        is_replaced = previous.file_of(run.previous).resolve() == (out / "posterior.nc").resolve()

        def compared_with(now: Answers) -> Answers:
            chosen = earlier
            # A rerun would compare this week with itself, so it takes what the first run was compared with.
            if is_replaced and kept.exists() and _last_day(earlier) == _last_day(now):
                chosen = {name: row and Answer(*row) for name, row in json.loads(kept.read_bytes()).items()}
            if len(now) == 1:
                chosen = dict.fromkeys(now, chosen.get(names[0]) or chosen.get(*now))
            with within(origin):
                return comparable(chosen, now)

        yield compared_with


def _last_day(answers: Answers) -> object:
    return max(answer.last_day for answer in answers.values() if answer)


def _kept_for_a_rerun(earlier: Answers | None) -> dict[str, str | bytes]:
    return {} if earlier is None else {outputs.COMPARED_WITH: json.dumps(earlier)}


def _names(plan: Plan, run: Run) -> list[str]:
    """Those that the result will have. A lone signal may have one of its own."""
    if run.several:
        return [place or "count" for place in plan.places]
    return [plan.places[0] if list(plan.names) == [None] else ""]


def _described(plan: Plan) -> Any:
    """The data. A hub's header does not say what is counted, but the file's name or the rows chosen may."""
    if Source.of(plan.data).header.casefold() in ("value", "observation"):
        return with_source_of(plan.data, plan.data, header=" ".join(plan.subject.signals))
    return plan.data


def one_place(plan: Plan, run: Run, out: Path, command: str) -> None:
    with _comparing(plan, run, out) as compared_with:
        with warnings.catch_warnings():
            # The answer lists them.
            warnings.simplefilter("ignore", ReliabilityWarning)
            result = rt.estimate(_described(plan), **plan.options)
        fit, headlines = fit_of(result), compared_with(result._answers())
        earlier = (headlines or {}).get(fit.inputs.name)
        view = View.for_a_page(fit, _days_on_a_page(fit, run), run.transmission)
        charts, change = estimate_pngs(view), Change.of(view, earlier)
        row = latest.row_of(view) | ({} if headlines is None else latest.since_row(view.summary, earlier))
        files: dict[str, str | bytes] = {
            "rt.png": charts[0],
            "report.html": pages.estimate_page(view, charts, change, plan.subject, plan.reading, command),
            "latest.csv": as_csv(latest.latest_table({view.name: row}, headlines is not None)),
        }
        tabled = _view(fit, _days_ahead(run, fit.inputs.method.default_forecast), run)
        files |= {name: as_csv(table) for name, table in _tables(tabled, plan.names)}
        files |= hub_file(lambda: [(fit.inputs.name, fit)], run)
        outputs.write(out, files | _kept_for_a_rerun(headlines), result.save)
    say(words.account(view))
    if change is not None:
        say(change)
    if run.transmission is not None and view.future is not None:
        say("\n".join([words.forecast(view), *words.averted(view)]))


def _days_ahead(run: Run, usual: int) -> int:
    return (usual or WEEK * (run.transmission is not None)) if run.forecast is None else run.forecast


def _days_on_a_page(fit: Fit, run: Run) -> int:
    return _days_ahead(run, _DAYS_ON_A_PAGE if fit.inputs.method.default_forecast else 0)


def _view(fit: Fit, days: int, run: Run) -> View:
    try:
        view = View(fit, days, run.transmission)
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


def _files_of(
    result: RegionalEstimates, overview: Overview, plan: Plan, run: Run, command: str
) -> dict[str, str | bytes]:
    tables = defaultdict[str, dict[Hashable, pd.DataFrame]](dict)
    for name, fit in fits_of(result):
        for file, table in _tables(_view(fit, _days_ahead(run, 0), run), plan.names):
            tables[file][name] = table
    files: dict[str, str | bytes] = {
        "status.csv": as_csv(result.status),
        "latest.csv": as_csv(latest_of(result, overview.rows, overview.earlier)),
        "rt.png": overview.heat_map_png,
        "report.html": overview.page(len(result.borders), plan.subject, plan.reading, command),
    }
    for file, parts in tables.items():
        files[file] = as_csv(pd.concat(parts, names=["region"]).swaplevel())
    return files


@contextmanager
def _resumable(out: Path, run: Run) -> Iterator[dict[str, Any]]:
    """The arguments for workers and checkpoints."""
    with _client(run.scheduler) as executor:
        try:
            yield {"executor": executor, "checkpoint": out / outputs.CHECKPOINTS}
        except KeyboardInterrupt:
            say("The finished fits are kept. Run the same command to resume.", error=True)
            raise


def _clear_checkpoints(out: Path, statuses: pd.Series) -> None:
    """After a failure they stay, so that a second run makes only the fits that failed."""
    if FAILED not in set(statuses):
        for file in (out / outputs.CHECKPOINTS).glob(f"*{SUFFIX}"):
            file.unlink()


def past_dates(plan: Plan, run: Run, out: Path, command: str, dates: int | None, weeks: int) -> None:
    with outputs.prepared(out), _resumable(out, run) as workers:
        options: dict[str, Any] = plan.options | {"jobs": run.jobs} | workers
        test = rt.backtest(plan.data, dates=dates, weeks=weeks, **options)
        if test.estimates.R.isna().all():
            problem = f"No fit gave an estimate. {test.estimates.reason.iloc[0]}"
            raise InputError(problem) if (test.estimates.status == NO_ESTIMATE).all() else OSError(problem)
        files: dict[str, str | bytes] = {
            "report.html": backtest_page(test._view, plan.subject, plan.reading, command)
        }
        for name in ("forecasts", "quantiles", "estimates"):
            files[f"{name}.csv"] = as_csv((table := getattr(test, name)).set_index(table.columns[0]))
        files["scores.csv"] = as_csv(
            pd.concat([test.scores(), test.scores("horizon")]).rename_axis("horizon")
        )
        outputs.write(out, files)
        _clear_checkpoints(out, test.estimates.status)
    say(test)


def all_regions(plan: Plan, run: Run, out: Path, command: str) -> None:
    with _comparing(plan, run, out) as compared_with, _resumable(out, run) as workers:
        result = rt.estimate_regions(_described(plan), **plan.options | workers)
        status = result.status
        if not len(result):
            problem = f"No region has an estimate. {status.index[0]}: {status.reason.iloc[0]}"
            raise InputError(problem) if (status.status == NO_ESTIMATE).all() else OSError(problem)
        earlier = compared_with(result._answers())
        days = _days_on_a_page(next(fits_of(result))[1], run)
        overview = overview_of(result, days, run.transmission, earlier)
        files = _files_of(result, overview, plan, run, command)
        files |= _kept_for_a_rerun(earlier)
        outputs.write(out, files | hub_file(lambda: fits_of(result), run), result.save)
        _clear_checkpoints(out, status.status)
    say(result)
    say(" ".join(overview.headline[:-1]))
    if (total := overview.total) is not None:
        peak = [total.peak.sentence] if total.peak else []
        say(" ".join([f"The total, {total.name}:", *total.outlook, *peak, *total.averted]))
        for warning in total.warnings:
            say(f"Warning: {warning}")
    say("The places, with the highest burden and chance of a rise first:")
    for place in overview.places[:_MOST_LISTED]:
        warned = " It has a warning: see status.csv." * bool(place.warnings)
        say(f"  {place.name}: {place.answer[0]}{warned}")


def _client(address: str | None) -> AbstractContextManager[Client | None]:
    if address is None:
        return nullcontext()
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {shown_source(address)}. Start it, or correct the address."
        ) from None
