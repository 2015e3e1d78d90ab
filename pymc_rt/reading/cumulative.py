"""Tell running totals from new counts, and turn the former into the latter."""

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


def changes(values: np.ndarray, days: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The non-zero steps from one date to the next within each series."""
    order = np.lexsort((days, series))
    order = order[~np.isnan(values[order])]
    same_series = np.diff(series[order]) == 0
    repeated = same_series & (np.diff(days[order]) == 0)
    # Places with several rows a day are refused if selected, and say nothing about the others.
    usable = same_series & ~np.isin(series[order][1:], series[order][1:][repeated])
    steps = np.diff(values[order])[usable]
    return steps[steps != 0]


def is_cumulative(steps: np.ndarray, header: str) -> bool:
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    share = falls / max(1, len(steps))
    if header in words.CUMULATIVE:
        if share <= 2 * _COMMON_FALLS or falls == 1:
            return True
    elif header in words.NEW or share > _COMMON_FALLS:
        return False
    elif header in words.TOTAL and not falls and rises > 1:
        return True
    elif rises < _TOO_FEW_RISES:
        return False
    elif share <= _RARE_FALLS and rises >= (_ENOUGH_RISES_WITH_FALLS if falls else _ENOUGH_RISES):
        # A smooth wave just past its peak has few falls too, but all in a row.
        if falls < 3 or not (steps[-3:] < 0).all():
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
