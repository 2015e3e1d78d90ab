"""A series as it was given, by the week: for the history of a level, and for what places tell each other."""

from contextlib import suppress

import numpy as np
import pandas as pd

from pymc_rt.data.checking import reported_counts
from pymc_rt.data.fits.context import spread_out, weekly_means, weekly_totals
from pymc_rt.data.fits.settings import Settings
from pymc_rt.errors import InputError
from pymc_rt.estimation.signals.levels import read_levels
from pymc_rt.estimation.signals.signal import Signal, signals_in
from pymc_rt.forecasting import law
from pymc_rt.forecasting.peers import Recent
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import on_every_day, window


def daily_levels(signal: Signal) -> pd.Series:
    """Each day's geometric mean, or NaN. A reading under its limit counts as half of that."""
    readings = read_levels(signal.values, signal.limit)
    logs = np.log(readings["value"]) - np.log(2) * readings["censored"]
    return on_every_day(np.exp(logs.groupby(level=0).mean()))


def first_series(data: object, dated_by: str | None) -> tuple[pd.Series, bool]:
    """The counts or the first signal on every day, and whether that is a level."""
    if not (signals := signals_in(data)):
        return reported_counts(data, [], dated_by), False
    if signals[0].kind == "level":
        return daily_levels(signals[0]), True
    return reported_counts(signals[0].values, [], signals[0].dated_by or dated_by), False


def _up_to(daily: pd.Series, end: object) -> pd.Series:
    with suppress(InputError):
        daily = daily.iloc[window(daily.index, None, end)]
    return daily.loc[: daily.last_valid_index()]


def level_weeks(signal: Signal, end: object) -> Array:
    return weekly_means(_up_to(daily_levels(signal), end).to_numpy())


def recent_of(data: object, settings: Settings) -> Recent | None:
    """None if its last weeks are not known in full."""
    if settings.truncation is not None or any(each.truncation is not None for each in signals_in(data)[:1]):
        return None
    try:
        daily, is_level = first_series(data, settings.dated_by)
    except InputError:
        return None
    values = (daily := _up_to(daily, settings.end)).to_numpy()
    weeks = weekly_means(values) if is_level else weekly_totals(spread_out(values))
    if not len(weeks) or np.isnan(weeks[-1]):
        return None
    return Recent(daily.index[-1], law.recent_changes(law.laid_out(weeks), is_level))
