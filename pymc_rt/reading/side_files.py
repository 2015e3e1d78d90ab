"""The small files that go with the counts: neighbouring places, serial-interval weights and holidays."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary
from pymc_rt.reading.column import Column, names
from pymc_rt.reading.covariates import dated_file
from pymc_rt.reading.messages import listing, quoted
from pymc_rt.reading.numbers import NumberStyle, is_flag, is_number, parse_numbers
from pymc_rt.reading.request import Request
from pymc_rt.reading.source import Source
from pymc_rt.reading.tables import find_table, read_grid
from pymc_rt.reading.vocabulary import says_no, says_yes

MAX_LAG = 1000
_FROM_LAG_ZERO = re.compile(
    r"si[_. ]?distr|discr[_. ]?si|(lag|day|from)[_ =]*(0|zero)(?![\d.])", re.IGNORECASE
)
_LAG = vocabulary.Words("lag lags day days delay")
_PAIR_HEADER = vocabulary.Words(
    """neighbo* voisin* nachbar* vecin* vicin* adjacent border* from to source target origin destination
    node first second left right name code id"""
)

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


def read_pairs(source: Source) -> list[tuple[str, str]]:
    """Read pairs of neighbouring places from a two-column file. Codes such as 01 and NA stay text.

    The first row is a header only if it reads like one (``region,neighbour``), or has words where every
    other row has numeric codes. In doubt it is a pair, which then shows up as an unknown place.

    Parameters
    ----------
    source : str, path or file
        As for `read_counts`.

    Returns
    -------
    list of (str, str)
        The pairs in the file's order.

    Examples
    --------
    >>> import io
    >>> read_pairs(io.StringIO("region,neighbour\\n01,2A"))
    [('01', '2A')]
    """
    columns = [column for column in read_grid(source, []).columns if column.filled().any()]
    rows = [[cell for cell in row if cell] for row in zip(*(c.values[c.codes] for c in columns), strict=True)]
    rows = [row for row in rows if row and not row[0].startswith("#")]
    for row in rows:
        if len(row) != 2:
            raise InputError(f"Each row of a neighbours file needs two places, but one has {listing(row)}.")
    pairs = [(first, second) for first, second in rows]
    if pairs and _is_header(pairs[0], pairs[1:]):
        del pairs[0]
    if not pairs:
        raise InputError("The neighbours file has no pairs.")
    return pairs


def _is_header(first: tuple[str, str], rest: list[tuple[str, str]]) -> bool:
    places = {place for pair in rest for place in pair}
    if places & set(first):
        return False
    known = (_PAIR_HEADER, vocabulary.PLACE, *vocabulary.PLACE_LEVELS)
    # "Region 1, Region 2" could be places, unless the other rows name theirs differently.
    named_alike = any(vocabulary.words_of(place)[:1] == vocabulary.words_of(first[0])[:1] for place in places)
    if all(vocabulary.only_uses(re.sub(r"[_ ][abAB]$", "", cell), *known) for cell in first):
        return not named_alike
    return (
        bool(places)
        and all(place[0].isdigit() for place in places)
        and not any(c[0].isdigit() for c in first)
    )


def read_weights(source: Source) -> np.ndarray:
    """Read serial-interval weights for lags 1, 2, ... from one column, or from two: lag and weight.

    One column starts at lag 1, unless its header is EpiEstim's `si_distr` or says "lag 0". Lags that are
    left out get weight 0. The weights are not normalised.

    Parameters
    ----------
    source : str, path or file
        As for `read_counts`.

    Returns
    -------
    ndarray
        The weights from lag 1.

    Examples
    --------
    >>> import io
    >>> read_weights(io.StringIO("si_distr\\n0\\n0.25\\n0.75")).tolist()
    [0.25, 0.75]
    """
    grid = read_grid(source, [])
    columns = find_table(grid, None, [])
    if len(columns) > 2:
        raise InputError(
            f"A serial-interval file has one column of weights, or lags and weights; this has {len(columns)}."
        )
    if is_number(columns[-1].name):
        raise InputError(
            f"The first row of the serial-interval file is malformed: {quoted(columns[0].name)}."
        )
    if len(columns) == 2 and columns[1].name in _LAG and columns[0].name not in _LAG:
        columns.reverse()
    weights = _numbers(columns[-1])
    if (weights < 0).any() or not weights.any():
        raise InputError("Serial-interval weights must not be negative, and at least one must be positive.")
    from_zero = _FROM_LAG_ZERO.search(columns[-1].name)
    if len(columns) == 1 and not from_zero:
        return weights
    # R writes row numbers from 1 under an empty header, and they are not the lags.
    numbered = len(columns) == 1 or (from_zero and columns[0].name == "column 1")
    lags = np.arange(len(weights)) if numbered else _numbers(columns[0])
    if (lags % 1).any() or lags.min() < 0 or lags.max() > MAX_LAG or len(set(lags)) < len(lags):
        raise InputError(
            f"The serial-interval file's first column must hold different whole lags from 0 to {MAX_LAG}."
        )
    by_lag = np.zeros(int(lags.max()) + 1)
    by_lag[lags.astype(int)] = weights
    if by_lag[0]:
        raise InputError(
            f"The serial interval has weight {by_lag[0]:g} at lag 0, but a case cannot infect on its own day "
            "in this model. Set it to 0 or add it to lag 1."
        )
    return by_lag[1:]


def _numbers(column: Column) -> np.ndarray:
    for cell in column.values:
        if not is_number(cell):
            raise InputError(f"The serial-interval file has {quoted(cell)} where a number should be.")
    # Weights never run to thousands, so a comma can only be the decimal mark.
    marks = {mark for cell in column.values for mark in ".," if mark in cell}
    if len(marks) > 1:
        raise InputError("The serial-interval file mixes '.' and ',' in its numbers. Use one decimal mark.")
    return parse_numbers(column, NumberStyle(decimal=min(marks, default=".")), [])


def read_holiday_file(source: Source, request: Request) -> tuple[list[pd.Timestamp], str | None]:
    """The holidays, and the header of the column that marks them if the file lists other days too."""
    rows = dated_file(source, request)[0]
    dates, distinct = rows.index, np.unique(rows.days).astype(int)
    dense = len(distinct) >= max(7, _CALENDAR_SHARE * (np.ptp(distinct) + 1))
    calendar = dense and len(distinct) >= _CALENDAR_DAYS
    ranked = [(other, *found) for other in rows.columns if (found := _holiday_marks(other, dense, calendar))]
    if not ranked:
        if calendar and any(len(other.values) > 1 for other in rows.columns):
            raise InputError(
                f"The file has a row for nearly every day, and none of {names(rows.columns)} plainly marks "
                "the holidays. List only the holidays, or mark them with 1 in a column headed 'holiday'."
            )
        return list(dates.unique()), None
    best = min(rank for _, rank, _ in ranked)
    choices = {other: marked for other, rank, marked in ranked if rank == best}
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
