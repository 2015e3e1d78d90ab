"""One signal's file, with its options from the command line or from a [[signal]] table, and its reading."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from pymc_rt.arrays import Array
from pymc_rt.errors import InputError, within
from pymc_rt.options.table import ReadingOptions, SignalOptions
from pymc_rt.reading import read_triangle
from pymc_rt.reading.messages import option
from pymc_rt.reading.request import Request
from pymc_rt.reading.rows.dated_rows import effect_column
from pymc_rt.reading.rows.places import UNNAMED
from pymc_rt.reading.series.read_counts import counts_of, read_table
from pymc_rt.reading.series.read_covariates import effects_by_place
from pymc_rt.reading.series.read_imported import with_imported
from pymc_rt.reading.series.read_levels import LevelOptions, levels_of
from pymc_rt.reading.tables.column import Column
from pymc_rt.reading.tables.grid import Grid, read_grid


class PlaceSeries(NamedTuple):
    """One place's values, with what goes with them."""

    values: pd.Series
    limit: Array | None = None
    effects: pd.DataFrame | None = None


class Contents(NamedTuple):
    # By name, which is "" if the file gives none.
    places: dict[str, PlaceSeries]
    reading: str
    # Counts as `read_counts` gives them, and their imported part and triangle if those were asked for.
    counts: pd.Series | pd.DataFrame | None = None
    imported: pd.Series | pd.DataFrame | None = None
    triangle: pd.DataFrame | None = None

    def table(self) -> pd.DataFrame:
        """In long form, by date, and by region if there are several."""
        if self.counts is None:
            tables = {
                name: own.values.to_frame("level").assign(
                    limit=float("nan") if own.limit is None else own.limit
                )
                for name, own in self.places.items()
            }
        else:
            tables = {name: own.values.to_frame("count") for name, own in self.places.items()}
        table = pd.concat(tables, names=["region", "date"]).swaplevel()
        return table if len(tables) > 1 else table.droplevel("region")


@dataclass(frozen=True, kw_only=True)
class SignalFile(SignalOptions):
    # The job's table that it comes from, for errors.
    origin: str = ""

    @property
    def learns_truncation(self) -> bool:
        return self.report_date is not None or self.as_of is not None

    @property
    def request(self) -> Request:
        return Request.of(vars(self))

    def read(self) -> Contents:
        notes: list[str] = []
        with within(self.origin):
            self._check()
            if self.learns_truncation:
                return self._reports()
        with within(self.origin and f"{self.origin}, key 'file'"):
            grid = read_grid(self.file, notes, self.encoding, self.sheet)
        with within(self.origin):
            return self._levels(grid, notes) if self.kind == "level" else self._counts(grid, notes)

    def _check(self) -> None:
        def given(*names: str) -> list[str]:
            return [option(name) for name in names if getattr(self, name) not in (None, (), [])]

        if self.kind != "level" and (found := given("limit", "flow", "log")):
            raise InputError(f'{found[0]} is for a level. Set kind="level" (--kind level), or leave it out.')
        if self.kind == "level" and (found := given("truncation", "imported", "report_date", "as_of")):
            raise InputError(f"{found[0]} is for counts: a level is a reading on its own day. Leave it out.")
        if self.learns_truncation and (found := given("truncation", "imported", "effects")):
            raise InputError(
                f"{given('report_date', 'as_of')[0]} learns the truncation from a file of reports, so it "
                f"cannot go with {found[0]}. Drop one."
            )

    def _reports(self) -> Contents:
        triangle = read_triangle(
            self.file, report_date=self.report_date, as_of=self.as_of, **ReadingOptions.among(vars(self))
        )
        counts = triangle.sum(axis=1).rename(self.region)
        return Contents(
            {counts.name or "": PlaceSeries(counts)}, triangle.attrs["reading"], counts, None, triangle
        )

    def _levels(self, grid: Grid, notes: list[str]) -> Contents:
        options = LevelOptions(_number_or_header(self.limit), self.flow, self.log, self.effects)
        levels, places = read_table(grid, self.request, notes, partial(levels_of, options=options)), {}
        for place in levels.table["place"].unique():
            table, effects = (each[levels.table["place"].eq(place).to_numpy()] for each in levels[:2])
            places[place] = PlaceSeries(
                table["level"].rename(place or levels.header),
                table["limit"].to_numpy() if table["limit"].notna().any() else None,
                effects if self.effects else None,
            )
        return Contents(places, levels.reading)

    def _counts(self, grid: Grid, notes: list[str]) -> Contents:
        def read(columns: list[Column], request: Request, notes: list[str]) -> Contents:
            own = replace(request, reserved=[effect_column(columns, name)[0].name for name in self.effects])
            if self.imported is None:
                counts, imported = counts_of(columns, own, notes), None
            else:
                counts, imported = with_imported(columns, own, notes, self.imported)
            table = counts if counts.ndim == 2 else counts.to_frame()
            effects = effects_by_place(columns, request, self.effects, table) if self.effects else {}
            places = {
                "" if name == UNNAMED else name: PlaceSeries(table[name], effects=effects.get(name))
                for name in table.columns
            }
            return Contents(places, counts.attrs["reading"], counts, imported)

        return read_table(grid, self.request, notes, read)


def _number_or_header(limit: float | str | None) -> float | str | None:
    try:
        number = None if limit is None else float(limit)
    except ValueError:
        return limit
    if number is not None and pd.isna(number):
        raise InputError(f"{option('limit')} must be a number or a header, not {limit!r}.")
    return number
