"""From the options and the signals' files to the arguments of `estimate` or `estimate_regions`."""

import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_rt.cli.job import Run
from pymc_rt.cli.outputs import protect_inputs, say
from pymc_rt.cli.sources import Contents, SignalFile
from pymc_rt.cli.submission import check_hub_options, check_hub_targets
from pymc_rt.data.holidays import read_holidays
from pymc_rt.data.record import Source, with_source_of
from pymc_rt.data.signal import Signal
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval, papers_interval_unless
from pymc_rt.errors import InputError, within
from pymc_rt.options import OPTIONS, FitOptions
from pymc_rt.reading.column import Column, NumberStyle
from pymc_rt.reading.messages import listing, option, quoted
from pymc_rt.reading.records import UNNAMED
from pymc_rt.reading.request import Request
from pymc_rt.reading.side_files import is_code, read_covariates, read_holiday_file, read_pairs, read_weights
from pymc_rt.reading.tables import find_table, read_grid
from pymc_rt.report.words import Subject
from pymc_rt.simulation import simulate
from pymc_rt.tools.arrays import Array

# An option has no effect without one of these others.
_NEEDS = {
    "total": ("all_regions", "neighbours"),
    "population": ("all_regions", "neighbours"),
    "hub_model": ("hub_target",),
    "hub_date": ("hub_target", "hub_config"),
    "hub_current_horizon": ("hub_config",),
}


class Plan:
    """Reads the files. A backtest's `data` are a dict by the dates of the snapshots, if there are any.

    `options` are the other arguments, and `names` are the signals'.
    """

    def __init__(self, run: Run, out: Path, command: str, is_backtest: bool = False) -> None:
        protect_inputs(out, run.files)
        _check(run, is_backtest)
        self.run, self.out, self._is_backtest = run, out, is_backtest
        self.subject = Subject(run.title, run.disease_name, command=command)
        with within(next((run.origins[key] for key in run.origins if key.startswith("si_")), "")):
            interval = _serial_interval(run)
        contents: list[Contents] = []
        for source in run.signals:
            contents.append(source.read(is_backtest, all_places=run.several))
            self.tell(f"{source.name or source.file_name}: " * bool(source.origin) + contents[-1].reading)
            with within(source.origin):
                _check_places(run, source, contents[-1], contents[0])
        source, first = run.signals[0], contents[0]
        if not is_backtest:
            check_hub_targets(run, first)
        self.names = _names(run.signals, contents, run.several)
        self.subject = self.subject._replace(signals=list(map(_described, run.signals, contents)))
        # A Signal means the latent method, which plain counts are not to be forced into.
        self._is_plain = not source.origin and source.kind != "level" and not source.effects
        self.options: dict[str, Any] = FitOptions.among(vars(run)) | self._of_places(first)
        self.options |= {"serial_interval": interval, "random_seed": run.seed, "holidays": self._holidays()}
        self.options["progressbar"] = sys.stderr.isatty()
        published = {day: [content.published_by(day) for content in contents] for day in first.snapshots}
        self.data = {day: self._data(published[day]) for day in published} or self._data(contents)

    def tell(self, account: str) -> None:
        self.subject = self.subject._replace(reading=f"{self.subject.reading}\n{account}".lstrip("\n"))
        say(account, error=True)

    def _data(self, contents: Sequence[Contents]) -> Any:
        if not self._is_plain or (counts := contents[0].counts) is None:
            places = contents[0].places if self.run.several else [None]
            return self._by_region({place or "": self._signals(contents, place) for place in places})
        # A hub's header does not say what is counted, but the file's name or the rows chosen may.
        if Source.of(counts).header.casefold() in ("value", "observation") and not self._is_backtest:
            counts = with_source_of(counts, counts, header=" ".join(self.subject.signals))
        return counts.to_frame() if self.run.several and counts.ndim == 1 else counts

    def _by_region(self, by_place: dict[str, Any]) -> Any:
        """As `estimate_regions` takes it, or else the one place's."""
        if self.run.several:
            return {place or UNNAMED: value for place, value in by_place.items()}
        return next(iter(by_place.values()))

    def _signals(self, contents: Sequence[Contents], place: str | None) -> list[Signal]:
        """Those that a place has. None is each file's only place."""
        signals = []
        for source, content, name in zip(self.run.signals, contents, self.names, strict=True):
            series = next(iter(content.places.values()), None) if place is None else content.places.get(place)
            if series is None:
                continue
            with within(", ".join(filter(None, [source.origin, place]))):
                signal = Signal(
                    series.values, kind=source.kind or "count", delay=source.delay, effects=series.effects,
                    truncation=source.truncation if series.triangle is None else series.triangle,
                    limit=series.limit, maximum=content.maximum, steady=source.steady, name=name,
                )  # fmt: skip
            signals.append(signal)
        return signals

    def _of_places(self, first: Contents) -> dict[str, Any]:
        """The arguments that depend on the first signal's places."""
        run, source, places = self.run, self.run.signals[0], list(first.places)
        options: dict[str, Any] = {"imported": first.imported}
        if run.several and isinstance(first.imported, pd.Series):
            options["imported"] = first.imported.to_frame(places[0] or UNNAMED)
        if run.neighbours is not None:
            options["neighbours"] = read_pairs(run.neighbours)
        if run.total is not None:
            named = (place for place in places if run.total in first.labels(place))
            options["total"] = next(named, run.total)
        if run.population is not None:
            with within(run.where_given("population")):
                options["population"] = _populations(run.population, first)
        options["predictors"] = self._predictors(source.region or places[0])
        if run.covariates is not None:
            with within(run.where_given("covariates")):
                tables = read_covariates(run.covariates, source.request, places)
            options["covariates"] = self._by_region(tables)
            self.tell(f"Read the covariates {listing(tables[places[0]].columns)}.")
        if self._is_plain:
            options |= {"delay": source.delay, "truncation": source.truncation}
        if self._is_plain and source.learns_truncation:
            triangles = {place: series.triangle for place, series in first.places.items()}
            if run.total is not None and options["total"] not in triangles:
                summed = pd.concat(triangles.values()).groupby(level=0).sum(min_count=1)
                triangles[run.total] = with_source_of(triangles[places[0]], summed)
            options["truncation"] = self._by_region(triangles)
        return options

    def _predictors(self, place: str) -> dict[str, object]:
        """Read as levels, since they are on any scale. One place takes its rows from a file of several."""

        def values_in(contents: Contents) -> pd.Series | pd.DataFrame:
            means = {name: series.values.groupby(level=0).mean() for name, series in contents.places.items()}
            is_shared = len(means) == 1 and (not self.run.several or "" in means)
            return next(iter(means.values())) if is_shared else pd.DataFrame(means)

        found: dict[str, object] = {}
        for number, source in enumerate(self.run.predictor_files, 1):
            contents = source.read(self._is_backtest)
            if len(contents.places) > 1 and not self.run.several:
                if not place:
                    raise InputError(f"{source.origin}: The counts name none of its places. Keep one.")
                contents = replace(source, region=place).read(self._is_backtest)
            name = source.name or source.file_name
            snapshots = {day: values_in(snapshot) for day, snapshot in contents.snapshots.items()}
            found[f"{name} {number}" if name in found else name] = snapshots or values_in(contents)
            self.tell(f"The predictor {name}: {contents.reading}")
        return found

    def _holidays(self) -> object:
        given = self.run.holidays
        with within(self.run.where_given("holidays")):
            if not isinstance(given, str) or is_code(given, Path()):
                return read_holidays(given)
            days, column = read_holiday_file(given, self.run.signals[0].request)
        marked = f", those that {quoted(column)} marks" if column else ""
        span = f"from {min(days):%Y-%m-%d} to {max(days):%Y-%m-%d}"
        self.tell(f"Read the holidays{marked}: {len(days)}, {span}.")
        return days


def _check(run: Run, is_backtest: bool) -> None:
    for name, others in _NEEDS.items():
        if getattr(run, name) is not None and not any(getattr(run, other) for other in others):
            raise InputError(f"{OPTIONS[name].flag} goes with {OPTIONS[others[0]].flag}. Add that too.")
    check_hub_options(run)
    if run.transmission is not None and (run.forecast == 0 or not 0 <= run.transmission < float("inf")):
        raise InputError("--transmission is a factor on R, such as 0.8. It needs --forecast above 0.")
    if any(source.strata for source in run.signals) and (not run.all_regions or len(run.signals) > 1):
        raise InputError(f"Several {option('count')} are strata, which need --all-regions and one signal.")
    if run.total is not None and is_backtest:
        raise InputError("A backtest has no total. Leave it out.")
    if run.scheduler is not None and (run.jobs is not None or not (run.several or is_backtest)):
        raise InputError("--scheduler needs --all-regions, and takes the place of --jobs.")
    for source in run.signals if run.several else ():
        of_one_place = source.given("report_date", "as_of") if is_backtest else []
        with within(source.origin):
            if found := of_one_place + ([] if source.strata else source.given("region")):
                raise InputError(f"{found[0]} is for one place, and cannot go with --all-regions. Drop one.")


def _check_places(run: Run, source: SignalFile, content: Contents, first: Contents) -> None:
    places = list(content.places)
    if len(places) > 1 and not run.several:
        remedy = "Add --region or --all-regions."
        if source.origin:
            remedy = "Choose one with the key 'region', and give any other its own [[signal]]."
        raise InputError(f"The file has {len(places)} places, such as {listing(places[:3])}. {remedy}")
    if run.several and (strangers := [place for place in places if place not in first.places]):
        if len(strangers) == len(places):
            raise InputError(
                f"It has none of the first signal's places ({listing(first.places, 3)}). Spell them alike, "
                f"or name their column with {option('region_column')}."
            )
        say(f"Warning: the first signal lacks {listing(strangers, 5)}, which are left out.", error=True)


def _serial_interval(run: Run) -> SerialInterval:
    errors = {"mean_se": run.si_mean_se or 0.0, "sd_se": run.si_sd_se or 0.0}
    if run.si_file is None and run.si_mean is not None and run.si_sd is not None:
        return SerialInterval.gamma(run.si_mean, run.si_sd, None, **errors)
    if run.si_mean is not None or run.si_sd is not None:
        raise InputError("Give --si-mean with --si-sd, or else --si-file alone.")
    if run.si_file is None:
        return papers_interval_unless(run.disease).with_errors(**errors)
    if any(errors.values()):
        raise InputError("--si-file has no standard errors. Use --si-mean and --si-sd with them.")
    return SerialInterval(read_weights(run.si_file))


def _described(source: SignalFile, content: Contents) -> str:
    what = source.name or (quoted(content.header) if content.header else "the cases")
    chosen = "".join(f", where {name} is {quoted(value)}" for name, value in (source.where or {}).items())
    return f"{what} in {source.file_name}{chosen}"


def _populations(file: str, contents: Contents) -> dict[str, float]:
    """The places are looked for in the column that has the most of their names or codes."""
    grid = read_grid(file, [])
    columns = find_table(grid, Request(), [])
    labels = {place: contents.labels(place) for place in contents.places}

    def rows_in(column: Column) -> dict[str, Array]:
        rows = {
            place: np.flatnonzero(np.any([column.rows_of_place(name) for name in names], axis=0))
            for place, names in labels.items()
        }
        return {place: found for place, found in rows.items() if len(found)}

    key = max(columns, key=lambda column: len(rows_in(column)))
    if not (rows := rows_in(key)):
        raise InputError(f"It has none of the places, such as {listing(labels, 3)}. Use names or codes.")
    if repeated := [place for place, found in rows.items() if len(found) > 1]:
        raise InputError(f"It has several rows for {listing(repeated, 3)}. Keep one for each place.")
    numeric = [column for column in columns if column is not key and column.is_numeric]
    named = [column for column in numeric if column.name.casefold() == "population"]
    if len(choices := named or (numeric if len(columns) == 2 else [])) != 1:
        raise InputError("It needs one column of numbers that is headed 'population'. Head the sizes so.")
    sizes = NumberStyle(delimiter=grid.delimiter).parse(choices[0], [])
    return {place: float(sizes[row]) for place, (row,) in rows.items() if not np.isnan(sizes[row])}


def _names(sources: Sequence[SignalFile], contents: Sequence[Contents], several: bool) -> list[str | None]:
    """Of several, one with no name takes the first of its column, file and place that tells it apart."""
    if len(sources) == 1:
        return [sources[0].name]
    choices = [
        [source.count, Path(source.file_name).stem, next(iter(content.places)) * (not several)]
        for source, content in zip(sources, contents, strict=True)
    ]
    uses = Counter([source.name for source in sources] + [name for names in choices for name in set(names)])
    return [
        source.name or next((name for name in names if name and uses[name] == 1), f"signal {number}")
        for number, (source, names) in enumerate(zip(sources, choices, strict=True), 1)
    ]


def demonstration(out: Path, command: str) -> Plan:
    """A simulated wave of influenza, whose reports have the faults that real ones do."""
    R, delay = np.interp(np.arange(84), [35, 63], [1.25, 0.85]), Delay.incubation("flu") + Delay.gamma(2, 1.5)
    outbreak = simulate(
        R, cases=250, faults="weekday", serial_interval="flu", delay=delay, start="2024-11-04", random_seed=0
    )
    counts, silent = outbreak["count"].rename("cases"), ["2024-12-25", "2024-12-26"]
    counts["2024-12-03"] += 900
    counts["2024-12-27"] += counts[silent].sum()
    counts[silent] = 0
    with tempfile.TemporaryDirectory() as folder:
        counts.to_frame().assign(place="a simulated town").to_csv(file := f"{folder}/simulated.csv")
        plan = Plan(Run(disease="influenza", signals=[SignalFile(file=file, delay=delay)]), out, command)
    plan.tell(
        "Simulated influenza, whose true R falls from 1.25 to 0.85. The reports have a weekday pattern, a "
        "backlog of 900 old cases on 2024-12-03, and two silent days at Christmas."
    )
    return plan
