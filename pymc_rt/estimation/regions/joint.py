"""The joint fit of regions that share borders, with each border's rate set from their separate fits."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_rt.data.fit import Fit
from pymc_rt.estimation.posterior import budget_for_days, sample_model
from pymc_rt.estimation.regions.packing import thinned
from pymc_rt.estimation.review import reviewed
from pymc_rt.models.graphs import spatial_model
from pymc_rt.steps.chains import Budget, SampleOptions
from pymc_rt.steps.pymc_chains import watched_draws
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.mixing import Convergence

# A border's prior scale is the typical gap across it over _STRENGTH. It is far wider than the gap because
# the prior counts every day and every border as fresh evidence.
_STRENGTH, _LEAST_GAP = 0.04, 0.02


class Borders(NamedTuple):
    """Pairs of positions in the table of regions, and the rate of each pair's prior."""

    pairs: Array
    rates: Array

    @property
    def regions(self) -> list[int]:
        return list(np.unique(self.pairs).tolist())


def coupling(separate: dict[int, Fit], pairs: Array, fixed: float | None) -> Borders:
    """Tie two regions the more tightly, the less their separate fits differ beyond their own uncertainty."""
    if fixed is not None:
        return Borders(pairs, np.full(len(pairs), fixed))
    moments = {}
    for number, fit in separate.items():
        R, days = fit.draws("R"), fit.inputs.days[fit.rows]
        moments[number] = pd.DataFrame({"mean": R.mean(axis=0), "variance": R.var(axis=0)}, days.dates)[
            days.estimated
        ]
    rates = []
    for first, second in pairs:
        squares = ((moments[first]["mean"] - moments[second]["mean"]) ** 2).dropna()
        noise = (moments[first]["variance"] + moments[second]["variance"]).dropna()
        excess = np.average(squares - noise, weights=1 / (noise + noise.median())) if len(noise) else 1.0
        rates.append(_STRENGTH / np.sqrt(max(excess, 0.0) + _LEAST_GAP**2))
    return Borders(pairs, np.array(rates))


def joint_model(separate: dict[int, Fit], borders: Borders) -> pm.Model:
    """Each region keeps its days, faults and rates. The rows of R are `borders.regions`."""
    fits = [separate[number] for number in borders.regions]
    dates, pairs = _dates(fits), np.searchsorted(borders.regions, borders.pairs)
    terms = fits[0].inputs.method.joint_terms(fits, dates)
    return spatial_model(terms, [fit.inputs.name for fit in fits], dates, pairs, borders.rates)


def _dates(fits: list[Fit]) -> pd.Index:
    return fits[0].inputs.days.dates[min(fit.rows.start for fit in fits) : max(fit.rows.stop for fit in fits)]


def refit(
    separate: dict[int, Fit], borders: Borders, budget: Budget, seed: int, progressbar: bool,
    options: SampleOptions,
) -> Iterator[tuple[int, Fit]]:  # fmt: skip
    """Each region's fit with its share of the joint posterior."""
    fits = [separate[number] for number in borders.regions]
    dates, method = _dates(fits), fits[0].inputs.method
    watched = np.array([fit.inputs.days.estimated[fit.inputs.days.rows_of(dates)] for fit in fits])
    options = options | {"var_names": list(method.joint_variables)}
    model, budget = joint_model(separate, borders), budget_for_days(budget, watched.size)
    posterior = sample_model(model, {"R": watched}, budget, seed, progressbar, options)[0]["posterior"]
    for row, (number, fit) in enumerate(zip(borders.regions, fits, strict=True)):
        own = posterior.isel(region=row, drop=True)
        convergence = Convergence.of(watched_draws(own, {"R": watched[row]}), budget.effort)
        own = own.sel(date=fit.posterior["date"])
        note = f"R is informed by {int((borders.pairs == number).sum())} neighbouring regions."
        inputs = replace(fit.inputs, notes=[*fit.inputs.notes, note])
        own = method.completed(inputs, own, np.random.default_rng(inputs.context.seed))
        joined = thinned(reviewed(inputs, own, convergence, fit.p_outlier))
        yield number, replace(joined, posterior=fit.posterior.assign(joined.posterior))
