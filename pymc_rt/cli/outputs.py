"""The output folder: checked before the long work, and changed only when every file is ready."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pymc_rt.cli.terminal import say
from pymc_rt.errors import InputError
from pymc_rt.tools.files import staging

_NAMES = (
    "report.html",
    "rt.csv",
    "rt.png",
    "posterior.nc",
    "forecast.csv",
    "effects.csv",
    "hub.csv",
    "status.csv",
    "latest.csv",
    "forecasts.csv",
    "quantiles.csv",
    "estimates.csv",
    "scores.csv",
)
# A hub's name for a team and its model.
MODEL_ID = r"[A-Za-z0-9_]{1,60}-[A-Za-z0-9_]{1,60}"
_OF_A_SIGNAL = re.compile(r"(rt|forecast)-\d+(-.*)?\.csv")
_LONGEST_NAME = 40


def file_of(table: str, number: int, name: str) -> str:
    """For the signal of that number from 0. Its name loses whatever a path or a shell would act on."""
    words = re.findall(r"\w+", name[:_LONGEST_NAME])
    return f"{'-'.join([table, str(number + 1), *words]) if number else table}.csv"


def _results_in(folder: Path) -> list[Path]:
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return [file for file in files if file.name in _NAMES or _OF_A_SIGNAL.fullmatch(file.name)]


def protect_inputs(folder: Path, *sources: str | None) -> None:
    for source in filter(None, sources):
        for file in _results_in(folder):
            with suppress(OSError):
                if file.samefile(source):
                    raise InputError(f"The results would replace the input {source!r}. Choose another --out.")


@contextmanager
def prepared(folder: Path) -> Iterator[None]:
    """Make sure that the folder can be written, and leave no empty new one behind."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {str(folder)!r}: {error.strerror}. Choose another --out.") from error
    try:
        with staging(folder):
            pass
        yield
    finally:
        with suppress(OSError):
            for each in new:
                each.rmdir()


def write(folder: Path, files: dict[str, str | bytes], save: Callable[[Path], None] | None = None) -> None:
    with staging(folder) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(
                content if isinstance(content, bytes) else content.encode(errors="replace")
            )
        if save is not None:
            save(scratch / "posterior.nc")
    written = [
        name
        for name in dict.fromkeys([*_NAMES, *files])
        if name in files or (save and name == "posterior.nc")
    ]
    say(f"Wrote {', '.join(written)} in {folder}", error=True)
    for file in _results_in(folder):
        if file.name not in written:
            say(f"Warning: {file} is left from an earlier run.", error=True)
