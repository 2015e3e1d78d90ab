"""Tables that say when their cases were reported: stacked snapshots, and each layout of a triangle."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import dates, places
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, find_column, headed, melted, names, not_headed, take_rows
from pymc_rt.reading.layouts import PLACE_HEADER, count_candidates, to_long_form
from pymc_rt.reading.messages import Caution, RowError, Stacked, listing, option, plural, stacked_among
from pymc_rt.reading.records import Records, combined, count_distinct, date_columns
from pymc_rt.reading.request import Request
from pymc_rt.reading.tables import Grid, Result, read_table
from pymc_rt.tools.headers import DAY, WEEK

# A date's last report as a share of its largest: additions die away, and a count so far stays.
_DIES_AWAY, _STAYS = 0.6, 0.9
FEW = 3
# First counts that fall short by this much make the end of the series bend.
_NOTABLE_REVISION = 0.05
_A_TRIANGLE = "read_triangle (--report-date-column), which allows for the cases still to come"
_DELAY_HEADER = re.compile(r"(?i)([^\d>]*)(>?)(\d{1,3})(?:[ _]?(?:d|w|days?|weeks?))?\+?")
_LONGEST_DELAY = 10_000


def are_counts_so_far(rows: pd.DataFrame, named: bool) -> bool | None:
    """Whether each value repeats its date's count so far, or None in doubt.

    `rows` have a `series`, a `day` and a `value`, in order of report. `named` is whether a header says so.
    """
    by_date = rows.groupby(["series", "day"]).value
    table = pd.DataFrame({"last": by_date.last(), "most": by_date.max(), "reports": by_date.size()})
    table = table[table.reports >= min(max(table.reports.median(), 2), table.reports.max())]
    if table.reports.max() == 1 or not table.most.any():
        return named
    kept = table["last"].sum() / table.most.sum()
    if named:
        return True if kept >= _DIES_AWAY else None
    if kept < (_DIES_AWAY + _STAYS) / 2:
        return False
    # Additions of one case at a time stay level too, and additions may grow over the first delays.
    change = by_date.diff().abs().groupby([rows.series, rows.day]).last()[table.index].sum()
    stays = kept >= _STAYS and change < 0.25 * table["last"].sum() and table.most.median() > FEW
    return True if stays else None


def _report_column(records: Records, request: Request) -> Column | None:
    """The column of reports, if nothing else tells a date's rows apart and it is not asked for as places."""
    dated = date_columns(records.labels, request)
    found = [label for label in records.labels if label in dated or words.names_snapshot(label.name)]
    if not (found := [label for label in found if len(label.values) > 1]):
        return None
    groups = not_headed(records.without(found).labels, words.DELAY)
    groups = [label for label in groups if places.may_be_group(label) or words.names_place(label.name)]
    cell = combined(records.day_codes, *(label.codes for label in groups))
    found = [label for label in found if count_distinct(cell, label.codes) > count_distinct(cell)]
    column = max(found, key=lambda label: (words.names_snapshot(label.name), label in dated), default=None)
    if request.region_column is not None:
        place = find_column(records.labels, request.region_column, "region_column")
        return None if column is place else column
    return None if column and request.region and column.rows_equal(request.region).any() else column


def latest_counts(records: Records, request: Request, notes: list[str]) -> Records:
    """The last report of each date, if the table stacks snapshots. Any other table stays as it is."""
    if (column := _report_column(records, request)) is None or np.isnan(records.values).all():
        return records
    name = "the header" if column.name == PLACE_HEADER else str(column)
    named, reported = words.names_snapshot(column.name), dates.days_of(column, request)
    series = places.series_without(records, [column])
    rows = pd.DataFrame({"series": series, "day": records.days, "report": reported, "value": records.values})
    rows = rows.iloc[np.argsort(_rank(column, reported), kind="stable")].dropna(subset="value")
    so_far = are_counts_so_far(rows, named or records.header in words.CUMULATIVE)
    if np.mean(reported < records.days) > 0.5:
        so_far = False  # The counts carry the date of their report.
    if column in request.strata(records.labels):
        if so_far or (named and so_far is None):
            raise InputError(
                f"{name} cannot be summed: it stacks snapshots, each of which repeats the counts so far. "
                f"Leave it out of {option('sum_over')} to take the latest, or use {_A_TRIANGLE}."
            )
        if so_far is None:
            notes.append(f"if {name} stacks snapshots of the same counts, their sum is wrong")
        return records
    if not so_far:
        raise InputError(
            f"A date has a row for each report or snapshot in {name} ({listing(column.values, 3)}). Keep one "
            f"with {option('where')}, or if each adds new cases, add them up with {option('sum_over')}. With "
            f"dates of report, use {_A_TRIANGLE}."
        )
    kept = in_latest(column, combined(series, records.day_codes), ~np.isnan(records.values), request, notes)
    notes.append("read_triangle (--report-date-column) uses them all")
    newest = (rows.day == rows.groupby("report").day.transform("max")) & (rows.day < rows.day.max())
    final = rows.groupby(["series", "day"]).value.transform("last")
    first, later = rows.value[newest].sum(), final[newest].sum()
    if first < (1 - _NOTABLE_REVISION) * later:
        warning = (
            f"The last counts are likely to be incomplete: in earlier snapshots, the newest was "
            f"{first / later:.0%} of what it came to. That makes the latest R too low. Use {_A_TRIANGLE}."
        )
        notes.append(Caution(warning))
    return records.without([column]).take(kept)


def _rank(snapshot: Column, days: np.ndarray) -> np.ndarray:
    """Each row's place in time. Two snapshots of one day are told apart by their times."""
    spelling = np.argsort(np.argsort(snapshot.values))[snapshot.codes]
    return np.where(np.isnat(days), 0, days.astype(np.int64)) * len(snapshot.values) + spelling


def in_latest(
    column: Column, cell: np.ndarray, known: np.ndarray, request: Request, notes: list[str]
) -> np.ndarray:
    """The rows of the last snapshot that has each `cell`. A blank stands only where none has a value."""
    if np.isnat(reported := dates.days_of(column, request)).any():
        raise InputError(
            f"A date has a row for each snapshot in {column} ({listing(column.values, 3)}), which are not "
            f"all dates. Keep the latest with {option('where')}."
        )
    rank = _rank(column, reported)
    order = pd.Series(rank + known * (np.ptp(rank) + 1))
    kept = (order == order.groupby(cell).transform("max")).to_numpy()
    name = "the header" if column.name == PLACE_HEADER else column
    took = f"took the latest value of each date, as of {reported.max()}"
    note = Stacked(f"{name} stacks {plural(len(column.values), 'snapshot')}: {took}")
    note.header, note.partial = column.name, bool((reported[kept] < reported.max()).any())
    notes.append(note)
    return kept


def by_snapshot(
    grid: Grid, request: Request, notes: list[str], read: Callable[[list[Column], Request, list[str]], Result]
) -> tuple[Result, dict[pd.Timestamp, Result], str]:
    """The usual reading, that of each snapshot if there are several, and a sentence on any left out."""
    snapshots, errors = {}, []

    def read_each(columns: list[Column], request: Request, notes: list[str]) -> Result:
        latest, stacked = read(columns, request, notes), stacked_among(notes)
        if stacked is None or stacked.header not in [other.name for other in columns]:
            return latest
        column = find_column(columns, stacked.header, "as_of")
        days, alike = dates.days_of(column, request), replace(request, cumulative=stacked.cumulative)
        others = [other for other in columns if other is not column]
        # Of two snapshots of one day, the later time is kept.
        for code in np.argsort(column.values):
            rows = column.codes == code
            # A value stands until it is revised.
            known = take_rows(columns, days <= days[rows][0]) if stacked.partial else take_rows(others, rows)
            try:
                snapshots[pd.Timestamp(days[rows][0])] = read(known, alike, [])
            except InputError as error:  # It may only lack the place that was asked for.
                errors.append(f"that of {column.values[code]}: {error}")
        return latest

    latest = read_table(grid, request, notes, read_each)
    unread = f"Left out {plural(len(errors), 'snapshot')}, such as {errors[0]}" if errors else ""
    return latest, dict(sorted(snapshots.items())), unread


class ReportSource(NamedTuple):
    """How a table gives its dates of report."""

    source: str  # In words.
    wide: bool
    snapshots: bool  # Whether the headers say that each report repeats the counts so far.
    by_week: bool  # Whether a report's date is the first day of the week in which it came.


def find_reports(
    columns: list[Column], request: Request, wanted: str | None, notes: list[str]
) -> tuple[Records, ReportSource]:
    """The records, each with the day of its report and its place."""
    named = None if wanted is None else find_column(columns, wanted, "report_date")
    dated = [column for column in columns if dates.is_date(column.name, request.date_format)]
    delays = _delay_columns(columns, named)
    if across := list(delays) or (dated if len(dated) > 1 and named in (None, *dated) else []):
        if request.count is not None:
            raise InputError(f"This table has a column for each report, so leave out {option('count')}.")
        others = [column for column in columns if column not in across]
        _note_unread([column for column in others if not request.filters(column)], across, notes)
        numbered = [replace(column, name=str(delay)) for column, delay in delays.items()]
        columns = melted(others, numbered or across, _unit_of(delays) if delays else "the header")
        report, request = columns[-2], replace(request, count=columns[-1].name)
    else:
        report = named or _choose_report(columns, request)
    records, by_week = _with_reports(columns, report, request, notes)
    # With strata left in, no column of places tells the rows apart, so only a named one is looked for.
    strata = request.strata(records.labels)
    if strata and request.region is None and request.region_column is None:
        strata += [label for label in records.labels if not words.names_place(label.name)]
    records = replace(records, place=places.with_places(records.without(strata), request, notes).place)
    if across:
        source = f"the columns {across[0]} to {across[-1]}"
        return replace(records, counts_from="the table"), ReportSource(source, True, not delays, by_week)
    snapshots = report.name in words.SNAPSHOT or records.header in words.CUMULATIVE
    return records, ReportSource(str(report), False, snapshots, by_week)


def _delay_columns(columns: list[Column], first: Column | None) -> dict[Column, int]:
    """Columns such as d0, d1, d2, each with its delay. A d-1 holds what came before the period was over."""
    families: dict[str, dict[Column, int]] = {}
    for column in columns:
        if match := _DELAY_HEADER.fullmatch(column.name):
            prefix, over, delay = match.groups()
            families.setdefault(prefix, {})[column] = int(delay) + len(over)
    for prefix, family in families.items():
        delays = sorted(family.values())
        if len(delays) < 2 or delays[0] > 1 or set(np.diff(delays)) not in ({1}, {7}) or prefix == "column ":
            continue
        for minus in ("-", "−", "m", "minus", "minus_", "."):
            family = {column: -delay for column, delay in families.get(prefix + minus, {}).items()} | family
        if first in family or (first is None and len(family) > 2):
            return dict(sorted(family.items(), key=lambda item: item[1]))
    return {}


def _unit_of(delays: dict[Column, int]) -> str:
    """A header for the delays of a wide table, which says what they count if that shows."""
    filled = np.sum([~column.rows_where(words.is_missing) for column in delays], axis=0)
    # In a weekly table of daily delays, each row of the unfinished corner is seven cells shorter.
    corner, header = np.unique(filled[(filled > 0) & (filled < len(delays))]), next(iter(delays)).name.lower()
    by_sevens = set(np.diff(corner)) == {7} or np.diff(list(delays.values()))[-1] == 7
    if by_sevens or re.search(r"day|\d[ _]?d$", header):
        return "delay in days"
    return "delay in weeks" if re.search(r"week|\d[ _]?w$|^w", header) else "delay"


def _choose_report(columns: list[Column], request: Request) -> Column:
    date = None if request.date is None else find_column(columns, request.date, "date")
    dated = date_columns(columns, request)
    others = [column for column in dated if column is not date]
    delays = [column for column in headed(columns, words.DELAY) if column.is_numeric and column not in dated]
    reports = [column for column in others if words.event_of(column.name) == "report"]
    for found in (headed(others, words.SNAPSHOT), delays, reports):
        if len(found) == 1:
            return found[0]
    if len(dated) > 1:
        raise InputError(f"Which of {names(others)} holds the report dates? Set {option('report_date')}.")
    raise InputError(
        "The file does not say when its cases were reported. Add a column of report dates or of delays, "
        "or give a column for each delay, as in d0, d1, d2."
    )


def _note_unread(others: list[Column], across: list[Column], notes: list[str]) -> None:
    """Counts under a header such as "later" belong to the triangle, unless they are the sums of its rows."""
    sums = sum(pd.to_numeric(column.values, errors="coerce")[column.codes] for column in across)
    for column in count_candidates(others, dates_repeat=True):
        cells = pd.to_numeric(column.values, errors="coerce")[column.codes]
        if (cells < sums).any() and column.name not in words.OTHER_MEASURE:
            problem = f"{column} is no delay or date of report, so its numbers are not in the triangle."
            notes.append(Caution(f"{problem} If they are cases, head it as {across[-1]} is headed."))


def _with_reports(
    columns: list[Column], report: Column, request: Request, notes: list[str]
) -> tuple[Records, bool]:
    """The records, and whether their reports are dated by the start of their week."""
    if request.date is not None and find_column(columns, request.date, "date") is report:
        raise InputError(f"{option('date')} and {option('report_date')} must name different columns.")
    reserved = [report.name, *(other.name for other in headed(columns, words.DELAY) if other.is_numeric)]
    records = to_long_form(columns, replace(request, reserved=reserved), notes)
    if not records.dates_from or records.date_style == dates.DAY_NUMBERS:
        raise InputError("A triangle needs dates. Add a column with the date of each count.")
    report = find_column(records.labels, report.name, "report_date")
    side = request.dated_by or records.dated_by
    if report.is_numeric and not date_columns([report], request):
        reported = records.days + _delays(report, records.days, request)
        by_week = dates.PERIOD_DAYS.get(records.date_style) == 7 or side == "start"
    else:
        reported, style = dates.parse_dates(report, request, notes)
        starts = report.name in WEEK and (words.side_named(report.name) or side) == "start"
        by_week = dates.PERIOD_DAYS.get(style) == 7 or starts
    dated = ~np.isnat(records.days)
    if not (known := dated & ~np.isnat(reported)).any():
        raise InputError(
            f"No report dates can be read in {report}. Choose another column with {option('report_date')}, "
            f"or give their pattern with {option('date_format')}."
        )
    if (lost := dated & ~known).any():
        cases = plural(np.nansum(records.values[lost]), "row" if records.is_line_list else "case")
        notes.append(f"dropped {cases} without a report date")
    dates.check_span(np.append(records.days[known], reported[known]))
    labels = [label for label in records.labels if label.name not in reserved]
    by_week &= not (dates.gaps_of(reported[known]) % 7).any()
    return replace(records, labels=labels, reported=reported).take(~lost), by_week


def _delays(column: Column, days: np.ndarray, request: Request) -> np.ndarray:
    """Delays count steps of the dates, unless their header gives another unit."""
    delays = request.numbers.parse(column, [])
    known = delays[~np.isnan(delays)]
    if (known % 1).any() or (abs(known) > _LONGEST_DELAY).any():
        raise RowError(f"{column} holds neither dates nor whole delays. Change {option('report_date')}.")
    in_days = column.name in DAY or not (known % 7).any()
    in_weeks = column.name in WEEK or (dates.spacing(days) == 7 and not in_days)
    return (delays * (7 if in_weeks else 1)).astype("timedelta64[D]")
