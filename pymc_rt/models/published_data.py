"""The days, counts and penalties of the published model, which its point estimates share. No PyMC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_rt.delays.serial_interval import SerialInterval, papers_interval_unless
from pymc_rt.errors import InputError
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import (
    MIN_OBSERVED_DAYS,
    Counts,
    as_series,
    day_label,
    interpolated,
    on_every_day,
    positive_number,
    window,
)

# A number, an array or a tensor.
Value: TypeAlias = Any
Dims: TypeAlias = tuple[str, ...]

PUBLISHED_LAMBDA_O = 0.05
# By a stretch's days, the most that weekends and holidays leave empty. Two reports a week leave more.
_MOST_EMPTY = {14: 11, 21: 14}
# Sporadic cases come fewer at a time than a total does, and five share a weekday once in 2,400 series.
_LEAST_TOTAL, _LEAST_WEEKS = 5, 5


@dataclass(frozen=True)
class RenewalData:
    """Consecutive days with their counts (NaN where unobserved) and infectiousness Φ."""

    dates: pd.Index
    counts: Array
    infectiousness: Array

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.counts)

    def published_lambda_R(self) -> float:
        return published_lambda_R(self.counts)


def published_lambda_R(counts: Array) -> float:
    spread = float(np.nanstd(counts, ddof=1))
    if spread == 0:
        raise InputError("Every count is the same, so the default lambda_R = 3.5 std is 0. Set lambda_R.")
    return 3.5 * spread


def bend_scale(lambda_R: Value, bend_multiplier: Array | float = 1.0) -> Value:
    """The Laplace scale of a second difference of R. The papers' rate is λ_R / 4."""
    return 4 * bend_multiplier / lambda_R


def denoised(counts: Value, phi: Value, R: Value, O: Value | None, where: Callable[..., Value]) -> Value:
    """Z − O, or RΦ where Z is NaN. `where` is NumPy's for draws, and PyTensor's in a model."""
    return where(counts > -np.inf, counts if O is None else counts - O, R * phi)


def daily_counts(counts: Counts) -> pd.Series:
    """Counts on consecutive days, for the methods that cannot spread a weekly total."""
    series = on_every_day(as_series(counts))
    known = ~np.isnan(series.to_numpy())
    if known.sum() > 1 and not (known[1:] & known[:-1]).any():
        raise InputError(
            "No two counts are on consecutive days. For weekly totals, use estimate with its default method."
        )
    return series


def require_whole_counts(series: pd.Series) -> None:
    values = series.to_numpy()
    for fault, days in (("negative", values < 0), ("fractional", values > np.floor(values))):
        if days.any():
            raise InputError(
                f"The count on {day_label(series.index[days][0])} is {fault} ({series[days].iloc[0]:g}). "
                "This method takes counts as they are; estimate handles such reports."
            )


def renewal_data(
    counts: Counts,
    infectiousness: Counts | None = None,
    serial_interval: SerialInterval | ArrayLike | None = None,
    start: object = None,
    end: object = None,
) -> RenewalData:
    """Read the data arguments of `renewal_model` and `map_estimate`."""
    series = daily_counts(counts)
    if infectiousness is None:
        interval = papers_interval_unless(serial_interval)
        days = window(series.index, start, end, default_start=len(interval))
        if days.stop - days.start < MIN_OBSERVED_DAYS and start is None:
            raise InputError(
                f"The series is too short: {days.stop} days, of which the first {len(interval)} only feed "
                f"the infectiousness. Give at least {len(interval) + MIN_OBSERVED_DAYS} days, or set start."
            )
        used = series.iloc[max(0, days.start - len(interval)) : days.stop]
        require_whole_counts(used)
        series = series.iloc[days]
        phi = interval.infectiousness(interpolated(used.to_numpy()))[-len(series) :]
    else:
        if any(argument is not None for argument in (serial_interval, start, end)):
            raise InputError("With infectiousness given, leave out serial_interval, start and end.")
        require_whole_counts(used := series)
        phi = _given_infectiousness(infectiousness, series)
    if series.count() < MIN_OBSERVED_DAYS:
        raise InputError(
            f"The series is too short: {series.count()} observed days. Give {MIN_OBSERVED_DAYS} or more."
        )
    if not (series.to_numpy() > 0).any():
        raise InputError("The counts are all zeros, which says nothing about R. Choose days with cases.")
    _require_daily_reports(used, series.index)
    return RenewalData(series.index, series.to_numpy(copy=True), phi)


def _require_daily_reports(counts: pd.Series, modelled: pd.Index) -> None:
    """Where most days are zeros between reports, the model follows the zeros, and R falls to 0."""
    counts = counts.dropna()
    reports = counts.where(counts > 0)
    before, after = (side.rolling(7, min_periods=1).max().ffill() for side in (reports, reports[::-1]))
    totals = np.minimum(before, after[::-1])
    between_totals = (totals >= _LEAST_TOTAL) & (counts < totals / 20)
    on_one_weekday = reports.count() >= _LEAST_WEEKS and not (np.diff(np.flatnonzero(counts)) % 7).any()
    empty = (between_totals | ((counts == 0) & on_one_weekday))[counts.index.isin(modelled)]
    for days, most in _MOST_EMPTY.items():
        if (too_many := empty.rolling(days, min_periods=1).sum() > most).any():
            raise InputError(
                f"Up to {day_label(too_many.idxmax())}, most days have next to no cases between large "
                "reports, as when weekly totals stand in daily rows. The published model trusts those days, "
                "and would put R near 0. Use estimate with its default, method='robust' (--method robust), "
                "which spreads each total over its days."
            )


def _given_infectiousness(infectiousness: Counts, counts: pd.Series) -> Array:
    phi = as_series(infectiousness, "infectiousness")
    if len(phi) != len(counts):
        raise InputError(
            f"The lengths differ: {len(counts)} days of counts and {len(phi)} of infectiousness. "
            "Give one value of each for every day."
        )
    both_dated = all(isinstance(series.index, pd.DatetimeIndex) for series in (phi, counts))
    if both_dated and not (phi.index == counts.index).all():
        raise InputError("counts and infectiousness have different dates. Give them for the same days.")
    if not (phi.to_numpy() >= 0).all():
        day = day_label(counts.index[np.argmin(phi.to_numpy() >= 0)])
        raise InputError(f"infectiousness is negative or missing on {day}. Give a number of zero or more.")
    return phi.to_numpy(copy=True)


def checked_anchors(r_init: ArrayLike | None) -> Array | None:
    """Read `r_init`: R on the two days before the first, or None."""
    if r_init is None:
        return None
    if np.shape(r_init) != (2,):
        raise InputError(f"r_init must be the pair (R_-1, R_0) or None, not {r_init!r}.")
    return np.array([positive_number(value, "Each value of r_init") for value in np.asarray(r_init, object)])


def require_identifiable(data: RenewalData, anchored: bool, has_outliers: bool) -> None:
    """Refuse data for which the posterior does not exist."""
    if not anchored and np.sum(data.observed & (data.infectiousness > 0)) < 2:
        raise InputError(
            "Fewer than two observed days have any infectiousness, so nothing determines R. "
            "Give a longer series, or set r_init."
        )
    unexplained = (data.counts > 0) & (data.infectiousness == 0)
    if not has_outliers and unexplained.any():
        raise InputError(
            f"There are cases on {day_label(data.dates[unexplained][0])} but no infectiousness, which is "
            "impossible without outliers. Start later, or use outliers='laplace'."
        )
