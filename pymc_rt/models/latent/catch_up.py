"""How the cases that a holiday holds back come in: each later working day clears half of those left."""

import numpy as np

from pymc_rt.tools.arrays import Array

_CLEARED = 0.5
# By this many working days, under 1% is left.
LONGEST_CATCH_UP = 7
# A backlog of under this many holidays' worth has cleared.
_LEAST_BACKLOG = 0.2
# The share of its cases that a holiday reports, the holidays that this guess is worth, and a Beta's size.
_REPORTED, _HOLIDAYS_IN_PRIOR, _SPREAD = 0.65, 1.0, 6.0
# The share of what a holiday lacks that is ever made up, from and to.
_MADE_UP = (0.4, 1.0)


def _backlog(holidays: Array, held_back: Array) -> Array:
    """What is still to come at the start of each working day, and 0 on holidays. Days are the last axis."""
    backlog, left = np.zeros(held_back.shape), np.zeros(held_back.shape[:-1])
    for day, is_holiday in enumerate(holidays):
        backlog[..., day] = 0.0 if is_holiday else left
        left = left + held_back[..., day] if is_holiday else (1 - _CLEARED) * left
    return backlog


def holiday_columns(holidays: Array) -> Array:
    """By day: 1 on a holiday; and on other days, the logarithm of 1 + the holidays' worth still held back."""
    backlog = _backlog(holidays, np.ones(len(holidays)))
    return np.column_stack([holidays, np.log2(1 + backlog * (backlog >= _LEAST_BACKLOG))])


def with_catch_up(daily: Array, holidays: Array, past_shares: Array, rng: np.random.Generator) -> Array:
    """Draws of daily means, with less on the holidays and more on the next working days.

    `past_shares` are the shares of their cases that earlier holidays reported.
    """
    if not holidays.any():
        return daily
    share = (past_shares.sum() + _HOLIDAYS_IN_PRIOR * _REPORTED) / (len(past_shares) + _HOLIDAYS_IN_PRIOR)
    made_up, lack = rng.uniform(*_MADE_UP, (len(daily), 1)), np.zeros(daily.shape)
    lack[:, holidays] = rng.beta(_SPREAD * (1 - share), _SPREAD * share, (holidays.sum(), len(daily))).T
    return daily * (1 - lack) + _CLEARED * _backlog(holidays, made_up * daily * lack)
