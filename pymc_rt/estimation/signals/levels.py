"""Readings of a level, such as a wastewater load: their checks, their limits of detection, and their days."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.data import rules
from pymc_rt.data.days import LatentDays
from pymc_rt.data.delayed import informed, memory, require_longer_than
from pymc_rt.data.fits.prepared import Levels
from pymc_rt.data.flags import Flag, combined
from pymc_rt.data.preparation import earlier_by
from pymc_rt.data.trend import local_mean
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError
from pymc_rt.reading.columns import level_headers
from pymc_rt.reading.series import filled_levels
from pymc_rt.reading.series.read_levels import LINEAR
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.limits import require_at_most
from pymc_rt.tools.series import Counts, day_label, in_given_order, interpolated, on_every_day

# The sd in days of the window that gives the rough curve, from which chains start.
_ROUGH_DAYS = 4.0


def _limits(limit: float | ArrayLike | None, series: pd.Series) -> Array:
    if limit is None:
        return np.full(len(series), np.nan)
    if np.ndim(limit) == 0:
        limit = [limit] * len(series)  # type: ignore[assignment]
    limits = in_given_order(limit, "limit", repeats=True)
    by_date = isinstance(limits.index, pd.DatetimeIndex) and not limits.index.equals(series.index)
    if by_date and limits.index.is_unique and series.dropna().index.isin(limits.index).all():
        limits = limits.reindex(series.index)
    elif by_date or len(limits) != len(series):
        raise InputError(
            f"limit must be one number, or one for each of the {len(series)} readings, in order."
        )
    if (limits <= 0).any() or limits.isna().all():
        raise InputError("limit must be above 0, and on the scale of the values. Without one, leave it out.")
    return limits.to_numpy()


def _refuse_logarithms(series: pd.Series) -> None:
    """A Series keeps its name when it is exponentiated, so its values must look like logarithms too."""
    name, positive = str(series.name), series[series > 0].to_numpy()
    if len(positive) and level_headers.may_be_logarithms(name, positive) and positive.max() > 1:
        raise InputError(
            f"{name!r} seems to hold logarithms. Give the level on its own scale, as with 10 ** values or "
            "numpy.exp(values). If it is on that scale already, rename the Series."
        )


def read_levels(values: Counts, limit: float | ArrayLike | None) -> pd.DataFrame:
    """Readings, oldest first: the `value`, whether it is `censored`, and whether at a `guessed` limit.

    `placeholder` is the number that was written for a non-detection, and `filled` counts the rows that were
    left out after a reading.
    """
    series = in_given_order(values, "values", repeats=True)
    busiest = int(series.index.value_counts().iloc[0])
    require_at_most(
        busiest, "readings on one day", "Average them, or fit each site as its own signal or region."
    )
    if (negative := series < 0).any():
        raise InputError(
            f"The level on {day_label(series.index[negative][0])} is negative. Give levels on their "
            "own scale, not as logarithms, with 0 for not detected and NaN for not measured."
        )
    if not getattr(values, "attrs", {}).get(LINEAR):
        _refuse_logarithms(series)
    limits, index = _limits(limit, series), series.index
    days = (index.to_numpy().astype("datetime64[D]") if index.dtype.kind == "M" else index.to_numpy()).astype(
        int
    )
    filled = filled_levels.filled_days(days, series.to_numpy())
    series = series.mask(filled)
    placeholder = series.where(filled_levels.placeholders(series.to_numpy()) & np.isnan(limits)).to_numpy()
    series = series.mask(placeholder > 0, 0.0)
    guessed = np.isnan(limits) & (series == 0).to_numpy()
    if series.isna().all() or (guessed.any() and not (series > 0).any()):
        raise InputError(
            "The levels are all zeros or missing, which says nothing about R. Choose other days."
        )
    limits = np.where(guessed, series[series > 0].min(), limits)
    censored = series.to_numpy() < limits
    table = {"value": np.where(censored, limits, series), "censored": censored, "guessed": guessed}
    readings = pd.DataFrame(table | {"placeholder": placeholder}, index)[series.notna().to_numpy()]
    before = np.searchsorted(np.sort(days[series.notna()]), days[filled]) - 1
    return readings.sort_index(kind="stable").assign(filled=np.bincount(before, minlength=len(readings)))


def _notes_on(readings: pd.DataFrame) -> Iterator[str]:
    if filled := int(readings["filled"].sum()):
        yield (
            f"{filled} rows only fill the days between readings, with repeated values, straight lines or "
            "zeros, so they are left out. Each reading is fitted once, on its first day."
        )
    if len(written := readings["placeholder"].dropna()):
        yield (
            f"Values such as {written.iloc[0]:.3g} lie well under every other reading, and are read as not "
            f"detected ({len(written)} in all). If they were measured, set limit (--limit) below them."
        )
    if censored := int(readings["censored"].sum()):
        guess = readings["value"][readings["guessed"]]
        limit = (
            f"{guess.iloc[0]:.3g}, the smallest other reading" if len(guess) else "their limit of detection"
        )
        yield f"{censored} of the {len(readings)} readings are only known to be under {limit}."


def level_days(
    readings: pd.DataFrame,
    first: pd.Timestamp | int,
    interval: SerialInterval,
    delay: Delay,
    notes: list[str],
) -> tuple[LatentDays, Levels]:
    """The days from a serial interval before `first` to the last reading."""
    dates = on_every_day(readings["value"].groupby(level=0).size()).index
    start = int(dates.searchsorted(first))
    dates = dates[max(start - memory(interval), 0) :]
    readings = readings[readings.index >= dates[0]]
    require_longer_than(delay, len(dates))
    levels = Levels(
        dates.get_indexer(readings.index), *(readings[name].to_numpy() for name in Levels._fields[1:])
    )
    number, detected = (np.bincount(levels.row, each, len(dates)) for each in (None, ~levels.censored))
    logs = np.log(levels.value) - np.log(2) * levels.censored
    with np.errstate(invalid="ignore"):
        mean = np.bincount(levels.row, logs, len(dates)) / number
        seen = np.exp(np.bincount(levels.row, logs * ~levels.censored, len(dates)) / detected)
    rough = np.exp(local_mean(interpolated(mean), np.ones(len(dates)), _ROUGH_DAYS))
    shown, undetected = dates >= first, (number > 0) & (detected == 0)
    notes += _notes_on(readings)
    flags = {Flag.UNDETECTED: undetected, Flag.UNINFORMED: ~informed(np.ones(len(dates)), delay)}
    # Far from any detection, R would be the prior's.
    near = np.convolve(detected, np.ones(2 * rules.LONGEST_EXTRAPOLATION + 1))[rules.LONGEST_EXTRAPOLATION :]
    days = replace(
        LatentDays.empty(dates), count=np.where(undetected, 0.0, seen), cases=rough, shown=shown,
        estimated=shown & (near[: len(dates)] > 0), reported=number > 0, observation=np.exp(mean),
        flags=combined(flags), modelled=np.ones(len(dates), dtype=bool), span=1 * (number > 0),
        rough=earlier_by(rough, round(delay.mean)),
    )  # fmt: skip
    return days, levels
