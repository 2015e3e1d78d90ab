"""Read a level, such as a concentration in wastewater: one reading a row, on any dates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import count_column, date_columns, level_values, places
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, combined, count_distinct, find_column, names
from pymc_rt.reading.counts import selection
from pymc_rt.reading.covariates import DatedRows, dated_rows, effect_column, effects_of, numbers_of
from pymc_rt.reading.dates import refuse_wrong_year, spacing
from pymc_rt.reading.level_values import describes_sampling, holds_results
from pymc_rt.reading.measures import named
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted
from pymc_rt.reading.numbers import NumberStyle
from pymc_rt.reading.periods import MONTHS, NUMBERED_WEEKS
from pymc_rt.reading.places import aliases
from pymc_rt.reading.request import Request
from pymc_rt.reading.snapshots import in_latest, snapshot_column
from pymc_rt.tools.headers import Words

BASES = {"e": np.e, "10": 10.0, "2": 2.0, "none": None}
_REPLICATE = words.Words("rep replica* replikat dilution")
_UNIT = words.Words("unit units unite unidad unita einheit eenheid scale")
# The key of `attrs` that says that the header has been checked for logarithms.
LINEAR = "linear"

_SITE = Words(
    """site sites plant wwtp wwtw stw sewershed catchment station facility works standort klaranlage rwzi edar
    depuratore"""
)
_SIZE = Words("pop population served size capacity flow einwohner*")
_LABORATORY = Words("lab labs laboratory labor")
# Each of their values has a scale of its own.
_SERIES = Words("lab labs laboratory labor target pathogen virus gene assay unit units method matrix analyte")
_OF_ONE_SAMPLE = Words(
    "rep replica* replikat duplicate well run sample probe bottle aliquot comment* note* remark* flag*"
)


@dataclass(frozen=True)
class LevelOptions:
    # A number, or the header of a column. It is written as the values are: before `log` and `flow`.
    limit: float | str | None = None
    flow: str | None = None
    log: str | None = None
    effects: Sequence[str] = ()


class LevelTable(NamedTuple):
    """A row a reading, oldest first."""

    # `place` ("" if the file names none), `level` (0 if not detected) and `limit` (NaN if not known).
    table: pd.DataFrame
    effects: pd.DataFrame
    header: str
    reading: str
    # Those for each place's series.
    attrs: dict[str, str]
    is_percentage: bool


def levels_of(columns: list[Column], request: Request, notes: list[str], options: LevelOptions) -> LevelTable:
    for name in ("cumulative", "sum_over", "unique"):
        if getattr(request, name):
            raise InputError(f"A level is never added up or counted. Leave out {option(name)}.")
    across = [other.name for other in columns if words.fold(other.name) == words.fold(request.region or "")]
    if request.count is None and request.region and across:
        request = replace(request, count=across[0], region=None)
        columns = _without_other_sites(columns, request, options)
    rows = dated_rows(columns, request, notes)
    # Chosen on all the sites, since one of them may have no detection.
    header = _level_column(rows.columns, request, options).name
    every, (rows, site) = rows, _at_sites(rows, header, request, notes)
    attrs = (
        {} if site is None else aliases(find_column(every.columns, site.name, "region_column"), every.columns)
    )
    column = find_column(rows.columns, header, "count")
    rest = [
        other for other in rows.columns if other is not column and other not in _used(rows.columns, options)
    ]
    style = replace(request.numbers, neighbours=rest)
    marks = level_values.qualifiers(column, rest, style, notes)
    codes = np.zeros(len(column), dtype=int) if site is None else site.codes
    level, limit = _values(column, marks, rows, options, style, notes)
    if not (read := ~np.isnan(level)).any():
        raise InputError(
            f"Every cell of {quoted(header)} is blank in the rows selected. Choose other rows, or another "
            f"column with {option('count')}."
        )
    labels = [other for other in rest if site is None or other.name != site.name]
    labels = [label.take(read) for label in labels if not level_values.is_qualifier(label)]
    read[read] = _of_one_series(labels, rows.days[read], codes[read], level[read], request, notes)
    # Before the flow, which would make equal values differ.
    level = _measured(np.where(read, level, np.nan), limit, rows.days, codes, options, notes)
    read = ~np.isnan(level)
    flow = _flow(rows, options.flow, read, codes, style, notes)
    _note_unused(rest, options, notes)
    index = _at_middle(rows, request, notes).index
    place = "" if site is None else site.values[site.codes]
    table = pd.DataFrame({"place": place, "level": level * flow, "limit": limit * flow}, index)
    effects = (
        effects_of(rows.columns, options.effects, style, notes).reindex(range(len(index))).set_axis(index)
    )
    table, effects = (part[read].sort_index(kind="stable") for part in (table, effects))
    table.attrs[LINEAR] = True
    if (again := int(read.sum()) - count_distinct(codes[read], rows.days[read].view(np.int64))) > 0:
        notes.append(f"{plural(again, 'further reading')} of the same day kept as replicates, not summed")
    what = quoted(header) + ("" if options.flow is None else f" times {quoted(options.flow)}")
    first, last = (str(day).removesuffix(" 00:00:00") for day in table.index[[0, -1]])
    dates = quoted(rows.date_header) + (rows.date_style and f" ({rows.date_style})")
    parts = [
        f"Read {plural(len(table), 'reading')} of a level from {what}",
        *selection(site, request),
        f"{plural(table.index.nunique(), 'date')} in {dates}, {first} to {last}",
    ]
    said = "; ".join(parts) + "." + (f"\nNotes: {'; '.join(dict.fromkeys(notes))}." if notes else "")
    says_percent = level_values.says_percent(header) or any(cell.endswith("%") for cell in column.sample())
    is_percentage = says_percent and options.flow is None and table["level"].max() <= 100
    what = header if options.flow is None else f"{header} × {options.flow}"
    return LevelTable(table, effects, what, said, attrs, bool(is_percentage))


def _without_other_sites(columns: list[Column], request: Request, options: LevelOptions) -> list[Column]:
    """With a column for each site, the others' readings say nothing of this one, whatever their names."""
    asked = {words.fold(str(name)) for name in (request.count, request.region_column, *request.where)}
    used = _used(columns, options)
    return [
        column
        for column in columns
        if not (mentions_site(column.name) and level_values.holds_only_results(column))
        or count_column.is_calendar(column) or column in used or words.fold(column.name) in asked
    ]  # fmt: skip


def _of_one_series(
    labels: list[Column], days: np.ndarray, site: np.ndarray, level: np.ndarray, request: Request,
    notes: list[str],
) -> np.ndarray:  # fmt: skip
    """The rows that no later snapshot replaces. Rows of several series raise."""
    cell = combined(site, days.view(np.int64))
    snapshot = snapshot_column(labels, cell, level, request)
    if snapshot is None:
        refuse_mixed_series(labels, days, site, request, notes)
        return np.ones(len(days), dtype=bool)
    others = [label for label in labels if label is not snapshot]
    refuse_mixed_series(others, combined(cell, snapshot.codes), site, request, notes)
    return in_latest(snapshot, cell, request, notes)


def _measured(
    level: np.ndarray, limit: np.ndarray, days: np.ndarray, site: np.ndarray, options: LevelOptions,
    notes: list[str],
) -> np.ndarray:  # fmt: skip
    """The levels with NaN on filled days, and 0 for placeholders."""
    filled, undetected = np.zeros((2, len(level)), dtype=bool)
    for rows in pd.Series(site).groupby(site).indices.values():
        refuse_wrong_year(days[rows])
        filled[rows] = level_values.filled_days(days[rows].astype(np.int64), level[rows])
        undetected[rows] = level_values.placeholders(np.where(filled[rows], np.nan, level[rows]))
    undetected &= np.isnan(limit)
    if filled.any():
        notes.append(
            f"left out {plural(int(filled.sum()), 'row')} that only fill the days between readings, with "
            "repeated values, straight lines or zeros: each reading counts once, on its first day"
        )
    base = BASES[options.log or "none"]
    if undetected.any():
        example = level[undetected][0] if base is None else np.log(level[undetected][0]) / np.log(base)
        notes.append(
            f"{plural(int(undetected.sum()), 'value')} such as {example:.3g}, well under every other "
            f"reading, read as not detected: if they were measured, set {option('limit')} below them"
        )
    level = np.where(filled, np.nan, np.where(undetected, 0.0, level))
    if base is not None:
        _check_zero_logarithms(level, limit, notes)
    return level


def _check_zero_logarithms(level: np.ndarray, limit: np.ndarray, notes: list[str]) -> None:
    """Zeros that are not the lowest logarithms cannot be told from readings of 1 by their size."""
    zeros, others = (level == 1) & ~(limit > 1), level[(level > 0) & (level != 1)]
    if not zeros.any() or len(others) <= zeros.sum():
        return
    remedy = "write ND where they mean not detected, and leave them blank where nothing was measured"
    if others.max() < 0.1:
        raise RowError(f"The logarithms include zeros, which lie far above every other reading: {remedy}.")
    if zeros.sum() > 2 * np.unique(others, return_counts=True)[1].max():
        notes.append(f"{zeros.sum()} logarithms of 0 read as levels of 1: {remedy}")


def _used(columns: Sequence[Column], options: LevelOptions) -> list[Column]:
    """The columns that the options give another job."""
    wanted = {"limit": options.limit, "flow": options.flow}
    found = [find_column(columns, name, key) for key, name in wanted.items() if isinstance(name, str)]
    return found + [effect_column(columns, name)[0] for name in options.effects]


def _level_column(columns: list[Column], request: Request, options: LevelOptions) -> Column:
    if request.count is not None:
        return find_column(columns, request.count, "count")
    if not columns:
        raise InputError("The file has only dates. Add a column for the level.")
    taken = [*_used(columns, options), *filter(request.filters, columns)]
    numeric = [column for column in columns if column not in taken and level_values.holds_results(column)]
    others = (level_values.LIMIT, _REPLICATE, level_values.CYCLES, words.IDENTIFIER)
    found = [
        column
        for column in numeric
        if not any(column.name in kind for kind in others)
        and not (level_values.is_flow(column.name) or level_values.describes_sampling(column.name))
        and not (words.names_snapshot(column.name) or level_values.is_qualifier(column))
        and not numbers_series(column.name)
        and not (count_column.is_calendar(column) and not named(column.name))
        and not (count_column.is_row_counter(column) and len(numeric) > 1)
    ]
    found = [column for column in found if named(column.name)] or found
    # Beside a concentration, the load is derived from it.
    found = [
        column for column in found if named(column.name) and not level_values.is_load(column.name)
    ] or found
    if len(found) != 1:
        problem = "Several columns could hold the level" if found else "No column plainly holds a level"
        raise InputError(
            f"{problem}: {names(numeric if found else columns)}. Choose one with {option('count')}."
        )
    return found[0]


def _at_sites(
    rows: DatedRows, header: str, request: Request, notes: list[str]
) -> tuple[DatedRows, Column | None]:
    site = site_column([column for column in rows.columns if column.name != header], rows.days, request)
    if site is None:
        return rows, None
    # With replicates, sharing a date does not show that two spellings are two sites.
    site, others = places.joined_spellings(places.Records(rows.days, None, []), site)
    notes += [f"{listing(spellings)} joined to {quoted(name)}" for name, spellings in others.items()]
    if request.region is None:
        return rows, site.mapped(lambda value: value or "(blank)")
    if not (at_site := site.rows_equal(request.region)).any():
        raise places.unknown_region(request.region, [site])
    site = site.take(at_site)
    return rows.take(at_site), Column.of(site.name, [site.values[0]] * len(site))


def _values(
    column: Column,
    marks: list[Column],
    rows: DatedRows,
    options: LevelOptions,
    style: NumberStyle,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The levels and their limits, no longer as logarithms."""
    number, undetected = level_values.read_results(column, marks, style, notes)
    if options.log is None:
        _refuse_other_scales(column, number, rows.columns)
    if isinstance(options.limit, str):
        limit = level_values.read_results(
            find_column(rows.columns, options.limit, "limit"), [], style, []
        ).number
    else:
        limit = np.full(len(number), np.nan if options.limit is None else options.limit)
    limit = np.where(undetected & ~np.isnan(number), number, limit)
    if (base := BASES[options.log or "none"]) is not None:
        with np.errstate(over="ignore"):
            number, limit = base**number, base**limit
        if np.isinf([number, limit]).any():
            raise RowError(f"The values are too large to be logarithms. Leave out {option('log')}.")
        notes.append(f"values and limits read as logarithms to base {options.log}")
    if (negative := number < 0).any():
        raise RowError(
            f"{quoted(column.cell(int(negative.argmax())))} in {quoted(column.name)} is negative. Write 0 "
            "for not detected, and leave blank what was not measured. For logarithms, set "
            f"{option('log')}."
        )
    if (limit <= 0).any() or np.isinf(limit).any():
        raise RowError(f"{option('limit')} must be a number above 0, or blank where it is not known.")
    return np.where(undetected, 0.0, number), limit


def _refuse_other_scales(column: Column, number: np.ndarray, columns: list[Column]) -> None:
    units = [cell for other in columns if other.name in _UNIT for cell in other.values]
    logged = any(map(level_values.says_logarithm, [column.name, *units]))
    if (
        logged := logged or level_values.may_be_logarithms(column.name, number)
    ) or column.name in level_values.CYCLES:
        kind = "logarithms" if logged else "PCR cycles, which fall as the level rises"
        raise InputError(
            f"{quoted(column.name)} seems to hold {kind}. Give the level on its own scale, or set "
            f"{option('log')} to the base of its logarithms: e, 10, 2 or none."
        )


def _flow(
    rows: DatedRows,
    header: str | None,
    read: np.ndarray,
    site: np.ndarray,
    style: NumberStyle,
    notes: list[str],
) -> np.ndarray:
    if header is None:
        return np.ones(len(read))
    flow = pd.Series(numbers_of(find_column(rows.columns, header, "flow"), style, notes))
    # Replicates often give their day's flow once.
    flow = flow.fillna(flow.groupby([site, rows.days]).transform("first"))
    if blank := int(flow[read].isna().sum()):
        notes.append(f"{plural(blank, 'reading')} without a flow given the median flow")
        flow = flow.fillna(flow.groupby(site).transform("median"))
    if (bad := read & ~(flow > 0).to_numpy()).any():
        raise RowError(
            f"{quoted(header)} has no flow above 0 for {rows.days[bad][0]}. Correct it, or leave out "
            f"{option('flow')}."
        )
    return flow.to_numpy()


def _note_unused(rest: list[Column], options: LevelOptions, notes: list[str]) -> None:
    for key, fits in (("limit", level_values.LIMIT.__contains__), ("flow", level_values.is_flow)):
        found = [column for column in rest if fits(column.name) and not level_values.is_qualifier(column)]
        if found and getattr(options, key) is None:
            notes.append(f"{quoted(found[0].name)} was not used: to use it, set {option(key)}")


def _at_middle(rows: DatedRows, request: Request, notes: list[str]) -> DatedRows:
    """A period's average is a reading on its middle day."""
    step, side = spacing(np.unique(rows.days)), request.dated_by
    if rows.date_style in (*NUMBERED_WEEKS, MONTHS):
        step, side = 30 if rows.date_style == MONTHS else 7, "start"
    elif side is None and rows.date_header in words.WEEK:
        side = date_columns.period_side(rows.date_header, rows.days, rows.columns, request.dates)
    if side is None or not (shift := (step - 1) // 2):
        return rows
    notes.append(f"each period's value dated by its middle day, {plural(shift, 'day')} from its {side}")
    return replace(rows, days=rows.days + np.timedelta64(shift if side == "start" else -shift, "D"))


def mentions_site(header: str) -> bool:
    return header in _SITE or words.names_place(header)


def _is_site(column: Column, days: np.ndarray) -> bool:
    if not mentions_site(column.name) or column.name in _SIZE or len(column.values) > max(len(column) / 2, 1):
        return False
    if not holds_results(column):
        return bool(column.filled().any())
    return not describes_sampling(column.name) and places.numbers_places(column, days, _SITE)


def numbers_series(header: str) -> bool:
    """Whether a header says only "site", "lab id" or the like, so that its numbers are names."""
    kinds = (_SITE, _LABORATORY, words.PLACE)
    return any(header in kind for kind in kinds) and words.only_uses(header, *kinds, words.IDENTIFIER)


def site_column(labels: Sequence[Column], days: np.ndarray, request: Request) -> Column | None:
    if request.region_column is not None:
        return find_column(labels, request.region_column, "region_column")
    sites = [label for label in labels if _is_site(label, days)]
    if request.region is not None:
        held = [site for site in sites if site.rows_equal(request.region).any()]
        if sites and not any(label.rows_equal(request.region).any() for label in labels):
            raise places.unknown_region(request.region, sites)
        return held[0] if len(held) == 1 else places.find_region(labels, request.region)
    sites = [site for site in sites if not request.filters(site) or len(site.unified().values) == 1]
    # The finest division, by its names rather than its codes.
    return max(
        sites, key=lambda column: (len(column.unified().values), not holds_results(column)), default=None
    )


def refuse_mixed_series(
    labels: Sequence[Column], days: np.ndarray, site: np.ndarray, request: Request, notes: list[str]
) -> None:
    """Two laboratories or two viruses would pass for noisy replicates of one."""
    days = days.view(np.int64)
    for label in (column.unified() for column in labels if not request.filters(column)):
        name, numeric = label.name, holds_results(label)
        if count_distinct(site, label.codes) == count_distinct(site) or len(label.values) > len(label) / 2:
            continue
        plainly = words.only_uses(name, _SERIES, words.GROUP, words.IDENTIFIER, words.FILLER)
        named = (name in _SERIES or name in words.GROUP) and (plainly or not numeric)
        unknown = not numeric and name not in _OF_ONE_SAMPLE and label.filled().all()
        within_days = count_distinct(site, days, label.codes) > count_distinct(site, days)
        if named or _is_site(label, days) or (unknown and within_days):
            raise InputError(
                f"The rows differ in {quoted(name)} ({listing(label.values, 15)}), so they may be several "
                f"series. Keep one with {option('where')}. If they are replicates on one scale, list them "
                f"all there, as in {quoted('|'.join(label.values[:2]))}."
            )
        if unknown:
            notes.append(f"rows that differ in {quoted(name)} were read as one series")
