"""What goes with the counts: effects, imported cases, covariates, holidays, neighbours and weights."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import places
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column, NumberStyle, find_column, is_number, names
from pymc_rt.reading.counts import RARE_FALLS, Table, counts_and_kind, counts_of
from pymc_rt.reading.dates import DAY_NUMBERS
from pymc_rt.reading.layouts import COUNT_ROWS, is_row_counter, to_long_form
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted
from pymc_rt.reading.records import UNNAMED, Records, date_columns, dated_rows
from pymc_rt.reading.request import Request
from pymc_rt.reading.source import Source
from pymc_rt.reading.tables import find_table, read_grid, read_table
from pymc_rt.tools.headers import Words, fold, only_uses, words_of

_FROM_LAG_ZERO = re.compile(r"(?i)si[_. ]?distr|discr[_. ]?si|(lag|day|from)[_ =]*(0|zero)(?![\d.])")
_LAG = Words("lag lags day days delay")
_ABROAD = Words("import* travel* abroad foreign overseas")
_PAIR_HEADER = Words("""neighbo* voisin* nachbar* vecin* vicin* adjacent border* from to source target origin
    destination node first second left right name code id""")

_HOLIDAY = Words("""*holiday* hol *feiertag* ferie feries festiv* feriad* festa feestdag* *helgdag*
    *helligdag* swieto svatek tatil праздн* 祝 休日 节假日 假日 공휴일""")
_OF_A_MARK = Words("is ist est es flag indicator dummy public bank name jour dia day")
# Days off that are not holidays, and other things that a calendar marks.
_OTHER_DAYS = Words("""weekend* weekday* wochenende sunday saturday school* schul* scolaire* escolar* work*
    business* open ouvr* arbeitstag* werktag* laborable* laboral habil util lavorativ* werkdag* 工作日""")
# No list of holidays has this many dates and covers this share of its span. A calendar of working days does.
_CALENDAR_DAYS, _CALENDAR_SHARE = 21, 0.6
# A weekday that is marked in over this share of four or more weeks is a weekend.
_WEEKEND_SHARE, _WEEKS_TO_TELL = 0.8, 4


def effect_column(columns: Sequence[Column], wanted: str) -> tuple[Column, bool]:
    """The column, and whether its logarithm is asked for, as in "log(tests)"."""
    inner = re.fullmatch(r"log\((.+)\)", wanted.strip())
    if inner is None or any(fold(column.name) == fold(wanted) for column in columns):
        return find_column(columns, wanted, "effects"), False
    return find_column(columns, inner[1], "effects"), True


def effects_of(
    columns: Sequence[Column], wanted: Sequence[str], index: pd.Index, request: Request, notes: list[str]
) -> pd.DataFrame:
    """Row by row."""
    table = pd.DataFrame(index=index)
    for column, logged in (effect_column(columns, name) for name in wanted):
        values = request.numbers.amounts(column, notes)
        if logged:
            table[f"log({column.name})"] = np.log(np.where(values > 0, values, np.nan))
        else:
            table[column.name] = values
    return table


def effects_by_place(
    columns: list[Column], request: Request, wanted: Sequence[str], table: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """For each column of `table`, which holds the counts read from `columns`. Nothing is summed."""
    rows = dated_rows(columns, request, [])
    index = rows.index(rows.days)
    if rows.date_style == DAY_NUMBERS:
        index -= index.min()
    effects = effects_of(rows.labels, wanted, index, request, [])
    # Places across the top share the effects of each row.
    found = dict.fromkeys(table.columns, effects)
    for name in table.columns.difference([UNNAMED, *(label.name for label in rows.labels)]):
        place = places.with_places(rows, replace(request, region=name), []).places
        found[name] = effects[place.rows_of_place(name)]
    return found


def with_imported(
    columns: list[Column], request: Request, notes: list[str], header: str
) -> tuple[Table, Table]:
    """Local plus imported cases, and the imported. The column holds their number, or marks their rows."""
    column = find_column(columns, header, "imported")
    if request.count is not None and fold(request.count) == fold(column.name):
        raise InputError(f"{option('count')} and {option('imported')} must name different columns.")
    of_counts = replace(request, reserved=[*request.reserved, column.name])
    if (records := to_long_form(columns, of_counts, [])).is_line_list:
        return _by_marks(columns, column, replace(request, count=COUNT_ROWS), notes)
    if not column.is_numeric:
        return _by_marks(columns, column, request, notes)
    counts, running = counts_and_kind(columns, of_counts, notes)
    imported = counts_of(columns, replace(request, count=column.name, cumulative=False), [])
    steps = imported.ffill().diff().to_numpy()
    rising = (steps < 0).sum() <= RARE_FALLS * (steps > 0).sum()
    if column.name in words.CUMULATIVE or (running and rising and column.name not in words.NEW):
        imported = counts_of(columns, replace(request, count=column.name, cumulative=True), [])
    imported = imported.reindex_like(counts)
    blank = (imported.isna() & counts.notna()).to_numpy().sum()
    said = f"{plural(blank, 'blank')} in {column} taken as 0; " if blank else ""
    imported = imported.fillna(0).where(counts.notna())
    attrs, name, exceeded = counts.attrs, records.header, (imported > counts.clip(lower=0)).to_numpy().sum()
    if (name in words.LOCAL or exceeded) and name not in words.TOTAL:
        reason = "" if name in words.LOCAL else f", since it is the smaller on {plural(exceeded, 'date')}"
        said += f"{column} was added to {quoted(name)}, which holds the local cases only{reason}"
        counts = counts + imported
    else:
        said += f"{quoted(name)} is taken to include {column}: if not, call it 'local'"
    counts.attrs = attrs | {"reading": f"{attrs['reading']}\nImported cases: {said}."}
    return counts, imported


def _by_marks(
    columns: list[Column], column: Column, request: Request, notes: list[str]
) -> tuple[Table, Table]:
    def is_imported(cell: str) -> bool:
        # The first word answers in "Yes, from Spain".
        for text in (cell, *words_of(cell)[:1]):
            if (answer := words.yes_or_no(text)) is not None:
                return answer
        local = words.is_missing(cell) or cell in words.LOCAL | words.NEGATION | Words("unknown")
        if not local and cell not in _ABROAD:
            raise RowError(f"{quoted(cell)} in {column} is neither local nor imported. Write yes or no.")
        return not local

    marks = column.mapped(lambda cell: "imported" if is_imported(cell) else cell)
    columns = [marks if other is column else other for other in columns]
    summed = replace(request, sum_over=[*request.sum_over, column.name])
    counts, running = counts_and_kind(columns, summed, notes)
    imported = counts * 0
    # The place asked for may have no imported case.
    if "imported" in marks.take(request.rows(columns)).values:
        marked = replace(request, where={**request.where, column.name: "imported"}, cumulative=running)
        found = counts_of(columns, marked, [])
        found = found.to_frame() if counts.ndim > found.ndim else found
        imported = found.reindex_like(counts).fillna(0).where(counts.notna())
    counts.attrs["reading"] += f"\nImported cases: {np.nansum(imported):g}, marked in {column}."
    return counts, imported


def _dated_file(source: Source, request: Request) -> tuple[Records, NumberStyle]:
    """The signal's way of writing dates is taken only where the file's own leaves a doubt."""

    def read(columns: list[Column], request: Request, notes: list[str]) -> tuple[Records, NumberStyle]:
        return dated_rows(columns, request, notes), request.numbers

    grid = read_grid(source, [])
    try:
        rows, numbers = read_table(grid, Request(), [], read)
    except InputError:
        as_signal = Request(date_format=request.date_format, weeks=request.weeks)
        rows, numbers = read_table(grid, as_signal, [], read)
    if rows.date_style == DAY_NUMBERS:
        raise InputError("The file numbers its days. Give it dates.")
    return rows, numbers


def read_covariates(source: Source, request: Request, regions: Sequence[str]) -> dict[str, pd.DataFrame]:
    """For each of `regions`, every column but the dates and the places."""
    rows, style = _dated_file(source, request)
    # A column such as "state of emergency" is no place.
    found = [column for column in rows.labels if words.names_place(column.name) and not column.is_flag]
    amounts = [column for column in found if column.mapped(lambda cell: cell.strip("% ")).is_numeric]
    found = [column for column in found if column not in amounts or places.numbers_places(column, rows.days)]
    found.sort(key=lambda column: column.is_numeric and not places.heads_codes(column.name))
    place = found[0] if found else None
    frame = pd.DataFrame(index=rows.index(rows.days))
    frame.attrs["dated_by"] = rows.dated_by
    other_ends = date_columns(rows.labels, Request()) if rows.dated_by else []
    for column in rows.without(other_ends).labels:
        if column is place or (column.name.startswith("column ") and is_row_counter(column)):
            continue
        if column.name in frame or column.name.startswith("column "):
            raise InputError("Each covariate needs a header of its own. Add or change one.")
        try:
            frame[column.name] = style.amounts(column, [])
        except InputError:
            frame[column.name] = style._replace(decimal=request.decimal).amounts(column, [])
    if frame.empty:
        raise InputError("The file has only dates. Add a column for each covariate.")
    if place is None or (len(place.values) == 1 and list(regions) == [""]):
        return dict.fromkeys(regions, frame)
    for name in regions:
        if not place.rows_of_place(name).any():
            problem = f"has no rows for {quoted(name)}" if name else "has several places, and the signal none"
            raise InputError(f"{place} {problem}: it holds {listing(place.values, 10)}. Correct or drop it.")
    return {name: frame[place.rows_of_place(name)] for name in regions}


def read_holiday_file(source: Source, request: Request) -> tuple[list[pd.Timestamp], str | None]:
    """The holidays, and the header of the column that marks them if the file lists other days too."""
    rows = _dated_file(source, request)[0]
    dates, distinct = rows.index(rows.days), np.unique(rows.days).astype(int)
    dense = len(distinct) >= max(7, _CALENDAR_SHARE * (np.ptp(distinct) + 1))
    calendar = dense and len(distinct) >= _CALENDAR_DAYS
    marks = {label: marked for label in rows.labels if (marked := _holidays_by(label, dense)) is not None}
    marks = {label: marks[label] for label in marks if _says_holiday(label.name)} or marks
    if not marks:
        varied = any(len(label.values) > 1 for label in rows.labels)
        blanks = any(label.rows_where(words.says_no).any() for label in rows.labels)
        if (calendar and varied) or (dense and blanks):
            raise InputError(
                f"The file has a row for nearly every day, and none of {names(rows.labels)} plainly marks "
                "the holidays. List only the holidays, or mark them with 1 in a column headed 'holiday'."
            )
        return list(dates.unique()), None
    column, marked = next(iter(marks.items()))
    if any((other != marked).any() for other in marks.values()):
        raise InputError(f"Each of {names(marks)} may mark the holidays, and they differ. Keep one.")
    if calendar and len(both := dates[marked].intersection(dates[~marked])):
        raise InputError(f"The rows of {both[0]:%Y-%m-%d} differ in {column}. Keep those of one place.")
    if calendar and not marked.all():
        weekdays = pd.Series(marked).groupby(dates.day_of_week.to_numpy())
        mostly = weekdays.transform("mean") > _WEEKEND_SHARE
        marked = marked & ~(mostly & (weekdays.transform("size") >= _WEEKS_TO_TELL)).to_numpy()
    if not marked.any():
        raise InputError(f"{column} marks no day as a holiday. Mark some, or leave the file out.")
    return list(dates[marked].unique()), None if marked.all() else column.name


def _says_holiday(header: str) -> bool:
    return header in _HOLIDAY and header not in _OTHER_DAYS


def _holidays_by(column: Column, dense: bool) -> np.ndarray | None:
    """The rows that a column marks, with yes or with a name among blanks, if those may be the holidays."""
    header, marked = column.name, ~column.rows_where(words.says_no)
    # In a list of holidays, a column such as "federal holiday" only tells their kinds apart.
    plain = column.filled.any() and only_uses(header, _HOLIDAY | _OF_A_MARK | words.NEGATION)
    if column.is_flag and _says_holiday(header) and (dense or plain):
        return ~marked if header in words.NEGATION else marked
    # Numbers, and answers mixed with other words, are no names of holidays.
    cells = column.take(marked).values
    by_name = not any(is_number(cell) or words.says_yes(cell) or cell in _OTHER_DAYS for cell in cells)
    possible = dense and (header in _HOLIDAY or header not in _OTHER_DAYS) and (column.is_flag or by_name)
    return marked if possible and 0 < marked.mean() < 0.5 else None


def is_code(holidays: str, folder: Path) -> bool:
    """Whether it is meant as a country's code and not as a file."""
    # The name of a part may have a point, as "US-Virgin Islands, U.S." does.
    return not re.search(r"[/\\]|\.\w+$", holidays) and not (folder / holidays).is_file()


def read_pairs(source: Source) -> list[tuple[str, str]]:
    """Neighbouring places, as text. In doubt the first row is a pair, and shows up as an unknown place."""
    cells = [column.values[column.codes] for column in read_grid(source, []).columns]
    rows = [list(filter(None, row)) for row in zip(*cells, strict=True)]
    rows = [row for row in rows if row and not row[0].startswith("#")]
    for row in rows:
        if len(row) != 2:
            raise InputError(f"Each row of a neighbours file needs two places, but one has {listing(row)}.")
    if rows and _is_header(rows[0], {place for row in rows[1:] for place in row}):
        del rows[0]
    if not rows:
        raise InputError("The neighbours file has no pairs.")
    return [(first, second) for first, second in rows]


def _is_header(first: list[str], below: set[str]) -> bool:
    if below.intersection(first):
        return False
    if all(only_uses(re.sub(r"[_ ][abAB]$", "", cell), _PAIR_HEADER | words.PLACE) for cell in first):
        # "Region 1, Region 2" could be places, unless the other rows name theirs differently.
        return all(words_of(place)[:1] != words_of(first[0])[:1] for place in below)
    return {place[0].isdigit() for place in below} == {True} and not any(cell[0].isdigit() for cell in first)


def read_weights(source: Source) -> np.ndarray | pd.Series:
    """For a `SerialInterval` to check: those from lag 1, or a Series by the lags that the file gives."""
    columns = find_table(read_grid(source, []), Request(), [])
    if len(columns) > 2:
        raise InputError(f"A serial-interval file has one or two columns, but this has {len(columns)}.")
    if is_number(columns[-1].name):
        raise InputError(f"The first row of the serial-interval file is malformed: {columns[0]}.")
    if len(columns) == 2 and columns[1].name in _LAG and columns[0].name not in _LAG:
        columns.reverse()
    weights, from_zero = _numbers(columns[-1]), _FROM_LAG_ZERO.search(columns[-1].name)
    if len(columns) == 1 and not from_zero:
        return weights
    # R writes row numbers from 1 under an empty header, and they are not the lags.
    numbered = len(columns) == 1 or (from_zero and columns[0].name == "column 1")
    return pd.Series(weights, pd.Index(range(len(weights)) if numbered else _numbers(columns[0]), name="lag"))


def _numbers(column: Column) -> np.ndarray:
    for cell in column.values:
        if not is_number(cell):
            raise InputError(f"The serial-interval file has {quoted(cell)} where a number should be.")
    # Weights never run to thousands, so a comma can only be the decimal mark.
    marks = {mark for cell in column.values for mark in ".," if mark in cell}
    if len(marks) > 1:
        raise InputError("The serial-interval file mixes '.' and ',' in its numbers. Use one decimal mark.")
    return NumberStyle(decimal=min(marks, default=".")).parse(column, [])
