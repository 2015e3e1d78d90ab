"""Phrases that the reader's errors and notes share."""

import difflib
import re
from collections.abc import Iterable

from pymc_rt.errors import InputError
from pymc_rt.options import OPTIONS

_LONGEST_NAME = 1000
CUT_IT = "Cut it to the places and columns you need."


class RowError(InputError):
    """A fault of some rows, which is no fault if they are not among those asked for."""


class Caution(str):
    """A note, in whole sentences, that `estimate` repeats as a warning."""


class Stacked(str):
    """The note that a file stacks snapshots, with the header of their column."""

    header: str
    # Whether the latest counts were running totals. An early snapshot that only rises could not tell.
    cumulative: bool | None = None
    # Whether the last snapshot leaves out values that earlier ones gave, as an archive of changes does.
    partial: bool = False


def stacked_among(notes: list[str]) -> Stacked | None:
    return next((note for note in notes if isinstance(note, Stacked)), None)


def option(name: str) -> str:
    """An option as both Python and the command spell it."""
    return OPTIONS[name].spelt


def quoted(text: object, longest: int = 60) -> str:
    # A line break or a hard space would be shown as an escape, which nobody could type back.
    text = re.sub(r"[^\S ]+", " ", str(text))
    return repr(text if len(text) <= longest else text[: longest - 3] + "...")


def listing(items: Iterable[object], limit: int = 25) -> str:
    """Names to choose from. Long ones often differ only at their ends, so they stay whole."""
    items = list(items)
    shown = ", ".join(quoted(item, _LONGEST_NAME) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def plural(number: float, noun: str) -> str:
    return f"{round(number)} {noun}{'' if number == 1 else 's'}"


def suggestions(wanted: str, names: Iterable[str]) -> str:
    """A sentence with the names nearest to a misspelt one, or with what there is to choose from."""
    by_key = {name.casefold(): name for name in names if name}
    key = wanted.casefold()
    words = set(key.split())
    shared = {other: words & set(other.replace(",", " ").split()) for other in by_key}
    reordered = [other for other in by_key if words and shared[other] == words][:3]
    related = [other for other in by_key if key in other or shared[other]][:3]
    near = reordered + difflib.get_close_matches(key, by_key, n=3) + related
    if near:
        return f"Nearest: {listing(by_key[other] for other in dict.fromkeys(near))}."
    return f"The file has {listing(by_key.values())}."
