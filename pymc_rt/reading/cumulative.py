"""Tell running totals from new counts, and turn the former into the latter."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading import vocabulary as words
from pymc_rt.reading.messages import option, plural, quoted

# New counts fall about as often as they rise; running totals fall only when corrected.
_RARE_FALLS = 0.05
_COMMON_FALLS = 0.15
_TOO_FEW_RISES = 4
_ENOUGH_RISES = 14
_ENOUGH_RISES_WITH_FALLS = 50
_NEXT_TO_NOTHING = 10
_SLOW_GROWTH = 0.03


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


def is_cumulative(series: Sequence[np.ndarray], header: str) -> bool:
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
        return False
    elif share <= _RARE_FALLS and rises >= (_ENOUGH_RISES_WITH_FALLS if falls else _ENOUGH_RISES):
        # A smooth wave just past its peak has few falls too, but all in a row.
        past_peak = falls >= 3 and (steps[-3:] < 0).all()
        if not past_peak and not all(map(_grows_exponentially, series)):
            return True
    elif header in words.TOTAL and share <= 2 * _RARE_FALLS:
        return True
    raise InputError(
        f"The counts{header and f' in {quoted(header)}'} rise {plural(rises, 'time')} and fall "
        f"{plural(falls, 'time')}, so they may be running totals or new counts. "
        f"Say which with {option('cumulative')}."
    )


def new_counts(totals: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Differences of running totals. Cases from a blank or skipped date go to the next one reported."""
    matrix = totals.to_numpy()
    result = np.full(matrix.shape, np.nan)
    unknown_starts = bridged = 0
    for place, column in enumerate(matrix.T):
        known = np.flatnonzero(~np.isnan(column))
        if not len(known):
            continue
        steps = np.diff(column[known], prepend=0)
        # A first total far above the next increases holds cases from before the file begins.
        if steps[0] > max(_NEXT_TO_NOTHING, 2 * steps[1:4].max(initial=0)):
            steps[0] = np.nan
            unknown_starts += 1
        result[known, place] = steps
        gaps = np.diff(totals.index.to_numpy()[known])
        bridged += int((gaps > np.diff(totals.index.to_numpy()).min()).sum()) if len(gaps) else 0
    if unknown_starts:
        whose = f" for {plural(unknown_starts, 'place')}" if matrix.shape[1] > 1 else ""
        notes.append(f"first count left blank{whose} because the total starts mid-epidemic")
    if bridged:
        notes.append(f"cases in {plural(bridged, 'gap')} go to the next date reported")
    return pd.DataFrame(result, index=totals.index, columns=totals.columns)
