"""Reads a job's TOML file. Its keys are the command's options, and a mistake is named by table and key."""

import difflib
import tomllib
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any, cast

from pymc_rt.cli.run import Run, whole_delay
from pymc_rt.cli.sources import SignalFile
from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError, within
from pymc_rt.options.kinds import NUMBER, Kind, is_number, one_of
from pymc_rt.options.table import OPTIONS, FileOptions, RunOptions, SignalOptions
from pymc_rt.reading.side_files import is_code
from pymc_rt.reading.source import decode, fetch

_TOP = {each.name: each.kind for each in RunOptions.declared() if each.in_jobs} | {"method": one_of("latent")}
_SIGNAL = {each.name: each.kind for each in SignalOptions.declared()}
_PREDICTOR = {
    name: _SIGNAL[name] for name in ("file", "name", *(each.name for each in FileOptions.declared()))
}
_DELAY = dict.fromkeys(("mean", "sd", "mean_se", "sd_se"), NUMBER) | {"family": one_of("gamma", "lognormal")}
# Where the command and Python differ, either name will do.
_SAME = {"random_seed": "seed"} | {
    flag: name
    for name, each in OPTIONS.items()
    if (flag := str(each.flag)[2:].replace("-", "_")).endswith("_column") and flag != name
}
# Natural guesses that no spelling would lead from.
_MEANT = {"serial_interval": "si_mean", "generation_time": "si_mean", "path": "file", "lod": "limit"}
_MEANT |= {"type": "kind", "column": "count", "value": "count", "values": "count", "site": "region"}


def _unknown(key: str, keys: Mapping[str, Kind]) -> str:
    if keys is _SIGNAL and key in _TOP:
        return "It is for the whole job. Move it above the first [[signal]]."
    if keys is _TOP and key in _SIGNAL:
        return "It belongs to a signal. Move it into a [[signal]] table."
    if key == "out":
        return "Give the folder on the command line, with --out."
    known = [
        *keys,
        *(name for name, same in _SAME.items() if same in keys),
        *["signal", "predictor"] * (keys is _TOP),
    ]
    near = [_MEANT[key]] if _MEANT.get(key) in keys else difflib.get_close_matches(key.lower(), known, 1)
    return "There is no such key. " + (
        f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(keys)}."
    )


def _checked(table: Mapping[str, object], keys: Mapping[str, Kind], where: str) -> dict[str, Any]:
    found = {}
    for written, value in table.items():
        key = _SAME.get(written.replace("-", "_"), written.replace("-", "_"))
        with within(f"{where}{', ' * bool(where)}key {written!r}"):
            if key not in keys:
                raise InputError(_unknown(key, keys))
            if key in found:
                raise InputError(f"It is another name for {key!r}, which is given too. Keep one.")
            found[key] = keys[key].checked(value)
    return found


def _must(holds: object, expected: str, value: object) -> None:
    Kind(expected, lambda value: holds).checked(value)


def _delay(value: Any, key: str, disease: str | None) -> Delay:
    """A table of mean and sd, the command's text, weights from lag 0, or a list of these that add."""
    if isinstance(value, str):
        return cast(Delay, whole_delay([value], key, disease))
    if isinstance(value, dict):
        given = _checked(value, _DELAY, "")
        _must({"mean", "sd"} <= set(given), "a table such as { mean = 8, sd = 5 }", value)
        return (Delay.lognormal if given.pop("family", None) == "lognormal" else Delay.gamma)(**given)
    forms = 'a table such as { mean = 8, sd = 5 }, "incubation", weights from lag 0, or a list of these'
    _must(isinstance(value, list) and value, forms, value)
    if all(map(is_number, value)):
        _must(
            len(value) != 2 or sum(value) < 1.5, "weights that sum to 1, or { mean = ..., sd = ... }", value
        )
        return Delay(value)
    _must(value.count("incubation") < 2, 'a list with one "incubation" at most', value)
    return reduce(add, (_delay(stage, key, disease) for stage in value))


def _beside(job: Path, name: str) -> str:
    return name if "://" in name else str(job.parent / Path(name).expanduser())


def _parsed(job: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(fetch(job)[0]))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{job.name} is not valid TOML: {error}. Text goes in quotes, a path with backslashes in single "
            "quotes, and each signal under its own [[signal]]."
        ) from None


def read_job(file: str, flags: Mapping[str, object]) -> tuple[Run, list[SignalFile]]:
    """The options of the whole run, in which `flags` replace the file's, and the signals."""
    job = Path(file)
    content, top = _parsed(job), f"{job.name}, top level"
    tables, predictors = content.pop("signal", None), content.pop("predictor", [])
    options = _checked(content, _TOP, top)
    if not (isinstance(tables, list) and tables and all(isinstance(each, dict) for each in tables)):
        raise InputError(f"{top}, key 'signal': Give each signal a table headed [[signal]], in two brackets.")
    for key, name in options.items():
        if (
            OPTIONS[key].is_path
            and isinstance(name, str)
            and not (key == "holidays" and is_code(name, job.parent))
        ):
            options[key] = _beside(job, name)
    options["origins"] = {key: f"{top}, key {key!r}" for key in options if key not in flags}
    options |= flags
    with within(options["origins"].get("disease", top)):
        Run.of(options).require_serial_interval()
    sources: list[SignalFile] = []
    for number, table in enumerate(tables, 1):
        name = table.get("name")
        origin = f"{job.name}, [[signal]] {number}" + (f" ({name!r})" if isinstance(name, str) else "")
        own = _checked(table, _SIGNAL, origin)
        if "file" not in own:
            raise InputError(f"{origin}, key 'file': It is missing. Name the file that holds the signal.")
        if name is not None and any(each.name == name for each in sources):
            raise InputError(f"{origin}, key 'name': An earlier signal has that name. Give each its own.")
        if number > 1 and "imported" in own:
            raise InputError(f"{origin}, key 'imported': Only the first signal has it. Put this one first.")
        for key in ("delay", "truncation"):
            if key in own:
                with within(f"{origin}, key {key!r}"):
                    own[key] = _delay(own[key], key, options.get("disease"))
        sources.append(SignalFile.of(own | {"file": _beside(job, own["file"]), "origin": origin}))
    return Run.of(options | {"predictor_files": list(_predictors(job, predictors))}), sources


def _predictors(job: Path, tables: object) -> Iterator[SignalFile]:
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise InputError(f"{job.name}: Give each predictor a table headed [[predictor]], in two brackets.")
    for number, table in enumerate(tables, 1):
        given = _checked(table, _PREDICTOR, origin := f"{job.name}, [[predictor]] {number}")
        if "file" not in given:
            raise InputError(f"{origin}, key 'file': It is missing. Name the file that holds the predictor.")
        yield SignalFile.of(
            {"kind": "level"} | given | {"file": _beside(job, given["file"]), "origin": origin}
        )
