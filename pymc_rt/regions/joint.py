"""The joint posterior of regions that share borders, with a Laplace prior on R's difference across each.

The border and time terms share a normalising constant that has no closed form, so no rate can be drawn from
a conjugate law. All are set from the separate fits instead.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_rt.arrays import Array
from pymc_rt.compat import from_groups, groups_of
from pymc_rt.estimation.fitting import Settings, reviewed
from pymc_rt.estimation.sampling import sample
from pymc_rt.models.priors import LaplaceTrend, Outlier, border_prior
from pymc_rt.models.published import observe_counts
from pymc_rt.models.robust import outlier_terms
from pymc_rt.regions.packing import Record
from pymc_rt.series import PUBLISHED_LAMBDA_O, published_lambda_R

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


def coupling(separate: dict[int, Record], pairs: Array, fixed: float | None) -> Borders:
    """Tie two regions the more tightly, the less their separate fits differ beyond their own uncertainty."""
    if fixed is not None:
        return Borders(pairs, np.full(len(pairs), fixed))
    moments = {}
    for number, record in separate.items():
        R = record.draws["R"].astype(float)
        table = pd.DataFrame({"mean": R.mean(axis=(0, 1)), "variance": R.var(axis=(0, 1))}, record.dates)
        moments[number] = table[record.days.estimated[record.dates]]
    rates = []
    for first, second in pairs:
        squares = ((moments[first]["mean"] - moments[second]["mean"]) ** 2).dropna()
        noise = (moments[first]["variance"] + moments[second]["variance"]).dropna()
        excess = np.average(squares - noise, weights=1 / (noise + noise.median())) if len(noise) else 1.0
        rates.append(_STRENGTH / np.sqrt(max(excess, 0.0) + _LEAST_GAP**2))
    return Borders(pairs, np.array(rates))


def joint_model(separate: dict[int, Record], borders: Borders) -> pm.Model:
    """Each region keeps its days, faults and rates. The rows of R are `borders.regions`."""
    records = [separate[number] for number in borders.regions]
    dates = _dates(records)
    tables = [record.days.loc[dates] for record in records]
    days = {name: np.stack([table[name].to_numpy() for table in tables]) for name in tables[0]}
    coords = {"region": [record.account.name for record in records], "date": dates}
    with pm.Model(model=None, coords=coords) as model:
        dims = ("region", "date")
        if records[0].account.method == "paper":
            lambda_R = np.array([[published_lambda_R(counts)] for counts in days["observation"]])
            O, phi = Outlier("O", 0.0, 1 / PUBLISHED_LAMBDA_O, dims=dims), days["infectiousness"]
        else:
            lambda_R, lambda_O = (
                np.array([[np.median(record.draws[name])] for record in records], dtype=float)
                for name in ("lambda_R", "lambda_O")
            )
            O, phi = outlier_terms(days, lambda_O, dims), days["exposure"]
        R = LaplaceTrend("R", b=4 * days["bend_scale"][:, 2:] / lambda_R, positive=True, dims=dims)
        observe_counts(days["observation"], phi, R, O, dims)
        border_prior("borders", R, np.searchsorted(borders.regions, borders.pairs), borders.rates)
    return model


def _dates(records: list[Record]) -> pd.Index:
    first, last = min(record.dates[0] for record in records), max(record.dates[-1] for record in records)
    return records[0].days.loc[first:last].index


def refit(
    separate: dict[int, Record], borders: Borders, seed: int, progressbar: bool, settings: Settings
) -> Iterator[tuple[int, Record]]:
    """Each region's record with its share of the joint posterior."""
    records = [separate[number] for number in borders.regions]
    dates, published = _dates(records), settings.method == "paper"
    watched = [record.days.estimated[dates].to_numpy() for record in records]
    options = settings.sample_kwargs | {"var_names": ["R", "O"] if published else ["R"]}
    idata, diagnoses = sample(joint_model(separate, borders), watched, seed, progressbar, options)
    posterior = groups_of(idata)["posterior"]
    for row, (number, record) in enumerate(zip(borders.regions, records, strict=True)):
        own = posterior.isel(region=row, drop=True).sel(date=record.dates)
        if published:
            own["denoised"] = _denoised(own, record.days.loc[record.dates])
        note = f"R is informed by {int((borders.pairs == number).sum())} neighbouring regions."
        account = replace(record.account, notes=[*record.account.notes, note])
        joined = Record.of(
            reviewed(from_groups({"posterior": own}), record.days, account, diagnoses[row], None)
        )
        yield number, replace(joined, draws=record.draws | joined.draws)


def _denoised(posterior: Any, days: pd.DataFrame) -> Any:
    cleaned = days.observation.to_numpy() - posterior["O"]
    return cleaned.fillna(posterior["R"] * days.infectiousness.to_numpy())
