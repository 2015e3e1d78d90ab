"""`estimate`: from one place's reported counts to its R."""

import warnings
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_rt.arrays import Counts, Day
from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation.fit import Case, Fit, Method
from pymc_rt.estimation.methods import method_named
from pymc_rt.estimation.result import Estimate
from pymc_rt.estimation.review import reviewed
from pymc_rt.estimation.sampling import sample
from pymc_rt.estimation.settings import Seed, Settings
from pymc_rt.reporting import checking


def estimate(
    counts: Counts,
    *,
    serial_interval: SerialInterval | ArrayLike | None = None,
    start: Day | None = None,
    end: Day | None = None,
    imported: Counts | None = None,
    method: Literal["robust", "paper"] = "robust",
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> Estimate:
    """Estimate R day by day, with credibility intervals, from counts as they were published.

    Parameters
    ----------
    counts
        New cases, daily or as weekly totals: a date-indexed Series, a list or an array. Blanks, absent dates,
        negative corrections and other reporting faults are expected, and are named in the result.
    serial_interval
        A `SerialInterval`, or weights for lags 1, 2, ... The default is for Covid-19.
    start, end
        The first and last days to estimate. Earlier counts inform them; later ones are not used.
    imported
        How many of each day's `counts` were infected elsewhere. They infect others but do not count toward R.
    method
        "robust" models the reporting faults and infers the smoothing. "paper" is the published settings.
    random_seed, progressbar, **sample_kwargs
        As for `pm.sample`.

    Whatever is in the result's `warnings` is also issued as a `ReliabilityWarning`.
    """
    settings = Settings(as_serial_interval(serial_interval), start, end, sample_kwargs)
    result = Estimate(*fitted(counts, imported, method_named(method), settings, random_seed, progressbar))
    for caution in result.warnings:
        warnings.warn(caution, ReliabilityWarning, stacklevel=2)
    return result


def prepared(counts: Counts, imported: Counts | None, method: Method, settings: Settings) -> Case:
    notes: list[str] = []
    series = checking.reported_counts(counts, notes)
    cautions = checking.doubts(series)
    days = method.prepare(
        series, checking.imported_counts(imported, counts, series), settings, notes, cautions
    )
    if not days.estimated.any():
        raise InputError("No day has enough infectiousness to estimate R. Choose days with more cases.")
    # "count" is what a series is called that has no place.
    name = "" if series.name in (None, "count") else str(series.name)
    return Case(name, method, days, settings.interval, notes, cautions)


def fitted(
    counts: Counts, imported: Counts | None, method: Method, settings: Settings, seed: Seed, progressbar: bool
) -> tuple[Fit, dict[str, xr.Dataset]]:
    """The fit, and all the groups that `pm.sample` returns."""
    case = prepared(counts, imported, method, settings)
    watched = case.days.estimated[method.modelled(case.days)]
    groups, (convergence,) = sample(
        method.model(case), [watched], method.scalars, seed, progressbar, settings.sample_kwargs
    )
    p_outlier = np.where(case.days.count < 0, 1.0, method.outlier_probability(case, groups["posterior"]))
    return reviewed(case, groups["posterior"], convergence, p_outlier), groups
