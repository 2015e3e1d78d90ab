"""`RegionalEstimates`: many regions' results, whose draws are kept on disk. And `load`, for either kind."""

import difflib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from io import IOBase
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymc_rt.data.fit import Fit, Scenario
from pymc_rt.errors import InputError
from pymc_rt.estimation import saved
from pymc_rt.estimation.regions.joint import Border, joint_model, regions_of
from pymc_rt.estimation.regions.saved import FitsOnDisk, posterior_of, write
from pymc_rt.estimation.result import Estimate, Result, Shown
from pymc_rt.estimation.task import Groups, Status
from pymc_rt.report.changes import Answers
from pymc_rt.report.view import View
from pymc_rt.report.words import Subject
from pymc_rt.tools.groups import from_groups

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

    from pymc_rt.report.regions import Overview

_MOST_LISTED = 10


class RegionalEstimates(Result):
    """The result of `estimate_regions`. `result[region]` is an `Estimate` with 1,000 draws.

    A region that has no forecast is left out of `forecast`, `peak` and `hub_table`, with a warning. Regions
    err together: row i of one's `forecast_draws` goes with row i of another's, so they can be summed.

    Attributes
    ----------
    status : pandas.DataFrame
        One row a region. `status` is "ok", "not converged", "no estimate" (the counts cannot give one) or
        "failed", with the `reason`; then `converged`, `warnings`, `r_hat` and `ess`.
    borders : pandas.DataFrame
        The pairs of regions that informed each other, with the `rate` of the prior on their difference.
    total, population, effort
        Those that were used. `population` is a dict of the regions that have a size.
    idata : InferenceData or DataTree
        The draws of all regions together, read into memory on first use.
    model : pymc.Model or None
        The PyMC model of the regions in `borders`, or None if there are none.

    Examples
    --------
    >>> north, south = (rt.simulate(R, days=30, random_seed=0)["count"] for R in (0.8, 1.3))
    >>> frame = pd.DataFrame({"North": north, "South": south})
    >>> result = rt.estimate_regions(frame, serial_interval="Covid-19", random_seed=0, progressbar=False)
    >>> list(result), result["South"].converged, len(result.summary())
    (['North', 'South'], True, 60)
    """

    def __init__(
        self,
        statuses: Mapping[Hashable, Status],
        fits: FitsOnDisk,
        borders: Sequence[Border],
        total: Hashable | None,
        population: dict[Hashable, float],
        groups: Groups | None = None,
    ) -> None:
        self._fits, self._borders, self._other_groups = fits, borders, groups or {}
        self._reasons = {name: status.reason for name, status in statuses.items()}
        self._sizes, self._joined = population, regions_of(borders)
        self.total, self.population = total, population
        self.effort = next((fit.convergence.effort for fit in fits.values()), None)
        self.status = pd.DataFrame(list(statuses.values()), pd.Index(list(statuses), name="region"))
        self.borders = pd.DataFrame(borders, columns=Border._fields).astype({"rate": float})

    @cached_property
    def idata(self) -> Any:
        return from_groups(self._other_groups | {"posterior": posterior_of(self._some_fits())})

    @cached_property
    def model(self) -> "pm.Model | None":
        return joint_model(self._fits, self._borders) if self._borders else None

    def __getitem__(self, region: Hashable) -> Estimate:
        if region not in self._reasons:
            nearest = difflib.get_close_matches(str(region), list(map(str, self._reasons)), cutoff=0)
            raise KeyError(f"There is no region {region!r}. The nearest are {', '.join(nearest)}.")
        if (fit := self._fits.get(region)) is None:
            raise KeyError(f"{region!r} has no estimate. {self._reasons[region]}")
        return Estimate(fit)

    def __iter__(self) -> Iterator[Hashable]:
        """The regions that have an estimate."""
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def plot(self) -> "Figure":
        """Draw a heat map of R, with the total first and then the places in the order of `report`."""
        from matplotlib import pyplot as plt

        return self._overview(0, None, None).draw_heat_map(plt.figure())

    def __repr__(self) -> str:
        places, total = self.status.status, ""
        if self.total is not None:
            places, total = places.drop([self.total]), f" Their total, {self.total}: {places[self.total]}."
        counts = ", ".join(f"{number} {status}" for status, number in places.value_counts().items())
        joined = f", joined by {len(self.borders)} borders" if len(self.borders) else ""
        effort = f", with {self.effort} effort" if self.effort not in (None, "default") else ""
        return f"Estimates of R for {len(places)} regions{joined}{effort}: {counts}.{total}"

    def _some_fits(self) -> Mapping[Hashable, Fit]:
        if not self._fits:
            raise InputError("No region has an estimate. See status for the reasons.")
        return self._fits

    def _stacked(self, tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
        if not tables:
            return pd.DataFrame(index=pd.MultiIndex.from_tuples([], names=["region", "date"]), columns=["R"])
        return pd.concat(tables, names=["region", "date"])

    def _overview(self, days: int, transmission: Scenario | None, earlier: Answers | None) -> "Overview":
        from pymc_rt.report.regions import Overview

        views = ((name, View.for_a_page(fit, days, transmission)) for name, fit in self._some_fits().items())
        return Overview(views, self.status, self.total, self.population, earlier)

    def _shown(self, days: int, factor: Scenario | None, earlier: Answers | None, of: Subject) -> Shown:
        overview = self._overview(days, factor, earlier)
        lines = [repr(self), " ".join(overview.headline[:-1])]
        if (total := overview.total) is not None:
            peak = [total.peak.sentence] if total.peak else []
            lines.append(" ".join([f"The total, {total.name}:", *total.outlook, *peak, *total.averted]))
            lines += [f"Warning: {warning}" for warning in total.warnings]
        lines.append("The places, with the highest burden and chance of a rise first:")
        for place in overview.places[:_MOST_LISTED]:
            warned = " It has a warning: see status.csv." * bool(place.warnings)
            lines.append(f"  {place.name}: {place.answer[0]}{warned}")
        return Shown(overview.page(len(self.borders), of), overview.heat_map_png, overview.rows, lines)

    def _write(self, file: IOBase) -> None:
        names = list(self._reasons)
        content = {
            "names": [name if isinstance(name, int) else str(name) for name in names],
            "statuses": self.status[["status", "reason"]].to_numpy().tolist(),
            "borders": [[names.index(name) for name in border[:2]] for border in self._borders],
            "rates": self.borders.rate.tolist(),
            "total": None if self.total is None else names.index(self.total),
            "population": [self.population.get(name) for name in names],
        }
        write(file, self._some_fits(), names, content)


def load(path: str | PathLike[str]) -> Estimate | RegionalEstimates:
    """Open a file that `save` or the command wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        A netCDF file, such as the command's `posterior.nc`.

    Returns
    -------
    Estimate or RegionalEstimates
        The second for a file with several regions.

    Examples
    --------
    >>> counts = rt.simulate(days=30, random_seed=0)["count"]
    >>> rt.estimate(counts, serial_interval="Covid-19", random_seed=0, progressbar=False).save("fit.nc")
    >>> len(rt.load("fit.nc").summary())
    30
    """
    stored = saved.read(path)
    content, names = stored.content, saved.names_in(stored)
    if content["kind"] != "regions":
        return Estimate(next(saved.fits_in(stored))[1], stored.groups)
    statuses = {name: Status(*status) for name, status in zip(names, content["statuses"], strict=True)}
    fits = FitsOnDisk(names)
    for name, fit in saved.fits_in(stored):
        fits[name], statuses[name] = fit, Status.of(fit)
    rated = zip(content["borders"], content["rates"], strict=True)
    borders = [Border(names[first], names[second], rate) for (first, second), rate in rated]
    total = None if content.get("total") is None else names[content["total"]]
    sizes = {name: size for name, size in zip(names, content.get("population", ()), strict=False) if size}
    others = {name: group for name, group in stored.groups.items() if name != "posterior"}
    return RegionalEstimates(statuses, fits, borders, total, sizes, others)
