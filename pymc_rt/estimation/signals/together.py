"""Lays signals that cover different dates on one run of days, and makes a first guess at their infections."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from pymc_rt.data.days import LatentDays
from pymc_rt.data.fits.prepared import PreparedSignal
from pymc_rt.data.flags import Flag
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import interpolated, on_every_day

# Without a count, the infections peak at about this many, at which their chance variation is negligible.
UNSCALED_PEAK = 1e5
# These are about R, which the signals share.
_OF_R = Flag.UNINFORMED | Flag.NO_INFECTIOUSNESS | Flag.FEW_CASES | Flag.ASSUMED


def all_days(indexes: Sequence[pd.Index]) -> pd.Index:
    first = indexes[0]
    days = reduce(pd.Index.union, (each.unique().astype(first.dtype) for each in indexes))
    return on_every_day(pd.Series(0, days.sort_values())).index.rename("date")


def _scale_setter(signals: Sequence[PreparedSignal]) -> int:
    """The count with imported cases, else the largest count, since there are at least so many infections."""
    sizes = [
        (each.levels is None, each.days.imported.any(), each.days.rough.mean() if each.levels is None else 0)
        for each in signals
    ]
    return max(range(len(signals)), key=sizes.__getitem__)


def _rough(signals: Sequence[PreparedSignal], dates: pd.Index, setter: int) -> tuple[Array, dict[int, float]]:
    """The scale setter's rough infections, carried on by the others' where it ends; and each one's unit."""
    curves = [
        pd.Series(np.log(each.days.rough), each.days.dates).where(each.days.modelled).reindex(dates)
        for each in signals
    ]
    shift = {setter: 0.0 if signals[setter].levels is None else curves[setter].max() - np.log(UNSCALED_PEAK)}
    rough = curves[setter] - shift[setter]
    while rest := [number for number in range(len(signals)) if number not in shift]:
        number = max(rest, key=lambda each: (curves[each] - rough).count())
        own = curves[number]
        gap = own - (rough if (own - rough).count() else interpolated(rough.to_numpy()))
        shift[number] = float(gap.median())
        rough = rough.fillna(own - interpolated(gap.to_numpy()))
    return np.exp(interpolated(rough.to_numpy())), {number: float(np.exp(by)) for number, by in shift.items()}


def _flags_of_R(padded: Sequence[LatentDays], covered: Sequence[Array]) -> Array:
    """A day has such a flag only if every signal that covers it says so."""
    own = [np.where(inside, days.flags & _OF_R, _OF_R) for days, inside in zip(padded, covered, strict=True)]
    flags = np.where(np.any(covered, axis=0), np.bitwise_and.reduce(own), 0)
    informed = np.any(
        [inside & ~days.has(Flag.UNINFORMED) for days, inside in zip(padded, covered, strict=True)], 0
    )
    return flags & ~int(Flag.UNINFORMED) | Flag.UNINFORMED * (np.cumsum(informed[::-1])[::-1] == 0)


def together(signals: Sequence[PreparedSignal], shown: pd.Index) -> list[PreparedSignal]:
    """`shown` holds the days from `start` to `end`."""
    dates, setter = all_days([shown, *(each.days.dates for each in signals)]), _scale_setter(signals)
    rough, units = _rough(signals, dates, setter)
    padded = [each.days.on(dates) for each in signals]
    modelled = np.any([days.modelled for days in padded], axis=0)
    shared = {
        "shown": dates.isin(shown),
        "estimated": np.any([days.estimated for days in padded], axis=0),
        "modelled": (modelled.cumsum() > 0) & (modelled[::-1].cumsum()[::-1] > 0),
        "rough": rough,
    }
    flags, laid = _flags_of_R(padded, [dates.isin(each.days.dates) for each in signals]), []
    for number, (signal, days) in enumerate(zip(signals, padded, strict=True)):
        first, levels = dates.get_loc(signal.days.dates[0]), signal.levels
        laid.append(
            replace(
                signal,
                days=replace(days, flags=days.flags & ~int(_OF_R) | flags, **shared),
                levels=None if levels is None else levels._replace(row=levels.row + first),
                unit=units[number],
                sets_scale=number == setter,
            )
        )
    return laid
