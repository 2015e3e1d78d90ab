"""Forecasts of weeks and of the peak, as the table of model output that a hubverse hub takes."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_rt.data.fit import Fit
from pymc_rt.data.rules import WEEK
from pymc_rt.errors import LONGEST_FORECAST, MOST, InputError, ReliabilityWarning, within
from pymc_rt.forecasting import hub_config, law
from pymc_rt.forecasting.future import LEVELS, peak_of, weekly_draws
from pymc_rt.forecasting.hub_config import END_DATES, Config, HubTask
from pymc_rt.reading.messages import listing
from pymc_rt.tools.arrays import Array
from pymc_rt.tools.series import Day, as_date, day_after, day_label

_USUAL_HORIZONS, _USUAL_SAMPLES, _SATURDAY = range(4), 100, 5
_DECIMALS = 6


def _texts(given: object, name: str, example: str) -> list[str]:
    texts = given if isinstance(given, list | tuple) and given else [given]
    if not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(f"{name} must be the hub's own text for it, such as {example!r}, not {given!r}.")
    return list(dict.fromkeys(map(str, texts)))


def _is_whole(number: object) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)


def _checked_horizons(horizons: Iterable[int]) -> list[int]:
    weeks = list(islice(horizons, MOST["horizons"] + 1)) if isinstance(horizons, Iterable) else []
    if len(weeks) > MOST["horizons"]:
        raise InputError(f"horizons has over {MOST['horizons']} weeks, which is the limit. Give fewer.")
    are_weeks = weeks and all(_is_whole(week) and abs(week) <= LONGEST_FORECAST for week in weeks)
    if not are_weeks or len(set(weeks)) < len(weeks):
        raise InputError(f"horizons must be different whole weeks, such as range(4), not {horizons!r}.")
    return list(map(int, weeks))


def labels_of(fit: Fit, name: Hashable, location: object = None) -> list[str]:
    """What a hub may call the series. Without a `location`, the file's code comes before its name."""
    if location is not None:
        return _texts(location, "location", "06")
    place = fit.inputs.place
    return [str(name)] if place is None else [place.code, place.name]


def last_report(fit: Fit) -> pd.Timestamp:
    if not isinstance(dates := fit.inputs.days.dates, pd.DatetimeIndex):
        raise InputError("A hub's table has dates, and these counts have none. Index them by date.")
    return dates[fit.inputs.days.reported][-1]


def _weekday_of_totals(fit: Fit, otherwise: int) -> int:
    """That on which its weeks end, if it has weekly totals."""
    last, is_count = last_report(fit), fit.inputs.signal.levels is None
    return last.day_of_week if is_count and fit.inputs.days.usual_span == WEEK else otherwise


def next_round(fit: Fit, tasks: Sequence[HubTask] = ()) -> pd.Timestamp:
    """The round whose current week is the first that is not over. Without tasks, that week's last day."""
    days, weekday = fit.inputs.days, _weekday_of_totals(fit, _SATURDAY)
    week = tasks[-1].week(weekday) if tasks else pd.offsets.Week(weekday=weekday)
    is_weekly_level = days.usual_span == WEEK and fit.inputs.signal.levels is not None
    end = week.rollforward(day_after(last_report(fit), WEEK)) if is_weekly_level else days.dates[-1] + week
    rounds = [day for task in tasks for day in task.round_dates if 0 <= (day - end).days < WEEK]
    return min(rounds, default=end)


def plain_config(day: pd.Timestamp, targets: Sequence[str], horizons: Sequence[int]) -> dict[str, Any]:
    """For a hub whose own is not given: FluSight's columns and quantiles, with no list of weeks or places."""
    ids = {"reference_date": [f"{day:%Y-%m-%d}"], "target": targets, "horizon": horizons}
    ids |= {"target_end_date": [], "location": []}
    model_task = {
        "task_ids": {name: {"optional": values} for name, values in ids.items()},
        "output_type": {"quantile": {"output_type_id": {"required": LEVELS.tolist()}}},
        "target_metadata": [{"target_id": target, "target_keys": {"target": target}} for target in targets],
    }
    return {"rounds": [{"round_id": "reference_date", "model_tasks": [model_task]}]}


def require_current_horizon(task: HubTask, day: pd.Timestamp, current_horizon: int | None) -> None:
    end = task.week(day.day_of_week).rollback(day)
    if current_horizon is None and end != day and task.allowed("horizon") and not task.is_peak:
        raise InputError(
            f"The hub's rounds are on a {day.day_name()} and its weeks end on a {end.day_name()}, so its "
            "configuration does not say which week a horizon means. Set current_horizon "
            f"(--hub-current-horizon) to the horizon of the week that ends on the {end.day_name()} before a "
            "round. RespiCast's is 1."
        )


class Submission:
    """One round's table. `rows` gives a place's part of it, and `table` joins and checks the parts."""

    def __init__(
        self,
        reference_date: Day,
        target: str | Sequence[str],
        horizons: Iterable[int] | None,
        config: Config | None,
        current_horizon: int | None,
    ) -> None:
        targets, day = _texts(target, "target (--hub-target)", "wk inc flu hosp"), as_date(reference_date)
        if day is None:
            raise InputError(f"reference_date (--hub-date) must be YYYY-MM-DD, not {reference_date!r}.")
        # None is all that the hub takes.
        self.horizons = None if horizons is None else _checked_horizons(horizons)
        if current_horizon is not None and (config is None or not _is_whole(current_horizon)):
            raise InputError("current_horizon must be a whole number, and goes with config, a tasks.json.")
        self.day, self.current_horizon, self.takes_any_place = day, current_horizon, config is None
        config = plain_config(day, targets, self.horizons or _USUAL_HORIZONS) if config is None else config
        self.tasks = hub_config.in_round(hub_config.read_tasks(config, targets), day)
        for task in self.tasks:
            require_current_horizon(task, day, current_horizon)
        for week in self.horizons or ():
            if not any(week in task.allowed("horizon") for task in self.tasks):
                raise InputError(f"The hub has no horizon {week} for this target. Leave it out.")

    @property
    def round_id(self) -> str:
        """With which the file's name begins."""
        task = self.tasks[0]
        name = task.round["round_id"]
        return f"{self.day:%Y-%m-%d}" if name == task.date_id else str((task.allowed(name) or [name])[0])

    def rows(self, fit: Fit, labels: Sequence[str]) -> pd.DataFrame:
        """`labels` are the names and codes by which the hub may know the series."""
        parts, strangers = list[pd.DataFrame](), []
        for task in self.tasks:
            try:
                ids = {"location": labels[0]} if self.takes_any_place else _ids_of_series(task, labels)
            except InputError as error:
                # Another model task may have this place.
                strangers.append(error)
                continue
            ids |= task.keys | ({task.date_id: self.day} if task.date_id else {})
            parts += [part.assign(**ids, model_task=task.number) for part in self._outputs(task, fit)]
        if not parts:
            raise strangers[0]
        return pd.concat(parts, ignore_index=True)

    def _outputs(self, task: HubTask, fit: Fit) -> Iterator[pd.DataFrame]:
        signal, days = fit.inputs.signal, fit.inputs.days
        is_level = signal.levels is not None
        unit = hub_config.unit_of_series(is_level, signal.maximum, fit.inputs.header)
        factor = task.factor_from(unit, float(np.nanmax(days.count)))
        if task.is_peak:
            week, size = _peak(fit, task.season, self.day)
            cells, draws = pd.DataFrame(index=[0]), size[None]
        else:
            cells = self._weeks(task, fit)
            draws = _draws_of_weeks(fit, pd.DatetimeIndex(cells[END_DATES[0]]), len(task.end_dates) > 0)
        draws = draws * factor if is_level else np.round(draws).clip(0).astype("int64")
        for kind, output in task.outputs.items():
            if task.is_peak_week:
                ids, values = _peak_week(kind, task.season, week, days.dates[-1])
            else:
                ids, values = _summaries(kind, output, draws)
            yield cells.loc[cells.index.repeat(len(ids))].assign(
                output_type=kind, output_type_id=ids * len(cells), value=_bounded(values, output).ravel()
            )

    def _weeks(self, task: HubTask, fit: Fit) -> pd.DataFrame:
        """The horizon of each and its last day, under both of the hubverse's names."""
        usual = _weekday_of_totals(fit, _SATURDAY)
        week = task.week(self.day.day_of_week if self.current_horizon is None else usual)
        offered = task.allowed("horizon") or _USUAL_HORIZONS
        horizons = np.array([step for step in self.horizons or sorted(offered) if step in offered], dtype=int)
        ends = week.rollback(self.day) + pd.to_timedelta(WEEK * (horizons - (self.current_horizon or 0)), "D")
        weeks = pd.DataFrame({"horizon": pd.array(horizons, "Int64")} | dict.fromkeys(END_DATES, ends))
        weeks = weeks[ends.isin(task.end_dates)] if len(task.end_dates) else weeks
        if weeks.empty:
            raise InputError(
                f"The hub lists none of the weeks that the horizons of {task.target!r} mean. Check "
                "current_horizon (--hub-current-horizon)."
            )
        return weeks

    def table(self, parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
        ids = [*self.tasks[0].columns, "output_type", "output_type_id"]
        table = pd.concat(parts, ignore_index=True).reindex(columns=[*ids, "value", "model_task"])
        if table.duplicated([*ids, "model_task"]).any():
            raise InputError("Two regions are one place to the hub. Give each its own code, or drop one.")
        # Two model tasks may ask for the same row.
        table = table.drop_duplicates(ids, ignore_index=True)
        self._require_complete(table)
        if (table.output_type == "sample").any():
            table["output_type_id"] = _numbered_samples(table, self.tasks)
        return table.drop(columns="model_task")

    def _require_complete(self, table: pd.DataFrame) -> None:
        for task in self.tasks:
            rows = table[(table[list(task.keys)] == pd.Series(task.keys)).all(axis=1)]
            if rows.empty:
                raise InputError(f"The hub takes {task.target!r} for none of these places. Leave it out.")
            rows = rows[rows.model_task == task.number]
            for name in set(task.columns) - {task.date_id, *END_DATES, *task.keys} if len(rows) else ():
                if lacking := [str(value) for value in task.required(name) if value not in set(rows[name])]:
                    raise InputError(
                        f"The hub requires {task.target!r} for the {name} {listing(lacking, 5)}, which the "
                        "table lacks. Forecast all that it requires in one run."
                    )
        if others := hub_config.other_required_targets(self.tasks, self.day):
            message = f"The hub also requires {listing(others)}. Add those rows before you submit."
            warnings.warn(message, ReliabilityWarning, stacklevel=4)


def _ids_of_series(task: HubTask, labels: Sequence[str]) -> dict[str, Any]:
    """Its location, and any other task id that says which series it is, such as an age group."""

    def folded(label: object) -> str:
        # A spreadsheet drops the zeros that a code begins with.
        return str(int(text)) if (text := str(label).casefold()).isdecimal() else text

    # A stratum is named after its place.
    known = [folded(part) for label in labels for part in (label, *label.split(": "))]
    others = {task.date_id, "horizon", *END_DATES, *task.keys}
    choices = {name: task.allowed(name) for name in task.columns if name not in others and task.allowed(name)}
    ids = {}
    for name, values in choices.items():
        by_label = {folded(value): value for value in values}
        if matches := [by_label[label] for label in known if label in by_label]:
            ids[name] = matches[0]
    # A hub's only location serves for a series that has no name, or that is named after its age group.
    is_elsewhere = labels[0] and folded(labels[0]) not in map(folded, ids.values())
    for name, values in choices.items():
        if name not in ids and (len(values) > 1 or (name == "location" and is_elsewhere)):
            raise InputError(
                f"The hub's {name} for {task.target!r} is one of {listing(values, 5)}, and this series is "
                f"{repr(labels[0]) if labels[0] else 'unnamed'}. Give the file a column {name!r} with the "
                "hub's codes, and pick one with --where unless it is the place. In Python, set location=."
            )
    return {name: ids.get(name, values[0]) for name, values in choices.items()}


def _draws_of_weeks(fit: Fit, ends: pd.DatetimeIndex, are_the_hubs: bool = True) -> Array:
    days = fit.inputs.days
    if (ends.max() - days.dates[-1]).days > LONGEST_FORECAST:
        raise InputError(
            f"The week to {day_label(ends.max())} is over {LONGEST_FORECAST} days after the counts. "
            "Check reference_date."
        )
    if are_the_hubs and _weekday_of_totals(fit, ends[0].day_of_week) != ends[0].day_of_week:
        raise InputError(
            f"The hub's weeks end on a {ends[0].day_name()}, and these totals on a "
            f"{last_report(fit).day_name()}. Give totals of the hub's weeks, or check dated_by (--dated-by)."
        )
    return weekly_draws(fit, (ends - days.dates[0]).days.to_numpy())


def _peak(fit: Fit, season: pd.DatetimeIndex, day: pd.Timestamp) -> tuple[Array, Array]:
    """By draw, the position of the season's highest week and its value."""
    margin = pd.Timedelta(weeks=law.WEEKS_AHEAD)
    span = f"The hub's season is from {season[0]:%Y-%m-%d} to {season[-1]:%Y-%m-%d}"
    if not season[0] - margin <= day <= season[-1] + margin:
        raise InputError(f"{span}, far from this round. Give the configuration of the round's own season.")
    with within(f"{span}, and its peak needs data from its first week"):
        # Only weeks that end as the series does can be had from before the fit's first day.
        if not last_report(fit).day_of_week == fit.inputs.days.dates[-1].day_of_week == season[0].day_of_week:
            draws = _draws_of_weeks(fit, season)
            return draws.argmax(axis=0), draws.max(axis=0)
        try:
            peak_of(fit, season[0], season[0])
        except InputError:
            raise InputError("The series begins later. Give the whole season.") from None
    peak = peak_of(fit, season[0], season[-1])
    return peak.week, peak.size


def _peak_week(kind: str, season: pd.Index, week: Array, last: pd.Timestamp) -> tuple[list[Any], Array]:
    # The weeks to come share one more draw, since none is impossible for want of having been drawn.
    is_ahead = season > last
    weights = np.bincount(week, minlength=len(season)) + is_ahead / max(is_ahead.sum(), 1)
    # Rounded as running totals, so that the written numbers still sum to 1.
    below = (weights.cumsum() / weights.sum()).round(_DECIMALS)
    values = below if kind == "cdf" else np.diff(below, prepend=0).round(_DECIMALS)
    return list(season.strftime("%Y-%m-%d")), values


def _summaries(kind: str, output: Mapping[str, Any], draws: Array) -> tuple[list[Any], Array]:
    """The output type's ids, and the values by row of `draws` and id."""
    if kind == "mean":
        return [np.nan], draws.mean(axis=1)
    if kind == "sample":
        limits = output["output_type_id_params"]
        number = max(limits["min_samples_per_task"], min(limits["max_samples_per_task"], _USUAL_SAMPLES))
        if number > draws.shape[1]:
            raise InputError(f"The hub wants {number} samples, and there are {draws.shape[1]}. Raise draws.")
        # The same draws for every place, which keeps the places' paths together.
        return list(range(number)), draws[:, np.random.default_rng(0).permutation(draws.shape[1])[:number]]
    ids = [0.5] if kind == "median" else sorted(hub_config.listed(output["output_type_id"]))
    if kind == "cdf":
        return ids, (draws[:, None] <= np.array(ids)[:, None]).mean(axis=-1)
    values = np.quantile(draws, ids, axis=1, method="inverted_cdf" if draws.dtype.kind == "i" else "linear")
    return [np.nan] if kind == "median" else ids, values.T


def _bounded(values: Array, output: Mapping[str, Any]) -> Array:
    rules = output.get("value", {})
    bounded = values.clip(rules.get("minimum", -np.inf), rules.get("maximum", np.inf))
    is_whole = rules.get("type") == "integer" or values.dtype.kind == "i"
    return bounded.round().astype("int64") if is_whole else bounded


def _numbered_samples(table: pd.DataFrame, tasks: Sequence[HubTask]) -> pd.Series:
    """Rows share an id if they are of one draw and agree in the hub's compound task ids."""
    ids, taken = table.output_type_id.astype(object), 0
    for number, rows in table[table.output_type == "sample"].groupby("model_task"):
        limits = tasks[0].round["model_tasks"][number]["output_type"]["sample"]["output_type_id_params"]
        compound = limits.get("compound_taskid_set") or tasks[0].columns
        numbers = taken + 1 + rows.groupby([*compound, "output_type_id"], dropna=False, sort=False).ngroup()
        taken = numbers.max()
        if limits["type"] == "character" and len(str(taken)) > limits.get("max_length", np.inf):
            raise InputError(f"The hub's ids of samples are too short to number {taken}. Send fewer places.")
        ids[rows.index] = numbers.astype(str if limits["type"] == "character" else int).astype(object)
    return ids
