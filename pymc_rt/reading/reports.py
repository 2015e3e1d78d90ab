"""Bring each layout of reports into records with a date and a report date."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import count_column, date_columns, layouts, periods
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, find_column, names, repeated, stacked
from pymc_rt.reading.dates import check_span, is_date, parse_dates, spacing
from pymc_rt.reading.layouts import LongTable
from pymc_rt.reading.messages import Caution, RowError, option, plural, quoted
from pymc_rt.reading.numbers import is_numeric, parse_numbers
from pymc_rt.reading.request import Request

_DELAY_HEADER = re.compile(
    r"(?P<before>[^\d>]*)(?P<over>>?)(?P<delay>\d{1,3})(?P<unit>[ _]?(?:d|w|days?|weeks?))?\+?", re.IGNORECASE
)
_LONGEST_DELAY = 10_000


@dataclass(frozen=True)
class ReportRows:
    layout: LongTable
    reported_from: str  # In words.
    wide: bool = False
    snapshots: bool = False  # Whether the headers say that each report repeats the counts so far.
    by_week: bool = False  # Whether a report's date is the first day of the week in which it came.


def find_reports(columns: list[Column], request: Request, wanted: str | None, notes: list[str]) -> ReportRows:
    named = None if wanted is None else find_column(columns, wanted, "report_date")
    delays = _delay_columns(columns, named)
    dated = [column for column in columns if is_date(column.name, request.dates.pattern)]
    if delays:
        return _across(columns, list(delays), [str(delay) for delay in delays.values()], request, notes)
    if len(dated) > 1 and (named is None or named in dated):
        return _across(columns, dated, [column.name for column in dated], request, notes)
    column = named or _report_column(columns, request)
    layout, by_week = _with_reports(columns, column, request, notes)
    snapshots = column.name in words.SNAPSHOT or layout.records.header in words.CUMULATIVE
    return ReportRows(layout, quoted(column.name), snapshots=snapshots, by_week=by_week)


def _delay_columns(columns: list[Column], first: Column | None) -> dict[Column, int]:
    """Columns such as d0, d1, d2, each with its delay. A d-1 holds what came before the period was over."""
    families: dict[str, dict[Column, int]] = {}
    for column in columns:
        if match := _DELAY_HEADER.fullmatch(column.name):
            families.setdefault(match["before"], {})[column] = int(match["delay"]) + len(match["over"])
    for prefix, family in families.items():
        delays = sorted(family.values())
        if len(delays) < 2 or delays[0] > 1 or set(np.diff(delays)) not in ({1}, {7}) or prefix == "column ":
            continue
        for minus in ("-", "−", "m", "minus", "minus_", "."):
            family = {column: -delay for column, delay in families.get(prefix + minus, {}).items()} | family
        if first in family or (first is None and len(family) > 2):
            return dict(sorted(family.items(), key=lambda item: item[1]))
    return {}


def _report_column(columns: list[Column], request: Request) -> Column:
    date = None if request.date is None else find_column(columns, request.date, "date")
    dates = date_columns.date_columns(columns, request.dates)
    others = [column for column in dates if column is not date]
    delays = [column for column in columns if column.name in words.DELAY and is_numeric(column)]
    for found in (
        [column for column in others if column.name in words.SNAPSHOT],
        [column for column in delays if column not in dates],
        [column for column in others if words.event_of(column.name) == "report"],
    ):
        if len(found) == 1:
            return found[0]
    if len(dates) < 2:
        raise InputError(
            "The file does not say when its cases were reported. Add a column of report dates or of delays, "
            "or give a column for each delay, as in d0, d1, d2."
        )
    raise InputError(
        f"Which of {names(others)} holds the report dates? Name it with {option('report_date')}."
    )


def _across(
    columns: list[Column], across: list[Column], labels: list[str], request: Request, notes: list[str]
) -> ReportRows:
    """A column for each delay or each report date."""
    if request.count is not None:
        raise InputError(f"This table has a column for each report, so leave out {option('count')}.")
    others = [column for column in columns if column not in across]
    _note_unread([column for column in others if not request.filters(column)], across, notes)
    are_delays = all(len(label) < 5 for label in labels)
    filled = np.sum([column.rows_where(lambda cell: not words.is_missing(cell)) for column in across], axis=0)
    unit = "delay" if are_delays else "the header"
    if are_delays:
        # In a weekly table of daily delays, each row of the unfinished corner is seven cells shorter.
        corner = np.unique(filled[(filled > 0) & (filled < len(across))])
        in_days = (len(corner) > 1 and (np.diff(corner) == 7).all()) or int(labels[-1]) - int(labels[-2]) == 7
        if in_days or re.search(r"day|\d[ _]?d$", across[0].name, re.IGNORECASE):
            unit = "delay in days"
        elif re.search(r"week|\d[ _]?w$|^w", across[0].name, re.IGNORECASE):
            unit = "delay in weeks"
    reports = Column.of(unit, labels)
    reports = replace(reports, codes=np.repeat(reports.codes, len(filled)))
    rest = repeated(others, len(across))
    long = [*rest, reports, stacked(across, "the table")]
    layout, by_week = _with_reports(long, reports, replace(request, count="the table"), notes)
    source = f"the columns {quoted(across[0].name)} to {quoted(across[-1].name)}"
    return ReportRows(
        replace(layout, counts_from="the table"), source, wide=True, snapshots=not are_delays, by_week=by_week
    )


def _note_unread(others: list[Column], across: list[Column], notes: list[str]) -> None:
    """Counts under a header such as "later" belong to the triangle, unless they are the sums of its rows."""
    sums = sum(pd.to_numeric(column.values, errors="coerce")[column.codes] for column in across)
    for column in count_column.count_candidates(others, dates_repeat=True):
        cells = pd.to_numeric(column.values, errors="coerce")[column.codes]
        if (cells < sums).any() and column.name not in words.OTHER_MEASURE:
            notes.append(
                Caution(
                    f"{quoted(column.name)} is no delay or date of report, so its numbers are not in the "
                    f"triangle. If they are cases, head it as {quoted(across[-1].name)} is headed."
                )
            )


def _with_reports(
    columns: list[Column], column: Column, request: Request, notes: list[str]
) -> tuple[LongTable, bool]:
    """The table, and whether its reports are dated by the start of their week."""
    if request.date is not None and find_column(columns, request.date, "date") is column:
        raise InputError(f"{option('date')} and {option('report_date')} must name different columns.")
    delays = [other.name for other in columns if other.name in words.DELAY and is_numeric(other)]
    layout = layouts.to_long_form(columns, replace(request, reserved=[column.name, *delays]), notes)
    records = layout.records
    if not layout.dates_from or layout.date_style == date_columns.DAY_NUMBERS:
        raise InputError("A triangle needs dates. Add a column with the date of each count.")
    report = find_column(records.labels, column.name, "report_date")
    undated = layout.undated
    if is_numeric(report) and not date_columns.date_columns([report], request.dates):
        reported = records.days + _delays(report, records.days, request)
        undated = undated and replace(undated, reported=undated.days)
        by_week = (
            layout.date_style in periods.NUMBERED_WEEKS or (request.dated_by or layout.dated_by) == "start"
        )
    else:
        also = [] if undated is None else [find_column(undated.labels, report.name, "report_date")]
        both = stacked([report, *also], report.name)
        dates = parse_dates(list(both.values), report.name, request.dates, notes)
        reported, later = np.split(dates.days[both.codes], [len(report)])
        undated = undated and replace(undated, reported=later)
        side = date_columns.side_named(report.name) or request.dated_by or layout.dated_by
        by_week = dates.style in periods.NUMBERED_WEEKS or (report.name in words.WEEK and side == "start")
    known = ~np.isnat(reported)
    if not known.any():
        raise InputError(
            f"No report dates can be read in {quoted(report.name)}. Choose another column with "
            f"{option('report_date')}, or give their pattern with {option('date_format')}."
        )
    if not known.all():
        rows = plural(int((~known).sum()), "row")
        cases = rows if records.values is None else f"{np.nansum(records.values[~known]):,.0f} cases"
        notes.append(f"dropped {cases} without a report date")
    check_span(np.concatenate([records.days[known], reported[known]]))
    labels = [label for label in records.labels if label is not report and label.name not in delays]
    records = replace(records, labels=labels, reported=reported).take(known)
    by_week &= not (np.diff(reported[known]).astype(int) % 7).any()
    return replace(layout, records=records, undated=undated), by_week


def _delays(column: Column, days: np.ndarray, request: Request) -> np.ndarray:
    """Delays count steps of the dates, unless their header gives another unit."""
    delays = parse_numbers(column, request.numbers, [])
    known = delays[~np.isnan(delays)]
    if (known % 1).any() or np.abs(known).max(initial=0) > _LONGEST_DELAY:
        raise RowError(
            f"{quoted(column.name)} holds neither dates nor whole delays. Choose another column with "
            f"{option('report_date')}."
        )
    in_days = column.name in words.DAY or not (known % 7).any()
    in_weeks = column.name in words.WEEK or (spacing(days) == 7 and not in_days)
    whole = (np.nan_to_num(delays) * (7 if in_weeks else 1)).astype(int).astype("timedelta64[D]")
    return np.where(np.isnan(delays), np.timedelta64("NaT", "D"), whole)
