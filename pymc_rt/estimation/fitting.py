"""`estimate`: from one place's reported counts to its R."""

import inspect
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_rt.delays.serial_interval import SerialInterval, as_serial_interval
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation import published
from pymc_rt.estimation.result import Account, Estimate, model_of
from pymc_rt.estimation.sampling import Convergence, sample
from pymc_rt.reporting import checking, flags, preparation
from pymc_rt.series import day_label

# Outside these a median R is more often a fault in the data than a fact about the disease.
_LOWEST_PLAUSIBLE, _HIGHEST_PLAUSIBLE = 0.2, 4.0


@dataclass(frozen=True)
class Settings:
    """The arguments of `estimate` that all regions share."""

    interval: SerialInterval
    start: Any
    end: Any
    method: str
    sample_kwargs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.method not in ("robust", "paper"):
            raise InputError(f"method must be 'robust' or 'paper', not {self.method!r}.")
        if taken := {"step", "model", "return_inferencedata", "var_names"} & set(self.sample_kwargs):
            raise InputError(f"estimate sets {min(taken)} itself. For that, use renewal_model and pm.sample.")
        if unknown := set(self.sample_kwargs) - set(inspect.signature(pm.sample).parameters):
            raise InputError(
                f"{min(unknown)} is not an argument of estimate or of pm.sample. Leave it out. "
                "A serial interval is set with serial_interval=SerialInterval.gamma(mean, sd)."
            )


def estimate(
    counts: Any,
    *,
    serial_interval: Any = None,
    start: Any = None,
    end: Any = None,
    imported: Any = None,
    method: Literal["robust", "paper"] = "robust",
    random_seed: Any = None,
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
    settings = Settings(as_serial_interval(serial_interval), start, end, method, sample_kwargs)
    result = fit(counts, imported, settings, random_seed, progressbar)
    for caution in result.warnings:
        warnings.warn(caution, ReliabilityWarning, stacklevel=2)
    return result


def fit(counts: Any, imported: Any, settings: Settings, seed: Any, progressbar: bool) -> Estimate:
    notes: list[str] = []
    cautions: list[str] = []
    series = checking.reported_counts(counts, notes)
    cautions += checking.doubts(series)
    data = series, checking.imported_counts(imported, counts, series), settings.interval
    if settings.method == "paper":
        days = published.prepare(*data, settings.start, settings.end, notes, cautions)
    else:
        days = preparation.prepare(*data, settings.start, settings.end, notes)
    if not days.estimated.any():
        raise InputError("No day has enough infectiousness to estimate R. Choose days with more cases.")
    model = model_of(days, settings.method)
    modelled = days.index.isin(model.coords["date"])
    watched = days.estimated[modelled].to_numpy()
    idata, (diagnosis,) = sample(model, [watched], seed, progressbar, settings.sample_kwargs)
    days["p_outlier"] = _outlier_probability(days, modelled, idata.posterior)
    days = days.drop(columns="stands_on", errors="ignore")
    # "count" is what a series is called that has no place.
    name = "" if series.name in (None, "count") else str(series.name)
    account = Account(name, settings.method, settings.interval.weights.tolist(), notes, cautions)
    return reviewed(idata, days, account, diagnosis, model)


def _outlier_probability(days: pd.DataFrame, modelled: Any, posterior: Any) -> Any:
    probability = np.zeros(len(days) + 1)
    if "B" in posterior:
        probability[:-1][modelled] = posterior["B"].values.mean(axis=(0, 1))
        probability[:-1][days.observation.isna()] = 0.0
        probability[:-1] = probability[days.stands_on]
    else:
        # Without a mixture, an outlier is an O beyond twice the Poisson noise.
        noise = np.sqrt(posterior["R"].values * days.infectiousness[modelled].to_numpy() + 1)
        probability[:-1][modelled] = (np.abs(posterior["O"].values) > 2 * noise).mean(axis=(0, 1))
        probability[:-1][days.observation.isna()] = 0.0
    return np.where(days["count"] < 0, 1.0, probability[:-1])


def reviewed(
    idata: Any, days: pd.DataFrame, account: Account, diagnosis: Convergence, model: Any
) -> Estimate:
    """The result, with the warnings that only the posterior can show."""
    cautions = list(account.data_warnings)
    if not diagnosis.reached:
        cautions.append(
            f"The sampler did not converge ({diagnosis}), so the figures may be wrong. "
            "Ask for more draws, or fit fewer days."
        )
    median = idata.posterior["R"].median(("chain", "draw")).to_series().reindex(days.index)
    extreme = days.estimated & ((median < _LOWEST_PLAUSIBLE) | (median > _HIGHEST_PLAUSIBLE))
    days = days.assign(extreme=extreme)
    cautions += _doubts_about_the_latest(days[days.shown])
    return Estimate(idata, days, account.concluded(cautions, diagnosis), model)


def _doubts_about_the_latest(days: pd.DataFrame) -> Iterator[str]:
    recent, pending = days.tail(7), days[days.flag.str.contains(flags.NOT_YET)]
    if recent.extreme.any():
        day = day_label(recent.index[recent.extreme][-1])
        yield f"R is extreme on {day}. Check the counts for imported cases or a change in reporting."
    if (pending["count"] > 0).any():
        yield (
            f"The counts since {day_label(pending.index[0])} are far below those before, and were left out "
            "as incomplete. If the fall is real, R is much lower than shown."
        )
    if days.spike[days.observation.notna()].tail(2).any():
        yield (
            "One of the last reports is far from those before it, and was treated as an outlier. "
            "If the change is real, the latest R does not show it yet."
        )
    last_estimate = days.index[days.estimated & days.reported][-1:]
    if len(last_estimate) and last_estimate[0] not in recent.index:
        cause = "There is no full report" if len(pending) else "There are too few cases to estimate R"
        yield f"{cause} since {day_label(last_estimate[0])}."
