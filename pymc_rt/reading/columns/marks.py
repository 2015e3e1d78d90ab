"""Columns that mark some rows, such as the running totals among rows of new counts."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.messages import option, plural, quoted
from pymc_rt.reading.request import Request
from pymc_rt.reading.rows.layouts import selected
from pymc_rt.reading.tables.column import Column, find_column

_YES = set(words.fold("1 true t yes y x ✓ oui o ja j si sim s vrai wahr verdadero tak да 是").split())
_NO = set(words.fold("0 false f no n non nein nee nej nao faux falsch falso nie нет 否").split())
_ZERO, _ONE = (re.compile(rf"{digit}([.,]0+)?([eE]\+?0+)?") for digit in "01")
_OF_A_FLAG = words.Words("is ist est es part flag indicator series")
_NEGATION = words.Words("non not no nicht")
_YEAR_TO_DATE = re.compile(r"\b(ytd|(year|season) to date|running totals?)\b")
_PERIODIC = (words.NEW, words.WEEK, words.DAY, words.Words("incidence increment* period hebdo* semanal*"))


def says_yes(cell: str) -> bool:
    return words.fold(cell) in _YES or _ONE.fullmatch(cell) is not None


def says_no(cell: str) -> bool:
    zero = words.fold(cell) in _NO or _ZERO.fullmatch(cell) is not None
    return zero or (words.is_missing(cell) and not says_yes(cell))


def is_flag(column: Column) -> bool:
    return all(says_yes(cell) or says_no(cell) for cell in column.values)


def _spaced(text: str) -> str:
    return " ".join(words.words_of(text))


def says_cumulative(text: str) -> bool:
    return (text in words.CUMULATIVE or bool(_YEAR_TO_DATE.search(_spaced(text)))) and text not in _NEGATION


def _measure(label: str) -> set[str]:
    """The words of a label that say what is counted."""
    kinds = (*_PERIODIC, words.CUMULATIVE, words.TOTAL, words.FILLER, _NEGATION)
    rest = _YEAR_TO_DATE.sub("", _spaced(label)).split()
    return {word for word in rest if not any(kind.has_word(word) for kind in kinds)}


def _cumulative_rows(column: Column, columns: Sequence[Column]) -> np.ndarray | None:
    """Those that a column marks as running totals, if that is its job."""
    if len(column.values) > 2:
        return None
    if says_cumulative(column.name) and is_flag(column):
        if column.name in _OF_A_FLAG or any(cell[:1].isalpha() and says_yes(cell) for cell in column.values):
            return column.rows_where(says_yes)
        # A total of one case or death is also a column of 0 and 1, but no row then counts more.
        larger = any(
            each.name in words.CASES or each.name in words.VALUE
            for each in columns
            if any(cell.isdecimal() and int(cell) > 1 for cell in each.sample())
        )
        bare = not _measure(column.name) and len(column.values) == 2
        return column.rows_where(says_yes) if bare and larger else None
    running = [cell for cell in column.values if says_cumulative(cell)]
    others = [cell for cell in column.values if cell not in running]
    if len(running) == len(others) == 1 and others[0] and _measure(running[0]) == _measure(others[0]):
        return column.rows_where(says_cumulative)
    return None


def has_cumulative_rows(columns: Sequence[Column]) -> bool:
    return any(_cumulative_rows(column, columns) is not None for column in columns)


def of_one_kind(columns: Sequence[Column], wanted: np.ndarray, request: Request, notes: list[str]) -> Request:
    """The request for the new counts among the rows `wanted`, or else for their running totals."""
    chosen = {words.fold(str(name)) for name in (*request.where, request.count, request.region_column)}
    for column in columns:
        if words.fold(column.name) in chosen or (running := _cumulative_rows(column, columns)) is None:
            continue
        if not wanted.any() or request.region in column.values:
            break
        if words.fold(column.name) in map(words.fold, request.sum_over):
            raise InputError(
                f"{quoted(column.name)} tells running totals from new counts, so its rows hold the same "
                f"cases. Leave it out of {option('sum_over')}."
            )
        cumulative = bool(running[wanted].any() if request.cumulative else running[wanted].all())
        keep = wanted & (running == cumulative)
        if dropped := int((wanted & ~keep).sum()):
            notes.append(
                f"left out {plural(dropped, 'row')} that {quoted(column.name)} marks as "
                f"{'new counts' if cumulative else 'cumulative'}; {option('where')} chooses others"
            )
        return replace(request, where={**request.where, column.name: column.cell(int(keep.argmax()))})
    return request


def marked_cumulative(columns: Sequence[Column], request: Request) -> bool | None:
    """Whether the rows that `where` keeps are marked as running totals, if they are marked alike."""
    for name, value in request.where.items():
        column = find_column(columns, name, "where")
        if (running := _cumulative_rows(column, columns)) is not None:
            kinds = set(running[selected([column], {name: value}, [])].tolist())
            return kinds.pop() if len(kinds) == 1 else None
    return None
