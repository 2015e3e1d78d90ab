"""Find the numbers in a level that nobody measured: placeholders for non-detections, and filled days."""

from math import comb

import numpy as np
import pandas as pd

# A value this many times under every other reading is a placeholder. Values that differ among themselves,
# as placeholders do once they are multiplied by a flow, must lie further down than a change of units would.
_FAR_UNDER, _FAR_UNDER_IF_VARIED = 100, 1e5
# Laboratories also write half the limit, or the limit over the root of 2.
_SUBSTITUTED = 1.4
_FEWEST_ALIKE, _NEIGHBOURS = 3, 8
# A pattern is put down to filling if its probability among measured values is under this.
_CHANCE = 1e-3
# A single run needs stronger evidence, since a long series has many runs to choose from.
_CHANCE_OF_ONE_RUN, _SHORTEST_RUN = 1e-6, 4
# Many short runs show filling if they make up this share of the days, and rounding cannot explain them.
_FILLED_SHARE, _FEWEST_REPEATS, _FINE_ROUNDING = 0.2, 5, 0.1
# Rounding moves a rate off its grid by up to this part of a step.
_OFF_GRID = 0.25
_WEEK = 7


def placeholders(values: np.ndarray) -> np.ndarray:
    """The positive values that stand for "not detected", such as 1e-20 among thousands.

    A mistake costs little: such a value is then known to be under the smallest other reading, which is true.
    """
    distinct, times = np.unique(values[values > 0], return_counts=True)
    if len(distinct) <= _FEWEST_ALIKE:
        return np.zeros(len(values), dtype=bool)
    gaps = np.diff(np.log(distinct))[: len(distinct) - _FEWEST_ALIKE]
    lowest = int(np.flatnonzero(gaps >= np.log(_FAR_UNDER_IF_VARIED)).max(initial=-1)) + 1
    if lowest < len(gaps) and (
        gaps[lowest] >= np.log(_FAR_UNDER) or _is_floor(distinct[lowest:], times[lowest:])
    ):
        lowest += 1
    return (values > 0) & (values < distinct[lowest])


def _is_floor(distinct: np.ndarray, times: np.ndarray) -> bool:
    """Whether the smallest value repeats, and stands apart from readings that are too precise to repeat."""
    above = distinct[1 : _NEIGHBOURS + 1]
    if times[0] < _FEWEST_ALIKE or len(above) < _NEIGHBOURS or above[0] < _SUBSTITUTED * distinct[0]:
        return False
    ties = times[1 : _NEIGHBOURS + 1].sum() - _NEIGHBOURS
    return bool(ties < times[0] / 2 and np.diff(above).min() < _FINE_ROUNDING * (above[0] - distinct[0]))


def filled_days(days: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows that only fill the days between readings. `days` are whole numbers."""
    by_day = pd.Series(values).groupby(days).mean().dropna()
    kept = by_day[~_between_sampling_days(by_day.index.to_numpy(), by_day.to_numpy())]
    kept = kept[~_in_unlikely_runs(kept.index.to_numpy(), kept.to_numpy())]
    return ~np.isin(days, kept.index) & ~np.isnan(values)


def _last_digit(values: np.ndarray) -> np.ndarray:
    """The unit of each value's last significant digit, such as 10 for 4,920."""
    parts = (f"{value:.9e}".split("e") for value in values)
    return np.array([10.0 ** (int(power) + 2 - len(digits.rstrip("0"))) for digits, power in parts])


def _between_sampling_days(days: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weekdays on which the values are always 0, never change or never bend, however rounded."""
    filled = np.zeros(len(days), dtype=bool)
    if len(days) <= _WEEK:
        return filled
    if (sampled := _on_weekdays_of(days, values > 0)) is not None:
        return ~sampled
    if (changing := _on_weekdays_of(days[1:], np.diff(values) != 0)) is not None:
        filled[1:] = ~changing
    elif (np.diff(days) == 1).all():
        unit = _last_digit(values)
        rounding = (unit[:-2] + 2 * unit[1:-1] + unit[2:]) * 0.51
        if (bending := _on_weekdays_of(days[1:-1], abs(np.diff(values, 2)) > rounding)) is not None:
            filled[1:-1] = ~bending
    return filled


def _on_weekdays_of(days: np.ndarray, events: np.ndarray) -> np.ndarray | None:
    """The days that share a weekday with an event, if events keep to fewer weekdays than chance allows."""
    weekdays = np.unique(days[events] % _WEEK)
    shared = np.isin(days % _WEEK, weekdays)
    chance = comb(_WEEK, len(weekdays)) * shared.mean() ** events.sum()
    return shared if chance < _CHANCE else None


def _grid_step(values: np.ndarray) -> float:
    """The step of which the closest values' differences are multiples, or 0 if there is none."""
    gaps = np.sort(np.diff(np.unique(values)))[:_NEIGHBOURS]
    step = gaps[gaps < (1 + _OFF_GRID) * gaps[0]].mean()
    multiples = gaps / step
    multiples = multiples[multiples < _NEIGHBOURS]
    on_grid = len(multiples) > 1 and (abs(multiples - multiples.round()) < _OFF_GRID).all()
    return float(step) if on_grid else 0.0


def _in_unlikely_runs(days: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Repeats of a value that is too precise to come again by chance, on whatever weekdays."""
    repeats = np.diff(values, prepend=np.nan) == 0
    heads, run = values[~repeats], np.cumsum(~repeats) - 1
    if not repeats.any() or len(np.unique(heads[heads > 0])) <= _FEWEST_ALIKE:
        return np.zeros(len(days), dtype=bool)
    nearby = pd.DataFrame({"step": abs(np.diff(heads, prepend=np.nan)), "unit": _last_digit(heads)})
    window = nearby.rolling(_WEEK, center=True, min_periods=1).median()
    # A rate has many digits and still moves in steps of one case, and a logarithm may have been rounded.
    ratio = np.expm1(min(_grid_step(np.log(heads[heads > 0])), 1))
    unit = np.max([window["unit"], np.full(len(heads), _grid_step(heads)), ratio * heads], axis=0)
    tie = np.minimum(unit / window["step"], 1).to_numpy()
    # Non-detections repeat of themselves, whatever number stands for them.
    lowest = heads <= heads[heads > 0].min()
    length = np.bincount(run)
    unexplained = repeats & ((tie < _FINE_ROUNDING) & ~lowest)[run]
    if unexplained.sum() >= max(_FEWEST_REPEATS, _FILLED_SHARE * len(days)):
        into_run = days - days[~repeats][run]
        new_week = np.diff(into_run // _WEEK, prepend=0) > 0
        return repeats & ~(lowest[run] & new_week)
    return repeats & ((length >= _SHORTEST_RUN) & (tie ** (length - 1) < _CHANCE_OF_ONE_RUN) & ~lowest)[run]
