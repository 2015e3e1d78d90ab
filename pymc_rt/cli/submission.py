"""The file that a forecast hub takes, and what can be refused about it before anything is fitted."""

import json
import re
from contextlib import suppress
from pathlib import Path

import pandas as pd

from pymc_rt.cli.job import Run
from pymc_rt.cli.outputs import MODEL_ID, as_csv, say
from pymc_rt.cli.sources import Contents
from pymc_rt.errors import InputError
from pymc_rt.estimation.result import Result
from pymc_rt.forecasting import hub, hub_config
from pymc_rt.forecasting.hub_config import HubTask

# A hub limits the names of teams and models in this file, beside its tasks.json. The usual limit follows.
_NAMES_SCHEMA, _LONGEST_NAME = "model-metadata-schema.json", 16


def check_hub_options(run: Run) -> None:
    if not all(target.strip() for target in run.hub_target):
        raise InputError('--hub-target is empty. Give the name of the target, such as "wk inc flu hosp".')
    if run.hub_model is None:
        return
    if not re.fullmatch(MODEL_ID, run.hub_model):
        raise InputError(
            "--hub-model is the team and the model joined by one hyphen, as in MyTeam-pymc_rt. Each may have "
            "letters, digits and underscores."
        )
    for part, name in zip(("team", "model"), run.hub_model.split("-"), strict=True):
        longest = _LONGEST_NAME
        with suppress(OSError, KeyError, TypeError, ValueError):
            schema = json.loads(Path(run.hub_config or "").with_name(_NAMES_SCHEMA).read_bytes())
            longest = int(schema["properties"][f"{part}_abbr"]["maxLength"])
        if len(name) > longest:
            raise InputError(f"--hub-model may have {longest} characters for a {part}. Shorten {name!r}.")


def check_hub_targets(run: Run, contents: Contents) -> None:
    """`contents` are those of the first signal."""
    if not (run.hub_target or run.hub_config):
        return
    tasks = _tasks(run) if run.hub_date is None else _submission(run, run.hub_date).tasks
    unit = hub_config.unit_of_series(contents.counts is None, contents.maximum, contents.header)
    for task in tasks:
        task.factor_from(unit, max(series.values.max() for series in contents.places.values()))
        hub.require_current_horizon(task, task.round_dates[-1], run.hub_current_horizon)


def _tasks(run: Run) -> list[HubTask]:
    """Without a configuration they are for no round in particular."""
    config = run.hub_config or hub.plain_config(pd.Timestamp(0), run.hub_target, [0])
    return hub_config.read_tasks(config, run.hub_target)


def _submission(run: Run, day: str | pd.Timestamp) -> hub.Submission:
    return hub.Submission(day, run.hub_target, None, run.hub_config, run.hub_current_horizon)


def hub_file(result: Result, run: Run) -> dict[str, str]:
    """With a configuration, a table that the hub would reject stops the run."""
    try:
        return _file(result, run) if run.hub_target else {}
    except InputError as error:
        if run.hub_config is not None:
            raise
        say(f"No hub.csv. {error}", error=True)
        return {}


def _file(result: Result, run: Run) -> dict[str, str]:
    # All places share the round of the one whose counts go on the longest.
    latest = max(result._fits.values(), key=hub.last_report)
    day = run.hub_date or hub.next_round(latest, _tasks(run) if run.hub_config else ())
    submission = _submission(run, day)
    # One of the values that pick the first signal's rows may be a hub's age group.
    selected = list(map(str, (run.signals[0].where or {}).values()))
    parts = result._by_place(
        lambda name, fit: submission.rows(fit, [*hub.labels_of(fit, name), *selected]), "The hub's table"
    )
    if "" in parts and run.hub_config is None:
        say("Warning: the file names no place, so fill in the location in hub.csv.", error=True)
    table = submission.table(parts.values())
    say(f"The hub's table is for the round of {submission.day:%Y-%m-%d}.", error=True)
    round_id = re.sub(r"[^\w-]", "_", submission.round_id)
    file = "hub.csv" if run.hub_model is None else f"{round_id}-{run.hub_model}.csv"
    return {file: as_csv(table.set_index(table.columns[0]))}
