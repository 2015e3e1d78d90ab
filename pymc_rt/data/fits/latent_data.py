"""From a fit's prepared days to what the latent model is given."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rt.data import rules
from pymc_rt.data.days import LatentDays
from pymc_rt.data.fits.fit import FitInputs
from pymc_rt.data.fits.prepared import PreparedSignal
from pymc_rt.models.latent.data import LatentData, SignalData
from pymc_rt.models.renewal.chance import shortened
from pymc_rt.tools.arrays import Array

# The chance that a day's report is wild.
WILD_SHARE = 0.01
# That of a level's reading, and the variance of its logarithm if it is.
WILD_READINGS, WILD_READING_VARIANCE = 0.02, 2.0


def modelled(days: LatentDays) -> slice:
    first, last = np.flatnonzero(days.modelled)[[0, -1]]
    return slice(first, last + 1)


def _arrivals(inputs: FitInputs[LatentDays], history: int) -> Array:
    """The imported cases by date of infection, from `history` days before the first."""
    (signal,) = (each for each in inputs.all_signals if each.sets_scale)
    days, lead = signal.days, round(signal.lag.mean)
    known = np.flatnonzero(days.span * (days.share > rules.TELLING_SHARE))[-1] + 1
    imported = days.imported[:known] / np.maximum(days.share[:known], rules.TELLING_SHARE)
    # Those not reported yet are as many as the last week's.
    imported = np.append(imported, [imported[-rules.WEEK :].mean()] * (len(days) + lead - known))
    if inputs.choices.first_imports_go_back:
        return np.append([imported[lead : len(days) + lead][: rules.WEEK].mean()] * history, imported[lead:])
    # Only a steady flow, in a series that opens in mid-epidemic, was already there before it.
    steady = np.median(imported[: rules.WEEK]) * np.nan_to_num(days.count[: rules.OPENING_DAYS]).any()
    return np.append([steady] * history, imported)[lead:]


def arrivals(inputs: FitInputs[LatentDays]) -> Array:
    """The imported cases of each day, by date of infection."""
    return _arrivals(inputs, 0)


def _on(frame: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
    return frame if frame.empty else frame.loc[dates]


def _signal_data(inputs: FitInputs[LatentDays], signal: PreparedSignal, rows: slice) -> SignalData:
    days, levels = signal.days[rows], signal.levels
    if levels is None:
        last = np.flatnonzero(days.span)
        choices, value = inputs.choices, days.observation[last]
        spike = (days.spike[last] != 0) & (last >= last[-(choices.unconfirmed_reports or len(last)) :][0])
        wild_share = np.where(spike, 1 / 2, WILD_SHARE * np.sqrt(days.span[last]))
        wild_variance = np.maximum(days.excess[last] * spike, choices.wild_variance)
    else:
        last, value = levels.row - rows.start, levels.value
        wild_share, wild_variance = np.full((len(last), 2), [WILD_READINGS, WILD_READING_VARIANCE]).T
    return SignalData(
        delay=shortened(signal.lag.weights),
        first_day=last - days.span[last] + 1,
        last_day=last,
        value=value,
        share_variance=days.share_noise[last] ** 2,
        wild_share=wild_share,
        wild_variance=wild_variance,
        share=days.share,
        share_effects=days.share_effects[:, days.share_effects.any(axis=0)],
        censored=None if levels is None else levels.censored,
        unit=signal.unit,
        sets_scale=signal.sets_scale,
        drifts=signal.drifts,
        effects=_on(signal.effects, days.dates),
    )


def data_of(inputs: FitInputs[LatentDays]) -> LatentData:
    rows, generation = modelled(inputs.days), shortened(inputs.interval.weights)
    days, imported = inputs.days[rows], _arrivals(inputs, len(generation))
    return LatentData(
        days.dates,
        generation,
        rough=np.maximum(days.rough - imported[len(generation) :][rows], 0.1 * days.rough + 0.05),
        imported=np.convolve(imported, generation)[len(generation) - 1 :][rows],
        signals=tuple(_signal_data(inputs, signal, rows) for signal in inputs.all_signals),
        holidays=days.dates.isin(inputs.holidays),
        covariates=_on(inputs.covariates, days.dates),
        choices=inputs.choices,
    )


def held(values: Array, days: int) -> Array:
    """The first rows, with the last kept up where there are no more."""
    return values[np.minimum(np.arange(days), len(values) - 1)]


def _is_weekly(values: Array) -> Array:
    """Whether each column lately was nearer to its value of a week before than to that of the day before."""
    recent = values[-5 * rules.WEEK :]
    if len(recent) < rules.FORTNIGHT:
        return np.zeros(values.shape[1], dtype=bool)
    by_week, by_day = (abs(recent[lag:] - recent[:-lag]).mean(axis=0) for lag in (rules.WEEK, 1))
    return by_week < by_day


def with_later_days(values: Array, days: int) -> Array:
    """As `held`, for a user's columns. One with a weekday pattern repeats its last week."""
    rows, known = np.arange(days), len(values)
    same_weekday = np.where(rows < known, rows, (known - rules.WEEK + (rows - known) % rules.WEEK).clip(0))
    return np.where(_is_weekly(values), values[same_weekday], held(values, days))


def typical_end(values: Array) -> Array:
    """Each column's last value, or the mean of its last week if it has a weekday pattern."""
    return with_later_days(values, len(values) + rules.WEEK)[len(values) :].mean(axis=0)


def carried_on(data: LatentData, inputs: FitInputs[LatentDays], dates: pd.Index) -> LatentData:
    """The same data to the end of `dates`, which are the fit's days and more. It gains no observation."""
    first = modelled(inputs.days).start
    dates, days = dates[first:], len(dates) - first

    def table(frame: pd.DataFrame) -> pd.DataFrame:
        return (
            frame
            if frame.empty
            else pd.DataFrame(with_later_days(frame.to_numpy()[first:], days), dates, frame.columns)
        )

    signals = tuple(
        replace(
            own, share=held(own.share, days), share_effects=held(own.share_effects, days),
            effects=table(given.effects),
        )
        for own, given in zip(data.signals, inputs.all_signals, strict=True)
    )  # fmt: skip
    return replace(
        data, dates=dates, rough=held(data.rough, days), imported=held(data.imported, days), signals=signals,
        holidays=dates.isin(inputs.holidays), covariates=table(inputs.covariates),
    )  # fmt: skip
