"""Reads a file of holidays: a list of dates, or a calendar in which a column marks them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary
from pymc_rt.reading.column import Column, names
from pymc_rt.reading.covariates import dated_file
from pymc_rt.reading.messages import quoted
from pymc_rt.reading.numbers import is_flag, is_number
from pymc_rt.reading.request import Request
from pymc_rt.reading.source import Source
from pymc_rt.reading.vocabulary import says_no, says_yes

_HOLIDAY = vocabulary.Words(
    """*holiday* hol *feiertag* ferie feries festiv* feriad* festa feestdag* *helgdag* *helligdag* swieto
    svatek tatil праздн* 祝 休日 节假日 假日 공휴일"""
)
_WORKING = vocabulary.Words(
    "work* business* open ouvr* arbeitstag* werktag* laborable* laboral habil util lavorativ* werkdag* 工作日"
)
_OF_A_MARK = vocabulary.Words("is ist est es flag indicator dummy public bank name jour dia day")
# Days off that are not holidays, and other things that a calendar marks.
_OTHER_DAYS = vocabulary.Words(
    "weekend* weekday* wochenende sunday saturday school* schul* scolaire* escolar*"
)
# No list of holidays has this many dates and covers this share of its span. A calendar of working days does.
_CALENDAR_DAYS, _CALENDAR_SHARE = 21, 0.6
# A weekday that is marked in over this share of four or more weeks is a weekend.
_WEEKEND_SHARE, _WEEKS_TO_TELL = 0.8, 4


def read_holiday_file(source: Source, request: Request) -> tuple[list[pd.Timestamp], str | None]:
    """The holidays, and the header of the column that marks them if the file lists other days too."""
    rows = dated_file(source, request)[0]
    dates, distinct = rows.index, np.unique(rows.days).astype(int)
    dense = len(distinct) >= max(7, _CALENDAR_SHARE * (np.ptp(distinct) + 1))
    calendar = dense and len(distinct) >= _CALENDAR_DAYS
    ranked = [(each, *found) for each in rows.columns if (found := _holiday_marks(each, dense, calendar))]
    if not ranked:
        if calendar and any(len(each.values) > 1 for each in rows.columns):
            raise InputError(
                f"The file has a row for nearly every day, and none of {names(rows.columns)} plainly marks "
                "the holidays. List only the holidays, or mark them with 1 in a column headed 'holiday'."
            )
        return list(dates.unique()), None
    best = min(rank for _, rank, _ in ranked)
    choices = {each: marked for each, rank, marked in ranked if rank == best}
    column, marked = next(iter(choices.items()))
    if any((other != marked).any() for other in choices.values()):
        raise InputError(f"Each of {names(choices)} may mark the holidays, and they differ. Keep one.")
    if calendar and len(both := dates[marked].intersection(dates[~marked])):
        raise InputError(
            f"{quoted(column.name)} marks {both[0]:%Y-%m-%d} as a holiday in one row and not in another. "
            "Keep the rows of one place."
        )
    if calendar and not marked.all():
        weekdays = pd.Series(marked).groupby(dates.day_of_week.to_numpy())
        weekend = (weekdays.transform("mean") > _WEEKEND_SHARE) & (
            weekdays.transform("size") >= _WEEKS_TO_TELL
        )
        marked = marked & ~weekend.to_numpy()
    if not marked.any():
        raise InputError(
            f"{quoted(column.name)} marks no day as a holiday. Mark some, or leave the file out."
        )
    return list(dates[marked].unique()), None if marked.all() else column.name


def _holiday_marks(column: Column, dense: bool, calendar: bool) -> tuple[int, np.ndarray] | None:
    """The rows that a column would make holidays, after a rank that is lowest for the plainest column."""
    header = column.name
    if header in _OTHER_DAYS and header not in _HOLIDAY:
        return None
    named = header in _HOLIDAY and header not in _OTHER_DAYS
    if named and dense and not is_flag(column) and any(map(says_yes, column.values)):
        odd = next(cell for cell in column.values if not (says_yes(cell) or says_no(cell)))
        # Other numbers may be codes of holidays, as in a column of their identifiers.
        if not is_number(odd):
            raise InputError(f"{quoted(odd)} in {quoted(header)} is neither yes nor no. Write 1 or 0.")
    if is_flag(column) and (column.filled().any() or calendar):
        yes, no = column.rows_where(says_yes), column.rows_where(says_no)
        # In a list of holidays, a column such as "federal holiday" only tells their kinds apart.
        if named and (dense or vocabulary.only_uses(header, _HOLIDAY, _OF_A_MARK, vocabulary.NEGATION)):
            return 0, no if header in vocabulary.NEGATION else yes
        if header in _WORKING and dense:
            return 2, yes if header in vocabulary.NEGATION else no
        # A short run of days off may be all holidays, and a calendar has more ordinary days than others.
        return (3, yes) if dense and 0 < yes.sum() < no.sum() else None
    if not dense or all(is_number(cell) for cell in column.values if not says_no(cell)):
        return None
    ordinary = column.rows_where(_names_ordinary_day)
    kinds = column.rows_where(lambda cell: cell in _HOLIDAY and cell not in vocabulary.NEGATION)
    commonest = column.codes == np.bincount(column.codes).argmax()
    if named and calendar:
        # Ordinary days may have a label of their own, such as "Regular day".
        return 1, ~ordinary & ~(commonest & ~kinds & (commonest.mean() > 0.5))
    if calendar and kinds.any() and column.filled().all():
        return 1, kinds
    blank = column.rows_where(says_no)
    return (1 if named else 3, ~ordinary) if blank.mean() > 0.5 else None


def _names_ordinary_day(cell: str) -> bool:
    if cell in _HOLIDAY:
        return cell in vocabulary.NEGATION
    return says_no(cell) or vocabulary.only_uses(cell, _OTHER_DAYS, vocabulary.DAY)


def is_code(holidays: str, folder: Path) -> bool:
    """Whether it is meant as a country's code and not as a file."""
    # The name of a part may have a point, as "US-Virgin Islands, U.S." does.
    return not re.search(r"[/\\]|\.\w+$", holidays) and not (folder / holidays).is_file()
