"""`RegionalEstimates`: many regions' results, with the summaries in memory and the draws on disk."""

import difflib
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import h5netcdf
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_rt.data.fit import Fit, Scenario
from pymc_rt.errors import InputError, ReliabilityWarning
from pymc_rt.estimation import previous, saved, storage
from pymc_rt.estimation.regions import joint
from pymc_rt.estimation.regions.joint import Borders
from pymc_rt.estimation.regions.packing import FitsOnDisk, packed
from pymc_rt.estimation.result import Estimate
from pymc_rt.forecasting import hub
from pymc_rt.forecasting.hub_config import Config
from pymc_rt.report import latest
from pymc_rt.report.changes import NOT_ESTIMATED, Answer, Answers, comparable
from pymc_rt.report.latest import NOT_CONVERGED, OK
from pymc_rt.report.view import View, forecast_of
from pymc_rt.report.words import Subject
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.groups import from_groups, groups_of
from pymc_rt.tools.series import Day

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pymc_rt.report.regions import Overview

_MOST_REASONS = 3
Part = TypeVar("Part")


@dataclass(frozen=True)
class Outcome:
    """What is kept in memory of one region. Without an estimate, it is only a status and its reason."""

    status: str
    reason: str
    warnings: str = ""
    r_hat: float = np.nan
    ess: float = np.nan
    summary: pd.DataFrame | None = None
    answer: Answer | None = None

    @classmethod
    def of(cls, fit: Fit) -> "Outcome":
        diagnosis, view = fit.convergence, View(fit)
        status, reason = (OK, "") if diagnosis.reached else (NOT_CONVERGED, f"{diagnosis}.")
        return cls(
            status,
            reason,
            " ".join(fit.warnings),
            diagnosis.rhat,
            diagnosis.ess,
            view.summary,
            Answer.of(view),
        )


class RegionalEstimates:
    """The result of `estimate_regions`. `result[region]` is an `Estimate` with 1,000 draws.

    Attributes
    ----------
    status : pandas.DataFrame
        One row a region. `status` is "ok", "not converged", "no estimate" (the counts cannot give one) or
        "failed", with the `reason`; then `converged`, `warnings`, `r_hat` and `ess`.
    borders : pandas.DataFrame
        The pairs of regions that informed each other, with the `rate` of the prior on their difference.
    total : str or None
        The region that holds all the others.
    population : dict
        The size of each region that has one.
    effort : str or None
        The one that was used, or None if no region has an estimate.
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
        names: list[Hashable],
        outcomes: list[Outcome],
        fits: FitsOnDisk,
        borders: joint.Borders,
        total: Hashable | None = None,
        population: Mapping[Hashable, float] | None = None,
    ) -> None:
        self._names, self._outcomes, self._fits, self._borders = names, outcomes, fits, borders
        self.total, self.population = total, dict(population or {})
        self._fitted = [number for number, outcome in enumerate(outcomes) if outcome.summary is not None]
        regions = pd.Index(names, name="region")
        self.status = pd.DataFrame([vars(outcome) for outcome in outcomes], regions).drop(
            columns=["summary", "answer"]
        )
        self.status.insert(2, "converged", self.status.status == OK)
        first, second = borders.pairs.T
        self.borders = pd.DataFrame(
            {"region": regions[first], "neighbour": regions[second], "rate": borders.rates}
        )

    @cached_property
    def effort(self) -> str | None:
        return next((fit.convergence.effort for _, fit in fits_of(self)), None)

    def __getitem__(self, region: Hashable) -> Estimate:
        if region not in self._names:
            nearest = difflib.get_close_matches(str(region), [str(name) for name in self._names], cutoff=0)
            raise KeyError(f"There is no region {region!r}. The nearest are {', '.join(nearest)}.")
        number = self._names.index(region)
        if self._outcomes[number].summary is None:
            raise KeyError(f"{region!r} has no estimate. {self._outcomes[number].reason}")
        return Estimate(self._fits[number])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("model", "idata")}

    def __iter__(self) -> Iterator[Hashable]:
        """The regions that have an estimate."""
        return (self._names[number] for number in self._fitted)

    def __len__(self) -> int:
        return len(self._fitted)

    def summary(self, prob: float = 0.95, *, signal: str | None = None) -> pd.DataFrame:
        """`Estimate.summary` for every region that has an estimate.

        Parameters
        ----------
        prob : float
            The probability in each interval.
        signal : str, optional
            The name of a signal. Regions that lack it are left out. The default is each region's first.

        Returns
        -------
        pandas.DataFrame
            Indexed by region and date.
        """
        if not self._fitted:
            return pd.DataFrame(index=pd.MultiIndex.from_tuples([], names=["region", "date"]), columns=["R"])
        if signal is not None:
            own = {
                name: View(fit.showing(signal)).summary_at(prob)
                for name, fit in fits_of(self)
                if any(each.name == signal for each in fit.inputs.signals)
            }
            if not own:
                raise InputError(f"No region has a signal {signal!r}. Give the name of one.")
            return pd.concat(own, names=["region", "date"])
        tables = [
            self._outcomes[number].summary if prob == 0.95 else View(self._fits[number]).summary_at(prob)
            for number in self._fitted
        ]
        return pd.concat(tables, keys=list(self), names=["region", "date"])

    def forecast(
        self,
        days: int = 7,
        prob: float = 0.95,
        *,
        transmission: Scenario | None = None,
        by: Literal["day", "week"] = "day",
    ) -> pd.DataFrame:
        """`Estimate.forecast` for every region. One that has no forecast is left out, with a warning.

        Regions err together. Row i of one region's `forecast_draws` goes with row i of another's, so they can
        be summed.

        Parameters
        ----------
        days, prob, transmission, by
            As for `Estimate.forecast`.

        Returns
        -------
        pandas.DataFrame
            Indexed by region and date.
        """
        tables = self._of_each(
            lambda name, fit: forecast_of(fit, days, prob, transmission, by), "The forecast"
        )
        return pd.concat(tables, names=["region", "date"])

    def peak(self, start: Day | None = None, end: Day | None = None, prob: float = 0.95) -> pd.DataFrame:
        """`Estimate.peak` for every region. One that has no forecast is left out, with a warning.

        Parameters
        ----------
        start, end, prob
            As for `Estimate.peak`.

        Returns
        -------
        pandas.DataFrame
            Indexed by region.
        """
        rows = self._of_each(lambda name, fit: View(fit).peak(start, end, prob), "The table of peaks")
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="region", tupleize_cols=False))

    def _of_each(self, make: Callable[[Hashable, Fit], Part], what: str) -> dict[Hashable, Part]:
        """A part of a table from each region that has a forecast."""
        parts, lacking = {}, {}
        for name, fit in fits_of(self):
            try:
                parts[name] = make(name, fit)
            except InputError as error:
                lacking[name] = str(error)
        lacking |= dict(self.status.reason.drop(list(self)))
        reasons = " ".join(f"{name}: {reason}" for name, reason in list(lacking.items())[:_MOST_REASONS])
        if not parts:
            raise InputError(f"No region has a forecast. {reasons}")
        if lacking:
            message = f"{what} lacks {len(lacking)} of {len(self.status)} regions. {reasons}"
            warnings.warn(message, ReliabilityWarning, stacklevel=3)
        return parts

    def latest(self, since: previous.Since | None = None) -> pd.DataFrame:
        """`Estimate.latest` for every region. One without an estimate has the trend "not estimated".

        Parameters
        ----------
        since : Estimate, RegionalEstimates, str or path, optional
            An earlier result, the file that it was saved in, or the command's folder. It must be of the
            same series, with the same settings.

        Returns
        -------
        pandas.DataFrame
            Indexed by region. With a `population`, counts also have `last_week_per_100k` and
            `next_week_per_100k`.
        """
        earlier = self._earlier(since)
        rows = {name: latest.row_of(View(fit), self.population.get(name)) for name, fit in fits_of(self)}
        return latest_of(self, rows, earlier)

    def plot(self) -> "Figure":
        """Draw a heat map of R, with the total first and then the places in the order of `report`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from matplotlib import pyplot as plt

        return overview_of(self, 0, None, None).draw_heat_map(plt.figure(layout="constrained"))

    def report(
        self,
        path: str | PathLike[str],
        forecast: int = 28,
        *,
        transmission: Scenario | None = None,
        since: previous.Since | None = None,
    ) -> None:
        """Write the page that the command writes: the total, a ranking of the places, and a chart of each.

        Parameters
        ----------
        path, forecast, transmission, since
            As for `Estimate.report`.
        """
        from pymc_rt.report import pages

        overview = overview_of(self, forecast, transmission, self._earlier(since))
        pages.write(path, overview.page(len(self.borders), Subject()))

    def _earlier(self, since: previous.Since | None) -> Answers | None:
        if since is None:
            return None
        return comparable(previous.earlier_answers(since, self._names), self._answers())

    def _answers(self) -> Answers:
        answers = {number: outcome.answer for number, outcome in enumerate(self._outcomes) if outcome.answer}
        return previous.by_name(self._names, answers, self._borders.pairs.tolist())

    def hub_table(
        self,
        reference_date: Day,
        *,
        target: str | Sequence[str],
        horizons: Iterable[int] | None = None,
        location: Mapping[Hashable, str | Sequence[str]] | None = None,
        config: Config | None = None,
        current_horizon: int | None = None,
    ) -> pd.DataFrame:
        """`Estimate.hub_table` for every region. One that has no rows is left out, with a warning.

        Parameters
        ----------
        reference_date, target, horizons, config, current_horizon
            As for `Estimate.hub_table`.
        location : mapping, optional
            The hub's code for each region, by its name. The default is the file's codes, or else the names.

        Returns
        -------
        pandas.DataFrame
            As for `Estimate.hub_table`. Sample i of one region goes with sample i of another.
        """
        submission = hub.Submission.of(reference_date, target, horizons, config, current_horizon)
        codes = dict.fromkeys(self) if location is None else location
        if not isinstance(codes, Mapping) or any(name not in codes for name in self):
            raise InputError("location must be a dict that gives each region its own code, by its name.")
        parts = self._of_each(
            lambda name, fit: submission.rows(fit, hub.labels_of(fit, name, codes[name])), "The hub's table"
        )
        return submission.table(parts.values())

    @cached_property
    def model(self) -> pm.Model | None:
        if not len(self.borders):
            return None
        return joint.joint_model(
            {number: self._fits[number] for number in self._borders.regions}, self._borders
        )

    @cached_property
    def idata(self) -> Any:
        frame = self._empty_posterior()
        rows = [self._aligned(number, frame) for number in self._fitted]
        variables = {
            name: (self._dims(name), np.stack([row[name] for row in rows], axis=2)) for name in rows[0]
        }
        return from_groups({"posterior": frame.assign(variables)})

    @cached_property
    def _layout(self) -> tuple[dict[str, tuple[str, ...]], dict[str, pd.Index]]:
        """Over all regions: each variable's own dimension if it has one, and each dimension's labels."""
        dims, labels = dict[str, tuple[str, ...]](), dict[str, pd.Index]()
        for fit in (self._fits[number] for number in self._fitted):
            dims |= {str(name): tuple(map(str, each.dims[2:])) for name, each in fit.posterior.items()}
            own = {dim: fit.posterior.indexes[dim] for dim in saved.own_dims(fit.posterior).values()}
            for dim, index in (own | {"date": View(fit).dates}).items():
                known = labels.get(dim, index)
                labels[dim] = known.union(index, sort=None if index.dtype.kind in "Mi" else False)
        return dims, labels

    def _dims(self, name: str) -> tuple[str, ...]:
        return ("chain", "draw", "region", *self._layout[0][name])

    def _empty_posterior(self) -> xr.Dataset:
        if not self._fitted:
            raise InputError("No region has an estimate, so there are no draws. See status for the reasons.")
        chains, draws, _ = self._fits[self._fitted[0]].posterior["R"].shape
        regions = np.array(list(map(str, self)), dtype=object)
        labels = {dim: index.to_numpy() for dim, index in self._layout[1].items()}
        return xr.Dataset(
            coords={"chain": np.arange(chains), "draw": np.arange(draws), "region": regions} | labels
        )

    def _aligned(self, number: int, frame: xr.Dataset) -> dict[str, Array]:
        """A region's draws on the labels of all. NaN outside its own, or if it lacks the variable."""
        own, aligned = self._fits[number].posterior, {}
        for name, dims in self._layout[0].items():
            if name in own:
                aligned[name] = own[name].reindex({dim: frame[dim] for dim in dims}).values.astype("float32")
            else:
                aligned[name] = np.full(
                    [frame.sizes[dim] for dim in ("chain", "draw", *dims)], np.nan, "float32"
                )
        return aligned

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `load` and ArviZ open.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only on success.
        """
        frame, tables, accounts = self._empty_posterior(), [], []
        by_signal = defaultdict[int, dict[str, pd.DataFrame]](dict)
        for number in self._fitted:
            fit = self._fits[number]
            tables.append(saved.table_of(fit).assign(region=number))
            accounts.append(saved.account_of(fit))
            further = [view.summary for view in View(fit).signals[1:]]
            for signal, summary in enumerate([self._outcomes[number].summary, *further]):
                by_signal[signal][str(self._names[number])] = summary
        summaries = [
            saved.as_dataset(pd.concat(regions, names=["region"]), frame["region"])
            for regions in by_signal.values()
        ]
        content = {
            "kind": "regions",
            "names": [name if isinstance(name, int) else str(name) for name in self._names],
            "statuses": [(outcome.status, outcome.reason) for outcome in self._outcomes],
            "accounts": accounts,
            "borders": self._borders.pairs.tolist(),
            "rates": self._borders.rates.tolist(),
            "total": None if self.total is None else self._names.index(self.total),
            "population": [self.population.get(name) for name in self._names],
            "unit": saved.unit_of(fit),
        }
        with storage.replacing(path) as file:
            days = pd.concat(tables, ignore_index=True)
            storage.write(file, storage.Stored({"posterior": frame}, {"day": days}, content, summaries))
            # A region at a time, so that the draws of all are never in memory.
            with h5netcdf.File(file, "a") as opened:
                group = opened["posterior"]
                for row, number in enumerate(self._fitted):
                    for name, values in self._aligned(number, frame).items():
                        if row == 0:
                            chunks = (*values.shape[:2], 1, *values.shape[2:])
                            group.create_variable(
                                name,
                                self._dims(name),
                                "float32",
                                chunks=chunks,
                                fillvalue=np.float32("nan"),
                                **storage.COMPRESSION,
                            )
                        # A chunk that is never written takes no room.
                        if not np.isnan(values).all():
                            group[name][:, :, row] = values

    def __repr__(self) -> str:
        places, total = self.status.status, ""
        if self.total is not None:
            places, total = places.drop([self.total]), f" Their total, {self.total}: {places[self.total]}."
        counts = ", ".join(f"{number} {status}" for status, number in places.value_counts().items())
        joined = f", joined by {len(self.borders)} borders" if len(self.borders) else ""
        effort = f", with {self.effort} effort" if self.effort not in (None, "default") else ""
        return f"Estimates of R for {len(places)} regions{joined}{effort}: {counts}.{total}"


def fits_of(result: RegionalEstimates) -> Iterator[tuple[Hashable, Fit]]:
    """Each region that has an estimate, read from disk one at a time."""
    return ((result._names[number], result._fits[number]) for number in result._fitted)


def overview_of(
    result: RegionalEstimates, days: int, transmission: Scenario | None, earlier: Answers | None
) -> "Overview":
    from pymc_rt.report.regions import Overview

    if not len(result):
        raise InputError(
            "No region has an estimate, so there is nothing to show. See status for the reasons."
        )
    views = ((name, View.for_a_page(fit, days, transmission)) for name, fit in fits_of(result))
    return Overview(views, result.status, result.total, result.population, earlier)


def latest_of(
    result: RegionalEstimates,
    rows: Mapping[Hashable, dict[str, object]],
    earlier: Answers | None,
) -> pd.DataFrame:
    """`rows` are those of the regions that have an estimate."""
    table = {}
    for name, outcome in zip(result._names, result._outcomes, strict=True):
        table[name] = rows.get(name, {"trend": NOT_ESTIMATED, "warnings": outcome.reason})
        if earlier is not None:
            table[name] = table[name] | latest.since_row(outcome.summary, earlier.get(str(name)))
    return latest.latest_table(table, earlier is not None, bool(result.population))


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
    stored = storage.read(path)
    content, groups = stored.content, stored.groups
    if content["kind"] != "regions":
        return Estimate(next(saved.fits_in(stored))[1], groups)
    fits, outcomes = FitsOnDisk(), [Outcome(status, reason) for status, reason in content["statuses"]]
    for number, fit in saved.fits_in(stored):
        fits.put(number, packed(fit))
        outcomes[number] = Outcome.of(fit)
    borders = Borders(np.array(content["borders"], dtype=np.int64).reshape(-1, 2), np.array(content["rates"]))
    total = None if content.get("total") is None else content["names"][content["total"]]
    sizes = zip(content["names"], content.get("population", ()), strict=False)
    population = {name: size for name, size in sizes if size}
    result = RegionalEstimates(content["names"], outcomes, fits, borders, total, population)
    if len(groups) > 1:
        result.idata = from_groups(groups | {"posterior": groups_of(result.idata)["posterior"]})
    return result
