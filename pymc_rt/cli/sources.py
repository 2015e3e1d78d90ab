"""One signal's file, with its options from the command line or from a [[signal]] table, and its reading."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import PurePath
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import pandas as pd

from pymc_rt.data.record import Source, with_source_of
from pymc_rt.errors import InputError, within
from pymc_rt.options import ReadingOptions, SignalOptions, conditions
from pymc_rt.reading.column import Column
from pymc_rt.reading.counts import counts_of
from pymc_rt.reading.levels import LevelOptions, levels_of
from pymc_rt.reading.messages import option, quoted
from pymc_rt.reading.places import aliases, in_region
from pymc_rt.reading.records import UNNAMED
from pymc_rt.reading.request import Request
from pymc_rt.reading.side_files import effect_column, effects_by_place, with_imported
from pymc_rt.reading.snapshots import by_snapshot, find_reports
from pymc_rt.reading.source import fetch
from pymc_rt.reading.tables import read_grid, read_table
from pymc_rt.reading.triangle import read_triangle
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.files import shown_source


class PlaceSeries(NamedTuple):
    """One place's values, with what goes with them."""

    values: pd.Series
    limit: Array | None = None
    effects: pd.DataFrame | None = None
    triangle: pd.DataFrame | None = None


class Contents(NamedTuple):
    # By name, which is "" if the file gives none.
    places: dict[str, PlaceSeries]
    reading: str
    # Counts as `read_counts` gives them, and their imported part if that was asked for.
    counts: pd.Series | pd.DataFrame | None = None
    imported: pd.Series | pd.DataFrame | None = None
    # The header of the values, and the most that a level can read.
    header: str = ""
    maximum: float | None = None
    # If they were asked for, and the file stacks some: the contents of each snapshot, by its date.
    snapshots: "Mapping[pd.Timestamp, Contents]" = MappingProxyType({})

    def labels(self, place: str) -> list[str]:
        """Its names and its code."""
        return [place, *(Source.of(self.places[place].values).place or ())]

    def published_by(self, day: pd.Timestamp) -> "Contents":
        """A file without snapshots is left for the backtest to cut. One whose first is later has nothing."""
        earlier = [snapshot for published, snapshot in self.snapshots.items() if published <= day]
        return earlier[-1] if earlier else self._replace(places={}) if self.snapshots else self

    def table(self) -> pd.DataFrame:
        """In long form, by date, and by region if there are several."""
        tables = {}
        for name, (values, limit, *_) in self.places.items():
            columns = {"level": values, "limit": limit} if self.counts is None else {"count": values}
            tables[name] = pd.DataFrame(columns, dtype=float)
        table = pd.concat(tables, names=["region", "date"]).swaplevel()
        return table if len(tables) > 1 else table.droplevel("region")


@dataclass(frozen=True, kw_only=True)
class SignalFile(SignalOptions):
    # The job's table that it comes from, for errors.
    origin: str = ""
    # The headers of several columns of values, each of which is fitted as a place.
    strata: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        given = cls.among({**values, "where": conditions(values.get("where", ()))})
        if isinstance(headers := given.get("count"), tuple):
            several = len(headers := tuple(dict.fromkeys(headers))) > 1
            given |= {"count": None, "strata": headers} if several else {"count": next(iter(headers), None)}
        return cls(**given)

    @property
    def file_name(self) -> str:
        return "standard input" if self.file == "-" else PurePath(shown_source(self.file)).name

    @property
    def learns_truncation(self) -> bool:
        return self.report_date is not None or self.as_of is not None

    @property
    def request(self) -> Request:
        return Request.of(vars(self))

    def read(self, with_snapshots: bool = False, all_places: bool = False) -> Contents:
        notes: list[str] = []
        with within(self.origin):
            self._check()
            if self.learns_truncation:
                return self._triangles(all_places)
        with within(self.origin and f"{self.origin}, key 'file'"):
            grid = read_grid(self.file, notes, self.encoding, self.sheet)
        with within(self.origin):
            read = self._strata if self.strata else self._levels if self.kind == "level" else self._counts
            if not with_snapshots:
                return read_table(grid, self.request, notes, read)
            latest, snapshots, unread = by_snapshot(grid, self.request, notes, read)
            used = f"\nEach fit sees one snapshot, and is scored against the latest. {unread}".rstrip()
            return latest._replace(snapshots=snapshots, reading=latest.reading + used * bool(snapshots))

    def given(self, *names: str) -> list[str]:
        """Those of these options that are set, as an error spells them."""
        return [option(name) for name in names if getattr(self, name) not in (None, (), [])]

    def _check(self) -> None:
        if self.kind != "level" and (found := self.given("limit", "flow", "log", "maximum")):
            raise InputError(f'{found[0]} is for a level. Set kind="level" (--kind level), or leave it out.')
        if self.kind == "level" and (found := self.given("truncation", "imported", "report_date", "as_of")):
            raise InputError(f"{found[0]} is for counts: a level is a reading on its own day. Leave it out.")
        if self.strata and (found := self.given("imported")):
            raise InputError(f"{found[0]} is for one column of counts. Give one {option('count')}.")
        if self.learns_truncation and (found := self.given("truncation", "imported", "effects")):
            raise InputError(
                f"{self.given('report_date', 'as_of')[0]} learns the truncation from a file of reports, so "
                f"it cannot go with {found[0]}. Drop one."
            )

    def _triangles(self, all_places: bool) -> Contents:
        """Each place and stratum as it would be read alone, and named as in `_strata`."""
        content, headers = fetch(self.file)[0], self.strata or [self.count]
        options = ReadingOptions.among(vars(self))
        options.update(report_date=self.report_date, as_of=self.as_of)
        regions, codes = [self.region], dict[str, str]()
        if all_places:
            grid = read_grid(io.BytesIO(content), [], self.encoding, self.sheet)
            column, codes = read_table(grid, replace(self.request, count=headers[0]), [], self._reporting)
            if column is not None:
                regions, options["region_column"] = list(column.values), column.name
        places, problems = {}, {}
        for region, header in product(regions, headers):
            name = _stratum(region, header, len(regions)) if self.strata else region or ""
            options.update(region=region, count=header)
            try:
                triangle = read_triangle(io.BytesIO(content), **options)
            except InputError as error:
                problems[name] = error
            else:
                values = with_source_of(triangle, triangle.sum(axis=1).rename(name or UNNAMED), **codes)
                places[name] = PlaceSeries(values, triangle=triangle)
        if not places:
            raise next(iter(problems.values()))
        lines = [Source.of(series.triangle).reading for series in places.values()]
        lines += [f"Left out {quoted(name)}: {error}" for name, error in problems.items()]
        # What is amiss with one place's reports is said in the reading, and is no warning about the others.
        counts = _side_by_side(places, warnings=()) if all_places else values
        return Contents(places, "\n".join(lines), counts)

    def _reporting(self, columns: list[Column], request: Request, notes: list[str]) -> tuple[Any, Any]:
        """The column of places in a file of reports, and what gives a Series its code."""
        records = find_reports(columns, request, self.report_date, notes)[0]
        records = in_region(records, request, notes).dated()
        return records.place, aliases(records)

    def _levels(self, columns: list[Column], request: Request, notes: list[str]) -> Contents:
        options = LevelOptions(_number_or_header(self.limit), self.flow, self.log, self.effects)
        levels, places = levels_of(columns, request, notes, options), {}
        for place in levels.table["place"].unique():
            table, effects = (part[levels.table["place"].eq(place).to_numpy()] for part in levels[:2])
            values = with_source_of(table, table["level"].rename(place or levels.header), **levels.attrs)
            limits = table["limit"].to_numpy() if table["limit"].notna().any() else None
            places[place] = PlaceSeries(values, limits, effects if self.effects else None)
        if self.maximum is not None or not levels.is_percentage:
            return Contents(places, levels.reading, header=levels.header, maximum=self.maximum)
        reading = f"{levels.reading}\nThe level is a percentage, so no forecast passes 100."
        return Contents(places, reading, header=levels.header, maximum=100.0)

    def _counts(self, columns: list[Column], request: Request, notes: list[str]) -> Contents:
        rest = replace(request, reserved=[effect_column(columns, name)[0].name for name in self.effects])
        if self.imported is None:
            counts, imported = counts_of(columns, rest, notes), None
        else:
            counts, imported = with_imported(columns, rest, notes, self.imported)
        table = counts if counts.ndim == 2 else counts.to_frame()
        effects = effects_by_place(columns, request, self.effects, table) if self.effects else {}
        places = {
            "" if name == UNNAMED else name: PlaceSeries(table[name], effects=effects.get(name))
            for name in table.columns
        }
        return Contents(places, Source.of(counts).reading, counts, imported, Source.of(counts).header)

    def _strata(self, columns: list[Column], request: Request, notes: list[str]) -> Contents:
        read, places, first = self._levels if self.kind == "level" else self._counts, {}, list(notes)
        parts = [
            read(columns, replace(request, count=header), list(first) if number else notes)
            for number, header in enumerate(self.strata)
        ]
        for header, part in zip(self.strata, parts, strict=True):
            for place, series in part.places.items():
                name = _stratum(place, header, len(part.places))
                places[name] = series._replace(values=series.values.rename(name))
        counts = None if self.kind == "level" else _side_by_side(places)
        reading = "\n".join(part.reading for part in parts)
        return Contents(places, reading, counts, header=", ".join(self.strata), maximum=parts[0].maximum)


def _stratum(place: str | None, header: str | None, places: int) -> str:
    return f"{place}: {header}" if places > 1 else str(header)


def _side_by_side(places: Mapping[str, PlaceSeries], **changes: object) -> pd.DataFrame:
    columns = [series.values for series in places.values()]
    return with_source_of(columns[0], pd.concat(columns, axis=1).sort_index(), **changes)


def _number_or_header(limit: float | str | None) -> float | str | None:
    if str(limit).strip().casefold() == "nan":
        raise InputError(f"{option('limit')} must be a number or a header, not {limit!r}.")
    number = pd.to_numeric(limit, errors="coerce")
    return limit if pd.isna(number) else float(number)
