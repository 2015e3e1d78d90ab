"""Tell running totals from new counts, and turn the former into the latter."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.column import Column
from pymc_rt.reading.dates import spacing
from pymc_rt.reading.messages import RowError, listing, option, plural, quoted
from pymc_rt.reading.numbers import is_flag
from pymc_rt.reading.request import Request
from pymc_rt.reading.vocabulary import says_yes

# New counts fall about as often as they rise; running totals fall only when corrected.
_RARE_FALLS = 0.05
_COMMON_FALLS = 0.15
_TOO_FEW_RISES = 4
_ENOUGH_RISES = 14
_ENOUGH_RISES_WITH_FALLS = 50
_NEXT_TO_NOTHING = 5
_SLOW_GROWTH = 0.03

_OF_A_FLAG = words.Words("is ist est es part flag indicator series")
_YEAR_TO_DATE = re.compile(r"\b(ytd|(year|season) to date|running totals?)\b")
_PERIODIC = (words.NEW, words.WEEK, words.DAY, words.Words("incidence increment* period hebdo* semanal*"))


def split_series(values: np.ndarray, days: np.ndarray, series: np.ndarray) -> list[np.ndarray]:
    """The known values of each series, oldest first."""
    order = np.lexsort((days, series))
    order = order[~np.isnan(values[order])]
    runs = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    # Places with several rows a day are refused if selected, and say nothing about the others.
    return [values[run] for run in runs if len(run) and np.diff(days[run]).all()]


def _changes(series: Sequence[np.ndarray]) -> np.ndarray:
    steps = np.concatenate([np.empty(0), *map(np.diff, series)])
    return steps[steps != 0]


def are_of_both_kinds(series: Sequence[np.ndarray]) -> bool:
    """Whether some series never fall while others often do."""
    changes = (_changes([values]) for values in series)
    shares = [np.mean(steps < 0) for steps in changes if len(steps) >= _ENOUGH_RISES]
    return bool(shares and min(shares) == 0 and max(shares) > 2 * _COMMON_FALLS)


def _grows_exponentially(values: np.ndarray) -> bool:
    """New counts, too, rise every day while an epidemic takes off."""
    third = (len(values) - 1) // 3
    early, middle, last = values[[-1 - 2 * third, -1 - third, -1]]
    if min(early, middle, last) <= 0:
        return False
    # The total of a steady or linearly rising count slows to 0.58 of its pace from one third to the next.
    return bool(np.log(last / middle) > max(0.7 * np.log(middle / early), _SLOW_GROWTH * third))


def _falls_are_real(values: np.ndarray) -> bool:
    """Whether rising values fall as new counts do, which is not as a total is corrected."""
    steps, peak = np.diff(values), int(values.argmax())
    after = len(values) - 1 - peak
    growing = peak >= 3 and _grows_exponentially(values[: peak + 1])
    if after and (steps[peak:] < 0).all() and values[-1] < 0.75 * values[peak] and (growing or after >= 3):
        return True
    falls = -steps[steps < 0] / values[:-1][steps < 0].clip(1)
    if len(falls) < 2 or not ((falls > 0.03) & (falls < 0.5)).any():
        return False
    # Poisson noise bends counts by about 1.65 times their square root, and their running total far less.
    bends = np.abs(np.diff(steps)) / np.sqrt(values[1:-1].clip(1))
    return growing and bool(np.median(bends) > 0.9)


def is_cumulative(series: Sequence[np.ndarray], header: str, *, trust_few: bool = True) -> bool:
    """A doubt raises. With `trust_few`, values that seldom change are taken for new counts."""
    steps = _changes(series)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    share = falls / max(1, len(steps))
    # "New York" says nothing about the kind of counts.
    says_new = header in words.NEW and (
        header in words.CASES or words.only_uses(header, words.NEW, words.FILLER, words.OTHER_MEASURE)
    )
    if header in words.CUMULATIVE:
        if share <= 2 * _COMMON_FALLS or falls == 1:
            return True
    elif says_new or share > _COMMON_FALLS:
        return False
    elif header in words.TOTAL and not falls and rises > 1:
        return True
    elif rises < _TOO_FEW_RISES:
        if trust_few:
            return False
    elif header not in words.TOTAL and all(_falls_are_real(values) for values in series if np.ptp(values)):
        return False
    elif share <= _RARE_FALLS and rises >= (_ENOUGH_RISES_WITH_FALLS if falls else _ENOUGH_RISES):
        # A smooth wave just past its peak has few falls too, but all in a row.
        past_peak = falls >= 3 and (steps[-3:] < 0).all()
        if not past_peak and not all(map(_grows_exponentially, series)):
            return True
    elif header in words.TOTAL and share <= 2 * _RARE_FALLS:
        return True
    raise RowError(
        f"The counts{header and f' in {quoted(header)}'} rise {plural(rises, 'time')} and fall "
        f"{plural(falls, 'time')}, so they may be running totals or new counts. "
        f"Say which with {option('cumulative')}."
    )


def _restarts(totals: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The steps at which a total for the year to date begins anew. Week 1 may start in December."""
    new_year = [
        np.diff((days + np.timedelta64(shift, "D")).astype("datetime64[Y]")).astype(int) > 0
        for shift in (-3, 0, 3)
    ]
    return np.any(new_year, axis=0) & (totals[1:] < totals[:-1] / 2)


def new_counts(totals: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Differences of running totals. Cases from a blank or skipped date go to the next one reported."""
    matrix = totals.to_numpy()
    result = np.full(matrix.shape, np.nan)
    days = totals.index.to_numpy().astype("datetime64[D]")
    usual = spacing(days)
    unknown_starts = bridged = restarts = 0
    for place, column in enumerate(matrix.T):
        known = np.flatnonzero(~np.isnan(column))
        if not len(known):
            continue
        steps = np.diff(column[known], prepend=0)
        restarted = np.flatnonzero(_restarts(column[known], days[known])) + 1
        steps[restarted] = column[known][restarted]
        restarts += len(restarted)
        # A first total above the next increases holds cases from before the file begins.
        increases = steps[1:4] * usual / np.diff(days[known][:4]).astype(int).clip(usual)
        if steps[0] > max(_NEXT_TO_NOTHING, 1.5 * np.median(increases) if len(increases) else 0):
            steps[0] = np.nan
            unknown_starts += 1
        result[known, place] = steps
        bridged += int((np.diff(days[known]).astype(int) > 1.5 * usual).sum())
    if unknown_starts:
        whose = f" for {plural(unknown_starts, 'place')}" if matrix.shape[1] > 1 else ""
        notes.append(f"first count left blank{whose} because the total starts mid-epidemic")
    if restarts:
        notes.append(f"the total starts again with the year {plural(restarts, 'time')}")
    if bridged:
        notes.append(f"cases in {plural(bridged, 'gap')} go to the next date reported")
    return pd.DataFrame(result, index=totals.index, columns=totals.columns)


def says_cumulative(text: str) -> bool:
    return (
        text in words.CUMULATIVE or bool(_YEAR_TO_DATE.search(words.spaced(text)))
    ) and text not in words.NEGATION


def _measure(label: str) -> set[str]:
    """The words of a label that say what is counted."""
    kinds = (*_PERIODIC, words.CUMULATIVE, words.TOTAL, words.FILLER, words.NEGATION)
    rest = _YEAR_TO_DATE.sub("", words.spaced(label)).split()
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
            other.name in words.CASES or other.name in words.VALUE
            for other in columns
            if any(cell.isdecimal() and int(cell) > 1 for cell in other.sample())
        )
        bare = not _measure(column.name) and len(column.values) == 2
        return column.rows_where(says_yes) if bare and larger else None
    running = [cell for cell in column.values if says_cumulative(cell)]
    others = [cell for cell in column.values if cell not in running]
    if len(running) == len(others) == 1 and others[0] and _measure(running[0]) == _measure(others[0]):
        return column.rows_where(says_cumulative)
    return None


def marked_cumulative(columns: Sequence[Column], request: Request) -> bool | None:
    """Whether the rows asked for are running totals, if a column marks those among rows of new counts."""
    for column in columns:
        if column.name in (request.count, request.region_column) or request.region in column.values:
            continue
        if (running := _cumulative_rows(column, columns)) is None:
            continue
        kinds = set(running[request.rows(columns)].tolist())
        if len(kinds) > 1:
            raise InputError(
                f"{quoted(column.name)} ({listing(column.values)}) tells running totals from new counts, so "
                f"its rows hold the same cases. Keep one kind with {option('where')}."
            )
        return True in kinds
    return None
