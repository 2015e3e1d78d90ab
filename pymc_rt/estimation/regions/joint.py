"""The joint fit of regions that share borders, with each border's rate set from their separate fits."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.data.fit import Fit, Method
from pymc_rt.errors import InputError
from pymc_rt.estimation.review import reviewed
from pymc_rt.estimation.task import Task, budget_for_days, sample_model, thinned
from pymc_rt.tools.mixing import Convergence
from pymc_rt.tools.neighbours import Neighbours, border_pairs
from pymc_rt.tools.series import positive_number

if TYPE_CHECKING:
    import pymc as pm

# A border's prior scale is the typical gap across it over _STRENGTH. It is far wider than the gap because
# the prior counts every day and every border as fresh evidence.
_STRENGTH, _LEAST_GAP = 0.04, 0.02


class Border(NamedTuple):
    region: Hashable
    neighbour: Hashable
    # That of the prior on their difference in R. None is for their separate fits to set.
    rate: float | None


def checked_borders(
    neighbours: Neighbours | None, lambda_space: float | None, names: list[Hashable], method: Method
) -> list[Border]:
    if neighbours is None and lambda_space is not None:
        raise InputError("lambda_space has no effect without neighbours. Give them, or leave it out.")
    if neighbours is not None and not method.joint_variables:
        raise InputError(
            f"method={method.name!r} has no joint fit over neighbours. Leave out neighbours, or use "
            "method='robust' without a delay or a truncation."
        )
    pairs = border_pairs([] if neighbours is None else neighbours, names)
    if lambda_space == 0:
        return []
    rate = None if lambda_space is None else positive_number(lambda_space, "lambda_space")
    return [Border(names[first], names[second], rate) for first, second in pairs]


def regions_of(borders: Sequence[Border]) -> set[Hashable]:
    return {name for border in borders for name in (border.region, border.neighbour)}


def with_rates(borders: Sequence[Border], separate: Mapping[Hashable, Fit]) -> list[Border]:
    """Those that have a fit on both sides."""
    return [
        Border(region, neighbour, rate or _rate(separate[region], separate[neighbour]))
        for region, neighbour, rate in borders
        if region in separate and neighbour in separate
    ]


def _rate(first: Fit, second: Fit) -> float:
    """Tie two regions the more tightly, the less their separate fits differ beyond their own uncertainty."""

    def moments(fit: Fit) -> pd.DataFrame:
        R, days = fit.draws("R"), fit.inputs.days[fit.rows]
        return pd.DataFrame({"R": R.mean(axis=0), "variance": R.var(axis=0)}, days.dates)[days.estimated]

    one, other = moments(first), moments(second)
    squares, noise = ((one.R - other.R) ** 2).dropna(), (one.variance + other.variance).dropna()
    excess = np.average(squares - noise, weights=1 / (noise + noise.median())) if len(noise) else 1.0
    return float(_STRENGTH / np.sqrt(max(excess, 0.0) + _LEAST_GAP**2))


def _joined(
    separate: Mapping[Hashable, Fit], borders: Sequence[Border]
) -> tuple[dict[Hashable, Fit], pd.Index]:
    """The fits of the regions that have a border, and the days that any of them covers."""
    names = regions_of(borders)
    fits = {name: separate[name] for name in separate if name in names}
    rows = slice(min(fit.rows.start for fit in fits.values()), max(fit.rows.stop for fit in fits.values()))
    return fits, fits[borders[0].region].inputs.days.dates[rows]


def joint_model(separate: Mapping[Hashable, Fit], borders: Sequence[Border]) -> "pm.Model":
    """Each region keeps its days, faults and rates."""
    from pymc_rt.models.graphs import spatial_model

    fits, dates = _joined(separate, borders)
    rows = {name: row for row, name in enumerate(fits)}
    pairs = np.array([(rows[border.region], rows[border.neighbour]) for border in borders])
    terms = fits[borders[0].region].inputs.method.joint_terms(list(fits.values()), dates)
    rates = np.array([border.rate for border in borders])
    return spatial_model(terms, [fit.inputs.name for fit in fits.values()], dates, pairs, rates)


def refitted(
    separate: Mapping[Hashable, Fit], borders: Sequence[Border], task: Task, progressbar: bool = False
) -> dict[Hashable, Fit]:
    """All the fits, with its share of the joint posterior in each that has a border. `task` sets the run."""
    result = dict(separate)
    if not borders:
        return result
    fits, dates = _joined(separate, borders)
    watched = np.array([fit.inputs.days.estimated[fit.inputs.days.rows_of(dates)] for fit in fits.values()])
    options = task.settings.sample_kwargs | {"var_names": list(task.method.joint_variables)}
    model, budget = joint_model(fits, borders), budget_for_days(task.budget, watched.size)
    groups, _ = sample_model(model, {"R": watched}, budget, task.seed, progressbar, options)
    for row, (name, fit) in enumerate(fits.items()):
        share = groups["posterior"].isel(region=row, drop=True)
        convergence = Convergence.of(share["R"].values[:, :, watched[row]], budget.effort)
        neighbours = sum(name in (border.region, border.neighbour) for border in borders)
        note = f"R is informed by {neighbours} neighbouring regions."
        inputs = replace(fit.inputs, notes=[*fit.inputs.notes, note])
        share = share.sel(date=fit.posterior["date"])
        share = task.method.completed(inputs, share, np.random.default_rng(inputs.context.seed))
        joined = thinned(reviewed(inputs, share, convergence, fit.p_outlier))
        result[name] = replace(joined, posterior=fit.posterior.assign(joined.posterior))
    return result
