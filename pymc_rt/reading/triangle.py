"""read_triangle: the cases added to each date at each delay."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import counts, line_lists, places
from pymc_rt.reading.column import Column, check_cells, names
from pymc_rt.reading.dates import PERIOD_DAYS, gaps_of, late_strays, spacing
from pymc_rt.reading.messages import Caution, listing, option, plural
from pymc_rt.reading.records import Records, combined, tells_apart
from pymc_rt.reading.request import Request
from pymc_rt.reading.snapshots import FEW, ReportSource, are_counts_so_far, find_reports
from pymc_rt.reading.source import Source
from pymc_rt.reading.tables import read_grid, read_table
from pymc_rt.tools.series import as_date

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

    Examples
    --------
    >>> import io
    >>> text = "onset,reported\\n2024-03-01,2024-03-01\\n2024-03-01,2024-03-02\\n2024-03-02,2024-03-02"
    >>> read_triangle(io.StringIO(text)).to_numpy().tolist()
    [[1.0, 1.0], [1.0, nan]]
    """
    request = Request.of(locals())
    if (day := as_date(as_of)) is None and as_of is not None:
        raise InputError(f"{option('as_of')} is not a date: {as_of!r}. Write it as YYYY-MM-DD.")
    notes: list[str] = []
    read = partial(_triangle_of, report_date=report_date, as_of=day and (day - pd.Timestamp(0)).days)
    return read_table(read_grid(source, notes, encoding, sheet), request, notes, read)


def _date(day: int) -> np.datetime64:
    return np.datetime64(int(day), "D")


def _triangle_of(
    columns: list[Column], request: Request, notes: list[str], report_date: str | None, as_of: int | None
) -> pd.DataFrame:
    listed, reports = find_reports(columns, request, report_date, notes)
    everywhere = listed.dated()
    listed = line_lists.counted(places.in_region(listed, request, notes), request, notes)
    records = counts.with_level(listed.dated(), request)
    series, step = _series(records, request, notes), _step(everywhere)
    if withheld := records.withheld.sum():
        problem = f"The triangle lacks {plural(withheld, 'withheld count')}, so its sums are too low."
        notes.append(Caution(f"{problem} Ask for the full table, or use a larger place."))
    times = {"day": records.days.view(np.int64), "report": np.asarray(records.reported).view(np.int64)}
    rows = pd.DataFrame({"series": series, **times, "value": records.values}).sort_values(["series", *times])
    blanks, rows = rows[rows.value.isna()], rows.dropna()
    if rows.empty:
        raise InputError(f"Every count is blank for the rows selected. Choose others with {option('where')}.")
    named = reports.snapshots
    so_far = not records.is_line_list and _are_counts_so_far(rows, named, request.cumulative, notes)
    first = everywhere.days.min().astype(int)
    last = _as_of(rows, everywhere, reports, as_of, so_far, notes)
    published, lists_zeros = np.unique(rows.report), (rows.value == 0).any()
    if so_far:
        rows = _additions(rows, records.header, request.cumulative, notes)
    # Snapshots repeat what has not changed, so a day without one is not a day without changes.
    if are_snapshots := so_far and (named or (rows.value == 0).any()):
        last = published[published <= last].max(initial=first)
    calendar = _calendar_of(published, first, last, step, notes)
    dated_by = counts.dated_by_of(records, request, everywhere.days, cumulative=False)
    # A report may come within the week that its date ends.
    rows = _known_by(rows, calendar.last, 0 if dated_by == "start" else step - 1, notes)
    _note_undated(listed, rows, calendar.last, so_far, notes)
    cells = _laid_out(rows, calendar, published[0] if so_far else first, reports.wide and not so_far)
    if are_snapshots:
        _blank_unpublished(cells, published, calendar, notes)
    elif reports.wide and not so_far and lists_zeros:
        _blank_unobserved(cells, blanks, calendar, notes)

    index = counts.as_index(calendar.days.astype("datetime64[D]"), records, request)
    what = f"{'daily' if step == 1 else 'weekly'} reports{' (counts so far, differenced)' if so_far else ''}"
    what += f" from {records.counts_from}"
    when = f"dates in {records.dates_from} from {index[0]:%Y-%m-%d}"
    when += f"; reports in {reports.source}, as of {_date(calendar.last)}"
    triangle = pd.DataFrame(cells, index).rename_axis(columns="delay")
    triangle.attrs |= counts.described(what, when, replace(records, dated_by=dated_by), request, notes)
    return triangle


def _series(records: Records, request: Request, notes: list[str]) -> np.ndarray:
    """For each record of one place, the stratum or province whose reports it belongs with."""
    if len((place := records.places).values) > 1:
        raise InputError(
            f"A triangle is for one place, and {place} has {listing(place.values, 5)}. "
            f"Choose one with {option('region')}, or add them up with {option('sum_over')}."
        )
    if records.is_line_list:
        return place.codes
    parts = request.strata(records.labels) or list(filter(None, [places.subdivision(records, place)]))
    series = combined(place.codes, *(part.codes for part in parts))
    if not tells_apart(cell := combined(records.day_codes, series)):
        raise places.repeated_rows(records, cell)
    if parts:
        places.refuse_totals(records, parts, place.codes)
        notes.append(f"summed over {names(parts)}")
    return series


def _step(records: Records) -> int:
    gaps, usual = gaps_of(records.days), spacing(records.days)
    few = len(gaps) < (3 if records.is_line_list else 1)
    if PERIOD_DAYS.get(records.date_style) == 7 or not (few or (gaps % 7).any()):
        return 7
    if usual >= (28 if records.is_line_list else 7) and not few:
        raise InputError(
            f"The dates in {records.dates_from} are about {usual} days apart, but a triangle is daily or "
            "weekly. Give dates that are days or whole weeks apart, or use read_counts."
        )
    return 1


def _are_counts_so_far(rows: pd.DataFrame, named: bool, cumulative: bool | None, notes: list[str]) -> bool:
    # Only small additions would equal the one before by chance.
    changes = rows.groupby(["series", "day"]).value.diff()[rows.value > FEW].dropna()
    if cumulative is False and len(changes) > FEW and (changes == 0).mean() > 1 / 2:
        notes.append("most reports repeat the one before: read as snapshots of each date's new cases")
        return True
    if (so_far := are_counts_so_far(rows, named) if cumulative is None else cumulative) is None:
        raise InputError(
            "Each value may be the cases that a report added, or its date's count so far. "
            f"Say which with {option('cumulative')}: counts so far are cumulative."
        )
    return so_far


def _as_of(
    rows: pd.DataFrame, whole: Records, reports: ReportSource, day: int | None, so_far: bool, notes: list[str]
) -> int:
    """The last day whose reports are used, which is about `day` if that is asked for."""
    step, last_date, first_report = _step(whole), rows.day.max(), rows.report.min()
    sparse = not (reports.wide or so_far or (rows.value == 0).any())
    if whole.is_line_list:
        latest = covered = np.asarray(whole.reported).max().astype(int)
    else:
        # A wide table may fill the days to come with zeros.
        filled = rows.report[rows.value != 0].to_numpy()
        latest = filled.max(initial=last_date) if reports.wide else rows.report.max()
        first_reports = rows.groupby("day").report.min()
        waits = first_reports - first_reports.index
        seen = waits[(first_reports > first_report) | (not so_far)]
        # Past this, dates that the table leaves out would pass for dates without cases.
        covered = min(latest, last_date + max(0, seen.max() if len(seen) else waits.iloc[-1]) + step - 1)
        if sparse and rows.value[rows.day == last_date].sum() <= places.SMALL:
            covered = latest
    if day is None:
        used = rows[rows.report <= covered]
        # Stray reports would turn the days before them into days without cases.
        if sparse and (strays := late_strays(used.report.to_numpy(), used.value.to_numpy())):
            raise InputError(
                f"After {_date(strays.edge)} nothing is reported until {_date(strays.nearest)}, and only "
                f"{plural(strays.cases, 'case')} from then on. Is that date mistyped? Set {option('as_of')} "
                f"to the day the data were extracted, such as {_date(strays.edge)}."
            )
        if covered < latest:
            notes.append(f"reports after {_date(covered)} left out: the dates end on {_date(last_date)}")
        return covered
    earliest, elapsed = max(first_report, rows.day.min()), (day - first_report) % 7
    if not earliest <= day <= (covered if covered < latest else covered + step - 1):
        raise InputError(f"{option('as_of')} must lie in the data, {_date(earliest)} to {_date(covered)}.")
    if not reports.by_week or elapsed == 6 or (so_far and reports.snapshots):
        return day
    if day - elapsed <= earliest:
        raise InputError(f"{option('as_of')} is within the first week of reports. Choose a later day.")
    notes.append(f"the reports of the week from {_date(day - elapsed)} left out, since it was not over")
    return day - elapsed - 1


def _additions(rows: pd.DataFrame, header: str, cumulative: bool | None, notes: list[str]) -> pd.DataFrame:
    """What each report changed. A date that a report leaves out keeps its count."""
    newest = rows.groupby(["series", "day"]).value.last().groupby("day").sum().to_numpy()
    rises, falls = (np.diff(newest) > 0).sum(), (np.diff(newest) < 0).sum()
    # The counts may also accumulate from date to date. A header's "cumulative" may mean either.
    rising = rises >= counts.TOO_FEW_RISES and falls <= counts.RARE_FALLS * (rises + falls)
    if rising and cumulative is not False:
        if (running := counts.is_cumulative([newest], header)) is None:
            raise InputError(
                "The counts rise from each date to the next, so they may be running totals. "
                "Call their column 'new cases' or 'cumulative cases' in the file."
            )
        if running:
            notes.append("each snapshot holds running totals: differenced, with its first date left at 0")
            rows = rows.assign(value=rows.groupby(["series", "report"]).value.diff()).dropna()
    return rows.assign(value=rows.groupby(["series", "day"]).value.diff().fillna(rows.value))


def _known_by(rows: pd.DataFrame, last: int, leeway: int, notes: list[str]) -> pd.DataFrame:
    changes = rows[rows.value != 0]
    # Reports on the day itself say nothing of the columns' order, and may be most of them.
    before, after = (changes.report < changes.day - leeway).mean(), (changes.report > changes.day).mean()
    if before > max(after, _MISTYPED_SHARE):
        raise InputError(f"Reports precede their dates. Swap {option('date')} and {option('report_date')}.")
    if hidden := rows.value[rows.report > last].sum():
        notes.append(f"{plural(hidden, 'case')} reported after {_date(last)} hidden")
    rows = rows[rows.report <= last]
    if ahead := rows.value[rows.day > last].sum():
        notes.append(f"{plural(ahead, 'case')} dated after {_date(last)} left out")
    rows = rows[rows.day <= last]
    if early := rows.value[rows.report < rows.day - leeway].sum():
        notes.append(f"{plural(early, 'case')} reported before their date put at delay 0")
    if falls := int((rows.value < 0).sum()):
        notes.append(f"{plural(falls, 'downward revision')} kept as negative")
    return rows


def _note_undated(listed: Records, rows: pd.DataFrame, last: int, so_far: bool, notes: list[str]) -> None:
    """`listed` has the cases without a date, and `rows` are what each report added to the others."""
    if not (undated := np.isnat(listed.days) & ~(np.asarray(listed.reported) > _date(last))).any():
        return
    missing = pd.Series(listed.values, listed.reported)[undated].groupby(level=0, dropna=False).sum()
    added = np.append(rows.value, missing.diff().fillna(missing) if so_far else missing)
    days = np.append(rows.day, np.full(len(missing), np.nan)).astype("datetime64[D]")
    reported = np.append(rows.report.to_numpy().astype(days.dtype), missing.index.to_numpy(days.dtype))
    # The first snapshot holds the backlog, which was not reported on its day.
    reported[so_far & (reported == np.nanmin(reported))] = np.datetime64("NaT", "D")
    line_lists.note_undated(replace(listed, days=days, values=added, reported=reported), Request(), notes)


class Calendar(NamedTuple):
    """The rows and the periods of reports, in day numbers."""

    first: int
    last: int  # The last day of reports.
    step: int
    early: int = 0  # By how many days each period of reports begins before the date of a row.

    @property
    def days(self) -> np.ndarray:
        return np.arange(self.first, self.last + 1, self.step)

    def cell_of(self, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        row = (rows.day.to_numpy() - self.first) // self.step
        return row, self.period(rows.report.to_numpy()) - row

    def period(self, reports: np.ndarray | int) -> np.ndarray:
        """Numbered as the rows are, so that a delay is a period less a row."""
        return (np.asarray(reports) + self.early - self.first) // self.step

    def periods(self, width: int) -> np.ndarray:
        return np.arange(len(self.days))[:, None] + np.arange(width)


def _calendar_of(reports: np.ndarray, first: int, last: int, step: int, notes: list[str]) -> Calendar:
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


def _laid_out(rows: pd.DataFrame, calendar: Calendar, first_report: int, wide: bool) -> np.ndarray:
    row, delays = calendar.cell_of(rows)
    # Snapshots repeat every date for ever, so their triangle stops at the last delay that changed anything.
    used = (rows.value != 0).to_numpy() | wide
    width = int(delays[used].max(initial=0)) + 1
    check_cells(len(calendar.days), width)
    cells = np.zeros((len(calendar.days), width))
    np.add.at(cells, (row[used], delays[used].clip(0)), rows.value.to_numpy()[used])
    periods = calendar.periods(width)
    before = (periods < calendar.period(first_report)) & (cells == 0)
    cells[(periods > calendar.period(calendar.last)) | before] = np.nan
    return cells


def _blank_unobserved(cells: np.ndarray, blanks: pd.DataFrame, calendar: Calendar, notes: list[str]) -> None:
    """In a table that writes its zeros, a blank is a report that was not observed."""
    row, delay = calendar.cell_of(blanks[blanks.report <= calendar.last])
    inside = (row < len(cells)) & (delay >= 0) & (delay < cells.shape[1])
    unobserved = np.zeros(cells.shape, dtype=bool)
    unobserved[row[inside], delay[inside]] = cells[row[inside], delay[inside]] == 0
    if unobserved.any():
        cells[unobserved] = np.nan
        notes.append(f"{plural(unobserved.sum(), 'blank cell')} taken as not observed")


def _blank_unpublished(cells: np.ndarray, reports: np.ndarray, calendar: Calendar, notes: list[str]) -> None:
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
