"""Lay reports out by date and delay, with NaN where no report was seen."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.reading.files.source import check_cells
from pymc_rt.reading.messages import plural

# Weekly reports keep to one weekday at least this often. Holidays move the rest.
_ON_ONE_WEEKDAY = 0.6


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
