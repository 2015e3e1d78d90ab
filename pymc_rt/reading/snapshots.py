"""Tables that list a date once for each report: stacked snapshots, or the cases that each report added."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import date_columns, places, strata
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, combined, count_distinct, find_column, take_rows, tells_apart
from pymc_rt.reading.layouts import PLACE_HEADER
from pymc_rt.reading.messages import Caution, Stacked, listing, option, plural, quoted, stacked_among
from pymc_rt.reading.numbers import is_numeric
from pymc_rt.reading.places import Records
from pymc_rt.reading.request import Request
from pymc_rt.reading.tables import Grid, Result, read_table

# A date's last report as a share of its largest: additions die away, and a count so far stays.
_DIES_AWAY, _STAYS = 0.6, 0.9
_FEW = 3
# First counts that fall short by this much make the end of the series bend.
_NOTABLE_REVISION = 0.05
_A_TRIANGLE = "read_triangle (--report-date-column), which allows for the cases still to come"

# In a laboratory, these are steps in the analysis of one sample.
_ANALYSIS = words.Words("extraction")


def are_counts_so_far(rows: pd.DataFrame, named: bool) -> bool | None:
    """Whether each value repeats its date's count so far, or None in doubt.

    `rows` have a `series`, a `day` and a `value`, in order of report. `named` is whether a header says so.
    """
    by_date = rows.groupby(["series", "day"]).value
    dates = pd.DataFrame({"last": by_date.last(), "most": by_date.max(), "reports": by_date.size()})
    dates = dates[dates.reports >= min(max(dates.reports.median(), 2), dates.reports.max())]
    if dates.reports.max() == 1 or not dates.most.any():
        return named
    kept = dates["last"].sum() / dates.most.sum()
    if named:
        return True if kept >= _DIES_AWAY else None
    if kept < (_DIES_AWAY + _STAYS) / 2:
        return False
    # Additions of one case at a time stay level too, and additions may grow over the first delays.
    change = by_date.diff().abs().groupby([rows.series, rows.day]).last()[dates.index].sum()
    if kept >= _STAYS and change < 0.25 * dates["last"].sum() and dates.most.median() > _FEW:
        return True
    return None


def repeat_exactly(rows: pd.DataFrame) -> bool:
    """Whether most counts equal their date's last report, as only small additions would by chance."""
    changes = rows.groupby(["series", "day"]).value.diff()[rows.value > _FEW].dropna()
    return len(changes) > _FEW and (changes == 0).mean() > 1 / 2


def _report_column(records: Records, request: Request) -> Column | None:
    """The column of reports, if nothing else tells a date's rows apart."""
    dated = date_columns.date_columns(records.labels, request.dates)
    found = [
        label
        for label in records.labels
        if len(label.values) > 1 and (label in dated or words.names_snapshot(label.name))
    ]
    if not found:
        return None
    groups = [
        label.codes
        for label in records.labels
        if label not in found and label.name not in words.DELAY
        if not is_numeric(label) or places.may_be_group(label) or words.names_place(label.name)
    ]
    found = [column for column in found if _varies_within_dates(records, column, groups)]
    return max(found, key=lambda column: (words.names_snapshot(column.name), column in dated), default=None)


def _varies_within_dates(records: Records, column: Column, groups: list[np.ndarray]) -> bool:
    cell = combined(records.day_codes, *groups)
    return not tells_apart(cell[np.unique(combined(cell, column.codes), return_index=True)[1]])


def latest_counts(records: Records, request: Request, notes: list[str]) -> Records:
    """The last report of each date, if the table stacks snapshots. Any other table stays as it is."""
    column = None if records.values is None else _report_column(records, request)
    if column is None or _asked_for_as_places(column, records, request):
        return records
    summed = any(find_column(records.labels, name, "sum_over") is column for name in request.sum_over)
    name = "the header" if column.name == PLACE_HEADER else quoted(column.name)
    named = words.names_snapshot(column.name)
    reported = date_columns.days_of(column, request.dates)
    series = strata.groups(records, [column])
    rows = pd.DataFrame({"series": series, "day": records.days, "report": reported, "value": records.values})
    rows = rows.iloc[np.argsort(_rank(column, reported), kind="stable")]
    counted = rows.dropna(subset="value")
    if counted.empty:
        return records
    so_far = are_counts_so_far(counted, named or records.header in words.CUMULATIVE)
    if np.mean(reported < records.days) > 0.5:
        so_far = False  # The counts carry the date of their report.
    if summed and (so_far or (named and so_far is None)):
        raise InputError(
            f"{name} cannot be summed: it stacks snapshots, each of which repeats the counts so far. "
            f"Leave it out of {option('sum_over')} to take the latest, or use {_A_TRIANGLE}."
        )
    if summed:
        if so_far is None:
            notes.append(f"if {name} stacks snapshots of the same counts, their sum is wrong")
        return records
    if not so_far or np.isnat(reported).any():
        remedy = f"Keep one with {option('where')}"
        if not so_far:
            remedy += f", or if each adds new cases, add them up with {option('sum_over')}"
        raise InputError(
            f"A date has a row for each report or snapshot in {name} ({listing(column.values, 3)}). "
            f"{remedy}. With dates of report, use {_A_TRIANGLE}."
        )
    notes.append(
        stacked := Stacked.under(
            column.name,
            f"{name} stacks {plural(len(column.values), 'snapshot')}: took the latest count of each date, as "
            f"of {reported.max()}; read_triangle (--report-date-column) uses them all",
        )
    )
    _note_revisions(counted, notes)
    # A blank stands only where no snapshot has a count.
    ordered = pd.concat([rows[rows.value.isna()], counted])
    kept = np.sort(ordered.drop_duplicates(["series", "day"], keep="last").index)
    stacked.partial = bool((reported[kept] < reported.max()).any())
    return replace(records, labels=[label for label in records.labels if label is not column]).take(kept)


def _rank(snapshot: Column, days: np.ndarray) -> np.ndarray:
    """Each row's place in time. Two snapshots of one day are told apart by their times."""
    spelling = np.argsort(np.argsort(snapshot.values))[snapshot.codes]
    return np.where(np.isnat(days), 0, days.astype(np.int64)) * len(snapshot.values) + spelling


def _asked_for_as_places(column: Column, records: Records, request: Request) -> bool:
    if request.region_column is not None:
        return find_column(records.labels, request.region_column, "region_column") is column
    return request.region is not None and bool(column.rows_equal(request.region).any())


def _note_revisions(rows: pd.DataFrame, notes: list[str]) -> None:
    newest = rows.day == rows.groupby("report").day.transform("max")
    final = rows.groupby(["series", "day"]).value.transform("last")
    followed = newest & (rows.day < rows.day.max())
    first, later = rows.value[followed].sum(), final[followed].sum()
    if first < (1 - _NOTABLE_REVISION) * later:
        notes.append(
            Caution(
                f"The last counts are likely to be incomplete: in earlier snapshots, the newest was "
                f"{first / later:.0%} of what it came to. That makes the latest R too low. "
                f"Use {_A_TRIANGLE}."
            )
        )


def snapshot_column(
    labels: Sequence[Column], cell: np.ndarray, level: np.ndarray, request: Request
) -> Column | None:
    """The column that tells snapshots apart. `cell` is equal for the rows of one site and day."""
    free = [label for label in labels if not request.filters(label)]
    named = [other for other in free if words.names_snapshot(other.name) and other.name not in _ANALYSIS]
    for column in dict.fromkeys([*named, *date_columns.date_columns(free, request.dates)]):
        again = count_distinct(cell, column.codes) - count_distinct(cell)
        # Replicates that were analysed on different days differ, and snapshots mostly agree.
        unchanged = count_distinct(cell, level, column.codes) - count_distinct(cell, level)
        if again and (column in named or unchanged > again / 2):
            return column
    return None


def in_latest(column: Column, cell: np.ndarray, request: Request, notes: list[str]) -> np.ndarray:
    """The rows of the last snapshot that has each `cell`."""
    reported = date_columns.days_of(column, request.dates)
    if np.isnat(reported).any():
        raise InputError(
            f"A date has a row for each snapshot in {quoted(column.name)} ({listing(column.values, 3)}), "
            f"which are not all dates. Keep the latest with {option('where')}."
        )
    order = pd.Series(_rank(column, reported))
    notes.append(
        Stacked.under(
            column.name,
            f"{quoted(column.name)} stacks {plural(len(column.values), 'snapshot')}: took the latest value "
            f"of each date, as of {reported.max()}",
        )
    )
    return (order == order.groupby(cell).transform("max")).to_numpy()


class Readings(NamedTuple, Generic[Result]):
    """The file's usual reading, and if that took the latest of several snapshots, each one's by its date."""

    latest: Result
    snapshots: dict[pd.Timestamp, Result]
    # A sentence on those that could not be read, which may only lack the place that was asked for.
    unread: str = ""


def by_snapshot(
    grid: Grid, request: Request, notes: list[str], read: Callable[[list[Column], Request, list[str]], Result]
) -> Readings[Result]:
    def read_each(columns: list[Column], request: Request, notes: list[str]) -> Readings[Result]:
        latest, stacked = read(columns, request, notes), stacked_among(notes)
        if stacked is None or stacked.header not in [other.name for other in columns]:
            return Readings(latest, {})
        column = find_column(columns, stacked.header, "as_of")
        days = date_columns.days_of(column, request.dates)
        others = [other for other in columns if other is not column]
        alike = replace(request, cumulative=stacked.cumulative)
        snapshots, errors = {}, []
        # Of two snapshots of one day, the later time is kept.
        for code in np.argsort(column.values):
            rows = column.codes == code
            # A value stands until it is revised.
            known = take_rows(columns, days <= days[rows][0]) if stacked.partial else take_rows(others, rows)
            try:
                snapshots[pd.Timestamp(days[rows][0])] = read(known, alike, [])
            except InputError as error:
                errors.append(f"that of {column.values[code]}: {error}")
        unread = f"Left out {plural(len(errors), 'snapshot')}, such as {errors[0]}" if errors else ""
        return Readings(latest, dict(sorted(snapshots.items())), unread)

    return read_table(grid, request, notes, read_each)
