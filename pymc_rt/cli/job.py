"""Reads a job's TOML file. Its keys are the command's options, and a mistake is named by table and key."""

import codecs
import datetime
import difflib
import math
import re
import tomllib
from collections.abc import Callable, Mapping
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any, cast

from pymc_rt.cli.inputs import conditions
from pymc_rt.cli.sources import Source
from pymc_rt.cli.timing import whole_delay
from pymc_rt.delays.delay import Delay
from pymc_rt.delays.serial_interval import SerialInterval
from pymc_rt.errors import InputError, within
from pymc_rt.public_holidays import read_holidays
from pymc_rt.reading.files.source import fetch

Check = Callable[[Any], Any]


def _must(holds: object, what: str, value: object) -> None:
    if not holds:
        shown = (
            str(value).lower()
            if isinstance(value, bool)
            else repr(value)
            if isinstance(value, str)
            else value
        )
        raise InputError(f"It must be {what}, not {shown}.")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _text(value: Any) -> str:
    _must(isinstance(value, str) and value.strip(), "some text in quotes", value)
    return str(value)


def _label(value: Any) -> str:
    """Places may be numbered."""
    return str(value) if _is_number(value) else _text(value)


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(map(_text, value if isinstance(value, list) else [value]))


def _switch(value: Any) -> bool:
    _must(isinstance(value, bool), "true or false, without quotes", value)
    return bool(value)


def _number(value: Any) -> float:
    _must(_is_number(value) and value >= 0, "a number of 0 or more, without quotes", value)
    return float(value)


def _whole(least: int, most: float = math.inf) -> Check:
    def check(value: Any) -> int:
        span = f"from {least}" + (f" to {most}" if math.isfinite(most) else "")
        _must(type(value) is int and least <= value <= most, f"a whole number {span}", value)
        return int(value)

    return check


def _one_of(*choices: str) -> Check:
    def check(value: Any) -> str:
        _must(str(value) in choices, " or ".join(f'"{each}"' for each in choices), value)
        return str(value)

    return check


def _day(value: Any) -> str:
    if type(value) is not int:
        try:
            return datetime.date.fromisoformat(str(value)).isoformat()
        except ValueError:
            _must(False, "a date such as 2024-03-31", value)
    return str(value)


def _limit(value: Any) -> float | str:
    _must(_is_number(value) or isinstance(value, str), "a number, or a column's header in quotes", value)
    return value if isinstance(value, str) else float(value)


def _where(value: Any) -> dict[str, Any]:
    if isinstance(value, str | list):
        return conditions(_texts(value))
    _must(isinstance(value, dict), 'a table such as { age = "all" }', value)
    return dict(value)


def _disease(value: Any) -> str:
    SerialInterval.of(_text(value))
    return str(value)


def _holidays(value: Any) -> Any:
    return read_holidays(value) if isinstance(value, list) else _text(value)


def _as_given(value: Any) -> Any:
    return value


_TOP: dict[str, Check] = {
    "disease": _disease, "si_mean": _number, "si_sd": _number, "si_mean_se": _number, "si_sd_se": _number,
    "si_file": _text, "start": _day, "end": _day, "covariates": _text, "holidays": _holidays,
    "complete": _switch, "all_regions": _switch, "method": _one_of("latent"), "forecast": _whole(0, 365),
    "seed": _whole(0), "jobs": _whole(1), "hub_target": _text,
}  # fmt: skip
_SIGNAL: dict[str, Check] = {
    "file": _text, "name": _text, "kind": _one_of("count", "level"), "delay": _as_given,
    "truncation": _as_given, "steady": _switch, "effects": _texts, "limit": _limit, "flow": _text,
    "log": _one_of("e", "10", "2", "none"), "date": _text, "count": _text, "region_column": _text,
    "region": _label, "where": _where, "cumulative": _switch, "date_format": _text, "encoding": _text,
    "decimal": _one_of(".", ","), "sheet": _label, "weeks": _one_of("iso", "mmwr"),
    "dated_by": _one_of("start", "end"), "sum_over": _texts, "unique": _text, "imported": _text,
    "report_date": _text, "as_of": _day,
}  # fmt: skip
_DELAY: dict[str, Check] = {
    "mean": _number, "sd": _number, "mean_se": _number, "sd_se": _number,
    "family": _one_of("gamma", "lognormal"),
}  # fmt: skip
# Where the command and Python differ, either name will do.
_SAME = {f"{key}_column": key for key in ("date", "count", "flow", "imported", "report_date")}
_SAME |= {"effect_column": "effects", "random_seed": "seed"}
# Natural guesses that no spelling would lead from.
_MEANT = {"serial_interval": "si_mean", "generation_time": "si_mean", "path": "file", "lod": "limit"}
_MEANT |= {"type": "kind", "column": "count", "value": "count", "values": "count", "site": "region"}


def _unknown(key: str, keys: Mapping[str, Check]) -> str:
    if keys is _SIGNAL and key in _TOP:
        return "It is for the whole job. Move it above the first [[signal]]."
    if keys is _TOP and key in _SIGNAL:
        return "It belongs to a signal. Move it into a [[signal]] table."
    if key == "out":
        return "Give the folder on the command line, with --out."
    known = [*keys, *(name for name, same in _SAME.items() if same in keys), *["signal"] * (keys is _TOP)]
    near = [_MEANT[key]] if _MEANT.get(key) in keys else difflib.get_close_matches(key.lower(), known, 1)
    return "There is no such key. " + (
        f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(keys)}."
    )


def _checked(table: Mapping[str, Any], keys: Mapping[str, Check], where: str) -> dict[str, Any]:
    found = {}
    for written, value in table.items():
        key = _SAME.get(written.replace("-", "_"), written.replace("-", "_"))
        with within(f"{where}{', ' * bool(where)}key {written!r}"):
            if key not in keys:
                raise InputError(_unknown(key, keys))
            if key in found:
                raise InputError(f"It is another name for {key!r}, which is given too. Keep one.")
            found[key] = keys[key](value)
    return found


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
    if all(map(_is_number, value)):
        _must(
            len(value) != 2 or sum(value) < 1.5, "weights that sum to 1, or { mean = ..., sd = ... }", value
        )
        return Delay(value)
    _must(value.count("incubation") < 2, 'a list with one "incubation" at most', value)
    return reduce(add, (_delay(stage, key, disease) for stage in value))


def _beside(job: Path, name: str) -> str:
    return name if "://" in name else str(job.parent / Path(name).expanduser())


def _parsed(job: Path) -> dict[str, Any]:
    data = fetch(job)[0]
    try:
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeError:
        raise InputError(f"{job.name} is not UTF-8. Save it in that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{job.name} is not valid TOML: {error}. Text goes in quotes, a path with backslashes in single "
            "quotes, and each signal under its own [[signal]]."
        ) from None


def read_job(file: str, flags: Mapping[str, Any]) -> tuple[dict[str, Any], list[Source]]:
    """The options of the whole run, in which `flags` replace the file's, and the signals."""
    job = Path(file)
    content, top = _parsed(job), f"{job.name}, top level"
    tables = content.pop("signal", None)
    options = _checked(content, _TOP, top)
    if not (isinstance(tables, list) and tables and all(isinstance(each, dict) for each in tables)):
        raise InputError(f"{top}, key 'signal': Give each signal a table headed [[signal]], in two brackets.")
    for key in ("si_file", "covariates", "holidays"):
        if isinstance(name := options.get(key), str) and (key != "holidays" or not is_code(name, job.parent)):
            options[key] = _beside(job, name)
    options["origins"] = {key: f"{top}, key {key!r}" for key in options if key not in flags}
    options |= flags
    sources: list[Source] = []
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
        sources.append(Source.of(**own | {"file": _beside(job, own["file"])}, origin=origin))
    return options, sources


def is_code(holidays: str, folder: Path) -> bool:
    """Whether it is meant as a country's code and not as a file."""
    # The name of a part may have a point, as "US-Virgin Islands, U.S." does.
    return not re.search(r"[/\\]|\.\w+$", holidays) and not (folder / holidays).is_file()
