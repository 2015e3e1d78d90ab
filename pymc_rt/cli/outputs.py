"""The terminal, tables as CSV, and the folder, which changes only when every file is ready."""

import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import click
import filelock

from pymc_rt.errors import InputError
from pymc_rt.tools.files import SCRATCH_PREFIX, staging, writing

if TYPE_CHECKING:
    import pandas as pd

CHECKPOINTS, _LOCK = ".checkpoints", ".lock"
# The earlier answers that the folder's result was compared with, which a rerun needs again.
COMPARED_WITH = ".previous.json"
# A hub's name for a team and its model.
MODEL_ID = r"[A-Za-z0-9_]{1,60}-[A-Za-z0-9_]{1,60}"
_RESULT = re.compile(
    r"report\.html|rt\.png|posterior\.nc"
    r"|((rt|forecast)(-\d+(-.*)?)?|effects|status|latest|forecasts|quantiles|estimates|scores)\.csv"
    rf"|(hub|\d{{4}}-\d\d-\d\d-{MODEL_ID})\.csv"
)
_LONGEST_NAME = 40
# All control characters but the line feed.
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
# What makes a spreadsheet run a cell as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_COUNTS = ("count", "last_week", "observed", "value")


def file_of(table: str, number: int, name: str) -> str:
    """For the signal of that number from 0. Its name loses whatever a path or a shell would act on."""
    words = re.findall(r"\w+", name[:_LONGEST_NAME])
    return f"{'-'.join([table, str(number + 1), *words]) if number else table}.csv"


def _results_in(folder: Path) -> list[Path]:
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return [file for file in files if _RESULT.fullmatch(file.name)]


def protect_inputs(folder: Path, sources: Iterable[str]) -> None:
    for source, file in product(sources, _results_in(folder)):
        with suppress(OSError):
            if file.samefile(source):
                raise InputError(f"The results would replace the input {source!r}. Choose another --out.")


@contextmanager
def prepared(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder, make sure that it can be written, and leave no empty new one."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing in {str(folder)!r}. Wait until it ends, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write in {str(folder)!r}: {error.strerror}. Change --out.") from error
    try:
        for place in (folder, folder / CHECKPOINTS):
            for leftover in place.glob(f"{SCRATCH_PREFIX}*"):
                shutil.rmtree(leftover, ignore_errors=True)
        yield
    finally:
        # Removed while it is held, so that no other run can have taken it. Windows removes it on release.
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        for path in (folder / CHECKPOINTS, *new):
            with suppress(OSError):
                path.rmdir()


def write(folder: Path, files: dict[str, str | bytes], save: Callable[[Path], None] | None = None) -> None:
    with staging(folder) as scratch:
        for name, content in files.items():
            with writing(name):
                (scratch / name).write_bytes(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
        if save is not None:
            save(scratch / "posterior.nc")
        written = sorted(file.name for file in scratch.iterdir())
    if COMPARED_WITH not in written and save is not None:
        (folder / COMPARED_WITH).unlink(missing_ok=True)
    say(f"Wrote {', '.join(name for name in written if name != COMPARED_WITH)} in {folder}", error=True)
    for file in _results_in(folder):
        if file.name not in written:
            say(f"Warning: {file} is left from an earlier run.", error=True)


def say(text: object, error: bool = False) -> None:
    """Control characters from a file are shown as escapes, so that they cannot steer the terminal."""
    shown = _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(text))
    encoding = getattr(sys.stderr if error else sys.stdout, "encoding", None) or "utf-8"
    click.echo(shown.encode(encoding, "backslashreplace").decode(encoding), err=error)


def as_csv(table: "pd.DataFrame") -> str:
    """The index comes first. Counts keep every digit, and estimates six."""
    table = table.reset_index()
    for name, column in table.items():
        if column.dtype.kind == "f":
            table[name] = column.map((f"{{:.{15 if name in _COUNTS else 6}g}}").format, na_action="ignore")
        elif column.dtype.kind not in "biuM":
            table[name] = column.map(_inert)
    return table.to_csv(index=False, lineterminator="\n")


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
