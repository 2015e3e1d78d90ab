"""Each option once: its type, default, check and help. Nothing slow is imported, since `--help` reads it.

The flags, a job's keys and the records that carry options all follow from the fields below.
"""

import datetime
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeGuard, TypeVar

from pymc_rt.delays.diseases import SERIAL_INTERVALS, look_up, no_interval
from pymc_rt.errors import LONGEST_FORECAST, MOST, InputError

if TYPE_CHECKING:
    from pymc_rt.delays.delay import Delay
    from pymc_rt.tools.series import Day

_BY_MOMENTS = "--si-mean 5 --si-sd 2"
Default = TypeVar("Default")


class Kind(NamedTuple):
    # What a job's value must be, in words and as a test; and what it then becomes.
    expected: str
    holds: Callable[[object], object]
    convert: Callable[[Any], object] = lambda value: value
    # What a flag's text is parsed as, and whether the flag may be repeated.
    parsed_as: type = str
    repeated: bool = False
    choices: tuple[str, ...] = ()
    bounds: tuple[int, int | None] | None = None

    def checked(self, value: object) -> object:
        if not self.holds(value):
            raise InputError(f"It must be {self.expected}, not {json.dumps(value, default=str)}.")
        return self.convert(value)


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _is_day(value: object) -> bool:
    try:
        return type(value) is int or bool(datetime.date.fromisoformat(str(value)))
    except ValueError:
        return False


def _texts(value: object) -> tuple[str, ...]:
    return tuple(str(TEXT.checked(text)) for text in (value if isinstance(value, list | tuple) else [value]))


def conditions(value: object) -> dict[str, object]:
    """From a table, or from texts of the form COLUMN=VALUE."""
    if isinstance(value, dict):
        return dict(value)
    found: dict[str, object] = {}
    for text in _texts(value):
        column, equals, wanted = text.partition("=")
        if not equals or column in found:
            raise InputError(f"--where takes COLUMN=VALUE, once for each column, not {text!r}.")
        found[column] = wanted
    return found


def whole(least: int, most: int | None = None) -> Kind:
    def holds(value: object) -> bool:
        return type(value) is int and least <= value and (most is None or value <= most)

    expected = f"a whole number from {least}" + ("" if most is None else f" to {most}")
    return Kind(expected, holds, parsed_as=int, bounds=(least, most))


def one_of(*choices: str) -> Kind:
    expected = " or ".join(f'"{choice}"' for choice in choices)
    return Kind(expected, lambda value: str(value) in choices, str, choices=choices)


TEXT = Kind("some text in quotes", _is_text)
TEXTS = Kind("some text in quotes, or a list of texts", lambda value: True, _texts, repeated=True)
# Places and sheets may be numbered.
LABEL = Kind(TEXT.expected, lambda value: _is_text(value) or is_number(value), str)
SWITCH = Kind("true or false, without quotes", lambda value: isinstance(value, bool), parsed_as=bool)
NUMBER = Kind("a number of 0 or more, unquoted", lambda value: is_number(value) and value >= 0, float, float)
DAY = Kind("a date such as 2024-03-31", _is_day, str)
NUMBER_OR_HEADER = Kind("a number, or a header in quotes", lambda value: is_number(value) or _is_text(value))
TEXT_OR_DAYS = Kind("some text, or a list of dates", lambda value: _is_text(value) or isinstance(value, list))
CONDITIONS = TEXTS._replace(convert=conditions)
# A job's forms are checked once its disease is known.
DELAY = Kind("a delay", lambda value: True)
DELAYS = DELAY._replace(repeated=True)


class Option(NamedTuple):
    name: str
    default: object
    kind: Kind
    help: str
    metavar: str
    # As the command spells it, or None if only a job has it.
    flag: str | None

    @property
    def is_path(self) -> bool:
        """Whether it may name a file, which a job names from its own folder."""
        return "FILE" in self.metavar

    @property
    def spelt(self) -> str:
        """As both Python and the command spell it."""
        flag = (self.flag or "").replace("/", " or ") + f" {self.metavar}" * (self.kind is CONDITIONS)
        return f"{self.name}= ({flag})" if self.flag else f"{self.name}="


def option(default: Default, kind: Kind, help: str, metavar: str = "", flag: str | None = "") -> Default:
    """A field of an `Options`. Unless a flag is given, it is the field's name with hyphens."""
    return field(default=default, metadata={"kind": kind, "help": help, "metavar": metavar, "flag": flag})


@dataclass(frozen=True, kw_only=True)
class Options:
    @classmethod
    def declared(cls) -> Iterator[Option]:
        for declared in fields(cls):
            if details := declared.metadata:
                flag = "--" + declared.name.replace("_", "-") if details["flag"] == "" else details["flag"]
                yield Option(declared.name, declared.default, **details)._replace(flag=flag)

    @classmethod
    def among(cls, values: Mapping[str, object]) -> dict[str, Any]:
        """Those of `values` that are fields of this record."""
        return {name: values[name] for name in cls.__dataclass_fields__ if name in values}

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        return cls(**cls.among(values))

    def __post_init__(self) -> None:
        for declared in self.declared():
            value, choices = getattr(self, declared.name), declared.kind.choices
            if value is None and declared.default is None:
                continue
            if choices and not (isinstance(value, str) and value in choices):
                allowed = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
                raise InputError(f"{declared.spelt} must be {allowed}, not {value!r}.")
            # NumPy's booleans have their own type, of the same name.
            if declared.kind is SWITCH and declared.default is not None and type(value).__name__ != "bool":
                raise InputError(f"{declared.name} must be True or False, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class ReadingOptions(Options):
    """Those of `read_counts`."""

    date: str | None = option(None, TEXT, "The header of the dates.", "NAME", "--date-column")
    count: str | None = option(
        None, TEXTS, "The values' header. With --all-regions, several are strata.", "NAME", "--count-column"
    )
    region_column: str | None = option(None, TEXT, "The header of the places.", "NAME")
    region: str | None = option(None, LABEL, "The one place to read.", "NAME")
    where: Mapping[str, object] | None = option(
        None, CONDITIONS, "Keep these rows only; A|B keeps either. Repeatable.", "COLUMN=VALUE"
    )
    cumulative: bool | None = option(
        None, SWITCH, "Whether the file holds running totals.", flag="--cumulative/--daily"
    )
    date_format: str | None = option(None, TEXT, "How dates are written, such as %d/%m/%Y.", "PATTERN")
    encoding: str | None = option(None, TEXT, "The text encoding, such as cp932.", "CODEC")
    decimal: str | None = option(None, one_of(".", ","), "The decimal mark: a point or a comma.", "MARK")
    sheet: str | None = option(None, LABEL, "The sheet of a workbook.", "NAME")
    weeks: str | None = option(None, one_of("iso", "mmwr"), "The calendar of numbered weeks.")
    dated_by: str | None = option(None, one_of("start", "end"), "Which day of its period a total carries.")
    sum_over: Sequence[str] | None = option(None, TEXTS, "Add up groups, such as ages. Repeatable.", "COLUMN")
    unique: str | None = option(None, TEXT, "The header of case identifiers, each counted once.", "NAME")


@dataclass(frozen=True, kw_only=True)
class FileOptions(ReadingOptions):
    """With those that read a level. They are all that `pymc-rt counts` takes."""

    kind: Literal["count", "level"] | None = option(
        None, one_of("count", "level"), "New events (the default), or readings such as a concentration."
    )
    limit: float | str | None = option(
        None, NUMBER_OR_HEADER, "A level's limit of detection, or the header of its column.", "X"
    )
    flow: str | None = option(None, TEXT, "Multiply a level by this column.", "NAME", "--flow-column")
    log: str | None = option(None, one_of("e", "10", "2", "none"), "The base, if a level is a logarithm.")


@dataclass(frozen=True, kw_only=True)
class SignalOptions(FileOptions):
    """Those of one signal, which in a job go in its [[signal]] table."""

    file: str = option("", TEXT, "The file that holds the signal.", "FILE", flag=None)
    name: str | None = option(None, TEXT, "What the report calls the signal.", flag=None)
    maximum: float | None = option(None, NUMBER, "The most that a level can read. A percentage has 100.", "X")
    steady: bool = option(False, SWITCH, "Its share of the infections does not drift.", flag=None)
    imported: str | None = option(
        None, TEXT, "The header of the cases infected elsewhere.", "NAME", "--imported-column"
    )
    effects: Sequence[str] = option(
        (), TEXTS, "A column, or 'log(NAME)', that acts on log values. Repeatable.", "NAME", "--effect-column"
    )
    delay: "Delay | None" = option(
        None, DELAYS, "Days from infection to a value's date, or 'incubation'. Repeated ones add.", "MEAN,SD"
    )
    truncation: "Delay | None" = option(
        None, DELAY, "Days from that date until a case is in the data.", "MEAN,SD"
    )
    report_date: str | None = option(
        None, TEXT, "Learn the truncation from these dates of report.", "NAME", "--report-date-column"
    )
    as_of: str | None = option(None, DAY, "Hide all that was reported after this day.", "DATE")


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """Those that the command hands on to `estimate` as they are."""

    start: "Day | None" = option(None, DAY, "The first day to estimate, as YYYY-MM-DD.", "DATE")
    end: "Day | None" = option(None, DAY, "The last day to estimate.", "DATE")
    complete: bool = option(False, SWITCH, "The last counts are final, and any days up to --end had none.")
    method: str | None = option(
        None, one_of("robust", "latent", "paper"), "The default is robust, or latent where the data need it."
    )
    effort: str = option(
        "default", one_of("quick", "default", "thorough"), "How long the chains run. The model is the same."
    )


@dataclass(frozen=True, kw_only=True)
class RunOptions(FitOptions):
    """Those that all the signals of a command share, which in a job go above the first table."""

    disease: str | None = option(
        None, TEXT, "Take its published serial interval. Give this, --si-mean or --si-file.", "NAME"
    )
    si_mean: float | None = option(None, NUMBER, "The serial interval's mean in days.")
    si_sd: float | None = option(None, NUMBER, "Its standard deviation.")
    si_mean_se: float | None = option(None, NUMBER, "The standard error of that mean.")
    si_sd_se: float | None = option(None, NUMBER, "The standard error of that standard deviation.")
    si_file: str | None = option(None, TEXT, "Its weights for lags 1, 2, ...", "FILE")
    covariates: str | None = option(None, TEXT, "Dates, and columns that act on log R.", "FILE")
    holidays: "str | Sequence[str | datetime.date] | None" = option(
        None, TEXT_OR_DAYS, "A code such as DE or US-CA, or a file of dates.", "CODE|FILE"
    )
    predictors: Sequence[str] = option(
        (), TEXTS, "Another series that may foretell this one. Repeatable.", "FILE", "--predictor"
    )
    total: str | None = option(None, LABEL, "The place that holds the rest, or a name for their sum.", "NAME")
    population: str | None = option(None, TEXT, "The places, by name or code, and their sizes.", "FILE")
    all_regions: bool = option(False, SWITCH, "Fit every place in the file.")
    neighbours: str | None = option(
        None, TEXT, "Fit all places, with these pairs informing each other.", "FILE"
    )
    forecast: int | None = option(
        None, whole(0, LONGEST_FORECAST), "Days ahead. One place has 7, or 0 with --method paper."
    )
    hub_config: str | None = option(
        None, TEXT, "A hub's tasks.json, to build its table from and check it against.", "FILE"
    )
    hub_target: Sequence[str] = option(
        (), TEXTS, "Write the forecast of this hubverse target to hub.csv. Repeatable.", "NAME"
    )
    hub_date: str | None = option(None, DAY, "The hub's round. The default follows the last data.", "DATE")
    hub_current_horizon: int | None = option(
        None, whole(-MOST["horizons"], MOST["horizons"]), "Horizon of the last week ended by --hub-date.", "N"
    )
    hub_model: str | None = option(None, TEXT, "Name that file as a hub does for this model.", "TEAM-MODEL")
    transmission: float | None = option(None, NUMBER, "Forecast a scenario with R multiplied by this.", "X")
    previous: str | None = option(None, TEXT, "Show what has changed since this earlier run.", "DIR|FILE")
    title: str | None = option(None, TEXT, "The heading of the page.", "TEXT")
    seed: int = option(0, whole(0), "The seed of the random numbers.")
    jobs: int | None = option(None, whole(1, MOST["jobs"]), "Local processes: one a core by default.")
    scheduler: str | None = option(None, TEXT, "A Dask scheduler to fit the regions on.", "ADDRESS")

    @property
    def disease_name(self) -> str | None:
        """The usual one. An unknown disease is refused even if its serial interval is not the one used."""
        if self.disease is None:
            return None
        return look_up(self.disease, SERIAL_INTERVALS, "serial interval", _BY_MOMENTS)[0]

    def require_serial_interval(self) -> None:
        given = (self.disease_name, self.si_mean, self.si_sd, self.si_file)
        if self.method != "paper" and all(value is None for value in given):
            raise no_interval("--disease measles", _BY_MOMENTS)


OPTIONS = {found.name: found for record in (SignalOptions, RunOptions) for found in record.declared()}
