"""What a hubverse hub asks for, from its tasks.json: its rounds and targets, and which we can make."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, TypeAlias

import pandas as pd

from pymc_rt.data.rules import WEEK
from pymc_rt.errors import InputError
from pymc_rt.reading.messages import listing

Config: TypeAlias = str | PathLike[str] | Mapping[str, Any]

# The hubverse's names for the date of a round, and for the last day of the week that is forecast.
_ROUND_DATES = ("reference_date", "origin_date", "forecast_date", "nowcast_date")
END_DATES = ("target_end_date", "target_date")
# The first that matches a target's units, or else its name, is what it measures.
_UNITS = {
    "rate per head": r"per (\d|capita|million|thousand)|100 ?k\b",
    "percentage": r"%|\b(pct|perc|per ?cent|percentage)\b",
    "proportion": r"\b(prop|proportion|fraction)\b",
    "rate": r"\brate\b",
    "count": r"\b(count|number|hosp\w*|admission|case|death)s?\b",
}
_SHARES = {"percentage": 100.0, "proportion": 1.0}
_OTHER_QUANTITY = r"\b(change|trend|categor\w+|direction|cum|cumulative|onset|daily|day ahead)\b"
_PEAK_WEEK = r"\bpeak (week|time|timing|date|wk$)\b"


def _words(text: object) -> str:
    return str(text).casefold().replace("_", " ")


def unit_named(text: object) -> str | None:
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, _words(text))), None)


def unit_of_series(is_level: bool, maximum: float | None, header: str) -> str | None:
    """None for a level that does not say what it is."""
    if not is_level:
        return "count"
    unit = next((share for share, whole in _SHARES.items() if maximum == whole), unit_named(header))
    return unit if unit in _SHARES else None


def listed(choices: Mapping[str, Any] | None) -> list[Any]:
    """The required values, and then the optional ones."""
    return [value for key in ("required", "optional") for value in (choices or {}).get(key) or []]


def _dates(values: Sequence[object]) -> pd.DatetimeIndex:
    """Empty unless all are dates."""
    are_dates = all(re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)) for value in values)
    return pd.DatetimeIndex(list(values) if are_dates else []).sort_values()


class HubTask:
    """One target of the model task with this `number` in its round. The mappings are the configuration's."""

    def __init__(self, round_: Mapping[str, Any], number: int, metadata: Mapping[str, Any]) -> None:
        self.round, self.number, self.metadata = round_, number, metadata
        self.model_task, self.target = round_["model_tasks"][number], str(metadata["target_id"])
        self.columns = list({name: None for task in round_["model_tasks"] for name in task["task_ids"]})
        # The task ids that name the target. Early schemas put each value in a list.
        keys = metadata.get("target_keys") or {}
        self.keys = {name: value[0] if isinstance(value, list) else value for name, value in keys.items()}
        dated = (name for name in (round_["round_id"], *_ROUND_DATES) if len(_dates(self.allowed(name))))
        self.date_id = next(dated, None)
        self.round_dates = _dates(self.allowed(self.date_id) or [round_["round_id"]])
        self.end_dates = _dates([day for name in END_DATES for day in self.allowed(name)])
        self.is_peak = bool(re.search(r"\bpeak\b", _words(f"{self.target} {metadata.get('target_name')}")))
        is_a_week = metadata.get("target_type") == "date" or re.search(_PEAK_WEEK, _words(self.target))
        self.is_peak_week = self.is_peak and bool(is_a_week)

    def allowed(self, task_id: str | None) -> list[Any]:
        return listed(self.model_task["task_ids"].get(task_id))

    def required(self, task_id: str) -> list[Any]:
        return self.model_task["task_ids"].get(task_id, {}).get("required") or []

    @cached_property
    def season(self) -> pd.DatetimeIndex:
        """The last days of the weeks in which the peak may fall, which only a target for its week lists."""
        for task in (self, *_tasks_in(self.round)):
            for output in task.model_task["output_type"].values() if task.is_peak_week else ():
                weeks = _dates(listed(output.get("output_type_id")))
                if len(weeks) and ((weeks[1:] - weeks[:-1]).days == WEEK).all():
                    return weeks
        return pd.DatetimeIndex([])

    @property
    def outputs(self) -> dict[str, Any]:
        """Those that we can make."""
        return {kind: output for kind, output in self.model_task["output_type"].items() if self._makes(kind)}

    def _makes(self, kind: str) -> bool:
        output = self.model_task["output_type"][kind]
        ids = listed(output.get("output_type_id"))
        if self.is_peak_week:
            return kind in ("pmf", "cdf") and _dates(ids).equals(self.season)
        if kind in ("quantile", "cdf"):
            return bool(ids) and all(isinstance(number, int | float) for number in ids)
        return kind in ("mean", "median") or (kind == "sample" and "output_type_id_params" in output)

    def obstacle(self) -> str | None:
        """Why we cannot make it."""
        if self.metadata.get("target_type") in ("ordinal", "nominal", "binary", "compositional"):
            return "it has categories, whose thresholds the configuration does not hold"
        if not len(self.round_dates):
            return "its rounds have no dates"
        if self.is_peak and not len(self.season):
            return "a peak needs a configuration (--hub-config) that lists the weeks of the season"
        about = self.metadata
        is_weekly = about.get("is_step_ahead", True) and about.get("time_unit", "week") == "week"
        if re.search(_OTHER_QUANTITY, _words(self.target)) or not (is_weekly or self.is_peak):
            return "it is neither the value of a week nor the season's peak"
        for kind, output in self.model_task["output_type"].items():
            is_required = output.get("is_required", output.get("output_type_id", {}).get("required"))
            if not self._makes(kind) and (is_required or not self.outputs):
                return f"its output type {kind!r} has ids that we cannot interpret"
        return None

    def factor_from(self, unit: str | None, highest: float) -> float:
        """What a series in that unit, and with that highest value, must be multiplied by."""
        wanted = unit_named(self.metadata.get("target_units")) or unit_named(self.target)
        if self.is_peak_week or wanted in (None, unit):
            return 1.0
        if unit == "count":
            raise InputError(
                f"{self.target!r} is a {wanted}, and these are counts. Give the {wanted} itself, as a level "
                "(--kind level)."
            )
        if unit is None and highest > _SHARES.get(str(wanted), highest):
            raise InputError(
                f"{self.target!r} is a {wanted}, and the level reaches {highest:g}. If it is a percentage, "
                "say so with maximum=100 (--maximum 100). Otherwise choose another target."
            )
        if unit is None or wanted == "rate":
            return 1.0
        if wanted not in _SHARES:
            raise InputError(f"{self.target!r} is a {wanted}, and the level is a {unit}. Choose another.")
        return _SHARES[wanted] / _SHARES[unit]

    def week(self, weekday: int) -> pd.offsets.Week:
        """The step from one of its weeks' last days to the next. `weekday` serves if it lists no weeks."""
        ends = self.season if self.is_peak else self.end_dates
        return pd.offsets.Week(weekday=ends[-1].day_of_week if len(ends) else weekday)


def _tasks_in(round_: Mapping[str, Any]) -> Iterator[HubTask]:
    for number, model_task in enumerate(round_["model_tasks"]):
        yield from (HubTask(round_, number, metadata) for metadata in model_task["target_metadata"])


def read_tasks(config: Config, targets: Sequence[str]) -> list[HubTask]:
    """Those of the targets, in every round."""
    from pymc_rt.reading.source import fetch  # Here, so that a worker does not load it.

    try:
        content = config if isinstance(config, Mapping) else json.loads(fetch(config)[0])
        tasks = [task for round_ in content["rounds"] for task in _tasks_in(round_)]
        return [task for target in targets or [""] for task in _tasks_of(target, tasks)]
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        problem = f"It lacks {error}" if isinstance(error, KeyError) else f"It is malformed ({error})"
        raise InputError(f"config (--hub-config) must be the hub's own tasks.json. {problem}.") from error


def _tasks_of(target: str, tasks: Sequence[HubTask]) -> list[HubTask]:
    named = [task for task in tasks if target and target in (task.target, " ".join(task.keys.values()))]
    if not named:
        offered = listing(dict.fromkeys(task.target for task in tasks))
        problem = f"The hub has no target {target!r}" if target else "No target is named"
        raise InputError(f"{problem}. Set target (--hub-target) to one of {offered}.")
    if all(task.obstacle() for task in named):
        raise InputError(f"Cannot make the target {target!r}: {named[-1].obstacle()}. Leave it out.")
    return [task for task in named if not task.obstacle()]


def in_round(tasks: Sequence[HubTask], day: pd.Timestamp) -> list[HubTask]:
    chosen = [task for task in tasks if day in task.round_dates]
    for target in {task.target for task in tasks} - {task.target for task in chosen}:
        days = {date for task in tasks if task.target == target for date in task.round_dates}
        nearest = sorted(sorted(days, key=lambda date: abs(date - day))[:2])
        raise InputError(
            f"The hub has no round on {day:%Y-%m-%d} for {target!r}. Set reference_date (--hub-date) to one, "
            f"such as {' or '.join(f'{date:%Y-%m-%d}' for date in nearest)}."
        )
    return chosen


def other_required_targets(tasks: Sequence[HubTask], day: pd.Timestamp) -> list[str]:
    """A model task is compulsory only if none of its ids is left wholly to the team's choice."""

    def is_compulsory(task: HubTask) -> bool:
        ids = [name for name in task.columns if task.allowed(name) and name not in (task.date_id, *END_DATES)]
        return (
            day in task.round_dates
            and all(map(task.required, ids))
            and all(value in task.required(name) for name, value in task.keys.items())
            and any(output.get("is_required") for output in task.model_task["output_type"].values())
        )

    compulsory = {task.target for task in _tasks_in(tasks[0].round) if is_compulsory(task)}
    return sorted(compulsory - {task.target for task in tasks})
