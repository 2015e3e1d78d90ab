"""`method="latent"`: infections by their own date, behind delayed and incomplete reports."""

from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rt.data import rules
from pymc_rt.data.chain_ladder import ERROR_DEGREES
from pymc_rt.data.days import Flag, LatentDays, combined
from pymc_rt.data.ends import DoubtedEnd
from pymc_rt.data.fit import Fit, FitInputs, Future, Method, OwnChains, on_all_days, pooled
from pymc_rt.data.latent import arrivals, data_of, latent_days
from pymc_rt.data.preparation import stretch_of
from pymc_rt.data.record import Record, Remarks
from pymc_rt.data.settings import Settings
from pymc_rt.data.truncation import HEAVY_TAILS, Completeness, completeness
from pymc_rt.delays.delay import NO_DELAY
from pymc_rt.forecasting.future import mixed_future
from pymc_rt.forecasting.latent import LatentProjection
from pymc_rt.models.latent import formulas
from pymc_rt.models.latent.data import suffix_of
from pymc_rt.models.latent.table import Stream, Table
from pymc_rt.models.latent.terms import needed_ahead, table_of
from pymc_rt.models.renewal.kernels import LARGEST_LOG_MEAN
from pymc_rt.steps.chains import Budget
from pymc_rt.steps.latent.arrays import TermArrays
from pymc_rt.steps.latent.chain import LatentChain
from pymc_rt.tools.arrays import Array

if TYPE_CHECKING:
    import pymc as pm

_KEPT = ("R", "infections", "denoised", "nowcast", "covariate_effect")
# Draws that are enough for a probability.
_DRAWS_FOR_OUTLIERS = 400
# A lasting error is flagged where it is probably beyond this factor.
_LARGE_ERROR = 1.2

# The two weigh the same where a count over its share has this relative error by chance alone.
_MODEL_ERROR = 0.2
# In the logarithm of a share. It keeps the heavy tails from giving the draws an infinite mean.
_LARGEST_ERROR = 3.0
# A count that may yet be revised by this much gets a nowcast, even if it is complete on average.
_LEAST_REVISION = 0.002


def _flat(posterior: xr.Dataset, stride: int = 1) -> dict[str, Array]:
    return {str(name): pooled(draws)[::stride] for name, draws in posterior.items()}


class Latent(Method[LatentDays]):
    name, days_type = "latent", LatentDays
    assumption = (
        "Infections are not seen directly. Their chance variation, the smoothing of R and the size of "
        "reporting errors are all inferred from the data."
    )
    takes = ("delays", "signals", "holidays")
    longest = 5_000
    budgets = (
        Budget("quick", chains=4, draws=125, tune=50, most_thin=3, overtime=1),
        Budget("default", chains=4, draws=1000, tune=150, most_thin=20),
        Budget("thorough", chains=4, draws=2000, tune=310, most_thin=40),
    )

    def prepare(
        self, record: Record, doubted_end: DoubtedEnd | None, settings: Settings
    ) -> tuple[LatentDays, Remarks]:
        stretch = stretch_of(record, doubted_end, settings)
        length = len(stretch.dates)
        seen = Completeness(np.ones(length), np.zeros((length, 0)), np.zeros(length), Remarks())
        if record.truncation is not None:
            seen = completeness(record.truncation, stretch.dates, record.dates[-1], record.dated_by)
        days, notes = latent_days(stretch, settings.serial_interval, record.delay or NO_DELAY, seen)
        return days, seen.remarks + Remarks(notes)

    def model(self, inputs: FitInputs[LatentDays]) -> "pm.Model":
        from pymc_rt.models.latent.graph import model_of  # The own chains do without PyMC.

        return model_of(table_of(data_of(inputs)))

    def kept_by_a_region(self, inputs: FitInputs[LatentDays]) -> list[str]:
        """With the scalars, and whatever else the terms need in order to go on."""
        data = data_of(inputs)
        by_signal = [name + suffix_of(number) for number in range(len(data.signals)) for name in _KEPT]
        scalars = [scalar.name for scalar in table_of(data).scalars]
        return list(dict.fromkeys([*by_signal, *scalars, *needed_ahead(data)]))

    def watched(self, inputs: FitInputs[LatentDays]) -> dict[str, Array]:
        return table_of(data_of(inputs)).watched(inputs.days.estimated[inputs.days.model_rows])

    def own_chains(self, inputs: FitInputs[LatentDays]) -> OwnChains:
        table = table_of(data_of(inputs))
        terms, lasting = TermArrays(table), cycle((False, True))

        def variables(records: Array) -> dict[str, tuple[tuple[str, ...], Array]]:
            free = terms.unpack(records)
            labelled = {name: (table.dims[name], draws) for name, draws in free.items()}
            return labelled | formulas.derived(table, free)

        return OwnChains(
            new=lambda rng: LatentChain(terms, rng, next(lasting)),
            positions=terms.positions,
            variables=variables,
            coords=table.coords,
            observed={
                stream.name: xr.DataArray(stream.observed, {stream.dim: table.coords[stream.dim].values})
                for stream in table.streams
            },
        )

    def outlier_probability(self, inputs: FitInputs[LatentDays], posterior: xr.Dataset) -> Array:
        table = table_of(data_of(inputs))
        stream, by_day = table.streams[inputs.shown_signal], np.zeros(table.days)
        stride = max(posterior.sizes["chain"] * posterior.sizes["draw"] // _DRAWS_FOR_OUTLIERS, 1)
        wild = formulas.wild_probability(table, stream, _flat(posterior, stride)).mean(axis=0)
        for first, last, probability in zip(stream.first_day, stream.last_day, wild, strict=True):
            by_day[first : last + 1] = max(probability, by_day[last])
        return on_all_days(inputs.days, inputs.days.model_rows, by_day, 0.0)

    def completed(
        self, inputs: FitInputs[LatentDays], posterior: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        R = posterior["R"]
        for number, signal in enumerate(inputs.signals):
            if unsettled(days := signal.days[inputs.days.model_rows]).any():
                table = table_of(data_of(inputs))
                draws = nowcast(table, table.streams[number], days, _flat(posterior), rng)
                name = f"nowcast{suffix_of(number)}"
                posterior = posterior.assign({name: (R.dims, draws.reshape(R.shape))})
        return posterior

    def infections(self, fit: Fit[LatentDays]) -> Array:
        infections = np.array(fit.inputs.days.rough)
        infections[fit.rows] = np.median(fit.draws("infections"), axis=0) + arrivals(fit.inputs)[fit.rows]
        return infections

    def more_columns(self, fit: Fit[LatentDays]) -> dict[str, tuple[Array, Array]]:
        days, name = fit.inputs.days, fit.inputs.of_shown("nowcast")
        infections = fit.draws("infections") + arrivals(fit.inputs)[fit.rows]
        return {
            "infections": (infections, np.full(len(days), np.nan)),
            "nowcast": (fit.draws(name) if name in fit.posterior else days.count[None, fit.rows], days.count),
        }

    def flags(self, fit: Fit[LatentDays]) -> Array:
        """A report that stood out keeps its flag only if the posterior agrees."""
        days, wild = fit.inputs.days, fit.p_outlier > 1 / 2
        spikes, error = int(Flag.DUMP | Flag.DIP), fit.lasting_error
        found = {
            Flag.OUTLIER: wild & (days.spike == 0) & days.reported & (days.count >= 0),
            Flag.RUNNING_HIGH: days.reported & (error > _LARGE_ERROR),
            Flag.RUNNING_LOW: days.reported & (error < 1 / _LARGE_ERROR),
        }
        return np.where(wild, days.flags, days.flags & ~spikes) | combined(found)

    def future(self, fit: Fit[LatentDays], factors: pd.Series) -> Future:
        return mixed_future(fit, LatentProjection, factors)


def unsettled(days: LatentDays) -> Array:
    variance = days.share_noise**2 + (days.share_effects**2).sum(axis=1)
    return days.has(Flag.PARTIAL) | ((days.span > 0) & (variance > _LEAST_REVISION**2))


def _by_model(
    table: Table, stream: Stream, share_variance: Array, draws: dict[str, Array], rng: np.random.Generator
) -> Array:
    """By draw and report, the mean of the cases that it has yet to gain. It is negative for a revision down.

    A report errs by a factor that lasts, and by one in its share that does not. Its count tells the product.
    """
    seen, whole = (formulas.means(table, stream, draws, complete) for complete in (False, True))
    lasting = 1.5 * draws[stream.noise][:, None] ** 2 / stream.span + 1e-7
    both = lasting + share_variance
    product = rng.gamma(1 / both + stream.value, 1 / (1 / both + seen)).clip(1e-12)
    spread = lasting * share_variance / both
    factor = product ** (lasting / both) * np.exp(np.sqrt(spread) * rng.standard_normal(seen.shape))
    return whole * factor - seen * product


def _by_share(
    days: LatentDays, filling: Stream, daily: Array, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The same from each count and its share alone, and those shares. `daily` weighs the days of a total."""
    positions = np.arange(len(days))
    weights = daily * ((positions >= filling.first_day[:, None]) & (positions <= filling.last_day[:, None]))
    share = (weights @ days.share / weights.sum(axis=1)).clip(1e-3)
    weights *= days.share / (weights.sum(axis=1) * share)[:, None]
    common = rng.standard_normal((draws, days.share_effects.shape[1])) @ (weights @ days.share_effects).T
    error = common / HEAVY_TAILS + weights @ days.share_noise * rng.standard_normal(common.shape)
    error *= np.sqrt(ERROR_DEGREES / rng.chisquare(ERROR_DEGREES, (draws, 1)))
    drawn = share * np.exp(error.clip(-_LARGEST_ERROR, _LARGEST_ERROR))
    return rng.gamma(filling.value + rules.HALF_CASE, size=drawn.shape) * (1 / drawn - 1), share


def nowcast(
    table: Table, stream: Stream, days: LatentDays, draws: dict[str, Array], rng: np.random.Generator
) -> Array:
    """By draw and modelled day, what the counts that are still filling in will come to.

    A count over its share is right however the epidemic has turned, but noisy where little has been seen. The
    model is steady there, but takes a real turn for late reporting. So each nowcast weighs the two.
    """
    counts, ends = np.tile(days.count, (len(draws["R"]), 1)), np.flatnonzero(unsettled(days))
    # A day of which nothing can have been seen is no report to the model, but it has a nowcast.
    spans = np.where(days.span[ends] > 0, days.span[ends], max(int(np.median(stream.span[-3:])), 1))
    seen = np.nan_to_num(days.observation[ends])
    filling = replace(stream, first_day=ends - spans + 1, last_day=ends, value=seen)
    by_model = _by_model(table, filling, days.share_noise[ends] ** 2, draws, rng)
    by_share, share = _by_share(days, filling, draws[stream.denoised].mean(axis=0), len(counts), rng)
    variance = abs(1 - share) / (seen + rules.HALF_CASE)
    weight = np.where(seen > 0, variance / (variance + _MODEL_ERROR**2), 1.0)
    # Both rest on the same counts, so their errors go together: the draws are paired by the last week's rank.
    last_week = ends > len(days) - 1 - rules.WEEK
    ranks = [gains[:, last_week].sum(axis=1).argsort() for gains in (by_model, by_share)]
    mean = weight * by_model + (1 - weight) * by_share[ranks[1][ranks[0].argsort()]]
    imported = days.imported[ends] * spans * (1 / np.maximum(days.share[ends], rules.TELLING_SHARE) - 1)
    gained = np.sign(mean) * rng.poisson(abs(mean).clip(max=np.exp(LARGEST_LOG_MEAN)))
    counts[:, ends] += gained + imported.round()
    return counts.clip(0)
