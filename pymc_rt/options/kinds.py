"""The kinds of value that an option takes, and how an option is declared as a field of a record."""

import datetime
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar

from pymc_rt.errors import InputError

Default = TypeVar("Default")


def _unchanged(value: object) -> object:
    return value


class Kind(NamedTuple):
    # What a job's value must be, in words and as a test; and what it then becomes.
    expected: str
    holds: Callable[[object], object]
    convert: Callable[[Any], object] = _unchanged
    # What a flag's text is parsed as, and whether the flag may be repeated.
    parsed_as: type = str
    repeated: bool = False
    choices: tuple[str, ...] = ()
    bounds: tuple[int, int | None] | None = None

    def checked(self, value: object) -> object:
        if not self.holds(value):
            shown = repr(value) if isinstance(value, str) else value
            raise InputError(
                f"It must be {self.expected}, not {str(value).lower() if isinstance(value, bool) else shown}."
            )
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
    return tuple(str(TEXT.checked(each)) for each in (value if isinstance(value, list | tuple) else [value]))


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

    return Kind(
        f"a whole number from {least}" + ("" if most is None else f" to {most}"),
        holds,
        parsed_as=int,
        bounds=(least, most),
    )


def one_of(*choices: str) -> Kind:
    expected = " or ".join(f'"{each}"' for each in choices)
    return Kind(expected, lambda value: str(value) in choices, str, choices=choices)


TEXT = Kind("some text in quotes", _is_text)
TEXTS = Kind("some text in quotes, or a list of texts", lambda value: True, _texts, repeated=True)
# One header stays a text, and several become a tuple.
HEADERS = TEXTS._replace(convert=lambda value: texts[0] if len(texts := _texts(value)) == 1 else texts)
# Places and sheets may be numbered.
LABEL = Kind(TEXT.expected, lambda value: _is_text(value) or is_number(value), str)
SWITCH = Kind("true or false, without quotes", lambda value: isinstance(value, bool), parsed_as=bool)
NUMBER = Kind(
    "a number of 0 or more, without quotes",
    lambda value: is_number(value) and value >= 0,
    float,
    float,
)
DAY = Kind(
    "a date such as 2024-03-31",
    _is_day,
    lambda value: str(value if type(value) is int else datetime.date.fromisoformat(str(value))),
)
NUMBER_OR_HEADER = Kind(
    "a number, or a column's header in quotes", lambda value: is_number(value) or isinstance(value, str)
)
TEXT_OR_DAYS = Kind(
    f"{TEXT.expected}, or a list of dates", lambda value: _is_text(value) or isinstance(value, list)
)
CONDITIONS = Kind(
    'a table such as { age = "all" }',
    lambda value: isinstance(value, dict | str | list),
    conditions,
    repeated=True,
)
# A job's forms are checked once its disease is known.
DELAY = Kind("a delay", lambda value: True)
DELAYS = DELAY._replace(repeated=True)


class Option(NamedTuple):
    name: str
    default: object
    kind: Kind
    help: str
    metavar: str | None
    # As the command spells it, or None if only a job has it.
    flag: str | None
    in_jobs: bool = True
    # It may name a file, which a job names from its own folder.
    is_path: bool = False

    @property
    def spelt(self) -> str:
        """As both Python and the command spell it."""
        flag = (self.flag or "").replace("/", " or ") + f" {self.metavar}" * (self.kind is CONDITIONS)
        return f"{self.name}= ({flag})" if self.flag else f"{self.name}="


def option(
    default: Default, kind: Kind, help: str, metavar: str | None = None, *, flag: str | None = "",
    in_jobs: bool = True, is_path: bool = False,
) -> Default:  # fmt: skip
    """A field of an `Options`. Unless a flag is given, it is the field's name with hyphens."""
    return field(default=default, metadata={"option": (kind, help, metavar, flag, in_jobs, is_path)})


@dataclass(frozen=True, kw_only=True)
class Options:
    @classmethod
    def declared(cls) -> Iterator[Option]:
        for each in fields(cls):
            if "option" in each.metadata:
                found = Option(each.name, each.default, *each.metadata["option"])
                yield found._replace(flag="--" + each.name.replace("_", "-")) if found.flag == "" else found

    @classmethod
    def among(cls, values: Mapping[str, object]) -> dict[str, Any]:
        """Those of `values` that are fields of this record."""
        return {each.name: values[each.name] for each in fields(cls) if each.name in values}

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        return cls(**cls.among(values))

    def __post_init__(self) -> None:
        for each in self.declared():
            value, choices = getattr(self, each.name), each.kind.choices
            if value is None and each.default is None:
                continue
            if choices and not (isinstance(value, str) and value in choices):
                allowed = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
                raise InputError(f"{each.spelt} must be {allowed}, not {value!r}.")
            # NumPy's booleans have their own type, of the same name.
            if each.kind is SWITCH and each.default is not None and type(value).__name__ != "bool":
                raise InputError(f"{each.name} must be True or False, not {value!r}.")
