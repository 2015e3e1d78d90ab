"""What a command was asked for, by its flags or by a job's TOML file, whose keys are the same options."""

import difflib
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

from pymc_rt.cli.sources import SignalFile
from pymc_rt.delays.delay import Delay
from pymc_rt.errors import InputError, within
from pymc_rt.options import NUMBER, OPTIONS, FileOptions, Kind, RunOptions, SignalOptions, is_number, one_of
from pymc_rt.reading.side_files import is_code
from pymc_rt.reading.source import decode, fetch

_FLAGS_ONLY = ("predictors", "neighbours", "scheduler")
_TOP = {key.name: key.kind for key in RunOptions.declared() if key.name not in _FLAGS_ONLY}
_TOP["method"] = one_of("latent")
_SIGNAL = {key.name: key.kind for key in SignalOptions.declared()}
_PREDICTOR = {name: _SIGNAL[name] for name in ("file", "name", *FileOptions.among(_SIGNAL))}
_DELAY = dict.fromkeys(("mean", "sd", "mean_se", "sd_se"), NUMBER) | {"family": one_of("gamma", "lognormal")}
# Where the command and Python differ, either name will do.
_SAME = {"random_seed": "seed"} | {
    flag: name
    for name, option in OPTIONS.items()
    if (flag := str(option.flag)[2:].replace("-", "_")).endswith("_column") and flag != name
}


@dataclass(frozen=True, kw_only=True)
class Run(RunOptions):
    signals: Sequence[SignalFile]
    predictor_files: Sequence[SignalFile] = ()
    # For errors: where in a job each option was given.
    origins: Mapping[str, str] = field(default_factory=dict)

    @property
    def several(self) -> bool:
        return self.all_regions or self.neighbours is not None

    @property
    def files(self) -> list[str]:
        """All that it may read."""
        values = [value for name, value in vars(self).items() if name in OPTIONS and OPTIONS[name].is_path]
        sides = [value for value in values if isinstance(value, str)]
        return [*(source.file for source in (*self.signals, *self.predictor_files)), *sides]

    def where_given(self, name: str) -> str:
        return self.origins.get(name, str(OPTIONS[name].flag))


def _flagged_predictors(flags: Mapping[str, Any]) -> list[SignalFile]:
    return [SignalFile(file=file, kind="level", origin="--predictor") for file in flags["predictors"]]


def of_flags(file: str, flags: Mapping[str, Any]) -> Run:
    delay = _delay(list(flags["delay"]), "--delay", flags["disease"]) if flags["delay"] else None
    truncation = flags["truncation"] and _delay(flags["truncation"], "--truncation", None)
    source = SignalFile.of({**flags, "file": file, "delay": delay, "truncation": truncation})
    return Run.of({**flags, "signals": [source], "predictor_files": _flagged_predictors(flags)})


def read_job(job: Path, flags: Mapping[str, Any], given: Collection[str]) -> Run:
    """The flags that were `given` replace the job's keys, which replace the other flags' defaults."""
    if name := next((name for name in _SIGNAL if name in given and name in flags), None):
        raise InputError(f"{OPTIONS[name].flag} describes one signal. Put it in a [[signal]], as {name!r}.")
    try:
        content, top = tomllib.loads(decode(fetch(job)[0])), f"{job.name}, top level"
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{job.name} is not valid TOML: {error}. Text goes in quotes, a path with backslashes in single "
            "quotes, and each signal under its own [[signal]]."
        ) from None
    signals, predictors = content.pop("signal", None), content.pop("predictor", [])
    options = {key: value for key, value in _checked(content, _TOP, top).items() if key not in given}
    for key, name in options.items():
        is_file = OPTIONS[key].is_path and isinstance(name, str)
        if is_file and not (key == "holidays" and is_code(name, job.parent)):
            options[key] = _beside(job, name)
    origins = {key: f"{top}, key {key!r}" for key in options}
    run = Run.of({**flags, **options, "signals": [], "origins": origins})
    with within(origins.get("disease", top)):
        run.require_serial_interval()
    sources: list[SignalFile] = []
    for table in _tables(job, "signal", signals or None, _SIGNAL):
        origin = table["origin"]
        if any(source.name == table.get("name", "") for source in sources):
            raise InputError(f"{origin}, key 'name': An earlier signal has that name. Give each its own.")
        if sources and "imported" in table:
            raise InputError(f"{origin}, key 'imported': Only the first signal has it. Put this one first.")
        for key in table.keys() & {"delay", "truncation"}:
            with within(f"{origin}, key {key!r}"):
                table[key] = _delay(table[key], key, run.disease)
        sources.append(SignalFile.of(table))
    tables = _tables(job, "predictor", predictors, _PREDICTOR)
    listed = [SignalFile.of({"kind": "level"} | table) for table in tables]
    return replace(run, signals=sources, predictor_files=listed + _flagged_predictors(flags))


def _tables(job: Path, kind: str, tables: object, keys: Mapping[str, Kind]) -> Iterator[dict[str, Any]]:
    """Each of the job's tables of that kind, checked, and with its `origin`."""
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise InputError(f"{job.name}: Give each {kind} a table headed [[{kind}]], in two brackets.")
    for number, table in enumerate(tables, 1):
        name = table.get("name")
        origin = f"{job.name}, [[{kind}]] {number}" + (f" ({name!r})" if isinstance(name, str) else "")
        options = _checked(table, keys, origin)
        if "file" not in options:
            raise InputError(f"{origin}, key 'file': It is missing. Name the file that holds the {kind}.")
        yield options | {"file": _beside(job, options["file"]), "origin": origin}


def _unknown(key: str, keys: Mapping[str, Kind]) -> str:
    if keys is _SIGNAL and key in _TOP:
        return "It is for the whole job. Move it above the first [[signal]]."
    if keys is _TOP and key in _SIGNAL:
        return "It belongs to a signal. Move it into a [[signal]] table."
    if key == "out":
        return "Give the folder on the command line, with --out."
    tables = ["signal", "predictor"] if keys is _TOP else []
    known = [*keys, *tables, *(name for name in _SAME if _SAME[name] in keys)]
    near = difflib.get_close_matches(key.lower(), known, 1)
    remedy = f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(keys)}."
    return f"There is no such key. {remedy}"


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


def _delay(value: Any, key: str, disease: str | None) -> Delay:
    """A text, a table of mean and sd, weights from lag 0, or a list of these that add. `key` gave it."""
    if isinstance(value, str):
        return _delay_in_words(value.strip().casefold(), key, disease)
    if isinstance(value, dict) and {"mean", "sd"} <= set(moments := _checked(value, _DELAY, "")):
        return (Delay.lognormal if moments.pop("family", None) == "lognormal" else Delay.gamma)(**moments)
    if not (isinstance(value, list) and value):
        raise InputError('It must be { mean = 8, sd = 5 }, "incubation", weights from lag 0, or a list.')
    if all(map(is_number, value)):
        if len(value) == 2 and sum(value) >= 1.5:
            raise InputError(f"It must be weights that sum to 1, or {{ mean = ..., sd = ... }}, not {value}.")
        return Delay(value)
    if sum(str(stage).strip().casefold() == "incubation" for stage in value) > 1:
        raise InputError(f"{key} incubation is given twice, and a case incubates once. Give it once.")
    return reduce(add, (_delay(stage, key, disease) for stage in value))


def _delay_in_words(text: str, key: str, disease: str | None) -> Delay:
    if text == "incubation" and "delay" in key:
        if disease is None:
            raise InputError(f"{key} incubation needs {key.replace('delay', 'disease')}. Name it.")
        return Delay.incubation(disease)
    try:
        mean, sd = map(float, text.split(","))
    except ValueError:
        raise InputError(f"{key} takes a mean and a standard deviation, as in 4.5,2, not {text!r}.") from None
    return Delay.gamma(mean, sd)


def _beside(job: Path, name: str) -> str:
    return name if "://" in name else str(job.parent / Path(name).expanduser())
