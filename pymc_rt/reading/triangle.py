"""read_triangle: the cases added to each date at each delay."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import line_lists, places, strata
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, combined, tells_apart
from pymc_rt.reading.counts import (
    as_index,
    counted_rows,
    dated_by_of,
    described,
    level_of,
    select_places,
    selection,
    strata_of,
    with_undated,
)
from pymc_rt.reading.cumulative import is_cumulative
from pymc_rt.reading.dates import late_strays, spacing
from pymc_rt.reading.messages import Caution, RowError, listing, option, plural, quoted
from pymc_rt.reading.periods import NUMBERED_WEEKS
from pymc_rt.reading.places import Records
from pymc_rt.reading.reports import ReportRows, find_reports
from pymc_rt.reading.request import Request
from pymc_rt.reading.snapshots import are_counts_so_far, repeat_exactly
from pymc_rt.reading.source import Source, check_cells
from pymc_rt.reading.tables import read_grid, read_table

# A table that lists no zeros may leave out the dates after counts as small as this.
_SMALL = 10
# Up to this share of reports may come before their date through slips of typing.
_MISTYPED_SHARE = 0.1

# Weekly reports keep to one weekday at least this often. Holidays move the rest.
_ON_ONE_WEEKDAY = 0.6


def read_triangle(
    source: Source,
    *,
    date: str | None = None,
    report_date: str | None = None,
    as_of: str | datetime.date | None = None,
    count: str | None = None,
    region_column: str | None = None,
    region: str | None = None,
    where: Mapping[str, object] | None = None,
    cumulative: bool | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    dated_by: Literal["start", "end"] | None = None,
    sum_over: str | Sequence[str] | None = None,
    unique: str | None = None,
) -> pd.DataFrame:
    """Read when one place's cases were reported, daily or weekly.

    The file is a line list with two dates, a table of counts by date and report date, stacked snapshots
    of a revised series, or a table with a column for each delay or report date.

    Parameters
    ----------
    source : str, path, file or DataFrame
        As for `read_counts`.
    date : str, optional
        The header of the dates that the counts carry, such as those of onset.
    report_date : str, optional
        The header of the report dates or the delays, or the first delay's header in a wide table.
    as_of : str or date, optional
        Hides all that was reported later. The default is the last report date.
    cumulative : bool, optional
        Whether each value is its date's count so far, rather than the cases that the report added.
    unique : str, optional
        The header of a line list's case identifiers. Each is counted once, at its first report.
    count, region_column, region, where, date_format, encoding, decimal, sheet, weeks, dated_by, sum_over
        As for `read_counts`.

    Returns
    -------
    DataFrame
        A row for each day or week up to `as_of`, and columns 0, 1, 2, ... for the cases added that many
        days or weeks later. Downward revisions are negative, so ``sum(axis=1)`` gives the counts as they
        stood. A cell is NaN if its report has not come or was not observed. `attrs` are as for `read_counts`.

    Raises
    ------
    InputError
        If the file cannot be read, can be read in more than one way, or holds several places.

    Examples
    --------
    >>> import io
    >>> text = "onset,reported\\n2024-03-01,2024-03-01\\n2024-03-01,2024-03-02\\n2024-03-02,2024-03-02"
    >>> read_triangle(io.StringIO(text)).to_numpy().tolist()
    [[1.0, 1.0], [1.0, nan]]
    """
    request = Request.of(locals())
    read = partial(_triangle_of, report_date=report_date, as_of=_checked_day(as_of))
    notes: list[str] = []
    return read_table(read_grid(source, notes, encoding, sheet), request, notes, read)


def _checked_day(as_of: str | datetime.date | None) -> np.datetime64 | None:
    if as_of is None:
        return None
    try:
        return np.datetime64(datetime.date.fromisoformat(str(as_of)[:10]), "D")
    except ValueError:
        raise InputError(f"{option('as_of')} is not a date: {as_of!r}. Write it as YYYY-MM-DD.") from None


def _triangle_of(
    columns: list[Column],
    request: Request,
    notes: list[str],
    report_date: str | None,
    as_of: np.datetime64 | None,
) -> pd.DataFrame:
    reports = find_reports(columns, request, report_date, notes)
    layout = reports.layout
    records, place, series = _one_place(layout.records, request, notes)
    layout = replace(layout, level=level_of(layout, records, request))
    listed = with_undated(records, layout, place, request)
    if records.values is None:
        keep = counted_rows(listed, request, notes)
        listed, dated = listed.take(keep), keep[: len(series)]
        records, series = records.take(dated), series[dated]
    else:
        line_lists.note_discarded(records, strata_of(records, request), notes)
        _note_withheld(records, notes)
    step = _step(reports)
    dated_by = dated_by_of(layout, request, layout.records.days, cumulative=False)
    rows = pd.DataFrame(
        {
            "series": series,
            "day": records.days.view(np.int64),
            "report": np.asarray(records.reported).view(np.int64),
            "value": 1.0 if records.values is None else records.values,
        }
    ).sort_values(["series", "day", "report"])
    blanks, rows = rows[rows.value.isna()], rows.dropna()
    if rows.empty:
        raise InputError(f"Every count is blank for the rows selected. Choose others with {option('where')}.")
    so_far = records.values is not None and _are_counts_so_far(rows, reports, request.cumulative, notes)
    last = _as_of(rows, reports, as_of, so_far, step, notes)
    first = int(layout.records.days.min().astype(int))
    published = np.unique(rows.report)
    first_report = int(published[0]) if so_far else first
    lists_zeros = bool((rows.value == 0).any())
    if so_far:
        rows = _additions(rows, records.header, request.cumulative, notes)
    # Snapshots repeat what has not changed, so a day without one is not a day without changes.
    are_snapshots = so_far and (reports.snapshots or bool((rows.value == 0).any()))
    if are_snapshots:
        last = int(published[published <= last].max(initial=first))
    calendar = calendar_of(published, first, last, step, notes)
    last = calendar.last
    # A report may come within the week that its date ends.
    rows = _known_by(rows, last, 0 if dated_by == "start" else step - 1, notes)
    _note_undated(listed, rows, last, so_far, layout.dates_from, notes)
    cells = laid_out(rows, calendar, first_report, reports.wide and not so_far)
    if are_snapshots:
        blank_unpublished(cells, published, calendar, notes)
    elif reports.wide and not so_far and lists_zeros:
        blank_unobserved(cells, blanks, calendar, notes)

    kind = f"{'daily' if step == 1 else 'weekly'} reports{' (counts so far, differenced)' if so_far else ''}"
    index = as_index(calendar.days.astype("datetime64[D]"), layout, request)
    parts = [f"Read {kind} from {layout.counts_from}", *selection(place, request)]
    parts += [f"dates in {layout.dates_from} from {index[0]:%Y-%m-%d}"]
    parts += [f"reports in {reports.reported_from}, as of {_date(last)}"]
    triangle = pd.DataFrame(cells, index).rename_axis(columns="delay")
    triangle.attrs = described(layout, dated_by, parts, notes)
    return triangle


def _date(day: int) -> np.datetime64:
    return np.datetime64(int(day), "D")


def _note_withheld(records: Records, notes: list[str]) -> None:
    if records.withheld_count:
        notes.append(
            Caution(
                f"The triangle lacks {plural(records.withheld_count, 'withheld count')}, so small "
                "counts and late reports are too low. Ask for the full table, or use a larger place."
            )
        )


def _note_undated(
    listed: Records, rows: pd.DataFrame, last: int, so_far: bool, header: str, notes: list[str]
) -> None:
    """`listed` ends with the cases without a date, and `rows` are what each report added to the others."""
    missing = listed.take(np.isnat(listed.days))
    if not len(missing.days):
        return
    values = pd.Series(1.0 if missing.values is None else missing.values, missing.reported)
    values = values[~(values.index > _date(last))].groupby(level=0, dropna=False).sum()
    if so_far:
        values = values.diff().fillna(values)
    line_lists.note_dropped(values.sum(), rows.value.sum(), notes, line_list=listed.values is None)
    reported = np.concatenate(
        [rows.report.to_numpy().astype("M8[D]"), values.index.to_numpy().astype("M8[D]")]
    )
    added = np.concatenate([rows.value, values])
    if so_far:
        added[reported == np.nanmin(reported)] = 0  # The first snapshot holds the backlog.
    line_lists.note_changed_share(reported, added, np.arange(len(added)) >= len(rows), header, notes)


def _one_place(
    records: Records, request: Request, notes: list[str]
) -> tuple[Records, Column | None, np.ndarray]:
    """The records of the place asked for, and for each the stratum whose reports it belongs with."""
    summed = {stratum.name for stratum in strata_of(records, request)}
    others = replace(records, labels=[label for label in records.labels if label.name not in summed])
    if request.region is None and request.region_column is None and summed:
        # With strata left in, no column of places tells the rows apart, so only a named one is looked for.
        others = replace(others, labels=[label for label in others.labels if words.names_place(label.name)])
    whole, _, place = select_places(others, request, notes)
    if whole is not None and place is not None:
        if len(place.values) > 1:
            raise InputError(
                f"A triangle is for one place, and {quoted(place.name)} has {listing(place.values, 5)}. "
                f"Choose one with {option('region')}, or add them up with {option('sum_over')}."
            )
        if request.region is not None:
            records = records.take(whole.rows_where(place.values[0].__eq__))
    series = np.zeros(len(records.days), dtype=int)
    if records.values is None:
        return records, place, series
    parts = [label for label in records.labels if label.name in summed]
    if not parts and place is not None and (provinces := places.subdivision(records, place)) is not None:
        parts = [provinces]
    if not tells_apart(records.day_codes, series, *(part.codes for part in parts)):
        raise places.repeated_rows(
            records, place, combined(records.day_codes, *(part.codes for part in parts))
        )
    if parts:
        strata.refuse_totals(records, parts, series)
        notes.append(f"summed over {listing(part.name for part in parts)}")
    return records, place, combined(series, *(part.codes for part in parts))


def _step(reports: ReportRows) -> int:
    layout = reports.layout
    days = np.unique(layout.records.days)
    few = len(days) < (4 if layout.calendar is not None else 2)
    if layout.date_style in NUMBERED_WEEKS or not (few or (np.diff(days).astype(int) % 7).any()):
        return 7
    if spacing(days) >= (7 if layout.calendar is None else 28) and not few:
        raise InputError(
            f"The dates in {layout.dates_from} are about {spacing(days)} days apart, but a triangle is daily "
            "or weekly. Give dates that are days or whole weeks apart, or use read_counts."
        )
    return 1


def _are_counts_so_far(
    rows: pd.DataFrame, reports: ReportRows, cumulative: bool | None, notes: list[str]
) -> bool:
    if cumulative is False and repeat_exactly(rows):
        notes.append("most reports repeat the one before: read as snapshots of each date's new cases")
        return True
    if cumulative is not None:
        return cumulative
    if (so_far := are_counts_so_far(rows, reports.snapshots)) is not None:
        return so_far
    raise InputError(
        "Each value may be the cases that a report added, or its date's count so far. "
        f"Say which with {option('cumulative')}: counts so far are cumulative."
    )


def _as_of(
    rows: pd.DataFrame,
    reports: ReportRows,
    wanted: np.datetime64 | None,
    so_far: bool,
    step: int,
    notes: list[str],
) -> int:
    """The last day whose reports are used."""
    layout = reports.layout
    latest = int(np.asarray(layout.records.reported).max().astype(int))
    covered, sparse = latest, not (reports.wide or so_far or (rows.value == 0).any())
    if layout.calendar is None:
        # A wide table may fill the days to come with zeros.
        filled = rows.report[(rows.value != 0) | (not reports.wide)]
        latest = covered = max(
            int(filled.max()) if len(filled) else 0, int(rows.day.max()) if reports.wide else 0
        )
        first_reports = rows.groupby("day").report.min()
        waits = (first_reports - first_reports.index)[(first_reports > rows.report.min()) | (not so_far)]
        wait = max(0, int(waits.max() if len(waits) else first_reports.iloc[-1] - first_reports.index[-1]))
        if not (sparse and rows.value[rows.day == rows.day.max()].sum() <= _SMALL):
            # Past this, dates that the table leaves out would pass for dates without cases.
            covered = min(latest, int(rows.day.max()) + wait + step - 1)
    if wanted is None:
        if sparse:
            _refuse_stray_reports(rows[rows.report <= covered])
        if covered < latest:
            notes.append(
                f"reports after {_date(covered)} left out, since the dates end on {_date(rows.day.max())}"
            )
        return covered
    day, earliest = int(wanted.astype(int)), max(int(rows.report.min()), int(rows.day.min()))
    if not earliest <= day <= covered + step - 1 - (step - 1) * (covered < latest):
        raise InputError(
            f"{option('as_of')} is outside the data. Choose from {_date(earliest)} to {_date(covered)}."
        )
    elapsed = (day - int(rows.report.min())) % 7
    if reports.by_week and elapsed < 6 and not (so_far and reports.snapshots):
        if day - elapsed <= earliest:
            raise InputError(f"{option('as_of')} is within the first week of reports. Choose a later day.")
        notes.append(f"the reports of the week from {_date(day - elapsed)} left out, since it was not over")
        return day - elapsed - 1
    return day


def _refuse_stray_reports(rows: pd.DataFrame) -> None:
    """They would turn the days before them into days without cases."""
    if strays := late_strays(rows.report.to_numpy(), rows.value.to_numpy()):
        raise InputError(
            f"After {_date(strays.edge)} nothing is reported until {_date(strays.nearest)}, and only "
            f"{plural(strays.cases, 'case')} from then on. Is that date mistyped? Set {option('as_of')} to "
            f"the day the data were extracted, such as {_date(strays.edge)}."
        )


def _additions(rows: pd.DataFrame, header: str, cumulative: bool | None, notes: list[str]) -> pd.DataFrame:
    """What each report changed. A date that a report leaves out keeps its count."""
    newest = rows.groupby(["series", "day"]).value.last().groupby("day").sum().to_numpy()
    if cumulative is not False and _are_running_totals(newest, header):
        notes.append("each snapshot holds running totals: differenced, with its first date left at 0")
        rows = rows.assign(value=rows.groupby(["series", "report"]).value.diff()).dropna()
    return rows.assign(value=rows.groupby(["series", "day"]).value.diff().fillna(rows.value))


def _are_running_totals(values: np.ndarray, header: str) -> bool:
    """Whether the counts also accumulate from date to date. A header's "cumulative" may mean either."""
    steps = np.diff(values)
    if (steps < 0).sum() > 0.05 * (steps != 0).sum() or (steps > 0).sum() < 4:
        return False
    try:
        return is_cumulative([values], header)
    except RowError:
        raise InputError(
            "The counts rise from each date to the next, so they may be running totals. "
            "Call their column 'new cases' or 'cumulative cases' in the file."
        ) from None


def _known_by(rows: pd.DataFrame, last: int, leeway: int, notes: list[str]) -> pd.DataFrame:
    changes = rows[rows.value != 0]
    # Reports on the day itself say nothing of the columns' order, and may be most of them.
    before, after = (changes.report < changes.day - leeway).mean(), (changes.report > changes.day).mean()
    if before > max(after, _MISTYPED_SHARE):
        raise InputError(
            f"More reports come before their date than after. "
            f"Swap {option('date')} and {option('report_date')}."
        )
    if hidden := rows.value[rows.report > last].sum():
        notes.append(f"{plural(round(hidden), 'case')} reported after {_date(last)} hidden")
    rows = rows[rows.report <= last]
    if ahead := rows.value[rows.day > last].sum():
        notes.append(f"{plural(round(ahead), 'case')} dated after {_date(last)} left out")
    rows = rows[rows.day <= last]
    if early := rows.value[rows.report < rows.day - leeway].sum():
        notes.append(f"{plural(round(early), 'case')} reported before their date put at delay 0")
    if falls := int((rows.value < 0).sum()):
        notes.append(f"{plural(falls, 'downward revision')} kept as negative")
    return rows


class Calendar(NamedTuple):
    """The rows and the periods of reports, in day numbers."""

    first: int
    last: int  # The last day of reports.
    step: int
    early: int = 0  # By how many days each period of reports begins before the date of a row.

    @property
    def days(self) -> np.ndarray:
        return np.arange(self.first, self.last + 1, self.step)

    def row(self, days: pd.Series) -> np.ndarray:
        return (days.to_numpy() - self.first) // self.step

    def period(self, reports: np.ndarray | int) -> np.ndarray:
        """Numbered as the rows are, so that a delay is a period less a row."""
        return (np.asarray(reports) + self.early - self.first) // self.step

    def periods(self, width: int) -> np.ndarray:
        return np.arange(len(self.days))[:, None] + np.arange(width)


def calendar_of(reports: np.ndarray, first: int, last: int, step: int, notes: list[str]) -> Calendar:
    """Periods of which the last is as whole as the others, given the days with a report."""
    weekdays = np.bincount((reports[reports <= last] - first) % step, minlength=step)
    elapsed = (last - first) % step
    if elapsed == step - 1:
        return Calendar(first, last, step)
    if weekdays.max() < _ON_ONE_WEEKDAY * weekdays.sum():
        weekday = pd.Timestamp(last, unit="D").day_name()
        notes.append(f"each week of reports ends on a {weekday}, so that the last is a whole one")
        return Calendar(first, last, step, step - 1 - elapsed)
    if elapsed < weekdays.argmax() and not ((reports >= last - elapsed) & (reports <= last)).any():
        last = int(reports[reports <= last].max())  # This week's report is not due yet.
    return Calendar(first, last, step)


def laid_out(rows: pd.DataFrame, calendar: Calendar, first_report: int, wide: bool) -> np.ndarray:
    row = calendar.row(rows.day)
    delays = (calendar.period(rows.report.to_numpy()) - row).clip(0)
    # Snapshots repeat every date for ever, so their triangle stops at the last delay that changed anything.
    used = (rows.value != 0).to_numpy() | wide
    width = int(delays[used].max(initial=0)) + 1
    check_cells(len(calendar.days), width)
    cells = np.zeros((len(calendar.days), width))
    np.add.at(cells, (row[used], delays[used]), rows.value.to_numpy()[used])
    periods = calendar.periods(width)
    before = (periods < calendar.period(first_report)) & (cells == 0)
    cells[(periods > calendar.period(calendar.last)) | before] = np.nan
    return cells


def blank_unobserved(cells: np.ndarray, blanks: pd.DataFrame, calendar: Calendar, notes: list[str]) -> None:
    """In a table that writes its zeros, a blank is a report that was not observed."""
    blanks = blanks[blanks.report <= calendar.last]
    row = calendar.row(blanks.day)
    delay = calendar.period(blanks.report.to_numpy()) - row
    inside = (row < len(cells)) & (delay >= 0) & (delay < cells.shape[1])
    unobserved = np.zeros(cells.shape, dtype=bool)
    unobserved[row[inside], delay[inside]] = True
    unobserved &= cells == 0
    cells[unobserved] = np.nan
    if unobserved.any():
        notes.append(f"{plural(int(unobserved.sum()), 'blank cell')} taken as not observed")


def blank_unpublished(cells: np.ndarray, reports: np.ndarray, calendar: Calendar, notes: list[str]) -> None:
    """A snapshot that was never published says nothing, which is not to say that nothing was added."""
    published = calendar.period(reports[reports <= calendar.last])
    missed = np.setdiff1d(np.arange(published.min(), published.max()), published)
    if not len(missed):
        return
    unseen = np.isin(calendar.periods(cells.shape[1]), missed) & (cells == 0)
    # A later snapshot changed nothing, or the triangle would be wider. So the row is complete.
    unseen[:, -1] = False
    cells[unseen] = np.nan
    gap = plural(len(missed), "day" if calendar.step == 1 else "week")
    notes.append(f"no snapshot was published for {gap}, which are taken as not observed")
