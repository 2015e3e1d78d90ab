"""From the options and the signals' files to the arguments of `estimate` or `estimate_regions`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.cli.outputs import say
from pymc_rt.cli.run import Run, serial_interval
from pymc_rt.cli.sources import Contents, SignalFile
from pymc_rt.cli.submission import check_hub_options, check_hub_targets
from pymc_rt.data.holidays import read_holidays
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError, within
from pymc_rt.options.table import FitOptions
from pymc_rt.reading import read_pairs
from pymc_rt.reading.column import Column
from pymc_rt.reading.covariates import read_covariates
from pymc_rt.reading.messages import listing, option, quoted
from pymc_rt.reading.numbers import NumberStyle, is_numeric, parse_numbers
from pymc_rt.reading.places import place_of
from pymc_rt.reading.side_files import read_holiday_file
from pymc_rt.reading.tables import find_table, read_grid
from pymc_rt.report.words import Subject
from pymc_rt.simulation import simulate
from pymc_rt.tools.arrays import Array

if TYPE_CHECKING:
    from pymc_rt.data.signal import Data, Signal
    from pymc_rt.estimation.regions.tasks import Regions


# Those of the demonstration.
_DAYS, _FIRST_R, _LAST_R = 84, 1.25, 0.85
_SILENT, _CAUGHT_UP, _BACKLOG = ["2024-12-25", "2024-12-26"], "2024-12-27", "2024-12-03"


class Plan(NamedTuple):
    data: "Data | Regions | dict[pd.Timestamp, Data | Regions]"
    options: dict[str, Any]
    # How the files were read.
    reading: str
    # Those of the signals, if there are several.
    names: Sequence[str | None] = ()
    subject: Subject = Subject()
    # Those of the places, which are "" where the file names none.
    places: Sequence[str] = ("",)


def planned(run: Run, sources: Sequence[SignalFile], is_backtest: bool = False) -> Plan:
    """A backtest's data are a dict by the dates of the snapshots, if the first file stacks some."""
    _check(run, sources, is_backtest)
    with within(next((run.origins[key] for key in run.origins if key.startswith("si_")), "")):
        options: dict[str, Any] = {"serial_interval": serial_interval(run)}
    options |= FitOptions.among(vars(run))
    options["random_seed"] = run.seed
    contents, accounts = [], []
    for source in sources:
        contents.append(content := source.read(is_backtest, all_places=run.several))
        accounts.append(f"{source.name or source.file_name}: " * bool(source.origin) + content.reading)
        say(accounts[-1], error=True)
        _check_places(run, source, content, contents[0])
    first, places = contents[0], list(contents[0].places)
    if not is_backtest:
        check_hub_targets(run, first)
    if (imported := first.imported) is not None:
        options["imported"] = (
            imported.to_frame(places[0] or "count") if run.several and imported.ndim == 1 else imported
        )
    if run.several:
        options |= {"neighbours": run.neighbours and read_pairs(run.neighbours), "jobs": run.jobs}
    if run.total is not None:
        options["total"] = _total_among(run.total, first)
    if run.population is not None:
        with within(run.origins.get("population", "--population")):
            options["population"] = _populations(run.population, first)
    if run.predictors or run.predictor_files:
        options["predictors"] = _predictors(run, sources[0].region or places[0], is_backtest, accounts)
    options |= _shared_files(run, sources[0], places, accounts)
    source, names = sources[0], _names(sources, contents, run.several)
    # A Signal means the latent method, which plain counts are not to be forced into.
    is_plain = not source.origin and source.kind != "level" and not source.effects
    if is_plain:
        options |= {"delay": source.delay, "truncation": source.truncation}
    if is_plain and source.learns_truncation:
        triangles = {place or "count": series.triangle for place, series in first.places.items()}
        if (total := options.get("total")) is not None and total not in triangles:
            triangles[total] = _sum_of(list(triangles.values()))
        options["truncation"] = triangles if run.several else triangles[places[0] or "count"]

    def data_in(contents: Sequence[Contents]) -> "Data | Regions":
        if is_plain and (counts := contents[0].counts) is not None:
            return counts.to_frame() if run.several and counts.ndim == 1 else counts
        if run.several:
            return {
                place or "count": _signals(sources, contents, names, place) for place in contents[0].places
            }
        return _signals(sources, contents, names, None)

    data = {day: data_in([_published_by(day, each) for each in contents]) for day in first.snapshots}
    subject = _subject(run, sources, contents)
    return Plan(data or data_in(contents), options, "\n".join(accounts), names, subject, places)


def _total_among(name: str, contents: Contents) -> str:
    """The place of that name or code, if there is one."""
    found = (place for place, series in contents.places.items() if name in (place_of(series.values) or ()))
    return next(found, name)


def _sum_of(triangles: Sequence[Any]) -> pd.DataFrame:
    total = pd.concat(triangles).groupby(level=0).sum(min_count=1)
    total.attrs = triangles[0].attrs
    return total


def _populations(file: str, contents: Contents) -> dict[str, float]:
    """The places are looked for in the column that has the most of their names or codes."""
    grid = read_grid(file, [])
    columns = find_table(grid, None, [])
    labels = {place: [place, *(place_of(series.values) or ())] for place, series in contents.places.items()}

    def rows_in(column: Column) -> dict[str, Array]:
        rows = {
            place: np.flatnonzero(np.any([column.rows_of_place(name) for name in names], axis=0))
            for place, names in labels.items()
        }
        return {place: found for place, found in rows.items() if len(found)}

    key = max(columns, key=lambda column: len(rows_in(column)))
    if not (rows := rows_in(key)):
        raise InputError(
            f"It has none of the places, such as {listing(labels, 3)}. Use their names or codes."
        )
    if repeated := [place for place, found in rows.items() if len(found) > 1]:
        raise InputError(f"It has several rows for {listing(repeated, 3)}. Keep one for each place.")
    numeric = [column for column in columns if column is not key and is_numeric(column)]
    named = [column for column in numeric if column.name.casefold() == "population"]
    if len(choices := named or (numeric if len(columns) == 2 else [])) != 1:
        raise InputError("It needs one column of numbers that is headed 'population'. Head the sizes so.")
    sizes = parse_numbers(choices[0], NumberStyle(delimiter=grid.delimiter), [])
    return {place: float(sizes[row]) for place, (row,) in rows.items() if not np.isnan(sizes[row])}


def _predictors(run: Run, place: str, is_backtest: bool, accounts: list[str]) -> dict[str, object]:
    """Read as levels, since they are on any scale. One place takes its own rows from a file of several."""

    def values_in(contents: Contents) -> pd.Series | pd.DataFrame:
        series = {name: own.values.groupby(level=0).mean() for name, own in contents.places.items()}
        is_shared = len(series) == 1 and (not run.several or "" in series)
        return next(iter(series.values())) if is_shared else pd.DataFrame(series)

    found: dict[str, object] = {}
    flagged = [SignalFile(file=file, kind="level", origin="--predictor") for file in run.predictors]
    for number, source in enumerate([*run.predictor_files, *flagged], 1):
        contents = source.read(with_snapshots=is_backtest)
        if len(contents.places) > 1 and not run.several:
            if not place:
                raise InputError(
                    f"{source.origin}: The file has several places, and the counts name none. Keep one."
                )
            contents = replace(source, region=place).read(with_snapshots=is_backtest)
        name = source.name or source.file_name
        snapshots = {day: values_in(snapshot) for day, snapshot in contents.snapshots.items()}
        found[f"{name} {number}" if name in found else name] = snapshots or values_in(contents)
        accounts.append(f"The predictor {name}: {contents.reading}")
        say(accounts[-1], error=True)
    return found


def _published_by(day: pd.Timestamp, content: Contents) -> Contents:
    """A file without snapshots is left for the backtest to cut. One whose first is later has nothing yet."""
    earlier = [each for own, each in content.snapshots.items() if own <= day]
    return earlier[-1] if earlier else content._replace(places={}) if content.snapshots else content


def _subject(run: Run, sources: Sequence[SignalFile], contents: Sequence[Contents]) -> Subject:
    signals = []
    for source, content in zip(sources, contents, strict=True):
        what = source.name or (quoted(content.header) if content.header else "the cases")
        chosen = "".join(f", where {name} is {quoted(value)}" for name, value in (source.where or {}).items())
        signals.append(f"{what} in {source.file_name}{chosen}")
    return Subject(run.title, run.disease_name, signals)


def _check(run: Run, sources: Sequence[SignalFile], is_backtest: bool) -> None:
    check_hub_options(run)
    if run.transmission is not None and (run.forecast == 0 or not 0 <= run.transmission < float("inf")):
        raise InputError(
            "--transmission is a factor on the forecast's R, such as 0.8. It needs --forecast above 0."
        )
    if any(each.strata for each in sources) and (not run.all_regions or len(sources) > 1):
        raise InputError(f"Several {option('count')} are strata, which need --all-regions and one signal.")
    if run.total is not None and (is_backtest or not run.several):
        raise InputError("--total is for an estimate of all the places. Add --all-regions, or leave it out.")
    if run.population is not None and not run.several:
        raise InputError(
            "--population gives the rates of several places. Add --all-regions, or leave it out."
        )
    if run.scheduler is not None and (run.jobs is not None or not (run.several or is_backtest)):
        raise InputError("--scheduler needs --all-regions, and takes the place of --jobs.")
    for source in sources if run.several else ():
        with within(source.origin):
            if source.region is not None and not source.strata:
                raise InputError(
                    f"{option('region')} picks one place, so it cannot go with --all-regions or --neighbours."
                )
            if source.learns_truncation and is_backtest:
                raise InputError(
                    f"{option('report_date')} and {option('as_of')} are for one place in a backtest, so they "
                    "cannot go with --all-regions or --neighbours. Drop one."
                )


def _check_places(run: Run, source: SignalFile, content: Contents, first: Contents) -> None:
    places = list(content.places)
    with within(source.origin):
        if len(places) > 1 and not run.several:
            remedy = "Add --region or --all-regions."
            if source.origin:
                remedy = "Choose one with the key 'region', and give any other its own [[signal]]."
            raise InputError(f"The file has {len(places)} places, such as {listing(places[:3])}. {remedy}")
        if run.several and (strangers := [place for place in places if place not in first.places]):
            if len(strangers) == len(places):
                raise InputError(
                    f"It has none of the first signal's places ({listing(first.places, 3)}). Spell them "
                    f"alike, or name their column with {option('region_column')}."
                )
            say(f"Warning: the first signal lacks {listing(strangers, 5)}, which are left out.", error=True)


def _shared_files(run: Run, first: SignalFile, places: list[str], accounts: list[str]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if run.covariates is not None:
        with within(run.origins.get("covariates", "--covariates")):
            tables = read_covariates(run.covariates, first.request, places)
        by_region = {place or "count": table for place, table in tables.items()}
        options["covariates"] = by_region if run.several else tables[places[0]]
        accounts.append(f"Read the covariates {listing(tables[places[0]].columns)}.")
        say(accounts[-1], error=True)
    with within(run.origins.get("holidays", "--holidays")):
        if run.holiday_file is None:
            return options | {"holidays": read_holidays(run.holidays)}
        days, column = read_holiday_file(run.holiday_file, first.request)
    marked = f", those that {quoted(column)} marks" if column else ""
    accounts.append(
        f"Read the holidays{marked}: {len(days)}, from {min(days):%Y-%m-%d} to {max(days):%Y-%m-%d}."
    )
    say(accounts[-1], error=True)
    return options | {"holidays": days}


def _signals(
    sources: Sequence[SignalFile],
    contents: Sequence[Contents],
    names: Sequence[str | None],
    place: str | None,
) -> "list[Signal]":
    """Those that a place has. None is each file's only place."""
    from pymc_rt.data.signal import Signal

    signals = []
    for source, content, name in zip(sources, contents, names, strict=True):
        own = next(iter(content.places.values()), None) if place is None else content.places.get(place)
        if own is None:
            continue
        with within(", ".join(filter(None, [source.origin, place]))):
            signals.append(
                Signal(
                    own.values, kind=source.kind or "count", delay=source.delay, effects=own.effects,
                    truncation=source.truncation if own.triangle is None else own.triangle,
                    limit=own.limit, maximum=content.maximum, steady=source.steady, name=name,
                )
            )  # fmt: skip
    return signals


def _names(sources: Sequence[SignalFile], contents: Sequence[Contents], several: bool) -> list[str | None]:
    """Of several, one with no name takes the first of its column, file and place that tells it apart."""
    if len(sources) == 1:
        return [sources[0].name]
    choices = [
        [source.count, Path(source.file_name).stem, next(iter(content.places)) * (not several)]
        for source, content in zip(sources, contents, strict=True)
    ]
    taken, names = [source.name for source in sources], list[str | None]()
    for number, (source, own) in enumerate(zip(sources, choices, strict=True), 1):
        others = taken + [name for each in choices if each is not own for name in each]
        names.append(source.name or next((n for n in own if n and n not in others), f"signal {number}"))
    return names


def demonstration() -> Plan:
    """A simulated wave of influenza, whose reports have the faults that real ones do."""
    interval, delay = SerialInterval.of("influenza"), Delay.incubation("influenza") + Delay.gamma(2, 1.5)
    R = np.interp(np.arange(_DAYS), [35, 63], [_FIRST_R, _LAST_R])
    counts = simulate(
        R,
        cases=250,
        faults="weekday",
        serial_interval=interval,
        delay=delay,
        start="2024-11-04",
        random_seed=0,
    )["count"].rename("a simulated town")
    counts[_BACKLOG] += 900
    counts[_CAUGHT_UP] += counts[_SILENT].sum()
    counts[_SILENT] = 0
    reading = (
        f"Simulated influenza, whose true R falls from {_FIRST_R} to {_LAST_R}. The reports have a weekday "
        f"pattern, a backlog of 900 old cases on {_BACKLOG}, and two silent days at Christmas."
    )
    options = {"serial_interval": interval, "delay": delay, "random_seed": 0}
    return Plan(counts, options, reading, subject=Subject(disease="influenza", signals=["simulated cases"]))
