"""The answers of an earlier result, from the result itself or from its file."""

from collections.abc import Hashable, Iterable
from os import PathLike
from pathlib import Path
from typing import Protocol, TypeAlias

from pymc_rt.errors import InputError
from pymc_rt.estimation import saved, storage
from pymc_rt.report.changes import Answer, Answers
from pymc_rt.report.view import View
from pymc_rt.tools.files import shown_source


class Result(Protocol):
    def _answers(self) -> Answers: ...


Since: TypeAlias = Result | str | PathLike[str]


def file_of(path: str | PathLike[str]) -> Path:
    """A saved result, or the one in a folder that the command wrote."""
    file = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(
            f"There is no earlier result at {shown_source(str(file))!r}. Give the folder of an earlier run "
            "or its posterior.nc. On the first run, leave out --previous."
        )
    return file


def by_name(names: Iterable[Hashable], answers: dict[int, Answer], pairs: list[list[int]]) -> Answers:
    """`answers` and the `pairs` of neighbours are by the positions of the places."""
    joined = {number for pair in pairs for number in pair}
    found = {
        number: answer._replace(settings=answer.settings | {"use of neighbours": number in joined})
        for number, answer in answers.items()
    }
    return {str(name): found.get(number) for number, name in enumerate(names)}


def earlier_answers(since: Since, names: Iterable[Hashable]) -> Answers:
    """Under these names, where a lone place has none on one side."""
    if isinstance(since, str | PathLike):
        stored = storage.read(file_of(since))
        answers = {number: Answer.of(View(fit)) for number, fit in saved.fits_in(stored)}
        places = stored.content.get("names") or [stored.content["account"]["name"]]
        earlier = by_name(places, answers, stored.content.get("borders", []))
    elif hasattr(since, "_answers"):
        earlier = since._answers()
    else:
        raise InputError(
            "since must be an earlier result, the file that it was saved in, or that file's folder."
        )
    now = list(map(str, names))
    if len(earlier) == len(now) == 1 and "" in (*earlier, *now):
        return dict(zip(now, earlier.values(), strict=True))
    if earlier.keys().isdisjoint(now):
        raise InputError(
            f"The earlier result is for {next(iter(earlier))!r} and has none of these places, such as "
            f"{now[0]!r}. Give a result for the same places, under the same names."
        )
    return earlier
