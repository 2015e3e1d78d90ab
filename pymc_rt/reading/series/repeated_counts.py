"""Counts that were copied into the rows after them, as when a weekly figure fills seven daily rows."""

import numpy as np
import pandas as pd

_WEEK = 7
# The share of rows that are copies, if only weekends are filled and if whole weeks are.
_COPIED_SHARES = (2 / 7, 6 / 7)
# The log-likelihood ratio against Poisson chance, and the runs, that a stretch of copies needs.
_EVIDENCE, _FEWEST_RUNS = 20.0, 3
# A rounded moving average also stays on one value for days, but then moves by less than this.
_JUMP = 3


def copied_rows(counts: pd.Series) -> pd.Index:
    """The dates that repeat the count before, in the stretch where chance explains that least, if any."""
    known = counts.dropna()
    values = known.to_numpy().clip(0).astype(np.int64)
    # Counts that are rounded to hundreds repeat as often as small ones.
    unit = np.gcd.reduce(values, initial=0)
    values = values // unit if unit and unit % 5 == 0 else values
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    lengths = np.diff(starts, append=len(values))
    jumps = np.pad(np.abs(np.diff(values[starts])) >= _JUMP, 1)
    length_at = np.zeros(len(values) + _WEEK, dtype=int)
    length_at[starts] = lengths
    weekly = (length_at[starts + _WEEK] == lengths) | (length_at[starts - _WEEK] == lengths)
    copied = np.repeat((jumps[:-1] & jumps[1:]) | weekly, lengths) & (values > 0)
    copied[starts] = False
    # No Poisson mean makes a count likelier than this.
    chance = 1 / np.sqrt(2 * np.pi * values.clip(1))
    best, rows = _EVIDENCE, np.empty(0, dtype=int)
    for share in _COPIED_SHARES if copied.any() else ():
        ratios = np.where(copied, share / chance, np.minimum((1 - share) / (1 - chance), 1))
        total = np.append(0, np.log(ratios).cumsum())
        stop = int((total - np.minimum.accumulate(total)).argmax())
        first = int(total[: stop + 1].argmin())
        found = first + np.flatnonzero(copied[first:stop])
        if total[stop] - total[first] > best and (np.diff(found) > 1).sum() + 1 >= _FEWEST_RUNS:
            best, rows = total[stop] - total[first], found
    return known.index[rows]
