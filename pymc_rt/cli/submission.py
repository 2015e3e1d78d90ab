"""The file that a forecast hub takes, and what can be refused about it before anything is fitted."""

import json
import re
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path

import pandas as pd

from pymc_rt.cli.outputs import MODEL_ID, say
from pymc_rt.cli.run import Run
from pymc_rt.cli.sources import Contents
from pymc_rt.data.fit import Fit
from pymc_rt.errors import InputError
from pymc_rt.forecasting import hub, hub_config
from pymc_rt.forecasting.hub_config import HubTask
from pymc_rt.report.tables import as_csv

# A hub limits the names of teams and models in this file, beside its tasks.json. The usual limit follows.
_NAMES_SCHEMA, _LONGEST_NAME = "model-metadata-schema.json", 16


def check_hub_options(run: Run) -> None:
    if not all(target.strip() for target in run.hub_target):
        raise InputError('--hub-target is empty. Give the name of the target, such as "wk inc flu hosp".')
    if run.hub_model is not None and not (run.hub_target and re.fullmatch(MODEL_ID, run.hub_model)):
        raise InputError(
            "--hub-model goes with --hub-target, and is the team and the model joined by one hyphen, as in "
            "MyTeam-pymc_rt. Each may have letters, digits and underscores."
        )
    if run.hub_date is not None and not (run.hub_target or run.hub_config):
        raise InputError("--hub-date goes with --hub-target. Name the target, or leave it out.")
    if run.hub_current_horizon is not None and run.hub_config is None:
        raise InputError("--hub-current-horizon goes with --hub-config. Give the hub's tasks.json.")
    for part, name in zip(("team", "model"), (run.hub_model or "-").split("-"), strict=True):
        if name and len(name) > (longest := _longest_name(run, part)):
            raise InputError(
                f"--hub-model: A hub allows {longest} characters for a {part}. Shorten {name!r}."
            )


def _longest_name(run: Run, part: str) -> int:
    if run.hub_config is None or not (file := Path(run.hub_config).with_name(_NAMES_SCHEMA)).is_file():
        return _LONGEST_NAME
    try:
        return int(json.loads(file.read_bytes())["properties"][f"{part}_abbr"]["maxLength"])
    except (KeyError, TypeError, ValueError):
        return _LONGEST_NAME


def check_hub_targets(run: Run, contents: Contents) -> None:
    """`contents` are those of the first signal."""
    if not (run.hub_target or run.hub_config):
        return
    tasks = _tasks(run)
    if run.hub_date is not None:
        tasks = _submission(run, hub.checked_day(run.hub_date)).tasks
    unit = hub_config.unit_of_series(contents.counts is None, contents.maximum, contents.header)
    for task in tasks:
        task.factor_from(unit, max(series.values.max() for series in contents.places.values()))
        hub.require_current_horizon(task, task.round_dates[-1], run.hub_current_horizon)


def _tasks(run: Run) -> list[HubTask]:
    """Without a configuration they are for no round in particular."""
    config = run.hub_config or hub.plain_config(pd.Timestamp(0), run.hub_target, [0])
    return hub_config.read_tasks(config, run.hub_target)


def _submission(run: Run, day: pd.Timestamp) -> hub.Submission:
    return hub.Submission.of(day, run.hub_target, None, run.hub_config, run.hub_current_horizon)


def hub_file(fits: Callable[[], Iterable[tuple[Hashable, Fit]]], run: Run) -> dict[str, str]:
    """With a configuration, a table that the hub would reject stops the run."""
    try:
        return _file(fits, run) if run.hub_target else {}
    except InputError as error:
        if run.hub_config is not None:
            raise
        say(f"No hub.csv. {error}", error=True)
        return {}


def _file(fits: Callable[[], Iterable[tuple[Hashable, Fit]]], run: Run) -> dict[str, str]:
    if run.hub_date is None:
        # All places share the round of the one whose counts go on the longest.
        latest = max((fit for _, fit in fits()), key=hub.last_report)
        day = hub.next_round(latest, _tasks(run) if run.hub_config else ())
    else:
        day = hub.checked_day(run.hub_date)
    submission, parts, problems = _submission(run, day), [], {}
    for name, fit in fits():
        try:
            parts.append(submission.rows(fit, [*hub.labels_of(fit, name), *run.selected]))
        except InputError as error:
            problems[name] = error
        if name == "" and run.hub_config is None:
            say("Warning: the file names no place, so fill in the location in hub.csv.", error=True)
    if not parts:
        raise next(iter(problems.values()))
    for name, problem in problems.items():
        say(f"No rows in the hub's table for {name}. {problem}", error=True)
    table = submission.table(parts)
    say(f"The hub's table is for the round of {day:%Y-%m-%d}.", error=True)
    round_id = re.sub(r"[^\w-]", "_", submission.round_id)
    file = "hub.csv" if run.hub_model is None else f"{round_id}-{run.hub_model}.csv"
    return {file: as_csv(table.set_index(table.columns[0]))}
